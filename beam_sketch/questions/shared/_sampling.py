"""Random samples of many small groups, drawn from their buffered rows, and how they are saved.

Each row gets a *random word*, 64 bits that depend only on the seed, the row's contents and its id.
The words and the weights decide the sample. So rows that can no longer be drawn may be dropped at
any time, provided that their number and their weight are remembered.

A *sampler* is a sketch that keeps a sample, and a *draw* is one entry of that sample. A *contender*
is a row that may still be drawn. Each sampler has a *stream*, a 64-bit state from which it makes
its random choices.

A *layout* is how a file holds small groups in tables. `plan/state/_saved_layouts.py` explains its
methods.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from beam_sketch.core._format import require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import ResultTable
from beam_sketch.core._runs import DistinctKeys, label_entries, sizes_to_starts, sum_runs
from beam_sketch.core._sketch import Sketch, restore_state
from beam_sketch.core._weights import add_totals, can_overflow, sum_magnitudes
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.state._saved_layouts import MergeableLayout, Summaries, Table, Tables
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

# Two columns that `add_random_words` adds: how many rows of positive weight a buffered row stands
# for, and their total weight. Saved files hold these names.
_ROW_COUNT_COLUMN = "\0rows"
_TOTAL_COLUMN = "\0total"


@dataclasses.dataclass(frozen=True)
class RowSampling:
    """Draws from rows the samples that `empty_sketch` would."""

    empty_sketch: Sampler
    required: RequiredColumns
    # A function that returns a hash of each row's contents.
    hash_contents: Callable[[Rows], Array]

    @classmethod
    def for_keys(cls, empty_sketch: Sampler, required: RequiredColumns, salt: int = 0) -> Self:
        """Sample the rows' keys. Another `salt` gives the same rows other random words."""
        return cls(empty_sketch, required, functools.partial(_hash_keys, required.keys, salt))

    def add_random_words(self, rows: Rows) -> Rows:
        """Return the rows with random words in place of their ids, and with the two added columns.

        Rows that have been through this are returned as they are.
        """
        if _ROW_COUNT_COLUMN in rows.numbers:
            return rows
        assert rows.ids is not None
        words = draw_row_words(self.empty_sketch, self.hash_contents(rows), rows.ids)
        weights = self.get_weights(rows)
        totals = {_ROW_COUNT_COLUMN: (weights > 0).astype(np.int64), _TOTAL_COLUMN: weights}
        return dataclasses.replace(rows, numbers=rows.numbers | totals, ids=words.view(np.int64))

    def get_weights(self, rows: Rows) -> Array:
        """Return the weight of each row, which is 1 if there is no column of weights."""
        weights = rows.get_weights(self.required)
        return np.ones(len(rows), np.int64) if weights is None else weights

    def condense_rows(self, rows: Rows, starts: Array) -> tuple[Rows, Array]:
        """Return each group's contenders and their starts, or all rows if none can be dropped.

        The first row that a group keeps then stands for all its rows in the two added columns, and
        the others hold 0 there. So the sums of those columns stay the same.
        """
        rows = self.add_random_words(rows)
        all_are_drawn = np.diff(starts).max() <= self.empty_sketch.parameters["k"]
        # Sums that might overflow are left to a sketch, which says so.
        if all_are_drawn or can_overflow(starts, rows.numbers[_TOTAL_COLUMN]).any():
            return rows, starts
        contenders = find_contenders_per_group(
            self.empty_sketch, starts, self.get_weights(rows), _get_random_words(rows)
        )
        # None says that every row is a contender.
        if contenders is None:
            return rows, starts
        contender_rows, new_starts = contenders
        condensed = rows.take(contender_rows)
        for name in (_ROW_COUNT_COLUMN, _TOTAL_COLUMN):
            condensed.numbers[name] = np.zeros_like(condensed.numbers[name])
            condensed.numbers[name][new_starts[:-1]] = sum_runs(starts, rows.numbers[name])
        return condensed, new_starts

    def draw_per_group(self, rows: Rows, starts: Array) -> tuple[Array, Array]:
        """Return the numbers of each group's sampled rows in the order drawn, and their groups."""
        rows = self.add_random_words(rows)
        drawn_rows, sample_starts = draw_rows_per_group(
            self.empty_sketch, starts, self.get_weights(rows), _get_random_words(rows)
        )
        return drawn_rows, label_entries(sample_starts)

    def build_sampler(self, rows: Rows, build_items: ItemBuilder) -> Sampler:
        """Return the sketch of one group's rows. `build_items` makes items of the drawn rows."""
        rows = self.add_random_words(rows)
        row_count = int(rows.numbers[_ROW_COUNT_COLUMN].sum())
        # Adding to 0 raises if the total overflows.
        total = add_totals(0, sum_magnitudes(rows.numbers[_TOTAL_COLUMN]))
        weights = self.get_weights(rows)
        words = _get_random_words(rows)
        return build_sampler(self.empty_sketch, build_items, weights, words, row_count, total)


