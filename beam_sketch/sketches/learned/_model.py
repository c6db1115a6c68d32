"""One linear model in a fixed size, trained by online gradient descent.

This is Algorithms 1 and 2 of Tai, Sharan, Bailis and Valiant. The model has two parts:

- The *table* is a Count-Sketch of weights. Each of its `depth` lines hashes a feature to one *cell*
  and a sign, and the median over the lines recovers the feature's weight. A cell is the paper's z
  times the root of the depth, and so estimates a weight directly.
- The *active set* holds the `capacity` largest weights by name. A feature whose estimate outgrows
  the smallest of them is *promoted*, and that one is *evicted* to the table. In the AWM-Sketch an
  active weight is used in place of the table's. In the WM-Sketch it is only a copy, kept so that
  the feature can be named.

Weights compete by their *rank*: the absolute value or, for a one-sided rule, the weight itself.
Stored weights are true weights divided by `scale`, so that L2 decay is one multiplication.

An *example* is a row of `Features`: some named *features*, each with a value. Its *score* is the
sum of each value times its feature's weight, plus the *bias*. The WM-Sketch is the paper's
Weight-Median sketch, and the AWM-Sketch is its active-set variant.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from beam_sketch.core._errors import InputError
from beam_sketch.core._format import read_array, read_hashes, read_key_values, require
from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel
from beam_sketch.core._keys import to_object_array
from beam_sketch.core._lookup import find_hashes, gather
from beam_sketch.core._murmur import to_bucket
from beam_sketch.sketches.learned._features import Features

# Two factors on the learning rate, which moves evenly from the first to the second over one call.
Taper: TypeAlias = tuple[float, float]
NO_TAPER: Taper = (1.0, 1.0)

# The scale is folded into the weights long before a float32 could overflow from its inverse.
_MIN_SCALE = 1e-6


class Rule(NamedTuple):
    """How a model learns."""

    # Step t has the size rate / (1 + rate * l2 * t), and `l2` pulls all weights towards 0.
    rate: float
    l2: float
    # The smoothed hinge loss, in place of the logistic.
    hinge: bool = False
    learns_bias: bool = True
    # True for the AWM-Sketch, and False for the WM-Sketch.
    active_set: bool = True
    # Whether only positive weights are worth keeping.
    one_sided: bool = False


@dataclasses.dataclass(frozen=True)
class Model:
    """A sketched weight vector. It never changes, so a failed update leaves a sketch as it was."""

    rule: Rule
    capacity: int
    # The table: for each line, the multiplier that is its hash function, and its float32 cells.
    multipliers: Array
    cells: Array
    # The active set, by ascending hash.
    hashes: Array
    active_weights: Array
    names: Array
    scale: float = 1.0
    bias: float = 0.0
    # Steps along the schedule of learning rates.
    steps: float = 0.0

    @classmethod
    def make_empty(cls, rule: Rule, capacity: int, multipliers: Array, width: int) -> "Model":
        return cls(
            rule,
            capacity,
            multipliers,
            cells=np.zeros((len(multipliers), width), np.float32),
            hashes=np.empty(0, np.uint64),
            active_weights=np.empty(0, np.float32),
            names=np.empty(0, object),
        )

    def __deepcopy__(self, memo: Any) -> "Model":
        """Share this object among copies of a sketch, as it never changes."""
        return self

    def train(
        self,
        features: Features,
        targets: Array,
        taper: Taper = NO_TAPER,
        find_names: Callable[[Array], list[Any]] | None = None,
    ) -> tuple["Model", Array]:
        """Return the model after these examples, and its score for each just before it learnt it.

        A target is the label, 1 or -1, times the example's weight. `find_names` turns the codes of
        promoted features into their names, which by default are in `features.keys`.
        """
        size = len(self.hashes)
        cells = self.cells.copy()
        active = _ActiveSet(
            hashes=np.zeros(self.capacity + 1, np.uint64),
            weights=np.zeros(self.capacity + 1, np.float32),
            # The entries that the model has get -size to -1, which index its `names`.
            origins=np.arange(-size, self.capacity + 1 - size),
        )
        active.hashes[:size] = self.hashes
        active.weights[:size] = self.active_weights
        examples = _Examples(
            as_readonly(features.starts),
            as_readonly(features.codes),
            features.keys.hashes,
            as_readonly(features.values),
            as_readonly(targets),
        )
        scores = np.empty(len(targets))
        before = _Progress(size, self.scale, self.bias, self.steps)
        after = _descend(
            cells, self.multipliers, active, before, examples, self.rule, taper, scores
        )
        if not all(np.isfinite(array).all() for array in (scores, cells, active.weights)):
            raise InputError("the weights overflowed; scale the features or the weights down")

        order = np.argsort(active.hashes[: after.active_count])
        origins = active.origins[order]
        is_new = origins >= 0
        names = np.empty(after.active_count, object)
        names[is_new] = to_object_array((find_names or features.keys.values)(origins[is_new]))
        names[~is_new] = self.names[origins[~is_new]]
        trained = dataclasses.replace(
            self,
            cells=cells,
            hashes=active.hashes[order],
            active_weights=active.weights[order],
            names=names,
            scale=after.scale,
            bias=after.bias,
            steps=after.steps,
        )
        return trained, scores

    def estimate_weights(self, hashes: Array, average: Callable[..., Array] = np.median) -> Array:
        """Return the weights of any features, given their hashes.

        `average` combines the lines of the table. The median is for reading a weight, and `score`
        passes the mean, as training does.
        """
        columns, signs = self._locate(hashes)
        weights = average(signs * np.take_along_axis(self.cells, columns, axis=1), axis=0)
        if self.rule.active_set:
            entries = find_hashes(self.hashes, hashes)
            weights = np.where(entries >= 0, gather(self.active_weights, entries), weights)
        return self.scale * weights

    def _locate(self, hashes: Array) -> tuple[Array, Array]:
        """Return each feature's column and sign in each line of the table, as the kernels do."""
        # Both results are by line and feature. The high 32 bits of a product pick the column, and
        # the next bit the sign.
        products = self.multipliers[:, None] * hashes
        columns = ((products >> np.uint64(32)) * np.uint64(self.cells.shape[1])) >> np.uint64(32)
        return columns.view(np.int64), 1.0 - 2.0 * ((products >> np.uint64(31)) & np.uint64(1))

    def score(self, features: Features) -> Array:
        """Return each example's weighted sum of features, plus the bias."""
        weights = self.estimate_weights(features.keys.hashes, np.mean)
        terms = weights[features.codes] * features.values
        return np.bincount(features.find_entry_rows(), terms, features.size) + self.bias

    def list_top(self, k: int | None) -> tuple[list[Any], Array]:
        """Return the names and weights of the `k` active features of highest rank. None is all."""
        weights = self.estimate_weights(self.hashes)
        order = self._sort_by_rank(weights)[:k]
        return self.names[order].tolist(), weights[order]

    def _sort_by_rank(self, weights: Array) -> Array:
        """Return the indices of some weights, highest rank first."""
        return np.argsort(-(weights if self.rule.one_sided else np.abs(weights)), kind="stable")

    def average(self, other: "Model", other_share: float) -> "Model":
        """Return the weighted average of two models.

        `other_share` is the other model's part, from 0 to 1. Of the active features of both, those
        of highest rank stay active, and the rest go back to the table.
        """
        share = 1 - other_share
        hashes, first_rows = np.unique(
            np.concatenate([self.hashes, other.hashes]), return_index=True
        )
        names = np.concatenate([self.names, other.names])[first_rows]
        weights = share * self.estimate_weights(hashes) + other_share * other.estimate_weights(
            hashes
        )
        stays_active = np.zeros(len(hashes), bool)
        stays_active[self._sort_by_rank(weights)[: self.capacity]] = True
        cells = np.zeros(self.cells.shape)
        for model, model_share in ((self, share), (other, other_share)):
            is_evicted = ~stays_active[find_hashes(hashes, model.hashes)]
            cells += model_share * model.scale * model._evict(is_evicted)
        return dataclasses.replace(
            self,
            cells=cells.astype(np.float32),
            hashes=hashes[stays_active],
            active_weights=weights[stays_active].astype(np.float32),
            names=names[stays_active],
            scale=1.0,
            bias=share * self.bias + other_share * other.bias,
            steps=share * self.steps + other_share * other.steps,
        )

    def _evict(self, is_evicted: Array) -> Array:
        """Return a copy of the table with some active weights written in.

        `is_evicted` is a mask over the active set. Such a weight replaces what its cell held, and
        several that share a cell are averaged. The WM-Sketch has them in its table already.
        """
        cells = self.cells.astype(np.float64)
        if self.rule.active_set:
            columns, signs = self._locate(self.hashes[is_evicted])
            signed_weights = signs * self.active_weights[is_evicted]
            for line, line_columns, weights in zip(cells, columns, signed_weights, strict=True):
                distinct_columns, codes = np.unique(line_columns, return_inverse=True)
                line[distinct_columns] = np.bincount(codes, weights) / np.bincount(codes)
        return cells

    def to_state(self) -> dict[str, Any]:
        """Return what to store. Of a table that is mostly zeros, only the filled cells are."""
        filled = np.flatnonzero(self.cells)
        is_sparse = 2 * len(filled) < self.cells.size
        return {
            "filled": filled if is_sparse else None,
            "cells": self.cells.ravel()[filled] if is_sparse else self.cells.ravel(),
            "hashes": self.hashes,
            "held": self.active_weights,
            "names": self.names,
            "numbers": np.array([self.scale, self.bias, self.steps]),
        }

    def with_state(self, state: dict[str, Any]) -> "Model":
        """Return a stored model that has the rule and the dimensions of this one."""
        cells = np.zeros(self.cells.size, np.float32)
        filled = np.arange(cells.size)
        if state["filled"] is not None:
            filled = read_array(state["filled"], np.int64, None)
            require(((filled >= 0) & (filled < cells.size)).all(), "a cell is outside the table")
        cells[filled] = read_array(state["cells"], np.float32, len(filled))
        hashes = read_hashes(state["hashes"])
        require(len(hashes) <= self.capacity, "it holds more features than its capacity")
        weights = read_array(state["held"], np.float32, len(hashes))
        numbers = read_array(state["numbers"], np.float64, 3)
        are_finite = all(np.isfinite(array).all() for array in (cells, weights, numbers))
        require(are_finite, "a weight is not finite")
        scale, bias, steps = numbers.tolist()
        require(0 < scale <= 1 and steps >= 0, "its scale or its step is out of range")
        return dataclasses.replace(
            self,
            cells=cells.reshape(self.cells.shape),
            hashes=hashes,
            active_weights=weights,
            names=read_key_values(state["names"], len(hashes)),
            scale=scale,
            bias=bias,
            steps=steps,
        )


