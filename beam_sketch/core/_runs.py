"""Operations on many groups at once, whose entries lie in runs.

Run `i` holds the entries from `starts[i]` up to `starts[i + 1]`, so `starts` is one longer than
the number of runs. With `starts = [0, 2, 2, 3]`, the first run has entries 0 and 1, the second is
empty, and the third has entry 2.

Where a kernel needs a hash table, it uses a small one for each run in turn, which stays in the
processor's cache however many runs there are. `_lookup.py` explains these tables: their *slots*
hold indices or -1, and `probe` finds the slot of a hash.
"""

from typing import Any, NamedTuple

import numpy as np

from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel
from beam_sketch.core._lookup import probe, sum_by_code
from beam_sketch.core._weights import UNIT_WEIGHTS

# A single run of up to this many entries is ranked by NumPy. That is quick enough, and it spares a
# job without groups the time to compile the kernels that rank.
_MAX_ENTRIES_TO_SORT = 16_384


def sizes_to_starts(sizes: Array) -> Array:
    """Return the `starts` of runs that have these sizes."""
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=starts[1:])
    return starts


def label_entries(starts: Array) -> Array:
    """Return the number of the run that each entry is in."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def filter_starts(starts: Array, kept_entries: Array) -> Array:
    """Return the `starts` of the same runs when only these entries, which ascend, are kept."""
    return np.searchsorted(kept_entries, starts)


def select_runs(starts: Array, runs: Array) -> tuple[Array, Array]:
    """Return the entries of the given runs, one run after another, and their new `starts`."""
    old_starts = starts[runs]
    new_starts = sizes_to_starts(starts[runs + 1] - old_starts)
    entries = np.empty(new_starts[-1], np.int64)
    _fill_entries(old_starts.astype(np.int64), new_starts, entries)
    return entries, new_starts


@kernel
def _fill_entries(old_starts: Array, new_starts: Array, entries: Array) -> None:
    """Fill each run of `entries` with consecutive numbers, from that run's old start on."""
    for run in range(old_starts.size):
        for entry in range(new_starts[run], new_starts[run + 1]):
            entries[np.uint64(entry)] = entry + old_starts[run] - new_starts[run]


def sum_runs(starts: Array, values: Array) -> Array:
    """Return the sum of each run's values, which is 0 for an empty run.

    `values` must end at `starts[-1]`, as any more would be added to the last run that has entries.
    """
    sums = np.zeros(len(starts) - 1, np.int64 if values.dtype == bool else values.dtype)
    # For an empty run, `reduceat` would give the next run's first value.
    nonempty = np.flatnonzero(starts[1:] > starts[:-1])
    if len(nonempty):
        sums[nonempty] = np.add.reduceat(values, starts[nonempty], dtype=sums.dtype)
    return sums


def to_sortable_bits(values: Array) -> Array:
    """Map int64 or float64 numbers, without NaN, to unsigned integers in the same order."""
    bits = values.view(np.uint64)
    sign_bit = np.uint64(2**63)
    if values.dtype == float:
        # A negative float's bits grow with its magnitude, so they are inverted.
        return np.asarray(np.where(values < 0, ~bits, bits | sign_bit))
    return np.asarray(bits ^ sign_bit)


def argsort_runs(starts: Array, values: Array) -> Array | None:
    """Return the order of entries in which each run ascends, or None if all ascend already."""
    order = np.arange(len(values))
    has_moved = _argsort_runs(as_readonly(starts), as_readonly(values), order)
    return order if has_moved else None


@kernel
def _argsort_runs(starts: Array, values: Array, order: Array) -> bool:
    """Rewrite `order` for each run that does not ascend, and return whether there was any."""
    has_moved = False
    for run in range(starts.size - 1):
        start = starts[run]
        end = starts[run + 1]
        for entry in range(start + 1, end):
            if values[entry] < values[entry - 1]:
                for rank, offset in enumerate(np.argsort(values[start:end])):
                    order[start + rank] = start + offset
                has_moved = True
                break
    return has_moved


@inline_kernel
def choose_table_size(entries: int) -> int:
    """Return how many slots a run's hash table has: a power of two, at most a third full."""
    size = 8
    while size < 3 * entries:
        size *= 2
    return size


def allocate_slots(sizes: Array) -> Array:
    """Return uninitialized room for the hash table of the longest of runs of these sizes."""
    # `choose_table_size` gives 8, or else less than twice `3 * entries`.
    return np.empty(6 * int(sizes.max(initial=0)) + 8, np.int32)


class DistinctKeys(NamedTuple):
    """The distinct keys of each run, numbered through all runs by first appearance.

    A key that is in two runs gets a code in each.
    """

    # The code of each row.
    codes: Array
    # The first row of each code.
    first_rows: Array
    # Run `i` has the codes from `starts[i]` up to `starts[i + 1]`.
    starts: Array

    @classmethod
    def from_runs(cls, starts: Array, hashes: Array) -> "DistinctKeys":
        """Find the distinct keys of runs of rows that have these hashes."""
        slots = allocate_slots(np.diff(starts))
        return cls(*_factorize_runs(as_readonly(starts), as_readonly(hashes), slots))

    def sum_weights(self, weights: Array = UNIT_WEIGHTS) -> Array:
        """Return the total weight of each code's rows. With empty `weights`, each row weighs 1."""
        return sum_by_code(self.codes, weights, len(self.first_rows))


