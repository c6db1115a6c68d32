"""The JSON messages of a topic as Arrow batches.

Telling a field that no message has, such as a misspelt one, from one that only some lack.

Cutting batches so that windows which are assigned later find each row where it belongs.

WindowInto places a whole batch by its one timestamp. Our questions look at each row's own, but a
CombineFn is never told its window, so its batches must be cut before they get one.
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
from apache_beam.transforms import trigger, userstate, window
from apache_beam.transforms.window import GlobalWindow, GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core._arrow import from_numbers
from beam_sketch.core._errors import InputError, ParameterError, unknown_name_error
from beam_sketch.core._exports import public
from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import check_names, parse_error_output
from beam_sketch.core._source import STAMP
from beam_sketch.engines.beam._answers import handed_on
from beam_sketch.engines.beam._internals import all_steps, is_reshuffled
from beam_sketch.engines.beam._read import ERROR_ROW, MAIN
from beam_sketch.engines.beam._rows import is_slicing
from beam_sketch.engines.beam._runners import prepare, runner_of
from beam_sketch.engines.beam._windows import window_into
from beam_sketch.readers.formats._json import MessageParser

# A stream has no end to wait for. After so many messages it gives an error row or, having no
# error output, fails. That must be far surer, as a field may just be rare.
_MESSAGES_TO_REPORT, _MESSAGES_TO_FAIL = 10_000, 1_000_000


class Sighting(NamedTuple):
    """What some messages showed."""

    messages: int
    # The fields that these, and all that their worker parsed before, lack.
    absent: frozenset[str]
    # The timestamp of one of them.
    micros: int


def has_field(messages: Sequence[bytes], name: str) -> bool:
    """Tell whether any of these well-formed messages has a field, if only with the value null."""
    last = name.rpartition(".")[2]
    spellings = (json.dumps(last, ensure_ascii=escaped)[1:] for escaped in (False, True))
    key = re.compile(f'[".](?:{"|".join(map(re.escape, spellings))})'.encode())
    suspects = filter(key.search, messages)
    return any(_holds(_parse(message), name) for message in suspects)


def _parse(message: bytes) -> Any:
    try:
        return json.loads(message)
    except (RecursionError, ValueError):
        return None


def _holds(value: Any, name: str) -> bool:
    """A key may have dots of its own."""
    return isinstance(value, dict) and any(
        key == name or (name.startswith(f"{key}.") and _holds(inner, name[len(key) + 1 :]))
        for key, inner in value.items()
    )


def report_absent_fields(sightings: Any, tolerant: bool) -> Any:
    """Return an error row for each field that no message has or, unless `tolerant`, fail."""
    windowing = sightings.windowing
    is_windowed = not isinstance(windowing.windowfn, window.GlobalWindows)
    most = None if sightings.is_bounded else _MESSAGES_TO_REPORT if tolerant else _MESSAGES_TO_FAIL
    keyed = beam.Map(lambda sighting: (0, sighting)).with_output_types(tuple[int, Any])
    errors = (
        sightings
        | "One key" >> keyed
        | "All messages" >> beam.WindowInto(window.GlobalWindows(), trigger.DefaultTrigger())
        | "Absent fields" >> beam.ParDo(_Watch(tolerant, most, is_windowed))
    )
    errors |= "Their windows" >> window_into(windowing)
    errors.element_type = ERROR_ROW
    return errors


class _Watch(beam.DoFn):
    SO_FAR = userstate.ReadModifyWriteStateSpec("so_far", beam.coders.PickleCoder())
    ENDING = userstate.TimerSpec("ending", userstate.TimeDomain.WATERMARK)

    def __init__(self, tolerant: bool, most_messages: int | None, is_windowed: bool) -> None:
        self._tolerant, self._most_messages = tolerant, most_messages
        self._is_windowed = is_windowed

    def process(
        self,
        element: tuple[int, Sighting],
        so_far: Any = beam.DoFn.StateParam(SO_FAR),
        ending: Any = beam.DoFn.TimerParam(ENDING),
    ) -> Iterator[Any]:
        total = element[1]
        if (earlier := so_far.read()) is None:
            ending.set(window.GlobalWindow().max_timestamp())
        else:
            messages, absent = earlier.messages + total.messages, earlier.absent & total.absent
            total = Sighting(messages, absent, total.micros)
        if self._most_messages is not None and total.messages >= self._most_messages:
            yield from self._report(total)
            total = total._replace(absent=frozenset())
        so_far.write(total)

    @userstate.on_timer(ENDING)  # type: ignore[untyped-decorator]
    def end(self, so_far: Any = beam.DoFn.StateParam(SO_FAR)) -> Iterator[Any]:
        total = so_far.read()
        for error in self._report(total):
            # The end of time is in no window but the global one.
            stamp = Timestamp(micros=total.micros)
            yield window.TimestampedValue(error, stamp) if self._is_windowed else error

    def _report(self, total: Sighting) -> Iterator[Any]:
        for name in sorted(total.absent):
            cause = f"no message has the field {name!r}, among {total.messages:,}"
            if not self._tolerant:
                raise InputError(
                    f"{cause}; correct its name or, if it is just rare, give ParseJson "
                    "error_handling"
                )
            yield beam.Row(element=name, msg=cause, stack="")


# In microseconds, the length and the offset of stretches that no window begins or ends within.
Grid = tuple[int, int]


class LaterWindows:
    """The grids of the windows that other steps than our questions will see some batches in.

    Those steps are added after the one that cuts. So the pipeline is searched only when the grids
    are used or pickled, which is once it runs.
    """

    def __init__(self, batches: Any = None, grids: Sequence[Grid] = ()) -> None:
        self._batches, self._grids = batches, grids

    def __reduce__(self) -> tuple[Any, ...]:
        return LaterWindows, (None, self.grids())

    def grids(self) -> Sequence[Grid]:
        return self._grids if self._batches is None else _find_grids(self._batches)


def split_rows(micros: Array, grids: Sequence[Grid]) -> list[Array]:
    """Return the numbers of the rows in each stretch of all the grids."""
    starts = np.max([micros - (micros - offset) % length for length, offset in grids], axis=0)
    order = np.argsort(starts, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(starts[order])) + 1)


def _find_grids(batches: Any) -> list[Grid]:
    consumers = collections.defaultdict(list)
    for step in all_steps(batches.pipeline):
        for pcoll in () if step.parts else step.inputs:
            consumers[id(pcoll)].append(step)
    grids, waiting, seen = set(), [batches], {id(batches)}
    while waiting:
        pcoll = waiting.pop()
        windows = pcoll.windowing.windowfn
        is_new = windows != batches.windowing.windowfn
        for step in consumers[id(pcoll)]:
            if is_slicing(getattr(step.transform, "fn", None)):
                continue
            passes_on = isinstance(step.transform, beam.WindowInto | beam.Flatten)
            passes_on |= any(map(is_reshuffled, step.outputs.values()))
            if is_new and not passes_on and not isinstance(windows, window.GlobalWindows):
                grids.add(_grid_of(windows))
            outputs = [output for output in step.outputs.values() if id(output) not in seen]
            seen.update(map(id, outputs))
            waiting += outputs
    return sorted(grids)


def _grid_of(windows: Any) -> Grid:
    """Under sessions, or windows of the user's own, any two instants may differ."""
    if type(windows) not in (window.FixedWindows, window.SlidingWindows):
        return 1, 0
    period = getattr(windows, "period", windows.size)
    return math.gcd(windows.size.micros, period.micros), windows.offset.micros


