"""Merging saved sketches over time."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from beam_sketch.core._errors import MergeError, ParameterError
from beam_sketch.core._hashing import canonical, hash_value
from beam_sketch.core._sketch import held_keys, merges_in_any_order
from beam_sketch.core.times._timestamps import iso_time, micros_of
from beam_sketch.io._sketch_file import SavedSketch
from beam_sketch.plan.rows._windows import EventWindows, windows_asked
from beam_sketch.saved._files import SavedEntry
from beam_sketch.saved._groups import SavedGroups
from beam_sketch.saved._pooling import Pool, distinct_spans
from beam_sketch.saved._record import TYPES, joint_record
from beam_sketch.sketches.frequent import Changes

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
    windows = windows_asked(window, None, timezone)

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
            by = tuple(map(canonical, entry.by.values()))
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
    distinct, places = distinct_spans(entry.spans)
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
    return micros_of(entry.window_start), micros_of(entry.window_end)


def _target(span: _Span | None, windows: EventWindows, window: str, timezone: str | None) -> _Span:
    if span is None:
        raise ParameterError("window needs sketches that were saved by window")
    (tile,) = windows.tiles.number(np.array([span[0] * 1000])).tolist()
    ((start, end),) = windows.holding(tile)
    if span[1] > end:
        hint = "" if timezone else "; if it is of a time zone, give that as --timezone"
        raise MergeError(
            f"the window from {iso_time(span[0])} to {iso_time(span[1])} does not lie within one "
            f"window of {window}{hint}"
        )
    return start, end


def _merged(members: Sequence[SavedSketch], target: _Span | None) -> SavedSketch:
    # Equal windows are shards of one stretch of time. Ones that only overlap share rows.
    spans = sorted({span for span in map(_span, members) if span is not None})
    for earlier, later in pairwise(spans):
        if later[0] < earlier[1]:
            raise MergeError(
                f"the windows that start at {iso_time(earlier[0])} and {iso_time(later[0])} "
                "overlap, so merging would count rows twice"
            )
    knows_order = merges_in_any_order(members[0].sketch) or hasattr(members[0].sketch, "span")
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
    start, end = (None, None) if target is None else map(iso_time, target)
    return ordered[0]._replace(sketch=sketch, window_start=start, window_end=end)


def _require_one_kind_of_key(members: Sequence[SavedSketch]) -> None:
    """Where a file does not record the type of its keys, those that its sketches keep tell it."""
    if all(entry.counted.get(TYPES) for entry in members):
        return
    kinds = {frozenset(isinstance(key, str) for key in held_keys(e.sketch)) for e in members}
    if {frozenset([True]), frozenset([False])} <= kinds:
        raise MergeError(
            'cannot merge sketches with text keys and sketches with others: as keys, 7 and "7" '
            "differ; read the column as one type, as with derive and CAST"
        )
