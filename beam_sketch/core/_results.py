"""The result table, which carries results all the way from a sketch to the user.

A sketch lists its results as a `ResultTable`, and so do many groups that are answered at once. The
plan then puts the window and `by` columns in front, and the engines join, sort and write it.

A table may first hold its columns in whatever form the sketch has them. A *plain* column is in the
form that users get: an Arrow array, or a Python list where the values are of mixed types. A tuple
key is then a list.

This module also has `Selection`, which says what to list, and the rules for a ranking that a sketch
cannot be sure of. In those rules, a result's *size* is what it is ranked by, such as its count or
the magnitude of its change. A *dropped* key is one that the sketch saw and no longer holds.
"""

import contextlib
import dataclasses
import itertools
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import (
    combine_chunks,
    from_numbers,
    from_sized_bytes,
    from_texts,
    take_rows,
)
from beam_sketch.core._errors import ParameterError
from beam_sketch.core._format import pack, unpack
from beam_sketch.core._hashing import canonicalize
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys, to_arrow, to_nullable_arrow
from beam_sketch.core._runs import select_runs, sizes_to_starts
from beam_sketch.core._text import as_text
from beam_sketch.core._views import View

# One row of results, by column name.
Record = dict[str, Any]
# A plain column.
ResultColumn: TypeAlias = list[Any] | pa.Array | pa.ChunkedArray
# A function like the built-in `map`, which may use several threads.
MapFunction = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

# `iter_records` turns this many rows into Python values at a time.
_RECORD_BATCH_ROWS = 16_384
# A longer list is converted by `pa.array`. That is quicker, but it first imports pandas.
_MAX_SHORT_LIST = 16_384
# Arrow's offsets have 32 bits, so a column of texts holds less than this.
_MAX_ARRAY_BYTES = 2**31
_ARROW_TYPES = {
    str: pa.string(),
    bytes: pa.binary(),
    int: pa.int64(),
    float: pa.float64(),
    bool: pa.bool_(),
}
# The default of `ResultTable.group_numbers`, which stands for a zero in every row.
_ONE_GROUP = np.zeros(0, np.int64)


class KeyLists(NamedTuple):
    """A column of lists. List `i` holds the keys from `starts[i]` up to `starts[i + 1]`."""

    starts: Array
    keys: Keys

    @classmethod
    def from_parts(cls, parts: Sequence[Keys]) -> Self:
        """Turn equally long columns into lists: list `i` has the value in row `i` of each."""
        row_count = len(parts[0])
        width = len(parts)
        column_by_column = Keys.concat([part.drop_hashes() for part in parts])
        row_by_row = np.arange(row_count * width).reshape(width, row_count).T.ravel()
        return cls(np.arange(row_count + 1) * width, column_by_column.take(row_by_row))

    @classmethod
    def concat(cls, pieces: Sequence[Self]) -> Self:
        sizes = np.concatenate([np.diff(piece.starts) for piece in pieces])
        return cls(sizes_to_starts(sizes), Keys.concat([piece.keys for piece in pieces]))

    def take(self, rows: Array) -> "KeyLists":
        """Return the lists with these numbers."""
        key_rows, starts = select_runs(self.starts, rows)
        return KeyLists(starts, self.keys.take(key_rows))


