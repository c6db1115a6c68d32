"""Merging each group's sketches, with fan-out for hot groups."""

import random
from typing import Any

import apache_beam as beam

from beam_sketch.core._sketch import Sketch
from beam_sketch.transforms._combine_fn import SketchCombineFn


class MergeSketches(beam.PTransform):
    """One sketch a group, merged on up to `fanout` workers before it is merged on one."""

    def __init__(self, fanout: int) -> None:
        super().__init__()
        self._fanout = fanout

    def expand(self, sketches: Any) -> Any:
        if self._fanout > 1:
            sketches = (
                sketches
                | "Fan out" >> sharded(self._fanout, Sketch)
                | "Merge shards" >> beam.CombinePerKey(SketchCombineFn())
                | "Fan in" >> beam.MapTuple(_unshard).with_output_types(tuple[str, Sketch])
            )
        return sketches | "Merge" >> beam.CombinePerKey(SketchCombineFn())


def sharded(fanout: int, value_type: Any) -> Any:
    shard = beam.MapTuple(lambda group, value: ((group, random.randrange(fanout)), value))
    return shard.with_output_types(tuple[tuple[str, int], value_type])


def _unshard(key: tuple[str, int], value: Any) -> tuple[str, Any]:
    return key[0], value
