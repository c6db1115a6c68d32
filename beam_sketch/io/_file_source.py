"""A set of files as one table: found, matched column by column, and read as batches."""

import contextlib
import copy
import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from beam_sketch.core._errors import InputError, SketchError
from beam_sketch.core._source import (
    POSITION,
    has_column,
)
from beam_sketch.core._warnings import no_warnings
from beam_sketch.io._file_layout import Layout as Layout
from beam_sketch.io._file_layout import Task as Task
from beam_sketch.io._file_layout import same_kind, without_missing
from beam_sketch.io._file_order import doubt_listed_order, doubt_named_order
from beam_sketch.io._folders import partition_of
from beam_sketch.io._input import BadRow, Part
from beam_sketch.io._options import ReadOptions
from beam_sketch.io._paths import FileList, list_files
from beam_sketch.io._union import folded, matched, union_of
from beam_sketch.io.formats._detecting import open_file
from beam_sketch.parsing._numbers import is_text


class FileSource:
    """Files as a `Source` and an `Input`. Making one checks the paths, options and columns.

    Where folders are partitions, files are opened only once the columns or rows are asked for,
    so that `keeping` can come first.
    """

    rereadable = True
    listing = FileList([], [], [])
    skipped: frozenset[int] = frozenset()  # The ranks of the files that are not read.

    def __init__(
        self, patterns: Sequence[str], columns: Sequence[str] | None, options: ReadOptions
    ) -> None:
        self.listing = list_files(patterns)
        self.files = self.listing.files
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
            with contextlib.suppress(SketchError), no_warnings():
                if opened := open_file(file, rank, self._options, (), None):
                    return [key for key in keys if folded(key) not in map(folded, opened.own_names)]
        return keys

    def partitions(self) -> pa.Table:
        """A row for each of `files`, and a column of text for each `key=value` folder.

        Every row of a file has these values. Without partitions the table has no columns.
        """
        folders = [partition_of(file.name) for file in self.files]
        table = pa.table({POSITION: pa.nulls(len(folders))})
        for key in self._keys:
            values = pa.array([folder[key] for folder in folders], pa.string())
            table = table.append_column(key, without_missing(values, self._options.missing))
        return table.select(self._keys)

    def keeping(self, mask: Iterable[Any]) -> "FileSource":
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

        for names in self.listing.listed:
            for doubt in filter(None, map(doubt_listed_order, split_by_group(names))):
                raise _order_error(doubt, "name the files one by one, the earliest first")
        for doubt in filter(None, map(doubt_named_order, split_by_group(self.listing.named))):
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
        layout = self.narrowed(columns).layout._replace(skipped=frozenset())
        for rank in sorted(range(len(self.files)), key=self.skipped.__contains__):
            with contextlib.suppress(*[SketchError] * (rank in self.skipped)):
                if task := layout.task(rank, self.files[rank]):
                    yield from (found for found in task.run() if not isinstance(found, BadRow))

    def parts(self) -> Iterator[Part]:
        for rank, file in enumerate(self.files):
            if task := self.layout.task(rank, file):
                yield from (task._replace(split=split).run for split in task.reader.splits())

    def narrowed(self, columns: Sequence[str]) -> "FileSource":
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
