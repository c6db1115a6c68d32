"""Open the bytes of a file, wherever it is and however it is compressed.

`guard_read` turns the errors of a damaged or changed file into an InputError. `open_unpacked`
applies it by itself. A caller of `open_native` must put it around all use of the file.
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
    open_path,
    summarize_error,
)

# A zip entry may unpack to more than this only if it is compressed less tightly than the ratio.
MAX_ZIP_BYTES = 1 << 30
MAX_ZIP_RATIO = 500
# A zstd frame's *window* is the history that its decoder must keep in memory.
MAX_WINDOW_BYTES = 2 << 30
_ARROW_WINDOW_BYTES = 128 << 20  # The largest window that Arrow's decoder accepts.

# The first bytes of each kind of compressed file. A zstd file may start with a *skippable frame*,
# which holds no data.
_COMPRESSION_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "bz2": rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK\x03\x04|PK\x05\x06",
}
# The longest header of a zstd frame. The patterns above need fewer bytes.
_HEADER_BYTES = 18
# What the libraries raise for a damaged file.
_DAMAGE_ERRORS = (
    OSError,
    EOFError,
    UnicodeError,
    NotImplementedError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    pa.ArrowException,
)


class UnpackedFile(NamedTuple):
    """An open file whose bytes are decompressed as they are read."""

    stream: IO[bytes]
    name: str  # Without the extension of its compression; for a zip, that of the file inside.
    is_compressed: bool


@contextlib.contextmanager
def open_unpacked(file: InputFile) -> Iterator[UnpackedFile]:
    """Open a file for reading. Its compression is detected from its content, never its name."""
    with guard_read(file), contextlib.ExitStack() as stack:
        raw = stack.enter_context(open_path(file.path))
        header = raw.read(_HEADER_BYTES)
        raw.seek(0)
        compression = _detect_compression(header)
        name = re.sub(r"(?i)\.(gz|gzip|zst|zstd|bz2|xz)$", "", file.name)
        stream: IO[bytes]
        if compression == "zip":
            archive = stack.enter_context(zipfile.ZipFile(raw))
            entry = _find_only_entry(archive, file.name)
            stream = archive.open(entry)
            name = entry.filename
        elif compression == "xz":
            stream = cast(IO[bytes], stack.enter_context(lzma.open(raw)))
        elif (window_bytes := _read_zstd_window(header)) > _ARROW_WINDOW_BYTES:
            stream = io.BufferedReader(_LongZstdStream(raw, window_bytes))
        elif compression:
            stream = io.BufferedReader(pa.CompressedInputStream(raw, compression))
        else:
            stream = raw
        yield UnpackedFile(stack.enter_context(stream), name, compression is not None)


def open_native(file: InputFile) -> pa.NativeFile:
    """Open a file for Arrow's readers, which then read a local one without holding the GIL."""
    return pa.OSFile(file.path) if is_local(file.path) else pa.PythonFile(open_path(file.path), "r")


@contextlib.contextmanager
def guard_read(file: InputFile) -> Iterator[None]:
    """Refuse a file that the block fails to read, or that has changed since it was found.

    The check for a change after the block would suffice. A local file is checked before it too,
    as that costs no request to a server.
    """
    try:
        if is_local(file.path):
            _refuse_if_changed(file)
        yield
    except (InputError, *_DAMAGE_ERRORS) as error:
        _refuse_if_changed(file)  # A change is the likelier cause, and the more useful message.
        if isinstance(error, InputError):
            raise
        raise InputError(f"cannot read {file.name}: {summarize_error(error)}") from None
    _refuse_if_changed(file)


def _refuse_if_changed(file: InputFile) -> None:
    """Compare a file with how it was when it was found. Without `changed_at`, it may change.

    The size and the time of the last write are always compared. A local file also has a `status`:
    the host that looked at it, and its ctime. The ctime shows a rewrite that kept the size and the
    time of writing, but it can be compared only on the same host.
    """
    if file.changed_at is None:
        return
    try:
        current = describe_file(file.name, file.path)
    except OSError as error:
        raise InputError(f"cannot read {file.name}: {summarize_error(error)}") from None
    earlier, later = sorted([file.changed_at, current.changed_at or 0.0])
    # S3 gives whole seconds for one file, and may give fractions in a listing.
    is_same_time = earlier == later or (not is_local(file.path) and earlier == int(later))
    # A worker on another machine may have a copy of its own, whose status differs.
    is_same_host = file.status and current.status and file.status[0] == current.status[0]
    if current.size != file.size or not is_same_time or (is_same_host and file != current):
        raise InputError(
            f"{file.name} changed while the job was reading it; run the job again when the file "
            "is complete, or on a copy"
        ) from None


