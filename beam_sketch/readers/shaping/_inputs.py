"""An input whose rows are shaped as they are read.

Leaving unopened the files whose folders already fail a condition.

A shaping for one input: the steps that turn each of its batches into those that are asked of.
"""

import copy
import dataclasses
import functools
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import replace_views
from beam_sketch.core._errors import ParameterError
from beam_sketch.core._source import (
    DECIMAL_KEY,
    OWN_MARKS_KEY,
    POSITION,
    Source,
    describe_position,
    find_column,
    has_column,
    refuse_absent_columns,
)
from beam_sketch.parsing._numbers import is_text, to_mask
from beam_sketch.readers._files import FileSource, Layout
from beam_sketch.readers._in_memory import BatchInput
from beam_sketch.readers._input import BadRow, Part
from beam_sketch.readers._options import ReadOptions
from beam_sketch.readers._paths import InputFile
from beam_sketch.readers.shaping._evaluating import evaluated, settled
from beam_sketch.readers.shaping._expression import Expression, SqlError
from beam_sketch.readers.shaping._meanings import Looking, Meanings, MixedError
from beam_sketch.readers.shaping._shaping import Shaping
from beam_sketch.readers.shaping._unnesting import Unnest, unnested

_V = TypeVar("_V")
# A derived column's name, or None for the condition.
_Step = tuple[str | None, Expression]


