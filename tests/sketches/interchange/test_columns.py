"""The bytes of DataSketches as a column of results, and as a column of the input."""

import base64
import subprocess
import sys
from collections import Counter

import apache_beam as beam
import datasketches as ds
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketch
from beam_sketch import HllSketch, InputError, ParameterError, ThetaSketch
from beam_sketch.transforms import Summarize
from tests.support import batches, run, zipf

RNG = np.random.default_rng(0)
# From one row in a group to thousands.
COLUMNS = {"shop": zipf(RNG, 30_000, 300, 1.5), "id": RNG.integers(0, 9000, 30_000)}
TABLE = pa.table(COLUMNS | {"name": [f"n{n}" if n % 50 else "" for n in COLUMNS["id"]]})
KINDS = {"ThetaSketch": "name", "HllSketch": "id", "FrequentItems": "name", "Quantiles": "id"}


def values_of(shop, field):
    return TABLE[field].filter(pa.array(COLUMNS["shop"] == shop)).to_pylist()


def assert_true_there(kind, row, values):
    data = row["datasketches"]
    if kind == "Quantiles":
        there = ds.kll_doubles_sketch.deserialize(data)
        assert (there.n, there.get_max_value()) == (row["estimate"], max(values))
        truth = sum(value <= 4000 for value in values) / len(values)
        assert there.get_rank(4000, True) == pytest.approx(truth, abs=0.009)
    elif kind == "FrequentItems":
        there = ds.frequent_strings_sketch.deserialize(data)
        assert there.total_weight == row["estimate"] == len(values)
        for item, count in Counter(values).most_common(5):
            assert there.get_lower_bound(item) <= count <= there.get_upper_bound(item)
    else:
        alone = getattr(beam_sketch, kind)().update(values)
        assert (data, row["estimate"]) == (alone.to_datasketches(), alone.distinct())
        there = (ds.hll_sketch if kind == "HllSketch" else ds.compact_theta_sketch).deserialize(
            data
        )
        assert there.get_estimate() == pytest.approx(len(set(values) - {""}), rel=0.05)


@pytest.mark.parametrize(("kind", "field"), KINDS.items())
def test_each_group_has_its_sketch_in_the_last_column(cli, tmp_path, kind, field):
    saved = tmp_path / "saved"
    result = beam_sketch.summarize(TABLE, kind, field, by="shop", to_datasketches=True, save=saved)
    assert result.to_arrow().schema[-1] == pa.field("datasketches", pa.binary())
    assert len(result) == len(set(COLUMNS["shop"])) and " bytes)" in repr(result)
    for row in result:
        assert_true_there(kind, row, values_of(row["shop"], field))
    queried = cli.rows("query", saved, "--to-datasketches")
    stored = [base64.b64decode(row["datasketches"]) for row in queried]
    assert stored == result.to_arrow()["datasketches"].to_pylist()
    assert "datasketches" not in cli.rows("query", saved)[0]


@pytest.mark.parametrize(("kind", "field"), KINDS.items())
def test_a_column_of_sketches_is_merged(kind, field):
    shops = beam_sketch.summarize(TABLE, kind, field, by="shop", to_datasketches=True).to_arrow()
    texts = [{"datasketches": base64.b64encode(v.as_py()).decode()} for v in shops["datasketches"]]
    for source in shops, texts:
        both = {"from_datasketches": True, "to_datasketches": True}
        (row,) = beam_sketch.summarize(source, kind, "datasketches", **both)
        assert_true_there(kind, row, TABLE[field].to_pylist())


def test_parquet_from_the_command_line_is_read_back(cli, tmp_path):
    pq.write_table(TABLE, tmp_path / "rows.parquet")
    asked = "summarize rows.parquet --sketch HllSketch --field id --by shop --to-datasketches"
    with (tmp_path / "shops.parquet").open("wb") as file:
        command = [sys.executable, "-m", "beam_sketch", *asked.split(), "--format", "parquet"]
        subprocess.run(command, cwd=tmp_path, stdout=file, check=True)
    packed = "--sketch", "HllSketch", "--field", "datasketches", "--from-datasketches"
    (row,) = cli.rows("summarize", tmp_path / "shops.parquet", *packed)
    assert row["estimate"] == HllSketch().update(COLUMNS["id"]).distinct()


def test_a_bad_sketch_is_set_aside_alone_on_beam():
    good = [ThetaSketch().update([n, n + 1]).to_datasketches() for n in range(20)]
    bad = [good[0][:-1], HllSketch().to_datasketches()]
    columns = {"sketch": good[:7] + bad + good[7:]}
    asked = {"from_datasketches": True, "to_datasketches": True}
    transform = Summarize("ThetaSketch", "sketch", error_handling={"output": "bad"}, **asked)
    found = run(lambda pipeline: pipeline | beam.Create(batches(columns)) | transform)
    (row,) = found["output"]
    assert row["datasketches"] == ThetaSketch().update(range(21)).to_datasketches()
    causes = sorted(error["msg"] for error in found["bad"])
    assert len(causes) == 2 and "hold a HllSketch" in causes[0] and "truncated" in causes[1]
    with pytest.raises(InputError, match="column 'sketch'"):
        beam_sketch.summarize(pa.table(columns), "ThetaSketch", "sketch", **asked)


@pytest.mark.parametrize(
    ("arguments", "given", "cause"),
    [
        (("HyperLogLog", "id"), {"to_datasketches": True}, "it shares ThetaSketch, HllSketch"),
        (("Quantiles", "id"), {"to_datasketches": True, "query": {"ranks": [1]}}, "not both"),
        (("FrequentItems", "id,name"), {"to_datasketches": True}, "one field"),
        (("HllSketch", "id"), {"from_datasketches": True, "weight": "id"}, "no weight"),
    ],
)
def test_mistakes_are_refused(arguments, given, cause):
    with pytest.raises(ParameterError, match=cause):
        beam_sketch.summarize(TABLE, *arguments, **given)