def _detect_compression(header: bytes) -> str | None:
    for compression, magic in _COMPRESSION_MAGIC.items():
        if re.match(magic, header):
            return compression
    return None


def _find_only_entry(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    """Return the one data file of a zip archive, and refuse an archive that is unsafe to read."""
    if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(archive.namelist()):
        raise InputError(f"{name} is a spreadsheet or office document; save it as CSV")
    # Folders, dot files and what macOS adds to an archive are not data.
    entries = [
        entry
        for entry in archive.infolist()
        if not entry.is_dir() and not re.search(r"(^|/)(__MACOSX/|\.[^/]*$)", entry.filename)
    ]
    if len(entries) != 1:
        raise InputError(f"{name} holds {len(entries)} files, not one; unpack it first")
    entry = entries[0]
    if entry.flag_bits & 1:  # The zip format's flag for encryption.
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


def _read_zstd_window(header: bytes) -> int:
    """Return the size of the window that a zstd frame's header states, or 0 for other bytes.

    A skippable frame gives 0 too. The caller looks only at a file's first frame, so it misses a
    long window in a later one.
    """
    if len(header) < 6 or not header.startswith(b"\x28\xb5\x2f\xfd"):
        return 0
    # After the four bytes of magic come a byte of flags and, unless the frame is a single segment,
    # a byte for the window.
    flags = header[4]
    is_single_segment = flags & 0x20
    if is_single_segment:
        # The window is the whole content, whose size follows the id of any dictionary. The low two
        # bits of `flags` give the length of that id, and the high two the length of the size.
        start = 5 + (0, 1, 2, 4)[flags & 3]
        field_bytes = 1 << (flags >> 6)
        return int.from_bytes(header[start : start + field_bytes], "little")
    # The window is 2 ** (10 + exponent) * (1 + eighths / 8) bytes.
    exponent, eighths = divmod(header[5], 8)
    return (8 + eighths) << (7 + exponent)


class _LongZstdStream(io.RawIOBase):
    """Decompresses what `zstd --long` wrote, whose window is larger than Arrow will allocate."""

    # Four bytes can unpack to 128 KiB, so one step gives at most 1024 / 4 * 128 KiB = 32 MiB.
    _STEP_BYTES = 1 << 10

    def __init__(self, compressed: IO[bytes], window_bytes: int) -> None:
        if window_bytes > MAX_WINDOW_BYTES:
            raise OSError(f"its zstd window is over the limit of {MAX_WINDOW_BYTES >> 30} GiB")
        self._compressed = compressed
        self._window_bytes = window_bytes
        self._decoder: Any = None  # Of the current frame, or None between frames.
        self._after_frame = b""  # Compressed bytes that were read past the end of the last frame.
        self._output = memoryview(b"")  # Decompressed bytes that have not been handed over.

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._output:
            data = self._after_frame or self._compressed.read(self._STEP_BYTES)
            self._after_frame = b""
            if not data:
                if self._decoder is not None:
                    raise EOFError("the file ends in the middle of a zstd frame")
                return 0
            self._output = memoryview(self._decompress(data))
        size = min(len(buffer), len(self._output))
        buffer[:size] = self._output[:size]
        self._output = self._output[size:]
        return size

    def _decompress(self, data: bytes) -> bytes:
        """Decompress the next bytes, up to the end of a frame. Each frame needs a new decoder."""
        import zstandard

        if self._decoder is None:
            decompressor = zstandard.ZstdDecompressor(max_window_size=MAX_WINDOW_BYTES)
            self._decoder = decompressor.decompressobj()
        try:
            output: bytes = self._decoder.decompress(data)
        except zstandard.ZstdError as error:
            if "not enough memory" not in str(error):
                raise OSError(str(error)) from None
            raise OSError(
                f"there is not enough memory for its zstd window of {self._window_bytes >> 20:,} "
                "MiB; unpack it first, with zstd -d --long=31"
            ) from None
        if self._decoder.eof:
            self._after_frame = self._decoder.unused_data
            self._decoder = None
        return output
