"""What the `query` command asks of a saved sketch.

Reading the items that a user asks a sketch to count, in the type that was counted.

A sketch that keeps only hashes counts 0 for "7" if its keys were numbers. So each item is looked up
as every key that it may stand for. The kinds of the key's columns narrow those down, where they are
known, and the counts decide among the rest.
"""

import base64
import contextlib
import csv
import dataclasses
import datetime as dt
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
from beam_sketch.core._results import GroupListing, ResultTable
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._text import as_text
from beam_sketch.parsing._text_keys import parse_key_like

# The kind of value in each column of a key, as a saved file records it, or None if it is unknown.
# It is empty if even the number of columns is unknown.
Kinds = Sequence[str | None]
# How an item was given: as typed text, as JSON after --json, or as a value of Python or SQL.
Form = Literal["text", "json", "value"]

_BOUNDED = ("estimate", "lower", "upper")
_MOST_READINGS = 4096
_DURATION = re.compile(r"(?:(-?\d+) days?,? )?(\d+):(\d\d):(\d\d(?:\.\d+)?)")


def split_commas(text: str) -> list[str]:
    return next(csv.reader([text], skipinitialspace=True), [])


def _read_number(text: str) -> list[Any]:
    """Columns of doubles, of 32-bit floats and of decimals each hold 0.1 as another number."""
    exact = Decimal(text)
    if not math.isfinite(exact):
        return [float(exact)]
    if exact == exact.to_integral_value() and abs(exact) < 2**64:
        return [int(exact)]
    with np.errstate(over="ignore"):
        narrow = float(np.float32(text))
    return [float(exact), exact, *[narrow] * math.isfinite(narrow)]


def _read_time(text: str) -> dt.datetime:
    time = dt.datetime.fromisoformat(text)
    if re.search(r"\.\d{7}", text):  # Python alone would drop the nanoseconds.
        time = pa.scalar(text).cast(pa.timestamp("ns", time.tzinfo and "UTC")).as_py()
    return time


def _read_instant(text: str) -> list[Any]:
    time = _read_time(text)
    return [time if time.tzinfo else time.replace(tzinfo=dt.UTC)]


def _read_duration(text: str) -> list[Any]:
    if not (match := _DURATION.fullmatch(text)):
        return []
    days, hours, minutes, seconds = map(float, match.groups("0"))
    return [dt.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)]


def _read_bytes(text: str) -> list[Any]:
    """Results show bytes in Base64, and UUIDs in their usual form."""
    keys: list[Any] = []
    with contextlib.suppress(ValueError):
        keys.append(uuid.UUID(text))
    with contextlib.suppress(ValueError):
        keys.append(base64.b64decode(text, validate=True))
    return [*keys, text.encode()]


_READERS: Mapping[str, Callable[[str], list[Any]]] = {
    "text": lambda text: [text],
    "numbers": _read_number,
    "booleans": lambda text: [{"true": True, "false": False}[text.lower()]],
    "dates": lambda text: [dt.date.fromisoformat(text)],
    "instants": _read_instant,
    "local times": lambda text: [time for time in [_read_time(text)] if not time.tzinfo],
    "times of day": lambda text: [dt.time.fromisoformat(text)] if ":" in text else [],
    "durations": _read_duration,
    "bytes": _read_bytes,
}


def read_keys(text: str, kinds: Iterable[str] = _READERS) -> list[Any]:
    """List the keys of some kinds that a text may spell."""
    keys: list[Any] = []
    for kind in kinds:
        with contextlib.suppress(ArithmeticError, KeyError, ValueError):
            keys += _READERS[kind](text)
    return [key for key in keys if not is_missing(key)]


class _Reading(NamedTuple):
    key: Any
    # An unlikely reading counts only if it surely occurred, and no likely one did.
    is_likely: bool


def _read_part(part: Any, kind: str | None, form: Form) -> list[_Reading]:
    """List the readings of one column's value."""
    if isinstance(part, list | tuple):
        return _read_tuple(part, [None] * len(part), form)
    if is_missing(part):
        return [_Reading(part, True)]
    text = as_text(part)
    if kind is not None and kind in _READERS:
        keys = [part] if isinstance(part, bytes) and kind == "bytes" else read_keys(text, [kind])
        if not keys:
            raise ParameterError(f"the keys are {kind}, and {text!r:.60} is not one")
        return [_Reading(key, True) for key in keys]
    if form == "text":
        return [_Reading(key, not isinstance(key, bytes)) for key in read_keys(text)]
    is_fraction = isinstance(part, float | Decimal)
    likely = [part, *read_keys(text, ["numbers"] * is_fraction)]
    unlikely = read_keys(text)
    if form == "json":
        # JSON has stated the type, but has only text for dates, decimals and the like.
        is_text = isinstance(part, str)
        unlikely = [key for key in unlikely if is_text and not isinstance(key, int | float)]
    return [*(_Reading(key, True) for key in likely), *(_Reading(key, False) for key in unlikely)]


