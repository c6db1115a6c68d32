"""Distinct counts that Apache DataSketches can read, and items ranked by their distinct values."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.distinct._distinct_counts import DistinctCounts as DistinctCounts
    from beam_sketch.sketches.distinct._distinct_counts import hash_pairs as hash_pairs
    from beam_sketch.sketches.distinct._distinct_counts import sketch_pairs as sketch_pairs
    from beam_sketch.sketches.distinct._hll import HllSketch as HllSketch
    from beam_sketch.sketches.distinct._marks import MARKS as MARKS
    from beam_sketch.sketches.distinct._marks import Marking as Marking
    from beam_sketch.sketches.distinct._marks import MarkSketch as MarkSketch
    from beam_sketch.sketches.distinct._theta import ThetaRuns as ThetaRuns
    from beam_sketch.sketches.distinct._theta import ThetaSketch as ThetaSketch
    from beam_sketch.sketches.distinct._theta import as_runs as as_runs
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
