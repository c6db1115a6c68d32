"""The entries of a saved file: how a job's blocks become entries, and how they are read back.

An entry is a `SavedGroups`, which stands for the sketches of some groups. A `SingleGroup` is one
group with a real sketch. `ColumnarGroups` are many small groups in columns, whose sketches are made
only when they are asked for. `writers/_sketch_file.py` has the framing of the file itself.

A *span* is the start and the end of a window, in microseconds.

The *stored* form of an entry is the plain values that are written. Groups in columns are stored
with the name and the arguments of their question, which is made again to read them. A *layout* says
which arrays stand for the groups' sketches: counters, rows, or summaries.

To *reduce* groups is to drop whatever their sketches would not keep, and to put the rest in an
order that the values alone decide. A file then tells no more about the input than sketches would.
"""

import abc
import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeGuard

import numpy as np

from beam_sketch.core._errors import SketchError, SketchFormatError
from beam_sketch.core._exports import public
from beam_sketch.core._format import (
    order_groups,
    pack,
    read_array,
    require,
    translate_read_errors,
    unpack,
)
from beam_sketch.core._hashing import canonicalize, hash_value
from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import find_hashes
from beam_sketch.core._sketch import record_window
from beam_sketch.core._times import WINDOW_COLUMNS, format_iso_time, parse_iso_time
from beam_sketch.plan._finishing import (
    Failures,
    ResultLayout,
    close_block,
    convert_to_declared_type,
    iter_sketches,
)
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import ManyGroups, Question
from beam_sketch.plan.rows._windows import Span, Window
from beam_sketch.plan.state._blocks import Block, SketchBlock
from beam_sketch.plan.state._grouped import (
    GROUPED_STATE_KINDS,
    ColumnarBlock,
    FinishedGroups,
    GroupColumns,
    SummaryColumns,
)
from beam_sketch.plan.state._saved_layouts import SummaryLayout
from beam_sketch.questions.catalog._entries import list_questions
from beam_sketch.readers._paths import InputFile, find_files
from beam_sketch.sketches.samples import Sampler
from beam_sketch.writers._sketch_file import (
    SavedSketch,
    StoredGroups,
    blame_file,
    encode_stored,
    read_stored,
)

# A question's arguments go into the heading of an entry, which may take 1 MiB. A quarter of that
# leaves a margin for the rest of the heading.
_MAX_ARGUMENT_BYTES = 2**18


class SavedGroups(abc.ABC):
    """One entry of a saved file: the sketches of one or more groups, which are numbered from 0."""

    # The names of the `by` columns.
    by: Sequence[str]
    # The span of each group, as an array of shape (groups, 2), or None without windows.
    spans: Array | None
    # The record of what was counted: the columns, and the kinds of their values. See `SavedSketch`.
    counted: Mapping[str, Any]

    @abc.abstractmethod
    def __len__(self) -> int:
        """Count the groups."""

    @property
    @abc.abstractmethod
    def labels(self) -> list[str]:
        """The names of the window columns, if there are windows, and of the `by` columns."""

    @abc.abstractmethod
    def hash_by_columns(self, names: Sequence[str]) -> list[Array]:
        """Return an array of the groups' hashes for each of these `by` columns.

        `names` must be in lower case. The values are hashed as they are.
        """

    @abc.abstractmethod
    def select(self, mask: Array) -> Self:
        """Return the groups that a mask flags. It must flag at least one."""

    @abc.abstractmethod
    def with_counted(self, counted: Mapping[str, Any]) -> Self: ...

    @abc.abstractmethod
    def build_sketches(self, numbers: Sequence[int] | None = None) -> Iterator[SavedSketch]:
        """Yield the sketches of the groups with these numbers, or of all groups."""

    @abc.abstractmethod
    def to_stored(self) -> SavedSketch | StoredGroups:
        """Return the entry in the form that `encode_stored` takes."""


class SingleGroup(SavedGroups):
    """One group that has a sketch of its own."""

    def __init__(self, saved: SavedSketch) -> None:
        self.saved = saved
        self.by = list(saved.by)
        self.counted = saved.counted

    @functools.cached_property
    def spans(self) -> Array | None:  # type: ignore[override]
        span = parse_span(self.saved)
        return None if span is None else np.array([span])

    def __len__(self) -> int:
        return 1

    @property
    def labels(self) -> list[str]:
        return list(self.saved.labels)

    def hash_group(self) -> int:
        """Return the hash that the group's key would have in `ColumnarGroups`."""
        values = tuple(map(canonicalize, self.saved.by.values()))
        return hash_value(values[0] if len(values) == 1 else values)

    def hash_by_columns(self, names: Sequence[str]) -> list[Array]:
        values = {name.lower(): value for name, value in self.saved.by.items()}
        return [np.array([hash_value(canonicalize(values[name]))], np.uint64) for name in names]

    def select(self, mask: Array) -> Self:
        """Return this entry, since a mask must flag at least one group."""
        return self

    def with_counted(self, counted: Mapping[str, Any]) -> Self:
        return type(self)(self.saved._replace(counted=counted))

    def build_sketches(self, numbers: Sequence[int] | None = None) -> Iterator[SavedSketch]:
        """Yield the one sketch itself, and not a copy, unless `numbers` is empty."""
        if numbers is None or len(numbers):
            yield self.saved

    def to_stored(self) -> SavedSketch:
        return self.saved


