"""The last step of every transform, which turns each finished block into rows of results.

A *pane* is one firing of a window. With `layout.has_panes`, each result has columns for its pane's
number and timing. A `FallibleBlock` records what failed in place of raising it, and `drop_failures`
gives its other groups. `bounds` are a window's start and end in microseconds, or None for the
global window.
"""

import dataclasses
import logging
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming

from beam_sketch.core._errors import InputError, SketchError
from beam_sketch.core._results import ResultTable
from beam_sketch.engines.beam._schemas import build_error_row, build_row_hint, to_beam_row
from beam_sketch.engines.beam._windows import WindowPlan, get_window_bounds
from beam_sketch.plan._finishing import ONLY_PANE, Failures, Pane, ResultLayout, iter_sketches
from beam_sketch.plan._job import MAX_WARNINGS
from beam_sketch.plan.rows._groups import parse_group_values
from beam_sketch.plan.rows._schema import WideInt
from beam_sketch.plan.rows._windows import Window
from beam_sketch.plan.state._blocks import Block, FallibleBlock, drop_failures

_LOG = logging.getLogger("beam_sketch")
_FAILED_TAG = "failed"
_MAX_TABLE_ROWS = 100_000
_PANE_TIMINGS = {PaneInfoTiming.EARLY: "early", PaneInfoTiming.LATE: "late"}


def answer_as_rows(
    blocks: beam.PCollection, layout: ResultLayout, windows: WindowPlan, catches_failures: bool
) -> tuple[beam.PCollection, beam.PCollection | None]:
    """Return the rows of results and, if failures are caught, error rows for groups that fail."""
    # A firing that has no results withdraws the one before with a row of nulls. See `_Results`.
    withdraws = layout.has_panes and windows.has_repeated_firings and not blocks.is_bounded
    columns = layout.columns
    if withdraws:
        answer_names = {name for name, _ in layout.answer_columns or ()}
        columns = [
            (name, _to_optional(column_type) if name in answer_names else column_type)
            for name, column_type in columns
        ]
    # None says that the answer's columns are not known until the job runs.
    hint = beam.Row if layout.answer_columns is None else build_row_hint(columns)
    step = beam.ParDo(_Results(layout, windows.fires_once, catches_failures, withdraws))
    if not catches_failures:
        return blocks | "Answer" >> step.with_output_types(hint), None
    results, failed_groups = blocks | "Answer" >> step.with_outputs(_FAILED_TAG, main="results")
    results.element_type = hint
    results.is_bounded = blocks.is_bounded
    failed_groups.is_bounded = blocks.is_bounded
    return results, failed_groups


def answer_as_tables(blocks: beam.PCollection, layout: ResultLayout) -> beam.PCollection:
    """Return the results of bounded input as serialized `ResultTable`s."""
    dofn = _ResultTables(layout, fires_once=True, catches_failures=False)
    return blocks | "Answer" >> beam.ParDo(dofn).with_output_types(bytes)


