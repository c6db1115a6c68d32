"""`beam-sketch fuzzy`."""

from typing import Any

import click

from beam_sketch.cli._question import listed, question


@question(
    "fuzzy",
    listed("--field", "A column of texts or vectors, or several of numbers.", required=True),
    click.option("--similarity", type=float, help="The least cosine in a cluster. [default: 0.8]"),
    click.option("--radius", type=float, help="Or, for vectors: the greatest distance."),
    click.option("--metric", metavar="l1|l2", help="The distance of --radius. [default: l2]"),
    click.option(
        "--weight", metavar="COLUMN", help="Add this column up in place of counting rows."
    ),
    click.option("-k", "k", type=int, help="How many clusters to give. [default: 10]"),
    click.option("--threshold", type=float, help="Give all clusters that may reach this share."),
    click.option("--capacity", type=int, help="Counters; more narrow the bounds. [default: 1024]"),
    click.option("--exact", is_flag=True, help="Count the candidates exactly in a second pass."),
)
def command(**options: Any) -> Any:
    """The heaviest clusters of near-duplicates."""
    from beam_sketch.transforms import FuzzyHeavyHitters

    return FuzzyHeavyHitters(**options)
