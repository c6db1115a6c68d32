"""Days that are saved and merged give the answer of all their rows, or are refused."""

import functools
import inspect
import re
import typing

import numpy as np
import pytest

import beam_sketch as bs
from beam_sketch.engines._accumulating import SketchAggregator, create_accumulator
from beam_sketch.io import SavedSketch, read_sketches, write_sketches
from beam_sketch.plan._job import build_job
from beam_sketch.saved._files import SingleGroup
from beam_sketch.saved._merging import roll_up
from tests.reference.variants import ASKED, KINDS, ONE, TABLE
from tests.support import ROOT


def merge_all(sketches):
    return [entry.saved for entry in roll_up(map(SingleGroup, sketches), None)]


@pytest.mark.parametrize("name", KINDS)
def test_every_option_of_every_question_is_tried(name):
    tried, hints = (
        [options for function, options in ASKED if function == name],
        KINDS[name].__init__,
    )
    for option in list(inspect.signature(hints).parameters)[1:]:
        if (
            option == "item_type"
        ):  # It changes no sketch of rows. tests/sketches/interchange tries it.
            continue
        values = [options[option] for options in tried if option in options]
        hint = typing.get_type_hints(hints)[option]
        literals = (
            h for h in (hint, *typing.get_args(hint)) if typing.get_origin(h) is typing.Literal
        )
        choices = {choice for literal in literals for choice in typing.get_args(literal)}
        assert values and choices <= set(",".join(map(str, values)).split(",")), option


def documented(name, arguments):
    """Whether the manual says that it merges. The last row that fits it decides."""
    verdict = None
    for left, right in re.findall(
        r"^\| (.*) \| (Yes|No)", (ROOT / "docs/saved.md").read_text(), re.M
    ):
        for function, *flags in (command.split(" --") for command in re.findall("`(.*?)`", left)):
            asked = [flag.replace("-", "_", " " not in flag).partition(" ") for flag in flags]
            if function == name and all(
                n in arguments and v in ("", arguments[n]) for n, _, v in asked
            ):
                verdict = right == "Yes"
    return verdict


def answer(name, arguments, sketch):
    return build_job(KINDS[name], (), arguments).question.answer(sketch).to_plain_records()


NAMES = ("item", "word", "subcube", "values", "x", "y", "measure", "feature", "field")
# Any member may represent a cluster, and quantiles are drawn anew in each run.
UNSEEDED = ("representative", "p25", "p75", "median", "median_lower", "median_upper")


def near(row):
    return {n: pytest.approx(v) if v and n not in NAMES else v for n, v in row.items()}


def assert_agree(ours, theirs):
    def keyed(rows):
        names = [name for name in NAMES if name in rows[0]]
        rows = [{n: v for n, v in row.items() if n not in UNSEEDED} for row in rows]
        return {str([row[n] for n in names]) if names else at: row for at, row in enumerate(rows)}

    ours, theirs = keyed(ours), keyed(theirs)
    assert ours.keys() == theirs.keys()
    for row, other in ((row, theirs[key]) for key, row in ours.items()):
        if "lower" in row and (row["lower"] < row["upper"] or other["lower"] < other["upper"]):
            assert max(row["lower"], other["lower"]) <= min(row["upper"], other["upper"])
            assert row.get("count") == other.get("count")
        else:
            assert row == near(other)


@pytest.mark.parametrize(("name", "arguments"), ASKED, ids=str)
def test_merged_days_agree_with_the_whole_or_are_refused(name, arguments, tmp_path):
    ask = getattr(bs, name)
    if arguments.get("sketch") == "MissingIds":  # It has no answer for a part of the ids.
        days = (TABLE["gapped"][at::3] for at in range(3))
        sketches = (bs.MissingIds(**arguments["parameters"]).update(ids) for ids in days)
        write_sketches(tmp_path / "days", map(SavedSketch, sketches))
    else:
        ask(TABLE, **arguments, time="time", window=100, save=tmp_path / "days")
    try:
        (merged,) = merge_all(read_sketches(tmp_path / "days"))
    except bs.MergeError:
        assert documented(name, arguments) is False
        first, *later = (entry.sketch for entry in read_sketches(tmp_path / "days"))
        with pytest.raises(bs.MergeError):
            functools.reduce(type(first).merge, later, first)
        return
    assert documented(name, arguments) is True
    (whole,) = ask(TABLE, **arguments, time="time").sketches
    ours, theirs = (answer(name, arguments, saved.sketch) for saved in (merged, whole))
    assert len(ours) == len(theirs) > 0
    if name == "sample" or "draw" in ours[0]:
        column = arguments.get("fields") or arguments["field"]
        assert {list(row.values())[-1] for row in ours} <= set(TABLE[column].to_pylist())
    else:
        assert_agree(ours, theirs)


