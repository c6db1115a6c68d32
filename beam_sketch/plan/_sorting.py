"""Putting results in reading order.

Columns of results as keys that Arrow sorts: numbers first, digits as numbers, and then text.
"""

import itertools
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import from_numbers, gathered, in_one_piece, to_numbers
from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import sorted_by_code
from beam_sketch.core._text import as_text
from beam_sketch.plan._results import Each, Record, ResultTable, Values, in_arrow
from beam_sketch.plan._views import View

_PIECE_ROWS = 32_768
_LONGEST_LIST = 16
_MOST_DIGITS = 18
_LAST = np.iinfo(np.int64).max


def sorted_rows(keys: list[pa.Array]) -> Array:
    """A stable order by the first key, then the second, and so on."""
    names = list(map(str, range(len(keys))))
    order = pc.sort_indices(pa.record_batch(keys, names), [(name, "ascending") for name in names])
    return to_numbers(order, np.int64)


def sorted_within(ranks: Array, keys: list[pa.Array], each: Each) -> Array:
    """By `ranks`, which count from 0, and then by the keys. Pieces are sorted apart, by `each`."""
    order, starts = sorted_by_code(ranks, int(ranks.max()) + 1)
    edges = np.unique(starts[np.searchsorted(starts, np.arange(0, len(order), _PIECE_ROWS))])

    def piece(rows: Array) -> Array:
        own = [from_numbers(ranks[rows]), *(gathered(key, rows) for key in keys)]
        return np.asarray(rows[sorted_rows(own)])

    return np.concatenate(list(each(piece, filter(len, np.split(order, edges[1:])))))


def keys_of(columns: Iterable[Values], comparable: Callable[[Any], Any]) -> list[pa.Array]:
    """`comparable` orders the values that are not in Arrow, or of no plain type."""
    return [key for column in columns for key in _keys(column, comparable)]


def ranks_of(keys: list[pa.Array]) -> Array:
    """For keys that repeat from row to row, as those of windows and groups do."""
    changed = np.zeros(len(keys[0]), bool)
    changed[0] = True
    for key in keys:
        changed[1:] |= _differ(key[1:], key[:-1])
    firsts = np.flatnonzero(changed)
    keys = [gathered(key, firsts) for key in keys]
    order = sorted_rows(keys)
    steps = np.zeros(len(firsts), bool)
    for key in (gathered(key, order) for key in keys):
        steps[1:] |= _differ(key[1:], key[:-1])
    ranks = np.empty(len(firsts), np.int32)
    ranks[order] = np.cumsum(steps)
    return np.repeat(ranks, np.diff(firsts, append=len(changed)))


def numbers_of(column: Values) -> Array | None:
    """None unless all are plain numbers."""
    dtype = {pa.int64(): np.int64, pa.float64(): np.float64}.get(getattr(column, "type", None))
    if dtype is None or isinstance(column, list) or column.null_count:
        return None
    return to_numbers(in_one_piece(column), dtype)


def lengths_of(column: Values) -> Values:
    return list(map(len, column)) if isinstance(column, list) else pc.list_value_length(column)


def _keys(column: Values, comparable: Callable[[Any], Any]) -> list[pa.Array]:
    """None of them has a missing value."""
    if isinstance(column, list):
        return [_ranks(column, comparable)]
    column, types = in_one_piece(column), pa.types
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
                keys += [gathered(key, rows) for key in inner]
            return keys
    return [_ranks(column.to_pylist(), comparable)]


def _text_keys(column: pa.Array) -> list[pa.Array]:
    digits = pc.ascii_is_decimal(column)
    if not digits.true_count:
        return [column]
    short = to_numbers(pc.binary_length(column), np.int32) <= _MOST_DIGITS
    rows = np.flatnonzero(_flags(digits) & short)
    numbers = np.full(len(column), _LAST)
    numbers[rows] = to_numbers(gathered(column, rows).cast(pa.int64()), np.int64)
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


def view_among(views: Iterable[View], columns: Collection[str]) -> View:
    """The view of results whose question is known."""
    return next((view for view in views if view.fits(columns)), View())


def in_reading_order(
    table: ResultTable, view: View, each: Each = map, labels: int = 0
) -> ResultTable:
    """By window and group, and within those heaviest first. A shuffle keeps no order.

    It is quicker if it is told how many columns, `labels`, name those.
    """
    order = _order_in_columns(table, view, each, labels) if len(table) > _FEW_ROWS else None
    if order is None:
        return table.take(reading_order(list(table.records()), view))
    return table.take(order, each)


def by_values(record: Record) -> Any:
    """A sort key over all of a row's values, whatever their types."""
    return _comparable(list(record.values()))


def order_by_values(table: ResultTable) -> Array:
    """A stable order by that key, for rows that repeat as those of windows and groups do."""
    ranks = ranks_of(keys_of(map(in_arrow, table.columns.values()), _comparable))
    return sorted_by_code(ranks, int(ranks.max()) + 1)[0]


def reading_order(rows: Sequence[Record], view: View) -> list[int]:
    rank = view.ranked_by
    if rank is None or not rows:
        return sorted(range(len(rows)), key=lambda row: by_values(rows[row]))
    labels = list(rows[0])[: list(rows[0]).index(view.columns[0])]

    def key(number: int) -> Any:
        row = rows[number]
        lists = [len(row[n]) if n in view.sequences else _comparable(row[n]) for n in view.lists]
        group = [_comparable(row.get(name)) for name in labels]
        merit = (abs(row[rank] or 0),) if view.merit is None else view.merit(row)
        return group, lists, [-part for part in merit], by_values(row)

    return sorted(range(len(rows)), key=key)


def _order_in_columns(table: ResultTable, view: View, each: Each, named: int) -> Array | None:
    """What `reading_order` gives, or None unless plain numbers rank the rows."""
    columns = {name: in_arrow(column) for name, column in table.columns.items()}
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
    for name in view.lists:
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
