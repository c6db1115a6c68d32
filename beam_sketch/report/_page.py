"""Reading result files, and filling the page."""

import base64
import io
import json
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from beam_sketch.core._errors import InputError
from beam_sketch.core._format import FILE_MAGIC, MAGIC
from beam_sketch.plan._views import View
from beam_sketch.questions.catalog._any_results import records_in_order, view_of
from beam_sketch.readers._paths import InputFile, find_files
from beam_sketch.readers._streams import open_native, reading
from beam_sketch.report._charts import STYLE, Drawing, Part
from beam_sketch.report._figure import parts_of
from beam_sketch.writers._results import Record, cell_text

_MOST_BYTES = 256 * 2**20
_MOST_ROWS = 200


def page(paths: Sequence[str], title: str) -> str:
    files = find_files(paths)
    sections = [section for file in files for section in _sections(file, alone=len(files) == 1)]
    if not sections:
        raise InputError("found no results; write some with --format jsonl or WriteResults")
    sections.sort(key=lambda section: section["view"].place)
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    return environment.get_template("page.html").render(title=title, sections=sections)


def _sections(file: InputFile, alone: bool) -> Iterator[dict[str, Any]]:
    kinds: dict[tuple[str, ...], list[Record]] = {}
    for row in _records(file, alone):
        kinds.setdefault(tuple(row), []).append(row)
    for columns, rows in kinds.items():
        view = view_of(columns)
        own = [name for name in columns if name in view.columns]
        if own and own[0] != view.columns[0]:
            # A tool has sorted the keys, so the window and group no longer stand first.
            order = [*(name for name in columns if name not in own), *view.columns]
            rows = [{name: row[name] for name in order} for row in rows]
        # The window and `by` columns stand before a result's own.
        labels = list(rows[0])[: list(rows[0]).index(view.columns[0])] if own else []
        try:
            parts, more = parts_of(records_in_order(rows)[0], view, labels)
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
        [(cell_text(row, name, view), type(row.get(name)) in (int, float)) for name in header]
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
    with reading(file), open_native(file) as stream:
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
