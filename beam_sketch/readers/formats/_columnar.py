"""Parquet and Arrow IPC, whose columns keep their types. Struct fields have dotted names.

pandas' periods and intervals, which Arrow holds as numbers and their owners see as text.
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

_NAME, _SETTINGS = b"ARROW:extension:name", b"ARROW:extension:metadata"
_PERIOD, _INTERVAL = "pandas.period", "pandas.interval"


def is_shown_as_text(dtype: Any) -> bool:
    return type(dtype).__name__ in ("PeriodDtype", "IntervalDtype")


def is_of_pandas(field: pa.Field) -> bool:
    """Until pandas has been imported, only a field's metadata tells."""
    return _extension(field)[0] in (_PERIOD, _INTERVAL)


def as_shown(field: pa.Field, column: pa.Array) -> pa.Array:
    name, settings = _extension(field)
    try:
        import pandas as pd
    except ImportError:
        raise InputError(f"column {field.name!r} is a {name}; install pandas to read it") from None
    stored, given = getattr(column, "storage", column), json.loads(settings)
    present = stored.drop_null()
    if name == _PERIOD:
        values = pd.PeriodIndex.from_ordinals(present.to_numpy(), freq=given["freq"])
    else:
        ends = (end.to_pandas() for end in present.flatten())
        values = pd.IntervalIndex.from_arrays(*ends, closed=given["closed"])
    places = pa.array(
        stored.is_valid().to_numpy(zero_copy_only=False).cumsum() - 1,
        mask=stored.is_null().to_numpy(zero_copy_only=False),
    )
    return pa.array(list(values.astype(str)), pa.large_string()).take(places)


def _extension(field: pa.Field) -> tuple[str, bytes]:
    if isinstance(field.type, pa.ExtensionType):
        return field.type.extension_name, field.type.__arrow_ext_serialize__()
    metadata = field.metadata or {}
    return metadata.get(_NAME, b"").decode(), metadata.get(_SETTINGS, b"")


SPLIT_ROWS = 1_000_000
_BATCH_BYTES = 32 << 20
_DICTIONARY_BYTES = 256 << 10
_CODED_ROWS = 1 << 20
# Spark's timestamps reach the year 9999, and as nanoseconds would wrap round after 2262.
_INT96 = {"coerce_int96_timestamp_unit": "us"}


def _parquet() -> Any:
    """Imported late, as it brings every filesystem of Arrow and a job on text needs none."""
    return importlib.import_module("pyarrow.parquet")


class _ColumnarReader:
    unit = "row"

    def __init__(self, file: InputFile, stored: pa.Schema) -> None:
        self.file = file
        leaves = list(walk_leaf_fields(stored, ()))
        self._paths = {".".join(path): path for path, _ in leaves}
        if len(self._paths) < len(leaves):
            names = [".".join(path) for path, _ in leaves]
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(f"{file.name} has two columns named {twice!r}")
        self.schema = pa.schema([(".".join(path), kind) for path, kind in leaves])

    def _rows(
        self, batches: Iterable[pa.RecordBatch], columns: Sequence[str], before: int
    ) -> Iterator[NumberedColumns]:
        paths = [self._paths[name] for name in columns]
        for batch in batches:
            arrays = [leaf_of(batch, path) for path in paths]
            yield NumberedColumns(
                arrays, np.arange(before + 1, before + 1 + len(batch), dtype=np.int64)
            )
            before += len(batch)


