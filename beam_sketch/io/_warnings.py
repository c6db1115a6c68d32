"""Guesses that the user should know about, on the logger `beam_sketch`."""

import functools
import logging


@functools.cache
def warn_once(message: str) -> None:
    """A file is looked at and read several times, but one warning is enough."""
    logging.getLogger("beam_sketch").warning("%s", message)
