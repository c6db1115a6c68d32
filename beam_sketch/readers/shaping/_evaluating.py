"""The value of an expression in each row of a batch, and the rows in which it has none."""

import contextlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import replace_views
from beam_sketch.core._errors import InputError
from beam_sketch.core._source import DECIMAL_KEY, find_column, has_own_decimal_mark
from beam_sketch.parsing._numbers import to_mask
from beam_sketch.readers.shaping._compiling import Compiled, compile_anew, compiled
from beam_sketch.readers.shaping._expression import Expression, SqlError, batch_of, run_select
from beam_sketch.readers.shaping._meanings import Looking, Meanings, MixedError, read

# DuckDB tells the cause of one failure a query, so only so many rows of a batch get their own.
_EXPLAINED = 8


class Evaluated(NamedTuple):
    values: pa.Array
    # By row. The values there mean nothing.
    faults: dict[int, str]


def settled(expression: Expression, schema: pa.Schema, looking: Looking, loose: bool) -> Compiled:
    """Compiles it, and so has `looking` find all that any batch will need."""
    kinds = {
        name: schema.field(find_column(name, schema.names)).type for name in expression.columns
    }
    for kind in (pa.string(), pa.int64(), pa.null()) if loose else ():
        with contextlib.suppress(SqlError, InputError):
            other = tuple((name, _for_duckdb(name, kind, looking)) for name in kinds)
            compile_anew(expression.text, other, looking, loose)
    types = tuple((name, _for_duckdb(name, kind, looking)) for name, kind in kinds.items())
    return compile_anew(expression.text, types, looking, loose)


def evaluated(
    expression: Expression, batch: pa.RecordBatch, meanings: Meanings, loose: bool
) -> Evaluated:
    """It raises `MixedError` for a batch that must be evaluated in two parts."""
    own = {name: find_column(name, batch.schema.names) for name in expression.columns}
    columns = {column: _of_one_type(batch.column(name)) for column, name in own.items()}
    types = tuple((name, _for_duckdb(name, own.type, meanings)) for name, own in columns.items())
    try:
        plan = compiled(expression.text, types, meanings, loose)
        columns = {name: _as(columns[name], kind) for name, kind in types}
    except (SqlError, pa.ArrowInvalid) as error:
        # In JSON, some rows may have types that the others have not.
        return Evaluated(pa.nulls(len(batch)), dict.fromkeys(range(len(batch)), str(error)))
    stated = (batch.schema.metadata or {}).get(DECIMAL_KEY, b".").decode()
    marks = {
        column: stated * (not has_own_decimal_mark(batch.schema, name)) or meanings.mark(name)
        for column, name in own.items()
    }
    evaluator = _Evaluator(plan, meanings, marks)
    if len(columns) == 1:
        ((name, column),) = columns.items()
        if pa.types.is_dictionary(column.type) and 2 * len(column.dictionary) < len(column):
            with contextlib.suppress(MixedError):
                return evaluator.by_dictionary(name, column)
    return evaluator.by_row(columns, len(batch))


def _for_duckdb(name: str, kind: pa.DataType, meanings: Meanings) -> pa.DataType:
    """A column without a type has that of its values elsewhere, as a bare NULL may be ambiguous."""
    if pa.types.is_null(kind) or pa.types.is_union(kind):
        kind = meanings.first_type(name)
    if pa.types.is_decimal256(kind):
        return pa.decimal128(38, kind.scale)
    return pa.float32() if pa.types.is_float16(kind) else kind


def _of_one_type(column: pa.Array) -> pa.Array:
    """A column of Python objects may hold values of several."""
    if not pa.types.is_union(column.type):
        return column
    codes, places = (
        np.frombuffer(buffer, kind)[column.offset : column.offset + len(column)]
        for buffer, kind in zip(column.buffers()[1:3], (np.int8, np.int32), strict=True)
    )
    if (codes != codes[0]).any():
        raise MixedError(codes == codes[0])
    return column.field(int(codes[0])).take(places)


def _as(column: pa.Array, kind: pa.DataType) -> pa.Array:
    if column.type == kind:
        return column
    return pa.nulls(len(column), kind) if pa.types.is_null(column.type) else column.cast(kind)


class _Evaluator(NamedTuple):
    plan: Compiled
    meanings: Meanings
    marks: Mapping[str, str | None]

    def by_dictionary(self, name: str, column: pa.DictionaryArray) -> Evaluated:
        """Each distinct value once, and NULL after them."""
        distinct = replace_views(column.dictionary)
        distinct = pa.concat_arrays([distinct, pa.nulls(1, distinct.type)])
        values, faults = self.by_row({name: distinct}, len(distinct))
        codes = column.indices
        if codes.null_count:
            codes = codes.cast(pa.int64()).fill_null(len(distinct) - 1)
        if faults:
            places = codes.to_numpy()
            rows = np.flatnonzero(np.isin(places, list(faults)))
            faults = {row: faults[at] for row, at in zip(rows.tolist(), places[rows], strict=True)}
        return Evaluated(values.take(codes), faults)

    def by_row(self, columns: Mapping[str, pa.Array], count: int) -> Evaluated:
        plan, arrays, unread = self.plan, {}, dict[int, str]()
        for name, argument in plan.arguments.items():
            column = argument.column
            arrays[name], bad = read(columns[column], argument, self.meanings, self.marks[column])
            unread |= {row: f"column {column!r}: {cause}" for row, cause in bad.items()}
        given = batch_of(arrays, count)
        values, faults = plan.quick and plan.quick(given), dict[int, str]()
        try:
            if values is None:
                (values,) = self._selected(given, plan.sql)
        except SqlError as error:
            values, faults = self._sparing_failures(given, error)
        if unread and plan.passes_nulls:
            # As in `kind = 'size' AND value > 5`, the rest may settle a row.
            unsettled = to_mask(values.is_null())
            unread = {row: cause for row, cause in unread.items() if unsettled[row]}
        return Evaluated(values, faults | unread)

    def _selected(self, given: pa.RecordBatch, *sql: str) -> list[pa.Array]:
        return run_select(given, *sql, zone=self.meanings.clocks.timezone)

    def _sparing_failures(self, given: pa.RecordBatch, error: SqlError) -> Evaluated:
        sql = self.plan.sql
        try:
            values, failed = self._selected(given, f"TRY({sql})", f"TRY(({sql}) IS NULL) IS NULL")
        except SqlError:
            failed = pa.array([False])
        rows = np.flatnonzero(to_mask(failed)).tolist()
        if not rows:
            raise InputError(f"cannot evaluate {sql}: {error}")
        faults = dict.fromkeys(rows, "it cannot be evaluated for this row's values")
        for row in rows[:_EXPLAINED]:
            try:
                self._selected(given.slice(row, 1), sql)
            except SqlError as own:
                faults[row] = str(own)
        return Evaluated(values, faults)
