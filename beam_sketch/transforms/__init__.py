"""Beam transforms, one for each question, and a CombineFn for any sketch."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily
from beam_sketch.questions.catalog._entries import build_lazy_exports

if TYPE_CHECKING:
    from beam_sketch.engines.beam._coders import SketchCoder as SketchCoder
    from beam_sketch.engines.beam._combine_fn import SketchCombineFn as SketchCombineFn
    from beam_sketch.transforms._signatures import *  # noqa: F403
else:
    __all__, __getattr__, __dir__ = export_lazily(
        __name__, build_lazy_exports(f"{__name__}._making", "transform")
    )
