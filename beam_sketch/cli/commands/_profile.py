"""`beam-sketch profile`."""

from typing import Any

import click

from beam_sketch.cli._question import listed, question


@question(
    "profile",
    listed("--fields", "The columns to profile. [default: all]"),
    click.option("--capacity", type=int, help="More narrow f2 and entropy. [default: 4096]"),
)
def command(**options: Any) -> Any:
    """Counts, distinct values and statistics of every column."""
    from beam_sketch.transforms import Profile

    return Profile(**options)
