from beam_sketch.sketches.ordered._features import FeatureRow
from tests.reference.counting import count
from tests.sketches.laws.case import Case
from tests.sketches.laws.cases.main_job import WORDS, pairs


def patterns_agree(merged, whole, items, weights):
    assert merged._patterns._moments.to_bytes() == whole._patterns._moments.to_bytes()
    assert merged.heavy(0.05).to_pylist() == whole.heavy(0.05).to_pylist()


def samples_agree(merged, whole, items, weights):
    assert merged.total == len(items)
    rows = merged.all_query("a,b", threshold=0.001).to_pylist()
    assert {tuple(row["values"]) for row in rows} <= count(items).keys()
    assert sum(round(row["frequency"] * 50) for row in rows) == 50


CASES = {
    "heavy_patterns": Case(
        {"buckets": 5, "hashes": 2, "letters": 20},
        {"order": 3, "buckets": 6, "letters": 21, "seed": 1},
        agrees=patterns_agree,
        query=lambda sketch: (
            sketch.heavy([0.05, 0.1]).to_pylist(),
            sketch.estimate(WORDS).tolist(),
        ),
    ),
    "subcube_sketch": Case(
        {"fields": ["a", "b"], "gamma": 0.1, "sample_size": 50},
        {"gamma": 0.2, "method": "count-min", "threshold": 0.1, "sample_size": 51, "seed": 1},
        items=pairs,
        weights=None,
        agrees=samples_agree,
        query=lambda sketch: sketch.search(2).to_pylist(),
    ),
    "feature_row": Case(
        build=lambda rng: FeatureRow.from_values(["w_a", "w_b"], rng.random(2)),
        query=lambda row: (row.names, row.values.tolist()),
    ),
}
