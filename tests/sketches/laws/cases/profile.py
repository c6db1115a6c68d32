"""How the laws exercise the sketches of `sketches/profile`."""

from tests.reference.counting import count
from tests.reference.toolbox import moment
from tests.sketches.laws.case import Case, skewed_keys
from tests.sketches.laws.streams import holds


def table_rows(rng, size):
    cells = zip(skewed_keys(rng, size), rng.choice(["1", "2.5", "NA", "40"], size), strict=True)
    return [{"key": key, "number": str(number)} for key, number in cells]


def profiles_agree(merged, whole, items, weights):
    exact = ["field", "count", "missing", "distinct", "mean", "stddev", "min", "max"]
    assert merged.table().select(exact) == whole.table().select(exact)


def columns_agree(merged, whole, items, weights):
    assert merged.summarize(len(items))["distinct"] == len(set(items))
    assert holds(merged._moments.moment(2), moment(count(items), 2))


CASES = {
    "column_profile": Case(
        {"capacity": 64},
        {"capacity": 65, "seed": 1},
        weights=None,
        agrees=columns_agree,
        query=lambda s: s.summarize(2000),
    ),
    "table_profile": Case(
        {"capacity": 64},
        {"capacity": 65, "seed": 1},
        items=table_rows,
        weights=None,
        agrees=profiles_agree,
        query=lambda s: s.table().to_pylist(),
    ),
}
