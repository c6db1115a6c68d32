"""Shares of a subcube's values by a naive Bayes model and by a sample, and the test between them.

A *subcube* is a set of fields, given by their *axes*, which are their positions among all the
fields. A *value* of it has a value for each of those fields. Its *share* is of the rows that have
them all, and it is *heavy* from the share `gamma` on. Estimates are usually listed from a
*threshold* of `gamma / 2`. The paper is that of Kveton, Muthukrishnan, Vu and Xian.

A *class* is a value of a column that the user chose. Without such a column all rows are one class.
The *model* takes the fields to be independent within each class, so a value's share is the sum over
the classes of P(class) times the product of P(field's value | class).

The model keeps only the frequent values of each field, and a value's *code* is its position among
those. A value that is not kept has the code -1, and a missing one has `MISSING_CODE`. An array of
`codes` has the shape (fields of the subcube, values).
"""

import math
from collections.abc import Sequence

import numpy as np

from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, find_hashes
from beam_sketch.sketches.frequent._frequent_items import FrequentItems

# What a missing value is in a sample of hashes, and in a sample of codes. The hash is arbitrary.
MISSING_HASH = np.uint64(0x6A09E667F3BCC908)
MISSING_CODE = -2
# A subcube is *sparse* if more than this share of the rows may lack one of its fields.
SPARSE_SHARE = 0.1

# The most shares that are computed at a time.
_MAX_CELLS = 2**22
# Within this factor of the truth, the model lists, from gamma / 2, every value at gamma or above
# and no value under gamma / 4.
_TOLERATED_FACTOR = 2
_FALSE_ALARM_RATE = 0.001
# The share of a budget of memory that goes to the sample that checks a model.
_CHECK_SAMPLE_SHARE = 0.2
# A sample must expect this many rows of a value at the threshold. A heavy value has twice that
# share, and then falls short of the threshold once in 200 times.
_ROWS_AT_THRESHOLD = 10


