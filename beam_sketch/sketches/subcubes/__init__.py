"""Subcube heavy hitters (Kveton, Muthukrishnan, Vu and Xian)."""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.subcubes._heavy_subcubes import HeavySubcubes as HeavySubcubes
    from beam_sketch.sketches.subcubes._many_groups import (
        list_subcubes_per_group as list_subcubes_per_group,
    )
    from beam_sketch.sketches.subcubes._model import SubcubeModel as SubcubeModel
    from beam_sketch.sketches.subcubes._one_pass import OnePassMethod as OnePassMethod
    from beam_sketch.sketches.subcubes._one_pass import SubcubeSketch as SubcubeSketch
    from beam_sketch.sketches.subcubes._one_pass import get_counted_subcubes as get_counted_subcubes
    from beam_sketch.sketches.subcubes._search import Ranking as Ranking
    from beam_sketch.sketches.subcubes._sizes import count_subcubes as count_subcubes
    from beam_sketch.sketches.subcubes._sizes import size_check_sample as size_check_sample
    from beam_sketch.sketches.subcubes._sizes import size_minimum_sample as size_minimum_sample
    from beam_sketch.sketches.subcubes._sizes import size_proven_sample as size_proven_sample
    from beam_sketch.sketches.subcubes._sizes import validate_threshold as validate_threshold
    from beam_sketch.sketches.subcubes._subcube_survey import SubcubeSurvey as SubcubeSurvey
    from beam_sketch.sketches.subcubes._subcube_survey import (
        add_search_counts as add_search_counts,
    )
    from beam_sketch.sketches.subcubes._subcube_survey import (
        find_search_candidates as find_search_candidates,
    )
    from beam_sketch.sketches.subcubes._subcube_survey import recount_search as recount_search
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
