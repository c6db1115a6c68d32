"""Readers for Parquet and Arrow IPC, whose columns keep their types.

A struct column is read as its *leaves*: the fields that are not structs themselves, each under a
dotted name such as `user.id`. A leaf's *path* is the tuple of names that leads to it.

Each reader is a `FileReader` of `readers/_input.py`. A *split* is a stretch of a file that a worker
can read alone, and its `units_before` is the number of rows before it. In Parquet, a *column chunk*
is one column of one row group. `guard_read` turns the errors of a damaged or changed file into an
InputError. Where no column is asked for, the IPC readers read the first one, to count the rows.
"""

import contextlib
import importlib
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import to_numbers
from beam_sketch.core._errors import InputError
from beam_sketch.readers._input import BATCH_ROWS, NumberedColumns, Split
from beam_sketch.readers._paths import InputFile
from beam_sketch.readers._streams import guard_read, open_native, open_unpacked

# Row groups or batches are joined into splits of at least this many rows.
SPLIT_ROWS = 1_000_000
_BATCH_BYTES = 32 << 20
# A dictionary of up to this size costs little, even if every batch carries it.
_SMALL_DICTIONARY_BYTES = 256 << 10
# With a larger one, batches have this many rows, so that they share its cost.
_DICTIONARY_BATCH_ROWS = 1 << 20
# Spark's timestamps reach the year 9999, and as nanoseconds would wrap round after 2262.
_INT96_UNIT = "us"


class _ColumnarReader:
    """What the readers of this module share: the file's leaves, and the numbering of its rows."""

    unit = "row"

    def __init__(self, file: InputFile, file_schema: pa.Schema) -> None:
        self.file = file
        leaves = list(walk_leaf_fields(file_schema, parent_path=()))
        self._paths = {".".join(path): path for path, _ in leaves}
        if len(self._paths) < len(leaves):
            names = [".".join(path) for path, _ in leaves]
            duplicate = next(name for name in names if names.count(name) > 1)
            raise InputError(f"{file.name} has two columns named {duplicate!r}")
        self.schema = pa.schema([(".".join(path), kind) for path, kind in leaves])

    def _number_rows(
        self, batches: Iterable[pa.RecordBatch], columns: Sequence[str], rows_before: int
    ) -> Iterator[NumberedColumns]:
        """Take these leaves from each batch, and number the rows on from `rows_before`."""
        paths = [self._paths[name] for name in columns]
        for batch in batches:
            numbers = np.arange(rows_before + 1, rows_before + 1 + len(batch), dtype=np.int64)
            yield NumberedColumns([extract_leaf(batch, path) for path in paths], numbers)
            rows_before += len(batch)


class ParquetReader(_ColumnarReader):
    """Reads a Parquet file. A split is a range of row groups."""

    def __init__(self, file: InputFile) -> None:
        with guard_read(file), open_native(file) as source:
            parquet = _import_parquet().ParquetFile(source, coerce_int96_timestamp_unit=_INT96_UNIT)
            super().__init__(file, parquet.schema_arrow)

    def find_splits(self) -> Iterator[Split]:
        with guard_read(self.file), open_native(self.file) as source:
            metadata = _import_parquet().read_metadata(source)
        indices = range(metadata.num_row_groups)
        return _join_into_splits(metadata.row_group(index).num_rows for index in indices)

    def read(self, split: Split, columns: Sequence[str]) -> Iterator[NumberedColumns]:
        with guard_read(self.file), open_native(self.file) as source:
            metadata = _import_parquet().read_metadata(source)
            indices = range(metadata.num_row_groups)[split.start : split.stop]
            if not indices:
                return
            encoded_names, batch_rows = self._plan_batches(metadata.row_group(indices[0]), columns)
            largest_bytes = max(metadata.row_group(index).total_byte_size for index in indices)
            # Nothing is read ahead, and a large row group is read through a buffer, so that memory
            # does not grow with the size of the row groups.
            parquet = _import_parquet().ParquetFile(
                source,
                metadata=metadata,
                read_dictionary=encoded_names,
                buffer_size=1 << 20 if largest_bytes > _BATCH_BYTES else 0,
                pre_buffer=False,
                page_checksum_verification=True,
                coerce_int96_timestamp_unit=_INT96_UNIT,
            )
            batches = parquet.iter_batches(batch_rows, indices, list(columns), use_threads=False)
            for rows in self._number_rows(batches, columns, split.units_before):
                for column in rows.columns:
                    if pa.types.is_dictionary(column.type):
                        _validate_codes(column)
                yield rows

    def _plan_batches(self, row_group: Any, columns: Sequence[str]) -> tuple[list[str], int]:
        """Return the text columns to leave dictionary-encoded, and how many rows make a batch.

        `row_group` is the metadata of the split's first row group, which stands for all of them.
        """
        names = set(columns)
        encoded_names = []
        has_large_dictionary = False
        total_bytes = 1  # Of the columns to read. It starts at 1 as it is a divisor below.
        for chunk in map(row_group.column, range(row_group.num_columns)):
            name = chunk.path_in_schema
            if name in names or name.partition(".")[0] in names:
                total_bytes += chunk.total_uncompressed_size
            if name in names and _is_worth_encoding(chunk) and len(self._paths[name]) == 1:
                encoded_names.append(name)
                has_large_dictionary |= _measure_dictionary(chunk) > _SMALL_DICTIONARY_BYTES
        max_rows = BATCH_ROWS
        if has_large_dictionary and len(encoded_names) == len(names):
            max_rows = _DICTIONARY_BATCH_ROWS
        fitting_rows = _BATCH_BYTES * max(row_group.num_rows, 1) // total_bytes
        return encoded_names, max(1, min(max_rows, fitting_rows))


