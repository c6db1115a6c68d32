"""The two passes that put events in order across workers, for `patterns` and `features`.

Each row is an *event*, its value is a *letter*, and a sequence of letters is a *word*. An event's
*place* is what orders it: its case, if `within` names one, then its time, then its sequence number.

The first pass counts the letters and samples the places. That gives the *cuts*, which divide the
stream into *slices* of about equally many events. The second pass sends each slice to one worker,
which sorts it and counts its words. The counts of neighbouring slices are then joined.

Words are counted only among the most frequent letters, the *heavy* ones. All others are *light*.

A *case* is the events that share their `within` columns, such as one user's. No word spans two
cases. An array of places or of cuts has a line for each part of a place, and a column for each
event or cut. The first pass's sketch is an `OrderSurvey`, whose `letters` is a `FrequentItems`.

`Events` is a batch of events. It has their `places` and `weights`, the hashes of the distinct
`letters`, and each event's index among those as `codes`.
"""

import abc
import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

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

# Slices are joined this many at a time, so that no worker holds the counts of all of them.
_SLICES_PER_JOIN = 32
_MAX_PIECE_EVENTS = 2**20


class EventColumns(NamedTuple):
    """The columns that make a row an event."""

    # The columns of a letter, and those that identify a case.
    fields: tuple[str, ...]
    within: tuple[str, ...]
    required: RequiredColumns

    @classmethod
    def from_arguments(
        cls,
        field: str | Sequence[str],
        weight: str | None,
        within: str | Sequence[str] | None,
        sequence: str | None,
        *,
        signed: bool,
    ) -> Self:
        fields = check_names("field", field, least=1)
        within = check_names("within", within)
        required = RequiredColumns(
            (*fields, *within),
            check_column_name("weight", weight),
            signed=signed,
            ordered=True,
            sequence=check_column_name("sequence", sequence),
            needs_ids=True,
        )
        return cls(fields, within, required)

    @property
    def place_width(self) -> int:
        """How many numbers make a place: the time, and any case and sequence number."""
        return 1 + bool(self.within) + (self.required.sequence is not None)

    def stack_places(self, rows: Rows) -> Array:
        """Return the places, with a column for each event and `place_width` lines."""
        assert rows.times is not None
        parts = []
        if self.within:
            parts.append(rows.join_keys(self.within).hashes.view(np.int64))
        parts.append(rows.times)
        if self.required.sequence is not None:
            parts.append(rows.numbers[self.required.sequence])
        return np.stack(parts)

    def get_weights_or_units(self, rows: Rows) -> Array:
        """Return the weights as kernels take them."""
        weights = rows.get_weights(self.required)
        return UNIT_WEIGHTS if weights is None else weights

    def to_streams(self, rows: Rows, starts: Array) -> Streams:
        """Return the events of many small groups."""
        letters = rows.join_keys(self.fields)
        weights = rows.get_weights(self.required)
        return Streams(starts, letters, weights, self.stack_places(rows), bool(self.within))


class OrderedQuestion(ManyGroups):
    """A question whose first pass is an `OrderSurvey`, and whose second counts words in slices."""

    batch_rows = 500_000

    def __init__(self, second_pass: "InOrder | InSteps", letter_capacity: int) -> None:
        """`letter_capacity` is how many letters the first pass keeps counters for."""
        self._second_pass = second_pass
        self.later_passes = [second_pass]
        self.events = second_pass.events
        self.required_columns = self.events.required
        self.empty_sketch = OrderSurvey(letter_capacity, self.events.place_width, second_pass.seed)

    @property
    def max_bytes(self) -> int:
        # `patterns` has a method that makes no second pass.
        later_bytes = self._second_pass.max_bytes if self.later_passes else 0
        return self.empty_sketch.max_bytes + later_bytes

    def sketch(self, rows: Rows) -> Sketch:
        """Make the first pass: count the letters, sample the places, and note the time span."""
        assert isinstance(self.empty_sketch, OrderSurvey)
        assert rows.times is not None and rows.ids is not None
        time_span = (int(rows.times.min()), int(rows.times.max())) if rows.timed else None
        letters = rows.join_keys(self.events.fields)
        weights = rows.get_weights(self.required_columns)
        if weights is not None and self.required_columns.signed:
            # A letter is heavy by its absolute weights, which cannot cancel.
            weights = np.abs(weights)
        places = self.events.stack_places(rows)
        return self.empty_sketch.copy().add(letters, weights, places, rows.ids, time_span)


