"""A question that flags or drops rows. Its table keeps its other columns and its event time."""

import copy
from typing import Any

import pandas as pd
from pyflink.table import DataTypes, Table
from pyflink.table.udf import FunctionContext, ScalarFunction

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.flink import _session
from beam_sketch.engines.flink._inputs import Batches, Inputs, column_names, pandas_function
from beam_sketch.engines.flink._metrics import Rejections
from beam_sketch.engines.flink._run import answered
from beam_sketch.plan._filtering import Filtering, filter_intake
from beam_sketch.plan._job import Job
from beam_sketch.plan._question import RowFilter
from beam_sketch.sketches._catalog import from_bytes


def filtered(table: Table, question: RowFilter) -> Table:
    """Without a known sketch, a job of its own first finds one, in batch mode."""
    environment, finder = _session.environment_of(table), Job(question.finder, sketches=True)
    inputs, sketch = Inputs(table, finder.input_columns), question.known
    streaming = _session.is_streaming(environment)
    if question.flag in column_names(table):
        raise ParameterError(f"the input has a column {question.flag!r} already; rename it")
    if sketch is None:
        if streaming:
            raise ParameterError(question.needs_known)
        outputs: Any = answered(table, finder)
        with outputs["sketches"].execute().collect() as found:
            sketch = next((from_bytes(bytes(row[0])) for row in found), None)
    flagging = copy.copy(question)
    flagging.flag = "__matches__"
    filtering = Filtering(flagging, filter_intake(flagging, inputs.schema), sketch)
    batches = Batches(inputs.columns)
    function = pandas_function(Matches(batches, filtering, streaming), DataTypes.BOOLEAN())
    matches = function(*batches.arguments())
    if question.flag is None:
        return table.where(~matches)
    return table.add_columns(matches.alias(question.flag))


class Matches(ScalarFunction):
    """Whether each row matches a filter that flags. On a stream, no unusable row does."""

    def __init__(self, batches: Batches, filtering: Filtering, streaming: bool) -> None:
        self._batches, self._filtering, self._streaming = batches, filtering, streaming

    def open(self, context: FunctionContext) -> None:
        self._rejected = Rejections(context.get_metric_group) if self._streaming else None

    def eval(self, *series: Any) -> pd.Series:
        flagged = self._filtering.batch(self._batches.batch(series), self._rejected)
        return pd.Series(flagged.columns[-1])
