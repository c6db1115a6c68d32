"""What the steps before a transform may have done to its rows, as far as the graph tells.

Telling apart the rows of several readers, which each number their files from 0.

Telling when elements' timestamps no longer give the order of their events.
"""

import dataclasses
import hashlib
import inspect
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.transforms import trigger, userstate
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindow,
    GlobalWindows,
    SlidingWindows,
    WindowFn,
)
from apache_beam.utils.timestamp import Timestamp

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._source import FILE_KEY, POSITION, POSITION_BITS, UNIT_KEY
from beam_sketch.engines.beam._internals import (
    batches_globally,
    batches_in_windows,
    inputs_of,
    is_filter,
    is_reshuffled,
    label_of,
    named_fields,
    step_of,
    users_function,
)
from beam_sketch.plan.rows._validator import generate_ids
from beam_sketch.readers._file_order import order_across_readers

_LOG = logging.getLogger("beam_sketch")
# Our steps, and those of Reshuffle and of batching.
_PASS_ALL_ON = ("beam_sketch", "apache_beam.transforms.util")


def before(pcoll: Any, stops: Callable[[Any], bool] = lambda pcoll: False) -> Iterator[Any]:
    """This PCollection and all that lead to it, back to those for which `stops` is true."""
    waiting, seen = [pcoll], set()
    while waiting:
        pcoll = waiting.pop()
        if id(pcoll) not in seen:
            seen.add(id(pcoll))
            yield pcoll
            if not stops(pcoll):
                waiting += inputs_of(pcoll)


def is_newly_windowed(pcoll: Any) -> bool:
    return isinstance(step_of(pcoll), beam.WindowInto)


def may_be_restamped(pcoll: Any) -> bool:
    """Whether elements were gathered in their windows, which gives them those windows' ends."""
    return any(map(gathers, before(pcoll, is_newly_windowed)))


def gathers(pcoll: Any) -> bool:
    """Whether the step that made it may hold elements back, and emit them together."""
    dofn = getattr(step_of(pcoll), "fn", None)
    if not isinstance(dofn, beam.DoFn) or type(dofn).__module__.startswith("beam_sketch"):
        return _grouped_in(pcoll) is not None
    finishes = type(dofn).finish_bundle is not beam.DoFn.finish_bundle
    return finishes or bool(userstate.is_stateful_dofn(dofn))


def warn_of_unheld_rows(pcoll: Any) -> None:
    """In the global window BatchElements stamps the end of time, which holds no watermark back."""
    shuffles = (own for own in before(pcoll) if isinstance(step_of(own), beam.GroupByKey))
    earlier = (step_of(own) for shuffled in shuffles for own in before(shuffled))
    if any(batches_globally(getattr(step, "fn", None)) for step in earlier):
        _LOG.warning(
            "BatchElements is followed by a shuffle, in which its rows do not keep their windows "
            "open, so a drain may drop them; give them their timestamps back before that shuffle"
        )


def refuse_repeated_answers(pcoll: Any) -> None:
    """In accumulating mode each firing of a stream repeats the earlier ones."""
    for own in before(pcoll, _chooses_firings):
        windowing = _grouped_in(own)
        if windowing is None or own.is_bounded:
            continue
        once = isinstance(windowing.triggerfn, trigger.DefaultTrigger | trigger.AfterWatermark)
        once &= not (
            getattr(windowing.triggerfn, "early", None) or windowing.allowed_lateness.micros
        )
        if not once and windowing.accumulation_mode == trigger.AccumulationMode.ACCUMULATING:
            raise ParameterError(
                f"{label_of(own).partition('/')[0]} answers several times for a window, "
                "each time for all rows so far, and this question would add those answers up; ask "
                "it of the rows themselves, or set panes there and Filter on pane_timing"
            )


def _grouped_in(pcoll: Any) -> Any:
    """The windowing of the GroupByKey that made it, if one did."""
    return inputs_of(pcoll)[0].windowing if isinstance(step_of(pcoll), beam.GroupByKey) else None


