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
    read_array,
    require,
    translate_read_errors,
    unpack,
)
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
from beam_sketch.plan.rows._windows import Window
from beam_sketch.plan.state._blocks import Block, SketchBlock
from beam_sketch.plan.state._grouped import (
    GROUPED_STATE_KINDS,
    ColumnarBlock,
    FinishedGroups,
    GroupColumns,
)
from beam_sketch.plan.state._saved_layouts import SummaryColumns, SummaryLayout
from beam_sketch.questions.catalog._entries import list_questions
from beam_sketch.readers._paths import InputFile, find_files
from beam_sketch.sketches.samples import Sampler
from beam_sketch.writers._sketch_file import (
    SavedSketch,
    StoredGroups,
    encode_stored,
    naming,
    read_stored,
)


@dataclasses.dataclass(frozen=True)
class SavedGroups:
    """Each group stands for the sketch that the question would make of it."""

    question: ManyGroups
    grouped_state: GroupColumns
    # The names of the `by` columns, and those of them whose whole numbers are floats.
    by: Sequence[str]
    float_columns: Sequence[str]
    # With windows: a row for each group, of its start and end in microseconds.
    spans: Array | None
    counted: Mapping[str, Any]

    @functools.cached_property
    def groups(self) -> FinishedGroups:
        return self.grouped_state.finish_groups(self.question)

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
        held = self.grouped_state.select_groups(lambda hashes: np.isin(hashes, chosen))
        spans = None if self.spans is None else self.spans[kept]
        return dataclasses.replace(self, grouped_state=held, spans=spans)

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
        return {
            n: convert_to_declared_type(n, [v], float)[0] if n in self.float_columns else v
            for n, v in pairs
        }

    def build_sketches(self, numbers: Sequence[int] | None = None) -> Iterator[SavedSketch]:
        numbers = range(len(self)) if numbers is None else numbers
        for number, values in zip(numbers, self.groups.read_values(numbers), strict=True):
            span = (None, None) if self.spans is None else self.spans[number].tolist()
            start, end = (None if time is None else format_iso_time(time) for time in span)
            with (
                contextlib.nullcontext()
                if self.groups.may_overflow[number]
                else translate_read_errors()
            ):
                sketch, by = self.groups.build_sketch(number), self.labelled(values)
            yield SavedSketch(sketch, by, start, end, self.counted)

    def reduce(self) -> tuple[list[Self], Array]:
        """Return the entries that a file may hold, and a mask of the groups that need sketches."""
        entries, left = [], np.ones(len(self), bool)
        sure = self.only(~self.groups.may_overflow)
        for held in sure.grouped_state.reduce_for_saving(self.question) if len(sure) else ():
            entry = dataclasses.replace(self, grouped_state=held)
            places = find_hashes(self.groups.keys.hashes, entry.groups.keys.hashes)
            entries.append(entry.spanning(None if self.spans is None else self.spans[places]))
            left[places] = False
        return entries, left

    def storable(self) -> Iterator["SavedGroups | SavedSketch"]:
        """Give every group in a form that tells no more than its sketch."""
        entries, left = self.reduce()
        yield from entries
        groups = np.flatnonzero(left)
        yield from self.build_sketches(groups[order_groups(self.groups.keys.take(groups))].tolist())

    def stored(self) -> StoredGroups:
        """Of an entry that `reduce` gave."""
        question, spans = self.question, self.spans
        if spans is not None and (spans == spans[:1]).all():
            spans = spans[:1]
        heading = {
            "by": list(self.by),
            "floats": list(self.float_columns),
            "counted": dict(self.counted),
            "question": type(question).__name__,
            "arguments": question.arguments,
        }
        form, held = self.grouped_state.stored_kind, self.grouped_state.to_stored(question)
        contents = {"spans": spans, "form": form, "held": held}
        return StoredGroups(heading, contents)

    @classmethod
    def restored(cls, stored: StoredGroups) -> Self:
        heading, contents = stored
        with translate_read_errors():
            by, floats = (list(map(str, heading[name])) for name in ("by", "floats"))
            require(by and len({*by}) == len(by), "its groups have no names")
            question = _question(heading["question"], pack(heading["arguments"]))
            held = _holder(contents["form"], question).from_stored(
                contents["held"], len(by), question
            )
            saved = cls(question, held, by, floats, None, dict(heading["counted"]))
            require(len(saved) and not saved.groups.may_overflow.any(), "its groups are impossible")
            if (spans := contents["spans"]) is not None:
                spans = read_array(spans, np.int64, None, 2)
                require(
                    format_iso_time(int(spans.min())) < format_iso_time(int(spans.max())),
                    "a window is wrong",
                )
            return saved.spanning(spans)


