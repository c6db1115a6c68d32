"""Merges the blocks of each shuffle key and window.

`MergeBlocks` is the usual way, with a fan-out for hot keys. `merge_sliding_windows` is for bounded
input in windows that overlap much, and avoids a copy of each tile in every one of them.

A *fan-out* first merges a key's blocks in several random shares, so that no one worker gets them
all. To *compact* a block is to sketch the groups that have outgrown its arrays. A merge can leave a
group with both entries in the arrays and a sketch of its own. With `final`, each group ends up with
only one of the two. The labels of some steps say "pane" for a tile.
"""

import random
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.engines.beam._coders import BlockCoder
from beam_sketch.engines.beam._windows import WindowPlan, build_window_into, to_interval_window
from beam_sketch.plan._question import Question
from beam_sketch.plan.rows._windows import Span, TimeWindows
from beam_sketch.plan.state._blocks import Block, SketchBlock, block_from_bytes
from beam_sketch.plan.state._sliding import WindowAssembler

# The *overlap* is size / period. Below this tuning choice, a copy of each tile for each window is
# taken to cost less than the two shuffles that sliding needs.
_MIN_OVERLAP = 8
# The limit on one group's sketches for all the tiles of a window. A worker holds about four times
# that: the three windows' worth of tiles that a stretch needs, and the one window that it slides.
_MAX_WINDOW_BYTES = 2**28
# A shuffle key with a number: of a tile, of a stretch, or of a share of a fan-out.
_NumberedKey = tuple[str, int]
# The number of a tile, with its serialized block.
_StoredTile = tuple[int, bytes]


class BlockCombineFn(beam.CombineFn):
    """Merges blocks. An accumulator without groups stands for the empty block of any kind.

    The blocks of a first pass need their question, by which they are compacted as they grow.

    The blocks of a later pass are merged with None for the question, and are not compacted.
    """

    def __init__(self, question: Question | None = None) -> None:
        super().__init__()
        self._question = question
        self.with_output_types(Block)

    def create_accumulator(self) -> Block:
        return SketchBlock()

    def add_input(self, accumulator: Block, block: Block) -> Block:
        if not len(block):
            return accumulator
        if not len(accumulator):
            # The accumulator will be changed, and Beam forbids changing an input.
            return block.copy()
        return self._compact_block(accumulator.merge(block))

    def merge_accumulators(self, accumulators: Iterable[Block]) -> Block:
        remaining = iter(accumulators)
        total = next(remaining, SketchBlock())
        for other in remaining:
            total = self.add_input(total, other)
        return total

    def extract_output(self, accumulator: Block) -> Block:
        # A copy, as a trigger may fire again and the accumulator goes on changing.
        return self._compact_block(accumulator.copy(), final=True)

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return BlockCoder()

    def _compact_block(self, block: Block, final: bool = False) -> Block:
        return block if self._question is None else block.compact(self._question, final)


# The name of this class is a step's label, so it must not change.
class MergeBlocks(beam.PTransform):
    """Gives one block for each key, merged on up to `fanout` workers before it is merged on one.

    A fan-out needs windows that fire once: under an accumulating trigger, the second merge would
    count a share's rows again at each firing. `_run.py` refuses `fanout` for such windows.
    """

    def __init__(self, fanout: int, question: Question | None = None) -> None:
        super().__init__()
        self._fanout = fanout
        self._question = question

    def expand(self, blocks: Any) -> Any:
        fanout = self._fanout
        if fanout > 1:
            fan_out = beam.MapTuple(lambda key, block: ((key, random.randrange(fanout)), block))
            blocks = (
                blocks
                | "Fan out" >> fan_out.with_output_types(tuple[_NumberedKey, Block])
                # In this label, "shards" are the shares of the fan-out, and not shares of groups.
                | "Merge shards" >> beam.CombinePerKey(BlockCombineFn(self._question))
                | "Fan in" >> beam.MapTuple(_drop_key_number).with_output_types(tuple[str, Block])
            )
        return blocks | "Merge" >> beam.CombinePerKey(BlockCombineFn(self._question))


def _drop_key_number(key: _NumberedKey, value: Any) -> tuple[str, Any]:
    return key[0], value


