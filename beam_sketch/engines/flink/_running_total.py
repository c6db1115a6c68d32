"""The operator of a stream without windows.

The fewest changes that turn the rows that were sent into those of the latest answer.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyflink.common import Row, RowKind
from pyflink.datastream import KeyedProcessFunction

from beam_sketch.core._kernel import Array
from beam_sketch.engines.flink._answers import Answering
from beam_sketch.engines.flink._messages import (
    opened,
    table_from_bytes,
    table_messages,
    table_to_bytes,
)
from beam_sketch.engines.flink._shelves import KeyedState, Shelves
from beam_sketch.engines.flink._timeline import END_OF_TIME
from beam_sketch.plan._relay import Collect, Kind
from beam_sketch.plan.rows._rows import rows_from_bytes
from beam_sketch.plan.state._blocks import Block, block_from_bytes
from beam_sketch.plan.state._passes import run_passes_on_one_worker


def changes(sent: pa.Table, latest: pa.Table, key: Sequence[str] | None) -> tuple[pa.Table, Array]:
    """Rows, and the `RowKind` of each. Deletions come first, and an update's two rows adjoin."""
    both = pa.concat_tables([sent, latest])
    is_new = np.arange(len(both)) >= len(sent)
    codes = _codes(both)
    firsts = np.unique(codes, return_index=True)[1]
    gained = np.bincount(codes, 2 * is_new - 1, len(firsts)).astype(np.int64)
    if key is not None:
        # A row that is asked for twice is there once.
        gained = np.isin(codes[firsts], codes[is_new]) * 1 - np.isin(codes[firsts], codes[~is_new])
    rows, adds = np.repeat(firsts, abs(gained)), np.repeat(gained > 0, abs(gained))
    changed = both.take(rows)
    names = np.arange(len(rows)) if key is None else _codes(changed.select(list(key)), len(rows))
    is_update = np.isin(names, np.intersect1d(names[adds], names[~adds]))
    kinds = np.select(
        [is_update & adds, is_update, adds],
        [RowKind.UPDATE_AFTER.value, RowKind.UPDATE_BEFORE.value, RowKind.INSERT.value],
        RowKind.DELETE.value,
    )
    order = np.lexsort((adds, np.where(is_update, names, rows), np.where(is_update, 1, 2 * adds)))
    return changed.take(order), kinds[order]


def _codes(table: pa.Table, count: int | None = None) -> Array:
    """Numbers from 0 up, equal where the rows are. A table of no columns needs `count`."""
    codes = np.zeros(len(table) if count is None else count, np.int64)
    for column in table.columns:
        values = column.combine_chunks()
        if pa.types.is_list(values.type):
            values = pa.array(map(repr, values.to_pylist()), pa.large_string())
        own = pc.dictionary_encode(values, null_encoding="encode")
        joint = codes * len(own.dictionary) + own.indices.to_numpy()
        codes = np.unique(joint, return_inverse=True)[1]
    return codes


_UPDATE_MILLIS = 1000
# The tags of the messages that have come, and of the tables that were sent.
_GIVEN, _SENT = 0, 1


class RunningTotal(KeyedProcessFunction):
    """Sends what has changed in the answer for all rows so far."""

    def __init__(self, stage: Collect, answering: Answering) -> None:
        self._stage, self._answering = stage, answering

    def open(self, context: Any) -> None:
        self._state = KeyedState(context)
        self._answering.open(context.get_metrics_group)

    def process_element(self, value: bytes, context: Any) -> Iterable[Row]:
        (kind, _, _, data), shelves = opened(value), Shelves(self._state)
        timers = context.timer_service()
        if not shelves.tags:
            # Timers of the clock do not fire once the input has ended.
            timers.register_event_time_timer(END_OF_TIME)
        if not shelves.notes.get("changed"):
            timers.register_processing_time_timer(timers.current_processing_time() + _UPDATE_MILLIS)
        shelves.notes["changed"] = True
        shelves.add(_GIVEN, kind, data)
        if kind == Kind.BLOCK:
            shelves.fold(_GIVEN, kind, self._stage.fold)
        shelves.save()
        return ()

    def on_timer(self, timestamp: int, context: Any) -> Iterator[Row]:
        key, shelves = context.get_current_key(), Shelves(self._state)
        if not shelves.notes.pop("changed", False):
            return
        tables = self._answering.tables(key, None, self._block(shelves))
        sent = {kind: list(map(table_from_bytes, shelves.read(_SENT, kind))) for kind in tables}
        shelves.drop([_SENT])
        for kind, table in tables.items():
            shelves.add(_SENT, kind, table_to_bytes(table))
        shelves.save()
        for kind, table in tables.items():
            output = self._answering.outputs[kind]
            rows, kinds = changes(next(iter(sent[kind]), table.slice(0, 0)), table, output.key)
            if output.updates:
                yield from table_messages(kind, rows, kinds)
            else:
                yield from table_messages(kind, rows.filter(kinds == RowKind.INSERT.value))

    def _block(self, shelves: Shelves) -> Block:
        question = self._stage.question
        if not question.later_passes:
            return block_from_bytes(self._stage.fold(shelves.read(_GIVEN, Kind.BLOCK)))
        return run_passes_on_one_worker(
            question,
            lambda: map(rows_from_bytes, shelves.read(_GIVEN, Kind.ROWS)),
            has_error_output=True,
        )
