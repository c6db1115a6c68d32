"""Inputs whose rows are shaped as they are read.

`ShapingSteps` is a `Shaping` that has been planned for one input: its names are resolved, and the
meanings of its columns are known. `ShapedInput` and `ShapedFiles` put an input's batches through
those steps. Files in partition folders, such as `country=NO`, are not even opened if their folder
already fails the condition.

A `Shaping` holds the checked arguments `unnest`, `derive` and `where`, the last of which is the
*condition*. A column's *meaning* is what its text stands for, such as numbers or dates. A
`MeaningFinder` reads a source to find the meanings that an expression asks for, and `freeze` gives
those as `Meanings` for the workers. A *fault* is the message that says why a row fails, and such a
row leaves as a `BadRow`. *Stored* means as the input has it, before any shaping. Wherever `columns`
is None, all columns are wanted.

A shaping first unnests, then derives, and then applies the condition. A list that is itself derived
must be made before it is unnested, so the derived columns up to that list form `shaping.earlier`,
which runs before all that. With `derive="tags=split(text, ',')"` and `unnest="tags"`, the earlier
shaping derives `tags`. Three methods go back from the wanted columns to those needed at each point:

    stored --earlier--> . --unnest--> . --derive, where--> wanted
    |                   |             find_columns_before_deriving
    |                   find_columns_before_unnesting
    find_input_columns

Types are *loose* where they may differ from batch to batch, as in JSON. Under `DECIMAL_KEY`, a
schema's metadata has the file's decimal mark, which is empty if the values must show the mark.
"""

import contextlib
import copy
import dataclasses
import functools
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import replace_views
from beam_sketch.core._errors import ParameterError
from beam_sketch.core._kernel import Array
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
from beam_sketch.readers.shaping._evaluating import Evaluation, evaluate, prepare_expression
from beam_sketch.readers.shaping._expression import Expression, SqlError
from beam_sketch.readers.shaping._meanings import MeaningFinder, Meanings, MixedTypesError
from beam_sketch.readers.shaping._shaping import DerivedColumn, Shaping
from beam_sketch.readers.shaping._unnesting import Unnest, unnest_batch

_T = TypeVar("_T")


class _Step(NamedTuple):
    """One expression to evaluate."""

    # The name of the column that it derives, or None for the condition.
    target: str | None
    expression: Expression


