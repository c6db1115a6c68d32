"""Answering the `query` command from saved groups, through the question that saves their sketches.

A single sketch goes to `query_sketch`, which finds the question for the sketch's class and calls
that question's `ask`. Groups that a file holds in columns are asked all at once, by the copy of
their question that `with_query` gives. Only the groups that it leaves unanswered get a sketch. Each
result row is then given its *labels*: the window and the `by` values of its group.

An *entry* is a `SavedGroups` of `_files.py`: one sketch, or many groups in columns. Its `counted`
record says which columns were sketched, and the *kind* of value in each, such as "text". A `Query`
holds the command's options. A table is *ragged* if its rows differ in their columns.
"""

import dataclasses
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from beam_sketch.core._arrow import from_texts, take_rows
from beam_sketch.core._errors import ParameterError
from beam_sketch.core._results import MapFunction, ResultTable, UnanimousWarning
from beam_sketch.core._times import format_iso_time
from beam_sketch.plan._finishing import add_suffixes, convert_to_declared_type
from beam_sketch.plan._job import MAX_WARNINGS, TEXT_IDS
from beam_sketch.plan._query import Query
from beam_sketch.plan._sorting import find_order_by_values, make_record_key
from beam_sketch.questions.catalog._entries import query_sketch
from beam_sketch.saved._files import ColumnarGroups, SavedGroups, SingleGroup
from beam_sketch.saved._merging import find_distinct_spans, list_key_kinds
from beam_sketch.saved._sets import Operand, count_after_operands
from beam_sketch.writers._sketch_file import SavedSketch

# Single sketches are handed to a thread in batches of about this size, a tuning choice.
_BATCH_BYTES = 2**24


class _Answer(NamedTuple):
    """The results of some groups that have the same columns. Both tables are plain."""

    # The labels of each row of `results`.
    labels: ResultTable
    results: ResultTable
    # Each warning names the group that it is about.
    warnings: list[str]


def answer_query(
    entries: Iterable[SavedGroups],
    query: Query,
    map_function: MapFunction = map,
    operands: Sequence[Operand] = (),
) -> tuple[ResultTable, list[str]]:
    """Return the results in order of window and group, and the first few of their warnings.

    `operands` are the Theta sketches of --intersect and --minus. If the entries do not all give the
    same columns, the table is ragged.
    """
    asker = _Asker(query, operands)
    answers = list(itertools.chain.from_iterable(map_function(asker.ask, _batch_entries(entries))))
    warnings = dict.fromkeys(warning for answer in answers for warning in answer.warnings)
    answers = [answer for answer in answers if len(answer.results)]
    shapes = {(tuple(answer.labels.columns), tuple(answer.results.columns)) for answer in answers}
    table = _join_alike(answers, map_function) if len(shapes) == 1 else _join_unlike(answers)
    return table, list(warnings)[:MAX_WARNINGS]


def _batch_entries(entries: Iterable[SavedGroups]) -> Iterator[ColumnarGroups | list[SavedSketch]]:
    """Yield each columnar entry as it is, and the single sketches between those in lists.

    The last list may be empty.
    """
    batch: list[SavedSketch] = []
    batch_bytes = 0
    for entry in entries:
        if batch and (isinstance(entry, ColumnarGroups) or batch_bytes > _BATCH_BYTES):
            yield batch
            batch = []
            batch_bytes = 0
        if isinstance(entry, ColumnarGroups):
            yield entry
        else:
            (saved,) = entry.build_sketches()
            batch.append(saved)
            batch_bytes += saved.sketch.max_bytes
    yield batch


