"""Rewriting a user's expression so that each column is read as what it means where it stands.

In a CSV file every column is text, but `bytes > 500` should compare numbers, and
`day > '2024-03-01'` should compare times. The compiler walks the expression's tree, and decides for
each mention of a column how it must be read. It replaces the mention by an *argument*: a name for
that column in that reading. The evaluator converts each batch's columns into those arguments before
DuckDB runs.

The *operands* of a node are the values that must be of one kind, such as both sides of a comparison
or the branches of a CASE. Types are *loose* where other batches of the input may have other types,
as in JSON.

A *reading*, defined in `_meanings.py`, is the type as which a column is handed to DuckDB: "stored"
for as it is, "number", "time" and so on. `Meanings` says what each column's values stand for. Its
*likely kind* goes by most of a column's first values, and its *kind* allows no exception among
those that were scanned. A `MeaningFinder` is the `Meanings` that reads the input to find out, while
a job is planned.

A *choice* is an operation that gives one of its operands, such as coalesce. An *ordering* asks
which value is larger. A *length* is an SQL interval. A *quoted* text is a constant in single
quotes. A *lenient* reading gives NULL for a value that it cannot parse, where any other makes the
row a bad one. A node is a dict, so `node | {...}` is a changed copy.
"""

import functools
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

import pyarrow as pa

from beam_sketch.parsing._numbers import is_text
from beam_sketch.parsing._text_keys import is_marker
from beam_sketch.readers.shaping._expression import (
    Node,
    SqlError,
    format_sql,
    get_column_name,
    list_children,
    list_columns,
    make_batch,
    map_children,
    parse_tree,
    require_row_by_row,
    run_select,
)
from beam_sketch.readers.shaping._meanings import (
    NUMBER_KINDS,
    TIME_KINDS,
    ColumnReading,
    Meanings,
    Reading,
    format_time_literal,
    get_reading_type,
    is_number,
)

# The sets below hold operations, as `_get_operation` names them.
# These give a double whether their numbers are whole or not.
_FRACTIONAL = {"/", "**", "^", "exp", "ln", "log", "log10", "log2", "pow", "power", "sqrt"}
_ARITHMETIC = {
    *("+", "-", "*", "//", "%", "abs", "ceil", "ceiling", "floor", "mod", "round", "sign", "trunc"),
    *_FRACTIONAL,
}
_EXTREMES = {"greatest", "least"}
# These give one of their operands.
_CHOICES = {"OPERATOR_COALESCE", "nullif", "CASE_EXPR", *_EXTREMES}
_MEMBERSHIP_TESTS = {"COMPARE_IN", "COMPARE_NOT_IN"}
_NULL_TESTS = {"OPERATOR_IS_NULL", "OPERATOR_IS_NOT_NULL"}
_LENGTHS = {"len", "length"}
# These give NaN for NaN as they give NULL for NULL, so only their result needs a guard.
_PASS_NANS = {"+", "-", "*", "/", "abs", "ceil", "floor", "round", "exp", "ln", "log", "sqrt"}
_LIST_FUNCTION_PREFIXES = ("array_", "list_", "ARRAY_")

_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
# For a function of up to so many columns, every combination of their readings is tried.
_MAX_TRIED_COLUMNS = 3
# No time is written with fewer digits than this.
_MIN_TIME_DIGITS = 3

_Change = Callable[[Node], Node]
# What to try a function's column as.
_Attempt = Literal["stored", "number", "time"]


class CompiledExpression(NamedTuple):
    """An expression that is ready for DuckDB, for columns of certain types."""

    sql: str
    # How to make each column that `sql` names.
    arguments: dict[str, ColumnReading]
    # Whether a result that is not NULL would be the same for any value in place of one that could
    # not be parsed. Such a value then does no harm.
    passes_nulls: bool
    result_type: pa.DataType


