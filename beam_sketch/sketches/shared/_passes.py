"""Small sketches from which questions that make several passes are built. Users never see them.

- A `Bundle` is several sketches that travel as one.
- A `RowSample` is a uniform sample of rows, from which a first pass picks its candidates.
- A `Tally` holds the counters of a later pass.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from beam_sketch.core._errors import InputError, MergeError
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._murmur import derive_words, hash_word
from beam_sketch.core._parameters import check_fits, check_integer, check_seed
from beam_sketch.core._sketch import Sketch, Summary
from beam_sketch.core._weights import read_weighted_rows
from beam_sketch.sketches.shared._inputs import select_fields


class Bundle(Summary, kind="bundle"):
    """A list of sketches, each of which merges with the one at its position in another bundle.

    A bundle may leave off empty sketches at its end.
    """

    def __init__(self) -> None:
        # The question that makes a bundle decides what each position holds, and reads it there.
        self.parts: list[Any] = []

    @classmethod
    def from_parts(cls, *parts: Sketch) -> Self:
        bundle = cls()
        bundle.parts = list(parts)
        return bundle

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def max_bytes(self) -> int:
        return sum(part.max_bytes for part in self.parts)

    def _merge(self, other: Self) -> None:
        for part, other_part in zip(self.parts, other.parts, strict=False):
            part.merge(other_part)
        self.parts += [part.copy() for part in other.parts[len(self.parts) :]]

    def _dump_state(self) -> dict[str, Any]:
        return {"parts": self.parts}

    def _load_state(self, state: dict[str, Any]) -> None:
        self.parts = list(state["parts"])
        require(all(isinstance(part, Sketch) for part in self.parts), "a part is no sketch")


def read_table_columns(
    items: Column, weights: Column | None, columns: int | Sequence[str]
) -> tuple[Keys, ...]:
    """Return the columns of an update that takes no weights, without the rows that lack a value.

    `columns` is their number, or the names by which to pick them from a table.
    """
    if weights is not None:
        raise InputError("this sketch counts each row once and takes no weights")
    if isinstance(columns, int):
        return read_weighted_rows(items, None).keys.split(columns)
    return read_weighted_rows(select_fields(items, columns), None).keys.split(len(columns))


def make_row_ids(columns: Sequence[Keys], first: int) -> Array:
    """Make ids for rows that come with none, from their content and their number, from `first`."""
    numbers = np.arange(first, first + len(columns[0]), dtype=np.uint64)
    return hash_tuples([numbers, *(column.hashes for column in columns)])


class RowSample(Sketch, kind="row_sample"):
    """A uniform sample of `size` rows. A row has a 64-bit word, such as a hash, for each column.

    A row's *priority* is the seeded hash of its id, and the rows of lowest priority are kept. So
    with ids given to `add`, the sample is the same however the input is split. `update` has none,
    and makes them from each row's content and its number in this sketch.
    """

    def __init__(self, columns: int = 1, size: int = 1024, seed: int = 0) -> None:
        self._columns = check_integer("columns", columns)
        self._size = check_integer("sample_size", size)
        self._seed = check_seed(seed)
        # `_absorb` holds the sample and up to as many new rows at once.
        check_fits(2 * self.max_bytes, f"a sample of {size} rows and {columns} columns")
        # The number of rows seen.
        self.total = 0
        # The sample, by ascending priority and so in random order. `rows` is [column, row].
        self._priorities: Array = np.empty(0, np.uint64)
        self.rows: Array = np.empty((columns, 0), np.uint64)

    @property
    def parameters(self) -> dict[str, Any]:
        return {"columns": self._columns, "size": self._size, "seed": self._seed}

    @property
    def max_bytes(self) -> int:
        return 8 * self._size * (self._columns + 1)  # A row's words, and its priority.

    @property
    def is_complete(self) -> bool:
        """Whether the sample holds every row that was seen."""
        return self.total <= self._size

    def update(self, items: Column, weights: Column | None = None) -> Self:
        columns = read_table_columns(items, weights, self._columns)
        return self.add([column.hashes for column in columns], make_row_ids(columns, self.total))

    def add(self, columns: Sequence[Array], ids: Array) -> Self:
        """Add rows of 64-bit words, each with an id that no other row has."""
        salt = derive_words(self._seed, 1)[0]  # One random word for this seed.
        priorities = hash_word(as_readonly(ids.view(np.uint64) ^ salt), seed=0)
        lowest = self._find_lowest(priorities)
        rows = np.stack([column[lowest].view(np.uint64) for column in columns])
        self._absorb(priorities[lowest], rows, len(ids))
        return self

    def decorrelate(self, other: Self, *, surely: bool) -> Self:
        """Return this sample, made fit to merge with one whose rows may have had the same ids.

        Rows with equal ids would be kept or dropped together, which biases the merged sample. So
        the result is a copy whose rows have new priorities: the lowest of `total` random ones.

        That is done if the two samples share a priority, or if the caller passes `surely` because
        it knows that the ids are not unique. Otherwise this sample is returned as it is.
        """
        if not (self.total and other.total):
            return self
        if not surely and not np.isin(self._priorities, other._priorities).any():
            return self
        # The fresh randomness is seeded by both samples, so the merge is repeatable.
        totals = [np.array([sample.total], np.uint64) for sample in (self, other)]
        sums = [sample._priorities.sum(keepdims=True) for sample in (self, other)]
        count = len(self._priorities)
        counters = hash_tuples(totals + sums) + np.arange(2 * count, dtype=np.uint64)
        # The first half of these draws the priorities, and the second half shuffles the rows.
        words = hash_word(as_readonly(counters), seed=0)
        fresh = self.copy()
        fresh._priorities = _draw_lowest_priorities(words[:count], self.total)
        fresh.rows = self.rows[:, np.argsort(words[count:])]
        return fresh

    def _find_lowest(self, priorities: Array) -> Array:
        """Return the rows of the `size` lowest priorities, ascending, without sorting them all."""
        candidates = np.arange(len(priorities))
        if len(priorities) > self._size:
            # Priorities are uniform, so this share of their range holds about `size` of them plus
            # four standard deviations. In the rare case that it holds too few, all are sorted.
            share = min((self._size + 4 * self._size**0.5) / len(priorities), 1)
            low_rows = np.flatnonzero(priorities <= np.uint64(int(share * _MAX_FLOAT_WORD)))
            if len(low_rows) >= self._size:
                candidates = low_rows
        return candidates[np.argsort(priorities[candidates])[: self._size]]

    def _absorb(self, priorities: Array, rows: Array, total: int) -> None:
        """Merge in a sample that was taken from `total` further rows."""
        if len(self._priorities) == self._size:
            is_lower = priorities < self._priorities[-1]
            priorities = priorities[is_lower]
            rows = rows[:, is_lower]
        priorities = np.concatenate([self._priorities, priorities])
        lowest = np.argsort(priorities, kind="stable")[: self._size]
        self._priorities = priorities[lowest]
        self.rows = np.concatenate([self.rows, rows], axis=1).take(lowest, axis=1)
        self.total += total

    def _merge(self, other: Self) -> None:
        self._absorb(other._priorities, other.rows, other.total)

    def _dump_state(self) -> dict[str, Any]:
        return {"total": self.total, "priorities": self._priorities, "rows": self.rows}

    def _load_state(self, state: dict[str, Any]) -> None:
        self.total = read_total(state["total"])
        self._priorities = read_array(state["priorities"], np.uint64, None)
        require(len(self._priorities) == min(self.total, self._size), "its sample is incomplete")
        require(type(self.total) is int, "a total is not whole")
        require((self._priorities[1:] >= self._priorities[:-1]).all(), "its sample is out of order")
        self.rows = read_array(state["rows"], np.uint64, self._columns, len(self._priorities))


# The largest 64-bit word that a float holds exactly.
_MAX_FLOAT_WORD = 2**64 - 2**11


def _draw_lowest_priorities(words: Array, total: int) -> Array:
    """Return the lowest of `total` random priorities, ascending: one for each of these words.

    The gaps between sorted exponential numbers are exponential themselves (Renyi), so the lowest
    are drawn without drawing the rest. `1 - exp(-x)` then makes them uniform, in the same order.
    """
    # The top 53 bits, which are all that a float holds, as a fraction below 1.
    uniform = (words >> np.uint64(11)).astype(np.float64) * 2.0**-53
    gaps = -np.log1p(-uniform) / (total - np.arange(len(words)))
    lowest = -np.expm1(-np.cumsum(gaps))
    return np.asarray((np.minimum(lowest, 1 - 2.0**-53) * 2.0**64).astype(np.uint64))


class Tally(Summary, kind="tally"):
    """Arrays of counts that add up across workers, element by element.

    The candidates of the pass before decide what each element counts. A tally without arrays has
    counted nothing yet, and merges with any other.
    """

    def __init__(self) -> None:
        # The number of rows that were counted.
        self.rows = 0
        self.arrays: list[Array] = []

    @classmethod
    def from_arrays(cls, rows: int, arrays: Sequence[Array]) -> Self:
        tally = cls()
        tally.rows = rows
        tally.arrays = list(arrays)
        return tally

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def max_bytes(self) -> int:
        return sum(array.nbytes for array in self.arrays)

    def _merge(self, other: Self) -> None:
        if not self.arrays:
            self.arrays = [array.copy() for array in other.arrays]
        elif other.arrays:
            if [array.shape for array in self.arrays] != [array.shape for array in other.arrays]:
                raise MergeError("cannot merge counts of different candidates")
            pairs = zip(self.arrays, other.arrays, strict=True)
            self.arrays = [array + other_array for array, other_array in pairs]
        self.rows += other.rows

    def _dump_state(self) -> dict[str, Any]:
        return {"rows": self.rows, "arrays": self.arrays}

    def _load_state(self, state: dict[str, Any]) -> None:
        self.rows = read_total(state["rows"])
        self.arrays = list(state["arrays"])
        require(all(isinstance(array, np.ndarray) for array in self.arrays), "a tally is no array")
