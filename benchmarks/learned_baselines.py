"""The baselines of Tai, Sharan, Bailis and Valiant, under their cost of 4 bytes a number.

Each takes a CSR matrix and boolean labels, makes one pass of logistic regression, and returns the
weight it would report for every feature, and its online error.
"""

import math

import numba
import numpy as np
import scipy.sparse

from beam_sketch import CountMin

RATE, L2 = 0.1, 1e-6
_ALL, _TRUNCATION, _PROBABILISTIC, _SPACE_SAVING, _COUNT_MIN = range(5)


@numba.njit(cache=True)
def _sift(heap, places, ranks, size, feature):
    at = places[feature]
    while at and ranks[heap[(at - 1) // 2]] > ranks[feature]:
        heap[at] = heap[(at - 1) // 2]
        places[heap[at]] = at
        at = (at - 1) // 2
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and ranks[heap[child + 1]] < ranks[heap[child]]
        if ranks[heap[child]] >= ranks[feature]:
            break
        heap[at] = heap[child]
        places[heap[at]] = at
        at = child
    heap[at], places[feature] = feature, at


@numba.njit(cache=True)
def _learn(starts, columns, values, labels, width, method, capacity, cells, seed):
    """Dense arrays stand in for hash maps: only `capacity` weights are ever other than zero."""
    np.random.seed(seed)
    weights, ranks, draws = np.zeros(width), np.zeros(width), np.zeros(width)
    heap, places = np.zeros(capacity, np.int64), np.full(width, -1)
    counters = np.zeros(cells.max() + 1)
    size, mistakes, scale, bias = 0, 0, 1.0, 0.0
    for row in range(labels.size):
        score = bias
        for at in range(starts[row], starts[row + 1]):
            score += scale * weights[columns[at]] * values[at]
        mistakes += (score > 0) != labels[row]
        rate, sign = RATE / (1 + RATE * L2 * row), 1.0 if labels[row] else -1.0
        push = rate * sign / (1 + math.exp(sign * score))
        bias += push
        scale *= 1 - rate * L2
        # Space-Saving admits one new feature a row, picked at random. Admitting all would evict
        # each before it had learnt anything.
        absent, admitted = 0, -1
        for at in range(starts[row], starts[row + 1]):
            if method == _SPACE_SAVING and places[columns[at]] < 0:
                absent += 1
                admitted = at if np.random.random() * absent < 1 else admitted
        for at in range(starts[row], starts[row + 1]):
            feature = columns[at]
            weight, new = weights[feature] + push * values[at] / scale, places[feature] < 0
            if method == _ALL:
                weights[feature] = weight
                continue
            rank = abs(weight)
            if method == _PROBABILISTIC:
                draws[feature] = math.log(np.random.random()) if new else draws[feature]
                rank = draws[feature] / (rank + 1e-300)
            elif method == _SPACE_SAVING:
                full = new and size == capacity
                if full and at != admitted:
                    continue
                rank = ranks[heap[0] if full else feature] + 1
            elif method == _COUNT_MIN:
                rank = math.inf
                for cell in cells[feature]:
                    counters[cell] += 1
                    rank = min(rank, counters[cell])
            if new and size < capacity:
                places[feature] = size
                size += 1
            elif new:
                if rank <= ranks[heap[0]]:
                    continue
                weights[heap[0]], places[heap[0]], places[feature] = 0, -1, 0
            weights[feature], ranks[feature] = weight, rank
            _sift(heap, places, ranks, size, feature)
    return scale * weights, mistakes / labels.size


def _run(matrix, labels, method, capacity, seed, cells=None):
    cells = np.zeros((1, 1), np.int64) if cells is None else cells
    arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
    return _learn(*arrays, labels, matrix.shape[1], method, capacity, cells, seed)


def uncompressed(matrix, labels):
    return _run(matrix, labels, _ALL, 1, 0)


def truncation(matrix, labels, budget, seed):
    return _run(matrix, labels, _TRUNCATION, budget // 8, seed)


def probabilistic_truncation(matrix, labels, budget, seed):
    return _run(matrix, labels, _PROBABILISTIC, budget // 12, seed)


def space_saving(matrix, labels, budget, seed):
    return _run(matrix, labels, _SPACE_SAVING, budget // 12, seed)


def count_min(matrix, labels, budget, seed):
    """Half the budget counts features in two rows, and half holds the most frequent."""
    width = budget // 16
    cells = np.random.default_rng(seed).integers(0, width, (matrix.shape[1], 2))
    return _run(matrix, labels, _COUNT_MIN, budget // 24, seed, cells + np.array([0, width]))


def feature_hashing(matrix, labels, budget, seed):
    random, features = np.random.default_rng(seed), matrix.shape[1]
    cells, signs = random.integers(0, budget // 4, features), random.choice([-1.0, 1.0], features)
    arrays = matrix.data * signs[matrix.indices], cells[matrix.indices], matrix.indptr
    weights, error = uncompressed(scipy.sparse.csr_matrix(arrays), labels)
    return signs * np.pad(weights, (0, budget // 4 - len(weights)))[cells], error


def paired_count_min(items, first, budget, seed, k, depth):
    """The k items of most lopsided ratio between two Count-Mins, at 4 bytes a counter.

    It is handed every distinct item to ask about, free of charge.
    """
    distinct = np.unique(items)
    counts = [
        CountMin(width=budget // (8 * depth), depth=depth, seed=seed)
        .update(items[side])
        .estimate(distinct)
        for side in (first, ~first)
    ]
    ratios = np.log((counts[0] + 1) / first.sum()) - np.log((counts[1] + 1) / (~first).sum())
    return distinct[np.argsort(-np.abs(ratios))[:k]]
