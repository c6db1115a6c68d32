"""`Job`: a question with the arguments that all questions take, such as `by` and `window`.

`build_job` makes a job from the arguments of a function, transform or command. An engine then binds
it to the schema of its input, and asks it for the validator of the rows and the layout of the
results.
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

_LOG = logging.getLogger("beam_sketch")
# After so many, further warnings about single groups are not logged.
MAX_WARNINGS = 5
_MAX_SHARDS = 2**16
# A field of `Job.counted`, which is true if `has_text_ids` is.
TEXT_IDS = "text_ids"
# A leading zero, as in a postcode, or more than the 19 digits of an int64, marks real text.
_WHOLE_NUMBER = r"^\s*-?(0|[1-9]\d{0,18})(\.0+)?\s*$"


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
        self.question = question
        self.by = check_names("by", by)
        self.timing = Timing.from_options(time, time_format, timezone, year)
        self.time = None if self.timing is None else self.timing.name
        self.windows = parse_windows(window, every, timezone)
        # Whether the windows have a length, and other edges than they would have in UTC.
        self.follows_a_zone = follows_a_zone(window, every, timezone)
        if time is None and (time_format or (timezone and self.windows is None)):
            raise ParameterError("timezone and time_format need time, the column they apply to")
        self.timezone = timezone
        self._window = window
        self._time_format = time_format
        self._year = year
        self.fanout = check_integer("fanout", fanout)
        self.sketches = check_flag("sketches", sketches)
        self.save = save
        self.error_output = parse_error_output(error_handling, ("output", "sketches"))
        # In microseconds, or 0. Bounded input is complete, so it has one answer whatever they are.
        self.allowed_lateness = _parse_optional_length("allowed_lateness", allowed_lateness)
        self.early_every = _parse_optional_length("early_every", early_every)
        if self.allowed_lateness and self.windows is None:
            raise ParameterError(
                "allowed_lateness needs window; for windowed input, give it to WindowInto"
            )
        self.panes = check_flag("panes", panes)
        self.shards = None if shards is None else check_integer("shards", shards, 1, _MAX_SHARDS)
        # Set by `build_job`, for a question about the order of events: the columns that tell one
        # *case*, such as a user or a visit, from another. Events are in order only within a case.
        self.within: tuple[str, ...] = ()
        # Set by `bind`: the kind of value, such as "text" or "numbers", in each column of keys, by
        # its name in lower case. The local engine adds the kinds that only the rows show.
        self.key_kinds: dict[str, str] = {}
        # Set by `bind`: whether the sketches may be exported, and count ids that were read as text.
        self.has_text_ids = False

    @property
    def input_columns(self) -> list[str] | None:
        """The columns that the job reads from its input, or None if it reads all."""
        required = self.question.required_columns
        names = RowValidator(required, self.by, self.timing, needs_times=False).columns_to_read
        # The pair column, which says which of two inputs a row is from, is in neither input.
        return None if names is None else [name for name in names if name != required.pair_column]

    @property
    def time_arguments(self) -> dict[str, Any]:
        """The arguments by which a reader's expressions must read times too."""
        return {"time_format": self._time_format, "timezone": self.timezone, "year": self._year}

    @property
    def counted(self) -> dict[str, Any]:
        """The record of what the job counts, which is stored with each saved sketch.

        Merging and querying read it. Its keys are those of the question's `meaning`, and these:

        - "fields" and "weight": the columns that are counted, and the column of weights or None.
        - "types": `key_kinds`.
        - "columns": the columns that are passed on as they are, if any. None stands for all.
        - "sequence": for an ordered question, the column that breaks ties between times, or None.
        - `TEXT_IDS`, only if it is true.
        """
        required = self.question.required_columns
        record: dict[str, Any] = {
            "fields": [] if required.key_is_sketch else list(required.keys or required.numbers),
            "weight": required.weight,
            "types": self.key_kinds,
        }
        if required.raw is None:
            record["columns"] = None
        elif required.raw != ():
            record["columns"] = sorted(required.raw, key=str.lower)
        if required.ordered:
            record["sequence"] = required.sequence
        if self.has_text_ids:
            record[TEXT_IDS] = True
        return record | dict(self.question.meaning)

    def list_key_columns(self, all_columns: Iterable[str]) -> list[str]:
        """Return the columns in which a value's type matters, so that 7 and "7" are two keys."""
        required = self.question.required_columns
        if required.verbatim or required.unhashed or required.key_is_sketch:
            return list(self.by)
        names = [*required.keys, *(all_columns if required.raw is None else required.raw)]
        return [*self.by, *(name for name in names if name not in required.by_spelling)]

    def with_columns(self, columns: Iterable[str]) -> Self:
        """Return a copy whose time columns are resolved among the columns of an input."""
        job = copy.copy(self)
        if self.timing is not None:
            job.timing = self.timing.resolve_columns(columns)
        return job

    def bind(self, schema: InputSchema) -> Self:
        """Return a copy that is adapted to one input."""
        columns = schema.types or ()
        job = self.with_columns(columns)
        job.question = self.question.bind(schema, self.by)
        kinds = {name: schema.get_key_kind(name) for name in self.list_key_columns(columns)}
        job.key_kinds = {name.lower(): kind for name, kind in kinds.items() if kind}
        job.has_text_ids = self._may_export(job.question) and has_text_ids(job.question, schema)
        return job

    def _may_export(self, question: Question) -> bool:
        """Tell whether the sketches may be converted to Apache DataSketches, for a warehouse.

        A sketch that ranks keys is exported only from a saved file, and so only with `save`.
        """
        sketch = question.empty_sketch
        is_ranking = hasattr(sketch, "top")
        return hasattr(sketch, "to_datasketches") and (self.save is not None or not is_ranking)

    def build_validator(
        self, schema: InputSchema, assigns_windows: bool, windows: EventWindows | None = None
    ) -> RowValidator:
        """Decide how the input is read, and refuse it if it lacks a column.

        All guesses about the input are made here, once, so that every batch is read alike.
        `assigns_windows` says that rows are put into windows by their times. `windows` are those
        that the engine assigns, where the job's own arguments name none.
        """
        required = self.question.required_columns
        source = schema.source
        validator = RowValidator(
            required, self.by, self.timing, needs_times=required.ordered or assigns_windows
        )
        for name in validator.column_names:
            schema.resolve(name)  # This raises if the input lacks the column.
        key_columns = self._inspect_key_columns(schema)
        timing = self.timing
        if timing is not None:
            use = self._describe_time_use(schema, assigns_windows, self.windows or windows)
            timing = dataclasses.replace(timing, use=use).infer_settings(source, schema.samples)
        is_ordered_by_position = required.ordered and not (self.time or required.sequence)
        if is_ordered_by_position and isinstance(source, OrderedByName):
            # The rows follow the names of their files. This refuses files whose order is unknown,
            # if a group or case has rows in several of them.
            source.check_order((*self.by, *self.within))
        decimals = []
        if source is not None:
            decimals = [
                (name, _infer_decimal_mark(source, schema, name)) for name in required.numeric
            ]
        invalid_row_finder = None
        if self.error_output is not None:
            invalid_row_finder = InvalidRowFinder(required, self.question.build_block)
        return dataclasses.replace(
            validator,
            time=timing,
            decimals=tuple(decimals),
            invalid_row_finder=invalid_row_finder,
            key_columns=key_columns,
        )

    def _inspect_key_columns(self, schema: InputSchema) -> dict[str, KeyColumn | None]:
        """Decide how each column of keys is converted. None is for one that shows no values.

        A *marker* is a text such as NA, which stands for a missing value among numbers or booleans.
        In a `KeyColumn`, the kind None converts no value, and the content "words" keeps markers as
        text.
        """
        required = self.question.required_columns
        typed_names = self.list_key_columns(schema.types or ())
        all_names = dict.fromkeys([*typed_names, *required.by_spelling])
        names = [name for name in all_names if name != required.pair_column]
        if required.reads_markers and schema.source is not None and schema.source.fixed_types:
            # The question deals with the markers itself, and no column's type can vary.
            names = list(self.by)
        # The values of a table that the user made keep the types that they were given.
        keeps_types = getattr(schema.source, "keeps_types", False)
        key_columns: dict[str, KeyColumn | None] = dict.fromkeys(names)
        for name, column in inspect_key_columns(schema.sources, names).items():
            keeps_markers = required.reads_markers and name not in self.by and column.kind == "text"
            key_columns[name] = dataclasses.replace(
                column,
                kind=column.kind if name in typed_names and not keeps_types else None,
                content="words" if keeps_markers else column.content,
            )
        return key_columns

    def _describe_time_use(
        self, schema: InputSchema, assigns_windows: bool, windows: EventWindows | None
    ) -> TimeUse:
        """Say what the job takes from its times, which decides how sure their format must be."""
        question = self.question
        is_ordered = question.required_columns.ordered
        # An ordered question may limit how far apart events are, by its argument `span`.
        span = (question.arguments or {}).get("span") if is_ordered else None
        lengths = [length for length in (self._window, span) if length is not None]
        if self.windows is None and windows is not None:
            # The engine's windows count as a length in seconds, or as "day" if they follow a
            # calendar.
            lengths.append(windows.size / 10**6 if isinstance(windows, TimeWindows) else "day")
        shows_times = is_ordered and "time" in dict(question.declare_columns(schema) or ())
        return TimeUse(
            orders=is_ordered,
            dates=assigns_windows or span is not None or shows_times,
            in_seconds=all(map(_is_in_seconds, lengths)),
            windows=assigns_windows,
            tiles=None if windows is None else windows.tiles,
        )

    def warn_of_running_total(self) -> None:
        """Warn if a stream that answers again and again for all its rows must keep them all."""
        question = self.question
        if question.later_passes:
            hint = "" if question.one_pass_hint is None else f", or {question.one_pass_hint}"
            _LOG.warning(
                "a running total of %s keeps every row for ever, and goes over them all for each "
                "update; give window%s",
                type(question).__name__,
                hint,
            )

    def build_result_layout(self, schema: InputSchema, windowed: bool) -> ResultLayout:
        """Decide the columns of the results. With `windowed`, they start with the window's."""
        # A question's columns may depend on whether rows have times. Files have none of their own.
        if windowed or self.time is not None:
            schema = dataclasses.replace(schema, timed=True)
        elif schema.timed is None and (schema.source is not None or schema.is_from_files):
            schema = dataclasses.replace(schema, timed=False)
        labels: list[tuple[str, Any]] = [(name, str) for name in WINDOW_COLUMNS] if windowed else []
        labels += [(name, schema.get_type(name)) for name in self.by]
        answer_columns = self.question.declare_columns(schema)
        return ResultLayout(self.question, labels, answer_columns, self.panes, windowed)


