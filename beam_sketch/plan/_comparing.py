"""Comparing each window with the window that ends where it starts, for a `WindowComparison`.

Two kinds of window get no answer. One is not *observed*: it or the window before it lies beyond the
ends of the data, where there is no count at all, rather than a count of zero.

The other is *partial*: the data begins or ends inside it, or inside the window before. Rows do not
say when their recording began or ended, so `Coverage` has to tell such a window from a quiet one.
It sets the window at either end of the data against the one that it is compared with. The former is
partial if it is silent, at its outer end, for a stretch in which the other has rows, and if that is
no usual pause for either of them.

A *slot* is a stretch of about a thousandth of a window. `Coverage` keeps only how many rows each
slot has. All times and lengths here are in microseconds, and a window is a pair of its start and
its end.
"""

import dataclasses
import functools
import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from beam_sketch.core._format import pack, unpack
from beam_sketch.core._kernel import Array
from beam_sketch.core._times import format_iso_time
from beam_sketch.plan._question import WindowComparison
from beam_sketch.plan.rows._windows import EventWindows, Span
from beam_sketch.plan.state._blocks import Block, SketchBlock, derive_block
from beam_sketch.plan.state._grouped import ColumnarBlock, GroupedChangeState, GroupedCountState

_LOG = logging.getLogger("beam_sketch")


def compare_blocks(question: WindowComparison, before: Block | None, after: Block | None) -> Block:
    """Return the block of the changes between two windows. One without rows may be None."""
    # `derive_block` unwraps blocks that record failures, and carries those into the result.
    return derive_block(functools.partial(_compare_plain_blocks, question), before, after)


def _compare_plain_blocks(
    question: WindowComparison, before: Block | None, after: Block | None
) -> Block:
    """Compare two blocks that record no failures. A group that one lacks is empty in it."""
    if isinstance(before or after, ColumnarBlock):
        changes = GroupedChangeState.from_windows(_get_counters(before), _get_counters(after))
        return ColumnarBlock(changes)
    old = {} if before is None else before.get_sketches()
    new = {} if after is None else after.get_sketches()
    empty = question.empty_sketch
    return SketchBlock(
        (group, question.compare(old.get(group, empty), new.get(group, empty)))
        for group in {**old, **new}
    )


def _get_counters(block: Block | None) -> GroupedCountState | None:
    """Return the counters of a block in columns. Any other block beside one of those is empty."""
    if not isinstance(block, ColumnarBlock):
        return None
    assert isinstance(block.grouped_state, GroupedCountState)
    return block.grouped_state


def list_comparing_windows(windows: EventWindows, window: Span) -> tuple[Span, Span]:
    """Return the windows whose answers need this one's block: itself, and the one after its end."""
    _, end = window
    return window, windows.find_by_start(end)


def is_observed(windows: EventWindows, start: int, first_start: int, last_start: int) -> bool:
    """Tell whether the window with this start, and the window before it, lie within the data.

    The other two arguments are the starts of the first and the last window that have rows.
    """
    _, first_end = windows.find_by_start(first_start)
    return first_end <= start <= last_start


def list_unobserved_first_starts(windows: EventWindows, first_start: int) -> list[int]:
    """Return the starts of the windows that are not observed, from the first that has rows on."""
    _, first_end = first_window = windows.find_by_start(first_start)
    second_start, _ = windows.find_next(first_window)
    return list(range(first_start, first_end, second_start - first_start))


def list_unobserved_last_starts(windows: EventWindows, last_start: int) -> list[int]:
    """Return the starts of the windows past the data whose window before may have rows.

    `last_start` is the start of the last window that has rows.
    """
    earlier_starts = list_unobserved_first_starts(windows, last_start)
    return [windows.find_next(windows.find_by_start(start))[0] for start in earlier_starts]


# Times are rounded down to slots, of which a window has about this many.
_SLOTS_PER_WINDOW = 1024
# Slots are kept up to this many windows from either end of the data: two that are compared, and
# one as a margin.
_REACH_WINDOWS = 3
# A silence of fewer slots than this is not noticed.
_MIN_SILENT_SLOTS = 3
# Fewer rows than this are often absent by chance, unless rows come at even intervals.
_MIN_ABSENT_ROWS = 5
# Up to so many tiles are quicker to count one by one than to sort.
_MAX_TILES_UNSORTED = 16


