"""Files of sketches by window and key. Local ones are read and written without Beam."""

import contextlib
import itertools
import os
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, BinaryIO, NamedTuple

from beam_sketch.core._errors import SketchFormatError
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
_MOST_LABEL_BYTES = 2**20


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
      entries: The sketches, each with its group and window.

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
    """An entry of many groups, as the trees of its two records. `saved` makes sense of them."""

    heading: dict[str, Any]
    contents: dict[str, Any]


def encode_stored(entry: SavedSketch | StoredGroups) -> bytes:
    if isinstance(entry, StoredGroups):
        return _framed(*(seal(pack(tree), GROUPS_VERSION) for tree in entry))
    heading = {"labels": list(entry.labels.items()), "counted": dict(entry.counted)}
    return _framed(seal(pack(heading)), entry.sketch.to_bytes())


def write_encoded(path: str, entries: Iterable[bytes], sources: Sequence[str] = ()) -> None:
    """`sources` are the identities of the files that the entries were merged from."""
    with open_output(path, SKETCH_FILE) as file:
        file.write(FILE_MAGIC)
        count = 0
        for entry in entries:
            file.write(entry)
            count += 1
        last = {"entries": count, **({"sources": sources} if sources else {})}
        file.write(_framed(seal(pack(last))))


def read_stored(
    file: InputFile, sources: list[str] | None = None
) -> Iterator[SavedSketch | StoredGroups]:
    """At its end, `sources` gets those of a file that was merged."""
    with guard_read(file), open_native(file) as stream, naming(file):
        magic = stream.read(len(FILE_MAGIC))
        if magic == MAGIC:
            yield SavedSketch(from_bytes(magic + stream.read()))
        elif magic == FILE_MAGIC:
            yield from _entries(stream, file.size, [] if sources is None else sources)
        else:
            raise SketchFormatError("not a file of sketches: the magic number is wrong")


@contextlib.contextmanager
def naming(file: InputFile) -> Iterator[None]:
    """Damage that is found within this is that file's."""
    try:
        yield
    except SketchFormatError as error:
        raise SketchFormatError(f"{file.name}: {error}") from None


def _framed(*records: bytes) -> bytes:
    return b"".join(part for record in records for part in (_LENGTH.pack(len(record)), record))


def _entries(
    stream: BinaryIO, size: int, sources: list[str]
) -> Iterator[SavedSketch | StoredGroups]:
    def record(most: int) -> bytes:
        prefix = stream.read(_LENGTH.size)
        # No length is believed that the file cannot hold.
        if len(prefix) < _LENGTH.size or _LENGTH.unpack(prefix)[0] > min(
            most, size - stream.tell()
        ):
            raise SketchFormatError("the file is truncated or damaged")
        return stream.read(_LENGTH.unpack(prefix)[0])

    for count in itertools.count():
        if is_group_record(first := record(_MOST_LABEL_BYTES)):
            yield StoredGroups(_tree(first), _tree(record(size)))
        elif isinstance(heading := _heading(first, sources), dict):
            yield SavedSketch(from_bytes(record(size)), **heading)
        else:
            require(heading == count and stream.tell() == size, "entries are missing or added")
            return


def _tree(record: bytes) -> dict[str, Any]:
    body = unseal_groups(record)
    with translate_read_errors():
        return dict(unpack(body))


def _heading(record: bytes, sources: list[str]) -> dict[str, Any] | int:
    """The fields of an entry besides its sketch or, at the end, the number of entries."""
    body = unseal(record)
    try:
        tree = unpack(body)
        if "entries" in tree:
            sources += map(str, tree.get("sources", ()))
            return int(tree["entries"])
        by = {str(name): as_key(value) for name, value in tree["labels"]}
        windowed = any(name in by for name in WINDOW_COLUMNS)
        window = {name: by.pop(name) for name in WINDOW_COLUMNS if windowed}
        # Hashing fails on all that is not a key or a time.
        hash_value((*by.values(), *map(parse_iso_time, window.values())))
        return {"by": by, "counted": dict(tree["counted"]), **window}
    except Exception as error:  # A valid checksum over nonsense can fail in any way.
        raise SketchFormatError(f"an entry's labels are damaged: {error!r:.200}") from error
