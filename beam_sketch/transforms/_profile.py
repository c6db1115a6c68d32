"""What is in each column."""

from collections.abc import Iterable, Sequence
from typing import Any, Unpack

from beam_sketch.core._parameters import names
from beam_sketch.core._sketch import Sketch
from beam_sketch.sketches.profile._column import COLUMNS
from beam_sketch.sketches.profile._table import TableProfile
from beam_sketch.transforms._analysis import Analysis, TypeOf
from beam_sketch.transforms._base import Common, SketchTransform
from beam_sketch.transforms._rows import Needs, Rows
from beam_sketch.transforms._schemas import InputSchema


class Profile(SketchTransform):
    """A row for each column: field, count, missing, distinct, f2, entropy and, for numbers, more.

    Entropy is in nats. The estimates' 99% bounds are in columns such as distinct_lower.

    Args:
      fields: The columns to profile. The default is all of them.
      capacity: Up to this many distinct values, f2 and entropy are exact. More narrow the bounds.
      seed: For the hash functions.
    """

    def __init__(
        self,
        fields: str | Sequence[str] | None = None,
        *,
        capacity: int = 4096,
        seed: int = 0,
        **common: Unpack[Common],
    ) -> None:
        needs = Needs(raw=None if fields is None else names("fields", fields, 1))
        self._profile = _Profile(needs, TableProfile(capacity, seed=seed))
        super().__init__(self._profile, common)

    def expand(self, pcoll: Any) -> Any:
        schema, profile = InputSchema(pcoll), self._profile
        decimal = None if schema.source is None else schema.source.decimal
        # A `by` name that differs in case from its column would be profiled twice.
        aliases = {name for name in self._by if schema.resolve(name) != name}
        width = len(profile.needs.raw or schema.types or ())
        self._analysis = _Profile(profile.needs, profile.empty, decimal, aliases, width)
        return super().expand(pcoll)


class _Profile(Analysis):
    def __init__(
        self,
        needs: Needs,
        empty: TableProfile,
        decimal: str | None = None,
        aliases: Iterable[str] = (),
        width: int = 1,
    ) -> None:
        self.needs, self.empty, self._decimal = needs, empty, decimal
        self._aliases, self._width = set(aliases) - set(needs.raw or ()), max(width, 1)

    @property
    def max_bytes(self) -> int:
        return self.empty.max_bytes * self._width

    def columns(self, type_of: TypeOf) -> Sequence[tuple[str, Any]]:
        return [("field", str), *COLUMNS.items()]

    def sketch(self, rows: Rows) -> Sketch:
        columns = {name: keys for name, keys in rows.columns.items() if name not in self._aliases}
        return self.empty.copy()._add(columns, self._decimal)

    def answer(self, sketch: TableProfile) -> Iterable[Sequence[Any]]:
        return [list(record.values()) for record in sketch._records()]
