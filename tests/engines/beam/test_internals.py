"""What `engines/beam/_internals.py` takes for granted. It fails when Beam changes that."""

import inspect

import apache_beam as beam
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner, worker_handlers
from apache_beam.transforms import window

from beam_sketch import ParameterError
from beam_sketch.engines.beam import _internals as internals


def changed(what):
    return f"Beam {beam.__version__} has changed {what}; mend engines/beam/_internals.py"


@pytest.fixture
def numbers():
    return beam.Pipeline(FnApiRunner()) | beam.Create([1])


def test_its_options_can_be_listed_and_checked():
    parser, actions = internals.build_option_parser()
    counts = [getattr(actions.get(flag), "nargs", "absent") for flag in ("--runner", "--streaming")]
    assert counts == [None, 0], changed("how it declares its options")
    with pytest.raises(ParameterError, match="invalid int"):
        parser.parse_args(["--direct_num_workers=many"])


@pytest.mark.parametrize("name", ["FnApiRunner", "BundleBasedDirectRunner"])
def test_a_runner_is_made_by_name(name):
    assert type(internals.create_runner(name)).__name__ == name, changed("how runners are named")


def test_the_timer_that_flushes_output_has_a_setting():
    used = "DATA_BUFFER_TIME_LIMIT_MS" in inspect.getsource(worker_handlers.GrpcServer.__init__)
    assert used, changed("the setting by which FnApiRunner flushes its output")


def test_a_side_input_can_be_told_which_window_to_read(numbers):
    side = beam.pvalue.AsList(numbers | beam.WindowInto(window.FixedWindows(10)))
    odd = window.IntervalWindow(3, 4)
    read = internals.read_in_same_window(side)._side_input_data().window_mapping_fn(odd)
    assert read == odd, changed("how a side input chooses its window")


def test_a_schema_is_made_and_read():
    fields = [("item", str), ("count", float)]
    names = [name for name, _ in internals.list_schema_fields(internals.build_schema_hint(fields))]
    assert names == ["item", "count"], changed("how it describes a schema")
    assert internals.list_schema_fields(int) == [], changed(
        "how it refuses a type without a schema"
    )


def test_a_collection_knows_the_step_that_made_it(numbers):
    step = beam.Map(abs)
    output = numbers | "Mine" >> step
    observed = (
        internals.get_producer(output),
        list(internals.get_producer_inputs(output)),
        internals.get_producer_label(output),
    )
    assert observed == (step, [numbers], "Mine"), changed("how it keeps a pipeline's graph")


@pytest.mark.parametrize("kind", [beam.Map, beam.FlatMap, beam.Filter])
def test_the_users_function_is_observed_in_its_wrapper(kind):
    def function(row):
        return [row]

    dofn = kind(function).fn
    assert internals.get_user_function(dofn) is function, changed(
        f"how {kind.__name__} wraps a function"
    )
    assert internals.is_filter(dofn) == (kind is beam.Filter), changed("how a Filter is named")


def test_batching_in_the_global_window_is_recognised(numbers):
    dofn = internals.get_producer(numbers | beam.BatchElements()).fn
    assert internals.is_global_batching(dofn), changed("the name of BatchElements' DoFn")


def test_steps_that_lose_and_that_keep_timestamps_are_known(numbers):
    windowed = numbers | beam.WindowInto(window.FixedWindows(10))
    dofn = internals.get_producer(windowed | beam.BatchElements()).fn
    assert internals.is_windowed_batching(dofn), changed("the name of BatchElements' DoFn")
    observed = list(map(internals.is_reshuffled, [windowed | beam.Reshuffle(), windowed]))
    assert observed == [True, False], changed("the steps of Reshuffle")


def test_its_readers_tell_their_files(numbers, tmp_path):
    (tmp_path / "a.csv").write_text("a\n1\n")
    _ = numbers.pipeline | beam.io.ReadFromText(f"{tmp_path}/*.csv")
    _ = numbers.pipeline | beam.io.ReadFromCsv(f"{tmp_path}/a.csv")
    patterns = {
        internals.find_file_pattern(s.transform)
        for s in internals.iter_applied_steps(numbers.pipeline)
    }
    assert patterns == {None, f"{tmp_path}/*.csv", f"{tmp_path}/a.csv"}, changed("its readers")
