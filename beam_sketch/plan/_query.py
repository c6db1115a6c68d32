"""What the `query` command asks of a saved sketch."""

import dataclasses
import json
from collections.abc import Callable, Iterable
from typing import Any

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._sketch import Sketch
from beam_sketch.parsing._typed_keys import spelt_like
from beam_sketch.plan._items import AskedItems, Kinds, read_keys
from beam_sketch.plan._items import split_commas as split_commas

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

    def allow(self, sketch: Sketch, *options: str) -> None:
        """Refuse the options that mean nothing to this sketch."""
        for name in ("item", "word", "subcube", "source", "k", *_OWN_OPTIONS):
            if name not in options and getattr(self, name) not in (None, ()):
                flag = "-k" if name == "k" else f"--{name.replace('_', '-')}"
                raise ParameterError(f"a saved {type(sketch).__name__} does not answer {flag}")

    @property
    def is_plain(self) -> bool:
        """Whether it asks for the usual answer, of some length."""
        return self.count > 0 and self == Query(k=self.k, typed=self.typed)

    @property
    def count(self) -> int:
        return 10 if self.k is None else self.k

    @property
    def ranks(self) -> list[str]:
        return [rank for text in self.rank for rank in text.split(",")]

    def items(self, held: Iterable[Any] = ()) -> list[Any]:
        """The items asked for, in the type of the keys that the sketch holds."""
        held = list(held)
        return [_retyped(_json(t), held) if self.typed else _like(t, held) for t in self.item]

    def asked_items(self) -> AskedItems:
        """The items asked for, for a sketch that holds no keys."""
        if self.typed:
            return AskedItems.read(list(map(_json, self.item)), self.kinds, "json")
        return AskedItems.read(self.item, self.kinds, "text")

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
    return spelt_like(text, held)


def _retyped(value: Any, held: list[Any]) -> Any:
    """A value from JSON, which spells dates and decimals as text and has one kind of float."""
    if isinstance(value, list) and held and all(isinstance(key, tuple) for key in held):
        return _by_part(value, held, _retyped)
    if isinstance(value, str | float) and not any(isinstance(key, str) for key in held):
        return spelt_like(str(value), held) if held else value
    return value


def _by_part(parts: list[Any], held: list[Any], read: Callable[[Any, list[Any]], Any]) -> Any:
    if any(len(key) != len(parts) for key in held):
        raise ParameterError(f"the keys have {len(held[0])} parts; give them with commas")
    return [read(part, [key[at] for key in held]) for at, part in enumerate(parts)]
