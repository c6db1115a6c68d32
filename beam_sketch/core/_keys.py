"""A column of keys: their hashes for the kernels, and their values for the few that are kept."""

import datetime as dt
import uuid
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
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


# One key, where it cannot be taken for a column.
Key: TypeAlias = str | bytes | int | float | Decimal | uuid.UUID | dt.date | dt.time | dt.timedelta
# A list, a NumPy, pandas or Arrow column, or a table whose rows are tuple keys.
Column: TypeAlias = Union[Iterable[Any], ArrowStream, "Keys"]

_NONE = type(None)
_ARROW_TYPES = {str: pa.large_string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}


class Keys:
    """A column that hashes itself once, and whose selections share its values."""

    __slots__ = ("_complete", "_hashes", "_rows", "_values")

    def __init__(
        self,
        values: "pa.Array | Array | tuple[Keys, ...]",
        hashes: Array | None = None,
        rows: Array | None = None,
    ) -> None:
        self._values = values  # An Arrow column, Python objects, or the parts of a tuple key.
        self._hashes = hashes
        self._rows = rows
        self._complete = False  # Whether it is known that no key is missing.

    @classmethod
    def from_column(cls, items: Any) -> "Keys":
        """Wrap whatever a user may pass as a column."""
        if isinstance(items, Keys):
            return items
        if isinstance(items, pa.RecordBatch | pa.Table):
            return cls.from_parts([cls.from_column(column) for column in items.columns])
        if isinstance(items, pa.ChunkedArray):
            return cls.concat([cls.from_column(chunk) for chunk in items.chunks or [[]]])
        if isinstance(items, pa.Array):
            return cls._of_arrow(items)
        if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
            raise InputError(f"expected a list or column of keys, not one {type(items).__name__}")
        if hasattr(items, "columns"):
            return cls.from_parts([cls.from_column(items[name]) for name in items.columns])  # type: ignore[index]
        if isinstance(items, np.ndarray) and items.ndim == 2:
            return cls.from_parts([cls.from_column(column) for column in items.T])
        dtype = getattr(items, "dtype", None)
        if dtype is not None and getattr(dtype, "kind", "O") not in "OSUTV":
            return cls._of_arrow(pa.array(items, from_pandas=True))
        return cls._of_objects(items.tolist() if hasattr(items, "tolist") else list(items))

    @classmethod
    def _of_arrow(cls, column: pa.Array) -> "Keys":
        if isinstance(column, pa.ChunkedArray):
            return cls.from_column(column)
        if isinstance(column, pa.ExtensionArray):
            return cls._of_arrow(column.storage)
        if pa.types.is_struct(column.type):
            return cls(tuple(map(cls._of_arrow, column.flatten())))
        if pa.types.is_fixed_size_binary(column.type):
            return cls(column.cast(pa.large_binary()))
        if pa.types.is_float16(column.type):
            # Older releases of Arrow have few functions for these.
            return cls(column.cast(pa.float32()))
        if pa.types.is_run_end_encoded(column.type):
            return cls._of_arrow(pc.run_end_decode(column))
        if pa.types.is_nested(column.type):
            return cls._of_objects(to_nested_keys(column))
        return cls(replace_views(column))

    @classmethod
    def _of_objects(cls, values: list[Any]) -> "Keys":
        # Arrow would coerce a mixed list, making "a" and b"a" one key, so only pure ones go to it.
        kinds = set(map(type, values)) - {_NONE}
        kind = next(iter(kinds)) if len(kinds) == 1 else _NONE
        if kind in _ARROW_TYPES:
            try:
                return cls(pa.array(values, _ARROW_TYPES[kind]))
            except (OverflowError, UnicodeError, pa.ArrowInvalid):
                pass
        elif kind is tuple and None not in values and len(set(map(len, values))) == 1 and values[0]:
            return cls(tuple(cls._of_objects(list(part)) for part in zip(*values, strict=True)))
        return cls(to_object_array([_plain(value) for value in values]))

    @classmethod
    def from_parts(cls, parts: Sequence["Keys"]) -> "Keys":
        """The tuple key of several columns, or the column itself if there is one."""
        if len(set(map(len, parts))) != 1:
            raise InputError(f"columns must be equally long, not {[len(part) for part in parts]}")
        return parts[0] if len(parts) == 1 else cls(tuple(parts))

    @classmethod
    def concat(cls, pieces: Sequence["Keys"]) -> "Keys":
        """The pieces, one after another."""
        if len(pieces) == 1:
            return pieces[0]
        known = [piece._hashes for piece in pieces if piece._hashes is not None]
        hashes = np.concatenate(known) if len(known) == len(pieces) else None
        held = [piece._gather_values() for piece in pieces]
        if all(isinstance(values, tuple) and len(values) == len(held[0]) for values in held):
            return cls(tuple(map(cls.concat, zip(*held, strict=True))), hashes)
        if all(isinstance(values, pa.Array) for values in held):
            column = concat_columns([values for values in held if len(values)] or held[:1])
            if column is not None:
                return cls(column, hashes)
        return cls(to_object_array([value for piece in pieces for value in piece.values()]), hashes)

    def __len__(self) -> int:
        if self._rows is not None:
            return len(self._rows)
        return len(self._values[0] if isinstance(self._values, tuple) else self._values)

    @property
    def hashes(self) -> Array:
        """One read-only uint64 a row."""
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
        """The values as they are held: an Arrow column, Python objects, or a tuple key's parts."""
        return self._gather_values()

    @property
    def is_nested(self) -> bool:
        """Whether it is an Arrow column of lists or structs, which was passed on as it was."""
        return isinstance(self._values, pa.Array) and pa.types.is_nested(self._values.type)

    @property
    def is_coded(self) -> bool:
        """Whether it is a whole Arrow column of codes, with none missing, into some texts."""
        values = self._values
        if self._rows is not None or not isinstance(values, pa.DictionaryArray):
            return False
        plain = values.type == pa.dictionary(pa.int32(), pa.string())
        return bool(plain and not (values.null_count or values.dictionary.null_count))

    def to_codes(self) -> tuple[Array, "Keys"]:
        """Those codes and texts. A text may be there twice."""
        assert isinstance(self._values, pa.DictionaryArray)
        return to_numbers(self._values.indices, np.int32), Keys(self._values.dictionary)

    def split(self, count: int) -> tuple["Keys", ...]:
        """The `count` columns of a tuple key."""
        values = self._gather_values()
        if count == 1 and not isinstance(values, tuple):
            return (self,)
        if not isinstance(values, tuple):
            rows = self.values()
            if not all(isinstance(row, tuple) and len(row) == count for row in rows):
                raise InputError(f"expected rows of {count} columns")
            return tuple(Keys.from_column([row[index] for row in rows]) for index in range(count))
        if len(values) != count:
            raise InputError(f"expected rows of {count} columns, not {len(values)}")
        return values

    def find_missing(self) -> Array | None:
        """Which rows are null or NaN, or None if none is."""
        mask = None if self._complete else self._compute_missing()
        self._complete = mask is None
        return mask

    def _compute_missing(self) -> Array | None:
        values = self._gather_values()
        if isinstance(values, tuple):
            return union_masks(*(part.find_missing() for part in values))
        if isinstance(values, np.ndarray):
            mask = np.fromiter(map(is_missing, values), bool, len(values))
        else:
            if (
                pa.types.is_dictionary(values.type)
                and Keys(values.dictionary).find_missing() is not None
            ):
                values = values.dictionary_decode()
            if not values.null_count and not pa.types.is_floating(values.type):
                return None
            mask = values.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)
        return mask if mask.any() else None

    def take(self, rows: Array | slice, shared: dict[int, Array] | None = None) -> Self:
        """The rows with these numbers. No value is copied until one is asked for.

        The columns of one table can work out their places once, in `shared`.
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
        taken._complete = self._complete
        return taken

    def drop_hashes(self) -> Self:
        """The same values, for a holder that has no use for their hashes."""
        values = self._values
        if isinstance(values, tuple):
            values = tuple(part.drop_hashes() for part in values)
        return type(self)(values, None, self._rows)

    def replace_hashes(self, hashes: Array | None) -> Self:
        """For values of which some only stand in for those that have these hashes."""
        return type(self)(self._values, hashes, self._rows)

    def compact(self) -> Self:
        """A selection with values of its own, so that those it was taken from can be freed."""
        values = self._gather_values()
        if isinstance(values, tuple):
            values = tuple(part.compact() for part in values)
        compact = type(self)(values, self._hashes)
        compact._complete = self._complete
        return compact

    def to_arrow_or_parts(self) -> "pa.Array | tuple[Keys, ...] | None":
        """An Arrow column without a dictionary, the parts of a tuple key, or None for objects."""
        values = self._gather_values()
        if isinstance(values, np.ndarray):
            return None
        return values if isinstance(values, tuple) else decode_dictionary(values)

    def to_tree(self) -> Any:
        """As `to_arrow_or_list`, but the parts of a tuple key stay columns."""
        values = self.to_arrow_or_parts()
        if isinstance(values, tuple):
            return {"parts": [part.to_tree() for part in values]}
        return self.values() if values is None else values

    @classmethod
    def from_tree(cls, tree: Any) -> "Keys":
        if isinstance(tree, dict):
            return cls(tuple(map(cls.from_tree, tree["parts"])))
        return cls.from_column(tree)

    def values(self, rows: Array | None = None) -> list[Any]:
        """The keys as Python values."""
        values = (self if rows is None else self.take(rows))._gather_values()
        if isinstance(values, tuple):
            return list(zip(*(part.values() for part in values), strict=True))
        if isinstance(values, np.ndarray):
            return list(values)
        return list(decode_dictionary(values).to_pylist())

    def to_arrow(self) -> pa.Array:
        """The keys as an Arrow column without a dictionary."""
        values = self._gather_values()
        return (
            decode_dictionary(values) if isinstance(values, pa.Array) else to_arrow(self.values())
        )

    def to_arrow_or_list(self) -> Any:
        """The values in a form that `pack` stores and `Keys.of` takes back."""
        values = self._gather_values()
        return decode_dictionary(values) if isinstance(values, pa.Array) else self.values()

    def _gather_values(self) -> Any:
        if self._rows is None:
            return self._values
        if isinstance(self._values, tuple):
            return tuple(part.take(self._rows) for part in self._values)
        if isinstance(self._values, np.ndarray):
            return self._values.take(self._rows)
        return take_rows(self._values, self._rows)


def union_masks(*masks: Array | None) -> Array | None:
    """The union of masks, where None stands for no rows."""
    present = [mask for mask in masks if mask is not None]
    return np.logical_or.reduce(present) if present else None


def to_object_array(values: Sequence[Any]) -> Array:
    """A one-dimensional array of Python values, tuples included."""
    return np.fromiter(values, object, len(values))


def to_arrow(values: Sequence[Any]) -> pa.Array:
    """Keys in their own types: lists for tuples, and a union where types differ."""
    if not len(values):
        return pa.array([], pa.null())
    shapes = [_shape(value) for value in values]
    kinds = list(dict.fromkeys(shapes))
    if len(kinds) > 1:
        codes = np.array([kinds.index(shape) for shape in shapes], np.int8)
        offsets = np.empty(len(values), np.int32)
        children = []
        for code in range(len(kinds)):
            rows = np.flatnonzero(codes == code)
            offsets[rows] = np.arange(len(rows))
            children.append(to_arrow([values[row] for row in rows.tolist()]))
        return pa.UnionArray.from_dense(pa.array(codes), pa.array(offsets), children)
    first = values[0]
    if isinstance(first, tuple):
        ends = np.cumsum([0, *map(len, values)], dtype=np.int32)
        parts = [part for key in values for part in key]
        holes = any(part is None for part in parts)
        return pa.ListArray.from_arrays(ends, (to_nullable_arrow if holes else to_arrow)(parts))
    if kinds[0] == "uint64":
        return pa.array(values, pa.uint64())
    if kinds[0] == "wide":
        return pa.array(values, pa.decimal256(76))
    if isinstance(first, dt.datetime) and any(getattr(value, "nanosecond", 0) for value in values):
        return pa.array(values, pa.timestamp("ns", "UTC" if first.tzinfo else None))
    return pa.array(values)


def to_nullable_arrow(values: list[Any]) -> pa.Array:
    """Python values as a column, where Arrow's own guess would make "a" and b"a" one value."""
    present = [_as_tuples(value) for value in values if value is not None]
    if set(map(type, present)) == {int, float} and all(abs(v) <= 2**53 for v in present):
        return pa.array(values, pa.float64())
    if not present:
        return pa.nulls(len(values))
    column = to_arrow(present)
    if len(present) == len(values):
        return column
    places = iter(range(len(present)))
    return column.take(pa.array([None if v is None else next(places) for v in values], pa.int64()))


def _as_tuples(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = canonicalize(value) if isinstance(value, np.generic) else value.tolist()
    return tuple(map(_as_tuples, value)) if isinstance(value, list | tuple) else value


def _shape(value: Any) -> Any:
    if isinstance(value, dt.datetime):
        return value.tzinfo is None, dt.datetime
    if isinstance(value, int) and not -(2**63) <= value < 2**63:
        return "uint64" if 0 <= value < 2**64 else "wide"
    return type(value)


def _plain(value: Any) -> Any:
    return value if type(value) is float or is_missing(value) else canonicalize(value)
