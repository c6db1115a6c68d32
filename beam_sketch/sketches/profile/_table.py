"""`TableProfile`: a description of every column of a table, for one table or many small ones.

Whether a column holds numbers is not known until its last row. A *blank* is a text such as "NA" or
"", which counts as missing in a column of numbers, and as a value in any other column.

A *profile* has the result columns `COLUMNS` for each column of the table. Among them, *f2* is the
sum of the squared counts of the column's values, and the entropy is that of their shares, in nats.
A `decimal` is the decimal mark that was stated for a column, or None if there was none. A value is
*other* if it is neither a number nor a blank, and one such value makes its column a column of text.
"""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import from_nullable_numbers, from_numbers, from_texts
from beam_sketch.core._errors import InputError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_total, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import factorize, sum_by_code
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._runs import filter_starts, select_runs, sum_runs
from beam_sketch.core._sketch import Sketch, read_inner_sketch
from beam_sketch.core._source import POSITION
from beam_sketch.core._weights import UNIT_WEIGHTS, Number
from beam_sketch.parsing._numbers import (
    MISSING_MARKERS,
    clean_text,
    is_text,
    parse_numbers,
    to_mask,
)
from beam_sketch.sketches.distributions._exact_quantiles import SortedRuns
from beam_sketch.sketches.distributions._quantiles import Quantiles
from beam_sketch.sketches.exact._statistics import Statistics, list_statistics_per_group
from beam_sketch.sketches.moments._frequency_moments import FrequencyMoments
from beam_sketch.sketches.moments._hyperloglog import HyperLogLog, get_exact_key_limit
from beam_sketch.sketches.shared._counting import GroupedCounts
from beam_sketch.sketches.shared._inputs import as_arrow, refuse_weights

# The result columns that are None unless a column holds numbers, and those that come with bounds.
_NUMBER_COLUMNS = ("mean", "stddev", "min", "p25", "median", "p75", "max")
_BOUNDED_COLUMNS = ("distinct", "f2", "entropy", "median")
_QUARTILES = {"p25": 0.25, "median": 0.5, "p75": 0.75}
# The name and type of each result column after "field".
COLUMNS: dict[str, Any] = {
    "count": int,
    "missing": int,
    "distinct": int,
    "f2": float,
    "entropy": float,
    **dict.fromkeys(_NUMBER_COLUMNS, float | None),
    "distinct_lower": int,
    "distinct_upper": int,
    "f2_lower": float,
    "f2_upper": float,
    "entropy_lower": float,
    "entropy_upper": float,
    "median_lower": float | None,
    "median_upper": float | None,
}
_DISTINCT_PRECISION = 16
# Parsing so many values first spares a column of text the cost of an error message for every one.
_PROBE_VALUES = 32
# Every marker of a missing value that has letters has an n among them.
_BLANKS_WITH_LETTERS = [marker for marker in MISSING_MARKERS if "n" in marker]
# A longer cell is not taken for a padded "NA", so that only a few distinct blanks are ever held.
_MAX_BLANK_BYTES = 16

