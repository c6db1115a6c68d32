"""Recognising by their columns which question some results are from, to sort and show them.

That is needed where results arrive without their question, as they do from a file or a pipeline.
"""

import functools
from collections.abc import Collection

from beam_sketch.core._views import View
from beam_sketch.questions.catalog._entries import list_questions


def detect_view(columns: Collection[str], *, wholly: bool = True) -> View:
    """Return the first view of any question that these columns match, or else a neutral one.

    Unless `wholly` is set, the columns may lack those that a view calls optional.
    """
    views = _list_all_views()
    for view in views:
        if view.columns and view.matches(columns, wholly=wholly):
            return view
    # The neutral view formats any column that some question knows as that question does.
    return View(
        rounded=tuple(name for view in views for name in view.rounded),
        sequences=tuple(name for view in views for name in view.sequences),
    )


@functools.cache
def _list_all_views() -> list[View]:
    views = [view for entry in list_questions() for view in entry.load().views]
    return sorted(views, key=lambda view: view.report_position)
