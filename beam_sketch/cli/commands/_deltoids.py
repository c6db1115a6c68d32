"""`beam-sketch deltoids`."""

from typing import Any

import click

from beam_sketch.cli._question import listed, question


@question(
    "deltoids",
    listed("--field", "The column of items; several make a tuple.", required=True),
    click.option("--stream", metavar="COLUMN", required=True, help="Tells the two streams apart."),
    click.option("--first", metavar="VALUE", help="Its value in the first. [default: true or 1]"),
    click.option("-k", "k", type=int, help="How many items to give. [default: 20]"),
    click.option("--budget", type=int, help="Bytes for the model. [default: 262144]"),
    click.option("--rounds", type=int, help="Passes over each shard. [default: 4]"),
    click.option("--shard-rows", type=int, help="Rows that a worker holds. [default: 500000]"),
)
def command(**options: Any) -> Any:
    """The items whose share differs most between two streams."""
    from beam_sketch.transforms import RelativeDeltoids

    return RelativeDeltoids(**options)
