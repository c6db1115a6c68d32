"""`beam-sketch explain`."""

from typing import Any

import click

from beam_sketch.cli._question import listed, question


@question(
    "explain",
    listed("--fields", "Columns whose values may explain the label."),
    click.option("--text", metavar="COLUMN", help="A column whose words may explain it."),
    click.option("--label", metavar="COLUMN", required=True, help="Says which rows are positive."),
    click.option("--positive", metavar="VALUE", help="Their label. [default: true or 1]"),
    click.option("--above", type=float, help="Or: their label is a number above this."),
    click.option("--top-share", type=float, help="Or: they are this share, with the top labels."),
    click.option("-k", "k", type=int, help="How many features to give. [default: 20]"),
    click.option("--joint", is_flag=True, help="Fit one classifier over all features of a row."),
    click.option("--budget", type=int, help="Bytes for the model. [default: 262144]"),
    click.option("--rounds", type=int, help="Passes over each shard. [default: 4]"),
    click.option("--shard-rows", type=int, help="Rows that a worker holds. [default: 500000]"),
)
def command(**options: Any) -> Any:
    """The values or words that mark some rows out."""
    from beam_sketch.transforms import Explain

    return Explain(**options)
