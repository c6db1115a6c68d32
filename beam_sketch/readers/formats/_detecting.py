"""Detect which format a file is in, and make the reader for it.

The option `input_format` decides if it is set. Then come the file's first bytes (for a binary
format), its extension, the format of the input's first file, and last the look of its text.

To *sniff* is to guess from a *sample*, which is a file's first lines. `expected` are the columns
that the job will ask for. A *directive* is a line of a log that starts with `#`, as `_logs.py`
says.
"""

import dataclasses
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from beam_sketch.core._errors import InputError
from beam_sketch.core._source import POSITION_BITS
from beam_sketch.readers._input import FileReader
from beam_sketch.readers._options import TABLE_FORMATS, ReadOptions
from beam_sketch.readers._paths import InputFile
from beam_sketch.readers._streams import open_unpacked
from beam_sketch.readers.formats._columnar import ArrowFileReader, ArrowStreamReader, ParquetReader
from beam_sketch.readers.formats._csv import CsvParser, TotalsReader
from beam_sketch.readers.formats._csv_dialect import find_dialect, looks_like_table
from beam_sketch.readers.formats._json import build_json_parser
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

_FORMATS_BY_EXTENSION = {
    extension: input_format
    for input_format, extensions in {
        "csv": (".csv", ".psv"),
        "tsv": (".tsv", ".tab"),
        "jsonl": (".jsonl", ".ndjson", ".json"),
        "parquet": (".parquet", ".pq"),
        "arrow": (".arrow", ".arrows", ".feather", ".ipc"),
        "libsvm": (".libsvm", ".svm", ".svmlight"),
    }.items()
    for extension in extensions
}
_ARROW_FILE_MAGIC = b"ARROW1\0\0"  # Arrow's stream format starts with four bytes FF instead.
# The first bytes of the binary formats that can be read.
_BINARY_MAGIC = {"parquet": rb"PAR1[\0-\x1f]", "arrow": rb"ARROW1\0\0|\xff\xff\xff\xff"}
# The first bytes of files that cannot be read, with what to tell the user.
_UNREADABLE_MAGIC = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it first",
    rb"Obj\x01": "an Avro file; convert it to Parquet",
    rb"SQLite format 3\0": "an SQLite database; export a table as CSV",
    rb"%PDF-\d": "a PDF document, not data",
    rb"\x1f\x8b|PK\x03\x04": "packed twice; unpack it first",
}
# The formats that name their own columns. To ask for such a column is to choose the format.
_FIXED_COLUMNS = {"lines": {"line"}, "words": {"word"}, "sequences": {"sequence", "item"}}
_PARSERS_WITHOUT_OPTIONS: dict[str, Parser] = {
    "lines": LineParser(),
    "words": WordParser(),
    "libsvm": LibsvmParser(),
}
_SNIFFED_LINES = 200


class DetectedFile(NamedTuple):
    """The reader for a file, and what the start of the file showed."""

    reader: FileReader
    input_format: str
    decimal: str | None  # The decimal mark, or None if each column's values must show it.
    own_names: tuple[str, ...]  # Its columns, without those that it took over from other files.
    missing_markers: tuple[str, ...] = ()  # How the format itself writes a missing value.
    # Ways of quoting that the file shows. They hold in the other files too, unless those differ.
    quoting_habits: frozenset[str] = frozenset()
    sparse_names: tuple[str, ...] = ()  # Those of `own_names` that some of its first rows lack.

    @property
    def parser(self) -> Parser | None:
        """The parser of a text file, or None for a binary one."""
        return self.reader.parser if isinstance(self.reader, TextReader) else None

    @property
    def is_table(self) -> bool:
        """Whether the file is read as CSV or TSV."""
        return isinstance(self.parser, CsvParser)


def detect_file(
    file: InputFile,
    rank: int,
    options: ReadOptions,
    expected: Sequence[str],
    first: DetectedFile | None,
) -> DetectedFile | None:
    """Look at the start of a file and make its reader. Return None if the file is empty.

    `rank` is the file's index in the input, and `expected` are the columns that the job will ask
    for. `first` is the input's first file, whose guesses this one follows where it is in doubt.
    It is None if this file is the first.
    """
    with open_unpacked(file) as (stream, inner_name, is_compressed):
        head = stream.read(SAMPLE_BYTES)
    if not head:
        return None
    binary_format = _detect_binary_format(file, head)
    extension = os.path.splitext(inner_name)[1].lower()
    input_format = options.input_format or binary_format or _FORMATS_BY_EXTENSION.get(extension)
    if binary_format:
        if input_format != binary_format:
            raise InputError(f"{file.name} is {binary_format}, not {input_format}")
        options.check_applies(binary_format, file.name)
        reader = _build_binary_reader(file, head, is_compressed)
        return DetectedFile(reader, binary_format, ".", tuple(reader.schema.names))
    if input_format in _BINARY_MAGIC:
        raise InputError(f"{file.name} is not {input_format}")

    text = TextFile.from_head(file, head, is_compressed, options.encoding, options.skip_rows or 0)
    sample = text.read_sample()
    if not sample.data.decode().strip():
        return None
    if input_format is None and first and first.input_format not in _BINARY_MAGIC:
        # Unlike "tsv", "csv" leaves the delimiter to be sniffed from this file.
        input_format = "csv" if first.input_format in TABLE_FORMATS else first.input_format
    input_format = input_format or _sniff_text_format(sample, options, expected)
    options.check_applies(input_format, file.name)

    parser: Parser
    if input_format in (*TABLE_FORMATS, "access-log") and _has_directives(sample, options):
        parser = DirectiveLogParser(sample, text)
    elif input_format in TABLE_FORMATS:
        habits = first.quoting_habits if first else frozenset()
        return _detect_table(text, sample, input_format, options, expected, habits)
    elif input_format == "jsonl":
        parser = build_json_parser(text, sample, rank)
    elif input_format == "access-log":
        parser = AccessLogParser(sample, expected)
    elif input_format == "sequences":
        # The rank in the high bits keeps the ids of this file's sequences apart from other files'.
        parser = SequenceParser(options.delimiter, rank << POSITION_BITS)
    else:
        parser = _PARSERS_WITHOUT_OPTIONS[input_format]
    own_names = tuple(parser.schema.names)
    if first and first.parser:
        parser.inherit_columns(first.parser)
    reader = TextReader(text, parser)
    return DetectedFile(reader, input_format, ".", own_names, sparse_names=parser.sparse_names)


