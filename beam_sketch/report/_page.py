"""Putting the charts of results together: as an HTML page, or as one Matplotlib figure.

Both split a result table into a panel for each window and group. A page has a section for each kind
of result in each file that it is given.

A *panel* is a chart or a table, from `_charts.py`. A *kind* of result is a set of column names, by
which its `View` is recognized.
"""

import base64
import dataclasses
import io
import json
import os
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jinja2
import matplotlib
from matplotlib.figure import Figure

from beam_sketch.core._errors import InputError
from beam_sketch.core._format import FILE_MAGIC, MAGIC
from beam_sketch.core._results import Record, ResultTable
from beam_sketch.core._times import WINDOW_COLUMNS
from beam_sketch.core._views import View
from beam_sketch.plan._sorting import sort_results
from beam_sketch.questions.catalog._any_results import detect_view
from beam_sketch.readers._paths import InputFile, find_files
from beam_sketch.readers._streams import guard_read, open_native
from beam_sketch.report._charts import STYLE, Drawing, Panel, build_panel, format_label
from beam_sketch.writers._results import format_cell, format_key

_MAX_PANELS = 12
_MAX_FILE_BYTES = 256 * 2**20
_MAX_PAGE_TABLE_ROWS = 200
_MAX_FIGURE_TABLE_ROWS = 25
_MAX_FIGURE_TABLE_COLUMNS = 8
# About the room that a caption takes in a figure. The other sizes in inches were chosen for looks.
_INCHES_PER_LINE = 0.2
_LETTERS_PER_INCH = 13


def _split_into_panels(table: ResultTable) -> tuple[list[Panel], int]:
    """Return the panels of the first windows and groups, and how many more there are.

    Rows share a panel if they have the same heading. A picture that is drawn across windows leaves
    the window out of that, and one with `split_by` adds those columns.
    """
    picture = table.view.picture
    shared_columns = WINDOW_COLUMNS if picture.across_windows else ()
    heading_columns = [name for name in table.labels if name not in shared_columns]
    heading_columns += picture.split_by
    rows_by_heading: dict[str, list[Record]] = {}
    for row in table.iter_records():
        rest = {name: value for name, value in row.items() if name not in heading_columns}
        rows_by_heading.setdefault(_format_heading(row, heading_columns), []).append(rest)
    panels = [
        dataclasses.replace(build_panel(picture, rows), heading=heading)
        for heading, rows in list(rows_by_heading.items())[:_MAX_PANELS]
    ]
    return panels, len(rows_by_heading) - len(panels)


def _format_heading(row: Record, columns: Sequence[str]) -> str:
    window = " to ".join(str(row[name]) for name in WINDOW_COLUMNS if name in columns)
    groups = [f"{name}: {format_key(row[name])}" for name in columns if name not in WINDOW_COLUMNS]
    return " · ".join([window, *groups] if window else groups)


# An HTML page.


class _Cell(NamedTuple):
    text: str
    is_number: bool


class _PagePanel(NamedTuple):
    """A panel as the template takes it."""

    panel: Panel
    # The chart as a data URL, if it is shown.
    image: str | None
    header: list[str]
    # The first rows of its table.
    cells: list[list[_Cell]]


class _Section(NamedTuple):
    """One kind of result from one file."""

    view: View
    file_name: str
    panels: list[_PagePanel]
    # How many windows or groups have no panel.
    omitted_count: int


def render_page(paths: Sequence[str], title: str) -> str:
    """Return the HTML of a report on some files of results in JSON Lines."""
    files = find_files(paths)
    sections = [
        _build_section(rows, file)
        for file in files
        for rows in _group_by_columns(_read_records(file, is_only_file=len(files) == 1))
    ]
    if not sections:
        raise InputError("found no results; write some with --format jsonl or WriteResults")
    sections.sort(key=lambda section: section.view.report_position)
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    return environment.get_template("page.html").render(title=title, sections=sections)


def _read_records(file: InputFile, is_only_file: bool) -> Iterator[Record]:
    """Yield the rows of a file of JSON Lines, and pass over blank lines and empty objects.

    A file of sketches or of HTML gives no rows, and is refused if it is the only file.
    """
    with guard_read(file), open_native(file) as stream:
        # Both magic numbers have 4 bytes, and a page starts with <!DOCTYPE.
        start = stream.read(4)
        if start in (MAGIC, FILE_MAGIC) or start.upper() == b"<!DO":
            # A run's folder also holds its sketches and an earlier report, which are passed over.
            if is_only_file:
                raise InputError(f"{file.name} holds no results; `query --format jsonl` gives some")
            return
        if file.size > _MAX_FILE_BYTES:
            raise InputError(
                f"{file.name} is over {_MAX_FILE_BYTES >> 20} MiB, too much for one page"
            )
        data = start + stream.read()
    try:
        # PowerShell redirects output as UTF-16.
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        raise InputError(f"{file.name} is not UTF-8 or UTF-16 text; save it as UTF-8") from None
    for line_number, line in enumerate(text.split("\n"), 1):
        try:
            record = json.loads(line) if line.strip() else {}
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise InputError(f"{file.name}, line {line_number}: not a result in JSON Lines")
        if record:
            yield record


