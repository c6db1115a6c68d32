"""SQL expressions that users give, and the DuckDB that parses and evaluates them.

An expression is parsed into a tree of `Node`s, which other modules inspect and rewrite. It may read
only the columns of its own row, and must give the same value each time.

DuckDB is imported when it is first needed. It is locked down, so that it can reach nothing but the
batch that it is given.
"""

import dataclasses
import functools
import json
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import pyarrow as pa

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._times import to_icu_zone

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

# A parsed expression, as DuckDB's `json_serialize_sql` gives it. Its "class" is a broad category,
# such as COMPARISON, and its "type" is the exact one, such as COMPARE_EQUAL.
Node = dict[str, Any]

_MAX_DEPTH = 64
_TOO_DEEP = f"it is nested more than {_MAX_DEPTH} deep"
# Messages quote at most so many characters of an expression, and of what DuckDB said.
_MAX_QUOTED_SQL = 100
_MAX_QUOTED_ERROR = 300
# The classes of node that look beyond one row's columns, with what a message calls each.
_REFUSED_CLASSES = {
    "SUBQUERY": "a subquery",
    "STAR": "* or COLUMNS",
    "PARAMETER": "a parameter",
    "POSITIONAL_REFERENCE": "a column's number",
    "WINDOW": "a window function",
}
# A job may read its rows twice, and on several machines, and each time must find the same.
_VOLATILE_FUNCTIONS = {
    *("random", "setseed", "uuid", "uuidv4", "uuidv7", "gen_random_uuid", "nextval", "currval"),
    *("now", "today", "ago", "transaction_timestamp", "get_current_time", "get_current_timestamp"),
    *("current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"),
    *("current_localtime", "current_localtimestamp"),
}

_DUCKDB_SETTINGS: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "allow_community_extensions": False,
    "python_enable_replacements": False,
    "temp_directory": "",
    # Each of our threads runs its own queries, and their rows stay in order.
    "threads": 1,
}
_LOCKDOWN_SQL = (
    "SET enable_external_access = false; SET GLOBAL TimeZone = {}; "
    "SET GLOBAL Calendar = 'gregorian'; SET lock_configuration = true"
)
_THREAD_CURSORS = threading.local()
_OPENING_LOCK = threading.Lock()


class SqlError(Exception):
    """What is wrong with some SQL, in one line."""


@dataclasses.dataclass(frozen=True)
class Expression:
    """An expression that has been checked to give one value for each row, from that row alone."""

    # How messages name it, such as "where".
    label: str
    text: str
    # The columns that it reads, as it writes them. The names of nested fields have dots.
    columns: tuple[str, ...]

    @classmethod
    def parse(cls, label: str, text: Any) -> Self:
        """Check what a user gave, and raise `ParameterError` if it is no such expression."""
        if not isinstance(text, str) or not text.strip():
            raise ParameterError(f"{label} must be an SQL expression, not {text!r}")
        try:
            tree = parse_tree(text)
            for node in _walk(tree):
                _validate_node(node)
        except SqlError as error:
            raise ParameterError(f"{cls(label, text, ())}: {error}") from None
        except RecursionError:
            raise ParameterError(f"{cls(label, text, ())}: {_TOO_DEEP}") from None
        return cls(label, text, tuple(list_columns(tree)))

    def __str__(self) -> str:
        text = " ".join(self.text.split())
        if len(text) > _MAX_QUOTED_SQL:
            text = f"{text[: _MAX_QUOTED_SQL - 3]}..."
        return f"{self.label} ({text})"

    def split_conditions(self) -> list[Self]:
        """Return the conditions that AND joins, all of which a row must meet."""
        tree = parse_tree(self.text)
        if tree["type"] != "CONJUNCTION_AND":
            return [self]
        parts = (self.parse(self.label, format_sql(child)) for child in tree["children"])
        return [condition for part in parts for condition in part.split_conditions()]


