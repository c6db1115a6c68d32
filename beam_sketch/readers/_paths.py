"""From what a user types to the files it means.

What the names in a folder say: which files are data, and their partitions.

Paths with a scheme, such as gs://. Beam's filesystems serve them, and are loaded only then.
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
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple, Protocol

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.readers._file_order import sort_naturally

_LOG = logging.getLogger("beam_sketch")
_MARKERS = ("_SUCCESS", "_metadata", "_common_metadata", "Thumbs.db", "desktop.ini")
_LITTER = (".", "~$", "beam-temp-", "_temporary", "__MACOSX", "_spark_metadata", "_delta_log")
_ABOUT = re.compile(
    r"(?i)(?:(?:read_?me|licen[cs]e|copying|notice|changelog|citation|(?:md5|sha\d+|check)sums?)"
    r"(?:\.(?:txt|md|rst|cff))?|_?(?:manifest|metadata|schema|datapackage|dataset_infos?)\.json"
    r"|.*manifest|schema\.ini)"
)
_NO_DATA = re.compile(
    r"(?i)\.(?:md|rst|pdf|html?|docx?|png|jpe?g|svg|crc|md5|sha\d+|py|ipynb|r|sh|sql|ya?ml|toml|avsc)"
)
_PARTITION = re.compile(r"([^=]+)=(.*)")
_NO_VALUE = ("", "__HIVE_DEFAULT_PARTITION__")
_TABLES = {
    "a Delta": "_delta_log/*",
    "an Iceberg": "metadata/*.metadata.json",
    "a Hudi": ".hoodie/hoodie.properties",
}


def is_hidden(name: str) -> bool:
    """Dot files, lock files, and what Spark, Hadoop and Beam leave beside their output."""
    return (name.startswith(_LITTER) and not re.match(r"_[^=]+=", name)) or is_marker(name)


def is_marker(name: str) -> bool:
    return name in _MARKERS or name.startswith(("_started_", "_committed_")) or "_$folder$" in name


def without_side_files(paths: Sequence[str], folder: str) -> list[str]:
    """The files below a folder, less those that only describe the others.

    Hive and Spark hide folders that start with `_`. One that seems to hold data is refused.
    """
    below = {path: re.split(r"[/\\]", path.removeprefix(folder)) for path in paths}
    candidates = [
        path
        for path, (*_, name) in below.items()
        if not (_ABOUT.fullmatch(name) or _NO_DATA.fullmatch(_extension(name)))
    ]
    hidden = {
        path
        for path in candidates
        if any(part.startswith("_") and "=" not in part for part in below[path][:-1])
    }
    kept = [path for path in candidates if path not in hidden]
    usual = {_extension(path) for path in kept if not below[path][-1].startswith("_")}
    for path in sorted(hidden):
        if (extension := _extension(path)) and extension in usual:
            raise InputError(
                f"{path} is like the other files, but a folder that starts with _ often holds no "
                f"data; name the files to read with a glob, such as '*{extension}' for "
                f"those of one folder, or '**/*{extension}' for all below it"
            )
    kept = [path for path in kept if not usual or _extension(path) in usual]
    _log_passing_over(set(paths) - set(kept) if kept else (), "not taken for data")
    return kept or list(paths)


def only_committed(paths: Sequence[str], log: Iterable[bytes], folder: str) -> list[str]:
    """The files that a Spark stream's log lists. Any other is from an attempt that failed."""
    try:
        entries = [json.loads(line) for line in log if line.startswith(b"{")]
        listed = {urllib.parse.unquote(entry["path"]).rpartition("/")[2] for entry in entries}
    except (ValueError, KeyError, TypeError):
        raise InputError(f"the log in _spark_metadata of {folder} is damaged") from None
    kept = [path for path in paths if os.path.basename(path) in listed]
    _log_passing_over(set(paths) - set(kept), "not listed in _spark_metadata")
    return kept


def _extension(name: str) -> str:
    return os.path.splitext(name)[1].lower()