def _detect_binary_format(file: InputFile, head: bytes) -> str | None:
    """Return "parquet", "arrow" or None, and refuse the binary files that cannot be read."""
    for magic, description in _UNREADABLE_MAGIC.items():
        if re.match(magic, head):
            raise InputError(f"{file.name} is {description}")
    for input_format, magic in _BINARY_MAGIC.items():
        if re.match(magic, head):
            return input_format
    return None


def _build_binary_reader(file: InputFile, head: bytes, is_compressed: bool) -> FileReader:
    if not head.startswith((b"PAR1", _ARROW_FILE_MAGIC)):
        return ArrowStreamReader(file)
    if is_compressed:  # These formats are read from their end, which a stream cannot seek to.
        raise InputError(
            f"{file.name} is a columnar file that is packed as a whole; unpack it first"
        )
    return ArrowFileReader(file) if head.startswith(_ARROW_FILE_MAGIC) else ParquetReader(file)


def _detect_table(
    text: TextFile,
    sample: TextChunk,
    input_format: str,
    options: ReadOptions,
    expected: Sequence[str],
    habits: frozenset[str],
) -> DetectedFile | None:
    """Sniff the dialect of a CSV or TSV file and make its reader, or return None without rows."""
    if input_format == "tsv" and options.delimiter is None:
        options = dataclasses.replace(options, delimiter="\t")
    dialect = find_dialect(sample.data.decode(), options, expected, text.file.name, habits)
    if dialect is None:
        return None
    if "\0" in "".join(dialect.names):  # The header has bytes that could not be decoded.
        line = sample.lines_before + sample.data.count(b"\n", 0, sample.data.index(b"\0")) + 1
        raise InputError(f"{text.file.name}, line {line}: {explain_undecodable(text.encoding)}")
    text = dataclasses.replace(text, skipped_lines=sample.lines_before + dialect.lines_above)
    parser = CsvParser(dialect, text)
    if options.keep_totals:
        reader = TextReader(text, parser)
    else:
        reader = TotalsReader(text, parser, dialect=dialect)
    return DetectedFile(
        reader=reader,
        input_format=input_format,
        decimal=dialect.decimal,
        own_names=dialect.names,
        missing_markers=dialect.missing_markers,
        quoting_habits=dialect.quoting_habits,
    )


def _has_directives(sample: TextChunk, options: ReadOptions) -> bool:
    """Return whether a file names its columns in a `#Fields` line, and no option overrides that."""
    return not options.describes_table and looks_like_directive_log(sample)


def _sniff_text_format(sample: TextChunk, options: ReadOptions, expected: Sequence[str]) -> str:
    """Choose a text format from the columns that the job asks for and the first lines."""
    lines = sample.trim_lines().lines[:_SNIFFED_LINES]
    first_line = lines[0].as_py() if len(lines) else ""
    expected_names = {name.strip().casefold() for name in expected}
    first_cells = {
        cell.strip(' "') for cell in re.split("[,;|\t]", first_line[:100_000].casefold())
    }
    # A column such as `line` chooses its format, unless a header or a JSON object may have it.
    if expected_names and expected_names.isdisjoint(first_cells) and not first_line.startswith("{"):
        for input_format, names in _FIXED_COLUMNS.items():
            fits_options = input_format == "sequences" or not options.describes_table
            if expected_names <= names and fits_options:
                return input_format
    if options.describes_table or _has_directives(sample, options):
        return "csv"
    # An array or a lone bracket is no JSON Lines, but its parser says how to convert the file.
    if re.match(r'\{\s*["}]|\[\s*\{|[{\[]$', first_line):
        return "jsonl"
    if looks_like_access_log(lines):
        return "access-log"
    if looks_like_libsvm(lines):
        return "libsvm"
    if expected_names and expected_names <= first_cells:
        return "csv"
    expects_table = any(re.fullmatch(r"column\d+", name) for name in expected_names)
    if not expects_table and len(lines) and looks_like_plain_log(lines.to_pylist()):
        return "lines"
    return "csv" if looks_like_table(sample.data.decode()) else "lines"
