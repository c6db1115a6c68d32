"""Ordered pairs as a matrix of before and after."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from beam_sketch.cli.report._parts import Part, Section, grid, image, labels_before, section
from beam_sketch.io._results import Record, json_text

COLUMNS = ("word", "estimate", "lower", "upper")
RANK = 20
_LETTERS = 16


def build(rows: Sequence[Record]) -> Section:
    lead = "How often the event of a row is followed, at any later time, by that of a column."
    return section("What happens before what", lead, rows, labels_before(rows, "word"), _draw)


def _draw(rows: list[Record]) -> Part:
    pairs = [row for row in rows if len(row["word"]) == 2]
    if not pairs:
        return Part(rows=rows)
    names = dict(list({json_text(a): a for row in pairs for a in row["word"]}.items())[:_LETTERS])
    places = {key: place for place, key in enumerate(names)}
    counts, texts = np.full((len(names), len(names)), np.nan), {}
    for row in pairs:
        first, second = (places.get(json_text(letter)) for letter in row["word"])
        if first is not None and second is not None:
            counts[first, second] = abs(row["estimate"])
            short = EngFormatter(sep="")(float(f"{row['estimate']:.3g}"))
            texts[first, second] = (
                short
                if row["lower"] == row["upper"]
                else f"{'≤' if row['estimate'] == row['upper'] else '≈'}{short}"
            )
    figure = Figure((2.4 + 0.5 * len(names), 1.4 + 0.36 * len(names)))
    axes = figure.subplots()
    grid(axes, np.sqrt(counts / np.nanmax(counts)), texts, list(names.values()))
    axes.set(ylabel="before", xlabel="after")
    note = "An empty cell is a pair that was not listed." if np.isnan(counts).any() else None
    return Part(image=image(figure), alt="Counts of ordered pairs", note=note, rows=rows)
