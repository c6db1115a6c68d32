"""`NetFrequentItems`: heavy hitters under deletions, by group testing (Cormode and Muthukrishnan).

No list of candidates can work here: a key may be light in every part of the input, and heavy only
once the others are deleted elsewhere. So the bits of the keys themselves are sketched, linearly,
and read back at the end.

A key is *encoded* as a header and then its text or JSON. The header has four bytes of the key's
hash, two of its length, and one that says whether it is JSON. The *bit table* has the shape (rows,
buckets, cells), and each row sends a key to one bucket. A bucket's cell 0 is its total weight, and
each further cell is the weight of the keys that have one bit set. Where a key outweighs the rest of
its bucket, it wins the vote on every bit. Its hash tells it from the noise of a crowded bucket.

A key is added with a random sign in each row, so that the others in its bucket tend to cancel. The
bit table only names keys. Their counts come from a `CountSketch` of the same stream. While that
still counts exactly, the keys are kept in a list, and there is no bit table.

A key's *size* is its net count without the sign. Keys are ranked by size.
"""

import json
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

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
from beam_sketch.core._runs import label_entries, rank_runs, sum_runs
from beam_sketch.core._sketch import Sketch, read_inner_sketch
from beam_sketch.core._weights import Number, choose_counter_type, reaches_share, read_weighted_rows
from beam_sketch.sketches.linear._linear_sketch import (
    flag_inexact_groups,
    require_alike,
    sum_by_sign,
)
from beam_sketch.sketches.linear._signed import CountSketch, draw_cubics, hash_to_buckets
from beam_sketch.sketches.shared._answers import bounds_query, estimate_query
from beam_sketch.sketches.shared._counting import ExactCounts, GroupedCounts

