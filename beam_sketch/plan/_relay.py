"""The relay: a question's passes as a chain of shuffles, in which no worker holds a whole window.

    rows ─ FirstPass ─ Merge ─ Count ─ (Reduce) ─ Merge ─ Count ─ … ─ Merge ─ finished blocks
               └── rows ─────────┴──────────────────────────┘

With only one pass, the engine sketches the rows itself, and the chain is just `Collect ─ Merge`.

Each link is a `Stage`. Stages send each other messages, and each message has a *destination*: a
shuffle key, with a further line for each way in which that key is divided. Rows go to the lines
(key, number of a share), pieces to (key, group, part), and only blocks meet at the bare key. Once a
window is over, the engine runs the next stage on the messages of each destination. That one move,
`Gather`, is all that an engine supplies.

No stage has more in memory than a batch of rows or one part of a `Shuffle`, and the blocks of its
shuffle key.

A *shuffle key* is the key of one group or of one shard. A `Shuffle` pass *deals* a group's rows
into numbered *parts*, and each part arrives in *pieces*, one from each batch of rows. A *holder* is
a destination at which rows wait for the later passes. A `FallibleBlock` is a block that records the
failures of its groups, for a job with an error output.
"""

import abc
import dataclasses
import enum
import random
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from beam_sketch.core._format import pack, unpack
from beam_sketch.plan._comparing import compare_blocks
from beam_sketch.plan._question import Question, WindowComparison
from beam_sketch.plan.rows._groups import assign_shards, encode_shard_key, split_by_shard
from beam_sketch.plan.rows._rows import (
    ROW_BATCH_BYTES,
    Rows,
    cut_rows,
    join_small_batches,
    rows_from_bytes,
    rows_to_bytes,
)
from beam_sketch.plan.state._blocks import (
    Block,
    FallibleBlock,
    SketchBlock,
    block_from_bytes,
    build_first_block,
    derive_block,
    drop_failures,
    merge_blocks,
)
from beam_sketch.plan.state._passes import PassRunner, Recount, Shuffle, Spill


class Kind(enum.IntEnum):
    """What a message holds. The numbers are in savepoints."""

    # A batch of rows.
    ROWS = 0
    # A block of some of the rows.
    BLOCK = 1
    # Where windows are compared: a block of the window before.
    EARLIER = 2
    # A destination at which some rows wait for the later passes.
    HOLDER = 3
    # The block after the passes so far.
    SO_FAR = 4
    # The candidates for the next pass.
    WANTED = 5
    # A piece of one part of a `Shuffle`.
    PIECE = 6
    # The block of a whole part, which must still be joined with its neighbours.
    PART = 7
    # With an error output: a `FallibleBlock` that says what failed in a later pass.
    TROUBLE = 8
    # The block after the last pass.
    FINISHED = 9
    # Where windows are compared: when the rows of a block fell. The engine reads it, and no stage.
    COVERAGE = 10


class Message(NamedTuple):
    destination: str
    kind: Kind
    data: bytes


# Reads the messages of one kind that have come to a destination, one at a time and in any order.
Inbox = Callable[[Kind], Iterable[bytes]]


def parse_shuffle_key(destination: str) -> str:
    """Return the shuffle key of a destination, which is its first line."""
    shuffle_key, _, _ = destination.partition("\n")
    return shuffle_key


