"""The job graph of plan 1, in which its savepoints resume. One task takes each shard and window.

Flink knows these steps by their place, so no change here may add, drop or reorder an operator.

A parcel is a tile's number with a block or with packed rows. An aggregate gives a list of tiles
with their finished blocks, which has one entry unless windows are to be compared.

The functions through which rows enter and leave the graph of plan 1, and how they are called.
"""

import datetime as dt
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyflink.common import Row
from pyflink.table import DataTypes, Expression, ListView, Table
from pyflink.table.expressions import col, current_watermark, lit
from pyflink.table.udf import AggregateFunction, ScalarFunction, TableFunction, udaf, udtf

from beam_sketch.core._format import pack, unpack
from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import check_names
from beam_sketch.core._times import CALENDAR_UNITS, DAY_MICROS, Calendar
from beam_sketch.engines.flink import _session
from beam_sketch.engines.flink._answers import OLD_SHARDS, Answering
from beam_sketch.engines.flink._inputs import Batches, pandas_function
from beam_sketch.engines.flink._messages import FAULTS, RESULTS
from beam_sketch.engines.flink._outputs import Output
from beam_sketch.engines.flink._rows import Asking, Reading
from beam_sketch.engines.flink._savepoints import plan_of
from beam_sketch.engines.flink._timeline import StreamCalendar
from beam_sketch.plan._comparing import compare_blocks
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import ManyGroups, Question, WindowComparison, copy_with
from beam_sketch.plan.rows._groups import split_by_tile
from beam_sketch.plan.rows._rows import Rows
from beam_sketch.plan.rows._windows import EventWindows, TimeWindows, Window
from beam_sketch.plan.state._blocks import Block, block_from_bytes, build_first_block, merge_blocks
from beam_sketch.plan.state._passes import run_passes_on_one_worker


class _OfRows(ScalarFunction):
    def __init__(self, asking: Asking) -> None:
        self._batches, self._checking = Batches(asking.inputs.columns), asking.checking

    def is_deterministic(self) -> bool:
        """Otherwise the planner calls it again for each use of its result."""
        return False

    def _given(self, series: Sequence[Any]) -> tuple[pa.RecordBatch, Array]:
        """With windows the last is the watermark. Until one comes it is NaT, the lowest number."""
        last = series[-1].to_numpy("datetime64[ms]" if self._checking.watermarked else np.int64)
        return self._batches.batch(series), last.view(np.int64)


class Partials(_OfRows):
    """Puts what each tile and shuffle key needs onto one row of that tile, and NULL on the rest.

    The row's own time then takes it to the right windows.
    """

    def __init__(self, asking: Asking) -> None:
        super().__init__(asking)
        self._question, self._shards = asking.job.question, asking.job.shards or OLD_SHARDS
        self._reading = Reading(asking)

    def open(self, context: Any) -> None:
        self._reading.open(context.get_metric_group)

    def eval(self, *series: Any) -> pd.Series:
        checked = self._reading(*self._given(series))
        carried = np.full(len(checked.batch), None, object)
        if len(checked.rows):
            tiles = checked.rows.tiles
            assert tiles is not None
            # Sorted by tile, the rows of each are side by side, and at least as many as its keys.
            order = np.argsort(tiles, kind="stable")
            carriers, tiles = checked.numbers[order], tiles[order]
            for tile, rows in split_by_tile(checked.rows):
                keyed = self._question.split_by_shuffle_key(rows, self._shards)
                for place, (key, own) in enumerate(keyed, int(tiles.searchsorted(tile))):
                    carried[carriers[place]] = [key.encode(), pack([tile, self._contents(own)])]
        return pd.Series(carried)

    def _contents(self, rows: Rows) -> Any:
        if self._question.later_passes:
            return rows.to_tree()
        return np.frombuffer(build_first_block(self._question, rows, True).to_bytes(), np.uint8)


class Faults(_OfRows):
    """Puts each unusable or late row of a batch, with its cause, onto one of the batch's rows."""

    def eval(self, *series: Any) -> pd.Series:
        checked = self._checking(*self._given(series))
        faults = list(map(list, checked.faults()))
        return pd.Series([*faults, *[None] * (len(checked.batch) - len(faults))], dtype=object)