# For each column whose decimal mark was stated, that mark.
_DecimalMarks = Mapping[str, str | None]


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
        # This holds the parameters and is never updated. Each new column starts as a copy of it.
        self._empty_column = ColumnProfile(capacity, seed)
        self._row_count = 0
        self._columns: dict[str, ColumnProfile] = {}

    @property
    def parameters(self) -> dict[str, Any]:
        return self._empty_column.parameters

    @property
    def max_bytes(self) -> int:
        return self._empty_column.max_bytes * max(len(self._columns), 1)

    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add some rows of the table, and return this sketch.

        Args:
          items: An Arrow table or batch, a data frame, a dict of columns, or a list of dicts. A
            column that some rows lack counts as missing in them.
          weights: Must be None, as each row counts once.
        """
        refuse_weights(self, weights)
        return self._add_columns(_read_table(items), decimals={})

    def table(self) -> pa.Table:
        """Return a row for each column of the table, as `profile` gives them."""
        return pa.table(dict(self._list_results(Selection()).columns))

    def _list_results(self, selection: Selection) -> ResultTable:
        rows = [
            (name, *column.summarize(self._row_count).values())
            for name, column in self._columns.items()
        ]
        return ResultTable.from_rows(["field", *COLUMNS], rows)

    def _describe_contents(self) -> str:
        return f"{self._row_count:,} rows of {len(self._columns):,} columns"

    def _add_columns(self, columns: Mapping[str, Keys], decimals: _DecimalMarks) -> Self:
        """Add equally long columns. If one of them is refused, none is added."""
        lengths = set(map(len, columns.values()))
        if len(lengths) > 1:
            raise InputError(f"columns must be equally long, not {sorted(lengths)}")
        updated = {}
        for name, keys in columns.items():
            profile = self._columns.get(name, self._empty_column).copy()
            try:
                # Keys cache their hashes. Taking all rows makes a temporary `Keys` to hold those,
                # so that the hashes of only one column are in memory at a time.
                updated[name] = profile._add_values(keys.take(slice(None)), decimals.get(name))
            except InputError as error:
                raise InputError(f"column {name!r}: {error}") from None
        self._columns |= updated
        self._row_count += max(lengths, default=0)
        return self

    def _merge(self, other: Self) -> None:
        for name, column in other._columns.items():
            if name not in self._columns:
                self._columns[name] = self._empty_column.copy()
            self._columns[name].merge(column)
        self._row_count += other._row_count

    def _dump_state(self) -> dict[str, Any]:
        return {"rows": self._row_count, "columns": list(self._columns.items())}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._row_count = read_total(state["rows"])
        self._columns = {
            str(name): read_inner_sketch(column, self._empty_column)
            for name, column in state["columns"]
        }
        max_count = max((column._moments._total for column in self._columns.values()), default=0)
        require(max_count <= self._row_count, "a column has more values than there are rows")


def build_profile(
    empty: TableProfile, columns: Mapping[str, Keys], decimals: _DecimalMarks
) -> Sketch:
    """Return a new profile of some columns, whose texts may be numbers with these decimal marks."""
    return empty.copy()._add_columns(columns, decimals)


def _read_table(table: Any) -> dict[str, Keys]:
    """Return the columns of a table, a data frame, a dict of columns or a list of dicts."""
    if isinstance(table, list | tuple) and all(isinstance(row, Mapping) for row in table):
        names = dict.fromkeys(name for row in table for name in row)
        table = {name: [row.get(name) for row in table] for name in names}
    elif hasattr(table, "columns"):
        names = getattr(table, "column_names", table.columns)
        # `POSITION` is the column of row numbers that readers add, and is no part of the table.
        table = {name: table[name] for name in names if name != POSITION}
    if isinstance(table, Keys):
        raise InputError("SketchCombineFn passes no column names; use the Profile transform")
    if not isinstance(table, Mapping):
        raise InputError("expected a table, a dict of columns or a list of dicts")
    return {str(name): Keys.from_column(column) for name, column in table.items()}


@dataclasses.dataclass
class _NumberSketches:
    """The sketches that a column has for as long as all its values are numbers or blanks."""

    statistics: Statistics
    quantiles: Quantiles

    def __deepcopy__(self, memo: object) -> "_NumberSketches":
        return _NumberSketches(self.statistics.copy(), self.quantiles.copy())

    def summarize(self) -> dict[str, Any]:
        """Return a value for each of `_NUMBER_COLUMNS`. There must be at least one number."""
        statistics = self.statistics
        variance = statistics.variance
        return {
            "mean": statistics.mean,
            "stddev": None if variance is None else math.sqrt(variance),
            "min": _to_float_if_exact(statistics.min),
            "max": _to_float_if_exact(statistics.max),
            **{name: self.quantiles.quantile(rank) for name, rank in _QUARTILES.items()},
        }


def _to_float_if_exact(number: Any) -> Number:
    """Return a number as a float, unless it is an integer that a float would round."""
    return float(number) if float(number) == number else int(number)


class ColumnProfile(Sketch, kind="column_profile"):
    """The counts and moments of any column, and its statistics while all its values are numbers.

    Blanks are counted apart, until the end shows whether they are missing or are values.
    """

    def __init__(self, capacity: int = 4096, seed: int = 0) -> None:
        self._moments = FrequencyMoments(capacity, seed=seed)
        self._distinct = HyperLogLog(_DISTINCT_PRECISION, seed=seed)
        self._blank_counts: dict[str, int] = {}
        # This becomes None for good at the first value that is neither a number nor a blank. From
        # then on, blanks go straight into the other sketches.
        self._numbers: _NumberSketches | None = _NumberSketches(Statistics(), Quantiles())

    @property
    def parameters(self) -> dict[str, Any]:
        return {name: self._moments.parameters[name] for name in ("capacity", "seed")}

    @property
    def max_bytes(self) -> int:
        # The last term is a round allowance for the `Statistics`, the `Quantiles` and the blanks.
        return self._moments.max_bytes + self._distinct.max_bytes + 2**14

    def update(self, items: Column, weights: Column | None = None) -> Self:
        refuse_weights(self, weights)
        return self._add_values(Keys.from_column(items), decimal=None)

    def summarize(self, rows: int) -> dict[str, Any]:
        """Return a value for each of `COLUMNS`, in that order, for a table of this many rows."""
        moments = self._moments
        distinct = self._distinct
        # The column is one of text, so the blanks that were set aside are values after all.
        if self._numbers is None and self._blank_counts:
            blanks = list(self._blank_counts)
            moments = moments.copy().update(blanks, list(self._blank_counts.values()))
            distinct = distinct.copy().update(blanks)
        count = int(moments.moment(1))
        record: dict[str, Any] = dict.fromkeys(COLUMNS)
        record["count"] = count
        record["missing"] = rows - count
        record["f2"] = moments.moment(2)
        record["entropy"] = moments.entropy()
        record["distinct"] = distinct.distinct()
        if self._numbers is not None and count:
            record |= self._numbers.summarize()
        for name in _BOUNDED_COLUMNS:
            if record[name] is not None:
                record[f"{name}_lower"] = record[name].lower
                record[f"{name}_upper"] = record[name].upper
        for name in ("distinct", "distinct_lower", "distinct_upper"):
            # An estimate may exceed the number of values, which the truth cannot.
            record[name] = min(int(record[name]), count)
        # An `Estimate` is a subclass of float, and becomes a plain one here.
        return {
            name: float(value) if isinstance(value, float) else value
            for name, value in record.items()
        }

    def _add_values(self, keys: Keys, decimal: str | None) -> Self:
        """Add a column, parsing each distinct value only once."""
        if (missing := keys.find_missing()) is not None:
            keys = keys.take(np.flatnonzero(~missing))
        if not len(keys):
            return self
        codes, first_rows = factorize(keys.hashes)
        values = keys.take(first_rows)
        counts = sum_by_code(codes, UNIT_WEIGHTS, len(first_rows))
        parsed = None if self._numbers is None else _parse_if_numeric(values, decimal)
        if parsed is None or self._numbers is None:
            self._numbers = None
        else:
            is_blank = parsed.is_blank
            number_codes = codes[~is_blank[codes]] if is_blank.any() else codes
            numbers = from_numbers(parsed.numbers[number_codes])
            self._numbers.statistics.update(numbers)
            self._numbers.quantiles.update(numbers)
            blanks = map(str, values.values(np.flatnonzero(is_blank)))
            self._add_blanks(dict(zip(blanks, counts[is_blank].tolist(), strict=True)))
            values = values.take(np.flatnonzero(~is_blank))
            counts = counts[~is_blank]
        self._moments._add_counts(values.hashes, counts)
        self._distinct._add_hashes(values.hashes)
        return self

    def _add_blanks(self, blank_counts: Mapping[str, int]) -> None:
        for blank, count in blank_counts.items():
            self._blank_counts[blank] = self._blank_counts.get(blank, 0) + count

    def _merge(self, other: Self) -> None:
        self._moments.merge(other._moments)
        self._distinct.merge(other._distinct)
        self._add_blanks(other._blank_counts)
        if self._numbers is None or other._numbers is None:
            self._numbers = None
        else:
            self._numbers.statistics.merge(other._numbers.statistics)
            self._numbers.quantiles.merge(other._numbers.quantiles)

    def _dump_state(self) -> dict[str, Any]:
        numbers = self._numbers
        return {
            "moments": self._moments,
            "distinct": self._distinct,
            "blanks": sorted(self._blank_counts.items()),
            "numbers": None if numbers is None else [numbers.statistics, numbers.quantiles],
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        self._moments = read_inner_sketch(state["moments"], self._moments)
        self._distinct = read_inner_sketch(state["distinct"], self._distinct)
        self._blank_counts = {str(blank): read_total(count) for blank, count in state["blanks"]}
        self._numbers = None
        if state["numbers"] is not None:
            statistics, quantiles = state["numbers"]
            self._numbers = _NumberSketches(
                read_inner_sketch(statistics, Statistics()),
                read_inner_sketch(quantiles, Quantiles()),
            )
            counts_agree = statistics.count == quantiles.total == self._moments._total
            require(counts_agree, "its counts disagree")


class _ParsedValues(NamedTuple):
    """Some values read as numbers, with masks of the blanks and of those that are neither."""

    numbers: Array
    is_blank: Array
    is_other: Array


def _parse_values(values: Keys, decimal: str | None) -> _ParsedValues:
    """Read values, of which none is missing, as numbers with this decimal mark or a point."""
    column = as_arrow(values)
    arrow_type = column.type
    is_blank = np.zeros(len(column), bool)
    is_other = np.zeros(len(column), bool)
    if is_text(arrow_type):
        # `clean_text` turns the markers of missing values into nulls, whatever their case and
        # padding.
        is_blank = to_mask(clean_text(column).is_null())
        is_other = is_blank & to_mask(pc.greater(pc.binary_length(column), _MAX_BLANK_BYTES))
        if not decimal:
            # Without a stated decimal mark, 1,234 could be either of two numbers.
            is_other |= to_mask(pc.match_substring(column, ","))
    elif not (
        pa.types.is_integer(arrow_type)
        or pa.types.is_floating(arrow_type)
        or pa.types.is_decimal(arrow_type)
    ):
        return _ParsedValues(np.zeros(len(column), np.int64), is_blank, np.ones(len(column), bool))
    parsed = parse_numbers(column, decimal or ".")
    is_other[list(parsed.bad)] = True  # These are the rows that are no numbers.
    return _ParsedValues(parsed.values, is_blank, is_other)


def _parse_if_numeric(values: Keys, decimal: str | None) -> _ParsedValues | None:
    """Read values as numbers, or return None as soon as one is neither a number nor a blank."""
    probe = values.take(np.arange(min(_PROBE_VALUES, len(values))))
    first_value = probe.take(slice(1)).to_arrow_or_list()[0]
    if isinstance(first_value, pa.StringScalar) and _is_word(first_value.as_py()):
        return None
    if _parse_values(probe, decimal).is_other.any():
        return None
    parsed = _parse_values(values, decimal)
    return None if parsed.is_other.any() else parsed


def _is_word(text: str) -> bool:
    """Return True if a text's letters show at once that it is neither a number nor a blank.

    False proves nothing, and the text must then be parsed.
    """
    text = text.lower()
    # The only letter in a number is the e of an exponent, which cannot come first.
    has_letters = re.search("^e|[a-df-z]", text) is not None
    return has_letters and not any(blank in text for blank in _BLANKS_WITH_LETTERS)


# The functions below profile many small groups at once, exactly, straight from their rows.


def get_exact_row_limit(empty: TableProfile) -> int:
    """Return the most rows for which a profile's counts are surely exact."""
    distinct_limit = get_exact_key_limit(empty._empty_column._distinct)
    return min(int(empty.parameters["capacity"]), distinct_limit)


