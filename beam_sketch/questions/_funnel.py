"""How many cases get through each of some steps."""

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from itertools import compress, product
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
from beam_sketch.core._results import GroupListing, ResultTable, UnanimousWarning
from beam_sketch.core._runs import filter_starts, label_entries
from beam_sketch.core._sketch import Sketch, list_results, restore_state
from beam_sketch.core._times import Length, parse_duration
from beam_sketch.core._views import StepBars, View
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.plan._query import Query, split_commas
from beam_sketch.plan._question import ColumnName, Columns, Label, ManyGroups, Names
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
from beam_sketch.questions.shared._labels import spellings_of
from beam_sketch.sketches.ordered import FunnelCounts, count_funnel, count_funnel_per_group
from beam_sketch.sketches.shared import Tally

# Values of a column: a list, or text with commas.
Steps: TypeAlias = str | Sequence[Label]
_SHUFFLED_EVENTS = 2**20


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

    batch_rows, max_small_group_rows, can_answer_small_groups = 120_000, 8192, True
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
        field, groups = (
            check_column_name("field", field or "") or "",
            check_names("within", within, 1),
        )
        if field in groups:
            raise ParameterError("within must name the columns of a case, and not field")
        self._span = None if span is None else 1000 * parse_duration("span", span)
        self.required_columns = RequiredColumns(
            (field, *groups), ordered=True, sequence=check_column_name("sequence", sequence)
        )
        self._slice_rows = check_integer("slice_rows", slice_rows)
        self._count(_listed(steps))

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        """A command gives its steps as text, and the results name them in the column's type."""
        kind = schema.get_type(self.required_columns.keys[0])
        typed = [_as_type(step, kind) for step in self._steps]
        if None in typed:
            return self
        bound = copy.copy(self)
        bound._count(typed)  # noqa: SLF001
        return bound

    def _count(self, steps: list[Any]) -> None:
        self._steps, self._chains = (
            steps,
            _Chains(self.required_columns, steps, self._span, self._slice_rows),
        )
        self.empty_sketch, self.later_passes = self._chains.empty, [self._chains]
        if self.arguments is not None:
            self.remember_arguments({**self.arguments, "steps": steps})

    def declare_columns(self, schema: InputSchema) -> Columns:
        return [("step", int), ("event", type(self._steps[0])), ("cases", int)]

    def sketch(self, rows: Rows) -> Sketch:
        if self._span is not None and not rows.timed:
            raise InputError("span needs event times; name a time column")
        counts = sum_by_code(self._chains.codes(rows), UNIT_WEIGHTS, len(self._steps))
        return Tally.from_arrays(len(rows), [counts])

    def answer(self, sketch: FunnelCounts) -> ResultTable:
        found = list_results(sketch)
        return ResultTable(found.columns, list(map(self._doubt, sketch.absent_steps)))

    def answer_small_groups(self, rows: Rows, starts: Array) -> GroupListing:
        if self._span is not None and not rows.timed:
            return GroupListing.for_unanswered(len(starts) - 1)
        cases, events = self._chains.of_each(rows, starts)
        # Such a warning counts only if every group gives it.
        doubts = dict.fromkeys(map(self._doubt, compress(self._steps, events.sum(axis=0) == 0)))
        warnings = list(product(range(len(cases)), doubts))
        return _list_cases(self._steps, cases)._replace(group_warnings=warnings)

    def choose_saved_layout(self) -> SavedLayout:
        return _StepCounts(self._chains, self._span)

    def _doubt(self, step: Any) -> str:
        return UnanimousWarning(
            f"no row has the {self.required_columns.keys[0]!r} {step!r}; check the spelling of steps"
        )

    @classmethod
    def ask(cls, sketch: FunnelCounts, query: Query) -> ResultTable:
        query.allow_only(sketch)
        return list_results(sketch)


def _list_cases(steps: list[Any], cases: Array) -> GroupListing:
    owners, places = np.divmod(np.arange(cases.size), len(steps))
    events = Keys.from_column(steps).take(places)
    return GroupListing(owners, {"step": places + 1, "event": events, "cases": cases.ravel()})


def _listed(steps: Any) -> list[Any]:
    """Values of one type, so that their result column has one."""
    listed = [part.strip() for part in split_commas(steps)] if isinstance(steps, str) else steps
    if not isinstance(listed, list | tuple) or not listed:
        raise ParameterError(f"steps must list one or more events, not {steps!r:.60}")
    for step in listed:
        if not isinstance(step, str | int | float) or step == "" or step != step:
            raise ParameterError(f"a step is text, a number, or true or false; not {step!r:.60}")
    plain = [next(k for k in (bool, int, float, str) if isinstance(s, k))(s) for s in listed]
    return plain if len(set(map(type, plain))) == 1 else list(map(str, plain))


