"""Streaming sketches with error bounds. The Beam transforms are in `beam_sketch.transforms`."""

from typing import TYPE_CHECKING

from beam_sketch.core._lazy import export_lazily

if TYPE_CHECKING:
    from beam_sketch.core._errors import InputError as InputError
    from beam_sketch.core._errors import MergeError as MergeError
    from beam_sketch.core._errors import ParameterError as ParameterError
    from beam_sketch.core._errors import SketchError as SketchError
    from beam_sketch.core._errors import SketchFormatError as SketchFormatError
    from beam_sketch.core._errors import WeightOverflowError as WeightOverflowError
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
