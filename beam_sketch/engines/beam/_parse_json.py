"""The JSON messages of a topic as Arrow batches."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindow, GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core._arrow import from_numbers
from beam_sketch.core._errors import InputError, ParameterError, unknown_name
from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import error_output, names
from beam_sketch.core._public import public
from beam_sketch.core._source import STAMP
from beam_sketch.engines.beam._absent_fields import Sighting, has_field, report_absent_fields
from beam_sketch.engines.beam._later_windows import LaterWindows, split_rows
from beam_sketch.engines.beam._read import ERROR_ROW, MAIN
from beam_sketch.engines.beam._row_types import handed_on
from beam_sketch.engines.beam._runners import prepare, runner_of
from beam_sketch.io.formats.json._messages import MessageParser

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
            columns = dict.fromkeys(names("columns", columns, 1), "any")
        # Beam YAML adds keys such as __line__ to every mapping.
        typed = {
            name: kind for name, kind in columns.items() if name not in ("__line__", "__uuid__")
        }
        if not typed:
            raise ParameterError("columns must name at least one field")
        for kind in (kind for kind in map(str, typed.values()) if kind not in _TYPES):
            raise unknown_name("type", kind, _TYPES)
        self._columns = {str(name): _TYPES[kind] for name, kind in typed.items()}
        self._required = names("required", required)
        for name in (name for name in self._required if name not in self._columns):
            raise unknown_name("column", name, self._columns)
        self._error_output = error_output(error_handling)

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
        for window, given in waiting.items():
            if given:
                yield from self._parsed(window, given)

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
