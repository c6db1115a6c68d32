"""What a finished block gives: the result rows of its groups, and their sketches.

A block holds a group either as a sketch of its own or, if the group is small, in columns with many
others. The groups in columns are answered all at once where the question can do so. Every other
group is answered from its sketch. `ResultLayout` then says which window and group each row is of.

A *pane* is one of the answers that a stream gives for the same window. An `UnanimousWarning` is a
kind of warning text that holds only if every group and window gives it.
"""

import concurrent.futures
import contextvars
import dataclasses
import functools
import itertools
import threading
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from beam_sketch.core._arrow import from_texts
from beam_sketch.core._errors import InputError, SketchError
from beam_sketch.core._results import (
    ResultColumn,
    ResultTable,
    UnanimousWarning,
    UnsureRanking,
    find_arrow_type,
    join_columns,
)
from beam_sketch.core._sketch import Sketch, record_window
from beam_sketch.core._times import WINDOW_COLUMNS, format_iso_time
from beam_sketch.plan._question import Columns, Question
from beam_sketch.plan._sorting import make_record_key
from beam_sketch.plan.rows._groups import decode_group_key, encode_group_key
from beam_sketch.plan.rows._windows import Window
from beam_sketch.plan.state._blocks import Block
from beam_sketch.plan.state._grouped import ColumnarBlock, FinishedGroups

# The values that a group has in the `by` columns.
GroupValues = tuple[Any, ...]
# If a caller gives such a list, a group that fails is put in it with the cause, and the other
# groups go on. With None, the first failure is raised.
Failures = list[tuple[GroupValues, str]] | None
_T = TypeVar("_T")

# An engine sets this event to end a long series of answers early, after an error or an interrupt.
STOPPING: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar(
    "stopping", default=None
)
# Up to so many rows, a list of one repeated text costs less than an Arrow column.
_MAX_SHORT_COLUMN = 100


class Pane(NamedTuple):
    """One firing of a window: its number from 0, and whether it is early, on_time or late."""

    pane_index: int
    pane_timing: str


ONLY_PANE = Pane(0, "on_time")


class _LazySketch(NamedTuple):
    """A group, and a function that makes its sketch, so that one sketch at a time takes memory."""

    group: GroupValues
    build: Callable[[], Sketch]


class _Answers(NamedTuple):
    """The results of some of a block's groups, before they are labelled."""

    table: ResultTable
    # For each `by` column, its value in each row of the table.
    by_columns: list[ResultColumn]
    # The group that each of the table's warnings is about.
    warned_groups: list[GroupValues]


