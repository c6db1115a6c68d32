"""What all text formats share: decoding, cutting a file into chunks, and numbering its lines.

- A `TextFile` reads a file as *chunks*: a few MiB of complete records, which know the line that
  they start on. A *record* is the text of one row. It is one line, except in CSV.
- A `Parser` supplies a format. It turns a chunk into columns, and names the malformed rows.
- A `TextReader` joins the two into a `FileReader`, which `readers/_input.py` defines. That reads a
  file in *splits*, which are stretches that workers can take separately.

An encoding is *bytewise* if each ASCII byte in it always stands for itself, as in UTF-8 and cp1252
but not in UTF-16. A *late* column is one that first appears after a job's columns were decided.

A byte that cannot be decoded becomes NUL, which no text holds. So the parsers need not know about
encodings, and the reader can afterwards find the damaged lines and report them as malformed.
"""

import abc
import codecs
import copy
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core._arrow import filter_rows
from beam_sketch.core._errors import InputError
from beam_sketch.core._source import has_column
from beam_sketch.parsing._numbers import to_mask
from beam_sketch.readers._input import MalformedRow, NumberedColumns, Split
from beam_sketch.readers._paths import InputFile, is_local
from beam_sketch.readers._streams import open_unpacked

CHUNK_BYTES = 4 << 20
SPLIT_BYTES = 64 << 20
SAMPLE_BYTES = 1 << 20
MAX_LINE_BYTES = 16 << 20
# A smaller chunk is parsed without a kernel where it can be, so that a small job does not wait
# seconds for a scanner to be compiled.
KERNEL_BYTES = 1 << 19

# Parsing takes memory by the line too, above all where every line is bad.
_MAX_CHUNK_LINES = 1 << 17
# How far past its size a read may go to end with a line.
_LOOK_AHEAD_BYTES = 1 << 16
# Lines are counted in steps that stay in the processor's cache.
_COUNTING_STEP_BYTES = 1 << 19
_LINE_FEED = ord("\n")


class RawChunk(NamedTuple):
    """Complete records that are not yet decoded."""

    data: bytes
    offset: int  # The bytes before it in the file. It is exact only if the file is splittable.
    lines_before: int
    line_feeds: int  # How many `data` holds. The last line of a file may lack one.


class NumberedLines(NamedTuple):
    """Some lines of a chunk, with the number of each in its file, from 1."""

    lines: pa.Array
    numbers: NDArray[np.int64]


class TextChunk:
    """Complete records in UTF-8. Every line, also the last, ends in one line feed."""

    def __init__(self, data: bytes, lines_before: int, line_count: int) -> None:
        self.data = data
        self.lines_before = lines_before
        self.line_count = line_count

    @functools.cached_property
    def byte_array(self) -> NDArray[np.uint8]:
        return np.frombuffer(self.data, np.uint8)

    @functools.cached_property
    def line_starts(self) -> NDArray[np.int32]:
        """The offset at which each line starts, and then the one at which the last line ends."""
        return np.append(0, np.flatnonzero(self.byte_array == _LINE_FEED) + 1).astype(np.int32)

    @functools.cached_property
    def lines(self) -> pa.Array:
        """Each line with its line feed, sharing the chunk's memory."""
        offsets = pa.py_buffer(self.line_starts)
        return pa.StringArray.from_buffers(
            len(self.line_starts) - 1, offsets, pa.py_buffer(self.data)
        )

    @property
    def line_numbers(self) -> NDArray[np.int64]:
        """The number of each line in its file, from 1."""
        first = self.lines_before + 1
        return np.arange(first, first + self.line_count, dtype=np.int64)

    @property
    def is_large(self) -> bool:
        """Whether the chunk is worth the wait for a kernel."""
        return len(self.data) >= KERNEL_BYTES

    def slice_lines(self, start: int, stop: int) -> "TextChunk":
        """Return a range of the lines, which are counted from 0 here, as a chunk."""
        data = self.data[self.line_starts[start] : self.line_starts[stop]]
        return TextChunk(data, self.lines_before + start, stop - start)

    def trim_lines(self) -> NumberedLines:
        """Return the lines without the white space around them, and leave out the blank ones."""
        trimmed = pc.utf8_trim_whitespace(self.lines)
        is_filled = to_mask(pc.not_equal(trimmed, ""))
        return NumberedLines(filter_rows(trimmed, is_filled), self.line_numbers[is_filled])

    def reject_line(self, number: int, cause: str) -> MalformedRow:
        """Make the report that the line with this number in the file is malformed."""
        text = self.lines[number - self.lines_before - 1].as_py()
        return MalformedRow(number, text.rstrip("\r\n"), cause)


