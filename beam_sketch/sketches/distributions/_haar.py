"""A Haar wavelet synopsis of a distribution.

The bins are the leaves of a binary tree whose root is node 1. A node's coefficient is the weight
of its left half less that of its right; over the root of its span, it is the orthonormal one.
"""

from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_hashes, read_total, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column
from beam_sketch.core._parameters import check_fits, check_integer
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import Number, add_totals, choose_counter_type
from beam_sketch.sketches.distributions._histogram import bins_of, check_axis, edges_of
from beam_sketch.sketches.shared._answers import Estimate
from beam_sketch.sketches.shared._counting import union_sorted
from beam_sketch.sketches.shared._inputs import check_interval, check_number, read_weighted_points


def _runs(ascending: Array) -> Array:
    """Where each run of equal values starts."""
    return np.flatnonzero(np.append(True, ascending[1:] != ascending[:-1]))


def _transform(leaves: Array, weights: Array) -> tuple[Array, Array]:
    """The nodes above some leaves and their coefficients, never touching an empty subtree."""
    order = np.argsort(leaves)
    nodes, sums, found = leaves[order], weights[order], []
    while nodes[0] > 1:
        starts = _runs(nodes >> 1)
        differences = np.add.reduceat(np.where(nodes & 1, -sums, sums), starts)
        nodes, sums = nodes[starts] >> 1, np.add.reduceat(sums, starts)
        found.append((nodes, differences))
    nodes, differences = map(np.concatenate, zip(*reversed(found), strict=True))
    return nodes, differences


