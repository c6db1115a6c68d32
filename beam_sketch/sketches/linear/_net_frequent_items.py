"""Heavy hitters under deletions, by group testing (after Cormode and Muthukrishnan).

No list of candidates can work: a key may be light in every bundle, and heavy only once the others
are deleted elsewhere. So the keys' own bits are sketched, linearly, and read back at the end.

Keys as bytes that a linear sketch can add up, and read back where one key outweighs the rest.

A spelling is a header (four bytes of the key's hash, two of length, one of kind) and the key's
text or JSON. The hash tells a key that was read back from the noise of a crowded bucket.
"""

import json
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError
from beam_sketch.core._exports import public
from beam_sketch.core._format import (
    as_key,
    read_array,
    read_key_values,
    require,
    tag_value,
    untag_value,
)
from beam_sketch.core._hashing import canonicalize, hash_value
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._keys import Column, Keys, to_object_array
from beam_sketch.core._lookup import factorize, find_hashes, sum_by_code
from beam_sketch.core._parameters import check_fits, check_integer, check_share
from beam_sketch.core._results import (
    ResultTable,
    Selection,
    can_be_listed,
    compute_min_magnitude,
    find_ranking_warnings,
    require_complete,
)
from beam_sketch.core._sketch import Sketch, read_inner_sketch
from beam_sketch.core._weights import Number, choose_counter_type, reaches_share, read_weighted_rows
from beam_sketch.sketches.linear._linear_sketch import added_and_removed, require_alike
from beam_sketch.sketches.linear._signed import CountSketch, draw_cubics, hash_to_buckets
from beam_sketch.sketches.shared._answers import bounds_query, estimate_query
from beam_sketch.sketches.shared._counting import ExactCounts

_HEADER = struct.Struct("<IH?")
HEADER_BYTES = _HEADER.size


class Spellings(NamedTuple):
    headers: Array
    offsets: Array
    data: Array

    @classmethod
    def of(cls, keys: Keys) -> "Spellings":
        column = keys.to_arrow_or_list()
        kind = column.type if isinstance(column, pa.Array) else pa.null()
        is_json: Any = pa.types.is_integer(kind)
        if not (is_json or pa.types.is_string(kind) or pa.types.is_large_string(kind)):
            values = [canonicalize(value) for value in keys.values()]
            is_json = np.array([not isinstance(value, str) for value in values], bool)
            column = pa.array([v if isinstance(v, str) else _json(v) for v in values], pa.string())
        text = column.cast(pa.large_string())
        _, ends, data = text.buffers()
        offsets = np.frombuffer(ends, np.int64, text.offset + len(text) + 1)[text.offset :]
        lengths = np.diff(offsets) | (np.asarray(is_json, np.int64) << 16)
        headers = (keys.hashes & np.uint64(2**32 - 1)) | (
            lengths.astype(np.uint64) << np.uint64(32)
        )
        return cls(
            as_readonly(headers),
            as_readonly(offsets),
            as_readonly(np.frombuffer(data or b"", np.uint8)),
        )

    @property
    def longest(self) -> int:
        return int(np.diff(self.offsets).max(initial=0))


def _json(value: Any) -> str:
    return json.dumps(value, default=tag_value, separators=(",", ":"), ensure_ascii=False)


@kernel
def add_bits(
    planes: Array, columns: Array, weights: Array, spellings: tuple[Array, Array, Array]
) -> None:
    """Add each key's weight to its bucket's total, cell 0, and to the cell of each set bit."""
    headers, offsets, data = spellings
    for key in range(columns.size):
        cells, weight = planes[columns[key]], weights[key]
        cells[0] += weight
        header = np.int64(headers[key])
        for bit in range(8 * HEADER_BYTES):
            cells[1 + bit] += weight * ((header >> bit) & 1)
        text, rest = data[offsets[key] : offsets[key + 1]], cells[1 + 8 * HEADER_BYTES :]
        for at in range(text.size):
            byte, eight = np.int64(text[at]), rest[8 * at : 8 * at + 8]
            for bit in range(8):
                eight[bit] += weight * ((byte >> bit) & 1)


def read_back(planes: Array) -> dict[int, Any]:
    """By hash, each key that outweighs the rest of a bucket: its bits win every vote there."""
    cells = planes.reshape(-1, planes.shape[-1])
    cells = cells[cells[:, 0] != 0]
    ones = np.abs(cells[:, 1:]) > np.abs(cells[:, :1] - cells[:, 1:])
    found = {}
    for spelling in dict.fromkeys(map(bytes, np.packbits(ones, axis=1, bitorder="little"))):
        check, length, is_json = _HEADER.unpack_from(spelling)
        try:
            key = spelling[HEADER_BYTES : HEADER_BYTES + length].decode()
            key = as_key(json.loads(key, object_hook=untag_value)) if is_json else key
            hashed = hash_value(key)
        except (ValueError, TypeError, AttributeError, ArithmeticError, RecursionError):
            continue  # No key outweighs the others here.
        if hashed % 2**32 == check:
            found[hashed] = key
    return found


_ROWS, _BUCKETS_A_KEY = 3, 4


