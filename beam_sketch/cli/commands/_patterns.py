"""`beam-sketch patterns`."""

from typing import Any

import click

from beam_sketch.cli._question import listed, question


@question(
    "patterns",
    listed("--field", "The column whose values are the letters.", required=True),
    click.option("--weight", metavar="COLUMN", help="The weight of each event."),
    click.option("--signed", is_flag=True, default=None, help="Allow negative weights."),
    click.option("--order", type=int, help="The longest word. [default: 2]"),
    click.option("-k", "k", type=int, help="How many words of each length. [default: 10]"),
    listed("--threshold", "List all heavy patterns at these shares of the total weight."),
    click.option("--norms", is_flag=True, default=None, help="Add the sum over each length."),
    listed("--within", "Count only among events that share these columns, such as a case."),
    click.option("--sequence", metavar="COLUMN", help="Whole numbers that break ties in time."),
    click.option("--event-map", metavar="NAME", help="subsequence (the default) or exp."),
    click.option("--method", metavar="NAME", help="two-pass (the default) or sketch."),
    click.option("--letters", type=int, help="How many heavy letters the words are made of."),
    click.option("--buckets", type=int, help="For the sketch method: buckets for the letters."),
    click.option("--hashes", type=int, help="For the sketch method: hash functions. [default: 4]"),
    click.option("--epsilon", type=float, help="In place of buckets: the error over the norm."),
    click.option("--delta", type=float, help="In place of hashes: the chance of a larger error."),
)
def command(**options: Any) -> Any:
    """How often events follow one another."""
    from beam_sketch.transforms import OrderedMoments

    return OrderedMoments(**options)
