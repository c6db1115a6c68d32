"""`Result`, which every question's function returns."""

import functools
import html
from collections.abc import Iterable, Iterator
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

# A result prints at most so many rows.
_MAX_PRINTED_ROWS = 40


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
        self._outcome = outcome
        self._table = outcome.table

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
        """Return a dict for each row."""
        return list(self._table.iter_records())

    def to_arrow(self) -> pa.Table:
        """Return an Arrow table. Values of several types in one column or list make a union."""
        return self._table.to_declared_arrow()

    def to_pandas(self) -> "pd.DataFrame":
        """Return a pandas frame. Lists, and values of several types, are Python objects in it."""
        import pandas as pd

        arrow_table = self.to_arrow()
        columns = {}
        for name, column in zip(arrow_table.column_names, arrow_table.columns, strict=True):
            if pa.types.is_nested(column.type):
                columns[name] = pd.Series(self._table.to_list(name), dtype=object)
            else:
                # Otherwise integers with a gap would become floats, and large ones would be
                # rounded.
                columns[name] = column.to_pandas(integer_object_nulls=True)
        return pd.DataFrame(columns)

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the first 12 windows or groups, as a report draws them."""
        from beam_sketch.report._page import draw_figure

        return draw_figure(self._table)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        """Give the rows as Arrow data. Values of several types are text, as few read a union."""
        return replace_unions(self.to_arrow()).__arrow_c_stream__(requested_schema)

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Iterator[Record]:
        return self._table.iter_records()

    def __repr__(self) -> str:
        notes = "".join(f"{escape_unprintable(note)}\n" for note in self._list_notes())
        return (format_results(self._take_first_rows(), "table") + notes).rstrip()

    def _repr_html_(self) -> str:
        header = _wrap_in_tags("th", self._table.columns)
        body = ""
        for row in self._take_first_rows().iter_records():
            cells = [format_cell(value, name, self._table.view) for name, value in row.items()]
            body += f"<tr>{_wrap_in_tags('td', cells)}</tr>"
        table = f"<table><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table>"
        return f"<div>{table}{_wrap_in_tags('p', self._list_notes())}</div>"

    def _take_first_rows(self) -> ResultTable:
        return self._table.take(range(min(len(self), _MAX_PRINTED_ROWS)))

    def _list_notes(self) -> list[str]:
        """Return the lines that are printed under the rows."""
        notes = []
        if not len(self):
            notes.append("(no rows)")
        elif len(self) > _MAX_PRINTED_ROWS:
            notes.append(f"(the first {_MAX_PRINTED_ROWS} of {len(self):,} rows)")
        warnings = self.warnings
        notes += [f"warning: {warning}" for warning in warnings[:MAX_WARNINGS]]
        if len(warnings) > MAX_WARNINGS:
            notes.append(f"(and {len(warnings) - MAX_WARNINGS:,} more in .warnings)")
        return notes


def _wrap_in_tags(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)
