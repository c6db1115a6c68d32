"""How the laws exercise the sketches of `sketches/independence`."""

import numpy as np

from beam_sketch.sketches.independence._independence_survey import IndependenceSurvey
from tests.sketches.laws.case import Case
from tests.sketches.laws.streams import pairs


def surveys_agree(merged, whole, items, weights):
    assert merged.total == whole.total
    assert [d.tolist() for d in merged._distinct] == [d.tolist() for d in whole._distinct]


def scores_are_near(merged, whole, items, weights):
    for ours, theirs in zip(merged.scores().to_pylist(), whole.scores().to_pylist(), strict=True):
        assert ours["rows"] == theirs["rows"] == np.sum(weights)
        assert ours["lower"] <= theirs["upper"] and theirs["lower"] <= ours["upper"]
        assert ours["measure"] != "l2" or ours["estimate"] == theirs["estimate"]


CASES = {
    "independence_l2": Case(
        {"width": 8, "depth": 2},
        {"width": 9, "depth": 3, "fields": ["y", "x"], "seed": 1},
        items=pairs,
        query=lambda sketch: sketch.scores().to_pylist(),
    ),
    "independence_survey": Case(
        {"sample_size": 40}, {"sample_size": 41}, items=pairs, weights=None, agrees=surveys_agree
    ),
    "independence_result": Case(
        build=lambda rng: IndependenceSurvey().update(pairs(rng, 300)).build_result(None, 0.05),
        query=lambda result: result.scores().to_pylist(),
    ),
    "dependence": Case(
        {"measure": "l1,l2,mi,nmi", "cells": 64, "width": 4, "depth": 2},
        {"cells": 65, "measure": "l1", "seed": 1},
        items=pairs,
        agrees=scores_are_near,
        query=lambda sketch: sketch.scores().to_pylist(),
    ),
}
