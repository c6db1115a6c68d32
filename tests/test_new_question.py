"""A question is one module and the line that exports it."""

import json
import shutil
import subprocess
import sys

import pytest

import beam_sketch
from beam_sketch.core._results import ResultTable
from beam_sketch.questions import HeavyHitters
from tests.support import ROOT

MODULE = '''
"""How much there is."""

from beam_sketch.core._results import ResultTable
from beam_sketch.core._parameters import check_integer
from beam_sketch.plan.rows._rows import RequiredColumns
from beam_sketch.plan._question import ColumnName, Question
from beam_sketch.sketches.exact import Statistics


class ScaledSum(Question):
    """The sum of a column.

    Args:
      field: The column to add up.
      times_over: What the sum is multiplied by.
    """

    def __init__(self, field: ColumnName, *, times_over: int = 1) -> None:
        self.required_columns = RequiredColumns(numbers=(field,))
        self.empty_sketch = Statistics()
        self._factor = check_integer("times_over", times_over)

    def declare_columns(self, schema):
        return [("sum", float)]

    def sketch(self, rows):
        return self.empty_sketch.copy().update(rows.numbers[self.required_columns.numbers[0]])

    def answer(self, sketch):
        return ResultTable({"sum": [sketch.sum * self._factor]})
'''
EXPORT = "    from beam_sketch.questions._scaled_sum import ScaledSum as ScaledSum\n"
CONFIG = """
pipeline:
  type: chain
  transforms:
    - {type: ReadBatches, config: {path: a.csv}}
    - {type: ScaledSum, config: {field: n, times_over: 10, by: shop}}
    - {type: WriteResults, config: {format: jsonl}}
"""
PROGRAM = """
import json
import apache_beam as beam
import beam_sketch
from beam_sketch.cli._main import run
from beam_sketch.io import ReadBatches, WriteResults
from beam_sketch.transforms import ScaledSum

for row in beam_sketch.scaled_sum("a.csv", "n", times_over=10, by="shop"):
    print(json.dumps(row))
with beam.Pipeline("FnApiRunner") as pipeline:
    sums = pipeline | ReadBatches("a.csv") | ScaledSum("n", times_over=10, by="shop")
    sums | WriteResults(format="jsonl")
assert run(["run", "a.yaml"]) == 0
for engine in ("local", "beam"):
    options = f"--field n --times-over 10 --by shop --format jsonl --engine {engine}"
    assert run(["scaled-sum", "a.csv", *options.split()]) == 0
print("====")
run(["scaled-sum", "--help"])
"""


def test_an_answer_with_other_columns_than_it_declares_is_refused(monkeypatch):
    monkeypatch.setattr(HeavyHitters, "answer", lambda *_: ResultTable({"itme": ["tea"]}))
    with pytest.raises(TypeError, match=r"answers with \['itme'\], and declares .*'item'"):
        beam_sketch.top({"drink": ["tea"]}, "drink")


@pytest.mark.slow
def test_the_manuals_example_is_a_whole_question(tmp_path):
    questions = shutil.copytree(ROOT / "beam_sketch", tmp_path / "beam_sketch") / "questions"
    page = (ROOT / "docs/extending.md").read_text()
    (questions / "_spread.py").write_text(page.split("```py\n")[1].partition("```")[0])
    line = EXPORT.replace("scaled_sum", "spread").replace("ScaledSum", "Spread")
    exports = (questions / "__init__.py").read_text()
    (questions / "__init__.py").write_text(exports.replace("else:\n", f"{line}else:\n"))
    program = "import beam_sketch; print(*beam_sketch.spread({'ms': [3, 10, 4]}, 'ms'))"
    output = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert output == "{'spread': 7.0}\n"


@pytest.mark.slow
def test_it_gets_its_function_transform_yaml_type_and_command(tmp_path):
    questions = shutil.copytree(ROOT / "beam_sketch", tmp_path / "beam_sketch") / "questions"
    (questions / "_scaled_sum.py").write_text(MODULE)
    exports = (questions / "__init__.py").read_text()
    (questions / "__init__.py").write_text(exports.replace("else:\n", f"{EXPORT}else:\n"))
    (tmp_path / "a.csv").write_text("shop,n\na,1\nb,2\na,3\n")
    (tmp_path / "a.yaml").write_text(CONFIG)
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=tmp_path, text=True)
    rows, help = output.split("====\n")
    sums = [{"shop": "a", "sum": 40.0}, {"shop": "b", "sum": 20.0}]
    assert list(map(json.loads, rows.splitlines())) == sums * 5
    help = " ".join(help.split())
    assert "Common options: --field COLUMN The column to add up." in help and "Example" not in help
    assert "More options: --times-over INTEGER What the sum is multiplied by. [default: 1]" in help
