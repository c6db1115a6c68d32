"""From finished blocks to results, reading the input again for the groups that need more room.

A group is *unsure* if its answer has an `UnsureRanking` warning: its sketch was too small to rank
its results. Unlike a cluster, this engine can read its input again, with larger sketches for just
those groups.

*Room* is the memory that sketches may take. A *further reading* runs all the passes again for some
unsure groups, with a question that has more room. A `Place` is the window and shard of a block, and
a `WindowGroup` is a window with the key of a group. Both are from `_passes.py`.
"""

import dataclasses
from collections.abc import Collection, Mapping
from typing import NamedTuple

from beam_sketch.core._parameters import get_worker_memory
from beam_sketch.core._results import ResultTable
from beam_sketch.core._sketch import Sketch
from beam_sketch.engines.local._passes import LocalPasses, Place, WindowGroup, select_groups
from beam_sketch.engines.local._threads import Threads
from beam_sketch.plan._finishing import GroupValues, ResultLayout, iter_sketches
from beam_sketch.plan._question import MoreRoom, Question
from beam_sketch.plan.rows._groups import encode_group_key
from beam_sketch.plan.state._blocks import Block, SketchBlock

# The sketches of one further reading may take the lesser of these bytes and this share of memory.
# These three numbers are tuning choices.
_ROOM_BYTES = 512 * 2**20
_ROOM_SHARE = 1 / 8
# The unsure groups may be divided among so many readings, to give each of them more room.
_MAX_READINGS = 4


class _BlockAnswer(NamedTuple):
    """The results of one block, with those of its unsure groups apart if they can be improved."""

    place: Place
    sure_table: ResultTable
    # None if no group is unsure, or none can be improved. `sure_table` then has all the results.
    unsure_table: ResultTable | None = None
    # The keys of the groups in `unsure_table`.
    unsure_groups: Collection[str] = ()


