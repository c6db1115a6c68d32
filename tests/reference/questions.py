"""All four questions about a few rows, each with its exact answer, for any windows and runner."""

import datetime as dt
from collections import defaultdict

import pytest

from beam_sketch.transforms import HeavyHitters, Independence, OrderedMoments, SubcubeHeavyHitters
from tests.reference import ordered
from tests.reference.counting import count
from tests.reference.dependence import distances


def random_rows(rng, size, start, seconds):
    return [
        {
            "time": start + int(rng.integers(seconds)),
            "shop": f"shop{rng.integers(2)}",
            "key": "abcd"[min(rng.integers(4, size=2))],
            "colour": int(rng.integers(3)),
        }
        for _ in range(size)
    ]


def ask_all(elements, **common):
    common |= {"by": "shop"}
    transforms = {
        "top": HeavyHitters("key", **common),
        "exact top": HeavyHitters("key", capacity=3, threshold=0.3, exact=True, **common),
        "patterns": OrderedMoments("key", k=100, slice_rows=25, **common),
        "subcubes": SubcubeHeavyHitters("key,colour", gamma=0.1, **common),
        "independence": Independence("key,colour", sample_size=10, **common),
        "one-pass l2": Independence("key,colour", method="one-pass", **common),
    }
    return {name: elements | name >> transform for name, transform in transforms.items()}


def exact(question, rows):
    keys, colours = [row["key"] for row in rows], [row["colour"] for row in rows]
    if question in ("top", "exact top"):
        return {k: n for k, n in count(keys).items() if question == "top" or n / len(rows) >= 0.3}
    if question == "patterns":
        return dict(ordered.running([(row["time"], row["key"], 1) for row in rows], 2))
    if question == "subcubes":
        shares = {pair: n / len(rows) for pair, n in count(zip(keys, colours, strict=True)).items()}
        return {pair: share for pair, share in shares.items() if share >= 0.1}
    truth = distances(keys, colours)
    return truth if question == "independence" else {"l2": truth["l2"]}


def answered(rows):
    """Result rows in the shape that `exact` gives."""
    found = {}
    for row in rows:
        name = next(
            row[column] for column in ("item", "word", "values", "measure") if column in row
        )
        name = tuple(name) if isinstance(name, list) else name
        assert name not in found
        found[name] = row.get("frequency", row.get("estimate"))
    return found


def label(row):
    return row["shop"], row.get("window_start"), row.get("window_end")


def assert_right(results, groups):
    """`groups` maps each (shop, start, end) to its input rows."""
    assert len(results) == 6
    for question, rows in results.items():
        assert {label(row) for row in rows} <= groups.keys(), question
        for name, members in groups.items():
            found = answered(row for row in rows if label(row) == name)
            assert found == pytest.approx(exact(question, members), abs=1e-8), (question, name)


def iso(seconds):
    return dt.datetime.fromtimestamp(seconds, dt.UTC).isoformat().replace("+00:00", "Z")


def windows_of(rows, window_fn):
    if window_fn is None:
        return {
            (s, None, None): [r for r in rows if r["shop"] == s] for s in {r["shop"] for r in rows}
        }
    size, offset = window_fn.size.micros // 10**6, window_fn.offset.micros // 10**6
    period = getattr(window_fn, "period", window_fn.size).micros // 10**6
    groups = defaultdict(list)
    for row in rows:
        for start in range(row["time"] - size + 1, row["time"] + 1):
            if (start - offset) % period == 0:
                groups[row["shop"], iso(start), iso(start + size)].append(row)
    return groups


def sessions_of(rows, gap):
    sessions = []
    for row in sorted(rows, key=lambda row: (row["shop"], row["time"])):
        last = sessions[-1][-1] if sessions else None
        if last is None or last["shop"] != row["shop"] or row["time"] >= last["time"] + gap:
            sessions.append([])
        sessions[-1].append(row)
    return {(s[0]["shop"], iso(s[0]["time"]), iso(s[-1]["time"] + gap)): s for s in sessions}
