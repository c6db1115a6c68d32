"""The arguments `where`, `derive` and `unnest`, checked before any input is opened.

`has_column(name, names)` compares names apart from case and padding. `is_within(name, column)` is
true for the column itself and for a field below it, such as `items.price`.
"""

import dataclasses
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._source import POSITION, has_column
from beam_sketch.readers._options import ReadOptions, build_read_options, to_name_list
from beam_sketch.readers.shaping._expression import Expression
from beam_sketch.readers.shaping._meanings import TimeOptions
from beam_sketch.readers.shaping._unnesting import is_within

# A text of the form NAME=SQL, a list of such texts, or a mapping from names to their SQL.
Derived: TypeAlias = str | Sequence[str] | Mapping[str, str]
Conditions: TypeAlias = str | Sequence[str]

# NAME=SQL, where the name may be in double quotes. A comparison such as a<=b or a==b is not one.
_ASSIGNMENT = re.compile(
    r"""\s*(?:"(?P<quoted>[^"]+)"|(?P<bare>[^="'()<>!]+?))\s*=(?!=)(?P<sql>.*)""", re.DOTALL
)
# Beam YAML adds these keys to every mapping.
_YAML_KEYS = ("__line__", "__uuid__")


class DerivedColumn(NamedTuple):
    name: str
    expression: Expression


@dataclasses.dataclass(frozen=True)
class Shaping:
    """What to do to the rows of any input.

    Lists are unnested first. Then columns are derived, in order, and then rows are chosen. The
    methods take the `columns` that the job wants in the end, where None stands for all.
    """

    where: Expression | None
    derived: tuple[DerivedColumn, ...]
    unnest: tuple[str, ...]
    # A shaping that comes before all that: the derived columns up to one that is itself unnested.
    earlier: "Shaping | None" = None
    time_options: TimeOptions = dataclasses.field(default_factory=TimeOptions)
    # Whether the user named the decimal mark, which then holds for derived columns too.
    has_decimal: bool = False

    @property
    def all_derived_names(self) -> list[str]:
        """The names of the derived columns, with those of the earlier shaping."""
        earlier = () if self.earlier is None else self.earlier.derived
        return [column.name for column in (*earlier, *self.derived)]

    def keep_needed(self, columns: Sequence[str] | None) -> "Shaping":
        """Drop the derived columns that neither `columns` nor the condition need.

        It goes from the last to the first, since a derived column may read those before it.
        """
        if columns is None:
            return self
        wanted_names = self._add_condition_columns(columns)
        needed_columns = []
        for column in reversed(self.derived):
            if has_column(column.name, wanted_names):
                needed_columns.append(column)
                wanted_names = _find_columns_before(column, wanted_names)
        return dataclasses.replace(self, derived=tuple(reversed(needed_columns)))

    def find_columns_before_deriving(self, columns: Sequence[str] | None) -> list[str]:
        """Return the columns that must be there once the lists are unnested.

        For `columns` of None, these are only the columns that the expressions read.
        """
        wanted_names = self._add_condition_columns(columns or ())
        for column in reversed(self.keep_needed(columns).derived):
            wanted_names = _find_columns_before(column, wanted_names)
        return wanted_names

    def find_columns_before_unnesting(self, columns: Sequence[str] | None) -> list[str] | None:
        """Return the columns that must be there after the earlier shaping, or None for all."""
        if columns is None:
            return None
        wanted_names = self.find_columns_before_deriving(columns)
        for list_column in reversed(self.unnest):
            wanted_names = [
                *(name for name in wanted_names if not is_within(name, list_column)),
                list_column,
            ]
        # If no column at all is wanted, all are read.
        return list(dict.fromkeys(wanted_names)) or None

    def find_input_columns(self, columns: Sequence[str] | None) -> list[str] | None:
        """Return the columns that must be read from the input, or None for all."""
        wanted_names = self.find_columns_before_unnesting(columns)
        return (
            wanted_names if self.earlier is None else self.earlier.find_input_columns(wanted_names)
        )

    def _add_condition_columns(self, columns: Sequence[str]) -> list[str]:
        """Return these columns, and those that `where` reads."""
        return [*columns, *(self.where.columns if self.where else ())]


