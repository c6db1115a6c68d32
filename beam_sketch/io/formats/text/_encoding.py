"""Which encoding a text file is in, and its bytes as UTF-8."""

import codecs
import functools
import re

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError

# An undecodable byte becomes NUL, which no text holds, so that its line can be found and refused.
MARK_ERRORS = "beam_sketch.mark"
codecs.register_error(MARK_ERRORS, lambda error: ("\0", getattr(error, "end", 0)))

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def find_encoding(head: bytes, stated: str | None, file: str) -> str:
    """Return what the byte-order mark says, or else the stated encoding, or else UTF-8."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if stated in ("utf-16", "utf-32"):
        raise InputError(
            f"{file} has no byte-order mark; set encoding to {stated}-le or {stated}-be, "
            f"as in --encoding {stated}-le"
        )
    # Hive puts the bytes 1 to 3 between cells and their parts.
    controls = len(re.findall(rb"[\0\x04-\x08\x0e-\x19]", head[:4096]))
    if stated is None and controls > max(4, len(head[:4096]) // 32):
        raise InputError(
            f"{file} is not text in UTF-8, nor Parquet or Arrow; if it is text in another "
            "encoding, name that, as in --encoding utf-16-le"
        )
    if stated is None and not head.isascii():
        _refuse_unless_utf8(head, file)
    return stated or "utf-8"


def _refuse_unless_utf8(head: bytes, file: str) -> None:
    """Refuse the whole of a file in another encoding. In UTF-8, a damaged line is a bad row."""
    text = codecs.getincrementaldecoder("utf-8")(MARK_ERRORS).decode(head.replace(b"\0", b" "))
    if text.count("\0") > len(text) - len(text.encode("ascii", "ignore")):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{file}, line {line}: the text is not UTF-8; name its encoding, as in --encoding "
            "cp1252, or give --encoding utf-8 if only some lines are damaged"
        )


def explain_undecodable(encoding: str) -> str:
    """Say what is wrong with a line in which decoding left a NUL, and what to do."""
    example = "cp1250" if encoding == "cp1252" else "cp1252"
    return (
        f"the line holds a NUL, or bytes that are not {encoding}; if the file is in another "
        f"encoding, name that, as in --encoding {example}"
    )


@functools.cache
def is_bytewise(encoding: str) -> bool:
    """Whether every ASCII byte stands for itself, so that the file can be cut at any newline."""
    if encoding == "utf-8":
        return True
    decoder = codecs.getincrementaldecoder(encoding)
    letters = [decoder("replace").decode(bytes([byte])) for byte in range(256)]
    return all(letters) and "".join(letters[:128]) == bytes(range(128)).decode()


def to_utf8(data: bytes, encoding: str) -> bytes:
    """Whole lines of a bytewise encoding as UTF-8, with NUL for the bytes that are not valid."""
    if encoding == "utf-8" and is_utf8(data):
        return data
    return data.decode(encoding, MARK_ERRORS).encode()


def is_utf8(data: bytes) -> bool:
    """Arrow tells without making a copy, and lets other threads run meanwhile."""
    ends = pa.py_buffer(np.array([0, len(data)], np.int64))
    try:
        pa.LargeStringArray.from_buffers(1, ends, pa.py_buffer(data)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True
