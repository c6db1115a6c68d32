"""Distinct counts that Apache DataSketches can read, and items ranked by their distinct values."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.distinct._distinct_counts import DistinctCounts as DistinctCounts
    from beam_sketch.sketches.distinct._distinct_counts import hash_pairs as hash_pairs
    from beam_sketch.sketches.distinct._distinct_counts import sketch_pairs as sketch_pairs
    from beam_sketch.sketches.distinct._hash_sketch import HASH_COLUMN as HASH_COLUMN
    from beam_sketch.sketches.distinct._hash_sketch import GroupHasher as GroupHasher
    from beam_sketch.sketches.distinct._hash_sketch import HashSketch as HashSketch
    from beam_sketch.sketches.distinct._hll import HllSketch as HllSketch
    from beam_sketch.sketches.distinct._theta import GroupedTheta as GroupedTheta
    from beam_sketch.sketches.distinct._theta import ThetaSketch as ThetaSketch
    from beam_sketch.sketches.distinct._theta import as_grouped_theta as as_grouped_theta
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
