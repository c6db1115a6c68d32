"""The profiles of a table's columns.

The profile of one column, whose kind is not known until its last row.
"""

import math
import re
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import from_numbers
from beam_sketch.core._errors import InputError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_total, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import factorize, sum_by_code
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch, read_inner_sketch
from beam_sketch.core._source import POSITION
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.parsing._numbers import (
    MISSING_MARKERS,
    clean_text,
    is_text,
    parse_numbers,
    to_mask,
)
from beam_sketch.sketches.distributions._quantiles import Quantiles
from beam_sketch.sketches.exact._statistics import Statistics
from beam_sketch.sketches.moments._frequency_moments import FrequencyMoments
from beam_sketch.sketches.moments._hyperloglog import HyperLogLog
from beam_sketch.sketches.shared._inputs import as_arrow, refuse_weights

_BOUNDED = ("distinct", "f2", "entropy", "median")
NUMBER_COLUMNS = ("mean", "stddev", "min", "p25", "median", "p75", "max")
QUARTILES = {"p25": 0.25, "median": 0.5, "p75": 0.75}
COLUMNS: dict[str, Any] = {
    **dict.fromkeys(("count", "missing", "distinct"), int),
    **dict.fromkeys(("f2", "entropy"), float),
    **dict.fromkeys(NUMBER_COLUMNS, float | None),
    **{
        f"{name}_{side}": {"distinct": int, "median": float | None}.get(name, float)
        for name in _BOUNDED
        for side in ("lower", "upper")
    },
}
# Parsing a few values first spares a column of text the cost of a message for every one.
_GLANCE = 32
_WORDY_BLANKS = [blank for blank in MISSING_MARKERS if "n" in blank]
# A longer cell is not taken for a padded "NA", so that few spellings are ever held.
_LONGEST_BLANK = 16


def read_numbers(values: Keys, decimal: str | None) -> tuple[Array, Array, Array]:
    """Each value as a number, whether it is a blank, and whether it is neither."""
    column = as_arrow(values)
    kind, types = column.type, pa.types
    blank, unfit = np.zeros((2, len(column)), bool)
    if is_text(kind):
        blank = to_mask(clean_text(column).is_null())
        unfit = blank & to_mask(pc.greater(pc.binary_length(column), _LONGEST_BLANK))
        # Without a stated decimal mark, 1,234 could be either of two numbers.
        unfit |= not decimal and to_mask(pc.match_substring(column, ","))
    elif not (types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)):
        return np.zeros(len(column), np.int64), blank, ~unfit
    parsed = parse_numbers(column, decimal or ".")
    unfit[list(parsed.bad)] = True
    return parsed.values, blank, unfit


def _as_numbers(values: Keys, decimal: str | None) -> tuple[Array, Array] | None:
    """The numbers and the blanks, or None if any value is neither."""
    glance = values.take(np.arange(min(_GLANCE, len(values))))
    first = glance.take(slice(1)).to_arrow_or_list()[0]
    if isinstance(first, pa.StringScalar) and _is_a_word(first.as_py()):
        return None
    if read_numbers(glance, decimal)[2].any():
        return None
    numbers, blank, unfit = read_numbers(values, decimal)
    return None if unfit.any() else (numbers, blank)


def _is_a_word(text: str) -> bool:
    """Surely neither a number nor a blank. Most columns of text need no closer look."""
    letters = re.search("^e|[a-df-z]", text.lower())
    return bool(letters) and not any(blank in text.lower() for blank in _WORDY_BLANKS)


