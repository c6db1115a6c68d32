"""From finished blocks to results, reading the input again for the groups that need more room."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from beam_sketch.core._parameters import get_worker_memory
from beam_sketch.core._sketch import Sketch
from beam_sketch.engines.local._passes import LocalPasses, Place, WindowGroup, select_groups
from beam_sketch.engines.local._threads import Threads
from beam_sketch.plan._finishing import GroupValues, ResultLayout, iter_sketches
from beam_sketch.plan._question import MoreRoom, Question
from beam_sketch.plan._results import OldResultTable
from beam_sketch.plan.rows._groups import encode_group_key
from beam_sketch.plan.rows._windows import Window
from beam_sketch.plan.state._blocks import Block, SketchBlock

# What the sketches of one further reading may take, and how many readings may share the groups.
_ROOM_BYTES = 512 * 2**20
_MOST_SHARES = 4


class Answer(NamedTuple):
    table: OldResultTable
    warnings: list[str]


class _Split(NamedTuple):
    """The answer of a block's sure groups, and that of its unsure ones with their keys."""

    place: Place
    sure: Answer
    unsure: Answer | None = None
    groups: Collection[str] = ()


class AnswerCollector:
    """Collects the answers of a job's blocks. Those of unsure groups wait for a better one."""

    def __init__(self, layout: ResultLayout, can_read_again: bool) -> None:
        self._layout = layout
        self._improves = can_read_again and _more_room(layout.question, 1) is not None
        self._sure: list[Answer] = []
        self._unsure: list[Answer] = []
        # Where the first reading has each group that is still unsure.
        self._places: dict[WindowGroup, Place] = {}

    def add(self, place: Place, block: Block) -> None:
        self._keep([self._split(place, block)])

    def add_all(self, blocks: Mapping[Place, Block], threads: Threads) -> None:
        self._keep(threads.map(lambda place: self._split(place, blocks[place]), blocks))

    def improve(self, passes: LocalPasses, threads: Threads, kept: dict[Place, Block]) -> None:
        """Read again while some group is unsure and more room fits.

        `kept` has the blocks that are to be saved, which get the better sketches.
        """
        asked, places = self._layout.question, dict(self._places)
        better: dict[Place, dict[str, Sketch]] = {}
        while self._places and (room := _more_room(self._layout.question, len(self._places))):
            groups, share = list(self._places), _room_bytes() // room.bytes_per_group
            self._layout = dataclasses.replace(self._layout, question=room.question)
            self._places, self._unsure = {}, []
            for start in range(0, len(groups), share):
                blocks = passes.read_again(room.question, groups[start : start + share], threads)
                self.add_all(blocks, threads)
                while kept and blocks:
                    (window, _), block = blocks.popitem()
                    for values, sketch in iter_sketches(room.question, block):
                        if (fitted := asked.shrink_for_saving(sketch)) is not None:
                            group = encode_group_key(values)
                            better.setdefault(places[window, group], {})[group] = fitted
                blocks.clear()
        for place, sketches in better.items():
            others = select_groups(kept[place], sketches, keep=False)
            kept[place] = others.with_sketches([*others.get_sketches().items(), *sketches.items()])

    def take_all(self) -> list[Answer]:
        """Return the answers, and free them here."""
        answers, self._sure, self._unsure = self._sure + self._unsure, [], []
        return answers

    def _keep(self, splits: Iterable[_Split]) -> None:
        for place, sure, unsure, groups in splits:
            self._sure.append(sure)
            if unsure is not None:
                self._unsure.append(unsure)
                self._places |= {(place[0], group): place for group in groups}

    def _split(self, place: Place, block: Block) -> _Split:
        window, doubted = place[0], list[GroupValues]()
        answer = Answer(*self._layout.results(window, block, of_all=True, unsure=doubted))
        if not (doubted and self._improves):
            return _Split(place, answer)
        groups = dict.fromkeys(map(encode_group_key, doubted))
        if isinstance(block, SketchBlock) and len(block) == len(groups):
            return _Split(place, Answer(self._layout.empty(), []), answer, groups)
        sure, unsure = (select_groups(block, groups, keep) for keep in (False, True))
        return _Split(place, self._answer(window, sure), self._answer(window, unsure), groups)

    def _answer(self, window: Window, block: Block) -> Answer:
        return Answer(*self._layout.results(window, block, of_all=True))


def _room_bytes() -> int:
    return int(min(_ROOM_BYTES, get_worker_memory() / 8))


def _more_room(question: Question, groups: int) -> MoreRoom | None:
    """For all the groups in one reading or, if that would gain too little, in a few."""
    in_a_few = _room_bytes() // -(-groups // _MOST_SHARES)
    return question.with_more_room(_room_bytes() // groups) or question.with_more_room(in_a_few)
