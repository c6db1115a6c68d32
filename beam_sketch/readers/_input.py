"""Data as the local engine reads it: in parts, each of which one thread goes through.

What the reader of any one file offers, whatever its format.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketch.core._source import Source


class BadRow(NamedTuple):
    text: str
    message: str


class PythonRows(NamedTuple):
    """Dicts or named tuples, with the position of each."""

    rows: list[Any]
    positions: NDArray[np.int64]


InputBatch: TypeAlias = pa.RecordBatch | PythonRows | BadRow
Part = Callable[[], Iterable[InputBatch]]


class Input(Protocol):
    @property
    def source(self) -> Source | None:
        """None where the columns are not known beforehand."""

    @property
    def rereadable(self) -> bool:
        """Whether `iter_parts` gives the same rows a second time."""

    def iter_parts(self) -> Iterator[Part]:
        """In the order of the rows."""


BATCH_ROWS = 1 << 17


class Split(NamedTuple):
    """A stretch that can be read alone, in bytes or row groups. By default, the whole file."""

    start: int = 0
    stop: int | None = None
    lines_before: int = 0
    units_before: int = 0


class NumberedColumns(NamedTuple):
    """The columns asked for, and the number of each row in its file, from 1."""

    columns: list[pa.Array]
    numbers: NDArray[np.int64]


class Malformed(NamedTuple):
    line: int
    text: str
    cause: str


class FileReader(Protocol):
    """Small and picklable: it travels with each split to the worker that reads it."""

    @property
    def schema(self) -> pa.Schema: ...

    @property
    def unit(self) -> str:
        """What the numbers of its rows count."""

    def find_splits(self) -> Iterator[Split]:
        """Stretches that hold every row once."""

    def read(self, split: Split, columns: Sequence[str]) -> Iterator[NumberedColumns | Malformed]:
        """Which rows are malformed never depends on the columns, so all passes see the same."""
