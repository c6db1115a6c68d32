"""Heavy hitters with their bounds, over time where there are windows."""

import datetime as dt
from collections import Counter
from collections.abc import Sequence
from typing import Any

from matplotlib import dates
from matplotlib.figure import Figure

from beam_sketch.cli.report._parts import Part, Section, bars, image, label, labels_before, section
from beam_sketch.core._timestamps import WINDOW_COLUMNS
from beam_sketch.io._results import Record, json_text

COLUMNS = ("item", "estimate", "lower", "upper")
RANK = 10
_LINES, _BARS = 8, 25


def build(rows: Sequence[Record]) -> Section:
    by = [name for name in labels_before(rows, "item") if name not in WINDOW_COLUMNS]
    lead = "The true count lies between the lower and the upper bound."
    return section("What is frequent", lead, rows, by, _draw)


def _draw(rows: list[Record]) -> Part:
    if len({row.get("window_start") for row in rows}) > 1:
        note = "Bands show the bounds. A gap is a window in which the item was not listed."
        return Part(image=_over_time(rows), alt="Counts by window", note=note, rows=rows)
    top = rows[:_BARS]
    bounds = [(row["lower"], row["upper"]) for row in top]
    picture = bars([row["item"] for row in top], [row["estimate"] for row in top], "count", bounds)
    return Part(image=picture, alt="The heaviest items", rows=rows)


def _over_time(rows: list[Record]) -> str:
    totals: Counter[str] = Counter()
    series: dict[str, dict[str, Record]] = {}
    for row in rows:
        key = json_text(row["item"])
        totals[key] += row["estimate"]
        series.setdefault(key, {})[row["window_start"]] = row
    starts = sorted({row["window_start"] for row in rows}, key=dt.datetime.fromisoformat)
    times: Any = [dt.datetime.fromisoformat(start) for start in starts]
    figure = Figure((9, 3.2))
    axes = figure.subplots()
    lines, names = [], []
    for key, _ in totals.most_common(_LINES):
        estimate, lower, upper = (
            [float(series[key][s][name]) if s in series[key] else float("nan") for s in starts]
            for name in COLUMNS[1:]
        )
        (line,) = axes.plot(times, estimate, "o-", markersize=3 if len(starts) < 100 else 1)
        axes.fill_between(times, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
        lines.append(line)
        names.append(label(next(iter(series[key].values()))["item"]))
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    axes.set(xlabel="start of window (UTC)", ylabel="count", ylim=(0, None))
    axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return image(figure)
