"""Conditions that Arrow evaluates give what DuckDB itself does, NULL included."""

import duckdb
import pyarrow as pa
import pytest

import beam_sketch
from beam_sketch.readers.shaping import _evaluating

TEXTS = ["", "a", "A", "ab", "ba", "bab", "a\nb", "a\\b", "a%b", "a.b", "é", "aé", "b\n", None]
ROWS = pa.table({"id": range(14), "t": TEXTS, "n": [*range(-6, 7), None]})
QUICK = [
    *(f"t LIKE '{pattern}'" for pattern in ("a%", "%b", "%a%", "%\\%", "%.%", "%é")),
    "t NOT LIKE '%b%'",
    "t IN ('a', 'é')",
    "n NOT IN (1, 2, 3)",
    "NOT (t LIKE 'a%' AND n > 0) OR t = ''",
]
OTHERS = [
    *(f"t LIKE '{pattern}'" for pattern in ("a_", "a%b", "%", "", "a", "%%a")),
    "t ILIKE 'a%'",
    "t LIKE '%!%%' ESCAPE '!'",
    "t NOT IN ('a', NULL)",
    "n IN (1, 2.5)",
    "n IN (1, 2, 3, 4, 5)",
]


@pytest.mark.parametrize("condition", QUICK + OTHERS)
def test_a_condition_has_duckdbs_value_in_each_row(condition, monkeypatch):
    if condition in QUICK:
        monkeypatch.setattr(_evaluating, "run_select", None)
    found = beam_sketch.top(ROWS, "id", by="holds", k=20, derive={"holds": condition})
    exact = duckdb.from_arrow(ROWS).select(f"id, {condition}").fetchall()
    known = {number: holds for number, holds in exact if holds is not None}
    assert {row["item"]: row["holds"] for row in found} == known != {}
