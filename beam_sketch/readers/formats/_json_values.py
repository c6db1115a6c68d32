"""One line of JSON at a time: the fields it has, and the Arrow type of each value."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

MAX_DEPTH = 64
EXACT_IN_FLOAT = 1 << 53

KeyPath = tuple[str, ...]

NULL, BOOLEAN, INTEGER, FLOAT, TEXT = pa.null(), pa.bool_(), pa.int64(), pa.float64(), pa.string()
_SCALARS = {type(None): NULL, bool: BOOLEAN, float: FLOAT, str: TEXT}
_LONG_INTEGER = pa.decimal128(38, 0)
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?')
_SURROGATE = re.compile(rb"\\u[dD][89a-fA-F]")


def load_object(line: bytes) -> dict[str, Any]:
    """The object on a line, or a ValueError that says why there is none."""
    if is_too_deep(line):
        raise ValueError(f"the JSON is nested deeper than the limit of {MAX_DEPTH} levels")
    try:
        value = json.loads(line.decode())
    except json.JSONDecodeError as error:
        reason = error.msg.removesuffix(" at").removesuffix(" starting")
        where = min(error.pos + 1, len(error.doc.rstrip()))
        raise ValueError(f"not valid JSON: {reason.lower()} at character {where}") from None
    except ValueError:
        raise ValueError("a number has thousands of digits") from None
    if not isinstance(value, dict):
        raise ValueError("expected a JSON object, in braces")
    if _SURROGATE.search(line):
        try:
            json.dumps(value, ensure_ascii=False).encode()
        except UnicodeEncodeError:
            raise ValueError("a string holds half of a \\u surrogate pair") from None
    return value


def is_too_deep(line: bytes) -> bool:
    if line.count(b"{") + line.count(b"[") <= MAX_DEPTH:
        return False
    octets = np.frombuffer(_STRING.sub(b"", line), np.uint8) | 0x20  # Folds [ ] onto { }.
    steps = (octets == ord("{")).astype(np.int8) - (octets == ord("}"))
    return bool(steps.cumsum(dtype=np.int32).max(initial=0) > MAX_DEPTH)


def walk_leaves(value: dict[str, Any], above: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    for key, item in value.items():
        if isinstance(item, dict):
            yield from walk_leaves(item, (*above, key))
        else:
            yield (*above, key), item


def value_at(record: dict[str, Any], name: str) -> Any:
    """Return the value of a field, each of whose dots may be a nesting or part of a key.

    Where a line has the field in several ways, the one that is nested soonest counts.
    """
    dot = name.find(".")
    while dot >= 0:
        inner = record.get(name[:dot])
        if isinstance(inner, dict) and (value := value_at(inner, name[dot + 1 :])) is not None:
            return value
        dot = name.find(".", dot + 1)
    return record.get(name)


def typed(value: Any) -> tuple[Any, pa.DataType]:
    """A value and its type. An object, or an array of mixed or nested values, is its JSON text."""
    kind = _SCALARS.get(type(value))
    if kind is not None:
        return value, kind
    if isinstance(value, int):
        if -(1 << 63) <= value < 1 << 63:
            return value, INTEGER
        return (value, _LONG_INTEGER) if abs(value) < 10**38 else (str(value), TEXT)
    if isinstance(value, list):
        kinds = {type(item) for item in value} - {type(None)}
        largest = max((abs(item) for item in value if type(item) is int), default=0)
        if kinds == {int} and largest < 1 << 63:
            return value, pa.list_(INTEGER)
        if kinds == {int, float} and largest < EXACT_IN_FLOAT:
            return value, pa.list_(FLOAT)
        if len(kinds) <= 1 and (kind := _SCALARS.get(next(iter(kinds), type(None)))) is not None:
            return value, pa.list_(kind)
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"), sort_keys=True), TEXT


def common_type(kinds: Iterable[pa.DataType]) -> pa.DataType | None:
    """The type that holds values of all these types, if one does."""
    distinct = set(kinds) - {NULL}
    if distinct and all(map(pa.types.is_list, distinct)):
        inner = common_type(kind.value_type for kind in distinct)
        return None if inner is None else pa.list_(inner)
    if distinct == {INTEGER, FLOAT}:
        return FLOAT
    return None if len(distinct) > 1 else next(iter(distinct), NULL)
