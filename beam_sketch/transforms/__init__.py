"""Beam transforms, one for each question, and the CombineFn under them all."""

from typing import TYPE_CHECKING

from beam_sketch.core._lazy import export_lazily

if TYPE_CHECKING:
    from beam_sketch.transforms._coders import SketchCoder as SketchCoder
    from beam_sketch.transforms._combine_fn import SketchCombineFn as SketchCombineFn
    from beam_sketch.transforms._heavy_hitters import HeavyHitters as HeavyHitters
    from beam_sketch.transforms._independence import Independence as Independence
    from beam_sketch.transforms._ordered_moments import OrderedMoments as OrderedMoments
    from beam_sketch.transforms._subcubes import SubcubeHeavyHitters as SubcubeHeavyHitters
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
