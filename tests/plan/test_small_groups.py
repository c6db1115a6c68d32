"""With any option, small groups in columns answer, save and merge as a sketch for each would."""

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch as bs
from beam_sketch.io import read_sketches, write_sketches
from beam_sketch.plan._job import build_job
from beam_sketch.plan._question import Question
from beam_sketch.readers._paths import find_files
from beam_sketch.saved._files import SingleGroup, read_entries
from tests.reference import variants

pytestmark = pytest.mark.slow
# One stall outgrows the rows that most questions hold. The others have from one row up.
RNG = np.random.default_rng(2)
STALLS = np.where(RNG.random(1800) < 0.6, 0, RNG.zipf(1.6, 1800) % 7 + 1)
STALLS[[5, 900, 1500]] = 8, 9, 9
TABLE = variants.TABLE.append_column("stall", pa.array(STALLS))
TABLE = TABLE.append_column("real", pa.array(RNG.lognormal(0, 9, 1800) * RNG.choice([-1, 1], 1800)))
TABLE = TABLE.append_column("share", pa.array(RNG.integers(0, 9, 1800) / 8))
TABLE = TABLE.append_column(
    "mixed", pa.array(np.where(STALLS == 1, "x", RNG.choice(["1", "2.5", "NA"], 1800)))
)
BINS = {"low": 0, "high": 8, "bins": 4}
SUMMARIES = [
    ("Quantiles", "real", {"parameters": {"k": 2000}}),
    ("Quantiles", "amount", {"parameters": {"k": 2000}, "query": {"equi_depth": 3}}),
    ("Quantiles", "amount", {"parameters": {"k": 2000}, "query": {"ranges": [[2, 5], [None, 3]]}}),
    ("Quantiles", "real", {"parameters": {"k": 10**4}, "weight": "colour"}),
    ("RelativeQuantiles", "amount", {"weight": "colour"}),
    ("Statistics", "real", {}),
    ("LastItems", "real", {"parameters": {"size": 3}}),
    ("LatestValues", "key", {"weight": "change", "parameters": {"capacity": 3}}),
    ("Histogram", "amount,colour", {"parameters": BINS | {"bins": [4, 2]}, "weight": "share"}),
    ("Histogram", "amount", {"parameters": BINS, "query": {"ranges": [[1, 5], [3, None]]}}),
    ("HaarSynopsis", "price", {"parameters": {"low": 0, "high": 2048, "terms": 512}}),
    ("HyperLogLog", "id", {"weight": "share"}),
    ("HyperLogLog", "key,colour", {"weight": "share"}),
    ("AMS", "key,colour", {"weight": "change"}),
    ("FrequencyMoments", "key,colour", {}),
    ("CountSketch", "key", {"weight": "change", "parameters": {"width": 2, "depth": 3}}),
    ("CountMin", "key,colour", {"query": {"items": [["a", 1], ["z", 0]]}}),
    ("FrequentItems", "key", {"query": {"items": ["b", "z", "b"]}}),
    ("FrequentItems", "key", {"query": {"threshold": 0.3}, "weight": "share"}),
    ("FrequencyMoments", "key", {"query": {"powers": [0.5, 4]}, "weight": "share"}),
    ("RandomKeySample", "id", {"parameters": {"k": 2}, "weight": "share"}),
]
MORE = [
    *(
        ("summarize", {"sketch": name, "field": field, **options})
        for name, field, options in SUMMARIES
    ),
    ("top", {"field": "key", "weight": "change", "deletions": True, "threshold": 0.3}),
    ("top", {"field": "key", "weight": "share", "sample_rate": 0.7, "threshold": 0.4}),
    ("profile", {"fields": "mixed,real,late,sparse"}),
    ("sample", {"k": 2, "weight": "share"}),
    ("patterns", {"field": "key", "threshold": "0.1,0.3", "letters": 2}),
    ("patterns", {"field": "key", "adjacent": True, "letters": 2, "order": 3, "weight": "amount"}),
    ("patterns", {"field": "key", "adjacent": True, **variants.CASES, "norms": True}),
    ("patterns", {"field": "key", "threshold": 0.2, **variants.ONE}),
    ("subcubes", {"fields": "key,colour,sparse", "search": 3, "rank": "lift", "gamma": 0.1}),
    ("subcubes", {"fields": "key,sparse", "count_missing": True, "gamma": 0.1}),
    ("subcubes", {"fields": "key,sparse", "search": 2, "method": "sampling", "sample_size": 2000}),
    ("subcubes", {"subcube": ["sparse,key", "key,colour"], "gamma": 0.1, **variants.ONE}),
    ("subcubes", {"subcube": ["id,sparse", "key"], "gamma": 0.3}),
    ("explain", {"label": "late", "fields": "key,shop,id", "k": 3}),
    ("funnel", {"field": "key", "steps": "a,d,nothing,a", "within": "user"}),
]


def question_of(name, arguments):
    return build_job(variants.KINDS[name], (), arguments).question


def at_once(name, arguments):
    question = question_of(name, arguments)
    return (
        question.can_answer_small_groups or question.counts_items
    ) and "gapped" not in arguments.values()


AT_ONCE = [case for case in variants.ASKED + MORE if at_once(*case)]
cases = pytest.mark.parametrize(("name", "arguments"), AT_ONCE, ids=str)
QUARTILES = ("p25", "p75", "median", "median_lower", "median_upper")


def ask(name, arguments, table=TABLE, **more):
    windows = {"window": 100} if name == "spikes" else {}
    return getattr(bs, name)(table, **arguments, by="stall", time="time", **windows | more)


