"""Merging the small groups of saved files where they lie, in columns."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import factorize, find, sorted_by_code, sum_by_code
from beam_sketch.core._weights import UNIT
from beam_sketch.core.times._timestamps import iso_time
from beam_sketch.io._sketch_file import SavedSketch
from beam_sketch.plan.rows._groups import group_hashes, group_values
from beam_sketch.plan.state._held import ColumnarBlock, Held
from beam_sketch.plan.state._held_counts import HeldCounts
from beam_sketch.plan.state._held_rows import HeldRows
from beam_sketch.plan.state._saved_forms import SummaryColumns
from beam_sketch.saved._groups import SavedGroups, is_like


class Pool:
    """The entries of one merged window. A member is one group of one entry."""

    def __init__(self, entries: Sequence[SavedGroups], window: tuple[int, int] | None) -> None:
        entries, unfit = _in_one_form(entries)
        self._entries, self._window = entries, window
        members = np.concatenate([entry.groups.keys.hashes for entry in entries])
        codes, firsts = factorize(members)
        # By hash, as a file of format 2 has its groups in the order of their first rows.
        self.hashes, ranks = np.unique(members[firsts], return_inverse=True)
        self._codes = ranks.astype(codes.dtype)[codes]
        self._edges = np.cumsum([0, *map(len, entries)])
        self._order, self._starts = sorted_by_code(self._codes, len(firsts))
        spans = [entry.spans for entry in entries if entry.spans is not None]
        self._spans = np.concatenate(spans) if spans else None
        self._unfit = self._codes[self._edges[len(entries) - unfit] :]
        fit = entries[: len(entries) - unfit]
        self._pools = all(_pools(entry, entries[0]) for entry in fit)
        summaries = [entry.held for entry in fit if isinstance(entry.held, SummaryColumns)]
        self._combined = SummaryColumns.combined(summaries) if summaries and self._pools else None

    def apart(self, sketched: Array) -> Array:
        """The groups that merge as sketches, or are refused as such. Some have these hashes."""
        apart = find(np.unique(sketched), self.hashes) >= 0
        apart[self._unfit] = True
        several = np.diff(self._starts) > 1
        if not self._pools:
            if self._spans is not None and self._window is not None:
                several[self._codes[(self._spans != self._window).any(axis=1)]] = True
            return np.asarray(apart | several)
        apart[self._overlapping()] = apart[self._sharing_draws()] = True
        if self._combined is not None:
            apart |= find(self._combined.keys.hashes, self.hashes) < 0
        elif self._entries[0].question.later_passes and not self._entries[0].question.counts_items:
            sizes = [e.held.whole.sizes for e in self._entries if isinstance(e.held, HeldRows)]
            rows = sum_by_code(self._codes, np.concatenate(sizes), len(self.hashes))
            apart |= rows > self._entries[0].question.few_rows
        return np.asarray(apart)

    def members(self, group: int) -> Iterator[SavedSketch]:
        for member in self._order[self._starts[group] : self._starts[group + 1]].tolist():
            place = int(np.searchsorted(self._edges, member, "right")) - 1
            yield from self._entries[place].sketches([member - int(self._edges[place])])

    def merged(self, apart: Array) -> Iterator[SavedGroups | SavedSketch]:
        """All the other groups, in the forms that a file may hold."""
        for entry in self._joined(apart):
            yield from entry.storable() if isinstance(entry, SavedGroups) else [entry]

    def _joined(self, apart: Array) -> Iterator[SavedGroups | SavedSketch]:
        if self._combined is not None:
            summaries = self._combined.only(lambda hashes: ~apart[find(self.hashes, hashes)])
            if len(summaries.keys):
                combined = dataclasses.replace(self._entries[0], held=summaries)
                yield combined.spanning(self._spans_of(summaries.keys.hashes))
            return
        kept = np.split(~apart[self._codes], self._edges[1:-1])
        entries = [e.only(own) for e, own in zip(self._entries, kept, strict=True) if own.any()]
        if not (entries and self._pools):
            yield from entries
            return
        first, question = entries[0], entries[0].question
        pieces = (entry.held for entry in entries if isinstance(entry.held, Held))
        held = functools.reduce(lambda one, other: one.plus(other), pieces)
        if isinstance(held, HeldCounts):
            # Compacting would ready those that were pruned for a second pass.
            block = ColumnarBlock(HeldCounts(held.width, (held.whole,)))
        else:
            block = ColumnarBlock(held).compacted(question, final=True)
        sketches = block.sketched()
        spans = self._spans_of(group_hashes(sketches))
        for place, (group, sketch) in enumerate(sketches.items()):
            start, end = (None, None) if spans is None else map(iso_time, spans[place].tolist())
            yield SavedSketch(sketch, first.labelled(group_values(group)), start, end)
        pooled = dataclasses.replace(first, held=block.held)
        yield pooled.spanning(self._spans_of(pooled.groups.keys.hashes))

    def _spans_of(self, hashes: Array) -> Array | None:
        """The window, or else from the first start of each group to its last end."""
        if self._spans is None:
            return None
        if self._window is not None:
            return np.broadcast_to(self._window, (len(hashes), 2))
        spans, starts = self._spans[self._order], self._starts[:-1]
        ends = np.minimum.reduceat(spans[:, 0], starts), np.maximum.reduceat(spans[:, 1], starts)
        return np.column_stack(ends)[find(self.hashes, hashes)]

    def _overlapping(self) -> Array:
        """The groups that have two windows which share some time, and are not the same."""
        if self._spans is None:
            return np.empty(0, np.int64)
        distinct, numbers = distinct_spans(self._spans)
        if (distinct[1:, 0] >= distinct[:-1, 1]).all():
            return np.empty(0, np.int64)
        order = np.lexsort((numbers, self._codes))
        codes, numbers, spans = self._codes[order], numbers[order], self._spans[order]
        follows = (codes[1:] == codes[:-1]) & (numbers[1:] != numbers[:-1])
        return np.asarray(codes[1:][follows & (spans[1:, 0] < spans[:-1, 1])])

    def _sharing_draws(self) -> Array:
        """The groups of which two rows drew the same, so that their samples are not independent."""
        owners, draws = [np.empty(0, np.int32)], [np.empty(0, np.uint64)]
        for entry, edge in zip(self._entries, self._edges, strict=False):
            if (marks := entry.held.marks()) is not None and not entry.question.later_passes:
                owners.append(self._codes[edge + marks[0]])
                draws.append(marks[1].view(np.uint64))
        groups = np.concatenate(owners)
        codes, firsts = factorize(hash_tuples([groups.astype(np.uint64), np.concatenate(draws)]))
        return np.asarray(groups[firsts[sum_by_code(codes, UNIT, len(firsts)) > 1]])


def distinct_spans(spans: Array) -> tuple[Array, Array]:
    """In order, and the place among them of each."""
    codes, firsts = factorize(hash_tuples(list(spans.T.astype(np.uint64))))
    distinct, places = np.unique(spans[firsts], axis=0, return_inverse=True)
    return distinct, places.ravel()[codes]


def _in_one_form(entries: Sequence[SavedGroups]) -> tuple[list[SavedGroups], int]:
    """Summarize the rows of format 2 where they meet summaries.

    The count is that of the last entries, which hold the groups that could not be summarized.
    """
    if not any(isinstance(entry.held, SummaryColumns) for entry in entries):
        return list(entries), 0
    fit, unfit = [], []
    for entry in entries:
        reduced, left = entry.reduce()
        fit += reduced
        unfit += [entry.only(left)] if left.any() else []
    return fit + unfit, len(unfit)


def _pools(entry: SavedGroups, first: SavedGroups) -> bool:
    if not is_like(entry.question, first.question):
        return False
    if isinstance(entry.held, HeldRows) and isinstance(first.held, HeldRows):
        rows, usual = entry.held.whole.rows, first.held.whole.rows
        own, alike = entry.question.pooling(rows), rows.numbers.keys() == usual.numbers.keys()
        return alike and own is not None and own == first.question.pooling(usual)
    if isinstance(entry.held, SummaryColumns) and isinstance(first.held, SummaryColumns):
        return entry.held.form.combines and entry.held.column_names == first.held.column_names
    return isinstance(entry.held, HeldCounts)
