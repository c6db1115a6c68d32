"""Which format a file is in, and the reader for it."""

import dataclasses
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from beam_sketch.core._errors import InputError
from beam_sketch.core._source import POSITION_BITS
from beam_sketch.readers._input import FileReader
from beam_sketch.readers._options import TABLES, ReadOptions
from beam_sketch.readers._paths import InputFile
from beam_sketch.readers._streams import open_unpacked
from beam_sketch.readers.formats._columnar import ArrowFileReader, ArrowStreamReader, ParquetReader
from beam_sketch.readers.formats._csv import CsvParser, TotalsReader
from beam_sketch.readers.formats._csv_dialect import find_dialect, looks_like_table
from beam_sketch.readers.formats._json import json_parser
from beam_sketch.readers.formats._logs import (
    AccessLogParser,
    DirectiveLogParser,
    looks_like_access_log,
    looks_like_directive_log,
)
from beam_sketch.readers.formats._plain_text import (
    LibsvmParser,
    LineParser,
    SequenceParser,
    WordParser,
    looks_like_libsvm,
    looks_like_plain_log,
)
from beam_sketch.readers.formats._text_reader import (
    SAMPLE_BYTES,
    Parser,
    TextChunk,
    TextFile,
    TextReader,
    explain_undecodable,
)

_EXTENSIONS = {
    "csv": (".csv", ".psv"),
    "tsv": (".tsv", ".tab"),
    "jsonl": (".jsonl", ".ndjson", ".json"),
    "parquet": (".parquet", ".pq"),
    "arrow": (".arrow", ".arrows", ".feather", ".ipc"),
    "libsvm": (".libsvm", ".svm", ".svmlight"),
}
_ARROW_FILE = b"ARROW1\0\0"
_MAGIC = {"parquet": rb"PAR1[\0-\x1f]", "arrow": rb"ARROW1\0\0|\xff\xff\xff\xff"}
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it first",
    rb"Obj\x01": "an Avro file; convert it to Parquet",
    rb"SQLite format 3\0": "an SQLite database; export a table as CSV",
    rb"%PDF-\d": "a PDF document, not data",
    rb"\x1f\x8b|PK\x03\x04": "packed twice; unpack it first",
}
_OWN_COLUMNS = {"lines": {"line"}, "words": {"word"}, "sequences": {"sequence", "item"}}


class Opened(NamedTuple):
    reader: FileReader
    input_format: str
    decimal: str | None
    own_names: tuple[str, ...]  # Without those that it took over from other files.
    missing: tuple[str, ...] = ()  # How the format itself writes a missing value.
    # Ways of quoting that the file shows, and that hold in other parts too unless they differ.
    habits: frozenset[str] = frozenset()
    sparse_names: tuple[str, ...] = ()  # Of its own, those that some of its first rows lack.

    @property
    def parser(self) -> Parser | None:
        return self.reader.parser if isinstance(self.reader, TextReader) else None

    @property
    def takes_habits(self) -> bool:
        return isinstance(self.parser, CsvParser)


