import csv
import io
import json
import os
import pty
import resource
import signal
import subprocess
import sys

import pytest

from beam_sketch.cli import _launch
from beam_sketch.engines.local._passes import LocalPasses
from tests.reference.counting import count
from tests.reference.dependence import distances

COMMAND = [sys.executable, "-m", "beam_sketch"]


@pytest.fixture
def sales(tmp_path):
    path = tmp_path / "sales.csv"
    path.write_text(
        "shop,item,price,at\n"
        "a,007,1500,2024-01-01 10:00\n"
        "a,007,2,2024-01-02 10:00\n"
        "a,NA,3,2024-01-02 11:00\n"
        "b,,4,2024-01-02 12:00\n"
        "a,tea,1,2024-01-02 13:00\n"
    )
    return path


def test_top_as_a_table(cli, sales):
    assert cli("top", sales, "--field", "ITEM", "--weight", "price") == 0
    assert cli.out.splitlines() == [
        "item  estimate  lower  upper",
        "----  --------  -----  -----",
        "007      1,502  1,502  1,502",
        "NA           3      3      3",
        "tea          1      1      1",
    ]
    assert cli.err == "beam-sketch: left out 1 row with a missing value\n"


def test_windows_and_groups_as_csv(cli, sales):
    options = ["--by", "shop", "--time", "at", "--window", "1d", "-k", 1, "--format", "csv"]
    assert cli("top", sales, "--field", "item", "--weight", "price", *options) == 0
    assert cli.out.splitlines() == [
        "window_start,window_end,shop,item,estimate,lower,upper",
        "2024-01-01T00:00:00Z,2024-01-02T00:00:00Z,a,007,1500,1500,1500",
        "2024-01-02T00:00:00Z,2024-01-03T00:00:00Z,a,NA,3,3,3",
    ]


def test_each_command_against_an_exact_answer(cli, few_flights):
    path, table = few_flights
    rows = cli.rows(
        "subcubes", path, "--subcube", "origin,carrier", "--subcube", "dest", "--gamma", 0.04
    )
    truth = count(zip(table.origin, table.carrier, strict=True)) + count(zip(table.dest))
    heavy = {key: n / 5000 for key, n in truth.items() if n >= 200}
    assert {tuple(row["values"]): row["frequency"] for row in rows} == heavy
    rows = cli.rows("independence", path, "--fields", "carrier,dest", "--measure", "l1,l2,mi")
    assert {r["measure"]: r["estimate"] for r in rows} == pytest.approx(
        distances(table.carrier, table.dest)
    )
    rows = cli.rows("patterns", path, "--field", "origin", "-k", 9)
    assert sum(row["estimate"] for row in rows) == 5000 + 5000 * 4999 / 2


def test_json_values_whose_type_changes(cli, tmp_path):
    (tmp_path / "a.jsonl").write_text('{"k": 7}\n' * 3000 + '{"k": "7"}\n{"k": 7.5}\n{"k": 7.0}\n')
    rows = cli.rows("top", tmp_path / "a.jsonl", "--field", "k")
    assert {row["item"]: row["estimate"] for row in rows} == {7: 3002, 7.5: 1}


