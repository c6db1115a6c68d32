"""Everything that we use of Beam which it does not publish, and so may change in any release."""

import argparse
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from apache_beam.io import iobase
from apache_beam.options import pipeline_options
from apache_beam.runners import runner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner, worker_handlers
from apache_beam.transforms import util, window
from apache_beam.typehints import row_type, schemas

from beam_sketch.core._errors import ParameterError


class _OptionParser(pipeline_options._BeamArgumentParser):
    """Beam's parser of options, which raises where that would end the process."""

    def error(self, message: str) -> NoReturn:
        raise ParameterError(message)


def build_option_parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.Action]]:
    """Return a parser of all Beam's options, and the action of each flag."""
    parser = _OptionParser(allow_abbrev=False, conflict_handler="resolve")
    for options_class in pipeline_options.PipelineOptions.__subclasses__():
        options_class._add_argparse_args(parser)
    return parser, parser._option_string_actions


def create_runner(name: str) -> Any:
    # Beam 2.61 does not know FnApiRunner by name.
    is_fn_api = name.lower() in ("fnapi", "fnapirunner")
    return FnApiRunner() if is_fn_api else runner.create_runner(name)


def keep_elements_whole() -> None:
    """Stop FnApiRunner from flushing its output on a timer, which can cut an element in two.

    It does so with worker threads or processes, and the longer an element takes to encode, the
    likelier the cut. It also flushes by size and at the end of each bundle, which is all that a
    batch job needs. The setting is the whole process's, so it is changed only once a pipeline has
    elements of ours.
    """
    worker_handlers.DATA_BUFFER_TIME_LIMIT_MS = 0


def read_in_same_window(side_input: Any) -> Any:
    """Make a side input give each element the contents of that element's own window.

    Beam would ask the WindowFn which window holds the last instant of the element's window. It
    would pass no element, although a user's WindowFn may need one.
    """
    if not isinstance(side_input.pvalue.windowing.windowfn, window.GlobalWindows):
        side_input._window_mapping_fn = _keep_window
    return side_input


def _keep_window(main_window: Any) -> Any:
    return main_window


def build_schema_hint(fields: Sequence[tuple[str, Any]]) -> Any:
    """Return the type hint of rows that have these named and typed fields."""
    return row_type.RowTypeConstraint.from_fields(fields)


def list_schema_fields(hint: Any) -> list[tuple[str, Any]]:
    """Return the name and type of each field of a hint's schema, or nothing if it has none."""
    try:
        return list(schemas.named_fields_from_element_type(hint))
    except (TypeError, ValueError):
        return []


def get_producer(pcoll: Any) -> Any:
    """Return the primitive transform that made a PCollection, or None."""
    return getattr(getattr(pcoll, "producer", None), "transform", None)


def get_producer_inputs(pcoll: Any) -> Sequence[Any]:
    """Return the PCollections from which a primitive transform made this one."""
    return getattr(getattr(pcoll, "producer", None), "inputs", ())


def get_producer_label(pcoll: Any) -> str:
    """Return the full label of the primitive transform that made a PCollection."""
    return str(pcoll.producer.full_label)


def iter_applied_steps(pipeline: Any) -> Iterator[Any]:
    """Yield every step applied so far. Each has `transform`, `inputs`, `outputs` and `parts`."""
    to_visit = list(pipeline.transforms_stack[0].parts)
    while to_visit:
        step = to_visit.pop()
        yield step
        to_visit += step.parts


def find_file_pattern(transform: Any) -> str | None:
    """Return the path or glob that one of Beam's own file readers reads, if it is known yet."""
    if isinstance(transform, iobase.Read):
        # The pattern is a `ValueProvider`, which has a `value` only if it is known before the run.
        pattern = getattr(getattr(transform.source, "_pattern", None), "value", None)
    elif type(transform).__name__ == "_ReadFromPandas":
        pattern = transform.path
    else:
        pattern = None
    return pattern if isinstance(pattern, str) else None


def get_user_function(dofn: Any) -> Any:
    """Return what a DoFn calls for each element, without the wrappers of Map and Filter."""
    function = getattr(dofn, "_fn", dofn.process)
    return getattr(function, "_argspec_fn", function)


def is_filter(dofn: Any) -> bool:
    """Return whether `beam.Filter` made a DoFn."""
    return getattr(getattr(dofn, "_fn", None), "__qualname__", "").startswith("Filter.")


def is_global_batching(dofn: Any) -> bool:
    """Return whether a DoFn is that of BatchElements in the global window."""
    return type(dofn).__name__ == "_GlobalWindowsBatchingDoFn"


def is_windowed_batching(dofn: Any) -> bool:
    """Return whether a DoFn is that of BatchElements in other windows, or of GroupIntoBatches."""
    return type(dofn).__name__ in ("_WindowAwareBatchingDoFn", "_GroupIntoBatchesDoFn")


def is_reshuffled(pcoll: Any) -> bool:
    """Return whether a step of Reshuffle made a PCollection. It keeps timestamps and windows."""
    step = pcoll.producer
    while step is not None:
        if isinstance(step.transform, util.Reshuffle | util.ReshufflePerKey):
            return True
        step = step.parent
    return False
