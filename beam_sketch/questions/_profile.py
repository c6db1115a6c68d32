"""What is in each column."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import check_names
from beam_sketch.core._results import GroupListing, ResultTable
from beam_sketch.core._sketch import Sketch, list_results
from beam_sketch.core._source import get_decimal_mark
from beam_sketch.core._views import ColumnBars, View
from beam_sketch.plan._query import Query
from beam_sketch.plan._question import Columns, ManyGroups, Names, copy_with
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._saved_layouts import ReducedRows, RowLayout, SavedLayout
from beam_sketch.questions.shared._saved_rows import hash_cells, sort_rows
from beam_sketch.sketches.profile import (
    COLUMNS,
    TableProfile,
    build_profile,
    flag_compacted_groups,
    flag_numeric_rows,
    get_exact_row_limit,
    list_profiles_per_group,
)

# Most of the work is for each distinct value of a batch, so large batches have less of it.
_CELLS_AT_ONCE = 4_000_000
_BOUNDED = [f"{name}{side}" for name in ("f2", "entropy") for side in ("", "_lower", "_upper")]


class Profile(ManyGroups):
    """Counts, distinct values and statistics of every column.

    Each result describes the column named in `field`. `count` and `missing` are the rows with and
    without a value, and `distinct` is the number of different values. `f2` is the sum of the
    values' squared counts, and `entropy`, in nats, says how evenly they are spread. A column of
    numbers also has `mean`, `stddev` (which divides by count - 1), `min`, `p25`, `median`, `p75`
    and `max`. Those are floats, except that a `min` or `max` which a float would round stays an
    integer. Beam's and Flink's schemas round it, so ask `summarize` for Statistics there.

    Distinct, f2, entropy and the quartiles are estimates, and the rest is exact. The first three
    and the median have bounds that hold with probability 99%, in columns such as `distinct_lower`.

    Args:
      fields: The columns to describe. The default is all of them.
      capacity: Up to this many distinct values in a column, f2 and entropy are exact. Beyond that,
        a larger capacity narrows their bounds.
      seed: Picks the hash functions.

    Example:
      >>> import beam_sketch
      >>> (age,) = beam_sketch.profile([{"age": 30}, {"age": None}, {"age": 40}, {"age": 40}])
      >>> age["count"], age["missing"], age["distinct"], age["median"]
      (3, 1, 2, 40.0)

    Command:
      beam-sketch profile rows.csv
    """

    result_key = ("field",)
    views = (
        View(
            columns=("field", *COLUMNS),
            optional_columns=tuple(COLUMNS)[5:],
            rounded=(*_BOUNDED, "mean", "stddev"),
            title="What is in each column",
            lead="Counts are exact. Lines in the picture show the 99% bounds of the estimates.",
            picture=ColumnBars(),
            report_position=5,
        ),
    )
    can_answer_small_groups = True
    saved_sketch_types = (TableProfile,)
    empty_sketch: TableProfile

    def __init__(self, fields: Names | None = None, *, capacity: int = 4096, seed: int = 0) -> None:
        raw = None if fields is None else check_names("fields", fields, 1)
        self.required_columns = RequiredColumns(raw=raw, reads_markers=True)
        self.empty_sketch = TableProfile(capacity, seed=seed)
        self.decimals: dict[str, str | None] = {}
        self.width, self.max_small_group_rows = 1, get_exact_row_limit(self.empty_sketch)

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        question = super().from_arguments(
            {n: own for n, own in arguments.items() if n != "decimals"}
        )
        return copy_with(
            question, decimals=dict(arguments.get("decimals", {})), arguments=arguments
        )

    @property
    def max_bytes(self) -> int:
        return self.empty_sketch.max_bytes * self.width

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        bound = copy.copy(self)
        if (source := schema.source) is not None:
            read = self.required_columns.raw or source.schema.names
            bound.decimals = {name: get_decimal_mark(source, name) for name in read}
            bound.arguments = self.arguments and {**self.arguments, "decimals": bound.decimals}
        bound.width = max(len(self.required_columns.raw or schema.types or ()), 1)
        bound.batch_rows = max(self.batch_rows, _CELLS_AT_ONCE // max(bound.width, 8))
        return bound

    def declare_columns(self, schema: InputSchema) -> Columns:
        return [("field", str), *COLUMNS.items()]

    def sketch(self, rows: Rows) -> Sketch:
        return build_profile(self.empty_sketch, rows.columns, self.decimals)

    def answer_small_groups(self, rows: Rows, starts: Array) -> GroupListing:
        return list_profiles_per_group(starts, rows.columns, self.decimals)

    def merge_key(self, rows: Rows) -> Any:
        return {name: mark for name, mark in self.decimals.items() if mark}

    def choose_saved_layout(self) -> SavedLayout:
        return RowLayout(self._sort_columns_apart)

    def _sort_columns_apart(self, rows: Rows, starts: Array) -> ReducedRows:
        """A profile knows each column's values, but not which of them stood in one row."""
        columns, left = {}, np.zeros(len(starts) - 1, bool)
        for name, keys in rows.columns.items():
            columns[name] = keys.take(sort_rows(starts, hash_cells(keys)).rows)
            left |= flag_compacted_groups(starts, keys, self.decimals.get(name))
        return ReducedRows(Rows(len(rows), columns, {}), starts, left)

    def values_to_store(self, rows: Rows, starts: Array) -> Mapping[str, Array]:
        columns = rows.columns.items()
        return {
            name: flag_numeric_rows(starts, own, self.decimals.get(name)) for name, own in columns
        }

    @classmethod
    def ask(cls, sketch: TableProfile, query: Query) -> ResultTable:
        query.allow_only(sketch)
        return list_results(sketch)
