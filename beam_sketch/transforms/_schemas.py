"""What is known of a PCollection's columns while the pipeline is built."""

import numbers
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.typehints import schemas, typehints

from beam_sketch.core._errors import unknown_name
from beam_sketch.core._source import find_column, source_of


class InputSchema:
    """The input's columns and their Python types, where it declares them."""

    def __init__(self, pcoll: Any) -> None:
        origin = pcoll
        while isinstance(getattr(origin.producer, "transform", None), beam.WindowInto):
            (origin,) = origin.producer.inputs
        self.source = source_of(origin)
        self.is_arrow = pcoll.element_type in (pa.RecordBatch, pa.Table)
        self.types: dict[str, Any] | None = None
        if self.source is not None:
            fixed = self.source.fixed_types
            self.types = {f.name: _arrow_type(f.type) if fixed else Any for f in self.source.schema}
        elif not self.is_arrow:
            try:
                fields = schemas.named_fields_from_element_type(pcoll.element_type)
            except (TypeError, ValueError):
                return
            self.types = {name: _beam_type(kind) for name, kind in fields}

    def resolve(self, name: str) -> str:
        """The column that a name means. A wrong one is refused here, before any work starts."""
        if self.types is None:
            return name
        if self.source is not None:
            return find_column(name, self.types)
        if name not in self.types and name.partition(".")[0] not in self.types:
            raise unknown_name("field", name, self.types)
        return name

    def type_of(self, name: str) -> Any:
        return (self.types or {}).get(self.resolve(name), Any)


def _arrow_type(kind: pa.DataType) -> Any:
    if pa.types.is_dictionary(kind):
        return _arrow_type(kind.value_type)
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return str
    if pa.types.is_binary(kind) or pa.types.is_large_binary(kind):
        return bytes
    if pa.types.is_integer(kind) and not pa.types.is_uint64(kind):
        return int
    if pa.types.is_floating(kind):
        return float
    return bool if pa.types.is_boolean(kind) else Any


def _beam_type(kind: Any) -> Any:
    kind = typehints.normalize(kind)
    if typehints.is_nullable(kind):
        kind = typehints.get_concrete_type_from_nullable(kind)
    if kind in (str, bytes, bool):
        return kind
    if isinstance(kind, type) and issubclass(kind, numbers.Real):
        return int if issubclass(kind, numbers.Integral) else float
    return Any