def can_merge_by_sliding(windows: WindowPlan, question: Question) -> bool:
    """Return whether `merge_sliding_windows` pays, and gives what assigning the windows would.

    - The windows must overlap enough to pay for the shuffles. An hour every minute does, and an
      hour every 15 minutes does not.
    - A window's tiles must fit in memory, as one worker holds them all. This counts a tile for each
      period, which is too few if the period does not divide the size.
    - The input must be in the global window, where the tiles of many windows can be gathered.
    - Each window must fire once, as one shuffle's result feeds the next.
    - No timestamp combiner may be set, as `slide` stamps each result with its window's end.
    """
    sliding = windows.regular_windows
    if not isinstance(sliding, TimeWindows) or sliding.size < _MIN_OVERLAP * sliding.period:
        return False
    if question.max_bytes * (sliding.size // sliding.period) > _MAX_WINDOW_BYTES:
        return False
    return (
        windows.input_is_global
        and windows.can_chain_shuffles
        and windows.timestamp_combiner is None
    )


def merge_sliding_windows(
    blocks: beam.PCollection, question: Question, windows: WindowPlan
) -> beam.PCollection:
    """Return each key's block in each sliding window.

    The blocks come in the global window, each stamped with the start of its tile. Time is cut into
    *stretches* about two windows long. One worker gets the tiles of all the windows that start in a
    stretch, and slides over them. With windows of 60 minutes that start every minute, stretch 0 has
    the windows that start in minutes 0 to 119, and so gets the tiles of minutes 0 to 178.
    """
    sliding = windows.regular_windows
    assert isinstance(sliding, TimeWindows)
    # Two windows' length, rounded down to whole periods.
    stretch_micros = 2 * sliding.size // sliding.period * sliding.period

    def key_by_tile(element: tuple[str, Block], timestamp: Any = beam.DoFn.TimestampParam) -> Any:
        key, block = element
        tile = (timestamp.micros - sliding.offset) // sliding.tiles.width
        return (key, tile), block

    def key_by_stretch(
        tile_key: _NumberedKey, block: Block
    ) -> Iterator[tuple[_NumberedKey, _StoredTile]]:
        key, tile = tile_key
        data = block.to_bytes()
        for stretch in {start // stretch_micros for start, _ in sliding.list_containing(tile)}:
            yield (key, stretch), (tile, data)

    def stamp_with_start(stretch_key: _NumberedKey, tiles: Iterable[_StoredTile]) -> Any:
        start = Timestamp(micros=stretch_key[1] * stretch_micros)
        return TimestampedValue((stretch_key, list(tiles)), start)

    def slide(element: Any, window: Any = beam.DoFn.WindowParam) -> Iterator[Any]:
        (key, stretch), tiles = element
        stretch_start = stretch * stretch_micros
        # The step "Window" is there to give the results their windowing. But it also copies this
        # element, the stretch with all its tiles, into every window that holds the stretch's start.
        # Only the copy in the latest of those windows is used.
        if window.start.micros + sliding.period <= stretch_start:
            return
        for span, block in _assemble_windows(question, sliding, stretch_start, tiles):
            if span[0] >= stretch_start + stretch_micros:
                return
            target = to_interval_window(span)
            yield WindowedValue((key, block), target.max_timestamp(), [target])

    by_stretch = beam.FlatMapTuple(key_by_stretch)
    stamp = beam.MapTuple(stamp_with_start)
    return (
        blocks
        | "Key by pane" >> beam.Map(key_by_tile).with_output_types(tuple[_NumberedKey, Block])
        | "Merge panes" >> beam.CombinePerKey(BlockCombineFn(question))
        | "Key by stretch" >> by_stretch.with_output_types(tuple[_NumberedKey, _StoredTile])
        | "Gather stretches" >> beam.GroupByKey()
        | "Stamp" >> stamp.with_output_types(tuple[_NumberedKey, list[_StoredTile]])
        | "Window" >> build_window_into(windows.windowing)
        | "Slide" >> beam.FlatMap(slide).with_output_types(tuple[str, Block])
    )


def _assemble_windows(
    question: Question, sliding: TimeWindows, first_start: int, tiles: Iterable[_StoredTile]
) -> Iterator[tuple[Span, Block]]:
    """Yield each window of some tiles that starts at `first_start` or later, with its block."""
    assembler = WindowAssembler(question, sliding, since=first_start)
    for tile, data in sorted(tiles):
        yield from assembler.add(tile, block_from_bytes(data))
    yield from assembler.pop_ended_windows()
