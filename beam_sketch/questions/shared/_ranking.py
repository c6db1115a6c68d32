"""What the questions that rank items by their counts have in common: limits, sizes and a view.

A sketch's *capacity* is its number of counters. A *threshold* is a share of the total weight.
"""

import math
from typing import Any, NamedTuple, Self

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._parameters import check_integer, check_share
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._views import BOUNDED_COLUMNS, BarsOrLines, View
from beam_sketch.plan._question import MoreRoom, Question, copy_with

DEFAULT_K = 10
# When a ranking is unsure and the input is read again, the counters are multiplied by up to this.
_MAX_GROWTH = 64
# A sketch with more counters than this gets slow.
_MAX_COUNTERS = 2**21
# A large sketch costs more to merge, so more rows go into each.
_LARGE_SKETCH_BATCH_ROWS = 500_000

COUNTED_ITEMS_VIEW = View(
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
    """Where a ranking ends: after `k` items, at the share `threshold`, or at whichever is first."""

    k: int | None
    threshold: float | None

    @classmethod
    def from_arguments(cls, k: int | None, threshold: float | None, min_k: int = 1) -> Self:
        """Check a user's arguments. If neither is given, `k` has its default."""
        if threshold is not None:
            threshold = check_share("threshold", threshold, allow_one=True)
        if k is not None:
            k = check_integer("k", k, min_k)
        elif threshold is None:
            k = DEFAULT_K
        return cls(k, threshold)

    @property
    def selection(self) -> Selection:
        return Selection(k=self.k, threshold=self.threshold)

    def choose_capacity(self, capacity: int | None, item_noun: str) -> int:
        """Return the user's capacity or, for None, the default for this `k` and threshold.

        Refuse a capacity that could miss an item at the threshold. `item_noun` says in that error
        what is counted, such as "items".
        """
        if capacity is None:
            # A count is off by at most total / (capacity + 1), so 4 / threshold keeps the error
            # under a quarter of the threshold. 1,024 and 8 are margins.
            return max(1024, 8 * (self.k or 0), math.ceil(4 / (self.threshold or 1)))
        if self.threshold is None:
            return capacity
        # The counters are sure to keep only what has more than 1 / (capacity + 1) of the total.
        if (check_integer("capacity", capacity) + 1) * self.threshold <= 1:
            raise ParameterError(
                f"capacity {capacity} could miss {item_noun} at threshold {self.threshold}; "
                f"it takes at least {math.floor(1 / self.threshold)}"
            )
        return capacity


def with_more_counters(question: Question, max_bytes: int) -> MoreRoom | None:
    """Return a copy of the question with more counters, to ask again where a ranking is unsure.

    `max_bytes` is the room for one group, and `MoreRoom` also says how much the copy takes.
    Return None if the capacity cannot at least double.
    """
    parameters = question.empty_sketch.parameters
    capacity = parameters["capacity"]
    growth = min(_MAX_GROWTH, max_bytes // question.max_bytes, _MAX_COUNTERS // capacity)
    if growth < 2:
        return None
    larger_sketch = type(question.empty_sketch)(**parameters | {"capacity": capacity * growth})
    roomier = copy_with(question, empty_sketch=larger_sketch, batch_rows=_LARGE_SKETCH_BATCH_ROWS)
    return MoreRoom(roomier, min(roomier.max_bytes, max_bytes))


def look_up_counts(sketch: Any, keys: list[Any], key_column: str = "item") -> ResultTable:
    """Return a row for each key or word, with the sketch's estimate and bounds of its count."""
    estimate = sketch.estimate(keys)
    lower, upper = sketch.bounds(keys)
    return ResultTable({key_column: keys, "estimate": estimate, "lower": lower, "upper": upper})


def list_sketch_warnings(sketch: Sketch) -> list[str]:
    """Return the warning that some kinds of sketch have about their own state, if there is one."""
    warning = getattr(sketch, "warning", None)
    return [warning] if warning else []
