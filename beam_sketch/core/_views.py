"""How a kind of result is ordered and shown, as data that the report and the terminal read."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar


@dataclasses.dataclass(frozen=True)
class Picture:
    """A table alone. Each subclass is a kind of picture that `report` can draw."""

    # Whether one picture shows all the windows of a group.
    across_windows: ClassVar[bool] = False
    # Columns whose values each get a picture, as windows and groups do.
    split_by: ClassVar[tuple[str, ...]] = ()


@dataclasses.dataclass(frozen=True)
class Bars(Picture):
    """A bar for each of the first rows, named by the columns in `label`."""

    label: tuple[str, ...]
    value: str
    axis: str
    alt: str
    # Whether the columns lower and upper are drawn across it.
    bounded: bool = False


@dataclasses.dataclass(frozen=True)
class BarsOrLines(Bars):
    """Bars for one window, and a line for each label over several."""

    across_windows = True


@dataclasses.dataclass(frozen=True)
class LargestBars(Bars):
    """The largest values of all windows, each named with its window."""

    across_windows = True


class StepBars(Picture):
    """The steps of a funnel in their order, each with the share of cases that it kept."""


class PairGrid(Picture):
    """Words of two letters, as a matrix of before and after."""


class DependenceGrid(Picture):
    """Each pair of columns, shaded by its excess over the baseline."""


class ColumnBars(Picture):
    """The distinct values, entropy and missing share of each column."""


class SubcubeTables(Picture):
    """The values of each subcube, with the check of the model."""

    split_by = ("subcube",)


@dataclasses.dataclass(frozen=True, kw_only=True)
class View:
    # The columns that tell this kind of result. Those before the first name a window or a group.
    columns: tuple[str, ...] = ()
    # Of these, the ones that putting rows in order can do without.
    optional_columns: tuple[str, ...] = ()
    # Within a window and group, rows go by the `ranked_within` columns, and then by the size of this one.
    ranked_by: str | None = None
    ranked_within: tuple[str, ...] = ()
    # In place of that size: numbers from a whole row, by which the largest comes first.
    merit: Callable[[Mapping[str, Any]], tuple[float, ...]] | None = None
    # Columns that hold events in order. They are shown with arrows, and listed by their length.
    sequences: tuple[str, ...] = ()
    # Computed numbers, which a table rounds. Keys never are.
    rounded: tuple[str, ...] = ()
    title: str = "Rows"
    lead: str = ""
    picture: Picture = dataclasses.field(default_factory=Picture)
    # Sections of a report go by this number.
    report_position: int = 1000

    def matches(self, columns: Collection[str], *, wholly: bool = True) -> bool:
        return all(
            name in columns or (not wholly and name in self.optional_columns)
            for name in self.columns
        )


BOUNDED_COLUMNS = ("estimate", "lower", "upper")
# The column of a sketch's bytes, as Apache DataSketches has them.
DATASKETCHES_COLUMN = "datasketches"
