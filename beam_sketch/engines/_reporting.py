"""What engines tell the user about a job: its progress, and how many rows were left out."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Iterator
from typing import TextIO

# Work that is over within this time shows no progress.
QUIET_SECONDS = 1.0
_REFRESH_SECONDS = 0.2


@dataclasses.dataclass
class Progress:
    """How far a job has come, for `show_progress`. The engine writes both fields.

    `rows` counts the rows read, and the local engine restarts it for each pass. Threads add to it
    without a lock, as it is only for display. `stage` names the step, and is empty at first.
    """

    rows: int = 0
    stage: str = ""

    def __str__(self) -> str:
        status = f"{self.rows:,} rows" if self.rows else "working"
        return f"{self.stage}: {status}" if self.stage else status


@contextlib.contextmanager
def show_progress(progress: Progress, stream: TextIO | None) -> Iterator[None]:
    """Show a line of progress while the body runs, and erase it afterwards.

    It is shown only in a terminal or a notebook.
    """
    is_notebook = type(stream).__module__.startswith("ipykernel")
    if stream is None or not (is_notebook or stream.isatty()):
        yield
        return
    done = threading.Event()
    start_time = time.monotonic()

    def refresh_until_done() -> None:
        # The width of the line on show, or 0. The next line is padded to this width, to cover it.
        line_width = 0
        while not done.wait(_REFRESH_SECONDS if line_width else QUIET_SECONDS):
            minutes, seconds = divmod(int(time.monotonic() - start_time), 60)
            line = f"{minutes}:{seconds:02} {progress}".ljust(line_width)
            # The cursor goes back, so that a warning writes over the line.
            print(line, end="\r", file=stream, flush=True)
            line_width = len(line)
        if line_width:
            print(" " * line_width, end="\r", file=stream, flush=True)

    thread = threading.Thread(target=refresh_until_done, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@dataclasses.dataclass
class RowCounts:
    """How many rows a job left out."""

    # Rows that lack a value which the question needs.
    missing: int = 0
    # Rows that are malformed in their file, or have a value that cannot be used.
    skipped: int = 0

    def describe(self) -> list[str]:
        """Return a note for each count that is not zero."""
        notes = []
        if self.missing:
            notes.append(f"left out {_format_row_count(self.missing)} with a missing value")
        if self.skipped:
            notes.append(f"skipped {_format_row_count(self.skipped)} that could not be used")
        return notes


def _format_row_count(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"
