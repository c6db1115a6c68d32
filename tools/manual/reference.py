"""The pages of docs/reference/, from the docstrings and the questions' declarations."""

import ast
import functools
import importlib
import inspect
import re
import typing
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import click
from docstrings import default_of, described, fenced, prose, signature, table

import beam_sketch
from beam_sketch.cli._main import cli
from beam_sketch.cli._question import build_question_command
from beam_sketch.core._declarations import Argument, read_declaration, split_example
from beam_sketch.core._exports import find_exports
from beam_sketch.flink import _describing as flink_face
from beam_sketch.functions._making import DATA, READERS
from beam_sketch.questions.catalog._entries import (
    QuestionEntry,
    list_questions,
    list_shared_arguments,
    read_job_declaration,
    split_command_line,
)
from beam_sketch.transforms import _making as beam_face

_PACKAGES = {
    "beam_sketch": "Results, errors and helpers",
    "beam_sketch.io": "Files",
    "beam_sketch.transforms": "Beam",
    "beam_sketch.sklearn": "scikit-learn",
}


def questions() -> Iterator[str]:
    yield (
        "Each question is a function, a command, a Beam transform, a type in Beam YAML and a Flink "
        "function, all with the same arguments."
    )
    yield table(
        ["Function", "Transform", "Answers"],
        [
            (f"[`{e.function}`](#{e.function})", f"`{e.transform}`", prose(_summary(e)))
            for e in list_questions()
        ],
    )
    yield (
        "The examples below call the function and the command. On Beam and Flink, give the same "
        "arguments as is done here for `top`. There, rows that do not come from files have no "
        "order, so a question about order also needs `time` or `sequence`."
    )
    yield from _tabs({"Beam": prose(beam_face.EXAMPLE), "Flink": prose(flink_face.EXAMPLE)})
    for entry in list_questions():
        yield from _question(entry)


def _tabs(text_by_title: dict[str, str]) -> Iterator[str]:
    for title, text in text_by_title.items():
        yield f'=== "{title}"\n\n' + re.sub("(?m)^", "    ", text)


def _summary(entry: QuestionEntry) -> str:
    return entry.read_declaration().description.partition("\n")[0]


def _question(entry: QuestionEntry) -> Iterator[str]:
    declared = entry.read_declaration()
    description, command_line = split_command_line(declared.description)
    description, example = split_example(description)
    first = "".join(f"{a.name}, " for a in declared.arguments if a.default is None and a.positional)
    yield f"## {entry.function}"
    yield prose(description)
    yield table(
        ["As a", "It is"],
        [
            ("Function", f"`beam_sketch.{entry.function}(data, {first}...)`"),
            ("Command", f"`beam-sketch {entry.command} INPUT ...`"),
            ("Beam transform", f"`beam_sketch.transforms.{entry.transform}({first}...)`"),
            ("Flink function", f"`beam_sketch.flink.{entry.function}(table, {first}...)`"),
        ],
    )
    yield _arguments(declared.arguments, build_question_command(entry), entry.load())
    shared = "[the shared arguments](shared.md) and " if list_shared_arguments(declared) else ""
    yield f"It also takes {shared}[the arguments for reading](reading.md)."
    yield from _tabs({"Python": prose(example), "Command": fenced("text", command_line)})


def shared() -> Iterator[str]:
    takers = [
        entry for entry in list_questions() if list_shared_arguments(entry.read_declaration())
    ]
    others = " and ".join(
        f"`{entry.function}`" for entry in list_questions() if entry not in takers
    )
    yield f"Every [question](questions.md) but {others} takes these, after its own arguments."
    arguments, command = read_job_declaration().arguments[1:], build_question_command(takers[0])
    yield _arguments(arguments, command)
    yield "## On Flink"
    yield "These differ in the functions of `beam_sketch.flink`."
    own = read_declaration(flink_face.__name__, "declare_flink_arguments").arguments
    helps = flink_face.HELPS | {argument.name: argument.help for argument in own}
    yield table(["Argument", "Meaning"], [(f"`{n}`", prose(h)) for n, h in helps.items()])
    yield "## On the command line"
    known = [*arguments, *takers[0].read_declaration().arguments, *_reading_arguments()]
    yield _options(o for o in command.params if o.name not in {a.name for a in known})


def reading() -> Iterator[str]:
    yield (
        "The functions, the commands and [`ReadBatches`](api.md#readbatches) take these. A file's "
        "format, encoding and layout are detected, so give those only to correct a wrong guess."
    )
    data = Argument("data", "", None, True, f"The first argument of a function. {DATA}")
    yield _arguments([data, *_reading_arguments()], build_question_command(list_questions()[0]))


def _reading_arguments() -> list[Argument]:
    declared = (read_declaration(reader.__module__, reader.__name__) for reader in READERS)
    return [argument for each in declared for argument in each.arguments if not argument.positional]


def sketches() -> Iterator[str]:
    yield (
        "Import these from `beam_sketch`. All have the methods of [`Sketch`](#sketch), so they "
        "can be merged, stored and read back."
    )
    named = {name: value for name, value in _exports("beam_sketch") if _is_sketch(value)}
    named = {"Sketch": named.pop("Sketch"), **named}
    yield table(
        ["Class", "Purpose"],
        [
            (
                f"[`{name}`](#{name.lower()})",
                prose(value.__doc__.split("\n\n")[0]).replace("\n", " "),
            )
            for name, value in named.items()
        ],
    )
    for name, value in named.items():
        yield f"## {name}"
        yield from _object(name, value)


