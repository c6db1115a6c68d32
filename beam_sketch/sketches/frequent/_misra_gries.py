"""The kernels of weighted, mergeable Misra-Gries, with both bounds for every kept key.

A summary has a counter for each of at most `capacity` keys, and one number, `error`: the most that
a key without a counter can count. A counter holds `lower`, the weight that was seen since the key
got the counter, and `unseen`, the most that it can have had before. Their sum is the key's upper
bound.

- **Counting.** A key that enters may have been dropped before, so its `unseen` starts at `error`.
- **Merging.** The bounds of each key are added. In a summary that lacks it, they are 0 and `error`.
- **Pruning** follows both. It raises `error` to the (capacity + 1)-th largest upper bound, and
  keeps the keys above it.

In the classic algorithm, a key's counter is its upper bound minus the error. A prune that raises
the error by `d` lowers more than `capacity` of those counters by `d`, and together they never held
more than the total weight. So the error stays within total / (capacity + 1) under any merge tree.

Here a *summary* is such a set of counters, whether finished or not. The hash tables are those of
`core/_lookup.py`: each *slot* holds the index of a counter, or -1.

One sketch and many groups count with the same `_add_weight`, and prune with the same `prune`. They
differ in when they prune. `count_rows` does so whenever its table fills, so that a long batch needs
little memory, while `combine_groups` does so once for each group.

The kernels unpack their named tuples before they loop, as Numba counts a reference each time a
field is read inside a branch.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from beam_sketch.core._kernel import Array, inline_kernel, kernel
from beam_sketch.core._lookup import make_slots, probe
from beam_sketch.core._runs import choose_table_size

# Stands for the total of a group whose weights overflowed.
OVERFLOWED = -1


class CounterTable(NamedTuple):
    """The working space in which kernels build counters. Only its first `size` rows are in use."""

    hashes: Array
    lower: Array
    unseen: Array
    # Kernels never see the values of keys. This is the input entry at which to find each value.
    origins: Array


def allocate_table(room: int, dtype: DTypeLike) -> CounterTable:
    """Return an uninitialized table for `room` counters of this type."""
    return CounterTable(
        hashes=np.empty(room, np.uint64),
        lower=np.empty(room, dtype),
        unseen=np.empty(room, dtype),
        origins=np.empty(room, np.int64),
    )


class Entries(NamedTuple):
    """What is added to a table: the counters of summaries, or rows, which are exact counters."""

    hashes: Array
    # For rows, their weights.
    lower: Array
    # It may be empty where no summary has an error, as each is then 0.
    unseen: Array


class Spans(NamedTuple):
    """Says which `Entries` belong to each group. A span is the entries of one summary or batch."""

    # Group `i` has the spans from `group_starts[i]` up to `group_starts[i + 1]`.
    group_starts: Array
    # Span `j` has the entries from `begins[j]` up to `ends[j]`, and the error `errors[j]`.
    begins: Array
    ends: Array
    errors: Array


@inline_kernel
def _add_weight(
    table: CounterTable, size: int, slots: Array, mask: Any, key: Any, weight: Any, origin: int
) -> Any:
    """Add weight to a key's counter, and return the counter's index, which is `size` if it is new.

    `key` is the key's hash, and `origin` the entry that it came from. `slots[: mask + 1]` is a hash
    table of the indices of the counters. `table` must have room for one more counter. The caller
    raises `size` for a new one, and sets its `unseen`.
    """
    # A branch on whether the key is new would often be mispredicted, so there is none. Every key is
    # first written to the next free counter. An empty slot holds -1, which is the largest uint32,
    # so `min` turns it into that free counter. The search thus always ends at a match.
    free = np.uint64(size)
    table.hashes[free] = key
    table.lower[free] = 0
    table.origins[free] = origin
    slot = key & mask
    index = min(np.uint64(np.uint32(slots[slot])), free)
    while table.hashes[index] != key:
        slot = (slot + np.uint64(1)) & mask
        index = min(np.uint64(np.uint32(slots[slot])), free)
    slots[slot] = index
    table.lower[index] += weight
    return index


@kernel
def count_rows(
    table: CounterTable, size: int, error: Any, hashes: Array, weights: Array, row: int
) -> tuple[int, int]:
    """Count the rows from `row` on, until the table is full. Return its size and the next row."""
    slots = make_slots(table.hashes.size)
    mask = np.uint64(slots.size - 1)
    old_size = size
    for index in range(size):
        slots[probe(slots, table.hashes, table.hashes[index])] = index
    while row < hashes.size and size < table.hashes.size:
        weight = weights[np.uint64(row)] if weights.size else 1
        if weight > 0:
            counter = _add_weight(table, size, slots, mask, hashes[np.uint64(row)], weight, row)
            size += counter == np.uint64(size)
        row += 1
    table.unseen[old_size:size] = error
    return size, row


@kernel
def combine_groups(
    entries: Entries, spans: Spans, capacity: int, table: CounterTable, slots: Array
) -> tuple[Array, Array]:
    """Add up each group's entries, prune them, and put the counters in `table`, group by group.

    Return the `starts` of the groups in the table, and their errors. `slots` is working space.
    """
    hashes, weights, entry_unseen = entries
    group_starts, begins, ends, span_errors = spans
    starts = np.zeros(group_starts.size, np.int64)
    errors = np.zeros(group_starts.size - 1, weights.dtype)
    # For each counter, the sum of the errors of the spans that hold its key. `allocate_slots` gives
    # over six slots for each entry of the largest group, so a quarter of them is enough room.
    covered_errors = np.empty(slots.size // 4, weights.dtype)
    for group in range(errors.size):
        first_span = group_starts[group]
        end_span = group_starts[group + 1]
        entry_count = 0
        for span in range(first_span, end_span):
            entry_count += ends[span] - begins[span]
            errors[group] += span_errors[span]
        error = errors[group]

        # This group's counters are built right behind the pruned ones of the earlier groups.
        start = starts[group]
        counters = CounterTable(
            table.hashes[start:], table.lower[start:], table.unseen[start:], table.origins[start:]
        )
        unseen = counters.unseen
        mask = np.uint64(choose_table_size(entry_count) - 1)
        slots[: mask + np.uint64(1)] = -1
        if error:
            covered_errors[:entry_count] = 0
            unseen[:entry_count] = 0

        size = 0
        for span in range(first_span, end_span):
            for entry in range(begins[span], ends[span]):
                weight = weights[np.uint64(entry)] if weights.size else 1
                if weight > 0:
                    key = hashes[np.uint64(entry)]
                    counter = _add_weight(counters, size, slots, mask, key, weight, entry)
                    size += counter == np.uint64(size)
                    if error:
                        unseen[counter] += entry_unseen[np.uint64(entry)]
                        covered_errors[counter] += span_errors[span]

        # Each span that lacks a key may have dropped it, with up to that span's error.
        for index in range(size):
            if error:
                unseen[index] += max(error - covered_errors[index], 0)
            else:
                unseen[index] = 0
        if size > capacity:
            size, errors[group] = prune(counters, size, error, capacity)
        starts[group + 1] = start + size
    return starts, errors


@kernel
def merge_sorted(
    left: Entries, left_error: Any, right: Entries, right_error: Any, table: CounterTable
) -> int:
    """Fill `table` with the sum of two summaries whose hashes ascend, and return its size.

    The hashes of the result ascend too. Its origins count through `left` and then `right`.

    `combine_groups` gives the same bounds, but cannot take this kernel's place. It finds the error
    of the summary that lacks a key by subtraction, which rounds floats differently, so the stored
    bytes of merged sketches would change. Its result would also have to be sorted.
    """
    left_hashes, left_lower, left_unseen = left
    right_hashes, right_lower, right_unseen = right
    hashes, lower, unseen, origins = table
    i = 0
    j = 0
    size = 0
    while i + j < left_hashes.size + right_hashes.size:
        # The next key is the smaller of the two sides' next keys. Both sides may have it.
        left_is_done = i == left_hashes.size
        right_is_done = j == right_hashes.size
        in_left = right_is_done or (not left_is_done and left_hashes[i] <= right_hashes[j])
        in_right = left_is_done or (not right_is_done and right_hashes[j] <= left_hashes[i])
        hashes[size] = left_hashes[i] if in_left else right_hashes[j]
        origins[size] = i if in_left else left_hashes.size + j
        lower[size] = left_lower[i] if in_left else 0
        lower[size] += right_lower[j] if in_right else 0
        unseen[size] = left_unseen[i] if in_left else left_error
        unseen[size] += right_unseen[j] if in_right else right_error
        i += in_left
        j += in_right
        size += 1
    return size


@kernel
def prune(table: CounterTable, size: int, error: Any, capacity: int) -> tuple[int, Any]:
    """Keep the `capacity` counters of highest upper bound, and return the new size and error.

    The kept counters stay in their order. Of those that tie at the cut, the first are kept.
    """
    hashes, lower, unseen, origins = table
    if size <= capacity:
        return size, error
    # The *cut* is the highest upper bound that is dropped. Keys that equal it fill any room left.
    cut = _find_cut(lower, unseen, size, capacity)
    room_for_ties = capacity
    for index in range(size):
        room_for_ties -= lower[index] + unseen[index] > cut
    kept_count = 0
    for index in range(size):
        upper = lower[index] + unseen[index]
        if upper > cut or (upper == cut and room_for_ties > 0):
            room_for_ties -= upper == cut
            hashes[kept_count] = hashes[index]
            lower[kept_count] = lower[index]
            unseen[kept_count] = unseen[index]
            origins[kept_count] = origins[index]
            kept_count += 1
    return kept_count, max(error, cut)


@inline_kernel
def _find_cut(lower: Array, unseen: Array, size: int, capacity: int) -> Any:
    """Return the (capacity + 1)-th largest upper bound of the first `size` counters."""
    candidates = np.empty(size, lower.dtype)
    # Most keys were seen once, and so have the same upper bound as the newest counter. If over
    # `capacity` bounds lie above that, only those need searching. Otherwise all are searched.
    newest = lower[size - 1] + unseen[size - 1]
    count = 0
    for index in range(size):
        candidates[count] = lower[index] + unseen[index]
        count += candidates[count] > newest
    if count <= capacity:
        count = size
        for index in range(size):
            candidates[index] = lower[index] + unseen[index]
    return _quickselect(candidates[:count], capacity)


@inline_kernel
def _quickselect(values: Array, rank: int) -> Any:
    """Return the value that has `rank` others before it in descending order. This reorders them.

    It is Hoare's selection. After each partition, the values up to `right` are at least the pivot,
    those from `left` on are at most the pivot, and the search goes on in the part with `rank`.
    """
    low = 0
    high = values.size - 1
    while low < high:
        pivot = values[(low + high) >> 1]
        left = low
        right = high
        while left <= right:
            while values[left] > pivot:
                left += 1
            while values[right] < pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left += 1
                right -= 1
        if rank > right:
            low = left
        if rank < left:
            high = right
    return values[rank]


def select_survivors(lower: Array, unseen: Array, error: Any, capacity: int) -> tuple[Array, Any]:
    """Return the ascending indices of the counters that `prune` keeps, and the error after it."""
    size = len(lower)
    # `prune` moves the origins along with the counters, so they tell which were kept.
    table = CounterTable(
        hashes=np.zeros(size, np.uint64),
        lower=lower.copy(),
        unseen=unseen.astype(lower.dtype),
        origins=np.arange(size),
    )
    size, error = prune(table, size, lower.dtype.type(error).item(), capacity)
    return table.origins[:size], error


@kernel
def sum_totals(starts: Array, weights: Array) -> Array:
    """Return the sum of each run, or OVERFLOWED if the sum or one of its terms overflowed.

    Weights are never negative. So a negative term is OVERFLOWED, and a negative sum has wrapped.
    """
    totals = np.zeros(starts.size - 1, weights.dtype)
    for run in range(totals.size):
        for entry in range(starts[run], starts[run + 1]):
            totals[run] += weights[entry]
            if weights[entry] < 0 or not 0 <= totals[run] < np.inf:
                totals[run] = OVERFLOWED
                break
    return totals
