"""What is known of a PCollection's columns while the pipeline is built."""

import numbers
import typing
from collections.abc import Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.typehints import typehints

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.beam._internals import inputs_of, named_fields, step_of
from beam_sketch.engines.beam._parse_json import PARSED
from beam_sketch.engines.beam._read import source_of
from beam_sketch.engines.beam._upstream import before, is_newly_windowed
from beam_sketch.plan.rows._elements import WHOLE_ELEMENT
from beam_sketch.plan.rows._rows import RequiredColumns
from beam_sketch.plan.rows._schema import InputSchema, to_list_type, to_python_type


def schema_of(pcoll: Any, needs: RequiredColumns | None = None) -> InputSchema:
    """A question's `needs` may name the field that stands for the whole element."""
    keys = () if needs is None else (*needs.keys, *needs.numbers, *(needs.raw or ()))
    origin = pcoll
    while is_newly_windowed(origin):
        (origin,) = inputs_of(origin)
    schema = _of_batches(origin) if holds_batches(pcoll) or source_of(origin) else None
    if schema is None:
        fields = named_fields(pcoll.element_type) or _plain_fields(
            pcoll.element_type, WHOLE_ELEMENT in keys
        )
        schema = InputSchema({name: _beam_type(kind) for name, kind in fields} or None)
    if WHOLE_ELEMENT in keys and WHOLE_ELEMENT not in map(
        str.lower, schema.types or [WHOLE_ELEMENT]
    ):
        raise ParameterError(f"give field, one of {', '.join(schema.types or ()):.200}")
    return schema


def has_stamps_to_place(pcoll: Any) -> bool:
    """Whether batches were put in windows as wholes, though each row has its own timestamp."""
    windowed = filter(is_newly_windowed, before(pcoll, is_newly_windowed))
    found = (own for later in windowed for own in before(later))
    return holds_batches(pcoll) and any(hasattr(own, PARSED) for own in found)


def _of_batches(origin: Any) -> InputSchema:
    if (source := source_of(origin)) is not None:
        return InputSchema.from_source(source)
    if hasattr(origin, PARSED):
        parsed = getattr(origin, PARSED).items()
        types = {name: Any if kind is None else to_python_type(kind) for name, kind in parsed}
        return InputSchema(types, is_from_files=True)
    if isinstance(step_of(origin), beam.Flatten):
        return InputSchema.from_schemas([schema_of(part) for part in inputs_of(origin)])
    return InputSchema()


def _plain_fields(hint: Any, whole: bool) -> list[tuple[str, Any]]:
    """For plain values and pairs."""
    parts = getattr(typehints.normalize(hint), "tuple_types", ())
    if len(parts) == 2:
        return [*zip(("key", "value"), parts, strict=True), *[(WHOLE_ELEMENT, Any)] * whole]
    return (
        [(WHOLE_ELEMENT if whole else "value", hint)]
        if hint in (str, bytes, int, float, bool)
        else []
    )


def holds_batches(pcoll: Any) -> bool:
    return pcoll.element_type in (pa.RecordBatch, pa.Table)


def _beam_type(kind: Any) -> Any:
    if typing.get_origin(kind) is typing.Union and typing.get_args(kind)[1:] == (type(None),):
        kind = typing.get_args(kind)[0]
    if typing.get_origin(kind) in (list, Sequence):
        return to_list_type(_beam_type(typing.get_args(kind)[0]))
    kind = typehints.normalize(kind)
    if typehints.is_nullable(kind):
        kind = typehints.get_concrete_type_from_nullable(kind)
    if kind in (str, bytes, bool):
        return kind
    if isinstance(kind, type) and issubclass(kind, numbers.Real):
        return int if issubclass(kind, numbers.Integral) else float
    return Any
