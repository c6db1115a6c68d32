"""The errors that a user can cause, and the warnings that a user should see.

An error's message is one line that names the cause. Warnings report guesses that were made about
the input, and go to the logger `beam_sketch`.
"""

import contextlib
import contextvars
import difflib
import logging
from collections.abc import Iterable, Iterator

from beam_sketch.core._exports import public


@public()
class SketchError(ValueError):
    """The base of every error that beam-sketch raises on purpose. It is a `ValueError`."""


@public()
class ParameterError(SketchError):
    """An argument, option or column name is wrong."""


@public()
class InputError(SketchError):
    """A file, row or value cannot be used."""


@public()
class WeightOverflowError(InputError, OverflowError):
    """A sum of weights no longer fits its 64-bit counter."""


@public()
class MergeError(SketchError):
    """Two sketches cannot be merged or compared, as when their classes or parameters differ."""


@public()
class SketchFormatError(SketchError):
    """Bytes are not a whole, unaltered sketch that this release can read."""


_MAX_LISTED_NAMES = 20


def unknown_name_error(what: str, name: str, known_names: Iterable[str]) -> ParameterError:
    """Make the error for an unknown name of a `what`, such as "column".

    It offers the nearest known name if one is close, and otherwise lists the first of them.
    """
    choices = list(known_names)
    by_folded_name = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.casefold(), by_folded_name, n=1)
    if nearest:
        return ParameterError(f"no {what} {name!r}; did you mean {by_folded_name[nearest[0]]!r}?")
    listed = ", ".join(map(repr, choices[:_MAX_LISTED_NAMES]))
    if len(choices) > _MAX_LISTED_NAMES:
        listed += ", ..."
    return ParameterError(f"no {what} {name!r}; there are {listed or 'none'}")


_LOG = logging.getLogger("beam_sketch")
# The messages logged so far, as an ordered set. Outside `collect_warnings` the process has one.
_PROCESS_WARNINGS: dict[str, None] = {}
_logged_warnings = contextvars.ContextVar("logged_warnings", default=_PROCESS_WARNINGS)
_is_suppressed = contextvars.ContextVar("is_suppressed", default=False)


def warn_once(message: str) -> None:
    """Log a warning unless it was logged already, as a file is often read several times."""
    logged = _logged_warnings.get()
    if message not in logged and not _is_suppressed.get():
        logged[message] = None
        _LOG.warning("%s", message)


@contextlib.contextmanager
def suppress_warnings() -> Iterator[None]:
    """Silence `warn_once`, as for a first look at files that a job is about to open."""
    token = _is_suppressed.set(True)
    try:
        yield
    finally:
        _is_suppressed.reset(token)


@contextlib.contextmanager
def collect_warnings() -> Iterator[dict[str, None]]:
    """Yield a dict whose keys will be the messages that `warn_once` logs within this block.

    The block starts afresh, so a job repeats a warning that an earlier job has logged.
    """
    token = _logged_warnings.set({})
    try:
        yield _logged_warnings.get()
    finally:
        _logged_warnings.reset(token)
