"""The entry point of the local engine, which runs one question or filter in this process.

A *filter* (`RowFilter`) answers with its own input, in which some rows are flagged or dropped. It
first asks a question, its `finder`, whose sketch says which rows match.
"""

import contextlib
import dataclasses
import functools
import itertools
import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError, collect_warnings
from beam_sketch.core._results import MapFunction, ResultTable, UnanimousWarning
from beam_sketch.core._source import POSITION
from beam_sketch.core._views import choose_view
from beam_sketch.engines._reporting import Progress
from beam_sketch.engines.local._answers import AnswerCollector
from beam_sketch.engines.local._passes import LocalPasses, Place, UnsortedInputError
from beam_sketch.engines.local._rows import BufferedInput, LeftOut, PairedInput, inspect_input
from beam_sketch.engines.local._threads import Threads
from beam_sketch.plan._filtering import BoundFilter, build_filter_validator
from beam_sketch.plan._finishing import ONLY_PANE, ResultLayout
from beam_sketch.plan._job import MAX_WARNINGS, Job
from beam_sketch.plan._question import RowFilter, WindowComparison
from beam_sketch.plan._sorting import sort_results
from beam_sketch.plan.rows._elements import with_fields
from beam_sketch.plan.rows._windows import NO_TIMES
from beam_sketch.plan.state._blocks import Block
from beam_sketch.plan.state._passes import Spill
from beam_sketch.readers._data import open_input
from beam_sketch.readers._files import FileSource
from beam_sketch.readers._input import BadRow, Input, InputBatch, PythonRows
from beam_sketch.saved._files import build_saved_sketches, encode_block
from beam_sketch.writers._sketch_file import SavedSketch, write_encoded
from beam_sketch.writers._targets import SKETCH_FILE, JobFiles, validate_target

_LOG = logging.getLogger("beam_sketch")


@dataclasses.dataclass
class FinishedSketches:
    """The finished blocks of a job. A sketch for each group is made only when it is asked for."""

    job: Job
    layout: ResultLayout
    blocks: dict[Place, Block]

    def __iter__(self) -> Iterator[SavedSketch]:
        for place, block in self.blocks.items():
            yield from build_saved_sketches(self.job, self.layout, place.window, block)

    def save(self, path: str, map_function: MapFunction) -> None:
        """Write all the blocks to one file. `map_function` may encode them on several threads."""

        def encode(place: Place) -> list[bytes]:
            return list(encode_block(self.job, self.layout, place.window, self.blocks[place]))

        write_encoded(path, itertools.chain.from_iterable(map_function(encode, self.blocks)))


@dataclasses.dataclass
class Outcome:
    """All that a run gives back."""

    table: ResultTable
    warnings: list[str]
    left_out: LeftOut
    # None if the caller did not ask to keep them, or if a filter brought its own sketch.
    sketches: FinishedSketches | None


def run(
    job: Job | RowFilter,
    data: Any,
    read_arguments: Mapping[str, Any],
    progress: Progress,
    *,
    keep_errors: bool = True,
    keep_sketches: bool = True,
    files: JobFiles | None = None,
) -> Outcome:
    """Run a job or a filter on any data that `open_input` takes with these `read_arguments`.

    `keep_errors` and `keep_sketches` say whether the outcome holds the skipped rows and the
    sketches. `files` has the caller's own outputs, so that no file is both read and written.
    """
    # This collects the warnings of `warn_once`, which has logged them already.
    with collect_warnings() as reader_warnings:
        if isinstance(job, RowFilter):
            outcome = _run_filter(job, open_input(data, **read_arguments), progress)
        else:
            files = files or JobFiles()
            open_data = functools.partial(_open_job_input, job, data, read_arguments, files)
            job_input = open_data()
            if job.save is not None:
                files.add_output(job.save, SKETCH_FILE)
            # Unlike a generator, a list of rows or tables gives them a second time.
            reopen = open_data if isinstance(data, list | tuple) else None
            outcome = _run_job(job, job_input, reopen, progress, keep_errors, keep_sketches)
    for warning in outcome.warnings[:MAX_WARNINGS]:
        _LOG.warning("%s", warning)
    outcome.warnings = [*reader_warnings, *outcome.warnings]
    return outcome


def _open_job_input(
    job: Job, data: Any, read_arguments: Mapping[str, Any], files: JobFiles
) -> Input:
    """Open the columns that a job needs, of one input or of a pair, and note the files read."""
    columns = read_arguments.get("columns") or job.input_columns
    arguments = {**read_arguments, **job.time_arguments, "columns": columns}

    def open_side(side: Any) -> Input:
        side_input = open_input(side, **arguments)
        if isinstance(side_input, FileSource):
            files.add_inputs(file.path for file in side_input.files)
        return side_input

    # A question has this column if it compares two inputs. It tells which one a row is from.
    pair_column = job.question.required_columns.pair_column
    if pair_column is None:
        return open_side(data)
    if not isinstance(data, tuple) or len(data) != 2:
        raise ParameterError("give a tuple of two inputs, or one and its stream column")
    return PairedInput(open_side(data[0]), open_side(data[1]), pair_column)


