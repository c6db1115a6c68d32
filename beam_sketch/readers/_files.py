"""A set of files as one table: found, matched column by column, and read as batches.

How each file's own columns become those of the whole input, on whichever worker reads it.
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
from beam_sketch.readers._file_order import doubt_listed_order, doubt_named_order
from beam_sketch.readers._input import (
    BATCH_ROWS,
    BadRow,
    FileReader,
    Malformed,
    NumberedColumns,
    Part,
    Split,
)
from beam_sketch.readers._options import ReadOptions
from beam_sketch.readers._paths import FileList, InputFile, list_files, partition_of
from beam_sketch.readers._union import Union, check_related, folded, matched, union_of
from beam_sketch.readers.formats._detecting import Opened, open_file
from beam_sketch.readers.formats._text_reader import TextReader, late_column_error


class Task(NamedTuple):
    """All that a worker needs to read one split."""

    name: str
    rank: int
    reader: FileReader
    columns: dict[str, str]  # From the name in the output to the name in this file.
    missing: tuple[str, ...]
    decimal: str
    split: Split
    names: tuple[str, ...]  # Of the output.
    constants: dict[str, pa.Scalar]  # The columns that are not read: partitions, and nulls.
    absent: tuple[str, ...] = ()  # Those that the file lacks, which no question may read.

    def run(self) -> Iterator[pa.RecordBatch | BadRow]:
        for found in self.reader.read(self.split, list(self.columns.values())):
            if isinstance(found, Malformed):
                yield BadRow(found.text, f"{self.name}, line {found.line}: {found.cause}")
            else:
                batch = self._batch(found)
                for start in range(0, len(batch), BATCH_ROWS):
                    yield batch.slice(start, BATCH_ROWS)

    def _batch(self, rows: NumberedColumns) -> pa.RecordBatch:
        found = dict(zip(self.columns, rows.columns, strict=True))
        found |= {name: pa.repeat(one, len(rows.numbers)) for name, one in self.constants.items()}
        arrays = [without_missing(found[name], self.missing) for name in self.names]
        positions = rows.numbers + (self.rank << POSITION_BITS) if self.rank else rows.numbers
        metadata = {FILE_KEY: self.name, UNIT_KEY: self.reader.unit, DECIMAL_KEY: self.decimal}
        if self.absent:
            metadata[ABSENT_KEY] = "\n".join(self.absent)
        return pa.RecordBatch.from_arrays(
            [*arrays, from_numbers(positions)], names=[*self.names, POSITION], metadata=metadata
        )


class Layout(NamedTuple):
    """What a look at some files settled for all: it travels to workers, which open the others."""

    options: ReadOptions
    first: Opened
    first_rank: int
    first_name: str
    expected: tuple[str, ...]
    columns: tuple[str, ...]
    kinds: dict[str, pa.DataType]
    watchful: bool  # All columns were asked for, and a file may yet have one more.
    by_name: bool  # The columns were asked for by name, so the job reads each of them.
    # The folded names of the columns that a file which has them has in every row.
    regular: frozenset[str]
    keys: tuple[str, ...] = ()  # The partitions that no file's own column may override.
    skipped: frozenset[int] = frozenset()

    @classmethod
    def from_file(
        cls, file: InputFile, rank: int, columns: Sequence[str] | None, options: ReadOptions
    ) -> "Layout | None":
        """As this file settles it, or None if it is empty."""
        union = union_of([(rank, file)], columns, options)
        return union and cls.of_union(union, columns, options)

    @classmethod
    def of_union(
        cls, union: Union, columns: Sequence[str] | None, options: ReadOptions
    ) -> "Layout":
        rank, file, first = union.seen[0]
        kinds = {field.name: field.type for field in union.schema}
        watchful = columns is None and not union.complete
        held = {folded(name) for seen in union.seen for name in seen.opened.own_names}
        sparse = {folded(name) for seen in union.seen for name in seen.opened.sparse_names}
        return cls(
            options=options,
            first=first,
            first_rank=rank,
            first_name=file.name,
            expected=union.expected,
            columns=tuple(kinds),
            kinds=kinds,
            watchful=watchful,
            by_name=columns is not None,
            regular=frozenset(held - sparse),
        )

    def plan_task(self, rank: int, file: InputFile) -> Task | None:
        """The whole of a file, or None if it is empty or skipped."""
        if rank in self.skipped:
            return None
        opened: Opened | None = self.first
        if rank != self.first_rank:
            opened = open_file(file, rank, self.options, self.expected, self.first)
        return opened and self.opened_task(rank, file, opened)

    def opened_task(self, rank: int, file: InputFile, opened: Opened) -> Task:
        if rank != self.first_rank:
            check_related(file, opened, self.first, self.first_name)
        own, constants = self._places(file, opened)
        absent = self._find_absent(file, opened)
        if absent and self.by_name:
            raise absent_column_error(file.name, absent[0])
        if self.watchful:
            known = {POSITION, *map(folded, self.columns)}
            for name in (name for name in opened.own_names if folded(name) not in known):
                raise late_column_error(file.name, name)
        reader = opened.reader
        if isinstance(reader, TextReader):
            named, optional = own if self.by_name else (), self.options.optional_columns
            required = tuple(own[name] for name in named if not has_column(name, optional))
            reader = dataclasses.replace(reader, watchful=self.watchful, required=required)
        missing = self.options.missing + opened.missing
        decimal = self.options.decimal or opened.decimal or ""
        return Task(
            file.name, rank, reader, own, missing, decimal, Split(), self.columns, constants, absent
        )

    def _places(
        self, file: InputFile, opened: Opened
    ) -> tuple[dict[str, str], dict[str, pa.Scalar]]:
        """What the file calls the columns that it holds, and the values of the others."""
        names = opened.reader.schema.names
        exact, alike = set(names), set(map(folded, names))
        folders = {folded(key): value for key, value in partition_of(file.name).items()}
        own, constants = {}, {}
        for name in self.columns:
            if folded(name) in alike and name not in self.keys:
                try:
                    own[name] = name if name in exact else find_column(name, names)
                except ParameterError as error:
                    raise InputError(f"{file.name}: {error}") from None
            elif folded(name) in folders:
                if folded(name) in alike:
                    raise InputError(
                        f"{file.name} has a column {name!r}, which {self.first_name} takes from "
                        "its folder's name; to read each file's own, name this file before the "
                        "others"
                    )
                constants[name] = pa.scalar(folders[folded(name)], pa.string())
            else:
                constants[name] = pa.scalar(None, _plain(self.kinds[name]))
        if len(set(own.values())) < len(own):
            raise InputError(f"{file.name} has one column where {self.first_name} has two alike")
        return own, constants

    def _find_absent(self, file: InputFile, opened: Opened) -> tuple[str, ...]:
        """List the columns that this file lacks, less those that it may lack.

        A JSON field that some lines of other files lack is optional, as are a log's extra fields.
        """
        held = set(map(folded, (*opened.own_names, *partition_of(file.name))))
        absent = [
            name
            for name in self.columns
            if folded(name) not in held and not has_column(name, self.options.optional_columns)
        ]
        if opened.input_format in ("jsonl", "access-log"):
            absent = [name for name in absent if folded(name) in self.regular]
        if absent and isinstance(opened.reader, TextReader):
            return opened.reader.search_for(absent)
        return tuple(absent)


def _plain(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _holds_text(kind: pa.DataType) -> bool:
    return is_text(_plain(kind)) or pa.types.is_string_view(_plain(kind))


def same_kind(first: pa.DataType, second: pa.DataType) -> bool:
    tests = _holds_text, pa.types.is_integer, pa.types.is_floating
    return first == second or any(test(first) and test(second) for test in tests)


def without_missing(column: pa.Array, spellings: tuple[str, ...]) -> pa.Array:
    """The column with null for the text that the user calls missing."""
    if not spellings:
        return column
    if pa.types.is_dictionary(column.type) and is_text(column.type.value_type):
        absent = pc.is_in(column.dictionary, pa.array(spellings, column.type.value_type))
        indices = if_else(absent.take(column.indices), None, column.indices)
        return pa.DictionaryArray.from_arrays(indices, column.dictionary)
    column = replace_views(column)
    if is_text(column.type):
        return if_else(pc.is_in(column, pa.array(spellings, column.type)), None, column)
    if pa.types.is_primitive(column.type) or pa.types.is_decimal(column.type):
        absent = pc.is_in(column.cast(pa.string()), pa.array(spellings))
        return if_else(absent, None, column)
    return column


class FileSource:
    """Files as a `Source` and an `Input`. Making one checks the paths, options and columns.

    Where folders are partitions, files are opened only once the columns or rows are asked for,
    so that `keep_files` can come first.
    """

    rereadable = True
    file_list = FileList([], [], [])
    skipped: frozenset[int] = frozenset()  # The ranks of the files that are not read.

    def __init__(
        self, patterns: Sequence[str], columns: Sequence[str] | None, options: ReadOptions
    ) -> None:
        self.file_list = list_files(patterns)
        self.files = self.file_list.files
        self._columns, self._options = columns, options
        if not self._keys:
            self.layout = self._settled[0]

    @functools.cached_property
    def layout(self) -> Layout:
        return self._settled[0]

    @functools.cached_property
    def _fixed_types(self) -> bool:
        return self._settled[1]

    @functools.cached_property
    def _settled(self) -> tuple[Layout, bool]:
        """The layout, and whether the files that were opened agree on the columns' types."""
        kept = [ranked for ranked in enumerate(self.files) if ranked[0] not in self.skipped]
        skipped = [(rank, self.files[rank]) for rank in sorted(self.skipped)]
        union = union_of(kept, self._columns, self._options, skipped)
        if union is None:
            lines = self._options.skip_rows
            beyond = f" after its first {lines} lines" if lines else ""
            others = ", and so are the other files" if len(self.files) > 1 else ""
            raise InputError(f"{self.files[0].name} is empty{beyond}{others}")
        layout = Layout.of_union(union, self._columns, self._options)
        keys = {
            name: pa.string() for name in layout.columns if folded(name) in map(folded, self._keys)
        }
        layout = layout._replace(keys=tuple(keys), kinds=layout.kinds | keys, skipped=self.skipped)
        fixed = not union.unseen
        for seen in (seen for seen in union.seen if seen.rank not in self.skipped):
            task = layout.opened_task(*seen)
            fixed &= seen.opened.input_format != "jsonl" and all(
                same_kind(layout.kinds[name], task.reader.schema.field(its_name).type)
                for name, its_name in task.columns.items()
            )
        return layout, fixed

    @functools.cached_property
    def _keys(self) -> list[str]:
        """The partitions that every file lies in, less those that the files hold as columns."""
        first, *others = (partition_of(file.name) for file in self.files)
        keys = [key for key in first if all(key in other for other in others)]
        for rank, file in enumerate(self.files if keys else ()):
            # It may be a file that is skipped later. If it is not, its fault is reported then.
            with contextlib.suppress(SketchError), suppress_warnings():
                if opened := open_file(file, rank, self._options, (), None):
                    return [key for key in keys if folded(key) not in map(folded, opened.own_names)]
        return keys

    def tabulate_partitions(self) -> pa.Table:
        """A row for each of `files`, and a column of text for each `key=value` folder.

        Every row of a file has these values. Without partitions the table has no columns.
        """
        folders = [partition_of(file.name) for file in self.files]
        table = pa.table({POSITION: pa.nulls(len(folders))})
        for key in self._keys:
            values = pa.array([folder[key] for folder in folders], pa.string())
            table = table.append_column(key, without_missing(values, self._options.missing))
        return table.select(self._keys)

    def keep_files(self, mask: Iterable[Any]) -> "FileSource":
        """Only the files that `mask` flags, one flag for each of `files`. Each keeps its rank."""
        flags = mask.to_pylist() if isinstance(mask, pa.Array | pa.ChunkedArray) else mask
        ranked = zip(range(len(self.files)), flags, strict=True)
        kept = copy.copy(self)
        kept.skipped = self.skipped | {rank for rank, flag in ranked if not flag}
        if "layout" in vars(self):
            kept.layout = self.layout._replace(skipped=kept.skipped)
        return kept

    def check_order(self, groups: Sequence[str]) -> None:
        """Refuse files whose order is unknown, unless no group has rows in several of them."""
        if self.layout.first.input_format == "sequences" and has_column("sequence", groups):
            return
        unread = {self.files[rank].name for rank in self.skipped}

        def split_by_group(names: Sequence[str]) -> Iterable[list[str]]:
            by_group = defaultdict(list)
            for name in (name for name in names if name not in unread):
                folders = partition_of(name).items()
                by_group[tuple(f for f in folders if has_column(f[0], groups))].append(name)
            return by_group.values()

        for names in self.file_list.listed:
            for doubt in filter(None, map(doubt_listed_order, split_by_group(names))):
                raise _order_error(doubt, "name the files one by one, the earliest first")
        for doubt in filter(None, map(doubt_named_order, split_by_group(self.file_list.named))):
            raise _order_error(
                doubt,
                "give numbered files as a glob in quotes, or pipe in the files in order (cat)",
            )

    @property
    def source(self) -> "FileSource":
        return self

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([(name, self.layout.kinds[name]) for name in self.layout.columns])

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

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Skipped files come last, so that they are opened only for a guess that is in doubt."""
        layout = self.select_columns(columns).layout._replace(skipped=frozenset())
        for rank in sorted(range(len(self.files)), key=self.skipped.__contains__):
            with contextlib.suppress(*[SketchError] * (rank in self.skipped)):
                if task := layout.plan_task(rank, self.files[rank]):
                    yield from (found for found in task.run() if not isinstance(found, BadRow))

    def iter_parts(self) -> Iterator[Part]:
        for rank, file in enumerate(self.files):
            if task := self.layout.plan_task(rank, file):
                yield from (task._replace(split=split).run for split in task.reader.find_splits())

    def select_columns(self, columns: Sequence[str]) -> "FileSource":
        wanted = matched([name for name in columns if name != POSITION], self.layout.columns)
        watchful = self.layout.watchful and len(wanted) == len(self.layout.columns)
        narrowed = copy.copy(self)
        narrowed.layout = self.layout._replace(columns=wanted, watchful=watchful)
        return narrowed


def _order_error(doubt: str, remedy: str) -> InputError:
    return InputError(
        f"the order of events would rest on that of the files, and {doubt}; "
        f"name the column of times (--time), or {remedy}"
    )
