"""Sketches in the bytes of Apache DataSketches, as a column of the results or of the input.

To *export* a sketch is to answer with those bytes, and to *import* is to merge a column of them. A
`HashSketch` is a Theta or HLL sketch. The other two kinds that can be exchanged are `FrequentItems`
and `Quantiles`.

`SmallGroups` and `Estimates` are from `_toolbox.py`: the rows of many groups, and an estimate with
its bounds for each group.
"""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from beam_sketch.core._errors import InputError, ParameterError, SketchFormatError
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import ResultTable
from beam_sketch.core._runs import sum_runs
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._views import BOUNDED_COLUMNS, DATASKETCHES_COLUMN
from beam_sketch.questions.shared._toolbox import (
    Estimates,
    SmallGroups,
    estimate_distinct_hashes,
    tabulate_measures,
)
from beam_sketch.sketches._foreign import Interchangeable, ItemType, merge_datasketches
from beam_sketch.sketches.distinct import HASH_COLUMN, GroupHasher, HashSketch
from beam_sketch.sketches.distributions import SortedRuns
from beam_sketch.sketches.frequent import FrequentItems, serialize_items_per_group
from beam_sketch.sketches.shared import make_exact_estimate

# An export has one row for each group: its distinct count or its total, and its sketch.
EXPORT_COLUMNS = (
    ("measure", str),
    *((name, float) for name in BOUNDED_COLUMNS),
    (DATASKETCHES_COLUMN, bytes),
)


def require_interchangeable(sketch: Sketch) -> None:
    """Refuse a kind of sketch that DataSketches does not have."""
    if not isinstance(sketch, Interchangeable):
        raise ParameterError(
            f"DataSketches has no {type(sketch).__name__}; it shares ThetaSketch, HllSketch, "
            "FrequentItems and Quantiles"
        )


def export_sketch(sketch: Any) -> ResultTable:
    """Return the one row that exports a sketch."""
    require_interchangeable(sketch)
    if isinstance(sketch, HashSketch):
        measures = {"distinct": Estimates.from_one(sketch.distinct())}
    else:
        measures = {"total": Estimates.from_one(make_exact_estimate(sketch.total))}
    return _tabulate_export(measures, [sketch.to_datasketches()])


def export_groups(groups: SmallGroups) -> ResultTable:
    """Return the row that would export each small group's sketch, without making the sketches.

    A group is left unanswered if its bytes cannot be worked out from its rows, so that its sketch
    is built and exported.
    """
    sketch = groups.empty_sketch
    starts = groups.starts
    if isinstance(sketch, HashSketch):
        estimates, needs_sketch = estimate_distinct_hashes(groups)
        data = GroupHasher(sketch).to_datasketches(starts, groups.rows.numbers[HASH_COLUMN])
        return _tabulate_export({"distinct": estimates}, Keys(data)).leave_unanswered(needs_sketch)

    if isinstance(sketch, FrequentItems):
        try:
            data, needs_sketch = serialize_items_per_group(sketch, groups.count_keys())
        except InputError:
            # Some key cannot be exported. Each group's sketch will show whether it has that key.
            return ResultTable.for_unanswered(len(starts) - 1)
    else:
        # The sketch is a `Quantiles`.
        sorted_runs = SortedRuns(starts, groups.values, groups.weights)
        data, needs_sketch = sorted_runs.to_datasketches(sketch.parameters["k"])
    totals = np.diff(starts) if groups.weights is None else sum_runs(starts, groups.weights)
    results = _tabulate_export({"total": Estimates.from_exact(totals)}, Keys(data))
    return results.leave_unanswered(needs_sketch)


def _tabulate_export(measures: Mapping[str, Estimates], data: Keys | list[bytes]) -> ResultTable:
    """Return a row for each group, from its one measure and the bytes of its sketch."""
    results = tabulate_measures(measures)
    return results.with_columns({**results.columns, DATASKETCHES_COLUMN: data})


def import_sketches(
    empty_sketch: Sketch, column: Keys, column_name: str, item_type: ItemType | None
) -> Sketch:
    """Merge all the sketches in a column. Text is Base64, which is how CSV and JSON hold bytes.

    `item_type` is the type of their items, or None to tell it from the bytes.
    """
    merged = empty_sketch.copy()
    for value in column.values():
        try:
            data = _decode_base64(value) if isinstance(value, str) else value
            merge_datasketches(merged, data, item_type)
        except SketchFormatError as error:
            raise InputError(f"column {column_name!r}: {error}") from None
    return merged


def _decode_base64(text: str) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        raise SketchFormatError(f"a sketch is bytes or base64, not {text!r:.40}") from None
