"""The last step of every transform: a block in, result rows out.

Beam schemas for the rows that we emit.
"""

import dataclasses
import keyword
import logging
import types
import typing
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.typehints import typehints
from apache_beam.utils.windowed_value import PaneInfoTiming

from beam_sketch.core._errors import InputError, SketchError
from beam_sketch.engines.beam._internals import schema_hint
from beam_sketch.engines.beam._windows import Windows, bounds_of
from beam_sketch.plan._finishing import ONLY_PANE, Failures, Pane, ResultLayout, iter_sketches
from beam_sketch.plan._job import MAX_WARNINGS
from beam_sketch.plan._results import OldResultTable
from beam_sketch.plan.rows._groups import parse_group_values
from beam_sketch.plan.rows._schema import WideInt
from beam_sketch.plan.state._blocks import Block, FallibleBlock, drop_failures


def row_hint(columns: Sequence[tuple[str, Any]]) -> Any:
    """The schema of result rows. Beam has none for names that are not Python identifiers."""
    for name, _ in columns:
        if not name.isidentifier() or name.startswith("_") or keyword.iskeyword(name):
            return beam.Row
    return schema_hint([(n, _spelt(kind)) for n, kind in columns])


def _spelt(kind: Any) -> Any:
    """Beam takes `float | None` for a type that it does not know, and pickles its values."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union) and inner[1:] == (type(None),):
        return nullable(_spelt(inner[0]))
    if origin is Sequence:
        return typing.Sequence[_spelt(inner[0])]  # type: ignore[misc]
    return nullable(int) if kind is WideInt else kind


def or_none(kind: Any) -> Any:
    """For the type of a result column, where `nullable` is for one of Beam's."""
    return kind if kind in (Any, WideInt) else kind | None


def nullable(kind: Any) -> Any:
    if isinstance(kind, typehints.TypeConstraint):
        return typehints.Optional[kind]
    return kind if kind is Any else typing.Optional[kind]  # noqa: UP045


def as_row(values: Mapping[str, Any]) -> Any:
    row = beam.Row()
    vars(row).update(values)  # A column may be named "self".
    return row


def handed_on(rows: Any, label: str, hint: Any) -> Any:
    """The output of a step that emits as its bundle ends, made safe for any consumer.

    Beam gathers the input of a batched DoFn, such as WriteToParquet's, and passes on the last of it
    before the step above has finished. What that step emits then is lost, unless one lies between.
    """
    rows.element_type = hint
    passed = rows | label >> beam.Map(lambda row: row)
    passed.element_type = hint
    return passed


_LOG = logging.getLogger("beam_sketch")
_FAILED = "failed"
_TABLE_ROWS = 100_000
_TIMINGS = {PaneInfoTiming.EARLY: "early", PaneInfoTiming.LATE: "late"}


def result_rows(blocks: Any, layout: ResultLayout, windows: Windows, guarded: bool) -> Any:
    """The results and, if `guarded`, error rows for the groups that have none."""
    withdraws, columns = (
        layout.has_panes and windows.repeats and not blocks.is_bounded,
        layout.columns,
    )
    if withdraws:
        own = dict(layout.answer_columns or ())
        columns = [(n, or_none(kind) if n in own else kind) for n, kind in columns]
    hint = beam.Row if layout.answer_columns is None else row_hint(columns)
    step = beam.ParDo(_Results(layout, windows.fires_once, guarded, withdraws))
    if not guarded:
        return blocks | "Answer" >> step.with_output_types(hint), None
    results, failed = blocks | "Answer" >> step.with_outputs(_FAILED, main="results")
    results.element_type = hint
    results.is_bounded = failed.is_bounded = blocks.is_bounded
    return results, failed


def result_tables(blocks: Any, layout: ResultLayout) -> Any:
    """Of bounded input, as the bytes of a `OldResultTable`."""
    return blocks | "Answer" >> beam.ParDo(_Tables(layout, True, False)).with_output_types(bytes)


