"""`beam-sketch subcubes`."""

from typing import Any

import click

from beam_sketch.cli._question import listed, question


@question(
    "subcubes",
    listed("--fields", "The columns of the model. [default: those of the subcubes]"),
    click.option("--subcube", metavar="A,B", multiple=True, help="Columns to answer for. Repeats."),
    click.option("--gamma", type=float, help="The share that is heavy. [default: 0.01]"),
    click.option("--class-field", metavar="COLUMN", help="A column that explains the others."),
    click.option(
        "--method",
        metavar="NAME",
        help="two-pass (the default), naive-bayes, near-independence, sampling or count-min.",
    ),
    click.option("--exact/--no-exact", default=None, help="Count the subcubes, or ask the model."),
    click.option("--threshold", type=float, help="List from this share. [default: gamma, or half]"),
    click.option("--search", type=int, metavar="N", help="Try all subcubes of up to N fields."),
    click.option("--rank", metavar="NAME", help="Order a search by frequency or by lift."),
    click.option("-k", "k", type=int, help="How many results of a search. [default: all]"),
    click.option("--memory", metavar="SIZE", help="Fit each sketch in this, such as 200kB."),
    click.option("--sample-size", type=int, help="Rows sampled, or kept to check the model."),
    click.option("--max-classes", type=int, help="The most values of the class. [default: 256]"),
)
def command(subcube: tuple[str, ...] = (), **options: Any) -> Any:
    """The heavy combinations of columns."""
    from beam_sketch.transforms import SubcubeHeavyHitters

    named = [[name.strip() for name in text.split(",")] for text in subcube]
    return SubcubeHeavyHitters(subcube=named, **options)
