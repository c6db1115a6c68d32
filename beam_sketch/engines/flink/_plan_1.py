"""The job graph of plan 1, which earlier releases built, and in which their savepoints resume.

It stays within the Table API, and one task takes each shard and window. Flink knows these steps by
their place, so no change here may add, drop or reorder an operator.

1. `_BuildParcels` turns each batch into *parcels*. A parcel is the number of a tile, packed with
   either a block or, if there are later passes, the rows themselves.
2. An aggregate gathers the parcels of a shuffle key and window. It gives a packed list of tiles
   with their finished blocks, which has one entry unless windows are compared.
3. `_AnswerBlocks` turns that into the rows of one output.

A pandas function must return one value for each input row. So it puts whatever it has to send onto
some of the rows, which then *carry* it, and NULL on the rest.

Flink's group key is the shuffle key. A window's `bound` is the value by which SQL names it: its end
as a time or, for a calendar window, its start in microseconds.
"""

import datetime as dt
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyflink.common import Row
from pyflink.table import DataTypes, Expression, ListView, Table
from pyflink.table.expressions import col, current_watermark, lit
from pyflink.table.udf import (
    AggregateFunction,
    FunctionContext,
    ScalarFunction,
    TableFunction,
    udaf,
    udtf,
)

from beam_sketch.core._format import pack, unpack
from beam_sketch.core._kernel import Array
from beam_sketch.core._times import CALENDAR_UNITS, DAY_MICROS, Calendar
from beam_sketch.engines.flink import _session
from beam_sketch.engines.flink._answers import PLAN_1_SHARDS, BlockAnswerer
from beam_sketch.engines.flink._inputs import PandasArguments, as_pandas_udf
from beam_sketch.engines.flink._messages import ERRORS, RESULTS
from beam_sketch.engines.flink._rows import ReportingChecker, TableJob
from beam_sketch.engines.flink._windows import StreamCalendar
from beam_sketch.plan._comparing import compare_blocks
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import Question, WindowComparison
from beam_sketch.plan.rows._groups import split_by_tile
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.rows._windows import EventWindows, TimeWindows, Window
from beam_sketch.plan.state._blocks import Block, block_from_bytes, build_first_block, merge_blocks
from beam_sketch.plan.state._passes import run_passes_on_one_worker

_EPOCH = dt.datetime(1970, 1, 1)
_MICROSECOND = dt.timedelta(microseconds=1)
# The days of 2000 to 2037, counted from 1970, whose midnights decide the length of a tick. A window
# of another year that ends between two ticks fires at the later one.
_RECENT_DAYS = np.arange(10_957, 24_837)


def build_tables(table_job: TableJob, answerer: BlockAnswerer) -> dict[int, Table]:
    """Return a table for each of the answerer's outputs. Only a stream comes here."""
    table = table_job.table
    environment = _session.get_environment(table)
    for key, value in _session.choose_batch_settings(environment).items():
        environment.get_config().set(key, value)
    watermark = None
    time_columns = []
    if table_job.time_attribute is not None:
        watermark = current_watermark(col(table_job.time_attribute)).cast(DataTypes.TIMESTAMP(3))
        time_columns = [col(table_job.time_attribute).alias("time")]
    arguments = PandasArguments(table_job.inputs.columns).list_expressions(watermark)

    carriers = _select_carriers(
        table, _BuildParcels(table_job), DataTypes.BYTES(), arguments, time_columns
    )
    # A carrier's array is [shuffle key, parcel], and SQL counts from 1.
    parcel_columns = [
        col("carried").at(1).cast(DataTypes.STRING()).alias("key"),
        col("carried").at(2).alias("parcel"),
    ]
    block_columns = ["key", "blocks"]
    if time_columns:
        parcel_columns.append(col("time"))
        block_columns.append("bound")
    blocks = _aggregate_parcels(
        carriers.select(*parcel_columns), table_job.job.question, table_job.checker.windows
    )
    tables = {
        kind: _select_answers(blocks, block_columns, answerer, kind) for kind in answerer.outputs
    }
    if ERRORS in tables:
        carriers = _select_carriers(table, _ListErrors(table_job), DataTypes.STRING(), arguments)
        # Here the array is [row as text, cause].
        row_errors = carriers.select(
            col("carried").at(1).alias("element"),
            col("carried").at(2).alias("msg"),
            lit("").cast(DataTypes.STRING()).alias("stack"),
        )
        tables[ERRORS] = environment.sql_query(
            f"SELECT * FROM {row_errors} UNION ALL SELECT * FROM {tables[ERRORS]}"
        )
    return tables


