"""Puts a question's operators into Flink's dataflow, below the Table API, and makes tables of them.

The Table API will not do, as SQL's aggregates give one value, cannot be given uids, and have no
calendar windows. A *step* here is one of Flink's Java transformations, and is annotated as `Any`.

Leaving the Table API plans a table there and then, so each question would read its input itself.
So when a job starts, its questions are planned again together, and share what their inputs have in
common. The steps before and after them, which Flink would know by their place in the job, get uids
made from the questions. So a savepoint resumes in whatever order the program lists its questions.

A *uid* is the name by which a savepoint finds a step's state. A *bundle* is the run of messages
that Java hands to Python before it waits for their results. A `Feed` is a step with the kinds of
message to take from it. The operators whose names are in capitals are described in `_java.py`.
"""

import collections
import dataclasses
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from pyflink.common import Types
from pyflink.datastream import KeyedProcessFunction, ProcessFunction
from pyflink.table import Table, TableEnvironment
from pyflink.table.expressions import col

from beam_sketch.engines.flink import _session
from beam_sketch.engines.flink._internals import process_function_to_java, table_from_java, to_java
from beam_sketch.engines.flink._java import (
    PACK_ROWS,
    SELECT_KINDS,
    SIGNAL_END,
    UNPACK_ROWS,
    WATERMARK_GATE,
    build_operator,
    find_java_class,
    install_job_hooks,
    replace_input,
)
from beam_sketch.engines.flink._messages import HEADER_BYTES
from beam_sketch.engines.flink._operators import BYTES_PER_CALL, CALLS_PER_BUNDLE
from beam_sketch.engines.flink._outputs import WINDOW_TIME, OutputTable
from beam_sketch.engines.flink._savepoints import (
    UID_PREFIX,
    assign_uids,
    hash_identity,
    refuse_an_empty_start,
)
from beam_sketch.plan._relay import Feed

# A batch is in Java's direct memory several times over, and a default TaskManager has 256 MB.
_MAX_BATCH_BYTES = 8_000_000
_BATCHES_PER_BUNDLE = 8
_PYTHON_SETTINGS = {
    _session.BUNDLE_SIZE: CALLS_PER_BUNDLE,
    # Each stage holds the watermark back for so many milliseconds.
    _session.BUNDLE_MILLIS: 100,
    # These caches count entries, whatever their size, and ours can be large.
    "python.state.cache-size": 32,
    "python.map-state.read-cache-size": 1,
    "python.map-state.write-cache-size": 1,
}
# The setting of `SELECT_KINDS` in which every bit is set.
_ALL_KINDS = -1
# Flink sets the real number of key groups when the job starts.
_PROVISIONAL_KEY_GROUPS = 128
# The attribute of a `TableEnvironment` that holds its `_JobHooks`.
_HOOKS_ATTRIBUTE = "_beam_sketch_jobs"


class _Tasks(NamedTuple):
    """The parallelism of a step."""

    number: int
    # Whether Flink must keep to the number. Otherwise batch mode may choose another.
    is_fixed: bool = False


# Whatever parallelism the job has when it starts.
_JOB_TASKS = _Tasks(-1)