def open_file(
    file: InputFile, rank: int, options: ReadOptions, expected: Sequence[str], first: Opened | None
) -> Opened | None:
    """Look at the start of a file; None if it is empty. `first` is the input's first file."""
    with open_unpacked(file) as (stream, inner_name, packed):
        head = stream.read(SAMPLE_BYTES)
    if not head:
        return None
    for magic, what in _UNREADABLE.items():
        if re.match(magic, head):
            raise InputError(f"{file.name} is {what}")
    extension = os.path.splitext(inner_name)[1].lower()
    named = next((name for name, endings in _EXTENSIONS.items() if extension in endings), None)
    binary = next((name for name, magic in _MAGIC.items() if re.match(magic, head)), None)
    input_format = options.input_format or binary or named
    if binary or input_format in _MAGIC:
        if input_format != binary:
            raise InputError(f"{file.name} is {f'{binary}, ' if binary else ''}not {input_format}")
        options.check_applies(str(binary), file.name)
        reader = _binary_reader(file, head, packed)
        return Opened(reader, str(binary), ".", tuple(reader.schema.names))

    text = TextFile.starting(file, head, packed, options.encoding)
    text = dataclasses.replace(text, skipped_lines=options.skip_rows or 0)
    sample = text.sample()
    if not sample.data.decode().strip():
        return None
    if input_format is None and first and first.input_format not in _MAGIC:
        input_format = "csv" if first.input_format in TABLES else first.input_format
    input_format = input_format or _by_content(sample, options, expected)
    options.check_applies(input_format, file.name)
    parser: Parser
    if input_format in (*TABLES, "access-log") and _has_directives(sample, options):
        parser = DirectiveLogParser(sample, text)
    elif input_format in TABLES:
        if input_format == "tsv" and options.delimiter is None:
            options = dataclasses.replace(options, delimiter="\t")
        habits = first.habits if first else frozenset()
        dialect = find_dialect(sample.data.decode(), options, expected, file.name, habits)
        if dialect is None:
            return None
        if "\0" in "".join(dialect.names):
            raise _undecodable_error(text, sample)
        text = dataclasses.replace(text, skipped_lines=sample.lines_before + dialect.lines_above)
        parser = CsvParser(dialect, text)
        reader = (
            TextReader(text, parser)
            if options.keep_totals
            else TotalsReader(text, parser, dialect=dialect)
        )
        return Opened(
            reader, input_format, dialect.decimal, dialect.names, dialect.missing, dialect.habits
        )
    elif input_format == "jsonl":
        parser = json_parser(text, sample)
    elif input_format == "access-log":
        parser = AccessLogParser(sample, expected)
    elif input_format == "sequences":
        parser = SequenceParser(options.delimiter, rank << POSITION_BITS)
    else:
        parser = _FIXED_LAYOUTS[input_format]
    own_names = tuple(parser.schema.names)
    if first and first.parser:
        parser.inherit(first.parser)
    reader = TextReader(text, parser)
    return Opened(reader, input_format, ".", own_names, sparse_names=parser.sparse_names)


def _undecodable_error(text: TextFile, sample: TextChunk) -> InputError:
    """Make the refusal of a file whose header cannot be read."""
    line = sample.lines_before + sample.data.count(b"\n", 0, sample.data.index(b"\0")) + 1
    return InputError(f"{text.file.name}, line {line}: {explain_undecodable(text.encoding)}")


def _has_directives(sample: TextChunk, options: ReadOptions) -> bool:
    return not options.describes_table and looks_like_directive_log(sample)


_FIXED_LAYOUTS: dict[str, Parser] = {
    "lines": LineParser(),
    "words": WordParser(),
    "libsvm": LibsvmParser(),
}


def _binary_reader(file: InputFile, head: bytes, packed: bool) -> FileReader:
    if not head.startswith((b"PAR1", _ARROW_FILE)):
        return ArrowStreamReader(file)
    if packed:
        raise InputError(
            f"{file.name} is a columnar file that is packed as a whole; unpack it first"
        )
    return ArrowFileReader(file) if head.startswith(_ARROW_FILE) else ParquetReader(file)


def _by_content(sample: TextChunk, options: ReadOptions, expected: Sequence[str]) -> str:
    lines = sample.filled_lines()[0][:200]
    top = lines[0].as_py() if len(lines) else ""
    wanted = {name.strip().casefold() for name in expected}
    headings = {cell.strip(' "') for cell in re.split("[,;|\t]", top[:100_000].casefold())}
    if wanted and not wanted & headings and not top.startswith("{"):
        for name, columns in _OWN_COLUMNS.items():
            if wanted <= columns and (name == "sequences" or not options.describes_table):
                return name
    if options.describes_table or _has_directives(sample, options):
        return "csv"
    if re.match(r'\{\s*["}]|\[\s*\{|[{\[]$', top):
        return "jsonl"
    if looks_like_access_log(lines):
        return "access-log"
    if looks_like_libsvm(lines):
        return "libsvm"
    if wanted and wanted <= headings:
        return "csv"
    numbered = any(re.fullmatch(r"column\d+", name) for name in wanted)
    if not numbered and len(lines) and looks_like_plain_log(lines.to_pylist()):
        return "lines"
    return "csv" if looks_like_table(sample.data.decode()) else "lines"
