"""`beam-sketch run`."""

import importlib.metadata
import json
import tempfile
from typing import Any

import click

from beam_sketch.cli._help import Command
from beam_sketch.cli._logs import quiet_logs
from beam_sketch.cli._options import PASS_ON, verbose_option

_LEAST_BEAM = (2, 76)


def _require_newer_beam() -> None:
    installed = importlib.metadata.version("apache-beam")
    if tuple(map(int, installed.split(".")[:2])) < _LEAST_BEAM:
        raise click.ClickException(
            f"Beam YAML needs Beam {'.'.join(map(str, _LEAST_BEAM))} or later, and this is "
            f"{installed}; PyFlink pins an older Beam, so give each an environment of its own"
        )


def _variables(assignments: tuple[str, ...], as_json: str) -> dict[str, Any]:
    try:
        variables = json.loads(as_json)
    except ValueError:
        variables = None
    if not isinstance(variables, dict):
        raise click.UsageError("--jinja_variables must be a JSON object")
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise click.UsageError(f"--set takes NAME=VALUE, not {assignment!r}")
        variables[name] = value
    return variables


@click.command("run", cls=Command, context_settings=PASS_ON)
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
def command(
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
    _require_newer_beam()
    variables = _variables(assignments, jinja_variables)
    with quiet_logs(verbose), tempfile.TemporaryDirectory() as scratch:
        from beam_sketch.cli._config import build_pipeline
        from beam_sketch.cli._launch import finish, split_arguments

        paths, flags = split_arguments(arguments)
        if len(paths) != 1:
            raise click.UsageError(f"run takes one config file, and got {len(paths)}")
        pipeline = build_pipeline(paths[0], variables, flags, scratch)
        if dry_run:
            pipeline.to_runner_api()
        else:
            finish(pipeline)
