"""Many result rows as JSON Lines or CSV, a column at a time. The text is that of `render`.

Arrow spells the ordinary values. The few that need care go through the code that `render` uses.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import from_numbers, in_one_piece, to_numbers
from beam_sketch.core._gathering import gathered
from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import factorize_few
from beam_sketch.core._murmur import hash_word
from beam_sketch.core._runs import starts_of
from beam_sketch.core._text import json_text
from beam_sketch.core._timestamps import iso_texts
from beam_sketch.io.output._render import csv_line

# A float is slow to spell, so up to so many that repeat are spelt once.
_FEW_VALUES = 256
_Spell = Callable[[Any], str]
# What JSON escapes: quotes, backslashes, and what `json_text` holds unsafe.
_ESCAPED = r'["\\\x00-\x1f\x7f-\x{9f}\x{2028}-\x{202e}\x{2066}-\x{2069}]'
# What CSV quotes, and what may begin a formula, after spaces of any kind.
_QUOTED = r'[",\r\n]|^[-=+@\x00-\x20\x{85}\pZ]'


def json_lines(columns: Mapping[str, Any]) -> memoryview:
    """Each column is in Arrow, or a list. The text must come to less than 2 GB."""
    parts: list[Any] = []
    for name, cells in zip(columns, _each(_json, columns), strict=True):
        parts += [f"{', ' if parts else '{'}{json_text(name)}: ", *cells]
    return _bytes_of(_joined([*parts, "}\n"]))


def csv_lines(columns: Mapping[str, Any]) -> memoryview:
    if len(columns) == 1:  # An empty cell is then quoted, lest it be taken for an empty line.
        (column,) = columns.values()
        return _bytes_of(_one_by_one(column, lambda value: csv_line([value])))
    parts = [part for cells in _each(_csv, columns) for part in (",", cells)]
    return _bytes_of(_joined([*parts[1:], "\n"]))


def _each(spell: Callable[[Any], Any], columns: Mapping[str, Any]) -> Iterator[Any]:
    """An exact answer is the same as its bounds, so it is spelt once."""
    before = spelt = None
    for column in map(_as_text, columns.values()):
        if isinstance(column, list) or not _same(column, before):
            spelt = spell(column)
        before = column
        yield spelt


def _same(column: pa.Array, other: Any) -> bool:
    if column.type != getattr(other, "type", None):
        return False
    if column.type == pa.float64():  # Or 0.0 would be the same as -0.0.
        column, other = column.view(pa.int64()), other.view(pa.int64())
    return pa.types.is_integer(column.type) and bool(column.equals(other))


def _as_text(column: Any) -> Any:
    """In one piece, and with times as their text."""
    column = in_one_piece(column)
    kind = getattr(column, "type", None)
    if kind == pa.timestamp("us", "UTC"):
        return iso_texts(column.view(pa.timestamp("us")), "+00:00")
    if kind == pa.timestamp("us"):
        return iso_texts(column)
    return _spelt(column) if kind == pa.date32() else column


def _json(column: Any) -> list[Any]:
    """The parts of each cell."""
    kind = getattr(column, "type", pa.null())
    if kind == pa.string():
        odd = _matching(column, _ESCAPED, b'"\\')
        if odd is None and not column.null_count:
            return ['"', column, '"']
        return [_mended(_joined(['"', column, '"']), column, odd, json_text)]
    if pa.types.is_list(kind) and not column.null_count:
        ends = to_numbers(column.offsets, np.int32)
        inner = _joined(_json(column.flatten()))
        lists = pa.ListArray.from_arrays(from_numbers(ends - ends[0]), inner)
        return ["[", pc.binary_join(lists, _constant(", ")[0]), "]"]
    return [_plain(column, json_text, ".0")]


def _csv(column: Any) -> pa.Array:
    def spell(value: Any) -> str:
        return csv_line([value, ""])[:-2]

    if getattr(column, "type", None) == pa.string():
        return _mended(column, column, _matching(column, _QUOTED, b'", -=+@'), spell)
    return _plain(column, spell, "")


def _plain(column: Any, spell: _Spell, after_whole: str) -> pa.Array:
    """`after_whole` follows a float that is a whole number."""
    kind = getattr(column, "type", pa.null())
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return _mended(_spelt(column), column, None, spell)
    if kind != pa.float64():
        return _one_by_one(column, spell)
    values = to_numbers(column, np.float64)
    if len(values) > _FEW_VALUES and not column.null_count:
        few = factorize_few(hash_word(values.view(np.uint64), 0), _FEW_VALUES)
        if few is not None:
            return gathered(_plain(gathered(column, few[1]), spell, after_whole), few[0])
    with np.errstate(invalid="ignore"):
        # Outside this range Arrow and Python differ on when to use an exponent.
        usual = (np.abs(values) >= 1e-4) & (np.abs(values) < 1e10) | (values.view(np.int64) == 0)
        whole = values == np.floor(values)
    if (usual & whole).all():
        text = _joined([_spelt(from_numbers(values.astype(np.int64))), after_whole])
    else:
        endings = (_constant(ending)[0] for ending in (after_whole, ""))
        text = _joined([_spelt(column), pc.if_else(from_numbers(whole), *endings)])
    return _mended(text, column, ~usual, spell)


def _spelt(column: pa.Array) -> pa.Array:
    return column.cast(pa.string())


def _matching(column: pa.Array, pattern: str, marks: bytes) -> Array | None:
    """Which texts match a pattern that needs one of `marks`, or a byte that is not plain ASCII."""
    data = bytes(_bytes_of(column))
    if not data.translate(None, bytes(set(range(0x20, 0x7F)) - set(marks))):
        return None
    return np.asarray(pc.match_substring_regex(column, pattern).fill_null(False))


def _mended(text: pa.Array, column: pa.Array, odd: Array | None, spell: _Spell) -> pa.Array:
    """With Python's spelling for the values that are `odd` or missing."""
    rows = np.empty(0, np.int64) if odd is None else np.flatnonzero(odd)
    if not (len(rows) or column.null_count):
        return text
    order = np.arange(len(text))
    order[rows] = len(text) + np.arange(len(rows))
    order[np.asarray(column.is_null())] = len(text) + len(rows)
    careful = _one_by_one([*gathered(column, rows).to_pylist(), None], spell)
    return gathered(pa.concat_arrays([_without_nulls(text), careful]), order)