def spread_rows(
    shuffle_key: str,
    rows: Rows,
    total_rows: int,
    max_destinations: int,
    max_rows: int | None = None,
) -> Iterator[tuple[str, Rows]]:
    """Cut the rows of one shuffle key into batches, and yield each after its destination.

    The rows, of which there must be some, are a share of `total_rows`, and get that share of
    `max_destinations`. So a large group is spread widely, and a small group's rows stay together.
    """
    destination_count = -(-max_destinations * len(rows) // total_rows)  # This rounds up.
    # A random start keeps the first batches of all workers from going to one destination.
    first_number = random.randrange(destination_count)
    for number, batch in enumerate(cut_rows(rows, max_rows, ROW_BATCH_BYTES), first_number):
        yield f"{shuffle_key}\n{number % destination_count}", batch


@dataclasses.dataclass(frozen=True)
class Stage(abc.ABC):
    """What a worker does with the messages of one destination, once their window is over."""

    question: Question
    # If so, a failure becomes a part of the result, and is not raised.
    has_error_output: bool

    # Whether the engine may replace messages by their `fold`, so that they do not pile up.
    can_fold: ClassVar[bool] = False

    @abc.abstractmethod
    def run(self, destination: str, inbox: Inbox) -> Iterator[Message]:
        """Yield the messages for the stages that follow."""

    def fold(self, blocks: Iterable[bytes]) -> bytes:
        """Merge one or more serialized blocks."""
        block = self._merge_serialized(blocks)
        assert block is not None
        return block.to_bytes()

    def _merge_serialized(self, blocks: Iterable[bytes]) -> Block | None:
        return merge_blocks(map(block_from_bytes, blocks), self.question)


@dataclasses.dataclass(frozen=True)
class FirstStage(Stage):
    """The start of the chain. Only here do messages wait for long, or count as late."""

    # If set, how many shards the groups are in now. Each destination then ends with the number that
    # it was made for, as in "/32". If that is another, the job has been resumed with a new number
    # of shards, and the groups at that destination are dealt again.
    shards: int | None = None

    def _needs_new_shards(self, destination: str) -> bool:
        return self.shards is not None and not destination.endswith(f"/{self.shards}")


class FirstPass(FirstStage):
    """Runs the first of several passes, and hands its rows on to the later ones."""

    def run(self, destination: str, inbox: Inbox) -> Iterator[Message]:
        blocks: dict[str, Block] = {}
        # The division is the rest of the destination, which says which share of the rows this is.
        _, _, division = destination.partition("\n")
        for batch in join_small_batches(map(rows_from_bytes, inbox(Kind.ROWS))):
            for key, rows in self._split_rows(destination, batch):
                yield Message(f"{key}\n{division}", Kind.ROWS, rows_to_bytes(rows))
                block = build_first_block(self.question, rows, self.has_error_output)
                if key in blocks:
                    block = blocks[key].merge(block).compact(self.question)
                blocks[key] = block
        for key, block in blocks.items():
            yield Message(key, Kind.BLOCK, block.to_bytes())
            yield Message(key, Kind.HOLDER, f"{key}\n{division}".encode())

    def _split_rows(self, destination: str, rows: Rows) -> Iterable[tuple[str, Rows]]:
        """Return the rows by the shuffle keys that they have now."""
        if self.shards is not None and self._needs_new_shards(destination):
            return split_by_shard(rows, self.shards)
        return [(parse_shuffle_key(destination), rows)]


class Collect(FirstStage):
    """Merges a share of the blocks of an only pass, so that no one worker has to read them all."""

    can_fold = True

    def run(self, destination: str, inbox: Inbox) -> Iterator[Message]:
        for kind in (Kind.BLOCK, Kind.EARLIER):
            merged = self._merge_serialized(inbox(kind))
            if merged is not None:
                for key, block in self._split_block(destination, merged):
                    yield Message(key, kind, block.to_bytes())

    def _split_block(self, destination: str, block: Block) -> Iterable[tuple[str, Block]]:
        """Return the groups of a block by the shuffle keys that they have now."""
        shard_count = self.shards
        if shard_count is None or not self._needs_new_shards(destination):
            return [(parse_shuffle_key(destination), block)]

        def select_shard(shard: int) -> Block:
            return block.select_groups(lambda hashes: assign_shards(hashes, shard_count) == shard)

        return ((encode_shard_key(shard), select_shard(shard)) for shard in range(shard_count))


@dataclasses.dataclass(frozen=True)
class Merge(Stage):
    """Ends one pass for a shuffle key, and sends the candidates for the next pass to the rows."""

    # None for the first pass.
    ending_pass: Recount | Shuffle | None
    # None after the last pass.
    next_pass: Recount | Shuffle | None

    def run(self, destination: str, inbox: Inbox) -> Iterator[Message]:
        if self.ending_pass is None:
            block = self._end_first_pass(inbox)
        else:
            block = self._end_later_pass(self.ending_pass, inbox)
        if self.next_pass is None:
            yield Message(destination, Kind.FINISHED, block.to_bytes())
        else:
            yield from self._start_pass(self.next_pass, block, destination, inbox)

    def _end_first_pass(self, inbox: Inbox) -> Block:
        """Merge the blocks of the first pass. Where windows are compared, return their changes."""
        block = self._merge_serialized(inbox(Kind.BLOCK))
        if isinstance(self.question, WindowComparison):
            return compare_blocks(self.question, self._merge_serialized(inbox(Kind.EARLIER)), block)
        assert block is not None
        return block.compact(self.question, final=True)

    def _end_later_pass(self, later: Recount | Shuffle, inbox: Inbox) -> Block:
        """Return the block after a later pass, with the failures that its stages have reported."""
        (block,) = map(block_from_bytes, inbox(Kind.SO_FAR))
        for failures in inbox(Kind.TROUBLE):
            block.merge(block_from_bytes(failures))

        def finish(first: Block) -> Block:
            return later.finish_block(first, self._merge_counts(later, inbox))

        # `derive_block` gives `finish` only the usable groups, and carries the failures over.
        return derive_block(finish, block)

    def _merge_counts(self, later: Recount | Shuffle, inbox: Inbox) -> Block | None:
        """Merge all that a later pass has counted for this shuffle key."""
        if isinstance(later, Recount) or later.parts_per_join is None:
            return self._merge_serialized(inbox(Kind.BLOCK))
        # The parts come in any order and must be joined in order, so they wait in a file.
        with Spill[tuple[str, int]]() as spill:
            for group, part, data in map(unpack, inbox(Kind.PART)):
                spill.put((group, part), data)
            parts = (
                (group, part, block_from_bytes(data.data))
                for group, part in sorted(spill.keys())
                for data in spill.read((group, part))
            )
            return merge_blocks(block for _, block in later.join_parts(parts))

    def _start_pass(
        self, later: Recount | Shuffle, block: Block, destination: str, inbox: Inbox
    ) -> Iterator[Message]:
        """Send the block on to the next `Merge`, and its candidates to wherever its rows wait."""
        candidates = derive_block(later.find_block_candidates, block)
        if isinstance(block, FallibleBlock) and isinstance(candidates, FallibleBlock):
            # A group that failed just now, while its candidates were found, fails in the block too.
            usable_block = block.usable_block
            block = candidates.copy_failures().rebuild(lambda: usable_block)
        yield Message(destination, Kind.SO_FAR, block.to_bytes())
        candidate_data = candidates.to_bytes() if len(drop_failures(candidates)) else None
        for holder in set(inbox(Kind.HOLDER)):
            yield Message(destination, Kind.HOLDER, holder)
            if candidate_data is not None:
                yield Message(holder.decode(), Kind.WANTED, candidate_data)


class _LaterStage(Stage):
    """A stage of a later pass. With an error output, it tells the next `Merge` of what fails."""

    @abc.abstractmethod
    def _process(self, destination: str, inbox: Inbox) -> Iterator[Message]:
        """Do as `run` does, but let failures raise."""

    def run(self, destination: str, inbox: Inbox) -> Iterator[Message]:
        messages = self._process(destination, inbox)
        if not self.has_error_output:
            yield from messages
            return
        # It has no rows and no inner blocks, and only collects failures.
        failures = FallibleBlock({}, {})
        while True:
            # The yield stays outside, so that what the engine does with a message is not caught.
            message = None
            with failures.catch_failures():
                message = next(messages, None)
            if message is None:
                break
            yield message
        if failures.list_problems(shuffle_key=""):
            yield Message(parse_shuffle_key(destination), Kind.TROUBLE, failures.to_bytes())


@dataclasses.dataclass(frozen=True)
class Count(_LaterStage):
    """Runs a later pass over the rows at one destination, by counting or dealing them."""

    later: Recount | Shuffle

    def _process(self, destination: str, inbox: Inbox) -> Iterator[Message]:
        key = parse_shuffle_key(destination)
        later = self.later
        # At most one such message comes, and none if no group has candidates.
        for received in map(block_from_bytes, inbox(Kind.WANTED)):
            candidates = drop_failures(received)
            shape = received.point_shape if isinstance(received, FallibleBlock) else None
            batches = _read_rows(inbox, shape)
            if isinstance(later, Recount):
                counts = merge_blocks(later.recount_block(candidates, rows) for rows in batches)
                yield Message(key, Kind.BLOCK, (counts or SketchBlock()).to_bytes())
            else:
                for rows in batches:
                    for group, part, piece in later.deal_groups(candidates, rows):
                        yield Message(f"{key}\n{group}\n{part}", Kind.PIECE, pack(piece))


def _read_rows(inbox: Inbox, point_shape: int | None) -> Iterator[Rows]:
    """Read the waiting rows. With a `point_shape`, read only the rows of that shape.

    The shape is the length of a row's vector, or -1 for a text. With an error output, the first
    pass answers only for the commonest shape, so later passes must leave out the others too.
    """
    batches = map(rows_from_bytes, inbox(Kind.ROWS))
    return join_small_batches(rows for rows in batches if point_shape in (None, rows.point_shape))


@dataclasses.dataclass(frozen=True)
class Reduce(_LaterStage):
    """Reduces one part of a `Shuffle`."""

    later: Shuffle

    def _process(self, destination: str, inbox: Inbox) -> Iterator[Message]:
        key, group, part = destination.split("\n")
        pieces = (unpack(data, arrow=True) for data in inbox(Kind.PIECE))
        data = self.later.reduce_to_block(int(part), pieces).to_bytes()
        if self.later.parts_per_join is None:
            yield Message(key, Kind.BLOCK, data)
        else:
            yield Message(key, Kind.PART, pack([group, int(part), np.frombuffer(data, np.uint8)]))


# An engine's stream of messages, such as a PCollection.
_Flow = TypeVar("_Flow")


class Feed(NamedTuple, Generic[_Flow]):
    """An input of a stage: the messages of some kinds in a flow."""

    flow: _Flow
    kinds: Collection[int]


# Shuffles the messages of some feeds by destination and window, runs a stage on each as its window
# ends, and returns the flow of what the stage sends. The first argument names the step, and must be
# the same in every release.
Gather: TypeAlias = Callable[[str, Stage, Sequence[Feed[_Flow]]], _Flow]


@dataclasses.dataclass
class Relay(PassRunner[_Flow, list[Feed[_Flow]]]):
    """Builds the chain of stages for a question, in an engine's graph.

    Here a `PassRunner`'s blocks are the flow that a `Merge` sends, and its counts are the feeds of
    the next `Merge`.
    """

    question: Question
    has_error_output: bool
    gather: Gather[_Flow]
    # A flow of ROWS messages or, if there is only one pass, of BLOCK messages.
    source: _Flow
    # As in `FirstStage`.
    shards: int | None = None

    def build_stages(self) -> _Flow:
        """Add all the stages, and return the flow of FINISHED messages."""
        return self.run_all_passes(self.question.later_passes)

    def run_first_pass(self) -> _Flow:
        stage: FirstStage
        if self.question.later_passes:
            stage = FirstPass(self.question, self.has_error_output, self.shards)
            source_kinds = [Kind.ROWS]
        else:
            stage = Collect(self.question, self.has_error_output, self.shards)
            source_kinds = [Kind.BLOCK, Kind.COVERAGE]
        # Every later pass takes its rows from this flow.
        self._first_flow = self.gather("Pass 1", stage, [Feed(self.source, source_kinds)])
        return self._add_merge(1, [Feed(self._first_flow, [Kind.BLOCK, Kind.EARLIER, Kind.HOLDER])])

    def run_recount(self, number: int, later: Recount, blocks: _Flow) -> list[Feed[_Flow]]:
        return [Feed(self._add_count(number, later, blocks), [Kind.BLOCK, Kind.TROUBLE])]

    def run_shuffle(self, number: int, later: Shuffle, blocks: _Flow) -> list[Feed[_Flow]]:
        pieces = self._add_count(number, later, blocks)
        stage = Reduce(self.question, self.has_error_output, later)
        parts = self.gather(f"Reduce {number}", stage, [Feed(pieces, [Kind.PIECE])])
        feeds = [Feed(parts, [Kind.BLOCK, Kind.PART, Kind.TROUBLE])]
        if self.has_error_output:
            feeds.append(Feed(pieces, [Kind.TROUBLE]))
        return feeds

    def finish_pass(
        self, number: int, later: Recount | Shuffle, blocks: _Flow, counts: list[Feed[_Flow]]
    ) -> _Flow:
        return self._add_merge(number, [Feed(blocks, [Kind.SO_FAR, Kind.HOLDER]), *counts])

    def _add_count(self, number: int, later: Recount | Shuffle, blocks: _Flow) -> _Flow:
        feeds = [Feed(self._first_flow, [Kind.ROWS]), Feed(blocks, [Kind.WANTED])]
        stage = Count(self.question, self.has_error_output, later)
        return self.gather(f"Pass {number}", stage, feeds)

    def _add_merge(self, number: int, feeds: list[Feed[_Flow]]) -> _Flow:
        """Add the stage that ends the pass with this number."""
        # `passes[n - 1]` is pass n. None stands for the first pass, and for there being no next
        # one.
        passes = [None, *self.question.later_passes, None]
        stage = Merge(self.question, self.has_error_output, passes[number - 1], passes[number])
        return self.gather(f"Merge {number}", stage, feeds)