def _log_passing_over(paths: Iterable[str], why: str) -> None:
    if names := sorted(paths):
        more = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
        _LOG.info("passed over as %s: %s%s", why, ", ".join(names[:3]), more)


def refuse_managed_tables(paths: Iterable[str], exists: Callable[[str, str], bool]) -> None:
    """Such a table keeps the files of deleted and rewritten rows, and only its log tells which.

    `exists` says whether anything below a folder matches a pattern.
    """
    roots: dict[str, None] = {}
    for folder in {os.path.dirname(p) for p in paths if _extension(p) in (".parquet", ".avro")}:
        plain = (above for above in _upwards(folder) if "=" not in os.path.basename(above))
        roots |= dict.fromkeys(itertools.islice(plain, 3))
    for root, (kind, pattern) in itertools.product(sorted(roots), _TABLES.items()):
        if exists(root, pattern):
            raise InputError(
                f"{root} is {kind} table, whose files also hold deleted and replaced rows; "
                "export it to Parquet, or in Python pass the Arrow data that its own library reads"
            )


def _upwards(folder: str) -> Iterable[str]:
    while os.path.basename(folder) and not folder.endswith(":"):
        yield folder
        folder = os.path.dirname(folder)


def partition_of(name: str) -> dict[str, str | None]:
    """The `key=value` folders on a file's path."""
    found = filter(None, map(_PARTITION.fullmatch, re.split(f"[/{re.escape(os.sep)}]", name)[:-1]))
    pairs = (map(urllib.parse.unquote, match.groups()) for match in found)
    return {key: None if value in _NO_VALUE else value for key, value in pairs}


_PLUG_IN = "beam_sketch.engines.beam._files"


class RemoteFiles(Protocol):
    def can_serve(self, path: str) -> bool:
        """Whether a filesystem for the path's scheme is installed. Nothing is contacted."""

    def match(self, pattern: str) -> Iterator[tuple[str, int, float]]:
        """The path, size and time of change of each file. An unknown scheme is a ValueError."""

    def open(self, path: str) -> BinaryIO: ...

    def create(self, path: str) -> BinaryIO: ...

    def rename(self, path: str, target: str) -> None:
        """Move a file, in place of any that is at `target`."""

    def discard(self, path: str) -> bool:
        """Delete a file, if it is there, and say whether it was."""


def load_remote_files() -> RemoteFiles:
    files: RemoteFiles = importlib.import_module(_PLUG_IN).BeamFiles()
    return files


_PACKAGE = "package://"
_STREAM_LOG = "_spark_metadata"


class InputFile(NamedTuple):
    name: str  # What messages call it.
    path: str
    size: int
    # When it was last changed, in seconds, as of the time it was found. With None, it may change.
    changed_at: float | None = None
    # The machine that found a local file, and the time of its status, which no copy can keep.
    status: tuple[str, int] | None = None


class FileList(NamedTuple):
    files: list[InputFile]
    # The names that each folder or glob gave, and the files and folders given one by one.
    listed: list[list[str]]
    named: list[str]


def find_files(patterns: Sequence[str]) -> list[InputFile]:
    """The files behind paths, globs and folders, each once, in the order of `list_files`."""
    return list_files(patterns).files


def list_files(patterns: Sequence[str]) -> FileList:
    """Find files in the order of the patterns, and those of one pattern in natural order."""
    if not patterns or not all(patterns):
        raise ParameterError("path must name a file, a folder, a glob, or - for standard input")
    by_path: dict[str, InputFile] = {}
    listed, named = [], []
    for pattern in patterns:
        try:
            matches = {file.name: file for file in _expand(pattern)}
        except OSError as error:
            name = error.filename or pattern
            raise InputError(f"cannot read {name}: {summarize_error(error)}") from None
        names = []
        for file in map(matches.__getitem__, sort_naturally(matches)):
            path = os.path.realpath(file.path) if is_local(file.path) else file.path
            if by_path.setdefault(path, file) is file:
                names.append(file.name)
        if os.path.isdir(pattern):  # A shell may have sorted folders too.
            named.append(os.path.join(pattern, ""))
        elif len(matches) == 1:
            named += names
        if len(names) > 1:
            listed.append(names)
    if len(by_path) > 1:  # As when a shell has expanded a glob.
        refuse_managed_tables((f.path for f in by_path.values() if is_local(f.path)), _exists)
    return FileList(list(by_path.values()), listed, named)


