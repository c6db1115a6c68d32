"""Runs any question on a Flink table: `run_job` for results, and `run_filter` for a row filter.

Both only build the job graph, unless a filter must first find its sketch. What cannot work on Flink
is refused here, before any row is read.

A *plan* is a version of the job graph. Plan 2 is the current one, in `_passes.py`. Plan 1 is that
of earlier releases, which a user chooses to resume their savepoints. An *instant* is a value of
type TIMESTAMP_LTZ. A *running total* is a stream without windows.
"""

import copy
import dataclasses
import weakref
from collections.abc import Callable
from typing import Any

import pandas as pd
from pyflink.table import DataTypes, Table, TableEnvironment
from pyflink.table.expressions import col, lit
from pyflink.table.udf import FunctionContext, ScalarFunction

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._sketch import Sketch
from beam_sketch.engines.flink import _passes, _plan_1, _session
from beam_sketch.engines.flink._answers import BlockAnswerer
from beam_sketch.engines.flink._inputs import (
    PandasArguments,
    TableInputs,
    as_pandas_udf,
    list_column_names,
)
from beam_sketch.engines.flink._messages import ERRORS, RESULTS, SKETCHES
from beam_sketch.engines.flink._metrics import RejectionLog
from beam_sketch.engines.flink._outputs import quote_name
from beam_sketch.engines.flink._rows import BatchChecker, TableJob
from beam_sketch.engines.flink._running_total import adapt_to_running_total
from beam_sketch.engines.flink._savepoints import read_plan_number
from beam_sketch.engines.flink._windows import StreamCalendar
from beam_sketch.plan._filtering import BoundFilter, build_filter_validator
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import Question, RowFilter, WindowComparison
from beam_sketch.plan.rows._invalid_rows import InvalidRowFinder
from beam_sketch.plan.rows._windows import NO_TIMES, CalendarWindows
from beam_sketch.sketches._catalog import from_bytes
from beam_sketch.writers._targets import JobFiles, validate_target

# Returns a question as plan 1, the job graph of earlier releases, asked it.
AdaptToPlan1 = Callable[[Question], Question]
# How the SQL types begin that cannot be read as numbers. "TIME" covers TIMESTAMP too.
_NOT_NUMBERS = ("ARRAY", "BINARY", "VARBINARY", "DATE", "TIME")
# For each environment: the folders that are saved in, and the calls that save there.
_SAVE_FOLDERS: weakref.WeakKeyDictionary[TableEnvironment, tuple[JobFiles, set[Any]]] = (
    weakref.WeakKeyDictionary()
)


def run_job(
    source: Any,
    job: Job,
    adapt_to_plan_1: AdaptToPlan1,
    call_text: str = "",
    window_time: bool = False,
) -> Table | dict[str, Table]:
    """Return the table of results or, if the job has more outputs, a dict of tables.

    `source` is a table, or a pair of them for a question that compares two. `call_text` is the
    question with its arguments, by which a savepoint knows its state.

    `window_time` adds a last column of that name, with the last millisecond of each row's window.
    """
    table_job = _bind_to_table(source, job, adapt_to_plan_1)
    job = table_job.job
    environment = _session.get_environment(table_job.table)
    if job.save is not None:
        _reserve_folder(table_job.table, job, call_text)
    if table_job.streaming:
        _session.use_safe_state_backend(environment.get_config())
    uses_plan_1 = read_plan_number(environment) == 1 and table_job.streaming
    # A job follows a zone if its windows are a length, such as '1d', whose edges its zone moves.
    if job.follows_a_zone and uses_plan_1:
        raise ParameterError(
            "plan 1 counts windows of a length from midnight in UTC; say so, as in window='1d UTC'"
        )
    if job.follows_a_zone:
        # State that was kept for the same length in UTC must not be taken for this job's.
        call_text += " on the zone's clock"
    if window_time and (job.windows is None or uses_plan_1):
        raise ParameterError(f"window_time needs {'plan 2' if uses_plan_1 else 'window'}")

    inputs = table_job.inputs
    has_shards = bool(job.by) and job.question.has_columnar_state
    answerer = BlockAnswerer(
        job,
        job.build_result_layout(inputs.schema, windowed=job.windows is not None),
        table_job.streaming,
        adds_window_time=window_time,
        times_are_instants=(
            job.timing is not None and all(map(inputs.has_instants, job.timing.columns))
        ),
        replaces_shard_files=has_shards and not (job.shards or uses_plan_1),
        replaces_group_files=has_shards and not adapt_to_plan_1(job.question).has_columnar_state,
    )
    if uses_plan_1:
        tables = _plan_1.build_tables(table_job, answerer)
    else:
        tables = _passes.build_tables(table_job, answerer, call_text)
    if len(tables) == 1:
        return tables[RESULTS]
    names = {RESULTS: "output", SKETCHES: "sketches", ERRORS: str(job.error_output)}
    return {names[kind]: table for kind, table in tables.items()}


