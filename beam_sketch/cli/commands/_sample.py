"""`beam-sketch sample`."""

from typing import Any

import click

from beam_sketch.cli._question import listed, question


@question(
    "sample",
    click.option("-k", "k", type=int, help="How many rows to draw. [default: 10]"),
    click.option("--weight", metavar="COLUMN", help="Draw rows in proportion to this column."),
    listed("--fields", "The columns to give. [default: all]"),
    click.option("--replace", is_flag=True, help="Let a row be drawn more than once."),
    click.option(
        "--method",
        type=click.Choice(["keys", "cascade"]),
        help="Random keys, or integer arithmetic only. [default: keys]",
    ),
)
def command(**options: Any) -> Any:
    """Some rows at random, uniformly or by weight."""
    from beam_sketch.transforms import WeightedSample

    return WeightedSample(**options)
