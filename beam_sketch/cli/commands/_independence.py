"""`beam-sketch independence`."""

from typing import Any

import click

from beam_sketch.cli._question import listed, question


@question(
    "independence",
    listed("--fields", "Two or more columns; all pairs are measured.", required=True),
    listed("--measure", "Any of l1, l2, mi, nmi, joint-l2. [default: l1,l2,mi; one-pass: l2]"),
    click.option("--method", metavar="NAME", help="two-pass (the default) or one-pass."),
    click.option("--confidence", type=float, help="Of the intervals. [default: 0.95]"),
    click.option("--sample-size", type=int, help="Rows sampled for l1 and mi. [default: 20000]"),
    click.option("--width", type=int, help="The side of each l2 table. [default: 128]"),
    click.option("--depth", type=int, help="The number of l2 tables. [default: 5]"),
    click.option("--estimator", metavar="NAME", help="One-pass l1: marginal, key-row or cauchy."),
    click.option("--buckets", type=int, help="One-pass l1: buckets a level. [default: 512]"),
    click.option("--projections", type=int, help="One-pass l1: numbers a bucket. [default: 176]"),
)
def command(**options: Any) -> Any:
    """Which columns depend on each other."""
    from beam_sketch.transforms import Independence

    return Independence(**options)
