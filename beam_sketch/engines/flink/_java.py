"""Our Java code, and the helpers that compile it and reach Flink's Java objects.

There is no jar. Flink compiles the source text here at run time, as it does SQL's operators. The
second half of the file holds the methods of the operators that PyFlink lacks, and
`build_operator` wraps each set in a class. Those operators pass on messages: rows of a destination
key (`address` in the Java text) and a payload whose first byte is its kind.

Java objects are annotated as `Any`.

A *step* is one of Flink's transformations. A *bundle* is the run of elements that Flink hands to a
Python worker before it waits for all their results.
"""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar

from py4j.java_gateway import get_java_class

from beam_sketch.engines.flink._internals import get_jvm

_ListFunction = Callable[[list[Any]], list[Any]]

_OPERATOR_TEMPLATE = """
import java.io.*;
import java.nio.*;
import java.util.Arrays;
import org.apache.flink.api.common.operators.ProcessingTimeService.ProcessingTimeCallback;
import org.apache.flink.api.common.state.BroadcastState;
import org.apache.flink.api.common.state.MapStateDescriptor;
import org.apache.flink.api.common.typeutils.TypeSerializer;
import org.apache.flink.api.common.typeutils.base.LongSerializer;
import org.apache.flink.api.python.shaded.org.apache.arrow.memory.BufferAllocator;
import org.apache.flink.api.python.shaded.org.apache.arrow.vector.*;
import org.apache.flink.api.python.shaded.org.apache.arrow.vector.complex.ListVector;
import org.apache.flink.api.python.shaded.org.apache.arrow.vector.ipc.ArrowStreamReader;
import org.apache.flink.api.python.shaded.org.apache.arrow.vector.ipc.ArrowStreamWriter;
import org.apache.flink.runtime.state.StateInitializationContext;
import org.apache.flink.runtime.state.StateSnapshotContext;
import org.apache.flink.streaming.api.graph.StreamConfig;
import org.apache.flink.streaming.api.operators.AbstractStreamOperator;
import org.apache.flink.streaming.api.operators.BoundedOneInput;
import org.apache.flink.streaming.api.operators.OneInputStreamOperator;
import org.apache.flink.streaming.api.operators.Output;
import org.apache.flink.streaming.api.watermark.Watermark;
import org.apache.flink.streaming.runtime.streamrecord.StreamRecord;
import org.apache.flink.streaming.runtime.tasks.ProcessingTimeService;
import org.apache.flink.streaming.runtime.tasks.StreamTask;
import org.apache.flink.streaming.runtime.watermarkstatus.WatermarkStatus;
import org.apache.flink.table.data.RowData;
import org.apache.flink.table.data.TimestampData;
import org.apache.flink.table.data.columnar.vector.ColumnVector;
import org.apache.flink.table.data.columnar.vector.TimestampColumnVector;
import org.apache.flink.table.runtime.arrow.ArrowReader;
import org.apache.flink.table.runtime.arrow.ArrowUtils;
import org.apache.flink.table.runtime.arrow.ArrowWriter;
import org.apache.flink.table.runtime.arrow.vectors.ArrowArrayColumnVector;
import org.apache.flink.table.runtime.typeutils.RowDataSerializer;
import org.apache.flink.table.types.logical.LogicalType;
import org.apache.flink.table.types.logical.RowType;
import org.apache.flink.types.Row;
import org.apache.flink.types.RowKind;

public class BeamSketchOperator extends AbstractStreamOperator implements {interfaces} {{
  private final Object[] settings;

  public BeamSketchOperator(
      Object[] references, StreamTask task, StreamConfig config, Output output,
      ProcessingTimeService clock) throws Exception {{
    this.settings = references;
    this.setup(task, config, output);
    this.setProcessingTimeService(clock);
    if (settings.length > 0 && settings[0] instanceof RowType) {{
      ArrowUtils.checkArrowUsable();
    }}
  }}

  private long setting(int place) {{
    return ((Number) settings[place]).longValue();
  }}

  private StreamRecord message(String address, byte[] payload) {{
    return new StreamRecord(Row.of(new Object[] {{address, payload}}));
  }}
  {methods}
}}
"""
# The interface that an operator must implement if it has the method.
_INTERFACE_BY_METHOD = {
    "processElement": "OneInputStreamOperator",
    "endInput": "BoundedOneInput",
    "onProcessingTime": "ProcessingTimeCallback",
}

