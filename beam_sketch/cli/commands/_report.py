"""`beam-sketch report`."""

import click

from beam_sketch.cli._help import Command
from beam_sketch.cli._logs import quiet_logs, say
from beam_sketch.cli._options import verbose_option


@click.command("report", cls=Command)
@click.argument("paths", nargs=-1, required=True, metavar="RESULTS...")
@click.option(
    "-o", "--output", metavar="PATH", default="report.html", show_default=True, help="The page."
)
@click.option("--title", default="beam-sketch report", help="The heading of the page.")
@verbose_option
def command(paths: tuple[str, ...], output: str, title: str, verbose: bool) -> None:
    """Make one HTML page of results in JSON Lines.

    Example:
      beam-sketch top sales.csv --field drink --format jsonl > top.jsonl
      beam-sketch report top.jsonl -o report.html
    """
    with quiet_logs(verbose):
        from beam_sketch.report._page import page
        from beam_sketch.writers._targets import REPORT_FILE, JobFiles, open_output

        # An earlier report is never read, even where it lies among the results.
        target = JobFiles().add_output(output, REPORT_FILE)
        html = page(paths, title)
        with open_output(target, REPORT_FILE) as file:
            file.write(html.encode(errors="backslashreplace"))
    say(f"wrote {output}")