def _as_type(step: Any, kind: Any) -> Any:
    for value in (step, *spellings_of(step)):
        if type(value) is kind:
            return value
        if kind in (int, float) and isinstance(value, int | float | Decimal):
            fits = abs(float(value)) < 2**63 and (kind is float or value == int(value))
            return kind(value) if fits else None
    return None


class _Chains(Shuffle):
    """Deals whole cases into parts, each of which one worker sorts and walks."""

    def __init__(
        self, needs: RequiredColumns, steps: list[Any], span: int | None, slice_rows: int
    ) -> None:
        self._needs, self._span, self._slice_rows = needs, span, slice_rows
        self.empty = FunnelCounts(steps, span)
        # An event's code is the place of the first step that names it.
        codes: dict[int, int] = {}
        own = []
        for place, step in enumerate(steps):
            hashes = Keys.from_column([step, *spellings_of(step)]).hashes.tolist()
            own.append(codes.get(hashes[0], place))
            codes = dict.fromkeys(hashes, own[-1]) | codes
        self._steps, self._spellings = np.array(own, np.int32), np.array(list(codes), np.uint64)
        self._codes = np.array(list(codes.values()), np.int32)

    def codes(self, rows: Rows) -> Array:
        """Which step each row's event is, or -1."""
        hashes = rows.columns[self._needs.keys[0]].hashes
        return gather(self._codes, find_hashes(self._spellings, hashes), -1)

    def of_each(self, rows: Rows, starts: Array) -> tuple[Array, Array]:
        """From all the rows of many groups: the cases and the events of each, by step."""
        assert rows.times is not None
        codes, cases = self.codes(rows), rows.join_keys(self._needs.keys[1:]).hashes
        kept = np.flatnonzero(codes >= 0)
        columns = (own[kept] for own in (cases, codes, rows.times, *rows.numbers.values()))
        found = count_funnel_per_group(
            self._steps, self._span, filter_starts(starts, kept), *columns
        )
        cells = label_entries(starts)[kept] * len(self._steps) + codes[kept]
        events = np.bincount(cells, minlength=found.size).reshape(found.shape)
        return found, events[:, self._steps]

    def find_candidates(self, first: Tally) -> list[Array] | None:
        events = int(first.arrays[0].sum())
        return [np.array([math.ceil(events / self._slice_rows)])] if events else None

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        assert rows.times is not None
        parts, codes = int(candidates[0][0]), self.codes(rows)
        cases, kept = rows.join_keys(self._needs.keys[1:]).hashes, np.flatnonzero(codes >= 0)
        columns = [cases, codes, rows.times, *rows.numbers.values()]
        # By the high bits, as the low ones place a case in its part's hash table.
        dealt = ((cases[kept] >> np.uint64(32)) * np.uint64(parts)) >> np.uint64(32)
        for part, members in enumerate(split_rows_by_code(dealt.astype(np.int32), parts)):
            for start in range(0, len(members), _SHUFFLED_EVENTS):
                chosen = kept[members[start : start + _SHUFFLED_EVENTS]]
                yield part, [column[chosen] for column in columns]

    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        held, events = [], 0
        for piece in pieces:
            held.append(piece)
            check_sort_fits(events := events + len(piece[0]))
        columns = [np.concatenate(column) for column in zip(*held, strict=True)]
        return Tally.from_arrays(len(columns[0]), [count_funnel(self._steps, self._span, *columns)])

    def finish(self, first: Tally, second: Tally | None) -> Sketch:
        events = first.arrays[0]
        require_same_rows(events.sum() == (0 if second is None else second.rows))
        cases = np.zeros_like(events) if second is None else second.arrays[0]
        return self.empty.with_counts(cases, events[self._steps])


class _StepCounts(SummaryLayout):
    """For each group and step, how many cases reach it and how often its event occurs."""

    kind = "steps"

    def __init__(self, chains: _Chains, span: int | None) -> None:
        self._chains, self._span, self._steps = chains, span, chains.empty.parameters["steps"]

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        cases, events = self._chains.of_each(rows, starts)
        refused = np.full(len(cases), self._span is not None and not rows.timed)
        return Summaries(
            {"groups": Table.from_single_entries({"cases": cases, "events": events})}, refused
        )

    def validate(self, tables: Tables) -> None:
        tables["groups"].require_single_entries()
        tables["groups"].require_numbers("cases", "events", kinds="i", width=len(self._steps))

    def build_sketch(self, tables: Tables) -> Sketch:
        counts = {name: column[0].copy() for name, column in tables["groups"].numbers.items()}
        return restore_state(self._chains.empty, **counts)

    def answer(self, tables: Tables) -> GroupListing:
        return _list_cases(self._steps, tables["groups"].numbers["cases"])
