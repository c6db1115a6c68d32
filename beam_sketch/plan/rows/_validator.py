"""Turning Arrow batches and Python rows into the validated `Rows` that a question works on.

Each input row ends in one of three ways. It is kept; or it is *missing*, as it lacks a key, a
number or a time, and is only counted; or it is *rejected* for an unusable value, and is reported.

`RowValidator` holds what was decided for a whole job, so that every batch is read alike.
`_BatchInput` and `_PythonInput` hide the differences between the two kinds of input from it.

A *fault* is the message that says why a row is rejected. Faults are kept by row number.

An *element* is what an engine hands over: one row, or a batch of them. Its *timestamp* is the
engine's own time for it, in microseconds, which arguments here call `micros`. A row's *position* is
the number by which a reader notes its file and line. Readers append positions as the column
`POSITION`, and timestamps as `STAMP`.

A *marker* is a text such as NA that stands for a missing value. `_schema.py` explains how columns
of keys are inspected or watched for those, and for mixed types.
"""

import abc
import dataclasses
import functools
import json
import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import to_numbers
from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._hashing import hash_value, is_missing
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys, union_masks
from beam_sketch.core._source import (
    DECIMAL_KEY,
    ELEMENT_BITS,
    ELEMENTS_KEY,
    POSITION,
    POSITION_BITS,
    STAMP,
    describe_position,
    find_column,
    has_own_decimal_mark,
    refuse_absent_columns,
)
from beam_sketch.parsing._numbers import ParsedColumn, infer_decimal, parse_numbers
from beam_sketch.parsing._timing import Timing
from beam_sketch.plan.rows._elements import format_fields, is_record, list_fields, read_column
from beam_sketch.plan.rows._invalid_rows import (
    InvalidRowFinder,
    find_stored_sketches,
    find_unreadable_values,
    format_row,
    replace_with_nulls,
    to_printable,
)
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import KeyColumn, KeyWatch
from beam_sketch.plan.rows._windows import Deadline
from beam_sketch.sketches.shared import as_arrow

# Beam stamps an element that has no event time with the beginning or the end of time. A timestamp
# that is this far from 1970, in microseconds and in either direction, is taken for one of those.
NO_TIMESTAMP = -(2**62)
# Beyond this many microseconds, a time does not fit into 64 bits of nanoseconds.
_MAX_MICROS = 2**63 // 1000
# Up to here, a float holds every whole number.
_MAX_EXACT_FLOAT = 2**53
_NO_TIMESTAMP_CAUSE = (
    "the element has no timestamp of its own, as after BatchElements; name a time column"
)
_LATE_CAUSE = (
    "its window ended before the timestamp that it came with, so the watermark may have closed "
    "it; raise allowed_lateness, or stamp each element with the time of its earliest row"
)
_TOO_MANY_ELEMENTS = (
    f"this question tells rows apart by their place, which unnest can give to {2**ELEMENT_BITS:,} "
    f"elements a row, in the first {2 ** (POSITION_BITS - ELEMENT_BITS):,} rows of a file"
)

# For each rejected row, by its number in the input, the first cause that was found.
_Faults = dict[int, str]


class RejectedRow(tuple[Any, str]):
    """The pair of an unusable element and the message about it."""

    # Its number among the rows that were validated together, by which Beam finds its window.
    row: int

    @classmethod
    def from_row(cls, row: int, element: Any, message: str) -> Self:
        rejected = cls((element, message))
        rejected.row = row
        return rejected


class ValidatedRows(NamedTuple):
    """The rows that were kept, the number of those that were missing, and the rejected ones."""

    rows: Rows
    missing_count: int
    rejected: list[RejectedRow]


def generate_ids(count: int) -> Array:
    """Return consecutive ids from a random start, for rows that have no position in a file."""
    start = secrets.randbits(62)  # One bit less than an int64 has, so that the ids cannot overflow.
    return np.arange(start, start + count)