class InOrder(Shuffle):
    """The second pass that counts every occurrence of a word, with gaps allowed.

    Each slice becomes an `OrderSketch`, which counts its words. The counts of two slices in a row
    follow from their product, so `Segments` keeps the sketches by the numbers of their slices until
    they can be multiplied in order. A part of this shuffle is a slice.

    The candidates are the hashes of the wanted letters, and the cuts. A subclass may add more.
    `OrderedQuestion` reads `events`, `seed` and `max_bytes`.
    """

    parts_per_join = _SLICES_PER_JOIN

    def __init__(self, events: EventColumns, slice_rows: int, empty_sketch: OrderSketch) -> None:
        self.events = events
        self._slice_rows = check_integer("slice_rows", slice_rows)
        self._empty_sketch = empty_sketch
        self.seed = empty_sketch.parameters["seed"]
        # With cases, a slice has a sketch for its first case, its last, and all those between.
        sketches_per_slice = 3 if events.within else 1
        self.max_bytes = empty_sketch.max_bytes * _SLICES_PER_JOIN * sketches_per_slice

    @abc.abstractmethod
    def choose_letters(self, first: OrderSurvey) -> Array:
        """Return the hashes of the letters whose words are wanted."""

    @abc.abstractmethod
    def encode_letters(self, wanted_hashes: Array, hashes: Array) -> Array | None:
        """Return each event's index among the wanted letters, or -1. None counts every letter."""

    def find_candidates(self, first: OrderSurvey) -> list[Array]:
        return [self.choose_letters(first), first.find_cuts(self._slice_rows)]

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        wanted_hashes, cuts = candidates[:2]
        for slice_number, piece in _cut_into_pieces(self._read_events(wanted_hashes, rows), cuts):
            yield slice_number, list(piece)

    def _read_events(self, wanted_hashes: Array, rows: Rows) -> Events:
        """Return the rows as events, without those of the letters that are not wanted."""
        hashes = rows.join_keys(self.events.fields).hashes
        weights = self.events.get_weights_or_units(rows)
        places = self.events.stack_places(rows)
        codes = self.encode_letters(wanted_hashes, hashes)
        if codes is None:
            return Events.from_hashes(places, hashes, weights)
        return _drop_unwanted(Events(places, wanted_hashes, codes, weights))

    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        """Sort the pieces of one slice, each the fields of an `Events`, and count its words."""
        batches = (Events(*arrays) for arrays in pieces)
        return Segments.from_slice(part, batches, self._empty_sketch, bool(self.events.within))

    def join(self, run: int, parts: Segments) -> Sketch:
        """Multiply the sketches of up to `parts_per_join` neighbouring slices into one segment."""
        return parts.join(run)

    def sum_cases(self, second: Segments | None) -> OrderSketch:
        """Return the counts of the whole stream, summed over its cases. None means no events."""
        segments = Segments() if second is None else second
        return segments.sum_cases(self._empty_sketch)


class InSteps(Shuffle):
    """The second pass that counts the cases which have a word, or only words without gaps.

    The candidates are the hashes of the heavy letters, the cuts, and what `LightLetters` adds.

    Such counts are no product of the counts of slices, so `WordCounts` counts each slice in its own
    way. A part with a number from 0 is a slice, and a negative one belongs to `LightLetters`.
    """

    def __init__(
        self, events: EventColumns, slice_rows: int, empty_counts: WordCounts, seed: int
    ) -> None:
        self.events = events
        self.seed = check_seed(seed)
        self.max_bytes = empty_counts.max_bytes
        self._slice_rows = check_integer("slice_rows", slice_rows)
        self._empty_counts = empty_counts
        self._is_adjacent = empty_counts.parameters["adjacent"]
        self._light_letters = LightLetters(events, empty_counts.parameters["order"], by_case=True)

    def find_candidates(self, first: OrderSurvey) -> list[Array]:
        cuts = first.find_cuts(self._slice_rows)
        if self._empty_counts.parameters["count"] == "cases":
            # No case may be cut in two, so each cut moves to the earliest place of its case.
            # Line 0 of the cuts is the case, and the other lines are the time and the sequence.
            cuts = cuts.copy()
            cuts[1:] = np.iinfo(np.int64).min
        candidates = [self._empty_counts.find_heavy_letters(first.letters), cuts]
        if self._is_adjacent:
            return candidates  # Adjacent words of light letters are bounded within the slices.
        return self._light_letters.extend_candidates(candidates, first)

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        """Yield the pieces of `LightLetters`, and then those of the slices.

        A slice's piece is the number of heavy letters, and then the fields of an `Events`.
        """
        yield from self._light_letters.deal(candidates, rows)
        heavy_hashes, cuts = candidates[:2]
        for slice_number, piece in _cut_into_pieces(self._read_events(heavy_hashes, rows), cuts):
            yield slice_number, [len(heavy_hashes), *piece]

    def _read_events(self, heavy_hashes: Array, rows: Rows) -> Events:
        """Return events in which a heavy letter is known by its index, in place of its hash.

        There must be at least one row.
        """
        hashes = rows.join_keys(self.events.fields).hashes
        weights = self.events.get_weights_or_units(rows)
        places = self.events.stack_places(rows)
        codes = find_hashes(heavy_hashes, hashes)
        if self._is_adjacent and codes.min() < 0:
            # A light letter makes a gap, so it stays, with a number above that of any heavy one.
            light_numbers = hashes | np.uint64(2**63)
            numbers = np.where(codes < 0, light_numbers, codes.astype(np.uint64))
            return Events.from_hashes(places, numbers, weights)
        # The last index is spare: no event has it, as those with the code -1 are dropped.
        indices = np.arange(len(heavy_hashes) + 1, dtype=np.uint64)
        return _drop_unwanted(Events(places, indices, codes, weights))

    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        """Count a slice or, for a negative `part`, bound the light words of some whole cases."""
        if part < 0:
            slices = WordSlices()
            slices.light_bounds = self._light_letters.reduce(pieces)
            return slices
        later_pieces = iter(pieces)
        first_piece = next(later_pieces)
        heavy_count = first_piece[0]
        batches = (Events(*piece[1:]) for piece in itertools.chain([first_piece], later_pieces))
        return self._empty_counts.count_slice(part, batches, heavy_count, bool(self.events.within))

    def finish(self, first: OrderSurvey, second: WordSlices | None) -> Sketch:
        counts = self._empty_counts.build_result(first.letters, second)
        # There is no result if the two passes saw different events, and then this raises.
        require_same_rows(counts is not None)
        assert counts is not None
        return counts


