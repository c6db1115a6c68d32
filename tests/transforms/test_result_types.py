"""What the columns of results are declared as, and hold."""

import typing

import apache_beam as beam
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.typehints.schemas import named_fields_from_element_type

from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.transforms import Summarize
from tests.support import apply


def test_readers_together_keep_only_the_types_that_they_agree_on():
    schemas = [InputSchema({"a": int, "b": kind}) for kind in (str, str, float)]
    assert InputSchema.from_schemas(schemas).types == {"a": int, "b": typing.Any}


def test_a_column_that_may_be_null_keeps_its_type():
    rows = beam.Pipeline(FnApiRunner()) | beam.Create([beam.Row(n=1.5)])
    fields = dict(
        named_fields_from_element_type((rows | Summarize("Statistics", "n")).element_type)
    )
    assert "float" in str(fields["variance"]) and "Optional" in str(fields["variance"])


def test_sums_up_to_the_ends_of_64_bits_are_kept():
    sums = {"least": -(2**63), "most": 2**63 - 1}
    halves = ((name, half) for name, n in sums.items() for half in (n // 2, n - n // 2))
    rows = [beam.Row(end=name, n=half) for name, half in halves]
    found = apply(Summarize("Statistics", "n", by="end"), rows)
    assert {row["end"]: row["sum"] for row in found} == sums
