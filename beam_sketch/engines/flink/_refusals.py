"""What cannot work on Flink, found when the job is built."""

import weakref
from typing import Any

from pyflink.table import Table

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.flink import _session
from beam_sketch.engines.flink._inputs import Inputs
from beam_sketch.io._atomic import checked_target
from beam_sketch.io.output._targets import JobFiles
from beam_sketch.plan._job import Job
from beam_sketch.plan._many_groups import WindowComparison
from beam_sketch.plan.rows._windows import NO_TIMES, CalendarWindows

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
        question.check(job.windows)
    if job.windows is not None and job.time is None:
        raise ParameterError(NO_TIMES)
    if question.needs.ordered and job.time is None and question.needs.sequence is None:
        raise ParameterError("a table's rows have no order; name a time or sequence column")
    for column in (own for own in inputs.columns if own.name in question.needs.numeric):
        if column.sql.startswith(("ARRAY", "BINARY", "VARBINARY", "DATE", "TIME")):
            raise ParameterError(f"column {column.name!r} is a {column.sql}, and not a number")
    if job.save is not None:
        job.save = checked_target(job.save, folder=True)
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
