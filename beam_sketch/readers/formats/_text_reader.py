"""Splitting and numbering for every text format. A `Parser` supplies the format itself."""

import abc
import copy
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import where
from beam_sketch.core._errors import InputError
from beam_sketch.core._source import has_column
from beam_sketch.readers._input import Malformed, NumberedColumns, Split
from beam_sketch.readers.formats._text_file import (
    RawChunk,
    TextChunk,
    TextFile,
    explain_undecodable,
)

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

    def splits(self) -> Iterator[Split]:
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
                        [where(column, keep) for column in rows.columns], rows.numbers[keep]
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
