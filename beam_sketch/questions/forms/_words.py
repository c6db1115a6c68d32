"""The saved forms of `patterns`."""

import functools

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._listing import GroupListing, Selection
from beam_sketch.core._runs import order_within, starts_of, sums_of
from beam_sketch.core._sketch import Sketch
from beam_sketch.core.stored._format import require
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.state._saved_forms import (
    RowForm,
    SavedForm,
    Summaries,
    SummaryForm,
    Table,
    Tables,
)
from beam_sketch.questions.forms._rows import keep_events
from beam_sketch.questions.shared._ordering import EventColumns
from beam_sketch.sketches.ordered import (
    CasePairs,
    GroupWords,
    OrderedPairs,
    OrderedPatterns,
    WordCounts,
    words_among,
)


def form_of_patterns(
    empty: Sketch,
    patterns: OrderedPatterns | WordCounts,
    events: EventColumns,
    selection: Selection,
) -> SavedForm | None:
    """Choose by the first pass's sketch. Two passes end with a sketch like `patterns`."""
    needs = events.needs
    if isinstance(empty, OrderedPairs):
        # It keeps the time of each event. Weights cannot be added up if they also order them.
        is_sequence = needs.weight is not None and needs.weight == needs.sequence

        return None if is_sequence else RowForm(functools.partial(keep_events, needs))
    return None if isinstance(empty, CasePairs) else _Words(patterns, events, selection)


class _Words(SummaryForm):
    """Each group's letters, the counts of their words and, if its sketch merges, its times."""

    kind, rows_at_once = "words", 100_000

    def __init__(
        self, empty: OrderedPatterns | WordCounts, events: EventColumns, selection: Selection
    ) -> None:
        self._empty, self._events, self._selection = empty, events, selection
        self._order = empty.parameters["order"]
        self.combines = isinstance(empty, OrderedPatterns) and not events.within

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        words, spans = GroupWords.of(self._empty, self._events.streams(rows, starts)), {}
        if rows.timed and isinstance(self._empty, OrderedPatterns):
            assert rows.times is not None
            spans = _spans(starts, rows.times, rows.times)
        return self._store(words, spans)

    def combine(self, tables: Tables) -> Summaries:
        edges, members, _ = tables["groups"]
        if "first" not in members:
            return Summaries(tables, np.ones(len(edges) - 1, bool))
        first, last = members["first"], members["last"]
        words = _read(tables)._replace(starts=starts_of(members["letters"]))
        joined = self._store(words.join(self._empty, edges, first), _spans(edges, first, last))
        if (order := order_within(edges, first)) is not None:
            first, last = first[order], last[order]
        overlaps = np.append(False, first[1:] <= last[:-1])
        overlaps[edges[:-1]] = False
        return joined._replace(left=joined.left | (sums_of(edges, overlaps) > 0))

    def _store(self, words: GroupWords, spans: dict[str, Array]) -> Summaries:
        sizes, counts = np.diff(words.starts), words.counts
        whole = counts.astype(np.int64)
        tables = {
            "groups": Table.one_each({"letters": sizes, **spans}),
            "letters": Table(words.starts, {"weights": words.weights}, {"letters": words.letters}),
            "words": Table(
                starts_of(words_among(sizes, self._order)),
                {"counts": whole if np.array_equal(whole, counts) else counts},
            ),
        }
        return Summaries(tables, sizes == 0)

    def validate(self, tables: Tables) -> None:
        groups, sizes = tables["groups"], np.diff(tables["letters"].starts)
        groups.require_one_each()
        groups.require_numbers(*groups.numbers, kinds="i")
        tables["letters"].require_numbers("weights", kinds="if")
        tables["words"].require_numbers("counts", kinds="if")
        require(list(groups.numbers) in (["letters"], ["letters", "first", "last"]), "no times")
        possible = (sizes > 0) & (sizes <= self._empty.parameters["letters"])
        require((possible & (sizes == groups.numbers["letters"])).all(), "its letters are amiss")
        cells = np.diff(tables["words"].starts)
        require((cells == words_among(sizes, self._order)).all(), "its words are amiss")
        require(_read(tables).letters.missing() is None, "a letter is missing")

    def sketch(self, tables: Tables) -> Sketch:
        times = tables["groups"].numbers
        span = (times["first"].item(), times["last"].item()) if "first" in times else None
        return _read(tables).sketch(self._empty, span)

    def answer(self, tables: Tables) -> GroupListing:
        return _read(tables).listing(self._empty, self._selection.k)


def _spans(starts: Array, firsts: Array, lasts: Array) -> dict[str, Array]:
    begins = starts[:-1]
    return {
        "first": np.minimum.reduceat(firsts, begins),
        "last": np.maximum.reduceat(lasts, begins),
    }


def _read(tables: Tables) -> GroupWords:
    starts, numbers, keys = tables["letters"]
    return GroupWords(
        starts, keys["letters"], numbers["weights"], tables["words"].numbers["counts"]
    )
