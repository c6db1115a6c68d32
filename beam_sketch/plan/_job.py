"""A question with the arguments that all take: its groups, windows, saving and errors.

Telling a column whose name holds a comma from a list of columns, by the input's own names.

Whole-number ids that are text only because their file has no types.

A warehouse hashes 7 and "7" differently, and its sketches do not say which they hold. So such ids
are exported only once the user has stated their type.
"""

import copy
import dataclasses
import datetime as dt
import functools
import inspect
import logging
import re
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol, Self, runtime_checkable

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._errors import InputError, ParameterError, unknown_name_error
from beam_sketch.core._format import pack, unpack
from beam_sketch.core._parameters import check_flag, check_integer, check_names, parse_error_output
from beam_sketch.core._source import OrderedByName, Source, get_decimal_mark
from beam_sketch.core._text import rejoin_names, split_names
from beam_sketch.core._times import DAY_MICROS, WINDOW_COLUMNS, Length, parse_duration
from beam_sketch.parsing._numbers import infer_decimal
from beam_sketch.parsing._timing import TimeUse, Timing
from beam_sketch.plan._finishing import ResultLayout
from beam_sketch.plan._question import ManyGroups, NameLists, Names, Path, Question, RowFilter
from beam_sketch.plan.rows._invalid_rows import InvalidRowFinder
from beam_sketch.plan.rows._schema import InputSchema, KeyColumn, inspect_key_columns
from beam_sketch.plan.rows._validator import RowValidator
from beam_sketch.plan.rows._windows import EventWindows, TimeWindows, follows_a_zone, parse_windows

# In the record of a saved sketch: true if its keys are such ids.
TEXT_IDS = "text_ids"
# A leading zero, as in a postcode, or more digits than 64 bits can hold, marks real text.
_WHOLE_NUMBER = r"^\s*-?(0|[1-9]\d{0,18})(\.0+)?\s*$"


@runtime_checkable
class _Untyped(Protocol):
    @property
    def untyped_columns(self) -> Sequence[str]: ...

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]: ...


def has_text_ids(question: Question, schema: InputSchema) -> bool:
    """Whether a question's one key column is untyped, and starts with only whole numbers."""
    needs, source = question.required_columns, schema.source
    if len(needs.keys) != 1 or needs.key_is_sketch or not isinstance(source, _Untyped):
        return False
    name = schema.resolve(needs.keys[0])
    if name not in source.untyped_columns:
        return False
    for batch in source.scan([name]):
        texts = batch.column(name).drop_null().cast(pa.large_string())
        if len(texts):
            return bool(pc.all(pc.match_substring_regex(texts, _WHOLE_NUMBER)).as_py())
    return False


def saves_text_ids(question: Question, schema: InputSchema, saves: bool) -> bool:
    """Whether to record `TEXT_IDS`. A ranking that is not saved is spared the look at its rows."""
    is_exportable = hasattr(question.empty_sketch, "to_datasketches")
    is_ranking = hasattr(question.empty_sketch, "top")
    return is_exportable and (saves or not is_ranking) and has_text_ids(question, schema)


_LOG = logging.getLogger("beam_sketch")
# After so many, further warnings about single groups are not logged.
MAX_WARNINGS = 5