def _select_carriers(
    table: Table,
    function: ScalarFunction,
    element_type: Any,
    arguments: Sequence[Expression],
    other_columns: Sequence[Expression] = (),
) -> Table:
    """Return the rows on which a pandas function put an array, with that array as `carried`."""
    carried = as_pandas_udf(function, DataTypes.ARRAY(element_type))(*arguments).alias("carried")
    return table.select(carried, *other_columns).where(col("carried").is_not_null)


def _select_answers(
    blocks: Table, block_columns: list[str], answerer: BlockAnswerer, kind: int
) -> Table:
    """Return the table of one output, from the table of aggregated blocks."""
    output = answerer.outputs[kind]
    function = udtf(_AnswerBlocks(answerer, kind), result_types=list(output.sql_types))
    aliases = [f"result{index}" for index in range(len(output.names))]
    joined = _join_lateral(blocks, function, block_columns, aliases)
    return joined.select(
        *(col(alias).alias(name) for alias, name in zip(aliases, output.names, strict=True))
    )


def _join_lateral(table: Table, function: Any, arguments: list[str], results: list[str]) -> Table:
    """Join a table function in SQL, as a selection from `Table.join_lateral` cannot be planned."""
    environment = _session.get_environment(table)
    call = f"{_session.register_function(environment, function)}(`{'`, `'.join(arguments)}`)"
    return environment.sql_query(
        f"SELECT * FROM {table}, LATERAL TABLE({call}) AS found(`{'`, `'.join(results)}`)"
    )


class _BatchFunction(ScalarFunction):
    """A pandas function of a batch's columns, and of the watermark if there are windows."""

    def __init__(self, table_job: TableJob) -> None:
        self._arguments = PandasArguments(table_job.inputs.columns)
        self._checker = table_job.checker

    def is_deterministic(self) -> bool:
        """Say no, or the planner would call the function again for each use of its result."""
        return False

    def _decode(self, arguments: Sequence[Any]) -> tuple[pa.RecordBatch, Array]:
        """Return the batch and each row's watermark in milliseconds.

        Before the first watermark that is NaT, the lowest number. Without windows the last argument
        is only a filler, and the numbers are not used.
        """
        dtype = "datetime64[ms]" if self._checker.has_watermark else np.int64
        return self._arguments.to_batch(arguments), arguments[-1].to_numpy(dtype).view(np.int64)


class _BuildParcels(_BatchFunction):
    """Puts the parcel of each tile and shuffle key, with that key, onto one row of the tile.

    The row's own time then takes the parcel to the right windows.
    """

    def __init__(self, table_job: TableJob) -> None:
        super().__init__(table_job)
        self._question = table_job.job.question
        self._shards = table_job.job.shards or PLAN_1_SHARDS
        self._reporting_checker = ReportingChecker(table_job)

    def open(self, context: FunctionContext) -> None:
        self._reporting_checker.open(context.get_metric_group)

    def eval(self, *arguments: Any) -> pd.Series:
        checked = self._reporting_checker.check(*self._decode(arguments))
        carried = np.full(len(checked.batch), None, object)
        if len(checked.rows):
            assert checked.rows.tiles is not None
            # Sorted by tile, the rows of each tile are side by side. A tile has at least as many
            # rows as shuffle keys, so each parcel finds a carrier of its own.
            order = np.argsort(checked.rows.tiles, kind="stable")
            carrier_indices = checked.row_indices[order]
            sorted_tiles = checked.rows.tiles[order]
            for tile, rows in split_by_tile(checked.rows):
                rows_by_key = self._question.split_by_shuffle_key(rows, self._shards)
                tile_start = int(sorted_tiles.searchsorted(tile))
                for index, (key, key_rows) in enumerate(rows_by_key, tile_start):
                    parcel = pack([tile, self._encode_contents(key_rows)])
                    carried[carrier_indices[index]] = [key.encode(), parcel]
        return pd.Series(carried)

    def _encode_contents(self, rows: Rows) -> Any:
        """Return what a parcel holds besides its tile, in a form that `pack` takes."""
        if self._question.later_passes:
            return rows.to_tree()
        return np.frombuffer(
            build_first_block(self._question, rows, has_error_output=True).to_bytes(), np.uint8
        )


class _ListErrors(_BatchFunction):
    """Puts each unusable or late row of a batch, with its cause, onto one of the batch's rows."""

    def eval(self, *arguments: Any) -> pd.Series:
        checked = self._checker.check(*self._decode(arguments))
        errors = list(map(list, checked.list_errors()))
        padding = [None] * (len(checked.batch) - len(errors))
        return pd.Series([*errors, *padding], dtype=object)