def _parse_optional_length(name: str, length: Length | None) -> int:
    """Return a length in microseconds. It may be zero, and None gives 0 too."""
    is_zero = re.fullmatch(r"0+(\.0*)?\s*(ms|[smhdw])?|0:00:00", str(length))
    return 0 if length is None or is_zero else parse_duration(name, length)


def _is_in_seconds(length: Length) -> bool:
    """Tell whether a length is written in seconds or milliseconds, and is shorter than a day."""
    has_small_unit = re.fullmatch(r"\s*\d+\.?\d*\s*(m?s)?\s*", str(length))
    return bool(has_small_unit) and parse_duration("length", length) < DAY_MICROS


def _infer_decimal_mark(source: Source, schema: InputSchema, name: str) -> str:
    """Return the decimal mark that a source states for a column, or else that its values show."""
    try:
        stated_mark = get_decimal_mark(source, name)
        if stated_mark:
            return stated_mark
        column = schema.resolve(name)
        return infer_decimal(batch.column(column) for batch in source.scan([column]))
    except InputError as error:
        raise InputError(f"column {name!r}: {error}") from None


@runtime_checkable
class _UntypedSource(Protocol):
    """A source that reads some columns as text only because its format has no types, like CSV."""

    @property
    def untyped_columns(self) -> Sequence[str]: ...

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]: ...


