"""What the steps before a question may have done to its rows, as far as the pipeline's graph shows.

- Our readers leave a *note*, a Python attribute, on the PCollection object that they return. Later
  steps do not copy it, so a question walks back through the graph to find it.
- Some earlier steps would make a question's answer wrong, and are refused or warned of.
- `FileOrder` tells apart the rows of several readers, which each number their files from 0.
- `LostTimestamps` detects that elements' timestamps no longer give the order of their events.

A row's *position* is a number that orders and identifies it. Its high bits are the *rank* of its
file, which is the file's place among a reader's files. Elements are *gathered* by a step that holds
them and emits them together, as grouping and batching do.
"""

import dataclasses
import hashlib
import inspect
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
    get_producer,
    get_producer_inputs,
    get_producer_label,
    get_user_function,
    is_filter,
    is_global_batching,
    is_reshuffled,
    is_windowed_batching,
    list_schema_fields,
)
from beam_sketch.plan.rows._validator import generate_ids
from beam_sketch.readers._file_order import order_across_readers
from beam_sketch.readers._files import FileSource

_LOG = logging.getLogger("beam_sketch")
# The modules whose steps pass every firing on: ours, and those of Reshuffle and of batching.
_PASSTHROUGH_MODULES = ("beam_sketch", "apache_beam.transforms.util")
# The attributes in which our readers leave their notes on a PCollection.
_SOURCE_ATTRIBUTE = "_beam_sketch_source"
_PARSED_ATTRIBUTE = "_beam_sketch_parsed"
_READER_ATTRIBUTE = "_beam_sketch_reader"
# The key of a batch's metadata that names its reader.
_READER_KEY = b"beam_sketch.reader"
# The low bits of a position give the place in a file, and the high bits the file's rank.
_PLACE_MASK = (1 << POSITION_BITS) - 1
# A shuffle keeps only whole milliseconds of a timestamp.
_SHUFFLE_ROUNDING_MICROS = 1000
NO_ORDER = (
    "the rows of a batch, and elements that were batched or grouped, share one timestamp and so "
    "have no order; name a time or sequence column"
)


class Reader(NamedTuple):
    """One step of a pipeline that reads files."""

    # No other reader of the pipeline has this name.
    name: bytes
    # The names of its files by rank, or None if only the running job learns them.
    files: Sequence[str] | None


def note_reader(batches: beam.PCollection, reader: Reader) -> None:
    setattr(batches, _READER_ATTRIBUTE, reader)


def note_file_source(batches: beam.PCollection, source: FileSource) -> None:
    setattr(batches, _SOURCE_ATTRIBUTE, source)


def get_file_source(pcoll: beam.PCollection) -> FileSource | None:
    """Return the files behind a PCollection, if it comes straight from `ReadBatches`."""
    return getattr(pcoll, _SOURCE_ATTRIBUTE, None)


def note_parsed_types(batches: beam.PCollection, types: Mapping[str, pa.DataType | None]) -> None:
    setattr(batches, _PARSED_ATTRIBUTE, types)


def get_parsed_types(pcoll: beam.PCollection) -> Mapping[str, pa.DataType | None] | None:
    """Return each column's type (None for any), if a PCollection comes straight from ParseJson."""
    return getattr(pcoll, _PARSED_ATTRIBUTE, None)


def iter_upstream(
    pcoll: beam.PCollection, stop_at: Callable[[Any], bool] = lambda pcoll: False
) -> Iterator[beam.PCollection]:
    """Yield a PCollection and all that lead to it, each once.

    A PCollection for which `stop_at` is true is yielded, but the walk does not go on to its inputs.
    """
    to_visit = [pcoll]
    visited_ids = set()
    while to_visit:
        current = to_visit.pop()
        if id(current) not in visited_ids:
            visited_ids.add(id(current))
            yield current
            if not stop_at(current):
                to_visit += get_producer_inputs(current)


def is_newly_windowed(pcoll: beam.PCollection) -> bool:
    """Return whether a PCollection comes straight from `WindowInto`."""
    return isinstance(get_producer(pcoll), beam.WindowInto)


def may_be_restamped(pcoll: beam.PCollection) -> bool:
    """Return whether elements were gathered in their windows, which stamps them with their ends."""
    return any(map(_is_gathered, iter_upstream(pcoll, is_newly_windowed)))


def may_have_nested_windows(pcoll: beam.PCollection) -> bool:
    """Return whether elements may be in sessions that have merged, and so differ in length.

    A GroupByKey merges each key's sessions apart, so one key's may lie inside another's.
    """
    for earlier in iter_upstream(pcoll, stop_at=is_newly_windowed):
        windowing = _get_grouped_windowing(earlier)
        if windowing is not None and windowing.windowfn.is_merging():
            return True
    return False


