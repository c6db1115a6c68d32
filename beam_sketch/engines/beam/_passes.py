"""The ways from slices to one block for each shuffle key and window."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam

from beam_sketch.core._format import pack, unpack
from beam_sketch.engines.beam._internals import in_same_window
from beam_sketch.engines.beam._merging import BlockCombineFn, MergeBlocks
from beam_sketch.engines.beam._windows import until_complete
from beam_sketch.plan._question import Question
from beam_sketch.plan._relay import Feed, Kind, Relay, Stage
from beam_sketch.plan.rows._rows import Rows, cut_rows, rows_to_bytes
from beam_sketch.plan.state._blocks import Block, block_from_bytes, build_first_block
from beam_sketch.plan.state._passes import PassRunner, Recount, Shuffle, run_passes_on_one_worker

_Blocks = tuple[str, Block]
_Shard = tuple[str, int]
# An address, with the kind and the data of a message.
_Addressed = tuple[str, tuple[int, bytes]]
# A runner pages through gathered rows by the element, so each stays small.
_SHUFFLED_ROWS = 32_768


def sketched(slices: Any, question: Question, guarded: bool = False) -> Any:
    """A slice in several sliding windows is sketched once, as this step asks for no window."""

    def sketch(key: str, rows: Rows) -> _Blocks:
        return key, build_first_block(question, rows, guarded)

    return slices | "Sketch" >> beam.MapTuple(sketch).with_output_types(_Blocks)


def window_out_of_key() -> Any:
    plain = beam.MapTuple(lambda key, block: (key.partition(" ")[2], block))
    return plain.with_output_types(_Blocks)


@dataclasses.dataclass
class SideInputs(PassRunner[Any, Any]):
    """For bounded input: each pass reaches the next as a side input."""

    slices: Any
    # Gives the rows anew for a pass.
    again: Callable[[int], Any]
    question: Question
    fanout: int

    def run_first_pass(self) -> Any:
        return sketched(self.slices, self.question) | MergeBlocks(self.fanout, self.question)

    def run_recount(self, number: int, later: Recount, blocks: Any) -> Any:
        counted = self._asked(number, later, blocks, _recounted, _Blocks)
        return counted | f"Collect {number}" >> MergeBlocks(self.fanout)

    def run_shuffle(self, number: int, later: Shuffle, blocks: Any) -> Any:
        dealt = self._asked(number, later, blocks, _dealt, tuple[_Shard, bytes])
        return dealt | f"Collect {number}" >> _Reduce(later, self.fanout)

    def finish_pass(self, number: int, later: Recount | Shuffle, blocks: Any, counted: Any) -> Any:
        return {"firsts": blocks, "seconds": counted} | f"Pass {number}" >> _finished(later)

    def _asked(
        self, number: int, later: Recount | Shuffle, blocks: Any, count: Any, gives: Any
    ) -> Any:
        def candidates(key: str, first: Block) -> Iterator[_Blocks]:
            if len(wanted := later.find_block_candidates(first)):
                yield key, wanted

        def recount(element: tuple[str, Rows], found: Any, gate: Any) -> Iterator[Any]:
            key, rows = element
            for wanted in found[key]:
                yield from count(later, key, wanted, rows)

        side = blocks | f"Candidates {number}" >> beam.FlatMapTuple(candidates)
        gate = until_complete(side, f"Complete {number}")
        step = beam.FlatMap(recount, in_same_window(beam.pvalue.AsMultiMap(side)), gate)
        return self.again(number) | f"Recount {number}" >> step.with_output_types(gives)


def relayed(slices: Any, question: Question, guarded: bool) -> Any:
    """Each pass reaches the next in a shuffle, as a stream's side input may be read too early.

    The slices' keys are addresses. The first shuffle waits for the window to close, so that all
    passes drop the same late rows.
    """
    packed = beam.MapTuple(lambda address, rows: (address, (int(Kind.ROWS), rows_to_bytes(rows))))
    source = slices | "Pack" >> packed.with_output_types(_Addressed)
    opened = beam.MapTuple(lambda key, message: (key, block_from_bytes(message[1])))
    finished = Relay(question, guarded, _gather, source).build_stages()
    return finished | "Open" >> opened.with_output_types(_Blocks)


def _gather(name: str, stage: Stage, feeds: Sequence[Feed[Any]]) -> Any:
    def chosen(element: _Addressed, kinds: list[int]) -> bool:
        return element[1][0] in kinds

    def run(address: str, held: Iterable[tuple[int, bytes]]) -> Iterator[_Addressed]:
        sent = stage.run(address, lambda kind: (data for own, data in held if own == kind))
        return ((to, (int(kind), data)) for to, kind, data in sent)

    flows = [
        flow | f"{name}: take {place}" >> beam.Filter(chosen, list(map(int, kinds)))
        for place, (flow, kinds) in enumerate(feeds)
    ]
    together = flows[0] if len(flows) == 1 else flows | f"{name}: join" >> beam.Flatten()
    return (
        together
        | f"{name}: gather" >> beam.GroupByKey()
        | name >> beam.FlatMapTuple(run).with_output_types(_Addressed)
    )


def gathered(slices: Any, question: Question, guarded: bool) -> Any:
    """All passes on one worker a key: right for any windows, trigger and accumulation mode."""

    def answer(key: str, held: Iterable[Rows]) -> Iterator[_Blocks]:
        if len(block := run_passes_on_one_worker(question, lambda: held, guarded)):
            yield key, block

    return (
        slices
        | "Shorten" >> _cut(_SHUFFLED_ROWS)
        | "Gather" >> beam.GroupByKey()
        | "All passes" >> beam.FlatMapTuple(answer).with_output_types(_Blocks)
    )


def _recounted(later: Recount, key: str, wanted: Block, rows: Rows) -> Iterator[_Blocks]:
    yield key, later.recount_block(wanted, rows)


def _dealt(later: Shuffle, key: str, wanted: Block, rows: Rows) -> Iterator[tuple[_Shard, bytes]]:
    for piece in cut_rows(rows):
        for group, part, tree in later.deal_groups(wanted, piece):
            yield (f"{key}\n{group}", part), pack(tree)


class _Reduce(beam.PTransform):
    """From parcels, whose keys have their group on a second line, to one block a key."""

    def __init__(self, shuffle: Shuffle, fanout: int) -> None:
        super().__init__()
        self._shuffle, self._fanout = shuffle, fanout

    def expand(self, parcels: Any) -> Any:
        shuffle = self._shuffle

        def reduce(key: _Shard, held: Iterable[bytes]) -> tuple[_Shard, Block]:
            block = shuffle.reduce_to_block(key[1], (unpack(data, arrow=True) for data in held))
            return (key[0], key[1] // (shuffle.parts_per_join or 1)), block

        def join(key: _Shard, parts: Block) -> _Blocks:
            shard = key[0].partition("\n")[0]
            return shard, parts if shuffle.parts_per_join is None else shuffle.join_block(
                key[1], parts
            )

        parts = parcels | "Shuffle" >> beam.GroupByKey() | "Reduce" >> beam.MapTuple(reduce)
        if shuffle.parts_per_join is not None:
            parts |= "Collect runs" >> beam.CombinePerKey(BlockCombineFn())
        return parts | "Join runs" >> beam.MapTuple(join) | MergeBlocks(self._fanout)


@beam.ptransform_fn  # type: ignore[untyped-decorator]
def _finished(inputs: Any, later: Recount | Shuffle) -> Any:
    def finish(key: str, both: Iterable[tuple[int, Block]]) -> _Blocks:
        passes = dict(both)
        return key, later.finish_block(passes[1], passes.get(2))

    return (
        (inputs["firsts"] | "Before" >> _numbered(1), inputs["seconds"] | "Counted" >> _numbered(2))
        | "Both passes" >> beam.Flatten()
        | "Join passes" >> beam.GroupByKey()
        | "Finish" >> beam.MapTuple(finish)
    )


def _numbered(number: int) -> Any:
    tag = beam.MapTuple(lambda key, block: (key, (number, block)))
    return tag.with_output_types(tuple[str, tuple[int, Block]])


def window_into_key(value_type: Any) -> Any:
    """A runner takes one key's windows in turn, FnApiRunner in time that grows as their square."""

    def keyed(element: tuple[str, Any], window: Any = beam.DoFn.WindowParam) -> Any:
        return f"{window.max_timestamp().micros} {element[0]}", element[1]

    return beam.Map(keyed).with_output_types(tuple[str, value_type])


def narrow(slices: Any) -> Any:
    """For slices that the runner holds between two steps."""
    return slices | "Narrow" >> _cut(None)


def _cut(most_rows: int | None) -> Any:
    def pieces(key: str, rows: Rows) -> Iterator[tuple[str, Rows]]:
        return ((key, piece) for piece in cut_rows(rows, most_rows))

    return beam.FlatMapTuple(pieces).with_output_types(tuple[str, Rows])
