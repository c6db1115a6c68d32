"""What the engine reads from a table's environment, and the little that it sets there."""

import itertools
import re
from typing import Any

from pyflink.table import ExplainDetail, Table, TableConfig, TableEnvironment

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.flink._internals import get_jvm, get_table_environment, to_java

# The names of some of Flink's settings. A batch is the rows of one Arrow batch. A bundle is all
# that Java hands to Python before it waits for the results, and is limited in size and in time.
BATCH_ROWS = "python.fn-execution.arrow.batch.size"
BUNDLE_SIZE = "python.fn-execution.bundle.size"
BUNDLE_MILLIS = "python.fn-execution.bundle.time"
_STATE_BACKEND = "state.backend.type"

# How long rows may wait for their batch to fill. One thread both reads the source and sends the
# batch of every question. If sending them all took as long as the wait, it would read only a row
# between two rounds. So the wait grows with the number of questions.
_MIN_WAIT_MILLIS = 1000
_WAIT_MILLIS_PER_QUESTION = 250
# For batch mode, where the parallelism may be left to Flink.
_DEFAULT_PARALLELISM = 4
_FUNCTION_NUMBERS = itertools.count(1)


def get_environment(table: Any) -> TableEnvironment:
    """Return the environment of a table, and refuse anything that is not a table."""
    if not isinstance(table, Table):
        raise ParameterError(f"table must be a PyFlink Table, not a {type(table).__name__}")
    return get_table_environment(table)


def is_streaming(environment: TableEnvironment | TableConfig) -> bool:
    config = environment if isinstance(environment, TableConfig) else environment.get_config()
    mode: str = config.get("execution.runtime-mode", "STREAMING")
    return mode.upper() != "BATCH"


def register_function(environment: TableEnvironment, function: Any) -> str:
    """Give a function a new name by which SQL can call it, and return that name."""
    name = f"beam_sketch_{next(_FUNCTION_NUMBERS)}"
    environment.create_temporary_system_function(name, function)
    return name


def describe_table(table: Table) -> str:
    """Return the operations that make a table, without the numbers that Flink adds to names."""
    summary = to_java(table).getQueryOperation().asSummaryString()
    return re.sub(r"\$\d+", "", summary)


def find_parallelism(environment: TableEnvironment) -> int:
    """Return the first parallelism that is set, from the most specific setting to the least."""
    config = environment.get_config()
    keys = ("table.exec.resource.default-parallelism", "parallelism.default")
    settings = [int(config.get(key, "0")) for key in keys]
    settings.append(to_java(environment).getPlanner().getExecEnv().getParallelism())
    return next((number for number in settings if number > 0), _DEFAULT_PARALLELISM)


def choose_batch_settings(environment: TableEnvironment, question_count: int = 1) -> dict[str, str]:
    """Return settings for large batches of rows, keeping any that the user has chosen.

    Each batch costs some Python and ships a sketch, whatever its size, and PyFlink's are small.
    """
    config = environment.get_config()
    wait_millis = max(_MIN_WAIT_MILLIS, _WAIT_MILLIS_PER_QUESTION * question_count)
    defaults = {BATCH_ROWS: "50000", BUNDLE_SIZE: "500000", BUNDLE_MILLIS: str(wait_millis)}
    return {key: config.get(key, "") or default for key, default in defaults.items()}


def use_safe_state_backend(config: TableConfig) -> None:
    """Choose RocksDB if no state backend is set, and refuse the heap backend.

    PyFlink hands the backend every key of a Python aggregate in one object, which it reuses. The
    heap backend keeps that object, so its checkpoints file all groups under the last one's key.
    """
    backend = config.get(_STATE_BACKEND, "")
    if not backend:
        config.set(_STATE_BACKEND, "rocksdb")
    elif "hashmap" in backend.lower():
        raise ParameterError(
            f"with {_STATE_BACKEND} {backend}, PyFlink loses groups when it restores a checkpoint; "
            "set it to rocksdb"
        )


def require_utc(environment: TableEnvironment, column: str) -> None:
    """Refuse any session zone but UTC, as Flink casts and windows a TIMESTAMP_LTZ in that zone."""
    zone = environment.get_config().get_local_timezone()
    java_time = get_jvm().java.time
    if not java_time.ZoneId.of(zone).normalized().equals(java_time.ZoneOffset.UTC):
        raise ParameterError(
            f"column {column!r} is a TIMESTAMP_LTZ, which Flink would read in {zone}, and our "
            "times are in UTC; set table.local-time-zone to UTC"
        )


def require_only_inserts(table: Table) -> None:
    """Refuse a table that updates or deletes rows."""
    plan = table.explain(ExplainDetail.CHANGELOG_MODE).partition("Optimized Physical Plan")[2]
    changelog_mode = re.search(r"changelogMode=\[([^\]]*)\]", plan)
    # The first mode in the plan is that of the table itself, and "I" stands for inserts only.
    if changelog_mode is not None and changelog_mode[1] != "I":
        raise ParameterError(
            "the table updates or deletes rows, which a sketch cannot take back; ask a table that "
            "only appends, or use batch mode"
        )
