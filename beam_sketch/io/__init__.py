"""Files in and out. Only the transforms here import Beam, and only when they are first used."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.engines.beam._parse_json import ParseJson as ParseJson
    from beam_sketch.engines.beam._read import ReadAllBatches as ReadAllBatches
    from beam_sketch.engines.beam._read import ReadBatches as ReadBatches
    from beam_sketch.engines.beam._sinks import ReadSketches as ReadSketches
    from beam_sketch.engines.beam._sinks import WriteResults as WriteResults
    from beam_sketch.saved._files import read_sketches as read_sketches
    from beam_sketch.writers._sketch_file import SavedSketch as SavedSketch
    from beam_sketch.writers._sketch_file import write_sketches as write_sketches
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
