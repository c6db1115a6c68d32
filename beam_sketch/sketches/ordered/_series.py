"""The arithmetic of ordered moments: truncated power series in letters that do not commute.

A *letter* is the value of an event, and a *word* is a sequence of letters. A *step* is the events
that tie at one time, and a *case* is a stretch of the stream, such as one user's, that no word
leaves.

A *series* holds the count of every word of up to `order` letters in one stream. The series of one
stream followed by another is the product of their two series. So an event is added by multiplying
by its own small series, which the *event map* defines: 1 + event for "subsequence", and
exp(event) for "exp".

A series is a flat array of *cells*. It has one *level* for each length of word, starting with the
empty word, which always counts 1. Letters are numbered from 0 by their *codes*, and a word's index
in its level has those codes as its digits. The last letter is the most significant digit, so the
words that one event touches are contiguous. The NumPy functions here take an array with a series
in each line, as a sketch has one for each hash function.

The second half of the module is a faster way to the series of a long stream at order 3.

A word counts once for each way in which its letters occur in order, gaps allowed, as the product of
those events' weights. The argument `letters` is the size of the alphabet, and `level_starts` is
what `find_level_starts` gives.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from beam_sketch.core._kernel import Array, as_readonly, inline_kernel, kernel

# The link of an event to the one before it: simultaneous, later, or the first of another case.
TIED = 0
LATER = 1
NEW_CASE = 2
NO_LINKS = np.empty(0, np.uint8)


class CodedEvents(NamedTuple):
    """Events in order, as the kernels take them."""

    # The code of each event's letter.
    codes: Array
    # Empty if each event weighs 1.
    weights: Array
    # Each event's link. Empty if each event is `LATER`.
    links: Array


def find_level_starts(letters: int, order: int) -> list[int]:
    """Return where the level of each length from 0 to `order` starts, and then the series' size."""
    starts = [0]
    for length in range(order + 1):
        starts.append(starts[-1] + letters**length)
    return starts


def make_identity(lines: int, letters: int, order: int, dtype: Any) -> Array:
    """Return the series of the empty stream, in each of so many lines."""
    series = np.zeros((lines, find_level_starts(letters, order)[-1]), dtype)
    series[:, 0] = 1
    return series


def multiply(first: Array, second: Array, letters: int, order: int) -> Array:
    """Return the series of one stream followed by another.

    Each occurrence of a word has a head in the first stream and a tail in the second.
    """
    starts = find_level_starts(letters, order)
    product = np.zeros(first.shape, np.result_type(first, second))
    for length in range(order + 1):
        level = product[:, starts[length] : starts[length + 1]]
        for tail_length in range(length + 1):
            head_length = length - tail_length
            heads = first[:, None, starts[head_length] : starts[head_length + 1]]
            tails = second[:, starts[tail_length] : starts[tail_length + 1], None]
            level += (tails * heads).reshape(len(first), letters**length)
    return product


def compute_logarithm(series: Array, letters: int, order: int) -> Array:
    """Return log(1 + x) = x - x**2 / 2 + ..., which ends because x has no empty word."""
    x = series.copy()
    x[:, 0] = 0
    logarithm = x.copy()
    power = x
    for exponent in range(2, order + 1):
        power = multiply(power, x, letters, order)
        logarithm -= (-1) ** exponent / exponent * power
    return logarithm


def rename_letters(series: Array, mappings: Array, new_letters: int, order: int) -> Array:
    """Return a single series once for each line of `mappings`, which gives each letter a new code.

    The new codes must be from 0 to `new_letters` - 1, so -1 cannot drop a letter. Words that become
    the same word are added up.
    """
    old_starts = find_level_starts(mappings.shape[1], order)
    new_starts = find_level_starts(new_letters, order)
    renamed = make_identity(len(mappings), new_letters, order, series.dtype)
    for target, mapping in zip(renamed, mappings.astype(np.int64), strict=True):
        # For each old word of the length at hand, its index in the new level.
        new_words = np.zeros(1, np.int64)
        for length in range(1, order + 1):
            new_words = (mapping[:, None] * new_letters ** (length - 1) + new_words).ravel()
            counts = series[old_starts[length] : old_starts[length + 1]]
            np.add.at(target, new_starts[length] + new_words, counts)
    return renamed