def describe_file(name: str, path: str) -> InputFile:
    """Look up the size of one file and the time of its last change. Its path is no pattern."""
    if is_local(path):
        status = os.stat(path)
        machine = socket.gethostname()
        return InputFile(name, path, status.st_size, status.st_mtime, (machine, status.st_ctime_ns))
    for match, size, changed_at in load_remote_files().match(re.sub(r"[*\[]", "?", path)):
        if match == path:
            return InputFile(name, path, size, changed_at)
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))


def is_local(path: str) -> bool:
    return re.match(r"[a-zA-Z][-a-zA-Z0-9+.]+://", path) is None


def is_remote(pattern: str) -> bool:
    """Whether what a user typed needs a filesystem other than this machine's."""
    return not (is_local(pattern) or pattern.startswith((_PACKAGE, "file://")))


def summarize_error(error: BaseException) -> str:
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return text.strip().splitlines()[0][:300]


def _expand(pattern: str) -> list[InputFile]:
    if pattern == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("- means standard input, but nothing is piped into it")
        return [_spooled(sys.stdin.buffer, "standard input")]
    if pattern.startswith(_PACKAGE):
        return _in_package(pattern)
    pattern = pattern.removeprefix("file://")
    return _local(os.path.expanduser(pattern)) if is_local(pattern) else _remote(pattern)


def _local(pattern: str) -> list[InputFile]:
    if os.path.exists(pattern):
        if not os.path.isdir(pattern) and not os.path.isfile(pattern):
            return [_spooled_pipe(pattern)]
        matches = [pattern]
    else:
        spelt_out = set(pattern.split(os.sep))
        matches = [
            match
            for match in glob.glob(pattern, recursive=True)
            if not any(map(is_hidden, set(match.split(os.sep)) - spelt_out))
        ]
    names = []
    for match in matches:
        names += _in_folder(match) if os.path.isdir(match) else [match]
    if matches != [pattern] or os.path.isdir(pattern):
        refuse_managed_tables(map(os.path.abspath, names), _exists)
        if os.path.isdir(pattern):
            names = without_side_files(names, pattern)
        elif os.path.basename(pattern) in ("*", "**"):
            names = without_side_files(names, os.path.commonpath(matches or [""]))
    if not names:
        raise InputError(_why_nothing(pattern))
    return [describe_file(_printable(name), os.path.abspath(name)) for name in names]


def _in_folder(folder: str) -> list[str]:
    def refuse(error: OSError) -> None:
        raise InputError(f"cannot read {error.filename}: {summarize_error(error)}")

    names, streams = [], []
    for parent, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        streams += [parent] if _STREAM_LOG in folders else []
        folders[:] = [name for name in folders if not is_hidden(name)]
        names += [os.path.join(parent, name) for name in files if not is_hidden(name)]
    for root in streams:
        logs = glob.glob(os.path.join(glob.escape(root), _STREAM_LOG, "[0-9]*"))
        inside = dict.fromkeys(name for name in names if name.startswith(os.path.join(root, "")))
        names = [name for name in names if name not in inside]
        names += only_committed(list(inside), _lines(logs), root)
    return names


def _lines(paths: Sequence[str]) -> Iterator[bytes]:
    for path in paths:
        with open(path, "rb") if is_local(path) else load_remote_files().open(path) as file:
            yield from file.read().splitlines()


def _exists(folder: str, pattern: str) -> bool:
    if is_local(folder):
        return any(glob.iglob(os.path.join(glob.escape(folder), pattern)))
    with contextlib.suppress(OSError, ValueError):  # A folder above the data may be closed to us.
        return any(load_remote_files().match(f"{folder}/{pattern}"))
    return False


