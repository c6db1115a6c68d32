"""What the pictures are made of.

Rankings as bars, and counts over time as lines.

Ordered pairs as a matrix of before and after, and dependence as a heat map.

The pictures that go with tables: the profile of each column, and the values of a subcube.
"""

import dataclasses
import datetime as dt
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib import dates
from matplotlib.ticker import EngFormatter

from beam_sketch.core._text import to_json
from beam_sketch.core._views import Bars, Picture
from beam_sketch.writers._results import Record, format_key

BLUE, INK = "#5b93c7", "#1c2733"
_LONGEST_LABEL = 32
# Users' text is never read as TeX, and the page is the same each time.
STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.hashsalt": "beam-sketch",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a94a0",
}


class Drawing(NamedTuple):
    inches: tuple[float, float]
    # Draws onto a figure or a subfigure.
    paint: Callable[[Any], None]
    alt: str
    # Whether its axes need Matplotlib's constrained layout to stand apart.
    constrained: bool = False


@dataclasses.dataclass
class Part:
    """A picture, a table or both, for one window and group."""

    rows: Sequence[Record]
    drawing: Drawing | None = None
    # Whether the page shows the table in place of the drawing.
    as_table: bool = False
    note: str | None = None
    warning: str | None = None
    heading: str = ""


def label(value: Any) -> str:
    text = format_key(value)
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"


def bars(
    names: Sequence[Any],
    values: Sequence[float],
    axis: str,
    alt: str,
    bounds: Iterable[tuple[float, float]] = (),
) -> Drawing:
    """Horizontal bars, the first on top, with a line across any bounds."""

    def paint(figure: Any) -> None:
        axes = figure.subplots()
        axes.barh(range(len(names)), [float(value) for value in values], color=BLUE)
        for place, (lower, upper) in enumerate(bounds):
            axes.plot([float(lower), float(upper)], [place, place], "|-", color=INK)
        axes.set_yticks(range(len(names)), [label(name) for name in names])
        axes.set(xlabel=axis, ylim=(len(names) - 0.4, -0.6))

    return Drawing((8, 0.6 + 0.28 * len(names)), paint, alt)


def grid(axes: Any, shades: Any, texts: dict[tuple[int, int], str], names: Sequence[Any]) -> None:
    """A square of shaded cells from 0 to 1, with text in some."""
    axes.pcolormesh(shades, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=1)
    for (row, column), text in texts.items():
        colour = "white" if shades[row, column] > 0.6 else INK
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=colour, size=8)
    middles, labels = [place + 0.5 for place in range(len(names))], [label(n) for n in names]
    axes.set_xticks(middles, labels, rotation=40, ha="right", rotation_mode="anchor")
    axes.set_yticks(middles, labels)
    axes.set_ylim(len(names), 0)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


_BARS, _LARGEST = 25, 20
# Okabe and Ito's colours, which colour-blind readers can tell apart, with grey for their yellow.
# There are as many lines as colours, so no two share one, whatever style Matplotlib is set to.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#000000", "#56b4e9", "#d55e00", "#999999")


def first_bars(picture: Bars, rows: list[Record]) -> Part:
    top = rows[:_BARS]
    return Part(rows, _bars(picture, top, [_name(picture, row) for row in top]))


def largest_bars(picture: Bars, rows: list[Record]) -> Part:
    top = sorted(rows, key=lambda row: -abs(row[picture.value]))[:_LARGEST]
    names = [f"{label(_name(picture, r))} {str(r.get('window_start', ''))[5:16]}" for r in top]
    return Part(rows, _bars(picture, top, names))


def bars_or_lines(picture: Bars, rows: list[Record]) -> Part:
    if len({row.get("window_start") for row in rows}) == 1:
        return first_bars(picture, rows)
    note = "Bands show the bounds. A gap is a window in which the item was not listed."
    return Part(rows, _lines(picture, rows), note=note)


