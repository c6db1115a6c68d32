"""What `help` shows of a question's Flink function. The manual reads it without PyFlink.

`declare_flink_arguments` is never called. Its signature and `Args` are copied into each function's.
"""

from collections.abc import Callable

from beam_sketch.plan._question import RowFilter
from beam_sketch.questions.catalog._entries import QuestionEntry

USAGE = """\
It takes a PyFlink `Table`, in batch or streaming mode, and returns a `Table` of the results."""
# The help of the arguments that mean something else on Flink.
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
EXAMPLE = """\
>>> import pandas as pd
>>> from pyflink.table import EnvironmentSettings, TableEnvironment
>>> from beam_sketch import flink
>>> environment = TableEnvironment.create(EnvironmentSettings.in_batch_mode())
>>> table = environment.from_pandas(pd.DataFrame({"drink": ["tea", "milk", "tea"]}))
>>> answer = flink.top(table, "drink", k=1)
>>> answer.execute().print()  # doctest: +SKIP"""


def declare_flink_arguments(*, window_time: bool = False) -> None:
    """Declare the arguments that only Flink's functions take.

    Args:
      window_time: Add a last column of this name, with the last millisecond of each window. On a
        stream it is an event-time attribute, so the results can feed a longer window.
    """


def list_extra_signatures(question_type: type) -> list[Callable[..., None]]:
    """Return the functions that declare what else a question takes on Flink.

    A `RowFilter` answers with its own input rows. It has no windows, and so takes nothing else.
    """
    return [] if issubclass(question_type, RowFilter) else [declare_flink_arguments]


def write_example(entry: QuestionEntry) -> str:
    """Return the example that all functions share, after a pointer to the question's own."""
    return (
        f"Write `flink.{entry.function}(table, ...)` with the arguments that the help of\n"
        f"`beam_sketch.{entry.function}` shows. Every question is asked as this one is:\n\n"
        f"{EXAMPLE}"
    )
