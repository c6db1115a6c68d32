"""The most frequent keys of many small groups at once, from their rows."""

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._listing import GroupListing, Selection
from beam_sketch.sketches.frequent._frequent_items import FrequentItems
from beam_sketch.sketches.frequent._grouped_items import GroupedItems


def tops_of_each(
    empty: FrequentItems, starts: Array, keys: Keys, weights: Array | None, selection: Selection
) -> GroupListing:
    groups = Keys(np.empty(len(starts) - 1, object))
    return GroupedItems.of_runs(empty._capacity, groups, starts, keys, weights).listing(selection)
