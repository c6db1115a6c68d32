"""The types of elements: what is known of an input's columns, and the hints for our own rows.

All of it is worked out while the pipeline is built. A *hint* is one of Beam's type hints.

The hint of an Arrow batch names no columns. So our readers leave a *note*, which is an attribute on
the PCollection object that they return. `get_file_source` gives the note of `ReadBatches`: its
files. `get_parsed_types` gives that of `ParseJson`: the Arrow type that the user declared for each
field, or None for "any". Both give None for any other PCollection, even the next step's output, so
a later step walks back through the pipeline's graph to find a note.
"""

import keyword
import numbers
import types
import typing
from collections.abc import Mapping, Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.typehints import typehints

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.beam._internals import (
    build_schema_hint,
    get_producer,
    get_producer_inputs,
    list_schema_fields,
)
from beam_sketch.engines.beam._upstream import (
    get_file_source,
    get_parsed_types,
    is_newly_windowed,
    iter_upstream,
)
from beam_sketch.plan.rows._elements import WHOLE_ELEMENT
from beam_sketch.plan.rows._rows import RequiredColumns
from beam_sketch.plan.rows._schema import InputSchema, WideInt, to_list_type, to_python_type

ARROW_TYPES = (pa.RecordBatch, pa.Table)
# The name of the main output, where a transform returns a dict of them.
MAIN_OUTPUT = "output"
# For the readers' errors, whose `element` is always text. A question's errors get their own hint.
ERROR_ROW_HINT = build_schema_hint([("element", str), ("msg", str), ("stack", str)])


def infer_schema(pcoll: beam.PCollection, required: RequiredColumns | None = None) -> InputSchema:
    """Return what is known of a PCollection's columns.

    A question that is given no field asks for the column "element" (`WHOLE_ELEMENT`), which means
    the element itself, as in a PCollection of words. That is refused for rows whose columns are
    known, unless one has that name. Only for this is `required`, what the question reads, needed.
    """
    reads_whole_element = required is not None and WHOLE_ELEMENT in (
        *required.keys,
        *required.numbers,
        # The columns that are read with their missing values. None stands for all, and names none.
        *(required.raw or ()),
    )
    # WindowInto keeps the columns but not the note, so step back to its input.
    origin = pcoll
    while is_newly_windowed(origin):
        (origin,) = get_producer_inputs(origin)
    if holds_batches(pcoll) or get_file_source(origin):
        schema = _infer_batch_schema(origin)
    else:
        hint = pcoll.element_type
        fields = list_schema_fields(hint) or _list_plain_fields(hint, reads_whole_element)
        schema = InputSchema({name: _hint_to_python_type(field) for name, field in fields} or None)
    # The names of a file's columns match in any case, so a column "Element" will do too.
    if reads_whole_element and schema.types and WHOLE_ELEMENT not in map(str.lower, schema.types):
        raise ParameterError(f"give field, one of {', '.join(schema.types):.200}")
    return schema


def holds_batches(pcoll: beam.PCollection) -> bool:
    return pcoll.element_type in ARROW_TYPES


def has_row_timestamps(pcoll: beam.PCollection) -> bool:
    """Return whether these are batches whose rows must be put in windows by their own timestamps.

    That is so if `ParseJson`, which keeps each row's timestamp in a column, came before the latest
    WindowInto, which placed each batch whole by the batch's one timestamp.
    """
    if not holds_batches(pcoll):
        return False
    # The walk back stops at the output of a WindowInto, so it finds the latest on each branch.
    for windowed in filter(is_newly_windowed, iter_upstream(pcoll, stop_at=is_newly_windowed)):
        if any(get_parsed_types(earlier) is not None for earlier in iter_upstream(windowed)):
            return True
    return False


def _infer_batch_schema(origin: beam.PCollection) -> InputSchema:
    """Return the columns of batches, which are known only if a reader of ours made them."""
    source = get_file_source(origin)
    if source is not None:
        return InputSchema.from_source(source)
    parsed_types = get_parsed_types(origin)
    if parsed_types is not None:
        python_types = {
            name: Any if arrow_type is None else to_python_type(arrow_type)
            for name, arrow_type in parsed_types.items()
        }
        # There are no files here. The flag only makes names match in any case, as they do in files.
        return InputSchema(python_types, is_from_files=True)
    if isinstance(get_producer(origin), beam.Flatten):
        return InputSchema.from_schemas(list(map(infer_schema, get_producer_inputs(origin))))
    # Even the names of the columns are unknown.
    return InputSchema()


