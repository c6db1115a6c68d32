"""The options of a reader. They import nothing heavy.

Options that several commands take.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import click

from beam_sketch.core._text import split_names

_Command = TypeVar("_Command", bound=Callable[..., Any])

_FORMATS = "csv, tsv, jsonl, parquet, arrow, lines, words, sequences, libsvm or access-log"


def _names(context: click.Context, option: click.Parameter, text: str | None) -> list[str] | None:
    return None if text is None else split_names(text)


_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "input_format": ("--input-format", {"metavar": "NAME", "help": f"{_FORMATS}."}),
    "missing": (
        "--missing",
        {"metavar": "TEXT", "multiple": True, "help": "A spelling of a missing value. Repeats."},
    ),
    "encoding": ("--encoding", {"metavar": "NAME", "help": "Text encoding, such as cp1252."}),
    "delimiter": ("--delimiter", {"metavar": "CHAR", "help": "Between cells; or tab, or space."}),
    "quote": ("--quote", {"metavar": "CHAR", "help": "Around cells; or none."}),
    "escape": ("--escape", {"metavar": "CHAR", "help": "Before a quote inside quotes; or none."}),
    "trim": ("--trim/--no-trim", {"default": None, "help": "Drop the spaces around cells."}),
    "header": ("--header/--no-header", {"default": None, "help": "The first row names columns."}),
    "skip_rows": (
        "--skip-rows",
        {"metavar": "N", "type": click.IntRange(min=0), "help": "Lines to pass over at the top."},
    ),
    "column_names": (
        "--column-names",
        {"metavar": "A,B,...", "callback": _names, "help": "Names for the columns of a table."},
    ),
    "decimal": ("--decimal", {"metavar": "MARK", "help": "Decimal mark of numbers: '.' or ','."}),
    "optional_columns": (
        "--optional-columns",
        {"metavar": "A,B,...", "callback": _names, "help": "Columns that some files may lack."},
    ),
    "keep_totals": ("--keep-totals", {"is_flag": True, "help": "Read a row of totals as data."}),
    "where": (
        "--where",
        {"metavar": "SQL", "multiple": True, "help": "Keep the rows that meet this. Repeats."},
    ),
    "derive": (
        "--derive",
        {"metavar": "NAME=SQL", "multiple": True, "help": "Add a column. Repeats."},
    ),
    "unnest": (
        "--unnest",
        {"metavar": "COLUMN", "multiple": True, "help": "A row for each element of this list."},
    ),
}

# The Python names of the options, which are also arguments of `ReadBatches`.
READER_ARGUMENTS = tuple(_OPTIONS)


def add_reader_options(command: _Command) -> _Command:
    """Add an option for each name in `READER_ARGUMENTS`."""
    for name, (flags, settings) in reversed(_OPTIONS.items()):
        command = click.option(flags, name, **settings)(command)
    return command


PASS_ON = {"ignore_unknown_options": True}


def _not_on_a_terminal(context: click.Context, option: click.Parameter, format: str) -> str:
    if format == "parquet" and sys.stdout.isatty():
        raise click.BadParameter("Parquet is for a file; end the command with > results.parquet")
    return format


format_option = click.option(
    "--format",
    type=click.Choice(["table", "jsonl", "csv", "parquet"]),
    default="table",
    callback=_not_on_a_terminal,
    help="How to print the results.",
)
verbose_option = click.option("--verbose", is_flag=True, help="Show the log, and tracebacks.")
