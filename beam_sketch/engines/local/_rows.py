"""The local engine's input, and how each part of it becomes validated rows, split by tile.

A *part* is a stretch of the input that one thread reads from its start to its end.

An `Input` yields its parts, and a part yields Arrow batches, `PythonRows` and `BadRow`s. Its
`source` lets a job look at the columns and first rows beforehand, and is None if the columns are
not known. A row's *position* is a number that orders it in the input and identifies it. The *kind*
of a key column names the type of its values, such as "text", and is saved with the sketches.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._errors import InputError
from beam_sketch.core._results import Record
from beam_sketch.core._source import POSITION, Source
from beam_sketch.engines._reporting import Progress, RowCounts
from beam_sketch.plan._comparing import Coverage, merge_coverage
from beam_sketch.plan._job import Job
from beam_sketch.plan.rows._elements import FirstRows, with_fields
from beam_sketch.plan.rows._groups import RowBuffer
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.rows._schema import InputSchema, infer_key_kind
from beam_sketch.plan.rows._validator import RowValidator
from beam_sketch.readers._in_memory import RowInput
from beam_sketch.readers._input import BadRow, Input, InputBatch, Part, PythonRows

# A guess, by which the buffer of rows is kept within its limit.
_BYTES_PER_PYTHON_ROW = 64
# This is added to the positions in the second of two inputs, so that no two rows share a position.
# It is half the range of a positive int64, and each input's positions must stay below it.
_SECOND_INPUT_OFFSET = 2**62


@dataclasses.dataclass
class LeftOut:
    """The rows that reading has left out."""

    counts: RowCounts = dataclasses.field(default_factory=RowCounts)
    # The skipped rows, if they are kept, as a transform's error output has them.
    errors: list[Record] = dataclasses.field(default_factory=list)

    def add(self, other: "LeftOut") -> None:
        self.counts.missing += other.counts.missing
        self.counts.skipped += other.counts.skipped
        self.errors += other.errors


class PartReader:
    """Validates and buffers the rows of one part, and notes what else the job must know of them.

    `LocalPasses` reads `left_out`, `key_kinds` and `coverage` once the part has ended. It also
    tells `buffer` how many groups each batch had.
    """

    def __init__(
        self, job: Job, validator: RowValidator, keep_errors: bool, progress: Progress
    ) -> None:
        self._job = job
        self._validator = validator
        self._keep_errors = keep_errors
        self._progress = progress
        tiles = None if job.windows is None else job.windows.tiles
        batch_rows = job.question.choose_batch_rows(bool(job.by))
        self.buffer = RowBuffer(validator.required_columns, batch_rows, tiles)
        self.left_out = LeftOut()
        # Each key column's name in lower case, with every kind of value that a batch has had there.
        # The kind None stands for a batch that had no one kind.
        self.key_kinds: set[tuple[str, str | None]] = set()
        # The times of the rows near both ends of this part. None unless windows are compared.
        self.coverage: Coverage | None = None

    def read_tiles(self, batches: Iterable[InputBatch]) -> Iterator[tuple[int, Rows]]:
        """Yield (tile number, rows) for large batches of valid rows. A tile may come again."""
        for batch in batches:
            if isinstance(batch, BadRow):
                self._skip_row(batch.text, batch.message)
                continue
            if isinstance(batch, PythonRows):
                validated = self._validator.validate_rows(batch.rows, positions=batch.positions)
                byte_count = _BYTES_PER_PYTHON_ROW * len(batch.rows)
            else:
                validated = self._validator.validate_batch(batch)
                byte_count = batch.nbytes
            for element, message in validated.rejected:
                self._skip_row(element, message)
            self.left_out.counts.missing += validated.missing_count
            self._progress.rows += len(validated.rows)
            self._note_key_kinds(validated.rows)
            self._note_coverage(validated.rows)
            yield from self.buffer.add(validated.rows, byte_count)
        yield from self.buffer.flush()

    def _note_coverage(self, rows: Rows) -> None:
        windows = self._job.windows
        if not self._job.question.compares_windows or windows is None:
            return
        if rows.times is not None and len(rows):
            # The times of rows are in nanoseconds, and a coverage takes microseconds.
            new_coverage = Coverage.from_times(windows, rows.times // 1000)
            self.coverage = merge_coverage([self.coverage, new_coverage])

    def _note_key_kinds(self, rows: Rows) -> None:
        """Note the kind of value that each column of keys has in this batch."""
        if not len(rows):
            return
        columns = rows.columns | dict(zip(self._job.by, rows.by, strict=True))
        for name in self._job.list_key_columns(rows.columns):
            # One value shows how the whole column is stored. Only an Arrow column has one kind:
            # Python objects are of mixed or rare types, and a tuple key has several parts.
            first_value = columns[name].take(slice(1)).to_arrow_or_parts()
            kind = infer_key_kind(first_value.type) if isinstance(first_value, pa.Array) else None
            self.key_kinds.add((name.lower(), kind))

    def _skip_row(self, element: Any, message: str) -> None:
        """Set an unusable row aside, or raise if the job has no error output."""
        if self._job.error_output is None:
            raise InputError(message)
        self.left_out.counts.skipped += 1
        if self._keep_errors:
            self.left_out.errors.append({"element": element, "msg": message, "stack": ""})


class PairedInput:
    """Two inputs as one, with an added column that is true in the rows of the first.

    A question that compares two streams reads them this way. If both inputs have a `Source`, this
    class is the source of the pair too, through `decimal`, `schema`, `fixed_types` and `scan`.
    """

    # The pair states no decimal mark, so that is inferred from the values.
    decimal = None

    def __init__(self, first: Input, second: Input, pair_column: str) -> None:
        self.sides = (first, second)
        self.rereadable = first.rereadable and second.rereadable
        self._pair_column = pair_column
        self._sources = [side.source for side in self.sides if side.source is not None]

    @property
    def source(self) -> "PairedInput | None":
        return self if len(self._sources) == len(self.sides) else None

    @property
    def schema(self) -> pa.Schema:
        return self._sources[0].schema.append(pa.field(self._pair_column, pa.bool_()))

    @property
    def fixed_types(self) -> bool:
        """Whether every value has the type that `schema` gives, which is the first input's."""
        first, second = self._sources
        return bool(first.fixed_types and second.fixed_types and first.schema == second.schema)

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Read these columns of the first input and then of the second, with no added column."""
        return itertools.chain.from_iterable(source.scan(columns) for source in self._sources)

    def iter_parts(self) -> Iterator[Part]:
        for side, is_first in zip(self.sides, (True, False), strict=True):
            for part in side.iter_parts():
                yield functools.partial(self._read_part, part, is_first)

    def _read_part(self, part: Part, is_first: bool) -> Iterator[InputBatch]:
        """Yield a part's batches with the added column, and with the positions of their side."""
        offset = 0 if is_first else _SECOND_INPUT_OFFSET
        for batch in part():
            if isinstance(batch, BadRow):
                yield batch
            elif isinstance(batch, PythonRows):
                rows = [with_fields(row, {self._pair_column: is_first}) for row in batch.rows]
                yield PythonRows(rows, batch.positions + offset)
            else:
                positions = pc.add(batch[POSITION], offset)
                moved = batch.set_column(
                    batch.schema.get_field_index(POSITION), POSITION, positions
                )
                yield moved.append_column(self._pair_column, pa.repeat(is_first, len(batch)))


