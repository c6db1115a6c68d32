"""The commands explain, deltoids, pmi and fuzzy, with their saved sketches and configs."""

import itertools
import json

import numpy as np
import pytest

import beam_sketch as bs
from benchmarks import pmi
from tests.readers.reading import write
from tests.support import ROOT
from tests.untidy import COMMONEST_TEXT

SMS = ["--column-names", "label,text"]


@pytest.fixture
def messages(tmp_path):
    lines = [f"1,claim your free prize today by calling {number}" for number in range(30)]
    lines += [f"0,a{number} hong kong b{number} c{number}" for number in range(60)]
    path = tmp_path / "messages.csv"
    path.write_text("\n".join(["spam,text", *lines]))
    return path


def test_commands_save_query_and_report(cli, messages, tmp_path):
    asked = {
        "explain": ["--text", "text", "--label", "spam", "--positive", "1"],
        "pmi": ["--field", "text"],
        "fuzzy": ["--field", "text"],
    }
    found, results = {}, tmp_path / "results"
    results.mkdir()
    for name, options in asked.items():
        found[name] = cli.rows(name, messages, *options, "-k", 1, "--save", tmp_path / name)
        (results / f"{name}.jsonl").write_text(cli.out)
        assert cli.rows("query", tmp_path / name, "-k", 1) == found[name]
    assert f" {found['explain'][0]['feature']} " in " claim your free prize today by calling "
    assert found["pmi"][0]["pmi"] == pytest.approx(np.log(540**2 / 450 / 30), abs=1e-4)
    assert found["fuzzy"][0]["estimate"] == 30
    (pair,) = cli.rows("query", tmp_path / "pmi", "--item", "hong,kong")
    assert pair["pmi"] == pytest.approx(np.log(540**2 / 450 / 60), abs=1e-4)

    assert cli.rows("deltoids", messages, "--field", "text", "--stream", "spam", "--first", "1")
    (results / "deltoids.jsonl").write_text(cli.out)
    assert cli("report", results, "-o", tmp_path / "report.html") == 0, cli.err
    page = (tmp_path / "report.html").read_text()
    for title in (
        "What marks the",
        "What differs between",
        "words go together",
        "repeated, nearly",
    ):
        assert title in page


@pytest.mark.slow
def test_the_delays_config(cli, tmp_path):
    assert cli("run", ROOT / "configs/delays.yaml", "--set", f"output={tmp_path}") == 0, cli.err
    late, routes = (
        [json.loads(line) for line in (tmp_path / f"{name}.jsonl").read_text().splitlines()]
        for name in ("late", "routes")
    )
    assert {row["feature"]: row["weight"] for row in late}["hour=6"] < -1
    assert {row["item"]: row["log_ratio"] for row in routes}["LGB"] > 3


@pytest.mark.slow
def test_the_messages_config(cli, messages, tmp_path):
    settings = ["--set", f"output={tmp_path}", "--set", f"input={messages}"]
    assert cli("run", ROOT / "configs/messages.yaml", *settings) == 0, cli.err
    repeated, pairs = (
        json.loads((tmp_path / f"{name}.jsonl").read_text().splitlines()[0])
        for name in ("repeated", "pairs")
    )
    assert repeated["estimate"] == 30
    assert (pairs["left"], pairs["right"]) == ("hong", "kong")


@pytest.mark.slow
def test_texts_with_tabs_and_stray_quotes(cli, untidy):
    path = untidy / "messages"
    rows = cli.rows(
        "explain", path, *SMS, "--text", "text", "--label", "label", "--positive", "spam"
    )
    assert {"claim", "prize"} <= {row["feature"] for row in rows if row["weight"] > 3}
    (row,) = cli.rows("fuzzy", path, *SMS, "--field", "text", "--exact", "-k", 1)
    assert row["representative"] == COMMONEST_TEXT


@pytest.mark.slow
def test_a_novels_best_pairs_are_found_on_one_shard_and_on_eight(untidy):
    lines = (untidy / "novel.txt").read_text(encoding="utf-8-sig").splitlines()
    one, eight = itertools.islice(pmi.rows(lines), 2)
    assert one[2:] == eight[2:] == [20, 100, "0.00"]


def test_mask_joins_numbers_after_a_dot(cli, tmp_path):
    lines = [f"wrote core.{1000 + n}" for n in range(30)] + ["disk is nearly full"] * 3
    path = write(tmp_path, "\n".join(["msg", *lines]))
    results = cli.rows("fuzzy", path, "--field", "msg", "-k", 2, "--mask")
    assert [(row["representative"][:10], row["estimate"]) for row in results] == [
        ("wrote core", 30),
        ("disk is ne", 3),
    ]


def test_a_pair_is_found_in_any_case_and_must_be_two_words(cli, tmp_path):
    saved = tmp_path / "pairs.sketch"
    bs.pmi([{"text": "to New York"}] * 6, "text", save=str(saved))
    (row,) = cli.rows("query", saved, "--item", "New,York")
    assert (row["left"], row["right"], row["count"]) == ("new", "york", 6)
    assert "one word" in cli.error("query", saved, "--item", "to new,york")