@dataclasses.dataclass(frozen=True, eq=False)
class ResultTable:
    """Rows of results for any number of groups, with the warnings that go with them.

    `ResultTable(columns, warnings)` holds the results of one sketch, which are group 0.
    `from_groups` makes a table for many groups. No method changes a table.
    """

    # Each is a NumPy array, a list, an Arrow array, `Keys` or `KeyLists`. All are equally long.
    columns: Mapping[str, Any]
    # Reasons to distrust the results that their columns do not show.
    warnings: Sequence[str] = ()

    _: dataclasses.KW_ONLY

    # The group of each row.
    group_numbers: Array = dataclasses.field(default_factory=lambda: _ONE_GROUP)
    # The group of each warning, or nothing if all are about group 0.
    warning_groups: Sequence[int] = ()
    # The groups that have no rows here, as they can only be answered from a sketch of their own.
    unanswered: Sequence[int] = ()

    # The Python type of each column that declares one.
    types: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    # The names of the leading columns, which say what window and group a row belongs to.
    labels: Sequence[str] = ()
    # How the rows are ordered, rounded, titled and drawn.
    view: View = dataclasses.field(default=View())
    # For a ragged table, whose rows differ in their columns: the names that each row has.
    names_by_row: Sequence[tuple[str, ...]] | None = None

    def __post_init__(self) -> None:
        """Put every row in group 0 if no `group_numbers` were given."""
        if self.group_numbers is _ONE_GROUP:
            row_count = max(map(_count_rows, self.columns.values()), default=0)
            object.__setattr__(self, "group_numbers", np.zeros(row_count, np.int64))

    def __len__(self) -> int:
        return len(self.group_numbers)

    @property
    def group_warnings(self) -> list[tuple[int, str]]:
        """The warnings, each with the number of its group."""
        groups = self.warning_groups or [0] * len(self.warnings)
        return list(zip(groups, self.warnings, strict=True))

    # Making a table.

    @classmethod
    def from_rows(
        cls, names: Sequence[str], rows: Sequence[Sequence[Any]], warnings: Sequence[str] = ()
    ) -> Self:
        """Make the table of one group from rows that have a value for each name."""
        columns = map(list, zip(*rows, strict=True)) if rows else ([] for _ in names)
        return cls(dict(zip(names, columns, strict=True)), warnings)

    @classmethod
    def from_records(cls, records: Sequence[Record], *, ragged: bool = False) -> Self:
        """Make a table with a column for every name that any record has.

        A record that lacks a name has None in that column. With `ragged`, `iter_records` gives
        each record back with only its own names, in their own order.
        """
        names = dict.fromkeys(name for record in records for name in record)
        columns = {name: [record.get(name) for record in records] for name in names}
        names_by_row = None
        if ragged and len(set(map(tuple, records))) > 1:
            names_by_row = list(map(tuple, records))
        group_numbers = np.zeros(len(records), np.int64)
        return cls(columns, group_numbers=group_numbers, names_by_row=names_by_row)

    @classmethod
    def from_groups(
        cls,
        group_numbers: Array,
        columns: Mapping[str, Any],
        group_warnings: Iterable[tuple[int, str]] = (),
        unanswered: Sequence[int] = (),
    ) -> Self:
        """Make the table of many groups.

        `group_numbers` has the group of each row, and `group_warnings` has (group, warning) pairs.
        """
        table = cls(columns, group_numbers=group_numbers, unanswered=unanswered)
        return table.with_group_warnings(group_warnings)

    @classmethod
    def for_unanswered(cls, group_count: int) -> Self:
        """Make a table that leaves all of its groups unanswered."""
        return cls({}, unanswered=range(group_count))

    @classmethod
    def stack_groups(cls, tables: Iterable["ResultTable"]) -> Self:
        """Join tables of one group each into a plain table, in which table `i` is group `i`."""
        column_sets = []
        sizes = []
        group_warnings = []
        for group, table in enumerate(tables):
            column_sets.append({name: table.to_plain_list(name) for name in table.columns})
            sizes.append(len(table))
            group_warnings += [(group, warning) for warning in table.warnings]
        group_numbers = np.repeat(np.arange(len(sizes)), np.array(sizes, np.int64))
        return cls.from_groups(group_numbers, _join_by_name(column_sets, sizes), group_warnings)

    @staticmethod
    def concat(tables: Sequence["ResultTable"]) -> "ResultTable":
        """Join plain tables, one after another, as one group that has all their warnings.

        A column that some tables lack is None in their rows. The result has the types, labels and
        view of the first table.
        """
        if not tables:
            return ResultTable({})
        sizes = list(map(len, tables))
        return ResultTable(
            _join_by_name([table.columns for table in tables], sizes),
            [warning for table in tables for warning in table.warnings],
            group_numbers=np.zeros(sum(sizes), np.int64),
            types=tables[0].types,
            labels=tables[0].labels,
            view=tables[0].view,
        )

    @classmethod
    def from_bytes(cls, data: bytes | memoryview) -> Self:
        """Read what `to_bytes` returned. The bytes must be trusted, as Arrow's are not checked."""
        return cls(dict(unpack(data, arrow=True)))

    # Changed copies.

    def with_columns(self, columns: Mapping[str, Any]) -> Self:
        """Return the same rows with these columns in place of all the present ones."""
        return dataclasses.replace(self, columns=columns)

    def with_view(self, view: View) -> Self:
        return dataclasses.replace(self, view=view)

    def with_group_warnings(self, group_warnings: Iterable[tuple[int, str]]) -> Self:
        """Return the table with these warnings in place of the present ones."""
        pairs = list(group_warnings)
        return dataclasses.replace(
            self,
            warnings=[warning for _, warning in pairs],
            warning_groups=[group for group, _ in pairs],
        )

    def add_warnings(self, warnings: Iterable[str]) -> Self:
        """Return the table of one group with these warnings after the present ones."""
        return dataclasses.replace(self, warnings=[*self.warnings, *warnings], warning_groups=())

    def take(self, rows: Sequence[int] | Array, map_function: MapFunction = map) -> Self:
        """Return the rows with these numbers, in this order. All warnings are kept.

        `map_function` runs over the columns, so one with threads takes them in parallel.
        """
        row_numbers = np.asarray(rows, np.int64)
        names = list(self.columns)
        names_by_row = None
        if self.names_by_row is not None:
            # The columns of a ragged table stay in the order in which its rows first name them.
            names_by_row = [self.names_by_row[row] for row in row_numbers.tolist()]
            names = list(dict.fromkeys(itertools.chain.from_iterable(names_by_row)))
        columns = map_function(lambda name: _take(self.columns[name], row_numbers), names)
        return dataclasses.replace(
            self,
            columns=dict(zip(names, columns, strict=True)),
            group_numbers=self.group_numbers[row_numbers],
            names_by_row=names_by_row,
        )

    def split(self, max_rows: int) -> Iterator[Self]:
        """Cut a plain table into batches of rows."""
        for start in range(0, len(self), max_rows):
            rows = slice(start, start + max_rows)
            yield dataclasses.replace(
                self,
                columns={name: column[rows] for name, column in self.columns.items()},
                group_numbers=self.group_numbers[rows],
                names_by_row=None if self.names_by_row is None else self.names_by_row[rows],
            )

    # Many groups.

    def leave_unanswered(self, group_mask: Array) -> Self:
        """Drop the rows and warnings of the flagged groups, and list those as unanswered."""
        if not group_mask.any():
            return self
        table = self.take(np.flatnonzero(~group_mask[self.group_numbers]))
        table = table.with_group_warnings(
            (group, warning) for group, warning in self.group_warnings if not group_mask[group]
        )
        unanswered = {*self.unanswered, *np.flatnonzero(group_mask).tolist()}
        return dataclasses.replace(table, unanswered=sorted(unanswered))

    def renumber_groups(self, new_numbers: Array, other_groups: Array) -> Self:
        """Place the groups among more: group `i` becomes `new_numbers[i]`.

        The `other_groups`, which this table knows nothing of, are unanswered.
        """
        return self.from_groups(
            new_numbers[self.group_numbers],
            self.columns,
            [(int(new_numbers[group]), warning) for group, warning in self.group_warnings],
            [*new_numbers[list(self.unanswered)].tolist(), *other_groups.tolist()],
        )

    def repeat_per_row(self, group_values: Keys | list[Any]) -> ResultColumn:
        """Given a value for each group, return a plain column with that of each row's group."""
        if isinstance(group_values, Keys):
            group_values = _to_plain_group_values(group_values)
        return _take(group_values, self.group_numbers)

    # Reading a table in any form.

    def to_plain(self) -> Self:
        """Return the table with every column plain."""
        return self.with_columns({name: _to_plain(column) for name, column in self.columns.items()})

    def to_plain_list(self, name: str) -> list[Any]:
        """Return a column as the Python values that users get, in which a tuple key is a list."""
        column = self.columns[name]
        return column.tolist() if isinstance(column, np.ndarray) else _to_list(_to_plain(column))

    def to_plain_records(self) -> list[Record]:
        """Return a dict for each row, with the values of `to_plain_list`."""
        rows = zip(*map(self.to_plain_list, self.columns), strict=True)
        return [dict(zip(self.columns, row, strict=True)) for row in rows]

    def to_arrow(self) -> pa.Table:
        """Return the Arrow table that a sketch's methods give, in which keys keep their types."""
        return pa.table(list(map(_to_key_array, self.columns.values())), list(self.columns))

    # Reading a plain table.

    def to_list(self, name: str) -> list[Any]:
        return _to_list(self.columns[name])

    def iter_records(self) -> Iterator[Record]:
        """Yield a dict for each row, without holding all of them as Python values at once."""
        for batch in self.split(_RECORD_BATCH_ROWS):
            columns = list(map(batch.to_list, batch.columns))
            rows = zip(*columns, strict=True) if columns else [()] * len(batch)
            records = (dict(zip(batch.columns, row, strict=True)) for row in rows)
            if batch.names_by_row is None:
                yield from records
            else:
                for record, names in zip(records, batch.names_by_row, strict=True):
                    yield {name: record[name] for name in names}

    def to_declared_arrow(self) -> pa.Table:
        """Return an Arrow table with the declared types. Values of several types make a union."""
        columns = [
            _to_declared_arrow(column, self.types.get(name))
            for name, column in self.columns.items()
        ]
        return pa.table(columns, list(self.columns))

    def to_bytes(self) -> bytes:
        """Serialize the columns, and nothing else, for their way back from a worker."""
        return pack([(name, combine_chunks(column)) for name, column in self.columns.items()])


