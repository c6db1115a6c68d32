"""Running a question's passes on threads: from the input to the finished blocks of each window.

Each thread reads one part of the input and merges the blocks of that part. The main thread merges
the parts in their order. A later pass reads the input again.

A *part* is a stretch of the input, as a function that reads it. The *key* of a group is the JSON
text of its `by` values. A job without windows has the one window None, and the one tile 0. A
*spill* is a temporary file that keeps lists of values by key.

A question that *compares windows* sets each window against the one that ends where it starts.
`plan/_comparing.py` has the rules, and the `Coverage`: the times of the rows near both ends of the
data, which show whether the data begins or ends inside a window.
"""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple, TypeVar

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
from beam_sketch.plan.rows._windows import EventWindows, Span, Window
from beam_sketch.plan.state._blocks import Block
from beam_sketch.plan.state._passes import PassRunner, Recount, Shuffle, Spill, require_same_rows
from beam_sketch.plan.state._sliding import WindowAssembler, split_by_window
from beam_sketch.readers._input import Input, Part

# Shards keep each merge small, and let threads share the answering. Windows do both already, so
# only a job without windows has shards. Their number is a tuning choice.
_SHARD_COUNT = 16
_NO_SHARD = ""


class Place(NamedTuple):
    """Says which groups a finished block holds: those of one shard of a window, or all of them."""

    window: Window
    shard: str = _NO_SHARD


# A window and the key of one of its groups.
WindowGroup = tuple[Window, str]
# The blocks of the first pass, by the number of their tile and by their shard.
_TileBlocks = dict[tuple[int, str], Block]
# Reads one part of the input again, and gives (tile number, rows) for each batch.
_PartRereader = Callable[[], Iterable[tuple[int, Rows]]]
# What a later pass sees of one part: (window, the window's candidates, rows) for each batch.
_PartWork = Iterator[tuple[Window, Block, Rows]]
_Key = TypeVar("_Key")


class UnsortedInputError(Exception):
    """Rows came for a window that was taken to be over, and has been answered."""


