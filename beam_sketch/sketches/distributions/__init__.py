"""Quantiles, histograms and wavelets of numbers."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.distributions._haar import HaarSynopsis as HaarSynopsis
    from beam_sketch.sketches.distributions._histogram import Histogram as Histogram
    from beam_sketch.sketches.distributions._many_groups import GroupBuckets as GroupBuckets
    from beam_sketch.sketches.distributions._many_groups import GroupLevels as GroupLevels
    from beam_sketch.sketches.distributions._many_groups import SortedRuns as SortedRuns
    from beam_sketch.sketches.distributions._many_groups import cells_of_each as cells_of_each
    from beam_sketch.sketches.distributions._many_groups import counts_within as counts_within
    from beam_sketch.sketches.distributions._many_groups import snap_to_bins as snap_to_bins
    from beam_sketch.sketches.distributions._many_groups import wavelets_of_each as wavelets_of_each
    from beam_sketch.sketches.distributions._many_groups import weights_within as weights_within
    from beam_sketch.sketches.distributions._quantiles import Quantiles as Quantiles
    from beam_sketch.sketches.distributions._quantiles import quantiles_of as quantiles_of
    from beam_sketch.sketches.distributions._ranks import rank_of as rank_of
    from beam_sketch.sketches.distributions._relative import RelativeQuantiles as RelativeQuantiles
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
