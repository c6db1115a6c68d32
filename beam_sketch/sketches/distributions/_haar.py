"""`HaarSynopsis`: the largest Haar wavelet coefficients of a histogram, for one or many groups.

The bins are the leaves of a binary tree. The root is node 1, the children of node n are 2n and
2n + 1, and so bin b is node `bins + b`. A node's *span* is the number of bins below it, and its
*difference* is the weight of its left half less that of its right half. The difference divided by
the square root of the span is the node's orthonormal coefficient.

A *term* is a node with its difference. The total and all the terms together give back every bin's
weight, and a term that was dropped is taken to be zero. `Axis`, from `_histogram.py`, maps numbers
to bins.

For example, the bins [5, 1, 0, 2] have the total 8, and nodes 1, 2 and 3 have the differences 4, 4
and -2. Bin 0 is in the left half of nodes 1 and 2, so its weight is `8/4 + 4/4 + 4/2`.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_hashes, read_total, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column
from beam_sketch.core._lookup import sort_by_code
from beam_sketch.core._parameters import check_fits, check_integer
from beam_sketch.core._results import ResultTable
from beam_sketch.core._runs import label_entries, rank_runs, sum_runs
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import Number, add_totals, choose_counter_type
from beam_sketch.sketches.distributions._histogram import Axis, sum_cells
from beam_sketch.sketches.shared._answers import Estimate
from beam_sketch.sketches.shared._counting import union_sorted
from beam_sketch.sketches.shared._inputs import check_interval, check_number, read_weighted_points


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
        self._bins = check_integer("bins", bins, 2, 2**48)
        self._terms = check_integer("terms", terms, 1, 2**28)
        if self._bins.bit_count() != 1:
            raise ParameterError(f"bins must be a power of two, not {bins}")
        self._axis = Axis(check_number("low", low), check_number("high", high), self._bins)
        self._axis.validate()
        check_fits(self.max_bytes, f"{terms} terms")
        self._total: Number = 0
        # The nodes that are kept, ascending, with their differences and the most that the
        # orthonormal coefficient of each can be off.
        self._nodes: Array = np.empty(0, np.int64)
        self._differences: Array = np.empty(0, np.int64)
        self._node_errors: Array = np.empty(0)
        # The largest that the orthonormal coefficient of any other node can be.
        self._dropped_error = 0.0

    @property
    def parameters(self) -> dict[str, Any]:
        return {**self._axis._asdict(), "terms": self._terms}

    @property
    def max_bytes(self) -> int:
        # A term is a node, a difference and an error, of 8 bytes each.
        return 24 * self._terms

    @property
    def total(self) -> Number:
        """The sum of all weights."""
        return self._total

    def update(self, items: Column, weights: Column | None = None) -> Self:
        (values,), rows = read_weighted_points(items, weights, axes=1)
        total = add_totals(self._total, rows.total)
        bins = self._axis.find_bins(values)
        is_outside = self._axis.flag_outside(bins)
        if is_outside.any():
            low, high, _ = self._axis
            raise InputError(f"{values[is_outside][0]:g} is not from {low:g} up to {high:g}")
        if len(bins):
            leaves = bins + self._bins
            order = np.argsort(leaves)
            one_group = np.zeros(len(leaves), np.int8)
            terms = _transform(one_group, leaves[order], rows.expand_weights()[order])
            self._add_terms(
                terms.nodes,
                terms.differences,
                node_errors=np.zeros(len(terms.nodes)),
                dropped_error=0.0,
                total=total,
            )
        return self

    def count(self, low: float | None = None, high: float | None = None) -> Estimate:
        """Return the count, or total weight, of the numbers in a range. The bounds always hold.

        Args:
          low: The start of the range, which is included. None is no limit.
          high: The end of the range, which is not included. None is no limit.
        """
        axis = self._axis
        ends = np.clip(check_interval(low, high), axis.low, axis.high)
        # Measure both ends in bins: rounded down, rounded up, and as they are.
        floors = axis.find_bins(ends)
        floor_edges = axis.find_edges(floors)
        ceilings = floors + (floor_edges < ends)
        positions = floors + (ends - floor_edges) * axis.bins / (axis.high - axis.low)
        estimate, _ = self._sum_between(*positions)
        # The bins that lie wholly in the range give the lower bound, and those that it touches give
        # the upper.
        inner, inner_error = self._sum_between(min(ceilings[0], floors[1]), floors[1])
        outer, outer_error = self._sum_between(floors[0], ceilings[1])
        upper = min(max(outer + outer_error, 0), self._total) if ends[0] < ends[1] else 0
        return Estimate(estimate, max(inner - inner_error, 0), upper)

    def table(self) -> pa.Table:
        """Return the coefficients that are kept, as low, high and difference.

        Each is the count of the left half of its range, minus the count of the right half.
        """
        return pa.table(self._build_columns(self._nodes, self._differences))

    @property
    def _axes(self) -> tuple[Axis, ...]:
        """Its one axis, in the form in which `snap_to_bins` reads those of a `Histogram`."""
        return (self._axis,)

    def _build_columns(self, nodes: Array, differences: Array) -> dict[str, Array]:
        """Return the result columns of some nodes: the range of each, and its difference."""
        spans = self._compute_spans(nodes)
        first_bins = nodes * spans - self._bins
        return {
            "low": self._axis.find_edges(first_bins),
            "high": self._axis.find_edges(first_bins + spans),
            "difference": differences,
        }

    def _compute_spans(self, nodes: Array) -> Array:
        # The exponent from `frexp` is the bit length, and a node at depth d has d + 1 bits.
        depths = np.frexp(nodes)[1].astype(np.int64) - 1
        return np.asarray(self._bins >> depths)

    def _compute_magnitudes(self, nodes: Array, differences: Array) -> Array:
        """Return the absolute values of the nodes' orthonormal coefficients."""
        return np.asarray(np.abs(differences) / self._compute_spans(nodes) ** 0.5)

    def _sum_between(self, start: float, end: float) -> tuple[float, float]:
        """Return the weight between two positions, measured in bins, and how far off it can be.

        The two halves of a node that lies wholly inside or outside the range cancel, so only the
        nodes above the two ends count.
        """
        leaves = np.minimum(np.array([start, end], np.int64), self._bins - 1) + self._bins
        # Shifting a node right by j bits gives its j-th ancestor.
        nodes = np.unique(leaves[:, np.newaxis] >> np.arange(1, self._bins.bit_length()))
        spans = self._compute_spans(nodes)
        # How many of each node's bins lie before each end, in the shape (2 ends, nodes).
        offsets = np.clip(np.array([[start], [end]]) - (nodes * spans - self._bins), 0, spans)
        # A node adds `difference / span` to each bin of its left half, and takes as much from each
        # of its right half. So its first n bins gain `difference * min(n, span - n) / span`, and
        # this share of its difference falls between the two ends.
        shares = np.diff(np.minimum(offsets, spans - offsets) / spans, axis=0)[0]
        is_kept = np.isin(nodes, self._nodes)
        kept_terms = np.searchsorted(self._nodes, nodes[is_kept])
        node_errors = np.full(len(nodes), self._dropped_error)
        node_errors[is_kept] = self._node_errors[kept_terms]
        corrections = shares[is_kept] * self._differences[kept_terms]
        weight = self._total * ((end - start) / self._bins) + corrections.sum()
        # The errors are those of coefficients, and the root of the span turns them into
        # differences.
        error = float((np.abs(shares) * spans**0.5) @ node_errors)
        if isinstance(self._total, float) or self._total * self._bins > 2**53:
            error += 1e-12 * self._total  # A margin, as the sums above may have been rounded.
        return float(weight), error

    def _add_terms(
        self,
        nodes: Array,
        differences: Array,
        node_errors: Array,
        dropped_error: float,
        total: Number,
    ) -> None:
        """Add the terms of another synopsis, and keep the largest.

        `node_errors` and `dropped_error` are the other's, and mean what the attributes of those
        names do. `total` is that of both synopses together.
        """
        union = union_sorted(self._nodes, nodes)
        old_slots = np.searchsorted(union, self._nodes)
        new_slots = np.searchsorted(union, nodes)
        sums = np.zeros(len(union), choose_counter_type(total))
        sums[old_slots] = self._differences
        sums[new_slots] += differences
        old_errors = np.full(len(union), self._dropped_error)
        old_errors[old_slots] = self._node_errors
        new_errors = np.full(len(union), dropped_error)
        new_errors[new_slots] = node_errors
        errors = old_errors + new_errors

        magnitudes = self._compute_magnitudes(union, sums)
        ranked = np.argsort(-magnitudes, kind="stable")
        kept_count = min(self._terms, int(np.count_nonzero(magnitudes)))
        kept_slots = np.sort(ranked[:kept_count])
        # A node that is not kept was either dropped just now, or was held by neither side.
        largest_dropped = float((magnitudes + errors)[ranked[kept_count:]].max(initial=0))
        self._dropped_error = max(self._dropped_error + dropped_error, largest_dropped)
        self._nodes = union[kept_slots]
        self._differences = sums[kept_slots]
        self._node_errors = errors[kept_slots]
        self._total = total

    def _flag_lossy_groups(self, starts: Array, bins: Array, cell_counts: Array) -> Array:
        """Flag the groups that have a number out of range, or may have more terms than are kept.

        `bins` has the bin of each row, and `cell_counts` how many bins each group fills.
        """
        # A filled bin has log2(bins) nodes above it, and the whole tree has `bins - 1`.
        terms = np.minimum(cell_counts * (self._bins.bit_length() - 1), self._bins - 1)
        has_outlier = sum_runs(starts, self._axis.flag_outside(bins)) > 0
        return np.asarray(has_outlier | (terms > self._terms))

    def _merge(self, other: Self) -> None:
        total = add_totals(self._total, other._total)
        self._add_terms(
            other._nodes, other._differences, other._node_errors, other._dropped_error, total
        )

    def _dump_state(self) -> dict[str, Any]:
        return {
            "total": self._total,
            "error": self._dropped_error,
            "nodes": self._nodes.view(np.uint64),
            "differences": self._differences,
            "doubts": self._node_errors,
        }

    def _load_state(self, state: dict[str, Any]) -> None:
        self._total = read_total(state["total"])
        self._dropped_error = float(read_total(state["error"]))
        nodes = read_hashes(state["nodes"])
        require(len(nodes) <= self._terms, "it holds too many terms")
        require(((nodes > 0) & (nodes < self._bins)).all(), "a term lies outside the tree")
        self._nodes = nodes.astype(np.int64)
        dtype = choose_counter_type(self._total)
        self._differences = read_array(state["differences"], dtype, len(nodes))
        self._node_errors = read_array(state["doubts"], np.float64, len(nodes))
        require(np.isfinite(self._differences + self._node_errors).all(), "a term is no number")
        require((self._node_errors >= 0).all(), "a bound is negative")


