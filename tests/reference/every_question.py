"""A small table, every question about it, and each one's answer worked out in plain Python."""

import math
import statistics
from collections import Counter
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import pytest

from tests.reference import cases, ordered
from tests.reference.dependence import distances
from tests.reference.questions import iso

START, SECONDS = 1_700_000_100, 300
TEXTS = ["win a free prize now", "lunch is at noon today", "your parcel has left our depot"]


def _rows(size):
    rng = np.random.default_rng(0)
    for number in range(size):
        key = "abcd"[min(rng.integers(4, size=2))]
        yield {
            "id": number,
            "time": START + int(rng.integers(SECONDS)),
            "shop": f"shop{rng.integers(2)}",
            "user": int(rng.integers(5)),
            "key": key,
            "colour": int(rng.integers(3)),
            "amount": int(rng.integers(1, 9)),
            "change": int(rng.integers(-3, 9)),
            "late": bool(rng.random() < (0.85 if key == "a" else 0.2)),
            "text": TEXTS[min(rng.integers(3, size=2))],
            "sparse": None if number % 3 else number % 2,
            "line": f"{'read' if key == 'a' else 'sent'} {number} of {number * 7:x}0 bytes",
        }


ROWS = list(_rows(1800))
# The shared arguments, and the size and period of their windows.
SCOPES = {
    "global": ({}, None),
    "grouped": ({"by": "shop"}, None),
    "windowed": ({"window": 100}, (100, 100)),
    "grouped, sliding": ({"by": "shop", "window": 200, "every": 100}, (200, 100)),
}
# Those for `spikes`, which needs two whole windows side by side within the rows' times.
COMPARED_SCOPES = {
    "windowed": SCOPES["windowed"],
    "grouped, short steps": ({"by": "shop", "window": 100, "every": 50}, (100, 50)),
}


class Case(NamedTuple):
    function: str
    arguments: dict
    # From the result rows of one group to what is compared, and from its input rows to the truth.
    found: Any
    exact: Any
    tolerance: float = 1e-8


def _keyed(key, *values):
    def found(rows):
        names = [tuple(r[key]) if isinstance(r[key], list) else r[key] for r in rows]
        assert len(set(names)) == len(names)
        assert all(len({row[name] for name in values}) == 1 for row in rows)
        return {name: row[values[0]] for name, row in zip(names, rows, strict=True)}

    return found


def _sums(rows, key, weight=None):
    sums = Counter()
    for row in rows:
        sums[row[key]] += 1 if weight is None else row[weight]
    return {name: total for name, total in sums.items() if total}


def _from_share(sums, least):
    return {name: n for name, n in sums.items() if n / sum(sums.values()) >= least}


def _words(rows, within=None):
    total = Counter()
    for value in {row.get(within) for row in rows}:
        own = [(row["time"], row["key"], 1) for row in rows if row.get(within) == value]
        total.update(dict(ordered.running(own, 2)))
    return dict(total)


def _features(rows):
    words = _words(rows)
    listed = [("a",), ("b",), *((x, y) for x in "ab" for y in "ab")]
    return {"w_" + "__".join(word): words.get(word, 0) for word in listed}


def _pairs(rows, x="key", y="colour"):
    sums = Counter((row[x], row[y]) for row in rows)
    return {pair: n / len(rows) for pair, n in _from_share(sums, 0.1).items()}


def _distances(rows):
    return distances([row["key"] for row in rows], [row["colour"] for row in rows])


def _profile(rows):
    found = {}
    for field in ("key", "amount"):
        counts = _sums(rows, field).values()
        found |= {(field, "count"): len(rows), (field, "distinct"): len(counts)}
        found[field, "f2"] = sum(count * count for count in counts)
        found[field, "entropy"] = sum(n / len(rows) * math.log(len(rows) / n) for n in counts)
    return found


def _log_odds(rows):
    late = sum(row["late"] for row in rows)
    return math.log(late / (len(rows) - late))


def _marks(rows, spelt):
    """Weights are rounded to four places. A key with rows of only one class has no log odds."""
    found = {}
    for key in {spelt(row) for row in rows}:
        own = [row for row in rows if spelt(row) == key]
        found[key, "count"], found[key, "positives"] = len(own), sum(row["late"] for row in own)
        if 0 < found[key, "positives"] < len(own):
            found[key, "weight"] = _log_odds(own) - _log_odds(rows)
    return found


def _counted_marks(name, value):
    def found(rows):
        assert all(row["lower"] <= row[value] <= row["upper"] for row in rows)
        counts = {(row[name], n): row[n] for row in rows for n in ("count", "positives")}
        mixed = (row for row in rows if 0 < row["positives"] < row["count"])
        return counts | {(row[name], "weight"): row[value] for row in mixed}

    return found


