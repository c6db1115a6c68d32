"""A `Query`: what the `query` command, or SQL, asks of a saved sketch.

Most of this module turns the items that a user types into keys of the type that was counted, since
the text "7" and the number 7 are different keys. There are two cases:

- A sketch that keeps its keys shows their type, and `Query.parse_items_like` follows it.
- A sketch that keeps only hashes shows nothing. `QueriedItems` then looks up every *reading* of an
  item, which is a key that the item may stand for. The kinds of the key's columns narrow the
  readings down where they are known, and the counts decide among the rest.

A *word* is a sequence of events, which are its *letters*. A *subcube* is a set of columns whose
values are counted together.
"""

import base64
import contextlib
import csv
import dataclasses
import datetime as dt
import functools
import itertools
import json
import math
import re
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._hashing import canonicalize, hash_value, is_missing
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._text import as_text
from beam_sketch.core._views import BOUNDED_COLUMNS
from beam_sketch.parsing._text_keys import parse_key_like

# The kind of value in each column of a key, such as "text" or "dates", as a saved file records it.
# A kind is None if it is unknown, and the list is empty if even the number of columns is unknown.
KeyKinds = Sequence[str | None]
# How an item was given: as typed text, as JSON after --json, or as a value of Python or SQL.
Notation = Literal["text", "json", "value"]

_DEFAULT_LIMIT = 10
# The fields of a `Query` that ask for something, and that a sketch may therefore refuse.
_REFUSABLE_OPTIONS = (
    "item",
    "word",
    "subcube",
    "source",
    "k",
    "threshold",
    "product",
    "search",
    "rank",
    "to_datasketches",
    "item_type",
)
# The readings of a key with several columns multiply, so their number has this arbitrary limit.
_MAX_READINGS = 4096
_DURATION = re.compile(r"(?:(-?\d+) days?,? )?(\d+):(\d\d):(\d\d(?:\.\d+)?)")


@dataclasses.dataclass(frozen=True)
class Query:
    """The options of the `query` command. Each field is named as its flag is, and holds its text.

    The cached properties parse those texts. So a query is parsed once, however many sketches
    answer it, and an option that a sketch refuses is never parsed.
    """

    item: tuple[str, ...] = ()
    word: tuple[str, ...] = ()
    subcube: tuple[str, ...] = ()
    source: str | None = None
    k: int | None = None
    # Whether items and words are JSON. Its flag is --json.
    typed: bool = False
    threshold: str | None = None
    product: bool | None = None
    search: int | None = None
    rank: tuple[str, ...] = ()
    to_datasketches: bool | None = None
    item_type: str | None = None
    # This is no option. It is what the saved file records of the keys that were counted.
    key_kinds: KeyKinds = dataclasses.field(default=(), compare=False)

    def allow_only(self, sketch: Sketch, *options: str) -> None:
        """Refuse the query if it gives any option but these, which the sketch can answer."""
        for name in _REFUSABLE_OPTIONS:
            if name not in options and getattr(self, name) not in (None, ()):
                flag = "-k" if name == "k" else f"--{name.replace('_', '-')}"
                raise ParameterError(f"a saved {type(sketch).__name__} does not answer {flag}")

    @property
    def is_top_k(self) -> bool:
        """Whether it asks only for the sketch's usual ranking, with at least one result."""
        return self.limit > 0 and self == Query(k=self.k, typed=self.typed)

    @property
    def limit(self) -> int:
        """How many results of a ranking to list."""
        return _DEFAULT_LIMIT if self.k is None else self.k

    @functools.cached_property
    def selection(self) -> Selection:
        """What to list of a ranking: the items that are named, or else its first `limit`."""
        if self.item:
            return Selection(items=self.parse_items_like)
        return Selection(k=self.limit)

    @functools.cached_property
    def ranks(self) -> list[str]:
        """The ranks of the wanted quantiles. One flag may list several, with commas."""
        return [rank for text in self.rank for rank in text.split(",")]

    @functools.cached_property
    def subcubes(self) -> tuple[tuple[str, ...], ...]:
        """The fields of each wanted subcube."""
        return tuple(tuple(split_commas(text)) for text in self.subcube)

    @functools.cached_property
    def queried_items(self) -> "QueriedItems":
        """The items with all their readings, for a sketch that keeps no keys."""
        return QueriedItems.parse(self._items, self.key_kinds, "json" if self.typed else "text")

    @functools.cached_property
    def _items(self) -> list[Any]:
        """The items as texts or, with --json, as decoded values."""
        return [_parse_json(text) if self.typed else text for text in self.item]

    @functools.cached_property
    def _words(self) -> list[Any]:
        """The words as lists of texts or, with --json, as decoded values."""
        return [_parse_json(text) if self.typed else split_commas(text) for text in self.word]

    def parse_items_like(self, kept_keys: Iterable[Any]) -> list[Any]:
        """Return the items in the type of the keys that a sketch keeps."""
        kept_keys = list(kept_keys)
        convert = _convert_json_like if self.typed else _convert_text_like
        return [convert(item, kept_keys) for item in self._items]

    def parse_words_like(self, kept_letters: Iterable[Any] | None) -> list[list[Any]]:
        """Return the words as lists of letters, in the type of the letters that a sketch keeps.

        `kept_letters` is None for a sketch that never keeps its letters.
        """
        if kept_letters is None and not self.typed:
            return [list(map(_require_plain_text, word)) for word in self._words]
        kept_letters = list(kept_letters or ())
        convert = _convert_json_like if self.typed else _convert_text_like
        words = []
        for word in self._words:
            if isinstance(word, list):
                words.append([convert(letter, kept_letters) for letter in word])
            else:
                words.append([word])  # A lone JSON value is a word of one letter.
        return words


