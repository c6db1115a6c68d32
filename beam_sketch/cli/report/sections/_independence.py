"""A heat map of dependence, set against what chance would give."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from beam_sketch.cli.report._parts import Part, Section, grid, image, labels_before, section
from beam_sketch.io._results import Record

COLUMNS = ("x", "y", "measure", "estimate", "lower", "upper", "baseline")
RANK = 40
_FIELDS = 16
_TITLES = {
    "l1": "L1 distance",
    "l2": "L2 distance",
    "mi": "Mutual information, nats",
    "nmi": "Normalised mutual information",
}


def build(rows: Sequence[Record]) -> Section:
    lead = (
        "Each cell gives the estimate and, in brackets, what independent columns would score. "
        "The shade is the excess over that baseline."
    )
    return section(
        "Which columns depend on each other", lead, rows, labels_before(rows, "x"), _draw
    )


def _draw(rows: list[Record]) -> Part:
    pairs = [row for row in rows if row["y"]]  # A joint distance has no cell in the map.
    if not pairs:
        return Part(rows=rows)
    names = list(dict.fromkeys(str(row[side]) for row in pairs for side in "xy"))[:_FIELDS]
    measures = list(dict.fromkeys(row["measure"] for row in pairs))
    side = 1 + 0.62 * len(names)
    across = len(measures) if len(names) <= 5 else 1
    down = -(-len(measures) // across)
    figure = Figure((side * across, 0.85 * side * down), layout="constrained")
    for axes, measure in zip(
        figure.subplots(down, across, squeeze=False).flat, measures, strict=True
    ):
        excess, texts = np.full((len(names), len(names)), np.nan), {}
        for row in rows:
            if row["measure"] == measure and str(row["x"]) in names and str(row["y"]) in names:
                x, y = names.index(str(row["x"])), names.index(str(row["y"]))
                excess[x, y] = excess[y, x] = max(row["estimate"] - row["baseline"], 0)
                texts[x, y] = texts[y, x] = f"{row['estimate']:.3g}\n({row['baseline']:.2g})"
        grid(axes, excess / (np.nan_to_num(excess).max() or 1), texts, names)
        axes.set_title(_TITLES.get(measure, str(measure)), size=10)
    return Part(image=image(figure), alt="Dependence of each pair of columns", rows=rows)
