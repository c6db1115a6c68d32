"""The naive Bayes model of one window, the sample that checks it, and its exact counts."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self, get_args

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, MergeError, ParameterError, unknown_name_error
from beam_sketch.core._exports import public
from beam_sketch.core._format import (
    read_array,
    read_hashes,
    read_key_values,
    read_total,
    require,
)
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Key, Keys, to_object_array
from beam_sketch.core._lookup import factorize, find_hashes, gather
from beam_sketch.core._parameters import check_choice, check_names, check_share
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Summary
from beam_sketch.sketches.subcubes import _search, _sizes
from beam_sketch.sketches.subcubes._search import (
    ABSENT,
    Estimates,
    FoundRow,
    Ranking,
    SubcubeRow,
    as_shown,
    contradicted,
    row_hashes,
    subcube_table,
)

AnswerSource = Literal["model", "sample"]
SOURCES: tuple[str, ...] = get_args(AnswerSource)


@public()
class SubcubeModel(Estimates, Summary, kind="subcube_model"):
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
        self._fields, self._class_field = check_names("fields", fields, 1), class_field
        self._gamma = check_share("gamma", gamma, allow_one=True)
        self._threshold = _sizes.validate_threshold(threshold)
        # The highest count that a value without a code can have.
        self._left_out = 0
        # Only the sampling method changes these, on the view that it answers through.
        self._source, self._sample_is_whole = "model", False
        self._classes: Array = np.zeros(1, np.int64)
        self._values: list[Array] = [np.empty(0, object) for _ in self._fields]
        self._hashes: list[Array] = [np.empty(0, np.uint64) for _ in self._fields]
        self._counts: list[Array] = [np.empty((0, 1), np.int64) for _ in self._fields]
        self._sample: Array = np.empty((len(self._fields), 0), np.int32)
        self._named: list[tuple[tuple[str, ...], Array, Array]] = []
        # For each subcube that a search recounted, by its ascending axes: codes and exact counts.
        self._searched: dict[tuple[int, ...], tuple[Array, Array]] = {}
        # The same as `_named`, for those of a search that too few rows have for a sample to tell.
        self._sparse: list[tuple[tuple[str, ...], Array, Array]] = []
        # The rows that lack each field, by class; and by its axes, those of a counted subcube.
        self._absent: Array = np.zeros((len(self._fields), 1), np.int64)
        self._rows: dict[tuple[int, ...], int] = {}

    @property
    def parameters(self) -> dict[str, Any]:
        shares = {"gamma": self._gamma, "threshold": self._threshold}
        return {"fields": self._fields, "class_field": self._class_field, **shares}

    @property
    def max_bytes(self) -> int:
        searched = sum(codes.nbytes + counts.nbytes for codes, counts in self._searched.values())
        return self._sample.nbytes + searched + sum(c.nbytes + 40 * len(c) for c in self._counts)

    @property
    def max_error(self) -> float:
        """The largest share of the rows that a field's value can have without being kept."""
        return self._left_out / max(self.total, 1)

    def frequency(self, values: Mapping[str, Key], *, source: AnswerSource | None = None) -> float:
        """The share of rows with these values: exact if they were counted, or else an estimate.

        Args:
          values: A value for each field of a subcube, such as {"shop": "north", "drink": "tea"}.
          source: "model" or "sample", to get that estimate even where there is an exact count.
        """
        return self._frequency(values, source, None)

    def _frequency(
        self, values: Mapping[str, Key], source: str | None, threshold: float | None
    ) -> float:
        axes = self._axes(list(values))
        codes = self._codes(axes, [tuple(values.values())])
        if source is None and (counted := self._counted(tuple(values), threshold)) is not None:
            keys, counts = counted
            (found,) = find_hashes(
                Keys.from_column(keys).hashes, Keys.from_column([tuple(values.values())]).hashes
            )
            if found >= 0:
                return float(counts[found] / self._rows_with(axes))
            # A value that was not counted is light, and among the rows that are left.
            most = min(1 - counts.sum() / self._rows_with(axes), self._counted_from)
            return float(min(self._modelled(axes, codes)[0], most))
        sampled = self._sampled(axes, codes)[0] / max(self._sample_of(axes).shape[1], 1)
        if self._asked(source) == "sample":
            return float(sampled)
        modelled = self._modelled(axes, codes)[0]
        if source is None and len(axes) > 1:
            cut = self._cut(threshold)
            overlooked = modelled < cut and sampled >= self._overruling_share(axes, cut)
            if overlooked or not self.model_fits(list(values)):
                return float(sampled)
        return float(modelled)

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
          source: "model" or "sample", to get that estimate even where there is an exact count.
          threshold: The least share of the rows to list, in place of the default.
        """
        counted = self._counted(tuple(values), threshold) if source is None else None
        if counted is None:
            if source is None:
                self._require_room(self._axes(list(values)), threshold)
            cut = self._cut(threshold, self._sample_is_whole)
            return self._frequency(values, source, threshold) >= cut
        keys, counts = counted
        found = find_hashes(
            Keys.from_column(keys).hashes, Keys.from_column([tuple(values.values())]).hashes
        )
        rows = self._rows_with(self._axes(list(values)))
        return bool(gather(counts, found)[0] / rows >= self._named_cut(threshold))

    def all_query(
        self,
        subcube: Sequence[str] | str,
        *,
        source: AnswerSource | None = None,
        threshold: float | None = None,
    ) -> pa.Table:
        """The heavy values of a subcube, as subcube, values, frequency, exact and model_fits.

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
        return subcube_table(self._heavy_values(subcube, source, threshold), SubcubeRow)

    def search(
        self,
        longest: int,
        *,
        rank: Ranking = "frequency",
        k: int | None = None,
        source: AnswerSource | None = None,
        threshold: float | None = None,
    ) -> pa.Table:
        """`all_query` for every subcube of up to `longest` fields, with columns lift and rank.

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
        return subcube_table(_search.search(self, longest, rank, k, source, threshold), FoundRow)

    def model_fits(self, subcube: Sequence[str] | str) -> bool:
        """False if the model is off by over a factor of 2 on a value that may be heavy.

        An error that large could hide a heavy value. False is wrong at most once in 1,000 calls.
        True means only that no such error was seen, and a small sample sees few.

        Args:
          subcube: Some of the fields, as a list or as text with commas.
        """
        axes, cut = self._axes(subcube), self._cut(None)
        if self._source == "sample":
            return True
        suspects = [self._heavy_in_model(axes, cut), self._heavy_in_sample(axes, cut)[0]]
        codes = np.concatenate(suspects, axis=1)
        codes = codes[:, factorize(row_hashes(codes))[1]]
        sampled = self._sampled(axes, codes)
        if contradicted(
            self._modelled(axes, codes), sampled, max(self._sample_of(axes).shape[1], 1)
        ):
            return False
        keys, counts = self._counted(check_names("subcube", subcube)) or ([], np.empty(0))
        heavy = np.flatnonzero(counts >= self._gamma * self._rows_with(axes))
        codes = self._codes(axes, [keys[index] for index in heavy])
        return not contradicted(self._modelled(axes, codes), counts[heavy], self._rows_with(axes))

    def _asked(self, source: str | None) -> str:
        if check_choice("source", source or self._source, SOURCES) == "model" != self._source:
            raise ParameterError("the sampling method has no model; leave out source")
        return source or self._source

    def _cut(self, threshold: float | None, exact: bool = False) -> float:
        """The share from which the answer is YES."""
        usual = self._gamma if exact else self._gamma / 2
        return _sizes.validate_threshold(threshold) or self._threshold or usual

    @property
    def _counted_from(self) -> float:
        return min(self._gamma, self._threshold or 1) / 2

    def _named_cut(self, threshold: float | None) -> float:
        cut, counted_from = self._cut(threshold, True), self._counted_from
        if cut < counted_from:
            raise ParameterError(
                f"a named subcube was counted from a share of {counted_from:g}, so threshold "
                f"{cut:g} would miss values; give a source, or run again with that threshold"
            )
        return cut

    def _heavy_values(
        self,
        subcube: Sequence[str] | str,
        source: str | None = None,
        threshold: float | None = None,
        by_lift: bool = False,
    ) -> list[SubcubeRow]:
        fields, axes = check_names("subcube", subcube, 1), self._axes(subcube)
        counted = self._counted(fields, threshold) if source is None else None
        exact, fits = counted is not None or self._sample_is_whole, self.model_fits(fields)
        if counted is not None:
            keys, shares = counted[0], counted[1] / self._rows_with(axes)
            kept = np.flatnonzero(shares >= self._named_cut(threshold))
        else:
            if source is None:
                self._require_room(axes, threshold)
            sources = self._sources(axes, source, fits and not by_lift)
            codes, shares = self._heavy_by(sources, axes, self._cut(threshold, exact))
            columns = (self._values[axis][line] for axis, line in zip(axes, codes, strict=True))
            keys, kept = list(zip(*columns, strict=True)), np.arange(len(shares))
        ranked = kept[np.argsort(-shares[kept], kind="stable")]
        return [SubcubeRow(fields, keys[at], float(shares[at]), exact, fits) for at in ranked]

    def _sources(self, axes: list[int], source: str | None, trusts_model: bool) -> Sequence[str]:
        """Which estimates answer for a subcube that was not counted, the better one first."""
        # The model knows the shares of a single field's values without assuming anything.
        if source is not None or self._source == "sample" or len(axes) == 1:
            return [self._asked(source)]
        # A model that fits on the whole can still put single heavy values too low.
        return ["model", "sample"] if trusts_model else ["sample"]

    def _require_room(self, axes: list[int], threshold: float | None) -> None:
        """Refuse to estimate a subcube's heavy values from too few kept values or sampled rows."""
        self._require_values(threshold)
        known_exactly = self._source == "model" and len(axes) == 1
        if known_exactly or (self._absent[axes].sum(axis=1) == self.total).any():
            return
        subcube = ", ".join(self._fields[axis] for axis in axes)
        self._require_sample(self._sample_of(axes).shape[1], threshold, f"({subcube})")

    def _require_search_room(self, longest: int, threshold: float | None) -> None:
        """Refuse a search that could pass over a subcube with a heavy value."""
        self._require_values(threshold)
        if self._source == "sample" or min(longest, len(self._fields)) > 1:
            self._require_sample(self._sample.shape[1], threshold, "a search")

    def _require_values(self, threshold: float | None) -> None:
        if self.max_error >= self._cut(threshold):
            raise InputError(
                f"values with a share of up to {self.max_error:.2g} were not kept, so heavy ones "
                "may be missed; give a threshold above that, or run again with more memory or a "
                "lower gamma"
            )

    def _require_sample(self, rows: int, threshold: float | None, wanted: str) -> None:
        cut = self._cut(threshold)
        has_every_row = self._sample_is_whole or (
            self._source == "model" and self._sample.shape[1] == self.total
        )
        if rows < (needed := _sizes.size_minimum_sample(cut)) and not has_every_row:
            raise InputError(
                f"the sample has {rows:,} rows for {wanted}, and it takes {needed:,} to find the "
                f"values with a share of {cut:g}; raise the threshold, or run again with a larger "
                "sample_size or memory, or with the subcube named and counted by method two-pass"
            )

    def _list_results(self, selection: Selection) -> ResultTable:
        """By default the named subcubes."""
        source, threshold, searching = selection.source, selection.threshold, selection.search
        if source is not None:
            self._require_values(threshold)
        if source == "sample":
            self._require_sample(self._sample.shape[1], threshold, "all subcubes")
        if searching is not None:
            found = _search.search(self, searching, selection.rank, selection.k, source, threshold)
            return ResultTable.from_rows(FoundRow._fields, as_shown(found))
        subcubes = selection.subcubes or [fields for fields, _, _ in self._named]
        rows = [row for fields in subcubes for row in self._heavy_values(fields, source, threshold)]
        # A model that misses every heavy value leaves no row to carry model_fits.
        misfits = [
            f"the model does not fit ({', '.join(fields)}) and may miss heavy values; leave out "
            "--source"
            for fields in subcubes
            if source == "model" and not self.model_fits(fields)
        ]
        return ResultTable.from_rows(SubcubeRow._fields, as_shown(rows), misfits)

    def _describe_contents(self) -> str:
        counted = [", ".join(fields) for fields, _, _ in self._named]
        return "; ".join([f"{self.total:,} rows", *(f"counted {fields}" for fields in counted)])

    def _axes(self, subcube: Sequence[str] | str) -> list[int]:
        fields = check_names("subcube", subcube, 1)
        for field in fields:
            if field not in self._fields:
                raise unknown_name_error("field", field, self._fields)
        return [self._fields.index(field) for field in fields]

    def _counted(
        self, subcube: tuple[str, ...], threshold: float | None = None
    ) -> tuple[list[tuple[Any, ...]], Array] | None:
        """The exact counts of a subcube's candidates, in any order of fields, if there are any."""
        reached = self._cut(threshold, True) >= self._counted_from
        for fields, keys, counts in self._named + self._sparse * reached:
            if set(fields) == set(subcube):
                if fields == subcube:
                    return list(keys), counts
                places = [fields.index(field) for field in subcube]
                return [tuple(key[place] for place in places) for key in keys], counts
        axes = self._axes(subcube)
        ascending = tuple(sorted(axes))
        if ascending not in self._searched or not reached:
            return None
        codes, counts = self._searched[ascending]
        columns = (self._values[axis][codes[ascending.index(axis)]] for axis in axes)
        return list(zip(*columns, strict=True)), counts

    def _codes(self, axes: list[int], keys: Sequence[tuple[Any, ...]]) -> Array:
        columns = [
            Keys(to_object_array([key[place] for key in keys])) for place in range(len(axes))
        ]
        if any(column.find_missing() is not None for column in columns):
            raise ParameterError("a subcube's value cannot be missing")
        pairs = zip(axes, columns, strict=True)
        return np.stack([find_hashes(self._hashes[axis], column.hashes) for axis, column in pairs])

    def _merge(self, other: Self) -> None:
        if self.total and other.total:
            raise MergeError(
                "two-pass subcube results cannot be merged, as each counted only its own heavy "
                "values; run once over all the rows, or save them with method one-pass"
            )
        if other.total:
            vars(self).update(vars(other.copy()))

    def _dump_state(self) -> dict[str, Any]:
        searched = [(axes, *counted) for axes, counted in self._searched.items()]
        later: dict[str, Any] = {
            "searched": searched,
            "sparse": self._sparse,
            "rows": sorted(self._rows.items()),
        }
        later["absent"] = self._absent if self._absent.any() else ()
        return {
            "classes": self._classes,
            "values": self._values,
            "hashes": self._hashes,
            "counts": self._counts,
            "sample": self._sample,
            "named": self._named,
            "left_out": self._left_out,
            **{name: value for name, value in later.items() if len(value)},
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        self._classes = read_array(state["classes"], np.int64, None)
        require(len(self._classes) and (self._classes >= 0).all(), "bad counts")
        self._left_out = read_total(state["left_out"])
        self._hashes = [read_hashes(hashes) for hashes in state["hashes"]]
        sizes = [len(hashes) for hashes in self._hashes]
        require(len(sizes) == len(self._fields), "its fields and values disagree")
        self._values = [read_key_values(*pair) for pair in zip(state["values"], sizes, strict=True)]
        self._counts = [
            read_array(counts, np.int64, size, len(self._classes))
            for counts, size in zip(state["counts"], sizes, strict=True)
        ]
        for counts in self._counts:
            require(
                (counts >= 0).all() and (counts.sum(axis=0) <= self._classes).all(), "bad counts"
            )
        self._sample = read_array(state["sample"], np.int32, len(sizes), None)
        require(
            ((self._sample >= ABSENT) & (np.array(sizes) > self._sample.T).T).all(), "a bad sample"
        )
        shape = len(sizes), len(self._classes)
        self._absent = read_array(state.get("absent", np.zeros(shape, np.int64)), np.int64, *shape)
        require(((self._absent >= 0) & (self._absent <= self._classes)).all(), "bad counts")
        self._rows = {tuple(axes): read_total(rows) for axes, rows in state.get("rows", ())}
        self._named = [self._stored_counts(*own) for own in state["named"]]
        self._sparse = [self._stored_counts(*own) for own in state.get("sparse", ())]
        for axes, codes, counts in state.get("searched", ()):
            require(axes == sorted(set(axes) & set(range(len(sizes)))), "a subcube is amiss")
            exact = read_array(counts, np.int64, None)
            codes = read_array(codes, np.int32, len(axes), len(exact))
            require(((codes >= 0) & (np.array(sizes)[axes] > codes.T).T).all(), "a bad code")
            self._searched[tuple(axes)] = codes, exact

    def _stored_counts(self, fields: Any, keys: Any, counts: Any) -> tuple[Any, Array, Array]:
        self._axes(fields)
        exact = read_array(counts, np.int64, None)
        values = read_key_values(keys, len(exact))
        require(all(len(key) == len(fields) for key in values), "a named subcube is amiss")
        return tuple(fields), values, exact