@kernel
def add_subsequence_events(series: Array, level_starts: Array, events: CodedEvents) -> None:
    """Multiply a series, in place, by 1 + the sum of the events of each step in turn.

    With several cases, the result is the sum over them. No later call can continue the last case,
    as its events would extend the words of all the cases.
    """
    codes, weights, links = events
    order = level_starts.size - 2
    # The sums, over the finished cases, of all words but the longest (see `_close_case`).
    earlier_cases = np.zeros(level_starts[order], series.dtype)
    first = 0
    while first < codes.size:
        if links.size and links[first] == NEW_CASE:
            _close_case(series, earlier_cases)
        end = find_step_end(links, first)
        # The longest words come first, as they extend the shorter ones from before this step.
        for length in range(order, 0, -1):
            prefixes = level_starts[length - 1]
            count = level_starts[length] - prefixes
            for event in range(first, end):
                weight = weights[event] if weights.size else 1
                # The words that end in this letter are `count` cells in a row. Each gains the count
                # of its prefix, times the weight.
                target = level_starts[length] + codes[event] * count
                _add_scaled(series, target, series, prefixes, count, weight)
        first = end
    _add_scaled(series, 0, earlier_cases, 0, earlier_cases.size, 1)


@kernel
def add_exp_events(series: Array, level_starts: Array, events: CodedEvents) -> None:
    """Multiply a series, in place, by the exponential of the sum of the events of each step.

    The series must be of floats. Cases are as in `add_subsequence_events`. With S[n] for level n,
    and x for the sum of weight * letter over the step:

        S[n] += S[n-1] x + S[n-2] x**2 / 2! + ... + x**n / n!

    Horner's rule gives the new S[n] as P[n], where P[0] = 1 and P[i] = S[i] + P[i-1] x / (n-i+1).
    """
    codes, weights, links = events
    order = level_starts.size - 2
    earlier_cases = np.zeros(level_starts[order])
    partial = np.ones(level_starts[order])
    # At index n is 1 / (n + 1), from which the factorials are built.
    inverses = 1.0 / np.arange(1, order + 2)
    first = 0
    while first < codes.size:
        if links.size and links[first] == NEW_CASE:
            _close_case(series, earlier_cases)
        end = find_step_end(links, first)
        for length in range(order, 0, -1):
            if end == first + 1:
                # A lone event ends a word with n copies of its letter, times weight**n / n!.
                weight = weights[first] if weights.size else 1.0
                target = level_starts[length]
                factor = 1.0
                for power in range(length):
                    prefixes = level_starts[length - power - 1]
                    count = level_starts[length - power] - prefixes
                    target += codes[first] * count
                    factor *= weight * inverses[power]
                    _add_scaled(series, target, series, prefixes, count, factor)
                continue
            # Tied events take Horner's rule, with i as `inner` and P in `partial`.
            for inner in range(1, length + 1):
                prefixes = level_starts[inner - 1]
                count = level_starts[inner] - prefixes
                sums = series if inner == length else partial
                if inner < length:
                    for cell in range(level_starts[inner], level_starts[inner + 1]):
                        partial[cell] = series[cell]
                for event in range(first, end):
                    factor = (weights[event] if weights.size else 1.0) * inverses[length - inner]
                    target = level_starts[inner] + codes[event] * count
                    _add_scaled(sums, target, partial, prefixes, count, factor)
        first = end
    _add_scaled(series, 0, earlier_cases, 0, earlier_cases.size, 1.0)


@kernel
def add_events_per_stream(
    series: Array, level_starts: Array, events: CodedEvents, starts: Array, is_exp: bool
) -> None:
    """Multiply each line of `series`, in place, by the series of its own run of events."""
    for stream in range(starts.size - 1):
        stream_events = slice_events(events, starts[stream], starts[stream + 1])
        if is_exp:
            add_exp_events(series[stream], level_starts, stream_events)
        else:
            add_subsequence_events(series[stream], level_starts, stream_events)


@inline_kernel
def slice_events(events: CodedEvents, start: int, end: int) -> CodedEvents:
    return CodedEvents(events.codes[start:end], events.weights[start:end], events.links[start:end])


@inline_kernel
def find_step_end(links: Array, first: int) -> int:
    """Return the index after the last event that ties with the event `first`."""
    end = first + 1
    while end < links.size and links[end] == TIED:
        end += 1
    return end


