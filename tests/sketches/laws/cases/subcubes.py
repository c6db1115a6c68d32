"""How the laws exercise the sketches of `sketches/subcubes`."""

from beam_sketch.core._keys import Keys
from beam_sketch.sketches.subcubes._subcube_survey import SubcubeSurvey
from tests.reference.counting import count
from tests.sketches.laws.case import Case
from tests.sketches.laws.streams import pairs

CUBE = {"fields": ["a", "b"], "gamma": 0.1, "subcubes": [["a", "b"]], "sample_size": 50}


def subcubes_agree(merged, whole, items, weights):
    def heavy(survey):
        columns = dict(zip("ab", Keys.from_column(items).split(2), strict=True))
        model = survey.build_model(survey.recount(survey.get_candidates(), columns))
        return {tuple(row["values"]) for row in model.all_query("a,b").to_pylist()}

    assert heavy(merged) == {key for key, n in count(items).items() if n / len(items) >= 0.1}


def subcube_model(rng):
    keys = Keys.from_column(pairs(rng, 500))
    survey = SubcubeSurvey(**CUBE).update(keys)
    return survey.build_model(
        survey.recount(survey.get_candidates(), dict(zip("ab", keys.split(2), strict=True)))
    )


def shares_are_bounded(merged, whole, items, weights):
    truth = count(items, weights)
    rows = {tuple(row["values"]): row for row in merged.all_query("a,b").to_pylist()}
    assert {key for key, n in truth.items() if n >= 0.02 * merged.total} <= rows.keys()
    assert all(r["lower"] <= truth[key] / merged.total <= r["upper"] for key, r in rows.items())


def samples_agree(merged, whole, items, weights):
    assert merged.total == len(items)
    rows = merged.all_query("a,b", threshold=0.001).to_pylist()
    assert {tuple(row["values"]) for row in rows} <= count(items).keys()
    assert sum(round(row["frequency"] * 50) for row in rows) == 50


CASES = {
    "subcube_survey": Case(CUBE, {"gamma": 0.2}, items=pairs, weights=None, agrees=subcubes_agree),
    "subcube_model": Case(
        {"fields": ["a", "b"], "gamma": 0.1},
        {"gamma": 0.2},
        build=subcube_model,
        query=lambda model: [model.all_query(cube).to_pylist() for cube in ("a", "b,a")],
    ),
    "heavy_subcubes": Case(
        {"fields": ["a", "b"], "gamma": 0.02, "search": 2, "capacity": 100},
        {"gamma": 0.2, "search": 1, "capacity": 101, "subcubes": ["a"]},
        items=pairs,
        agrees=shares_are_bounded,
        query=lambda sketch: sketch.search(2).to_pylist(),
    ),
    "subcube_sketch": Case(
        {"fields": ["a", "b"], "gamma": 0.1, "sample_size": 50},
        {"gamma": 0.2, "method": "count-min", "threshold": 0.1, "sample_size": 51, "seed": 1},
        items=pairs,
        weights=None,
        agrees=samples_agree,
        query=lambda sketch: sketch.search(2).to_pylist(),
    ),
}
