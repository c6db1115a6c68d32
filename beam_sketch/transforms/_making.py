"""The transform of a question.

What `help` shows of a question's transform.
"""

import inspect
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


def _write_example(entry: QuestionEntry) -> str:
    """Return the example that all transforms share, after a pointer to the question's own."""
    return (
        f"Write `pcoll | {entry.transform}(...)` with the arguments that the help of\n"
        f"`beam_sketch.{entry.function}` shows. Every question is applied as this one is:\n\n"
        f"{EXAMPLE}"
    )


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
    parameters, docstring = describe_interface(
        kind, [itself], usage=USAGE, example=_write_example(entry)
    )
    if own[-1:] == ["field"]:
        parameters = [p.replace(default=None) if p.name == "field" else p for p in parameters]
    vars(initialise)["__signature__"] = inspect.Signature(parameters, return_annotation=None)
    initialise.__name__, initialise.__qualname__ = "__init__", f"{entry.transform}.__init__"
    members = {"__init__": initialise, "__doc__": docstring, "__module__": __package__}
    return type(entry.transform, (QuestionTransform,), members)
