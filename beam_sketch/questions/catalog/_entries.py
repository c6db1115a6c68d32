"""The list of all questions, with the names that each has as a function, command and transform.

The list is read from the source of `questions/__init__.py`, and a question is imported only when
it is loaded. So `--help` and `import beam_sketch` stay quick.

A *declaration* (`core/_declarations.py`) is a class's docstring, arguments and base names, as read
from its source. A `RowFilter` gives back its input rows with some flagged or dropped, and is listed
among the questions. `Job` declares the arguments that all the other questions share.
"""

import functools
import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from beam_sketch import questions
from beam_sketch.core._declarations import Argument, Declaration, read_declaration
from beam_sketch.core._errors import ParameterError
from beam_sketch.core._exports import find_exports

if TYPE_CHECKING:
    from beam_sketch.core._results import ResultTable
    from beam_sketch.core._sketch import Sketch
    from beam_sketch.plan._query import Query
    from beam_sketch.plan._question import Question


class QuestionEntry(NamedTuple):
    """The names of one question."""

    # The name of its class, which is also that of its Beam transform, such as "NearDuplicates".
    transform: str
    # The full name of its module, such as "beam_sketch.questions._near_duplicates".
    module: str

    @property
    def function(self) -> str:
        """The name of its function, such as "near_duplicates"."""
        return self.module.rpartition("._")[2]

    @property
    def command(self) -> str:
        """The name of its command, such as "near-duplicates"."""
        return self.function.replace("_", "-")

    def load(self) -> Any:
        """Import the question, and return its class: a `Question` or a `RowFilter`."""
        return getattr(questions, self.transform)

    def read_declaration(self) -> Declaration:
        """Read the question's docstring and arguments from its source, without importing it."""
        return _read_declaration_once(self.module, self.transform)

    def read_command_line(self) -> str:
        """Return the example of its command that the docstring gives, or "" if there is none."""
        return split_command_line(self.read_declaration().description)[1]


_read_declaration_once = functools.cache(read_declaration)


@functools.cache
def list_questions() -> list[QuestionEntry]:
    """Return an entry for each question that `questions/__init__.py` exports, importing none."""
    exports = find_exports(questions.__name__)
    return [QuestionEntry(class_name, module) for class_name, module in exports.items()]


def split_command_line(description: str) -> tuple[str, str]:
    """Cut a question's docstring at its last section, `Command:`, which holds one command line.

    Return the text before that section, and the command line, which may have been wrapped.
    """
    text, _, command_line = description.partition("\nCommand:\n")
    return text.rstrip(), " ".join(command_line.split())


def read_job_declaration() -> Declaration:
    """Read the docstring and arguments of `Job`, without importing it."""
    return _read_declaration_once("beam_sketch.plan._job", "Job")


def list_shared_arguments(question: Declaration) -> list[Argument]:
    """Return the arguments that a question takes besides its own, such as `by` and `window`."""
    if "RowFilter" in question.bases:
        return []
    return read_job_declaration().arguments[1:]  # The first is the question itself.


def build_lazy_exports(
    module: str, named: Literal["function", "transform"]
) -> dict[str, Callable[[], Any]]:
    """Return what a public package exports: a function, or a transform, for each question.

    `named` says which of a question's names is the key. Each value is a call that imports `module`,
    and returns what that module's function `make` builds from the question's entry.
    """

    def make_export(entry: QuestionEntry) -> Any:
        return importlib.import_module(module).make(entry)

    exports: dict[str, Callable[[], Any]] = {}
    for entry in list_questions():
        name = entry.function if named == "function" else entry.transform
        exports[name] = functools.partial(make_export, entry)
    return exports


def query_sketch(sketch: "Sketch", query: "Query") -> "ResultTable":
    """Answer the `query` command for one saved sketch, through a question's `ask`.

    That is the question which has the sketch's class among its `saved_sketch_types`. It need not be
    the one that saved the sketch.
    """
    question_class = _index_questions_by_sketch_type().get(type(sketch))
    if question_class is None:
        raise ParameterError(f"query cannot ask a {type(sketch).__name__}; read it from Python")
    return question_class.ask(sketch, query)


@functools.cache
def _index_questions_by_sketch_type() -> dict[type, type["Question"]]:
    """Map each class of saved sketch to the question that asks it. This imports every question."""
    question_classes = [entry.load() for entry in list_questions()]
    return {
        sketch_type: question_class
        for question_class in question_classes
        for sketch_type in question_class.saved_sketch_types
    }
