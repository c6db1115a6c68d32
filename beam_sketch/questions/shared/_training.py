"""Learning that no order or bundling of the rows can wreck.

Gradient descent needs rows in random order, and an average of models needs each to have seen many.
So the first pass counts the rows, and the second deals them by their ids into as few shards as fit
in memory. Each shard trains one model, and the models are averaged.
"""

import abc
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly
from beam_sketch.core._lookup import split_rows_by_code
from beam_sketch.core._murmur import derive_words, hash_word
from beam_sketch.core._parameters import check_integer, check_seed
from beam_sketch.core._sketch import Sketch
from beam_sketch.parsing._numbers import is_text
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.state._passes import Shuffle, Tree, require_same_rows
from beam_sketch.sketches.learned import build_linear_tapers
from beam_sketch.sketches.shared import Tally, as_texts

# A text counts as one more row for each so many bytes, which bounds a shard of long texts too.
_BYTES_A_ROW = 64
# So does any other value, for each whole so many. Usual ones are shorter, and count for nothing.
_BYTES_A_VALUE = 256
_SHUFFLED_ROWS = 32_768


def training_size(rows: Rows, text: str | None) -> Tally:
    """The first pass."""
    size = len(rows)
    if text is not None:
        lengths = pc.binary_length(as_texts(rows.columns[text]))
        size += (pc.sum(lengths).as_py() or 0) // _BYTES_A_ROW
    for column in (keys.to_arrow_or_list() for name, keys in rows.columns.items() if name != text):
        if isinstance(column, pa.Array) and is_text(column.type):
            size += pc.sum(pc.divide(pc.binary_length(column), _BYTES_A_VALUE)).as_py() or 0
    return Tally.from_arrays(len(rows), [np.array([size])])


class Training(Shuffle):
    """The second pass, over rows that have ids."""

    def __init__(self, seed: int, rounds: int, shard_rows: int) -> None:
        self.seed, self._shard_rows = check_seed(seed), check_integer("shard_rows", shard_rows)
        self.tapers = build_linear_tapers(check_integer("rounds", rounds, most=1000))

    @abc.abstractmethod
    def train(self, rows: Rows, cut: float) -> Sketch:
        """A model of one shard, whose rows are in random order."""

    def units(self, rows: Rows) -> Array:
        """Rows with the same one go to the same shard."""
        assert rows.ids is not None
        return rows.ids.view(np.uint64)

    def survey(self, first: Any) -> tuple[int, float]:
        """The size in rows of a group, and any number that its training needs."""
        return int(first.arrays[0][0]), 0.0

    def find_candidates(self, first: Any) -> list[Array]:
        size, cut = self.survey(first)
        return [np.array([math.ceil(size / self._shard_rows)]), np.array([cut], np.float64)]

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        shards, cut = (array.item() for array in candidates)
        draws = hash_word(as_readonly(self.units(rows) ^ derive_words(self.seed, 1, 1)[0]), 0)
        dealt = (draws % np.uint64(shards)).astype(np.int32)
        for shard, members in enumerate(split_rows_by_code(dealt, shards)):
            for start in range(0, len(members), _SHUFFLED_ROWS):
                yield shard, [cut, rows.take(members[start : start + _SHUFFLED_ROWS]).to_tree()]

    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        """Sorted by content before they are shuffled, the same rows always give the same model."""
        cuts, trees = zip(*pieces, strict=True)
        rows = Rows.concat(list(map(Rows.from_tree, trees)))
        parts = [numbers.astype(np.float64).view(np.uint64) for numbers in rows.numbers.values()]
        for column in rows.columns.values():
            missing = column.find_missing()
            parts.append(column.hashes if missing is None else np.where(missing, 0, column.hashes))
        order = np.random.default_rng([self.seed, 1]).permutation(np.argsort(hash_tuples(parts)))
        return self.train(rows.take(order), cuts[0])

    def finish(self, first: Any, second: Any) -> Sketch:
        require_same_rows(second is not None)
        model: Sketch = second
        return model
