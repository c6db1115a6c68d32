"""What is much commoner in one stream than in another."""

from collections.abc import Iterable, Sequence
from typing import Any, Unpack

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._parameters import names
from beam_sketch.sketches.learned._features import Features
from beam_sketch.sketches.learned._weight_median import WeightMedianSketch
from beam_sketch.transforms._analysis import TypeOf, common_type
from beam_sketch.transforms._base import Common, SketchTransform, column_named
from beam_sketch.transforms._elements import field_names, field_of
from beam_sketch.transforms._explain import BUDGET, Contrast, new_model
from beam_sketch.transforms._labels import Labels
from beam_sketch.transforms._rows import Needs, Rows
from beam_sketch.transforms._shuffled import SHARD_ROWS

_TAG = "__first__"


class RelativeDeltoids(SketchTransform):
    """The items whose share differs most between two streams, as item and log_ratio.

    log_ratio estimates ln(share of the first stream / share of the second). It is shrunk towards 0
    for a rare item, and has no error bounds. The input is a pair of PCollections, or one whose
    column `stream` tells the two apart.

    Args:
      field: The column of items. Several make a tuple key, and item is then a list.
      stream: The column that says which stream a row is from.
      first: Its value in the first stream; true or 1 by default. All other rows are the second.
      k: How many items to give, by absolute log ratio.
      budget, rounds, shard_rows: As for `Explain`.
    """

    def __init__(
        self,
        field: str | Sequence[str],
        *,
        stream: str | None = None,
        first: Any = None,
        k: int = 20,
        budget: int = BUDGET,
        rounds: int = 4,
        shard_rows: int = SHARD_ROWS,
        seed: int = 0,
        **common: Unpack[Common],
    ) -> None:
        fields, self._paired = names("field", field, 1), column_named("stream", stream) is None
        if stream in fields or (self._paired and first is not None):
            raise ParameterError("stream must name a column other than field, and first its value")
        labels = Labels.of(stream or _TAG, first)
        needs = Needs((*fields, labels.column), identified=True)
        empty = new_model(budget, k, seed)
        super().__init__(_Ratios(needs, labels, k, empty, None, rounds, shard_rows), common)

    def expand(self, pcoll: Any) -> Any:
        if self._paired != (isinstance(pcoll, tuple | list) and len(pcoll) == 2) or (
            not self._paired and not isinstance(pcoll, beam.PCollection)
        ):
            raise ParameterError("give a tuple of two PCollections, or one and its stream column")
        if self._paired:
            one, other = pcoll
            if one.windowing != other.windowing:
                raise ParameterError("the two streams must have the same windows and trigger")
            arrow = {side.element_type for side in pcoll} <= {pa.RecordBatch, pa.Table}
            tag = [beam.Map(_tagged, first).with_output_types(Any) for first in (True, False)]
            pcoll = (one | "First" >> tag[0], other | "Second" >> tag[1]) | beam.Flatten()
            pcoll.element_type = pa.RecordBatch if arrow else Any
            pcoll.is_bounded = one.is_bounded and other.is_bounded
        return super().expand(pcoll)


def _tagged(element: Any, first: bool) -> Any:
    if isinstance(element, pa.RecordBatch | pa.Table):
        return element.append_column(_TAG, pa.repeat(first, len(element)))
    return {name: field_of(element, name) for name in field_names(element)} | {_TAG: first}


class _Ratios(Contrast):
    def columns(self, type_of: TypeOf) -> Sequence[tuple[str, Any]]:
        types = [type_of(field) for field in self.needs.keys[:-1]]
        return [("item", types[0] if len(types) == 1 else common_type(types)), ("log_ratio", float)]

    def features(self, rows: Rows) -> Features:
        return Features.listed(np.arange(len(rows) + 1), rows.key(self.needs.keys[:-1]))

    def warnings(self, sketch: WeightMedianSketch) -> Iterable[str]:
        if not sketch._seen.all():
            empty = "second" if sketch._seen[1] else "first"
            yield f"the {empty} stream has no rows, so there is nothing to compare"
