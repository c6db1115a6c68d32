"""Columns by name, single keys, and what `repr` shows."""

from collections import namedtuple

import apache_beam as beam
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from beam_sketch import (
    CountMin,
    CountSketch,
    FrequentItems,
    HyperLogLog,
    IndependenceSketch,
    InputError,
    NetFrequentItems,
    PmiSketch,
    SampledFrequentItems,
    SubcubeSketch,
)
from beam_sketch.transforms import SketchCombineFn
from tests.sketches.laws.case import discover, empty, filled
from tests.support import apply

FIELDS = ["carrier", "dest", "month"]
ROWS = [("UA", "ORD", 1)] * 3 + [("AA", "ORD", 2), ("AA", "MIA", 1)]
TURNED = pd.DataFrame(ROWS, columns=FIELDS).assign(extra=None)[
    ["month", "extra", "dest", "carrier"]
]
KINDS = [lambda: SubcubeSketch(FIELDS, gamma=0.5), lambda: IndependenceSketch(FIELDS)]
FORMS = {
    "pandas": TURNED,
    "polars": pl.from_pandas(TURNED),
    "table": pa.table(TURNED),
    "struct": pa.table(TURNED).to_struct_array(),
    "records": TURNED.to_records(index=False),
    "columns": TURNED.to_dict("list"),
    "dicts": TURNED.to_dict("records"),
    "named tuples": [namedtuple("Row", TURNED.columns)(*row) for row in TURNED.values],
    "other case": TURNED.rename(columns=str.upper),
    "none of the names": pd.DataFrame(ROWS),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("new", KINDS, ids=["subcubes", "independence"])
def test_columns_are_matched_by_name(new, form):
    assert new().update(FORMS[form]).to_bytes() == new().update(ROWS).to_bytes()


def test_a_destination_is_not_listed_as_a_carrier():
    sketch = SubcubeSketch(["carrier", "dest"], gamma=0.5).update(TURNED[["dest", "carrier"]])
    assert sketch.all_query("carrier")["values"].to_pylist() == [["UA"]]


@pytest.mark.parametrize("new", KINDS, ids=["subcubes", "independence"])
@pytest.mark.parametrize(
    ("table", "named"),
    [
        (TURNED.drop(columns="dest"), "no column 'dest'"),
        (pd.DataFrame([[1, 2, 3, 4]]), "no column 'carrier'"),
        (pd.concat([TURNED, TURNED[["dest"]]], axis=1), "two columns named 'dest'"),
        ([*FORMS["dicts"], {"carrier": "UA", "month": 1}], "no field 'dest'"),
    ],
)
def test_a_table_that_lacks_a_field_is_refused(new, table, named):
    sketch = new()
    with pytest.raises(InputError, match=named):
        sketch.update(table)
    assert sketch.total == 0


@pytest.mark.parametrize(
    ("elements", "field"),
    [
        ([pa.table(TURNED)], None),
        ([pa.table(TURNED)], FIELDS[::-1]),
        (FORMS["dicts"], None),
        (FORMS["dicts"], FIELDS[::-1]),
        ([dict(zip("cba", row, strict=True)) for row in ROWS], list("cba")),
    ],
)
def test_the_combine_fn_matches_by_name_too(elements, field):
    combine = beam.CombineGlobally(SketchCombineFn(IndependenceSketch(FIELDS), field=field))
    (sketch,) = apply(combine, elements)
    assert sketch.to_bytes() == IndependenceSketch(FIELDS).update(ROWS).to_bytes()


@pytest.mark.parametrize(
    "sketch",
    [
        FrequentItems(),
        CountMin(),
        CountSketch(),
        NetFrequentItems(),
        SampledFrequentItems(sample_rate=1),
    ],
    ids=type,
)
def test_one_key_gives_one_number(sketch):
    sketch.update(["tea", "tea", 7, b"x"])
    assert [sketch.estimate(key) for key in ("tea", 7, np.int8(7), b"x", "t")] == [2, 1, 1, 1, 0]
    assert isinstance(sketch.estimate("tea"), int | float) and sketch.bounds("tea") == (2, 2)
    assert sketch.estimate(("tea", 7)).tolist() == [2, 1]


def test_one_pair_of_words_gives_one_number():
    sketch = PmiSketch().update(["new york"] * 50)
    assert sketch.estimate(("new", "york")) == sketch.estimate([("new", "york")])[0] > 0


def test_a_repr_shows_what_is_held():
    sketch = FrequentItems(8).update(list("aaaabbbccd"))
    assert repr(sketch) == "<FrequentItems(capacity=8): total 10; 'a' 4, 'b' 3, 'c' 2, ...>"
    assert repr(HyperLogLog().update([1, 2, 2])).endswith(": 2 distinct>")


@pytest.mark.parametrize(("kind", "case"), discover().items(), ids=discover())
def test_every_public_sketch_has_a_short_repr_that_follows_its_contents(kind, case):
    few, many = empty(kind, case), filled(kind, case, 1, 300)
    stored = many.to_bytes()
    assert repr(many).startswith(f"<{type(many).__name__}(") and len(repr(many)) < 500
    assert many.to_bytes() == stored
    assert repr(few) != repr(many) or type(many).__module__ != "beam_sketch"