class Answers(TableFunction):
    """The rows of one of the outputs. `opened` gives None for an aggregate that has no answer."""

    def __init__(
        self, answering: Answering, kind: int, opened: Callable[..., tuple[Window, Block] | None]
    ) -> None:
        self._answering, self._kind, self._opened = answering, kind, opened

    def open(self, context: Any) -> None:
        # Each output has a function of its own, and a group that fails is counted once.
        self._answering.open(context.get_metric_group if self._kind == RESULTS else object)

    def eval(self, key: str, *given: Any) -> Iterator[Row]:
        if (found := self._opened(*given)) is not None:
            table = self._answering.tables(key, *found)[self._kind]
            columns = (column.to_pylist() for column in table.columns)
            yield from itertools.starmap(Row, zip(*columns, strict=True))


def carried_by(
    table: Table, function: Any, kind: Any, arguments: Sequence[Expression], *kept: Expression
) -> Table:
    """The rows on which a function put an array, as `carried`."""
    carried = pandas_function(function, DataTypes.ARRAY(kind))(*arguments).alias("carried")
    return table.select(carried, *kept).where(col("carried").is_not_null)


def rows_from(table: Table, function: Any, arguments: list[str], output: Output) -> Table:
    names = output.names
    numbered = [f"result{place}" for place in range(len(names))]
    rows = lateral(table, udtf(function, result_types=list(output.kinds)), arguments, numbered)
    return rows.select(*(col(own).alias(name) for own, name in zip(numbered, names, strict=True)))


def lateral(table: Table, function: Any, arguments: list[str], results: list[str]) -> Table:
    """In SQL, as a query that selects from the result of `join_lateral` cannot be planned."""
    environment = _session.environment_of(table)
    call = f"{_session.named(environment, function)}(`{'`, `'.join(arguments)}`)"
    return environment.sql_query(
        f"SELECT * FROM {table}, LATERAL TABLE({call}) AS found(`{'`, `'.join(results)}`)"
    )


_EPOCH = dt.datetime(1970, 1, 1)
_MICROSECOND = dt.timedelta(microseconds=1)
# The days of 2000 to 2037. A window of another time that ends between ticks fires at the next.
_RECENT_DAYS = np.arange(10_957, 24_837)


def as_then(table: Any, kind: type, given: Mapping[str, Any]) -> Mapping[str, Any]:
    """A question's arguments, with the defaults that chose the sketches in those savepoints."""
    if kind.__name__ != "Independence" or not isinstance(table, Table):
        return given
    measures = set(check_names("measure", given.get("measure")))
    chosen = given.get("estimator") or given.get("cells") or measures & {"mi", "nmi"}
    if given.get("method") != "one-pass" or "l1" not in measures or chosen:
        return given
    return (
        {**given, "estimator": "marginal"}
        if plan_of(_session.environment_of(table)) == 1
        else given
    )


def held_as_then(question: Question) -> Question:
    """In those savepoints, most questions have a key and a sketch for each group."""
    given = (question.arguments if isinstance(question, ManyGroups) else None) or {}

    def lacks(*options: str) -> bool:
        return not any(given.get(name) for name in options)

    match type(question).__name__:
        case "Summarize":
            together = type(question.empty_sketch).__name__ == "HyperLogLog" and lacks("weight")
        case "OrderedMoments":
            together = given["method"] == "two-pass" and given["count"] != "cases"
            together &= lacks("adjacent", "threshold", "signed", "norms")
        case "SubcubeHeavyHitters":
            together = bool(question.later_passes) and given["exact"] is not False
            together &= lacks("search", "class_field", "memory")
        case "Independence":
            together = bool(question.later_passes) and lacks("bins")
            together &= "joint-l2" not in check_names("measure", given["measure"])
        case _:
            together = question.counts_items
    return question if together else copy_with(question, max_small_group_rows=0)


