"""Read a set of files as one table.

- A `FileSource` finds the files, and opens some of them to learn the table's columns.
- The `Layout` holds what it learnt. It travels to the workers, which open the other files and
  match each file's columns with the table's.
- A `Task` reads one split of one file as batches of the table.

A file's *rank* is its index among the files. A *partition* is a `key=value` folder on its path,
which gives all its rows that value in the column `key`.

A *split* is a stretch of a file that can be read alone, and a *part* is a function that reads one.
A row's *position* is its number in its file, with the rank in the high bits. A *folded* name is
without case and padding. The *sampled* files are those that `_union.py` opens before the job
starts. `columns` of None means all columns. `Source`, in `core/_source.py`, and `Input`, in
`_input.py`, say what the public members of a `FileSource` mean.
"""

import contextlib
import copy
import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import from_numbers, if_else, replace_views
from beam_sketch.core._errors import InputError, ParameterError, SketchError, suppress_warnings
from beam_sketch.core._source import (
    ABSENT_KEY,
    DECIMAL_KEY,
    FILE_KEY,
    POSITION,
    POSITION_BITS,
    UNIT_KEY,
    absent_column_error,
    find_column,
    has_column,
)
from beam_sketch.parsing._numbers import is_text
from beam_sketch.readers._file_order import find_doubt_in_listed, find_doubt_in_named
from beam_sketch.readers._input import (
    BATCH_ROWS,
    BadRow,
    FileReader,
    MalformedRow,
    NumberedColumns,
    Part,
    Split,
)
from beam_sketch.readers._options import ReadOptions
from beam_sketch.readers._paths import FileList, InputFile, list_files, parse_partitions
from beam_sketch.readers._union import (
    ColumnUnion,
    check_related,
    find_column_union,
    fold_name,
    match_columns,
)
from beam_sketch.readers.formats._detecting import DetectedFile, detect_file
from beam_sketch.readers.formats._text_reader import TextReader, build_late_column_error


class Task(NamedTuple):
    """All that a worker needs to read one split of a file."""

    name: str  # The file's.
    rank: int
    reader: FileReader
    split: Split
    output_names: tuple[str, ...]
    file_names: dict[str, str]  # For each output column that is read, its name in this file.
    constants: dict[str, pa.Scalar]  # The values of the other columns: partitions, and nulls.
    absent: tuple[str, ...]  # The columns that the file lacks and no question may read.
    missing_markers: tuple[str, ...]  # The texts to replace with null.
    decimal: str  # The file's decimal mark, or "" if the values must show it.

    def run(self) -> Iterator[pa.RecordBatch | BadRow]:
        """Read the split as batches that have the table's columns and the rows' positions."""
        for rows in self.reader.read(self.split, list(self.file_names.values())):
            if isinstance(rows, MalformedRow):
                yield BadRow(rows.text, f"{self.name}, line {rows.line}: {rows.cause}")
            else:
                batch = self._build_batch(rows)
                for start in range(0, len(batch), BATCH_ROWS):
                    yield batch.slice(start, BATCH_ROWS)

    def _build_batch(self, rows: NumberedColumns) -> pa.RecordBatch:
        columns = dict(zip(self.file_names, rows.columns, strict=True))
        for name, value in self.constants.items():
            columns[name] = pa.repeat(value, len(rows.numbers))
        arrays = [_nullify(columns[name], self.missing_markers) for name in self.output_names]
        positions = rows.numbers + (self.rank << POSITION_BITS) if self.rank else rows.numbers
        metadata = {FILE_KEY: self.name, UNIT_KEY: self.reader.unit, DECIMAL_KEY: self.decimal}
        if self.absent:
            metadata[ABSENT_KEY] = "\n".join(self.absent)
        return pa.RecordBatch.from_arrays(
            [*arrays, from_numbers(positions)],
            names=[*self.output_names, POSITION],
            metadata=metadata,
        )


