"""The layout of `--help`: an example, the common options, and then the rest under headings."""

import inspect
import re
from collections.abc import Iterable, Mapping
from typing import Any

import click

from beam_sketch.core._declarations import split_example

_COMMON_HEADING = "Common options"
_OTHER_HEADING = "More options"
_LAST_HEADING = "Help"
# These options are common in every command that has them.
_COMMON_OPTIONS = ("fields", "k", "weight", "by", "where", "format", "save")
_FLAG_COLUMN_WIDTH = 24
# This stands for the hyphens of a flag while text is wrapped, so that no line ends inside one.
_UNBROKEN_HYPHEN = "\N{NON-BREAKING HYPHEN}"
_CONTINUATION = " \\"


class Command(click.Command):
    """A command with our layout of help. Its docstring may end in `Example:` and command lines.

    `headings` gives the names of the options under each heading. An option that is under none is
    listed before those.
    """

    def __init__(
        self, *arguments: Any, headings: Mapping[str, Iterable[str]] = {}, **keywords: Any
    ) -> None:
        super().__init__(*arguments, **keywords)
        description, self.example = split_example(inspect.cleandoc(self.help or ""))
        self.help: str = description
        # The first paragraph opens the help, and the others follow the common options.
        self._summary, _, self._details = description.partition("\n\n")
        self._option_headings = {
            name: heading for heading, names in headings.items() for name in names
        }

    def get_help(self, ctx: click.Context) -> str:
        """Return the help with ordinary hyphens again, now that it has been wrapped."""
        return str(super().get_help(ctx)).replace(_UNBROKEN_HYPHEN, "-")

    def format_help_text(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the summary and the example, which come before the options."""
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(self._summary)
        if self.example:
            with formatter.section("Example"):
                for line in self.example.splitlines():
                    formatter.write(_wrap_command_line(line, formatter.width))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the options under their headings, required ones first, and the details too."""
        headings = [_COMMON_HEADING, _OTHER_HEADING, *self._option_headings.values(), _LAST_HEADING]
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in headings}
        for option in sorted(self.get_params(ctx), key=lambda option: not option.required):
            record = option.get_help_record(ctx)
            if isinstance(option, click.Option) and record:
                flags, help_text = record
                row = (flags.ljust(_FLAG_COLUMN_WIDTH), self._replace_names_by_flags(help_text))
                sections[self._choose_heading(option)].append(row)
        for heading, rows in sections.items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows, col_max=_FLAG_COLUMN_WIDTH)
            if heading == _COMMON_HEADING and self._details:
                with formatter.section("Details"):
                    formatter.write_text(self._replace_names_by_flags(self._details))

    def _choose_heading(self, option: click.Option) -> str:
        """Return an option's heading. One that this command's example uses counts as common."""
        example_lines = re.findall(rf"^beam-sketch {self.name} .*", self.example, re.MULTILINE)
        example_words = " ".join(example_lines).split()
        is_in_example = any(flag in example_words for flag in option.opts)
        if option.required or option.name in _COMMON_OPTIONS or is_in_example:
            return _COMMON_HEADING
        if "--verbose" in option.opts or "--help" in option.opts:
            return _LAST_HEADING
        return self._option_headings.get(str(option.name), _OTHER_HEADING)

    def _replace_names_by_flags(self, text: str) -> str:
        """Write each Python name of an option, such as sample_rate, as its flag, --sample-rate.

        A name of one word is left alone, as it may be meant as an ordinary word.
        """
        flags = {
            option.name: option.opts[0].replace("-", _UNBROKEN_HYPHEN) for option in self.params
        }
        return re.sub(r"`?(\w+_\w+)`?", lambda match: flags.get(match[1], match[0]), text)


def _wrap_command_line(command_line: str, width: int) -> str:
    """Break a long command line before its options, so that a shell still takes it."""
    # Each part starts with the space before an option or a redirection.
    parts = re.split(r"(?= --?[a-z]| > )", command_line)
    # The first line is indented by 2. The others are by 4: these 3, and their part's own space.
    lines = ["  "]
    for number, part in enumerate(parts, 1):
        room = width if number == len(parts) else width - len(_CONTINUATION)
        if len(lines[-1] + part) > room:
            lines.append("   ")
        lines[-1] += part
    return f"{_CONTINUATION}\n".join(lines) + "\n"
