"""What the names in a folder say: which files are data, and their partitions."""

import itertools
import json
import logging
import os
import re
import urllib.parse
from collections.abc import Callable, Iterable, Sequence

from beam_sketch.core._errors import InputError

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
