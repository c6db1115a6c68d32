"""Applying a `RowFilter` to batches and to Python rows."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import RowFilter
from beam_sketch.plan.rows._invalid_rows import find_failing_rows
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.rows._validator import RowValidator, ValidatedRows

# Where this is given it hears the cause of each unusable row, which then matches nothing.
Sparing = Callable[[str], None] | None


def build_filter_validator(question: RowFilter, schema: InputSchema) -> RowValidator:
    if question.flag_column in (schema.types or ()):
        raise ParameterError(f"the input has a column {question.flag_column!r} already; rename it")
    return Job(question.finder).build_validator(schema, assigns_windows=False)


class BoundFilter:
    """A filter with the sketch of one window, or None if all its rows are missing."""

    def __init__(self, question: RowFilter, intake: RowValidator, sketch: Sketch | None) -> None:
        self._flag, self._intake = question.flag_column, intake
        self._matcher = None if sketch is None else question.build_matcher(sketch)

    def filter_batch(
        self, table: pa.RecordBatch | pa.Table, spared: Sparing = None
    ) -> pa.RecordBatch | pa.Table:
        flags = np.zeros(0, bool)
        intake = dataclasses.replace(self._intake, validates_values=spared is not None)
        for batch in table.to_batches() if isinstance(table, pa.Table) else [table]:
            checked = intake.validate_batch(batch, tiles=np.arange(len(batch)))
            flags = np.append(flags, self._matches(checked, spared))
        if self._flag is None:
            return table.filter(pa.array(~flags))
        return table.append_column(self._flag, pa.array(flags))

    def filter_rows(self, rows: Sequence[Any]) -> list[tuple[Any, dict[str, bool]]]:
        """The rows that stay, each with what is to be added to it."""
        flagged = zip(rows, self.match_rows(rows), strict=True)
        if self._flag is None:
            return [(row, {}) for row, matches in flagged if not matches]
        return [(row, {self._flag: matches}) for row, matches in flagged]

    def match_rows(self, rows: Sequence[Any]) -> list[bool]:
        checked = self._intake.validate_rows(rows, tiles=np.arange(len(rows)))
        return list(self._matches(checked).tolist())

    def _matches(self, checked: ValidatedRows, spared: Sparing = None) -> Array:
        """The rows' `tiles` hold their numbers, which tell those that were left out as missing."""
        rows, missing, rejected = checked
        if rejected and spared is None:
            raise InputError(rejected[0][1])
        flags, matcher = np.zeros(len(rows) + missing + len(rejected), bool), self._matcher

        def match(own: Rows) -> None:
            if len(own) and matcher is not None:
                flags[own.tiles] = matcher(own)

        if spared is None:
            match(rows)
            return flags
        refused = find_failing_rows(lambda some: match(rows.take(some)), np.arange(len(rows)))
        for _, cause in [*rejected, *refused]:
            spared(cause)
        return flags
