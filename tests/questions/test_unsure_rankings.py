"""A ranking lists the true leaders where the input can be read again, and never noise."""

from collections import Counter
from itertools import combinations, pairwise

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch as bs
from beam_sketch.engines.local import _answers
from beam_sketch.engines.local._passes import LocalPasses
from tests.engines.drivers import ENGINES
from tests.support import write_parts, zipf

MONDAY, DAY = 1_709_510_400, 86_400
LEADERS = {-1: 3, -2: 3}


def long_tail(size=60_000):
    """Each item comes once, but for two that are never frequent in any stretch."""
    items = np.arange(size)
    items[5_000::20_000], items[15_000::20_000] = LEADERS
    return items


def counts(rows):
    return {row["item"]: row["estimate"] for row in rows}


@pytest.fixture(scope="module")
def two_days():
    """The tail is of shop a on both days. The leaders come on the second, and shop b is small."""
    items = np.concatenate([np.arange(60_000), long_tail(), [7] * 6])
    times = MONDAY + np.repeat([0, DAY, DAY], [60_000, 60_000, 6])
    shops = np.repeat(["a", "b"], [120_000, 6])
    return pa.table({"item": items, "at": times, "shop": shops, "half": np.full(len(items), 0.5)})


@pytest.mark.parametrize(
    ("arguments", "each"), [({}, 3), ({"exact": True}, 3), ({"weight": "half"}, 1.5)]
)
def test_a_table_is_read_again_for_its_leaders(two_days, arguments, each):
    result = bs.top(two_days[60_000:120_000], "item", k=2, **arguments)
    assert counts(result) == dict.fromkeys(LEADERS, each) and not result.warnings


@pytest.mark.parametrize("every", [None, "12h"])
def test_only_unsure_groups_and_windows_are_read_again(two_days, every, monkeypatch):
    asked, read_again = [], LocalPasses.read_again

    def note(passes, question, groups, threads):
        asked.extend(group for _, group in groups)
        return read_again(passes, question, groups, threads)

    monkeypatch.setattr(LocalPasses, "read_again", note)
    rows = bs.top(two_days[60_000:], "item", k=2, by="shop", time="at", window="1d", every=every)
    listed = Counter((row["shop"], row["item"], row["estimate"]) for row in rows)
    assert listed == dict.fromkeys([("a", -1, 3), ("a", -2, 3), ("b", 7, 6)], 2 if every else 1)
    assert set(asked) <= {'["a"]'}


def test_a_list_is_read_again_and_a_generator_lists_no_noise():
    rows = [{"item": item} for item in long_tail().tolist()]
    assert counts(bs.top(rows, "item", k=2)) == LEADERS
    for result in (bs.top(iter(rows), "item", k=2), bs.top(rows, "item", k=2, capacity=1024)):
        (warning,) = result.warnings
        assert not len(result) and "none can be ranked" in warning and "capacity" in warning
    assert counts(bs.top(iter(rows), "item", k=2, capacity=65_536)) == LEADERS


def test_nothing_is_read_again_without_room(monkeypatch):
    monkeypatch.setattr(_answers, "_ROOM_BYTES", 100_000)
    result = bs.top({"item": long_tail()}, "item", k=2)
    assert not len(result) and "raise capacity" in result.warnings[0]


@pytest.mark.parametrize("by", [None, "shop"])
def test_what_was_read_again_is_saved_at_the_usual_size(two_days, by, cli, tmp_path):
    bs.top(two_days[60_000:120_000], "item", k=2, by=by, save=tmp_path / "long")
    bs.top({"item": [-1], "shop": ["a"]}, "item", by=by, save=tmp_path / "short")
    assert cli("merge", tmp_path / "long", tmp_path / "short", "--save", tmp_path / "both") == 0
    assert counts(cli.rows("query", tmp_path / "both", "-k", 2)) == {-1: 4, -2: 3}


@pytest.mark.parametrize("by", [None, "shop"])
def test_spikes_finds_the_rises_in_a_long_tail(two_days, by):
    asked = {"time": "at", "window": "day", "by": by, "direction": "up", "k": 2}
    data = two_days[:120_000]
    assert {row["item"]: row["upper"] for row in bs.spikes(data, "item", **asked)} == LEADERS
    assert all(row["item"] in LEADERS for row in bs.spikes(data, "item", capacity=1024, **asked))


@pytest.mark.parametrize(
    ("size", "arguments"),
    [
        pytest.param(600_000, {"distinct": "row"}, marks=pytest.mark.slow),
        pytest.param(60_000, {"deletions": True, "weight": "one"}, marks=pytest.mark.slow),
        (60_000, {"sample_rate": 0.999}),
    ],
)
def test_other_ways_of_counting_find_the_leaders(size, arguments):
    items = np.append(long_tail(), np.arange(60_000, size))
    table = {"item": items, "row": np.arange(size), "one": np.ones(size, int)}
    assert counts(bs.top(table, "item", k=2, **arguments)) == LEADERS


def test_a_sketch_in_python_lists_no_noise_and_refuses_a_threshold_that_it_may_miss():
    sketch = bs.FrequentItems().update(np.append(long_tail(), [5] * 99))
    assert (
        sketch.top(3)["item"].to_pylist() == [5] == sketch.top(threshold=0.001)["item"].to_pylist()
    )
    with pytest.raises(bs.ParameterError, match="or capacity"):
        sketch.top(threshold=0.00001)


