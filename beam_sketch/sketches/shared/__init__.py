"""What several families use: their inputs, their answers, counting, drawing and later passes."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.shared._answers import Estimate as Estimate
    from beam_sketch.sketches.shared._answers import make_exact_estimate as make_exact_estimate
    from beam_sketch.sketches.shared._counting import GroupedCounts as GroupedCounts
    from beam_sketch.sketches.shared._inputs import as_arrow as as_arrow
    from beam_sketch.sketches.shared._inputs import check_number as check_number
    from beam_sketch.sketches.shared._inputs import fill_missing as fill_missing
    from beam_sketch.sketches.shared._inputs import read_micros as read_micros
    from beam_sketch.sketches.shared._inputs import read_numbers as read_numbers
    from beam_sketch.sketches.shared._passes import Bundle as Bundle
    from beam_sketch.sketches.shared._passes import RowSample as RowSample
    from beam_sketch.sketches.shared._passes import Tally as Tally
    from beam_sketch.sketches.shared._words import as_texts as as_texts
    from beam_sketch.sketches.shared._words import split_words as split_words
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
