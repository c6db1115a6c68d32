"""Cutting columns of numbers or times into bins that each have about as many rows.

Binning puts one more pass in front of a question's own. That pass samples each column, and the
sample gives the *cuts*: the least value of each bin but the first. The question's own passes are
wrapped, so that they see the name of a bin, such as "[500, 760)", in place of each value.

Cuts are floats for a column of numbers, and integer microseconds for a column of times. An empty
array says that the column is not cut. A *decimal mark* is the "." or "," in a number's text.

Three sketches carry data between the passes. A `Bundle` is a list of sketches, its `parts`. A
`Tally` is a number of rows and some `arrays`, and has 0 rows where it only carries the cuts. A
`RowSample` has seen `total` values, and keeps some of them in `rows[0]`, as the bits of float64.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import if_else
from beam_sketch.core._errors import InputError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._parameters import check_integer, check_seed
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._source import get_decimal_mark
from beam_sketch.parsing._numbers import infer_decimal
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._passes import Recount, Shuffle, Tree, require_same_rows
from beam_sketch.sketches.shared import (
    Bundle,
    RowSample,
    Tally,
    as_arrow,
    read_micros,
    read_numbers,
)

# A sample of this size places a cut within 0.4% of the rows, 19 times in 20: a share from n rows
# has a standard error of at most 0.5 / sqrt(n), and 1.96 * 0.5 / 256 = 0.0038.
CUT_SAMPLE_ROWS = 65_536
_MAX_BINS = 4096
# A function that returns the finished sketch, with the cuts of each column recorded in it.
_CutRecorder = Callable[[Any, Sequence[Array]], Sketch]


@dataclasses.dataclass(frozen=True)
class Bins:
    """Which columns may be cut, and into how many bins.

    A column is cut if most of its values are numbers, or most are times, and if more than `count`
    of those differ. Any other column is left as it is.
    """

    fields: tuple[str, ...]
    count: int
    seed: int
    # For each field: the decimal mark of numbers that are written as text.
    decimal_marks: tuple[str, ...]

    @classmethod
    def from_arguments(cls, fields: tuple[str, ...], count: int, seed: int) -> Self:
        count = check_integer("bins", count, least=2, most=_MAX_BINS)
        return cls(fields, count, check_seed(seed), (".",) * len(fields))

    @property
    def max_bytes(self) -> int:
        # A sampled value takes 8 bytes, and so does the random number that chose it.
        return 16 * CUT_SAMPLE_ROWS * len(self.fields)

    def bind(self, schema: InputSchema) -> Self:
        """Return a copy with each column's decimal mark, so that all batches are read alike."""
        source = schema.source
        marks = list(self.decimal_marks)
        for index, name in enumerate(map(schema.resolve, self.fields)):
            # `infer_decimal` raises if all values read both ways, as 1,234 does. Such a column is
            # cut at the same rows under either mark, so the default stays.
            with contextlib.suppress(InputError):
                if source is not None:
                    columns = (batch.column(name) for batch in source.scan([name]))
                    marks[index] = get_decimal_mark(source, name) or infer_decimal(columns)
        return dataclasses.replace(self, decimal_marks=tuple(marks))

    def sample_columns(self, rows: Rows) -> Sketch:
        """Make the pass that comes before the others.

        The bundle has a tally of how many values each column has. Then, column by column, it has a
        sample of those that are numbers, and a sample of those that are times.
        """
        assert rows.ids is not None
        samples = []
        value_counts = []
        for name, mark in zip(self.fields, self.decimal_marks, strict=True):
            column = as_arrow(rows.columns[name])
            # Both readers give floats, with NaN where a value is not of their kind. `is_other`
            # flags the values that are neither numbers nor missing.
            numbers, is_other = read_numbers(column, mark)
            for values in (numbers, read_micros(column)):
                readable = np.flatnonzero(~np.isnan(values))
                sample = RowSample(columns=1, size=CUT_SAMPLE_ROWS, seed=self.seed)
                samples.append(sample.add([values[readable]], rows.ids[readable]))
            value_counts.append(np.count_nonzero(is_other | ~np.isnan(numbers)))
        return Bundle.from_parts(Tally.from_arrays(len(rows), [np.array(value_counts)]), *samples)

    def wrap_passes(
        self,
        first_pass: Callable[[Rows], Sketch],
        later_passes: Sequence[Recount | Shuffle],
        record_cuts: _CutRecorder | None = None,
    ) -> list[Recount | Shuffle]:
        """Return all of a question's own passes as later ones that see bins in place of values.

        `record_cuts` is applied to the sketch that the last of `later_passes` ends with. It is not
        called if there are none.
        """
        wrapped: list[Recount | Shuffle] = [_First(self, first_pass, is_last=not later_passes)]
        for inner in later_passes:
            wrapper = _Recounted if isinstance(inner, Recount) else _Shuffled
            wrapped.append(wrapper(self, inner, inner is later_passes[-1], record_cuts))
        return wrapped

    def find_cuts(self, sampled: Bundle) -> list[Array]:
        """Return the cuts of each column, from what `sample_columns` gave."""
        tally, *samples = sampled.parts
        columns = zip(tally.arrays[0], samples[::2], samples[1::2], strict=True)
        return [self._find_column_cuts(*column) for column in columns]

    def _find_column_cuts(self, value_count: int, numbers: RowSample, times: RowSample) -> Array:
        """Return the cuts of a column that has `value_count` values, from its two samples.

        There are at most `count - 1`, and fewer where ties move several to the same value.
        """
        sample = times if times.total > numbers.total else numbers
        values, counts = np.unique(sample.rows[0].view(np.float64), return_counts=True)
        # The column is not cut if at most half its values are of this kind, or too few differ.
        if 2 * sample.total <= value_count or len(values) <= self.count:
            return values[:0]
        # Ties are never split, so each cut moves to the nearest change of value.
        # `rows_below[i]` is the number of sampled rows below `values[i + 1]`.
        rows_below = np.cumsum(counts)[:-1]
        ideal_rows_below = np.arange(1, self.count) * counts.sum() / self.count
        # A search among the midpoints of neighbours finds the nearest entry of `rows_below`.
        nearest = np.searchsorted((rows_below[1:] + rows_below[:-1]) / 2, ideal_rows_below)
        return np.asarray(values[1:][np.unique(nearest)], int if sample is times else float)

    def apply_cuts(self, cuts: Sequence[Array], rows: Rows) -> Rows:
        """Return the rows with the name of a bin in place of each value of a column that is cut."""
        columns = dict(rows.columns)
        for name, mark, column_cuts in zip(self.fields, self.decimal_marks, cuts, strict=True):
            if column_cuts.size:
                columns[name] = _bin_column(columns[name], mark, column_cuts)
        return dataclasses.replace(rows, columns=columns)


