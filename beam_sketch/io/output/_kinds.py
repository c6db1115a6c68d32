"""The kinds of file that we write, each told by how it begins."""

import csv
import itertools
import json
import re
from collections.abc import Callable
from typing import IO, NamedTuple

from beam_sketch.core.stored._format import FILE_MAGIC, MAGIC

ERROR_COLUMNS = frozenset({"element", "msg", "stack"})
# A line of results may hold a whole sketch, and one of bad rows a whole message.
_LONGEST_LINE = 2**26
# A table's header is its first line, or follows a title.
_TABLE_LINES = 16
_REPORT_POLICY = b"""content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">"""


class FileKind(NamedTuple):
    # What a message calls such a file.
    name: str
    # Whether a file that is not empty, and is open at its start, is of this kind.
    matches: Callable[[IO[bytes]], bool]


def read_columns(file: IO[bytes]) -> frozenset[str] | None:
    """Read the column names of what `render` may have written. None is a table without rows."""
    first = file.readline(_LONGEST_LINE).decode(errors="replace")
    try:
        return frozenset(json.loads(first).keys())
    except (AttributeError, RecursionError, ValueError):
        pass
    lines = [first, *file.read(2**16).decode(errors="replace").splitlines()[:_TABLE_LINES]]
    for above, line in itertools.pairwise(lines):
        if line == "(no rows)" and not above:
            return None
        if re.fullmatch(r"-+(  -+)*", line):
            return frozenset(re.split(r"\s{2,}", above.strip()))
    try:
        # A name that a spreadsheet would run is written behind an apostrophe.
        return frozenset(name.removeprefix("'") for name in next(csv.reader([first])))
    except csv.Error:
        return frozenset()


SKETCH_FILE = FileKind("a file of sketches", lambda file: file.read(4) in (FILE_MAGIC, MAGIC))
BAD_ROWS_FILE = FileKind("a file of bad rows", lambda file: read_columns(file) == ERROR_COLUMNS)
REPORT_FILE = FileKind("a report of ours", lambda file: _REPORT_POLICY in file.read(512))
