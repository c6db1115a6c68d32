import gzip

import pytest

import beam_sketch
from tests.readers.reading import read, shrink, write

REQUEST = '10.0.0.1 - ann [17/May/2015:10:05:03 +0000] "GET /a HTTP/1.1" 200 5'
IIS = (
    "#Software: Web Server\n#Fields: date c-ip sc-status\n2024-03-04 192.0.2.1 200\n"
    "2024-03-04 192.0.2.2\n#Date: 2024-03-05 00:00:00\n#Fields: c-ip date cs(User-Agent)\n"
    '192.0.2.3 2024-03-05 "Some agent"\n192.0.2.4 2024-03-05 -\n'
)


@pytest.mark.parametrize("block", [5, 4000])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_w3c_fields_may_change_within_a_file(tmp_path, monkeypatch, ending, block):
    shrink(monkeypatch, block=block, split=20)
    result = read(write(tmp_path, IIS.replace("\n", ending), "u_ex240304.log"))
    assert result.names == ["date", "c-ip", "sc-status", "cs(User-Agent)"]
    assert result.rows == [
        ("2024-03-04", "192.0.2.1", "200", None),
        ("2024-03-05", "192.0.2.3", None, "Some agent"),
        ("2024-03-05", "192.0.2.4", None, None),
    ]
    assert result.numbers == [3, 7, 8]
    assert result.errors == ["line 4: expected 3 cells separated by ' ', found 2"]


@pytest.mark.parametrize(
    "text",
    [
        '#Version: 1.0\n#Fields: ts id.h\n1\t"a" b\n2\t-\n',
        '#Fields: ts,id.h\n1,"""a"" b"\n2,-\n',
        '#separator \\x09\n#fields\tts\tid.h\n#types\ttime\tstring\n1\t"a" b\n2\t-\n#close\tx\n',
    ],
    ids=["cloudfront", "exchange", "zeek"],
)
def test_logs_that_name_their_fields(tmp_path, text):
    write(tmp_path, text, "a.log")
    write(tmp_path, gzip.compress(text.encode() * 2), "b.log.gz")
    result = read(tmp_path)
    assert (result.names, result.errors) == (["ts", "id.h"], [])
    assert result.rows == [("1", '"a" b'), ("2", None)] * 3


def test_zeek_declares_its_own_marks_for_no_value(tmp_path):
    text = "#unset_field\t?\n#empty_field\t(empty)\n#fields\tn\tuser\n1\t?\n2\t(empty)\n3\t-\n"
    assert read(write(tmp_path, text, "conn.log")).rows == [("1", None), ("2", None), ("3", "-")]


def test_the_dash_of_an_access_log_is_missing_in_every_field(tmp_path):
    line = '10.0.0.1 - - [17/May/2015:10:05:03 +0000] "-" 400 - "-" "-" "-"\n'
    (row,) = read(write(tmp_path, line, "access.log")).rows
    assert [cell for cell in row if cell] == ["10.0.0.1", "17/May/2015:10:05:03 +0000", "400"]


def test_a_host_and_further_fields_that_start_late_are_columns(tmp_path):
    text = f'{REQUEST} "-" "curl"\n' * 2100 + f'example.org {REQUEST} "-" "curl" 0.05\n'
    result = read(write(tmp_path, text, "access.log"))
    assert (result.names[-2:], result.rows[-1][-2:]) == (
        ["host", "extra1"],
        ("example.org", "0.05"),
    )


def test_a_leading_host_is_not_taken_for_the_client(tmp_path):
    hosts = ["example.org:443", "example.org", "203.0.113.5", "_"]
    lines = [f"{host} {REQUEST}" for host in hosts] + [REQUEST, REQUEST.replace("ann", "Ann Lee")]
    path = write(tmp_path, "\n".join([*lines, REQUEST.replace("ann", "- -")]), "vhosts.log")
    assert read(path).names[-2:] == ["user_agent", "host"]
    result = read(path, columns=["host", "client", "user"])
    assert result.rows == [
        *((host, "10.0.0.1", "ann") for host in (*hosts, None)),
        (None, "10.0.0.1", "Ann Lee"),
    ]
    assert [error[:7] for error in result.errors] == ["line 7:"]


def test_fields_after_the_standard_ones(tmp_path):
    ends = {
        ' "-" "curl" "192.0.2.1, 192.0.2.2" 0.05': ("curl", "192.0.2.1, 192.0.2.2", "0.05", None),
        ' "-" "curl" rt=1 ua="a b" [c d]': ("curl", "rt=1", 'ua="a b"', "[c d]"),
        ' "-" "curl" "" "say \\"hi\\"" "cut sh': ("curl", None, 'say \\"hi\\"', "cut sh"),
        ' "-" "curl"': ("curl", None, None, None),
        " 1234": (None, "1234", None, None),
    }
    write(tmp_path, REQUEST + "\n", "a.log")
    assert read(tmp_path).names[-1] == "user_agent"
    write(tmp_path, "".join(f"{REQUEST}{end}\n" for end in ends), "b.log")
    result = read(tmp_path)
    assert result.names[-4:] == ["user_agent", "extra1", "extra2", "extra3"]
    assert [row[-4:] for row in result.rows] == [(None,) * 4, *ends.values()]


@pytest.mark.parametrize(
    "line",
    [
        "2024-03-04 10:00:0{n},123 INFO start",
        "[2024-03-04 10:00:0{n},123] started",
        "2024-03-04 10:00:0{n}, Info  step {n}",
        "Mar  4 10:00:0{n} gate sshd[7]: closed, by peer",
        "2024-03-04T10:00:0{n}Z WARN slow; took {n} ms",
        "INFO:root:epoch {n}, loss 0.{n}",
    ],
)
def test_a_plain_log_is_not_a_table(tmp_path, line):
    lines = [line.format(n=n) for n in range(10)]
    result = read(write(tmp_path, "\n".join(lines), "app.log"))
    assert (result.names, result.rows) == (["line"], [(line,) for line in lines])


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-04 10:00:00,123,ok\n2024-03-04 10:00:01,456,ok\n",
        "2024-03-04 10:00:00,INFO,a b\n2024-03-04 10:00:01,INFO,c d\n",
        "Mon Mar 04 10:00:00 UTC 2024, 1, a\nMon Mar 04 10:00:01 UTC 2024, 2, b\n",
        "time,text,n\n10:00:00, Error in step,1\n10:00:01, Error in step,2\n",
    ],
)
def test_a_table_of_events_is_still_a_table(tmp_path, text):
    result = read(write(tmp_path, text, "events.log"))
    assert (len(result.names), len(result.rows)) == (3, 2)


@pytest.mark.parametrize("agent", ["Browser/5.0 (KHTML, like Gecko)", "Browser/5.0 (X11; Linux)"])
def test_a_log_of_spaces_is_not_cut_inside_its_quotes(tmp_path, agent):
    line = (
        f'https 2024-03-01T01:20:08Z app/shop/1 192.0.2.1:3414 200 "GET /a HTTP/1.1" "{agent}" -\n'
    )
    (path := tmp_path / "balancer.log").write_text(line * 6)
    (row,) = beam_sketch.sample(path, k=1)
    assert list(row.values())[4:7] == ["200", "GET /a HTTP/1.1", agent]
    assert row["column8"] is None


def test_a_repeated_field_never_takes_the_name_of_another(tmp_path):
    result = read(write(tmp_path, '#Fields: a a a_2 c\n"1" 2 3 4\n', "u_ex240304.log"))
    assert result.names == ["a", "a_2", "a_2_2", "c"]
    assert result.rows == [("1", "2", "3", "4")]
