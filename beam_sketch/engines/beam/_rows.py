"""The first step of every transform, which validates elements and cuts their rows into slices.

A *slice* is a key with the `Rows` of one shuffle key and one tile. Elements may be Arrow batches or
single Python rows. Either kind waits in a buffer until there are enough rows to be worth a sketch.

Where we do not assign windows, the number of the element's own window stands in for the tile.

A batch may have two columns of ours. `POSITION` is each row's place in its files, and `STAMP` is
each row's own timestamp. A question about the *order* of events takes it from a time or sequence
column, from positions, or from timestamps. Timestamps are *lost* if batching or grouping has
replaced them by the end of their window. `Coverage` records when some rows fell, so that a
comparison can tell a window that the data covers only in part. `WindowPlan` explains the *copies*
of a row in sliding windows.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import GlobalWindow
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core._arrow import to_numbers
from beam_sketch.core._errors import InputError
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import as_readonly
from beam_sketch.core._source import POSITION, STAMP
from beam_sketch.core._text import to_json
from beam_sketch.engines._reporting import Progress
from beam_sketch.engines.beam._merging import can_merge_by_sliding
from beam_sketch.engines.beam._schemas import ARROW_TYPES, build_error_row
from beam_sketch.engines.beam._upstream import NO_ORDER, FileOrder, LostTimestamps
from beam_sketch.engines.beam._windows import (
    WindowPlan,
    build_window_into,
    get_window_bounds,
    to_interval_window,
)
from beam_sketch.plan._comparing import Coverage
from beam_sketch.plan._question import Question
from beam_sketch.plan._relay import spread_rows
from beam_sketch.plan.rows._groups import RowBuffer, split_by_group
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.rows._validator import NO_TIMESTAMP, RowValidator, ValidatedRows
from beam_sketch.plan.rows._windows import NO_TIMES, TimeWindows

# The rows that this process has taken in, over all passes, for a terminal to show.
PROGRESS = Progress()

_REJECTED_TAG = "rejected"
_DIGESTS_TAG = "marks"
_COVERAGE_TAG = "coverage"
# So many single elements are validated together. Each is taken to have so many bytes.
_MAX_PENDING_ELEMENTS = 16_384
_BYTES_PER_ELEMENT = 64
# A bundle that has met so many windows is flushed, to bound its memory. The 4 is a tuning choice.
_MAX_INPUT_WINDOWS = 4 * _MAX_PENDING_ELEMENTS
# The timestamp of an element that has no event time.
_NO_TIME = MIN_TIMESTAMP.micros
# For the relay. One bundle may hold all of a window's rows, so a tile is cut into pieces that go to
# different workers, unless they would be too small to pay.
_PIECES_PER_TILE = 8
_MIN_PIECE_ROWS = 1024
# The microseconds of the years 1 to 9999. A window beyond them has no label.
_VALID_MICROS = range(-62_135_596_800 * 10**6, 253_402_300_800 * 10**6)

# An element's timestamp in microseconds, and the number of its window. There is one for each
# element, so it is a plain tuple.
_Stamp = tuple[int, int]


@dataclasses.dataclass(frozen=True)
class Slicing:
    """How a job's input is cut into slices."""

    validator: RowValidator
    windows: WindowPlan
    question: Question
    bounded: bool
    # Whether unusable rows go to an output of their own. Otherwise they fail the job.
    has_error_output: bool
    # Set if the readers' own positions cannot be used as they are, as when there are several.
    file_order: FileOrder | None = None
    shards: int = 1
    # If set, a window's rows are spread over so many of the relay's destination keys.
    relay_fanout: int | None = None
    # A second reading of the same files counts and reports nothing again.
    is_rereading: bool = False
    # Whether to give a *digest* of each tile's rows: a number whose sum over a window is the same
    # however its rows were bundled. It shows which windows have rows, and names their saved files.
    emits_digests: bool = False
    # Set for a question that takes the order of events from its elements' timestamps.
    lost_timestamps: LostTimestamps | None = None

    @property
    def catches_failures(self) -> bool:
        """Whether no step may raise for what is in the rows, as on a stream with error rows."""
        return self.has_error_output and not self.bounded

    @property
    def keys_by_group(self) -> bool:
        """Whether each group needs a key of its own, for its timestamp, sessions or firings."""
        return self.windows.timestamp_combiner is not None or not self.windows.can_chain_shuffles

    @property
    def merges_by_sliding(self) -> bool:
        """Whether slices stay in the global window, until their blocks are merged tile by tile."""
        return (
            self.bounded
            and not self.question.later_passes
            and can_merge_by_sliding(self.windows, self.question)
        )

    @property
    def needs_element_times(self) -> bool:
        """Whether each element's timestamp or window matters."""
        return (
            not self.bounded
            or not self.windows.input_is_global
            or (self.validator.needs_times and self.validator.time is None)
            or self.validator.keeps_timestamps
            or self.has_error_output  # A rejected row keeps its own timestamp.
        )


