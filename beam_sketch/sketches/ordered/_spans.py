"""Each letter's events as spans of time, which are joined as in a q-digest.

A place is a time and a sequence number, read as one number of 128 bits. A span belongs to the
smallest dyadic range of places that holds it. A letter's spans are listed as an in-order walk meets
those ranges, so the spans within any range are neighbours. When there are too many, all those in a
range are joined if their weight is at most one limit, the lowest that makes room.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._format import require, stored_array
from beam_sketch.core._kernel import Array, frozen, inlined, kernel
from beam_sketch.core._lookup import sorted_by_code
from beam_sketch.sketches.ordered._events import place_order

_SIGN = np.uint64(1 << 63)
# Each span's letter, its first time and sequence and its last ones as four lines, and its weight.
_Arrays = tuple[Array, Array, Array]


@inlined
def _filled(bits: Any) -> Any:
    """With every bit below the highest one set."""
    for shift in (1, 2, 4, 8, 16, 32):
        bits |= bits >> np.uint64(shift)
    return bits


@inlined
def _range_bits(ends: Array, first: int, last: int) -> tuple[Any, Any]:
    """The free bits of the smallest range that holds the start of one span and the end of one."""
    time = np.uint64(ends[0, first] ^ ends[2, last])
    if time:
        return _filled(time), ~np.uint64(0)
    return time, _filled(np.uint64(ends[1, first] ^ ends[3, last]))


@inlined
def _turn(letters: Array, ends: Array, at: int) -> tuple[Any, Any, Any, Any]:
    """When the walk meets a span: at the middle of its range, before an instant that lies there."""
    high, low = _range_bits(ends, at, at)
    time = (np.uint64(ends[2, at]) ^ _SIGN) & ~(high >> np.uint64(1))
    sequence = (np.uint64(ends[3, at]) ^ _SIGN) & ~(low if high else low >> np.uint64(1))
    return letters[at], time, sequence, np.uint64(low == 0)


@kernel
def _interleaved(letters: Array, ends: Array, cut: int) -> Array:
    """The order of two lists of spans, of which the second starts at `cut`."""
    order, one, other = np.empty(letters.size, np.int64), 0, cut
    for at in range(order.size):
        first = other == order.size or (
            one < cut and _turn(letters, ends, one) <= _turn(letters, ends, other)
        )
        order[at] = one if first else other
        one, other = one + first, other + (not first)
    return order


@kernel
def _costs(spans: _Arrays) -> Array:
    """For each span, the weight of the smallest range that holds it and the one before it."""
    letters, ends, weights = spans
    costs = np.full(letters.size, np.inf)
    # The ranges that are still open, widest first: their bits, their gap, the weight before them.
    highs, lows = np.empty(letters.size, np.uint64), np.empty(letters.size, np.uint64)
    gaps, befores = np.empty(letters.size, np.int64), np.empty(letters.size)
    depth, so_far = 0, 0.0
    for at in range(1, letters.size + 1):
        before, so_far = so_far, so_far + weights[at - 1]
        same = at < letters.size and letters[at] == letters[at - 1]
        high = low = np.uint64(0)
        if same:
            for first, last in ((at - 1, at - 1), (at - 1, at), (at, at)):
                bits = _range_bits(ends, first, last)
                high, low = high | bits[0], low | bits[1]
        while depth and (not same or (highs[depth - 1], lows[depth - 1]) < (high, low)):
            depth -= 1
            before = befores[depth]
            # Events of one instant are joined at no cost.
            costs[gaps[depth]] = so_far - before if lows[depth] else -1.0
        if same:
            if depth and (highs[depth - 1], lows[depth - 1]) == (high, low):
                before = befores[depth - 1]
            highs[depth], lows[depth], gaps[depth], befores[depth] = high, low, at, before
            depth += 1
        else:
            so_far = 0.0
    return costs


@kernel
def _joined(spans: _Arrays, starts: Array) -> _Arrays:
    """One span from each that `starts` a run."""
    letters, ends, weights = spans
    size, at = starts.sum(), -1
    owners, joined, sums = np.empty(size, np.int32), np.empty((4, size), np.int64), np.zeros(size)
    for span in range(letters.size):
        at += starts[span]
        if starts[span] or (ends[0, span], ends[1, span]) < (joined[0, at], joined[1, at]):
            joined[0, at], joined[1, at] = ends[0, span], ends[1, span]
        if starts[span] or (ends[2, span], ends[3, span]) > (joined[2, at], joined[3, at]):
            joined[2, at], joined[3, at] = ends[2, span], ends[3, span]
        owners[at] = letters[span]
        sums[at] += weights[span]
    return owners, joined, sums


@kernel
def _sweep(earlier: _Arrays, later: _Arrays, height: int, width: int) -> Array:
    """By later letter and earlier one, the products of weights where one rank is below the other.

    Each side has letters, ascending ranks and weights.
    """
    sums, seen, at = np.zeros((height, width)), np.zeros(width), 0
    for span in range(later[0].size):
        while at < earlier[0].size and earlier[1][at] < later[1][span]:
            seen[earlier[0][at]] += earlier[2][at]
            at += 1
        line, weight = sums[later[0][span]], later[2][span]
        for letter in range(width):
            line[letter] += weight * seen[letter]
    return sums


class Spans(NamedTuple):
    """These arrays are replaced, never written to."""

    letters: Array
    ends: Array
    weights: Array

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty(0, np.int32), np.empty((4, 0), np.int64), np.empty(0))

    @classmethod
    def of_events(cls, letters: Array, places: Array, weights: Array, size: int) -> "Spans":
        """Events of the letter -1 are left out. A place has a time, and maybe a sequence."""
        in_order = len(places) == 1 and (places[0, 1:] >= places[0, :-1]).all()
        order = None if in_order else place_order(places)
        codes = (letters if order is None else letters[order]) + np.int32(1)
        rows, starts = sorted_by_code(codes, int(codes.max(initial=0)) + 1)
        rows = rows[starts[1] :] if order is None else order[rows[starts[1] :]]
        ends = np.zeros((4, len(rows)), np.int64)
        for part, line in enumerate(places):
            ends[part] = ends[part + 2] = line[rows]
        amounts = weights[rows].astype(np.float64) if weights.size else np.ones(len(rows))
        owners = np.repeat(np.arange(len(starts) - 2, dtype=np.int32), np.diff(starts[1:]))
        return cls(owners, ends, amounts).within(size)

    def take(self, spans: Array) -> "Spans":
        return Spans(self.letters[spans], self.ends.take(spans, axis=1), self.weights[spans])

    def renamed(self, codes: Array) -> "Spans":
        """With other numbers for the letters, and without those that get -1."""
        renamed = self._replace(letters=codes[self.letters])
        return renamed if (codes >= 0).all() else renamed.take(np.flatnonzero(renamed.letters >= 0))

    def plus(self, other: "Spans", size: int) -> "Spans":
        both = Spans(*(np.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))
        return both.take(_interleaved(both.letters, both.ends, len(self.letters))).within(size)

    def within(self, size: int) -> "Spans":
        """At most `size` spans, which is no less than the number of letters."""
        arrays = frozen(self.letters), frozen(self.ends), frozen(self.weights)
        costs = _costs(arrays)
        limit = -1 if len(costs) <= size else np.partition(costs, -size - 1)[-size - 1]
        return Spans(*_joined(arrays, costs > max(limit, -1)))

    def pairs(self, firsts: Array, seconds: Array, sizes: tuple[int, int]) -> tuple[Array, Array]:
        """For each two letters, the weight of their pairs that are surely in order, and maybe.

        `firsts` and `seconds` give each letter's line and column in the answers, or -1.
        """
        own = self.take(np.flatnonzero(((firsts >= 0) | (seconds >= 0))[self.letters]))
        places = np.concatenate([own.ends[:2], own.ends[2:]], axis=1)
        order = place_order(places if places[1].any() else places[:1])
        ranks = np.zeros(len(order), np.int64)
        np.cumsum((places[:, order[1:]] != places[:, order[:-1]]).any(axis=0), out=ranks[1:])
        is_last, spans = np.divmod(order, max(len(own.letters), 1))

        def side(codes: Array, last: bool) -> _Arrays:
            letters = codes[own.letters[spans]]
            kept = np.flatnonzero((is_last == last) & (letters >= 0))
            return letters[kept], ranks[kept], own.weights[spans[kept]]

        surely, maybe = (
            _sweep(side(firsts, last), side(seconds, not last), sizes[1], sizes[0]).T
            for last in (True, False)
        )
        return surely, maybe

    def tied(self, letters: int) -> Array:
        """For each letter, the sum of the squared weights of its spans that are one instant."""
        instant = (self.ends[:2] == self.ends[2:]).all(axis=0)
        return np.bincount(self.letters, np.square(self.weights) * instant, letters)

    def stored(self, letters: int) -> dict[str, Array]:
        return {
            "sizes": np.bincount(self.letters, minlength=letters),
            "weights": stored_weights(self.weights),
            **stored_ends(self.ends),
        }

    @classmethod
    def restored(cls, state: dict[str, Any], letters: int, size: int) -> Self:
        sizes, weights = stored_array(state["sizes"], np.int64, letters), state["weights"]
        require(((sizes >= 0) & (sizes <= size)).all() and sizes.sum() <= size, "too many spans")
        owners = np.repeat(np.arange(letters, dtype=np.int32), sizes)
        weights = stored_array(weights, float if weights.dtype == float else np.int64, len(owners))
        require((np.isfinite(weights) & (weights >= 0)).all(), "a weight is amiss")
        return cls(owners, restored_ends(state, len(owners)), weights.astype(np.float64))


def stored_weights(weights: Array) -> Array:
    """Whole numbers are packed in fewer bytes."""
    whole = (weights < 2**53).all() and (weights == np.floor(weights)).all()
    return weights.astype(np.int64) if whole else weights


def stored_ends(ends: Array) -> dict[str, Array]:
    """Lines that are apart, each of which is packed in as few bytes as it needs."""
    return {
        "time": ends[0],
        "sequence": ends[1],
        "lasts": ends[2] - ends[0],
        "runs": ends[3] - ends[1],
    }


def restored_ends(state: dict[str, Any], size: int) -> Array:
    lines = ("time", "sequence", "lasts", "runs")
    ends = np.stack([stored_array(state[name], np.int64, size) for name in lines])
    ends[2:] += ends[:2]
    backwards = (ends[2] < ends[0]) | ((ends[2] == ends[0]) & (ends[3] < ends[1]))
    require(not backwards.any(), "a span ends before it starts")
    return ends
