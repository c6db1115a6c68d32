import numpy as np

from beam_sketch import FrequentItems, OrderedPatterns, OrderSketch
from beam_sketch.core._keys import Keys
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.sketches.independence._independence_survey import IndependenceSurvey
from beam_sketch.sketches.ordered._events import Events
from beam_sketch.sketches.ordered._segments import OrderSurvey, Segments
from beam_sketch.sketches.shared._passes import Tally
from beam_sketch.sketches.subcubes._subcube_survey import SubcubeSurvey
from tests.reference.counting import assert_bounded, count
from tests.sketches.laws.case import Case, skewed_keys

PROBES = ["key0", "key1", "key2", "absent"]
WORDS = [[a, b] for a in PROBES for b in PROBES]
CUBE = {"fields": ["a", "b"], "gamma": 0.1, "subcubes": [["a", "b"]], "sample_size": 50}


def pairs(rng, size):
    return list(zip(skewed_keys(rng, size), skewed_keys(rng, size), strict=True))


def bounded(merged, whole, items, weights):
    truth = count(items, weights)
    assert merged.total == whole.total == sum(truth.values())
    assert merged.max_error <= merged.total / (merged.parameters["capacity"] + 1)
    assert_bounded(merged.top().to_pylist(), truth, merged.max_error)


def sampled(merged, whole, items, weights):
    assert merged.total == len(items)
    assert merged.rows.shape == whole.rows.shape
    assert np.isin(merged.rows, Keys.from_column(items).hashes).all()


def subcubes_agree(merged, whole, items, weights):
    def heavy(survey):
        columns = dict(zip("ab", Keys.from_column(items).split(2), strict=True))
        model = survey.build_model(survey.recount(survey.get_candidates(), columns))
        return {tuple(row["values"]) for row in model.all_query("a,b").to_pylist()}

    assert heavy(merged) == {key for key, n in count(items).items() if n / len(items) >= 0.1}


def surveys_agree(merged, whole, items, weights):
    assert merged.total == whole.total
    assert [d.tolist() for d in merged._distinct] == [d.tolist() for d in whole._distinct]


def subcube_model(rng):
    keys = Keys.from_column(pairs(rng, 500))
    survey = SubcubeSurvey(**CUBE).update(keys)
    return survey.build_model(
        survey.recount(survey.get_candidates(), dict(zip("ab", keys.split(2), strict=True)))
    )


def patterns(rng):
    items = skewed_keys(rng, 500)
    empty = OrderedPatterns(method="sketch", buckets=4, letters=3)
    letters = FrequentItems(4096).update(items)
    return empty._with_contents(letters, OrderSketch(buckets=4).update(items), (0, 10))


def segments(rng):
    places = rng.integers(0, 9, (2, 300))
    events = Events.from_hashes(
        places, Keys.from_column(skewed_keys(rng, 300)).hashes, UNIT_WEIGHTS
    )
    return Segments.from_slice(3, [events], OrderSketch(buckets=4), has_cases=True)


def order_survey(rng):
    places = rng.integers(0, 999, (1, 300))
    return OrderSurvey().add(
        Keys.from_column(skewed_keys(rng, 300)), None, places, np.arange(300), (0, 9)
    )


CASES = {
    "count_min": Case(
        {"width": 16, "depth": 3},
        {"width": 17, "depth": 2, "seed": 1},
        query=lambda sketch: sketch.estimate(PROBES).tolist(),
    ),
    "frequent_items": Case(
        {"capacity": 12},
        {"capacity": 13},
        agrees=bounded,
        query=lambda sketch: (sketch.top(5).to_pylist(), sketch.bounds(PROBES)[1].tolist()),
    ),
    "order_sketch": Case(
        {"order": 3, "buckets": 5, "hashes": 2},
        {"order": 2, "buckets": 6, "hashes": 3, "event_map": "exp", "seed": 1},
        query=lambda sketch: (sketch.estimate(WORDS).tolist(), sketch.level_norm(2)),
    ),
    "independence_l2": Case(
        {"width": 8, "depth": 2},
        {"width": 9, "depth": 3, "fields": ["y", "x"], "seed": 1},
        items=pairs,
        query=lambda sketch: sketch.scores().to_pylist(),
    ),
    "row_sample": Case({"size": 40}, {"size": 41, "seed": 1}, weights=None, agrees=sampled),
    "subcube_survey": Case(CUBE, {"gamma": 0.2}, items=pairs, weights=None, agrees=subcubes_agree),
    "independence_survey": Case(
        {"sample_size": 40}, {"sample_size": 41}, items=pairs, weights=None, agrees=surveys_agree
    ),
    "subcube_model": Case(
        {"fields": ["a", "b"], "gamma": 0.1},
        {"gamma": 0.2},
        build=subcube_model,
        query=lambda model: [model.all_query(cube).to_pylist() for cube in ("a", "b,a")],
    ),
    "ordered_patterns": Case(
        {"method": "sketch", "buckets": 4, "letters": 3},
        {"order": 3, "within": True},
        build=patterns,
        query=lambda result: (result.top(3).to_pylist(), result.bounds(WORDS)[0].tolist()),
    ),
    "independence_result": Case(
        build=lambda rng: IndependenceSurvey().update(pairs(rng, 300)).build_result(None, 0.05),
        query=lambda result: result.scores().to_pylist(),
    ),
    "tally": Case(build=lambda rng: Tally.from_arrays(5, [rng.integers(0, 99, (9, 9))])),
    "segments": Case(build=segments, query=lambda held: held.join(0).to_bytes()),
    "order_survey": Case(build=order_survey, query=lambda survey: survey.find_cuts(50).tolist()),
}
