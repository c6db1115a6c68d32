"""What the two passes over an ordered stream hold.

A *letter* is the value of an event, and a *case* is the events of one user, say. A *series* holds
the count of every short sequence of letters, or *word*. The *heavy* letters are the most frequent,
and the others are *light*. From `_events.py`: an event's *place* orders it, by its case, time and
sequence number, and a *slice* is all events between two places. A slice's *position* is its number
in the stream.

The first pass (`OrderSurvey`) finds the heavy letters, and where to cut the stream into slices. The
second sorts each slice and reduces it to a *segment*: its series, in `OrderSketch` objects. Series
must be multiplied in order, but each segment knows its position, so `Segments` merge in any order.

Events are sorted by case first, so only a slice's first and last case can go on in its neighbours.
So a segment has up to three *pieces*: its first case, the sum of those between, and its last.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from beam_sketch.core._errors import MergeError
from beam_sketch.core._format import read_total, require
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._sketch import Summary, read_inner_sketch
from beam_sketch.core._weights import sum_magnitudes
from beam_sketch.sketches.frequent._frequent_items import FrequentItems
from beam_sketch.sketches.ordered._events import (
    Events,
    add_light_bounds,
    argsort_places,
    dump_light_bounds,
    load_light_bounds,
    sort_events,
)
from beam_sketch.sketches.ordered._order_sketch import OrderSketch
from beam_sketch.sketches.ordered._patterns import TimeRange, join_time_ranges, read_time_range
from beam_sketch.sketches.ordered._series import NEW_CASE
from beam_sketch.sketches.shared._passes import RowSample

_SAMPLED_PLACES = 8192
# So that each slice has at least four of the sampled places.
_MAX_SLICES = _SAMPLED_PLACES // 4


class OrderSurvey(Summary, kind="order_survey"):
    """The first pass: the frequent letters, a sample of the events' places, and their times."""

    def __init__(self, capacity: int = 4096, place_parts: int = 1, seed: int = 0) -> None:
        self._parameters = {"capacity": capacity, "place_parts": place_parts, "seed": seed}
        self.letters = FrequentItems(capacity)
        # The first and last event time, or None without times. The question reads it and `letters`.
        self.span: TimeRange = None
        self._places = RowSample(place_parts, _SAMPLED_PLACES, seed)

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self._parameters)

    @property
    def max_bytes(self) -> int:
        return self.letters.max_bytes + self._places.max_bytes

    def add(
        self, letters: Keys, weights: Array | None, places: Array, ids: Array, span: TimeRange
    ) -> Self:
        """Add events. `weights` is None if each weighs 1, and the row `ids` pick the sample.

        `places` has a line for each of the `place_parts`, and a column for each event.
        """
        self.letters.update(letters, weights)
        self._places.add(list(places), ids)
        self.span = join_time_ranges(self.span, span)
        return self

    def find_cuts(self, slice_rows: int) -> Array:
        """Return the places that cut the stream into slices of about `slice_rows` events.

        They ascend, with a column for each cut. There are none if one slice is enough, and slices
        are larger where there would be over `_MAX_SLICES`.
        """
        sample = self._places.rows.view(np.int64)
        slices = min(-(-self._places.total // slice_rows), _MAX_SLICES)
        if slices <= 1:
            return sample[:, :0]
        ranks = np.arange(1, slices) * sample.shape[1] // slices
        return sample[:, argsort_places(sample)[ranks]]

    def _merge(self, other: Self) -> None:
        self.letters.merge(other.letters)
        self._places.merge(other._places)
        self.span = join_time_ranges(self.span, other.span)

    def _dump_state(self) -> dict[str, Any]:
        return {"letters": self.letters, "places": self._places, "span": self.span}

    def _load_state(self, state: dict[str, Any]) -> None:
        self.letters = read_inner_sketch(state["letters"], self.letters)
        self._places = read_inner_sketch(state["places"], self._places)
        self.span = read_time_range(state["span"])


class _Piece(NamedTuple):
    # The hash of a case that may go on in a neighbouring segment, or None for a sum of whole cases.
    # A stream without cases is the one case 0.
    case: int | None
    sketch: OrderSketch


class Segments(Summary, kind="segments"):
    """The second pass: the segments of some slices, by their positions in the stream."""

    def __init__(self) -> None:
        self._segments: dict[int, list[_Piece]] = {}
        # By length from 1, the most that a word with a light letter counts in some cases. It is
        # empty if unknown. The question sets it, and merging adds it up.
        self.light_bounds: Array = np.empty(0)

    @classmethod
    def from_slice(
        cls, position: int, batches: Iterable[Events], empty: OrderSketch, has_cases: bool
    ) -> Self:
        """Sort one slice and reduce it to a segment."""
        # An event's link says whether it ties with the one before, is later, or starts a case.
        events, links = sort_events(batches, has_cases)
        hashes = events.hashes
        case_starts = np.flatnonzero(links == NEW_CASE)
        # The pieces part where the second case starts, and where the last one does.
        edges = sorted({0, *case_starts[:1].tolist(), *case_starts[-1:].tolist(), len(links)})
        pieces = []
        for start, end in pairwise(edges):
            # Empty if each event weighs 1.
            weights = events.weights[start:end]
            total = sum_magnitudes(weights) if weights.size else end - start
            sketch = empty.copy()._add_events(hashes[start:end], weights, total, links[start:end])
            case = int(events.places[0, start]) if has_cases else 0
            is_at_an_end = start == 0 or end == len(links)
            pieces.append(_Piece(case if is_at_an_end else None, sketch))
        segments = cls()
        segments._segments = {position: pieces} if pieces else {}
        return segments

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def max_bytes(self) -> int:
        return sum(piece.sketch.max_bytes for pieces in self._segments.values() for piece in pieces)

    def join(self, position: int) -> Self:
        """Return all segments as one, at `position`.

        No segment between two of these may be still to come, as it could not be put in later.
        """
        pieces: list[_Piece] = []
        for _, segment in sorted(self._segments.items()):
            for case, sketch in segment:
                if pieces and case is not None and pieces[-1].case == case:
                    # The same case goes on, so its series are multiplied. Different cases are
                    # added.
                    pieces[-1].sketch.merge(sketch)
                else:
                    pieces.append(_Piece(case, sketch.copy()))
                if len(pieces) > 3:  # The two in the middle are whole, and can be added up.
                    pieces[1:3] = [_Piece(None, pieces[1].sketch._add_cases(pieces[2].sketch))]
        joined = type(self)()
        joined._segments = {position: pieces} if pieces else {}
        joined.light_bounds = self.light_bounds
        return joined

    def sum_cases(self, empty: OrderSketch) -> OrderSketch:
        """Return the counts of the whole stream, added up over its cases."""
        total = empty.copy()
        for piece in self.join(0)._segments.get(0, []):
            total._add_cases(piece.sketch)
        return total

    def _merge(self, other: Self) -> None:
        if repeated := self._segments.keys() & other._segments.keys():
            raise MergeError(f"the segment at position {min(repeated)} arrived twice")
        # The sketches are shared: nothing changes one that a segment holds.
        self._segments.update(other._segments)
        self.light_bounds = add_light_bounds(self.light_bounds, other.light_bounds)

    def _dump_state(self) -> dict[str, Any]:
        return {"segments": sorted(self._segments.items())} | dump_light_bounds(self.light_bounds)

    def _load_state(self, state: dict[str, Any]) -> None:
        self.light_bounds = load_light_bounds(state)
        for position, stored_pieces in state["segments"]:
            pieces = [_Piece(case, sketch) for case, sketch in stored_pieces]
            is_sound = all(isinstance(piece.sketch, OrderSketch) for piece in pieces)
            require(is_sound, "a segment is amiss")
            self._segments[read_total(position)] = pieces
