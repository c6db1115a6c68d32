"""The files that a job writes: checking their paths beforehand, and replacing them safely.

No output may replace an input, another output, or a file of another kind than its own. A file's
kind is told by how it begins. An output is written under a temporary name and then renamed, so that
it appears whole or not at all.

A *target* is the full path of an output. A *remote* path is one such as gs://..., which is reached
through `load_remote_files`. *Bad rows* are those that a job skipped, each with its error.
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

# The columns of a file of bad rows.
ERROR_COLUMNS = frozenset({"element", "msg", "stack"})
# A line of results may hold a whole sketch, and a line of bad rows a whole message.
_MAX_LINE_BYTES = 2**26
# The header of an aligned table is its first line, or follows a title. It is looked for this far.
_MAX_HEADER_LINES = 16
_MAX_HEADER_BYTES = 2**16
# The content security policy that `report/page.html` states near its start. It marks our reports.
_REPORT_POLICY = b"""content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">"""
# The extended attribute in which Linux keeps a file's access control list.
_ACCESS_LIST = "system.posix_acl_access"


# The kinds of file that we write.


class FileKind(NamedTuple):
    """A kind of file, which an output of the same kind may replace."""

    # What a message calls such a file.
    name: str
    # Tells whether a file that is not empty, and is open at its start, is of this kind.
    matches: Callable[[IO[bytes]], bool]


def read_columns(file: IO[bytes]) -> frozenset[str] | None:
    """Read the column names of a file that may hold results, in any format that we write.

    JSON Lines is tried first, then an aligned table, and then CSV. Almost any text passes as a CSV
    header, so the caller must compare the names. Return None for an aligned table that has no rows,
    and so does not show its columns.
    """
    first_line = file.readline(_MAX_LINE_BYTES).decode(errors="replace")
    with contextlib.suppress(AttributeError, RecursionError, ValueError):
        return frozenset(json.loads(first_line).keys())
    next_lines = file.read(_MAX_HEADER_BYTES).decode(errors="replace").splitlines()
    for line_above, line in itertools.pairwise([first_line, *next_lines[:_MAX_HEADER_LINES]]):
        if line == "(no rows)" and not line_above:
            return None
        if re.fullmatch(r"-+(  -+)*", line):  # This is the rule under a table's header.
            return frozenset(re.split(r"\s{2,}", line_above.strip()))
    try:
        # A name that a spreadsheet would run is written behind an apostrophe.
        return frozenset(name.removeprefix("'") for name in next(csv.reader([first_line])))
    except csv.Error:
        return frozenset()


# Both magic numbers have 4 bytes. For a report, 512 leaves a margin for what precedes its mark.
SKETCH_FILE = FileKind("a file of sketches", lambda file: file.read(4) in (FILE_MAGIC, MAGIC))
BAD_ROWS_FILE = FileKind("a file of bad rows", lambda file: read_columns(file) == ERROR_COLUMNS)
REPORT_FILE = FileKind("a report of ours", lambda file: _REPORT_POLICY in file.read(512))


def require_kind(path: str, kind: FileKind) -> None:
    """Refuse a file at `path`, unless it is empty or of this kind."""
    try:
        if not _measure_file(path):
            return
        with open(path, "rb") if is_local(path) else load_remote_files().open(path) as file:
            if kind.matches(file):
                return
    except (OSError, ValueError) as error:
        raise _make_write_error(path, summarize_error(error)) from error
    raise ParameterError(
        f"{path} is not {kind.name}, and would be overwritten; give another path, or delete it"
    )


def _measure_file(path: str) -> int:
    """Return a file's size in bytes, or 0 if there is no such file."""
    if is_local(path):
        return os.path.getsize(path) if os.path.isfile(path) else 0
    # `match` takes a glob, and gives (path, size, time) for each file that it finds.
    return sum(size for _, size, *_ in load_remote_files().match(glob.escape(path)))


# Checking the paths of a job.


class _Output(NamedTuple):
    # The path as the user wrote it, and in full.
    name: str
    path: str
    # Whether it is a folder that gets a file of sketches for each window.
    is_folder: bool


