"""The small groups of a saved file, which stay in columns."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self, TypeGuard

import numpy as np

from beam_sketch.core._errors import SketchError, SketchFormatError
from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import find
from beam_sketch.core.stored._format import reading_stored, require, stored_array
from beam_sketch.core.stored._order import order_groups
from beam_sketch.core.stored._packing import pack, unpack
from beam_sketch.core.times._timestamps import WINDOW_COLUMNS, iso_time
from beam_sketch.io._sketch_file import SavedSketch, StoredGroups
from beam_sketch.plan._many_groups import ManyGroups
from beam_sketch.plan._question import Question
from beam_sketch.plan.results._layout import typed
from beam_sketch.plan.state._held import HELD_KINDS, GroupColumns, Groups
from beam_sketch.plan.state._saved_forms import SummaryColumns, SummaryForm
from beam_sketch.questions.catalog._entries import entries
from beam_sketch.sketches.samples import Sampler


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
