"""Times in several columns, without a year, as short numbers, and as spreadsheets keep them."""

import datetime as dt

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch
from beam_sketch import InputError, ParameterError
from beam_sketch.io import ReadBatches
from beam_sketch.transforms import HeavyHitters
from tests.support import apply, run

MOMENT = "2008-11-09T00:06:15Z"


def seconds(results):
    return [row["window_start"] for row in results]


def read(columns, **asked):
    """The second of each row, in their order."""
    count = len(next(iter(columns.values())))
    data, time = {**columns, "row": list(range(count))}, asked.pop("time", list(columns))
    found = beam_sketch.top(data, "row", k=count, time=time, window="1s", **asked).to_pylist()
    return seconds(sorted(found, key=lambda row: row["item"]))


@pytest.mark.parametrize(
    ("parts", "asked"),
    [
        (["2008-11-09", "00:06:15,978"], {}),
        (["2008-11-09 00:00:00", "12:06:15 AM"], {}),
        (["09.11.2008", "01:06:15"], {"timezone": "Europe/Berlin"}),
        (["081109", "000615"], {"time_format": "year-first"}),
        ([81109, 615], {"time_format": "year-first"}),
        ([81109, 615], {"time_format": "%y%m%d %H%M%S"}),
        (["08/11/09", "00:06:15"], {"time_format": "year-first"}),
        (["11-09", "00:06:15.811"], {"time_format": "month-first", "year": 2008}),
        (["Nov", 9, "00:06:15"], {"year": "2008"}),
        ([dt.date(2008, 11, 9), dt.time(0, 6, 15)], {}),
        ([dt.datetime(2008, 11, 9), dt.timedelta(seconds=375)], {}),
        ([39761, "00:06:15"], {"time_format": "excel"}),
        ([39761, 375 / 86400], {"time_format": "excel"}),
        ([39761 + 375 / 86400], {"time_format": "excel"}),
        (["39761,0460069444"], {"time_format": "excel", "timezone": "+01:00"}),
        (["9 Nov 00:06:15"], {"year": 2008}),
    ],
)
def test_spellings_of_one_moment(parts, asked):
    assert read({f"c{n}": pa.array([part]) for n, part in enumerate(parts)}, **asked) == [MOMENT]


def test_the_order_of_day_and_month_is_told_from_the_joined_columns():
    found = read({"Date": ["2/3/2015", "2/13/2015"], "Time": ["10:00", "11:00"]}, time="date, time")
    assert found == ["2015-02-03T10:00:00Z", "2015-02-13T11:00:00Z"]


def test_a_row_that_lacks_a_part_is_missing():
    assert read({"d": ["2008-11-09", "2008-11-10", None], "t": ["0:06:15", "-", "1:00"]}) == [
        MOMENT
    ]


def test_on_beam_from_files_and_from_rows(tmp_path):
    (tmp_path / "a.csv").write_text("Date,Time,k\n2008-11-09,00:06:15,a\n")
    counting = HeavyHitters("k", time="Date,Time", window="1s", exact=True)
    assert seconds(run(lambda p: p | ReadBatches(tmp_path / "a.csv") | counting)) == [MOMENT]
    rows = [{"Date": "2008-11-09", "Time": "00:06:15", "k": "a"}]
    assert seconds(apply(HeavyHitters("k", time=["Date", "Time"], window="1s"), rows)) == [MOMENT]
    rows = [{"Date, local": MOMENT, "k": "a"}]
    assert seconds(apply(HeavyHitters("k", time="Date, local", window="1s"), rows)) == [MOMENT]


def syslog(times):
    return [f"{time:%b} {time.day:2} {time:%T}" for time in times]


def iso(times):
    return [f"{time.isoformat()}Z" for time in times]


@pytest.mark.parametrize("days", [3, 120, 360])
@pytest.mark.parametrize("step", [1, -1])
def test_a_log_passes_new_year_in_either_direction_and_slightly_out_of_order(days, step):
    rng = np.random.default_rng(days)
    hours = np.linspace(0, 24 * days, 80) + rng.integers(0, 30, 80)
    times = [dt.datetime(2023, 12, 30) + dt.timedelta(hours=int(hour)) for hour in hours][::step]
    assert read({"t": syslog(times)}, year=2023) == iso(times)
    assert read({"t": syslog(times)}, year=2023, time_format="%b %e %T") == iso(times)


def test_a_long_silence_within_a_year_is_no_new_year():
    times = [dt.datetime(2024, month, 29) for month in (2, 11)]
    assert read({"t": syslog(times)}, year=2024) == iso(times)


def test_rotated_logs_whose_newest_file_comes_first(tmp_path):
    for name, day in (("log.csv", "Feb 20"), ("log1.csv", "Jan 10"), ("log2.csv", "Nov 30")):
        (tmp_path / name).write_text(f"t,k\n{day} 10:00:00,a\n")
    found = beam_sketch.top(tmp_path, "k", time="t", window="day", year=2023).to_pylist()
    assert [day[:10] for day in seconds(found)] == ["2023-11-30", "2024-01-10", "2024-02-20"]


