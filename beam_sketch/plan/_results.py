"""Results in columns, on their way from a block to the user.

Putting results in reading order.

Columns of results as keys that Arrow sorts: numbers first, digits as numbers, and then text.
"""

import contextlib
import dataclasses
import itertools
import types
import typing
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import combine_chunks, from_numbers, from_texts, take_rows, to_numbers
from beam_sketch.core._format import pack, unpack
from beam_sketch.core._hashing import canonicalize
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys, to_nullable_arrow
from beam_sketch.core._lookup import sort_by_code
from beam_sketch.core._results import GroupListing, KeyLists, ResultTable
from beam_sketch.core._runs import sizes_to_starts
from beam_sketch.core._text import as_text
from beam_sketch.core._views import View

Record = dict[str, Any]
# Arrow where the values are in Arrow already. Python's own hold keys of mixed types.
ResultColumn: TypeAlias = list[Any] | pa.Array | pa.ChunkedArray

# As `map`, perhaps on several threads.
MapFunction = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

_PYTHON_ROWS = 16_384
_ARROW_TYPES = {
    str: pa.string(),
    bytes: pa.binary(),
    int: pa.int64(),
    float: pa.float64(),
    bool: pa.bool_(),
}


@dataclasses.dataclass(frozen=True)
class OldResultTable:
    """Equally long columns, with the Python types of those that declare one."""

    columns: Mapping[str, ResultColumn]
    types: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def from_records(cls, records: Sequence[Record]) -> Self:
        names = dict.fromkeys(name for record in records for name in record)
        return cls({name: [record.get(name) for record in records] for name in names})

    @classmethod
    def concat(cls, tables: Sequence["OldResultTable"]) -> "OldResultTable":
        """One after another. A column that some lack is None in them."""
        if len(tables) == 1:
            return tables[0]
        names = dict.fromkeys(name for table in tables for name in table.columns)
        filled = [table for table in tables if len(table)]
        columns = {
            name: _joined(
                [t.columns[name] if name in t.columns else [None] * len(t) for t in filled]
            )
            for name in names
        }
        return cls(columns, tables[0].types if tables else {})

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def to_list(self, name: str) -> list[Any]:
        return _python(self.columns[name])

    def iter_records(self) -> Iterator[Record]:
        for piece in self.split(_PYTHON_ROWS):
            rows = zip(*map(piece.to_list, self.columns), strict=True)
            yield from (dict(zip(self.columns, row, strict=True)) for row in rows)

    def take(self, rows: Sequence[int] | Array, each: MapFunction = map) -> "OldResultTable":
        numbers = np.asarray(rows, np.int64)
        taken = each(lambda column: _taken(column, numbers), self.columns.values())
        return OldResultTable(dict(zip(self.columns, taken, strict=True)), self.types)

    def split(self, rows: int) -> Iterator["OldResultTable"]:
        """In pieces of up to so many rows."""
        for start in range(0, len(self), rows):
            columns = {name: own[start : start + rows] for name, own in self.columns.items()}
            yield OldResultTable(columns, self.types)

    def to_bytes(self) -> bytes:
        """For the way from a worker. The types are left out."""
        whole = map(combine_chunks, self.columns.values())
        return pack(list(zip(self.columns, whole, strict=True)))

    @classmethod
    def from_bytes(cls, data: bytes | memoryview) -> Self:
        return cls(dict(unpack(data, arrow=True)))

    def to_declared_arrow(self) -> pa.Table:
        """A column whose values differ in type is a union."""
        columns = [_arrow(column, self.types.get(name)) for name, column in self.columns.items()]
        return pa.table(columns, list(self.columns))


