"""`Keys`: a column of values together with their hashes.

Kernels see only the hashes. The values are needed only for the few keys that a sketch keeps, so
they stay in the form in which they came until someone asks for them. A *tuple key* is made of
several columns, which are its *parts*.
"""

import datetime as dt
import uuid
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from types import NoneType
from typing import Any, Protocol, Self, TypeAlias, Union

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import (
    concat_columns,
    decode_dictionary,
    replace_views,
    take_rows,
    to_nested_keys,
    to_numbers,
)
from beam_sketch.core._errors import InputError
from beam_sketch.core._hashing import (
    canonicalize,
    hash_column,
    hash_objects,
    hash_tuples,
    is_missing,
)
from beam_sketch.core._kernel import Array, as_readonly


class ArrowStream(Protocol):
    """An Arrow table, or anything else that hands out Arrow batches."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


# One key, of a type that cannot be mistaken for a column.
Key: TypeAlias = str | bytes | int | float | Decimal | uuid.UUID | dt.date | dt.time | dt.timedelta
# A list, a NumPy, pandas or Arrow column, or a table whose rows are tuple keys.
Column: TypeAlias = Union[Iterable[Any], ArrowStream, "Keys"]

_ARROW_TYPES = {str: pa.large_string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
# The kinds of NumPy array that go through Python values: objects, bytes, texts and records.
_PYTHON_DTYPE_KINDS = "OSUTV"


class Keys:
    """A column of keys that is hashed at most once, and from which rows are taken without copying.

    The values are an Arrow column, a NumPy array of Python objects, or a tuple with the `Keys` of
    each part of a tuple key. If `rows` is given, this is a *selection*: it stands for those rows
    of the values. `hashes`, if given, has one hash for each row of the selection.

    Where a saved file hides a value, the keys read from it have a *placeholder* text with the
    hidden value's hash. That hash cannot be computed again, so such keys must never lose their
    hashes. `drop_hashes` loses them, and so does `concat` unless every piece has its hashes.
    """

    __slots__ = ("_hashes", "_is_complete", "_rows", "_values")

    def __init__(
        self,
        values: "pa.Array | Array | tuple[Keys, ...]",
        hashes: Array | None = None,
        rows: Array | None = None,
    ) -> None:
        self._values = values
        self._hashes = hashes
        self._rows = rows
        self._is_complete = False  # True once it is known that no key is missing.

    @classmethod
    def from_column(cls, items: Any) -> "Keys":
        """Wrap whatever a user may pass as a column. The rows of a table become tuple keys."""
        if isinstance(items, Keys):
            return items
        if isinstance(items, pa.RecordBatch | pa.Table):
            return cls.from_parts([cls.from_column(column) for column in items.columns])
        if isinstance(items, pa.ChunkedArray):
            return cls.concat([cls.from_column(chunk) for chunk in items.chunks or [[]]])
        if isinstance(items, pa.Array):
            return cls._from_arrow(items)
        if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
            raise InputError(f"expected a list or column of keys, not one {type(items).__name__}")
        if hasattr(items, "columns"):  # A data frame.
            frame: Any = items
            return cls.from_parts([cls.from_column(frame[name]) for name in frame.columns])
        if isinstance(items, np.ndarray) and items.ndim == 2:
            return cls.from_parts([cls.from_column(column) for column in items.T])
        dtype = getattr(items, "dtype", None)
        if dtype is not None and getattr(dtype, "kind", "O") not in _PYTHON_DTYPE_KINDS:
            return cls._from_arrow(pa.array(items, from_pandas=True))
        return cls._from_objects(items.tolist() if hasattr(items, "tolist") else list(items))

    @classmethod
    def _from_arrow(cls, column: pa.Array) -> "Keys":
        """Wrap an Arrow column, after converting any type that `hash_column` does not read."""
        if isinstance(column, pa.ChunkedArray):
            return cls.from_column(column)
        if isinstance(column, pa.ExtensionArray):
            return cls._from_arrow(column.storage)
        if pa.types.is_struct(column.type):
            return cls(tuple(map(cls._from_arrow, column.flatten())))
        if pa.types.is_fixed_size_binary(column.type):
            return cls(column.cast(pa.large_binary()))
        if pa.types.is_float16(column.type):
            # Older releases of Arrow have few functions for these.
            return cls(column.cast(pa.float32()))
        if pa.types.is_run_end_encoded(column.type):
            return cls._from_arrow(pc.run_end_decode(column))
        if pa.types.is_nested(column.type):
            return cls._from_objects(to_nested_keys(column))
        return cls(replace_views(column))

    @classmethod
    def _from_objects(cls, values: list[Any]) -> "Keys":
        """Wrap Python values, as Arrow columns if they all have one common type.

        A mixed list stays in Python, as Arrow would coerce it and make "a" and b"a" one key.
        """
        value_types = set(map(type, values)) - {NoneType}
        only_type = next(iter(value_types)) if len(value_types) == 1 else NoneType
        if only_type in _ARROW_TYPES:
            try:
                return cls(pa.array(values, _ARROW_TYPES[only_type]))
            except (OverflowError, UnicodeError, pa.ArrowInvalid):
                pass  # Arrow cannot hold a huge integer or a lone surrogate, so these stay objects.
        elif only_type is tuple and None not in values:
            lengths = set(map(len, values))
            if len(lengths) == 1 and 0 not in lengths:
                parts = zip(*values, strict=True)
                return cls(tuple(cls._from_objects(list(part)) for part in parts))
        return cls(to_object_array([_normalize_object(value) for value in values]))

    @classmethod
    def from_parts(cls, parts: Sequence["Keys"]) -> "Keys":
        """Return the tuple key of several columns, or the column itself if there is one."""
        if len(set(map(len, parts))) != 1:
            raise InputError(f"columns must be equally long, not {[len(part) for part in parts]}")
        return parts[0] if len(parts) == 1 else cls(tuple(parts))

    @classmethod
    def concat(cls, pieces: Sequence["Keys"]) -> "Keys":
        """Return the rows of all pieces, one piece after another. Their types may differ."""
        if len(pieces) == 1:
            return pieces[0]
        known_hashes = [piece._hashes for piece in pieces if piece._hashes is not None]
        hashes = np.concatenate(known_hashes) if len(known_hashes) == len(pieces) else None
        storages = [piece._gather_values() for piece in pieces]
        if all(isinstance(parts, tuple) and len(parts) == len(storages[0]) for parts in storages):
            return cls(tuple(map(cls.concat, zip(*storages, strict=True))), hashes)
        if all(isinstance(storage, pa.Array) for storage in storages):
            # An empty piece may have another type, which would force all values into Python.
            nonempty = [storage for storage in storages if len(storage)]
            column = concat_columns(nonempty or storages[:1])
            if column is not None:
                return cls(column, hashes)
        return cls(to_object_array([value for piece in pieces for value in piece.values()]), hashes)

    def __len__(self) -> int:
        if self._rows is not None:
            return len(self._rows)
        return len(self._values[0] if isinstance(self._values, tuple) else self._values)

    @property
    def hashes(self) -> Array:
        """A read-only array with the uint64 hash of each row. A missing key's is arbitrary."""
        if self._hashes is None:
            values = self._gather_values()
            if isinstance(values, tuple):
                self._hashes = hash_tuples([part.hashes for part in values])
            elif isinstance(values, np.ndarray):
                self._hashes = hash_objects(values)
            else:
                self._hashes = hash_column(values)
        return as_readonly(self._hashes)

    @property
    def storage(self) -> "pa.Array | Array | tuple[Keys, ...]":
        """These rows' values, unconverted: an Arrow column, Python objects, or a key's parts."""
        return self._gather_values()

    @property
    def is_nested(self) -> bool:
        """Whether the values are an Arrow column of lists or structs, wrapped unconverted.

        `from_column` would make tuple keys of those. `RowValidator` calls the constructor instead
        for a column that is only passed on, as in a sample, or read for its contents, as vectors.
        """
        return isinstance(self._values, pa.Array) and pa.types.is_nested(self._values.type)

    @property
    def is_coded(self) -> bool:
        """Whether it is dictionary-encoded text with int32 codes, no nulls and no selection."""
        values = self._values
        if self._rows is not None or not isinstance(values, pa.DictionaryArray):
            return False
        has_usual_type = values.type == pa.dictionary(pa.int32(), pa.string())
        return bool(has_usual_type and not (values.null_count or values.dictionary.null_count))

    def to_codes(self) -> tuple[Array, "Keys"]:
        """Return the codes and the dictionary of a column that `is_coded`.

        A text may be in the dictionary twice.
        """
        assert isinstance(self._values, pa.DictionaryArray)
        return to_numbers(self._values.indices, np.int32), Keys(self._values.dictionary)

    def split(self, count: int) -> tuple["Keys", ...]:
        """Return the parts of a tuple key, which must have `count` of them."""
        values = self._gather_values()
        if isinstance(values, tuple):
            if len(values) != count:
                raise InputError(f"expected rows of {count} columns, not {len(values)}")
            return values
        if count == 1:
            return (self,)
        rows = self.values()
        if not all(isinstance(row, tuple) and len(row) == count for row in rows):
            raise InputError(f"expected rows of {count} columns")
        return tuple(Keys.from_column([row[index] for row in rows]) for index in range(count))

    def find_missing(self) -> Array | None:
        """Return a mask of the rows that are null or NaN in any part, or None if there are none."""
        mask = None if self._is_complete else self._compute_missing()
        self._is_complete = mask is None
        return mask

    def _compute_missing(self) -> Array | None:
        values = self._gather_values()
        if isinstance(values, tuple):
            return union_masks(*(part.find_missing() for part in values))
        if isinstance(values, np.ndarray):
            mask = np.fromiter(map(is_missing, values), bool, len(values))
        else:
            # `null_count` does not see a null or NaN that is inside a dictionary.
            is_encoded = pa.types.is_dictionary(values.type)
            if is_encoded and Keys(values.dictionary).find_missing() is not None:
                values = values.dictionary_decode()
            if not values.null_count and not pa.types.is_floating(values.type):
                return None
            mask = values.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
        return mask if mask.any() else None

    def take(self, rows: Array | slice, shared: dict[int, Array] | None = None) -> Self:
        """Select the rows with these numbers. No value is copied until one is asked for.

        If this is a selection already, the result's row numbers are `self._rows[rows]`. The columns
        of one table mostly share one `_rows` array. To index it only once, a caller that takes the
        same `rows` from each column may pass them all one dict, `shared`, which starts empty.
        """
        hashes = None if self._hashes is None else self._hashes[rows]
        if self._rows is not None:
            shared = {} if shared is None else shared
            if id(self._rows) not in shared:
                shared[id(self._rows)] = self._rows[rows]
            taken = type(self)(self._values, hashes, shared[id(self._rows)])
        elif not isinstance(rows, slice):
            taken = type(self)(self._values, hashes, rows)
        elif isinstance(self._values, tuple):
            taken = type(self)(tuple(part.take(rows) for part in self._values), hashes)
        else:
            taken = type(self)(self._values[rows], hashes)
        taken._is_complete = self._is_complete
        return taken

    def drop_hashes(self) -> Self:
        """Return the same values without their hashes, to save memory where those are not used."""
        values = self._values
        if isinstance(values, tuple):
            values = tuple(part.drop_hashes() for part in values)
        return type(self)(values, None, self._rows)

    def replace_hashes(self, hashes: Array | None) -> Self:
        """Return the same values with these hashes, as when some values are only placeholders."""
        return type(self)(self._values, hashes, self._rows)

    def compact(self) -> Self:
        """Copy a selection's values, so that the column that it was taken from can be freed."""
        values = self._gather_values()
        if isinstance(values, tuple):
            values = tuple(part.compact() for part in values)
        compacted = type(self)(values, self._hashes)
        compacted._is_complete = self._is_complete
        return compacted

    def values(self, rows: Array | None = None) -> list[Any]:
        """Return all keys, or those of the given rows, as Python values."""
        selection = self if rows is None else self.take(rows)
        values = selection._gather_values()
        if isinstance(values, tuple):
            return list(zip(*(part.values() for part in values), strict=True))
        if isinstance(values, np.ndarray):
            return list(values)
        return list(decode_dictionary(values).to_pylist())

    def to_arrow(self) -> pa.Array:
        """Return the keys as one Arrow column without a dictionary. Tuples become lists."""
        values = self.to_arrow_or_list()
        return to_arrow(values) if isinstance(values, list) else values

    def to_arrow_or_list(self) -> Any:
        """Return an Arrow column without a dictionary if the keys are in Arrow, or else a list.

        `pack` stores either, and `Keys.from_column` takes either back.
        """
        values = self._gather_values()
        return decode_dictionary(values) if isinstance(values, pa.Array) else self.values()

    def to_arrow_or_parts(self) -> "pa.Array | tuple[Keys, ...] | None":
        """Return an Arrow column without a dictionary, a tuple key's parts, or None for objects."""
        values = self._gather_values()
        if isinstance(values, np.ndarray):
            return None
        return values if isinstance(values, tuple) else decode_dictionary(values)

    def to_tree(self) -> Any:
        """Return the values in a form that `pack`, of `_format.py`, can send to another worker.

        That is an Arrow column, a list of Python values, or `{"parts": [...]}` for a tuple key.
        """
        values = self.to_arrow_or_parts()
        if isinstance(values, tuple):
            return {"parts": [part.to_tree() for part in values]}
        return self.values() if values is None else values

    @classmethod
    def from_tree(cls, tree: Any) -> "Keys":
        """Rebuild keys from what `to_tree` returned."""
        if isinstance(tree, dict):
            return cls(tuple(map(cls.from_tree, tree["parts"])))
        return cls.from_column(tree)

    def _gather_values(self) -> Any:
        """Return the values of the selected rows, in the form in which they are stored."""
        if self._rows is None:
            return self._values
        if isinstance(self._values, tuple):
            return tuple(part.take(self._rows) for part in self._values)
        if isinstance(self._values, np.ndarray):
            return self._values.take(self._rows)
        return take_rows(self._values, self._rows)