# What to list, and how sure a ranking is.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Selection:
    """Which results to list. A sketch reads only the fields that apply to it."""

    # The most results to list, or None for no limit.
    k: int | None = None
    # The share of the total weight that a result must be able to reach.
    threshold: float | None = None
    # A function that gives the keys to list, in place of a ranking. It is passed some keys that
    # the sketch holds, from which it can tell their type.
    items: Callable[[Sequence[Any]], list[Any]] | None = None
    # Whether to list all that a sketch holds, even what `can_be_listed` would leave out.
    with_unsure: bool = False
    # For patterns of events in order: thresholds. Each is listed with the largest that it passes.
    shares: tuple[float, ...] = ()
    # For changes: "up", "down" or "both".
    direction: str = "both"
    # For scores: the confidence of their intervals.
    confidence: float = 0.95
    # A subcube is a set of fields whose values are counted together. These are the ones to list.
    # With `search`, all subcubes of up to so many fields are searched, and `rank` orders the finds
    # by "frequency" or by "lift".
    subcubes: tuple[tuple[str, ...], ...] = ()
    search: int | None = None
    rank: str = "frequency"
    # For subcubes: "model" or "sample" to get that estimate, or None for the best that there is.
    source: str | None = None


class UnanimousWarning(str):
    """A warning that is true only if every group and window gives it.

    An example is that no row has one of a funnel's steps. The plan recognizes it by its type.
    """