def _halves(rows):
    """The rows with their amount in two bins, cut where the halves are the most equal."""
    amounts = [row["amount"] for row in rows]
    cut = min(
        sorted(set(amounts))[1:], key=lambda c: abs(sum(a < c for a in amounts) * 2 - len(rows))
    )
    names = f"(-inf, {cut})", f"[{cut}, inf)"
    return [row | {"amount": names[row["amount"] >= cut]} for row in rows]


def _pair_by_pair(rows, fields):
    found = {}
    for x, y in combinations(fields, 2):
        own = [(row[x], row[y]) for row in rows if None not in (row[x], row[y])]
        found[x, y, "estimate"] = distances(*map(list, zip(*own, strict=True)))["l2"]
        found[x, y, "rows"] = len(own)
    return found


def _by_pair(rows):
    return {(row["x"], row["y"], name): row[name] for row in rows for name in ("estimate", "rows")}


def _searched(rows):
    found = {}
    for fields in (own for n in (1, 2) for own in combinations(("key", "text", "sparse"), n)):
        cells = (tuple(row[name] for name in fields) for row in rows)
        sums = Counter(values for values in cells if None not in values)
        found |= {values: n / sums.total() for values, n in _from_share(sums, 0.1).items()}
    return found


def _events(rows, case="user"):
    return [(row.get(case), row["time"], row["key"]) for row in rows]


def _firsts_and_lasts(rows):
    """No other events matter to which words of two letters a case holds."""
    events = sorted(_events(rows))
    ends = ({(case, key): (case, t, key) for case, t, key in e} for e in (events, events[::-1]))
    return [event for end in ends for event in end.values()]


def _adjacent(rows, case):
    return cases.adjacent([(*event, 1) for event in _events(rows, case)], 2)


def _pmi(rows):
    texts = [row["text"].split() for row in rows]
    words, pairs = (
        Counter(w for t in texts for w in t),
        Counter(p for t in texts for p in pairwise(t)),
    )
    shares = {word: count / words.total() for word, count in words.items()}
    return {
        (a, b): math.log(count / pairs.total() / shares[a] / shares[b])
        for (a, b), count in pairs.items()
    }


def _latest(rows):
    return {r["key"]: r["amount"] for r in sorted(rows, key=lambda r: (r["time"], r["id"]))}


