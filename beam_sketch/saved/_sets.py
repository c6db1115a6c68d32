"""`query --intersect` and `--minus` for saved Theta sketches, and the `PATH@START` notation.

The sketches that are asked are matched with those of each `Operand` by their `by` values, and by
their window if the operand has windows. An operand may have fewer `by` columns, or just one window,
and one of its sketches then meets many of those that are asked.

A *Theta sketch* counts distinct keys from a sample of their hashes, and two of them can be
intersected or subtracted. A `GroupedTheta` holds many in a few arrays. The sketches that are
*asked* are those of the command's own paths. An *entry* is a `SavedGroups` of `_files.py`, and its
*spans* are the (start, end) of each group's window, in microseconds.
"""

import dataclasses
import datetime as dt
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from beam_sketch.core._arrow import from_texts
from beam_sketch.core._errors import MergeError, ParameterError
from beam_sketch.core._hashing import hash_tuples
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import factorize, find_hashes
from beam_sketch.core._results import ResultTable
from beam_sketch.core._times import format_iso_time, parse_iso_time
from beam_sketch.core._views import BOUNDED_COLUMNS, DATASKETCHES_COLUMN
from beam_sketch.plan.state._grouped_rows import GroupedRowState
from beam_sketch.readers._paths import find_files
from beam_sketch.saved._files import ColumnarGroups, SavedGroups, read_entries
from beam_sketch.saved._merging import find_distinct_spans, list_key_kinds
from beam_sketch.sketches.distinct import (
    HASH_COLUMN,
    GroupedTheta,
    GroupHasher,
    ThetaSketch,
    as_grouped_theta,
)

_PATH_AT_TIME = re.compile(r"(.+)@(\d{4}-\d\d-\d\d(?:[T ][\d:.]+(?:Z|[-+][\d:]+)?)?)")
# A window that is more than this many times as long as another has a longer unit. Two months, or
# two days across a change of the clocks, differ by less.
_LONGER_WINDOW_RATIO = 1.5


def read_paths(paths: Iterable[str]) -> Iterator[SavedGroups]:
    """Yield the entries of some files. `PATH@TIME` gives only the window that starts then."""
    plain_paths = []
    for path in paths:
        match = _PATH_AT_TIME.fullmatch(path)
        # A file whose own name ends like that is read as it is.
        if match and not _has_files(path):
            yield from _read_window(*match.groups())
        else:
            plain_paths.append(path)
    if plain_paths:
        for file in find_files(plain_paths):
            yield from read_entries(file)


def _has_files(path: str) -> bool:
    try:
        return bool(find_files([path]))
    except (OSError, ValueError):
        return False


def _read_window(path: str, time: str) -> Iterator[SavedGroups]:
    """Yield the groups of the window that starts at `time`, and raise if there is none."""
    start = _parse_start(time)
    saved_starts = set[int]()
    for entry in read_paths([path]):
        if entry.spans is None:
            raise ParameterError(f"{path} was not saved by window, so @{time} picks none")
        starts = entry.spans[:, 0]
        saved_starts.update(np.unique(starts).tolist())
        is_in_window = starts == start
        if is_in_window.any():
            yield entry.select(is_in_window)
    if start not in saved_starts:
        message = f"no window of {path} starts at {format_iso_time(start)}"
        if saved_starts:
            nearest = min(saved_starts, key=lambda saved_start: abs(saved_start - start))
            message += f"; the nearest starts at {format_iso_time(nearest)}"
        raise ParameterError(message)


def _parse_start(time: str) -> int:
    """Return a time in microseconds. One that names no zone is in UTC."""
    try:
        parsed = dt.datetime.fromisoformat(time)
    except ValueError:
        raise ParameterError(f"{time!r} is no time; write it as in 2024-01-31T06:00:00Z") from None
    in_utc = parsed.astimezone(dt.UTC) if parsed.tzinfo else parsed
    return parse_iso_time(in_utc.replace(tzinfo=None).isoformat())


