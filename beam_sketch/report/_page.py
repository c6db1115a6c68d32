"""Reading result files, and filling the page.

The parts of one result in one Matplotlib figure.

Results split by window and group, each with the picture that its view asks for.
"""

import base64
import dataclasses
import io
import json
import os
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from beam_sketch.core import _views as views
from beam_sketch.core._errors import InputError
from beam_sketch.core._format import FILE_MAGIC, MAGIC
from beam_sketch.core._times import WINDOW_COLUMNS
from beam_sketch.core._views import View
from beam_sketch.questions.catalog._any_results import detect_view, sort_any_records
from beam_sketch.readers._paths import InputFile, find_files
from beam_sketch.readers._streams import guard_read, open_native
from beam_sketch.report import _charts
from beam_sketch.report._charts import STYLE, Drawing, Part, label
from beam_sketch.writers._results import Record, format_cell, format_key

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
    by = [f"{name}: {format_key(row[name])}" for name in labels if name not in WINDOW_COLUMNS]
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
        cells = [[label(format_cell(row.get(name), name, view)) for name in names] for row in rows]
        table = axes.table(cells, colLabels=names, loc="upper center", edges="horizontal")
        table.auto_set_column_width(range(len(names)))

    return Drawing((max(1.3 * len(names), 5), 0.3 + 0.22 * len(rows)), paint, "The first rows")


_MOST_BYTES = 256 * 2**20
_MOST_ROWS = 200


def page(paths: Sequence[str], title: str) -> str:
    files = find_files(paths)
    sections = [section for file in files for section in _sections(file, alone=len(files) == 1)]
    if not sections:
        raise InputError("found no results; write some with --format jsonl or WriteResults")
    sections.sort(key=lambda section: section["view"].report_position)
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    return environment.get_template("page.html").render(title=title, sections=sections)


def _sections(file: InputFile, alone: bool) -> Iterator[dict[str, Any]]:
    kinds: dict[tuple[str, ...], list[Record]] = {}
    for row in _records(file, alone):
        kinds.setdefault(tuple(row), []).append(row)
    for columns, rows in kinds.items():
        view = detect_view(columns)
        own = [name for name in columns if name in view.columns]
        if own and own[0] != view.columns[0]:
            # A tool has sorted the keys, so the window and group no longer stand first.
            order = [*(name for name in columns if name not in own), *view.columns]
            rows = [{name: row[name] for name in order} for row in rows]
        # The window and `by` columns stand before a result's own.
        labels = list(rows[0])[: list(rows[0]).index(view.columns[0])] if own else []
        try:
            parts, more = parts_of(sort_any_records(rows)[0], view, labels)
            shown = [_shown(part, view) for part in parts]
        except (TypeError, ValueError, KeyError, OverflowError) as error:
            raise InputError(
                f"{file.name} does not hold results as we write them: {error}"
            ) from error
        source = os.path.basename(file.name)
        yield {"view": view, "parts": shown, "left_out": more, "source": source}


def _shown(part: Part, view: View) -> dict[str, Any]:
    """With the picture, the header, and each cell's text and whether it is a number."""
    header, drawing = list(part.rows[0]), None if part.as_table else part.drawing
    cells = [
        [
            (format_cell(row.get(name), name, view), type(row.get(name)) in (int, float))
            for name in header
        ]
        for row in part.rows[:_MOST_ROWS]
    ]
    return vars(part) | {"image": drawing and _image(drawing), "header": header, "cells": cells}


def _image(drawing: Drawing) -> str:
    """A picture as a data address. Inside an <img>, nothing in it can run."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(drawing.inches, layout="constrained" if drawing.constrained else None)
        drawing.paint(figure)
        figure.savefig(buffer, format="svg", bbox_inches="tight", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _records(file: InputFile, alone: bool) -> Iterator[Record]:
    with guard_read(file), open_native(file) as stream:
        start = stream.read(4)
        if start in (MAGIC, FILE_MAGIC) or start.upper() == b"<!DO":
            # A run's folder also holds its sketches and an earlier report.
            if alone:
                raise InputError(f"{file.name} holds no results; `query --format jsonl` gives some")
            return
        if file.size > _MOST_BYTES:
            raise InputError(f"{file.name} is over {_MOST_BYTES >> 20} MiB, too much for one page")
        data = start + stream.read()
    # PowerShell redirects output as UTF-16.
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        raise InputError(f"{file.name} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    for number, line in enumerate(text.split("\n"), 1):
        try:
            row = json.loads(line) if line.strip() else {}
        except (ValueError, RecursionError):
            row = None
        if not isinstance(row, dict):
            raise InputError(f"{file.name}, line {number}: not a result in JSON Lines")
        if row:
            yield row