@kernel
def _factorize_runs(starts: Array, hashes: Array, slots: Array) -> tuple[Array, Array, Array]:
    """Return the fields of `DistinctKeys`. `slots` is working space."""
    codes = np.empty(hashes.size, np.int32)
    first_rows = np.empty(hashes.size, np.int64)
    known_hashes = np.empty(hashes.size, np.uint64)
    code_starts = np.zeros(starts.size, np.int64)
    key_count = 0
    for run in range(starts.size - 1):
        run_slots = slots[: choose_table_size(starts[run + 1] - starts[run])]
        run_slots[:] = -1
        for row in range(starts[run], starts[run + 1]):
            slot = probe(run_slots, known_hashes, hashes[row])
            if run_slots[slot] < 0:
                run_slots[slot] = key_count
                known_hashes[key_count] = hashes[row]
                first_rows[key_count] = row
                key_count += 1
            codes[row] = run_slots[slot]
        code_starts[run + 1] = key_count
    return codes, first_rows[:key_count], code_starts


class RankKeys(NamedTuple):
    """The three sort keys of a ranking. Each array has a value for each entry."""

    # The largest comes first. An entry whose score is not above zero is never ranked.
    scores: Array
    # Among equal scores, the largest of these comes first. If it is empty, `ties` decides at once.
    second: Array
    # Integers, distinct within a run. Among entries that are still equal, the smallest comes first.
    ties: Array


def rank_runs(
    starts: Array, k: int | None, sizes: Array, ties: Array, second: Array | None = None
) -> tuple[Array, Array]:
    """Return the best `k` entries of each run in rank order, and the `starts` of those rankings.

    Entries are given by their indices. `sizes` has each entry's *score*, such as its count, and
    not the lengths of the runs. The largest score is best, then the largest of `second`, and then
    the smallest of `ties`. An entry whose score is not above zero is left out, which is how callers
    exclude one. If `k` is None there is no limit.

    `ties` must be distinct within a run. NumPy's sort and the heap order wholly equal entries
    differently, so a group's ranking would otherwise depend on whether it is ranked alone.
    """
    k = len(sizes) if k is None else min(k, len(sizes))
    if second is None:
        second = sizes[:0]
    keys = RankKeys(as_readonly(sizes), as_readonly(second), as_readonly(ties))
    if len(starts) == 2 and starts[1] - starts[0] <= _MAX_ENTRIES_TO_SORT:
        ranked = _sort_by_rank(keys, starts[0], starts[1])[:k]
        return ranked, np.array([0, len(ranked)])
    ranked = np.empty(int(np.minimum(np.diff(starts), k).sum()), np.int64)
    ranked_starts = _rank_runs(keys, as_readonly(starts), k, ranked)
    return ranked[: ranked_starts[-1]], ranked_starts


def _sort_by_rank(keys: RankKeys, start: int, end: int) -> Array:
    """Return the entries from `start` up to `end` whose score is above zero, in rank order."""
    entries = start + np.flatnonzero(keys.scores[start:end] > 0)
    # `lexsort` goes by its last key first, and ascends, so it gives the reverse of the ranking.
    # `~` reverses the order of integers, also of unsigned ones.
    sort_keys = [~keys.ties[entries], keys.scores[entries]]
    if keys.second.size:
        sort_keys.insert(1, keys.second[entries])
    return entries[np.lexsort(sort_keys)[::-1]]


@kernel
def _rank_runs(keys: RankKeys, starts: Array, k: int, ranked: Array) -> Array:
    """Fill `ranked` with the best entries of one run after another, and return its `starts`."""
    ranked_starts = np.zeros(starts.size, np.int64)
    for run in range(starts.size - 1):
        first = ranked_starts[run]
        best = ranked[first : first + min(k, starts[run + 1] - starts[run])]
        ranked_starts[run + 1] = first + rank_run(keys, starts[run], starts[run + 1], best)
    return ranked_starts


@kernel
def rank_run(keys: RankKeys, start: int, end: int, best: Array) -> int:
    """Fill `best` with the best entries from `start` up to `end`, and return how many there are.

    They end up in rank order. While it is filled, `best` is a heap whose root is the worst so far.
    Node `n` has the children `2n + 1` and `2n + 2`, so only the first `count // 2` nodes have any.
    """
    scores, _, _ = keys
    count = 0
    entry = start
    while entry < end and count < best.size:
        best[count] = entry
        count += scores[entry] > 0  # Otherwise the next entry overwrites this one.
        entry += 1
    if count == 0:
        return 0
    for node in range(count // 2 - 1, -1, -1):
        _sift_down(keys, best, node, count, best[node])
    for challenger in range(entry, end):
        if _is_ranked_after(keys, best[0], challenger):
            _sift_down(keys, best, 0, count, challenger)
    # Sort the heap, by moving its worst entry behind it again and again.
    for last in range(count - 1, 0, -1):
        displaced = best[last]
        best[last] = best[0]
        _sift_down(keys, best, 0, last, displaced)
    return count


@kernel
def _sift_down(keys: RankKeys, heap: Array, node: int, size: int, entry: int) -> None:
    """Put `entry` at or below `node`, in a heap of `size` entries whose root ranks last."""
    while 2 * node + 1 < size:
        child = 2 * node + 1
        if child + 1 < size and _is_ranked_after(keys, heap[child + 1], heap[child]):
            child += 1
        if not _is_ranked_after(keys, heap[child], entry):
            break
        heap[node] = heap[child]
        node = child
    heap[node] = entry


@inline_kernel
def _is_ranked_after(keys: RankKeys, entry: Any, other_entry: Any) -> Any:
    scores, second, ties = keys
    if scores[entry] != scores[other_entry]:
        return scores[entry] < scores[other_entry]
    if second.size and second[entry] != second[other_entry]:
        return second[entry] < second[other_entry]
    return ties[entry] > ties[other_entry]