def validate_shaping(
    *,
    where: Conditions = (),
    derive: Derived = (),
    unnest: str | Sequence[str] = (),
) -> Shaping | None:
    """Check the arguments, and return their shaping, or None if there is nothing to do.

    Args:
      where: Keep the rows that meet this condition in DuckDB's SQL, such as `status >= 500`.
      derive: New columns, each as NAME=SQL or in a mapping, such as `kb=bytes / 1000`.
      unnest: A column of lists, each of whose elements becomes a row; or several.
    """
    condition = _parse_conditions(where)
    derived = tuple(
        DerivedColumn(name, Expression.parse(f"derive {name}", sql))
        for name, sql in _split_assignments(derive)
    )
    list_columns = to_name_list("unnest", unnest) or ()
    if not (condition or derived or list_columns):
        return None
    # A list that is derived must be made before it is unnested. But an expression that reads the
    # column which it replaces is about the elements.
    early_count = 0
    for count, (name, expression) in enumerate(derived, 1):
        reads_itself = any(is_within(column, name) for column in expression.columns)
        if has_column(name, list_columns) and not reads_itself:
            early_count = count
    earlier = Shaping(where=None, derived=derived[:early_count], unnest=()) if early_count else None
    return Shaping(condition, derived[early_count:], list_columns, earlier)


def validate_reader_arguments(arguments: Mapping[str, Any]) -> tuple[ReadOptions, Shaping | None]:
    """Check the arguments of `build_read_options`, `validate_shaping` and `TimeOptions`.

    Any others are ignored.
    """
    options = build_read_options(**_pick_arguments(build_read_options, arguments))
    shaping = validate_shaping(**_pick_arguments(validate_shaping, arguments))
    if shaping is None:
        return options, None
    time_options = TimeOptions(**_pick_arguments(TimeOptions, arguments))
    time_options.build_timing(column="any")  # This refuses a wrong format, zone or year.
    settings: dict[str, Any] = {
        "time_options": time_options,
        "has_decimal": options.decimal is not None,
    }
    earlier = None if shaping.earlier is None else dataclasses.replace(shaping.earlier, **settings)
    return options, dataclasses.replace(shaping, earlier=earlier, **settings)


def _pick_arguments(function: Callable[..., Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the arguments that a function takes."""
    parameters = inspect.signature(function).parameters
    return {name: arguments[name] for name in parameters if name in arguments}


def _parse_conditions(where: Conditions) -> Expression | None:
    """Join the conditions with AND, after checking that each is an expression by itself."""
    texts = to_name_list("where", where) or ()
    conditions = [Expression.parse("where", text) for text in texts]
    if len(conditions) > 1:
        # The line break ends a comment that a condition may end in.
        return Expression.parse("where", " AND ".join(f"({text}\n)" for text in texts))
    return conditions[0] if conditions else None


def _split_assignments(derive: Derived | None) -> list[tuple[str, str]]:
    """Return the name and the SQL of each derived column."""
    if isinstance(derive, Mapping):
        assignments = [(name, sql) for name, sql in derive.items() if name not in _YAML_KEYS]
    else:
        assignments = []
        for text in to_name_list("derive", derive) or ():
            match = _ASSIGNMENT.fullmatch(text)
            if match is None:
                raise ParameterError(f"derive takes NAME=SQL, as in kb=bytes / 1000; not {text!r}")
            assignments.append((match["quoted"] or match["bare"], match["sql"]))
    for name, _ in assignments:
        if not isinstance(name, str) or name.strip() in ("", POSITION):
            raise ParameterError(f"derive cannot name a column {name!r}")
    return assignments


def _find_columns_before(column: DerivedColumn, wanted_after: Sequence[str]) -> list[str]:
    """Return the columns that must be there before this one is derived."""
    others = [name for name in wanted_after if not has_column(name, [column.name])]
    return [*others, *column.expression.columns]
