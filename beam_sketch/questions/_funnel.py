"""`funnel`: how many cases get through each of some steps, in order.

The first pass counts the events that are steps. The second deals those events into parts that hold
whole cases, and each part is sorted and walked by one worker.

A *case* is the events that share their `within` columns, such as one user's. A step's *spellings*
are the keys that a column may hold for it, such as 7 and "7". An event's *code* is the index of the
first step that it is, or -1 if it is no step. So steps that name the same event share a code.

Both passes give a `Tally`, which is a number of `rows` and some `arrays` that add up.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any, Self, TypeAlias

import numpy as np

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._lookup import find_hashes, gather, split_rows_by_code, sum_by_code
from beam_sketch.core._parameters import (
    check_column_name,
    check_integer,
    check_names,
    check_sort_fits,
)
from beam_sketch.core._results import ResultTable, UnanimousWarning
from beam_sketch.core._runs import filter_starts, label_entries
from beam_sketch.core._sketch import Sketch, list_results, restore_state
from beam_sketch.core._times import Length, parse_duration
from beam_sketch.core._views import StepBars, View
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.plan._query import split_commas
from beam_sketch.plan._question import ColumnName, Columns, Label, ManyGroups, Names, copy_with
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._passes import Shuffle, Tree, require_same_rows
from beam_sketch.plan.state._saved_layouts import (
    SavedLayout,
    Summaries,
    SummaryLayout,
    Table,
    Tables,
)
from beam_sketch.questions.shared._labels import list_spellings
from beam_sketch.sketches.ordered import FunnelCounts, count_funnel, count_funnel_per_group
from beam_sketch.sketches.shared import Tally

# Values of a column: a list, or text with commas.
Steps: TypeAlias = str | Sequence[Label]
_MAX_PIECE_EVENTS = 2**20
_NANOS_PER_MICRO = 1000


class Funnel(ManyGroups):
    """How many cases reach each of some steps, in order.

    The result has the columns step, event and cases, and is exact. A case reaches a step if it has
    that event and all the earlier ones at strictly increasing times. Other events may come between,
    and every occurrence of the first step starts a new attempt. Arrival order never matters. A step
    that no row has gives a warning, as it is probably misspelt; on Beam and Flink, only without
    groups and windows.

    Args:
      field: The column of events.
      steps: The events in their order, as a list or as text with commas. An event may repeat. In
        text, put double quotes around an event that holds a comma.
      within: The columns that identify a case, such as a user or a session.
      span: The longest time allowed from the first step to a later one, such as 30m or 7d. Exactly
        that long still counts. It needs event times. The default is no limit.
      sequence: A column of whole numbers that orders events with equal times.
      slice_rows: About how many events one worker sorts at a time.
      seed: Has no effect, as nothing here is random.

    Example:
      >>> import beam_sketch
      >>> visits = [(1, "home"), (1, "cart"), (2, "cart"), (2, "home")]
      >>> rows = [{"user": user, "page": page} for user, page in visits]
      >>> result = beam_sketch.funnel(rows, "page", ["home", "cart"], within="user")
      >>> [(row["event"], row["cases"]) for row in result]
      [('home', 2), ('cart', 1)]

    Command:
      beam-sketch funnel rows.csv --field page --steps home,cart --within user
    """

    batch_rows = 120_000
    max_small_group_rows = 8192
    can_answer_small_groups = True
    result_key = ("step",)
    views = (
        View(
            columns=("step", "event", "cases"),
            title="How far the cases get",
            lead="The cases that reach each step, having passed all the earlier ones in order.",
            picture=StepBars(),
            report_position=22,
        ),
    )
    saved_sketch_types = (FunnelCounts,)
    is_ranking = False

    def __init__(
        self,
        field: ColumnName,
        steps: Steps,
        *,
        within: Names,
        span: Length | None = None,
        sequence: ColumnName | None = None,
        slice_rows: int = 1_000_000,
        seed: int = 0,
    ) -> None:
        check_column_name("field", field or "")  # This refuses None too.
        self._field = field
        within = check_names("within", within, least=1)
        if field in within:
            raise ParameterError("within must name the columns of a case, and not field")
        self._span_nanos = None if span is None else _NANOS_PER_MICRO * parse_duration("span", span)
        self.required_columns = RequiredColumns(
            (field, *within), ordered=True, sequence=check_column_name("sequence", sequence)
        )
        self._slice_rows = check_integer("slice_rows", slice_rows)
        self.set_steps(_parse_steps(steps))

    def set_steps(self, steps: list[Any]) -> None:
        """Set the steps and all that depends on them, including the arguments that a file saves."""
        self._steps = steps
        self._second_pass = _Chains(
            self.required_columns, steps, self._span_nanos, self._slice_rows
        )
        self.empty_sketch = self._second_pass.empty_sketch
        self.later_passes = [self._second_pass]
        if self.arguments is not None:
            self.remember_arguments({**self.arguments, "steps": steps})

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        """Convert the steps, which a command gives as text, to the column's type if all can be."""
        column_type = schema.get_type(self._field)
        typed_steps = [_convert_step(step, column_type) for step in self._steps]
        if None in typed_steps:
            return self
        bound = copy_with(self)
        bound.set_steps(typed_steps)
        return bound

    def declare_columns(self, schema: InputSchema) -> Columns:
        return [("step", int), ("event", type(self._steps[0])), ("cases", int)]

    def sketch(self, rows: Rows) -> Sketch:
        """Make the first pass: a tally whose one array has the number of events with each code."""
        if self._second_pass.lacks_times(rows):
            raise InputError("span needs event times; name a time column")
        codes = self._second_pass.encode_events(rows)
        # `UNIT_WEIGHTS` counts each row once, and the code -1 is left out.
        return Tally.from_arrays(len(rows), [sum_by_code(codes, UNIT_WEIGHTS, len(self._steps))])

    def answer(self, sketch: FunnelCounts) -> ResultTable:
        warnings = list(map(self._warn_of_absent_step, sketch.absent_steps))
        return ResultTable(list_results(sketch).columns, warnings)

    def answer_small_groups(self, rows: Rows, starts: Array) -> ResultTable:
        group_count = len(starts) - 1
        if self._second_pass.lacks_times(rows):
            return ResultTable.for_unanswered(group_count)  # `sketch` then raises the error.
        case_counts, event_counts = self._second_pass.count_per_group(rows, starts)
        # A step is reported as absent only if every group warns of it. So a step that any of these
        # groups has needs no warning.
        absent_steps = itertools.compress(self._steps, event_counts.sum(axis=0) == 0)
        warnings = dict.fromkeys(map(self._warn_of_absent_step, absent_steps))
        results = _tabulate_cases(self._steps, case_counts)
        return results.with_group_warnings(itertools.product(range(group_count), warnings))

    def choose_saved_layout(self) -> SavedLayout:
        return _StepsLayout(self._second_pass)

    def _warn_of_absent_step(self, step: Any) -> str:
        """Return a warning that is shown only if every group and window gives it."""
        return UnanimousWarning(
            f"no row has the {self._field!r} {step!r}; check the spelling of steps"
        )