def _hash_keys(fields: Sequence[str], salt: int, rows: Rows) -> Array:
    """Return the hash of each row's key, with the salt mixed in. A salt of 0 changes nothing."""
    return rows.join_keys(fields).hashes ^ np.uint64(salt)


def _get_random_words(rows: Rows) -> Array:
    """Return the words of rows that have been through `add_random_words`."""
    assert rows.ids is not None
    return rows.ids.view(np.uint64)


def tabulate_draws(group_numbers: Array, items: Keys | list[Any]) -> ResultTable:
    """Return the drawn items with a column `draw`, which counts from 1 within each group.

    `group_numbers` has the group of each item, and must ascend.
    """
    group_starts = sizes_to_starts(np.bincount(group_numbers))
    draw_numbers = np.arange(1, len(items) + 1) - group_starts[group_numbers]
    return ResultTable.from_groups(group_numbers, {"draw": draw_numbers, "item": items})


class _DrawsLayout(MergeableLayout):
    """Saves the samples of many groups in two tables.

    `draws` has each group's sample in the order drawn, with each draw's weight and random word.
    `groups` has what the sample was drawn from: the number of `rows`, their `total` weight, and
    the state of the sketch's random `stream`. For a `CascadeSample`, `rest` is the undrawn weight.
    """

    kind = "draws"

    def __init__(self, sampling: RowSampling) -> None:
        self._sampling = sampling
        self._empty_sketch = sampling.empty_sketch

    @property
    def can_combine(self) -> bool:
        return not isinstance(self._empty_sketch, CascadeSample)

    @abc.abstractmethod
    def _get_item_columns(self, rows: Rows) -> Mapping[str, Keys]:
        """Return the columns that make a sampled item."""

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        rows = self._sampling.add_random_words(rows)
        numbers = {"weights": self._sampling.get_weights(rows), "words": _get_random_words(rows)}
        offered = Table(starts, numbers, self._get_item_columns(rows))
        row_counts = sum_runs(starts, rows.numbers[_ROW_COUNT_COLUMN])
        totals = sum_runs(starts, rows.numbers[_TOTAL_COLUMN])
        return self._draw(offered, row_counts, totals)

    def combine(self, tables: Tables) -> Summaries:
        """Merge each group's saved samples into one. A group that may overflow needs its sketch.

        Without replacement, it draws again from all the samples' draws, which have kept their
        words.
        """
        # Here each group has an entry in `groups` for each of the samples that are merged into it.
        samples = tables["groups"]
        row_counts = sum_runs(samples.starts, samples.numbers["rows"])
        totals = sum_runs(samples.starts, samples.numbers["total"])
        may_overflow = can_overflow(samples.starts, samples.numbers["total"])
        if not isinstance(self._empty_sketch, SampleWithReplacement):
            return Summaries(self._draw(tables["draws"], row_counts, totals).tables, may_overflow)

        # Each position takes its draw from one of the samples, which is chosen by their totals.
        # The entries of a group that needs its sketch mean nothing, so harmless weights stand in.
        is_ignored = np.repeat(may_overflow, np.diff(samples.starts))
        weights = np.where(is_ignored, 1, samples.numbers["total"])
        chosen_samples, draw_starts = draw_rows_per_group(
            self._empty_sketch, samples.starts, weights, samples.numbers["stream"]
        )
        k = self._empty_sketch.parameters["k"]
        # Each sample has `k` draws, so draw `j` of sample `i` is entry `i * k + j`.
        positions = np.arange(len(chosen_samples)) % k
        draws = tables["draws"].take_entries(chosen_samples * k + positions, draw_starts)
        stream = sum_runs(samples.starts, samples.numbers["stream"])
        groups = Table.from_single_entries({"rows": row_counts, "total": totals, "stream": stream})
        return Summaries({"groups": groups, "draws": draws}, may_overflow)

    def _draw(self, offered: Table, row_counts: Array, totals: Array) -> Summaries:
        """Draw each group's sample from its offered entries, and return the two tables.

        `row_counts` and `totals` are those of all the rows that each group has had, of which the
        offered entries may be only some.
        """
        weights = offered.numbers["weights"]
        words = offered.numbers["words"]
        drawn, draw_starts = draw_rows_per_group(self._empty_sketch, offered.starts, weights, words)
        # A sampler's next stream is a hash of its stream and of the sum, modulo 2**64, of the words
        # that it is given. `compute_next_words` works that out for all groups.
        word_sums = sum_runs(offered.starts, words)
        stream = self._empty_sketch._stream.compute_next_words(word_sums)  # noqa: SLF001
        per_group = {"rows": row_counts, "total": totals, "stream": stream}
        if isinstance(self._empty_sketch, CascadeSample):
            undrawn_weights = weights.copy()
            undrawn_weights[drawn] = 0
            per_group["rest"] = sum_runs(offered.starts, undrawn_weights)
        tables = {
            "groups": Table.from_single_entries(per_group),
            "draws": offered.take_entries(drawn, draw_starts),
        }
        return Summaries(tables, needs_sketch=row_counts == 0)

    def validate(self, tables: Tables) -> None:
        groups = tables["groups"]
        draws = tables["draws"]
        groups.require_single_entries()
        groups.require_numbers("rows", kinds="i")
        groups.require_numbers("total", kinds="if")
        groups.require_numbers("stream", kinds="u")
        draws.require_numbers("weights", kinds="if")
        draws.require_numbers("words", kinds="u")
        row_counts = groups.numbers["rows"]
        sample_sizes = self._empty_sketch.parameters["k"]
        if not isinstance(self._empty_sketch, SampleWithReplacement):
            sample_sizes = np.minimum(row_counts, sample_sizes)
        is_complete = (np.diff(draws.starts) == sample_sizes).all()
        require(is_complete and row_counts.all(), "a sample is cut")
        are_positive = (draws.numbers["weights"] > 0).all() and (groups.numbers["total"] > 0).all()
        require(are_positive and draws.keys, "a draw is impossible")

    def list_draws(self, tables: Tables) -> tuple[Array, Array]:
        """Return the group and the random word of each drawn row.

        A merge looks for words that occur twice in a group, whose samples are then not independent.
        """
        words = tables["draws"].numbers["words"]
        # With replacement a row may be drawn several times, but it is listed once.
        distinct = DistinctKeys.from_runs(tables["draws"].starts, words)
        return label_entries(distinct.starts), words[distinct.first_rows]

    def _restore_sampler(self, tables: Tables, items: list[Any]) -> Sampler:
        """Return the sketch of the only group. The columns are named as its state is."""
        totals = {name: column.item() for name, column in tables["groups"].numbers.items()}
        return restore_state(self._empty_sketch, **totals, **tables["draws"].numbers, items=items)


