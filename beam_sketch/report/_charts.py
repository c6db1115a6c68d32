"""The charts of results: one function for each kind of `Picture` that a view can ask for.

Each takes the rows of one window and group, and returns a `Panel`. Nothing is drawn until a
panel's `Drawing` is painted, which may be onto a figure of its own or a part of a larger one.

A `Picture`, from `core/_views.py`, is plain data that says which chart a kind of result gets. One
that is drawn `across_windows` gets the rows of all a group's windows. `Bars` names the columns that
label a bar (`label`) and give its length (`value`). If it is `bounded`, the rows also have the
columns `lower` and `upper`.

A `_build_` function returns a `Panel`, a `_draw_` function returns a `Drawing`, and a `_paint_`
function draws onto Matplotlib axes. The rows come sorted, and there is at least one.

Sizes in inches were chosen for looks. Most are a margin plus so much for each bar or cell.
"""

import dataclasses
import datetime as dt
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates
from matplotlib.ticker import EngFormatter

from beam_sketch.core import _views as views
from beam_sketch.core._kernel import Array
from beam_sketch.core._results import Record
from beam_sketch.core._text import to_json
from beam_sketch.core._views import Bars, Picture
from beam_sketch.writers._results import format_key

# Matplotlib's settings. Users' text is never read as TeX, and a page is the same each time.
STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.hashsalt": "beam-sketch",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a94a0",
}
_BLUE = "#5b93c7"
_ORANGE = "#c78f5b"
_INK = "#1c2733"
# Okabe and Ito's colours, which colour-blind readers can tell apart, with grey for their yellow.
# There are as many lines as colours, so no two share one, whatever style Matplotlib is set to.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#000000", "#56b4e9", "#d55e00", "#999999")

_MAX_LABEL_LENGTH = 32
_MAX_BARS = 25
_MAX_LARGEST_BARS = 20
_MAX_PROFILED_COLUMNS = 40
_MAX_GRID_SIDE = 16
# Grids with up to so many names a side stand next to each other, and larger ones below.
_MAX_SMALL_GRID_SIDE = 5
# On a cell that is shaded more than this, text is white.
_DARK_SHADE = 0.6
# A line over so many windows or more gets small markers.
_MANY_WINDOWS = 100
_MEASURE_TITLES = {
    "l1": "L1 distance",
    "l2": "L2 distance",
    "mi": "Mutual information",
    "nmi": "Normalised mutual information",
}


class Drawing(NamedTuple):
    """A chart that is ready to be painted."""

    # Its width and height.
    inches: tuple[float, float]
    # Draws it onto a Matplotlib figure or subfigure.
    paint: Callable[[Any], None]
    # The text for readers who cannot see it.
    alt: str
    # Whether its axes need Matplotlib's constrained layout to stand apart.
    constrained: bool = False


@dataclasses.dataclass
class Panel:
    """A chart, a table or both, for one window and group."""

    # The rows of the table. `drawing` is None if there is only the table.
    rows: Sequence[Record]
    drawing: Drawing | None = None
    # Whether a page shows the table in place of the drawing.
    as_table: bool = False
    note: str | None = None
    warning: str | None = None
    # The window and group in words. `_page.py` fills it in.
    heading: str = ""


def build_panel(picture: Picture, rows: list[Record]) -> Panel:
    """Show the rows of one window and group as this picture."""
    match picture:
        case views.BarsOrLines():
            return _build_bars_or_lines(picture, rows)
        case views.LargestBars():
            return _build_largest_bars(picture, rows)
        case views.Bars():
            return _build_first_bars(picture, rows)
        case views.StepBars():
            return _build_step_bars(rows)
        case views.PairGrid():
            return _build_pair_grid(rows)
        case views.DependenceGrid():
            return _build_dependence_grid(rows)
        case views.ColumnBars():
            return _build_column_bars(rows)
        case views.SubcubeTables():
            return _build_subcube_table(rows)
    return Panel(rows)


