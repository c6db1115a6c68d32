"""The signature and docstring that `help` and editors show for a question's public interfaces.

A question is public as a function, a Beam transform and a Flink function. Each of these takes the
question's own arguments, the shared ones of `Job`, and some that only it has.

`Job` (`plan/_job.py`) declares the arguments for groups, windows, saving and errors. A `RowFilter`,
which gives back its input rows with some flagged or dropped, takes none of those. A parameter's
*help* is its entry under `Args` in a docstring.
"""

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from beam_sketch.core._declarations import split_docstring, split_example
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import RowFilter
from beam_sketch.questions.catalog._entries import split_command_line

_DOCSTRING_WIDTH = 96


def describe_interface(
    question_class: type,
    first_parameters: Sequence[inspect.Parameter] = (),
    keyword_sources: Sequence[Callable[..., Any]] = (),
    *,
    usage: str,
    helps: Mapping[str, str] = {},
    example: str | None = None,
) -> tuple[list[inspect.Parameter], str]:
    """Return the parameters and the docstring of one public interface of a question.

    Args:
      question_class: The question, whose signature and docstring are the starting point.
      first_parameters: The parameters that come before the question's own, such as the data.
      keyword_sources: Functions whose keyword-only parameters, with their help, come last.
      usage: A paragraph that says what this interface takes and gives.
      helps: Help for some parameters, which replaces any other.
      example: An example that replaces the question's. None keeps that, and "" leaves it out.
    """
    # The docstring loses its sections one by one: `Args`, `Command` and `Example`.
    description, question_helps = split_docstring(question_class.__doc__)
    description, _ = split_command_line(description)
    description, question_example = split_example(description)
    parameters = [*first_parameters, *inspect.signature(question_class).parameters.values()]
    helps = {**question_helps, **helps}
    if not issubclass(question_class, RowFilter):
        keyword_sources = [Job, *keyword_sources]
    for source in keyword_sources:
        parameters += list_keyword_parameters(source)
        _, source_helps = split_docstring(source.__doc__)
        # Help that is known already wins over the source's.
        helps = source_helps | helps

    lines = [description, "", usage, "", "Args:"]
    for parameter in parameters:
        if parameter.name in helps:
            lines.append(_wrap_help(parameter.name, helps[parameter.name]))
    if example is None:
        example = question_example
    if example:
        lines += ["", "Example:", textwrap.indent(example, "  ")]
    return parameters, "\n".join(lines) + "\n"


def _wrap_help(name: str, help_text: str) -> str:
    """Return one parameter's entry under `Args`, indented and wrapped."""
    return textwrap.fill(
        f"{name}: {help_text}", _DOCSTRING_WIDTH, initial_indent="  ", subsequent_indent="    "
    )


def list_keyword_parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return the keyword-only parameters of a function, or of a class's constructor."""
    parameters = inspect.signature(function).parameters.values()
    return [parameter for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