class ParsedChunk(NamedTuple):
    """The rows of a chunk, numbered by their lines."""

    batches: list[NumberedColumns]  # There are several where the rows differ in their types.
    malformed: list[MalformedRow]


class Parser(abc.ABC):
    """A text format. Only `schema` and `parse` are required.

    In JSON Lines and logs, later lines may bring more columns. Such a parser sets
    `may_gain_columns`, and overrides the methods about columns.
    """

    schema: pa.Schema
    # What the rows' numbers count. A parser with another unit makes many rows of a line, and
    # returns them in one batch. The reader then numbers them one by one.
    unit = "line"
    records_span_lines = False  # Whether one record may be several lines.
    # Whether it takes lines that end in CRLF. For other parsers, CRLF is replaced with LF.
    accepts_crlf = False
    # Whether a line changes how later ones are read, so that a file cannot be split.
    is_stateful = False
    may_gain_columns = False
    sparse_names: tuple[str, ...] = ()  # The columns that some of the first lines lack.

    @abc.abstractmethod
    def parse(self, chunk: TextChunk, columns: Sequence[str]) -> ParsedChunk:
        """Parse these columns of a chunk. Every row is checked, even if there are no columns."""

    def find_end_of_records(self, lines: bytes) -> int:
        """Return how many bytes of these lines are records that no later line can continue."""
        return len(lines)

    def start_pass(self, required: Sequence[str]) -> "Parser":
        """Return the parser for one reading of a split. A stateful parser returns a copy.

        `required` are the columns that no stretch of the file may lack. They matter only in a log
        whose fields change midway.
        """
        return self

    def learn_columns(self, chunk: TextChunk, names: Sequence[str] | None) -> None:  # noqa: B027
        """Add the columns that these lines bring: at least `names`, or all if that is None."""

    def inherit_columns(self, other: "Parser") -> None:  # noqa: B027
        """Add the columns of another file, if later lines of this one might have them."""

    def add_columns(self, names: Sequence[str]) -> None:  # noqa: B027
        """Add these columns, if later lines might have them."""

    def copy_without_columns(self) -> "Parser":
        """Return a parser of this format that has yet to learn the columns that may come late."""
        return self

    def check_column_limit(self, file: str) -> None:  # noqa: B027
        """Refuse to read all columns, if there were too many to learn them all."""


