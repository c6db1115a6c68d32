"""One sketched weight vector: a Count-Sketch of weights, and the largest by name.

Online gradient descent on sketched weights (Tai, Sharan, Bailis and Valiant, Algorithms 1, 2).

Stored weights are true weights divided by `scale`, so that L2 decay is one multiplication. A cell
is the paper's z times the root of the depth, and so estimates a weight directly.

The heap over the active set is lazy: `floors[i]` is at most the rank of weight i, and is put right
only at the root. A weight that grows, or shrinks no lower than before, costs the heap nothing.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from beam_sketch.core._errors import InputError
from beam_sketch.core._format import read_array, read_hashes, read_key_values, require
from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel
from beam_sketch.core._keys import to_object_array
from beam_sketch.core._lookup import find_hashes, gather
from beam_sketch.core._murmur import to_bucket
from beam_sketch.sketches.learned._features import Features

# The scale is folded into the weights long before a float32 could overflow from its inverse.
_LEAST_SCALE = 1e-6


class Rule(NamedTuple):
    """How a model learns."""

    rate: float
    l2: float
    hinge: bool = False
    learns_bias: bool = True
    # Whether the heap holds weights in place of the sketch (AWM), or only names them (WM).
    active_set: bool = True
    # Whether only positive weights are worth keeping.
    one_sided: bool = False
    # The rate is multiplied by a factor that moves evenly between these over one call.
    taper_from: float = 1.0
    taper_to: float = 1.0


@inline_kernel
def _sign(key: Any, function: Any) -> Any:
    # The bit below those that choose the bucket.
    return 1.0 - 2.0 * np.float64(((key * function) >> np.uint64(31)) & np.uint64(1))


@kernel
def _median(cells: Array, functions: Array, key: Any, scratch: Array) -> Any:
    depth, width = cells.shape
    for row in range(depth):
        value = _sign(key, functions[row]) * cells[row, to_bucket(key, functions[row], width)]
        at = row
        while at and scratch[at - 1] > value:
            scratch[at] = scratch[at - 1]
            at -= 1
        scratch[at] = value
    return (scratch[(depth - 1) // 2] + scratch[depth // 2]) / 2


@inline_kernel
def _add(cells: Array, functions: Array, key: Any, change: Any) -> None:
    for row in range(cells.shape[0]):
        column = to_bucket(key, functions[row], cells.shape[1])
        cells[row, column] += _sign(key, functions[row]) * change


def signed_cells(hashes: Array, functions: Array, width: int) -> tuple[Array, Array]:
    """Each key's column and sign in each row of the sketch, as the kernels find them."""
    products = functions[:, None] * hashes
    columns = ((products >> np.uint64(32)) * np.uint64(width)) >> np.uint64(32)
    return columns.view(np.int64), 1.0 - 2.0 * ((products >> np.uint64(31)) & np.uint64(1))


@kernel
def _place(heap: Array, places: Array, floors: Array, size: int, entry: Any, floor: Any) -> None:
    """Give an entry a new floor, and move it up or down to where that belongs."""
    at = np.int64(places[entry])
    floors[entry] = floor
    while at and floors[heap[(at - 1) >> 1]] > floor:
        heap[at] = heap[(at - 1) >> 1]
        places[heap[at]] = at
        at = (at - 1) >> 1
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and floors[heap[child + 1]] < floors[heap[child]]
        if floors[heap[child]] >= floor:
            break
        heap[at] = heap[child]
        places[heap[at]] = at
        at = child
    heap[at], places[entry] = entry, at


@inline_kernel
def _slot(slots: Array, keys: Array, key: Any) -> Any:
    """The slot of a key, or the empty one where it belongs. Empty slots name the last entry."""
    mask, empty = np.uint64(slots.size - 1), np.uint32(keys.size - 1)
    slot = key & mask
    # One rarely taken branch, where "is it there?" would be a coin toss for the processor.
    while min(np.uint64(slots[slot] ^ empty), keys[slots[slot]] ^ key):
        slot = (slot + np.uint64(1)) & mask
    return slot


