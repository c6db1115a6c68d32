"""Reading and writing the records of a file of sketches. Local files need no Beam.

After a magic number, the file is a list of records, each with its length before it. An entry is two
records: a heading with its labels, and then a sketch or many groups in columns. A last record
counts the entries, so that a file that was cut short is noticed. The `saved` package makes sense of
the entries, and `docs/format.md` describes the bytes.

`core/_format.py` has the steps that make a record. `pack` turns nested plain values into bytes, and
`seal` adds a header with a format version, and a checksum. That version tells the records of many
groups from all others. A file starts with `FILE_MAGIC`, and the bytes of a lone sketch with
`MAGIC`. The *sources* of a merged file are digests of the files that went into it.
"""

import contextlib
import itertools
import os
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, BinaryIO, NamedTuple

from beam_sketch.core._errors import InputError, SketchFormatError
from beam_sketch.core._exports import public
from beam_sketch.core._format import (
    FILE_MAGIC,
    GROUPS_VERSION,
    MAGIC,
    as_key,
    is_group_record,
    pack,
    require,
    seal,
    translate_read_errors,
    unpack,
    unseal,
    unseal_groups,
)
from beam_sketch.core._hashing import hash_value
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._times import WINDOW_COLUMNS, parse_iso_time
from beam_sketch.readers._paths import InputFile
from beam_sketch.readers._streams import guard_read, open_native
from beam_sketch.sketches._catalog import from_bytes
from beam_sketch.writers._targets import SKETCH_FILE, open_output, validate_target

_LENGTH = struct.Struct("<Q")
# The format's limit on a heading, and on the last record.
_MAX_HEADING_BYTES = 2**20


@public("beam_sketch.io")
class SavedSketch(NamedTuple):
    """A sketch with the group and window that it summarises.

    Args:
      sketch: The sketch itself.
      by: The group, as the value of each `by` column.
      window_start: When the window begins, as ISO text in UTC, or None without windows.
      window_end: When it ends. That instant belongs to the next window.
      counted: What was counted, so that sketches of different things are not merged: the columns,
        the kinds of their values, and for some questions more, such as which rows are positive.

    Example:
      >>> import beam_sketch
      >>> orders = [{"shop": "north", "drink": "tea"}] * 2
      >>> (saved,) = beam_sketch.top(orders, "drink", by="shop").sketches
      >>> saved.labels, saved.sketch.estimate("tea")
      ({'shop': 'north'}, 2)
    """

    sketch: Sketch
    by: Mapping[str, Any] = {}
    window_start: str | None = None
    window_end: str | None = None
    counted: Mapping[str, Any] = {}

    @property
    def labels(self) -> dict[str, Any]:
        """The window and `by` columns, as result rows carry them."""
        window = zip(WINDOW_COLUMNS, (self.window_start, self.window_end), strict=True)
        return {**{name: time for name, time in window if time is not None}, **self.by}


@public("beam_sketch.io")
def write_sketches(path: str | os.PathLike[str], entries: Iterable[SavedSketch]) -> None:
    """Write a file that `read_sketches` and the commands read. It appears whole or not at all.

    Args:
      path: The file to write. An earlier file of sketches is replaced, and any other refused.
      entries: The sketches, each with its group and window. Labels that could not be read back,
        such as half a window or a `by` value that is no key, raise `InputError`.

    Example:
      >>> from beam_sketch import FrequentItems
      >>> from beam_sketch.io import SavedSketch, read_sketches, write_sketches
      >>> drinks = FrequentItems().update(["tea", "milk", "tea"])
      >>> write_sketches("drinks.sketch", [SavedSketch(drinks, by={"shop": "north"})])
      >>> [saved.labels for saved in read_sketches("drinks.sketch")]
      [{'shop': 'north'}]
    """
    write_encoded(validate_target(path), map(encode_stored, entries))


class StoredGroups(NamedTuple):
    """An entry of many groups, as the nested plain values of its two records."""

    heading: dict[str, Any]
    contents: dict[str, Any]


def encode_stored(entry: SavedSketch | StoredGroups) -> bytes:
    """Return the two records of an entry, for `write_encoded`. Refuse an unreadable heading."""
    if isinstance(entry, StoredGroups):
        heading_record = seal(pack(entry.heading), GROUPS_VERSION)
        contents_record = seal(pack(entry.contents), GROUPS_VERSION)
    else:
        _validate_labels(entry)
        heading = {"labels": list(entry.labels.items()), "counted": dict(entry.counted)}
        heading_record = seal(pack(heading))
        contents_record = entry.sketch.to_bytes()
    if len(heading_record) > _MAX_HEADING_BYTES:
        raise InputError(
            f"cannot save a sketch whose labels take {len(heading_record):,} bytes; a file allows "
            f"{_MAX_HEADING_BYTES:,}"
        )
    return _frame_records(heading_record, contents_record)


