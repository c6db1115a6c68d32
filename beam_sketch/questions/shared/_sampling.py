"""Samples of groups that are held as rows. Only the rows that could still be drawn are kept.

Samples, as the rows that were drawn and the totals of the rest.
"""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from beam_sketch.core._format import require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import GroupListing
from beam_sketch.core._runs import DistinctKeys, label_entries, sizes_to_starts, sum_runs
from beam_sketch.core._sketch import Sketch, restore_state
from beam_sketch.core._weights import add_totals, can_overflow, sum_magnitudes
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.state._saved_layouts import (
    MergeableLayout,
    Summaries,
    Table,
    Tables,
)
from beam_sketch.sketches.samples import (
    CascadeSample,
    ItemBuilder,
    SampledRows,
    Sampler,
    SampleWithReplacement,
    build_row_items,
    build_sampler,
    draw_row_words,
    draw_rows_per_group,
    find_contenders_per_group,
)

# How many rows of any weight a held row stands for, and their weight. Saved files hold these names.
# Where they are, a row's id has become its random word.
_ROWS, _TOTAL = "\0rows", "\0total"


@dataclasses.dataclass(frozen=True)
class Sampling:
    empty: Sampler
    needs: RequiredColumns
    # Gives a hash of each row.
    contents: Callable[[Rows], Array]

    def condensed(self, rows: Rows, starts: Array) -> tuple[Rows, Array]:
        rows = self.with_words(rows)
        # Sums that might overflow are left to a sketch, which says so.
        heavy = can_overflow(starts, rows.numbers[_TOTAL])
        if np.diff(starts).max() <= self.empty.parameters["k"] or heavy.any():
            return rows, starts
        if (found := find_contenders_per_group(self.empty, starts, *self._drawn_by(rows))) is None:
            return rows, starts
        kept = rows.take(found[0])
        for name in (_ROWS, _TOTAL):
            kept.numbers[name] = np.zeros_like(kept.numbers[name])
            kept.numbers[name][found[1][:-1]] = sum_runs(starts, rows.numbers[name])
        return kept, found[1]

    def drawn(self, rows: Rows, starts: Array) -> tuple[Array, Array]:
        """The rows of each group's sample in the order drawn, and the group of each."""
        drawn, edges = draw_rows_per_group(
            self.empty, starts, *self._drawn_by(self.with_words(rows))
        )
        return drawn, label_entries(edges)

    def sampler(self, rows: Rows, values: ItemBuilder) -> Sampler:
        """Of one group."""
        rows = self.with_words(rows)
        count, total = int(rows.numbers[_ROWS].sum()), sum_magnitudes(rows.numbers[_TOTAL])
        return build_sampler(self.empty, values, *self._drawn_by(rows), count, add_totals(0, total))

    def totals(self, rows: Rows, starts: Array) -> tuple[Array, Array]:
        """How many rows with weight each group has had, and their weight. They must have words."""
        return sum_runs(starts, rows.numbers[_ROWS]), sum_runs(starts, rows.numbers[_TOTAL])

    def with_words(self, rows: Rows) -> Rows:
        if _ROWS in rows.numbers:
            return rows
        assert rows.ids is not None
        words, weights = (
            draw_row_words(self.empty, self.contents(rows), rows.ids),
            self._weights(rows),
        )
        numbers = rows.numbers | {_ROWS: (weights > 0).astype(np.int64), _TOTAL: weights}
        return dataclasses.replace(rows, numbers=numbers, ids=words.view(np.int64))

    def _drawn_by(self, rows: Rows) -> tuple[Array, Array]:
        assert rows.ids is not None
        return self._weights(rows), rows.ids.view(np.uint64)

    def _weights(self, rows: Rows) -> Array:
        weights = rows.get_weights(self.needs)
        return np.ones(len(rows), np.int64) if weights is None else weights


def list_draws(owners: Array, items: Keys) -> GroupListing:
    """Number the items that each group has drawn."""
    numbers = np.arange(1, len(items) + 1) - sizes_to_starts(np.bincount(owners))[owners]
    return GroupListing(owners, {"draw": numbers, "item": items})