class SlicedInput(NamedTuple):
    """The outputs of the step that cuts slices."""

    slices: beam.PCollection
    rejected: beam.PCollection
    digests: beam.PCollection | None
    # Where windows are compared, the serialized `Coverage` of each tile's rows.
    coverage: beam.PCollection | None


def slice_input(pcoll: beam.PCollection, slicing: Slicing, label_suffix: str = "") -> SlicedInput:
    """Add the step that cuts slices, and put those in their windows unless that comes later."""
    dofn = _SliceInWindows(slicing) if slicing.needs_element_times else _Slice(slicing)
    tags = [_REJECTED_TAG]
    if slicing.emits_digests:
        tags.append(_DIGESTS_TAG)
    if slicing.question.compares_windows:
        tags.append(_COVERAGE_TAG)
    # The step has no output type, as Beam's runtime checks would apply it to rejected rows too.
    step = beam.ParDo(dofn).with_outputs(*tags, main="slices")
    slices, *tagged_outputs = pcoll | f"Slice{label_suffix}" >> step
    for output in (slices, *tagged_outputs):
        output.is_bounded = pcoll.is_bounded
    outputs_by_tag = dict(zip(tags, tagged_outputs, strict=True))
    digests = outputs_by_tag.get(_DIGESTS_TAG)
    coverage = outputs_by_tag.get(_COVERAGE_TAG)
    slices.element_type = beam.typehints.Tuple[str, Rows]
    if digests is not None:
        digests.element_type = int
    if coverage is not None:
        coverage.element_type = bytes

    windows = slicing.windows
    needs_windows = windows.assigns and not (windows.moves_copies or slicing.merges_by_sliding)
    if needs_windows or windows.adds_trigger:
        slices |= f"Window{label_suffix}" >> build_window_into(windows.windowing)
        if digests is not None:
            digests |= "Window marks" >> build_window_into(windows.windowing)
    return SlicedInput(slices, outputs_by_tag[_REJECTED_TAG], digests, coverage)


def is_slicing(dofn: Any) -> bool:
    """Return whether a DoFn is the first step of a question."""
    return isinstance(dofn, _Slice)


class _InputWindow(NamedTuple):
    """A window that buffered rows came in, with the timestamp of one of them."""

    window: Any
    timestamp: Timestamp


