"""The function of a question."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

from beam_sketch.engines._reporting import Progress, shown
from beam_sketch.engines.local._run import run
from beam_sketch.functions._result import Result
from beam_sketch.plan._job import job_of, with_whole_names
from beam_sketch.questions.catalog._describing import face_of, keywords_of
from beam_sketch.questions.catalog._entries import Entry
from beam_sketch.readers._data import Data, column_names, open_input
from beam_sketch.readers._options import checked_options
from beam_sketch.readers.shaping._shaping import checked_shaping

READERS = (open_input, checked_options, checked_shaping)
_USAGE = "It runs in this process, and returns a `Result`."
DATA = (
    "A path, folder or glob; a pandas or Polars frame; an Arrow table, dataset or reader; a DuckDB "
    "relation; anything with `__arrow_c_stream__`; or an iterable of dicts or of frames."
)


def make(entry: Entry) -> Callable[..., Result]:
    kind = entry.load()
    for_reader = [parameter.name for reader in READERS for parameter in keywords_of(reader)]

    def function(data: Data, *arguments: Any, **given: Any) -> Result:
        reading = {name: given.pop(name) for name in for_reader if name in given}
        listed, given = with_whole_names(
            kind, arguments, given, lambda: column_names(data, **reading)
        )
        asked, progress = job_of(kind, listed, given, also=for_reader), Progress()
        with shown(progress, sys.stderr):
            return Result(run(asked, data, reading, progress))

    first = inspect.Parameter("data", inspect.Parameter.POSITIONAL_OR_KEYWORD, annotation=Data)
    parameters, function.__doc__ = face_of(
        kind, [first], READERS, usage=_USAGE, helps={"data": DATA}
    )
    vars(function)["__signature__"] = inspect.Signature(parameters, return_annotation=Result)
    function.__name__ = function.__qualname__ = entry.function
    function.__module__ = "beam_sketch"
    return function
