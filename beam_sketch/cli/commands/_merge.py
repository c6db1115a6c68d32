"""`beam-sketch merge`."""

import click

from beam_sketch.cli._help import Command
from beam_sketch.cli._logs import quiet_logs, say
from beam_sketch.cli._options import verbose_option
from beam_sketch.core._errors import collect_warnings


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
def command(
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

    with quiet_logs(verbose), collect_warnings():
        target = JobFiles().add_output(save, SKETCH_FILE)
        entries, sources = read_entries_to_merge(paths, target)
        merged = list(roll_up(entries, window, timezone))
    write_encoded(target, map(encode_entry, merged), sources)
    say(f"merged {count_sketches(entries):,} sketches into {count_sketches(merged):,}")
