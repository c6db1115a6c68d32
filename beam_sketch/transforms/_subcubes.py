"""Which combinations of columns are heavy."""

from collections.abc import Iterable, Sequence
from typing import Any, Unpack

from beam_sketch.core._errors import ParameterError, unknown_name
from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import choice, flag, names
from beam_sketch.core._sketch import Sketch
from beam_sketch.sketches._tally import Tally
from beam_sketch.sketches.subcubes._model import SubcubeModel
from beam_sketch.sketches.subcubes._survey import SubcubeSurvey
from beam_sketch.transforms._analysis import (
    TwoPassAnalysis,
    TypeOf,
    common_type,
    merged,
    require_same_rows,
)
from beam_sketch.transforms._base import Common, SketchTransform, column_named
from beam_sketch.transforms._rows import Needs, Rows

_METHODS = ("two-pass", "naive-bayes", "near-independence")


class SubcubeHeavyHitters(SketchTransform):
    """The heavy joint values of sets of columns: subcube, values, frequency, exact, model_fits.

    It counts the subcubes named here exactly, and builds a model that answers for any other
    subcube of the fields once it is saved.

    Args:
      fields: The columns of the model. The default is those of the named subcubes.
      subcube: The subcubes to answer, each a list of fields or text with commas. The default is
        the one subcube of all fields.
      gamma: The share of rows from which a joint value is heavy.
      class_field: A column with few values, within which the fields are nearly independent.
      method: "two-pass" is "naive-bayes" with a class_field and "near-independence" without.
      exact: If false, the model answers the named subcubes too, which costs nothing for each.
      sample_size: The rows kept to check the model. The default is 40 / gamma, from 10,000 to
        200,000.
      max_classes: The most values that class_field may have.
      seed: Picks the sample.
    """

    def __init__(
        self,
        fields: str | Sequence[str] | None = None,
        *,
        subcube: str | Sequence[str | Sequence[str]] | None = None,
        gamma: float = 0.01,
        class_field: str | None = None,
        method: str = "two-pass",
        exact: bool = True,
        sample_size: int | None = None,
        max_classes: int = 256,
        seed: int = 0,
        **common: Unpack[Common],
    ) -> None:
        asked = _subcubes(subcube)
        fields = names("fields", fields or [*dict.fromkeys(n for cube in asked for n in cube)], 1)
        asked = asked or [fields]
        with_class = column_named("class_field", class_field) is not None
        if choice("method", method, _METHODS) != "two-pass" and with_class != (
            method == _METHODS[1]
        ):
            raise ParameterError(
                f"method {method} {'takes no' if with_class else 'needs'} class_field"
            )
        for name in (name for cube in asked for name in cube if name not in fields):
            raise unknown_name("field", name, fields)
        counted = asked if flag("exact", exact) else []
        empty = SubcubeSurvey(fields, class_field, gamma, counted, sample_size, max_classes, seed)
        super().__init__(_Subcubes(empty, asked), common)


def _subcubes(value: Any) -> list[tuple[str, ...]]:
    """One subcube or several. A list of plain names, such as [a, b], is one."""
    if not value:
        return []
    if not isinstance(value, list | tuple) or all(
        isinstance(v, str) and "," not in v for v in value
    ):
        value = [value]
    return list(dict.fromkeys(names("subcube", fields, 1) for fields in value))


class _Subcubes(TwoPassAnalysis):
    batch_rows = 250_000

    def __init__(self, empty: SubcubeSurvey, asked: list[tuple[str, ...]]) -> None:
        self.needs = Needs(empty.columns, identified=True)
        self._empty, self._asked = empty, asked

    @property
    def max_bytes(self) -> int:
        return self._empty.max_bytes

    def columns(self, type_of: TypeOf) -> Sequence[tuple[str, Any]]:
        values = common_type(type_of(field) for subcube in self._asked for field in subcube)
        flags = [("exact", bool), ("model_fits", bool)]
        return [("subcube", Sequence[str]), ("values", values), ("frequency", float), *flags]

    def sketch(self, rows: Rows) -> Sketch:
        assert rows.ids is not None
        return self._empty.copy().add(rows.columns, rows.ids)

    def candidates(self, first: SubcubeSurvey) -> list[Array]:
        return first.candidates()

    def recount_all(self, candidates: list[Array], slices: Iterable[Rows]) -> Sketch | None:
        return merged(self._empty.recount(candidates, rows.columns) for rows in slices)

    def finish(self, first: SubcubeSurvey, second: Tally | None) -> Sketch:
        require_same_rows(second is not None and second.rows == first.total)
        assert second is not None
        return first.model(second)

    def answer(self, sketch: SubcubeModel) -> Iterable[Sequence[Any]]:
        for subcube in self._asked:
            for fields, values, *rest in sketch._rows(subcube):
                yield list(fields), list(values), *rest

    def warnings(self, sketch: SubcubeModel) -> Iterable[str]:
        if not self._empty.parameters["subcubes"]:
            return sketch._misfits(self._asked)
        return ()
