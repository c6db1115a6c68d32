"""The examples that `--help` shows, and the files that they read."""

import doctest
import json
import shlex
from unittest import mock

import click
import pandas as pd

import beam_sketch
from beam_sketch.cli._main import cli
from beam_sketch.questions.catalog._entries import list_questions

COMMANDS = cli.list_commands(click.Context(cli))
QUESTIONS = {entry.command: entry for entry in list_questions()}
SALES = "drink\ntea\nmilk\ntea\n"
PIPELINE = """
pipeline:
  type: chain
  transforms:
    - {type: ReadBatches, config: {path: "{{ input }}"}}
    - {type: HeavyHitters, config: {field: drink}}
    - {type: WriteResults, config: {format: csv}}
"""


def check_example(name, folder, run):
    """`run` takes the arguments of beam-sketch, runs them in `folder`, and gives the output."""
    shown = run(*name.split(), "--help").partition("Example:\n")[2].partition("\n\n")[0]
    lines = [shlex.split(line) for line in shown.replace("\\\n", "").splitlines()]
    assert {line[0] for line in lines} == {"beam-sketch"}
    assert not name or lines[-1][1] == name
    if name in QUESTIONS:
        ((_, *arguments),) = lines
        rows = _answer_in_python(QUESTIONS[name], folder / arguments[1]).to_pylist()
        found = map(json.loads, run(*arguments, "--format", "jsonl").splitlines())
        assert rows and list(map(_timeless, found)) == list(map(_timeless, rows))
        return
    for file in ("sales.csv", "may.csv", "june.csv"):
        (folder / file).write_text(SALES)
    (folder / "pipeline.yaml").write_text(PIPELINE)
    outputs = []
    for _, *arguments in lines:
        if arguments[-2] == ">":
            (folder / arguments[-1]).write_text(run(*arguments[:-2]))
        else:
            outputs.append(run(*arguments))
    if name == "merge":
        assert "tea,4,4,4" in run("query", "both.sketch", "--format", "csv")
    elif name == "report":
        assert "What is frequent" in (folder / "report.html").read_text()
    else:
        assert "tea 2 2 2" in " ".join(outputs[-1 if name else 0].replace(",", " ").split())


def _answer_in_python(entry, file):
    """Write the rows of the docstring's example to the file, and ask that as the docstring does."""
    function = getattr(beam_sketch, entry.function)
    with mock.patch.object(beam_sketch, entry.function, wraps=function) as spy:
        examples = doctest.DocTestParser().get_examples(entry.load().__doc__)
        exec("".join(example.source for example in examples), {})
    call = next(call for call in spy.call_args_list if isinstance(call.args[0], list))
    pd.DataFrame(call.args[0], dtype=object).to_csv(file, index=False)
    return function(file, *call.args[1:], **call.kwargs)


def _timeless(row):
    """JSON has times as text."""
    return {name: value for name, value in row.items() if not name.startswith("window_")}
