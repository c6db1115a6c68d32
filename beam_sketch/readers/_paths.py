"""Find the files that a user means by paths, globs, folders, URLs or - for standard input.

Of the files in a folder, only the data is taken, and not what describes it or what Spark, Hadoop
and Beam leave beside it. Paths with a scheme, such as gs://, are served by Beam's filesystems,
which are imported only when such a path is met.

A *pattern* is one such thing as the user typed it. *Natural order* compares the numbers in names as
numbers; see `_file_order.py`. A *partition* is a `key=value` folder. A *managed table* is one of
Delta, Iceberg or Hudi, whose log says which of its files count. To *spool* a stream is to copy it
to a temporary file, so that it can be read more than once.
"""

import atexit
import contextlib
import difflib
import errno
import functools
import glob
import importlib
import itertools
import json
import logging
import os
import re
import select
import socket
import sys
import tempfile
import urllib.parse
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple, Protocol

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.readers._file_order import sort_naturally

_LOG = logging.getLogger("beam_sketch")
_PACKAGE_SCHEME = "package://"
_REMOTE_FILES_MODULE = "beam_sketch.engines.beam._files"
# The folder in which a Spark stream logs the files that it has committed.
_SPARK_LOG = "_spark_metadata"


class InputFile(NamedTuple):
    """A file as it was when it was found, so that a later change can be noticed."""

    name: str  # What messages call it.
    path: str
    size: int
    changed_at: float | None = None  # In seconds. With None, the file is allowed to change.
    # For a local file: the name of the host that found it, and its ctime in nanoseconds. Unlike
    # the time above, a copy cannot keep the ctime, so `_streams.py` uses it to notice a replaced
    # file. It is a plain tuple, since Beam has a coder for those.
    status: tuple[str, int] | None = None


class FileList(NamedTuple):
    """The files of an input, and how they were given, which decides if their order is trusted."""

    files: list[InputFile]
    listed: list[list[str]]  # For each folder or glob that gave several files, their names.
    named: list[str]  # The files and folders that were named one by one.


class RemoteFiles(Protocol):
    """The filesystems for paths with a scheme."""

    def can_serve(self, path: str) -> bool:
        """Return whether a filesystem for the path's scheme is installed. Nothing is contacted."""

    def match(self, pattern: str) -> Iterator[tuple[str, int, float]]:
        """Yield each file's path, size and time of change. An unknown scheme is a ValueError."""

    def open(self, path: str) -> BinaryIO: ...

    def create(self, path: str) -> BinaryIO: ...

    def rename(self, path: str, target: str) -> None:
        """Move a file, replacing any that is at `target`."""

    def discard(self, path: str) -> bool:
        """Delete a file if it is there, and return whether it was."""


def find_files(patterns: Sequence[str]) -> list[InputFile]:
    """Return the files behind paths, globs and folders, in the order of `list_files`."""
    return list_files(patterns).files


def list_files(patterns: Sequence[str]) -> FileList:
    """Find each file once: in the order of the patterns, and within a pattern in natural order."""
    if not patterns or not all(patterns):
        raise ParameterError("path must name a file, a folder, a glob, or - for standard input")
    files_by_path: dict[str, InputFile] = {}
    listed = []
    named = []
    for pattern in patterns:
        try:
            matches = {file.name: file for file in _expand(pattern)}
        except OSError as error:
            name = error.filename or pattern
            raise InputError(f"cannot read {name}: {summarize_error(error)}") from None
        new_names = []
        for name in sort_naturally(matches):
            file = matches[name]
            path = os.path.realpath(file.path) if is_local(file.path) else file.path
            if files_by_path.setdefault(path, file) is file:
                new_names.append(name)
        if os.path.isdir(pattern):  # A shell may have sorted folders too.
            named.append(os.path.join(pattern, ""))
        elif len(matches) == 1:
            named += new_names
        if len(new_names) > 1:
            listed.append(new_names)
    files = list(files_by_path.values())
    if len(files) > 1:  # A shell may have expanded a glob over such a table.
        _refuse_managed_tables(file.path for file in files if is_local(file.path))
    return FileList(files, listed, named)


