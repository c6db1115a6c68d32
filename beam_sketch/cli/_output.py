"""Results onto standard output."""

import io
import sys
from collections.abc import Sequence

from beam_sketch.cli._logs import say
from beam_sketch.io._results import Record, render


def show(rows: Sequence[Record], format: str) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Files are UTF-8 whatever the locale. A table is for this terminal.
        sys.stdout.reconfigure(
            encoding=None if format == "table" else "utf-8", errors="backslashreplace"
        )
    sys.stdout.writelines(render(rows, format, terminal=sys.stdout.isatty()))
    if not rows:
        say("there are no results")
