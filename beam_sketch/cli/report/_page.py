"""Reading result files, and filling the page."""

import importlib
import json
import os
import pkgutil
from collections.abc import Iterator, Sequence
from types import ModuleType

import jinja2

from beam_sketch.cli.report import sections
from beam_sketch.cli.report._parts import Part, Section, section
from beam_sketch.core._errors import InputError
from beam_sketch.core._format import FILE_MAGIC, MAGIC
from beam_sketch.io._paths import InputFile, find_files
from beam_sketch.io._results import Record, in_reading_order
from beam_sketch.io._streams import open_native, reading

_MOST_BYTES = 256 * 2**20
_OTHER_RANK = 1000


def page(paths: Sequence[str], title: str) -> str:
    files = find_files(paths)
    found = [ranked for file in files for ranked in _sections(file, alone=len(files) == 1)]
    if not found:
        raise InputError("found no results; write some with --format jsonl or WriteResults")
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    ordered = [built for _, built in sorted(found, key=lambda ranked: ranked[0])]
    return environment.get_template("page.html").render(title=title, sections=ordered)


def _builders() -> list[ModuleType]:
    modules = pkgutil.iter_modules(sections.__path__, f"{sections.__name__}.")
    return [importlib.import_module(module.name) for module in modules]


def _sections(file: InputFile, alone: bool) -> Iterator[tuple[int, Section]]:
    kinds: dict[tuple[str, ...], list[Record]] = {}
    for row in _records(file, alone):
        kinds.setdefault(tuple(row), []).append(row)
    for columns, rows in kinds.items():
        builder = next((b for b in _builders() if set(b.COLUMNS) <= set(columns)), None)
        if builder is not None and min(builder.COLUMNS, key=columns.index) != builder.COLUMNS[0]:
            # A tool has sorted the keys, so the window and group no longer stand first.
            order = [*(name for name in columns if name not in builder.COLUMNS), *builder.COLUMNS]
            rows = [{name: row[name] for name in order} for row in rows]
        try:
            rows = in_reading_order(rows)
            built = _plain(rows) if builder is None else builder.build(rows)
        except (TypeError, ValueError, KeyError, OverflowError) as error:
            raise InputError(
                f"{file.name} does not hold results as we write them: {error}"
            ) from error
        built.source = os.path.basename(file.name)
        yield _OTHER_RANK if builder is None else builder.RANK, built


def _plain(rows: list[Record]) -> Section:
    return section("Rows", "", rows, [], lambda own: Part(rows=own))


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
