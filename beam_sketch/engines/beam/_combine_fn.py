"""Any sketch as a Beam CombineFn, for pipelines that combine by their own keys."""

from collections.abc import Iterable, Sequence
from typing import Any

import apache_beam as beam

from beam_sketch.core._exports import public
from beam_sketch.core._sketch import Sketch
from beam_sketch.engines._accumulating import Accumulator, SketchAggregator, create_accumulator
from beam_sketch.engines.beam._coders import register_sketch_coders
from beam_sketch.engines.beam._internals import keep_elements_whole
from beam_sketch.sketches._catalog import from_bytes


@public("beam_sketch.transforms")
class SketchCombineFn(beam.CombineFn):
    """Combines elements into a sketch, under `CombinePerKey` or `CombineGlobally`.

    An element is a key, an Arrow or NumPy column of keys, or a sketch to merge. With `field`, it
    is a row or an Arrow batch. Sketches in their stored form are merged too.

    The result is a sketch, or None if there was neither `sketch` nor any element. It has the
    guarantee of its class, however Beam splits and merges the work.

    Args:
      sketch: An empty sketch that gives the kind and size. Without one, only sketches are merged.
      field: The column, or columns, that hold the key.
      weight: The column that holds the weight.
      weighted: Elements are (key, weight) pairs, or pairs of such columns.

    Example:
      >>> import apache_beam as beam
      >>> from beam_sketch import FrequentItems
      >>> from beam_sketch.transforms import SketchCombineFn
      >>> with beam.Pipeline("FnApiRunner") as pipeline:
      ...     drinks = pipeline | beam.Create(["tea", "milk", "tea"])
      ...     sketches = drinks | beam.CombineGlobally(SketchCombineFn(FrequentItems()))
      ...     _ = sketches | beam.Map(lambda sketch: print(sketch.estimate("tea")))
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
        super().__init__()
        self._aggregator = SketchAggregator(type(self).__name__, sketch, field, weight, weighted)
        # The sketch's class may have been imported after the coders were last registered.
        register_sketch_coders()
        # FnApiRunner could otherwise cut a large encoded sketch in two.
        keep_elements_whole()
        self.with_output_types(Sketch if sketch is None else type(sketch))

    def create_accumulator(self) -> Accumulator:
        return create_accumulator()

    def add_input(self, accumulator: Accumulator, element: Any) -> Accumulator:
        return self._aggregator.add(accumulator, element)

    def merge_accumulators(self, accumulators: Iterable[Accumulator]) -> Accumulator:
        return self._aggregator.merge(accumulators)

    def compact(self, accumulator: Accumulator) -> Accumulator:
        return self._aggregator.compact(accumulator)

    def extract_output(self, accumulator: Accumulator) -> Sketch | None:
        return self._aggregator.extract_result(accumulator)

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return _AccumulatorCoder(self)


class _AccumulatorCoder(beam.coders.Coder):
    """Encodes an accumulator as its sketch alone, once its waiting elements have been added.

    An accumulator is the list `[sketch or None, waiting elements]`. Empty bytes stand for None.
    """

    def __init__(self, combine_fn: SketchCombineFn) -> None:
        self._combine_fn = combine_fn

    def encode(self, value: Accumulator) -> bytes:
        sketch: Sketch | None = self._combine_fn.compact(value)[0]
        return b"" if sketch is None else sketch.to_bytes()

    def decode(self, encoded: bytes) -> Accumulator:
        return create_accumulator(from_bytes(encoded) if encoded else None)