class GroupResults(NamedTuple):
    """The results of a block: a column for each `by` value, and the question's own."""

    groups: list[ResultColumn]
    own: OldResultTable
    # Each with the `by` values that it is about.
    warnings: list[tuple[tuple[Any, ...], str]]
    # How many groups were asked, with results or without.
    asked: int = 0

    @classmethod
    def of(cls, listings: Iterable[tuple[tuple[Any, ...], ResultTable]]) -> Self:
        groups, tables, warnings = [], [], []
        for group, listing in listings:
            tables.append(
                OldResultTable({name: listing.to_plain_list(name) for name in listing.columns})
            )
            groups += [group] * len(listing)
            warnings += [(group, warning) for warning in listing.warnings]
        by: list[ResultColumn] = list(map(list, zip(*groups, strict=True)))
        return cls(by, OldResultTable.concat(tables), warnings)

    @classmethod
    def of_columns(
        cls, by: Sequence[Keys], listing: GroupListing, warned: Sequence[tuple[Any, ...]]
    ) -> Self:
        """`by` has a row for each group, and `warned` the values of the group of each warning."""
        groups = [_taken(_group_values(column), listing.group_numbers) for column in by]
        own = OldResultTable({name: _values(column) for name, column in listing.columns.items()})
        said = (warning for _, warning in listing.group_warnings)
        return cls(groups, own, list(zip(warned, said, strict=True)))

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        filled = [part for part in parts if part.groups and len(part.groups[0])]
        by = zip(*(part.groups for part in filled), strict=True)
        own = OldResultTable.concat([part.own for part in parts])
        warnings = [warning for part in parts for warning in part.warnings]
        return cls([_joined(list(pieces)) for pieces in by], own, warnings)


