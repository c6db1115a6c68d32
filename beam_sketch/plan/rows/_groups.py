"""Splitting rows by tile, group and shard, and buffering rows until there are enough to split.

A group is known in two ways. Its *key* is the JSON text of its `by` values, such as `["north",7]`.
Where groups are in columns, it is known by the hash of those values. A shard's key is as in `#3`.
"""

import dataclasses
import functools
import itertools
import json
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from beam_sketch.core._errors import InputError
from beam_sketch.core._format import as_key, tag_value, untag_value
from beam_sketch.core._hashing import canonicalize, hash_value
from beam_sketch.core._kernel import Array, as_readonly
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, find_hashes, split_rows_by_code
from beam_sketch.core._murmur import hash_word
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._windows import NO_TIMES, Tiles

_ENCODER = json.JSONEncoder(default=tag_value, separators=(",", ":"))
_DECODER = json.JSONDecoder(object_hook=untag_value)


def encode_group_key(values: Sequence[Any]) -> str:
    """Return the key of some `by` values. Equal values give the same text, whatever their types."""
    return _ENCODER.encode([canonicalize(value) for value in values])


def decode_group_key(key: str) -> tuple[Any, ...]:
    return tuple(map(as_key, _DECODER.decode(key)))


def encode_shard_key(shard: int) -> str:
    return f"#{shard}"


def parse_group_values(shuffle_key: str) -> tuple[Any, ...]:
    """Return the `by` values of the group that a shuffle key ends with, or () for a shard."""
    if "[" not in shuffle_key:
        return ()
    return decode_group_key(shuffle_key[shuffle_key.index("[") :])


def hash_group_keys(groups: Collection[str]) -> Array:
    """Return the hash of the `by` values of each of the groups with these keys."""
    return np.fromiter(map(_hash_group_key, groups), np.uint64, len(groups))


@functools.lru_cache(2**16)  # The size only limits the memory.
def _hash_group_key(key: str) -> int:
    """Return the hash that the group has in columns: that of its one value, or of their tuple."""
    values = decode_group_key(key)
    return hash_value(values[0] if len(values) == 1 else values)


def is_among_groups(by_values: Keys, groups: Collection[str]) -> Array:
    """Return a mask of the `by` values that belong to the groups with these keys."""
    return np.asarray(find_hashes(hash_group_keys(groups), by_values.hashes) >= 0)


def assign_shards(hashes: Array, shard_count: int) -> Array:
    """Return the shard of each group, from the hash of its `by` values."""
    # The high bits decide. Hash tables use the low ones, which must still vary within a shard.
    high_bits = hashes >> np.uint64(32)
    # This scales 32 bits down to the range from 0 up to `shard_count`.
    return np.asarray((high_bits * np.uint64(shard_count)) >> np.uint64(32), np.int32)


def split_by_tile(rows: Rows) -> Iterator[tuple[int, Rows]]:
    """Yield the number and the rows of each tile. There must be at least one row."""
    tiles = rows.tiles
    assert tiles is not None
    rows = dataclasses.replace(rows, tiles=None)
    if tiles.strides == (0,):  # One number was broadcast to all the rows.
        yield int(tiles[0]), rows
        return
    edges = np.flatnonzero(tiles[1:] != tiles[:-1]) + 1
    if not len(edges):
        yield int(tiles[0]), rows
    elif (tiles[edges] > tiles[edges - 1]).all():
        # The rows are sorted by tile, so slices do, and nothing is copied.
        for start, end in itertools.pairwise([0, *edges.tolist(), len(rows)]):
            yield int(tiles[start]), rows.take(slice(start, end))
    else:
        # `factorize` takes hashes, so the tile numbers are hashed first.
        codes, first_rows = factorize(hash_word(as_readonly(tiles.view(np.uint64)), 0))
        pieces = _split_by_code(rows, codes, len(first_rows))
        yield from zip(tiles[first_rows].tolist(), pieces, strict=True)


