"""`beam-sketch features`."""

from typing import Any

import click

from beam_sketch.cli._question import listed, question


@question(
    "features",
    click.option("--field", metavar="COLUMN", required=True, help="Its values are the letters."),
    listed("--letters", "The values that words are made of.", required=True),
    click.option("--order", type=int, help="The longest word. [default: 2]"),
    click.option("--weight", metavar="COLUMN", help="The weight of each event."),
    listed("--within", "Count only among events that share these columns, such as a case."),
    click.option("--sequence", metavar="COLUMN", help="Whole numbers that break ties in time."),
    click.option("--event-map", metavar="NAME", help="subsequence (the default) or exp."),
    click.option("--log", is_flag=True, default=None, help="Give the log-signature."),
)
def command(**options: Any) -> Any:
    """The order of events as features for a classifier."""
    from beam_sketch.transforms import OrderedFeatures

    return OrderedFeatures(**options)
