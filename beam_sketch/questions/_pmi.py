"""`pmi`: the pairs of words that occur together most above chance.

It makes three passes. The first measures the texts. The second trains a `PmiSketch`, which can
estimate any pair. The third counts every pair exactly, and keeps the best ones.

A *pair* is a word and one that follows it within `span` words of the same text. Its *PMI*, or
pointwise mutual information, is ln(p(left, right) / (p(left) p(right))). `PmiSketch.total` is the
number of pairs that it was trained on. Here a *shard* is a random share of a group's rows, on which
one worker trains (see `shared/_training.py`).
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator

import numpy as np

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import check_integer, check_names
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._views import Bars, View
from beam_sketch.plan._query import Query
from beam_sketch.plan._question import Columns, Names, Question
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._passes import Shuffle, Tree, require_same_rows
from beam_sketch.questions.shared._training import Training, measure_training_size
from beam_sketch.sketches.learned import (
    PmiSketch,
    TopPairs,
    look_up_pair_counts,
    split_into_cells,
    train_pmi,
    with_top_pairs,
)
from beam_sketch.sketches.shared import as_texts, split_words

# A pair's partial counts take less room than a row of text, so a worker holds more of them. The
# factor is a tuning choice.
_PAIRS_PER_ROW = 4
_VIEW = View(
    columns=("left", "right", "pmi", "count"),
    ranked_by="pmi",
    # Rank by the signed value. The default is the absolute one.
    merit=lambda row: (row["pmi"],),
    rounded=("pmi",),
    title="Which words go together",
    lead="Each nat makes a pair 2.7 times as common as chance. Count says how much that rests on.",
    picture=Bars(
        ("left", "right"), "pmi", "pointwise mutual information (nats)", "The closest pairs"
    ),
    report_position=64,
)
# What `query` gives for a sketch without exact counts, such as one that was trained in Python.
_UNCOUNTED_VIEW = dataclasses.replace(
    _VIEW,
    columns=("left", "right", "pmi"),
    lead=(
        "Each nat makes a pair 2.7 times as common as chance. "
        "The values have no error bounds, and rare pairs may be missing."
    ),
)


class PointwiseMutualInformation(Question):
    """The pairs of words that occur together most above chance.

    Each result is a pair of words `left` and `right`, in that order, with its `count` and its
    `pmi`: ln(the pair's share of all pairs / the product of the two words' shares of all words).
    The values are exact, and the pairs listed are exactly the highest of those that occur
    `min_count` times or more. The saved sketch, a `PmiSketch`, also estimates the PMI of any other
    pair.

    Args:
      field: A column of texts. A pair never crosses from one text to the next.
      k: How many pairs to list.
      span: How many following words each word is paired with.
      min_count: List only pairs that occur at least this often. Rare words have the highest PMI, so
        raise it to see common phrases.
      negatives: How many random pairs the saved sketch learns from for each true one.
      budget: The bytes of weights in the saved sketch.
      rounds: How many times the saved sketch's training goes over each shard.
      shard_rows: About how many rows one worker holds and trains on. Every 64 bytes of text count
        as one more row.
      seed: Picks the hash functions and the order of training.

    Example:
      >>> import beam_sketch
      >>> texts = ["to New York", "from New York", "to Boston", "from Boston to Denver"]
      >>> beam_sketch.pmi([{"text": text} for text in texts], "text", min_count=2)
      left  right    pmi  count
      ----  -----  -----  -----
      new   york   2.197      2

    Command:
      beam-sketch pmi rows.csv --field text --min-count 2
    """

    result_key = ("left", "right")
    views = (_VIEW, _UNCOUNTED_VIEW)
    saved_sketch_types = (PmiSketch,)

    def __init__(
        self,
        field: Names,
        *,
        k: int = 20,
        span: int = 1,
        min_count: int = 5,
        negatives: int = 5,
        budget: int = 1_048_576,
        rounds: int = 2,
        shard_rows: int = 500_000,
        seed: int = 0,
    ) -> None:
        fields = check_names("field", field, least=1)
        if len(fields) > 1:
            raise ParameterError("field must name one column, of texts")
        self._text_column = fields[0]
        self.required_columns = RequiredColumns(fields, needs_ids=True)
        self.selection = Selection(k=check_integer("k", k))
        # How many of the best pairs the sketch keeps by name. The margin over `k` lets a saved
        # sketch be asked for more.
        capacity = max(1024, 4 * k)
        sketch = PmiSketch(budget, span=span, negatives=negatives, capacity=capacity, seed=seed)
        self.empty_sketch = sketch
        self._min_count = check_integer("min_count", min_count)
        self.later_passes = [
            _Pairs(sketch, self._text_column, self._min_count, rounds, shard_rows),
            _Cells(sketch, self._text_column, self._min_count, shard_rows),
        ]

    @property
    def max_bytes(self) -> int:
        top_pairs = TopPairs(self.empty_sketch.parameters["capacity"])
        return self.empty_sketch.max_bytes + top_pairs.max_bytes

    def declare_columns(self, schema: InputSchema) -> Columns:
        return [("left", str), ("right", str), ("pmi", float), ("count", int)]

    def sketch(self, rows: Rows) -> Sketch:
        """Make the first pass, which only measures the texts, to tell how many shards they need."""
        return measure_training_size(rows, self._text_column)

    def answer(self, sketch: PmiSketch) -> ResultTable:
        results = super().answer(sketch)
        if len(results):
            return results
        if sketch.total:
            warning = f"no pair occurs {self._min_count:,} times; lower min_count"
        else:
            warning = (
                f"no {self._text_column!r} has two words, and pairs lie within one row; "
                "read whole lines"
            )
        return results.add_warnings([warning])

    @classmethod
    def ask(cls, sketch: PmiSketch, query: Query) -> ResultTable:
        """Answer `query` with the `k` best pairs, or with those that `--item` names."""
        if not query.item:
            return super().ask(sketch, query)
        query.allow_only(sketch, "item")
        # Each item must be two texts, as this example of a key is.
        typed_pairs = query.parse_items_like([("left", "right")])
        pairs = [(_normalize_word(left), _normalize_word(right)) for left, right in typed_pairs]
        columns = {
            "left": [left for left, _ in pairs],
            "right": [right for _, right in pairs],
            "pmi": sketch.estimate(pairs),
        }
        # This is None for a sketch that has no exact counts at all.
        counts = look_up_pair_counts(sketch, pairs)
        return ResultTable(columns if counts is None else {**columns, "count": counts})


def _normalize_word(text: str) -> str:
    """Return a typed word as it would be if it had been split from a text."""
    words = split_words(as_texts([text])).keys.values()
    if len(words) != 1:
        raise ParameterError(f"each side of a pair is one word, and {text!r:.60} has {len(words)}")
    return str(words[0])


class _Pairs(Training):
    """The second pass, which trains the sketch on the pairs of words in each shard."""

    def __init__(
        self,
        empty_sketch: PmiSketch,
        text_column: str,
        min_count: int,
        rounds: int,
        shard_rows: int,
    ) -> None:
        super().__init__(empty_sketch.parameters["seed"], rounds, shard_rows)
        self._empty_sketch = empty_sketch
        self._text_column = text_column
        self._min_count = min_count

    def train(self, rows: Rows, cut: float) -> Sketch:
        """Return the model of one shard. `cut` is for questions with labels, and is not used."""
        words = split_words(as_texts(rows.columns[self._text_column]))
        # `Training.tapers` says how the learning rate falls in each round over the shard.
        return train_pmi(self._empty_sketch, words, self.tapers, self._min_count)


class _Cells(Shuffle):
    """The third pass, which counts every pair.

    Training cannot find the best pairs, since they are rare and so their weights stay low. Here
    the pairs are dealt by the hashes of their two words into the cells of a square grid, each of
    which one worker counts whole. The only candidate is the number of cells along a side.
    """

    def __init__(
        self, empty_sketch: PmiSketch, text_column: str, min_count: int, shard_rows: int
    ) -> None:
        self._no_pairs = TopPairs(empty_sketch.parameters["capacity"])
        self._span = empty_sketch.parameters["span"]
        self._text_column = text_column
        self._min_count = min_count
        self._pairs_per_cell = _PAIRS_PER_ROW * shard_rows

    def find_candidates(self, first: PmiSketch) -> list[Array] | None:
        """Return the side of a grid with enough cells for all pairs, or None without pairs."""
        grid_side = math.ceil(math.sqrt(first.total / self._pairs_per_cell))
        return [np.array([grid_side])] if grid_side else None

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        grid_side = int(candidates[0][0])
        words = split_words(as_texts(rows.columns[self._text_column]))
        return split_into_cells(words, self._span, grid_side)

    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        """Return the best pairs of one cell. Its pieces also hold the counts of its words."""
        return self._no_pairs.count_cell(pieces, self._min_count)

    def finish(self, first: PmiSketch, second: TopPairs | None) -> Sketch:
        """Add the best pairs to the model, having checked that both passes saw as many pairs."""
        top_pairs = self._no_pairs if second is None else second
        require_same_rows(top_pairs.pairs == first.total)
        return with_top_pairs(first, top_pairs)
