"""Makes the SQL functions known to Flink, through `register` or through CREATE FUNCTION.

The functions themselves are in `_aggregates.py` and `_sql_readers.py`. Two pieces of Java here help
the planner: one picks the form of a function that suits the mode, and one makes FILTER work.

The *mode* is streaming or batch. The Java texts are compiled at run time, by `_java.py`.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any

from py4j.java_gateway import JavaClass
from pyflink.table import TableConfig, TableEnvironment
from pyflink.table.udf import udaf, udf, udtf

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._exports import public
from beam_sketch.engines.flink import _aggregates, _sql_readers
from beam_sketch.engines.flink._internals import (
    JavaBackedFunction,
    config_from_java,
    to_java,
    udf_to_java,
)
from beam_sketch.engines.flink._java import (
    JavaCallback,
    compile_and_create,
    find_java_class,
    read_private_field,
)
from beam_sketch.engines.flink._session import is_streaming, use_safe_state_backend

_AGGREGATE_NAMES = ["sketch_of", "sketch_merge"]

# CREATE FUNCTION gives one object for both modes, and an aggregate cannot be of one kind in both.
# This stands for the one that `choose` picks as a call is validated. Only that goes to the cluster.
_MODE_SWITCH = """
import java.util.*;
import java.util.function.Function;
import org.apache.flink.table.catalog.DataTypeFactory;
import org.apache.flink.table.functions.python.*;
import org.apache.flink.table.types.inference.*;

public class BeamSketchFunction extends {base} implements TypeStrategy {{
  private final transient Function choose;
  private transient {base} chosen;
  private transient TypeStrategy result;

  public BeamSketchFunction({base} usual, Function choose) {{
    super(usual.toString(), null, PythonFunctionKind.GENERAL, true, false, usual.getPythonEnv());
    this.chosen = usual;
    this.choose = choose;
  }}

  public TypeInference getTypeInference(DataTypeFactory types) {{
    TypeInference own = chosen.getTypeInference(types);
    result = own.getOutputTypeStrategy();
    TypeInference.Builder builder = TypeInference.newBuilder().outputTypeStrategy(this);
    return builder.stateTypeStrategies(own.getStateTypeStrategies()).build();
  }}

  public Optional inferType(CallContext call) {{
    for (Object function : (List) choose.apply(Collections.singletonList(call))) {{
      chosen = ({base}) function;
    }}
    return result.inferType(call);
  }}

  public byte[] getSerializedPythonFunction() {{ return chosen.getSerializedPythonFunction(); }}
  public PythonFunctionKind getPythonFunctionKind() {{ return chosen.getPythonFunctionKind(); }}
  public Object writeReplace() {{ return chosen; }}
}}
"""

# Batch mode drops the FILTER of a Python aggregate without a word. So this optimizer first makes it
# a part of the first argument, which becomes NULL in the rows that do not pass.
_FILTER_REWRITER = """
import java.lang.reflect.Method;
import java.util.*;
import org.apache.calcite.rel.*;
import org.apache.calcite.rel.core.*;
import org.apache.calcite.rel.logical.LogicalProject;
import org.apache.calcite.rel.type.RelDataType;
import org.apache.calcite.rex.*;
import org.apache.calcite.sql.fun.SqlStdOperatorTable;
import org.apache.flink.table.api.TableConfig;
import org.apache.flink.table.planner.calcite.*;
import org.apache.flink.table.planner.functions.bridging.BridgingSqlAggFunction;
import org.apache.flink.table.planner.plan.optimize.program.*;
import org.apache.flink.table.planner.utils.TableConfigUtils;

public class BeamSketchProgram extends FlinkChainedProgram {
  private final FlinkChainedProgram own;
  private final List names;

  public BeamSketchProgram(TableConfig config, List names) throws Exception {
    CalciteConfig given = TableConfigUtils.getCalciteConfig(config);
    Object program = given.getBatchProgram().isEmpty() ? null : given.getBatchProgram().get();
    this.own = (FlinkChainedProgram) program;
    this.names = new ArrayList(names);
    if (!(program instanceof BeamSketchProgram)) {
      // This compiler cannot call the static methods of an interface.
      Method copying = CalciteConfig.class.getMethod("createBuilder", CalciteConfig.class);
      CalciteConfigBuilder builder = (CalciteConfigBuilder) copying.invoke(null, given);
      config.setPlannerConfig(builder.replaceBatchProgram(this).build());
    }
  }

  public RelNode optimize(RelNode root, FlinkOptimizeContext context) {
    FlinkChainedProgram steps = own;
    if (steps == null) {
      steps = FlinkBatchProgram.buildProgram(context.getTableConfig());
    }
    for (Object name : steps.getProgramNames()) {
      FlinkOptimizeProgram step = (FlinkOptimizeProgram) steps.get((String) name).get();
      root = step.optimize(name.equals("logical") ? mended(root) : root, context);
    }
    return root;
  }

