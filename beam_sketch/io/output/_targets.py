"""The check that no output replaces an input, another output, or a file of another kind."""

import contextlib
import glob
import os
import posixpath
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

from beam_sketch.core._errors import ParameterError
from beam_sketch.io._atomic import checked_target, replacing
from beam_sketch.io._paths import first_line, is_local
from beam_sketch.io._remote import remote_files
from beam_sketch.io.output._kinds import FileKind


class _Output(NamedTuple):
    # As the user spelt it.
    name: str
    path: str
    # Whether it is a folder that gets a file of sketches for each window.
    is_folder: bool


class JobFiles:
    """The files that one job reads and writes. They may be added in any order."""

    def __init__(self) -> None:
        self._inputs: list[str] = []
        self._outputs: list[_Output] = []

    def add_inputs(self, paths: Iterable[str]) -> None:
        """Note files that the job reads, and refuse any that it also writes."""
        paths = list(paths)
        self.check_inputs(paths)
        self._inputs += paths

    def check_inputs(self, paths: Iterable[str]) -> None:
        """Refuse files that the job writes."""
        for path in paths if self._outputs else ():
            for output in self._outputs:
                _refuse_input(output, path)

    def add_output(self, path: str | os.PathLike[str], kind: FileKind | None) -> str:
        """Note a file that the job will write, and return its full path.

        What is there now must be of that `kind`. With None, the file is not opened.
        """
        target = self._add(path, is_folder=False)
        if kind is not None:
            require_kind(target, kind)
        return target

    def add_folder(self, path: str | os.PathLike[str]) -> str:
        """Note a folder that the job will save sketches in, and return its full path."""
        return self._add(path, is_folder=True)

    def _add(self, path: str | os.PathLike[str], is_folder: bool) -> str:
        target = checked_target(path, folder=is_folder)
        output = _Output(os.fspath(path), target, is_folder)
        for input_path in self._inputs:
            _refuse_input(output, input_path)
        for other in self._outputs:
            if is_same_file(other.path, target) or _holds(other, output) or _holds(output, other):
                raise ParameterError(
                    f"two outputs would be saved over each other at {output.name}; give each a "
                    "path of its own"
                )
        self._outputs.append(output)
        return target


def require_kind(path: str, kind: FileKind) -> None:
    """Refuse a file at `path`, unless it is empty or of this kind."""
    try:
        if not _size_of(path):
            return
        with open(path, "rb") if is_local(path) else remote_files().open(path) as file:
            if kind.matches(file):
                return
    except (OSError, ValueError) as error:
        raise ParameterError(f"cannot write {path}: {first_line(error)}") from error
    raise ParameterError(
        f"{path} is not {kind.name}, and would be overwritten; give another path, or delete it"
    )


@contextlib.contextmanager
def writing(path: str, kind: FileKind) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of `path`, if nothing of another kind is there.

    A job checks this before it starts too, but its workers may see other files.
    """
    require_kind(path, kind)
    with replacing(path) as file:
        yield file


def _size_of(path: str) -> int:
    """In bytes, or 0 if there is no such file."""
    if is_local(path):
        return os.path.getsize(path) if os.path.isfile(path) else 0
    return sum(size for _, size, *_ in remote_files().match(glob.escape(path)))


def _refuse_input(output: _Output, path: str) -> None:
    if not output.is_folder and is_same_file(output.path, path):
        raise ParameterError(
            f"{output.name} is an input, and would be overwritten; give another path"
        )
    may_be_saved = output.is_folder and path.endswith(".sketch")
    if may_be_saved and is_same_file(output.path, os.path.dirname(path)):
        raise ParameterError(
            f"{path} is an input, and could be overwritten; save to another folder"
        )


def _holds(outer: _Output, inner: _Output) -> bool:
    """Whether one output is a file where the other needs a folder."""
    return not outer.is_folder and _resolve(inner.path).startswith(f"{_resolve(outer.path)}/")


def is_same_file(path: str, other: str) -> bool:
    """Whether two paths lead to one file: by links, or by a filesystem that ignores case."""
    if is_local(path) and is_local(other):
        if os.path.exists(path) != os.path.exists(other):
            return False
        with contextlib.suppress(OSError):
            return os.path.samefile(path, other)
    return _resolve(path) == _resolve(other)


def _resolve(path: str) -> str:
    return os.path.realpath(path) if is_local(path) else posixpath.normpath(path)