def _read_tuple(parts: Sequence[Any], kinds: Kinds, form: Form) -> list[_Reading]:
    if len(parts) != len(kinds):
        raise ParameterError(f"the keys have {len(kinds)} parts; give them with commas")
    choices = [_unique(_read_part(*pair, form)) for pair in zip(parts, kinds, strict=True)]
    if math.prod(map(len, choices)) > _MOST_READINGS:
        choices = [[reading for reading in some if reading.is_likely] for some in choices]
    if math.prod(map(len, choices)) > _MOST_READINGS:
        raise ParameterError(f"cannot tell the types of the parts of {parts!r:.60}; use --json")
    return [
        _Reading(tuple(part.key for part in chosen), all(part.is_likely for part in chosen))
        for chosen in itertools.product(*choices)
    ]


def _read_item(item: Any, kinds: Kinds, form: Form) -> list[_Reading]:
    parts = split_commas(item) if form == "text" else item
    if len(kinds) > 1:
        return _read_tuple(parts if isinstance(parts, list | tuple) else [parts], kinds, form)
    kind = kinds[0] if kinds else None
    if kind is not None and isinstance(item, list | tuple):
        raise ParameterError(f"the keys are {kind}, and {item!r:.60} is not one")
    readings = _read_part(item, kind, form)
    if kind is None and form == "text" and len(parts) > 1:
        readings += _read_tuple(parts, [None] * len(parts), form)
    return readings


def _unique(readings: Iterable[_Reading]) -> list[_Reading]:
    """Keep the first of those that are one key to a sketch."""
    by_hash: dict[int | None, _Reading] = {}
    for reading in readings:
        by_hash.setdefault(None if is_missing(reading.key) else hash_value(reading.key), reading)
    return list(by_hash.values())


@dataclasses.dataclass(frozen=True)
class QueriedItems:
    """Some items, each with the keys that it may stand for.

    Ask a sketch to count `keys`, and `choose` turns its answer into a row for each item.
    """

    items: Sequence[Any]
    form: Form
    readings: Sequence[Sequence[_Reading]]

    @classmethod
    def parse(cls, items: Sequence[Any], kinds: Kinds, form: Form) -> Self:
        return cls(items, form, [_unique(_read_item(item, kinds, form)) for item in items])

    @property
    def keys(self) -> list[Any]:
        return [reading.key for some in self.readings for reading in some]

    def count_only_item(self, sketch: Any) -> list[float]:
        """Return the estimate and the bounds of the only item, as a sketch of counts gives them."""
        keys = self.keys
        columns = dict(zip(_BOUNDED, (sketch.estimate(keys), *sketch.bounds(keys)), strict=True))
        return [float(column[0]) for column in self._choose(columns)[1].values()]

    def choose(self, counts: ResultTable) -> ResultTable:
        """Reduce one sketch's counts of `keys` to those of the items."""
        places, bounds = self._choose(counts.columns)
        keys = self.keys
        return ResultTable(
            {"item": [keys[at] for at in places.tolist()], **bounds}, counts.warnings
        )

    def choose_in_groups(self, counts: GroupListing) -> GroupListing:
        """The same, for the counts of many groups."""
        keys = self.keys
        if not len(counts.group_numbers):
            return counts
        places, bounds = self._choose(counts.columns)
        used, numbers = np.unique(places, return_inverse=True)
        items = Keys.from_column([canonicalize(keys[at]) for at in used.tolist()]).take(numbers)
        owners = np.repeat(counts.group_numbers[:: len(keys)], len(self.items))
        return counts._replace(group_numbers=owners, columns={"item": items, **bounds})

    def _choose(self, columns: Mapping[str, Any]) -> tuple[Array, dict[str, Array]]:
        """Return each result's place among `keys`, and its counts. Groups follow one another."""
        edges = np.cumsum([0, *map(len, self.readings)]).tolist()
        tables = [np.asarray(columns[name]).reshape(-1, edges[-1]) for name in _BOUNDED]
        by_item = []
        for number, (start, end) in enumerate(itertools.pairwise(edges)):
            places, *counts = self._choose_one(number, *(table[:, start:end] for table in tables))
            by_item.append((start + places, *counts))
        places, *counts = (np.column_stack(column).ravel() for column in zip(*by_item, strict=True))
        return places, dict(zip(_BOUNDED, counts, strict=True))

    def _choose_one(self, number: int, estimate: Array, lower: Array, upper: Array) -> list[Array]:
        """Each table has a row for each group, and a column for each reading of one item."""
        likely = np.array([reading.is_likely for reading in self.readings[number]])
        occurred = (lower > 0) | (upper < 0)
        occurred &= likely | ~(occurred & likely).any(axis=1, keepdims=True)
        if self.form == "text" and (occurred.sum(axis=1) > 1).any():
            raise ParameterError(
                f'{self.items[number]!r:.60} was counted in more than one type, as 7 and "7" '
                "are; say which with --json"
            )
        is_known = occurred.any(axis=1)
        # A group that lacks the item shows it in the type that the others have.
        places = np.where(is_known, occurred.argmax(axis=1), occurred.any(axis=0).argmax())
        sums = [(table * occurred).sum(axis=1) for table in (estimate, lower, upper)]
        # Where no reading surely occurred, these bounds hold whichever was counted.
        widest = estimate[:, 0], lower[:, likely].min(axis=1), upper[:, likely].max(axis=1)
        return [places, *(np.where(is_known, *pair) for pair in zip(sums, widest, strict=True))]