# The attribute of its PCollection that holds the Arrow type of each column, or None.
PARSED = "_beam_sketch_parsed"
_TYPES = {
    "string": pa.string(),
    "integer": pa.int64(),
    "number": pa.float64(),
    "boolean": pa.bool_(),
    "any": None,
}
_ERRORS, _SIGHTINGS = "errors", "sightings"
_MOST_MESSAGES, _MOST_BYTES, _MOST_WINDOWS = 65_536, 16 * 2**20, 1024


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
        # Beam YAML adds keys such as __line__ to every mapping.
        typed = {
            name: kind for name, kind in columns.items() if name not in ("__line__", "__uuid__")
        }
        if not typed:
            raise ParameterError("columns must name at least one field")
        for kind in (kind for kind in map(str, typed.values()) if kind not in _TYPES):
            raise unknown_name_error("type", kind, _TYPES)
        self._columns = {str(name): _TYPES[kind] for name, kind in typed.items()}
        self._required = check_names("required", required)
        for name in (name for name in self._required if name not in self._columns):
            raise unknown_name_error("column", name, self._columns)
        self._error_output = parse_error_output(error_handling)

    def expand(self, messages: Any) -> Any:
        prepare(messages.pipeline)
        kind = _Parse if isinstance(messages.windowing.windowfn, GlobalWindows) else _ParseInWindows
        tolerant = self._error_output is not None
        # Dask mixes the outputs of a step, and has no state.
        watches = "dask" not in runner_of(messages.pipeline)
        step = beam.ParDo(kind(self._columns, self._required, tolerant, watches))
        parse = step.with_outputs(_ERRORS, _SIGHTINGS, main=MAIN)
        batches, errors, sightings = messages | "Parse" >> parse
        batches.element_type = pa.RecordBatch
        batches.is_bounded = errors.is_bounded = sightings.is_bounded = messages.is_bounded
        setattr(batches, PARSED, self._columns)
        step.fn.later_windows = LaterWindows(batches)
        absent = [report_absent_fields(sightings, tolerant)] if watches else []
        if not tolerant:
            return batches
        errors = (handed_on(errors, "Malformed", ERROR_ROW), *absent) | "Errors" >> beam.Flatten()
        errors.element_type = ERROR_ROW
        return {MAIN: batches, self._error_output: errors}


