"""Telling when elements' timestamps no longer give the order of their events."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Self

from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindow,
    GlobalWindows,
    SlidingWindows,
    WindowFn,
)
from apache_beam.utils.timestamp import Timestamp

from beam_sketch.engines.beam._internals import batches_in_windows, is_reshuffled, step_of
from beam_sketch.engines.beam._upstream import before, gathers

NO_ORDER = (
    "the rows of a batch, and elements that were batched or grouped, share one timestamp and so "
    "have no order; name a time or sequence column"
)
# A shuffle keeps whole milliseconds.
_ROUNDING = 1000


@dataclasses.dataclass(frozen=True)
class LostStamps:
    """Batching and grouping stamp elements with the end of their window.

    A later step may have put the events' own times back, so only the elements can tell.
    """

    # The windows in which elements were batched or grouped on their way.
    windows: Sequence[Any]
    has_sequence: bool

    @classmethod
    def behind(cls, pcoll: Any, has_sequence: bool) -> Self:
        """Results for smaller windows are events at those windows' ends, so they do not count."""

        def is_gathered(earlier: Any) -> bool:
            return gathers(earlier) and not is_reshuffled(earlier)

        windows = [
            earlier.windowing.windowfn
            for earlier in filter(is_gathered, before(pcoll, is_gathered))
            if earlier.windowing.windowfn == pcoll.windowing.windowfn
            or batches_in_windows(getattr(step_of(earlier), "fn", None))
        ]
        return cls([kind for kind in windows if not isinstance(kind, GlobalWindows)], has_sequence)

    def are_lost(self, stamps: Iterable[tuple[int, Any]], count: int) -> bool:
        """Tell whether all these timestamps, each with its element's window, are windows' ends.

        One event may well fall in its window's last millisecond. And where a sequence gives the
        order, a wrong guess would change it, so only the very last microsecond counts.
        """
        slack = 1 if self.has_sequence or count == 1 else _ROUNDING
        return bool(self.windows) and all(self._is_end(*stamp, slack) for stamp in stamps)

    def _is_end(self, micros: int, window: Any, slack: int) -> bool:
        context = WindowFn.AssignContext(Timestamp(micros=micros))
        regular = (FixedWindows, SlidingWindows)
        earlier = [
            w for kind in self.windows if type(kind) in regular for w in kind.assign(context)
        ]
        ends = [own.end.micros for own in [window, *earlier] if not isinstance(own, GlobalWindow)]
        return any(0 < end - micros <= slack for end in ends)
