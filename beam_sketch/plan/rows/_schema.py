"""What is known of the input's columns before any work starts."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NewType, Self

import pyarrow as pa

from beam_sketch.core._errors import unknown_name
from beam_sketch.core._source import Source, find_column

# The type of a result that is an exact integer, and may need more than 64 bits.
WideInt = NewType("WideInt", int)


@dataclasses.dataclass(frozen=True)
class InputSchema:
    """The Python type of each column, or Any. `types` is None if even the names are unknown."""

    types: Mapping[str, Any] | None = None
    # The data itself, where it can be looked at.
    source: Source | None = None
    # Whether names are matched as in a file, in any case, although there is no one source.
    of_files: bool = False
    # Whether rows have event times, or None if only the rows will tell.
    timed: bool | None = None
    # Where there is no one source: the parts of the data that can be looked at, in order.
    samples: tuple[Source, ...] = ()

    @classmethod
    def of_source(cls, source: Source) -> Self:
        fixed = source.fixed_types
        return cls({f.name: python_type(f.type) if fixed else Any for f in source.schema}, source)

    @classmethod
    def common(cls, schemas: Sequence[Self]) -> Self:
        """Of the batches of several readers together. Nothing is known if their columns differ."""
        first, *others = (schema.types or {} for schema in schemas)
        samples = tuple(source for schema in schemas for source in schema.sources)
        if not first or any(other.keys() != first.keys() for other in others):
            return cls(samples=samples)
        agreed = {
            n: kind if all(o[n] == kind for o in others) else Any for n, kind in first.items()
        }
        return cls(agreed, of_files=True, samples=samples)

    @property
    def sources(self) -> tuple[Source, ...]:
        """All that can be looked at before any work starts."""
        return self.samples if self.source is None else (self.source,)

    def resolve(self, name: str) -> str:
        """The column that a name means. A wrong one is refused here, before any work starts."""
        if self.types is None:
            return name
        if self.source is not None or self.of_files:
            return find_column(name, self.types)
        if name not in self.types and name.partition(".")[0] not in self.types:
            raise unknown_name("field", name, self.types)
        return name

    def type_of(self, name: str) -> Any:
        return (self.types or {}).get(self.resolve(name), Any)

    def key_kind(self, name: str) -> str | None:
        if self.source is not None:
            return key_kind(self.source.schema.field(self.resolve(name)).type)
        return {str: "text", int: "numbers", float: "numbers"}.get(self.type_of(name))


def key_kind(kind: pa.DataType) -> str | None:
    """Values of different kinds are never one key. None if the type does not tell."""
    types = pa.types
    if types.is_dictionary(kind):
        return key_kind(kind.value_type)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return "numbers"
    if types.is_timestamp(kind):
        return "local times" if kind.tz is None else "instants"
    if types.is_date(kind):
        return "dates"
    return {str: "text", bytes: "bytes", bool: "booleans"}.get(python_type(kind))


def python_type(kind: pa.DataType) -> Any:
    if pa.types.is_dictionary(kind):
        return python_type(kind.value_type)
    if pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        return str
    if pa.types.is_binary(kind) or pa.types.is_large_binary(kind):
        return bytes
    if pa.types.is_integer(kind) and not pa.types.is_uint64(kind):
        return int
    if pa.types.is_floating(kind):
        return float
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return list_type(python_type(kind.value_type))
    return bool if pa.types.is_boolean(kind) else Any


def list_type(item: Any) -> Any:
    return Any if item is Any else Sequence[item | None]
