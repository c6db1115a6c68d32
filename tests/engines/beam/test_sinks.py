"""Results of typed input are typed, so that Beam's sinks and its runtime checks take them."""

from collections.abc import Sequence
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.typehints import schemas

import beam_sketch
from beam_sketch import transforms
from beam_sketch.io import ReadBatches
from beam_sketch.questions.shared._toolbox import TOOLBOX
from beam_sketch.transforms import HeavyHitters, Summarize, WeightedSample
from tests.engines.beam.every import ask_every
from tests.reference import every_question as truth
from tests.support import apply, run, write_parts


def through_parquet(build, folder):
    """What the transforms gave, having checked that their files hold the same."""

    def written(pipeline):
        outputs = build(pipeline)
        for number, results in enumerate(outputs.values()):
            (folder / str(number)).mkdir()
            _ = results | f"Write {number}" >> beam.io.WriteToParquet(f"{folder}/{number}/part")
        return outputs

    def listed(rows):
        return sorted(repr(pa.Table.from_pylist([row]).to_pylist()) for row in rows)

    found = run(written)
    for number, (name, rows) in enumerate(found.items()):
        assert listed(pq.read_table(folder / str(number)).to_pylist()) == listed(rows) != [], name
    return found


@pytest.mark.slow
def test_every_transform_goes_through_write_to_parquet(tmp_path):
    # A list holds one type, so the columns of a tuple key must agree.
    texts = ({name: f"is {row[name]}" for name in ("colour", "sparse")} for row in truth.ROWS)
    rows = [beam.Row(**row | own) for row, own in zip(truth.ROWS[:600], texts, strict=False)]

    def build(pipeline):
        typed = pipeline | beam.Create(rows)
        outputs = ask_every(typed, "grouped, short steps", panes=True)
        return outputs | {"near duplicates": typed | "Flag" >> transforms.NearDuplicates("text")}

    assert len(through_parquet(build, tmp_path)) == len(truth.CASES) + 2


GRID = {"low": 0, "high": 4096, "bins": 8}
PARAMETERS = {
    "MissingIds": {"first": 0, "last": 3002},
    "Histogram": GRID,
    "HaarSynopsis": GRID | {"terms": 2},
    "CountSketch": {"width": 8, "depth": 4},
    "CountMin": {"width": 8, "depth": 3},
    "SampledFrequentItems": {"sample_rate": 0.3},
    "Quantiles": {"k": 16},
}
RANGES, ITEMS = {"ranges": [[None, 9], [9, 99]]}, {"items": ["k1", "k2", "k3"]}
QUERIES = {
    "Quantiles": [RANGES, {"equi_depth": 3}, {"equi_width": 3}],
    "Histogram": [RANGES, {"v_optimal": 2}],
    "HaarSynopsis": [RANGES],
    **{name: [ITEMS] for name in ("CountMin", "CountSketch", "FrequentItems")},
}
SUMMARIES = [(kind, query) for kind in TOOLBOX for query in [{}, *QUERIES.get(kind.__name__, ())]]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [np.int64, np.float64])
def test_every_summary_has_the_types_that_it_declares(tmp_path, kind):
    numbers = np.arange(3000)
    columns = {"k": [f"k{n % 700}" for n in numbers], "n": numbers, "w": numbers % 7 + 1}
    path = write_parts(
        tmp_path, {n: v if n == "k" else v.astype(kind) for n, v in columns.items()}, 2
    )
    batches = beam.Pipeline(FnApiRunner()) | ReadBatches(path)
    for sketch, query in SUMMARIES:
        use, name = TOOLBOX[sketch], sketch.__name__
        given = {"parameters": PARAMETERS.get(name), "query": query}
        given |= {"field": "n" if use.numeric else "k"}
        given |= {"weight": None if use.weights == "none" else "w"}
        results = batches | f"{name} {query}" >> Summarize(name, **given)
        schema = schemas.schema_from_element_type(results.element_type)
        assert "logical_type" not in str(schema), (name, query)
        coder = beam.coders.RowCoder(schema)
        for row in beam_sketch.summarize(path, name, **given).to_pylist():
            assert coder.decode(coder.encode(beam.Row(**row)))._asdict() == row, (name, query)


class Visit(NamedTuple):
    page: str
    seconds: float
    tags: Sequence[str]


@pytest.mark.slow
def test_lists_nulls_and_flattened_files_are_typed(tmp_path):
    table = {"page": ["a", None], "seconds": [1.0, None], "tags": [["x", None], None]}
    write_parts(tmp_path / "in", table, 2)
    errors = {"error_handling": {"output": "bad"}}

    def build(pipeline):
        parts = [pipeline | p.name >> ReadBatches(p) for p in (tmp_path / "in").iterdir()]
        files = parts | beam.Flatten()
        rows = pipeline | beam.Create([Visit("a", 2.0, ["x"])]).with_output_types(Visit)
        return {
            "files": files | WeightedSample(),
            "sampled": files | HeavyHitters("PAGE", sample_rate=0.99),
            "rows": rows | "Rows" >> WeightedSample(),
            "flagged": rows | transforms.NearDuplicates("page"),
            "rejected": (files | "Bad" >> HeavyHitters("page", weight="page", **errors))["bad"],
        }

    found = through_parquet(build, tmp_path)
    assert sorted(found["files"], key=repr) == pa.table(table).to_pylist()


def test_rejected_rows_reach_a_batched_sink(tmp_path):
    top = HeavyHitters("a", weight="w", error_handling={"output": "bad"})
    rows = [beam.Row(a="x", w=-1)]
    run(lambda p: (p | beam.Create(rows) | top)["bad"] | beam.io.WriteToParquet(f"{tmp_path}/bad"))
    assert pq.read_table(tmp_path)["element"].to_pylist() == [{"a": "x", "w": -1}]


def test_a_sum_beyond_64_bits_is_refused_unless_of_floats():
    with pytest.raises(beam_sketch.InputError, match=f"the sum {2**64} .* as floats"):
        apply(Summarize("Statistics", "n"), [beam.Row(n=2**62)] * 4)
    (row,) = apply(Summarize("Statistics", "n"), [beam.Row(n=2.0**62)] * 4)
    assert row["sum"] == 2.0**64
    table = pa.table({"n": [2**62] * 4})
    assert beam_sketch.summarize(table, "Statistics", "n").to_arrow()["sum"][0].as_py() == 2**64


@pytest.mark.parametrize("flag", ["--runtime_type_check", "--performance_runtime_type_check"])
@pytest.mark.slow
def test_runtime_type_checks_pass_rejected_rows(tmp_path, flag):
    (tmp_path / "a.csv").write_text("a,w\nx,1\nx\nx,-1\n")
    errors = {"error_handling": {"output": "bad"}}

    def build(pipeline):
        read = pipeline | ReadBatches(tmp_path, **errors)
        top = read["output"] | HeavyHitters("a", weight="w", exact=True, **errors)
        return top | {"malformed": read["bad"]}

    assert [len(rows) for rows in run(build, [flag]).values()] == [1, 1, 1]
