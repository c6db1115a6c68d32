"""Evaluating an expression for each row of a batch, and finding the rows in which it fails.

`Meanings` says what the text of each column stands for, such as numbers or dates, and a
`MeaningFinder` reads the input to find that out. Compiling turns an expression into SQL over
*arguments*, which are its columns converted accordingly. Types are *loose* where other batches of
the input may have other types, as in JSON. A *fault* is the message that says why a row fails.
"""

import contextlib
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import replace_views
from beam_sketch.core._errors import InputError
from beam_sketch.core._source import DECIMAL_KEY, find_column, has_own_decimal_mark
from beam_sketch.parsing._numbers import to_mask
from beam_sketch.readers.shaping._compiling import CompiledExpression, compile_expression
from beam_sketch.readers.shaping._expression import Expression, SqlError, make_batch, run_select
from beam_sketch.readers.shaping._meanings import (
    MeaningFinder,
    Meanings,
    MixedTypesError,
    read_column,
)

# DuckDB gives the cause of one failure a query, so only so many rows of a batch get their own.
_MAX_EXPLAINED_ROWS = 8

_compile_once = functools.lru_cache(maxsize=256)(compile_expression)


class Evaluation(NamedTuple):
    """The value of an expression in each row of a batch."""

    values: pa.Array
    # The cause of each failure, by row. The values in those rows mean nothing.
    faults: dict[int, str]


def prepare_expression(
    expression: Expression, schema: pa.Schema, finder: MeaningFinder, loose: bool
) -> CompiledExpression:
    """Compile an expression for a schema, so that the finder learns all that any batch will need.

    If types are `loose`, as in JSON, it is also compiled for the others that batches may have.
    """

    def compile_for(types: Mapping[str, pa.DataType]) -> CompiledExpression:
        return compile_expression(expression.text, _to_duckdb_types(types, finder), finder, loose)

    stored_types = {
        name: schema.field(find_column(name, schema.names)).type for name in expression.columns
    }
    if loose:
        for other_type in (pa.string(), pa.int64(), pa.null()):
            with contextlib.suppress(SqlError, InputError):
                compile_for(dict.fromkeys(stored_types, other_type))
    return compile_for(stored_types)


def evaluate(
    expression: Expression, batch: pa.RecordBatch, meanings: Meanings, loose: bool
) -> Evaluation:
    """Evaluate an expression. Raise `MixedTypesError` if the batch must first be split in two."""
    # The expression may write a column's name in another case than the batch does.
    batch_names = {name: find_column(name, batch.schema.names) for name in expression.columns}
    columns = {name: _unwrap_union(batch.column(batch_names[name])) for name in batch_names}
    types = _to_duckdb_types({name: column.type for name, column in columns.items()}, meanings)
    try:
        compiled = _compile_once(expression.text, types, meanings, loose)
        columns = {name: _cast(columns[name], column_type) for name, column_type in types}
    except (SqlError, pa.ArrowInvalid) as error:
        # In JSON, some rows may have types that the expression does not take, while others do.
        return Evaluation(pa.nulls(len(batch)), dict.fromkeys(range(len(batch)), str(error)))
    decimal_marks = {
        name: _get_decimal_mark(batch.schema, batch_names[name], meanings) for name in batch_names
    }
    evaluator = _Evaluator(compiled, meanings, decimal_marks)
    if len(columns) == 1:
        ((name, column),) = columns.items()
        # Distinct values are evaluated once each, if that at least halves the work. If they need
        # different types, the rows are evaluated after all, so that the error flags rows.
        if pa.types.is_dictionary(column.type) and 2 * len(column.dictionary) < len(column):
            with contextlib.suppress(MixedTypesError):
                return evaluator.evaluate_dictionary(name, column)
    return evaluator.evaluate_rows(columns, len(batch))


