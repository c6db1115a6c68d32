"""`SubcubeSketch`: the two methods of one pass, sampling and the Count-Min heuristic.

Both are from the paper of Kveton, Muthukrishnan, Vu and Xian. A *subcube* is a set of fields, and a
*value* of it is a tuple with a value for each. A field's *axis* is its position among all the
fields.

Both methods keep a `RowSample`, whose `rows` are hashes in the shape (fields, rows), with
`MISSING_HASH` for a missing value. Each row has an *id*, whose hash decides whether it is sampled.
Both answer through a `SubcubeModel` that is built for each query. That works on *codes*, which are
the positions of a field's values among those that it keeps.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self, get_args

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_key_values, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Key, Keys, to_object_array
from beam_sketch.core._lookup import factorize, find_hashes
from beam_sketch.core._parameters import (
    check_choice,
    check_fits,
    check_integer,
    check_names,
    check_not_both,
    check_share,
)
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch, read_inner_sketch
from beam_sketch.sketches.frequent._frequent_items import FrequentItems
from beam_sketch.sketches.linear._count_min import CountMin
from beam_sketch.sketches.shared._inputs import read_columns_with_gaps
from beam_sketch.sketches.shared._passes import RowSample, make_row_ids
from beam_sketch.sketches.subcubes._common import (
    Ranking,
    count_affordable,
    parse_memory,
    validate_threshold,
)
from beam_sketch.sketches.subcubes._estimates import (
    MISSING_CODE,
    MISSING_HASH,
    bound_dropped_count,
    encode_sample,
    hash_with_missing,
    size_check_sample,
)
from beam_sketch.sketches.subcubes._heavy_subcubes import HeavySubcubes
from beam_sketch.sketches.subcubes._model import AnswerSource, SubcubeModel

OnePassMethod = Literal["sampling", "count-min"]
_METHODS: tuple[OnePassMethod, ...] = get_args(OnePassMethod)
# The rows of each field's Count-Min table.
_DEPTH = 4
# Count-Min keeps no keys, so a Misra-Gries summary keeps one value for every so many columns.
_WIDTH_PER_VALUE = 5
# The chance that the default sample of the sampling method gets any value wrong.
_FAILURE_CHANCE = 0.01


@public()
class SubcubeSketch(Sketch, kind="subcube_sketch"):
    """The common combinations of values in any set of `fields` (a subcube), in one pass.

    `update` takes a table or a list of dicts, matches their columns to `fields` by name and ignores
    any others. Tuples go by position, as does a table with the right number of columns and none of
    the names. A table with only some of the names is an error. There are no weights. Each
    subcube counts the rows in which its own fields have a value.

    - "sampling" assumes nothing, and is exact while the sample holds every row. At its default
      size, with probability 0.99, it lists every combination with a share of gamma or more and none
      under gamma / 4, in all subcubes at once.
    - "count-min" multiplies each field's Count-Min estimates, as if the fields were independent. It
      has no guarantee, so `model_fits` checks it on a sample, which answers where it does not fit.
      It is as large as a `SubcubeModel` without classes, plus 80 / gamma counters a field.
      Like that class, it raises `InputError` where it is too small to list the heavy values.

    The default sample for "sampling" has about `10.4 / gamma * ln(100 * subcubes * (8 / gamma +
    1))` rows, however many distinct values there are. That is Theorem 2.3 of Kveton, Muthukrishnan,
    Vu and Xian with its constants worked out. It takes 8 bytes a cell, and each distinct value
    once.

    Sketches filled by `update` merge into a uniform sample, though which one depends on the split.
    `subcubes` samples the rows of files by their position, so there the split changes nothing.

    Args:
      fields: The columns that subcubes can be made of.
      gamma: A combination of values is heavy if it has at least this share of the rows.
      method: "sampling" or "count-min".
      threshold: The least share to list. The default is gamma / 2, or gamma while exact.
      memory: A budget, such as "200kB", in place of sample_size and width. It allows 32 bytes for
        each value.
      sample_size: How many rows to sample.
      width: For "count-min", the counters in each of a field's 4 rows. The default is 20 / gamma.
      seed: Picks the sample and the hash functions.

    Example:
      >>> sketch = SubcubeSketch(["a", "b"], gamma=0.5).update([(1, "x")] * 3 + [(2, "x")])
      >>> sketch.all_query("a,b").select(["values", "frequency"]).to_pylist()  # 3 rows of 4.
      [{'values': [1, 'x'], 'frequency': 0.75}]
    """

    def __init__(
        self,
        fields: Sequence[str] = ("value",),
        gamma: float = 0.01,
        *,
        method: OnePassMethod = "sampling",
        threshold: float | None = None,
        memory: int | str | None = None,
        sample_size: int | None = None,
        width: int | None = None,
        seed: int = 0,
    ) -> None:
        self._fields = check_names("fields", fields, 1)
        self._method = check_choice("method", method, _METHODS)
        self._gamma = check_share("gamma", gamma, allow_one=True)
        self._threshold = validate_threshold(threshold)
        check_not_both(memory=memory, sample_size=sample_size)
        check_not_both(memory=memory, width=width)
        field_count = len(self._fields)
        budget = None if memory is None else parse_memory(memory)
        if method == "sampling" and width is not None:
            raise ParameterError("width is for method count-min")
        if sample_size is None:
            sample_size = self._choose_sample_size(budget)
        if method == "count-min":
            if width is None:
                width = self._choose_width(budget, sample_size)
            width = check_integer("width", width, _WIDTH_PER_VALUE)
        self._width = width  # None for "sampling".
        self._sample = RowSample(field_count, sample_size, seed)
        # For "count-min": each field's counts, and its frequent values.
        self._count_mins: list[CountMin] = []
        self._frequent_values: list[FrequentItems] = []
        # For "sampling": each field's sampled values, and their ascending hashes.
        self._sampled_values: list[Array] = []
        self._sampled_hashes: list[Array] = []
        for _ in self._fields:
            if width is None:
                self._sampled_values.append(np.empty(0, object))
                self._sampled_hashes.append(np.empty(0, np.uint64))
            else:
                self._count_mins.append(CountMin(width, _DEPTH, seed=seed))
                self._frequent_values.append(FrequentItems(width // _WIDTH_PER_VALUE))
        check_fits(self.max_bytes, f"method {method} for {field_count} fields at gamma {gamma}")
        # Whether every row came with an id of its own, as the rows of a transform do. `update`
        # makes up ids, which another sketch may have made up too.
        self._has_row_ids = True

    def _choose_sample_size(self, budget: int | None) -> int:
        field_count = len(self._fields)
        if self._method == "count-min":
            return size_check_sample(self._gamma, field_count, budget)
        if budget is None:
            # The guarantee covers every set of fields but the empty one.
            return size_proven_sample(self._gamma, 2**field_count - 1)
        # A row takes 8 bytes for its id. In each field it takes 8 for a hash, and 32 are allowed
        # for the value.
        return count_affordable(budget, fixed_bytes=0, part_bytes=40 * field_count + 8)

    def _choose_width(self, budget: int | None, sample_size: int) -> int:
        """Return the width of the Count-Min tables, which also sets how many values are kept.

        Without a budget, a value that is not kept has under half the share from which values are
        listed.
        """
        if budget is None:
            # A summary of n counters drops no value with a share over `1 / n`.
            return _WIDTH_PER_VALUE * math.ceil(2 / min(self._gamma / 2, self._threshold or 1))
        field_count = len(self._fields)
        # A sampled row has an id and a hash for each field, of 8 bytes each.
        sample_bytes = sample_size * 8 * (field_count + 1)
        # In each field, a kept value brings its columns of the table. It also takes 24 bytes for a
        # hash and two counts, and 32 are allowed for the value itself.
        value_bytes = field_count * (8 * _DEPTH * _WIDTH_PER_VALUE + 56)
        return _WIDTH_PER_VALUE * count_affordable(budget, sample_bytes, value_bytes)

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "fields": self._fields,
            "gamma": self._gamma,
            "method": self._method,
            "threshold": self._threshold,
            "sample_size": self._sample.parameters["size"],
            "width": self._width,
            "seed": self._sample.parameters["seed"],
        }

    @property
    def max_bytes(self) -> int:
        # For "sampling", this allows 32 bytes for a distinct value in every cell of the sample.
        value_bytes = 32 * len(self._sampled_values) * int(self._sample.parameters["size"])
        return value_bytes + sum(part.max_bytes for part in self._parts)

    @property
    def total(self) -> int:
        """The number of rows."""
        return self._sample.total

    @property
    def _parts(self) -> list[Sketch]:
        """The inner sketches, in their stored order."""
        return [self._sample, *self._count_mins, *self._frequent_values]

    @property
    def _default_source(self) -> AnswerSource | None:
        """The source that a query asks the model for, where None leaves the choice to the model.

        Naming the sample skips the model's refusal of a sample that is too small.
        """
        return "sample" if self._method == "sampling" else None

    def update(self, items: Column, weights: Column | None = None) -> Self:
        if weights is not None:
            raise InputError("this sketch counts each row once and takes no weights")
        columns, _ = read_columns_with_gaps(items, weights=None, fields=self._fields)
        # Ids are made from the rows' hashes and numbers, so missing values need a fixed hash first.
        hashed = [Keys(column._gather_values(), hash_with_missing(column)) for column in columns]
        self._add_rows(columns, make_row_ids(hashed, self.total))
        if len(columns[0]):
            self._has_row_ids = False
        return self

    def frequency(self, values: Mapping[str, Key], *, source: AnswerSource | None = None) -> float:
        """Return the estimated share of rows with these values.

        Args:
          values: A value for each field of a subcube, such as {"shop": "north", "drink": "tea"}.
          source: With "count-min", "sample" asks the sample that checks the model.
        """
        return self._build_model().frequency(values, source=source)

    def query(
        self,
        values: Mapping[str, Key],
        *,
        source: AnswerSource | None = None,
        threshold: float | None = None,
    ) -> bool:
        """Return whether these values are heavy, which is whether `all_query` would list them.

        Args:
          values: A value for each field of a subcube, such as {"shop": "north", "drink": "tea"}.
          source: With "count-min", "sample" asks the sample that checks the model.
          threshold: The least share of the rows to list, in place of the default.
        """
        source = source or self._default_source
        return self._build_model().query(values, source=source, threshold=threshold)

    def all_query(
        self,
        subcube: Sequence[str] | str,
        *,
        source: AnswerSource | None = None,
        threshold: float | None = None,
    ) -> pa.Table:
        """Return a subcube's heavy values, as subcube, values, frequency, exact and model_fits.

        Args:
          subcube: Some of the fields, as a list or as text with commas.
          source: With "count-min", "sample" asks the sample that checks the model.
          threshold: The least share of the rows to list, in place of the default.
        """
        source = source or self._default_source
        return self._build_model().all_query(subcube, source=source, threshold=threshold)

    def search(
        self,
        longest: int,
        *,
        rank: Ranking = "frequency",
        k: int | None = None,
        source: AnswerSource | None = None,
        threshold: float | None = None,
    ) -> pa.Table:
        """Search all subcubes of up to `longest` fields, as `SubcubeModel.search` does.

        Args:
          longest: The most fields in a subcube.
          rank: Order by "frequency", or by "lift": the frequency divided by what independent fields
            would give.
          k: How many rows to list. The default is all.
          source: With "count-min", "sample" asks the sample that checks the model.
          threshold: The least share of the rows to list, in place of the default.
        """
        source = source or self._default_source
        model = self._build_model()
        return model.search(longest, rank=rank, k=k, source=source, threshold=threshold)

    def model_fits(self, subcube: Sequence[str] | str) -> bool:
        """Return False if the sample shows that "count-min" is far off; for "sampling", True.

        Args:
          subcube: Some of the fields, as a list or as text with commas.
        """
        return self._build_model().model_fits(subcube)

    def _list_results(self, selection: Selection) -> ResultTable:
        return self._build_model()._list_results(selection)

    def _describe_contents(self) -> str:
        return f"{self.total:,} rows"

    def _update_with_ids(self, keys: Keys, weights: Array | None, ids: Array) -> Self:
        return self._add_rows(keys.split(len(self._fields)), ids)

    def _add_rows(self, columns: Sequence[Keys], ids: Array) -> Self:
        hashes = [hash_with_missing(column) for column in columns]
        self._sample.add(hashes, ids)
        for axis, column in enumerate(columns):
            if self._method == "sampling":
                self._refresh_sampled_values(axis, hashes[axis], column)
            else:
                self._count_mins[axis].update(column)
                self._frequent_values[axis].update(column)
        return self

    def _refresh_sampled_values(self, axis: int, hashes: Array, values: Keys | Array) -> None:
        """Keep the values of one field that are in the sample now, which itself has only hashes.

        Those that are new are taken from `values`, whose hashes are `hashes`. That is a column of
        an update, or the sampled values of another sketch.
        """
        sampled = self._sample.rows[axis]
        sampled = sampled[sampled != MISSING_HASH]
        _, first_rows = factorize(sampled)
        sampled_hashes = np.sort(sampled[first_rows])
        old_positions = find_hashes(self._sampled_hashes[axis], sampled_hashes)
        is_new = old_positions < 0
        # Find a row of `values` for each new hash.
        new_positions = find_hashes(sampled_hashes[is_new], hashes)
        new_rows = np.empty(np.count_nonzero(is_new), np.int64)
        new_rows[new_positions[new_positions >= 0]] = np.flatnonzero(new_positions >= 0)

        sampled_values = np.empty(len(sampled_hashes), object)
        sampled_values[~is_new] = self._sampled_values[axis][old_positions[~is_new]]
        if isinstance(values, Keys):
            sampled_values[is_new] = to_object_array(values.values(new_rows))
        else:
            sampled_values[is_new] = values[new_rows]
        self._sampled_hashes[axis] = sampled_hashes
        self._sampled_values[axis] = sampled_values

    def _build_model(self) -> SubcubeModel:
        """Return a model without classes that answers for this sketch, and shares its arrays."""
        model = SubcubeModel(
            self._fields, class_field=None, gamma=self._gamma, threshold=self._threshold
        )
        if self._method == "sampling":
            model._hashes = self._sampled_hashes
            model._values = self._sampled_values
            model._sample = encode_sample(model._hashes, self._sample.rows)
            model._default_source = "sample"
            model._is_sample_complete = self._sample.is_complete
            rows = model._sample.shape[1]
            counts = [np.bincount(codes[codes >= 0]) for codes in model._sample]
            missing_counts = (model._sample == MISSING_CODE).sum(axis=1)
        else:
            summaries = self._frequent_values
            model._hashes = [summary._hashes for summary in summaries]
            model._values = [summary._items for summary in summaries]
            model._sample = encode_sample(model._hashes, self._sample.rows)
            rows = self.total
            model._max_dropped_count = bound_dropped_count(summaries, rows)
            pairs = zip(self._count_mins, model._values, strict=True)
            counts = [count_min.estimate(values) for count_min, values in pairs]
            missing_counts = np.array([rows - summary.total for summary in summaries])
        # All rows are one class, so the axis of the classes has length 1.
        model._class_counts = np.array([rows])
        model._value_counts = [field_counts[:, None] for field_counts in counts]
        model._missing_counts = missing_counts[:, None]
        return model

    def _merge(self, other: Self) -> None:
        self._has_row_ids &= other._has_row_ids
        # Rows with equal ids would be kept or dropped together. Where that may happen,
        # `decorrelate` gives the other's rows fresh random priorities.
        self._sample.merge(other._sample.decorrelate(self._sample, surely=not self._has_row_ids))
        for part, other_part in zip(self._parts[1:], other._parts[1:], strict=True):
            part.merge(other_part)
        for axis, hashes in enumerate(other._sampled_hashes):
            self._refresh_sampled_values(axis, hashes, other._sampled_values[axis])

    def _dump_state(self) -> dict[str, Any]:
        return {
            "parts": self._parts,
            "values": self._sampled_values,
            "identified": self._has_row_ids,
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        pairs = zip(state["parts"], self._parts, strict=True)
        parts = [read_inner_sketch(stored, empty) for stored, empty in pairs]
        self._sample, *field_parts = parts
        # Each field's Count-Min comes first, and then each field's summary. "sampling" has neither.
        half = len(field_parts) // 2
        self._count_mins = field_parts[:half]
        self._frequent_values = field_parts[half:]
        are_possible = all(type(part.total) is int and part.total <= self.total for part in parts)
        require(are_possible, "bad totals")
        if self._method == "sampling":
            self._sampled_hashes = [
                np.unique(hashes[hashes != MISSING_HASH]) for hashes in self._sample.rows
            ]
        self._sampled_values = [
            read_key_values(values, len(hashes))
            for values, hashes in zip(state["values"], self._sampled_hashes, strict=True)
        ]
        self._has_row_ids = state["identified"]
        require(isinstance(self._has_row_ids, bool), "a flag is amiss")


def size_proven_sample(gamma: float, subcubes: int) -> int:
    """Return the rows of Theorem 2.3, which list every value from gamma and none under gamma / 4.

    Light values pack into at most 8 / gamma + 1 groups of share gamma / 4 or less, so the union
    bound needs no count of distinct values. By Chernoff, such a group reaches gamma / 2 in m rows
    with probability exp(-m * gamma * (2 ln 2 - 1) / 4), and a heavy value falls to it more rarely.

    The result is the m at which that probability, times the groups of all subcubes, is
    `_FAILURE_CHANCE`.
    """
    log_events = math.log(subcubes) + math.log((8 / gamma + 1) / _FAILURE_CHANCE)
    return math.ceil(4 * log_events / ((2 * math.log(2) - 1) * gamma))


def get_counted_subcubes(sketch: Sketch) -> list[tuple[str, ...]]:
    """Return the subcubes that a `HeavySubcubes` keeps, or that a `SubcubeModel` has by name.

    Any other sketch has none.
    """
    if isinstance(sketch, HeavySubcubes):
        return sketch.subcubes
    if isinstance(sketch, SubcubeModel):
        return [counted.subcube for counted in sketch._named]
    return []
