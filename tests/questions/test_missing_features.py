"""For `explain`, a missing value is a feature."""

import numpy as np
import pandas as pd
import pytest

import beam_sketch as bs


@pytest.fixture(scope="module")
def requests():
    """Every failure, and no other row, lacks its token and its size."""
    rng = np.random.default_rng(0)
    failed = rng.random(900) < 0.1
    rows = pd.DataFrame({"os": rng.choice(["a", "b"], 900), "failed": failed, "region": 0})
    token, size = pd.Series([f"t{row}" for row in range(900)]), pd.Series(rng.random(900))
    return rows.assign(id=rows.index, token=token.mask(failed), size=size.mask(failed))


@pytest.mark.parametrize(
    "asked",
    [
        {"fields": "os,token"},
        {"fields": "token", "method": "one-pass", "budget": 2048},
        {"fields": "os,token", "joint": True},
        {"fields": "os,token", "within": "id"},
        {"fields": "os,token", "budget": 1024},
        {"fields": "os,size", "bins": 4},
        {"text": "token"},
        {"text": "token", "method": "one-pass"},
    ],
    ids=str,
)
@pytest.mark.parametrize("by", [None, "region"])
def test_a_column_that_went_empty_leads(requests, asked, by):
    first = bs.explain(requests, label="failed", by=by, **asked).to_pylist()[0]
    assert first["feature"] == ("size" if "bins" in asked else "token") + " is missing"
    assert first["positives"] == requests.failed.sum() and first["lower"] > 0


@pytest.mark.parametrize("method", ["recount", "one-pass"])
@pytest.mark.parametrize("by", [None, "region"])
def test_it_adds_up_over_saved_days(requests, method, by, cli, tmp_path):
    days = [tmp_path / "0.sketch", tmp_path / "1.sketch"]
    for day, rows in zip(days, (requests[:400], requests[400:]), strict=True):
        bs.explain(rows, fields="os,token", label="failed", method=method, by=by, save=str(day))
    assert cli("merge", *days, "--save", tmp_path / "all.sketch") == 0
    (row,) = cli.rows("query", tmp_path / "all.sketch", "--item", "token is missing")
    assert row["count"] == row["positives"] == requests.failed.sum()