class BufferedInput:
    """All of an input, read into memory. A filter's result has to hold it all anyway."""

    rereadable = True

    def __init__(self, data: Input) -> None:
        self.source = data.source
        self.batches = [batch for part in data.iter_parts() for batch in part()]

    def iter_parts(self) -> Iterator[Part]:
        """Make each batch a part."""
        return (functools.partial(iter, [batch]) for batch in self.batches)


def inspect_input(data: Input) -> InputSchema:
    """Return what can be known of an input before it is read. No row is used up."""
    if data.source is None:
        return InputSchema(samples=_take_samples(data))
    return InputSchema.from_source(data.source)


def _take_samples(data: Input) -> tuple[Source, ...]:
    """Return the pieces of an input that can be read beforehand.

    That is its source or, for Python rows, the first rows. An input that has neither gives none.
    """
    if isinstance(data, PairedInput):
        return tuple(sample for side in data.sides for sample in _take_samples(side))
    if not isinstance(data, RowInput):
        return () if data.source is None else (data.source,)
    # Only the first part is read ahead, and its rows are then put back.
    first_rows = [
        row
        for part in itertools.islice(data.iter_parts(), 1)
        for batch in part()
        if isinstance(batch, PythonRows)
        for row in batch.rows
    ]
    data.rows = itertools.chain(first_rows, data.rows)
    return (FirstRows(first_rows, functools.partial(_has_more_rows, data, len(first_rows))),)


def _has_more_rows(data: RowInput, count: int) -> bool:
    """Tell whether an input has more than `count` rows, and put back those that this reads."""
    first_rows = list(itertools.islice(data.rows, count + 1))
    data.rows = itertools.chain(first_rows, data.rows)
    return len(first_rows) > count
