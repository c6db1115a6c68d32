"""CSV and TSV. Every column is text, so a value that changes type late is nothing special."""

import functools
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from beam_sketch.core._arrow import if_else, where
from beam_sketch.core._errors import InputError
from beam_sketch.io._reader import Malformed, NumberedColumns, Split
from beam_sketch.io.formats.csv._dialect import Dialect
from beam_sketch.io.formats.csv._repeated_headers import drop_repeated_headers
from beam_sketch.io.formats.csv._stray_quotes import refuse_joined_rows
from beam_sketch.io.formats.text._text_file import TextChunk, TextFile
from beam_sketch.io.formats.text._text_reader import Parser, Records


class CsvParser(Parser):
    """A compiled scanner parses the blocks, but Arrow the small ones of one plain row a line.

    The scanner is imported only when needed, so that a small plain file never waits for Numba.
    """

    records_span_lines = reads_returns = True

    def __init__(self, dialect: Dialect, text: TextFile) -> None:
        self.text = text
        self.dialect = dialect
        self.schema = pa.schema([(name, pa.string()) for name in dialect.names])

    def whole(self, lines: bytes) -> int:
        if not self._has_quotes(lines) or self._ends_outside_quotes(lines):
            return len(lines)
        from beam_sketch.io.formats.csv._scanner import whole_records

        return whole_records(lines, self.dialect)

    def parse(self, block: TextChunk, columns: Sequence[str]) -> Records:
        if not self.dialect.header_cells:
            return self._parse(block, columns)
        records = self._parse(block, columns or self.dialect.names[:1])
        (rows,), malformed = drop_repeated_headers(
            block, records, self.dialect, self.text.file.name
        )
        return Records([rows._replace(columns=rows.columns[: len(columns)])], malformed)

    def _parse(self, block: TextChunk, columns: Sequence[str]) -> Records:
        if not block.is_large and (plain := self._as_plain(block)):
            try:
                return Records(
                    [NumberedColumns(self._parse_plain(plain, columns), block.numbers)], []
                )
            except pa.ArrowInvalid:
                pass  # Some row has the wrong number of cells; the scanner will say which.
        return self._scan(block, columns)

    def _has_quotes(self, data: bytes) -> bool:
        return bool(self.dialect.quote) and self.dialect.quote.encode() in data

    def _ends_outside_quotes(self, lines: bytes) -> bool:
        """A shortcut: inside an open cell quotes come in pairs, so the last odd run opened it."""
        escaped_quote = b"\\" + self.dialect.quote.encode()
        if self.dialect.escape or (
            self.dialect.may_escape and b"\\" in lines and escaped_quote in lines
        ):
            return False
        quote, delimiter = re.escape(self.dialect.quote.encode()), self.dialect.delimiter.encode()
        end = lines.rfind(self.dialect.quote.encode()) + 1
        backwards = lines[max(end - 4096, 0) : end][::-1]
        odd_run = re.search(b"(?<!%b)%b(?:%b%b)*+(?!%b)" % ((quote,) * 5), backwards)
        before = backwards[odd_run.end() :] if odd_run else b""
        before = before.lstrip(b" \t\r".replace(delimiter, b""))
        return before[:1] not in (b"", b"\n", delimiter)

    def _as_plain(self, block: TextChunk) -> TextChunk | None:
        """The block with LF for CRLF, if it has no quotes, blank rows or header."""
        block = TextChunk(block.data.replace(b"\r\n", b"\n"), block.lines_before, block.count)
        if self._has_quotes(block.data) or b"\r" in block.data:
            return None
        dialect = self.dialect
        if dialect.header and pc.any(pc.equal(block.lines, dialect.header + "\n")).as_py():
            return None
        filler = f" \t\n{dialect.delimiter}"
        doubtful = np.isin(block.octets[block.starts[:-1]], list(filler.encode()))
        blank = pc.equal(pc.ascii_ltrim(where(block.lines, doubtful), filler), "")
        return None if pc.any(blank).as_py() else block

    def _parse_plain(self, block: TextChunk, columns: Sequence[str]) -> list[pa.Array]:
        names = list(columns or self.dialect.names[:1])  # To Arrow, no columns means all.
        table = csv.read_csv(
            pa.BufferReader(block.data),
            csv.ReadOptions(
                column_names=self.dialect.names, use_threads=False, block_size=len(block.data) + 1
            ),
            csv.ParseOptions(delimiter=self.dialect.delimiter, quote_char=False),
            csv.ConvertOptions(
                include_columns=names,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
        arrays = [table.column(name).combine_chunks() for name in columns]
        for place, name in enumerate(columns):
            if self.dialect.padded[self.schema.get_field_index(name)]:
                trimmed = pc.ascii_trim(arrays[place], " \t")
                arrays[place] = if_else(pc.equal(trimmed, ""), None, trimmed)
        return arrays

    def _scan(self, block: TextChunk, columns: Sequence[str]) -> Records:
        from beam_sketch.io.formats.csv._scanner import scan_records

        wanted = [self.schema.get_field_index(name) for name in columns]
        scan = scan_records(block, self.dialect, wanted)
        first, width = block.lines_before + 1, len(self.dialect.names)
        malformed = [
            Malformed(
                first + line,
                block.data[start:end].decode().rstrip("\r"),
                f"expected {width} {'cell' if width == 1 else 'cells'} "
                f"separated by {self.dialect.delimiter!r}, found {cells}",
            )
            for line, start, end, cells in scan.faults.tolist()
        ]
        if scan.escaped and _has_doubled_backslashes(self.text):
            raise InputError(
                f"{self.text.file.name} has a backslash before quotes only in later rows, so two "
                "backslashes may stand for one or for two; set escape to a backslash "
                "(--escape '\\') or to none"
            )
        spanning = scan.lines[scan.lines[:, 1] > 0]
        if len(spanning) and not self.dialect.trusts_quotes:
            refuse_joined_rows(block, spanning, self.dialect, self.text.file.name)
        return Records([NumberedColumns(scan.columns, scan.lines[:, 0] + first)], malformed)


@functools.lru_cache(maxsize=16)
def _has_doubled_backslashes(text: TextFile) -> bool:
    """Look through a file. Without such a pair, rows read alike with and without the escape."""
    return any(b"\\\\" in raw.data for raw in text.raw_blocks(Split(), len))
