"""The kernels of weighted, mergeable Misra-Gries, with both bounds for every kept key.

A key that enters may have been dropped before with up to `error` weight, so its upper bound starts
at that. Pruning raises `error` to the (capacity + 1)-th largest upper bound and keeps the keys
above it. Upper minus error is the classic counter, which each prune lowers for more than `capacity`
keys at once: that is why the error stays within total / (capacity + 1) under any merge tree.

Misra-Gries over many groups at once: each group's counters are added up, and then pruned.
"""

from typing import Any

import numpy as np

from beam_sketch.core._kernel import Array, inline_kernel, kernel
from beam_sketch.core._lookup import make_slots, probe
from beam_sketch.core._runs import choose_table_size

# Hashes, lower bounds, unseen weights, and where each key's value is to be found.
Table = tuple[Array, Array, Array, Array]
# A sketch's hashes, lower bounds, unseen weights and error.
Side = tuple[Array, Array, Array, Any]


@kernel
def count(
    table: Table,
    size: int,
    error: Any,
    rows: tuple[Array, Array],
    row: int,
) -> tuple[int, int]:
    """Count from `row` on until the table is full. Return its size and the next row."""
    keys, lower, unseen, origins = table
    hashes, weights = rows
    slots = make_slots(keys.size)
    mask, held = np.uint64(slots.size - 1), size
    for index in range(size):
        slots[probe(slots, keys, keys[index])] = index
    while row < hashes.size and size < keys.size:
        key = hashes[np.uint64(row)]
        weight = weights[np.uint64(row)] if weights.size else 1
        # Whether a key is new cannot be predicted, so it is no branch: each key is written to the
        # next free entry, an empty slot stands for that entry, and only a new key claims it.
        free = np.uint64(size)
        keys[free], lower[free], origins[free] = key, 0, row
        slot = key & mask
        at = min(np.uint64(np.uint32(slots[slot])), free)
        while keys[at] != key:
            slot = (slot + np.uint64(1)) & mask
            at = min(np.uint64(np.uint32(slots[slot])), free)
        if weight > 0:
            slots[slot] = at
            lower[at] += weight
            size += at == free
        row += 1
    unseen[held:size] = error
    return size, row


@kernel
def union(first: Side, second: Side) -> Table:
    """The keys of both sides with their bounds added, and each key's place among both's items."""
    (a_keys, a_lower, a_unseen, a_error), (b_keys, b_lower, b_unseen, b_error) = first, second
    room = a_keys.size + b_keys.size
    keys, origins = np.empty(room, np.uint64), np.empty(room, np.int64)
    lower, unseen = np.empty(room, a_lower.dtype), np.empty(room, a_lower.dtype)
    a = b = size = 0
    while a + b < room:
        in_a = b == b_keys.size or (a < a_keys.size and a_keys[a] <= b_keys[b])
        in_b = a == a_keys.size or (b < b_keys.size and b_keys[b] <= a_keys[a])
        keys[size], origins[size] = (a_keys[a], a) if in_a else (b_keys[b], a_keys.size + b)
        lower[size] = (a_lower[a] if in_a else 0) + (b_lower[b] if in_b else 0)
        unseen[size] = (a_unseen[a] if in_a else a_error) + (b_unseen[b] if in_b else b_error)
        a, b, size = a + in_a, b + in_b, size + 1
    return keys[:size], lower[:size], unseen[:size], origins[:size]


@kernel
def prune(table: Table, size: int, error: Any, capacity: int) -> tuple[int, Any]:
    """Keep the `capacity` highest upper bounds, in their order. Return the size and the error."""
    keys, lower, unseen, origins = table
    if size <= capacity:
        return size, error
    upper = np.empty(size, lower.dtype)
    # Most keys were seen once, as the newest was, so the cut is sought above that first.
    newest, above = lower[size - 1] + unseen[size - 1], 0
    for index in range(size):
        upper[above] = lower[index] + unseen[index]
        above += upper[above] > newest
    if above <= capacity:
        for index in range(size):
            upper[index] = lower[index] + unseen[index]
    cut = _select(upper[: above if above > capacity else size], capacity)
    ties, kept = capacity, 0
    for index in range(size):
        ties -= lower[index] + unseen[index] > cut
    for index in range(size):
        bound = lower[index] + unseen[index]
        if bound > cut or (bound == cut and ties > 0):
            ties -= bound == cut
            keys[kept], lower[kept] = keys[index], lower[index]
            unseen[kept], origins[kept] = unseen[index], origins[index]
            kept += 1
    return kept, max(error, cut)