def _aggregate_parcels(parcels: Table, question: Question, windows: EventWindows | None) -> Table:
    """Return a table of `key`, `blocks` and, with windows, the `bound` that names each window."""
    environment = _session.get_environment(parcels)
    function = _CollectRows(question) if question.later_passes else _MergeBlocks(question)
    aggregate = udaf(
        function, result_type=DataTypes.BYTES(), accumulator_type=function.accumulator_type
    )
    if windows is None:
        return parcels.group_by(col("key")).select(
            col("key"), aggregate(col("parcel")).alias("blocks")
        )
    # A comparison needs the window before as well, so Flink's window is the two together.
    window_count = 2 if question.compares_windows else 1
    aggregate_name = _session.register_function(environment, aggregate)
    if isinstance(windows, StreamCalendar):
        return _aggregate_by_calendar(parcels, aggregate_name, windows, window_count)
    assert isinstance(windows, TimeWindows)
    size = windows.size * window_count
    if size == windows.period:
        grouping = "TUMBLE"
        arguments = f"`time`, {_format_interval(size)}"
    else:
        grouping = "HOP"
        arguments = f"`time`, {_format_interval(windows.period)}, {_format_interval(size)}"
    # In SQL, as the planner fails on a lateral join after one of the Table API's own windows.
    return environment.sql_query(
        f"SELECT `key`, {aggregate_name}(parcel) AS blocks, {grouping}_END({arguments}) AS bound "
        f"FROM {parcels} GROUP BY `key`, {grouping}({arguments})"
    )


def _aggregate_by_calendar(
    parcels: Table, aggregate_name: str, calendar: StreamCalendar, window_count: int
) -> Table:
    """Aggregate by calendar windows, although SQL has only windows of one length.

    Time is cut into *ticks*, and each parcel is moved to the tick that ends its window. A HOP
    offers it every later tick, and a filter keeps the right one. A TUMBLE of one tick then gathers
    the parcels, and fires when the watermark passes the calendar window's end.
    """
    environment = _session.get_environment(parcels)
    clock = calendar.clock
    # A tick is the longest step that meets every midnight: a day in UTC, or 30 minutes at +05:30.
    tick_micros = int(np.gcd.reduce(Calendar("day", clock.timezone).find_starts(_RECENT_DAYS)))
    tick = _format_interval(tick_micros)
    # The HOP must reach beyond the windows and one more tick. `CALENDAR_UNITS` has the most days of
    # each unit. Of the 2 days, one covers that tick and the other is a margin.
    reach = _format_interval((window_count * CALENDAR_UNITS[str(clock.unit)] + 2) * DAY_MICROS)
    find_due_times = udtf(
        _FindDueTimes(calendar, window_count, tick_micros),
        result_types=[DataTypes.BIGINT(), DataTypes.TIMESTAMP(3)],
    )
    timed = environment.sql_query(f"SELECT *, CAST(`time` AS TIMESTAMP(3)) AS clock FROM {parcels}")
    placed = _join_lateral(timed, find_due_times, ["clock"], ["bound", "due"])
    moved = environment.sql_query(
        "SELECT `key`, parcel, bound, window_time AS moved "
        f"FROM TABLE(HOP(TABLE {placed}, DESCRIPTOR(`time`), {tick}, {reach})) "
        "WHERE window_end = due"
    )
    return environment.sql_query(
        f"SELECT `key`, {aggregate_name}(parcel) AS blocks, bound FROM {moved} "
        f"GROUP BY `key`, bound, TUMBLE(moved, {tick})"
    )


