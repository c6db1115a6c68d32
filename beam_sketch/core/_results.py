"""The one way in which other layers read results off a sketch."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys, to_arrow
from beam_sketch.core._runs import select_runs, sizes_to_starts


@dataclasses.dataclass(frozen=True, kw_only=True)
class Selection:
    """Which results to list. A sketch reads the fields that apply to it."""

    k: int | None = None
    # The share of the total weight that a result must be able to reach.
    threshold: float | None = None
    # In place of a ranking, the keys that this gives from some of those that are held.
    items: Callable[[Sequence[Any]], list[Any]] | None = None
    # Whether to list all that a sketch holds, even what `can_be_listed` would leave out.
    with_unsure: bool = False
    # For ordered words, which each come with the largest of these shares that they pass.
    shares: tuple[float, ...] = ()
    # For changes.
    direction: str = "both"
    # For scores with intervals.
    confidence: float = 0.95
    # For subcubes: these, or all of up to `search` fields in the order of `rank`.
    subcubes: tuple[tuple[str, ...], ...] = ()
    search: int | None = None
    rank: str = "frequency"
    source: str | None = None


class UnanimousWarning(str):
    """A warning that is true only if every group and window gives it."""


class UnsureRanking(str):
    """A warning that results may be missing from a ranking, which a larger sketch could find."""


@dataclasses.dataclass(frozen=True)
class ResultTable:
    """Results in rank order, with the reasons to distrust them that their columns do not show.

    A column is an array of numbers, or a list of Python values in which a tuple key is a tuple.
    """

    columns: Mapping[str, Array | Sequence[Any]]
    warnings: Sequence[str] = ()
    # The number of results, where there may be no column to tell it.
    row_count: int = 0

    def __len__(self) -> int:
        return max(map(len, self.columns.values()), default=self.row_count)

    @classmethod
    def from_rows(
        cls, names: Sequence[str], rows: Sequence[Sequence[Any]], warnings: Sequence[str] = ()
    ) -> Self:
        columns = map(list, zip(*rows, strict=True)) if rows else ([] for _ in names)
        return cls(dict(zip(names, columns, strict=True)), warnings)

    def to_plain_list(self, name: str) -> list[Any]:
        """A column as results give it: Python values, with lists for tuples."""
        column = self.columns[name]
        return column.tolist() if isinstance(column, np.ndarray) else list(map(_listed, column))

    def to_plain_records(self) -> list[dict[str, Any]]:
        rows = zip(*map(self.to_plain_list, self.columns), strict=True)
        return [dict(zip(self.columns, row, strict=True)) for row in rows]

    def to_arrow(self) -> pa.Table:
        columns = (c if isinstance(c, np.ndarray) else to_arrow(c) for c in self.columns.values())
        return pa.table(list(columns), list(self.columns))


class KeyLists(NamedTuple):
    """A column of lists. List `i` holds the keys from `starts[i]` up to `starts[i + 1]`."""

    starts: Array
    keys: Keys

    @classmethod
    def from_parts(cls, parts: Sequence[Keys]) -> Self:
        """A list for each row of some columns."""
        count, width = len(parts[0]), len(parts)
        across = np.arange(count * width).reshape(width, count).T.ravel()
        keys = Keys.concat([part.drop_hashes() for part in parts])
        return cls(np.arange(count + 1) * width, keys.take(across))

    @classmethod
    def concat(cls, pieces: Sequence[Self]) -> Self:
        sizes = np.concatenate([np.diff(piece.starts) for piece in pieces])
        return cls(sizes_to_starts(sizes), Keys.concat([piece.keys for piece in pieces]))

    def take(self, lists: Array) -> "KeyLists":
        rows, starts = select_runs(self.starts, lists)
        return KeyLists(starts, self.keys.take(rows))


class GroupListing(NamedTuple):
    """The listings of many groups, which are known by their numbers."""

    # The group of each result.
    group_numbers: Array
    columns: Mapping[str, Array | Keys | KeyLists]
    group_warnings: Sequence[tuple[int, str]] = ()
    # Groups that have no results here, as they need a sketch of their own.
    unanswered: Sequence[int] = ()

    @classmethod
    def for_unanswered(cls, groups: int) -> Self:
        return cls(np.empty(0, np.int64), {}, unanswered=range(groups))

    def take(self, results: Array) -> "GroupListing":
        columns = {name: column.take(results) for name, column in self.columns.items()}
        return self._replace(group_numbers=self.group_numbers[results], columns=columns)

    def leave_unanswered(self, left: Array) -> "GroupListing":
        """With the groups that a mask flags unanswered."""
        if not left.any():
            return self
        return self.take(np.flatnonzero(~left[self.group_numbers]))._replace(
            group_warnings=[
                (group, said) for group, said in self.group_warnings if not left[group]
            ],
            unanswered=sorted({*self.unanswered, *np.flatnonzero(left).tolist()}),
        )

    def renumber_groups(self, numbers: Array, others: Array) -> "GroupListing":
        """For groups that have these numbers among more, of which the `others` are unanswered."""
        warnings = [(int(numbers[group]), said) for group, said in self.group_warnings]
        left = [*numbers[list(self.unanswered)].tolist(), *others.tolist()]
        return GroupListing(numbers[self.group_numbers], self.columns, warnings, left)


def can_be_listed(least: Array, dropped: Any) -> Array:
    """Flag the results that may be listed: those that nothing which was dropped can outrank.

    `least` is the smallest size that each can have, and `dropped` the largest of what was dropped.
    """
    return np.asarray(least >= dropped)


def compute_min_magnitude(lower: Array, upper: Array) -> Array:
    """Return the least distance from zero that signed bounds allow."""
    return np.asarray(np.maximum(np.maximum(lower, -upper), 0))


def find_ranking_warnings(
    least: Array, k: int | None, unlisted: float, claim: str, remedy: str = "raise capacity"
) -> list[str]:
    """Return an `UnsureRanking` warning if a ranking is cut short, or may lack a larger result.

    `least` is the smallest size that each listed result can have, and `unlisted` the largest that
    any other can. `claim` says the latter in words.
    """
    if unlisted and (k is None or len(least) < k):
        listed = f"only {len(least):,} can be" if len(least) else "none can be"
        return [UnsureRanking(f"{claim}, so {listed} ranked for certain; {remedy}")]
    if (least < unlisted).any():
        return [
            UnsureRanking(f"{claim}, more than some that are; {remedy} to be sure of the ranking")
        ]
    return []


def require_complete(listing: ResultTable, k: int | None, threshold: float | None) -> ResultTable:
    """Return the listing, unless it is to hold all that reach a threshold and may lack some."""
    if k is None and threshold is not None and UnsureRanking in map(type, listing.warnings):
        raise ParameterError(
            f"a key that is not held may reach threshold {threshold}; raise that, or capacity"
        )
    return listing


def _listed(value: Any) -> Any:
    return [_listed(part) for part in value] if isinstance(value, tuple) else value
