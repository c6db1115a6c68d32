"""Runs any question on Beam: `run_job` for results, and `run_filter` for a row filter.

Both only add steps to a pipeline. What cannot work is refused here, before any row is read.

A *slice* is a key with the `Rows` of one shuffle key and tile, and a *digest* is a checksum of a
tile's rows. `_rows.py` makes both. A *pane* is one firing of a window. A *hint* is one of Beam's
type hints.
"""

import dataclasses
import hashlib
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.beam._answers import (
    answer_as_rows,
    answer_as_tables,
    build_sketch_rows_step,
)
from beam_sketch.engines.beam._internals import list_schema_fields, read_in_same_window
from beam_sketch.engines.beam._passes import choose_stream_fanout, run_passes
from beam_sketch.engines.beam._rows import SlicedInput, Slicing, slice_input
from beam_sketch.engines.beam._runners import (
    build_completion_gate,
    prepare_pipeline,
    validate_runner,
)
from beam_sketch.engines.beam._schemas import (
    ARROW_TYPES,
    MAIN_OUTPUT,
    add_passthrough_step,
    build_row_hint,
    has_row_timestamps,
    holds_batches,
    infer_schema,
    to_beam_row,
    to_nullable_hint,
)
from beam_sketch.engines.beam._sinks import WriteSketches
from beam_sketch.engines.beam._upstream import (
    FileOrder,
    LostTimestamps,
    refuse_repeated_answers,
    warn_of_unheld_rows,
)
from beam_sketch.engines.beam._windows import WindowPlan, build_window_into
from beam_sketch.plan._filtering import BoundFilter, build_filter_validator
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import RowFilter, WindowComparison
from beam_sketch.plan.rows._elements import WHOLE_ELEMENT, is_record, with_fields
from beam_sketch.plan.rows._rows import RequiredColumns
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.rows._validator import RowValidator
from beam_sketch.plan.rows._windows import NO_TIMES
from beam_sketch.readers._files import FileSource
from beam_sketch.sketches._catalog import from_bytes

# The default numbers of shards: for a stream, for bounded input of unknown size, and for files.
_STREAM_SHARDS = 16
_BOUNDED_SHARDS = 64
_MIN_UNWINDOWED_FILE_SHARDS = 8
_MAX_FILE_SHARDS = 1024
# The bytes are those of the input files, which may be compressed.
_FILE_BYTES_PER_SHARD = 2**28
# A row filter matches so many single rows together.
_MAX_PENDING_ROWS = 8192


def run_job(source: Any, job: Job, as_tables: bool = False) -> Any:
    """Return the PCollection of results or, if the job has more outputs, a dict of PCollections.

    `source` is a PCollection, or a pair of them for a question that compares two. `as_tables` is
    for bounded input, and gives serialized tables in place of a row for each result.
    """
    pcoll, schema = _to_one_input(source, job.question.required_columns)
    prepare_pipeline(pcoll.pipeline)
    job = job.bind(schema)
    windows = WindowPlan.choose(
        pcoll,
        job.windows,
        rows_have_times=job.time is not None or has_row_timestamps(pcoll),
        times_give_order=job.question.required_columns.ordered and bool(job.time),
    )
    if not pcoll.is_bounded:
        refuse_repeated_answers(pcoll)
        if windows.assigns and job.time is not None:
            warn_of_unheld_rows(pcoll)
        schema = dataclasses.replace(schema, timed=True)
        windows = windows.with_firings(pcoll.windowing, job.allowed_lateness, job.early_every)
    _validate_job(pcoll, job, schema, windows)

    layout = job.build_result_layout(schema, windowed=not windows.is_global)
    slicing = _plan_slicing(pcoll, job, schema, windows)
    sliced = slice_input(pcoll, slicing)
    if pcoll.is_bounded:
        blocks = run_passes(sliced, job, slicing, schema)
    else:
        blocks = _run_passes_under_state_label(sliced, job, slicing, schema)

    if as_tables:
        results = answer_as_tables(blocks, layout)
        failed_groups = None
    else:
        results, failed_groups = answer_as_rows(blocks, layout, windows, slicing.catches_failures)
    outputs = {MAIN_OUTPUT: results}
    if job.save is not None:
        to_save = (blocks,) if sliced.digests is None else (blocks, sliced.digests)
        _ = to_save | "Save" >> WriteSketches(job, layout)
    if job.sketches:
        outputs["sketches"] = blocks | "Store" >> build_sketch_rows_step(layout, windows.fires_once)
    if job.error_output is not None:
        element_hint = _choose_rejected_hint(pcoll, schema)
        errors = _join_errors(sliced.rejected, failed_groups, element_hint, windows)
        outputs[job.error_output] = errors
    return outputs if len(outputs) > 1 else outputs[MAIN_OUTPUT]


