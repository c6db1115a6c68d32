"""Totals, stray quotes and padding: odd rows and cells that must not change the answer."""

import csv
import gzip
import io

import pytest

from beam_sketch.io import ReadBatches
from tests.readers.reading import compiled, read, refusal, shrink, write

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


@pytest.mark.parametrize(
    "text",
    [
        'n,a,b\n1,"x,y\n2,w,w\n3,5",z\n',
        'n,a,b\r\n1,"x,y\r\n\r\n2,w,w\r\n3,5",z\r\n',
        'n;a\n1;"\n2;"\n',
        'a,b\nx,"y\nz,5"\n',
        'n, a\n1, "x\n2, y\n3, 5"\n',
        'title\n"Best of\n' + "plain\n" * 10 + 'disk 5"\n',
    ],
)
def test_quotes_that_join_whole_rows_are_refused(tmp_path, text):
    path, lines = write(tmp_path, text), [line for line in text.splitlines() if line]
    assert "--quote none" in refusal(path)
    assert len(read(path, quote="none").rows) == len(lines) - 1
    assert len(read(path, quote='"').rows) == 1


def test_a_ragged_or_quoted_row_does_not_hide_stray_quotes(tmp_path):
    text = 'n,a\n0,"p,q"\n1,"x\n' + "2,w\n" * 9 + '3\n4,5"\n'
    assert "lines 3 to 14" in refusal(write(tmp_path, text))


@pytest.mark.parametrize(
    "rows",
    [
        [("1", "12 Main St\nSpringfield, IL")],
        [("1", "12 Main St\nSpringfield,IL")],
        [("Ann", "12 Main St\nSpringfield, IL")],
        [("Ann", "one\ntwo\nthree"), ("Bo", "red\ngreen,blue")],
        [("1", "first, then\nsecond, then", "x")],
        [("one\ntwo",), ("three",)],
    ],
)
def test_a_cell_of_several_lines_is_one_cell(tmp_path, rows):
    text = io.StringIO()
    csv.writer(text).writerows([["a", "b", "c"][: len(rows[0])], *rows])
    assert read(write(tmp_path, text.getvalue())).rows == rows


@pytest.mark.parametrize("large", [False, True])
def test_each_column_is_trimmed_on_its_own_evidence(tmp_path, monkeypatch, large):
    if large:
        compiled(monkeypatch)
    jobs, sexes = ["Cook", "Cook", "Cook ", "Pilot"] * 2, ["female", "female", "female", "male"] * 2
    lines = [f" 36 months,{job},{sex:6}\n" for job, sex in zip(jobs, sexes, strict=True)]
    path = write(tmp_path, "term,job,sex\n" + "".join(lines))
    assert read(path).rows == [("36 months", *pair) for pair in zip(jobs, sexes, strict=True)]
    assert read(path, columns=["job"]).rows == [(job,) for job in jobs]


@pytest.mark.parametrize(("delimiter", "mark"), [(";", None), (",", ".")])
def test_one_cell_of_text_does_not_set_the_decimal_mark(tmp_path, delimiter, mark):
    lines = [f'"{note}"{delimiter}1.234\n' for note in ["2,5", "late", "fine", "fine"]]
    path = write(tmp_path, f"note{delimiter}price\n" + "".join(lines))
    assert ReadBatches(path).source.decimal == mark
