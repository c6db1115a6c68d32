"""An input whose rows are shaped as they are read."""

import copy
import functools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import pyarrow as pa

from beam_sketch.io._batch_input import BatchInput
from beam_sketch.io._file_source import FileSource, Layout
from beam_sketch.io._input import BadRow, Part
from beam_sketch.io._options import ReadOptions
from beam_sketch.io._paths import InputFile
from beam_sketch.io.shaping._meanings import Meanings
from beam_sketch.io.shaping._pruning import pruned
from beam_sketch.io.shaping._shaping import Shaping
from beam_sketch.io.shaping._steps import ShapedSource, Steps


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