# The low 32 bits of the hash, the length in bytes, and whether the key is JSON.
_HEADER = struct.Struct("<IH?")
_HEADER_BYTES = _HEADER.size
_TABLE_ROWS = 3
# Each row of the bit table has so many buckets for each unit of `capacity`. By Markov's inequality,
# a key with over `1 / capacity` of all sizes is then outweighed in its bucket at most once in 4
# times. In all 3 rows that is once in 64, which gives the 98%.
_BUCKETS_PER_KEY = 4
# This keeps the hash functions of the bit table apart from those of the counts.
_BIT_TABLE_STREAM = 1
# Float weights that were added and deleted again may leave this share of them behind.
_ROUNDING_SHARE = 1e-15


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
        self._capacity = check_integer("capacity", capacity, 1, 2**24)
        self._key_bytes = check_integer("key_bytes", key_bytes, 1, 2**16 - 1)
        # A depth of 7 fails with a chance of 0.0063, and bounds risk that twice, which is under 2%.
        # The width is a tuning choice. It makes the error about `sqrt(F2 / (2 * capacity))`, where
        # F2 is the sum of the squared counts.
        self._count_sketch = CountSketch(width=16 * self._capacity, depth=7, seed=seed)
        check_fits(self.max_bytes, f"capacity {capacity} with key_bytes {key_bytes}")
        # While the counts are exact, `_keys` has their keys, in the order of their hashes. After
        # that it is empty, and there is a bit table, with the cells that the longest key so far
        # needs.
        self._keys: Array = np.empty(0, object)
        self._bit_table: Array | None = None

    @property
    def parameters(self) -> dict[str, Any]:
        seed = self._count_sketch._seed
        return {"capacity": self._capacity, "key_bytes": self._key_bytes, "seed": seed}

    @property
    def max_bytes(self) -> int:
        cells = _TABLE_ROWS * self._bucket_count * _count_cells(self._key_bytes)
        return self._count_sketch.max_bytes + 8 * cells

    @property
    def total(self) -> Number:
        """The sum of all weights, with their signs."""
        return self._count_sketch.total

    @property
    def max_error(self) -> float:
        """How far off an estimate can be, with probability 98%."""
        return self._count_sketch.max_error

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add a column of rows, and return this sketch.

        Args:
          items: A list, or a NumPy, pandas or Arrow column, with one key for each row.
          weights: How much each row counts; once by default. A negative weight is a deletion.
        """
        rows = read_weighted_rows(items, weights, signed=True)
        codes, first_rows = factorize(rows.keys.hashes)
        counts = sum_by_code(codes, rows.weights, len(first_rows))
        added, removed = sum_by_sign(rows)
        self._add_counts(rows.keys.take(first_rows), counts, added, removed)
        return self

    def subtract(self, other: Self) -> Self:
        """Take another sketch's stream out of this one, and return this one.

        Args:
          other: A `NetFrequentItems` with equal `parameters`.
        """
        require_alike(self, other, "subtract")
        negated = other.copy()
        negated._count_sketch = other._count_sketch._negate()
        negated._bit_table = None if other._bit_table is None else -other._bit_table
        self._merge(negated)
        return self

    def top(self, k: int | None = None, *, threshold: float | None = None) -> pa.Table:
        """Return the keys with counts furthest from zero, as item, estimate, lower and upper.

        Unlike the question `top`, it also lists those that a key which is not held may outrank.
        Without `k`, a threshold that such a key may reach is an error.

        Args:
          k: How many keys to list. The default is all that were found.
          threshold: List only the keys whose count may reach this share of the total.
        """
        results = self._list_results(Selection(k=k, threshold=threshold, with_unsure=True))
        return require_complete(results, k, threshold).to_arrow()

    @estimate_query
    def estimate(self, items: Column) -> Array:
        """Return the estimated count of each item, whether it is heavy or not.

        Args:
          items: A column of keys, for an array of counts; or one key, for one count.
        """
        return self._count_sketch.estimate(items)

    @bounds_query
    def bounds(self, items: Column) -> tuple[Array, Array]:
        """Return lower and upper bounds on the counts, within `max_error` of the estimates.

        Args:
          items: A column of keys, for two arrays; or one key, for two numbers.
        """
        return self._count_sketch.bounds(items)

    @property
    def _bucket_count(self) -> int:
        return _BUCKETS_PER_KEY * self._capacity

    @property
    def _exact_counts(self) -> ExactCounts:
        """The counts of `_keys`, which exist only while there is no bit table."""
        assert isinstance(self._count_sketch._counts, ExactCounts)
        return self._count_sketch._counts

    def _list_results(self, selection: Selection) -> ResultTable:
        """Rank the keys that can be recovered, and warn if one that is not listed may be larger."""
        hashes, keys = self._recover_keys()
        estimates = self._count_sketch._estimate_hashes(hashes)
        lower, upper = self._count_sketch._compute_bounds(estimates)
        min_sizes = compute_min_magnitude(lower, upper)
        max_sizes = np.maximum(-lower, upper)
        total = abs(self.total)
        max_error = self.max_error

        is_float = estimates.dtype.kind == "f"
        rounding = _ROUNDING_SHARE * self._count_sketch._magnitude if is_float else 0.0
        is_wanted = np.abs(estimates) > rounding
        # The most that a key which could not be recovered is taken to count. It is zero if the
        # sketch is exact, or if no such key can pass the threshold.
        max_lost = max(total / self._capacity, max_error) if max_error else 0.0
        if selection.threshold is not None:
            threshold = check_share("threshold", selection.threshold, allow_one=True)
            is_wanted &= reaches_share(max_sizes, total, threshold)
            if max_lost <= threshold * total:
                max_lost = 0.0

        is_listable = is_wanted
        if not selection.with_unsure:
            # Leave out the keys that a lost one may outrank.
            is_listable = is_wanted & can_be_listed(min_sizes, max_lost)
        ranked = np.argsort(-np.abs(estimates), kind="stable")
        listed = ranked[is_listable[ranked]]
        if selection.k is not None:
            listed = listed[: check_integer("k", selection.k, 0)]

        # What is still wanted after this competes with the listed keys.
        is_wanted[listed] = False
        rival_sizes = max_sizes[is_wanted].astype(float)
        max_unlisted = float(rival_sizes.max(initial=max_lost)) if max_error else 0.0
        claim = f"an item that is not listed may count {max_unlisted:,.0f}"
        warnings = find_ranking_warnings(min_sizes[listed], selection.k, max_unlisted, claim)
        counts = {"estimate": estimates[listed], "lower": lower[listed], "upper": upper[listed]}
        return ResultTable({"item": keys[listed].tolist(), **counts}, warnings)

    def _recover_keys(self) -> tuple[Array, Array]:
        """Return the ascending hashes of all the keys that this sketch can name, and those keys."""
        if self._bit_table is None:
            return self._exact_counts.hashes, self._keys
        keys_by_hash = _decode_heavy_keys(self._bit_table)
        hashes = sorted(keys_by_hash)
        keys = [keys_by_hash[key_hash] for key_hash in hashes]
        return np.array(hashes, np.uint64), to_object_array(keys)

    def _get_example_keys(self) -> Sequence[Any]:
        return list(self._list_results(Selection(with_unsure=True)).columns["item"])

    def _encode_keys(self, keys: Keys) -> "_EncodedKeys":
        """Encode keys, and refuse any that is longer than `key_bytes`."""
        encoded = _EncodedKeys.from_keys(keys)
        if encoded.longest > self._key_bytes:
            raise InputError(
                f"a key takes {encoded.longest} bytes, more than key_bytes ({self._key_bytes}); "
                "raise that, or shorten the keys"
            )
        return encoded

    def _add_counts(self, keys: Keys, counts: Array, added: Number, removed: Number) -> None:
        """Add the net counts of distinct keys, given the totals that were added and removed."""
        encoded = self._encode_keys(keys)
        count_sketch = self._count_sketch.copy()
        count_sketch._add(keys.hashes, counts, added, removed)
        if isinstance(count_sketch._counts, ExactCounts):
            self._keys = self._look_up_keys(count_sketch._counts.hashes, keys)
        else:
            dtype = choose_counter_type(count_sketch._magnitude)
            bit_table = self._as_bit_table(dtype, _count_cells(encoded.longest))
            self._scatter(bit_table, keys.hashes, counts, encoded)
            self._keys = np.empty(0, object)
            self._bit_table = bit_table
        self._count_sketch = count_sketch

    def _look_up_keys(self, hashes: Array, new_keys: Keys) -> Array:
        """Return the key of each hash, from those that are held or else from `new_keys`."""
        slots = find_hashes(self._exact_counts.hashes, hashes)
        is_held = slots >= 0
        keys = np.empty(len(hashes), object)
        keys[is_held] = self._keys[slots[is_held]]
        new_rows = find_hashes(new_keys.hashes, hashes[~is_held])
        keys[~is_held] = to_object_array(new_keys.values(new_rows))
        return keys

    def _as_bit_table(self, dtype: DTypeLike, min_cells: int) -> Array:
        """Return the bit table with at least so many cells, building it if there is none yet."""
        if self._bit_table is not None:
            bit_table = self._bit_table.astype(dtype, copy=False)
            lacking = min_cells - bit_table.shape[2]
            return np.pad(bit_table, [(0, 0), (0, 0), (0, lacking)]) if lacking > 0 else bit_table
        keys = Keys.from_column(self._keys.tolist())
        encoded = self._encode_keys(keys)
        cells = max(min_cells, _count_cells(encoded.longest))
        bit_table = np.zeros((_TABLE_ROWS, self._bucket_count, cells), dtype)
        self._scatter(bit_table, keys.hashes, self._exact_counts.counts, encoded)
        return bit_table

    def _scatter(
        self, bit_table: Array, hashes: Array, counts: Array, encoded: "_EncodedKeys"
    ) -> None:
        """Add each key's count, with a sign, to one bucket in each row of a bit table."""
        # A cubic is the hash function of one row. Buckets and signs have the shape (rows, keys).
        cubics = draw_cubics(self._count_sketch._seed, _TABLE_ROWS, stream=_BIT_TABLE_STREAM)
        buckets, signs = hash_to_buckets(hashes, cubics, self._bucket_count)
        for row in range(_TABLE_ROWS):
            weights = as_readonly((counts * signs[row]).astype(bit_table.dtype))
            _add_bits(bit_table[row], buckets[row], weights, encoded)

    def _merge(self, other: Self) -> None:
        if other._bit_table is None:
            self._add_counts(
                Keys.from_column(other._keys.tolist()),
                other._exact_counts.counts,
                other._count_sketch._added,
                other._count_sketch._removed,
            )
            return
        count_sketch = self._count_sketch.copy().merge(other._count_sketch)
        cells = other._bit_table.shape[2]
        bit_table = self._as_bit_table(choose_counter_type(count_sketch._magnitude), cells)
        bit_table[:, :, :cells] += other._bit_table
        self._count_sketch = count_sketch
        self._keys = np.empty(0, object)
        self._bit_table = bit_table

    def _dump_state(self) -> dict[str, Any]:
        return {"counts": self._count_sketch, "keys": self._keys, "planes": self._bit_table}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._count_sketch = read_inner_sketch(state["counts"], self._count_sketch)
        if isinstance(self._count_sketch._counts, ExactCounts):
            self._keys = read_key_values(state["keys"], len(self._exact_counts.hashes))
            return
        dtype = choose_counter_type(self._count_sketch._magnitude)
        self._bit_table = read_array(state["planes"], dtype, _TABLE_ROWS, self._bucket_count, None)
        # Each further byte of a key takes 8 cells.
        possible_cells = range(_count_cells(0), _count_cells(self._key_bytes) + 1, 8)
        require(self._bit_table.shape[2] in possible_cells, "its keys are cut short")