def _group_by_columns(records: Iterator[Record]) -> list[list[Record]]:
    """Split records into lists whose members have the same names in the same order."""
    records_by_columns: dict[tuple[str, ...], list[Record]] = {}
    for record in records:
        records_by_columns.setdefault(tuple(record), []).append(record)
    return list(records_by_columns.values())


def _build_section(records: list[Record], file: InputFile) -> _Section:
    """Build the section for records that all have the same columns."""
    try:
        table = _restore_table(records)
        panels, omitted_count = _split_into_panels(table)
        page_panels = [_render_panel(panel, table.view) for panel in panels]
    except (TypeError, ValueError, KeyError, OverflowError) as error:
        raise InputError(f"{file.name} does not hold results as we write them: {error}") from error
    return _Section(table.view, os.path.basename(file.name), page_panels, omitted_count)


def _restore_table(records: list[Record]) -> ResultTable:
    """Return records from a file as a sorted table, with the view and labels that they imply.

    The labels are the columns that stand before the view's first one. A view without columns is the
    neutral one, for rows that no question gives, and has no labels.
    """
    table = ResultTable.from_records(records)
    names = list(table.columns)
    view = detect_view(names)
    labels: list[str] = []
    if view.columns:
        first_result_column = next(name for name in names if name in view.columns)
        if first_result_column != view.columns[0]:
            # A tool has sorted the JSON keys, so the window and group no longer stand first.
            names = [*(name for name in names if name not in view.columns), *view.columns]
            table = table.with_columns({name: table.columns[name] for name in names})
        labels = names[: names.index(view.columns[0])]
    # Rows can be put in order even if they lack some columns that the view's picture needs.
    table = sort_results(table.with_view(detect_view(names, wholly=False)))
    return dataclasses.replace(table, view=view, labels=labels)


def _render_panel(panel: Panel, view: View) -> _PagePanel:
    header = list(panel.rows[0])
    cells = [
        [_render_cell(row.get(name), name, view) for name in header]
        for row in panel.rows[:_MAX_PAGE_TABLE_ROWS]
    ]
    drawing = None if panel.as_table else panel.drawing
    return _PagePanel(panel, None if drawing is None else _render_image(drawing), header, cells)


def _render_cell(value: Any, column_name: str, view: View) -> _Cell:
    return _Cell(format_cell(value, column_name, view), is_number=type(value) in (int, float))


def _render_image(drawing: Drawing) -> str:
    """Return a chart as the data URL of an SVG. Inside an <img>, no script in an SVG runs."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        # Matplotlib warns of each character in the user's data that its font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(drawing.inches, layout="constrained" if drawing.constrained else None)
        drawing.paint(figure)
        # Without a date, the same results give the same page.
        figure.savefig(buffer, format="svg", bbox_inches="tight", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


# One figure.


class _NotebookFigure(Figure):
    """A figure that a notebook shows without pyplot, which would keep it in memory for ever."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def draw_figure(table: ResultTable) -> Figure:
    """Draw the first panels of a table in one figure, one below another."""
    panels, omitted_count = _split_into_panels(table)
    drawings = [panel.drawing or _draw_table(panel, table.view) for panel in panels]
    width = max([5.0, *(drawing.inches[0] for drawing in drawings)])
    captions = [_wrap_caption(panel, width) for panel in panels]
    heights = [
        drawing.inches[1] + _INCHES_PER_LINE * (len(caption) + 1)
        for drawing, caption in zip(drawings, captions, strict=True)
    ]
    title = table.view.title
    if not panels:
        title += ": no rows"
    elif omitted_count:
        title += f" ({omitted_count:,} more windows or groups are not drawn)"
    with matplotlib.rc_context(STYLE):
        figure = _NotebookFigure((width, 0.4 + sum(heights)), layout="constrained")
        figure.suptitle(title, size=11, weight="bold")
        cells = figure.add_gridspec(max(len(panels), 1), height_ratios=heights or None)
        for place, (drawing, caption) in enumerate(zip(drawings, captions, strict=True)):
            subfigure = figure.add_subfigure(cells[place])
            drawing.paint(subfigure)
            if caption:
                subfigure.suptitle("\n".join(caption), size=10)
    return figure


def _wrap_caption(panel: Panel, inches: float) -> list[str]:
    """Return a panel's heading, note and warning as lines that fit this width."""
    texts = filter(None, [panel.heading, panel.note, panel.warning])
    return [line for text in texts for line in textwrap.wrap(text, int(inches * _LETTERS_PER_INCH))]


def _draw_table(panel: Panel, view: View) -> Drawing:
    """Draw the first rows and columns of a panel that has no chart."""
    names = list(panel.rows[0])[:_MAX_FIGURE_TABLE_COLUMNS] or [""]
    rows = panel.rows[:_MAX_FIGURE_TABLE_ROWS]

    def paint(figure: Any) -> None:
        axes = figure.subplots()
        axes.set_axis_off()
        cells = [
            [format_label(format_cell(row.get(name), name, view)) for name in names] for row in rows
        ]
        table = axes.table(cells, colLabels=names, loc="upper center", edges="horizontal")
        table.auto_set_column_width(range(len(names)))

    return Drawing((max(1.3 * len(names), 5), 0.3 + 0.22 * len(rows)), paint, "The first rows")
