"""The commonest conditions as Arrow's own functions, which cost a fraction of a query.

These are comparisons of a column with constants, LIKE with `%` only at the ends, and AND, OR and
NOT of those. They are taken only for text, signed integers and times without a zone, where the
engines cannot disagree.
"""

import functools
import re
from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.parsing._numbers import is_text
from beam_sketch.readers.shaping._expression import (
    Node,
    SqlError,
    batch_of,
    children,
    column_of,
    format_sql,
    run_select,
)

# It gives None for a batch whose types it does not take.
Comparison = Callable[[pa.RecordBatch], pa.Array | None]

_FUNCTIONS = {
    "COMPARE_EQUAL": pc.equal,
    "COMPARE_NOTEQUAL": pc.not_equal,
    "COMPARE_LESSTHAN": pc.less,
    "COMPARE_LESSTHANOREQUALTO": pc.less_equal,
    "COMPARE_GREATERTHAN": pc.greater,
    "COMPARE_GREATERTHANOREQUALTO": pc.greater_equal,
}
_JOINS = {"CONJUNCTION_AND": pc.and_kleene, "CONJUNCTION_OR": pc.or_kleene}
# By what a pattern has before and after its plain text.
_MATCHES = {("%", "%"): pc.match_substring, ("", "%"): pc.starts_with, ("%", ""): pc.ends_with}
# DuckDB's names for LIKE and NOT LIKE.
_LIKE, _NOT_LIKE = "~~", "!~~"
# Each value of an IN costs a pass over the column, so longer lists are left to DuckDB.
_MOST_LISTED = 4


def in_arrow(node: Node) -> Comparison | None:
    kind, parts = node["type"], children(node)
    if kind in _FUNCTIONS:
        return _with_constant(_FUNCTIONS[kind], node["left"], node["right"])
    if kind == "COMPARE_IN" and len(parts) <= 1 + _MOST_LISTED:
        return _joined(pc.or_kleene, [_with_constant(pc.equal, parts[0], p) for p in parts[1:]])
    if kind == "FUNCTION" and node["function_name"] in (_LIKE, _NOT_LIKE) and len(parts) == 2:
        like = _like(*parts)
        return like if node["function_name"] == _LIKE else _negated(like)
    if kind == "OPERATOR_COALESCE":
        return _joined(pc.coalesce, list(map(in_arrow, parts)))
    if kind == "OPERATOR_NOT":
        return _negated(in_arrow(parts[0]))
    return _joined(_JOINS[kind], list(map(in_arrow, parts))) if kind in _JOINS else None


def _negated(part: Comparison | None) -> Comparison | None:
    return part and (lambda batch: None if (flags := part(batch)) is None else pc.invert(flags))


def _joined(join: Callable[..., pa.Array], parts: list[Comparison | None]) -> Comparison | None:
    def joined(batch: pa.RecordBatch) -> pa.Array | None:
        flags = [part(batch) for part in parts if part]
        return None if any(own is None for own in flags) else functools.reduce(join, flags)

    return joined if all(parts) else None


def constant_in(node: Node) -> pa.Scalar | None:
    """Also one that has a type, such as DATE '2024-03-01'."""
    is_constant = (node["child"] if node["class"] == "CAST" else node)["class"] == "CONSTANT"
    try:
        return run_select(batch_of({}, 1), format_sql(node))[0][0] if is_constant else None
    except SqlError:
        return None


def _with_constant(function: Callable[..., pa.Array], left: Node, right: Node) -> Comparison | None:
    if (name := column_of(left)) is None or (constant := constant_in(right)) is None:
        return None
    # DuckDB's infinite times are beyond what Arrow can convert.
    if "infinity" in format_sql(right).lower():
        return None

    def compared(batch: pa.RecordBatch) -> pa.Array | None:
        column = batch.column(name)
        for test in (is_text, pa.types.is_signed_integer, _is_local_time):
            if test(column.type) and test(constant.type):
                return function(column, constant)
        return None

    return compared


def _is_local_time(kind: pa.DataType) -> bool:
    return kind in (pa.date32(), *map(pa.timestamp, ("s", "ms", "us")))


def _like(left: Node, right: Node) -> Comparison | None:
    pattern = constant_in(right)
    if pattern is None or not is_text(pattern.type):
        return None
    found = re.fullmatch("(%?)([^%_]+)(%?)", pattern.as_py())
    if found is None or (match := _MATCHES.get((found[1], found[3]))) is None:
        return None
    return _with_constant(lambda column, _: match(column, found[2]), left, right)
