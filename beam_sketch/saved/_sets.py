"""Intersections and differences of saved Theta sketches, group by group and window by window."""

import dataclasses
import datetime as dt
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from beam_sketch.core._arrow import from_texts
from beam_sketch.core._errors import MergeError, ParameterError
from beam_sketch.core._hashing import canonicalize, hash_tuples, hash_value
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, find_hashes
from beam_sketch.core._results import GroupListing
from beam_sketch.core._times import format_iso_time, parse_iso_time
from beam_sketch.core._views import BOUNDED_COLUMNS, DATASKETCHES_COLUMN
from beam_sketch.plan.state._grouped_rows import GroupedRowState
from beam_sketch.readers._paths import find_files
from beam_sketch.saved._files import SavedEntry, SavedGroups, read_entries
from beam_sketch.saved._merging import TYPES, find_distinct_spans
from beam_sketch.sketches.distinct import (
    HASH_COLUMN,
    GroupedTheta,
    GroupHasher,
    ThetaSketch,
    as_grouped_theta,
)
from beam_sketch.writers._sketch_file import SavedSketch

_AT = re.compile(r"(.+)@(\d{4}-\d\d-\d\d(?:[T ][\d:.]+(?:Z|[-+][\d:]+)?)?)")


def read_paths(paths: Iterable[str]) -> Iterator[SavedEntry]:
    """Those of some files. `PATH@TIME` gives only the window that starts then."""
    plain = []
    for path in paths:
        if (match := _AT.fullmatch(path)) and not _exists(path):
            yield from _of_window(*match.groups())
        else:
            plain.append(path)
    for file in find_files(plain) if plain else ():
        yield from read_entries(file)


def _exists(path: str) -> bool:
    try:
        return bool(find_files([path]))
    except (OSError, ValueError):
        return False


def _of_window(path: str, time: str) -> Iterator[SavedEntry]:
    try:
        given = dt.datetime.fromisoformat(time)
    except ValueError:
        raise ParameterError(f"{time!r} is no time; write it as in 2024-01-31T06:00:00Z") from None
    in_utc = given.astimezone(dt.UTC) if given.tzinfo else given
    start, starts = parse_iso_time(in_utc.replace(tzinfo=None).isoformat()), set[int]()
    for entry in read_paths([path]):
        if (spans := _spans(entry)) is None:
            raise ParameterError(f"{path} was not saved by window, so @{time} picks none")
        starts.update(np.unique(spans[:, 0]).tolist())
        if (kept := spans[:, 0] == start).any():
            yield entry.only(kept) if isinstance(entry, SavedGroups) else entry
    if start not in starts:
        nearest = sorted(starts, key=lambda own: abs(own - start))[:1]
        hints = (f"; the nearest starts at {format_iso_time(own)}" for own in nearest)
        raise ParameterError(
            "".join([f"no window of {path} starts at {format_iso_time(start)}", *hints])
        )


def _spans(entry: SavedEntry) -> Array | None:
    if isinstance(entry, SavedGroups):
        return entry.spans
    if entry.window_start is None or entry.window_end is None:
        return None
    return np.array([[parse_iso_time(entry.window_start), parse_iso_time(entry.window_end)]])


def _windows(entries: Sequence[SavedEntry]) -> Array | None:
    each = [own for own in map(_spans, entries) if own is not None]
    return find_distinct_spans(np.concatenate(each))[0] if each else None


def _is_apart(only: Array, asked: Sequence[SavedEntry]) -> bool:
    """Whether a file's one window is not just the only busy one of a series like that asked."""
    series = _windows(asked)
    if series is None or len(series) == 1:
        return True
    return bool(np.diff(only).max() > 1.5 * np.diff(series).max())


def _runs(entry: SavedEntry) -> GroupedTheta:
    if not isinstance(entry, SavedGroups):
        return as_grouped_theta(entry.sketch)
    empty = entry.question.empty_sketch
    as_grouped_theta(empty)  # This refuses any other kind.
    assert isinstance(empty, ThetaSketch) and isinstance(entry.grouped_state, GroupedRowState)
    held = entry.grouped_state.whole
    return GroupedTheta.from_exact_runs(
        *GroupHasher(empty).sort_runs(held.starts, held.rows.numbers[HASH_COLUMN])
    )


def _addresses(entry: SavedEntry, by: Sequence[str], spans: Array | None) -> Array:
    """A hash for each of its sketches, of these `by` values and of its window."""
    if isinstance(entry, SavedGroups):
        columns = dict(zip(map(str.lower, entry.by), entry.groups.by, strict=True))
        parts = [np.zeros(len(entry), np.uint64), *(columns[name].hashes for name in by)]
    else:
        values = {name.lower(): value for name, value in entry.by.items()}
        hashes = (0, *(hash_value(canonicalize(values[name])) for name in by))
        parts = [np.array([own], np.uint64) for own in hashes]
    return hash_tuples([*parts, *(() if spans is None else spans.T.astype(np.uint64))])


