"""Results onto standard output."""

import sys
from collections.abc import Sequence

from beam_sketch.cli._logs import say
from beam_sketch.io._results import Record, prepare_stdout, render


def show(rows: Sequence[Record], format: str) -> None:
    prepare_stdout(format)
    sys.stdout.writelines(render(rows, format, terminal=sys.stdout.isatty()))
    if not rows:
        say("there are no results")