def format_label(value: Any) -> str:
    """Return a value as text that is short enough for a chart."""
    text = format_key(value)
    return text if len(text) <= _MAX_LABEL_LENGTH else f"{text[: _MAX_LABEL_LENGTH - 1]}…"


# Rankings as bars, and counts over time as lines.


def _build_first_bars(picture: Bars, rows: list[Record]) -> Panel:
    first_rows = rows[:_MAX_BARS]
    names = [_get_name(picture, row) for row in first_rows]
    return Panel(rows, _draw_row_bars(picture, first_rows, names))


def _build_largest_bars(picture: Bars, rows: list[Record]) -> Panel:
    """Build bars for the largest values of all windows, up or down, each named with its window."""
    largest_rows = sorted(rows, key=lambda row: -abs(row[picture.value]))[:_MAX_LARGEST_BARS]
    names = []
    for row in largest_rows:
        # Of 2024-01-31T06:00:00Z, this leaves 01-31T06:00.
        month_to_minute = str(row.get("window_start", ""))[5:16]
        names.append(f"{format_label(_get_name(picture, row))} {month_to_minute}")
    return Panel(rows, _draw_row_bars(picture, largest_rows, names))


def _build_bars_or_lines(picture: Bars, rows: list[Record]) -> Panel:
    """Build bars if the rows are of one window or have none, and otherwise lines over time."""
    if len({row.get("window_start") for row in rows}) == 1:
        return _build_first_bars(picture, rows)
    note = "Bands show the bounds. A gap is a window in which the item was not listed."
    return Panel(rows, _draw_lines(picture, rows), note=note)


def _build_step_bars(rows: list[Record]) -> Panel:
    """Build a funnel: a bar for each step, as long as the number of cases that reach its event."""
    steps = sorted(rows, key=lambda row: row["step"])[:_MAX_BARS]
    cases = [row["cases"] for row in steps]
    names = [f"{row['step']}. {format_key(row['event'])}" for row in steps]
    bars = _draw_bars(names, cases, "cases", "The cases that reach each step")
    captions = [f"{cases[0]:,}"] + [
        f"{count:,} ({count / previous:.0%} of the step before)" if previous else "0"
        for previous, count in pairwise(cases)
    ]

    def paint(figure: Any) -> None:
        bars.paint(figure)
        axes = figure.axes[-1]
        axes.bar_label(axes.containers[0], captions, padding=4, size=9)
        # This leaves room for the captions, to the right of the longest bar.
        axes.set_xlim(0, 1.5 * max(cases[0], 1))

    return Panel(rows, bars._replace(paint=paint))


def _get_name(picture: Bars, row: Record) -> Any:
    """Return what names a row's bar or line."""
    parts = [row[column] for column in picture.label]
    return parts[0] if len(parts) == 1 else format_key(parts, " ")


def _draw_row_bars(picture: Bars, rows: list[Record], names: list[Any]) -> Drawing:
    """Draw a bar for each row, under these names. Bounds are shown only if every row has both."""
    bounds = [(row["lower"], row["upper"]) for row in rows] if picture.bounded else []
    if any(None in pair for pair in bounds):
        bounds = []
    values = [row[picture.value] for row in rows]
    return _draw_bars(names, values, picture.axis, picture.alt, bounds)


def _draw_bars(
    names: Sequence[Any],
    values: Sequence[float],
    axis_caption: str,
    alt: str,
    bounds: Iterable[tuple[float, float]] = (),
) -> Drawing:
    """Draw horizontal bars, the first on top, with a line across any bounds."""

    def paint(figure: Any) -> None:
        axes = figure.subplots()
        axes.barh(range(len(names)), [float(value) for value in values], color=_BLUE)
        for y, (lower, upper) in enumerate(bounds):
            axes.plot([float(lower), float(upper)], [y, y], "|-", color=_INK)
        axes.set_yticks(range(len(names)), [format_label(name) for name in names])
        # Bar i is at y = i, and 0.6 is left beyond the outer two. Reversed limits put bar 0 on top.
        axes.set(xlabel=axis_caption, ylim=(len(names) - 0.4, -0.6))

    return Drawing((8, 0.6 + 0.28 * len(names)), paint, alt)


