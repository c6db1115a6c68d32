"""The transform of a question.

What `help` shows of a question's transform.
"""

import inspect
import textwrap
from collections.abc import Sequence
from os import PathLike, fspath
from typing import Any, get_args

import apache_beam as beam

from beam_sketch.core._parameters import check_names
from beam_sketch.engines.beam._files import files_of
from beam_sketch.engines.beam._run import answered, filtered
from beam_sketch.plan._job import Job, build_job
from beam_sketch.plan._question import RowFilter
from beam_sketch.plan.rows._elements import WHOLE_ELEMENT
from beam_sketch.questions.catalog._describing import (
    as_doctest,
    call_text,
    describe_interface,
    example_of,
)
from beam_sketch.questions.catalog._entries import QuestionEntry
from beam_sketch.readers._paths import find_files

USAGE = """\
Apply it to a PCollection of Arrow batches, as from `ReadBatches`, or of rows: dicts, objects
or protobuf messages. Plain values need no `field`, and pairs have the fields `key` and `value`.
It gives a PCollection of schema rows."""


def example(entry: QuestionEntry) -> str:
    found = example_of(entry)
    if found is None:
        return ""
    made = [f'pipeline | "{name}" >> beam.Create({name})' for name in found.inputs]
    steps = [
        f"pcoll = pipeline | beam.Create({found.inputs[0]})"
        if len(made) == 1
        else call_text("pcoll = ", made),
        call_text(f"answer = pcoll | {entry.transform}", found.arguments),
        "_ = answer | WriteResults()" if found.table else '_ = answer | WriteResults("out.jsonl")',
    ]
    statements = [
        "import apache_beam as beam",
        "from beam_sketch.io import WriteResults",
        f"from beam_sketch.transforms import {entry.transform}",
        *found.setup,
        'with beam.Pipeline("FnApiRunner") as pipeline:\n'
        + textwrap.indent("\n".join(steps), "    "),
    ]
    if found.table:
        return as_doctest(statements, found.table)
    loading = 'with open("out.jsonl") as file:\n    results = [json.loads(line) for line in file]'
    return f"{as_doctest(['import json', *statements, loading])}\n{found.reading}"


class QuestionTransform(beam.PTransform):
    def __init__(self, asked: Job | RowFilter, inputs: Sequence[str] = ()) -> None:
        """`inputs` are the files that the question's own arguments name."""
        super().__init__()
        self._asked, self._inputs = asked, inputs

    def expand(self, pcoll: Any) -> Any:
        if isinstance(self._asked, RowFilter):
            files_of(pcoll.pipeline).add_inputs(self._inputs)
            return filtered(pcoll, self._asked)
        return answered(pcoll, self._asked)


def make(entry: QuestionEntry) -> type[QuestionTransform]:
    kind = entry.load()
    declared = inspect.signature(kind).parameters.values()
    own = [parameter.name for parameter in declared if parameter.default is parameter.empty]
    takes_paths = [p.name for p in declared if PathLike[str] in get_args(p.annotation)]

    def initialise(self: QuestionTransform, /, *arguments: Any, **given: Any) -> None:
        if "field" in own and len(arguments) <= own.index("field") and given.get("field") is None:
            given["field"] = (
                "value" if "key" in check_names("by", given.get("by")) else WHOLE_ELEMENT
            )
        asked = build_job(kind, arguments, given)
        paths = [given[name] for name in takes_paths if isinstance(given.get(name), str | PathLike)]
        inputs = [file.path for path in paths for file in find_files([fspath(path)])]
        QuestionTransform.__init__(self, asked, inputs)

    itself = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    parameters, docstring = describe_interface(kind, [itself], usage=USAGE, example=example(entry))
    if own[-1:] == ["field"]:
        parameters = [p.replace(default=None) if p.name == "field" else p for p in parameters]
    vars(initialise)["__signature__"] = inspect.Signature(parameters, return_annotation=None)
    initialise.__name__, initialise.__qualname__ = "__init__", f"{entry.transform}.__init__"
    members = {"__init__": initialise, "__doc__": docstring, "__module__": __package__}
    return type(entry.transform, (QuestionTransform,), members)