class JobFiles:
    """The files that one job reads and writes, which must not clash. They come in any order."""

    def __init__(self) -> None:
        self._inputs: list[str] = []
        self._outputs: list[_Output] = []

    def add_inputs(self, paths: Iterable[str]) -> None:
        """Note files that the job reads, and refuse any that it also writes."""
        paths = list(paths)
        self.check_inputs(paths)
        self._inputs += paths

    def check_inputs(self, paths: Iterable[str]) -> None:
        """Refuse any of these files that the job writes, without noting them.

        That is for files that are found only while the job runs.
        """
        if not self._outputs:
            return
        for path in paths:
            for output in self._outputs:
                _refuse_overwriting_input(output, path)

    def add_output(self, path: str | os.PathLike[str], kind: FileKind | None) -> str:
        """Note a file that the job will write, and return its full path.

        What is there now must be of that `kind`. With None, it is not checked.
        """
        target = self._add(path, is_folder=False)
        if kind is not None:
            require_kind(target, kind)
        return target

    def add_folder(self, path: str | os.PathLike[str]) -> str:
        """Note a folder that the job will save sketches in, and return its full path."""
        return self._add(path, is_folder=True)

    def _add(self, path: str | os.PathLike[str], is_folder: bool) -> str:
        """Note an output and return its full path, unless it clashes with a file noted before."""
        target = validate_target(path, folder=is_folder)
        output = _Output(os.fspath(path), target, is_folder)
        for input_path in self._inputs:
            _refuse_overwriting_input(output, input_path)
        for other in self._outputs:
            if (
                is_same_file(other.path, target)
                or _is_in_way(other, output)
                or _is_in_way(output, other)
            ):
                raise ParameterError(
                    f"two outputs would be saved over each other at {output.name}; give each a "
                    "path of its own"
                )
        self._outputs.append(output)
        return target


def validate_target(path: str | os.PathLike[str], *, folder: bool = False) -> str:
    """Return the full path of a file or folder that can be written, or raise `ParameterError`.

    This is checked first, so that a long job does not fail at its last step.
    """
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ParameterError(f"expected the path to write to, not {path!r}")
    name = os.fspath(path).removeprefix("file://")
    if is_local(name):
        return _validate_local_target(name, folder)
    if not is_remote(name) or not load_remote_files().can_serve(name):
        raise _make_write_error(name, "no filesystem that is installed writes it")
    if name.endswith("/") and not folder:
        raise _make_write_error(name, "it is a folder")
    return name


def _validate_local_target(name: str, is_folder: bool) -> str:
    """Do as `validate_target` for a local path. The result has `~` and links resolved."""
    target = os.path.realpath(os.path.expanduser(name))
    if not is_folder and (os.path.isdir(target) or name.endswith(os.sep)):
        raise _make_write_error(name, "it is a folder")
    # If /dev/stdout is a pipe, its resolved path does not exist. So the given name is tried too.
    exists = os.path.exists(name) or os.path.lexists(target)
    if exists and not (os.path.isfile(target) or os.path.isdir(target)):
        raise _make_write_error(name, "it is not a regular file")
    # Missing folders will be made, so the nearest one that exists must be writable.
    parent = target if is_folder else os.path.dirname(target)
    while not os.path.exists(parent):
        parent = os.path.dirname(parent)
    if not os.path.isdir(parent) or not os.access(parent, os.W_OK):
        raise _make_write_error(name, f"{parent} is not a writable folder")
    return target


def is_same_file(path: str, other_path: str) -> bool:
    """Return whether two paths lead to one file, perhaps by links or by ignoring case."""
    if is_local(path) and is_local(other_path):
        if os.path.exists(path) != os.path.exists(other_path):
            return False
        with contextlib.suppress(OSError):
            return os.path.samefile(path, other_path)
    return _resolve(path) == _resolve(other_path)