@dataclass(frozen=True)
class TextFile:
    """A text file, with what is needed to decode it and to find its lines."""

    file: InputFile
    encoding: str
    is_compressed: bool
    ends_lines_with_cr: bool  # A bare CR ends each line, as Excel for the Mac once wrote them.
    skipped_lines: int  # At the top: those of `skip_rows`, and a table's titles and header.

    @classmethod
    def from_head(
        cls,
        file: InputFile,
        head: bytes,
        is_compressed: bool,
        stated_encoding: str | None,
        skipped_lines: int,
    ) -> "TextFile":
        """Describe a file from its first bytes, after any decompression."""
        encoding = _find_encoding(head, stated_encoding, file.name)
        text = head.decode(encoding, "replace")
        has_bare_crs = "\r" in text and len(re.findall(r"\r(?![\r\n])", text)) > text.count("\n")
        return cls(file, encoding, is_compressed, has_bare_crs, skipped_lines)

    @property
    def is_splittable(self) -> bool:
        """Whether reading can start at any line of the file."""
        return not self.is_compressed and _is_bytewise(self.encoding)

    def read_sample(self) -> TextChunk:
        """Return the first lines, to sniff the format from. They are blank only if the file is."""
        data = b""
        lines_before = 0
        for raw in self.read_raw_chunks(Split(), size=SAMPLE_BYTES):
            if not data.strip():
                data = b""
                lines_before = raw.lines_before
            data += raw.data
            # A chunk may fall short of its size, as it ends with a line, so half is enough.
            if len(data) > SAMPLE_BYTES // 2 and data.strip():
                break
        return self.decode(
            RawChunk(data, offset=0, lines_before=lines_before, line_feeds=count_lines(data))
        )

    def read_raw_chunks(
        self, split: Split, find_end: Callable[[bytes], int] = len, size: int | None = None
    ) -> Iterator[RawChunk]:
        """Read a split in chunks of about `size` bytes, leaving out the skipped lines.

        The default size is `CHUNK_BYTES`, and `Split()` is the whole file.
        `find_end` says how many bytes of some lines are complete records. By default, all are.
        """
        # `pending` was read but not yet yielded. The other three describe it as in a `RawChunk`.
        pending = b""
        offset = split.start
        lines_before = split.lines_before
        line_feeds = 0
        for piece, piece_line_feeds in self._read_pieces(split, size or CHUNK_BYTES):
            self._check_line_length(pending, piece, lines_before + line_feeds + 1)
            pending += piece
            line_feeds += piece_line_feeds
            if lines_before < self.skipped_lines:
                *skipped, rest = pending.split(b"\n", self.skipped_lines - lines_before)
                offset += len(pending) - len(rest)
                lines_before += len(skipped)
                line_feeds -= len(skipped)
                pending = rest
            complete_lines = pending[: pending.rfind(b"\n") + 1]
            end = find_end(complete_lines) if complete_lines else 0
            if end:
                pending = pending[end:]
                line_count = line_feeds - pending.count(b"\n")
                yield RawChunk(complete_lines[:end], offset, lines_before, line_count)
                offset += end
                lines_before += line_count
                line_feeds -= line_count
        if pending and lines_before >= self.skipped_lines:
            yield RawChunk(pending, offset, lines_before, line_feeds)

    def decode(self, raw: RawChunk, keep_crlf: bool = False) -> TextChunk:
        """Convert a chunk to UTF-8 without byte-order marks, in which each line ends with LF.

        `keep_crlf` leaves each CRLF to a parser that knows which of them end a row.
        """
        data = raw.data
        line_count = raw.line_feeds
        if not data.endswith(b"\n"):
            data = data.rstrip(b"\x1a") + b"\n"  # DOS ended its files with the byte 1A.
            line_count += 1
        if not data.isascii():
            # `_read_pieces` has already converted the encodings that are not bytewise.
            encoding = self.encoding if _is_bytewise(self.encoding) else "utf-8"
            if encoding != "utf-8" or not is_utf8(data):
                data = data.decode(encoding, _NUL_FOR_ERRORS).encode()
            # A search for the mark's first byte alone rules out most chunks.
            if codecs.BOM_UTF8[:1] in data:  # Files that were joined have marks on later lines.
                data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
        if not keep_crlf and b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r\n", b"\n")  # Twice, for CR CR LF.
        return TextChunk(data, raw.lines_before, line_count)

    def _check_line_length(self, pending: bytes, piece: bytes, line_number: int) -> None:
        """Refuse the line that starts in `pending` and goes on in `piece`, if it is too long."""
        bytes_before = len(pending) - pending.rfind(b"\n") - 1
        line_end = piece.find(b"\n")
        if bytes_before + (len(piece) if line_end < 0 else line_end) > MAX_LINE_BYTES:
            raise InputError(
                f"{self.file.name}, line {line_number}: "
                f"the line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB"
            )

    def _read_pieces(self, split: Split, size: int) -> Iterator[tuple[bytes, int]]:
        """Yield pieces of a split, which may end within a line, and the line feeds in each.

        An encoding that is not bytewise is converted to UTF-8 here, so that lines can be found.
        """
        decoder = None
        if not _is_bytewise(self.encoding):
            decoder = codecs.getincrementaldecoder(self.encoding)(_NUL_FOR_ERRORS)
        seeks_cheaply = self.is_splittable and is_local(self.file.path)
        with open_unpacked(self.file) as unpacked:
            stream = unpacked.stream
            if split.start:
                stream.seek(split.start)
            position = split.start
            while True:
                read_size = _extend_to_line_end(stream, size) if seeks_cheaply else size
                if split.stop is not None:
                    read_size = min(read_size, split.stop - position)
                piece = stream.read(read_size)
                if not piece:
                    break
                position += len(piece)
                if decoder:
                    piece = decoder.decode(piece).encode()
                if self.ends_lines_with_cr:
                    piece = piece.replace(b"\r", b"\n")
                yield from _limit_line_count(piece)
            if decoder:
                yield from _limit_line_count(decoder.decode(b"", final=True).encode())


