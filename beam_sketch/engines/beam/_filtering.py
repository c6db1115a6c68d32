"""A `RowFilter` as Beam steps."""

from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.beam._answers import as_row, handed_on, row_hint
from beam_sketch.engines.beam._internals import in_same_window, named_fields
from beam_sketch.engines.beam._run import answered
from beam_sketch.engines.beam._runners import prepare
from beam_sketch.engines.beam._schemas import holds_batches, schema_of
from beam_sketch.engines.beam._windows import Windows, until_complete
from beam_sketch.plan._filtering import Filtering, filter_intake
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import RowFilter
from beam_sketch.plan.rows._elements import with_fields
from beam_sketch.plan.rows._intake import Intake
from beam_sketch.sketches._catalog import from_bytes

_ARROW = (pa.RecordBatch, pa.Table)
_WAITING_ROWS = 8192


def filtered(pcoll: Any, question: RowFilter) -> Any:
    """Rows stay rows, and batches stay batches."""
    prepare(pcoll.pipeline)
    schema = schema_of(pcoll, question.finder.needs)
    intake = filter_intake(question, schema)
    gate = None
    if question.known is not None:
        stored: Any = [question.known.to_bytes()]
    elif pcoll.is_bounded and Windows(pcoll.windowing, assigned=False).is_plain:
        find = beam.ptransform_fn(answered)(Job(question.finder, sketches=True))
        found = (pcoll | "Find" >> find)["sketches"]
        side = found | "Bytes" >> beam.Map(lambda row: row.sketch)
        stored, gate = in_same_window(beam.pvalue.AsList(side)), until_complete(side)
    else:
        raise ParameterError(question.needs_known)
    hint = pcoll.element_type
    if question.flag is not None and not holds_batches(pcoll):
        fields = named_fields(hint)
        hint = row_hint([*fields, (question.flag, bool)]) if fields else Any
    marked = pcoll | "Match" >> beam.ParDo(_Match(question, intake), stored, gate)
    return handed_on(marked, "Hand on", hint)


class _Match(beam.DoFn):
    """Rows wait to be matched together, and leave with their own windows and timestamps."""

    def __init__(self, question: RowFilter, intake: Intake) -> None:
        self._question, self._intake = question, intake
        self._stored: list[bytes] = []
        self._filtering = Filtering(question, intake, None)

    def start_bundle(self) -> None:
        self._waiting: dict[Any, tuple[list[bytes], list[Any], list[Any]]] = {}
        self._count = 0

    def process(
        self,
        element: Any,
        stored: list[bytes],
        gate: Any,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
    ) -> Iterator[Any] | None:
        if isinstance(element, _ARROW):
            return (self._with(stored).batch(batch) for batch in [element])
        if window not in self._waiting:
            self._waiting[window] = stored, [], []
        _, rows, stamps = self._waiting[window]
        rows.append(element)
        stamps.append(timestamp)
        self._count += 1
        return self.finish_bundle() if self._count >= _WAITING_ROWS else None

    def finish_bundle(self) -> Iterator[Any]:
        waiting, flag = self._waiting, self._question.flag
        self.start_bundle()
        for window, (stored, rows, stamps) in waiting.items():
            matches = self._with(stored).matches(rows)
            for row, timestamp, matched in zip(rows, stamps, matches, strict=True):
                if flag is not None:
                    values = with_fields(row, {flag: matched})
                    row = values if isinstance(row, Mapping) else as_row(values)
                if flag is not None or not matched:
                    yield WindowedValue(row, timestamp, [window])

    def _with(self, stored: list[bytes]) -> Filtering:
        # A window whose rows are all missing has no sketch.
        if list(stored) != self._stored:
            sketch = from_bytes(stored[0]) if stored else None
            self._stored = list(stored)
            self._filtering = Filtering(self._question, self._intake, sketch)
        return self._filtering
