"""Any question from a table to the tables of its results, sketches and errors.

What cannot work on Flink, found when the job is built.

A question that flags or drops rows. Its table keeps its other columns and its event time.
"""

import copy
import dataclasses
import weakref
from typing import Any

import pandas as pd
from pyflink.table import DataTypes, Table
from pyflink.table.expressions import col, lit
from pyflink.table.udf import FunctionContext, ScalarFunction

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.flink import _passes, _session
from beam_sketch.engines.flink import _plan_1 as plan_1
from beam_sketch.engines.flink._answers import Answering
from beam_sketch.engines.flink._inputs import Batches, Inputs, column_names, pandas_function
from beam_sketch.engines.flink._messages import FAULTS, RESULTS, SKETCHES
from beam_sketch.engines.flink._metrics import Rejections
from beam_sketch.engines.flink._rows import Asking, Checking
from beam_sketch.engines.flink._savepoints import plan_of
from beam_sketch.engines.flink._timeline import StreamCalendar
from beam_sketch.plan._filtering import BoundFilter, build_filter_validator
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import RowFilter, WindowComparison, copy_with
from beam_sketch.plan.rows._invalid_rows import InvalidRowFinder
from beam_sketch.plan.rows._windows import NO_TIMES, CalendarWindows
from beam_sketch.sketches._catalog import from_bytes
from beam_sketch.writers._targets import JobFiles, validate_target

# By environment: the folders that are saved in, and the questions that save there.
_SAVING: weakref.WeakKeyDictionary[Any, tuple[JobFiles, set[Any]]] = weakref.WeakKeyDictionary()


def require_exact_names(job: Job, inputs: Inputs) -> None:
    """Where all columns are read, none is read a second time under a name in another case."""
    for name in (*job.by, *(job.timing.columns if job.timing else ())):
        if inputs.resolve(name) != name:
            raise ParameterError(f"no column {name!r}; did you mean {inputs.resolve(name)!r}?")


def check_job(table: Table, job: Job, inputs: Inputs, streaming: bool) -> None:
    question = job.question
    if isinstance(question, WindowComparison):
        question.validate_windows(job.windows)
    if job.windows is not None and job.time is None:
        raise ParameterError(NO_TIMES)
    if (
        question.required_columns.ordered
        and job.time is None
        and question.required_columns.sequence is None
    ):
        raise ParameterError("a table's rows have no order; name a time or sequence column")
    for column in (own for own in inputs.columns if own.name in question.required_columns.numeric):
        if column.sql.startswith(("ARRAY", "BINARY", "VARBINARY", "DATE", "TIME")):
            raise ParameterError(f"column {column.name!r} is a {column.sql}, and not a number")
    if job.save is not None:
        job.save = validate_target(job.save, folder=True)
    if not streaming:
        return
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


def reserve_folder(table: Table, job: Job, spelling: str) -> None:
    """Refuse a folder in which another question of the table's environment saves.

    An environment outlives its jobs, so the same question of the same table may come again.
    """
    assert job.save is not None
    files, asked = _SAVING.setdefault(_session.environment_of(table), (JobFiles(), set()))
    question = job.save, spelling, job.shards, _session.described(table)
    if question not in asked:
        files.add_folder(job.save)
        asked.add(question)


def event_time(table: Table, job: Job, inputs: Inputs) -> str:
    """The column that a stream's windows follow."""
    assert job.timing is not None
    column, *others = map(inputs.resolve, job.timing.columns)
    if others:
        raise ParameterError(
            "on a stream, time must name one event-time attribute; join the columns in a computed "
            "column, and declare a WATERMARK for it"
        )
    described = (line.strip() for line in str(table.get_resolved_schema()).splitlines())
    start = "`{}` ".format(column.replace("`", "``"))
    if not any(line.startswith(start) and "*ROWTIME*" in line for line in described):
        raise ParameterError(
            f"on a stream, time must name an event-time attribute, and {column!r} is none; "
            "declare a WATERMARK for it"
        )
    moves = job.timezone is not None and not inputs.holds_instants(column)
    if moves and not isinstance(job.windows, CalendarWindows):
        raise ParameterError(
            "the watermark follows the column's own values, so timezone cannot move them; convert "
            "the times before the WATERMARK, or give a calendar window such as day"
        )
    return column


