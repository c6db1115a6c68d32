"""A question's passes as a chain of shuffles, in which no worker holds a window.

    rows ─ Survey ─ Merge ─ Count ─ (Reduce) ─ Merge ─ Count ─ … ─ Merge ─ finished blocks
              └── rows ───────┴──────────────────────────┘

The rows of a group are spread over many addresses, and only blocks meet at its shuffle key. An
engine supplies one move, `Gather`.

What a worker does with the messages that have come to one address, once their window is over.

An address is a shuffle key, with a further line for each way in which that key is divided. No stage
has more in memory than a parcel or one part of a shuffle, and the blocks of its key.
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

    ROWS = 0
    # A block of some of the rows, and one of the window before.
    BLOCK = 1
    EARLIER = 2
    # The address of some rows.
    HOLDER = 3
    # The block after the passes so far, and what the next pass wants to know of it.
    SO_FAR = 4
    WANTED = 5
    # A piece of a shuffle's part, and the block of a whole part.
    PIECE = 6
    PART = 7
    # What failed in a later pass, where nothing may raise.
    TROUBLE = 8
    FINISHED = 9
    # Where windows are compared: when the rows of a block fell. No stage reads it.
    COVERAGE = 10


class Message(NamedTuple):
    destination: str
    kind: Kind
    data: bytes


# Reads the messages of one kind, one at a time and in any order.
Inbox = Callable[[Kind], Iterable[bytes]]


def parse_shuffle_key(address: str) -> str:
    return address.partition("\n")[0]


@dataclasses.dataclass(frozen=True)
class Stage(abc.ABC):
    question: Question
    # Whether a failure becomes a part of the result, and is not raised.
    has_error_output: bool

    # Whether `fold` can stand for any of its messages, so that they need not pile up.
    can_fold: ClassVar[bool] = False

    @abc.abstractmethod
    def run(self, address: str, inbox: Inbox) -> Iterator[Message]: ...

    def fold(self, blocks: Iterable[bytes]) -> bytes:
        block = self._merged(blocks)
        assert block is not None
        return block.to_bytes()

    def _merged(self, blocks: Iterable[bytes]) -> Block | None:
        return merge_blocks(map(block_from_bytes, blocks), self.question)


@dataclasses.dataclass(frozen=True)
class FirstStage(Stage):
    """It alone has messages that wait for long, and it alone decides which of them are in time."""

    # If set, how many shards the groups are in now, which an address ends with. Where one ends
    # otherwise, the job has been resumed with another number, and its groups are dealt again.
    shards: int | None = None

    def _is_stale(self, address: str) -> bool:
        return self.shards is not None and not address.endswith(f"/{self.shards}")


class FirstPass(FirstStage):
    """The first of several passes. It hands its rows on to the later ones."""

    def run(self, address: str, inbox: Inbox) -> Iterator[Message]:
        blocks: dict[str, Block] = {}
        rest = address.partition("\n")[2]
        for rows in join_small_batches(map(rows_from_bytes, inbox(Kind.ROWS))):
            for key, own in self._keyed(address, rows):
                yield Message(f"{key}\n{rest}", Kind.ROWS, rows_to_bytes(own))
                block = build_first_block(self.question, own, self.has_error_output)
                if key in blocks:
                    block = blocks[key].merge(block).compact(self.question)
                blocks[key] = block
        for key, block in blocks.items():
            yield Message(key, Kind.BLOCK, block.to_bytes())
            yield Message(key, Kind.HOLDER, f"{key}\n{rest}".encode())

    def _keyed(self, address: str, rows: Rows) -> Iterable[tuple[str, Rows]]:
        if self.shards is not None and self._is_stale(address):
            return split_by_shard(rows, self.shards)
        return [(parse_shuffle_key(address), rows)]


class Collect(FirstStage):
    """Merges a share of the blocks of an only pass, so that no one worker reads them all."""

    can_fold = True

    def run(self, address: str, inbox: Inbox) -> Iterator[Message]:
        for kind in (Kind.BLOCK, Kind.EARLIER):
            if (block := self._merged(inbox(kind))) is not None:
                for key, own in self._keyed(address, block):
                    yield Message(key, kind, own.to_bytes())

    def _keyed(self, address: str, block: Block) -> Iterable[tuple[str, Block]]:
        count = self.shards
        if count is None or not self._is_stale(address):
            return [(parse_shuffle_key(address), block)]

        def of_shard(shard: int) -> tuple[str, Block]:
            return encode_shard_key(shard), block.select_groups(
                lambda groups: assign_shards(groups, count) == shard
            )

        return map(of_shard, range(count))


@dataclasses.dataclass(frozen=True)
class Merge(Stage):
    """Ends one pass for a shuffle key, and starts the next."""

    # None for the first pass, and for none after the last.
    ending_pass: Recount | Shuffle | None
    next_pass: Recount | Shuffle | None

    def run(self, address: str, inbox: Inbox) -> Iterator[Message]:
        block = (
            self._first(inbox) if self.ending_pass is None else self._later(self.ending_pass, inbox)
        )
        if self.next_pass is None:
            yield Message(address, Kind.FINISHED, block.to_bytes())
            return
        wanted = derive_block(self.next_pass.find_block_candidates, block)
        if isinstance(block, FallibleBlock) and isinstance(wanted, FallibleBlock):
            answered = block.usable_block
            block = wanted.copy_failures().rebuild(lambda: answered)
        yield Message(address, Kind.SO_FAR, block.to_bytes())
        data = wanted.to_bytes() if len(drop_failures(wanted)) else None
        for holder in set(inbox(Kind.HOLDER)):
            yield Message(address, Kind.HOLDER, holder)
            if data is not None:
                yield Message(holder.decode(), Kind.WANTED, data)

    def _first(self, inbox: Inbox) -> Block:
        block = self._merged(inbox(Kind.BLOCK))
        if isinstance(self.question, WindowComparison):
            return compare_blocks(self.question, self._merged(inbox(Kind.EARLIER)), block)
        assert block is not None
        return block.compact(self.question, final=True)

    def _later(self, done: Recount | Shuffle, inbox: Inbox) -> Block:
        (block,) = map(block_from_bytes, inbox(Kind.SO_FAR))
        for trouble in inbox(Kind.TROUBLE):
            block.merge(block_from_bytes(trouble))
        return derive_block(
            lambda first: done.finish_block(first, self._counted(done, inbox)), block
        )

    def _counted(self, done: Recount | Shuffle, inbox: Inbox) -> Block | None:
        if isinstance(done, Recount) or done.parts_per_join is None:
            return self._merged(inbox(Kind.BLOCK))
        with Spill[tuple[str, int]]() as spill:
            for group, part, data in map(unpack, inbox(Kind.PART)):
                spill.put((group, part), data)
            places = sorted(spill.keys())
            parts = ((*at, block_from_bytes(data.data)) for at in places for data in spill.read(at))
            return merge_blocks(block for _, block in done.join_parts(parts))


class _Counting(Stage):
    """Tells the shuffle key's `Merge` of what fails."""

    @abc.abstractmethod
    def _count(self, address: str, inbox: Inbox) -> Iterator[Message]: ...

    def run(self, address: str, inbox: Inbox) -> Iterator[Message]:
        messages, trouble = self._count(address, inbox), FallibleBlock({}, {})
        if not self.has_error_output:
            yield from messages
            return
        while True:
            message = None
            with trouble.catch_failures():
                message = next(messages, None)
            if message is None:
                break
            yield message
        if trouble.list_problems(""):
            yield Message(parse_shuffle_key(address), Kind.TROUBLE, trouble.to_bytes())


