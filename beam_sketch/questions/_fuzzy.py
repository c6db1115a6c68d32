"""`fuzzy`: what is frequent, where texts or vectors that are nearly equal count as one.

A *point* is a row's text or vector. The sketch, `FuzzyItems`, counts *clusters* of points that are
similar to a *centre*. It compares points by their cosine or, if it has a *radius*, by their
distance. Several fields are read as `numbers`, which make one vector, and a single field as a key.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError
from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import check_column_name, check_flag, check_names
from beam_sketch.core._results import ResultTable
from beam_sketch.core._sketch import Sketch, load_sketch
from beam_sketch.core._views import BOUNDED_COLUMNS, Bars, View
from beam_sketch.parsing._numbers import parse_numbers
from beam_sketch.plan._question import (
    ColumnName,
    Columns,
    Names,
    Question,
    copy_with,
    infer_count_type,
)
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._passes import Recount, require_same_rows
from beam_sketch.questions.shared._ranking import Cutoff
from beam_sketch.sketches.fuzzy import (
    FuzzyItems,
    Metric,
    apply_exact_counts,
    build_shortlist,
    needs_mask,
    recount_clusters,
)
from beam_sketch.sketches.shared import Tally

_MASK_HINT = "many words are numbers, ids or addresses, which part like texts; try mask (--mask)"


class FuzzyHeavyHitters(Question):
    """The largest clusters of nearly equal texts or vectors.

    A row joins a cluster if it is similar to the cluster's centre: the words that most members
    share, or the mean of their vectors. Each result has a `representative`, which is a real row
    near the centre, and the cluster's size as `estimate`, `lower` and `upper`.

    The bounds hold the number of rows that are similar to the centre, with probability 99%. They
    are exact up to 4 * capacity distinct rows, and beyond that come from a sample of so many. With
    `exact`, all three numbers are the exact count. A row may count for two centres, but a centre
    that mostly matches the rows of a larger one is dropped.

    Args:
      field: A column of texts or of lists of numbers, or several columns of numbers.
      similarity: The least cosine of a row with a cluster's centre; 0.8 by default. Texts are
        compared as sets of words.
      radius: In place of similarity, for vectors: the greatest distance from the centre.
      metric: The distance that radius is in: "l2" by default, or "l1".
      mask: Count all numbers, hex ids, UUIDs, and IP, MAC and mail addresses as one and the same
        word, as suits logs. Digits inside a word, as in node17, are masked too.
      k: How many clusters to list. The default is 10, or all that may reach threshold.
      threshold: List the clusters that may hold this share of the total weight.
      weight: A column of weights. Without one each row counts once.
      capacity: How many clusters to count. The default is the largest of 1,024, 8 * k and 4 /
        threshold.
      exact: Count again in a second pass, comparing every row with the 2 * k + 32 largest centres,
        or with all that may reach half of threshold.
      seed: Picks the hash functions.

    Example:
      >>> import beam_sketch
      >>> texts = ["Win a FREE phone now", "win a free phone today", "lunch?", "win a free phone"]
      >>> beam_sketch.fuzzy([{"text": text} for text in texts], "text")
      representative    estimate  lower  upper
      ----------------  --------  -----  -----
      win a free phone         3      3      3
      lunch?                   1      1      1

    Command:
      beam-sketch fuzzy rows.csv --field text
    """

    one_pass_hint = "leave out exact"
    result_key = ("representative",)
    views = (
        View(
            columns=("representative", *BOUNDED_COLUMNS),
            ranked_by="estimate",
            rounded=BOUNDED_COLUMNS,
            title="What is repeated, nearly",
            lead=(
                "One member stands for each cluster. "
                "The bounds are on the number of rows that are similar to its centre."
            ),
            picture=Bars(
                ("representative",), "estimate", "count", "The heaviest clusters", bounded=True
            ),
            report_position=66,
        ),
    )
    saved_sketch_types = (FuzzyItems,)
    empty_sketch: FuzzyItems

    def __init__(
        self,
        field: Names,
        *,
        similarity: float | None = None,
        radius: float | None = None,
        metric: Metric | None = None,
        mask: bool = False,
        k: int | None = None,
        threshold: float | None = None,
        weight: ColumnName | None = None,
        capacity: int | None = None,
        exact: bool = False,
        seed: int = 0,
    ) -> None:
        cutoff = Cutoff.from_arguments(k, threshold)
        self.selection = cutoff.selection
        capacity = cutoff.choose_capacity(capacity, "clusters")
        self.empty_sketch = FuzzyItems(
            capacity, similarity=similarity, radius=radius, metric=metric, mask=mask, seed=seed
        )
        weight = check_column_name("weight", weight)
        fields = check_names("field", field, least=1)
        if len(fields) > 1:
            self.required_columns = RequiredColumns(weight=weight, numbers=fields)
        else:
            # The sketch reads the texts or vectors themselves, and needs no hashes of them.
            self.required_columns = RequiredColumns(fields, weight, unhashed=True)
        if check_flag("exact", exact):
            self.later_passes = [_Members(self.required_columns, cutoff)]

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        """Give each group its own sketch from the start, if the column may hold lists.

        Otherwise the rows of small groups would be kept together, and the vectors of two groups may
        differ in length.
        """
        required = self.required_columns
        if required.numbers or schema.get_type(required.keys[0]) in (str, int, float):
            return self
        return copy_with(self, max_small_group_rows=0)

    def declare_columns(self, schema: InputSchema) -> Columns:
        required = self.required_columns
        representative_type: Any = Sequence[float]
        if required.keys and not _has_radius(self.empty_sketch):
            column_type = schema.get_type(required.keys[0])
            if column_type in (str, Any):
                representative_type = column_type
        count_type = infer_count_type(required, schema)
        count_columns = [(name, count_type) for name in BOUNDED_COLUMNS]
        return [("representative", representative_type), *count_columns]

    def sketch(self, rows: Rows) -> Sketch:
        points = read_points(rows, self.required_columns, self.empty_sketch)
        return self.empty_sketch.copy().update(points, rows.get_weights(self.required_columns))

    def answer(self, sketch: FuzzyItems) -> ResultTable:
        """List the clusters, and suggest `mask` if numbers and ids keep like texts apart."""
        results = super().answer(sketch)
        return results.add_warnings([_MASK_HINT]) if needs_mask(sketch) else results


def read_points(rows: Rows, required: RequiredColumns, sketch: FuzzyItems) -> Any:
    """Return the rows' texts or vectors, in a form that `sketch.update` takes.

    That is the one column as it is, or else a matrix with a line for each point. Under a radius, a
    column that has no lists must hold numbers, each of which is a vector of length 1.
    """
    if required.numbers:
        return np.column_stack([rows.numbers[name] for name in required.numbers])
    column = rows.join_keys(required.keys).to_arrow_or_list()
    if not _has_radius(sketch) or _has_lists(column):
        return column
    # A list holds values of mixed types, which are parsed from their text.
    if isinstance(column, list):
        column = pa.array(list(map(str, column)), pa.string())
    parsed = parse_numbers(column)
    # `bad` maps each row that holds no number to the reason.
    if parsed.bad:
        cause = next(iter(parsed.bad.values()))
        raise InputError(f"column {required.keys[0]!r}: {cause}; texts take similarity, not radius")
    missing = False if parsed.missing is None else parsed.missing
    return np.where(missing, np.nan, parsed.values)[:, None]


def _has_radius(sketch: FuzzyItems) -> bool:
    """Return whether the sketch compares points by their distance, and not by their cosine."""
    return sketch.parameters["radius"] is not None


def _has_lists(column: pa.Array | list[Any]) -> bool:
    """Return whether a column holds lists. Among values of mixed types, those are tuples."""
    if isinstance(column, list):
        return any(isinstance(value, tuple) for value in column)
    return bool(pa.types.is_nested(column.type))


class _Members(Recount):
    """The second pass of `exact`, which compares every row with the largest clusters' centres.

    Those clusters are the *shortlist*, a small sketch whose bytes are the only candidate.
    """

    def __init__(self, required: RequiredColumns, cutoff: Cutoff) -> None:
        self._required = required
        self._cutoff = cutoff

    def find_candidates(self, first: FuzzyItems) -> list[Array] | None:
        """Return the shortlist as one array of bytes, or None if it would be empty."""
        shortlist = build_shortlist(first, self._cutoff.k, self._cutoff.threshold)
        return None if shortlist is None else [np.frombuffer(shortlist.to_bytes(), np.uint8)]

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        shortlist = _load_shortlist(candidates)
        points = read_points(rows, self._required, shortlist)
        # Three arrays: the weight that is similar to each centre, the part of it that is similar to
        # no earlier centre, and the total weight of the rows.
        counts = recount_clusters(shortlist, points, rows.get_weights(self._required))
        return Tally.from_arrays(len(rows), counts)

    def finish(self, first: FuzzyItems, second: Tally | None) -> Sketch:
        """Return the shortlist with its exact counts, or `first` if there was none to count."""
        candidates = self.find_candidates(first)
        if candidates is None:
            return first
        # `require_same_rows` raises, unless its condition holds, that the input has changed.
        require_same_rows(second is not None)
        assert second is not None
        *cluster_counts, (total_weight,) = second.arrays
        require_same_rows(math.isclose(total_weight, first.total))
        return apply_exact_counts(_load_shortlist(candidates), first, *cluster_counts)


def _load_shortlist(candidates: list[Array]) -> FuzzyItems:
    sketch = load_sketch(candidates[0].tobytes())
    assert isinstance(sketch, FuzzyItems)
    return sketch
