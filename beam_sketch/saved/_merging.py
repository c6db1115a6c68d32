"""The `merge` command: rolling saved sketches up over time, group by group.

`read_entries_to_merge` reads the files, and refuses any that holds another's rows. `roll_up` sorts
their entries into the merged windows. There a `_Pool` merges the small groups where they lie, in
columns. Each group that it cannot take goes to `_merge_sketches`, which also gives the errors.

A *record* is the `counted` mapping of a saved sketch. It says what was counted, so that only like
sketches are merged.

An *entry* is a `SavedGroups` of `_files.py`: one sketch, or many groups in columns. A *span* is the
(start, end) of a saved window, in microseconds. A *target* window is the one that some spans are
merged into, or None for all time.

Groups in columns are held as counters, as rows, or as *summaries*, which are the states of their
sketches as tables. A file of *format 2* is from an earlier release, and has all the rows of a small
group where a newer one may have its summary.
"""

import dataclasses
import functools
import hashlib
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from beam_sketch.core._errors import MergeError, ParameterError
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import factorize, find_hashes, sort_by_code, sum_by_code
from beam_sketch.core._sketch import can_merge_in_any_order, get_example_keys
from beam_sketch.core._times import format_iso_time
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.plan.rows._groups import decode_group_key, hash_group_keys
from beam_sketch.plan.rows._windows import EventWindows, Span, Window, parse_windows
from beam_sketch.plan.state._grouped import (
    ColumnarBlock,
    GroupedCountState,
    GroupedState,
    SummaryColumns,
)
from beam_sketch.plan.state._grouped_rows import GroupedRowState
from beam_sketch.readers._paths import InputFile, find_files, is_local
from beam_sketch.readers._streams import guard_read, open_native
from beam_sketch.saved._files import (
    ColumnarGroups,
    SavedGroups,
    SingleGroup,
    are_alike,
    format_span,
    parse_span,
    read_entries,
)
from beam_sketch.sketches.frequent import Changes
from beam_sketch.writers._sketch_file import SavedSketch
from beam_sketch.writers._targets import SKETCH_FILE, JobFiles

# In a record: the kind of value in each column of keys. The oldest files do not have it.
_TYPES = "types"
# These fields of a record hold values. All others hold names of columns, which match in any case.
_CASE_SENSITIVE_FIELDS = ("positive",)
# A source takes 19 bytes (16 hex digits, two quotes and a comma), so this many fit into the 1 MiB
# of a file's last record. Those listed first are forgotten first.
_MAX_SOURCES = 50_000


def roll_up(
    entries: Iterable[SavedGroups], window: str | None, timezone: str | None = None
) -> Iterator[SavedGroups]:
    """Merge entries into one sketch for each group and `window`, or else over all time.

    Every entry that is yielded has the joined record of all. The single sketches of the input may
    be changed, as others are merged into them.
    """
    if timezone is not None and window is None:
        raise ParameterError("timezone needs window")
    # Merged windows never slide.
    windows = parse_windows(window, every=None, timezone=timezone)

    @functools.cache
    def find_target(span: Window) -> Window:
        """Return the merged window that a span goes into. None stands for all time."""
        if windows is None:
            return None
        return _find_enclosing_window(span, windows, str(window), timezone)

    # For each merged window, its single sketches by the hash of their group, and its other entries.
    sketches: dict[Window, dict[int, list[SavedSketch]]] = defaultdict(dict)
    columnar: dict[Window, list[ColumnarGroups]] = defaultdict(list)
    labels = None
    record: dict[str, Any] = {}
    for entry in entries:
        if labels is None:
            labels = entry.labels
        elif entry.labels != labels:
            raise MergeError(f"cannot merge sketches labelled by {labels} and by {entry.labels}")
        record = _join_records(record, entry.counted)
        for target, part in _split_by_target(entry, find_target):
            if isinstance(part, SingleGroup):
                sketches[target].setdefault(part.hash_group(), []).append(part.saved)
            elif isinstance(part, ColumnarGroups):
                columnar[target].append(part)
    for target in dict.fromkeys([*sketches, *columnar]):
        for entry in _merge_window(sketches[target], columnar[target], target):
            yield entry.with_counted(record)