@dataclasses.dataclass(frozen=True)
class ShapingSteps:
    """A shaping that is planned for one input. It is small, as it is pickled for the workers."""

    shaping: Shaping
    unnests: tuple[Unnest, ...]
    # The columns that it gives, and whether all their values have these types.
    schema: pa.Schema
    fixed_types: bool
    # What each expression takes its columns to mean.
    meanings: dict[Expression, Meanings]
    # The steps that run before these, if any. They derive the lists that these unnest.
    earlier: "ShapingSteps | None"

    @classmethod
    def plan(
        cls,
        shaping: Shaping,
        source: Source,
        columns: Sequence[str] | None,
        known_meanings: Meanings | None = None,
    ) -> Self:
        """Plan the steps that give `columns`, or all. A wrong expression or name is refused here.

        `known_meanings` are those of the source's columns that have been decided already.
        """
        shaping = shaping.keep_needed(columns)
        earlier = None
        if shaping.earlier is not None:
            earlier_columns = shaping.find_columns_before_unnesting(columns)
            earlier = ShapingSteps.plan(shaping.earlier, source, earlier_columns, known_meanings)
            known_meanings = None  # The earlier steps may have replaced the columns they describe.
        steps = cls._plan_unnesting(shaping, source, earlier, columns)
        unnested_names = steps.schema.names
        # Each expression looks at the columns as the steps before it leave them.
        for step in _order_steps(shaping):
            steps = cls._plan_step(
                steps, step, source, known_meanings or Meanings(shaping.time_options)
            )
            if step.target is not None and has_column(step.target, unnested_names):
                # The step has replaced a column, which the known meanings may describe. All of them
                # are dropped, and later steps find the meanings that they need afresh.
                known_meanings = None
        # The condition was left out during planning, so that each step saw all the rows.
        steps = dataclasses.replace(steps, shaping=shaping)
        return steps if columns is None else steps.select(columns)

    def select(self, columns: Sequence[str]) -> Self:
        """Return steps that give only some of these steps' columns."""
        names = dict.fromkeys(
            find_column(name, self.schema.names) for name in columns if name != POSITION
        )
        schema = pa.schema(map(self.schema.field, names), self.schema.metadata)
        return dataclasses.replace(self, schema=schema)

    def run(self, batches: Iterable[pa.RecordBatch | BadRow]) -> Iterator[pa.RecordBatch | BadRow]:
        """Shape a reader's batches. Its bad rows are passed on, with those that a step fails on."""
        steps = _order_steps(self.shaping)
        # Asking for every derived column gives the columns that the steps read, which a batch's
        # file must have. None says here that the steps read no column, so none is checked.
        derived_names = [column.name for column in self.shaping.derived]
        read_columns = self.shaping.find_columns_before_unnesting(derived_names) or []
        if self.earlier is not None:
            batches = self.earlier.run(batches)
        for batch in batches:
            if isinstance(batch, BadRow):
                yield batch
                continue
            refuse_absent_columns(batch, read_columns)
            faults: dict[int, str] = {}
            for elements in unnest_batch(batch, self.unnests, faults):
                yield from self._apply_steps(elements, steps)
            yield from _make_bad_rows(batch, faults, "unnest")

    # Planning.

    @classmethod
    def _plan_unnesting(
        cls,
        shaping: Shaping,
        source: Source,
        earlier: "ShapingSteps | None",
        columns: Sequence[str] | None,
    ) -> Self:
        """Return steps that unnest the lists, and as yet derive and drop nothing."""
        if earlier is not None:
            source = _ShapedSource(source, earlier)
        types = _get_types(source.schema)
        fixed_types = source.fixed_types
        unnests: tuple[Unnest, ...] = ()
        for index, asked_name in enumerate(shaping.unnest):
            name = find_column(asked_name, types)
            wanted_columns = [
                *shaping.find_columns_before_deriving(columns),
                *shaping.unnest[index + 1 :],
            ]
            unnest = Unnest.plan(
                name,
                types[name] if fixed_types else None,
                _sample_lists(source, unnests, name),
                wanted_columns,
                keep_all_fields=columns is None,
            )
            # The null type stands for a type that only the values will tell.
            field_types = {field: unnest.types.get(field, pa.null()) for field in unnest.paths}
            types = _replace_column(types, name, field_types)
            fixed_types = fixed_types and len(unnest.types) == len(unnest.paths)
            unnests = (*unnests, unnest)
        metadata = {**(source.schema.metadata or {}), DECIMAL_KEY: (source.decimal or "").encode()}
        only_unnesting = dataclasses.replace(shaping, where=None, derived=())
        return cls(
            only_unnesting,
            unnests,
            pa.schema(types, metadata),
            fixed_types,
            meanings={},
            earlier=earlier,
        )

    def _plan_step(self, step: _Step, source: Source, known_meanings: Meanings) -> Self:
        """Add the meanings that one more step needs and, if it derives a column, that column."""
        target, expression = step
        finder = MeaningFinder(_ShapedSource(source, self), known_meanings)
        try:
            reads_untyped = any(map(self._is_untyped, expression.columns))
            fixed_types = self.fixed_types and not reads_untyped
            # Compiling asks `finder` for each meaning that it needs, and so fills `finder`.
            compiled = prepare_expression(expression, self.schema, finder, loose=not fixed_types)
        except (SqlError, ParameterError) as error:
            # In SQL, double quotes make the name of a column.
            may_be_text = isinstance(error, ParameterError) and '"' in expression.text
            hint = "; text goes in single quotes" if may_be_text else ""
            raise ParameterError(f"{expression}: {error}{hint}") from None
        result_type = pa.null() if reads_untyped else compiled.result_type
        meanings = self.meanings | {expression: finder.freeze()}
        steps = dataclasses.replace(self, fixed_types=fixed_types, meanings=meanings)
        if target is None:
            _require_boolean(expression, result_type, finder)
            return steps
        types = _replace_column(_get_types(self.schema), target, {target: result_type})
        derived = (*self.shaping.derived, DerivedColumn(target, expression))
        return dataclasses.replace(
            steps,
            shaping=dataclasses.replace(self.shaping, derived=derived),
            schema=pa.schema(types, self._extend_metadata(self.schema, target, result_type)),
        )

    def _is_untyped(self, name: str) -> bool:
        """Return whether only a column's values will tell their type."""
        column_type = self.schema.field(find_column(name, self.schema.names)).type
        return bool(pa.types.is_null(column_type) or pa.types.is_union(column_type))

    def _extend_metadata(
        self, schema: pa.Schema, derived_name: str, derived_type: pa.DataType
    ) -> dict[bytes, bytes]:
        """Return a schema's metadata, as it must be once a column has been derived.

        Text that is cut from other text need not have the file's decimal comma: a file that writes
        1,5 may have "v=2.5" in a column, from which "2.5" is derived. So if the file's mark is a
        comma that the user did not name, a derived text column is listed under `OWN_MARKS_KEY`.
        The mark of a column in that list is inferred from the column's own values.
        """
        metadata = dict(schema.metadata or {})
        guessed_comma = metadata.get(DECIMAL_KEY) == b"," and not self.shaping.has_decimal
        if guessed_comma and is_text(derived_type):
            earlier_names = metadata.get(OWN_MARKS_KEY, b"")
            metadata[OWN_MARKS_KEY] = earlier_names + f"{derived_name}\n".encode()
        return metadata

    # Running.

    def _apply_steps(
        self, batch: pa.RecordBatch, steps: Sequence[_Step]
    ) -> Iterator[pa.RecordBatch | BadRow]:
        """Put a batch through the steps. Yield its bad rows, and the rows that are left, if any.

        If its rows need different types in one step, the batch is split in two, and each half goes
        on from that step. The rows then come out in another order.
        """
        output_names = [*self.schema.names, POSITION]
        for index, (target, expression) in enumerate(steps):
            meanings = self.meanings[expression]
            try:
                evaluation = evaluate(expression, batch, meanings, loose=not self.fixed_types)
            except MixedTypesError as mixed:
                for flags in (mixed.flags, ~mixed.flags):
                    yield from self._apply_steps(_filter(batch, pa.array(flags)), steps[index:])
                return
            values, faults = _to_booleans(evaluation) if target is None else evaluation
            if faults:
                yield from _make_bad_rows(batch, faults, str(expression))
                is_good = pa.array(~np.isin(np.arange(len(batch)), list(faults)))
                batch = _filter(batch, is_good)
                values = values.filter(is_good)
            if target is not None:
                batch = self._set_column(batch, target, values)
            elif values.true_count < len(batch):
                # Copying is most of the cost, so what only the condition reads is dropped first.
                if index == len(steps) - 1:
                    batch = batch.select(output_names)
                batch = _filter(batch, values)
            if not len(batch):
                return
        yield batch.select(output_names)

    def _set_column(self, batch: pa.RecordBatch, name: str, values: pa.Array) -> pa.RecordBatch:
        """Return the batch with a derived column, which replaces any column of that name."""
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        return pa.RecordBatch.from_pydict(
            _replace_column(columns, name, {name: values}),
            metadata=self._extend_metadata(batch.schema, name, values.type),
        )