def _tabulate_cases(steps: list[Any], case_counts: Array) -> ResultTable:
    """Return the results from an array with a line for each group and a column for each step."""
    group_numbers, step_indices = np.divmod(np.arange(case_counts.size), len(steps))
    columns = {
        "step": step_indices + 1,
        "event": Keys.from_column(steps).take(step_indices),
        "cases": case_counts.ravel(),
    }
    return ResultTable.from_groups(group_numbers, columns)


def _parse_steps(steps: Any) -> list[Any]:
    """Return the steps as values of one type, so that their result column has one."""
    values = [part.strip() for part in split_commas(steps)] if isinstance(steps, str) else steps
    if not isinstance(values, list | tuple) or not values:
        raise ParameterError(f"steps must list one or more events, not {steps!r:.60}")
    values = list(map(_check_step, values))
    has_one_type = len(set(map(type, values))) == 1
    return values if has_one_type else list(map(str, values))


def _check_step(step: Any) -> Any:
    """Return a step as a built-in type, even if it is of a subclass such as a NumPy float."""
    is_nan = isinstance(step, float) and math.isnan(step)
    for builtin_type in (bool, int, float, str):
        if isinstance(step, builtin_type) and step != "" and not is_nan:
            return builtin_type(step)
    raise ParameterError(f"a step is text, a number, or true or false; not {step!r:.60}")


def _convert_step(step: Any, column_type: Any) -> Any:
    """Return the step as a value of the column's type, or None if no spelling of it is one."""
    for value in (step, *list_spellings(step)):
        if type(value) is column_type:
            return value
        if column_type in (int, float) and isinstance(value, int | float | Decimal):
            # 2**63 is the limit of a 64-bit integer, and is applied to floats too.
            fits = abs(float(value)) < 2**63 and (column_type is float or value == int(value))
            return column_type(value) if fits else None
    return None