class UnsureRanking(str):
    """A warning that results may be missing from a ranking, which a larger sketch could find."""


def can_be_listed(min_sizes: Array, max_dropped: Any) -> Array:
    """Flag the results that nothing which the sketch has dropped can outrank.

    `min_sizes` is the smallest size that each result can have, and `max_dropped` is the largest
    that a dropped key can have.
    """
    return np.asarray(min_sizes >= max_dropped)


def compute_min_magnitude(lower: Array, upper: Array) -> Array:
    """Return the least distance from zero that signed bounds allow."""
    return np.asarray(np.maximum(np.maximum(lower, -upper), 0))


def find_ranking_warnings(
    min_sizes: Array,
    k: int | None,
    max_unlisted: float,
    claim: str,
    remedy: str = "raise capacity",
) -> list[str]:
    """Return an `UnsureRanking` warning if a ranking is cut short, or may lack a larger result.

    `min_sizes` is the smallest size that each listed result can have, and `max_unlisted` is the
    largest that any other can have, or 0 if no other competes. `claim` says the latter in words.
    A ranking is cut short if it lists fewer than `k`, or `k` is None, although another competes.
    The list has at most one warning.
    """
    listed_count = len(min_sizes)
    if max_unlisted and (k is None or listed_count < k):
        how_many = f"only {listed_count:,} can be" if listed_count else "none can be"
        return [UnsureRanking(f"{claim}, so {how_many} ranked for certain; {remedy}")]
    if (min_sizes < max_unlisted).any():
        return [
            UnsureRanking(f"{claim}, more than some that are; {remedy} to be sure of the ranking")
        ]
    return []


