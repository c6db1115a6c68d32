"""Rows of different files are different rows, however they were read."""

import apache_beam as beam
import pytest
from apache_beam.io import fileio
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue

import beam_sketch
from beam_sketch.io import ReadAllBatches, ReadBatches
from beam_sketch.transforms import HeavyHitters, OrderedMoments, WeightedSample
from tests.engines.beam.conftest import Engine
from tests.support import needs_yaml, run, write_parts

ERRORS = {"error_handling": {"output": "bad"}}


def flattened(pipeline, folder, **options):
    paths = sorted(folder.iterdir(), reverse=True)
    return [pipeline | p.name >> ReadBatches(p, **options) for p in paths] | beam.Flatten()


def read_all(pipeline, folder, **options):
    return pipeline | beam.Create([str(folder)]) | ReadAllBatches(**options)


def words(rows):
    return {"".join(row["word"]): row["estimate"] for row in rows}


def test_flattened_readers_give_what_one_reader_gives(tmp_path):
    write_parts(tmp_path, {"x": list("a" * 10 + "b" * 10), "n": range(20)}, 2)

    def build(pipeline):
        rows = flattened(pipeline, tmp_path) | beam.Map(lambda batch: batch)
        return {"order": rows | OrderedMoments("x"), "sample": rows | WeightedSample(5)}

    found = run(build)
    assert words(found["order"]) == {"a": 10, "b": 10, "aa": 45, "ab": 100, "bb": 45}
    drawn = beam_sketch.sample(tmp_path, 5).to_pylist()
    assert sorted(row["n"] for row in found["sample"]) == sorted(row["n"] for row in drawn)


def rebuilt(pipeline, folder):
    return flattened(pipeline, folder) | beam.Map(lambda batch: batch.replace_schema_metadata())


@pytest.mark.parametrize("read", [flattened, read_all, rebuilt])
def test_equal_files_are_sampled_independently(tmp_path, read):
    write_parts(tmp_path, {"line": [*range(400)] * 2}, 2)
    found = run(lambda p: read(p, tmp_path) | HeavyHitters("line", k=400, sample_rate=0.5))
    # With shared ids each line is drawn from both files or from neither.
    assert {row["estimate"] for row in found} == {2, 4}


@pytest.mark.parametrize("read", [flattened, read_all])
@pytest.mark.slow
def test_sequences_of_different_files_stay_apart(tmp_path, read):
    (tmp_path / "a.txt").write_text("a b\n")
    (tmp_path / "b.txt").write_text("c d e\n")
    lengths = HeavyHitters("sequence")
    found = run(lambda p: read(p, tmp_path, input_format="sequences") | lengths)
    assert sorted(row["estimate"] for row in found) == [2, 3]


@pytest.mark.parametrize("read", [read_all, rebuilt])
@pytest.mark.slow
def test_files_without_an_order_are_not_given_one(tmp_path, read):
    write_parts(tmp_path, {"x": list("ab")}, 2)
    with pytest.raises(Exception, match="the rows have no order"):
        run(lambda p: read(p, tmp_path) | OrderedMoments("x"))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "a[1].csv").write_text("key,t\na,10\nb,70\n")
    (tmp_path / "b.jsonl").write_text('{"KEY": "a", "t": 20}\n')
    (tmp_path / "empty.csv").touch()
    return tmp_path


def counts(rows):
    return sorted((row["item"], row["estimate"]) for row in rows)


@pytest.mark.slow
def test_paths_rows_and_matches(folder):
    def build(pipeline):
        matches = pipeline | fileio.MatchFiles(f"{folder}/*")
        named = {
            "matches": matches,
            "readable": matches | fileio.ReadMatches(),
            "rows": pipeline | "Rows" >> beam.Create([beam.Row(path=str(folder))]),
            "globs": pipeline | "Globs" >> beam.Create([f"{folder}/*.csv", f"{folder}/*.jsonl"]),
        }
        return {
            name: paths
            | name >> ReadAllBatches(columns=["key"])
            | f"{name}!" >> HeavyHitters("key")
            for name, paths in named.items()
        }

    assert list(map(counts, run(build).values())) == [[("a", 2), ("b", 1)]] * 4


def test_files_of_a_stream_with_those_that_cannot_be_read(folder):
    (folder / "other.csv").write_text("name,t\na,1\n")
    (folder / "short.csv").write_text("key,t\nb,71\nb\n")
    names = [*sorted(map(str, folder.iterdir())), f"{folder}/gone.csv"]

    def build(pipeline):
        stream = Stream().add_elements([TimestampedValue(name, 100) for name in names])
        read = pipeline | stream.advance_watermark_to_infinity()
        read |= ReadAllBatches(columns=["key", "t"], **ERRORS)
        top = HeavyHitters("key", time="t", window=60, allowed_lateness="1h")
        return {"top": read["output"] | top, "bad": read["bad"]}

    found = run(build, ["--streaming"], BundleBasedDirectRunner())
    assert set(counts(found["top"])) == {("a", 2), ("b", 2)}
    elements = sorted(row["element"] for row in found["bad"])
    assert elements == [f"{folder}/gone.csv", f"{folder}/other.csv", "b"]


def test_an_unreadable_file_fails_the_job_with_its_name(folder):
    with pytest.raises(Exception, match=r"a\[1\]\.csv: no column 'kee'; did you mean 'key'"):
        run(lambda p: read_all(p, folder, columns=["kee"]))


@pytest.mark.cluster
def test_fed_by_match_continuously(folder):
    def build(pipeline):
        now = beam.utils.timestamp.Timestamp.now()
        matches = fileio.MatchContinuously(f"{folder}/*", 1, True, now, now + 2)
        batches = pipeline | matches | ReadAllBatches(columns=["key"])
        return {"top": batches | HeavyHitters("key", window="1000w")}

    assert counts(Engine("PrismRunner").run(build, "--streaming")["top"]) == [("a", 2), ("b", 1)]


@needs_yaml
@pytest.mark.slow
def test_in_yaml(cli, folder, tmp_path_factory):
    config = tmp_path_factory.mktemp("config") / "top.yaml"
    config.write_text(f"""
pipeline:
  type: chain
  transforms:
    - {{type: Create, config: {{elements: [{{path: {folder}}}]}}}}
    - {{type: ReadAllBatches, config: {{columns: [key]}}}}
    - {{type: HeavyHitters, config: {{field: key, k: 1}}}}
    - {{type: WriteResults, config: {{format: csv}}}}
""")
    assert cli("run", config) == 0, cli.err
    assert cli.out.splitlines()[1:] == ["a,2,2,2"]