def _find_enclosing_window(
    span: Window, windows: EventWindows, window: str, timezone: str | None
) -> Span:
    """Return the one of `windows` that a span lies in. The last two arguments are for the error."""
    if span is None:
        raise ParameterError("window needs sketches that were saved by window")
    span_start, span_end = span
    # `find_numbers` takes nanoseconds. These windows do not overlap, so a tile lies in just one.
    (tile,) = windows.tiles.find_numbers(np.array([span_start * 1000])).tolist()
    ((start, end),) = windows.list_containing(tile)
    if span_end > end:
        hint = "" if timezone else "; if it is of a time zone, give that as --timezone"
        raise MergeError(
            f"the window from {format_iso_time(span_start)} to {format_iso_time(span_end)} "
            f"does not lie within one window of {window}{hint}"
        )
    return start, end


def _split_by_target(
    entry: SavedGroups, find_target: Callable[[Window], Window]
) -> Iterator[tuple[Window, SavedGroups]]:
    """Yield each merged window that an entry's groups go into, with those groups."""
    if entry.spans is None:
        yield find_target(None), entry
        return
    if len(entry.spans) == 1:
        ((start, end),) = entry.spans.tolist()
        yield find_target((start, end)), entry
        return
    distinct_spans, span_numbers = find_distinct_spans(entry.spans)
    targets = [find_target((start, end)) for start, end in distinct_spans.tolist()]
    for target in dict.fromkeys(targets):
        is_in_target = np.array([other == target for other in targets])
        yield target, entry.select(is_in_target[span_numbers])


def find_distinct_spans(spans: Array) -> tuple[Array, Array]:
    """Return the distinct spans in order, and for each span its index among them.

    Both arrays of spans have the shape (spans, 2), and the order is by start and then by end.
    """
    if len(spans) == 1:
        return spans, np.zeros(1, np.int64)
    # Hashing first leaves only a few rows for the slow sort.
    codes, first_rows = factorize(hash_tuples(list(spans.T.astype(np.uint64))))
    distinct_spans, ranks = np.unique(spans[first_rows], axis=0, return_inverse=True)
    return distinct_spans, ranks.ravel()[codes]


def _merge_window(
    sketches: dict[int, list[SavedSketch]], columnar: list[ColumnarGroups], target: Window
) -> Iterator[SavedGroups]:
    """Merge all that goes into one window. `sketches` is keyed by the hashes of the groups.

    A group that is both there and in `columnar` is taken out of `sketches`, and merged with its
    members in columns. What then remains in `sketches` is merged last.
    """
    if columnar:
        pool = _Pool(columnar, target)
        needs_sketch = pool.find_groups_to_sketch(np.fromiter(sketches, np.uint64, len(sketches)))
        for group in np.flatnonzero(needs_sketch).tolist():
            members = [*sketches.pop(int(pool.hashes[group]), ()), *pool.build_members(group)]
            yield _merge_sketches(members, target)
        yield from pool.merge_others(needs_sketch)
    for members in sketches.values():
        yield _merge_sketches(members, target)


def _merge_sketches(members: Sequence[SavedSketch], target: Window) -> SingleGroup:
    """Merge the sketches of one group. Without a `target`, the result spans all their windows.

    The members are merged in order of time, into the earliest, which is changed. An *ordered*
    sketch is one whose result depends on that order. Unless it knows its own times, each member
    must have a window of its own.
    """
    # Equal windows are shards of one stretch of time. Windows that only overlap share rows.
    spans = sorted({span for span in map(parse_span, members) if span is not None})
    for (earlier_start, earlier_end), (later_start, _) in pairwise(spans):
        if later_start < earlier_end:
            raise MergeError(
                f"the windows that start at {format_iso_time(earlier_start)} and "
                f"{format_iso_time(later_start)} overlap, so merging would count rows twice"
            )
    # An ordered sketch that has a `span` knows the times of its own first and last events.
    knows_order = can_merge_in_any_order(members[0].sketch) or hasattr(members[0].sketch, "span")
    if not knows_order and len(members) > max(len(spans), 1):
        raise MergeError("ordered sketches merge only where their windows tell their order")
    members = sorted(
        members,
        key=lambda saved: (getattr(saved.sketch, "span", None) or (), parse_span(saved) or ()),
    )
    _require_one_kind_of_key(members)
    if target is None and spans:
        target = (spans[0][0], spans[-1][1])
    first, *others = members
    # Not even one sketch of changes can stand for a longer window than its own.
    if isinstance(first.sketch, Changes) and spans and spans != [target]:
        raise MergeError(
            "the spikes of several windows do not add up to those of a longer one, as each was "
            "compared with its own neighbour; run spikes with the longer window"
        )
    for other in others:
        first.sketch.merge(other.sketch)
    start, end = format_span(target)
    return SingleGroup(first._replace(window_start=start, window_end=end))


