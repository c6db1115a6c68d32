"""The Flink function of a question."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

from pyflink.table import Table

from beam_sketch.core._parameters import check_flag
from beam_sketch.engines.flink._plan_1 import as_then
from beam_sketch.engines.flink._run import answered, filtered
from beam_sketch.engines.flink._savepoints import spelt
from beam_sketch.flink._describing import HELPS, USAGE, more_for, write_example
from beam_sketch.plan._job import build_job
from beam_sketch.plan._question import RowFilter
from beam_sketch.questions.catalog._describing import describe_interface
from beam_sketch.questions.catalog._entries import QuestionEntry

Tables: TypeAlias = Table | dict[str, Table]


def make(entry: QuestionEntry) -> Callable[..., Tables]:
    kind = entry.load()
    more = more_for(kind)

    def function(table: Table, *arguments: Any, **given: Any) -> Tables:
        timed = bool(more) and check_flag("window_time", given.pop("window_time", False))
        asked = build_job(kind, arguments, as_then(table, kind, given), ["window_time"] * len(more))
        if isinstance(asked, RowFilter):
            return filtered(table, asked)
        return answered(table, asked, spelt(kind, arguments, given), timed)

    first = inspect.Parameter("table", inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=Table)
    parameters, function.__doc__ = describe_interface(
        kind, [first], more, usage=USAGE, helps=HELPS, example=write_example(entry)
    )
    vars(function)["__signature__"] = inspect.Signature(parameters, return_annotation=Tables)
    function.__name__ = function.__qualname__ = entry.function
    function.__module__ = "beam_sketch.flink"
    return function
