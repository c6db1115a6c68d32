"""A question's passes as a chain of shuffles, in which no worker holds a window.

    rows ─ Survey ─ Merge ─ Count ─ (Reduce) ─ Merge ─ Count ─ … ─ Merge ─ finished blocks
              └── rows ───────┴──────────────────────────┘

The rows of a group are spread over many addresses, and only blocks meet at its shuffle key. An
engine supplies one move, `Gather`.
"""

import dataclasses
import random
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from beam_sketch.plan._question import Question
from beam_sketch.plan._stages import Collect, Count, Kind, Merge, Reduce, Stage, Survey
from beam_sketch.plan.rows._cutting import PARCEL_BYTES, cut_rows
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.state._loop import Moves
from beam_sketch.plan.state._passes import Recount, Shuffle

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
