"""Random samples of a stream."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.samples._sampled_rows import SampledRows as SampledRows
    from beam_sketch.sketches.samples._sampled_rows import contenders_of_each as contenders_of_each
    from beam_sketch.sketches.samples._sampled_rows import contents_of as contents_of
    from beam_sketch.sketches.samples._sampled_rows import drawn_of_each as drawn_of_each
    from beam_sketch.sketches.samples._sampled_rows import sampler_of as sampler_of
    from beam_sketch.sketches.samples._sampled_rows import values_of as values_of
    from beam_sketch.sketches.samples._sampled_rows import words_for as words_for
    from beam_sketch.sketches.samples._samplers import CascadeSample as CascadeSample
    from beam_sketch.sketches.samples._samplers import RandomKeySample as RandomKeySample
    from beam_sketch.sketches.samples._samplers import Reservoir as Reservoir
    from beam_sketch.sketches.samples._samplers import Sampler as Sampler
    from beam_sketch.sketches.samples._samplers import (
        SampleWithReplacement as SampleWithReplacement,
    )
    from beam_sketch.sketches.samples._samplers import Values as Values
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
