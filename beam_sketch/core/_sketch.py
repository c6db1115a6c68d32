"""`Sketch`, the class that every sketch derives from, and how sketches are stored and pickled.

A sketch's private methods are no part of what users see. Other layers reach them through the small
functions that follow the class, such as `list_results`.

The stored bytes come from `_format.py`: `pack` turns nested plain values into bytes, and `seal`
adds a header and a checksum. `require` raises a `SketchFormatError` unless its condition holds.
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

# The class of each kind of sketch whose module has been imported. A *kind* is a class's name in
# the stored format.
KINDS: dict[str, type["Sketch"]] = {}
# Advice to add to the error when sketches of two kinds are merged, by the pair of kinds. A family
# adds an entry where one question can save either kind.
MERGE_HINTS: dict[tuple[str, str], str] = {}
_RESULTS_IN_REPR = 3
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
    # For a sketch that learns a model, the name of the transform that trains it. The engines'
    # general combiner refuses such a sketch, as small or sorted batches of rows would ruin it.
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

    def merge(self, other: Self) -> Self:
        """Add another sketch's stream to this one, and return this one.

        Args:
          other: A sketch of the same class with equal `parameters`, unless the class says that
            they may differ. Any other raises `MergeError`, as do two finished results whose merge
            would not give the answer of all their rows. It is left unchanged.
        """
        if type(other) is not type(self):
            raise _different_classes_error(self, other)
        if self.parameters != other.parameters and not self._can_merge_across(other):
            raise _different_parameters_error(self, other)
        if reason := self._explain_lossy_merge(other):
            raise MergeError(reason)
        # `_merge` may read the other sketch while it changes this one.
        self._merge(other.copy() if other is self else other)
        return self

    def copy(self) -> Self:
        """Return an equal sketch that shares no mutable state with this one."""
        clone = object.__new__(type(self))
        vars(clone).update({name: _copy_value(value) for name, value in vars(self).items()})
        return clone

    def to_bytes(self) -> bytes:
        """Return the bytes that `beam_sketch.from_bytes` reads in this and every later release."""
        return seal(pack(self, _encode_sketch))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a call of `beam_sketch.from_bytes`, which outlives any move of a module."""
        if type(self).__module__.partition(".")[0] == "beam_sketch":
            return _pickle_loader, (self.to_bytes(),)
        # That function cannot find the module of a user's own subclass, so the class is named.
        return _unpickle, (type(self), self.to_bytes())

    def __copy__(self) -> Self:
        return self.copy()

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        call = f"{type(self).__name__}({arguments})"
        contents = self._describe_contents()
        return f"<{call}: {contents}>" if contents else f"<{call}>"

    # Every subclass defines the next three methods.

    @abc.abstractmethod
    def _merge(self, other: Self) -> None:
        """Absorb a sketch that has passed the checks of `merge`. Share no mutable state with it."""

    @abc.abstractmethod
    def _dump_state(self) -> dict[str, Any]:
        """Return what to store: numbers, keys, lists, NumPy arrays and other sketches."""

    @abc.abstractmethod
    def _load_state(self, state: dict[str, Any]) -> None:
        """Check a stored state, and fill this new sketch from it."""

    # A subclass overrides those of the remaining methods that apply to it.

    def _update_with_ids(self, keys: Keys, weights: Array | None, ids: Array) -> Self:
        """Add rows that each have a unique id, and return this sketch.

        A sketch that samples rows draws from the ids, so that its sample is the same however the
        input is split.
        """
        return self.update(keys, weights)

    def _list_results(self, selection: Selection) -> ResultTable:
        """Return the selected results, if the sketch keeps enough to list any."""
        raise ParameterError(f"a {type(self).__name__} lists no results; read it from Python")

    def _can_merge_across(self, other: Self) -> bool:
        """Return whether `_merge` takes the other sketch although its parameters differ."""
        return False

    def _explain_lossy_merge(self, other: Self) -> str | None:
        """Return why a merge would not answer for the rows of both, or None if it would."""
        return None

    def _record_window(self, window: tuple[int, int]) -> None:  # noqa: B027
        """Remember a window's start and end, in microseconds, if they decide what may merge."""

    def _get_example_keys(self) -> Sequence[Any]:
        """Return some kept keys. They show which type a key typed on the command line must get."""
        return ()

    def _describe_contents(self) -> str:
        """Return a few words for `repr`: the total and the first results, where there are any."""
        parts = []
        total = getattr(self, "total", None)
        if total is not None:
            parts.append(f"total {format_brief(total)}")
        if type(self)._list_results is not Sketch._list_results:
            # The one extra result tells whether to end with "...".
            results = self._list_results(Selection(k=_RESULTS_IN_REPR + 1, with_unsure=True))
            records = results.to_plain_records()
            if records:
                parts.append(_format_first_records(records))
        return "; ".join(parts)


class Summary(Sketch):
    """What a transform made of a whole window. It is stored and queried, but takes no more rows."""

    def update(self, items: Column, weights: Column | None = None) -> Self:
        raise InputError(f"{type(self).__name__} is a finished result and takes no more rows")


def list_results(sketch: Sketch, selection: Selection | None = None) -> ResultTable:
    """Return what a sketch has found, as typed columns with their warnings."""
    return sketch._list_results(selection or Selection())


def get_example_keys(sketch: Sketch) -> Sequence[Any]:
    """Return some of the keys that a sketch keeps, which show the type of its keys."""
    return sketch._get_example_keys()


