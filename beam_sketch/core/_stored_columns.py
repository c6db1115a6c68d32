"""Columns of keys in a saved file: plain arrays that are checked, and never Arrow's own format.

Orders for many groups, and for their keys, that tell nothing of the order of their rows.
"""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import (
    from_bytes,
    from_numbers,
    if_else,
    offsets_and_bytes,
    texts_of,
    to_numbers,
)
from beam_sketch.core._format import as_key, require, stored_array
from beam_sketch.core._kernel import Array, frozen, kernel
from beam_sketch.core._keys import Keys, object_array
from beam_sketch.core._lookup import factorize
from beam_sketch.core._runs import starts_of

# Stands in for a value of which only the hash was saved. It reads as no number.
_HIDDEN = "?"
_NUMBERS = {pa.int64(): np.int64, pa.float64(): np.float64, pa.uint64(): np.uint64}


def stored_column(keys: Keys, shown: Array | None = None) -> dict[str, Any]:
    """Where a mask `shown` is given, the other rows keep only their hashes."""
    if shown is not None and not shown.all():
        missing = keys.missing()
        if not shown.any():
            return {"hashes": keys.hashes, "missing": missing}
        hidden = ~shown if missing is None else ~shown & ~missing
        return {"hashes": keys.hashes, "some": stored_column(_hiding(keys, hidden))}
    column = keys.stored()
    if isinstance(column, tuple):
        return {"parts": list(map(stored_column, column))}
    plain = None if column is None else _plain(column)
    if column is None or plain is None:
        return {"values": keys.values()}
    return plain | {"missing": np.asarray(column.is_null()) if column.null_count else None}


def restored_keys(tree: dict[str, Any], count: int) -> Keys:
    """A stored column, which must have so many rows."""
    if "parts" in tree:
        require(tree["parts"], "a key has no parts")
        return Keys(tuple(restored_keys(part, count) for part in tree["parts"]))
    if "values" in tree:
        require(
            isinstance(tree["values"], list) and len(tree["values"]) == count, "a column is cut"
        )
        return Keys(object_array(list(map(as_key, tree["values"]))))
    hashes = stored_array(tree["hashes"], np.uint64, count) if "hashes" in tree else None
    if "some" in tree:
        return restored_keys(tree["some"], count).hashed_as(hashes)
    column = _column(tree, count) if hashes is None else texts_of([_HIDDEN], count)
    if tree["missing"] is not None:
        missing = from_numbers(stored_array(tree["missing"], bool, count))
        column = if_else(missing, None, column)
    return Keys(column, hashes)


def hidden_keys(hashes: Array) -> Keys:
    """Return keys of which only these hashes are known."""
    return Keys(texts_of([_HIDDEN], len(hashes)), hashes)


def restored_groups(tree: Any, sizes: Any, width: int, least: int) -> tuple[Keys, Array]:
    """The keys of some groups, and where the entries of each start. It has at least so many."""
    sizes = stored_array(sizes, np.int64, None)
    require(((sizes >= least) & (sizes < 2**31)).all(), "a group's size is impossible")
    groups = restored_keys(tree, len(sizes))
    if width > 1:
        groups.split(width)
    distinct = len(factorize(groups.hashes)[1]) == len(sizes)
    require(distinct and groups.missing() is None, "a group is missing or repeated")
    return groups, starts_of(sizes)


def _hiding(keys: Keys, hidden: Array) -> Keys:
    column = keys.stored()
    if isinstance(column, pa.Array) and column.type in (pa.string(), pa.large_string()):
        return Keys(if_else(from_numbers(hidden), pa.scalar(_HIDDEN, column.type), column))
    return Keys(np.where(hidden, _HIDDEN, object_array(keys.values())))


