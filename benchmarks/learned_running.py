"""Running a transform in this process, for the experiments on learned and fuzzy sketches."""

import json
import tempfile
from pathlib import Path

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketch.io import ReadBatches, WriteResults, read_sketches


def answer(build, columns, files=1):
    """The result rows and the sketch of `build(save=path)`, on a table in some Parquet files."""
    table = pa.table(columns)
    size = -(-len(table) // files)
    with tempfile.TemporaryDirectory() as folder:
        for number in range(files):
            pq.write_table(table.slice(number * size, size), f"{folder}/{number}.parquet")
        with beam.Pipeline("FnApiRunner") as pipeline:
            read = pipeline | ReadBatches(f"{folder}/*.parquet")
            _ = read | build(save=f"{folder}/saved") | WriteResults(f"{folder}/rows.jsonl")
        lines = Path(folder, "rows.jsonl").read_text().splitlines()
        (saved,) = read_sketches(f"{folder}/saved")
    return list(map(json.loads, lines)), saved.sketch


def show(header, rows):
    """Print a Markdown table."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