def build_sketch(empty: _Sketch, keys: Keys, weights: Array | None, ids: Array | None) -> _Sketch:
    """Return a copy of `empty` with these rows added.

    If `weights` is None, each row counts once. `ids`, if given, has a number for each row that no
    other row of the job has. A sketch that samples rows draws from it.
    """
    sketch = empty.copy()
    if ids is None:
        return sketch.update(keys, weights)
    return sketch._update_with_ids(keys, weights, ids)


def is_empty(sketch: Sketch) -> bool:
    """Return whether a sketch stores the same bytes as a new one with its parameters."""
    return sketch.to_bytes() == type(sketch)(**sketch.parameters).to_bytes()


def can_merge_in_any_order(sketch: Sketch) -> bool:
    return sketch._commutes


def record_window(sketch: _Sketch, window: tuple[int, int] | None) -> _Sketch:
    """Tell a finished sketch its window's start and end, if there is one. Return the sketch."""
    if window is not None:
        sketch._record_window(window)
    return sketch


def get_trainer(sketch: Sketch) -> str | None:
    """Return the name of the transform that must train this sketch, if it is a learnt one."""
    return sketch._trained_by


def _different_classes_error(sketch: Sketch, other: object) -> MergeError:
    kinds = {sketch._kind, getattr(other, "_kind", None)}
    hints = [hint for pair, hint in MERGE_HINTS.items() if kinds == set(pair)]
    message = f"cannot merge {type(other).__name__} into {type(sketch).__name__}"
    return MergeError("; ".join([message, *hints]))


def _different_parameters_error(sketch: Sketch, other: Sketch) -> MergeError:
    other_parameters = other.parameters
    differences = ", ".join(
        f"{name} ({value!r} and {other_parameters[name]!r})"
        for name, value in sketch.parameters.items()
        if name in other_parameters and value != other_parameters[name]
    )
    return MergeError(f"cannot merge {type(sketch).__name__} sketches that differ in {differences}")


def _copy_value(value: Any) -> Any:
    """Copy an attribute of a sketch, more quickly than `deepcopy`. Tuples count as immutable."""
    if value is None or isinstance(value, (int, float, str, bytes, tuple)):
        return value
    if isinstance(value, (np.ndarray, Sketch)):
        return value.copy()
    if isinstance(value, list):
        return [_copy_value(item) for item in value]
    if isinstance(value, dict):
        return {key: _copy_value(item) for key, item in value.items()}
    return copy.deepcopy(value)


def format_brief(value: Any) -> str:
    """Format a number or key, short enough for a `repr` or a warning."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return reprlib.repr(value)
    return f"{value:,}" if isinstance(value, int) else f"{value:,.6g}"


def _format_first_records(records: list[dict[str, Any]]) -> str:
    texts = [_format_record(record) for record in records[:_RESULTS_IN_REPR]]
    if len(records) > _RESULTS_IN_REPR:
        texts.append("...")
    return ", ".join(texts)


def _format_record(record: dict[str, Any]) -> str:
    """Format a result's values up to the first number after its first value, as in `'a' 5`.

    If there is no such number, format only the first value.
    """
    first, *others = record.values()
    for count, value in enumerate(others, 1):
        if type(value) in (int, float):
            return " ".join([reprlib.repr(first), *map(format_brief, others[:count])])
    return reprlib.repr(first)


def _encode_sketch(value: Any) -> dict[str, Any] | None:
    """Return the plain values that `pack` stores for a sketch, or None for any other object."""
    if not isinstance(value, Sketch):
        return None
    return {"$sketch": value._kind, "parameters": value.parameters, "state": value._dump_state()}


def load_sketch(data: bytes, find_kind: Callable[[str], type[Sketch] | None] = KINDS.get) -> Sketch:
    """Read a stored sketch, raising only SketchFormatError.

    `find_kind` gives a kind's class, or None if there is none. The default knows only the classes
    whose modules have been imported.
    """

    def decode_sketch(node: dict[str, Any]) -> Any:
        """Undo `_encode_sketch`. Inner sketches come first, so a state holds them as objects."""
        if "$sketch" not in node:
            return node
        sketch_class = find_kind(node["$sketch"])
        if sketch_class is None:
            raise SketchFormatError(f"this release knows no sketch of kind {node['$sketch']!r:.80}")
        sketch = sketch_class(**node["parameters"])
        sketch._load_state(node["state"])
        return sketch

    body = unseal(data)
    with translate_read_errors():
        sketch: Sketch = unpack(body, decode_sketch)
    require(isinstance(sketch, Sketch), "it holds no sketch")
    return sketch


def restore_state(empty: _Sketch, **state: Any) -> _Sketch:
    """Make a sketch with the parameters of `empty` and this state, which is checked.

    This is for code that keeps the states of many sketches in columns.
    """
    sketch = empty.copy()
    sketch._load_state(state)
    return sketch


def read_inner_sketch(value: Any, empty: Any) -> Any:
    """Return a sketch stored inside another. Its class and parameters must match `empty`."""
    require(
        type(value) is type(empty) and value.parameters == empty.parameters,
        "an inner sketch does not match its parameters",
    )
    return value


# The function that a pickle calls with a sketch's bytes. The package `sketches` puts `from_bytes`
# here as it loads, which is before any of its classes exists. This layer cannot import that.
_pickle_loader: Callable[[bytes], Sketch] = load_sketch


def set_pickle_loader(loader: Callable[[bytes], Sketch]) -> None:
    global _pickle_loader
    _pickle_loader = loader


def _unpickle(sketch_class: type[Sketch], data: bytes) -> Sketch:
    """Load a pickle of a user's subclass, or of any sketch of an earlier release.

    Those pickles name this function, so it must keep its name and module. They name the class too,
    only so that unpickling imports its module, which registers its kind.
    """
    return _pickle_loader(data)
