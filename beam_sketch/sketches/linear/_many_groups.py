"""What the linear sketches give, for many small groups at once."""

import math

import numpy as np

from beam_sketch.core._arrow import from_numbers
from beam_sketch.core._kernel import Array, frozen, kernel
from beam_sketch.core._keys import Keys
from beam_sketch.core._listing import GroupListing, KeyLists, Selection
from beam_sketch.core._murmur import scramble
from beam_sketch.core._parameters import check_fits
from beam_sketch.core._runs import best_of_each, owners_of, sums_of
from beam_sketch.core._weights import reaches
from beam_sketch.sketches.linear._linear_sketch import LinearSketch
from beam_sketch.sketches.linear._net_frequent_items import NetFrequentItems, Spellings
from beam_sketch.sketches.linear._projection import RandomProjection
from beam_sketch.sketches.shared._counting import RunCounts


def are_inexact(empty: LinearSketch, counts: RunCounts) -> Array:
    """Which groups have more keys than their sketch counts one by one."""
    return np.asarray(counts.sizes > empty._exact_keys)


def net_tops_of_each(
    empty: NetFrequentItems, starts: Array, keys: Keys, weights: Array | None, selection: Selection
) -> GroupListing:
    counts = RunCounts.of(starts, keys, weights)
    too_long = np.diff(Spellings.of(counts.keys).offsets) > empty._key_bytes
    left = are_inexact(empty._counts, counts) | (sums_of(counts.starts, too_long) > 0)
    if selection.items is not None:
        return counts.listing_of(selection).without(left)
    sizes, owners = np.abs(counts.counts), owners_of(counts.starts)
    if weights is not None and weights.dtype.kind == "f":
        sizes *= sizes > 1e-15 * sums_of(starts, np.abs(weights))[owners]
    if selection.threshold is not None:
        totals = np.abs(sums_of(counts.starts, counts.counts))
        sizes *= reaches(sizes, totals[owners], selection.threshold)
    ranked, edges = best_of_each(counts.starts, selection.k, sizes, counts.keys.hashes)
    found = dict.fromkeys(("estimate", "lower", "upper"), counts.counts[ranked])
    return GroupListing(owners_of(edges), {"item": counts.keys.take(ranked), **found}).without(left)


@kernel
def _project(starts: Array, hashes: Array, counts: Array, salts: Array, vectors: Array) -> None:
    for run in range(starts.size - 1):
        for key in range(starts[run], starts[run + 1]):
            for part in range(salts.size):
                word, own = scramble(hashes[key] ^ salts[part]), vectors[run, 64 * part :]
                for bit in range(64):
                    own[bit] += -counts[key] if (word >> np.uint64(bit)) & 1 else counts[key]


def vectors_of_each(empty: RandomProjection, counts: RunCounts) -> GroupListing:
    groups, width, salts = len(counts.sizes), empty._width, empty._salts
    check_fits(32 * groups * width, f"vectors for {groups:,} groups")
    vectors = np.zeros((groups, 64 * len(salts)))
    weights = frozen(counts.counts.astype(float))
    _project(frozen(counts.starts), counts.keys.hashes, weights, salts, vectors)
    flat = Keys(from_numbers((vectors[:, :width] / math.sqrt(width)).ravel()))
    return GroupListing(
        np.arange(groups), {"vector": KeyLists(np.arange(groups + 1) * width, flat)}
    )
