"""`beam-sketch top`."""

from typing import Any

import click

from beam_sketch.cli._question import listed, question


@question(
    "top",
    listed("--field", "The column to count; several make a tuple.", required=True),
    click.option(
        "--weight", metavar="COLUMN", help="Add this column up in place of counting rows."
    ),
    click.option("-k", "k", type=int, help="How many items to give. [default: 10]"),
    click.option("--threshold", type=float, help="Give all items that may reach this share."),
    click.option("--capacity", type=int, help="Counters; more narrow the bounds. [default: 1024]"),
    click.option("--exact", is_flag=True, help="Count the candidates exactly in a second pass."),
    click.option("--sample-rate", type=float, help="Count this share of the rows, and scale up."),
    click.option("--presampled", is_flag=True, help="The input was sampled at that rate already."),
    click.option("--deletions", is_flag=True, help="Allow negative weights."),
)
def command(**options: Any) -> Any:
    """The most frequent values of a column."""
    from beam_sketch.transforms import HeavyHitters

    return HeavyHitters(**options)