def _draw_lines(picture: Bars, rows: list[Record]) -> Drawing:
    """Draw a line over the windows for each of the items with the largest totals."""
    # Items are told apart by their JSON, as a list cannot be a key.
    totals: Counter[str] = Counter()
    rows_by_item: dict[str, dict[str, Record]] = {}
    for row in rows:
        item = to_json(_get_name(picture, row))
        totals[item] += row[picture.value]
        rows_by_item.setdefault(item, {})[row["window_start"]] = row
    starts = sorted({row["window_start"] for row in rows}, key=dt.datetime.fromisoformat)
    times = [dt.datetime.fromisoformat(start) for start in starts]
    marker_size = 3 if len(starts) < _MANY_WINDOWS else 1

    def list_values(rows_by_start: Mapping[str, Record], column: str) -> list[float]:
        """Return an item's value in each window, or NaN, at which Matplotlib leaves a gap."""
        return [
            float(rows_by_start[start][column]) if start in rows_by_start else math.nan
            for start in starts
        ]

    def paint(figure: Any) -> None:
        axes = figure.subplots()
        lines = []
        names = []
        for (item, _), colour in zip(totals.most_common(len(_COLOURS)), _COLOURS, strict=False):
            item_rows = rows_by_item[item]
            values = list_values(item_rows, picture.value)
            lines += axes.plot(times, values, "o-", color=colour, markersize=marker_size)
            if picture.bounded:
                lower = list_values(item_rows, "lower")
                upper = list_values(item_rows, "upper")
                axes.fill_between(times, lower, upper, color=colour, alpha=0.2, linewidth=0)
            names.append(format_label(_get_name(picture, next(iter(item_rows.values())))))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
        axes.set(xlabel="start of window (UTC)", ylabel=picture.axis, ylim=(0, None))
        axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    return Drawing((9, 3.2), paint, "Counts by window")


# Ordered pairs as a matrix of before and after, and dependence as a heat map.


def _build_pair_grid(rows: list[Record]) -> Panel:
    """Build a grid that counts how often the event of each row came before that of each column.

    A result's `word` is a list of events in order. Only the words of two events are drawn.
    """
    pairs = [row for row in rows if len(row["word"]) == 2]
    if not pairs:
        return Panel(rows)
    events_by_json = {to_json(event): event for row in pairs for event in row["word"]}
    events = list(events_by_json.values())[:_MAX_GRID_SIDE]
    event_numbers = {to_json(event): number for number, event in enumerate(events)}
    counts = np.full((len(events), len(events)), np.nan)
    texts = {}
    for row in pairs:
        before, after = (event_numbers.get(to_json(event)) for event in row["word"])
        if before is not None and after is not None:
            counts[before, after] = abs(row["estimate"])
            texts[before, after] = _format_pair_count(row)

    def paint(figure: Any) -> None:
        axes = figure.subplots()
        # The square root keeps small counts visible beside a large one.
        _paint_grid(axes, np.sqrt(counts / np.nanmax(counts)), texts, events)
        axes.set(ylabel="before", xlabel="after")

    inches = (2.4 + 0.5 * len(events), 1.4 + 0.36 * len(events))
    note = "An empty cell is a pair that was not listed." if np.isnan(counts).any() else None
    return Panel(rows, Drawing(inches, paint, "Counts of ordered pairs"), note=note)


