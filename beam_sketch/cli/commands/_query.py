"""`beam-sketch query`."""

from typing import Any

import click

from beam_sketch.cli._logs import say
from beam_sketch.cli._shared_options import format_option, verbose_option


@click.command("query")
@click.argument("paths", nargs=-1, required=True, metavar="SKETCHES...")
@click.option("--item", metavar="VALUE", multiple=True, help="Count this value. Repeats.")
@click.option("--word", metavar="A,B", multiple=True, help="Count this word. Repeats.")
@click.option("--subcube", metavar="A,B", multiple=True, help="Heavy values of these. Repeats.")
@click.option("--source", metavar="NAME", help="For subcubes: ask the model, or the sample.")
@click.option("--threshold", metavar="SHARE", help="For subcubes and patterns: list from this.")
@click.option("--product", is_flag=True, default=None, help="Expand the product of two words.")
@click.option("--search", type=int, metavar="N", help="Try all subcubes of up to N fields.")
@click.option("--rank", metavar="NAME", help="Order a search by frequency or by lift.")
@click.option("-k", "k", type=int, help="List this many of the heaviest. [default: 10]")
@click.option("--json", "typed", is_flag=True, help='Items and words are JSON: 7, "7", ["a","b"].')
@format_option
@verbose_option
def command(paths: tuple[str, ...], format: str, verbose: bool, **asked: Any) -> None:
    """Ask saved sketches, without Beam or the data."""
    from beam_sketch.cli._output import show, show_table
    from beam_sketch.engines.local._threads import Threads
    from beam_sketch.io._paths import find_files
    from beam_sketch.plan._query import Query
    from beam_sketch.questions.catalog._any_results import view_of
    from beam_sketch.saved._asking import answers
    from beam_sketch.saved._files import read_entries

    entries = (entry for file in find_files(paths) for entry in read_entries(file))
    with Threads() as threads:
        found, warnings = answers(entries, Query(**asked), threads.map)
    for warning in warnings:
        say(f"warning: {warning}")
    if isinstance(found, list):
        show(found, format, view_of(found[0] if found else ()))
    else:
        show_table(found, format, view_of(found.columns))
