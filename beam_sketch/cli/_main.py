"""The entry point of the command, which ends every failure with one line and an exit code."""

import gc
import os
import re
import signal
import sys
from collections.abc import Sequence
from types import FrameType
from typing import NoReturn

import click

from beam_sketch import __version__
from beam_sketch.cli._commands import COMMANDS
from beam_sketch.cli._question import build_question_command
from beam_sketch.core._errors import ParameterError, SketchError
from beam_sketch.core._text import escape_unprintable
from beam_sketch.questions.catalog._entries import list_questions

_EXIT_JOB_FAILED = 1
_EXIT_BAD_COMMAND = 2
# As in a shell, a command that a signal has ended exits with this plus the signal's number.
_EXIT_SIGNAL_BASE = 128
# 128 + 13, for SIGPIPE, as when the results are piped to `head`.
_EXIT_BROKEN_PIPE = 141

# One of our errors, in the text of a traceback.
_OUR_ERROR = re.compile(r"beam_sketch\.\w+Error: (.*)")
# What Beam adds to the message of an error.
_BEAM_STEP = re.compile(r" ?\[while running '.*", re.DOTALL)
_MAX_SUMMARY_LENGTH = 500

# The numbers of the signals that `_handle_signal` has seen. The first decides the exit code.
_received_signals: list[int] = []


class _CommandGroup(click.Group):
    """All the commands. That of a question is built only when it is asked for."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*self.commands, *(entry.command for entry in list_questions())})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.commands:
            matching = [entry for entry in list_questions() if entry.command == cmd_name]
            # For an unknown name all are built, so that click can suggest the nearest.
            for entry in matching or list_questions():
                if entry.command not in self.commands:
                    self.add_command(build_question_command(entry))
        return super().get_command(ctx, cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        question_names = {entry.command for entry in list_questions()}
        sections: dict[str, list[tuple[str, str]]] = {"Questions": [], "Other commands": []}
        for name in self.list_commands(ctx):
            command = self.get_command(ctx, name)
            assert command is not None
            title = "Questions" if name in question_names else "Other commands"
            sections[title].append((name, command.get_short_help_str(formatter.width)))
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)


@click.group(
    cls=_CommandGroup,
    commands=COMMANDS,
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


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command as a process of its own, and exit."""
    _install_signal_handlers()
    # Importing Beam and Numba makes many objects that live to the end. Collecting garbage among
    # them is a large part of a short run. So a collection waits for 100,000 new objects, which is a
    # tuning choice, and `freeze` spares the collection at exit.
    gc.set_threshold(100_000)
    exit_code = run(list(sys.argv[1:] if arguments is None else arguments))
    gc.freeze()
    sys.exit(exit_code)


def run(arguments: list[str]) -> int:
    """Run a command line, and return its exit code.

    With --verbose, any error but one of click's own is raised, for its traceback.
    """
    try:
        with cli.make_context("beam-sketch", list(arguments) or ["--help"]) as context:
            cli.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as stop:
        return stop.exit_code
    except KeyboardInterrupt:
        return _EXIT_SIGNAL_BASE + (_received_signals[0] if _received_signals else signal.SIGINT)
    except BrokenPipeError:
        # Otherwise Python would complain when it fails to flush at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _EXIT_BROKEN_PIPE
    except Exception as error:
        if _received_signals:
            return _EXIT_SIGNAL_BASE + _received_signals[0]
        if "--verbose" in arguments and not isinstance(error, click.ClickException):
            raise
        message, exit_code = _explain_error(error)
        click.echo(f"beam-sketch: {message}", err=True)
        return exit_code
    return 0


def _install_signal_handlers() -> None:
    """Treat the signals that end a process as interrupts, unless they have handlers already."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _handle_signal)
    # These would end the process at once, and leave its temporary files. Windows has no SIGHUP.
    for name in ("SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number is not None and signal.getsignal(number) is signal.SIG_DFL:
            signal.signal(number, _handle_signal)


def _handle_signal(number: int, frame: FrameType | None) -> None:
    # Beam and Numba turn a KeyboardInterrupt into other errors, so the signal is noted here.
    _received_signals.append(number)
    raise KeyboardInterrupt


def _explain_error(error: BaseException) -> tuple[str, int]:
    """Return one line and an exit code for an error, however a runner has wrapped it."""
    if isinstance(error, click.ClickException):
        return escape_unprintable(error.format_message()), error.exit_code
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, SketchError):
            exit_code = _EXIT_BAD_COMMAND if isinstance(cause, ParameterError) else _EXIT_JOB_FAILED
            return _clean_message(str(cause)), exit_code
        cause = cause.__cause__ or cause.__context__
    # Workers in other processes send their traceback as text.
    text = str(error)
    our_error = _OUR_ERROR.search(text)
    if our_error is not None:
        return _clean_message(our_error[1]), _EXIT_JOB_FAILED
    lines = [line for line in text.splitlines() if line.strip()] or [""]
    summary = escape_unprintable(lines[-1] if "Traceback" in text else lines[0])
    message = f"{type(error).__name__}: {summary[:_MAX_SUMMARY_LENGTH]} (--verbose shows more)"
    return message, _EXIT_JOB_FAILED


def _clean_message(message: str) -> str:
    """Return an error's message on one printable line, without the step that Beam names in it."""
    return escape_unprintable(_BEAM_STEP.sub("", message))
