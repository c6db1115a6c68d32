"""Builds the public Beam transform of each question, with the text that `help` shows for it."""

import inspect
from collections.abc import Sequence
from os import PathLike, fspath
from typing import Any, get_args

import apache_beam as beam

from beam_sketch.core._parameters import check_names
from beam_sketch.engines.beam._files import get_pipeline_files
from beam_sketch.engines.beam._run import run_filter, run_job
from beam_sketch.plan._job import Job, build_job
from beam_sketch.plan._question import RowFilter
from beam_sketch.plan.rows._elements import WHOLE_ELEMENT
from beam_sketch.questions.catalog._describing import describe_interface
from beam_sketch.questions.catalog._entries import QuestionEntry
from beam_sketch.readers._paths import find_files

USAGE = """\
Apply it to a PCollection of Arrow batches, as from `ReadBatches`, or of rows: dicts, objects
or protobuf messages. Plain values need no `field`, and pairs have the fields `key` and `value`.
It gives a PCollection of schema rows."""
EXAMPLE = """\
>>> import apache_beam as beam
>>> from beam_sketch.io import WriteResults
>>> from beam_sketch.transforms import HeavyHitters
>>> sales = [{"drink": drink} for drink in ["tea", "milk", "tea"]]
>>> with beam.Pipeline("FnApiRunner") as pipeline:
...     pcoll = pipeline | beam.Create(sales)
...     _ = pcoll | HeavyHitters("drink", k=1) | WriteResults()
item  estimate  lower  upper
----  --------  -----  -----
tea          2      2      2"""


class QuestionTransform(beam.PTransform):
    """The base class of every question's transform."""

    def __init__(self, job: Job | RowFilter, input_paths: Sequence[str] = ()) -> None:
        """`input_paths` are the files that the question's own arguments name."""
        super().__init__()
        self._job = job
        self._input_paths = input_paths

    def expand(self, pcoll: Any) -> Any:
        """Add the job's steps, or those of a filter, which flags or drops the rows of its input."""
        if isinstance(self._job, RowFilter):
            # A filter may have read its sketch from a file, which no output may then replace.
            get_pipeline_files(pcoll.pipeline).add_inputs(self._input_paths)
            return run_filter(pcoll, self._job)
        return run_job(pcoll, self._job)


def make(entry: QuestionEntry) -> type[QuestionTransform]:
    """Return a question's transform class, with the signature and docstring that users see."""
    question_type = entry.load()
    # The question's arguments that have no default, and those that may name a file.
    required_names = []
    path_names = []
    for name, parameter in inspect.signature(question_type).parameters.items():
        if parameter.default is parameter.empty:
            required_names.append(name)
        if PathLike[str] in get_args(parameter.annotation):
            path_names.append(name)

    def initialize(self: QuestionTransform, /, *positional: Any, **keywords: Any) -> None:
        # This becomes the `__init__` of the class.
        if "field" in required_names[len(positional) :] and keywords.get("field") is None:
            # No field was given, so the elements are plain values, each of which is its own key.
            # With by="key" they are (key, value) pairs, and the value is counted.
            is_by_key = "key" in check_names("by", keywords.get("by"))
            keywords["field"] = "value" if is_by_key else WHOLE_ELEMENT
        job = build_job(question_type, positional, keywords)
        input_paths = []
        for name in path_names:
            if isinstance(keywords.get(name), str | PathLike):
                input_paths += [file.path for file in find_files([fspath(keywords[name])])]
        QuestionTransform.__init__(self, job, input_paths)

    self_parameter = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    parameters, docstring = describe_interface(
        question_type, [self_parameter], usage=USAGE, example=_write_example(entry)
    )
    # A signature can give `field` a default only if no required parameter follows it.
    if required_names[-1:] == ["field"]:
        parameters = [
            parameter.replace(default=None) if parameter.name == "field" else parameter
            for parameter in parameters
        ]
    vars(initialize)["__signature__"] = inspect.Signature(parameters, return_annotation=None)
    initialize.__name__ = "__init__"
    initialize.__qualname__ = f"{entry.transform}.__init__"
    members = {"__init__": initialize, "__doc__": docstring, "__module__": __package__}
    return type(entry.transform, (QuestionTransform,), members)


def _write_example(entry: QuestionEntry) -> str:
    """Return the example that all transforms share, after a pointer to the question's own."""
    return (
        f"Write `pcoll | {entry.transform}(...)` with the arguments that the help of\n"
        f"`beam_sketch.{entry.function}` shows. Every question is applied as this one is:\n\n"
        f"{EXAMPLE}"
    )
