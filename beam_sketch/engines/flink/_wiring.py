"""The stages of one question as steps of Flink's dataflow, below the Table API.

SQL's aggregates give one value, cannot be named, and have no windows of the calendar.

From a table's rows to a question's own steps, and from those to tables again.

Leaving the Table API plans a table there and then, so each question would read its input itself.
So when a job starts, its questions are planned again together, and share what their inputs have in
common. The steps before and after them, which Flink would know by their place in the job, are named
after the questions. So a savepoint resumes in whatever order the program lists those.
"""

import collections
import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

from pyflink.common import Types
from pyflink.datastream import KeyedProcessFunction
from pyflink.table import Table, TableEnvironment
from pyflink.table.expressions import col

from beam_sketch.engines.flink import _session
from beam_sketch.engines.flink._internals import in_java, process_function_in_java, table_from_java
from beam_sketch.engines.flink._java import (
    ENDING,
    GATE,
    OUTLET,
    PACK,
    UNPACK,
    around_each_job,
    java_class,
    operator_of,
    set_input,
)
from beam_sketch.engines.flink._messages import HEADER_BYTES
from beam_sketch.engines.flink._outputs import WINDOW_TIME, Output
from beam_sketch.engines.flink._savepoints import (
    OURS,
    identity_of,
    name_steps,
    refuse_an_empty_start,
)
from beam_sketch.engines.flink._windowed import BUNDLE, SHARE
from beam_sketch.plan._relay import Feed

# Whatever parallelism the job has when it starts.
_OF_THE_JOB = -1
# A batch is in Java's direct memory several times over, and a default TaskManager has 256 MB.
_BATCH_BYTES, _BATCHES_A_BUNDLE = 8_000_000, 8
_BUNDLE_SIZE = "python.fn-execution.bundle.size"
_SETTINGS = {
    _BUNDLE_SIZE: BUNDLE,
    # Each stage holds the watermark back for so many milliseconds.
    _session.WAIT: 100,
    # These caches count entries, whatever their size.
    "python.state.cache-size": 32,
    "python.map-state.read-cache-size": 1,
    "python.map-state.write-cache-size": 1,
}