# Lets Python change a job's steps, once all are known and before they become a graph. The planner
# works only on the thread that made it, so it is called from here and not from Python.
_EXECUTOR = """
import java.util.List;
import java.util.function.Function;
import org.apache.flink.api.common.JobExecutionResult;
import org.apache.flink.api.dag.Pipeline;
import org.apache.flink.configuration.ReadableConfig;
import org.apache.flink.core.execution.JobClient;
import org.apache.flink.table.delegation.Executor;
import org.apache.flink.table.delegation.Planner;

public class BeamSketchExecutor implements Executor {
  private final Executor inner;
  private final Planner planner;
  private final Function before;
  private final Function after;

  public BeamSketchExecutor(Executor inner, Planner planner, Function before, Function after) {
    this.inner = inner;
    this.planner = planner;
    this.before = before;
    this.after = after;
  }

  private List prepared(List sinks) {
    List queries = (List) before.apply(sinks);
    return queries.isEmpty() ? sinks : (List) after.apply(planner.translate(queries));
  }

  public Pipeline createPipeline(List sinks, ReadableConfig config, String name) {
    return inner.createPipeline(prepared(sinks), config, name);
  }

  public Pipeline createPipeline(List sinks, ReadableConfig config, String name, List hooks) {
    return inner.createPipeline(prepared(sinks), config, name, hooks);
  }

  public ReadableConfig getConfiguration() { return inner.getConfiguration(); }
  public boolean isCheckpointingEnabled() { return inner.isCheckpointingEnabled(); }
  public JobExecutionResult execute(Pipeline job) throws Exception { return inner.execute(job); }
  public JobClient executeAsync(Pipeline job) throws Exception { return inner.executeAsync(job); }
}
"""


def find_java_class(name: str) -> Any:
    """Return one of Flink's classes, named by what follows `org.apache.flink.`."""
    return getattr(get_jvm(), f"org.apache.flink.{name}")


def build_operator(methods: str, *settings: Any) -> Any:
    """Return the factory of an operator with these Java methods, which can read `settings`.

    `methods` is one of the texts below. In it, `settings[i]` is the setting at place `i`, and
    `setting(i)` is the same as a number.
    """
    interfaces = [name for method, name in _INTERFACE_BY_METHOD.items() if method in methods]
    code = _OPERATOR_TEMPLATE.format(interfaces=", ".join(interfaces), methods=methods)
    generated = find_java_class("table.runtime.generated.GeneratedOperator")(
        "BeamSketchOperator",
        code,
        _to_java_list(settings).toArray(),
        find_java_class("configuration.Configuration")(),
    )
    return find_java_class("table.runtime.operators.CodeGenOperatorFactory")(generated)


class JavaCallback:
    """A Python function from a list to a list, in a form that Java can call."""

    # Py4J reads here which interfaces the object implements.
    class Java:
        implements: ClassVar = ["java.util.function.Function"]

    def __init__(self, function: _ListFunction) -> None:
        self._function = function

    def apply(self, java_list: Any) -> Any:
        return _to_java_list(self._function(list(java_list)))


def install_job_hooks(java_environment: Any, before: _ListFunction, after: _ListFunction) -> None:
    """Have an environment call two functions whenever it builds a job.

    `before` gets the job's sinks, and returns queries to be planned. If there are any, `after` gets
    the last step of each planned query, and returns the sinks that the job is to have.

    The environment has no such hooks. So its executor, in the private field `execEnv`, is replaced
    by an `_EXECUTOR` that wraps it.
    """
    field = _find_field("table.api.internal.TableEnvironmentImpl", "execEnv")
    arguments = [
        field.get(java_environment),
        java_environment.getPlanner(),
        JavaCallback(before),
        JavaCallback(after),
    ]
    executor = compile_and_create(
        "BeamSketchExecutor", _EXECUTOR, field.getDeclaringClass(), arguments
    )
    field.set(java_environment, executor)


def compile_and_create(name: str, code: str, neighbour: Any, arguments: Iterable[Any]) -> Any:
    """Compile a class with the class loader of the Java class `neighbour`, and instantiate it."""
    compiler = find_java_class("table.runtime.generated.CompileUtils")
    (constructor,) = compiler.compile(neighbour.getClassLoader(), name, code).getConstructors()
    return constructor.newInstance(_to_java_list(arguments).toArray())


def read_private_field(java_object: Any, name: str) -> Any:
    """Return a field of a Java object, or None if its class declares no field of that name."""
    for field in java_object.getClass().getDeclaredFields():
        if field.getName() == name:
            field.setAccessible(True)
            return field.get(java_object)
    return None


def find_operator(step: Any) -> Any:
    """Return a transformation's operator, or else its factory, or else the transformation."""
    factory = find_java_class("python.util.PythonConfigUtil").getOperatorFactory(step)
    if factory is None:
        return step
    has_operator = factory.getClass().getSimpleName() == "SimpleOperatorFactory"
    return factory.getOperator() if has_operator else factory


def replace_input(step: Any, source: Any) -> None:
    """Make a transformation with one input read from `source` instead."""
    _find_field("streaming.api.transformations.OneInputTransformation", "input").set(step, source)