def list_profiles_per_group(
    starts: Array, columns: Mapping[str, Keys], decimals: _DecimalMarks
) -> ResultTable:
    """List a row for each column of each group.

    No group may have more rows than `get_exact_row_limit` allows. The quartiles are exact even
    where a sketch's would not be. A group with a number so large that it may be rounded or overflow
    is left unanswered.
    """
    group_count = len(starts) - 1
    fields = list(columns)
    try:
        profiles = [_profile_runs(starts, columns[field], decimals.get(field)) for field in fields]
    except InputError:  # A sketch will say which column holds something that cannot be a key.
        return ResultTable.for_unanswered(group_count)
    if not profiles:
        return ResultTable.for_unanswered(group_count)
    field_numbers = np.tile(np.arange(len(fields)), group_count)
    listed: dict[str, Array | Keys] = {"field": Keys(from_texts(fields)).take(field_numbers)}
    for name in COLUMNS:
        # Every answer is exact, and so is its own bounds.
        measure = name.removesuffix("_lower").removesuffix("_upper")
        # The shape (groups, fields) is flattened, so that each group's rows stand together.
        values = np.column_stack([profile.measures[measure] for profile in profiles]).ravel()
        if measure in _NUMBER_COLUMNS:
            listed[name] = Keys(from_nullable_numbers(values, np.isnan(values)))
        else:
            listed[name] = values
    results = ResultTable.from_groups(np.repeat(np.arange(group_count), len(fields)), listed)
    return results.leave_unanswered(np.any([profile.needs_sketch for profile in profiles], axis=0))


