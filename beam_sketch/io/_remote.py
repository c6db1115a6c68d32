"""Paths with a scheme, such as gs://. Beam's filesystems serve them, and are loaded only then."""

import importlib
from collections.abc import Iterator
from typing import BinaryIO, Protocol

_PLUG_IN = "beam_sketch.engines.beam._filesystems"


class RemoteFiles(Protocol):
    def serves(self, path: str) -> bool:
        """Whether a filesystem for the path's scheme is installed. Nothing is contacted."""

    def match(self, pattern: str) -> Iterator[tuple[str, int, float]]:
        """The path, size and time of change of each file. An unknown scheme is a ValueError."""

    def open(self, path: str) -> BinaryIO: ...

    def create(self, path: str) -> BinaryIO: ...

    def rename(self, path: str, target: str) -> None:
        """Move a file, in place of any that is at `target`."""

    def discard(self, path: str) -> bool:
        """Delete a file, if it is there, and say whether it was."""


def remote_files() -> RemoteFiles:
    files: RemoteFiles = importlib.import_module(_PLUG_IN).BeamFiles()
    return files