def _import_parquet() -> Any:
    """Import Arrow's Parquet late, as it brings every filesystem and a job on text needs none."""
    return importlib.import_module("pyarrow.parquet")


def _measure_dictionary(chunk: Any) -> int:
    """Return the bytes of the dictionary of a Parquet column chunk."""
    return int(chunk.data_page_offset - chunk.dictionary_page_offset)


def _is_worth_encoding(chunk: Any) -> bool:
    """Return whether a Parquet column chunk is text that is best read with its dictionary.

    Each batch carries the whole dictionary, so that pays only where it is small beside a batch.
    """
    if chunk.physical_type != "BYTE_ARRAY" or not chunk.has_dictionary_page:
        return False
    dictionary_bytes = _measure_dictionary(chunk)
    batch_rows = min(chunk.num_values, _DICTIONARY_BATCH_ROWS)
    # To allow 0.75 bytes of dictionary for each row of a batch is a tuning choice.
    is_small = dictionary_bytes <= max(_SMALL_DICTIONARY_BYTES, batch_rows * 0.75)
    # A writer falls back to plain values when its dictionary fills up. Codes take 3 bytes at most,
    # so more bytes than that, and than a margin of 4096, show such values.
    data_bytes = chunk.total_uncompressed_size - dictionary_bytes
    return bool(is_small and data_bytes <= 3 * chunk.num_values + 4096)


def _validate_codes(column: pa.DictionaryArray) -> None:
    """Raise if a code points outside its dictionary, since kernels trust the codes.

    Arrow's own check goes through the dictionary too, for every batch, so it runs only in doubt.
    """
    codes = column.indices
    # Read as unsigned, a negative code is too large as well, so one comparison finds both.
    is_simple = codes.type == pa.int32() and not codes.null_count
    if not is_simple or to_numbers(codes, np.uint32).max(initial=0) >= len(column.dictionary):
        column.validate(full=True)


class ArrowFileReader(_ColumnarReader):
    """Reads the IPC file format, also called Feather 2. A split is a range of batches."""

    def __init__(self, file: InputFile) -> None:
        with guard_read(file), open_native(file) as source:
            file_schema = pa.ipc.open_file(source).schema
        super().__init__(file, file_schema)
        self._top_names = file_schema.names

    def find_splits(self) -> Iterator[Split]:
        # The footer does not hold the batches' lengths, so one column of each batch is read.
        with self._open(self.schema.names[:1]) as reader:
            indices = range(reader.num_record_batches)
            yield from _join_into_splits(len(reader.get_batch(index)) for index in indices)

    def read(self, split: Split, columns: Sequence[str]) -> Iterator[NumberedColumns]:
        with self._open(columns or self.schema.names[:1]) as reader:
            indices = range(reader.num_record_batches)[split.start : split.stop]
            batches = join_small_batches(map(reader.get_batch, indices))
            yield from self._number_rows(batches, columns, split.units_before)

    @contextlib.contextmanager
    def _open(self, columns: Sequence[str]) -> Iterator[pa.ipc.RecordBatchFileReader]:
        """Open the file to read only the top-level columns that hold these leaves."""
        fields = sorted({self._top_names.index(self._paths[name][0]) for name in columns})
        options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        with guard_read(self.file), open_native(self.file) as source:
            yield pa.ipc.open_file(source, options=options)