def _find_field(class_name: str, name: str) -> Any:
    """Return a private field of one of Flink's classes, made accessible."""
    field = get_java_class(find_java_class(class_name)).getDeclaredField(name)
    field.setAccessible(True)
    return field


def _to_java_list(values: Iterable[Any]) -> Any:
    return get_jvm().java.util.ArrayList(list(values))


# Passes on the messages of some kinds. Its setting has a bit for each kind to keep.
SELECT_KINDS = """
public void processElement(StreamRecord record) throws Exception {
  byte[] payload = (byte[]) ((Row) record.getValue()).getField(1);
  if (((setting(0) >> payload[0]) & 1L) != 0L) {
    output.collect(record);
  }
}
"""

# Gathers a table's rows into Arrow batches. Each batch is preceded by `marks`: pairs of a row's
# number and the watermark at the time that the row arrived, one for each change of the watermark.
#
# Its settings are the type of the rows; the most rows, bytes and milliseconds of a batch; and the
# size of the next operator's bundles. A Python operator lets the news of idleness overtake its open
# bundle, so that bundle is first filled with empty messages.
PACK_ROWS = """
private BufferAllocator allocator;
private VectorSchemaRoot root;
private ArrowWriter writer;
private long[] marks = new long[64];
private int marked;
private long rows, mostRows, mostBytes, due, noted;
private long latest = Long.MIN_VALUE, sent = Long.MIN_VALUE;

public void processElement(StreamRecord record) throws Exception {
  if (rows == 0L) {
    allocator = ArrowUtils.getRootAllocator().newChildAllocator("pack", 0L, Long.MAX_VALUE);
    root = VectorSchemaRoot.create(ArrowUtils.toArrowSchema((RowType) settings[0]), allocator);
    writer = ArrowUtils.createRowDataArrowWriter(root, (RowType) settings[0]);
    mostRows = setting(1);
    mostBytes = allocator.getAllocatedMemory() + setting(2);
    due = getProcessingTimeService().getCurrentProcessingTime() + setting(3);
    getProcessingTimeService().registerTimer(due, this);
  }
  if (rows == 0L || noted != latest) {
    noted = latest;
    if (marked == marks.length) {
      marks = Arrays.copyOf(marks, 2 * marked);
    }
    marks[marked++] = rows;
    marks[marked++] = latest;
  }
  writer.write(record.getValue());
  if (++rows >= mostRows || allocator.getAllocatedMemory() >= mostBytes) {
    flush();
  }
}

private void flush() throws Exception {
  if (rows > 0L) {
    writer.finish();
    ByteBuffer head = ByteBuffer.allocate(8 + 8 * marked).order(ByteOrder.LITTLE_ENDIAN);
    head.asLongBuffer().put((long) marked).put(marks, 0, marked);
    int size = head.capacity() + 4096;
    for (Object column : root.getFieldVectors()) {
      size += ((ValueVector) column).getBufferSize();
    }
    ByteArrayOutputStream bytes = new ByteArrayOutputStream(size);
    bytes.write(head.array());
    ArrowStreamWriter stream = new ArrowStreamWriter(root, null, bytes);
    stream.writeBatch();
    stream.end();
    release();
    output.collect(message("", bytes.toByteArray()));
  }
  if (latest > sent) {
    sent = latest;
    output.emitWatermark(new Watermark(latest));
  }
}

private void release() {
  if (root != null) {
    root.close();
    allocator.close();
  }
  root = null;
  rows = 0L;
  marked = 0;
}

public void processWatermark(Watermark watermark) throws Exception {
  latest = Math.max(latest, watermark.getTimestamp());
  if (rows == 0L || latest == Long.MAX_VALUE) {
    flush();
  }
}

public void processWatermarkStatus(WatermarkStatus status) throws Exception {
  if (status.isIdle()) {
    flush();
    for (long left = setting(4); left > 0L; left--) {
      output.collect(message("", new byte[0]));
    }
  }
  output.emitWatermarkStatus(status);
}

public void onProcessingTime(long time) throws Exception {
  if (time >= due) {
    flush();
  }
}

public void prepareSnapshotPreBarrier(long checkpoint) throws Exception { flush(); }
public void endInput() throws Exception { flush(); }
public void close() throws Exception { release(); }
"""

