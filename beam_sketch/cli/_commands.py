"""The commands that ask no question: `query`, `merge`, `report` and `run`.

Each function's docstring is its `--help`. A command imports what it needs only when it runs, so
that help appears at once.
"""

import json
from typing import Any

import click

from beam_sketch.cli._help import Command
from beam_sketch.cli._logs import filter_logs, say
from beam_sketch.cli._options import PASS_UNKNOWN_OPTIONS, format_option, verbose_option
from beam_sketch.core._errors import collect_warnings

_MIN_BEAM_FOR_YAML = (2, 76)


@click.command("query", cls=Command)
@click.argument("paths", nargs=-1, required=True, metavar="SKETCHES...")
@click.option("--item", metavar="VALUE", multiple=True, help="Count this value. Repeats.")
@click.option("--word", metavar="A,B", multiple=True, help="Count this word. Repeats.")
@click.option("--subcube", metavar="A,B", multiple=True, help="Heavy values of these. Repeats.")
@click.option("--source", metavar="NAME", help="For subcubes: ask the model, or the sample.")
@click.option("--threshold", metavar="SHARE", help="For subcubes and patterns: list from this.")
@click.option("--product", is_flag=True, default=None, help="Expand the product of two words.")
@click.option("--search", type=int, metavar="N", help="Try all subcubes of up to N fields.")
@click.option(
    "--rank",
    multiple=True,
    help="Give this quantile, as p95 or 0.95. Repeats. For a search: frequency or lift.",
)
@click.option(
    "--intersect",
    metavar="SKETCHES",
    multiple=True,
    help="Count only the keys that these Theta sketches have too. Repeats.",
)
@click.option("--minus", metavar="SKETCHES", multiple=True, help="Only those that these lack.")
@click.option(
    "--to-datasketches",
    is_flag=True,
    default=None,
    help="Give each sketch as the bytes of Apache DataSketches.",
)
@click.option(
    "--item-type",
    type=click.Choice(["text"]),
    help="With --to-datasketches: the warehouse has these whole-number ids as text too.",
)
@click.option("-k", "k", type=int, help="List this many of the heaviest. [default: 10]")
@click.option("--json", "typed", is_flag=True, help='Items and words are JSON: 7, "7", ["a","b"].')
@format_option
@verbose_option
def _query_sketches(
    paths: tuple[str, ...],
    intersect: tuple[str, ...],
    minus: tuple[str, ...],
    format: str,
    verbose: bool,
    **query_options: Any,
) -> None:
    """Ask saved sketches, without Beam or the data.

    PATH@START, as in days.sketch@2024-01-31, asks only the window that starts then.

    Example:
      beam-sketch top sales.csv --field drink --save drinks.sketch
      beam-sketch query drinks.sketch --item tea
    """
    from beam_sketch.cli._output import print_results
    from beam_sketch.engines.local._threads import Threads
    from beam_sketch.plan._query import Query
    from beam_sketch.questions.catalog._any_results import detect_view
    from beam_sketch.saved._asking import answer_query
    from beam_sketch.saved._sets import Operand, read_paths

    # An entry is one saved sketch, or many groups in columns. Only set operations need them all in
    # memory at once. Otherwise this stays empty, and they are read one by one below.
    entries = list(read_paths(paths)) if intersect or minus else []
    operands = [
        Operand.read(path, is_subtracted=False, asked_entries=entries) for path in intersect
    ]
    operands += [Operand.read(path, is_subtracted=True, asked_entries=entries) for path in minus]
    with Threads() as threads:
        table, warnings = answer_query(
            entries or read_paths(paths), Query(**query_options), threads.map, operands
        )
    for warning in warnings:
        say(f"warning: {warning}")
    # Sketches of several kinds give rows with different columns, which `names_by_row` then lists.
    # The first row's columns choose the view for all.
    first_names = table.names_by_row[0] if table.names_by_row else table.columns
    print_results(table.with_view(detect_view(first_names)), format)


