"""Merging saved sketches over time.

The files of one merge, of which none may hold another's rows.

Merging the small groups of saved files where they lie, in columns.

What a saved sketch records of its meaning, so that only like sketches are merged.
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
from beam_sketch.core._hashing import canonicalize, hash_tuples, hash_value
from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import factorize, find_hashes, sort_by_code, sum_by_code
from beam_sketch.core._sketch import can_merge_in_any_order, get_example_keys
from beam_sketch.core._times import format_iso_time, parse_iso_time
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.plan.rows._groups import decode_group_key, hash_group_keys
from beam_sketch.plan.rows._windows import EventWindows, parse_windows
from beam_sketch.plan.state._grouped import ColumnarBlock, GroupedCountState, GroupedState
from beam_sketch.plan.state._grouped_rows import GroupedRowState
from beam_sketch.plan.state._saved_layouts import SummaryColumns
from beam_sketch.readers._paths import InputFile, find_files, is_local
from beam_sketch.readers._streams import guard_read, open_native
from beam_sketch.saved._files import SavedEntry, SavedGroups, is_like, read_entries
from beam_sketch.sketches.frequent import Changes
from beam_sketch.writers._sketch_file import SavedSketch
from beam_sketch.writers._targets import SKETCH_FILE, JobFiles


class Pool:
    """The entries of one merged window. A member is one group of one entry."""

    def __init__(self, entries: Sequence[SavedGroups], window: tuple[int, int] | None) -> None:
        entries, unfit = _in_one_form(entries)
        self._entries, self._window = entries, window
        members = np.concatenate([entry.groups.keys.hashes for entry in entries])
        codes, firsts = factorize(members)
        # By hash, as a file of format 2 has its groups in the order of their first rows.
        self.hashes, ranks = np.unique(members[firsts], return_inverse=True)
        self._codes = ranks.astype(codes.dtype)[codes]
        self._edges = np.cumsum([0, *map(len, entries)])
        self._order, self._starts = sort_by_code(self._codes, len(firsts))
        spans = [entry.spans for entry in entries if entry.spans is not None]
        self._spans = np.concatenate(spans) if spans else None
        self._unfit = self._codes[self._edges[len(entries) - unfit] :]
        fit = entries[: len(entries) - unfit]
        self._pools = all(_pools(entry, entries[0]) for entry in fit)
        summaries = [
            entry.grouped_state for entry in fit if isinstance(entry.grouped_state, SummaryColumns)
        ]
        self._combined = SummaryColumns.combined(summaries) if summaries and self._pools else None

    def apart(self, sketched: Array) -> Array:
        """The groups that merge as sketches, or are refused as such. Some have these hashes."""
        apart = find_hashes(np.unique(sketched), self.hashes) >= 0
        apart[self._unfit] = True
        several = np.diff(self._starts) > 1
        if not self._pools:
            if self._spans is not None and self._window is not None:
                several[self._codes[(self._spans != self._window).any(axis=1)]] = True
            return np.asarray(apart | several)
        apart[self._overlapping()] = apart[self._sharing_draws()] = True
        if self._combined is not None:
            apart |= find_hashes(self._combined.keys.hashes, self.hashes) < 0
        elif self._entries[0].question.later_passes and not self._entries[0].question.counts_items:
            sizes = [
                e.grouped_state.whole.sizes
                for e in self._entries
                if isinstance(e.grouped_state, GroupedRowState)
            ]
            rows = sum_by_code(self._codes, np.concatenate(sizes), len(self.hashes))
            apart |= rows > self._entries[0].question.max_small_group_rows
        return np.asarray(apart)

    def members(self, group: int) -> Iterator[SavedSketch]:
        for member in self._order[self._starts[group] : self._starts[group + 1]].tolist():
            place = int(np.searchsorted(self._edges, member, "right")) - 1
            yield from self._entries[place].build_sketches([member - int(self._edges[place])])

    def merged(self, apart: Array) -> Iterator[SavedGroups | SavedSketch]:
        """All the other groups, in the forms that a file may hold."""
        for entry in self._joined(apart):
            yield from entry.storable() if isinstance(entry, SavedGroups) else [entry]

    def _joined(self, apart: Array) -> Iterator[SavedGroups | SavedSketch]:
        if self._combined is not None:
            summaries = self._combined.select_groups(
                lambda hashes: ~apart[find_hashes(self.hashes, hashes)]
            )
            if len(summaries.keys):
                combined = dataclasses.replace(self._entries[0], grouped_state=summaries)
                yield combined.spanning(self._spans_of(summaries.keys.hashes))
            return
        kept = np.split(~apart[self._codes], self._edges[1:-1])
        entries = [e.only(own) for e, own in zip(self._entries, kept, strict=True) if own.any()]
        if not (entries and self._pools):
            yield from entries
            return
        first, question = entries[0], entries[0].question
        pieces = (
            entry.grouped_state
            for entry in entries
            if isinstance(entry.grouped_state, GroupedState)
        )
        held = functools.reduce(lambda one, other: one.concat(other), pieces)
        if isinstance(held, GroupedCountState):
            # Compacting would ready those that were pruned for a second pass.
            block = ColumnarBlock(GroupedCountState(held.width, (held.whole,)))
        else:
            block = ColumnarBlock(held).compact(question, final=True)
        sketches = block.get_sketches()
        spans = self._spans_of(hash_group_keys(sketches))
        for place, (group, sketch) in enumerate(sketches.items()):
            start, end = (
                (None, None) if spans is None else map(format_iso_time, spans[place].tolist())
            )
            yield SavedSketch(sketch, first.labelled(decode_group_key(group)), start, end)
        pooled = dataclasses.replace(first, grouped_state=block.grouped_state)
        yield pooled.spanning(self._spans_of(pooled.groups.keys.hashes))

    def _spans_of(self, hashes: Array) -> Array | None:
        """The window, or else from the first start of each group to its last end."""
        if self._spans is None:
            return None
        if self._window is not None:
            return np.broadcast_to(self._window, (len(hashes), 2))
        spans, starts = self._spans[self._order], self._starts[:-1]
        ends = np.minimum.reduceat(spans[:, 0], starts), np.maximum.reduceat(spans[:, 1], starts)
        return np.column_stack(ends)[find_hashes(self.hashes, hashes)]

    def _overlapping(self) -> Array:
        """The groups that have two windows which share some time, and are not the same."""
        if self._spans is None:
            return np.empty(0, np.int64)
        distinct, numbers = find_distinct_spans(self._spans)
        if (distinct[1:, 0] >= distinct[:-1, 1]).all():
            return np.empty(0, np.int64)
        order = np.lexsort((numbers, self._codes))
        codes, numbers, spans = self._codes[order], numbers[order], self._spans[order]
        follows = (codes[1:] == codes[:-1]) & (numbers[1:] != numbers[:-1])
        return np.asarray(codes[1:][follows & (spans[1:, 0] < spans[:-1, 1])])

    def _sharing_draws(self) -> Array:
        """The groups of which two rows drew the same, so that their samples are not independent."""
        owners, draws = [np.empty(0, np.int32)], [np.empty(0, np.uint64)]
        for entry, edge in zip(self._entries, self._edges, strict=False):
            if (
                marks := entry.grouped_state.list_draws()
            ) is not None and not entry.question.later_passes:
                owners.append(self._codes[edge + marks[0]])
                draws.append(marks[1].view(np.uint64))
        groups = np.concatenate(owners)
        codes, firsts = factorize(hash_tuples([groups.astype(np.uint64), np.concatenate(draws)]))
        return np.asarray(groups[firsts[sum_by_code(codes, UNIT_WEIGHTS, len(firsts)) > 1]])


def find_distinct_spans(spans: Array) -> tuple[Array, Array]:
    """In order, and the place among them of each."""
    codes, firsts = factorize(hash_tuples(list(spans.T.astype(np.uint64))))
    distinct, places = np.unique(spans[firsts], axis=0, return_inverse=True)
    return distinct, places.ravel()[codes]


def _in_one_form(entries: Sequence[SavedGroups]) -> tuple[list[SavedGroups], int]:
    """Summarize the rows of format 2 where they meet summaries.

    The count is that of the last entries, which hold the groups that could not be summarized.
    """
    if not any(isinstance(entry.grouped_state, SummaryColumns) for entry in entries):
        return list(entries), 0
    fit, unfit = [], []
    for entry in entries:
        reduced, left = entry.reduce()
        fit += reduced
        unfit += [entry.only(left)] if left.any() else []
    return fit + unfit, len(unfit)


def _pools(entry: SavedGroups, first: SavedGroups) -> bool:
    if not is_like(entry.question, first.question):
        return False
    if isinstance(entry.grouped_state, GroupedRowState) and isinstance(
        first.grouped_state, GroupedRowState
    ):
        rows, usual = entry.grouped_state.whole.rows, first.grouped_state.whole.rows
        own, alike = entry.question.merge_key(rows), rows.numbers.keys() == usual.numbers.keys()
        return alike and own is not None and own == first.question.merge_key(usual)
    if isinstance(entry.grouped_state, SummaryColumns) and isinstance(
        first.grouped_state, SummaryColumns
    ):
        return (
            entry.grouped_state.form.combines
            and entry.grouped_state.column_names == first.grouped_state.column_names
        )
    return isinstance(entry.grouped_state, GroupedCountState)


# The kind of value in each column of keys. Files from before there was a record lack even the name.
TYPES = "types"
# These hold values, and all the others the names of columns, which match in any case.
_VALUES = ("positive",)


def list_key_kinds(record: Mapping[str, Any]) -> list[str | None]:
    """List the kind of value in each column of the key, with None where it was not recorded."""
    types = record.get(TYPES, {})
    return [types.get(name.lower()) for name in record.get("fields", ())]


def joint_record(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> dict[str, Any]:
    """All that either says. They must agree wherever both say something."""
    for name in (name for name in ours if name in theirs and name != TYPES):
        spelt = {
            str(own[name]) if name in _VALUES else str(own[name]).lower() for own in (ours, theirs)
        }
        if len(spelt) > 1 and not (name == "fields" and "[]" in spelt):
            raise MergeError(
                f"cannot merge sketches of different things: {name} is {ours[name]!r} in one, and "
                f"{theirs[name]!r} in another"
            )
    if TYPES not in ours and TYPES not in theirs:
        return {**theirs, **ours}
    types = dict(ours.get(TYPES, {}))
    for column, kind in theirs.get(TYPES, {}).items():
        if types.setdefault(column, kind) != kind:
            raise MergeError(
                f"cannot merge sketches in which {column!r} holds {types[column]} and {kind}: as "
                'keys, 7 and "7" differ; read the column as one type, as with derive and CAST'
            )
    return {**theirs, **ours, TYPES: types}


_Span = tuple[int, int]
_CHANGES = (
    "the spikes of several windows do not add up to those of a longer one, as each was compared "
    "with its own neighbour; run spikes with the longer window"
)


def roll_up(
    entries: Iterable[SavedEntry], window: str | None, timezone: str | None = None
) -> Iterator[SavedEntry]:
    """One sketch for each key and `window`, or for each key over all time."""
    if timezone is not None and window is None:
        raise ParameterError("timezone needs window")
    windows = parse_windows(window, None, timezone)

    @functools.cache
    def target(span: _Span | None) -> _Span | None:
        return None if windows is None else _target(span, windows, str(window), timezone)

    single: dict[_Span | None, dict[int, list[SavedSketch]]] = defaultdict(dict)
    many: dict[_Span | None, list[SavedGroups]] = defaultdict(list)
    labels, record = None, dict[str, Any]()
    for entry in entries:
        labels = list(entry.labels) if labels is None else labels
        if list(entry.labels) != labels:
            raise MergeError(
                f"cannot merge sketches labelled by {labels} and by {list(entry.labels)}"
            )
        record = joint_record(record, entry.counted)
        if isinstance(entry, SavedSketch):
            by = tuple(map(canonicalize, entry.by.values()))
            key = hash_value(by[0] if len(by) == 1 else by)
            single[target(_span(entry))].setdefault(key, []).append(entry)
        else:
            for own, some in _by_target(entry, target):
                many[own].append(some)
    for own in {**single, **many}:
        for entry in _of_window(single[own], many[own], own):
            if isinstance(entry, SavedSketch):
                yield entry._replace(counted=record)
            else:
                yield entry.counting(record)


def _by_target(
    entry: SavedGroups, target: Callable[[_Span | None], _Span | None]
) -> Iterator[tuple[_Span | None, SavedGroups]]:
    if entry.spans is None:
        yield target(None), entry
        return
    distinct, places = find_distinct_spans(entry.spans)
    targets = [target((start, end)) for start, end in distinct.tolist()]
    for own in dict.fromkeys(targets):
        yield own, entry.only(np.array([other == own for other in targets])[places])


def _of_window(
    single: dict[int, list[SavedSketch]], many: list[SavedGroups], target: _Span | None
) -> Iterator[SavedEntry]:
    if many:
        pool = Pool(many, target)
        apart = pool.apart(np.fromiter(single, np.uint64, len(single)))
        for group in np.flatnonzero(apart).tolist():
            yield _merged([*single.pop(int(pool.hashes[group]), ()), *pool.members(group)], target)
        yield from pool.merged(apart)
    for members in single.values():
        yield _merged(members, target)


def _span(entry: SavedSketch) -> _Span | None:
    if entry.window_start is None or entry.window_end is None:
        return None
    return parse_iso_time(entry.window_start), parse_iso_time(entry.window_end)


def _target(span: _Span | None, windows: EventWindows, window: str, timezone: str | None) -> _Span:
    if span is None:
        raise ParameterError("window needs sketches that were saved by window")
    (tile,) = windows.tiles.find_numbers(np.array([span[0] * 1000])).tolist()
    ((start, end),) = windows.list_containing(tile)
    if span[1] > end:
        hint = "" if timezone else "; if it is of a time zone, give that as --timezone"
        raise MergeError(
            f"the window from {format_iso_time(span[0])} to {format_iso_time(span[1])} does not lie within one "
            f"window of {window}{hint}"
        )
    return start, end


def _merged(members: Sequence[SavedSketch], target: _Span | None) -> SavedSketch:
    # Equal windows are shards of one stretch of time. Ones that only overlap share rows.
    spans = sorted({span for span in map(_span, members) if span is not None})
    for earlier, later in pairwise(spans):
        if later[0] < earlier[1]:
            raise MergeError(
                f"the windows that start at {format_iso_time(earlier[0])} and {format_iso_time(later[0])} "
                "overlap, so merging would count rows twice"
            )
    knows_order = can_merge_in_any_order(members[0].sketch) or hasattr(members[0].sketch, "span")
    if not knows_order and len(members) > max(len(spans), 1):
        raise MergeError("ordered sketches merge only where their windows tell their order")
    ordered = sorted(members, key=lambda e: (getattr(e.sketch, "span", None) or (), _span(e) or ()))
    _require_one_kind_of_key(ordered)
    sketch = ordered[0].sketch
    target = target or ((spans[0][0], spans[-1][1]) if spans else None)
    # Even one alone cannot stand for a longer window.
    if isinstance(sketch, Changes) and spans and spans != [target]:
        raise MergeError(_CHANGES)
    for entry in ordered[1:]:
        sketch.merge(entry.sketch)
    start, end = (None, None) if target is None else map(format_iso_time, target)
    return ordered[0]._replace(sketch=sketch, window_start=start, window_end=end)


def _require_one_kind_of_key(members: Sequence[SavedSketch]) -> None:
    """Where a file does not record the type of its keys, those that its sketches keep tell it."""
    if all(entry.counted.get(TYPES) for entry in members):
        return
    kinds = {frozenset(isinstance(key, str) for key in get_example_keys(e.sketch)) for e in members}
    if {frozenset([True]), frozenset([False])} <= kinds:
        raise MergeError(
            'cannot merge sketches with text keys and sketches with others: as keys, 7 and "7" '
            "differ; read the column as one type, as with derive and CAST"
        )


# So many fit the last record of a file. The earliest are forgotten first.
_MOST_SOURCES = 50_000


def read_entries_to_merge(paths: Sequence[str], target: str) -> tuple[list[SavedEntry], list[str]]:
    """The sketches in some files, and the identities of the files that first held them.

    An earlier result at `target` is passed over if all that it was made of is here again. Any
    other input is refused as the target.
    """
    found: dict[InputFile, tuple[list[SavedEntry], list[str]]] = {}
    for file in find_files(paths):
        sources: list[str] = []
        found[file] = list(read_entries(file, sources)), sources
    merged = {file: sources for file, (_, sources) in found.items() if sources}
    identities = {file: merged.get(file) or [_identity(file)] for file in found}
    for file in [file for file in merged if _is_at(file, target)]:
        others = {own for other in found if other != file for own in identities[other]}
        if others.issuperset(merged[file]):
            del found[file], merged[file]
    holders = {own: file for file, sources in merged.items() for own in sources}
    for file in found:
        for holder in (holders[own] for own in identities[file] if holders.get(own, file) != file):
            raise MergeError(
                f"{holder.name} was merged from sketches that are also in {file.name}, so their "
                "rows would count twice; leave out one of the two"
            )
    if target:
        files = JobFiles()
        files.add_inputs(file.path for file in found)
        files.add_output(target, SKETCH_FILE)
    entries = [entry for own, _ in found.values() for entry in own]
    return entries, [own for file in found for own in identities[file]][-_MOST_SOURCES:]


def _identity(file: InputFile) -> str:
    """Of its contents and its folder's and its own name, as two quiet days can be alike."""
    name = "/".join(os.path.abspath(file.path).split(os.sep)[-2:])
    digest = hashlib.blake2b(os.fsencode(name), digest_size=8)
    with guard_read(file), open_native(file) as stream:
        while chunk := stream.read(2**20):
            digest.update(chunk)
    return digest.hexdigest()


def _is_at(file: InputFile, target: str) -> bool:
    if is_local(file.path):
        return os.path.realpath(file.path) == os.path.realpath(os.path.expanduser(target))
    return file.path == target
