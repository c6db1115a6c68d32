"""`beam-sketch spikes`."""

from typing import Any

import click

from beam_sketch.cli._question import listed, question


@question(
    "spikes",
    listed("--field", "The column to count; several make a tuple.", required=True),
    click.option(
        "--weight", metavar="COLUMN", help="Add this column up in place of counting rows."
    ),
    click.option("-k", "k", type=int, help="How many items to give a window. [default: 10]"),
    click.option(
        "--direction", type=click.Choice(["both", "up", "down"]), help="Rises, falls or both."
    ),
    click.option("--capacity", type=int, help="Counters; more narrow the bounds. [default: 1024]"),
)
def command(**options: Any) -> Any:
    """What rose or fell most since the window before."""
    from beam_sketch.transforms import Spikes

    return Spikes(**options)