class _ActiveSet(NamedTuple):
    """The active set during training, as *entries* in no order. A spare last entry means none."""

    hashes: Array
    weights: Array
    # Where each entry's name is: the code of a feature that this call promoted or, if negative, an
    # index from the end of the names that the model had.
    origins: Array


class _Examples(NamedTuple):
    """The arrays of a `Features`, with its keys as hashes, and a target for each row."""

    starts: Array
    codes: Array
    hashes: Array
    values: Array
    targets: Array


class _Progress(NamedTuple):
    """The numbers of a model that training changes."""

    active_count: int
    scale: float
    bias: float
    steps: float


@kernel
def _descend(
    cells: Array,
    multipliers: Array,
    active: _ActiveSet,
    progress: _Progress,
    examples: _Examples,
    rule: Rule,
    taper: Taper,
    scores: Array,
) -> _Progress:
    """Learn from each example in turn, changing `cells` and `active` in place.

    `scores` gets what was predicted for each example before the model learnt from it. The steps are
    in one function because this is the hot loop of all training.
    """
    active_hashes, weights, origins = active
    active_count, scale, bias, steps = progress
    starts, codes, hashes, values, targets = examples
    depth, width = cells.shape
    capacity = active_hashes.size - 1
    first_multiplier = multipliers[0]
    first_line = cells[0]
    # `mirror` lets `_rank` serve both kinds of rule without a branch.
    mirror = 1.0 if rule.one_sided else -1.0
    scratch = np.empty(depth)

    # Two indexes over the entries. `slots` is a hash table (see `_find_slot`). `heap` has the entry
    # of lowest floor at its root, and `positions` says where each entry is in it. The heap is lazy:
    # an entry's floor is at most its rank, and is put right only at the root. So a weight that
    # grows, or shrinks no lower than before, costs the heap nothing.
    slots = _make_empty_slots(capacity)
    heap = np.empty(capacity, np.uint32)
    positions = np.empty(capacity, np.uint32)
    floors = np.empty(capacity)
    for new in range(active_count):
        slots[_find_slot(slots, active_hashes, active_hashes[new])] = new
        positions[new] = new
        _set_floor(heap, positions, floors, new + 1, np.int64(new), _rank(weights[new], mirror))

    # The features of one example. The *hits* have an active weight, and the *misses* use the table.
    longest = 0
    for row in range(targets.size):
        longest = max(longest, starts[row + 1] - starts[row])
    hit_entries = np.empty(longest, np.uint32)
    hit_values = np.empty(longest)
    # Each miss's index into `codes` and `values`, and its column and sign in the first line.
    miss_indices = np.empty(longest, np.uint64)
    miss_columns = np.empty(longest, np.uint64)
    miss_signs = np.empty(longest)

    for row in range(targets.size):
        # 1. Sort the features. Each is written to both lists, and only one grows, to save a branch.
        hits = misses = np.uint64(0)
        for index in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            entry = slots[_find_slot(slots, active_hashes, hashes[codes[index]])]
            hit_entries[hits] = entry
            hit_values[hits] = values[index]
            miss_indices[misses] = index
            is_hit = np.uint64((entry != capacity) & rule.active_set)
            hits += is_hit
            misses += np.uint64(1) - is_hit

        # 2. Predict. A weight in the table is the mean over its lines.
        total = 0.0
        for i in range(misses):
            key = hashes[codes[miss_indices[i]]]
            miss_columns[i] = to_bucket(key, first_multiplier, width)
            miss_signs[i] = _to_sign(key, first_multiplier)
            total += miss_signs[i] * first_line[miss_columns[i]] * values[miss_indices[i]]
        for line in range(1, depth):
            for i in range(misses):
                key = hashes[codes[miss_indices[i]]]
                cell = cells[line, to_bucket(key, multipliers[line], width)]
                total += _to_sign(key, multipliers[line]) * cell * values[miss_indices[i]]
        total /= depth
        for i in range(hits):
            total += weights[hit_entries[i]] * hit_values[i]
        score = scale * total + bias
        scores[row] = score

        # 3. Work out the step, by which each feature's weight moves for each unit of its value.
        factor = taper[0] + (taper[1] - taper[0]) * row / targets.size
        rate = factor * rule.rate / (1.0 + rule.rate * rule.l2 * (steps + row))
        margin = score if targets[row] > 0 else -score
        step = rate * targets[row] * _compute_pull(margin, rule.hinge)
        bias += step * rule.learns_bias
        scale *= 1.0 - rate * rule.l2
        if scale < _MIN_SCALE:
            for line in range(depth):
                for column in range(width):
                    cells[line, column] *= scale
            for old in range(active_count):
                weights[old] *= scale
                floors[old] *= scale
            scale = 1.0
        if step == 0.0:
            continue
        step /= scale

        # 4. Update the active weights.
        for i in range(hits):
            entry = hit_entries[i]
            weights[entry] += step * hit_values[i]
            rank = _rank(weights[entry], mirror)
            if rank < floors[entry]:
                _set_floor(heap, positions, floors, active_count, np.int64(entry), rank)

        # 5. Update the table. A feature whose rank passes the bar may be promoted.
        # The *bar* is the lowest floor, or 0 while the active set has room. Under a one-sided rule,
        # a negative example promotes nothing.
        bar = floors[heap[0]] if active_count == capacity else 0.0
        if rule.one_sided and step < 0:
            bar = math.inf
        for i in range(misses):
            index = miss_indices[i]
            change = step * values[index]
            if depth == 1:
                first_line[miss_columns[i]] += miss_signs[i] * change
                weight = miss_signs[i] * first_line[miss_columns[i]]
            else:
                _add_to_table(cells, multipliers, hashes[codes[index]], change)
                weight = _read_median(cells, multipliers, hashes[codes[index]], scratch)
            rank = _rank(weight, mirror)
            if rank <= bar and rule.active_set:
                continue

            # 6. Find the entry that is to hold this weight, and evict what it held.
            key = hashes[codes[index]]
            chosen = np.int64(slots[_find_slot(slots, active_hashes, key)])
            if chosen != capacity:
                if rule.active_set:  # The example names it twice, and the first promoted it.
                    _add_to_table(cells, multipliers, key, -change)
                    weight = weights[chosen] + change
            elif rank <= bar:
                continue
            else:
                if active_count < capacity:
                    chosen = np.int64(active_count)
                    positions[chosen] = chosen
                    active_count += 1
                else:
                    # Put the root's floor right, until the root truly has the lowest rank.
                    while True:
                        chosen = np.int64(heap[0])
                        lowest_rank = _rank(weights[chosen], mirror)
                        if lowest_rank <= floors[chosen]:
                            break
                        _set_floor(heap, positions, floors, active_count, chosen, lowest_rank)
                    bar = lowest_rank
                    if rank <= lowest_rank:
                        continue
                    evicted = active_hashes[chosen]
                    _remove_from_slots(slots, active_hashes, evicted)
                    if rule.active_set:
                        stale = _read_median(cells, multipliers, evicted, scratch)
                        _add_to_table(cells, multipliers, evicted, weights[chosen] - stale)
                if rule.active_set:
                    # The paper leaves the old estimate behind, which promotes every feature that
                    # shares the cell. Taking all of it robs those that had a part in it. So this
                    # takes out `change`, and half of the estimate before it, `weight - change`.
                    _add_to_table(cells, multipliers, key, -(weight + change) / 2)
                active_hashes[chosen] = key
                origins[chosen] = codes[index]
                slots[_find_slot(slots, active_hashes, key)] = chosen
            weights[chosen] = weight
            _set_floor(
                heap, positions, floors, active_count, chosen, _rank(weights[chosen], mirror)
            )
            bar = floors[heap[0]] if active_count == capacity else 0.0
    return _Progress(active_count, scale, bias, steps + targets.size)