class AnswerCollector:
    """Collects the results of a job's blocks. Those of unsure groups wait for better ones."""

    def __init__(self, layout: ResultLayout, can_read_again: bool) -> None:
        self._layout = layout
        # If not even a single group can have more room, none is set aside.
        self._can_improve = (
            can_read_again and _find_more_room(layout.question, group_count=1) is not None
        )
        self._sure_tables: list[ResultTable] = []
        self._unsure_tables: list[ResultTable] = []
        # The groups that are still unsure, each with the place of its block.
        self._unsure_places: dict[WindowGroup, Place] = {}

    def add(self, place: Place, block: Block) -> None:
        """Answer one finished block, and keep its results."""
        self._store(self._answer_block(place, block))

    def add_all(self, blocks: Mapping[Place, Block], threads: Threads) -> None:
        """Do as `add` for many blocks, on the threads."""
        for answer in threads.map(lambda place: self._answer_block(place, blocks[place]), blocks):
            self._store(answer)

    def improve(
        self, passes: LocalPasses, threads: Threads, blocks_to_save: dict[Place, Block]
    ) -> None:
        """Read the input again for as long as some group is unsure and more room fits.

        The new results of a group replace its unsure ones. `blocks_to_save` has the blocks of the
        first reading, or is empty if no sketches are kept. It is changed in place: a group that was
        read again gets its better sketch, if the question can shrink that to the first size.
        """
        first_question = self._layout.question
        first_places = dict(self._unsure_places)
        # By the place of the group's block in the first reading, and then by the key of the group.
        better_sketches: dict[Place, dict[str, Sketch]] = {}

        def keep_sketches(question: Question, blocks: dict[Place, Block]) -> None:
            """Shrink the sketches of a further reading, and free each block once that is done."""
            while blocks:
                place, block = blocks.popitem()
                for by_values, sketch in iter_sketches(question, block):
                    # Saved sketches must keep their first size in order to merge with others.
                    shrunk = first_question.shrink_for_saving(sketch)
                    if shrunk is not None:
                        group = encode_group_key(by_values)
                        first_place = first_places[place.window, group]
                        better_sketches.setdefault(first_place, {})[group] = shrunk

        while self._unsure_places:
            groups = list(self._unsure_places)
            room = _find_more_room(self._layout.question, len(groups))
            if room is None:
                break
            # `add_all` fills the two collections again, with the groups that are still unsure.
            self._layout = dataclasses.replace(self._layout, question=room.question)
            self._unsure_places = {}
            self._unsure_tables = []
            groups_per_reading = _get_room_bytes() // room.bytes_per_group
            for start in range(0, len(groups), groups_per_reading):
                some_groups = groups[start : start + groups_per_reading]
                blocks = passes.read_again(room.question, some_groups, threads)
                self.add_all(blocks, threads)
                if blocks_to_save:
                    keep_sketches(room.question, blocks)
                blocks.clear()
        for place, sketches in better_sketches.items():
            blocks_to_save[place] = _replace_groups(blocks_to_save[place], sketches)

    def pop_tables(self) -> list[ResultTable]:
        """Return all the results, and keep no reference to them."""
        tables = self._sure_tables + self._unsure_tables
        self._sure_tables = []
        self._unsure_tables = []
        return tables

    def _store(self, answer: _BlockAnswer) -> None:
        self._sure_tables.append(answer.sure_table)
        if answer.unsure_table is not None:
            self._unsure_tables.append(answer.unsure_table)
            for group in answer.unsure_groups:
                self._unsure_places[answer.place.window, group] = answer.place

    def _answer_block(self, place: Place, block: Block) -> _BlockAnswer:
        """Answer a block. This changes nothing in the collector, so threads can do it at once.

        A table does not say which group each row is of. So a block that has both sure and unsure
        groups is split, and each half is answered again.
        """
        layout = self._layout
        # `answer` puts the `by` values of the unsure groups in this list. `keep_unanimous` keeps
        # the warnings that hold only if all blocks give them, which `_run.py` counts.
        unsure_values: list[GroupValues] = []
        table = layout.answer(place.window, block, keep_unanimous=True, unsure_groups=unsure_values)
        if not (unsure_values and self._can_improve):
            return _BlockAnswer(place, table)
        unsure_groups = dict.fromkeys(map(encode_group_key, unsure_values))
        # If all groups are unsure, no split is needed. Only for a `SketchBlock` is `len` sure to be
        # the number of groups.
        if isinstance(block, SketchBlock) and len(block) == len(unsure_groups):
            return _BlockAnswer(place, layout.make_empty_table(), table, unsure_groups)
        sure_block = select_groups(block, unsure_groups, keep=False)
        unsure_block = select_groups(block, unsure_groups)
        sure_table = layout.answer(place.window, sure_block, keep_unanimous=True)
        unsure_table = layout.answer(place.window, unsure_block, keep_unanimous=True)
        return _BlockAnswer(place, sure_table, unsure_table, unsure_groups)


def _replace_groups(block: Block, sketches: Mapping[str, Sketch]) -> Block:
    """Return a block in which these sketches replace the state of their groups."""
    others = select_groups(block, sketches, keep=False)
    return others.with_sketches([*others.get_sketches().items(), *sketches.items()])


def _get_room_bytes() -> int:
    return int(min(_ROOM_BYTES, get_worker_memory() * _ROOM_SHARE))


def _find_more_room(question: Question, group_count: int) -> MoreRoom | None:
    """Return a roomier question for all the groups in one reading or, failing that, in a few.

    Return None if neither gives a group much more room, or if the user chose the sketch's size.
    """
    # `with_more_room` takes the bytes that each group may have.
    room = question.with_more_room(_get_room_bytes() // group_count)
    if room is None:
        groups_per_reading = -(-group_count // _MAX_READINGS)  # This rounds up.
        room = question.with_more_room(_get_room_bytes() // groups_per_reading)
    return room
