"""`beam-sketch pmi`."""

from typing import Any

import click

from beam_sketch.cli._question import question


@question(
    "pmi",
    click.option("--field", metavar="COLUMN", required=True, help="The column of texts."),
    click.option("-k", "k", type=int, help="How many pairs to give. [default: 20]"),
    click.option("--span", type=int, help="Pair a word with so many after it. [default: 1]"),
    click.option("--min-count", type=int, help="Rank rarer pairs low. [default: 5]"),
    click.option("--negatives", type=int, help="Made-up pairs for each true one. [default: 5]"),
    click.option("--budget", type=int, help="Bytes for the weights. [default: 1048576]"),
    click.option("--rounds", type=int, help="Passes over each shard. [default: 2]"),
    click.option("--shard-rows", type=int, help="Rows that a worker holds. [default: 500000]"),
)
def command(**options: Any) -> Any:
    """The word pairs that occur most above chance."""
    from beam_sketch.transforms import PointwiseMutualInformation

    return PointwiseMutualInformation(**options)
