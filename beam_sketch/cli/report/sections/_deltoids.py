"""The items whose share differs between two streams."""

from collections.abc import Sequence

from beam_sketch.cli.report._parts import Part, Section, bars, labels_before, section
from beam_sketch.io._results import Record

COLUMNS = ("item", "log_ratio")
RANK = 62
_BARS = 25


def build(rows: Sequence[Record]) -> Section:
    lead = (
        "An item above 0 is commoner in the first stream, and one below in the second. "
        "The ratios are learnt, have no error bounds, and are understated for rare items."
    )
    return section(
        "What differs between the streams", lead, rows, labels_before(rows, COLUMNS[0]), _draw
    )


def _draw(rows: list[Record]) -> Part:
    top = rows[:_BARS]
    names = [row["item"] for row in top]
    picture = bars(names, [row["log_ratio"] for row in top], "log of the ratio of shares")
    return Part(image=picture, alt="The most lopsided items", rows=rows)
