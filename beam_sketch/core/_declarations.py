"""Signatures and docstrings, read from source code without running it.

The command line builds `--help` from these, and so need not import NumPy or Numba for it.
"""

import ast
import importlib.util
import inspect
import re
import textwrap
from typing import Any, NamedTuple


class Argument(NamedTuple):
    """One argument of a function. Its annotation and default are source text."""

    name: str
    annotation: str
    # None if the argument is required.
    default: str | None
    positional: bool
    # Its entry in the `Args` section of the docstring.
    help: str


class Declaration(NamedTuple):
    """A function, or a class with the arguments of its `__init__`."""

    # The docstring without its `Args` section.
    description: str
    arguments: list[Argument]
    # The source text of each base of a class. A function has none.
    bases: list[str]
    # For each name in a top-level `from ... import` of the declaring module, where it comes from.
    imports: dict[str, str]


def read_declaration(module: str, name: str) -> Declaration:
    """Parse a module's source, and describe the function or class that has this name."""
    spec: Any = importlib.util.find_spec(module)
    statements = ast.parse(spec.loader.get_source(module)).body
    definition = _find_definition(statements, name)
    description, argument_helps = split_docstring(ast.get_docstring(definition))
    if isinstance(definition, ast.ClassDef):
        constructor = _find_definition(definition.body, "__init__")
        _self, *arguments = _read_arguments(constructor.args, argument_helps)
        bases = list(map(ast.unparse, definition.bases))
    else:
        arguments = _read_arguments(definition.args, argument_helps)
        bases = []
    imports = {
        alias.name: str(statement.module)
        for statement in statements
        if isinstance(statement, ast.ImportFrom)
        for alias in statement.names
    }
    return Declaration(description, arguments, bases, imports)


def _find_definition(statements: list[ast.stmt], name: str) -> Any:
    return next(node for node in statements if getattr(node, "name", None) == name)


def _read_arguments(signature: ast.arguments, argument_helps: dict[str, str]) -> list[Argument]:
    """Return a signature's positional arguments, and then its keyword-only ones."""
    # `ast` lists defaults only for the last positional arguments, but pads the keyword-only ones.
    required_count = len(signature.args) - len(signature.defaults)
    defaults = [*[None] * required_count, *signature.defaults, *signature.kw_defaults]
    return [
        Argument(
            name=argument.arg,
            annotation=ast.unparse(argument.annotation) if argument.annotation else "",
            default=None if default is None else ast.unparse(default),
            positional=argument in signature.args,
            help=argument_helps.get(argument.arg, ""),
        )
        for argument, default in zip(signature.args + signature.kwonlyargs, defaults, strict=True)
    ]


def split_docstring(docstring: str | None) -> tuple[str, dict[str, str]]:
    """Return a docstring without its `Args` section, and that section's text for each argument."""
    text = inspect.cleandoc(docstring or "")
    section = re.search(r"\n+Args:((?:\n  .*)+)", text)
    if section is None:
        return text, {}
    # An entry is `name: text`, indented by two spaces. Lines indented by four continue it.
    entries = re.findall(r"^  (\w+): (.*(?:\n    .*)*)", section[1], re.MULTILINE)
    argument_helps = {name: " ".join(help.split()) for name, help in entries}
    return text[: section.start()] + text[section.end() :], argument_helps


def split_example(description: str) -> tuple[str, str]:
    """Split a description from `split_docstring` into its text and its closing `Example:`."""
    text, _, example = description.partition("\nExample:\n")
    return text.rstrip(), textwrap.dedent(example).strip("\n")
