"""Ordered moments (Lyons and Oberhauser, Sketching the Order of Events)."""

from typing import TYPE_CHECKING

from beam_sketch.core._lazy import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.ordered._case_pairs import CasePairs as CasePairs
    from beam_sketch.sketches.ordered._events import Events as Events
    from beam_sketch.sketches.ordered._events import cut as cut
    from beam_sketch.sketches.ordered._feature_row import FeatureRow as FeatureRow
    from beam_sketch.sketches.ordered._features import FeatureSpace as FeatureSpace
    from beam_sketch.sketches.ordered._features import flattened as flattened
    from beam_sketch.sketches.ordered._few_events import Streams as Streams
    from beam_sketch.sketches.ordered._few_events import features_of_each as features_of_each
    from beam_sketch.sketches.ordered._few_events import patterns_of_each as patterns_of_each
    from beam_sketch.sketches.ordered._funnel import FunnelCounts as FunnelCounts
    from beam_sketch.sketches.ordered._funnel import cases_of_each as cases_of_each
    from beam_sketch.sketches.ordered._funnel import cases_reaching as cases_reaching
    from beam_sketch.sketches.ordered._heavy_patterns import HeavyPatterns as HeavyPatterns
    from beam_sketch.sketches.ordered._light_letters import CaseLetters as CaseLetters
    from beam_sketch.sketches.ordered._of_each import GroupWords as GroupWords
    from beam_sketch.sketches.ordered._of_each import words_among as words_among
    from beam_sketch.sketches.ordered._order_sketch import EventMap as EventMap
    from beam_sketch.sketches.ordered._order_sketch import OrderSketch as OrderSketch
    from beam_sketch.sketches.ordered._order_survey import OrderSurvey as OrderSurvey
    from beam_sketch.sketches.ordered._ordered_pairs import OrderedPairs as OrderedPairs
    from beam_sketch.sketches.ordered._pair_sketch import BY_PLACE as BY_PLACE
    from beam_sketch.sketches.ordered._pair_sketch import sketch_of_events as sketch_of_events
    from beam_sketch.sketches.ordered._patterns import OrderedPatterns as OrderedPatterns
    from beam_sketch.sketches.ordered._patterns import PatternCounter as PatternCounter
    from beam_sketch.sketches.ordered._products import infiltration_product as infiltration_product
    from beam_sketch.sketches.ordered._products import shuffle_product as shuffle_product
    from beam_sketch.sketches.ordered._segments import Segments as Segments
    from beam_sketch.sketches.ordered._word_counts import Counting as Counting
    from beam_sketch.sketches.ordered._word_counts import WordCounts as WordCounts
    from beam_sketch.sketches.ordered._word_counts import WordSlices as WordSlices
    from beam_sketch.sketches.ordered._word_queries import Thresholds as Thresholds
    from beam_sketch.sketches.ordered._word_queries import level_norms as level_norms
    from beam_sketch.sketches.ordered._word_queries import most_letters as most_letters
    from beam_sketch.sketches.ordered._word_queries import shares_of as shares_of
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
