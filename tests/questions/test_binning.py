"""`bins` cuts the numbers and times of `explain` and `independence` into ranges."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import beam_sketch as bs


def test_bins_cut_numbers_held_as_text_and_leave_other_columns(tmp_path):
    size = np.arange(400) / 4
    frame = pd.DataFrame({"size": size, "kind": [f"k{n % 9}" for n in range(400)], "y": size >= 75})
    frame["size"] = [str(value).replace(".", ",") for value in size]
    frame.loc[400], frame.loc[401] = ("NA", "k0", False), ("huge", "k0", True)
    frame.to_csv(tmp_path / "in.csv", sep=";", index=False)
    rows = bs.explain(tmp_path / "in.csv", fields="size,kind", label="y", bins=4).to_pylist()
    counts = {row["feature"]: (row["count"], row["positives"]) for row in rows}
    assert {name: pair for name, pair in counts.items() if name.startswith("size")} == {
        "size=(-inf, 25)": (100, 0),
        "size=[25, 50)": (100, 0),
        "size=[50, 75)": (100, 0),
        "size=[75, inf)": (100, 100),
        "size=huge": (1, 1),
        "size is missing": (1, 0),
    }
    assert rows[0]["feature"] == "size=[75, inf)" and len(counts) == 6 + 9
    with pytest.raises(bs.ParameterError, match="bins needs a pass"):
        bs.independence(frame, fields="size,kind", bins=4, method="one-pass")


def test_bins_part_the_rare_values_from_a_tie_that_holds_most_rows():
    gain = np.append(np.zeros(950), np.arange(1, 51))
    table = pa.table({"gain": gain, "rich": gain > 0})
    (row,) = bs.independence(table, fields="gain,rich", measure="nmi", bins=4).to_pylist()
    assert row["estimate"] == pytest.approx(1)


@pytest.mark.parametrize("spelt", [lambda d: d, lambda d: d.astype(str), lambda d: d.date])
def test_bins_cut_times_as_they_cut_numbers(spelt):
    days = pd.date_range("2024-01-01", periods=100).repeat(5)
    rows = pd.DataFrame({"day": spelt(days), "n": np.arange(500) // 5, "late": days.month > 2})
    result = bs.explain(rows, label="late", fields="day", bins=2)
    assert {(row["feature"], row["count"]) for row in result} == {
        ("day=(-inf, 2024-02-20)", 250),
        ("day=[2024-02-20, inf)", 250),
    }
    by_time, by_number = (
        bs.independence(rows, [x, "late"], bins=4).to_pylist() for x in ("day", "n")
    )
    assert [r["estimate"] for r in by_time] == pytest.approx([r["estimate"] for r in by_number])
