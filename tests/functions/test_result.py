import datetime as dt
import io

import duckdb
import matplotlib
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import beam_sketch
from beam_sketch.io import read_sketches
from tests.reference import every_question as truth

TABLE = pa.Table.from_pylist(truth.ROWS)


@pytest.mark.parametrize("name", truth.CASES)
def test_every_form_holds_the_same_rows_and_each_result_is_drawn(name):
    case = truth.CASES[name]
    result = getattr(beam_sketch, case.function)(TABLE, **case.arguments, by="shop", time="time")
    rows = result.to_pylist()
    assert result.to_arrow().to_pylist() == list(result) == rows and len(result) == len(rows)
    frame = result.to_pandas()
    assert frame.astype(object).where(frame.notna(), None).to_dict("records") == rows
    assert pl.DataFrame(result).columns == duckdb.sql("from result").columns == list(rows[0])
    figure = result.plot()
    assert figure.subfigs[0].get_suptitle().startswith("shop: shop0")
    assert all(axes.has_data() or axes.tables for axes in figure.get_axes()) and figure.get_axes()


def test_a_plot_has_the_bars_of_the_answer_and_a_notebook_shows_it():
    figure = beam_sketch.top({"k": [*"aaabb", "$\\x$"]}, "k").plot()
    (axes,) = figure.get_axes()
    assert [bar.get_width() for bar in axes.patches] == [3, 2, 1]
    assert [text.get_text() for text in axes.get_yticklabels()] == ["a", "b", "$\\x$"]
    assert figure._repr_png_().startswith(b"\x89PNG")
    beam_sketch.top([], "k").plot().savefig(io.BytesIO())


def test_no_two_lines_share_a_colour_whatever_the_style():
    rows = [{"k": k, "day": f"2024-01-0{day}"} for k in range(10) for day in (1, 2)]
    with matplotlib.rc_context({"axes.prop_cycle": "cycler(color=['red', 'blue'])"}):
        (axes,) = beam_sketch.top(rows, "k", time="day", window="1d").plot().get_axes()
    assert len({line.get_color() for line in axes.lines}) == len(axes.lines) == 8


def test_columns_keep_their_types():
    days = [dt.date(2024, 1, 1)] * 2
    frame = pd.DataFrame({"day": days, "n": [7.0, 7.0], "flag": [True, True], "w": [0.5, 0.5]})
    table = beam_sketch.top(frame, "n", by="day,flag", weight="w").to_arrow()
    assert table.schema.types == [pa.date32(), pa.bool_(), *[pa.float64()] * 4]
    assert list(table.to_pylist()[0].values()) == [days[0], True, 7.0, 1.0, 1.0, 1.0]


def test_values_of_several_types_are_text_only_for_other_libraries():
    result = beam_sketch.top({"a": ["x"], "b": [7]}, "a,b")
    assert result.to_pylist()[0]["item"] == result.to_pandas()["item"][0] == ["x", 7]
    assert pl.DataFrame(result)["item"].to_list() == [["x", "7"]]


def test_it_shows_its_warnings_and_users_text_stays_text(caplog):
    keys = ["<b>\x1b[2J"] * 50 + list(range(60)) * 2
    result = beam_sketch.top({"k": keys}, "k", k=50, capacity=45)
    (warning,) = result.warnings
    assert "raise capacity" in warning and caplog.messages == [warning]
    text, page = repr(result), result._repr_html_()
    assert text.splitlines()[-2:] == ["(the first 40 of 45 rows)", f"warning: {warning}"]
    assert "\x1b" not in text + page and "<b>" not in page and "&lt;b&gt;" in page
    assert warning in page and page.count("<tr>") == 41


def test_a_warning_that_is_given_once_comes_with_every_result(tmp_path):
    (path := tmp_path / "a.csv").write_text("k,t\na,2024-03-04\nb,2024-03-04\n")
    for _ in range(2):
        (warning,) = beam_sketch.spikes(path, "k", time="t", window="1d").warnings
        assert "no window has rows before it" in warning


def test_its_sketches_are_those_that_save_writes(tmp_path):
    shared = {"by": "shop", "time": "time", "window": 100, "save": tmp_path / "a.sketch"}
    held = beam_sketch.top(TABLE, "key", **shared).sketches
    stored = list(read_sketches(tmp_path / "a.sketch"))
    assert [e._replace(sketch=e.sketch.to_bytes()) for e in held] == [
        e._replace(sketch=e.sketch.to_bytes()) for e in stored
    ]
    groups = truth.groups_of("windowed")
    assert sum(entry.sketch.total for entry in held) == len(truth.ROWS) and len(held) == 2 * len(
        groups
    )