@dataclasses.dataclass(frozen=True)
class ResultLayout:
    """The columns of a job's results: the labels, the question's own, and those of the pane."""

    question: Question
    # The columns that say whose result a row is: those of the window, if any, and then `by`.
    label_columns: Columns
    # The question's own columns, or None if only its results will tell them.
    answer_columns: Columns | None
    has_panes: bool = False
    is_windowed: bool = False

    def __post_init__(self) -> None:
        """Give a suffix to each `by` column that has the name of another result column."""
        window_count = len(WINDOW_COLUMNS) if self.is_windowed else 0
        window_columns = self.label_columns[:window_count]
        by_columns = self.label_columns[window_count:]
        later_columns = self.columns[len(self.label_columns) :]
        taken_names = [name for name, _ in [*window_columns, *later_columns]]
        by_names = add_suffixes([name for name, _ in by_columns], taken_names)
        renamed = zip(by_names, (by_type for _, by_type in by_columns), strict=True)
        # The class is frozen, so a plain assignment would raise.
        object.__setattr__(self, "label_columns", [*window_columns, *renamed])

    @property
    def columns(self) -> Columns:
        pane_columns = Pane.__annotations__.items() if self.has_panes else ()
        return [*self.label_columns, *(self.answer_columns or ()), *pane_columns]

    @property
    def _label_names(self) -> list[str]:
        return [name for name, _ in self.label_columns]

    def answer(
        self,
        window: Window,
        block: Block,
        pane: Pane = ONLY_PANE,
        failures: Failures = None,
        *,
        keep_unanimous: bool = False,
        unsure_groups: list[GroupValues] | None = None,
    ) -> ResultTable:
        """Return the result rows of a finished block, with warnings that name their group.

        An `UnanimousWarning` is true only if every other block gives it too. So it is dropped,
        unless the job has one block, or the caller sees all blocks and asks to `keep_unanimous`.
        The groups that have an `UnsureRanking` warning are added to `unsure_groups`.
        """
        answers, group_count = _answer_block(self.question, block, failures)
        group_warnings = list(zip(answers.warned_groups, answers.table.warnings, strict=True))
        if unsure_groups is not None:
            unsure_groups += [
                group for group, warning in group_warnings if type(warning) is UnsureRanking
            ]
        warnings = [
            self.add_location(warning, window, group)
            for group, warning in group_warnings
            if type(warning) is not UnanimousWarning
        ]
        if keep_unanimous or not self.label_columns:
            warnings += _find_unanimous(answers.table.warnings, group_count)
        if not len(answers.table):
            return self.make_empty_table(warnings)
        return self._make_table(self._lay_out_columns(answers, window, pane), warnings)

    def make_empty_table(self, warnings: Sequence[str] = ()) -> ResultTable:
        return self._make_table({name: [] for name, _ in self.columns}, warnings)

    def add_location(self, message: str, window: Window, group: Sequence[Any]) -> str:
        """Return a message followed by the window and group that it is about."""
        values = (*format_window(window), *group)
        location = ", ".join(map("{}={}".format, self._label_names, values))
        return f"{message} ({location})" if location else message

    def make_labels(self, window: Window, group: Sequence[Any]) -> dict[str, Any]:
        """Return the values of the window and `by` columns for one group."""
        values = (*format_window(window), *group)
        return {
            name: convert_to_declared_type(name, [value], declared_type)[0]
            for (name, declared_type), value in zip(self.label_columns, values, strict=True)
        }

    def make_pane_labels(self, pane: Pane) -> dict[str, Any]:
        """Return the values of the pane columns, or nothing if the results have no such columns."""
        return pane._asdict() if self.has_panes else {}

    def _make_table(
        self, columns: Mapping[str, ResultColumn], warnings: Sequence[str]
    ) -> ResultTable:
        return ResultTable(columns, warnings, types=dict(self.columns), labels=self._label_names)

    def _lay_out_columns(
        self, answers: _Answers, window: Window, pane: Pane
    ) -> dict[str, ResultColumn]:
        """Return all the result columns in their order, with their declared types."""
        table = answers.table
        row_count = len(table)
        answer_names = self._find_answer_names(table)
        pane_labels = self.make_pane_labels(pane)
        names = [
            *self._label_names,
            *add_suffixes(answer_names, [*self._label_names, *pane_labels]),
            *pane_labels,
        ]
        columns = [_repeat(time, row_count) for time in format_window(window)]
        columns += answers.by_columns
        for name in answer_names:
            columns.append(table.columns[name] if name in table.columns else [None] * row_count)
        columns += [_repeat(value, row_count) for value in pane_labels.values()]
        types = dict(self.columns)
        return {
            name: convert_to_declared_type(name, column, types.get(name))
            for name, column in zip(names, columns, strict=True)
        }

    def _find_answer_names(self, table: ResultTable) -> list[str]:
        """Return the names of the question's own columns.

        A table may lack declared columns, which become null, or have undeclared ones, which are
        left out. One that does both seems to have misspelt a name, and is refused.
        """
        if self.answer_columns is None:
            return list(table.columns)
        declared_names = [name for name, _ in self.answer_columns]
        undeclared = table.columns.keys() - declared_names
        lacking = declared_names - table.columns.keys()
        if undeclared and lacking:
            raise TypeError(
                f"{type(self.question).__name__} answers with {sorted(undeclared)}, and declares "
                f"{sorted(lacking)}"
            )
        return declared_names


def iter_sketches(
    question: Question, block: Block, failures: Failures = None, window: Window = None
) -> Iterator[tuple[GroupValues, Sketch]]:
    """Yield each group with its sketch, to be stored or handed to the user."""
    block = close_block(question, block)
    lazy_sketches = _list_sketched_groups(block)
    if isinstance(block, ColumnarBlock):
        groups = block.grouped_state.finish_groups(question)
        lazy_sketches += _defer_sketches(groups, range(len(groups.keys)))
    # A block holds groups in the order of their first rows, which a saved file must not reveal.
    lazy_sketches.sort(key=lambda lazy: make_record_key({"by": lazy.group}))
    # `record_window` tells a sketch which window it covers, and returns it.
    return _map_sketches(lambda sketch: record_window(sketch, window), lazy_sketches, failures)


def iter_group_keys(question: Question, block: Block) -> Iterator[str]:
    """Yield the key of each group. The first comes quickly, for a caller that needs no more."""
    block = close_block(question, block)
    yield from block.get_sketches()
    if isinstance(block, ColumnarBlock):
        groups = block.grouped_state.finish_groups(question)
        numbers = range(len(groups.keys))
        yield from map(encode_group_key, groups.read_values(numbers[:1]))
        yield from map(encode_group_key, groups.read_values(numbers[1:]))


def close_block(question: Question, block: Block) -> Block:
    """Return the block with each group either wholly in columns or wholly in a sketch.

    Until then, a group that has a sketch may have newer rows in the columns too. The given block is
    not changed.
    """
    return block.copy().compact(question, final=True) if type(block) is ColumnarBlock else block


def add_suffixes(names: Sequence[str], taken_names: Collection[str]) -> list[str]:
    """Return the names, with _1, or else _2 and so on, after each that is taken."""
    new_names: list[str] = []
    for name in names:
        if name in taken_names:
            used_names = {*taken_names, *names, *new_names}
            choices = (f"{name}_{number}" for number in itertools.count(1))
            new_names.append(next(choice for choice in choices if choice not in used_names))
        else:
            new_names.append(name)
    return new_names


