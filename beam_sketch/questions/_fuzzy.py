"""What is frequent, counting near-duplicates as one."""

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
        cutoff = Cutoff.of(k, threshold)
        capacity, self.selection = cutoff.capacity(capacity, "clusters"), cutoff.selection
        self.empty_sketch = FuzzyItems(
            capacity, similarity=similarity, radius=radius, metric=metric, mask=mask, seed=seed
        )
        self.required_columns = _needs(field, check_column_name("weight", weight))
        self.later_passes = (
            [_Members(self.required_columns, cutoff)] if check_flag("exact", exact) else []
        )

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        """Each group may have vectors of its own length, so only others share a block."""
        is_alike = self.required_columns.numbers or schema.get_type(
            self.required_columns.keys[0]
        ) in (str, int, float)
        return self if is_alike else copy_with(self, max_small_group_rows=0)

    def declare_columns(self, schema: InputSchema) -> Columns:
        count = infer_count_type(self.required_columns, schema)
        shown: Any = Sequence[float]
        if self.required_columns.keys and not _spaced(self.empty_sketch):
            given = schema.get_type(self.required_columns.keys[0])
            shown = given if given in (str, Any) else shown
        return [("representative", shown), *((name, count) for name in BOUNDED_COLUMNS)]

    def sketch(self, rows: Rows) -> Sketch:
        points = points_of(rows, self.required_columns, self.empty_sketch)
        return self.empty_sketch.copy().update(points, rows.get_weights(self.required_columns))

    def answer(self, sketch: FuzzyItems) -> ResultTable:
        found = super().answer(sketch)
        hint = "many words are numbers, ids or addresses, which part like texts; try mask (--mask)"
        return ResultTable(found.columns, [*found.warnings, *[hint] * needs_mask(sketch)])


def _needs(field: str | Sequence[str], weight: str | None) -> RequiredColumns:
    fields = check_names("field", field, 1)
    if len(fields) > 1:
        return RequiredColumns(weight=weight, numbers=fields)
    return RequiredColumns(fields, weight, unhashed=True)


def points_of(rows: Rows, needs: RequiredColumns, sketch: FuzzyItems) -> Any:
    """The rows' texts or vectors. Under a radius, a lone number is a vector of length 1."""
    if needs.numbers:
        return np.column_stack([rows.numbers[name] for name in needs.numbers])
    column = rows.join_keys(needs.keys).to_arrow_or_list()
    if not _spaced(sketch):
        return column
    if isinstance(column, list):
        if any(isinstance(value, tuple) for value in column):
            return column
        column = pa.array(list(map(str, column)), pa.string())
    elif pa.types.is_nested(column.type):
        return column
    parsed = parse_numbers(column)
    for cause in parsed.bad.values():
        raise InputError(f"column {needs.keys[0]!r}: {cause}; texts take similarity, not radius")
    missing = False if parsed.missing is None else parsed.missing
    return np.where(missing, np.nan, parsed.values)[:, None]


def _spaced(sketch: FuzzyItems) -> bool:
    return sketch.parameters["radius"] is not None


class _Members(Recount):
    def __init__(self, needs: RequiredColumns, cutoff: Cutoff) -> None:
        self._needs, self._k, self._threshold = needs, cutoff.k, cutoff.threshold

    def find_candidates(self, first: FuzzyItems) -> list[Array] | None:
        shortlist = build_shortlist(first, self._k, self._threshold)
        return None if shortlist is None else [np.frombuffer(shortlist.to_bytes(), np.uint8)]

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        shortlist = _unpacked(candidates)
        points = points_of(rows, self._needs, shortlist)
        return Tally.from_arrays(
            len(rows), recount_clusters(shortlist, points, rows.get_weights(self._needs))
        )

    def finish(self, first: FuzzyItems, second: Tally | None) -> Sketch:
        candidates = self.find_candidates(first)
        if candidates is None:
            return first
        require_same_rows(second is not None and math.isclose(second.arrays[2][0], first.total))
        assert second is not None
        return apply_exact_counts(_unpacked(candidates), first, *second.arrays[:2])


def _unpacked(candidates: list[Array]) -> FuzzyItems:
    sketch = load_sketch(candidates[0].tobytes())
    assert isinstance(sketch, FuzzyItems)
    return sketch