class Layout(NamedTuple):
    """What the sampled files decided for the whole input, from which each file's task is made."""

    options: ReadOptions
    first: DetectedFile  # The first file that is not empty. It has the guesses that all share.
    first_rank: int
    first_name: str
    expected: tuple[str, ...]  # The names by which a header is recognized.
    columns: tuple[str, ...]
    types: dict[str, pa.DataType]
    # All columns were asked for, and a file may yet turn out to have one more.
    refuses_late_columns: bool
    # The columns were asked for by name, so the job reads each of them.
    has_named_columns: bool
    # The folded names of the columns that, where a sampled file has them, it has in every row.
    dense_columns: frozenset[str]
    # `FileSource` fills in these two.
    partition_keys: tuple[str, ...] = ()  # No column of a file may override these.
    skipped: frozenset[int] = frozenset()  # The ranks of the files that are not read.

    @classmethod
    def from_file(
        cls, file: InputFile, rank: int, columns: Sequence[str] | None, options: ReadOptions
    ) -> "Layout | None":
        """Return the layout of an input that is only this file, or None if the file is empty."""
        union = find_column_union([(rank, file)], columns, options)
        return None if union is None else cls.from_union(union, columns, options)

    @classmethod
    def from_union(
        cls, union: ColumnUnion, columns: Sequence[str] | None, options: ReadOptions
    ) -> "Layout":
        first = union.sampled[0]
        types = {field.name: field.type for field in union.schema}
        files = [sample.detected for sample in union.sampled]
        present = {fold_name(name) for file in files for name in file.own_names}
        sparse = {fold_name(name) for file in files for name in file.sparse_names}
        return cls(
            options=options,
            first=first.detected,
            first_rank=first.rank,
            first_name=first.file.name,
            expected=union.expected,
            columns=tuple(types),
            types=types,
            refuses_late_columns=columns is None and not union.is_complete,
            has_named_columns=columns is not None,
            dense_columns=frozenset(present - sparse),
        )

    def plan_task(self, rank: int, file: InputFile) -> Task | None:
        """Open a file and return the task for all of it, or None if it is empty or skipped."""
        if rank in self.skipped:
            return None
        if rank == self.first_rank:
            return self.build_task(rank, file, self.first)
        detected = detect_file(file, rank, self.options, self.expected, self.first)
        return None if detected is None else self.build_task(rank, file, detected)

    def build_task(self, rank: int, file: InputFile, detected: DetectedFile) -> Task:
        """Return the task for all of an opened file, and refuse a file that fits no such task."""
        if rank != self.first_rank:
            check_related(file, detected, self.first, self.first_name)
        file_names, constants = self._locate_columns(file, detected)
        absent = self._find_absent(file, detected)
        # A job that names no columns may never read the absent ones, so it is refused only later.
        if absent and self.has_named_columns:
            raise absent_column_error(file.name, absent[0])
        if self.refuses_late_columns:
            table_names = {POSITION, *map(fold_name, self.columns)}
            for name in detected.own_names:
                if fold_name(name) not in table_names:
                    raise build_late_column_error(file.name, name)
        reader = detected.reader
        if isinstance(reader, TextReader):
            required = tuple(
                file_name
                for name, file_name in file_names.items()
                if self.has_named_columns and not has_column(name, self.options.optional_columns)
            )
            reader = dataclasses.replace(
                reader, refuses_late_columns=self.refuses_late_columns, required=required
            )
        return Task(
            name=file.name,
            rank=rank,
            reader=reader,
            split=Split(),
            output_names=self.columns,
            file_names=file_names,
            constants=constants,
            absent=absent,
            missing_markers=self.options.missing + detected.missing_markers,
            decimal=self.options.decimal or detected.decimal or "",
        )

    def _locate_columns(
        self, file: InputFile, detected: DetectedFile
    ) -> tuple[dict[str, str], dict[str, pa.Scalar]]:
        """Return the file's `Task.file_names` and `Task.constants`.

        A column comes from the file, or else from a partition, or else is null. One of
        `partition_keys` must come from a partition.
        """
        names = detected.reader.schema.names
        exact_names = set(names)
        folded_names = set(map(fold_name, names))
        partitions = {fold_name(key): value for key, value in parse_partitions(file.name).items()}
        file_names = {}
        constants = {}
        for name in self.columns:
            is_in_file = fold_name(name) in folded_names
            if is_in_file and name not in self.partition_keys:
                try:
                    file_names[name] = name if name in exact_names else find_column(name, names)
                except ParameterError as error:
                    raise InputError(f"{file.name}: {error}") from None
            elif fold_name(name) in partitions:
                if is_in_file:
                    raise InputError(
                        f"{file.name} has a column {name!r}, which {self.first_name} takes from "
                        "its folder's name; to read each file's own, name this file before the "
                        "others"
                    )
                constants[name] = pa.scalar(partitions[fold_name(name)], pa.string())
            else:
                constants[name] = pa.scalar(None, _get_value_type(self.types[name]))
        if len(set(file_names.values())) < len(file_names):
            raise InputError(f"{file.name} has one column where {self.first_name} has two alike")
        return file_names, constants

    def _find_absent(self, file: InputFile, detected: DetectedFile) -> tuple[str, ...]:
        """List the columns that this file lacks, less those that it may lack.

        A JSON field that some lines of other files lack is optional, as are a log's extra fields.
        """
        present = set(map(fold_name, (*detected.own_names, *parse_partitions(file.name))))
        optional = self.options.optional_columns
        absent = [
            name
            for name in self.columns
            if fold_name(name) not in present and not has_column(name, optional)
        ]
        if detected.input_format in ("jsonl", "access-log"):
            absent = [name for name in absent if fold_name(name) in self.dense_columns]
        # `own_names` are only from the start of the file, and later lines may have more.
        if absent and isinstance(detected.reader, TextReader):
            return detected.reader.find_absent_columns(absent)
        return tuple(absent)


