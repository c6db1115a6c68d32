"""Inputs for data that a caller hands over: frames, Arrow data, DuckDB relations and Python rows.

Every kind of table becomes a `BatchInput`. A library is recognized by the module of the object's
class, so that none is imported unless the caller already uses it.

`Input`, in `_input.py`, is what the local engine reads. It comes in *parts*, each a function that
returns some batches. `Source`, in `core/_source.py`, is data that can be looked at beforehand.
`columns` are the names to read, or None for all. A row's *position* is its number, from 1. A *leaf*
is a column, or a field within one, that is not a struct.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._keys import to_nullable_arrow
from beam_sketch.core._source import FILE_KEY, POSITION, UNIT_KEY, find_column
from beam_sketch.readers._input import BATCH_ROWS, InputBatch, Part, PythonRows
from beam_sketch.readers.formats._columnar import (
    extract_leaf,
    join_small_batches,
    walk_leaf_fields,
)
from beam_sketch.readers.formats._json_values import to_typed_value, walk_leaves

# A part ends once it has this many rows or bytes. Both are tuning choices.
_PART_ROWS = 4 * BATCH_ROWS
_PART_BYTES = 32 << 20
# Python's own rows are taken this many at a time.
_PYTHON_ROWS = 16_384

# A function that reads these top-level columns of a table.
ReadColumns = Callable[[list[str]], Iterable[pa.RecordBatch]]


class BatchInput:
    """A table as a `Source` and an `Input`.

    As in a Parquet file, struct fields have dotted names and rows are numbered from 1.
    """

    decimal = "."

    def __init__(
        self,
        table_schema: pa.Schema,
        read: ReadColumns,
        columns: Sequence[str] | None,
        *,
        rereadable: bool,
        fixed_types: bool = True,
    ) -> None:
        """`read` reads the table. Unless it is `rereadable`, it is called only once.

        `fixed_types` says whether every batch has the types of `table_schema`.
        """
        leaves = [
            (".".join(path), path, kind)
            for path, kind in walk_leaf_fields(table_schema, parent_path=())
        ]
        names = [name for name, _, _ in leaves if name != POSITION]
        selected = names if columns is None else [find_column(name, names) for name in columns]
        for name in selected:
            if names.count(name) > 1:
                raise InputError(f"the data has two columns named {name!r}")
        self.schema = pa.schema([(name, kind) for name, _, kind in leaves if name in selected])
        self.rereadable = rereadable
        self.fixed_types = fixed_types
        self._paths = {name: path for name, path, _ in leaves if name in selected}
        self._read = read
        # For data that can be read only once: the batches that `scan` has taken, and the others.
        self._scanned: list[pa.RecordBatch] = []
        self._unscanned = self._read_batches()

    @property
    def source(self) -> "BatchInput":
        return self

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Yield batches for a look ahead. If they cannot be read again, keep them for the job.

        They have all the selected columns, whatever `columns` says.
        """
        if self.rereadable:
            yield from self._read_batches()
            return
        yield from self._scanned.copy()
        for batch in self._unscanned:
            self._scanned.append(batch)
            yield batch

    def iter_parts(self) -> Iterator[Part]:
        """Yield parts whose batches are already read.

        A part must be a function that returns batches, and the method `copy` of their list is one.
        """
        batches = self._read_batches() if self.rereadable else self._drain_batches()
        part: list[InputBatch] = []
        row_count = 0
        byte_count = 0
        for batch in batches:
            part.append(batch)
            row_count += len(batch)
            byte_count += batch.nbytes
            if row_count >= _PART_ROWS or byte_count >= _PART_BYTES:
                yield part.copy
                part = []
                row_count = 0
                byte_count = 0
        if part:
            yield part.copy

    def _drain_batches(self) -> Iterator[pa.RecordBatch]:
        """Yield all batches of data that can be read only once, and let go of each."""
        while self._scanned:
            yield self._scanned.pop(0)
        yield from self._unscanned

    def _read_batches(self) -> Iterator[pa.RecordBatch]:
        """Read the table from its start, as batches of the selected columns and the positions."""
        top_names = list(dict.fromkeys(path[0] for path in self._paths.values()))
        first_row = 1
        for table_batch in self._read(top_names):
            for start in range(0, len(table_batch), BATCH_ROWS):
                batch = table_batch.slice(start, BATCH_ROWS)
                arrays = [extract_leaf(batch, path) for path in self._paths.values()]
                yield pa.RecordBatch.from_arrays(
                    [*arrays, pa.array(np.arange(first_row, first_row + len(batch)))],
                    names=[*self._paths, POSITION],
                    metadata={FILE_KEY: "the data", UNIT_KEY: "row"},
                )
                first_row += len(batch)


