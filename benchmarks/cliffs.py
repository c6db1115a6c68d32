"""Every question and sketch in every shape, as a multiple of `top` in that shape, worst first.

Each job is a whole command on shop events. A question or sketch is found by discovery, and one
that needs arguments which are not given here stops the run.
"""

import argparse
import contextlib
import inspect
import os
import signal
import subprocess
import sys
import tempfile
import time

import pyarrow.json
import pyarrow.parquet as pq

from beam_sketch.cli._output import print_results
from beam_sketch.core._results import ResultTable
from beam_sketch.plan._question import RowFilter
from beam_sketch.questions.catalog._entries import list_questions
from beam_sketch.questions.shared._toolbox import TOOLBOX
from benchmarks.speed import data

BINS = '--parameters {"low":0,"high":16384}'
# The options of each question: first those that all its jobs have, and then those of each.
QUESTIONS = {
    "top": ("--field url", "", "--exact", "--sample-rate 0.5", "--weight bytes --deletions"),
    "spikes": ("--field url", ""),
    "patterns": (
        "--field event",
        *("", "--method one-pass", "--threshold 0.1", "--adjacent", "--method sketch"),
        "--within user --count cases",
    ),
    "funnel": ("--field event --steps e0,e1,e2 --within user", ""),
    "features": ("--field event --letters e0,e1,e2", ""),
    "subcubes": (
        "--fields country,event --gamma 0.1",
        *("", "--method one-pass", "--count-missing", "--search 2", "--method sampling"),
    ),
    "independence": (
        "--fields country,event",
        "",
        "--method one-pass --measure mi",
        "--method one-pass",
    ),
    "profile": ("", ""),
    "sample": ("", "", "--weight bytes", "--replace", "--method cascade"),
    "explain": ("--label bytes --above 9000 --fields country,event", "", "--method one-pass"),
    "deltoids": ("--field country --stream event --first e0", ""),
    "pmi": ("--field url", ""),
    "fuzzy": ("--field event", ""),
}
SKETCHES = {
    "Histogram": BINS,
    "HaarSynopsis": BINS,
    "LatestValues": "--weight bytes",
    "RandomProjection": '--parameters {"dimensions":64}',
    "SampledFrequentItems": '--parameters {"sample_rate":0.5}',
    "CountMin": '--query {"items":["/item/1"]}',
    # These events have no ids that come once each.
    "MissingIds": None,
}
GROUPS, DAILY = "--by shop", "--window 15d"
SHAPES = {
    "plain": "",
    "by 200 groups": "--by country",
    "by 100,000 groups": GROUPS,
    "hourly": "--window 1h",
    "sliding": "--window 1d --every 1h",
    "saved": f"{GROUPS} {DAILY} --save FILE",
    "merged": "merge FILE --save FILE.all",
    "queried": "query FILE --format jsonl",
}
# A job by 100,000 groups may take so many times its plain form, and the time to write its results.
ALLOWED = 5


def jobs():
    for entry in (entry for entry in list_questions() if not issubclass(entry.load(), RowFilter)):
        if entry.command != "summarize":
            shared, *variants = QUESTIONS[entry.command]
            yield from (f"{entry.command} {shared} {own}".strip() for own in variants)
    for kind, use in TOOLBOX.items():
        if (options := SKETCHES.get(kind.__name__, "")) is not None:
            field = "bytes" if use.numeric else "url"
            yield f"summarize --sketch {kind.__name__} --field {field} {options}".strip()


def arguments_of(job, shape, events, saved):
    own = SHAPES[shape].replace("FILE", saved).split()
    if shape in ("merged", "queried"):
        return own + ["--item", "/item/1"] * (shape == "queried" and "CountMin" in job)
    name, *options = job.split()
    (entry,) = (entry for entry in list_questions() if entry.command == name)
    if name == "spikes" and "--window" not in own:
        own += DAILY.split()
    is_timed = "--window" in own or "sequence" in inspect.signature(entry.load()).parameters
    is_timed &= "--window" in own or name != "summarize" or "La" in job
    return [name, events, *options, *own, *["--time", "ts"] * is_timed, "--format", "jsonl"]