def _bin_column(keys: Keys, decimal_mark: str, cuts: Array) -> Keys:
    """Replace each value by the name of its bin. A value of another kind stays, as text.

    `cuts` must ascend, and not be empty.
    """
    column = as_arrow(keys)
    values, is_other = read_numbers(column, decimal_mark)
    # Integer cuts are times.
    if cuts.dtype.kind == "i":
        is_present = is_other | ~np.isnan(values)
        values = read_micros(column)
        is_other = is_present & np.isnan(values)
        edges = np.datetime_as_string(cuts.view("M8[us]"), "auto").tolist()
    else:
        edges = list(map(_format_cut, cuts.tolist()))
    bin_names = [f"(-inf, {edges[0]})"]
    bin_names += [f"[{low}, {high})" for low, high in pairwise([*edges, "inf"])]
    bin_numbers = pa.array(np.searchsorted(cuts, values, "right"), mask=np.isnan(values))
    binned = pa.DictionaryArray.from_arrays(bin_numbers, pa.array(bin_names, pa.large_string()))
    if is_other.any():
        texts = column.cast(pa.large_string())
        binned = if_else(pa.array(is_other), texts, binned.dictionary_decode())
    return Keys.from_column(binned)


def _format_cut(cut: float) -> str:
    """Return a cut as a bin's name shows it, which is without ".0" if it is whole."""
    return str(int(cut) if cut.is_integer() and abs(cut) < 2**63 else cut)


class _First(Recount):
    """The question's own first pass, run as the second. Its candidates are the cuts."""

    def __init__(self, bins: Bins, first_pass: Callable[[Rows], Sketch], is_last: bool) -> None:
        self._bins = bins
        self._first_pass = first_pass
        self._is_last = is_last

    def find_candidates(self, first: Bundle) -> list[Array]:
        return self._bins.find_cuts(first)

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        return self._first_pass(self._bins.apply_cuts(candidates, rows))

    def finish(self, first: Bundle, second: Sketch | None) -> Sketch:
        """Return the question's sketch, in a bundle behind the cuts if another pass follows."""
        require_same_rows(second is not None)
        assert second is not None
        if self._is_last:
            return second
        return Bundle.from_parts(Tally.from_arrays(0, self._bins.find_cuts(first)), second)


class _WrappedPass:
    """What the wrappers of a question's own later passes have in common.

    Between passes, a bundle holds the cuts and then the inner pass's sketch. Likewise the
    candidates are the cuts of each column, and then the inner pass's candidates.
    """

    def __init__(
        self, bins: Bins, inner: Any, is_last: bool, record_cuts: _CutRecorder | None
    ) -> None:
        self._bins = bins
        self._inner = inner
        self._is_last = is_last
        self._record_cuts = record_cuts

    def find_candidates(self, first: Bundle) -> list[Array] | None:
        cuts, inner_sketch = first.parts
        inner_candidates = self._inner.find_candidates(inner_sketch)
        return None if inner_candidates is None else [*cuts.arrays, *inner_candidates]

    def finish(self, first: Bundle, second: Any) -> Sketch:
        cuts, inner_sketch = first.parts
        finished: Sketch = self._inner.finish(inner_sketch, second)
        if not self._is_last:
            return Bundle.from_parts(cuts, finished)
        return finished if self._record_cuts is None else self._record_cuts(finished, cuts.arrays)

    def _unwrap(self, candidates: list[Array], rows: Rows) -> tuple[list[Array], Rows]:
        """Return the inner pass's candidates, and the rows in their bins."""
        column_count = len(self._bins.fields)
        return candidates[column_count:], self._bins.apply_cuts(candidates[:column_count], rows)


class _Recounted(_WrappedPass, Recount):
    """A question's own `Recount`, run on rows in bins."""

    _inner: Recount

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        return self._inner.recount(*self._unwrap(candidates, rows))


class _Shuffled(_WrappedPass, Shuffle):
    """A question's own `Shuffle`, run on rows in bins."""

    _inner: Shuffle

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        return self._inner.deal(*self._unwrap(candidates, rows))

    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        return self._inner.reduce(part, pieces)
