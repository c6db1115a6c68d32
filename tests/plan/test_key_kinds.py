"""NA among numbers is missing, and an id is one key whether it is stored as text or as a number."""

import datetime as dt
import json
from decimal import Decimal

import apache_beam as beam
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketch
from beam_sketch import InputError
from beam_sketch.io import ParseJson, ReadBatches
from beam_sketch.transforms import HeavyHitters, Profile, RelativeDeltoids
from tests.support import apply, run


def counts(data, field="id", **asked):
    return {row["item"]: row["estimate"] for row in beam_sketch.top(data, field, k=50, **asked)}


def write_csv(path, values):
    path.write_text("id,other\n" + "".join(f"{value},x\n" for value in values))
    return str(path)


def write_parquet(path, values):
    pq.write_table(pa.table({"id": values, "other": ["x"] * len(values)}), path)
    return str(path)


def write_json(path, values):
    path.write_text("".join(json.dumps({"id": value}) + "\n" for value in values))
    return str(path)


MARKED = ["1", "NA", "-2.5", " null", "-", "1", "NaN", "#N/A"]
FORMS = {
    "csv": lambda folder: write_csv(folder / "a.csv", MARKED),
    "json": lambda folder: write_json(folder / "a.jsonl", MARKED),
    "parquet": lambda folder: write_parquet(folder / "a.parquet", MARKED),
    "categories": lambda _: pd.DataFrame({"id": pd.Categorical(MARKED)}),
    "rows": lambda _: iter([{"id": value} for value in MARKED]),
    "a batch for each": lambda _: [pa.table({"id": [value]}) for value in MARKED[1:] + MARKED[:1]],
}


@pytest.mark.parametrize("form", FORMS)
def test_markers_among_numbers_are_missing(form, tmp_path):
    assert counts(FORMS[form](tmp_path)) == {"1": 2, "-2.5": 1}


def test_markers_among_python_numbers_and_among_booleans():
    assert counts([{"id": 1}, {"id": "NA"}]) == counts({"id": [1, "NA"]}) == {1: 1}
    assert counts({"id": ["TRUE", "NA", "FALSE"]}) == {"TRUE": 1, "FALSE": 1}


def test_among_words_a_marker_is_a_key_even_in_a_batch_of_numbers():
    chunks = [pa.table({"id": values}) for values in (["NA"], ["7", "US"], ["7", "NA"])]
    assert counts(chunks) == {"NA": 2, "7": 2, "US": 1}
    listed = apply(HeavyHitters("id"), [{"id": "7"}, {"id": "NA"}, {"id": "US"}])
    assert {row["item"] for row in listed} == {"7", "NA", "US"}


def test_markers_make_no_group_no_label_and_no_dependence():
    pairs = {"x": ["1", "1", "2", "2", "NA"] * 40, "y": ["1", "0", "1", "0", "NA"] * 40}
    assert [row["x"] for row in beam_sketch.top(pairs, "y", by="x", k=1)] == ["1", "2"]
    (score,) = beam_sketch.independence(pairs, "x,y", measure="nmi")
    assert score["estimate"] == pytest.approx(0, abs=1e-9)
    pairs["x"] = ["a", "a", "b", "b", "b"] * 40
    features = beam_sketch.explain(pairs, fields="x", label="y").to_pylist()
    assert all((row["count"], row["positives"]) == (80, 40) for row in features)
    assert all(row["lower"] <= 0 <= row["upper"] for row in features)


def test_rows_that_cannot_be_read_ahead_refuse_a_marker_among_numbers():
    rows = [{"id": "7"}, {"id": "NA"}]
    with pytest.raises(Exception, match=r"'NA' marks a missing value among numbers.*--missing"):
        apply(HeavyHitters("id"), rows)
    with pytest.raises(Exception, match="'NA' marks a missing value"):
        apply(HeavyHitters("id"), [pa.table({"id": [text]}) for text in ("NA", "7")])
    (column,) = apply(Profile("id"), rows)
    assert (column["count"], column["missing"]) == (1, 1)


def count_batches_on_beam(*batches):
    tables = [pa.table({"id": values}) for values in batches]
    return {row["item"] for row in apply(HeavyHitters("id"), tables)}


@pytest.mark.parametrize("batches", [([7], ["NA"]), (["NA"], [0.5]), ([True], ["NA"])])
def test_a_batch_of_markers_is_refused_beside_a_typed_batch(batches):
    with pytest.raises(Exception, match="'NA' marks a missing value"):
        count_batches_on_beam(*batches)


def test_a_typed_batch_does_not_make_markers_of_words():
    assert count_batches_on_beam([7], ["US"], ["NA"]) == {7, "US", "NA"}
    assert count_batches_on_beam([float("nan")], ["NA"], ["US"]) == {"US", "NA"}