class _Asker:
    """Puts one query to any number of saved groups, perhaps from several threads."""

    def __init__(self, query: Query, operands: Sequence[Operand]) -> None:
        self._query = query
        self._operands = operands
        # A copy of the query for each combination of key kinds, so its items are parsed only once.
        self._queries_by_kinds: dict[tuple[str | None, ...], Query] = {}

    def ask(self, batch: ColumnarGroups | list[SavedSketch]) -> list[_Answer]:
        """Answer one item of `_batch_entries`. Single sketches are asked one by one.

        For a columnar entry, the query is first checked on one group's sketch. Then the first of
        these that applies gives the answer:

        1. With operands, the counts that they leave.
        2. If the question cannot answer from columns, the sketch of every group.
        3. The columns, and the sketch of each group that they leave unanswered.
        """
        if not isinstance(batch, ColumnarGroups):
            return self._ask_sketches(batch)
        query = self._adapt_query(batch.counted)
        # Asking the first group's sketch refuses a query that means nothing to its kind.
        query_sketch(next(batch.build_sketches([0])).sketch, query)
        if self._operands:
            return [_label_columnar_results(batch, self._apply_operands(batch))]
        # This is None if the question cannot answer such a query from columns.
        question = batch.question.with_query(query)
        if question is None:
            return self._ask_sketches(batch.build_sketches())
        results = batch.grouped_state.finish_groups(question).answer()
        answer = _label_columnar_results(batch, results)
        return [answer, *self._ask_sketches(batch.build_sketches(results.unanswered))]

    def _ask_sketches(self, sketches: Iterable[SavedSketch]) -> list[_Answer]:
        """Ask each sketch in turn, and return an answer for each shape that their results have."""
        # A shape is (label names, result names). Under it is (labels, results) for each sketch.
        by_shape: dict[Any, list[tuple[Mapping[str, Any], ResultTable]]] = {}
        warnings = []
        for saved in sketches:
            # With operands this answer is replaced, but asking still refuses a wrong query.
            results = query_sketch(saved.sketch, self._adapt_query(saved.counted))
            if self._operands:
                results = ResultTable(self._apply_operands(SingleGroup(saved)).columns)
            labels = saved.labels
            shape = (tuple(labels), tuple(results.columns))
            by_shape.setdefault(shape, []).append((labels, results))
            warnings += [_locate_warning(warning, saved) for warning in results.warnings]

        answers = []
        for (label_names, _), groups in by_shape.items():
            stacked = ResultTable.stack_groups(results for _, results in groups)
            label_columns = {
                name: stacked.repeat_per_row([labels[name] for labels, _ in groups])
                for name in label_names
            }
            # Each answer gets all the warnings, and `answer_query` drops the repeats.
            answers.append(_Answer(stacked.with_columns(label_columns), stacked, warnings))
        return answers

    def _apply_operands(self, groups: SavedGroups) -> ResultTable:
        """Estimate each group's distinct keys that are left after --intersect and --minus.

        The groups must have Theta sketches, which count distinct keys and allow such set
        operations. Any other kind is refused.
        """
        return count_after_operands(groups, self._operands, bool(self._query.to_datasketches))

    def _adapt_query(self, counted: Mapping[str, Any]) -> Query:
        """Return the query for sketches with this record of what they counted.

        The text of --item is read as the kind of key that was counted, since 7 and "7" are two
        keys. `to_datasketches` asks for the sketches in the format of Apache DataSketches. Such an
        export is refused here if its keys would probably not match those of its reader.
        """
        query = self._query
        if query.to_datasketches:
            _check_exported_keys(counted, query.item_type)
            # --item-type only lifts that refusal, and no sketch takes it.
            return dataclasses.replace(query, item_type=None)
        if not query.item:
            return query
        key_kinds = tuple(list_key_kinds(counted))
        if key_kinds not in self._queries_by_kinds:
            self._queries_by_kinds[key_kinds] = dataclasses.replace(query, key_kinds=key_kinds)
        return self._queries_by_kinds[key_kinds]


def _check_exported_keys(counted: Mapping[str, Any], item_type: str | None) -> None:
    """Refuse an export whose keys would probably not match those of the system that reads it.

    A job sets `TEXT_IDS` if its keys look like whole numbers but were read as text. Those hash
    differently from integers, so the user must confirm them with `item_type`, which is "text" or
    None.
    """
    if item_type is None and counted.get(TEXT_IDS):
        raise ParameterError(
            "the ids that were sketched are whole numbers that were read as text, as in CSV, so "
            "they would match no integers of a warehouse; if it has text too, give --item-type "
            "text, or else sketch them again with --derive 'n=CAST(COLUMN AS BIGINT)' --field n"
        )
    # These are: no column is recorded, one column of unknown kind, and one column of text.
    if item_type is not None and list_key_kinds(counted) not in ([], [None], ["text"]):
        raise ParameterError("--item-type text converts nothing, and these keys are not text")


