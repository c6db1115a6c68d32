"""`Rows`, the validated columns that a question works on, and `RequiredColumns`, which names them.

The functions at the end cut rows into batches that any engine takes as one element, and join small
batches again.

Questions use three sorts of column. *Keys* are hashed and counted. *Numbers* are parsed, as weights
are. *Raw* columns are passed on whole, with their missing values, as a sample needs them.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._format import pack, unpack
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys

# Well below the 80 MB that Dataflow allows an element on a stream.
MAX_ELEMENT_BYTES = 32 * 10**6
# The size of a batch of rows that waits in an engine's state. A worker has a few in memory at once.
ROW_BATCH_BYTES = 2 * 2**20


@dataclasses.dataclass(frozen=True)
class RequiredColumns:
    """What a question reads. A row is left out if one of its keys or numbers is missing."""

    keys: tuple[str, ...] = ()
    weight: str | None = None
    # Whether a weight may be negative.
    signed: bool = False
    numbers: tuple[str, ...] = ()
    # Columns that are passed on with their missing values. None stands for every column.
    raw: tuple[str, ...] | None = ()
    # Whether rows need `Rows.times`.
    ordered: bool = False
    # The column of whole numbers that breaks the ties between those times.
    sequence: str | None = None
    # Whether rows need `Rows.ids`.
    needs_ids: bool = False
    # Whether `keys` are read for their contents, such as texts or vectors, and are not hashed.
    unhashed: bool = False
    # Whether `raw` columns of nested types stay as they are, and do not become tuple keys.
    verbatim: bool = False
    # Whether weights are added up, and are not just values that are kept.
    sums_weights: bool = True
    # Whether the one column in `keys` holds the bytes of sketches, any of which may be refused.
    key_is_sketch: bool = False
    # If set, the input is a pair of inputs, and this column is added to be true in the first.
    pair_column: str | None = None
    # Columns of keys in which 7 and "7" count as one value.
    by_spelling: tuple[str, ...] = ()
    # Whether the question itself tells markers such as NA from the values of its `raw` columns.
    reads_markers: bool = False

    @property
    def numeric(self) -> tuple[str, ...]:
        """All the columns that are parsed as numbers."""
        names = (self.weight, self.sequence, *self.numbers)
        return tuple(dict.fromkeys(name for name in names if name is not None))


@dataclasses.dataclass(slots=True)
class Rows:
    """Equally long columns, in which no value is missing that the question needs."""

    count: int
    # The `keys` and `raw` columns of `RequiredColumns`, by their names.
    columns: dict[str, Keys]
    # Its `numeric` columns, by their names, as int64 or float64.
    numbers: dict[str, Array]
    # Event times in nanoseconds, or None if the rows need none. Where `timed` is false they only
    # give an order: they are positions in the input, or all 0 if a sequence column orders the rows.
    times: Array | None = None
    timed: bool = True
    # No two rows share an id, and a row from a file has the same id each time that it is read.
    ids: Array | None = None
    # The number of the tile, or of the engine's window, that each row belongs to.
    tiles: Array | None = None
    # The `by` columns or, once the rows are all of one group, the key of that group.
    groups: tuple[Keys, ...] | str = ()
    # Texts and vectors of different lengths cannot be sketched together. If a job reads those and
    # has an error output, `InvalidRowFinder` notes here which these rows hold: -1 for texts, or
    # else the length of the vectors. It is 0 in any other job.
    point_shape: int = 0
    # Timestamps in microseconds, which only the engines read. The validator or the engine sets them
    # if they are needed. They cross no shuffle.
    timestamps: Array | None = None

    def __len__(self) -> int:
        return self.count

    def get_weights(self, required_columns: RequiredColumns) -> Array | None:
        """Return the weight of each row, or None if each counts once."""
        name = required_columns.weight
        return None if name is None else self.numbers[name]

    def join_keys(self, fields: Sequence[str]) -> Keys:
        """Return one column, or the tuple key of several."""
        return Keys.from_parts([self.columns[field] for field in fields])

    @property
    def by(self) -> tuple[Keys, ...]:
        """The `by` columns. There are none once the rows are all of one group."""
        return () if isinstance(self.groups, str) else self.groups

    def compact(self) -> "Rows":
        """Return a copy to be buffered, without tiles and timestamps.

        Its keys no longer keep alive the larger columns that they were taken from.
        """
        columns = {name: column.compact() for name, column in self.columns.items()}
        groups = tuple(column.compact() for column in self.by) or self.groups
        return dataclasses.replace(
            self, columns=columns, groups=groups, tiles=None, timestamps=None
        )

    def take(self, rows: Array | slice) -> "Rows":
        """Return the rows with these numbers, or in this slice."""
        # Columns that are selections of the same rows share the work of selecting again.
        shared: dict[int, Array] = {}
        columns = {name: column.take(rows, shared) for name, column in self.columns.items()}
        groups = self.groups
        if not isinstance(groups, str):
            groups = tuple(column.take(rows, shared) for column in groups)
        return Rows(
            count=len(range(self.count)[rows]) if isinstance(rows, slice) else len(rows),
            columns=columns,
            numbers={name: column[rows] for name, column in self.numbers.items()},
            times=None if self.times is None else self.times[rows],
            timed=self.timed,
            ids=None if self.ids is None else self.ids[rows],
            tiles=None if self.tiles is None else self.tiles[rows],
            groups=groups,
            point_shape=self.point_shape,
            timestamps=None if self.timestamps is None else self.timestamps[rows],
        )

    def can_concat(self, other: "Rows") -> bool:
        """Tell whether both have the same columns, sort of times and `point_shape`."""
        return (
            self.timed == other.timed
            and self.point_shape == other.point_shape
            and self.columns.keys() == other.columns.keys()
        )

    @classmethod
    def concat(cls, pieces: Sequence["Rows"]) -> "Rows":
        """Join pieces that have the same columns, and the same group if they are of one group."""
        first = pieces[0]
        if len(pieces) == 1:
            return first

        def concat_if_present(arrays: list[Any]) -> Array | None:
            return None if arrays[0] is None else np.concatenate(arrays)

        groups = first.groups
        if not isinstance(groups, str):
            groups = tuple(map(Keys.concat, zip(*(piece.by for piece in pieces), strict=True)))
        return Rows(
            count=sum(map(len, pieces)),
            columns={
                name: Keys.concat([piece.columns[name] for piece in pieces])
                for name in first.columns
            },
            numbers={
                name: np.concatenate([piece.numbers[name] for piece in pieces])
                for name in first.numbers
            },
            times=concat_if_present([piece.times for piece in pieces]),
            timed=all(piece.timed for piece in pieces),
            ids=concat_if_present([piece.ids for piece in pieces]),
            tiles=concat_if_present([piece.tiles for piece in pieces]),
            groups=groups,
            point_shape=first.point_shape,
            timestamps=concat_if_present([piece.timestamps for piece in pieces]),
        )

    def to_tree(self) -> list[Any]:
        """Return nested plain values that `pack` can store. Savepoints depend on their order."""
        columns = [(name, column.to_arrow_or_list()) for name, column in self.columns.items()]
        by_columns = [column.to_arrow_or_list() for column in self.by]
        return [
            self.count,
            columns,
            list(self.numbers.items()),
            self.times,
            self.timed,
            self.ids,
            self.tiles,
            self.groups if isinstance(self.groups, str) else by_columns,
            self.point_shape,
        ]

    @classmethod
    def from_tree(cls, tree: list[Any]) -> Self:
        count, columns, numbers, times, timed, ids, tiles, groups, point_shape = tree
        columns = {name: Keys.from_column(values) for name, values in columns}
        if not isinstance(groups, str):
            groups = tuple(map(Keys.from_column, groups))
        return cls(count, columns, dict(numbers), times, timed, ids, tiles, groups, point_shape)


def rows_to_bytes(rows: Rows) -> bytes:
    return pack(rows.to_tree())


def rows_from_bytes(data: bytes) -> Rows:
    return Rows.from_tree(unpack(data, arrow=True))


def cut_rows(
    rows: Rows, max_rows: int | None = None, max_bytes: int | None = None
) -> Iterator[Rows]:
    """Cut one or more rows into batches, in order. Only a single row can exceed `max_bytes`.

    Without `max_rows`, only the size limits a batch. Without `max_bytes`, the limit is
    `MAX_ELEMENT_BYTES`.
    """
    batch_count = -(-len(rows) // (max_rows or len(rows)))
    if batch_count == 1:
        batch_count = min(-(-_measure_bytes(rows) // (max_bytes or MAX_ELEMENT_BYTES)), len(rows))
    if batch_count <= 1:
        yield rows
        return
    # Rows differ in size, so each batch is measured again.
    for members in np.array_split(np.arange(len(rows)), batch_count):
        yield from cut_rows(rows.take(members), max_bytes=max_bytes)


def join_small_batches(batches: Iterable[Rows]) -> Iterator[Rows]:
    """Join neighbouring batches of one shuffle key, up to about twice `ROW_BATCH_BYTES`."""
    waiting: list[Rows] = []
    waiting_bytes = 0
    for rows in batches:
        size = _measure_bytes(rows)
        is_full = waiting_bytes + size > 2 * ROW_BATCH_BYTES
        if waiting and (is_full or not rows.can_concat(waiting[0])):
            yield Rows.concat(waiting)
            waiting = []
            waiting_bytes = 0
        waiting.append(rows)
        waiting_bytes += size
    if waiting:
        yield Rows.concat(waiting)


def cut_batch(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """Halve an Arrow batch until each piece is within `MAX_ELEMENT_BYTES`, or is a single row."""
    # Of a dictionary column only the indices count, as cutting cannot make its dictionary smaller.
    size = sum(getattr(column, "indices", column).nbytes for column in batch.columns)
    if size <= MAX_ELEMENT_BYTES or len(batch) == 1:
        yield batch
    else:
        yield from cut_batch(batch[: len(batch) // 2])
        yield from cut_batch(batch[len(batch) // 2 :])


def _measure_bytes(rows: Rows) -> int:
    """Return about how many bytes the rows take when they are serialized."""
    arrays = (*rows.numbers.values(), rows.times, rows.ids, rows.tiles)
    size = sum(array.nbytes for array in arrays if array is not None)
    for keys in (*rows.columns.values(), *rows.by):
        column = keys.to_arrow_or_list()
        size += len(pack(column)) if isinstance(column, list) else column.nbytes
    return int(size)
