"""Heavy clusters of near-duplicates: LFCCount, from chapter 5 of Vorsanger's thesis."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.fuzzy._fuzzy_items import FuzzyItems as FuzzyItems
    from beam_sketch.sketches.fuzzy._fuzzy_items import apply_exact_counts as apply_exact_counts
    from beam_sketch.sketches.fuzzy._fuzzy_items import build_shortlist as build_shortlist
    from beam_sketch.sketches.fuzzy._fuzzy_items import keep_heavy_clusters as keep_heavy_clusters
    from beam_sketch.sketches.fuzzy._fuzzy_items import needs_mask as needs_mask
    from beam_sketch.sketches.fuzzy._fuzzy_items import recount_clusters as recount_clusters
    from beam_sketch.sketches.fuzzy._points import Metric as Metric
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