def _order_steps(shaping: Shaping) -> list[_Step]:
    """Return the steps in the order in which they run, with the condition as early as it can be.

    A column that is derived after the condition is computed only for the rows that are kept, and so
    cannot fail on the others.
    """
    if shaping.where is None:
        return [_Step(*column) for column in shaping.derived]
    # With no column wanted, `keep_needed` keeps only the derived columns that the condition needs.
    needed_by_condition = shaping.keep_needed([]).derived
    # The steps before the condition, and the columns that can so far wait until after it.
    before: list[_Step] = []
    after: list[DerivedColumn] = []
    for column in shaping.derived:
        if not any(column.expression is needed.expression for needed in needed_by_condition):
            after.append(column)
            continue
        # It may not overtake a step that reads or writes the column that it replaces.
        if any(has_column(column.name, [other.name, *other.expression.columns]) for other in after):
            before += [_Step(*other) for other in after]
            after = []
        before.append(_Step(*column))
    return [*before, _Step(None, shaping.where), *(_Step(*column) for column in after)]


def _require_boolean(condition: Expression, result_type: pa.DataType, meanings: Meanings) -> None:
    """Refuse a condition that gives neither booleans nor the text of one boolean column."""
    if result_type in (pa.bool_(), pa.null()):
        return
    if is_text(result_type):
        kinds = list(map(meanings.get_likely_kind, condition.columns))
        if kinds == ["boolean"]:
            return
    raise ParameterError(f"{condition}: it must be true or false, and is a {result_type}")