def _validate_node(node: Node) -> None:
    """Refuse a node that looks beyond its row, or whose value changes from call to call."""
    if node["class"] in _REFUSED_CLASSES:
        refused = _REFUSED_CLASSES[node["class"]]
        raise SqlError(f"it sees one row at a time, so cannot hold {refused}")
    name = node.get("function_name", "").lower()
    # A function without parentheses, such as current_date, is parsed as a column.
    column = (get_column_name(node) or "").lower()
    if column.startswith(("current_", "localtime")):
        name = column
    # With one argument, `age` counts up to today.
    if name in _VOLATILE_FUNCTIONS or (name == "age" and len(node["arguments"]) == 1):
        raise SqlError(f"{name} changes from one call to the next; write a value in its place")


# Trees.


@functools.lru_cache(maxsize=256)
def parse_tree(text: str) -> Node:
    """Return the tree of one expression. Callers share it, and must not change it."""
    return _normalize(_parse_sql(text), frozenset(), 0)


def format_sql(node: Node) -> str:
    """Return the SQL of a tree."""
    select = _get_bare_select() | {"select_list": [node]}
    statements = {"error": False, "statements": [{"node": select}]}
    return _call_function("json_deserialize_sql", json.dumps(statements)).removeprefix("SELECT ")


def get_column_name(node: Node) -> str | None:
    """Return the column that a node names, or None for any other node or a lambda's variable."""
    is_column = node["class"] == "COLUMN_REF" and not node.get("local")
    return ".".join(node["column_names"]) if is_column else None


def list_columns(tree: Node) -> list[str]:
    """Return the columns that a tree reads, each once."""
    names = map(get_column_name, _walk(tree))
    return list(dict.fromkeys(name for name in names if name is not None))


def map_children(node: Node, change: Callable[[Node], Node]) -> Node:
    """Return a copy of a node in which each expression directly below it is changed."""

    def change_member(member: Any) -> Any:
        if isinstance(member, list):
            return list(map(change_member, member))
        if not isinstance(member, dict):
            return member
        # A dict without a class is no expression, but may hold some, as a WHEN clause does.
        return change(member) if "class" in member else map_children(member, change)

    return {key: change_member(member) for key, member in node.items()}


def list_children(node: Node) -> list[Node]:
    """Return the expressions directly below a node."""
    children: list[Node] = []

    def collect(child: Node) -> Node:
        children.append(child)
        return child

    map_children(node, collect)
    return children


def _walk(node: Node) -> Iterator[Node]:
    yield node
    for child in list_children(node):
        yield from _walk(child)


def _normalize(node: Node, variables: frozenset[str], depth: int) -> Node:
    """Mark the `variables` of lambdas as "local", and rewrite `url.lower()` as `lower(url)`.

    `variables` are the names that the lambdas around this node bind. They are no columns.
    """
    if depth > _MAX_DEPTH:
        raise SqlError(_TOO_DEEP)
    if node["class"] == "LAMBDA" and node["syntax_type"] == "LAMBDA_KEYWORD":
        variables |= {name.casefold() for name in list_columns(node["lhs"])}
    if node["class"] == "COLUMN_REF":
        return node | {"local": node["column_names"][0].casefold() in variables}
    if node["class"] == "FUNCTION":
        # DuckDB parses `url.lower()` as the function `lower` in the schema `url`. Its own functions
        # are in the schema "main".
        *receiver, name = node["qualified_name"]["path"]
        if receiver and receiver != ["main"]:
            # Any column's node will do as a template.
            column = _parse_sql("x") | {"column_names": receiver}
            node = node | {"schema": "", "catalog": "", "qualified_name": {"path": [name]}}
            node["arguments"] = [{"name": "", "expression": column}, *node.get("arguments", ())]
    return map_children(node, lambda child: _normalize(child, variables, depth + 1))


def _parse_sql(text: str) -> Node:
    """Return DuckDB's own tree of one expression, which must have nothing before or after it."""
    # The line break ends a comment that the text may end in.
    parsed = _parse_statements(f"SELECT {text}\n")
    if parsed["error"]:
        raise SqlError(_shorten_error(parsed["error_message"]))
    select, *later_statements = (statement["node"] for statement in parsed["statements"])
    node, *later_nodes = select.get("select_list") or [{}]
    has_clauses = select | {"select_list": []} != _get_bare_select()
    if later_statements or later_nodes or node.get("alias") or has_clauses:
        raise SqlError("it must be one expression, without clauses such as AS, FROM or LIMIT")
    return dict(node)