def _plain(column: pa.Array) -> dict[str, Any] | None:
    """None for a type that is stored value by value."""
    kind, types = column.type, pa.types
    for name, wide, same in (
        ("text", pa.large_string(), pa.string()),
        ("bytes", pa.large_binary(), pa.binary()),
    ):
        if kind in (wide, same):
            ends, data = offsets_and_bytes(column)
            return {name: data[ends[0] : ends[-1]], "sizes": np.diff(ends).astype(np.int64)}
    if types.is_boolean(kind):
        return {"flags": to_numbers(column.cast(pa.int8()), np.int8) == 1}
    if types.is_date32(kind):
        return {"days": to_numbers(column, np.int32)}
    if types.is_timestamp(kind):
        return {"ticks": to_numbers(column, np.int64), "unit": kind.unit, "zone": kind.tz and "UTC"}
    if types.is_integer(kind) or types.is_floating(kind):
        wide = kind if kind in _NUMBERS else pa.int64() if types.is_integer(kind) else pa.float64()
        return {"numbers": to_numbers(column.cast(wide), _NUMBERS[wide])}
    return None


def _column(tree: dict[str, Any], count: int) -> pa.Array:
    for name, kind in (("text", pa.string()), ("bytes", pa.binary())):
        if name in tree:
            sizes = stored_array(tree["sizes"], np.int64, count)
            require(((sizes >= 0) & (sizes < 2**31)).all(), "a length is impossible")
            column = from_bytes(kind, sizes, stored_array(tree[name], np.uint8, int(sizes.sum())))
            column.validate(full=True)
            return column
    if "flags" in tree:
        return from_numbers(stored_array(tree["flags"], bool, count))
    if "numbers" in tree:
        require(tree["numbers"].dtype in _NUMBERS.values(), "a number has an unknown type")
        return from_numbers(stored_array(tree["numbers"], tree["numbers"].dtype, count))
    if "days" in tree:
        ticks, kind = stored_array(tree["days"], np.int32, count), pa.date32()
    else:
        ticks = stored_array(tree["ticks"], np.int64, count)
        kind = pa.timestamp(tree["unit"], tree["zone"])
    column = from_numbers(ticks).view(kind)
    if count and tree["missing"] is None:
        # This fails for an unknown zone, and for a time that Python cannot hold.
        column.take(from_numbers(np.array([ticks.argmin(), ticks.argmax()]))).to_pylist()
    return column


@kernel
def _sort_runs(starts: Array, hashes: Array, ends: Array, order: Array) -> None:
    """Deal each run into as many buckets as it has entries, and insert the few that collide."""
    high = np.uint64(32)
    for run in range(starts.size - 1):
        start, size = starts[run], starts[run + 1] - starts[run]
        ends[: size + 1] = 0
        for entry in range(start, start + size):
            ends[np.int64(((hashes[entry] >> high) * np.uint64(size)) >> high) + 1] += 1
        for bucket in range(size):
            ends[bucket + 1] += ends[bucket]
        for entry in range(start, start + size):
            dealt = np.int64(((hashes[entry] >> high) * np.uint64(size)) >> high)
            order[start + ends[dealt]] = entry
            ends[dealt] += 1
        for place in range(start + 1, start + size):
            moved, at = order[place], place
            while at > start and hashes[order[at - 1]] > hashes[moved]:
                order[at] = order[at - 1]
                at -= 1
            order[at] = moved


def order_by_hash(starts: Array, hashes: Array) -> Array:
    """Return the entries with each run ascending. It is quick where a run's hashes are distinct."""
    order = np.empty(len(hashes), np.int64)
    ends = np.empty(int(np.diff(starts).max(initial=0)) + 1, np.int64)
    _sort_runs(frozen(starts), frozen(hashes), ends, order)
    return order


def order_groups(groups: Keys) -> Array:
    """Return the order of some groups: by value if Arrow holds their values, or else by hash."""
    column = groups.stored()
    parts = [part.stored() for part in column] if isinstance(column, tuple) else [column]
    if not all(isinstance(part, pa.Array) for part in parts):
        return np.argsort(groups.hashes)
    names = list(map(str, range(len(parts))))
    batch = pa.RecordBatch.from_arrays(parts, names=names)
    order = pc.sort_indices(batch, sort_keys=[(name, "ascending") for name in names])
    return to_numbers(order, np.uint64).astype(np.int64)