def _extend_to_line_end(stream: IO[bytes], size: int) -> int:
    """Return `size`, enlarged so that a read from here ends with a line if one ends soon.

    Such a piece leaves nothing pending, and so becomes a chunk without being copied.
    """
    start = stream.tell()
    stream.seek(start + size - 1)  # The read's own last byte may be the line feed.
    rest_of_line = stream.readline(min(size, _LOOK_AHEAD_BYTES))
    stream.seek(start)
    return size + max(len(rest_of_line) - 1, 0)


def _limit_line_count(data: bytes) -> Iterator[tuple[bytes, int]]:
    """Cut text into pieces of about `_MAX_CHUNK_LINES` at most. Yield each with its line feeds."""
    line_count = count_lines(data)
    if line_count <= _MAX_CHUNK_LINES:
        yield data, line_count
        return
    # The bytes of a piece: all bytes over the number of pieces, with both divisions rounded up.
    step = len(data) // (line_count // _MAX_CHUNK_LINES + 1) + 1
    start = 0
    while start < len(data):
        line_end = data.find(b"\n", start + step, start + step + _LOOK_AHEAD_BYTES)
        stop = start + step if line_end < 0 else line_end + 1
        piece = data[start:stop]
        yield piece, count_lines(piece)
        start = stop


def count_lines(data: bytes) -> int:
    """Count the line feeds, faster than `bytes.count` does."""
    byte_array = np.frombuffer(data, np.uint8)
    return sum(
        int(np.count_nonzero(byte_array[start : start + _COUNTING_STEP_BYTES] == _LINE_FEED))
        for start in range(0, len(data), _COUNTING_STEP_BYTES)
    )