def compile_expression(
    text: str, column_types: tuple[tuple[str, pa.DataType], ...], meanings: Meanings, loose: bool
) -> CompiledExpression:
    """Compile an expression. `column_types` has each of its columns, by the name that it uses."""
    compiler = _Compiler(dict(column_types), meanings, loose)
    tree = compiler.guard_nans(compiler.rewrite(parse_tree(text), passes_nulls=True))
    sql = format_sql(tree)
    empty_batch = compiler.make_empty_batch()
    require_row_by_row(empty_batch, sql)
    (result,) = run_select(empty_batch, sql, zone=meanings.time_options.timezone)
    used_arguments = {name: compiler.arguments[name] for name in list_columns(tree)}
    return CompiledExpression(sql, used_arguments, compiler.passes_nulls, result.type)


class _Compiler:
    """Rewrites one expression, and collects the arguments that it then needs."""

    def __init__(self, types: Mapping[str, pa.DataType], meanings: Meanings, loose: bool) -> None:
        self._types = types
        self._meanings = meanings
        self._loose = loose
        # `rewrite` fills these two, which become the fields of `CompiledExpression`.
        self.arguments: dict[str, ColumnReading] = {}
        self.passes_nulls = True

    def rewrite(self, node: Node, passes_nulls: bool) -> Node:
        """Return a tree in which each column is an argument with the right reading.

        The children go first, so a column is read as it is stored until the node above it asks
        otherwise. `passes_nulls` says that no node above this one turns a NULL into a value.
        """
        column = get_column_name(node)
        if column is not None:
            return self._make_argument(node, column, "stored")
        if _get_operation(node) == "isnan" and len(list_children(node)) == 1:
            # Each NaN has become NULL by the time that it is tested.
            node = _fill_in(parse_tree("a IS NULL"), list_children(node)[0])
        operation = _get_operation(node)
        compares = _is_comparison(node)
        passes_nulls = passes_nulls and _can_pass_nulls(node)

        # This is the node before it has asked for any column to be parsed.
        unparsed = map_children(node, lambda child: self.rewrite(child, passes_nulls))
        node = unparsed
        if compares or operation in _ARITHMETIC or operation in _CHOICES:
            node = self._unify_operands(node)
        elif node["class"] == "CAST":
            node = self._rewrite_cast(node)
        elif node["class"] == "FUNCTION" or operation.startswith(_LIST_FUNCTION_PREFIXES):
            node = self._rewrite_call(node)
        # A value that cannot be parsed becomes NULL here, and this node or one above could hide
        # that.
        if not passes_nulls and node != unparsed:
            self.passes_nulls = False

        if compares or operation in _CHOICES or operation in _NULL_TESTS:
            node = self._nullify_markers(node)
        if self._loose and not compares and operation not in _NULL_TESTS | _FRACTIONAL:
            # In JSON, 25 comes as an integer or as a double, as the values around it do.
            change = self._make_change(self._is_json_number, self._choose_number_reading)
            node = map_children(node, change)
        return node

    def guard_nans(self, node: Node, parent_passes_nans: bool = False) -> Node:
        """Make NULL of each NaN that a rewritten expression works out, as 0 / 0 does.

        DuckDB takes NaN for the largest number, so `0 / 0 > 5` would be true. If the parent gives
        NaN for NaN, the guard is left to the parent.
        """
        if node["class"] in ("COLUMN_REF", "CONSTANT"):
            return node
        operation = _get_operation(node)
        computes = node["class"] in ("FUNCTION", "CAST") and operation not in _CHOICES
        may_make_nans = computes or operation.endswith("_EXTRACT")
        needs_guard = (
            may_make_nans
            and not parent_passes_nans
            and pa.types.is_floating(self._infer_type(node))
        )
        node = map_children(node, lambda child: self.guard_nans(child, operation in _PASS_NANS))
        if not needs_guard:
            return node
        guard = _fill_in(parse_tree("CASE WHEN NOT isnan(a) THEN a END"), node | {"alias": ""})
        return guard | {"alias": node["alias"]}

    def make_empty_batch(self) -> pa.RecordBatch:
        """Make a batch without rows that has every argument so far, to try SQL on."""
        columns = {}
        for name, argument in self.arguments.items():
            stored_type = self._types[argument.column]
            columns[name] = pa.nulls(0, get_reading_type(argument, stored_type, self._meanings))
        return make_batch(columns, row_count=0)

    # Comparisons, arithmetic and choices.

    def _unify_operands(self, node: Node) -> Node:
        """Read a node's text columns as times or as numbers, if its other operands imply so."""
        operation = _get_operation(node)
        operands = _list_operands(node)
        # `others` are the operands that are not text columns, and `quoted` the constant texts of
        # those.
        columns = self._find_stored_columns(operands)
        text_columns = list(filter(self._is_text, columns))
        others = [part for part in operands if self._get_stored_column(part) not in text_columns]
        quoted = _find_quoted_texts(others)
        if not columns or (not text_columns and len(columns) == len(operands)):
            return node
        other_types = [self._infer_type(part) for part in others if _get_quoted(part) is None]

        if any(map(_is_time_or_length, other_types)):
            return self._read_as_times(node, columns)
        if self._are_times(columns, quoted, operation):
            if not (_is_comparison(node) and quoted) or _is_ordering(operation):
                return self._read_as_times(node, columns)
            # A value that is no time can still be equal to the quoted text, or not, as text.
            alternatives = iter([self._read_as_times(node, columns, lenient=True), node])
            return map_children(parse_tree("coalesce(a, b)"), lambda _: next(alternatives))

        if not text_columns or any(map(pa.types.is_temporal, other_types)):
            return node
        if (
            operation in _ARITHMETIC
            or any(map(is_number, other_types))
            or self._are_numbers(text_columns, quoted, operation)
        ):
            return self._read_as_numbers(node)
        if _is_ordering(operation) and len(text_columns) > 1:
            self._refuse_amounts_as_text(text_columns)
        return node

    def _are_times(self, columns: list[str], quoted: list[str], operation: str) -> bool:
        """Return whether an operation's columns and quoted texts are to be taken as times.

        Operation                      They are times if
        a + b, a - b                   any text column likely holds times
        other arithmetic, coalesce     never
        a < b                          two or more text columns all likely hold times
        a = b                          the same, but without an exception in the scanned values
        a < '2024-03-01'               all columns likely hold times or numbers
        a = '2024-03-01'               there are text columns, and all likely hold times
        """
        get_likely_kind = self._meanings.get_likely_kind
        text_columns = list(filter(self._is_text, columns))
        is_ordering = _is_ordering(operation)
        if operation in ("+", "-"):
            return any(get_likely_kind(column) in TIME_KINDS for column in text_columns)
        if operation in _ARITHMETIC or (operation in _CHOICES and not is_ordering):
            return False
        if not quoted:
            get_kind = get_likely_kind if is_ordering else self._meanings.get_kind
            return len(text_columns) > 1 and all(
                get_kind(column) in TIME_KINDS for column in text_columns
            )
        if not all(_may_be_time(text, self._meanings) for text in quoted):
            return False
        if is_ordering:
            # Numbers beside a date are counts since 1970.
            return all(get_likely_kind(column) in TIME_KINDS + NUMBER_KINDS for column in columns)
        return bool(text_columns) and all(
            get_likely_kind(column) in TIME_KINDS for column in text_columns
        )

    def _are_numbers(self, text_columns: list[str], quoted: list[str], operation: str) -> bool:
        """Return whether operands that are all texts are to be taken as numbers.

        They are in `a < b` and `a < '5'` if the columns likely hold numbers, and in `a = b` if both
        hold only numbers and one has fractions. In `a = '5'` and in coalesce they never are.
        """
        is_ordering = _is_ordering(operation)
        if (operation in _CHOICES or quoted) and not is_ordering:
            return False
        if (len(text_columns) < 2 and not quoted) or not all(map(_NUMBER.fullmatch, quoted)):
            return False
        if is_ordering:
            # Here one odd value makes a bad row, and does not make the whole column text.
            return set(map(self._meanings.get_likely_kind, text_columns)) <= set(NUMBER_KINDS)
        # Whole numbers are equal where their texts are, but for leading zeros, which may matter.
        kinds = set(map(self._meanings.get_kind, text_columns))
        return kinds <= set(NUMBER_KINDS) and "number" in kinds

    def _read_as_times(self, node: Node, columns: list[str], lenient: bool = False) -> Node:
        """Return the node with its columns and quoted texts read as times, where they can be.

        Its other text columns are read as numbers. A quoted time is first tried in the format of
        the first of `columns`.
        """
        compares = _is_comparison(node)
        has_length = any(
            pa.types.is_interval(self._infer_type(operand)) for operand in _list_operands(node)
        )

        def is_time_column(column: str) -> bool:
            if not self._is_text(column):
                return compares and is_number(self._types[column])
            if not compares and self._meanings.get_likely_kind(column) == "number":
                # Beside a date a number is a count of days, and times a length it is a factor.
                return has_length and _get_operation(node) != "*"
            return True

        read_column = self._make_change(is_time_column, self._choose_time_reading, lenient)

        def read_operand(operand: Node) -> Node:
            text = _get_quoted(operand)
            sql = None if text is None else format_time_literal(text, columns[0], self._meanings)
            return parse_tree(sql) if sql else read_column(operand)

        read_other_texts = self._make_change(self._is_text, self._choose_number_reading)
        return _map_operands(_map_operands(node, read_operand), read_other_texts)

    def _read_as_numbers(self, node: Node) -> Node:
        """Return the node with its text columns read as numbers, of the type that it needs."""

        def choose_reading(column: str) -> Reading:
            if _is_comparison(node):
                return "number"
            if _get_operation(node) in _FRACTIONAL:
                return "quotient"
            return self._choose_number_reading(column)

        return _map_operands(node, self._make_change(self._is_text, choose_reading))

    def _refuse_amounts_as_text(self, text_columns: list[str]) -> None:
        """Refuse to order two text columns if one holds numbers, perhaps with units such as $9."""
        for column in text_columns:
            if self._meanings.has_amounts(column):
                raise SqlError(
                    f"it compares {text_columns[0]!r} and {text_columns[1]!r} as text, in which "
                    f"'9' comes after '10'; for numbers write {column} + 0, or derive them from "
                    f"the text; for text, write {column} || ''"
                )

    def _nullify_markers(self, node: Node) -> Node:
        """Read a marker such as NA as NULL in the node's text columns of numbers or times.

        A column that is compared with a quoted text, or stands beside a marker, stays as it is.
        """
        operands = _list_operands(node)
        if not any(map(self._is_text, self._find_stored_columns(operands))):
            return node
        quoted = _find_quoted_texts(operands)
        if (_is_comparison(node) and quoted) or any(map(is_marker, quoted)):
            return node

        def may_have_markers(column: str) -> bool:
            return self._is_text(column) and self._meanings.get_likely_kind(column) != "text"

        return _map_operands(node, self._make_change(may_have_markers, lambda _: "unmarked"))

    # Casts and function calls.

    def _rewrite_cast(self, node: Node) -> Node:
        """Parse a text column ourselves, as DuckDB knows only ISO dates, and no decimal comma."""
        column = self._get_stored_column(node["child"])
        if column is None or not self._is_text(column):
            return node
        reading = self._choose_cast_reading(column, self._infer_type(node))
        if reading is None:
            return node
        argument = self._make_argument(node["child"], column, reading, lenient=node["try_cast"])
        return node | {"child": argument}

    def _choose_cast_reading(self, column: str, target_type: pa.DataType) -> Reading | None:
        """Return the reading for a text column that is cast, or None to leave it to DuckDB."""
        if pa.types.is_timestamp(target_type) or pa.types.is_date(target_type):
            if self._meanings.get_likely_kind(column) != "text":
                return self._choose_time_reading(column)
        elif pa.types.is_time(target_type) and self._meanings.get_likely_kind(column) == "time":
            return self._choose_time_reading(column)
        elif is_number(target_type) and self._meanings.get_decimal_mark(column) == ",":
            return self._choose_number_reading(column)
        return None

    def _rewrite_call(self, node: Node) -> Node:
        """If a function refuses its columns as they are stored, try them as what they mean."""
        operation = _get_operation(node)
        if self._loose and (operation in _LENGTHS or operation.startswith(_LIST_FUNCTION_PREFIXES)):

            def may_be_list(column: str) -> bool:
                return self._is_text(column) and (
                    operation in _LENGTHS or self._meanings.has_lists(column)
                )

            return map_children(node, self._make_change(may_be_list, lambda _: "list"))
        columns = [
            column
            for column in dict.fromkeys(self._find_stored_columns(_list_call_values(node)))
            if self._is_text(column) or is_number(self._types[column])
        ]
        if not columns or len(columns) > _MAX_TRIED_COLUMNS or self._is_accepted(node):
            return node
        for attempts in itertools.product(*map(self._list_attempts, columns)):
            readings = dict(zip(columns, map(self._to_reading, columns, attempts), strict=True))
            change = self._make_change(readings.__contains__, readings.__getitem__)
            candidate = map_children(node, functools.partial(_map_values, change))
            if self._is_accepted(candidate):
                return candidate
        return node

    def _list_attempts(self, column: str) -> Sequence[_Attempt]:
        """Return what to try a function's column as, the likeliest first."""
        if not self._is_text(column):
            return ["stored", "time"]
        if self._meanings.get_likely_kind(column) == "number":
            return ["stored", "number", "time"]
        return ["stored", "time", "number"]

    def _to_reading(self, column: str, attempt: _Attempt) -> Reading:
        if attempt == "time":
            return self._choose_time_reading(column)
        return self._choose_number_reading(column) if attempt == "number" else "stored"

    # Arguments and their readings.

    def _make_argument(
        self, node: Node, column: str, reading: Reading, lenient: bool = False
    ) -> Node:
        """Return a column's node with the name of the argument that reads the column so."""
        # No value has shown the column's type, so it is left to DuckDB as a bare NULL.
        if pa.types.is_null(self._types[column]):
            return parse_tree("NULL") | {"alias": node["alias"]}
        if reading in ("number", "quotient", "whole", "double") and self._is_text(column):
            # Asking now makes a `MeaningFinder` record what the workers will need.
            self._meanings.get_decimal_mark(column)
        argument = ColumnReading(column, reading, lenient)
        name = column
        # Another reading of a column gets its name with a further space. DuckDB ignores case.
        while any(
            taken_name.lower() == name.lower() and other != argument
            for taken_name, other in self.arguments.items()
        ):
            name += " "
        self.arguments[name] = argument
        return node | {"column_names": [name]}

    def _make_change(
        self,
        is_chosen: Callable[[str], bool],
        choose_reading: Callable[[str], Reading],
        lenient: bool = False,
    ) -> _Change:
        """Return a function that gives a node a new reading, if it is a chosen, stored column.

        `is_chosen` and `choose_reading` take the column's name. Any other node is returned as it
        is.
        """

        def change(node: Node) -> Node:
            column = self._get_stored_column(node)
            if column and is_chosen(column):
                return self._make_argument(node, column, choose_reading(column), lenient)
            return node

        return change

    def _choose_time_reading(self, column: str) -> Reading:
        # Asking now makes a `MeaningFinder` record what the workers will need.
        self._meanings.get_times(column)
        return "date" if self._meanings.get_likely_kind(column) == "date" else "time"

    def _choose_number_reading(self, column: str) -> Reading:
        return "whole" if self._meanings.is_whole(column) else "double"

    def _get_stored_column(self, node: Node) -> str | None:
        """Return the column that a rewritten node is, if it is still read with its stored type."""
        argument = self.arguments.get(get_column_name(node) or "")
        return argument.column if argument and argument.reading in ("stored", "unmarked") else None

    def _find_stored_columns(self, nodes: Sequence[Node]) -> list[str]:
        return [column for column in map(self._get_stored_column, nodes) if column is not None]

    def _is_text(self, column: str) -> bool:
        column_type = self._types[column]
        if pa.types.is_dictionary(column_type):
            column_type = column_type.value_type
        return is_text(column_type) or bool(pa.types.is_string_view(column_type))

    def _is_json_number(self, column: str) -> bool:
        return self._types[column] in (pa.int64(), pa.float64())

    # Asking DuckDB.

    def _is_accepted(self, node: Node) -> bool:
        """Return whether DuckDB takes a node with the types that its arguments have now."""
        try:
            run_select(self.make_empty_batch(), format_sql(node))
        except SqlError:
            return False
        return True

    def _infer_type(self, node: Node) -> pa.DataType:
        """Return the type of a rewritten node, or the null type if it has none of its own."""
        try:
            sql = format_sql(node)
            # DuckDB would give a bare NULL as an integer.
            return pa.null() if sql == "NULL" else run_select(self.make_empty_batch(), sql)[0].type
        except SqlError:
            # It needs a lambda's variable, or else the whole expression will fail in the same way.
            return pa.null()


