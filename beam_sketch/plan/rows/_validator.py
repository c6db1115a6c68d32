"""Turning batches and Python rows into checked columns."""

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

# Beam stamps elements that have no event time with an end of time, beyond int64 nanoseconds.
_LAST_MICROS = 2**63 // 1000
NO_TIMESTAMP = -(2**62)
_NO_STAMP = "the element has no timestamp of its own, as after BatchElements; name a time column"
_TOO_OLD = (
    "its window ended before the timestamp that it came with, so the watermark may have closed "
    "it; raise allowed_lateness, or stamp each element with the time of its earliest row"
)
_TOO_MANY_ELEMENTS = (
    f"this question tells rows apart by their place, which unnest can give to {2**ELEMENT_BITS:,} "
    f"elements a row, in the first {2 ** (POSITION_BITS - ELEMENT_BITS):,} rows of a file"
)


class RejectedRow(tuple[Any, str]):
    """An unusable element and why, with its number among the rows that were checked."""

    row: int

    @classmethod
    def at(cls, row: int, described: tuple[Any, str]) -> Self:
        rejected = cls(described)
        rejected.row = row
        return rejected


class ValidatedRows(NamedTuple):
    rows: Rows
    missing_count: int
    rejected: list[RejectedRow]


def generate_ids(count: int) -> Array:
    start = secrets.randbits(62)
    return np.arange(start, start + count)


