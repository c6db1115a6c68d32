"""The samples of distinct pairs of many small groups at once, while they hold every pair."""

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._murmur import hash_word
from beam_sketch.core._states import restore_state
from beam_sketch.core.stored._columns import stored_column
from beam_sketch.sketches.distinct._distinct_counts import DistinctCounts
from beam_sketch.sketches.drawing._lowest import ALL


def hash_pairs(empty: DistinctCounts, items: Keys, values: Keys) -> Array:
    """Return the hash by which the sketch knows each pair."""
    return hash_word(Keys.joint([items, values]).hashes ^ empty._salt(), 0)


def sketch_pairs(empty: DistinctCounts, items: Keys, hashes: Array) -> DistinctCounts:
    """Make the sketch of one group from the ascending hashes of all its pairs."""
    codes = np.arange(len(hashes))
    return restore_state(empty, hashes=hashes, last=ALL, items=stored_column(items), codes=codes)