_COUNTED = _keyed("item", "estimate", "lower", "upper")
_WORDS = _keyed("word", "estimate", "lower", "upper")
_SCORES = _keyed("measure", "estimate")
_SHARES = _keyed("values", "frequency")
_CLUSTERS = _keyed("representative", "estimate", "lower", "upper")
_WEIGHTS = _counted_marks("feature", "weight")
_RATIOS = _counted_marks("item", "log_ratio")
_GAPS = {"fields": "key,colour,sparse", "measure": "l2"}
_PAIR = {"fields": "key,colour"}
CASES = {
    "top": Case(
        "top", {"field": "key", "weight": "amount"}, _COUNTED, lambda r: _sums(r, "key", "amount")
    ),
    "top, exact": Case(
        "top",
        {"field": "key", "capacity": 3, "threshold": 0.3, "exact": True},
        _COUNTED,
        lambda rows: _from_share(_sums(rows, "key"), 0.3),
    ),
    "top, deletions": Case(
        "top",
        {"field": "key", "weight": "change", "deletions": True},
        _COUNTED,
        lambda rows: _sums(rows, "key", "change"),
    ),
    "patterns": Case("patterns", {"field": "key", "k": 100, "slice_rows": 25}, _WORDS, _words),
    "patterns, within": Case(
        "patterns",
        {"field": "key", "k": 100, "within": "user", "slice_rows": 200},
        _WORDS,
        lambda rows: _words(rows, "user"),
    ),
    "patterns, cases": Case(
        "patterns",
        {"field": "key", "k": 100, "within": "user", "count": "cases", "slice_rows": 200},
        _WORDS,
        lambda rows: cases.containing(_firsts_and_lasts(rows), 2),
    ),
    "patterns, one pass": Case(
        "patterns", {"field": "key", "k": 100, "method": "one-pass"}, _WORDS, _words
    ),
    "patterns, cases in one pass": Case(
        "patterns",
        {"field": "key", "k": 100, "within": "user", "count": "cases", "method": "one-pass"},
        _WORDS,
        lambda rows: cases.containing(_firsts_and_lasts(rows), 2),
    ),
    "patterns, adjacent": Case(
        "patterns",
        {"field": "key", "k": 100, "adjacent": True, "slice_rows": 200},
        _WORDS,
        lambda rows: _adjacent(rows, None),
    ),
    "funnel": Case(
        "funnel",
        {"field": "key", "steps": "d,c,d", "within": "user", "span": 20, "slice_rows": 200},
        _keyed("step", "cases"),
        lambda rows: dict(enumerate(cases.funnel(_events(rows), "dcd", 20), 1)),
    ),
    "features": Case(
        "features",
        {"field": "key", "letters": "a,b"},
        lambda rows: {n: v for row in rows for n, v in row.items() if n.startswith("w_")},
        _features,
    ),
    "subcubes": Case("subcubes", _PAIR | {"gamma": 0.1}, _SHARES, _pairs),
    "subcubes, one pass": Case(
        "subcubes",
        _PAIR | {"gamma": 0.1, "method": "one-pass"},
        _keyed("values", "frequency", "lower", "upper"),
        _pairs,
    ),
    "subcubes, gaps as values": Case(
        "subcubes",
        {"fields": "colour,sparse", "gamma": 0.1, "method": "one-pass", "count_missing": True},
        _SHARES,
        lambda rows: _pairs(rows, "colour", "sparse"),
    ),
    "subcubes, sampling": Case(
        "subcubes",
        _PAIR | {"gamma": 0.1, "method": "sampling", "sample_size": 2000},
        _SHARES,
        _pairs,
    ),
    "subcubes, search": Case(
        "subcubes",
        {"fields": "key,text,sparse", "gamma": 0.1, "search": 2},
        _SHARES,
        _searched,
    ),
    "independence, gaps": Case(
        "independence",
        _GAPS | {"sample_size": 10},
        _by_pair,
        lambda rows: _pair_by_pair(rows, ["key", "colour", "sparse"]),
    ),
    "independence, gaps in one pass": Case(
        "independence",
        _GAPS | {"method": "one-pass"},
        _by_pair,
        lambda rows: _pair_by_pair(rows, ["key", "colour", "sparse"]),
    ),
    "independence, complete rows": Case(
        "independence",
        _GAPS | {"complete_rows": True},
        _by_pair,
        lambda rows: _pair_by_pair(
            [row for row in rows if row["sparse"] is not None], ["key", "colour", "sparse"]
        ),
    ),
    "independence, bins": Case(
        "independence",
        {"fields": "key,amount", "measure": "l2", "bins": 2},
        _by_pair,
        lambda rows: _pair_by_pair(_halves(rows), ["key", "amount"]),
    ),
    "independence": Case("independence", _PAIR | {"sample_size": 10}, _SCORES, _distances),
    "independence, one pass": Case(
        "independence",
        _PAIR | {"method": "one-pass", "measure": "l1,l2,mi"},
        _SCORES,
        _distances,
    ),
    "profile": Case(
        "profile",
        {"fields": "key,amount"},
        lambda rows: {
            (row["field"], name): row[name]
            for row in rows
            for name in ("count", "distinct", "f2", "entropy")
        },
        _profile,
    ),
    "sample": Case(
        "sample",
        {"k": 2000, "fields": "id,amount"},
        _keyed("id", "amount"),
        lambda rows: {row["id"]: row["amount"] for row in rows},
    ),
    "summarize, distinct": Case(
        "summarize",
        {"sketch": "HyperLogLog", "field": "time"},
        _keyed("measure", "estimate", "lower", "upper"),
        lambda rows: {"distinct": len(_sums(rows, "time"))},
    ),
    "top, by distinct values": Case(
        "top",
        {"field": "key", "distinct": "user,amount"},
        _keyed("item", "estimate", "lower", "upper"),
        lambda rows: Counter(key for key, *_ in {(r["key"], r["user"], r["amount"]) for r in rows}),
    ),
    "summarize, for DataSketches": Case(
        "summarize",
        {"sketch": "ThetaSketch", "field": "amount", "to_datasketches": True},
        lambda rows: {"bytes": len(rows[0]["datasketches"]), "count": rows[0]["estimate"]},
        lambda rows: {"bytes": 16 + 8 * len(own := _sums(rows, "amount")), "count": len(own)},
    ),
    "summarize, statistics": Case(
        "summarize",
        {"sketch": "Statistics", "field": "amount"},
        _keyed("count", "mean"),
        lambda rows: {len(rows): statistics.fmean(row["amount"] for row in rows)},
    ),
    "summarize, latest": Case(
        "summarize",
        {"sketch": "LatestValues", "field": "key", "weight": "amount", "sequence": "id"},
        _keyed("item", "value"),
        _latest,
    ),
    "explain": Case(
        "explain",
        {"label": "late", "fields": "key", "shard_rows": 500},
        _WEIGHTS,
        lambda rows: _marks(rows, lambda row: f"key={row['key']}"),
        tolerance=1e-4,
    ),
    # The ids overflow the budget, so the candidates are counted in a pass of their own.
    "explain, recounted": Case(
        "explain",
        {"label": "late", "fields": "key,id", "budget": 1024, "k": 1},
        _WEIGHTS,
        lambda rows: {
            name: value
            for name, value in _marks(rows, lambda row: f"key={row['key']}").items()
            if name[0] == "key=a"
        },
        tolerance=1e-4,
    ),
    "explain, bins": Case(
        "explain",
        {"label": "late", "fields": "amount", "bins": 2},
        _WEIGHTS,
        lambda rows: _marks(_halves(rows), lambda row: f"amount={row['amount']}"),
        tolerance=1e-4,
    ),
    # The lines overflow the budget, so the cases are dealt to workers a second time.
    "explain, within": Case(
        "explain",
        {"label": "late", "fields": "key,line", "within": "id", "budget": 1024, "k": 1},
        _WEIGHTS,
        lambda rows: {
            name: value
            for name, value in _marks(rows, lambda row: f"key={row['key']}").items()
            if name[0] == "key=a"
        },
        tolerance=1e-4,
    ),
    "explain, one pass": Case(
        "explain",
        {"label": "late", "fields": "key", "method": "one-pass"},
        _WEIGHTS,
        lambda rows: _marks(rows, lambda row: f"key={row['key']}"),
        tolerance=1e-4,
    ),
    "deltoids": Case(
        "deltoids",
        {"field": "key", "stream": "late"},
        _RATIOS,
        lambda rows: _marks(rows, lambda row: row["key"]),
        tolerance=1e-4,
    ),
    "deltoids, one pass": Case(
        "deltoids",
        {"field": "key", "stream": "late", "method": "one-pass"},
        _RATIOS,
        lambda rows: _marks(rows, lambda row: row["key"]),
        tolerance=1e-4,
    ),
    "pmi": Case(
        "pmi",
        {"field": "text", "k": 50, "budget": 2**14, "shard_rows": 600},
        lambda rows: {(row["left"], row["right"]): row["pmi"] for row in rows},
        _pmi,
    ),
    "fuzzy": Case("fuzzy", {"field": "text"}, _CLUSTERS, lambda rows: _sums(rows, "text")),
    "fuzzy, masked": Case(
        "fuzzy",
        {"field": "line", "mask": True},
        lambda rows: {row["representative"][:4]: row["estimate"] for row in rows},
        lambda rows: Counter(row["line"][:4] for row in rows),
    ),
    "fuzzy, exact": Case(
        "fuzzy", {"field": "text", "exact": True}, _CLUSTERS, lambda rows: _sums(rows, "text")
    ),
}