def test_more_than_twelve_months_are_refused_unless_the_first_is_named():
    times = [dt.datetime(2023, 3, 1) + dt.timedelta(days=20 * n) for n in range(25)]
    with pytest.raises(InputError, match="more than twelve months"):
        read({"t": syslog(times)}, year=2023)
    shuffled = list(np.random.default_rng(0).permutation(times[:18]))
    assert read({"t": syslog(shuffled)}, year="2023-03") == iso(shuffled)


def test_a_few_python_rows_pass_new_year_and_others_must_name_the_month():
    rows = [{"t": "Dec 31 23:59:59", "k": "a"}, {"t": "Jan  1 00:00:00", "k": "a"}]
    asked, wanted = {"time": "t", "window": "1s"}, ["2023-12-31T23:59:59Z", "2024-01-01T00:00:00Z"]
    assert seconds(beam_sketch.top(rows, "k", year=2023, **asked).to_pylist()) == wanted
    with pytest.raises(ParameterError, match="2023-12"):
        beam_sketch.top(iter(rows * 10_000), "k", year=2023, **asked)
    with pytest.raises(ParameterError, match="2023-12"):
        apply(HeavyHitters("k", year=2023, **asked), rows)
    found = beam_sketch.top(iter(rows * 10_000), "k", year="2023-12", **asked)
    assert seconds(found.to_pylist()) == wanted


def test_a_log_that_runs_backwards_over_a_long_silence():
    days = [(2024, 8, 3), (2024, 8, 2), (2024, 8, 1), (2023, 12, 2), (2023, 12, 1)]
    times = [dt.datetime(*day) for day in days]
    with pytest.raises(InputError, match="2023-01"):
        read({"t": syslog(times)}, year=2023)
    assert read({"t": syslog(times)}, year="2023-12") == iso(times)
    times[:3] = [time.replace(month=2) for time in times[:3]]
    assert read({"t": syslog(times)}, year=2023) == iso(times)


def test_a_step_back_of_some_months_may_pass_new_year_and_is_refused():
    with pytest.raises(InputError, match="name the first month"):
        read({"t": ["Nov 30 10:00:00", "Jul  1 10:00:00"]}, year=2023)


def test_long_files_whose_newest_comes_first(tmp_path):
    for name, months in (("a.csv", range(9, 13)), ("b.csv", range(5, 9))):
        times = [dt.datetime(2023, month, day) for month in months for day in (1, 15, 28)]
        (tmp_path / name).write_text("t,k\n" + "".join(f"{t},a\n" for t in syslog(times)))
    found = beam_sketch.top(tmp_path, "k", time="t", window="year", year=2023).to_pylist()
    assert [(row["window_start"][:4], row["estimate"]) for row in found] == [("2023", 24)]


@pytest.mark.parametrize(
    ("value", "asked", "error", "message"),
    [
        ("24/03/04", {}, InputError, "month-first, year-first"),
        ("240304 235900", {}, InputError, "year-first"),
        ("Mar  4 10:00:00", {}, InputError, r"set year \(--year\)"),
        ("Feb 29 10:00:00", {"year": 2023}, InputError, "no day of the one given"),
        ("10:00:00", {}, InputError, "--time Date,Time"),
        ("0.5", {"time_format": "excel"}, InputError, "spreadsheet's number"),
        ("45355 later", {"time_format": "excel"}, InputError, "spreadsheet's number"),
        ("1431857103", {"time_format": "year-first"}, InputError, "valid year-first"),
        ("", {"time_format": "%b %e"}, ParameterError, r"need year \(--year\)"),
        ("", {"time_format": "%F", "year": 2024}, ParameterError, "leave out year"),
        ("", {"time_format": "excel", "year": 2024}, ParameterError, "leave out year"),
        ("", {"year": 24}, ParameterError, "such as 2024"),
    ],
)
def test_errors_name_the_option_that_helps(value, asked, error, message):
    with pytest.raises(error, match=message):
        read({"t": [value]}, **asked)


def years_of(values, as_rows=False, window="1d", **asked):
    data = {"t": values, "k": ["a"] * len(values)}
    data = pa.table(data).to_pylist() if as_rows else data
    found = beam_sketch.top(data, "k", time="t", window=window, **asked)
    return {row["window_start"][:4] for row in found}


