"""Distinct counts, frequency moments and entropy."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.moments._frequency_moments import FrequencyMoments as FrequencyMoments
    from beam_sketch.sketches.moments._hyperloglog import HyperLogLog as HyperLogLog
    from beam_sketch.sketches.moments._hyperloglog import get_exact_key_limit as get_exact_key_limit
    from beam_sketch.sketches.moments._sampled_frequent_items import (
        SampledFrequentItems as SampledFrequentItems,
    )
    from beam_sketch.sketches.moments._sampled_frequent_items import (
        list_sampled_top_per_group as list_sampled_top_per_group,
    )
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
