"""A saved group tells no more about single rows than the same rows saved without `by`."""

import re

import mmh3
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import beam_sketch as bs
from beam_sketch.io import write_sketches
from beam_sketch.plan._job import build_job
from beam_sketch.plan._question import ManyGroups
from tests.reference import variants

COUNT, TEAMS = 180, ("ant", "bee", "cat")
RNG = np.random.default_rng(0)
NUMBERS = np.arange(COUNT)
ADDRESSES = [f"person{n:03}@example.com" for n in NUMBERS]
USERS = [f"user{n:03}@example.com" for n in NUMBERS]
# No two rows share a mark. The columns are those that the variants read.
MARKED = {
    "amount": 1 + RNG.random(COUNT) * 7,
    "change": RNG.random(COUNT) * 9 - 3,
    "price": 1000 + RNG.random(COUNT),
    "id": 7 * 10**15 + RNG.integers(10**14, size=COUNT),
    "time": 1_700_000_100 * 10**9 + RNG.integers(200 * 10**9, size=COUNT),
}
COLUMNS = MARKED | {
    "team": np.array(TEAMS)[NUMBERS % 3],
    "key": [address if n % 4 else "ab"[n % 8 // 4] for n, address in enumerate(ADDRESSES)],
    "user": USERS,
    "time": MARKED["time"].astype("M8[ns]"),
    "gapped": NUMBERS // 3 + 1,
}
TABLE = pa.table(
    {name: variants.TABLE[name][:COUNT] for name in variants.TABLE.column_names} | COLUMNS
)
SMALL = {"low": 0, "high": 16, "bins": 8}
# Sizes at which a sketch drops what the rows of a group would still hold.
TIGHT = [
    *(
        ("summarize", {"sketch": sketch, "field": field, "parameters": sizes, **more})
        for sketch, field, sizes, more in [
            ("Quantiles", "price", {"k": 8}, {}),
            ("Quantiles", "price", {}, {"weight": "amount"}),
            ("RelativeQuantiles", "price", {}, {"weight": "amount"}),
            ("Histogram", "amount", SMALL, {"weight": "price"}),
            ("HaarSynopsis", "amount", SMALL | {"terms": 1}, {"weight": "price"}),
            ("HyperLogLog", "user", {"precision": 7}, {}),
            ("HyperLogLog", "user", {}, {"weight": "sparse"}),
            ("ThetaSketch", "user", {}, {}),
            ("HllSketch", "user", {}, {}),
            ("FrequentItems", "user", {"capacity": 4}, {}),
            ("FrequentItems", "colour", {}, {"weight": "amount"}),
            ("FrequencyMoments", "colour", {}, {"weight": "amount"}),
            ("CountMin", "user", {"width": 4, "depth": 2}, {"query": {"items": ["a"]}}),
            ("CountSketch", "colour", {}, {"weight": "change"}),
            ("LastItems", "price", {"size": 2}, {}),
            ("LatestValues", "user", {"capacity": 2}, {"weight": "amount"}),
            ("LatestValues", "colour", {}, {"weight": "amount"}),
            ("CascadeSample", "user", {"k": 2}, {"weight": "amount"}),
            ("SampleWithReplacement", "user", {"k": 2}, {"weight": "amount"}),
        ]
    ),
    # The hash of a whole key does not give away that of the address in it.
    *(
        (name, arguments | {"field": "user,colour"})
        for name, arguments in variants.ASKED
        if name == "summarize" and arguments["field"] == "key" and len(arguments) == 2
    ),
    ("summarize", {"sketch": "CountMin", "field": "user,late", "query": {"items": [["a", True]]}}),
    ("subcubes", {"subcube": "user,colour", "gamma": 0.2}),
    ("subcubes", {"subcube": "user,colour", "gamma": 0.5, "method": "one-pass"}),
    ("independence", {"fields": "user,price", "method": "two-pass"}),
    ("top", {"field": "colour", "distinct": "user"}),
    ("explain", {"label": "price", "above": 1000.5, "fields": "colour"}),
]


def fitted(name, arguments):
    """The variant, for a table in which no price repeats and each team has the ids 1 to 60."""
    if arguments.get("sketch") == "MissingIds":
        return name, arguments | {"parameters": {"first": 1, "last": COUNT // 3 + 1}}
    if name == "independence" and "cells" in arguments:
        return name, arguments | {"bins": 0}
    return name, arguments | ({"window": 100} if name == "spikes" else {})


CASES = [fitted(*case) for case in variants.ASKED] + TIGHT
FIRSTS = list({name: (name, arguments) for name, arguments in reversed(CASES)}.values())
QUICK = [case for case in FIRSTS if case[0] in ("funnel", "patterns")] + [
    case for case in CASES if case[1].get("sketch") == "Statistics"
]


def each_of(cases):
    slow = pytest.mark.slow
    listed = [pytest.param(*c, id=str(c), marks=() if c in QUICK else slow) for c in cases]
    return pytest.mark.parametrize(("name", "arguments"), listed)


def hash_of(payload, seed):
    return mmh3.hash64(payload, seed, signed=False)[0]


def marks_in(data):
    """How many marks of each column these bytes give away: as text, as 8 bytes, or as a hash."""
    words = {int.from_bytes(data[at : at + 8], "little") for at in range(len(data) - 7)}
    texts = set(re.findall(rb"\d+(?:\.\d+)?", data))
    found = {}
    for name, addresses in (("key", ADDRESSES), ("user", USERS)):
        found[name] = sum(address.encode() in data for address in addresses)
        found[f"{name} or its hash"] = sum(
            address.encode() in data or hash_of(address.encode(), 0) in words
            for address in addresses
        )
    for name, values in MARKED.items():
        found[name] = sum(
            repr(value.item()).encode().lstrip(b"-") in texts
            or int(value.view(np.uint64)) in words
            or hash_of(value.tobytes(), 4 if value.dtype == float else 2) in words
            for value in values
        )
    return found


def saved_bytes(name, arguments, table, path, **more):
    getattr(bs, name)(table, **arguments, time="time", save=path, **more)
    return path.read_bytes()


def test_every_question_that_saves_is_searched():
    assert {name for name, _ in CASES} == variants.KINDS.keys()


def test_the_search_finds_what_a_sample_keeps(tmp_path):
    found = marks_in(saved_bytes("sample", {"k": COUNT}, TABLE, tmp_path / "all", by="team"))
    assert found["user"] == found["price"] == found["id"] == found["time"] == COUNT


@each_of(CASES)
def test_groups_give_away_no_more_marks_than_their_rows_without_by(name, arguments, tmp_path):
    teams = (TABLE.filter(pc.equal(TABLE["team"], team)) for team in TEAMS)
    allowed = marks_in(b"".join(saved_bytes(name, arguments, t, tmp_path / "one") for t in teams))
    result = getattr(bs, name)(TABLE, **arguments, time="time", by="team", save=tmp_path / "save")
    write_sketches(tmp_path / "sketches", result.sketches)
    if "sample_rate" in str(arguments) or arguments.get("replace") or "Replace" in str(arguments):
        # Rows at other places in the input draw other numbers.
        allowed = {column: count * 1.4 for column, count in allowed.items()}
    for path in tmp_path / "save", tmp_path / "sketches":
        found = marks_in(path.read_bytes())
        assert {column: n for column, n in found.items() if n > allowed[column]} == {}


def is_in_columns(name, arguments):
    question = build_job(variants.KINDS[name], (), arguments | {"time": "time"}).question
    return isinstance(question, ManyGroups) and (
        question.counts_items
        or (question.can_answer_small_groups and question.choose_saved_layout())
    )


def depends_on_order(name, arguments):
    """Whether the sketch itself does: it draws by place, prunes, rounds or tallies runs."""
    draws, prunes = "^sample|Sample|Reservoir", "capacity|spans|gamma': 0.[25]|'k': 8"
    rounds, tallies = "weight|^independence.*two-pass", "^(explain|deltoids).*one-pass"
    return bool(re.search(f"{draws}|{prunes}|{rounds}|{tallies}", f"{name} {arguments}"))


@each_of([c for c in CASES if is_in_columns(*c) and not depends_on_order(*c)])
def test_a_file_does_not_tell_the_order_of_the_rows(name, arguments, tmp_path):
    shuffled = TABLE.take(np.random.default_rng(1).permutation(COUNT))
    one, other = (
        saved_bytes(name, arguments, t, tmp_path / "f", by="team") for t in (TABLE, shuffled)
    )
    assert one == other


def test_a_profile_does_not_tell_which_values_stood_in_one_row(tmp_path):
    mixed = TABLE.set_column(
        TABLE.column_names.index("price"), "price", TABLE["price"].take(np.roll(NUMBERS, 3))
    )
    asked = {"fields": "user,price,amount"}
    one, other = (
        saved_bytes("profile", asked, t, tmp_path / "f", by="team") for t in (TABLE, mixed)
    )
    assert one == other


def test_numbers_with_the_same_sums_give_the_same_file(tmp_path):
    files = []
    for numbers in [-9, 0.25, 1.25, 1.5, 9], [-9, 0.5, 0.75, 1.75, 9]:
        rows = {"team": ["a"] * 5, "pay": numbers}
        bs.summarize(rows, "Statistics", "pay", by="team", save=tmp_path / "f")
        files.append((tmp_path / "f").read_bytes())
    assert files[0] == files[1]


def test_a_question_that_names_no_form_saves_a_sketch_for_each_group(tmp_path, monkeypatch):
    monkeypatch.setattr(
        variants.KINDS["summarize"], "choose_saved_layout", ManyGroups.choose_saved_layout
    )
    asked = {"sketch": "Statistics", "field": "price"}
    data = saved_bytes("summarize", asked, TABLE, tmp_path / "f", by="team")
    assert data.count(b'"$sketch":"statistics"') == len(TEAMS)
    assert marks_in(data)["price"] == 2 * len(TEAMS)


@pytest.mark.slow
def test_beam_saves_no_more_than_the_local_engine(cli, tmp_path):
    pq.write_table(TABLE, tmp_path / "rows.parquet")
    asked = ["--sketch", "Statistics", "--field", "price", "--by", "team", "--engine", "beam"]
    assert cli("summarize", tmp_path / "rows.parquet", *asked, "--save", tmp_path / "f") == 0
    assert marks_in((tmp_path / "f").read_bytes())["price"] == 2 * len(TEAMS)
