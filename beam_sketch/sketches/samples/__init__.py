"""Random samples of a stream."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.samples._sampled_rows import SampledRows as SampledRows
    from beam_sketch.sketches.samples._sampled_rows import build_row_items as build_row_items
    from beam_sketch.sketches.samples._sampled_rows import build_sampler as build_sampler
    from beam_sketch.sketches.samples._sampled_rows import draw_row_words as draw_row_words
    from beam_sketch.sketches.samples._sampled_rows import (
        draw_rows_per_group as draw_rows_per_group,
    )
    from beam_sketch.sketches.samples._sampled_rows import (
        find_contenders_per_group as find_contenders_per_group,
    )
    from beam_sketch.sketches.samples._sampled_rows import hash_row_contents as hash_row_contents
    from beam_sketch.sketches.samples._samplers import CascadeSample as CascadeSample
    from beam_sketch.sketches.samples._samplers import ItemBuilder as ItemBuilder
    from beam_sketch.sketches.samples._samplers import RandomKeySample as RandomKeySample
    from beam_sketch.sketches.samples._samplers import Reservoir as Reservoir
    from beam_sketch.sketches.samples._samplers import Sampler as Sampler
    from beam_sketch.sketches.samples._samplers import (
        SampleWithReplacement as SampleWithReplacement,
    )
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