def _run_job(
    job: Job,
    data: Input,
    reopen: Callable[[], Input] | None,
    progress: Progress,
    keep_errors: bool,
    keep_sketches: bool,
) -> Outcome:
    """Bind a job to its input, run its passes, answer the blocks, and save and sort the results.

    `reopen`, if given, opens once more an input that is not rereadable.
    """
    if isinstance(job.question, WindowComparison):
        job.question.validate_windows(job.windows)
    is_windowed = job.windows is not None
    if is_windowed and job.time is None:
        raise ParameterError(NO_TIMES)
    save_path = None if job.save is None else validate_target(job.save)
    schema = inspect_input(data)
    job = job.bind(schema)
    validator = job.build_validator(schema, is_windowed)
    layout = job.build_result_layout(schema, is_windowed)
    keeps_blocks = save_path is not None or keep_sketches

    # Later passes need the rows again, so those that come only once go to a temporary file.
    needs_spill = job.question.later_passes and not data.rereadable
    with Spill[int]() if needs_spill else contextlib.nullcontext() as spill, Threads() as threads:
        passes = LocalPasses(job, data, validator, keep_errors, progress, spill, reopen)
        collector = AnswerCollector(layout, passes.can_read_again)
        # Answering windows early saves memory. If the input proves unsorted, it is read again.
        answers_early = data.rereadable and not keeps_blocks
        try:
            blocks = passes.run(threads, collector.add if answers_early else None)
        except UnsortedInputError:
            progress.rows = 0
            passes = LocalPasses(job, data, validator, keep_errors, progress)
            collector = AnswerCollector(layout, passes.can_read_again)
            blocks = passes.run(threads)
        progress.stage = "answering"
        collector.add_all(blocks, threads)
        if not keeps_blocks:
            blocks.clear()
        # Unsure groups are read again here, and `blocks` gets their better sketches.
        collector.improve(passes, threads, blocks)

    job.key_kinds = _choose_key_kinds(job.key_kinds, passes.key_kinds)
    sketches = FinishedSketches(job, layout, blocks)
    table, warnings = _join_tables(layout, collector.pop_tables())
    with Threads() as threads:
        if save_path is not None:
            sketches.save(save_path, threads.map)
        table = sort_results(table, threads.map)
    return Outcome(table, warnings, passes.left_out, sketches if keep_sketches else None)


def _choose_key_kinds(
    declared: dict[str, str], seen: set[tuple[str, str | None]]
) -> dict[str, str]:
    """Return the kind of each key column, for saved sketches to record.

    A column whose batches had several kinds, or no one kind, is left out. A query then tries every
    reading of an item, where it would miss the keys of the other kinds.
    """
    kinds_by_name: dict[str, set[str | None]] = {name: set() for name in declared}
    for name, kind in sorted(seen, key=str):
        kinds_by_name.setdefault(name, set()).add(kind)
    chosen = {}
    for name, kinds in kinds_by_name.items():
        if len(kinds) <= 1 and None not in kinds:
            chosen[name] = declared.get(name) or str(kinds.pop())
    return chosen


def _join_tables(
    layout: ResultLayout, tables: Sequence[ResultTable]
) -> tuple[ResultTable, list[str]]:
    """Join the results of all blocks, and choose their view. Return the warnings separately."""
    table = ResultTable.concat([layout.make_empty_table(), *tables])
    # An `UnanimousWarning` holds only if every block has given it.
    votes = Counter(warning for warning in table.warnings if type(warning) is UnanimousWarning)
    warnings = [warning for warning in table.warnings if warning not in votes]
    warnings += [str(warning) for warning, count in votes.items() if count == len(tables)]
    # A pane is one firing of a window, and its columns belong last. If the question declares no
    # columns, the empty table above has put the pane's before the question's own.
    pane_columns = {name: table.columns[name] for name in layout.make_pane_labels(ONLY_PANE)}
    columns = {name: column for name, column in table.columns.items() if name not in pane_columns}
    table = table.with_columns(columns | pane_columns).with_group_warnings(())
    return table.with_view(choose_view(layout.question.views, table.columns)), warnings


def _run_filter(row_filter: RowFilter, data: Input, progress: Progress) -> Outcome:
    """Sketch all the input, unless the filter has a sketch already, and then filter it.

    The sketch stays None if no row has a value, and then no row matches.
    """
    schema = inspect_input(data)
    validator = build_filter_validator(row_filter, schema)
    buffered_input = BufferedInput(data)
    sketch = row_filter.known_sketch
    sketches = None
    if sketch is None:
        job = Job(row_filter.finder)
        with Threads() as threads:
            blocks = LocalPasses(
                job, buffered_input, validator, keep_errors=False, progress=progress
            ).run(threads)
        sketches = FinishedSketches(job, job.build_result_layout(schema, windowed=False), blocks)
        sketch = next((saved.sketch for saved in sketches), None)
    bound_filter = BoundFilter(row_filter, validator, sketch)

    types = dict(schema.types or {})
    if row_filter.flag_column is not None:
        types[row_filter.flag_column] = bool
    # If the input's columns are known, the result has them even without any row.
    no_rows = ResultTable({name: [] for name in types} if schema.types else {}, types=types)
    tables = [_filter_batch(bound_filter, batch) for batch in buffered_input.batches]
    table = ResultTable.concat([no_rows, *tables])
    table = table.with_view(choose_view(row_filter.views, table.columns))
    return Outcome(table, [], LeftOut(), sketches)


def _filter_batch(bound_filter: BoundFilter, batch: InputBatch) -> ResultTable:
    """Return a batch's rows, flagged or thinned out. A filter cannot skip a malformed row."""
    if isinstance(batch, BadRow):
        raise InputError(batch.message)
    if isinstance(batch, PythonRows):
        rows = bound_filter.filter_rows(batch.rows)
        return ResultTable.from_records([with_fields(row, new_fields) for row, new_fields in rows])
    table = pa.table(bound_filter.filter_batch(batch)).drop_columns([POSITION])
    return ResultTable(dict(zip(table.column_names, table.columns, strict=True)))
