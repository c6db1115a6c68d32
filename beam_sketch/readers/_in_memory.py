"""Arrow batches and Python rows that a caller hands over, as an `Input`.

pandas and Polars frames, and Python's own rows and columns, as Arrow batches.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError
from beam_sketch.core._keys import to_nullable_arrow
from beam_sketch.core._source import FILE_KEY, POSITION, UNIT_KEY, find_column
from beam_sketch.readers._input import BATCH_ROWS, InputBatch, Part, PythonRows
from beam_sketch.readers.formats._columnar import (
    gathered,
    is_shown_as_text,
    leaf_of,
    walk_leaf_fields,
)
from beam_sketch.readers.formats._json_values import typed, walk_leaves

_PART_ROWS = 4 * BATCH_ROWS
_PART_BYTES = 32 << 20
_PYTHON_ROWS = 16_384

# Reads these top-level columns.
Reading = Callable[[list[str]], Iterable[pa.RecordBatch]]


class BatchInput:
    """As in a Parquet file, struct fields have dotted names and rows are numbered from 1."""

    decimal = "."

    def __init__(
        self,
        stored: pa.Schema,
        read: Reading,
        columns: Sequence[str] | None,
        *,
        rereadable: bool,
        fixed_types: bool = True,
    ) -> None:
        leaves = [(".".join(path), path, kind) for path, kind in walk_leaf_fields(stored, ())]
        names = [name for name, _, _ in leaves if name != POSITION]
        chosen = names if columns is None else [find_column(name, names) for name in columns]
        for name in (name for name in chosen if names.count(name) > 1):
            raise InputError(f"the data has two columns named {name!r}")
        self._paths = {name: path for name, path, _ in leaves if name in chosen}
        self.schema = pa.schema([(name, kind) for name, _, kind in leaves if name in chosen])
        self.rereadable, self.fixed_types = rereadable, fixed_types
        self._read = functools.partial(read, list({path[0]: 0 for path in self._paths.values()}))
        # Of data that can be read only once: what has been looked at, and the rest.
        self._seen: list[pa.RecordBatch] = []
        self._rest = self._batches()

    @property
    def source(self) -> "BatchInput":
        return self

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        if self.rereadable:
            yield from self._batches()
            return
        yield from self._seen.copy()
        for batch in self._rest:
            self._seen.append(batch)
            yield batch

    def iter_parts(self) -> Iterator[Part]:
        batches = self._batches() if self.rereadable else self._once()
        held: list[InputBatch] = []
        rows = size = 0
        for batch in batches:
            held.append(batch)
            rows, size = rows + len(batch), size + batch.nbytes
            if rows >= _PART_ROWS or size >= _PART_BYTES:
                yield held.copy
                held, rows, size = [], 0, 0
        if held:
            yield held.copy

    def _once(self) -> Iterator[pa.RecordBatch]:
        while self._seen:
            yield self._seen.pop(0)
        yield from self._rest

    def _batches(self) -> Iterator[pa.RecordBatch]:
        before = 0
        for stored in self._read():
            for start in range(0, len(stored), BATCH_ROWS):
                batch = stored.slice(start, BATCH_ROWS)
                arrays = [leaf_of(batch, path) for path in self._paths.values()]
                yield pa.RecordBatch.from_arrays(
                    [*arrays, pa.array(np.arange(before + 1, before + 1 + len(batch)))],
                    names=[*self._paths, POSITION],
                    metadata={FILE_KEY: "the data", UNIT_KEY: "row"},
                )
                before += len(batch)


class RowInput:
    """Dicts or named tuples, which may come from a generator."""

    source = None
    rereadable = False

    def __init__(self, rows: Iterable[Any]) -> None:
        self.rows = iter(rows)

    def iter_parts(self) -> Iterator[Part]:
        before = 0
        while rows := list(itertools.islice(self.rows, _PYTHON_ROWS)):
            yield [PythonRows(rows, np.arange(before + 1, before + 1 + len(rows)))].copy
            before += len(rows)


# What pandas calls a column of objects that Arrow converts without changing any.
_PURE_OBJECTS = {"string": pa.large_string(), "bytes": pa.large_binary(), "boolean": pa.bool_()}


class _RowBatches(BatchInput):
    # As keys, Python's own values keep their types, with or without an expression.
    keeps_types = True


def batches_of(table: pa.Table) -> Iterator[pa.RecordBatch]:
    return gathered(table.to_batches(BATCH_ROWS), trusted=True)


def of_columns(columns: Mapping[Any, Any]) -> pa.Table:
    if len(lengths := set(map(len, columns.values()))) > 1:
        raise InputError(f"columns must be equally long, not {sorted(lengths)}")
    return pa.table({str(name): _converted(str(name), own) for name, own in columns.items()})


def of_rows(rows: Iterable[Any], columns: Sequence[str] | None) -> BatchInput:
    """As in JSON Lines, nested fields have dotted names and one that a row lacks is missing.

    Of rows that can be read only once, the first thousands must show each field.
    """
    is_list, rest = isinstance(rows, Sequence), iter(rows)
    head = rows if is_list else list(itertools.islice(rest, _PYTHON_ROWS))
    names = list(dict.fromkeys(name for row in head for name in _flat(row)))
    parents = {name[:at] for name in names for at, letter in enumerate(name) if letter == "."}
    names = [name for name in names if name not in parents]

    def read(wanted: list[str]) -> Iterator[pa.RecordBatch]:
        given = iter(head) if is_list else itertools.chain(head, rest)
        while piece := list(map(_flat, itertools.islice(given, _PYTHON_ROWS))):
            arrays = [_converted(name, [row.get(name) for row in piece]) for name in wanted]
            yield pa.record_batch(arrays, wanted)

    known = pa.schema([(name, pa.null()) for name in names or columns or ()])
    return _RowBatches(known, read, columns, rereadable=is_list, fixed_types=False)


def _flat(row: Any) -> Mapping[str, Any]:
    if not isinstance(row, Mapping):
        if not hasattr(row, "_asdict"):
            raise InputError(
                f"where, derive and unnest need dicts or named tuples, not a {type(row).__name__}"
            )
        row = row._asdict()
    if set(map(type, row)) <= {str} and dict not in map(type, row.values()):
        return dict(row) if type(row) is not dict else row
    return {".".join(map(str, path)): value for path, value in walk_leaves(dict(row))}


def _converted(name: str, column: Any, kind: pa.DataType | None = None) -> pa.Array:
    try:
        if isinstance(column, pa.Array | pa.ChunkedArray):
            return column
        dtype = getattr(column, "dtype", None)
        if hasattr(dtype, "fill_value"):
            return _converted(name, column.sparse.to_dense())
        if is_shown_as_text(getattr(getattr(dtype, "categories", column), "dtype", None)):
            return pa.array(
                column.astype(str).where(column.notna(), None), pa.large_string(), from_pandas=True
            )
        if kind is not None or (dtype is not None and dtype != object):  # noqa: E721
            return pa.array(column, kind, from_pandas=True)
        if hasattr(column, "isna"):
            column = column.where(~column.isna(), None)
        return to_nullable_arrow(_plain(list(column)))
    except (pa.ArrowException, OverflowError, UnicodeError, TypeError) as error:
        raise InputError(f"column {name!r} cannot be read: {error}") from None


def _plain(values: list[Any]) -> list[Any]:
    """Periods and intervals as their text, and lists of dicts as in JSON Lines."""
    kinds = set(map(type, values))
    if shown := {kind for kind in kinds if kind.__name__ in ("Period", "Interval")}:
        values = [str(value) if type(value) in shown else value for value in values]
    if list in kinds and any(type(own) is list and dict in map(type, own) for own in values):
        values = [typed(own)[0] if type(own) is list and own else own for own in values]
    return values


def of_pandas(frame: Any, columns: Sequence[str] | None) -> BatchInput:
    """An index that has a name is a column too."""
    from pandas.api.types import infer_dtype

    levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
    series = [(str(name), frame.index.get_level_values(name).to_series()) for name in levels]
    series += [(str(name), column) for name, column in frame.items()]
    kinds: dict[str, pa.DataType | None] = {}
    fields = []
    # Telling the type of objects takes a pass over them, which only those that are read get.
    asked = [name.strip().casefold() for name in columns or ()]
    for name, column in series:
        folded, kind = name.strip().casefold(), None
        if columns is None or any(f"{one}.".startswith(f"{folded}.") for one in asked):
            if column.dtype == object:
                kind = _PURE_OBJECTS.get(infer_dtype(column))
            else:
                fields.append((name, _converted(name, column.iloc[:1]).type))
                kinds[name] = None
                continue
        kinds[name] = kind
        fields.append((name, pa.null() if kind is None else kind))

    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        named = dict(series)
        for start in range(0, len(frame), BATCH_ROWS):
            part = slice(start, start + BATCH_ROWS)
            arrays = [_converted(name, named[name].iloc[part], kinds[name]) for name in names]
            yield from batches_of(pa.table(arrays, names))

    return BatchInput(pa.schema(fields), read, columns, rereadable=True)


def of_polars(frame: Any, columns: Sequence[str] | None) -> BatchInput:
    import polars as pl

    is_lazy, types = isinstance(frame, pl.LazyFrame), frame.collect_schema()
    # Arrow would get the addresses of Python objects.
    objects = [name for name, kind in types.items() if kind == pl.Object]
    # It has no integers of 128 bits.
    wide = [name for name, kind in types.items() if "Int128" in str(kind)]
    plain = pl.Schema(
        {name: pl.Null if name in (*objects, *wide) else types[name] for name in types}
    )

    def in_arrow(piece: Any) -> pa.Table:
        table = piece.with_columns(
            pl.lit(None).alias(n) for n in wide if n in piece.columns
        ).to_arrow()
        for name in (name for name in wide if name in piece.columns):
            column = _converted(name, piece[name].to_list())
            table = table.set_column(piece.columns.index(name), name, column)
        return table

    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        for name in (name for name in names if name in objects):
            raise InputError(f"column {name!r} holds Python objects; cast it to a Polars type")
        chosen = frame.select(pl.nth([types.names().index(name) for name in names]))
        pieces = chosen.collect_batches() if is_lazy else chosen.iter_slices(BATCH_ROWS)
        batches = (batch for piece in pieces for batch in in_arrow(piece).to_batches())
        return batches if set(wide) & set(names) else gathered(batches, trusted=True)

    stored = pl.DataFrame(schema=plain).to_arrow().schema
    return BatchInput(stored, read, columns, rereadable=not is_lazy)
