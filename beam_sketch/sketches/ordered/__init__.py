"""Ordered moments: how often values follow one another in a stream.

The method is that of Lyons and Oberhauser, Sketching the Order of Events. Its terms are:

- An *event* is one row. Its value is its *letter*, and it may have a weight.
- A *word* is a sequence of at most `order` letters (the paper's M). It *occurs* wherever events
  with those letters come in that order, gaps allowed, and each occurrence counts as the product of
  their weights. The counts of all words are the *ordered moments*.
- A *step* is all events at one time. They *tie*, so none of them comes before another.
- A *case* is the events that share their `within` columns, such as one user's. Words form only
  within a case, and the counts of all cases are added up.
- The *heavy* letters are the most frequent, and only their words are listed. The rest are *light*.

Start with `_series.py`, which has the arithmetic, and `_order_sketch.py`, which hashes it.
"""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.ordered._case_pairs import CasePairs as CasePairs
    from beam_sketch.sketches.ordered._events import CaseLetters as CaseLetters
    from beam_sketch.sketches.ordered._events import Events as Events
    from beam_sketch.sketches.ordered._events import cut_into_slices as cut_into_slices
    from beam_sketch.sketches.ordered._features import FeatureRow as FeatureRow
    from beam_sketch.sketches.ordered._features import FeatureSpace as FeatureSpace
    from beam_sketch.sketches.ordered._features import flatten_streams as flatten_streams
    from beam_sketch.sketches.ordered._funnel import FunnelCounts as FunnelCounts
    from beam_sketch.sketches.ordered._funnel import count_funnel as count_funnel
    from beam_sketch.sketches.ordered._funnel import (
        count_funnel_per_group as count_funnel_per_group,
    )
    from beam_sketch.sketches.ordered._many_groups import GroupedWords as GroupedWords
    from beam_sketch.sketches.ordered._many_groups import Streams as Streams
    from beam_sketch.sketches.ordered._many_groups import (
        compute_features_per_group as compute_features_per_group,
    )
    from beam_sketch.sketches.ordered._many_groups import (
        count_possible_words as count_possible_words,
    )
    from beam_sketch.sketches.ordered._many_groups import (
        list_patterns_per_group as list_patterns_per_group,
    )
    from beam_sketch.sketches.ordered._order_sketch import EventMap as EventMap
    from beam_sketch.sketches.ordered._order_sketch import OrderSketch as OrderSketch
    from beam_sketch.sketches.ordered._order_sketch import (
        infiltration_product as infiltration_product,
    )
    from beam_sketch.sketches.ordered._order_sketch import shuffle_product as shuffle_product
    from beam_sketch.sketches.ordered._ordered_pairs import BY_PLACE as BY_PLACE
    from beam_sketch.sketches.ordered._ordered_pairs import OrderedPairs as OrderedPairs
    from beam_sketch.sketches.ordered._ordered_pairs import build_pair_sketch as build_pair_sketch
    from beam_sketch.sketches.ordered._patterns import HeavyPatterns as HeavyPatterns
    from beam_sketch.sketches.ordered._patterns import OrderedPatterns as OrderedPatterns
    from beam_sketch.sketches.ordered._patterns import PatternCounter as PatternCounter
    from beam_sketch.sketches.ordered._segments import OrderSurvey as OrderSurvey
    from beam_sketch.sketches.ordered._segments import Segments as Segments
    from beam_sketch.sketches.ordered._word_counts import Counting as Counting
    from beam_sketch.sketches.ordered._word_counts import WordCounts as WordCounts
    from beam_sketch.sketches.ordered._word_counts import WordSlices as WordSlices
    from beam_sketch.sketches.ordered._word_queries import Thresholds as Thresholds
    from beam_sketch.sketches.ordered._word_queries import (
        compute_level_norms as compute_level_norms,
    )
    from beam_sketch.sketches.ordered._word_queries import (
        compute_max_letters as compute_max_letters,
    )
    from beam_sketch.sketches.ordered._word_queries import parse_thresholds as parse_thresholds
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