def describe_file(name: str, path: str) -> InputFile:
    """Look up the size of one file and the time of its last change. Its path is no pattern."""
    if is_local(path):
        stat = os.stat(path)
        status = (socket.gethostname(), stat.st_ctime_ns)
        return InputFile(name, path, stat.st_size, stat.st_mtime, status)
    # Remote patterns have no escapes, so ? stands in for each special character of the path.
    for match, size, changed_at in load_remote_files().match(re.sub(r"[*\[]", "?", path)):
        if match == path:
            return InputFile(name, path, size, changed_at)
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))


def open_path(path: str) -> BinaryIO:
    """Open a local or remote file to read its bytes as they are stored."""
    return open(path, "rb") if is_local(path) else load_remote_files().open(path)


def is_local(path: str) -> bool:
    """Return whether a path has no scheme. A scheme has two or more characters, unlike C:."""
    return re.match(r"[a-zA-Z][-a-zA-Z0-9+.]+://", path) is None


def is_remote(pattern: str) -> bool:
    """Return whether what a user typed needs a filesystem other than this machine's.

    This is not the opposite of `is_local`: file:// and package:// have a scheme, and are not
    remote.
    """
    return not (is_local(pattern) or pattern.startswith((_PACKAGE_SCHEME, "file://")))


def load_remote_files() -> RemoteFiles:
    """Import Beam's filesystems. The module is named in a string, as it lies in a higher layer."""
    files: RemoteFiles = importlib.import_module(_REMOTE_FILES_MODULE).BeamFiles()
    return files


def parse_partitions(name: str) -> dict[str, str | None]:
    """Return the `key=value` folders on a file's path, with None for a missing value."""
    partitions: dict[str, str | None] = {}
    for folder in re.split(f"[/{re.escape(os.sep)}]", name)[:-1]:
        if match := re.fullmatch(r"([^=]+)=(.*)", folder):
            key, value = map(urllib.parse.unquote, match.groups())
            partitions[key] = None if value in ("", "__HIVE_DEFAULT_PARTITION__") else value
    return partitions


