"""Any question from a table to the tables of its results, sketches and errors."""

import dataclasses
from typing import Any

from pyflink.table import Table
from pyflink.table.expressions import col, lit

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.flink import _passes, _session
from beam_sketch.engines.flink._answers import Answering
from beam_sketch.engines.flink._inputs import Inputs, column_names
from beam_sketch.engines.flink._messages import FAULTS, RESULTS, SKETCHES
from beam_sketch.engines.flink._refusals import (
    check_job,
    event_time,
    require_exact_names,
    reserve_folder,
)
from beam_sketch.engines.flink._rows import Asking, Checking
from beam_sketch.engines.flink._savepoints import plan_of
from beam_sketch.engines.flink._timeline import StreamCalendar
from beam_sketch.engines.flink.plan_1 import _graph as plan_1
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import changed
from beam_sketch.plan.rows._screening import Screen
from beam_sketch.plan.rows._windows import CalendarWindows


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
        job.layout(inputs.schema, windowed=job.windows is not None),
        asking.streaming,
        window_time,
        instants=job.timing is not None and all(map(inputs.holds_instants, job.timing.columns)),
        resharded=bool(
            job.by and job.question.holding.is_columnar and not (job.shards or as_plan_1)
        ),
        were_apart=bool(job.by)
        and job.question.holding.is_columnar
        > plan_1.held_as_then(job.question).holding.is_columnar,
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
    job = job.among(column_names(first) if isinstance(first, Table) else ())
    table = _as_one(given, job)
    streaming, tag = (
        _session.is_streaming(_session.environment_of(table)),
        job.question.needs.pair_column,
    )
    wanted = job.input_columns
    inputs = Inputs(table, wanted if wanted is None or tag is None else [*wanted, tag])
    if wanted is None:
        require_exact_names(job, inputs)
    job = job.bound(inputs.schema)
    if streaming and plan_of(_session.environment_of(table)) == 1:
        job.question = plan_1.held_as_then(job.question)
    elif streaming and job.windows is None and not job.question.holding.answers_at_once:
        # Each update of a running total would sketch every small group of its shard again.
        job.question = changed(job.question, few_rows=0)
    check_job(table, job, inputs, streaming)
    intake = dataclasses.replace(job.intake(inputs.schema, job.windows is not None), wary=True)

    windows, timing, instants = job.windows, intake.time, False
    if timing is not None and (instants := all(map(inputs.holds_instants, timing.columns))):
        intake = dataclasses.replace(intake, time=dataclasses.replace(timing, timezone=None))
    if streaming:
        intake = dataclasses.replace(
            intake, screen=Screen(intake.needs, job.question.holding.block)
        )
        if isinstance(windows, CalendarWindows):
            windows = StreamCalendar.of(windows, wall_clock=not instants)

    time = event_time(table, job, inputs) if streaming and windows is not None else None
    checking = Checking(intake, windows, watermarked=time is not None)
    return Asking(job, table, streaming, inputs, checking, time)


def _as_one(given: Any, job: Job) -> Any:
    """A pair of tables becomes one, whose tag is true in the rows of the first."""
    tag = job.question.needs.pair_column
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
