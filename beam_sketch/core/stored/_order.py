"""An order for the keys of many groups that tells nothing of the order of their rows."""

import numpy as np

from beam_sketch.core._kernel import Array, frozen, kernel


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
