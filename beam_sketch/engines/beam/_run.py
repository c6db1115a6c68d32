"""Any question as Beam steps: its checks, its plan and its outputs.

A `RowFilter` as Beam steps.
"""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.beam import _passes
from beam_sketch.engines.beam._answers import (
    as_row,
    handed_on,
    nullable,
    result_rows,
    result_tables,
    row_hint,
    sketch_rows,
)
from beam_sketch.engines.beam._comparing import with_window_before
from beam_sketch.engines.beam._internals import in_same_window, named_fields
from beam_sketch.engines.beam._merging import MergeBlocks, in_windows
from beam_sketch.engines.beam._read import Reread
from beam_sketch.engines.beam._rows import COVERAGE, MARKS, REJECTED, Slicing
from beam_sketch.engines.beam._runners import check_runner, prepare
from beam_sketch.engines.beam._schemas import has_stamps_to_place, holds_batches, schema_of
from beam_sketch.engines.beam._sinks import WriteSketches
from beam_sketch.engines.beam._upstream import (
    FileOrder,
    LostStamps,
    refuse_repeated_answers,
    warn_of_unheld_rows,
)
from beam_sketch.engines.beam._windows import (
    Windows,
    held,
    may_split_sessions,
    until_complete,
    window_into,
)
from beam_sketch.plan._filtering import BoundFilter, build_filter_validator
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import RowFilter, WindowComparison
from beam_sketch.plan.rows._elements import WHOLE_ELEMENT, is_record, with_fields
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.rows._validator import RowValidator
from beam_sketch.plan.rows._windows import NO_TIMES
from beam_sketch.plan.state._blocks import Block
from beam_sketch.readers._files import FileSource
from beam_sketch.sketches._catalog import from_bytes

_STREAM_SHARDS, _BOUNDED_SHARDS, _MOST_SHARDS = 16, 64, 1024
# Of input files, which may be compressed.
_BYTES_A_SHARD = 2**28
_ROW_KEYS, _BLOCK_KEYS = 64, 16


def answered(pcoll: Any, job: Job, as_tables: bool = False) -> Any:
    """The results for each group and window or, with more outputs, a dict of them.

    `as_tables` is for bounded input, and gives packed tables in place of a row for each result.
    """
    pcoll, schema = _as_one(
        pcoll, job.question.required_columns.pair_column, job.question.required_columns
    )
    prepare(pcoll.pipeline)
    job = job.bind(schema)
    timed = job.time is not None or has_stamps_to_place(pcoll)
    windows = Windows.plan(
        pcoll, job.windows, timed, job.question.required_columns.ordered and bool(job.time)
    )
    if not pcoll.is_bounded:
        refuse_repeated_answers(pcoll)
        if windows.assigned and job.time is not None:
            warn_of_unheld_rows(pcoll)
        schema = dataclasses.replace(schema, timed=True)
        windows = windows.firing(pcoll.windowing, job.allowed_lateness, job.early_every)
    _check(pcoll, job, schema, windows)
    layout = job.build_result_layout(schema, windowed=not windows.is_global)
    slicing = _slicing(pcoll, job, schema, windows)
    slices, rejected, marks, coverage = _sliced(pcoll, slicing, "")
    if pcoll.is_bounded:
        blocks = _blocks(slices, None, coverage, job, slicing, schema)
    else:
        counting = beam.ptransform_fn(
            lambda given: _blocks(given[0], marks, coverage, job, slicing, schema)
        )
        inputs = tuple(pcoll for pcoll in (slices, marks, coverage) if pcoll is not None)
        blocks = inputs | _state_name(job, slicing) >> counting()

    if as_tables:
        results, failed = result_tables(blocks, layout), None
    else:
        results, failed = result_rows(blocks, layout, windows, slicing.guarded)
    outputs = {"output": results}
    if job.save is not None:
        _ = (blocks, *[marks] * slicing.marks) | "Save" >> WriteSketches(job, layout)
    if job.sketches:
        outputs["sketches"] = blocks | "Store" >> sketch_rows(layout, windows.fires_once)
    if job.error_output is not None:
        element = str if holds_batches(pcoll) else pcoll.element_type if schema.types else Any
        outputs[job.error_output] = _errors(rejected, failed, element, windows)
    return outputs if len(outputs) > 1 else outputs["output"]


