"""What a transform computes, apart from how Beam runs it."""

import abc
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from beam_sketch.core._errors import InputError
from beam_sketch.core._kernel import Array
from beam_sketch.core._sketch import Sketch
from beam_sketch.transforms._merging import MergeSketches
from beam_sketch.transforms._rows import Needs, Rows

# Gives the Python type of an input column, or Any where the input does not say.
TypeOf = Callable[[str], Any]


class Analysis(abc.ABC):
    """One question in one pass: sketch each slice of rows, merge, and read the answer off.

    It is pickled to the workers and keeps no state between calls.
    """

    needs: Needs
    # Rows wait until there are this many, so that the fixed cost of a sketch is spread thin.
    batch_rows: int = 60_000

    @property
    @abc.abstractmethod
    def max_bytes(self) -> int:
        """The largest element that may cross a shuffle."""

    @abc.abstractmethod
    def columns(self, type_of: TypeOf) -> Sequence[tuple[str, Any]]:
        """The name and Python type of each result column."""

    @abc.abstractmethod
    def sketch(self, rows: Rows) -> Sketch:
        """A new sketch of one slice, which is never empty."""

    @abc.abstractmethod
    def answer(self, sketch: Any) -> Iterable[Sequence[Any]]:
        """The result rows of one group and window, as plain Python values."""

    def warnings(self, sketch: Any) -> Iterable[str]:
        """Reasons to distrust the answer that its columns do not show."""
        return ()


class TwoPassAnalysis(Analysis):
    """A question whose first sketch says what a second pass over the same rows must count."""

    @abc.abstractmethod
    def candidates(self, first: Any) -> list[Array] | None:
        """What the second pass needs from the first; None if the first has the answer."""

    @abc.abstractmethod
    def finish(self, first: Any, second: Any) -> Sketch:
        """The sketch that answers and is saved. `second` is None if nothing was counted."""

    @abc.abstractmethod
    def recount_all(self, candidates: list[Array], slices: Iterable[Rows]) -> Sketch | None:
        """The second pass over some slices of one group."""

    # Across workers, the second pass is `spread` on each slice and then `collect`.
    spread_type: Any = tuple[str, Sketch]

    def spread(self, group: str, candidates: list[Array], rows: Rows) -> Iterator[Any]:
        yield group, self.recount_all(candidates, [rows])

    def collect(self, fanout: int) -> Any:
        """A transform from what `spread` yields to (group, sketch)."""
        return MergeSketches(fanout)


def merged(sketches: Iterator[Sketch]) -> Sketch | None:
    total = next(sketches, None)
    for sketch in sketches:
        assert total is not None
        total.merge(sketch)
    return total


def require_same_rows(same: Any) -> None:
    if not same:
        raise InputError("the second pass saw other rows than the first: did the input change?")


def count_type(needs: Needs, type_of: TypeOf) -> Any:
    """The type of a sum of weights."""
    kind = int if needs.weight is None else type_of(needs.weight)
    return kind if kind in (int, float) else Any


def common_type(types: Iterable[Any]) -> Any:
    """The type of a list that holds values of several columns."""
    distinct = set(types)
    return Sequence[distinct.pop() if len(distinct) == 1 else Any]  # type: ignore[misc]
