"""Asking one question of some files, on the engine that the command line means."""

from collections.abc import Mapping, Sequence
from typing import Any

from beam_sketch.cli._logs import say, user_stream
from beam_sketch.cli._options import READER_ARGUMENTS
from beam_sketch.cli._output import print_results
from beam_sketch.core._errors import ParameterError
from beam_sketch.core._results import ResultTable
from beam_sketch.engines._reporting import Progress, show_progress
from beam_sketch.engines.local._run import run
from beam_sketch.plan._job import Job, build_job, rejoin_column_names
from beam_sketch.plan._question import RowFilter
from beam_sketch.plan._sorting import make_record_key
from beam_sketch.questions.catalog._entries import QuestionEntry
from beam_sketch.readers._data import peek_column_names
from beam_sketch.readers._paths import is_remote
from beam_sketch.writers._results import encode_lines
from beam_sketch.writers._targets import (
    BAD_ROWS_FILE,
    SKETCH_FILE,
    JobFiles,
    is_same_file,
    open_output,
)


def ask(entry: QuestionEntry, arguments: Sequence[str], given: dict[str, Any]) -> None:
    inputs, flags = list(arguments), list[str]()
    if any(argument.startswith("-") and argument != "-" for argument in arguments):
        from beam_sketch.cli._launch import configure_filesystems, split_arguments

        inputs, flags = split_arguments(arguments)
        configure_filesystems(flags)
    if not inputs:
        raise ParameterError("name an input: a file, a folder, a glob, or - for standard input")
    format, engine = given.pop("format"), given.pop("engine", None)
    skip, bad_rows = given.pop("on_error", None) == "skip", given.pop("bad_rows", None)
    if bad_rows is not None and not skip:
        raise ParameterError("--bad-rows needs --on-error skip")
    if engine == "local" and flags:
        raise ParameterError(f"{flags[0].partition('=')[0]} is for Beam, and the engine is local")
    reading = {name: given.pop(name) for name in READER_ARGUMENTS if name in given}
    if skip:
        given["error_handling"] = {"output": "errors"}
    _, given = rejoin_column_names(
        entry.load(), (), given, lambda: peek_column_names(inputs, **reading)
    )
    asked = build_job(entry.load(), (), given)
    if isinstance(asked, Job) and asked.question.required_columns.pair_column is not None:
        raise ParameterError("a command reads one input; name the column of streams with --stream")

    _check_outputs(inputs, given.get("save"), bad_rows)
    paths = filter(None, [*inputs, given.get("save"), bad_rows])
    if engine == "beam" or (engine is None and (flags or any(map(is_remote, paths)))):
        from beam_sketch.cli._launch import ask_on_beam

        table = ask_on_beam(asked, inputs, reading, flags, bad_rows)
    else:
        table = _ask_here(asked, inputs, reading, bad_rows)
    print_results(table, format)


def _check_outputs(inputs: Sequence[str], save: str | None, bad_rows: str | None) -> None:
    """Refuse local outputs before any input is opened, minding the shell's redirections."""
    files = JobFiles()
    files.add_inputs(["/dev/stdin"] * ("-" in inputs))
    for path, kind in ((save, SKETCH_FILE), (bad_rows, BAD_ROWS_FILE)):
        if path is None or is_remote(path):
            continue
        if is_same_file(files.add_output(path, kind), "/dev/stdout"):
            raise ParameterError(f"the results are sent to {path} too; give each a path of its own")


def _ask_here(
    asked: Job | RowFilter, inputs: list[str], reading: Mapping[str, Any], bad_rows: str | None
) -> ResultTable:
    files, progress = JobFiles(), Progress()
    target = None if bad_rows is None else files.add_output(bad_rows, BAD_ROWS_FILE)
    with show_progress(progress, user_stream()):
        outcome = run(
            asked,
            inputs,
            reading,
            progress,
            keep_errors=bool(target),
            keep_sketches=False,
            files=files,
        )
    if target is not None:
        errors = sorted(outcome.left_out.errors, key=make_record_key)
        with open_output(target, BAD_ROWS_FILE) as file:
            file.writelines(encode_lines(ResultTable.from_records(errors, ragged=True), "jsonl"))
    for note in outcome.left_out.counts.describe():
        say(note)
    return outcome.table
