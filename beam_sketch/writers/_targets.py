"""The check that no output replaces an input, another output, or a file of another kind.

The kinds of file that we write, each told by how it begins.

Writing a file so that it appears whole or not at all.
"""

import contextlib
import csv
import glob
import itertools
import json
import os
import posixpath
import re
import stat
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import IO, BinaryIO, NamedTuple

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._format import FILE_MAGIC, MAGIC
from beam_sketch.readers._paths import is_local, is_remote, load_remote_files, summarize_error

ERROR_COLUMNS = frozenset({"element", "msg", "stack"})
# A line of results may hold a whole sketch, and one of bad rows a whole message.
_LONGEST_LINE = 2**26
# A table's header is its first line, or follows a title.
_TABLE_LINES = 16
_REPORT_POLICY = b"""content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">"""


class FileKind(NamedTuple):
    # What a message calls such a file.
    name: str
    # Whether a file that is not empty, and is open at its start, is of this kind.
    matches: Callable[[IO[bytes]], bool]


def read_columns(file: IO[bytes]) -> frozenset[str] | None:
    """Read the column names of what `render` may have written. None is a table without rows."""
    first = file.readline(_LONGEST_LINE).decode(errors="replace")
    try:
        return frozenset(json.loads(first).keys())
    except (AttributeError, RecursionError, ValueError):
        pass
    lines = [first, *file.read(2**16).decode(errors="replace").splitlines()[:_TABLE_LINES]]
    for above, line in itertools.pairwise(lines):
        if line == "(no rows)" and not above:
            return None
        if re.fullmatch(r"-+(  -+)*", line):
            return frozenset(re.split(r"\s{2,}", above.strip()))
    try:
        # A name that a spreadsheet would run is written behind an apostrophe.
        return frozenset(name.removeprefix("'") for name in next(csv.reader([first])))
    except csv.Error:
        return frozenset()


SKETCH_FILE = FileKind("a file of sketches", lambda file: file.read(4) in (FILE_MAGIC, MAGIC))
BAD_ROWS_FILE = FileKind("a file of bad rows", lambda file: read_columns(file) == ERROR_COLUMNS)
REPORT_FILE = FileKind("a report of ours", lambda file: _REPORT_POLICY in file.read(512))


_ACCESS_LIST = "system.posix_acl_access"


def validate_target(path: str | os.PathLike[str], *, folder: bool = False) -> str:
    """A path that can be written, so that a long job does not fail at its last step."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ParameterError(f"expected the path to write to, not {path!r}")
    text = os.fspath(path).removeprefix("file://")
    if not is_local(text):
        if not is_remote(text) or not load_remote_files().can_serve(text):
            raise ParameterError(f"cannot write {text}: no filesystem that is installed writes it")
        if text.endswith("/") and not folder:
            raise ParameterError(f"cannot write {text}: it is a folder")
        return text
    target = os.path.realpath(os.path.expanduser(text))
    if not folder and (os.path.isdir(target) or text.endswith(os.sep)):
        raise ParameterError(f"cannot write {text}: it is a folder")
    # Only the path as it was given leads from /dev/stdout to a pipe.
    exists = os.path.exists(text) or os.path.lexists(target)
    if exists and not (os.path.isfile(target) or os.path.isdir(target)):
        raise ParameterError(f"cannot write {text}: it is not a regular file")
    parent = target if folder else os.path.dirname(target)
    while not os.path.exists(parent):
        parent = os.path.dirname(parent)
    if not os.path.isdir(parent) or not os.access(parent, os.W_OK):
        raise ParameterError(f"cannot write {text}: {parent} is not a writable folder")
    return target


def delete_if_exists(path: str) -> bool:
    """Delete a file, if it is there, and say whether it was."""
    if not is_local(path):
        return load_remote_files().discard(path)
    try:
        os.unlink(path)
    except FileNotFoundError:
        return False
    return True


@contextlib.contextmanager
def open_replacement(path: str) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once the block ends without an error.

    A local file keeps its permissions, and a symbolic link to it stays a link.
    """
    path = os.path.realpath(path) if is_local(path) else path
    folder, name = os.path.split(path)
    temporary = os.path.join(folder, f".{name}.{uuid.uuid4().hex}.tmp")
    if not is_local(path):
        remote = load_remote_files()
        try:
            with remote.create(temporary) as file:
                yield file
            remote.rename(temporary, path)
        except OSError as error:
            raise ParameterError(f"cannot write {path}: {summarize_error(error)}") from error
        finally:
            with contextlib.suppress(OSError):
                remote.discard(temporary)
        return
    try:
        os.makedirs(folder or ".", exist_ok=True)
        with _create_like(temporary, path) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise ParameterError(f"cannot write {path}: {summarize_error(error)}") from error
    finally:
        with contextlib.suppress(OSError):
            os.unlink(temporary)


@contextlib.contextmanager
def _create_like(path: str, model: str) -> Iterator[BinaryIO]:
    """Create a file that is at no moment open to more users than `model`, if that exists."""
    replaces = os.path.exists(model)
    mode = 0o600 if replaces else 0o666
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        if replaces and os.name == "posix":
            _copy_permissions(model, file.fileno())
        yield file


def _copy_permissions(model: str, descriptor: int) -> None:
    """Give an open file the owner, group, access list and mode of `model`, as far as we may."""
    wanted = os.stat(model)
    mode = stat.S_IMODE(wanted.st_mode)
    for owner, group in ((-1, wanted.st_gid), (wanted.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    if os.fstat(descriptor).st_gid != wanted.st_gid:
        # Those rights were meant for another group.
        mode &= ~stat.S_IRWXG
    elif hasattr(os, "setxattr"):
        with contextlib.suppress(OSError):  # One that the folder gave it.
            os.removexattr(descriptor, _ACCESS_LIST)
        with contextlib.suppress(OSError):
            os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(model, _ACCESS_LIST))
    # Some filesystems have one mode for all files, and refuse any other.
    with contextlib.suppress(PermissionError):
        os.fchmod(descriptor, mode)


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
        target = validate_target(path, folder=is_folder)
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
        with open(path, "rb") if is_local(path) else load_remote_files().open(path) as file:
            if kind.matches(file):
                return
    except (OSError, ValueError) as error:
        raise ParameterError(f"cannot write {path}: {summarize_error(error)}") from error
    raise ParameterError(
        f"{path} is not {kind.name}, and would be overwritten; give another path, or delete it"
    )


@contextlib.contextmanager
def open_output(path: str, kind: FileKind) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of `path`, if nothing of another kind is there.

    A job checks this before it starts too, but its workers may see other files.
    """
    require_kind(path, kind)
    with open_replacement(path) as file:
        yield file


def _size_of(path: str) -> int:
    """In bytes, or 0 if there is no such file."""
    if is_local(path):
        return os.path.getsize(path) if os.path.isfile(path) else 0
    return sum(size for _, size, *_ in load_remote_files().match(glob.escape(path)))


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
