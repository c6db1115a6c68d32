"""Streaming sketches with error bounds: a function for each question, and the sketches under them.

The Beam transforms are in `beam_sketch.transforms`.
"""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily
from beam_sketch.core._moved_modules import register_moved_modules
from beam_sketch.questions.catalog._entries import build_lazy_exports

__version__ = "0.2.0"

register_moved_modules()

if TYPE_CHECKING:
    from beam_sketch.core._errors import InputError as InputError
    from beam_sketch.core._errors import MergeError as MergeError
    from beam_sketch.core._errors import ParameterError as ParameterError
    from beam_sketch.core._errors import SketchError as SketchError
    from beam_sketch.core._errors import SketchFormatError as SketchFormatError
    from beam_sketch.core._errors import WeightOverflowError as WeightOverflowError
    from beam_sketch.core._sketch import Sketch as Sketch
    from beam_sketch.functions._result import Result as Result
    from beam_sketch.functions._signatures import *  # noqa: F403
    from beam_sketch.sketches._catalog import from_bytes as from_bytes
    from beam_sketch.sketches._foreign import from_datasketches as from_datasketches
    from beam_sketch.sketches.distinct._distinct_counts import DistinctCounts as DistinctCounts
    from beam_sketch.sketches.distinct._hll import HllSketch as HllSketch
    from beam_sketch.sketches.distinct._theta import ThetaSketch as ThetaSketch
    from beam_sketch.sketches.distributions._haar import HaarSynopsis as HaarSynopsis
    from beam_sketch.sketches.distributions._histogram import Buckets as Buckets
    from beam_sketch.sketches.distributions._histogram import Histogram as Histogram
    from beam_sketch.sketches.distributions._quantiles import Quantiles as Quantiles
    from beam_sketch.sketches.distributions._relative import RelativeQuantiles as RelativeQuantiles
    from beam_sketch.sketches.exact._latest import LastItems as LastItems
    from beam_sketch.sketches.exact._latest import LatestValues as LatestValues
    from beam_sketch.sketches.exact._missing_ids import MissingIds as MissingIds
    from beam_sketch.sketches.exact._statistics import Statistics as Statistics
    from beam_sketch.sketches.frequent._changes import Changes as Changes
    from beam_sketch.sketches.frequent._frequent_items import FrequentItems as FrequentItems
    from beam_sketch.sketches.fuzzy._fuzzy_items import FuzzyItems as FuzzyItems
    from beam_sketch.sketches.independence._dependence import DependenceSketch as DependenceSketch
    from beam_sketch.sketches.independence._one_pass import IndependenceSketch as IndependenceSketch
    from beam_sketch.sketches.learned._pmi import PmiSketch as PmiSketch
    from beam_sketch.sketches.learned._weight_median import WeightMedianSketch as WeightMedianSketch
    from beam_sketch.sketches.linear._count_min import CountMin as CountMin
    from beam_sketch.sketches.linear._net_frequent_items import NetFrequentItems as NetFrequentItems
    from beam_sketch.sketches.linear._projection import RandomProjection as RandomProjection
    from beam_sketch.sketches.linear._signed import AMS as AMS
    from beam_sketch.sketches.linear._signed import CountSketch as CountSketch
    from beam_sketch.sketches.moments._frequency_moments import FrequencyMoments as FrequencyMoments
    from beam_sketch.sketches.moments._hyperloglog import HyperLogLog as HyperLogLog
    from beam_sketch.sketches.moments._sampled_frequent_items import (
        SampledFrequentItems as SampledFrequentItems,
    )
    from beam_sketch.sketches.ordered._case_pairs import CasePairs as CasePairs
    from beam_sketch.sketches.ordered._features import ordered_features as ordered_features
    from beam_sketch.sketches.ordered._order_sketch import OrderSketch as OrderSketch
    from beam_sketch.sketches.ordered._order_sketch import (
        infiltration_product as infiltration_product,
    )
    from beam_sketch.sketches.ordered._order_sketch import shuffle_product as shuffle_product
    from beam_sketch.sketches.ordered._ordered_pairs import OrderedPairs as OrderedPairs
    from beam_sketch.sketches.ordered._patterns import HeavyPatterns as HeavyPatterns
    from beam_sketch.sketches.ordered._patterns import OrderedPatterns as OrderedPatterns
    from beam_sketch.sketches.profile._table import TableProfile as TableProfile
    from beam_sketch.sketches.samples._samplers import CascadeSample as CascadeSample
    from beam_sketch.sketches.samples._samplers import RandomKeySample as RandomKeySample
    from beam_sketch.sketches.samples._samplers import Reservoir as Reservoir
    from beam_sketch.sketches.samples._samplers import (
        SampleWithReplacement as SampleWithReplacement,
    )
    from beam_sketch.sketches.shared._answers import Estimate as Estimate
    from beam_sketch.sketches.subcubes._heavy_subcubes import HeavySubcubes as HeavySubcubes
    from beam_sketch.sketches.subcubes._model import SubcubeModel as SubcubeModel
    from beam_sketch.sketches.subcubes._one_pass import SubcubeSketch as SubcubeSketch
else:
    __all__, __getattr__, __dir__ = export_lazily(
        __name__, build_lazy_exports(f"{__name__}.functions._making", "function")
    )
