"""Stretches of an ordered stream that merge in any order, because each knows its position.

What must be known before a stream is sorted: its letters, and where to cut it.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, Self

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
    add_bounds,
    place_order,
    restore_bounds,
    sort_events,
    store_bounds,
)
from beam_sketch.sketches.ordered._order_sketch import OrderSketch
from beam_sketch.sketches.ordered._patterns import Span, joint_span, stored_span
from beam_sketch.sketches.ordered._series import NEW_GROUP
from beam_sketch.sketches.shared._passes import RowSample

# A `within` group that may go on in the next segment, or None for a sum of whole groups.
_Piece = tuple[int | None, OrderSketch]


class Segments(Summary, kind="segments"):
    """Segments by position. Each holds its first group, the sum of the next, and its last."""

    def __init__(self) -> None:
        self._segments: dict[int, list[_Piece]] = {}
        # By length, the most that a word with a light letter counts in some cases, if known.
        self.light_bounds: Array = np.empty(0)

    @classmethod
    def from_slice(
        cls, position: int, chunks: Iterable[Events], empty: OrderSketch, grouped: bool
    ) -> Self:
        """Sort one slice of events and reduce it to a segment."""
        events, marks = sort_events(chunks, grouped)
        hashes, starts = events.hashes, np.flatnonzero(marks == NEW_GROUP)
        edges = sorted({0, *starts[:1].tolist(), *starts[-1:].tolist(), len(marks)})
        pieces: list[_Piece] = []
        for start, end in pairwise(edges):
            weights = events.weights[start:end]
            weight = sum_magnitudes(weights) if weights.size else end - start
            sketch = empty.copy()._advance(hashes[start:end], weights, weight, marks[start:end])
            group = int(events.places[0, start]) if grouped else 0
            pieces.append((group if start == 0 or end == len(marks) else None, sketch))
        segments = cls()
        segments._segments = {position: pieces} if pieces else {}
        return segments

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def max_bytes(self) -> int:
        return sum(sketch.max_bytes for pieces in self._segments.values() for _, sketch in pieces)

    def join(self, position: int) -> Self:
        """All segments as one. Only sound once no segment between them is still to come."""
        pieces: list[_Piece] = []
        for _, segment in sorted(self._segments.items()):
            for group, sketch in segment:
                if pieces and group is not None and pieces[-1][0] == group:
                    pieces[-1][1].merge(sketch)
                else:
                    pieces.append((group, sketch.copy()))
                if len(pieces) > 3:
                    pieces[1:3] = [(None, pieces[1][1]._add_group(pieces[2][1]))]
        joined = type(self)()
        joined._segments = {position: pieces} if pieces else {}
        joined.light_bounds = self.light_bounds
        return joined

    def sum_cases(self, empty: OrderSketch) -> OrderSketch:
        """The moments of the whole stream, added up over its groups."""
        total = empty.copy()
        for _, sketch in self.join(0)._segments.get(0, []):
            total._add_group(sketch)
        return total

    def _merge(self, other: Self) -> None:
        if twice := self._segments.keys() & other._segments.keys():
            raise MergeError(f"the segment at position {min(twice)} arrived twice")
        # The sketches are shared: nothing changes one that a segment holds.
        self._segments.update(other._segments)
        self.light_bounds = add_bounds(self.light_bounds, other.light_bounds)

    def _dump_state(self) -> dict[str, Any]:
        return {"segments": sorted(self._segments.items())} | store_bounds(self.light_bounds)

    def _load_state(self, state: dict[str, Any]) -> None:
        self.light_bounds = restore_bounds(state)
        for position, pieces in state["segments"]:
            require(
                all(isinstance(piece[1], OrderSketch) for piece in pieces), "a segment is amiss"
            )
            self._segments[read_total(position)] = [(group, sketch) for group, sketch in pieces]


_SAMPLE_ROWS = 8192
MAX_SLICES = _SAMPLE_ROWS // 4


class OrderSurvey(Summary, kind="order_survey"):
    """The heavy letters, a sample of the events' places, and the span of their times."""

    def __init__(self, capacity: int = 4096, place_parts: int = 1, seed: int = 0) -> None:
        self._parameters = {"capacity": capacity, "place_parts": place_parts, "seed": seed}
        self.letters = FrequentItems(capacity)
        self.span: Span = None
        self._places = RowSample(place_parts, _SAMPLE_ROWS, seed)

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self._parameters)

    @property
    def max_bytes(self) -> int:
        return self.letters.max_bytes + self._places.max_bytes

    def add(
        self, letters: Keys, weights: Array | None, places: Array, ids: Array, span: Span
    ) -> Self:
        self.letters.update(letters, weights)
        self._places.add(list(places), ids)
        self.span = joint_span(self.span, span)
        return self

    def find_cuts(self, slice_rows: int) -> Array:
        """Places that cut the stream into slices of about `slice_rows` events."""
        sample = self._places.rows.view(np.int64)
        slices = min(-(-self._places.total // slice_rows), MAX_SLICES)
        if slices <= 1:
            return sample[:, :0]
        return sample[:, place_order(sample)[np.arange(1, slices) * sample.shape[1] // slices]]

    def _merge(self, other: Self) -> None:
        self.letters.merge(other.letters)
        self._places.merge(other._places)
        self.span = joint_span(self.span, other.span)

    def _dump_state(self) -> dict[str, Any]:
        return {"letters": self.letters, "places": self._places, "span": self.span}

    def _load_state(self, state: dict[str, Any]) -> None:
        self.letters = read_inner_sketch(state["letters"], self.letters)
        self._places = read_inner_sketch(state["places"], self._places)
        self.span = stored_span(state["span"])