def tables(asking: Asking, answering: Answering) -> dict[int, Table]:
    """For a stream. Batch mode has no savepoints."""
    job, table, batches = asking.job, asking.table, Batches(asking.inputs.columns)
    environment = _session.environment_of(table)
    for key, value in _session.large_batches(environment).items():
        environment.get_config().set(key, value)
    arguments, time = batches.arguments(), []
    if asking.time is not None:
        watermark = current_watermark(col(asking.time)).cast(DataTypes.TIMESTAMP(3))
        arguments, time = batches.arguments(watermark), [col(asking.time).alias("time")]
    parcels = carried_by(table, Partials(asking), DataTypes.BYTES(), arguments, *time).select(
        col("carried").at(1).cast(DataTypes.STRING()).alias("key"),
        col("carried").at(2).alias("parcel"),
        *[col("time")] * len(time),
    )
    blocks = _aggregated(parcels, job.question, asking.checking.windows)
    columns, opened = ["key", "blocks", *["bound"] * len(time)], functools.partial(_opened, job)
    found = {
        kind: rows_from(blocks, Answers(answering, kind, opened), columns, output)
        for kind, output in answering.outputs.items()
    }
    if FAULTS in found:
        faults = carried_by(table, Faults(asking), DataTypes.STRING(), arguments).select(
            col("carried").at(1).alias("element"),
            col("carried").at(2).alias("msg"),
            lit("").cast(DataTypes.STRING()).alias("stack"),
        )
        found[FAULTS] = environment.sql_query(
            f"SELECT * FROM {faults} UNION ALL SELECT * FROM {found[FAULTS]}"
        )
    return found


class HoldBlock(AggregateFunction):
    """For one pass. The state is the merged block."""

    accumulator_type = DataTypes.ARRAY(DataTypes.BYTES())

    def __init__(self, question: Question) -> None:
        self._question = question

    def create_accumulator(self) -> list[bytes]:
        return [b""]

    def accumulate(self, accumulator: list[bytes], parcel: bytes) -> None:
        tile, held = unpack(parcel)
        more = tile, block_from_bytes(held.data)
        accumulator[0] = self._merged([*_unpacked(accumulator[0]), more])

    def merge(self, accumulator: list[bytes], accumulators: Iterable[list[bytes]]) -> None:
        held = [block for own in (accumulator, *accumulators) for block in _unpacked(own[0])]
        accumulator[0] = self._merged(held)

    def get_value(self, accumulator: list[bytes]) -> bytes:
        return accumulator[0]

    def _merged(self, blocks: Iterable[tuple[int, Block]]) -> bytes:
        """Tiles stay apart only where the answer needs to know which window each is in."""
        question, tiles = self._question, dict[int, Block]()
        for tile, block in blocks:
            tile = tile if isinstance(question, WindowComparison) else 0
            tiles[tile] = tiles[tile].merge(block).compact(question) if tile in tiles else block
        return _packed(tiles)


class HoldRows(AggregateFunction):
    """For several passes. The state is a list of packed rows, which only grows."""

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
        held = [Rows.from_tree(unpack(parcel, arrow=True)[1]) for parcel in accumulator[0]]
        return _packed(
            {0: run_passes_on_one_worker(self._question, held.copy, has_error_output=True)}
            if held
            else {}
        )


