"""The files that a pipeline reads and writes, kept so that no output destroys one.

Beam's filesystems, as the `RemoteFiles` of the readers and writers.
"""

import glob
import os
import uuid
import weakref
from collections.abc import Iterator
from typing import Any, BinaryIO, cast

import apache_beam as beam
from apache_beam.io.filesystem import CompressionTypes, FileSystem
from apache_beam.io.filesystems import FileSystems

from beam_sketch.engines.beam._internals import all_steps, pattern_read_by
from beam_sketch.readers._paths import is_local
from beam_sketch.writers._targets import FileKind, JobFiles, require_kind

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


_AS_STORED = CompressionTypes.UNCOMPRESSED


class BeamFiles:
    def can_serve(self, path: str) -> bool:
        scheme = FileSystems.get_scheme(path)
        return any(kind.scheme() == scheme for kind in FileSystem.get_all_subclasses())

    def match(self, pattern: str) -> Iterator[tuple[str, int, float]]:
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
            if not (FileSystems.exists(path) and FileSystems.exists(target)):
                raise
            self._swap(path, target)

    def _swap(self, path: str, target: str) -> None:
        """HDFS renames onto no file. The old one is kept until the new one is in its place."""
        if any(self.match(f"{target}/*")):
            raise IsADirectoryError("it is a folder")
        folder, name = FileSystems.split(target)
        aside = FileSystems.join(folder, f".{name}.{uuid.uuid4().hex}.old")
        FileSystems.rename([target], [aside])
        try:
            FileSystems.rename([path], [target])
        except OSError:
            FileSystems.rename([aside], [target])
            raise
        FileSystems.delete([aside])

    def discard(self, path: str) -> bool:
        if found := bool(FileSystems.exists(path)):
            FileSystems.delete([path])
        return found
