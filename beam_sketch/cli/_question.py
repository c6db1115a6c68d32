"""Building the command of a question from its declaration: its signature and its docstring.

The declaration is read from source, so nothing heavy is imported until the command runs.

Each `Argument` has its annotation and its default as source text. So a default of "None" is
Python's None, and a default of None means that the argument is required. The *shared* arguments are
those that every job takes, such as `by` and `window`. A filter, which answers with its own input
rows, has none of them.

The `_parse_` functions are click's callbacks. Each returns None for an option that was not used.
"""

import ast
import json
from collections.abc import Callable
from typing import Any

import click

from beam_sketch.cli._help import Command
from beam_sketch.cli._logs import filter_logs
from beam_sketch.cli._options import (
    PASS_UNKNOWN_OPTIONS,
    READER_ARGUMENTS,
    add_reader_options,
    format_option,
    verbose_option,
)
from beam_sketch.core._declarations import Argument, split_example
from beam_sketch.core._text import split_names
from beam_sketch.questions.catalog._entries import QuestionEntry, list_shared_arguments

_Decorator = Callable[[Any], Any]

_INPUT_HELP = "INPUT is a file, a folder, a glob, or - for standard input."
_SHAPING_ARGUMENTS = ("where", "derive", "unnest")
# A command has no second output, and has its own options for errors.
_ARGUMENTS_WITHOUT_OPTIONS = ("sketches", "error_handling")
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


def _parse_names(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> list[str] | None:
    """Join the names from every use of an option into one list."""
    return [name for text in texts for name in split_names(text)] or None


def _parse_name_lists(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> list[list[str]] | None:
    """Make a list of names from each use of an option."""
    return list(map(split_names, texts)) or None


def _parse_settings(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    try:
        return None if text is None else json.loads(text)
    except ValueError:
        raise click.BadParameter('must be a JSON object, such as {"k": 5}') from None


_LIST_SETTINGS = {"metavar": "A,B", "multiple": True, "callback": _parse_names}
# The settings of an option, by the first type that its argument's annotation names.
_SETTINGS_BY_TYPE: dict[str, dict[str, Any]] = {
    "int": {"type": int},
    "float": {"type": float},
    "bool": {"is_flag": True, "default": None},
    "str": {"metavar": "TEXT"},
    "ColumnName": {"metavar": "COLUMN"},
    "Label": {"metavar": "VALUE"},
    "Length": {"metavar": "LENGTH"},
    "Steps": {"metavar": "A,B"},
    "Size": {"metavar": "SIZE"},
    "Path": {"metavar": "PATH"},
    "Names": _LIST_SETTINGS,
    "Measures": _LIST_SETTINGS,
    "Thresholds": _LIST_SETTINGS,
    "NameLists": _LIST_SETTINGS | {"callback": _parse_name_lists},
    "Settings": {"metavar": "JSON", "callback": _parse_settings},
}
# Any other type is a choice among names, which is passed on as text.
_CHOICE_SETTINGS: dict[str, Any] = {"metavar": "NAME"}


def build_question_command(entry: QuestionEntry) -> click.Command:
    """Return a question's command, with an option for each argument, and its help."""
    declaration = entry.read_declaration()
    shared_arguments = list_shared_arguments(declaration)

    def run_command(arguments: tuple[str, ...], verbose: bool, **options: Any) -> None:
        # An option that was not used is left out, so that the question's own default applies.
        used_options = {name: value for name, value in options.items() if value not in (None, ())}
        with filter_logs(verbose):
            from beam_sketch.cli._ask import ask_question

            ask_question(entry, arguments, used_options)

    option_arguments = [
        *declaration.arguments,
        *(shared for shared in shared_arguments if shared.name not in _ARGUMENTS_WITHOUT_OPTIONS),
    ]
    decorators: list[_Decorator] = [
        click.argument("arguments", nargs=-1, metavar="INPUT... [BEAM OPTIONS]"),
        *map(_build_option, option_arguments),
        format_option,
        *(_ERROR_OPTIONS if shared_arguments else ()),
        add_reader_options,
        _ENGINE_OPTION,
        verbose_option,
    ]
    # They are applied from the last, as if they were stacked above the function in this order.
    for decorate in reversed(decorators):
        run_command = decorate(run_command)

    description, _ = split_example(declaration.description)
    summary, _, details = description.partition("\n\n")
    help_text = f"{summary} {_INPUT_HELP}\n\n{details}"
    command_line = entry.read_command_line()
    if command_line:
        help_text += f"\n\nExample:\n  {command_line}"
    return click.command(
        entry.command,
        cls=Command,
        help=help_text,
        short_help=summary,
        headings=_group_shared_options(shared_arguments),
        context_settings=PASS_UNKNOWN_OPTIONS,
    )(run_command)


def _group_shared_options(shared_arguments: list[Argument]) -> dict[str, list[str]]:
    """Return the headings of `--help` for all options but the question's own, with their names."""
    beam_names = [shared.name for shared in shared_arguments if shared.help.startswith("On Beam")]
    # This also has `by` and `save`, but `Command` lists those among the common options.
    time_names = [shared.name for shared in shared_arguments if shared.name not in beam_names]
    file_names = [name for name in READER_ARGUMENTS if name not in _SHAPING_ARGUMENTS]
    beam_heading = "Running on Beam, whose own options, such as --runner, are passed on"
    return {
        "Time, windows and streams": time_names,
        "Changing and skipping rows": [*_SHAPING_ARGUMENTS, "on_error", "bad_rows"],
        "Reading files, where a guess is wrong": file_names,
        beam_heading: ["engine", *beam_names],
    }


def _build_option(argument: Argument) -> _Decorator:
    """Return the decorator that adds an argument's option.

    A flag that is not off by default gets a --no- form too. Click is given no default, which is
    only shown in the help.
    """
    type_name = argument.annotation.partition(" |")[0]
    flags = _format_flag(argument.name)
    if type_name == "bool" and argument.default != "False":
        flags += "/" + _format_flag(f"no_{argument.name}")
    help_text = argument.help
    if argument.default is not None and argument.default not in ("None", "False"):
        help_text += f" [default: {_format_default(argument.default)}]"
    settings = _SETTINGS_BY_TYPE.get(type_name, _CHOICE_SETTINGS)
    return click.option(
        flags, argument.name, required=argument.default is None, help=help_text, **settings
    )


def _format_flag(name: str) -> str:
    return f"-{name}" if len(name) == 1 else f"--{name.replace('_', '-')}"


def _format_default(source: str) -> str:
    """Return a default value, which is given as Python source, as a user would type it.

    Source that is no literal, such as the name of a constant, is shown as it is.
    """
    try:
        return str(ast.literal_eval(source))
    except ValueError:
        return source
