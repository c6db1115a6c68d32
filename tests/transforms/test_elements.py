"""Elements of every class that Beam's own transforms take."""

import dataclasses
import datetime as dt

import apache_beam as beam
import pytest
from apache_beam.portability.api import beam_fn_api_pb2
from google.protobuf import descriptor_pb2, struct_pb2
from google.protobuf.wrappers_pb2 import Int64Value

from beam_sketch import InputError, ParameterError, transforms
from beam_sketch.plan.rows._elements import read_column
from beam_sketch.transforms import HeavyHitters
from tests.support import apply, run


@dataclasses.dataclass(slots=True, frozen=True)
class Place:
    city: str


@dataclasses.dataclass(slots=True, frozen=True)
class Visit(Place):
    home: Place | None


def test_fields_of_slots_and_protobuf_messages():
    visits = [Visit("Lima", Place("Oslo")), Visit("Pisa", None)]
    assert read_column(visits, "city") == ["Lima", "Pisa"]
    assert read_column(visits, "home.city") == ["Oslo", None]
    files = [descriptor_pb2.FileDescriptorProto(dependency=["a", "b"]) for _ in range(2)]
    files[0].name, files[0].options.java_package = "", "org"
    # An optional field that is not set is missing, and one that is set to its default is not.
    assert read_column(files, "name") == ["", None]
    assert read_column(files, "options.java_package") == ["org", None]
    assert read_column(files, "dependency") == [["a", "b"]] * 2
    assert read_column([Int64Value(), Int64Value(value=2**60)], "value") == [0, 2**60]
    entries = [beam_fn_api_pb2.LogEntry(timestamp={"seconds": s}) for s in (60, 2**40)]
    faults = {}
    assert read_column(entries, "timestamp", faults) == [
        dt.datetime(1970, 1, 1, 0, 1, 0, 0, dt.UTC),
        None,
    ]
    assert "out of range" in faults[1]
    with pytest.raises(InputError, match="did you mean 'values'"):
        read_column([struct_pb2.ListValue()], "valeus")


@pytest.mark.slow
def test_plain_values_pairs_and_objects_in_one_pipeline():
    words, pairs = (
        ["tea", "jam", "tea", None],
        [("north", "tea"), ("north", "tea"), ("south", "jam")],
    )

    def build(pipeline):
        plain, paired = pipeline | "1" >> beam.Create(words), pipeline | "2" >> beam.Create(pairs)
        nested = pipeline | "3" >> beam.Create([(7, Visit("Lima", None))] * 2)
        numbers = pipeline | "4" >> beam.Create([3, 1, 2])
        typed = paired | "Typed" >> HeavyHitters("value", by="key")
        assert dict(typed.element_type._fields).items() >= {("key", str), ("item", str)}
        return {
            "plain": plain | "Plain" >> HeavyHitters(),
            "typed": typed,
            "values": paired | "Values" >> HeavyHitters(by="key"),
            "whole": paired | "Whole" >> HeavyHitters(),
            "nested": nested | "Nested" >> HeavyHitters("value.city", by="key"),
            "median": numbers | transforms.Summarize("Quantiles", query={"ranks": [0.5]}),
            "profile": numbers | transforms.Profile(),
            "sample": paired | transforms.WeightedSample(k=9),
            "unique": plain | transforms.NearDuplicates(min_count=2, action="drop"),
            "deltoids": (plain, paired | beam.Keys()) | transforms.RelativeDeltoids(),
        }

    found = run(build)

    def counts(name, *by):
        return sorted((*map(row.get, by), row["item"], row["estimate"]) for row in found[name])

    assert counts("plain") == [("jam", 1), ("tea", 2)]
    assert (
        counts("typed", "key")
        == counts("values", "key")
        == [("north", "tea", 2), ("south", "jam", 1)]
    )
    assert counts("whole") == [(["north", "tea"], 2), (["south", "jam"], 1)]
    assert counts("nested", "key") == [(7, "Lima", 2)]
    assert [row["estimate"] for row in found["median"]] == [2]
    assert [(row["field"], row["mean"]) for row in found["profile"]] == [("value", 2)]
    assert sorted((row["key"], row["value"]) for row in found["sample"]) == pairs
    assert sorted(found["unique"], key=str) == [None, "jam"]
    ratios = {row["item"]: row["log_ratio"] for row in found["deltoids"]}
    assert ratios["north"] < 0 < ratios["tea"]


def test_rows_need_a_field_and_plain_values_have_no_other():
    with pytest.raises(ParameterError, match="give field, one of a, b"):
        apply(HeavyHitters(), [beam.Row(a=1, b=2)])
    with pytest.raises(InputError, match="name the field to read, of a"):
        apply(HeavyHitters(), [{"a": 1}])
    with pytest.raises((InputError, ParameterError), match="'page'"):
        apply(HeavyHitters("page"), ["home"])
