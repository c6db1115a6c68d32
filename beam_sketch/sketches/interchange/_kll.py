"""The format of KLL sketches: levels of numbers, each worth twice as many rows as the one below.

`k` is the *width* of the top level, which is the room that it has. Each lower level has two thirds
of the width of the one above. The header gives where each level starts in an array of all that
room, which is filled from its end. Then come the least and greatest number, and then the levels.

The numbers are floats or integers of 4 or 8 bytes. The bytes do not say which. To tell, they are
read both ways. An *everyday* float has a magnitude that a measurement may have, which the bytes of
an integer seldom give.
"""

import functools
import struct
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.sketches.interchange._bytes import Cursor, join_parts, write_bodies, write_headers

FAMILY = 15
MIN_WIDTH = 8
MAX_LEVELS = 60
# The flags.
_EMPTY = 1
_SINGLE_ITEM = 4
# The length of the header, in words of 4 bytes. A sketch of at most one item has the short one.
_SHORT_HEADER_WORDS = 2
_FULL_HEADER_WORDS = 5
# The full header of one level, with that level's start and the two extremes as doubles.
_SINGLE_LEVEL_PREFIX_BYTES = 40
# By their width in bytes: the magnitudes between which all everyday floats lie, and their median.
_EVERYDAY_RANGE = {4: (1e-20, 1e18), 8: (1e-100, 1e100)}
_EVERYDAY_MEDIAN_RANGE = {4: (1e-9, 1e13), 8: (1e-30, 1e30)}


class KllContents(NamedTuple):
    """What the bytes of one sketch hold. Its fields are named as in the state of `Quantiles`."""

    k: int
    # The `k` of the smallest sketch that was merged into this one, which sets the error.
    least_k: int
    # How many items each level has, from the lowest, and those items one level after another.
    sizes: Array
    items: Array
    # The least and the greatest number seen, or nothing if the sketch is empty.
    extremes: Array


@functools.lru_cache(1024)
def compute_level_widths(k: int, levels: int) -> tuple[int, ...]:
    """Return the room that the format gives to each of so many levels, from the lowest."""
    return tuple(max(MIN_WIDTH, _shrink_width(k, depth)) for depth in reversed(range(levels)))


