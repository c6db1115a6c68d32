"""Steps over many groups at once, whose entries lie in runs.

Run `i` holds the entries from `starts[i]` up to `starts[i + 1]`. Each run gets a small table of
its own, which stays in the cache however many runs there are.
"""

from typing import Any, NamedTuple

import numpy as np

from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel
from beam_sketch.core._lookup import probe, sum_by_code
from beam_sketch.core._weights import UNIT_WEIGHTS


def label_entries(starts: Array) -> Array:
    """The run of each entry."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def sizes_to_starts(sizes: Array) -> Array:
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=starts[1:])
    return starts


def filter_starts(starts: Array, kept: Array) -> Array:
    """The runs of the entries that are `kept`, whose numbers ascend."""
    return np.searchsorted(kept, starts)


def select_runs(starts: Array, runs: Array) -> tuple[Array, Array]:
    """The entries of some runs, one run after another, and where each then starts."""
    begins = starts[runs]
    edges = sizes_to_starts(starts[runs + 1] - begins)
    return _count_from(begins.astype(np.int64), edges, np.empty(edges[-1], np.int64)), edges


@kernel
def _count_from(begins: Array, edges: Array, entries: Array) -> Array:
    for run in range(begins.size):
        for entry in range(edges[run], edges[run + 1]):
            entries[np.uint64(entry)] = entry + begins[run] - edges[run]
    return entries


def sum_runs(starts: Array, values: Array) -> Array:
    """The sum of each run, which may be empty."""
    sums = np.zeros(len(starts) - 1, np.int64 if values.dtype == bool else values.dtype)
    filled = np.flatnonzero(starts[1:] > starts[:-1])
    if len(filled):
        sums[filled] = np.add.reduceat(values, starts[filled], dtype=sums.dtype)
    return sums


def to_sortable_bits(values: Array) -> Array:
    """Unsigned integers that are ordered as these 64-bit numbers are."""
    bits, sign = values.view(np.uint64), np.uint64(2**63)
    return np.asarray(
        np.where(values < 0, ~bits, bits | sign) if values.dtype == float else bits ^ sign
    )


@kernel
def _order_within(starts: Array, values: Array, order: Array) -> bool:
    moved = False
    for run in range(starts.size - 1):
        start, end = starts[run], starts[run + 1]
        for entry in range(start + 1, end):
            if values[entry] < values[entry - 1]:
                for at, own in enumerate(np.argsort(values[start:end])):
                    order[start + at] = start + own
                moved = True
                break
    return moved


def argsort_runs(starts: Array, values: Array) -> Array | None:
    """The entries with each run ascending, or None if they are so already."""
    order = np.arange(len(values))
    return order if _order_within(as_readonly(starts), as_readonly(values), order) else None


@inline_kernel
def choose_table_size(entries: int) -> int:
    size = 8
    while size < 3 * entries:
        size *= 2
    return size


@kernel
def _number(starts: Array, hashes: Array, slots: Array) -> tuple[Array, Array, Array]:
    codes, firsts = np.empty(hashes.size, np.int32), np.empty(hashes.size, np.int64)
    keys, ends = np.empty(hashes.size, np.uint64), np.zeros(starts.size, np.int64)
    count = 0
    for run in range(starts.size - 1):
        own = slots[: choose_table_size(starts[run + 1] - starts[run])]
        own[:] = -1
        for row in range(starts[run], starts[run + 1]):
            slot = probe(own, keys, hashes[row])
            if own[slot] < 0:
                own[slot], keys[count], firsts[count] = count, hashes[row], row
                count += 1
            codes[row] = own[slot]
        ends[run + 1] = count
    return codes, firsts[:count], ends


def allocate_slots(sizes: Array) -> Array:
    """Room for the table of the longest of some runs."""
    return np.empty(6 * int(sizes.max(initial=0)) + 8, np.int32)


class DistinctKeys(NamedTuple):
    """The distinct keys of each run, numbered through all runs by first appearance."""

    codes: Array
    first_rows: Array
    starts: Array

    @classmethod
    def from_runs(cls, starts: Array, hashes: Array) -> "DistinctKeys":
        return cls(
            *_number(as_readonly(starts), as_readonly(hashes), allocate_slots(np.diff(starts)))
        )

    def sum_weights(self, weights: Array = UNIT_WEIGHTS) -> Array:
        return sum_by_code(self.codes, weights, len(self.first_rows))


@inline_kernel
def _ranks_after(ranking: tuple[Array, Array, Array], one: Any, other: Any) -> Any:
    first, second, ties = ranking
    if first[one] != first[other]:
        return first[one] < first[other]
    if second.size and second[one] != second[other]:
        return second[one] < second[other]
    return ties[one] > ties[other]


@kernel
def _sink(ranking: tuple[Array, Array, Array], heap: Array, at: int, size: int, entry: int) -> None:
    """Put `entry` at or below `at`, in a heap whose root ranks last."""
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and _ranks_after(ranking, heap[child + 1], heap[child]):
            child += 1
        if not _ranks_after(ranking, heap[child], entry):
            break
        heap[at], at = heap[child], child
    heap[at] = entry


@kernel
def rank_run(ranking: tuple[Array, Array, Array], start: int, end: int, best: Array) -> int:
    """Fill `best` as `rank_runs` would for one run, and return how many were found."""
    size, entry = 0, start
    while entry < end and size < best.size:
        best[size] = entry
        size += ranking[0][entry] > 0
        entry += 1
    for at in range(size // 2 - 1, -1, -1):
        _sink(ranking, best, at, size, best[at])
    for later in range(entry, end if size else entry):
        if _ranks_after(ranking, best[0], later):
            _sink(ranking, best, 0, size, later)
    for last in range(size - 1, 0, -1):
        moved, best[last] = best[last], best[0]
        _sink(ranking, best, 0, last, moved)
    return size


@kernel
def _best(ranking: tuple[Array, Array, Array], starts: Array, k: int, found: Array) -> Array:
    ends = np.zeros(starts.size, np.int64)
    for run in range(starts.size - 1):
        room = found[ends[run] : ends[run] + min(k, starts[run + 1] - starts[run])]
        ends[run + 1] = ends[run] + rank_run(ranking, starts[run], starts[run + 1], room)
    return ends


def rank_runs(
    starts: Array, k: int | None, sizes: Array, ties: Array, second: Array | None = None
) -> tuple[Array, Array]:
    """The `k` entries of each run with the largest sizes above zero, in order, and their runs.

    Among equal sizes the largest `second` comes first, and then the smallest of `ties`.
    """
    k = len(sizes) if k is None else min(k, len(sizes))
    ranking = (
        as_readonly(sizes),
        as_readonly(sizes[:0] if second is None else second),
        as_readonly(ties),
    )
    found = np.empty(int(np.minimum(np.diff(starts), k).sum()), np.int64)
    ends = _best(ranking, as_readonly(starts), k, found)
    return found[: ends[-1]], ends
