"""What is in each column."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._listing import GroupListing, Listing
from beam_sketch.core._parameters import names
from beam_sketch.core._sketch import Sketch, list_results
from beam_sketch.core._source import stated_mark
from beam_sketch.plan._query import Query
from beam_sketch.plan._question import Columns, ManyGroups, Names, changed
from beam_sketch.plan._views import ColumnBars, View
from beam_sketch.plan.rows._rows import Needs, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._saved_forms import KeptRows, RowForm, SavedForm
from beam_sketch.questions.shared._saved_rows import hash_cells, sort_rows
from beam_sketch.sketches.profile import (
    COLUMNS,
    TableProfile,
    are_compacted,
    most_rows,
    numeric_rows,
    profile_of,
    profiles_of_each,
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
    """

    named_by = ("field",)
    views = (
        View(
            columns=("field", *COLUMNS),
            spare=tuple(COLUMNS)[5:],
            rounded=(*_BOUNDED, "mean", "stddev"),
            title="What is in each column",
            lead="Counts are exact. Lines in the picture show the 99% bounds of the estimates.",
            picture=ColumnBars(),
            place=5,
        ),
    )
    answers_at_once = True
    saves = (TableProfile,)
    empty: TableProfile

    def __init__(self, fields: Names | None = None, *, capacity: int = 4096, seed: int = 0) -> None:
        raw = None if fields is None else names("fields", fields, 1)
        self.needs = Needs(raw=raw, reads_markers=True)
        self.empty = TableProfile(capacity, seed=seed)
        self.decimals: dict[str, str | None] = {}
        self.width, self.few_rows = 1, most_rows(self.empty)

    @classmethod
    def of_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        question = super().of_arguments({n: own for n, own in arguments.items() if n != "decimals"})
        return changed(question, decimals=dict(arguments.get("decimals", {})), arguments=arguments)

    @property
    def max_bytes(self) -> int:
        return self.empty.max_bytes * self.width

    def bound(self, schema: InputSchema, by: Sequence[str]) -> Self:
        bound = copy.copy(self)
        if (source := schema.source) is not None:
            read = self.needs.raw or source.schema.names
            bound.decimals = {name: stated_mark(source, name) for name in read}
            bound.arguments = self.arguments and {**self.arguments, "decimals": bound.decimals}
        bound.width = max(len(self.needs.raw or schema.types or ()), 1)
        bound.batch_rows = max(self.batch_rows, _CELLS_AT_ONCE // max(bound.width, 8))
        return bound

    def columns(self, schema: InputSchema) -> Columns:
        return [("field", str), *COLUMNS.items()]

    def sketch(self, rows: Rows) -> Sketch:
        return profile_of(self.empty, rows.columns, self.decimals)

    def answer_few(self, rows: Rows, starts: Array) -> GroupListing:
        return profiles_of_each(starts, rows.columns, self.decimals)

    def pooling(self, rows: Rows) -> Any:
        return {name: mark for name, mark in self.decimals.items() if mark}

    def saved_form(self) -> SavedForm:
        return RowForm(self._sort_columns_apart)

    def _sort_columns_apart(self, rows: Rows, starts: Array) -> KeptRows:
        """A profile knows each column's values, but not which of them stood in one row."""
        columns, left = {}, np.zeros(len(starts) - 1, bool)
        for name, keys in rows.columns.items():
            columns[name] = keys.take(sort_rows(starts, hash_cells(keys)).rows)
            left |= are_compacted(starts, keys, self.decimals.get(name))
        return KeptRows(Rows(len(rows), columns, {}), starts, left)

    def shown(self, rows: Rows, starts: Array) -> Mapping[str, Array]:
        columns = rows.columns.items()
        return {name: numeric_rows(starts, own, self.decimals.get(name)) for name, own in columns}

    @classmethod
    def ask(cls, sketch: TableProfile, query: Query) -> Listing:
        query.allow(sketch)
        return list_results(sketch)
