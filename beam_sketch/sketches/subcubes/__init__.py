"""Subcube heavy hitters (Kveton, Muthukrishnan, Vu and Xian)."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.subcubes._heavy_subcubes import HeavySubcubes as HeavySubcubes
    from beam_sketch.sketches.subcubes._many_groups import subcubes_of_each as subcubes_of_each
    from beam_sketch.sketches.subcubes._model import SubcubeModel as SubcubeModel
    from beam_sketch.sketches.subcubes._one_pass import OnePassMethod as OnePassMethod
    from beam_sketch.sketches.subcubes._one_pass import SubcubeSketch as SubcubeSketch
    from beam_sketch.sketches.subcubes._one_pass import counted_subcubes as counted_subcubes
    from beam_sketch.sketches.subcubes._search import Ranking as Ranking
    from beam_sketch.sketches.subcubes._sizes import check_rows as check_rows
    from beam_sketch.sketches.subcubes._sizes import proven_rows as proven_rows
    from beam_sketch.sketches.subcubes._sizes import rows_to_estimate as rows_to_estimate
    from beam_sketch.sketches.subcubes._sizes import subcube_count as subcube_count
    from beam_sketch.sketches.subcubes._sizes import threshold_of as threshold_of
    from beam_sketch.sketches.subcubes._subcube_survey import SubcubeSurvey as SubcubeSurvey
    from beam_sketch.sketches.subcubes._subcube_survey import recount_search as recount_search
    from beam_sketch.sketches.subcubes._subcube_survey import search_candidates as search_candidates
    from beam_sketch.sketches.subcubes._subcube_survey import (
        with_search_counts as with_search_counts,
    )
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