@dataclass(frozen=True)
class TextReader:
    """The `FileReader` of every text format. A split is a range of bytes."""

    text: TextFile
    parser: Parser
    # `Layout.build_task` in `readers/_files.py` sets these two.
    # Whether to refuse a column that turns up after the job's columns were decided.
    refuses_late_columns: bool = False
    required: tuple[str, ...] = ()  # The columns that the job names, less the optional ones.

    @property
    def schema(self) -> pa.Schema:
        return self.parser.schema

    @property
    def unit(self) -> str:
        return self.parser.unit

    def find_splits(self) -> Iterator[Split]:
        """Cut a large file between records.

        That takes a pass over it, since only from its start can one tell what is in quotes, and
        count the lines.
        """
        split = Split()
        is_large = self.text.file.size > SPLIT_BYTES
        if is_large and self.text.is_splittable and not self.parser.is_stateful:
            units_before = 0
            for raw in self.text.read_raw_chunks(Split(), self.parser.find_end_of_records):
                if raw.offset - split.start >= SPLIT_BYTES:
                    yield split._replace(stop=raw.offset)
                    split = Split(raw.offset, None, raw.lines_before, units_before)
                if self.unit != "line":
                    # Rows are numbered by words or items, so those must be counted too.
                    (rows,) = self.parser.parse(self.text.decode(raw), []).batches
                    units_before += len(rows.numbers)
        yield split

    def read(
        self, split: Split, columns: Sequence[str]
    ) -> Iterator[NumberedColumns | MalformedRow]:
        """Read these columns of a split. The malformed rows of a chunk come before its others."""
        parser = self.parser.start_pass(self.required)
        units_before = split.units_before
        for raw, may_end_file in self._read_chunks(split):
            chunk = self.text.decode(raw, parser.accepts_crlf)
            parsed = parser.parse(chunk, columns)
            if self.refuses_late_columns and parser.may_gain_columns:
                self._check_no_new_columns(chunk)
            undecodable = self._find_undecodable_rows(chunk, parsed)
            malformed_by_line = {row.line: row for row in (*parsed.malformed, *undecodable)}
            yield from sorted(malformed_by_line.values())
            starts_file = raw.lines_before == self.text.skipped_lines
            skipped_lines = self.find_lines_to_skip(chunk, starts_file, may_end_file)
            for arrays, line_numbers in parsed.batches:
                numbers = line_numbers
                if self.unit != "line":
                    numbers = np.arange(len(line_numbers)) + units_before + 1
                    units_before += len(line_numbers)
                if undecodable or skipped_lines:
                    is_data = ~np.isin(line_numbers, [*malformed_by_line, *skipped_lines])
                    arrays = [filter_rows(array, is_data) for array in arrays]
                    numbers = numbers[is_data]
                yield NumberedColumns(arrays, numbers)

    def find_lines_to_skip(self, chunk: TextChunk, starts_file: bool, ends_file: bool) -> list[int]:
        """List the numbers of a chunk's lines that are rows but no data, such as a row of totals.

        There are none here, and `TotalsReader` in `_csv.py` overrides this. `ends_file` may also be
        true for the chunk before the last.
        """
        return []

    def find_absent_columns(self, names: Sequence[str]) -> tuple[str, ...]:
        """Look through the file for these columns, and return those that no line has."""
        absent = tuple(names)
        if not self.parser.may_gain_columns:
            return absent
        learner = self.parser.copy_without_columns()
        for raw in self.text.read_raw_chunks(Split()):
            learner.learn_columns(self.text.decode(raw), absent)
            absent = tuple(name for name in absent if not has_column(name, learner.schema.names))
            if not absent:
                break
        return absent

    def _read_chunks(self, split: Split) -> Iterator[tuple[RawChunk, bool]]:
        """Yield each chunk, and whether it may end the file.

        To know that takes reading the next chunk first, which pushes this one out of the
        processor's cache. So only the last split, whose `stop` is None, does so.
        """
        chunks = self.text.read_raw_chunks(split, self.parser.find_end_of_records)
        if split.stop is not None:
            yield from ((chunk, False) for chunk in chunks)
            return
        for chunk, next_chunk in itertools.pairwise(itertools.chain(chunks, [None])):
            assert chunk is not None
            # A last line without a line feed is a chunk of its own. So if the next chunk has at
            # most one line feed, the file's last row may be in either.
            yield chunk, next_chunk is None or next_chunk.line_feeds < 2

    def _check_no_new_columns(self, chunk: TextChunk) -> None:
        """Refuse a chunk that has a late column. A copy of the parser learns, so it stays as is."""
        learner = copy.deepcopy(self.parser)
        learner.learn_columns(chunk, None)
        old_names = set(self.schema.names)
        for name in learner.schema.names:
            if name not in old_names:
                raise build_late_column_error(self.text.file.name, name)

    def _find_undecodable_rows(self, chunk: TextChunk, parsed: ParsedChunk) -> list[MalformedRow]:
        """Report each record that holds a NUL, under the number of its first line."""
        if b"\0" not in chunk.data:
            return []
        nul_offsets = np.flatnonzero(chunk.byte_array == 0).astype(np.int32)
        numbers = np.unique(np.searchsorted(chunk.line_starts, nul_offsets, "right"))
        numbers += chunk.lines_before
        if self.parser.records_span_lines:
            # Replace each line with the first line of the record that it lies in.
            malformed_lines = np.array([row.line for row in parsed.malformed], np.int64)
            good_lines = [rows.numbers for rows in parsed.batches]
            first_lines = np.sort(np.concatenate([malformed_lines, *good_lines]))
            numbers = np.unique(first_lines[np.searchsorted(first_lines, numbers, "right") - 1])
        cause = explain_undecodable(self.text.encoding)
        rows = [chunk.reject_line(number, cause) for number in numbers.tolist()]
        return [row._replace(text=row.text.replace("\0", "\ufffd")) for row in rows]


