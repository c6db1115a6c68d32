"""The parts of one result in one Matplotlib figure.

Results split by window and group, each with the picture that its view asks for.
"""

import dataclasses
import io
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from beam_sketch.core._times import WINDOW_COLUMNS
from beam_sketch.plan import _views as views
from beam_sketch.plan._views import View
from beam_sketch.report import _charts
from beam_sketch.report._charts import STYLE, Drawing, Part, label
from beam_sketch.writers._results import Record, cell_text, key_text

MOST_PARTS = 12
_PICTURES: dict[type[views.Picture], Callable[[Any, list[Record]], Part]] = {
    views.Picture: _charts.plain_table,
    views.Bars: _charts.first_bars,
    views.BarsOrLines: _charts.bars_or_lines,
    views.LargestBars: _charts.largest_bars,
    views.StepBars: _charts.step_bars,
    views.PairGrid: _charts.pair_grid,
    views.DependenceGrid: _charts.dependence_grid,
    views.ColumnBars: _charts.column_bars,
    views.SubcubeTables: _charts.subcube_table,
}


def parts_of(
    rows: Sequence[Record], view: views.View, labels: Sequence[str]
) -> tuple[list[Part], int]:
    """The first parts, and how many more there are. `labels` are the window and `by` columns."""
    picture = view.picture
    joined = WINDOW_COLUMNS if picture.across_windows else ()
    labels = [*(name for name in labels if name not in joined), *picture.split_by]
    groups: dict[str, list[Record]] = {}
    for row in rows:
        own = {name: value for name, value in row.items() if name not in labels}
        groups.setdefault(_heading(row, labels), []).append(own)
    parts = [
        dataclasses.replace(_PICTURES[type(picture)](picture, own), heading=heading)
        for heading, own in list(groups.items())[:MOST_PARTS]
    ]
    return parts, len(groups) - len(parts)


def _heading(row: Record, labels: Sequence[str]) -> str:
    window = " to ".join(str(row[name]) for name in WINDOW_COLUMNS if name in labels)
    by = [f"{name}: {key_text(row[name])}" for name in labels if name not in WINDOW_COLUMNS]
    return " · ".join([*filter(None, [window]), *by])


_TABLE_ROWS, _TABLE_COLUMNS = 25, 8
_LINE_INCHES, _LETTERS_AN_INCH = 0.2, 13


class _ShownFigure(Figure):
    """A notebook shows it though pyplot, which would keep it for ever, knows nothing of it."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def figure_of(rows: Sequence[Record], view: View, labels: Sequence[str]) -> Figure:
    parts, more = parts_of(rows, view, labels)
    drawings = [part.drawing or _table(part, view) for part in parts]
    width = max([5.0, *(drawing.inches[0] for drawing in drawings)])
    captions = [_caption(part, width) for part in parts]
    heights = [
        drawing.inches[1] + _LINE_INCHES * (len(caption) + 1)
        for drawing, caption in zip(drawings, captions, strict=True)
    ]
    with matplotlib.rc_context(STYLE):
        figure = _ShownFigure((width, 0.4 + sum(heights)), layout="constrained")
        rest = f" ({more:,} more windows or groups are not drawn)" if more else ""
        figure.suptitle(view.title + (rest if parts else ": no rows"), size=11, weight="bold")
        cells = figure.add_gridspec(max(len(parts), 1), height_ratios=heights or None)
        for place, (drawing, caption) in enumerate(zip(drawings, captions, strict=True)):
            own = figure.add_subfigure(cells[place])
            drawing.paint(own)
            if caption:
                own.suptitle("\n".join(caption), size=10)
    return figure


def _caption(part: Part, inches: float) -> list[str]:
    texts = filter(None, [part.heading, part.note, part.warning])
    return [line for text in texts for line in textwrap.wrap(text, int(inches * _LETTERS_AN_INCH))]


def _table(part: Part, view: View) -> Drawing:
    names, rows = list(part.rows[0])[:_TABLE_COLUMNS] or [""], part.rows[:_TABLE_ROWS]

    def paint(figure: Any) -> None:
        axes = figure.subplots()
        axes.set_axis_off()
        cells = [[label(cell_text(row, name, view)) for name in names] for row in rows]
        table = axes.table(cells, colLabels=names, loc="upper center", edges="horizontal")
        table.auto_set_column_width(range(len(names)))

    return Drawing((max(1.3 * len(names), 5), 0.3 + 0.22 * len(rows)), paint, "The first rows")
