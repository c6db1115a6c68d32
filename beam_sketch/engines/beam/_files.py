"""The files that a pipeline reads and writes.

Each pipeline keeps a list of them, so that no output destroys an input or another output.
`BeamFiles` lends Beam's filesystems, such as GCS and S3, to the readers and writers.
"""

import glob
import os
import uuid
import weakref
from collections.abc import Iterator
from typing import BinaryIO, cast

import apache_beam as beam
from apache_beam.io.filesystem import CompressionTypes, FileSystem
from apache_beam.io.filesystems import FileSystems

from beam_sketch.engines.beam._internals import find_file_pattern, iter_applied_steps
from beam_sketch.readers._paths import is_local
from beam_sketch.writers._targets import FileKind, JobFiles, require_kind

_FILES_BY_PIPELINE: weakref.WeakKeyDictionary[beam.Pipeline, JobFiles] = weakref.WeakKeyDictionary()
# Our readers and writers handle compression themselves.
_AS_STORED = CompressionTypes.UNCOMPRESSED


def get_pipeline_files(pipeline: beam.Pipeline) -> JobFiles:
    """Return the files that the pipeline's steps have named so far."""
    return _FILES_BY_PIPELINE.setdefault(pipeline, JobFiles())


def add_output(pipeline: beam.Pipeline, path: str | os.PathLike[str], kind: FileKind) -> str:
    """Note a file that the pipeline will write, and return its full path.

    A file that is there already must be of this `kind`. Building a pipeline contacts no remote
    output, so for those a worker checks that as the job starts.
    """
    files = get_pipeline_files(pipeline)
    # Beam's own readers have not told us of their files.
    for step in iter_applied_steps(pipeline):
        if pattern := find_file_pattern(step.transform):
            files.add_inputs(glob.glob(pattern, recursive=True) if is_local(pattern) else [pattern])
    # With no kind, this does not open the file. The kind is checked below.
    target = files.add_output(path, kind=None)
    if is_local(target):
        require_kind(target, kind)
    else:
        check = beam.Map(lambda _: require_kind(target, kind))
        _ = pipeline | "Start" >> beam.Impulse() | "Check the path" >> check
    return target


class BeamFiles:
    """Beam's filesystems, as the `RemoteFiles` protocol of `readers/_paths.py` describes them."""

    def can_serve(self, path: str) -> bool:
        scheme = FileSystems.get_scheme(path)
        return any(filesystem.scheme() == scheme for filesystem in FileSystem.get_all_subclasses())

    def match(self, pattern: str) -> Iterator[tuple[str, int, float]]:
        """Yield the path, the size and the time of last change of each file that matches."""
        matches = FileSystems.match([pattern])[0].metadata_list
        files = (match for match in matches if not match.path.endswith("/"))
        return ((file.path, file.size_in_bytes, file.last_updated_in_seconds) for file in files)

    def open(self, path: str) -> BinaryIO:
        return cast(BinaryIO, FileSystems.open(path, compression_type=_AS_STORED))

    def create(self, path: str) -> BinaryIO:
        return cast(BinaryIO, FileSystems.create(path, compression_type=_AS_STORED))

    def rename(self, path: str, target: str) -> None:
        try:
            FileSystems.rename([path], [target])
        except OSError:
            # HDFS does not rename onto an existing file.
            if not (FileSystems.exists(path) and FileSystems.exists(target)):
                raise
            self._replace_existing(path, target)

    def _replace_existing(self, path: str, target: str) -> None:
        """Move a file onto another, keeping the old one aside until the new one is in its place."""
        if any(self.match(f"{target}/*")):
            raise IsADirectoryError("it is a folder")
        folder, name = FileSystems.split(target)
        backup = FileSystems.join(folder, f".{name}.{uuid.uuid4().hex}.old")
        FileSystems.rename([target], [backup])
        try:
            FileSystems.rename([path], [target])
        except OSError:
            FileSystems.rename([backup], [target])
            raise
        FileSystems.delete([backup])

    def discard(self, path: str) -> bool:
        """Delete a file if it is there, and return whether it was."""
        exists = bool(FileSystems.exists(path))
        if exists:
            FileSystems.delete([path])
        return exists
