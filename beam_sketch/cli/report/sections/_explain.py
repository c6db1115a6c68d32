"""The features that mark the positive rows."""

from collections.abc import Sequence

from beam_sketch.cli.report._parts import Part, Section, bars, labels_before, section
from beam_sketch.io._results import Record

COLUMNS = ("feature", "weight")
RANK = 60
_BARS = 25


def build(rows: Sequence[Record]) -> Section:
    lead = (
        "A positive weight raises the odds of a positive row, and a negative one lowers them. "
        "The weights are learnt, have no error bounds, and show association, not cause."
    )
    return section(
        "What marks the positive rows", lead, rows, labels_before(rows, COLUMNS[0]), _draw
    )


def _draw(rows: list[Record]) -> Part:
    top = rows[:_BARS]
    names = [row["feature"] for row in top]
    picture = bars(names, [row["weight"] for row in top], "change in log odds")
    return Part(image=picture, alt="The largest weights", rows=rows)
