"""What `query` answers for each kind of sketch."""

import csv
import dataclasses
import functools
import json
from collections.abc import Iterable, Iterator
from typing import Any

from beam_sketch.cli._logs import say
from beam_sketch.core._errors import ParameterError
from beam_sketch.core._sketch import Sketch
from beam_sketch.io._results import Record, cell_text
from beam_sketch.sketches._count_min import CountMin
from beam_sketch.sketches._frequent_items import FrequentItems
from beam_sketch.sketches.ordered._order_sketch import OrderSketch
from beam_sketch.sketches.ordered._patterns import OrderedPatterns
from beam_sketch.sketches.subcubes._model import SubcubeModel


@dataclasses.dataclass(frozen=True)
class Query:
    item: tuple[str, ...] = ()
    word: tuple[str, ...] = ()
    subcube: tuple[str, ...] = ()
    source: str | None = None
    k: int | None = None
    typed: bool = False

    def allow(self, sketch: Sketch, *options: str) -> None:
        """Refuse the options that mean nothing to this sketch."""
        for name in ("item", "word", "subcube", "source", "k"):
            if name not in options and getattr(self, name) not in (None, ()):
                flag = "-k" if name == "k" else f"--{name}"
                raise ParameterError(f"a saved {type(sketch).__name__} does not answer {flag}")

    @property
    def count(self) -> int:
        return 10 if self.k is None else self.k

    def items(self, held: Iterable[Any] = ()) -> list[Any]:
        """The items asked for, in the type of the keys that the sketch holds."""
        held = list(held)
        return [_json(text) if self.typed else _like(text, held) for text in self.item]

    def words(self, held: Iterable[Any] = ()) -> list[list[Any]]:
        held = list(held)
        return [_json(w) if self.typed else [_like(a, held) for a in _split(w)] for w in self.word]


def _json(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        raise ParameterError(f"{text!r} is not JSON; text needs double quotes") from None


def _split(text: str) -> list[str]:
    return next(csv.reader([text], skipinitialspace=True), [])


def _like(text: str, held: list[Any]) -> Any:
    if all(isinstance(key, str) for key in held):
        return text
    if all(isinstance(key, tuple) for key in held):
        parts = _split(text)
        if any(len(key) != len(parts) for key in held):
            raise ParameterError(f"the keys have {len(held[0])} parts; give them with commas")
        return [_like(part, [key[at] for key in held]) for at, part in enumerate(parts)]
    if all(isinstance(key, int | float) for key in held):
        try:
            return json.loads(text)
        except ValueError:
            raise ParameterError(f"the keys are numbers, and {text!r} is not one") from None
    matches = [key for key in held if cell_text("item", key) == text]
    if len(matches) != 1:
        raise ParameterError(f"cannot tell the type of {text!r} from the saved keys; use --json")
    return matches[0]


def _records(name: str, keys: list[Any], **columns: Any) -> Iterator[Record]:
    for at, key in enumerate(keys):
        yield {name: key, **{column: values[at].item() for column, values in columns.items()}}


@functools.singledispatch
def answer(sketch: Sketch, query: Query) -> Iterable[Record]:
    """Result rows, without the window and `by` columns."""
    query.allow(sketch)
    if not hasattr(sketch, "scores"):
        raise ParameterError(f"query cannot ask a {type(sketch).__name__}; read it from Python")
    return list(sketch.scores().to_pylist())


@answer.register
def _frequent_items(sketch: FrequentItems, query: Query) -> Iterable[Record]:
    query.allow(sketch, "item" if query.item else "k")
    if not query.item:
        return list(sketch.top(query.count).to_pylist())
    items = query.items(sketch._items)
    lower, upper = sketch.bounds(items)
    return _records("item", items, estimate=lower, lower=lower, upper=upper)


@answer.register
def _count_min(sketch: CountMin, query: Query) -> Iterable[Record]:
    query.allow(sketch, "item")
    if not query.item:
        raise ParameterError("a CountMin keeps no keys; name some with --item")
    upper = sketch.estimate(query.items())
    lower = (upper - sketch.max_error).clip(min=0)
    return _records("item", query.items(), estimate=upper, lower=lower, upper=upper)


@answer.register
def _patterns(sketch: OrderedPatterns, query: Query) -> Iterable[Record]:
    query.allow(sketch, "word" if query.word else "k")
    if not query.word:
        return list(sketch.top(query.count).to_pylist())
    words = query.words(sketch._letters._items)
    lower, upper = sketch.bounds(words)
    return _records("word", words, estimate=sketch.estimate(words), lower=lower, upper=upper)


@answer.register
def _order_sketch(sketch: OrderSketch, query: Query) -> Iterable[Record]:
    query.allow(sketch, "word")
    if not query.word:
        raise ParameterError("an OrderSketch keeps no letters; name words with --word")
    return _records("word", query.words(), estimate=sketch.estimate(query.words()))


@answer.register
def _subcubes(sketch: SubcubeModel, query: Query) -> Iterable[Record]:
    query.allow(sketch, "subcube", "source")
    subcubes = [tuple(_split(text)) for text in query.subcube] or [n for n, _, _ in sketch._named]
    if not subcubes:
        raise ParameterError(f"name a --subcube of {', '.join(sketch.parameters['fields'])}")
    modelled = [s for s in subcubes if query.source == "model" or sketch._counted(s) is None]
    for warning in sketch._misfits([] if query.source == "sample" else modelled):
        say(f"warning: {warning}; try --source sample")
    return [row._asdict() for subcube in subcubes for row in sketch._rows(subcube, query.source)]
