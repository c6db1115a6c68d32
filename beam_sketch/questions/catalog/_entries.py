"""Every question by its names, without importing any."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from beam_sketch import questions
from beam_sketch.core._declarations import Argument, Declaration, declaration_of
from beam_sketch.core._errors import ParameterError
from beam_sketch.core._exports import exports_of


class Entry(NamedTuple):
    transform: str
    module: str

    @property
    def function(self) -> str:
        return self.module.rpartition("._")[2]

    @property
    def command(self) -> str:
        return self.function.replace("_", "-")

    def load(self) -> Any:
        """The question's class."""
        return getattr(questions, self.transform)

    def declaration(self) -> Declaration:
        return declaration_of(self.module, self.transform)


@functools.cache
def entries() -> list[Entry]:
    return [Entry(name, module) for name, module in exports_of(questions.__name__).items()]


@functools.cache
def _savers() -> dict[type, Any]:
    loaded = map(Entry.load, entries())
    return {kind: question for question in loaded for kind in getattr(question, "saves", ())}


def ask_saved(sketch: Any, query: Any) -> Any:
    """The listing with which the question that saves this kind of sketch answers a query."""
    if type(sketch) not in _savers():
        raise ParameterError(f"query cannot ask a {type(sketch).__name__}; read it from Python")
    return _savers()[type(sketch)].ask(sketch, query)


def makers(module: str, named: Literal["function", "transform"]) -> dict[str, Callable[[], Any]]:
    """For a face to export: each question's name, with a call to the `make` of this module."""

    def made(entry: Entry) -> Any:
        return importlib.import_module(module).make(entry)

    return {getattr(entry, named): functools.partial(made, entry) for entry in entries()}


@functools.cache
def job_declaration() -> Declaration:
    return declaration_of("beam_sketch.plan._job", "Job")


def shared_arguments(question: Declaration) -> list[Argument]:
    """The arguments that a question takes besides its own."""
    return [] if "RowFilter" in question.bases else job_declaration().arguments[1:]
