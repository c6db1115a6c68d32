"""The largest changes between windows."""

from collections.abc import Sequence

from beam_sketch.cli.report._parts import Part, Section, bars, label, labels_before, section
from beam_sketch.core._timestamps import WINDOW_COLUMNS
from beam_sketch.io._results import Record

COLUMNS = ("item", "change", "lower", "upper")
RANK = 15
_BARS = 20


def build(rows: Sequence[Record]) -> Section:
    by = [name for name in labels_before(rows, "item") if name not in WINDOW_COLUMNS]
    lead = "Changes since the window before. The true change lies between the bounds."
    return section("What rose or fell", lead, rows, by, _draw)


def _draw(rows: list[Record]) -> Part:
    top = sorted(rows, key=lambda row: -abs(row["change"]))[:_BARS]
    names = [f"{label(row['item'])} {str(row.get('window_start', ''))[5:16]}" for row in top]
    bounds = [(row["lower"], row["upper"]) for row in top]
    picture = bars(names, [row["change"] for row in top], "change", bounds)
    return Part(image=picture, alt="The largest changes", rows=rows)