class Job:
    """A question, asked of each group and window.

    Args:
      by: Give each value of these columns its own result.
      time: The column of event times, or several that are joined, such as Date,Time.
      window: Answer for each window of this length, such as 15m, 1d or a number of seconds; or for
        each day, week, month, quarter or year of the calendar. A length follows the clock of
        `timezone`, unless it is written as in '1d UTC'.
      every: Start a new window this often. If that is shorter than `window`, they overlap.
      timezone: The zone of the windows, and of times that name none. The default is UTC.
      time_format: How the times are written: a strptime pattern; day-first, month-first or
        year-first; excel; or s, ms, us, ns or days for a number of those units since 1970.
      fanout: On Beam and Flink, spread each group over this many keys before one worker merges
        their sketches. With 1, a stream or Flink chooses.
      sketches: On Beam, add an output called "sketches", whose rows hold each stored sketch.
      save: Write the sketches to this file, for query and merge.
      error_handling: With {"output": name}, unusable rows are set aside and do not fail the job.
      allowed_lateness: On a stream, answer again for rows that come this long after their window.
        It needs `window`.
      early_every: On a stream, give the answer so far this often, in whole seconds, until the
        window ends.
      panes: Add the columns pane_index, from 0, and pane_timing: early, on_time or late. A later
        answer without results is then one row, in which the question's own columns are null.
      year: For times written without a year, the year of the first one. Its month may follow, as
        in 2024-12.
      shards: On Beam and Flink, how many keys the groups of a window are dealt among.
    """

    def __init__(
        self,
        question: Question,
        *,
        by: Names | None = None,
        time: Names | None = None,
        window: Length | None = None,
        every: Length | None = None,
        timezone: str | None = None,
        time_format: str | None = None,
        fanout: int = 1,
        sketches: bool = False,
        save: Path | None = None,
        error_handling: Mapping[str, str] | None = None,
        allowed_lateness: Length | None = None,
        early_every: Length | None = None,
        panes: bool = False,
        year: str | int | None = None,
        shards: int | None = None,
    ) -> None:
        self.question, self.by = question, check_names("by", by)
        self.timing = Timing.from_options(time, time_format, timezone, year)
        self.time = None if self.timing is None else self.timing.name
        self.windows, self._window = parse_windows(window, every, timezone), window
        # Whether the windows have a length, and other edges than they would have in UTC.
        self.follows_a_zone = follows_a_zone(window, every, timezone)
        if time is None and (time_format or (timezone and self.windows is None)):
            raise ParameterError("timezone and time_format need time, the column they apply to")
        self.timezone, self._time_format, self._year = timezone, time_format, year
        self.fanout, self.sketches = (
            check_integer("fanout", fanout),
            check_flag("sketches", sketches),
        )
        self.save = save
        self.error_output = parse_error_output(error_handling, ("output", "sketches"))
        # In microseconds, or 0. Bounded input is complete, so it has one answer whatever they are.
        self.allowed_lateness = _length("allowed_lateness", allowed_lateness)
        self.early_every = _length("early_every", early_every)
        if self.allowed_lateness and self.windows is None:
            raise ParameterError(
                "allowed_lateness needs window; for windowed input, give it to WindowInto"
            )
        # Once it is bound, the kind of value in each column of keys, where that is known.
        self.key_kinds: dict[str, str] = {}
        self.has_text_ids = False
        # The columns whose values tell the cases of an ordered question apart.
        self.within: tuple[str, ...] = ()
        self.panes = check_flag("panes", panes)
        self.shards = None if shards is None else check_integer("shards", shards, most=2**16)

    @property
    def input_columns(self) -> list[str] | None:
        """The columns that it reads, or None if it reads all."""
        intake = RowValidator(
            self.question.required_columns, self.by, self.timing, needs_times=False
        )
        named = [
            name
            for name in intake.column_names
            if name != self.question.required_columns.pair_column
        ]
        return None if intake.required_columns.raw is None else named

    @property
    def time_arguments(self) -> dict[str, Any]:
        """The arguments by which a reader's expressions must read times too."""
        return {"time_format": self._time_format, "timezone": self.timezone, "year": self._year}

    @property
    def counted(self) -> dict[str, Any]:
        """What its saved sketches are of."""
        needs = self.question.required_columns
        fields = [] if needs.key_is_sketch else list(needs.keys or needs.numbers)
        record: dict[str, Any] = {"fields": fields, "weight": needs.weight, "types": self.key_kinds}
        if needs.raw != ():
            record["columns"] = None if needs.raw is None else sorted(needs.raw, key=str.lower)
        if needs.ordered:
            record["sequence"] = needs.sequence
        if self.has_text_ids:
            record[TEXT_IDS] = True
        return record | dict(self.question.meaning)

    def list_key_columns(self, every: Iterable[str]) -> list[str]:
        """Those of which the type decides what counts as one value."""
        needs, loose = self.question.required_columns, self.question.required_columns.by_spelling
        own = [*needs.keys, *(every if needs.raw is None else needs.raw)]
        own = [] if needs.verbatim or needs.unhashed or needs.key_is_sketch else own
        return [*self.by, *(name for name in own if name not in loose)]

    def with_columns(self, columns: Iterable[str]) -> Self:
        """A copy for an input that has these columns."""
        own = copy.copy(self)
        own.timing = self.timing and self.timing.resolve_columns(columns)
        return own

    def bind(self, schema: InputSchema) -> Self:
        """A copy for one input."""
        bound = self.with_columns(schema.types or ())
        bound.question = self.question.bind(schema, self.by)
        kinds = {
            name: schema.get_key_kind(name) for name in self.list_key_columns(schema.types or ())
        }
        bound.key_kinds = {name.lower(): kind for name, kind in kinds.items() if kind}
        bound.has_text_ids = saves_text_ids(bound.question, schema, self.save is not None)
        return bound

    def build_validator(
        self, schema: InputSchema, assigns_windows: bool, windows: EventWindows | None = None
    ) -> RowValidator:
        """How to read the input. A column that it lacks is refused.

        `windows` are those that the engine assigns, where the job's own arguments name none.
        """
        needs = self.question.required_columns
        needs_times = needs.ordered or assigns_windows
        intake = RowValidator(needs, self.by, self.timing, needs_times)
        if self.error_output is not None:
            intake = dataclasses.replace(
                intake,
                invalid_row_finder=InvalidRowFinder(needs, self.question.build_block),
            )
        for name in intake.column_names:
            schema.resolve(name)
        source = schema.source
        intake = dataclasses.replace(intake, key_columns=self._look_at_keys(schema))
        if self.timing is not None:
            use = self._time_use(schema, assigns_windows, self.windows or windows)
            timing = dataclasses.replace(self.timing, use=use).infer_settings(
                source, schema.samples
            )
            intake = dataclasses.replace(intake, time=timing)
        if source is None:
            return intake
        if (
            needs.ordered
            and not (self.time or needs.sequence)
            and isinstance(source, OrderedByName)
        ):
            source.check_order((*self.by, *self.within))

        def guess(name: str) -> str:
            try:
                return get_decimal_mark(source, name) or infer_decimal(
                    _scan(source, schema.resolve(name))
                )
            except InputError as error:
                raise InputError(f"column {name!r}: {error}") from None

        # Guesses are made once, here, so that no batch is read differently from another.
        decimals = tuple((n, guess(n)) for n in needs.numeric)
        return dataclasses.replace(intake, decimals=decimals)

    def _look_at_keys(self, schema: InputSchema) -> dict[str, KeyColumn | None]:
        """Decide once how each column of keys is read, so that no batch is read differently."""
        needs = self.question.required_columns
        unified = self.list_key_columns(schema.types or ())
        names = [n for n in dict.fromkeys([*unified, *needs.by_spelling]) if n != needs.pair_column]
        if needs.reads_markers and schema.source is not None and schema.source.fixed_types:
            names = list(self.by)
        decided = inspect_key_columns(schema.sources, names)
        if getattr(schema.source, "keeps_types", False):
            unified = []
        for name, column in decided.items():
            keeps_markers = needs.reads_markers and name not in self.by
            decided[name] = dataclasses.replace(
                column,
                kind=column.kind if name in unified else None,
                content="words" if keeps_markers and column.kind == "text" else column.content,
            )
        return {name: decided.get(name) for name in names}

    def _time_use(
        self, schema: InputSchema, assigns_windows: bool, windows: EventWindows | None
    ) -> TimeUse:
        question = self.question
        arguments = question.arguments if isinstance(question, ManyGroups) else None
        span = (arguments or {}).get("span") if question.required_columns.ordered else None
        lengths = [length for length in (self._window, span) if length is not None]
        if self.windows is None and windows is not None:
            lengths.append(windows.size / 10**6 if isinstance(windows, TimeWindows) else "day")
        shows_times = question.required_columns.ordered and "time" in dict(
            question.declare_columns(schema) or ()
        )
        return TimeUse(
            orders=question.required_columns.ordered,
            dates=assigns_windows or span is not None or shows_times,
            in_seconds=all(map(_is_in_seconds, lengths)),
            windows=assigns_windows,
            tiles=None if windows is None else windows.tiles,
        )

    def warn_of_running_total(self) -> None:
        """For a stream that answers again and again for all its rows so far."""
        question = self.question
        if question.later_passes:
            other = "" if question.one_pass_hint is None else f", or {question.one_pass_hint}"
            _LOG.warning(
                "a running total of %s keeps every row for ever, and goes over them all for each "
                "update; give window%s",
                type(question).__name__,
                other,
            )

    def build_result_layout(self, schema: InputSchema, windowed: bool) -> ResultLayout:
        if windowed or self.time is not None:
            schema = dataclasses.replace(schema, timed=True)
        elif schema.timed is None and (schema.source is not None or schema.is_from_files):
            schema = dataclasses.replace(schema, timed=False)
        labels = [(name, str) for name in WINDOW_COLUMNS if windowed]
        labels += [(name, schema.get_type(name)) for name in self.by]
        return ResultLayout(
            self.question, labels, self.question.declare_columns(schema), self.panes, windowed
        )


