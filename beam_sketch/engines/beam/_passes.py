"""Runs a question's passes as Beam steps, from slices to one block for each shuffle key and window.

One pass is a sketch of each slice and a merge. Several passes run in one of three ways:

- On bounded input, each pass reaches the next as a side input (`_SideInputPasses`).
- On a stream, they run as the relay (`_run_relay`).
- Under sessions, triggers or lateness, one worker makes all passes of a group
  (`_run_on_one_worker`).

- A *slice* is a key with the `Rows` of one shuffle key and tile. `_rows.py` makes them.
- The *fanout* is the number of keys over which one group is spread, to share its work.
- A `Shuffle` deals a group's rows into numbered *parts*, each of which one worker reduces to a
  block. A *piece* is what some rows give to one part. With `parts_per_join`, so many neighbouring
  parts are joined before they meet the rest.
- A *hold* keeps the watermark back, and a *gate* keeps a step waiting for its side input. Both are
  empty inputs from `_runners.py`, for runners that keep a watermark in batch too.
- `catches_failures` says that no step may raise for what is in the rows.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam

from beam_sketch.core._format import pack, unpack
from beam_sketch.engines.beam._comparing import compare_with_window_before
from beam_sketch.engines.beam._internals import read_in_same_window
from beam_sketch.engines.beam._merging import BlockCombineFn, MergeBlocks, merge_sliding_windows
from beam_sketch.engines.beam._read import Reread
from beam_sketch.engines.beam._rows import SlicedInput, Slicing, slice_input
from beam_sketch.engines.beam._runners import (
    build_completion_gate,
    hold_watermark,
    may_split_sessions,
)
from beam_sketch.engines.beam._windows import WindowPlan
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import Question, WindowComparison
from beam_sketch.plan._relay import Feed, Kind, Relay, Stage
from beam_sketch.plan.rows._rows import Rows, cut_rows, rows_to_bytes
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._blocks import Block, block_from_bytes, build_first_block
from beam_sketch.plan.state._passes import PassRunner, Recount, Shuffle, run_passes_on_one_worker
from beam_sketch.readers._files import FileSource

_KeyedBlock = tuple[str, Block]
# A shuffle key with a group on a second line, and the number of a part of a `Shuffle`.
_PartKey = tuple[str, int]
# A message of the relay: its destination key, with its kind and its data.
_Message = tuple[str, tuple[int, bytes]]
# A runner pages through gathered rows by the element, so each stays small.
_MAX_GATHERED_ROWS = 32_768
# Over how many keys a stream spreads the rows, or the blocks, of one group. Tuning choices.
_ROW_FANOUT = 64
_BLOCK_FANOUT = 16


def choose_stream_fanout(job: Job, bounded: bool, windows: WindowPlan) -> int | None:
    """Return over how many keys a stream spreads a group, or None if it does not."""
    if bounded or not windows.can_chain_shuffles:
        return None
    if job.fanout > 1:
        return job.fanout
    if job.question.later_passes:
        return _ROW_FANOUT
    # The groups of a window are spread already, and each has but one small block a bundle.
    return None if job.by else _BLOCK_FANOUT


def run_passes(
    sliced: SlicedInput, job: Job, slicing: Slicing, schema: InputSchema
) -> beam.PCollection:
    """Add the steps of all passes, and return the finished blocks, each with its key."""
    # Batches straight from a reader are stamped with the beginning of time, which is a hold itself.
    may_be_late = slicing.windows.assigns and schema.source is None
    needs_hold = slicing.bounded and (may_be_late or may_split_sessions(sliced.slices))
    if job.question.later_passes:
        blocks = _run_several_passes(sliced.slices, job, slicing, schema, needs_hold)
    else:
        blocks = _run_one_pass(sliced.slices, job, slicing, needs_hold)
    if not isinstance(job.question, WindowComparison):
        return blocks
    # `_add_window_to_keys` put the window before each key. Two windows must now meet under one key.
    drop_window = beam.MapTuple(lambda key, block: (key.partition(" ")[2], block))
    blocks |= "Key by group" >> drop_window.with_output_types(_KeyedBlock)
    keys = job.question.list_shuffle_keys(bool(job.by), slicing.shards)
    return compare_with_window_before(blocks, job.question, sliced.digests, keys, sliced.coverage)


def _run_one_pass(
    slices: beam.PCollection, job: Job, slicing: Slicing, needs_hold: bool
) -> beam.PCollection:
    blocks = _sketch_slices(slices, job.question, slicing.catches_failures)
    if slicing.merges_by_sliding:
        blocks = merge_sliding_windows(blocks, job.question, slicing.windows)
    if needs_hold or slicing.merges_by_sliding:
        blocks = hold_watermark(blocks)
    blocks = _add_window_to_keys(blocks, "Key by window", Block, slicing.windows)
    fanout = choose_stream_fanout(job, slicing.bounded, slicing.windows) or job.fanout
    return blocks | MergeBlocks(fanout, job.question)


def _run_several_passes(
    slices: beam.PCollection, job: Job, slicing: Slicing, schema: InputSchema, needs_hold: bool
) -> beam.PCollection:
    if slicing.bounded and schema.source is None:
        # The runner will hold these slices between the passes, so each must fit an element.
        slices |= "Narrow" >> _build_cutting_step(max_rows=None)
    if needs_hold:
        slices = hold_watermark(slices)
    slices = _add_window_to_keys(slices, "Key by window", Rows, slicing.windows)
    if not slicing.windows.can_chain_shuffles:
        return _run_on_one_worker(slices, job.question, slicing.catches_failures)
    if not slicing.bounded:
        return _run_relay(slices, job.question, slicing.catches_failures)

    def read_again(number: int) -> beam.PCollection:
        if not isinstance(schema.source, FileSource):
            return slices
        # Reading the files again spares the runner from holding every row between passes.
        files = schema.source.select_columns(job.input_columns or schema.source.schema.names)
        batches = slices.pipeline | f"Read {number}" >> Reread(files)
        # The new batches come in the global window, whatever windows the first ones were in.
        windows = dataclasses.replace(
            slicing.windows, input_is_global=True, input_period=None, moves_copies=False
        )
        rereading = dataclasses.replace(slicing, windows=windows, is_rereading=True)
        new_slices = slice_input(batches, rereading, f" {number}").slices
        return _add_window_to_keys(new_slices, f"Key by window {number}", Rows, windows)

    passes = _SideInputPasses(slices, read_again, job.question, job.fanout)
    return passes.run_all_passes(job.question.later_passes)


def _sketch_slices(
    slices: beam.PCollection, question: Question, catches_failures: bool = False
) -> beam.PCollection:
    """Make a block of each slice.

    A slice in several sliding windows is sketched once, as this step asks for no window.
    """

    def sketch(key: str, rows: Rows) -> _KeyedBlock:
        return key, build_first_block(question, rows, catches_failures)

    return slices | "Sketch" >> beam.MapTuple(sketch).with_output_types(_KeyedBlock)


def _add_window_to_keys(
    pcoll: beam.PCollection, label: str, value_type: Any, windows: WindowPlan
) -> beam.PCollection:
    """Put the end of its window before each key, unless windows are global or may still merge.

    A runner handles the windows of one key one after another, so more keys share the work better.
    And FnApiRunner takes time that grows as the square of the number of windows of a key.
    """
    if windows.is_global or windows.is_merging:
        return pcoll

    def add_window(element: tuple[str, Any], window: Any = beam.DoFn.WindowParam) -> Any:
        key, value = element
        return f"{window.max_timestamp().micros} {key}", value

    return pcoll | label >> beam.Map(add_window).with_output_types(tuple[str, value_type])


def _build_cutting_step(max_rows: int | None) -> beam.PTransform:
    """Return a step that cuts slices to fit one element each, and to `max_rows` if it is given."""

    def cut(key: str, rows: Rows) -> Iterator[tuple[str, Rows]]:
        return ((key, piece) for piece in cut_rows(rows, max_rows))

    return beam.FlatMapTuple(cut).with_output_types(tuple[str, Rows])


@dataclasses.dataclass
class _SideInputPasses(PassRunner[Any, Any]):
    """The passes over bounded input. The candidates of each reach the next as a side input.

    `PassRunner.run_all_passes` calls these methods in order, and each adds steps to the pipeline.
    `number` counts the passes from 1. `blocks` and `counts` are PCollections of keyed blocks.
    """

    slices: beam.PCollection
    # Returns the slices for the pass with this number.
    read_again: Callable[[int], beam.PCollection]
    question: Question
    fanout: int

    def run_first_pass(self) -> Any:
        return _sketch_slices(self.slices, self.question) | MergeBlocks(self.fanout, self.question)

    def run_recount(self, number: int, later: Recount, blocks: Any) -> Any:
        counts = self._visit_rows(number, later, blocks, _recount_rows, _KeyedBlock)
        return counts | f"Collect {number}" >> MergeBlocks(self.fanout)

    def run_shuffle(self, number: int, later: Shuffle, blocks: Any) -> Any:
        pieces = self._visit_rows(number, later, blocks, _deal_rows, tuple[_PartKey, bytes])
        return pieces | f"Collect {number}" >> _ReduceParts(later, self.fanout)

    def finish_pass(self, number: int, later: Recount | Shuffle, blocks: Any, counts: Any) -> Any:
        return {"firsts": blocks, "seconds": counts} | f"Pass {number}" >> _FinishPass(later)

    def _visit_rows(
        self,
        number: int,
        later: Recount | Shuffle,
        blocks: beam.PCollection,
        visit: Callable[[Any, str, Block, Rows], Iterator[Any]],
        output_type: Any,
    ) -> beam.PCollection:
        """Read the slices again, and call `visit` on each with the candidates of its key."""

        def find_candidates(key: str, block: Block) -> Iterator[_KeyedBlock]:
            candidates = later.find_block_candidates(block)
            if len(candidates):
                yield key, candidates

        def visit_slice(
            element: tuple[str, Rows], candidates_by_key: Any, gate: Any
        ) -> Iterator[Any]:
            key, rows = element
            for candidates in candidates_by_key[key]:
                yield from visit(later, key, candidates, rows)

        side = blocks | f"Candidates {number}" >> beam.FlatMapTuple(find_candidates)
        gate = build_completion_gate(side, f"Complete {number}")
        step = beam.FlatMap(visit_slice, read_in_same_window(beam.pvalue.AsMultiMap(side)), gate)
        return self.read_again(number) | f"Recount {number}" >> step.with_output_types(output_type)


def _recount_rows(later: Recount, key: str, candidates: Block, rows: Rows) -> Iterator[_KeyedBlock]:
    yield key, later.recount_block(candidates, rows)


def _deal_rows(
    later: Shuffle, key: str, candidates: Block, rows: Rows
) -> Iterator[tuple[_PartKey, bytes]]:
    """Yield the packed pieces that some rows give to the parts of a shuffle."""
    for row_batch in cut_rows(rows):
        for group, part, piece in later.deal_groups(candidates, row_batch):
            yield (f"{key}\n{group}", part), pack(piece)


class _ReduceParts(beam.PTransform):
    """Gathers and reduces each part of a `Shuffle`, and merges those to one block for each key."""

    def __init__(self, shuffle: Shuffle, fanout: int) -> None:
        super().__init__()
        self._shuffle = shuffle
        self._fanout = fanout

    def expand(self, pieces: Any) -> Any:
        shuffle = self._shuffle

        def reduce_part(part_key: _PartKey, packed: Iterable[bytes]) -> tuple[_PartKey, Block]:
            key_and_group, part = part_key
            block = shuffle.reduce_to_block(part, (unpack(data, arrow=True) for data in packed))
            # Parts that are to be joined get the same number.
            return (key_and_group, part // (shuffle.parts_per_join or 1)), block

        def join_parts(part_key: _PartKey, parts: Block) -> _KeyedBlock:
            key_and_group, join_number = part_key
            key = key_and_group.partition("\n")[0]
            if shuffle.parts_per_join is None:
                return key, parts
            return key, shuffle.join_block(join_number, parts)

        parts = pieces | "Shuffle" >> beam.GroupByKey() | "Reduce" >> beam.MapTuple(reduce_part)
        if shuffle.parts_per_join is not None:
            parts |= "Collect runs" >> beam.CombinePerKey(BlockCombineFn())
        return parts | "Join runs" >> beam.MapTuple(join_parts) | MergeBlocks(self._fanout)


class _FinishPass(beam.PTransform):
    """Brings each key's block so far ("firsts") together with a later pass's counts ("seconds")."""

    def __init__(self, later: Recount | Shuffle) -> None:
        super().__init__()
        self._later = later

    def expand(self, inputs: Any) -> Any:
        later = self._later

        def finish(key: str, numbered_blocks: Iterable[tuple[int, Block]]) -> _KeyedBlock:
            # 1 is the block so far, and 2 the counts, which a key without candidates lacks.
            blocks = dict(numbered_blocks)
            return key, later.finish_block(blocks[1], blocks.get(2))

        so_far = inputs["firsts"] | "Before" >> _build_numbering_step(1)
        counts = inputs["seconds"] | "Counted" >> _build_numbering_step(2)
        return (
            (so_far, counts)
            | "Both passes" >> beam.Flatten()
            | "Join passes" >> beam.GroupByKey()
            | "Finish" >> beam.MapTuple(finish)
        )


def _build_numbering_step(number: int) -> beam.PTransform:
    """Return a step that marks each block with a number, to tell it apart after a Flatten."""
    add_number = beam.MapTuple(lambda key, block: (key, (number, block)))
    return add_number.with_output_types(tuple[str, tuple[int, Block]])


def _run_relay(
    slices: beam.PCollection, question: Question, catches_failures: bool
) -> beam.PCollection:
    """Run the passes as a chain of shuffles, since a stream's side input may be read too early.

    The slices already have their destination keys. The first shuffle waits for the window to close,
    so that all passes drop the same late rows.
    """
    to_message = beam.MapTuple(lambda key, rows: (key, (int(Kind.ROWS), rows_to_bytes(rows))))
    messages = slices | "Pack" >> to_message.with_output_types(_Message)
    finished = Relay(question, catches_failures, _add_stage, messages).build_stages()
    to_block = beam.MapTuple(lambda key, message: (key, block_from_bytes(message[1])))
    return finished | "Open" >> to_block.with_output_types(_KeyedBlock)


def _add_stage(name: str, stage: Stage, feeds: Sequence[Feed[Any]]) -> beam.PCollection:
    """Add the steps that shuffle the messages of `feeds` and run a stage of the relay on them."""

    def has_kind(message: _Message, kinds: list[int]) -> bool:
        _, (kind, _) = message
        return kind in kinds

    def run_stage(key: str, messages: Iterable[tuple[int, bytes]]) -> Iterator[_Message]:
        def read_inbox(wanted_kind: Kind) -> Iterator[bytes]:
            return (data for kind, data in messages if kind == wanted_kind)

        for destination, kind, data in stage.run(key, read_inbox):
            yield destination, (int(kind), data)

    selections = [
        flow | f"{name}: take {index}" >> beam.Filter(has_kind, list(map(int, kinds)))
        for index, (flow, kinds) in enumerate(feeds)
    ]
    if len(selections) == 1:
        (incoming,) = selections
    else:
        incoming = selections | f"{name}: join" >> beam.Flatten()
    return (
        incoming
        | f"{name}: gather" >> beam.GroupByKey()
        | name >> beam.FlatMapTuple(run_stage).with_output_types(_Message)
    )


def _run_on_one_worker(
    slices: beam.PCollection, question: Question, catches_failures: bool
) -> beam.PCollection:
    """Run all passes of a key on one worker, which is right for any windows, trigger and mode."""

    def run_all_passes(key: str, row_batches: Iterable[Rows]) -> Iterator[_KeyedBlock]:
        block = run_passes_on_one_worker(question, lambda: row_batches, catches_failures)
        if len(block):
            yield key, block

    return (
        slices
        | "Shorten" >> _build_cutting_step(_MAX_GATHERED_ROWS)
        | "Gather" >> beam.GroupByKey()
        | "All passes" >> beam.FlatMapTuple(run_all_passes).with_output_types(_KeyedBlock)
    )
