"""Any sketch as an aggregate of the DataStream API."""

from collections.abc import Sequence
from typing import Any

from pyflink.common import Row
from pyflink.datastream import AggregateFunction

from beam_sketch.core._exports import public
from beam_sketch.core._sketch import Sketch
from beam_sketch.engines._accumulating import Accumulator, SketchAggregator, create_accumulator
from beam_sketch.engines.flink._internals import Mending
from beam_sketch.engines.flink._metrics import Rejections


@public("beam_sketch.flink")
class SketchAggregateFunction(AggregateFunction, Mending):
    """Combines elements into a sketch, under the `aggregate` of a windowed stream.

    An element is a key, an Arrow or NumPy column of keys, or a sketch to merge. With `field`, it
    is a `Row`, a dict or an Arrow batch. The result is a sketch, with the guarantee of its class.
    A single key or weight that the sketch refuses is left out, and the first causes are logged.

    Args:
      sketch: An empty sketch that gives the kind and size. Without one, only sketches are merged.
      field: The column, or columns, that hold the key.
      weight: The column that holds the weight.
      weighted: Elements are (key, weight) pairs, or pairs of such columns.

    Example:
      >>> from beam_sketch import FrequentItems
      >>> from beam_sketch.flink import SketchAggregateFunction
      >>> pages = SketchAggregateFunction(FrequentItems(), field="page")

      A job passes it to `stream.key_by(...).window(...).aggregate(pages)`. Flink then does this:

      >>> state = pages.create_accumulator()
      >>> for view in [{"page": "home"}, {"page": "cart"}, {"page": "home"}]:
      ...     state = pages.add(view, state)
      >>> pages.get_result(state).estimate("home")
      2
    """

    def __init__(
        self,
        sketch: Sketch | None = None,
        *,
        field: str | Sequence[str] | None = None,
        weight: str | None = None,
        weighted: bool = False,
    ) -> None:
        self._folding = SketchAggregator(
            type(self).__name__, sketch, field, weight, weighted, Rejections()
        )
        self._by_name = field is not None

    def create_accumulator(self) -> Accumulator:
        return create_accumulator()

    def add(self, value: Any, accumulator: Accumulator) -> Accumulator:
        if isinstance(value, Row):
            value = value.as_dict() if self._by_name else tuple(value)
        return self._folding.add(accumulator, value)

    def merge(self, acc_a: Accumulator, acc_b: Accumulator) -> Accumulator:
        return self._folding.merge([acc_a, acc_b])

    def get_result(self, accumulator: Accumulator) -> Sketch | None:
        return self._folding.extract_result(accumulator)
