"""The heaviest clusters of near-duplicates."""

from collections.abc import Sequence

from beam_sketch.cli.report._parts import Part, Section, bars, labels_before, section
from beam_sketch.io._results import Record

COLUMNS = ("representative", "estimate", "lower", "upper")
RANK = 66
_BARS = 25


def build(rows: Sequence[Record]) -> Section:
    lead = (
        "One member stands for each cluster. "
        "The bounds assume that clusters are compact and stand apart."
    )
    return section("What is repeated, nearly", lead, rows, labels_before(rows, COLUMNS[0]), _draw)


def _draw(rows: list[Record]) -> Part:
    top = rows[:_BARS]
    names = [row["representative"] for row in top]
    bounds = [(row["lower"], row["upper"]) for row in top]
    picture = bars(names, [row["estimate"] for row in top], "count", bounds)
    return Part(image=picture, alt="The heaviest clusters", rows=rows)
