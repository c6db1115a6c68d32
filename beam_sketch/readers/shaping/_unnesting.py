"""Unnesting: making a row of each element of a list, with the other columns repeated.

If the elements are objects, each of their fields becomes a column, such as `items.price`. Lists
come either as Arrow lists or as JSON text, which is how JSON Lines hold lists of objects. DuckDB
takes that text apart: the SQL here is DuckDB's, and `run_select` runs it over a batch.

A field's *path* is the tuple of keys that leads to it within an element. A row's *position* is the
number by which a reader notes its file and line, and each element gets one that is made from its
row's. A *fault* is the message that says why a row fails.
"""

import contextlib
import dataclasses
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
from beam_sketch.core._source import (
    ELEMENT_BITS,
    ELEMENTS_KEY,
    POSITION,
    POSITION_BITS,
    find_column,
    has_column,
)
from beam_sketch.parsing._numbers import (
    INFERENCE_ROWS,
    explain_rows,
    is_text,
    to_mask,
    to_plain_array,
)
from beam_sketch.readers._input import BATCH_ROWS
from beam_sketch.readers.formats._columnar import walk_leaf_fields
from beam_sketch.readers.formats._json_values import KeyPath, is_too_deep, walk_leaves
from beam_sketch.readers.shaping._expression import quote_text, run_select

_LIST_TYPES = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
# The fields of JSON lists are looked for in so many first rows. A field that the job names and that
# those lack is also looked for in a few rows of each later batch that seem to mention it.
_SAMPLE_ROWS = 2_000
_LATE_SAMPLE_ROWS = 20

# The type of a JSON value, by the code that `_TYPE_CODE_SQL` gives. An array or object stays text,
# as does an integer that is longer than the 38 digits of a decimal128.
_JSON_TYPES = (pa.null(), pa.string(), pa.int64(), pa.decimal128(38, 0), pa.float64(), pa.bool_())
_NULL_CODE = 0
_TYPE_CODE_SQL = """CASE
    WHEN value IS NULL THEN 0
    WHEN kind = 'BOOLEAN' THEN 5
    WHEN kind IN ('VARCHAR', 'ARRAY', 'OBJECT') THEN 1
    WHEN NOT regexp_full_match(value, '-?\\d+') THEN 4
    WHEN TRY_CAST(value AS BIGINT) IS NOT NULL THEN 2
    WHEN length(value) <= 38 THEN 3
    ELSE 1 END"""


@dataclasses.dataclass(frozen=True)
class Unnest:
    """The plan for unnesting one column."""

    column: str
    # The columns that take its place, each with its path within an element. The empty path is the
    # element itself.
    paths: dict[str, KeyPath]
    # The types of those columns, as far as the input declares them.
    types: dict[str, pa.DataType]

    @classmethod
    def plan(
        cls,
        column: str,
        column_type: pa.DataType | None,
        sample: Iterable[pa.Array],
        wanted_columns: Sequence[str],
        keep_all_fields: bool,
    ) -> Self:
        """Choose the fields to make columns of: all of them, or those that `wanted_columns` name.

        `column_type` is None if the input does not declare it. Unless it is a list type, the fields
        are searched for in `sample`, which yields the column batch by batch.
        """
        wanted_names = [name for name in wanted_columns if is_within(name, column)]
        # The type of a field is None where only its values will tell it.
        field_types: dict[KeyPath, pa.DataType | None]
        if isinstance(column_type, _LIST_TYPES):
            field_types = dict(_walk_element_fields(column_type))
        elif column_type is None or _may_hold_json(column_type):
            field_types = dict.fromkeys(_search_fields(column, sample, wanted_names))
        else:
            raise ParameterError(
                f"unnest needs a column of lists, and {column!r} is a {column_type}"
            )
        if has_column(column, wanted_names) or not field_types:
            field_types.setdefault((), None)
        paths = {_name_field(column, path): path for path in field_types}
        if not keep_all_fields:
            paths = _keep_wanted_fields(paths, wanted_names)
        types = {
            name: field_types[path] for name, path in paths.items() if field_types[path] is not None
        }
        return cls(column, paths, types)


def is_within(name: str, column: str) -> bool:
    """Return whether a name is that of a column, or of a field below it."""
    return f"{name.strip()}.".casefold().startswith(f"{column.strip()}.".casefold())


def _name_field(column: str, path: KeyPath) -> str:
    return ".".join((column, *path))