def _require_one_kind_of_key(members: Sequence[SavedSketch]) -> None:
    """Refuse to merge text keys with others, where no record tells their type but the keys do."""
    if all(saved.counted.get(_TYPES) for saved in members):
        return
    # For each sketch: {True} if its example keys are all text, and {False} if none is.
    text_flags = [
        {isinstance(key, str) for key in get_example_keys(saved.sketch)} for saved in members
    ]
    if {True} in text_flags and {False} in text_flags:
        raise MergeError(
            'cannot merge sketches with text keys and sketches with others: as keys, 7 and "7" '
            "differ; read the column as one type, as with derive and CAST"
        )


class _Pool:
    """The entries in columns that go into one merged window.

    A *member* is one group of one entry. Members are numbered through the entries, in order. The
    members that have the same key make one merged group, and those groups are numbered too.

    For example, entries with the keys (a, b) and (b, c) have the members 0 to 3. If the hashes rise
    from a to c, `_entry_starts` is [0, 2, 4], `_member_groups` is [0, 1, 1, 2], and `_group_starts`
    is [0, 1, 3, 4].
    """

    def __init__(self, entries: Sequence[ColumnarGroups], window: Window) -> None:
        # The groups that could not be summarized go last, and will merge as sketches.
        usable, unsummarized = _convert_to_one_layout(entries)
        self._entries = [*usable, *unsummarized]
        self._window = window
        # The number of the first member of each entry, and then the number of members.
        self._entry_starts = np.cumsum([0, *map(len, self._entries)])
        self._first_unsummarized = int(self._entry_starts[len(usable)])

        member_hashes = np.concatenate([entry.groups.keys.hashes for entry in self._entries])
        codes, first_members = factorize(member_hashes)
        # The hash of each group. They are sorted, because a file of format 2 has its groups in the
        # order of their first rows, which the merged file must not tell.
        self.hashes, ranks = np.unique(member_hashes[first_members], return_inverse=True)
        # The group of each member.
        self._member_groups = ranks.astype(codes.dtype)[codes]
        # The members in order of their groups, and where the run of each group starts.
        self._members_by_group, self._group_starts = sort_by_code(
            self._member_groups, len(self.hashes)
        )
        # Either all entries have windows or none has. `_member_spans` has the shape (members, 2).
        spans = [entry.spans for entry in self._entries if entry.spans is not None]
        self._member_spans = np.concatenate(spans) if spans else None

        self._can_merge_columns = all(_can_merge_columns(entry, usable[0]) for entry in usable)
        states = [entry.grouped_state for entry in usable]
        summaries = [state for state in states if isinstance(state, SummaryColumns)]
        # Summaries are merged at once, as only that shows which of their groups need a sketch.
        self._merged_summaries = None
        if summaries and self._can_merge_columns:
            self._merged_summaries = SummaryColumns.combine(summaries)

    def find_groups_to_sketch(self, sketched_hashes: Array) -> Array:
        """Return a mask of the groups that must merge as sketches, or be refused as sketches.

        `sketched_hashes` are those of the groups that have a sketch in some other entry.

        A group that cannot be merged at all is flagged too, so that `_merge_sketches` gives the
        error.
        """
        needs_sketch: Array = find_hashes(np.unique(sketched_hashes), self.hashes) >= 0
        needs_sketch[self._member_groups[self._first_unsummarized :]] = True
        if not self._can_merge_columns:
            # Only a lone member can stay in columns, and only if its window stays as it is.
            needs_sketch |= np.diff(self._group_starts) > 1
            if self._member_spans is not None and self._window is not None:
                is_widened = (self._member_spans != self._window).any(axis=1)
                needs_sketch[self._member_groups[is_widened]] = True
            return needs_sketch
        needs_sketch[self._find_overlapping_groups()] = True
        needs_sketch[self._find_groups_sharing_draws()] = True
        question = self._entries[0].question
        if self._merged_summaries is not None:
            # `combine` has left out the groups whose merged summary no longer fits the layout.
            needs_sketch |= find_hashes(self._merged_summaries.keys.hashes, self.hashes) < 0
        elif question.later_passes and not question.counts_items:
            # Merged as rows, a group over this limit would become a sketch of the first pass only,
            # as no later pass follows. So each member is sketched alone, with all its passes.
            needs_sketch |= self._count_group_rows() > question.max_small_group_rows
        return needs_sketch

    def build_members(self, group: int) -> Iterator[SavedSketch]:
        """Yield the sketch of each member of a group."""
        start, end = self._group_starts[group : group + 2]
        for member in self._members_by_group[start:end].tolist():
            entry_number = int(np.searchsorted(self._entry_starts, member, "right")) - 1
            number_in_entry = member - int(self._entry_starts[entry_number])
            yield from self._entries[entry_number].build_sketches([number_in_entry])

    def merge_others(self, needs_sketch: Array) -> Iterator[SavedGroups]:
        """Merge the groups that a mask does not flag, and yield entries that a file may hold."""
        if self._merged_summaries is not None:
            yield from self._select_summaries(self._merged_summaries, needs_sketch)
            return
        # For each entry, a mask of its members that stay in columns.
        masks = np.split(~needs_sketch[self._member_groups], self._entry_starts[1:-1])
        entries = [
            entry.select(mask)
            for entry, mask in zip(self._entries, masks, strict=True)
            if mask.any()
        ]
        if entries and self._can_merge_columns:
            yield from self._merge_states(entries)
        else:
            for entry in entries:
                yield from entry.reduce_or_sketch()

    def _select_summaries(
        self, summaries: SummaryColumns, needs_sketch: Array
    ) -> Iterator[SavedGroups]:
        """Yield entries for those of the merged summaries that the mask does not flag."""
        summaries = summaries.select_groups(
            lambda hashes: ~needs_sketch[find_hashes(self.hashes, hashes)]
        )
        if len(summaries.keys):
            entry = dataclasses.replace(self._entries[0], grouped_state=summaries)
            yield from entry.with_spans(self._find_spans(summaries.keys.hashes)).reduce_or_sketch()

    def _merge_states(self, entries: Sequence[ColumnarGroups]) -> Iterator[SavedGroups]:
        """Merge rows or counters as a job would. A group that outgrows its rows gets a sketch."""
        first = entries[0]
        states = [entry.grouped_state for entry in entries]
        state = functools.reduce(
            lambda total, other: total.concat(other),
            (state for state in states if isinstance(state, GroupedState)),
        )
        if isinstance(state, GroupedCountState):
            # `compact` would ready the pruned groups for a second pass, which will not come.
            block = ColumnarBlock(state.with_counters(state.merge_pieces()))
        else:
            block = ColumnarBlock(state).compact(first.question, final=True)
        sketches = block.get_sketches()
        spans = self._find_spans(hash_group_keys(sketches))
        for number, (group, sketch) in enumerate(sketches.items()):
            start, end = format_span(None if spans is None else spans[number].tolist())
            by = first.name_values(decode_group_key(group))
            yield SingleGroup(SavedSketch(sketch, by, start, end))
        entry = dataclasses.replace(first, grouped_state=block.grouped_state)
        yield from entry.with_spans(self._find_spans(entry.groups.keys.hashes)).reduce_or_sketch()

    def _find_spans(self, hashes: Array) -> Array | None:
        """Return the merged span of each group with these hashes.

        That is the pool's window or, over all time, from the group's first start to its last end.
        """
        if self._member_spans is None:
            return None
        if self._window is not None:
            return np.broadcast_to(self._window, (len(hashes), 2))
        spans = self._member_spans[self._members_by_group]
        # `reduceat` needs runs that are not empty, and every group has a member.
        first_starts = np.minimum.reduceat(spans[:, 0], self._group_starts[:-1])
        last_ends = np.maximum.reduceat(spans[:, 1], self._group_starts[:-1])
        return np.column_stack([first_starts, last_ends])[find_hashes(self.hashes, hashes)]

    def _count_group_rows(self) -> Array:
        """Return how many rows each group has in all, if every entry holds rows."""
        sizes = [
            entry.grouped_state.merge_pieces().sizes
            for entry in self._entries
            if isinstance(entry.grouped_state, GroupedRowState)
        ]
        return sum_by_code(self._member_groups, np.concatenate(sizes), len(self.hashes))

    def _find_overlapping_groups(self) -> Array:
        """Return the groups that have two windows which share some time but are not the same."""
        if self._member_spans is None:
            return np.empty(0, np.int64)
        distinct_spans, span_numbers = find_distinct_spans(self._member_spans)
        # If each span starts after the one before it has ended, no group can have an overlap.
        if (distinct_spans[1:, 0] >= distinct_spans[:-1, 1]).all():
            return np.empty(0, np.int64)
        # Sort the members by group and span, and compare each with the one before it.
        order = np.lexsort((span_numbers, self._member_groups))
        groups = self._member_groups[order]
        span_numbers = span_numbers[order]
        spans = self._member_spans[order]
        is_next_span = (groups[1:] == groups[:-1]) & (span_numbers[1:] != span_numbers[:-1])
        return np.asarray(groups[1:][is_next_span & (spans[1:, 0] < spans[:-1, 1])])

    def _find_groups_sharing_draws(self) -> Array:
        """Return the groups in which two rows have the same draw. A group may be listed repeatedly.

        A row's *draw* is the origin of the random number that decides whether a sample keeps it.
        Members that share draws are not independent samples, so it is left to their sketches to
        decide whether they merge.
        """
        group_arrays = [np.empty(0, np.int32)]
        draw_arrays = [np.empty(0, np.uint64)]
        for entry, first_member in zip(self._entries, self._entry_starts, strict=False):
            # This is (the group in the entry, the draw) for each row, or None if rows draw nothing.
            entry_draws = entry.grouped_state.list_draws()
            if entry_draws is not None and not entry.question.later_passes:
                members, draws = entry_draws
                group_arrays.append(self._member_groups[first_member + members])
                draw_arrays.append(draws.view(np.uint64))
        groups = np.concatenate(group_arrays)
        pair_hashes = hash_tuples([groups.astype(np.uint64), np.concatenate(draw_arrays)])
        codes, first_rows = factorize(pair_hashes)
        is_repeated = sum_by_code(codes, UNIT_WEIGHTS, len(first_rows)) > 1
        return np.asarray(groups[first_rows[is_repeated]])


