"""From a feature's counts in two classes to its weight, with bounds that allow for chance."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, frozen, kernel
from beam_sketch.core._listing import Listing
from beam_sketch.core._lookup import factorize, find, gather
from beam_sketch.core.stored._format import (
    require,
    stored_array,
    stored_hashes,
    stored_keys,
    stored_number,
)
from beam_sketch.sketches.learned._runs import DesignEffects, effects_on, widest_effects

COLUMNS = ("feature", "weight", "count", "positives", "lower", "upper")
# The chance that any of the features looked at has a weight outside its bounds.
_RISK = 0.05
BY_CHANCE = "nothing listed stands out from chance: all the bounds take in 0"


@kernel
def _least_log_odds(hits: Array, misses: Array, surprises: Array) -> Array:
    """The log odds under which so many hits have a Chernoff bound of e**-surprise.

    Without a hit there is no such limit, and it is given as if there were one.
    """
    found = np.empty(hits.size)
    for at in range(hits.size):
        a, b, surprise = max(hits[at], 1.0), float(misses[at]), surprises[at]
        best = a * math.log(a / (a + b)) + b * math.log(max(b, 1.0) / (a + b))
        # The divergence is convex, so Newton's steps from below never pass the root.
        odds = (best - surprise) / a
        for _ in range(100):
            excess = best - a * odds + (a + b) * math.log1p(math.exp(odds)) - surprise
            step = excess / (a - (a + b) / (1 + math.exp(-odds)))
            odds += step
            if step < 1e-7:
                break
        found[at] = odds
    return found


def sureness(row: Mapping[str, Any], weight: str) -> tuple[float, ...]:
    """What results rank by: how large the weight surely is, or below 0 if it may be chance."""
    if row["lower"] is None:  # Asked for by name, and never counted.
        return (-math.inf,)
    return (merit_of(row[weight], row["lower"], row["upper"]),)


class Evidence(NamedTuple):
    """Features, and bounds on their counts in a line for negatives and one for positives."""

    hashes: Array
    names: Array
    least: Array
    most: Array
    # The rows of each class, and at least the number of features that they have.
    rows: Array
    looked_at: int
    # For each feature, the sum of a hash of each row that has it; None where none can be twins.
    marks: Array | None = None
    # By column, how many rows tell as much as one independent row does.
    effects: DesignEffects = MappingProxyType({})

    @property
    def is_whole(self) -> bool:
        """Whether it has every feature."""
        return len(self.hashes) >= self.looked_at

    def __deepcopy__(self, memo: Any) -> "Evidence":
        return self

    def take(self, places: Array) -> Self:
        least, most = self.least[:, places], self.most[:, places]
        marks = None if self.marks is None else self.marks[places]
        return self._replace(
            hashes=self.hashes[places],
            names=self.names[places],
            least=least,
            most=most,
            marks=marks,
        )

    def strongest(self, k: int | None, learnt: Array | None = None) -> Array:
        """The places of the `k` features that `sureness` puts first."""
        weights, _, _, lower, upper = self._columns(learnt)
        merit = merit_of(weights, lower, upper)
        chosen = np.argsort(-merit, kind="stable")[:k]
        return chosen[np.lexsort((np.array(list(map(str, self.names[chosen]))), -merit[chosen]))]

    def listing(self, k: int | None, learnt: Array | None = None) -> Listing:
        """`learnt` weights, one for each feature, stand in place of those that the counts give."""
        if not self.rows.all():
            return Listing.of_rows(COLUMNS, [])
        chosen, warnings = (self.strongest(k, learnt), []) if learnt is not None else self._once(k)
        own = self.take(chosen)
        found = own.rows_of(None if learnt is None else learnt[chosen])
        if len(chosen) and not ((found["lower"] > 0) | (found["upper"] < 0)).any():
            warnings.append(BY_CHANCE)
        if width := int((own.most - own.least).sum(axis=0).max(initial=0)):
            warnings.append(
                f"counts may be off by {-(-width // 2) + 1:,}, which the bounds allow for, and "
                "rare features may be missed; raise budget"
            )
        return Listing({"feature": own.names.tolist(), **found}, warnings)

    def _once(self, k: int | None) -> tuple[Array, list[str]]:
        """The strongest, where the first by name stands for all that mark the same rows."""
        if self.marks is None:
            return self.strongest(k), []
        codes, firsts = factorize(
            hash_tuples([a.view(np.uint64) for a in (self.marks, *self.least)])
        )
        sizes = np.bincount(codes)
        leaders = firsts[self.take(firsts).strongest(k)]
        twins = np.flatnonzero(np.isin(codes, codes[leaders]))
        twins = twins[np.argsort(list(map(str, self.names[twins])), kind="stable")]
        leaders = np.sort(twins[np.unique(codes[twins], return_index=True)[1]])
        chosen = leaders[self.take(leaders).strongest(None)]
        if len(twins) == len(chosen):
            return chosen, []
        first = chosen[sizes[codes[chosen]] > 1][0]
        name, other = self.names[twins[codes[twins] == codes[first]][:2]]
        return chosen, [twins_warning(len(twins) - len(chosen), name, other)]

    def rows_of(self, learnt: Array | None = None) -> dict[str, Array]:
        return dict(zip(COLUMNS[1:], self._columns(learnt), strict=True))

    def plus(self, other: Self) -> Self | None:
        """The exact counts over the rows of both, if each has all of its features."""
        if not (self.is_whole and other.is_whole):
            return None
        hashes, firsts = np.unique(np.concatenate([self.hashes, other.hashes]), return_index=True)
        ours, theirs = (
            np.stack([gather(line, find(side.hashes, hashes)) for line in side.least])
            for side in (self, other)
        )
        names, counts = np.concatenate([self.names, other.names])[firsts], ours + theirs
        marks = None
        if self.marks is not None and other.marks is not None:
            marks = gather(self.marks, find(self.hashes, hashes))
            marks += gather(other.marks, find(other.hashes, hashes))
        rows, effects = self.rows + other.rows, widest_effects(self.effects, other.effects)
        return type(self)(hashes, names, counts, counts, rows, len(hashes), marks, effects)

    def state(self) -> list[Any]:
        """Of exact counts."""
        return [
            self.hashes,
            self.names,
            self.least,
            self.rows,
            self.looked_at,
            *([] if self.marks is None else [self.marks]),
        ]

    @classmethod
    def restored(cls, state: list[Any]) -> Self:
        hashes, rows = stored_hashes(state[0]), stored_array(state[3], np.int64, 2)
        counts = stored_array(state[2], np.int64, 2, len(hashes))
        require(((counts >= 0) & (counts <= rows[:, None])).all(), "bad counts")
        names = stored_keys(state[1], len(hashes))
        marks = stored_array(state[5], np.int64, len(hashes)) if len(state) > 5 else None
        return cls(hashes, names, counts, counts, rows, int(stored_number(state[4])), marks)

    def _columns(self, learnt: Array | None) -> tuple[Array, ...]:
        effects = effects_on(self.names, self.effects)
        return bounded_weights(self.least, self.most, self.rows, self.looked_at, learnt, effects)


def bounded_weights(
    least: Array,
    most: Array,
    rows: Array,
    looked_at: Array | int,
    learnt: Array | None = None,
    design_effect: Array | float = 1.0,
) -> tuple[Array, ...]:
    """The columns after the feature's, from the fields of an `Evidence` or of one a feature."""
    counts = most - (most - least) // 2
    negatives, positives = counts.astype(np.float64)
    odds = np.maximum(rows[1], 1) / np.maximum(rows[0], 1)
    # An empty class counts as half a row, or less if chance would put less than one there.
    hits = np.where(positives > 0, positives, 1 / (2 + 1 / (odds * negatives.clip(1))))
    misses = np.where(negatives > 0, negatives, 1 / (2 + odds / positives.clip(1)))
    weights = np.log(hits / misses / odds)
    # Asking for so many times the surprise is the same as dividing the counts by the design effect.
    surprise = np.full(least.shape[1], design_effect * np.log(2 * np.maximum(looked_at, 1) / _RISK))
    lower = _least_log_odds(frozen(least[1]), frozen(most[0]), surprise)
    upper = -_least_log_odds(frozen(least[0]), frozen(most[1]), surprise)
    lower = np.minimum(lower - np.log(odds), weights)
    upper = np.maximum(upper - np.log(odds), weights)
    # Without a row of one class, nothing shows that a feature leans towards that class.
    lower = np.where(least[1] > 0, lower, np.minimum(lower, 0))
    upper = np.where(least[0] > 0, upper, np.maximum(upper, 0))
    shown = weights if learnt is None else learnt
    weights, lower, upper = (column.round(4) + 0.0 for column in (shown, lower, upper))
    return weights, counts.sum(axis=0), counts[1], lower, upper


def merit_of(weights: Any, lower: Any, upper: Any) -> Any:
    return np.minimum(np.abs(weights), np.maximum(lower, -upper))


def twins_warning(count: int, name: Any, other: Any) -> str:
    return (
        f"left out {count:,} that mark the same rows as a listed feature, "
        f"as {other!r} does for {name!r}"
    )
