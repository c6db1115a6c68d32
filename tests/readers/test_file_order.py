"""The order of files, which questions about order take for that of events."""

import gzip
import random

import pytest

import beam_sketch
from beam_sketch.readers._file_order import order_across_readers
from tests.readers.reading import read, write

KNOWN = [
    ["part-1.csv", "part-2.csv", "part-10.csv"],
    ["access.log.10.gz", "access.log.2.gz", "access.log.1", "access.log"],
    ["access.log.2.gz", "access.log.1"],
    ["syslog.1", "syslog"],
    ["a.log-20240304.gz", "a.log-20240305", "a.log"],
    ["app-2024-03-04.log", "app.log"],
    ["day=9/hour=23/0.csv", "day=10/hour=1/0.csv"],
    ["2023-12-31.csv", "2024-01-01.csv"],
    ["01-03-2024.csv", "02-03-2024.csv"],
    ["data.csv.001", "data.csv.002"],
    ["2024-03-01-fri.csv", "2024-03-04-mon.csv"],
    ["xay", "xaz", "xba"],
]
UNKNOWN = [
    ["jan.csv", "feb.csv"],
    ["before.csv", "after.csv"],
    ["31-12-2023.csv", "01-01-2024.csv"],
    ["12-2023.csv", "01-2024.csv"],
    ["31-jan.csv", "01-feb.csv"],
    ["events.csv.2", "events.csv.1"],
    ["app.1.log", "app.log"],
]


def write_steps(folder, names):
    """Each file holds one step of one user, in the order of the names."""
    texts = [f"user,step,at\n1,s{n},2024-03-{n + 1:02}\n".encode() for n in range(len(names))]
    return [
        write(folder, gzip.compress(text) if name.endswith(".gz") else text, name)
        for name, text in zip(names, texts, strict=True)
    ]


def finishers(data, count, **options):
    steps = [f"s{n}" for n in range(count)]
    rows = beam_sketch.funnel(data, "step", steps=steps, within="user", **options).to_pylist()
    return rows[-1]["cases"]


@pytest.mark.parametrize("names", KNOWN, ids=str)
def test_a_folder_is_read_from_its_oldest_file(tmp_path, names):
    write_steps(tmp_path, names)
    assert finishers(tmp_path, len(names)) == 1
    assert [row[1] for row in read(f"{tmp_path}/**").rows] == [f"s{n}" for n in range(len(names))]


@pytest.mark.parametrize("names", UNKNOWN, ids=str)
def test_names_that_tell_no_order_need_times_or_to_be_given_in_order(tmp_path, names):
    paths = write_steps(tmp_path, names)
    with pytest.raises(beam_sketch.InputError, match=r"order of events.*--time"):
        finishers(tmp_path, 2)
    assert finishers(tmp_path, 2, time="at") == 1
    assert beam_sketch.top(tmp_path, "user").to_pylist()[0]["estimate"] == 2
    assert finishers(paths, 2) == 1


def test_named_files_are_read_as_given(tmp_path):
    names = [f"part-{n}.csv" for n in range(12)]
    random.Random(0).shuffle(names)
    assert finishers(write_steps(tmp_path, names), 12) == 1


@pytest.mark.parametrize("names", [*KNOWN[:2], UNKNOWN[0], *UNKNOWN[2:5]], ids=str)
def test_the_alphabetical_order_of_a_shell_is_not_taken_for_that_of_events(tmp_path, names):
    paths = write_steps(tmp_path, names)
    with pytest.raises(beam_sketch.InputError, match=r"order of events.*--time"):
        finishers(sorted(paths), len(names))


def test_folders_and_their_files_in_the_order_of_a_shell(tmp_path):
    paths = sorted(write_steps(tmp_path, ["day=9/f3a.csv", "day=10/77b.csv"]))
    for data in (paths, [path.parent for path in paths]):
        with pytest.raises(beam_sketch.InputError, match="only as a shell sorts names"):
            finishers(data, 2)
    assert finishers(tmp_path / "day=*", 2) == 1


def test_a_condition_does_not_hide_an_unknown_order(tmp_path):
    write_steps(tmp_path, UNKNOWN[0])
    with pytest.raises(beam_sketch.InputError, match="order of events"):
        finishers(tmp_path, 2, where="user = 1")


def test_files_need_no_order_where_each_case_lies_in_one(tmp_path):
    for shop in ("north", "south"):
        write(tmp_path, "step\ns0\ns1\n", f"lake/shop={shop}/0.csv")
        write(tmp_path, "s0 s1\n", f"cases/{shop}")
    for folder, field, case in (("lake", "step", "shop"), ("cases", "item", "sequence")):
        rows = beam_sketch.funnel(tmp_path / folder, field, steps=["s0", "s1"], within=case)
        assert [row["cases"] for row in rows] == [2, 2]


def test_several_readers_have_an_order_only_if_their_names_tell_one():
    assert order_across_readers([["p10"], ["p1", "p2"]]) == ["p1", "p2", "p10"]
    assert order_across_readers([["jan"], ["feb"]]) is None
    assert order_across_readers([["p2", "p1"], ["p3"]]) is None
