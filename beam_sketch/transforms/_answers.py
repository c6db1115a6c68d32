"""The last step of every transform: a sketch in, result rows out."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam

from beam_sketch.core._errors import InputError
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._timestamps import WINDOW_COLUMNS, iso_time
from beam_sketch.transforms._analysis import Analysis
from beam_sketch.transforms._groups import group_values

_LOG = logging.getLogger("beam_sketch")
_MOST_WARNINGS = 5


def label_columns(windowed: bool, by: Sequence[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """The columns that say whose result a row is."""
    return [*((name, str) for name in WINDOW_COLUMNS if windowed), *by]


class Answer(beam.DoFn):
    """Yields each result row or, without an analysis, the stored sketch as one row."""

    def __init__(
        self, analysis: Analysis | None, columns: Sequence[tuple[str, Any]], windowed: bool
    ) -> None:
        self._analysis, self._windowed = analysis, windowed
        self._names = [name for name, _ in columns]
        self._types = [kind if kind in (str, bytes, int, float) else None for _, kind in columns]
        self._warned = 0

    def process(
        self, element: tuple[str, Sketch], window: Any = beam.DoFn.WindowParam
    ) -> Iterator[Any]:
        group, sketch = element
        labels = group_values(group)
        if self._windowed:
            labels = (iso_time(window.start.micros), iso_time(window.end.micros), *labels)
        if self._analysis is None:
            yield self._row((*labels, sketch.to_bytes()))
            return
        for values in self._analysis.answer(sketch):
            yield self._row((*labels, *values))
        if self._warned < _MOST_WARNINGS:
            for warning in self._analysis.warnings(sketch):
                self._warned += 1
                where = ", ".join(map("{}={}".format, self._names, labels))
                _LOG.warning("%s", f"{warning} ({where})" if where else warning)

    def _row(self, values: Sequence[Any]) -> Any:
        row = dict(zip(self._names, values, strict=True))
        for name, kind, value in zip(self._names, self._types, values, strict=True):
            if kind is not None and type(value) is not kind and value is not None:
                row[name] = _converted(name, value, kind)
        return beam.Row(**row)


def _converted(name: str, value: Any, kind: type) -> Any:
    if kind in (int, float) and isinstance(value, int | float) and kind(value) == value:
        return kind(value)
    raise InputError(
        f"the result column {name!r} should hold {kind.__name__} values, as the input declares, "
        f"but one is {value!r:.60}; do the files or rows disagree on a column's type?"
    )