def _validate_labels(entry: SavedSketch) -> None:
    """Refuse a window or `by` values that the reader would refuse, or take for other ones."""
    if (entry.window_start is None) != (entry.window_end is None):
        raise InputError("a saved sketch needs both window_start and window_end, or neither")
    if entry.window_start is not None and any(name in entry.by for name in WINDOW_COLUMNS):
        raise InputError("a sketch that has a window cannot also be by window_start or window_end")
    try:
        _split_labels(entry.labels.items())
    except (AttributeError, TypeError, ValueError, InputError) as error:
        raise InputError(
            f"cannot save a sketch labelled {entry.labels!r:.200}: by values must be keys, and "
            "window_start and window_end text such as 2024-01-31T06:00:00Z"
        ) from error


def write_encoded(path: str, entries: Iterable[bytes], sources: Sequence[str] = ()) -> None:
    """Write a file of encoded entries. `sources` identify the files that they were merged from."""
    with open_output(path, SKETCH_FILE) as file:
        file.write(FILE_MAGIC)
        entry_count = 0
        for entry in entries:
            file.write(entry)
            entry_count += 1
        last_record: dict[str, Any] = {"entries": entry_count}
        if sources:
            last_record["sources"] = sources
        file.write(_frame_records(seal(pack(last_record))))


def _frame_records(*records: bytes) -> bytes:
    """Join records, each with its length before it."""
    return b"".join(part for record in records for part in (_LENGTH.pack(len(record)), record))


def read_stored(
    file: InputFile, sources: list[str] | None = None
) -> Iterator[SavedSketch | StoredGroups]:
    """Yield the entries of a file, which may also hold just the bytes of one sketch.

    If the file was merged, its sources are added to `sources` after the last entry.
    """
    with guard_read(file), open_native(file) as stream, blame_file(file):
        magic = stream.read(len(FILE_MAGIC))
        if magic == MAGIC:
            # The default dicts are shared by all instances, and the caller may change these.
            yield SavedSketch(from_bytes(magic + stream.read()), by={}, counted={})
        elif magic == FILE_MAGIC:
            yield from _read_entries(stream, file.size, [] if sources is None else sources)
        else:
            raise SketchFormatError("not a file of sketches: the magic number is wrong")


@contextlib.contextmanager
def blame_file(file: InputFile) -> Iterator[None]:
    """Put the name of a file before any `SketchFormatError` that the body raises."""
    try:
        yield
    except SketchFormatError as error:
        raise SketchFormatError(f"{file.name}: {error}") from None


class _LastRecord(NamedTuple):
    entry_count: int
    sources: list[str]


def _read_entries(
    stream: BinaryIO, file_size: int, sources: list[str]
) -> Iterator[SavedSketch | StoredGroups]:
    """Yield the entries that follow the magic number, and then add the sources to `sources`."""

    def read_record(max_bytes: int) -> bytes:
        prefix = stream.read(_LENGTH.size)
        if len(prefix) == _LENGTH.size:
            (length,) = _LENGTH.unpack(prefix)
            # No length is believed that the file cannot hold.
            if length <= min(max_bytes, file_size - stream.tell()):
                return stream.read(length)
        raise SketchFormatError("the file is truncated or damaged")

    for entry_count in itertools.count():
        record = read_record(_MAX_HEADING_BYTES)
        if is_group_record(record):
            yield StoredGroups(
                _parse_group_record(record), _parse_group_record(read_record(file_size))
            )
            continue
        heading = _parse_heading(record)
        if isinstance(heading, _LastRecord):
            sources += heading.sources
            is_complete = heading.entry_count == entry_count and stream.tell() == file_size
            require(is_complete, "entries are missing or added")
            return
        yield SavedSketch(from_bytes(read_record(file_size)), **heading)


def _parse_group_record(record: bytes) -> dict[str, Any]:
    body = unseal_groups(record)
    with translate_read_errors():
        return dict(unpack(body))


def _parse_heading(record: bytes) -> dict[str, Any] | _LastRecord:
    """Return the fields of a `SavedSketch` other than its sketch, or else the last record."""
    body = unseal(record)
    try:
        tree = unpack(body)
        if "entries" in tree:
            sources = list(map(str, tree.get("sources", ())))
            return _LastRecord(int(tree["entries"]), sources)
        by, window = _split_labels(tree["labels"])
        return {"by": by, "counted": dict(tree["counted"]), **window}
    except Exception as error:  # A valid checksum over nonsense can fail in any way.
        raise SketchFormatError(f"an entry's labels are damaged: {error!r:.200}") from error


def _split_labels(labels: Iterable[tuple[str, Any]]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the `by` values and the window, which a heading has as one list of (name, value).

    A window has both `window_start` and `window_end`. Either name alone is that of a `by` column.
    """
    # `as_key` turns the lists that were stored back into tuple keys.
    by = {str(name): as_key(value) for name, value in labels}
    window = {}
    if all(name in by for name in WINDOW_COLUMNS):
        window = {name: by.pop(name) for name in WINDOW_COLUMNS}
    # This fails on any label that is not a key or a time.
    hash_value((*by.values(), *map(parse_iso_time, window.values())))
    return by, window