def has_text_ids(question: Question, schema: InputSchema) -> bool:
    """Tell whether a question's one key column holds whole numbers that are read as text.

    A warehouse hashes 7 and "7" differently, and its sketches do not say which they hold. So such
    ids are exported only once the user has stated their type. The first values decide.
    """
    required = question.required_columns
    source = schema.source
    if len(required.keys) != 1 or required.key_is_sketch or not isinstance(source, _UntypedSource):
        return False
    name = schema.resolve(required.keys[0])
    if name not in source.untyped_columns:
        return False
    for batch in source.scan([name]):
        texts = batch.column(name).drop_null().cast(pa.large_string())
        if len(texts):
            return bool(pc.all(pc.match_substring_regex(texts, _WHOLE_NUMBER)).as_py())
    return False


def build_job(
    question_class: Any,
    arguments: Sequence[Any],
    keywords: Mapping[str, Any],
    also: Sequence[str] = (),
) -> Job | RowFilter:
    """Make a job from a call's arguments, in which the question's own and the job's are mixed.

    A `RowFilter` takes none of the job's, and is returned alone. `also` names further keywords that
    the caller has taken out already, so that they can be suggested for a misspelt one.
    """
    signature = inspect.signature(question_class)
    valid_names = list(signature.parameters)
    if not issubclass(question_class, RowFilter):
        valid_names += list(inspect.signature(Job).parameters)[1:]
    question_keywords = {}
    job_keywords = {}
    for name, value in keywords.items():
        if name in signature.parameters:
            question_keywords[name] = value
        elif name in valid_names:
            job_keywords[name] = value
        else:
            raise unknown_name_error("argument", name, sorted([*valid_names, *also]))

    question = question_class(*arguments, **question_keywords)
    if isinstance(question, RowFilter):
        return question
    if not isinstance(question, ManyGroups):
        return Job(question, **job_keywords)
    call = signature.bind(*arguments, **question_keywords)
    call.apply_defaults()
    question.remember_arguments({name: _as_stored(value) for name, value in call.arguments.items()})
    job = Job(question, **job_keywords)
    if question.required_columns.ordered:
        job.within = check_names("within", call.arguments.get("within"))
    return job