def _is_gathered(pcoll: beam.PCollection) -> bool:
    """Return whether the step that made a PCollection may hold elements and emit them together."""
    dofn = _get_dofn(pcoll)
    if not isinstance(dofn, beam.DoFn) or type(dofn).__module__.startswith("beam_sketch"):
        # Our own DoFns also hold elements, but keep their rows' times.
        return _get_grouped_windowing(pcoll) is not None
    has_finish_bundle = type(dofn).finish_bundle is not beam.DoFn.finish_bundle
    return has_finish_bundle or bool(userstate.is_stateful_dofn(dofn))


def _get_dofn(pcoll: beam.PCollection) -> Any:
    """Return the `fn` of the step that made a PCollection, which is a DoFn for a ParDo, or None."""
    return getattr(get_producer(pcoll), "fn", None)


def _get_grouped_windowing(pcoll: beam.PCollection) -> beam.Windowing | None:
    """Return the windowing in which a GroupByKey made a PCollection, or None if none did."""
    if isinstance(get_producer(pcoll), beam.GroupByKey):
        return get_producer_inputs(pcoll)[0].windowing
    return None


def warn_of_unheld_rows(pcoll: beam.PCollection) -> None:
    """Warn if BatchElements comes before a shuffle.

    In the global window it stamps its batches with the end of time, which holds no watermark back.
    """
    for shuffled in iter_upstream(pcoll):
        if isinstance(get_producer(shuffled), beam.GroupByKey) and any(
            is_global_batching(_get_dofn(earlier)) for earlier in iter_upstream(shuffled)
        ):
            _LOG.warning(
                "BatchElements is followed by a shuffle, in which its rows do not keep their "
                "windows open, so a drain may drop them; give them their timestamps back before "
                "that shuffle"
            )
            return


def refuse_repeated_answers(pcoll: beam.PCollection) -> None:
    """Refuse a stream in which each firing of an earlier step repeats its earlier firings."""
    for earlier in iter_upstream(pcoll, stop_at=_can_choose_firings):
        windowing = _get_grouped_windowing(earlier)
        if windowing is not None and not earlier.is_bounded and _has_repeated_firings(windowing):
            name = get_producer_label(earlier).partition("/")[0]
            raise ParameterError(
                f"{name} answers several times for a window, "
                "each time for all rows so far, and this question would add those answers up; ask "
                "it of the rows themselves, or set panes there and Filter on pane_timing"
            )


def _has_repeated_firings(windowing: beam.Windowing) -> bool:
    """Return whether a window may fire several times, each time with all its elements so far."""
    fires_once = (
        isinstance(windowing.triggerfn, trigger.DefaultTrigger | trigger.AfterWatermark)
        and not getattr(windowing.triggerfn, "early", None)
        and not windowing.allowed_lateness.micros
    )
    return not fires_once and windowing.accumulation_mode == trigger.AccumulationMode.ACCUMULATING


def _can_choose_firings(pcoll: beam.PCollection) -> bool:
    """Return whether the step that made a PCollection can tell firings apart, to keep one.

    It can do so by their panes, by our columns for those, or with state.
    """
    dofn = _get_dofn(pcoll)
    if not isinstance(dofn, beam.DoFn):
        return False
    function = get_user_function(dofn)
    if (getattr(function, "__module__", None) or "").startswith(_PASSTHROUGH_MODULES):
        return False
    if userstate.is_stateful_dofn(dofn) or _reads_pane_info(function):
        return True
    if not is_filter(dofn):
        return False
    fields = dict(list_schema_fields(get_producer_inputs(pcoll)[0].element_type))
    if "pane_timing" not in fields:
        return False
    _LOG.warning(
        "%s must keep one answer a window, or they are added up", get_producer_label(pcoll)
    )
    return True


def _reads_pane_info(function: Any) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return any(parameter.default is beam.DoFn.PaneInfoParam for parameter in parameters)


def tag_with_reader(batch: pa.RecordBatch, reader_name: bytes) -> pa.RecordBatch:
    """Return a batch whose metadata names its reader, for `FileOrder`."""
    return batch.replace_schema_metadata(batch.schema.metadata | {_READER_KEY: reader_name})