  private RelNode mended(RelNode node) {
    List inputs = new ArrayList();
    for (Object input : node.getInputs()) {
      inputs.add(mended((RelNode) input));
    }
    if (!inputs.equals(node.getInputs())) {
      node = node.copy(node.getTraitSet(), inputs);
    }
    return node instanceof Aggregate ? unfiltered((Aggregate) node) : node;
  }

  private RelNode unfiltered(Aggregate node) {
    RelNode input = node.getInput();
    RexBuilder rex = node.getCluster().getRexBuilder();
    List columns = new ArrayList(rex.identityProjects(input.getRowType()));
    List calls = new ArrayList();
    for (Object each : node.getAggCallList()) {
      AggregateCall call = (AggregateCall) each;
      if (call.hasFilter() && isOurs(call.getAggregation())) {
        List arguments = new ArrayList(call.getArgList());
        RexNode first = (RexNode) columns.get(((Integer) arguments.get(0)).intValue());
        RexNode passes = (RexNode) columns.get(call.filterArg);
        RexNode[] parts = {passes, first, rex.makeNullLiteral(first.getType())};
        arguments.set(0, Integer.valueOf(columns.size()));
        columns.add(rex.makeCall(SqlStdOperatorTable.CASE, parts));
        call = call.withArgList(arguments).withFilter(-1);
      }
      calls.add(call);
    }
    if (calls.equals(node.getAggCallList())) {
      return node;
    }
    input = LogicalProject.create(input, Collections.emptyList(), columns, (List) null);
    return node.copy(node.getTraitSet(), input, node.getGroupSet(), node.getGroupSets(), calls);
  }