# Turns Arrow batches that Python has packed into a table's rows. Its settings are the type of the
# rows and the size of a payload's header.
UNPACK_ROWS = """
private RowDataSerializer serializer;

public void processElement(StreamRecord record) throws Exception {
  RowType type = (RowType) settings[0];
  if (serializer == null) {
    serializer = new RowDataSerializer(type);
  }
  String changes = (String) ((Row) record.getValue()).getField(0);
  byte[] payload = (byte[]) ((Row) record.getValue()).getField(1);
  int from = (int) setting(1), place = 0;
  ByteArrayInputStream bytes = new ByteArrayInputStream(payload, from, payload.length - from);
  ArrowStreamReader stream = new ArrowStreamReader(bytes, ArrowUtils.getRootAllocator());
  try {
    while (stream.loadNextBatch()) {
      VectorSchemaRoot root = stream.getVectorSchemaRoot();
      ColumnVector[] columns = new ColumnVector[type.getFieldCount()];
      for (int field = 0; field < columns.length; field++) {
        columns[field] = column(root.getVector(field), type.getTypeAt(field));
      }
      ArrowReader reader = new ArrowReader(columns);
      for (int number = 0; number < root.getRowCount(); number++) {
        RowData row = serializer.toBinaryRow(reader.read(number)).copy();
        if (!changes.isEmpty()) {
          row.setRowKind(RowKind.fromByteValue((byte) (changes.charAt(place++) - '0')));
        }
        output.collect(new StreamRecord(row));
      }
    }
  } finally {
    stream.close();
  }
}

// Flink's own reader fails on a fraction of a millisecond before 1970.
private static ColumnVector column(final ValueVector values, LogicalType type) {
  if (values instanceof ListVector) {
    LogicalType inner = (LogicalType) type.getChildren().get(0);
    ListVector lists = (ListVector) values;
    return new ArrowArrayColumnVector(lists, column(lists.getDataVector(), inner));
  }
  if (!(values instanceof TimeStampMicroVector || values instanceof TimeStampNanoVector)) {
    return ArrowUtils.createColumnVector(values, type);
  }
  final long aMilli = values instanceof TimeStampMicroVector ? 1000L : 1000000L;
  return new TimestampColumnVector() {
    public boolean isNullAt(int row) { return values.isNull(row); }

    public TimestampData getTimestamp(int row, int precision) {
      long time = ((TimeStampVector) values).get(row);
      long nanos = Math.floorMod(time, aMilli) * (1000000L / aMilli);
      return TimestampData.fromEpochMillis(Math.floorDiv(time, aMilli), (int) nanos);
    }
  };
}
"""

# Stands before a Python operator on a stream, and works around three of that operator's faults.
#
# 1. It holds a watermark back until its bundle ends, but lets the news of idleness overtake it. The
#    next stage would then close a window without this task's messages. So idleness is dropped.
# 2. It registers Python's timers when a watermark comes, but not when a checkpoint does. A timer
#    that the checkpoint lacked would leave a window open for good. So the last watermark is
#    repeated before each checkpoint.
# 3. It forgets the watermark in a restore, and a late row would open its window again. So if the
#    setting is 1, the gate stores the watermark. Broadcast state gives each task its own back, or
#    a peer's.
WATERMARK_GATE = """
private long latest = Long.MIN_VALUE, kept = Long.MIN_VALUE;
private boolean told;
private BroadcastState state;

public void initializeState(StateInitializationContext context) throws Exception {
  if (setting(0) == 1L) {
    TypeSerializer numbers = LongSerializer.INSTANCE;
    MapStateDescriptor descriptor = new MapStateDescriptor("watermark", numbers, numbers);
    state = context.getOperatorStateStore().getBroadcastState(descriptor);
    if (state.contains(Long.valueOf(0L))) {
      latest = kept = ((Long) state.get(Long.valueOf(0L))).longValue();
    }
  }
}

public void snapshotState(StateSnapshotContext context) throws Exception {
  if (state != null) {
    state.put(Long.valueOf(0L), Long.valueOf(kept));
  }
}

public void processElement(StreamRecord record) throws Exception {
  if (!told) {
    processWatermark(new Watermark(latest));
  }
  output.collect(record);
}

public void processWatermark(Watermark watermark) throws Exception {
  told = true;
  latest = Math.max(latest, watermark.getTimestamp());
  if (latest != Long.MAX_VALUE) {
    kept = latest;
  }
  output.emitWatermark(new Watermark(latest));
}

public void processWatermarkStatus(WatermarkStatus status) throws Exception {}

public void prepareSnapshotPreBarrier(long checkpoint) throws Exception {
  if (latest != Long.MAX_VALUE) {
    output.emitWatermark(new Watermark(latest));
  }
}
"""

# The destination key of the last message that `SIGNAL_END` sends.
LAST = "last"
# Stands before a Python operator in batch mode, which has no other way to learn that its input has
# ended. At the end it sends an empty message for each so many bytes that came (its setting), and
# then a last one.
SIGNAL_END = f"""
private long bytes = 0L;

public void processElement(StreamRecord record) throws Exception {{
  bytes += ((byte[]) ((Row) record.getValue()).getField(1)).length;
  output.collect(record);
}}

public void endInput() throws Exception {{
  for (long turn = bytes / setting(0); turn >= 0L; turn--) {{
    output.collect(message(turn == 0L ? "{LAST}" : "", new byte[0]));
  }}
}}
"""
