"""How the laws exercise the sketches of `sketches/ordered`."""

import numpy as np
import pyarrow as pa

import beam_sketch as bs
from beam_sketch import FrequentItems, OrderedPatterns, OrderSketch
from beam_sketch.core._keys import Keys
from beam_sketch.core._weights import UNIT_WEIGHTS
from beam_sketch.sketches.ordered import Events, WordCounts
from beam_sketch.sketches.ordered._features import FeatureRow
from beam_sketch.sketches.ordered._segments import OrderSurvey, Segments
from tests.reference import ordered
from tests.sketches.laws.case import Case, skewed_keys
from tests.sketches.laws.streams import PROBES, records

WORD_OPTIONS = {"order": 2, "letters": 3, "count": "occurrences", "adjacent": True}
WORDS = [[a, b] for a in PROBES for b in PROBES]


def log(rng):
    columns = {name: rng.integers(1, 30, 300) for name in ("user", "t")}
    return pa.table({"event": skewed_keys(rng, 300), **columns})


def saved(result):
    (entry,) = result.sketches
    return entry.sketch


def funnel(rng):
    return saved(bs.funnel(log(rng), field="event", steps="key0,key1", within="user", time="t"))


def word_counts(rng):
    return saved(bs.patterns(log(rng), field="event", within="user", time="t", **WORD_OPTIONS))


def word_slices(rng):
    codes = rng.integers(0, 4, 300).astype(np.uint64)
    events = Events.from_hashes(rng.integers(0, 99, (1, 300)), codes, UNIT_WEIGHTS)
    return WordCounts(**WORD_OPTIONS).count_slice(2, [events], 3, has_cases=False)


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


def events(rng, size):
    letters = [f"key{number}" for number in (rng.pareto(1.0, size) % 60).astype(int)]
    return list(zip(letters, rng.integers(-300, 300, size).tolist(), strict=True))


def events_of_cases(rng, size):
    return [
        (*event, case)
        for event, case in zip(events(rng, size), rng.integers(0, 200, size).tolist(), strict=True)
    ]


def words(sketch):
    return sketch.top(3).to_pylist(), [bound.tolist() for bound in sketch.bounds(WORDS)]


def pairs_are_bounded(merged, whole, items, weights):
    timed = [(time, letter, int(w)) for (letter, time), w in zip(items, weights, strict=True)]
    truth, asked = ordered.running(timed, 2), [*map(tuple, WORDS), ("key1",), ("key40", "key0")]
    lower, upper = merged.bounds(asked)
    assert (lower <= [truth[word] for word in asked]).all()
    assert (upper >= [truth[word] for word in asked]).all()
    assert upper[1] < 2 * lower[1]


def same_sample(merged, whole, items, weights):
    assert merged.total == whole.total == len(items)
    assert merged.estimate(WORDS).tolist() == whole.estimate(WORDS).tolist()


def patterns_agree(merged, whole, items, weights):
    assert merged._patterns._moments.to_bytes() == whole._patterns._moments.to_bytes()
    assert merged.heavy(0.05).to_pylist() == whole.heavy(0.05).to_pylist()


CASES = {
    "funnel_counts": Case({"steps": ["key0", "key1"]}, {"span": 5}, build=funnel, query=records),
    "word_counts": Case(WORD_OPTIONS, {"count": "cases"}, build=word_counts, query=records),
    "word_slices": Case(build=word_slices, query=lambda slices: slices.counts.tolist()),
    "order_sketch": Case(
        {"order": 3, "buckets": 5, "hashes": 2},
        {"order": 2, "buckets": 6, "hashes": 3, "event_map": "exp", "seed": 1},
        query=lambda sketch: (sketch.estimate(WORDS).tolist(), sketch.level_norm(2)),
    ),
    "ordered_patterns": Case(
        {"method": "sketch", "buckets": 4, "letters": 3},
        {"order": 3, "within": True},
        build=patterns,
        query=lambda result: (result.top(3).to_pylist(), result.bounds(WORDS)[0].tolist()),
    ),
    "segments": Case(build=segments, query=lambda sketch: sketch.join(0).to_bytes()),
    "order_survey": Case(build=order_survey, query=lambda survey: survey.find_cuts(50).tolist()),
    "ordered_pairs": Case(
        {"spans": 80, "letters": 4},
        {"spans": 81, "letters": 5, "order": 1},
        items=events,
        agrees=pairs_are_bounded,
        query=words,
    ),
    "case_pairs": Case(
        {"spans": 150, "letters": 4},
        {"spans": 151, "seed": 1},
        items=events_of_cases,
        weights=None,
        agrees=same_sample,
        query=words,
    ),
    "heavy_patterns": Case(
        {"buckets": 5, "hashes": 2, "letters": 20},
        {"order": 3, "buckets": 6, "letters": 21, "seed": 1},
        agrees=patterns_agree,
        query=lambda sketch: (
            sketch.heavy([0.05, 0.1]).to_pylist(),
            sketch.estimate(WORDS).tolist(),
        ),
    ),
    "feature_row": Case(
        build=lambda rng: FeatureRow.from_values(["w_a", "w_b"], rng.random(2)),
        query=lambda row: (row.names, row.values.tolist()),
    ),
}
