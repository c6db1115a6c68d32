"""Two inputs as one, with a column that says which a row is from; and a look at each."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._source import POSITION, Source
from beam_sketch.io._batch_input import RowInput
from beam_sketch.io._input import BadRow, Chunk, Input, Part, PythonRows
from beam_sketch.plan.rows._elements import with_fields
from beam_sketch.plan.rows._first_rows import FirstRows

# Added to the positions of the second input, so that no two rows share one.
_APART = 1 << 62


class PairedInput:
    decimal = None

    def __init__(self, first: Input, second: Input, column: str) -> None:
        self.sides, self._column = (first, second), column
        self._sources: list[Any] = [side.source for side in self.sides]
        self.rereadable = first.rereadable and second.rereadable

    @property
    def source(self) -> "PairedInput | None":
        return None if None in self._sources else self

    @property
    def schema(self) -> pa.Schema:
        return self._sources[0].schema.append(pa.field(self._column, pa.bool_()))

    @property
    def fixed_types(self) -> bool:
        first, second = self._sources
        return bool(first.fixed_types and second.fixed_types and first.schema == second.schema)

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return itertools.chain.from_iterable(source.scan(columns) for source in self._sources)

    def parts(self) -> Iterator[Part]:
        for side, is_first in zip(self.sides, (True, False), strict=True):
            yield from (functools.partial(self._tagged, part, is_first) for part in side.parts())

    def _tagged(self, part: Part, is_first: bool) -> Iterator[Chunk]:
        shift = 0 if is_first else _APART
        for chunk in part():
            if isinstance(chunk, BadRow):
                yield chunk
            elif isinstance(chunk, PythonRows):
                rows = [with_fields(row, {self._column: is_first}) for row in chunk.rows]
                yield PythonRows(rows, chunk.positions + shift)
            else:
                moved = pc.add(chunk[POSITION], shift)
                batch = chunk.set_column(chunk.schema.get_field_index(POSITION), POSITION, moved)
                yield batch.append_column(self._column, pa.repeat(is_first, len(batch)))


def samples_of(data: Input) -> tuple[Source, ...]:
    """Return the parts of an input that can be looked at. No row is used up."""
    if isinstance(data, PairedInput):
        return tuple(sample for side in data.sides for sample in samples_of(side))
    if isinstance(data, RowInput):
        # No more is read ahead than the first part.
        chunks = (chunk for part in itertools.islice(data.parts(), 1) for chunk in part())
        first_rows = [row for c in chunks if isinstance(c, PythonRows) for row in c.rows]
        data.rows = itertools.chain(first_rows, data.rows)
        return (FirstRows(first_rows, functools.partial(_has_more_rows, data, len(first_rows))),)
    return () if data.source is None else (data.source,)


def _has_more_rows(data: RowInput, count: int) -> bool:
    first_rows = list(itertools.islice(data.rows, count + 1))
    data.rows = itertools.chain(first_rows, data.rows)
    return len(first_rows) > count