@dataclasses.dataclass(frozen=True)
class Count(_Counting):
    """A later pass over the rows at one address."""

    later: Recount | Shuffle

    def _count(self, address: str, inbox: Inbox) -> Iterator[Message]:
        key, later = parse_shuffle_key(address), self.later
        for asked in map(block_from_bytes, inbox(Kind.WANTED)):
            wanted, held = drop_failures(asked), map(rows_from_bytes, inbox(Kind.ROWS))
            form = asked.point_shape if isinstance(asked, FallibleBlock) else None
            again = join_small_batches(rows for rows in held if form in (None, rows.point_shape))
            if isinstance(later, Recount):
                block = (
                    merge_blocks(later.recount_block(wanted, rows) for rows in again)
                    or SketchBlock()
                )
                yield Message(key, Kind.BLOCK, block.to_bytes())
                continue
            for rows in again:
                for group, part, parcel in later.deal_groups(wanted, rows):
                    yield Message(f"{key}\n{group}\n{part}", Kind.PIECE, pack(parcel))


@dataclasses.dataclass(frozen=True)
class Reduce(_Counting):
    """One part of a shuffle."""

    later: Shuffle

    def _count(self, address: str, inbox: Inbox) -> Iterator[Message]:
        key, group, part = address.split("\n")
        pieces = (unpack(data, arrow=True) for data in inbox(Kind.PIECE))
        data = self.later.reduce_to_block(int(part), pieces).to_bytes()
        if self.later.parts_per_join is None:
            yield Message(key, Kind.BLOCK, data)
        else:
            yield Message(key, Kind.PART, pack([group, int(part), np.frombuffer(data, np.uint8)]))