@inline_kernel
def _add_scaled(
    target: Array, target_start: int, source: Array, source_start: int, count: int, factor: Any
) -> None:
    """Add `factor` times some cells of `source` to as many cells of `target`."""
    for cell in range(np.uint64(count)):
        target[np.uint64(target_start) + cell] += factor * source[np.uint64(source_start) + cell]


@inline_kernel
def _close_case(series: Array, earlier_cases: Array) -> None:
    """Set a case's shorter words aside, so that the next case does not extend them.

    The longest words are never extended, so they go on adding up in the series.
    """
    for cell in range(1, earlier_cases.size):
        earlier_cases[cell] += series[cell]
        series[cell] = 0


# The fast way at order 3, for a stream without ties or cases.
#
# The alphabet is padded to a multiple of 8, and its size reaches the kernels as the length of a
# tuple, `lanes`. That makes it a constant to the compiler, which then needs no loop around the
# vector additions.

# Below this, the general kernel is done before the fast one has been loaded and has padded its
# arrays.
_MIN_FAST_EVENTS = 65_536
_MAX_FAST_LETTERS = 128
# No word occurs more than (2048 choose 3) times in a batch. That is below 2**31, so a batch is
# counted in 32 bits, twice as fast.
_BATCH_EVENTS = 2048
_CACHE_LINE_BYTES = 64


class _Levels(NamedTuple):
    """The flat counts of the words of one, two and three letters."""

    singles: Array
    pairs: Array
    triples: Array


def can_compute_fast(
    order: int, letters: int, events: int, is_weighted: bool, is_exp: bool
) -> bool:
    """Return whether `compute_series_fast` takes such a stream, and is worth it."""
    if order != 3 or letters > _MAX_FAST_LETTERS or events < _MIN_FAST_EVENTS:
        return False
    return is_exp or not is_weighted


