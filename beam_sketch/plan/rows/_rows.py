"""The checked columns that a question works on.

Cutting rows into pieces that any engine takes as one element.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._format import pack, unpack
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys


@dataclasses.dataclass(frozen=True)
class RequiredColumns:
    """What a question reads. A row is left out if one of its keys or numbers is missing."""

    keys: tuple[str, ...] = ()
    weight: str | None = None
    # Whether a weight may be negative.
    signed: bool = False
    numbers: tuple[str, ...] = ()
    # Columns passed on unchecked, with their missing values. None stands for every column.
    raw: tuple[str, ...] | None = ()
    # Whether rows need `times`, with `sequence` to break their ties.
    ordered: bool = False
    sequence: str | None = None
    # Whether rows need `ids`.
    needs_ids: bool = False
    # Whether `keys` are read for their contents, such as texts or vectors, and not hashed.
    unhashed: bool = False
    # Whether `raw` columns of nested types stay as they are, and do not become tuple keys.
    verbatim: bool = False
    # Whether weights are added up, and are not just values that are kept.
    sums_weights: bool = True
    # Whether the one key is no key but a sketch's bytes, of which any may be refused.
    key_is_sketch: bool = False
    # If set, the input is a pair, and this column is added to be true in its first half.
    pair_column: str | None = None
    # Columns of keys in which 7 and "7" count as one value.
    by_spelling: tuple[str, ...] = ()
    # Whether the question itself tells markers such as NA from the values of its `raw` columns.
    reads_markers: bool = False

    @property
    def numeric(self) -> tuple[str, ...]:
        named = (self.weight, self.sequence, *self.numbers)
        return tuple(dict.fromkeys(name for name in named if name is not None))


@dataclasses.dataclass(slots=True)
class Rows:
    """Equally long columns, of which none is missing where the question needs it."""

    count: int
    columns: dict[str, Keys]
    numbers: dict[str, Array]
    # Event times in nanoseconds or, where `timed` is false, places in the input files.
    times: Array | None = None
    timed: bool = True
    # No two rows share an id, and a row from a file has the same one in every run.
    ids: Array | None = None
    # Which tile or window of the input each row belongs to.
    tiles: Array | None = None
    # The `by` columns or, once the rows are all of one group, its key.
    groups: tuple[Keys, ...] | str = ()
    # Of screened texts or vectors, which must be alike to be compared: -1, or their length.
    point_shape: int = 0
    # The engine's timestamps in microseconds, if it asks for them. They cross no shuffle.
    timestamps: Array | None = None

    def __len__(self) -> int:
        return self.count

    def get_weights(self, needs: RequiredColumns) -> Array | None:
        return None if needs.weight is None else self.numbers[needs.weight]

    def join_keys(self, fields: Sequence[str]) -> Keys:
        """One column, or the tuple key of several."""
        return Keys.from_parts([self.columns[field] for field in fields])

    @property
    def by(self) -> tuple[Keys, ...]:
        """The `by` columns, of which there are none once the rows are all of one group."""
        return () if isinstance(self.groups, str) else self.groups

    def compact(self) -> "Rows":
        """Rows that were taken from others, made fit to be held while those are freed."""
        columns = {name: column.compact() for name, column in self.columns.items()}
        by = tuple(column.compact() for column in self.by) or self.groups
        return dataclasses.replace(self, columns=columns, groups=by, tiles=None, timestamps=None)

    def take(self, rows: Array | slice) -> "Rows":
        shared: dict[int, Array] = {}
        return Rows(
            len(range(self.count)[rows]) if isinstance(rows, slice) else len(rows),
            {name: column.take(rows, shared) for name, column in self.columns.items()},
            {name: column[rows] for name, column in self.numbers.items()},
            None if self.times is None else self.times[rows],
            self.timed,
            None if self.ids is None else self.ids[rows],
            None if self.tiles is None else self.tiles[rows],
            self.groups
            if isinstance(self.groups, str)
            else tuple(g.take(rows, shared) for g in self.groups),
            self.point_shape,
            None if self.timestamps is None else self.timestamps[rows],
        )

    def can_concat(self, other: "Rows") -> bool:
        """Whether `concat` can join the two."""
        alike = self.timed == other.timed and self.point_shape == other.point_shape
        return alike and self.columns.keys() == other.columns.keys()

    @classmethod
    def concat(cls, pieces: Sequence["Rows"]) -> "Rows":
        """Pieces that have the same columns, and the same group if known, one after another."""
        first = pieces[0]
        if len(pieces) == 1:
            return first

        def joined(arrays: list[Any]) -> Any:
            return None if arrays[0] is None else np.concatenate(arrays)

        by: Any = zip(*(piece.groups for piece in pieces), strict=True)
        return Rows(
            sum(map(len, pieces)),
            {name: Keys.concat([p.columns[name] for p in pieces]) for name in first.columns},
            {name: joined([p.numbers[name] for p in pieces]) for name in first.numbers},
            joined([piece.times for piece in pieces]),
            all(piece.timed for piece in pieces),
            joined([piece.ids for piece in pieces]),
            joined([piece.tiles for piece in pieces]),
            first.groups if isinstance(first.groups, str) else tuple(map(Keys.concat, by)),
            first.point_shape,
            joined([piece.timestamps for piece in pieces]),
        )

    def to_tree(self) -> list[Any]:
        """In a form that `pack` stores."""
        columns = [(name, column.to_arrow_or_list()) for name, column in self.columns.items()]
        by = (
            self.groups
            if isinstance(self.groups, str)
            else [g.to_arrow_or_list() for g in self.groups]
        )
        numbers = list(self.numbers.items())
        rest = [self.times, self.timed, self.ids, self.tiles, by, self.point_shape]
        return [self.count, columns, numbers, *rest]

    @classmethod
    def from_tree(cls, tree: list[Any]) -> Self:
        count, columns, numbers, times, timed, ids, tiles, by, form = tree
        keys = {name: Keys.from_column(values) for name, values in columns}
        groups = by if isinstance(by, str) else tuple(map(Keys.from_column, by))
        return cls(count, keys, dict(numbers), times, timed, ids, tiles, groups, form)


# Well below the 80 MB that Dataflow allows on a stream.
MAX_ELEMENT_BYTES = 32 * 10**6
# Of rows that wait in an engine's state. A worker has a few such parcels in memory at a time.
ROW_BATCH_BYTES = 2 * 2**20


def cut_rows(
    rows: Rows, most_rows: int | None = None, most_bytes: int | None = None
) -> Iterator[Rows]:
    """Pieces in order, each within `most_bytes` or `MAX_ELEMENT_BYTES` unless it is a single row."""
    pieces = -(-len(rows) // (most_rows or len(rows)))
    if pieces == 1:
        pieces = min(-(-_size(rows) // (most_bytes or MAX_ELEMENT_BYTES)), len(rows))
    if pieces <= 1:
        yield rows
        return
    # Rows differ in size, so each piece is measured again.
    for members in np.array_split(np.arange(len(rows)), pieces):
        yield from cut_rows(rows.take(members), most_bytes=most_bytes)


def join_small_batches(pieces: Iterable[Rows]) -> Iterator[Rows]:
    """Pieces with one shuffle key, joined until they are about two parcels' worth."""
    held: list[Rows] = []
    size = 0
    for rows in pieces:
        more = _size(rows)
        if held and (size + more > 2 * ROW_BATCH_BYTES or not rows.can_concat(held[0])):
            yield Rows.concat(held)
            held, size = [], 0
        held.append(rows)
        size += more
    if held:
        yield Rows.concat(held)


def rows_to_bytes(rows: Rows) -> bytes:
    return pack(rows.to_tree())


def rows_from_bytes(data: bytes) -> Rows:
    return Rows.from_tree(unpack(data, arrow=True))


def cut_batch(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    # A dictionary counts whole in every slice, so cutting cannot make it smaller.
    size = sum(getattr(column, "indices", column).nbytes for column in batch.columns)
    if size <= MAX_ELEMENT_BYTES or len(batch) == 1:
        yield batch
    else:
        yield from cut_batch(batch[: len(batch) // 2])
        yield from cut_batch(batch[len(batch) // 2 :])


def _size(rows: Rows) -> int:
    arrays = (*rows.numbers.values(), rows.times, rows.ids, rows.tiles)
    size = sum(array.nbytes for array in arrays if array is not None)
    for keys in (*rows.columns.values(), *rows.by):
        column = keys.to_arrow_or_list()
        size += len(pack(column)) if isinstance(column, list) else column.nbytes
    return int(size)