@dataclasses.dataclass
class ColumnarGroups(SavedGroups):
    """Many groups in columns. Each stands for the sketch that `question` would make of it."""

    question: ManyGroups
    grouped_state: GroupColumns
    by: Sequence[str]
    # The `by` columns that hold floats. Keys do not tell 7.0 from 7, so this is stored apart.
    float_columns: Sequence[str]
    spans: Array | None
    counted: Mapping[str, Any]

    @functools.cached_property
    def groups(self) -> FinishedGroups:
        """The groups' keys and `by` values, with functions that sketch one or answer all."""
        return self.grouped_state.finish_groups(self.question)

    def __len__(self) -> int:
        return len(self.groups.keys)

    @property
    def labels(self) -> list[str]:
        return list(self.by) if self.spans is None else [*WINDOW_COLUMNS, *self.by]

    def hash_by_columns(self, names: Sequence[str]) -> list[Array]:
        columns = dict(zip(map(str.lower, self.by), self.groups.by, strict=True))
        return [columns[name].hashes for name in names]

    def select(self, mask: Array) -> Self:
        if mask.all():
            return self
        selected_hashes = self.groups.keys.hashes[mask]
        state = self.grouped_state.select_groups(lambda hashes: np.isin(hashes, selected_hashes))
        spans = None if self.spans is None else self.spans[mask]
        return dataclasses.replace(self, grouped_state=state, spans=spans)

    def with_spans(self, spans: Array | Window) -> Self:
        """Return a copy that has a span for each group, one span for them all, or no windows."""
        if spans is None:
            return self._relabel(spans=None)
        return self._relabel(spans=np.broadcast_to(spans, (len(self), 2)))

    def with_counted(self, counted: Mapping[str, Any]) -> Self:
        return self._relabel(counted=counted)

    def _relabel(self, **changes: Any) -> Self:
        """Return a copy that shares the cached `groups`, which must not depend on the changes."""
        entry = dataclasses.replace(self, **changes)
        entry.groups = self.groups
        return entry

    def name_values(self, by_values: Sequence[Any]) -> dict[str, Any]:
        """Return the `by` values of one group by the names of their columns."""
        named_values = {}
        for name, value in zip(self.by, by_values, strict=True):
            is_float = name in self.float_columns
            named_values[name] = (
                convert_to_declared_type(name, [value], float)[0] if is_float else value
            )
        return named_values

    def build_sketches(self, numbers: Sequence[int] | None = None) -> Iterator[SavedSketch]:
        if numbers is None:
            numbers = range(len(self))
        for number, by_values in zip(numbers, self.groups.read_values(numbers), strict=True):
            start, end = format_span(None if self.spans is None else self.spans[number].tolist())
            # An overflow is reported as such. Any other failure means that the file is damaged.
            may_overflow = self.groups.may_overflow[number]
            with contextlib.nullcontext() if may_overflow else translate_read_errors():
                sketch = self.groups.build_sketch(number)
                by = self.name_values(by_values)
            yield SavedSketch(sketch, by, start, end, self.counted)

    def reduce(self) -> tuple[list[Self], Array]:
        """Return the reduced entries, and a mask of this entry's groups that are in none of them.

        Those groups must be saved as sketches. Either the layout cannot hold them, or their weights
        may overflow a sketch's counters. The entries may have the groups in another order.
        """
        entries: list[Self] = []
        needs_sketch = np.ones(len(self), bool)
        # This selection may be empty, which a `ColumnarGroups` allows.
        light_groups = self.select(~self.groups.may_overflow)
        if not len(light_groups):
            return entries, needs_sketch
        for state in light_groups.grouped_state.reduce_for_saving(self.question):
            entry = dataclasses.replace(self, grouped_state=state)
            # The number that each of the new entry's groups has in this one.
            numbers = find_hashes(self.groups.keys.hashes, entry.groups.keys.hashes)
            entries.append(entry.with_spans(None if self.spans is None else self.spans[numbers]))
            needs_sketch[numbers] = False
        return entries, needs_sketch

    def reduce_or_sketch(self) -> Iterator[SavedGroups]:
        """Yield the reduced entries, and then a `SingleGroup` for each group that they lack."""
        entries, needs_sketch = self.reduce()
        yield from entries
        numbers = np.flatnonzero(needs_sketch)
        # They are put in order of their keys, so that a file does not tell whose rows came first.
        numbers = numbers[order_groups(self.groups.keys.take(numbers))]
        yield from map(SingleGroup, self.build_sketches(numbers.tolist()))

    def to_stored(self) -> StoredGroups:
        """Return the stored form of an entry that `reduce` gave."""
        spans = self.spans
        if spans is not None and (spans == spans[:1]).all():
            # One span then stands for all the groups, and `with_spans` repeats it on reading.
            spans = spans[:1]
        heading = {
            "by": list(self.by),
            "floats": list(self.float_columns),
            "counted": dict(self.counted),
            "question": type(self.question).__name__,
            "arguments": self.question.arguments,
        }
        contents = {
            "spans": spans,
            "form": self.grouped_state.stored_kind,
            "held": self.grouped_state.to_stored(self.question),
        }
        return StoredGroups(heading, contents)

    @classmethod
    def from_stored(cls, stored: StoredGroups) -> Self:
        """Validate and read what `to_stored` gave."""
        heading, contents = stored
        with translate_read_errors():
            by = list(map(str, heading["by"]))
            float_columns = list(map(str, heading["floats"]))
            require(by and len(set(by)) == len(by), "its groups have no names")
            question = _restore_question(heading["question"], pack(heading["arguments"]))
            state_class = _find_state_class(contents["form"], question)
            state = state_class.from_stored(contents["held"], len(by), question)
            entry = cls(
                question, state, by, float_columns, spans=None, counted=dict(heading["counted"])
            )
            require(len(entry) and not entry.groups.may_overflow.any(), "its groups are impossible")
            spans = contents["spans"]
            if spans is not None:
                # The shape must be (any length, 2).
                spans = read_array(spans, np.int64, None, 2)
                # Formatting also fails for a time that is out of range.
                earliest = format_iso_time(int(spans.min()))
                latest = format_iso_time(int(spans.max()))
                require(earliest < latest, "a window is wrong")
            return entry.with_spans(spans)