def _parse_statements(sql: str) -> Any:
    """Return DuckDB's trees of some SQL statements, or its error, as decoded JSON."""
    return json.loads(_call_function("json_serialize_sql", sql))


@functools.cache
def _get_bare_select() -> Node:
    """Return the tree of a SELECT statement that selects nothing and has no clauses."""
    return dict(_parse_statements("SELECT 1")["statements"][0]["node"], select_list=[])


# Running DuckDB.


def run_select(batch: pa.RecordBatch, *expressions: str, zone: str | None = None) -> list[pa.Array]:
    """Return a column for each expression, evaluated over a batch.

    `zone` is the time zone that DuckDB works in. Python's lock is free while DuckDB works.
    """
    import duckdb

    try:
        relation = _get_cursor(zone).from_arrow(batch)
        table = relation.project(", ".join(expressions)).to_arrow_table()
    except (duckdb.Error, pa.ArrowException, OSError) as error:
        raise SqlError(_shorten_error(str(error))) from None
    return list(map(_to_array, table.columns))


def require_row_by_row(batch: pa.RecordBatch, expression: str) -> None:
    """Refuse aggregates, windows and UNNEST, which DuckDB does not allow in a WHERE clause."""
    import duckdb

    try:
        _get_cursor().from_arrow(batch).filter(f"({expression}) IS NULL").to_arrow_table()
    except duckdb.Error as error:
        if "WHERE clause cannot" in str(error) or "UNNEST" in str(error):
            raise SqlError("it must give one value for each row, from that row alone") from None
        raise SqlError(_shorten_error(str(error))) from None


def make_batch(columns: Mapping[str, pa.Array], row_count: int) -> pa.RecordBatch:
    """Make a batch for DuckDB. It needs a column, so one of `row_count` nulls may stand in."""
    columns = columns or {"none": pa.nulls(row_count, pa.bool_())}
    return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))


def quote_text(text: str) -> str:
    """Return a text as an SQL literal."""
    return "'{}'".format(text.replace("'", "''"))


def _to_array(column: pa.ChunkedArray) -> pa.Array:
    if column.num_chunks > 1:
        return column.combine_chunks()
    return column.chunk(0) if column.num_chunks else pa.nulls(0, column.type)


def _call_function(function: str, argument: str) -> str:
    """Call an SQL function of DuckDB with one text, and return the text that it gives."""
    import duckdb

    try:
        return str(_get_cursor().execute(f"SELECT {function}(?)", [argument]).fetchall()[0][0])
    except duckdb.Error as error:
        raise SqlError(_shorten_error(str(error))) from None


def _get_cursor(zone: str | None = None) -> "DuckDBPyConnection":
    """Return this thread's cursor for a time zone. A forked process cannot use its parent's."""
    cursors: dict[str, DuckDBPyConnection] = vars(_THREAD_CURSORS)
    key = f"{os.getpid()} {zone}"
    if key not in cursors:
        with _OPENING_LOCK:
            cursors[key] = _open_database(os.getpid(), zone).cursor()
    return cursors[key]


@functools.cache
def _open_database(process_id: int, zone: str | None) -> "DuckDBPyConnection":
    """Open a locked-down database, once for each process and time zone.

    `process_id` serves only as a key of the cache. The zone cannot be changed once the settings are
    locked, so each has its own database.
    """
    import duckdb

    database = duckdb.connect(":memory:", config=dict(_DUCKDB_SETTINGS))
    database.execute(_LOCKDOWN_SQL.format(quote_text(to_icu_zone(zone))))
    return database


def _shorten_error(message: str) -> str:
    """Cut DuckDB's message to one line, without its category, overloads or quoted query."""
    first_part = message.partition("\n\n")[0].partition("Candidate")[0]
    line = " ".join(first_part.split())
    if " Error: " in first_part:
        line = line.partition(" Error: ")[2]
    return line[:_MAX_QUOTED_ERROR]
