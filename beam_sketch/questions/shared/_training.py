"""Two passes that train a model, in a way that no order or bundling of the rows can wreck.

Gradient descent needs rows in random order, and an average of models needs each to have seen many.
So the first pass measures the rows, and the second deals them by their ids into as few shards as
fit in memory. Here a shard is a random share of one group's rows. Each shard trains one model, and
the models are averaged.

A *round* is one trip of the training over a shard. A group's *size* is its number of rows, with
long values counting as several, so that it measures memory.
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
from beam_sketch.questions.shared._saved_rows import hash_cells
from beam_sketch.sketches.learned import build_linear_tapers
from beam_sketch.sketches.shared import Tally, as_texts

# A text counts as one more row for each so many bytes, which bounds a shard of long texts too.
_TEXT_BYTES_PER_ROW = 64
# So does any other value, for each full multiple of this. Most are shorter, and add nothing.
_VALUE_BYTES_PER_ROW = 256
_MAX_PIECE_ROWS = 32_768
_MAX_ROUNDS = 1000


def measure_training_size(rows: Rows, text_column: str | None) -> Tally:
    """Make the first pass: count the rows, with extra rows for long texts and values.

    The tally's only array holds that one number. `text_column` is None if no column is read as
    texts.
    """
    size = len(rows)
    for name, keys in rows.columns.items():
        if name == text_column:
            text_bytes = pc.sum(pc.binary_length(as_texts(keys))).as_py() or 0
            size += text_bytes // _TEXT_BYTES_PER_ROW
            continue
        column = keys.to_arrow_or_list()
        if isinstance(column, pa.Array) and is_text(column.type):
            extra_rows = pc.divide(pc.binary_length(column), _VALUE_BYTES_PER_ROW)
            size += pc.sum(extra_rows).as_py() or 0
    return Tally.from_arrays(len(rows), [np.array([size])])


class Training(Shuffle):
    """The second pass, which trains a model on each shard. The rows must have ids.

    Its candidates are two arrays of one number each: the number of shards, and the *cut*, which is
    the label above which a row is positive. The cut is 0 for a question that needs none.
    """

    def __init__(self, seed: int, rounds: int, shard_rows: int) -> None:
        self.seed = check_seed(seed)
        self._shard_rows = check_integer("shard_rows", shard_rows)
        # How the learning rate falls during each round over a shard.
        self.tapers = build_linear_tapers(
            check_integer("rounds", rounds, least=1, most=_MAX_ROUNDS)
        )

    @abc.abstractmethod
    def train(self, rows: Rows, cut: float) -> Sketch:
        """Return the model of one shard, whose rows are in random order."""

    def get_shard_keys(self, rows: Rows) -> Array:
        """Return a number for each row. Rows with equal numbers go to the same shard."""
        assert rows.ids is not None
        return rows.ids.view(np.uint64)

    def read_size_and_cut(self, first: Any) -> tuple[int, float]:
        """Return a group's size in rows and its cut, from the sketch of the first pass."""
        return int(first.arrays[0][0]), 0.0

    def find_candidates(self, first: Any) -> list[Array]:
        size, cut = self.read_size_and_cut(first)
        shard_count = math.ceil(size / self._shard_rows)
        return [np.array([shard_count]), np.array([cut], np.float64)]

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        """Yield the rows of each shard in pieces. A piece is the cut, and then the packed rows."""
        shard_count, cut = (array.item() for array in candidates)
        # Stream 0 of the seed chooses the rows of a `RowSample`, and this one is independent of it.
        salt = derive_words(self.seed, count=1, stream=1)[0]
        # Hashing, here with the seed 0, spreads the keys evenly over the shards.
        random_words = hash_word(as_readonly(self.get_shard_keys(rows) ^ salt), 0)
        shards = (random_words % np.uint64(shard_count)).astype(np.int32)
        for shard, row_numbers in enumerate(split_rows_by_code(shards, shard_count)):
            for start in range(0, len(row_numbers), _MAX_PIECE_ROWS):
                piece = rows.take(row_numbers[start : start + _MAX_PIECE_ROWS])
                yield shard, [cut, piece.to_tree()]

    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        """Shuffle the rows of one shard, and train its model."""
        cuts, row_trees = zip(*pieces, strict=True)
        rows = Rows.concat(list(map(Rows.from_tree, row_trees)))
        # Sorting by content first makes the same rows give the same model, however they arrived.
        by_content = np.argsort(_hash_contents(rows))
        # The 1 is arbitrary, but another number would give other models.
        shuffled = np.random.default_rng([self.seed, 1]).permutation(by_content)
        return self.train(rows.take(shuffled), cuts[0])

    def finish(self, first: Any, second: Any) -> Sketch:
        """Return the shards' models as they were merged, which is their average."""
        require_same_rows(second is not None)
        model: Sketch = second
        return model


def _hash_contents(rows: Rows) -> Array:
    """Hash all the numbers and keys of each row."""
    number_bits = [numbers.astype(np.float64).view(np.uint64) for numbers in rows.numbers.values()]
    return hash_tuples([*number_bits, *map(hash_cells, rows.columns.values())])
