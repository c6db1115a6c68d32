"""What `engines/flink/_internals.py` takes for granted. It fails when PyFlink changes that."""

import importlib
import importlib.metadata
import inspect
import re

import pytest
from py4j.java_gateway import JavaClass
from pyflink.datastream import ProcessFunction
from pyflink.table.udf import udf

from beam_sketch.engines.flink import _internals as internals
from beam_sketch.engines.flink._java import find_java_class
from tests.support import ROOT


def changed(what):
    version = importlib.metadata.version("apache-flink")
    return f"PyFlink {version} has changed {what}; mend engines/flink/_internals.py"


def test_its_objects_lead_to_javas_and_back(batch):
    # A local environment would keep any later Beam pipeline of this process from running.
    environment = batch.environment
    table, config = environment.sql_query("SELECT 1 AS n"), environment.get_config()
    for wrapper, name in (
        (environment, "_j_tenv"),
        (table, "_j_table"),
        (config, "_j_table_config"),
    ):
        assert name in vars(wrapper), changed(f"where a {type(wrapper).__name__} has its Java side")
    again = internals.table_from_java(internals.to_java(table), environment)
    assert list(again.get_resolved_schema().get_column_names()) == ["n"], changed(
        "how a Table is made"
    )
    assert internals.get_table_environment(again) is environment, changed(
        "where a Table has its environment"
    )
    mode = internals.config_from_java(internals.to_java(config)).get("execution.runtime-mode", "")
    assert mode.upper() == "BATCH", changed("how a TableConfig is made")


@pytest.mark.parametrize(("keyed", "kind"), [(False, "PROCESS"), (True, "KEYED_PROCESS")])
def test_a_process_function_is_described_to_java(keyed, kind):
    number = internals.process_function_to_java(ProcessFunction, keyed).getFunctionType()
    type_name = internals.Functions.FunctionType.Name(number)
    assert type_name == kind, changed("how it describes a function of the DataStream API")


def test_a_function_of_sql_has_a_java_side():
    class_name = internals.udf_to_java(udf(abs, result_type="INT")).getClass().getSimpleName()
    assert class_name == "PythonScalarFunction", changed("how it hands a function of SQL to Java")


@pytest.mark.parametrize("speed", ["fast", "slow"])
def test_its_coders_make_pandas_columns_through_the_function_that_we_wrap(speed):
    coders = importlib.import_module(f"pyflink.fn_execution.coder_impl_{speed}")
    convert = getattr(coders, "arrow_to_pandas", lambda: None)
    arguments = list(inspect.signature(convert).parameters)
    assert arguments == ["timezone", "field_types", "batches"], changed("how it decodes a batch")


def test_flink_has_each_java_class_that_we_name():
    source = "".join(path.read_text() for path in ROOT.glob("beam_sketch/engines/flink/**/*.py"))
    names = set(re.findall(r'(?:java_class|_field)\(\s*"([\w.]+)"', source))
    gone = sorted(name for name in names if not isinstance(find_java_class(name), JavaClass))
    assert names and not gone, f"Flink has moved or dropped these classes: {gone}"
