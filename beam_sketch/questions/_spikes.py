"""`spikes`: the values whose counts rose or fell most since the window before.

Each window gets its own `FrequentItems`. `plan/_comparing.py` pairs the windows and calls
`compare`. That gives a `Changes`, which holds both sketches and lists their differences.
"""

import dataclasses
from typing import get_args

from beam_sketch.core._parameters import check_choice, check_column_name, check_integer, check_names
from beam_sketch.core._results import Selection
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._views import LargestBars, View
from beam_sketch.plan._question import (
    ColumnName,
    Columns,
    MoreRoom,
    Names,
    WindowComparison,
    infer_count_type,
    infer_key_type,
)
from beam_sketch.plan.rows._rows import RequiredColumns
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.questions.shared._ranking import Cutoff, with_more_counters
from beam_sketch.sketches.frequent import Changes, Direction, FrequentItems, shrink_counters

_CHANGE_COLUMNS = ("change", "lower", "upper")
_COUNT_COLUMNS = (
    *_CHANGE_COLUMNS,
    "before",
    "after",
    "before_lower",
    "before_upper",
    "after_lower",
    "after_upper",
)
_VIEW = View(
    columns=("item", *_COUNT_COLUMNS),
    ranked_by="change",
    rounded=_COUNT_COLUMNS,
    title="What rose or fell",
    lead="Changes since the window before. The true change lies between the bounds.",
    picture=LargestBars(("item",), "change", "change", "The largest changes", bounded=True),
    report_position=15,
)
# `Changes` that an early release stored answer `query` without bounds on `before` and `after`.
_STORED_CHANGES_VIEW = dataclasses.replace(
    _VIEW, columns=("item", *_CHANGE_COLUMNS), rounded=_CHANGE_COLUMNS
)


class Spikes(WindowComparison):
    """The values whose counts changed most since the window before.

    It needs `window`, and compares each window with the one that ends where it starts. The result
    has the columns item, change, lower, upper, before, after, before_lower, before_upper,
    after_lower and after_upper. The true change always lies between lower and upper.

    The counts before and after are the middles of their own bounds, so a count of 0 is certain.
    Beyond `capacity` distinct values, a new item may show a small count before, with a before_lower
    of 0. As in `top`, a change is listed only if no dropped item can have changed more, and a job
    in process may read its input again with more counters.

    The first window gives no rows, as there is nothing to compare it with. Nor does a comparison
    with a window in which the data begins or ends part of the way through.

    Args:
      field: The column to count. With several columns, an item is a list of their values.
      k: How many of the largest changes to list for each window and group.
      direction: "up" for rises, "down" for falls, or "both".
      weight: A column of numbers to add up. Without it, each row counts once.
      capacity: How many counters each window keeps. The default is the larger of 1,024 and 8 * k.
      seed: Has no effect, as nothing here is random.

    Example:
      >>> import beam_sketch
      >>> days = ["2024-05-01"] + ["2024-05-02"] * 4
      >>> sales = [{"drink": "tea", "day": day} for day in days]
      >>> (row,) = beam_sketch.spikes(sales, "drink", time="day", window="1d")
      >>> row["item"], row["before"], row["after"], row["change"]
      ('tea', 1, 4, 3)

    Command:
      beam-sketch spikes sales.csv --field drink --time day --window 1d
    """

    views = (_VIEW, _STORED_CHANGES_VIEW)
    saved_sketch_types = (Changes,)
    # The first pass only fills a `FrequentItems`, so the counters of all groups are kept together.
    counts_items = True

    def __init__(
        self,
        field: Names,
        *,
        k: int = 10,
        direction: Direction = "both",
        weight: ColumnName | None = None,
        capacity: int | None = None,
        seed: int = 0,
    ) -> None:
        self.required_columns = RequiredColumns(
            check_names("field", field, least=1), check_column_name("weight", weight)
        )
        direction = check_choice("direction", direction, get_args(Direction))
        self.selection = Selection(k=check_integer("k", k), direction=direction)
        self.empty_sketch = FrequentItems(Cutoff(k, None).choose_capacity(capacity, "items"))
        # A capacity that the user chose is never raised.
        self._may_grow = capacity is None

    @property
    def max_bytes(self) -> int:
        return 2 * self.empty_sketch.max_bytes  # `Changes` holds the sketches of two windows.

    def declare_columns(self, schema: InputSchema) -> Columns:
        item_type = infer_key_type(self.required_columns.keys, schema)
        count_type = infer_count_type(self.required_columns, schema)
        return [("item", item_type), *((name, count_type) for name in _COUNT_COLUMNS)]

    def with_more_room(self, max_bytes: int) -> MoreRoom | None:
        """Return a copy with more counters, for an unsure ranking, or None if it cannot grow."""
        return with_more_counters(self, max_bytes) if self._may_grow else None

    def shrink_for_saving(self, roomier: Sketch) -> Sketch | None:
        """Cut a sketch with more counters back to the usual capacity, so that saved ones merge."""
        return shrink_counters(roomier, self.empty_sketch.parameters["capacity"])

    def compare(self, before: FrequentItems, after: FrequentItems) -> Sketch:
        return Changes.between(before, after)