def _normalize_object(value: Any) -> Any:
    """Return a key's canonical value, but leave floats and missing values as they are.

    The *canonical value* is the one Python value that stands for all equal keys, such as 7 for
    NumPy's 7 or `Decimal("7.0")`, a tuple for a list, and the time in UTC for a time with a zone.
    """
    return value if type(value) is float or is_missing(value) else canonicalize(value)


def union_masks(*masks: Array | None) -> Array | None:
    """Return a mask of the rows that any of these masks flags.

    A mask that is None flags no rows. If all are None, so is the result.
    """
    present = [mask for mask in masks if mask is not None]
    return np.logical_or.reduce(present) if present else None


def to_object_array(values: Sequence[Any]) -> Array:
    """Return Python values as an array that has one dimension, even if they are tuples."""
    return np.fromiter(values, object, len(values))


def to_arrow(values: Sequence[Any]) -> pa.Array:
    """Convert keys to Arrow without coercing any: tuples become lists, and mixed types a union."""
    if not len(values):
        return pa.array([], pa.null())
    categories = [_categorize(value) for value in values]
    if len(set(categories)) > 1:
        return _to_union(values, categories)
    first = values[0]
    if isinstance(first, tuple):
        return _to_lists(values)
    if categories[0] == "uint64":
        return pa.array(values, pa.uint64())
    if categories[0] == "wide integer":
        return pa.array(values, pa.decimal256(76))  # The most digits that Arrow allows.
    if isinstance(first, dt.datetime) and any(getattr(value, "nanosecond", 0) for value in values):
        return pa.array(values, pa.timestamp("ns", "UTC" if first.tzinfo else None))
    return pa.array(values)


