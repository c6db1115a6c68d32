"""The heavy values of every small subcube, ranked together.

How subcubes treat missing values: as gaps that leave rows out, or as a value of their own.

Result rows of subcubes as Arrow tables.

The shares of values by the naive Bayes model, and by the sample.

A value is a code: its index among its field's heavy values.

Whether counts contradict a model.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, Literal, NamedTuple, Protocol, get_args

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys, to_arrow
from beam_sketch.core._lookup import factorize, find_hashes
from beam_sketch.core._parameters import check_choice, check_integer
from beam_sketch.sketches.frequent._frequent_items import FrequentItems
from beam_sketch.sketches.shared._inputs import MISSING

# In a sample, the hash and the code of a gap.
GAP, ABSENT = np.uint64(0x6A09E667F3BCC908), -2
# A subcube that may lack more than this share of the rows is sparse.
SPARSE = 0.1


def hashes_of(column: Keys) -> Array:
    missing = column.find_missing()
    return column.hashes if missing is None else np.where(missing, GAP, column.hashes)


def codes_of(known: Array, hashes: Array) -> Array:
    """Each hash's place among those that are known; -1 for another, and ABSENT for a gap."""
    return np.where(hashes == GAP, np.int32(ABSENT), find_hashes(known, hashes))


def bound_dropped_count(fields: Sequence[FrequentItems], rows: int) -> int:
    """The highest count of a value that is not kept, as if every field had all the rows."""
    return max(-(-int(own.max_error) * rows // max(int(own.total), 1)) for own in fields)


def as_shown(rows: Sequence[Any]) -> list[Any]:
    """Result rows, with None where a missing value was counted."""
    return [
        row._replace(values=tuple(None if value == MISSING else value for value in row.values))
        if MISSING in row.values
        else row
        for row in rows
    ]


Ranking = Literal["frequency", "lift"]
RANKINGS: tuple[Ranking, ...] = get_args(Ranking)
_MOST_SUBCUBES = 200_000


class SubcubeRow(NamedTuple):
    subcube: tuple[str, ...]
    values: tuple[Any, ...]
    frequency: float
    exact: bool
    model_fits: bool


class FoundRow(NamedTuple):
    subcube: tuple[str, ...]
    values: tuple[Any, ...]
    frequency: float
    exact: bool
    model_fits: bool
    lift: float
    rank: int


class _Searchable(Protocol):
    """What a search asks of a `SubcubeModel`."""

    _fields: tuple[str, ...]
    _source: str
    _absent: Array
    _named: list[tuple[tuple[str, ...], Array, Array]]
    _searched: dict[tuple[int, ...], tuple[Array, Array]]

    @property
    def max_error(self) -> float: ...
    def _require_search_room(self, longest: int, threshold: float | None) -> None: ...
    def _cut(self, threshold: float | None) -> float: ...
    def _is_sparse(self, axes: Sequence[int]) -> bool: ...
    def _axes(self, subcube: Sequence[str]) -> list[int]: ...
    def _codes(self, axes: list[int], keys: Sequence[tuple[Any, ...]]) -> Array: ...
    def _modelled(self, axes: list[int], codes: Array) -> Array: ...
    def _heavy_in_model(self, axes: list[int], threshold: float) -> Array: ...
    def _heavy_in_sample(self, axes: list[int], threshold: float) -> tuple[Array, Array]: ...
    def _heavy_values(
        self, subcube: Sequence[str], source: str | None, threshold: float | None, by_lift: bool
    ) -> list[SubcubeRow]: ...


def search(
    model: _Searchable,
    longest: int,
    ranking: str,
    k: int | None,
    source: str | None,
    threshold: float | None,
) -> list[FoundRow]:
    longest, by_lift = (
        check_integer("search", longest),
        check_choice("rank", ranking, RANKINGS) == "lift",
    )
    if source is None:
        model._require_search_room(longest, threshold)
    found: list[FoundRow] = []
    for axes in alive(model, longest, model._cut(threshold)):
        fields = tuple(model._fields[axis] for axis in axes)
        rows = model._heavy_values(fields, source, threshold, by_lift)
        codes = model._codes(list(axes), [row.values for row in rows])
        shares = np.array([row.frequency for row in rows])
        for axis, line in zip(axes, codes, strict=True):
            marginal = np.where(line >= 0, model._modelled([axis], line[None]), model.max_error)
            shares = shares / marginal
        found += [FoundRow(*row, lift, 0) for row, lift in zip(rows, shares.tolist(), strict=True)]
    found.sort(key=lambda row: (-row.lift if by_lift else 0, -row.frequency))
    kept = found if k is None else found[: check_integer("k", k)]
    return [row._replace(rank=rank) for rank, row in enumerate(kept, 1)]


def alive(model: _Searchable, longest: int, cut: float) -> Iterator[tuple[int, ...]]:
    """The subcubes that may have a heavy value. By Lemma 4.1, all their parts have one too.

    That is of shares of the same rows, so it rules out no sparse subcube.
    """
    count, tried = len(model._fields), 0
    named = [set(model._axes(fields)) for fields, _, _ in model._named]
    level: dict[tuple[int, ...], None] = {(): None}
    if gappy := bool(model._absent.any()):
        cut *= 1 - SPARSE
    for length in range(1, min(longest, count) + 1):
        candidates = []
        for prefix in combinations(range(count), length - 1) if gappy else level:
            longer = ((*prefix, axis) for axis in range(prefix[-1] + 1 if prefix else 0, count))
            candidates += [
                a
                for a in longer
                if all(p in level for p in combinations(a, length - 1)) or model._is_sparse(a)
            ]
            if tried + len(candidates) > _MOST_SUBCUBES:
                raise ParameterError(
                    f"a search of {length} fields at a time would try over {_MOST_SUBCUBES:,} "
                    "subcubes; search fewer fields, or raise the threshold"
                )
        tried += len(candidates)
        level = {
            axes: None
            for axes in candidates
            if axes in model._searched
            or model._is_sparse(axes)
            or (model._source == "model" and model._heavy_in_model(list(axes), cut).size)
            or model._heavy_in_sample(list(axes), cut)[1].size
            or any(fields.issuperset(axes) for fields in named)
        }
        yield from level


def subcube_table(rows: Sequence[Any], kind: Any) -> pa.Table:
    rows = as_shown(rows)
    types = {float: pa.float64(), bool: pa.bool_(), int: pa.int64()}
    columns = {
        "subcube": pa.array([row.subcube for row in rows], pa.list_(pa.string())),
        "values": to_arrow([row.values for row in rows]),
    }
    for name, python_type in list(kind.__annotations__.items())[2:]:
        columns[name] = pa.array([getattr(row, name) for row in rows], types[python_type])
    return pa.table(columns)


_BLOCK_CELLS = 2**22


class Estimates:
    """The part of `SubcubeModel` that works on codes alone."""

    _classes: Array
    _counts: list[Array]
    _sample: Array
    _absent: Array
    _rows: dict[tuple[int, ...], int]

    @property
    def total(self) -> int:
        """The number of rows."""
        return int(self._classes.sum())

    def _given_class(self, axis: int) -> Array:
        """P(value | class), with a last row of zeros for the code -1."""
        present = np.maximum(self._classes - self._absent[axis], 1)
        return np.vstack([self._counts[axis] / present, 0 * self._classes])

    def _of_classes(self, axes: list[int]) -> Array:
        """P(class), among the rows that have these fields."""
        rows = self._classes * (1 - self._absent[axes] / np.maximum(self._classes, 1)).prod(axis=0)
        return np.asarray(rows / (rows.sum() or 1))

    def _rows_with(self, axes: Sequence[int]) -> int:
        """Of a counted subcube, or 1 if it has none."""
        return max(self._rows.get(tuple(sorted(axes)), self.total), 1)

    def _is_sparse(self, axes: Sequence[int]) -> bool:
        return bool(self._absent[list(axes)].sum() > SPARSE * self.total)

    def _sample_of(self, axes: list[int]) -> Array:
        rows = self._sample[axes]
        return rows[:, (rows != ABSENT).all(axis=0)] if self._absent[axes].any() else rows

    def _modelled(self, axes: list[int], codes: Array) -> Array:
        shares = self._of_classes(axes)
        for axis, line in zip(axes, codes, strict=True):
            shares = shares * self._given_class(axis)[line]
        return np.asarray(shares.sum(axis=1))

    def _heavy_in_model(self, axes: list[int], threshold: float) -> Array:
        """AllQuery, a field at a time: no part of a heavy value is light (Lemma 4.1)."""
        shares = self._of_classes(axes)[None]
        codes = np.empty((0, 1), np.int32)
        for axis in axes:
            given = self._given_class(axis)
            step = max(_BLOCK_CELLS // len(given), 1)
            blocks = [
                np.argwhere(shares[start : start + step] @ given.T >= threshold)
                + np.array([start, 0])
                for start in range(0, max(len(shares), 1), step)
            ]
            prefixes, values = np.concatenate(blocks).T
            shares = shares[prefixes] * given[values]
            codes = np.vstack([codes[:, prefixes], values.astype(np.int32)])
        return codes

    def _heavy_in_sample(self, axes: list[int], threshold: float) -> tuple[Array, Array]:
        rows = self._sample_of(axes)
        groups, firsts = factorize(row_hashes(rows))
        codes, shares = rows[:, firsts], np.bincount(groups) / max(len(groups), 1)
        heavy = (shares >= threshold) & (codes >= 0).all(axis=0)
        return codes[:, heavy], shares[heavy]

    def _heavy_by(
        self, sources: Sequence[str], axes: list[int], threshold: float
    ) -> tuple[Array, Array]:
        """The heavy values by any of these sources, with their shares by the first such."""
        estimates = []
        if "model" in sources:
            modelled = self._heavy_in_model(axes, threshold)
            estimates.append((modelled, self._modelled(axes, modelled)))
            threshold = self._overruling_share(axes, threshold)
        if "sample" in sources:
            estimates.append(self._heavy_in_sample(axes, threshold))
        codes, shares = (np.concatenate(parts, axis=-1) for parts in zip(*estimates, strict=True))
        firsts = factorize(row_hashes(codes))[1]
        return codes[:, firsts], shares[firsts]

    def _overruling_share(self, axes: list[int], threshold: float) -> float:
        """The share of the sample from which a value is listed although the model calls it light.

        That is three standard deviations below a heavy value's, which is twice the threshold.
        """
        deviation = math.sqrt(2 * threshold / max(self._sample_of(axes).shape[1], 1))
        return max(2 * threshold - 3 * deviation, threshold)

    def _sampled(self, axes: list[int], codes: Array) -> Array:
        """How many sampled rows have each of these distinct values."""
        found = find_hashes(row_hashes(codes), row_hashes(self._sample[axes]))
        counts = np.bincount(found + 1, minlength=codes.shape[1] + 1)[1:]
        return np.asarray(counts * (codes >= 0).all(axis=0))


def row_hashes(codes: Array) -> Array:
    return hash_tuples(list(codes.astype(np.int64).view(np.uint64)))


# Within this factor, the model says YES from gamma / 2 to every value at gamma or above, and NO to
# every value under gamma / 4.
_TOLERANCE = 2
_FALSE_ALARMS = 0.001


def contradicted(modelled: Array, counts: Array, rows: int) -> bool:
    """Whether some value's count among `rows` is surely more than a factor of 2 from the model."""
    return bool(
        len(counts) and (surprise(modelled, counts, rows) > most_surprise(len(counts))).any()
    )


def surprise(modelled: Array, counts: Array, rows: Array | int) -> Array:
    """By Chernoff's bound, minus the logarithm of the chance of each count if the model fits."""
    seen = counts / rows
    nearest = np.clip(
        np.clip(seen, modelled / _TOLERANCE, modelled * _TOLERANCE), 1e-300, 1 - 1e-15
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = [seen * np.log(seen / nearest), (1 - seen) * np.log((1 - seen) / (1 - nearest))]
    return np.asarray(rows * np.nansum(terms, axis=0))


def most_surprise(values: Array | int) -> Array:
    """The risk of a false alarm is shared out over the values."""
    return np.asarray(np.log(np.maximum(values, 1) / _FALSE_ALARMS))
