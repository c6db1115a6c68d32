"""Examples as sparse rows over named features, from any format that a user may pass.

An *example* is one row that a classifier learns from or judges. A *feature* is something that it
has, such as a word or a column of a matrix, with a number as its *value*. CSR is SciPy's compressed
sparse row format.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._errors import InputError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._runs import label_entries, select_runs, sizes_to_starts
from beam_sketch.parsing._numbers import to_plain_array
from beam_sketch.sketches.shared._words import as_texts, split_words

_ARROW_LISTS = (pa.ListArray, pa.LargeListArray, pa.FixedSizeListArray)
# The Python types in which one example can hold its features.
_COLLECTIONS = (Mapping, list, tuple, set, frozenset, np.ndarray)
_VECTORS_NEED_A_MATRIX = "a list names features; pass vectors of numbers as a NumPy matrix"


class Features(NamedTuple):
    """Examples, laid out as a CSR matrix is: each row has a run of *entries*.

    Entry `i` says that its row has the feature `keys[codes[i]]`, with the value `values[i]`.
    `keys` may name a feature more than once.
    """

    starts: Array
    codes: Array
    values: Array
    keys: Keys

    @classmethod
    def from_examples(cls, items: Column) -> "Features":
        """Read a matrix, texts, lists of features, dicts, or a table of indices and values."""
        if isinstance(items, Features):
            return items
        # A SciPy sparse matrix, recognised without importing SciPy.
        if hasattr(items, "tocsr"):
            matrix = items.tocsr()
            return _read_csr(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])
        if isinstance(items, np.ndarray) and items.ndim == 2:
            rows, columns = np.nonzero(items)
            starts = np.searchsorted(rows, np.arange(len(items) + 1))
            return _read_csr(starts, columns, items[rows, columns], items.shape[1])
        if isinstance(items, pa.RecordBatch | pa.Table):
            if not {"indices", "values"} <= set(items.schema.names):
                raise InputError("a table of examples needs the list columns indices and values")
            return _read_lists(to_plain_array(items["indices"]), to_plain_array(items["values"]))
        if isinstance(items, pa.Array | pa.ChunkedArray):
            return _read_arrow_column(to_plain_array(items))
        if isinstance(items, Keys):
            return cls.from_examples(items.to_arrow_or_list())
        if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
            raise InputError(f"expected a column of examples, not one {type(items).__name__}")
        if hasattr(items, "columns"):
            raise InputError("pass a data frame of numbers as a matrix, with to_numpy()")
        examples = list(items)
        if any(issubclass(kind, _COLLECTIONS) for kind in set(map(type, examples))):
            return _read_collections(examples)
        return cls.from_texts(examples)

    @classmethod
    def from_texts(cls, texts: Column) -> "Features":
        """Make each distinct word of a text a feature with the value 1."""
        # A run of words for each text, with each word only once in its run.
        starts, words = split_words(as_texts(texts)).deduplicate()
        return cls.from_keys(starts, words)

    @classmethod
    def from_keys(cls, starts: Array, keys: Keys, values: Array | None = None) -> "Features":
        """Build rows from the feature of each entry. The values are 1 by default."""
        # Codes have 32 bits.
        if len(keys) >= 2**32:
            raise InputError("one update takes fewer than 2**32 features; pass smaller batches")
        if keys.find_missing() is not None:
            raise InputError("a feature's name is missing")
        values = np.ones(len(keys)) if values is None else values
        return cls(starts, np.arange(len(keys), dtype=np.uint32), values, keys)

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.starts) - 1

    def find_entry_rows(self) -> Array:
        """Return the row of each entry."""
        return label_entries(self.starts)

    def repeat_per_entry(self, row_values: Array) -> Array:
        """Turn an array with a value for each row into one with that value for each entry."""
        return np.repeat(row_values, np.diff(self.starts), axis=0)

    def take(self, rows: Array) -> "Features":
        entries, starts = select_runs(self.starts, rows)
        return Features(starts, self.codes[entries], self.values[entries], self.keys)

    def split_entries(self) -> "Features":
        """Return each entry as a row of its own."""
        return self._replace(starts=np.arange(len(self.codes) + 1))


def _read_csr(starts: Array, columns: Array, values: Array, width: int) -> Features:
    """Read a sparse matrix, whose features are its column numbers."""
    starts = starts.astype(np.int64, copy=False)
    if starts[0] or (np.diff(starts) < 0).any() or not starts[-1] == len(columns) == len(values):
        raise InputError("the sparse matrix is malformed: its rows and entries disagree")
    if width > len(columns):  # Hashing each entry is then less work than hashing each column.
        return Features.from_keys(starts, Keys.from_column(columns), _check_values(values))
    # As an unsigned number, a negative index is too large, so one test finds both faults.
    codes = columns.view(np.uint32) if columns.dtype == np.int32 else columns.astype(np.uint32)
    if codes.max(initial=0) >= max(width, 1):
        raise InputError("the sparse matrix is malformed: an index lies outside it")
    return Features(starts, codes, _check_values(values), Keys.from_column(np.arange(width)))


def _read_arrow_column(column: pa.Array) -> Features:
    """Read a column of maps from features to values, of lists of features, or of texts."""
    if isinstance(column, pa.MapArray):
        entry_type = pa.struct([column.type.key_field, column.type.item_field])
        # As lists of structs, maps flatten twice: into entries, and then into keys and values.
        lists = column.cast(pa.list_(entry_type))
        names, values = lists.flatten().flatten()
        starts = sizes_to_starts(_get_lengths(lists))
        return Features.from_keys(starts, Keys.from_column(names), _check_values(values))
    if isinstance(column, _ARROW_LISTS):
        return _read_lists(column, None)
    return Features.from_texts(column)


def _read_lists(names: pa.Array, values: pa.Array | None) -> Features:
    """Read an Arrow column of lists of features, and maybe another with their values."""
    if values is not None and not (
        isinstance(names, _ARROW_LISTS)
        and isinstance(values, _ARROW_LISTS)
        and np.array_equal(_get_lengths(names), _get_lengths(values))
    ):
        raise InputError("indices and values must be lists of equal lengths")
    if pa.types.is_floating(names.type.value_type):
        raise InputError(_VECTORS_NEED_A_MATRIX)
    numbers = None if values is None else _check_values(values.flatten())
    starts = sizes_to_starts(_get_lengths(names))
    return Features.from_keys(starts, Keys.from_column(names.flatten()), numbers)


def _read_collections(examples: Sequence[Any]) -> Features:
    """Read Python examples that are all collections of features, or all dicts with their values."""
    rows = [() if example is None else example for example in examples]
    # An empty row fits either kind.
    are_dicts = {
        isinstance(row, Mapping) for row in rows if isinstance(row, _COLLECTIONS) and len(row)
    }
    if not all(isinstance(row, _COLLECTIONS) for row in rows) or len(are_dicts) > 1:
        raise InputError("examples must be all texts, all lists of features, or all dicts")
    # A set has no order that two processes share.
    ordered = (sorted(row, key=repr) if isinstance(row, set | frozenset) else row for row in rows)
    names = list(chain.from_iterable(ordered))
    values = None
    if are_dicts == {True}:
        values = _check_values(list(chain.from_iterable(row.values() for row in rows if row)))
    elif any(issubclass(kind, float | np.floating) for kind in set(map(type, names))):
        raise InputError(_VECTORS_NEED_A_MATRIX)
    starts = sizes_to_starts(np.fromiter(map(len, rows), np.int64))
    return Features.from_keys(starts, Keys.from_column(names), values)


def _get_lengths(lists: pa.Array) -> Array:
    """Return the length of each list. A missing list has the length 0."""
    return np.asarray(pc.list_value_length(lists).fill_null(0), np.int64)


def _check_values(values: Any) -> Array:
    """Return the values of features as finite floats, or raise an `InputError`."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.ndim != 1:
        raise InputError("the values of features must be numbers")
    numbers = array.astype(np.float64, copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        # One sum shows any NaN or infinity, and also values so large that they overflow it.
        if not np.isfinite(numbers.sum()):
            raise InputError("the value of a feature is NaN, infinite or too large")
    return numbers