class ArrowStreamReader(_ColumnarReader):
    """Reads the IPC stream format, which has no index and so is one split."""

    def __init__(self, file: InputFile) -> None:
        with open_unpacked(file) as unpacked:
            super().__init__(file, pa.ipc.open_stream(unpacked.stream).schema)

    def find_splits(self) -> Iterator[Split]:
        yield Split()

    def read(self, split: Split, columns: Sequence[str]) -> Iterator[NumberedColumns]:
        leaf_names = columns or self.schema.names[:1]
        top_names = list(dict.fromkeys(self._paths[name][0] for name in leaf_names))
        with open_unpacked(self.file) as unpacked:
            batches = (batch.select(top_names) for batch in pa.ipc.open_stream(unpacked.stream))
            yield from self._number_rows(join_small_batches(batches), columns, rows_before=0)


def _join_into_splits(row_counts: Iterable[int]) -> Iterator[Split]:
    """Join consecutive row groups or batches, until they are worth a worker's while."""
    split = Split()
    rows_before = 0
    for index, row_count in enumerate(row_counts):
        if rows_before - split.units_before >= SPLIT_ROWS:
            yield split._replace(stop=index)
            split = Split(start=index, units_before=rows_before)
        rows_before += row_count
    yield split


def join_small_batches(
    batches: Iterable[pa.RecordBatch], trusted: bool = False
) -> Iterator[pa.RecordBatch]:
    """Yield the batches, joined until they have a quarter of `BATCH_ROWS`, or `_BATCH_BYTES`.

    Unless they are `trusted`, their contents are validated, since kernels trust their offsets.
    """
    buffer: list[pa.RecordBatch] = []
    row_count = 0
    byte_count = 0
    for batch in batches:
        batch.validate(full=not trusted)
        buffer.append(batch)
        row_count += len(batch)
        byte_count += batch.nbytes
        if row_count >= BATCH_ROWS // 4 or byte_count >= _BATCH_BYTES:
            yield from pa.Table.from_batches(buffer).combine_chunks().to_batches()
            buffer = []
            row_count = 0
            byte_count = 0
    if buffer:
        yield from pa.Table.from_batches(buffer).combine_chunks().to_batches()


def walk_leaf_fields(
    fields: Iterable[pa.Field], parent_path: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], pa.DataType]]:
    """Yield the path and the type of each leaf among these fields.

    `parent_path` leads to the struct that has these fields, and is () for a table's own.
    """
    for field in fields:
        if _is_period_or_interval(field) and not parent_path:
            yield (field.name,), pa.large_string()
        elif pa.types.is_struct(field.type):
            yield from walk_leaf_fields(field.type, (*parent_path, field.name))
        else:
            yield (*parent_path, field.name), field.type


def extract_leaf(batch: pa.RecordBatch, path: Sequence[str]) -> pa.Array:
    """Return the column of a batch that a path from `walk_leaf_fields` leads to."""
    top_name, *inner_names = path
    field = batch.schema.field(top_name)
    column = batch.column(top_name)
    if _is_period_or_interval(field):
        return _format_periods_or_intervals(field, column)
    return pc.struct_field(column, inner_names) if inner_names else column


# Arrow holds pandas' periods and intervals as numbers. Their users know them as text, such as
# 2024-03 or (0, 5], so that is how they are read.

_PERIOD = "pandas.period"
_INTERVAL = "pandas.interval"


def _read_extension(field: pa.Field) -> tuple[str, bytes]:
    """Return the name of a field's extension type, or "", and the type's settings as JSON."""
    if isinstance(field.type, pa.ExtensionType):
        return field.type.extension_name, field.type.__arrow_ext_serialize__()
    # Until pandas has been imported and has registered its types, only the metadata shows them.
    metadata = field.metadata or {}
    name = metadata.get(b"ARROW:extension:name", b"").decode()
    return name, metadata.get(b"ARROW:extension:metadata", b"")


def _is_period_or_interval(field: pa.Field) -> bool:
    name, _ = _read_extension(field)
    return name in (_PERIOD, _INTERVAL)


def _format_periods_or_intervals(field: pa.Field, column: pa.Array) -> pa.Array:
    """Convert such a column to the text that pandas prints for it."""
    name, settings_json = _read_extension(field)
    try:
        import pandas as pd
    except ImportError:
        raise InputError(f"column {field.name!r} is a {name}; install pandas to read it") from None
    settings = json.loads(settings_json)
    storage = getattr(column, "storage", column)
    present = storage.drop_null()
    if name == _PERIOD:
        values = pd.PeriodIndex.from_ordinals(present.to_numpy(), freq=settings["freq"])
    else:
        ends = (end.to_pandas() for end in present.flatten())
        values = pd.IntervalIndex.from_arrays(*ends, closed=settings["closed"])
    # Put the nulls back: each other row takes the next of the texts.
    is_valid = storage.is_valid().to_numpy(zero_copy_only=False)
    indices = pa.array(is_valid.cumsum() - 1, mask=~is_valid)
    return pa.array(list(values.astype(str)), pa.large_string()).take(indices)
