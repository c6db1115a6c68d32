"""The layout of `--help`: an example, the common options, and then the rest under headings.

The example in a question's docstring, as a command line. The question is not imported.
"""

import ast
import contextlib
import inspect
import json
import re
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

import click

from beam_sketch.core._declarations import Declaration, split_example
from beam_sketch.questions.catalog._entries import QuestionEntry

_COMMON, _MORE, _LAST = "Common options", "More options", "Help"
# These are common wherever they exist. So is an option that is required, or is in the example.
_USUAL = ("fields", "k", "weight", "by", "where", "format", "save")
_TERM_WIDTH = 24
# Stands for the hyphens of a flag while text is wrapped, so that no line ends inside one.
_UNBROKEN = "\N{NON-BREAKING HYPHEN}"


class Command(click.Command):
    """Its docstring may end in `Example:` and some command lines.

    `headings` gives the names of the options under each heading. An option that is under none is
    listed before those.
    """

    def __init__(self, *given: Any, headings: Mapping[str, Iterable[str]] = {}, **more: Any):
        super().__init__(*given, **more)
        description, self.example = split_example(inspect.cleandoc(self.help or ""))
        self.help: str = description
        self._summary, _, self._details = description.partition("\n\n")
        self._headings = {name: title for title, names in headings.items() for name in names}

    def get_help(self, ctx: click.Context) -> str:
        return str(super().get_help(ctx)).replace(_UNBROKEN, "-")

    def format_help_text(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(self._summary)
        if self.example:
            with formatter.section("Example"):
                for line in self.example.splitlines():
                    formatter.write(_continued(line, formatter.width))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        titles = [_COMMON, _MORE, *self._headings.values(), _LAST]
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in titles}
        for option in sorted(self.get_params(ctx), key=lambda option: not option.required):
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
                row = record[0].ljust(_TERM_WIDTH), self._with_flags(record[1])
                sections[self._heading(option)].append(row)
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=_TERM_WIDTH)
            if title == _COMMON and self._details:
                with formatter.section("Details"):
                    formatter.write_text(self._with_flags(self._details))

    def _heading(self, option: click.Option) -> str:
        own = re.findall(rf"^beam-sketch {self.name} .*", self.example, re.MULTILINE)
        if option.required or option.name in _USUAL or {*option.opts} & {*" ".join(own).split()}:
            return _COMMON
        is_last = {"--verbose", "--help"} & {*option.opts}
        return _LAST if is_last else self._headings.get(str(option.name), _MORE)

    def _with_flags(self, text: str) -> str:
        """Docstrings write sample_rate, as Python does. A single word may mean something else."""
        flags = {own.name: own.opts[0].replace("-", _UNBROKEN) for own in self.params}
        return re.sub(r"`?(\w+_\w+)`?", lambda found: flags.get(found[1], found[0]), text)


def _continued(command: str, width: int) -> str:
    """A long command on several lines, as a shell takes it."""
    lines, parts = ["  "], re.split(r"(?= --?[a-z]| > )", command)
    for part in parts:
        if len(lines[-1] + part) > width - 2 * (part is not parts[-1]):
            lines.append("   ")
        lines[-1] += part
    return " \\\n".join(lines) + "\n"


def flag_of(name: str) -> str:
    return f"-{name}" if len(name) == 1 else f"--{name.replace('_', '-')}"


def command_line(entry: QuestionEntry, declaration: Declaration) -> str:
    """The first call that a command can make: of one input, with its arguments written out."""
    example = split_example(declaration.description)[1]
    source = "\n".join(re.findall(r"^(?:>>>|\.\.\.) (.*)", example, re.MULTILINE))
    for call in ast.walk(ast.parse(source)):
        if isinstance(call, ast.Call) and ast.unparse(call.func) == f"beam_sketch.{entry.function}":
            data, *placed = call.args
            given = dict(zip((own.name for own in declaration.arguments), placed, strict=False))
            given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
            if not isinstance(data, ast.Tuple):
                with contextlib.suppress(ValueError):
                    options = [_spelt(name, ast.literal_eval(own)) for name, own in given.items()]
                    file = f"{getattr(data, 'id', 'rows')}.csv"
                    return " ".join(["beam-sketch", entry.command, file, *options])
    return ""


def _spelt(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return flag_of(name if value else f"no_{name}")
    if isinstance(value, list | tuple):
        value = ",".join(map(str, value))
    text = json.dumps(value) if isinstance(value, dict) else str(value)
    return f"{flag_of(name)} {shlex.quote(text)}"
