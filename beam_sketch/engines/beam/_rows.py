"""The first step of every transform: elements in, slices of one shuffle key and one tile out."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindow, IntervalWindow
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core._arrow import to_numbers
from beam_sketch.core._errors import InputError
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import as_readonly
from beam_sketch.core._source import POSITION, STAMP
from beam_sketch.core._text import to_json
from beam_sketch.engines._reporting import Progress
from beam_sketch.engines.beam._merging import slides
from beam_sketch.engines.beam._upstream import NO_ORDER, FileOrder, LostStamps
from beam_sketch.engines.beam._windows import Windows, bounds_of
from beam_sketch.plan._comparing import Coverage
from beam_sketch.plan._question import Question
from beam_sketch.plan._relay import spread_rows
from beam_sketch.plan.rows._groups import RowBuffer, split_by_group
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.rows._validator import NO_TIMESTAMP, RowValidator, ValidatedRows
from beam_sketch.plan.rows._windows import NO_TIMES, TimeWindows

REJECTED, MARKS, COVERAGE = "rejected", "marks", "coverage"
_ARROW = (pa.RecordBatch, pa.Table)
_PYTHON_ROWS = 16_384
_NO_TIME = MIN_TIMESTAMP.micros
# One bundle may be all of a window, so it is cut in pieces, unless they would be too small to pay.
_PIECES, _LEAST_CUT = 8, 1024
# The microseconds of the years 1 to 9999, by which windows are labelled.
_LABELLED = range(-62_135_596_800 * 10**6, 253_402_300_800 * 10**6)
# The rows that this process has taken in, over all passes, for a terminal to show.
PROGRESS = Progress()


@dataclasses.dataclass(frozen=True)
class Slicing:
    intake: RowValidator
    windows: Windows
    question: Question
    bounded: bool
    # Whether unusable rows go to the REJECTED output, or fail the job.
    tolerant: bool
    file_order: FileOrder | None = None
    shards: int = 1
    # If set, the rows of a window are spread over so many addresses, which are then their keys.
    width: int | None = None
    # A second reading of the same files reports nothing again.
    quiet: bool = False
    # Whether the output MARKS has numbers for the rows of each window, whose sum stands for them.
    marks: bool = False
    # Set for a question that takes the order of events from its elements' timestamps.
    lost_stamps: LostStamps | None = None

    @property
    def guarded(self) -> bool:
        """Whether no step may raise for what is in the rows."""
        return self.tolerant and not self.bounded

    @property
    def by_group(self) -> bool:
        """A timestamp, a session and a trigger's firing each belong to a key, so to one group."""
        return self.windows.pick_stamp is not None or not self.windows.is_plain

    @property
    def slides(self) -> bool:
        """Whether slices stay in the global window, until their blocks are merged tile by tile."""
        return (
            self.bounded and not self.question.later_passes and slides(self.windows, self.question)
        )

    def dofn(self) -> beam.DoFn:
        by_element = self.intake.needs_times and self.intake.time is None
        # A rejected row keeps its own timestamp.
        stamped = by_element or self.intake.keeps_timestamps or self.tolerant
        timeless = self.bounded and self.windows.input_is_global and not stamped
        return _Slice(self) if timeless else _SliceInWindows(self)


def is_slicing(dofn: Any) -> bool:
    """Whether it is the first step of a question."""
    return isinstance(dofn, _Slice)