def _to_one_input(source: Any, required: RequiredColumns) -> tuple[beam.PCollection, InputSchema]:
    """Return the input and its schema. A pair is flattened, with a column that flags the first."""
    pair_column = required.pair_column
    if pair_column is None:
        if not isinstance(source, beam.PCollection):
            raise ParameterError(
                "give one PCollection; only RelativeDeltoids without stream takes two"
            )
        return source, infer_schema(source, required)
    if not (isinstance(source, tuple | list) and len(source) == 2):
        raise ParameterError("give a tuple of two PCollections, or one and its stream column")
    first, second = source
    if first.windowing != second.windowing:
        raise ParameterError("the two streams must have the same windows and trigger")
    pcoll = (
        first | "First" >> beam.Map(_add_flag, pair_column, True).with_output_types(Any),
        second | "Second" >> beam.Map(_add_flag, pair_column, False).with_output_types(Any),
    ) | beam.Flatten()
    pcoll.element_type = pa.RecordBatch if holds_batches(first) and holds_batches(second) else Any
    pcoll.is_bounded = first.is_bounded and second.is_bounded
    common = InputSchema.from_schemas([infer_schema(half, required) for half in source])
    types = None if common.types is None else {**common.types, pair_column: bool}
    # `is_from_files` makes names match in any case, as they do in the batches of our readers.
    return pcoll, InputSchema(types, is_from_files=holds_batches(pcoll), samples=common.samples)


def _add_flag(element: Any, column: str, flag: bool) -> Any:
    """Return a batch or a row with one more column. A plain value first becomes a row."""
    if isinstance(element, ARROW_TYPES):
        return element.append_column(column, pa.repeat(flag, len(element)))
    if is_record(element):
        return with_fields(element, {column: flag})
    # `WHOLE_ELEMENT` names the field by which a question reads a plain value.
    return with_fields(element, {column: flag, WHOLE_ELEMENT: element})


def _validate_job(
    pcoll: beam.PCollection, job: Job, schema: InputSchema, windows: WindowPlan
) -> None:
    """Refuse a job that would be wrong with this input, these windows or this runner."""
    name = type(job.question).__name__
    if isinstance(job.question, WindowComparison):
        job.question.validate_windows(windows.regular_windows)
        if not windows.fires_once:
            raise ParameterError(f"{name} compares whole windows, so takes no trigger or lateness")
        if windows.timestamp_combiner is not None:
            raise ParameterError(f"{name} answers for two windows, so takes no timestamp_combiner")
    windows.validate(pcoll.is_bounded)
    # Batches that come straight from files have no timestamps to put them in windows.
    if not windows.is_global and job.time is None and schema.source is not None:
        raise ParameterError(NO_TIMES)
    # Whether a row whose time is before its element's timestamp may still be counted.
    accepts_old_rows = holds_batches(pcoll) or windows.windowing.allowed_lateness.micros
    if windows.assigns and job.time and not pcoll.is_bounded and not accepts_old_rows:
        raise ParameterError(
            "in a stream the watermark follows the elements' timestamps, so rows placed by "
            "time could be dropped as late; set the timestamps at the source and leave out time, "
            "or give allowed_lateness"
        )
    if job.fanout > 1 and not windows.can_chain_shuffles:
        raise ParameterError(
            "fanout merges in two steps, which would repeat or split panes under sessions, "
            "triggers or allowed lateness; leave out fanout"
        )
    if job.save is not None and not windows.fires_once:
        raise ParameterError(
            "save keeps one sketch a window, and this trigger or lateness gives several; "
            "use sketches and write each pane as you need it"
        )
    if not pcoll.is_bounded and windows.is_global and windows.has_repeated_firings:
        job.warn_of_running_total()
    has_extra_outputs = job.sketches or job.save is not None or job.error_output is not None
    validate_runner(pcoll, windows, name, job.question.max_bytes, has_extra_outputs)