def build_job(
    kind: Any, arguments: Sequence[Any], given: Mapping[str, Any], also: Sequence[str] = ()
) -> Job | RowFilter:
    """A question's class with its own arguments and the shared ones, as a face receives them.

    `also` names the arguments that the face has taken out, to suggest for a misspelt one.
    """
    own = inspect.signature(kind).parameters
    shared = [] if issubclass(kind, RowFilter) else list(inspect.signature(Job).parameters)[1:]
    for name in (name for name in given if name not in (*own, *shared)):
        raise unknown_name_error("argument", name, sorted([*own, *shared, *also]))
    question = kind(*arguments, **{name: given[name] for name in given if name in own})
    if isinstance(question, RowFilter):
        return question
    if isinstance(question, ManyGroups):
        made = inspect.signature(kind).bind(*arguments, **{n: given[n] for n in given if n in own})
        made.apply_defaults()
        question.remember_arguments(
            {name: _as_stored(value) for name, value in made.arguments.items()}
        )
    job = Job(question, **{name: given[name] for name in given if name not in own})
    if isinstance(question, ManyGroups) and question.required_columns.ordered:
        job.within = check_names("within", made.arguments.get("within"))
    return job


def _as_stored(value: Any) -> Any:
    """None for what no file can hold."""
    try:
        return unpack(pack(value.total_seconds() if isinstance(value, dt.timedelta) else value))
    except (TypeError, ValueError):
        return None