def _chooses_firings(pcoll: Any) -> bool:
    """Whether its step can tell firings apart: by their panes, our columns for those, or state."""
    dofn = getattr(step_of(pcoll), "fn", None)
    if not isinstance(dofn, beam.DoFn):
        return False
    own = users_function(dofn)
    if (getattr(own, "__module__", None) or "").startswith(_PASS_ALL_ON):
        return False
    if userstate.is_stateful_dofn(dofn) or _reads_panes(own):
        return True
    if is_filter(dofn) and "pane_timing" in dict(named_fields(inputs_of(pcoll)[0].element_type)):
        _LOG.warning("%s must keep one answer a window, or they are added up", label_of(pcoll))
        return True
    return False


def _reads_panes(function: Any) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return any(own.default is beam.DoFn.PaneInfoParam for own in parameters)


_READER = "_beam_sketch_reader"
_READER_KEY = b"beam_sketch.reader"
_LINE = (1 << POSITION_BITS) - 1


class Reader(NamedTuple):
    # No other reader of the pipeline has this name.
    name: bytes
    # The names of its files by rank, or None if only the running job learns them.
    files: Sequence[str] | None

    def mark(self, batches: Any) -> None:
        setattr(batches, _READER, self)


def signed(batch: pa.RecordBatch, reader: bytes) -> pa.RecordBatch:
    return batch.replace_schema_metadata(batch.schema.metadata | {_READER_KEY: reader})


class FileOrder:
    """Numbers the files of several readers as one reader of them all would."""

    def __init__(self, readers: Sequence[Reader]) -> None:
        names = order_across_readers(reader.files for reader in readers if reader.files)
        # Files whose names tell no order get no ranks, so a question about order refuses them.
        ranked = [reader for reader in readers if reader.files and names]
        places = {name: place for place, name in enumerate(names or ())}
        self._ranks = {r.name: np.zeros(len(r.files or ()), np.int64) for r in ranked}
        files = [(places[file], r.name, n) for r in ranked for n, file in enumerate(r.files or ())]
        for rank, (_, reader, own) in enumerate(sorted(files)):
            self._ranks[reader][own] = rank

    @classmethod
    def behind(cls, pcoll: Any) -> Self | None:
        """For the readers that feed a PCollection, or None if their own numbers will do."""
        readers = list(_readers(pcoll))
        return cls(readers) if len(readers) > 1 or any(r.files is None for r in readers) else None

    def placed(self, batch: pa.RecordBatch) -> tuple[pa.RecordBatch, Array | None]:
        """The batch with its new positions or, if its file has no rank, with ids of its own."""
        metadata = batch.schema.metadata or {}
        if POSITION not in batch.schema.names:
            return batch, None
        if _READER_KEY not in metadata:
            return batch, generate_ids(len(batch))
        ranks = self._ranks.get(metadata[_READER_KEY])

        def moved(name: str) -> Array:
            places = batch.column(name).to_numpy()
            if ranks is not None:
                return np.asarray(ranks[places >> POSITION_BITS] << POSITION_BITS | places & _LINE)
            digest = hashlib.blake2b(metadata[_READER_KEY] + metadata[FILE_KEY], digest_size=8)
            return np.asarray(places + (int.from_bytes(digest.digest()) >> 2))

        def replaced(name: str) -> pa.RecordBatch:
            columns = list(batch.columns)
            columns[batch.schema.get_field_index(name)] = pa.array(moved(name))
            return pa.RecordBatch.from_arrays(columns, schema=batch.schema)

        # The format "sequences" names each sequence by the position of its line.
        if metadata[UNIT_KEY] == b"item" and "sequence" in batch.schema.names:
            batch = replaced("sequence")
        return (batch, moved(POSITION)) if ranks is None else (replaced(POSITION), None)


def _readers(pcoll: Any) -> Iterator[Reader]:
    def is_read(own: Any) -> bool:
        return hasattr(own, _READER)

    return (getattr(own, _READER) for own in before(pcoll, is_read) if is_read(own))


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