@inline_kernel
def _forget(slots: Array, keys: Array, key: Any) -> None:
    mask, empty = np.uint64(slots.size - 1), np.uint32(keys.size - 1)
    hole = _slot(slots, keys, key)
    slot = (hole + np.uint64(1)) & mask
    while slots[slot] != empty:
        if (slot - keys[slots[slot]]) & mask >= (slot - hole) & mask:
            slots[hole], hole = slots[slot], slot
        slot = (slot + np.uint64(1)) & mask
    slots[hole] = empty


@inline_kernel
def _pull(margin: Any, hinge: bool) -> Any:
    """Minus the slope of the loss."""
    return min(max(1.0 - margin, 0.0), 1.0) if hinge else 1.0 / (1.0 + math.exp(margin))


@kernel
def descend(
    sketch: tuple[Array, Array],
    active: tuple[Array, Array, Array],
    numbers: tuple[int, float, float, float],
    examples: tuple[Array, Array, Array, Array, Array],
    rule: Rule,
    scores: Array,
) -> tuple[int, float, float]:
    """Learn from each example in turn, noting in `scores` what was predicted before.

    `active` has one spare entry. A target is the label, 1 or -1, times the example's weight.
    A feature's hash is `hashes[codes[i]]`, and `origins` gets the code of each that is promoted.
    Returns the size of the active set, the scale and the bias.
    """
    cells, functions = sketch
    keys, held, origins = active
    size, scale, bias, step = numbers
    starts, codes, hashes, values, targets = examples
    depth, width = cells.shape
    capacity, first, top = keys.size - 1, functions[0], cells[0]
    fold = 1.0 if rule.one_sided else -1.0  # A weight's rank is max(w, fold * w).

    room, longest = 64, 0
    while room < 16 * capacity:
        room *= 2
    for row in range(targets.size):
        longest = max(longest, starts[row + 1] - starts[row])
    slots = np.empty(room, np.uint32)
    for slot in range(room):
        slots[slot] = capacity
    heap, places = np.empty(capacity, np.uint32), np.empty(capacity, np.uint32)
    floors, scratch = np.empty(capacity), np.empty(depth)
    entries, inputs = np.empty(longest, np.uint32), np.empty(longest)
    others, columns = np.empty(longest, np.uint64), np.empty(longest, np.uint64)
    signs = np.empty(longest)
    for new in range(size):
        slots[_slot(slots, keys, keys[new])] = places[new] = new
        _place(heap, places, floors, new + 1, np.int64(new), max(held[new], fold * held[new]))

    for row in range(targets.size):
        found = missed = np.uint64(0)
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            entry = slots[_slot(slots, keys, hashes[codes[at]])]
            entries[found], inputs[found], others[missed] = entry, values[at], at
            hit = np.uint64((entry != capacity) & rule.active_set)
            found, missed = found + hit, missed + np.uint64(1) - hit
        total = 0.0
        for index in range(missed):
            key = hashes[codes[others[index]]]
            columns[index], signs[index] = to_bucket(key, first, width), _sign(key, first)
            total += signs[index] * top[columns[index]] * values[others[index]]
        for line in range(1, depth):
            for index in range(missed):
                key, function = hashes[codes[others[index]]], functions[line]
                cell = cells[line, to_bucket(key, function, width)]
                total += _sign(key, function) * cell * values[others[index]]
        total /= depth
        for index in range(found):
            total += held[entries[index]] * inputs[index]
        score = scores[row] = scale * total + bias

        taper = rule.taper_from + (rule.taper_to - rule.taper_from) * row / targets.size
        rate = taper * rule.rate / (1.0 + rule.rate * rule.l2 * (step + row))
        push = rate * targets[row] * _pull(score if targets[row] > 0 else -score, rule.hinge)
        bias += push * rule.learns_bias
        scale *= 1.0 - rate * rule.l2
        if scale < _LEAST_SCALE:
            for line in range(depth):
                for column in range(width):
                    cells[line, column] *= scale
            for old in range(size):
                held[old] *= scale
                floors[old] *= scale
            scale = 1.0
        if push == 0.0:
            continue
        push /= scale

        for index in range(found):
            entry = entries[index]
            held[entry] += push * inputs[index]
            rank = max(held[entry], fold * held[entry])
            if rank < floors[entry]:
                _place(heap, places, floors, size, np.int64(entry), rank)
        closed = rule.one_sided and push < 0
        bar = math.inf if closed else floors[heap[0]] if size == capacity else 0.0
        for index in range(missed):
            at = others[index]
            change = push * values[at]
            if depth == 1:
                top[columns[index]] += signs[index] * change
                weight = signs[index] * top[columns[index]]
            else:
                _add(cells, functions, hashes[codes[at]], change)
                weight = _median(cells, functions, hashes[codes[at]], scratch)
            rank = max(weight, fold * weight)
            if rank <= bar and rule.active_set:
                continue

            key = hashes[codes[at]]
            chosen = np.int64(slots[_slot(slots, keys, key)])
            if chosen != capacity:
                if rule.active_set:  # The example names it twice, and the first promoted it.
                    _add(cells, functions, key, -change)
                    weight = held[chosen] + change
            elif rank <= bar:
                continue
            else:
                if size < capacity:
                    chosen = places[size] = np.int64(size)
                    size += 1
                else:
                    while True:
                        chosen = np.int64(heap[0])
                        least = max(held[chosen], fold * held[chosen])
                        if least <= floors[chosen]:
                            break
                        _place(heap, places, floors, size, chosen, least)
                    bar = least
                    if rank <= least:
                        continue
                    _forget(slots, keys, keys[chosen])
                    if rule.active_set:
                        stale = _median(cells, functions, keys[chosen], scratch)
                        _add(cells, functions, keys[chosen], held[chosen] - stale)
                if rule.active_set:
                    # The paper leaves the old estimate behind, which promotes every feature that
                    # shares the cell. Taking all of it robs those that had a part in it.
                    _add(cells, functions, key, -(weight + change) / 2)
                keys[chosen], origins[chosen] = key, codes[at]
                slots[_slot(slots, keys, key)] = chosen
            held[chosen] = weight
            _place(heap, places, floors, size, chosen, max(held[chosen], fold * held[chosen]))
            bar = floors[heap[0]] if size == capacity else 0.0
    return size, scale, bias


