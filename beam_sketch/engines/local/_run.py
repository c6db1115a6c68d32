"""Running one question in this process.

Two inputs as one, with a column that says which a row is from; and a look at each.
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
import pyarrow.compute as pc

from beam_sketch.core._errors import InputError, ParameterError, collect_warnings
from beam_sketch.core._results import UnanimousWarning
from beam_sketch.core._source import POSITION, Source
from beam_sketch.core._views import View
from beam_sketch.engines._reporting import Progress
from beam_sketch.engines.local._answers import AnswerCollector
from beam_sketch.engines.local._passes import LocalPasses, Place, Unsorted
from beam_sketch.engines.local._rows import LeftOut
from beam_sketch.engines.local._threads import Threads
from beam_sketch.plan._filtering import BoundFilter, build_filter_validator
from beam_sketch.plan._finishing import ONLY_PANE, ResultLayout
from beam_sketch.plan._job import MAX_WARNINGS, Job
from beam_sketch.plan._question import RowFilter, WindowComparison
from beam_sketch.plan._results import MapFunction, OldResultTable, choose_view, in_reading_order
from beam_sketch.plan.rows._elements import FirstRows, with_fields
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.rows._windows import NO_TIMES
from beam_sketch.plan.state._blocks import Block
from beam_sketch.plan.state._passes import Spill
from beam_sketch.readers._data import open_input
from beam_sketch.readers._files import FileSource
from beam_sketch.readers._in_memory import RowInput
from beam_sketch.readers._input import BadRow, Input, InputBatch, Part, PythonRows
from beam_sketch.saved._files import build_saved_sketches, encode_block
from beam_sketch.writers._sketch_file import SavedSketch, write_encoded
from beam_sketch.writers._targets import SKETCH_FILE, JobFiles, validate_target

# Added to the positions of the second input, so that no two rows share one.
_APART = 1 << 62


class PairedInput:
    decimal = None

    def __init__(self, first: Input, second: Input, column: str) -> None:
        self.sides, self._column = (first, second), column
        self._sources: list[Any] = [side.source for side in self.sides]
        self.rereadable = first.rereadable and second.rereadable

    @property
    def source(self) -> "PairedInput | None":
        return None if None in self._sources else self

    @property
    def schema(self) -> pa.Schema:
        return self._sources[0].schema.append(pa.field(self._column, pa.bool_()))

    @property
    def fixed_types(self) -> bool:
        first, second = self._sources
        return bool(first.fixed_types and second.fixed_types and first.schema == second.schema)

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return itertools.chain.from_iterable(source.scan(columns) for source in self._sources)

    def iter_parts(self) -> Iterator[Part]:
        for side, is_first in zip(self.sides, (True, False), strict=True):
            yield from (
                functools.partial(self._tagged, part, is_first) for part in side.iter_parts()
            )

    def _tagged(self, part: Part, is_first: bool) -> Iterator[InputBatch]:
        shift = 0 if is_first else _APART
        for chunk in part():
            if isinstance(chunk, BadRow):
                yield chunk
            elif isinstance(chunk, PythonRows):
                rows = [with_fields(row, {self._column: is_first}) for row in chunk.rows]
                yield PythonRows(rows, chunk.positions + shift)
            else:
                moved = pc.add(chunk[POSITION], shift)
                batch = chunk.set_column(chunk.schema.get_field_index(POSITION), POSITION, moved)
                yield batch.append_column(self._column, pa.repeat(is_first, len(batch)))


def samples_of(data: Input) -> tuple[Source, ...]:
    """Return the parts of an input that can be looked at. No row is used up."""
    if isinstance(data, PairedInput):
        return tuple(sample for side in data.sides for sample in samples_of(side))
    if isinstance(data, RowInput):
        # No more is read ahead than the first part.
        chunks = (chunk for part in itertools.islice(data.iter_parts(), 1) for chunk in part())
        first_rows = [row for c in chunks if isinstance(c, PythonRows) for row in c.rows]
        data.rows = itertools.chain(first_rows, data.rows)
        return (FirstRows(first_rows, functools.partial(_has_more_rows, data, len(first_rows))),)
    return () if data.source is None else (data.source,)


def _has_more_rows(data: RowInput, count: int) -> bool:
    first_rows = list(itertools.islice(data.rows, count + 1))
    data.rows = itertools.chain(first_rows, data.rows)
    return len(first_rows) > count


_LOG = logging.getLogger("beam_sketch")


@dataclasses.dataclass
class FinishedSketches:
    """The sketches of a job, which are named only when they are asked for."""

    job: Job
    layout: ResultLayout
    blocks: dict[Place, Block]

    def __iter__(self) -> Iterator[SavedSketch]:
        for (window, _), block in self.blocks.items():
            yield from build_saved_sketches(self.job, self.layout, window, block)

    def save(self, path: str, each: MapFunction) -> None:
        def entries(place: Place) -> list[bytes]:
            return list(encode_block(self.job, self.layout, place[0], self.blocks[place]))

        write_encoded(path, itertools.chain.from_iterable(each(entries, self.blocks)))


@dataclasses.dataclass
class Outcome:
    table: OldResultTable
    view: View
    warnings: list[str]
    left_out: LeftOut
    sketches: FinishedSketches | None
    # The window and `by` columns.
    labels: Sequence[str] = ()


def run(
    asked: Job | RowFilter,
    data: Any,
    reading: Mapping[str, Any],
    progress: Progress,
    *,
    keep_errors: bool = True,
    keep_sketches: bool = True,
    files: JobFiles | None = None,
) -> Outcome:
    """`reading` holds the reader's arguments, and `files` the caller's own outputs."""
    with collect_warnings() as guesses:
        if isinstance(asked, RowFilter):
            outcome = _filtered(asked, open_input(data, **reading), progress)
        else:
            files = files or JobFiles()
            opened = _opened(asked, data, reading, files)
            if asked.save is not None:
                files.add_output(asked.save, SKETCH_FILE)
            # Unlike a generator, a list of rows or tables gives them a second time.
            open_again = functools.partial(_opened, asked, data, reading, files)
            reopen = open_again if isinstance(data, list | tuple) else None
            outcome = _answered(asked, opened, reopen, progress, keep_errors, keep_sketches)
    for warning in outcome.warnings[:MAX_WARNINGS]:
        _LOG.warning("%s", warning)
    outcome.warnings[:0] = guesses
    return outcome


def _opened(job: Job, data: Any, reading: Mapping[str, Any], files: JobFiles) -> Input:
    def opened(side: Any) -> Input:
        found = open_input(
            side, **{**reading, **job.time_arguments, "columns": reading.get("columns") or columns}
        )
        if isinstance(found, FileSource):
            files.add_inputs(file.path for file in found.files)
        return found

    columns, tag = job.input_columns, job.question.required_columns.pair_column
    if tag is None:
        return opened(data)
    if not isinstance(data, tuple) or len(data) != 2:
        raise ParameterError("give a tuple of two inputs, or one and its stream column")
    return PairedInput(opened(data[0]), opened(data[1]), tag)


def _answered(
    job: Job,
    data: Input,
    reopen: Callable[[], Input] | None,
    progress: Progress,
    keep_errors: bool,
    keep_sketches: bool,
) -> Outcome:
    if isinstance(job.question, WindowComparison):
        job.question.validate_windows(job.windows)
    if job.windows is not None and job.time is None:
        raise ParameterError(NO_TIMES)
    target = None if job.save is None else validate_target(job.save)
    schema = _schema(data)
    job = job.bind(schema)
    intake, layout = (
        job.build_validator(schema, bool(job.windows)),
        job.build_result_layout(schema, bool(job.windows)),
    )

    keeps_blocks = target is not None or keep_sketches
    with Threads() as threads, contextlib.ExitStack() as stack:
        spools = job.question.later_passes and not data.rereadable
        spool = stack.enter_context(Spill[int]()) if spools else None
        passes = LocalPasses(job, data, intake, keep_errors, progress, spool, reopen)
        collected = AnswerCollector(layout, passes.can_read_again)
        # If times turn out not to be sorted, the input is read again.
        eager = data.rereadable and not keeps_blocks
        try:
            blocks = passes.run(threads, collected.add if eager else None)
        except Unsorted:
            collected = AnswerCollector(layout, passes.can_read_again)
            passes, progress.rows = LocalPasses(job, data, intake, keep_errors, progress), 0
            blocks = passes.run(threads)
        progress.stage = "answering"
        collected.add_all(blocks, threads)
        if not keeps_blocks:
            blocks.clear()
        collected.improve(passes, threads, blocks)
    answers = collected.take_all()
    job.key_kinds = passes.left_out.kinds | job.key_kinds
    finished = FinishedSketches(job, layout, blocks)
    table = OldResultTable.concat([layout.empty(), *(table for table, _ in answers)])
    # Where only the rows tell the columns, those of the pane have come first.
    last = {name: table.columns[name] for name in layout.make_pane_labels(ONLY_PANE)}
    others = {name: column for name, column in table.columns.items() if name not in last}
    table = OldResultTable(others | last, table.types)
    view = choose_view(job.question.views, table.columns)
    warnings = [warning for _, said in answers for warning in said]
    votes = Counter(warning for warning in warnings if type(warning) is UnanimousWarning)
    warnings = [warning for warning in warnings if warning not in votes]
    warnings += [str(warning) for warning, count in votes.items() if count == len(answers)]
    answers.clear()
    with Threads() as threads:
        if target is not None:
            finished.save(target, threads.map)
        table = in_reading_order(table, view, threads.map, len(layout.label_columns))
    labels = [name for name, _ in layout.label_columns]
    return Outcome(
        table, view, warnings, passes.left_out, finished if keep_sketches else None, labels
    )


def _schema(data: Input) -> InputSchema:
    if data.source is None:
        return InputSchema(samples=samples_of(data))
    return InputSchema.from_source(data.source)


class _Held:
    """All of an input, which a filter's result has to hold anyway."""

    rereadable = True

    def __init__(self, data: Input) -> None:
        self.source = data.source
        self.chunks = [chunk for part in data.iter_parts() for chunk in part()]

    def iter_parts(self) -> Iterator[Part]:
        return ([chunk].copy for chunk in self.chunks)


