"""Examples as sparse rows over named features, from any form a user may pass."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._errors import InputError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._runs import select_runs
from beam_sketch.parsing._numbers import to_plain_array
from beam_sketch.sketches.shared._words import as_texts, split_words

_LISTS = (pa.ListArray, pa.LargeListArray, pa.FixedSizeListArray)
_BAGS = (Mapping, list, tuple, set, frozenset, np.ndarray)


class Features(NamedTuple):
    """For `at` from `starts[i]` to `starts[i + 1]`, row i has `values[at]` of `keys[codes[at]]`."""

    starts: Array
    codes: Array
    values: Array
    keys: Keys

    @classmethod
    def from_examples(cls, items: Column) -> "Features":
        """From a matrix, texts, lists of features, dicts, or a table of indices and values."""
        if isinstance(items, Features):
            return items
        if hasattr(items, "tocsr"):
            matrix = items.tocsr()
            return _of_matrix(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])
        if isinstance(items, np.ndarray) and items.ndim == 2:
            rows, columns = np.nonzero(items)
            starts = np.searchsorted(rows, np.arange(len(items) + 1))
            return _of_matrix(starts, columns, items[rows, columns], items.shape[1])
        if isinstance(items, pa.RecordBatch | pa.Table):
            if not {"indices", "values"} <= set(items.schema.names):
                raise InputError("a table of examples needs the list columns indices and values")
            return _of_lists(to_plain_array(items["indices"]), to_plain_array(items["values"]))
        if isinstance(items, pa.Array | pa.ChunkedArray):
            column = to_plain_array(items)
            if isinstance(column, pa.MapArray):
                entry = pa.struct([column.type.key_field, column.type.item_field])
                column = column.cast(pa.list_(entry))
                keys, values = column.flatten().flatten()
                return cls.from_keys(
                    _starts(_lengths(column)), Keys.from_column(keys), _numbers(values)
                )
            return _of_lists(column, None) if isinstance(column, _LISTS) else cls.from_texts(column)
        if isinstance(items, Keys):
            return cls.from_examples(items.to_arrow_or_list())
        if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
            raise InputError(f"expected a column of examples, not one {type(items).__name__}")
        if hasattr(items, "columns"):
            raise InputError("pass a data frame of numbers as a matrix, with to_numpy()")
        listed = list(items)
        if any(issubclass(kind, _BAGS) for kind in set(map(type, listed))):
            return _of_objects(listed)
        return cls.from_texts(listed)

    @classmethod
    def from_texts(cls, texts: Column) -> "Features":
        """Each distinct word of a text has the value 1."""
        return cls.from_keys(*split_words(as_texts(texts)).deduplicate())

    @classmethod
    def from_keys(cls, starts: Array, keys: Keys, values: Array | None = None) -> "Features":
        """Rows whose features stand one after another in `keys`."""
        if len(keys) >= 2**32:
            raise InputError("one update takes fewer than 2**32 features; pass smaller batches")
        if keys.find_missing() is not None:
            raise InputError("a feature's name is missing")
        values = np.ones(len(keys)) if values is None else values
        return cls(starts, np.arange(len(keys), dtype=np.uint32), values, keys)

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def find_entry_rows(self) -> Array:
        """The row of each entry."""
        return np.repeat(np.arange(self.size), np.diff(self.starts))

    def take(self, rows: Array) -> "Features":
        entries, starts = select_runs(self.starts, rows)
        return Features(starts, self.codes[entries], self.values[entries], self.keys)

    def singly(self) -> "Features":
        """Each entry as a row of its own."""
        return self._replace(starts=np.arange(len(self.codes) + 1))


def _starts(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def _lengths(column: pa.Array) -> Array:
    return np.asarray(pc.list_value_length(column).fill_null(0))


def _numbers(values: Any) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.ndim != 1:
        raise InputError("the values of features must be numbers")
    numbers = array.astype(np.float64, copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite(numbers.sum()):
            raise InputError("the value of a feature is NaN, infinite or too large")
    return numbers


def _of_matrix(starts: Array, columns: Array, values: Array, width: int) -> Features:
    starts = starts.astype(np.int64, copy=False)
    if starts[0] or (np.diff(starts) < 0).any() or not starts[-1] == len(columns) == len(values):
        raise InputError("the sparse matrix is malformed: its rows and entries disagree")
    if width > len(columns):
        return Features.from_keys(starts, Keys.from_column(columns), _numbers(values))
    codes = columns.view(np.uint32) if columns.dtype == np.int32 else columns.astype(np.uint32)
    if codes.max(initial=0) >= max(width, 1):
        raise InputError("the sparse matrix is malformed: an index lies outside it")
    return Features(starts, codes, _numbers(values), Keys.from_column(np.arange(width)))


def _of_lists(names: pa.Array, values: pa.Array | None) -> Features:
    if values is not None and not (
        isinstance(names, _LISTS)
        and isinstance(values, _LISTS)
        and np.array_equal(_lengths(names), _lengths(values))
    ):
        raise InputError("indices and values must be lists of equal lengths")
    if pa.types.is_floating(names.type.value_type):
        raise InputError("a list names features; pass vectors of numbers as a NumPy matrix")
    numbers = None if values is None else _numbers(values.flatten())
    return Features.from_keys(_starts(_lengths(names)), Keys.from_column(names.flatten()), numbers)


def _of_objects(rows: Sequence[Any]) -> Features:
    rows = [() if row is None else row for row in rows]
    mappings = [isinstance(row, Mapping) for row in rows if isinstance(row, _BAGS) and len(row)]
    if not all(isinstance(row, _BAGS) for row in rows) or len(set(mappings)) > 1:
        raise InputError("examples must be all texts, all lists of features, or all dicts")
    # A set has no order that two processes share.
    names = list(
        chain(*(sorted(r, key=repr) if isinstance(r, set | frozenset) else r for r in rows))
    )
    values = None
    if any(mappings):
        values = _numbers(list(chain.from_iterable(row.values() for row in rows if row)))
    elif any(issubclass(kind, float | np.floating) for kind in set(map(type, names))):
        raise InputError("a list names features; pass vectors of numbers as a NumPy matrix")
    return Features.from_keys(
        _starts(np.fromiter(map(len, rows), np.int64)), Keys.from_column(names), values
    )