def is_restorable(question: Question) -> TypeGuard[ManyGroups]:
    """Whether a file can hold its groups in columns, and its arguments give its like."""
    if not isinstance(question, ManyGroups) or question.arguments is None:
        return False
    if not (
        question.counts_items
        or (question.can_answer_small_groups and question.choose_saved_layout())
    ):
        return False
    try:
        again = _question(type(question).__name__, pack(question.arguments))
    except (SketchError, TypeError):
        return False
    return is_like(again, question) and len(pack(question.arguments)) < 2**18


def is_like(one: Question, other: Question) -> bool:
    """Whether they make the same sketches of the same rows."""

    def shape(own: Question) -> list[Any]:
        kinds = [type(part) for part in (own, own.empty_sketch, *own.later_passes)]
        # Each row of a sample has drawn its number already, from whatever seed.
        sizes = own.empty_sketch.parameters | (
            {"seed": 0} if isinstance(own.empty_sketch, Sampler) else {}
        )
        return [kinds, own.required_columns, sizes, own.meaning, own.max_small_group_rows]

    return one is other or shape(one) == shape(other)


def _holder(kind: str, question: ManyGroups) -> type[GroupColumns]:
    """The class that reads groups of this stored form."""
    if kind == question.holding.grouped_state_kind:
        return GROUPED_STATE_KINDS[kind]
    form = question.choose_saved_layout()
    require(isinstance(form, SummaryLayout) and form.kind == kind, "its groups have another form")
    return SummaryColumns


@functools.lru_cache(64)
def _question(name: str, arguments: bytes) -> ManyGroups:
    for entry in list_questions():
        if entry.transform == name and issubclass(entry.load(), ManyGroups):
            question: ManyGroups = entry.load().from_arguments(unpack(arguments))
            return question
    raise SketchFormatError(f"this release knows no question {name!r:.80}")


SavedEntry: TypeAlias = SavedSketch | SavedGroups


def build_saved_sketches(
    job: Job, layout: ResultLayout, window: Window, block: Block, failures: Failures = None
) -> Iterator[SavedSketch]:
    """Of a finished block."""
    counted = job.counted
    for group, sketch in iter_sketches(job.question, block, failures, window):
        by = layout.make_labels(window, group)
        start, end = (window and by.pop(name) for name in WINDOW_COLUMNS)
        yield SavedSketch(sketch, by, start, end, counted)


def encode_block(
    job: Job, layout: ResultLayout, window: Window, block: Block, failures: Failures = None
) -> Iterator[bytes]:
    """The entries of a finished block, for `write_encoded`."""
    if isinstance(block, ColumnarBlock) and is_restorable(job.question):
        block = close_block(job.question, block)
        assert isinstance(block, ColumnarBlock)
        by = layout.label_columns[len(WINDOW_COLUMNS) * layout.is_windowed :]
        names, floats = [name for name, _ in by], [name for name, kind in by if kind is float]
        saved = SavedGroups(job.question, block.grouped_state, names, floats, None, job.counted)
        saved = saved.spanning(window)
        entries, left = saved.reduce()
        yield from map(encode_entry, entries)
        large, hashes = SketchBlock(block.get_sketches().items()), saved.groups.keys.hashes[left]
        rest = (
            block.grouped_state.select_groups(lambda groups: np.isin(groups, hashes))
            if left.any()
            else None
        )
        block = large if rest is None else ColumnarBlock(rest, large)
    yield from map(encode_stored, build_saved_sketches(job, layout, window, block, failures))


def encode_entry(entry: SavedEntry) -> bytes:
    return encode_stored(entry.stored() if isinstance(entry, SavedGroups) else entry)


def count_sketches(entries: Iterable[SavedEntry]) -> int:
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
            for saved in entry.build_sketches() if isinstance(entry, SavedGroups) else [entry]:
                if saved.window_start is not None and saved.window_end is not None:
                    window = parse_iso_time(saved.window_start), parse_iso_time(saved.window_end)
                    record_window(saved.sketch, window)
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
