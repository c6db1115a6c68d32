"""A row for each element of a list, with the other columns repeated.

Lists that are held as JSON text, as those of objects in JSON Lines are.
"""

import contextlib
import dataclasses
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core._errors import ParameterError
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
from beam_sketch.readers.shaping._expression import literal, run_select

# By the codes that `_KIND` gives. An array or an object stays JSON text.
_TYPES = (pa.null(), pa.string(), pa.int64(), pa.decimal128(38, 0), pa.float64(), pa.bool_())
_KIND = """CASE
    WHEN value IS NULL THEN 0
    WHEN kind = 'BOOLEAN' THEN 5
    WHEN kind IN ('VARCHAR', 'ARRAY', 'OBJECT') THEN 1
    WHEN NOT regexp_full_match(value, '-?\\d+') THEN 4
    WHEN TRY_CAST(value AS BIGINT) IS NOT NULL THEN 2
    WHEN length(value) <= 38 THEN 3
    ELSE 1 END"""


def json_lists(texts: pa.Array) -> tuple[pa.Array, NDArray[np.bool_]]:
    """Each array as a list of its elements' JSON, and which texts are no array."""
    batch = pa.record_batch([texts], ["text"])
    lists, kinds = run_select(batch, "TRY(json_extract(text, '$[*]'))", "TRY(json_type(text))")
    return lists, to_mask(texts.is_valid()) & ~to_mask(pc.is_in(kinds, pa.array(["ARRAY", "NULL"])))


def json_fields(
    elements: pa.Array, paths: Sequence[KeyPath]
) -> Iterator[tuple[NDArray[np.int64], list[pa.Array]]]:
    """Rows and their values at the paths. Values keep their types, so each mix is apart."""
    batch, texts, codes = pa.record_batch([elements], ["element"]), [], []
    for path in paths:
        steps = ("/" + key.replace("~", "~0").replace("/", "~1") for key in path)
        place = literal("".join(steps) or "$")
        found = run_select(
            batch, f"json_extract_string(element, {place})", f"json_type(element, {place})"
        )
        own = run_select(pa.record_batch(found, ["value", "kind"]), _KIND)[0].to_numpy()
        texts.append(found[0])
        # A null fits any type.
        codes.append(np.where(own == 0, own.max(initial=0), own))
    if all(own.min() == own.max() for own in codes):
        yield (
            np.arange(len(elements)),
            [_typed(t, own[0]) for t, own in zip(texts, codes, strict=True)],
        )
        return
    mixes, mix_of = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    for number, mix in enumerate(mixes):
        rows = np.flatnonzero(mix_of.ravel() == number)
        yield rows, [_typed(text.take(rows), code) for text, code in zip(texts, mix, strict=True)]


def json_paths(text: str) -> Iterator[KeyPath]:
    """The fields of the objects in an array, and the empty path if it has other elements."""
    with contextlib.suppress(ValueError):
        elements = None if is_too_deep(text.encode()) else json.loads(text)
        for element in elements if isinstance(elements, list) else ():
            if isinstance(element, dict):
                yield from (path for path, _ in walk_leaves(element))
            elif element is not None:
                yield ()


def _typed(texts: pa.Array, code: int) -> pa.Array:
    return texts.cast(_TYPES[code]) if code else pa.nulls(len(texts))


_SAMPLE_ROWS = 2_000
_LIST_TYPES = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)


def lies_in(name: str, column: str) -> bool:
    """Whether a name is that of a column or of a field below it."""
    return f"{name.strip()}.".casefold().startswith(f"{column.strip()}.".casefold())


@dataclasses.dataclass(frozen=True)
class Unnest:
    column: str
    # The columns that take its place, each with its path within an element.
    paths: dict[str, KeyPath]
    # Those of their types that the input declares.
    types: dict[str, pa.DataType]

    @classmethod
    def of(
        cls,
        column: str,
        kind: pa.DataType | None,
        sample: Iterable[pa.Array],
        wanted: Sequence[str],
        everything: bool,
    ) -> Self:
        """Where the lists have no one `kind`, their fields are looked for in `sample`."""
        wanted = [name for name in wanted if lies_in(name, column)]
        found: dict[KeyPath, pa.DataType | None]
        if isinstance(kind, _LIST_TYPES):
            found = dict(_leaves(kind))
        elif (
            kind is None
            or pa.types.is_null(kind)
            or is_text(to_plain_array(pa.nulls(0, kind)).type)
        ):
            found = dict.fromkeys(_search(column, sample, wanted))
        else:
            raise ParameterError(f"unnest needs a column of lists, and {column!r} is a {kind}")
        if has_column(column, wanted) or not found:
            found.setdefault((), None)
        paths = {".".join((column, *path)): path for path in found}
        if not everything:
            paths = {
                name: path
                for name, path in paths.items()
                if any(
                    lies_in(other, name) and (path or has_column(name, [other])) for other in wanted
                )
            } or dict(list(paths.items())[:1])
            for name in (name for name in wanted if not any(lies_in(name, p) for p in paths)):
                find_column(name, (".".join((column, *path)) for path in found))
        types = {name: own for name, path in paths.items() if (own := found[path]) is not None}
        return cls(column, paths, types)


class _Elements(NamedTuple):
    # The row of the batch that each comes from, and its place in each list that was unnested.
    places: list[NDArray[np.int64]]
    columns: dict[str, pa.Array]

    def take(self, rows: NDArray[np.int64]) -> "_Elements":
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return _Elements([place[rows] for place in self.places], columns)


