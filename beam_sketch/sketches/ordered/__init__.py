"""Ordered moments (Lyons and Oberhauser, Sketching the Order of Events)."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.ordered._case_pairs import CasePairs as CasePairs
    from beam_sketch.sketches.ordered._events import CaseLetters as CaseLetters
    from beam_sketch.sketches.ordered._events import Events as Events
    from beam_sketch.sketches.ordered._events import cut as cut
    from beam_sketch.sketches.ordered._features import FeatureRow as FeatureRow
    from beam_sketch.sketches.ordered._features import FeatureSpace as FeatureSpace
    from beam_sketch.sketches.ordered._features import flattened as flattened
    from beam_sketch.sketches.ordered._funnel import FunnelCounts as FunnelCounts
    from beam_sketch.sketches.ordered._funnel import cases_of_each as cases_of_each
    from beam_sketch.sketches.ordered._funnel import cases_reaching as cases_reaching
    from beam_sketch.sketches.ordered._many_groups import GroupWords as GroupWords
    from beam_sketch.sketches.ordered._many_groups import Streams as Streams
    from beam_sketch.sketches.ordered._many_groups import features_of_each as features_of_each
    from beam_sketch.sketches.ordered._many_groups import patterns_of_each as patterns_of_each
    from beam_sketch.sketches.ordered._many_groups import words_among as words_among
    from beam_sketch.sketches.ordered._order_sketch import EventMap as EventMap
    from beam_sketch.sketches.ordered._order_sketch import OrderSketch as OrderSketch
    from beam_sketch.sketches.ordered._order_sketch import (
        infiltration_product as infiltration_product,
    )
    from beam_sketch.sketches.ordered._order_sketch import shuffle_product as shuffle_product
    from beam_sketch.sketches.ordered._ordered_pairs import BY_PLACE as BY_PLACE
    from beam_sketch.sketches.ordered._ordered_pairs import OrderedPairs as OrderedPairs
    from beam_sketch.sketches.ordered._ordered_pairs import sketch_of_events as sketch_of_events
    from beam_sketch.sketches.ordered._patterns import HeavyPatterns as HeavyPatterns
    from beam_sketch.sketches.ordered._patterns import OrderedPatterns as OrderedPatterns
    from beam_sketch.sketches.ordered._patterns import PatternCounter as PatternCounter
    from beam_sketch.sketches.ordered._segments import OrderSurvey as OrderSurvey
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
