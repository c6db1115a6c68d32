"""The columns of a table that a job reads. As in Parquet, nested fields have dotted names.

`TableInputs` finds the columns and their types. `PandasArguments` passes them to a pandas function,
for the steps that must stay within the Table API: row filters, and the graph of `_plan_1.py`.

An *instant* is a value of type TIMESTAMP_LTZ: a point in time, and not a reading of a wall clock.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyflink.table import Expression, Table
from pyflink.table.expressions import call_sql, if_then_else, lit, rand
from pyflink.table.udf import ScalarFunction, udf

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._source import find_column
from beam_sketch.engines.flink._internals import (
    WorkerPatchMixin,
    find_original_arrow_column,
    to_java,
)
from beam_sketch.engines.flink._outputs import (
    LTZ_SUFFIX,
    DeclaredSqlType,
    quote_name,
    sql_type_to_arrow,
    to_nullable,
)
from beam_sketch.engines.flink._session import get_environment, require_utc
from beam_sketch.plan.rows._invalid_rows import BEYOND_NANOS
from beam_sketch.plan.rows._schema import InputSchema, to_python_type


class _Leaf(NamedTuple):
    """A column, or a field nested in one, that is not itself a ROW."""

    sql_path: str
    sql_type: str


# The leaves of the latest schema, under its text. Listing them takes many calls to Java.
_LATEST_LEAVES: dict[str, dict[str, _Leaf]] = {}


class InputColumn(NamedTuple):
    """A column that a job reads."""

    name: str
    # How SQL selects it.
    sql_path: str
    # Its type, once an instant has become a time in UTC.
    sql_type: str
    arrow_type: pa.DataType

    @property
    def expression(self) -> Expression:
        """The expression that selects the column in a type that Arrow can carry."""
        declared_type = to_nullable(self.sql_type)
        # BINARY(n) becomes VARBINARY(n). The second `replace` mends a type that was VARBINARY.
        cast_type = declared_type.replace("BINARY(", "VARBINARY(").replace("VARVAR", "VAR")
        sql = self.sql_path
        # A cast also turns a time attribute into a plain value.
        if "TIMESTAMP" in cast_type or cast_type != declared_type:
            sql = f"CAST({sql} AS {cast_type})"
        if self.arrow_type == pa.timestamp("ns"):
            # Flink would let the nanoseconds of distant years wrap round. So such times are clamped
            # to the edges of what 64 bits hold, where the validator knows them as out of range.
            low, high = (f"TIMESTAMP '{limit}'" for limit in BEYOND_NANOS)
            sql = f"GREATEST(LEAST({sql}, {high}), {low})"
        return call_sql(sql)


class TableInputs:
    """The named columns of a table, or all of them for None, with their schema."""

    def __init__(self, table: Table, names: Sequence[str] | None) -> None:
        self._leaves = _find_leaves(table)
        self.columns = [
            self._describe_column(table, name)
            for name in (self._leaves if names is None else names)
        ]
        python_types = {column.name: _choose_python_type(column) for column in self.columns}
        self.schema = InputSchema(python_types, timed=False)

    def resolve(self, name: str) -> str:
        """Return the table's own name for a column, which may differ from `name` in case."""
        fields = ",".join(leaf for leaf in self._leaves if leaf.startswith(f"{name}."))
        if fields and name not in self._leaves:
            raise ParameterError(f"column {name!r} is a ROW; name its fields, as in {fields}")
        return find_column(name, self._leaves)

    def has_instants(self, name: str) -> bool:
        """Return whether a column is a TIMESTAMP_LTZ, which arrives in UTC but without a zone."""
        return LTZ_SUFFIX in self._leaves[self.resolve(name)].sql_type

    def _describe_column(self, table: Table, name: str) -> InputColumn:
        leaf = self._leaves[self.resolve(name)]
        arrow_type = sql_type_to_arrow(leaf.sql_type)
        if arrow_type is None:
            raise ParameterError(
                f"column {name!r} is a {leaf.sql_type}, which cannot be read; "
                "cast it or leave it out"
            )
        if LTZ_SUFFIX in leaf.sql_type:
            require_utc(get_environment(table), name)
        return InputColumn(name, leaf.sql_path, leaf.sql_type.replace(LTZ_SUFFIX, ""), arrow_type)


