"""Applying a `RowFilter` to batches and to Python rows, on any engine.

A filter first asks a question, its `finder`, of a window. The resulting sketch then says which of
the window's rows *match*. Those rows are either flagged in a new boolean column, or dropped.
"""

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


def build_filter_validator(row_filter: RowFilter, schema: InputSchema) -> RowValidator:
    """Return the validator for a filter's input, which must not have the flag column already."""
    flag_column = row_filter.flag_column
    if flag_column in (schema.types or ()):
        raise ParameterError(f"the input has a column {flag_column!r} already; rename it")
    return Job(row_filter.finder).build_validator(schema, assigns_windows=False)


class BoundFilter:
    """A filter with the sketch of one window. A row whose value is missing matches nothing."""

    def __init__(
        self, row_filter: RowFilter, validator: RowValidator, sketch: Sketch | None
    ) -> None:
        """`sketch` is None if the values of all the window's rows are missing."""
        self._flag_column = row_filter.flag_column
        self._validator = validator
        # A function from rows to a mask of those that match, or None if no row can match.
        self._matcher = None if sketch is None else row_filter.build_matcher(sketch)

    def filter_batch(
        self, table: pa.RecordBatch | pa.Table, on_unusable: Callable[[str], None] | None = None
    ) -> pa.RecordBatch | pa.Table:
        """Add the flag column to a batch or, if the filter has none, drop the rows that match.

        An unusable row raises. If `on_unusable` is given, it gets the cause, and the row counts
        as one that does not match.
        """
        validator = dataclasses.replace(self._validator, validates_values=on_unusable is not None)
        matches = np.zeros(0, bool)
        for batch in table.to_batches() if isinstance(table, pa.Table) else [table]:
            validated = validator.validate_batch(batch, tiles=np.arange(len(batch)))
            matches = np.append(matches, self._match(validated, on_unusable))
        if self._flag_column is None:
            return table.filter(pa.array(~matches))
        return table.append_column(self._flag_column, pa.array(matches))

    def filter_rows(self, rows: Sequence[Any]) -> list[tuple[Any, dict[str, bool]]]:
        """Return the Python rows that stay, each with the fields that are to be added to it."""
        flagged_rows = zip(rows, self.match_rows(rows), strict=True)
        if self._flag_column is None:
            return [(row, {}) for row, is_match in flagged_rows if not is_match]
        return [(row, {self._flag_column: is_match}) for row, is_match in flagged_rows]

    def match_rows(self, rows: Sequence[Any]) -> list[bool]:
        """Tell for each Python row whether it matches."""
        validated = self._validator.validate_rows(rows, tiles=np.arange(len(rows)))
        return list(self._match(validated, None).tolist())

    def _match(self, validated: ValidatedRows, on_unusable: Callable[[str], None] | None) -> Array:
        """Return a mask over all the input rows.

        The callers pass each row's number as its tile, so `rows.tiles` tells which rows were kept.
        """
        rows, missing_count, rejected = validated
        causes = [cause for _, cause in rejected]
        if causes and on_unusable is None:
            raise InputError(causes[0])
        matches = np.zeros(len(rows) + missing_count + len(rejected), bool)

        def flag_matches(some_rows: Rows) -> None:
            if len(some_rows) and self._matcher is not None:
                matches[some_rows.tiles] = self._matcher(some_rows)

        if on_unusable is None:
            flag_matches(rows)
            return matches
        # This halves the rows until those that fail are alone. The halves that succeed fill
        # `matches`.
        failing_rows = find_failing_rows(
            lambda numbers: flag_matches(rows.take(numbers)), np.arange(len(rows))
        )
        causes += [cause for _, cause in failing_rows]
        for cause in causes:
            on_unusable(cause)
        return matches
