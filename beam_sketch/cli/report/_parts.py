"""What a section of the report is made of."""

import base64
import dataclasses
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from beam_sketch.core._timestamps import WINDOW_COLUMNS
from beam_sketch.io._results import Record, cell_text

MOST_PARTS = 12
_MOST_ROWS = 200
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


@dataclasses.dataclass
class Part:
    """A picture, a table or both, for one window and group."""

    heading: str = ""
    image: str | None = None
    alt: str = ""
    note: str | None = None
    warning: str | None = None
    rows: Sequence[Record] = ()

    @property
    def table(self) -> tuple[list[str], list[list[tuple[str, bool]]], int]:
        """The header, each cell's text and whether it is a number, and the rows not shown."""
        header = list(self.rows[0])
        cells = [
            [
                (cell_text(name, row.get(name)), type(row.get(name)) in (int, float))
                for name in header
            ]
            for row in self.rows[:_MOST_ROWS]
        ]
        return header, cells, max(len(self.rows) - _MOST_ROWS, 0)


@dataclasses.dataclass
class Section:
    title: str
    lead: str
    parts: list[Part]
    left_out: int = 0
    source: str = ""


def section(
    title: str,
    lead: str,
    rows: Sequence[Record],
    labels: Sequence[str],
    draw: Callable[[list[Record]], Part],
) -> Section:
    """A part for each value of the `labels` columns, drawn from its rows without them."""
    groups: dict[str, list[Record]] = {}
    for row in rows:
        own = {name: value for name, value in row.items() if name not in labels}
        groups.setdefault(_heading(row, labels), []).append(own)
    with matplotlib.rc_context(STYLE):
        shown = list(groups.items())[:MOST_PARTS]
        parts = [dataclasses.replace(draw(own), heading=heading) for heading, own in shown]
    return Section(title, lead, parts, len(groups) - len(parts))


def labels_before(rows: Sequence[Record], first: str) -> list[str]:
    """The window and `by` columns, which stand before a result's own."""
    names = list(rows[0])
    return names[: names.index(first)]


def _heading(row: Record, labels: Sequence[str]) -> str:
    window = " to ".join(str(row[name]) for name in WINDOW_COLUMNS if name in labels)
    by = [
        f"{name}: {cell_text('item', row[name])}" for name in labels if name not in WINDOW_COLUMNS
    ]
    return " · ".join([*filter(None, [window]), *by])


def label(value: Any) -> str:
    text = cell_text("item", value)
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"


def image(figure: Figure) -> str:
    """A figure as a data address. Inside an <img>, nothing in it can run."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", bbox_inches="tight", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def bars(
    names: Sequence[Any],
    values: Sequence[float],
    axis: str,
    bounds: Iterable[tuple[float, float]] = (),
) -> str:
    """Horizontal bars, the first on top, with a line across any bounds."""
    figure = Figure((8, 0.6 + 0.28 * len(names)))
    axes = figure.subplots()
    axes.barh(range(len(names)), [float(value) for value in values], color="#5b93c7")
    for place, (lower, upper) in enumerate(bounds):
        axes.plot([float(lower), float(upper)], [place, place], "|-", color="#1c2733")
    axes.set_yticks(range(len(names)), [label(name) for name in names])
    axes.set(xlabel=axis, ylim=(len(names) - 0.4, -0.6))
    return image(figure)


def grid(axes: Any, shades: Any, texts: dict[tuple[int, int], str], names: Sequence[Any]) -> None:
    """A square of shaded cells from 0 to 1, with text in some."""
    axes.pcolormesh(shades, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=1)
    for (row, column), text in texts.items():
        colour = "white" if shades[row, column] > 0.6 else "#1c2733"
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=colour, size=8)
    middles, labels = [place + 0.5 for place in range(len(names))], [label(n) for n in names]
    axes.set_xticks(middles, labels, rotation=40, ha="right", rotation_mode="anchor")
    axes.set_yticks(middles, labels)
    axes.set_ylim(len(names), 0)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
