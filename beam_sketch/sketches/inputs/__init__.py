"""What an update is given, checked and in arrays: numbers, named columns, times and words."""

from typing import TYPE_CHECKING

from beam_sketch.core._lazy import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.inputs._columns import as_arrow as as_arrow
    from beam_sketch.sketches.inputs._columns import real as real
    from beam_sketch.sketches.inputs._gaps import filled as filled
    from beam_sketch.sketches.inputs._quantities import read_micros as read_micros
    from beam_sketch.sketches.inputs._quantities import read_numbers as read_numbers
    from beam_sketch.sketches.inputs._words import as_texts as as_texts
    from beam_sketch.sketches.inputs._words import words_of as words_of
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
