"""A job's blocks into a file, and a file's entries out of it.

The small groups of a saved file, which stay in columns.
"""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeAlias, TypeGuard

import numpy as np

from beam_sketch.core._errors import SketchError, SketchFormatError
from beam_sketch.core._exports import public
from beam_sketch.core._format import (
    order_groups,
    pack,
    reading_stored,
    require,
    stored_array,
    unpack,
)
from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import find
from beam_sketch.core._sketch import note_window
from beam_sketch.core._times import WINDOW_COLUMNS, iso_time, micros_of
from beam_sketch.plan._finishing import Failures, ResultLayout, closed, sketches_of, typed
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import ManyGroups, Question
from beam_sketch.plan.rows._windows import Window
from beam_sketch.plan.state._blocks import Block, SketchBlock
from beam_sketch.plan.state._held import HELD_KINDS, ColumnarBlock, GroupColumns, Groups
from beam_sketch.plan.state._saved_forms import SummaryColumns, SummaryForm
from beam_sketch.questions.catalog._entries import entries
from beam_sketch.readers._paths import InputFile, find_files
from beam_sketch.sketches.samples import Sampler
from beam_sketch.writers._sketch_file import SavedSketch, StoredGroups, encoded, naming, read_stored


@dataclasses.dataclass(frozen=True)
class SavedGroups:
    """Each group stands for the sketch that the question would make of it."""

    question: ManyGroups
    held: GroupColumns
    # The names of the `by` columns, and those of them whose whole numbers are floats.
    by: Sequence[str]
    floats: Sequence[str]
    # With windows: a row for each group, of its start and end in microseconds.
    spans: Array | None
    counted: Mapping[str, Any]

    @functools.cached_property
    def groups(self) -> Groups:
        return self.held.groups(self.question)

    def __len__(self) -> int:
        return len(self.groups.keys)

    @property
    def labels(self) -> list[str]:
        return [*WINDOW_COLUMNS * (self.spans is not None), *self.by]

    def only(self, kept: Array) -> Self:
        """The groups that a mask flags."""
        if kept.all():
            return self
        chosen = self.groups.keys.hashes[kept]
        held = self.held.only(lambda hashes: np.isin(hashes, chosen))
        spans = None if self.spans is None else self.spans[kept]
        return dataclasses.replace(self, held=held, spans=spans)

    def spanning(self, spans: Any) -> Self:
        """With a window for each group, or one for them all."""
        rows = None if spans is None else np.broadcast_to(spans, (len(self), 2))
        return self._with(spans=rows)

    def counting(self, counted: Mapping[str, Any]) -> Self:
        return self._with(counted=counted)

    def _with(self, **changes: Any) -> Self:
        saved = dataclasses.replace(self, **changes)
        vars(saved)["groups"] = self.groups
        return saved

    def labelled(self, values: Sequence[Any]) -> dict[str, Any]:
        pairs = zip(self.by, values, strict=True)
        return {n: typed(n, [v], float)[0] if n in self.floats else v for n, v in pairs}

    def sketches(self, numbers: Sequence[int] | None = None) -> Iterator[SavedSketch]:
        numbers = range(len(self)) if numbers is None else numbers
        for number, values in zip(numbers, self.groups.values(numbers), strict=True):
            span = (None, None) if self.spans is None else self.spans[number].tolist()
            start, end = (None if time is None else iso_time(time) for time in span)
            with contextlib.nullcontext() if self.groups.doubtful[number] else reading_stored():
                sketch, by = self.groups.sketch(number), self.labelled(values)
            yield SavedSketch(sketch, by, start, end, self.counted)

    def reduce(self) -> tuple[list[Self], Array]:
        """Return the entries that a file may hold, and a mask of the groups that need sketches."""
        entries, left = [], np.ones(len(self), bool)
        sure = self.only(~self.groups.doubtful)
        for held in sure.held.storable(self.question) if len(sure) else ():
            entry = dataclasses.replace(self, held=held)
            places = find(self.groups.keys.hashes, entry.groups.keys.hashes)
            entries.append(entry.spanning(None if self.spans is None else self.spans[places]))
            left[places] = False
        return entries, left

    def storable(self) -> Iterator["SavedGroups | SavedSketch"]:
        """Give every group in a form that tells no more than its sketch."""
        entries, left = self.reduce()
        yield from entries
        groups = np.flatnonzero(left)
        yield from self.sketches(groups[order_groups(self.groups.keys.take(groups))].tolist())

    def stored(self) -> StoredGroups:
        """Of an entry that `reduce` gave."""
        question, spans = self.question, self.spans
        if spans is not None and (spans == spans[:1]).all():
            spans = spans[:1]
        heading = {
            "by": list(self.by),
            "floats": list(self.floats),
            "counted": dict(self.counted),
            "question": type(question).__name__,
            "arguments": question.arguments,
        }
        form, held = self.held.stored_kind, self.held.stored(question)
        contents = {"spans": spans, "form": form, "held": held}
        return StoredGroups(heading, contents)

    @classmethod
    def restored(cls, stored: StoredGroups) -> Self:
        heading, contents = stored
        with reading_stored():
            by, floats = (list(map(str, heading[name])) for name in ("by", "floats"))
            require(by and len({*by}) == len(by), "its groups have no names")
            question = _question(heading["question"], pack(heading["arguments"]))
            held = _holder(contents["form"], question).restored(contents["held"], len(by), question)
            saved = cls(question, held, by, floats, None, dict(heading["counted"]))
            require(len(saved) and not saved.groups.doubtful.any(), "its groups are impossible")
            if (spans := contents["spans"]) is not None:
                spans = stored_array(spans, np.int64, None, 2)
                require(
                    iso_time(int(spans.min())) < iso_time(int(spans.max())), "a window is wrong"
                )
            return saved.spanning(spans)


