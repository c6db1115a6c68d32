"""The tests that every engine passes. A subclass gives the fixture `ask`, as in `drivers`."""

from collections import Counter
from typing import ClassVar

import pyarrow as pa
import pytest

from beam_sketch.questions.catalog._entries import list_questions
from tests.reference import every_question as truth
from tests.support import write_parts


class EngineSuite:
    # Marks for the scopes that take too long on an engine to run every time.
    scope_marks: ClassVar = {}

    def pytest_generate_tests(self, metafunc):
        if metafunc.function is EngineSuite.test_each_question_against_its_exact_answer:
            scopes = [pytest.param(s, marks=self.scope_marks.get(s, ())) for s in truth.SCOPES]
            metafunc.parametrize("scope", scopes)

    @pytest.fixture
    def glob(self, tmp_path):
        return write_parts(tmp_path / "rows", pa.Table.from_pylist(truth.ROWS), 3)

    def test_each_question_against_its_exact_answer(self, ask, glob, scope):
        shared = truth.shared_arguments(scope)
        asked = {name: (c.function, c.arguments | shared) for name, c in truth.CASES.items()}
        results = ask(glob, asked)
        for name in truth.CASES:
            try:
                truth.assert_right(name, results[name], scope)
            except AssertionError as error:
                error.add_note(f"in the case {name!r}")
                raise

    @pytest.mark.parametrize("scope", truth.COMPARED_SCOPES)
    def test_spikes(self, ask, glob, scope):
        arguments = {"field": "key"} | truth.shared_arguments(scope)
        rows = ask(glob, {"spikes": ("spikes", arguments)})["spikes"]
        assert truth.changes_in(rows) == truth.spikes_of(scope)

    def test_near_duplicates(self, ask, glob):
        arguments = {"field": "text", "threshold": 0.2}
        asked = {way: ("near_duplicates", arguments | {"action": way}) for way in ("flag", "drop")}
        found, counts = ask(glob, asked), Counter(row["text"] for row in truth.ROWS)
        heavy = {row["id"]: counts[row["text"]] >= 0.2 * len(truth.ROWS) for row in truth.ROWS}
        assert {row["id"]: row["near_duplicate"] for row in found["flag"]} == heavy
        kept = sorted(row["id"] for row in found["drop"])
        assert kept == [number for number in heavy if not heavy[number]] != []

    def test_no_question_is_left_out(self):
        covered = {case.function for case in truth.CASES.values()} | {"spikes", "near_duplicates"}
        assert covered == {entry.function for entry in list_questions()}
