"""KLL sketches: levels of numbers, in which each stands for twice as many as one below it."""

import functools
import struct
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.sketches.interchange._bytes import Cursor, join_parts, write_bodies, write_headers

FAMILY = 15
MIN_WIDTH, MAX_LEVELS = 8, 60
_EMPTY, _SINGLE = 1, 4
# By their width in bytes: the sizes between which everyday floats all lie, and the middle one does.
_ALL_WITHIN = {4: (1e-20, 1e18), 8: (1e-100, 1e100)}
_MIDDLE_WITHIN = {4: (1e-9, 1e13), 8: (1e-30, 1e30)}


class KllContents(NamedTuple):
    k: int
    # That of the smallest sketch that was merged into it, which sets the error.
    least_k: int
    sizes: Array
    items: Array
    extremes: Array


@functools.lru_cache(1024)
def compute_level_widths(k: int, levels: int) -> tuple[int, ...]:
    """The room that the format gives to each of so many levels, from the lowest."""

    def shrunk(width: int, depth: int) -> int:
        if depth > 30:
            return shrunk(shrunk(width, depth // 2), depth - depth // 2)
        return int((((2 * width) << depth) // 3**depth + 1) >> 1)

    return tuple(max(MIN_WIDTH, shrunk(k, depth)) for depth in reversed(range(levels)))


def write_single_level(starts: Array, items: Array, k: int) -> pa.Array:
    """Sketches of doubles that have one level, of runs that ascend."""
    counts = np.diff(starts)
    least, most = (np.append(items, 0)[own] for own in (starts[:-1], starts[1:] - 1))
    start = np.where(counts > 1, 5, 2), 1 + (counts == 1), FAMILY
    flags = _EMPTY * (counts == 0) | _SINGLE * (counts == 1)
    fields = *start, flags, k, MIN_WIDTH, counts, k, 1, k - counts, least, most
    layout = "u1 u1 u1 u1 u2 u2 u8 u2 u2 u4 f8 f8"
    return join_parts(
        write_headers(layout, fields, np.where(counts > 1, 40, 8)),
        write_bodies(starts, items, "f8"),
    )


def write_levels(sketch: KllContents) -> bytes:
    k, least_k, sizes, items, extremes = sketch
    total = sum(size << level for level, size in enumerate(sizes.tolist()))
    offsets = sum(compute_level_widths(k, len(sizes))) - np.cumsum(sizes[::-1])[::-1]
    start = struct.pack("<4BHBxQHBx", 5, 1, FAMILY, 0, k, MIN_WIDTH, total, least_k, len(sizes))
    return b"".join([start, offsets.astype("<u4").tobytes(), np.append(extremes, items).tobytes()])


def read(data: bytes, item_type: str | None) -> KllContents:
    cursor = Cursor(data, "KLL sketch")
    words, version, _, flags, k, width = cursor.fields("4BHBx")
    if version not in (1, 2) or width != MIN_WIDTH:
        raise cursor.refusal("is not in the compact form with levels of at least 8, which is read")
    is_short = flags & (_EMPTY | _SINGLE)
    cursor.require(k >= MIN_WIDTH and words == (2 if is_short else 5), "its header is impossible")
    if flags & _EMPTY:
        cursor.end()
        return KllContents(k, k, np.zeros(1, np.int64), np.empty(0), np.empty(0))
    if is_short:
        item = _numbers(cursor, 1, item_type)
        return KllContents(k, k, np.ones(1, np.int64), item, item.repeat(2))
    total, least_k, levels = cursor.fields("QHBx")
    cursor.require(MIN_WIDTH <= least_k <= k, "its k is impossible")
    cursor.require(0 < levels <= MAX_LEVELS, "its levels are impossible")
    sizes = np.diff(
        cursor.array("u4", levels).astype(np.int64), append=sum(compute_level_widths(k, levels))
    )
    cursor.require(sizes.min() >= 0 and sizes[-1], "its levels are impossible")
    held = sum(size << level for level, size in enumerate(sizes.tolist()))
    cursor.require(held == total, "its levels and its total disagree")
    numbers = _numbers(cursor, int(sizes.sum()) + 2, item_type)
    numbers[2 : 2 + sizes[0]].sort()
    return KllContents(k, least_k, sizes, numbers[2:], numbers[:2])


def _numbers(cursor: Cursor, count: int, item_type: str | None) -> Array:
    """All that is left. The bytes do not name their type."""
    if item_type not in (None, "float", "integer"):
        raise ParameterError(f"a KLL sketch is read as float or integer, not as {item_type}")
    width = 4 if cursor.left == 4 * count else 8
    floats = cursor.array(f"f{width}", count)
    cursor.end()
    integers = floats.view(f"<i{width}")
    with np.errstate(invalid="ignore"):
        numbers = floats.astype(np.float64) + 0.0
    if (item_type or _tell_type(numbers, integers, cursor)) == "integer":
        return integers.astype(np.float64)
    if not np.isfinite(numbers).all():
        raise cursor.refusal("holds a number that is not finite")
    return numbers


def _tell_type(floats: Array, integers: Array, cursor: Cursor) -> str:
    """Say which of two readings of the same bytes is meant, or refuse them if either may be."""
    # Negative numbers are in opposite orders in the two readings, and a sketch holds no NaN.
    may_be_floats, may_be_integers = _starts_with_extremes(floats), _starts_with_extremes(integers)
    if may_be_floats != may_be_integers:
        return "float" if may_be_floats else "integer"
    if not may_be_floats:
        return "float"  # It is damaged either way, as the caller finds.
    # As floats, these would all be subnormal.
    if (integers >= 0).all() and integers.max() < 2 ** np.finfo(f"f{integers.itemsize}").nmant:
        return "integer"
    if _are_everyday_floats(floats[integers != 0], integers[integers != 0]):
        return "float"
    raise cursor.refusal(
        "may hold integers or floats, which its bytes do not say; give item_type (--item-type) as "
        "integer or float"
    )


def _starts_with_extremes(numbers: Array) -> bool:
    """Whether the least and the greatest come first, as they do unless there is only one."""
    return bool(((numbers[0] <= numbers) & (numbers <= numbers[:2][-1])).all())


def _are_everyday_floats(floats: Array, integers: Array) -> bool:
    """Whether numbers that are not zero look like measurements, and not like large integers."""
    sizes, width = np.abs(floats[floats != 0]), integers.itemsize
    if not len(sizes):
        return True
    (least, most), (low, high) = _ALL_WITHIN[width], _MIDDLE_WITHIN[width]
    if sizes.min() < least or sizes.max() > most or not low <= np.median(sizes) <= high:
        return False
    distinct = np.unique(integers).tolist()
    # One float in a thousand reads as round thousands, so it takes several to tell.
    are_round = all(number % (1000 if len(distinct) > 1 else 10**6) == 0 for number in distinct)
    # Floats seldom differ in only their last few bits, as ids and times do.
    are_crowded = width == 4 and 0 < distinct[-1] - distinct[0] < 2**14 and (integers & 1).any()
    return not (are_round or are_crowded)
