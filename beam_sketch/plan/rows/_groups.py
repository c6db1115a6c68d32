"""Splitting rows into tiles, and into groups: those that share their `by` values.

Holding rows back until there are enough to spread the fixed cost of a sketch thin.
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
    """The shuffle key of some `by` values: the same text for equal values, however stored."""
    return _ENCODER.encode([canonicalize(value) for value in values])


def decode_group_key(key: str) -> tuple[Any, ...]:
    return tuple(map(as_key, _DECODER.decode(key)))


def split_by_tile(rows: Rows) -> Iterator[tuple[int, Rows]]:
    """Each tile's number and rows."""
    tiles, rest = rows.tiles, dataclasses.replace(rows, tiles=None)
    assert tiles is not None
    if tiles.strides == (0,):
        yield int(tiles[0]), rest
        return
    edges = np.flatnonzero(tiles[1:] != tiles[:-1]) + 1
    if (tiles[edges] > tiles[edges - 1]).all():
        for start, end in itertools.pairwise([0, *edges.tolist(), len(rows)]):
            yield int(tiles[start]), rest.take(slice(start, end)) if len(edges) else rest
        return
    codes, firsts = factorize(hash_word(as_readonly(tiles.view(np.uint64)), 0))
    yield from zip(tiles[firsts].tolist(), _parts(rest, codes, len(firsts)), strict=True)


def split_by_group(rows: Rows) -> Iterator[tuple[str, Rows]]:
    """Each group's key and rows."""
    by = rows.groups
    if isinstance(by, str) or not by:
        key = by if isinstance(by, str) else encode_group_key(())
        yield key, dataclasses.replace(rows, groups=key)
        return
    codes, firsts = factorize(Keys.from_parts(by).hashes)
    keys = map(encode_group_key, zip(*(column.values(firsts) for column in by), strict=True))
    parts = _parts(dataclasses.replace(rows, groups=()), codes, len(firsts))
    for key, members in zip(keys, parts, strict=True):
        members.groups = key
        yield key, members


def split_by_shard(rows: Rows, count: int) -> Iterator[tuple[str, Rows]]:
    """Each shard's key and rows. A group's shard follows from its values alone."""
    if count == 1:
        yield encode_shard_key(0), rows
        return
    codes = assign_shards(Keys.from_parts(rows.by).hashes, count)
    for shard, members in enumerate(split_rows_by_code(codes, count)):
        if len(members):
            yield encode_shard_key(shard), rows.take(members)


def assign_shards(hashes: Array, count: int) -> Array:
    """For the hashes of some groups."""
    # Tables are indexed by the low bits, so those must still vary within a shard.
    return np.asarray((hashes >> np.uint64(32)) * np.uint64(count) >> np.uint64(32), np.int32)


def encode_shard_key(shard: int) -> str:
    return f"#{shard}"


def parse_group_values(key: str) -> tuple[Any, ...]:
    """The values of the group that a shuffle key ends with. A shard's has none."""
    return decode_group_key(key[key.index("[") :]) if "[" in key else ()


def is_among_groups(by: Keys, groups: Collection[str]) -> Array:
    """Which of some `by` values are of the groups with these keys."""
    return np.asarray(find_hashes(hash_group_keys(groups), by.hashes) >= 0)


def hash_group_keys(groups: Collection[str]) -> Array:
    """For the keys of some groups, the hashes that their `by` values have."""
    return np.fromiter(map(_group_hash, groups), np.uint64, len(groups))


@functools.lru_cache(2**16)
def _group_hash(key: str) -> int:
    values = decode_group_key(key)
    return hash_value(values[0] if len(values) == 1 else values)


def _parts(rows: Rows, codes: Array, count: int) -> Iterator[Rows]:
    for column in rows.columns.values():
        column.find_missing()  # Found once here, this is known to every part.
    return map(rows.take, split_rows_by_code(codes, count))


# A group's rows cost some Python whatever their number, so more wait where there are many groups.
_ROWS_A_GROUP = 16_384
_MOST_ROWS = 5_000_000
_MOST_BYTES = 128 * 2**20


class RowBuffer:
    """Checked rows go in, and come out joined and split by tile."""

    def __init__(self, needs: RequiredColumns, least_rows: int, tiles: Tiles | None) -> None:
        """With `tiles`, rows are placed by their times. Otherwise they keep the engine's."""
        self._needs, self._tiles = needs, tiles
        self._least = self._wanted = least_rows
        self._held: list[Rows] = []
        self._rows = self._bytes = self._groups = 0

    def add(self, rows: Rows, size: int) -> Iterator[tuple[int, Rows]]:
        """`size` is about how many bytes the rows take."""
        if not len(rows):
            return
        if self._tiles is not None:
            if rows.times is None or not rows.timed:
                raise InputError(NO_TIMES)
            rows.tiles = self._tiles.find_numbers(rows.times)
        if not self._needs.ordered:
            rows.times = None
        if self._held and not rows.can_concat(self._held[0]):
            yield from self.flush()
        self._held.append(rows)
        self._rows, self._bytes = self._rows + len(rows), self._bytes + size
        if self._rows >= self._wanted or self._bytes >= _MOST_BYTES:
            yield from self.flush()

    def flush(self) -> Iterator[tuple[int, Rows]]:
        if self._held:
            rows = Rows.concat(self._held)
            self._held, self._rows, self._bytes, self._groups = [], 0, 0, 0
            hashed = () if self._needs.unhashed else self._needs.keys
            for keys in (*rows.by, *(rows.columns[name] for name in hashed)):
                _ = keys.hashes  # Before they are parted.
            yield from split_by_tile(rows)
            self._wanted = min(max(self._least, self._groups * _ROWS_A_GROUP), _MOST_ROWS)

    def record_group_count(self, groups: int) -> None:
        """Say how many groups the rows that last came out were split into."""
        self._groups += groups
