"""The bytes of DataSketches do not name their items' type, which is never mistaken in silence."""

import base64

import datasketches
import numpy as np
import pytest

import beam_sketch as bs

IDS = "id\n" + "".join(f"{number}\n" for number in range(100))


def kll_bytes(kind, values):
    sketch = getattr(datasketches, f"kll_{kind}_sketch")(200)
    for value in values:
        sketch.update(value)
    return sketch.serialize()


def longs_bytes(values):
    """The package has no KLL sketch of longs. Java's has the layout of one of doubles."""
    data = bs.Quantiles().update(np.arange(len(values), dtype=float)).to_datasketches()
    numbers = np.array([min(values), max(values), *sorted(values)], "<i8").tobytes()
    return data[: -len(numbers)] + numbers


# Three integers, and whether their bytes can be told from those of floats.
INTEGERS = [
    ([0, 5, 90_000], True),
    ([-7, -3, 12], True),
    ([-2_000_000_000, -900_000_000, -50_000_000], True),
    ([9_000_000, 20_000_000, 55_000_000], False),
    ([3, 400_000_000, 1_100_000_001], False),
    ([1_000_000_000, 1_100_000_000, 1_200_000_000], False),
    ([1_100_000_001, 1_100_000_002, 1_100_000_950], False),
    ([1_700_000_001, 1_700_500_000, 1_800_000_003], False),
    ([5, 1_700_500_000, 2_147_000_000], True),
]
LONGS = [
    ([0, 5, 1_700_000_000_000_000], True),
    ([-(2**61), -5, 2**40], True),
    ([2**60, 2**60 + 2**20, 2**61], False),
    ([7 * 2**60, 7 * 2**60 + 2**20, 7 * 2**60 + 2**30], False),
]


@pytest.mark.parametrize(
    ("data", "median", "is_plain"),
    [(kll_bytes("ints", values), values[1], plain) for values, plain in INTEGERS]
    + [(longs_bytes(values), values[1], plain) for values, plain in LONGS],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_a_kll_sketch_of_integers_is_right_or_refused(data, median, is_plain):
    def ask(**stated):
        query = {"ranks": [0.5]}
        result = bs.summarize(
            {"s": [data]}, "Quantiles", "s", from_datasketches=True, query=query, **stated
        )
        return result.to_pylist()[0]["estimate"]

    assert ask(item_type="integer") == median
    if is_plain:
        assert ask() == median
    else:
        with pytest.raises(bs.InputError, match=r"integers or floats.*--item-type"):
            ask()


@pytest.mark.parametrize("kind", ["floats", "doubles"])
def test_everyday_floats_need_no_type(kind):
    random = np.random.default_rng(0)
    for values in [
        [0.0],
        [-2.5],
        [1.0, 2.0, 3.0],
        random.normal(0, 1e-3, 101),
        random.lognormal(5, 4, 101),
        random.uniform(40, 41, 101),
        1e6 + np.arange(101),
        1.7e12 + random.uniform(0, 3e10, 101),
    ]:
        sketch = bs.from_datasketches(kll_bytes(kind, map(float, values)))
        assert sketch.quantile(0.5) == pytest.approx(np.median(values), rel=1e-6)


def test_odd_floats_are_read_once_their_type_is_stated(cli, tmp_path):
    text = base64.b64encode(kll_bytes("floats", [2.0**-100, 2.0**-90])).decode()
    (tmp_path / "s.csv").write_text(f"name,s\na,{text}\n")
    asked = "summarize", tmp_path / "s.csv", "--sketch", "Quantiles", "--field", "s"
    assert "--item-type" in cli.error(*asked, "--from-datasketches")
    assert cli.rows(*asked, "--from-datasketches", "--item-type", "float")[0]["lower"] == 2.0**-100


def test_frequent_doubles_are_not_taken_for_integers():
    sketch = datasketches.frequent_items_sketch(4)
    sketch.update(2.5), sketch.update(10.0)
    with pytest.raises(bs.SketchFormatError, match="doubles"):
        bs.from_datasketches(sketch.serialize(datasketches.PyDoublesSerDe()))


def exported(rows):
    return bs.from_datasketches(base64.b64decode(rows[0]["datasketches"]))


def is_sketch_of(sketch, keys):
    if isinstance(sketch, bs.FrequentItems):
        return sketch.estimate(keys).tolist() == [1] * len(keys)
    return round(sketch.merge(type(sketch)().update(keys)).distinct()) == len(keys)


@pytest.mark.parametrize("kind", ["ThetaSketch", "HllSketch", "FrequentItems"])
@pytest.mark.parametrize("by", [[], ["--derive", "shop=1", "--by", "shop"]])
def test_whole_number_ids_of_csv_are_exported_once_their_type_is_stated(cli, tmp_path, kind, by):
    (tmp_path / "a.csv").write_text(IDS)
    numbers, texts = list(range(100)), list(map(str, range(100)))
    asked, export = ["summarize", tmp_path / "a.csv", "--sketch", kind, *by], "--to-datasketches"
    assert "read as text" in cli.error(*asked, "--field", "id", export)
    for stated, keys in [
        (["--field", "id", "--item-type", "text"], texts),
        (["--field", "n", "--derive", "n=CAST(id AS VARCHAR)"], texts),
        (["--field", "n", "--derive", 'n=CAST("id" AS BIGINT)'], numbers),
    ]:
        assert is_sketch_of(exported(cli.rows(*asked, *stated, export)), keys)

    cli.rows(*asked, "--field", "id", "--save", tmp_path / "day")
    assert cli("merge", tmp_path / "day", "--save", tmp_path / "all") == 0
    assert "read as text" in cli.error("query", tmp_path / "all", export)
    rows = cli.rows("query", tmp_path / "all", export, "--item-type", "text")
    assert is_sketch_of(exported(rows), texts)


@pytest.mark.parametrize(
    ("name", "text", "keys"),
    [
        ("a.csv", "id\n7\nN14\n", ["7", "N14"]),
        ("a.csv", "id\n02134\n10001\n", ["02134", "10001"]),
        ("a.jsonl", '{"id": "7"}\n{"id": "8"}\n', ["7", "8"]),
    ],
)
def test_real_text_is_exported_unasked(cli, tmp_path, name, text, keys):
    (tmp_path / name).write_text(text)
    asked = "summarize", tmp_path / name, "--sketch", "ThetaSketch", "--field", "id"
    rows = cli.rows(*asked, "--to-datasketches", "--save", tmp_path / "saved")
    assert is_sketch_of(exported(rows), keys)
    assert is_sketch_of(exported(cli.rows("query", tmp_path / "saved", "--to-datasketches")), keys)


def test_a_stated_type_converts_nothing():
    for stated in ("text", "integer"):
        with pytest.raises(bs.ParameterError, match="converts no"):
            bs.summarize({"id": [7]}, "ThetaSketch", "id", to_datasketches=True, item_type=stated)
