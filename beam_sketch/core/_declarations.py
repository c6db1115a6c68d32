"""Signatures and their docstrings, read from source, so that `--help` need not import NumPy."""

import ast
import importlib.util
import inspect
import re
import textwrap
from typing import Any, NamedTuple


class Argument(NamedTuple):
    name: str
    annotation: str
    # As it is written, or None if the argument is required.
    default: str | None
    positional: bool
    help: str


class Declaration(NamedTuple):
    """A function, or a class with the arguments of its `__init__`."""

    description: str
    arguments: list[Argument]
    bases: list[str]
    # The module that each name comes from, for those that the declaring module imports.
    imports: dict[str, str]


def read_declaration(module: str, name: str) -> Declaration:
    spec: Any = importlib.util.find_spec(module)
    body = ast.parse(spec.loader.get_source(module)).body
    node = _named(body, name)
    description, helps = split_docstring(ast.get_docstring(node))
    is_class = isinstance(node, ast.ClassDef)
    given = (_named(node.body, "__init__") if is_class else node).args
    positional = given.args[is_class:]
    defaults = [*[None] * (len(positional) - len(given.defaults)), *given.defaults]
    arguments = [
        Argument(
            argument.arg,
            ast.unparse(argument.annotation) if argument.annotation else "",
            default and ast.unparse(default),
            argument in positional,
            helps.get(argument.arg, ""),
        )
        for argument, default in zip(
            positional + given.kwonlyargs, defaults + given.kw_defaults, strict=True
        )
    ]
    imports = {
        alias.name: str(line.module)
        for line in body
        if isinstance(line, ast.ImportFrom)
        for alias in line.names
    }
    bases = list(map(ast.unparse, node.bases)) if is_class else []
    return Declaration(description, arguments, bases, imports)


def split_docstring(docstring: str | None) -> tuple[str, dict[str, str]]:
    """All of a docstring but its `Args` section, and what that says of each argument."""
    text = inspect.cleandoc(docstring or "")
    section = re.search(r"\n+Args:((?:\n  .*)+)", text)
    if section is None:
        return text, {}
    entries = re.findall(r"^  (\w+): (.*(?:\n    .*)*)", section[1], re.MULTILINE)
    helps = {name: " ".join(help.split()) for name, help in entries}
    return text[: section.start()] + text[section.end() :], helps


def split_example(description: str) -> tuple[str, str]:
    """A description from `split_docstring`, cut at its last heading, `Example:`."""
    text, _, example = description.partition("\nExample:\n")
    return text.rstrip(), textwrap.dedent(example).strip("\n")


def _named(body: list[ast.stmt], name: str) -> Any:
    return next(node for node in body if getattr(node, "name", None) == name)