@dataclasses.dataclass(frozen=True)
class Operand:
    """The sketches that one --intersect or --minus names."""

    path: str
    is_subtracted: bool
    # The names of its `by` columns, sorted and in lower case.
    by: Sequence[str]
    # Its distinct windows, or None if its sketches are to meet every window that is asked.
    spans: Array | None
    # What each of its sketches is matched by, from `_hash_labels`.
    label_hashes: Array
    # Its sketches in that order, and last an empty one for the groups that it lacks.
    sketches: GroupedTheta
    # The distinct `counted` records of its entries.
    records: Sequence[Mapping[str, Any]]

    @classmethod
    def read(cls, path: str, is_subtracted: bool, asked_entries: Sequence[SavedGroups]) -> Self:
        """Read an operand that is to be applied to `asked_entries`."""
        entries = list(read_paths([path]))
        if len({tuple(entry.labels) for entry in entries}) > 1:
            raise MergeError(f"the sketches of {path} are not all labelled alike")
        by = sorted(map(str.lower, entries[0].by)) if entries else []
        spans = _list_windows(entries)
        if spans is not None and _is_for_all_windows(path, spans, asked_entries):
            spans = None
        entry_hashes = [_hash_labels(entry, by, with_window=spans is not None) for entry in entries]
        label_hashes = np.concatenate([np.empty(0, np.uint64), *entry_hashes])
        _, first_of_each_hash = factorize(label_hashes)
        if len(first_of_each_hash) < len(label_hashes):
            raise MergeError(f"{path} has several sketches of one group and window; merge them")
        sketches = GroupedTheta.concat(
            [*map(_read_thetas, entries), as_grouped_theta(ThetaSketch())]
        )
        records = {repr(entry.counted): entry.counted for entry in entries}
        return cls(path, is_subtracted, by, spans, label_hashes, sketches, list(records.values()))

    def apply(self, entry: SavedGroups, sketches: GroupedTheta) -> GroupedTheta:
        """Return `sketches` less this operand, or intersected with it.

        `sketches` has one sketch for each group of `entry`, whose labels say which of the operand's
        sketches each one meets. A group that the operand lacks meets an empty sketch.
        """
        self._validate_keys(entry)
        self._validate_windows(entry)
        places = find_hashes(
            self.label_hashes, _hash_labels(entry, self.by, with_window=self.spans is not None)
        )
        empty_place = len(self.label_hashes)
        matches = self.sketches.take(np.where(places < 0, empty_place, places))
        return sketches.subtract(matches) if self.is_subtracted else sketches.intersect(matches)

    def _validate_keys(self, entry: SavedGroups) -> None:
        """Refuse an entry whose groups or keys could never match those of this operand.

        A record's "fields" are the columns of the key. A *kind* names the type of a column's
        values, and is None if the file does not tell it.
        """
        entry_by = [name.lower() for name in entry.by]
        for name in self.by:
            if name not in entry_by:
                raise MergeError(
                    f"{self.path} is by {name!r}, and the sketches that are asked are not"
                )
        asked_fields = [name.lower() for name in entry.counted.get("fields", ())]
        for record in self.records:
            fields = [name.lower() for name in record.get("fields", ())]
            if fields != asked_fields and sorted(fields) == sorted(asked_fields):
                raise MergeError(f"the keys of {self.path} have their columns in another order")
            if fields and asked_fields and len(fields) != len(asked_fields):
                raise MergeError(f"the keys of {self.path} have another number of columns")
            key_kinds = zip(list_key_kinds(entry.counted), list_key_kinds(record), strict=False)
            by_kinds = zip(
                list_key_kinds(entry.counted, self.by), list_key_kinds(record, self.by), strict=True
            )
            for asked_kind, kind in (*key_kinds, *by_kinds):
                if asked_kind and kind and asked_kind != kind:
                    raise MergeError(
                        f"{self.path} has {kind} where the others have {asked_kind}: as keys, "
                        '7 and "7" differ; read the columns as one type, as with derive and CAST'
                    )

    def _validate_windows(self, entry: SavedGroups) -> None:
        """Refuse an entry that has a window of which this operand says nothing."""
        if self.spans is None:
            return
        if entry.spans is None:
            raise self._no_window_error("all time")
        starts, ends = self.spans.T
        asked_spans, _ = find_distinct_spans(entry.spans)
        for start, end in asked_spans.tolist():
            has_window = ((starts == start) & (ends == end)).any()
            overlaps = ((starts < end) & (start < ends)).any()
            # A window in which nothing happened was not saved, and leaves a gap.
            is_gap = starts.min() < start < ends.max() and not overlaps
            if not (has_window or is_gap):
                raise self._no_window_error(f"{format_iso_time(start)} to {format_iso_time(end)}")

    def _no_window_error(self, asked_window: str) -> MergeError:
        return MergeError(
            f"{self.path} was saved by window, and has none for {asked_window}; to set one window "
            "against all, pick it as PATH@START, or merge several into one"
        )