def list_net_top_per_group(
    empty: NetFrequentItems, starts: Array, keys: Keys, weights: Array | None, selection: Selection
) -> ResultTable:
    """List the keys with the largest net counts in each of many small groups, exactly.

    A group is left unanswered if its sketch would be inexact, or would refuse a key as too long.

    `empty` gives the parameters, and `weights` is None if every row counts once. If the selection
    names `items`, their counts are listed in place of a ranking.
    """
    counts = GroupedCounts.from_runs(starts, keys, weights)
    is_too_long = np.diff(_EncodedKeys.from_keys(counts.keys).offsets) > empty._key_bytes
    has_long_key = sum_runs(counts.starts, is_too_long) > 0
    needs_sketch = flag_inexact_groups(empty._count_sketch, counts) | has_long_key
    if selection.items is not None:
        return counts.list_items(selection).leave_unanswered(needs_sketch)
    # A key whose size is set to zero is not ranked.
    sizes = np.abs(counts.counts)
    groups = label_entries(counts.starts)
    if weights is not None and weights.dtype.kind == "f":
        sizes *= sizes > _ROUNDING_SHARE * sum_runs(starts, np.abs(weights))[groups]
    if selection.threshold is not None:
        totals = np.abs(sum_runs(counts.starts, counts.counts))
        sizes *= reaches_share(sizes, totals[groups], selection.threshold)
    ranked, ranked_starts = rank_runs(counts.starts, selection.k, sizes, counts.keys.hashes)
    exact_counts = dict.fromkeys(("estimate", "lower", "upper"), counts.counts[ranked])
    results = ResultTable.from_groups(
        label_entries(ranked_starts), {"item": counts.keys.take(ranked), **exact_counts}
    )
    return results.leave_unanswered(needs_sketch)