def summarize_error(error: BaseException) -> str:
    """Return the first line of an error's message, cut short, to quote in a message of ours."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return text.strip().splitlines()[0][:300]


# Expanding one pattern


def _expand(pattern: str) -> list[InputFile]:
    """Return the files that one pattern means, in any order. There is at least one."""
    if pattern == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("- means standard input, but nothing is piped into it")
        return [_spool_stream(sys.stdin.buffer, "standard input")]
    if pattern.startswith(_PACKAGE_SCHEME):
        return _expand_package_url(pattern)
    pattern = pattern.removeprefix("file://")
    if is_local(pattern):
        return _expand_local(os.path.expanduser(pattern))
    return _expand_remote(pattern)


def _expand_local(pattern: str) -> list[InputFile]:
    """Return the files that a local path, folder, glob or pipe means.

    Side files are dropped only from a folder, or from a glob that ends in a bare * or **. Any other
    pattern says itself which files are wanted.
    """
    is_folder = os.path.isdir(pattern)
    if os.path.exists(pattern):
        if not is_folder and not os.path.isfile(pattern):
            return [_spool_pipe(pattern)]
        matches = [pattern]
    else:
        # A hidden name counts only if the pattern has it in full.
        literal_names = set(pattern.split(os.sep))
        matches = [
            match
            for match in glob.glob(pattern, recursive=True)
            if not any(map(_is_hidden, set(match.split(os.sep)) - literal_names))
        ]
    names = []
    for match in matches:
        names += _walk_folder(match) if os.path.isdir(match) else [match]
    if matches != [pattern] or is_folder:
        _refuse_managed_tables(map(os.path.abspath, names))
        if is_folder:
            names = _drop_side_files(names, pattern)
        elif os.path.basename(pattern) in ("*", "**"):
            names = _drop_side_files(names, os.path.commonpath(matches or [""]))
    if not names:
        raise InputError(_explain_no_match(pattern))
    return [describe_file(_escape_unprintable(name), os.path.abspath(name)) for name in names]


def _walk_folder(folder: str) -> list[str]:
    """List the files below a local folder, less the hidden ones and those Spark never committed."""

    def refuse(error: OSError) -> None:
        raise InputError(f"cannot read {error.filename}: {summarize_error(error)}")

    names = []
    spark_outputs = []
    for parent, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        if _SPARK_LOG in folders:
            spark_outputs.append(parent)
        folders[:] = [name for name in folders if not _is_hidden(name)]
        names += [os.path.join(parent, name) for name in files if not _is_hidden(name)]
    for root in spark_outputs:
        logs = glob.glob(os.path.join(glob.escape(root), _SPARK_LOG, "[0-9]*"))
        prefix = os.path.join(root, "")
        inside = [name for name in names if name.startswith(prefix)]
        outside = [name for name in names if not name.startswith(prefix)]
        names = outside + _keep_committed(inside, logs, root)
    return names


def _explain_no_match(pattern: str) -> str:
    if os.path.isdir(pattern):
        return f"the folder {pattern} holds no files"
    if glob.escape(pattern) != pattern:
        return f"no file matches {pattern}"
    folder, name = os.path.split(pattern)
    neighbours = os.listdir(folder or ".") if os.path.isdir(folder or ".") else []
    nearest = difflib.get_close_matches(name, neighbours, n=1, cutoff=0.8)
    hint = f"; did you mean {os.path.join(folder, nearest[0])}?" if nearest else ""
    return f"no file {pattern}{hint}"


def _escape_unprintable(name: str) -> str:
    return name if name.isprintable() else repr(name)[1:-1]


def _expand_package_url(url: str) -> list[InputFile]:
    """Find the files that package://name/path means in an installed package."""
    import importlib.metadata

    relative_path = url.removeprefix(_PACKAGE_SCHEME)
    package = relative_path.partition("/")[0]
    try:
        root = str(importlib.metadata.distribution(package).locate_file(""))
    except (importlib.metadata.PackageNotFoundError, ValueError):
        raise InputError(f"{url} needs the package {package!r}, which is not installed") from None
    try:
        files = _expand_local(os.path.join(root, relative_path))
    except InputError:
        raise InputError(f"the package {package!r} holds no file {relative_path}") from None
    # The time of change is left out, as each worker installed its own copy at its own time.
    return [
        InputFile(_PACKAGE_SCHEME + os.path.relpath(file.path, root), file.path, file.size)
        for file in files
    ]


def _expand_remote(pattern: str) -> list[InputFile]:
    """Find remote files. A pattern that matches no file is tried again as a folder."""
    remote = load_remote_files()
    folder = pattern.rstrip("/") + "/"
    try:
        matches = list(remote.match(pattern))
        is_folder = not matches
        if is_folder:
            matches = list(remote.match(folder + "**"))
    except ValueError as error:  # No filesystem is installed for the scheme.
        raise ParameterError(f"cannot read {pattern}: {summarize_error(error)}") from None
    files = {path: InputFile(path, path, size, changed_at) for path, size, changed_at in matches}
    paths = [path for path in files if not _is_marker_file(path.rpartition("/")[2])]
    if paths != [pattern]:
        _refuse_remote_managed_tables(paths)
    if is_folder:
        paths = _keep_remote_data(paths, folder)
    elif pattern.endswith(("/*", "/**")):
        literal_start = re.split(r"[*?\[]", pattern)[0]
        paths = _keep_remote_data(paths, literal_start.rpartition("/")[0] + "/")
    if not paths:
        raise InputError(f"no file matches {pattern}")
    return [files[path] for path in paths]


