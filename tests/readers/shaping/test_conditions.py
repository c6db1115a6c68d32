"""Conditions give what DuckDB itself does with the same text, NULL included."""

import duckdb
import pyarrow as pa
import pytest

import beam_sketch

TEXTS = ["", "a", "A", "ab", "ba", "bab", "a\nb", "a\\b", "a%b", "a.b", "é", "aé", "b\n", None]
ROWS = pa.table({"id": range(14), "t": TEXTS, "n": [*range(-6, 7), None]})
CONDITIONS = [
    *(f"t LIKE '{pattern}'" for pattern in ("a%", "%b", "%a%", "%\\%", "%.%", "%é")),
    "t NOT LIKE '%b%'",
    "t IN ('a', 'é')",
    "n NOT IN (1, 2, 3)",
    "NOT (t LIKE 'a%' AND n > 0) OR t = ''",
    *(f"t LIKE '{pattern}'" for pattern in ("a_", "a%b", "%", "", "a", "%%a")),
    "t ILIKE 'a%'",
    "t LIKE '%!%%' ESCAPE '!'",
    "t NOT IN ('a', NULL)",
    "n IN (1, 2.5)",
    "n IN (1, 2, 3, 4, 5)",
]


@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_condition_has_duckdbs_value_in_each_row(condition):
    results = beam_sketch.top(ROWS, "id", by="holds", k=20, derive={"holds": condition})
    exact = duckdb.from_arrow(ROWS).select(f"id, {condition}").fetchall()
    known = {number: holds for number, holds in exact if holds is not None}
    assert {row["item"]: row["holds"] for row in results} == known != {}
