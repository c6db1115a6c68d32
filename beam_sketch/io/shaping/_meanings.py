"""What a column's values stand for, decided once for the whole input."""

import dataclasses
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._errors import InputError
from beam_sketch.core._kernel import Array
from beam_sketch.core._source import Source, find_column, has_column, stated_mark
from beam_sketch.parsing._numbers import (
    INFERENCE_ROWS,
    Parsed,
    infer_decimal,
    is_text,
    mask,
    matches,
    parse_numbers,
    plain,
    tidy,
)
from beam_sketch.parsing._timing import Timing

# Of a column's values. Those of `SPELT_TIMES` are not numbers, and none of its dates has a clock.
Kind = Literal["text", "boolean", "whole", "number", "date", "time"]
NUMBERS, SPELT_TIMES = ("whole", "number"), ("date", "time")
_GLANCE = 1000
_AMOUNT = r"[-+]?\p{Sc}? ?\d[\d,]*(?:\.\d+)? ?[\pL%\p{Sc}]{0,3}"
_T = TypeVar("_T")


class Clocks(NamedTuple):
    """The arguments of these names, which say how times are read."""

    time_format: str | None = None
    timezone: str | None = None
    year: str | int | None = None

    def timing(self, name: str, formatted: bool = True) -> Timing:
        timing = Timing.asked([name], self.time_format if formatted else None, *self[1:])
        assert timing is not None
        return timing


class Times(NamedTuple):
    timing: Timing
    # Whether the values name their zone, or count from 1970, and so are instants.
    zoned: bool


@dataclasses.dataclass(frozen=True)
class Meanings:
    """Small and hashable, for the workers. What nobody looked for has its plainest answer."""

    clocks: Clocks
    # By the question, and the column's name in lower case.
    found: tuple[tuple[tuple[str, str], object], ...] = ()

    def first_type(self, name: str) -> pa.DataType:
        return self._answer("first_type", name, pa.null())

    def glimpsed(self, name: str) -> Kind:
        """By most of its first values, which cannot tell whole numbers from others."""
        return self._answer("glimpsed", name, "text")

    def kind(self, name: str) -> Kind:
        """By all its values. It is text if any is no number, or no time."""
        return self._answer("kind", name, "text")

    def is_whole(self, name: str) -> bool:
        """Whether none of its numbers is written with a fraction."""
        return self._answer("is_whole", name, True)

    def holds_amounts(self, name: str) -> bool:
        """Whether many of its first values are numbers, perhaps with a sign or unit: $9, 9 kB."""
        return self._answer("holds_amounts", name, False)

    def holds_lists(self, name: str) -> bool:
        """Whether it starts with lists, which JSON Lines hold as text if they are of objects."""
        return self._answer("holds_lists", name, False)

    def mark(self, name: str) -> str | None:
        """The decimal mark, for batches that do not tell their own."""
        return self._answer("mark", name, None)

    def times(self, name: str) -> Times:
        return self._answer("times", name, None) or Times(self.clocks.timing(name), False)

    def _answer(self, question: str, name: str, default: _T) -> _T:
        return dict(self.found).get((question, _folded(name)), default)  # type: ignore[return-value]


