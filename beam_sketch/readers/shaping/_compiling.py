"""An expression for columns of known types, with each read as what it means where it stands."""

import functools
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa

from beam_sketch.parsing._numbers import is_text
from beam_sketch.parsing._text_keys import is_marker
from beam_sketch.readers.shaping._comparisons import Comparison, constant_in, in_arrow
from beam_sketch.readers.shaping._expression import (
    Node,
    SqlError,
    batch_of,
    children,
    column_of,
    format_sql,
    require_row_by_row,
    run_select,
    tree_of,
    with_children,
)
from beam_sketch.readers.shaping._meanings import (
    NUMBERS,
    SPELT_TIMES,
    Meanings,
    ReadColumn,
    Reading,
    is_number,
    time_literal,
    type_of_reading,
)

# These give a double whether their numbers are whole or not.
_FRACTIONAL = {"/", "**", "^", "exp", "ln", "log", "log10", "log2", "pow", "power", "sqrt"}
_ARITHMETIC = {
    *("+", "-", "*", "//", "%", "abs", "ceil", "ceiling", "floor", "mod", "round", "sign", "trunc"),
    *_FRACTIONAL,
}
_EXTREMES = {"greatest", "least"}
_CHOICES = {"OPERATOR_COALESCE", "nullif", "CASE_EXPR", *_EXTREMES}
_LISTS = {"COMPARE_IN", "COMPARE_NOT_IN"}
_LENGTHS, _OF_LISTS = ("len", "length"), ("array_", "list_", "ARRAY_")
_NULL_TESTS = {"OPERATOR_IS_NULL", "OPERATOR_IS_NOT_NULL"}
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
_MOST_TRIED = 3
# These give NaN for NaN as they give NULL for NULL, so that only their result needs a look.
_PASS_NANS = {"+", "-", "*", "/", "abs", "ceil", "floor", "round", "exp", "ln", "log", "sqrt"}

_Change = Callable[[Node], Node]


class Compiled(NamedTuple):
    sql: str
    # By their names in `sql`.
    arguments: dict[str, ReadColumn]
    # Whether a result that is not NULL would be the same for any value of a NULL that was parsed.
    passes_nulls: bool
    kind: pa.DataType
    quick: Comparison | None


def compile_anew(
    text: str, types: tuple[tuple[str, pa.DataType], ...], meanings: Meanings, loose: bool
) -> Compiled:
    """`types` has each of the expression's columns, as it spells them.

    Where they are `loose`, as in JSON, other batches may have others.
    """
    compiler = _Compiler(dict(types), meanings, loose)
    tree = compiler.guard_nans(compiler.rewritten(tree_of(text), strict=True))
    sql, empty, zone = format_sql(tree), compiler.empty(), meanings.clocks.timezone
    require_row_by_row(empty, sql)
    (result,) = run_select(empty, sql, zone=zone)
    used = {name: compiler.arguments[name] for name in _names(tree)}
    return Compiled(sql, used, compiler.passes_nulls, result.type, in_arrow(tree))


compiled = functools.lru_cache(maxsize=256)(compile_anew)


