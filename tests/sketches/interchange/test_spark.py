"""Real Spark merges our Parquet column with its own sketches, and we merge Spark's."""

import datetime as dt
import json
import os
import subprocess
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketch
from beam_sketch import HllSketch, ThetaSketch, from_datasketches
from tests.support import ROOT

pytestmark = pytest.mark.spark
# A shop has so many users here, and half of them and as many others in Spark.
SIZES = {"few": 4, "some": 200, "many": 40_000}
KINDS, KEYS = {"hll": "HllSketch", "theta": "ThetaSketch"}, ("id", "name")
TYPES = {
    "int32": pa.array([-7, 7], pa.int32()),
    "int64": pa.array([-7, 2**62]),
    "text": pa.array(["é", ""]),
    "blob": pa.array([b"\xff", b""]),
    "fraction": pa.array([0.5, -1.25]),
    "whole": pa.array([1.0, 2.0]),
    "day": pa.array([dt.date(2024, 1, 1), dt.date(2024, 1, 2)]),
}


def visits(span):
    ids = [np.arange(*span(size)) for size in SIZES.values()]
    shops, ids = np.repeat(list(SIZES), list(map(len, ids))), np.concatenate(ids)
    return pa.table({"shop": shops, "id": ids * 10**10, "name": [f"usér {n}" for n in ids]})


def queries():
    each = [(kind, key) for kind in KINDS for key in KEYS]
    made = ", ".join(f"{kind}_sketch_agg({key}) AS {kind}_{key}" for kind, key in each)
    found = {"sparks": f"SELECT shop, {made} FROM visits GROUP BY shop"}
    for kind, key in each:
        both = f"""(SELECT shop, datasketches AS sketch FROM our_{kind}_{key}
            UNION ALL SELECT shop, {kind}_{key} FROM sparks)"""
        common = ", theta_sketch_estimate(theta_intersection_agg(sketch)) AS common"
        found[f"{kind}_{key}"] = f"""
            SELECT shop, {kind}_union_agg(sketch) AS sketch,
              {kind}_sketch_estimate({kind}_union_agg(sketch)) AS estimate
              {common * (kind == "theta")}
            FROM {both} GROUP BY shop"""
    typed = [f"theta_sketch_agg({name}) AS theta_{name}" for name in list(TYPES)[:6]]
    typed += [f"hll_sketch_agg({name}) AS hll_{name}" for name in list(TYPES)[:4]]
    found["typed"] = f"SELECT {', '.join(typed)}, theta_sketch_agg(string(day)) AS day FROM types"
    found["quantiles"] = """
        SELECT shop, kll_sketch_get_n_double(kll_sketch_merge_double(datasketches, doubles)) AS n,
          kll_sketch_get_quantile_double(datasketches, 0.5) AS median, doubles, floats, longs
        FROM our_quantiles JOIN (
          SELECT shop, kll_sketch_agg_double(double(id)) AS doubles,
            kll_sketch_agg_float(float(id)) AS floats, kll_sketch_agg_bigint(id) AS longs
          FROM visits GROUP BY shop) USING (shop)"""
    return found


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, ours = tmp_path_factory.mktemp("spark"), visits(lambda size: (0, size))
    pq.write_table(visits(lambda size: (size // 2, 2 * size)), folder / "visits.parquet")
    pq.write_table(pa.table(TYPES), folder / "types.parquet")
    pq.write_table(ours, folder / "ours.parquet")
    asked = {f"{kind}_{key}": (name, key) for kind, name in KINDS.items() for key in KEYS}
    for name, given in (asked | {"quantiles": ("Quantiles", "id")}).items():
        result = beam_sketch.summarize(ours, *given, by="shop", to_datasketches=True)
        pq.write_table(result.to_arrow(), folder / f"our_{name}.parquet")
    (folder / "queries.json").write_text(json.dumps(queries()))
    command = [
        ROOT / ".venv-spark/bin/python",
        ROOT / "tests/sketches/interchange/spark_job.py",
        folder,
    ]
    loopback = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "localhost"}
    subprocess.run(command, cwd=folder, env=os.environ | loopback, check=True, timeout=600)
    return folder


def rows_of(folder, name):
    return pq.read_table(folder / name).to_pylist()


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize("kind", KINDS)
def test_spark_merges_ours_with_its_own(folder, kind, key):
    rows = rows_of(folder, f"{kind}_{key}")
    assert Counter(row["shop"] for row in rows) == dict.fromkeys(SIZES, 1)
    for row in rows:
        size = SIZES[row["shop"]]
        # Three standard errors. A key that counted twice would add a quarter.
        assert row["estimate"] == pytest.approx(2 * size, rel=0.05 if size > 4 else 0)
        if kind == "theta":
            assert row["common"] == pytest.approx(size / 2, rel=0.1 if size > 200 else 0)
        found = from_datasketches(row["sketch"]).distinct()
        assert found.lower <= 2 * size <= found.upper


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize("kind", KINDS)
def test_we_merge_sparks_with_ours(folder, cli, kind, key):
    common = "--sketch", KINDS[kind], "--by", "shop", "--save"
    theirs, ours, both = (folder / f"{name}.sketch" for name in ("theirs", "ours", "both"))
    packed = "--field", f"{kind}_{key}", "--from-datasketches"
    assert cli("summarize", folder / "sparks", *packed, *common, theirs) == 0
    assert cli("summarize", folder / "ours.parquet", "--field", key, *common, ours) == 0
    assert cli("merge", theirs, ours, "--save", both) == 0
    rows = cli.rows("query", both)
    assert len(rows) == len(SIZES)
    assert all(row["lower"] <= 2 * SIZES[row["shop"]] <= row["upper"] for row in rows)
    both.unlink()


def test_which_types_of_key_match(folder):
    (row,) = rows_of(folder, "typed")
    days = from_datasketches(row.pop("day")).to_bytes()
    assert days == ThetaSketch().update(TYPES["day"].cast(pa.string())).to_bytes()
    assert days != ThetaSketch().update(TYPES["day"]).to_bytes()
    for name, data in row.items():
        kind, column = name.split("_")
        ours = (HllSketch if kind == "hll" else ThetaSketch)().update(TYPES[column])
        # Here 1.0 is the integer 1, and in Spark it is a double.
        assert (from_datasketches(data).to_bytes() == ours.to_bytes()) == (column != "whole")


def test_quantiles_in_both_directions(folder):
    for row in rows_of(folder, "quantiles"):
        size = SIZES[row["shop"]]
        assert row["n"] == size * 5 // 2
        assert row["median"] / 10**10 == pytest.approx(size / 2, abs=1 + size / 100)
        for name in "doubles", "floats", "longs":
            median = from_datasketches(row[name]).quantile(0.5)
            # Spark's sketch cannot be seeded, so this allows twice the 99% bound.
            assert median / 10**10 == pytest.approx(size * 1.25, abs=1.01 + size * 1.5 * 0.033)