@dataclasses.dataclass(frozen=True)
class RowValidator:
    """The columns that one job reads, and how text in them is understood."""

    required_columns: RequiredColumns
    by: tuple[str, ...]
    time: Timing | None
    needs_times: bool
    # The decimal mark of each numeric column, for files that do not tell their own.
    decimals: tuple[tuple[str, str], ...] = ()
    # Set where unusable rows are kept aside, so that nothing about a row may raise.
    invalid_row_finder: InvalidRowFinder | None = None
    deadline: Deadline | None = None
    # Whether rows keep their elements' timestamps.
    keeps_timestamps: bool = False
    # Whether to look for values that Python cannot hold, as is always done with a screen.
    validates_values: bool = False
    # Whether a row is unusable without a timestamp. Otherwise only all together can be.
    needs_timestamps: bool = False
    # How each column of keys is read, or None for one that could not be looked at.
    key_columns: Mapping[str, KeyColumn | None] = dataclasses.field(default_factory=dict)
    watch: KeyWatch = dataclasses.field(default_factory=KeyWatch, compare=False, repr=False)

    @property
    def column_names(self) -> list[str]:
        extra = () if self.time is None else self.time.columns
        columns = [
            *self.by,
            *self.required_columns.keys,
            *self.required_columns.numeric,
            *(self.required_columns.raw or ()),
            *extra,
        ]
        return list(dict.fromkeys(columns))

    @property
    def _shown(self) -> list[str] | None:
        """The columns that an error may show, or None if all are read."""
        return None if self.required_columns.raw is None else self.column_names

    def _refuse_sketches(self, name: str, column: Any, faults: dict[int, str]) -> None:
        """Rows that are only passed on, or profiled whole, may hold stored sketches."""
        needs = self.required_columns
        counted = (*needs.keys, *(() if needs.verbatim else needs.raw or ()))
        if name in self.by or (name in counted and not needs.key_is_sketch):
            _note(name, find_stored_sketches(column), faults)

    def validate_batch(
        self,
        batch: pa.RecordBatch,
        micros: Array | int = NO_TIMESTAMP,
        tiles: Array | int = 0,
        ids: Array | None = None,
    ) -> ValidatedRows:
        """`micros` and `tiles` are the engine's own times and windows, of all rows or of each.

        `ids` are for rows whose positions neither identify nor order them among all the rows.
        """
        known = batch.schema.names
        metadata = batch.schema.metadata or {}
        if STAMP in known:
            micros = to_numbers(batch.column(STAMP), np.int64)
        stated, by_place = (
            metadata.get(DECIMAL_KEY),
            self.required_columns.ordered and self.time is None,
        )
        if metadata.get(ELEMENTS_KEY) == b"0" and (self.required_columns.needs_ids or by_place):
            raise InputError(f"{describe_position(batch, 0)} or soon after: {_TOO_MANY_ELEMENTS}")

        # Like Python values, a table that the user made has the types that it was meant to have.
        typed = POSITION in known or STAMP in known or self.required_columns.pair_column is not None

        def numbers(name: str, column: pa.Array) -> ParsedColumn:
            mark = "." if stated is None else stated.decode()
            if not mark or has_own_decimal_mark(batch.schema, name):
                mark = dict(self.decimals).get(name, "")
            return parse_numbers(column, mark or infer_decimal([column]))

        def describe(row: int, cause: str) -> tuple[Any, str]:
            record = {
                name: to_printable(own[row]) for name, own in zip(known, batch.columns, strict=True)
            }
            record = {name: own for name, own in record.items() if name not in (POSITION, STAMP)}
            text = json.dumps(record, default=str, ensure_ascii=False)
            place = describe_position(batch, row) or f"row {format_row(batch, row, self._shown)}"
            return text, f"{place}: {cause}"

        def read(name: str, faults: dict[int, str]) -> Keys:
            try:
                if name in self.column_names:
                    refuse_absent_columns(batch, [name])
                column = batch.column(find_column(name, known))
            except (InputError, ParameterError) as error:
                if self.invalid_row_finder is None:
                    raise
                faults.update(dict.fromkeys(range(len(batch)), str(error)))
                column = pa.nulls(len(batch))
            if (self.validates_values or self.invalid_row_finder is not None) and (
                causes := find_unreadable_values(column)
            ):
                _note(name, causes, faults)
                column = replace_with_nulls(column, list(causes))
            self._refuse_sketches(name, column, faults)
            # As keys, lists would each become a Python tuple.
            as_it_is = self._is_unhashed(name) and hasattr(column, "value_lengths")
            if self.required_columns.verbatim and name not in (
                *self.by,
                *self.required_columns.keys,
            ):
                as_it_is = pa.types.is_nested(column.type)
            return Keys(column) if as_it_is else Keys.from_column(column)

        def read_keys(name: str, faults: dict[int, str]) -> Keys:
            return self._settle_keys(name, read(name, faults), faults, typed)

        return self._check(
            len(batch),
            read,
            read_keys,
            numbers,
            [name for name in known if name not in (POSITION, STAMP)],
            to_numbers(batch.column(POSITION), np.int64)
            if POSITION in known and ids is None
            else None,
            ids,
            micros,
            tiles,
            describe,
        )

    def validate_rows(
        self,
        rows: Sequence[Any],
        micros: Array | int = NO_TIMESTAMP,
        tiles: Array | int = 0,
        positions: Array | None = None,
    ) -> ValidatedRows:
        def read(name: str, faults: dict[int, str]) -> Keys:
            column = read_column(rows, name, faults)
            self._refuse_sketches(name, column, faults)
            return Keys.from_column(column)

        def read_keys(name: str, faults: dict[int, str]) -> Keys:
            is_pair = self.required_columns.pair_column is not None
            return self._settle_keys(name, read(name, faults), faults, typed=is_pair)

        joins = self.time is not None and len(self.time.columns) > 1
        return self._check(
            len(rows),
            read,
            read_keys,
            lambda name, column: parse_numbers(column),
            self._fields(rows) if self.required_columns.raw is None or joins else [],
            positions,
            None,
            micros,
            tiles,
            lambda row, cause: (rows[row], f"row {format_fields(rows[row], self._shown)}: {cause}"),
        )

    def _settle_keys(self, name: str, keys: Keys, faults: dict[int, str], typed: bool) -> Keys:
        """Read a column as was decided for the job. Unless `typed`, values keep their kinds."""
        if name not in self.key_columns or isinstance(column := keys.storage, tuple):
            return keys
        reading, holds_objects = self.key_columns[name], isinstance(column, np.ndarray)
        if reading is None:
            if holds_objects and self.watch.has_seen_words(name):
                return keys
            # Python values of several types, such as 1, 0 and "NA", are judged by their text.
            watched = _to_parse(keys) if holds_objects else column
            if typed and not holds_objects and name not in self.required_columns.by_spelling:
                _note(name, self.watch.find_other_kind(name, watched), faults)
            if name in self.by or not self.required_columns.reads_markers:
                _note(
                    name,
                    self.watch.find_markers(name, watched, self.invalid_row_finder is None),
                    faults,
                )
            return keys
        if not typed:
            reading = dataclasses.replace(reading, kind=None)
        settled, bad = (reading.read_objects(column), {}) if holds_objects else reading.read(column)
        _note(name, bad, faults)
        return keys if settled is column else Keys.from_column(settled)

    def _fields(self, rows: Sequence[Any]) -> list[str]:
        """Those of the first record, if there is one. Reading any field rejects other elements."""
        plain = None
        for row in rows:
            try:
                if is_record(row):
                    return list_fields(row)
                plain = plain or list_fields(row)
            except InputError:
                if self.invalid_row_finder is None:
                    raise
        return plain or [""]

    def _check(
        self,
        count: int,
        read: Callable[[str, dict[int, str]], Keys],
        read_keys: Callable[[str, dict[int, str]], Keys],
        numbers: Callable[[str, pa.Array], ParsedColumn],
        every_column: list[str],
        positions: Array | None,
        ids: Array | None,
        micros: Array | int,
        tiles: Array | int,
        describe: Callable[[int, str], tuple[Any, str]],
    ) -> ValidatedRows:
        needs, faults = self.required_columns, dict[int, str]()
        raw = every_column if needs.raw is None else needs.raw
        rows = Rows(count, {name: read_keys(name, faults) for name in raw}, {})
        if self.invalid_row_finder is not None and not needs.verbatim:
            rows.columns = {name: _hashed(name, k, faults) for name, k in rows.columns.items()}
        rows.tiles = np.broadcast_to(np.asarray(tiles, np.int64), count)
        keyed = {}
        for name in dict.fromkeys([*self.by, *needs.keys]):
            keys = read_keys(name, faults)
            keyed[name] = keys if self._is_unhashed(name) else _hashed(name, keys, faults)
        rows.columns |= {n: keys for n, keys in keyed.items() if n in (*raw, *needs.keys)}
        rows.groups = tuple(keyed[name] for name in self.by)
        masks = [keys.find_missing() for keys in keyed.values()]
        for name in needs.numeric:
            parsed = self._parsed(functools.partial(numbers, name), read(name, faults))
            rows.numbers[name] = self._usable(name, parsed, faults)
            masks.append(parsed.missing)
        if self.time is not None:
            time = self.time.resolve_columns(every_column)
            parsed = self._parsed(time.parse, *(read(name, faults) for name in time.columns))
            _note(time.name, parsed.bad, faults)
            rows.times = parsed.values
            masks.append(parsed.missing)
            if self.deadline is not None:
                # The end of time, which batching gives, says nothing of the watermark.
                old = self.deadline.is_late(parsed.values, micros) & (micros < -NO_TIMESTAMP)
                if (absent := union_masks(*masks)) is not None:
                    old &= ~absent
                _note(time.name, dict.fromkeys(np.flatnonzero(old).tolist(), _TOO_OLD), faults)
        elif self.needs_times:
            self._time_by_elements(
                rows, np.broadcast_to(np.asarray(micros), count), positions, faults
            )
        if needs.needs_ids:
            ids = positions if ids is None else ids
            rows.ids = generate_ids(count) if ids is None else ids
        if self.keeps_timestamps:
            rows.timestamps = np.broadcast_to(np.asarray(micros), count)

        absent, kept = union_masks(*masks), None
        if absent is not None or faults:
            dropped = np.zeros(count, bool) if absent is None else absent
            dropped[list(faults)] = True
            kept = np.flatnonzero(~dropped)
            rows = rows.take(kept)
        if self.invalid_row_finder is not None:
            rows, refused = self.invalid_row_finder.remove_invalid_rows(rows)
            faults |= {row if kept is None else int(kept[row]): why for row, why in refused.items()}
        rejected = [RejectedRow.at(row, describe(row, why)) for row, why in sorted(faults.items())]
        return ValidatedRows(rows, count - len(rows) - len(faults), rejected)

    def _parsed(self, parse: Callable[..., ParsedColumn], *columns: Keys) -> ParsedColumn:
        """A column whose format cannot be told makes all its rows unusable."""
        try:
            return parse(*map(_to_parse, columns))
        except InputError as error:
            if self.invalid_row_finder is None:
                raise
            count = len(columns[0])
            return ParsedColumn(
                np.zeros(count, np.int64), None, dict.fromkeys(range(count), str(error))
            )

    def _is_unhashed(self, name: str) -> bool:
        return (
            self.required_columns.unhashed
            and name in self.required_columns.keys
            and name not in self.by
        )

    def _usable(self, name: str, parsed: ParsedColumn, faults: dict[int, str]) -> Array:
        values = parsed.values
        _note(name, parsed.bad, faults)
        if parsed.missing is not None:
            values = np.where(parsed.missing, 0, values)
        if name == self.required_columns.weight and not self.required_columns.signed:
            negative = np.flatnonzero(values < 0).tolist()
            _note(name, {row: f"the weight {values[row]} is negative" for row in negative}, faults)
        if name == self.required_columns.sequence and values.dtype.kind == "f":
            odd = (values != np.floor(values)) | (np.abs(values) > 2**53)
            rows = np.flatnonzero(odd).tolist()
            _note(name, {row: f"{values[row]} is not a whole number" for row in rows}, faults)
            values = np.where(odd, 0, values).astype(np.int64)
        return values

    def _time_by_elements(
        self, rows: Rows, micros: Array, positions: Array | None, faults: dict[int, str]
    ) -> None:
        stamped = (micros > -_LAST_MICROS) & (micros < _LAST_MICROS)
        lacking = (micros <= NO_TIMESTAMP) | (micros >= -NO_TIMESTAMP)
        if self.needs_timestamps or not lacking.any():
            for row in np.flatnonzero(~stamped).tolist():
                wild = f"the timestamp, {micros[row] // 10**6} s, is not within 1678 to 2261"
                faults.setdefault(row, _NO_STAMP if lacking[row] else wild)
            rows.times = micros * stamped * 1000
            return
        rows.timed = False
        if self.required_columns.sequence is not None and not stamped.any():
            rows.times = np.zeros(len(rows), np.int64)
        elif positions is not None:
            rows.times = positions
        elif self.required_columns.ordered:
            raise InputError(
                "the rows have no order; name a time or sequence column, or give them timestamps"
            )


def _note(name: str, causes: dict[int, str], faults: dict[int, str]) -> None:
    for row, cause in causes.items():
        faults.setdefault(row, f"column {name!r}: {cause}")


def _hashed(name: str, keys: Keys, faults: dict[int, str]) -> Keys:
    """The keys with their hashes computed, and with None for any that cannot be a key.

    Coded texts can all be, and are hashed once their batches have been joined.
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
                _note(name, {row: str(error)}, faults)
                values[row] = None
        return Keys.from_column(values)
    return keys


def _to_parse(keys: Keys) -> pa.Array:
    try:
        return as_arrow(keys)
    except UnicodeError:
        spelt = (None if is_missing(v) else str(v) for v in keys.values())
        return pa.array([text and text.encode(errors="replace").decode() for text in spelt])