class _Evaluator(NamedTuple):
    """A compiled expression, with what it needs to read the columns of one batch."""

    compiled: CompiledExpression
    meanings: Meanings
    # The decimal mark of each column, or None if its values must show it.
    decimal_marks: Mapping[str, str | None]

    def evaluate_rows(self, columns: Mapping[str, pa.Array], row_count: int) -> Evaluation:
        """Convert the columns into the expression's arguments, and run it over them."""
        arguments = {}
        parse_faults: dict[int, str] = {}
        for name, request in self.compiled.arguments.items():
            column = request.column
            mark = self.decimal_marks[column]
            arguments[name], causes = read_column(columns[column], request, self.meanings, mark)
            parse_faults |= {row: f"column {column!r}: {cause}" for row, cause in causes.items()}
        batch = make_batch(arguments, row_count)
        faults: dict[int, str] = {}
        try:
            (values,) = self._select(batch, self.compiled.sql)
        except SqlError as error:
            values, faults = self._find_failing_rows(batch, error)
        if parse_faults and self.compiled.passes_nulls:
            # As in `kind = 'size' AND value > 5`, the rest of the expression may settle a row.
            is_unsettled = to_mask(values.is_null())
            parse_faults = {row: cause for row, cause in parse_faults.items() if is_unsettled[row]}
        return Evaluation(values, faults | parse_faults)

    def evaluate_dictionary(self, name: str, column: pa.DictionaryArray) -> Evaluation:
        """Evaluate an expression of one column once for each distinct value, and once for NULL."""
        distinct = replace_views(column.dictionary)
        distinct = pa.concat_arrays([distinct, pa.nulls(1, distinct.type)])
        values, faults = self.evaluate_rows({name: distinct}, len(distinct))
        codes = column.indices
        if codes.null_count:
            codes = codes.cast(pa.int64()).fill_null(len(distinct) - 1)
        if faults:
            row_codes = codes.to_numpy()
            rows = np.flatnonzero(np.isin(row_codes, list(faults)))
            faults = {row: faults[row_codes[row]] for row in rows.tolist()}
        return Evaluation(values.take(codes), faults)

    def _find_failing_rows(self, batch: pa.RecordBatch, batch_error: SqlError) -> Evaluation:
        """Evaluate a batch that has failed as a whole, so that only the rows at fault fail."""
        sql = self.compiled.sql
        try:
            # TRY gives NULL for an error. IS NULL itself never does, so that tells the two apart.
            values, failed = self._select(batch, f"TRY({sql})", f"TRY(({sql}) IS NULL) IS NULL")
            failed_rows = np.flatnonzero(to_mask(failed)).tolist()
        except SqlError:
            failed_rows = []
        # No single row is at fault, so the whole job fails.
        if not failed_rows:
            raise InputError(f"cannot evaluate {sql}: {batch_error}")
        faults = dict.fromkeys(failed_rows, "it cannot be evaluated for this row's values")
        for row in failed_rows[:_MAX_EXPLAINED_ROWS]:
            try:
                self._select(batch.slice(row, 1), sql)
            except SqlError as error:
                faults[row] = str(error)
        return Evaluation(values, faults)

    def _select(self, batch: pa.RecordBatch, *expressions: str) -> list[pa.Array]:
        return run_select(batch, *expressions, zone=self.meanings.time_options.timezone)


def _get_decimal_mark(schema: pa.Schema, column: str, meanings: Meanings) -> str | None:
    """Return the decimal mark that the batch states for a column, or else the inferred one."""
    stated_mark: str = (schema.metadata or {}).get(DECIMAL_KEY, b".").decode()
    if stated_mark and not has_own_decimal_mark(schema, column):
        return stated_mark
    return meanings.get_decimal_mark(column)


def _to_duckdb_types(
    types: Mapping[str, pa.DataType], meanings: Meanings
) -> tuple[tuple[str, pa.DataType], ...]:
    """Return each column with a type that DuckDB takes, in a form that can be hashed."""
    return tuple((name, _to_duckdb_type(name, types[name], meanings)) for name in types)


def _to_duckdb_type(column: str, column_type: pa.DataType, meanings: Meanings) -> pa.DataType:
    """Return the type as which a column is given to DuckDB, which lacks some of Arrow's types."""
    if pa.types.is_null(column_type) or pa.types.is_union(column_type):
        # A bare NULL may be ambiguous, so the column takes the type of its values elsewhere.
        column_type = meanings.get_first_type(column)
    if pa.types.is_decimal256(column_type):
        return pa.decimal128(38, column_type.scale)  # 38 digits are the most that 128 bits hold.
    return pa.float32() if pa.types.is_float16(column_type) else column_type


def _unwrap_union(column: pa.Array) -> pa.Array:
    """Return a column of Python objects in their one type. Several raise `MixedTypesError`.

    Python objects of several types are held as a dense Arrow union. Each row has the code of its
    type, and its offset in the array of that type. A union must have a row. Any other column is
    returned as it is.
    """
    if not pa.types.is_union(column.type):
        return column
    rows = slice(column.offset, column.offset + len(column))
    _, code_buffer, offset_buffer, *_ = column.buffers()
    type_codes = np.frombuffer(code_buffer, np.int8)[rows]
    offsets = np.frombuffer(offset_buffer, np.int32)[rows]
    if (type_codes != type_codes[0]).any():
        raise MixedTypesError(type_codes == type_codes[0])
    return column.field(int(type_codes[0])).take(offsets)


def _cast(column: pa.Array, target_type: pa.DataType) -> pa.Array:
    if column.type == target_type:
        return column
    if pa.types.is_null(column.type):
        return pa.nulls(len(column), target_type)
    return column.cast(target_type)
