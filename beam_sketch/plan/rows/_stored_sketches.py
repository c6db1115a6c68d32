"""Finding stored sketches in a column, so that they are never counted as if they were keys."""

import base64
import struct
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core.stored._format import MAGIC, VERSION

NOT_A_KEY = (
    "it holds a stored sketch, which is no key; merge such sketches with SketchCombineFn on Beam, "
    "sketch_merge in Flink's SQL, or from_bytes and merge"
)
_START = MAGIC + struct.pack("<H", VERSION)
# JSON and CSV hold bytes as Base64.
_STARTS = (_START, base64.b64encode(_START))
_SPELT_TYPES = {"string", "large_string", "string_view", "binary", "large_binary", "binary_view"}


def find_stored_sketches(column: Any) -> dict[int, str]:
    """Return the cause for each row of an Arrow column, or list, that holds a stored sketch.

    A column of sketches has nothing else, so its first value spares other columns the search.
    """
    if isinstance(column, pa.Array | pa.ChunkedArray):
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if str(kind) not in _SPELT_TYPES or column.null_count == len(column):
            return {}
        first = column[0]
        if not first.is_valid:
            first = column[pc.index(column.is_valid(), True).as_py()]
    else:
        first = next((value for value in column if value is not None), None)
    if not _is_stored_sketch(first):
        return {}
    return {row: NOT_A_KEY for row, value in enumerate(column) if _is_stored_sketch(value)}


def _is_stored_sketch(value: Any) -> bool:
    """A tuple counts if one of its parts does."""
    if isinstance(value, pa.DictionaryScalar):
        value = value.value
    if isinstance(value, pa.Scalar):
        # Text that is not UTF-8 has no Python value.
        value = value.as_buffer()[:8].to_pybytes() if value.is_valid else None
    elif isinstance(value, str):
        value = value[:8].encode(errors="replace")
    if isinstance(value, bytes | bytearray):
        return value.startswith(_STARTS)
    return isinstance(value, tuple | list) and any(map(_is_stored_sketch, value))
