"""Distinct counts, frequency moments and entropy."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.moments._frequency_moments import FrequencyMoments as FrequencyMoments
    from beam_sketch.sketches.moments._hyperloglog import HyperLogLog as HyperLogLog
    from beam_sketch.sketches.moments._hyperloglog import exact_keys as exact_keys
    from beam_sketch.sketches.moments._sampled_frequent_items import (
        SampledFrequentItems as SampledFrequentItems,
    )
    from beam_sketch.sketches.moments._sampled_frequent_items import (
        sampled_tops_of_each as sampled_tops_of_each,
    )
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
