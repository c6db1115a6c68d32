"""What the questions that list the heaviest of something have in common."""

import math
from typing import Any, NamedTuple, Self

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._parameters import check_integer, check_share
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._views import BOUNDED_COLUMNS, BarsOrLines, View
from beam_sketch.plan._question import MoreRoom, Question, copy_with

# Each further reading multiplies the counters by up to so many. Beyond the most, it gets slow.
_GROWTH, _MOST_COUNTERS = 64, 2**21
# A large sketch costs more to merge, so more rows go into each.
_ROOMY_BATCH_ROWS = 500_000

COUNTED_ITEMS = View(
    columns=("item", *BOUNDED_COLUMNS),
    ranked_by="estimate",
    rounded=BOUNDED_COLUMNS,
    title="What is frequent",
    lead=(
        "The true count lies between the lower and the upper bound. Counts of distinct values, of "
        "sampled rows, with deletions or from hashed counters have a small chance of lying outside."
    ),
    picture=BarsOrLines(("item",), "estimate", "count", "The heaviest items", bounded=True),
    report_position=10,
)


class Cutoff(NamedTuple):
    """The `k` heaviest, those that may reach `threshold`, or the `k` heaviest of those."""

    k: int | None
    threshold: float | None

    @classmethod
    def of(cls, k: int | None, threshold: float | None) -> Self:
        if threshold is not None:
            threshold = check_share("threshold", threshold, allow_one=True)
        if k is not None or threshold is None:
            k = check_integer("k", 10 if k is None else k)
        return cls(k, threshold)

    @property
    def selection(self) -> Selection:
        return Selection(k=self.k, threshold=self.threshold)

    def capacity(self, given: int | None, of_what: str) -> int:
        """Counters enough to miss none at the threshold."""
        if given is None:
            return max(1024, 8 * (self.k or 0), math.ceil(4 / (self.threshold or 1)))
        if (
            self.threshold is not None
            and (check_integer("capacity", given) + 1) * self.threshold <= 1
        ):
            raise ParameterError(
                f"capacity {given} could miss {of_what} at threshold {self.threshold}; "
                f"it takes at least {math.floor(1 / self.threshold)}"
            )
        return given


def with_more_counters(question: Question, max_bytes: int) -> MoreRoom | None:
    """Return a copy whose `empty` has at least twice the capacity, if that fits in `max_bytes`."""
    parameters = question.empty_sketch.parameters
    capacity = parameters["capacity"]
    growth = min(_GROWTH, max_bytes // question.max_bytes, _MOST_COUNTERS // capacity)
    if growth < 2:
        return None
    empty = type(question.empty_sketch)(**parameters | {"capacity": capacity * growth})
    roomier = copy_with(question, empty_sketch=empty, batch_rows=_ROOMY_BATCH_ROWS)
    return MoreRoom(roomier, min(roomier.max_bytes, max_bytes))


def counts_of(sketch: Any, keys: list[Any], name: str = "item") -> ResultTable:
    """The estimate and bounds of each key or word."""
    counts = sketch.estimate(keys), *sketch.bounds(keys)
    return ResultTable({name: keys, **dict(zip(BOUNDED_COLUMNS, counts, strict=True))})
