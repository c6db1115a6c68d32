"""Making the function of a question, such as `beam_sketch.top`, from the question's class."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

from beam_sketch.engines._reporting import Progress, show_progress
from beam_sketch.engines.local._run import run
from beam_sketch.functions._result import Result
from beam_sketch.plan._job import build_job, rejoin_column_names
from beam_sketch.questions.catalog._describing import describe_interface, list_keyword_parameters
from beam_sketch.questions.catalog._entries import QuestionEntry
from beam_sketch.readers._data import Data, open_input, peek_column_names
from beam_sketch.readers._options import build_read_options
from beam_sketch.readers.shaping._shaping import validate_shaping

# Every function also takes the keyword arguments of these, which say how its input is read.
READERS = (open_input, build_read_options, validate_shaping)
# The help for the first argument.
DATA = (
    "A path, folder or glob; a pandas or Polars frame; an Arrow table, dataset or reader; a DuckDB "
    "relation; anything with `__arrow_c_stream__`; or an iterable of dicts or of frames."
)
_USAGE = "It runs in this process, and returns a `Result`."


def make(entry: QuestionEntry) -> Callable[..., Result]:
    """Return the function that asks a question, with a signature and docstring for `help`.

    `beam_sketch` calls this when a question's name is first looked up. The function takes the data,
    then the question's own arguments, and by keyword those of a job and of `READERS`.
    """
    question_class = entry.load()
    reader_names = [
        parameter.name for reader in READERS for parameter in list_keyword_parameters(reader)
    ]

    def ask(data: Data, *arguments: Any, **keywords: Any) -> Result:
        reader_arguments = {name: keywords.pop(name) for name in reader_names if name in keywords}
        # "City, State" means two columns, unless the data has one column of that very name.
        positional, keywords = rejoin_column_names(
            question_class, arguments, keywords, lambda: peek_column_names(data, **reader_arguments)
        )
        job = build_job(question_class, positional, keywords, also=reader_names)
        progress = Progress()
        with show_progress(progress, sys.stderr):
            return Result(run(job, data, reader_arguments, progress))

    data_parameter = inspect.Parameter(
        "data", inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=Data
    )
    parameters, docstring = describe_interface(
        question_class, [data_parameter], READERS, usage=_USAGE, helps={"data": DATA}
    )
    # `help` and `inspect` show this in place of the real signature, which takes anything.
    vars(ask)["__signature__"] = inspect.Signature(parameters, return_annotation=Result)
    ask.__doc__ = docstring
    ask.__name__ = entry.function
    ask.__qualname__ = entry.function
    ask.__module__ = "beam_sketch"
    return ask
