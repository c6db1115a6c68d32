"""The protocol that every sketch follows.

A sketch from its stored state, for holders that keep the states of many in columns.
"""

import abc
import copy
import reprlib
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from beam_sketch.core._errors import InputError, MergeError, ParameterError, SketchFormatError
from beam_sketch.core._exports import public
from beam_sketch.core._format import pack, require, seal, translate_read_errors, unpack, unseal
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._results import ResultTable, Selection

KINDS: dict[str, type["Sketch"]] = {}
# For two kinds that one question can save: how to get sketches that merge.
MERGE_HINTS: dict[tuple[str, str], str] = {}
_SHOWN = 3
_Sketch = TypeVar("_Sketch", bound="Sketch")


@public()
class Sketch(abc.ABC):
    """A small summary of a stream that can be updated, merged and stored.

    Every sketch has the methods of this class, and adds its own queries and guarantee. A query
    never changes a sketch, and a failed update or merge leaves it as it was.

    >>> from beam_sketch import HyperLogLog, from_bytes
    >>> monday = HyperLogLog().update(["ann", "bob"]).to_bytes()
    >>> tuesday = HyperLogLog().update(["bob", "eve"])
    >>> from_bytes(monday).merge(tuesday).distinct()  # The truth is 3.
    Estimate(3.0, lower=3.0, upper=3.0)
    """

    # The name in the stored format, given as `class Name(Sketch, kind="name")`.
    _kind: ClassVar[str]
    # False where `a.merge(b)` means "a, then b", which a runner's merge order would break.
    _commutes: ClassVar[bool] = True
    # For a learnt sketch, which small or sorted bundles would ruin: the transform that trains it.
    _trained_by: ClassVar[str | None] = None

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls._kind = kind
            KINDS[kind] = cls

    @property
    @abc.abstractmethod
    def parameters(self) -> dict[str, Any]:
        """The constructor's arguments. Sketches merge where these are equal."""

    @property
    @abc.abstractmethod
    def max_bytes(self) -> int:
        """About how large the sketch can grow, counting 32 bytes for each key value it keeps."""

    @abc.abstractmethod
    def update(self, items: Column, weights: Column | None = None) -> Self:
        """Add a column of rows, and return this sketch.

        Rows with a missing item or weight are left out.

        Args:
          items: A list, or a NumPy, pandas or Arrow column, with one item for each row.
          weights: How much each row counts. Without them each row counts once.
        """

    @abc.abstractmethod
    def _merge(self, other: Self) -> None:
        """Absorb a sketch with equal parameters, sharing no mutable state with it."""

    @abc.abstractmethod
    def _dump_state(self) -> dict[str, Any]:
        """What to store: numbers, keys, lists, NumPy arrays and other sketches."""

    @abc.abstractmethod
    def _load_state(self, state: dict[str, Any]) -> None:
        """Check a stored state, and fill this new sketch from it."""

    @classmethod
    def _kind_named(cls, kind: str) -> "type[Sketch] | None":
        """The class of this sketch or of one inside it, which its module will have imported."""
        return KINDS.get(kind)

    def _update_with_ids(self, keys: Keys, weights: Array | None, ids: Array) -> Self:
        """A sketch that samples rows draws from their ids, so that no split changes its sample."""
        return self.update(keys, weights)

    def _list_results(self, selection: Selection) -> ResultTable:
        """The results, for a sketch that keeps enough to list some."""
        raise ParameterError(f"a {type(self).__name__} lists no results; read it from Python")

    def _can_merge_across(self, other: Self) -> bool:
        """Whether `_merge` takes this sketch although its parameters differ."""
        return False

    def _explain_lossy_merge(self, other: Self) -> str | None:
        """Why a merge with this like sketch is refused: it would not answer for all their rows."""
        return None

    def _record_window(self, window: tuple[int, int]) -> None:  # noqa: B027
        """Remember the start and end, in microseconds, if they decide what this merges with."""

    def _get_example_keys(self) -> Sequence[Any]:
        """Some keys that it keeps, which tell the type of one that a user types."""
        return ()

    def _describe_contents(self) -> str:
        """A few words on the contents, for `repr`."""
        total = getattr(self, "total", None)
        parts = [] if total is None else [f"total {format_brief(total)}"]
        if type(self)._list_results is not Sketch._list_results:
            parts += _leading(self._list_results(Selection(k=_SHOWN + 1, with_unsure=True)))
        return "; ".join(parts)

    def merge(self, other: Self) -> Self:
        """Add another sketch's stream to this one, and return this one.

        Args:
          other: A sketch of the same class with equal `parameters`, unless the class says that
            they may differ. Any other raises `MergeError`, as do two finished results whose merge
            would not give the answer of all their rows. It is left unchanged.
        """
        if type(other) is not type(self):
            kinds = {self._kind, getattr(other, "_kind", None)}
            hints = (hint for pair, hint in MERGE_HINTS.items() if kinds == set(pair))
            names = f"{type(other).__name__} into {type(self).__name__}"
            raise MergeError("; ".join([f"cannot merge {names}", *hints]))
        ours, theirs = self.parameters, other.parameters
        if ours != theirs and not self._can_merge_across(other):
            both = ((n, ours[n], theirs[n]) for n in ours if n in theirs)
            unlike = [
                f"{n} ({one!r} and {another!r})" for n, one, another in both if one != another
            ]
            raise MergeError(
                f"cannot merge {type(self).__name__} sketches that differ in {', '.join(unlike)}"
            )
        if loss := self._explain_lossy_merge(other):
            raise MergeError(loss)
        self._merge(other.copy() if other is self else other)
        return self

    def copy(self) -> Self:
        """An equal sketch that shares no mutable state with this one."""
        twin = object.__new__(type(self))
        vars(twin).update({name: _copied(value) for name, value in vars(self).items()})
        return twin

    def to_bytes(self) -> bytes:
        """The stored form, which `beam_sketch.from_bytes` reads in this and every later release."""
        return seal(pack(self, _describe))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (type(self), self.to_bytes())

    def __copy__(self) -> Self:
        return self.copy()

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        holds = self._describe_contents()
        return f"<{type(self).__name__}({arguments}){': ' * bool(holds)}{holds}>"


