"""What particular runners need, and what they cannot do.

- Whether a pipeline's workers are on this machine, and whether they will have this package.
- What a runner would get wrong, which is refused while the pipeline is built.
- Empty steps that make others wait, for runners that keep a watermark in batch too, as Prism does.

A *hold* is such a step's output flattened into a PCollection, to keep its watermark back. A *gate*
is the same output as a side input, which the step that takes it never reads.
"""

import logging
import weakref
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    PipelineOptions,
    PortableOptions,
    SetupOptions,
    StandardOptions,
    WorkerOptions,
)
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms import trigger
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.beam._internals import keep_elements_whole
from beam_sketch.engines.beam._upstream import may_have_nested_windows
from beam_sketch.engines.beam._windows import WindowPlan, build_window_into

_LOG = logging.getLogger("beam_sketch")
_LOCAL_RUNNERS = ("fnapi", "direct", "prism")
# DirectRunner runs on Prism where it can, and so may any job server.
_MAY_BE_PRISM = ("PrismRunner", "SwitchingDirectRunner", "PortableRunner")
_STOCK_IMAGES = ("apache/beam_python", "docker.io/apache/beam_python")
_MAX_DATAFLOW_STREAMING_BYTES = 80 * 10**6
_WARNED_PIPELINES: weakref.WeakSet[beam.Pipeline] = weakref.WeakSet()


def has_local_workers(options: PipelineOptions) -> bool:
    """Return whether the workers share this machine's files and packages."""
    runner = (options.view_as(StandardOptions).runner or "fnapi").rpartition(".")[2].lower()
    environment = options.view_as(PortableOptions).environment_type
    if environment:
        return bool(environment == "LOOPBACK")
    return any(name in runner for name in _LOCAL_RUNNERS)


def needs_wheel(options: PipelineOptions) -> bool:
    """Return whether remote workers start from Beam's own image, with no wheel of ours staged."""
    portable = options.view_as(PortableOptions)
    # In these two environments the user has set the workers up.
    if has_local_workers(options) or portable.environment_type in ("EXTERNAL", "PROCESS"):
        return False
    image = (
        options.view_as(WorkerOptions).sdk_container_image
        or portable.lookup_environment_option("docker_container_image")
        or portable.environment_config
    )
    if image and not image.startswith(_STOCK_IMAGES):
        return False
    extra_packages = options.view_as(SetupOptions).extra_packages or ()
    return not any("beam_sketch" in package for package in extra_packages)


def prepare_pipeline(pipeline: beam.Pipeline) -> None:
    """Set up what our transforms need, and warn once if the workers may lack this package."""
    keep_elements_whole()
    if pipeline in _WARNED_PIPELINES or not needs_wheel(pipeline.options):
        return
    # These install things in ways that we cannot look into.
    setup = pipeline.options.view_as(SetupOptions)
    if setup.requirements_file or setup.setup_file:
        return
    _WARNED_PIPELINES.add(pipeline)
    _LOG.warning(
        "the workers start from Beam's own image, which lacks beam-sketch; give its wheel as "
        "--extra_package, or launch with beam-sketch run"
    )


def uses_runner(pipeline: beam.Pipeline, name: str) -> bool:
    """Return whether a lower-case name is in the pipeline's runner option or its runner's class."""
    option = pipeline.options.view_as(StandardOptions).runner
    return name in f"{option} {type(pipeline.runner).__name__}".lower()


def validate_runner(
    pcoll: beam.PCollection,
    windows: WindowPlan,
    transform_name: str,
    max_element_bytes: int,
    has_extra_outputs: bool,
) -> None:
    """Refuse a transform that the pipeline's runner would get wrong or could not run."""
    pipeline = pcoll.pipeline
    if uses_runner(pipeline, "prism") and windows.is_merging:
        if not pcoll.is_bounded:
            raise ParameterError(
                "Prism splits the sessions of a stream; use BundleBasedDirectRunner or a cluster"
            )
        # Prism merges windows from the latest end backwards, and takes each one's start as the
        # session's. That is right only for windows of one length, such as those that we assign.
        if not windows.assigns and may_have_nested_windows(pcoll):
            raise ParameterError(
                "the input was grouped in sessions already, and Prism splits a session if one of "
                "its windows lies inside another; give time, apply WindowInto again, or use "
                "FnApiRunner or a cluster"
            )
    if uses_runner(pipeline, "dask") and (has_extra_outputs or not windows.is_global):
        raise ParameterError(
            "DaskRunner loses windows and mixes outputs; leave out window, save, sketches and "
            "error_handling, or use another runner"
        )
    is_streaming = pipeline.options.view_as(StandardOptions).streaming or not pcoll.is_bounded
    if is_streaming and max_element_bytes > _MAX_DATAFLOW_STREAMING_BYTES:
        message = (
            f"{transform_name} may shuffle sketches of {max_element_bytes / 1e6:,.0f} MB, over the "
            "80 MB that Dataflow allows in streaming; choose smaller parameters or fewer fields"
        )
        if uses_runner(pipeline, "dataflow"):
            raise ParameterError(message)
        _LOG.warning(message)


