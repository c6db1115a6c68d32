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
from beam_sketch.plan._comparing import compared
from beam_sketch.plan._question import Question, WindowComparison
from beam_sketch.plan.rows._groups import by_shard, shard_key, shards_of
from beam_sketch.plan.rows._rows import (
    PARCEL_BYTES,
    Rows,
    cut_rows,
    rejoined,
    rows_from_bytes,
    rows_to_bytes,
)
from beam_sketch.plan.state._blocks import (
    Block,
    GuardedBlock,
    SketchBlock,
    block_from_bytes,
    derived,
    first_block,
    merged,
    unguarded,
)
from beam_sketch.plan.state._passes import Moves, Recount, Shuffle, Spill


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
    address: str
    kind: Kind
    data: bytes


# Reads the messages of one kind, one at a time and in any order.
Inbox = Callable[[Kind], Iterable[bytes]]


def key_of(address: str) -> str:
    return address.partition("\n")[0]


@dataclasses.dataclass(frozen=True)
class Stage(abc.ABC):
    question: Question
    # Whether a failure becomes a part of the result, and is not raised.
    guarded: bool

    # Whether `fold` can stand for any of its messages, so that they need not pile up.
    folds: ClassVar[bool] = False

    @abc.abstractmethod
    def run(self, address: str, inbox: Inbox) -> Iterator[Message]: ...

    def fold(self, blocks: Iterable[bytes]) -> bytes:
        block = self._merged(blocks)
        assert block is not None
        return block.to_bytes()

    def _merged(self, blocks: Iterable[bytes]) -> Block | None:
        return merged(map(block_from_bytes, blocks), self.question)


@dataclasses.dataclass(frozen=True)
class FirstStage(Stage):
    """It alone has messages that wait for long, and it alone decides which of them are in time."""

    # If set, how many shards the groups are in now, which an address ends with. Where one ends
    # otherwise, the job has been resumed with another number, and its groups are dealt again.
    shards: int | None = None

    def _is_stale(self, address: str) -> bool:
        return self.shards is not None and not address.endswith(f"/{self.shards}")


class Survey(FirstStage):
    """The first of several passes. It hands its rows on to the later ones."""

    def run(self, address: str, inbox: Inbox) -> Iterator[Message]:
        blocks: dict[str, Block] = {}
        rest = address.partition("\n")[2]
        for rows in rejoined(map(rows_from_bytes, inbox(Kind.ROWS))):
            for key, own in self._keyed(address, rows):
                yield Message(f"{key}\n{rest}", Kind.ROWS, rows_to_bytes(own))
                block = first_block(self.question, own, self.guarded)
                if key in blocks:
                    block = blocks[key].merge(block).compacted(self.question)
                blocks[key] = block
        for key, block in blocks.items():
            yield Message(key, Kind.BLOCK, block.to_bytes())
            yield Message(key, Kind.HOLDER, f"{key}\n{rest}".encode())

    def _keyed(self, address: str, rows: Rows) -> Iterable[tuple[str, Rows]]:
        if self.shards is not None and self._is_stale(address):
            return by_shard(rows, self.shards)
        return [(key_of(address), rows)]


class Collect(FirstStage):
    """Merges a share of the blocks of an only pass, so that no one worker reads them all."""

    folds = True

    def run(self, address: str, inbox: Inbox) -> Iterator[Message]:
        for kind in (Kind.BLOCK, Kind.EARLIER):
            if (block := self._merged(inbox(kind))) is not None:
                for key, own in self._keyed(address, block):
                    yield Message(key, kind, own.to_bytes())

    def _keyed(self, address: str, block: Block) -> Iterable[tuple[str, Block]]:
        count = self.shards
        if count is None or not self._is_stale(address):
            return [(key_of(address), block)]

        def of_shard(shard: int) -> tuple[str, Block]:
            return shard_key(shard), block.only(lambda groups: shards_of(groups, count) == shard)

        return map(of_shard, range(count))


@dataclasses.dataclass(frozen=True)
class Merge(Stage):
    """Ends one pass for a shuffle key, and starts the next."""

    # None for the first pass, and for none after the last.
    done: Recount | Shuffle | None
    following: Recount | Shuffle | None

    def run(self, address: str, inbox: Inbox) -> Iterator[Message]:
        block = self._first(inbox) if self.done is None else self._later(self.done, inbox)
        if self.following is None:
            yield Message(address, Kind.FINISHED, block.to_bytes())
            return
        wanted = derived(self.following.wanted, block)
        if isinstance(block, GuardedBlock) and isinstance(wanted, GuardedBlock):
            answered = block.answered
            block = wanted.troubles().remade(lambda: answered)
        yield Message(address, Kind.SO_FAR, block.to_bytes())
        data = wanted.to_bytes() if len(unguarded(wanted)) else None
        for holder in set(inbox(Kind.HOLDER)):
            yield Message(address, Kind.HOLDER, holder)
            if data is not None:
                yield Message(holder.decode(), Kind.WANTED, data)

    def _first(self, inbox: Inbox) -> Block:
        block = self._merged(inbox(Kind.BLOCK))
        if isinstance(self.question, WindowComparison):
            return compared(self.question, self._merged(inbox(Kind.EARLIER)), block)
        assert block is not None
        return block.compacted(self.question, final=True)

    def _later(self, done: Recount | Shuffle, inbox: Inbox) -> Block:
        (block,) = map(block_from_bytes, inbox(Kind.SO_FAR))
        for trouble in inbox(Kind.TROUBLE):
            block.merge(block_from_bytes(trouble))
        return derived(lambda first: done.finished(first, self._counted(done, inbox)), block)

    def _counted(self, done: Recount | Shuffle, inbox: Inbox) -> Block | None:
        if isinstance(done, Recount) or done.run is None:
            return self._merged(inbox(Kind.BLOCK))
        with Spill[tuple[str, int]]() as spill:
            for group, part, data in map(unpack, inbox(Kind.PART)):
                spill.put((group, part), data)
            places = sorted(spill.keys())
            parts = ((*at, block_from_bytes(data.data)) for at in places for data in spill.read(at))
            return merged(block for _, block in done.in_runs(parts))