class _Slots(NamedTuple):
    """The slots of one window that have rows, seen from the end at which it may be cut."""

    # How far each slot is from that end, ascending, and how many rows it has.
    distances: Array
    row_counts: Array
    window_length: int


@dataclasses.dataclass(frozen=True)
class Coverage:
    """When the rows near both ends of the data fall, whatever their groups. In microseconds."""

    # The starts of the slots that have rows, ascending, and how many rows each has.
    times: Array
    row_counts: Array
    # How far from either end of the data slots are kept.
    reach: int

    @classmethod
    def from_times(cls, windows: EventWindows, micros: Array) -> Self:
        """Describe the times of one or more rows."""
        # The windows of tile 0 stand for all, so that every worker gets the same slot length.
        start, end = windows.list_containing(0)[0]
        slot_length = -(-(end - start) // _SLOTS_PER_WINDOW)
        reach = _REACH_WINDOWS * (end - start)
        tiles = windows.tiles
        earliest = int(micros.min())
        latest = int(micros.max())
        # `find_numbers` takes nanoseconds.
        first_tile, last_tile = tiles.find_numbers(np.array([earliest, latest]) * 1000).tolist()
        # Slots are counted from the start of each tile, so that none crosses the edge of a window.
        if last_tile - first_tile >= _MAX_TILES_UNSORTED:
            micros = micros[(micros <= earliest + reach) | (micros >= latest - reach)]
            # A tile starts where the one before it ends.
            tile_starts = tiles.find_ends(tiles.find_numbers(micros * 1000) - 1)
            rounded = micros - (micros - tile_starts) % slot_length
            return cls(*np.unique(rounded, return_counts=True), reach)
        slot_starts = []
        row_counts = []
        for tile in range(first_tile, last_tile + 1):
            start = tiles.find_start(tile)
            end = tiles.find_start(tile + 1)
            inside = (
                micros if first_tile == last_tile else micros[(start <= micros) & (micros < end)]
            )
            counts = np.bincount((inside - start) // slot_length)
            slot_starts.append(start + np.flatnonzero(counts) * slot_length)
            row_counts.append(counts[counts > 0])
        return cls(np.concatenate(slot_starts), np.concatenate(row_counts), reach)

    def to_bytes(self) -> bytes:
        return pack([self.times, self.row_counts, self.reach])

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls(*unpack(data))

    def begins_late(self, windows: EventWindows, start: int) -> bool:
        """Tell whether the data misses the beginning of the window before the one at `start`."""
        before = windows.find_by_end(start)
        after = windows.find_by_start(start)
        if self.times[0] <= before[0]:
            return False
        return self._is_cut(self._measure_from_start(before), self._measure_from_start(after))

    def ends_early(self, windows: EventWindows, start: int) -> bool:
        """Tell whether the data misses the end of the window at `start`."""
        before = windows.find_by_end(start)
        after = windows.find_by_start(start)
        if self.times[-1] >= after[1]:
            return False
        return self._is_cut(self._measure_from_end(after), self._measure_from_end(before))

    def find_partial_starts(self, windows: EventWindows) -> list[int]:
        """Return the starts of the partial windows, for data that has ended."""
        second_starts = [end for _, end in self.list_first_windows(windows)]
        starts_beginning_late = [
            start for start in second_starts if self.begins_late(windows, start)
        ]
        return sorted({*starts_beginning_late, *self.find_starts_ending_early(windows)})

    def find_starts_ending_early(self, windows: EventWindows) -> list[int]:
        """Return the starts of the last windows whose end the data misses, earliest first."""
        last_starts = [start for start, _ in self.list_last_windows(windows)]
        return [start for start in last_starts if self.ends_early(windows, start)]

    def list_first_windows(self, windows: EventWindows) -> list[Span]:
        """Return the windows that the earliest row lies in, earliest first."""
        return _list_windows_at(windows, int(self.times[0]))

    def list_last_windows(self, windows: EventWindows) -> list[Span]:
        """Return the windows that the latest row lies in, earliest first."""
        return _list_windows_at(windows, int(self.times[-1]))

    def _measure_from_start(self, window: Span) -> _Slots:
        start, end = window
        inside = slice(*np.searchsorted(self.times, window))
        return _Slots(self.times[inside] - start, self.row_counts[inside], end - start)

    def _measure_from_end(self, window: Span) -> _Slots:
        distances, row_counts, length = self._measure_from_start(window)
        return _Slots(length - distances[::-1], row_counts[::-1], length)

    def _is_cut(self, outer: _Slots, inner: _Slots) -> bool:
        """Tell whether the outer window lacks rows, at its far end, that the inner one has.

        The *outer* window is the one at an end of the data, and the *inner* one is its neighbour.
        Both are measured from the same side. The *silence* is how much later, from that side, the
        outer window's rows begin. A *pause* is the distance between two successive slots that have
        rows. The factors below, and the four pauses that show even intervals, are tuning choices.
        """
        # This is the slot length of `from_times` again. -(-a // b) rounds up.
        slot_length = -(-self.reach // (_REACH_WINDOWS * _SLOTS_PER_WINDOW))
        # Three slots give the two pauses that are needed below.
        if not len(outer.distances) or len(inner.distances) < 3:
            return False
        silence = int(outer.distances[0] - inner.distances[0])
        if silence < _MIN_SILENT_SLOTS * slot_length:
            return False
        pauses = np.sort(np.concatenate([np.diff(outer.distances), np.diff(inner.distances)]))
        # A usual pause is as long as the longest one, less a tenth for months and days of unequal
        # length. The longest may be an outage, though, so thrice the second longest is a limit too.
        if silence < min(0.9 * pauses[-1], 3 * pauses[-2]):
            return False
        # If all pauses are equal, to within a tenth and a slot, even one absent row shows a cut.
        are_intervals_even = len(pauses) >= 4 and pauses[-1] <= 1.1 * pauses[0] + slot_length
        if are_intervals_even:
            return True
        # Otherwise enough rows must be absent, by the inner window's count and by the outer's rate.
        absent_by_inner = inner.row_counts[inner.distances < outer.distances[0]].sum()
        covered_length = max(outer.window_length - outer.distances[0], slot_length)
        absent_by_rate = outer.row_counts.sum() * (silence / covered_length)
        return bool(min(absent_by_inner, absent_by_rate) >= _MIN_ABSENT_ROWS)


def _list_windows_at(windows: EventWindows, micros: int) -> list[Span]:
    """Return the windows that a time lies in, earliest first."""
    (tile,) = windows.tiles.find_numbers(np.array([micros]) * 1000).tolist()
    return windows.list_containing(tile)


def merge_coverage(coverages: Iterable[Coverage | None]) -> Coverage | None:
    """Return the coverage of all their rows together. None stands for no rows."""
    parts = [coverage for coverage in coverages if coverage is not None]
    if len(parts) < 2:
        return parts[0] if parts else None
    all_starts = np.concatenate([part.times for part in parts])
    all_counts = np.concatenate([part.row_counts for part in parts])
    starts, slots = np.unique(all_starts, return_inverse=True)
    row_counts = np.bincount(slots, all_counts).astype(np.int64)
    reach = parts[0].reach
    is_near_an_end = (starts <= starts[0] + reach) | (starts >= starts[-1] - reach)
    return Coverage(starts[is_near_an_end], row_counts[is_near_an_end], reach)


def merge_stored_coverage(coverages: Iterable[bytes]) -> bytes:
    """Do as `merge_coverage` for serialized coverages. Empty bytes stand for no rows."""
    total = merge_coverage(Coverage.from_bytes(data) for data in coverages if data)
    return b"" if total is None else total.to_bytes()


def describe_partial_window(start: int) -> str:
    """Say why the window with this start has no answer."""
    return (
        f"no changes are listed for the window from {format_iso_time(start)}, as the data covers "
        "only a part of it or of the window before; add the missing rows, or give a shorter window"
    )


def warn_of_partial_windows(starts: Sequence[int]) -> None:
    """Log why the first and the last of these windows have no answer."""
    for start in {*starts[:1], *starts[-1:]}:
        _LOG.warning("%s", describe_partial_window(start))
