"""The word pairs that occur most above chance."""

from collections.abc import Sequence

from beam_sketch.cli.report._parts import Part, Section, bars, labels_before, section
from beam_sketch.io._results import Record

COLUMNS = ("left", "right", "pmi")
RANK = 64
_BARS = 25


def build(rows: Sequence[Record]) -> Section:
    lead = (
        "Each nat makes a pair 2.7 times as common as chance. "
        "The values have no error bounds, and rare pairs may be missing."
    )
    return section("Which words go together", lead, rows, labels_before(rows, COLUMNS[0]), _draw)


def _draw(rows: list[Record]) -> Part:
    top = rows[:_BARS]
    names = [f"{row['left']} {row['right']}" for row in top]
    picture = bars(names, [row["pmi"] for row in top], "pointwise mutual information (nats)")
    return Part(image=picture, alt="The closest pairs", rows=rows)
