"""The first of some Python rows, to look at before a job starts."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import from_numbers
from beam_sketch.core._errors import InputError
from beam_sketch.core._keys import Keys
from beam_sketch.core._source import FILE_KEY, POSITION
from beam_sketch.plan.rows._elements import column_of
from beam_sketch.sketches.inputs import as_arrow


class FirstRows:
    """The first of some Python rows, as a source that has whichever field is asked for."""

    schema = pa.schema([])
    fixed_types = False
    decimal = "."

    def __init__(self, rows: Sequence[Any], has_more: Callable[[], bool]) -> None:
        self._rows, self._has_more = rows, has_more

    @property
    def is_complete(self) -> bool:
        """Whether no rows follow these. To tell takes one more row from the input."""
        return not self._has_more()

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        if self._rows:
            arrays = [*map(self._column, columns), from_numbers(np.arange(len(self._rows)))]
            yield pa.record_batch(arrays, [*columns, POSITION], metadata={FILE_KEY: "the data"})

    def _column(self, name: str) -> pa.Array:
        try:
            return as_arrow(Keys.of(column_of(self._rows, name, faults={})))
        except (InputError, UnicodeError):
            # The job itself reports such rows, or sets them aside.
            return pa.nulls(len(self._rows))
