"""TRANSITIONAL: the old names of core/_results.py and plan/_sorting.py."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from beam_sketch.core._results import MapFunction as MapFunction
from beam_sketch.core._results import Record as Record
from beam_sketch.core._results import ResultColumn as ResultColumn
from beam_sketch.core._results import ResultTable
from beam_sketch.core._views import View
from beam_sketch.core._views import choose_view as choose_view
from beam_sketch.plan._sorting import _find_reading_order, sort_results
from beam_sketch.plan._sorting import find_order_by_values as find_order_by_values
from beam_sketch.plan._sorting import make_record_key as make_record_key

_FEW_ROWS = 0


class OldResultTable(ResultTable):
    def __new__(cls, columns: Any, types: Any = None) -> Any:
        return ResultTable(columns, types=types or {})

    def __init__(self, columns: Any, types: Any = None) -> None: ...

    from_records: Any = staticmethod(ResultTable.from_records)
    from_bytes: Any = staticmethod(ResultTable.from_bytes)


class GroupResults(NamedTuple):
    groups: Any
    own: Any

    @classmethod
    def of(cls, pairs: Any) -> Any:
        table = ResultTable.stack_groups([table for _, table in pairs])
        by = zip(*(values for values, _ in pairs), strict=True)
        return cls([table.repeat_per_row(list(column)) for column in by], table)

    @classmethod
    def of_columns(cls, by: Any, table: Any, warned: Any) -> Any:
        return cls([table.repeat_per_row(column) for column in by], table.to_plain())


def in_reading_order(table: Any, view: View, each: Any = map, labels: int = 0) -> Any:
    table = dataclasses.replace(table, view=view, labels=list(table.columns)[:labels])
    return sort_results(table, each)


def reading_order(rows: Any, view: View) -> Any:
    table = ResultTable.from_records(rows, ragged=True).with_view(view)
    order = _find_reading_order(table) if len(rows) > 1 else np.arange(len(rows))
    return order.tolist()