class ColumnProfile(Sketch, kind="column_profile"):
    """Counts and moments of any column, and statistics while all its values are numbers.

    Among numbers, NA and its like are missing, and among text they are values. They are counted
    apart until the end says which.
    """

    def __init__(self, capacity: int = 4096, seed: int = 0) -> None:
        self._moments = FrequencyMoments(capacity, seed=seed)
        self._distinct = HyperLogLog(16, seed=seed)
        self._blanks: dict[str, int] = {}
        self._numbers: list[Any] | None = [Statistics(), Quantiles()]

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: self._moments.parameters[name] for name in ("capacity", "seed")}

    @property
    def max_bytes(self) -> int:
        return self._moments.max_bytes + self._distinct.max_bytes + 2**14

    def update(self, items: Column, weights: Column | None = None) -> Self:
        refuse_weights(self, weights)
        return self._add(Keys.from_column(items), None)

    def _add(self, keys: Keys, decimal: str | None) -> Self:
        if (missing := keys.find_missing()) is not None:
            keys = keys.take(np.flatnonzero(~missing))
        if not len(keys):
            return self
        codes, firsts = factorize(keys.hashes)
        values, counts = keys.take(firsts), sum_by_code(codes, UNIT_WEIGHTS, len(firsts))
        parsed = self._numbers and _as_numbers(values, decimal)
        if not parsed or self._numbers is None:
            self._numbers = None
        else:
            numbers, blank = parsed
            column = numbers[codes[~blank[codes]] if blank.any() else codes]
            for sketch in self._numbers:
                sketch.update(from_numbers(column))
            spellings = map(str, values.values(np.flatnonzero(blank)))
            self._add_blanks(dict(zip(spellings, counts[blank].tolist(), strict=True)))
            values, counts = values.take(np.flatnonzero(~blank)), counts[~blank]
        self._moments._add_counted(values.hashes, counts)
        self._distinct._add(values.hashes)
        return self

    def _add_blanks(self, blanks: dict[str, int]) -> None:
        for spelling, count in blanks.items():
            self._blanks[spelling] = self._blanks.get(spelling, 0) + count

    def summary(self, rows: int) -> dict[str, Any]:
        """A value for each of `COLUMNS`, in a table of this many rows."""
        moments, distinct = self._moments, self._distinct
        if self._numbers is None and self._blanks:
            moments = moments.copy().update(list(self._blanks), list(self._blanks.values()))
            distinct = distinct.copy().update(list(self._blanks))
        count = int(moments.moment(1))
        found: dict[str, Any] = dict.fromkeys(COLUMNS) | {"count": count, "missing": rows - count}
        found |= {"f2": moments.moment(2), "entropy": moments.entropy()}
        found["distinct"] = distinct.distinct()
        if self._numbers is not None and count:
            statistics, quantiles = self._numbers
            for name in ("mean", "min", "max"):
                # An integer that a float would round stays one.
                value = getattr(statistics, name)
                found[name] = float(value) if float(value) == value else value
            found["stddev"] = math.sqrt(statistics.variance) if count > 1 else None
            for name, rank in QUARTILES.items():
                found[name] = quantiles.quantile(rank)
        for name in (name for name in _BOUNDED if found[name] is not None):
            found[f"{name}_lower"], found[f"{name}_upper"] = found[name].lower, found[name].upper
        return {
            name: min(int(value), count) if "distinct" in name else _plain(value)
            for name, value in found.items()
        }

    def _merge(self, other: Self) -> None:
        self._moments.merge(other._moments)
        self._distinct.merge(other._distinct)
        self._add_blanks(other._blanks)
        if self._numbers is None or other._numbers is None:
            self._numbers = None
        else:
            for ours, theirs in zip(self._numbers, other._numbers, strict=True):
                ours.merge(theirs)

    def _dump_state(self) -> dict[str, Any]:
        return {
            "moments": self._moments,
            "distinct": self._distinct,
            "blanks": sorted(self._blanks.items()),
            "numbers": self._numbers,
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        self._moments = read_inner_sketch(state["moments"], self._moments)
        self._distinct = read_inner_sketch(state["distinct"], self._distinct)
        self._blanks = {str(spelling): read_total(count) for spelling, count in state["blanks"]}
        self._numbers = None
        if state["numbers"] is not None:
            statistics, quantiles = state["numbers"]
            self._numbers = [
                read_inner_sketch(statistics, Statistics()),
                read_inner_sketch(quantiles, Quantiles()),
            ]
            same = statistics.count == quantiles.total == self._moments._total
            require(same, "its counts disagree")


def _plain(value: Any) -> Any:
    return float(value) if isinstance(value, float) else value


@public()
class TableProfile(Sketch, kind="table_profile"):
    """Describes every column of a table. It is the sketch behind `profile`.

    For each column it keeps a `FrequencyMoments`, a `HyperLogLog` of precision 16 and, while all
    the values are numbers, `Statistics` and `Quantiles`. Each answer has the guarantee of its
    sketch. A column takes a few kB while it has few distinct values, and about 2.5 MB with
    billions.

    Args:
      capacity: Up to this many distinct values in a column, its f2 and entropy are exact.
      seed: Picks the hash functions. Only sketches with the same seed merge.

    >>> (row,) = TableProfile().update({"age": ["30", "NA", "40", "40"]}).table().to_pylist()
    >>> row["count"], row["missing"], row["distinct"], row["median"]
    (3, 1, 2, 40.0)
    """

    def __init__(self, capacity: int = 4096, *, seed: int = 0) -> None:
        self._empty = ColumnProfile(capacity, seed)
        self._rows = 0
        self._columns: dict[str, ColumnProfile] = {}

    @property
    def parameters(self) -> dict[str, Any]:
        return self._empty.parameters

    @property
    def max_bytes(self) -> int:
        return self._empty.max_bytes * max(len(self._columns), 1)

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add some rows of the table, and return this sketch.

        Args:
          items: An Arrow table or batch, a data frame, a dict of columns, or a list of dicts. A
            column that some rows lack counts as missing in them.
          weights: Must be None, as each row counts once.
        """
        refuse_weights(self, weights)
        if isinstance(items, list | tuple) and all(isinstance(row, Mapping) for row in items):
            names = dict.fromkeys(name for row in items for name in row)
            items = {name: [row.get(name) for row in items] for name in names}
        elif hasattr(items, "columns"):
            table: Any = items
            names = getattr(table, "column_names", table.columns)
            items = {name: table[name] for name in names if name != POSITION}
        if isinstance(items, Keys):
            raise InputError("SketchCombineFn passes no column names; use the Profile transform")
        if not isinstance(items, Mapping):
            raise InputError("expected a table, a dict of columns or a list of dicts")
        return self._add({str(name): Keys.from_column(column) for name, column in items.items()})

    def table(self) -> pa.Table:
        """A row for each column of the table, as `profile` gives them."""
        return pa.table(dict(self._list_results(Selection()).columns))

    def _list_results(self, selection: Selection) -> ResultTable:
        rows = [(name, *held.summary(self._rows).values()) for name, held in self._columns.items()]
        return ResultTable.from_rows(["field", *COLUMNS], rows)

    def _describe_contents(self) -> str:
        return f"{self._rows:,} rows of {len(self._columns):,} columns"

    def _add(self, columns: Mapping[str, Keys], decimals: Mapping[str, str | None] = {}) -> Self:
        lengths = set(map(len, columns.values()))
        if len(lengths) > 1:
            raise InputError(f"columns must be equally long, not {sorted(lengths)}")
        added = {}
        for name, keys in columns.items():
            try:
                # On a view, so that the hashes of only one column are held at a time.
                own = self._columns.get(name, self._empty).copy()
                added[name] = own._add(keys.take(slice(None)), decimals.get(name))
            except InputError as error:
                raise InputError(f"column {name!r}: {error}") from None
        self._columns |= added
        self._rows += max(lengths, default=0)
        return self

    def _column(self, name: str) -> ColumnProfile:
        if name not in self._columns:
            self._columns[name] = self._empty.copy()
        return self._columns[name]

    def _merge(self, other: Self) -> None:
        for name, column in other._columns.items():
            self._column(name).merge(column)
        self._rows += other._rows

    def _dump_state(self) -> dict[str, Any]:
        return {"rows": self._rows, "columns": list(self._columns.items())}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._rows = read_total(state["rows"])
        self._columns = {
            str(n): read_inner_sketch(column, self._empty) for n, column in state["columns"]
        }
        counts = [column._moments._total for column in self._columns.values()]
        require(
            max(counts, default=0) <= self._rows, "a column has more values than there are rows"
        )


def build_profile(
    empty: TableProfile, columns: Mapping[str, Keys], decimals: Mapping[str, str | None]
) -> Sketch:
    """A new profile of some columns, whose text may hold numbers with these decimal marks."""
    return empty.copy()._add(columns, decimals)
