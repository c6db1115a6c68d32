"""Answering `query`, through the question that saves each kind of sketch."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from beam_sketch.core._arrow import from_texts, take_rows
from beam_sketch.core._errors import ParameterError
from beam_sketch.core._keys import Keys
from beam_sketch.core._results import GroupListing, ResultTable, UnanimousWarning
from beam_sketch.core._times import format_iso_time
from beam_sketch.plan._finishing import add_suffixes, convert_to_declared_type
from beam_sketch.plan._job import MAX_WARNINGS, TEXT_IDS
from beam_sketch.plan._query import Query
from beam_sketch.plan._results import (
    GroupResults,
    MapFunction,
    OldResultTable,
    Record,
    find_order_by_values,
    make_record_key,
)
from beam_sketch.questions.catalog._entries import query_sketch
from beam_sketch.saved._files import ColumnarGroups, SavedGroups, SingleGroup
from beam_sketch.saved._merging import find_distinct_spans, list_key_kinds
from beam_sketch.saved._sets import Operand, count_after_operands
from beam_sketch.writers._sketch_file import SavedSketch


class _Answer(NamedTuple):
    """A row of labels for each of its own."""

    labels: OldResultTable
    own: OldResultTable
    warnings: list[str]


def answer_query(
    entries: Iterable[SavedGroups],
    query: Query,
    each: MapFunction = map,
    operands: Sequence[Operand] = (),
) -> tuple[OldResultTable | list[Record], list[str]]:
    """The results by window and group, and the first warnings. Unlike results come as records."""
    asked = each(lambda entry: list(_asked(entry, query, operands)), _runs(entries))
    found = [own for some in asked for own in some]
    warnings = list(dict.fromkeys(said for answer in found for said in answer.warnings))
    found = [answer for answer in found if len(answer.own)]
    shapes = {(tuple(answer.labels.columns), tuple(answer.own.columns)) for answer in found}
    if len(shapes) != 1:
        return _records(found), warnings[:MAX_WARNINGS]
    labels = OldResultTable.concat([answer.labels for answer in found])
    own = OldResultTable.concat([answer.own for answer in found])
    table = OldResultTable(_named(labels.columns, _clashes(labels, own)) | dict(own.columns))
    ordered = table.take(find_order_by_values(labels), each) if labels.columns else table
    return ordered, warnings[:MAX_WARNINGS]


def _runs(entries: Iterable[SavedGroups]) -> Iterator[ColumnarGroups | list[SavedSketch]]:
    """Each entry of many groups, and some of the others at a time."""
    single: list[SavedSketch] = []
    size = 0
    for entry in entries:
        if single and (isinstance(entry, ColumnarGroups) or size > 2**24):
            yield single
            single, size = [], 0
        if isinstance(entry, ColumnarGroups):
            yield entry
        else:
            (saved,) = entry.build_sketches()
            single.append(saved)
            size += saved.sketch.max_bytes
    yield single


def _asked(
    entry: ColumnarGroups | list[SavedSketch], query: Query, operands: Sequence[Operand]
) -> Iterator[_Answer]:
    if not isinstance(entry, ColumnarGroups):
        yield from _one_by_one(entry, query, operands)
        return
    own_query = _with_record(query, entry)
    # This refuses a query that means nothing to such a sketch.
    query_sketch(next(entry.build_sketches([0])).sketch, own_query)
    if operands:
        yield _at_once(entry, count_after_operands(entry, operands, bool(query.to_datasketches)))
        return
    listing, asking = GroupListing.for_unanswered(len(entry)), entry.question.with_query(own_query)
    if asking is not None:
        listing = entry.grouped_state.finish_groups(asking).answer()
        yield _at_once(entry, listing)
    yield from _one_by_one(entry.build_sketches(listing.unanswered), query)


def _with_record(query: Query, entry: SavedGroups | SavedSketch) -> Query:
    """Add to a query what an entry records of its keys, and refuse an export of untyped ids."""
    if query.to_datasketches and query.item_type is None and entry.counted.get(TEXT_IDS):
        raise ParameterError(
            "the ids that were sketched are whole numbers that were read as text, as in CSV, so "
            "they would match no integers of a warehouse; if it has text too, give --item-type "
            "text, or else sketch them again with --derive 'n=CAST(COLUMN AS BIGINT)' --field n"
        )
    if query.to_datasketches and query.item_type is not None:
        if list_key_kinds(entry.counted) not in ([], [None], ["text"]):
            raise ParameterError("--item-type text converts nothing, and these keys are not text")
        return dataclasses.replace(query, item_type=None)
    return (
        dataclasses.replace(query, key_kinds=list_key_kinds(entry.counted)) if query.item else query
    )


def _at_once(entry: ColumnarGroups, listing: GroupListing) -> _Answer:
    values, own, *_ = GroupResults.of_columns(
        entry.groups.by, listing._replace(group_warnings=()), ()
    )
    by = zip(entry.by, values, strict=True)
    columns = [
        convert_to_declared_type(name, own, float) if name in entry.float_columns else own
        for name, own in by
    ]
    if entry.spans is not None:
        distinct, places = find_distinct_spans(entry.spans)
        times = (from_texts(list(map(format_iso_time, side.tolist()))) for side in distinct.T)
        columns[:0] = (take_rows(side, places[listing.group_numbers]) for side in times)
    warned = [own for own in listing.group_warnings if type(own[1]) is not UnanimousWarning][
        :MAX_WARNINGS
    ]
    groups = entry.build_sketches([group for group, _ in warned])
    said = [_located(text, own) for (_, text), own in zip(warned, groups, strict=True)]
    return _Answer(OldResultTable(dict(zip(entry.labels, columns, strict=True))), own, said)


def _one_by_one(
    entries: Iterable[SavedSketch], query: Query, operands: Sequence[Operand] = ()
) -> Iterator[_Answer]:
    alike: dict[Any, list[tuple[tuple[Any, ...], ResultTable]]] = {}
    warnings: list[str] = []
    for entry in entries:
        listing, labels = query_sketch(entry.sketch, _with_record(query, entry)), entry.labels
        if operands:
            columns = count_after_operands(
                SingleGroup(entry), operands, bool(query.to_datasketches)
            ).columns.items()
            own: dict[str, Any] = {n: c.values() if isinstance(c, Keys) else c for n, c in columns}
            listing = ResultTable(own)
        shape = tuple(labels), tuple(listing.columns)
        alike.setdefault(shape, []).append((tuple(labels.values()), listing))
        warnings += (_located(text, entry) for text in listing.warnings)
    for (names, _), listings in alike.items():
        groups, table, *_ = GroupResults.of(listings)
        yield _Answer(OldResultTable(dict(zip(names, groups, strict=False))), table, warnings)


def _located(warning: str, entry: SavedSketch) -> str:
    where = ", ".join(map("{}={}".format, entry.labels, entry.labels.values()))
    return f"{warning} ({where})" if where else warning


def _clashes(labels: OldResultTable, own: OldResultTable) -> set[str]:
    """A sample's rows hold their `by` columns themselves. Any other result keeps its name."""
    shared = (name for name in labels.columns if name in own.columns)
    return {name for name in shared if labels.to_list(name) != own.to_list(name)}


def _named(labels: Any, clashes: set[str]) -> dict[str, Any]:
    return dict(zip(add_suffixes(list(labels), clashes), labels.values(), strict=True))


def _records(found: Sequence[_Answer]) -> list[Record]:
    clashes = {name for answer in found for name in _clashes(answer.labels, answer.own)}
    rows = [
        (labels, row)
        for answer in found
        for labels, row in zip(
            answer.labels.iter_records() if answer.labels.columns else [{}] * len(answer.own),
            answer.own.iter_records(),
            strict=True,
        )
    ]
    rows.sort(key=lambda pair: make_record_key(pair[0]))
    return [_named(labels, clashes) | row for labels, row in rows]