def _shrink_width(width: int, depth: int) -> int:
    """Return `width * (2/3)**depth`, rounded exactly as DataSketches does: in two steps if deep."""
    if depth > 30:
        return _shrink_width(_shrink_width(width, depth // 2), depth - depth // 2)
    # Twice the width is shrunk, so that adding 1 and halving rounds to the nearest integer.
    return int((((2 * width) << depth) // 3**depth + 1) >> 1)


def _count_rows(sizes: Array) -> int:
    """Return how many rows levels of these sizes stand for."""
    return int(sum(size << level for level, size in enumerate(sizes.tolist())))


def write_single_level(starts: Array, items: Array, k: int) -> pa.Array:
    """Return the bytes of a sketch of doubles, with one level, for each ascending run of items.

    No run may have more than `k` items. One of at most one item gets only the short header.
    """
    counts = np.diff(starts)
    is_full = counts > 1
    padded_items = np.append(items, 0)  # An empty run at the end then has something to index.
    fields = {
        "header_words": ("u1", np.where(is_full, _FULL_HEADER_WORDS, _SHORT_HEADER_WORDS)),
        "version": ("u1", np.where(counts == 1, 2, 1)),
        "family": ("u1", FAMILY),
        "flags": ("u1", np.select([counts == 0, counts == 1], [_EMPTY, _SINGLE_ITEM])),
        "k": ("u2", k),
        "min_width": ("u2", MIN_WIDTH),
        "total": ("u8", counts),
        "least_k": ("u2", k),
        "level_count": ("u2", 1),
        "level_start": ("u4", k - counts),
        "min": ("f8", padded_items[starts[:-1]]),
        "max": ("f8", padded_items[starts[1:] - 1]),
    }
    sizes = np.where(is_full, _SINGLE_LEVEL_PREFIX_BYTES, 4 * _SHORT_HEADER_WORDS)
    return join_parts(write_headers(fields, sizes), write_bodies(starts, items, "f8"))


def write_levels(sketch: KllContents) -> bytes:
    """Return the bytes of one sketch of doubles that has several items."""
    level_count = len(sketch.sizes)
    header = {
        "header_words": _FULL_HEADER_WORDS,
        "version": 1,
        "family": FAMILY,
        "flags": 0,
        "k": sketch.k,
        "min_width": MIN_WIDTH,
        "total": _count_rows(sketch.sizes),
        "least_k": sketch.least_k,
        "level_count": level_count,
    }
    room = sum(compute_level_widths(sketch.k, level_count))
    # The top level ends where the room does, and each lower level lies right before the next.
    level_starts = room - np.cumsum(sketch.sizes[::-1])[::-1]
    parts = [
        struct.pack("<4BHBxQHBx", *header.values()),
        level_starts.astype("<u4").tobytes(),
        np.append(sketch.extremes, sketch.items).tobytes(),
    ]
    return b"".join(parts)


def read(data: bytes, item_type: str | None) -> KllContents:
    """Check and read one sketch. If `item_type` is None, it is inferred from the bytes."""
    cursor = Cursor(data, "KLL sketch")
    # The skipped field is the family, by which the caller chose this reader.
    header_words, version, _, flags, k, min_width = cursor.read_fields("4BHBx")
    if version not in (1, 2) or min_width != MIN_WIDTH:
        raise cursor.make_error(
            "is not in the compact form with levels of at least 8, which is read"
        )
    is_short = flags & (_EMPTY | _SINGLE_ITEM)
    expected_words = _SHORT_HEADER_WORDS if is_short else _FULL_HEADER_WORDS
    cursor.require(k >= MIN_WIDTH and header_words == expected_words, "its header is impossible")
    if flags & _EMPTY:
        cursor.require_end()
        return KllContents(
            k, least_k=k, sizes=np.zeros(1, np.int64), items=np.empty(0), extremes=np.empty(0)
        )
    if flags & _SINGLE_ITEM:
        item = _read_numbers(cursor, 1, item_type)
        return KllContents(
            k, least_k=k, sizes=np.ones(1, np.int64), items=item, extremes=item.repeat(2)
        )

    total, least_k, level_count = cursor.read_fields("QHBx")
    cursor.require(MIN_WIDTH <= least_k <= k, "its k is impossible")
    cursor.require(0 < level_count <= MAX_LEVELS, "its levels are impossible")
    level_starts = cursor.read_array("u4", level_count).astype(np.int64)
    sizes = np.diff(level_starts, append=sum(compute_level_widths(k, level_count)))
    cursor.require(sizes.min() >= 0 and sizes[-1], "its levels are impossible")
    cursor.require(_count_rows(sizes) == total, "its levels and its total disagree")
    # The two extremes come before the items.
    extremes, items = np.split(_read_numbers(cursor, int(sizes.sum()) + 2, item_type), [2])
    items[: sizes[0]].sort()  # Only the lowest level may have been written unsorted.
    return KllContents(k, least_k, sizes, items, extremes)


def _read_numbers(cursor: Cursor, count: int, item_type: str | None) -> Array:
    """Read all remaining bytes as `count` numbers, and return them as float64."""
    if item_type not in (None, "float", "integer"):
        raise ParameterError(f"a KLL sketch is read as float or integer, not as {item_type}")
    width = 4 if cursor.remaining == 4 * count else 8
    floats = cursor.read_array(f"f{width}", count)
    cursor.require_end()
    integers = floats.view(f"<i{width}")
    with np.errstate(invalid="ignore"):
        numbers = floats.astype(np.float64) + 0.0  # Adding makes -0 into 0.
    if (item_type or _infer_type(numbers, integers, cursor)) == "integer":
        return integers.astype(np.float64)
    if not np.isfinite(numbers).all():
        raise cursor.make_error("holds a number that is not finite")
    return numbers


def _infer_type(floats: Array, integers: Array, cursor: Cursor) -> str:
    """Return "float" or "integer" for the same bytes read both ways, or raise if it is unclear."""
    # Negative numbers are in opposite orders in the two readings, and a sketch holds no NaN.
    may_be_floats = _starts_with_extremes(floats)
    may_be_integers = _starts_with_extremes(integers)
    if may_be_floats != may_be_integers:
        return "float" if may_be_floats else "integer"
    if not may_be_floats:
        return "float"  # It is damaged either way, as the caller finds.
    # As floats, these would all be subnormal: too close to zero to be measurements.
    if (integers >= 0).all() and integers.max() < 2 ** np.finfo(f"f{integers.itemsize}").nmant:
        return "integer"
    if _are_everyday_floats(floats[integers != 0], integers[integers != 0]):
        return "float"
    raise cursor.make_error(
        "may hold integers or floats, which its bytes do not say; give item_type (--item-type) as "
        "integer or float"
    )


def _starts_with_extremes(numbers: Array) -> bool:
    """Return whether the least and the greatest number come first, or there is only one."""
    greatest = numbers[1] if len(numbers) > 1 else numbers[0]
    return bool(((numbers[0] <= numbers) & (numbers <= greatest)).all())


def _are_everyday_floats(floats: Array, integers: Array) -> bool:
    """Return whether nonzero numbers look like measurements, and not like large integers.

    The two arrays are the same bytes, read both ways.
    """
    magnitudes = np.abs(floats[floats != 0])
    if not len(magnitudes):
        return True
    width = integers.itemsize
    low, high = _EVERYDAY_RANGE[width]
    if magnitudes.min() < low or magnitudes.max() > high:
        return False
    low, high = _EVERYDAY_MEDIAN_RANGE[width]
    if not low <= np.median(magnitudes) <= high:
        return False
    distinct = np.unique(integers).tolist()
    # Multiples of 1,000 are likely to be integers. But one float in a thousand reads as such a
    # multiple by chance, so a single number must be a multiple of a million.
    round_unit = 1000 if len(distinct) > 1 else 10**6
    are_round = all(number % round_unit == 0 for number in distinct)
    # Ids and times often differ in only their last few bits, and floats seldom do.
    are_crowded = width == 4 and 0 < distinct[-1] - distinct[0] < 2**14 and (integers & 1).any()
    return not (are_round or are_crowded)