class Looking(Meanings):
    """Meanings that are read from a source when they are first asked for."""

    def __init__(self, source: Source, known: Meanings) -> None:
        super().__init__(known.clocks)
        vars(self).update(_source=source, _found=dict(known.found), _glances={})

    _source: Source
    _glances: dict[str, pa.Array]
    _found: dict[tuple[str, str], object]

    def settled(self) -> Meanings:
        return Meanings(self.clocks, tuple(self._found.items()))

    def _answer(self, question: str, name: str, default: _T) -> _T:
        key = question, _folded(name)
        if key not in self._found and has_column(name, self._source.schema.names):
            self._found[key] = getattr(self, f"_{question}")(name)
        return self._found.get(key, default)  # type: ignore[return-value]

    def _columns(self, name: str) -> Iterator[pa.Array]:
        rows = 0
        for batch in self._source.scan([name]):
            column = plain(batch.column(find_column(name, batch.schema.names)))
            # A column of Python objects has a part for each of their types.
            parts = (
                map(column.field, range(column.type.num_fields)) if _is_union(column) else [column]
            )
            yield from (part for part in map(plain, parts) if part.null_count < len(part))
            if (rows := rows + len(batch)) >= INFERENCE_ROWS:
                return

    def _glance(self, name: str) -> pa.Array:
        """Its first values that are not missing."""
        if name not in self._glances:
            pieces = (
                own[at:][:_GLANCE]
                for own in self._columns(name)
                for at in range(0, len(own), _GLANCE)
            )
            present = ((tidy(own) if is_text(own.type) else own).drop_null() for own in pieces)
            self._glances[name] = next(filter(len, present), pa.nulls(0))
        return self._glances[name]

    def _first_type(self, name: str) -> pa.DataType:
        return next((column.type for column in self._columns(name)), pa.null())

    def _glimpsed(self, name: str) -> Kind:
        values = self._glance(name)
        if not is_text(values.type):
            return "number" if is_number(values.type) else "text"
        if _mostly(
            mask(pc.is_in(pc.ascii_lower(values), pa.array(["true", "false"], values.type)))
        ):
            return "boolean"
        if any(_mostly(_read(parse_numbers(values, mark))) for mark in ".,"):
            return "number"
        # Which of day and month comes first is asked only once the times are needed.
        formats = [self.clocks.time_format, "day-first", "month-first"]
        timing = self.clocks.timing(name)
        timings = (dataclasses.replace(timing, time_format=own) for own in formats)
        if not any(_mostly(_read(own.parse(values))) for own in timings):
            return "text"
        return "time" if mask(pc.match_substring_regex(values, r"\d:\d|\dT\d")).any() else "date"

    def _kind(self, name: str) -> Kind:
        kind = self.glimpsed(name)
        if kind in SPELT_TIMES:
            timing = self.times(name).timing
            return "text" if any(timing.parse(own).bad for own in self._columns(name)) else kind
        if kind != "number":
            return kind
        if any(parsed.bad for parsed in self._numbers(name)):
            return "text"
        return "whole" if self.is_whole(name) else "number"

    def _is_whole(self, name: str) -> bool:
        if self.glimpsed(name) != "number":
            return True
        return all(parsed.values.dtype.kind == "i" for parsed in self._numbers(name))

    def _holds_amounts(self, name: str) -> bool:
        values = self._glance(name)
        is_amount = is_text(values.type) and bool(matches(values, _AMOUNT).mean() >= 0.25)
        return is_amount or self.glimpsed(name) == "number"

    def _holds_lists(self, name: str) -> bool:
        values = self._glance(name)
        if is_text(values.type):
            return bool(matches(values, r"(?s)\[.*\]").any())
        return bool(pa.types.is_list(values.type))

    def _numbers(self, name: str) -> Iterator[Parsed]:
        mark = self.mark(name) or "."
        return (parse_numbers(column, mark) for column in self._columns(name))

    def _mark(self, name: str) -> str:
        try:
            return stated_mark(self._source, name) or infer_decimal(self._columns(name))
        except InputError as error:
            raise InputError(f"column {name!r}: {error}") from None

    def _times(self, name: str) -> Times:
        """The format that was given holds for each column whose values it fits."""
        values, timing = self._glance(name), self.clocks.timing(name)
        if timing.time_format is not None and not _mostly(_read(timing.parse(values))):
            timing = self.clocks.timing(name, formatted=False)
        timing = timing.settled(self._source, tentative=True)
        here, there = (dataclasses.replace(timing, timezone=zone) for zone in (None, "+01:00"))
        found = here.parse(values)
        return Times(timing, _mostly(_read(found) & (found.values == there.parse(values).values)))


def is_number(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def _is_union(column: pa.Array) -> bool:
    return bool(pa.types.is_union(column.type))


def _folded(name: str) -> str:
    return name.strip().casefold()


def _read(parsed: Parsed) -> Array:
    flags = np.ones(len(parsed.values), bool)
    flags[list(parsed.bad)] = False
    return flags


def _mostly(flags: Array) -> bool:
    return bool(2 * flags.sum() > len(flags))
