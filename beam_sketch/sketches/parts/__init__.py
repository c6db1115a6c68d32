"""What several families of sketches are built from."""

from typing import TYPE_CHECKING

from beam_sketch.core._lazy import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.parts._bundle import Bundle as Bundle
    from beam_sketch.sketches.parts._catalog import all_kinds as all_kinds
    from beam_sketch.sketches.parts._catalog import from_bytes as from_bytes
    from beam_sketch.sketches.parts._columns import as_arrow as as_arrow
    from beam_sketch.sketches.parts._columns import real as real
    from beam_sketch.sketches.parts._estimate import Estimate as Estimate
    from beam_sketch.sketches.parts._estimate import exactly as exactly
    from beam_sketch.sketches.parts._gaps import filled as filled
    from beam_sketch.sketches.parts._row_sample import RowSample as RowSample
    from beam_sketch.sketches.parts._run_counts import RunCounts as RunCounts
    from beam_sketch.sketches.parts._tally import Tally as Tally
    from beam_sketch.sketches.parts._words import as_texts as as_texts
    from beam_sketch.sketches.parts._words import words_of as words_of
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
