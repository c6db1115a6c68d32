"""The command of a question, from its declaration. Nothing heavy is imported until it runs."""

import ast
import json
from collections.abc import Callable
from typing import Any

import click

from beam_sketch.cli._help import Command, command_line, flag_of
from beam_sketch.cli._options import (
    PASS_ON,
    READER_ARGUMENTS,
    add_reader_options,
    format_option,
    verbose_option,
)
from beam_sketch.core._declarations import Argument, split_example
from beam_sketch.core._text import split_names
from beam_sketch.questions.catalog._entries import QuestionEntry, list_shared_arguments

_Decorator = Callable[[Any], Any]

_INPUT = "INPUT is a file, a folder, a glob, or - for standard input."
_SHAPING = ("where", "derive", "unnest")
# A command has no second output, and its own options for errors.
_NOT_OPTIONS = ("sketches", "error_handling")
_ERROR_OPTIONS = [
    click.option(
        "--on-error",
        type=click.Choice(["fail", "skip"]),
        default="fail",
        help="Whether a row that cannot be used fails the job or is skipped.",
    ),
    click.option("--bad-rows", metavar="PATH", help="Write the skipped rows here, as JSON Lines."),
]
_ENGINE_OPTION = click.option(
    "--engine",
    type=click.Choice(["local", "beam"]),
    help="The default is local, unless one of Beam's options or a remote path is given.",
)


def _names(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    return [name for text in given for name in split_names(text)] or None


def _name_lists(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    return list(map(split_names, given)) or None


def _settings(context: click.Context, option: click.Parameter, given: str | None) -> Any:
    try:
        return None if given is None else json.loads(given)
    except ValueError:
        raise click.BadParameter('must be a JSON object, such as {"k": 5}') from None


_LISTED = {"metavar": "A,B", "multiple": True, "callback": _names}
# By the first type that an annotation names. Any other is passed on as text.
_SPELLINGS: dict[str, dict[str, Any]] = {
    "int": {"type": int},
    "float": {"type": float},
    "bool": {"is_flag": True, "default": None},
    "ColumnName": {"metavar": "COLUMN"},
    "Label": {"metavar": "VALUE"},
    "Length": {"metavar": "LENGTH"},
    "Steps": {"metavar": "A,B"},
    "Size": {"metavar": "SIZE"},
    "Path": {"metavar": "PATH"},
    "Names": _LISTED,
    "Measures": _LISTED,
    "Thresholds": _LISTED,
    "NameLists": _LISTED | {"callback": _name_lists},
    "Settings": {"metavar": "JSON", "callback": _settings},
}


def command_of(entry: QuestionEntry) -> click.Command:
    declaration = entry.read_declaration()
    shared = list_shared_arguments(declaration)

    def callback(arguments: tuple[str, ...], verbose: bool, **given: Any) -> None:
        from beam_sketch.cli._logs import quiet_logs

        with quiet_logs(verbose):
            from beam_sketch.cli._ask import ask

            ask(entry, arguments, {k: v for k, v in given.items() if v is not None and v != ()})

    options = [
        click.argument("arguments", nargs=-1, metavar="INPUT... [BEAM OPTIONS]"),
        *map(_option, declaration.arguments),
        *(_option(argument) for argument in shared if argument.name not in _NOT_OPTIONS),
        format_option,
        *(_ERROR_OPTIONS if shared else ()),
        add_reader_options,
        _ENGINE_OPTION,
        verbose_option,
    ]
    for option in reversed(options):
        callback = option(callback)
    summary, _, details = split_example(declaration.description)[0].partition("\n\n")
    example = command_line(entry, declaration)
    return click.command(
        entry.command,
        cls=Command,
        help=f"{summary} {_INPUT}\n\n{details}" + (example and f"\n\nExample:\n  {example}"),
        short_help=summary,
        headings=_headings(shared),
        context_settings=PASS_ON,
    )(callback)


def _headings(shared: list[Argument]) -> dict[str, list[str]]:
    """For all but a question's own options."""
    of_beam = [argument.name for argument in shared if argument.help.startswith("On Beam")]
    return {
        "Time, windows and streams": [own.name for own in shared if own.name not in of_beam],
        "Changing and skipping rows": [*_SHAPING, "on_error", "bad_rows"],
        "Reading files, where a guess is wrong": [n for n in READER_ARGUMENTS if n not in _SHAPING],
        "Running on Beam, whose own options, such as --runner, are passed on": ["engine", *of_beam],
    }


def _option(argument: Argument) -> _Decorator:
    flag, help, kind = flag_of(argument.name), argument.help, argument.annotation.partition(" |")[0]
    if kind == "bool" and argument.default != "False":
        flag += "/" + flag_of(f"no_{argument.name}")
    if argument.default not in (None, "None", "False"):
        help += f" [default: {_shown(argument.default)}]"
    settings = _SPELLINGS.get(kind, {"metavar": "NAME" if kind != "str" else "TEXT"})
    return click.option(
        flag, argument.name, required=argument.default is None, help=help, **settings
    )


def _shown(default: Any) -> Any:
    try:
        return ast.literal_eval(default)
    except ValueError:
        return default
