"""W3C's extended log format and Zeek's, which name their columns in a `#Fields` line.

A server writes the line anew when it restarts, perhaps with other fields, so a file is read in one
piece.
"""

import copy
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import if_else
from beam_sketch.core._source import absent_column_error
from beam_sketch.io._reader import NumberedColumns
from beam_sketch.io.formats.csv._dialect import Dialect
from beam_sketch.io.formats.csv._table import CsvParser
from beam_sketch.io.formats.text._text_file import TextChunk, TextFile
from beam_sketch.io.formats.text._text_reader import Parser, Records

_FIELDS = re.compile(rb"#(?:[Ff]ields:[ \t]*|fields\t)(\S[^\n]*)")
_MARK = re.compile(rb"#(unset|empty)_field[ \t]([^\n]*)")


def looks_like_directive_log(sample: TextChunk) -> bool:
    top = re.match(rb"(?:\s*#[^\n]*\n)*", sample.data[: 1 << 16])
    return bool(top and any(_FIELDS.match(line.strip()) for line in top[0].splitlines()))


class DirectiveLogParser(Parser):
    may_grow = reads_in_order = True
    required: Sequence[str] = ()

    def __init__(self, sample: TextChunk, text: TextFile) -> None:
        self.text = text
        self.schema = pa.schema([])
        self._fields = b""  # The directive in force.
        # How a value that is unset or empty is written. Only Zeek can declare another way.
        self._marks = {b"unset": "-"}
        self.learn_from(sample, None)

    def learn_from(self, block: TextChunk, wanted: Sequence[str] | None) -> None:
        for line in _directives(block):
            if fields := _FIELDS.match(block.data, block.starts[line]):
                self.offer(_names(fields[1]))

    def inherit(self, other: Parser) -> None:
        if isinstance(other, DirectiveLogParser):
            self.offer(other.schema.names)

    def without_columns(self) -> "DirectiveLogParser":
        return DirectiveLogParser(TextChunk(b"", 0, 0), self.text)

    def offer(self, names: Sequence[str]) -> None:
        known = {name.casefold(): name for name in self.schema.names}
        for name in names:
            known.setdefault(name.casefold(), name)
        self.schema = pa.schema([(name, pa.string()) for name in known.values()])

    def for_reading(self, required: Sequence[str]) -> "DirectiveLogParser":
        parser = copy.copy(self)
        parser.required = required
        return parser

    def parse(self, block: TextChunk, columns: Sequence[str]) -> Records:
        records, first = Records([], []), 0
        for line in (*_directives(block), block.count):
            if line > first:
                data = block.data[block.starts[first] : block.starts[line]]
                self._read(
                    TextChunk(data, block.lines_before + first, line - first), columns, records
                )
            if fields := _FIELDS.match(block.data, block.starts[line]):
                self._fields = fields[0]
            elif mark := _MARK.match(block.data, block.starts[line]):
                self._marks = self._marks | {mark[1]: mark[2].decode()}
            first = line + 1
        return records

    def _read(self, rows: TextChunk, columns: Sequence[str], records: Records) -> None:
        fields = _FIELDS.match(self._fields)
        if fields is None:
            cause = "the line comes before any #Fields line"
            records.malformed.extend(
                rows.malformed(n, cause) for n in rows.filled_lines()[1].tolist()
            )
            return
        names = _names(fields[1])
        # Some servers put spaces between the names, but tabs between the values.
        tabs = 2 * rows.data.count(b"\t", 0, 1 << 16) > rows.data.count(b"\n", 0, 1 << 16)
        delimiter = "\t" if tabs else "," if _has_commas(fields[1]) else " "
        dialect = Dialect(
            delimiter=delimiter,
            quote="" if tabs else '"',
            escape="",
            padded=(False,) * len(names),
            numeric=(False,) * len(names),
            names=names,
            widest=len(names) + 1,
            header=None,
            lines_above=0,
            decimal=".",
        )
        own = {name.casefold(): name for name in names}
        for name in (name for name in self.required if name.casefold() not in own):
            if rows.data.strip():
                place = f"{self.text.file.name}, from line {rows.lines_before + 1},"
                raise absent_column_error(place, name)
        present = [name for name in columns if name.casefold() in own]
        found = CsvParser(dialect, self.text).parse(rows, [own[n.casefold()] for n in present])
        records.malformed.extend(found.malformed)
        for arrays, numbers in found.groups:
            marks = pa.array(self._marks.values(), pa.string())
            unmarked = (if_else(pc.is_in(array, marks), None, array) for array in arrays)
            read = dict(zip(present, unmarked, strict=True))
            nulls = pa.nulls(len(numbers), pa.string())
            records.groups.append(NumberedColumns([read.get(n, nulls) for n in columns], numbers))


def _directives(block: TextChunk) -> list[int]:
    """The lines, from 0, that start with #."""
    lines: list[int] = np.flatnonzero(block.octets[block.starts[:-1]] == ord("#")).tolist()
    return lines


def _has_commas(fields: bytes) -> bool:
    return b"," in fields and b"\t" not in fields


def _names(fields: bytes) -> tuple[str, ...]:
    names = fields.decode().split("," if _has_commas(fields) else "\t" if b"\t" in fields else None)
    names = [name.strip() for name in names if name.strip()]
    return tuple(
        f"{name}_{copies + 1}" if (copies := names[:place].count(name)) else name
        for place, name in enumerate(names)
    )