def _errors(rejected: Any, failed: Any, element: Any, windows: Windows) -> Any:
    """The rows that were set aside, and on a stream the groups that failed, which have none."""
    element = element if failed is None else nullable(element)
    hint = row_hint([("element", element), ("msg", str), ("stack", str)])
    rejected = handed_on(rejected, "Rejected", hint)
    if failed is None:
        return rejected
    failed.element_type = hint
    if windows.input_is_global:
        failed |= "Failed groups" >> window_into(rejected.windowing)
        failed.element_type = hint
    errors = (rejected, failed) | "Errors" >> beam.Flatten()
    errors.element_type = hint
    return errors


def _state_name(job: Job, slicing: Slicing) -> str:
    """Runners match a stream's state to an updated job by the names of its steps.

    With all that the state depends on in the name, an update that could not merge the old state
    with the new is refused at once.
    """
    question, needs = job.question, job.question.required_columns
    kinds = [
        type(part).__name__ for part in (question, question.empty_sketch, *question.later_passes)
    ]
    read = [needs.keys, needs.numeric, needs.raw, job.by, job.time]
    shape: list[Any] = [
        kinds,
        question.empty_sketch.parameters,
        read,
        slicing.windows.regular,
        slicing.guarded,
    ]
    if job.by and question.has_columnar_state:
        shape.append("by group" if slicing.by_group else f"{slicing.shards} shards")
    if width := _width(job, slicing.bounded, slicing.windows):
        shape.append(f"{width} wide")
    return f"State {hashlib.blake2b(repr(shape).encode(), digest_size=4).hexdigest()}"


def _as_one(given: Any, column: str | None, needs: RequiredColumns) -> tuple[Any, InputSchema]:
    """A pair of PCollections becomes one, whose `column` is true in the rows of the first."""
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    if column is None and not isinstance(given, beam.PCollection):
        raise ParameterError("give one PCollection; only RelativeDeltoids without stream takes two")
    if column is None:
        return given, schema_of(given, needs)
    if not is_pair:
        raise ParameterError("give a tuple of two PCollections, or one and its stream column")
    one, other = given
    if one.windowing != other.windowing:
        raise ParameterError("the two streams must have the same windows and trigger")
    tag = [beam.Map(_tagged, column, first).with_output_types(Any) for first in (True, False)]
    pcoll = (one | "First" >> tag[0], other | "Second" >> tag[1]) | beam.Flatten()
    pcoll.element_type = pa.RecordBatch if holds_batches(one) and holds_batches(other) else Any
    pcoll.is_bounded = one.is_bounded and other.is_bounded
    common = InputSchema.from_schemas([schema_of(one, needs), schema_of(other, needs)])
    types = None if common.types is None else {**common.types, column: bool}
    return pcoll, InputSchema(types, is_from_files=holds_batches(pcoll), samples=common.samples)


def _tagged(element: Any, column: str, first: bool) -> Any:
    if isinstance(element, pa.RecordBatch | pa.Table):
        return element.append_column(column, pa.repeat(first, len(element)))
    return with_fields(
        element, {column: first} | ({} if is_record(element) else {WHOLE_ELEMENT: element})
    )


def _check(pcoll: Any, job: Job, schema: InputSchema, windows: Windows) -> None:
    name = type(job.question).__name__
    if isinstance(job.question, WindowComparison):
        job.question.validate_windows(windows.regular)
        if not windows.fires_once:
            raise ParameterError(f"{name} compares whole windows, so takes no trigger or lateness")
        if windows.pick_stamp is not None:
            raise ParameterError(f"{name} answers for two windows, so takes no timestamp_combiner")
    windows.check(pcoll.is_bounded)
    if not windows.is_global and job.time is None and schema.source is not None:
        raise ParameterError(NO_TIMES)
    may_be_old = holds_batches(pcoll) or windows.windowing.allowed_lateness.micros
    if windows.assigned and job.time and not pcoll.is_bounded and not may_be_old:
        raise ParameterError(
            "in a stream the watermark follows the elements' timestamps, so rows placed by "
            "time could be dropped as late; set the timestamps at the source and leave out time, "
            "or give allowed_lateness"
        )
    if job.fanout > 1 and not windows.is_plain:
        raise ParameterError(
            "fanout merges in two steps, which would repeat or split panes under sessions, "
            "triggers or allowed lateness; leave out fanout"
        )
    if job.save is not None and not windows.fires_once:
        raise ParameterError(
            "save keeps one sketch a window, and this trigger or lateness gives several; "
            "use sketches and write each pane as you need it"
        )
    if not pcoll.is_bounded and windows.is_global and windows.repeats:
        job.warn_of_running_total()
    more_outputs = job.sketches or job.save is not None or job.error_output is not None
    check_runner(pcoll, windows, name, job.question.max_bytes, more_outputs)


