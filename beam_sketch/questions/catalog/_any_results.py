"""Telling by their columns which question some results are from."""

import functools
from collections.abc import Collection, Iterable

from beam_sketch.core._views import View
from beam_sketch.plan._results import Record, reading_order
from beam_sketch.questions.catalog._entries import list_questions


def detect_view(columns: Collection[str], *, wholly: bool = True) -> View:
    """The view of results that may be any question's."""
    views = _all_views()
    for view in views:
        if view.columns and view.matches(columns, wholly=wholly):
            return view
    return View(
        rounded=tuple(name for view in views for name in view.rounded),
        sequences=tuple(name for view in views for name in view.sequences),
    )


def sort_any_records(records: Iterable[Record]) -> tuple[list[Record], View]:
    """Results that may be any question's in reading order, and their view."""
    rows = list(records)
    in_all = set(rows[0]).intersection(*rows) if rows else set()
    view = detect_view(in_all, wholly=False)
    return [rows[row] for row in reading_order(rows, view)], view


@functools.cache
def _all_views() -> list[View]:
    views = [view for entry in list_questions() for view in entry.load().views]
    return sorted(views, key=lambda view: view.report_position)