def parse_span(saved: SavedSketch) -> Window:
    """Return the span of a sketch's window, or None if it has none."""
    if saved.window_start is None or saved.window_end is None:
        return None
    return parse_iso_time(saved.window_start), parse_iso_time(saved.window_end)


def format_span(span: Span | Sequence[int] | None) -> tuple[str, str] | tuple[None, None]:
    """Return the `window_start` and `window_end` of a `SavedSketch`."""
    if span is None:
        return None, None
    start, end = span
    return format_iso_time(start), format_iso_time(end)


def count_sketches(entries: Iterable[SavedGroups]) -> int:
    return sum(map(len, entries))


def can_save_in_columns(question: Question) -> TypeGuard[ManyGroups]:
    """Tell whether a file can hold a question's groups in columns.

    The question must have a layout for them, and its arguments must make the same question again.
    """
    if not isinstance(question, ManyGroups) or question.arguments is None:
        return False
    has_layout = question.counts_items or (
        question.can_answer_small_groups and question.choose_saved_layout() is not None
    )
    if not has_layout:
        return False
    try:
        packed_arguments = pack(question.arguments)
        restored = _restore_question(type(question).__name__, packed_arguments)
    except (SketchError, TypeError):
        return False
    return are_alike(restored, question) and len(packed_arguments) < _MAX_ARGUMENT_BYTES


def are_alike(first: Question, second: Question) -> bool:
    """Tell whether two questions make the same sketches of the same rows.

    Their seeds for sampling may differ. `meaning` is whatever else their saved sketches must agree
    in, such as which rows are positive.
    """

    def describe(question: Question) -> list[Any]:
        sketch = question.empty_sketch
        classes = [type(part) for part in (question, sketch, *question.later_passes)]
        parameters = dict(sketch.parameters)
        if isinstance(sketch, Sampler):
            # Each row of a sample has drawn its number already, from whatever seed.
            parameters["seed"] = 0
        return [
            classes,
            question.required_columns,
            parameters,
            question.meaning,
            question.max_small_group_rows,
        ]

    return first is second or describe(first) == describe(second)


def _find_state_class(stored_kind: str, question: ManyGroups) -> type[GroupColumns]:
    """Return the class that reads a stored form, and refuse a form that the question never saves.

    A question saves either the state that its jobs keep, or the summaries of its layout.
    """
    if stored_kind == question.grouped_state_kind:
        return GROUPED_STATE_KINDS[stored_kind]
    layout = question.choose_saved_layout()
    is_summary = isinstance(layout, SummaryLayout) and layout.kind == stored_kind
    require(is_summary, "its groups have another form")
    return SummaryColumns