def _get_operation(node: Node) -> str:
    """Return the name of a node's function or operator, or else its type, such as CASE_EXPR."""
    return str(node.get("function_name") or node["type"])


def _is_comparison(node: Node) -> bool:
    return node["class"] in ("COMPARISON", "BETWEEN") or _get_operation(node) in _MEMBERSHIP_TESTS


def _is_ordering(operation: str) -> bool:
    """Return whether an operation asks which value is larger, and not only whether they differ."""
    return operation in _EXTREMES or "THAN" in operation or "BETWEEN" in operation


def _can_pass_nulls(node: Node) -> bool:
    """Return whether a node gives NULL for a NULL, unless its other operands settle the result."""
    operation = _get_operation(node)
    if "DISTINCT" in operation:
        return False
    is_logical = node["class"] == "CONJUNCTION" or operation == "OPERATOR_NOT"
    return is_logical or _is_comparison(node) or operation in _ARITHMETIC


def _is_time_or_length(arrow_type: pa.DataType) -> bool:
    return bool(
        pa.types.is_timestamp(arrow_type)
        or pa.types.is_date(arrow_type)
        or pa.types.is_interval(arrow_type)
    )


def _fill_in(template: Node, value: Node) -> Node:
    """Return a copy of the template with `value` in the place of each column."""
    if get_column_name(template) is not None:
        return value
    return map_children(template, lambda child: _fill_in(child, value))