def _format_pair_count(row: Record) -> str:
    """Return a short count such as 1.2k, after ≤ if it is the upper bound, or ≈ if inexact."""
    count = EngFormatter(sep="")(float(f"{row['estimate']:.3g}"))
    if row["lower"] == row["upper"]:
        return count
    return f"≤{count}" if row["estimate"] == row["upper"] else f"≈{count}"


def _build_dependence_grid(rows: list[Record]) -> Panel:
    """Build a grid of the pairs of columns for each measure.

    A result scores how strongly the columns named in `x` and `y` depend on each other, by its
    `measure`. Its `baseline` is what the pair would score by chance. `adjusted` is the excess over
    that, as a share of the largest possible. `adjusted_lower` also takes off what sampling and luck
    could explain. `questions/_independence.py` has the formulas.
    """
    pairs = [row for row in rows if row["y"]]  # A score of all columns together has no `y`.
    if not pairs:
        return Panel(rows)
    all_names = dict.fromkeys(str(row[side]) for row in pairs for side in ("x", "y"))
    names = list(all_names)[:_MAX_GRID_SIDE]
    measures = list(dict.fromkeys(row["measure"] for row in pairs))
    grids_across = len(measures) if len(names) <= _MAX_SMALL_GRID_SIDE else 1
    grids_down = math.ceil(len(measures) / grids_across)

    def paint(figure: Any) -> None:
        all_axes = figure.subplots(grids_down, grids_across, squeeze=False).flat
        for axes, measure in zip(all_axes, measures, strict=True):
            _paint_dependence(axes, [row for row in rows if row["measure"] == measure], names)
            # An adjusted score is a share, and has no unit.
            unit = ", nats" if measure == "mi" and "adjusted_lower" not in rows[0] else ""
            axes.set_title(_MEASURE_TITLES.get(measure, str(measure)) + unit, size=10)

    grid_inches = 1 + 0.62 * len(names)
    inches = (grid_inches * grids_across, 0.85 * grid_inches * grids_down)
    alt = "Dependence of each pair of columns"
    return Panel(rows, Drawing(inches, paint, alt, constrained=True))


def _paint_dependence(axes: Any, rows: list[Record], names: list[str]) -> None:
    """Paint one measure's grid. Each pair fills two cells, and the largest excess is darkest."""
    excess = np.full((len(names), len(names)), np.nan)
    texts = {}
    for row in rows:
        if str(row["x"]) in names and str(row["y"]) in names:
            x = names.index(str(row["x"]))
            y = names.index(str(row["y"]))
            for cell in ((x, y), (y, x)):
                excess[cell], texts[cell] = _describe_dependence(row)
    _paint_grid(axes, excess / (np.nan_to_num(excess).max() or 1), texts, names)


def _describe_dependence(row: Record) -> tuple[float, str]:
    """Return how far a pair's score exceeds chance, for its shade, and the text of its cell."""
    if "adjusted_lower" not in row:
        # The sketches that the first release saved have no adjusted score.
        text = f"{row['estimate']:.3g}\n({row['baseline']:.2g})"
        return max(row["estimate"] - row["baseline"], 0), text
    if row.get("adjusted") is None:
        # One pass leaves the score empty where its interval is too wide to tell it.
        return row["adjusted_lower"], "?"
    # Adding 0.0 turns -0.0 into 0.0.
    return row["adjusted_lower"], f"{round(row['adjusted'], 3) + 0.0:.3f}"


def _paint_grid(
    axes: Any, shades: Array, texts: Mapping[tuple[int, int], str], names: Sequence[Any]
) -> None:
    """Paint a square of cells with shades from 0 to 1, and texts by row and column in some.

    `shades[row, column]` is NaN for an empty cell. `names` label both axes, with row 0 on top.
    """
    axes.pcolormesh(shades, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=1)
    for (row, column), text in texts.items():
        colour = "white" if shades[row, column] > _DARK_SHADE else _INK
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=colour, size=8)
    middles = [place + 0.5 for place in range(len(names))]
    labels = [format_label(name) for name in names]
    axes.set_xticks(middles, labels, rotation=40, ha="right", rotation_mode="anchor")
    axes.set_yticks(middles, labels)
    axes.set_ylim(len(names), 0)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


