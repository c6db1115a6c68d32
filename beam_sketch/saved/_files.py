"""A job's blocks into a file, and a file's entries out of it."""

import os
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np

from beam_sketch.core._public import public
from beam_sketch.core._sketch import note_window
from beam_sketch.core.times._timestamps import WINDOW_COLUMNS, micros_of
from beam_sketch.io._paths import InputFile, find_files
from beam_sketch.io._sketch_file import SavedSketch, StoredGroups, encoded, naming, read_stored
from beam_sketch.plan._job import Job
from beam_sketch.plan.results._finishing import Failures, closed, sketches_of
from beam_sketch.plan.results._layout import ResultLayout
from beam_sketch.plan.rows._windows import Window
from beam_sketch.plan.state._blocks import Block, SketchBlock
from beam_sketch.plan.state._held import ColumnarBlock
from beam_sketch.saved._groups import SavedGroups, is_restorable

SavedEntry: TypeAlias = SavedSketch | SavedGroups


def each_sketch(
    job: Job, layout: ResultLayout, window: Window, block: Block, failures: Failures = None
) -> Iterator[SavedSketch]:
    """Of a finished block."""
    counted = job.counted
    for group, sketch in sketches_of(job.question, block, failures, window):
        by = layout.labelled(window, group)
        start, end = (window and by.pop(name) for name in WINDOW_COLUMNS)
        yield SavedSketch(sketch, by, start, end, counted)


def to_save(
    job: Job, layout: ResultLayout, window: Window, block: Block, failures: Failures = None
) -> Iterator[bytes]:
    """The entries of a finished block, for `write_encoded`."""
    if isinstance(block, ColumnarBlock) and is_restorable(job.question):
        block = closed(job.question, block)
        assert isinstance(block, ColumnarBlock)
        by = layout.labels[len(WINDOW_COLUMNS) * layout.windowed :]
        names, floats = [name for name, _ in by], [name for name, kind in by if kind is float]
        saved = SavedGroups(job.question, block.held, names, floats, None, job.counted)
        saved = saved.spanning(window)
        entries, left = saved.reduce()
        yield from map(encoded_entry, entries)
        large, hashes = SketchBlock(block.sketched().items()), saved.groups.keys.hashes[left]
        rest = block.held.only(lambda groups: np.isin(groups, hashes)) if left.any() else None
        block = large if rest is None else ColumnarBlock(rest, large)
    yield from map(encoded, each_sketch(job, layout, window, block, failures))


def encoded_entry(entry: SavedEntry) -> bytes:
    return encoded(entry.stored() if isinstance(entry, SavedGroups) else entry)


def count_of(entries: Iterable[SavedEntry]) -> int:
    """How many sketches they stand for."""
    return sum(len(entry) if isinstance(entry, SavedGroups) else 1 for entry in entries)


def read_entries(file: InputFile, sources: list[str] | None = None) -> Iterator[SavedEntry]:
    """At its end, `sources` gets those of a file that was merged."""
    for entry in read_stored(file, sources):
        with naming(file):
            opened = SavedGroups.restored(entry) if isinstance(entry, StoredGroups) else entry
        yield opened


def read_sketch_file(file: InputFile) -> Iterator[SavedSketch]:
    for entry in read_entries(file):
        with naming(file):
            for saved in entry.sketches() if isinstance(entry, SavedGroups) else [entry]:
                if saved.window_start is not None and saved.window_end is not None:
                    window = micros_of(saved.window_start), micros_of(saved.window_end)
                    note_window(saved.sketch, window)
                yield saved


@public("beam_sketch.io")
def read_sketches(path: str | os.PathLike[str]) -> Iterator[SavedSketch]:
    """Read saved sketches, one at a time. A damaged file raises `SketchFormatError`.

    Args:
      path: A file, folder or glob of files from `save`, `write_sketches` or `beam-sketch merge`.

    Example:
      >>> import beam_sketch
      >>> from beam_sketch.io import read_sketches
      >>> _ = beam_sketch.top([{"drink": "tea"}] * 2, "drink", save="drinks.sketch")
      >>> [saved.sketch.estimate("tea") for saved in read_sketches("drinks.sketch")]
      [2]
    """
    for file in find_files([os.fspath(path)]):
        yield from read_sketch_file(file)
