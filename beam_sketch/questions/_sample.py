"""Some rows, at random."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, Literal, Self, TypeAlias, get_args

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import check_choice, check_column_name, check_flag, check_names
from beam_sketch.core._results import GroupListing, ResultTable
from beam_sketch.core._sketch import Sketch, list_results
from beam_sketch.plan._query import Query
from beam_sketch.plan._question import ColumnName, Columns, ManyGroups, Names
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._saved_layouts import SavedLayout
from beam_sketch.questions.shared._sampling import RowDraws, Sampling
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
        kind: type[Sampler] = SampleWithReplacement
        if not check_flag("replace", replace):
            chosen = check_choice(
                "method", "keys" if method is None else method, get_args(SampleMethod)
            )
            kind = RandomKeySample if chosen == "keys" else CascadeSample
        elif method is not None:
            raise ParameterError("method is for samples without replacement; leave it out")
        raw = None if fields is None else check_names("fields", fields, 1)
        self.required_columns = RequiredColumns(
            weight=check_column_name("weight", weight), raw=raw, needs_ids=True, verbatim=True
        )
        self.empty_sketch = kind(k, seed=seed)
        self._sampling, self.max_small_group_rows = (
            Sampling(self.empty_sketch, self.required_columns, _contents),
            max(k, 1024),
        )
        # The `by` columns, which results have in front already.
        self.repeated: set[str] = set()

    @property
    def max_bytes(self) -> int:
        return 16 * self.empty_sketch.max_bytes

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        bound = copy.copy(self)
        bound.repeated = {*by, *map(schema.resolve, by)}
        return bound

    def declare_columns(self, schema: InputSchema) -> Columns | None:
        wanted = self.required_columns.raw or schema.types
        if not wanted:
            return None
        types = {name: schema.get_type(name) for name in wanted if name not in self.repeated}
        return [(name, Any if kind is Any else kind | None) for name, kind in types.items()]

    def sketch(self, rows: Rows) -> Sketch:
        values = functools.partial(build_row_items, rows.columns)
        return SampledRows.from_sampler(self._sampling.sampler(rows, values))

    def prepare_rows(self, rows: Rows) -> Rows:
        return self._sampling.with_words(rows)

    def condense_rows(self, rows: Rows, starts: Array) -> tuple[Rows, Array]:
        return self._sampling.condensed(rows, starts)

    def choose_saved_layout(self) -> SavedLayout:
        return RowDraws(self._sampling)

    def answer_small_groups(self, rows: Rows, starts: Array) -> GroupListing:
        drawn, owners = self._sampling.drawn(rows, starts)
        own = (name for name in rows.columns if name not in self.repeated)
        return GroupListing(owners, {name: rows.columns[name].take(drawn) for name in own})

    def answer(self, sketch: SampledRows) -> ResultTable:
        columns = super().answer(sketch).columns
        own = {name: column for name, column in columns.items() if name not in self.repeated}
        return ResultTable(own, row_count=len(sketch.items()))

    @classmethod
    def ask(cls, sketch: SampledRows, query: Query) -> ResultTable:
        query.allow_only(sketch)
        return list_results(sketch)


def _contents(rows: Rows) -> Array:
    return hash_row_contents(rows.columns)