@dataclasses.dataclass(frozen=True)
class Model:
    """It is never changed in place, so a failed step leaves a sketch as it was."""

    rule: Rule
    capacity: int
    functions: Array
    cells: Array
    # The active set, by ascending hash.
    hashes: Array
    held: Array
    names: Array
    scale: float = 1.0
    bias: float = 0.0
    # Steps along the schedule of learning rates.
    steps: float = 0.0

    @classmethod
    def empty(cls, rule: Rule, capacity: int, functions: Array, width: int) -> "Model":
        cells = np.zeros((len(functions), width), np.float32)
        active = np.empty(0, np.uint64), np.empty(0, np.float32), np.empty(0, object)
        return cls(rule, capacity, functions, cells, *active)

    def __deepcopy__(self, memo: Any) -> "Model":
        return self

    def trained(
        self,
        features: Features,
        targets: Array,
        taper: tuple[float, float] = (1.0, 1.0),
        name_of: Callable[[Array], list[Any]] | None = None,
    ) -> tuple["Model", Array]:
        """The model after these examples, and its score for each just before it learnt from it."""
        size, cells, scores = len(self.hashes), self.cells.copy(), np.empty(len(targets))
        keys, held = np.zeros(self.capacity + 1, np.uint64), np.zeros(self.capacity + 1, np.float32)
        keys[:size], held[:size] = self.hashes, self.held
        # An origin is a feature's code or, counted from the end, a name held before.
        origins = np.arange(-size, self.capacity + 1 - size)
        starts, codes, values = map(as_readonly, (features.starts, features.codes, features.values))
        size, scale, bias = descend(
            (cells, self.functions),
            (keys, held, origins),
            (size, self.scale, self.bias, self.steps),
            (starts, codes, features.keys.hashes, values, as_readonly(targets)),
            self.rule._replace(taper_from=taper[0], taper_to=taper[1]),
            scores,
        )
        if not (np.isfinite(scores).all() and np.isfinite(cells).all() and np.isfinite(held).all()):
            raise InputError("the weights overflowed; scale the features or the weights down")
        order = np.argsort(keys[:size])
        sources, names = origins[order], np.empty(size, object)
        new = sources >= 0
        names[new] = to_object_array((name_of or features.keys.values)(sources[new]))
        names[~new] = self.names[sources[~new]]
        state = cells, keys[order], held[order], names, scale, bias, self.steps + len(targets)
        return Model(self.rule, self.capacity, self.functions, *state), scores

    def weights(self, hashes: Array, average: Callable[..., Array] = np.median) -> Array:
        """The median over the rows recovers a weight, and the mean is what predictions use."""
        columns, signs = signed_cells(hashes, self.functions, self.cells.shape[1])
        stored = average(signs * np.take_along_axis(self.cells, columns, axis=1), axis=0)
        if self.rule.active_set:
            found = find_hashes(self.hashes, hashes)
            stored = np.where(found >= 0, gather(self.held, found), stored)
        return self.scale * stored

    def scores(self, features: Features) -> Array:
        terms = self.weights(features.keys.hashes, np.mean)[features.codes] * features.values
        return np.bincount(features.find_entry_rows(), terms, features.size) + self.bias

    def top(self, k: int | None) -> tuple[list[Any], Array]:
        weights = self.weights(self.hashes)
        order = self._ranked(weights)[:k]
        return self.names[order].tolist(), weights[order]

    def _ranked(self, weights: Array) -> Array:
        return np.argsort(-(weights if self.rule.one_sided else np.abs(weights)), kind="stable")

    def averaged(self, other: "Model", share: float) -> "Model":
        """The average of two models, in which `other` has this share."""
        parts = (self, 1 - share), (other, share)
        hashes, firsts = np.unique(np.concatenate([self.hashes, other.hashes]), return_index=True)
        names = np.concatenate([self.names, other.names])[firsts]
        weights = (1 - share) * self.weights(hashes) + share * other.weights(hashes)
        kept = np.zeros(len(hashes), bool)
        kept[self._ranked(weights)[: self.capacity]] = True
        cells = np.zeros(self.cells.shape)
        for model, part in parts:
            cells += (
                part * model.scale * model._cells_after(~kept[find_hashes(hashes, model.hashes)])
            )
        return dataclasses.replace(
            self,
            cells=cells.astype(np.float32),
            hashes=hashes[kept],
            held=weights[kept].astype(np.float32),
            names=names[kept],
            scale=1.0,
            bias=(1 - share) * self.bias + share * other.bias,
            steps=(1 - share) * self.steps + share * other.steps,
        )

    def _cells_after(self, leaving: Array) -> Array:
        """The sketch once these active weights are evicted. Those that share a cell average."""
        cells = self.cells.astype(np.float64)
        if self.rule.active_set:
            columns, signs = signed_cells(self.hashes[leaving], self.functions, cells.shape[1])
            for line, own, values in zip(cells, columns, signs * self.held[leaving], strict=True):
                filled, codes = np.unique(own, return_inverse=True)
                line[filled] = np.bincount(codes, values) / np.bincount(codes)
        return cells

    def state(self) -> dict[str, Any]:
        filled = np.flatnonzero(self.cells)
        sparse = 2 * len(filled) < self.cells.size
        return {
            "filled": filled if sparse else None,
            "cells": self.cells.ravel()[filled] if sparse else self.cells.ravel(),
            "hashes": self.hashes,
            "held": self.held,
            "names": self.names,
            "numbers": np.array([self.scale, self.bias, self.steps]),
        }

    def restored(self, state: dict[str, Any]) -> "Model":
        """A stored model with the dimensions of this one."""
        cells, filled = np.zeros(self.cells.size, np.float32), np.arange(self.cells.size)
        if state["filled"] is not None:
            filled = read_array(state["filled"], np.int64, None)
            require(((filled >= 0) & (filled < cells.size)).all(), "a cell is outside the table")
        cells[filled] = read_array(state["cells"], np.float32, len(filled))
        hashes = read_hashes(state["hashes"])
        require(len(hashes) <= self.capacity, "it holds more features than its capacity")
        held = read_array(state["held"], np.float32, len(hashes))
        numbers = read_array(state["numbers"], np.float64, 3)
        require(all(np.isfinite(a).all() for a in (cells, held, numbers)), "a weight is not finite")
        scale, bias, steps = numbers.tolist()
        require(0 < scale <= 1 and steps >= 0, "its scale or its step is out of range")
        active = hashes, held, read_key_values(state["names"], len(hashes))
        table = cells.reshape(self.cells.shape)
        return Model(self.rule, self.capacity, self.functions, table, *active, scale, bias, steps)
