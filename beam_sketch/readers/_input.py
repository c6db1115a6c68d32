"""The two interfaces of this package, and the values that pass through them.

An `Input` is data as the local engine reads it: in *parts*, each of which one thread goes through.
A `FileReader` reads one file, whatever its format, in *splits* that workers can take separately.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core._source import Source

# The most rows that a reader hands over in one batch.
BATCH_ROWS = 1 << 17


class BadRow(NamedTuple):
    """A row that could not be read: its text, and a message that says where it is and why."""

    text: str
    message: str


class PythonRows(NamedTuple):
    """A batch of dicts or named tuples, with the number of each in the input, from 1."""

    rows: list[Any]
    positions: NDArray[np.int64]


InputBatch: TypeAlias = pa.RecordBatch | PythonRows | BadRow
# A part is a function that reads a stretch of the input when it is called.
Part = Callable[[], Iterable[InputBatch]]


class Input(Protocol):
    """Data that the local engine can read."""

    @property
    def source(self) -> Source | None:
        """The data for a look ahead, or None if its columns are not known beforehand."""

    @property
    def rereadable(self) -> bool:
        """Whether `iter_parts` gives the same rows a second time."""

    def iter_parts(self) -> Iterator[Part]:
        """Yield the parts in the order of their rows."""


class Split(NamedTuple):
    """A stretch of a file that can be read alone. By default, it is the whole file."""

    # These count bytes of text, row groups of Parquet, or batches of an Arrow file.
    start: int = 0
    stop: int | None = None  # None means the end of the file.
    # How many lines, and how many of the reader's units (rows or words), come before `start`.
    lines_before: int = 0
    units_before: int = 0


class NumberedColumns(NamedTuple):
    """Some rows of a file: the columns asked for, and each row's number in the file, from 1."""

    columns: list[pa.Array]
    numbers: NDArray[np.int64]


class MalformedRow(NamedTuple):
    """A row of a text file that its format does not allow. It is passed on as a `BadRow`."""

    line: int
    text: str
    cause: str


class FileReader(Protocol):
    """The reader of one file. It is small and picklable, as it travels with each split."""

    @property
    def schema(self) -> pa.Schema:
        """The columns that the file offers."""

    @property
    def unit(self) -> str:
        """What the numbers of the rows count, such as "line" or "row"."""

    def find_splits(self) -> Iterator[Split]:
        """Yield splits that together hold every row once."""

    def read(
        self, split: Split, columns: Sequence[str]
    ) -> Iterator[NumberedColumns | MalformedRow]:
        """Read these columns of a split.

        Which rows are malformed never depends on the columns, so all passes see the same rows.
        """