def unnested(
    batch: pa.RecordBatch, steps: Sequence[Unnest], faults: dict[int, str]
) -> Iterator[pa.RecordBatch]:
    """A row whose value is no list is noted in `faults`, and gives no elements."""
    pieces = [_Elements([np.arange(len(batch))], {})]
    for step in steps:
        pieces = [found for piece in pieces for found in _opened(batch, piece, step, faults)]
    if faults:
        pieces = [p.take(np.flatnonzero(~np.isin(p.places[0], list(faults)))) for p in pieces]
    if not any(len(piece.places[0]) for piece in pieces):
        return
    positions, bits = _positions(batch.column(POSITION).to_numpy(), pieces)
    metadata = batch.schema.metadata | {ELEMENTS_KEY: str(bits)}
    gone = {POSITION, *(step.column for step in steps)}
    others = [name for name in batch.schema.names if name not in gone]
    for piece, own in zip(pieces, positions, strict=True):
        for start in range(0, len(own), BATCH_ROWS):
            part = slice(start, start + BATCH_ROWS)
            columns = {name: batch.column(name).take(piece.places[0][part]) for name in others}
            columns |= {name: column[part] for name, column in piece.columns.items()}
            yield pa.RecordBatch.from_pydict(columns | {POSITION: own[part]}, metadata=metadata)


def _opened(
    batch: pa.RecordBatch, piece: _Elements, step: Unnest, faults: dict[int, str]
) -> Iterator[_Elements]:
    rest, rows = dict(piece.columns), piece.places[0]
    lists = rest.pop(step.column, None)
    if lists is None:
        lists = batch.column(step.column)
        lists = lists if len(piece.places) == 1 else lists.take(rows)
    given = lists = to_plain_array(lists)
    odd = np.zeros(len(lists), bool)
    if as_json := is_text(lists.type):
        lists, odd = json_lists(lists)
    elif not isinstance(lists.type, _LIST_TYPES):
        lists, odd = pa.nulls(len(lists), pa.list_(pa.null())), to_mask(lists.is_valid())
    for at, cause in explain_rows(given, odd, lambda _: "is not a list").items():
        faults.setdefault(int(rows[at]), f"column {step.column!r}: {cause}")
    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    if not len(elements := lists.flatten()):
        return
    owners = np.repeat(np.arange(len(lists)), lengths)
    repeated = _Elements(piece.places, rest).take(owners)
    repeated.places.append(np.arange(len(owners)))
    if not as_json:
        repeated.columns.update({name: _field(elements, path) for name, path in step.paths.items()})
        yield repeated
        return
    for members, values in json_fields(elements, list(step.paths.values())):
        alike = repeated.take(members)
        alike.columns.update(zip(step.paths, values, strict=True))
        yield alike


def _field(elements: pa.Array, path: KeyPath) -> pa.Array:
    for key in path:
        if not pa.types.is_struct(elements.type) or elements.type.get_field_index(key) < 0:
            return pa.nulls(len(elements))
        elements = pc.struct_field(elements, [elements.type.get_field_index(key)])
    return elements


def _positions(
    of_rows: NDArray[np.int64], pieces: Sequence[_Elements]
) -> tuple[list[NDArray[np.int64]], int]:
    """Each element's own position where that fits, or else its row's; and the bits it took."""
    places = [np.concatenate(level) for level in zip(*(p.places for p in pieces), strict=True)]
    order = np.arange(len(places[0])) if len(pieces) == 1 else np.lexsort(places[::-1])
    rows, within = places[0][order], np.empty(len(order), np.int64)
    counts = np.bincount(rows)
    within[order] = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
    positions, bits = of_rows[places[0]], 0
    lines = positions & ((1 << POSITION_BITS) - 1)
    if not (within.max() >> ELEMENT_BITS or lines.max() >> (POSITION_BITS - ELEMENT_BITS)):
        positions, bits = positions - lines + (lines << ELEMENT_BITS) + within, ELEMENT_BITS
    return np.split(positions, np.cumsum([len(piece.places[0]) for piece in pieces])[:-1]), bits


def _leaves(kind: pa.DataType) -> Iterable[tuple[KeyPath, pa.DataType]]:
    inner = kind.value_type
    return walk_leaf_fields(inner, ()) if pa.types.is_struct(inner) else [((), inner)]


def _search(column: str, sample: Iterable[pa.Array], wanted: Sequence[str]) -> list[KeyPath]:
    """The fields of the first lists, and those asked for that come later."""
    found: dict[KeyPath, None] = {}

    def absent() -> list[str]:
        names = [".".join((column, *path)) for path in found if path]
        inner = (name for name in wanted if not has_column(name, [column]))
        return [name for name in inner if not any(lies_in(name, own) for own in names)]

    def learn(texts: pa.Array) -> None:
        found.update({path: None for text in texts.to_pylist() for path in json_paths(text)})

    rows = 0
    for lists in map(to_plain_array, sample):
        if isinstance(lists.type, _LIST_TYPES) and not pa.types.is_null(lists.type.value_type):
            found.update({path: None for path, _ in _leaves(lists.type)})
        elif is_text(lists.type):
            learn(lists.drop_null()[: max(_SAMPLE_ROWS - rows, 0) if found else _SAMPLE_ROWS])
            for name in absent():
                key = name.strip().rpartition(".")[2]
                learn(lists.filter(pc.match_substring(lists, f'{key}"', ignore_case=True))[:20])
        rows += len(lists)
        if (found and not absent()) or rows >= INFERENCE_ROWS:
            break
    # A null in place of an object is no field of its own.
    parents = {path[:depth] for path in found for depth in range(1, len(path))}
    named = [name.partition(f"{column}.")[2] for name in wanted]
    return [path for path in found if path not in parents or has_column(".".join(path), named)]
