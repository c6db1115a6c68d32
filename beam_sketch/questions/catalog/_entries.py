"""Every question by its names, without importing any."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from beam_sketch import questions
from beam_sketch.core._declarations import Argument, Declaration, read_declaration
from beam_sketch.core._errors import ParameterError
from beam_sketch.core._exports import find_exports


class QuestionEntry(NamedTuple):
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

    def read_declaration(self) -> Declaration:
        return read_declaration(self.module, self.transform)


@functools.cache
def list_questions() -> list[QuestionEntry]:
    return [
        QuestionEntry(name, module) for name, module in find_exports(questions.__name__).items()
    ]


@functools.cache
def _savers() -> dict[type, Any]:
    loaded = map(QuestionEntry.load, list_questions())
    return {
        kind: question
        for question in loaded
        for kind in getattr(question, "saved_sketch_types", ())
    }


def query_sketch(sketch: Any, query: Any) -> Any:
    """The listing with which the question that saves this kind of sketch answers a query."""
    if type(sketch) not in _savers():
        raise ParameterError(f"query cannot ask a {type(sketch).__name__}; read it from Python")
    return _savers()[type(sketch)].ask(sketch, query)


def build_lazy_exports(
    module: str, named: Literal["function", "transform"]
) -> dict[str, Callable[[], Any]]:
    """For a face to export: each question's name, with a call to the `make` of this module."""

    def made(entry: QuestionEntry) -> Any:
        return importlib.import_module(module).make(entry)

    return {getattr(entry, named): functools.partial(made, entry) for entry in list_questions()}


@functools.cache
def read_job_declaration() -> Declaration:
    return read_declaration("beam_sketch.plan._job", "Job")


def list_shared_arguments(question: Declaration) -> list[Argument]:
    """The arguments that a question takes besides its own."""
    return [] if "RowFilter" in question.bases else read_job_declaration().arguments[1:]
