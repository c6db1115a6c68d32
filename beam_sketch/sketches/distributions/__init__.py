"""Quantiles, histograms and wavelets of numbers."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.distributions._exact_quantiles import SortedRuns as SortedRuns
    from beam_sketch.sketches.distributions._exact_quantiles import (
        count_range_per_group as count_range_per_group,
    )
    from beam_sketch.sketches.distributions._exact_quantiles import parse_rank as parse_rank
    from beam_sketch.sketches.distributions._haar import HaarSynopsis as HaarSynopsis
    from beam_sketch.sketches.distributions._haar import (
        list_wavelets_per_group as list_wavelets_per_group,
    )
    from beam_sketch.sketches.distributions._histogram import Histogram as Histogram
    from beam_sketch.sketches.distributions._histogram import (
        estimate_range_per_group as estimate_range_per_group,
    )
    from beam_sketch.sketches.distributions._histogram import (
        list_cells_per_group as list_cells_per_group,
    )
    from beam_sketch.sketches.distributions._histogram import snap_to_bins as snap_to_bins
    from beam_sketch.sketches.distributions._quantiles import GroupedLevels as GroupedLevels
    from beam_sketch.sketches.distributions._quantiles import Quantiles as Quantiles
    from beam_sketch.sketches.distributions._quantiles import (
        estimate_quantiles as estimate_quantiles,
    )
    from beam_sketch.sketches.distributions._relative import GroupedBuckets as GroupedBuckets
    from beam_sketch.sketches.distributions._relative import RelativeQuantiles as RelativeQuantiles
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