def split_commas(text: str) -> list[str]:
    """Split text as a line of CSV, so that double quotes protect a comma."""
    return next(csv.reader([text], skipinitialspace=True), [])


def _parse_json(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise ParameterError(f"{text!r} is not JSON; text needs double quotes") from None


def _require_plain_text(text: str) -> str:
    """Return a letter that can only be text, and refuse one that may be a number or a date."""
    if any(not isinstance(key, str | bytes) for key in _parse_keys(text)):
        raise ParameterError(
            f"this sketch keeps no letters, so cannot tell the type of {text!r}; use --json"
        )
    return text


def _convert_text_like(text: str, kept_keys: list[Any]) -> Any:
    """Convert typed text to the type of the kept keys. Commas separate the parts of a tuple."""
    if _are_tuples(kept_keys):
        return _convert_parts(split_commas(text), kept_keys, _convert_text_like)
    return parse_key_like(text, kept_keys)


def _convert_json_like(value: Any, kept_keys: list[Any]) -> Any:
    """Convert a value from JSON to the type of the kept keys.

    JSON writes dates and decimals as text, and has only one kind of float. Its other values
    already have the right type.
    """
    if isinstance(value, list) and _are_tuples(kept_keys):
        return _convert_parts(value, kept_keys, _convert_json_like)
    keeps_text = any(isinstance(key, str) for key in kept_keys)
    if isinstance(value, str | float) and kept_keys and not keeps_text:
        return parse_key_like(str(value), kept_keys)
    return value


def _are_tuples(keys: list[Any]) -> bool:
    return bool(keys) and all(isinstance(key, tuple) for key in keys)


def _convert_parts(
    parts: list[Any], kept_keys: list[Any], convert: Callable[[Any, list[Any]], Any]
) -> list[Any]:
    """Convert each part of an item to the type that the kept tuples have in that position."""
    if any(len(key) != len(parts) for key in kept_keys):
        raise ParameterError(f"the keys have {len(kept_keys[0])} parts; give them with commas")
    return [convert(part, [key[index] for key in kept_keys]) for index, part in enumerate(parts)]


class _Reading(NamedTuple):
    """A key that an item may stand for."""

    key: Any
    # An unlikely reading counts only if it surely occurred, and no likely one did.
    is_likely: bool


class _ChosenCounts(NamedTuple):
    """Counts of items, in arrays of equal length."""

    # Which reading stands for the item, as an index into `QueriedItems.keys`.
    key_indices: Array
    estimate: Array
    lower: Array
    upper: Array

    @property
    def columns(self) -> dict[str, Array]:
        return {"estimate": self.estimate, "lower": self.lower, "upper": self.upper}


@dataclasses.dataclass(frozen=True)
class QueriedItems:
    """Items to count in a sketch that keeps only hashes, each with its readings.

    Ask the sketch to count `keys`, and `choose_readings` reduces its answer to a row for each item.
    """

    items: Sequence[Any]
    notation: Notation
    readings: Sequence[Sequence[_Reading]]

    @classmethod
    def parse(cls, items: Sequence[Any], kinds: KeyKinds, notation: Notation) -> Self:
        """Find the readings of each item."""
        readings = [_drop_equal_keys(_list_item_readings(item, kinds, notation)) for item in items]
        return cls(items, notation, readings)

    @functools.cached_property
    def keys(self) -> list[Any]:
        """The keys of all readings, item by item."""
        return [reading.key for item_readings in self.readings for reading in item_readings]

    def count_only_item(self, sketch: Any) -> list[float]:
        """Return the estimate, lower bound and upper bound of the only item in a sketch.

        The query must have exactly one item.
        """
        estimate = sketch.estimate(self.keys)
        lower, upper = sketch.bounds(self.keys)
        chosen = self._choose({"estimate": estimate, "lower": lower, "upper": upper})
        return [float(column[0]) for column in chosen.columns.values()]

    def choose_readings(self, counts: ResultTable) -> ResultTable:
        """Reduce one sketch's counts of `keys` to a row for each item."""
        chosen = self._choose(counts.columns)
        items = [self.keys[index] for index in chosen.key_indices.tolist()]
        return ResultTable({"item": items, **chosen.columns}, counts.warnings)

    def choose_readings_per_group(self, counts: ResultTable) -> ResultTable:
        """Reduce many groups' counts of `keys` to a row for each group and item.

        `counts` must have a row for each of `keys`, in their order, for one group after another.
        """
        if not len(counts):
            return counts
        chosen = self._choose(counts.columns)
        used_indices, codes = np.unique(chosen.key_indices, return_inverse=True)
        used_keys = [canonicalize(self.keys[index]) for index in used_indices.tolist()]
        columns = {"item": Keys.from_column(used_keys).take(codes), **chosen.columns}
        group_numbers = np.repeat(counts.group_numbers[:: len(self.keys)], len(self.items))
        return ResultTable.from_groups(
            group_numbers, columns, counts.group_warnings, counts.unanswered
        )

    def _choose(self, columns: Mapping[str, Any]) -> _ChosenCounts:
        """Choose a reading for each group and item, group by group.

        The columns count every one of `keys` for the first group, then for the second, and so on.
        """
        estimate, lower, upper = (
            np.asarray(columns[name]).reshape(-1, len(self.keys)) for name in BOUNDED_COLUMNS
        )
        by_item = []
        first_key = 0
        for item_index, readings in enumerate(self.readings):
            span = slice(first_key, first_key + len(readings))
            chosen = self._choose_for_item(
                item_index, estimate[:, span], lower[:, span], upper[:, span]
            )
            by_item.append(chosen._replace(key_indices=first_key + chosen.key_indices))
            first_key += len(readings)
        fields = zip(*by_item, strict=True)
        return _ChosenCounts(*(np.column_stack(field).ravel() for field in fields))

    def _choose_for_item(
        self, item_index: int, estimate: Array, lower: Array, upper: Array
    ) -> _ChosenCounts:
        """Choose the reading of one item in each group.

        Each array has a line for each group and a column for each reading of the item. The indices
        that are returned count from the item's first reading. If several readings of a JSON or
        Python value occurred, their counts are added up.
        """
        is_likely = np.array([reading.is_likely for reading in self.readings[item_index]])
        # A reading surely occurred if its bounds leave out zero. Weights may be negative.
        occurred = (lower > 0) | (upper < 0)
        likely_occurred = (occurred & is_likely).any(axis=1, keepdims=True)
        # Unlikely readings are dropped in each group where a likely one occurred.
        occurred &= is_likely | ~likely_occurred
        if self.notation == "text" and (occurred.sum(axis=1) > 1).any():
            raise ParameterError(
                f'{self.items[item_index]!r:.60} was counted in more than one type, as 7 and "7" '
                "are; say which with --json"
            )
        is_known = occurred.any(axis=1)
        # A group that lacks the item shows it in the type that the others have.
        indices = np.where(is_known, occurred.argmax(axis=1), occurred.any(axis=0).argmax())
        # Where no reading surely occurred, the widest bounds hold whichever was counted.
        return _ChosenCounts(
            indices,
            np.where(is_known, (estimate * occurred).sum(axis=1), estimate[:, 0]),
            np.where(is_known, (lower * occurred).sum(axis=1), lower[:, is_likely].min(axis=1)),
            np.where(is_known, (upper * occurred).sum(axis=1), upper[:, is_likely].max(axis=1)),
        )


def _list_item_readings(item: Any, kinds: KeyKinds, notation: Notation) -> list[_Reading]:
    """List the readings of a whole item, which may have a part for each of several columns."""
    parts = split_commas(item) if notation == "text" else item
    if len(kinds) > 1:
        if not isinstance(parts, list | tuple):
            parts = [parts]
        return _list_tuple_readings(parts, kinds, notation)
    kind = kinds[0] if kinds else None
    if kind is not None and isinstance(item, list | tuple):
        raise ParameterError(f"the keys are {kind}, and {item!r:.60} is not one")
    readings = _list_part_readings(item, kind, notation)
    if kind is None and notation == "text" and len(parts) > 1:
        # Text with commas may be one value, or a tuple of several.
        readings += _list_tuple_readings(parts, [None] * len(parts), notation)
    return readings


def _list_tuple_readings(
    parts: Sequence[Any], kinds: KeyKinds, notation: Notation
) -> list[_Reading]:
    """List every combination of the parts' readings, or only the likely ones if they are many."""
    if len(parts) != len(kinds):
        raise ParameterError(f"the keys have {len(kinds)} parts; give them with commas")
    by_part = [
        _drop_equal_keys(_list_part_readings(part, kind, notation))
        for part, kind in zip(parts, kinds, strict=True)
    ]
    if math.prod(map(len, by_part)) > _MAX_READINGS:
        by_part = [[reading for reading in readings if reading.is_likely] for readings in by_part]
    if math.prod(map(len, by_part)) > _MAX_READINGS:
        raise ParameterError(f"cannot tell the types of the parts of {parts!r:.60}; use --json")
    return [
        _Reading(
            key=tuple(reading.key for reading in combination),
            is_likely=all(reading.is_likely for reading in combination),
        )
        for combination in itertools.product(*by_part)
    ]


def _list_part_readings(part: Any, kind: str | None, notation: Notation) -> list[_Reading]:
    """List the readings of one column's value.

    If the column's `kind` is known, all readings are of that kind. Otherwise typed text may be of
    any kind, of which only bytes are unlikely, since any text can be read as bytes. A JSON or
    Python value is likely to have its own type, and unlikely to have another.
    """
    if isinstance(part, list | tuple):
        return _list_tuple_readings(part, [None] * len(part), notation)
    if is_missing(part):
        return [_Reading(part, is_likely=True)]
    text = as_text(part)
    if kind is not None and kind in _KEY_PARSERS:
        keys = [part] if isinstance(part, bytes) and kind == "bytes" else _parse_keys(text, [kind])
        if not keys:
            raise ParameterError(f"the keys are {kind}, and {text!r:.60} is not one")
        return [_Reading(key, is_likely=True) for key in keys]
    if notation == "text":
        return [_Reading(key, is_likely=not isinstance(key, bytes)) for key in _parse_keys(text)]

    likely_keys = [part]
    if isinstance(part, float | Decimal):
        likely_keys += _parse_keys(text, ["numbers"])
    unlikely_keys = _parse_keys(text)
    if notation == "json":
        # JSON has stated the type, but has only text for dates, decimals and the like.
        is_text = isinstance(part, str)
        unlikely_keys = [
            key for key in unlikely_keys if is_text and not isinstance(key, int | float)
        ]
    return [
        *(_Reading(key, is_likely=True) for key in likely_keys),
        *(_Reading(key, is_likely=False) for key in unlikely_keys),
    ]


def _drop_equal_keys(readings: Iterable[_Reading]) -> list[_Reading]:
    """Keep only the first of the readings that have one hash, and so are one key to a sketch."""
    by_hash: dict[int | None, _Reading] = {}
    for reading in readings:
        key_hash = None if is_missing(reading.key) else hash_value(reading.key)
        by_hash.setdefault(key_hash, reading)
    return list(by_hash.values())


def _parse_keys(text: str, kinds: Iterable[str] | None = None) -> list[Any]:
    """List the keys that a text may stand for, of these kinds or else of any."""
    keys: list[Any] = []
    for kind in _KEY_PARSERS if kinds is None else kinds:
        with contextlib.suppress(ArithmeticError, KeyError, ValueError):
            keys += _KEY_PARSERS[kind](text)
    return [key for key in keys if not is_missing(key)]


def _parse_numbers(text: str) -> list[Any]:
    """List the keys that a number may be. A whole number within 64 bits is just an integer.

    Any other is listed as a double, a decimal and a 32-bit float, which each hold 0.1 differently.
    """
    exact = Decimal(text)
    if not math.isfinite(exact):
        return [float(exact)]
    if exact == exact.to_integral_value() and abs(exact) < 2**64:
        return [int(exact)]
    numbers = [float(exact), exact]
    with np.errstate(over="ignore"):
        as_float32 = float(np.float32(text))
    if math.isfinite(as_float32):
        numbers.append(as_float32)
    return numbers


def _parse_datetime(text: str) -> dt.datetime:
    time = dt.datetime.fromisoformat(text)
    if re.search(r"\.\d{7}", text):  # Python alone would drop the nanoseconds.
        zone = "UTC" if time.tzinfo else None
        time = pa.scalar(text).cast(pa.timestamp("ns", zone)).as_py()
    return time


def _parse_instants(text: str) -> list[Any]:
    """List a time with its zone, which is UTC unless the text gives one."""
    time = _parse_datetime(text)
    return [time if time.tzinfo else time.replace(tzinfo=dt.UTC)]


def _parse_local_times(text: str) -> list[Any]:
    """List a time without a zone, or nothing if the text gives a zone."""
    time = _parse_datetime(text)
    return [] if time.tzinfo else [time]


def _parse_durations(text: str) -> list[Any]:
    """List a duration that is written as Python prints it, such as "2 days, 1:30:00"."""
    match = _DURATION.fullmatch(text)
    if match is None:
        return []
    days, hours, minutes, seconds = map(float, match.groups("0"))
    return [dt.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)]


def _parse_bytes(text: str) -> list[Any]:
    """List the text as a UUID and as Base64, which is how results show bytes, and as UTF-8."""
    keys: list[Any] = []
    with contextlib.suppress(ValueError):
        keys.append(uuid.UUID(text))
    with contextlib.suppress(ValueError):
        keys.append(base64.b64decode(text, validate=True))
    return [*keys, text.encode()]


# For each kind of key, a function that lists the keys of that kind which a text may stand for.
# It returns none, or raises, if the text is not of that kind.
_KEY_PARSERS: Mapping[str, Callable[[str], list[Any]]] = {
    "text": lambda text: [text],
    "numbers": _parse_numbers,
    "booleans": lambda text: [{"true": True, "false": False}[text.lower()]],
    "dates": lambda text: [dt.date.fromisoformat(text)],
    "instants": _parse_instants,
    "local times": _parse_local_times,
    "times of day": lambda text: [dt.time.fromisoformat(text)] if ":" in text else [],
    "durations": _parse_durations,
    "bytes": _parse_bytes,
}