def _length(name: str, value: Length | None) -> int:
    """In microseconds, where none and zero are both 0."""
    is_zero = re.fullmatch(r"0+(\.0*)?\s*(ms|[smhdw])?|0:00:00", str(value))
    return 0 if value is None or is_zero else parse_duration(name, value)


def _is_in_seconds(length: Length) -> bool:
    """Tell whether a length is written in seconds or milliseconds, and is shorter than a day."""
    is_bare = re.fullmatch(r"\s*\d+\.?\d*\s*(m?s)?\s*", str(length))
    return bool(is_bare) and parse_duration("length", length) < DAY_MICROS


def _scan(source: Source, name: str) -> Iterator[pa.Array]:
    return (batch.column(name) for batch in source.scan([name]))


def rejoin_column_names(
    kind: Any, arguments: Sequence[Any], given: Mapping[str, Any], look: Callable[[], Sequence[str]]
) -> tuple[list[Any], dict[str, Any]]:
    """The arguments of a question, as for `build_job`. `look` is called only if it can matter."""
    own, columns = inspect.signature(kind).parameters, functools.cache(look)
    parameters = {**inspect.signature(Job).parameters, **own}

    def whole(value: Any) -> Any:
        pieces = split_names(value) if isinstance(value, str) else value
        if not isinstance(pieces, list | tuple) or len(pieces) < 2:
            return value
        if not all(isinstance(piece, str) for piece in pieces):
            return value
        joined = rejoin_names(pieces, columns())
        return value if len(joined) == len(pieces) else joined

    def checked(name: str | None, value: Any) -> Any:
        takes = set(typing.get_args(parameters[name].annotation)) if name in parameters else set()
        if takes >= set(typing.get_args(NameLists)):
            if isinstance(value, list | tuple):
                return list(map(whole, value))
            return value if (found := whole(value)) is value else [found]
        return whole(value) if takes >= set(typing.get_args(Names)) else value

    in_order = iter(own)
    return (
        [checked(next(in_order, None), value) for value in arguments],
        {name: checked(name, value) for name, value in given.items()},
    )
