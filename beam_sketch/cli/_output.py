"""Results onto standard output."""

import sys
from collections.abc import Sequence

from beam_sketch.cli._logs import say
from beam_sketch.engines.local._threads import Threads
from beam_sketch.plan._results import ResultTable, in_arrow, without_unions
from beam_sketch.writers._results import (
    Record,
    Style,
    csv_line,
    csv_lines,
    json_lines,
    prepare_stdout,
    render,
)

_FEW_ROWS = 5000
_ROWS_AT_ONCE = 8192


def show(rows: Sequence[Record], format: str, style: Style) -> None:
    if format == "parquet":
        _write_parquet(ResultTable.of_records(rows))
        return
    prepare_stdout(format)
    sys.stdout.writelines(render(rows, format, style, terminal=sys.stdout.isatty()))
    if not rows:
        say("there are no results")


def show_table(table: ResultTable, format: str, style: Style) -> None:
    """Many rows of data are written from their columns, on all cores."""
    if format == "parquet":
        _write_parquet(table)
        return
    many = len(table) > _FEW_ROWS and hasattr(sys.stdout, "buffer")
    if not many or format == "table" or sys.stdout.isatty():
        show(list(table.records()), format, style)
        return
    lines = json_lines if format == "jsonl" else csv_lines

    def text(piece: ResultTable) -> memoryview:
        return lines({name: in_arrow(column) for name, column in piece.columns.items()})

    prepare_stdout(format)
    sys.stdout.flush()
    if format == "csv":
        sys.stdout.buffer.write(csv_line(table.columns).encode(errors="backslashreplace"))
    with Threads() as threads:
        sys.stdout.buffer.writelines(threads.map(text, table.cut(_ROWS_AT_ONCE)))


def _write_parquet(table: ResultTable) -> None:
    import pyarrow.parquet as pq

    prepare_stdout("parquet")
    pq.write_table(without_unions(table.to_arrow()), sys.stdout.buffer)
    sys.stdout.buffer.flush()