def _cells(key_bytes: int) -> int:
    return 1 + 8 * (HEADER_BYTES + key_bytes)


@public()
class NetFrequentItems(Sketch, kind="net_frequent_items"):
    """Finds the keys with the largest counts in a stream that also has deletions.

    Take the keys' final counts without their signs. A key that holds more than `1 / capacity` of
    their sum is found with probability 98%, however much was added and deleted on the way. Its
    bounds also hold with probability 98%. The sketch counts the bits of the keys and spells the
    heavy ones out again, so it needs neither a second pass nor a list of candidates.

    It is exact up to `56 * capacity` distinct keys. Beyond that it takes about
    `768 * capacity * (8 + longest)` bytes, where `longest` is the bytes of the longest key: 4.5 MB
    by default for IPv4 addresses as text. Text and integer keys are the fastest.

    Args:
      capacity: A larger one finds lighter keys, and narrows the bounds.
      key_bytes: The longest key to accept, in bytes. A longer one raises `InputError`.
      seed: Picks the hash functions. Only sketches with the same seed merge.

    >>> sketch = NetFrequentItems(capacity=4).update(list(range(1000)), [50] * 1000)
    >>> sketch = sketch.update(list(range(1, 1000)), [-50] * 999)
    >>> sketch.top().to_pylist()  # Only key 0 is left, and its true count is 50.
    [{'item': 0, 'estimate': 50, 'lower': 25, 'upper': 75}]
    """

    def __init__(self, capacity: int = 256, *, key_bytes: int = 256, seed: int = 0) -> None:
        self._capacity = check_integer("capacity", capacity, most=2**24)
        self._key_bytes = check_integer("key_bytes", key_bytes, most=2**16 - 1)
        self._counts = CountSketch(16 * self._capacity, 7, seed=seed)
        check_fits(self.max_bytes, f"capacity {capacity} with key_bytes {key_bytes}")
        # While the counts are exact, their keys; after that, the planes of `add_bits`.
        self._keys: Array = np.empty(0, object)
        self._planes: Array | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        seed = self._counts._seed
        return {"capacity": self._capacity, "key_bytes": self._key_bytes, "seed": seed}

    @property
    def max_bytes(self) -> int:
        buckets = _ROWS * _BUCKETS_A_KEY * self._capacity
        return self._counts.max_bytes + 8 * buckets * _cells(self._key_bytes)

    @property
    def total(self) -> Number:
        """The sum of all weights, with their signs."""
        return self._counts.total

    @property
    def max_error(self) -> float:
        """How far off an estimate can be, with probability 98%."""
        return self._counts.max_error

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add a column of rows, and return this sketch.

        Args:
          items: A list, or a NumPy, pandas or Arrow column, with one key for each row.
          weights: How much each row counts; once by default. A negative weight is a deletion.
        """
        rows = read_weighted_rows(items, weights, signed=True)
        codes, firsts = factorize(rows.keys.hashes)
        sums = sum_by_code(codes, rows.weights, len(firsts))
        self._add(rows.keys.take(firsts), sums, *added_and_removed(rows.weights, rows.total))
        return self

    def subtract(self, other: Self) -> Self:
        """Take another sketch's stream out of this one, and return this one.

        Args:
          other: A `NetFrequentItems` with equal `parameters`.
        """
        require_alike(self, other, "subtract")
        negated = other.copy()
        negated._counts = other._counts._negated()
        negated._planes = None if other._planes is None else -other._planes
        self._merge(negated)
        return self

    def top(self, k: int | None = None, *, threshold: float | None = None) -> pa.Table:
        """The keys whose counts are furthest from zero, as item, estimate, lower and upper.

        Unlike the question `top`, it also lists those that a key which is not held may outrank.
        Without `k`, a threshold that such a key may reach is an error.

        Args:
          k: How many keys to list. The default is all that were found.
          threshold: List only the keys whose count may reach this share of the total.
        """
        listing = self._list_results(Selection(k=k, threshold=threshold, with_unsure=True))
        return require_complete(listing, k, threshold).to_arrow()

    @estimate_query
    def estimate(self, items: Column) -> Array:
        """The estimated count of each item, whether it is heavy or not.

        Args:
          items: A column of keys, for an array of counts; or one key, for one count.
        """
        return self._counts.estimate(items)

    @bounds_query
    def bounds(self, items: Column) -> tuple[Array, Array]:
        """The lower and the upper bounds on the items' counts, within `max_error` of the estimates.

        Args:
          items: A column of keys, for two arrays; or one key, for two numbers.
        """
        return self._counts.bounds(items)

    def _list_results(self, selection: Selection) -> ResultTable:
        k, threshold = selection.k, selection.threshold
        if self._planes is None:
            hashes, keys = self._exact.hashes, self._keys
        else:
            found = dict(sorted(read_back(self._planes).items()))
            hashes, keys = np.array(list(found), np.uint64), to_object_array(list(found.values()))
        estimates = self._counts._estimate(hashes)
        lower, upper = self._counts._around(estimates)
        # Float weights that were added and deleted again may leave a trace of rounding.
        wanted = np.abs(estimates) > (estimates.dtype.kind == "f") * 1e-15 * self._counts._magnitude
        # The most that a key which cannot be spelt out is taken to count.
        dropped = max(abs(self.total) / self._capacity, self.max_error) if self.max_error else 0.0
        if threshold is not None:
            least = check_share("threshold", threshold, allow_one=True)
            wanted &= reaches_share(np.maximum(-lower, upper), abs(self.total), least)
            dropped *= dropped > least * abs(self.total)
        sizes = compute_min_magnitude(lower, upper)
        sure = wanted if selection.with_unsure else wanted & can_be_listed(sizes, dropped)
        ranked = np.argsort(-np.abs(estimates), kind="stable")
        ranked = ranked[sure[ranked]][: None if k is None else check_integer("k", k, least=0)]
        counts = {"estimate": estimates[ranked], "lower": lower[ranked], "upper": upper[ranked]}
        wanted[ranked] = False
        rivals = np.maximum(-lower, upper)[wanted].astype(float)
        unlisted = float(rivals.max(initial=dropped)) if self.max_error else 0.0
        claim = f"an item that is not listed may count {unlisted:,.0f}"
        warnings = find_ranking_warnings(sizes[ranked], k, unlisted, claim)
        return ResultTable({"item": keys[ranked].tolist(), **counts}, warnings)

    def _get_example_keys(self) -> Sequence[Any]:
        return list(self._list_results(Selection(with_unsure=True)).columns["item"])

    @property
    def _exact(self) -> ExactCounts:
        assert isinstance(self._counts._counts, ExactCounts)
        return self._counts._counts

    @property
    def _held(self) -> tuple[Keys, Array]:
        return Keys.from_column(self._keys.tolist()), self._exact.counts

    def _spelt(self, keys: Keys) -> Spellings:
        spellings = Spellings.of(keys)
        if spellings.longest > self._key_bytes:
            raise InputError(
                f"a key takes {spellings.longest} bytes, more than key_bytes ({self._key_bytes}); "
                "raise that, or shorten the keys"
            )
        return spellings

    def _add(self, keys: Keys, sums: Array, added: Number, removed: Number) -> None:
        """Add distinct keys."""
        spellings, counts = self._spelt(keys), self._counts.copy()
        counts._add(keys.hashes, sums, added, removed)
        if isinstance(counts._counts, ExactCounts):
            known = find_hashes(self._exact.hashes, counts._counts.hashes)
            names = np.empty(len(known), object)
            names[known >= 0] = self._keys[known[known >= 0]]
            new = find_hashes(keys.hashes, counts._counts.hashes[known < 0])
            names[known < 0] = to_object_array(keys.values(new))
            self._keys = names
        else:
            planes = self._dense(choose_counter_type(counts._magnitude), _cells(spellings.longest))
            self._scatter(planes, keys, sums, spellings)
            self._keys, self._planes = np.empty(0, object), planes
        self._counts = counts

    def _dense(self, dtype: Any, cells: int) -> Array:
        """The planes, with at least this many cells a bucket."""
        if self._planes is not None:
            lacking = cells - self._planes.shape[2]
            planes = self._planes.astype(dtype, copy=False)
            return np.pad(planes, [(0, 0), (0, 0), (0, lacking)]) if lacking > 0 else planes
        keys, sums = self._held
        spellings = self._spelt(keys)
        shape = _ROWS, _BUCKETS_A_KEY * self._capacity, max(cells, _cells(spellings.longest))
        planes = np.zeros(shape, dtype)
        self._scatter(planes, keys, sums, spellings)
        return planes

    def _scatter(self, planes: Array, keys: Keys, sums: Array, spellings: Spellings) -> None:
        columns, signs = hash_to_buckets(
            keys.hashes, draw_cubics(self._counts._seed, _ROWS, 1), planes.shape[1]
        )
        for row in range(_ROWS):
            weights = as_readonly((sums * signs[row]).astype(planes.dtype))
            add_bits(planes[row], columns[row], weights, (*spellings,))

    def _merge(self, other: Self) -> None:
        if other._planes is None:
            self._add(*other._held, other._counts._added, other._counts._removed)
            return
        counts, cells = self._counts.copy().merge(other._counts), other._planes.shape[2]
        planes = self._dense(choose_counter_type(counts._magnitude), cells)
        planes[:, :, :cells] += other._planes
        self._counts, self._keys, self._planes = counts, np.empty(0, object), planes

    def _dump_state(self) -> dict[str, Any]:
        return {"counts": self._counts, "keys": self._keys, "planes": self._planes}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._counts = read_inner_sketch(state["counts"], self._counts)
        if isinstance(self._counts._counts, ExactCounts):
            self._keys = read_key_values(state["keys"], len(self._exact.hashes))
            return
        dtype, buckets = (
            choose_counter_type(self._counts._magnitude),
            _BUCKETS_A_KEY * self._capacity,
        )
        self._planes = read_array(state["planes"], dtype, _ROWS, buckets, None)
        cells = self._planes.shape[2]
        require(cells in range(_cells(0), _cells(self._key_bytes) + 1, 8), "its keys are cut short")
