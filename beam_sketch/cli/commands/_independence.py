"""`beam-sketch independence`."""

from typing import Any

import click

from beam_sketch.cli._question import listed, question


@question(
    "independence",
    listed("--fields", "Two or more columns; all pairs are measured.", required=True),
    listed("--measure", "Any of l1, l2 and mi. [default: all that the method has]"),
    click.option("--method", metavar="NAME", help="two-pass (the default) or one-pass."),
    click.option("--confidence", type=float, help="Of the intervals. [default: 0.95]"),
    click.option("--sample-size", type=int, help="Rows sampled for l1 and mi. [default: 20000]"),
    click.option("--width", type=int, help="The side of each l2 table. [default: 128]"),
    click.option("--depth", type=int, help="The number of l2 tables. [default: 5]"),
)
def command(**options: Any) -> Any:
    """Which columns depend on each other."""
    from beam_sketch.transforms import Independence

    return Independence(**options)