def _slicing(pcoll: Any, job: Job, schema: InputSchema, windows: Windows) -> Slicing:
    stream, needs = not pcoll.is_bounded, job.question.required_columns
    compares = isinstance(job.question, WindowComparison)
    marks = stream and (job.save is not None or compares)
    intake = dataclasses.replace(
        job.build_validator(schema, windows.assigned, windows.regular),
        deadline=windows.deadline if stream and windows.assigned else None,
        keeps_timestamps=windows.pick_stamp is not None or marks or compares,
        needs_timestamps=stream and (windows.assigned or needs.sequence is None),
    )
    tolerant, order = job.error_output is not None, FileOrder.behind(pcoll)
    shards = job.shards or _shards(job, schema, pcoll.is_bounded, windows)
    width = _width(job, pcoll.is_bounded, windows) if job.question.later_passes else None
    given = intake, windows, job.question, pcoll.is_bounded, tolerant, order, shards, width
    by_stamps = needs.ordered and job.time is None
    lost_stamps = LostStamps.behind(pcoll, needs.sequence is not None) if by_stamps else None
    return Slicing(*given, marks=marks, lost_stamps=lost_stamps)


def _width(job: Job, bounded: bool, windows: Windows) -> int | None:
    """Over how many keys a stream spreads a group, where one shuffle can feed another."""
    if bounded or not windows.is_plain:
        return None
    if job.fanout > 1:
        return job.fanout
    if job.question.later_passes:
        return _ROW_KEYS
    # The groups of a window are spread already, and each has but one small block a bundle.
    return None if job.by else _BLOCK_KEYS