def _may_hold_json(column_type: pa.DataType) -> bool:
    """Return whether a column holds text, in any of Arrow's forms, or has no type yet."""
    return pa.types.is_null(column_type) or is_text(to_plain_array(pa.nulls(0, column_type)).type)


def _walk_element_fields(list_type: pa.DataType) -> Iterable[tuple[KeyPath, pa.DataType]]:
    """Return the path and the type of each innermost field of a list's elements."""
    element_type = list_type.value_type
    if pa.types.is_struct(element_type):
        return walk_leaf_fields(element_type, ())
    return [((), element_type)]


def _keep_wanted_fields(
    paths: dict[str, KeyPath], wanted_names: Sequence[str]
) -> dict[str, KeyPath]:
    """Keep the fields that are or hold a wanted column, and refuse a name that no field holds.

    If `items.id` and `items.tags.name` are wanted, the field `items.id` is kept as it is wanted,
    and `items.tags` as it holds a wanted column. `items.price` is dropped. The whole element
    `items`, whose path is empty, holds every name, and so counts only if it is itself wanted.
    """
    wanted_paths = {
        name: path
        for name, path in paths.items()
        if has_column(name, wanted_names)
        or (path and any(is_within(other, name) for other in wanted_names))
    }
    # The rows need some column, even if the job wants none of them.
    wanted_paths = wanted_paths or dict(list(paths.items())[:1])
    for name in wanted_names:
        if not any(is_within(name, field) for field in wanted_paths):
            find_column(name, paths)  # This raises the error, with the nearest names.
    return wanted_paths


def _search_fields(
    column: str, sample: Iterable[pa.Array], wanted_names: Sequence[str]
) -> list[KeyPath]:
    """Return the fields of the first lists, and the wanted fields that turn up only later.

    An Arrow list's type tells its fields. Of JSON text, the first `_SAMPLE_ROWS` rows are parsed.
    While a wanted field such as `items.price` is still absent, a few rows of each batch that
    contain `price"` are parsed too. The search ends once some field is known and no wanted field
    is absent, or after `INFERENCE_ROWS` rows.
    """
    # The dict serves as a set that keeps its order.
    paths: dict[KeyPath, None] = {}

    def list_absent_fields() -> list[str]:
        fields = [_name_field(column, path) for path in paths if path]
        return [
            name
            for name in wanted_names
            if not has_column(name, [column])
            and not any(is_within(name, field) for field in fields)
        ]

    def add_fields(texts: pa.Array) -> None:
        paths.update({path: None for text in texts.to_pylist() for path in _walk_json_paths(text)})

    row_count = 0
    for lists in map(to_plain_array, sample):
        if isinstance(lists.type, _LIST_TYPES) and not pa.types.is_null(lists.type.value_type):
            paths.update({path: None for path, _ in _walk_element_fields(lists.type)})
        elif is_text(lists.type):
            sample_rows = max(_SAMPLE_ROWS - row_count, 0) if paths else _SAMPLE_ROWS
            add_fields(lists.drop_null()[:sample_rows])
            for name in list_absent_fields():
                key = name.strip().rpartition(".")[2]
                mentions = pc.match_substring(lists, f'{key}"', ignore_case=True)
                add_fields(lists.filter(mentions)[:_LATE_SAMPLE_ROWS])
        row_count += len(lists)
        if (paths and not list_absent_fields()) or row_count >= INFERENCE_ROWS:
            break
    # A null in place of an object is no field of its own, unless the job names it.
    parents = {path[:depth] for path in paths for depth in range(1, len(path))}
    named = [name.partition(f"{column}.")[2] for name in wanted_names]
    return [path for path in paths if path not in parents or has_column(".".join(path), named)]


# Unnesting a batch.


class _Elements(NamedTuple):
    """Some rows that unnesting has made, in which each column has one type."""

    # The row of the batch that each comes from.
    source_rows: Array
    # For each list that has been unnested, numbers that put its elements in their order.
    ordinals: list[Array]
    # The columns that unnesting has made. The batch's other columns are repeated only at the end.
    columns: dict[str, pa.Array]

    def take(self, rows: Array) -> "_Elements":
        return _Elements(
            self.source_rows[rows],
            [ordinals[rows] for ordinals in self.ordinals],
            {name: column.take(rows) for name, column in self.columns.items()},
        )