def _refuse_overwriting_input(output: _Output, input_path: str) -> None:
    """Refuse an output that is this input, or a folder of sketches in which this input lies."""
    if not output.is_folder and is_same_file(output.path, input_path):
        raise ParameterError(
            f"{output.name} is an input, and would be overwritten; give another path"
        )
    may_be_saved_over = output.is_folder and input_path.endswith(".sketch")
    if may_be_saved_over and is_same_file(output.path, os.path.dirname(input_path)):
        raise ParameterError(
            f"{input_path} is an input, and could be overwritten; save to another folder"
        )


def _is_in_way(outer: _Output, inner: _Output) -> bool:
    """Return whether the outer output is a file where the inner one needs a folder."""
    return not outer.is_folder and _resolve(inner.path).startswith(f"{_resolve(outer.path)}/")


def _resolve(path: str) -> str:
    return os.path.realpath(path) if is_local(path) else posixpath.normpath(path)


def _make_write_error(path: str, cause: str) -> ParameterError:
    return ParameterError(f"cannot write {path}: {cause}")


# Writing.


@contextlib.contextmanager
def open_output(path: str, kind: FileKind) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of `path`, if nothing of another kind is there.

    A job checks this before it starts too, but its workers may see other files.
    """
    require_kind(path, kind)
    with open_replacement(path) as file:
        yield file


@contextlib.contextmanager
def open_replacement(path: str) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of `path` once the `with` block ends without an error.

    A local file keeps its permissions, and a symbolic link to it stays a link.
    """
    write_and_rename = _replace_local_file if is_local(path) else _replace_remote_file
    path = os.path.realpath(path) if is_local(path) else path
    folder, name = os.path.split(path)
    temporary_path = os.path.join(folder, f".{name}.{uuid.uuid4().hex}.tmp")
    try:
        with write_and_rename(path, temporary_path) as file:
            yield file
    except OSError as error:
        raise _make_write_error(path, summarize_error(error)) from error
    finally:
        with contextlib.suppress(OSError):
            delete_if_exists(temporary_path)


def delete_if_exists(path: str) -> bool:
    """Delete a file, and return whether it was there."""
    if not is_local(path):
        return load_remote_files().discard(path)
    try:
        os.unlink(path)
    except FileNotFoundError:
        return False
    return True


@contextlib.contextmanager
def _replace_remote_file(path: str, temporary_path: str) -> Iterator[BinaryIO]:
    """Write the temporary file, and rename it to `path` if the `with` block raises nothing."""
    remote_files = load_remote_files()
    with remote_files.create(temporary_path) as file:
        yield file
    remote_files.rename(temporary_path, path)


@contextlib.contextmanager
def _replace_local_file(path: str, temporary_path: str) -> Iterator[BinaryIO]:
    """Write a file that is at no moment open to more users than the one that it replaces."""
    os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
    has_old_file = os.path.exists(path)
    # A replacement is private until it has the old file's rights. A new file follows the umask.
    mode = 0o600 if has_old_file else 0o666
    with open(temporary_path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        if has_old_file and os.name == "posix":
            _copy_permissions(path, file.fileno())
        yield file
        file.flush()
        # Otherwise a crash could leave the new name on a file whose bytes never reached the disk.
        os.fsync(file.fileno())
    os.replace(temporary_path, path)


def _copy_permissions(old_path: str, descriptor: int) -> None:
    """Give an open file the owner, group, access list and mode of another, as far as we may."""
    old_status = os.stat(old_path)
    mode = stat.S_IMODE(old_status.st_mode)
    # Either change may be forbidden without the other. An id of -1 stays as it is.
    for owner, group in ((-1, old_status.st_gid), (old_status.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    if os.fstat(descriptor).st_gid != old_status.st_gid:
        # Those rights were meant for another group.
        mode &= ~stat.S_IRWXG
    elif hasattr(os, "setxattr"):
        # The new file may have inherited an access list from its folder.
        with contextlib.suppress(OSError):
            os.removexattr(descriptor, _ACCESS_LIST)
        with contextlib.suppress(OSError):
            os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(old_path, _ACCESS_LIST))
    # Some filesystems have one mode for all files, and refuse any other.
    with contextlib.suppress(PermissionError):
        os.fchmod(descriptor, mode)
