"""The arguments where, derive and unnest, checked before any input is opened."""

import dataclasses
import inspect
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._source import POSITION, has_column
from beam_sketch.readers._options import ReadOptions, build_read_options, to_name_list
from beam_sketch.readers.shaping._expression import Expression
from beam_sketch.readers.shaping._meanings import Clocks
from beam_sketch.readers.shaping._unnesting import lies_in

# Text of the form NAME=SQL, a list of such, or names with their SQL.
Derived: TypeAlias = str | Sequence[str] | Mapping[str, str]
Conditions: TypeAlias = str | Sequence[str]


@dataclasses.dataclass(frozen=True)
class Shaping:
    """Lists are unnested first. Then columns are derived, in order, and then rows are chosen."""

    where: Expression | None
    derived: tuple[tuple[str, Expression], ...]
    unnest: tuple[str, ...]
    # What comes before all that: the derived columns up to one that is itself unnested.
    first: "Shaping | None" = None
    clocks: Clocks = dataclasses.field(default_factory=Clocks)
    # Whether the user named the decimal mark, which then holds for derived columns too.
    has_decimal: bool = False

    def keep_needed(self, columns: Sequence[str] | None) -> "Shaping":
        """Without the derived columns that neither these nor the condition need."""
        if columns is None:
            return self
        wanted, kept = self._after_deriving(columns), []
        for name, expression in reversed(self.derived):
            if has_column(name, wanted):
                kept.append((name, expression))
                wanted = _before(name, expression, wanted)
        return dataclasses.replace(self, derived=tuple(reversed(kept)))

    def find_columns_before_deriving(self, columns: Sequence[str] | None) -> list[str]:
        """The columns that it takes to give these, once the lists are unnested."""
        wanted = self._after_deriving(columns or ())
        for name, expression in reversed(self.keep_needed(columns).derived):
            wanted = _before(name, expression, wanted)
        return wanted

    def find_input_columns(self, columns: Sequence[str] | None) -> list[str] | None:
        """The input's columns that it takes to give these. None stands for all."""
        wanted = self.find_columns_before_unnesting(columns)
        return wanted if self.first is None else self.first.find_input_columns(wanted)

    def find_columns_before_unnesting(self, columns: Sequence[str] | None) -> list[str] | None:
        if columns is None:
            return None
        wanted = self.find_columns_before_deriving(columns)
        for column in reversed(self.unnest):
            wanted = [*(name for name in wanted if not lies_in(name, column)), column]
        return list(dict.fromkeys(wanted)) or None

    def _after_deriving(self, columns: Sequence[str]) -> list[str]:
        return [*columns, *(self.where.columns if self.where else ())]


def validate_shaping(
    *,
    where: Conditions = (),
    derive: Derived = (),
    unnest: str | Sequence[str] = (),
) -> Shaping | None:
    """None if there is nothing to do.

    Args:
      where: Keep the rows that meet this condition in DuckDB's SQL, such as `status >= 500`.
      derive: New columns, each as NAME=SQL or in a mapping, such as `kb=bytes / 1000`.
      unnest: A column of lists, each of whose elements becomes a row; or several.
    """
    texts = to_name_list("where", where) or ()
    conditions = [Expression.of("where", text) for text in texts]
    if len(conditions) > 1:
        conditions = [Expression.of("where", " AND ".join(f"({text}\n)" for text in texts))]
    derived = tuple((name, Expression.of(f"derive {name}", sql)) for name, sql in _pairs(derive))
    lists = to_name_list("unnest", unnest) or ()
    if not (conditions or derived or lists):
        return None
    made = (
        place + 1
        for place, (name, expression) in enumerate(derived)
        if has_column(name, lists) and not any(lies_in(own, name) for own in expression.columns)
    )
    early = max(made, default=0)
    first = Shaping(None, derived[:early], ()) if early else None
    return Shaping(conditions[0] if conditions else None, derived[early:], lists, first)


def validate_reader_arguments(given: Mapping[str, Any]) -> tuple[ReadOptions, Shaping | None]:
    """From whichever of these are arguments of `build_read_options`, `validate_shaping` or `Clocks`."""
    options, shaping = (
        {name: given[name] for name in inspect.signature(check).parameters if name in given}
        for check in (build_read_options, validate_shaping)
    )
    checked, shaped = build_read_options(**options), validate_shaping(**shaping)
    clocks = Clocks(*map(given.get, Clocks._fields))
    if shaped is None:
        return checked, None
    clocks.timing("any")
    told: dict[str, Any] = {"clocks": clocks, "has_decimal": checked.decimal is not None}
    first = shaped.first and dataclasses.replace(shaped.first, **told)
    return checked, dataclasses.replace(shaped, first=first, **told)


def _before(name: str, expression: Expression, wanted: Sequence[str]) -> list[str]:
    return [*(other for other in wanted if not has_column(other, [name])), *expression.columns]


def _pairs(derive: Derived | None) -> list[tuple[str, str]]:
    if isinstance(derive, Mapping):
        # Beam YAML adds these keys to every mapping.
        pairs = [pair for pair in derive.items() if pair[0] not in ("__line__", "__uuid__")]
    else:
        pairs = []
        for text in to_name_list("derive", derive) or ():
            found = re.fullmatch(
                r"""\s*(?:"([^"]+)"|([^="'()<>!]+?))\s*=(?!=)(.*)""", text, re.DOTALL
            )
            if found is None:
                raise ParameterError(f"derive takes NAME=SQL, as in kb=bytes / 1000; not {text!r}")
            pairs.append((found[1] or found[2], found[3]))
    for name, _ in pairs:
        if not isinstance(name, str) or name.strip() in ("", POSITION):
            raise ParameterError(f"derive cannot name a column {name!r}")
    return pairs
