"""From the input to the finished blocks of each window."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from beam_sketch.core._errors import warn_once
from beam_sketch.core._keys import Keys
from beam_sketch.engines._reporting import Progress
from beam_sketch.engines.local._rows import LeftOut, PartReader
from beam_sketch.engines.local._threads import Threads
from beam_sketch.plan._comparing import (
    Coverage,
    compare_blocks,
    describe_partial_window,
    is_observed,
    list_comparing_windows,
    merge_coverage,
)
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import Question, WindowComparison
from beam_sketch.plan.rows._groups import hash_group_keys
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.rows._validator import RowValidator
from beam_sketch.plan.rows._windows import EventWindows, Window
from beam_sketch.plan.state._blocks import Block
from beam_sketch.plan.state._passes import PassRunner, Recount, Shuffle, Spill, require_same_rows
from beam_sketch.plan.state._sliding import WindowAssembler, split_by_window
from beam_sketch.readers._input import Input, Part

_Place = TypeVar("_Place")
# A window and a shard of its groups.
Place = tuple[Window, str]
# A window and the key of one of its groups.
WindowGroup = tuple[Window, str]
# Those, and the number of a part.
_Part = tuple[WindowGroup, int]
# Rows with their window, and with what a later pass wants of them.
_Asked = Iterator[tuple[Window, Block, Rows]]
_Tiles = Callable[[], Iterable[tuple[int, Rows]]]
# Shards keep each merge small, and let threads share the answering. Windows do both already.
_SHARDS = 16


class Unsorted(Exception):
    """Rows came for a window that was taken to be over."""


class LocalPasses(PassRunner[dict[Place, Block], dict[Window, Block]]):
    def __init__(
        self,
        job: Job,
        data: Input,
        intake: RowValidator,
        keep_errors: bool,
        progress: Progress,
        spool: Spill[int] | None = None,
        reopen: Callable[[], Input] | None = None,
    ) -> None:
        """Input that is not rereadable can be read again from `spool`, or else by `reopen`."""
        self._job, self._question, self._data, self._intake = job, job.question, data, intake
        self._keep_errors, self._progress = keep_errors, progress
        self._spool, self._reopen = spool, reopen
        self._coverage: Coverage | None = None
        self.left_out = LeftOut()

    def run(
        self, threads: Threads, passed: Callable[[Place, Block], None] | None = None
    ) -> dict[Place, Block]:
        """Earliest window first.

        With `passed`, times are taken to be sorted, and a window that the input has left behind
        goes there at once, if nothing else needs it. `Unsorted` says that this was wrong.
        """
        question, self._threads = self._question, threads
        passes, compares = question.later_passes, isinstance(question, WindowComparison)
        self._passed = None if passes or compares else passed
        blocks = self.run_all_passes(passes)
        if isinstance(question, WindowComparison):
            return _compared(question, blocks, self._job.windows, self._coverage)
        return blocks

    @property
    def can_read_again(self) -> bool:
        return self._data.rereadable or self._spool is not None or self._reopen is not None

    def read_again(
        self, question: Question, groups: Collection[WindowGroup], threads: Threads
    ) -> dict[Place, Block]:
        """Return the finished blocks of only some groups, for a question with more room."""
        job = copy.copy(self._job)
        job.question = question
        reading = self._data, self._intake, False, self._progress, self._spool, self._reopen
        return _SomeGroups(groups, job, *reading).run(threads)

    def run_first_pass(self) -> dict[Place, Block]:
        return self._closed(self._first_pass(self._passed))

    def _closed(self, blocks: dict[Place, Block]) -> dict[Place, Block]:
        question = self._question
        if isinstance(question, WindowComparison):
            return blocks
        closed = self._threads.map(lambda b: b.compact(question, final=True), blocks.values())
        return dict(zip(blocks, closed, strict=True))

    def run_recount(
        self, number: int, later: Recount, blocks: dict[Place, Block]
    ) -> dict[Window, Block]:
        def count(asked: _Asked) -> dict[Window, Block]:
            own: dict[Window, Block] = {}
            self._add(own, ((at, later.recount_block(wanted, rows)) for at, wanted, rows in asked))
            return own

        counted: dict[Window, Block] = {}
        for own in self._threads.map(count, self._asked(number, later, blocks)):
            self._add(counted, own.items())
        return counted

    def run_shuffle(
        self, number: int, later: Shuffle, blocks: dict[Place, Block]
    ) -> dict[Window, Block]:
        def deal(asked: _Asked) -> None:
            for window, wanted, rows in asked:
                for group, part, parcel in later.deal_groups(wanted, rows):
                    parcels.put(((window, group), part), parcel)

        def reduce(place: _Part) -> tuple[Any, int, Block]:
            return *place, later.reduce_to_block(place[1], parcels.read(place))

        counted: dict[Window, Block] = {}
        with Spill[_Part]() as parcels:
            list(self._threads.map(deal, self._asked(number, later, blocks)))
            parts = later.join_parts(self._threads.map(reduce, sorted(parcels.keys())))
            self._add(counted, ((window, block) for (window, _), block in parts))
        return counted

    def finish_pass(
        self,
        number: int,
        later: Recount | Shuffle,
        blocks: dict[Place, Block],
        counted: dict[Window, Block],
    ) -> dict[Place, Block]:
        return {at: later.finish_block(own, counted.get(at[0])) for at, own in blocks.items()}

    def _first_pass(self, passed: Callable[[Place, Block], None] | None) -> dict[Place, Block]:
        regular = self._job.windows
        tiles: dict[tuple[int, str], Block] = {}
        sliding = None if regular is None else WindowAssembler(self._question, regular)

        def windows(until: int | None) -> Iterator[tuple[Place, Block]]:
            """Those that end by the start of a tile. They are not cut into shards."""
            assert regular is not None and sliding is not None
            for at in sorted(at for at in tiles if until is None or at[0] < until):
                yield from (
                    ((window, ""), own) for window, own in sliding.add(at[0], tiles.pop(at))
                )
            now = math.inf if until is None else regular.tiles.find_start(until)
            yield from (((window, ""), own) for window, own in sliding.pop_ended_windows(now))

        horizon = before = None
        for blocks, reader in self._threads.map(self._part, enumerate(self._data.iter_parts())):
            self._add(tiles, blocks.items())
            self.left_out.add(reader.left_out)
            self._coverage = merge_coverage([self._coverage, reader.coverage])
            if passed is None or regular is None or not blocks:
                continue
            earliest = min(blocks)[0]
            if horizon is not None and earliest < horizon:
                raise Unsorted
            # Lagging by a part allows for times that are only nearly sorted.
            if before is not None and min(tiles)[0] < min(before, earliest):
                horizon = min(before, earliest)
                for place, block in windows(horizon):
                    passed(place, block)
            before = earliest
        if regular is None:
            return {(None, shard): block for (_, shard), block in sorted(tiles.items())}
        return dict(windows(None))

    def _part(self, numbered: tuple[int, Part]) -> tuple[dict[tuple[int, str], Block], PartReader]:
        reader = PartReader(self._job, self._intake, self._keep_errors, self._progress)
        question = self._question
        sharded = self._job.by and question.has_columnar_state and self._job.windows is None
        blocks: dict[tuple[int, str], Block] = {}
        for tile, rows in reader.tiles(self._threads.iterate_until_stopped(numbered[1]())):
            if self._spool is not None:
                self._spool.put(numbered[0], [tile, rows.to_tree()])
            for shard, own in (
                question.split_by_shuffle_key(rows, _SHARDS) if sharded else [("", rows)]
            ):
                block = question.build_block(own)
                reader.batcher.record_group_count(len(block))
                self._add(blocks, [((tile, shard), block)])
        return blocks, reader

    def _add(self, blocks: dict[_Place, Block], more: Iterable[tuple[_Place, Block]]) -> None:
        """A block whose place is free is taken as it is, and changes from then on."""
        for place, block in more:
            held = blocks.get(place)
            blocks[place] = block if held is None else held.merge(block).compact(self._question)

    def _asked(
        self, number: int, later: Recount | Shuffle, firsts: dict[Place, Block]
    ) -> Iterator[_Asked]:
        """For each part of the input, its rows in each window that wants this pass."""
        self._progress.stage, self._progress.rows = f"pass {number}", 0
        wanted: dict[Window, Block] = {}
        candidates = (
            (window, later.find_block_candidates(first)) for (window, _), first in firsts.items()
        )
        self._add(wanted, ((window, block) for window, block in candidates if len(block)))

        def asked(tiles: _Tiles) -> _Asked:
            own = split_by_window(self._threads.iterate_until_stopped(tiles()), self._job.windows)
            return ((window, wanted[window], rows) for window, rows in own if window in wanted)

        if wanted:
            yield from map(asked, self._again(sum(map(len, wanted.values())) // len(wanted)))

    def _again(self, groups: int) -> Iterator[_Tiles]:
        """The rows of the first pass, of which each tile had about so many groups."""

        def reread(part: Part) -> Iterator[tuple[int, Rows]]:
            reader = PartReader(self._job, self._intake, False, self._progress)
            for tile in reader.tiles(part()):
                reader.batcher.record_group_count(groups)
                yield tile

        def replay(spool: Spill[int], number: int) -> Iterator[tuple[int, Rows]]:
            for tile, tree in spool.read(number):
                rows = Rows.from_tree(tree)
                self._progress.rows += len(rows)
                yield tile, rows

        if self._spool is None:
            data = self._data if self._data.rereadable or not self._reopen else self._reopen()
            return (functools.partial(reread, part) for part in data.iter_parts())
        return (functools.partial(replay, self._spool, n) for n in sorted(self._spool.keys()))


class _SomeGroups(LocalPasses):
    """All passes once more, for some groups of some windows. No row is reported again."""

    def __init__(self, groups: Collection[WindowGroup], *arguments: Any) -> None:
        super().__init__(*arguments)
        self._groups: dict[Window, set[str]] = {}
        for window, group in groups:
            self._groups.setdefault(window, set()).add(group)

    def run(self, threads: Threads, passed: object = None) -> dict[Place, Block]:
        self._threads = threads
        return self.run_all_passes(self._question.later_passes)

    def run_first_pass(self) -> dict[Place, Block]:
        self._progress.stage, self._progress.rows = "reading again with more room", 0
        wanted = {tile: hash_group_keys(keys) for tile, keys in self._groups_by_tile().items()}

        def sketch_part(part: _Tiles) -> dict[int, Block]:
            blocks: dict[int, Block] = {}
            for tile, rows in self._threads.iterate_until_stopped(part()):
                if tile in wanted and rows.by:
                    is_wanted = np.isin(Keys.from_parts(rows.by).hashes, wanted[tile])
                    rows = rows.take(np.flatnonzero(is_wanted))
                if tile in wanted and len(rows):
                    self._add(blocks, [(tile, self._question.build_block(rows))])
            return blocks

        tiles: dict[int, Block] = {}
        for blocks in self._threads.map(sketch_part, self._again(1)):
            self._add(tiles, blocks.items())
        by_window = self._join_tiles(tiles)
        return self._closed(
            {
                (window, ""): select_groups(by_window[window], groups)
                for window, groups in self._groups.items()
            }
        )

    def _groups_by_tile(self) -> dict[int, set[str]]:
        windows = self._job.windows
        if windows is None:
            return {0: self._groups[None]}
        by_tile: dict[int, set[str]] = {}
        for window, groups in self._groups.items():
            assert window is not None
            start, end = window
            if isinstance(self._question, WindowComparison):
                start, _ = windows.find_by_end(start)
            first, last = windows.tiles.find_numbers(np.array([start, end - 1]) * 1000).tolist()
            for tile in range(first, last + 1):
                by_tile.setdefault(tile, set()).update(groups)
        return by_tile

    def _join_tiles(self, tiles: dict[int, Block]) -> dict[Window, Block]:
        """Return a block for each window that is wanted."""
        windows, question = self._job.windows, self._question
        require_same_rows(tiles)
        if windows is None:
            return {None: tiles[0]}
        wanted = {window for window in self._groups if window is not None}
        earlier = {windows.find_by_end(start) for start, _ in wanted}
        needed = wanted | earlier if isinstance(question, WindowComparison) else wanted
        sliding = WindowAssembler(question, windows)
        ended = (pair for tile in sorted(tiles) for pair in sliding.add(tile, tiles.pop(tile)))
        filled = {
            at: block
            for at, block in itertools.chain(ended, sliding.pop_ended_windows())
            if at in needed
        }
        if not isinstance(question, WindowComparison):
            require_same_rows(filled.keys() == wanted)
            return {window: filled[window] for window in wanted}
        return {
            window: compare_blocks(
                question, filled.get(windows.find_by_end(window[0])), filled.get(window)
            )
            for window in wanted
        }


def select_groups(block: Block, groups: Collection[str], keep: bool = True) -> Block:
    """Return the groups of a block that have these keys or, unless `keep`, the others."""
    hashes = hash_group_keys(groups)
    return block.select_groups(lambda held: np.isin(held, hashes, invert=not keep))


def _compared(
    question: WindowComparison,
    blocks: dict[Place, Block],
    windows: EventWindows | None,
    coverage: Coverage | None,
) -> dict[Place, Block]:
    """Windows are not cut into shards."""
    filled = {window: block for (window, _), block in blocks.items() if window is not None}
    if windows is None or coverage is None or not filled:
        return {}
    first, last = min(filled)[0], max(filled)[0]
    answers = sorted(
        {answer for window in filled for answer in list_comparing_windows(windows, window)}
    )
    answers = [window for window in answers if is_observed(windows, window[0], first, last)]
    if not answers:
        warn_once("no window has rows before it to be compared with; give a shorter window")
    partial = coverage.find_partial_starts(windows)
    for start in partial[:1] + partial[-1:]:
        warn_once(describe_partial_window(start))
    return {
        (at, ""): compare_blocks(question, filled.get(windows.find_by_end(at[0])), filled.get(at))
        for at in answers
        if at[0] not in partial
    }