def seconds_of(arguments, output, limit):
    """Infinite if it was stopped, and None for a merge that is refused."""
    start = time.perf_counter()
    with open(output, "w") as file:
        command = [sys.executable, "-m", "beam_sketch", *arguments]
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
        try:
            done = subprocess.run(
                command, stdout=file, stderr=subprocess.PIPE, timeout=limit, env=environment
            )
        except subprocess.TimeoutExpired:
            return float("inf")
    if done.returncode == -signal.SIGKILL:
        return float("inf")
    if done.returncode and arguments[0] == "merge":
        return None
    assert not done.returncode, (arguments, done.stderr.decode())
    return time.perf_counter() - start


def writing_seconds(results):
    """What it takes only to write these results again, from their columns."""
    if not os.path.getsize(results):
        return 0.0
    options = pyarrow.json.ReadOptions(block_size=2**26)
    table = pyarrow.json.read_json(results, options).combine_chunks()
    columns = ResultTable(dict(zip(table.column_names, table.columns, strict=True)))
    with open(f"{results}.again", "w") as file, contextlib.redirect_stdout(file):
        start = time.perf_counter()
        print_results(columns, "jsonl")
        return time.perf_counter() - start


def measure(job, shapes, events, few, limit):
    """The seconds of each shape, and those of writing the results by 100,000 groups."""
    found, writing = {}, 0.0
    with tempfile.TemporaryDirectory() as folder:
        saved, output = f"{folder}/saved", f"{folder}/results.jsonl"
        # This compiles the kernels.
        seconds_of(arguments_of(job, "by 200 groups", few, saved), output, None)
        for shape in shapes:
            if shape in ("merged", "queried") and not os.path.exists(saved):
                continue
            found[shape] = seconds_of(arguments_of(job, shape, events, saved), output, limit)
            if shape == "by 100,000 groups" and found[shape] < limit:
                writing = writing_seconds(output)
    return {shape: seconds for shape, seconds in found.items() if seconds is not None}, writing


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="Run only the jobs that have one of these texts.")
    parser.add_argument("--events", help="A Parquet file. The default has 5 million events.")
    parser.add_argument("--shape", action="append", choices=SHAPES, help="Only this. Repeats.")
    parser.add_argument("--limit", type=float, default=30, help="Stop a job after these seconds.")
    asked = parser.parse_args()
    events, shapes = asked.events or data.shop_events(5), asked.shape or list(SHAPES)
    top, *others = jobs_asked = sorted(jobs(), key=lambda job: job != "top --field url")
    jobs_asked[1:] = (job for job in others if any(text in job for text in asked.only or [""]))
    times, over = {}, []
    with tempfile.NamedTemporaryFile(suffix=".parquet") as few:
        pq.write_table(pq.ParquetFile(events).read_row_group(0)[::250], few.name)
        for job in jobs_asked:
            times[job], writing = measure(job, shapes, events, few.name, asked.limit)
            print(job, *(f"{own:.1f}" for own in times[job].values()), sep=" | ", file=sys.stderr)
            plain, grouped = (times[job].get(shape) for shape in ("plain", "by 100,000 groups"))
            if plain and grouped and grouped > ALLOWED * plain + writing:
                over.append(f"| `{job}` | {plain:.1f} | {writing:.1f} | {grouped:.1f} |")
    rows = [
        (own / times[top][shape], job, shape, own)
        for job in times
        for shape, own in times[job].items()
    ]
    print("| Job | Shape | Seconds | Times `top` |\n|---|---|---|---|")
    for ratio, job, shape, seconds in sorted(rows, reverse=True):
        print(f"| `{job}` | {shape} | {seconds:.1f} | {ratio:.1f} |")
    print(f"\n| Over {ALLOWED} times its plain form | Plain | Writing | By 100,000 groups |")
    print("|---|---|---|---|", *over, sep="\n")


if __name__ == "__main__":
    main()
