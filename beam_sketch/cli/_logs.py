"""Keeping standard error for what the user needs to read."""

import contextlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator


class _Ours(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.name == "beam_sketch":
            say(f"warning: {record.getMessage()}")


def say(message: str) -> None:
    from beam_sketch.io._results import printable

    print(f"beam-sketch: {printable(message)}", file=sys.stderr)


@contextlib.contextmanager
def quiet_logs(verbose: bool) -> Iterator[None]:
    """Show only our own warnings, unless `verbose`. Enter it before importing Beam, which logs."""
    root = logging.getLogger()
    handler, level = logging.StreamHandler() if verbose else _Ours(), root.level
    root.addHandler(handler)
    root.setLevel(logging.INFO if verbose else logging.WARNING)
    try:
        with warnings.catch_warnings():
            if not verbose:
                warnings.simplefilter("ignore")
                os.environ.setdefault("GRPC_VERBOSITY", "NONE")
            yield
    finally:
        root.removeHandler(handler)
        root.setLevel(level)