@click.command("merge", cls=Command)
@click.argument("paths", nargs=-1, required=True, metavar="SKETCHES...")
@click.option("--save", "-o", "--output", metavar="PATH", required=True, help="The merged file.")
@click.option(
    "--window",
    metavar="LENGTH",
    help="Merge by day, week, month, quarter, year, or a length such as 6h. [default: all time]",
)
@click.option("--timezone", metavar="TEXT", help="The zone of those days or months. [default: UTC]")
@verbose_option
def _merge_sketches(
    paths: tuple[str, ...], save: str, window: str | None, timezone: str | None, verbose: bool
) -> None:
    """Merge saved sketches over time, key by key.

    Example:
      beam-sketch top may.csv --field drink --save may.sketch
      beam-sketch top june.csv --field drink --save june.sketch
      beam-sketch merge may.sketch june.sketch --save both.sketch
    """
    from beam_sketch.saved._files import count_sketches, encode_entry
    from beam_sketch.saved._merging import read_entries_to_merge, roll_up
    from beam_sketch.writers._sketch_file import write_encoded
    from beam_sketch.writers._targets import SKETCH_FILE, JobFiles

    with filter_logs(verbose), collect_warnings():
        target = JobFiles().add_output(save, SKETCH_FILE)
        # The sources identify the files that went in, so that no later merge counts one twice.
        entries, sources = read_entries_to_merge(paths, target)
        merged = list(roll_up(entries, window, timezone))
    write_encoded(target, map(encode_entry, merged), sources)
    say(f"merged {count_sketches(entries):,} sketches into {count_sketches(merged):,}")


@click.command("report", cls=Command)
@click.argument("paths", nargs=-1, required=True, metavar="RESULTS...")
@click.option(
    "-o", "--output", metavar="PATH", default="report.html", show_default=True, help="The page."
)
@click.option("--title", default="beam-sketch report", help="The heading of the page.")
@verbose_option
def _write_report(paths: tuple[str, ...], output: str, title: str, verbose: bool) -> None:
    """Make one HTML page of results in JSON Lines.

    Example:
      beam-sketch top sales.csv --field drink --format jsonl > top.jsonl
      beam-sketch report top.jsonl -o report.html
    """
    with filter_logs(verbose):
        from beam_sketch.report._page import render_page
        from beam_sketch.writers._targets import REPORT_FILE, JobFiles, open_output

        # The output may lie among the results, as an earlier report is never read as one of them.
        target = JobFiles().add_output(output, REPORT_FILE)
        html = render_page(paths, title)
        with open_output(target, REPORT_FILE) as file:
            file.write(html.encode(errors="backslashreplace"))
    say(f"wrote {output}")


@click.command("run", cls=Command, context_settings=PASS_UNKNOWN_OPTIONS)
@click.argument("arguments", nargs=-1, metavar="CONFIG.yaml [BEAM OPTIONS]")
@click.option(
    "--set",
    "assignments",
    metavar="NAME=VALUE",
    multiple=True,
    help="Give a value to a Jinja variable of the config. Repeats.",
)
@click.option(
    "--jinja_variables",
    metavar="JSON",
    default="{}",
    help="Give several such values, as Beam takes them.",
)
@click.option("--dry-run", is_flag=True, help="Build and check the pipeline, but do not run it.")
@verbose_option
def _run_config(
    arguments: tuple[str, ...],
    assignments: tuple[str, ...],
    jinja_variables: str,
    dry_run: bool,
    verbose: bool,
) -> None:
    """Run a Beam YAML pipeline.

    Example:
      beam-sketch run pipeline.yaml --set input=sales.csv
    """
    import tempfile

    _require_beam_with_yaml()
    variables = _parse_variables(assignments, jinja_variables)
    with filter_logs(verbose), tempfile.TemporaryDirectory() as scratch_folder:
        from beam_sketch.cli._config import build_pipeline
        from beam_sketch.cli._launch import run_pipeline, split_arguments

        paths, beam_flags = split_arguments(arguments)
        if len(paths) != 1:
            raise click.UsageError(f"run takes one config file, and got {len(paths)}")
        pipeline = build_pipeline(paths[0], variables, beam_flags, scratch_folder)
        if dry_run:
            # This translates the pipeline into the form that a runner takes, and runs nothing.
            pipeline.to_runner_api()
        else:
            run_pipeline(pipeline)


def _require_beam_with_yaml() -> None:
    import importlib.metadata

    installed = importlib.metadata.version("apache-beam")
    if tuple(map(int, installed.split(".")[:2])) < _MIN_BEAM_FOR_YAML:
        raise click.ClickException(
            f"Beam YAML needs Beam {'.'.join(map(str, _MIN_BEAM_FOR_YAML))} or later, and this is "
            f"{installed}; PyFlink pins an older Beam, so give each an environment of its own"
        )


def _parse_variables(assignments: tuple[str, ...], json_object: str) -> dict[str, Any]:
    """Return a config's variables. Those of `--set` win over those of `--jinja_variables`."""
    try:
        variables = json.loads(json_object)
    except ValueError:
        variables = None
    if not isinstance(variables, dict):
        raise click.UsageError("--jinja_variables must be a JSON object")
    for assignment in assignments:
        name, equals_sign, value = assignment.partition("=")
        if not equals_sign:
            raise click.UsageError(f"--set takes NAME=VALUE, not {assignment!r}")
        variables[name] = value
    return variables


COMMANDS = (_merge_sketches, _query_sketches, _write_report, _run_config)
