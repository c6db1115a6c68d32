"""The questions for PyFlink, from `Table` to `Table`, and sketches for SQL and DataStream."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily
from beam_sketch.questions.catalog._entries import build_lazy_exports

if TYPE_CHECKING:
    from beam_sketch.engines.flink._aggregates import (
        SketchAggregateFunction as SketchAggregateFunction,
    )
    from beam_sketch.engines.flink._sql import register as register
    from beam_sketch.flink._signatures import *  # noqa: F403
else:
    __all__, __getattr__, __dir__ = export_lazily(
        __name__, build_lazy_exports(f"{__name__}._making", "function")
    )
