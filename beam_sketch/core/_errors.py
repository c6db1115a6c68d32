"""The errors a user can cause. Each message is one line that names the cause.

Guesses that the user should know about, on the logger `beam_sketch`.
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


def unknown_name_error(what: str, name: str, known: Iterable[str]) -> ParameterError:
    """The error for a name that is not among `known`, with the nearest one or the choices."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    if nearest:
        return ParameterError(f"no {what} {name!r}; did you mean {folded[nearest[0]]!r}?")
    listed = ", ".join(map(repr, choices[:20])) + (", ..." if len(choices) > 20 else "")
    return ParameterError(f"no {what} {name!r}; there are {listed or 'none'}")


_LOG = logging.getLogger("beam_sketch")
_in_process: dict[str, None] = {}
_said = contextvars.ContextVar("said", default=_in_process)
_quiet = contextvars.ContextVar("quiet", default=False)


def warn_once(message: str) -> None:
    """A file is looked at and read several times, but one warning is enough."""
    said = _said.get()
    if message not in said and not _quiet.get():
        said[message] = None
        _LOG.warning("%s", message)


@contextlib.contextmanager
def suppress_warnings() -> Iterator[None]:
    """For a first look at files that a job is about to open."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


@contextlib.contextmanager
def collect_warnings() -> Iterator[dict[str, None]]:
    """The warnings of one job, even those that an earlier job gave too."""
    token = _said.set({})
    try:
        yield _said.get()
    finally:
        _said.reset(token)
