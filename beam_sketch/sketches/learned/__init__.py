"""Linear classifiers in a fixed budget: the Weight-Median sketches and their uses."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.learned._evidence import ANY as ANY
    from beam_sketch.sketches.learned._evidence import IS_MISSING as IS_MISSING
    from beam_sketch.sketches.learned._evidence import RunTally as RunTally
    from beam_sketch.sketches.learned._evidence import design_effects as design_effects
    from beam_sketch.sketches.learned._evidence import sureness as sureness
    from beam_sketch.sketches.learned._feature_counts import FeatureCounts as FeatureCounts
    from beam_sketch.sketches.learned._feature_counts import count_features as count_features
    from beam_sketch.sketches.learned._feature_counts import evidence_for as evidence_for
    from beam_sketch.sketches.learned._feature_counts import marks_of as marks_of
    from beam_sketch.sketches.learned._feature_counts import with_basis as with_basis
    from beam_sketch.sketches.learned._feature_counts import with_counts as with_counts
    from beam_sketch.sketches.learned._features import Features as Features
    from beam_sketch.sketches.learned._many_groups import GroupEvidence as GroupEvidence
    from beam_sketch.sketches.learned._many_groups import evidence_of_each as evidence_of_each
    from beam_sketch.sketches.learned._many_groups import show_runs as show_runs
    from beam_sketch.sketches.learned._many_groups import tally_each as tally_each
    from beam_sketch.sketches.learned._pmi import PmiSketch as PmiSketch
    from beam_sketch.sketches.learned._pmi import TopPairs as TopPairs
    from beam_sketch.sketches.learned._pmi import cells_of as cells_of
    from beam_sketch.sketches.learned._training import biases as biases
    from beam_sketch.sketches.learned._training import contrasted as contrasted
    from beam_sketch.sketches.learned._training import examples_by_class as examples_by_class
    from beam_sketch.sketches.learned._training import falling_evenly as falling_evenly
    from beam_sketch.sketches.learned._training import learn as learn
    from beam_sketch.sketches.learned._training import pair_counts as pair_counts
    from beam_sketch.sketches.learned._training import paired as paired
    from beam_sketch.sketches.learned._training import with_top_pairs as with_top_pairs
    from beam_sketch.sketches.learned._weight_median import Loss as Loss
    from beam_sketch.sketches.learned._weight_median import WeightMedianSketch as WeightMedianSketch
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
