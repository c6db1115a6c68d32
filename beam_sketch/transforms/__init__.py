"""Beam transforms, one for each question, and the CombineFn under them all."""

from typing import TYPE_CHECKING

from beam_sketch.core._lazy import export_lazily

if TYPE_CHECKING:
    from beam_sketch.transforms._coders import SketchCoder as SketchCoder
    from beam_sketch.transforms._combine_fn import SketchCombineFn as SketchCombineFn
    from beam_sketch.transforms._deltoids import RelativeDeltoids as RelativeDeltoids
    from beam_sketch.transforms._explain import Explain as Explain
    from beam_sketch.transforms._fuzzy import FuzzyHeavyHitters as FuzzyHeavyHitters
    from beam_sketch.transforms._heavy_hitters import HeavyHitters as HeavyHitters
    from beam_sketch.transforms._independence import Independence as Independence
    from beam_sketch.transforms._near_duplicates import NearDuplicates as NearDuplicates
    from beam_sketch.transforms._ordered_features import OrderedFeatures as OrderedFeatures
    from beam_sketch.transforms._ordered_moments import OrderedMoments as OrderedMoments
    from beam_sketch.transforms._pmi import PointwiseMutualInformation as PointwiseMutualInformation
    from beam_sketch.transforms._profile import Profile as Profile
    from beam_sketch.transforms._spikes import Spikes as Spikes
    from beam_sketch.transforms._subcubes import SubcubeHeavyHitters as SubcubeHeavyHitters
    from beam_sketch.transforms._summarize import Summarize as Summarize
    from beam_sketch.transforms._weighted_sample import WeightedSample as WeightedSample
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