class _Compiler:
    def __init__(self, types: Mapping[str, pa.DataType], meanings: Meanings, loose: bool) -> None:
        self._types, self._meanings, self._loose = types, meanings, loose
        self.arguments: dict[str, ReadColumn] = {}
        self.passes_nulls = True

    def empty(self) -> pa.RecordBatch:
        kinds = {
            name: type_of_reading(own, self._types[own.column], self._meanings)
            for name, own in self.arguments.items()
        }
        return batch_of({name: pa.nulls(0, kind) for name, kind in kinds.items()}, 0)

    def rewritten(self, node: Node, strict: bool) -> Node:
        """`strict` says that nothing above this node turns a NULL into a value of its own."""
        if (column := column_of(node)) is not None:
            return self._reference(node, column, "stored")
        if _what(node) == "isnan" and len(parts := children(node)) == 1:
            # Each NaN has become NULL by the time that it is tested.
            node = _fill_in(tree_of("a IS NULL"), parts[0])
        what = _what(node)
        compares = node["class"] in ("COMPARISON", "BETWEEN") or what in _LISTS
        strict &= (
            compares or what in (*_ARITHMETIC, "OPERATOR_NOT") or node["class"] == "CONJUNCTION"
        ) and "DISTINCT" not in what
        node = stored = with_children(node, lambda child: self.rewritten(child, strict))
        if compares or what in _ARITHMETIC or what in _CHOICES:
            node = self._side_by_side(node, what, compares)
        elif node["class"] == "CAST":
            node = self._cast(node)
        elif node["class"] == "FUNCTION" or what.startswith(_OF_LISTS):
            node = self._called(node, what)
        self.passes_nulls &= strict or node == stored
        if compares or what in _CHOICES or what in _NULL_TESTS:
            node = self._unmark(node, compares)
        if self._loose and not compares and what not in (*_NULL_TESTS, *_FRACTIONAL):
            # In JSON 25 comes as an integer or as a double, as the values around it do.
            node = with_children(node, self._reading(self._is_loose_number, self._operand))
        return node

    def guard_nans(self, node: Node, is_passed_on: bool = False) -> Node:
        """Make NULL of each NaN that a rewritten expression works out, as 0 / 0 does."""
        if node["class"] in ("COLUMN_REF", "CONSTANT"):
            return node
        what = _what(node)
        may_make_nans = node["class"] in ("FUNCTION", "CAST") and what not in _CHOICES
        may_make_nans |= what.endswith("_EXTRACT")
        is_guarded = may_make_nans and not is_passed_on and self._is_float(node)
        node = with_children(node, lambda child: self.guard_nans(child, what in _PASS_NANS))
        if not is_guarded:
            return node
        guard = _fill_in(tree_of("CASE WHEN NOT isnan(a) THEN a END"), node | {"alias": ""})
        return guard | {"alias": node["alias"]}

    def _is_float(self, node: Node) -> bool:
        return bool(pa.types.is_floating(self._type_of(node)))

    def _unmark(self, node: Node, compares: bool) -> Node:
        """Read a marker such as NA as NULL in the node's text columns of numbers or times.

        A column that is compared with a quoted text, or stands beside a marker, stays as it is.
        """
        parts = list(_alike(node))
        if not any(map(self._is_text, filter(None, map(self._stored, parts)))):
            return node
        quoted = [text for text in map(_quoted, parts) if text is not None]
        if (compares and quoted) or any(map(is_marker, quoted)):
            return node

        def has_markers(name: str) -> bool:
            return self._is_text(name) and self._meanings.glimpsed(name) != "text"

        return _with_alike(node, self._reading(has_markers, lambda _: "unmarked"))

    def _side_by_side(self, node: Node, what: str, compares: bool) -> Node:
        """For a node whose parts must be of one kind."""
        parts = list(_alike(node))
        columns = [name for part in parts if (name := self._stored(part)) is not None]
        texts = list(filter(self._is_text, columns))
        others = [part for part in parts if self._stored(part) not in texts]
        quoted = [text for part in others if (text := _quoted(part)) is not None]
        if not columns or not (texts or quoted or len(parts) > len(columns)):
            return node
        kinds = [self._type_of(part) for part in others if _quoted(part) is None]
        orders = what in _EXTREMES or any(word in what for word in ("THAN", "BETWEEN"))
        if any(map(_is_dated, kinds)) or self._are_times(columns, quoted, what, orders):
            if not compares or orders or not quoted or any(map(_is_dated, kinds)):
                return self._as_times(node, columns, compares)
            # What is no time is still equal, or not, as text.
            both = iter([self._as_times(node, columns, compares, lenient=True), node])
            return with_children(tree_of("coalesce(a, b)"), lambda _: next(both))
        if not texts or any(map(pa.types.is_temporal, kinds)):
            return node
        if (
            what in _ARITHMETIC
            or any(map(is_number, kinds))
            or self._are_numbers(texts, quoted, what, orders)
        ):
            as_number: Callable[[str], Reading] = self._operand
            if compares or what in _FRACTIONAL:
                as_number = lambda _: "number" if compares else "quotient"  # noqa: E731
            return _with_alike(node, self._reading(self._is_text, as_number))
        if orders and len(texts) > 1:
            self._refuse_numbers_as_text(texts)
        return node

    def _refuse_numbers_as_text(self, texts: list[str]) -> None:
        for name in filter(self._meanings.holds_amounts, texts):
            raise SqlError(
                f"it compares {texts[0]!r} and {texts[1]!r} as text, in which '9' comes after "
                f"'10'; for numbers write {name} + 0, or derive them from the text; for text, "
                f"write {name} || ''"
            )

    def _are_times(self, columns: list[str], quoted: list[str], what: str, orders: bool) -> bool:
        meanings, texts = self._meanings, list(filter(self._is_text, columns))
        if what in ("+", "-"):
            return any(meanings.glimpsed(name) in SPELT_TIMES for name in texts)
        if what in _ARITHMETIC or (what in _CHOICES and not orders):
            return False
        if not quoted:
            kind_of = meanings.glimpsed if orders else meanings.kind
            return len(texts) > 1 and all(kind_of(name) in SPELT_TIMES for name in texts)
        if not all(_may_be_time(text, meanings) for text in quoted):
            return False
        if orders:
            # Numbers beside a date are counts since 1970.
            return all(meanings.glimpsed(name) in (*SPELT_TIMES, *NUMBERS) for name in columns)
        return bool(texts) and all(meanings.glimpsed(name) in SPELT_TIMES for name in texts)

    def _are_numbers(self, texts: list[str], quoted: list[str], what: str, orders: bool) -> bool:
        """Whole numbers are equal where their texts are, but for zeros that may matter."""
        if (what in _CHOICES or quoted) and not orders:
            return False
        if (len(texts) < 2 and not quoted) or not all(map(_NUMBER.fullmatch, quoted)):
            return False
        # Where they are put in order, one odd value is a bad row, and does not make all text.
        kinds = set(map(self._meanings.glimpsed if orders else self._meanings.kind, texts))
        return kinds <= set(NUMBERS) and (orders or "number" in kinds)

    def _as_times(
        self, node: Node, columns: list[str], compares: bool, lenient: bool = False
    ) -> Node:
        def is_read(name: str) -> bool:
            if self._is_text(name) and not compares and self._meanings.glimpsed(name) == "number":
                # Beside a date it is a count of days, and beside a length perhaps a factor.
                return _what(node) != "*" and any(map(pa.types.is_interval, kinds))
            return self._is_text(name) or (compares and is_number(self._types[name]))

        def changed(part: Node) -> Node:
            text = _quoted(part)
            found = None if text is None else time_literal(text, columns[0], self._meanings)
            return tree_of(found) if found else self._reading(is_read, self._time, lenient)(part)

        kinds = list(map(self._type_of, _alike(node)))
        return _with_alike(_with_alike(node, changed), self._reading(self._is_text, self._operand))

    def _cast(self, node: Node) -> Node:
        """DuckDB's own knows only ISO dates, and no decimal comma."""
        name = self._stored(node["child"])
        if name is None or not self._is_text(name):
            return node
        kind, reading = self._type_of(node), None
        if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            reading = self._time(name) if self._meanings.glimpsed(name) != "text" else None
        elif pa.types.is_time(kind) and self._meanings.glimpsed(name) == "time":
            reading = self._time(name)
        elif is_number(kind) and self._meanings.mark(name) == ",":
            reading = self._operand(name)
        if reading is None:
            return node
        return node | {"child": self._reference(node["child"], name, reading, node["try_cast"])}

    def _called(self, node: Node, what: str) -> Node:
        """Where a function does not take its columns as they are, it may as what they mean."""
        if self._loose and (what in _LENGTHS or what.startswith(_OF_LISTS)):

            def may_be_list(name: str) -> bool:
                return self._is_text(name) and (
                    what in _LENGTHS or self._meanings.holds_lists(name)
                )

            return with_children(node, self._reading(may_be_list, lambda _: "list"))
        found = (self._stored(part) for child in children(node) for part in _values(child))
        names = [name for name in dict.fromkeys(found) if name is not None]
        names = [name for name in names if self._is_text(name) or is_number(self._types[name])]
        if not names or len(names) > _MOST_TRIED or self._binds(node):
            return node
        for candidates in itertools.product(*map(self._candidates, names)):
            chosen = dict(zip(names, map(self._meant, names, candidates), strict=True))
            change = self._reading(chosen.__contains__, chosen.__getitem__)
            if self._binds(tried := with_children(node, functools.partial(_with_values, change))):
                return tried
        return node

    def _candidates(self, name: str) -> Sequence[str]:
        if not self._is_text(name):
            return "stored", "time"
        kind = self._meanings.glimpsed(name)
        return ("stored", "number", "time") if kind == "number" else ("stored", "time", "number")

    def _meant(self, name: str, candidate: str) -> Reading:
        if candidate == "stored":
            return "stored"
        return self._time(name) if candidate == "time" else self._operand(name)

    def _time(self, name: str) -> Reading:
        self._meanings.times(name)
        return "date" if self._meanings.glimpsed(name) == "date" else "time"

    def _operand(self, name: str) -> Reading:
        return "whole" if self._meanings.is_whole(name) else "double"

    def _binds(self, node: Node) -> bool:
        try:
            run_select(self.empty(), format_sql(node))
        except SqlError:
            return False
        return True

    def _type_of(self, node: Node) -> pa.DataType:
        try:
            sql = format_sql(node)
            # DuckDB gives a bare NULL as an integer.
            return pa.null() if sql == "NULL" else run_select(self.empty(), sql)[0].type
        except SqlError:  # It needs a lambda's variable, or fails again with the whole.
            return pa.null()

    def _stored(self, node: Node) -> str | None:
        """The column that a rewritten node is, if it is one and is still read as it is stored."""
        argument = self.arguments.get(column_of(node) or "")
        return argument.column if argument and argument.reading in ("stored", "unmarked") else None

    def _is_text(self, column: str) -> bool:
        kind = self._types[column]
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        return is_text(kind) or bool(pa.types.is_string_view(kind))

    def _is_loose_number(self, column: str) -> bool:
        return self._types[column] in (pa.int64(), pa.float64())

    def _reading(
        self, chosen: Callable[[str], bool], how: Callable[[str], Reading], lenient: bool = False
    ) -> _Change:
        def change(node: Node) -> Node:
            name = self._stored(node)
            return (
                self._reference(node, name, how(name), lenient) if name and chosen(name) else node
            )

        return change

    def _reference(self, node: Node, column: str, reading: Reading, lenient: bool = False) -> Node:
        if pa.types.is_null(self._types[column]):
            return tree_of("NULL") | {"alias": node["alias"]}
        if reading in ("number", "quotient", "whole", "double") and self._is_text(column):
            self._meanings.mark(column)
        name, argument = column, ReadColumn(column, reading, lenient)
        # DuckDB's names have no case.
        while any(n.lower() == name.lower() and a != argument for n, a in self.arguments.items()):
            name += " "
        self.arguments[name] = argument
        return node | {"column_names": [name]}