def _label_columnar_results(entry: ColumnarGroups, results: ResultTable) -> _Answer:
    """Look up the labels of each result row, whose group is known by its number in the entry.

    - `entry.spans` has the start and end of each group's window, or is None without windows.
    - `entry.by` names the `by` columns, and `entry.groups.by` has their values for each group.
    - `entry.float_columns` names the `by` columns of floats, as keys do not tell 7.0 from 7.
    - `entry.labels` names all the labels: the window's two, if any, and then the `by` columns.
    """
    label_columns = []
    if entry.spans is not None:
        distinct_spans, span_numbers = find_distinct_spans(entry.spans)
        for times in distinct_spans.T:  # The starts of the windows, and then their ends.
            texts = from_texts(list(map(format_iso_time, times.tolist())))
            label_columns.append(take_rows(texts, span_numbers[results.group_numbers]))
    for name, group_values in zip(entry.by, entry.groups.by, strict=True):
        column = results.repeat_per_row(group_values)
        if name in entry.float_columns:
            column = convert_to_declared_type(name, column, float)
        label_columns.append(column)
    labels = results.with_columns(dict(zip(entry.labels, label_columns, strict=True)))

    # An `UnanimousWarning` holds only if every group gives it, which one entry cannot tell.
    group_warnings = [
        (group, warning)
        for group, warning in results.group_warnings
        if not isinstance(warning, UnanimousWarning)
    ][:MAX_WARNINGS]
    # These sketches are built only for their labels.
    warned_sketches = entry.build_sketches([group for group, _ in group_warnings])
    warnings = [
        _locate_warning(warning, saved)
        for (_, warning), saved in zip(group_warnings, warned_sketches, strict=True)
    ]
    return _Answer(labels, results.to_plain(), warnings)


def _locate_warning(warning: str, saved: SavedSketch) -> str:
    """Add the labels of the sketch that a warning is about."""
    labels = ", ".join(f"{name}={value}" for name, value in saved.labels.items())
    return f"{warning} ({labels})" if labels else warning


def _join_alike(answers: Sequence[_Answer], map_function: MapFunction) -> ResultTable:
    """Join and sort answers that all have the same columns."""
    labels = ResultTable.concat([answer.labels for answer in answers])
    results = ResultTable.concat([answer.results for answer in answers])
    label_columns = _rename_labels(labels.columns, _find_clashes(labels, results))
    table = ResultTable({**label_columns, **results.columns})
    return table.take(find_order_by_values(labels), map_function) if labels.columns else table


def _join_unlike(answers: Sequence[_Answer]) -> ResultTable:
    """Join and sort answers row by row, into a ragged table."""
    clashes = set()
    labelled_rows: list[tuple[dict[str, Any], dict[str, Any]]] = []
    for labels, results, _ in answers:
        clashes |= _find_clashes(labels, results)
        labelled_rows += zip(labels.iter_records(), results.iter_records(), strict=True)
    labelled_rows.sort(key=lambda labelled_row: make_record_key(labelled_row[0]))
    records = [_rename_labels(labels, clashes) | row for labels, row in labelled_rows]
    return ResultTable.from_records(records, ragged=True)


def _find_clashes(labels: ResultTable, results: ResultTable) -> set[str]:
    """Return the names that a label and a result column share, although their values differ.

    A sample's rows hold their `by` columns themselves. Those are equal, and so are shown once.
    """
    shared_names = labels.columns.keys() & results.columns.keys()
    return {name for name in shared_names if labels.to_list(name) != results.to_list(name)}


def _rename_labels(labels: Mapping[str, Any], clashes: Collection[str]) -> dict[str, Any]:
    """Add a suffix to each label whose name clashes, since the result column keeps its own."""
    return dict(zip(add_suffixes(list(labels), clashes), labels.values(), strict=True))
