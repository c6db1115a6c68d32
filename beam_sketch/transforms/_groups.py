"""Groups: the rows that share their `by` values and their pane."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from beam_sketch.core._hashing import canonical, hash_tuples
from beam_sketch.core._lookup import factorize, rows_by_code
from beam_sketch.core._packing import as_key, tag_value, untag_value
from beam_sketch.transforms._rows import Rows

_ENCODER = json.JSONEncoder(default=tag_value, separators=(",", ":"))
_DECODER = json.JSONDecoder(object_hook=untag_value)


def group_key(values: Sequence[Any]) -> str:
    """The shuffle key of some `by` values: the same text for equal values, however stored."""
    return _ENCODER.encode([canonical(value) for value in values])


def group_values(key: str) -> tuple[Any, ...]:
    return tuple(map(as_key, _DECODER.decode(key)))


def split(rows: Rows, by: Sequence[str], kept: Sequence[str]) -> Iterator[tuple[str, int, Rows]]:
    """Each group's key, pane and rows, with the columns in `kept`."""
    panes, groups = rows.panes, [rows.columns[name] for name in by]
    assert panes is not None
    rows.panes, rows.columns = None, {name: rows.columns[name] for name in kept}
    one_pane = panes.strides == (0,) or panes.min() == panes.max()
    if one_pane and not by:
        yield group_key(()), int(panes[0]), rows
        return
    for column in rows.columns.values():
        column.missing()  # Found once here, this is known to every slice.
    parts = [group.hashes for group in groups] + ([] if one_pane else [panes.view(np.uint64)])
    codes, firsts = factorize(parts[0] if one_pane and len(parts) == 1 else hash_tuples(parts))
    labels = zip(panes[firsts].tolist(), *(group.values(firsts) for group in groups), strict=True)
    for (pane, *values), members in zip(labels, rows_by_code(codes, len(firsts)), strict=True):
        yield group_key(values), pane, rows.take(members)