def _kinds(counted: Mapping[str, Any], columns: Iterable[str]) -> list[str | None]:
    return [counted.get(TYPES, {}).get(name.lower()) for name in columns]


@dataclasses.dataclass(frozen=True)
class Operand:
    """The sketches after one --intersect or --minus, and after them an empty one."""

    path: str
    is_subtracted: bool
    by: Sequence[str]
    # Its distinct windows, where they are matched with those that are asked.
    spans: Array | None
    addresses: Array
    runs: GroupedTheta
    records: Sequence[Mapping[str, Any]]

    @classmethod
    def read(cls, path: str, is_subtracted: bool, asked: Sequence[SavedEntry]) -> Self:
        entries = list(read_paths([path]))
        if len({tuple(entry.labels) for entry in entries}) > 1:
            raise MergeError(f"the sketches of {path} are not all labelled alike")
        by = sorted(name.lower() for entry in entries[:1] for name in entry.by)
        spans = _windows(entries)
        if (
            spans is not None
            and len(spans) == 1
            and (_AT.fullmatch(path) or _is_apart(spans, asked))
        ):
            spans = None
        found = (_addresses(e, by, None if spans is None else _spans(e)) for e in entries)
        addresses = np.concatenate([np.empty(0, np.uint64), *found])
        if len(factorize(addresses)[1]) < len(addresses):
            raise MergeError(f"{path} has several sketches of one group and window; merge them")
        runs = GroupedTheta.concat([*map(_runs, entries), as_grouped_theta(ThetaSketch())])
        records = {repr(entry.counted): entry.counted for entry in entries}
        return cls(path, is_subtracted, by, spans, addresses, runs, list(records.values()))

    def applied(self, entry: SavedEntry, runs: GroupedTheta) -> GroupedTheta:
        """A group that this lacks has no keys in it."""
        self._check(entry)
        spans = None if self.spans is None else _spans(entry)
        places = find_hashes(self.addresses, _addresses(entry, self.by, spans))
        other = self.runs.take(np.where(places < 0, len(self.addresses), places))
        return runs.subtract(other) if self.is_subtracted else runs.intersect(other)

    def _check(self, entry: SavedEntry) -> None:
        for name in set(self.by) - set(map(str.lower, entry.by)):
            raise MergeError(f"{self.path} is by {name!r}, and the sketches that are asked are not")
        for record in self.records:
            one, other = ([f.lower() for f in r.get("fields", ())] for r in (entry.counted, record))
            if one != other and sorted(one) == sorted(other):
                raise MergeError(f"the keys of {self.path} have their columns in another order")
            ours, theirs = (_kinds(r, r.get("fields", ())) for r in (entry.counted, record))
            if ours and theirs and len(ours) != len(theirs):
                raise MergeError(f"the keys of {self.path} have another number of columns")
            by = zip(_kinds(entry.counted, self.by), _kinds(record, self.by), strict=True)
            for our, their in (*zip(ours, theirs, strict=False), *by):
                if our and their and our != their:
                    raise MergeError(
                        f'{self.path} has {their} where the others have {our}: as keys, 7 and "7" '
                        "differ; read the columns as one type, as with derive and CAST"
                    )
        if self.spans is None:
            return
        spans = _spans(entry)
        if spans is None:
            raise self._no_window("all time")
        firsts, lasts = self.spans.T
        for start, end in find_distinct_spans(spans)[0].tolist():
            overlaps = ((firsts < end) & (start < lasts)).any()
            # A window in which nothing happened was not saved, and leaves a gap.
            is_gap = firsts.min() < start < lasts.max() and not overlaps
            if not (is_gap or ((firsts == start) & (lasts == end)).any()):
                raise self._no_window(f"{format_iso_time(start)} to {format_iso_time(end)}")

    def _no_window(self, asked: str) -> MergeError:
        return MergeError(
            f"{self.path} was saved by window, and has none for {asked}; to set one window against "
            "all, pick it as PATH@START, or merge several into one"
        )


def count_after_operands(
    entry: SavedGroups | SavedSketch, operands: Sequence[Operand], with_bytes: bool
) -> GroupListing:
    """The distinct count of what is left of each sketch of an entry."""
    runs = _runs(entry)
    for operand in operands:
        runs = operand.applied(entry, runs)
    count = len(runs.thetas)
    columns: dict[str, Array | Keys] = {"measure": Keys(from_texts(["distinct"], count))}
    columns |= zip(BOUNDED_COLUMNS, runs.estimate_counts(), strict=True)
    if with_bytes:
        columns[DATASKETCHES_COLUMN] = Keys(runs.to_datasketches())
    return GroupListing(np.arange(count), columns)
