"""All that we use of Beam which it does not publish, and so may change in any release."""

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
    def error(self, message: str) -> NoReturn:
        raise ParameterError(message)


def option_parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.Action]]:
    """A parser of all Beam's options, and each of them by its flag."""
    parser = _OptionParser(allow_abbrev=False, conflict_handler="resolve")
    for view in pipeline_options.PipelineOptions.__subclasses__():
        view._add_argparse_args(parser)
    return parser, parser._option_string_actions


def runner_named(name: str) -> Any:
    # Beam 2.61 does not know this one by name.
    is_fn_api = name.lower() in ("fnapi", "fnapirunner")
    return FnApiRunner() if is_fn_api else runner.create_runner(name)


def keep_elements_whole() -> None:
    """With worker threads or processes, FnApiRunner flushes its output from a timer.

    That can cut an element in two, the likelier the longer it takes to encode. It also flushes by
    size and at the end of each bundle, which is all that a batch job needs. The setting is the
    whole process's, so it waits until a pipeline has elements of ours.
    """
    worker_handlers.DATA_BUFFER_TIME_LIMIT_MS = 0


def in_same_window(side: Any) -> Any:
    """A side input. Beam would ask the WindowFn which window to read, and give it no element."""
    if not isinstance(side.pvalue.windowing.windowfn, window.GlobalWindows):
        side._window_mapping_fn = _itself
    return side


def _itself(own: Any) -> Any:
    return own


def schema_hint(fields: Sequence[tuple[str, Any]]) -> Any:
    return row_type.RowTypeConstraint.from_fields(fields)


def named_fields(hint: Any) -> list[tuple[str, Any]]:
    """Those of a Beam schema, or none."""
    try:
        return list(schemas.named_fields_from_element_type(hint))
    except (TypeError, ValueError):
        return []


def step_of(pcoll: Any) -> Any:
    """The primitive transform that made it, if any did."""
    return getattr(getattr(pcoll, "producer", None), "transform", None)


def inputs_of(pcoll: Any) -> Sequence[Any]:
    """What that transform was applied to."""
    return getattr(getattr(pcoll, "producer", None), "inputs", ())


def label_of(pcoll: Any) -> str:
    """The label of that transform, after those of the transforms around it."""
    return str(pcoll.producer.full_label)


def all_steps(pipeline: Any) -> Iterator[Any]:
    """Every transform so far, as it was applied: with `transform`, `inputs`, `outputs`, `parts`."""
    waiting = list(pipeline.transforms_stack[0].parts)
    while waiting:
        yield (step := waiting.pop())
        waiting += step.parts


def pattern_read_by(transform: Any) -> str | None:
    """The path or glob of one of Beam's own readers of files, if it is known yet."""
    if isinstance(transform, iobase.Read):
        pattern = getattr(getattr(transform.source, "_pattern", None), "value", None)
    elif type(transform).__name__ == "_ReadFromPandas":
        pattern = transform.path
    else:
        pattern = None
    return pattern if isinstance(pattern, str) else None


def users_function(dofn: Any) -> Any:
    """What a DoFn calls for each element. Map and Filter wrap the user's function."""
    function = getattr(dofn, "_fn", dofn.process)
    return getattr(function, "_argspec_fn", function)


def is_filter(dofn: Any) -> bool:
    return getattr(getattr(dofn, "_fn", None), "__qualname__", "").startswith("Filter.")


def batches_globally(dofn: Any) -> bool:
    """Whether it is that of BatchElements in the global window."""
    return type(dofn).__name__ == "_GlobalWindowsBatchingDoFn"


def batches_in_windows(dofn: Any) -> bool:
    """Whether it is that of BatchElements in other windows, or of GroupIntoBatches."""
    return type(dofn).__name__ in ("_WindowAwareBatchingDoFn", "_GroupIntoBatchesDoFn")


def is_reshuffled(pcoll: Any) -> bool:
    """Whether a step of Reshuffle made it, which keeps the timestamps and windows."""
    step = pcoll.producer
    while step is not None and not isinstance(
        step.transform, util.Reshuffle | util.ReshufflePerKey
    ):
        step = step.parent
    return step is not None