def require_complete(results: ResultTable, k: int | None, threshold: float | None) -> ResultTable:
    """Return the results, or raise if they must be complete and their ranking is unsure.

    They must be complete if a `threshold` without a `k` asks for every key that reaches it.
    """
    if k is None and threshold is not None and UnsureRanking in map(type, results.warnings):
        raise ParameterError(
            f"a key that is not held may reach threshold {threshold}; raise that, or capacity"
        )
    return results


# Columns in any form.


def _count_rows(column: Any) -> int:
    return len(column.starts) - 1 if isinstance(column, KeyLists) else len(column)


def _take(column: Any, rows: Array) -> Any:
    if isinstance(column, np.ndarray | Keys | KeyLists):
        return column.take(rows)
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return take_rows(column, rows)
    return list(map(column.__getitem__, rows.tolist()))


def _to_key_array(column: Any) -> Any:
    """Convert a column for `pa.table`, so that keys of different types stay different."""
    if isinstance(column, np.ndarray | pa.Array | pa.ChunkedArray):
        return column
    if isinstance(column, Keys):
        return to_arrow(column.values())
    if isinstance(column, KeyLists):
        return to_arrow(list(map(tuple, _split_list(column.keys.values(), column.starts))))
    return to_arrow(column)


def _to_plain(column: Any) -> ResultColumn:
    if isinstance(column, np.ndarray):
        return from_numbers(column) if column.dtype.kind in "biuf" else column.tolist()
    if isinstance(column, Keys):
        return _to_plain_keys(column)
    if isinstance(column, KeyLists):
        return _to_plain_lists(column)
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return column
    return list(map(_replace_tuples, column))


def _to_plain_keys(keys: Keys) -> ResultColumn:
    """Return keys in Arrow if a plain type holds them unchanged, and else as Python values."""
    storage = keys.to_arrow_or_parts()
    if isinstance(storage, tuple):
        return _to_plain_lists(KeyLists.from_parts(storage))
    plain_type = None if storage is None else _find_plain_type(storage.type)
    if storage is None or plain_type is None:
        return list(map(_replace_tuples, keys.values()))
    try:
        return storage if storage.type == plain_type else storage.cast(plain_type)
    except pa.ArrowInvalid:  # The times have nanoseconds, which the cast would lose.
        return keys.values()


def _to_plain_lists(lists: KeyLists) -> ResultColumn:
    """Return an Arrow column of lists, or Python lists if the elements are objects or lists."""
    elements = _to_plain_keys(lists.keys)
    if isinstance(elements, list) or pa.types.is_list(elements.type):
        return _split_list(_to_list(elements), lists.starts)
    return pa.ListArray.from_arrays(from_numbers(lists.starts.astype(np.int32)), elements)