def flag_numeric_rows(starts: Array, keys: Keys, decimal: str | None) -> Array:
    """Flag the rows of the groups that have only numbers, blanks and missing values.

    Only those rows' values are saved. Of any other value a profile keeps just the hash.
    """
    numeric = _find_numeric_runs(*_drop_missing(starts, keys), decimal)
    return np.repeat(numeric.is_numeric, np.diff(starts))


def flag_compacted_groups(starts: Array, keys: Keys, decimal: str | None) -> Array:
    """Flag the groups that have more numbers in a column than its sketch of quantiles keeps.

    Such a sketch *compacts*: it drops some of the numbers. These groups are saved as sketches, so
    that their rows do not tell more.
    """
    max_numbers = Quantiles().parameters["k"]
    is_compacted = np.zeros(len(starts) - 1, bool)
    long_groups = np.flatnonzero(np.diff(starts) > max_numbers)
    if len(long_groups):
        rows, long_starts = select_runs(starts, long_groups)
        present_starts, present_keys = _drop_missing(long_starts, keys.take(rows))
        numeric = _find_numeric_runs(present_starts, present_keys, decimal)
        number_starts = filter_starts(present_starts, numeric.rows[~numeric.is_blank])
        is_compacted[long_groups] = np.diff(number_starts) > max_numbers
    return is_compacted