def _one_by_one(column: Any, spell: _Spell) -> pa.Array:
    values = column if isinstance(column, list) else column.to_pylist()
    return pa.array(
        [spell(value).encode(errors="backslashreplace") for value in values], pa.string()
    )


def _constant(text: str) -> pa.Array:
    data = text.encode(errors="backslashreplace")
    return _texts(np.array([0, len(data)], np.int32), pa.py_buffer(data))


def _texts(ends: Array, data: pa.Buffer) -> pa.Array:
    return pa.StringArray.from_buffers(
        len(ends) - 1, pa.py_buffer(np.ascontiguousarray(ends)), data
    )


def _ends(text: pa.Array) -> Array:
    return np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)


def _without_nulls(text: pa.Array) -> pa.Array:
    """What was missing is then any text."""
    return _texts(_ends(text), text.buffers()[2] or pa.py_buffer(b""))


def _joined(parts: list[Any]) -> pa.Array:
    """Of columns, and of texts that are the same in every row."""
    fewer: list[Any] = []
    for part in parts:
        if fewer and isinstance(part, str) and isinstance(fewer[-1], str):
            fewer[-1] += part
        else:
            fewer.append(part)
    count = next(len(part) for part in fewer if not isinstance(part, str))
    columns = [_constant(p) if isinstance(p, str) else _without_nulls(p) for p in fewer]
    # With all the parts in one column, joining them is picking them out in turn.
    steps = np.array([not isinstance(part, str) for part in fewer])
    places = np.arange(count)[:, None] * steps + starts_of(np.array(list(map(len, columns))))[:-1]
    texts = gathered(pa.concat_arrays(columns), places.ravel())
    return _texts(_ends(texts)[:: len(fewer)], texts.buffers()[2])


def _bytes_of(text: pa.Array) -> memoryview:
    ends = _ends(text)
    return memoryview(text.buffers()[2] or b"")[ends[0] : ends[-1]]
