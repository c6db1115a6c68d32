"""`sample`: some whole rows, chosen at random. `shared/_sampling.py` does the drawing.

A *sampler* is a sketch that keeps a sample, and a `SampledRows` is one whose items are whole rows.
Each row gets a *random word*: 64 bits that follow from the seed, its contents and its id. The words
and the weights decide the sample, so small groups can be drawn straight from their rows.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import check_choice, check_column_name, check_flag, check_names
from beam_sketch.core._results import ResultTable
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan._question import ColumnName, Columns, ManyGroups, Names, Question, copy_with
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._saved_layouts import SavedLayout
from beam_sketch.questions.shared._sampling import RowSampling, SampledRowsLayout
from beam_sketch.sketches.samples import (
    CascadeSample,
    RandomKeySample,
    SampledRows,
    Sampler,
    SampleWithReplacement,
    build_row_items,
    hash_row_contents,
)

SampleMethod: TypeAlias = Literal["keys", "cascade"]
# A sampler's size allows for items that are single keys. This is a guess at the keys in a row.
_KEYS_PER_ROW = 16


class WeightedSample(ManyGroups):
    """Some whole rows, chosen at random, uniformly or by weight.

    It gives `k` rows of each group and window, and holds no more than those. Each draw picks one of
    the remaining rows with a probability in proportion to its weight.

    Args:
      k: How many rows to draw. Without replacement, a group that has fewer gives all its rows.
      weight: A column of weights. Without one all rows are equally likely. A row of weight zero is
        never drawn.
      fields: The columns to give. The default is all of them.
      replace: Draw with replacement, so that a row can come more than once.
      method: How to draw without replacement. "keys", the default, gives the same rows of the same
        files on any engine. "cascade" never rounds integer weights; the order of merges changes
        which rows it gives, but not their probabilities.
      seed: Another seed gives another sample. On Beam, rows that do not come from files are sampled
        differently in every run, whatever the seed.

    Example:
      >>> import beam_sketch
      >>> rows = [{"page": "home", "visits": 9000}, {"page": "legal", "visits": 1}]
      >>> beam_sketch.sample(rows, k=1, weight="visits").to_pylist()
      [{'page': 'home', 'visits': 9000}]

    Command:
      beam-sketch sample rows.csv -k 1 --weight visits
    """

    saved_sketch_types = (SampledRows,)
    is_ranking = False
    can_answer_small_groups = True
    empty_sketch: Sampler

    def __init__(
        self,
        k: int = 10,
        *,
        weight: ColumnName | None = None,
        fields: Names | None = None,
        replace: bool = False,
        method: SampleMethod | None = None,
        seed: int = 0,
    ) -> None:
        sampler_class = _choose_sampler(check_flag("replace", replace), method)
        fields = None if fields is None else check_names("fields", fields, least=1)
        # `raw` columns keep their missing values, and None means all columns. `verbatim` leaves
        # nested values as they are.
        self.required_columns = RequiredColumns(
            weight=check_column_name("weight", weight), raw=fields, needs_ids=True, verbatim=True
        )
        self.empty_sketch = sampler_class(k, seed=seed)
        self.max_small_group_rows = max(k, Question.max_small_group_rows)
        self._sampling = RowSampling(self.empty_sketch, self.required_columns, _hash_whole_rows)
        # The sampled rows leave out the `by` columns, which results have in front already.
        self._by_columns: set[str] = set()

    @property
    def max_bytes(self) -> int:
        return _KEYS_PER_ROW * self.empty_sketch.max_bytes

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        """Return a copy that knows the `by` columns, as the user and as the input spell them."""
        return copy_with(self, _by_columns={*by, *map(schema.resolve, by)})

    def declare_columns(self, schema: InputSchema) -> Columns | None:
        """Return the input's columns without those of `by`, or None if they are not known yet."""
        names = self.required_columns.raw or schema.types
        if not names:
            return None
        types = {name: schema.get_type(name) for name in names if name not in self._by_columns}
        # Any cell of a sampled row may be missing.
        return [(name, Any if kind is Any else kind | None) for name, kind in types.items()]

    def sketch(self, rows: Rows) -> Sketch:
        # This turns row numbers into items, so that only the drawn rows become Python objects.
        build_items = functools.partial(build_row_items, rows.columns)
        return SampledRows.from_sampler(self._sampling.build_sampler(rows, build_items))

    def answer(self, sketch: SampledRows) -> ResultTable:
        columns = self._drop_by_columns(super().answer(sketch).columns)
        # Each row is put in group 0. That also tells how many rows there are, in case `by` has
        # taken all their columns.
        return ResultTable.from_groups(np.zeros(len(sketch.items()), np.int64), columns)

    def prepare_rows(self, rows: Rows) -> Rows:
        return self._sampling.add_random_words(rows)

    def condense_rows(self, rows: Rows, starts: Array) -> tuple[Rows, Array]:
        """Drop the buffered rows that can no longer be drawn. Return the rest and their starts."""
        return self._sampling.condense_rows(rows, starts)

    def answer_small_groups(self, rows: Rows, starts: Array) -> ResultTable:
        drawn_rows, group_numbers = self._sampling.draw_per_group(rows, starts)
        columns = self._drop_by_columns(rows.columns)
        drawn_columns = {name: column.take(drawn_rows) for name, column in columns.items()}
        return ResultTable.from_groups(group_numbers, drawn_columns)

    def choose_saved_layout(self) -> SavedLayout:
        return SampledRowsLayout(self._sampling)

    def _drop_by_columns(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        return {name: column for name, column in columns.items() if name not in self._by_columns}


def _choose_sampler(replace: bool, method: str | None) -> type[Sampler]:
    if replace:
        if method is not None:
            raise ParameterError("method is for samples without replacement; leave it out")
        return SampleWithReplacement
    if method is None or check_choice("method", method, get_args(SampleMethod)) == "keys":
        return RandomKeySample
    return CascadeSample


def _hash_whole_rows(rows: Rows) -> Array:
    return hash_row_contents(rows.columns)
