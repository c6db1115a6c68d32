"""The fields of a Python element, whatever its class.

A record is a dict, a beam.Row, a NamedTuple, a protobuf message or another object with attributes.
Any other element has the field `value`, and a pair has `key` and `value`.

The first of some Python rows, to look at before a job starts.
"""

import contextlib
import datetime as dt
import functools
import operator
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import from_numbers
from beam_sketch.core._errors import InputError, unknown_name_error
from beam_sketch.core._keys import Keys
from beam_sketch.core._source import FILE_KEY, POSITION
from beam_sketch.sketches.shared import as_arrow

# The field that stands for all of an element which is no record.
WHOLE_ELEMENT = "element"


def is_record(row: Any) -> bool:
    return _record_fields(row) is not None


def list_fields(row: Any) -> list[str]:
    fields = _record_fields(row)
    if fields is None:
        return ["key", "value"] if _is_pair(row) else ["value"]
    return fields


def read_field(row: Any, name: str) -> Any:
    """A field, which a dotted name finds in nested rows too."""
    known = list_fields(row)
    if name in known or (name == WHOLE_ELEMENT and not is_record(row)):
        return _field(row, name)
    outer, _, inner = name.partition(".")
    if inner and outer in known:
        nested = _field(row, outer)
        return None if nested is None else read_field(nested, inner)
    if name == WHOLE_ELEMENT:
        raise InputError(f"name the field to read, of {', '.join(map(str, known)):.200}")
    if not is_record(row):
        raise InputError(f"expected rows with the field {name!r}, not a {type(row).__name__}")
    raise InputError(str(unknown_name_error("field", name, map(str, known))))


def read_column(rows: Sequence[Any], name: str, faults: dict[int, str] | None = None) -> list[Any]:
    """One field of every row. A row without it is an error, or None and an entry in `faults`."""
    try:
        if (values := _at_once(rows, name)) is not None:
            return values
    except (InputError, KeyError, AttributeError, TypeError):
        pass
    values = []
    for index, row in enumerate(rows):
        try:
            values.append(read_field(row, name))
        except InputError as error:
            if faults is None:
                raise
            faults.setdefault(index, str(error))
            values.append(None)
    return values


def with_fields(row: Any, more: Mapping[str, Any]) -> dict[str, Any]:
    """Any row as a dict, with some fields added."""
    return {name: read_field(row, name) for name in list_fields(row)} | dict(more)


def format_fields(row: Any, names: Iterable[str] | None) -> str:
    """Spell a row for an error message, with only those fields. None stands for all."""
    if names is None:
        return f"{row!r:.200}"
    fields = {}
    for name in names:
        with contextlib.suppress(InputError):
            fields[name] = read_field(row, name)
    return f"{fields.get(WHOLE_ELEMENT, fields)!r:.200}"


def _at_once(rows: Sequence[Any], name: str) -> list[Any] | None:
    """For elements that are all like the first."""
    first = rows[0]
    if is_record(first):
        if name not in list_fields(first) or _message(first) is not None:
            return None
        mapping = isinstance(first, Mapping)
        return list(map((operator.itemgetter if mapping else operator.attrgetter)(name), rows))
    if set(map(type, rows)) - {type(None)} != {type(first)}:
        return None
    if name == WHOLE_ELEMENT or (name == "value" and type(first) is not tuple):
        return list(rows)
    if name in ("key", "value") and type(first) is tuple and set(map(len, rows)) == {2}:
        return list(map(operator.itemgetter(name == "value"), rows))
    return None


def _is_pair(row: Any) -> bool:
    return isinstance(row, tuple) and len(row) == 2


def _record_fields(row: Any) -> list[str] | None:
    if isinstance(row, Mapping):
        return list(row)
    if hasattr(row, "_asdict"):
        return list(row._asdict())
    if isinstance(row, str | bytes | int | float | tuple | list | dt.date | uuid.UUID):
        return None
    if hasattr(type(row), "iloc"):
        raise InputError("pandas objects are not read; convert with pyarrow.Table.from_pandas")
    if (message := _message(row)) is not None:
        return list(message.DESCRIPTOR.fields_by_name)
    slots = _slots(type(row))  # type: ignore[arg-type]
    return [*slots, *getattr(row, "__dict__", ())] if slots or hasattr(row, "__dict__") else None


@functools.cache
def _slots(kind: type) -> list[str]:
    declared = (vars(base).get("__slots__", ()) for base in reversed(kind.__mro__))
    names = (name for own in declared for name in ([own] if isinstance(own, str) else own))
    return [name for name in names if not name.startswith("_")]


def _field(row: Any, name: str) -> Any:
    if isinstance(row, Mapping):
        return row[name]
    if not is_record(row):
        return row[name == "value"] if _is_pair(row) and name != WHOLE_ELEMENT else row
    if (message := _message(row)) is None:
        # A slot may never have been set.
        return getattr(row, name, None)
    if message.DESCRIPTOR.fields_by_name[name].has_presence and not message.HasField(name):
        return None
    return _of_protobuf(getattr(message, name))


def _message(row: Any) -> Any:
    """A protobuf message, also from within proto-plus's wrapper; or None."""
    message = getattr(row, "__dict__", {}).get("_pb", row)
    return message if hasattr(message, "DESCRIPTOR") and hasattr(message, "HasField") else None


def _of_protobuf(value: Any) -> Any:
    if isinstance(value, str | bytes | int | float):
        return value
    if isinstance(value, Mapping):
        return {key: _of_protobuf(own) for key, own in value.items()}
    if _message(value) is None:
        return list(map(_of_protobuf, value))
    if value.DESCRIPTOR.full_name == "google.protobuf.Timestamp":
        try:
            return value.ToDatetime(dt.UTC)
        except (OverflowError, ValueError):
            raise InputError(f"a time of {value.seconds} seconds is out of range") from None
    return value.value if value.DESCRIPTOR.file.name == "google/protobuf/wrappers.proto" else value


class FirstRows:
    """The first of some Python rows, as a source that has whichever field is asked for."""

    schema = pa.schema([])
    fixed_types = False
    decimal = "."

    def __init__(self, rows: Sequence[Any], has_more: Callable[[], bool]) -> None:
        self._rows, self._has_more = rows, has_more

    @property
    def is_complete(self) -> bool:
        """Whether no rows follow these. To tell takes one more row from the input."""
        return not self._has_more()

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        if self._rows:
            arrays = [*map(self._column, columns), from_numbers(np.arange(len(self._rows)))]
            yield pa.record_batch(arrays, [*columns, POSITION], metadata={FILE_KEY: "the data"})

    def _column(self, name: str) -> pa.Array:
        try:
            return as_arrow(Keys.from_column(read_column(self._rows, name, faults={})))
        except (InputError, UnicodeError):
            # The job itself reports such rows, or sets them aside.
            return pa.nulls(len(self._rows))