class DueTimes(TableFunction):
    """The start of each window that needs a parcel of this time, and the tick that ends it."""

    def __init__(self, calendar: StreamCalendar, windows: int, tick: int) -> None:
        self._calendar, self._windows, self._tick = calendar, windows, tick

    def eval(self, time: dt.datetime) -> Iterator[Row]:
        tiles, clock = self._calendar.tiles, self._calendar.clock
        number = clock.find_number((time - _EPOCH) // _MICROSECOND)
        for _ in range(self._windows):
            due = -(-clock.find_start(number + 1) // self._tick) * self._tick
            yield Row(tiles.find_start(number), _EPOCH + dt.timedelta(microseconds=due))
            # Not simply the next number, as a zone may leave out a whole day.
            number = tiles.find_number(tiles.find_start(number + 1))


def _aggregated(parcels: Table, question: Question, windows: EventWindows | None) -> Table:
    environment = _session.environment_of(parcels)
    function = HoldRows(question) if question.later_passes else HoldBlock(question)
    gather = udaf(
        function, result_type=DataTypes.BYTES(), accumulator_type=function.accumulator_type
    )
    if windows is None:
        return parcels.group_by(col("key")).select(
            col("key"), gather(col("parcel")).alias("blocks")
        )
    # A comparison needs the window before as well, so Flink's window is the two together.
    count = 2 if isinstance(question, WindowComparison) else 1
    name = _session.named(environment, gather)
    if isinstance(windows, StreamCalendar):
        return _by_calendar(parcels, name, windows, count)
    assert isinstance(windows, TimeWindows)
    size = windows.size * count
    kind, lengths = (
        ("TUMBLE", [size]) if size == windows.period else ("HOP", [windows.period, size])
    )
    window = ", ".join(["`time`", *map(_interval, lengths)])
    # In SQL, as the planner fails on a lateral join after one of the Table API's own windows.
    return environment.sql_query(
        f"SELECT `key`, {name}(parcel) AS blocks, {kind}_END({window}) AS bound FROM {parcels} "
        f"GROUP BY `key`, {kind}({window})"
    )


def _by_calendar(parcels: Table, gather: str, calendar: StreamCalendar, count: int) -> Table:
    """SQL has only windows of one length, so each parcel is moved to the end of its own.

    A HOP offers it every later tick, and a filter keeps the right one. A TUMBLE of one tick then
    gathers the parcels, and fires when the watermark passes the calendar window's end.
    """
    environment, clock = _session.environment_of(parcels), calendar.clock
    # The longest step that meets every midnight, and a reach beyond the windows and one step.
    step = int(np.gcd.reduce(Calendar("day", clock.timezone).find_starts(_RECENT_DAYS)))
    tick, reach = (
        _interval(step),
        _interval((count * CALENDAR_UNITS[str(clock.unit)] + 2) * DAY_MICROS),
    )
    kinds = [DataTypes.BIGINT(), DataTypes.TIMESTAMP(3)]
    due = udtf(DueTimes(calendar, count, step), result_types=kinds)
    timed = environment.sql_query(f"SELECT *, CAST(`time` AS TIMESTAMP(3)) AS clock FROM {parcels}")
    placed = lateral(timed, due, ["clock"], ["bound", "due"])
    moved = environment.sql_query(
        "SELECT `key`, parcel, bound, window_time AS moved "
        f"FROM TABLE(HOP(TABLE {placed}, DESCRIPTOR(`time`), {tick}, {reach})) "
        "WHERE window_end = due"
    )
    return environment.sql_query(
        f"SELECT `key`, {gather}(parcel) AS blocks, bound FROM {moved} "
        f"GROUP BY `key`, bound, TUMBLE(moved, {tick})"
    )


def _interval(micros: int) -> str:
    seconds, millis = divmod(micros // 1000, 1000)
    minutes, seconds = divmod(seconds, 60)
    days, minutes = divmod(minutes, 24 * 60)
    clock = f"{minutes // 60}:{minutes % 60}:{seconds}.{millis:03}"
    return f"INTERVAL '{days} {clock}' DAY(6) TO SECOND(3)"


def _packed(blocks: dict[int, Block]) -> bytes:
    return pack([(tile, np.frombuffer(b.to_bytes(), np.uint8)) for tile, b in blocks.items()])


def _unpacked(data: bytes | None) -> Iterator[tuple[int, Block]]:
    return ((tile, block_from_bytes(held.data)) for tile, held in (unpack(data) if data else ()))


def _opened(
    job: Job, data: bytes, time: int | dt.datetime | None = None
) -> tuple[Window, Block] | None:
    """Flink's own windows give their end as a time, and ours their start in microseconds."""
    question, windows, blocks, window = job.question, job.windows, list(_unpacked(data)), None
    if windows is not None and time is not None:
        if isinstance(time, dt.datetime):
            time, _ = windows.find_by_end((time - _EPOCH) // _MICROSECOND)
        window = windows.find_by_start(time)
        if isinstance(question, WindowComparison):
            before = merge_blocks(
                block for tile, block in blocks if windows.tiles.find_start(tile) < time
            )
            after = merge_blocks(
                block for tile, block in blocks if windows.tiles.find_start(tile) >= time
            )
            return window, compare_blocks(question, before, after)
    block = merge_blocks(block for _, block in blocks)
    return None if block is None else (window, block)