@pytest.mark.parametrize(
    ("values", "named"),
    [
        (["240304", "241231"], "'%y%m%d'"),
        ([81109, 81110], "'%y%m%d'"),
        (["311299", "010100"], "'%d%m%y'"),
        ([202403, 202412], "'%Y%m'"),
        ([1999.0, None, 2024.0], "'%Y'"),
        ([2024064, 2024366], "'%Y%j'"),
        ([4032024, 15122024], "'%d%m%Y'"),
        (["45355.25", "45356"], "excel"),
        ([0, *range(45355, 45390)], "excel"),
        (["235900", "000100"], "wrap at midnight"),
        (["0930", "1745"], "wrap at midnight"),
        ([100 * hour + 17 for hour in range(24)], "wrap at midnight"),
    ],
)
def test_short_numbers_that_look_like_dates_or_clocks_are_refused(values, named):
    for as_rows, window in ((False, "1d"), (True, "1d"), (False, 60)):
        with pytest.raises(InputError, match=f"column 't'.*time_format.*{named}"):
            years_of(values, as_rows, window)
    assert years_of(values, time_format="s") == {"1970"}


@pytest.mark.parametrize(
    ("values", "time_format"),
    [
        ([45355.5, 45390], "excel"),
        ([202401, 202402], "%Y%m"),
        (["2024", "2024"], "%Y"),
        ([19786, 19800], "days"),
        (["19786", "NA"], "days"),
    ],
)
def test_the_format_that_a_refusal_offers_gives_the_right_year(values, time_format):
    with pytest.raises(InputError, match=time_format):
        years_of(values)
    assert years_of(values, time_format=time_format) == {"2024"}


def test_other_numbers_far_from_zero_need_a_unit_unless_the_window_is_in_seconds():
    julian_days = [2_460_374, 2_460_375]
    with pytest.raises(InputError, match="time_format"):
        years_of(julian_days)
    assert years_of(julian_days, window="10s") == {"1970"}


@pytest.mark.parametrize(
    "values", [[1, 2, 3], list(range(300_000, 0, -3)), [0.5, 2023.0], [100, 200]]
)
def test_seconds_since_a_start_need_no_format(values):
    assert years_of(values) == {"1970"}


def test_a_batch_of_small_numbers_among_real_times_is_bad():
    chunks = [pa.table({"t": [time], "k": ["a"]}) for time in (1_700_000_000, 0)]
    with pytest.raises(InputError, match="'0' does not tell its unit"):
        beam_sketch.top(chunks, "k", time="t", window="1d")


def test_small_numbers_in_expressions_and_on_beam():
    with pytest.raises(InputError, match="excel"):
        beam_sketch.top({"t": [45355.5]}, "y", derive="y=year(t)")
    with pytest.raises(InputError, match="excel"):
        beam_sketch.top({"t": ["45355"]}, "t", where="t >= '2024-01-01'")
    later = beam_sketch.top({"d": ["2024-01-01"], "n": [1096]}, "y", derive="y=year(d + n::INT)")
    assert [row["item"] for row in later] == [2027]
    with pytest.raises(Exception, match="does not tell its unit"):
        apply(HeavyHitters("k", time="t", window="day"), [{"t": 45355.5, "k": "a"}])


def cases_of(times, **asked):
    data = {"t": times, "user": [1, 1], "event": ["cart", "pay"]}
    found = beam_sketch.funnel(data, "event", ["cart", "pay"], within="user", time="t", **asked)
    return [row["cases"] for row in found]


def test_small_numbers_order_events_but_measure_no_span():
    assert cases_of([45355, 45390]) == cases_of([2023, 2024]) == [1, 1]
    with pytest.raises(InputError, match="excel"):
        cases_of([45355, 45390], span="1d")
    assert cases_of([45355, 45390], span="1d", time_format="excel") == [1, 0]
    with pytest.raises(InputError, match="'%d%m%Y'"):
        cases_of([15122023, 14012024])


BERLIN = {"timezone": "Europe/Berlin"}
AUTUMN = ["2024-10-27 02:50", "2024-10-27 02:10"]


def test_the_repeated_hour_is_refused_where_it_decides_the_order():
    with pytest.raises(InputError, match=r"'2024-10-27 02:50' is a time that the clocks repeat"):
        cases_of(AUTUMN, **BERLIN)
    assert cases_of([f"{AUTUMN[0]}+02:00", f"{AUTUMN[1]}+01:00"], **BERLIN) == [1, 1]
    assert cases_of(["2024-10-27 01:59:59", "2024-10-27 03:00:00"], **BERLIN) == [1, 1]


@pytest.mark.parametrize(
    ("zone", "time"),
    [
        ("Europe/Berlin", "2024-10-27 02:00"),
        ("Europe/Berlin", "2040-10-28 02:59"),
        ("America/Sao_Paulo", "2018-02-17 23:30"),
        ("America/Havana", "2023-11-05 00:30"),
        ("Australia/Lord_Howe", "2024-04-07 01:45"),
    ],
)
def test_the_repeated_hour_is_refused_only_where_it_decides_the_window(zone, time):
    for column in ([time], [dt.datetime.fromisoformat(time)]):
        with pytest.raises(InputError, match="clocks repeat"):
            years_of(column, window="15m", timezone=zone)
        for window in ("day", "6h"):
            assert years_of(column, window=window, timezone=zone) == {time[:4]}
    assert not years_of([time], window="15m", timezone=zone, error_handling={"output": "errors"})