class ParquetReader(_ColumnarReader):
    def __init__(self, file: InputFile) -> None:
        with guard_read(file), open_native(file) as source:
            super().__init__(file, _parquet().ParquetFile(source, **_INT96).schema_arrow)

    def find_splits(self) -> Iterator[Split]:
        with guard_read(self.file), open_native(self.file) as source:
            metadata = _parquet().read_metadata(source)
        groups = range(metadata.num_row_groups)
        return _runs(metadata.row_group(group).num_rows for group in groups)

    def read(self, split: Split, columns: Sequence[str]) -> Iterator[NumberedColumns]:
        with guard_read(self.file), open_native(self.file) as source:
            metadata = _parquet().read_metadata(source)
            groups = range(metadata.num_row_groups)[split.start : split.stop]
            if not groups:
                return
            coded, batch_rows = self._plan(metadata.row_group(groups[0]), columns)
            # Not read ahead, and buffered if large, so that memory does not follow the row group.
            large = (
                max(metadata.row_group(group).total_byte_size for group in groups) > _BATCH_BYTES
            )
            parquet = _parquet().ParquetFile(
                source,
                metadata=metadata,
                read_dictionary=coded,
                buffer_size=1 << 20 if large else 0,
                pre_buffer=False,
                page_checksum_verification=True,
                **_INT96,
            )
            batches = parquet.iter_batches(batch_rows, groups, list(columns), use_threads=False)
            for rows in self._rows(batches, columns, split.units_before):
                for column in rows.columns:
                    if pa.types.is_dictionary(column.type):
                        _check_codes(column)
                yield rows

    def _plan(self, group: Any, columns: Sequence[str]) -> tuple[list[str], int]:
        """The text columns to leave dictionary-coded, and how many rows make a batch.

        Each batch carries the whole dictionary, so that pays only where it is small beside a batch.
        """
        coded, size, large, wanted = [], 1, False, set(columns)
        for chunk in map(group.column, range(group.num_columns)):
            name = chunk.path_in_schema
            if name not in wanted and name.partition(".")[0] not in wanted:
                continue
            size += chunk.total_uncompressed_size
            if chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page and name in wanted:
                size_of_values = chunk.data_page_offset - chunk.dictionary_page_offset
                small = size_of_values <= max(
                    _DICTIONARY_BYTES, min(chunk.num_values, 2**20) * 0.75
                )
                # A writer falls back to plain values when its dictionary fills up.
                codes = chunk.total_uncompressed_size - size_of_values
                all_codes = codes <= 3 * chunk.num_values + 4096
                if small and all_codes and len(self._paths[name]) == 1:
                    coded.append(name)
                    large |= size_of_values > _DICTIONARY_BYTES
        most = _CODED_ROWS if large and len(coded) == len(wanted) else BATCH_ROWS
        return coded, max(1, min(most, _BATCH_BYTES * max(group.num_rows, 1) // size))


class ArrowFileReader(_ColumnarReader):
    """The IPC file format, also called Feather 2."""

    def __init__(self, file: InputFile) -> None:
        with guard_read(file), open_native(file) as source:
            stored = pa.ipc.open_file(source).schema
        super().__init__(file, stored)
        self._top_names = stored.names

    def find_splits(self) -> Iterator[Split]:
        # The footer does not hold the batches' lengths; one column of each tells them.
        with self._open(self.schema.names[:1]) as reader:
            batches = range(reader.num_record_batches)
            yield from _runs(len(reader.get_batch(index)) for index in batches)

    def read(self, split: Split, columns: Sequence[str]) -> Iterator[NumberedColumns]:
        with self._open(columns or self.schema.names[:1]) as reader:
            indices = range(reader.num_record_batches)[split.start : split.stop]
            batches = gathered(map(reader.get_batch, indices))
            yield from self._rows(batches, columns, split.units_before)

    @contextlib.contextmanager
    def _open(self, columns: Sequence[str]) -> Iterator[pa.ipc.RecordBatchFileReader]:
        fields = sorted({self._top_names.index(self._paths[name][0]) for name in columns})
        options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        with guard_read(self.file), open_native(self.file) as source:
            yield pa.ipc.open_file(source, options=options)


class ArrowStreamReader(_ColumnarReader):
    """The IPC stream format, which has no index and so is read in one piece."""

    def __init__(self, file: InputFile) -> None:
        with open_unpacked(file) as (stream, _, _):
            super().__init__(file, pa.ipc.open_stream(stream).schema)

    def find_splits(self) -> Iterator[Split]:
        yield Split()

    def read(self, split: Split, columns: Sequence[str]) -> Iterator[NumberedColumns]:
        tops = list({self._paths[name][0]: None for name in columns or self.schema.names[:1]})
        with open_unpacked(self.file) as (stream, _, _):
            batches = (batch.select(tops) for batch in pa.ipc.open_stream(stream))
            yield from self._rows(gathered(batches), columns, 0)


def walk_leaf_fields(
    fields: Iterable[pa.Field], above: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], pa.DataType]]:
    for field in fields:
        if is_of_pandas(field) and not above:
            yield (field.name,), pa.large_string()
        elif pa.types.is_struct(field.type):
            yield from walk_leaf_fields(field.type, (*above, field.name))
        else:
            yield (*above, field.name), field.type


def leaf_of(batch: pa.RecordBatch, path: Sequence[str]) -> pa.Array:
    top, *inner = path
    field, column = batch.schema.field(top), batch.column(top)
    if is_of_pandas(field):
        return as_shown(field, column)
    return pc.struct_field(column, inner) if inner else column


def _check_codes(column: pa.DictionaryArray) -> None:
    """Kernels trust them. Arrow's own check goes through the dictionary too, for every batch."""
    codes = column.indices
    plain = codes.type == pa.int32() and not codes.null_count
    if not plain or to_numbers(codes, np.uint32).max(initial=0) >= len(column.dictionary):
        column.validate(full=True)


def _runs(sizes: Iterable[int]) -> Iterator[Split]:
    """Consecutive row groups or batches, joined until they are worth a worker's while."""
    split, rows = Split(), 0
    for index, size in enumerate(sizes):
        if rows - split.units_before >= SPLIT_ROWS:
            yield split._replace(stop=index)
            split = Split(start=index, units_before=rows)
        rows += size
    yield split


def gathered(batches: Iterable[pa.RecordBatch], trusted: bool = False) -> Iterator[pa.RecordBatch]:
    """Batches, joined where they are tiny. Those of a file are checked: kernels trust offsets."""
    held: list[pa.RecordBatch] = []
    rows = size = 0
    for batch in batches:
        batch.validate(full=not trusted)
        held.append(batch)
        rows, size = rows + len(batch), size + batch.nbytes
        if rows >= BATCH_ROWS // 4 or size >= _BATCH_BYTES:
            yield from pa.Table.from_batches(held).combine_chunks().to_batches()
            held, rows, size = [], 0, 0
    if held:
        yield from pa.Table.from_batches(held).combine_chunks().to_batches()