@dataclasses.dataclass(frozen=True)
class ShapingSteps:
    """Small and picklable: it travels to the workers that read."""

    shaping: Shaping
    unnests: tuple[Unnest, ...]
    # The columns that it gives, and whether all their values have these types.
    schema: pa.Schema
    fixed_types: bool
    # What each expression takes its columns to mean.
    meanings: dict[Expression, Meanings]
    first: "ShapingSteps | None"

    @classmethod
    def plan(
        cls,
        shaping: Shaping,
        source: Source,
        columns: Sequence[str] | None,
        known: Meanings | None = None,
    ) -> Self:
        """What is wrong with an expression, or with a name, is refused here."""
        shaping, first, stored = shaping.keep_needed(columns), None, source
        if shaping.first is not None:
            first = ShapingSteps.plan(
                shaping.first, source, shaping.find_columns_before_unnesting(columns), known
            )
            source, known = ShapedSource(source, first), None
        types = {field.name: field.type for field in source.schema}
        unnests, fixed = list[Unnest](), source.fixed_types
        for place, given in enumerate(shaping.unnest):
            name = find_column(given, types)
            wanted = [*shaping.find_columns_before_deriving(columns), *shaping.unnest[place + 1 :]]
            sample = _sample(source, tuple(unnests), name)
            step = Unnest.of(name, types[name] if fixed else None, sample, wanted, columns is None)
            fields = {own: step.types.get(own, pa.null()) for own in step.paths}
            types = _replaced(types, name, fields)
            unnests, fixed = [*unnests, step], fixed and len(step.types) == len(step.paths)
        metadata = {**(source.schema.metadata or {}), DECIMAL_KEY: (source.decimal or "").encode()}
        done = dataclasses.replace(shaping, where=None, derived=())
        steps = cls(done, tuple(unnests), pa.schema(types, metadata), fixed, {}, first)
        # Each expression looks at the columns as the earlier ones leave them.
        for target, expression in _in_order(shaping):
            steps = steps._with(target, expression, stored, known or Meanings(shaping.clocks))
            known = known if target is None or not has_column(target, types) else None
        steps = dataclasses.replace(steps, shaping=shaping)
        return steps if columns is None else steps.select(columns)

    def _with(
        self, target: str | None, expression: Expression, stored: Source, known: Meanings
    ) -> Self:
        """With one more derived column or, without a `target`, ready for the condition."""
        schema, names = self.schema, self.schema.names
        looking = Looking(ShapedSource(stored, self), known)
        try:
            read = [schema.field(find_column(name, names)).type for name in expression.columns]
            is_open = any(pa.types.is_null(own) or pa.types.is_union(own) for own in read)
            steps = dataclasses.replace(self, fixed_types=self.fixed_types and not is_open)
            plan = settled(expression, schema, looking, not steps.fixed_types)
        except (SqlError, ParameterError) as error:
            quotes = isinstance(error, ParameterError) and '"' in expression.text
            hint = "; text goes in single quotes" * quotes
            raise ParameterError(f"{expression}: {error}{hint}") from None
        kind = pa.null() if is_open else plan.kind
        steps = dataclasses.replace(steps, meanings=self.meanings | {expression: looking.settled()})
        if target is None:
            is_truth = is_text(kind) and [*map(looking.glimpsed, expression.columns)] == ["boolean"]
            if kind not in (pa.bool_(), pa.null()) and not is_truth:
                raise ParameterError(f"{expression}: it must be true or false, and is a {kind}")
            return steps
        types = _replaced({field.name: field.type for field in schema}, target, {target: kind})
        derived = *self.shaping.derived, (target, expression)
        return dataclasses.replace(
            steps,
            shaping=dataclasses.replace(self.shaping, derived=derived),
            schema=pa.schema(types, self._marked(schema.metadata, target, kind)),
        )

    def select(self, columns: Sequence[str]) -> Self:
        """For some of its columns."""
        names = {find_column(name, self.schema.names): 0 for name in columns if name != POSITION}
        schema = pa.schema(map(self.schema.field, names), self.schema.metadata)
        return dataclasses.replace(self, schema=schema)

    def run(self, chunks: Iterable[pa.RecordBatch | BadRow]) -> Iterator[pa.RecordBatch | BadRow]:
        steps = _in_order(self.shaping)
        derived = [name for name, _ in self.shaping.derived]
        needed = self.shaping.find_columns_before_unnesting(derived) or []
        for chunk in chunks if self.first is None else self.first.run(chunks):
            if isinstance(chunk, BadRow):
                yield chunk
                continue
            refuse_absent_columns(chunk, needed)
            faults: dict[int, str] = {}
            for batch in unnested(chunk, self.unnests, faults) if self.unnests else [chunk]:
                yield from self._evaluated(batch, steps)
            yield from _bad_rows(chunk, faults, "unnest")

    def _marked(self, metadata: Any, target: str, kind: pa.DataType) -> dict[bytes, bytes]:
        """Text that is cut from other text need not have the file's decimal comma."""
        marked = dict(metadata or {})
        if marked.get(DECIMAL_KEY) == b"," and is_text(kind) and not self.shaping.has_decimal:
            marked[OWN_MARKS_KEY] = marked.get(OWN_MARKS_KEY, b"") + f"{target}\n".encode()
        return marked

    def _evaluated(
        self, batch: pa.RecordBatch, steps: Sequence[_Step]
    ) -> Iterator[pa.RecordBatch | BadRow]:
        for place, (target, expression) in enumerate(steps):
            try:
                values, faults = evaluated(
                    expression, batch, self.meanings[expression], not self.fixed_types
                )
            except MixedError as mixed:
                for flags in (mixed.flags, ~mixed.flags):
                    yield from self._evaluated(_kept(batch, pa.array(flags)), steps[place:])
                return
            if target is None and is_text(values.type):
                values = _truths(values)
            if target is None and not pa.types.is_boolean(values.type):
                odd = np.flatnonzero(values.is_valid().to_numpy(zero_copy_only=False)).tolist()
                faults = dict.fromkeys(odd, "it is neither true nor false") | faults
                values = pa.nulls(len(batch), pa.bool_())
            if faults:
                yield from _bad_rows(batch, faults, str(expression))
                good = pa.array(~np.isin(np.arange(len(batch)), list(faults)))
                batch, values = _kept(batch, good), values.filter(good)
            if target is not None:
                columns = dict(zip(batch.schema.names, batch.columns, strict=True))
                columns = _replaced(columns, target, {target: values})
                marked = self._marked(batch.schema.metadata, target, values.type)
                batch = pa.RecordBatch.from_pydict(columns, metadata=marked)
            elif values.true_count < len(batch):
                # Copying is most of the cost, so what only the condition reads is dropped first.
                if place == len(steps) - 1:
                    batch = batch.select([*self.schema.names, POSITION])
                batch = _kept(batch, values)
            if not len(batch):
                return
        yield batch.select([*self.schema.names, POSITION])


