"""Saved sketches, out of a pipeline and back into one."""

import functools
import itertools
import os
from collections.abc import Iterator
from typing import Any

import apache_beam as beam

from beam_sketch.core._errors import InputError
from beam_sketch.core._public import public
from beam_sketch.core.times._timestamps import WINDOW_COLUMNS
from beam_sketch.engines.beam._files import add_output, files_of
from beam_sketch.engines.beam._gather import consume_bytes, consume_windows
from beam_sketch.engines.beam._row_types import row_hint
from beam_sketch.engines.beam._runners import prepare
from beam_sketch.engines.beam._windows import bounds_of
from beam_sketch.io._paths import InputFile, find_files
from beam_sketch.io._sketch_file import write_encoded
from beam_sketch.io.output._kinds import SKETCH_FILE
from beam_sketch.plan._job import Job
from beam_sketch.plan.results._finishing import Failures
from beam_sketch.plan.results._layout import ResultLayout, window_labels
from beam_sketch.plan.state._blocks import Block
from beam_sketch.plan.state._guarding import GuardedBlock, unguarded
from beam_sketch.saved._files import read_sketch_file, to_save


class WriteSketches(beam.PTransform):
    """Blocks into one file for bounded input; for a stream, a folder with a file for each window.

    That is also named by the `marks` of its rows. So a job that reads the same rows again replaces
    it, and one that takes over after a drain puts the window's other rows beside it.
    """

    def __init__(self, job: Job, layout: ResultLayout) -> None:
        super().__init__()
        self._job, self._layout = job, layout

    def expand(self, given: tuple[Any, ...]) -> Any:
        (blocks, *marks), job, layout = given, self._job, self._layout
        assert job.save is not None
        if blocks.is_bounded:
            path = add_output(blocks.pipeline, job.save, SKETCH_FILE)
        else:
            path = files_of(blocks.pipeline).add_folder(job.save)

        def encode(element: tuple[str, Block], window: Any = beam.DoFn.WindowParam) -> Any:
            failures: Failures = [] if isinstance(element[1], GuardedBlock) else None
            return to_save(job, layout, bounds_of(window), unguarded(element[1]), failures)

        entries = blocks | "Entries" >> beam.FlatMap(encode).with_output_types(bytes)
        if blocks.is_bounded:
            consume_bytes(entries, functools.partial(write_encoded, path))
        else:
            consume_windows(entries, marks[0], functools.partial(_write_window, path))
        return beam.pvalue.PDone(blocks.pipeline)


def _write_window(folder: str, window: Any, mark: int, entries: Iterator[bytes]) -> None:
    if (first := next(entries, None)) is not None:
        name = "_".join([*window_labels(bounds_of(window)), f"{mark:016x}"]).replace(":", "")
        write_encoded(f"{folder.rstrip('/')}/{name}.sketch", itertools.chain([first], entries))


@public("beam_sketch.io")
class ReadSketches(beam.PTransform):
    """Read saved sketches as rows: any window and `by` columns, and `sketch`, in stored form.

    Args:
      path: A file, folder or glob of files written by `save` or `beam-sketch merge`.

    Example:
      >>> import apache_beam as beam
      >>> import beam_sketch
      >>> from beam_sketch.io import ReadSketches
      >>> _ = beam_sketch.top([{"drink": "tea"}] * 2, "drink", save="drinks.sketch")
      >>> with beam.Pipeline("FnApiRunner") as pipeline:
      ...     rows = pipeline | ReadSketches("drinks.sketch")
      ...     sketches = rows | beam.Map(lambda row: beam_sketch.from_bytes(row.sketch))
      ...     _ = sketches | beam.Map(lambda sketch: print(sketch.estimate("tea")))
      2
    """

    _yaml_requires_inputs = False

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        self._files = find_files([os.fspath(path)])
        entries = (entry for file in self._files for entry in read_sketch_file(file))
        first = next(entries, None)
        self._labels = [] if first is None else list(first.labels)

    def expand(self, begin: Any) -> Any:
        labels = self._labels
        prepare(begin.pipeline)
        files_of(begin.pipeline).add_inputs(file.path for file in self._files)

        def read(file: tuple[Any, ...]) -> Iterator[Any]:
            for entry in read_sketch_file(InputFile(*file)):
                if list(entry.labels) != labels:
                    raise InputError(f"{file[0]} is labelled by {list(entry.labels)}, not {labels}")
                yield beam.Row(**entry.labels, sketch=entry.sketch.to_bytes())

        columns = [(name, str if name in WINDOW_COLUMNS else Any) for name in labels]
        return (
            begin
            | "Files" >> beam.Create([tuple(file) for file in self._files])
            | "Read"
            >> beam.FlatMap(read).with_output_types(row_hint([*columns, ("sketch", bytes)]))
        )
