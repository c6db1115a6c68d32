"""Samples that keep the rows with the best random keys, which no split or merge order changes."""

from typing import Self

import numpy as np

from beam_sketch.core._exports import public
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column
from beam_sketch.sketches.samples._sampler import Sampler
from beam_sketch.sketches.shared._inputs import refuse_weights


class KeyedSampler(Sampler):
    def _keys(self, weights: Array, words: Array) -> Array:
        return words

    def _draw(self, weights: Array, words: Array) -> Array:
        keys, size = self._keys(weights, words), min(self._k, int(np.count_nonzero(weights)))
        best = np.flatnonzero(keys <= np.partition(keys, size - 1)[size - 1])
        return best[np.lexsort((words[best], keys[best]))[:size]]

    def _interleave(self, other: Self, weights: Array, words: Array, word: int) -> Array:
        return self._draw(weights, words)

    def _repeats_draws(self, other: Self, weights: Array, words: Array) -> bool:
        drawn = words[self._draw(weights, words)]
        return len(np.unique(drawn)) < len(drawn)


@public()
class Reservoir(KeyedSampler, kind="reservoir"):
    """Keeps a uniform random sample of the rows, without replacement.

    Every set of `k` rows is equally likely, and so is every order of them. Each row gets a random
    64-bit number, and only the rows with the least are held.

    Args:
      k: How many rows to keep. If there are fewer, it keeps them all.
      seed: The same seed and the same updates give the same sample.

    >>> Reservoir(k=5).update(range(1000)).items()
    [857, 588, 719, 453, 581]
    """

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Offer some rows to the sample, and return this sketch.

        Args:
          items: A column with one item for each row. Equal items are separate rows.
          weights: Must be None. To sample by weight, use `RandomKeySample`.
        """
        refuse_weights(self, weights)
        return super().update(items)


@public()
class RandomKeySample(KeyedSampler, kind="random_key_sample"):
    """Keeps a sample of the rows by weight, without replacement (Efraimidis and Spirakis).

    Each draw picks one of the remaining rows in proportion to its weight. To do that, each row gets
    a random exponential number divided by its weight, and only the rows with the least are held.
    These are compared as logarithms, so weights may differ by any factor, and the probabilities are
    right to about 1e-14.

    Args:
      k: How many rows to keep. If there are fewer, it keeps them all.
      seed: The same seed and the same updates give the same sample.

    >>> RandomKeySample(k=2).update(["rare", "sure", "never"], [1, 10**18, 0]).items()
    ['sure', 'rare']
    """

    def _keys(self, weights: Array, words: Array) -> Array:
        uniform = np.minimum((words + 0.5) * 2.0**-64, 1 - 2.0**-53)
        with np.errstate(divide="ignore"):
            keys: Array = np.log(-np.log1p(-uniform)) - np.log(weights)
        return keys
