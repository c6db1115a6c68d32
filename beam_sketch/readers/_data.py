"""From whatever a function is given as `data` to an `Input`, without importing its library."""

import contextlib
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError, SketchError, suppress_warnings
from beam_sketch.core._keys import ArrowStream
from beam_sketch.core._source import find_column
from beam_sketch.readers._files import FileSource, Layout
from beam_sketch.readers._in_memory import (
    BatchInput,
    RowInput,
    batches_of,
    of_columns,
    of_pandas,
    of_polars,
    of_rows,
)
from beam_sketch.readers._input import Input
from beam_sketch.readers._options import Paths, ReadOptions, to_name_list, to_path_list
from beam_sketch.readers._paths import find_files, partition_of
from beam_sketch.readers.formats._columnar import gathered
from beam_sketch.readers.shaping._inputs import ShapedFiles, ShapedInput, open_files
from beam_sketch.readers.shaping._shaping import validate_reader_arguments


class Frame(Protocol):
    """A pandas or Polars frame, eager or lazy, or a DuckDB relation."""

    @property
    def columns(self) -> Any: ...


class Dataset(Protocol):
    def to_batches(self) -> Any: ...


Data: TypeAlias = Paths | Frame | ArrowStream | Dataset | Iterable[object]

_NOTHING = object()


def is_path(data: Any) -> bool:
    paths = data if isinstance(data, list | tuple) and data else [data]
    return isinstance(paths[0], str | os.PathLike)


def open_input(data: Any, *, columns: Sequence[str] | None = None, **options: Any) -> Input:
    """The options are those of `validate_shaping`, and for files those of `build_read_options`.

    Args:
      columns: The columns to read. The default is those that the question needs.
    """
    checked, shaping = validate_reader_arguments(options)
    columns = to_name_list("columns", columns)
    if is_path(data):
        return open_files(to_path_list(data), columns, checked, shaping)
    for name in (name for name in options if getattr(checked, name, None) not in (None, ())):
        raise ParameterError(f"{name} applies to files, and data is a {type(data).__name__}")
    if shaping is None:
        return _opened(data, columns, checked)
    stored = _opened(data, shaping.find_input_columns(columns), checked)
    if isinstance(stored, RowInput):
        stored = of_rows(
            data if isinstance(data, Sequence) else stored.rows, shaping.find_input_columns(columns)
        )
    if isinstance(stored, FileSource):
        return ShapedFiles(stored, shaping, columns)
    return ShapedInput(stored, shaping, columns)


def peek_column_names(data: Any, *, columns: Any = None, **options: Any) -> list[str]:
    """The names that the data starts with, as far as they can be seen without using it up."""
    if isinstance(data, list | tuple) and data and not is_path(data):
        data = data[0]
    if isinstance(data, Mapping):
        return list(map(str, data))
    if not is_path(data):
        if hasattr(type(data), "collect_schema"):
            return list(data.collect_schema())
        schema = getattr(data, "schema", None)
        names = schema.names if isinstance(schema, pa.Schema) else getattr(data, "columns", ())
        return list(map(str, names))
    # What is wrong with the files is said when they are opened for the job.
    with contextlib.suppress(SketchError), suppress_warnings():
        checked, _ = validate_reader_arguments(options)
        for rank, file in enumerate(find_files(to_path_list(data))):
            if layout := Layout.from_file(file, rank, None, checked):
                return [*layout.columns, *partition_of(file.name)]
    return []


def _opened(
    data: Any, columns: Sequence[str] | None, checked: ReadOptions
) -> BatchInput | FileSource | RowInput:
    if (table := _as_table(data, columns)) is not None:
        return table
    if isinstance(data, bytes) or not isinstance(data, Iterable) or hasattr(data, "read"):
        raise ParameterError(
            "data must be a path, a pandas or Polars frame, Arrow data, a DuckDB relation or an "
            f"iterable of dicts; not a {type(data).__name__}"
        )
    rest = iter(data)
    first = next(rest, _NOTHING)
    if first is _NOTHING:
        return RowInput(())
    elements = itertools.chain([first], rest)
    if is_path([first]):
        return FileSource(to_path_list(list(elements)), columns, checked)
    if isinstance(first, Mapping) or (head := _as_table(first, columns)) is None:
        return RowInput(elements)
    return _of_tables(head, rest, columns)


def _as_table(data: Any, columns: Sequence[str] | None) -> BatchInput | None:
    library = {kind.__module__.partition(".")[0].lstrip("_") for kind in type(data).__mro__}
    if library & {"pandas", "polars"} and hasattr(data, "to_frame"):
        data = data.to_frame()
    if "pandas" in library and hasattr(data, "iloc"):
        return of_pandas(data, columns)
    if "polars" in library and hasattr(data, "lazy"):
        return of_polars(data, columns)
    if "duckdb" in library and hasattr(data, "select"):
        return _of_duckdb(data, columns)
    if "pyarrow" in library and hasattr(data, "scanner"):
        return _of_dataset(data, columns)
    if "pyarrow" in library and hasattr(data, "to_reader") and not isinstance(data, pa.Table):
        data = data.to_reader()
    if isinstance(data, Mapping) and data and all(map(_is_column, data.values())):
        data = of_columns(data)
    if isinstance(data, pa.Table | pa.RecordBatch):
        table = pa.table(data)
        return BatchInput(
            table.schema, lambda names: batches_of(table.select(names)), columns, rereadable=True
        )
    if not hasattr(data, "__arrow_c_stream__"):
        return None
    try:
        reader = pa.RecordBatchReader.from_stream(data)
    except pa.ArrowInvalid:
        raise ParameterError("data must be a table, and this is one column") from None
    return BatchInput(
        reader.schema,
        lambda names: gathered((batch.select(names) for batch in reader), trusted=True),
        columns,
        rereadable=False,
    )


def _is_column(values: Any) -> bool:
    return hasattr(values, "__len__") and not isinstance(values, str | bytes | Mapping)


def _of_duckdb(relation: Any, columns: Sequence[str] | None) -> BatchInput:
    """A query need not give the same rows twice, so it runs once."""

    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        quoted = ", ".join('"{}"'.format(name.replace('"', '""')) for name in names)
        return gathered(pa.RecordBatchReader.from_stream(relation.select(quoted)), trusted=True)

    stored = pa.RecordBatchReader.from_stream(relation.limit(0)).schema
    return BatchInput(stored, read, columns, rereadable=False)


def _of_dataset(dataset: Any, columns: Sequence[str] | None) -> BatchInput:
    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        batches = dataset.to_batches(columns=names, batch_readahead=2, fragment_readahead=1)
        return gathered(batches, trusted=True)

    return BatchInput(dataset.schema, read, columns, rereadable=True)


def _of_tables(first: BatchInput, rest: Iterator[Any], columns: Sequence[str] | None) -> BatchInput:
    """Frames or batches one after another, such as the chunks of `pandas.read_csv`."""

    def read(names: list[str]) -> Iterator[pa.RecordBatch]:
        for piece in itertools.chain([first], (_as_table(table, names) for table in rest)):
            if piece is None:
                raise InputError("some of the data's elements are tables and some are not")
            batches: Iterator[Any] = (batch for part in piece.iter_parts() for batch in part())
            for batch in batches:
                yield pa.record_batch(
                    [batch[find_column(n, piece.schema.names)] for n in names], names
                )

    return BatchInput(first.schema, read, columns, rereadable=False, fixed_types=False)