class _Inspection(NamedTuple):
    """What opening the sampled files showed."""

    layout: Layout
    fixed_types: bool  # Whether those files agree on the types of the columns.


class FileSource:
    """Files as a `Source` and an `Input`. Making one checks the paths, options and columns.

    Where folders are partitions, files are opened only once the columns or rows are asked for,
    so that `keep_files` can first rule some out. That is why the properties are lazy.
    """

    rereadable = True
    # These defaults serve the subclasses in `shaping/_inputs.py`, which skip this constructor.
    file_list = FileList([], [], [])
    skipped: frozenset[int] = frozenset()  # The ranks of the files that are not read.

    def __init__(
        self, patterns: Sequence[str], columns: Sequence[str] | None, options: ReadOptions
    ) -> None:
        self.file_list = list_files(patterns)
        self.files = self.file_list.files
        self._columns = columns
        self._options = options
        if not self._partition_keys:
            self.layout = self._inspection.layout  # This opens files, and so raises any error now.

    @property
    def source(self) -> "FileSource":
        return self

    @functools.cached_property
    def layout(self) -> Layout:
        return self._inspection.layout

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([(name, self.layout.types[name]) for name in self.layout.columns])

    @property
    def fixed_types(self) -> bool:
        return self._fixed_types

    @property
    def untyped_columns(self) -> list[str]:
        """The columns that are text because the format has no other type, as in CSV."""
        if self.layout.first.input_format in ("parquet", "arrow", "jsonl"):
            return []
        return [field.name for field in self.schema if is_text(field.type)]

    @property
    def decimal(self) -> str | None:
        return self.layout.options.decimal or self.layout.first.decimal

    def iter_parts(self) -> Iterator[Part]:
        """Yield a part for each split of each file."""
        for rank, file in enumerate(self.files):
            if task := self.layout.plan_task(rank, file):
                for split in task.reader.find_splits():
                    yield task._replace(split=split).run

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Read some columns of the good rows, for a guess about what they hold.

        Skipped files come last, so that they are opened only for a guess that is still in doubt.
        Their faults are ignored, as the job does not read them.
        """
        layout = self.select_columns(columns).layout._replace(skipped=frozenset())
        for rank in sorted(range(len(self.files)), key=lambda rank: rank in self.skipped):
            try:
                if task := layout.plan_task(rank, self.files[rank]):
                    yield from (batch for batch in task.run() if not isinstance(batch, BadRow))
            except SketchError:
                if rank not in self.skipped:
                    raise

    def select_columns(self, columns: Sequence[str]) -> "FileSource":
        """Return a copy that reads only these of its columns."""
        names = match_columns([name for name in columns if name != POSITION], self.layout.columns)
        selects_all = len(names) == len(self.layout.columns)
        narrowed = copy.copy(self)
        narrowed.layout = self.layout._replace(
            columns=names, refuses_late_columns=self.layout.refuses_late_columns and selects_all
        )
        return narrowed

    def tabulate_partitions(self) -> pa.Table:
        """Return a table with a row for each of `files`, and a text column for each partition.

        Every row of a file has these values. Without partitions the table has no columns.
        """
        partitions = [parse_partitions(file.name) for file in self.files]
        # This column gives the table its length, which it keeps when the column is dropped.
        table = pa.table({POSITION: pa.nulls(len(partitions))})
        for key in self._partition_keys:
            values = pa.array([partition[key] for partition in partitions], pa.string())
            table = table.append_column(key, _nullify(values, self._options.missing))
        return table.select(self._partition_keys)

    def keep_files(self, mask: Iterable[Any]) -> "FileSource":
        """Return a copy that skips the `files` that `mask` does not flag. Each keeps its rank."""
        flags = mask.to_pylist() if isinstance(mask, pa.Array | pa.ChunkedArray) else mask
        ranked_flags = zip(range(len(self.files)), flags, strict=True)
        narrowed = copy.copy(self)
        narrowed.skipped = self.skipped | {rank for rank, flag in ranked_flags if not flag}
        has_layout = "layout" in vars(self)  # To ask for it would open files.
        if has_layout:
            narrowed.layout = self.layout._replace(skipped=narrowed.skipped)
        return narrowed

    def check_order(self, groups: Sequence[str]) -> None:
        """Refuse files whose order is unknown, unless no group has rows in several of them.

        `groups` are the columns that the rows are grouped by.
        """
        if self.layout.first.input_format == "sequences" and has_column("sequence", groups):
            return  # A sequence is one line of one file.
        skipped_names = {self.files[rank].name for rank in self.skipped}

        def split_by_group(names: Sequence[str]) -> Iterable[list[str]]:
            """Divide the files that are read by those of their partitions that are `groups`."""
            names_by_group = defaultdict(list)
            for name in names:
                if name not in skipped_names:
                    partitions = parse_partitions(name).items()
                    group = tuple(item for item in partitions if has_column(item[0], groups))
                    names_by_group[group].append(name)
            return names_by_group.values()

        for listed in self.file_list.listed:
            for names in split_by_group(listed):
                if doubt := find_doubt_in_listed(names):
                    raise _build_order_error(doubt, "name the files one by one, the earliest first")
        for names in split_by_group(self.file_list.named):
            if doubt := find_doubt_in_named(names):
                raise _build_order_error(
                    doubt,
                    "give numbered files as a glob in quotes, or pipe in the files in order (cat)",
                )

    @functools.cached_property
    def _partition_keys(self) -> list[str]:
        """The partitions that every file lies in, less those that the files hold as columns."""
        first, *others = (parse_partitions(file.name) for file in self.files)
        keys = [key for key in first if all(key in other for other in others)]
        if not keys:
            return keys
        for rank, file in enumerate(self.files):
            # The file may be skipped later. If it is not, any fault of it is reported then.
            with contextlib.suppress(SketchError), suppress_warnings():
                if detected := detect_file(file, rank, self._options, expected=(), first=None):
                    return [key for key in keys if not has_column(key, detected.own_names)]
        return keys

    @functools.cached_property
    def _fixed_types(self) -> bool:
        """`fixed_types`, as an attribute that a subclass without an inspection can set."""
        return self._inspection.fixed_types

    @functools.cached_property
    def _inspection(self) -> _Inspection:
        """The result of opening a sample of the files. A file that does not fit is refused here."""
        union = self._find_union()
        layout = Layout.from_union(union, self._columns, self._options)
        keys = tuple(name for name in layout.columns if has_column(name, self._partition_keys))
        types = layout.types | dict.fromkeys(keys, pa.string())
        layout = layout._replace(partition_keys=keys, types=types, skipped=self.skipped)
        # `unseen` are optional columns that no sampled file has, so their types are unknown.
        fixed_types = not union.unseen
        for rank, file, detected in union.sampled:
            if rank not in self.skipped:
                task = layout.build_task(rank, file, detected)
                fixed_types &= detected.input_format != "jsonl" and all(
                    _are_alike(types[name], task.reader.schema.field(file_name).type)
                    for name, file_name in task.file_names.items()
                )
        return _Inspection(layout, fixed_types)

    def _find_union(self) -> ColumnUnion:
        """Find the columns of the files, and refuse an input whose files are all empty."""
        files = [(rank, file) for rank, file in enumerate(self.files) if rank not in self.skipped]
        skipped = [(rank, self.files[rank]) for rank in sorted(self.skipped)]
        union = find_column_union(files, self._columns, self._options, skipped)
        if union is None:
            lines = self._options.skip_rows
            beyond = f" after its first {lines} lines" if lines else ""
            others = ", and so are the other files" if len(self.files) > 1 else ""
            raise InputError(f"{self.files[0].name} is empty{beyond}{others}")
        return union


def _build_order_error(doubt: str, remedy: str) -> InputError:
    return InputError(
        f"the order of events would rest on that of the files, and {doubt}; "
        f"name the column of times (--time), or {remedy}"
    )


def _get_value_type(kind: pa.DataType) -> pa.DataType:
    """Return the type of a dictionary's values, or any other type as it is."""
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _holds_text(kind: pa.DataType) -> bool:
    value_type = _get_value_type(kind)
    return is_text(value_type) or pa.types.is_string_view(value_type)


def _are_alike(first: pa.DataType, second: pa.DataType) -> bool:
    """Return whether two types are equal, or are both text, both integers or both floats."""
    tests = (_holds_text, pa.types.is_integer, pa.types.is_floating)
    return first == second or any(test(first) and test(second) for test in tests)


def _nullify(column: pa.Array, markers: tuple[str, ...]) -> pa.Array:
    """Return the column with null for each value that, as text, is one of these markers."""
    if not markers:
        return column
    if pa.types.is_dictionary(column.type) and is_text(column.type.value_type):
        is_marker = pc.is_in(column.dictionary, pa.array(markers, column.type.value_type))
        indices = if_else(is_marker.take(column.indices), None, column.indices)
        return pa.DictionaryArray.from_arrays(indices, column.dictionary)
    column = replace_views(column)
    if is_text(column.type):
        return if_else(pc.is_in(column, pa.array(markers, column.type)), None, column)
    if pa.types.is_primitive(column.type) or pa.types.is_decimal(column.type):
        return if_else(pc.is_in(column.cast(pa.string()), pa.array(markers)), None, column)
    return column