# An engine's stream of messages.
_Flow = TypeVar("_Flow")


class Feed(NamedTuple, Generic[_Flow]):
    """The messages of some kinds in a flow."""

    flow: _Flow
    kinds: Collection[int]


# Shuffles messages by address and window, runs a stage on each as the window ends, and gives what
# that sends. The name is that of the step, and is the same in every release.
Gather: TypeAlias = Callable[[str, Stage, Sequence[Feed[_Flow]]], _Flow]


def spread_rows(
    key: str, rows: Rows, among: int, width: int, most_rows: int | None = None
) -> Iterator[tuple[str, Rows]]:
    """Parcels of the rows with one shuffle key, each with an address.

    The key has these rows `among` so many, and gets that share of `width` addresses. So a large
    group is spread over them all, and the rows of a small one stay together.
    """
    addresses = -(-width * len(rows) // among)
    start = random.randrange(addresses)
    for place, parcel in enumerate(cut_rows(rows, most_rows, ROW_BATCH_BYTES), start):
        yield f"{key}\n{place % addresses}", parcel


@dataclasses.dataclass
class Relay(PassRunner[_Flow, list[Feed[_Flow]]]):
    question: Question
    has_error_output: bool
    gather: Gather[_Flow]
    # Of rows or, if there is only one pass, of blocks.
    source: _Flow
    # As in `FirstStage`.
    shards: int | None = None

    def build_stages(self) -> _Flow:
        """A flow of messages that are FINISHED."""
        return self.run_all_passes(self.question.later_passes)

    def run_first_pass(self) -> _Flow:
        several = bool(self.question.later_passes)
        stage = (FirstPass if several else Collect)(
            self.question, self.has_error_output, self.shards
        )
        given = Feed(self.source, [Kind.ROWS] if several else [Kind.BLOCK, Kind.COVERAGE])
        self._held = self.gather("Pass 1", stage, [given])
        return self._merge(1, [Feed(self._held, [Kind.BLOCK, Kind.EARLIER, Kind.HOLDER])])

    def run_recount(self, number: int, later: Recount, blocks: _Flow) -> list[Feed[_Flow]]:
        return [Feed(self._count(number, later, blocks), [Kind.BLOCK, Kind.TROUBLE])]

    def run_shuffle(self, number: int, later: Shuffle, blocks: _Flow) -> list[Feed[_Flow]]:
        dealt = self._count(number, later, blocks)
        stage = Reduce(self.question, self.has_error_output, later)
        parts = self.gather(f"Reduce {number}", stage, [Feed(dealt, [Kind.PIECE])])
        troubles = [Feed(dealt, [Kind.TROUBLE])] * self.has_error_output
        return [Feed(parts, [Kind.BLOCK, Kind.PART, Kind.TROUBLE]), *troubles]

    def finish_pass(
        self, number: int, later: Recount | Shuffle, blocks: _Flow, counted: list[Feed[_Flow]]
    ) -> _Flow:
        return self._merge(number, [Feed(blocks, [Kind.SO_FAR, Kind.HOLDER]), *counted])

    def _count(self, number: int, later: Recount | Shuffle, blocks: _Flow) -> _Flow:
        feeds = [Feed(self._held, [Kind.ROWS]), Feed(blocks, [Kind.WANTED])]
        return self.gather(
            f"Pass {number}", Count(self.question, self.has_error_output, later), feeds
        )

    def _merge(self, number: int, feeds: list[Feed[_Flow]]) -> _Flow:
        done, following = [None, *self.question.later_passes, None][number - 1 : number + 1]
        stage = Merge(self.question, self.has_error_output, done, following)
        return self.gather(f"Merge {number}", stage, feeds)
