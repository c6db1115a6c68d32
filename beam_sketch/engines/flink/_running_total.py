"""The operator of a stream without windows, which keeps one answer for all rows up to date.

About once a second it answers again, and sends the fewest changes that turn the rows that it has
sent into those of the new answer.

The messages and their store are those of `_messages.py`. A key's note "changed" says that messages
have come since its last answer, and so that a timer is set.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyflink.common import Row, RowKind
from pyflink.datastream import KeyedProcessFunction, RuntimeContext

from beam_sketch.core._kernel import Array
from beam_sketch.engines.flink._answers import BlockAnswerer
from beam_sketch.engines.flink._messages import (
    KeyedState,
    MessageBuffers,
    decode_payload,
    table_from_bytes,
    table_to_bytes,
    table_to_messages,
)
from beam_sketch.engines.flink._windows import END_OF_TIME
from beam_sketch.plan._question import Question, copy_with
from beam_sketch.plan._relay import Collect, Kind
from beam_sketch.plan.rows._rows import Rows, rows_from_bytes
from beam_sketch.plan.state._blocks import Block, block_from_bytes
from beam_sketch.plan.state._passes import run_passes_on_one_worker

_UPDATE_MILLIS = 1000
# The tags under which the operator stores the messages that have come, and the tables it last sent.
_RECEIVED = 0
_SENT = 1


def adapt_to_running_total(question: Question) -> Question:
    """Return the question as a running total asks it.

    Unless it answers small groups from their rows, each group gets a sketch from its first row.
    Otherwise each update would sketch every small group of its shard again.
    """
    if question.can_answer_small_groups:
        return question
    return copy_with(question, max_small_group_rows=0)


class RunningTotalOperator(KeyedProcessFunction):
    """Stores the blocks or rows of a shuffle key, and sends what has changed in their answer."""

    def __init__(self, stage: Collect, answerer: BlockAnswerer) -> None:
        self._stage = stage
        self._answerer = answerer

    def open(self, context: RuntimeContext) -> None:
        self._state = KeyedState(context)
        self._answerer.open(context.get_metrics_group)

    def process_element(self, value: bytes, context: Any) -> Iterable[Row]:
        """Store a message, and see that an update is due. `value` is the payload alone."""
        kind, _, _, data = decode_payload(value)
        buffers = MessageBuffers(self._state)
        timers = context.timer_service()
        if not buffers.tags:
            # Processing-time timers do not fire once the input has ended.
            timers.register_event_time_timer(END_OF_TIME)
        if not buffers.notes.get("changed"):
            timers.register_processing_time_timer(timers.current_processing_time() + _UPDATE_MILLIS)
        buffers.notes["changed"] = True
        buffers.add(_RECEIVED, kind, data)
        if kind == Kind.BLOCK:
            buffers.fold_if_due(_RECEIVED, kind, self._stage.fold)
        buffers.save()
        return ()

    def on_timer(self, timestamp: int, context: Any) -> Iterator[Row]:
        """Answer again if messages have come, and send the changes to each output table."""
        buffers = MessageBuffers(self._state)
        if not buffers.notes.pop("changed", False):
            return
        # None stands for the window of a job that has no windows.
        tables = self._answerer.answer(context.get_current_key(), None, self._build_block(buffers))
        sent_tables = {}
        for kind, table in tables.items():
            data = next(buffers.read(_SENT, kind), None)
            sent_tables[kind] = table.slice(0, 0) if data is None else table_from_bytes(data)
        buffers.drop([_SENT])
        for kind, table in tables.items():
            buffers.add(_SENT, kind, table_to_bytes(table))
        buffers.save()
        for kind, table in tables.items():
            output = self._answerer.outputs[kind]
            rows, row_kinds = find_changes(sent_tables[kind], table, output.key)
            if output.has_updates:
                yield from table_to_messages(kind, rows, row_kinds)
            else:
                # The table of errors takes nothing back, so it gets only the rows that are new.
                yield from table_to_messages(kind, rows.filter(row_kinds == RowKind.INSERT.value))

    def _build_block(self, buffers: MessageBuffers) -> Block:
        """Return the finished block of all that has come so far."""
        question = self._stage.question
        if not question.later_passes:
            return block_from_bytes(self._stage.fold(buffers.read(_RECEIVED, Kind.BLOCK)))

        def read_rows() -> Iterator[Rows]:
            return map(rows_from_bytes, buffers.read(_RECEIVED, Kind.ROWS))

        return run_passes_on_one_worker(question, read_rows, has_error_output=True)


def find_changes(
    sent: pa.Table, latest: pa.Table, key: Sequence[str] | None
) -> tuple[pa.Table, Array]:
    """Return the rows that turn `sent` into `latest`, and the `RowKind` number of each.

    A removed row and an added row that agree in the columns of `key` make an update. Deletions come
    first, then updates with their two rows side by side, and then inserts.

    With None for `key`, rows may repeat, and there are only deletions and inserts. An empty `key`
    says that the table has at most one row.

    With the key `item`, going from (a, 1), (b, 2) to (b, 3), (c, 4) gives DELETE (a, 1),
    UPDATE_BEFORE (b, 2), UPDATE_AFTER (b, 3) and INSERT (c, 4).
    """
    all_rows = pa.concat_tables([sent, latest])
    is_latest = np.arange(len(all_rows)) >= len(sent)
    codes = _number_distinct_rows(all_rows, len(all_rows))
    distinct_codes, first_indices = np.unique(codes, return_index=True)
    # For each distinct row, how many more copies of it `latest` has than `sent`.
    if key is None:
        signs = np.where(is_latest, 1, -1)
        net_copies = np.bincount(codes, signs, len(distinct_codes)).astype(np.int64)
    else:
        # A table with a key has a row once, even if it is asked for twice.
        in_latest = np.isin(distinct_codes, codes[is_latest]).astype(np.int64)
        net_copies = in_latest - np.isin(distinct_codes, codes[~is_latest])
    row_indices = np.repeat(first_indices, abs(net_copies))
    is_added = np.repeat(net_copies > 0, abs(net_copies))
    changed = all_rows.take(row_indices)

    if key is None:
        key_codes = np.arange(len(changed))
    else:
        key_codes = _number_distinct_rows(changed.select(list(key)), len(row_indices))
    is_update = np.isin(key_codes, np.intersect1d(key_codes[is_added], key_codes[~is_added]))
    row_kinds = np.select(
        [is_update & is_added, is_update, is_added],
        [RowKind.UPDATE_AFTER.value, RowKind.UPDATE_BEFORE.value, RowKind.INSERT.value],
        RowKind.DELETE.value,
    )
    # Deletions are section 0, updates 1 and inserts 2.
    section = np.select([is_update, is_added], [1, 2], 0)
    # The last array sorts first: by section, then by key or place, and old before new.
    order = np.lexsort((is_added, np.where(is_update, key_codes, row_indices), section))
    return changed.take(order), row_kinds[order]


def _number_distinct_rows(table: pa.Table, row_count: int) -> Array:
    """Number the rows from 0 up, with equal numbers for equal rows.

    The count is passed in because a table of no columns may not know its own.
    """
    codes = np.zeros(row_count, np.int64)
    for column in table.columns:
        values = column.combine_chunks()
        # Arrow cannot dictionary-encode lists.
        if pa.types.is_list(values.type):
            values = pa.array(map(repr, values.to_pylist()), pa.large_string())
        encoded = pc.dictionary_encode(values, null_encoding="encode")
        joint_codes = codes * len(encoded.dictionary) + encoded.indices.to_numpy()
        # Numbering afresh after each column keeps the product above from overflowing.
        codes = np.unique(joint_codes, return_inverse=True)[1]
    return codes