def build_sketch_rows_step(layout: ResultLayout, fires_once: bool) -> beam.PTransform:
    """Return a step that gives a row for each group, with its serialized sketch in `sketch`."""
    sketch_layout = dataclasses.replace(layout, answer_columns=[("sketch", bytes)])

    def to_rows(
        element: tuple[str, Block],
        window: Any = beam.DoFn.WindowParam,
        pane_info: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[Any]:
        _, block = element
        bounds = get_window_bounds(window)
        pane_labels = sketch_layout.make_pane_labels(_to_pane(pane_info, fires_once))
        # Given a list, a group that fails is noted there and skipped. With None, it raises.
        failures: Failures = [] if isinstance(block, FallibleBlock) else None
        for group, sketch in iter_sketches(layout.question, drop_failures(block), failures, bounds):
            labels = sketch_layout.make_labels(bounds, group)
            yield to_beam_row(labels | {"sketch": sketch.to_bytes()} | pane_labels)

    return beam.FlatMap(to_rows).with_output_types(build_row_hint(sketch_layout.columns))


# The name of this class is part of a step's label, so it must not change.
class _Results(beam.DoFn):
    """Gives a `beam.Row` for each result of a block.

    With `withdraws`, a later firing that has no results says so with a row of nulls, so that the
    results of the firing before it do not stand.
    """

    def __init__(
        self,
        layout: ResultLayout,
        fires_once: bool,
        catches_failures: bool,
        withdraws: bool = False,
    ) -> None:
        self._layout = layout
        self._fires_once = fires_once
        self._catches_failures = catches_failures
        self._withdraws = withdraws
        # The columns of integers that may not fit 64 bits.
        self._wide_columns = [name for name, kind in layout.columns if kind is WideInt]
        self._warnings_left = MAX_WARNINGS

    def process(
        self,
        element: tuple[str, Block],
        window: Any = beam.DoFn.WindowParam,
        pane_info: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[Any]:
        key, block = element
        bounds = get_window_bounds(window)
        pane = _to_pane(pane_info, self._fires_once)
        # Each problem is a pair of a group's `by` values and a message. `answer` may add more.
        problems = block.list_problems(key) if isinstance(block, FallibleBlock) else []
        has_results = False
        try:
            block = drop_failures(block)
            if len(block):
                failures = problems if self._catches_failures else None
                results = self._layout.answer(bounds, block, pane, failures)
                for warning in results.warnings[: self._warnings_left]:
                    self._warnings_left -= 1
                    _LOG.warning("%s", warning)
                has_results = len(results) > 0
                yield from self._emit(results)
        except SketchError as error:
            if not self._catches_failures:
                raise
            problems.append((parse_group_values(key), f"no result: {error}"))
        if self._withdraws and pane.pane_index and not has_results:
            yield self._build_withdrawal(key, bounds, pane)
        for group, problem in problems:
            yield _report_failed_group(self._layout.add_location(problem, bounds, group))

    def _emit(self, results: ResultTable) -> Iterator[Any]:
        """Yield each result as a row, or as an error if it has an integer that Beam cannot hold."""
        for record in results.iter_records():
            too_wide = [
                name for name in self._wide_columns if not -(2**63) <= (record[name] or 0) < 2**63
            ]
            if not too_wide:
                yield to_beam_row(record)
                continue
            cause = (
                f"the {too_wide[0]} {record[too_wide[0]]} is beyond the 64 bits of Beam's "
                "integers; give the values as floats"
            )
            labels = ", ".join(f"{name}={record[name]}" for name, _ in self._layout.label_columns)
            if labels:
                cause += f" ({labels})"
            if not self._catches_failures:
                raise InputError(cause)
            yield _report_failed_group(f"no result: {cause}")

    def _build_withdrawal(self, key: str, bounds: Window, pane: Pane) -> beam.Row:
        """Return a row with the labels of a key's group and pane, and nulls for its answer."""
        labels = self._layout.make_labels(bounds, parse_group_values(key))
        nulls = dict.fromkeys(name for name, _ in self._layout.answer_columns or ())
        return to_beam_row(labels | nulls | pane._asdict())


class _ResultTables(_Results):
    """Gives the results of a block as a few serialized tables, which is quicker than rows."""

    def _emit(self, results: ResultTable) -> Iterator[Any]:
        return (piece.to_bytes() for piece in results.split(_MAX_TABLE_ROWS))


def _report_failed_group(message: str) -> beam.pvalue.TaggedOutput:
    """Count a group that has no result, and return its error row."""
    Metrics.counter("beam_sketch", "groups_failed").inc()
    return beam.pvalue.TaggedOutput(_FAILED_TAG, build_error_row(None, message))


def _to_pane(pane_info: PaneInfo, fires_once: bool) -> Pane:
    # Batch runners leave the timing of a window's only pane unknown.
    if fires_once:
        return ONLY_PANE
    return Pane(pane_info.index, _PANE_TIMINGS.get(pane_info.timing, "on_time"))


def _to_optional(column_type: Any) -> Any:
    """Return a result column's type with None allowed. `Any` and `WideInt` allow it already."""
    return column_type if column_type in (Any, WideInt) else column_type | None