# The name of this class is part of a step's label, so it must not change.
class _Slice(beam.DoFn):
    """Cuts slices without asking for each element's window and timestamp, which would cost time.

    It holds all the logic. `_SliceInWindows` only adds those two.
    """

    def __init__(self, slicing: Slicing) -> None:
        windows = slicing.windows
        self._question = slicing.question
        self._validator = slicing.validator
        self._bounded = slicing.bounded
        self._has_error_output = slicing.has_error_output
        self._is_rereading = slicing.is_rereading
        self._file_order = slicing.file_order
        self._lost_timestamps = slicing.lost_timestamps
        self._keys_by_group = slicing.keys_by_group
        self._shards = slicing.shards
        self._relay_fanout = slicing.relay_fanout
        self._emits_digests = slicing.emits_digests
        self._assigns_windows = windows.assigns
        # None if a row's tile is the number of a window.
        self._tiles = windows.tiles
        self._input_period = windows.input_period
        # Picks a slice's timestamp from those of its rows. None if results take their window's end.
        self._combine_timestamps = windows.timestamp_combiner
        # The sliding windows among which copies move, and the windows that are compared, or None.
        self._copy_windows: Any = windows.regular_windows if windows.moves_copies else None
        self._compared_windows = (
            windows.regular_windows if self._question.compares_windows else None
        )

    def start_bundle(self) -> None:
        # Single elements that are not yet validated, and their stamps if those are asked for.
        self._pending_elements: list[Any] = []
        self._pending_stamps: list[_Stamp] = []
        batch_rows = self._question.choose_batch_rows(bool(self._validator.by))
        # Holds validated rows by tile, and gives them back once there are enough.
        self._buffer = RowBuffer(self._validator.required_columns, batch_rows, self._tiles)
        # A window's number is its index here.
        self._input_windows = [_InputWindow(GlobalWindow(), MIN_TIMESTAMP)]

    def process(self, element: Any) -> Iterator[Any] | None:
        """Take an element. This is no generator, which would cost time for each single row."""
        if isinstance(element, ARROW_TYPES):
            return self._add_batches(element, _NO_TIME, window_number=0)
        self._pending_elements.append(element)
        if len(self._pending_elements) >= _MAX_PENDING_ELEMENTS:
            return self._add_pending_elements()
        return None

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._add_pending_elements()
        yield from self._emit_tiles(self._buffer.flush())

    def _add_batches(self, element: Any, micros: int, window_number: int) -> Iterator[Any]:
        """Validate and buffer an Arrow batch or table, and yield any slices that are then due."""
        for batch in element.to_batches() if isinstance(element, pa.Table) else [element]:
            if not len(batch):
                continue
            # Rows get ids only if their positions do not order them among all the rows.
            ids = None
            if self._file_order is not None:
                batch, ids = self._file_order.renumber(batch)
            if self._has_lost_order(batch, micros, window_number):
                self._require_other_order(
                    has_positions=POSITION in batch.schema.names and ids is None
                )
                batch = batch.select([name for name in batch.schema.names if name != STAMP])
                validated = self._validator.validate_batch(batch, _NO_TIME, window_number, ids)
                self._stamp_from_windows(validated.rows)
            else:
                validated = self._validator.validate_batch(batch, micros, window_number, ids)
            yield from self._add_rows(validated, batch.nbytes, [(micros, window_number)])

    def _add_pending_elements(self) -> Iterator[Any]:
        """Validate and buffer the single elements, and yield any slices that are then due."""
        elements = self._pending_elements
        if not elements:
            return
        # If no stamps were asked for, one stands for all: no time, and the global window.
        stamps = self._pending_stamps or [(_NO_TIME, 0)]
        micros, window_numbers = np.broadcast_to(np.array(stamps, np.int64), (len(elements), 2)).T
        if self._are_timestamps_lost(stamps):
            self._require_other_order(has_positions=False)
            validated = self._validator.validate_rows(elements, _NO_TIME, window_numbers)
            self._stamp_from_windows(validated.rows)
        else:
            validated = self._validator.validate_rows(elements, micros, window_numbers)
        self._pending_elements = []
        self._pending_stamps = []
        yield from self._add_rows(validated, _BYTES_PER_ELEMENT * len(elements), stamps)

    def _are_timestamps_lost(self, stamps: Sequence[_Stamp]) -> bool:
        """Return whether these timestamps are only the ends of windows, and not events' times."""
        if self._lost_timestamps is None:
            return False
        with_windows = ((micros, self._input_windows[number].window) for micros, number in stamps)
        return self._lost_timestamps.are_lost(with_windows, len(stamps))

    def _has_lost_order(self, batch: pa.RecordBatch, micros: int, window_number: int) -> bool:
        """Return whether a batch has timestamps that do not give the order of its events."""
        if self._lost_timestamps is None:
            return False
        if STAMP in batch.schema.names:
            row_micros = to_numbers(batch.column(STAMP), np.int64)
            # The slice leaves one value for one row, as `are_lost` is stricter with a single stamp.
            extremes = [row_micros.min(), row_micros.max()][: len(row_micros)]
            return self._are_timestamps_lost([(int(end), window_number) for end in extremes])
        # Rows that share one real timestamp have no order by it.
        is_one_of_several = len(batch) > 1 or POSITION in batch.schema.names
        if is_one_of_several and not self._lost_timestamps.has_sequence:
            return _is_real_time(micros)
        return self._are_timestamps_lost([(micros, window_number)])

    def _require_other_order(self, has_positions: bool) -> None:
        """Fail a batch job whose rows have no order. On a stream, the validator rejects each."""
        has_sequence = self._validator.required_columns.sequence is not None
        if self._bounded and not has_positions and not has_sequence:
            raise InputError(NO_ORDER)

    def _stamp_from_windows(self, rows: Rows) -> None:
        """Give rows a timestamp from their window, as a result that takes theirs must lie in it."""
        if rows.timestamps is not None and rows.tiles is not None:
            window_micros = np.array([timestamp.micros for _, timestamp in self._input_windows])
            rows.timestamps = window_micros[rows.tiles]

    def _add_rows(
        self, validated: ValidatedRows, size_bytes: int, stamps: Sequence[_Stamp]
    ) -> Iterator[Any]:
        """Report rejected rows and buffer the rest. `stamps` has one for all, or one for each."""
        rows, missing_count, rejected = validated
        if rejected and not self._has_error_output:
            raise InputError(rejected[0][1])
        PROGRESS.rows += len(rows)
        if not self._is_rereading:
            _count_rows("rows_read", len(rows) + missing_count + len(rejected))
            _count_rows("rows_missing", missing_count)
            _count_rows("rows_rejected", len(rejected))
            for rejection in rejected:
                element, cause = rejection
                micros, window_number = stamps[rejection.row if len(stamps) > 1 else 0]
                window = self._input_windows[window_number].window
                yield _reject(element, cause, Timestamp(micros=micros), window)
        # A row that we place by its own time takes that as its timestamp, in microseconds.
        if rows.timestamps is not None and rows.times is not None and self._assigns_windows:
            rows.timestamps = rows.times // 1000
        if self._copy_windows is not None and len(rows):
            self._move_copies(rows, self._copy_windows)
        yield from self._emit_tiles(self._buffer.add(rows, size_bytes))

    def _move_copies(self, rows: Rows, sliding: TimeWindows) -> None:
        """Move this copy of each row to one of the sliding windows that hold the row's own time.

        A row comes in as many windows as hold any instant, and their numbers all differ modulo that
        count. Each copy goes to the window with the same remainder, whose number becomes its tile.

        With 3 copies, a row that came in windows 4, 5 and 6 and whose time lies in windows 8, 9 and
        10 moves from 4 to 10, from 5 to 8 and from 6 to 9.
        """
        assert rows.times is not None and rows.tiles is not None
        if not rows.timed:
            raise InputError(NO_TIMES)
        copies = sliding.size // sliding.period
        starts = (window.start.micros - sliding.offset for window, _ in self._input_windows)
        remainders = np.array([start // sliding.period % copies for start in starts])
        latest_windows = sliding.tiles.find_numbers(rows.times)
        rows.tiles = latest_windows - (latest_windows - remainders[rows.tiles]) % copies

    def _emit_tiles(self, tiles: Iterable[tuple[int, Rows]]) -> Iterator[Any]:
        """Yield the slices of each tile, after its digest and its coverage if they are wanted."""
        for tile, rows in tiles:
            window, timestamp = self._place_tile(tile)
            if self._emits_digests:
                digest = self._compute_digest(rows)
                yield TaggedOutput(_DIGESTS_TAG, WindowedValue(digest, timestamp, [window]))
            if self._compared_windows is not None and rows.timestamps is not None:
                coverage = Coverage.from_times(self._compared_windows, rows.timestamps).to_bytes()
                yield TaggedOutput(_COVERAGE_TAG, WindowedValue(coverage, timestamp, [window]))
            for key, key_rows in self._split_by_key(rows):
                # The buffer is told into how many groups its rows split, here one key at a time.
                self._buffer.record_group_count(1)
                if self._combine_timestamps is not None and key_rows.timestamps is not None:
                    timestamp = Timestamp(micros=int(self._combine_timestamps(key_rows.timestamps)))
                for keyed_rows in self._spread(key, key_rows, len(rows)):
                    yield WindowedValue(keyed_rows, timestamp, [window])

    def _place_tile(self, tile: int) -> tuple[Any, Timestamp]:
        """Return the window and the timestamp with which a tile's slices leave this step."""
        if self._copy_windows is not None:
            start = self._copy_windows.tiles.find_start(tile)
            window = to_interval_window(self._copy_windows.find_by_start(start))
            return window, window.max_timestamp()
        if self._tiles is None:
            return self._input_windows[tile]
        # Any window will do, as a later step assigns new ones by this timestamp.
        return self._input_windows[-1].window, Timestamp(micros=self._tiles.find_start(tile))

    def _compute_digest(self, rows: Rows) -> int:
        """Return the sum of a hash of each row's timestamp, group and keys.

        It is taken modulo 2^63, to fit Beam's signed integers.
        """
        assert rows.timestamps is not None
        required = self._validator.required_columns
        # `unhashed` and `verbatim` columns are read for their contents, and need not have hashes.
        hashed_columns = () if required.unhashed or required.verbatim else rows.columns.values()
        parts = [
            as_readonly(rows.timestamps.astype(np.uint64)),
            *(keys.hashes for keys in [*rows.by, *hashed_columns]),
        ]
        return int(hash_tuples(parts).sum()) % 2**63

    def _split_by_key(self, rows: Rows) -> Iterable[tuple[str, Rows]]:
        if self._keys_by_group:
            return split_by_group(rows)
        return self._question.split_by_shuffle_key(rows, self._shards)

    def _spread(self, key: str, rows: Rows, tile_row_count: int) -> Iterable[tuple[str, Rows]]:
        """Return a key's rows as they are or, for the relay, in pieces with destination keys."""
        if self._relay_fanout is None:
            return [(key, rows)]
        # The + 1 rounds up, so that no small extra piece is left over.
        piece_rows = max(_MIN_PIECE_ROWS, tile_row_count // _PIECES_PER_TILE + 1)
        return spread_rows(key, rows, tile_row_count, self._relay_fanout, piece_rows)


# The name of this class is part of a step's label, so it must not change.
class _SliceInWindows(_Slice):
    """Cuts slices, and keeps track of each element's window and timestamp."""

    def start_bundle(self) -> None:
        super().start_bundle()
        self._input_windows = []
        self._number_by_window: dict[Any, int] = {}

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
    ) -> Iterator[Any] | None:
        micros = timestamp.micros
        # In sliding windows, only the latest of an element's windows starts within a period of it.
        if self._input_period and micros - window.start.micros >= self._input_period:
            return None  # The same element comes again in its latest window.
        window_number = self._number_by_window.get(window)
        if window_number is None:
            if len(self._input_windows) >= _MAX_INPUT_WINDOWS:
                return self._flush_and_process(element, window, timestamp)
            if not self._assigns_windows and not _can_label(window):
                return self._reject_for_window(element, window, timestamp)
            window_number = len(self._input_windows)
            self._number_by_window[window] = window_number
            self._input_windows.append(_InputWindow(window, timestamp))
        if isinstance(element, ARROW_TYPES):
            return self._add_batches(element, micros, window_number)
        self._pending_elements.append(element)
        self._pending_stamps.append((micros, window_number))
        if len(self._pending_elements) >= _MAX_PENDING_ELEMENTS:
            return self._add_pending_elements()
        return None

    def _flush_and_process(self, element: Any, window: Any, timestamp: Any) -> Iterator[Any]:
        """Start afresh. Sessions give each element a window of its own, and those would pile up."""
        yield from self.finish_bundle()
        self.start_bundle()
        yield from self.process(element, window, timestamp) or ()

    def _reject_for_window(self, element: Any, window: Any, timestamp: Any) -> Iterator[Any]:
        """Reject all rows of an element whose window cannot be labelled."""
        has_time = _is_real_time(timestamp.micros)
        if has_time:
            cause = (
                f"the window of its timestamp, {int(timestamp)} s, is not in the years 1 to 9999"
            )
        else:
            cause = NO_TIMES
        if not self._has_error_output or (self._bounded and not has_time):
            raise InputError(cause)
        rejected_rows = [element]
        if isinstance(element, ARROW_TYPES):
            names = [name for name in element.schema.names if name not in (POSITION, STAMP)]
            rejected_rows = list(map(to_json, element.select(names).to_pylist()))
        _count_rows("rows_read", len(rejected_rows))
        _count_rows("rows_rejected", len(rejected_rows))
        return (_reject(row, cause, timestamp, window) for row in rejected_rows)


def _is_real_time(micros: int) -> bool:
    """Return whether a timestamp is other than the beginning or the end of time."""
    # `NO_TIMESTAMP` is negative, and farther from 1970 than any real time.
    return abs(micros) < -NO_TIMESTAMP


def _can_label(window: Any) -> bool:
    """Return whether a window's bounds can be written as dates. The global window needs none."""
    return all(bound in _VALID_MICROS for bound in get_window_bounds(window) or ())


def _count_rows(counter: str, count: int) -> None:
    Metrics.counter("beam_sketch", counter).inc(count)


def _reject(element: Any, cause: str, timestamp: Timestamp, window: Any) -> TaggedOutput:
    error = build_error_row(element, cause)
    return TaggedOutput(_REJECTED_TAG, WindowedValue(error, timestamp, [window]))
