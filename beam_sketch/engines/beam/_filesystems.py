"""Beam's filesystems, as the `RemoteFiles` of the readers and writers."""

import uuid
from collections.abc import Iterator
from typing import BinaryIO, cast

from apache_beam.io.filesystem import CompressionTypes, FileSystem
from apache_beam.io.filesystems import FileSystems

_AS_STORED = CompressionTypes.UNCOMPRESSED


class BeamFiles:
    def serves(self, path: str) -> bool:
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