class RowInput:
    """Dicts or named tuples as an `Input`. They may come from a generator."""

    source = None
    rereadable = False

    def __init__(self, rows: Iterable[Any]) -> None:
        self.rows = iter(rows)

    def iter_parts(self) -> Iterator[Part]:
        first_row = 1
        while rows := list(itertools.islice(self.rows, _PYTHON_ROWS)):
            batches = [PythonRows(rows, np.arange(first_row, first_row + len(rows)))]
            yield batches.copy
            first_row += len(rows)


# Tables


def open_table(data: Any, columns: Sequence[str] | None) -> BatchInput | None:
    """Open a table of any library, or a dict of columns. Return None for anything else."""
    # The top packages of the class and its bases. DuckDB's classes may be in `_duckdb`.
    libraries = {base.__module__.partition(".")[0].lstrip("_") for base in type(data).__mro__}
    if libraries & {"pandas", "polars"} and hasattr(data, "to_frame"):  # A series.
        data = data.to_frame()
    if "pandas" in libraries and hasattr(data, "iloc"):
        return _open_pandas(data, columns)
    if "polars" in libraries and hasattr(data, "lazy"):
        return _open_polars(data, columns)
    if "duckdb" in libraries and hasattr(data, "select"):
        return _open_duckdb(data, columns)
    if "pyarrow" in libraries and hasattr(data, "scanner"):
        return _open_dataset(data, columns)
    if "pyarrow" in libraries and hasattr(data, "to_reader") and not isinstance(data, pa.Table):
        data = data.to_reader()  # A dataset's scanner.
    if isinstance(data, Mapping) and data and all(map(_is_column, data.values())):
        data = _convert_columns(data)
    if isinstance(data, pa.Table | pa.RecordBatch):
        return _open_arrow_table(pa.table(data), columns)
    if hasattr(data, "__arrow_c_stream__"):
        return _open_arrow_stream(data, columns)
    return None


def open_tables(
    first: BatchInput, rest: Iterator[Any], columns: Sequence[str] | None
) -> BatchInput:
    """Open tables that follow one another, such as the chunks of `pandas.read_csv`, as one."""

    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        for table in itertools.chain([first], (open_table(data, names) for data in rest)):
            if table is None:
                raise InputError("some of the data's elements are tables and some are not")
            batches: Iterator[Any] = (batch for part in table.iter_parts() for batch in part())
            for batch in batches:
                arrays = [batch[find_column(name, table.schema.names)] for name in names]
                yield pa.record_batch(arrays, names)

    return BatchInput(first.schema, read, columns, rereadable=False, fixed_types=False)


def _split_table(table: pa.Table) -> Iterator[pa.RecordBatch]:
    """Cut a table into batches, with tiny ones joined. The caller's data is not validated."""
    return join_small_batches(table.to_batches(BATCH_ROWS), trusted=True)


def _open_arrow_table(table: pa.Table, columns: Sequence[str] | None) -> BatchInput:
    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        return _split_table(table.select(names))

    return BatchInput(table.schema, read, columns, rereadable=True)


def _open_arrow_stream(stream: Any, columns: Sequence[str] | None) -> BatchInput:
    try:
        reader = pa.RecordBatchReader.from_stream(stream)
    except pa.ArrowInvalid:
        raise ParameterError("data must be a table, and this is one column") from None

    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        return join_small_batches((batch.select(names) for batch in reader), trusted=True)

    return BatchInput(reader.schema, read, columns, rereadable=False)


def _open_dataset(dataset: Any, columns: Sequence[str] | None) -> BatchInput:
    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        batches = dataset.to_batches(columns=names, batch_readahead=2, fragment_readahead=1)
        return join_small_batches(batches, trusted=True)

    return BatchInput(dataset.schema, read, columns, rereadable=True)


