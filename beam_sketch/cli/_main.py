"""The entry point: finds the commands, and ends every failure with one line.

From an exception, however a runner wrapped it, to one line and an exit code.
"""

import gc
import importlib
import os
import pkgutil
import re
import signal
import sys
from collections.abc import Sequence
from types import FrameType
from typing import NoReturn

import click

from beam_sketch import __version__
from beam_sketch.cli import commands
from beam_sketch.cli._question import command_of
from beam_sketch.core._errors import ParameterError, SketchError
from beam_sketch.core._text import escape_unprintable
from beam_sketch.questions.catalog._entries import list_questions

_OURS = re.compile(r"beam_sketch\.\w+Error: (.*)")
_STEP = re.compile(r" ?\[while running '.*", re.DOTALL)


def explain(error: BaseException) -> tuple[str, int]:
    """Exit code 2 means that the command line is wrong, and 1 that the job failed."""
    if isinstance(error, click.ClickException):
        return escape_unprintable(error.format_message()), error.exit_code
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, SketchError):
            return escape_unprintable(_STEP.sub("", str(cause))), 2 if isinstance(
                cause, ParameterError
            ) else 1
        cause = cause.__cause__ or cause.__context__
    # Workers in other processes send their traceback as text.
    if found := _OURS.findall(str(error)):
        return escape_unprintable(_STEP.sub("", found[0])), 1
    lines = [line for line in str(error).splitlines() if line.strip()] or [""]
    summary = escape_unprintable(lines[-1] if "Traceback" in str(error) else lines[0])[:500]
    return f"{type(error).__name__}: {summary} (--verbose shows more)", 1


class _Commands(click.Group):
    """A question's command is made when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*self.commands, *(entry.command for entry in list_questions())})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        asked = [entry for entry in list_questions() if entry.command == cmd_name]
        # For an unknown name all are made, so that the nearest can be suggested.
        for entry in asked or ([] if cmd_name in self.commands else list_questions()):
            if entry.command not in self.commands:
                self.add_command(command_of(entry))
        return super().get_command(ctx, cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        asking, names = {entry.command for entry in list_questions()}, self.list_commands(ctx)
        for title, asks in (("Questions", True), ("Other commands", False)):
            listed = [self.get_command(ctx, name) for name in names if (name in asking) == asks]
            rows = [
                (own.name or "", own.get_short_help_str(formatter.width)) for own in listed if own
            ]
            with formatter.section(title):
                formatter.write_dl(rows)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__)
def cli() -> None:
    """Sketch more events than you can count exactly, with error bounds beside each answer.

    \b
    Example:
      beam-sketch top sales.csv --field drink
      beam-sketch top --help
    """


for _module in pkgutil.iter_modules(commands.__path__, f"{commands.__name__}."):
    cli.add_command(importlib.import_module(_module.name).command)


# The signals that have come.
_interrupted: list[int] = []


def _interrupt(number: int, frame: FrameType | None) -> None:
    # Beam and Numba turn a KeyboardInterrupt into other errors, so it is noted here.
    _interrupted.append(number)
    raise KeyboardInterrupt


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
    # These would end the process at once, and leave its temporary files.
    for name in ("SIGTERM", "SIGHUP"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) is signal.SIG_DFL:
            signal.signal(number, _interrupt)
    # Importing Beam and Numba makes many objects that live to the end. Collecting among
    # them, as they arrive and again at exit, is a large part of a short run.
    gc.set_threshold(100_000)
    code = run(list(sys.argv[1:] if arguments is None else arguments))
    gc.freeze()
    sys.exit(code)


def run(arguments: list[str]) -> int:
    """Run a command line, and return its exit code."""
    try:
        with cli.make_context("beam-sketch", list(arguments) or ["--help"]) as context:
            cli.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as stop:
        return stop.exit_code
    except KeyboardInterrupt:
        return 128 + next(iter(_interrupted), signal.SIGINT)
    except BrokenPipeError:
        # Python would complain on failing to flush at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if _interrupted:
            return 128 + _interrupted[0]
        if "--verbose" in arguments and not isinstance(error, click.ClickException):
            raise
        message, code = explain(error)
        click.echo(f"beam-sketch: {message}", err=True)
        return code
    return 0
