"""What happens before what."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Unpack

import apache_beam as beam
import numpy as np

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import find
from beam_sketch.core._parameters import names, whole
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import UNIT
from beam_sketch.sketches.ordered._events import Events, cut
from beam_sketch.sketches.ordered._patterns import OrderedPatterns
from beam_sketch.sketches.ordered._segments import Segments
from beam_sketch.sketches.ordered._survey import OrderSurvey
from beam_sketch.transforms._analysis import (
    TwoPassAnalysis,
    TypeOf,
    common_type,
    require_same_rows,
)
from beam_sketch.transforms._base import Common, SketchTransform, column_named
from beam_sketch.transforms._coders import Arrays
from beam_sketch.transforms._combine_fn import SketchCombineFn
from beam_sketch.transforms._rows import Needs, Rows

# Segments are joined this many at a time, so that no worker holds all of a long stream's.
_BLOCK = 32
_SHUFFLED_EVENTS = 2**20


class OrderedMoments(SketchTransform):
    """How often events follow one another, gaps allowed, as word, estimate, lower and upper.

    Events are ordered by time and then by sequence. Those that tie are simultaneous, so arrival
    order never matters. Files with neither column are ordered by file name and position.

    Args:
      field: The column whose values are the letters. Several make a tuple.
      order: The longest word.
      k: How many words to give of each length.
      weight: A column of weights. An occurrence counts as the product of its events' weights.
      within: Count only among events that share these columns, and add up over the groups.
      sequence: A column of whole numbers that breaks ties in time.
      event_map: "subsequence" uses each event once in a word; "exp" gives the path signature.
      method: "two-pass" is exact among the heavy letters; "sketch" hashes all letters.
      letters: How many heavy letters the words are made of. The default makes about 65,536 words.
      buckets: For the sketch method, the buckets that letters are hashed into.
      hashes: For the sketch method, the number of hash functions.
      slice_rows: About how many events one worker sorts at a time.
      seed: Picks the hash functions.
    """

    def __init__(
        self,
        field: str | Sequence[str],
        *,
        order: int = 2,
        k: int = 10,
        weight: str | None = None,
        within: str | Sequence[str] | None = None,
        sequence: str | None = None,
        event_map: str = "subsequence",
        method: str = "two-pass",
        letters: int | None = None,
        buckets: int | None = None,
        hashes: int | None = None,
        slice_rows: int = 1_000_000,
        seed: int = 0,
        **common: Unpack[Common],
    ) -> None:
        fields, groups = names("field", field, 1), names("within", within)
        empty = OrderedPatterns(
            order, event_map, method, letters, buckets, hashes, bool(groups), seed
        )
        if method != "sketch" and (buckets is not None or hashes is not None):
            raise ParameterError("buckets and hashes size the sketch method; give method sketch")
        needs = Needs(
            (*fields, *groups),
            column_named("weight", weight),
            ordered=True,
            sequence=column_named("sequence", sequence),
            identified=True,
        )
        analysis = _Patterns(
            needs, fields, groups, empty, whole("k", k), whole("slice_rows", slice_rows)
        )
        super().__init__(analysis, common)


class _Patterns(TwoPassAnalysis):
    batch_rows = 500_000
    spread_type = tuple[tuple[str, int], Arrays]

    def __init__(
        self,
        needs: Needs,
        fields: tuple[str, ...],
        within: tuple[str, ...],
        empty: OrderedPatterns,
        k: int,
        slice_rows: int,
    ) -> None:
        self.needs, self._fields, self._within = needs, fields, within
        self._empty, self._k, self._slice_rows = empty, k, slice_rows
        self._hashed = empty.parameters["method"] == "sketch"
        parts = 1 + bool(within) + (needs.sequence is not None)
        capacity = empty._letters.parameters["capacity"]
        self._survey = OrderSurvey(capacity, parts, empty.parameters["seed"])

    @property
    def max_bytes(self) -> int:
        return self._empty.max_bytes * _BLOCK * (3 if self._within else 1)

    def columns(self, type_of: TypeOf) -> Sequence[tuple[str, Any]]:
        types = [type_of(field) for field in self._fields]
        word = common_type(types if len(types) == 1 else [common_type(types)])
        return [("word", word), ("estimate", float), ("lower", float), ("upper", float)]

    def sketch(self, rows: Rows) -> Sketch:
        assert rows.times is not None and rows.ids is not None
        span = (int(rows.times.min()), int(rows.times.max())) if rows.timed else None
        letters, weights = rows.key(self._fields), rows.weights(self.needs)
        return self._survey.copy().add(letters, weights, self._places(rows), rows.ids, span)

    def candidates(self, first: OrderSurvey) -> list[Array]:
        heavy = first.letters._hashes[self._empty._heavy_letters(first.letters)]
        return [heavy, first.bounds(self._slice_rows)]

    def spread(self, group: str, candidates: list[Array], rows: Rows) -> Iterator[Any]:
        heavy, bounds = candidates
        for number, events in cut(self._events(heavy, rows), bounds):
            for start in range(0, len(events.codes), _SHUFFLED_EVENTS):
                yield (group, number), Arrays(events.between(start, start + _SHUFFLED_EVENTS))

    def collect(self, fanout: int) -> Any:
        return _JoinSegments(self)

    def recount_all(self, candidates: list[Array], slices: Iterable[Rows]) -> Sketch | None:
        return self.segment(0, (self._events(candidates[0], rows) for rows in slices))

    def segment(self, position: int, chunks: Iterable[Events]) -> Segments:
        return Segments.of(position, chunks, self._empty._moments, bool(self._within))

    def finish(self, first: OrderSurvey, second: Segments | None) -> Sketch:
        moments = (Segments() if second is None else second).summed(self._empty._moments)
        patterns = self._empty._filled(first.letters, moments, first.span)
        require_same_rows(patterns._is_consistent())
        return patterns

    def answer(self, sketch: OrderedPatterns) -> Iterable[Sequence[Any]]:
        for word, *numbers in sketch._top(self._k):
            yield (
                [list(letter) if isinstance(letter, tuple) else letter for letter in word],
                *numbers,
            )

    def warnings(self, sketch: OrderedPatterns) -> Iterable[str]:
        if weight := sketch._heaviest_left_out():
            yield (
                f"words are listed among the {sketch.parameters['letters']} heaviest letters, and "
                f"each other letter counts up to {weight:,.0f}; raise letters to take in more"
            )

    def _places(self, rows: Rows) -> Array:
        groups = [rows.key(self._within).hashes.view(np.int64)] if self._within else []
        sequence = [] if self.needs.sequence is None else [rows.numbers[self.needs.sequence]]
        assert rows.times is not None
        return np.stack([*groups, rows.times, *sequence])

    def _events(self, heavy: Array, rows: Rows) -> Events:
        hashes, weights = rows.key(self._fields).hashes, rows.weights(self.needs)
        weights = UNIT if weights is None else weights
        if self._hashed:
            return Events.of(self._places(rows), hashes, weights)
        # Other letters enter no word among the heavy ones, so they need no shuffling.
        events = Events(self._places(rows), heavy, find(heavy, hashes), weights)
        return events if events.codes.min() >= 0 else events.take(np.flatnonzero(events.codes >= 0))


class _JoinSegments(beam.PTransform):
    def __init__(self, analysis: _Patterns) -> None:
        super().__init__()
        self._analysis = analysis

    def expand(self, chunks: Any) -> Any:
        analysis = self._analysis

        def reduce(key: tuple[str, int], held: Iterable[Arrays]) -> tuple[tuple[str, int], Sketch]:
            group, number = key
            events = (Events(*chunk.arrays) for chunk in held)
            return (group, number // _BLOCK), analysis.segment(number, events)

        def join(key: tuple[str, int], block: Any) -> tuple[str, Sketch]:
            return key[0], block.joined(key[1])

        return (
            chunks
            | "Shuffle by time" >> beam.GroupByKey()
            | "Sort and reduce" >> beam.MapTuple(reduce)
            | "Collect blocks" >> beam.CombinePerKey(SketchCombineFn())
            | "Join blocks" >> beam.MapTuple(join)
            | "Collect all" >> beam.CombinePerKey(SketchCombineFn())
        )