@dataclasses.dataclass(frozen=True)
class RowValidator:
    """Reads the columns that one job needs from its input, and leaves out the unusable rows."""

    required_columns: RequiredColumns
    by: tuple[str, ...]
    # How to read the time column, if the job names one.
    time: Timing | None
    # Whether rows need times. Without a time column, they get those of their elements.
    needs_times: bool
    # The decimal mark of each numeric column, for files that do not tell their own.
    decimals: tuple[tuple[str, str], ...] = ()
    # Set if the job has an error output. Nothing about a row may then raise.
    invalid_row_finder: InvalidRowFinder | None = None
    # `Job` leaves the next four unset. An engine or a filter sets them on a copy.
    # If set, a row is rejected if its element's timestamp is past the end of its last window.
    deadline: Deadline | None = None
    # Whether to fill `Rows.timestamps`.
    keeps_timestamps: bool = False
    # Whether to look for values that Python cannot hold. With an error output, that is always done.
    validates_values: bool = False
    # Whether each row without a timestamp is rejected. Otherwise one such row makes the whole batch
    # do without times, and `_add_element_times` finds another order.
    needs_timestamps: bool = False
    # How each column of keys is read. None is for a column that could not be inspected beforehand,
    # which `key_watch` then watches.
    key_columns: Mapping[str, KeyColumn | None] = dataclasses.field(default_factory=dict)
    key_watch: KeyWatch = dataclasses.field(default_factory=KeyWatch, compare=False, repr=False)

    @property
    def column_names(self) -> list[str]:
        """The columns that the job names."""
        required = self.required_columns
        time_names = () if self.time is None else self.time.columns
        names = [*self.by, *required.keys, *required.numeric, *(required.raw or ()), *time_names]
        return list(dict.fromkeys(names))

    @property
    def columns_to_read(self) -> list[str] | None:
        """The columns that the job reads, or None for all. An error shows no others."""
        return None if self.required_columns.raw is None else self.column_names

    @property
    def has_error_output(self) -> bool:
        return self.invalid_row_finder is not None

    def is_unhashed(self, name: str) -> bool:
        """Tell whether a column is read for its contents, such as vectors, and needs no hashes."""
        required = self.required_columns
        return required.unhashed and name in required.keys and name not in self.by

    def must_refuse_sketches(self, name: str) -> bool:
        """Tell whether a stored sketch in a column would be counted as if it were a key.

        Columns that are only passed on, or profiled whole, may hold stored sketches.
        """
        required = self.required_columns
        raw_names = () if required.verbatim else required.raw or ()
        is_counted = name in required.keys or name in raw_names
        return name in self.by or (is_counted and not required.key_is_sketch)

    def validate_batch(
        self,
        batch: pa.RecordBatch,
        micros: Array | int = NO_TIMESTAMP,
        tiles: Array | int = 0,
        ids: Array | None = None,
    ) -> ValidatedRows:
        """Validate an Arrow batch.

        `micros` and `tiles` are the engine's own timestamps and windows, for each row or for all.
        `ids` are for rows whose positions neither identify nor order them among all the rows.
        """
        names = batch.schema.names
        if STAMP in names:
            micros = to_numbers(batch.column(STAMP), np.int64)
        required = self.required_columns
        needs_positions = required.needs_ids or (required.ordered and self.time is None)
        # `unnest` sets this key to 0 where the elements of a list had to share one position.
        if needs_positions and (batch.schema.metadata or {}).get(ELEMENTS_KEY) == b"0":
            raise InputError(f"{describe_position(batch, 0)} or soon after: {_TOO_MANY_ELEMENTS}")
        positions = None
        if POSITION in names and ids is None:
            positions = ids = to_numbers(batch.column(POSITION), np.int64)
        return self._validate(_BatchInput(self, batch), micros, tiles, positions, ids)

    def validate_rows(
        self,
        rows: Sequence[Any],
        micros: Array | int = NO_TIMESTAMP,
        tiles: Array | int = 0,
        positions: Array | None = None,
    ) -> ValidatedRows:
        """Validate Python rows as `validate_batch` does. `positions` say where each was read."""
        return self._validate(_PythonInput(self, rows), micros, tiles, positions, ids=positions)

    def _validate(
        self,
        data: "_Input",
        micros: Array | int,
        tiles: Array | int,
        positions: Array | None,
        ids: Array | None,
    ) -> ValidatedRows:
        """Read all the columns and note their faults, and only then drop the unusable rows.

        `positions` order rows that have no times, and `ids` become `Rows.ids`. Either is None if
        the input has none. Ids are then made up.
        """
        required = self.required_columns
        count = data.row_count
        # Its columns and numbers are filled in below.
        rows = Rows(count, {}, {}, tiles=np.broadcast_to(np.asarray(tiles, np.int64), count))
        missing_masks = self._add_keys(rows, data)
        for name in required.numeric:
            parse = functools.partial(data.parse_numbers, name)
            parsed = self._parse(parse, data.read_column(name))
            rows.numbers[name] = self._check_numbers(name, parsed, data.faults)
            missing_masks.append(parsed.missing)
        if self.time is not None:
            timing = self.time.resolve_columns(data.all_names)
            parsed = self._parse(timing.parse, *map(data.read_column, timing.columns))
            _add_faults(data.faults, timing.name, parsed.bad)
            rows.times = parsed.values
            missing_masks.append(parsed.missing)
            late_rows = self._find_late_rows(parsed.values, micros, missing_masks)
            _add_faults(data.faults, timing.name, dict.fromkeys(late_rows, _LATE_CAUSE))
        elif self.needs_times:
            row_micros = np.broadcast_to(np.asarray(micros), count)
            self._add_element_times(rows, row_micros, positions, data.faults)
        if required.needs_ids:
            rows.ids = generate_ids(count) if ids is None else ids
        if self.keeps_timestamps:
            rows.timestamps = np.broadcast_to(np.asarray(micros), count)
        return self._drop_unusable_rows(rows, union_masks(*missing_masks), data)

    def _add_keys(self, rows: Rows, data: "_Input") -> list[Array | None]:
        """Fill `rows.columns` and `rows.groups`.

        Return a mask of the missing rows for each key and `by` column, or None for one that has
        none.
        """
        required = self.required_columns
        raw_names = data.all_names if required.raw is None else required.raw
        rows.columns = {name: self._read_keys(name, data) for name in raw_names}
        if self.has_error_output and not required.verbatim:
            rows.columns = {
                name: _hash_keys(name, keys, data.faults) for name, keys in rows.columns.items()
            }
        key_columns = {}
        for name in dict.fromkeys([*self.by, *required.keys]):
            keys = self._read_keys(name, data)
            if not self.is_unhashed(name):
                keys = _hash_keys(name, keys, data.faults)
            key_columns[name] = keys
            if name in raw_names or name in required.keys:
                rows.columns[name] = keys
        rows.groups = tuple(key_columns[name] for name in self.by)
        return [keys.find_missing() for keys in key_columns.values()]

    def _read_keys(self, name: str, data: "_Input") -> Keys:
        """Read a column of keys in the way that was decided for the whole job."""
        keys = data.read_column(name)
        column = keys.storage
        # The storage is an Arrow column, a NumPy array of Python objects, or a tuple of a key's
        # parts.
        if name not in self.key_columns or isinstance(column, tuple):
            return keys
        key_column = self.key_columns[name]
        if key_column is None:
            self._watch_keys(name, keys, data)
            return keys
        if not data.has_guessed_types:
            # Without a kind, the values keep their types, and only markers are replaced.
            key_column = dataclasses.replace(key_column, kind=None)
        if isinstance(column, np.ndarray):
            converted, causes = key_column.convert_objects(column)
        else:
            converted, causes = key_column.convert(column)
        _add_faults(data.faults, name, causes)
        return keys if converted is column else Keys.from_column(converted)

    def _watch_keys(self, name: str, keys: Keys, data: "_Input") -> None:
        """Reject the keys that would have been converted, had the column been inspected."""
        required = self.required_columns
        column = keys.storage
        if isinstance(column, np.ndarray):
            if self.key_watch.has_seen_words(name):
                return
            # Python values of several types, such as 1, 0 and "NA", are judged by their text.
            column = _to_parsable(keys)
        elif data.has_guessed_types and name not in required.by_spelling:
            _add_faults(data.faults, name, self.key_watch.find_other_kind(name, column))
        if name in self.by or not required.reads_markers:
            markers = self.key_watch.find_markers(name, column, may_raise=not self.has_error_output)
            _add_faults(data.faults, name, markers)

    def _parse(self, parse: Callable[..., ParsedColumn], *columns: Keys) -> ParsedColumn:
        """Apply a parser. With an error output, an unknown format rejects all the rows."""
        try:
            return parse(*map(_to_parsable, columns))
        except InputError as error:
            if not self.has_error_output:
                raise
            count = len(columns[0])
            causes = dict.fromkeys(range(count), str(error))
            return ParsedColumn(np.zeros(count, np.int64), missing=None, bad=causes)

    def _check_numbers(self, name: str, parsed: ParsedColumn, faults: _Faults) -> Array:
        """Return a column's numbers. Reject negative weights, and fractions in a sequence."""
        required = self.required_columns
        _add_faults(faults, name, parsed.bad)
        values = parsed.values
        if parsed.missing is not None:
            values = np.where(parsed.missing, 0, values)
        if name == required.weight and not required.signed:
            bad_rows = np.flatnonzero(values < 0).tolist()
            causes = {row: f"the weight {values[row]} is negative" for row in bad_rows}
            _add_faults(faults, name, causes)
        if name == required.sequence and values.dtype.kind == "f":
            is_inexact = (values != np.floor(values)) | (np.abs(values) > _MAX_EXACT_FLOAT)
            bad_rows = np.flatnonzero(is_inexact).tolist()
            causes = {row: f"{values[row]} is not a whole number" for row in bad_rows}
            _add_faults(faults, name, causes)
            values = np.where(is_inexact, 0, values).astype(np.int64)
        return values

    def _find_late_rows(
        self, nanos: Array, micros: Array | int, missing_masks: Sequence[Array | None]
    ) -> list[int]:
        """Return the rows that miss the deadline by their elements' timestamps, `micros`."""
        if self.deadline is None:
            return []
        # The end of time, which batching gives, says nothing of the watermark.
        is_late = self.deadline.is_late(nanos, micros) & (micros < -NO_TIMESTAMP)
        missing = union_masks(*missing_masks)
        if missing is not None:
            is_late &= ~missing
        return list(np.flatnonzero(is_late).tolist())

    def _add_element_times(
        self, rows: Rows, micros: Array, positions: Array | None, faults: _Faults
    ) -> None:
        """Give the rows their elements' timestamps as times or, failing that, some other order.

        The other order is that of the sequence column, if there is one and no row has a timestamp.
        All times are then 0, so that the sequence breaks every tie. Otherwise it is that of the
        positions.
        """
        is_in_range = (micros > -_MAX_MICROS) & (micros < _MAX_MICROS)
        lacks_timestamp = (micros <= NO_TIMESTAMP) | (micros >= -NO_TIMESTAMP)
        if self.needs_timestamps or not lacks_timestamp.any():
            for row in np.flatnonzero(~is_in_range).tolist():
                cause = f"the timestamp, {micros[row] // 10**6} s, is not within 1678 to 2261"
                faults.setdefault(row, _NO_TIMESTAMP_CAUSE if lacks_timestamp[row] else cause)
            rows.times = np.where(is_in_range, micros, 0) * 1000
            return
        rows.timed = False
        if self.required_columns.sequence is not None and not is_in_range.any():
            rows.times = np.zeros(len(rows), np.int64)
        elif positions is not None:
            rows.times = positions
        elif self.required_columns.ordered:
            raise InputError(
                "the rows have no order; name a time or sequence column, or give them timestamps"
            )

    def _drop_unusable_rows(
        self, rows: Rows, missing: Array | None, data: "_Input"
    ) -> ValidatedRows:
        """Drop the missing and the rejected rows, and then any that the sketch would refuse."""
        faults = data.faults
        # The number in the input of each row that is kept, or None while all are kept.
        input_numbers = None
        if missing is not None or faults:
            is_dropped = np.zeros(len(rows), bool) if missing is None else missing
            is_dropped[list(faults)] = True
            input_numbers = np.flatnonzero(~is_dropped)
            rows = rows.take(input_numbers)
        if self.invalid_row_finder is not None:
            rows, causes = self.invalid_row_finder.remove_invalid_rows(rows)
            for row, cause in causes.items():
                faults[row if input_numbers is None else int(input_numbers[row])] = cause
        rejected = [data.reject(row, cause) for row, cause in sorted(faults.items())]
        return ValidatedRows(rows, data.row_count - len(rows) - len(faults), rejected)