class _EncodedKeys(NamedTuple):
    """Keys as bytes.

    Key i is the low seven bytes of `headers[i]`, and then `data[offsets[i] : offsets[i + 1]]`.
    """

    headers: Array
    offsets: Array
    data: Array

    @classmethod
    def from_keys(cls, keys: Keys) -> "_EncodedKeys":
        """Encode texts as they are, and other keys as JSON."""
        column = keys.to_arrow_or_list()
        arrow_type = column.type if isinstance(column, pa.Array) else pa.null()
        is_json: Array | bool
        if pa.types.is_integer(arrow_type):
            is_json = True  # The digits of an integer are its JSON.
        elif pa.types.is_string(arrow_type) or pa.types.is_large_string(arrow_type):
            is_json = False
        else:
            values = [canonicalize(value) for value in keys.values()]
            is_json = np.array([not isinstance(value, str) for value in values], bool)
            column = pa.array([_format_key(value) for value in values], pa.string())
        texts = column.cast(pa.large_string())
        # Arrow already holds texts as offsets and bytes. A sliced column shares the buffers of the
        # whole one, from `texts.offset` on.
        _, offset_buffer, data = texts.buffers()
        offsets = np.frombuffer(offset_buffer, np.int64, texts.offset + len(texts) + 1)
        offsets = offsets[texts.offset :]
        # Pack the fields as `_HEADER` reads them: bits 0 to 31, 32 to 47, and 48.
        length_and_flag = np.diff(offsets) | (np.asarray(is_json, np.int64) << 16)
        hash_bits = keys.hashes & np.uint64(2**32 - 1)
        headers = hash_bits | (length_and_flag.astype(np.uint64) << np.uint64(32))
        key_bytes = np.frombuffer(data or b"", np.uint8)
        return cls(as_readonly(headers), as_readonly(offsets), as_readonly(key_bytes))

    @property
    def longest(self) -> int:
        """The bytes of the longest key, without its header."""
        return int(np.diff(self.offsets).max(initial=0))


