"""Heavy clusters of near-duplicates: LFCCount, from chapter 5 of Vorsanger's thesis."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.fuzzy._fuzzy_items import FuzzyItems as FuzzyItems
    from beam_sketch.sketches.fuzzy._fuzzy_items import needs_mask as needs_mask
    from beam_sketch.sketches.fuzzy._fuzzy_items import recount as recount
    from beam_sketch.sketches.fuzzy._fuzzy_items import recounted as recounted
    from beam_sketch.sketches.fuzzy._fuzzy_items import shortlist_of as shortlist_of
    from beam_sketch.sketches.fuzzy._fuzzy_items import surely_heavy as surely_heavy
    from beam_sketch.sketches.fuzzy._points import Metric as Metric
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