def list_column_names(table: Table) -> list[str]:
    return list(table.get_resolved_schema().get_column_names())


def _choose_python_type(column: InputColumn) -> Any:
    """Return the column's Python type or, if none describes it, an annotation with its SQL type."""
    python_type = Any if column.sql_type.startswith("BINARY") else to_python_type(column.arrow_type)
    if python_type is Any:
        return Annotated[object, DeclaredSqlType(to_nullable(column.sql_type))]
    return python_type


def _find_leaves(table: Table) -> dict[str, _Leaf]:
    """Return a table's leaves by dotted name.

    They are read from Java, as PyFlink fails on some types and misreports others.
    """
    schema = to_java(table).getResolvedSchema()
    schema_text = schema.toString()
    leaves = _LATEST_LEAVES.get(schema_text)
    if leaves is None:
        leaves = dict(_iter_leaves((), schema.toSourceRowDataType().getLogicalType()))
        _LATEST_LEAVES.clear()
        _LATEST_LEAVES[schema_text] = leaves
    return leaves


def _iter_leaves(parents: tuple[str, ...], row_type: Any) -> Iterator[tuple[str, _Leaf]]:
    """Yield each leaf of a Java row type, which lies within `parents`, with its dotted name."""
    for name, field_type in zip(row_type.getFieldNames(), row_type.getChildren(), strict=True):
        path = (*parents, name)
        root = field_type.getTypeRoot().name()
        if root == "ROW":
            yield from _iter_leaves(path, field_type)
            continue
        # No question reads these two types, so their bare names will do for the error message.
        sql_type = root if root in ("RAW", "STRUCTURED_TYPE") else field_type.asSerializableString()
        # A nested field is NULL wherever its ROW is.
        if parents:
            sql_type = to_nullable(sql_type)
        yield ".".join(path), _Leaf(".".join(map(quote_name, path)), sql_type)


def as_pandas_udf(function: ScalarFunction, result_type: Any) -> Any:
    return udf(
        function,
        result_type=result_type,
        func_type="pandas",
        deterministic=function.is_deterministic(),
    )


@dataclasses.dataclass(frozen=True)
class PandasArguments(WorkerPatchMixin):
    """Passes some columns to a pandas function, and makes an Arrow batch of them again there.

    Savepoints know such steps by their place, so other arguments must not change the operators.
    """

    columns: Sequence[InputColumn]

    def list_expressions(self, last: Expression | None = None) -> list[Expression]:
        """Return the arguments of the call.

        The planner passes a constant as one value, and not as a column. The last argument is never
        a constant, so it gives the length of the batch.

        Each column gives one argument, and a BIGINT two: its values with 0 for NULL, and whether
        each is NULL. The last argument is `last`, or else a condition that is always false but that
        the planner cannot turn into a constant.
        """
        expressions = []
        for column in self.columns:
            value = column.expression
            if _has_null_mask(column):
                expressions += [if_then_else(value.is_null, lit(0), value), value.is_null]
            else:
                expressions.append(value)
        return [*expressions, rand() < 0 if last is None else last]

    def to_batch(self, arguments: Sequence[Any]) -> pa.RecordBatch:
        """Return the batch that the function's arguments stand for."""
        length = len(arguments[-1])
        remaining = iter(arguments)
        arrays = []
        for column in self.columns:
            values = next(remaining)
            if not isinstance(values, pd.Series):
                # The planner has found that every row has this one value.
                values = pd.Series([values] * length, dtype=object)
            if _has_null_mask(column):
                is_null = np.broadcast_to(next(remaining), length).astype(bool)
                array = pa.Array.from_pandas(values, mask=is_null, type=column.arrow_type)
            else:
                array = find_original_arrow_column(values)
                if array is None:
                    array = pa.Array.from_pandas(values, type=column.arrow_type)
            arrays.append(array.cast(column.arrow_type))
        return pa.record_batch(arrays, [column.name for column in self.columns])


def _has_null_mask(column: InputColumn) -> bool:
    """Return whether NULLs come as a second argument, lest pandas round the numbers beside them."""
    return column.sql_type == "BIGINT"
