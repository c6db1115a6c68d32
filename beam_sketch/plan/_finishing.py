"""What a finished block holds: the results of its groups, and their sketches.

The columns of a job's results, and the rows that a finished block gives.

Lets an engine end a long run of answers early, after an error or an interrupt elsewhere.
"""

import concurrent.futures
import contextvars
import dataclasses
import functools
import itertools
import threading
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

from beam_sketch.core._arrow import from_texts
from beam_sketch.core._errors import InputError, SketchError
from beam_sketch.core._results import UnanimousWarning, UnsureRanking
from beam_sketch.core._sketch import Sketch, record_window
from beam_sketch.core._times import WINDOW_COLUMNS, format_iso_time
from beam_sketch.plan._question import Columns, Question
from beam_sketch.plan._results import (
    GroupResults,
    OldResultTable,
    ResultColumn,
    find_arrow_type,
    make_record_key,
)
from beam_sketch.plan.rows._groups import decode_group_key, encode_group_key
from beam_sketch.plan.rows._windows import Window
from beam_sketch.plan.state._blocks import Block
from beam_sketch.plan.state._grouped import ColumnarBlock, FinishedGroups

STOPPING: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "stopping", default=None
)


def stop_if_asked() -> None:
    if (stopping := STOPPING.get()) is not None and stopping.is_set():
        raise concurrent.futures.CancelledError


GroupValues = tuple[Any, ...]
# Where this is given, a group that fails is put in it with the cause, and the others go on.
Failures = list[tuple[GroupValues, str]] | None
_Single = list[tuple[GroupValues, Callable[[], Sketch]]]


def results_of(question: Question, block: Block, failures: Failures = None) -> GroupResults:
    block = close_block(question, block)
    groups = (
        block.grouped_state.finish_groups(question) if isinstance(block, ColumnarBlock) else None
    )
    single = _single(block)
    found, count = [], len(single)
    if groups is not None and len(groups.keys):
        listing, count = groups.answer(), count + len(groups.keys)
        warned = groups.read_values([group for group, _ in listing.group_warnings])
        found.append(GroupResults.of_columns(groups.by, listing, warned))
        single += _one_by_one(groups, listing.unanswered)
    if single or not found:
        found.append(GroupResults.of(_attempted(single, question.answer, failures)))
    return GroupResults.concat(found)._replace(asked=count)


def iter_sketches(
    question: Question, block: Block, failures: Failures = None, window: Window = None
) -> Iterator[tuple[GroupValues, Sketch]]:
    """Make each group's sketch, to be stored or handed to the user."""
    block = close_block(question, block)
    single = _single(block)
    if isinstance(block, ColumnarBlock):
        groups = block.grouped_state.finish_groups(question)
        single += _one_by_one(groups, range(len(groups.keys)))
    # Groups are held in the order of their first rows, which a saved file is not to tell.
    single.sort(key=lambda pair: make_record_key({"by": pair[0]}))
    return _attempted(single, lambda sketch: record_window(sketch, window), failures)


def iter_group_keys(question: Question, block: Block) -> Iterator[str]:
    """Their keys, of which only the first is quick to come."""
    block = close_block(question, block)
    yield from block.get_sketches()
    if isinstance(block, ColumnarBlock):
        groups = block.grouped_state.finish_groups(question)
        for numbers in (range(len(groups.keys))[part] for part in (slice(1), slice(1, None))):
            yield from map(encode_group_key, groups.read_values(numbers))


def close_block(question: Question, block: Block) -> Block:
    """With each group in one form or the other."""
    return block.copy().compact(question, final=True) if type(block) is ColumnarBlock else block


def _single(block: Block) -> _Single:
    sketches = block.get_sketches()
    return [
        (decode_group_key(key), functools.partial(sketches.__getitem__, key)) for key in sketches
    ]


def _one_by_one(groups: FinishedGroups, numbers: Sequence[int]) -> _Single:
    sketches = (functools.partial(groups.build_sketch, number) for number in numbers)
    return list(zip(groups.read_values(numbers), sketches, strict=True))


def _attempted(
    single: _Single, read: Callable[[Sketch], Any], failures: Failures
) -> Iterator[tuple[GroupValues, Any]]:
    for group, sketch in single:
        stop_if_asked()
        try:
            found = read(sketch())
        except SketchError as error:
            if failures is None:
                raise
            failures.append((group, f"no result: {error}"))
        else:
            yield group, found


# Up to so many, a list costs less than an Arrow column.
_FEW_RESULTS = 100


class Pane(NamedTuple):
    """Which of a window's answers this is, from 0, and whether early, on_time or late."""

    pane_index: int
    pane_timing: str


ONLY_PANE = Pane(0, "on_time")