class _Input(abc.ABC):
    """Some rows that are being validated, and the faults that have been found in them so far."""

    row_count: int
    # The names of all its columns. They may be left out where the validator has no use for them.
    all_names: list[str]
    # Whether the types of its columns may differ from batch to batch, by a reader's guess or as it
    # comes from two inputs. Otherwise the user meant the types that the values have.
    has_guessed_types: bool

    def __init__(self, validator: RowValidator) -> None:
        self._validator = validator
        self.faults: _Faults = {}

    @abc.abstractmethod
    def read_column(self, name: str) -> Keys:
        """Return a column unconverted, and add to `faults` the rows in which it cannot be read."""

    @abc.abstractmethod
    def parse_numbers(self, name: str, column: pa.Array) -> ParsedColumn: ...

    @abc.abstractmethod
    def reject(self, row: int, cause: str) -> RejectedRow:
        """Describe a row for the error output, with a message that says where it is."""

    def _reject_sketches(self, name: str, column: pa.Array | list[Any]) -> None:
        if self._validator.must_refuse_sketches(name):
            _add_faults(self.faults, name, find_stored_sketches(column))


class _BatchInput(_Input):
    """The rows of an Arrow batch."""

    def __init__(self, validator: RowValidator, batch: pa.RecordBatch) -> None:
        super().__init__(validator)
        self._batch = batch
        self._stored_names = batch.schema.names
        self.row_count = len(batch)
        self.all_names = [name for name in self._stored_names if name not in (POSITION, STAMP)]
        # Only our readers add those two columns. Any other table is one that the user made.
        is_from_reader = POSITION in self._stored_names or STAMP in self._stored_names
        is_paired = validator.required_columns.pair_column is not None
        self.has_guessed_types = is_from_reader or is_paired

    def read_column(self, name: str) -> Keys:
        validator = self._validator
        column = self._find_column(name)
        if validator.validates_values or validator.has_error_output:
            causes = find_unreadable_values(column)
            if causes:
                _add_faults(self.faults, name, causes)
                column = replace_with_nulls(column, list(causes))
        self._reject_sketches(name, column)
        return Keys(column) if self._must_stay_nested(name, column) else Keys.from_column(column)

    def _find_column(self, name: str) -> pa.Array:
        """Return a column. With an error output, one that is absent rejects all the rows."""
        try:
            if name in self._validator.column_names:
                refuse_absent_columns(self._batch, [name])
            return self._batch.column(find_column(name, self._stored_names))
        except (InputError, ParameterError) as error:
            if not self._validator.has_error_output:
                raise
            self.faults.update(dict.fromkeys(range(self.row_count), str(error)))
            return pa.nulls(self.row_count)

    def _must_stay_nested(self, name: str, column: pa.Array) -> bool:
        """Tell whether a column stays as it is, where as keys each list would become a tuple."""
        validator = self._validator
        required = validator.required_columns
        if required.verbatim and name not in (*validator.by, *required.keys):
            return bool(pa.types.is_nested(column.type))
        return validator.is_unhashed(name) and hasattr(column, "value_lengths")

    def parse_numbers(self, name: str, column: pa.Array) -> ParsedColumn:
        """Take the decimal mark from the batch, or else the job's guess, or else the values."""
        schema = self._batch.schema
        mark = (schema.metadata or {}).get(DECIMAL_KEY, b".").decode()
        if not mark or has_own_decimal_mark(schema, name):
            mark = dict(self._validator.decimals).get(name, "")
        return parse_numbers(column, mark or infer_decimal([column]))

    def reject(self, row: int, cause: str) -> RejectedRow:
        batch = self._batch
        record = {
            name: to_printable(column[row])
            for name, column in zip(self._stored_names, batch.columns, strict=True)
            if name not in (POSITION, STAMP)
        }
        element = json.dumps(record, default=str, ensure_ascii=False)
        place = describe_position(batch, row)  # The file and line, or None if they are unknown.
        if not place:
            place = f"row {format_row(batch, row, self._validator.columns_to_read)}"
        return RejectedRow.from_row(row, element, f"{place}: {cause}")


