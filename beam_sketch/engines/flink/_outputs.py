"""The tables that a job returns: their Flink types, their keys, and their rows in Arrow.

A Flink type is held as its SQL text, such as `DECIMAL(38, 0)`. Its values travel between Java and
Python in the Arrow type that `sql_type_to_arrow` gives.
"""

import dataclasses
import math
import re
import types
import typing
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Annotated, Any, Self

import pyarrow as pa

from beam_sketch.core._errors import InputError
from beam_sketch.core._results import ResultColumn
from beam_sketch.core._text import as_text
from beam_sketch.plan._finishing import ResultLayout, add_suffixes
from beam_sketch.plan.rows._schema import WideInt

# How the type of a TIMESTAMP_LTZ ends. Its values are instants, and not readings of a wall clock.
LTZ_SUFFIX = " WITH LOCAL TIME ZONE"
WINDOW_TIME = "window_time"
# The Flink types whose Arrow type does not depend on their length or precision.
_ARROW_TYPES = {
    "BOOLEAN": pa.bool_(),
    "TINYINT": pa.int8(),
    "SMALLINT": pa.int16(),
    "INT": pa.int32(),
    "BIGINT": pa.int64(),
    "FLOAT": pa.float32(),
    "DOUBLE": pa.float64(),
    "DATE": pa.date32(),
    **dict.fromkeys(["CHAR", "VARCHAR", "STRING"], pa.string()),
    **dict.fromkeys(["BINARY", "VARBINARY", "BYTES"], pa.binary()),
}
_SQL_TYPES = {
    str: "STRING",
    bytes: "BYTES",
    int: "BIGINT",
    float: "DOUBLE",
    bool: "BOOLEAN",
    # An exact integer that may need more than 64 bits.
    WideInt: "DECIMAL(38, 0)",
}


@dataclasses.dataclass(frozen=True)
class OutputTable:
    """The description of one table that a job returns."""

    names: Sequence[str]
    sql_types: Sequence[str]
    # Whether it takes rows back, as a running total does.
    has_updates: bool = False
    # If it has updates, the columns in which no two of its rows agree, where there are such.
    key: Sequence[str] | None = None
    # Whether the last column is the time of the row's window.
    has_window_time: bool = False

    @classmethod
    def from_layout(
        cls, layout: ResultLayout, has_updates: bool, result_key: Sequence[str] | None
    ) -> Self:
        """Describe a table of results.

        `result_key` has the columns that tell the rows of one group apart. It is empty if a group
        has one row, and None if no columns do.
        """
        names = [name for name, _ in layout.columns]
        # Every input column has a type, so what has none is a number, such as a sum of decimals.
        sql_types = [_python_type_to_sql(python_type, float) for _, python_type in layout.columns]
        if not has_updates or result_key is None:
            return cls(names, sql_types, has_updates)
        label_names = names[: len(layout.label_columns)]
        return cls(names, sql_types, has_updates, [*label_names, *result_key])

    def with_window_time(self, sql_type: str) -> Self:
        """Return this table with a last column `window_time`, renaming any other of that name."""
        names = [*add_suffixes(self.names, [WINDOW_TIME]), WINDOW_TIME]
        return dataclasses.replace(
            self, names=names, sql_types=[*self.sql_types, sql_type], has_window_time=True
        )

    @property
    def row_type(self) -> str:
        """The SQL type of a whole row."""
        fields = (
            f"{quote_name(name)} {sql_type}"
            for name, sql_type in zip(self.names, self.sql_types, strict=True)
        )
        return f"ROW<{', '.join(fields)}>"

    def to_arrow(self, columns: Sequence[ResultColumn]) -> pa.Table:
        """Convert some columns, in the order of `names`, to this table's types."""
        arrow_types = map(sql_type_to_arrow, self.sql_types)
        arrays = map(_convert_column, self.names, columns, arrow_types)
        return pa.table(list(arrays), list(self.names))


# The columns are those of the error rows on Beam. `stack` is always empty.
ERROR_TABLE = OutputTable(["element", "msg", "stack"], ["STRING"] * 3)


