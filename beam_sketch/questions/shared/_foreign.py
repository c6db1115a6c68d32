"""The bytes of Apache DataSketches, as a column of results or of the input."""

import base64
from typing import Any

import numpy as np

from beam_sketch.core._arrow import texts_of
from beam_sketch.core._errors import InputError, ParameterError, SketchFormatError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._listing import GroupListing, Listing
from beam_sketch.core._runs import sums_of
from beam_sketch.core._sketch import Sketch
from beam_sketch.plan.results._views import BOUNDED, DATASKETCHES
from beam_sketch.questions.shared._toolbox_groups import Few
from beam_sketch.sketches._foreign import Interchangeable, ItemType, take_in
from beam_sketch.sketches.answers import exactly
from beam_sketch.sketches.distinct import MARKS, Marking, MarkSketch
from beam_sketch.sketches.distributions import SortedRuns
from beam_sketch.sketches.frequent import FrequentItems, written_of_each

EXPORTED = {"measure": str, **dict.fromkeys(BOUNDED, float), DATASKETCHES: bytes}


def require_interchangeable(sketch: Sketch) -> None:
    if not isinstance(sketch, Interchangeable):
        raise ParameterError(
            f"DataSketches has no {type(sketch).__name__}; it shares ThetaSketch, HllSketch, "
            "FrequentItems and Quantiles"
        )


def exported(sketch: Any) -> Listing:
    """One row: the distinct count or the total, and the sketch."""
    require_interchangeable(sketch)
    counts = isinstance(sketch, MarkSketch)
    found = sketch.distinct() if counts else exactly(sketch.total)
    row = "distinct" if counts else "total", float(found), found.lower, found.upper
    return Listing.of_rows(list(EXPORTED), [(*row, sketch.to_datasketches())])


def exported_few(few: Few) -> GroupListing:
    """The same, for many small groups."""
    empty, starts, weights = few.empty, few.starts, few.weights
    measure, totals = "total", np.diff(starts) if weights is None else sums_of(starts, weights)
    found: tuple[Array, ...] = (totals,) * 3
    if isinstance(empty, MarkSketch):
        marking, marks = Marking(empty), few.rows.numbers[MARKS]
        measure, sizes = "distinct", sums_of(starts, marks > 0)
        found, left = marking.counts(sizes), sizes > marking.most
        data = marking.to_datasketches(starts, marks)
    elif isinstance(empty, FrequentItems):
        try:
            data, left = written_of_each(empty, few.counts)
        except InputError:  # Each sketch then says whether the fault is its own.
            return GroupListing.of_none(len(totals))
    else:
        ordered = SortedRuns(starts, few.points[0], weights)
        data, left = ordered.to_datasketches(empty.parameters["k"])
    columns = Keys(texts_of([measure], len(totals))), *(own.astype(float) for own in found)
    named: dict[str, Any] = dict(zip(EXPORTED, (*columns, Keys(data)), strict=True))
    return GroupListing(np.arange(len(totals)), named).without(left)


def imported(empty: Sketch, column: Keys, name: str, item_type: ItemType | None) -> Sketch:
    """All the sketches in a column, merged. Text is base64, as CSV and JSON have bytes."""
    sketch = empty.copy()
    for value in column.values():
        try:
            take_in(sketch, _decoded(value) if isinstance(value, str) else value, item_type)
        except SketchFormatError as error:
            raise InputError(f"column {name!r}: {error}") from None
    return sketch


def _decoded(text: str) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        raise SketchFormatError(f"a sketch is bytes or base64, not {text!r:.40}") from None