class LocalPasses(PassRunner[dict[Place, Block], dict[Window, Block]]):
    """Runs all the passes of one job over one input.

    `PassRunner.run_all_passes` calls `run_first_pass`. For each later pass, numbered from 2, it
    then calls `run_recount` or `run_shuffle`, and `finish_pass`. Those two return what the pass
    counted as one block for each window, whatever the shards.
    """

    def __init__(
        self,
        job: Job,
        data: Input,
        validator: RowValidator,
        keep_errors: bool,
        progress: Progress,
        spill: Spill[int] | None = None,
        reopen: Callable[[], Input] | None = None,
    ) -> None:
        """`keep_errors` says whether `left_out` holds the skipped rows, or only counts them.

        `spill` and `reopen` are for input that is not rereadable. With `spill`, the first pass
        copies the rows there, under the number of their part. Otherwise `reopen` may open them
        again.
        """
        self._job = job
        self._question = job.question
        self._data = data
        self._validator = validator
        self._keep_errors = keep_errors
        self._progress = progress
        self._spill = spill
        self._reopen = reopen
        # The first pass collects these three from each `PartReader`. `_run.py` reads the first two.
        self.left_out = LeftOut()
        self.key_kinds: set[tuple[str, str | None]] = set()
        self._coverage: Coverage | None = None

    def run(
        self, threads: Threads, on_window_end: Callable[[Place, Block], None] | None = None
    ) -> dict[Place, Block]:
        """Return the finished blocks, earliest window first.

        With `on_window_end`, the input is taken to be sorted by time. A window that the input has
        left behind then goes there at once and is not returned, unless a later pass or a comparison
        needs it. `UnsortedInputError` says that the input was not sorted after all.
        """
        question = self._question
        self._threads = threads
        # The steps that `run_all_passes` calls back use `_threads` and `_on_window_end`.
        keeps_all_windows = question.later_passes or question.compares_windows
        self._on_window_end = None if keeps_all_windows else on_window_end
        blocks = self.run_all_passes(question.later_passes)
        if isinstance(question, WindowComparison):
            return _compare_windows(question, blocks, self._job.windows, self._coverage)
        return blocks

    @property
    def can_read_again(self) -> bool:
        return self._data.rereadable or self._spill is not None or self._reopen is not None

    def read_again(
        self, question: Question, groups: Collection[WindowGroup], threads: Threads
    ) -> dict[Place, Block]:
        """Return the finished blocks of only some groups, for a question with more room.

        The rows that are left out were reported by the first reading, so they are not kept again.
        """
        job = copy.copy(self._job)
        job.question = question
        passes = _SelectedGroupPasses(
            job,
            self._data,
            self._validator,
            keep_errors=False,
            progress=self._progress,
            spill=self._spill,
            reopen=self._reopen,
        )
        return passes.run_for_groups(groups, threads)

    def run_first_pass(self) -> dict[Place, Block]:
        """Sketch all the input. Return a block for each window or, without windows, each shard."""
        if self._job.windows is not None:
            return self._compact_all(self._sketch_windows(self._job.windows))
        tiles: _TileBlocks = {}
        for part_blocks in self._sketch_parts():
            self._merge_into(tiles, part_blocks.items())
        blocks = {Place(None, shard): block for (_, shard), block in sorted(tiles.items())}
        return self._compact_all(blocks)

    def _sketch_windows(self, windows: EventWindows) -> dict[Place, Block]:
        """Run the first pass with windows. Return those that have not gone to `on_window_end`.

        Blocks wait in `tiles`, and then go in order to the assembler, which merges them into
        windows. With `on_window_end`, a tile goes as soon as two parts in a row have only later
        tiles. Otherwise all go at the end.

        For example, if the earliest tiles of three parts are 0, 3 and 5, the third part sets the
        horizon to min(3, 5) and sends on tiles 0 to 2. A later row in one of those is an error.
        """
        tiles: _TileBlocks = {}
        assembler = WindowAssembler(self._question, windows)

        def pop_windows(end_tile: int | None) -> Iterator[tuple[Span, Block]]:
            """Yield the windows that end by the start of a tile or, with None, all the rest."""
            for tile, shard in sorted(
                key for key in tiles if end_tile is None or key[0] < end_tile
            ):
                yield from assembler.add(tile, tiles.pop((tile, shard)))
            now = math.inf if end_tile is None else windows.tiles.find_start(end_tile)
            yield from assembler.pop_ended_windows(now)

        # The tiles before `horizon` have left `tiles`, and can take no more rows.
        horizon = None
        # The earliest tile of the last part that had rows.
        previous_earliest = None
        for part_blocks in self._sketch_parts():
            self._merge_into(tiles, part_blocks.items())
            if self._on_window_end is None or not part_blocks:
                continue
            earliest, _ = min(part_blocks)
            if horizon is not None and earliest < horizon:
                raise UnsortedInputError
            # Lagging by a part allows for times that are only nearly sorted.
            first_waiting, _ = min(tiles)
            if previous_earliest is not None and first_waiting < min(previous_earliest, earliest):
                horizon = min(previous_earliest, earliest)
                for window, block in pop_windows(horizon):
                    self._on_window_end(Place(window), block)
            previous_earliest = earliest
        return {Place(window): block for window, block in pop_windows(None)}

    def _sketch_parts(self) -> Iterator[_TileBlocks]:
        """Yield the blocks of each part in order, and collect what its reader has noted."""
        for blocks, reader in self._threads.map(
            self._sketch_part, enumerate(self._data.iter_parts())
        ):
            self.left_out.add(reader.left_out)
            self.key_kinds |= reader.key_kinds
            self._coverage = merge_coverage([self._coverage, reader.coverage])
            yield blocks

    def _sketch_part(self, numbered_part: tuple[int, Part]) -> tuple[_TileBlocks, PartReader]:
        """Read one part on a thread. Return its blocks, and its reader for what that has noted."""
        part_number, part = numbered_part
        question = self._question
        reader = PartReader(self._job, self._validator, self._keep_errors, self._progress)
        # Only groups that are kept together in columns are dealt among shards.
        has_shards = self._job.by and question.has_columnar_state and self._job.windows is None
        blocks: _TileBlocks = {}
        for tile, rows in reader.read_tiles(self._threads.iterate_until_stopped(part())):
            if self._spill is not None:
                self._spill.put(part_number, [tile, rows.to_tree()])
            shards: Iterable[tuple[str, Rows]] = [(_NO_SHARD, rows)]
            if has_shards:
                shards = question.split_by_shuffle_key(rows, _SHARD_COUNT)
            for shard, shard_rows in shards:
                block = question.build_block(shard_rows)
                # The more groups there are, the more rows the buffer collects before its next
                # batch.
                reader.buffer.record_group_count(len(block))
                self._merge_into(blocks, [((tile, shard), block)])
        return blocks, reader

    def _compact_all(self, blocks: dict[Place, Block]) -> dict[Place, Block]:
        """End the first pass, by giving a sketch to each group in columns that now needs one.

        Blocks that are to be compared stay as they are.
        """
        question = self._question
        if question.compares_windows:
            return blocks
        compacted = self._threads.map(
            lambda block: block.compact(question, final=True), blocks.values()
        )
        return dict(zip(blocks, compacted, strict=True))

    def run_recount(
        self, number: int, later: Recount, blocks: dict[Place, Block]
    ) -> dict[Window, Block]:
        """Count each part's rows against the candidates, and merge the counts of each window."""

        def count_part(work: _PartWork) -> dict[Window, Block]:
            part_counts: dict[Window, Block] = {}
            for window, candidates, rows in work:
                self._merge_into(part_counts, [(window, later.recount_block(candidates, rows))])
            return part_counts

        counts: dict[Window, Block] = {}
        for part_counts in self._threads.map(count_part, self._start_pass(number, later, blocks)):
            self._merge_into(counts, part_counts.items())
        return counts

    def run_shuffle(
        self, number: int, later: Shuffle, blocks: dict[Place, Block]
    ) -> dict[Window, Block]:
        """Deal all the input into a spill, and then reduce the shuffle's parts from there.

        A shuffle cuts each group's rows into *pieces*, and deals them among numbered *shuffle
        parts*, which are not the parts of the input. It sketches each from all its pieces.
        """

        def deal(work: _PartWork) -> None:
            for window, candidates, rows in work:
                for group, shuffle_part, piece in later.deal_groups(candidates, rows):
                    pieces.put(((window, group), shuffle_part), piece)

        def reduce(key: tuple[WindowGroup, int]) -> tuple[WindowGroup, int, Block]:
            window_group, shuffle_part = key
            return window_group, shuffle_part, later.reduce_to_block(shuffle_part, pieces.read(key))

        counts: dict[Window, Block] = {}
        with Spill[tuple[WindowGroup, int]]() as pieces:
            list(self._threads.map(deal, self._start_pass(number, later, blocks)))
            # `join_parts` may merge neighbouring parts of a group, so it needs them sorted.
            joined = later.join_parts(self._threads.map(reduce, sorted(pieces.keys())))
            self._merge_into(counts, ((window, block) for (window, _), block in joined))
        return counts

    def finish_pass(
        self,
        number: int,
        later: Recount | Shuffle,
        blocks: dict[Place, Block],
        counts: dict[Window, Block],
    ) -> dict[Place, Block]:
        """Bring each window's counts to its blocks. A window without candidates has no counts."""
        return {
            place: later.finish_block(block, counts.get(place.window))
            for place, block in blocks.items()
        }

    def _start_pass(
        self, number: int, later: Recount | Shuffle, blocks: dict[Place, Block]
    ) -> Iterator[_PartWork]:
        """Find the candidates, and yield for each part its rows in the windows that have some.

        Each item is a generator that has not started, so the thread that takes it does the reading.
        """
        self._progress.stage = f"pass {number}"
        self._progress.rows = 0
        candidates: dict[Window, Block] = {}
        for place, block in blocks.items():
            block_candidates = later.find_block_candidates(block)
            if len(block_candidates):
                self._merge_into(candidates, [(place.window, block_candidates)])
        if not candidates:
            return

        def read_part(reread: _PartRereader) -> _PartWork:
            tiles = self._threads.iterate_until_stopped(reread())
            for window, rows in split_by_window(tiles, self._job.windows):
                if window in candidates:
                    yield window, candidates[window], rows

        groups_per_window = sum(map(len, candidates.values())) // len(candidates)
        yield from map(read_part, self._reread_parts(groups_per_window))

    def _reread_parts(self, groups_per_tile: int) -> Iterator[_PartRereader]:
        """Return a reader for each part. `groups_per_tile` decides how many rows are buffered."""

        def read_input(part: Part) -> Iterator[tuple[int, Rows]]:
            reader = PartReader(
                self._job, self._validator, keep_errors=False, progress=self._progress
            )
            for tile, rows in reader.read_tiles(part()):
                reader.buffer.record_group_count(groups_per_tile)
                yield tile, rows

        def read_spill(spill: Spill[int], part_number: int) -> Iterator[tuple[int, Rows]]:
            for tile, tree in spill.read(part_number):
                rows = Rows.from_tree(tree)
                self._progress.rows += len(rows)
                yield tile, rows

        if self._spill is not None:
            part_numbers = sorted(self._spill.keys())
            return (functools.partial(read_spill, self._spill, number) for number in part_numbers)
        data = self._data
        if not data.rereadable and self._reopen is not None:
            data = self._reopen()
        return (functools.partial(read_input, part) for part in data.iter_parts())

    def _merge_into(
        self, blocks: dict[_Key, Block], new_blocks: Iterable[tuple[_Key, Block]]
    ) -> None:
        """Merge blocks into a dict. A block with a new key is not copied, and may then change."""
        for key, block in new_blocks:
            if key in blocks:
                blocks[key] = blocks[key].merge(block).compact(self._question)
            else:
                blocks[key] = block