def _plan_slicing(
    pcoll: beam.PCollection, job: Job, schema: InputSchema, windows: WindowPlan
) -> Slicing:
    """Gather all that the first step needs to know, to validate rows and cut them into slices."""
    question = job.question
    required = question.required_columns
    is_stream = not pcoll.is_bounded
    # Digests name a stream's saved files, and show a comparison which windows have rows.
    emits_digests = is_stream and (job.save is not None or question.compares_windows)
    validator = dataclasses.replace(
        job.build_validator(schema, windows.assigns, windows.regular_windows),
        deadline=windows.deadline if is_stream and windows.assigns else None,
        keeps_timestamps=(
            windows.timestamp_combiner is not None or emits_digests or question.compares_windows
        ),
        # On a stream a sequence column can give the order in their place, but not the windows.
        needs_timestamps=is_stream and (windows.assigns or required.sequence is None),
    )
    relay_fanout = None
    if question.later_passes:
        relay_fanout = choose_stream_fanout(job, pcoll.is_bounded, windows)
    lost_timestamps = None
    if required.ordered and job.time is None:
        lost_timestamps = LostTimestamps.from_upstream(pcoll, required.sequence is not None)
    return Slicing(
        validator,
        windows,
        question,
        bounded=pcoll.is_bounded,
        has_error_output=job.error_output is not None,
        file_order=FileOrder.from_upstream(pcoll),
        shards=job.shards or _choose_shards(schema, pcoll.is_bounded, windows),
        relay_fanout=relay_fanout,
        emits_digests=emits_digests,
        lost_timestamps=lost_timestamps,
    )


def _choose_shards(schema: InputSchema, bounded: bool, windows: WindowPlan) -> int:
    """Return the default number of shards.

    Each costs some Python for each bundle and window, and its block must fit in one element.
    """
    if not bounded:
        return _STREAM_SHARDS
    if not isinstance(schema.source, FileSource):
        return _BOUNDED_SHARDS
    total_bytes = sum(file.size for file in schema.source.files)
    min_shards = _MIN_UNWINDOWED_FILE_SHARDS if windows.is_global else 1
    return min(max(math.ceil(total_bytes / _FILE_BYTES_PER_SHARD), min_shards), _MAX_FILE_SHARDS)


def _run_passes_under_state_label(
    sliced: SlicedInput, job: Job, slicing: Slicing, schema: InputSchema
) -> beam.PCollection:
    """Add a stream's passes within one composite step, whose label describes their state."""
    passes = beam.ptransform_fn(lambda _: run_passes(sliced, job, slicing, schema))
    possible_inputs = (sliced.slices, sliced.digests, sliced.coverage)
    inputs = tuple(pcoll for pcoll in possible_inputs if pcoll is not None)
    return inputs | _build_state_label(job, slicing) >> passes()


def _build_state_label(job: Job, slicing: Slicing) -> str:
    """Return a label with a hash of all that a stream's state depends on.

    Runners match that state to an updated job by the labels of its steps. So an update that could
    not merge the old state with the new is refused at once.
    """
    question = job.question
    required = question.required_columns
    class_names = [
        type(part).__name__ for part in (question, question.empty_sketch, *question.later_passes)
    ]
    dependencies: list[Any] = [
        class_names,
        question.empty_sketch.parameters,
        [required.keys, required.numeric, required.raw, job.by, job.time],
        slicing.windows.regular_windows,
        slicing.catches_failures,
    ]
    if job.by and question.has_columnar_state:
        dependencies.append("by group" if slicing.keys_by_group else f"{slicing.shards} shards")
    if fanout := choose_stream_fanout(job, slicing.bounded, slicing.windows):
        dependencies.append(f"{fanout} wide")
    return f"State {hashlib.blake2b(repr(dependencies).encode(), digest_size=4).hexdigest()}"


def _choose_rejected_hint(pcoll: beam.PCollection, schema: InputSchema) -> Any:
    """Return the type of an error row's `element`. A row of a batch is given as text."""
    if holds_batches(pcoll):
        return str
    return pcoll.element_type if schema.types else Any


def _join_errors(
    rejected: beam.PCollection,
    failed_groups: beam.PCollection | None,
    element_hint: Any,
    windows: WindowPlan,
) -> beam.PCollection:
    """Return the error output: rejected rows and, on a stream, failed groups with no `element`."""
    if failed_groups is not None:
        element_hint = to_nullable_hint(element_hint)
    hint = build_row_hint([("element", element_hint), ("msg", str), ("stack", str)])
    rejected = add_passthrough_step(rejected, "Rejected", hint)
    if failed_groups is None:
        return rejected
    failed_groups.element_type = hint
    if windows.input_is_global:
        failed_groups |= "Failed groups" >> build_window_into(rejected.windowing)
        failed_groups.element_type = hint
    errors = (rejected, failed_groups) | "Errors" >> beam.Flatten()
    errors.element_type = hint
    return errors


