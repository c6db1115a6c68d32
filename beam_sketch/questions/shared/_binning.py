"""Quantile bins for numbers and times. A pass before all others finds where to cut them."""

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

# Places a cut within 0.4% of the rows, 19 times in 20.
_SAMPLE = 65_536
_Noting = Callable[[Any, Sequence[Array]], Sketch]


@dataclasses.dataclass(frozen=True)
class Bins:
    """A column is cut if most of its values are numbers, or times, and over `count` differ."""

    fields: tuple[str, ...]
    count: int
    seed: int
    decimals: tuple[str, ...]

    @classmethod
    def of(cls, fields: tuple[str, ...], count: int, seed: int) -> Self:
        return cls(
            fields, check_integer("bins", count, 2, 4096), check_seed(seed), (".",) * len(fields)
        )

    @property
    def max_bytes(self) -> int:
        return 16 * _SAMPLE * len(self.fields)

    def bound(self, schema: InputSchema) -> Self:
        """With each column's decimal mark, guessed once so that all batches are read alike."""
        source, marks = schema.source, list(self.decimals)
        for place, name in enumerate(map(schema.resolve, self.fields)):
            # A column that reads two ways is cut at the same rows under either mark.
            with contextlib.suppress(InputError):
                if source is not None:
                    columns = (batch.column(name) for batch in source.scan([name]))
                    marks[place] = get_decimal_mark(source, name) or infer_decimal(columns)
        return dataclasses.replace(self, decimals=tuple(marks))

    def sketch(self, rows: Rows) -> Sketch:
        """The pass that comes before the others."""
        assert rows.ids is not None
        samples, present = [], []
        for name, mark in zip(self.fields, self.decimals, strict=True):
            column = as_arrow(rows.columns[name])
            numbers, held = read_numbers(column, mark)
            for values in (numbers, read_micros(column)):
                kept = np.flatnonzero(~np.isnan(values))
                samples.append(RowSample(1, _SAMPLE, self.seed).add([values[kept]], rows.ids[kept]))
            present.append(np.count_nonzero(held | ~np.isnan(numbers)))
        return Bundle.from_parts(Tally.from_arrays(len(rows), [np.array(present)]), *samples)

    def passes(
        self,
        first: Callable[[Rows], Sketch],
        later: Sequence[Recount | Shuffle],
        noted: _Noting | None = None,
    ) -> list[Recount | Shuffle]:
        """A question's own passes, each of which now sees bins in place of numbers.

        `noted` tells the finished sketch its cuts.
        """
        wrapped: list[Recount | Shuffle] = [_First(self, first, last=not later)]
        for inner in later:
            kind = _Recounted if isinstance(inner, Recount) else _Shuffled
            wrapped.append(kind(self, inner, inner is later[-1], noted))
        return wrapped

    def cuts(self, surveyed: Bundle) -> list[Array]:
        """For each column, the least value of each bin but the first; none if it stays whole.

        Those of times are integers, and those of numbers floats.
        """
        present, *samples = surveyed.parts
        found = []
        for rows, numbers, times in zip(
            present.arrays[0], samples[::2], samples[1::2], strict=True
        ):
            sample = times if times.total > numbers.total else numbers
            values, counts = np.unique(sample.rows[0].view(np.float64), return_counts=True)
            if 2 * sample.total <= rows or len(values) <= self.count:
                found.append(values[:0])
                continue
            # Ties are never split, so each cut moves to the nearest change of value.
            below = np.cumsum(counts)[:-1]
            wanted = np.arange(1, self.count) * counts.sum() / self.count
            nearest = np.searchsorted((below[1:] + below[:-1]) / 2, wanted)
            found.append(values[1:][np.unique(nearest)].astype(int if sample is times else float))
        return found

    def applied(self, cuts: Sequence[Array], rows: Rows) -> Rows:
        columns = dict(rows.columns)
        for name, mark, own in zip(self.fields, self.decimals, cuts, strict=False):
            if own.size:
                columns[name] = _binned(columns[name], mark, own)
        return dataclasses.replace(rows, columns=columns)


def _binned(keys: Keys, mark: str, cuts: Array) -> Keys:
    """A value that is not of the cuts' kind stays a category of its own."""
    values, other = read_numbers(as_arrow(keys), mark)
    if cuts.dtype.kind == "i":
        present, values = other | ~np.isnan(values), read_micros(as_arrow(keys))
        other, ends = (
            present & np.isnan(values),
            np.datetime_as_string(cuts.view("M8[us]"), "auto").tolist(),
        )
    else:
        ends = [str(int(c) if c.is_integer() and abs(c) < 2**63 else c) for c in cuts.tolist()]
    names = [f"(-inf, {ends[0]})", *(f"[{a}, {b})" for a, b in pairwise([*ends, "inf"]))]
    codes = pa.array(np.searchsorted(cuts, values, "right"), mask=np.isnan(values))
    column = pa.DictionaryArray.from_arrays(codes, pa.array(names, pa.large_string()))
    if other.any():
        texts = as_arrow(keys).cast(pa.large_string())
        column = if_else(pa.array(other), texts, column.dictionary_decode())
    return Keys.from_column(column)


class _First(Recount):
    def __init__(self, bins: Bins, sketch: Callable[[Rows], Sketch], last: bool) -> None:
        self._bins, self._sketch, self._last = bins, sketch, last

    def find_candidates(self, first: Bundle) -> list[Array]:
        return self._bins.cuts(first)

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        return self._sketch(self._bins.applied(candidates, rows))

    def finish(self, first: Bundle, second: Sketch | None) -> Sketch:
        require_same_rows(second is not None)
        assert second is not None
        return (
            second
            if self._last
            else Bundle.from_parts(Tally.from_arrays(0, self._bins.cuts(first)), second)
        )


class _Around:
    """The cuts travel before the inner pass's sketch, and before its candidates."""

    def __init__(self, bins: Bins, inner: Any, last: bool, noted: _Noting | None) -> None:
        self._bins, self._inner, self._last, self._noted = bins, inner, last, noted

    def find_candidates(self, first: Bundle) -> list[Array] | None:
        cuts, sketch = first.parts
        own = self._inner.find_candidates(sketch)
        return None if own is None else [*cuts.arrays, *own]

    def finish(self, first: Bundle, second: Any) -> Sketch:
        cuts, sketch = first.parts
        finished: Sketch = self._inner.finish(sketch, second)
        if not self._last:
            return Bundle.from_parts(cuts, finished)
        return finished if self._noted is None else self._noted(finished, cuts.arrays)

    def _inside(self, candidates: list[Array], rows: Rows) -> tuple[list[Array], Rows]:
        return candidates[len(self._bins.fields) :], self._bins.applied(candidates, rows)


class _Recounted(_Around, Recount):
    _inner: Recount

    def recount(self, candidates: list[Array], rows: Rows) -> Sketch:
        return self._inner.recount(*self._inside(candidates, rows))


class _Shuffled(_Around, Shuffle):
    _inner: Shuffle

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        return self._inner.deal(*self._inside(candidates, rows))

    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        return self._inner.reduce(part, pieces)
