"""Continuous columns and runs of labels are seen on Beam too, where no file can be looked at."""

import pytest
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.testing import test_stream

from beam_sketch.transforms import Explain, Independence
from tests.questions.test_continuous_columns import assert_only_y_follows_x, measurements
from tests.questions.test_rows_in_runs import findings, order_lines
from tests.support import apply, run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("by", [None, "shop"])
@pytest.mark.parametrize("sample_size", [20_000, 300])
def test_continuous_columns_are_cut(by, sample_size):
    rows = measurements(1500).assign(shop=1).to_dict("records")
    assert_only_y_follows_x(apply(Independence("x,y,z", by=by, sample_size=sample_size), rows))


def test_one_pass_sends_the_refusal_of_one_group_to_the_error_output():
    table = measurements(400).assign(shop=[0, 1] * 200)
    table.loc[table.shop == 1, ["x", "y"]] = table[["x", "y"]].round()
    asked = {"method": "one-pass", "by": "shop", "error_handling": {"output": "errors"}}
    events = (
        test_stream.TestStream()
        .advance_watermark_to(1)
        .add_elements(table.to_dict("records"))
        .advance_watermark_to_infinity()
    )
    found = run(
        lambda pipeline: pipeline | events | Independence("x,y", window="1m", **asked),
        ["--streaming"],
        BundleBasedDirectRunner(),
    )
    assert [row["shop"] for row in found["output"]] == [1]
    assert "need bins" in str(found["errors"])


@pytest.mark.parametrize("by", [None, "region"])
@pytest.mark.parametrize("method", ["recount", "one-pass"])
def test_chance_in_runs_is_no_finding(by, method):
    rows = order_lines(0, [20] * 200).to_dict("records")
    found = apply(Explain(fields="shop", label="returned", by=by, method=method), rows)
    assert len(found) == 10 and not findings(found)
