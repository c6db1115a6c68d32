"""Files in and out. Only the transforms here import Beam, and only when they are first used."""

from typing import TYPE_CHECKING

from beam_sketch.core._lazy import export_lazily

if TYPE_CHECKING:
    from beam_sketch.io._read import ReadBatches as ReadBatches
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
