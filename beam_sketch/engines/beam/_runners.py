"""What particular runners cannot do, said while the pipeline is built."""

import logging
import weakref
from typing import Any

from apache_beam.options.pipeline_options import StandardOptions

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.beam._internals import keep_elements_whole
from beam_sketch.engines.beam._windows import Windows
from beam_sketch.engines.beam._workers import may_lack_package

_LOG = logging.getLogger("beam_sketch")
_DATAFLOW_STREAMING_BYTES = 80 * 10**6
_WARNED: weakref.WeakSet[Any] = weakref.WeakSet()


def prepare(pipeline: Any) -> None:
    """For a pipeline that one of our transforms has been applied to."""
    keep_elements_whole()
    if pipeline not in _WARNED and may_lack_package(pipeline.options):
        _WARNED.add(pipeline)
        _LOG.warning(
            "the workers start from Beam's own image, which lacks beam-sketch; give its wheel as "
            "--extra_package, or launch with beam-sketch run"
        )


def runner_of(pipeline: Any) -> str:
    """Return the runner's names, by its option and by its class, in lower case."""
    option = pipeline.options.view_as(StandardOptions).runner
    return f"{option} {type(pipeline.runner).__name__}".lower()


def check_runner(pcoll: Any, windows: Windows, name: str, size: int, more_outputs: bool) -> None:
    """`size` is that of the largest element which the transform `name` may shuffle."""
    options = pcoll.pipeline.options.view_as(StandardOptions)
    runner = runner_of(pcoll.pipeline)
    if "prism" in runner and not pcoll.is_bounded and windows.windowing.windowfn.is_merging():
        raise ParameterError(
            "Prism splits the sessions of a stream; use BundleBasedDirectRunner or a cluster"
        )
    if "dask" in runner and (more_outputs or not windows.is_global):
        raise ParameterError(
            "DaskRunner loses windows and mixes outputs; leave out window, save, sketches and "
            "error_handling, or use another runner"
        )
    if (options.streaming or not pcoll.is_bounded) and size > _DATAFLOW_STREAMING_BYTES:
        message = (
            f"{name} may shuffle sketches of {size / 1e6:,.0f} MB, over the 80 MB that Dataflow "
            "allows in streaming; choose smaller parameters or fewer fields"
        )
        if "dataflow" in runner:
            raise ParameterError(message)
        _LOG.warning(message)