def _fill_in(template: Node, value: Node) -> Node:
    """Return a copy of the template with `value` in the place of each column."""
    if column_of(template) is not None:
        return value
    return with_children(template, lambda child: _fill_in(child, value))


def _what(node: Node) -> str:
    return str(node.get("function_name") or node["type"])


def _with_alike(node: Node, change: _Change) -> Node:
    """A copy, with each part changed that must be of one kind with the others."""
    if node["class"] != "CASE":
        return with_children(node, functools.partial(_with_values, change))
    checks = [
        own | {"then_expr": _with_values(change, own["then_expr"])} for own in node["case_checks"]
    ]
    return node | {"case_checks": checks, "else_expr": _with_values(change, node["else_expr"])}


def _with_values(change: _Change, node: Node) -> Node:
    """A choice among values stands for each of them."""
    return _with_alike(node, change) if _what(node) in _CHOICES else change(node)


def _alike(node: Node) -> Iterator[Node]:
    found: list[Node] = []
    _with_alike(node, lambda part: found.append(part) or part)  # type: ignore[func-returns-value]
    return iter(found)


def _values(node: Node) -> Iterator[Node]:
    return _alike(node) if _what(node) in _CHOICES else iter([node])


def _quoted(node: Node) -> str | None:
    constant = constant_in(node)
    return constant.as_py() if constant is not None and is_text(constant.type) else None


def _may_be_time(text: str, meanings: Meanings) -> bool:
    # Most texts are told at once, which spares a short job the loading of the parsers.
    if not re.match(r"\s*\w", text) or sum(map(str.isdigit, text)) < 3:
        return False
    return not _NUMBER.fullmatch(text) and time_literal(text, None, meanings) is not None


def _is_dated(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_interval(kind))


def _names(node: Node) -> list[str]:
    own = column_of(node)
    return [name for child in children(node) for name in _names(child)] if own is None else [own]
