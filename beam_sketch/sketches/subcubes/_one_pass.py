"""The paper's two methods of one pass: sampling, and the Count-Min heuristic."""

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
from beam_sketch.sketches.subcubes import _sizes
from beam_sketch.sketches.subcubes._heavy_subcubes import HeavySubcubes
from beam_sketch.sketches.subcubes._model import AnswerSource, SubcubeModel
from beam_sketch.sketches.subcubes._search import (
    ABSENT,
    GAP,
    Ranking,
    bound_dropped_count,
    codes_of,
    hashes_of,
)

OnePassMethod = Literal["sampling", "count-min"]
METHODS: tuple[OnePassMethod, ...] = get_args(OnePassMethod)
_DEPTH = 4
# Count-Min keeps no keys, so a Misra-Gries summary names one value for every so many columns.
_WIDTH_A_VALUE = 5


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
        self._fields, self._method = (
            check_names("fields", fields, 1),
            check_choice("method", method, METHODS),
        )
        self._gamma = check_share("gamma", gamma, allow_one=True)
        self._threshold = _sizes.validate_threshold(threshold)
        check_not_both(memory=memory, sample_size=sample_size)
        check_not_both(memory=memory, width=width)
        count, budget = len(self._fields), None if memory is None else _sizes.memory_of(memory)
        if method == "sampling":
            if width is not None:
                raise ParameterError("width is for method count-min")
            if budget is not None:
                sample_size = _sizes.affordable(budget, 0, 40 * count + 8)
            elif sample_size is None:
                sample_size = _sizes.size_proven_sample(self._gamma, 2**count - 1)
        else:
            if sample_size is None:
                sample_size = _sizes.size_check_sample(self._gamma, count, budget)
            if budget is not None:
                each = count * (8 * _DEPTH * _WIDTH_A_VALUE + 56)
                width = _WIDTH_A_VALUE * _sizes.affordable(
                    budget, sample_size * 8 * (count + 1), each
                )
            elif width is None:
                width = _WIDTH_A_VALUE * math.ceil(2 / min(self._gamma / 2, self._threshold or 1))
            width = check_integer("width", width, _WIDTH_A_VALUE)
        self._width, self._sample = width, RowSample(count, sample_size, seed)
        self._counts = [CountMin(width, _DEPTH, seed=seed) for _ in self._fields if width]
        self._heavy = [FrequentItems(width // _WIDTH_A_VALUE) for _ in self._fields if width]
        check_fits(self.max_bytes, f"method {method} for {count} fields at gamma {gamma}")
        # For sampling: each field's sampled values, by ascending hash.
        self._hashes = [np.empty(0, np.uint64) for _ in self._fields if not width]
        self._values = [np.empty(0, object) for _ in self._hashes]
        # Whether every row came with an id of its own, as the rows of a transform do.
        self._identified = True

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
        values = 0 if self._width else 32 * len(self._fields) * self._sample.parameters["size"]
        return values + sum(part.max_bytes for part in self._parts)

    @property
    def total(self) -> int:
        """The number of rows."""
        return self._sample.total

    @property
    def _parts(self) -> list[Sketch]:
        return [self._sample, *self._counts, *self._heavy]

    @property
    def _only_source(self) -> AnswerSource | None:
        """Without a model, the methods report what the sample holds, whatever its size."""
        return None if self._width else "sample"

    def update(self, items: Column, weights: Column | None = None) -> Self:
        if weights is not None:
            raise InputError("this sketch counts each row once and takes no weights")
        columns = read_columns_with_gaps(items, None, self._fields)[0]
        self._add(
            columns,
            make_row_ids([Keys(c._gather_values(), hashes_of(c)) for c in columns], self.total),
        )
        self._identified &= not len(columns[0])
        return self

    def frequency(self, values: Mapping[str, Key], *, source: AnswerSource | None = None) -> float:
        """The estimated share of rows with these values.

        Args:
          values: A value for each field of a subcube, such as {"shop": "north", "drink": "tea"}.
          source: With "count-min", "sample" asks the sample that checks the model.
        """
        return self._model().frequency(values, source=source)

    def query(
        self,
        values: Mapping[str, Key],
        *,
        source: AnswerSource | None = None,
        threshold: float | None = None,
    ) -> bool:
        """Whether these values are heavy, which is whether `all_query` would list them.

        Args:
          values: A value for each field of a subcube, such as {"shop": "north", "drink": "tea"}.
          source: With "count-min", "sample" asks the sample that checks the model.
          threshold: The least share of the rows to list, in place of the default.
        """
        return self._model().query(values, source=source or self._only_source, threshold=threshold)

    def all_query(
        self,
        subcube: Sequence[str] | str,
        *,
        source: AnswerSource | None = None,
        threshold: float | None = None,
    ) -> pa.Table:
        """The heavy values of a subcube, as subcube, values, frequency, exact and model_fits.

        Args:
          subcube: Some of the fields, as a list or as text with commas.
          source: With "count-min", "sample" asks the sample that checks the model.
          threshold: The least share of the rows to list, in place of the default.
        """
        return self._model().all_query(
            subcube, source=source or self._only_source, threshold=threshold
        )

    def search(
        self,
        longest: int,
        *,
        rank: Ranking = "frequency",
        k: int | None = None,
        source: AnswerSource | None = None,
        threshold: float | None = None,
    ) -> pa.Table:
        """The heavy values of all subcubes of up to `longest` fields, as in `SubcubeModel.search`.

        Args:
          longest: The most fields in a subcube.
          rank: Order by "frequency", or by "lift": the frequency divided by what independent fields
            would give.
          k: How many rows to list. The default is all.
          source: With "count-min", "sample" asks the sample that checks the model.
          threshold: The least share of the rows to list, in place of the default.
        """
        source = source or self._only_source
        return self._model().search(longest, rank=rank, k=k, source=source, threshold=threshold)

    def model_fits(self, subcube: Sequence[str] | str) -> bool:
        """False if the sample shows that "count-min" is far off. Always true for "sampling".

        Args:
          subcube: Some of the fields, as a list or as text with commas.
        """
        return self._model().model_fits(subcube)

    def _list_results(self, selection: Selection) -> ResultTable:
        return self._model()._list_results(selection)

    def _describe_contents(self) -> str:
        return f"{self.total:,} rows"

    def _update_with_ids(self, keys: Keys, weights: Array | None, ids: Array) -> Self:
        return self._add(keys.split(len(self._fields)), ids)

    def _add(self, columns: Sequence[Keys], ids: Array) -> Self:
        hashes = list(map(hashes_of, columns))
        self._sample.add(hashes, ids)
        for counts, heavy, column in zip(self._counts, self._heavy, columns, strict=False):
            counts.update(column)
            heavy.update(column)
        for axis in range(len(self._hashes)):
            self._name_sampled(axis, hashes[axis], columns[axis])
        return self

    def _name_sampled(self, axis: int, hashes: Array, values: Keys | Array) -> None:
        """Keep the values that are now in the sample, taking new ones from these."""
        line = self._sample.rows[axis][self._sample.rows[axis] != GAP]
        wanted = np.sort(line[factorize(line)[1]])
        held, named = find_hashes(self._hashes[axis], wanted), np.empty(len(wanted), object)
        named[held >= 0] = self._values[axis][held[held >= 0]]
        found = find_hashes(wanted[held < 0], hashes)
        rows = np.empty(np.count_nonzero(held < 0), np.int64)
        rows[found[found >= 0]] = np.flatnonzero(found >= 0)
        more = to_object_array(values.values(rows)) if isinstance(values, Keys) else values[rows]
        named[held < 0] = more
        self._hashes[axis], self._values[axis] = wanted, named

    def _model(self) -> SubcubeModel:
        model = SubcubeModel(self._fields, None, self._gamma, self._threshold)
        model._hashes = [heavy._hashes for heavy in self._heavy] or self._hashes
        model._values = [heavy._items for heavy in self._heavy] or self._values
        model._sample = np.stack(list(map(codes_of, model._hashes, self._sample.rows)))
        if self._width:
            rows = self.total
            counts = [c.estimate(h._items) for c, h in zip(self._counts, self._heavy, strict=True)]
            model._left_out = bound_dropped_count(self._heavy, rows)
            absent = np.array([rows - heavy.total for heavy in self._heavy])
        else:
            rows, counts = model._sample.shape[1], [np.bincount(c[c >= 0]) for c in model._sample]
            absent = (model._sample == ABSENT).sum(axis=1)
            model._source, model._sample_is_whole = "sample", self._sample.is_complete
        model._classes, model._counts = np.array([rows]), [line[:, None] for line in counts]
        model._absent = absent[:, None]
        return model

    def _merge(self, other: Self) -> None:
        self._identified &= other._identified
        self._sample.merge(other._sample.decorrelate(self._sample, surely=not self._identified))
        for ours, theirs in zip(self._parts[1:], other._parts[1:], strict=True):
            ours.merge(theirs)
        for axis in range(len(self._hashes)):
            self._name_sampled(axis, other._hashes[axis], other._values[axis])

    def _dump_state(self) -> dict[str, Any]:
        return {"parts": self._parts, "values": self._values, "identified": self._identified}

    def _load_state(self, state: dict[str, Any]) -> None:
        parts = [read_inner_sketch(*pair) for pair in zip(state["parts"], self._parts, strict=True)]
        self._sample, *rest = parts
        self._counts, self._heavy = rest[: len(self._counts)], rest[len(self._counts) :]
        require(all(type(p.total) is int and p.total <= self.total for p in parts), "bad totals")
        self._hashes = [
            np.unique(line[line != GAP]) for line in self._sample.rows if not self._width
        ]
        sizes = map(len, self._hashes)
        self._values = [read_key_values(*pair) for pair in zip(state["values"], sizes, strict=True)]
        self._identified = state["identified"]
        require(isinstance(self._identified, bool), "a flag is amiss")


def get_counted_subcubes(sketch: Sketch) -> list[tuple[str, ...]]:
    if isinstance(sketch, HeavySubcubes):
        return sketch.subcubes
    return [fields for fields, _, _ in sketch._named] if isinstance(sketch, SubcubeModel) else []