class Draws(MergeableLayout):
    """The table `list_draws` has each sample in order, and `groups` what it was drawn from."""

    kind = "draws"

    def __init__(self, sampling: Sampling) -> None:
        self._sampling, self._empty = sampling, sampling.empty

    @property
    def can_combine(self) -> bool:
        return not isinstance(self._empty, CascadeSample)

    @abc.abstractmethod
    def _columns(self, rows: Rows) -> Mapping[str, Keys]:
        """The columns that make a sampled item."""

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        rows = self._sampling.with_words(rows)
        assert rows.ids is not None
        weights, words = rows.get_weights(self._sampling.needs), rows.ids.view(np.uint64)
        weights = np.ones(len(rows), np.int64) if weights is None else weights
        offered = Table(starts, {"weights": weights, "words": words}, self._columns(rows))
        return self._draw(offered, *self._sampling.totals(rows, starts))

    def combine(self, tables: Tables) -> Summaries:
        (starts, numbers, _), draws = tables["groups"], tables["draws"]
        counts, totals = (sum_runs(starts, numbers[name]) for name in ("rows", "total"))
        heavy = can_overflow(starts, numbers["total"])
        if not isinstance(self._empty, SampleWithReplacement):
            return self._draw(draws, counts, totals)._replace(needs_sketch=heavy)
        # Each place in the sample takes its draw from one of the members, chosen by their totals.
        weights = np.where(np.repeat(heavy, np.diff(starts)), 1, numbers["total"])
        members, edges = draw_rows_per_group(self._empty, starts, weights, numbers["stream"])
        size = self._empty.parameters["k"]
        drawn = draws.take_entries(members * size + np.arange(len(members)) % size, edges)
        stream = sum_runs(starts, numbers["stream"])
        groups = Table.from_single_entries({"rows": counts, "total": totals, "stream": stream})
        return Summaries({"groups": groups, "draws": drawn}, heavy)

    def _draw(self, offered: Table, counts: Array, totals: Array) -> Summaries:
        starts, weights, words = (
            offered.starts,
            offered.numbers["weights"],
            offered.numbers["words"],
        )
        drawn, edges = draw_rows_per_group(self._empty, starts, weights, words)
        stream = self._empty._stream.compute_next_words(sum_runs(starts, words))  # noqa: SLF001
        groups = {"rows": counts, "total": totals, "stream": stream}
        if isinstance(self._empty, CascadeSample):
            undrawn = weights.copy()
            undrawn[drawn] = 0
            groups["rest"] = sum_runs(starts, undrawn)
        tables = {
            "groups": Table.from_single_entries(groups),
            "draws": offered.take_entries(drawn, edges),
        }
        return Summaries(tables, counts == 0)

    def validate(self, tables: Tables) -> None:
        groups, draws = tables["groups"], tables["draws"]
        groups.require_single_entries()
        groups.require_numbers("rows", kinds="i")
        groups.require_numbers("total", kinds="if")
        groups.require_numbers("stream", kinds="u")
        draws.require_numbers("weights", kinds="if")
        draws.require_numbers("words", kinds="u")
        size, counts = self._empty.parameters["k"], groups.numbers["rows"]
        sizes = size if isinstance(self._empty, SampleWithReplacement) else np.minimum(counts, size)
        require((np.diff(draws.starts) == sizes).all() and counts.all(), "a sample is cut")
        weights = draws.numbers["weights"], groups.numbers["total"]
        require(all((part > 0).all() for part in weights) and draws.keys, "a draw is impossible")

    def list_draws(self, tables: Tables) -> tuple[Array, Array]:
        starts, words = tables["draws"].starts, tables["draws"].numbers["words"]
        once = DistinctKeys.from_runs(starts, words)
        return label_entries(once.starts), words[once.first_rows]

    def _sampler(self, tables: Tables, items: list[Any]) -> Sampler:
        totals = {name: column.item() for name, column in tables["groups"].numbers.items()}
        return restore_state(self._empty, **totals, **tables["draws"].numbers, items=items)


class RowDraws(Draws):
    """Of whole rows."""

    def _columns(self, rows: Rows) -> Mapping[str, Keys]:
        return rows.columns

    def build_sketch(self, tables: Tables) -> Sketch:
        draws = tables["draws"]
        items = build_row_items(draws.keys, np.arange(draws.starts[-1]))
        return SampledRows.from_sampler(self._sampler(tables, items))

    def answer(self, tables: Tables) -> GroupListing:
        return GroupListing(label_entries(tables["draws"].starts), tables["draws"].keys)


class ItemDraws(Draws):
    """Of keys."""

    def _columns(self, rows: Rows) -> Mapping[str, Keys]:
        return {"item": rows.join_keys(self._sampling.needs.keys)}

    def validate(self, tables: Tables) -> None:
        super().validate(tables)
        require("item" in tables["draws"].keys, "a column is lost")

    def build_sketch(self, tables: Tables) -> Sketch:
        return self._sampler(tables, tables["draws"].keys["item"].values())

    def answer(self, tables: Tables) -> GroupListing:
        return list_draws(label_entries(tables["draws"].starts), tables["draws"].keys["item"])