def _list_plain_fields(hint: Any, reads_whole_element: bool) -> list[tuple[str, Any]]:
    """Return the fields that pairs and plain values are taken to have."""
    tuple_types: Sequence[Any] = getattr(typehints.normalize(hint), "tuple_types", ())
    if len(tuple_types) == 2:
        fields = [("key", tuple_types[0]), ("value", tuple_types[1])]
        if reads_whole_element:
            fields.append((WHOLE_ELEMENT, Any))
        return fields
    if hint in (str, bytes, int, float, bool):
        return [(WHOLE_ELEMENT if reads_whole_element else "value", hint)]
    return []


def _hint_to_python_type(hint: Any) -> Any:
    """Return the type that an `InputSchema` has for a field with this hint.

    The hint must have been through Beam's schema or `normalize`, which leave no bare `List` and no
    union written with `|`.
    """
    if typing.get_origin(hint) is typing.Union and typing.get_args(hint)[1:] == (type(None),):
        hint = typing.get_args(hint)[0]
    if typing.get_origin(hint) in (list, Sequence):
        return to_list_type(_hint_to_python_type(typing.get_args(hint)[0]))
    hint = typehints.normalize(hint)
    if typehints.is_nullable(hint):
        hint = typehints.get_concrete_type_from_nullable(hint)
    if hint in (str, bytes, bool):
        return hint
    if isinstance(hint, type) and issubclass(hint, numbers.Real):
        return int if issubclass(hint, numbers.Integral) else float
    return Any


def build_row_hint(columns: Sequence[tuple[str, Any]]) -> Any:
    """Return the hint for rows of these columns. Only identifiers can name a schema's fields.

    With any other name, the hint is a plain `beam.Row`, which has no schema.
    """
    for name, _ in columns:
        if not name.isidentifier() or name.startswith("_") or keyword.iskeyword(name):
            return beam.Row
    return build_schema_hint([(name, _python_type_to_hint(kind)) for name, kind in columns])


def _python_type_to_hint(python_type: Any) -> Any:
    """Rewrite a type in a form that Beam knows. Beam would pickle the values of `float | None`.

    `WideInt` is an exact integer of any size, or None. Beam's widest integer has 64 bits, so the
    step that answers turns a larger value into an error.
    """
    origin = typing.get_origin(python_type)
    arguments = typing.get_args(python_type)
    if origin in (types.UnionType, typing.Union) and arguments[1:] == (type(None),):
        return to_nullable_hint(_python_type_to_hint(arguments[0]))
    if origin is Sequence:
        return typing.Sequence[_python_type_to_hint(arguments[0])]  # type: ignore[misc]
    return to_nullable_hint(int) if python_type is WideInt else python_type


def to_nullable_hint(hint: Any) -> Any:
    if isinstance(hint, typehints.TypeConstraint):
        return typehints.Optional[hint]
    return hint if hint is Any else typing.Optional[hint]  # noqa: UP045


def to_beam_row(values: Mapping[str, Any]) -> beam.Row:
    row = beam.Row()
    vars(row).update(values)  # Not as keywords, since a column may be named "self".
    return row


def build_error_row(element: Any, message: str) -> beam.Row:
    return beam.Row(element=element, msg=message, stack="")


def add_passthrough_step(rows: beam.PCollection, label: str, hint: Any) -> beam.PCollection:
    """Make the output of a step that emits as its bundle ends safe for any consumer, and type it.

    Beam buffers the input of a batched DoFn, such as WriteToParquet's, and flushes that buffer for
    the last time before the step that feeds it runs `finish_bundle`. Rows emitted there are lost.
    With this identity Map between the two, they reach the buffer before its last flush.
    """
    rows.element_type = hint
    passed_on = rows | label >> beam.Map(lambda row: row)
    passed_on.element_type = hint
    return passed_on