def _open_duckdb(relation: Any, columns: Sequence[str] | None) -> BatchInput:
    """Open a DuckDB relation. It runs only once, as a query need not give the same rows twice."""

    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        select_list = ", ".join('"{}"'.format(name.replace('"', '""')) for name in names)
        reader = pa.RecordBatchReader.from_stream(relation.select(select_list))
        return join_small_batches(reader, trusted=True)

    schema = pa.RecordBatchReader.from_stream(relation.limit(0)).schema
    return BatchInput(schema, read, columns, rereadable=False)


# pandas' names for the columns of objects that Arrow converts without changing any value.
_OBJECT_TYPES = {"string": pa.large_string(), "bytes": pa.large_binary(), "boolean": pa.bool_()}


def _open_pandas(frame: Any, columns: Sequence[str] | None) -> BatchInput:
    """Open a pandas frame. An index that has a name is a column too."""
    from pandas.api.types import infer_dtype

    named_series = [
        (str(level), frame.index.get_level_values(level).to_series())
        for level in frame.index.names
        if level is not None and level not in frame.columns
    ]
    named_series += [(str(name), series) for name, series in frame.items()]
    fields = []
    # The type of each column of objects, or None if each batch's values must show it.
    object_types: dict[str, pa.DataType | None] = {}
    for name, series in named_series:
        # To infer the type of objects takes a pass over them, so unread columns get no type.
        if not _is_requested(name, columns):
            kind = None
        elif series.dtype == object:
            kind = object_types[name] = _OBJECT_TYPES.get(infer_dtype(series))
        else:
            kind = _convert_column(name, series.iloc[:1]).type
        fields.append((name, pa.null() if kind is None else kind))

    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        series_by_name = dict(named_series)
        for start in range(0, len(frame), BATCH_ROWS):
            rows = slice(start, start + BATCH_ROWS)
            arrays = [
                _convert_column(name, series_by_name[name].iloc[rows], object_types.get(name))
                for name in names
            ]
            yield from _split_table(pa.table(arrays, names))

    return BatchInput(pa.schema(fields), read, columns, rereadable=True)


def _is_requested(name: str, columns: Sequence[str] | None) -> bool:
    """Return whether `columns` asks for a top-level column, or for a field within it."""
    if columns is None:
        return True
    prefix = name.strip().casefold() + "."
    return any(f"{column.strip().casefold()}.".startswith(prefix) for column in columns)


def _open_polars(frame: Any, columns: Sequence[str] | None) -> BatchInput:
    """Open a Polars frame. A lazy one runs only once."""
    import polars as pl

    is_lazy = isinstance(frame, pl.LazyFrame)
    types = frame.collect_schema()
    # Of Python objects, Arrow would get only the addresses.
    object_names = [name for name, kind in types.items() if kind == pl.Object]
    # Arrow has no integers of 128 bits, so these are converted by way of Python's.
    wide_names = [name for name, kind in types.items() if "Int128" in str(kind)]

    def to_arrow(piece: Any) -> pa.Table:
        names = [name for name in wide_names if name in piece.columns]
        # Nulls hold the places of the wide columns until those are converted.
        table = piece.with_columns(pl.lit(None).alias(name) for name in names).to_arrow()
        for name in names:
            column = _convert_column(name, piece[name].to_list())
            table = table.set_column(piece.columns.index(name), name, column)
        return table

    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        for name in names:
            if name in object_names:
                raise InputError(f"column {name!r} holds Python objects; cast it to a Polars type")
        # Columns are selected by index, as Polars takes names such as * or ^a$ for patterns.
        selected = frame.select(pl.nth([types.names().index(name) for name in names]))
        pieces = selected.collect_batches() if is_lazy else selected.iter_slices(BATCH_ROWS)
        batches = (batch for piece in pieces for batch in to_arrow(piece).to_batches())
        if set(wide_names) & set(names):  # Their batches may differ in type, so cannot be joined.
            return batches
        return join_small_batches(batches, trusted=True)

    untyped_names = {*object_names, *wide_names}
    arrow_types = {name: pl.Null if name in untyped_names else types[name] for name in types}
    schema = pl.DataFrame(schema=pl.Schema(arrow_types)).to_arrow().schema
    return BatchInput(schema, read, columns, rereadable=not is_lazy)


# Python's own rows and columns


class _ConvertedRows(BatchInput):
    """Python rows that were converted to batches, for `where`, `derive` or `unnest`."""

    # `plan/_job.py` reads this, and then holds no key column to the type in the schema. So Python's
    # own values keep their types as keys, as they do without shaping.
    keeps_types = True


