"""Parses the JSON messages of a topic into Arrow batches.

Two further jobs come with that:

- A field that no message has, such as a misspelt one, is told apart from one that only some lack.
  Each worker reports what it has not seen yet, and one stateful step puts the reports together.
- `WindowInto` places a whole batch by its one timestamp. Our questions look at each row's own, but
  a CombineFn is never told its window. So batches are cut wherever a later window begins or ends.

Such a report is a `Sighting`. The edges of the later windows make a `_Grid`. `STAMP` is the column
that holds each row's own timestamp, in microseconds.
"""

import collections
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms import trigger, userstate
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindow,
    GlobalWindows,
    SlidingWindows,
    TimestampedValue,
    WindowFn,
)
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core._arrow import from_numbers
from beam_sketch.core._errors import InputError, ParameterError, unknown_name_error
from beam_sketch.core._exports import public
from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import check_names, parse_error_output
from beam_sketch.core._source import STAMP
from beam_sketch.engines.beam._internals import is_reshuffled, iter_applied_steps
from beam_sketch.engines.beam._rows import is_slicing
from beam_sketch.engines.beam._runners import prepare_pipeline, uses_runner
from beam_sketch.engines.beam._schemas import (
    ERROR_ROW_HINT,
    MAIN_OUTPUT,
    add_passthrough_step,
    build_error_row,
)
from beam_sketch.engines.beam._upstream import note_parsed_types
from beam_sketch.engines.beam._windows import build_window_into
from beam_sketch.readers.formats._json import MessageParser

_ARROW_TYPES = {
    "string": pa.string(),
    "integer": pa.int64(),
    "number": pa.float64(),
    "boolean": pa.bool_(),
    "any": None,
}
# Beam YAML adds these keys to every mapping.
_YAML_KEYS = ("__line__", "__uuid__")
_ERRORS_TAG = "errors"
_SIGHTINGS_TAG = "sightings"
# Waiting messages are parsed once a window has so many or so large, or so many windows have some.
_MAX_MESSAGES = 65_536
_MAX_BYTES = 16 * 2**20
_MAX_WINDOWS = 1024
# A window's bytes are estimated at every `_CHECK_EVERY` messages, from the last `_SAMPLE_MESSAGES`.
_CHECK_EVERY = 1024
_SAMPLE_MESSAGES = 32
# A stream has no end to wait for. After so many messages without a field it gives an error row or,
# having no error output, fails. That must be far surer, as a field may just be rare.
_MESSAGES_TO_REPORT = 10_000
_MESSAGES_TO_FAIL = 1_000_000