def run_filter(pcoll: beam.PCollection, row_filter: RowFilter) -> beam.PCollection:
    """Return the input with some rows flagged or dropped. Rows stay rows, and batches batches.

    The filter matches rows against a sketch. Unless the user gave one, its `finder` question makes
    it from the input. Without a `flag_column`, the rows that match are dropped.
    """
    prepare_pipeline(pcoll.pipeline)
    schema = infer_schema(pcoll, row_filter.finder.required_columns)
    validator = build_filter_validator(row_filter, schema)
    if row_filter.known_sketch is not None:
        stored_sketches: Any = [row_filter.known_sketch.to_bytes()]
        gate = None
    elif pcoll.is_bounded and WindowPlan(pcoll.windowing, assigns=False).can_chain_shuffles:
        # The sketch of each window is found first, and reaches its rows as a side input.
        find = beam.ptransform_fn(run_job)(Job(row_filter.finder, sketches=True))
        sketch_rows = (pcoll | "Find" >> find)["sketches"]
        side = sketch_rows | "Bytes" >> beam.Map(lambda row: row.sketch)
        stored_sketches = read_in_same_window(beam.pvalue.AsList(side))
        # An empty side input, which makes Prism wait until `side` is complete.
        gate = build_completion_gate(side)
    else:
        raise ParameterError(row_filter.why_sketch_is_required)
    hint = pcoll.element_type
    if row_filter.flag_column is not None and not holds_batches(pcoll):
        fields = list_schema_fields(hint)
        hint = build_row_hint([*fields, (row_filter.flag_column, bool)]) if fields else Any
    match = beam.ParDo(_MatchRows(row_filter, validator), stored_sketches, gate)
    # `_MatchRows` emits as its bundle ends, which some consumers lose without a step between.
    return add_passthrough_step(pcoll | "Match" >> match, "Hand on", hint)


class _PendingRows(NamedTuple):
    """The single rows of one window that wait to be matched."""

    stored_sketches: list[bytes]
    rows: list[Any]
    timestamps: list[Timestamp]


class _MatchRows(beam.DoFn):
    """Flags or drops the rows that match their window's sketch.

    Single rows wait to be matched together, and leave with their own windows and timestamps.
    `stored_sketches` has the window's serialized sketch, or nothing if all its rows are missing.
    """

    def __init__(self, row_filter: RowFilter, validator: RowValidator) -> None:
        self._row_filter = row_filter
        self._validator = validator
        # The sketch that was used last, and the filter that was made of it.
        self._stored_sketches: list[bytes] = []
        self._bound_filter = BoundFilter(row_filter, validator, None)

    def start_bundle(self) -> None:
        self._pending_by_window: dict[Any, _PendingRows] = {}
        self._pending_count = 0

    def process(
        self,
        element: Any,
        stored_sketches: list[bytes],
        gate: Any,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
    ) -> Iterator[Any] | None:
        if isinstance(element, ARROW_TYPES):
            return iter([self._load_filter(stored_sketches).filter_batch(element)])
        if window not in self._pending_by_window:
            self._pending_by_window[window] = _PendingRows(stored_sketches, [], [])
        pending = self._pending_by_window[window]
        pending.rows.append(element)
        pending.timestamps.append(timestamp)
        self._pending_count += 1
        return self.finish_bundle() if self._pending_count >= _MAX_PENDING_ROWS else None

    def finish_bundle(self) -> Iterator[Any]:
        pending_by_window = self._pending_by_window
        self.start_bundle()
        flag_column = self._row_filter.flag_column
        for window, (stored_sketches, rows, timestamps) in pending_by_window.items():
            matches = self._load_filter(stored_sketches).match_rows(rows)
            for row, timestamp, is_match in zip(rows, timestamps, matches, strict=True):
                if flag_column is not None:
                    values = with_fields(row, {flag_column: is_match})
                    flagged = values if isinstance(row, Mapping) else to_beam_row(values)
                    yield WindowedValue(flagged, timestamp, [window])
                elif not is_match:
                    yield WindowedValue(row, timestamp, [window])

    def _load_filter(self, stored_sketches: list[bytes]) -> BoundFilter:
        """Return the filter for a window's sketch, and reuse the last filter if that matches."""
        if list(stored_sketches) != self._stored_sketches:
            sketch = from_bytes(stored_sketches[0]) if stored_sketches else None
            self._stored_sketches = list(stored_sketches)
            self._bound_filter = BoundFilter(self._row_filter, self._validator, sketch)
        return self._bound_filter