def shared_arguments(scope):
    return (SCOPES | COMPARED_SCOPES)[scope][0] | {"time": "time"}


def label(row):
    return row.get("shop"), row.get("window_start"), row.get("window_end")


def groups_of(scope):
    """The rows of each (shop, start, end), with None for what the scope lacks."""
    (shared, windows), groups = (SCOPES | COMPARED_SCOPES)[scope], {}
    for row in ROWS:
        shop, spans = row["shop"] if "by" in shared else None, [(None, None)]
        if windows is not None:
            size, period = windows
            starts = range(row["time"] - size + 1, row["time"] + 1)
            spans = [(iso(start), iso(start + size)) for start in starts if start % period == 0]
        for span in spans:
            groups.setdefault((shop, *span), []).append(row)
    return groups


def assert_right(name, results, scope):
    case, groups = CASES[name], groups_of(scope)
    assert {label(row) for row in results} == groups.keys()
    for group, rows in groups.items():
        found = case.found([row for row in results if label(row) == group])
        assert found == pytest.approx(case.exact(rows), abs=case.tolerance, rel=0), group


def changes_in(results):
    """The results of `spikes`, in the form that `spikes_of` gives."""
    changes = {(*label(r), r["item"]): (r["change"], r["before"], r["after"]) for r in results}
    assert len(changes) == len(results) > 0
    return changes


def spikes_of(scope, knows_start=True):
    """(change, before, after) by group and item, for the windows that have one before them."""
    groups, changes = groups_of(scope), {}
    too_early = {(shop, end) for shop, start, end in groups if knows_start and start < iso(START)}
    for (shop, start, end), rows in groups.items():
        earlier = [own for (s, _, its_end), own in groups.items() if (s, its_end) == (shop, start)]
        # Half of a sliding window at either end lies outside the rows' times.
        if earlier and iso(START + SECONDS) >= end and (shop, start) not in too_early:
            before, after = (Counter(row["key"] for row in own) for own in (earlier[0], rows))
            for key in (key for key in before | after if before[key] != after[key]):
                changes[shop, start, end, key] = after[key] - before[key], before[key], after[key]
    return changes
