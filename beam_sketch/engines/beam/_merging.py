"""Merging the blocks of each shuffle key, with fan-out for hot keys.

Bounded input in windows that overlap, without a copy of each tile in every one of them.

Time is cut into stretches. One worker gets the tiles of all the windows that start in a stretch,
and slides over them.
"""

import itertools
import random
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import IntervalWindow, TimestampedValue
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.engines.beam._coders import BlockCoder
from beam_sketch.engines.beam._windows import Windows
from beam_sketch.plan._question import Question
from beam_sketch.plan.rows._windows import TimeWindows
from beam_sketch.plan.state._blocks import Block, SketchBlock, block_from_bytes
from beam_sketch.plan.state._sliding import WindowAssembler


class BlockCombineFn(beam.CombineFn):
    """An accumulator is a block. One without groups stands for the empty block of any kind."""

    def __init__(self, question: Question | None = None) -> None:
        """The question is needed for the blocks of a first pass."""
        super().__init__()
        self._question = question
        self.with_output_types(Block)

    def create_accumulator(self) -> Block:
        return SketchBlock()

    def add_input(self, accumulator: Block, block: Block) -> Block:
        if not len(block):
            return accumulator
        if not len(accumulator):
            return block.copy()
        return accumulator.merge(block).compact(self._question)

    def merge_accumulators(self, accumulators: Iterable[Block]) -> Block:
        stream = iter(accumulators)
        total = next(stream, SketchBlock())
        for other in stream:
            total = self.add_input(total, other)
        return total

    def extract_output(self, accumulator: Block) -> Block:
        # A copy, as a trigger may fire again and the accumulator goes on changing.
        return accumulator.copy().compact(self._question, final=True)

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return BlockCoder()


class MergeBlocks(beam.PTransform):
    """One block a key, merged on up to `fanout` workers before it is merged on one."""

    def __init__(self, fanout: int, question: Question | None = None) -> None:
        super().__init__()
        self._fanout, self._question = fanout, question

    def expand(self, blocks: Any) -> Any:
        if self._fanout > 1:
            blocks = (
                blocks
                | "Fan out" >> _sharded(self._fanout)
                | "Merge shards" >> beam.CombinePerKey(BlockCombineFn(self._question))
                | "Fan in" >> beam.MapTuple(_unshard).with_output_types(tuple[str, Block])
            )
        return blocks | "Merge" >> beam.CombinePerKey(BlockCombineFn(self._question))


def _sharded(fanout: int) -> Any:
    shard = beam.MapTuple(lambda key, value: ((key, random.randrange(fanout)), value))
    return shard.with_output_types(tuple[tuple[str, int], Block])


def _unshard(key: tuple[str, int], value: Any) -> tuple[str, Any]:
    return key[0], value


# With less overlap than this, the copies cost less than the two shuffles here.
_LEAST_OVERLAP = 8
# Of one group's sketches for all the tiles of a window. A worker holds four times that.
_MOST_BYTES = 2**28
# A shuffle key with the number of a tile or a stretch.
_Placed = tuple[str, int]


def slides(windows: Windows, question: Question) -> bool:
    """Whether `in_windows` pays, and gives what assigning these windows would."""
    regular = windows.regular
    if not isinstance(regular, TimeWindows) or regular.size < _LEAST_OVERLAP * regular.period:
        return False
    if question.max_bytes * (regular.size // regular.period) > _MOST_BYTES:
        return False
    return windows.input_is_global and windows.is_plain and windows.pick_stamp is None


def in_windows(blocks: Any, question: Question, windows: Windows) -> Any:
    """From the global window, where each block is stamped with the start of its tile."""
    regular = windows.regular
    assert isinstance(regular, TimeWindows)
    length = 2 * regular.size // regular.period * regular.period

    def by_tile(element: tuple[str, Block], stamp: Any = beam.DoFn.TimestampParam) -> Any:
        return (element[0], (stamp.micros - regular.offset) // regular.tiles.width), element[1]

    def by_stretch(place: _Placed, block: Block) -> Iterator[tuple[_Placed, tuple[int, bytes]]]:
        (key, tile), data = place, block.to_bytes()
        for stretch in {start // length for start, _ in regular.list_containing(tile)}:
            yield (key, stretch), (tile, data)

    def stamped(place: _Placed, tiles: Iterable[tuple[int, bytes]]) -> Any:
        return TimestampedValue((place, list(tiles)), Timestamp(micros=place[1] * length))

    def slide(element: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        (key, stretch), tiles = element
        # The stretch has come in every window that holds its start, and one of those will do.
        if window.start.micros + regular.period <= stretch * length:
            return
        sliding = WindowAssembler(question, regular, since=stretch * length)
        added = (sliding.add(tile, block_from_bytes(data)) for tile, data in sorted(tiles))
        for span, block in itertools.chain(
            itertools.chain.from_iterable(added), sliding.pop_ended_windows()
        ):
            if span[0] // length > stretch:
                return
            own = IntervalWindow(*(Timestamp(micros=end) for end in span))
            yield WindowedValue((key, block), own.max_timestamp(), [own])

    tiles = tuple[int, bytes]
    return (
        blocks
        | "Key by pane" >> beam.Map(by_tile).with_output_types(tuple[_Placed, Block])
        | "Merge panes" >> beam.CombinePerKey(BlockCombineFn(question))
        | "Key by stretch" >> beam.FlatMapTuple(by_stretch).with_output_types(tuple[_Placed, tiles])
        | "Gather stretches" >> beam.GroupByKey()
        | "Stamp" >> beam.MapTuple(stamped).with_output_types(tuple[_Placed, list[tiles]])
        | "Window" >> windows.assign()
        | "Slide" >> beam.FlatMap(slide).with_output_types(tuple[str, Block])
    )