def test_beam_options_pass_through(cli, sales):
    flags = [
        "--runner",
        "FnApiRunner",
        "--direct_num_workers=2",
        "--direct_running_mode",
        "multi_threading",
    ]
    assert cli.rows("top", *flags, sales, "--field", "shop")[0]["estimate"] == 4


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["top", "{}", "--field", "itme"], "no column 'itme'; did you mean 'item'?"),
        (["top", "{}", "--field", "item", "--by", "store"], "no column 'store'"),
        (
            ["top", "{}", "--field", "item", "--wieght", "x"],
            "no option '--wieght'; did you mean '--weight'?",
        ),
        (["top", "{}", "--field", "item", "-k", "0"], "k must be at least 1"),
        (["top", "{}", "--field", "item", "-k", "many"], "'-k'"),
        (["top", "{}", "--field", "item", "--window", "1d"], "name the time column"),
        (
            ["top", "{}", "--field", "item", "--time", "at", "--timezone", "Mars"],
            "no timezone 'Mars'",
        ),
        (["top", "{}", "--field", "item", "--runner", "Nope"], "runner Nope"),
        (["top", "{}", "--field", "item", "--direct_num_workers", "x"], "--direct_num_workers"),
        (["top", "{}", "--field", "item", "--save", "{}"], "would be overwritten"),
        (["top", "{}", "--field", "item", "--save", "{}/x"], "not a writable folder"),
        (["top", "{}", "--field", "item", "--bad-rows", "x"], "needs --on-error skip"),
        (["top", "{}"], "--field"),
        (["top", "--field", "item"], "name an input"),
        (["top", "{}.absent", "--field", "item"], "sales.csv.absent"),
        (["patterns", "{}", "--field", "item", "--method", "fast"], "method must be one of"),
        (["patterns", "{}", "--field", "item", "--order", "40"], "order must be at most"),
        (["subcubes", "{}", "--fields", "shop,item", "--gamma", "2"], "gamma must be a share"),
        (["independence", "{}", "--fields", "shop"], "fields needs at least 2"),
        (["tpo"], "tpo"),
    ],
)
def test_a_mistake_is_one_line_before_any_work(cli, sales, monkeypatch, arguments, named):
    monkeypatch.setattr("apache_beam.Pipeline.run", lambda *_: pytest.fail("work started"))
    monkeypatch.setattr(LocalPasses, "run", lambda *_: pytest.fail("work started"))
    assert named in cli.error(*(argument.replace("{}", str(sales)) for argument in arguments))


def test_bad_rows_fail_or_are_skipped_and_kept(cli, tmp_path):
    path, bad, saved = tmp_path / "a.csv", tmp_path / "bad.jsonl", tmp_path / "a.sketch"
    path.write_text("k,w\n" + "a,1\n" * 20 + "a,lots\na,1,2,3\n")
    assert "a.csv, line 2" in cli.error(
        "top", path, "--field", "k", "--weight", "w", "--save", saved
    )
    assert sorted(os.listdir(tmp_path)) == ["a.csv"]
    rows = cli.rows(
        "top", path, "--field", "k", "--weight", "w", "--on-error", "skip", "--bad-rows", bad
    )
    assert rows[0]["estimate"] == 20
    assert "skipped 2 rows" in cli.err
    causes = sorted(json.loads(line)["msg"] for line in bad.read_text().splitlines())
    assert "line 22: column 'w': 'lots'" in causes[0] and "line 23" in causes[1]


def test_an_error_on_another_process_is_one_line(cli, tmp_path):
    (tmp_path / "a.csv").write_text("k,w\na,1\na,-1\n")
    flags = ["--direct_num_workers=2", "--direct_running_mode=multi_threading"]
    line = cli.error("top", tmp_path / "a.csv", "--field", "k", "--weight", "w", *flags)
    assert line.endswith("a.csv, line 3: column 'w': the weight -1 is negative")


def test_users_text_stays_text(cli, tmp_path):
    texts = ["\x1b[2Jgone", "[bold red]x[/]", "=1+1", "@cmd", "-5", "two\nlines", "\x9b31m"]
    path = tmp_path / "a.jsonl"
    path.write_text("".join(json.dumps({"k": text}) + "\n" for text in texts))
    assert cli("top", path, "--field", "k") == 0
    assert len(cli.out.splitlines()) == 2 + len(texts)
    assert "\\x1b[2Jgone" in cli.out and "[bold red]x[/]" in cli.out and "\x9b" not in cli.out
    assert cli("top", path, "--field", "k", "--format", "csv") == 0
    items = {row["item"] for row in csv.DictReader(io.StringIO(cli.out))}
    assert items == set(texts) - {"=1+1", "@cmd"} | {"'=1+1", "'@cmd"}
    assert {row["item"] for row in cli.rows("top", path, "--field", "k")} == set(texts)
    assert "\x9b" not in cli.out and "\x1b" not in cli.out


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from beam_sketch.cli._main import run; run(['top', '--help']);"
        "print({'apache_beam', 'numba', 'numpy', 'pyarrow', 'rich'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "--capacity" in output and output.endswith("set()\n")


