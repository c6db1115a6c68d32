"""A table's row of totals is left out, and a row that may be one is refused."""

import gzip

import pytest

from tests.readers.reading import read, refusal, shrink, write

SALES = "city,amount\nPorto,10\nLima,5\nOslo,7\n"


CITIES = [("Porto",), ("Lima",), ("Oslo",)]


@pytest.mark.parametrize(
    "text",
    [
        SALES + "Total,22\n",
        SALES + "TOTAL:,22",
        SALES + '"Grand Total","22.00"\r\n\r\n,\r\n',
        SALES.replace("amount\n", "amount\nTotal,22\n"),
        "city;n\nPorto;1.000,5\nLima;5,25\nOslo;7\nSumme;1.012,75\n",
        "city,n\nPorto,$1.004\nLima,$1.004\nOslo,$1.004\nTotal,$3.01\n",
        "n,city,amount,mean\n1,Porto,10,1\n2,Lima,5,2\n3,Oslo,7,3\n4,Total,22,2\n",
        "day,city,n\n2024-03-01,Porto,1\n2024-03-02,Lima,2\n2024-03-03,Oslo,3\nTotal,,6\n",
    ],
)
def test_a_row_of_totals_is_left_out(tmp_path, text):
    path = write(tmp_path, text)
    result = read(path, columns=["city"])
    assert (result.rows, result.errors) == (CITIES, [])
    assert len(read(path, columns=["city"], keep_totals=True).rows) == 4


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_totals_are_added_up_across_splits_and_before_a_note(tmp_path, monkeypatch, pack):
    shrink(monkeypatch, block=200, split=400)
    rows = [(f"shop {n}", str(n)) for n in range(200)]
    text = "shop,n\n" + "".join(f"{shop},{n}\n" for shop, n in rows) + "Total,19900\nSource: us,\n"
    assert read(write(tmp_path, pack(text.encode()))).rows == [*rows, ("Source: us", None)]


@pytest.mark.parametrize(
    "text",
    [
        "brand,litres\nShell,10\nBP,5\nTotal,7\n",
        "brand,litres\nTotal,10\nBP,5\nShell,7\nTotal,40\n",
        "brand,litres\nShell,1\nBP,1\nTotal,2\n" + "Esso,0\n" * 20,
        "film,n\nHeat,1\nUp,2\nTotal Recall,4\n",
        "k,n\na,1\nb,2\n,3\n",
        "scope,n\n" + "mine,1\nall,1\n" * 9,
        "k,n\na,0\nb,0\nTotal,0\n",
    ],
)
def test_a_row_that_only_looks_like_totals_is_data(tmp_path, text):
    assert len(read(write(tmp_path, text)).rows) == text.count("\n") - 1


@pytest.mark.parametrize(
    "text",
    [
        "k,n\na,1\nb,2\nNorth Total,3\nc,4\nd,5\nSouth Total,9\nGrand Total,12\n",
        "k,n\na,1\nb,2\nTotal,3\nc,4\nd,5\nTotal,9\n",
        "k,n\na,1\nb,2\nc,4\nd,5\n,12\n",
        "k,n\na,1\nb,2\nc,4\nAll regions,7\n",
        "k,n\na,1\nb,2\nGrand total,50\n",
        "year,n\n2022,1\n2023,2\nTotal,50\n",
        "k,n\na,1\nb,2\nTotal sales,3\n",
        "k,n\nShell,10\nTotal,10\n",
    ],
)
def test_a_row_that_may_hold_totals_is_refused(tmp_path, text):
    path = write(tmp_path, text)
    assert "--keep-totals" in refusal(path)
    assert len(read(path, keep_totals=True).rows) == text.count("\n") - 1


def test_the_flag_and_a_condition_leave_out_subtotals(tmp_path, cli):
    path = write(tmp_path, "k,n\na,1\nb,2\nTotal,3\na,4\nb,5\nTotal,9\n")
    flags = "--field", "k", "--weight", "n", "--keep-totals", "--where", "k <> 'Total'"
    assert {row["item"]: row["estimate"] for row in cli.rows("top", path, *flags)} == {
        "a": 5,
        "b": 7,
    }