def _to_plain_group_values(keys: Keys) -> ResultColumn:
    """Name each group by the one value that stands for all equal keys, such as 7 for 7.0."""
    storage = keys.to_arrow_or_parts()
    if isinstance(storage, pa.Array) and _find_plain_type(storage.type) not in (None, pa.float64()):
        return _to_plain_keys(keys)
    return list(map(canonicalize, keys.values()))


def _find_plain_type(arrow_type: pa.DataType) -> pa.DataType | None:
    """Return the Arrow type that this type has in a plain column, or None if it must be a list."""
    if pa.types.is_string(arrow_type) or pa.types.is_large_string(arrow_type):
        return pa.string()
    if pa.types.is_integer(arrow_type) and not pa.types.is_uint64(arrow_type):
        return pa.int64()
    if pa.types.is_float32(arrow_type) or pa.types.is_float64(arrow_type):
        return pa.float64()
    if pa.types.is_timestamp(arrow_type) and arrow_type.tz in (None, "UTC"):
        return pa.timestamp("us", arrow_type.tz)
    if pa.types.is_boolean(arrow_type) or pa.types.is_date32(arrow_type):
        return arrow_type
    return None


def _replace_tuples(value: Any) -> Any:
    """Return a value with lists in place of its tuples, also of those inside them."""
    return [_replace_tuples(part) for part in value] if isinstance(value, tuple) else value


def _split_list(elements: list[Any], starts: Array) -> list[list[Any]]:
    return [elements[start:end] for start, end in itertools.pairwise(starts.tolist())]


# Plain columns.


def _to_list(column: ResultColumn) -> list[Any]:
    return column if isinstance(column, list) else list(column.to_pylist())


def _join_by_name(
    column_sets: Sequence[Mapping[str, ResultColumn]], sizes: Sequence[int]
) -> dict[str, ResultColumn]:
    """Join the columns of several tables, whose row counts are `sizes`. A gap holds None."""
    if len(column_sets) == 1:
        return dict(column_sets[0])
    names = dict.fromkeys(name for columns in column_sets for name in columns)
    non_empty = [(columns, size) for columns, size in zip(column_sets, sizes, strict=True) if size]
    return {
        name: join_columns(
            [columns[name] if name in columns else [None] * size for columns, size in non_empty]
        )
        for name in names
    }


def join_columns(pieces: Sequence[ResultColumn]) -> ResultColumn:
    """Join plain columns. The result is in Arrow if any piece is, unless that changes a value."""
    arrow_types = {piece.type for piece in pieces if not isinstance(piece, list)}
    if len(arrow_types) == 1:
        (arrow_type,) = arrow_types
        arrays = [_convert_like(piece, arrow_type) for piece in pieces]
        if all(not isinstance(array, list) and array.type == arrow_type for array in arrays):
            chunks = [chunk for array in arrays for chunk in _list_chunks(array)]
            joined = pa.chunked_array(chunks, arrow_type)
            return combine_chunks(joined) if joined.nbytes < _MAX_ARRAY_BYTES else _to_list(joined)
    return [value for piece in pieces for value in _to_list(piece)]


def _list_chunks(column: pa.Array | pa.ChunkedArray) -> list[pa.Array]:
    return list(column.chunks) if isinstance(column, pa.ChunkedArray) else [column]


def _convert_like(column: ResultColumn, arrow_type: pa.DataType) -> ResultColumn:
    """Try to convert a list to `arrow_type` without changing a value.

    The result may still be a list or have another type, so the caller must check.
    """
    if isinstance(column, list) and pa.types.is_temporal(arrow_type):
        times = to_nullable_arrow(column)
        if times.type in (arrow_type, pa.null()):
            return times.cast(arrow_type)
    return convert_to_arrow_if_plain(column)


