"""An SQL expression that a user gave: what it reads, and what it may not do.

DuckDB, imported when it is first needed, and able to reach nothing but the batch it is given.
"""

import dataclasses
import functools
import json
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import pyarrow as pa

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._times import to_icu_zone

# A parsed expression, as DuckDB's `json_serialize_sql` gives it.
Node = dict[str, Any]

_SETTINGS: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "allow_community_extensions": False,
    "python_enable_replacements": False,
    "temp_directory": "",
    # Each of our threads runs its own queries, and their rows stay in order.
    "threads": 1,
}
_LOCKING = (
    "SET enable_external_access = false; SET GLOBAL TimeZone = {}; "
    "SET GLOBAL Calendar = 'gregorian'; SET lock_configuration = true"
)
_OWN = threading.local()
_OPENING = threading.Lock()


class SqlError(Exception):
    """What DuckDB said, in one line."""


def parse_sql(text: str) -> Node:
    """The tree of one expression, with nothing before or after it."""
    answer = _statements(f"SELECT {text}\n")
    if answer["error"]:
        raise SqlError(_one_line(answer["error_message"]))
    first, *others = (statement["node"] for statement in answer["statements"])
    node, *more = first.get("select_list") or [{}]
    if others or more or node.get("alias") or first | {"select_list": []} != _bare_select():
        raise SqlError("it must be one expression, without clauses such as AS, FROM or LIMIT")
    return dict(node)


def format_sql(node: Node) -> str:
    """The inverse of `parse_sql`."""
    tree = {"error": False, "statements": [{"node": _bare_select() | {"select_list": [node]}}]}
    return _called("json_deserialize_sql", json.dumps(tree)).removeprefix("SELECT ")


def run_select(batch: pa.RecordBatch, *expressions: str, zone: str | None = None) -> list[pa.Array]:
    """The value of each expression in each row. Python's lock is free while they are worked out."""
    import duckdb

    try:
        table = _cursor(zone).from_arrow(batch).project(", ".join(expressions)).to_arrow_table()
    except (duckdb.Error, pa.ArrowException, OSError) as error:
        raise SqlError(_one_line(str(error))) from None
    return list(map(_whole, table.columns))


def require_row_by_row(batch: pa.RecordBatch, expression: str) -> None:
    """DuckDB itself refuses aggregates, windows and UNNEST in a WHERE clause."""
    import duckdb

    try:
        _cursor().from_arrow(batch).filter(f"({expression}) IS NULL").to_arrow_table()
    except duckdb.Error as error:
        if "WHERE clause cannot" in str(error) or "UNNEST" in str(error):
            raise SqlError("it must give one value for each row, from that row alone") from None
        raise SqlError(_one_line(str(error))) from None


def batch_of(columns: Mapping[str, pa.Array], rows: int) -> pa.RecordBatch:
    """DuckDB takes no batch without columns."""
    columns = columns or {"none": pa.nulls(rows, pa.bool_())}
    return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))


def literal(text: str) -> str:
    return "'{}'".format(text.replace("'", "''"))


def _whole(column: pa.ChunkedArray) -> pa.Array:
    if column.num_chunks > 1:
        return column.combine_chunks()
    return column.chunk(0) if column.num_chunks else pa.nulls(0, column.type)


def _statements(sql: str) -> Any:
    return json.loads(_called("json_serialize_sql", sql))


@functools.cache
def _bare_select() -> Node:
    return dict(_statements("SELECT 1")["statements"][0]["node"], select_list=[])


def _called(function: str, argument: str) -> str:
    import duckdb

    try:
        return str(_cursor().execute(f"SELECT {function}(?)", [argument]).fetchall()[0][0])
    except duckdb.Error as error:
        raise SqlError(_one_line(str(error))) from None


def _cursor(zone: str | None = None) -> Any:
    """One for each thread and time zone. A forked process cannot use its parent's."""
    cursors, key = vars(_OWN), f"{os.getpid()} {zone}"
    if key not in cursors:
        with _OPENING:
            cursors[key] = _database(os.getpid(), zone).cursor()
    return cursors[key]


@functools.cache
def _database(process: int, zone: str | None) -> Any:
    import duckdb

    database = duckdb.connect(":memory:", config=dict(_SETTINGS))
    database.execute(_LOCKING.format(literal(to_icu_zone(zone))))
    return database


def _one_line(message: str) -> str:
    """Without the list of overloads and the quoted query that may follow."""
    said = message.partition("\n\n")[0].partition("Candidate")[0]
    return " ".join(said.split()).partition(" Error: ")[2 if " Error: " in said else 0][:300]