_OWN_OPTIONS = ("threshold", "product", "search", "rank", "to_datasketches", "item_type")


@dataclasses.dataclass(frozen=True)
class Query:
    item: tuple[str, ...] = ()
    word: tuple[str, ...] = ()
    subcube: tuple[str, ...] = ()
    source: str | None = None
    k: int | None = None
    typed: bool = False
    threshold: str | None = None
    product: bool | None = None
    search: int | None = None
    rank: tuple[str, ...] = ()
    to_datasketches: bool | None = None
    item_type: str | None = None
    # No option: what the file records of the types of the keys.
    kinds: Kinds = dataclasses.field(default=(), compare=False)

    def allow_only(self, sketch: Sketch, *options: str) -> None:
        """Refuse the options that mean nothing to this sketch."""
        for name in ("item", "word", "subcube", "source", "k", *_OWN_OPTIONS):
            if name not in options and getattr(self, name) not in (None, ()):
                flag = "-k" if name == "k" else f"--{name.replace('_', '-')}"
                raise ParameterError(f"a saved {type(sketch).__name__} does not answer {flag}")

    @property
    def is_top_k(self) -> bool:
        """Whether it asks for the usual answer, of some length."""
        return self.limit > 0 and self == Query(k=self.k, typed=self.typed)

    @property
    def limit(self) -> int:
        return 10 if self.k is None else self.k

    @property
    def ranks(self) -> list[str]:
        return [rank for text in self.rank for rank in text.split(",")]

    def items(self, held: Iterable[Any] = ()) -> list[Any]:
        """The items asked for, in the type of the keys that the sketch holds."""
        held = list(held)
        return [_retyped(_json(t), held) if self.typed else _like(t, held) for t in self.item]

    def asked_items(self) -> QueriedItems:
        """The items asked for, for a sketch that holds no keys."""
        if self.typed:
            return QueriedItems.parse(list(map(_json, self.item)), self.kinds, "json")
        return QueriedItems.parse(self.item, self.kinds, "text")

    def words(self, held: Iterable[Any] | None = None) -> list[list[Any]]:
        """The words asked for. `held` is None for a sketch that never keeps its letters."""
        if held is None and not self.typed:
            return [list(map(_as_text_letter, split_commas(word))) for word in self.word]
        held = list(held or ())
        if not self.typed:
            return [[_like(letter, held) for letter in split_commas(word)] for word in self.word]
        words = [_json(word) for word in self.word]
        return [[_retyped(a, held) for a in w] if isinstance(w, list) else [w] for w in words]


def _json(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise ParameterError(f"{text!r} is not JSON; text needs double quotes") from None


def _as_text_letter(text: str) -> str:
    """With no letters to go by, only what can be nothing else is text."""
    if any(not isinstance(key, str | bytes) for key in read_keys(text)):
        raise ParameterError(
            f"this sketch keeps no letters, so cannot tell the type of {text!r}; use --json"
        )
    return text


def _like(text: str, held: list[Any]) -> Any:
    if held and all(isinstance(key, tuple) for key in held):
        return _by_part(split_commas(text), held, _like)
    return parse_key_like(text, held)


def _retyped(value: Any, held: list[Any]) -> Any:
    """A value from JSON, which spells dates and decimals as text and has one kind of float."""
    if isinstance(value, list) and held and all(isinstance(key, tuple) for key in held):
        return _by_part(value, held, _retyped)
    if isinstance(value, str | float) and not any(isinstance(key, str) for key in held):
        return parse_key_like(str(value), held) if held else value
    return value


def _by_part(parts: list[Any], held: list[Any], read: Callable[[Any, list[Any]], Any]) -> Any:
    if any(len(key) != len(parts) for key in held):
        raise ParameterError(f"the keys have {len(held[0])} parts; give them with commas")
    return [read(part, [key[at] for key in held]) for at, part in enumerate(parts)]
