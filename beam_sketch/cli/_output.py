"""Results onto standard output."""

import sys
from collections.abc import Sequence

from beam_sketch.cli._logs import say
from beam_sketch.engines.local._threads import Threads
from beam_sketch.plan._results import OldResultTable, convert_to_arrow_if_plain, replace_unions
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
        _write_parquet(OldResultTable.from_records(rows))
        return
    prepare_stdout(format)
    sys.stdout.writelines(render(rows, format, style, terminal=sys.stdout.isatty()))
    if not rows:
        say("there are no results")


def print_results(table: OldResultTable, format: str, style: Style) -> None:
    """Many rows of data are written from their columns, on all cores."""
    if format == "parquet":
        _write_parquet(table)
        return
    many = len(table) > _FEW_ROWS and hasattr(sys.stdout, "buffer")
    if not many or format == "table" or sys.stdout.isatty():
        show(list(table.iter_records()), format, style)
        return
    lines = json_lines if format == "jsonl" else csv_lines

    def text(piece: OldResultTable) -> memoryview:
        return lines(
            {name: convert_to_arrow_if_plain(column) for name, column in piece.columns.items()}
        )

    prepare_stdout(format)
    sys.stdout.flush()
    if format == "csv":
        sys.stdout.buffer.write(csv_line(table.columns).encode(errors="backslashreplace"))
    with Threads() as threads:
        sys.stdout.buffer.writelines(threads.map(text, table.split(_ROWS_AT_ONCE)))


def _write_parquet(table: OldResultTable) -> None:
    import pyarrow.parquet as pq

    prepare_stdout("parquet")
    pq.write_table(replace_unions(table.to_declared_arrow()), sys.stdout.buffer)
    sys.stdout.buffer.flush()
