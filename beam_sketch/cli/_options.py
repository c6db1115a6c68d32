"""The options that several commands take. This module imports nothing heavy."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import click

from beam_sketch.core._text import split_names

_Function = TypeVar("_Function", bound=Callable[..., Any])

# The settings of a command that passes the options it does not know on to Beam.
PASS_UNKNOWN_OPTIONS = {"ignore_unknown_options": True}
_INPUT_FORMATS = "csv, tsv, jsonl, parquet, arrow, lines, words, sequences, libsvm or access-log"


def _split_names(
    context: click.Context, option: click.Parameter, text: str | None
) -> list[str] | None:
    """Split an option's text at its commas, as a click callback. None means it was not given."""
    return None if text is None else split_names(text)


def _validate_format(context: click.Context, option: click.Parameter, format: str) -> str:
    if format == "parquet" and sys.stdout.isatty():
        raise click.BadParameter("Parquet is for a file; end the command with > results.parquet")
    return format


format_option = click.option(
    "--format",
    type=click.Choice(["table", "jsonl", "csv", "parquet"]),
    default="table",
    callback=_validate_format,
    help="How to print the results.",
)
verbose_option = click.option("--verbose", is_flag=True, help="Show the log, and tracebacks.")

# The options for reading an input, by their names in Python.
_READER_OPTIONS = {
    "input_format": click.option("--input-format", metavar="NAME", help=f"{_INPUT_FORMATS}."),
    "missing": click.option(
        "--missing", metavar="TEXT", multiple=True, help="A spelling of a missing value. Repeats."
    ),
    "encoding": click.option("--encoding", metavar="NAME", help="Text encoding, such as cp1252."),
    "delimiter": click.option(
        "--delimiter", metavar="CHAR", help="Between cells; or tab, or space."
    ),
    "quote": click.option("--quote", metavar="CHAR", help="Around cells; or none."),
    "escape": click.option(
        "--escape", metavar="CHAR", help="Before a quote inside quotes; or none."
    ),
    "trim": click.option("--trim/--no-trim", default=None, help="Drop the spaces around cells."),
    "header": click.option(
        "--header/--no-header", default=None, help="The first row names columns."
    ),
    "skip_rows": click.option(
        "--skip-rows",
        metavar="N",
        type=click.IntRange(min=0),
        help="Lines to pass over at the top.",
    ),
    "column_names": click.option(
        "--column-names",
        metavar="A,B,...",
        callback=_split_names,
        help="Names for the columns of a table.",
    ),
    "decimal": click.option(
        "--decimal", metavar="MARK", help="Decimal mark of numbers: '.' or ','."
    ),
    "optional_columns": click.option(
        "--optional-columns",
        metavar="A,B,...",
        callback=_split_names,
        help="Columns that some files may lack.",
    ),
    "keep_totals": click.option(
        "--keep-totals", is_flag=True, help="Read a row of totals as data."
    ),
    "where": click.option(
        "--where", metavar="SQL", multiple=True, help="Keep the rows that meet this. Repeats."
    ),
    "derive": click.option(
        "--derive", metavar="NAME=SQL", multiple=True, help="Add a column. Repeats."
    ),
    "unnest": click.option(
        "--unnest", metavar="COLUMN", multiple=True, help="A row for each element of this list."
    ),
}
# These are also arguments of `ReadBatches`.
READER_ARGUMENTS = tuple(_READER_OPTIONS)


def add_reader_options(function: _Function) -> _Function:
    """Give a command's function an option for each name in `READER_ARGUMENTS`."""
    # Click lists the option that was added last first, as it does with stacked decorators.
    for add_option in reversed(_READER_OPTIONS.values()):
        function = add_option(function)
    return function
