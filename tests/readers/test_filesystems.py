"""Reading, saving and saving again on filesystems other than this machine's."""

import io
import json
import os

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystem import BeamIOError, FileMetadata, MatchResult
from apache_beam.io.filesystems import FileSystems
from apache_beam.io.localfilesystem import LocalFileSystem

from beam_sketch import FrequentItems, ParameterError
from beam_sketch.io import SavedSketch, WriteResults, read_sketches, write_sketches
from tests.support import ROOT, needs_yaml


@pytest.fixture(autouse=True)
def own_options(monkeypatch):
    monkeypatch.setattr(FileSystems, "_pipeline_options", None)


@pytest.fixture
def s3(monkeypatch, tmp_path):
    """A client of a server on loopback, and the options that lead Beam there."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_PROXY", "*")
    monkeypatch.setenv("no_proxy", "*")
    boto3, moto = pytest.importorskip("boto3"), pytest.importorskip("moto.server")
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    url = "http://{}:{}".format(*server.get_host_and_port())
    keys = {"aws_access_key_id": "made-up", "aws_secret_access_key": "made-up"}
    client = boto3.client("s3", "us-east-1", endpoint_url=url, **keys)
    flags = [f"--s3_endpoint_url={url}", "--s3_region_name=us-east-1"]
    yield client, [*flags, "--s3_access_key_id=made-up", "--s3_secret_access_key=made-up"]
    server.stop()


def put_table(client, bucket, key, /, **columns):
    data = io.BytesIO()
    pq.write_table(pa.table(columns), data)
    client.put_object(Bucket=bucket, Key=key, Body=data.getvalue())


def keys_of(client, bucket):
    return sorted(item["Key"] for item in client.list_objects_v2(Bucket=bucket)["Contents"])


@pytest.mark.slow
def test_a_command_reads_saves_and_runs_again_on_s3(cli, s3):
    client, flags = s3
    client.create_bucket(Bucket="one")
    client.put_object(Bucket="one", Key="in/a.csv", Body=b"key,n\nx,1\nx,2\n")
    command = ["top", "s3://one/in", "--field", "key", *flags, "--save"]
    assert [row["estimate"] for row in cli.rows(*command, "s3://one/top.sketch")] == [2]
    put_table(client, "one", "in/b.parquet", key=["x"], n=[1])
    assert [row["estimate"] for row in cli.rows(*command, "s3://one/top.sketch")] == [3]
    assert [entry.sketch.total for entry in read_sketches("s3://one/top.sketch")] == [3]
    assert keys_of(client, "one") == ["in/a.csv", "in/b.parquet", "top.sketch"]
    assert cli(*command, "s3://one/in/a.csv") == 2 and "would be overwritten" in cli.err


@needs_yaml
@pytest.mark.slow
def test_a_config_on_s3_runs_twice(cli, s3):
    client, flags = s3
    client.create_bucket(Bucket="two")
    config = (ROOT / "configs/dataflow-batch.yaml").read_bytes()
    client.put_object(Bucket="two", Key="job.yaml", Body=config)
    variables = {"project": "unused", "bucket": "s3://two", "input": "s3://two/*.parquet"}
    flags += ["--jinja_variables", json.dumps(variables | {"field": "key", "time": "at"})]
    for count in (1, 2):
        put_table(client, "two", "a.parquet", key=["x"] * count, at=[1_700_000_000] * count)
        assert cli("run", "s3://two/job.yaml", *flags, "--runner=FnApiRunner") == 0, cli.err
        written = client.get_object(Bucket="two", Key="top.jsonl")["Body"].read()
        assert json.loads(written)["estimate"] == count
    assert keys_of(client, "two") == ["a.parquet", "job.yaml", "top.jsonl", "top.sketch"]


class LikeHdfs(LocalFileSystem):
    """A local folder that, like Beam's HadoopFileSystem, needs a host and renames onto no file."""

    def __init__(self, pipeline_options):
        if pipeline_options is None or not pipeline_options.get_all_options().get("hdfs_host"):
            raise ValueError("hdfs_host is not set")
        self._local = LocalFileSystem(None)

    @classmethod
    def scheme(cls):
        return "likehdfs"

    def match(self, patterns, limits=None):
        found = self._local.match(_local(patterns))[0].metadata_list
        files = [FileMetadata(f"likehdfs://{file.path}", file.size_in_bytes) for file in found]
        return [MatchResult(patterns[0], files)]

    def open(self, path, *arguments, **options):
        return self._local.open(*_local([path]), *arguments, **options)

    def create(self, path, *arguments, **options):
        return self._local.create(*_local([path]), *arguments, **options)

    def exists(self, path):
        return os.path.exists(*_local([path]))

    def split(self, path):
        return path.rpartition("/")[::2]

    def delete(self, paths):
        self._local.delete(_local(paths))

    def rename(self, sources, targets):
        if self.exists(targets[0]):
            raise BeamIOError("Rename operation failed")
        self._local.rename(_local(sources), _local(targets))


def _local(paths):
    return [path.removeprefix("likehdfs://") for path in paths]


def test_options_reach_the_filesystem_and_a_saved_file_is_replaced(cli, tmp_path):
    for count in (1, 2):
        (tmp_path / "a.csv").write_text("key,n\n" + "x,1\n" * count)
        paths = f"likehdfs://{tmp_path}/a.csv", "--save", f"likehdfs://{tmp_path}/top"
        assert cli("top", *paths, "--field", "key", "--hdfs_host=given") == 0, cli.err
        assert [entry.sketch.total for entry in read_sketches(tmp_path / "top")] == [count]
    assert sorted(os.listdir(tmp_path)) == ["a.csv", "top"]


def test_a_file_url_is_written_and_a_scheme_that_cannot_be_is_refused(tmp_path):
    write_sketches(f"file://{tmp_path}/top", [SavedSketch(FrequentItems().update(["x"]))])
    assert [entry.sketch.total for entry in read_sketches(tmp_path / "top")] == [1]
    for path in ("nowhere://a/b", "package://numpy/b"):
        with pytest.raises(ParameterError, match="no filesystem that is installed writes it"):
            WriteResults(path)
