"""JSON one line at a time, in Python: why a line is bad, its fields, and each value's Arrow type.

A *leaf* is a value in an object that is not an object itself. Its `KeyPath` is the keys that lead
to it, and its column is named by those keys with dots between. A *field* is such a name. A `kind`
is an Arrow type.
"""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

MAX_DEPTH = 64
# A float holds every integer below this exactly.
EXACT_IN_FLOAT = 1 << 53
INT64_LIMIT = 1 << 63

KeyPath = tuple[str, ...]

NULL = pa.null()
BOOLEAN = pa.bool_()
INTEGER = pa.int64()
FLOAT = pa.float64()
TEXT = pa.string()
_LONG_INTEGER = pa.decimal128(38, 0)
# The type of an int depends on its size, so it is not here.
_SCALAR_TYPES = {type(None): NULL, bool: BOOLEAN, float: FLOAT, str: TEXT}
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?')
_SURROGATE = re.compile(rb"\\u[dD][89a-fA-F]")  # The escapes from D800 to DFFF.


def load_object(line: bytes) -> dict[str, Any]:
    """Return the object on a line, or raise a ValueError that says why there is none."""
    if is_too_deep(line):
        raise ValueError(f"the JSON is nested deeper than the limit of {MAX_DEPTH} levels")
    try:
        value = json.loads(line.decode())
    except json.JSONDecodeError as error:
        reason = error.msg.removesuffix(" at").removesuffix(" starting")
        character = min(error.pos + 1, len(error.doc.rstrip()))
        raise ValueError(f"not valid JSON: {reason.lower()} at character {character}") from None
    except ValueError:  # Python's limit on the length of an int.
        raise ValueError("a number has thousands of digits") from None
    if not isinstance(value, dict):
        raise ValueError("expected a JSON object, in braces")
    # Python's `json` lets half a pair through, which UTF-8, and so Arrow, cannot hold.
    if _SURROGATE.search(line):
        try:
            json.dumps(value, ensure_ascii=False).encode()
        except UnicodeEncodeError:
            raise ValueError("a string holds half of a \\u surrogate pair") from None
    return value


def is_too_deep(line: bytes) -> bool:
    """Return whether the brackets outside strings nest deeper than `MAX_DEPTH`."""
    if line.count(b"{") + line.count(b"[") <= MAX_DEPTH:
        return False
    folded = np.frombuffer(_STRING.sub(b"", line), np.uint8) | 0x20  # This turns [ ] into { }.
    steps = (folded == ord("{")).astype(np.int8) - (folded == ord("}"))
    return bool(steps.cumsum(dtype=np.int32).max(initial=0) > MAX_DEPTH)


def walk_leaves(record: dict[str, Any], parent_path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Yield the path and the value of each leaf of an object."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from walk_leaves(value, (*parent_path, key))
        else:
            yield (*parent_path, key), value


def find_value(record: dict[str, Any], name: str) -> Any:
    """Return the value of a field, each of whose dots may be a nesting or part of a key.

    Return None if the record lacks it. Where a record has it in several ways, the one with the
    shortest first key counts: {"a": {"b": 1}, "a.b": 2} gives 1 for "a.b".
    """
    dot = name.find(".")
    while dot >= 0:
        inner = record.get(name[:dot])
        if isinstance(inner, dict):
            value = find_value(inner, name[dot + 1 :])
            if value is not None:
                return value
        dot = name.find(".", dot + 1)
    return record.get(name)


def to_typed_value(value: Any) -> tuple[Any, pa.DataType]:
    """Return a value as Arrow is to hold it, and its type.

    An object, or an array of mixed or nested values, is held as its JSON text. An integer beyond
    int64 is a decimal or, with over 38 digits, text.
    """
    kind = _SCALAR_TYPES.get(type(value))
    if kind is not None:
        return value, kind
    if isinstance(value, int):
        if -INT64_LIMIT <= value < INT64_LIMIT:
            return value, INTEGER
        return (value, _LONG_INTEGER) if abs(value) < 10**38 else (str(value), TEXT)
    if isinstance(value, list):
        item_type = _find_item_type(value)
        if item_type is not None:
            return value, pa.list_(item_type)
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"), sort_keys=True), TEXT


def _find_item_type(items: list[Any]) -> pa.DataType | None:
    """Return the scalar type that holds all the items of an array exactly, if there is one."""
    classes = set(map(type, items)) - {type(None)}
    if int in classes:
        largest = max(abs(item) for item in items if type(item) is int)
        if classes == {int} and largest < INT64_LIMIT:
            return INTEGER
        return FLOAT if classes == {int, float} and largest < EXACT_IN_FLOAT else None
    if not classes:
        return NULL
    return _SCALAR_TYPES.get(classes.pop()) if len(classes) == 1 else None


def are_all_of_type(values: list[Any], kind: pa.DataType) -> bool:
    """Return True if a quick test shows that `kind` holds all these values exactly as they are."""
    classes = set(map(type, values)) - {type(None)}
    if classes == {list} and pa.types.is_list(kind):
        items = [item for value in values if value for item in value]
        return are_all_of_type(items, kind.value_type)
    if int in classes and kind in (INTEGER, FLOAT):
        limit = INT64_LIMIT if kind == INTEGER else EXACT_IN_FLOAT
        if max(abs(value) for value in values if type(value) is int) >= limit:
            return False
        classes.remove(int)
    return all(
        python_class in _SCALAR_TYPES and _SCALAR_TYPES[python_class] == kind
        for python_class in classes
    )


def find_common_type(kinds: Iterable[pa.DataType]) -> pa.DataType | None:
    """Return the type that holds values of all these types, or None if none does.

    For integers and floats that is `FLOAT`, which is exact only below `EXACT_IN_FLOAT`.
    """
    distinct = set(kinds) - {NULL}
    if not distinct:
        return NULL
    if all(map(pa.types.is_list, distinct)):
        item_type = find_common_type(kind.value_type for kind in distinct)
        return None if item_type is None else pa.list_(item_type)
    if distinct == {INTEGER, FLOAT}:
        return FLOAT
    return distinct.pop() if len(distinct) == 1 else None
