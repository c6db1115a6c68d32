"""The tables that a job gives: their Flink types, their keys, and their rows in Arrow.

Flink's types as SQL spells them, and the Arrow types in which their values travel.
"""

import dataclasses
import re
import types
import typing
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Annotated, Any, Self

import pyarrow as pa

from beam_sketch.core._errors import InputError
from beam_sketch.core._text import as_text
from beam_sketch.plan._finishing import ResultLayout, add_suffixes
from beam_sketch.plan._results import ResultColumn
from beam_sketch.plan.rows._schema import WideInt

INSTANT = " WITH LOCAL TIME ZONE"
_UNSIZED = {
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


@dataclasses.dataclass(frozen=True)
class DeclaredAs:
    """The Flink type of a column that no Python type describes, for its results to have too."""

    sql: str


def nullable(sql: str) -> str:
    return sql.replace(" NOT NULL", "")


def arrow_of(sql: str) -> pa.DataType | None:
    """None for a type that no question can read."""
    if array := re.fullmatch(r"ARRAY<(.*)>", sql := nullable(sql)):
        inner = arrow_of(array[1])
        return None if inner is None else pa.list_(inner)
    found = re.fullmatch(rf"(\w+)(?:\((\d+)(?:, (\d+))?\))?(?:{INSTANT})?", sql)
    if found is None:
        return None
    name, size, scale = found.groups()
    if name == "DECIMAL":
        return pa.decimal128(int(size), int(scale))
    if name not in ("TIME", "TIMESTAMP"):
        return _UNSIZED.get(name)
    unit = ("s", "ms", "us", "ns")[-(-int(size) // 3)]
    if name == "TIMESTAMP":
        return pa.timestamp(unit)
    return pa.time32(unit) if int(size) <= 3 else pa.time64(unit)


WINDOW_TIME = "window_time"
_PLAIN = {
    str: "STRING",
    bytes: "BYTES",
    int: "BIGINT",
    float: "DOUBLE",
    bool: "BOOLEAN",
    WideInt: "DECIMAL(38, 0)",
}


@dataclasses.dataclass(frozen=True)
class Output:
    names: Sequence[str]
    # As SQL spells them.
    kinds: Sequence[str]
    # Whether it takes rows back and, if so, the columns in which no two of its rows agree.
    updates: bool = False
    key: Sequence[str] | None = None
    # Whether the last column is the time of the row's window.
    timed: bool = False

    @classmethod
    def of(cls, layout: ResultLayout, updates: bool, named_by: Sequence[str] | None) -> Self:
        """`named_by` tell the rows of one group apart."""
        names = [name for name, _ in layout.columns]
        # Every input column has a type, so what has none is a number, such as a sum of decimals.
        kinds = [_sql_type(kind, float) for _, kind in layout.columns]
        if not updates or named_by is None:
            return cls(names, kinds, updates)
        return cls(names, kinds, updates, [*names[: len(layout.label_columns)], *named_by])

    def with_time(self, kind: str) -> Self:
        names = [*add_suffixes(self.names, [WINDOW_TIME]), WINDOW_TIME]
        return dataclasses.replace(self, names=names, kinds=[*self.kinds, kind], timed=True)

    @property
    def row_type(self) -> str:
        quoted = (name.replace("`", "``") for name in self.names)
        return f"ROW<{', '.join(map('`{}` {}'.format, quoted, self.kinds))}>"

    def table(self, columns: Sequence[ResultColumn]) -> pa.Table:
        arrays = map(_as_arrow, self.names, columns, map(arrow_of, self.kinds))
        return pa.table(list(arrays), list(self.names))


ERRORS = Output(["element", "msg", "stack"], ["STRING"] * 3)


def errors_of(faults: Sequence[tuple[str | None, str]]) -> pa.Table:
    """Each is a row as text, if it has one, and a cause."""
    return ERRORS.table(
        [[row for row, _ in faults], [why for _, why in faults], [""] * len(faults)]
    )


def _sql_type(kind: Any, for_any: type) -> str:
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if origin is Annotated:
        return str(inner[1].sql)
    if origin is Sequence:
        # An ARRAY has one type, so values of several are given as text.
        return f"ARRAY<{_sql_type(inner[0], str)}>"
    if origin in (types.UnionType, typing.Union):
        return _sql_type(inner[0], for_any)  # The other is None.
    return _PLAIN[for_any if kind is Any else kind]


def _as_arrow(name: str, column: ResultColumn, kind: pa.DataType) -> ResultColumn:
    if not isinstance(column, list):
        if column.type == kind:
            return column
        column = column.to_pylist()
    try:
        return pa.array(list(map(_converter(kind), column)), kind)
    except (OverflowError, pa.ArrowInvalid) as error:
        raise InputError(f"the result column {name!r} cannot hold a value: {error}") from None


def _converter(kind: pa.DataType) -> Callable[[Any], Any]:
    """Keys are held by value, so the 7 of a DECIMAL column has to become one again."""
    convert: Callable[[Any], Any]
    if pa.types.is_list(kind):
        inner = _converter(kind.value_type)
        return lambda values: None if values is None else list(map(inner, values))
    if pa.types.is_string(kind):
        convert = as_text
    elif pa.types.is_decimal(kind):
        convert = Decimal
    elif pa.types.is_floating(kind):
        convert = float
    elif pa.types.is_integer(kind):
        convert = int
    else:
        return lambda value: value
    return lambda value: None if value is None else convert(value)