def is_drawn_by_merges(name, arguments):
    kinds = ("CascadeSample", "SampleWithReplacement")
    return (
        arguments.get("method") == "cascade"
        or "replace" in arguments
        or arguments.get("sketch") in kinds
    )


def differs_unseen(name, arguments):
    """Whether a sketch from columns may differ from the job's in what no answer shows."""
    if name == "patterns":  # In the name of its clock, or in how much signed weight cancelled.
        return arguments.get("method") == "one-pass" or "signed" in arguments
    # In the order of a sample, of scores or of training, or in knowing that items were dropped.
    has_two_passes = (
        name in ("subcubes", "independence", "explain", "deltoids")
        and arguments.get("method") != "one-pass"
    )
    return has_two_passes or arguments.get("sketch") == "LastItems"


def exactly(name, arguments):
    """If these arguments choose an estimator, which small groups do without: those that do not."""
    if arguments.get("method") == "sketch":
        return {"field": arguments["field"], "k": arguments.get("k")}
    if (
        name == "independence"
        and type(question_of(name, arguments).empty_sketch) is bs.IndependenceSketch
    ):
        return {"fields": arguments["fields"], "measure": arguments["measure"]}
    return None


def assert_same(ours, theirs, in_order=False):
    def comparable(rows):
        if "subcube" in rows[0]:  # Equally frequent values come in any order.
            ranks = sorted((r["stall"], r.get("rank")) for r in rows)
            rows = [{n: v for n, v in row.items() if n != "rank"} for row in rows]
            return [*sorted(rows, key=lambda r: str([*r.values()][:4])), {"ranks": ranks}]
        # Beyond 400 numbers a sketch's quartiles are drawn anew in each run.
        rows = [{n: v for n, v in r.items() if r["stall"] > 1 or n not in QUARTILES} for r in rows]
        # Rounding may swap results whose scores are equal.
        return (
            rows
            if in_order
            else sorted(
                rows, key=lambda r: [f"{v:.6g}" if type(v) is float else str(v) for v in r.values()]
            )
        )

    assert len(ours) == len(theirs) > 0
    for row, other in zip(comparable(ours), comparable(theirs), strict=True):
        assert row == {n: pytest.approx(v) if type(v) is float else v for n, v in other.items()}
        assert list(map(type, row.values())) == list(map(type, other.values()))


@cases
def test_the_answers_are_those_of_a_sketch_for_each_group(name, arguments, monkeypatch):
    ours = ask(name, arguments)
    monkeypatch.setattr(Question, "has_columnar_state", False)
    if (exact := exactly(name, arguments)) is not None:
        assert_same(*([r for r in rows if r["stall"]] for rows in (ours, ask(name, exact))))
        return
    theirs = ask(name, arguments)
    assert ours.to_arrow().schema == theirs.to_arrow().schema
    if is_drawn_by_merges(name, arguments):
        assert [row["stall"] for row in ours] == [row["stall"] for row in theirs]
    else:
        assert_same(ours.to_pylist(), theirs.to_pylist())
    assert sorted(ours.warnings) == sorted(theirs.warnings)


@cases
def test_a_saved_file_is_read_and_asked_as_its_sketches_are(name, arguments, cli, tmp_path):
    columns, single = tmp_path / "columns", tmp_path / "single"
    result = ask(name, arguments, save=columns)
    entries, question = read_entries(*find_files([str(columns)])), question_of(name, arguments)
    in_columns = not all(isinstance(entry, SingleGroup) for entry in entries)
    has_form = question.choose_saved_layout() is not None and "text" not in arguments
    assert in_columns == (question.counts_items or has_form)
    write_sketches(single, result.sketches)
    if name != "profile":

        def stored(path):
            return {str(saved.labels): saved.sketch.to_bytes() for saved in read_sketches(path)}

        ours, theirs = stored(columns), stored(single)
        assert ours.keys() == theirs.keys()
        assert ours == theirs or differs_unseen(name, arguments)
    options = [[]] + [["-k", 2], ["--item", "b", "--item", "z"]] * (name == "top")
    if name == "subcubes":
        options += [["--search", 2], ["--subcube", "key,sparse"]]
    if exactly(name, arguments):
        return
    for option in [["--item", "b"]] if arguments.get("sketch") == "CountMin" else options:
        if cli("query", single, *option):
            assert cli.error("query", columns, *option) == cli.error("query", single, *option)
        else:
            assert_same(*(cli.rows("query", path, *option) for path in (columns, single)), True)


@cases
def test_saved_windows_merge_or_are_refused_as_their_sketches_are(name, arguments, cli, tmp_path):
    columns, single = tmp_path / "columns", tmp_path / "single"
    write_sketches(single, ask(name, arguments, save=columns, window=100).sketches)
    question = question_of(name, arguments)

    def answers(sketches):
        return [
            saved.by | {"at": saved.window_start} | row
            for saved in sketches
            for row in question.answer(saved.sketch).to_plain_records()
        ]

    for window in ["--window", 200], []:
        merges = [cli("merge", p, *window, "--save", f"{p}.all") == 0 for p in (columns, single)]
        if not merges[0]:
            assert not merges[1]
            continue
        ours = list(read_sketches(f"{columns}.all"))
        if not merges[1]:  # Rows can be joined where the sketches have lost too much.
            whole = ask(name, arguments, **({"window": 200} if window else {})).sketches
            assert_same(*([r | {"at": 0} for r in answers(entries)] for entries in (ours, whole)))
            continue
        theirs = list(read_sketches(f"{single}.all"))
        assert {str(saved.labels) for saved in ours} == {str(saved.labels) for saved in theirs}
        if not (is_drawn_by_merges(name, arguments) or "capacity" in arguments):
            assert_same(answers(ours), answers(theirs))