def _to_booleans(evaluation: Evaluation) -> Evaluation:
    """Read a condition's values as booleans. If they are not, each that is not NULL is a fault."""
    values, faults = evaluation
    if is_text(values.type):
        with contextlib.suppress(pa.ArrowInvalid):
            values = pc.ascii_lower(values).cast(pa.bool_())
    if pa.types.is_boolean(values.type):
        return Evaluation(values, faults)
    rows = np.flatnonzero(values.is_valid().to_numpy(zero_copy_only=False)).tolist()
    faults = dict.fromkeys(rows, "it is neither true nor false") | faults
    return Evaluation(pa.nulls(len(values), pa.bool_()), faults)


def _filter(batch: pa.RecordBatch, flags: pa.Array) -> pa.RecordBatch:
    """Keep the flagged rows. A column's filter copies whole stretches, so it beats the batch's."""
    columns = [replace_views(column).filter(flags) for column in batch.columns]
    return pa.RecordBatch.from_arrays(columns, batch.schema.names, metadata=batch.schema.metadata)


def _get_types(schema: pa.Schema) -> dict[str, pa.DataType]:
    return {field.name: field.type for field in schema}


def _replace_column(
    columns: Mapping[str, _T], name: str, replacements: Mapping[str, _T]
) -> dict[str, _T]:
    """Put the replacements in the place of any column of this name, or else at the end."""
    new_columns: dict[str, _T] = {}
    for old_name, column in columns.items():
        if has_column(name, [old_name]):
            new_columns.update(replacements)
        else:
            new_columns[old_name] = column
    new_columns.update(replacements)
    return new_columns


def _sample_lists(source: Source, earlier: Sequence[Unnest], name: str) -> Iterator[pa.Array]:
    """Yield a column of lists, as the earlier unnests leave it."""
    list_columns = [*(unnest.column for unnest in earlier), name]
    stored_columns = [column for column in list_columns if column in source.schema.names]
    for batch in source.scan(stored_columns):
        for elements in unnest_batch(batch, earlier, faults={}):
            yield elements.column(name)


def _make_bad_rows(batch: pa.RecordBatch, faults: dict[int, str], step: str) -> Iterator[BadRow]:
    """Yield a `BadRow` for each row that has a fault. `step` names the step in its message."""
    if not faults:
        return
    rows = sorted(faults)
    for row, record in zip(rows, batch.take(rows).to_pylist(), strict=True):
        del record[POSITION]
        text = json.dumps(record, default=str, ensure_ascii=False)
        yield BadRow(text, f"{describe_position(batch, row)}: {step}: {faults[row]}")


# Sources and inputs.


class _ShapedSource:
    """The `Source` that shows what another's rows look like after some steps."""

    def __init__(self, stored: Source, steps: ShapingSteps) -> None:
        self._stored = stored
        self.steps = steps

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
        """The columns that are text for lack of types. A derived column has a type of its own."""
        derived_names = self.steps.shaping.all_derived_names
        stored_names = getattr(self._stored, "untyped_columns", ())
        return [name for name in stored_names if not has_column(name, derived_names)]

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Yield shaped batches, without applying the condition.

        Formats and types are guessed from these batches, and `where` must not change those guesses.
        """
        # Steps and shapings are frozen, so each change makes a copy. The first gives fewer columns.
        steps = self.steps.select(columns)
        source = self._stored
        if steps.earlier is not None:
            source = _ShapedSource(source, steps.earlier)
        # The second has no condition, and derives only what those columns need.
        shaping = dataclasses.replace(steps.shaping, where=None).keep_needed(steps.schema.names)
        stored_columns = shaping.find_columns_before_unnesting(steps.schema.names)
        batches = source.scan(stored_columns or source.schema.names)
        # The third joins the two, and has no earlier steps, as `source` has run those already.
        shaped = dataclasses.replace(steps, shaping=shaping, earlier=None).run(batches)
        return (batch for batch in shaped if not isinstance(batch, BadRow))


class ShapedInput(_ShapedSource):
    """An input whose parts give shaped batches."""

    def __init__(
        self,
        stored: BatchInput | FileSource,
        shaping: Shaping,
        columns: Sequence[str] | None,
        known_meanings: Meanings | None = None,
    ) -> None:
        _ShapedSource.__init__(
            self, stored, ShapingSteps.plan(shaping, stored, columns, known_meanings)
        )
        self._input = stored
        self.rereadable = stored.rereadable

    @property
    def source(self) -> Self:
        """The `Source` that a job scans to look ahead. It shows shaped rows, not stored ones."""
        return self

    def iter_parts(self) -> Iterator[Part]:
        """Return the input's parts, each as a function that reads and shapes its batches."""
        return (functools.partial(self._read_part, part) for part in self._input.iter_parts())

    def _read_part(self, part: Any) -> Iterator[pa.RecordBatch | BadRow]:
        return self.steps.run(part())


