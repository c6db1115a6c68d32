"""A linear sketch of joint distributions: x picks a row and y a column, each with a sign.

L2 distance between the joint distribution of many columns and the product of all marginals.

Each column sends its value to a bucket and a sign. A row goes to the sum of its buckets with the
product of its signs, so the sketch of the product is the convolution of the marginals' sketches.
"""

import math
from collections.abc import Sequence

import numpy as np

from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array, as_readonly, kernel
from beam_sketch.core._lookup import factorize, sum_by_code
from beam_sketch.core._murmur import derive_words, scramble
from beam_sketch.sketches.independence._measures import Score, l2_baseline, most_l2, norm_score

_BLOCK = 65_536


@kernel
def _place(hashes: Array, weights: Array, salt: np.uint64, marginal: Array, places: Array) -> None:
    """Write each key's bucket, doubled, plus its sign bit; and add it to the signed marginal."""
    for row in range(hashes.size):
        mixed = scramble(hashes[row] ^ salt)
        bucket = ((mixed >> np.uint64(32)) * np.uint64(marginal.size)) >> np.uint64(32)
        negative = np.int64(mixed & np.uint64(1))
        places[row] = 2 * np.int64(bucket) + negative
        marginal[bucket] += (1 - 2 * negative) * (weights[row] if weights.size else 1)


@kernel
def _add_pairs(x: Array, y: Array, weights: Array, table: Array) -> None:
    for row in range(x.size):
        sign = 1 - 2 * (np.int64(x[row] ^ y[row]) & 1)
        cell = np.uint32(x[row] >> 1), np.uint32(y[row] >> 1)
        table[cell] += sign * (weights[row] if weights.size else 1)


def new_tables(columns: int, pairs: int, depth: int, width: int) -> tuple[Array, Array]:
    """Empty marginals and joint tables."""
    marginals = np.zeros((columns, depth, width), np.int64)
    return marginals, np.zeros((pairs, depth, width, width), np.int64)


def add_rows(
    tables: tuple[Array, Array],
    columns: Sequence[Array],
    weights: Array,
    pairs: Sequence[tuple[int, int]],
    seed: int,
    streams: Sequence[int] | None = None,
) -> None:
    """Add rows of key hashes to the marginals of `pairs` and to their joint tables.

    A column hashes by its place, or by that in `streams` if it is one of a wider table.
    """
    marginals, joints = tables
    streams = streams or range(len(columns))
    used = sorted({column for pair in pairs for column in pair})
    for start in range(0, len(columns[0]), _BLOCK):
        block = slice(start, start + _BLOCK)
        counts = as_readonly(weights[block])
        places = {column: np.empty(len(columns[0][block]), np.int32) for column in used}
        for level in range(marginals.shape[1]):
            for column in used:
                salt = derive_words(seed, marginals.shape[1], streams[column] + 1)[level]
                hashes = as_readonly(columns[column][block])
                _place(hashes, counts, salt, marginals[column, level], places[column])
            for joint, (x, y) in zip(joints, pairs, strict=True):
                _add_pairs(places[x], places[y], counts, joint[level])


def l2_score(x: Array, y: Array, joint: Array, rows: int, risk: float) -> Score:
    """L2 from one pair's marginals and tables.

    Each table's squared norm is unbiased, with a variance of at most (1 + 2 / width)**2 - 1 times
    the squared truth. The interval is Chebyshev's for their mean.
    """
    depth, width = x.shape
    x, y = x / rows, y / rows
    squared = float(np.square(joint / rows - x[:, :, None] * y[:, None, :]).sum()) / depth
    spread = math.sqrt(((1 + 2 / width) ** 2 - 1) / (depth * risk))
    x_squares, y_squares = (float(np.square(marginal).sum()) / depth for marginal in (x, y))
    baseline = l2_baseline(x_squares, y_squares, rows)
    return norm_score(squared, spread, baseline, most_l2(x_squares, y_squares))


_STREAM = 0x4A4F494E


def joint_shape(columns: int, depth: int, width: int) -> tuple[int, int, int]:
    """Each of `depth` tables has a line for each marginal, and a last for the joint."""
    return depth, columns + 1, width**2


@kernel
def _add(table: Array, columns: Array, weights: Array, salts: Array) -> None:
    size = np.uint64(table.shape[1])
    for row in range(columns.shape[1]):
        weight = weights[row] if weights.size else 1
        cell, signed = np.uint64(0), weight
        for column in range(salts.size):
            mixed = scramble(columns[column, row] ^ salts[column])
            bucket = ((mixed >> np.uint64(32)) * size) >> np.uint64(32)
            sign = 1 - 2 * np.int64(mixed & np.uint64(1))
            table[column, bucket] += sign * weight
            cell, signed = cell + bucket, signed * sign
            cell = cell - size if cell >= size else cell
        table[salts.size, cell] += signed


def add_joint(tables: Array, columns: Sequence[Array], weights: Array, seed: int) -> None:
    salts = derive_words(seed, len(tables) * len(columns), _STREAM).reshape(len(tables), -1)
    for start in range(0, len(columns[0]), _BLOCK):
        block = np.stack([column[start : start + _BLOCK] for column in columns])
        for table, own in zip(tables, salts, strict=True):
            _add(table, block, as_readonly(weights[start : start + _BLOCK]), own)


def joint_score(tables: Array, rows: int, risk: float) -> Score:
    """A table's squared norm is unbiased, with a relative variance under (2 + 3**k) / cells."""
    depth, lines, size = tables.shape
    marginals, joint = tables[:, :-1] / rows, tables[:, -1] / rows
    product = np.fft.irfft(np.fft.rfft(marginals).prod(axis=1), size)
    squared = float(np.square(joint - product).sum()) / depth
    spread = math.sqrt((2 + 3.0 ** min(lines - 1, 100)) / (size * depth * risk))
    squares = np.square(marginals).sum(axis=2).mean(axis=0)
    return norm_score(squared, spread, _baseline(squares, rows), _most(squares))


def exact_joint_score(columns: Sequence[Array], weights: Array) -> Score:
    """From the hashes of every row."""
    cells, firsts = factorize(hash_tuples(list(columns)))
    counts = sum_by_code(cells, weights, len(firsts))
    rows = int(counts.sum())
    product, squares, possible = np.ones(len(firsts)), [], 1
    for column in columns:
        codes = factorize(column[firsts])[0]
        shares = np.bincount(codes, counts) / rows
        product, possible = product * shares[codes], possible * len(shares)
        squares.append(shares @ shares)
    unseen = 0 if possible == len(firsts) else max(math.prod(squares) - product @ product, 0)
    distance = math.sqrt(np.square(counts / rows - product).sum() + unseen)
    sums = np.array(squares)
    return Score(distance, distance, distance, _baseline(sums, rows), _most(sums))


def _most(squares: Array) -> float:
    """The joint is no longer than any marginal, and at no obtuse angle to the product."""
    squares = squares.clip(0, 1)
    return math.sqrt(squares.min() + squares.prod())


def _baseline(squares: Array, rows: int) -> float:
    """The variance of all cells, less the part that fitting each marginal takes away."""
    squares = squares.clip(1e-300, 1)
    fitted = squares.prod() * (1 + ((1 - squares) / squares).sum())
    return math.sqrt(max(1 - fitted, 0) / max(rows - 1, 1))
