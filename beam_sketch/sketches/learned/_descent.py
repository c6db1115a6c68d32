"""Online gradient descent on sketched weights (Tai, Sharan, Bailis and Valiant, Algorithms 1, 2).

Stored weights are true weights divided by `scale`, so that L2 decay is one multiplication. A cell
is the paper's z times the root of the depth, and so estimates a weight directly.

The heap over the active set is lazy: `floors[i]` is at most the rank of weight i, and is put right
only at the root. A weight that grows, or shrinks no lower than before, costs the heap nothing.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from beam_sketch.core._kernel import Array, inlined, kernel
from beam_sketch.core._random import bucket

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


@inlined
def _sign(key: Any, function: Any) -> Any:
    # The bit below those that choose the bucket.
    return 1.0 - 2.0 * np.float64(((key * function) >> np.uint64(31)) & np.uint64(1))


@kernel
def _median(cells: Array, functions: Array, key: Any, scratch: Array) -> Any:
    depth, width = cells.shape
    for row in range(depth):
        value = _sign(key, functions[row]) * cells[row, bucket(key, functions[row], width)]
        at = row
        while at and scratch[at - 1] > value:
            scratch[at] = scratch[at - 1]
            at -= 1
        scratch[at] = value
    return (scratch[(depth - 1) // 2] + scratch[depth // 2]) / 2


@inlined
def _add(cells: Array, functions: Array, key: Any, change: Any) -> None:
    for row in range(cells.shape[0]):
        column = bucket(key, functions[row], cells.shape[1])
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


@inlined
def _slot(slots: Array, keys: Array, key: Any) -> Any:
    """The slot of a key, or the empty one where it belongs. Empty slots name the last entry."""
    mask, empty = np.uint64(slots.size - 1), np.uint32(keys.size - 1)
    slot = key & mask
    # One rarely taken branch, where "is it there?" would be a coin toss for the processor.
    while min(np.uint64(slots[slot] ^ empty), keys[slots[slot]] ^ key):
        slot = (slot + np.uint64(1)) & mask
    return slot


@inlined
def _forget(slots: Array, keys: Array, key: Any) -> None:
    mask, empty = np.uint64(slots.size - 1), np.uint32(keys.size - 1)
    hole = _slot(slots, keys, key)
    slot = (hole + np.uint64(1)) & mask
    while slots[slot] != empty:
        if (slot - keys[slots[slot]]) & mask >= (slot - hole) & mask:
            slots[hole], hole = slots[slot], slot
        slot = (slot + np.uint64(1)) & mask
    slots[hole] = empty


@inlined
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
            columns[index], signs[index] = bucket(key, first, width), _sign(key, first)
            total += signs[index] * top[columns[index]] * values[others[index]]
        for line in range(1, depth):
            for index in range(missed):
                key, function = hashes[codes[others[index]]], functions[line]
                cell = cells[line, bucket(key, function, width)]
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