class _Slice(beam.DoFn):
    """For the global window, which spares each element the cost of its window and timestamp."""

    def __init__(self, slicing: Slicing) -> None:
        self._intake, self._file_order = slicing.intake, slicing.file_order
        self._tolerant, self._quiet = slicing.tolerant, slicing.quiet
        self._question, windows = slicing.question, slicing.windows
        self._tiles, self._pick_stamp = windows.tiles, windows.pick_stamp
        self._by_group = slicing.by_group
        self._shards, self._width = slicing.shards, slicing.width
        self._assigned, self._input_period = windows.assigned, windows.input_period
        self._sliding: Any = windows.regular if windows.moves_copies else None
        self._marks, self._bounded = slicing.marks, slicing.bounded
        self._lost_stamps = slicing.lost_stamps
        self._compared = windows.regular if self._question.compares_windows else None

    def start_bundle(self) -> None:
        self._elements: list[Any] = []
        self._stamps: list[tuple[int, int]] = []
        least = self._question.choose_batch_rows(bool(self._intake.by))
        self._batcher = RowBuffer(self._intake.required_columns, least, self._tiles)
        # The input windows that waiting rows are in, each with the timestamp of one of them.
        self._windows: list[tuple[Any, Timestamp]] = [(GlobalWindow(), MIN_TIMESTAMP)]

    def process(self, element: Any) -> Iterator[Any] | None:
        if isinstance(element, _ARROW):
            return self._add_batches(element, MIN_TIMESTAMP.micros, 0)
        self._elements.append(element)
        return self._add_elements() if len(self._elements) >= _PYTHON_ROWS else None

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._add_elements()
        yield from self._slices(self._batcher.flush())

    def _add_batches(self, element: Any, micros: int, window: int) -> Iterator[Any]:
        for batch in element.to_batches() if isinstance(element, pa.Table) else [element]:
            if len(batch):
                ids = None
                if self._file_order is not None:
                    batch, ids = self._file_order.placed(batch)
                if self._has_lost_order(batch, micros, window):
                    self._require_other_order(POSITION in batch.schema.names and ids is None)
                    batch = batch.select([n for n in batch.schema.names if n != STAMP])
                    checked = self._intake.validate_batch(batch, _NO_TIME, window, ids)
                    self._restamp(checked.rows)
                else:
                    checked = self._intake.validate_batch(batch, micros, window, ids)
                yield from self._add(checked, batch.nbytes, [(micros, window)])

    def _add_elements(self) -> Iterator[Any]:
        if self._elements:
            stamps = self._stamps or [(MIN_TIMESTAMP.micros, 0)]
            shape = len(self._elements), 2
            micros, windows = np.broadcast_to(np.array(stamps, np.int64), shape).T
            if self._are_lost(stamps):
                self._require_other_order(has_positions=False)
                checked = self._intake.validate_rows(self._elements, _NO_TIME, windows)
                self._restamp(checked.rows)
            else:
                checked = self._intake.validate_rows(self._elements, micros, windows)
            self._elements, self._stamps = [], []
            yield from self._add(checked, 64 * len(micros), stamps)

    def _are_lost(self, stamps: Sequence[tuple[int, int]]) -> bool:
        """Whether these timestamps, each with its window's number, are those of no events."""
        lost = self._lost_stamps
        in_windows = ((micros, self._windows[number][0]) for micros, number in stamps)
        return lost is not None and lost.are_lost(in_windows, len(stamps))

    def _has_lost_order(self, batch: pa.RecordBatch, micros: int, window: int) -> bool:
        if self._lost_stamps is None:
            return False
        if STAMP in batch.schema.names:
            stamps = to_numbers(batch.column(STAMP), np.int64)
            ends = [stamps.min(), stamps.max()][: len(stamps)]
            return self._are_lost([(int(end), window) for end in ends])
        is_several = len(batch) > 1 or POSITION in batch.schema.names
        if is_several and not self._lost_stamps.has_sequence:
            return abs(micros) < -NO_TIMESTAMP
        return self._are_lost([(micros, window)])

    def _require_other_order(self, has_positions: bool) -> None:
        """On a stream, the intake rejects each such row."""
        if self._bounded and not has_positions and self._intake.required_columns.sequence is None:
            raise InputError(NO_ORDER)

    def _restamp(self, rows: Rows) -> None:
        """Results that are stamped by their rows must stay within their windows."""
        if rows.timestamps is not None and rows.tiles is not None:
            rows.timestamps = np.array([stamp.micros for _, stamp in self._windows])[rows.tiles]

    def _add(
        self, checked: ValidatedRows, size: int, stamps: Sequence[tuple[int, int]]
    ) -> Iterator[Any]:
        """`stamps` holds the timestamp and the window's number of all rows, or of each."""
        rows, missing, rejected = checked
        if rejected and not self._tolerant:
            raise InputError(rejected[0][1])
        PROGRESS.rows += len(rows)
        if not self._quiet:
            counts = len(rows) + missing + len(rejected), missing, len(rejected)
            for name, count in zip(("read", "missing", "rejected"), counts, strict=True):
                Metrics.counter("beam_sketch", f"rows_{name}").inc(count)
            for fault in rejected:
                micros, number = stamps[fault.row if len(stamps) > 1 else 0]
                yield _rejected(*fault, Timestamp(micros=micros), self._windows[number][0])
        if rows.timestamps is not None and rows.times is not None and self._assigned:
            rows.timestamps = rows.times // 1000
        if self._sliding is not None and len(rows):
            self._move_copies(rows, self._sliding)
        yield from self._slices(self._batcher.add(rows, size))

    def _move_copies(self, rows: Rows, sliding: TimeWindows) -> None:
        """Its `tiles` become the numbers of windows, which are as many as a row has copies."""
        assert rows.times is not None and rows.tiles is not None
        if not rows.timed:
            raise InputError(NO_TIMES)
        copies, number = sliding.size // sliding.period, sliding.tiles.find_numbers
        starts = (window.start.micros - sliding.offset for window, _ in self._windows)
        phases = np.array([start // sliding.period % copies for start in starts])
        latest = number(rows.times)
        rows.tiles = latest - (latest - phases[rows.tiles]) % copies

    def _slices(self, tiles: Iterable[tuple[int, Rows]]) -> Iterator[Any]:
        for tile, rows in tiles:
            if self._sliding is not None:
                span = self._sliding.find_by_start(self._sliding.tiles.find_start(tile))
                window = IntervalWindow(*(Timestamp(micros=end) for end in span))
                timestamp = window.max_timestamp()
            elif self._tiles is None:
                window, timestamp = self._windows[tile]
            else:
                window, timestamp = (
                    self._windows[-1][0],
                    Timestamp(micros=self._tiles.find_start(tile)),
                )
            if self._marks:
                yield beam.pvalue.TaggedOutput(
                    MARKS, WindowedValue(self._mark(rows), timestamp, [window])
                )
            if self._compared is not None and rows.timestamps is not None:
                coverage = Coverage.from_times(self._compared, rows.timestamps).to_bytes()
                yield beam.pvalue.TaggedOutput(
                    COVERAGE, WindowedValue(coverage, timestamp, [window])
                )
            keyed = (
                split_by_group(rows)
                if self._by_group
                else self._question.split_by_shuffle_key(rows, self._shards)
            )
            for key, own in keyed:
                self._batcher.record_group_count(1)
                if self._pick_stamp is not None and own.timestamps is not None:
                    timestamp = Timestamp(micros=int(self._pick_stamp(own.timestamps)))
                for piece in self._spread(key, own, len(rows)):
                    yield WindowedValue(piece, timestamp, [window])

    def _mark(self, rows: Rows) -> int:
        assert rows.timestamps is not None
        needs = self._intake.required_columns
        hashed = () if needs.unhashed or needs.verbatim else rows.columns.values()
        parts = [
            as_readonly(rows.timestamps.astype(np.uint64)),
            *(own.hashes for own in [*rows.by, *hashed]),
        ]
        return int(hash_tuples(parts).sum()) % 2**63

    def _spread(self, key: str, rows: Rows, among: int) -> Iterable[tuple[str, Rows]]:
        if self._width is None:
            return [(key, rows)]
        return spread_rows(key, rows, among, self._width, max(_LEAST_CUT, among // _PIECES + 1))


class _SliceInWindows(_Slice):
    def start_bundle(self) -> None:
        super().start_bundle()
        self._windows = []
        self._numbers: dict[Any, int] = {}

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
    ) -> Iterator[Any] | None:
        micros = timestamp.micros
        if self._input_period and micros - window.start.micros >= self._input_period:
            return None  # The same element comes again in its latest window.
        number = self._numbers.get(window)
        if number is None:
            if len(self._windows) >= 4 * _PYTHON_ROWS:
                return self._start_afresh(element, window, timestamp)
            if not (self._assigned or all(end in _LABELLED for end in bounds_of(window) or ())):
                return self._out_of_range(element, window, timestamp)
            number = self._numbers[window] = len(self._windows)
            self._windows.append((window, timestamp))
        if isinstance(element, _ARROW):
            return self._add_batches(element, micros, number)
        self._elements.append(element)
        self._stamps.append((micros, number))
        return self._add_elements() if len(self._elements) >= _PYTHON_ROWS else None

    def _out_of_range(self, element: Any, window: Any, timestamp: Any) -> Iterator[Any]:
        cause = f"the window of its timestamp, {int(timestamp)} s, is not in the years 1 to 9999"
        if is_lacking := abs(timestamp.micros) >= -NO_TIMESTAMP:
            cause = NO_TIMES
        if not self._tolerant or (self._bounded and is_lacking):
            raise InputError(cause)
        elements = [element]
        if isinstance(element, _ARROW):
            names = [name for name in element.schema.names if name not in (POSITION, STAMP)]
            elements = list(map(to_json, element.select(names).to_pylist()))
        for name in ("read", "rejected"):
            Metrics.counter("beam_sketch", f"rows_{name}").inc(len(elements))
        return (_rejected(own, cause, timestamp, window) for own in elements)

    def _start_afresh(self, element: Any, window: Any, timestamp: Any) -> Iterator[Any]:
        """Sessions give each element a window of its own, which must not pile up."""
        yield from self.finish_bundle()
        self.start_bundle()
        yield from self.process(element, window, timestamp) or ()


def _rejected(element: Any, cause: str, timestamp: Any, window: Any) -> Any:
    error = beam.Row(element=element, msg=cause, stack="")
    return beam.pvalue.TaggedOutput(REJECTED, WindowedValue(error, timestamp, [window]))
