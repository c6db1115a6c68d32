"""Sorting results into reading order, which a shuffle does not keep.

*Reading order* compares rows by three things in turn. The table's `View` supplies the first two.

- The row's *section*: its window and group, and its values in the columns that the view lists as
  `ranked_within`. Each section is a ranking of its own, such as that of one measure.
- Its *merit*, largest first: a tuple of numbers that says how important the row is. By default it
  is the absolute value of the column that the view names as `ranked_by`, such as the estimate. A
  view without `ranked_by` has no merit, and its `ranked_within` is ignored.
- Its other values, column by column, so that ties come out alike on every engine.

Values of any types can be compared. Numbers come first, with texts of digits counting as numbers,
then other texts, and then lists. `_make_value_key` defines that order for one Python value.
`_make_sort_keys` is the quick way for a whole column. It gives *sort keys*: Arrow arrays without
nulls, which are compared first by the first array, then by the second, and so on.

Rows that compare equal stay in the order in which they came. That includes two rows which differ
only in a null and an empty text. NaN comes after all numbers.
"""

import contextlib
import itertools
import math
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import combine_chunks, from_numbers, from_texts, take_rows, to_numbers
from beam_sketch.core._kernel import Array
from beam_sketch.core._results import (
    MapFunction,
    Record,
    ResultColumn,
    ResultTable,
    convert_to_arrow_if_plain,
)
from beam_sketch.core._text import as_text
from beam_sketch.core._views import View

# A text of up to so many digits is sorted as the number that it spells, which fits in 64 bits.
_MAX_DIGITS = 18
# A column of lists takes sort keys for each position, so longer lists are compared in Python.
_MAX_LIST_LENGTH = 16
# The classes of values, in their order.
_NUMBER, _TEXT, _LIST = range(3)
_NUMBER_DTYPES = {pa.int64(): np.int64, pa.float64(): np.float64}


def sort_results(table: ResultTable, map_function: MapFunction = map) -> ResultTable:
    """Return a plain table in the reading order of its view.

    `map_function` is like the built-in `map`, and reorders one column in each call. A thread pool's
    `map` reorders several columns at once.
    """
    if len(table) < 2 or not table.columns:
        return table
    return table.take(_find_reading_order(table), map_function)


def find_order_by_values(table: ResultTable) -> Array:
    """Return the row numbers in the stable order of the rows' values, ignoring the view.

    The table must have a row and a column. It may be in any order, but is sorted fastest if equal
    rows are neighbours already, as the labels of one group's results are.
    """
    return np.argsort(_rank_repeated_rows(table.columns.values()), kind="stable")


def make_record_key(record: Record) -> Any:
    """Return a key for `sorted` that compares all of a row's values, whatever their types."""
    return _make_value_key(list(record.values()))


def _find_reading_order(table: ResultTable) -> Array:
    """Return the row numbers in reading order."""
    view = table.view
    label_names = _find_label_names(table)
    # The view's `sequences` are columns whose values are lists of events, such as the words of
    # `patterns`. That question lists the best words of each length, so a length is a section.
    section_columns = [table.columns[name] for name in label_names]
    for name in view.ranked_within if view.ranked_by else ():
        column = table.columns[name]
        section_columns.append(_measure_lengths(column) if name in view.sequences else column)

    keys = []
    if section_columns:
        section_ranks = _rank_repeated_rows(section_columns)
        if section_ranks.max() == len(table) - 1:
            # Each row is a section of its own, so its other columns, however many, decide nothing.
            return np.argsort(section_ranks)
        keys.append(from_numbers(section_ranks))

    result_columns = {
        name: convert_to_arrow_if_plain(column)
        for name, column in table.columns.items()
        if name not in label_names
    }
    if view.ranked_by is not None:
        keys += _make_merit_keys(table, result_columns)
    # `names_by_row` is set if the rows differ in which columns they have. Each row is then compared
    # by its own values, in its own order of columns.
    if table.names_by_row is None:
        keys += [key for column in result_columns.values() for key in _make_sort_keys(column)]
    else:
        keys.append(_rank_values([list(record.values()) for record in table.iter_records()]))
    return _sort_by_keys(keys)