def _bind_to_table(source: Any, job: Job, adapt_to_plan_1: AdaptToPlan1) -> TableJob:
    """Fit a job to the columns and the mode of its table, and validate it."""
    first_table = source[0] if isinstance(source, tuple | list) and source else source
    job = job.with_columns(list_column_names(first_table) if isinstance(first_table, Table) else ())
    pair_column = job.question.required_columns.pair_column
    table = source if pair_column is None else _unite_pair(source, job, pair_column)
    environment = _session.get_environment(table)
    streaming = _session.is_streaming(environment)

    # None says that the job reads all columns.
    names = job.input_columns
    if names is not None and pair_column is not None:
        names = [*names, pair_column]
    inputs = TableInputs(table, names)
    if names is None:
        _require_exact_names(job, inputs)
    job = job.bind(inputs.schema)
    if streaming and read_plan_number(environment) == 1:
        job.question = adapt_to_plan_1(job.question)
    elif streaming and job.windows is None:
        job.question = adapt_to_running_total(job.question)
    _validate_job(job, inputs)
    if streaming:
        _validate_streaming_job(table, job)

    checker = _build_checker(job, inputs, streaming)
    time_attribute = _find_time_attribute(table, job, inputs) if checker.has_watermark else None
    return TableJob(job, table, streaming, inputs, checker, time_attribute)


def _unite_pair(source: Any, job: Job, pair_column: str) -> Table:
    """Return the union of two tables, with a column that is true in the rows of the first."""
    if not (isinstance(source, tuple | list) and len(source) == 2):
        raise ParameterError("give a tuple of two tables, or one and its stream column")

    def select_inputs(table: Table, is_first: bool) -> Table:
        columns = [
            col(TableInputs(table, [name]).resolve(name)).alias(name)
            for name in job.input_columns or ()
        ]
        return table.select(*columns, lit(is_first).alias(pair_column))

    return select_inputs(source[0], True).union_all(select_inputs(source[1], False))


def _build_checker(job: Job, inputs: TableInputs, streaming: bool) -> BatchChecker:
    """Return what validates the job's batches, and puts their rows in tiles."""
    windows = job.windows
    validator = job.build_validator(inputs.schema, assigns_windows=windows is not None)
    # Java's batches may hold values that Python cannot, such as text that is not UTF-8.
    validator = dataclasses.replace(validator, validates_values=True)
    timing = validator.time
    has_instants = timing is not None and all(map(inputs.has_instants, timing.columns))
    if timing is not None and has_instants:
        # Instants arrive in UTC, so the job's zone must not move them.
        validator = dataclasses.replace(validator, time=dataclasses.replace(timing, timezone=None))
    if streaming:
        # A row that the question itself would refuse must be left out, and not fail the stream.
        finder = InvalidRowFinder(validator.required_columns, job.question.build_block)
        validator = dataclasses.replace(validator, invalid_row_finder=finder)
        if isinstance(windows, CalendarWindows):
            windows = StreamCalendar.from_windows(windows, wall_clock=not has_instants)
    return BatchChecker(validator, windows, has_watermark=streaming and windows is not None)


def _require_exact_names(job: Job, inputs: TableInputs) -> None:
    """Refuse names in another case. A job that reads all columns would read those a second time."""
    for name in (*job.by, *(job.timing.columns if job.timing else ())):
        if inputs.resolve(name) != name:
            raise ParameterError(f"no column {name!r}; did you mean {inputs.resolve(name)!r}?")


def _validate_job(job: Job, inputs: TableInputs) -> None:
    """Refuse what works in neither mode, and normalize the folder to save in."""
    required = job.question.required_columns
    if isinstance(job.question, WindowComparison):
        job.question.validate_windows(job.windows)
    if job.windows is not None and job.time is None:
        raise ParameterError(NO_TIMES)
    if required.ordered and job.time is None and required.sequence is None:
        raise ParameterError("a table's rows have no order; name a time or sequence column")
    for column in inputs.columns:
        if column.name in required.numeric and column.sql_type.startswith(_NOT_NUMBERS):
            raise ParameterError(f"column {column.name!r} is a {column.sql_type}, and not a number")
    if job.save is not None:
        job.save = validate_target(job.save, folder=True)