def _categorize(value: Any) -> object:
    """Return a label that two values share if one Arrow type holds both unchanged."""
    if isinstance(value, dt.datetime):
        return "local time" if value.tzinfo is None else "instant"
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        return "uint64" if 0 <= value < 2**64 else "wide integer"
    return type(value)


def _to_union(values: Sequence[Any], categories: list[object]) -> pa.Array:
    """Return a dense union, which has one child column for each category of value."""
    distinct_categories = list(dict.fromkeys(categories))
    codes = np.array([distinct_categories.index(category) for category in categories], np.int8)
    offsets = np.empty(len(values), np.int32)
    children = []
    for code in range(len(distinct_categories)):
        rows = np.flatnonzero(codes == code)
        offsets[rows] = np.arange(len(rows))
        children.append(to_arrow([values[row] for row in rows.tolist()]))
    return pa.UnionArray.from_dense(pa.array(codes), pa.array(offsets), children)


def _to_lists(tuples: Sequence[tuple[Any, ...]]) -> pa.Array:
    """Return an Arrow column with a list for each tuple."""
    offsets = np.cumsum([0, *map(len, tuples)], dtype=np.int32)
    parts = [part for key in tuples for part in key]
    has_nulls = any(part is None for part in parts)
    elements = to_nullable_arrow(parts) if has_nulls else to_arrow(parts)
    return pa.ListArray.from_arrays(offsets, elements)


def to_nullable_arrow(values: list[Any]) -> pa.Array:
    """Convert any Python values as `to_arrow` converts keys, with nulls for None.

    A mix of integers and floats becomes a column of floats, if that changes no value.
    """
    present = [_lists_to_tuples(value) for value in values if value is not None]
    if not present:
        return pa.nulls(len(values))
    if set(map(type, present)) == {int, float} and all(abs(value) <= 2**53 for value in present):
        return pa.array(values, pa.float64())
    column = to_arrow(present)
    if len(present) == len(values):
        return column
    # A null index makes `take` put a null in that row.
    present_rows = iter(range(len(present)))
    indices = [None if value is None else next(present_rows) for value in values]
    return column.take(pa.array(indices, pa.int64()))


def _lists_to_tuples(value: Any) -> Any:
    """Return a value with tuples for its lists and arrays, and Python's scalars for NumPy's."""
    if isinstance(value, np.generic):
        value = canonicalize(value)
    elif isinstance(value, np.ndarray):
        value = value.tolist()
    return tuple(map(_lists_to_tuples, value)) if isinstance(value, list | tuple) else value