def _find_label_names(table: ResultTable) -> list[str]:
    """Return the leading columns, which name a row's window and group.

    Results that come from a file or a pipeline have lost their `labels`. A view's `columns` are the
    question's own, so all that stands before the first of them is a label. Without a ranking the
    labels need not be known, as sorting by all columns in turn compares them first anyway.
    """
    view = table.view
    if view.ranked_by is None or not view.columns:
        return list(table.labels)
    names = list(table.columns)
    return names[: names.index(view.columns[0])]


def _measure_lengths(column: ResultColumn) -> ResultColumn:
    """Return the length of each list in a column."""
    return list(map(len, column)) if isinstance(column, list) else pc.list_value_length(column)


def _make_merit_keys(table: ResultTable, columns: Mapping[str, ResultColumn]) -> list[pa.Array]:
    """Return the sort keys that put the largest merit first, by negating it."""
    view = table.view
    numbers = {
        name: to_numbers(combine_chunks(column), _NUMBER_DTYPES[column.type])
        for name, column in columns.items()
        if not isinstance(column, list) and column.type in _NUMBER_DTYPES and not column.null_count
    }
    # `numbers` has only the columns of numbers without nulls. If the merit reads any other column,
    # it raises KeyError, and is then computed row by row.
    with contextlib.suppress(KeyError):
        return [from_numbers(np.negative(part)) for part in _compute_merit(view, numbers)]
    merits = (_compute_merit(view, record) for record in table.iter_records())
    return [_rank_values([[-part for part in merit] for merit in merits])]


def _compute_merit(view: View, values: Mapping[Any, Any]) -> tuple[Any, ...]:
    """Return the merit of one row, or of all rows at once. Its first number matters most.

    `values` maps column names either to one row's Python values, or to whole columns as NumPy
    arrays. The tuple then holds numbers or arrays. A view's own `merit` function takes and returns
    the same, as `lambda row: (row["pmi"],)` does.

    In the default merit, None and NaN count as 0.
    """
    if view.merit is not None:
        return view.merit(values)
    score = values[view.ranked_by]
    if isinstance(score, np.ndarray):
        return (np.abs(np.nan_to_num(score)),)
    return (0 if score is None or score != score else abs(score),)


def _sort_by_keys(keys: list[pa.Array]) -> Array:
    """Return the stable order by the first key, then by the second, and so on."""
    names = list(map(str, range(len(keys))))
    order = pc.sort_indices(pa.record_batch(keys, names), [(name, "ascending") for name in names])
    return to_numbers(order, np.int64)


def _rank_repeated_rows(columns: Iterable[ResultColumn]) -> Array:
    """Return the rank of each row by its values: from 0, without gaps, and equal for equal rows.

    A *stretch* is a series of neighbouring rows that are equal. Only the first row of each stretch
    is sorted, which is quick for windows and groups. There must be a row and a column.
    For example, b b a a b has the stretches b, a and b, and the ranks 1 1 0 0 1.
    """
    keys = [key for column in columns for key in _make_sort_keys(convert_to_arrow_if_plain(column))]
    stretch_starts = np.flatnonzero(_flag_changes(keys))
    stretch_keys = [take_rows(key, stretch_starts) for key in keys]
    order = _sort_by_keys(stretch_keys)
    stretch_ranks = np.empty(len(order), np.int32)
    sorted_keys = [take_rows(key, order) for key in stretch_keys]
    stretch_ranks[order] = np.cumsum(_flag_changes(sorted_keys)) - 1
    return np.repeat(stretch_ranks, np.diff(stretch_starts, append=len(keys[0])))


def _flag_changes(keys: list[pa.Array]) -> Array:
    """Flag the first row, and each row that differs from the one before it."""
    changes = np.zeros(len(keys[0]), bool)
    changes[0] = True
    for key in keys:
        changes[1:] |= _to_mask(pc.not_equal(key[1:], key[:-1]))
    return changes