def unnest_batch(
    batch: pa.RecordBatch, unnests: Sequence[Unnest], faults: dict[int, str]
) -> Iterator[pa.RecordBatch]:
    """Yield batches of elements. A row whose value is no list is put in `faults` instead."""
    if not unnests:
        yield batch
        return
    # At first each row of the batch is one element, with no ordinals and no columns of its own.
    parts = [_Elements(np.arange(len(batch)), [], {})]
    for unnest in unnests:
        parts = [opened for part in parts for opened in _open_lists(batch, part, unnest, faults)]
    if faults:
        parts = [
            part.take(np.flatnonzero(~np.isin(part.source_rows, list(faults)))) for part in parts
        ]
    if not any(len(part.source_rows) for part in parts):
        return
    positions, element_bits = _assign_positions(batch.column(POSITION).to_numpy(), parts)
    metadata = batch.schema.metadata | {ELEMENTS_KEY: str(element_bits)}
    replaced_names = {POSITION, *(unnest.column for unnest in unnests)}
    repeated_names = [name for name in batch.schema.names if name not in replaced_names]
    for part, part_positions in zip(parts, positions, strict=True):
        for start in range(0, len(part_positions), BATCH_ROWS):
            rows = slice(start, start + BATCH_ROWS)
            source_rows = part.source_rows[rows]
            columns = {name: batch.column(name).take(source_rows) for name in repeated_names}
            columns |= {name: column[rows] for name, column in part.columns.items()}
            columns[POSITION] = part_positions[rows]
            yield pa.RecordBatch.from_pydict(columns, metadata=metadata)


def _open_lists(
    batch: pa.RecordBatch, part: _Elements, unnest: Unnest, faults: dict[int, str]
) -> Iterator[_Elements]:
    """Unnest one more column of some rows. JSON values of different types come out apart."""
    other_columns = dict(part.columns)
    stored = other_columns.pop(unnest.column, None)
    if stored is None:
        stored = batch.column(unnest.column)
        # After an earlier unnest, the rows are no longer those of the batch.
        if part.ordinals:
            stored = stored.take(part.source_rows)
    stored = to_plain_array(stored)
    lists, is_no_list = _to_lists(stored)
    for row, cause in explain_rows(stored, is_no_list, lambda _: "is not a list").items():
        faults.setdefault(int(part.source_rows[row]), f"column {unnest.column!r}: {cause}")

    elements = lists.flatten()
    if not len(elements):
        return
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    repeated = part._replace(columns=other_columns).take(np.repeat(np.arange(len(lists)), lengths))
    repeated.ordinals.append(np.arange(len(elements)))
    if is_text(stored.type):
        for rows, fields in _extract_json_fields(elements, list(unnest.paths.values())):
            alike = repeated.take(rows)
            alike.columns.update(zip(unnest.paths, fields, strict=True))
            yield alike
    else:
        for name, path in unnest.paths.items():
            repeated.columns[name] = _extract_field(elements, path)
        yield repeated


def _to_lists(column: pa.Array) -> tuple[pa.Array, Array]:
    """Return a column as lists, and flag the values that are not lists. A null is not flagged."""
    if is_text(column.type):
        return parse_json_lists(column)
    if isinstance(column.type, _LIST_TYPES):
        return column, np.zeros(len(column), bool)
    return pa.nulls(len(column), pa.list_(pa.null())), to_mask(column.is_valid())


def _extract_field(elements: pa.Array, path: KeyPath) -> pa.Array:
    """Return a field of some structs, which is null if they lack it."""
    for key in path:
        if not pa.types.is_struct(elements.type) or elements.type.get_field_index(key) < 0:
            return pa.nulls(len(elements))
        elements = pc.struct_field(elements, [elements.type.get_field_index(key)])
    return elements