_DEEPEST = 64
_TOO_DEEP = f"it is nested more than {_DEEPEST} deep"
_NOT_OF_A_ROW = {
    "SUBQUERY": "a subquery",
    "STAR": "* or COLUMNS",
    "PARAMETER": "a parameter",
    "POSITIONAL_REFERENCE": "a column's number",
    "WINDOW": "a window function",
}
# A job may read its rows twice, and on several machines, and each time must find the same.
_CHANGING = {
    *("random", "setseed", "uuid", "uuidv4", "uuidv7", "gen_random_uuid", "nextval", "currval"),
    *("now", "today", "ago", "transaction_timestamp", "get_current_time", "get_current_timestamp"),
    *("current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"),
    *("current_localtime", "current_localtimestamp"),
}


@dataclasses.dataclass(frozen=True)
class Expression:
    # How messages name it, such as "where".
    label: str
    text: str
    # The names that it reads, as they are written. Those of nested fields have dots.
    columns: tuple[str, ...]

    @classmethod
    def of(cls, label: str, text: Any) -> Self:
        if not isinstance(text, str) or not text.strip():
            raise ParameterError(f"{label} must be an SQL expression, not {text!r}")
        try:
            tree = tree_of(text)
            for node in _nodes(tree):
                _check(node)
        except SqlError as error:
            raise ParameterError(f"{cls(label, text, ())}: {error}") from None
        except RecursionError:
            raise ParameterError(f"{cls(label, text, ())}: {_TOO_DEEP}") from None
        names = (column_of(node) for node in _nodes(tree))
        return cls(label, text, tuple(dict.fromkeys(name for name in names if name is not None)))

    def __str__(self) -> str:
        text = " ".join(self.text.split())
        return f"{self.label} ({text if len(text) <= 100 else text[:97] + '...'})"

    def conditions(self) -> list[Self]:
        """The parts that AND joins, of which a row must meet all."""
        tree = tree_of(self.text)
        if tree["type"] != "CONJUNCTION_AND":
            return [self]
        parts = (self.of(self.label, format_sql(child)) for child in tree["children"])
        return [condition for part in parts for condition in part.conditions()]


@functools.lru_cache(maxsize=256)
def tree_of(text: str) -> Node:
    """Shared between callers, who must not change it."""
    return _normalised(parse_sql(text), frozenset(), 0)


def column_of(node: Node) -> str | None:
    """The column that a node names, if it is one and not a lambda's variable."""
    is_column = node["class"] == "COLUMN_REF" and not node.get("local")
    return ".".join(node["column_names"]) if is_column else None


def with_children(node: Node, change: Callable[[Node], Node]) -> Node:
    """A copy, with each expression that lies directly below it changed."""

    def changed(part: Any) -> Any:
        if isinstance(part, list):
            return list(map(changed, part))
        if not isinstance(part, dict):
            return part
        return change(part) if "class" in part else with_children(part, change)

    return {key: changed(part) for key, part in node.items()}


def children(node: Node) -> list[Node]:
    found: list[Node] = []

    def kept(child: Node) -> Node:
        found.append(child)
        return child

    with_children(node, kept)
    return found


def _nodes(node: Node) -> Iterator[Node]:
    yield node
    for child in children(node):
        yield from _nodes(child)


def _normalised(node: Node, variables: frozenset[str], depth: int) -> Node:
    """With the variables of lambdas marked `local`, and `url.lower()` as `lower(url)`."""
    if depth > _DEEPEST:
        raise SqlError(_TOO_DEEP)
    if node["class"] == "LAMBDA" and node["syntax_type"] == "LAMBDA_KEYWORD":
        variables |= {name.casefold() for name in map(column_of, _nodes(node["lhs"])) if name}
    if node["class"] == "COLUMN_REF":
        return node | {"local": node["column_names"][0].casefold() in variables}
    if node["class"] == "FUNCTION":
        *owner, name = node["qualified_name"]["path"]
        if owner and owner != ["main"]:
            first = {"name": "", "expression": parse_sql("x") | {"column_names": owner}}
            node = node | {"schema": "", "catalog": "", "qualified_name": {"path": [name]}}
            node["arguments"] = [first, *node.get("arguments", ())]
    return with_children(node, lambda child: _normalised(child, variables, depth + 1))


def _check(node: Node) -> None:
    if what := _NOT_OF_A_ROW.get(node["class"]):
        raise SqlError(f"it sees one row at a time, so cannot hold {what}")
    name = node.get("function_name", "").lower()
    if (word := (column_of(node) or "").lower()).startswith(("current_", "localtime")):
        name = word
    if name in _CHANGING or (name == "age" and len(node["arguments"]) == 1):
        raise SqlError(f"{name} changes from one call to the next; write a value in its place")
