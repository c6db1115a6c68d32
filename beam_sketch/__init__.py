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
    from beam_sketch.core._sketch import Sketch as Sketch
    from beam_sketch.sketches._catalog import from_bytes as from_bytes
    from beam_sketch.sketches._count_min import CountMin as CountMin
    from beam_sketch.sketches._frequent_items import FrequentItems as FrequentItems
    from beam_sketch.sketches.independence._l2 import IndependenceSketch as IndependenceSketch
    from beam_sketch.sketches.ordered._order_sketch import OrderSketch as OrderSketch
    from beam_sketch.sketches.ordered._patterns import OrderedPatterns as OrderedPatterns
    from beam_sketch.sketches.subcubes._model import SubcubeModel as SubcubeModel
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
