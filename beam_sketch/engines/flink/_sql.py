"""The SQL functions by name, and how an environment comes by them.

What Flink's planner must do for the SQL functions: choose one for its mode, and heed FILTER.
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
from beam_sketch.engines.flink import _sql_aggregates as building
from beam_sketch.engines.flink import _sql_readers as reading
from beam_sketch.engines.flink._internals import FoundBySql, config_from_java, in_java, udf_in_java
from beam_sketch.engines.flink._java import Callback, java_class, made_of, private
from beam_sketch.engines.flink._session import is_streaming, use_safe_state

# CREATE FUNCTION gives one object for both modes, and an aggregate cannot be of one kind in both.
# This stands for the one that `choose` picks as a call is validated. Only that goes to the cluster.
_EITHER = """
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

# Batch mode drops the FILTER of a Python aggregate without a word. So this first makes it a part
# of the first argument, which becomes NULL in the rows that do not pass.
_FILTERING = """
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


def either(usual: Any, choose: Callable[[TableConfig], Any]) -> Any:
    """A Java function that turns into the one which `choose` gives for a statement's settings."""

    def chosen(calls: list[Any]) -> list[Any]:
        return [choose(config) for config in map(_config_of, calls) if config is not None]

    code = _EITHER.format(base=usual.getClass().getSimpleName())
    return made_of("BeamSketchFunction", code, usual.getClass(), [usual, Callback(chosen)])


def heed_filters(config: TableConfig, aggregates: list[str]) -> None:
    """For the Python aggregates of these names, which leave out rows that start with a NULL."""
    module, known = java_class("table.planner.loader.PlannerModule"), in_java(config).getClass()
    # The planner's classes are hidden, unless its own jar has taken the place of its loader's.
    if isinstance(module, JavaClass):
        hidden = module.getInstance().getSubmoduleClassLoader()
        known = hidden.loadClass("org.apache.calcite.rel.RelNode")
    made_of("BeamSketchProgram", _FILTERING, known, [in_java(config), aggregates])


def _config_of(call: Any) -> TableConfig | None:
    """Only the validation of SQL leads to it."""
    types = private(private(call, "originalContext") or call, "argumentDataTypes")
    binding = None if types is None else private(types, "val$binding")
    if binding is None or "getValidator" not in dir(binding):
        return None
    context = private(binding.getValidator(), "relOptCluster").getPlanner().getContext()
    return config_from_java(context.getTableConfig())


_AGGREGATES = ["sketch_of", "sketch_merge"]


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
        kind = type(table_env).__name__
        raise ParameterError(f"table_env must be a TableEnvironment, not a {kind}")
    streaming = _prepared(table_env.get_config())
    for name, function in _functions(streaming).items():
        table_env.drop_temporary_system_function(name)
        table_env.create_temporary_system_function(name, function)


class SqlFunction(FoundBySql):
    """One of those, as CREATE FUNCTION finds it."""

    def __init__(self, name: str) -> None:
        self._name = name
        # Java loses an object once Python has dropped it, which may be before it has arrived.
        self._given = collections.deque[Any](maxlen=64)

    def in_java(self) -> Any:
        def in_mode(streaming: bool) -> Any:
            return udf_in_java(_functions(streaming)[self._name])

        self._given.append(either(in_mode(True), lambda config: in_mode(_prepared(config))))
        return self._given[-1]


def _prepared(config: TableConfig) -> bool:
    """Whether it is that of a stream."""
    if streaming := is_streaming(config):
        use_safe_state(config)
    else:
        heed_filters(config, _AGGREGATES)
    return streaming


@functools.cache
def _functions(streaming: bool) -> dict[str, Any]:
    # Batch mode has only pandas aggregates, and on a stream those would keep every row in state.
    aggregates: list[Any] = [building.SketchOf(), building.SketchMerge()]
    if not streaming:
        aggregates = [
            building.OverWholeGroups(own) for own in (building.sketch_of, building.sketch_merge)
        ]
    # PyFlink pickles an accumulator, whatever type is declared for it.
    kinds = {"result_type": "BYTES", "accumulator_type": "ARRAY<BYTES>"}
    functions = {
        name: udaf(own, name=name, func_type="general" if streaming else "pandas", **kinds)
        for name, own in zip(_AGGREGATES, aggregates, strict=True)
    }
    numbers = ", ".join(f"`{name}` DOUBLE" for name in reading.BOUNDED)
    bounded = reading.sketch_estimate, reading.sketch_distinct, reading.sketch_quantile
    sets = reading.sketch_union, reading.sketch_intersection, reading.sketch_difference
    foreign = reading.sketch_to_datasketches, reading.sketch_from_datasketches
    scalars: dict[Any, str] = dict.fromkeys(bounded, f"ROW<{numbers}>")
    scalars |= dict.fromkeys((*sets, *foreign), "BYTES")
    for read, kind in scalars.items():
        own = reading.OneRow(read, streaming)
        functions[read.__name__] = udf(own, result_type=kind, name=read.__name__)
    tables: dict[Any, str] = {
        reading.sketch_top: f"item STRING, {numbers}",
        reading.sketch_query: "answer STRING",
    }
    for table, row in tables.items():
        functions[table.__name__] = udtf(
            reading.ManyRows(table, streaming), result_types=f"ROW<{row}>", name=table.__name__
        )
    return functions
