"""A file that changes after the job has found it stops the job."""

import gzip
import io
import os
import socket

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_sketch import InputError
from beam_sketch.io import ReadBatches
from tests.readers.reading import shrink, write
from tests.readers.test_paths import PrefixedFileSystem  # noqa: F401 (Beam finds it by its class.)
from tests.support import run


def as_parquet(key):
    buffer = io.BytesIO()
    pq.write_table(pa.table({"k": [key] * 50}), buffer)
    return buffer.getvalue()


FORMATS = {
    "a.csv": lambda key: b"k,n\n" + f"{key},1\n".encode() * 50,
    "a.jsonl.gz": lambda key: gzip.compress(f'{{"k": "{key}"}}\n'.encode() * 50, mtime=0),
    "a.parquet": as_parquet,
}


def rewrite(path, content):
    """Write in place, as `cp -p` does, until the clock of the filesystem has moved on."""
    before = path.stat()
    while path.stat().st_ctime_ns == before.st_ctime_ns:
        path.write_bytes(content)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def replace(path, content):
    other = write(path.parent, b"", "other")
    rewrite(other, content)
    os.replace(other, path)


CHANGES = {
    "rewritten": rewrite,
    "replaced": replace,
    "grown": lambda path, content: path.write_bytes(path.read_bytes() + content),
    "cut": lambda path, content: path.write_bytes(path.read_bytes()[:-9]),
    "emptied": lambda path, content: path.write_bytes(b""),
}


def count_rows(source):
    return sum(len(batch) for part in source.iter_parts() for batch in part())


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", FORMATS)
def test_a_change_between_passes(tmp_path, name, change):
    first, second = (write(tmp_path, FORMATS[name]("x"), f"{n}{name}") for n in (1, 2))
    source = ReadBatches([first, second]).source
    assert count_rows(source) == 100
    CHANGES[change](second, FORMATS[name]("y"))
    with pytest.raises(InputError, match=f"2{name} changed while the job was reading it"):
        count_rows(source)


@pytest.mark.parametrize("scheme", ["", "prefixed://"])
def test_a_change_during_the_only_pass(tmp_path, monkeypatch, scheme):
    shrink(monkeypatch, block=16, split=10**6)
    path = write(tmp_path, FORMATS["a.csv"]("x"), "a[1].csv")
    (part,) = ReadBatches(f"{scheme}{tmp_path}/*").source.iter_parts()
    batches = part()
    next(batches)
    os.utime(path, (1e9, 1e9))
    rewrite(path, FORMATS["a.csv"]("y"))
    with pytest.raises(InputError, match="changed while"):
        list(batches)


def test_a_worker_on_another_machine_may_read_its_own_copy(tmp_path, monkeypatch):
    path = write(tmp_path, FORMATS["a.csv"]("x"))
    source = ReadBatches(path).source
    rewrite(path, path.read_bytes())
    monkeypatch.setattr(socket, "gethostname", lambda: "worker")
    assert count_rows(source) == 50


def test_a_change_before_a_beam_job_reads(tmp_path):
    path = write(tmp_path, FORMATS["a.csv"]("x"))
    reader = ReadBatches(path)
    replace(path, FORMATS["a.csv"]("y"))
    with pytest.raises(Exception, match="changed while"):
        run(lambda pipeline: pipeline | reader | beam.Map(len))
