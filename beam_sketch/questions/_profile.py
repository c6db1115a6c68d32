"""`profile`: the counts, distinct values and statistics of every column.

The sketch is a `TableProfile`, and `COLUMNS` has the name and type of each number that it gives. A
column's *decimal mark* is the "." or "," with which its texts write numbers.

A file holds a small group as rows (see `plan/state/_saved_layouts.py`). Those must reveal no more
than the group's sketch would, which is what the last two methods see to.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import check_names
from beam_sketch.core._results import ResultTable
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._source import get_decimal_mark
from beam_sketch.core._views import ColumnBars, View
from beam_sketch.plan._question import Columns, ManyGroups, Names, copy_with
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._saved_layouts import ReducedRows, RowLayout, SavedLayout
from beam_sketch.questions.shared._saved_rows import find_distinct_rows, flag_no_groups, hash_cells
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
_BATCH_CELLS = 4_000_000
# A narrower table gets batches of no more rows than one of this many columns.
_MIN_BATCH_COLUMNS = 8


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
            # The first five, up to entropy, are enough to recognise a profile.
            optional_columns=tuple(COLUMNS)[5:],
            rounded=(
                *("f2", "f2_lower", "f2_upper"),
                *("entropy", "entropy_lower", "entropy_upper"),
                *("mean", "stddev"),
            ),
            title="What is in each column",
            lead="Counts are exact. Lines in the picture show the 99% bounds of the estimates.",
            picture=ColumnBars(),
            report_position=5,
        ),
    )
    can_answer_small_groups = True
    saved_sketch_types = (TableProfile,)
    is_ranking = False
    empty_sketch: TableProfile

    def __init__(self, fields: Names | None = None, *, capacity: int = 4096, seed: int = 0) -> None:
        fields = None if fields is None else check_names("fields", fields, least=1)
        # `raw` columns keep their missing values, and None means all columns. The sketch itself
        # decides whether a marker such as NA is a missing value.
        self.required_columns = RequiredColumns(raw=fields, reads_markers=True)
        self.empty_sketch = TableProfile(capacity, seed=seed)
        self.max_small_group_rows = get_exact_row_limit(self.empty_sketch)
        # `bind` learns these two. A column's decimal mark is None if its source states none.
        self._column_count = 1
        self._decimal_marks: dict[str, str | None] = {}

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Make the question of a saved file, whose arguments also hold the marks as `decimals`."""
        user_arguments = dict(arguments)
        decimal_marks = dict(user_arguments.pop("decimals", {}))
        question = super().from_arguments(user_arguments)
        return copy_with(question, _decimal_marks=decimal_marks, arguments=arguments)

    @property
    def max_bytes(self) -> int:
        return self.empty_sketch.max_bytes * self._column_count

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        """Return a copy that knows the number of columns, its batch size and the decimal marks."""
        column_count = max(len(self.required_columns.raw or schema.types or ()), 1)
        batch_rows = max(self.batch_rows, _BATCH_CELLS // max(column_count, _MIN_BATCH_COLUMNS))
        bound = copy_with(self, _column_count=column_count, batch_rows=batch_rows)
        if schema.source is None:
            return bound
        names = self.required_columns.raw or schema.source.schema.names
        marks = {name: get_decimal_mark(schema.source, name) for name in names}
        # A saved file holds `arguments`, and needs the marks to read its rows in the same way.
        if self.arguments:
            bound.arguments = {**self.arguments, "decimals": marks}
        return copy_with(bound, _decimal_marks=marks)

    def declare_columns(self, schema: InputSchema) -> Columns:
        return [("field", str), *COLUMNS.items()]

    def sketch(self, rows: Rows) -> Sketch:
        return build_profile(self.empty_sketch, rows.columns, self._decimal_marks)

    def answer_small_groups(self, rows: Rows, starts: Array) -> ResultTable:
        return list_profiles_per_group(starts, rows.columns, self._decimal_marks)

    def merge_key(self, rows: Rows) -> Any:
        """Let saved rows be joined only if their numbers are written with the same marks."""
        return {name: mark for name, mark in self._decimal_marks.items() if mark}

    def choose_saved_layout(self) -> SavedLayout:
        return RowLayout(self._sort_columns_apart)

    def _sort_columns_apart(self, rows: Rows, starts: Array) -> ReducedRows:
        """Return the rows to save, with each column of each group sorted by hash on its own.

        A profile does not know which values stood in one row, so the file must not either. A group
        is saved as its sketch if a column has more numbers than the sketch of its quantiles keeps.
        """
        columns = {}
        needs_sketch = flag_no_groups(starts)
        for name, keys in rows.columns.items():
            columns[name] = keys.take(find_distinct_rows(starts, hash_cells(keys)).repeat_rows())
            needs_sketch |= flag_compacted_groups(starts, keys, self._decimal_marks.get(name))
        return ReducedRows(Rows(len(rows), columns, {}), starts, needs_sketch)

    def values_to_store(self, rows: Rows, starts: Array) -> Mapping[str, Array]:
        """Return a mask for each column of the values to store. The rest are stored as hashes.

        A profile keeps numbers, but only the hash of any other value. So a group's values are
        stored only where the column has nothing but numbers, blanks and missing values.
        """
        return {
            name: flag_numeric_rows(starts, keys, self._decimal_marks.get(name))
            for name, keys in rows.columns.items()
        }