def _convert_to_one_layout(
    entries: Sequence[ColumnarGroups],
) -> tuple[list[ColumnarGroups], list[ColumnarGroups]]:
    """Summarize the rows in files of format 2, if they are to meet the summaries of newer files.

    Return the entries that are in one layout, and entries of the groups that have no summary.
    """
    if not any(isinstance(entry.grouped_state, SummaryColumns) for entry in entries):
        return list(entries), []
    usable = []
    unsummarized = []
    for entry in entries:
        reduced, needs_sketch = entry.reduce()
        usable += reduced
        if needs_sketch.any():
            unsummarized.append(entry.select(needs_sketch))
    return usable, unsummarized


def _can_merge_columns(entry: ColumnarGroups, first: ColumnarGroups) -> bool:
    """Tell whether an entry can merge with the first of its pool without making sketches."""
    if not are_alike(entry.question, first.question):
        return False
    state = entry.grouped_state
    first_state = first.grouped_state
    if isinstance(state, GroupedRowState) and isinstance(first_state, GroupedRowState):
        rows = state.merge_pieces().rows
        first_rows = first_state.merge_pieces().rows
        # The question says what saved rows must agree in to be joined. None forbids joining them.
        merge_key = entry.question.merge_key(rows)
        if merge_key is None or rows.numbers.keys() != first_rows.numbers.keys():
            return False
        return bool(merge_key == first.question.merge_key(first_rows))
    if isinstance(state, SummaryColumns) and isinstance(first_state, SummaryColumns):
        return state.can_combine_with(first_state)
    return isinstance(state, GroupedCountState)


