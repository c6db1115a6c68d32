"""What the commands that ask a question of some files have in common."""

import functools
from collections.abc import Callable
from typing import Any

import click

from beam_sketch.cli._input_options import input_options

Decorator = Callable[[Any], Any]

PASS_ON = {"ignore_unknown_options": True}


def listed(flag: str, help: str, **settings: Any) -> Decorator:
    """An option that takes names with commas, and may repeat."""

    def split(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
        return [name.strip() for text in given for name in text.split(",")] or None

    return click.option(flag, metavar="A,B", multiple=True, callback=split, help=help, **settings)


format_option = click.option(
    "--format",
    type=click.Choice(["table", "jsonl", "csv"]),
    default="table",
    help="Of the results.",
)
verbose_option = click.option("--verbose", is_flag=True, help="Show Beam's log, and tracebacks.")

_SHARED = [
    listed("--by", "Give each value of these columns its own result."),
    click.option("--time", metavar="COLUMN", help="The column of event times."),
    click.option("--window", metavar="LENGTH", help="Answer for each window, such as 15m or 1d."),
    click.option(
        "--every", metavar="LENGTH", help="Start a window this often, so that they slide."
    ),
    click.option("--timezone", metavar="ZONE", help="Of times that name none. [default: UTC]"),
    click.option(
        "--time-format",
        metavar="FORMAT",
        help="As for strptime; day-first, month-first; s, ms, us or ns.",
    ),
    click.option("--seed", type=int, help="For hash functions and samples. [default: 0]"),
    click.option("--save", metavar="PATH", help="Keep the sketches, for query and merge."),
    format_option,
    click.option(
        "--on-error",
        type=click.Choice(["fail", "skip"]),
        default="fail",
        help="What a row that cannot be used does.",
    ),
    click.option("--bad-rows", metavar="PATH", help="Write the skipped rows here, as JSON Lines."),
    input_options,
    verbose_option,
]


def question(name: str, *options: Decorator) -> Callable[[Callable[..., Any]], click.Command]:
    """Make a command of a function that builds a transform from the options that were given."""

    def decorate(build: Callable[..., Any]) -> click.Command:
        @functools.wraps(build)
        def callback(arguments: tuple[str, ...], **given: Any) -> None:
            from beam_sketch.cli._logs import quiet_logs

            with quiet_logs(given.pop("verbose")):
                from beam_sketch.cli._ask import ask

                ask(build, arguments, {k: v for k, v in given.items() if v is not None and v != ()})

        inputs = click.argument("arguments", nargs=-1, metavar="INPUT... [BEAM OPTIONS]")
        for option in reversed([inputs, *options, *_SHARED]):
            callback = option(callback)
        return click.command(name, context_settings=PASS_ON)(callback)

    return decorate