def sketch_rows(layout: ResultLayout, fires_once: bool) -> Any:
    """A row for each group, whose column `sketch` holds the stored form."""
    stored = dataclasses.replace(layout, answer_columns=[("sketch", bytes)])

    def rows(
        element: tuple[str, Block],
        window: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[Any]:
        last = stored.make_pane_labels(_pane(pane, fires_once))
        block = element[1]
        failures: Failures = [] if isinstance(block, FallibleBlock) else None
        for group, sketch in iter_sketches(
            layout.question, drop_failures(block), failures, bounds_of(window)
        ):
            labels = stored.make_labels(bounds_of(window), group)
            yield as_row(labels | {"sketch": sketch.to_bytes()} | last)

    return beam.FlatMap(rows).with_output_types(row_hint(stored.columns))


class _Results(beam.DoFn):
    def __init__(
        self, layout: ResultLayout, fires_once: bool, guarded: bool, withdraws: bool = False
    ) -> None:
        """If it `withdraws`, a later firing without results says so, in a row of nulls."""
        self._withdraws = withdraws
        self._layout, self._fires_once, self._guarded = layout, fires_once, guarded
        self._wide = [name for name, kind in layout.columns if kind is WideInt]
        self._warned = 0

    def process(
        self,
        element: tuple[str, Block],
        window: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[Any]:
        (key, block), bounds, when = element, bounds_of(window), _pane(pane, self._fires_once)
        answered = False
        problems = block.list_problems(key) if isinstance(block, FallibleBlock) else []
        try:
            if len(block := drop_failures(block)):
                failures = problems if self._guarded else None
                table, warnings = self._layout.results(bounds, block, when, failures)
                for warning in warnings[:MAX_WARNINGS]:
                    self._warn(warning)
                answered = bool(len(table))
                yield from self._outputs(table)
        except SketchError as error:
            if not self._guarded:
                raise
            problems.append((parse_group_values(key), f"no result: {error}"))
        if self._withdraws and when.pane_index and not answered:
            nulls = dict.fromkeys(name for name, _ in self._layout.answer_columns or ())
            yield as_row(
                self._layout.make_labels(bounds, parse_group_values(key)) | nulls | when._asdict()
            )
        for group, problem in problems:
            yield _failed(self._layout.add_location(problem, bounds, group))

    def _outputs(self, table: OldResultTable) -> Iterator[Any]:
        for record in table.iter_records():
            wide = [name for name in self._wide if not -(2**63) <= (record[name] or 0) < 2**63]
            if not wide:
                yield as_row(record)
                continue
            labels = ", ".join(f"{name}={record[name]}" for name, _ in self._layout.label_columns)
            cause = (
                f"the {wide[0]} {record[wide[0]]} is beyond the 64 bits of Beam's integers; give "
                f"the values as floats{labels and f' ({labels})'}"
            )
            if not self._guarded:
                raise InputError(cause)
            yield _failed(f"no result: {cause}")

    def _warn(self, warning: str) -> None:
        if self._warned < MAX_WARNINGS:
            self._warned += 1
            _LOG.warning("%s", warning)


class _Tables(_Results):
    def _outputs(self, table: OldResultTable) -> Iterator[Any]:
        return (piece.to_bytes() for piece in table.split(_TABLE_ROWS))


def _failed(message: str) -> Any:
    """Count a group that has no result, and return its error row."""
    Metrics.counter("beam_sketch", "groups_failed").inc()
    return beam.pvalue.TaggedOutput(_FAILED, beam.Row(element=None, msg=message, stack=""))


def _pane(info: Any, fires_once: bool) -> Pane:
    """Batch runners leave the timing of a window's only pane unknown."""
    return ONLY_PANE if fires_once else Pane(info.index, _TIMINGS.get(info.timing, "on_time"))