class _Counting(Stage):
    """Tells the shuffle key's `Merge` of what fails."""

    @abc.abstractmethod
    def _count(self, address: str, inbox: Inbox) -> Iterator[Message]: ...

    def run(self, address: str, inbox: Inbox) -> Iterator[Message]:
        messages, trouble = self._count(address, inbox), GuardedBlock({}, {})
        if not self.guarded:
            yield from messages
            return
        while True:
            message = None
            with trouble.watching():
                message = next(messages, None)
            if message is None:
                break
            yield message
        if trouble.problems(""):
            yield Message(key_of(address), Kind.TROUBLE, trouble.to_bytes())


@dataclasses.dataclass(frozen=True)
class Count(_Counting):
    """A later pass over the rows at one address."""

    later: Recount | Shuffle

    def _count(self, address: str, inbox: Inbox) -> Iterator[Message]:
        key, later = key_of(address), self.later
        for asked in map(block_from_bytes, inbox(Kind.WANTED)):
            wanted, held = unguarded(asked), map(rows_from_bytes, inbox(Kind.ROWS))
            form = asked.form if isinstance(asked, GuardedBlock) else None
            again = rejoined(rows for rows in held if form in (None, rows.form))
            if isinstance(later, Recount):
                block = merged(later.recounted(wanted, rows) for rows in again) or SketchBlock()
                yield Message(key, Kind.BLOCK, block.to_bytes())
                continue
            for rows in again:
                for group, part, parcel in later.dealt(wanted, rows):
                    yield Message(f"{key}\n{group}\n{part}", Kind.PIECE, pack(parcel))


@dataclasses.dataclass(frozen=True)
class Reduce(_Counting):
    """One part of a shuffle."""

    later: Shuffle

    def _count(self, address: str, inbox: Inbox) -> Iterator[Message]:
        key, group, part = address.split("\n")
        pieces = (unpack(data, arrow=True) for data in inbox(Kind.PIECE))
        data = self.later.reduced(int(part), pieces).to_bytes()
        if self.later.run is None:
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


def spread(
    key: str, rows: Rows, among: int, width: int, most_rows: int | None = None
) -> Iterator[tuple[str, Rows]]:
    """Parcels of the rows with one shuffle key, each with an address.

    The key has these rows `among` so many, and gets that share of `width` addresses. So a large
    group is spread over them all, and the rows of a small one stay together.
    """
    addresses = -(-width * len(rows) // among)
    start = random.randrange(addresses)
    for place, parcel in enumerate(cut_rows(rows, most_rows, PARCEL_BYTES), start):
        yield f"{key}\n{place % addresses}", parcel


@dataclasses.dataclass
class Relay(Moves[_Flow, list[Feed[_Flow]]]):
    question: Question
    guarded: bool
    gather: Gather[_Flow]
    # Of rows or, if there is only one pass, of blocks.
    source: _Flow
    # As in `FirstStage`.
    shards: int | None = None

    def blocks(self) -> _Flow:
        """A flow of messages that are FINISHED."""
        return self.all_passes(self.question.later_passes)

    def first(self) -> _Flow:
        several = bool(self.question.later_passes)
        stage = (Survey if several else Collect)(self.question, self.guarded, self.shards)
        given = Feed(self.source, [Kind.ROWS] if several else [Kind.BLOCK, Kind.COVERAGE])
        self._held = self.gather("Pass 1", stage, [given])
        return self._merge(1, [Feed(self._held, [Kind.BLOCK, Kind.EARLIER, Kind.HOLDER])])

    def recounted(self, number: int, later: Recount, blocks: _Flow) -> list[Feed[_Flow]]:
        return [Feed(self._count(number, later, blocks), [Kind.BLOCK, Kind.TROUBLE])]

    def shuffled(self, number: int, later: Shuffle, blocks: _Flow) -> list[Feed[_Flow]]:
        dealt = self._count(number, later, blocks)
        stage = Reduce(self.question, self.guarded, later)
        parts = self.gather(f"Reduce {number}", stage, [Feed(dealt, [Kind.PIECE])])
        troubles = [Feed(dealt, [Kind.TROUBLE])] * self.guarded
        return [Feed(parts, [Kind.BLOCK, Kind.PART, Kind.TROUBLE]), *troubles]

    def finished(
        self, number: int, later: Recount | Shuffle, blocks: _Flow, counted: list[Feed[_Flow]]
    ) -> _Flow:
        return self._merge(number, [Feed(blocks, [Kind.SO_FAR, Kind.HOLDER]), *counted])

    def _count(self, number: int, later: Recount | Shuffle, blocks: _Flow) -> _Flow:
        feeds = [Feed(self._held, [Kind.ROWS]), Feed(blocks, [Kind.WANTED])]
        return self.gather(f"Pass {number}", Count(self.question, self.guarded, later), feeds)

    def _merge(self, number: int, feeds: list[Feed[_Flow]]) -> _Flow:
        done, following = [None, *self.question.later_passes, None][number - 1 : number + 1]
        stage = Merge(self.question, self.guarded, done, following)
        return self.gather(f"Merge {number}", stage, feeds)