@public("beam_sketch.io")
class ParseJson(beam.PTransform):
    """Parse messages that each hold a JSON object into Arrow batches, for a question to count.

    A message is bytes or text, a Pub/Sub message, a Kafka record or pair, or a row with a
    `payload`, as Beam YAML's format RAW gives. Each row keeps its message's timestamp, in the
    column `__timestamp__`, and a question's windows follow that unless it has a `time`.

    Args:
      columns: The fields to read, with dots for nested ones. In a mapping each has a type: string,
        integer, number, boolean or any. A message with a value of another type is malformed, and
        results have the types that sinks need.
      required: Fields without which a message is malformed. Others are null where they are absent,
        but a field that no message has is an error.
      error_handling: `{"output": name}` sends malformed messages to that output, as text with
        their causes, where otherwise the first one fails the job.

    Example:
      >>> import apache_beam as beam
      >>> from beam_sketch.io import ParseJson
      >>> with beam.Pipeline("FnApiRunner") as pipeline:
      ...     messages = pipeline | beam.Create([b'{"drink": "tea", "cups": 2}'])
      ...     batches = messages | ParseJson({"drink": "string"})
      ...     _ = batches | beam.Map(lambda batch: print(batch["drink"].to_pylist()))
      ['tea']
    """

    def __init__(
        self,
        columns: str | Sequence[str] | Mapping[str, str],
        *,
        required: str | Sequence[str] | None = None,
        error_handling: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(columns, Mapping):
            columns = dict.fromkeys(check_names("columns", columns, 1), "any")
        type_names = {name: kind for name, kind in columns.items() if name not in _YAML_KEYS}
        if not type_names:
            raise ParameterError("columns must name at least one field")
        for type_name in map(str, type_names.values()):
            if type_name not in _ARROW_TYPES:
                raise unknown_name_error("type", type_name, _ARROW_TYPES)
        self._columns = {str(name): _ARROW_TYPES[kind] for name, kind in type_names.items()}
        self._required = check_names("required", required)
        for name in self._required:
            if name not in self._columns:
                raise unknown_name_error("column", name, self._columns)
        self._error_output = parse_error_output(error_handling)

    def expand(self, messages: Any) -> Any:
        prepare_pipeline(messages.pipeline)
        has_error_output = self._error_output is not None
        # Dask mixes the outputs of a step, and has no state.
        watches_fields = not uses_runner(messages.pipeline, "dask")
        is_global = isinstance(messages.windowing.windowfn, GlobalWindows)
        dofn_class = _Parse if is_global else _ParseInWindows
        step = beam.ParDo(
            dofn_class(self._columns, self._required, has_error_output, watches_fields)
        )
        parse = step.with_outputs(_ERRORS_TAG, _SIGHTINGS_TAG, main=MAIN_OUTPUT)
        batches, malformed, sightings = messages | "Parse" >> parse
        for output in (batches, malformed, sightings):
            output.is_bounded = messages.is_bounded
        batches.element_type = pa.RecordBatch
        note_parsed_types(batches, self._columns)
        # The DoFn is pickled again when the pipeline runs, and by then the later steps are known.
        step.fn.later_windows = _LaterWindows(batches)
        absent = [_report_absent_fields(sightings, has_error_output)] if watches_fields else []
        if not has_error_output:
            return batches
        malformed = add_passthrough_step(malformed, "Malformed", ERROR_ROW_HINT)
        errors = (malformed, *absent) | "Errors" >> beam.Flatten()
        errors.element_type = ERROR_ROW_HINT
        return {MAIN_OUTPUT: batches, self._error_output: errors}


class Sighting(NamedTuple):
    """What some messages showed of the fields. A running job's state holds pickles of it."""

    messages: int
    # The fields that these messages lack, as did all that their worker parsed before.
    absent: frozenset[str]
    # The timestamp of one of the messages.
    micros: int


# The name of this class is part of a step's label, so it must not change.
class _Parse(beam.DoFn):
    """Parses messages in the global window, which spares each the cost of asking for its own."""

    def __init__(
        self,
        columns: Mapping[str, pa.DataType | None],
        required: Sequence[str],
        has_error_output: bool,
        watches_fields: bool,
    ) -> None:
        self._columns = columns
        self._required = required
        self._has_error_output = has_error_output
        self._watches_fields = watches_fields
        # `ParseJson.expand` replaces this, once the PCollection of batches exists.
        self.later_windows = _LaterWindows()

    def setup(self) -> None:
        self._parser = MessageParser(self._columns, self._required)
        self._grids = self.later_windows.find_grids()
        # The fields that no message has had so far on this worker. Once none is left, it stops
        # looking.
        self._absent_fields = frozenset(self._columns if self._watches_fields else ())

    def start_bundle(self) -> None:
        # The `WindowedValue`s that wait: in the window of the latest message, and in every window.
        self._pending: list[Any] = []
        self._pending_by_window: dict[Any, list[Any]] = {GlobalWindow(): self._pending}

    def process(self, _: Any, windowed: Any = beam.DoFn.WindowedValueParam) -> Iterator[Any] | None:
        """Hold a message back, and parse all that wait if there are enough.

        This is no generator, which would cost time for each message. None stands for no output.
        """
        self._pending.append(windowed)
        if len(self._pending) % _CHECK_EVERY == 0 and self._is_full():
            return self.finish_bundle()
        return None

    def finish_bundle(self) -> Iterator[Any]:
        pending_by_window = self._pending_by_window
        self.start_bundle()
        for window, pending in pending_by_window.items():
            if pending:
                yield from self._parse_window(window, pending)

    def _is_full(self) -> bool:
        """Return whether the latest window has enough messages, or by estimate enough bytes."""
        sample = self._pending[-_SAMPLE_MESSAGES:]
        sample_bytes = sum(len(_extract_payload(windowed.value) or b"") for windowed in sample)
        mean_bytes = max(sample_bytes // _SAMPLE_MESSAGES, 1)
        return len(self._pending) >= min(_MAX_MESSAGES, _MAX_BYTES // mean_bytes)

    def _parse_window(self, window: Any, pending: list[Any]) -> Iterator[Any]:
        """Yield the error rows, the sightings and the batches of one window's messages."""
        payloads: list[Any] = [windowed.value for windowed in pending]
        timestamps = np.array([windowed.timestamp_micros for windowed in pending], np.int64)
        if set(map(type, payloads)) != {bytes}:
            payloads = list(map(_extract_payload, payloads))
        unreadable_indices = []
        if None in payloads:
            unreadable_indices = [index for index, data in enumerate(payloads) if data is None]
            payloads = [data or b"" for data in payloads]
        parsed_groups, cause_by_index = self._parser.parse(payloads)
        for index in unreadable_indices:
            payloads[index] = ascii(pending[index].value).encode()
            cause_by_index[index] = "it holds no bytes or text"
        for index, cause in sorted(cause_by_index.items()):
            yield self._report_malformed(payloads[index], cause, pending[index].timestamp, window)

        # In each group every column has one type. `indices` say which messages its rows are.
        for columns, indices in parsed_groups:
            micros = timestamps[indices]
            batch = pa.record_batch([*columns, from_numbers(micros)], [*self._columns, STAMP])
            if self._absent_fields:
                sighting = self._look_for_fields(batch, [payloads[i] for i in indices.tolist()])
                yield TaggedOutput(_SIGHTINGS_TAG, _stamp_with_earliest(sighting, micros, window))
            if self._grids:
                for rows in _split_by_grids(micros, self._grids):
                    yield _stamp_with_earliest(batch.take(rows), micros[rows], window)
            else:
                yield _stamp_with_earliest(batch, micros, window)

    def _report_malformed(
        self, payload: bytes, cause: str, timestamp: Timestamp, window: Any
    ) -> TaggedOutput:
        """Return the error row of a malformed message, or raise if there is no error output."""
        if not self._has_error_output:
            raise InputError(f"a message is malformed: {cause}; error_handling gives its text")
        Metrics.counter("beam_sketch", "rows_malformed").inc()
        error = build_error_row(payload.decode(errors="backslashreplace"), cause)
        return TaggedOutput(_ERRORS_TAG, WindowedValue(error, timestamp, [window]))

    def _look_for_fields(self, batch: pa.RecordBatch, payloads: list[bytes]) -> Sighting:
        """Strike the fields that a batch has off the absent ones, and return what is left."""
        self._absent_fields = frozenset(
            name
            for name in self._absent_fields
            if batch[name].null_count == len(batch) and not _is_field_in_any(payloads, name)
        )
        return Sighting(len(batch), self._absent_fields, batch[STAMP][0].as_py())


# The name of this class is part of a step's label, so it must not change.
class _ParseInWindows(_Parse):
    """Parses messages that are in windows already, and keeps each window's apart."""

    def process(  # type: ignore[override]
        self,
        _: Any,
        window: Any = beam.DoFn.WindowParam,
        windowed: Any = beam.DoFn.WindowedValueParam,
    ) -> Iterator[Any] | None:
        self._pending = self._pending_by_window.setdefault(window, [])
        outputs = super().process(_, windowed)
        return self.finish_bundle() if len(self._pending_by_window) > _MAX_WINDOWS else outputs


def _stamp_with_earliest(value: Any, micros: Array, window: Any) -> WindowedValue:
    """Stamp a value with the earliest of its messages' times, which holds the watermark for all."""
    return WindowedValue(value, Timestamp(micros=int(micros.min())), [window])


def _extract_payload(message: Any) -> bytes | None:
    """Return the bytes of any kind of message that `ParseJson` takes, or None if it has none."""
    if not isinstance(message, bytes | bytearray | str):
        message = _unwrap_message(message)
    if isinstance(message, str):
        return message.encode(errors="surrogatepass")
    return bytes(message) if isinstance(message, bytes | bytearray) else None


def _unwrap_message(message: Any) -> Any:
    """Return the contents of a RAW row, a Pub/Sub message, a Kafka record or a pair."""
    for name in ("payload", "data", "value"):
        contents = getattr(message, name, None)
        if contents is not None:
            return contents
    is_pair = isinstance(message, tuple) and len(message) == 2
    return message[1] if is_pair else None


def _is_field_in_any(payloads: Sequence[bytes], name: str) -> bool:
    """Return whether any of these well-formed messages has a field, if only with the value null.

    Only the messages whose text has the last part of the name are parsed.
    """
    last_part = name.rpartition(".")[2]
    # For user.id the pattern finds "id" and .id", with or without escapes for letters beyond ASCII.
    # The slice drops the opening quote.
    spellings = (json.dumps(last_part, ensure_ascii=escaped)[1:] for escaped in (False, True))
    key_pattern = re.compile(f'[".](?:{"|".join(map(re.escape, spellings))})'.encode())
    suspects = filter(key_pattern.search, payloads)
    return any(_has_field(_parse_or_none(payload), name) for payload in suspects)


def _parse_or_none(payload: bytes) -> Any:
    try:
        return json.loads(payload)
    except (RecursionError, ValueError):
        return None


def _has_field(value: Any, name: str) -> bool:
    """Return whether a parsed value has a field with a dotted name. A key may have dots too."""
    if not isinstance(value, dict):
        return False
    return any(
        key == name or (name.startswith(f"{key}.") and _has_field(inner, name[len(key) + 1 :]))
        for key, inner in value.items()
    )


def _report_absent_fields(sightings: beam.PCollection, has_error_output: bool) -> beam.PCollection:
    """Return an error row for each field that no message has. Without an error output, fail."""
    windowing = sightings.windowing
    is_windowed = not isinstance(windowing.windowfn, GlobalWindows)
    message_limit = None
    if not sightings.is_bounded:
        message_limit = _MESSAGES_TO_REPORT if has_error_output else _MESSAGES_TO_FAIL
    add_key = beam.Map(lambda sighting: (0, sighting)).with_output_types(tuple[int, Any])
    watch = _WatchAbsentFields(has_error_output, message_limit, is_windowed)
    errors = (
        sightings
        | "One key" >> add_key
        | "All messages" >> beam.WindowInto(GlobalWindows(), trigger.DefaultTrigger())
        | "Absent fields" >> beam.ParDo(watch)
        | "Their windows" >> build_window_into(windowing)
    )
    errors.element_type = ERROR_ROW_HINT
    return errors


class _WatchAbsentFields(beam.DoFn):
    """Adds up all sightings, and reports the fields still absent at the end or at a limit."""

    SO_FAR = userstate.ReadModifyWriteStateSpec("so_far", beam.coders.PickleCoder())
    ENDING = userstate.TimerSpec("ending", userstate.TimeDomain.WATERMARK)

    def __init__(
        self, has_error_output: bool, message_limit: int | None, is_windowed: bool
    ) -> None:
        self._has_error_output = has_error_output
        # None for bounded input, which reports only at its end.
        self._message_limit = message_limit
        self._is_windowed = is_windowed

    def process(
        self,
        element: tuple[int, Sighting],
        so_far: Any = beam.DoFn.StateParam(SO_FAR),
        ending: Any = beam.DoFn.TimerParam(ENDING),
    ) -> Iterator[Any]:
        _, total = element
        earlier = so_far.read()
        if earlier is None:
            ending.set(GlobalWindow().max_timestamp())
        else:
            total = Sighting(
                earlier.messages + total.messages, earlier.absent & total.absent, total.micros
            )
        if self._message_limit is not None and total.messages >= self._message_limit:
            yield from self._report(total)
            total = total._replace(absent=frozenset())  # Each field is reported once.
        so_far.write(total)

    @userstate.on_timer(ENDING)  # type: ignore[untyped-decorator]
    def report_at_end(self, so_far: Any = beam.DoFn.StateParam(SO_FAR)) -> Iterator[Any]:
        total = so_far.read()
        for error in self._report(total):
            if self._is_windowed:
                # The end of time is in no window but the global one.
                yield TimestampedValue(error, Timestamp(micros=total.micros))
            else:
                yield error

    def _report(self, total: Sighting) -> Iterator[Any]:
        for name in sorted(total.absent):
            cause = f"no message has the field {name!r}, among {total.messages:,}"
            if not self._has_error_output:
                raise InputError(
                    f"{cause}; correct its name or, if it is just rare, give ParseJson "
                    "error_handling"
                )
            yield build_error_row(name, cause)


class _Grid(NamedTuple):
    """Equal stretches of time, in microseconds, within which no window begins or ends."""

    length: int
    offset: int


class _LaterWindows:
    """The grids of the windows in which steps other than our questions will see some batches.

    Those steps are added after the one that cuts the batches. So the pipeline is searched only when
    the grids are used or pickled, which is once it runs.
    """

    def __init__(
        self, batches: beam.PCollection | None = None, grids: Sequence[_Grid] = ()
    ) -> None:
        self._batches = batches
        self._grids = grids

    def __reduce__(self) -> tuple[Any, ...]:
        # A PCollection cannot be pickled, so the copy gets the grids in its place.
        return _LaterWindows, (None, self.find_grids())

    def find_grids(self) -> Sequence[_Grid]:
        return self._grids if self._batches is None else _find_downstream_grids(self._batches)


def _find_downstream_grids(batches: beam.PCollection) -> list[_Grid]:
    """Return the grid of each new windowing in which a later step uses these batches."""
    consumers_by_id = collections.defaultdict(list)
    for step in iter_applied_steps(batches.pipeline):
        # Only primitive steps count. A composite one is seen through its parts.
        if not step.parts:
            for pcoll in step.inputs:
                consumers_by_id[id(pcoll)].append(step)
    grids = set()
    to_visit = [batches]
    visited_ids = {id(batches)}
    while to_visit:
        pcoll = to_visit.pop()
        window_fn = pcoll.windowing.windowfn
        is_rewindowed = window_fn != batches.windowing.windowfn
        for step in consumers_by_id[id(pcoll)]:
            # This is the first step of a question, which looks at each row's own timestamp.
            if is_slicing(getattr(step.transform, "fn", None)):
                continue
            if is_rewindowed and not isinstance(window_fn, GlobalWindows) and _uses_windows(step):
                grids.add(_to_grid(window_fn))
            new_outputs = [out for out in step.outputs.values() if id(out) not in visited_ids]
            visited_ids.update(map(id, new_outputs))
            to_visit += new_outputs
    return sorted(grids)


def _uses_windows(step: Any) -> bool:
    """Return whether an applied step may do more with its elements than pass them on."""
    if isinstance(step.transform, beam.WindowInto | beam.Flatten):
        return False
    return not any(map(is_reshuffled, step.outputs.values()))


def _to_grid(window_fn: WindowFn) -> _Grid:
    if type(window_fn) not in (FixedWindows, SlidingWindows):
        # Under sessions, or windows of the user's own, any two instants may differ.
        return _Grid(length=1, offset=0)
    # Windows start at offset + i * period and end one size later, so both lie on multiples of the
    # greatest common divisor, counted from the offset.
    period = getattr(window_fn, "period", window_fn.size)
    return _Grid(math.gcd(window_fn.size.micros, period.micros), window_fn.offset.micros)


def _split_by_grids(micros: Array, grids: Sequence[_Grid]) -> list[Array]:
    """Return the indices of the rows, in sets that no line of any grid divides."""
    # For each row, the latest line of any grid at or before it.
    starts = np.max([micros - (micros - offset) % length for length, offset in grids], axis=0)
    order = np.argsort(starts, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(starts[order])) + 1)