@dataclasses.dataclass
class Wiring:
    """Its steps are Java transformations."""

    environment: TableEnvironment
    streaming: bool
    parallelism: int
    # How many the job has.
    questions: int
    # What a person sees, and what a savepoint knows the question by.
    title: str
    identity: str

    def __post_init__(self) -> None:
        message = Types.ROW([Types.STRING(), Types.PRIMITIVE_ARRAY(Types.BYTE())])
        self._messages = message.get_java_type_info()
        self._python = java_class("python.util.PythonConfigUtil").extractPythonConfiguration(
            in_java(self.environment).getConfig()
        )
        for key, value in _SETTINGS.items():
            self._python.setString(key, str(value))

    def entry(self, function: Any, rows: Any, kind: Any, sees_all_readers: bool) -> Any:
        """Hands a table's rows, of this Java type, to a Python process function in batches.

        A reader that was idle or has been restored does not know which windows the others have
        closed. With `sees_all_readers` the batches are shuffled, so that the function does.
        """
        sizes = _session.large_batches(self.environment, self.questions)
        most, wait = int(sizes[_session.BATCH_ROWS]), -(-int(sizes[_session.WAIT]) // 2)
        pack = operator_of(PACK, kind, most, _BATCH_BYTES, wait, _BATCHES_A_BUNDLE)
        tasks = rows.getParallelism(), False
        source = self._step(rows, "Pack", pack, *tasks)
        if sees_all_readers:
            in_turn = java_class("streaming.runtime.partitioner.RebalancePartitioner")()
            tasks = _OF_THE_JOB, False
            source = self._gate("Rows", _transformation("Partition")(source, in_turn), kept=True)
        bundles = {_BUNDLE_SIZE: _BATCHES_A_BUNDLE, _session.WAIT: wait}
        return self._python_step("Rows", function, source, tasks, bundles)

    @staticmethod
    def never_ends(step: Any) -> bool:
        """Whether only a drain can end its input."""
        sources = (own for own in step.getTransitivePredecessors() if not own.getInputs())
        return any(own.getBoundedness().name() != "BOUNDED" for own in sources)

    def taken(self, feeds: Sequence[Feed[Any]]) -> Any:
        outlets = [self.outlet(*feed) for feed in feeds]
        return outlets[0] if len(outlets) == 1 else _transformation("Union")(outlets)

    def outlet(self, source: Any, kinds: Collection[int]) -> Any:
        operator = operator_of(OUTLET, sum(1 << kind for kind in kinds))
        return self._step(source, "Take", operator, source.getParallelism(), configured=False)

    def exit(self, source: Any) -> Any:
        """A step that passes everything on, and whose source can be replaced."""
        tasks = _OF_THE_JOB if self.streaming else self.parallelism
        return self._step(source, "Exit", operator_of(OUTLET, -1), tasks, configured=False)

    def gathered(
        self,
        name: str,
        function: Any,
        source: Any,
        *,
        light: bool = False,
        first: bool = False,
        to_all: Any = None,
    ) -> Any:
        """Shuffles messages by their addresses, to a Python process function.

        Batch mode may give fewer tasks to a `light` step, whose work is little beside its input.
        A `first` step decides what is late. Every task gets the messages of the step `to_all`.
        """
        address = java_class("streaming.api.functions.python.KeyByKeySelector")()
        # The number of key groups is set again when the job starts.
        by_address = java_class("streaming.runtime.partitioner.KeyGroupStreamPartitioner")(
            address, 128
        )
        shuffled = _transformation("Partition")(source, by_address)
        if to_all is not None:
            copying = java_class("streaming.runtime.partitioner.BroadcastPartitioner")()
            copies = _transformation("Partition")(to_all, copying)
            shuffled = _transformation("Union")([shuffled, copies])
        if not self.streaming:
            tasks = self.parallelism, not light
            source = self._step(shuffled, "Gather", operator_of(ENDING, SHARE // 2), *tasks)
            return self._python_step(name, function, source, tasks)
        source = self._gate(name, shuffled, kept=first)
        step = self._python_step(name, function, source, (_OF_THE_JOB, False))
        step.setUid(f"{self.identity} {name}")
        step.setStateKeySelector(address)
        step.setStateKeyType(Types.ROW([Types.STRING()]).get_java_type_info())
        return step

    def _gate(self, name: str, source: Any, kept: bool) -> Any:
        """With `kept`, savepoints have its watermark."""
        step = self._step(source, "Gather", operator_of(GATE, int(kept)), _OF_THE_JOB, False)
        if kept:
            step.setUid(f"{self.identity} {name} watermark")
        return step

    def _python_step(
        self,
        name: str,
        function: Any,
        source: Any,
        tasks: tuple[int, bool],
        settings: Mapping[str, int] = {},
    ) -> Any:
        keyed = isinstance(function, KeyedProcessFunction)
        described = process_function_in_java(function, keyed)
        config = self._python.clone()
        for key, value in settings.items():
            config.setString(key, str(value))
        operator = java_class(
            f"streaming.api.operators.python.process.ExternalPython{'Keyed' * keyed}ProcessOperator"
        )(config, described, self._messages, self._messages)
        step = self._step(source, f"{self.title}: {name}", operator, *tasks)
        step.declareManagedMemoryUseCaseAtSlotScope(
            java_class("core.memory.ManagedMemoryUseCase").PYTHON
        )
        return step

    def _step(self, source: Any, name: str, operator: Any, tasks: int, configured: bool) -> Any:
        return _transformation("OneInput")(
            source, name, operator, self._messages, tasks, configured
        )


def _transformation(kind: str) -> Any:
    return java_class(f"streaming.api.transformations.{kind}Transformation")


_JOBS = "_beam_sketch_jobs"


@dataclasses.dataclass(eq=False)
class Circuit:
    """One question's steps. `wired` is called again whenever a job is built."""

    title: str
    identity: str
    # Orders the questions that have one identity.
    asked_of: str
    # The columns that it reads.
    rows: Table
    # From the step that gives those, and their type, to the messages of each kind of output.
    wired: Callable[[Wiring, Any, Any], Mapping[int, Sequence[Feed[Any]]]]
    # The steps that those tables read, which stay while those before them are replaced.
    exits: dict[int, Any] = dataclasses.field(default_factory=dict)


def tables_of(
    environment: TableEnvironment, circuit: Circuit, outputs: Mapping[int, Output]
) -> dict[int, Table]:
    java = in_java(environment)
    if not hasattr(environment, _JOBS):
        setattr(environment, _JOBS, jobs := _Jobs(environment))
        around_each_job(java, jobs.queries, jobs.sinks)
    circuits = getattr(environment, _JOBS).circuits
    # This serves a job that the DataStream API starts, where each question has a source of its own.
    name = _named([*circuits, circuit])[circuit]
    planning = _Planning(environment, {circuit: name}, f"{name} input")
    planning.wire(list(java.getPlanner().translate(planning.queries)))
    circuits.append(circuit)
    return {kind: _table(environment, circuit.exits[kind], own) for kind, own in outputs.items()}


class _Jobs:
    """What Java calls as it starts each job of an environment."""

    def __init__(self, environment: TableEnvironment) -> None:
        self._environment = environment
        self.circuits: list[Circuit] = []

    def queries(self, given: list[Any]) -> list[Any]:
        sinks = [(sink, self._among(sink.getTransitivePredecessors())) for sink in given]
        used = {circuit for _, exits in sinks for circuit, _ in exits}
        if not used:
            return []
        circuits = [circuit for circuit in self.circuits if circuit in used]
        names = _named(sorted(circuits, key=lambda circuit: (circuit.identity, circuit.asked_of)))
        labelled = [(sink, sorted(f"{names[c]} {name}" for c, name in own)) for sink, own in sinks]
        self._sinks = [sink for sink, _ in sorted(labelled, key=lambda found: found[1])]
        if _session.is_streaming(self._environment):
            exits = {step.getId() for circuit in circuits for step in circuit.exits.values()}
            for label in sorted({tuple(label) for _, label in labelled if label}):
                own = [sink for sink, other in labelled if tuple(other) == label]
                name_steps(
                    own, f"{OURS} after {identity_of(*label)}", lambda s: s.getId() not in exits
                )
        self._planning = _Planning(self._environment, names, f"{OURS} input")
        return self._planning.queries

    def sinks(self, entries: list[Any]) -> list[Any]:
        self._planning.wire(entries)
        return self._sinks

    def _among(self, steps: Any) -> list[tuple[Circuit, int]]:
        exits = ((c, name, step) for c in self.circuits for name, step in c.exits.items())
        return [(circuit, name) for circuit, name, step in exits if steps.contains(step)]


class _Planning:
    """Some questions, whose `queries` Flink is to plan."""

    def __init__(
        self, environment: TableEnvironment, names: Mapping[Circuit, str], input_name: str
    ) -> None:
        self._environment, self._names, self._input_name = environment, names, input_name
        self._streaming = _session.is_streaming(environment)
        if self._streaming:
            refuse_an_empty_start(environment)
        self._parallelism = _session.parallelism(environment)
        self.queries = [_leaving(environment, own.rows) for own in names]
        self._older = java_class("api.dag.Transformation").getNewNodeId()

    def wire(self, planned: list[Any]) -> None:
        entries = planned[: len(self._names)]
        if self._streaming:
            name_steps(entries, self._input_name, lambda step: step.getId() > self._older)
        for (circuit, name), entry in zip(self._names.items(), entries, strict=True):
            wiring = Wiring(
                self._environment,
                self._streaming,
                self._parallelism,
                len(entries),
                circuit.title,
                name,
            )
            for table, feeds in circuit.wired(wiring, entry, _row_type(circuit.rows)).items():
                step = wiring.taken(feeds)
                if table in circuit.exits:
                    set_input(circuit.exits[table], step)
                else:
                    circuit.exits[table] = wiring.exit(step)


def _named(circuits: Iterable[Circuit]) -> dict[Circuit, str]:
    seen, names = collections.Counter[str](), {}
    for circuit in circuits:
        seen[circuit.identity] += 1
        names[circuit] = f"{OURS} {circuit.identity}-{seen[circuit.identity]}"
    return names


def _row_type(table: Table) -> Any:
    return in_java(table).getResolvedSchema().toSourceRowDataType().getLogicalType()


def _leaving(environment: TableEnvironment, table: Table) -> Any:
    kind = _row_type(table)
    return java_class("table.operations.ExternalModifyOperation")(
        _described(environment, kind),
        in_java(table).getQueryOperation(),
        java_class("table.connector.ChangelogMode").insertOnly(),
        _internal(kind),
    )


def _table(environment: TableEnvironment, step: Any, output: Output) -> Table:
    java, changes = in_java(environment), java_class("table.connector.ChangelogMode")
    kind = java.getCatalogManager().getDataTypeFactory().createLogicalType(output.row_type)
    rows = java_class("streaming.api.transformations.OneInputTransformation")(
        step,
        "Unpack",
        operator_of(UNPACK, kind, HEADER_BYTES),
        java_class("table.runtime.typeutils.InternalTypeInfo").of(kind),
        step.getParallelism(),
        False,
    )
    is_timed = output.timed and _session.is_streaming(environment)
    query = java_class("table.operations.ExternalQueryOperation")(
        _described(environment, kind, is_timed, output.key),
        java_class("streaming.api.datastream.DataStream")(java.getPlanner().getExecEnv(), rows),
        _internal(kind),
        True,
        changes.all() if output.updates else changes.insertOnly(),
    )
    # The planner still knows the key of a selection, but a sink with its schema does not get one.
    return table_from_java(java.createTable(query), environment).select(col("*"))


def _internal(kind: Any) -> Any:
    return java_class("table.types.utils.DataTypeUtils").toInternalDataType(kind)


def _described(
    environment: TableEnvironment, kind: Any, timed: bool = False, key: Sequence[str] | None = None
) -> Any:
    row = java_class("table.api.DataTypes").of(kind)
    declared = java_class("table.api.Schema").newBuilder().fromRowDataType(row)
    if timed:
        declared.watermark(WINDOW_TIME, "SOURCE_WATERMARK()")
    table = java_class("table.catalog.ExternalCatalogTable")(declared.build())
    resolved = in_java(environment).getCatalogManager().resolveCatalogTable(table)
    if key:
        # It is added here, as a declared key would make its columns NOT NULL.
        unique = java_class("table.catalog.UniqueConstraint").primaryKey("key", list(key))
        columns = resolved.getResolvedSchema().getColumns()
        schema = java_class("table.catalog.ResolvedSchema")(columns, [], unique)
        resolved = java_class("table.catalog.ResolvedCatalogTable")(table, schema)
    return java_class("table.catalog.ContextResolvedTable").anonymous("beam_sketch", resolved)
