"""`SubcubeModel`: a table's naive Bayes model, the sample that checks it, and any exact counts.

A *subcube* is a set of fields, and a *value* of it is a tuple with a value for each. A field's
*axis* is its position among all the fields. For each subcube this class picks the best *source*
that it has: exact counts, else the model if that fits, else the sample. A `source` of None asks for
that choice. The *cut* is the share from which a value is listed, and a `threshold` of None asks for
the default cut.

A subcube is *counted* if a later pass counted its *candidates*, the values that might be heavy. It
is *named* if the user asked for it beforehand, and *sparse* if over `SPARSE_SHARE` of the rows may
lack one of its fields.

The base class, `ShareEstimates`, has the model's counts, the sample and the arithmetic on them. It
works on *codes*: a field's value is its position among the values that are kept, or -1 if it is not
kept. An array of codes has the shape (fields of the subcube, values).

`SubcubeSurvey.build_model` makes a model through `_load_state`, and `add_search_counts` adds the
counts of a search. `SubcubeSketch._build_model` sets the attributes of a temporary one directly.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, MergeError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_hashes, read_key_values, read_total, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Key, Keys, to_object_array
from beam_sketch.core._lookup import find_hashes, gather
from beam_sketch.core._parameters import check_choice, check_integer, check_names, check_share
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Summary
from beam_sketch.sketches.subcubes._common import (
    BASE_COLUMNS,
    SEARCH_COLUMNS,
    HeavyValue,
    Ranking,
    build_arrow_table,
    build_result_table,
    find_axes,
    is_by_lift,
    rank_heavy_values,
    validate_threshold,
)
from beam_sketch.sketches.subcubes._estimates import (
    MISSING_CODE,
    SPARSE_SHARE,
    ShareEstimates,
    find_distinct_values,
    is_contradicted,
    size_minimum_sample,
)

AnswerSource = Literal["model", "sample"]
_SOURCES: tuple[str, ...] = get_args(AnswerSource)
_MAX_SEARCHED_SUBCUBES = 200_000


class CountedValues(NamedTuple):
    """The exact counts of the candidates of one subcube. The order of the fields is stored."""

    subcube: tuple[str, ...]
    values: Array  # Python's tuples.
    counts: Array


class CountedCodes(NamedTuple):
    """The exact counts of the candidates of a subcube that a search found."""

    codes: Array
    counts: Array


@public()
class SubcubeModel(ShareEstimates, Summary, kind="subcube_model"):
    """What the two-pass methods of `subcubes` save. It answers for any set of its fields.

    Such a set is a subcube. Those that were named or searched beforehand have exact counts: the
    first pass finds their candidates with a Misra-Gries summary, which cannot miss a heavy value,
    or for a search with the model and a sample. For the rest, the model assumes that the fields are
    independent within each class, and `model_fits` tests that on a sample of rows. Where the model
    does not fit, the sample answers.

    Each subcube's shares are of the rows in which its own fields have a value.

    It keeps 4 / gamma values a field, at 56 bytes plus 8 for each class, and 2 / gamma for each
    named subcube. Its sample has 10,000 to 200,000 rows, at 8 bytes a cell.

    It takes no further rows. It does not merge, as each result counted only its own heavy values.

    Args:
      fields: The columns that subcubes can be made of.
      class_field: The column within whose values the fields are taken to be independent, if any.
      gamma: A combination of values is heavy if it has at least this share of the rows.
      threshold: The least share to list. The default is gamma for exact counts, and gamma / 2 for
        estimates.

    Example:
      >>> import beam_sketch
      >>> sales = [{"drink": "tea", "shop": "north"}, {"drink": "cola", "shop": "south"}] * 50
      >>> (saved,) = beam_sketch.subcubes(sales, subcube="drink,shop").sketches
      >>> pair = {"drink": "tea", "shop": "north"}  # The truth is 0.5.
      >>> saved.sketch.frequency(pair), saved.sketch.frequency(pair, source="model")
      (0.5, 0.25)
    """

    def __init__(
        self,
        fields: Sequence[str] = ("value",),
        class_field: str | None = None,
        gamma: float = 0.01,
        threshold: float | None = None,
    ) -> None:
        self._fields = check_names("fields", fields, 1)
        self._class_field = class_field
        self._gamma = check_share("gamma", gamma, allow_one=True)
        self._threshold = validate_threshold(threshold)
        super().__init__(len(self._fields))
        # For each field, the values that are kept and their ascending hashes.
        self._values: list[Array] = [np.empty(0, object) for _ in self._fields]
        self._hashes: list[Array] = [np.empty(0, np.uint64) for _ in self._fields]
        # The highest count that any other value of a field can have.
        self._max_dropped_count = 0
        # Exact counts: of the named subcubes; of the sparse ones in a search, which too few sampled
        # rows have; and of the others in a search, by their ascending axes.
        self._named: list[CountedValues] = []
        self._sparse: list[CountedValues] = []
        self._searched: dict[tuple[int, ...], CountedCodes] = {}
        # For each counted subcube, by its ascending axes: how many rows have all its fields. It has
        # no entry if every row does.
        self._subcube_rows: dict[tuple[int, ...], int] = {}
        # Only `SubcubeSketch._build_model` changes these two, for its method "sampling". That has
        # no model, so the default is "sample". A complete sample has every row, and so is exact.
        self._default_source = "model"
        self._is_sample_complete = False

    @property
    def parameters(self) -> dict[str, Any]:
        return {
            "fields": self._fields,
            "class_field": self._class_field,
            "gamma": self._gamma,
            "threshold": self._threshold,
        }

    @property
    def max_bytes(self) -> int:
        searched = sum(codes.nbytes + counts.nbytes for codes, counts in self._searched.values())
        # A kept value has its counts, a hash of 8 bytes, and an allowance of 32 for the value
        # itself.
        values = sum(counts.nbytes + 40 * len(counts) for counts in self._value_counts)
        return self._sample.nbytes + searched + values

    @property
    def max_error(self) -> float:
        """The largest share of the rows that a field's value can have without being kept."""
        return self._max_dropped_count / max(self.total, 1)

    def frequency(self, values: Mapping[str, Key], *, source: AnswerSource | None = None) -> float:
        """Return the share of rows with these values: exact if counted, and else an estimate.

        Args:
          values: A value for each field of a subcube, such as {"shop": "north", "drink": "tea"}.
          source: "model" or "sample", to get that estimate even where there is an exact count.
        """
        return self._estimate_frequency(values, source, threshold=None)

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
          source: "model" or "sample", to get that estimate even where there is an exact count.
          threshold: The least share of the rows to list, in place of the default.
        """
        subcube = tuple(values)
        if source is None:
            counted = self._find_exact_counts(subcube, threshold)
            axes = find_axes(subcube, self._fields)
            if counted is not None:
                # A value that was not counted gets 0.
                count = gather(counted.counts, _look_up_value(counted, values))[0]
                return bool(count / self._count_rows(axes) >= self._choose_exact_cut(threshold))
            self._require_estimable(axes, threshold)
        cut = self._choose_cut(threshold, self._is_sample_complete)
        return self._estimate_frequency(values, source, threshold) >= cut

    def all_query(
        self,
        subcube: Sequence[str] | str,
        *,
        source: AnswerSource | None = None,
        threshold: float | None = None,
    ) -> pa.Table:
        """Return a subcube's heavy values, as subcube, values, frequency, exact and model_fits.

        A counted subcube lists exactly the values at or above gamma. Any other lists those that the
        model puts at gamma / 2 or more, and any heavy ones that the sample shows it to have missed.
        Where the model does not fit, the sample alone answers. If too few rows were sampled or too
        few values kept to tell, it raises `InputError`, unless you give a source.

        Args:
          subcube: Some of the fields, as a list or as text with commas.
          source: "model" or "sample", to get that estimate even where there is an exact count.
          threshold: The least share of the rows to list, in place of the default. For a named
            subcube, only values from half the original threshold up were counted, so you cannot ask
            for less without a source.
        """
        return build_arrow_table(self._list_heavy_values(subcube, source, threshold), BASE_COLUMNS)

    def search(
        self,
        longest: int,
        *,
        rank: Ranking = "frequency",
        k: int | None = None,
        source: AnswerSource | None = None,
        threshold: float | None = None,
    ) -> pa.Table:
        """Run `all_query` on every subcube of up to `longest` fields, adding lift and rank.

        Every part of a heavy combination is heavy too, so a subcube is tried only if each of its
        parts has a heavy value. A search that would still try over 200,000 is refused.

        When ranking by lift, the sample alone answers for subcubes that were not counted, since a
        model knows of no dependence beyond its class. The highest lifts then tend to belong to
        values near the threshold, where a sample is least precise.

        Args:
          longest: The most fields in a subcube.
          rank: Order by "frequency", or by "lift": the frequency divided by what independent fields
            would give.
          k: How many rows to list. The default is all.
          source: "model" or "sample", to get that estimate even where there is an exact count.
          threshold: The least share of the rows to list, in place of the default.
        """
        rows = self._search(longest, rank, k, source, threshold)
        return build_arrow_table(rows, BASE_COLUMNS + SEARCH_COLUMNS)

    def model_fits(self, subcube: Sequence[str] | str) -> bool:
        """Return False if the model is off by over a factor of 2 on a value that may be heavy.

        An error that large could hide a heavy value. False is wrong at most once in 1,000 calls.
        True means only that no such error was seen, and a small sample sees few.

        Args:
          subcube: Some of the fields, as a list or as text with commas.
        """
        axes = find_axes(subcube, self._fields)
        if self._default_source == "sample":
            return True
        # Test the model against the sample, on the values that either of them calls heavy.
        cut = self._choose_cut(threshold=None)
        sampled_codes, _ = self._find_heavy_in_sample(axes, cut)
        codes = np.concatenate([self._find_heavy_in_model(axes, cut), sampled_codes], axis=1)
        codes = codes[:, find_distinct_values(codes)]
        model_shares = self._estimate_by_model(axes, codes)
        sampled_rows = max(self._count_sampled_rows(axes), 1)
        if is_contradicted(model_shares, self._count_in_sample(axes, codes), sampled_rows):
            return False
        # Then test it against any exact counts of heavy values.
        counted = self._find_exact_counts(check_names("subcube", subcube), threshold=None)
        if counted is None:
            return True
        rows = self._count_rows(axes)
        heavy = np.flatnonzero(counted.counts >= self._gamma * rows)
        codes = self._encode_values(axes, counted.values[heavy].tolist())
        return not is_contradicted(
            self._estimate_by_model(axes, codes), counted.counts[heavy], rows
        )

    def _list_results(self, selection: Selection) -> ResultTable:
        """List a search, or the selected subcubes, or by default the named ones."""
        source = selection.source
        threshold = selection.threshold
        if source is not None:
            self._require_kept_values(threshold)
        if source == "sample":
            self._require_sample(self._sample.shape[1], threshold, "all subcubes")
        if selection.search is not None:
            rows = self._search(selection.search, selection.rank, selection.k, source, threshold)
            return build_result_table(rows, BASE_COLUMNS + SEARCH_COLUMNS)
        subcubes = selection.subcubes or [counted.subcube for counted in self._named]
        rows = []
        for subcube in subcubes:
            rows += self._list_heavy_values(subcube, source, threshold)
        # A model that misses every heavy value leaves no row to carry model_fits.
        warnings = [
            f"the model does not fit ({', '.join(subcube)}) and may miss heavy values; leave out "
            "--source"
            for subcube in subcubes
            if source == "model" and not self.model_fits(subcube)
        ]
        return build_result_table(rows, BASE_COLUMNS, warnings)

    def _describe_contents(self) -> str:
        named = [f"counted {', '.join(counted.subcube)}" for counted in self._named]
        return "; ".join([f"{self.total:,} rows", *named])

    # Choosing a source and a cut.

    def _resolve_source(self, source: str | None) -> str:
        """Check the argument `source`, and return it or its default."""
        source = check_choice("source", source or self._default_source, _SOURCES)
        if source == "model" and self._default_source != "model":
            raise ParameterError("the sampling method has no model; leave out source")
        return source

    def _choose_sources(self, axes: list[int], source: str | None, trusts_model: bool) -> list[str]:
        """Return the estimates that answer for a subcube which was not counted."""
        # The model knows the shares of a single field's values without assuming anything.
        if source is not None or self._default_source == "sample" or len(axes) == 1:
            return [self._resolve_source(source)]
        # A model that fits on the whole can still put single heavy values too low.
        return ["model", "sample"] if trusts_model else ["sample"]

    def _choose_cut(self, threshold: float | None, is_exact: bool = False) -> float:
        """Return the query's threshold, or else the sketch's, or else the default.

        The default is gamma for exact counts. Estimates are listed from half of that, so that a
        heavy value whose estimate is too low is still found.
        """
        default = self._gamma if is_exact else self._gamma / 2
        return validate_threshold(threshold) or self._threshold or default

    @property
    def _min_counted_share(self) -> float:
        """The share from which every value of a counted subcube has an exact count."""
        return min(self._gamma, self._threshold or 1) / 2

    def _choose_exact_cut(self, threshold: float | None) -> float:
        """Return the cut of a counted subcube, and refuse one below what was counted."""
        cut = self._choose_cut(threshold, is_exact=True)
        if cut < self._min_counted_share:
            raise ParameterError(
                f"a named subcube was counted from a share of {self._min_counted_share:g}, so "
                f"threshold {cut:g} would miss values; give a source, or run again with that "
                "threshold"
            )
        return cut

    # Answering for one subcube.

    def _estimate_frequency(
        self, values: Mapping[str, Key], source: str | None, threshold: float | None
    ) -> float:
        """Return the share of one value, from the source that `_list_heavy_values` would use."""
        subcube = tuple(values)
        axes = find_axes(subcube, self._fields)
        codes = self._encode_values(axes, [tuple(values.values())])
        counted = self._find_exact_counts(subcube, threshold) if source is None else None
        if counted is not None:
            rows = self._count_rows(axes)
            (position,) = _look_up_value(counted, values)
            if position >= 0:
                return float(counted.counts[position] / rows)
            # A value that was not counted is below `_min_counted_share`, and can have only the rows
            # that the counted ones leave.
            max_share = min(1 - counted.counts.sum() / rows, self._min_counted_share)
            return float(min(self._estimate_by_model(axes, codes)[0], max_share))
        sample_share = self._count_in_sample(axes, codes)[0] / max(
            self._count_sampled_rows(axes), 1
        )
        if self._resolve_source(source) == "sample":
            return float(sample_share)
        model_share = self._estimate_by_model(axes, codes)[0]
        if source is None and len(axes) > 1:
            cut = self._choose_cut(threshold)
            overruling_share = self._compute_overruling_share(axes, cut)
            is_overlooked = model_share < cut and sample_share >= overruling_share
            if is_overlooked or not self.model_fits(subcube):
                return float(sample_share)
        return float(model_share)

    def _list_heavy_values(
        self,
        subcube: Sequence[str] | str,
        source: str | None,
        threshold: float | None,
        by_lift: bool = False,
    ) -> list[HeavyValue]:
        """List a subcube's heavy values, the most frequent first.

        With `by_lift`, a subcube of several fields is not left to the model unless `source` says
        so. Lift measures dependence, and the model knows of none beyond its classes.
        """
        fields = check_names("subcube", subcube, 1)
        axes = find_axes(fields, self._fields)
        counted = self._find_exact_counts(fields, threshold) if source is None else None
        is_exact = counted is not None or self._is_sample_complete
        fits = self.model_fits(fields)
        if counted is not None:
            shares = counted.counts / self._count_rows(axes)
            is_heavy = shares >= self._choose_exact_cut(threshold)
            values = counted.values[is_heavy].tolist()
            shares = shares[is_heavy]
        else:
            if source is None:
                self._require_estimable(axes, threshold)
            sources = self._choose_sources(axes, source, trusts_model=fits and not by_lift)
            cut = self._choose_cut(threshold, is_exact)
            codes, shares = self._estimate_heavy(sources, axes, cut)
            values = self._decode_values(axes, codes)
        return [
            HeavyValue(fields, values[index], float(shares[index]), is_exact, fits)
            for index in np.argsort(-shares, kind="stable")
        ]

    def _find_exact_counts(
        self, subcube: tuple[str, ...], threshold: float | None
    ) -> CountedValues | None:
        """Return a subcube's exact counts, with its fields in this order; or None if it has none.

        Those of a search are used only if they reach down to the threshold.
        """
        can_use_search = self._choose_cut(threshold, is_exact=True) >= self._min_counted_share
        sparse = self._sparse if can_use_search else []
        for counted in self._named + sparse:
            if counted.subcube == subcube:
                return counted
            if set(counted.subcube) == set(subcube):
                order = [counted.subcube.index(field) for field in subcube]
                values = [tuple(value[index] for index in order) for value in counted.values]
                return CountedValues(subcube, to_object_array(values), counted.counts)
        axes = find_axes(subcube, self._fields)
        ascending = tuple(sorted(axes))
        if not can_use_search or ascending not in self._searched:
            return None
        codes, counts = self._searched[ascending]
        values = self._decode_values(axes, codes[[ascending.index(axis) for axis in axes]])
        return CountedValues(subcube, to_object_array(values), counts)

    def _count_rows(self, axes: Sequence[int]) -> int:
        """Return how many rows have all fields of a counted subcube, but at least 1."""
        return max(self._subcube_rows.get(tuple(sorted(axes)), self.total), 1)

    def _encode_values(self, axes: list[int], values: Sequence[tuple[Any, ...]]) -> Array:
        """Return the codes of some values of a subcube."""
        columns = [
            Keys(to_object_array([value[index] for value in values])) for index in range(len(axes))
        ]
        if any(column.find_missing() is not None for column in columns):
            raise ParameterError("a subcube's value cannot be missing")
        pairs = zip(axes, columns, strict=True)
        return np.stack([find_hashes(self._hashes[axis], column.hashes) for axis, column in pairs])

    def _decode_values(self, axes: list[int], codes: Array) -> list[tuple[Any, ...]]:
        """Return the values of a subcube that have these codes, of which none may be negative."""
        pairs = zip(axes, codes, strict=True)
        columns = [self._values[axis][field_codes] for axis, field_codes in pairs]
        return list(zip(*columns, strict=True))

    # Searching all small subcubes.

    def _search(
        self,
        longest: int,
        ranking: str,
        k: int | None,
        source: str | None,
        threshold: float | None,
    ) -> list[HeavyValue]:
        """Rank the heavy values of all subcubes of up to `longest` fields."""
        longest = check_integer("search", longest)
        by_lift = is_by_lift(ranking)
        if source is None:
            self._require_searchable(longest, threshold)
        results = []
        for axes in self._iterate_promising_subcubes(longest, self._choose_cut(threshold)):
            subcube = tuple(self._fields[axis] for axis in axes)
            rows = self._list_heavy_values(subcube, source, threshold, by_lift)
            results += self._add_lifts(list(axes), rows)
        return rank_heavy_values(results, by_lift, k)

    def _add_lifts(self, axes: list[int], rows: list[HeavyValue]) -> list[HeavyValue]:
        """Fill in the lifts of a subcube's results.

        A lift is the value's share, divided by the product of the shares of its fields' values. A
        field's value that is not kept is given `max_error`, the highest share that it can have.
        """
        codes = self._encode_values(axes, [row.values for row in rows])
        lifts = np.array([row.frequency for row in rows])
        for axis, field_codes in zip(axes, codes, strict=True):
            field_shares = self._estimate_by_model([axis], field_codes[None])
            lifts = lifts / np.where(field_codes >= 0, field_shares, self.max_error)
        return [row._replace(lift=lift) for row, lift in zip(rows, lifts.tolist(), strict=True)]

    def _iterate_promising_subcubes(self, longest: int, cut: float) -> Iterator[tuple[int, ...]]:
        """Yield the axes of the subcubes that may have a heavy value, the shortest first.

        A *part* of a subcube lacks one of its fields. If a subcube has a heavy value, so do all its
        parts (Lemma 4.1 of Kveton and others). That holds only for shares of the same rows. So no
        sparse subcube is ruled out, and if any value is missing, the cut is lowered by
        `SPARSE_SHARE`.
        """
        if self._missing_counts.any():
            cut *= 1 - SPARSE_SHARE
        tried_count = 0
        promising: list[tuple[int, ...]] = [()]
        for length in range(1, min(longest, len(self._fields)) + 1):
            candidates = self._extend_subcubes(
                promising, length, _MAX_SEARCHED_SUBCUBES - tried_count
            )
            tried_count += len(candidates)
            promising = [axes for axes in candidates if self._is_promising(axes, cut)]
            yield from promising

    def _extend_subcubes(
        self, shorter: list[tuple[int, ...]], length: int, max_count: int
    ) -> list[tuple[int, ...]]:
        """Return the subcubes of `length` fields that are sparse or have all parts in `shorter`.

        Raise if there are more than `max_count`.
        """
        field_count = len(self._fields)
        parts = set(shorter)
        prefixes: Iterable[tuple[int, ...]] = shorter
        if self._missing_counts.any():
            # A sparse subcube may have a prefix that is not promising, so all prefixes are tried.
            prefixes = combinations(range(field_count), length - 1)
        candidates = []
        for prefix in prefixes:
            for axis in range(prefix[-1] + 1 if prefix else 0, field_count):
                axes = (*prefix, axis)
                if parts.issuperset(combinations(axes, length - 1)) or self._is_sparse(axes):
                    candidates.append(axes)
            if len(candidates) > max_count:
                raise ParameterError(
                    f"a search of {length} fields at a time would try over "
                    f"{_MAX_SEARCHED_SUBCUBES:,} subcubes; search fewer fields, or raise the "
                    "threshold"
                )
        return candidates

    def _is_promising(self, axes: tuple[int, ...], cut: float) -> bool:
        """Return whether any source suggests that a subcube has a value which reaches the cut."""
        if axes in self._searched or self._is_sparse(axes):
            return True
        if self._default_source == "model" and self._find_heavy_in_model(list(axes), cut).size:
            return True
        _, sample_shares = self._find_heavy_in_sample(list(axes), cut)
        if sample_shares.size:
            return True
        subcube = {self._fields[axis] for axis in axes}
        return any(subcube.issubset(counted.subcube) for counted in self._named)

    # Refusing what the sketch is too small to answer.

    def _require_estimable(self, axes: list[int], threshold: float | None) -> None:
        """Refuse to estimate a subcube's heavy values from too few kept values or sampled rows."""
        self._require_kept_values(threshold)
        # The model has a single field's shares without the sample. A field that no row has leaves
        # nothing to find.
        is_known_exactly = self._default_source == "model" and len(axes) == 1
        has_no_rows = (self._missing_counts[axes].sum(axis=1) == self.total).any()
        if is_known_exactly or has_no_rows:
            return
        subcube = ", ".join(self._fields[axis] for axis in axes)
        self._require_sample(self._count_sampled_rows(axes), threshold, f"({subcube})")

    def _require_searchable(self, longest: int, threshold: float | None) -> None:
        """Refuse a search that could pass over a subcube with a heavy value."""
        self._require_kept_values(threshold)
        if self._default_source == "sample" or min(longest, len(self._fields)) > 1:
            self._require_sample(self._sample.shape[1], threshold, "a search")

    def _require_kept_values(self, threshold: float | None) -> None:
        """Refuse a cut that a value which was not kept might reach."""
        if self.max_error >= self._choose_cut(threshold):
            raise InputError(
                f"values with a share of up to {self.max_error:.2g} were not kept, so heavy ones "
                "may be missed; give a threshold above that, or run again with more memory or a "
                "lower gamma"
            )

    def _require_sample(self, rows: int, threshold: float | None, purpose: str) -> None:
        """Refuse a cut that so many sampled rows cannot resolve, unless they are all the rows.

        `purpose` says in the message what the rows were needed for.
        """
        cut = self._choose_cut(threshold)
        needed_rows = size_minimum_sample(cut)
        has_every_row = self._is_sample_complete or (
            self._default_source == "model" and self._sample.shape[1] == self.total
        )
        if rows < needed_rows and not has_every_row:
            raise InputError(
                f"the sample has {rows:,} rows for {purpose}, and it takes {needed_rows:,} to find "
                f"the values with a share of {cut:g}; raise the threshold, or run again with a "
                "larger sample_size or memory, or with the subcube named and counted by method "
                "two-pass"
            )

    # Merging and storing.

    def _merge(self, other: Self) -> None:
        if self.total and other.total:
            raise MergeError(
                "two-pass subcube results cannot be merged, as each counted only its own heavy "
                "values; run once over all the rows, or save them with method one-pass"
            )
        if other.total:
            vars(self).update(vars(other.copy()))

    def _dump_state(self) -> dict[str, Any]:
        state = {
            "classes": self._class_counts,
            "values": self._values,
            "hashes": self._hashes,
            "counts": self._value_counts,
            "sample": self._sample,
            "named": self._named,
            "left_out": self._max_dropped_count,
        }
        # Earlier releases did not store these parts, so each is left out where it is empty.
        if self._searched:
            state["searched"] = [(axes, *counted) for axes, counted in self._searched.items()]
        if self._sparse:
            state["sparse"] = self._sparse
        if self._subcube_rows:
            state["rows"] = sorted(self._subcube_rows.items())
        if self._missing_counts.any():
            state["absent"] = self._missing_counts
        return state

    def _load_state(self, state: dict[str, Any]) -> None:
        self._class_counts = read_array(state["classes"], np.int64, None)
        class_count = len(self._class_counts)
        require(class_count and (self._class_counts >= 0).all(), "bad counts")
        self._max_dropped_count = read_total(state["left_out"])
        self._hashes = [read_hashes(hashes) for hashes in state["hashes"]]
        sizes = [len(hashes) for hashes in self._hashes]
        require(len(sizes) == len(self._fields), "its fields and values disagree")
        self._values = [
            read_key_values(values, size)
            for values, size in zip(state["values"], sizes, strict=True)
        ]
        self._value_counts = [
            read_array(counts, np.int64, size, class_count)
            for counts, size in zip(state["counts"], sizes, strict=True)
        ]
        for counts in self._value_counts:
            fits_classes = (counts.sum(axis=0) <= self._class_counts).all()
            require((counts >= 0).all() and fits_classes, "bad counts")

        code_limits = np.array(sizes)[:, None]
        self._sample = read_array(state["sample"], np.int32, len(sizes), None)
        is_valid = (self._sample >= MISSING_CODE) & (self._sample < code_limits)
        require(is_valid.all(), "a bad sample")
        shape = (len(sizes), class_count)
        missing = read_array(state.get("absent", np.zeros(shape, np.int64)), np.int64, *shape)
        require(((missing >= 0) & (missing <= self._class_counts)).all(), "bad counts")
        self._missing_counts = missing

        self._subcube_rows = {tuple(axes): read_total(rows) for axes, rows in state.get("rows", ())}
        self._named = [self._read_counted_values(*stored) for stored in state["named"]]
        self._sparse = [self._read_counted_values(*stored) for stored in state.get("sparse", ())]
        for axes, codes, counts in state.get("searched", ()):
            require(axes == sorted(set(axes) & set(range(len(sizes)))), "a subcube is amiss")
            counts = read_array(counts, np.int64, None)
            codes = read_array(codes, np.int32, len(axes), len(counts))
            require(((codes >= 0) & (codes < code_limits[axes])).all(), "a bad code")
            self._searched[tuple(axes)] = CountedCodes(codes, counts)

    def _read_counted_values(self, subcube: Any, values: Any, counts: Any) -> CountedValues:
        """Read and check the stored counts of one subcube."""
        find_axes(subcube, self._fields)  # Raises for an unknown field.
        counts = read_array(counts, np.int64, None)
        values = read_key_values(values, len(counts))
        require(all(len(value) == len(subcube) for value in values), "a named subcube is amiss")
        return CountedValues(tuple(subcube), values, counts)


def _look_up_value(counted: CountedValues, values: Mapping[str, Key]) -> Array:
    """Return an array with the position of one value among those that were counted, or -1."""
    counted_hashes = Keys.from_column(counted.values.tolist()).hashes
    return find_hashes(counted_hashes, Keys.from_column([tuple(values.values())]).hashes)
