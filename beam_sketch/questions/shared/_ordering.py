"""The two passes that put events in order across workers, and reduce them to their moments.

The part of the second pass that bounds the words of light letters within cases.
"""

import abc
import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import find_hashes, split_rows_by_code
from beam_sketch.core._parameters import check_column_name, check_integer, check_names, check_seed
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.plan._question import ManyGroups
from beam_sketch.plan.rows._groups import assign_shards
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.state._passes import Shuffle, Tree, require_same_rows
from beam_sketch.sketches.frequent import get_kept_hashes
from beam_sketch.sketches.ordered import (
    CaseLetters,
    Events,
    OrderSketch,
    OrderSurvey,
    Segments,
    Streams,
    WordCounts,
    WordSlices,
    cut_into_slices,
)


@dataclasses.dataclass(frozen=True)
class LightLetters:
    """Deals whole cases into parts with negative numbers, beside the slices of events."""

    fields: tuple[str, ...]
    within: tuple[str, ...]
    needs: RequiredColumns
    order: int
    by_case: bool = False
    # Whether one event can stand for several letters of a word.
    reuses_events: bool = False

    def extend(self, candidates: list[Array], first: OrderSurvey) -> list[Array]:
        """Add the number of parts to the heavy letters and the cuts, if any letter is light."""
        heavy, cuts = candidates
        any_light = first.letters.max_error or len(get_kept_hashes(first.letters)) > len(heavy)
        if not (any_light and self.within):
            return candidates
        return [heavy, cuts, np.array([cuts.shape[1] + 1])]

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        if len(candidates) < 3:
            return
        heavy, parts = candidates[0], int(candidates[2][0])
        cases, letters = (rows.join_keys(key).hashes for key in (self.within, self.fields))
        ones, weights = np.ones(len(rows)), rows.get_weights(self.needs)
        weights = ones if weights is None else np.abs(weights)
        entries = CaseLetters(
            cases, letters, find_hashes(heavy, letters) < 0, ones, weights
        ).add_up()
        for part, members in enumerate(
            split_rows_by_code(assign_shards(entries.cases, parts), parts)
        ):
            if len(members):
                yield -1 - part, list(entries.take(members))

    def reduce(self, pieces: Iterable[Tree]) -> Array:
        entries = CaseLetters.concat([CaseLetters(*piece) for piece in pieces]).add_up()
        return entries.bound_words(self.order, self.by_case, self.reuses_events)


# Segments are joined this many at a time, so that no worker holds all of a long stream's.
_RUN = 32
_SHUFFLED_EVENTS = 2**20


class EventColumns(NamedTuple):
    """The columns that make a row an event."""

    fields: tuple[str, ...]
    within: tuple[str, ...]
    needs: RequiredColumns

    @classmethod
    def named(
        cls,
        field: str | Sequence[str],
        weight: str | None,
        signed: bool,
        within: str | Sequence[str] | None,
        sequence: str | None,
    ) -> "EventColumns":
        fields, groups = check_names("field", field, 1), check_names("within", within)
        needs = RequiredColumns(
            (*fields, *groups),
            check_column_name("weight", weight),
            signed=signed,
            ordered=True,
            sequence=check_column_name("sequence", sequence),
            needs_ids=True,
        )
        return cls(fields, groups, needs)

    def places(self, rows: Rows) -> Array:
        """What orders each event: its `within` group, its time and its sequence."""
        groups = [rows.join_keys(self.within).hashes.view(np.int64)] if self.within else []
        sequence = [] if self.needs.sequence is None else [rows.numbers[self.needs.sequence]]
        assert rows.times is not None
        return np.stack([*groups, rows.times, *sequence])

    def streams(self, rows: Rows, starts: Array) -> Streams:
        letters, weights = rows.join_keys(self.fields), rows.get_weights(self.needs)
        return Streams(starts, letters, weights, self.places(rows), bool(self.within))


class InOrder(Shuffle):
    """Cuts the stream where the first pass says, sorts each slice, and multiplies them."""

    parts_per_join = _RUN

    def __init__(self, events: EventColumns, slice_rows: int, moments: OrderSketch) -> None:
        self.events, self.moments = events, moments
        self._slice_rows = check_integer("slice_rows", slice_rows)
        self.seed = moments.parameters["seed"]
        self.max_bytes = moments.max_bytes * _RUN * (3 if events.within else 1)

    @abc.abstractmethod
    def letters(self, first: OrderSurvey) -> Array:
        """The hashes of the letters whose words are wanted."""

    @abc.abstractmethod
    def codes(self, letters: Array, hashes: Array) -> Array | None:
        """Each event's index among `letters`, or -1; None to count every letter."""

    def find_candidates(self, first: OrderSurvey) -> list[Array]:
        return [self.letters(first), first.find_cuts(self._slice_rows)]

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        letters, bounds = candidates[:2]
        for number, events in cut_into_slices(self._events(letters, rows), bounds):
            for start in range(0, len(events.codes), _SHUFFLED_EVENTS):
                yield number, list(events.take_range(start, start + _SHUFFLED_EVENTS))

    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        chunks = (Events(*arrays) for arrays in pieces)
        return Segments.from_slice(part, chunks, self.moments, bool(self.events.within))

    def join(self, run: int, parts: Segments) -> Sketch:
        return parts.join(run)

    def summed(self, second: Segments | None) -> OrderSketch:
        return (Segments() if second is None else second).sum_cases(self.moments)

    def _events(self, letters: Array, rows: Rows) -> Events:
        hashes, weights = (
            rows.join_keys(self.events.fields).hashes,
            rows.get_weights(self.events.needs),
        )
        weights = UNIT_WEIGHTS if weights is None else weights
        codes, places = self.codes(letters, hashes), self.events.places(rows)
        if codes is None:
            return Events.from_hashes(places, hashes, weights)
        # Other letters enter no word among these, so they need no shuffling.
        events = Events(places, letters, codes, weights)
        return events if codes.min() >= 0 else events.take(np.flatnonzero(codes >= 0))


