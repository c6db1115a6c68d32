"""An input whose rows are shaped as they are read.

Leaving unopened the files whose folders already fail a condition.
"""

import copy
import functools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._source import DECIMAL_KEY, has_column
from beam_sketch.parsing._numbers import mask
from beam_sketch.readers._files import FileSource, Layout
from beam_sketch.readers._in_memory import BatchInput
from beam_sketch.readers._input import BadRow, Part
from beam_sketch.readers._options import ReadOptions
from beam_sketch.readers._paths import InputFile
from beam_sketch.readers.shaping._evaluating import evaluated, settled
from beam_sketch.readers.shaping._expression import SqlError
from beam_sketch.readers.shaping._meanings import Looking, Meanings, MixedError
from beam_sketch.readers.shaping._shaping import Shaping
from beam_sketch.readers.shaping._steps import ShapedSource, Steps


def pruned(source: FileSource, shaping: Shaping) -> tuple[FileSource, Meanings]:
    """Where there is any doubt a file is kept, as its rows still have to meet the condition.

    With it comes what the folders' values were taken to mean, which must hold for the rows too.
    """
    known = Meanings(shaping.clocks)
    if shaping.where is None or not (folders := source.partitions()).num_columns:
        return source, known
    derived = [*shaping.derived, *(shaping.first.derived if shaping.first else ())]
    changed = [*shaping.unnest, *(name for name, _ in derived)]
    keys = [name for name in folders.column_names if not has_column(name, changed)]
    (batch,), kept = folders.combine_chunks().to_batches(), np.ones(len(folders), bool)
    looking = Looking(BatchInput(batch.schema, lambda _: [batch], None, rereadable=True), known)
    for condition in shaping.where.conditions():
        if not condition.columns or not all(has_column(name, keys) for name in condition.columns):
            continue
        may_pass = np.zeros(len(batch), bool)
        try:
            settled(condition, batch.schema, looking, loose=False)
            # Only the file itself would tell its decimal mark.
            for mark in ".,":
                marked = batch.replace_schema_metadata({DECIMAL_KEY: mark})
                values, faults = evaluated(condition, marked, looking.settled(), loose=False)
                may_pass |= mask(values) if pa.types.is_boolean(values.type) else True
                may_pass[list(faults)] = True
        except (MixedError, SqlError):
            continue
        kept &= may_pass
    found = tuple(own for own in looking.settled().found if own[0][0] != "mark")
    return source if kept.all() else source.keeping(kept), Meanings(shaping.clocks, found)


class ShapedInput(ShapedSource):
    def __init__(
        self,
        stored: BatchInput | FileSource,
        shaping: Shaping,
        columns: Sequence[str] | None,
        known: Meanings | None = None,
    ) -> None:
        ShapedSource.__init__(self, stored, Steps.of(shaping, stored, columns, known))
        self._input, self.rereadable = stored, stored.rereadable

    @property
    def source(self) -> Self:
        return self

    def parts(self) -> Iterator[Part]:
        return (functools.partial(self._shaped, part) for part in self._input.parts())

    def _shaped(self, part: Any) -> Iterator[pa.RecordBatch | BadRow]:
        return self.steps.run(part())


class ShapedFiles(ShapedInput, FileSource):
    """Its `files` and `layout` give the stored rows, which a worker then puts through `steps`."""

    def __init__(self, stored: FileSource, shaping: Shaping, columns: Sequence[str] | None) -> None:
        kept, known = pruned(stored, shaping)
        self._kept = kept
        ShapedInput.__init__(self, kept, shaping, columns, known)
        self.files, self.skipped, self.layout = kept.files, kept.skipped, kept.layout
        self.listing = kept.listing

    def narrowed(self, columns: Sequence[str]) -> Self:
        """All steps stay, so that every pass finds the same rows bad."""
        narrowed = copy.copy(self)
        narrowed.steps, shaping = self.steps.giving(columns), self.steps.shaping
        stored = shaping.reads([*narrowed.schema.names, *(name for name, _ in shaping.derived)])
        if stored and shaping.first is None:
            narrowed.layout = self._kept.narrowed(stored).layout
        return narrowed


class OneFile(FileSource):
    """A file that a worker has opened already, to look at."""

    def __init__(self, file: InputFile, layout: Layout) -> None:
        self.files, self.layout = [file], layout
        self._fixed_types = layout.first.input_format != "jsonl"


def open_files(
    patterns: Sequence[str],
    columns: Sequence[str] | None,
    options: ReadOptions,
    shaping: Shaping | None,
) -> FileSource:
    if shaping is None:
        return FileSource(patterns, columns, options)
    return ShapedFiles(FileSource(patterns, shaping.reads(columns), options), shaping, columns)
