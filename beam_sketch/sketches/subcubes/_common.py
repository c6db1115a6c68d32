"""The arguments and the result rows that all methods of finding heavy subcubes share.

A *subcube* is a set of a table's fields, and a *value* of it is a tuple with a value for each of
them. A field's *axis* is its position among all the fields. A value's *frequency* is its share of
the rows that have the subcube's fields, and it is *heavy* if that reaches a threshold. A *search*
lists the heavy values of every subcube of up to some number of fields, and ranks them together.
"""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, Literal, NamedTuple, get_args

import pyarrow as pa

from beam_sketch.core._errors import ParameterError, unknown_name_error
from beam_sketch.core._keys import to_arrow
from beam_sketch.core._parameters import check_choice, check_integer, check_names, check_share
from beam_sketch.core._results import ResultTable
from beam_sketch.sketches.shared._inputs import MISSING

Ranking = Literal["frequency", "lift"]
# The columns of every result, and those that a search and that hard bounds add after them.
BASE_COLUMNS = ("subcube", "values", "frequency", "exact", "model_fits")
SEARCH_COLUMNS = ("lift", "rank")
BOUND_COLUMNS = ("lower", "upper")

_MEMORY_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
# A budget of memory must have room for so many of whatever it sizes.
_MIN_PARTS = 8


def validate_threshold(value: object) -> float | None:
    """Check the argument `threshold`, a share above 0 and up to 1. None asks for the default."""
    return None if value is None else check_share("threshold", value, allow_one=True)


def find_axes(subcube: Sequence[str] | str, fields: Sequence[str]) -> list[int]:
    """Return the position among `fields` of each field of a subcube, in the subcube's order."""
    names = check_names("subcube", subcube, 1)
    for name in names:
        if name not in fields:
            raise unknown_name_error("field", name, fields)
    return [fields.index(name) for name in names]


def count_subcubes(fields: int, longest: int) -> int:
    """Return how many subcubes of 1 to `longest` fields a table with so many fields has."""
    return sum(math.comb(fields, length) for length in range(1, longest + 1))


def iterate_subcubes(fields: Sequence[Any], longest: int) -> Iterator[tuple[Any, ...]]:
    """Yield every subcube of 1 to `longest` of these names or axes, the shortest first."""
    for length in range(1, longest + 1):
        yield from combinations(fields, length)


def parse_memory(value: int | str) -> int:
    """Return a budget in bytes, given as a number or as text such as 200kB or 2MiB."""
    if not isinstance(value, str):
        return check_integer("memory", value)
    match = re.fullmatch(r"(\d{1,18}(?:\.\d+)?) ?([kmg]i?|)b?", value.strip().lower())
    if match is None:
        raise ParameterError(f"memory must be a size such as 200kB or 2MB, not {value!r}")
    return check_integer("memory", int(float(match[1]) * _MEMORY_UNITS[match[2]]))


def count_affordable(budget: int, fixed_bytes: int, part_bytes: int, hint: str = "") -> int:
    """Return how many parts of `part_bytes` fit in a budget beside `fixed_bytes`.

    If fewer than `_MIN_PARTS` fit, raise an error whose message ends with `hint`.
    """
    min_budget = fixed_bytes + _MIN_PARTS * part_bytes
    if budget < min_budget:
        raise ParameterError(
            f"memory of {budget:,} bytes is too little: this needs over {min_budget:,}{hint}"
        )
    return (budget - fixed_bytes) // part_bytes


class HeavyValue(NamedTuple):
    """One result. The field names are its columns, of which each kind of result shows only some."""

    subcube: tuple[str, ...]
    values: tuple[Any, ...]
    frequency: float
    # Whether the frequency is a count and not an estimate.
    exact: bool
    # False if the rows refute a model that takes the subcube's fields to be independent.
    model_fits: bool
    # The frequency divided by what independent fields would give.
    lift: float = math.nan
    rank: int = 0  # The place in a search, from 1.
    # Bounds on the frequency, which only `HeavySubcubes` gives.
    lower: float = math.nan
    upper: float = math.nan


def is_by_lift(ranking: str) -> bool:
    """Check the argument `rank`, and return whether it asks for lift rather than frequency."""
    check_choice("rank", ranking, get_args(Ranking))
    return ranking == "lift"


def rank_heavy_values(rows: Sequence[HeavyValue], by_lift: bool, k: int | None) -> list[HeavyValue]:
    """Return the best `k` results of a search, or all for None, in order and with their ranks."""
    ranked = sorted(rows, key=lambda row: (-row.lift if by_lift else 0, -row.frequency))
    if k is not None:
        ranked = ranked[: check_integer("k", k)]
    return [row._replace(rank=rank) for rank, row in enumerate(ranked, 1)]


def build_result_table(
    rows: Sequence[HeavyValue], names: Sequence[str], warnings: Sequence[str] = ()
) -> ResultTable:
    """Return the named columns of some results, as a question lists them."""
    return ResultTable(_to_columns(rows, names), warnings)


def build_arrow_table(rows: Sequence[HeavyValue], names: Sequence[str]) -> pa.Table:
    """Return the named columns of some results, with their types even if there are no rows."""
    types = {
        "subcube": pa.list_(pa.string()),
        "exact": pa.bool_(),
        "model_fits": pa.bool_(),
        "rank": pa.int64(),
    }
    arrays = {}
    for name, column in _to_columns(rows, names).items():
        if name == "values":
            arrays[name] = to_arrow(column)
        else:
            arrays[name] = pa.array(column, types.get(name, pa.float64()))
    return pa.table(arrays)


def _to_columns(rows: Sequence[HeavyValue], names: Sequence[str]) -> dict[str, list[Any]]:
    """Return a list for each named column. A missing value that was counted is shown as None."""
    columns = {name: [getattr(row, name) for row in rows] for name in names}
    # `MISSING` is the key that replaces missing values where the user asked to count them.
    columns["values"] = [
        tuple(None if value == MISSING else value for value in row.values) for row in rows
    ]
    return columns