def test_standard_input_and_a_closed_pipe_end_quietly():
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "top", "-", "--field", "k", "-k", "9000"], **pipes) as process:
        process.stdin.write(b"k\n" + b"".join(b"key%d\n" % number for number in range(9000)))
        process.stdin.close()
        assert process.stdout.readline().split() == [b"item", b"estimate", b"lower", b"upper"]
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141


def test_a_full_disk_is_an_error_even_without_buffers(tmp_path):
    (path := tmp_path / "keys.csv").write_text("k\n" + "".join(f"key{n}\n" for n in range(6000)))
    with open(tmp_path / "out.csv", "wb") as out:
        done = subprocess.run(
            [*COMMAND, "top", path, "--field", "k", "-k", "6000", "--format", "csv"],
            stdout=out,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONUNBUFFERED": "1"},
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)),
        )
    assert done.returncode == 1 and b"too large" in done.stderr


def test_a_terminated_command_removes_its_copy_of_standard_input(tmp_path):
    line, environment = (
        [*COMMAND, "top", "-", "--field", "k"],
        os.environ | {"TMPDIR": str(tmp_path)},
    )
    with subprocess.Popen(line, stdin=subprocess.PIPE, env=environment) as job:
        job.stdin.write(b"k\n" + b"value\n" * 500_000)
        job.stdin.flush()
        assert list(tmp_path.rglob("input"))
        job.terminate()
        assert job.wait(60) == 128 + signal.SIGTERM
    assert not list(tmp_path.iterdir())


def test_progress_on_a_terminal_and_a_quiet_interrupt(flights_zip, tmp_path):
    ours, theirs = pty.openpty()
    # A sketch for each of so many groups takes long enough.
    options = ["--field", "dest", "--by", "tailnum,day", "--save", tmp_path / "a"]
    arguments = ["fuzzy", flights_zip, *options]
    environment = os.environ | {"TERM": "xterm"}

    def interruptible():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        [*COMMAND, *arguments],
        stdout=subprocess.PIPE,
        stderr=theirs,
        env=environment,
        preexec_fn=interruptible,
    ) as process:
        os.close(theirs)
        shown = b""
        while b" rows" not in shown:
            shown += os.read(ours, 1000)
        process.send_signal(signal.SIGINT)
        with pytest.raises(OSError):  # The terminal closes with the process.
            while chunk := os.read(ours, 1000):
                shown += chunk
        assert process.stdout.read() == b""
    os.close(ours)
    assert process.returncode == 130
    assert b"Traceback" not in shown and os.listdir(tmp_path) == []


@pytest.mark.slow
def test_worker_processes_bring_our_warnings_and_no_noise(few_flights):
    flags = ["--direct_num_workers=2", "--direct_running_mode=multi_processing"]
    arguments = ["patterns", few_flights[0], "--field", "dest", "--letters", "2", *flags]
    result = subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, check=True)
    (line,) = result.stderr.splitlines()
    assert line.startswith("beam-sketch: warning: words are listed among the 2 heaviest")


def test_a_large_input_gets_threads_and_the_same_answer(cli, few_flights, monkeypatch):
    arguments = ["top", few_flights[0], "--field", "dest", "--engine", "beam"]
    alone, chosen = cli.rows(*arguments), []
    monkeypatch.setattr(_launch, "_THREADED_BYTES", 1)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    options = _launch.PipelineOptions
    monkeypatch.setattr(
        _launch, "PipelineOptions", lambda flags: chosen.extend(flags) or options(flags)
    )
    assert cli.rows(*arguments) == alone
    assert "--direct_num_workers=2" in chosen