def split_by_group(rows: Rows) -> Iterator[tuple[str, Rows]]:
    """Yield the key and the rows of each group.

    In the rows that are yielded, `groups` is that key. Rows without `by` columns are one group.
    """
    by = rows.by
    if not by:
        key = rows.groups if isinstance(rows.groups, str) else encode_group_key(())
        yield key, dataclasses.replace(rows, groups=key)
        return
    codes, first_rows = factorize(Keys.from_parts(by).hashes)
    by_values = zip(*(column.values(first_rows) for column in by), strict=True)
    pieces = _split_by_code(dataclasses.replace(rows, groups=()), codes, len(first_rows))
    for key, group_rows in zip(map(encode_group_key, by_values), pieces, strict=True):
        group_rows.groups = key
        yield key, group_rows


def split_by_shard(rows: Rows, shard_count: int) -> Iterator[tuple[str, Rows]]:
    """Yield the key and the rows of each shard that has any."""
    if shard_count == 1:
        yield encode_shard_key(0), rows
        return
    shards = assign_shards(Keys.from_parts(rows.by).hashes, shard_count)
    for shard, members in enumerate(split_rows_by_code(shards, shard_count)):
        if len(members):
            yield encode_shard_key(shard), rows.take(members)


def _split_by_code(rows: Rows, codes: Array, code_count: int) -> Iterator[Rows]:
    """Return the rows that have each code, from 0 up."""
    for column in rows.columns.values():
        column.find_missing()  # If none is missing, every piece inherits that finding.
    return map(rows.take, split_rows_by_code(codes, code_count))


# Each group costs some Python, however few its rows. So with many groups, more rows are buffered.
# All three numbers are tuning choices.
_ROWS_PER_GROUP = 16_384
_MAX_BUFFERED_ROWS = 5_000_000
_MAX_BUFFERED_BYTES = 128 * 2**20


class RowBuffer:
    """Collects validated rows until there are enough to spread the fixed cost of a sketch thin.

    The rows then come out joined, and split by tile.
    """

    def __init__(
        self, required_columns: RequiredColumns, min_rows: int, tiles: Tiles | None
    ) -> None:
        """With `tiles`, rows are placed by their times. Otherwise they keep the engine's tiles."""
        self._required_columns = required_columns
        self._tiles = tiles
        self._min_rows = min_rows
        self._rows_to_flush = min_rows
        self._batches: list[Rows] = []
        self._row_count = 0
        self._byte_count = 0
        # How many groups the rows of the last flush were split into.
        self._group_count = 0

    def add(self, rows: Rows, byte_count: int) -> Iterator[tuple[int, Rows]]:
        """Buffer rows of about so many bytes, and yield as `flush` does if that is due."""
        if not len(rows):
            return
        if self._tiles is not None:
            if rows.times is None or not rows.timed:
                raise InputError(NO_TIMES)
            rows.tiles = self._tiles.find_numbers(rows.times)
        if not self._required_columns.ordered:
            # The times have given the tiles, and only an ordered question needs them further.
            rows.times = None
        if self._batches and not rows.can_concat(self._batches[0]):
            yield from self.flush()
        self._batches.append(rows)
        self._row_count += len(rows)
        self._byte_count += byte_count
        if self._row_count >= self._rows_to_flush or self._byte_count >= _MAX_BUFFERED_BYTES:
            yield from self.flush()

    def flush(self) -> Iterator[tuple[int, Rows]]:
        """Empty the buffer, and yield the number and the rows of each tile."""
        if not self._batches:
            return
        rows = Rows.concat(self._batches)
        self._batches = []
        self._row_count = 0
        self._byte_count = 0
        self._group_count = 0
        required = self._required_columns
        hashed_names = () if required.unhashed else required.keys
        for keys in (*rows.by, *(rows.columns[name] for name in hashed_names)):
            _ = keys.hashes  # One call for all the rows costs less than one for each piece.
        yield from split_by_tile(rows)
        # By now the caller has used the rows, and has called `record_group_count`.
        wanted_rows = max(self._min_rows, self._group_count * _ROWS_PER_GROUP)
        self._rows_to_flush = min(wanted_rows, _MAX_BUFFERED_ROWS)

    def record_group_count(self, group_count: int) -> None:
        """Note how many groups the rows that were just yielded have been split into."""
        self._group_count += group_count