class _Parse(beam.DoFn):
    """For the global window, which spares each message the cost of its own."""

    def __init__(
        self,
        columns: Mapping[str, pa.DataType | None],
        required: Sequence[str],
        tolerant: bool,
        watches_fields: bool,
    ) -> None:
        self._columns, self._required, self._tolerant = columns, required, tolerant
        self._watches_fields = watches_fields
        self.later_windows = LaterWindows()

    def setup(self) -> None:
        self._parser = MessageParser(self._columns, self._required)
        self._grids = self.later_windows.grids()
        self._absent = frozenset(self._columns if self._watches_fields else ())

    def start_bundle(self) -> None:
        self._waiting: dict[Any, list[Any]] = {GlobalWindow(): []}
        (self._global,) = self._waiting.values()

    def process(self, _: Any, given: Any = beam.DoFn.WindowedValueParam) -> Iterator[Any] | None:
        self._global.append(given)
        return self.finish_bundle() if len(self._global) % 1024 == 0 and self._is_full() else None

    def finish_bundle(self) -> Iterator[Any]:
        waiting = self._waiting
        self.start_bundle()
        for windows, given in waiting.items():
            if given:
                yield from self._parsed(windows, given)

    def _is_full(self) -> bool:
        """By the size of the latest few."""
        size = sum(len(_contents(own.value) or b"") for own in self._global[-32:]) // 32
        return len(self._global) >= min(_MOST_MESSAGES, _MOST_BYTES // max(size, 1))

    def _parsed(self, window: Any, given: list[Any]) -> Iterator[Any]:
        messages: list[Any] = [own.value for own in given]
        stamps = np.array([own.timestamp_micros for own in given], np.int64)
        if set(map(type, messages)) != {bytes}:
            messages = list(map(_contents, messages))
        unknown = [n for n, own in enumerate(messages) if own is None] if None in messages else []
        groups, faults = self._parser.parse([m or b"" for m in messages] if unknown else messages)
        for number in unknown:
            messages[number] = ascii(given[number].value).encode()
            faults[number] = "it holds no bytes or text"
        for number, cause in sorted(faults.items()):
            if not self._tolerant:
                raise InputError(f"a message is malformed: {cause}; error_handling gives its text")
            text = messages[number].decode(errors="backslashreplace")
            Metrics.counter("beam_sketch", "rows_malformed").inc()
            error = beam.Row(element=text, msg=cause, stack="")
            own = WindowedValue(error, given[number].timestamp, [window])
            yield beam.pvalue.TaggedOutput(_ERRORS, own)
        for columns, numbers in groups:
            times = stamps[numbers]
            batch = pa.record_batch([*columns, from_numbers(times)], [*self._columns, STAMP])
            if self._absent:
                sighting = self._look_for_fields(batch, [messages[n] for n in numbers.tolist()])
                yield beam.pvalue.TaggedOutput(_SIGHTINGS, _stamp(sighting, times, window))
            if not self._grids:
                yield _stamp(batch, times, window)
                continue
            for rows in split_rows(times, self._grids):
                yield _stamp(batch.take(rows), times[rows], window)

    def _look_for_fields(self, batch: pa.RecordBatch, messages: list[bytes]) -> Sighting:
        self._absent = frozenset(
            name
            for name in self._absent
            if batch[name].null_count == len(batch) and not has_field(messages, name)
        )
        return Sighting(len(batch), self._absent, batch[STAMP][0].as_py())


class _ParseInWindows(_Parse):
    def process(  # type: ignore[override]
        self, _: Any, window: Any = beam.DoFn.WindowParam, given: Any = beam.DoFn.WindowedValueParam
    ) -> Iterator[Any] | None:
        self._global = self._waiting.setdefault(window, [])
        full = super().process(_, given)
        return self.finish_bundle() if len(self._waiting) > _MOST_WINDOWS else full


def _stamp(value: Any, times: Array, window: Any) -> Any:
    """The earliest of its messages' times holds the watermark back for them all."""
    return WindowedValue(value, Timestamp(micros=int(times.min())), [window])


def _contents(message: Any) -> bytes | None:
    if not isinstance(message, bytes | bytearray | str):
        held = (getattr(message, name, None) for name in ("payload", "data", "value"))
        is_pair = isinstance(message, tuple) and len(message) == 2
        message = next((own for own in held if own is not None), message[1] if is_pair else None)
    if isinstance(message, str):
        return message.encode(errors="surrogatepass")
    return bytes(message) if isinstance(message, bytes | bytearray) else None