class _SelectedGroupPasses(LocalPasses):
    """Runs all the passes once more, for some groups of some windows. No row is reported again."""

    def run_for_groups(
        self, groups: Collection[WindowGroup], threads: Threads
    ) -> dict[Place, Block]:
        """Run the passes in place of `run`. Return a block of the wanted groups for each window."""
        self._threads = threads
        self._groups_by_window: dict[Window, set[str]] = {}
        for window, group in groups:
            self._groups_by_window.setdefault(window, set()).add(group)
        return self.run_all_passes(self._question.later_passes)

    def run_first_pass(self) -> dict[Place, Block]:
        """Read all the input, but sketch only the rows of the wanted groups and windows."""
        self._progress.stage = "reading again with more room"
        self._progress.rows = 0
        wanted_hashes = {
            tile: hash_group_keys(groups) for tile, groups in self._list_groups_by_tile().items()
        }

        def sketch_part(reread: _PartRereader) -> dict[int, Block]:
            part_blocks: dict[int, Block] = {}
            for tile, rows in self._threads.iterate_until_stopped(reread()):
                if tile not in wanted_hashes:
                    continue
                wanted_rows = rows
                if rows.by:
                    is_wanted = np.isin(Keys.from_parts(rows.by).hashes, wanted_hashes[tile])
                    wanted_rows = rows.take(np.flatnonzero(is_wanted))
                if len(wanted_rows):
                    self._merge_into(part_blocks, [(tile, self._question.build_block(wanted_rows))])
            return part_blocks

        tiles: dict[int, Block] = {}
        for part_blocks in self._threads.map(sketch_part, self._reread_parts(groups_per_tile=1)):
            self._merge_into(tiles, part_blocks.items())
        window_blocks = self._assemble_windows(tiles)
        # A tile may have brought groups into a window that only another window wanted.
        blocks = {
            Place(window): select_groups(window_blocks[window], groups)
            for window, groups in self._groups_by_window.items()
        }
        return self._compact_all(blocks)

    def _list_groups_by_tile(self) -> dict[int, set[str]]:
        """Return the keys of the groups whose rows are needed from each tile."""
        windows = self._job.windows
        if windows is None:
            return {0: self._groups_by_window[None]}
        groups_by_tile: dict[int, set[str]] = {}
        for window, groups in self._groups_by_window.items():
            assert window is not None
            start, end = window
            if self._question.compares_windows:
                # The window before this one, which ends at its start, is needed too.
                start, _ = windows.find_by_end(start)
            # Windows are in microseconds and exclude their end. `find_numbers` takes nanoseconds.
            first, last = windows.tiles.find_numbers(np.array([start, end - 1]) * 1000).tolist()
            for tile in range(first, last + 1):
                groups_by_tile.setdefault(tile, set()).update(groups)
        return groups_by_tile

    def _assemble_windows(self, tiles: dict[int, Block]) -> dict[Window, Block]:
        """Return a block for each wanted window, compared with the one before if that is asked."""
        windows = self._job.windows
        question = self._question
        # The wanted groups had rows before, so this raises that the input changed if none is found.
        require_same_rows(tiles)
        if windows is None:
            return {None: tiles[0]}
        wanted_windows = {window for window in self._groups_by_window if window is not None}
        needed_windows = set(wanted_windows)
        if question.compares_windows:
            needed_windows |= {windows.find_by_end(start) for start, _ in wanted_windows}
        assembler = WindowAssembler(question, windows)
        all_windows = itertools.chain(
            (ended for tile in sorted(tiles) for ended in assembler.add(tile, tiles.pop(tile))),
            assembler.pop_ended_windows(),
        )
        blocks = {window: block for window, block in all_windows if window in needed_windows}
        if isinstance(question, WindowComparison):
            return {
                window: _compare_window(question, blocks, windows, window)
                for window in wanted_windows
            }
        require_same_rows(blocks.keys() == wanted_windows)
        return {window: blocks[window] for window in wanted_windows}