def list_wavelets_per_group(
    empty: HaarSynopsis, starts: Array, values: Array, weights: Array
) -> ResultTable:
    """List what `HaarSynopsis.table` would for each of many small groups.

    `empty` gives the parameters. A group with a number out of range is left unanswered, so that its
    sketch raises the error.
    """
    group_count = len(starts) - 1
    bins = empty._axis.find_bins(values)
    has_outlier = sum_runs(starts, empty._axis.flag_outside(bins)) > 0
    leaves = bins.clip(0, empty._bins - 1) + empty._bins
    # This gives each group's leaves that have weight, ascending, with the first row of each.
    cells = sum_cells(starts, leaves, weights)
    if not len(cells.weights):
        return ResultTable.for_unanswered(group_count)
    terms = _transform(label_entries(cells.starts), leaves[cells.first_rows], cells.weights)
    order, term_starts = sort_by_code(terms.groups, group_count)
    nodes = terms.nodes[order]
    differences = terms.differences[order]
    magnitudes = empty._compute_magnitudes(nodes, differences)
    largest, kept_starts = rank_runs(term_starts, k=empty._terms, sizes=magnitudes, ties=nodes)
    # This undoes the ranking, which leaves each group's nodes ascending, as a sketch lists them.
    largest.sort()
    columns = empty._build_columns(nodes[largest], differences[largest])
    results = ResultTable.from_groups(label_entries(kept_starts), columns)
    return results.leave_unanswered(has_outlier)


class _Terms(NamedTuple):
    """Nodes of the trees of some groups, level by level from the roots down."""

    groups: Array
    nodes: Array
    differences: Array


def _transform(groups: Array, leaves: Array, weights: Array) -> _Terms:
    """Return all the nodes above some weighted leaves, without visiting any empty subtree.

    The leaves must be sorted by group and then by node, and there must be at least one.
    """
    nodes = leaves
    sums = weights
    levels = []
    while nodes[0] > 1:
        parents = nodes >> 1
        is_new_parent = (parents[1:] != parents[:-1]) | (groups[1:] != groups[:-1])
        firsts = np.flatnonzero(np.append(True, is_new_parent))
        # An odd node is a right child, and so counts against its parent's difference.
        differences = np.add.reduceat(np.where(nodes & 1, -sums, sums), firsts)
        sums = np.add.reduceat(sums, firsts)
        nodes = parents[firsts]
        groups = groups[firsts]
        levels.append(_Terms(groups, nodes, differences))
    return _Terms(*map(np.concatenate, zip(*reversed(levels), strict=True)))
