from itertools import product

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest

from beam_sketch import InputError, from_bytes
from beam_sketch.io import ReadBatches
from beam_sketch.sketches.ordered import _events
from beam_sketch.transforms import OrderedMoments
from tests.reference import ordered
from tests.support import FLIGHTS, TWO_WORKERS, apply, batches, run, write_parts, zipf
from tests.untidy import hospital_events

ALL = 10**6


def estimates(rows):
    return {tuple(row["word"]): row["estimate"] for row in rows}


def stream(seed, size, times, letters=3, cases=4):
    rng = np.random.default_rng(seed)
    return {
        "time": np.sort(rng.integers(0, times, size)),
        "letter": zipf(rng, size, letters, 0.5),
        "weight": rng.integers(1, 4, size),
        "case": rng.integers(0, cases, size),
    }


def events(columns):
    return list(
        zip(*(columns[name].tolist() for name in ("time", "letter", "weight")), strict=True)
    )


@pytest.mark.slow
def test_tied_times_give_one_result_in_any_arrival_order(tmp_path):
    columns = stream(0, 60, 25)
    shuffled = np.random.default_rng(1).permutation(60)
    orders = {"sorted": np.arange(60), "reversed": np.arange(60)[::-1], "shuffled": shuffled}
    settings = {"order": 3, "k": ALL, "time": "time", "weight": "weight", "slice_rows": 7}

    def build(pipeline):
        outputs = {}
        for name, order in orders.items():
            table = {column: values[order] for column, values in columns.items()}
            glob = write_parts(tmp_path / name, table, 8 if name == "shuffled" else 1)
            rows = pipeline | name >> ReadBatches(glob)
            for kind in ("subsequence", "exp"):
                moments = OrderedMoments("letter", event_map=kind, **settings)
                outputs[name, kind] = rows | f"{name} {kind}" >> moments
        return outputs

    flags = ["--direct_num_workers=2", "--direct_running_mode=multi_processing"]
    found = {name: estimates(rows) for name, rows in run(build, flags).items()}
    for kind in ("subsequence", "exp"):
        assert found["sorted", kind] == found["reversed", kind] == found["shuffled", kind]
    assert found["shuffled", "subsequence"] == ordered.brute_force(events(columns), 3)
    exp = ordered.brute_force_exp(events(columns), 3)
    assert found["shuffled", "exp"] == pytest.approx(exp, rel=1e-12)


@pytest.mark.parametrize(("cases", "slice_rows"), [(1, 20), (3, 20), (400, 20), (5, ALL)])
@pytest.mark.slow
def test_within_groups_that_span_slices_and_blocks(cases, slice_rows):
    columns = stream(cases, 2000, 700, cases=cases)
    moments = OrderedMoments(
        "letter", order=3, k=ALL, time="time", weight="weight", within="case", slice_rows=slice_rows
    )
    shuffled = pa.table(columns).take(np.random.default_rng(0).permutation(2000))
    found = estimates(apply(moments, shuffled.to_batches(300), TWO_WORKERS))
    assert found == ordered.within(columns["case"], events(columns), 3)


def test_exp_within_groups():
    columns = stream(2, 40, 10)
    moments = OrderedMoments(
        "letter", order=4, k=ALL, time="time", weight="weight", within="case", event_map="exp"
    )
    truth = ordered.within(columns["case"], events(columns), 4, ordered.brute_force_exp)
    assert estimates(apply(moments, batches(columns))) == pytest.approx(truth, rel=1e-12)


def test_a_slice_of_ties_is_collapsed_as_it_arrives(monkeypatch):
    monkeypatch.setattr(_events, "_COLLAPSE_ROWS", 50)
    columns = stream(3, 1000, 2) | {"weight": np.ones(1000, int)}
    places, hashes = columns["time"][None], columns["letter"].astype(np.uint64)
    chunks = [
        _events.Events.from_hashes(
            places[:, at : at + 30], hashes[at : at + 30], np.empty(0, np.int64)
        )
        for at in range(0, 1000, 30)
    ]
    found, marks = _events.sort_events(chunks, has_cases=False)
    assert marks.tolist() == [1, 0, 0, 1, 0, 0]
    assert found.weights.tolist() == np.bincount(3 * columns["time"] + columns["letter"]).tolist()


def test_exp_equals_the_path_signature():
    iisignature = pytest.importorskip("iisignature")
    columns = stream(4, 300, 1, letters=4) | {"time": np.arange(300)}
    columns["weight"] = np.random.default_rng(0).random(300)
    path = np.cumsum(np.eye(4)[columns["letter"]] * columns["weight"][:, None], axis=0)
    signature = iisignature.sig(np.vstack([np.zeros(4), path]), 4)
    moments = OrderedMoments(
        "letter", order=4, k=ALL, time="time", weight="weight", event_map="exp", slice_rows=40
    )
    found = estimates(apply(moments, batches(columns, 70)))
    words = [word for length in range(1, 5) for word in product(range(4), repeat=length)]
    assert [found[word] for word in words] == pytest.approx(signature, rel=1e-6)


