"""The profile of a table: how varied each column is, and the statistics of its numbers."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from beam_sketch.cli.report._parts import Part, Section, image, label, labels_before, section
from beam_sketch.io._results import Record

COLUMNS = ("field", "count", "missing", "distinct", "f2", "entropy")
RANK = 5
_BARS = 40


def build(rows: Sequence[Record]) -> Section:
    lead = "Counts are exact. Lines in the picture show the 99% bounds of the estimates."
    return section("What is in each column", lead, rows, labels_before(rows, "field"), _draw)


def _draw(rows: list[Record]) -> Part:
    shown = sorted(rows, key=lambda row: -row["distinct"])[:_BARS]
    places = range(len(shown))
    figure = Figure((9, 0.8 + 0.26 * len(shown)))
    distinct, entropy, missing = figure.subplots(1, 3, sharey=True)
    for axes, name, title in (
        (distinct, "distinct", "distinct values"),
        (entropy, "entropy", "entropy (nats)"),
    ):
        axes.barh(places, [float(row[name]) for row in shown], color="#5b93c7")
        for place, row in enumerate(shown):
            ends = [float(row.get(f"{name}_{side}") or row[name]) for side in ("lower", "upper")]
            if ends[0] < ends[1]:
                axes.plot(ends, [place, place], "|-", color="#1c2733")
        axes.set_xlabel(title)
    distinct.set_xscale("symlog", linthresh=1)
    distinct.set_xlim(left=0)
    shares = [100 * row["missing"] / ((row["count"] + row["missing"]) or 1) for row in shown]
    missing.barh(places, shares, color="#c78f5b")
    missing.set(xlabel="missing (%)", xlim=(0, max(1, 1.05 * max(shares))))
    distinct.set_yticks(places, [label(row["field"]) for row in shown])
    distinct.set_ylim(len(shown) - 0.4, -0.6)
    table = [{n: v for n, v in row.items() if not n.endswith(("_lower", "_upper"))} for row in rows]
    return Part(image=image(figure), alt="Distinct, entropy and missing by column", rows=table)
