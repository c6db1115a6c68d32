"""Subcube heavy hitters (Kveton, Muthukrishnan, Vu and Xian).

A *subcube* is a set of a table's fields, and a *value* of it is a tuple with a value for each of
them. A value is *heavy* if at least the share `gamma` of the rows have it, counting only the rows
in which none of those fields is missing. An *axis* is the position of a field among all the fields.

- `_heavy_subcubes.py` counts chosen subcubes in one pass, with bounds that always hold.
- `_subcube_survey.py` makes a model of the table in two passes, and `_one_pass.py` in one.
- `_model.py` answers for any subcube from such a model, with the arithmetic of `_estimates.py`.
- `_small_groups.py` counts many small tables exactly.
- `_common.py` has the arguments and the result rows that all these methods share.
"""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.subcubes._common import Ranking as Ranking
    from beam_sketch.sketches.subcubes._common import count_subcubes as count_subcubes
    from beam_sketch.sketches.subcubes._common import validate_threshold as validate_threshold
    from beam_sketch.sketches.subcubes._estimates import size_check_sample as size_check_sample
    from beam_sketch.sketches.subcubes._estimates import size_minimum_sample as size_minimum_sample
    from beam_sketch.sketches.subcubes._heavy_subcubes import HeavySubcubes as HeavySubcubes
    from beam_sketch.sketches.subcubes._model import SubcubeModel as SubcubeModel
    from beam_sketch.sketches.subcubes._one_pass import OnePassMethod as OnePassMethod
    from beam_sketch.sketches.subcubes._one_pass import SubcubeSketch as SubcubeSketch
    from beam_sketch.sketches.subcubes._one_pass import get_counted_subcubes as get_counted_subcubes
    from beam_sketch.sketches.subcubes._one_pass import size_proven_sample as size_proven_sample
    from beam_sketch.sketches.subcubes._small_groups import (
        list_subcubes_per_group as list_subcubes_per_group,
    )
    from beam_sketch.sketches.subcubes._subcube_survey import SubcubeSurvey as SubcubeSurvey
    from beam_sketch.sketches.subcubes._subcube_survey import add_search_counts as add_search_counts
    from beam_sketch.sketches.subcubes._subcube_survey import (
        find_search_candidates as find_search_candidates,
    )
    from beam_sketch.sketches.subcubes._subcube_survey import recount_search as recount_search
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