def compute_series_fast(
    codes: Array, weights: Array, letters: int, is_exp: bool, dtype: Any
) -> Array:
    """Return the series of these events alone, at order 3.

    `can_compute_fast` must allow it. The result is one flat series of `dtype`, which is int64 or
    float64, and must be float64 for "exp". Only "exp" may have `weights`, also of that type.
    """
    padded = -(-letters // 8) * 8
    lanes = (0,) * padded
    levels = _allocate_levels(padded, dtype)
    # To raise one cell, the kernels add a whole unit vector. The next event loads those cells as a
    # vector, and a processor stalls on a load that is wider than the store just before it.
    units = np.eye(padded, dtype=dtype if weights.size else np.int32).ravel()
    if weights.size:
        _count_weighted_exp(as_readonly(codes), weights, lanes, units, levels)
    else:
        batch = _allocate_levels(padded, np.int32)
        _count_unweighted(as_readonly(codes), lanes, units, levels, batch)
    singles = levels.singles[:letters]
    # The axes run from a word's last letter to its first. The padding is cut off.
    pairs = levels.pairs.reshape(padded, padded)[:letters, :letters]
    triples = levels.triples.reshape(padded, padded, padded)[:letters, :letters, :letters]
    if is_exp and not weights.size:
        # One event may also stand for n equal letters in a row, and then counts 1 / n!.
        same = np.arange(letters)
        triples[same, same, :] += pairs / 2
        triples[:, same, same] += pairs / 2
        triples[same, same, same] += singles / 6
        pairs[same, same] += singles / 2
    return np.concatenate([np.ones(1, dtype), singles, pairs.ravel(), triples.ravel()])


def _allocate_levels(letters: int, dtype: Any) -> _Levels:
    """Return zeros that start on a cache line, as a vector across two lines costs double."""
    levels = []
    for length in (1, 2, 3):
        size = letters**length
        # 16 spare cells of 4 bytes or more leave room to shift by a whole cache line.
        zeros = np.zeros(size + 16, dtype)
        offset = -zeros.ctypes.data % _CACHE_LINE_BYTES // zeros.itemsize
        levels.append(zeros[offset : offset + size])
    return _Levels(*levels)


@kernel
def _count_unweighted(
    codes: Array, lanes: tuple[int, ...], units: Array, levels: _Levels, batch: _Levels
) -> None:
    """Count subsequences into `levels`. `batch` is zeroed room, and `units` an identity matrix."""
    size = len(lanes)
    singles, pairs, triples = levels
    new_singles, new_pairs, new_triples = batch
    for start in range(0, codes.size, _BATCH_EVENTS):
        for code in codes[start : start + _BATCH_EVENTS]:
            line = code * size
            # `_add_lanes(target, i, source, j, factor, lanes)` adds `factor` times the `size` cells
            # from `source[j]` to those from `target[i]`. The event extends every pair to a triple
            # and every single to a pair, and then counts as a single.
            for middle in range(size):
                _add_lanes(new_triples, (line + middle) * size, new_pairs, middle * size, 1, lanes)
            _add_lanes(new_pairs, line, new_singles, 0, 1, lanes)
            _add_lanes(new_singles, 0, units, line, 1, lanes)
        # Multiply the series so far by that of the batch, and clear the batch.
        for cell in range(new_triples.size):
            triples[cell] += new_triples[cell]
            new_triples[cell] = 0
        for pair in range(size * size):
            _add_lanes(triples, pair * size, singles, 0, new_pairs[pair], lanes)
            last_count = new_singles[pair // size]
            _add_lanes(triples, pair * size, pairs, pair % size * size, last_count, lanes)
        for pair in range(size * size):
            pairs[pair] += new_pairs[pair] + new_singles[pair // size] * singles[pair % size]
            new_pairs[pair] = 0
        for letter in range(size):
            singles[letter] += new_singles[letter]
            new_singles[letter] = 0


@kernel
def _count_weighted_exp(
    codes: Array, weights: Array, lanes: tuple[int, ...], units: Array, levels: _Levels
) -> None:
    """Count weighted events into `levels` under the "exp" map. `units` is an identity matrix.

    An event x = weight * letter multiplies the series by 1 + x + x**2 / 2 + x**3 / 6:

        triples += (pairs + singles x / 2 + x**2 / 6) x
        pairs   += singles x + x**2 / 2
        singles += x
    """
    size = len(lanes)
    singles, pairs, triples = levels
    for event in range(codes.size):
        line = codes[event] * size
        weight = weights[event]
        # The pairs first become the bracket above, and get the rest once the triples have used it.
        _add_lanes(pairs, line, singles, 0, weight / 2, lanes)
        _add_lanes(pairs, line, units, line, weight * weight / 6, lanes)
        for middle in range(size):
            _add_lanes(triples, (line + middle) * size, pairs, middle * size, weight, lanes)
        _add_lanes(pairs, line, singles, 0, weight / 2, lanes)
        _add_lanes(pairs, line, units, line, weight * weight / 3, lanes)
        _add_lanes(singles, 0, units, line, weight, lanes)


def _define_add_lanes(
    typing_context: Any,
    target: Any,
    target_start: Any,
    source: Any,
    source_start: Any,
    factor: Any,
    lanes: Any,
) -> Any:
    """Define `_add_scaled` for len(lanes) cells as one vector operation, without bounds checks.

    The compiler would add so few cells one by one. Numba calls this function with the types of the
    arguments, and it returns the signature and a function that writes the LLVM code.
    """
    if source.dtype != target.dtype:
        return None
    is_float = isinstance(target.dtype, types.Float)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target_value, target_index, source_value, source_index, factor_value, _ = arguments
        vector = ir.VectorType(context.get_value_type(target.dtype), len(lanes))

        def point_to_vector(array_type: Any, array: Any, index: Any) -> Any:
            first_cell = context.make_array(array_type)(context, builder, array).data
            return builder.bitcast(builder.gep(first_cell, [index]), vector.as_pointer())

        target_pointer = point_to_vector(target, target_value, target_index)
        source_pointer = point_to_vector(source, source_value, source_index)
        factors = ir.Constant(vector, None)
        for lane in range(len(lanes)):
            factors = builder.insert_element(factors, factor_value, ir.IntType(32)(lane))
        emit_product = builder.fmul if is_float else builder.mul
        emit_sum = builder.fadd if is_float else builder.add
        term = emit_product(builder.load(source_pointer, align=1), factors)
        total = emit_sum(builder.load(target_pointer, align=1), term)
        builder.store(total, target_pointer, align=1)
        return context.get_dummy_value()

    return types.none(target, types.int64, source, types.int64, target.dtype, lanes), generate


_add_lanes = intrinsic(_define_add_lanes)