  private boolean isOurs(Object function) {
    return function instanceof BridgingSqlAggFunction
        && names.contains(((BridgingSqlAggFunction) function).getDefinition().toString());
  }
}
"""


@public("beam_sketch.flink")
def register(table_env: TableEnvironment) -> None:
    """Add functions that build, merge and read sketches. A sketch is BYTES in the stored format.

    Aggregates: `sketch_of(kind, item [, weight])` and `sketch_merge(sketch)`. The kind is a class
    with any arguments, as in 'FrequentItems(capacity=500)'.

    Giving a row of estimate, lower and upper: `sketch_estimate(sketch, item)`,
    `sketch_distinct(sketch)` and `sketch_quantile(sketch, rank)`.

    Giving a sketch: `sketch_union(a, b)`, and for two of class ThetaSketch
    `sketch_intersection(a, b)` and `sketch_difference(a, b)`. `sketch_to_datasketches(sketch)` and
    `sketch_from_datasketches(bytes [, item_type])` turn one into the bytes of Apache DataSketches,
    and back.

    Table functions: `sketch_top(sketch, k)` gives item, estimate, lower and upper, and
    `sketch_query(sketch [, options])` gives each row of `beam-sketch query` as JSON.

    On a stream no value fails the job. `sketch_of` leaves out a row that its sketch refuses, and
    sketches that are damaged or do not merge give NULL. The TaskManager logs the first causes.

    Args:
      table_env: The environment whose SQL may then call them, in batch or streaming mode.

    Example:
      >>> from pyflink.table import EnvironmentSettings, TableEnvironment
      >>> from beam_sketch import flink
      >>> environment = TableEnvironment.create(EnvironmentSettings.in_batch_mode())
      >>> flink.register(environment)
      >>> answer = environment.sql_query(
      ...     "SELECT sketch_distinct(sketch_of('HyperLogLog', page)) AS pages "
      ...     "FROM (VALUES ('home'), ('cart'), ('home')) AS visits (page)"
      ... )
      >>> answer.execute().print()  # doctest: +SKIP
    """
    if not isinstance(table_env, TableEnvironment):
        type_name = type(table_env).__name__
        raise ParameterError(f"table_env must be a TableEnvironment, not a {type_name}")
    config = table_env.get_config()
    _configure(config)
    for name, function in _build_functions(is_streaming(config)).items():
        table_env.drop_temporary_system_function(name)
        table_env.create_temporary_system_function(name, function)


class SqlFunction(JavaBackedFunction):
    """One of the SQL functions, in the form in which CREATE FUNCTION looks it up."""

    def __init__(self, name: str) -> None:
        self._name = name
        # Java loses an object once Python has dropped it, which may be before it has arrived.
        self._recent_java_functions = collections.deque[Any](maxlen=64)

    def to_java(self) -> Any:
        """Return a Java function that adapts to the mode of whichever statement calls it."""

        def choose(config: TableConfig) -> Any:
            _configure(config)
            return self._build_for_mode(is_streaming(config))

        java_function = _build_mode_switch(self._build_for_mode(streaming=True), choose)
        self._recent_java_functions.append(java_function)
        return java_function

    def _build_for_mode(self, streaming: bool) -> Any:
        return udf_to_java(_build_functions(streaming)[self._name])


def _configure(config: TableConfig) -> None:
    """Change the settings that the aggregates need in this mode."""
    if is_streaming(config):
        use_safe_state_backend(config)
    else:
        _install_filter_rewriter(config)


@functools.cache
def _build_functions(streaming: bool) -> dict[str, Any]:
    """Return every SQL function for one mode, by name."""
    # Batch mode has only pandas aggregates, and on a stream those would keep every row in state.
    aggregates: list[Any]
    if streaming:
        aggregates = [_aggregates.StreamSketchOf(), _aggregates.StreamSketchMerge()]
    else:
        aggregates = [
            _aggregates.BatchAggregate(_aggregates.sketch_columns),
            _aggregates.BatchAggregate(_aggregates.merge_sketch_column),
        ]
    functions = {}
    for name, aggregate in zip(_AGGREGATE_NAMES, aggregates, strict=True):
        functions[name] = udaf(
            aggregate,
            name=name,
            func_type="general" if streaming else "pandas",
            result_type="BYTES",
            # PyFlink pickles an accumulator, whatever type is declared for it.
            accumulator_type="ARRAY<BYTES>",
        )

    estimate_fields = ", ".join(f"`{name}` DOUBLE" for name in _sql_readers.ESTIMATE_COLUMNS)
    scalar_types: dict[Callable[..., Any], str] = {
        _sql_readers.sketch_estimate: f"ROW<{estimate_fields}>",
        _sql_readers.sketch_distinct: f"ROW<{estimate_fields}>",
        _sql_readers.sketch_quantile: f"ROW<{estimate_fields}>",
        _sql_readers.sketch_union: "BYTES",
        _sql_readers.sketch_intersection: "BYTES",
        _sql_readers.sketch_difference: "BYTES",
        _sql_readers.sketch_to_datasketches: "BYTES",
        _sql_readers.sketch_from_datasketches: "BYTES",
    }
    for read, result_type in scalar_types.items():
        scalar_reader = _sql_readers.ScalarReader(read, streaming)
        functions[read.__name__] = udf(scalar_reader, result_type=result_type, name=read.__name__)

    row_types: dict[Callable[..., Any], str] = {
        _sql_readers.sketch_top: f"ROW<item STRING, {estimate_fields}>",
        _sql_readers.sketch_query: "ROW<answer STRING>",
    }
    for read, row_type in row_types.items():
        table_reader = _sql_readers.TableFunctionReader(read, streaming)
        functions[read.__name__] = udtf(table_reader, result_types=row_type, name=read.__name__)
    return functions


def _build_mode_switch(default: Any, choose: Callable[[TableConfig], Any]) -> Any:
    """Return a Java function that becomes the one which `choose` gives for a statement's config.

    It stands for the Java function `default` until a call shows a config.
    """

    def choose_for_calls(calls: list[Any]) -> list[Any]:
        return [choose(config) for config in map(_find_call_config, calls) if config is not None]

    code = _MODE_SWITCH.format(base=default.getClass().getSimpleName())
    arguments = [default, JavaCallback(choose_for_calls)]
    return compile_and_create("BeamSketchFunction", code, default.getClass(), arguments)


def _find_call_config(call: Any) -> TableConfig | None:
    """Return the settings behind a Java `CallContext`. It has them only as SQL is validated."""
    # Flink offers no way from a call to its settings. So this follows private fields to the SQL
    # validator, and on to its planner. "val$binding" is a variable that an inner class has
    # captured.
    original_call = read_private_field(call, "originalContext") or call
    argument_types = read_private_field(original_call, "argumentDataTypes")
    if argument_types is None:
        return None
    binding = read_private_field(argument_types, "val$binding")
    if binding is None or "getValidator" not in dir(binding):
        return None
    cluster = read_private_field(binding.getValidator(), "relOptCluster")
    return config_from_java(cluster.getPlanner().getContext().getTableConfig())


def _install_filter_rewriter(config: TableConfig) -> None:
    """Make FILTER work on our aggregates, which leave out the rows that start with a NULL."""
    planner_module = find_java_class("table.planner.loader.PlannerModule")
    # The Java text is compiled with this class's loader, which must see the planner's classes.
    neighbour = to_java(config).getClass()
    # The planner's classes are hidden, unless its own jar has taken the place of its loader's.
    # Py4J gives a `JavaClass` only if the loader's class exists.
    if isinstance(planner_module, JavaClass):
        hidden_loader = planner_module.getInstance().getSubmoduleClassLoader()
        neighbour = hidden_loader.loadClass("org.apache.calcite.rel.RelNode")
    # The constructor puts the new object into the settings.
    arguments = [to_java(config), _AGGREGATE_NAMES]
    compile_and_create("BeamSketchProgram", _FILTER_REWRITER, neighbour, arguments)