def step_bars(picture: Picture, rows: list[Record]) -> Part:
    steps = sorted(rows, key=lambda row: row["step"])[:_BARS]
    cases = [row["cases"] for row in steps]
    names = [f"{row['step']}. {format_key(row['event'])}" for row in steps]
    drawing = bars(names, cases, "cases", "The cases that reach each step")
    texts = [f"{cases[0]:,}"] + [
        f"{now:,} ({now / before:.0%} of the step before)" if before else "0"
        for before, now in pairwise(cases)
    ]

    def paint(figure: Any) -> None:
        drawing.paint(figure)
        axes = figure.axes[-1]
        axes.bar_label(axes.containers[0], texts, padding=4, size=9)
        axes.set_xlim(0, 1.5 * max(cases[0], 1))

    return Part(rows, drawing._replace(paint=paint))


def _name(picture: Bars, row: Record) -> Any:
    parts = [row[name] for name in picture.label]
    return parts[0] if len(parts) == 1 else format_key(parts, " ")


def _bars(picture: Bars, rows: list[Record], names: list[Any]) -> Drawing:
    bounds = [(row["lower"], row["upper"]) for row in rows if picture.bounded]
    bounds = [] if any(None in pair for pair in bounds) else bounds
    return bars(names, [row[picture.value] for row in rows], picture.axis, picture.alt, bounds)


def _lines(picture: Bars, rows: list[Record]) -> Drawing:
    totals: Counter[str] = Counter()
    series: dict[str, dict[str, Record]] = {}
    for row in rows:
        key = to_json(_name(picture, row))
        totals[key] += row[picture.value]
        series.setdefault(key, {})[row["window_start"]] = row
    starts = sorted({row["window_start"] for row in rows}, key=dt.datetime.fromisoformat)
    times = [dt.datetime.fromisoformat(start) for start in starts]

    def paint(figure: Any) -> None:
        axes = figure.subplots()
        lines, names = [], []
        for (key, _), colour in zip(totals.most_common(len(_COLOURS)), _COLOURS, strict=False):
            own = series[key]
            values, *bounds = (
                [float(own[start][name]) if start in own else float("nan") for start in starts]
                for name in (picture.value, *("lower", "upper") * picture.bounded)
            )
            size = 3 if len(starts) < 100 else 1
            (line,) = axes.plot(times, values, "o-", color=colour, markersize=size)
            if bounds:
                axes.fill_between(times, *bounds, color=colour, alpha=0.2, linewidth=0)
            lines.append(line)
            names.append(label(_name(picture, next(iter(own.values())))))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
        axes.set(xlabel="start of window (UTC)", ylabel=picture.axis, ylim=(0, None))
        axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    return Drawing((9, 3.2), paint, "Counts by window")


_SIDE = 16
_TITLES = {
    "l1": "L1 distance",
    "l2": "L2 distance",
    "mi": "Mutual information",
    "nmi": "Normalised mutual information",
}


def pair_grid(picture: Picture, rows: list[Record]) -> Part:
    pairs = [row for row in rows if len(row["word"]) == 2]
    if not pairs:
        return Part(rows)
    names = dict(list({to_json(a): a for row in pairs for a in row["word"]}.items())[:_SIDE])
    places = {key: place for place, key in enumerate(names)}
    counts, texts = np.full((len(names), len(names)), np.nan), {}
    for row in pairs:
        first, second = (places.get(to_json(letter)) for letter in row["word"])
        if first is not None and second is not None:
            counts[first, second] = abs(row["estimate"])
            short = EngFormatter(sep="")(float(f"{row['estimate']:.3g}"))
            texts[first, second] = (
                short
                if row["lower"] == row["upper"]
                else f"{'≤' if row['estimate'] == row['upper'] else '≈'}{short}"
            )

    def paint(figure: Any) -> None:
        axes = figure.subplots()
        grid(axes, np.sqrt(counts / np.nanmax(counts)), texts, list(names.values()))
        axes.set(ylabel="before", xlabel="after")

    inches = 2.4 + 0.5 * len(names), 1.4 + 0.36 * len(names)
    note = "An empty cell is a pair that was not listed." if np.isnan(counts).any() else None
    return Part(rows, Drawing(inches, paint, "Counts of ordered pairs"), note=note)


def _dependence(row: Record) -> tuple[float, str]:
    if "adjusted_lower" in row:
        if row.get("adjusted") is None:
            return row["adjusted_lower"], "?"
        return row["adjusted_lower"], f"{round(row['adjusted'], 3) + 0.0:.3f}"
    text = f"{row['estimate']:.3g}\n({row['baseline']:.2g})"
    return max(row["estimate"] - row["baseline"], 0), text