def build_error_rows(errors: Sequence[tuple[str | None, str]]) -> pa.Table:
    """Return rows of the error table, from pairs of an input row as text (if any) and a cause."""
    elements = [element for element, _ in errors]
    causes = [cause for _, cause in errors]
    return ERROR_TABLE.to_arrow([elements, causes, [""] * len(errors)])


@dataclasses.dataclass(frozen=True)
class DeclaredSqlType:
    """Annotates an input column that no Python type describes, so that results keep its type."""

    sql_type: str


def quote_name(name: str) -> str:
    """Quote a column's name for SQL."""
    return "`{}`".format(name.replace("`", "``"))


def to_nullable(sql_type: str) -> str:
    return sql_type.replace(" NOT NULL", "")


def sql_type_to_arrow(sql_type: str) -> pa.DataType | None:
    """Return the Arrow type for a Flink type, or None for a type that no question can read."""
    sql_type = to_nullable(sql_type)
    if array_match := re.fullmatch(r"ARRAY<(.*)>", sql_type):
        element_type = sql_type_to_arrow(array_match[1])
        return None if element_type is None else pa.list_(element_type)
    # A name with an optional (precision) or (precision, scale), as in DECIMAL(38, 0).
    match = re.fullmatch(rf"(\w+)(?:\((\d+)(?:, (\d+))?\))?(?:{LTZ_SUFFIX})?", sql_type)
    if match is None:
        return None
    name, precision, scale = match.groups()
    if name == "DECIMAL":
        return pa.decimal128(int(precision), int(scale))
    if name not in ("TIME", "TIMESTAMP"):
        return _ARROW_TYPES.get(name)
    # The precision is the number of digits after the second, and each unit holds three more.
    unit = ("s", "ms", "us", "ns")[math.ceil(int(precision) / 3)]
    if name == "TIMESTAMP":
        return pa.timestamp(unit)
    return pa.time32(unit) if int(precision) <= 3 else pa.time64(unit)


def _python_type_to_sql(python_type: Any, type_for_any: type) -> str:
    """Return the Flink type of a result column. `Any` is taken as `type_for_any`."""
    origin = typing.get_origin(python_type)
    arguments = typing.get_args(python_type)
    # The annotation is a `DeclaredSqlType`.
    if origin is Annotated:
        return str(arguments[1].sql_type)
    if origin is Sequence:
        # An ARRAY has one type, so values of several types are given as text.
        return f"ARRAY<{_python_type_to_sql(arguments[0], str)}>"
    if origin in (types.UnionType, typing.Union):
        return _python_type_to_sql(arguments[0], type_for_any)  # The other member is None.
    return _SQL_TYPES[type_for_any if python_type is Any else python_type]


def _convert_column(name: str, column: ResultColumn, arrow_type: pa.DataType) -> pa.Array:
    """Return a list or an Arrow array as an array of this type."""
    if not isinstance(column, list):
        if column.type == arrow_type:
            return column
        column = column.to_pylist()
    try:
        return pa.array(list(map(_choose_converter(arrow_type), column)), arrow_type)
    except (OverflowError, pa.ArrowInvalid) as error:
        raise InputError(f"the result column {name!r} cannot hold a value: {error}") from None


def _choose_converter(arrow_type: pa.DataType) -> Callable[[Any], Any]:
    """Return a function that gives a value the Python type that Arrow expects.

    Keys are stored by value, so the 7 of a DECIMAL column comes back as an integer.
    """
    convert: Callable[[Any], Any]
    if pa.types.is_list(arrow_type):
        convert_element = _choose_converter(arrow_type.value_type)
        return lambda values: None if values is None else list(map(convert_element, values))
    if pa.types.is_string(arrow_type):
        convert = as_text
    elif pa.types.is_decimal(arrow_type):
        convert = Decimal
    elif pa.types.is_floating(arrow_type):
        convert = float
    elif pa.types.is_integer(arrow_type):
        convert = int
    else:
        return lambda value: value
    return lambda value: None if value is None else convert(value)