def build_late_column_error(file: str, name: str) -> InputError:
    """Make the error for a column that turns up after the columns of the job were decided."""
    return InputError(
        f"{file} has the column {name!r}, which comes too late in the input to be found; name the "
        "columns to read, and give this one in optional_columns (--optional-columns) if you need it"
    )


# Encodings

# The name of an error handler for Python's codecs, which decodes each bad sequence as NUL.
_NUL_FOR_ERRORS = "beam_sketch.mark"
codecs.register_error(_NUL_FOR_ERRORS, lambda error: ("\0", getattr(error, "end", 0)))

# UTF-32 comes before UTF-16, since one of its marks starts with one of UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def _find_encoding(head: bytes, stated: str | None, file: str) -> str:
    """Return what the byte-order mark says, or else the stated encoding, or else UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if stated in ("utf-16", "utf-32"):
        raise InputError(
            f"{file} has no byte-order mark; set encoding to {stated}-le or {stated}-be, "
            f"as in --encoding {stated}-le"
        )
    if stated is None:
        _refuse_unless_utf8(head, file)
    return stated or "utf-8"


def _refuse_unless_utf8(head: bytes, file: str) -> None:
    """Refuse the whole of a binary file, or of text in another encoding.

    In a file that is mostly good UTF-8, a damaged line is only a bad row.
    """
    start = head[:4096]
    # The bytes 1 to 3 are not counted, since Hive puts them between cells and their parts.
    # Random bytes would have 18 of these in 256, and the limit is 8 in 256, or 4 in a short file.
    control_count = len(re.findall(rb"[\0\x04-\x08\x0e-\x19]", start))
    if control_count > max(4, len(start) // 32):
        raise InputError(
            f"{file} is not text in UTF-8, nor Parquet or Arrow; if it is text in another "
            "encoding, name that, as in --encoding utf-16-le"
        )
    if head.isascii():
        return
    # An incremental decoder forgives a last character that is cut short.
    text = codecs.getincrementaldecoder("utf-8")(_NUL_FOR_ERRORS).decode(head.replace(b"\0", b" "))
    non_ascii_count = len(text) - len(text.encode("ascii", "ignore"))
    # Each NUL is now a sequence that failed to decode. Do those outnumber the ones that decoded?
    if text.count("\0") > non_ascii_count:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{file}, line {line}: the text is not UTF-8; name its encoding, as in --encoding "
            "cp1252, or give --encoding utf-8 if only some lines are damaged"
        )


def explain_undecodable(encoding: str) -> str:
    """Say what is wrong with a line in which decoding left a NUL, and what to do."""
    example = "cp1250" if encoding == "cp1252" else "cp1252"
    return (
        f"the line holds a NUL, or bytes that are not {encoding}; if the file is in another "
        f"encoding, name that, as in --encoding {example}"
    )


@functools.cache
def _is_bytewise(encoding: str) -> bool:
    """Return whether every ASCII byte stands for itself, so that any line feed is a safe cut."""
    if encoding == "utf-8":
        return True
    decoder_class = codecs.getincrementaldecoder(encoding)
    # A byte that only starts a longer character decodes to "".
    characters = [decoder_class("replace").decode(bytes([byte])) for byte in range(256)]
    return all(characters) and "".join(characters[:128]) == bytes(range(128)).decode()


def is_utf8(data: bytes) -> bool:
    """Validate UTF-8 with Arrow, which makes no copy and lets other threads run meanwhile."""
    offsets = pa.py_buffer(np.array([0, len(data)], np.int64))
    try:
        pa.LargeStringArray.from_buffers(1, offsets, pa.py_buffer(data)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True