def _shards(job: Job, schema: InputSchema, bounded: bool, windows: Windows) -> int:
    """Each costs some Python for each bundle and window, and must fit one element."""
    if not bounded:
        return _STREAM_SHARDS
    if not isinstance(schema.source, FileSource):
        return _BOUNDED_SHARDS
    needed = -(-sum(file.size for file in schema.source.files) // _BYTES_A_SHARD)
    return min(max(needed, 8 if windows.is_global else 1), _MOST_SHARDS)


def _sliced(pcoll: Any, slicing: Slicing, suffix: str) -> tuple[Any, Any, Any, Any]:
    """The slices, the rejected rows, the marks or None, and the coverage or None."""
    # The step has no output type, as Beam's runtime checks would apply it to rejected rows too.
    step, windows = beam.ParDo(slicing.dofn()), slicing.windows
    compares = slicing.question.compares_windows
    tags = [REJECTED, *[MARKS] * slicing.marks, *[COVERAGE] * compares]
    slices, rejected, *marks = pcoll | f"Slice{suffix}" >> step.with_outputs(*tags, main="slices")
    coverage = marks.pop() if compares else None
    if coverage is not None:
        coverage.element_type, coverage.is_bounded = bytes, pcoll.is_bounded
    slices.element_type = beam.typehints.Tuple[str, Rows]
    for output in (slices, rejected, *marks):
        output.is_bounded = pcoll.is_bounded
    for own in marks:
        own.element_type = int
    if (windows.assigned and not (windows.moves_copies or slicing.slides)) or windows.triggered:
        slices |= f"Window{suffix}" >> windows.assign()
        marks = [own | "Window marks" >> windows.assign() for own in marks]
    return slices, rejected, next(iter(marks), None), coverage


def _blocks(
    slices: Any, marks: Any, coverage: Any, job: Job, slicing: Slicing, schema: InputSchema
) -> Any:
    question, windows = job.question, slicing.windows
    by_window = not windows.is_global and not windows.windowing.windowfn.is_merging()
    # Batches straight from a reader are stamped with the beginning of time, which holds it.
    holds = slicing.bounded and windows.assigned and schema.source is None
    holds |= slicing.bounded and may_split_sessions(slices)
    if not question.later_passes:
        blocks = _passes.sketched(slices, question, slicing.guarded)
        if slicing.slides:
            blocks, holds = in_windows(blocks, question, windows), True
        blocks = held(blocks) if holds else blocks
        if by_window:
            blocks |= "Key by window" >> _passes.window_into_key(Block)
        blocks |= MergeBlocks(_width(job, slicing.bounded, windows) or job.fanout, question)
    else:
        if slicing.bounded and schema.source is None:
            slices = _passes.narrow(slices)
        blocks = _several_passes(held(slices) if holds else slices, job, slicing, schema, by_window)
    if isinstance(question, WindowComparison):
        blocks |= "Key by group" >> _passes.window_out_of_key()
        return with_window_before(
            blocks,
            question,
            marks,
            question.list_shuffle_keys(bool(job.by), slicing.shards),
            coverage,
        )
    return blocks


def _several_passes(
    slices: Any, job: Job, slicing: Slicing, schema: InputSchema, by_window: bool
) -> Any:
    def keyed(rows: Any, label: str) -> Any:
        return rows | label >> _passes.window_into_key(Rows) if by_window else rows

    slices = keyed(slices, "Key by window")
    if not slicing.windows.is_plain:
        return _passes.gathered(slices, job.question, slicing.guarded)
    if not slicing.bounded:
        return _passes.relayed(slices, job.question, slicing.guarded)

    def again(number: int) -> Any:
        if not isinstance(schema.source, FileSource):
            return slices
        # Reading the files again spares the runner from holding every row between passes.
        files = schema.source.select_columns(job.input_columns or schema.source.schema.names)
        batches = slices.pipeline | f"Read {number}" >> Reread(files)
        windows = dataclasses.replace(
            slicing.windows, input_is_global=True, input_period=None, moves_copies=False
        )
        quiet = dataclasses.replace(slicing, windows=windows, quiet=True)
        return keyed(_sliced(batches, quiet, f" {number}")[0], f"Key by window {number}")

    moves = _passes.SideInputs(slices, again, job.question, job.fanout)
    return moves.run_all_passes(job.question.later_passes)


_ARROW = (pa.RecordBatch, pa.Table)
_WAITING_ROWS = 8192


def filtered(pcoll: Any, question: RowFilter) -> Any:
    """Rows stay rows, and batches stay batches."""
    prepare(pcoll.pipeline)
    schema = schema_of(pcoll, question.finder.required_columns)
    intake = build_filter_validator(question, schema)
    gate = None
    if question.known_sketch is not None:
        stored: Any = [question.known_sketch.to_bytes()]
    elif pcoll.is_bounded and Windows(pcoll.windowing, assigned=False).is_plain:
        find = beam.ptransform_fn(answered)(Job(question.finder, sketches=True))
        found = (pcoll | "Find" >> find)["sketches"]
        side = found | "Bytes" >> beam.Map(lambda row: row.sketch)
        stored, gate = in_same_window(beam.pvalue.AsList(side)), until_complete(side)
    else:
        raise ParameterError(question.why_sketch_is_required)
    hint = pcoll.element_type
    if question.flag_column is not None and not holds_batches(pcoll):
        fields = named_fields(hint)
        hint = row_hint([*fields, (question.flag_column, bool)]) if fields else Any
    marked = pcoll | "Match" >> beam.ParDo(_Match(question, intake), stored, gate)
    return handed_on(marked, "Hand on", hint)


class _Match(beam.DoFn):
    """Rows wait to be matched together, and leave with their own windows and timestamps."""

    def __init__(self, question: RowFilter, intake: RowValidator) -> None:
        self._question, self._intake = question, intake
        self._stored: list[bytes] = []
        self._filtering = BoundFilter(question, intake, None)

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
            return (self._with(stored).filter_batch(batch) for batch in [element])
        if window not in self._waiting:
            self._waiting[window] = stored, [], []
        _, rows, stamps = self._waiting[window]
        rows.append(element)
        stamps.append(timestamp)
        self._count += 1
        return self.finish_bundle() if self._count >= _WAITING_ROWS else None

    def finish_bundle(self) -> Iterator[Any]:
        waiting, flag = self._waiting, self._question.flag_column
        self.start_bundle()
        for window, (stored, rows, stamps) in waiting.items():
            matches = self._with(stored).match_rows(rows)
            for row, timestamp, matched in zip(rows, stamps, matches, strict=True):
                if flag is not None:
                    values = with_fields(row, {flag: matched})
                    row = values if isinstance(row, Mapping) else as_row(values)
                if flag is not None or not matched:
                    yield WindowedValue(row, timestamp, [window])

    def _with(self, stored: list[bytes]) -> BoundFilter:
        # A window whose rows are all missing has no sketch.
        if list(stored) != self._stored:
            sketch = from_bytes(stored[0]) if stored else None
            self._stored = list(stored)
            self._filtering = BoundFilter(self._question, self._intake, sketch)
        return self._filtering