class FileOrder:
    """Ranks the files of several readers as one reader of them all would."""

    def __init__(self, readers: Sequence[Reader]) -> None:
        files_by_reader = {reader.name: reader.files for reader in readers if reader.files}
        ordered_names = order_across_readers(reader.files for reader in readers if reader.files)
        # For each reader, the new rank of each of its files. Files whose names show no order get no
        # ranks, so a question about order refuses them.
        self._new_ranks: dict[bytes, Array] = {}
        if not ordered_names:
            return
        order_by_name = {name: order for order, name in enumerate(ordered_names)}
        all_files = []
        for reader_name, files in files_by_reader.items():
            self._new_ranks[reader_name] = np.zeros(len(files), np.int64)
            all_files += [
                (order_by_name[file], reader_name, rank) for rank, file in enumerate(files)
            ]
        # A file that two readers read gets two ranks, in the order of the readers' names.
        for new_rank, (_, reader_name, old_rank) in enumerate(sorted(all_files)):
            self._new_ranks[reader_name][old_rank] = new_rank

    @classmethod
    def from_upstream(cls, pcoll: beam.PCollection) -> Self | None:
        """Return the order for the readers that feed a PCollection, or None if theirs will do."""

        def is_read(earlier: beam.PCollection) -> bool:
            return hasattr(earlier, _READER_ATTRIBUTE)

        outputs = filter(is_read, iter_upstream(pcoll, stop_at=is_read))
        readers = [getattr(output, _READER_ATTRIBUTE) for output in outputs]
        if len(readers) > 1 or any(reader.files is None for reader in readers):
            return cls(readers)
        return None

    def renumber(self, batch: pa.RecordBatch) -> tuple[pa.RecordBatch, Array | None]:
        """Return a batch with its new positions or, if its file has no rank, with an id a row.

        The second value is None if the batch's positions can be used, or if it has none. Otherwise
        it has an id for each row, which tells rows apart but does not order them.
        """
        if POSITION not in batch.schema.names:
            return batch, None
        metadata = batch.schema.metadata or {}
        # A step on the way has dropped the metadata, so the file is unknown and the ids are random.
        if _READER_KEY not in metadata:
            return batch, generate_ids(len(batch))
        # The format "sequences" names each sequence by the position of its line.
        if metadata[UNIT_KEY] == b"item" and "sequence" in batch.schema.names:
            batch = _replace_column(batch, "sequence", self._move_positions(batch, "sequence"))
        positions = self._move_positions(batch, POSITION)
        if metadata[_READER_KEY] in self._new_ranks:
            return _replace_column(batch, POSITION, positions), None
        return batch, positions

    def _move_positions(self, batch: pa.RecordBatch, column: str) -> Array:
        """Return a column of positions with its file's new rank, or else the file's hash."""
        metadata = batch.schema.metadata
        positions = batch.column(column).to_numpy()
        new_ranks = self._new_ranks.get(metadata[_READER_KEY])
        if new_ranks is not None:
            ranks = new_ranks[positions >> POSITION_BITS]
            return np.asarray((ranks << POSITION_BITS) | (positions & _PLACE_MASK))
        digest = hashlib.blake2b(metadata[_READER_KEY] + metadata[FILE_KEY], digest_size=8)
        # With 62 of the hash's 64 bits, the sum stays within a signed integer.
        return np.asarray(positions + (int.from_bytes(digest.digest()) >> 2))


def _replace_column(batch: pa.RecordBatch, name: str, values: Array) -> pa.RecordBatch:
    columns = list(batch.columns)
    columns[batch.schema.get_field_index(name)] = pa.array(values)
    return pa.RecordBatch.from_arrays(columns, schema=batch.schema)


@dataclasses.dataclass(frozen=True)
class LostTimestamps:
    """Detects timestamps that batching or grouping has replaced by the end of a window.

    A later step may have put the events' own times back, so only the elements can show it.
    """

    # The WindowFns under which elements were batched or grouped on their way.
    window_fns: Sequence[WindowFn]
    # Whether the question has a column that gives the order of events.
    has_sequence: bool

    @classmethod
    def from_upstream(cls, pcoll: beam.PCollection, has_sequence: bool) -> Self:
        """Find the steps before a PCollection that gathered its elements.

        Results for smaller windows are events at those windows' ends, so they do not count.
        """

        def loses_timestamps(earlier: beam.PCollection) -> bool:
            return _is_gathered(earlier) and not is_reshuffled(earlier)

        window_fns = []
        for gathered in filter(loses_timestamps, iter_upstream(pcoll, stop_at=loses_timestamps)):
            window_fn = gathered.windowing.windowfn
            if isinstance(window_fn, GlobalWindows):
                continue
            if window_fn == pcoll.windowing.windowfn or is_windowed_batching(_get_dofn(gathered)):
                window_fns.append(window_fn)
        return cls(window_fns, has_sequence)

    def are_lost(self, stamps: Iterable[tuple[int, Any]], count: int) -> bool:
        """Return whether `count` timestamps, each with its element's window, are all windows' ends.

        One event may well fall in its window's last millisecond. And where a sequence gives the
        order, a wrong guess would change it. In both cases only the very last microsecond counts.

        Otherwise the whole last millisecond counts, as a shuffle rounds timestamps down to it.
        """
        slack = 1 if self.has_sequence or count == 1 else _SHUFFLE_ROUNDING_MICROS
        return bool(self.window_fns) and all(
            self._is_window_end(micros, window, slack) for micros, window in stamps
        )

    def _is_window_end(self, micros: int, element_window: Any, slack: int) -> bool:
        """Return whether a time is at the end of its window, now or where it was gathered."""
        context = WindowFn.AssignContext(Timestamp(micros=micros))
        windows = [element_window]
        for window_fn in self.window_fns:
            if type(window_fn) in (FixedWindows, SlidingWindows):
                windows += window_fn.assign(context)
        ends = [window.end.micros for window in windows if not isinstance(window, GlobalWindow)]
        return any(0 < end - micros <= slack for end in ends)