def api() -> Iterator[str]:
    yield "The public names besides [the questions](questions.md) and [the sketches](sketches.md)."
    for package, title in _PACKAGES.items():
        yield f"## {title}"
        for name, value in _exports(package):
            if not _is_sketch(value):
                yield f"### {name}"
                yield from _object(f"{package}.{name}", value)
    yield "## Flink"
    # PyFlink needs an environment of its own, so these are read and not imported.
    for name, module in sorted(find_exports("beam_sketch.flink").items()):
        source = importlib.util.find_spec(module).loader.get_source(module)
        (node,) = (node for node in ast.parse(source).body if getattr(node, "name", "") == name)
        yield f"### {name}"
        arguments = read_declaration(module, name).arguments
        yield from described(f"beam_sketch.flink.{name}", arguments, ast.get_docstring(node))


def commands() -> Iterator[str]:
    yield "The commands besides those of [the questions](questions.md)."
    asked = {entry.command for entry in list_questions()}
    for name in sorted(set(cli.commands) - asked):
        command = cli.commands[name]
        usage = " ".join(command.collect_usage_pieces(click.Context(command)))
        yield f"## {name}"
        yield fenced("text", f"beam-sketch {name} {usage}")
        yield prose(inspect.cleandoc(command.help))
        yield _options(command.params)


def _arguments(arguments: Iterable[Argument], command: click.Command, kind: Any = None) -> str:
    flags = {option.name: _flags(option) for option in command.params}
    types = {} if kind is None else typing.get_type_hints(kind.__init__)
    rows = [
        (
            "<br>".join([f"`{argument.name}`", *flags.get(argument.name, ())]),
            default_of(argument),
            prose(argument.help) + _one_of(_choices(types.get(argument.name)), argument.help),
        )
        for argument in arguments
    ]
    return table(["Argument and flag", "Default", "Meaning"], rows)


def _options(parameters: Iterable[click.Parameter]) -> str:
    rows = [
        (
            "<br>".join(_flags(option)),
            f"`{option.default}`" if type(option.default) in (str, int, float) else "",
            prose(option.help or "") + _one_of(getattr(option.type, "choices", ()), ""),
        )
        for option in parameters
        if isinstance(option, click.Option)
    ]
    return table(["Flag", "Default", "Meaning"], rows)


def _flags(option: click.Parameter) -> list[str]:
    return [f"`{flag}`" for flag in (*option.opts, *option.secondary_opts)]


def _choices(annotation: Any) -> list[str]:
    parts = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Literal:
        return list(parts)
    return list(dict.fromkeys(choice for part in parts for choice in _choices(part)))


def _one_of(choices: Iterable[str], help: str) -> str:
    if all(choice in help for choice in choices):
        return ""
    return f" One of {', '.join(f'`{choice}`' for choice in choices)}."


def _exports(package: str) -> list[tuple[str, Any]]:
    """What a package exports, besides the faces of the questions."""
    module = importlib.import_module(package)
    return [(name, getattr(module, name)) for name in sorted(find_exports(package), key=str.lower)]


def _is_sketch(value: Any) -> bool:
    return inspect.isclass(value) and issubclass(value, beam_sketch.Sketch)


def _object(name: str, value: Any) -> Iterator[str]:
    # These are handed to the user, or raised, and not made by hand.
    given = value in (beam_sketch.Result, beam_sketch.Sketch)
    given |= inspect.isclass(value) and issubclass(value, Exception)
    yield from described(name, None if given else _parameters(value), value.__doc__)
    if not inspect.isclass(value):
        return
    for member, held in _members(value).items():
        is_property = isinstance(held, property | functools.cached_property)
        arguments = None if is_property else _parameters(getattr(value, member))
        call = (
            f".{member}"
            if is_property
            else " ".join(signature(f".{member}", arguments).split()[1:-1])
        )
        paragraphs = described(member, None, inspect.getdoc(getattr(value, member)))
        yield f'<div class="member" markdown>\n\n**`{call}`**'
        yield from paragraphs
        yield "</div>"


def _members(kind: type) -> dict[str, Any]:
    """The public methods and properties, without those that Beam calls or `Sketch` describes."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("beam_sketch")]
    theirs = {
        name for base in kind.__mro__ if "apache_beam" in base.__module__ for name in vars(base)
    }
    members: dict[str, Any] = {}
    for base in ours:
        if base is beam_sketch.Sketch and kind is not base:
            continue
        for name, held in vars(base).items():
            usable = inspect.isroutine(held) or isinstance(
                held, property | functools.cached_property
            )
            # scikit-learn makes the `_request` methods from the arguments of fit.
            if usable and name[0] != "_" and name not in theirs and not name.endswith("_request"):
                members.setdefault(name, held)
    if kind is beam_sketch.Sketch or not _is_sketch(kind):
        return members
    common = set(vars(beam_sketch.Sketch)) - {"update"}
    return {name: held for name, held in members.items() if held.__doc__ or name not in common}


def _parameters(function: Callable[..., Any]) -> list[Argument]:
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [
        Argument(
            stars.get(p.kind, "") + p.name,
            "",
            None if p.default is p.empty else repr(p.default),
            p.kind is not p.KEYWORD_ONLY,
            "",
        )
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


PAGES = {
    f"reference/{page.__name__}.md": page
    for page in (questions, shared, reading, sketches, api, commands)
}