@public()
class HaarSynopsis(Sketch, kind="haar_synopsis"):
    """Estimates the counts of ranges from a compressed histogram, which may have very many bins.

    It keeps only the largest Haar wavelet coefficients of the histogram, and so suits a few peaks
    in a wide range. After one update, no other choice of as many coefficients has less squared
    error. Each later update or merge drops some again, which widens the bounds, but they always
    hold. Where all the bins fit in memory, `Histogram` is better.

    Args:
      low: The least number to accept. One outside the range raises `InputError`.
      high: The end of the range, which is not included.
      bins: How many equal bins the range is cut into; a power of two. They take no memory.
      terms: How many coefficients to keep, at 24 bytes each.

    >>> synopsis = HaarSynopsis(0, 2**20, bins=2**20, terms=64).update([5] * 70 + [900_000] * 30)
    >>> synopsis.count(0, 6)  # The truth is 70.
    Estimate(70.0, lower=70.0, upper=70.0)
    """

    def __init__(self, low: float, high: float, bins: int = 1024, terms: int = 256) -> None:
        self._bins, self._terms = (
            check_integer("bins", bins, 2, 2**48),
            check_integer("terms", terms, most=2**28),
        )
        if self._bins.bit_count() != 1:
            raise ParameterError(f"bins must be a power of two, not {bins}")
        self._axis = check_number("low", low), check_number("high", high), self._bins
        check_axis(*self._axis)
        check_fits(self.max_bytes, f"{terms} terms")
        self._total: Number = 0
        self._nodes: Array = np.empty(0, np.int64)
        self._differences: Array = np.empty(0, np.int64)
        # How far off each orthonormal coefficient can be, and how large one that is not held.
        self._doubts: Array = np.empty(0)
        self._error = 0.0

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(zip(("low", "high", "bins"), self._axis, strict=True), terms=self._terms)

    @property
    def max_bytes(self) -> int:
        return 24 * self._terms

    @property
    def total(self) -> Number:
        """The sum of all weights."""
        return self._total

    def update(self, items: Column, weights: Column | None = None) -> Self:
        (values,), rows = read_weighted_points(items, weights, 1)
        total, bins = add_totals(self._total, rows.total), bins_of(values, *self._axis)
        if (outside := (bins < 0) | (bins == self._bins)).any():
            low, high, _ = self._axis
            raise InputError(f"{values[outside][0]:g} is not from {low:g} up to {high:g}")
        if len(bins):
            nodes, differences = _transform(bins + self._bins, rows.expand_weights())
            self._add(nodes, differences, np.zeros(len(nodes)), 0.0, total)
        return self

    def count(self, low: float | None = None, high: float | None = None) -> Estimate:
        """The count, or total weight, of the numbers in a range. The bounds always hold.

        Args:
          low: The start of the range, which is included. None is no limit.
          high: The end of the range, which is not included. None is no limit.
        """
        ends = np.clip(check_interval(low, high), *self._axis[:2])
        down = bins_of(ends, *self._axis)
        up = down + (edges_of(down, *self._axis) < ends)
        places = down + (ends - edges_of(down, *self._axis)) * self._bins / np.ptp(self._axis[:2])
        inner, inner_doubt = self._between(min(up[0], down[1]), down[1])
        outer, outer_doubt = self._between(down[0], up[1])
        upper = min(max(outer + outer_doubt, 0), self._total) if ends[0] < ends[1] else 0
        return Estimate(self._between(*places)[0], max(inner - inner_doubt, 0), upper)

    def table(self) -> pa.Table:
        """The coefficients that are kept, as low, high and difference.

        Each is the count of the left half of its range, minus the count of the right half.
        """
        spans = self._spans(self._nodes)
        starts = self._nodes * spans - self._bins
        ends = [edges_of(bins, *self._axis) for bins in (starts, starts + spans)]
        return pa.table([*ends, self._differences], ["low", "high", "difference"])

    def _spans(self, nodes: Array) -> Array:
        spans: Array = self._bins >> (np.frexp(nodes)[1].astype(np.int64) - 1)
        return spans

    def _between(self, start: float, end: float) -> tuple[float, float]:
        """The weight between two places, in bins, and its doubt. Only nodes over an end count."""
        leaves = np.minimum(np.array([start, end], np.int64), self._bins - 1) + self._bins
        nodes = np.unique(leaves[:, np.newaxis] >> np.arange(1, self._bins.bit_length()))
        spans = self._spans(nodes)
        offsets = np.clip(np.array([[start], [end]]) - (nodes * spans - self._bins), 0, spans)
        shares = np.diff(np.minimum(offsets, spans - offsets) / spans, axis=0)[0]
        held, at = np.isin(nodes, self._nodes), np.searchsorted(self._nodes, nodes)
        doubts = np.full(len(nodes), self._error)
        doubts[held] = self._doubts[at[held]]
        parts = shares[held] * self._differences[at[held]]
        weight = self._total * ((end - start) / self._bins) + parts.sum()
        rounds = isinstance(self._total, float) or self._total * self._bins > 2**53
        return float(weight), float(
            np.abs(shares) * spans**0.5 @ doubts
        ) + rounds * 1e-12 * self._total

    def _add(
        self, nodes: Array, differences: Array, doubts: Array, error: float, total: Any
    ) -> None:
        union = union_sorted(self._nodes, nodes)
        ours, theirs = np.searchsorted(union, self._nodes), np.searchsorted(union, nodes)
        sums = np.zeros(len(union), choose_counter_type(total))
        first, second = np.full(len(union), self._error), np.full(len(union), error)
        sums[ours], first[ours], second[theirs] = self._differences, self._doubts, doubts
        sums[theirs] += differences
        doubts, error = first + second, self._error + error
        sizes = np.abs(sums) / self._spans(union) ** 0.5
        ranked = np.argsort(-sizes, kind="stable")
        kept, dropped = np.split(ranked, [min(self._terms, int(np.count_nonzero(sizes)))])
        kept.sort()
        self._error = max(error, float((sizes + doubts)[dropped].max(initial=0)))
        self._nodes, self._differences, self._doubts = union[kept], sums[kept], doubts[kept]
        self._total = total

    def _merge(self, other: Self) -> None:
        total = add_totals(self._total, other._total)
        self._add(other._nodes, other._differences, other._doubts, other._error, total)

    def _dump_state(self) -> dict[str, Any]:
        return {
            "total": self._total,
            "error": self._error,
            "nodes": self._nodes.view(np.uint64),
            "differences": self._differences,
            "doubts": self._doubts,
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total, self._error = (
            read_total(state["total"]),
            read_total(state["error"]) * 1.0,
        )
        nodes = read_hashes(state["nodes"])
        require(len(nodes) <= self._terms, "it holds too many terms")
        require(((nodes > 0) & (nodes < self._bins)).all(), "a term lies outside the tree")
        self._nodes = nodes.astype(np.int64)
        self._differences = read_array(
            state["differences"], choose_counter_type(self._total), len(nodes)
        )
        self._doubts = read_array(state["doubts"], np.float64, len(nodes))
        require(np.isfinite(self._differences + self._doubts).all(), "a term is no number")
        require((self._doubts >= 0).all(), "a bound is negative")
