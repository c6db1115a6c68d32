"""Keeping standard error for what the user needs to read."""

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

# A worker process sends its records as text.
_FROM_WORKER = re.compile(
    r'severity: WARN\s.*?message: ("(?:[^"\\]|\\.)*").*log_location: "[^"]*beam_sketch[/\\]', re.S
)
_set_aside: list[TextIO] = []


class _Ours(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.name == "beam_sketch":
            say("warning: " * (record.levelno >= logging.WARNING) + record.getMessage())
        elif record.funcName == "log_and_return":  # Beam YAML's LogForTesting.
            print(record.getMessage(), file=user_stream())
        elif found := _FROM_WORKER.search(record.getMessage()):
            say(f"warning: {ast.literal_eval(found[1])}")


def user_stream() -> TextIO:
    return _set_aside[-1] if _set_aside else sys.stderr


def say(message: str) -> None:
    print(f"beam-sketch: {escape_unprintable(message)}", file=user_stream(), flush=True)


@contextlib.contextmanager
def quiet_logs(verbose: bool) -> Iterator[None]:
    """Show only our own warnings, unless `verbose`. Enter it before importing Beam, which logs."""
    root = logging.getLogger()
    handler, level = logging.StreamHandler() if verbose else _Ours(), root.level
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
        root.setLevel(level)


@contextlib.contextmanager
def without_worker_noise() -> Iterator[None]:
    """Unless verbose, drop what Beam's worker threads and processes print on standard error."""
    if not any(isinstance(handler, _Ours) for handler in logging.getLogger().handlers):
        yield
        return
    sys.stderr.flush()
    with open(os.dup(2), "w", errors="backslashreplace") as real, open(os.devnull, "w") as void:
        _set_aside.append(real if sys.stderr is sys.__stderr__ else sys.stderr)
        os.dup2(void.fileno(), 2)
        try:
            with contextlib.redirect_stderr(void):
                yield
        finally:
            os.dup2(real.fileno(), 2)
            _set_aside.pop()