@pytest.mark.slow
def test_on_flights(flights):
    settings = {"time": "time_hour", "sequence": "minute", "k": 50}

    def build(pipeline):
        rows = pipeline | ReadBatches(FLIGHTS, columns=["time_hour", "minute", "carrier", "origin"])
        return {
            "exact": rows | "a" >> OrderedMoments("origin", slice_rows=50_000, **settings),
            "heavy": rows | "b" >> OrderedMoments("carrier", letters=6, **settings),
            "sketch": rows
            | "c" >> OrderedMoments("carrier", method="sketch", buckets=8, **settings),
        }

    def truth(field):
        """Pairs as a matrix product: the counts at each time, and the counts before it."""
        table = flights.groupby([flights.time_hour, flights.minute.astype(int), field]).size()
        steps = table.unstack(fill_value=0)
        pairs = (steps.cumsum() - steps).T @ steps
        return {(letter,): total for letter, total in steps.sum().items()} | pairs.stack().to_dict()

    found, carriers = run(build), truth("carrier")
    assert estimates(found["exact"]) == truth("origin")
    # A pair is listed if the seventh carrier's flights times the first's cannot outnumber it.
    counts = flights.carrier.value_counts()
    least = {1: counts.iloc[6], 2: counts.iloc[6] * counts.iloc[0]}
    sure = {word: n for word, n in carriers.items() if n >= least[len(word)]}
    sure.pop((counts.index[6],))
    assert estimates(found["heavy"]) == sure and len(sure) > 20
    assert len(found["sketch"]) == 16 + 50
    assert any(row["lower"] < row["upper"] for row in found["sketch"])
    for row in found["sketch"]:
        assert row["lower"] <= carriers[tuple(row["word"])] <= row["estimate"] <= row["upper"]


def test_on_a_hospitals_log(untidy, cli):
    rows = cli.rows(
        *("patterns", untidy / "hospital.csv", "--field", "Activity", "-k", 300),
        *("--within", "Case ID", "--time", "Complete Timestamp"),
    )
    happened = hospital_events(untidy)
    cases, events = [row[0] for row in happened], [(*row[1:], 1) for row in happened]
    assert estimates(rows) == ordered.within(cases, events, 2, ordered.brute_force)


def test_files_without_times_go_by_name_and_position(tmp_path):
    for name, letters in (("2.csv", "ba"), ("1.csv", "aab")):
        (tmp_path / name).write_text("letter\n" + "\n".join(letters))
    found = run(lambda p: p | ReadBatches(tmp_path) | OrderedMoments("letter"), TWO_WORKERS)
    assert estimates(found) == ordered.brute_force([(t, a, 1) for t, a in enumerate("aabba")], 2)


def test_rows_go_by_their_timestamps_and_then_by_sequence():
    rows = [("b", 1, 2), ("a", 1, 1), ("c", 0, 9)]

    def build(pipeline):
        stamped = pipeline | beam.Create(rows)
        stamped |= beam.MapTuple(lambda a, t, n: beam.window.TimestampedValue({"a": a, "n": n}, t))
        return stamped | OrderedMoments("a", order=3, sequence="n")

    assert [word for word in estimates(run(build)) if len(word) == 3] == [("c", "a", "b")]


def test_rows_with_no_order_are_refused():
    with pytest.raises(InputError, match="no order"):
        apply(OrderedMoments("a"), [{"a": 1}, {"a": 2}])


def test_words_with_a_letter_left_out_get_honest_bounds(caplog):
    rows = [{"a": letter, "t": time} for time, letter in enumerate("aaabbc")]
    moments = OrderedMoments("a", sequence="t", letters=2, sketches=True)
    (stored,) = apply(moments, rows)["sketches"]
    lower, upper = from_bytes(stored["sketch"]).bounds(["ab", "ac", "az"])
    assert (lower.tolist(), upper.tolist()) == ([6, 0, 0], [6, 3, 0])
    assert "raise letters" in caplog.text


def test_counts_past_what_a_float_holds_are_bracketed():
    rows = [{"a": "x", "t": 1, "w": 2**30 + 1}, {"a": "y", "t": 2, "w": 2**30 + 1}]
    found = apply(OrderedMoments("a", sequence="t", weight="w"), rows)
    (row,) = (row for row in found if len(row["word"]) == 2)
    assert row["lower"] < (2**30 + 1) ** 2 < row["upper"]