def count_after_operands(
    entry: SavedGroups, operands: Sequence[Operand], with_bytes: bool
) -> ResultTable:
    """Apply the operands to each group of an entry, and estimate the distinct keys that are left.

    `with_bytes` adds each resulting sketch in the format of Apache DataSketches.

    The table has a row for each group, with the columns measure, estimate, lower and upper.
    """
    sketches = _read_thetas(entry)
    for operand in operands:
        sketches = operand.apply(entry, sketches)
    columns: dict[str, Array | Keys] = {
        "measure": Keys(from_texts(["distinct"], repeats=len(entry)))
    }
    columns |= zip(BOUNDED_COLUMNS, sketches.estimate_counts(), strict=True)
    if with_bytes:
        columns[DATASKETCHES_COLUMN] = Keys(sketches.to_datasketches())
    return ResultTable.from_groups(np.arange(len(entry)), columns)


def _read_thetas(entry: SavedGroups) -> GroupedTheta:
    """Return the Theta sketches of an entry's groups, and refuse any other kind of sketch."""
    if not isinstance(entry, ColumnarGroups):
        (saved,) = entry.build_sketches()
        return as_grouped_theta(saved.sketch)
    empty_sketch = entry.question.empty_sketch
    as_grouped_theta(empty_sketch)  # This raises for any other kind.
    assert isinstance(empty_sketch, ThetaSketch)
    assert isinstance(entry.grouped_state, GroupedRowState)
    # A small group is saved as the hashes of all its distinct keys, so its sketch is exact.
    runs = entry.grouped_state.merge_pieces()
    starts, hashes = GroupHasher(empty_sketch).sort_runs(
        runs.starts, runs.rows.numbers[HASH_COLUMN]
    )
    return GroupedTheta.from_exact_runs(starts, hashes)


def _hash_labels(entry: SavedGroups, by: Sequence[str], with_window: bool) -> Array:
    """Return a hash for each group, of its values in these `by` columns and maybe of its window."""
    # The zeros give a column to hash where there is no other.
    columns = [np.zeros(len(entry), np.uint64), *entry.hash_by_columns(by)]
    if with_window and entry.spans is not None:
        columns += list(entry.spans.T.astype(np.uint64))
    return hash_tuples(columns)


def _list_windows(entries: Sequence[SavedGroups]) -> Array | None:
    """Return the distinct spans of some entries, or None if they have no windows."""
    spans = [entry.spans for entry in entries if entry.spans is not None]
    if not spans:
        return None
    distinct_spans, _ = find_distinct_spans(np.concatenate(spans))
    return distinct_spans


def _is_for_all_windows(path: str, spans: Array, asked_entries: Sequence[SavedGroups]) -> bool:
    """Tell whether an operand has one window, which is meant to meet every window that is asked.

    It is meant so if PATH@START picked it, if at most one window is asked, or if it is clearly
    longer than those that are asked. Otherwise it may be the only window with rows in a series like
    the one that is asked, and then it meets only its own window.
    """
    if len(spans) != 1:
        return False
    if _PATH_AT_TIME.fullmatch(path):
        return True
    asked_spans = _list_windows(asked_entries)
    if asked_spans is None or len(asked_spans) == 1:
        return True
    return bool(np.diff(spans).max() > _LONGER_WINDOW_RATIO * np.diff(asked_spans).max())