def find_arrow_type(kind: Any) -> pa.DataType | None:
    """The Arrow type for a result column's Python type, if it has one."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if origin is Sequence:
        item = find_arrow_type(inner[0])
        return None if item is None else pa.list_(item)
    if origin in (types.UnionType, typing.Union):
        return find_arrow_type(inner[0])  # The other is None.
    return _ARROW_TYPES.get(kind)


def _python(column: ResultColumn) -> list[Any]:
    return column if isinstance(column, list) else list(column.to_pylist())


def _taken(column: ResultColumn, rows: Array) -> ResultColumn:
    if isinstance(column, list):
        return list(map(column.__getitem__, rows.tolist()))
    return take_rows(column, rows)


def _joined(pieces: list[ResultColumn]) -> ResultColumn:
    """In Arrow if any piece is, unless that would change a value."""
    kinds = {piece.type for piece in pieces if not isinstance(piece, list)}
    if len(kinds) == 1:
        arrays = [_as_times(piece, *kinds) or convert_to_arrow_if_plain(piece) for piece in pieces]
        if {getattr(array, "type", None) for array in arrays} == kinds:
            chunks = [chunk for array in arrays for chunk in getattr(array, "chunks", [array])]
            return _as_one(pa.chunked_array(chunks, *kinds))
    return [value for piece in pieces for value in _python(piece)]


def _as_times(column: ResultColumn, kind: pa.DataType) -> pa.Array | None:
    """A list in this type, if that is of times and holds all its values as they are."""
    if not (isinstance(column, list) and pa.types.is_temporal(kind)):
        return None
    array = to_nullable_arrow(column)
    return array.cast(kind) if array.type in (kind, pa.null()) else None


def _as_one(column: pa.ChunkedArray) -> ResultColumn:
    """Offsets of 32 bits reach no further than 2 GB."""
    return combine_chunks(column) if column.nbytes < 2**31 else _python(column)


def convert_to_arrow_if_plain(column: ResultColumn) -> ResultColumn:
    """The column in Arrow if its values, or those of its lists, are all of one plain type."""
    if not isinstance(column, list):
        return column
    kinds = set(map(type, column))
    if kinds == {list}:
        flat = list(itertools.chain.from_iterable(column))
        if list in set(map(type, flat)) or isinstance(
            values := convert_to_arrow_if_plain(flat), list
        ):
            return column
        ends = sizes_to_starts(np.fromiter(map(len, column), np.int64, len(column)))
        return pa.ListArray.from_arrays(from_numbers(ends.astype(np.int32)), values)
    present = kinds - {type(None)}
    if len(present) != 1 or (kind := present.pop()) not in _ARROW_TYPES:
        return column
    try:
        # Arrow's own conversion imports pandas, which delays a short job.
        if len(kinds) > 1 or kind is bytes or (kind is str and len(column) > _PYTHON_ROWS):
            return pa.array(column, _ARROW_TYPES[kind])
        return from_texts(column) if kind is str else from_numbers(np.array(column, kind))
    except (OverflowError, UnicodeError, pa.ArrowInvalid):
        return column


def _values(column: Array | Keys | KeyLists) -> ResultColumn:
    if isinstance(column, np.ndarray):
        return from_numbers(column)
    if isinstance(column, KeyLists):
        flat, starts = _values(column.keys), column.starts
        if isinstance(flat, list) or pa.types.is_list(flat.type):
            flat = _python(flat)
            return [flat[start:end] for start, end in itertools.pairwise(starts.tolist())]
        return pa.ListArray.from_arrays(from_numbers(starts.astype(np.int32)), flat)
    stored = column.to_arrow_or_parts()
    if isinstance(stored, tuple):
        return _values(KeyLists.from_parts(stored))
    kind = None if stored is None else _plain_type(stored.type)
    if stored is None or kind is None:
        return ResultTable({"": column.values()}).to_plain_list("")
    try:
        return stored if stored.type == kind else stored.cast(kind)
    except pa.ArrowInvalid:  # Of times with nanoseconds.
        return column.values()


def _group_values(column: Keys) -> ResultColumn:
    """A group is named by the one value that stands for all equal ones."""
    stored = column.to_arrow_or_parts()
    if isinstance(stored, pa.Array) and _plain_type(stored.type) not in (None, pa.float64()):
        return _values(column)
    return list(map(canonicalize, column.values()))


def _plain_type(kind: pa.DataType) -> pa.DataType | None:
    """The type of results that holds every value of this one as Python would."""
    types = pa.types
    if types.is_string(kind) or types.is_large_string(kind):
        return pa.string()
    if types.is_integer(kind) and not types.is_uint64(kind):
        return pa.int64()
    if types.is_float32(kind) or types.is_float64(kind):
        return pa.float64()
    if types.is_timestamp(kind) and kind.tz in (None, "UTC"):
        return pa.timestamp("us", kind.tz)
    return kind if types.is_boolean(kind) or types.is_date32(kind) else None


def _arrow(column: ResultColumn, kind: Any) -> ResultColumn:
    if not isinstance(column, list):
        return column
    if (declared := find_arrow_type(kind)) is not None:
        # Among floats there may be an integer that one would round.
        with contextlib.suppress(*[pa.ArrowInvalid] * (declared == pa.float64())):
            return pa.array(column, declared)
    return to_nullable_arrow(column)


def replace_unions(table: pa.Table) -> pa.Table:
    """Values of several types become text."""
    columns = [_without_unions(column.combine_chunks()) for column in table.columns]
    return pa.table(columns, table.column_names)


def _without_unions(column: Any) -> pa.Array:
    if pa.types.is_union(column.type):
        return pa.array([v if v is None else as_text(v) for v in column.to_pylist()], pa.string())
    if pa.types.is_list(column.type) and "union<" in str(column.type):
        values = _without_unions(column.values)
        return pa.ListArray.from_arrays(column.offsets, values, mask=column.is_null())
    return column


_PIECE_ROWS = 32_768
_LONGEST_LIST = 16
_MOST_DIGITS = 18
_LAST = np.iinfo(np.int64).max


def sorted_rows(keys: list[pa.Array]) -> Array:
    """A stable order by the first key, then the second, and so on."""
    names = list(map(str, range(len(keys))))
    order = pc.sort_indices(pa.record_batch(keys, names), [(name, "ascending") for name in names])
    return to_numbers(order, np.int64)


def sorted_within(ranks: Array, keys: list[pa.Array], each: MapFunction) -> Array:
    """By `ranks`, which count from 0, and then by the keys. Pieces are sorted apart, by `each`."""
    order, starts = sort_by_code(ranks, int(ranks.max()) + 1)
    edges = np.unique(starts[np.searchsorted(starts, np.arange(0, len(order), _PIECE_ROWS))])

    def piece(rows: Array) -> Array:
        own = [from_numbers(ranks[rows]), *(take_rows(key, rows) for key in keys)]
        return np.asarray(rows[sorted_rows(own)])

    return np.concatenate(list(each(piece, filter(len, np.split(order, edges[1:])))))


def keys_of(columns: Iterable[ResultColumn], comparable: Callable[[Any], Any]) -> list[pa.Array]:
    """`comparable` orders the values that are not in Arrow, or of no plain type."""
    return [key for column in columns for key in _keys(column, comparable)]


def ranks_of(keys: list[pa.Array]) -> Array:
    """For keys that repeat from row to row, as those of windows and groups do."""
    changed = np.zeros(len(keys[0]), bool)
    changed[0] = True
    for key in keys:
        changed[1:] |= _differ(key[1:], key[:-1])
    firsts = np.flatnonzero(changed)
    keys = [take_rows(key, firsts) for key in keys]
    order = sorted_rows(keys)
    steps = np.zeros(len(firsts), bool)
    for key in (take_rows(key, order) for key in keys):
        steps[1:] |= _differ(key[1:], key[:-1])
    ranks = np.empty(len(firsts), np.int32)
    ranks[order] = np.cumsum(steps)
    return np.repeat(ranks, np.diff(firsts, append=len(changed)))


def numbers_of(column: ResultColumn) -> Array | None:
    """None unless all are plain numbers."""
    dtype = {pa.int64(): np.int64, pa.float64(): np.float64}.get(getattr(column, "type", None))
    if dtype is None or isinstance(column, list) or column.null_count:
        return None
    return to_numbers(combine_chunks(column), dtype)


def lengths_of(column: ResultColumn) -> ResultColumn:
    return list(map(len, column)) if isinstance(column, list) else pc.list_value_length(column)


def _keys(column: ResultColumn, comparable: Callable[[Any], Any]) -> list[pa.Array]:
    """None of them has a missing value."""
    if isinstance(column, list):
        return [_ranks(column, comparable)]
    column, types = combine_chunks(column), pa.types
    kind = column.type
    if kind == pa.string():
        return _text_keys(column.fill_null("") if column.null_count else column)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind):
        numbers = column.cast(pa.int8()) if types.is_boolean(kind) else column
        absent = column.is_null(nan_is_null=True)
        if not absent.true_count:
            return [numbers]
        return [absent, pc.if_else(absent, pa.scalar(0, numbers.type), numbers)]
    if types.is_timestamp(kind) or types.is_date32(kind):
        ticks = column.view(pa.int32() if types.is_date32(kind) else pa.int64())
        return [column.is_valid(), ticks.fill_null(0)] if column.null_count else [ticks]
    if types.is_list(kind) and not column.null_count:
        ends = to_numbers(column.offsets, np.int32)
        sizes, flat = np.diff(ends), column.flatten()
        if 0 < sizes.max() <= _LONGEST_LIST:
            inner, keys = _keys(flat, comparable), []
            for place in range(sizes.max()):
                # A list that has ended comes first, and has some one value for what it lacks.
                rows = np.where(sizes > place, ends[:-1] - ends[0] + place, 0)
                keys += [from_numbers(sizes > place)] if sizes.min() <= place else []
                keys += [take_rows(key, rows) for key in inner]
            return keys
    return [_ranks(column.to_pylist(), comparable)]


def _text_keys(column: pa.Array) -> list[pa.Array]:
    digits = pc.ascii_is_decimal(column)
    if not digits.true_count:
        return [column]
    short = to_numbers(pc.binary_length(column), np.int32) <= _MOST_DIGITS
    rows = np.flatnonzero(_flags(digits) & short)
    numbers = np.full(len(column), _LAST)
    numbers[rows] = to_numbers(take_rows(column, rows).cast(pa.int64()), np.int64)
    return [from_numbers(numbers), column]


def _ranks(values: list[Any], comparable: Callable[[Any], Any]) -> pa.Array:
    keys, ranks = list(map(comparable, values)), np.empty(len(values), np.int64)
    order = sorted(range(len(keys)), key=keys.__getitem__)
    for rank, (_, rows) in enumerate(itertools.groupby(order, keys.__getitem__)):
        ranks[list(rows)] = rank
    return from_numbers(ranks)


def _differ(one: pa.Array, other: pa.Array) -> Array:
    return _flags(pc.not_equal(one, other))


def _flags(column: pa.Array) -> Array:
    return to_numbers(column.cast(pa.int8()), np.bool_)


_FEW_ROWS = 5000


def choose_view(views: Iterable[View], columns: Collection[str]) -> View:
    """The view of results whose question is known."""
    return next((view for view in views if view.matches(columns)), View())


def in_reading_order(
    table: OldResultTable, view: View, each: MapFunction = map, labels: int = 0
) -> OldResultTable:
    """By window and group, and within those heaviest first. A shuffle keeps no order.

    It is quicker if it is told how many columns, `labels`, name those.
    """
    order = _order_in_columns(table, view, each, labels) if len(table) > _FEW_ROWS else None
    if order is None:
        return table.take(reading_order(list(table.iter_records()), view))
    return table.take(order, each)


def make_record_key(record: Record) -> Any:
    """A sort key over all of a row's values, whatever their types."""
    return _comparable(list(record.values()))