class ShapedSource:
    """What a source's rows look like after some steps."""

    def __init__(self, stored: Source, steps: ShapingSteps) -> None:
        self._stored, self.steps = stored, steps

    @property
    def schema(self) -> pa.Schema:
        return self.steps.schema

    @property
    def fixed_types(self) -> bool:
        return self.steps.fixed_types

    @property
    def decimal(self) -> str | None:
        return self._stored.decimal

    @property
    def keeps_types(self) -> bool:
        """Whether the values are Python's own, of which 7 and "7" are different keys."""
        return getattr(self._stored, "keeps_types", False)

    @property
    def untyped_columns(self) -> list[str]:
        """The columns that are text for lack of types. An expression states the type of its own."""
        shaping, derived = self.steps.shaping, list[str]()
        for step in filter(None, (shaping, shaping.first)):
            derived += (name for name, _ in step.derived)
        untyped = getattr(self._stored, "untyped_columns", ())
        return [name for name in untyped if not has_column(name, derived)]

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Also the rows that the condition leaves out, so that it changes no guess from them."""
        steps, stored = self.steps.select(columns), self._stored
        if steps.first is not None:
            stored = ShapedSource(stored, steps.first)
        shaping = dataclasses.replace(steps.shaping, where=None).keep_needed(steps.schema.names)
        batches = stored.scan(
            shaping.find_columns_before_unnesting(steps.schema.names) or stored.schema.names
        )
        found = dataclasses.replace(steps, shaping=shaping, first=None).run(batches)
        return (batch for batch in found if not isinstance(batch, BadRow))


def _in_order(shaping: Shaping) -> list[_Step]:
    """The condition as early as it can be, so that it guards the columns that it does not need."""
    if shaping.where is None:
        return list(shaping.derived)
    needed = shaping.keep_needed([]).derived
    early: list[_Step] = []
    late: list[tuple[str, Expression]] = []
    for step in shaping.derived:
        if not any(step[1] is expression for _, expression in needed):
            late.append(step)
            continue
        # It may not overtake one that reads or writes the column that it replaces.
        if any(has_column(step[0], [name, *expression.columns]) for name, expression in late):
            early, late = [*early, *late], []
        early.append(step)
    return [*early, (None, shaping.where), *late]


def _kept(batch: pa.RecordBatch, flags: pa.Array) -> pa.RecordBatch:
    """A column's own filter copies whole runs, where a batch's picks each row."""
    columns = [replace_views(column).filter(flags) for column in batch.columns]
    return pa.RecordBatch.from_arrays(columns, batch.schema.names, metadata=batch.schema.metadata)


def _replaced(columns: dict[str, _V], name: str, new: dict[str, _V]) -> dict[str, _V]:
    """With `new` in the place of any column of that name, or else at the end."""
    found: dict[str, _V] = {}
    for own, value in columns.items():
        found |= new if has_column(name, [own]) else {own: value}
    return found | new


def _truths(texts: pa.Array) -> pa.Array:
    """Text as it is, unless all of it is true or false."""
    try:
        return pc.ascii_lower(texts).cast(pa.bool_())
    except pa.ArrowInvalid:
        return texts


def _sample(source: Source, earlier: Sequence[Unnest], name: str) -> Iterator[pa.Array]:
    stored = source.schema.names
    read = [own for own in (*(step.column for step in earlier), name) if own in stored]
    for batch in source.scan(read):
        yield from (b.column(name) for b in (unnested(batch, earlier, {}) if earlier else [batch]))


def _bad_rows(batch: pa.RecordBatch, faults: dict[int, str], doing: str) -> Iterator[BadRow]:
    rows = sorted(faults)
    for row, record in zip(rows, batch.take(rows).to_pylist() if rows else (), strict=True):
        del record[POSITION]
        text = json.dumps(record, default=str, ensure_ascii=False)
        yield BadRow(text, f"{describe_position(batch, row)}: {doing}: {faults[row]}")


def pruned(source: FileSource, shaping: Shaping) -> tuple[FileSource, Meanings]:
    """Where there is any doubt a file is kept, as its rows still have to meet the condition.

    With it comes what the folders' values were taken to mean, which must hold for the rows too.
    """
    known = Meanings(shaping.clocks)
    if shaping.where is None or not (folders := source.tabulate_partitions()).num_columns:
        return source, known
    derived = [*shaping.derived, *(shaping.first.derived if shaping.first else ())]
    changed = [*shaping.unnest, *(name for name, _ in derived)]
    keys = [name for name in folders.column_names if not has_column(name, changed)]
    (batch,), kept = folders.combine_chunks().to_batches(), np.ones(len(folders), bool)
    looking = Looking(BatchInput(batch.schema, lambda _: [batch], None, rereadable=True), known)
    for condition in shaping.where.conditions():
        if not condition.columns or not all(has_column(name, keys) for name in condition.columns):
            continue
        may_pass = np.zeros(len(batch), bool)
        try:
            settled(condition, batch.schema, looking, loose=False)
            # Only the file itself would tell its decimal mark.
            for mark in ".,":
                marked = batch.replace_schema_metadata({DECIMAL_KEY: mark})
                values, faults = evaluated(condition, marked, looking.settled(), loose=False)
                may_pass |= to_mask(values) if pa.types.is_boolean(values.type) else True
                may_pass[list(faults)] = True
        except (MixedError, SqlError):
            continue
        kept &= may_pass
    found = tuple(own for own in looking.settled().found if own[0][0] != "mark")
    return source if kept.all() else source.keep_files(kept), Meanings(shaping.clocks, found)


class ShapedInput(ShapedSource):
    def __init__(
        self,
        stored: BatchInput | FileSource,
        shaping: Shaping,
        columns: Sequence[str] | None,
        known: Meanings | None = None,
    ) -> None:
        ShapedSource.__init__(self, stored, ShapingSteps.plan(shaping, stored, columns, known))
        self._input, self.rereadable = stored, stored.rereadable

    @property
    def source(self) -> Self:
        return self

    def iter_parts(self) -> Iterator[Part]:
        return (functools.partial(self._shaped, part) for part in self._input.iter_parts())

    def _shaped(self, part: Any) -> Iterator[pa.RecordBatch | BadRow]:
        return self.steps.run(part())


class ShapedFiles(ShapedInput, FileSource):
    """Its `files` and `layout` give the stored rows, which a worker then puts through `steps`."""

    def __init__(self, stored: FileSource, shaping: Shaping, columns: Sequence[str] | None) -> None:
        kept, known = pruned(stored, shaping)
        self._kept = kept
        ShapedInput.__init__(self, kept, shaping, columns, known)
        self.files, self.skipped, self.layout = kept.files, kept.skipped, kept.layout
        self.file_list = kept.file_list

    def select_columns(self, columns: Sequence[str]) -> Self:
        """All steps stay, so that every pass finds the same rows bad."""
        narrowed = copy.copy(self)
        narrowed.steps, shaping = self.steps.select(columns), self.steps.shaping
        stored = shaping.find_input_columns(
            [*narrowed.schema.names, *(name for name, _ in shaping.derived)]
        )
        if stored and shaping.first is None:
            narrowed.layout = self._kept.select_columns(stored).layout
        return narrowed


class OpenedFile(FileSource):
    """A file that a worker has opened already, to look at."""

    def __init__(self, file: InputFile, layout: Layout) -> None:
        self.files, self.layout = [file], layout
        self._fixed_types = layout.first.input_format != "jsonl"


def open_files(
    patterns: Sequence[str],
    columns: Sequence[str] | None,
    options: ReadOptions,
    shaping: Shaping | None,
) -> FileSource:
    if shaping is None:
        return FileSource(patterns, columns, options)
    return ShapedFiles(
        FileSource(patterns, shaping.find_input_columns(columns), options), shaping, columns
    )