@inline_kernel
def _select(values: Array, rank: int) -> Any:
    """The value with `rank` others before it in descending order, by Hoare's quickselect."""
    low, high = 0, values.size - 1
    while low < high:
        pivot, left, right = values[(low + high) >> 1], low, high
        while left <= right:
            while values[left] > pivot:
                left += 1
            while values[right] < pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = (left if rank > right else low), (right if rank < left else high)
    return values[rank]


def select_survivors(lower: Array, unseen: Array, error: Any, capacity: int) -> tuple[Array, Any]:
    """The indices of the counters that `prune` keeps, ascending, and the error after it."""
    indices = np.arange(len(lower))
    table = np.zeros(len(lower), np.uint64), lower.copy(), unseen.astype(lower.dtype), indices
    size, error = prune(table, len(lower), lower.dtype.type(error).item(), capacity)
    return indices[:size], error


# In place of the total of a group whose weights overflowed.
OVERFLOWED = -1


@kernel
def totals_of(starts: Array, weights: Array) -> Array:
    """The sum of each run, or OVERFLOWED if it or one of its terms overflowed."""
    totals = np.zeros(starts.size - 1, weights.dtype)
    for run in range(totals.size):
        for entry in range(starts[run], starts[run + 1]):
            totals[run] += weights[entry]
            if weights[entry] < 0 or not 0 <= totals[run] < np.inf:
                totals[run] = OVERFLOWED
                break
    return totals


@kernel
def combine(
    counters: tuple[Array, Array, Array],
    spans: tuple[Array, Array, Array, Array],
    capacity: int,
    table: Table,
    slots: Array,
) -> tuple[Array, Array]:
    """Fill `table` group by group. Return where each group starts in it, and its error.

    `counters` are hashes, lower bounds and unseen weights; an empty array is all ones or all zeros.
    A span is a stretch of them from one summary of one group. `spans` says where the spans of
    each group start, and gives each span's first counter, its end and its error.
    """
    hashes, weights, unseen_before = counters
    groups, begins, ends, span_errors = spans
    starts = np.zeros(groups.size, np.int64)
    errors = np.zeros(groups.size - 1, weights.dtype)
    # For each key, the errors of the spans that hold it. In the others it may have been dropped.
    covered = np.empty(slots.size // 4, weights.dtype)
    for group in range(errors.size):
        base, entries = starts[group], 0
        for span in range(groups[group], groups[group + 1]):
            entries += ends[span] - begins[span]
            errors[group] += span_errors[span]
        own = table[0][base:], table[1][base:], table[2][base:], table[3][base:]
        keys, lower, unseen, origins = own
        mask, size, error = np.uint64(choose_table_size(entries) - 1), 0, errors[group]
        slots[: mask + np.uint64(1)] = -1
        if error:
            covered[:entries], unseen[:entries] = 0, 0
        for span in range(groups[group], groups[group + 1]):
            for entry in range(begins[span], ends[span]):
                key = hashes[np.uint64(entry)]
                weight = weights[np.uint64(entry)] if weights.size else 1
                # As in `count`, an empty slot stands for the next free entry.
                free = np.uint64(size)
                keys[free], lower[free], origins[free] = key, 0, entry
                slot = key & mask
                at = min(np.uint64(np.uint32(slots[slot])), free)
                while keys[at] != key:
                    slot = (slot + np.uint64(1)) & mask
                    at = min(np.uint64(np.uint32(slots[slot])), free)
                if weight > 0:
                    slots[slot] = at
                    lower[at] += weight
                    size += at == free
                    if error:
                        unseen[at] += unseen_before[np.uint64(entry)]
                        covered[at] += span_errors[span]
        for index in range(size):
            unseen[index] = unseen[index] + max(error - covered[index], 0) if error else 0
        if size > capacity:
            size, errors[group] = prune(own, size, error, capacity)
        starts[group + 1] = base + size
    return starts, errors
