"""Every question with every one of its options, and a table to ask them of."""

import pyarrow as pa

from beam_sketch import ThetaSketch
from beam_sketch.plan._question import RowFilter
from beam_sketch.questions.catalog._entries import list_questions
from beam_sketch.questions.shared._toolbox import TOOLBOX
from tests.reference.every_question import ROWS

TABLE = pa.Table.from_pylist(
    [row | {"price": row["id"] * 7 % 101 + row["time"] % 1000} for row in ROWS]
)
ONE, CASES = {"method": "one-pass"}, {"within": "user", "count": "cases"}
LINEAR = ONE | {"measure": "l1", "buckets": 8, "projections": 8}
TRAINING = {"k": 30, "budget": 2**14, "rounds": 1, "shard_rows": 500, "seed": 1}
NUMBERS = {"field": "amount", "parameters": {"low": 0, "high": 16, "bins": 8}}
# Each price then has a bucket of its own, so the sketch is as exact as a small group is.
FINE = {"epsilon": 0.0001}
SKETCHES = {
    "Histogram": NUMBERS,
    "HaarSynopsis": NUMBERS,
    "Statistics": {"field": "amount"},
    "Quantiles": {"field": "amount", "query": {"ranks": [0.3]}, "parameters": {"k": 2000}},
    "RelativeQuantiles": {"field": "amount", "query": {"ranks": ["p30"]}},
    "LastItems": {"field": "amount", "sequence": "id"},
    "LatestValues": {"weight": "amount", "sequence": "id"},
    "MissingIds": {"field": "gapped", "parameters": {"first": 1, "last": len(ROWS) + 1}},
    "CountMin": {"query": {"items": ["a"]}, "seed": 1},
    "SampledFrequentItems": {"parameters": {"sample_rate": 0.5}},
}
TABLE = TABLE.append_column("gapped", pa.array([n + 1 + (n > 700) for n in range(len(ROWS))]))
_PACKED = [ThetaSketch().update([n, n + 1]).to_datasketches() for n in range(9)]
TABLE = TABLE.append_column("packed", pa.array([_PACKED[row["amount"]] for row in ROWS]))
# For each question, the arguments that all its variants have, and then those of each.
VARIANTS = {
    "top": (
        {"field": "key"},
        {"k": 2, "capacity": 3, "weight": "amount"},
        {"threshold": 0.3, "capacity": 3, "exact": True},
        {"sample_rate": 0.5, "seed": 1},
        {"sample_rate": 0.5, "presampled": True},
        {"weight": "change", "deletions": True},
        {"distinct": "user,colour", "k": 3},
        {"distinct": "id", "capacity": 64, "threshold": 0.2},
    ),
    "spikes": (
        {"field": "key"},
        {"k": 2, "weight": "amount", "capacity": 3, "seed": 1, "direction": "both"},
        *({"direction": direction} for direction in ("up", "down")),
    ),
    "patterns": (
        {"field": "key"},
        {"order": 3, "k": 99, "letters": 4, "slice_rows": 500, "sequence": "id", "norms": True},
        {"threshold": 0.1, "weight": "amount", "event_map": "subsequence", "method": "two-pass"},
        {"weight": "change", "signed": True, "event_map": "exp", "count": "occurrences"},
        {"method": "sketch", "buckets": 3, "hashes": 2, "seed": 1},
        {"method": "sketch", "epsilon": 0.5, "delta": 0.1, "k": 99},
        {"within": "user"},
        {"adjacent": True},
        CASES,
        ONE | {"spans": 50, "k": 99},
        ONE | CASES | {"k": 99},
    ),
    "funnel": (
        {"field": "key", "steps": "a,b", "within": "user"},
        {"span": 20, "sequence": "id", "slice_rows": 500, "seed": 1},
    ),
    "features": (
        {"field": "key", "letters": "a,b"},
        {"order": 3, "weight": "amount", "within": "user", "sequence": "id", "seed": 1},
        {"event_map": "exp", "log": True, "slice_rows": 500},
        {"event_map": "subsequence"},
    ),
    "subcubes": (
        {"fields": "key,colour,sparse", "gamma": 0.05},
        {"subcube": "key,sparse", "threshold": 0.04, "method": "two-pass", "exact": True},
        {"method": "naive-bayes", "class_field": "shop", "max_classes": 2},
        {"method": "near-independence", "search": 2, "rank": "frequency", "k": 5},
        {"method": "sampling", "sample_size": 2000, "seed": 1, "subcube": "key,colour"},
        {"method": "count-min", "subcube": "key,sparse"},
        ONE | {"search": 2, "rank": "lift", "memory": "1MB"},
        ONE | {"count_missing": True},
    ),
    "independence": (
        {"fields": "key,colour,sparse"},
        {"method": "two-pass", "sample_size": 100, "confidence": 0.9, "complete_rows": True},
        {"fields": "key,price", "bins": 3},
        ONE | {"measure": "l2,joint-l2", "width": 4, "depth": 2, "seed": 1},
        ONE | {"measure": "l1,mi,nmi", "count_missing": True},
        ONE | {"fields": "key,price", "measure": "mi", "cells": 256, "bins": 0},
        *(LINEAR | {"estimator": name} for name in ("marginal", "key-row", "cauchy")),
    ),
    "profile": ({}, {"fields": "key,sparse,amount", "capacity": 512, "seed": 1}),
    "sample": (
        {"fields": "id", "k": 5},
        {"weight": "amount", "method": "keys", "seed": 1},
        {"method": "cascade"},
        {"replace": True},
    ),
    "summarize": (
        {"field": "key"},
        *({"sketch": kind.__name__} | SKETCHES.get(kind.__name__, {}) for kind in TOOLBOX),
        {"sketch": "RelativeQuantiles", "field": "price", "weight": "amount", "parameters": FINE},
        *({"sketch": name, "to_datasketches": True} for name in ("ThetaSketch", "FrequentItems")),
        {"sketch": "HllSketch", "field": "id", "weight": "colour", "to_datasketches": True},
        {"sketch": "ThetaSketch", "field": "packed", "from_datasketches": True},
    ),
    "explain": (
        {"label": "late", "fields": "key,colour"},
        TRAINING | {"method": "recount", "positive": "false"},
        {"label": "amount", "above": 4, "fields": None, "text": "text"},
        {"label": "price", "top_share": 0.2},
        {"fields": "price", "bins": 3},
        {"within": "user"},
        {"joint": True},
        ONE,
    ),
    "deltoids": (
        {"field": "key", "stream": "shop", "first": "shop0"},
        TRAINING | {"method": "recount"},
        {"within": "user"},
        ONE,
    ),
    "pmi": ({"field": "text"}, TRAINING | {"span": 2, "min_count": 2, "negatives": 2}),
    "fuzzy": (
        {"field": "text"},
        {"similarity": 0.9, "k": 2, "weight": "amount", "capacity": 8, "seed": 1},
        {"field": "line", "mask": True, "threshold": 0.1, "exact": True},
        {"metric": "cosine"},
        *({"field": "amount,colour", "radius": 0.1, "metric": m, "k": 50} for m in ("l1", "l2")),
    ),
}
KINDS = {e.function: e.load() for e in list_questions() if not issubclass(e.load(), RowFilter)}
ASKED = [(name, base | own) for name, (base, *others) in VARIANTS.items() for own in others]