def convert_to_arrow_if_plain(column: ResultColumn) -> ResultColumn:
    """Convert a list to Arrow if its values, or the elements of its lists, have one simple type.

    Any other column is returned as it is.
    """
    if not isinstance(column, list):
        return column
    value_types = set(map(type, column))
    if value_types == {list}:
        return _convert_lists_to_arrow(column)
    has_nulls = type(None) in value_types
    value_types.discard(type(None))
    if len(value_types) != 1 or not value_types <= _ARROW_TYPES.keys():
        return column
    try:
        return _convert_values_to_arrow(column, value_types.pop(), has_nulls)
    except (OverflowError, UnicodeError, pa.ArrowInvalid):
        return column


def _convert_lists_to_arrow(lists: list[list[Any]]) -> ResultColumn:
    """Return lists as an Arrow column, or as they are unless their elements have a simple type."""
    elements = list(itertools.chain.from_iterable(lists))
    if list in set(map(type, elements)):
        return lists
    arrow_elements = convert_to_arrow_if_plain(elements)
    if isinstance(arrow_elements, list):
        return lists
    starts = sizes_to_starts(np.fromiter(map(len, lists), np.int64, len(lists)))
    return pa.ListArray.from_arrays(from_numbers(starts.astype(np.int32)), arrow_elements)


def _convert_values_to_arrow(values: list[Any], value_type: type, has_nulls: bool) -> pa.Array:
    """Convert values that have one type or are None, without pandas unless there are many."""
    if len(values) > _MAX_SHORT_LIST and (has_nulls or value_type in (str, bytes)):
        return pa.array(values, _ARROW_TYPES[value_type])
    if has_nulls:
        # Convert with 0 or an empty text in each gap, and then mark those rows as null.
        filler = value_type()
        filled = [filler if value is None else value for value in values]
        array = _convert_values_to_arrow(filled, value_type, has_nulls=False)
        validity = from_numbers(np.array([value is not None for value in values])).buffers()[1]
        return pa.Array.from_buffers(array.type, len(array), [validity, *array.buffers()[1:]])
    if value_type is str:
        return from_texts(values)
    if value_type is bytes:
        return from_sized_bytes(pa.binary(), np.array(list(map(len, values))), b"".join(values))
    return from_numbers(np.array(values, value_type))


def find_arrow_type(declared_type: Any) -> pa.DataType | None:
    """Return the Arrow type for the Python type that a result column declares, if there is one."""
    origin = typing.get_origin(declared_type)
    inner_types = typing.get_args(declared_type)
    if origin is Sequence:
        element_type = find_arrow_type(inner_types[0])
        return None if element_type is None else pa.list_(element_type)
    if origin in (types.UnionType, typing.Union):
        return find_arrow_type(inner_types[0])  # A union is taken to be `X | None`.
    return _ARROW_TYPES.get(declared_type)


def _to_declared_arrow(column: ResultColumn, declared_type: Any) -> ResultColumn:
    """Convert a list to its declared type, or else infer one. An Arrow column stays as it is."""
    if not isinstance(column, list):
        return column
    arrow_type = find_arrow_type(declared_type)
    if arrow_type == pa.float64():
        # Arrow refuses an integer that a float would round. Such a column gets an inferred type.
        with contextlib.suppress(pa.ArrowInvalid):
            return pa.array(column, arrow_type)
    elif arrow_type is not None:
        return pa.array(column, arrow_type)
    return to_nullable_arrow(column)


def replace_unions(table: pa.Table) -> pa.Table:
    """Turn the columns that hold values of several types into text, which more readers take."""
    columns = [_replace_unions_in(column.combine_chunks()) for column in table.columns]
    return pa.table(columns, table.column_names)


def _replace_unions_in(column: pa.Array) -> pa.Array:
    if pa.types.is_union(column.type):
        texts = [None if value is None else as_text(value) for value in column.to_pylist()]
        return pa.array(texts, pa.string())
    if pa.types.is_list(column.type) and "union<" in str(column.type):
        elements = _replace_unions_in(column.values)
        return pa.ListArray.from_arrays(column.offsets, elements, mask=column.is_null())
    return column