def _filtered(question: RowFilter, data: Input, progress: Progress) -> Outcome:
    schema = _schema(data)
    intake, held = build_filter_validator(question, schema), _Held(data)
    sketch, finished = question.known_sketch, None
    if sketch is None:
        job = Job(question.finder)
        with Threads() as threads:
            blocks = LocalPasses(job, held, intake, False, progress).run(threads)
        finished = FinishedSketches(job, job.build_result_layout(schema, windowed=False), blocks)
        sketch = next((entry.sketch for entry in finished), None)
    filtering, flag = BoundFilter(question, intake, sketch), question.flag_column

    def applied(chunk: InputBatch) -> OldResultTable:
        if isinstance(chunk, BadRow):
            raise InputError(chunk.message)
        if isinstance(chunk, PythonRows):
            return OldResultTable.from_records(
                [with_fields(*r) for r in filtering.filter_rows(chunk.rows)]
            )
        table = pa.table(filtering.filter_batch(chunk)).drop_columns([POSITION])
        return OldResultTable(dict(zip(table.column_names, table.columns, strict=True)))

    types = dict(schema.types or {}) | ({} if flag is None else {flag: bool})
    known = OldResultTable({name: [] for name in types if schema.types}, types)
    table = OldResultTable.concat([known, *map(applied, held.chunks)])
    return Outcome(table, choose_view(question.views, table.columns), [], LeftOut(), finished)