def hold_watermark(pcoll: Any) -> Any:
    """Keep the watermark of bounded input at the beginning of time until all of it is there.

    After a shuffle, elements are stamped with the end of their window, and the watermark follows
    them. Each row that we then move to an earlier window would be dropped as late. Carrying windows
    in keys would only put that off: the results must enter their windows in the end, and would be
    late for the next shuffle.
    """
    # FnApiRunner drops nothing as late, and would copy every element to flatten them.
    if isinstance(pcoll.pipeline.runner, FnApiRunner):
        return pcoll
    if not may_split_sessions(pcoll):
        return _flatten_with_hold(pcoll)
    # Once the hold ends, the watermark follows the earliest element still on its way to the
    # shuffle. So each is stamped with the beginning of time, up to the stage that feeds it.
    backdate = beam.Map(_backdate).with_output_types(tuple[int, pcoll.element_type])
    restore = beam.Map(_restore_timestamp).with_output_types(pcoll.element_type)
    return _flatten_with_hold(pcoll | "Backdate" >> backdate) | "Restore stamps" >> restore


def may_split_sessions(pcoll: beam.PCollection) -> bool:
    """Return whether a shuffle gives whole sessions only if the watermark moves in one leap.

    Prism fires each element once the watermark passes the element's own, unmerged window, and
    merges only the windows that fire together.
    """
    return _may_be_prism(pcoll.pipeline) and bool(pcoll.windowing.windowfn.is_merging())


def build_completion_gate(side: beam.PCollection, label: str = "Complete") -> Any:
    """Return an empty side input that keeps a step waiting until the bounded `side` is complete.

    Prism runs a step on all its waiting elements once its side inputs' watermarks have reached its
    own, although those of later windows are still missing. Other runners need none, and get None.
    """
    if not _may_be_prism(side.pipeline):
        return None
    return beam.pvalue.AsIter(side | label >> _WaitForEnd())


def _may_be_prism(pipeline: beam.Pipeline) -> bool:
    return type(pipeline.runner).__name__ in _MAY_BE_PRISM


def _flatten_with_hold(pcoll: beam.PCollection) -> beam.PCollection:
    """Join a PCollection with an empty one, whose watermark holds it back until it has ended."""
    hold = pcoll | "Hold" >> _WaitForEnd() | "Hold window" >> build_window_into(pcoll.windowing)
    hold.element_type = pcoll.element_type
    return (pcoll, hold) | "Held" >> beam.Flatten()


def _backdate(
    element: Any, timestamp: Any = beam.DoFn.TimestampParam, window: Any = beam.DoFn.WindowParam
) -> Any:
    """Stamp an element with the beginning of time, and pair it with its real timestamp."""
    return WindowedValue((timestamp.micros, element), MIN_TIMESTAMP, [window])


def _restore_timestamp(backdated: tuple[int, Any], window: Any = beam.DoFn.WindowParam) -> Any:
    micros, element = backdated
    return WindowedValue(element, Timestamp(micros=micros), [window])


class _WaitForEnd(beam.PTransform):
    """Gives no elements, and a watermark that leaps from first to last as its input ends.

    One impulse waits for a side input in the global window, which is ready only when the input has
    ended. Until then that impulse holds the watermark at the beginning of time.
    """

    def expand(self, pcoll: Any) -> Any:
        ended = (
            pcoll
            | "Discard" >> beam.FlatMap(_emit_nothing).with_output_types(bytes)
            | "All time" >> beam.WindowInto(GlobalWindows(), trigger.DefaultTrigger())
        )
        wait = beam.FlatMap(_emit_nothing, beam.pvalue.AsIter(ended))
        waiting = pcoll.pipeline | "Start" >> beam.Impulse() | "Wait" >> wait
        waiting.element_type = pcoll.element_type
        return waiting


def _emit_nothing(element: Any, ended: Any = None) -> list[Any]:
    return []