def _drop_missing(starts: Array, keys: Keys) -> tuple[Array, Keys]:
    """Return the starts and the keys of some runs, without their missing values."""
    missing = keys.find_missing()
    if missing is None:
        return starts, keys
    present = np.flatnonzero(~missing)
    return filter_starts(starts, present), keys.take(present)


class _NumericRuns(NamedTuple):
    """The runs of a column that hold only numbers and blanks."""

    is_numeric: Array  # A mask of all the runs.
    # The rows of the numeric runs, and for each its number and whether it is a blank.
    rows: Array
    numbers: Array
    is_blank: Array


def _find_numeric_runs(starts: Array, keys: Keys, decimal: str | None) -> _NumericRuns:
    """Parse the runs of a column that has no missing values."""
    # Each run's first value is tried first, which spares texts an error message for every row.
    is_numeric = np.ones(len(starts) - 1, bool)
    filled = np.flatnonzero(np.diff(starts))
    is_numeric[filled] = ~_parse_rows(keys, starts[filled], decimal).is_other
    tried_runs = np.flatnonzero(is_numeric)
    rows, tried_starts = select_runs(starts, tried_runs)
    parsed = _parse_rows(keys, rows, decimal)
    is_numeric[tried_runs] = sum_runs(tried_starts, parsed.is_other) == 0
    is_kept = np.repeat(is_numeric[tried_runs], np.diff(tried_starts))
    return _NumericRuns(
        is_numeric, rows[is_kept], parsed.numbers[is_kept], parsed.is_blank[is_kept]
    )