def _format_key(value: object) -> str:
    """Return a text as it is, and any other key as JSON, with tags for types that JSON lacks."""
    if isinstance(value, str):
        return value
    return json.dumps(value, default=tag_value, separators=(",", ":"), ensure_ascii=False)


def _count_cells(key_bytes: int) -> int:
    """Return the cells that a bucket needs for keys this long: its total, and one for each bit."""
    return 1 + 8 * (_HEADER_BYTES + key_bytes)


@kernel
def _add_bits(table_row: Array, buckets: Array, weights: Array, encoded: _EncodedKeys) -> None:
    """Add each key's weight to its bucket in one row: to cell 0, and to each set bit's cell."""
    headers, offsets, data = encoded
    for key in range(buckets.size):
        cells = table_row[buckets[key]]
        weight = weights[key]
        cells[0] += weight
        header = np.int64(headers[key])
        for bit in range(8 * _HEADER_BYTES):
            cells[1 + bit] += weight * ((header >> bit) & 1)
        text = data[offsets[key] : offsets[key + 1]]
        text_cells = cells[1 + 8 * _HEADER_BYTES :]
        for position in range(text.size):
            byte = np.int64(text[position])
            byte_cells = text_cells[8 * position : 8 * position + 8]
            for bit in range(8):
                byte_cells[bit] += weight * ((byte >> bit) & 1)


def _decode_heavy_keys(bit_table: Array) -> dict[int, Any]:
    """Return, by its hash, each key that outweighs the rest of some bucket.

    Say that a bucket has the bits 10 with weight 9, and 01 with weight 2. Its total is 11, and the
    cells of the two bits are 9 and 2. The first bit is 1, by 9 against 2, and the second is 0.
    """
    buckets = bit_table.reshape(-1, bit_table.shape[-1])
    buckets = buckets[buckets[:, 0] != 0]
    weight_of_ones = buckets[:, 1:]
    weight_of_zeros = buckets[:, :1] - weight_of_ones
    # A key's weight may have either sign, so the side that is further from zero wins.
    bits = np.abs(weight_of_ones) > np.abs(weight_of_zeros)
    keys_by_hash = {}
    # A heavy key wins a bucket in several rows, and is decoded only once.
    for encoded in dict.fromkeys(map(bytes, np.packbits(bits, axis=1, bitorder="little"))):
        hash_bits, length, is_json = _HEADER.unpack_from(encoded)
        try:
            text = encoded[_HEADER_BYTES : _HEADER_BYTES + length].decode()
            key = as_key(json.loads(text, object_hook=untag_value)) if is_json else text
            key_hash = hash_value(key)
        except (ValueError, TypeError, AttributeError, ArithmeticError, RecursionError):
            continue  # No key outweighs the others here.
        if key_hash % 2**32 == hash_bits:
            keys_by_hash[key_hash] = key
    return keys_by_hash