def _keep_remote_data(paths: Sequence[str], folder: str) -> list[str]:
    """Return the data among all the files below a remote folder."""
    logs = [path for path in paths if re.match(rf"{_SPARK_LOG}/\d", path.removeprefix(folder))]
    visible = [
        path for path in paths if not any(map(_is_hidden, path.removeprefix(folder).split("/")))
    ]
    if logs:
        visible = _keep_committed(visible, logs, folder)
    return _drop_side_files(visible, folder)


@functools.cache
def _spool_pipe(path: str) -> InputFile:
    """Spool a named pipe or a device. A second use of its path gets the same, cached copy."""
    with open(path, "rb") as pipe:
        return _spool_stream(pipe, path)


@functools.cache
def _spool_stream(stream: BinaryIO, name: str) -> InputFile:
    """Copy a stream that can be read only once to a file, which lasts until the process ends."""
    folder = tempfile.TemporaryDirectory(prefix="beam-sketch-")
    atexit.register(folder.cleanup)
    path = os.path.join(folder.name, "input")
    with open(path, "wb") as copy:
        while data := _read_interruptibly(stream):
            copy.write(data)
    return InputFile(name, path, os.path.getsize(path))


def _read_interruptibly(stream: Any) -> bytes:
    """Read the next bytes. It waits in short calls, as Python handles signals only between them."""
    # `select` raises for a stream that it cannot wait on, and the read then simply blocks.
    with contextlib.suppress(OSError, ValueError):
        while not select.select([stream], [], [], 0.2)[0]:
            pass
    return bytes(stream.read1(1 << 20))


# Which files of a folder are data

_MARKER_FILES = ("_SUCCESS", "_metadata", "_common_metadata", "Thumbs.db", "desktop.ini")
_HIDDEN_PREFIXES = (".", "~$", "beam-temp-", "_temporary", "__MACOSX", _SPARK_LOG, "_delta_log")
# The names and the extensions of *side files*, which describe the data beside them.
_SIDE_FILE_NAME = re.compile(
    r"(?i)(?:(?:read_?me|licen[cs]e|copying|notice|changelog|citation|(?:md5|sha\d+|check)sums?)"
    r"(?:\.(?:txt|md|rst|cff))?|_?(?:manifest|metadata|schema|datapackage|dataset_infos?)\.json"
    r"|.*manifest|schema\.ini)"
)
_SIDE_FILE_EXTENSION = re.compile(
    r"(?i)\.(?:md|rst|pdf|html?|docx?|png|jpe?g|svg|crc|md5|sha\d+|py|ipynb|r|sh|sql|ya?ml|toml|avsc)"
)
# Each kind of managed table, with the files below its root that reveal it.
_MANAGED_TABLES = {
    "a Delta": "_delta_log/*",
    "an Iceberg": "metadata/*.metadata.json",
    "a Hudi": ".hoodie/hoodie.properties",
}
# A table's root is looked for in this many folders above a file, not counting partitions.
_MAX_ROOT_DEPTH = 3


def _is_hidden(name: str) -> bool:
    """Return whether a name is that of a dot file, a lock file, or what a job left behind."""
    is_partition = re.match(r"_[^=]+=", name)
    return (name.startswith(_HIDDEN_PREFIXES) and not is_partition) or _is_marker_file(name)


def _is_marker_file(name: str) -> bool:
    """Return whether a file only marks a state, as _SUCCESS does, or holds a folder's settings."""
    return (
        name in _MARKER_FILES
        or name.startswith(("_started_", "_committed_"))
        or "_$folder$" in name
    )