def _validate_streaming_job(table: Table, job: Job) -> None:
    if job.allowed_lateness or job.early_every:
        raise ParameterError(
            "Flink's table windows answer once, so allowed_lateness and early_every are for Beam; "
            "to wait for late rows, delay the WATERMARK"
        )
    if job.windows is None and job.save is not None:
        raise ParameterError("save keeps one sketch a window; on a stream, give window")
    if job.windows is None:
        job.warn_of_running_total()
    _session.require_only_inserts(table)


def _find_time_attribute(table: Table, job: Job, inputs: TableInputs) -> str:
    """Return the column that a stream's windows follow, and refuse one without a watermark."""
    assert job.timing is not None
    column, *other_columns = map(inputs.resolve, job.timing.columns)
    if other_columns:
        raise ParameterError(
            "on a stream, time must name one event-time attribute; join the columns in a computed "
            "column, and declare a WATERMARK for it"
        )
    # A schema prints a line for each column, and marks an event-time attribute with *ROWTIME*.
    schema_lines = (line.strip() for line in str(table.get_resolved_schema()).splitlines())
    prefix = f"{quote_name(column)} "
    if not any(line.startswith(prefix) and "*ROWTIME*" in line for line in schema_lines):
        raise ParameterError(
            f"on a stream, time must name an event-time attribute, and {column!r} is none; "
            "declare a WATERMARK for it"
        )
    zone_moves_times = job.timezone is not None and not inputs.has_instants(column)
    if zone_moves_times and not isinstance(job.windows, CalendarWindows):
        raise ParameterError(
            "the watermark follows the column's own values, so timezone cannot move them; convert "
            "the times before the WATERMARK, or give a calendar window such as day"
        )
    return column


def _reserve_folder(table: Table, job: Job, call_text: str) -> None:
    """Refuse a folder in which another question of the table's environment saves.

    An environment outlives its jobs, so the same question of the same table may come again.
    """
    assert job.save is not None
    files, calls = _SAVE_FOLDERS.setdefault(_session.get_environment(table), (JobFiles(), set()))
    call = (job.save, call_text, job.shards, _session.describe_table(table))
    if call not in calls:
        files.add_folder(job.save)
        calls.add(call)


def run_filter(table: Table, row_filter: RowFilter) -> Table:
    """Return a table with some rows flagged or dropped. It keeps its columns and event time.

    The filter matches rows against a sketch. Unless the user gave one, its `finder` question makes
    it from the table, and that batch job runs here and now. Without a `flag_column`, the rows that
    match are dropped.
    """
    streaming = _session.is_streaming(_session.get_environment(table))
    finder_job = Job(row_filter.finder, sketches=True)
    inputs = TableInputs(table, finder_job.input_columns)
    flag_column = row_filter.flag_column
    if flag_column in list_column_names(table):
        raise ParameterError(f"the input has a column {flag_column!r} already; rename it")
    sketch = row_filter.known_sketch
    if sketch is None:
        if streaming:
            raise ParameterError(row_filter.why_sketch_is_required)
        sketch = _find_sketch_now(table, finder_job)

    # Python only flags the rows. Flink drops them, if that is wanted.
    flagging_filter = copy.copy(row_filter)
    flagging_filter.flag_column = "__matches__"
    validator = build_filter_validator(flagging_filter, inputs.schema)
    arguments = PandasArguments(inputs.columns)
    function = Matches(arguments, BoundFilter(flagging_filter, validator, sketch), streaming)
    matches = as_pandas_udf(function, DataTypes.BOOLEAN())(*arguments.list_expressions())
    if flag_column is None:
        return table.where(~matches)
    return table.add_columns(matches.alias(flag_column))


def _find_sketch_now(table: Table, finder_job: Job) -> Sketch | None:
    """Run a batch job to its end, and return its one sketch, or None if the table is empty."""
    # A batch job has no savepoints, so plan 1 does not concern it.
    outputs = run_job(table, finder_job, adapt_to_plan_1=lambda question: question)
    with outputs["sketches"].execute().collect() as rows:
        return next((from_bytes(bytes(row[0])) for row in rows), None)


class Matches(ScalarFunction):
    """Tells whether each row matches a filter. On a stream, an unusable row does not match."""

    def __init__(
        self, arguments: PandasArguments, bound_filter: BoundFilter, streaming: bool
    ) -> None:
        self._arguments = arguments
        self._filter = bound_filter
        self._streaming = streaming

    def open(self, context: FunctionContext) -> None:
        self._reject = RejectionLog(context.get_metric_group) if self._streaming else None

    def eval(self, *arguments: Any) -> pd.Series:
        flagged = self._filter.filter_batch(self._arguments.to_batch(arguments), self._reject)
        # The filter has added its flag as the last column.
        return pd.Series(flagged.columns[-1])