def answered(
    given: Any, job: Job, spelling: str = "", window_time: bool = False
) -> Table | dict[str, Table]:
    """The results for each group and window or, with more outputs, a dict of them.

    `spelling` is the question with its arguments, by which a savepoint knows its state.
    """
    asking = _asking(given, job)
    job, inputs, environment = asking.job, asking.inputs, _session.environment_of(asking.table)
    if job.save is not None:
        reserve_folder(asking.table, job, spelling)
    if asking.streaming:
        _session.use_safe_state(environment.get_config())
    as_plan_1 = plan_of(environment) == 1 and asking.streaming
    if job.follows_a_zone and as_plan_1:
        raise ParameterError(
            "plan 1 counts windows of a length from midnight in UTC; say so, as in window='1d UTC'"
        )
    if job.follows_a_zone:
        # State that was kept for the same length in UTC must not be taken for this job's.
        spelling += " on the zone's clock"
    if window_time and (job.windows is None or as_plan_1):
        raise ParameterError(f"window_time needs {'plan 2' if as_plan_1 else 'window'}")
    answering = Answering(
        job,
        job.build_result_layout(inputs.schema, windowed=job.windows is not None),
        asking.streaming,
        window_time,
        instants=job.timing is not None and all(map(inputs.holds_instants, job.timing.columns)),
        resharded=bool(
            job.by and job.question.has_columnar_state and not (job.shards or as_plan_1)
        ),
        were_apart=bool(job.by)
        and job.question.has_columnar_state > plan_1.held_as_then(job.question).has_columnar_state,
    )
    if as_plan_1:
        tables = plan_1.tables(asking, answering)
    else:
        tables = _passes.tables(asking, answering, spelling)
    names = {RESULTS: "output", SKETCHES: "sketches", FAULTS: str(job.error_output)}
    return (
        {names[kind]: own for kind, own in tables.items()} if len(tables) > 1 else tables[RESULTS]
    )


def _asking(given: Any, job: Job) -> Asking:
    first = given[0] if isinstance(given, tuple | list) and given else given
    job = job.with_columns(column_names(first) if isinstance(first, Table) else ())
    table = _as_one(given, job)
    streaming, tag = (
        _session.is_streaming(_session.environment_of(table)),
        job.question.required_columns.pair_column,
    )
    wanted = job.input_columns
    inputs = Inputs(table, wanted if wanted is None or tag is None else [*wanted, tag])
    if wanted is None:
        require_exact_names(job, inputs)
    job = job.bind(inputs.schema)
    if streaming and plan_of(_session.environment_of(table)) == 1:
        job.question = plan_1.held_as_then(job.question)
    elif streaming and job.windows is None and not job.question.can_answer_small_groups:
        # Each update of a running total would sketch every small group of its shard again.
        job.question = copy_with(job.question, max_small_group_rows=0)
    check_job(table, job, inputs, streaming)
    intake = dataclasses.replace(
        job.build_validator(inputs.schema, job.windows is not None), validates_values=True
    )

    windows, timing, instants = job.windows, intake.time, False
    if timing is not None and (instants := all(map(inputs.holds_instants, timing.columns))):
        intake = dataclasses.replace(intake, time=dataclasses.replace(timing, timezone=None))
    if streaming:
        intake = dataclasses.replace(
            intake,
            invalid_row_finder=InvalidRowFinder(intake.required_columns, job.question.build_block),
        )
        if isinstance(windows, CalendarWindows):
            windows = StreamCalendar.of(windows, wall_clock=not instants)

    time = event_time(table, job, inputs) if streaming and windows is not None else None
    checking = Checking(intake, windows, watermarked=time is not None)
    return Asking(job, table, streaming, inputs, checking, time)


def _as_one(given: Any, job: Job) -> Any:
    """A pair of tables becomes one, whose tag is true in the rows of the first."""
    tag = job.question.required_columns.pair_column
    if tag is None:
        return given
    if not (isinstance(given, tuple | list) and len(given) == 2):
        raise ParameterError("give a tuple of two tables, or one and its stream column")
    first, second = (
        table.select(
            *(
                col(Inputs(table, [name]).resolve(name)).alias(name)
                for name in job.input_columns or ()
            ),
            lit(is_first).alias(tag),
        )
        for table, is_first in zip(given, (True, False), strict=True)
    )
    return first.union_all(second)


def filtered(table: Table, question: RowFilter) -> Table:
    """Without a known sketch, a job of its own first finds one, in batch mode."""
    environment, finder = _session.environment_of(table), Job(question.finder, sketches=True)
    inputs, sketch = Inputs(table, finder.input_columns), question.known_sketch
    streaming = _session.is_streaming(environment)
    if question.flag_column in column_names(table):
        raise ParameterError(f"the input has a column {question.flag_column!r} already; rename it")
    if sketch is None:
        if streaming:
            raise ParameterError(question.why_sketch_is_required)
        outputs: Any = answered(table, finder)
        with outputs["sketches"].execute().collect() as found:
            sketch = next((from_bytes(bytes(row[0])) for row in found), None)
    flagging = copy.copy(question)
    flagging.flag_column = "__matches__"
    filtering = BoundFilter(flagging, build_filter_validator(flagging, inputs.schema), sketch)
    batches = Batches(inputs.columns)
    function = pandas_function(Matches(batches, filtering, streaming), DataTypes.BOOLEAN())
    matches = function(*batches.arguments())
    if question.flag_column is None:
        return table.where(~matches)
    return table.add_columns(matches.alias(question.flag_column))


class Matches(ScalarFunction):
    """Whether each row matches a filter that flags. On a stream, no unusable row does."""

    def __init__(self, batches: Batches, filtering: BoundFilter, streaming: bool) -> None:
        self._batches, self._filtering, self._streaming = batches, filtering, streaming

    def open(self, context: FunctionContext) -> None:
        self._rejected = Rejections(context.get_metric_group) if self._streaming else None

    def eval(self, *series: Any) -> pd.Series:
        flagged = self._filtering.filter_batch(self._batches.batch(series), self._rejected)
        return pd.Series(flagged.columns[-1])
