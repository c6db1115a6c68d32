"""Open whatever a function is given as `data` as an `Input`: paths, a table, or rows.

An `Input`, from `_input.py`, is data that the local engine can read. *Shaping* is the options
`where`, `derive` and `unnest`. If any is given, an `Input` that applies them wraps the plain one.
"""

import contextlib
import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import pyarrow as pa

from beam_sketch.core._errors import ParameterError, SketchError, suppress_warnings
from beam_sketch.core._keys import ArrowStream
from beam_sketch.readers._files import FileSource, Layout
from beam_sketch.readers._in_memory import (
    BatchInput,
    RowInput,
    open_rows_as_batches,
    open_table,
    open_tables,
)
from beam_sketch.readers._input import Input
from beam_sketch.readers._options import Paths, ReadOptions, to_name_list, to_path_list
from beam_sketch.readers._paths import find_files, parse_partitions
from beam_sketch.readers.shaping._inputs import ShapedFiles, ShapedInput, open_files
from beam_sketch.readers.shaping._shaping import validate_reader_arguments


class Frame(Protocol):
    """A pandas or Polars frame, eager or lazy, or a DuckDB relation."""

    @property
    def columns(self) -> Any: ...


class Dataset(Protocol):
    """An Arrow dataset or scanner."""

    def to_batches(self) -> Any: ...


Data: TypeAlias = Paths | Frame | ArrowStream | Dataset | Iterable[object]

_NO_ELEMENT = object()  # Stands for the first element of an empty iterable, as None may be one.


def open_input(data: Any, *, columns: Sequence[str] | None = None, **options: Any) -> Input:
    """Open data. The options are those of `validate_shaping` and, for files, `build_read_options`.

    Args:
      columns: The columns to read. The default is those that the question needs.
    """
    read_options, shaping = validate_reader_arguments(options)
    columns = to_name_list("columns", columns)
    if _is_path(data):
        return open_files(to_path_list(data), columns, read_options, shaping)
    for name in options:
        if getattr(read_options, name, None) not in (None, ()):
            raise ParameterError(f"{name} applies to files, and data is a {type(data).__name__}")
    if shaping is None:
        return _open_unshaped(data, columns, read_options)
    input_columns = shaping.find_input_columns(columns)
    unshaped = _open_unshaped(data, input_columns, read_options)
    if isinstance(unshaped, RowInput):  # Shaping works on Arrow batches.
        # A sequence can be read twice, which the iterator over it cannot.
        rows = data if isinstance(data, Sequence) else unshaped.rows
        unshaped = open_rows_as_batches(rows, input_columns)
    if isinstance(unshaped, FileSource):
        return ShapedFiles(unshaped, shaping, columns)
    return ShapedInput(unshaped, shaping, columns)


def peek_column_names(data: Any, *, columns: Any = None, **options: Any) -> list[str]:
    """Return the names that the data starts with, as far as they show without using it up.

    It takes the arguments of `open_input`, and ignores `columns`.
    """
    if isinstance(data, list | tuple) and data and not _is_path(data):
        data = data[0]
    if isinstance(data, Mapping):
        return list(map(str, data))
    if not _is_path(data):
        if hasattr(type(data), "collect_schema"):  # Polars.
            return list(data.collect_schema())
        schema = getattr(data, "schema", None)
        names = schema.names if isinstance(schema, pa.Schema) else getattr(data, "columns", ())
        return list(map(str, names))
    # Any fault of the files is reported later, when they are opened for the job.
    with contextlib.suppress(SketchError), suppress_warnings():
        read_options, _ = validate_reader_arguments(options)
        for rank, file in enumerate(find_files(to_path_list(data))):
            # The first file that is not empty gives its columns, and its `key=value` folders.
            if layout := Layout.from_file(file, rank, columns=None, options=read_options):
                return [*layout.columns, *parse_partitions(file.name)]
    return []


def _is_path(data: Any) -> bool:
    """Return whether the data is a path, or a list that starts with one."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    return isinstance(first, str | os.PathLike)


def _open_unshaped(
    data: Any, columns: Sequence[str] | None, options: ReadOptions
) -> BatchInput | FileSource | RowInput:
    """Open a table, or an iterable whose first element shows if it has paths, tables or rows."""
    table = open_table(data, columns)
    if table is not None:
        return table
    if isinstance(data, bytes) or not isinstance(data, Iterable) or hasattr(data, "read"):
        raise ParameterError(
            "data must be a path, a pandas or Polars frame, Arrow data, a DuckDB relation or an "
            f"iterable of dicts; not a {type(data).__name__}"
        )
    rest = iter(data)
    first = next(rest, _NO_ELEMENT)
    if first is _NO_ELEMENT:
        return RowInput(())
    elements = itertools.chain([first], rest)
    if isinstance(first, str | os.PathLike):
        return FileSource(to_path_list(list(elements)), columns, options)
    first_table = None if isinstance(first, Mapping) else open_table(first, columns)
    if first_table is None:
        return RowInput(elements)
    return open_tables(first_table, rest, columns)
