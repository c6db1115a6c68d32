"""Orders for many groups, and for their keys, that tell nothing of the order of their rows."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import to_numbers
from beam_sketch.core._kernel import Array, frozen, kernel
from beam_sketch.core._keys import Keys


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