def test_spikes_of_two_windows_merge_nowhere_and_those_of_one_window_do():
    result = bs.spikes(TABLE, "key", by="shop", time="time", window=100)
    by_window = {}
    for entry in result.sketches:
        by_window.setdefault(entry.window_start, []).append(entry.sketch.to_bytes())
    (one, beside, *_), (later, *_) = by_window.values()
    assert bs.from_bytes(one).merge(bs.from_bytes(beside)).to_bytes() != one
    folding = SketchAggregator("SketchCombineFn", None)
    with pytest.raises(bs.MergeError, match="longer window"):
        folding.merge(create_accumulator(bs.from_bytes(data)) for data in (one, later))


def merged(*results):
    return merge_all(saved for result in results for saved in result.sketches)


@pytest.mark.parametrize(
    ("question", "ours", "theirs"),
    [
        (bs.explain, {"label": "late", "fields": "key"}, {"fields": "colour"}),
        (bs.explain, {"label": "late", "fields": "key"}, {"positive": False}),
        (bs.explain, {"label": "amount", "fields": "key", "above": 3}, {"above": 4}),
        (bs.deltoids, {"field": "key", "stream": "shop", "first": "shop0"}, {"first": "shop1"}),
        (bs.profile, {"fields": "key"}, {"fields": "colour"}),
        (bs.subcubes, {"fields": "key,sparse", **ONE}, {"count_missing": True}),
        (bs.patterns, {"field": "key", "sequence": "id", **ONE}, {"sequence": "amount"}),
    ],
)
def test_sketches_of_different_things_are_refused(question, ours, theirs):
    with pytest.raises(bs.MergeError, match="different things"):
        merged(question(TABLE, **ours), question(TABLE, **ours | theirs))


@pytest.mark.parametrize("shape", [dict, lambda **columns: [{"user": v} for v in columns["user"]]])
def test_ids_that_are_text_one_day_and_numbers_the_next_are_refused(shape):
    days = [shape(user=["1", "2"]), shape(user=[1, 2]), shape(user=[1.0, 2.0])]
    for ask in (lambda day: bs.summarize(day, "HyperLogLog", "user"), bs.profile):
        with pytest.raises(bs.MergeError, match="'user' holds text and numbers"):
            merged(*map(ask, days[:2]))
        assert len(merged(*map(ask, days[1:]))) == 1


def test_what_is_refused_is_refused_from_files_without_a_record_too(cli, tmp_path):
    daily = {"time": "time", "window": 100}
    rng = np.random.default_rng(0)
    for result, cause in [
        (bs.spikes(TABLE, "key", **daily), "longer window"),
        (bs.pmi(TABLE, "text", budget=2**14, **daily), "best pairs"),
        (bs.explain(TABLE, label="late", fields="id", budget=1024, **daily), "raise budget"),
    ]:
        path = tmp_path / f"{rng.integers(10**9)}.sketch"
        write_sketches(path, result.sketches)
        assert cause in cli.error("merge", path, "--save", tmp_path / "all")
        earlier = ({n: saved.counted[n] for n in ("fields", "weight")} for saved in result.sketches)
        write_sketches(
            path,
            [saved._replace(counted=c) for saved, c in zip(result.sketches, earlier, strict=True)],
        )
        assert cause in cli.error("merge", path, "--save", tmp_path / "all")


def test_no_file_counts_twice_in_a_merge(cli, tmp_path):
    def day(name):
        bs.top({"drink": ["tea"] * 10}, "drink", save=tmp_path / f"{name}.sketch")

    def total(*paths, to="week.sketch"):
        assert cli("merge", *(tmp_path / path for path in paths), "--save", tmp_path / to) == 0
        return cli.rows("query", tmp_path / to)[0]["estimate"]

    day("monday"), day("tuesday")
    assert [total("*.sketch"), total("*.sketch")] == [20, 20]
    day("wednesday")
    assert total("week.sketch", "wednesday.sketch", to="longer") == total("*.sketch") == 30
    in_place = ["merge", tmp_path / "[mt]*.sketch", "--save", tmp_path / "monday.sketch"]
    assert "is an input" in cli.error(*in_place)
    assert "count twice" in cli.error("merge", tmp_path / "*.sketch", "--save", tmp_path / "other")
    (tmp_path / "monday.sketch").unlink()
    again = ["merge", tmp_path / "*.sketch", "--save", tmp_path / "week.sketch"]
    assert "count twice" in cli.error(*again)
