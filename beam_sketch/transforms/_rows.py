"""The checked columns that an analysis works on."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys


@dataclasses.dataclass(frozen=True)
class Needs:
    """What an analysis reads. A row is left out if one of its keys or numbers is missing."""

    keys: tuple[str, ...] = ()
    weight: str | None = None
    # Whether a weight may be negative.
    signed: bool = False
    numbers: tuple[str, ...] = ()
    # Columns passed on unchecked, with their missing values. None stands for every column.
    raw: tuple[str, ...] | None = ()
    # Whether rows need `times`, with `sequence` to break their ties.
    ordered: bool = False
    sequence: str | None = None
    # Whether rows need `ids`.
    identified: bool = False
    # Whether `keys` are read for their contents, such as texts or vectors, and not hashed.
    unhashed: bool = False
    # Whether `raw` columns of nested types stay as they are, and do not become tuple keys.
    verbatim: bool = False

    @property
    def numeric(self) -> tuple[str, ...]:
        named = (self.weight, self.sequence, *self.numbers)
        return tuple(dict.fromkeys(name for name in named if name is not None))


@dataclasses.dataclass(slots=True)
class Rows:
    """Equally long columns. An analysis sees rows of one group and one pane at a time."""

    count: int
    columns: dict[str, Keys]
    numbers: dict[str, Array]
    # Event times in nanoseconds or, where `timed` is false, places in the input files.
    times: Array | None = None
    timed: bool = True
    # No two rows share an id, and a row from a file has the same one in every run.
    ids: Array | None = None
    # Which pane or window of the input each row belongs to.
    panes: Array | None = None

    def __len__(self) -> int:
        return self.count

    def weights(self, needs: Needs) -> Array | None:
        return None if needs.weight is None else self.numbers[needs.weight]

    def key(self, fields: Sequence[str]) -> Keys:
        """One column, or the tuple key of several."""
        return Keys.joint([self.columns[field] for field in fields])

    def take(self, rows: Array) -> "Rows":
        return Rows(
            len(rows),
            {name: column.take(rows) for name, column in self.columns.items()},
            {name: column[rows] for name, column in self.numbers.items()},
            None if self.times is None else self.times[rows],
            self.timed,
            None if self.ids is None else self.ids[rows],
            None if self.panes is None else self.panes[rows],
        )

    def is_like(self, other: "Rows") -> bool:
        """Whether `concat` can join the two."""
        return self.columns.keys() == other.columns.keys() and self.timed == other.timed

    @classmethod
    def concat(cls, pieces: Sequence["Rows"]) -> "Rows":
        """Pieces that have the same columns, one after another."""
        first = pieces[0]
        if len(pieces) == 1:
            return first

        def joined(arrays: list[Any]) -> Any:
            return None if arrays[0] is None else np.concatenate(arrays)

        return Rows(
            sum(map(len, pieces)),
            {name: Keys.concat([p.columns[name] for p in pieces]) for name in first.columns},
            {name: joined([p.numbers[name] for p in pieces]) for name in first.numbers},
            joined([piece.times for piece in pieces]),
            first.timed,
            joined([piece.ids for piece in pieces]),
            joined([piece.panes for piece in pieces]),
        )

    def to_tree(self) -> list[Any]:
        columns = [(name, column.portable()) for name, column in self.columns.items()]
        return [self.count, columns, list(self.numbers.items()), self.times, self.timed, self.ids]

    @classmethod
    def from_tree(cls, tree: list[Any]) -> Self:
        count, columns, numbers, *rest = tree
        return cls(count, {name: Keys.of(values) for name, values in columns}, dict(numbers), *rest)
