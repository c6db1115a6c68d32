"""Read files the way workers do, split by split, without the cost of a pipeline."""

import json
import pickle
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from beam_sketch import SketchError
from beam_sketch.core._source import POSITION, POSITION_BITS
from beam_sketch.io import ReadBatches
from beam_sketch.readers._input import BadRow
from beam_sketch.readers.formats import _text_reader


class Result(NamedTuple):
    names: list
    rows: list
    numbers: list
    errors: list
    splits: int


def read(path, **options):
    source = ReadBatches(path, **options).source
    rows, errors, splits = [], [], 0
    for rank, file in enumerate(source.files):
        task = source.layout.plan_task(rank, file)
        for split in task.reader.find_splits() if task else ():
            splits += 1
            for item in pickle.loads(pickle.dumps(task._replace(split=split))).run():
                if isinstance(item, BadRow):
                    errors.append(item.message.removeprefix(f"{file.name}, "))
                    continue
                item.validate(full=True)
                assert item.schema.names == [*source.schema.names, POSITION]
                rows += zip(*(column.to_pylist() for column in item.columns), strict=True)
    rows.sort(key=lambda row: row[-1])
    numbers = [row[-1] % (1 << POSITION_BITS) for row in rows]
    return Result(source.schema.names, [row[:-1] for row in rows], numbers, errors, splits)


def write(folder, content, name="data.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def refusal(path, **options):
    with pytest.raises(SketchError) as caught:
        read(path, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def compiled(monkeypatch):
    """Give small chunks to the scanners that large ones get."""
    monkeypatch.setattr(_text_reader, "KERNEL_BYTES", 0)


def shrink(monkeypatch, block=64, split=150):
    """Make small files go through many chunks and splits."""
    monkeypatch.setattr(_text_reader, "CHUNK_BYTES", block)
    monkeypatch.setattr(_text_reader, "SPLIT_BYTES", split)


def records(*runs):
    return "".join((json.dumps(record) + "\n") * count for record, count in runs)


def parquet(folder, name, **columns):
    pq.write_table(pa.table(columns), write(folder, b"", name))