class SampledRowsLayout(_DrawsLayout):
    """Saves samples of whole rows, for `sample`."""

    def _get_item_columns(self, rows: Rows) -> Mapping[str, Keys]:
        return rows.columns

    def build_sketch(self, tables: Tables) -> Sketch:
        draws = tables["draws"]
        items = build_row_items(draws.keys, np.arange(draws.starts[-1]))
        return SampledRows.from_sampler(self._restore_sampler(tables, items))

    def answer(self, tables: Tables) -> ResultTable:
        draws = tables["draws"]
        return ResultTable.from_groups(label_entries(draws.starts), draws.keys)


class SampledKeysLayout(_DrawsLayout):
    """Saves samples of keys, for `summarize`."""

    def _get_item_columns(self, rows: Rows) -> Mapping[str, Keys]:
        return {"item": rows.join_keys(self._sampling.required.keys)}

    def validate(self, tables: Tables) -> None:
        super().validate(tables)
        require("item" in tables["draws"].keys, "a column is lost")

    def build_sketch(self, tables: Tables) -> Sketch:
        return self._restore_sampler(tables, tables["draws"].keys["item"].values())

    def answer(self, tables: Tables) -> ResultTable:
        draws = tables["draws"]
        return tabulate_draws(label_entries(draws.starts), draws.keys["item"])