def _parse_rows(keys: Keys, rows: Array, decimal: str | None) -> _ParsedValues:
    """Read some rows as numbers, parsing each distinct value only once."""
    # The values are hashed afresh. A saved file may hold only the hash of a value in one group, and
    # the value itself in another. By their stored hashes the two would be parsed as one.
    values = keys.drop_hashes().take(rows).compact()
    codes, first_rows = factorize(values.hashes)
    numbers, is_blank, is_other = _parse_values(values.take(first_rows), decimal)
    return _ParsedValues(numbers[codes], is_blank[codes], is_other[codes])


class _GroupedProfile(NamedTuple):
    """The profile of one column in each of many groups."""

    # By result column, a value for each group, or NaN if it has none.
    measures: dict[str, Array]
    # A mask of the groups that have too large a number to be answered here.
    needs_sketch: Array


def _profile_runs(starts: Array, keys: Keys, decimal: str | None) -> _GroupedProfile:
    """Profile each run of one column."""
    row_counts = np.diff(starts)
    starts, keys = _drop_missing(starts, keys)
    _, rows, numbers, is_blank = _find_numeric_runs(starts, keys, decimal)
    number_starts = filter_starts(starts, rows[~is_blank])
    if is_blank.any():
        value_rows = np.delete(np.arange(len(keys)), rows[is_blank])
        starts = filter_starts(starts, value_rows)
        keys = keys.take(value_rows)
        numbers = numbers[~is_blank]
    counts = GroupedCounts.from_runs(starts, keys)
    measures = {
        "count": np.diff(starts),
        "missing": row_counts - np.diff(starts),
        "distinct": counts.sizes,
        "f2": counts.compute_moment(2),
        "entropy": counts.compute_entropy(),
    }
    number_measures, needs_sketch = _profile_numbers(number_starts, numbers)
    return _GroupedProfile(measures | number_measures, needs_sketch)


def _profile_numbers(starts: Array, numbers: Array) -> _GroupedProfile:
    """Compute `_NUMBER_COLUMNS` for each run of numbers. Runs may be empty."""
    group_count = len(starts) - 1
    measures = {name: np.full(group_count, np.nan) for name in _NUMBER_COLUMNS}
    needs_sketch = np.zeros(group_count, bool)
    groups = np.flatnonzero(np.diff(starts))
    if not len(groups):
        return _GroupedProfile(measures, needs_sketch)
    # `SortedRuns` and the statistics take no empty runs.
    filled_starts = np.append(starts[groups], starts[-1])

    sorted_runs = SortedRuns(filled_starts, numbers)
    quartiles, _ = sorted_runs.find_quantiles(np.array(list(_QUARTILES.values())))
    for name, values in zip(_QUARTILES, quartiles.T, strict=True):
        measures[name][groups] = values
    needs_sketch[groups[sorted_runs.needs_sketch]] = True

    statistics = list_statistics_per_group(filled_starts, numbers)
    answered = groups[statistics.group_numbers]
    for name in ("mean", "min", "max"):
        measures[name][answered] = statistics.columns[name]
    deviations = pc.sqrt(statistics.columns["variance"].to_arrow())
    measures["stddev"][answered] = deviations.to_numpy(zero_copy_only=False)
    needs_sketch[groups[list(statistics.unanswered)]] = True
    return _GroupedProfile(measures, needs_sketch)