@dataclasses.dataclass(frozen=True)
class ResultLayout:
    """The columns that say whose result a row is, the question's own, and those of the pane."""

    question: Question
    label_columns: Columns
    answer_columns: Columns | None
    has_panes: bool = False
    # Whether the labels start with the window's.
    is_windowed: bool = False

    def __post_init__(self) -> None:
        """A `by` column that has the name of one of ours gives way."""
        count = len(WINDOW_COLUMNS) * self.is_windowed
        ours = [
            name
            for name, _ in [*self.label_columns[:count], *self.columns[len(self.label_columns) :]]
        ]
        names = add_suffixes([name for name, _ in self.label_columns[count:]], ours)
        by = zip(names, (kind for _, kind in self.label_columns[count:]), strict=True)
        object.__setattr__(self, "label_columns", [*self.label_columns[:count], *by])

    @property
    def columns(self) -> Columns:
        last = Pane.__annotations__.items() if self.has_panes else ()
        return [*self.label_columns, *(self.answer_columns or ()), *last]

    def empty(self) -> OldResultTable:
        return OldResultTable({name: [] for name, _ in self.columns}, dict(self.columns))

    def results(
        self,
        window: Window,
        block: Block,
        pane: Pane = ONLY_PANE,
        failures: Failures = None,
        *,
        of_all: bool = False,
        unsure: list[GroupValues] | None = None,
    ) -> tuple[OldResultTable, list[str]]:
        """The rows of a finished block, and its warnings.

        `of_all` keeps those that need the other blocks' assent, for a caller that sees them all.
        The groups that have an `UnsureRanking` warning are added to `unsure`.
        """
        groups, own, warnings, asked = results_of(self.question, block, failures)
        if unsure is not None:
            unsure += (group for group, warning in warnings if type(warning) is UnsureRanking)
        times, labels = format_window(window), [name for name, _ in self.label_columns]
        said = [
            self.add_location(w, window, group)
            for group, w in warnings
            if type(w) is not UnanimousWarning
        ]
        if of_all or not labels:
            votes = Counter(warning for _, warning in warnings if type(warning) is UnanimousWarning)
            said += [own for own, count in votes.items() if count == asked]
        count = max(map(len, [own, *groups]))
        if not count:
            return self.empty(), said
        listed = (
            list(own.columns)
            if self.answer_columns is None
            else [name for name, _ in self.answer_columns]
        )
        if (extra := own.columns.keys() - listed) and (lacking := listed - own.columns.keys()):
            name = type(self.question).__name__
            raise TypeError(f"{name} answers with {sorted(extra)}, and declares {sorted(lacking)}")
        last = self.make_pane_labels(pane)
        values = [_repeated(time, count) for time in times] + groups
        values += [own.columns[n] if n in own.columns else [None] * count for n in listed]
        values += [_repeated(value, count) for value in last.values()]
        types = dict(self.columns)
        named = zip([*labels, *add_suffixes(listed, [*labels, *last]), *last], values, strict=True)
        return OldResultTable(
            {n: convert_to_declared_type(n, v, types.get(n)) for n, v in named}, types
        ), said

    def add_location(self, message: str, window: Window, group: Sequence[Any]) -> str:
        """A message with the window and group that it is about."""
        labels = (name for name, _ in self.label_columns)
        where = ", ".join(map("{}={}".format, labels, (*format_window(window), *group)))
        return f"{message} ({where})" if where else message

    def make_pane_labels(self, pane: Pane) -> dict[str, Any]:
        return pane._asdict() if self.has_panes else {}

    def make_labels(self, window: Window, group: Sequence[Any]) -> dict[str, Any]:
        """The window and `by` columns of one group."""
        pairs = zip(self.label_columns, (*format_window(window), *group), strict=True)
        return {
            name: convert_to_declared_type(name, [value], kind)[0] for (name, kind), value in pairs
        }


def add_suffixes(names: Sequence[str], taken: Collection[str]) -> list[str]:
    """The names, with _1, or else _2 and so on, after each that is taken."""
    free: list[str] = []
    for name in names:
        others = {*taken, *names, *free} if name in taken else ()
        choices = (f"{name}_{number}" if number else name for number in itertools.count())
        free.append(next(choice for choice in choices if choice not in others))
    return free


def format_window(window: Window) -> tuple[str, ...]:
    return () if window is None else tuple(map(format_iso_time, window))


def _repeated(value: str | int, count: int) -> ResultColumn:
    if count <= _FEW_RESULTS or not isinstance(value, str):
        return [value] * count
    return from_texts([value], count)


def convert_to_declared_type(name: str, column: ResultColumn, kind: Any) -> ResultColumn:
    """Keys are held by value, so 7 may have to become the 7.0 that its column declares."""
    if not isinstance(column, list):
        if find_arrow_type(kind) in (None, column.type):
            return column
        column = column.to_pylist()
    if kind not in (str, bytes, int, float):
        return column
    if set(map(type, column)) <= {kind, type(None)}:
        return column
    return [v if v is None or type(v) is kind else _converted(name, v, kind) for v in column]


def _converted(name: str, value: Any, kind: type) -> Any:
    if kind in (int, float) and isinstance(value, int | float) and kind(value) == value:
        return kind(value)
    raise InputError(
        f"the result column {name!r} should hold {kind.__name__} values, as the input declares, "
        f"but one is {value!r:.60}; do the files or rows disagree on a column's type?"
    )