def select_groups(block: Block, groups: Collection[str], keep: bool = True) -> Block:
    """Return the groups of a block that have these keys or, unless `keep`, the others."""
    group_hashes = hash_group_keys(groups)
    return block.select_groups(lambda hashes: np.isin(hashes, group_hashes, invert=not keep))


def _compare_windows(
    question: WindowComparison,
    placed_blocks: dict[Place, Block],
    windows: EventWindows | None,
    coverage: Coverage | None,
) -> dict[Place, Block]:
    """Return the changes in each window that can be answered, and warn of the others.

    A window gets no answer if it, or the one before it, lies beyond the ends of the data: it is not
    *observed*. Nor does it if the data begins or ends inside one of the two: it is *partial*. Only
    the first and the last partial window are named in a warning.
    """
    blocks = {window: block for (window, _), block in placed_blocks.items() if window is not None}
    if windows is None or coverage is None or not blocks:
        return {}
    first_start, _ = min(blocks)
    last_start, _ = max(blocks)
    # The window after one with rows is compared too, even if it has no rows of its own.
    compared = {other for window in blocks for other in list_comparing_windows(windows, window)}
    observed = [
        (start, end)
        for start, end in sorted(compared)
        if is_observed(windows, start, first_start, last_start)
    ]
    if not observed:
        warn_once("no window has rows before it to be compared with; give a shorter window")
    partial_starts = coverage.find_partial_starts(windows)
    for start in partial_starts[:1] + partial_starts[-1:]:
        warn_once(describe_partial_window(start))
    return {
        Place((start, end)): _compare_window(question, blocks, windows, (start, end))
        for start, end in observed
        if start not in partial_starts
    }


def _compare_window(
    question: WindowComparison, blocks: dict[Span, Block], windows: EventWindows, window: Span
) -> Block:
    """Compare one window with the window before it. Either may have no block."""
    start, _ = window
    return compare_blocks(question, blocks.get(windows.find_by_end(start)), blocks.get(window))
