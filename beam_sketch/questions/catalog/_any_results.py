"""Recognising by their columns which question some results are from, to sort and show them.

That is needed where results arrive without their question, as they do from a file or a pipeline.

A *view* (`core/_views.py`) says how one kind of result is sorted, rounded and drawn, and each
question declares its own. A view *matches* results that have every name in its `columns`. They may
have other columns too, such as those of their window and group, so several views can match.
"""

import functools
from collections.abc import Collection

from beam_sketch.core._views import View
from beam_sketch.questions.catalog._entries import list_questions


def detect_view(columns: Collection[str], *, wholly: bool = True) -> View:
    """Return the view for results with these column names, which are in the results' order.

    The columns of windows and groups come first, and may have any name. So of the views that match,
    the one whose columns start latest wins.

    If none matches, return a *neutral* view, which has no ranking and no chart.

    Args:
      columns: The names of the results' columns.
      wholly: By default the results must have all of a view's columns, as its picture may need
        them. With False they may lack its `optional_columns`, which is enough for sorting.
    """
    views = _list_all_views()
    # A view that names no columns would match any results, so it is passed over.
    matching = [view for view in views if view.columns and view.matches(columns, wholly=wholly)]
    if matching:
        names = list(columns)
        return max(matching, key=lambda view: names.index(view.columns[0]))
    # The neutral view still prints a column as any question would that has one of that name.
    # `rounded` names the columns whose numbers a printed table rounds, and `sequences` those whose
    # lists are events in order, which are printed with arrows.
    return View(
        rounded=tuple(name for view in views for name in view.rounded),
        sequences=tuple(name for view in views for name in view.sequences),
    )


@functools.cache
def _list_all_views() -> list[View]:
    """Return the views of all questions, in the order in which `detect_view` tries them.

    A view's `report_position` is the place of its section in a report. Here it also decides which
    question wins if the views of two match from the same column on, so that the order of the
    imports in `questions/__init__.py` does not.

    Views with the same position stay in the order in which their question declares them. That
    matters where one has only some of another's columns: the fuller one is declared first, or it
    would never be chosen.

    This imports every question.
    """
    views = [view for entry in list_questions() for view in entry.load().views]
    return sorted(views, key=lambda view: view.report_position)