def _format_interval(micros: int) -> str:
    seconds, millis = divmod(micros // 1000, 1000)
    minutes, seconds = divmod(seconds, 60)
    days, minutes = divmod(minutes, 24 * 60)
    clock = f"{minutes // 60}:{minutes % 60}:{seconds}.{millis:03}"
    return f"INTERVAL '{days} {clock}' DAY(6) TO SECOND(3)"


class _FindDueTimes(TableFunction):
    """Gives the `bound` and the `due` time of each calendar window that needs a parcel.

    Those are the parcel's own window and, in a comparison, the next. `due` is the window's end on
    the watermark's clock, rounded up to a whole tick.
    """

    def __init__(self, calendar: StreamCalendar, window_count: int, tick_micros: int) -> None:
        self._calendar = calendar
        self._window_count = window_count
        self._tick_micros = tick_micros

    def eval(self, time: dt.datetime) -> Iterator[Row]:
        tiles = self._calendar.tiles
        clock = self._calendar.clock
        number = clock.find_number((time - _EPOCH) // _MICROSECOND)
        for _ in range(self._window_count):
            end = clock.find_start(number + 1)
            due = end + (-end) % self._tick_micros  # Rounded up to a whole tick.
            yield Row(tiles.find_start(number), _EPOCH + dt.timedelta(microseconds=due))
            # This is not simply the next number, as a zone may leave out a whole day.
            number = tiles.find_number(tiles.find_start(number + 1))


class _MergeBlocks(AggregateFunction):
    """The aggregate for one pass. Its accumulator is a list of one item: the packed blocks."""

    accumulator_type = DataTypes.ARRAY(DataTypes.BYTES())

    def __init__(self, question: Question) -> None:
        self._question = question

    def create_accumulator(self) -> list[bytes]:
        return [b""]

    def accumulate(self, accumulator: list[bytes], parcel: bytes) -> None:
        tile, contents = unpack(parcel)
        block = block_from_bytes(contents.data)
        accumulator[0] = self._merge_and_pack([*_unpack_blocks(accumulator[0]), (tile, block)])

    def merge(self, accumulator: list[bytes], accumulators: Iterable[list[bytes]]) -> None:
        tile_blocks = []
        for other in (accumulator, *accumulators):
            tile_blocks += _unpack_blocks(other[0])
        accumulator[0] = self._merge_and_pack(tile_blocks)

    def get_value(self, accumulator: list[bytes]) -> bytes:
        return accumulator[0]

    def _merge_and_pack(self, tile_blocks: Iterable[tuple[int, Block]]) -> bytes:
        """Merge blocks. Tiles stay apart only where a comparison must know each one's window."""
        merged: dict[int, Block] = {}
        for tile, block in tile_blocks:
            if not self._question.compares_windows:
                tile = 0
            if tile in merged:
                block = merged[tile].merge(block).compact(self._question)
            merged[tile] = block
        return _pack_blocks(merged)


class _CollectRows(AggregateFunction):
    """The aggregate for several passes. Its accumulator is a list of parcels, which only grows."""

    accumulator_type = DataTypes.ROW(
        [DataTypes.FIELD("parcels", DataTypes.LIST_VIEW(DataTypes.BYTES()))]
    )

    def __init__(self, question: Question) -> None:
        self._question = question

    def create_accumulator(self) -> Row:
        return Row(ListView())

    def accumulate(self, accumulator: Row, parcel: bytes) -> None:
        accumulator[0].add(parcel)

    def merge(self, accumulator: Row, accumulators: Iterable[Row]) -> None:
        for other in accumulators:
            accumulator[0].add_all(list(other[0]))

    def get_value(self, accumulator: Row) -> bytes:
        batches = [Rows.from_tree(unpack(parcel, arrow=True)[1]) for parcel in accumulator[0]]
        if not batches:
            return _pack_blocks({})
        block = run_passes_on_one_worker(self._question, batches.copy, has_error_output=True)
        # The block is of the whole window, so its tile's number does not matter.
        return _pack_blocks({0: block})


def _pack_blocks(blocks: dict[int, Block]) -> bytes:
    """Serialize blocks as a list of pairs, each of a tile's number and its block."""
    return pack(
        [(tile, np.frombuffer(block.to_bytes(), np.uint8)) for tile, block in blocks.items()]
    )


def _unpack_blocks(data: bytes | None) -> list[tuple[int, Block]]:
    """Undo `_pack_blocks`. Empty bytes and None stand for no blocks."""
    if not data:
        return []
    return [(tile, block_from_bytes(contents.data)) for tile, contents in unpack(data)]


class _AnswerBlocks(TableFunction):
    """Gives the rows of one output for the aggregate of a shuffle key and window."""

    def __init__(self, answerer: BlockAnswerer, kind: int) -> None:
        self._answerer = answerer
        self._kind = kind

    def open(self, context: FunctionContext) -> None:
        # Each output has a function of its own, and a group that fails must be counted once.
        self._answerer.open(context.get_metric_group if self._kind == RESULTS else None)

    def eval(self, key: str, data: bytes, bound: int | dt.datetime | None = None) -> Iterator[Row]:
        window, block = _finish_window(self._answerer.job, _unpack_blocks(data), bound)
        if block is not None:
            table = self._answerer.answer(key, window, block)[self._kind]
            columns = (column.to_pylist() for column in table.columns)
            yield from itertools.starmap(Row, zip(*columns, strict=True))


def _finish_window(
    job: Job, tile_blocks: list[tuple[int, Block]], bound: int | dt.datetime | None
) -> tuple[Window, Block | None]:
    """Return the window that `bound` names, and its finished block if it has one.

    Flink's own windows give their end as a time, and calendar windows their start in microseconds.
    """
    windows = job.windows
    if windows is None or bound is None:
        return None, merge_blocks(block for _, block in tile_blocks)
    if isinstance(bound, dt.datetime):
        start, _ = windows.find_by_end((bound - _EPOCH) // _MICROSECOND)
    else:
        start = bound
    window = windows.find_by_start(start)
    if not isinstance(job.question, WindowComparison):
        return window, merge_blocks(block for _, block in tile_blocks)
    find_start = windows.tiles.find_start
    before = merge_blocks(block for tile, block in tile_blocks if find_start(tile) < start)
    after = merge_blocks(block for tile, block in tile_blocks if find_start(tile) >= start)
    return window, compare_blocks(job.question, before, after)