def _map_operands(node: Node, change: _Change) -> Node:
    """Return a copy of a node with each operand changed. A CASE's conditions are no operands."""
    if node["class"] != "CASE":
        return map_children(node, functools.partial(_map_values, change))
    branches = [
        branch | {"then_expr": _map_values(change, branch["then_expr"])}
        for branch in node["case_checks"]
    ]
    return node | {"case_checks": branches, "else_expr": _map_values(change, node["else_expr"])}


def _map_values(change: _Change, node: Node) -> Node:
    """Change a node or, if it is a choice such as coalesce, each value that it chooses from."""
    return _map_operands(node, change) if _get_operation(node) in _CHOICES else change(node)


def _list_operands(node: Node) -> list[Node]:
    operands: list[Node] = []

    def collect(operand: Node) -> Node:
        operands.append(operand)
        return operand

    _map_operands(node, collect)
    return operands


def _list_call_values(call: Node) -> list[Node]:
    """Return what a function is given, with each choice replaced by the values it chooses from."""
    values = []
    for child in list_children(call):
        values += _list_operands(child) if _get_operation(child) in _CHOICES else [child]
    return values


def _get_quoted(node: Node) -> str | None:
    """Return a node's text if it is a constant text, which may be cast, and otherwise None."""
    uncast = node["child"] if node["class"] == "CAST" else node
    if uncast["class"] != "CONSTANT":
        return None
    try:
        (constant,) = run_select(make_batch({}, row_count=1), format_sql(node))
    except SqlError:
        return None
    return constant[0].as_py() if is_text(constant.type) else None


def _find_quoted_texts(nodes: Sequence[Node]) -> list[str]:
    return [text for text in map(_get_quoted, nodes) if text is not None]


def _may_be_time(text: str, meanings: Meanings) -> bool:
    """Return whether a quoted text is a time in some format, and is not just a number."""
    # Most texts are ruled out at once, which spares a short job the loading of the parsers.
    if not re.match(r"\s*\w", text) or sum(map(str.isdigit, text)) < _MIN_TIME_DIGITS:
        return False
    return (
        not _NUMBER.fullmatch(text)
        and format_time_literal(text, column=None, meanings=meanings) is not None
    )