def _drop_side_files(paths: Sequence[str], folder: str) -> list[str]:
    """Return the files below a folder, less the side files. If all are such, return them all.

    Hive and Spark hide folders that start with `_`, so those are dropped too. If such a folder
    seems to hold data, the input is refused. A file that starts with `_` is dropped if there are
    files that do not, and none of those has its extension.
    """
    visible = {}  # From the path to the file's own name.
    in_hidden_folders = []
    for path in paths:
        *folders, name = re.split(r"[/\\]", path.removeprefix(folder))
        if _SIDE_FILE_NAME.fullmatch(name) or _SIDE_FILE_EXTENSION.fullmatch(_get_extension(name)):
            continue
        if any(parent.startswith("_") and "=" not in parent for parent in folders):
            in_hidden_folders.append(path)
        else:
            visible[path] = name
    data_extensions = {
        _get_extension(path) for path, name in visible.items() if not name.startswith("_")
    }
    for path in sorted(in_hidden_folders):
        extension = _get_extension(path)
        if extension and extension in data_extensions:
            raise InputError(
                f"{path} is like the other files, but a folder that starts with _ often holds no "
                f"data; name the files to read with a glob, such as '*{extension}' for "
                f"those of one folder, or '**/*{extension}' for all below it"
            )
    data_paths = [
        path for path in visible if not data_extensions or _get_extension(path) in data_extensions
    ]
    if not data_paths:
        return list(paths)
    _log_dropped_files(set(paths) - set(data_paths), "not taken for data")
    return data_paths


def _keep_committed(paths: Sequence[str], logs: Sequence[str], folder: str) -> list[str]:
    """Return the files that a Spark stream's logs list. Any other is from a failed attempt."""
    committed_names = set()
    try:
        for log in logs:
            with open_path(log) as file:
                lines = file.read().splitlines()
            for line in lines:
                if line.startswith(b"{"):
                    url = urllib.parse.unquote(json.loads(line)["path"])
                    committed_names.add(url.rpartition("/")[2])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"the log in _spark_metadata of {folder} is damaged") from None
    committed = [path for path in paths if os.path.basename(path) in committed_names]
    _log_dropped_files(set(paths) - set(committed), "not listed in _spark_metadata")
    return committed


def _get_extension(name: str) -> str:
    return os.path.splitext(name)[1].lower()


def _log_dropped_files(paths: Iterable[str], reason: str) -> None:
    if names := sorted(paths):
        more = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
        _LOG.info("passed over as %s: %s%s", reason, ", ".join(names[:3]), more)


def _refuse_managed_tables(paths: Iterable[str]) -> None:
    """Refuse files of a Delta, Iceberg or Hudi table.

    Such a table keeps the files of deleted and rewritten rows, and only its log says which.
    """
    folders = {
        os.path.dirname(path) for path in paths if _get_extension(path) in (".parquet", ".avro")
    }
    roots: set[str] = set()
    for folder in folders:
        parents = (path for path in _walk_upwards(folder) if "=" not in os.path.basename(path))
        roots.update(itertools.islice(parents, _MAX_ROOT_DEPTH))
    for root, (kind, pattern) in itertools.product(sorted(roots), _MANAGED_TABLES.items()):
        if _has_match(root, pattern):
            raise InputError(
                f"{root} is {kind} table, whose files also hold deleted and replaced rows; "
                "export it to Parquet, or in Python pass the Arrow data that its own library reads"
            )


def _refuse_remote_managed_tables(paths: Sequence[str]) -> None:
    """Check only the first Parquet file, and any table whose log is listed, to save requests."""
    paths_to_check = [path for path in paths if path.endswith(".parquet")][:1]
    for path in paths:
        if log := re.match(r"(.*)/(?:_delta_log/|\.hoodie/|metadata/.*\.metadata\.json$)", path):
            # The check starts from Parquet files, so make one up in the table's root.
            paths_to_check.append(f"{log[1]}/any.parquet")
    _refuse_managed_tables(paths_to_check)


def _walk_upwards(folder: str) -> Iterator[str]:
    """Yield a folder and each one above it, short of the root or the scheme."""
    while os.path.basename(folder) and not folder.endswith(":"):
        yield folder
        folder = os.path.dirname(folder)


def _has_match(folder: str, pattern: str) -> bool:
    """Return whether anything below a folder matches a glob."""
    if is_local(folder):
        return any(glob.iglob(os.path.join(glob.escape(folder), pattern)))
    with contextlib.suppress(OSError, ValueError):  # A folder above the data may be closed to us.
        return any(load_remote_files().match(f"{folder}/{pattern}"))
    return False