def _why_nothing(pattern: str) -> str:
    if os.path.isdir(pattern):
        return f"the folder {pattern} holds no files"
    if glob.escape(pattern) != pattern:
        return f"no file matches {pattern}"
    folder, name = os.path.split(pattern)
    beside = os.listdir(folder or ".") if os.path.isdir(folder or ".") else []
    nearest = difflib.get_close_matches(name, beside, n=1, cutoff=0.8)
    hint = f"; did you mean {os.path.join(folder, nearest[0])}?" if nearest else ""
    return f"no file {pattern}{hint}"


def _printable(name: str) -> str:
    return name if name.isprintable() else repr(name)[1:-1]


def _in_package(url: str) -> list[InputFile]:
    import importlib.metadata

    inside = url.removeprefix(_PACKAGE)
    package = inside.partition("/")[0]
    try:
        root = str(importlib.metadata.distribution(package).locate_file(""))
    except (importlib.metadata.PackageNotFoundError, ValueError):
        raise InputError(f"{url} needs the package {package!r}, which is not installed") from None
    try:
        files = _local(os.path.join(root, inside))
    except InputError:
        raise InputError(f"the package {package!r} holds no file {inside}") from None
    # Each worker has its own copy of a package, installed at a time of its own.
    return [InputFile(_PACKAGE + os.path.relpath(f.path, root), f.path, f.size) for f in files]


def _remote(pattern: str) -> list[InputFile]:
    remote, folder = load_remote_files(), pattern.rstrip("/") + "/"
    try:
        matches = list(remote.match(pattern))
        is_folder = not matches
        matches = matches or list(remote.match(folder + "**"))
    except ValueError as error:  # No filesystem is installed for the scheme.
        raise ParameterError(f"cannot read {pattern}: {summarize_error(error)}") from None
    files = {match[0]: InputFile(match[0], *match) for match in matches}
    paths = [path for path in files if not is_marker(path.rpartition("/")[2])]
    if paths != [pattern]:
        # Each look costs a request, so only the first table, and any that the listing shows.
        shown = (
            re.match(r"(.*)/(?:_delta_log/|\.hoodie/|metadata/.*\.metadata\.json$)", p)
            for p in paths
        )
        roots = {f"{found[1]}/any.parquet" for found in shown if found}
        first = [path for path in paths if path.endswith(".parquet")][:1]
        refuse_managed_tables([*first, *roots], _exists)
    if is_folder or pattern.endswith(("/*", "/**")):
        folder = folder if is_folder else re.split(r"[*?\[]", pattern)[0].rpartition("/")[0] + "/"
        logs = [path for path in paths if re.match(rf"{_STREAM_LOG}/\d", path.removeprefix(folder))]
        paths = [p for p in paths if not any(map(is_hidden, p.removeprefix(folder).split("/")))]
        paths = only_committed(paths, _lines(logs), folder) if logs else paths
        paths = without_side_files(paths, folder)
    if not paths:
        raise InputError(f"no file matches {pattern}")
    return [files[path] for path in paths]


@functools.cache
def _spooled_pipe(path: str) -> InputFile:
    with open(path, "rb") as pipe:
        return _spooled(pipe, path)


@functools.cache
def _spooled(stream: BinaryIO, name: str) -> InputFile:
    """A copy on disk of a stream that can be read only once, kept until the process ends."""
    folder = tempfile.TemporaryDirectory(prefix="beam-sketch-")
    atexit.register(folder.cleanup)
    path = os.path.join(folder.name, "input")
    with open(path, "wb") as copy:
        while data := _next_bytes(stream):
            copy.write(data)
    return InputFile(name, path, os.path.getsize(path))


def _next_bytes(stream: Any) -> bytes:
    """Python sees to a signal only between calls, so none waits for long."""
    with contextlib.suppress(OSError, ValueError):
        while not select.select([stream], [], [], 0.2)[0]:
            pass
    return bytes(stream.read1(1 << 20))