def is_restorable(question: Question) -> TypeGuard[ManyGroups]:
    """Whether a file can hold its groups in columns, and its arguments give its like."""
    if not isinstance(question, ManyGroups) or question.arguments is None:
        return False
    if not (question.counts_items or (question.answers_at_once and question.saved_form())):
        return False
    try:
        again = _question(type(question).__name__, pack(question.arguments))
    except (SketchError, TypeError):
        return False
    return is_like(again, question) and len(pack(question.arguments)) < 2**18


def is_like(one: Question, other: Question) -> bool:
    """Whether they make the same sketches of the same rows."""

    def shape(own: Question) -> list[Any]:
        kinds = [type(part) for part in (own, own.empty, *own.later_passes)]
        # Each row of a sample has drawn its number already, from whatever seed.
        sizes = own.empty.parameters | ({"seed": 0} if isinstance(own.empty, Sampler) else {})
        return [kinds, own.needs, sizes, own.meaning, own.few_rows]

    return one is other or shape(one) == shape(other)


def _holder(kind: str, question: ManyGroups) -> type[GroupColumns]:
    """The class that reads groups of this stored form."""
    if kind == question.holding.form:
        return HELD_KINDS[kind]
    form = question.saved_form()
    require(isinstance(form, SummaryForm) and form.kind == kind, "its groups have another form")
    return SummaryColumns


@functools.lru_cache(64)
def _question(name: str, arguments: bytes) -> ManyGroups:
    for entry in entries():
        if entry.transform == name and issubclass(entry.load(), ManyGroups):
            question: ManyGroups = entry.load().of_arguments(unpack(arguments))
            return question
    raise SketchFormatError(f"this release knows no question {name!r:.80}")


SavedEntry: TypeAlias = SavedSketch | SavedGroups


def each_sketch(
    job: Job, layout: ResultLayout, window: Window, block: Block, failures: Failures = None
) -> Iterator[SavedSketch]:
    """Of a finished block."""
    counted = job.counted
    for group, sketch in sketches_of(job.question, block, failures, window):
        by = layout.labelled(window, group)
        start, end = (window and by.pop(name) for name in WINDOW_COLUMNS)
        yield SavedSketch(sketch, by, start, end, counted)


def to_save(
    job: Job, layout: ResultLayout, window: Window, block: Block, failures: Failures = None
) -> Iterator[bytes]:
    """The entries of a finished block, for `write_encoded`."""
    if isinstance(block, ColumnarBlock) and is_restorable(job.question):
        block = closed(job.question, block)
        assert isinstance(block, ColumnarBlock)
        by = layout.labels[len(WINDOW_COLUMNS) * layout.windowed :]
        names, floats = [name for name, _ in by], [name for name, kind in by if kind is float]
        saved = SavedGroups(job.question, block.held, names, floats, None, job.counted)
        saved = saved.spanning(window)
        entries, left = saved.reduce()
        yield from map(encoded_entry, entries)
        large, hashes = SketchBlock(block.sketched().items()), saved.groups.keys.hashes[left]
        rest = block.held.only(lambda groups: np.isin(groups, hashes)) if left.any() else None
        block = large if rest is None else ColumnarBlock(rest, large)
    yield from map(encoded, each_sketch(job, layout, window, block, failures))


def encoded_entry(entry: SavedEntry) -> bytes:
    return encoded(entry.stored() if isinstance(entry, SavedGroups) else entry)


def count_of(entries: Iterable[SavedEntry]) -> int:
    """How many sketches they stand for."""
    return sum(len(entry) if isinstance(entry, SavedGroups) else 1 for entry in entries)


def read_entries(file: InputFile, sources: list[str] | None = None) -> Iterator[SavedEntry]:
    """At its end, `sources` gets those of a file that was merged."""
    for entry in read_stored(file, sources):
        with naming(file):
            opened = SavedGroups.restored(entry) if isinstance(entry, StoredGroups) else entry
        yield opened


def read_sketch_file(file: InputFile) -> Iterator[SavedSketch]:
    for entry in read_entries(file):
        with naming(file):
            for saved in entry.sketches() if isinstance(entry, SavedGroups) else [entry]:
                if saved.window_start is not None and saved.window_end is not None:
                    window = micros_of(saved.window_start), micros_of(saved.window_end)
                    note_window(saved.sketch, window)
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
