"""A line that shows long work going on, in a terminal or a notebook.

How many rows were left out, and why.
"""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Iterator
from typing import TextIO

QUIET_SECONDS = 1.0
_REFRESH_SECONDS = 0.2


@dataclasses.dataclass
class Progress:
    """Threads add to `rows` without a lock, which can cost the display some and no answer any."""

    rows: int = 0
    stage: str = ""

    def __str__(self) -> str:
        counted = f"{self.rows:,} rows" if self.rows else "working"
        return f"{self.stage}: {counted}" if self.stage else counted


@contextlib.contextmanager
def show_progress(progress: Progress, stream: TextIO | None) -> Iterator[None]:
    """Nothing is shown for short work or in a file, and the line is gone afterwards."""
    in_notebook = type(stream).__module__.startswith("ipykernel")
    if stream is None or not (in_notebook or stream.isatty()):
        yield
        return
    done, start = threading.Event(), time.monotonic()

    def show() -> None:
        width = 0
        while not done.wait(_REFRESH_SECONDS if width else QUIET_SECONDS):
            minutes, seconds = divmod(int(time.monotonic() - start), 60)
            line = f"{minutes}:{seconds:02} {progress}".ljust(width)
            # The cursor goes back, so that a warning writes over the line.
            print(line, end="\r", file=stream, flush=True)
            width = len(line)
        if width:
            print(" " * width, end="\r", file=stream, flush=True)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@dataclasses.dataclass
class RowCounts:
    missing: int = 0
    # Malformed in their file, or with a value that cannot be used.
    skipped: int = 0

    def describe(self) -> list[str]:
        notes = [f"left out {_rows(self.missing)} with a missing value"] * bool(self.missing)
        return notes + [f"skipped {_rows(self.skipped)} that could not be used"] * bool(
            self.skipped
        )


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"