def visits(pages):
    """Pages that are each seen alone, and a rarer pair that outranks the only pair of pages."""
    cases = [[f"page{page}"] for page in range(pages) for _ in range(9)]
    cases += [["full", "crash"]] * 6 + [["page1", "page2"]] * 2
    rows = [(user, event) for user, case in enumerate(cases) for event in case]
    users, events = map(list, zip(*rows, strict=True))
    return {"user": users, "event": events, "at": list(range(MONDAY, MONDAY + len(rows)))}


def pairs(rows):
    return {tuple(row["word"]): row["estimate"] for row in rows if len(row["word"]) == 2}


@pytest.mark.parametrize(
    ("pages", "arguments"),
    [
        (300, {}),
        (300, {"count": "cases"}),
        (300, {"adjacent": True}),
        (300, {"method": "sketch"}),
        (300, {"method": "one-pass", "count": "cases"}),
        (50, {"order": 3}),
    ],
)
def test_a_pair_of_rare_letters_is_found_or_its_rivals_are_left_out(pages, arguments):
    asked = {"within": "user", "time": "at", "k": 1} | arguments
    result = bs.patterns(visits(pages), "event", **asked)
    assert pairs(result) == {("full", "crash"): 6} and not result.warnings
    result = bs.patterns(visits(pages), "event", letters=40, **asked)
    assert pairs(result) == {} and "raise letters" in result.warnings[-1]


def test_patterns_reads_a_generator_again_and_answers_small_groups_at_once():
    rows = pa.table(visits(300) | {"site": ["x"] * 2716}).to_pylist()
    for by in (None, "site"):
        result = bs.patterns(iter(rows), "event", within="user", k=1, by=by)
        assert pairs(result) == {("full", "crash"): 6}


def test_a_low_threshold_and_norms_take_in_every_letter():
    events = [f"e{n}" for n in range(300)] * 4
    assert sum(len(r["word"]) == 1 for r in bs.patterns({"e": events}, "e", threshold=0.003)) == 300
    norms = {row["level_norm"] for row in bs.patterns({"e": events}, "e", norms=True)}
    assert norms == {1200, 1200 * 1199 / 2}
    result = bs.patterns({"e": ["a"] * 9 + ["b"]}, "e", norms=True, letters=1, k=1)
    assert [row["level_norm"] for row in result] == [None, None]


@pytest.mark.parametrize("instants", [60, 400, 10**6])
@pytest.mark.parametrize(
    "arguments",
    [{}, {"count": "cases"}, {"adjacent": True}, {"adjacent": True, "count": "cases"}],
    ids=str,
)
def test_no_word_of_a_light_letter_outranks_a_listed_one(instants, arguments):
    """The light letters 8 and 9 come in a few long runs, which make them heavy words."""
    rng = np.random.default_rng(instants)
    events, users = zipf(rng, 900, 8, 0.5), np.sort(rng.integers(0, 12, 900))
    times = np.arange(900) % 75 * instants // 75 + rng.integers(0, 2, 900)
    events[100:130], events[500:520] = np.tile([8, 9], 15), 9
    rows = list(zip(users.tolist(), times.tolist(), events.tolist(), strict=True))
    asked = {
        "within": "user",
        "sequence": "n",
        "order": 3,
        "k": 2000,
        "slice_rows": 200,
    } | arguments
    table = pa.table(dict(zip(("user", "n", "event"), zip(*rows, strict=True), strict=True)))
    whole = {tuple(row["word"]): row["estimate"] for row in bs.patterns(table, "event", **asked)}
    listed = {
        tuple(row["word"]): row["estimate"]
        for row in bs.patterns(table, "event", letters=7, **asked)
    }
    assert listed and listed.items() <= whole.items()
    for word, count in whole.items() - listed.items():
        assert all(count <= listed[other] for other in listed if len(other) == len(word))


@pytest.mark.parametrize("engine", ["local", pytest.param("beam", marks=pytest.mark.slow)])
def test_a_long_tail_of_letters_hides_no_clear_leader_on_any_engine(engine, tmp_path):
    rng = np.random.default_rng(0)
    columns = {"event": zipf(rng, 6000, 500, 1.2), "user": rng.integers(0, 900, 6000)}
    cases = {}
    for event, user in zip(columns["event"].tolist(), columns["user"].tolist(), strict=True):
        cases.setdefault(user, []).append(event)
    truth = {
        "all": Counter(pair for case in cases.values() for pair in combinations(case, 2)),
        "cases": Counter(pair for case in cases.values() for pair in {*combinations(case, 2)}),
        "adjacent": Counter(pair for case in cases.values() for pair in pairwise(case)),
    }
    asked = {"field": "event", "within": "user", "sequence": "n", "letters": 30, "slice_rows": 1500}
    ways = {"all": {}, "cases": {"count": "cases"}, "adjacent": {"adjacent": True}}
    found = ENGINES[engine](
        write_parts(tmp_path, columns | {"n": np.arange(6000)}, 2),
        {name: ("patterns", asked | way | {"k": 200}) for name, way in ways.items()},
    )
    for name, rows in found.items():
        listed = pairs(rows)
        assert 5 <= len(listed) < 200 and all(truth[name][pair] == listed[pair] for pair in listed)
        assert max(n for pair, n in truth[name].items() if pair not in listed) <= min(
            listed.values()
        )
