"""What particular runners cannot do, said while the pipeline is built.

Where a pipeline's workers are, and whether they will have this package.
"""

import logging
import weakref
from typing import Any

from apache_beam.options.pipeline_options import (
    PortableOptions,
    SetupOptions,
    StandardOptions,
    WorkerOptions,
)

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.beam._internals import keep_elements_whole
from beam_sketch.engines.beam._windows import Windows

_LOCAL_RUNNERS = ("fnapi", "direct", "prism")
_STOCK_IMAGES = ("apache/beam_python", "docker.io/apache/beam_python")


def runs_here(options: Any) -> bool:
    """Whether the workers share this machine's files and packages."""
    runner = (options.view_as(StandardOptions).runner or "fnapi").rpartition(".")[2].lower()
    environment = options.view_as(PortableOptions).environment_type
    return environment == "LOOPBACK" or (
        not environment and any(n in runner for n in _LOCAL_RUNNERS)
    )


def needs_wheel(options: Any) -> bool:
    """Whether the workers are elsewhere and start from Beam's own image, with no wheel staged."""
    portable = options.view_as(PortableOptions)
    if runs_here(options) or portable.environment_type in ("EXTERNAL", "PROCESS"):
        return False
    image = (
        options.view_as(WorkerOptions).sdk_container_image
        or portable.lookup_environment_option("docker_container_image")
        or portable.environment_config
    )
    if image and not image.startswith(_STOCK_IMAGES):
        return False
    return not any("beam_sketch" in p for p in options.view_as(SetupOptions).extra_packages or ())


def may_lack_package(options: Any) -> bool:
    """As `needs_wheel`, unless the user installs things in a way that we cannot look into."""
    setup = options.view_as(SetupOptions)
    return needs_wheel(options) and not (setup.requirements_file or setup.setup_file)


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