def _as_stored(value: Any) -> Any:
    """Return an argument as a saved file would give it back, or None if no file can hold it."""
    try:
        return unpack(pack(value.total_seconds() if isinstance(value, dt.timedelta) else value))
    except (TypeError, ValueError):
        return None


def rejoin_column_names(
    question_class: Any,
    arguments: Sequence[Any],
    keywords: Mapping[str, Any],
    read_columns: Callable[[], Sequence[str]],
) -> tuple[list[Any], dict[str, Any]]:
    """Return the arguments for `build_job`, with each column name that holds a comma in one piece.

    "City, State" is a list of two columns, unless the input has a column of that very name.
    `read_columns` gives the input's names, and is called only if they can matter.
    """
    question_parameters = inspect.signature(question_class).parameters
    parameters = {**inspect.signature(Job).parameters, **question_parameters}
    read_columns_once = functools.cache(read_columns)

    def rejoin_list(names: Any) -> Any:
        """Return one list of names with its pieces joined, or the same object if none are."""
        pieces = split_names(names) if isinstance(names, str) else names
        if not isinstance(pieces, list | tuple) or len(pieces) < 2:
            return names
        if not all(isinstance(piece, str) for piece in pieces):
            return names
        joined = rejoin_names(pieces, read_columns_once())
        return names if len(joined) == len(pieces) else joined

    def rejoin_argument(name: str | None, value: Any) -> Any:
        if name not in parameters:
            return value
        # A parameter takes column names if its annotation has all the types of `Names`, and several
        # lists of them if it has all those of `NameLists`.
        accepted_types = set(typing.get_args(parameters[name].annotation))
        if accepted_types >= set(typing.get_args(NameLists)):
            if isinstance(value, list | tuple):
                return list(map(rejoin_list, value))
            joined = rejoin_list(value)
            return value if joined is value else [joined]
        return rejoin_list(value) if accepted_types >= set(typing.get_args(Names)) else value

    positional_names = iter(question_parameters)
    return (
        [rejoin_argument(next(positional_names, None), value) for value in arguments],
        {name: rejoin_argument(name, value) for name, value in keywords.items()},
    )
