"""The files that a pipeline reads and writes, kept so that no output destroys one."""

import glob
import os
import weakref
from typing import Any

import apache_beam as beam

from beam_sketch.engines.beam._internals import all_steps, pattern_read_by
from beam_sketch.io._paths import is_local
from beam_sketch.io.output._kinds import FileKind
from beam_sketch.io.output._targets import JobFiles, require_kind

_FILES: weakref.WeakKeyDictionary[Any, JobFiles] = weakref.WeakKeyDictionary()


def files_of(pipeline: Any) -> JobFiles:
    """Return the files that the pipeline's steps have named so far."""
    return _FILES.setdefault(pipeline, JobFiles())


def add_output(pipeline: Any, path: str | os.PathLike[str], kind: FileKind) -> str:
    """Note a file that the pipeline will write, and return its full path.

    Building a pipeline contacts no remote output. A worker checks that as the job starts.
    """
    files = files_of(pipeline)
    for step in all_steps(pipeline):
        if pattern := pattern_read_by(step.transform):
            files.add_inputs(glob.glob(pattern, recursive=True) if is_local(pattern) else [pattern])
    target = files.add_output(path, None)
    if is_local(target):
        require_kind(target, kind)
    else:
        check = beam.Map(lambda _: require_kind(target, kind))
        _ = pipeline | "Start" >> beam.Impulse() | "Check the path" >> check
    return target
