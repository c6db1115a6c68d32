"""Conditions, derived columns and unnesting, on the command line and in YAML."""

import json

import duckdb
import pytest

from tests.readers.reading import write


def counted(rows):
    return {json.dumps(row["item"]): row["estimate"] for row in rows}


@pytest.mark.parametrize("engine", ["local", "beam"])
def test_all_three_with_bad_rows(cli, engine, tmp_path):
    path = write(
        tmp_path,
        '{"n": "7", "a": ["X", "y"]}\n{"n": "?", "a": ["x"]}\n{"n": 9, "a": ["x"]}\n',
        "a.jsonl",
    )
    asked = ["--unnest", "a", "--derive", "b=lower(a)", "--where", "n > 5", "--where", "b <> 'y'"]
    skipping = ["--on-error", "skip", "--bad-rows", tmp_path / "bad.jsonl", "--engine", engine]
    assert counted(cli.rows("top", path, "--field", "b", *asked, *skipping)) == {'"x"': 2}
    assert "a.jsonl, line 2: where" in json.loads((tmp_path / "bad.jsonl").read_text())["msg"]


def test_in_yaml(cli, tmp_path):
    path, out = (
        write(tmp_path, "d,t,n\nDec 31,23:00,1\nJan 1,10:00,2\nJan 1,11:00,30\n"),
        tmp_path / "o.jsonl",
    )
    config = f"""
pipeline:
  type: chain
  transforms:
    - type: ReadBatches
      config: {{path: {path}, where: n < 10, derive: {{twice: n * 2}}}}
    - type: HeavyHitters
      config: {{field: twice, time: [d, t], year: 2023, window: month, timezone: Asia/Tokyo}}
    - type: WriteResults
      config: {{path: {out}}}
"""
    assert cli("run", write(tmp_path, config, "job.yaml")) == 0, cli.err
    results = sorted((r["window_start"], r["item"]) for r in map(json.loads, out.open()))
    assert results == [("2023-11-30T15:00:00Z", 2), ("2023-12-31T15:00:00Z", 4)]


def test_pages_not_found_by_local_day(cli, tmp_path):
    lines = [
        f"192.0.2.1 - - [{7 + n % 6:02}/Mar/2024:{n % 23:02}:30:00 +0000] "
        f'"GET /p{n % 4}?q={n} HTTP/1.1" {(200, 404, 404, 500, 404)[n % 5]} 9\n'
        for n in range(300)
    ]
    path = write(tmp_path, "".join(lines), "access.log")
    results = cli.rows(
        *("top", path, "--where", "status = 404", "--derive", "page=split_part(path, '?', 1)"),
        *("--field", "page", "--time", "time", "--window", "day", "--timezone", "America/New_York"),
    )
    exact = duckdb.connect().execute(
        """SELECT strftime(timezone('America/New_York', strptime(column3 || column4,
               '[%d/%b/%Y:%H:%M:%S%z]')), '%Y-%m-%d'), regexp_extract(column5, '/p\\d'), count(*)
           FROM read_csv(?, delim=' ', header=false) WHERE column6 = 404 GROUP BY ALL""",
        [str(path)],
    )
    ours = [(row["window_start"][:10], row["item"], row["estimate"]) for row in results]
    assert sorted(ours) == sorted(exact.fetchall())