@inline_kernel
def _rank(weight: Any, mirror: float) -> Any:
    """Return the weight's absolute value if `mirror` is -1, and the weight itself if it is 1."""
    return max(weight, mirror * weight)


@inline_kernel
def _compute_pull(margin: Any, hinge: bool) -> Any:
    """Return minus the slope of the loss. `margin` is the score, times the sign of the label."""
    return min(max(1.0 - margin, 0.0), 1.0) if hinge else 1.0 / (1.0 + math.exp(margin))


@inline_kernel
def _to_sign(key: Any, multiplier: Any) -> Any:
    """Return a feature's sign in one line, from the bit below those that choose its cell."""
    return 1.0 - 2.0 * np.float64(((key * multiplier) >> np.uint64(31)) & np.uint64(1))


@kernel
def _read_median(cells: Array, multipliers: Array, key: Any, scratch: Array) -> Any:
    """Return the table's estimate of one weight. Its signed cells are sorted in `scratch`."""
    depth, width = cells.shape
    for line in range(depth):
        multiplier = multipliers[line]
        value = _to_sign(key, multiplier) * cells[line, to_bucket(key, multiplier, width)]
        position = line
        while position and scratch[position - 1] > value:
            scratch[position] = scratch[position - 1]
            position -= 1
        scratch[position] = value
    return (scratch[(depth - 1) // 2] + scratch[depth // 2]) / 2


@inline_kernel
def _add_to_table(cells: Array, multipliers: Array, key: Any, change: Any) -> None:
    """Add `change` to the table's estimate of one weight, in every line."""
    for line in range(cells.shape[0]):
        column = to_bucket(key, multipliers[line], cells.shape[1])
        cells[line, column] += _to_sign(key, multipliers[line]) * change


@kernel
def _set_floor(
    heap: Array, positions: Array, floors: Array, size: int, entry: Any, floor: Any
) -> None:
    """Give an entry a new floor, and move it up or down the heap to where that belongs."""
    position = np.int64(positions[entry])
    floors[entry] = floor
    while position and floors[heap[(position - 1) >> 1]] > floor:
        heap[position] = heap[(position - 1) >> 1]
        positions[heap[position]] = position
        position = (position - 1) >> 1
    while 2 * position + 1 < size:
        child = 2 * position + 1
        child += child + 1 < size and floors[heap[child + 1]] < floors[heap[child]]
        if floors[heap[child]] >= floor:
            break
        heap[position] = heap[child]
        positions[heap[position]] = position
        position = child
    heap[position] = entry
    positions[entry] = position


@inline_kernel
def _make_empty_slots(capacity: int) -> Array:
    """Return a hash table for so many entries, at most 1/16 full so that collisions are rare."""
    size = 64
    while size < 16 * capacity:
        size *= 2
    slots = np.empty(size, np.uint32)
    for slot in range(size):
        slots[slot] = capacity
    return slots


@inline_kernel
def _find_slot(slots: Array, entry_hashes: Array, key: Any) -> Any:
    """Return the slot of a key, or the empty one where it belongs, by linear probing.

    A slot holds the index of an entry. An empty slot holds that of the spare last entry.
    """
    mask = np.uint64(slots.size - 1)
    empty = np.uint32(entry_hashes.size - 1)
    slot = key & mask
    # The minimum is 0 if the slot is empty or has the key. That makes one rarely taken branch,
    # where "is it there?" would be a coin toss for the processor.
    while min(np.uint64(slots[slot] ^ empty), entry_hashes[slots[slot]] ^ key):
        slot = (slot + np.uint64(1)) & mask
    return slot


@inline_kernel
def _remove_from_slots(slots: Array, entry_hashes: Array, key: Any) -> None:
    """Empty a key's slot, and move later keys back into the hole so that probing finds them."""
    mask = np.uint64(slots.size - 1)
    empty = np.uint32(entry_hashes.size - 1)
    hole = _find_slot(slots, entry_hashes, key)
    slot = (hole + np.uint64(1)) & mask
    while slots[slot] != empty:
        # A key may move back only if the hole is not before the slot where its probing starts.
        if (slot - entry_hashes[slots[slot]]) & mask >= (slot - hole) & mask:
            slots[hole] = slots[slot]
            hole = slot
        slot = (slot + np.uint64(1)) & mask
    slots[hole] = empty
