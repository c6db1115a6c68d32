"""Each type of a frame's column is read as its owner sees it, or refused by name if asked for."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import beam_sketch
from beam_sketch import InputError

DAYS = pd.to_datetime(["2024-01-05", "2024-01-05", "2024-02-03", None])
DAY, BIG = dt.datetime(2024, 1, 5), 1_234_567_890_123_456_789
# Each column starts with a value twice, which is the second of the pair, and ends with a gap.
PANDAS = {
    "month": (DAYS.to_period("M"), "2024-01"),
    "objects": (pd.Series(DAYS.to_period("M"), dtype=object), "2024-01"),
    "interval": (
        pd.arrays.IntervalArray.from_tuples([(0.5, 1), (0.5, 1), (1, 2), None]),
        "(0.5, 1.0]",
    ),
    "cut": (pd.cut([1, 1, 7, np.nan], [0, 5, 10]), "(0, 5]"),
    "category": (pd.Categorical(["a", "a", "b", None]), "a"),
    "sparse": (pd.arrays.SparseArray([0.5, 0.5, 2, np.nan]), 0.5),
    "Int64": (pd.array([BIG, BIG, BIG + 1, None], "Int64"), BIG),
    "UInt64": (pd.array([2**64 - 1] * 2 + [1, None], "UInt64"), 2**64 - 1),
    "float16": (np.array([0.5, 0.5, 1, np.nan], np.float16), 0.5),
    "boolean": (pd.array([True, True, False, None]), True),
    "naive": (DAYS, DAY),
    "zoned": (DAYS.tz_localize("Asia/Tokyo"), dt.datetime(2024, 1, 4, 15, tzinfo=dt.UTC)),
    "length": (DAYS - DAYS[2], dt.timedelta(-29)),
    "decimal": ([Decimal("0.1"), Decimal("0.1"), Decimal(2), None], Decimal("0.1")),
    "arrow": (pd.array(["a", "a", "b", None], pd.ArrowDtype(pa.string())), "a"),
    "mixed": (pd.Series([7, 7, "7", None], dtype=object), 7),
}
POLARS = {
    "Int128": (pl.Series([2**100, 2**100, 1, None], dtype=pl.Int128), 2**100),
    "UInt128": (pl.Series([BIG, BIG, 1, None], dtype=pl.UInt128), BIG),
    "Enum": (pl.Series(["a", "a", "b", None], dtype=pl.Enum(["b", "a"])), "a"),
    "Categorical": (pl.Series(["a", "a", "b", None], dtype=pl.Categorical), "a"),
    "Time": (pl.Series([dt.time(1), dt.time(1), dt.time(2), None]), dt.time(1)),
    "Duration": (pl.Series([dt.timedelta(1)] * 2 + [dt.timedelta(2), None]), dt.timedelta(1)),
    "Array": (pl.Series([[1, 2], [1, 2], [3, 4], None], dtype=pl.Array(pl.Int8, 2)), [1, 2]),
    "List": (pl.Series([[BIG], [BIG], [1], None], dtype=pl.List(pl.Int128)), [BIG]),
    "Binary": (pl.Series([b"\xff", b"\xff", b"a", None]), b"\xff"),
}


def frames():
    columns = {name: column for name, (column, _) in PANDAS.items()}
    yield pd.DataFrame(columns | {"odd": [1j] * 4, "k": "a"}), PANDAS
    columns = {name: column for name, (column, _) in POLARS.items()}
    frame = pl.DataFrame(columns | {"odd": pl.Series([object()] * 4), "k": ["a"] * 4})
    yield from ((frame, POLARS), (frame.lazy(), POLARS))


@pytest.mark.parametrize(("frame", "columns"), list(frames()), ids=["pandas", "polars", "lazy"])
def test_every_type_as_a_key_and_in_a_condition(frame, columns):
    for name, (_, first) in columns.items():
        found = [(row["item"], row["estimate"]) for row in beam_sketch.top(frame, name)]
        assert (found[0], len(found)) == ((first, 2), 2), name
        (kept,) = beam_sketch.top(frame, "k", where=f'"{name}" IS NOT NULL')
        assert kept["estimate"] == 3, name
    with pytest.raises(InputError, match="column 'odd'"):
        beam_sketch.top(frame, "odd")


def test_periods_are_times_and_text_in_a_frame_and_in_its_file(tmp_path):
    frame = pd.DataFrame({"day": DAYS.to_period("D"), "bin": PANDAS["interval"][0]})
    frame.to_parquet(tmp_path / "a.parquet")
    for data in (frame, tmp_path / "a.parquet", pa.Table.from_pandas(frame)):
        found = beam_sketch.top(data, "bin", time="day", window="month")
        rows = [(row["window_start"][:7], row["item"]) for row in found]
        assert rows == [("2024-01", "(0.5, 1.0]"), ("2024-02", "(1.0, 2.0]")]


def test_a_condition_on_numbers_among_their_texts():
    frame = pd.DataFrame({"k": list("abcd"), "v": pd.Series([1, "7", 9.5, None], dtype=object)})
    assert [row["item"] for row in beam_sketch.top(frame, "k", where="v > 5")] == ["b", "c"]


def test_integers_of_19_digits_keep_them_all(tmp_path, cli):
    (path := tmp_path / "a.csv").write_text(f"id,x\n{BIG},0.5\n{BIG + 2},1\n{-BIG},\n")
    for data in (path, {"id": [BIG, BIG + 2, -BIG], "x": [0.5, 1, None]}):
        profile = beam_sketch.profile(data)
        for rows in (
            profile.to_pylist(),
            profile.to_arrow().to_pylist(),
            profile.to_pandas().to_dict("records"),
        ):
            assert [(row["min"], row["max"]) for row in rows] == [(-BIG, BIG + 2), (0.5, 1)]
        (row,) = beam_sketch.summarize(data, "Statistics", "id")
        assert (row["min"], row["max"], row["sum"]) == (-BIG, BIG + 2, BIG + 2)
        ends = beam_sketch.summarize(data, "Quantiles", "id", query={"ranks": [0.5, 1]})
        assert all(r["lower"] <= n <= r["upper"] for r, n in zip(ends, (BIG, BIG + 2), strict=True))
    for flags in ([], ["--runner=FnApiRunner"]):
        assert cli("profile", path, "--format", "csv", *flags) == 0 and str(BIG + 2) in cli.out