def open_rows_as_batches(rows: Iterable[Any], columns: Sequence[str] | None) -> BatchInput:
    """Open dicts or named tuples as a table.

    As in JSON Lines, nested fields have dotted names, and a field that a row lacks is missing.
    If the rows can be read only once, the first `_PYTHON_ROWS` of them must show each field.
    """
    is_sequence = isinstance(rows, Sequence)
    rest = iter(rows)
    head = rows if is_sequence else list(itertools.islice(rest, _PYTHON_ROWS))
    field_names = list(dict.fromkeys(name for row in head for name in _flatten_row(row)))
    # A name that is a nested object in some rows is no column, even if others have a value there.
    parents = {
        name[:index]
        for name in field_names
        for index, character in enumerate(name)
        if character == "."
    }
    field_names = [name for name in field_names if name not in parents]

    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        all_rows = iter(head) if is_sequence else itertools.chain(head, rest)
        while flat_rows := list(map(_flatten_row, itertools.islice(all_rows, _PYTHON_ROWS))):
            arrays = [_convert_column(name, [row.get(name) for row in flat_rows]) for name in names]
            yield pa.record_batch(arrays, names)

    schema = pa.schema([(name, pa.null()) for name in field_names or columns or ()])
    return _ConvertedRows(schema, read, columns, rereadable=is_sequence, fixed_types=False)


def _flatten_row(row: Any) -> Mapping[str, Any]:
    """Return a row as a dict from dotted names to values that are not dicts."""
    if not isinstance(row, Mapping):
        if not hasattr(row, "_asdict"):
            raise InputError(
                f"where, derive and unnest need dicts or named tuples, not a {type(row).__name__}"
            )
        row = row._asdict()
    is_flat = set(map(type, row)) <= {str} and dict not in map(type, row.values())
    if is_flat:
        return row if type(row) is dict else dict(row)
    return {".".join(map(str, path)): value for path, value in walk_leaves(dict(row))}


def _is_column(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str | bytes | Mapping)


def _convert_columns(columns: Mapping[Any, Any]) -> pa.Table:
    lengths = set(map(len, columns.values()))
    if len(lengths) > 1:
        raise InputError(f"columns must be equally long, not {sorted(lengths)}")
    return pa.table(
        {str(name): _convert_column(str(name), values) for name, values in columns.items()}
    )


def _convert_column(name: str, column: Any, kind: pa.DataType | None = None) -> pa.Array:
    """Convert a list, NumPy array or pandas series to Arrow, without changing any value.

    With a `kind` of None, the type is inferred. NaN in a series or a typed array becomes null.
    """
    try:
        if isinstance(column, pa.Array | pa.ChunkedArray):
            return column
        dtype = getattr(column, "dtype", None)
        if hasattr(dtype, "fill_value"):  # A sparse series.
            return _convert_column(name, column.sparse.to_dense())
        value_dtype = getattr(getattr(dtype, "categories", column), "dtype", None)
        # Arrow would hold periods and intervals as numbers, but their users know them as text.
        if type(value_dtype).__name__ in ("PeriodDtype", "IntervalDtype"):
            texts = column.astype(str).where(column.notna(), None)
            return pa.array(texts, pa.large_string(), from_pandas=True)
        if kind is not None or (dtype is not None and dtype != object):  # noqa: E721
            return pa.array(column, kind, from_pandas=True)
        if hasattr(column, "isna"):
            column = column.where(~column.isna(), None)
        return to_nullable_arrow(_simplify_objects(list(column)))
    except (pa.ArrowException, OverflowError, UnicodeError, TypeError) as error:
        raise InputError(f"column {name!r} cannot be read: {error}") from None


def _simplify_objects(values: list[Any]) -> list[Any]:
    """Replace periods and intervals with their text, and lists of dicts with their JSON text."""
    types = set(map(type, values))
    text_types = {kind for kind in types if kind.__name__ in ("Period", "Interval")}
    if text_types:
        values = [str(value) if type(value) in text_types else value for value in values]
    if list in types and any(type(value) is list and dict in map(type, value) for value in values):
        # `to_typed_value` gives a value and its type, and leaves a list of like scalars as it is.
        values = [
            to_typed_value(value)[0] if type(value) is list and value else value for value in values
        ]
    return values
