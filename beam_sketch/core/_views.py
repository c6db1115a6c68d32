"""Views: how each kind of result is ordered, rounded, titled and drawn.

A view is plain data. A question declares its views, and the sorter, the writer and the report read
them. Results that come from a file do not say which question gave them, so a view is recognized by
the names of its columns. A `Picture` only names a kind of chart, which the package `report` draws.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, ClassVar

# The columns of an estimated number and its bounds.
BOUNDED_COLUMNS = ("estimate", "lower", "upper")
# The column that holds a sketch's bytes in the format of Apache DataSketches.
DATASKETCHES_COLUMN = "datasketches"


@dataclasses.dataclass(frozen=True)
class Picture:
    """How the report shows some results. This class is a bare table, and a subclass is a chart."""

    # Whether one picture shows all the windows of a group.
    across_windows: ClassVar[bool] = False
    # Columns whose values each get a picture of their own, as windows and groups do.
    split_by: ClassVar[tuple[str, ...]] = ()


@dataclasses.dataclass(frozen=True)
class Bars(Picture):
    """A bar for each of the first rows."""

    # The columns that name a bar, and the column that gives its length.
    label: tuple[str, ...]
    value: str
    # The caption of the axis, and the text for readers who cannot see the picture.
    axis: str
    alt: str
    # Whether a line from the column `lower` to the column `upper` is drawn across each bar.
    bounded: bool = False


@dataclasses.dataclass(frozen=True)
class BarsOrLines(Bars):
    """Bars if there is one window, and otherwise a line over time for each label."""

    across_windows = True


@dataclasses.dataclass(frozen=True)
class LargestBars(Bars):
    """Bars for the largest values of all windows, each named with its window."""

    across_windows = True


class StepBars(Picture):
    """The steps of a funnel in their order, each with the share of cases that it kept."""


class PairGrid(Picture):
    """Ordered pairs of events, as a matrix of before and after."""


class DependenceGrid(Picture):
    """A cell for each pair of columns, shaded by how far its `estimate` exceeds its `baseline`."""


class ColumnBars(Picture):
    """The distinct values, entropy and missing share of each column."""


class SubcubeTables(Picture):
    """A table of frequent values for each subcube, which is a set of fields.

    A note says whether the model that estimated them fits the data.
    """

    split_by = ("subcube",)


@dataclasses.dataclass(frozen=True, kw_only=True)
class View:
    """How one kind of result is ordered and shown."""

    # The columns by which this kind of result is recognized. In a row, the columns that come
    # before the first of these name its window and group.
    columns: tuple[str, ...] = ()
    # Those of `columns` that are not needed to put rows in order.
    optional_columns: tuple[str, ...] = ()
    # Within a window and group, rows are ordered by the `ranked_within` columns, and then by the
    # absolute value of `ranked_by`, largest first. Without `ranked_by`, they are in order of value.
    ranked_by: str | None = None
    ranked_within: tuple[str, ...] = ()
    # A function to rank by in place of that absolute value. It is given one row, or else whole
    # columns of numbers as NumPy arrays. It returns the row's *merit*: a tuple of numbers, in which
    # the later ones break ties. The row of largest merit comes first.
    merit: Callable[[Mapping[str, Any]], tuple[float, ...]] | None = None
    # Columns that hold events in order. They are shown with arrows. Where one is among
    # `ranked_within`, its length is what counts.
    sequences: tuple[str, ...] = ()
    # Columns of computed numbers, which a printed table rounds. Keys are never rounded.
    rounded: tuple[str, ...] = ()
    # The heading, first paragraph and picture of its section in a report.
    title: str = "Rows"
    lead: str = ""
    picture: Picture = dataclasses.field(default_factory=Picture)
    # The sections of a report are in the order of this number.
    report_position: int = 1000

    def matches(self, columns: Collection[str], *, wholly: bool = True) -> bool:
        """Return whether `columns` has all of this view's columns.

        If `wholly` is false, it need not have the `optional_columns`.
        """
        may_lack = () if wholly else self.optional_columns
        return all(name in columns or name in may_lack for name in self.columns)


def choose_view(views: Iterable[View], columns: Collection[str]) -> View:
    """Return the first of a question's views that matches these columns, or the default view."""
    return next((view for view in views if view.matches(columns)), View())
