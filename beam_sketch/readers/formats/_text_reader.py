"""Splitting and numbering for every text format. A `Parser` supplies the format itself.

A text file as blocks of whole records in UTF-8, each knowing the line it starts on.

Which encoding a text file is in, and its bytes as UTF-8.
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
from beam_sketch.readers._input import Malformed, NumberedColumns, Split
from beam_sketch.readers._paths import InputFile, is_local
from beam_sketch.readers._streams import open_unpacked

# An undecodable byte becomes NUL, which no text holds, so that its line can be found and refused.
MARK_ERRORS = "beam_sketch.mark"
codecs.register_error(MARK_ERRORS, lambda error: ("\0", getattr(error, "end", 0)))

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def find_encoding(head: bytes, stated: str | None, file: str) -> str:
    """Return what the byte-order mark says, or else the stated encoding, or else UTF-8."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if stated in ("utf-16", "utf-32"):
        raise InputError(
            f"{file} has no byte-order mark; set encoding to {stated}-le or {stated}-be, "
            f"as in --encoding {stated}-le"
        )
    # Hive puts the bytes 1 to 3 between cells and their parts.
    controls = len(re.findall(rb"[\0\x04-\x08\x0e-\x19]", head[:4096]))
    if stated is None and controls > max(4, len(head[:4096]) // 32):
        raise InputError(
            f"{file} is not text in UTF-8, nor Parquet or Arrow; if it is text in another "
            "encoding, name that, as in --encoding utf-16-le"
        )
    if stated is None and not head.isascii():
        _refuse_unless_utf8(head, file)
    return stated or "utf-8"


def _refuse_unless_utf8(head: bytes, file: str) -> None:
    """Refuse the whole of a file in another encoding. In UTF-8, a damaged line is a bad row."""
    text = codecs.getincrementaldecoder("utf-8")(MARK_ERRORS).decode(head.replace(b"\0", b" "))
    if text.count("\0") > len(text) - len(text.encode("ascii", "ignore")):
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
def is_bytewise(encoding: str) -> bool:
    """Whether every ASCII byte stands for itself, so that the file can be cut at any newline."""
    if encoding == "utf-8":
        return True
    decoder = codecs.getincrementaldecoder(encoding)
    letters = [decoder("replace").decode(bytes([byte])) for byte in range(256)]
    return all(letters) and "".join(letters[:128]) == bytes(range(128)).decode()


def to_utf8(data: bytes, encoding: str) -> bytes:
    """Whole lines of a bytewise encoding as UTF-8, with NUL for the bytes that are not valid."""
    if encoding == "utf-8" and is_utf8(data):
        return data
    return data.decode(encoding, MARK_ERRORS).encode()


def is_utf8(data: bytes) -> bool:
    """Arrow tells without making a copy, and lets other threads run meanwhile."""
    ends = pa.py_buffer(np.array([0, len(data)], np.int64))
    try:
        pa.LargeStringArray.from_buffers(1, ends, pa.py_buffer(data)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


BLOCK_BYTES = 4 << 20
MAX_LINE_BYTES = 16 << 20
SAMPLE_BYTES = 1 << 20
# A smaller block goes to Arrow where it can, so that a small file never waits for a compiler.
KERNEL_BYTES = 1 << 19

_BLOCK_LINES = 1 << 17
_NEWLINE = ord("\n")
_COUNTED_BYTES = 1 << 19
_LOOK_AHEAD = 1 << 16


class RawChunk(NamedTuple):
    """Whole records as they are stored, and the byte and the count of lines before them."""

    data: bytes
    offset: int
    lines_before: int
    line_feeds: int


class TextChunk:
    """Whole records in UTF-8. Every line ends in one line feed."""

    def __init__(self, data: bytes, lines_before: int, count: int) -> None:
        self.data = data
        self.lines_before = lines_before
        self.count = count

    @functools.cached_property
    def octets(self) -> NDArray[np.uint8]:
        return np.frombuffer(self.data, np.uint8)

    @functools.cached_property
    def starts(self) -> NDArray[np.int32]:
        """Where each line starts, and then where the last one ends."""
        return np.append(0, np.flatnonzero(self.octets == _NEWLINE) + 1).astype(np.int32)

    @functools.cached_property
    def lines(self) -> pa.Array:
        """Each line with its line feed, sharing the block's memory."""
        buffers = pa.py_buffer(self.starts), pa.py_buffer(self.data)
        return pa.StringArray.from_buffers(len(self.starts) - 1, *buffers)

    @property
    def is_large(self) -> bool:
        return len(self.data) >= KERNEL_BYTES

    @property
    def numbers(self) -> NDArray[np.int64]:
        return np.arange(self.lines_before + 1, self.lines_before + 1 + self.count, dtype=np.int64)

    def filled_lines(self) -> tuple[pa.Array, NDArray[np.int64]]:
        """The lines that are not blank, trimmed, and their numbers."""
        trimmed = pc.utf8_trim_whitespace(self.lines)
        filled = to_mask(pc.not_equal(trimmed, ""))
        return filter_rows(trimmed, filled), self.numbers[filled]

    def malformed(self, line: int, cause: str) -> Malformed:
        text = self.lines[line - self.lines_before - 1].as_py()
        return Malformed(line, text.rstrip("\r\n"), cause)


@dataclass(frozen=True)
class TextFile:
    file: InputFile
    encoding: str
    packed: bool
    carriage_returns: bool  # Lines end in a bare CR, as Excel for the Mac once wrote them.
    skipped_lines: int = 0

    @classmethod
    def starting(cls, file: InputFile, head: bytes, packed: bool, stated: str | None) -> "TextFile":
        encoding = find_encoding(head, stated, file.name)
        text = head.decode(encoding, "replace")
        bare = "\r" in text and len(re.findall(r"\r(?![\r\n])", text)) > text.count("\n")
        return cls(file, encoding, packed, bare)

    @property
    def splittable(self) -> bool:
        return not self.packed and is_bytewise(self.encoding)

    def sample(self) -> TextChunk:
        """The first lines, to guess the layout from. It is blank only if the file is."""
        data, lines_before = b"", 0
        for raw in self.raw_blocks(Split(), len, SAMPLE_BYTES):
            if not data.strip():
                data, lines_before = b"", raw.lines_before
            data += raw.data
            if len(data) > SAMPLE_BYTES // 2 and data.strip():
                break
        return self.decoded(RawChunk(data, 0, lines_before, count_lines(data)))

    def raw_blocks(
        self, split: Split, whole: Callable[[bytes], int], size: int | None = None
    ) -> Iterator[RawChunk]:
        """Read a split. `whole` says how many bytes of some lines make up complete records."""
        offset, lines = split.start, split.lines_before
        pending, held = b"", 0  # What is not yet a block, and its line feeds.
        for more, line_feeds in self._chunks(split, size or BLOCK_BYTES):
            open_line = len(pending) - pending.rfind(b"\n") - 1
            if open_line + (more.find(b"\n") + 1 or len(more) + 1) - 1 > MAX_LINE_BYTES:
                raise InputError(
                    f"{self.file.name}, line {lines + held + 1}: "
                    f"the line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB"
                )
            pending, held = pending + more, held + line_feeds
            if lines < self.skipped_lines:
                *skipped, rest = pending.split(b"\n", self.skipped_lines - lines)
                offset, lines = offset + len(pending) - len(rest), lines + len(skipped)
                pending, held = rest, held - len(skipped)
            data = pending[: pending.rfind(b"\n") + 1]
            if data and (end := whole(data)):
                data, pending = data[:end], pending[end:]
                taken = held - pending.count(b"\n")
                yield RawChunk(data, offset, lines, taken)
                offset, lines, held = offset + end, lines + taken, held - taken
        if pending and lines >= self.skipped_lines:
            yield RawChunk(pending, offset, lines, held)

    def decoded(self, raw: RawChunk, keep_returns: bool = False) -> TextChunk:
        """`keep_returns` leaves each CRLF to a parser that knows which of them end a row."""
        data, count = raw.data, raw.line_feeds
        if not data.endswith(b"\n"):
            data, count = data.rstrip(b"\x1a") + b"\n", count + 1
        if not data.isascii():
            encoding = self.encoding if is_bytewise(self.encoding) else "utf-8"
            data = to_utf8(data, encoding)
            if codecs.BOM_UTF8[:1] in data:  # Files that were joined have marks on later lines.
                data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
        if not keep_returns and b"\r" in data:
            data = data.replace(b"\r\n", b"\n").replace(b"\r\n", b"\n")
        return TextChunk(data, raw.lines_before, count)

    def _chunks(self, split: Split, size: int) -> Iterator[tuple[bytes, int]]:
        """Pieces of the text, and the line feeds in each."""
        decoder = None
        if not is_bytewise(self.encoding):
            decoder = codecs.getincrementaldecoder(self.encoding)(MARK_ERRORS)
        seeks_freely = self.splittable and is_local(self.file.path)
        with open_unpacked(self.file) as (stream, _, _):
            if split.start:
                stream.seek(split.start)
            left = (1 << 62) if split.stop is None else split.stop - split.start
            while chunk := stream.read(
                min(_to_line_end(stream, size) if seeks_freely else size, left)
            ):
                left -= len(chunk)
                if decoder:
                    chunk = decoder.decode(chunk).encode()
                if self.carriage_returns:
                    chunk = chunk.replace(b"\r", b"\n")
                yield from _cut_small(chunk)
            if decoder:
                yield from _cut_small(decoder.decode(b"", final=True).encode())


def _to_line_end(stream: IO[bytes], size: int) -> int:
    """About `size` bytes that end with a line, since those become a block without being copied."""
    start = stream.tell()
    stream.seek(start + size - 1)
    rest = stream.readline(min(size, _LOOK_AHEAD))
    stream.seek(start)
    return size + max(len(rest) - 1, 0)


def _cut_small(chunk: bytes) -> Iterator[tuple[bytes, int]]:
    """Parsing takes memory by the line too, above all where every line is bad."""
    count, start = count_lines(chunk), 0
    if count <= _BLOCK_LINES:
        yield chunk, count
        return
    step = len(chunk) // (count // _BLOCK_LINES + 1) + 1
    while start < len(chunk):
        stop = chunk.find(b"\n", start + step, start + step + _LOOK_AHEAD) + 1 or start + step
        piece, start = chunk[start:stop], stop
        yield piece, count_lines(piece)


def count_lines(data: bytes) -> int:
    """In steps that stay in the processor's cache."""
    octets = np.frombuffer(data, np.uint8)
    steps = range(0, len(octets), _COUNTED_BYTES)
    return sum(int(np.count_nonzero(octets[at : at + _COUNTED_BYTES] == _NEWLINE)) for at in steps)


SPLIT_BYTES = 64 << 20


def late_column_error(file: str, name: str) -> InputError:
    """Make the refusal of a column that turns up after the columns of the job were settled."""
    return InputError(
        f"{file} has the column {name!r}, which comes too late in the input to be found; name the "
        "columns to read, and give this one in optional_columns (--optional-columns) if you need it"
    )


class Records(NamedTuple):
    """A parsed block. Its rows are numbered by line, and grouped where their types differ."""

    groups: list[NumberedColumns]
    malformed: list[Malformed]


class Parser(abc.ABC):
    schema: pa.Schema
    # A parser with another unit makes many rows of a line, in one group; they are counted off.
    unit = "line"
    records_span_lines = False
    reads_returns = False  # Whether it takes lines that end in CRLF.
    reads_in_order = (
        False  # Whether a line changes how later ones read, so that none can be skipped.
    )
    may_grow = False  # Whether lines beyond those that it has seen may bring more columns.
    sparse_names: tuple[str, ...] = ()  # The columns that some of the first lines lack.

    def learn_from(self, block: TextChunk, wanted: Sequence[str] | None) -> None:  # noqa: B027
        """Add the columns that these lines bring: at least those wanted, or else all."""

    def inherit(self, other: "Parser") -> None:  # noqa: B027
        """Offer the columns of another file too, if later lines of this one might have them."""

    def offer(self, names: Sequence[str]) -> None:  # noqa: B027
        """Offer these columns too, if later lines might have them."""

    def without_columns(self) -> "Parser":
        """Return a parser of this format that has yet to learn the columns that may come late."""
        return self

    def check_all_known(self, file: str) -> None:  # noqa: B027
        """Refuse to read all columns if some were left out for their number."""

    def for_reading(self, required: Sequence[str]) -> "Parser":
        """A parser for one pass over the file. No part of that may lack the required columns."""
        return self

    def whole(self, lines: bytes) -> int:
        """How many bytes of these lines are records that no later line can continue."""
        return len(lines)

    @abc.abstractmethod
    def parse(self, block: TextChunk, columns: Sequence[str]) -> Records: ...


@dataclass(frozen=True)
class TextReader:
    text: TextFile
    parser: Parser
    watchful: bool = False  # Whether to refuse fields that turn up too late to be columns.
    required: tuple[str, ...] = ()  # The columns that the job names, less the optional ones.

    @property
    def schema(self) -> pa.Schema:
        return self.parser.schema

    @property
    def unit(self) -> str:
        return self.parser.unit

    def find_splits(self) -> Iterator[Split]:
        """Pass over a big file once, since only its start tells what is in quotes, and the line."""
        split = Split()
        if (
            self.text.splittable
            and self.text.file.size > SPLIT_BYTES
            and not self.parser.reads_in_order
        ):
            units = 0
            for raw in self.text.raw_blocks(Split(), self.parser.whole):
                if raw.offset - split.start >= SPLIT_BYTES:
                    yield split._replace(stop=raw.offset)
                    split = Split(raw.offset, None, raw.lines_before, units)
                if self.unit != "line":
                    units += len(self.parser.parse(self.text.decoded(raw), []).groups[0].numbers)
        yield split

    def read(self, split: Split, columns: Sequence[str]) -> Iterator[NumberedColumns | Malformed]:
        units, parser = split.units_before, self.parser.for_reading(self.required)
        watchful = self.watchful and parser.may_grow
        for raw, is_last in self._read_blocks(split):
            block = self.text.decoded(raw, self.parser.reads_returns)
            records = parser.parse(block, columns)
            if watchful:
                self._refuse_late_fields(block)
            undecodable = self._undecodable(block, records)
            malformed = {row.line: row for row in (*records.malformed, *undecodable)}
            yield from sorted(malformed.values())
            is_first = raw.lines_before == self.text.skipped_lines
            skipped = self.find_lines_to_skip(block, is_first, is_last)
            for rows in records.groups:
                lines = rows.numbers
                if self.unit != "line":
                    rows = NumberedColumns(rows.columns, np.arange(len(lines)) + units + 1)
                    units += len(lines)
                if undecodable or skipped:
                    keep = ~np.isin(lines, [*malformed, *skipped])
                    rows = NumberedColumns(
                        [filter_rows(column, keep) for column in rows.columns], rows.numbers[keep]
                    )
                yield rows

    def _read_blocks(self, split: Split) -> Iterator[tuple[RawChunk, bool]]:
        """Yield each block, and whether it may end the file.

        Only the last split reads ahead, as that pushes the block out of the processor's cache.
        """
        blocks = self.text.raw_blocks(split, self.parser.whole)
        if split.stop is not None:
            yield from ((block, False) for block in blocks)
            return
        for block, following in itertools.pairwise(itertools.chain(blocks, [None])):
            assert block is not None
            # A last line without a line feed is a block of its own.
            yield block, following is None or following.line_feeds < 2

    def find_lines_to_skip(self, block: TextChunk, at_start: bool, at_end: bool) -> list[int]:
        """List the lines that are rows but no data. The block may start or end the file."""
        return []

    def search_for(self, names: Sequence[str]) -> tuple[str, ...]:
        """Look through the file for these columns, and return those that no line has."""
        learner, absent = self.parser.without_columns(), tuple(names)
        for raw in self.text.raw_blocks(Split(), len) if self.parser.may_grow else ():
            learner.learn_from(self.text.decoded(raw), absent)
            absent = tuple(name for name in absent if not has_column(name, learner.schema.names))
            if not absent:
                break
        return absent

    def _refuse_late_fields(self, block: TextChunk) -> None:
        learner, known = copy.deepcopy(self.parser), set(self.schema.names)
        learner.learn_from(block, None)
        for name in (name for name in learner.schema.names if name not in known):
            raise late_column_error(self.text.file.name, name)

    def _undecodable(self, block: TextChunk, records: Records) -> list[Malformed]:
        if b"\0" not in block.data:
            return []
        marks = np.flatnonzero(block.octets == 0).astype(np.int32)
        lines = np.unique(np.searchsorted(block.starts, marks, "right")) + block.lines_before
        if self.parser.records_span_lines:
            bad = np.array([row.line for row in records.malformed], np.int64)
            firsts = np.sort(np.concatenate([bad, *(rows.numbers for rows in records.groups)]))
            lines = np.unique(firsts[np.searchsorted(firsts, lines, "right") - 1])
        cause = explain_undecodable(self.text.encoding)
        found = [block.malformed(line, cause) for line in lines.tolist()]
        return [row._replace(text=row.text.replace("\0", "\ufffd")) for row in found]