def _assign_positions(row_positions: Array, parts: Sequence[_Elements]) -> tuple[list[Array], int]:
    """Return the positions of each part's elements, and how many low bits number a row's elements.

    An element's position is its row's, with the line shifted up to make room for the element's
    place in the row. If a line or a place is too large for that, each element of the batch has its
    row's position, and the count of bits is 0. From the high bits to the low ones:

        a row's position        file | line (40 bits)
        an element's position   file | line (26 bits) | place in the row (14 bits)
    """
    source_rows = np.concatenate([part.source_rows for part in parts])
    if len(parts) == 1:
        order = np.arange(len(source_rows))
    else:
        # The parts have split the elements by their types. Sort them back into order: by row, then
        # by the outermost list, and so on. A level is one unnested list.
        levels = zip(*(part.ordinals for part in parts), strict=True)
        ordinals = [np.concatenate(level) for level in levels]
        order = np.lexsort([*reversed(ordinals), source_rows])
    element_counts = np.bincount(source_rows)
    row_starts = element_counts.cumsum() - element_counts
    places_in_row = np.empty(len(order), np.int64)
    places_in_row[order] = np.arange(len(order)) - row_starts[source_rows[order]]

    positions = row_positions[source_rows]
    lines = positions & ((1 << POSITION_BITS) - 1)
    element_bits = 0
    if places_in_row.max() < 2**ELEMENT_BITS and lines.max() < 2 ** (POSITION_BITS - ELEMENT_BITS):
        positions = positions - lines + (lines << ELEMENT_BITS) + places_in_row
        element_bits = ELEMENT_BITS
    part_ends = np.cumsum([len(part.source_rows) for part in parts])
    return np.split(positions, part_ends[:-1]), element_bits


# Lists that are held as JSON text.


def parse_json_lists(texts: pa.Array) -> tuple[pa.Array, Array]:
    """Return each JSON array as a list of its elements' JSON, and flag texts that are not arrays.

    A null is not flagged, and neither is the text `null`.
    """
    batch = pa.record_batch([texts], ["text"])
    lists, kinds = run_select(batch, "TRY(json_extract(text, '$[*]'))", "TRY(json_type(text))")
    is_array_or_null = to_mask(pc.is_in(kinds, pa.array(["ARRAY", "NULL"])))
    return lists, to_mask(texts.is_valid()) & ~is_array_or_null


def _extract_json_fields(
    elements: pa.Array, paths: Sequence[KeyPath]
) -> Iterator[tuple[Array, list[pa.Array]]]:
    """Yield the rows that have each combination of types, with their values at the paths."""
    batch = pa.record_batch([elements], ["element"])
    field_texts = []
    field_codes = []
    for path in paths:
        texts, codes = _extract_json_field(batch, path)
        field_texts.append(texts)
        field_codes.append(codes)
    if all(codes.min() == codes.max() for codes in field_codes):
        first_codes = [codes[0] for codes in field_codes]
        yield np.arange(len(elements)), list(map(_cast_json_values, field_texts, first_codes))
        return
    combinations, row_combinations = np.unique(
        np.column_stack(field_codes), axis=0, return_inverse=True
    )
    for number, combination in enumerate(combinations):
        rows = np.flatnonzero(row_combinations.ravel() == number)
        chosen_texts = [texts.take(rows) for texts in field_texts]
        yield rows, list(map(_cast_json_values, chosen_texts, combination))


def _extract_json_field(batch: pa.RecordBatch, path: KeyPath) -> tuple[pa.Array, Array]:
    """Return one field of JSON elements as text, and the code of each value's type."""
    # The path becomes a JSON Pointer, with its escapes for ~ and /. "$" is the whole element.
    escaped_keys = (key.replace("~", "~0").replace("/", "~1") for key in path)
    pointer = quote_text("".join(f"/{key}" for key in escaped_keys) or "$")
    texts, kinds = run_select(
        batch, f"json_extract_string(element, {pointer})", f"json_type(element, {pointer})"
    )
    (code_column,) = run_select(pa.record_batch([texts, kinds], ["value", "kind"]), _TYPE_CODE_SQL)
    codes = code_column.to_numpy()
    # A null fits any type, so it joins one that is there.
    return texts, np.where(codes == _NULL_CODE, codes.max(initial=_NULL_CODE), codes)


def _cast_json_values(texts: pa.Array, type_code: int) -> pa.Array:
    return pa.nulls(len(texts)) if type_code == _NULL_CODE else texts.cast(_JSON_TYPES[type_code])


def _walk_json_paths(text: str) -> Iterator[KeyPath]:
    """Yield the fields of the objects in a JSON array, and the empty path for other elements."""
    with contextlib.suppress(ValueError):
        elements = None if is_too_deep(text.encode()) else json.loads(text)
        if not isinstance(elements, list):
            return
        for element in elements:
            if isinstance(element, dict):
                yield from (path for path, _ in walk_leaves(element))
            elif element is not None:
                yield ()
