"""What the functions return."""

import functools
import html
from collections.abc import Iterator
from typing import TYPE_CHECKING

import pyarrow as pa

from beam_sketch.core._exports import public
from beam_sketch.core._results import Record, ResultTable, replace_unions
from beam_sketch.core._text import escape_unprintable
from beam_sketch.engines.local._run import Outcome
from beam_sketch.plan._job import MAX_WARNINGS
from beam_sketch.writers._results import format_cell, format_results
from beam_sketch.writers._sketch_file import SavedSketch

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SHOWN_ROWS = 40


@public()
class Result:
    """The answer to a question: rows in reading order, and how far to trust them.

    Each question's function returns one. It prints as a table with its warnings, iterating over it
    gives a dict a row, and pandas, Polars and DuckDB read it as Arrow data.

    Example:
      >>> import beam_sketch
      >>> orders = [{"drink": "tea"}, {"drink": "tea"}, {"drink": None}]
      >>> result = beam_sketch.top(orders, "drink")
      >>> result
      item  estimate  lower  upper
      ----  --------  -----  -----
      tea          2      2      2
      warning: left out 1 row with a missing value
      >>> result.to_pylist()
      [{'item': 'tea', 'estimate': 2, 'lower': 2, 'upper': 2}]
    """

    def __init__(self, outcome: Outcome) -> None:
        self._outcome, self._table = outcome, outcome.table

    @property
    def warnings(self) -> list[str]:
        """Reasons to distrust the answer that its columns do not show, and the rows left out."""
        return [*self._outcome.left_out.counts.describe(), *self._outcome.warnings]

    @property
    def errors(self) -> list[Record]:
        """The rows that `error_handling` set aside, each as `element`, `msg` and `stack`."""
        return self._outcome.left_out.errors

    @functools.cached_property
    def sketches(self) -> list[SavedSketch]:
        """The sketch of each window and group, to ask, merge or give to `io.write_sketches`."""
        return list(self._outcome.sketches or ())

    def to_pylist(self) -> list[Record]:
        """A dict for each row."""
        return list(self._table.iter_records())

    def to_arrow(self) -> pa.Table:
        """An Arrow table. Values of several types in one column or list make a union."""
        return self._table.to_declared_arrow()

    def to_pandas(self) -> "pd.DataFrame":
        """A pandas frame, which holds lists and values of several types as Python's own."""
        import pandas as pd

        table = self.to_arrow()
        return pd.DataFrame(
            {
                name: pd.Series(self._table.to_list(name), dtype=object)
                if pa.types.is_nested(column.type)
                else column.to_pandas(integer_object_nulls=True)
                for name, column in zip(table.column_names, table.columns, strict=True)
            }
        )

    def plot(self) -> "Figure":
        """What the report draws for the first 12 windows or groups, as a Matplotlib figure."""
        from beam_sketch.report._page import figure_of

        return figure_of(self.to_pylist(), self._table.view, self._table.labels)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """Few libraries read a union, so values of several types are given as text."""
        return replace_unions(self.to_arrow()).__arrow_c_stream__(requested_schema)

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Iterator[Record]:
        return self._table.iter_records()

    def __repr__(self) -> str:
        lines = [format_results(self._head(), "table")]
        return "".join(
            [*lines, *(f"{escape_unprintable(note)}\n" for note in self._notes())]
        ).rstrip()

    def _repr_html_(self) -> str:
        names, view = list(self._table.columns), self._table.view
        rows = [
            _tags("td", [format_cell(row[name], name, view) for name in names])
            for row in self._head().iter_records()
        ]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        table = f"<table><thead><tr>{_tags('th', names)}</tr></thead><tbody>{body}</tbody></table>"
        return f"<div>{table}{_tags('p', self._notes())}</div>"

    def _head(self) -> ResultTable:
        return self._table.take(range(min(len(self), _SHOWN_ROWS)))

    def _notes(self) -> list[str]:
        warnings, notes = self.warnings, []
        if not len(self):
            notes.append("(no rows)")
        elif len(self) > _SHOWN_ROWS:
            notes.append(f"(the first {_SHOWN_ROWS} of {len(self):,} rows)")
        notes += [f"warning: {warning}" for warning in warnings[:MAX_WARNINGS]]
        if len(warnings) > MAX_WARNINGS:
            notes.append(f"(and {len(warnings) - MAX_WARNINGS:,} more in .warnings)")
        return notes


def _tags(tag: str, texts: list[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)
