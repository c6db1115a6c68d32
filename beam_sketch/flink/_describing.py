"""What `help` shows of a question's Flink function. The manual reads it without PyFlink."""

from collections.abc import Callable

from beam_sketch.plan._question import RowFilter
from beam_sketch.questions.catalog._describing import as_doctest, call_text, example_of
from beam_sketch.questions.catalog._entries import QuestionEntry

USAGE = """\
It takes a PyFlink `Table`, in batch or streaming mode, and returns a `Table` of the results."""
HELPS = {
    "table": "A table that only appends rows.",
    "time": "The column of event times. For windows on a stream, an attribute with a watermark.",
    "fanout": "Over how many keys a large group is spread. With 1, it follows the parallelism.",
    "allowed_lateness": "Refused on a stream, where the WATERMARK says how long to wait.",
    "early_every": "Refused on a stream, where each window is answered once.",
    "sketches": 'Return a dict, with the results under "output" and a table under "sketches".',
    "save": "A folder that the TaskManagers share, for each window's files of sketches.",
    "error_handling": 'With {"output": name}, return a dict, with a table of unusable rows there.',
}


def own_arguments(*, window_time: bool = False) -> None:
    """The arguments that only Flink's functions take.

    Args:
      window_time: Add a last column of this name, with the last millisecond of each window. On a
        stream it is an event-time attribute, so the results can feed a longer window.
    """


def more_for(kind: type) -> list[Callable[..., None]]:
    return [] if issubclass(kind, RowFilter) else [own_arguments]


def example(entry: QuestionEntry) -> str:
    found = example_of(entry)
    if found is None:
        return ""
    tables = [f"environment.from_pandas(pd.DataFrame({name}))" for name in found.inputs]
    statements = [
        "import pandas as pd",
        "from pyflink.table import EnvironmentSettings, TableEnvironment",
        "from beam_sketch import flink",
        *found.setup,
        "environment = TableEnvironment.create(EnvironmentSettings.in_batch_mode())",
        f"table = {tables[0]}" if len(tables) == 1 else call_text("table = ", tables),
        call_text(f"answer = flink.{entry.function}", ["table", *found.arguments]),
        "answer.execute().print()  # doctest: +SKIP",
    ]
    return as_doctest(statements)
