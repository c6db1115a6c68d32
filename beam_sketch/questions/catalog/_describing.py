"""The signature and docstring that a face of a question shows to `help` and to editors.

A question's example calls its function. Taken apart, it can be retold for another face.
"""

import ast
import doctest
import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from beam_sketch.core._declarations import split_docstring, split_example
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import RowFilter
from beam_sketch.questions.catalog._entries import QuestionEntry


def describe_interface(
    kind: type,
    first: Sequence[inspect.Parameter] = (),
    more: Sequence[Callable[..., Any]] = (),
    *,
    usage: str,
    helps: Mapping[str, str] = {},
    example: str | None = None,
) -> tuple[list[inspect.Parameter], str]:
    """`first`, a question's own arguments, the shared ones, and the keyword arguments of `more`.

    `usage` says what the face takes and gives. Its `helps` and `example` replace the question's.
    """
    description, own = split_docstring(kind.__doc__)
    description, own_example = split_example(description)
    parameters, helps = [*first, *inspect.signature(kind).parameters.values()], {**own, **helps}
    for giver in [*([] if issubclass(kind, RowFilter) else [Job]), *more]:
        parameters += list_keyword_parameters(giver)
        helps = split_docstring(giver.__doc__)[1] | helps
    lines = [
        textwrap.fill(
            f"{p.name}: {helps[p.name]}", 96, initial_indent="  ", subsequent_indent=" " * 4
        )
        for p in parameters
        if p.name in helps
    ]
    example = own_example if example is None else example
    if example:
        lines += ["", "Example:", textwrap.indent(example, "  ")]
    return parameters, "\n".join([description, "", usage, "", "Args:", *lines, ""])


def list_keyword_parameters(giver: Callable[..., Any]) -> list[inspect.Parameter]:
    given = inspect.signature(giver).parameters.values()
    return [parameter for parameter in given if parameter.kind is parameter.KEYWORD_ONLY]


_WIDTH = 80


class Example(NamedTuple):
    # The statements before the call.
    setup: list[str]
    # The name of its list of dicts, or the names of a pair of them.
    inputs: list[str]
    # The other arguments, as they are written.
    arguments: list[str]
    # The answer as a table, if the example shows it so.
    table: str
    # If not, the rest of the example, which reads the answer from a list of dicts named `results`.
    reading: str


def example_of(entry: QuestionEntry) -> Example | None:
    description, _ = split_docstring(entry.load().__doc__)
    steps = doctest.DocTestParser().get_examples(split_example(description)[1])
    called = f"beam_sketch.{entry.function}"
    for place, step in enumerate(steps):
        for node in ast.walk(ast.parse(step.source)):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == called:
                return _with_order(entry, _taken_apart(steps[:place], node, steps[place:]))
    return None


def _with_order(entry: QuestionEntry, example: Example) -> Example:
    """A list has an order, but an engine's rows have none unless a column gives it."""
    given = any(argument.startswith(("time=", "sequence=")) for argument in example.arguments)
    if given or not {"within", "sequence"} <= inspect.signature(entry.load()).parameters.keys():
        return example
    (rows,) = example.inputs
    numbered = f'{rows} = [row | {{"place": n}} for n, row in enumerate({rows})]'
    return example._replace(
        setup=[*example.setup, numbered], arguments=[*example.arguments, 'sequence="place"']
    )


def _taken_apart(
    before: list[doctest.Example], call: ast.Call, rest: list[doctest.Example]
) -> Example:
    source, setup = rest[0].source, [step.source for step in before]

    def written(node: ast.AST) -> str:
        return str(ast.get_source_segment(source, node))

    data, *given = call.args
    arguments = [written(node) for node in (*given, *call.keywords)]
    if isinstance(data, ast.Tuple):
        inputs = [written(node) for node in data.elts]
    elif isinstance(data, ast.Name):
        inputs = [data.id]
    else:
        setup, inputs = [*setup, f"rows = {written(data)}"], ["rows"]
    if "beam_sketch." not in "".join([*setup, *arguments]):
        setup = [statement for statement in setup if statement != "import beam_sketch\n"]
    rest[0].source = source.replace(written(call), "results").replace(".to_pylist()", "")
    if source.strip() == written(call):
        lines = [line for line in rest[0].want.splitlines() if not line.startswith("warning: ")]
        return Example(setup, inputs, arguments, "\n".join(lines), "")
    reading = "\n".join(as_doctest([step.source], step.want) for step in rest)
    return Example(setup, inputs, arguments, "", reading)


def call_text(start: str, arguments: list[str]) -> str:
    """`start(arguments)`, with an argument a line if one line would be too long."""
    line = f"{start}({', '.join(arguments)})"
    if len(line) <= _WIDTH:
        return line
    return "\n".join([f"{start}(", *(f"    {argument}," for argument in arguments), ")"])


def as_doctest(statements: list[str], output: str = "") -> str:
    prompted = [">>> " + source.rstrip().replace("\n", "\n... ") for source in statements]
    return "\n".join([*prompted, output]).rstrip()
