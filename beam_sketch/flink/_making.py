"""Builds the public Flink function of each question.

A *savepoint* is a copy of a running Flink job's state, from which the job can resume. A *plan* is a
version of the job graph, as in `engines/flink/_savepoints.py`. Plan 1 is that of earlier releases,
and its savepoints resume only if each question keeps its state as it did then. This module records
how that was, because the engine itself knows no particular question.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from pyflink.table import Table

from beam_sketch.core._parameters import check_flag, check_names
from beam_sketch.engines.flink._run import run_filter, run_job
from beam_sketch.engines.flink._savepoints import format_call, read_plan_number
from beam_sketch.engines.flink._session import get_environment
from beam_sketch.flink._describing import HELPS, USAGE, list_extra_signatures, write_example
from beam_sketch.plan._job import build_job
from beam_sketch.plan._question import Question, RowFilter, copy_with
from beam_sketch.questions.catalog._describing import describe_interface
from beam_sketch.questions.catalog._entries import QuestionEntry

Tables: TypeAlias = Table | dict[str, Table]


def make(entry: QuestionEntry) -> Callable[..., Tables]:
    """Return a question's function, with the signature and docstring that users see."""
    question_type = entry.load()
    extra_signatures = list_extra_signatures(question_type)
    extra_names = ["window_time"] if extra_signatures else []

    def ask(table: Table, *positional: Any, **keywords: Any) -> Tables:
        window_time = False
        if "window_time" in extra_names:
            window_time = check_flag("window_time", keywords.pop("window_time", False))
        keywords_with_defaults = _with_plan_1_defaults(table, question_type, keywords)
        job = build_job(question_type, positional, keywords_with_defaults, extra_names)
        if isinstance(job, RowFilter):
            return run_filter(table, job)
        # A savepoint finds its state by this text, so it is made of the user's own keywords.
        call_text = format_call(question_type, positional, keywords)
        return run_job(table, job, _adapt_to_plan_1, call_text, window_time)

    table_parameter = inspect.Parameter(
        "table", inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=Table
    )
    parameters, docstring = describe_interface(
        question_type,
        [table_parameter],
        extra_signatures,
        usage=USAGE,
        helps=HELPS,
        example=write_example(entry),
    )
    vars(ask)["__signature__"] = inspect.Signature(parameters, return_annotation=Tables)
    ask.__doc__ = docstring
    ask.__name__ = entry.function
    ask.__qualname__ = entry.function
    ask.__module__ = "beam_sketch.flink"
    return ask


def _with_plan_1_defaults(
    table: Any, question_type: type, keywords: Mapping[str, Any]
) -> Mapping[str, Any]:
    """Return the keywords with any default that was different under plan 1, if that is in use.

    There is one: one-pass `Independence` with the measure "l1" used the "marginal" estimator,
    unless other arguments chose one. A savepoint holds the sketches of that estimator.
    """
    if question_type.__name__ != "Independence" or not isinstance(table, Table):
        return keywords
    measures = set(check_names("measure", keywords.get("measure")))
    is_one_pass_l1 = keywords.get("method") == "one-pass" and "l1" in measures
    has_estimator = keywords.get("estimator") or keywords.get("cells") or measures & {"mi", "nmi"}
    if is_one_pass_l1 and not has_estimator and read_plan_number(get_environment(table)) == 1:
        return {**keywords, "estimator": "marginal"}
    return keywords


def _adapt_to_plan_1(question: Question) -> Question:
    """Return a question as plan 1 asked it, which for most is with a sketch for each group.

    With `max_small_group_rows=0`, no group is kept as its rows.
    """
    if _had_columnar_state_in_plan_1(question):
        return question
    return copy_with(question, max_small_group_rows=0)


def _had_columnar_state_in_plan_1(question: Question) -> bool:
    """Return whether plan 1 stored this question's small groups together, in columns.

    The cases are a record of what those releases did, and must not follow later changes to the
    questions. Any other question had columns only if it `counts_items`, in a `FrequentItems`.
    """
    arguments = question.arguments or {}

    def has_none_of(*names: str) -> bool:
        return not any(arguments.get(name) for name in names)

    # Classes are matched by name, so that asking one question imports no other.
    match type(question).__name__:
        case "Summarize":
            return type(question.empty_sketch).__name__ == "HyperLogLog" and has_none_of("weight")
        case "OrderedMoments":
            return (
                arguments["method"] == "two-pass"
                and arguments["count"] != "cases"
                and has_none_of("adjacent", "threshold", "signed", "norms")
            )
        case "SubcubeHeavyHitters":
            return (
                bool(question.later_passes)
                and arguments["exact"] is not False
                and has_none_of("search", "class_field", "memory")
            )
        case "Independence":
            return (
                bool(question.later_passes)
                and has_none_of("bins")
                and "joint-l2" not in check_names("measure", arguments["measure"])
            )
        case _:
            return question.counts_items