class InSteps(Shuffle):
    """Sorts slices as `InOrder` does, and counts words by case or in consecutive steps."""

    def __init__(self, events: EventColumns, slice_rows: int, empty: WordCounts, seed: int) -> None:
        self.events, self._empty, self.seed = events, empty, check_seed(seed)
        self._slice_rows, self.max_bytes = check_integer("slice_rows", slice_rows), empty.max_bytes
        # Adjacent words of light letters are bounded within the slices.
        within, order = (
            () if empty.parameters["adjacent"] else events.within,
            empty.parameters["order"],
        )
        self._light = LightLetters(events.fields, within, events.needs, order, by_case=True)

    def find_candidates(self, first: OrderSurvey) -> list[Array]:
        bounds = first.find_cuts(self._slice_rows)
        if self._empty.parameters["count"] == "cases":
            bounds = bounds.copy()
            bounds[1:] = np.iinfo(np.int64).min  # No case is cut in two.
        return self._light.extend([self._empty.find_heavy_letters(first.letters), bounds], first)

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        yield from self._light.deal(candidates, rows)
        letters, bounds = candidates[:2]
        size, weights = len(letters), rows.get_weights(self.events.needs)
        hashes, places = rows.join_keys(self.events.fields).hashes, self.events.places(rows)
        codes, weights = find_hashes(letters, hashes), UNIT_WEIGHTS if weights is None else weights
        events = Events(places, np.arange(size + 1, dtype=np.uint64), codes, weights)
        if codes.min() < 0 and self._empty.parameters["adjacent"]:
            # A light letter parts the events on either side of it. Its code is above all others.
            light_codes = hashes | np.uint64(2**63)
            events = Events.from_hashes(
                places, np.where(codes < 0, light_codes, codes.astype(np.uint64)), weights
            )
        elif codes.min() < 0:
            events = events.take(np.flatnonzero(codes >= 0))
        for number, own in cut_into_slices(events, bounds):
            for start in range(0, len(own.codes), _SHUFFLED_EVENTS):
                yield number, [size, *own.take_range(start, start + _SHUFFLED_EVENTS)]

    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        if part < 0:
            slices = WordSlices()
            slices.light_bounds = self._light.reduce(pieces)
            return slices
        stream = iter(pieces)
        first = next(stream)
        chunks = (Events(*piece[1:]) for piece in itertools.chain([first], stream))
        return self._empty.count_slice(part, chunks, first[0], bool(self.events.within))

    def finish(self, first: OrderSurvey, second: WordSlices | None) -> Sketch:
        counts = self._empty.build_result(first.letters, second)
        require_same_rows(counts is not None)
        assert counts is not None
        return counts


class OrderedQuestion(ManyGroups):
    """The first pass finds the letters, and where to cut the stream."""

    batch_rows = 500_000

    def __init__(self, in_order: InOrder | InSteps, letters_kept: int) -> None:
        self.later_passes, self._in_order = [in_order], in_order
        self.events, self.required_columns = in_order.events, in_order.events.needs
        parts = 1 + bool(self.events.within) + (self.required_columns.sequence is not None)
        self.empty_sketch = OrderSurvey(letters_kept, parts, in_order.seed)

    @property
    def max_bytes(self) -> int:
        return self.empty_sketch.max_bytes + (self._in_order.max_bytes if self.later_passes else 0)

    def sketch(self, rows: Rows) -> Sketch:
        assert isinstance(self.empty_sketch, OrderSurvey)
        assert rows.times is not None and rows.ids is not None
        span = (int(rows.times.min()), int(rows.times.max())) if rows.timed else None
        letters, weights = (
            rows.join_keys(self.events.fields),
            rows.get_weights(self.required_columns),
        )
        if weights is not None and self.required_columns.signed:
            weights = np.abs(weights)
        return self.empty_sketch.copy().add(
            letters, weights, self.events.places(rows), rows.ids, span
        )