@dataclasses.dataclass
class StepBuilder:
    """Adds the steps of one question to a job. Each method returns the last step that it added."""

    environment: TableEnvironment
    streaming: bool
    parallelism: int
    # How many questions the whole job has.
    question_count: int
    # The name of the question in Flink's UI, and how the uids of its steps begin.
    title: str
    uid_prefix: str

    def __post_init__(self) -> None:
        message_type = Types.ROW([Types.STRING(), Types.PRIMITIVE_ARRAY(Types.BYTE())])
        self._message_type = message_type.get_java_type_info()
        config_util = find_java_class("python.util.PythonConfigUtil")
        self._python_config = config_util.extractPythonConfiguration(
            to_java(self.environment).getConfig()
        )
        for key, value in _PYTHON_SETTINGS.items():
            self._python_config.setString(key, str(value))

    def add_rows_step(
        self, function: ProcessFunction, input_step: Any, row_type: Any, sees_all_readers: bool
    ) -> Any:
        """Pack a table's rows, of this Java type, into batches for a Python process function.

        A reader that was idle or has been restored does not know which windows the others have
        closed. With `sees_all_readers` the batches are shuffled, so that the function does know.
        """
        batch_settings = _session.choose_batch_settings(self.environment, self.question_count)
        max_rows = int(batch_settings[_session.BATCH_ROWS])
        # A row waits twice: for its batch, and then for its bundle.
        wait_millis = math.ceil(int(batch_settings[_session.BUNDLE_MILLIS]) / 2)
        pack = build_operator(
            PACK_ROWS, row_type, max_rows, _MAX_BATCH_BYTES, wait_millis, _BATCHES_PER_BUNDLE
        )
        tasks = _Tasks(input_step.getParallelism())
        batches = self._add_step(input_step, "Pack", pack, tasks)
        if sees_all_readers:
            round_robin = find_java_class("streaming.runtime.partitioner.RebalancePartitioner")()
            batches = self._add_gate(
                "Rows", _partition(batches, round_robin), stores_watermark=True
            )
            tasks = _JOB_TASKS
        settings = {_session.BUNDLE_SIZE: _BATCHES_PER_BUNDLE, _session.BUNDLE_MILLIS: wait_millis}
        return self._add_python_step("Rows", function, batches, tasks, settings)

    @staticmethod
    def is_unbounded(step: Any) -> bool:
        """Return whether only a drain can end a step's input."""
        sources = (other for other in step.getTransitivePredecessors() if not other.getInputs())
        return any(source.getBoundedness().name() != "BOUNDED" for source in sources)

    def select_messages(self, feeds: Sequence[Feed[Any]]) -> Any:
        """Join the messages of some steps, taking from each step only the kinds in its feed."""
        selections = [self._select_kinds(source, kinds) for source, kinds in feeds]
        return selections[0] if len(selections) == 1 else _union(selections)

    def add_passthrough_step(self, source: Any) -> Any:
        """Add a step that passes everything on, and whose source can later be replaced."""
        tasks = _JOB_TASKS if self.streaming else _Tasks(self.parallelism)
        return self._add_step(source, "Exit", build_operator(SELECT_KINDS, _ALL_KINDS), tasks)

    def add_shuffled_step(
        self,
        name: str,
        function: ProcessFunction | KeyedProcessFunction,
        source: Any,
        *,
        is_light: bool = False,
        is_first: bool = False,
        broadcast: Any = None,
    ) -> Any:
        """Shuffle messages by their destination keys, to a Python process function.

        Batch mode may give fewer tasks to a light step, whose work is little beside its input. A
        first step decides what is late. Every task also gets all messages of the step `broadcast`.
        """
        key_selector = find_java_class("streaming.api.functions.python.KeyByKeySelector")()
        by_key = find_java_class("streaming.runtime.partitioner.KeyGroupStreamPartitioner")(
            key_selector, _PROVISIONAL_KEY_GROUPS
        )
        shuffled = _partition(source, by_key)
        if broadcast is not None:
            to_all = find_java_class("streaming.runtime.partitioner.BroadcastPartitioner")()
            shuffled = _union([shuffled, _partition(broadcast, to_all)])
        if not self.streaming:
            tasks = _Tasks(self.parallelism, is_fixed=not is_light)
            # `SIGNAL_END` sends one empty message for every so many bytes that it passed on, and
            # each lets the stage send `BYTES_PER_CALL`. So the stage can send twice as many bytes
            # as it received, before the last message makes it send the rest at once.
            signal_end = build_operator(SIGNAL_END, BYTES_PER_CALL // 2)
            gathered = self._add_step(shuffled, "Gather", signal_end, tasks)
            return self._add_python_step(name, function, gathered, tasks)
        gate = self._add_gate(name, shuffled, stores_watermark=is_first)
        step = self._add_python_step(name, function, gate, _JOB_TASKS)
        step.setUid(f"{self.uid_prefix} {name}")
        step.setStateKeySelector(key_selector)
        step.setStateKeyType(Types.ROW([Types.STRING()]).get_java_type_info())
        return step

    def _select_kinds(self, source: Any, kinds: Collection[int]) -> Any:
        # The setting has a bit for each kind to keep.
        operator = build_operator(SELECT_KINDS, sum(1 << kind for kind in kinds))
        return self._add_step(source, "Take", operator, _Tasks(source.getParallelism()))

    def _add_gate(self, name: str, source: Any, stores_watermark: bool) -> Any:
        """Add the `WATERMARK_GATE` that stands before the Python step of this name."""
        operator = build_operator(WATERMARK_GATE, int(stores_watermark))
        step = self._add_step(source, "Gather", operator, _JOB_TASKS)
        if stores_watermark:
            step.setUid(f"{self.uid_prefix} {name} watermark")
        return step

    def _add_python_step(
        self,
        name: str,
        function: ProcessFunction | KeyedProcessFunction,
        source: Any,
        tasks: _Tasks,
        settings: Mapping[str, int] = {},
    ) -> Any:
        """Add a step that runs a Python function. `settings` override `_PYTHON_SETTINGS` for it."""
        keyed = isinstance(function, KeyedProcessFunction)
        java_function = process_function_to_java(function, keyed)
        config = self._python_config.clone()
        for key, value in settings.items():
            config.setString(key, str(value))
        class_name = (
            "ExternalPythonKeyedProcessOperator" if keyed else "ExternalPythonProcessOperator"
        )
        operator_class = find_java_class(f"streaming.api.operators.python.process.{class_name}")
        operator = operator_class(config, java_function, self._message_type, self._message_type)
        step = self._add_step(source, f"{self.title}: {name}", operator, tasks)
        step.declareManagedMemoryUseCaseAtSlotScope(
            find_java_class("core.memory.ManagedMemoryUseCase").PYTHON
        )
        return step

    def _add_step(self, source: Any, name: str, operator: Any, tasks: _Tasks) -> Any:
        return find_java_class("streaming.api.transformations.OneInputTransformation")(
            source, name, operator, self._message_type, tasks.number, tasks.is_fixed
        )


def _partition(source: Any, partitioner: Any) -> Any:
    step_class = find_java_class("streaming.api.transformations.PartitionTransformation")
    return step_class(source, partitioner)


def _union(steps: list[Any]) -> Any:
    return find_java_class("streaming.api.transformations.UnionTransformation")(steps)


@dataclasses.dataclass(eq=False)
class QuestionGraph:
    """The recipe for one question's steps, which are built anew for each job that needs them."""

    title: str
    # A hash of all that the question's state depends on.
    identity: str
    # Puts the questions that have one identity in a stable order.
    input_description: str
    # The columns that the question reads.
    input_table: Table
    # Takes a builder, the step that gives those columns, and their Java type. Returns the feeds of
    # each output, by the kind of its messages.
    add_steps: Callable[[StepBuilder, Any, Any], Mapping[int, Sequence[Feed[Any]]]]
    # The step that each output table reads. These stay while the steps before them are replaced.
    exit_steps: dict[int, Any] = dataclasses.field(default_factory=dict)


def attach_graph(
    environment: TableEnvironment, graph: QuestionGraph, outputs: Mapping[int, OutputTable]
) -> dict[int, Table]:
    """Add a question to an environment, and return a table for each of its outputs."""
    java_environment = to_java(environment)
    hooks = getattr(environment, _HOOKS_ATTRIBUTE, None)
    if hooks is None:
        hooks = _JobHooks(environment)
        setattr(environment, _HOOKS_ATTRIBUTE, hooks)
        install_job_hooks(java_environment, hooks.list_queries, hooks.finish_job)
    # These first steps serve a job that the DataStream API starts, which never calls the hooks.
    # There, each question has a source of its own.
    uid_prefix = _choose_uid_prefixes([*hooks.graphs, graph])[graph]
    joint_plan = _JointPlan(environment, {graph: uid_prefix}, f"{uid_prefix} input")
    joint_plan.add_steps(list(java_environment.getPlanner().translate(joint_plan.queries)))
    hooks.graphs.append(graph)
    return {
        kind: _build_output_table(environment, graph.exit_steps[kind], output)
        for kind, output in outputs.items()
    }


class _JobHooks:
    """What Java calls as it starts each job of an environment, to plan its questions together.

    Java calls `list_queries`, plans what that returns, and passes the result to `finish_job`. The
    first leaves `_sorted_sinks` and `_joint_plan` for the second. `attach_graph` adds to `graphs`.
    """

    def __init__(self, environment: TableEnvironment) -> None:
        self._environment = environment
        self.graphs: list[QuestionGraph] = []

    def list_queries(self, sinks: list[Any]) -> list[Any]:
        """Return the input query of each question that these sinks read, for Flink to plan."""
        outputs_by_sink = [self._find_outputs_read(sink) for sink in sinks]
        used = {graph for outputs in outputs_by_sink for graph, _ in outputs}
        if not used:
            return []
        graphs = [graph for graph in self.graphs if graph in used]
        graphs.sort(key=lambda graph: (graph.identity, graph.input_description))
        uid_prefixes = _choose_uid_prefixes(graphs)

        # Sinks are ordered and named by the outputs that they read.
        sinks_by_label = collections.defaultdict(list)
        for sink, outputs in zip(sinks, outputs_by_sink, strict=True):
            label = tuple(sorted(f"{uid_prefixes[graph]} {kind}" for graph, kind in outputs))
            sinks_by_label[label].append(sink)
        labels = sorted(sinks_by_label)
        self._sorted_sinks = [sink for label in labels for sink in sinks_by_label[label]]
        if _session.is_streaming(self._environment):
            exit_ids = {step.getId() for graph in graphs for step in graph.exit_steps.values()}
            for label in labels:
                # A sink that reads no question has an empty label, and is left as it is.
                if label:
                    assign_uids(
                        sinks_by_label[label],
                        f"{UID_PREFIX} after {hash_identity(*label)}",
                        lambda step: step.getId() not in exit_ids,
                    )
        self._joint_plan = _JointPlan(self._environment, uid_prefixes, f"{UID_PREFIX} input")
        return self._joint_plan.queries

    def finish_job(self, planned_steps: list[Any]) -> list[Any]:
        """Build the questions' steps on their planned inputs, and return the job's sinks."""
        self._joint_plan.add_steps(planned_steps)
        return self._sorted_sinks

    def _find_outputs_read(self, sink: Any) -> list[tuple[QuestionGraph, int]]:
        """Return the question and the kind of each output that leads to a sink."""
        predecessors = sink.getTransitivePredecessors()
        return [
            (graph, kind)
            for graph in self.graphs
            for kind, step in graph.exit_steps.items()
            if predecessors.contains(step)
        ]


class _JointPlan:
    """Some questions whose inputs are planned together. Flink plans `queries` for `add_steps`."""

    def __init__(
        self,
        environment: TableEnvironment,
        uid_prefixes: Mapping[QuestionGraph, str],
        input_uid_prefix: str,
    ) -> None:
        self._environment = environment
        self._uid_prefixes = uid_prefixes
        self._input_uid_prefix = input_uid_prefix
        self._streaming = _session.is_streaming(environment)
        if self._streaming:
            refuse_an_empty_start(environment)
        self._parallelism = _session.find_parallelism(environment)
        self.queries = [
            _build_input_query(environment, graph.input_table) for graph in uid_prefixes
        ]
        # Steps with higher ids than this are made by the planning that follows.
        self._last_old_id = find_java_class("api.dag.Transformation").getNewNodeId()

    def add_steps(self, planned_steps: list[Any]) -> None:
        """Build each question's steps after the last step of its query, and feed its tables."""
        input_steps = planned_steps[: len(self._uid_prefixes)]
        if self._streaming:
            assign_uids(
                input_steps, self._input_uid_prefix, lambda step: step.getId() > self._last_old_id
            )
        for graph, input_step in zip(self._uid_prefixes, input_steps, strict=True):
            builder = StepBuilder(
                self._environment,
                self._streaming,
                self._parallelism,
                len(input_steps),
                graph.title,
                self._uid_prefixes[graph],
            )
            feeds_by_kind = graph.add_steps(builder, input_step, _get_row_type(graph.input_table))
            for kind, feeds in feeds_by_kind.items():
                step = builder.select_messages(feeds)
                if kind in graph.exit_steps:
                    replace_input(graph.exit_steps[kind], step)
                else:
                    graph.exit_steps[kind] = builder.add_passthrough_step(step)


def _choose_uid_prefixes(graphs: Iterable[QuestionGraph]) -> dict[QuestionGraph, str]:
    """Name each question by its identity, and by its place among those that share the identity."""
    counts = collections.Counter[str]()
    uid_prefixes = {}
    for graph in graphs:
        counts[graph.identity] += 1
        uid_prefixes[graph] = f"{UID_PREFIX} {graph.identity}-{counts[graph.identity]}"
    return uid_prefixes


def _get_row_type(table: Table) -> Any:
    return to_java(table).getResolvedSchema().toSourceRowDataType().getLogicalType()


def _build_input_query(environment: TableEnvironment, table: Table) -> Any:
    """Return the Java operation that takes a table's rows out of the Table API."""
    row_type = _get_row_type(table)
    return find_java_class("table.operations.ExternalModifyOperation")(
        _declare_table(environment, row_type),
        to_java(table).getQueryOperation(),
        find_java_class("table.connector.ChangelogMode").insertOnly(),
        _to_internal_type(row_type),
    )


def _build_output_table(environment: TableEnvironment, step: Any, output: OutputTable) -> Table:
    """Return a table of the rows that the messages of a step carry."""
    java_environment = to_java(environment)
    type_factory = java_environment.getCatalogManager().getDataTypeFactory()
    row_type = type_factory.createLogicalType(output.row_type)
    unpack_step = find_java_class("streaming.api.transformations.OneInputTransformation")(
        step,
        "Unpack",
        build_operator(UNPACK_ROWS, row_type, HEADER_BYTES),
        find_java_class("table.runtime.typeutils.InternalTypeInfo").of(row_type),
        # The parallelism, and that it is not fixed.
        step.getParallelism(),
        False,
    )
    stream = find_java_class("streaming.api.datastream.DataStream")(
        java_environment.getPlanner().getExecEnv(), unpack_step
    )
    has_watermark = output.has_window_time and _session.is_streaming(environment)
    changelog_mode = find_java_class("table.connector.ChangelogMode")
    query = find_java_class("table.operations.ExternalQueryOperation")(
        _declare_table(environment, row_type, has_watermark, output.key),
        stream,
        _to_internal_type(row_type),
        # The fields of each row become the table's columns.
        True,
        changelog_mode.all() if output.has_updates else changelog_mode.insertOnly(),
    )
    # Selecting all columns takes the primary key out of the table's schema, so that a sink made
    # from that schema does not get one. The planner still knows the key.
    return table_from_java(java_environment.createTable(query), environment).select(col("*"))


def _to_internal_type(row_type: Any) -> Any:
    return find_java_class("table.types.utils.DataTypeUtils").toInternalDataType(row_type)


def _declare_table(
    environment: TableEnvironment,
    row_type: Any,
    has_watermark: bool = False,
    key: Sequence[str] | None = None,
) -> Any:
    """Return the anonymous catalog entry of a table whose rows enter or leave the Table API."""
    data_type = find_java_class("table.api.DataTypes").of(row_type)
    schema_builder = find_java_class("table.api.Schema").newBuilder().fromRowDataType(data_type)
    if has_watermark:
        schema_builder.watermark(WINDOW_TIME, "SOURCE_WATERMARK()")
    table = find_java_class("table.catalog.ExternalCatalogTable")(schema_builder.build())
    resolved = to_java(environment).getCatalogManager().resolveCatalogTable(table)
    if key:
        # The key is added afterwards, as a declared one would make its columns NOT NULL.
        unique = find_java_class("table.catalog.UniqueConstraint").primaryKey("key", list(key))
        columns = resolved.getResolvedSchema().getColumns()
        schema = find_java_class("table.catalog.ResolvedSchema")(columns, [], unique)
        resolved = find_java_class("table.catalog.ResolvedCatalogTable")(table, schema)
    return find_java_class("table.catalog.ContextResolvedTable").anonymous("beam_sketch", resolved)
