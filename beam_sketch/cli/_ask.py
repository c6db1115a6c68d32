"""Asking one question of some files, on the engine that the command line calls for.

A `QuestionEntry` is a question's line in the catalog, and `load` imports its class. A `RowFilter`
stands in for a job if the answer is the input itself, with some rows flagged or dropped. *Bad rows*
are those that `--on-error skip` sets aside.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from beam_sketch.cli._logs import get_user_stream, say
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


def ask_question(entry: QuestionEntry, arguments: Sequence[str], options: dict[str, Any]) -> None:
    """Run a question's command, and print its results.

    `arguments` are the inputs, mixed with any options for Beam. `options` are those of ours that
    the user gave, by their names in Python.
    """
    inputs, beam_flags = _separate_beam_flags(arguments)
    if not inputs:
        raise ParameterError("name an input: a file, a folder, a glob, or - for standard input")
    format = options.pop("format")
    engine = options.pop("engine", None)
    skips_bad_rows = options.pop("on_error", None) == "skip"
    bad_rows_path = options.pop("bad_rows", None)
    if bad_rows_path is not None and not skips_bad_rows:
        raise ParameterError("--bad-rows needs --on-error skip")
    if engine == "local" and beam_flags:
        flag = beam_flags[0].partition("=")[0]
        raise ParameterError(f"{flag} is for Beam, and the engine is local")
    reader_arguments = {name: options.pop(name) for name in READER_ARGUMENTS if name in options}
    if skips_bad_rows:
        # This is how the Python interface asks for unusable rows to be set aside.
        options["error_handling"] = {"output": "errors"}
    job = _build_job(entry, options, inputs, reader_arguments)

    save_path = options.get("save")
    _validate_outputs(inputs, save_path, bad_rows_path)
    if engine is None:
        paths = filter(None, [*inputs, save_path, bad_rows_path])
        engine = "beam" if beam_flags or any(map(is_remote, paths)) else "local"
    if engine == "beam":
        from beam_sketch.cli._launch import ask_on_beam

        table = ask_on_beam(job, inputs, reader_arguments, beam_flags, bad_rows_path)
    else:
        table = _ask_locally(job, inputs, reader_arguments, bad_rows_path)
    print_results(table, format)


def _separate_beam_flags(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the inputs and the options for Beam, which is imported only if there are some.

    Click has taken our own options already, so any flag that is left must be Beam's.
    """
    if not any(argument.startswith("-") and argument != "-" for argument in arguments):
        return list(arguments), []
    from beam_sketch.cli._launch import configure_filesystems, split_arguments

    inputs, beam_flags = split_arguments(arguments)
    configure_filesystems(beam_flags)
    return inputs, beam_flags


def _build_job(
    entry: QuestionEntry,
    options: dict[str, Any],
    inputs: list[str],
    reader_arguments: Mapping[str, Any],
) -> Job | RowFilter:
    """Make the job from the options. `inputs` are opened only if their column names can matter."""
    question_class = entry.load()
    # Lists of columns were split at commas, but the name of a column may hold one.
    _, options = rejoin_column_names(
        question_class,
        arguments=(),
        keywords=options,
        read_columns=lambda: peek_column_names(inputs, **reader_arguments),
    )
    job = build_job(question_class, arguments=(), keywords=options)
    # A question has a pair column if it expects two separate inputs.
    if isinstance(job, Job) and job.question.required_columns.pair_column is not None:
        raise ParameterError("a command reads one input; name the column of streams with --stream")
    return job


def _validate_outputs(
    inputs: Sequence[str], save_path: str | None, bad_rows_path: str | None
) -> None:
    """Refuse a wrong local output before any input is opened, minding the shell's redirections.

    With `<` or `>`, /dev/stdin or /dev/stdout leads to a file, which no output may replace.
    """
    files = JobFiles()
    if "-" in inputs:
        files.add_inputs(["/dev/stdin"])
    for path, kind in ((save_path, SKETCH_FILE), (bad_rows_path, BAD_ROWS_FILE)):
        if path is None or is_remote(path):
            continue
        if is_same_file(files.add_output(path, kind), "/dev/stdout"):
            raise ParameterError(f"the results are sent to {path} too; give each a path of its own")


def _ask_locally(
    job: Job | RowFilter,
    inputs: list[str],
    reader_arguments: Mapping[str, Any],
    bad_rows_path: str | None,
) -> ResultTable:
    """Run a job in this process, write its bad rows, and say how many rows were left out."""
    files = JobFiles()
    if bad_rows_path is not None:
        bad_rows_path = files.add_output(bad_rows_path, BAD_ROWS_FILE)
    progress = Progress()
    with show_progress(progress, get_user_stream()):
        outcome = run(
            job,
            inputs,
            reader_arguments,
            progress,
            keep_errors=bad_rows_path is not None,
            keep_sketches=False,
            files=files,
        )
    if bad_rows_path is not None:
        # `make_record_key` sorts the rows by their values, whatever their types.
        bad_rows = sorted(outcome.left_out.errors, key=make_record_key)
        with open_output(bad_rows_path, BAD_ROWS_FILE) as file:
            file.writelines(encode_lines(ResultTable.from_records(bad_rows, ragged=True), "jsonl"))
    for note in outcome.left_out.counts.describe():
        say(note)
    return outcome.table