class ShareEstimates:
    """The part of `SubcubeModel` that works on codes alone.

    Its arrays start empty. `SubcubeModel._load_state` or `SubcubeSketch._build_model` fills them.
    """

    def __init__(self, field_count: int) -> None:
        # The rows in each class.
        self._class_counts: Array = np.zeros(1, np.int64)
        # For each field, the rows with each kept value, in the shape (values, classes).
        self._value_counts: list[Array] = [np.empty((0, 1), np.int64) for _ in range(field_count)]
        # The rows that lack each field, in the shape (fields, classes).
        self._missing_counts: Array = np.zeros((field_count, 1), np.int64)
        # The codes of the sampled rows, in the shape (fields, rows).
        self._sample: Array = np.empty((field_count, 0), np.int32)

    @property
    def total(self) -> int:
        """The number of rows."""
        return int(self._class_counts.sum())

    def _is_sparse(self, axes: Sequence[int]) -> bool:
        return bool(self._missing_counts[list(axes)].sum() > SPARSE_SHARE * self.total)

    def _compute_value_shares(self, axis: int) -> Array:
        """Return P(value | class) for one field, in the shape (values + 1, classes).

        The last row is zeros, and is what the code -1 indexes.
        """
        present = np.maximum(self._class_counts - self._missing_counts[axis], 1)
        return np.vstack([self._value_counts[axis] / present, np.zeros_like(self._class_counts)])

    def _compute_class_shares(self, axes: list[int]) -> Array:
        """Return P(class), among the rows that have all these fields.

        That is an estimate: the fields are taken to be missing independently within each class.
        """
        missing_shares = self._missing_counts[axes] / np.maximum(self._class_counts, 1)
        rows = self._class_counts * (1 - missing_shares).prod(axis=0)
        return np.asarray(rows / (rows.sum() or 1))

    def _estimate_by_model(self, axes: list[int], codes: Array) -> Array:
        """Return the model's share for each of some values."""
        shares = self._compute_class_shares(axes)
        for axis, field_codes in zip(axes, codes, strict=True):
            shares = shares * self._compute_value_shares(axis)[field_codes]
        return np.asarray(shares.sum(axis=1))

    def _find_heavy_in_model(self, axes: list[int], threshold: float) -> Array:
        """Return the codes of the values whose share in the model reaches a threshold.

        This is the paper's AllQuery. It extends the heavy prefixes by one field at a time, as no
        part of a heavy value is light (Lemma 4.1).
        """
        # A prefix is a value of the first few fields. At the start there is one, of no fields.
        codes = np.empty((0, 1), np.int32)
        # For each heavy prefix so far, P(prefix and class).
        shares = self._compute_class_shares(axes)[None]
        for axis in axes:
            value_shares = self._compute_value_shares(axis)
            step = max(_MAX_CELLS // len(value_shares), 1)
            heavy_pairs = []
            for start in range(0, max(len(shares), 1), step):
                is_heavy = shares[start : start + step] @ value_shares.T >= threshold
                heavy_pairs.append(np.argwhere(is_heavy) + np.array([start, 0]))
            prefixes, values = np.concatenate(heavy_pairs).T
            shares = shares[prefixes] * value_shares[values]
            codes = np.vstack([codes[:, prefixes], values.astype(np.int32)])
        return codes

    def _select_sample(self, axes: list[int]) -> Array:
        """Return the codes of these fields in the sampled rows that have all of them."""
        codes = self._sample[axes]
        if not self._missing_counts[axes].any():
            return codes
        return codes[:, (codes != MISSING_CODE).all(axis=0)]

    def _count_sampled_rows(self, axes: list[int]) -> int:
        return int(self._select_sample(axes).shape[1])

    def _count_in_sample(self, axes: list[int], codes: Array) -> Array:
        """Return how many sampled rows have each of these distinct values."""
        matches = find_hashes(_hash_codes(codes), _hash_codes(self._sample[axes]))
        # Adding one puts the rows that match nothing in a first bin, which is dropped.
        counts = np.bincount(matches + 1, minlength=codes.shape[1] + 1)[1:]
        # The code -1 stands for many values, so a value that has it cannot be counted.
        return np.asarray(counts * (codes >= 0).all(axis=0))

    def _find_heavy_in_sample(self, axes: list[int], threshold: float) -> tuple[Array, Array]:
        """Return the codes and the shares of the values that reach a threshold in the sample."""
        sample = self._select_sample(axes)
        value_numbers, first_rows = factorize(_hash_codes(sample))
        codes = sample[:, first_rows]
        shares = np.bincount(value_numbers) / max(len(value_numbers), 1)
        is_heavy = (shares >= threshold) & (codes >= 0).all(axis=0)
        return codes[:, is_heavy], shares[is_heavy]

    def _estimate_heavy(
        self, sources: Sequence[str], axes: list[int], threshold: float
    ) -> tuple[Array, Array]:
        """Return the codes and shares of the values that are heavy by any of these sources.

        `sources` has "model", "sample" or both. With both, the sample must reach the higher share
        of `_compute_overruling_share`, and the model gives the share of a value that both find.
        """
        code_parts = []
        share_parts = []
        if "model" in sources:
            codes = self._find_heavy_in_model(axes, threshold)
            code_parts.append(codes)
            share_parts.append(self._estimate_by_model(axes, codes))
            threshold = self._compute_overruling_share(axes, threshold)
        if "sample" in sources:
            codes, shares = self._find_heavy_in_sample(axes, threshold)
            code_parts.append(codes)
            share_parts.append(shares)
        codes = np.concatenate(code_parts, axis=1)
        distinct = find_distinct_values(codes)
        return codes[:, distinct], np.concatenate(share_parts)[distinct]

    def _compute_overruling_share(self, axes: list[int], threshold: float) -> float:
        """Return the sampled share from which a value is listed although the model calls it light.

        That is three standard deviations below a heavy value's share, which is twice the threshold.
        """
        # A share p among n sampled rows has a standard deviation of at most `sqrt(p / n)`.
        deviation = math.sqrt(2 * threshold / max(self._count_sampled_rows(axes), 1))
        return max(2 * threshold - 3 * deviation, threshold)


def hash_with_missing(column: Keys) -> Array:
    """Return a column's hashes, with `MISSING_HASH` for each missing value."""
    missing = column.find_missing()
    return column.hashes if missing is None else np.where(missing, MISSING_HASH, column.hashes)


def encode_sample(kept_hashes: Sequence[Array], sample: Array) -> Array:
    """Turn a sample of hashes, in the shape (fields, rows), into codes of the kept values."""
    pairs = zip(kept_hashes, sample, strict=True)
    codes = np.stack([find_hashes(field_hashes, sampled) for field_hashes, sampled in pairs])
    return np.where(sample == MISSING_HASH, np.int32(MISSING_CODE), codes)


def find_distinct_values(codes: Array) -> Array:
    """Return the column at which each distinct value first appears in an array of codes."""
    _, first_columns = factorize(_hash_codes(codes))
    return first_columns


def _hash_codes(codes: Array) -> Array:
    """Return a hash of each value in an array of codes."""
    return hash_tuples(list(codes.astype(np.int64).view(np.uint64)))


def bound_dropped_count(summaries: Sequence[FrequentItems], rows: int) -> int:
    """Return the highest count that a value which is not kept can have, in any field.

    `summaries` has the frequent values of each field. A field that some of the `rows` lack has its
    bound scaled up to all of them, so that dividing by `rows` gives a share of its own rows.
    """
    # The two negations make the division round up.
    return max(
        -(-int(summary.max_error) * rows // max(int(summary.total), 1)) for summary in summaries
    )


def size_check_sample(gamma: float, fields: int, budget: int | None) -> int:
    """Return how many rows to sample for the check of a model, within any budget of bytes."""
    # The sample expects 40 rows of a heavy value, within limits that are tuning choices.
    usual_rows = min(max(math.ceil(40 / gamma), 10_000), 200_000)
    if budget is None:
        return usual_rows
    row_bytes = 8 * fields + 8  # A hash for each field, and the row's priority.
    return max(min(usual_rows, int(_CHECK_SAMPLE_SHARE * budget) // row_bytes), 1)


def size_minimum_sample(threshold: float) -> int:
    """Return the fewest sampled rows that can show which values reach `threshold`."""
    return round(_ROWS_AT_THRESHOLD / threshold)


def is_contradicted(model_shares: Array, counts: Array, rows: int) -> bool:
    """Return whether some value's count among `rows` is surely over a factor 2 from the model."""
    surprises = compute_surprise(model_shares, counts, rows)
    return bool((surprises > compute_max_surprise(len(counts))).any())


def compute_surprise(model_shares: Array, counts: Array, rows: Array | int) -> Array:
    """Return how strongly each count among `rows` speaks against the model's share.

    This *surprise* is minus the logarithm of Chernoff's bound on the count's chance, if the true
    share is within `_TOLERATED_FACTOR` of the model's. It is `rows` times the Kullback-Leibler
    divergence of the observed share from the nearest such share.

    For the observed share p and that nearest share q:

        surprise = rows * (p * log(p / q) + (1 - p) * log((1 - p) / (1 - q)))
    """
    observed = counts / rows
    # This is the true share that best explains the count, among those that the model tolerates.
    nearest = np.clip(observed, model_shares / _TOLERATED_FACTOR, model_shares * _TOLERATED_FACTOR)
    # A share of exactly 0 or 1 would divide by zero below.
    nearest = np.clip(nearest, 1e-300, 1 - 1e-15)
    with np.errstate(divide="ignore", invalid="ignore"):
        divergence_terms = [
            observed * np.log(observed / nearest),
            (1 - observed) * np.log((1 - observed) / (1 - nearest)),
        ]
    # A share of 0 or 1 makes one term `0 * log(0)`, which is NaN here and should count as 0.
    return np.asarray(rows * np.nansum(divergence_terms, axis=0))


def compute_max_surprise(value_count: Array | int) -> Array:
    """Return the surprise that refutes a model, when so many values share the risk of an alarm.

    This is a union bound. It solves `value_count * exp(-surprise) = _FALSE_ALARM_RATE`.
    """
    return np.asarray(np.log(np.maximum(value_count, 1) / _FALSE_ALARM_RATE))
