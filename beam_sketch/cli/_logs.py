"""Keeping standard error for what the user needs to read, and free of Beam's own logging."""

import ast
import contextlib
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator
from typing import TextIO

from beam_sketch.core._text import escape_unprintable

# A worker process sends its log records as text. This finds the message of one of our warnings.
_WORKER_WARNING = re.compile(
    r'severity: WARN\s.*?message: ("(?:[^"\\]|\\.)*").*log_location: "[^"]*beam_sketch[/\\]', re.S
)
_STDERR_DESCRIPTOR = 2
# While standard error is silenced, the last of these streams leads to the user.
_user_streams: list[TextIO] = []


class _QuietHandler(logging.Handler):
    """Prints our own log records, and drops those of other libraries."""

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.name == "beam_sketch":
            say(f"warning: {message}" if record.levelno >= logging.WARNING else message)
        elif record.funcName == "log_and_return":  # This is Beam YAML's LogForTesting.
            print(message, file=get_user_stream())
        elif worker_warning := _WORKER_WARNING.search(message):
            # The message is in quotes, with escapes that Python reads too.
            say(f"warning: {ast.literal_eval(worker_warning[1])}")


def get_user_stream() -> TextIO:
    """Return standard error, or what reaches the user while that is silenced."""
    return _user_streams[-1] if _user_streams else sys.stderr


def say(message: str) -> None:
    """Print one line for the user, apart from the results."""
    print(f"beam-sketch: {escape_unprintable(message)}", file=get_user_stream(), flush=True)


@contextlib.contextmanager
def filter_logs(verbose: bool) -> Iterator[None]:
    """Show only our own warnings, unless `verbose`. Enter it before importing Beam, which logs."""
    root = logging.getLogger()
    old_level = root.level
    handler = logging.StreamHandler() if verbose else _QuietHandler()
    root.addHandler(handler)
    root.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            if not verbose:
                warnings.simplefilter("ignore")
                os.environ.setdefault("GRPC_VERBOSITY", "NONE")
            yield
    finally:
        root.removeHandler(handler)
        root.setLevel(old_level)


@contextlib.contextmanager
def silence_workers() -> Iterator[None]:
    """Unless logs are verbose, drop what Beam's worker threads and processes print as errors.

    Child processes and C libraries write to the file descriptor, and Python code to `sys.stderr`,
    so both are redirected. `say` still reaches the user, through `_user_streams`.
    """
    if not any(isinstance(handler, _QuietHandler) for handler in logging.getLogger().handlers):
        yield
        return
    sys.stderr.flush()
    with (
        open(os.dup(_STDERR_DESCRIPTOR), "w", errors="backslashreplace") as real_stderr,
        open(os.devnull, "w") as null_file,
    ):
        # If a caller has replaced `sys.stderr`, that stream is where the user reads.
        _user_streams.append(real_stderr if sys.stderr is sys.__stderr__ else sys.stderr)
        os.dup2(null_file.fileno(), _STDERR_DESCRIPTOR)
        try:
            with contextlib.redirect_stderr(null_file):
                yield
        finally:
            os.dup2(real_stderr.fileno(), _STDERR_DESCRIPTOR)
            _user_streams.pop()
