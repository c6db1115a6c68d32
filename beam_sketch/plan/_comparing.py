"""Each window beside the one that ends where it starts.

Telling a window that the data covers only in part from one that is merely quiet.

Rows do not say when their recording began or ended. So the window at either end of the data is held
against the one that it is compared with. It is partly covered if it is silent, at its outer end,
for a stretch in which the other has rows, and if that is no usual pause for either of them.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from beam_sketch.core._format import pack, unpack
from beam_sketch.core._kernel import Array
from beam_sketch.core._times import format_iso_time
from beam_sketch.plan._question import WindowComparison
from beam_sketch.plan.rows._windows import EventWindows
from beam_sketch.plan.state._blocks import Block, SketchBlock, derive_block
from beam_sketch.plan.state._grouped import ColumnarBlock, GroupedChangeState

_Span = tuple[int, int]


def list_comparing_windows(windows: EventWindows, window: _Span) -> tuple[_Span, _Span]:
    """The windows whose answers need this one's block: itself, and then the next."""
    return window, windows.find_by_start(window[1])


def is_observed(windows: EventWindows, start: int, first: int, last: int) -> bool:
    """Whether a window has an answer, given the starts of the first and last that have rows.

    Beyond the data's ends nothing was observed, which is not a count of zero.
    """
    return windows.find_by_start(first)[1] <= start <= last


def list_unobserved_first_starts(windows: EventWindows, first: int) -> list[int]:
    """The starts of the windows that are not observed, from the first that has rows."""
    window = windows.find_by_start(first)
    return list(range(first, window[1], windows.find_next(window)[0] - first))


def list_unobserved_last_starts(windows: EventWindows, last: int) -> list[int]:
    """The starts of those that are not observed, and yet follow a window that has rows."""
    return [
        windows.find_next(windows.find_by_start(at))[0]
        for at in list_unobserved_first_starts(windows, last)
    ]


def compare_blocks(question: WindowComparison, before: Block | None, after: Block | None) -> Block:
    """One of the two may be None, for a window without rows."""
    return derive_block(functools.partial(_changes, question), before, after)


def _changes(question: WindowComparison, before: Block | None, after: Block | None) -> Block:
    if isinstance(before or after, ColumnarBlock):
        sides: Any = (getattr(block, "grouped_state", None) for block in (before, after))
        return ColumnarBlock(GroupedChangeState.from_windows(*sides))
    old, new = ({} if block is None else block.get_sketches() for block in (before, after))
    return SketchBlock(
        (
            group,
            question.compare(
                old.get(group, question.empty_sketch), new.get(group, question.empty_sketch)
            ),
        )
        for group in {**old, **new}
    )


# Times are rounded down to one of about so many slots a window, and fewer than this are not missed.
_SLOTS, _LEAST_SLOTS = 1024, 3
# Fewer rows than this are often absent by chance, unless rows come at even intervals.
_LEAST_ROWS = 5
# Up to so many tiles are quicker to count one by one than to sort.
_FEW_TILES = 16