def dependence_grid(picture: Picture, rows: list[Record]) -> Part:
    pairs = [row for row in rows if row["y"]]  # A joint distance has no cell in the map.
    if not pairs:
        return Part(rows)
    names = list(dict.fromkeys(str(row[side]) for row in pairs for side in "xy"))[:_SIDE]
    measures = list(dict.fromkeys(row["measure"] for row in pairs))
    side = 1 + 0.62 * len(names)
    across = len(measures) if len(names) <= 5 else 1
    down = -(-len(measures) // across)

    def paint(figure: Any) -> None:
        all_axes = figure.subplots(down, across, squeeze=False).flat
        for axes, measure in zip(all_axes, measures, strict=True):
            excess, texts = np.full((len(names), len(names)), np.nan), {}
            for row in rows:
                if row["measure"] == measure and str(row["x"]) in names and str(row["y"]) in names:
                    x, y = names.index(str(row["x"])), names.index(str(row["y"]))
                    shade, text = _dependence(row)
                    excess[x, y] = excess[y, x] = shade
                    texts[x, y] = texts[y, x] = text
            grid(axes, excess / (np.nan_to_num(excess).max() or 1), texts, names)
            # An adjusted score is a share, and has no unit.
            unit = ", nats" if measure == "mi" and "adjusted_lower" not in rows[0] else ""
            axes.set_title(_TITLES.get(measure, str(measure)) + unit, size=10)

    inches = side * across, 0.85 * side * down
    return Part(
        rows, Drawing(inches, paint, "Dependence of each pair of columns", constrained=True)
    )


_COLUMNS, _VALUES = 40, 25


def plain_table(picture: Picture, rows: list[Record]) -> Part:
    return Part(rows)


def column_bars(picture: Picture, rows: list[Record]) -> Part:
    shown = sorted(rows, key=lambda row: -row["distinct"])[:_COLUMNS]
    places = range(len(shown))

    def paint(figure: Any) -> None:
        distinct, entropy, missing = figure.subplots(1, 3, sharey=True)
        for axes, name, title in (
            (distinct, "distinct", "distinct values"),
            (entropy, "entropy", "entropy (nats)"),
        ):
            axes.barh(places, [float(row[name]) for row in shown], color=BLUE)
            for place, row in enumerate(shown):
                ends = [float(row.get(f"{name}_{end}") or row[name]) for end in ("lower", "upper")]
                if ends[0] < ends[1]:
                    axes.plot(ends, [place, place], "|-", color=INK)
            axes.set_xlabel(title)
        distinct.set_xscale("symlog", linthresh=1)
        distinct.set_xlim(left=0)
        distinct.xaxis.set_major_formatter("{x:,.0f}")
        shares = [100 * row["missing"] / ((row["count"] + row["missing"]) or 1) for row in shown]
        missing.barh(places, shares, color="#c78f5b")
        missing.set(xlabel="missing (%)", xlim=(0, max(1, 1.05 * max(shares))))
        distinct.set_yticks(places, [label(row["field"]) for row in shown])
        distinct.set_ylim(len(shown) - 0.4, -0.6)

    table = [{n: v for n, v in row.items() if not n.endswith(("_lower", "_upper"))} for row in rows]
    alt = "Distinct, entropy and missing by column"
    return Part(table, Drawing((9, 0.8 + 0.26 * len(shown)), paint, alt))


def subcube_table(picture: Picture, rows: list[Record]) -> Part:
    exact, top = all(row["exact"] for row in rows), rows[:_VALUES]
    shown = ["values", "frequency", *["lower", "upper"] * ("upper" in rows[0] and not exact)]
    table = [{name: row[name] for name in shown} for row in rows]
    names, shares = ([row[name] for row in top] for name in ("values", "frequency"))
    part = Part(table, bars(names, shares, "share of the rows", "The heavy values"), as_table=True)
    part.note = "These frequencies are exact." if exact else "These frequencies are estimates."
    if "upper" in rows[0]:
        part.note += "" if exact else " Each true one lies between its lower and upper bound."
    elif rows[0]["model_fits"]:
        part.note += " The model, if the method has one, fits these columns."
    else:
        risk = (
            "The exact counts below do not rely on it."
            if exact
            else "Its answer may miss or invent values."
        )
        part.warning = f"The model does not fit these columns. {risk}"
    return part