@functools.lru_cache(64)
def _restore_question(class_name: str, packed_arguments: bytes) -> ManyGroups:
    """Make the question that an entry names. The entries of a file mostly name the same one.

    The arguments come packed as bytes, because the cache cannot take a dict as its key.
    """
    for entry in list_questions():
        if entry.transform == class_name and issubclass(entry.load(), ManyGroups):
            question: ManyGroups = entry.load().from_arguments(unpack(packed_arguments))
            return question
    raise SketchFormatError(f"this release knows no question {class_name!r:.80}")


def build_saved_sketches(
    job: Job, layout: ResultLayout, window: Window, block: Block, failures: Failures = None
) -> Iterator[SavedSketch]:
    """Yield a labelled sketch for each group of a finished block.

    If `failures` is a list, a group that has no sketch is put there with the cause. With None, its
    error is raised.
    """
    counted = job.counted
    start, end = format_span(window)
    for by_values, sketch in iter_sketches(job.question, block, failures, window):
        by = layout.make_labels(window, by_values)
        if window is not None:
            by = {name: value for name, value in by.items() if name not in WINDOW_COLUMNS}
        yield SavedSketch(sketch, by, start, end, counted)


def encode_block(
    job: Job, layout: ResultLayout, window: Window, block: Block, failures: Failures = None
) -> Iterator[bytes]:
    """Yield the entries of a finished block, for `write_encoded`.

    As many groups as can be are saved in columns, and each of the others as a sketch.

    `failures` is as in `build_saved_sketches`.
    """
    if isinstance(block, ColumnarBlock) and can_save_in_columns(job.question):
        # After this, no group is partly in columns and partly in a sketch.
        block = close_block(job.question, block)
        assert isinstance(block, ColumnarBlock)
        by_columns = layout.label_columns[len(WINDOW_COLUMNS) if layout.is_windowed else 0 :]
        by = [name for name, _ in by_columns]
        floats = [name for name, column_type in by_columns if column_type is float]
        entry = ColumnarGroups(
            job.question, block.grouped_state, by, floats, spans=None, counted=job.counted
        )
        entry = entry.with_spans(window)
        entries, needs_sketch = entry.reduce()
        yield from map(encode_entry, entries)
        block = _keep_unsaved_groups(block, entry.groups.keys.hashes[needs_sketch])
    yield from map(encode_stored, build_saved_sketches(job, layout, window, block, failures))


def _keep_unsaved_groups(block: ColumnarBlock, unsaved_hashes: Array) -> Block:
    """Return a block of the groups that have a sketch, and of the groups with these hashes."""
    large_groups = SketchBlock(block.get_sketches().items())
    if not len(unsaved_hashes):
        return large_groups
    state = block.grouped_state.select_groups(lambda hashes: np.isin(hashes, unsaved_hashes))
    return ColumnarBlock(state, large_groups)


def encode_entry(entry: SavedGroups) -> bytes:
    """Return the bytes of an entry, for `write_encoded`."""
    return encode_stored(entry.to_stored())


def read_entries(file: InputFile, sources: list[str] | None = None) -> Iterator[SavedGroups]:
    """Yield the entries of a file. If it was merged, its sources are then added to `sources`.

    A *source* is the digest of a file that went into a merge. They are added after the last entry.
    """
    for stored in read_stored(file, sources):
        if isinstance(stored, SavedSketch):
            yield SingleGroup(stored)
            continue
        with blame_file(file):
            entry = ColumnarGroups.from_stored(stored)
        yield entry


def read_sketch_file(file: InputFile) -> Iterator[SavedSketch]:
    """Yield a sketch for each group and window of a file."""
    for entry in read_entries(file):
        with blame_file(file):
            for saved in entry.build_sketches():
                span = parse_span(saved)
                if span is not None:
                    # A sketch of changes keeps this, and refuses to merge with one of another
                    # window.
                    record_window(saved.sketch, span)
                yield saved


@public("beam_sketch.io")
def read_sketches(path: str | os.PathLike[str]) -> Iterator[SavedSketch]:
    """Read saved sketches, one at a time. A damaged file raises `SketchFormatError`.

    Args:
      path: A file, folder or glob of files from `save`, `write_sketches` or `beam-sketch merge`.

    Example:
      >>> import beam_sketch
      >>> from beam_sketch.io import read_sketches
      >>> _ = beam_sketch.top([{"drink": "tea"}] * 2, "drink", save="drinks.sketch")
      >>> [saved.sketch.estimate("tea") for saved in read_sketches("drinks.sketch")]
      [2]
    """
    for file in find_files([os.fspath(path)]):
        yield from read_sketch_file(file)
