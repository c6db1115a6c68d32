"""The rows of many groups, each group's in one run."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, sorted_by_code
from beam_sketch.core._runs import entries_of, order_within, starts_of
from beam_sketch.plan.rows._rows import Rows


@dataclasses.dataclass(frozen=True)
class Runs:
    """A group's `by` values stand once, and not beside each of its rows."""

    # How many `by` columns make the key of a group.
    width: int
    groups: Keys
    starts: Array
    rows: Rows

    @classmethod
    def of(cls, rows: Rows) -> Self:
        by = Keys.joint(rows.by)
        codes, firsts = factorize(by.hashes)
        order, starts = sorted_by_code(codes, len(firsts))
        own = dataclasses.replace(rows, groups=(), tiles=None, stamps=None)
        return cls(len(rows.by), by.take(firsts), starts, own.take(order))

    @classmethod
    def merged(cls, pieces: Sequence[Self]) -> Self:
        pieces = [piece for piece in pieces if len(piece.groups)] or pieces[:1]
        if len(pieces) == 1:
            return pieces[0]
        groups = Keys.concat([piece.groups for piece in pieces])
        codes, firsts = factorize(groups.hashes)
        order, edges = sorted_by_code(codes, len(firsts))
        places = starts_of(np.concatenate([piece.sizes for piece in pieces]))
        taken, starts = entries_of(places, order)
        rows = Rows.concat(_alike([piece.rows for piece in pieces])).take(taken)
        return cls(pieces[0].width, groups.take(firsts), starts[edges], rows)

    @property
    def sizes(self) -> Array:
        return np.diff(self.starts)

    def of_group(self, group: int) -> Rows:
        return self.rows.take(slice(self.starts[group], self.starts[group + 1]))

    def only(self, kept: Array) -> Self:
        """The groups that a mask flags."""
        return self if kept.all() else self.take(np.flatnonzero(kept))

    def take(self, groups: Array) -> Self:
        """The groups with these numbers, in this order."""
        taken, starts = entries_of(self.starts, groups)
        return type(self)(self.width, self.groups.take(groups), starts, self.rows.take(taken))

    def by_id(self) -> Self:
        """With each run in the order of its ids, so that not even rounding depends on arrival."""
        order = None if self.rows.ids is None else order_within(self.starts, self.rows.ids)
        return self if order is None else dataclasses.replace(self, rows=self.rows.take(order))

    def compact(self) -> Self:
        return dataclasses.replace(self, groups=self.groups.compact(), rows=self.rows.compact())

    def to_tree(self) -> list[Any]:
        return [self.width, self.groups.to_tree(), self.sizes, self.rows.to_tree()]

    @classmethod
    def from_tree(cls, tree: list[Any]) -> Self:
        width, groups, sizes, rows = tree
        return cls(width, Keys.from_tree(groups), starts_of(sizes), Rows.from_tree(rows))


def _alike(pieces: list[Rows]) -> list[Rows]:
    """Python's rows need not all have the same columns. One that some lack is missing in them."""
    names = dict.fromkeys(name for rows in pieces for name in rows.columns)

    def filled(rows: Rows) -> Rows:
        if len(rows.columns) == len(names):
            return rows
        absent = Keys(pa.nulls(len(rows)), np.zeros(len(rows), np.uint64))
        return dataclasses.replace(rows, columns={n: rows.columns.get(n, absent) for n in names})

    return list(map(filled, pieces))