def _make_sort_keys(column: ResultColumn) -> list[pa.Array]:
    """Return the sort keys of a column. Values that Arrow cannot order get their Python ranks."""
    if isinstance(column, list):
        return [_rank_values(column)]
    column = combine_chunks(column)
    column_type = column.type
    if column_type == pa.string():
        return _make_text_keys(column)
    if pa.types.is_boolean(column_type):
        return _make_number_keys(column.cast(pa.int8()))
    if pa.types.is_integer(column_type) or pa.types.is_floating(column_type):
        return _make_number_keys(column)
    if pa.types.is_timestamp(column_type) or pa.types.is_date32(column_type):
        ticks = column.view(pa.int32() if pa.types.is_date32(column_type) else pa.int64())
        # A missing time sorts as an empty text does, and so comes first.
        return [column.is_valid(), _zero_missing(ticks)] if column.null_count else [ticks]
    if pa.types.is_list(column_type) and not column.null_count:
        lengths = np.diff(to_numbers(column.offsets, np.int32))
        if 0 < lengths.max() <= _MAX_LIST_LENGTH:
            return _make_list_keys(column, lengths)
    return [_rank_values(column.to_pylist())]


def _make_number_keys(numbers: pa.Array) -> list[pa.Array]:
    """Return keys that put nulls and NaNs after all numbers."""
    is_missing = numbers.is_null(nan_is_null=True)
    return [is_missing, _zero_missing(numbers)] if is_missing.true_count else [numbers]


def _zero_missing(numbers: pa.Array) -> pa.Array:
    zero = from_numbers(np.zeros(1, np.int8)).cast(numbers.type)[0]  # `pa.scalar` imports pandas.
    return pc.if_else(numbers.is_null(nan_is_null=True), zero, numbers)


def _make_text_keys(texts: pa.Array) -> list[pa.Array]:
    """Return keys that put texts of digits first, in the order of their numbers."""
    if texts.null_count:
        texts = pc.coalesce(texts, from_texts([""])[0])
    is_digits = pc.ascii_is_decimal(texts)
    # Without texts of digits, the order of the texts is all that is needed.
    if not is_digits.true_count:
        return [texts]
    is_short = to_numbers(pc.binary_length(texts), np.int32) <= _MAX_DIGITS
    number_rows = np.flatnonzero(_to_mask(is_digits) & is_short)
    # Any other text gets the largest number, so it comes last, and the second key orders it.
    numbers = np.full(len(texts), np.iinfo(np.int64).max)
    numbers[number_rows] = to_numbers(take_rows(texts, number_rows).cast(pa.int64()), np.int64)
    return [from_numbers(numbers), texts]


def _make_list_keys(lists: pa.Array, lengths: Array) -> list[pa.Array]:
    """Return keys that compare lists element by element. A list that has ended comes first."""
    element_keys = _make_sort_keys(lists.flatten())
    starts = np.cumsum(lengths) - lengths
    keys = []
    for position in range(lengths.max()):
        has_element = lengths > position
        if not has_element.all():
            keys.append(from_numbers(has_element))
        # The lists that have ended all take element 0, so that they stay equal.
        elements = np.where(has_element, starts + position, 0)
        keys += [take_rows(key, elements) for key in element_keys]
    return keys


def _rank_values(values: list[Any]) -> pa.Array:
    """Return a sort key for Python values of any types: their ranks, equal for equal values."""
    value_keys = list(map(_make_value_key, values))
    order = sorted(range(len(values)), key=value_keys.__getitem__)
    ranks = [0] * len(values)
    for rank, (_, rows) in enumerate(itertools.groupby(order, value_keys.__getitem__)):
        for row in rows:
            ranks[row] = rank
    return from_numbers(np.array(ranks, np.int64))


def _make_value_key(value: Any) -> tuple[int, Any]:
    """Return a key by which a value can be compared with one of any other type.

    The key is the value's class, and what to compare within that class. A number comes with its
    text, so that 7, "007" and "7" are neighbours in a fixed order. Any other value counts as its
    text, so None is "".
    """
    if isinstance(value, list | tuple):
        return _LIST, [_make_value_key(element) for element in value]
    if isinstance(value, int | float | Decimal):
        # NaN is neither less nor more than any number, so it is given a place after infinity.
        return _NUMBER, (value, "") if value == value else (math.inf, "nan")
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) <= _MAX_DIGITS:
        return _NUMBER, (int(value), value)
    return _TEXT, as_text(value)


def _to_mask(flags: pa.Array) -> Array:
    """Convert Arrow's booleans, which must have no nulls, to NumPy's."""
    return to_numbers(flags.cast(pa.int8()), np.bool_)