@pytest.mark.parametrize(
    "numbers",
    [[7, 8, None], [7.0, 8.0, float("nan")], [Decimal("7.00"), Decimal("8.00"), None]],
)
def test_the_first_file_decides_the_kind_of_an_id(numbers, tmp_path):
    text = write_csv(tmp_path / "a.csv", [7, 9, "NA"])
    typed = write_parquet(tmp_path / "b.parquet", numbers)
    assert counts([text, typed]) == {"7": 2, "8": 1, "9": 1}
    assert counts([write_parquet(tmp_path / "0.parquet", numbers), text]) == {7: 2, 8: 1, 9: 1}
    groups = beam_sketch.top([text, typed], "other", by="id")
    assert {row["id"]: row["estimate"] for row in groups} == {"7": 2, "8": 1, "9": 1}
    assert beam_sketch.profile([text, typed], "id").to_pylist()[0]["distinct"] == 3


def test_fractions_and_words_beside_them():
    text, numbers = pa.table({"id": ["0.1", "x", "2"]}), pa.table({"id": [0.1, 2.0]})
    assert counts([text, numbers]) == {"0.1": 2, "2": 2, "x": 1}
    assert counts([numbers, text]) == {0.1: 2, 2: 2, "x": 1}


@pytest.mark.parametrize("values", [[7, "7", 8, "8", 7], ["7", 7, "8", 8, 7.0]])
def test_both_kinds_in_one_json_column(values, tmp_path):
    found = counts(write_json(tmp_path / "a.jsonl", values))
    assert found in ({7: 3, 8: 2}, {"7": 3, "8": 2})


@pytest.mark.parametrize(
    ("texts", "typed", "sql_type"),
    [
        (["007"], [7], "DOUBLE"),
        (["7.0"], [7], "DOUBLE"),
        (["1e+05"], [100_000], "DOUBLE"),
        (["2024-03-04"], [dt.date(2024, 3, 4)], "DATE"),
        (["True"], [True], "BOOLEAN"),
    ],
)
def test_spellings_that_may_differ_are_refused_with_a_cast_that_works(texts, typed, sql_type):
    tables, cast = [pa.table({"id": texts}), pa.table({"id": typed})], f"id=CAST(id AS {sql_type})"
    for data in (tables, tables[::-1]):
        with pytest.raises(InputError, match="text") as refusal:
            counts(data)
        assert cast in str(refusal.value)
        assert list(counts(data, derive=cast).values()) == [2]


@pytest.mark.parametrize("name", ["user id", "user-id", "id (old)"])
def test_the_suggested_cast_quotes_a_name_that_needs_it(name):
    tables = [pa.table({name: ["007"]}), pa.table({name: [7]})]
    with pytest.raises(InputError) as refusal:
        counts(tables, name)
    cast = str(refusal.value).split("'")[-2]
    assert counts(tables, name, derive=cast) == {7: 2}


def surely_differing(results):
    return [row for row in results if row["lower"] > 0 or row["upper"] < 0]


IDS = list(range(5)) * 100


def test_the_two_sides_of_deltoids(tmp_path):
    text, typed = write_csv(tmp_path / "a.csv", IDS), write_parquet(tmp_path / "b.parquet", IDS)
    rows = [{"id": number} for number in IDS]
    for pair in ((text, typed), (typed, text), (text, rows), (rows, text)):
        assert not surely_differing(beam_sketch.deltoids(pair, "id"))


def test_python_values_of_several_types_are_refused_beside_an_odd_number(tmp_path):
    text = write_csv(tmp_path / "a.csv", ["007", "x"])
    typed = write_parquet(tmp_path / "b.parquet", [7])
    for pair in ((text, [{"id": 7}, {"id": "x"}]), (typed, [{"id": 8}, {"id": "007"}])):
        with pytest.raises(InputError, match="such as '007'"):
            beam_sketch.deltoids(pair, "id")


@pytest.mark.slow
def test_readers_of_both_kinds_on_beam(tmp_path):
    text, typed = write_csv(tmp_path / "a.csv", IDS), write_parquet(tmp_path / "b.parquet", IDS)

    def build(pipeline):
        sides = pipeline | "Text" >> ReadBatches(text), pipeline | "Typed" >> ReadBatches(typed)
        return {
            "top": sides | beam.Flatten() | HeavyHitters("id"),
            "deltoids": sides | RelativeDeltoids("id"),
        }

    found = run(build)
    assert {row["item"]: row["estimate"] for row in found["top"]} == dict.fromkeys("01234", 200)
    assert not surely_differing(found["deltoids"])
    messages = [b'{"id": 7}', b'{"id": "7"}']
    with pytest.raises(Exception, match="both numbers and text"):
        run(lambda p: p | beam.Create(messages) | ParseJson("id") | HeavyHitters("id"))
