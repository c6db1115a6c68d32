"""Add a frozen file for each kind that has none: `python -m tests.frozen.freeze`.

A file that is there is never written again.
"""

import contextlib
import io
import json
import re
from decimal import Decimal
from pathlib import Path

import pyarrow as pa

import beam_sketch
from beam_sketch.cli._main import run
from beam_sketch.core._format import GROUPS_VERSION, VERSION
from beam_sketch.io import read_sketches
from beam_sketch.plan._query import Query
from beam_sketch.questions.catalog._entries import query_sketch
from tests.reference import variants
from tests.sketches.laws.case import discover, filled

FOLDER = Path(__file__).parent


def answers(case, sketch):
    """The answers as text, with floats cut to what any processor agrees on."""

    def plain(value):
        if isinstance(value, beam_sketch.Sketch | bytes):
            return None
        return value.tolist() if hasattr(value, "tolist") else str(value)

    return _rounded(json.dumps(case.query(sketch), default=plain))


def _rounded(text):
    return re.sub(r"-?\d+\.\d+(e[-+]?\d+)?", lambda number: f"{float(number[0]):.5g}", text)


def grouped_rows():
    """With every way in which a column is stored."""
    rows = variants.TABLE[:90]
    ids = rows["id"].to_numpy()
    more = {
        "day": pa.array(ids % 3, pa.int32()).cast(pa.date32()),
        "instant": pa.array(ids % 2 * 1500, pa.timestamp("ms", "UTC")),
        "blob": [bytes([n % 3, 255]) for n in ids],
        "half": ids % 4 / 2,
        "money": [Decimal(int(n % 3)) / 10 for n in ids],
        "numeral": [str(n % 7) if n % 5 else "x" for n in ids],
    }
    return pa.table({name: rows[name] for name in rows.column_names} | more)


ONE = {"method": "one-pass"}
# The files of groups in columns: each one's function, and its arguments.
GROUPED = {
    "top": ("top", {"field": "key,late", "by": "day,blob", "capacity": 3, "k": 3, "window": 100}),
    "top-weighted": ("top", {"field": "money", "by": "half,instant", "weight": "half"}),
    "deletions": ("top", {"field": "key", "weight": "change", "deletions": True}),
    "sampled": ("top", {"field": "key", "sample_rate": 0.5}),
    "spikes": ("spikes", {"field": "key", "window": 100}),
    "quantiles": ("summarize", {"sketch": "Quantiles", "field": "price", "window": 200}),
    "statistics": ("summarize", {"sketch": "Statistics", "field": "half"}),
    "distinct": ("summarize", {"sketch": "HyperLogLog", "field": "id"}),
    "theta": ("summarize", {"sketch": "ThetaSketch", "field": "key"}),
    "hll": ("summarize", {"sketch": "HllSketch", "field": "id", "weight": "half"}),
    "tails": ("summarize", {"sketch": "RelativeQuantiles", "field": "price", "weight": "amount"}),
    "top-distinct": ("top", {"field": "key", "distinct": "colour,late"}),
    "latest": ("summarize", {"sketch": "LatestValues", "field": "key", "weight": "change"}),
    "sample": ("sample", {"k": 2, "weight": "amount", "fields": "id,sparse,money"}),
    "replace": ("sample", {"k": 2, "replace": True, "fields": "id"}),
    "profile": ("profile", {"fields": "key,sparse,numeral", "by": "colour,user"}),
    "patterns": ("patterns", {"field": "key", "within": "colour"}),
    "pairs": ("patterns", {"field": "key", **ONE}),
    "funnel": ("funnel", {"field": "key", "steps": "a,b", "within": "colour", "span": 30}),
    "features": ("features", {"field": "key", "letters": "a,b"}),
    "subcubes": ("subcubes", {"subcube": "key,sparse", "gamma": 0.2, **ONE}),
    "independence": ("independence", {"fields": "key,colour"}),
    "explain": ("explain", {"label": "late", "fields": "key", "k": 2}),
    "deltoids": ("deltoids", {"field": "key", "stream": "late", "k": 2, **ONE}),
}
# By format version. The third has more forms, and none for sampled rows.
GROUPED_BY_VERSION = {
    2: GROUPED,
    3: {name: job for name, job in GROUPED.items() if name != "sampled"}
    | {
        "hashes": ("summarize", {"sketch": "AMS", "field": "key,colour", "weight": "change"}),
        "levels": ("summarize", {"sketch": "Quantiles", "field": "id", "weight": "price"}),
        "models": ("subcubes", {"subcube": "id,sparse", "gamma": 0.3, "threshold": 0.2}),
        "cascade": (
            "summarize",
            {"sketch": "CascadeSample", "field": "key", "parameters": {"k": 2}},
        ),
        "words": ("patterns", {"field": "key", "order": 3, "window": 200}),
    },
}
FROZEN_GROUPS = [(version, name) for version, files in GROUPED_BY_VERSION.items() for name in files]


def grouped_answers(path):
    """What `query` prints, and what each sketch of the file answers on its own."""
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())) as output:
        assert run(["query", str(path), "--format", "jsonl"]) == 0
    alone = [
        f"{own.labels} {own.counted} {query_sketch(own.sketch, Query()).to_plain_records()}\n"
        for own in read_sketches(path)
    ]
    return _rounded(output.buffer.getvalue().decode() + "".join(alone))


if __name__ == "__main__":
    for name, (function, arguments) in GROUPED_BY_VERSION[GROUPS_VERSION].items():
        path = FOLDER / f"groups-v{GROUPS_VERSION}" / f"{name}.sketch"
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            given = {"by": "user", "time": "time", "save": path} | arguments
            getattr(beam_sketch, function)(grouped_rows(), **given)
            path.with_suffix(".txt").write_text(grouped_answers(path))
    for kind, case in discover().items():
        path = FOLDER / f"v{VERSION}" / f"{kind}.sketch"
        if not path.exists():
            sketch = filled(kind, case, 1, 300)
            path.write_bytes(sketch.to_bytes())
            path.with_suffix(".txt").write_text(answers(case, sketch) + "\n")
