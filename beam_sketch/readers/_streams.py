"""The bytes of a file, wherever it is and however it is packed.

zstd that was packed with `--long`, whose window is larger than Arrow will allocate.
"""

import contextlib
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any, NamedTuple, cast

import pyarrow as pa

from beam_sketch.core._errors import InputError
from beam_sketch.readers._paths import (
    InputFile,
    describe_file,
    is_local,
    load_remote_files,
    summarize_error,
)

MAX_WINDOW_BYTES = 2 << 30

_ARROW_WINDOW_BYTES = 128 << 20
# Four bytes can unpack to 128 KiB, so this bounds what one step holds to 32 MiB.
_STEP_BYTES = 1 << 10


def has_long_window(start: bytes) -> bool:
    return _window(start) > _ARROW_WINDOW_BYTES


def _window(start: bytes) -> int:
    """The bytes of history that a frame with this header needs."""
    if len(start) < 6 or not start.startswith(b"\x28\xb5\x2f\xfd"):
        return 0
    if start[4] & 0x20:  # One segment, whose size follows the number of any dictionary.
        at = 5 + (0, 1, 2, 4)[start[4] & 3]
        return int.from_bytes(start[at : at + (1 << (start[4] >> 6))], "little")
    return (8 + (start[5] & 7)) << (7 + (start[5] >> 3))


class LongZstd(io.RawIOBase):
    def __init__(self, packed: IO[bytes], start: bytes) -> None:
        self._window = _window(start)
        if self._window > MAX_WINDOW_BYTES:
            raise OSError(f"its zstd window is over the limit of {MAX_WINDOW_BYTES >> 30} GiB")
        self._packed, self._unread, self._ready = packed, b"", memoryview(b"")
        self._frame: Any = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            more, self._unread = self._unread or self._packed.read(_STEP_BYTES), b""
            if not more:
                if self._frame is not None:
                    raise EOFError("the file ends in the middle of a zstd frame")
                return 0
            self._ready = memoryview(self._unpacked(more))
        size = min(len(buffer), len(self._ready))
        buffer[:size], self._ready = self._ready[:size], self._ready[size:]
        return size

    def _unpacked(self, packed: bytes) -> bytes:
        import zstandard

        if self._frame is None:
            self._frame = zstandard.ZstdDecompressor(
                max_window_size=MAX_WINDOW_BYTES
            ).decompressobj()
        try:
            data: bytes = self._frame.decompress(packed)
        except zstandard.ZstdError as error:
            if "not enough memory" not in str(error):
                raise OSError(str(error)) from None
            raise OSError(
                f"there is not enough memory for its zstd window of {self._window >> 20:,} MiB; "
                "unpack it first, with zstd -d --long=31"
            ) from None
        if self._frame.eof:
            self._unread, self._frame = self._frame.unused_data, None
        return data


# A zip entry may unpack to more than this only if it is packed less tightly than the ratio.
MAX_ZIP_BYTES = 1 << 30
MAX_ZIP_RATIO = 500

_PACKINGS = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "bz2": rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK\x03\x04|PK\x05\x06",
}
_DAMAGE = (
    *(OSError, EOFError, UnicodeError, NotImplementedError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException),
)


class Unpacked(NamedTuple):
    stream: IO[bytes]
    name: str  # Without the packing's extension; for a zip, the name of the file inside.
    packed: bool


@contextlib.contextmanager
def guard_read(file: InputFile) -> Iterator[None]:
    """Guard a read: refuse a file that has changed since it was found, or that is damaged.

    The check at the end would do. A local file is checked first too, as that costs no request.
    """
    try:
        if is_local(file.path):
            _refuse_if_changed(file)
        yield
    except (InputError, *_DAMAGE) as error:
        _refuse_if_changed(file)
        if isinstance(error, InputError):
            raise
        raise InputError(f"cannot read {file.name}: {summarize_error(error)}") from None
    _refuse_if_changed(file)


def _refuse_if_changed(file: InputFile) -> None:
    if file.changed_at is None:
        return
    try:
        now = describe_file(file.name, file.path)
    except OSError as error:
        raise InputError(f"cannot read {file.name}: {summarize_error(error)}") from None
    times = {file.changed_at, now.changed_at or 0.0}
    # S3 gives whole seconds for one file, and may give fractions in a listing.
    same_time = len(times) == 1 or (not is_local(file.path) and min(times) == int(max(times)))
    # A worker on another machine may have a copy of its own.
    touched = file.status and now.status and file.status[0] == now.status[0] and file != now
    if now.size != file.size or not same_time or touched:
        raise InputError(
            f"{file.name} changed while the job was reading it; run the job again when the file "
            "is complete, or on a copy"
        ) from None


def open_raw(file: InputFile) -> IO[bytes]:
    return open(file.path, "rb") if is_local(file.path) else load_remote_files().open(file.path)


def open_native(file: InputFile) -> pa.NativeFile:
    """For Arrow's readers, which read a local file without holding the GIL."""
    return pa.OSFile(file.path) if is_local(file.path) else pa.PythonFile(open_raw(file), "r")


@contextlib.contextmanager
def open_unpacked(file: InputFile) -> Iterator[Unpacked]:
    """Open a file, unpacking as it is read. The packing is told by content, never by name."""
    with guard_read(file), contextlib.ExitStack() as stack:
        raw = stack.enter_context(open_raw(file))
        start = raw.read(18)
        raw.seek(0)
        packing = next((name for name, magic in _PACKINGS.items() if re.match(magic, start)), None)
        name = re.sub(r"(?i)\.(gz|gzip|zst|zstd|bz2|xz)$", "", file.name)
        stream: IO[bytes]
        if packing == "zip":
            archive = stack.enter_context(zipfile.ZipFile(raw))
            entry = _only_entry(archive, file.name)
            stream, name = archive.open(entry), entry.filename
        elif packing == "xz":
            stream = cast(IO[bytes], stack.enter_context(lzma.open(raw)))
        elif has_long_window(start):
            stream = io.BufferedReader(LongZstd(raw, start))
        elif packing:
            stream = io.BufferedReader(pa.CompressedInputStream(raw, packing))
        else:
            stream = raw
        yield Unpacked(stack.enter_context(stream), name, packing is not None)


def _only_entry(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(archive.namelist()):
        raise InputError(f"{name} is a spreadsheet or office document; save it as CSV")
    entries = [
        entry
        for entry in archive.infolist()
        if not entry.is_dir() and not re.search(r"(^|/)(__MACOSX/|\.[^/]*$)", entry.filename)
    ]
    if len(entries) != 1:
        raise InputError(f"{name} holds {len(entries)} files, not one; unpack it first")
    entry = entries[0]
    if entry.flag_bits & 1:
        raise InputError(f"{name} is encrypted; unpack it first")
    # Python unpacks the other methods without a bound on memory.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name} is packed with a method other than deflate; unpack it first")
    if entry.file_size > max(MAX_ZIP_BYTES, MAX_ZIP_RATIO * entry.compress_size):
        raise InputError(
            f"{name} unpacks to {entry.file_size:,} bytes, over the limit of {MAX_ZIP_RATIO} "
            "times its size; if that is right, unpack it first"
        )
    return entry
