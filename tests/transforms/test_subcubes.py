from itertools import combinations, product

import numpy as np
import pytest

from beam_sketch import InputError, ParameterError, from_bytes
from beam_sketch.io import ReadBatches
from beam_sketch.transforms import SubcubeHeavyHitters
from tests.reference.counting import count
from tests.support import FLIGHTS, TWO_WORKERS, apply, batches, run, zipf

GAMMA = 0.002
FIELDS = ["carrier", "dest", "hour", "month"]


def shares(table, fields):
    rows = len(table[fields[0]])
    counts = count(zip(*(table[field].tolist() for field in fields), strict=True))
    return {key: total / rows for key, total in counts.items()}


def heavy(table, fields, gamma):
    return {key: share for key, share in shares(table, fields).items() if share >= gamma}


def frequencies(rows):
    return {tuple(row["values"]): row["frequency"] for row in rows}


@pytest.fixture(scope="module")
def on_flights():
    transform = SubcubeHeavyHitters(
        FIELDS, subcube=["carrier,dest,hour"], class_field="origin", gamma=GAMMA, sketches=True
    )
    found = run(lambda p: p | ReadBatches(FLIGHTS, columns=[*FIELDS, "origin"]) | transform)
    return found["output"], from_bytes(found["sketches"][0]["sketch"])


def test_a_named_subcube_is_exact_where_the_model_fails(on_flights, flights):
    rows, model = on_flights
    truth = heavy(flights, ["carrier", "dest", "hour"], GAMMA)
    assert len(rows) == 41
    assert frequencies(rows) == truth
    assert all(row["exact"] and not row["model_fits"] for row in rows)
    assert model.query({"hour": "6", "carrier": "US", "dest": "CLT"})
    assert not model.query({"hour": "6", "carrier": "US", "dest": "CLT"}, source="model")
    modelled = model.all_query("carrier,dest,hour", source="model").to_pylist()
    assert not frequencies(modelled).keys() & truth.keys()
    sampled = model.all_query("carrier,dest,hour", source="sample").to_pylist()
    assert frequencies(sampled).keys() >= truth.keys()


def test_a_subcube_that_nobody_named(on_flights, flights):
    _, model = on_flights
    rows = model.all_query(["dest", "month"]).to_pylist()
    truth = heavy(flights, ["dest", "month"], GAMMA)
    assert len(truth) == 155
    assert frequencies(rows).keys() >= truth.keys()
    assert all(row["model_fits"] and not row["exact"] for row in rows)
    assert not model.model_fits("carrier,dest")
    assert model.query({"dest": "ATL", "month": "1"})
    assert not model.query({"dest": "nowhere", "month": "1"})


@pytest.mark.parametrize("classes", [1, 3])
def test_all_query_equals_the_formula_on_data_that_fit(classes):
    rng = np.random.default_rng(classes)
    label = rng.integers(0, classes, 60_000)
    table = {name: (zipf(rng, 60_000, 8, 1.5) + 3 * label) % 8 for name in "abcd"} | {"z": label}
    class_field = "z" if classes > 1 else None
    transform = SubcubeHeavyHitters("a,b,c,d", class_field=class_field, gamma=0.01, sketches=True)
    found = apply(transform, batches(table, 7000), TWO_WORKERS)
    assert frequencies(found["output"]) == heavy(table, "abcd", 0.01)
    model = from_bytes(found["sketches"][0]["sketch"])
    given = {
        f: [np.bincount(table[f][label == z], minlength=8) for z in range(classes)] for f in "abcd"
    }
    sizes = np.bincount(label)
    for fields in combinations("abcd", 3):
        formula = {
            key: sum(
                size
                / 60_000
                * np.prod([given[f][z][v] / size for f, v in zip(fields, key, strict=True)])
                for z, size in enumerate(sizes)
            )
            for key in product(range(8), repeat=3)
        }
        rows = model.all_query(fields).to_pylist()
        assert frequencies(rows) == pytest.approx({k: q for k, q in formula.items() if q >= 0.005})
        assert frequencies(rows).keys() >= heavy(table, fields, 0.01).keys()
        assert model.model_fits(fields)


def test_the_sample_answers_where_the_model_finds_nothing():
    rows = [{"a": n % 40, "b": n % 40} for n in range(4000)]
    found = apply(SubcubeHeavyHitters("a,b", gamma=0.02, exact=False), rows)
    assert frequencies(found) == {(n, n): 0.025 for n in range(40)}


def test_a_class_with_too_many_values_is_refused():
    with pytest.raises(InputError, match="'z' has more than 256 values"):
        apply(SubcubeHeavyHitters("a", class_field="z"), [{"a": 1, "z": n} for n in range(300)])


def test_a_subcube_outside_the_fields_is_refused():
    with pytest.raises(ParameterError, match="no field 'dset'; did you mean 'dest'"):
        SubcubeHeavyHitters(FIELDS, subcube="carrier,dset")
