"""The function of a question."""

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

READERS = (open_input, build_read_options, validate_shaping)
_USAGE = "It runs in this process, and returns a `Result`."
DATA = (
    "A path, folder or glob; a pandas or Polars frame; an Arrow table, dataset or reader; a DuckDB "
    "relation; anything with `__arrow_c_stream__`; or an iterable of dicts or of frames."
)


def make(entry: QuestionEntry) -> Callable[..., Result]:
    kind = entry.load()
    for_reader = [
        parameter.name for reader in READERS for parameter in list_keyword_parameters(reader)
    ]

    def function(data: Data, *arguments: Any, **given: Any) -> Result:
        reading = {name: given.pop(name) for name in for_reader if name in given}
        listed, given = rejoin_column_names(
            kind, arguments, given, lambda: peek_column_names(data, **reading)
        )
        asked, progress = build_job(kind, listed, given, also=for_reader), Progress()
        with show_progress(progress, sys.stderr):
            return Result(run(asked, data, reading, progress))

    first = inspect.Parameter("data", inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=Data)
    parameters, function.__doc__ = describe_interface(
        kind, [first], READERS, usage=_USAGE, helps={"data": DATA}
    )
    vars(function)["__signature__"] = inspect.Signature(parameters, return_annotation=Result)
    function.__name__ = function.__qualname__ = entry.function
    function.__module__ = "beam_sketch"
    return function
