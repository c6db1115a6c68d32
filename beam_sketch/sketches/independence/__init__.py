"""How far pairs of columns are from independent.

`_measures.py` defines the scores. There are three ways to them: two passes
(`_independence_survey.py`), one pass that samples cells (`_dependence.py`), and one pass by linear
sketches (`_one_pass.py`), which follows Vorsanger's thesis, Streaming Algorithms for High
Throughput Massive Datasets.
"""

from typing import TYPE_CHECKING

from beam_sketch.core._exports import export_lazily

if TYPE_CHECKING:
    from beam_sketch.sketches.independence._continuous import record_continuity as record_continuity
    from beam_sketch.sketches.independence._continuous import (
        require_categories as require_categories,
    )
    from beam_sketch.sketches.independence._dependence import DependenceSketch as DependenceSketch
    from beam_sketch.sketches.independence._heavy_rows import Estimator as Estimator
    from beam_sketch.sketches.independence._independence_survey import (
        IndependenceResult as IndependenceResult,
    )
    from beam_sketch.sketches.independence._independence_survey import (
        IndependenceSurvey as IndependenceSurvey,
    )
    from beam_sketch.sketches.independence._independence_survey import (
        PairwisePasses as PairwisePasses,
    )
    from beam_sketch.sketches.independence._measures import DEFAULT_MEASURES as DEFAULT_MEASURES
    from beam_sketch.sketches.independence._measures import Measure as Measure
    from beam_sketch.sketches.independence._measures import RankedScore as RankedScore
    from beam_sketch.sketches.independence._measures import get_score_rank as get_score_rank
    from beam_sketch.sketches.independence._measures import (
        score_pairs_per_group as score_pairs_per_group,
    )
    from beam_sketch.sketches.independence._one_pass import IndependenceSketch as IndependenceSketch
else:
    __all__, __getattr__, __dir__ = export_lazily(__name__)