class Summary(Sketch):
    """What a transform made of a whole window. It is stored and queried, but takes no more rows."""

    def update(self, items: Column, weights: Column | None = None) -> Self:
        raise InputError(f"{type(self).__name__} is a finished result and takes no more rows")


def list_results(sketch: Sketch, selection: Selection | None = None) -> ResultTable:
    """What a sketch has found, as typed columns with their warnings."""
    return sketch._list_results(selection or Selection())


def get_example_keys(sketch: Sketch) -> Sequence[Any]:
    return sketch._get_example_keys()


def build_sketch(empty: _Sketch, keys: Keys, weights: Array | None, ids: Array | None) -> _Sketch:
    """A new sketch of some rows, whose `ids`, if any, no other rows have."""
    sketch = empty.copy()
    return (
        sketch.update(keys, weights) if ids is None else sketch._update_with_ids(keys, weights, ids)
    )


def is_empty(sketch: Sketch) -> bool:
    return sketch.to_bytes() == type(sketch)(**sketch.parameters).to_bytes()


def can_merge_in_any_order(sketch: Sketch) -> bool:
    return sketch._commutes


def record_window(sketch: _Sketch, window: tuple[int, int] | None) -> _Sketch:
    """Tell a finished sketch which window it is of, and return it."""
    if window is not None:
        sketch._record_window(window)
    return sketch


def get_trainer(sketch: Sketch) -> str | None:
    """The transform that must train this sketch, if it is a learnt one."""
    return sketch._trained_by


def format_brief(value: Any) -> str:
    """A number or key, short enough for a `repr`."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return reprlib.repr(value)
    return f"{value:,}" if isinstance(value, int) else f"{value:,.6g}"


def load_sketch(data: bytes, find_kind: Callable[[str], type[Sketch] | None] = KINDS.get) -> Sketch:
    """Read a stored sketch, raising only SketchFormatError."""

    def revive(node: dict[str, Any]) -> Any:
        if "$sketch" not in node:
            return node
        kind = find_kind(node["$sketch"])
        if kind is None:
            raise SketchFormatError(f"this release knows no sketch of kind {node['$sketch']!r:.80}")
        sketch = kind(**node["parameters"])
        sketch._load_state(node["state"])
        return sketch

    body = unseal(data)
    with translate_read_errors():
        sketch: Sketch = unpack(body, revive)
    require(isinstance(sketch, Sketch), "it holds no sketch")
    return sketch


def read_inner_sketch(value: Any, empty: Any) -> Any:
    """A stored inner sketch with the class and parameters of `empty`."""
    require(
        type(value) is type(empty) and value.parameters == empty.parameters,
        "an inner sketch does not match its parameters",
    )
    return value


def _unpickle(kind: type[Sketch], data: bytes) -> Sketch:
    """`kind` is there so that unpickling imports the module that registers it."""
    return load_sketch(data, kind._kind_named)


def _describe(value: Any) -> Any:
    if not isinstance(value, Sketch):
        return None
    return {"$sketch": value._kind, "parameters": value.parameters, "state": value._dump_state()}


def _copied(value: Any) -> Any:
    if value is None or isinstance(value, (int, float, str, bytes, tuple)):
        return value
    if isinstance(value, (np.ndarray, Sketch)):
        return value.copy()
    if isinstance(value, list):
        return [_copied(item) for item in value]
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    return copy.deepcopy(value)


def _leading(listing: ResultTable) -> list[str]:
    """The first results, each up to its first number."""
    shown = []
    for record in listing.to_plain_records()[: _SHOWN + 1]:
        first, *rest = record.values()
        end = next((at for at, value in enumerate(rest, 1) if type(value) in (int, float)), 0)
        shown.append(" ".join([reprlib.repr(first), *map(format_brief, rest[:end])]))
    return [", ".join(shown[:_SHOWN] + ["..."] * (len(shown) > _SHOWN))] if shown else []


def restore_state(empty: _Sketch, **state: Any) -> _Sketch:
    """Make a sketch with the parameters of `empty` and this state, which is checked."""
    sketch = empty.copy()
    sketch._load_state(state)
    return sketch
