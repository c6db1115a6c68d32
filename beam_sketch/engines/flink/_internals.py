"""Everything that we use of PyFlink which it does not publish, and so may change in any release.

A *worker* is the Python process in which Flink runs our functions. Its *coders* turn the bytes that
Java sends into Python values, and back. PyFlink has two sets of them: the *fast* ones are compiled
with Cython, and the *slow* ones are plain Python, for when the fast ones cannot be imported.
"""

import abc
import codecs
import functools
import sys
import threading
from collections.abc import Callable
from typing import Any

import cloudpickle
import pandas as pd
import pyarrow as pa
from pyflink.datastream.functions import _get_python_env
from pyflink.fn_execution.flink_fn_execution_pb2 import UserDefinedDataStreamFunction as Functions
from pyflink.java_gateway import get_gateway
from pyflink.table import Table, TableConfig, TableEnvironment

# The prefixes of the modules whose Python frame is innermost while a coder runs. A compiled coder
# has no frame, so the frame is that of the nearest Python code that called it. That can be Beam's,
# as PyFlink's worker is built on Beam's.
_CODER_MODULES = ("pyflink.", "apache_beam.runners.worker.")
# Its `columns` pair each pandas column of this thread's latest batch with its Arrow original.
_LATEST_BATCH = threading.local()


def get_jvm() -> Any:
    """Return Py4J's view of the JVM that plans jobs."""
    return get_gateway().jvm


def to_java(wrapper: TableEnvironment | TableConfig | Table) -> Any:
    """Return the Java object that a PyFlink object wraps."""
    names = ("_j_tenv", "_j_table_config", "_j_table")
    return next(vars(wrapper)[name] for name in names if name in vars(wrapper))


def table_from_java(java_table: Any, environment: TableEnvironment) -> Table:
    return Table(java_table, environment)


def config_from_java(java_config: Any) -> TableConfig:
    return TableConfig(java_config)


def get_table_environment(table: Table) -> TableEnvironment:
    return table._t_env


def process_function_to_java(function: Any, keyed: bool) -> Any:
    """Describe a Python process function to a Java operator, as the DataStream API would.

    `keyed` says that it is a `KeyedProcessFunction`, which has state and timers.
    """
    package = get_jvm().org.apache.flink.streaming.api.functions.python
    pickled = package.DataStreamPythonFunction(
        bytearray(cloudpickle.dumps(function)), _get_python_env()
    )
    function_type = Functions.KEYED_PROCESS if keyed else Functions.PROCESS
    return package.DataStreamPythonFunctionInfo(pickled, function_type)


def udf_to_java(function: Any) -> Any:
    """Return the Java function for what `udf`, `udtf` or `udaf` returned."""
    return function._java_user_defined_function()


class JavaBackedFunction(abc.ABC):
    """An object that SQL's CREATE FUNCTION accepts in place of what `udf` returns."""

    @abc.abstractmethod
    def to_java(self) -> Any:
        """Return the Java function that SQL will call."""

    # PyFlink calls this on whatever object CREATE FUNCTION names.
    def _java_user_defined_function(self) -> Any:
        return self.to_java()


class WorkerPatchMixin:
    """Makes an object patch the Python worker that unpickles it.

    The worker decodes values before any function of ours can see them. Unpatched, it fails on text
    that is not UTF-8, and it lets pandas round large integers in a column that has a NULL.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        _patch_worker()

    def __getstate__(self) -> dict[str, Any]:
        # Pickle would not call `__setstate__` for an empty state.
        return vars(self) | {"_patches_worker": True}


def find_original_arrow_column(series: pd.Series) -> pa.Array | None:
    """Return the Arrow column from which PyFlink made this pandas argument, if it is known.

    It is known only in a patched worker, and only for the batch that this thread decoded last.
    """
    for converted, original in getattr(_LATEST_BATCH, "columns", ()):
        if converted is series:
            return original
    return None


@functools.cache
def _patch_worker() -> None:
    """Make this process's coders tolerate bad text and remember their Arrow columns.

    This replaces "strict", the default codec error handler of the whole process. Nothing narrower
    reaches the coders: they call `decode("utf-8")` with no choice of handler, and the methods of
    the fast ones are compiled. The new handler still raises for callers outside `_CODER_MODULES`.

    The cache makes it run only once in a process.
    """
    codecs.register_error("strict", _escape_bad_text_in_coders)
    for speed in ("fast", "slow"):
        # Only a module that is imported already is patched. A worker imports the coders that it
        # uses as it starts, before it unpickles any function.
        coders: Any = sys.modules.get(f"pyflink.fn_execution.coder_impl_{speed}")
        if coders is not None:
            coders.arrow_to_pandas = functools.partial(
                _convert_and_remember, coders.arrow_to_pandas
            )


def _escape_bad_text_in_coders(error: Any) -> Any:
    """Turn bad bytes into lone surrogates and back in PyFlink's coders, and raise elsewhere.

    `error` is the `UnicodeError`. A handler is told nothing of its caller, so it looks at the
    stack.
    """
    caller = sys._getframe().f_back
    if caller is None or not caller.f_globals.get("__name__", "").startswith(_CODER_MODULES):
        raise error
    return codecs.lookup_error("surrogateescape")(error)


def _convert_and_remember(
    arrow_to_pandas: Callable[..., Any], zone: Any, field_types: Any, batches: list[pa.RecordBatch]
) -> Any:
    """Convert a batch to pandas columns, and note the Arrow column that each came from."""
    converted = arrow_to_pandas(zone, field_types, batches)
    (batch,) = batches
    _LATEST_BATCH.columns = list(zip(converted, batch.columns, strict=True))
    return converted