class _Chains(Shuffle):
    """The second pass, which follows each case's chain of events through the steps.

    The only candidate is the number of parts. `Funnel` also uses this object to find the codes of
    events in the first pass, and to count small groups.
    """

    def __init__(
        self, required: RequiredColumns, steps: list[Any], span_nanos: int | None, slice_rows: int
    ) -> None:
        self._field, *self._case_fields = required.keys
        self._span_nanos = span_nanos
        self._slice_rows = slice_rows
        self.empty_sketch = FunnelCounts(steps, span_nanos)

        codes_by_hash: dict[int, int] = {}
        step_codes = []
        for index, step in enumerate(steps):
            hashes = Keys.from_column([step, *list_spellings(step)]).hashes.tolist()
            code = codes_by_hash.get(hashes[0], index)
            step_codes.append(code)
            for spelling_hash in hashes:
                codes_by_hash.setdefault(spelling_hash, code)
        # For each step, the code of its event.
        self._step_codes = np.array(step_codes, np.int32)
        # The hash of each way in which a column may hold a step, and its code.
        self._spelling_hashes = np.array(list(codes_by_hash), np.uint64)
        self._spelling_codes = np.array(list(codes_by_hash.values()), np.int32)

    def lacks_times(self, rows: Rows) -> bool:
        """Return whether there is a span, which these rows have no event times to measure."""
        return self._span_nanos is not None and not rows.timed

    def encode_events(self, rows: Rows) -> Array:
        """Return the code of each row's event, or -1 if it is no step."""
        spellings = find_hashes(self._spelling_hashes, rows.columns[self._field].hashes)
        return gather(self._spelling_codes, spellings, -1)

    def _read_events(self, rows: Rows) -> tuple[Array, list[Array]]:
        """Return the numbers of the rows that are steps, and the columns of those events.

        The columns are the hash of the case, the code, the time and, if there is one, the sequence.
        """
        assert rows.times is not None
        codes = self.encode_events(rows)
        step_rows = np.flatnonzero(codes >= 0)
        case_hashes = rows.join_keys(self._case_fields).hashes
        columns = (case_hashes, codes, rows.times, *rows.numbers.values())
        return step_rows, [column[step_rows] for column in columns]

    def count_per_group(self, rows: Rows, starts: Array) -> tuple[Array, Array]:
        """Return how many cases reach each step, and how often its event occurs, in many groups.

        Both arrays have a line for each group and a column for each step.
        """
        # `clocks` is the times and, if there are any, the sequence numbers.
        step_rows, (case_hashes, codes, *clocks) = self._read_events(rows)
        event_starts = filter_starts(starts, step_rows)
        case_counts = count_funnel_per_group(
            self._step_codes, self._span_nanos, event_starts, case_hashes, codes, *clocks
        )
        # Each event's flat index in an array with a line for each group and a column for each code.
        cells = label_entries(event_starts) * len(self._step_codes) + codes
        code_counts = np.bincount(cells, minlength=case_counts.size).reshape(case_counts.shape)
        return case_counts, code_counts[:, self._step_codes]

    def find_candidates(self, first: Tally) -> list[Array] | None:
        """Return how many parts the events need, or None if no event is a step."""
        event_count = int(first.arrays[0].sum())
        return [np.array([math.ceil(event_count / self._slice_rows)])] if event_count else None

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        """Yield the columns of `_read_events` in pieces, each after the number of its part."""
        part_count = int(candidates[0][0])
        _, columns = self._read_events(rows)
        case_hashes = columns[0]
        # The high bits choose the part, as the low ones place a case in its part's hash table.
        # The part is floor(high / 2**32 * part_count), where `high` is the upper 32 bits.
        parts = ((case_hashes >> np.uint64(32)) * np.uint64(part_count)) >> np.uint64(32)
        for part, events in enumerate(split_rows_by_code(parts.astype(np.int32), part_count)):
            for start in range(0, len(events), _MAX_PIECE_EVENTS):
                piece = events[start : start + _MAX_PIECE_EVENTS]
                yield part, [column[piece] for column in columns]

    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        """Return a tally of one part's events, with the number of cases that reach each step."""
        buffered = []
        event_count = 0
        for piece in pieces:
            event_count += len(piece[0])
            # This raises as soon as the part is too large to sort in memory.
            check_sort_fits(event_count)
            buffered.append(piece)
        columns = [np.concatenate(column) for column in zip(*buffered, strict=True)]
        case_counts = count_funnel(self._step_codes, self._span_nanos, *columns)
        return Tally.from_arrays(event_count, [case_counts])

    def finish(self, first: Tally, second: Tally | None) -> Sketch:
        """Return the `FunnelCounts`, having checked that both passes saw equally many events."""
        code_counts = first.arrays[0]
        require_same_rows(code_counts.sum() == (0 if second is None else second.rows))
        case_counts = np.zeros_like(code_counts) if second is None else second.arrays[0]
        return self.empty_sketch.with_counts(case_counts, code_counts[self._step_codes])


class _StepsLayout(SummaryLayout):
    """Saves, for each group and step, how many cases reach it and how often its event occurs.

    The table `groups` has these as `cases` and `events`, with a line for each group and a column
    for each step. `FunnelCounts` stores them under the same names. `plan/state/_saved_layouts.py`
    explains the methods.
    """

    kind = "steps"

    def __init__(self, chains: _Chains) -> None:
        self._chains = chains
        self._steps = chains.empty_sketch.parameters["steps"]

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        case_counts, event_counts = self._chains.count_per_group(rows, starts)
        table = Table.from_single_entries({"cases": case_counts, "events": event_counts})
        needs_sketch = np.full(len(case_counts), self._chains.lacks_times(rows))
        return Summaries({"groups": table}, needs_sketch)

    def validate(self, tables: Tables) -> None:
        tables["groups"].require_single_entries()
        tables["groups"].require_numbers("cases", "events", kinds="i", width=len(self._steps))

    def build_sketch(self, tables: Tables) -> Sketch:
        counts = {name: column[0].copy() for name, column in tables["groups"].numbers.items()}
        return restore_state(self._chains.empty_sketch, **counts)

    def answer(self, tables: Tables) -> ResultTable:
        return _tabulate_cases(self._steps, tables["groups"].numbers["cases"])