class ShapedFiles(ShapedInput, FileSource):
    """Files with a shaping.

    Its `files` and `layout` describe the stored rows, which a worker then puts through `steps`.
    """

    def __init__(self, stored: FileSource, shaping: Shaping, columns: Sequence[str] | None) -> None:
        pruned, known_meanings = _prune_partitions(stored, shaping)
        # `FileSource.__init__` is not called, as the files have been found and inspected already.
        # Its attributes are copied.
        self._pruned = pruned
        ShapedInput.__init__(self, pruned, shaping, columns, known_meanings)
        self.files = pruned.files
        self.skipped = pruned.skipped
        self.layout = pruned.layout
        self.file_list = pruned.file_list

    def select_columns(self, columns: Sequence[str]) -> Self:
        """Return a copy that gives only these columns.

        All steps stay, so that every pass finds the same rows bad. The `Layout` says how each file
        is read, and which stored columns. It is narrowed to those that the copy gives or a step
        reads, but stays whole if there is an earlier shaping.
        """
        narrowed = copy.copy(self)
        narrowed.steps = self.steps.select(columns)
        shaping = self.steps.shaping
        derived_names = [column.name for column in shaping.derived]
        stored_columns = shaping.find_input_columns([*narrowed.schema.names, *derived_names])
        if stored_columns and shaping.earlier is None:
            narrowed.layout = self._pruned.select_columns(stored_columns).layout
        return narrowed


class OpenedFile(FileSource):
    """One file that a worker has opened already, as a source to plan steps for."""

    def __init__(self, file: InputFile, layout: Layout) -> None:
        self.files = [file]
        self.layout = layout
        # `FileSource` reads this. Only in JSON Lines may the types differ from batch to batch.
        self._fixed_types = layout.first.input_format != "jsonl"


def open_files(
    patterns: Sequence[str],
    columns: Sequence[str] | None,
    options: ReadOptions,
    shaping: Shaping | None,
) -> FileSource:
    """Open the files that the patterns match, to give these columns after any shaping."""
    if shaping is None:
        return FileSource(patterns, columns, options)
    stored = FileSource(patterns, shaping.find_input_columns(columns), options)
    return ShapedFiles(stored, shaping, columns)


def _prune_partitions(source: FileSource, shaping: Shaping) -> tuple[FileSource, Meanings]:
    """Leave out the files whose partition folders fail the condition.

    In any doubt a file is kept, as its rows still have to meet the condition. Also return what the
    folders' values were taken to mean, which must hold for the rows too.
    """
    no_meanings = Meanings(shaping.time_options)
    if shaping.where is None:
        return source, no_meanings
    partitions = source.tabulate_partitions()
    if not partitions.num_columns:
        return source, no_meanings
    # It has a row for each file.
    (batch,) = partitions.combine_chunks().to_batches()
    changed_names = [*shaping.unnest, *shaping.all_derived_names]
    usable_names = [name for name in batch.schema.names if not has_column(name, changed_names)]
    batch_input = BatchInput(batch.schema, lambda _: [batch], None, rereadable=True)
    finder = MeaningFinder(batch_input, no_meanings)
    keep = np.ones(len(batch), bool)
    for condition in shaping.where.split_conditions():
        if condition.columns and all(has_column(name, usable_names) for name in condition.columns):
            with contextlib.suppress(MixedTypesError, SqlError):
                keep &= _flag_possible_matches(condition, batch, finder)
    pruned = source if keep.all() else source.keep_files(keep)
    return pruned, finder.freeze().drop_decimal_marks()


def _flag_possible_matches(
    condition: Expression, partitions: pa.RecordBatch, finder: MeaningFinder
) -> Array:
    """Flag the partitions for which a condition may be true, or cannot be evaluated."""
    prepare_expression(condition, partitions.schema, finder, loose=False)
    may_match = np.zeros(len(partitions), bool)
    # Only the file itself would tell its decimal mark, so both are tried.
    for mark in ".,":
        batch = partitions.replace_schema_metadata({DECIMAL_KEY: mark})
        values, faults = evaluate(condition, batch, finder.freeze(), loose=False)
        may_match |= to_mask(values) if pa.types.is_boolean(values.type) else True
        may_match[list(faults)] = True
    return may_match
