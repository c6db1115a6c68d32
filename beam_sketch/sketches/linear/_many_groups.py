"""What the linear sketches give, for many small groups at once."""

import math

import numpy as np

from beam_sketch.core._arrow import from_numbers
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._murmur import scramble
from beam_sketch.core._parameters import check_fits
from beam_sketch.core._results import GroupListing, KeyLists, Selection
from beam_sketch.core._runs import label_entries, rank_runs, sum_runs
from beam_sketch.core._weights import reaches_share
from beam_sketch.sketches.linear._linear_sketch import LinearSketch
from beam_sketch.sketches.linear._net_frequent_items import NetFrequentItems, Spellings
from beam_sketch.sketches.linear._projection import RandomProjection
from beam_sketch.sketches.shared._counting import GroupedCounts


def flag_inexact_groups(empty: LinearSketch, counts: GroupedCounts) -> Array:
    """Which groups have more keys than their sketch counts one by one."""
    return np.asarray(counts.sizes > empty._exact_keys)


def list_net_top_per_group(
    empty: NetFrequentItems, starts: Array, keys: Keys, weights: Array | None, selection: Selection
) -> GroupListing:
    counts = GroupedCounts.from_runs(starts, keys, weights)
    too_long = np.diff(Spellings.of(counts.keys).offsets) > empty._key_bytes
    left = flag_inexact_groups(empty._counts, counts) | (sum_runs(counts.starts, too_long) > 0)
    if selection.items is not None:
        return counts.list_items(selection).leave_unanswered(left)
    sizes, owners = np.abs(counts.counts), label_entries(counts.starts)
    if weights is not None and weights.dtype.kind == "f":
        sizes *= sizes > 1e-15 * sum_runs(starts, np.abs(weights))[owners]
    if selection.threshold is not None:
        totals = np.abs(sum_runs(counts.starts, counts.counts))
        sizes *= reaches_share(sizes, totals[owners], selection.threshold)
    ranked, edges = rank_runs(counts.starts, selection.k, sizes, counts.keys.hashes)
    found = dict.fromkeys(("estimate", "lower", "upper"), counts.counts[ranked])
    return GroupListing(
        label_entries(edges), {"item": counts.keys.take(ranked), **found}
    ).leave_unanswered(left)


@kernel
def _project(starts: Array, hashes: Array, counts: Array, salts: Array, vectors: Array) -> None:
    for run in range(starts.size - 1):
        for key in range(starts[run], starts[run + 1]):
            for part in range(salts.size):
                word, own = scramble(hashes[key] ^ salts[part]), vectors[run, 64 * part :]
                for bit in range(64):
                    own[bit] += -counts[key] if (word >> np.uint64(bit)) & 1 else counts[key]


def list_vectors_per_group(empty: RandomProjection, counts: GroupedCounts) -> GroupListing:
    groups, width, salts = len(counts.sizes), empty._width, empty._salts
    check_fits(32 * groups * width, f"vectors for {groups:,} groups")
    vectors = np.zeros((groups, 64 * len(salts)))
    weights = as_readonly(counts.counts.astype(float))
    _project(as_readonly(counts.starts), counts.keys.hashes, weights, salts, vectors)
    flat = Keys(from_numbers((vectors[:, :width] / math.sqrt(width)).ravel()))
    return GroupListing(
        np.arange(groups), {"vector": KeyLists(np.arange(groups + 1) * width, flat)}
    )