def find_order_by_values(table: OldResultTable) -> Array:
    """A stable order by that key, for rows that repeat as those of windows and groups do."""
    ranks = ranks_of(keys_of(map(convert_to_arrow_if_plain, table.columns.values()), _comparable))
    return sort_by_code(ranks, int(ranks.max()) + 1)[0]


def reading_order(rows: Sequence[Record], view: View) -> list[int]:
    rank = view.ranked_by
    if rank is None or not rows:
        return sorted(range(len(rows)), key=lambda row: make_record_key(rows[row]))
    labels = list(rows[0])[: list(rows[0]).index(view.columns[0])]

    def key(number: int) -> Any:
        row = rows[number]
        lists = [
            len(row[n]) if n in view.sequences else _comparable(row[n]) for n in view.ranked_within
        ]
        group = [_comparable(row.get(name)) for name in labels]
        merit = (abs(row[rank] or 0),) if view.merit is None else view.merit(row)
        return group, lists, [-part for part in merit], make_record_key(row)

    return sorted(range(len(rows)), key=key)


def _order_in_columns(
    table: OldResultTable, view: View, each: MapFunction, named: int
) -> Array | None:
    """What `reading_order` gives, or None unless plain numbers rank the rows."""
    columns = {name: convert_to_arrow_if_plain(column) for name, column in table.columns.items()}
    rank = view.ranked_by
    if rank is None:
        own = list(columns.values())
        if not named:
            return sorted_rows(keys_of(own, _comparable))
        ranks = ranks_of(keys_of(own[:named], _comparable))
        return sorted_within(ranks, keys_of(own[named:], _comparable), each)
    names = list(columns)
    labels = names[: names.index(view.columns[0])]
    merits = view.merit or (lambda own: (np.abs(np.nan_to_num(own[rank])),))
    numbers = {n: numbers_of(own) for n, own in columns.items() if n not in labels}
    if numbers[rank] is None:
        return None
    first = [columns[name] for name in labels]
    for name in view.ranked_within:
        first.append(lengths_of(columns[name]) if name in view.sequences else columns[name])
    keys = [from_numbers(np.negative(part)) for part in merits(numbers)]
    keys += keys_of((columns[name] for name in names[len(labels) :]), _comparable)
    if not first:
        return sorted_rows(keys)
    return sorted_within(ranks_of(keys_of(first, _comparable)), keys, each)


def _comparable(value: Any) -> tuple[int, Any]:
    if isinstance(value, list | tuple):
        return 2, [_comparable(part) for part in value]
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 19:
        return 0, (int(value), value)
    return (0, (value, "")) if isinstance(value, int | float) else (1, as_text(value))