def list_key_kinds(
    record: Mapping[str, Any], columns: Iterable[str] | None = None
) -> list[str | None]:
    """List the kind of value, such as "text", in each column of the key, or in `columns`.

    A kind is None if the record does not tell it.
    """
    types = record.get(_TYPES, {})
    names = record.get("fields", ()) if columns is None else columns
    return [types.get(name.lower()) for name in names]


def _join_records(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """Return all that either record says. They must agree wherever both say something."""
    for name in first:
        if name in second and name != _TYPES and not _is_same(name, first[name], second[name]):
            raise MergeError(
                f"cannot merge sketches of different things: {name} is {first[name]!r} in one, and "
                f"{second[name]!r} in another"
            )
    if _TYPES not in first and _TYPES not in second:
        return {**second, **first}
    types = dict(first.get(_TYPES, {}))
    for column, kind in second.get(_TYPES, {}).items():
        if types.setdefault(column, kind) != kind:
            raise MergeError(
                f"cannot merge sketches in which {column!r} holds {types[column]} and {kind}: as "
                'keys, 7 and "7" differ; read the column as one type, as with derive and CAST'
            )
    return {**second, **first, _TYPES: types}


def _is_same(name: str, first: Any, second: Any) -> bool:
    """Tell whether two records agree in the field with this name."""
    texts = {str(first), str(second)}
    if name not in _CASE_SENSITIVE_FIELDS:
        texts = {text.lower() for text in texts}
    # A sketch that was merged from other sketches' bytes has no fields, and agrees with any.
    return len(texts) == 1 or (name == "fields" and "[]" in texts)


def read_entries_to_merge(paths: Sequence[str], target: str) -> tuple[list[SavedGroups], list[str]]:
    """Return the entries of some files, and their sources.

    A *source* identifies a file that a job wrote. A merged file lists all its sources, so that a
    later merge can refuse to count one twice. An earlier result at `target` is passed over if all
    its sources are among the other files. Any other input is refused as the target.

    Here `target` is the path of the merged file, or empty if there is none to check.
    """
    entries_by_file: dict[InputFile, list[SavedGroups]] = {}
    merged_files: dict[InputFile, list[str]] = {}
    for file in find_files(paths):
        listed_sources: list[str] = []
        entries_by_file[file] = list(read_entries(file, listed_sources))
        if listed_sources:
            merged_files[file] = listed_sources
    sources = {file: merged_files.get(file) or [_identify_file(file)] for file in entries_by_file}

    for file in [file for file in merged_files if _is_at(file, target)]:
        other_sources = {source for other in sources if other != file for source in sources[other]}
        if other_sources.issuperset(sources[file]):
            del entries_by_file[file], merged_files[file], sources[file]
    _refuse_shared_sources(sources, merged_files)
    if target:
        job_files = JobFiles()
        job_files.add_inputs(file.path for file in entries_by_file)
        job_files.add_output(target, SKETCH_FILE)

    all_entries = [entry for entries in entries_by_file.values() for entry in entries]
    all_sources = [source for file_sources in sources.values() for source in file_sources]
    return all_entries, all_sources[-_MAX_SOURCES:]


def _refuse_shared_sources(
    sources: Mapping[InputFile, list[str]], merged_files: Iterable[InputFile]
) -> None:
    """Refuse a merged file if one of its sources is another input, or went into another input."""
    merged_into = {source: file for file in merged_files for source in sources[file]}
    for file, file_sources in sources.items():
        for source in file_sources:
            merged_file = merged_into.get(source, file)
            if merged_file != file:
                raise MergeError(
                    f"{merged_file.name} was merged from sketches that are also in {file.name}, so "
                    "their rows would count twice; leave out one of the two"
                )


def _identify_file(file: InputFile) -> str:
    """Return the source of a file: a hash of its contents, its name and its folder's name.

    Two quiet days can give files with the same bytes, and only their names tell them apart.
    """
    name = "/".join(os.path.abspath(file.path).split(os.sep)[-2:])
    digest = hashlib.blake2b(os.fsencode(name), digest_size=8)
    with guard_read(file), open_native(file) as stream:
        while data := stream.read(2**20):
            digest.update(data)
    return digest.hexdigest()


def _is_at(file: InputFile, target: str) -> bool:
    """Tell whether `target` is the path of this file."""
    if is_local(file.path):
        return os.path.realpath(file.path) == os.path.realpath(os.path.expanduser(target))
    return file.path == target