def format_window(window: Window) -> tuple[str, ...]:
    """Return the values of the window columns: its start and end, or nothing without a window."""
    return () if window is None else tuple(map(format_iso_time, window))


def convert_to_declared_type(name: str, column: ResultColumn, declared_type: Any) -> ResultColumn:
    """Give the values of a result column the Python type that it declares.

    Equal keys are held as one value, so a 7 may have to become the 7.0 that its column declares.
    """
    if not isinstance(column, list):
        if find_arrow_type(declared_type) in (None, column.type):
            return column
        column = column.to_pylist()
    if declared_type not in (str, bytes, int, float):
        return column
    if set(map(type, column)) <= {declared_type, type(None)}:
        return column
    return [_convert_value(name, value, declared_type) for value in column]


def _convert_value(name: str, value: Any, declared_type: type) -> Any:
    if value is None or type(value) is declared_type:
        return value
    are_numbers = declared_type in (int, float) and isinstance(value, int | float)
    if are_numbers and declared_type(value) == value:
        return declared_type(value)
    raise InputError(
        f"the result column {name!r} should hold {declared_type.__name__} values, as the input "
        f"declares, but one is {value!r:.60}; do the files or rows disagree on a column's type?"
    )


def _answer_block(question: Question, block: Block, failures: Failures) -> tuple[_Answers, int]:
    """Answer all the groups of a block. Also return how many there are, with results or without."""
    block = close_block(question, block)
    lazy_sketches = _list_sketched_groups(block)
    group_count = len(lazy_sketches)
    parts = []
    if isinstance(block, ColumnarBlock):
        groups = block.grouped_state.finish_groups(question)
        group_count += len(groups.keys)
        if len(groups.keys):
            table = groups.answer()
            # `repeat_per_row` turns a value for each group into a value for each result row.
            by_columns = [table.repeat_per_row(column) for column in groups.by]
            warned_groups = groups.read_values([group for group, _ in table.group_warnings])
            parts.append(_Answers(table.to_plain(), by_columns, warned_groups))
            lazy_sketches += _defer_sketches(groups, table.unanswered)
    if lazy_sketches or not parts:
        parts.append(_answer_sketches(question, lazy_sketches, failures))
    return _join_answers(parts), group_count


def _answer_sketches(
    question: Question, lazy_sketches: Sequence[_LazySketch], failures: Failures
) -> _Answers:
    """Answer some groups one at a time, each from its sketch."""
    answered = list(_map_sketches(question.answer, lazy_sketches, failures))
    groups = [group for group, _ in answered]
    table = ResultTable.stack_groups(table for _, table in answered)
    by_columns = [table.repeat_per_row(list(column)) for column in zip(*groups, strict=True)]
    return _Answers(table, by_columns, [groups[number] for number, _ in table.group_warnings])


def _join_answers(parts: Sequence[_Answers]) -> _Answers:
    """Put the results of the groups in columns and of those with sketches into one table."""
    if len(parts) == 1:
        return parts[0]
    by_pieces = zip(*(part.by_columns for part in parts if len(part.table)), strict=True)
    return _Answers(
        ResultTable.concat([part.table for part in parts]),
        list(map(join_columns, by_pieces)),
        [group for part in parts for group in part.warned_groups],
    )


def _find_unanimous(warnings: Sequence[str], group_count: int) -> list[str]:
    """Return each `UnanimousWarning` that all the groups gave."""
    votes = Counter(warning for warning in warnings if type(warning) is UnanimousWarning)
    return [warning for warning, count in votes.items() if count == group_count]


def _list_sketched_groups(block: Block) -> list[_LazySketch]:
    """Return the groups that the block holds as sketches of their own."""
    sketches = block.get_sketches()
    return [
        _LazySketch(decode_group_key(key), functools.partial(sketches.__getitem__, key))
        for key in sketches
    ]


def _defer_sketches(groups: FinishedGroups, numbers: Sequence[int]) -> list[_LazySketch]:
    """Return the groups with these numbers, whose sketches are still to be built from columns."""
    return [
        _LazySketch(group, functools.partial(groups.build_sketch, number))
        for group, number in zip(groups.read_values(numbers), numbers, strict=True)
    ]


def _map_sketches(
    function: Callable[[Sketch], _T], lazy_sketches: Sequence[_LazySketch], failures: Failures
) -> Iterator[tuple[GroupValues, _T]]:
    """Yield each group with what the function gives for its sketch.

    A group that fails is left out, and is put in `failures`. If that is None, the error is raised.
    """
    for group, build_sketch in lazy_sketches:
        stopping = STOPPING.get()
        if stopping is not None and stopping.is_set():
            raise concurrent.futures.CancelledError
        try:
            output = function(build_sketch())
        except SketchError as error:
            if failures is None:
                raise
            failures.append((group, f"no result: {error}"))
        else:
            yield group, output


def _repeat(value: str | int, row_count: int) -> ResultColumn:
    """Return a column that has this value in every row."""
    if row_count <= _MAX_SHORT_COLUMN or not isinstance(value, str):
        return [value] * row_count
    return from_texts([value], row_count)