@dataclasses.dataclass(frozen=True)
class Coverage:
    """When the rows near both ends of the data fall, whatever their groups."""

    # The starts of the slots that have rows, ascending and in microseconds, and the rows of each.
    times: Array
    rows: Array
    # How far from either end slots are kept.
    reach: int

    @classmethod
    def from_times(cls, windows: EventWindows, micros: Array) -> Self:
        """Describe the times of one or more rows."""
        start, end = windows.list_containing(0)[0]
        length = end - start
        slot, tiles = -(-length // _SLOTS), windows.tiles
        earliest, latest, reach = int(micros.min()), int(micros.max()), 3 * length
        first, last = tiles.find_numbers(np.array([earliest, latest]) * 1000).tolist()
        if last - first < _FEW_TILES:
            times, rows = [], []
            for tile in range(first, last + 1):
                start, end = tiles.find_start(tile), tiles.find_start(tile + 1)
                inside = micros if first == last else micros[(start <= micros) & (micros < end)]
                counts = np.bincount((inside - start) // slot)
                times.append(start + np.flatnonzero(counts) * slot)
                rows.append(counts[counts > 0])
            return cls(np.concatenate(times), np.concatenate(rows), reach)
        micros = micros[(micros <= earliest + reach) | (micros >= latest - reach)]
        tile_starts = tiles.find_ends(tiles.find_numbers(micros * 1000) - 1)
        slots, counts = np.unique(micros - (micros - tile_starts) % slot, return_counts=True)
        return cls(slots, counts, reach)

    def to_bytes(self) -> bytes:
        return pack([self.times, self.rows, self.reach])

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls(*unpack(data))

    def begins_late(self, windows: EventWindows, start: int) -> bool:
        """Whether the data misses the beginning of the window before the one with this start."""
        before, after = windows.find_by_end(start), windows.find_by_start(start)
        if self.times[0] <= before[0]:
            return False
        edge, other = self._within(before), self._within(after)
        return _is_cut(
            _Side(edge.times - before[0], edge.rows, before[1] - before[0]),
            _Side(other.times - after[0], other.rows, after[1] - after[0]),
            self._slot,
        )

    def ends_early(self, windows: EventWindows, start: int) -> bool:
        """Whether the data misses the end of the window with this start."""
        before, after = windows.find_by_end(start), windows.find_by_start(start)
        if self.times[-1] >= after[1]:
            return False
        edge, other = self._within(after), self._within(before)
        return _is_cut(
            _Side(after[1] - edge.times[::-1], edge.rows[::-1], after[1] - after[0]),
            _Side(before[1] - other.times[::-1], other.rows[::-1], before[1] - before[0]),
            self._slot,
        )

    def find_partial_starts(self, windows: EventWindows) -> list[int]:
        """For data that has ended, the starts of the windows that must have no answer."""
        second = [end for _, end in self.list_first_windows(windows)]
        last = [start for start, _ in self.list_last_windows(windows)]
        return sorted(
            {start for start in second if self.begins_late(windows, start)}
            | {start for start in last if self.ends_early(windows, start)}
        )

    def list_first_windows(self, windows: EventWindows) -> list[tuple[int, int]]:
        """The windows that hold the earliest row, earliest first."""
        return _windows_at(windows, self.times[:1])

    def list_last_windows(self, windows: EventWindows) -> list[tuple[int, int]]:
        """The windows that hold the latest row, earliest first."""
        return _windows_at(windows, self.times[-1:])

    @property
    def _slot(self) -> int:
        return -(-self.reach // (3 * _SLOTS))

    def _within(self, window: tuple[int, int]) -> "Coverage":
        slots = slice(*np.searchsorted(self.times, window))
        return Coverage(self.times[slots], self.rows[slots], self.reach)


def merge_coverage(parts: Iterable[Coverage | None]) -> Coverage | None:
    """Return the coverage of all their rows. None stands for no rows."""
    present = [part for part in parts if part is not None]
    if len(present) < 2:
        return next(iter(present), None)
    times, slots = np.unique(np.concatenate([part.times for part in present]), return_inverse=True)
    rows = np.bincount(slots, np.concatenate([part.rows for part in present])).astype(np.int64)
    reach = present[0].reach
    near_an_end = (times <= times[0] + reach) | (times >= times[-1] - reach)
    return Coverage(times[near_an_end], rows[near_an_end], reach)


def merge_stored_coverage(parts: Iterable[bytes]) -> bytes:
    """As `merge_coverage`, for the stored form, in which no bytes stand for no rows."""
    total = merge_coverage(Coverage.from_bytes(part) for part in parts if part)
    return b"" if total is None else total.to_bytes()


def describe_partial_window(start: int) -> str:
    """Say why the window with this start has no answer."""
    return (
        f"no changes are listed for the window from {format_iso_time(start)}, as the data covers only a "
        "part of it or of the window before; add the missing rows, or give a shorter window"
    )


def _windows_at(windows: EventWindows, micros: Array) -> list[tuple[int, int]]:
    return windows.list_containing(int(windows.tiles.find_numbers(micros * 1000)[0]))


@dataclasses.dataclass(frozen=True)
class _Side:
    """The slots of one window, by their ascending distance from the end that may be cut."""

    distances: Array
    rows: Array
    length: int


def _is_cut(edge: _Side, other: _Side, slot: int) -> bool:
    """Whether `edge` lacks rows, at its outer end, that `other` has in the same stretch."""
    if not len(edge.distances) or len(other.distances) < 3:
        return False
    silence = int(edge.distances[0] - other.distances[0])
    if silence < _LEAST_SLOTS * slot:
        return False
    pauses = np.sort(np.concatenate([np.diff(edge.distances), np.diff(other.distances)]))
    # The longest pause may be an outage. The tenth allows for months and days of unequal length.
    if silence < min(0.9 * pauses[-1], 3 * pauses[-2]):
        return False
    if len(pauses) >= 4 and pauses[-1] <= 1.1 * pauses[0] + slot:
        return True
    missed_by_other = other.rows[other.distances < edge.distances[0]].sum()
    missed_at_own_rate = edge.rows.sum() * (silence / max(edge.length - edge.distances[0], slot))
    return bool(min(missed_by_other, missed_at_own_rate) >= _LEAST_ROWS)
