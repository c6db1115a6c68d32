"""Reading the fields of a Python element, whatever its class.

A *record* is a dict, a beam.Row, a NamedTuple, a protobuf message or another object with
attributes. A pair has the fields `key` and `value`, and any other element has just `value`.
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

# The name of a field that stands for the whole of an element that is no record.
WHOLE_ELEMENT = "element"
_PAIR_FIELDS = ("key", "value")


def is_record(row: Any) -> bool:
    return _list_record_fields(row) is not None


def list_fields(row: Any) -> list[str]:
    """Return the names of the fields of any element, whether it is a record or not."""
    fields = _list_record_fields(row)
    if fields is not None:
        return fields
    return list(_PAIR_FIELDS) if _is_pair(row) else ["value"]


def read_field(row: Any, name: str) -> Any:
    """Return the value of a field. A dotted name, such as `home.city`, looks into nested rows."""
    fields = list_fields(row)
    if name in fields or (name == WHOLE_ELEMENT and not is_record(row)):
        return _get_field(row, name)
    outer_name, _, inner_name = name.partition(".")
    if inner_name and outer_name in fields:
        nested = _get_field(row, outer_name)
        return None if nested is None else read_field(nested, inner_name)
    if name == WHOLE_ELEMENT:
        raise InputError(f"name the field to read, of {', '.join(map(str, fields)):.200}")
    if not is_record(row):
        raise InputError(f"expected rows with the field {name!r}, not a {type(row).__name__}")
    raise InputError(str(unknown_name_error("field", name, map(str, fields))))


def read_column(rows: Sequence[Any], name: str, faults: dict[int, str] | None = None) -> list[Any]:
    """Return one field of every row.

    A row that lacks it raises, unless `faults` is given. The cause is then put in `faults` under
    the row's number, and the value is None.
    """
    with contextlib.suppress(InputError, KeyError, AttributeError, TypeError):
        uniform_values = _read_uniform_column(rows, name)
        if uniform_values is not None:
            return uniform_values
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


def with_fields(row: Any, new_fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return any row as a dict, with some fields added."""
    return {name: read_field(row, name) for name in list_fields(row)} | dict(new_fields)


def format_fields(row: Any, names: Iterable[str] | None) -> str:
    """Format a row for an error message, with only these fields. None stands for all."""
    if names is None:
        return f"{row!r:.200}"
    fields = {}
    for name in names:
        with contextlib.suppress(InputError):
            fields[name] = read_field(row, name)
    return f"{fields.get(WHOLE_ELEMENT, fields)!r:.200}"


def _read_uniform_column(rows: Sequence[Any], name: str) -> list[Any] | None:
    """Read a field quickly, if the rows are all like the first. Otherwise return None, or raise."""
    first = rows[0]
    if is_record(first):
        if name not in list_fields(first) or _find_protobuf_message(first) is not None:
            return None
        if isinstance(first, Mapping):
            return list(map(operator.itemgetter(name), rows))
        return list(map(operator.attrgetter(name), rows))
    if set(map(type, rows)) - {type(None)} != {type(first)}:
        return None
    if name == WHOLE_ELEMENT or (name == "value" and type(first) is not tuple):
        return list(rows)
    if name in _PAIR_FIELDS and type(first) is tuple and set(map(len, rows)) == {2}:
        return list(map(operator.itemgetter(_PAIR_FIELDS.index(name)), rows))
    return None


def _is_pair(row: Any) -> bool:
    return isinstance(row, tuple) and len(row) == 2


def _list_record_fields(row: Any) -> list[str] | None:
    """Return the names of a record's fields, or None if the element is no record."""
    if isinstance(row, Mapping):
        return list(row)
    if hasattr(row, "_asdict"):
        return list(row._asdict())
    if isinstance(row, str | bytes | int | float | tuple | list | dt.date | uuid.UUID):
        return None
    # This recognizes a Series or a DataFrame without importing pandas.
    if hasattr(type(row), "iloc"):
        raise InputError("pandas objects are not read; convert with pyarrow.Table.from_pandas")
    message = _find_protobuf_message(row)
    if message is not None:
        return list(message.DESCRIPTOR.fields_by_name)
    slots = _list_public_slots(type(row))  # type: ignore[arg-type]
    if hasattr(row, "__dict__"):
        return [*slots, *row.__dict__]
    return list(slots) if slots else None


@functools.cache
def _list_public_slots(row_class: type) -> list[str]:
    """Return the `__slots__` of a class and its bases that have no leading underscore."""
    names: list[str] = []
    for base in reversed(row_class.__mro__):
        slots = vars(base).get("__slots__", ())
        names += [slots] if isinstance(slots, str) else slots
    return [name for name in names if not name.startswith("_")]


def _get_field(row: Any, name: str) -> Any:
    """Return a field that the row is known to have."""
    if isinstance(row, Mapping):
        return row[name]
    if not is_record(row):
        is_half_of_pair = _is_pair(row) and name != WHOLE_ELEMENT
        return row[_PAIR_FIELDS.index(name)] if is_half_of_pair else row
    message = _find_protobuf_message(row)
    if message is None:
        # A slot may never have been set.
        return getattr(row, name, None)
    # Protobuf would give a default, such as 0, for a field that was never set.
    if message.DESCRIPTOR.fields_by_name[name].has_presence and not message.HasField(name):
        return None
    return _convert_protobuf_value(getattr(message, name))


def _find_protobuf_message(row: Any) -> Any:
    """Return the protobuf message that a row is, or that it wraps as proto-plus does; or None."""
    message = getattr(row, "__dict__", {}).get("_pb", row)
    return message if hasattr(message, "DESCRIPTOR") and hasattr(message, "HasField") else None


def _convert_protobuf_value(value: Any) -> Any:
    """Turn protobuf's maps, lists, times and wrappers into Python's. Other messages stay."""
    if isinstance(value, str | bytes | int | float):
        return value
    if isinstance(value, Mapping):
        return {key: _convert_protobuf_value(item) for key, item in value.items()}
    if _find_protobuf_message(value) is None:  # It is a repeated field.
        return list(map(_convert_protobuf_value, value))
    if value.DESCRIPTOR.full_name == "google.protobuf.Timestamp":
        try:
            return value.ToDatetime(dt.UTC)
        except (OverflowError, ValueError):
            raise InputError(f"a time of {value.seconds} seconds is out of range") from None
    return value.value if value.DESCRIPTOR.file.name == "google/protobuf/wrappers.proto" else value


class FirstRows:
    """A `Source` of the first of some Python rows, to be inspected before a job starts.

    It declares no columns, and has whichever field is asked for.
    """

    # These are the members of `Source`. The type of a field may differ from row to row.
    schema = pa.schema([])
    fixed_types = False
    decimal = "."

    def __init__(self, rows: Sequence[Any], has_more: Callable[[], bool]) -> None:
        self._rows = rows
        self._has_more = has_more

    @property
    def is_complete(self) -> bool:
        """Whether no rows follow these. Finding that out reads one more row from the input."""
        return not self._has_more()

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Yield one batch of these fields, with the column of positions that readers append."""
        if self._rows:
            arrays = [*map(self._read_as_arrow, columns), from_numbers(np.arange(len(self._rows)))]
            yield pa.record_batch(arrays, [*columns, POSITION], metadata={FILE_KEY: "the data"})

    def _read_as_arrow(self, name: str) -> pa.Array:
        try:
            return as_arrow(Keys.from_column(read_column(self._rows, name, faults={})))
        except (InputError, UnicodeError):
            # The job itself will report such rows, or set them aside.
            return pa.nulls(len(self._rows))