# The profile of each column, and the values of a subcube.


def _build_column_bars(rows: list[Record]) -> Panel:
    """Build three charts side by side, with a bar for each column that was profiled.

    Each result describes the input column `field`. `count` and `missing` are how many of its rows
    have a value and lack one, and `distinct` and `entropy` are estimated from the values.
    """
    profiles = sorted(rows, key=lambda row: -row["distinct"])[:_MAX_PROFILED_COLUMNS]
    bar_ys = range(len(profiles))

    def paint(figure: Any) -> None:
        distinct_axes, entropy_axes, missing_axes = figure.subplots(1, 3, sharey=True)
        _paint_estimates(distinct_axes, profiles, "distinct", "distinct values")
        _paint_estimates(entropy_axes, profiles, "entropy", "entropy (nats)")
        distinct_axes.set_xscale("symlog", linthresh=1)
        distinct_axes.set_xlim(left=0)
        distinct_axes.xaxis.set_major_formatter("{x:,.0f}")
        percents = [
            100 * row["missing"] / ((row["count"] + row["missing"]) or 1) for row in profiles
        ]
        missing_axes.barh(bar_ys, percents, color=_ORANGE)
        missing_axes.set(xlabel="missing (%)", xlim=(0, max(1, 1.05 * max(percents))))
        distinct_axes.set_yticks(bar_ys, [format_label(row["field"]) for row in profiles])
        distinct_axes.set_ylim(len(profiles) - 0.4, -0.6)

    rows_without_bounds = [
        {name: value for name, value in row.items() if not name.endswith(("_lower", "_upper"))}
        for row in rows
    ]
    alt = "Distinct, entropy and missing by column"
    return Panel(rows_without_bounds, Drawing((9, 0.8 + 0.26 * len(profiles)), paint, alt))


def _paint_estimates(axes: Any, rows: list[Record], column: str, caption: str) -> None:
    """Paint a bar for one column of each row, with a line across its bounds if they differ."""
    axes.barh(range(len(rows)), [float(row[column]) for row in rows], color=_BLUE)
    for y, row in enumerate(rows):
        lower = float(row.get(f"{column}_lower") or row[column])
        upper = float(row.get(f"{column}_upper") or row[column])
        if lower < upper:
            axes.plot([lower, upper], [y, y], "|-", color=_INK)
    axes.set_xlabel(caption)


def _build_subcube_table(rows: list[Record]) -> Panel:
    """Build the table of one subcube's heavy values, with a note on how far to trust it.

    A *subcube* is a set of columns. Each result has a combination of their `values`, and its
    `frequency` as a share of the rows. Some methods give bounds on that. Others may rely on a model
    of how the columns go together, and `model_fits` is false if a sample contradicts the model.
    """
    is_exact = all(row["exact"] for row in rows)
    has_bounds = "upper" in rows[0]
    columns = ["values", "frequency"]
    note = "These frequencies are exact." if is_exact else "These frequencies are estimates."
    warning = None
    if has_bounds:
        if not is_exact:
            columns += ["lower", "upper"]
            note += " Each true one lies between its lower and upper bound."
    elif rows[0]["model_fits"]:
        note += " The model, if the method has one, fits these columns."
    elif is_exact:
        warning = "The model does not fit these columns. The exact counts below do not rely on it."
    else:
        warning = "The model does not fit these columns. Its answer may miss or invent values."
    names = [row["values"] for row in rows[:_MAX_BARS]]
    shares = [row["frequency"] for row in rows[:_MAX_BARS]]
    return Panel(
        [{column: row[column] for column in columns} for row in rows],
        _draw_bars(names, shares, "share of the rows", "The heavy values"),
        as_table=True,
        note=note,
        warning=warning,
    )
