"""Whatever is written to a file of sketches can be read back."""

import datetime as dt

import pytest

import beam_sketch
from beam_sketch import FrequentItems, InputError
from beam_sketch.io import SavedSketch, read_sketches, write_sketches
from beam_sketch.saved._merging import _MAX_SOURCES
from beam_sketch.writers._sketch_file import write_encoded

START = "2024-01-01T00:00:00Z"
END = "2024-01-02T00:00:00Z"
UNREADABLE = {
    "only a start": {"window_start": START},
    "only an end": {"window_end": END},
    "other text": {"window_start": "Monday", "window_end": "Tuesday"},
    "an offset": {"window_start": "2024-01-01T00:00:00+02:00", "window_end": END},
    "no text": {"window_start": dt.datetime(2024, 1, 1), "window_end": END},
    "two starts": {"by": {"window_start": END}, "window_start": START, "window_end": END},
    "by no times": {"by": {"window_start": 1, "window_end": 2}},
    "no key": {"by": {"shop": None}},
    "a huge label": {"by": {"shop": "x" * 2**20}},
}


@pytest.mark.parametrize("case", UNREADABLE)
def test_labels_that_could_not_be_read_are_refused_and_the_old_file_stays(tmp_path, case):
    path = tmp_path / "saved"
    write_sketches(path, [SavedSketch(FrequentItems(), {"shop": "north"})])
    with pytest.raises(InputError):
        write_sketches(path, [SavedSketch(FrequentItems(), **UNREADABLE[case])])
    assert [saved.labels for saved in read_sketches(path)] == [{"shop": "north"}]


@pytest.mark.parametrize("name", ["window_start", "window_end"])
def test_a_by_column_may_have_the_name_of_one_end_of_a_window(tmp_path, name):
    result = beam_sketch.top([{name: "Monday", "drink": "tea"}], "drink", by=name)
    write_sketches(tmp_path / "saved", result.sketches)
    (saved,) = read_sketches(tmp_path / "saved")
    assert (saved.by, saved.window_start, saved.window_end) == ({name: "Monday"}, None, None)


def test_the_most_sources_that_a_merge_lists_fit_into_the_last_record(tmp_path):
    write_encoded(str(tmp_path / "saved"), [], [f"{n:016x}" for n in range(_MAX_SOURCES)])
    assert list(read_sketches(tmp_path / "saved")) == []


def test_labelling_a_lone_sketch_that_was_read_labels_no_other(tmp_path):
    (tmp_path / "lone").write_bytes(FrequentItems().to_bytes())
    (saved,) = read_sketches(tmp_path / "lone")
    saved.by["shop"] = "north"
    saved.counted["fields"] = ["drink"]
    other = SavedSketch(FrequentItems())
    assert (other.by, other.counted) == ({}, {})
