"""`beam-sketch query`."""

from typing import Any

import click

from beam_sketch.cli._help import Command
from beam_sketch.cli._logs import say
from beam_sketch.cli._options import format_option, verbose_option


@click.command("query", cls=Command)
@click.argument("paths", nargs=-1, required=True, metavar="SKETCHES...")
@click.option("--item", metavar="VALUE", multiple=True, help="Count this value. Repeats.")
@click.option("--word", metavar="A,B", multiple=True, help="Count this word. Repeats.")
@click.option("--subcube", metavar="A,B", multiple=True, help="Heavy values of these. Repeats.")
@click.option("--source", metavar="NAME", help="For subcubes: ask the model, or the sample.")
@click.option("--threshold", metavar="SHARE", help="For subcubes and patterns: list from this.")
@click.option("--product", is_flag=True, default=None, help="Expand the product of two words.")
@click.option("--search", type=int, metavar="N", help="Try all subcubes of up to N fields.")
@click.option(
    "--rank",
    multiple=True,
    help="Give this quantile, as p95 or 0.95. Repeats. For a search: frequency or lift.",
)
@click.option(
    "--intersect",
    metavar="SKETCHES",
    multiple=True,
    help="Count only the keys that these Theta sketches have too. Repeats.",
)
@click.option("--minus", metavar="SKETCHES", multiple=True, help="Only those that these lack.")
@click.option(
    "--to-datasketches",
    is_flag=True,
    default=None,
    help="Give each sketch as the bytes of Apache DataSketches.",
)
@click.option(
    "--item-type",
    type=click.Choice(["text"]),
    help="With --to-datasketches: the warehouse has these whole-number ids as text too.",
)
@click.option("-k", "k", type=int, help="List this many of the heaviest. [default: 10]")
@click.option("--json", "typed", is_flag=True, help='Items and words are JSON: 7, "7", ["a","b"].')
@format_option
@verbose_option
def command(paths: tuple[str, ...], format: str, verbose: bool, **asked: Any) -> None:
    """Ask saved sketches, without Beam or the data.

    PATH@START, as in days.sketch@2024-01-31, asks only the window that starts then.

    Example:
      beam-sketch top sales.csv --field drink --save drinks.sketch
      beam-sketch query drinks.sketch --item tea
    """
    from beam_sketch.cli._output import print_results
    from beam_sketch.core._results import ResultTable
    from beam_sketch.engines.local._threads import Threads
    from beam_sketch.plan._query import Query
    from beam_sketch.questions.catalog._any_results import detect_view
    from beam_sketch.saved._asking import answer_query
    from beam_sketch.saved._sets import Operand, read_paths

    sets = [(path, name == "minus") for name in ("intersect", "minus") for path in asked.pop(name)]
    held = list(read_paths(paths)) if sets else []
    operands = [Operand.read(*own, held) for own in sets]
    with Threads() as threads:
        found, warnings = answer_query(
            held or read_paths(paths), Query(**asked), threads.map, operands
        )
    for warning in warnings:
        say(f"warning: {warning}")
    if isinstance(found, list):
        found = ResultTable.from_records(found, ragged=True)
    print_results(found.with_view(detect_view(next(found.iter_records(), ()))), format)