class _PythonInput(_Input):
    """Python elements, such as dicts, whose fields are read one column at a time."""

    def __init__(self, validator: RowValidator, rows: Sequence[Any]) -> None:
        super().__init__(validator)
        self._rows = rows
        self.row_count = len(rows)
        # A name such as "Date,Time" may be one field or two, which only the rows can tell.
        joins_time_columns = validator.time is not None and len(validator.time.columns) > 1
        needs_names = validator.required_columns.raw is None or joins_time_columns
        self.all_names = self._find_field_names() if needs_names else []
        self.has_guessed_types = validator.required_columns.pair_column is not None

    def _find_field_names(self) -> list[str]:
        """Return the fields of the first record or, without any record, of the first element.

        Reading those fields later rejects the elements that lack them.
        """
        plain_names = None
        for row in self._rows:
            try:
                if is_record(row):
                    return list_fields(row)
                plain_names = plain_names or list_fields(row)
            except InputError:
                if not self._validator.has_error_output:
                    raise
        # If no element can be read, one name is still needed, so that reading it rejects them all.
        return plain_names or [""]

    def read_column(self, name: str) -> Keys:
        column = read_column(self._rows, name, self.faults)
        self._reject_sketches(name, column)
        return Keys.from_column(column)

    def parse_numbers(self, name: str, column: pa.Array) -> ParsedColumn:
        return parse_numbers(column)

    def reject(self, row: int, cause: str) -> RejectedRow:
        element = self._rows[row]
        fields = format_fields(element, self._validator.columns_to_read)
        return RejectedRow.from_row(row, element, f"row {fields}: {cause}")


def _add_faults(faults: _Faults, name: str, causes: Mapping[int, str]) -> None:
    """Reject rows for their values in one column. A row keeps the first cause that it gets."""
    for row, cause in causes.items():
        faults.setdefault(row, f"column {name!r}: {cause}")


def _hash_keys(name: str, keys: Keys, faults: _Faults) -> Keys:
    """Compute the hashes of a column. A value that cannot be a key is rejected, and becomes None.

    Dictionary-coded texts can all be keys, and are hashed once their batches have been joined.
    """
    if keys.is_coded:
        return keys
    try:
        _ = keys.hashes
    except InputError:
        values = keys.values()
        for row, value in enumerate(values):
            try:
                if not is_missing(value):
                    hash_value(value)
            except InputError as error:
                _add_faults(faults, name, {row: str(error)})
                values[row] = None
        return Keys.from_column(values)
    return keys


def _to_parsable(keys: Keys) -> pa.Array:
    """Return a column as Arrow, for a parser. Text that is not valid Unicode is mended first."""
    try:
        return as_arrow(keys)
    except UnicodeError:
        return pa.array(
            [
                None if is_missing(value) else str(value).encode(errors="replace").decode()
                for value in keys.values()
            ]
        )