def _drop_unwanted(events: Events) -> Events:
    """Drop the events whose code is -1. They enter no wanted word, so they need no shuffling."""
    return events if events.codes.min() >= 0 else events.take(np.flatnonzero(events.codes >= 0))


def _cut_into_pieces(events: Events, cuts: Array) -> Iterator[tuple[int, Events]]:
    """Yield the number of each slice with its events, in pieces small enough to be shuffled.

    The cuts must ascend. Events with equal places go to one slice.
    """
    for slice_number, slice_events in cut_into_slices(events, cuts):
        for start in range(0, len(slice_events.codes), _MAX_PIECE_EVENTS):
            yield slice_number, slice_events.take_range(start, start + _MAX_PIECE_EVENTS)


@dataclasses.dataclass(frozen=True)
class LightLetters:
    """The extra work of the second pass that bounds the count of any word that has a light letter.

    Under `within`, a good bound needs each case's own counts of its letters. So whole cases are
    dealt into extra parts. Those have negative numbers, which keeps them apart from the slices.
    """

    events: EventColumns
    # The length of the longest word.
    order: int
    # Whether a word counts once for each case that has it.
    by_case: bool = False
    # Whether one event can stand for several letters of a word.
    reuses_events: bool = False

    def extend_candidates(self, candidates: list[Array], first: OrderSurvey) -> list[Array]:
        """Return the heavy letters, the cuts, and the number of extra parts if any are needed.

        Cases with light letters need extra parts, and then get as many as there are slices.
        """
        heavy_hashes, cuts = candidates
        kept_count = len(get_kept_hashes(first.letters))
        # The first pass has dropped a letter if its counters have any error.
        has_light_letters = first.letters.max_error or kept_count > len(heavy_hashes)
        if not (has_light_letters and self.events.within):
            return candidates
        slice_count = cuts.shape[1] + 1
        return [heavy_hashes, cuts, np.array([slice_count])]

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        """Yield the count and weight of each letter in each case, for the part of that case."""
        # Without a third candidate there are no extra parts.
        if len(candidates) < 3:
            return
        heavy_hashes = candidates[0]
        part_count = int(candidates[2][0])
        case_hashes = rows.join_keys(self.events.within).hashes
        letter_hashes = rows.join_keys(self.events.fields).hashes
        is_light = find_hashes(heavy_hashes, letter_hashes) < 0
        ones = np.ones(len(rows))
        weights = rows.get_weights(self.events.required)
        magnitudes = ones if weights is None else np.abs(weights)
        # `add_up` leaves one entry for each letter of each case.
        entries = CaseLetters(case_hashes, letter_hashes, is_light, ones, magnitudes).add_up()
        parts = assign_shards(entries.cases, part_count)
        for part, part_entries in enumerate(split_rows_by_code(parts, part_count)):
            if len(part_entries):
                yield -1 - part, list(entries.take(part_entries))

    def reduce(self, pieces: Iterable[Tree]) -> Array:
        """Return the most that a word with a light letter can count in the cases of one part.

        The array has a bound for each length of word, from 1. The bounds of all parts add up.
        """
        entries = CaseLetters.concat([CaseLetters(*piece) for piece in pieces]).add_up()
        return entries.bound_words(self.order, self.by_case, self.reuses_events)
