"""Which features predict a label, and which words go together, in a fixed budget of memory.

The classifiers are the Weight-Median sketches of Tai, Sharan, Bailis and Valiant, Sketching Linear
Classifiers over Data Streams. `_model.py` has the algorithm, and `_weight_median.py` and `_pmi.py`
the sketches that use it. `_evidence.py` turns counts of features into weights with bounds.
"""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.learned._design_effects import ALL_FEATURES as ALL_FEATURES
    from beam_sketch.sketches.learned._design_effects import IS_MISSING as IS_MISSING
    from beam_sketch.sketches.learned._design_effects import RunTally as RunTally
    from beam_sketch.sketches.learned._design_effects import (
        estimate_design_effects as estimate_design_effects,
    )
    from beam_sketch.sketches.learned._design_effects import has_design_effect as has_design_effect
    from beam_sketch.sketches.learned._design_effects import (
        tally_runs_per_group as tally_runs_per_group,
    )
    from beam_sketch.sketches.learned._evidence import compute_feature_rank as compute_feature_rank
    from beam_sketch.sketches.learned._feature_counts import FeatureCounts as FeatureCounts
    from beam_sketch.sketches.learned._feature_counts import count_features as count_features
    from beam_sketch.sketches.learned._feature_counts import (
        fingerprint_features as fingerprint_features,
    )
    from beam_sketch.sketches.learned._features import Features as Features
    from beam_sketch.sketches.learned._many_groups import GroupedEvidence as GroupedEvidence
    from beam_sketch.sketches.learned._many_groups import (
        list_features_per_group as list_features_per_group,
    )
    from beam_sketch.sketches.learned._pmi import PmiSketch as PmiSketch
    from beam_sketch.sketches.learned._pmi import TopPairs as TopPairs
    from beam_sketch.sketches.learned._pmi import split_into_cells as split_into_cells
    from beam_sketch.sketches.learned._training import build_linear_tapers as build_linear_tapers
    from beam_sketch.sketches.learned._training import (
        count_examples_by_class as count_examples_by_class,
    )
    from beam_sketch.sketches.learned._training import get_biases as get_biases
    from beam_sketch.sketches.learned._training import look_up_features as look_up_features
    from beam_sketch.sketches.learned._training import look_up_pair_counts as look_up_pair_counts
    from beam_sketch.sketches.learned._training import train_contrast as train_contrast
    from beam_sketch.sketches.learned._training import train_one_round as train_one_round
    from beam_sketch.sketches.learned._training import train_pmi as train_pmi
    from beam_sketch.sketches.learned._training import with_basis as with_basis
    from beam_sketch.sketches.learned._training import with_counts as with_counts
    from beam_sketch.sketches.learned._training import with_top_pairs as with_top_pairs
    from beam_sketch.sketches.learned._weight_median import Loss as Loss
    from beam_sketch.sketches.learned._weight_median import WeightMedianSketch as WeightMedianSketch
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
