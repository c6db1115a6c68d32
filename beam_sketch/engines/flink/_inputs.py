"""The columns of a table that a job reads. As in Parquet, nested fields have dotted names.

Columns as the arguments of a pandas function, for steps that must stay within the Table API.

Savepoints know those steps by their place, so other arguments must not change the operators.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyflink.table import Expression, Table
from pyflink.table.expressions import call_sql, if_then_else, lit, rand
from pyflink.table.udf import udf

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._source import find_column
from beam_sketch.engines.flink._internals import Mending, as_it_came, in_java
from beam_sketch.engines.flink._outputs import INSTANT, DeclaredAs, arrow_of, nullable
from beam_sketch.engines.flink._session import environment_of, require_utc
from beam_sketch.plan.rows._invalid_rows import BEYOND_NANOS
from beam_sketch.plan.rows._schema import InputSchema, to_python_type

_LAST: dict[str, dict[str, tuple[str, str]]] = {}


class Column(NamedTuple):
    name: str
    # In SQL, how to select it, and its type once an instant has become a time in UTC.
    path: str
    sql: str
    arrow: pa.DataType

    @property
    def value(self) -> Expression:
        """The cast also turns a time attribute into a plain value."""
        kind = nullable(self.sql).replace("BINARY(", "VARBINARY(").replace("VARVAR", "VAR")
        is_cast = "TIMESTAMP" in kind or kind != nullable(self.sql)
        value = f"CAST({self.path} AS {kind})" if is_cast else self.path
        if self.arrow == pa.timestamp("ns"):
            # Flink would let the nanoseconds of other years wrap round.
            low, high = (f"TIMESTAMP '{end}'" for end in BEYOND_NANOS)
            value = f"GREATEST(LEAST({value}, {high}), {low})"
        return call_sql(value)


class Inputs:
    def __init__(self, table: Table, wanted: Sequence[str] | None) -> None:
        self._leaves = leaves = _leaves_of(table)
        self.columns: list[Column] = []
        declared = {}
        for name in leaves if wanted is None else wanted:
            path, given = leaves[self.resolve(name)]
            sql, arrow = given.replace(INSTANT, ""), arrow_of(given)
            if arrow is None:
                raise ParameterError(
                    f"column {name!r} is a {given}, which cannot be read; cast it or leave it out"
                )
            if sql != given:
                require_utc(environment_of(table), name)
            self.columns.append(Column(name, path, sql, arrow))
            plain = Any if sql.startswith("BINARY") else to_python_type(arrow)
            declared[name] = Annotated[object, DeclaredAs(nullable(sql))] if plain is Any else plain
        self.schema = InputSchema(declared, timed=False)

    def resolve(self, name: str) -> str:
        inner = ",".join(leaf for leaf in self._leaves if leaf.startswith(f"{name}."))
        if inner and name not in self._leaves:
            raise ParameterError(f"column {name!r} is a ROW; name its fields, as in {inner}")
        return find_column(name, self._leaves)

    def holds_instants(self, name: str) -> bool:
        """Whether a column is a TIMESTAMP_LTZ, which arrives as UTC but without its zone."""
        return INSTANT in self._leaves[self.resolve(name)][1]


def column_names(table: Table) -> list[str]:
    return list(table.get_resolved_schema().get_column_names())


def _leaves_of(table: Table) -> dict[str, tuple[str, str]]:
    """From Java, as PyFlink fails on some types and misreports others. The last ones are kept."""
    schema = in_java(table).getResolvedSchema()
    leaves = _LAST.get(text := schema.toString())
    if leaves is None:
        row = schema.toSourceRowDataType().getLogicalType()
        leaves = {".".join(names): (_path(names), sql) for names, sql in _leaves((), row)}
        _LAST.clear()
        _LAST[text] = leaves
    return leaves


def _leaves(outer: tuple[str, ...], row: Any) -> Iterator[tuple[tuple[str, ...], str]]:
    for name, kind in zip(row.getFieldNames(), row.getChildren(), strict=True):
        root = kind.getTypeRoot().name()
        if root == "ROW":
            yield from _leaves((*outer, name), kind)
        else:
            sql = root if root in ("RAW", "STRUCTURED_TYPE") else kind.asSerializableString()
            yield (*outer, name), nullable(sql) if outer else sql


def _path(names: Sequence[str]) -> str:
    return ".".join("`{}`".format(name.replace("`", "``")) for name in names)


def pandas_function(function: Any, kind: Any) -> Any:
    return udf(
        function, result_type=kind, func_type="pandas", deterministic=function.is_deterministic()
    )


@dataclasses.dataclass(frozen=True)
class Batches(Mending):
    columns: Sequence[Column]

    def arguments(self, last: Expression | None = None) -> list[Expression]:
        """The last is of no column, and is never a constant. So it tells the length."""
        given = []
        for column in self.columns:
            value = column.value
            masked = [if_then_else(value.is_null, lit(0), value), value.is_null]
            given += masked if _is_masked(column) else [value]
        return [*given, rand() < 0 if last is None else last]

    def batch(self, series: Sequence[Any]) -> pa.RecordBatch:
        given, arrays, length = iter(series), [], len(series[-1])
        for column in self.columns:
            values = next(given)
            mask = np.broadcast_to(next(given), length).astype(bool) if _is_masked(column) else None
            if not isinstance(values, pd.Series):
                # The planner has found that every row has this one value.
                values = pd.Series([values] * length, dtype=object)
            array = as_it_came(values) if mask is None else None
            if array is None:
                array = pa.Array.from_pandas(values, mask, column.arrow)
            arrays.append(array.cast(column.arrow))
        return pa.record_batch(arrays, [column.name for column in self.columns])


def _is_masked(column: Column) -> bool:
    """Its NULLs come as a second argument, as pandas would round the numbers beside them."""
    return column.sql == "BIGINT"
