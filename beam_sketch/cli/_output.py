"""Printing results on standard output."""

import sys

from beam_sketch.cli._logs import say
from beam_sketch.core._results import ResultTable, replace_unions
from beam_sketch.engines.local._threads import Threads
from beam_sketch.writers._results import BATCH_ROWS, encode_lines, format_results, prepare_stdout


def print_results(table: ResultTable, format: str) -> None:
    """Print a table in a format that `--format` takes."""
    prepare_stdout(format)
    if format == "parquet":
        _print_parquet(table)
        return
    terminal = sys.stdout.isatty()
    if format == "table" or len(table) <= BATCH_ROWS or not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(format_results(table, format, terminal=terminal))
    else:
        # Many rows are formatted on all cores, and are never held as one text.
        sys.stdout.flush()
        with Threads() as threads:
            lines = encode_lines(table, format, terminal=terminal, map_function=threads.map)
            sys.stdout.buffer.writelines(lines)
    if not len(table):
        say("there are no results")


def _print_parquet(table: ResultTable) -> None:
    """Write the table as Parquet. That has no unions, so columns of mixed types become text."""
    import pyarrow.parquet as pq

    pq.write_table(replace_unions(table.to_declared_arrow()), sys.stdout.buffer)
    sys.stdout.buffer.flush()
