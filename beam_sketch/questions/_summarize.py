"""Any plain sketch as a question."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Self, get_args

import numpy as np

from beam_sketch.core._arrow import from_numbers
from beam_sketch.core._errors import InputError, ParameterError, unknown_name_error
from beam_sketch.core._hashing import hash_value
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._parameters import check_choice, check_column_name, check_flag, check_names
from beam_sketch.core._results import GroupListing, ResultTable
from beam_sketch.core._runs import DistinctKeys
from beam_sketch.core._sketch import Sketch, build_sketch, is_empty
from beam_sketch.core._source import Source
from beam_sketch.core._views import BOUNDED_COLUMNS, DATASKETCHES_COLUMN, View
from beam_sketch.plan._job import has_text_ids
from beam_sketch.plan._query import QueriedItems, Query
from beam_sketch.plan._question import (
    ColumnName,
    Columns,
    ManyGroups,
    MoreRoom,
    Names,
    Question,
    Settings,
    copy_with,
    infer_count_type,
    infer_key_type,
)
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._saved_layouts import SavedLayout
from beam_sketch.questions.shared._ranking import COUNTED_ITEMS, with_more_counters
from beam_sketch.questions.shared._sampling import Sampling
from beam_sketch.questions.shared._toolbox import TOOLBOX, answer_of, columns_of, naming, types_of
from beam_sketch.questions.shared._toolbox_groups import (
    EXPORTED,
    Few,
    answer_for,
    exported,
    exported_few,
    imported,
    key_hashes,
    order_of,
    require_interchangeable,
)
from beam_sketch.questions.shared._toolbox_layouts import form_of_sketch
from beam_sketch.sketches._foreign import ItemType
from beam_sketch.sketches.distinct import HASH_COLUMN, GroupHasher, HashSketch, ThetaSketch
from beam_sketch.sketches.distributions import Histogram, Quantiles, RelativeQuantiles
from beam_sketch.sketches.exact import LastItems, LatestValues, build_latest_sketch
from beam_sketch.sketches.frequent import FrequentItems, shrink_counters
from beam_sketch.sketches.linear import CountMin, CountSketch
from beam_sketch.sketches.moments import FrequencyMoments, HyperLogLog, get_exact_key_limit
from beam_sketch.sketches.samples import Sampler

# Of a group that is held as its rows.
_MOST_ROWS = 8192
_SKETCHES_AT_ONCE = 1024
_SALTING_ROWS = 4096


class Summarize(ManyGroups):
    """Any general-purpose sketch of a column, such as its distinct count or its quantiles.

    It keeps one sketch for each group and window, and gives that sketch's answer as rows. The
    guarantee and the memory are those of the sketch.

    Args:
      sketch: The name of a sketch's class, such as HyperLogLog or Quantiles. In Python it may also
        be an empty sketch.
      field: The column to sketch. Several columns make one key together, or are the axes of a
        Histogram.
      parameters: The arguments of the class that sketch names, such as {"precision": 16}.
      weight: A column of weights. For LatestValues it is the column of values.
      query: What to ask the sketch, such as {"ranks": [0.5]}. The manual's toolbox page lists what
        each can be asked.
      sequence: For LastItems and LatestValues: a column of whole numbers that orders rows with
        equal times. Without a time, rows are ordered by this, and then by their place in the file.
      seed: The sketch's seed, as if given among the parameters.
      to_datasketches: Answer with one row, whose last column, datasketches, holds the sketch as
        Apache DataSketches writes it. For ThetaSketch, HllSketch, FrequentItems and Quantiles.
      from_datasketches: The field holds sketches of Apache DataSketches, which are merged. They
        are bytes, or text in base64.
      item_type: What the items of those frequent items or KLL sketches are, where their bytes
        leave doubt. With to_datasketches, "text" exports a CSV file's whole-number ids as text.

    Example:
      >>> import beam_sketch
      >>> rows = [{"ms": ms} for ms in range(1, 101)]
      >>> beam_sketch.summarize(rows, "Quantiles", "ms", query={"ranks": [0.5, 0.99]})
      rank  estimate  lower  upper
      ----  --------  -----  -----
       0.5        50     50     50
      0.99        99     99     99

    Command:
      beam-sketch summarize rows.csv --sketch Quantiles --field ms --query '{"ranks": [0.5, 0.99]}'
    """

    views = (
        COUNTED_ITEMS,
        View(rounded=(*BOUNDED_COLUMNS, "mean", "variance", DATASKETCHES_COLUMN)),
    )
    # The frequent items are asked as `top` asks them.
    saved_sketch_types = tuple(kind for kind in TOOLBOX if not hasattr(kind, "top"))
    _exports = False
    # The items that the query names, if any.
    _items: QueriedItems | None = None

    def __init__(
        self,
        sketch: str | Sketch,
        field: Names,
        *,
        parameters: Settings | None = None,
        weight: ColumnName | None = None,
        query: Settings | None = None,
        sequence: ColumnName | None = None,
        seed: int | None = None,
        to_datasketches: bool = False,
        from_datasketches: bool = False,
        item_type: ItemType | None = None,
    ) -> None:
        self.empty_sketch = _empty_sketch(sketch, _mapping("parameters", parameters), seed)
        self._is_sized = not isinstance(sketch, str) or bool(
            {"capacity", "epsilon"} & _mapping("parameters", parameters).keys()
        )
        self.required_columns = _needs(
            self.empty_sketch,
            check_names("field", field, 1),
            check_column_name("weight", weight),
            check_column_name("sequence", sequence),
        )
        self._query = _mapping("query", query)
        self._columns = columns_of(self.empty_sketch, self._query)
        self.can_answer_small_groups = answer_for(self.empty_sketch, self._query) is not None
        if check_flag("to_datasketches", to_datasketches):
            _check_export(self.empty_sketch, self.required_columns, self._query)
            self._columns, self._exports = list(EXPORTED), True
        self.result_key = naming(self._columns)
        self.max_small_group_rows = _few_rows(self.empty_sketch, self.required_columns)
        if check_flag("from_datasketches", from_datasketches):
            self.required_columns = _packed(self.empty_sketch, self.required_columns)
            self.max_small_group_rows, self.batch_rows, self.can_answer_small_groups = (
                0,
                _SKETCHES_AT_ONCE,
                False,
            )
        self._item_type = _checked_item_type(
            item_type, self.empty_sketch, self.required_columns, self._exports
        )
        if isinstance(self.empty_sketch, HashSketch):
            self.prepared_integers = (HASH_COLUMN,)
        self._sampling = None
        if isinstance(self.empty_sketch, Sampler):
            contents = functools.partial(key_hashes, self.required_columns.keys)
            self._sampling = Sampling(self.empty_sketch, self.required_columns, contents)

    def remember_arguments(self, arguments: Mapping[str, Any]) -> None:
        own = {
            "sketch": type(self.empty_sketch).__name__,
            "parameters": self.empty_sketch.parameters,
        }
        unsaved = ("to_datasketches", "item_type")
        given = {name: value for name, value in arguments.items() if name not in unsaved}
        super().remember_arguments({**given, **own, "query": None, "seed": None})

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        needs = self.required_columns
        if self._exports and not needs.key_is_sketch:
            _check_exported_keys(self, schema, self._item_type)
        if self._sampling is not None and schema.source is not None:
            fields = [schema.resolve(field) for field in needs.keys]
            salt = _hash_first_rows(schema.source, fields)
            contents = functools.partial(_salted_hashes, needs.keys, salt)
            return copy_with(self, _sampling=dataclasses.replace(self._sampling, contents=contents))
        if (items := self._query.get("items")) is None:
            return self
        kinds = [] if needs.key_is_sketch else [schema.get_key_kind(field) for field in needs.keys]
        for item in () if needs.key_is_sketch else items:
            _check_item(item, [schema.get_type(field) for field in needs.keys])
        return self._counting(QueriedItems.parse(items, kinds, "value"))

    def _counting(self, items: QueriedItems) -> Self:
        return copy_with(self, _query={"items": items.keys}, _items=items, _exports=False)

    def declare_columns(self, schema: InputSchema) -> Columns:
        if self._exports:
            return list(EXPORTED.items())
        needs = self.required_columns
        item = Any if needs.key_is_sketch else infer_key_type(needs.keys or needs.numbers, schema)
        count = infer_count_type(needs, schema)
        known = types_of(self.empty_sketch, self._columns, item, count, schema.timed)
        return [(name, known[name]) for name in self._columns]

    def sketch(self, rows: Rows) -> Sketch:
        needs, weights = self.required_columns, rows.get_weights(self.required_columns)
        if needs.key_is_sketch:
            return imported(
                self.empty_sketch, rows.join_keys(needs.keys), needs.keys[0], self._item_type
            )
        if isinstance(self.empty_sketch, HashSketch) and HASH_COLUMN in rows.numbers:
            return GroupHasher(self.empty_sketch).to_sketch(rows.numbers[HASH_COLUMN])
        numbers = [Keys(from_numbers(rows.numbers[name])) for name in needs.numbers]
        keys = Keys.from_parts(numbers) if numbers else rows.join_keys(needs.keys)
        if self._sampling is not None:
            return self._sampling.sampler(rows, keys.values)
        if not isinstance(self.empty_sketch, LastItems | LatestValues):
            return build_sketch(self.empty_sketch, keys, weights, rows.ids)
        values = np.ones(len(rows), np.int64) if weights is None else weights
        return build_latest_sketch(
            self.empty_sketch, keys, order_of(rows, needs), values, rows.timed
        )

    def answer(self, sketch: Sketch) -> ResultTable:
        if self._exports:
            return exported(sketch)
        if isinstance(sketch, LatestValues) and sketch.warning and not self._is_sized:
            raise InputError(
                f"there are more than {sketch.parameters['capacity']:,} keys, so some would be "
                """left out; say how many to keep, as in --parameters '{"capacity": 1000000}'"""
            )
        listing = answer_of(sketch, self._query)
        return listing if self._items is None else self._items.choose_readings(listing)

    def with_more_room(self, max_bytes: int) -> MoreRoom | None:
        may_grow = hasattr(self.empty_sketch, "top") and not self._is_sized
        return with_more_counters(self, max_bytes) if may_grow else None

    def shrink_for_saving(self, roomier: Sketch) -> Sketch | None:
        return shrink_counters(roomier, self.empty_sketch.parameters["capacity"])

    def prepare_rows(self, rows: Rows) -> Rows:
        if not isinstance(self.empty_sketch, HashSketch) or HASH_COLUMN in rows.numbers:
            return rows
        marks = GroupHasher(self.empty_sketch).hash_rows(
            rows.join_keys(self.required_columns.keys), rows.get_weights(self.required_columns)
        )
        return dataclasses.replace(rows, numbers=rows.numbers | {HASH_COLUMN: marks})

    def condense_rows(self, rows: Rows, starts: Array) -> tuple[Rows, Array]:
        if self._sampling is not None:
            return self._sampling.condensed(rows, starts)
        if isinstance(self.empty_sketch, HashSketch):
            marks = DistinctKeys.from_runs(starts, rows.numbers[HASH_COLUMN].view(np.uint64))
            return rows.take(marks.first_rows), marks.starts
        if not isinstance(self.empty_sketch, HyperLogLog):
            return rows, starts
        keys, weight = (
            DistinctKeys.from_runs(starts, rows.join_keys(self.required_columns.keys).hashes),
            self.required_columns.weight,
        )
        own = rows.take(keys.first_rows)
        if weight is not None:
            own.numbers[weight] = keys.sum_weights((rows.numbers[weight] > 0).astype(np.int64))
        return own, keys.starts

    def values_to_store(self, rows: Rows, starts: Array) -> Mapping[str, Array]:
        keeps_keys = "item" in columns_of(self.empty_sketch, {})
        return (
            {}
            if keeps_keys
            else dict.fromkeys(self.required_columns.keys, np.zeros(len(rows), bool))
        )

    def choose_saved_layout(self) -> SavedLayout | None:
        return form_of_sketch(self.empty_sketch, self.required_columns, self._query, self._exports)

    def answer_small_groups(self, rows: Rows, starts: Array) -> GroupListing:
        answer = exported_few if self._exports else answer_for(self.empty_sketch, self._query)
        assert answer is not None
        listing = answer(Few(self.empty_sketch, self.required_columns, rows, starts))
        return listing if self._items is None else self._items.choose_readings_per_group(listing)

    def with_query(self, query: Query) -> Self | None:
        if hasattr(self.empty_sketch, "top"):
            asked = {"items": query.parse_items_like} if query.item else {"k": query.limit}
        elif query.item:
            return self._counting(query.queried_items)
        else:
            asked = _asked(query)
        return copy_with(self, _query=asked, _items=None, _exports=bool(query.to_datasketches))

    @classmethod
    def ask(cls, sketch: Sketch, query: Query) -> ResultTable:
        if query.to_datasketches:
            query.allow_only(sketch, "to_datasketches")
            return exported(sketch)
        counts_keys = isinstance(sketch, CountMin | CountSketch)
        has_ranks = isinstance(sketch, Quantiles | RelativeQuantiles)
        query.allow_only(sketch, *["item"] * counts_keys, *["rank"] * has_ranks)
        if isinstance(sketch, CountMin) and not query.item:
            raise ParameterError("a CountMin keeps no keys; name some with --item")
        if query.item:
            items = query.queried_items
            return items.choose_readings(answer_of(sketch, {"items": items.keys}))
        return answer_of(sketch, _asked(query))


def _asked(query: Query) -> dict[str, Any]:
    return {"ranks": query.ranks} if query.rank else {}


def _hash_first_rows(source: Source, fields: Sequence[str]) -> np.uint64:
    """Hash the start of an input, however it is cut into batches.

    A row's chance comes from its value and its line, which two days of one column often share. With
    this mixed in, their samples are independent and can be merged.
    """
    hashes, wanted = [np.empty(0, np.uint64)], _SALTING_ROWS
    with contextlib.suppress(InputError):  # The intake reports a value that can be no key.
        for batch in source.scan(fields):
            keys = Keys.from_parts(
                [Keys.from_column(batch.column(field)[:wanted]) for field in fields]
            )
            missing = keys.find_missing()
            hashes.append(keys.hashes if missing is None else keys.hashes * ~missing)
            if not (wanted := wanted - len(keys)):
                break
    return np.uint64(hash_value(np.concatenate(hashes).tobytes()))


def _salted_hashes(fields: Sequence[str], salt: np.uint64, rows: Rows) -> Array:
    return key_hashes(fields, rows) ^ salt


def _few_rows(empty: Sketch, needs: RequiredColumns) -> int:
    if isinstance(empty, HyperLogLog):
        return max(get_exact_key_limit(empty), 256)
    if isinstance(empty, HashSketch):
        # The operations on sets take a Theta sketch that is held as rows to have dropped nothing.
        least = 0 if isinstance(empty, ThetaSketch) else 256
        return min(max(GroupHasher(empty).max_hashes, least), _MOST_ROWS)
    return min(
        max(Question.max_small_group_rows, empty.max_bytes // (4 if needs.numbers else 16)),
        _MOST_ROWS,
    )


def _check_export(empty: Sketch, needs: RequiredColumns, query: Mapping[str, Any]) -> None:
    require_interchangeable(empty)
    if query:
        raise ParameterError("give query or to_datasketches, not both")
    if isinstance(empty, FrequentItems) and len(needs.keys) > 1:
        raise ParameterError("the frequent items of DataSketches are of one field, not several")


def _check_exported_keys(question: Question, schema: InputSchema, item_type: str | None) -> None:
    keys = question.required_columns.keys
    if item_type is None and has_text_ids(question, schema):
        raise ParameterError(
            f"the ids in {keys[0]!r} are whole numbers that are read as text, as all of CSV is, so "
            "they would match no integers of a warehouse; for integers, give --derive "
            f"""'n=CAST("{keys[0]}" AS BIGINT)' --field n, and for text, --item-type text"""
        )
    if item_type is not None and [schema.get_key_kind(key) for key in keys] not in (
        ["text"],
        [None],
    ):
        raise ParameterError("item_type text converts nothing, and these keys are not text")


def _checked_item_type(
    item_type: ItemType | None, empty: Sketch, needs: RequiredColumns, exports: bool
) -> ItemType | None:
    if item_type is None:
        return None
    check_choice("item_type", item_type, get_args(ItemType))
    if needs.key_is_sketch:
        if isinstance(empty, HashSketch):
            raise ParameterError(f"a {type(empty).__name__} holds only hashes; leave out item_type")
    elif not exports:
        raise ParameterError("item_type goes with from_datasketches or to_datasketches")
    elif item_type != "text":
        raise ParameterError(
            "an export converts no keys; make numbers of them first, as with derive and CAST"
        )
    return item_type


def _packed(empty: Sketch, needs: RequiredColumns) -> RequiredColumns:
    require_interchangeable(empty)
    fields = needs.keys or needs.numbers
    if len(fields) > 1 or needs.weight is not None:
        raise ParameterError("from_datasketches takes one field, of sketches, and no weight")
    return RequiredColumns(keys=fields, key_is_sketch=True)


def _mapping(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping | None):
        raise ParameterError(f"{name} must be names with values, not {value!r:.60}")
    # Beam YAML adds keys such as __line__ to every mapping.
    return {key: item for key, item in (value or {}).items() if not str(key).startswith("__")}


def _empty_sketch(sketch: Any, parameters: dict[str, Any], seed: int | None) -> Sketch:
    kinds = {kind.__name__: kind for kind in TOOLBOX}
    name = sketch if isinstance(sketch, str) else type(sketch).__name__
    if name not in kinds:
        raise unknown_name_error("sketch", name, sorted(kinds))
    if not isinstance(sketch, str):
        if parameters or seed is not None:
            raise ParameterError("parameters and seed go with a sketch's name, not with a sketch")
        if not is_empty(sketch):
            raise ParameterError("sketch must be empty, or each bundle would count its contents")
        return kinds[name](**sketch.parameters)
    known = inspect.signature(kinds[name]).parameters
    for given in parameters.keys() - known.keys():
        raise unknown_name_error(f"{name} parameter", str(given), known)
    needed = [n for n, p in known.items() if p.default is p.empty and n not in parameters]
    if needed:
        raise ParameterError(f"{name} needs the parameters {' and '.join(needed)}")
    if seed is not None and "seed" in known and parameters.setdefault("seed", seed) != seed:
        raise ParameterError("give seed once, not also among the parameters")
    return kinds[name](**parameters)


def _needs(
    empty: Sketch, fields: tuple[str, ...], weight: str | None, sequence: str | None
) -> RequiredColumns:
    use, name = TOOLBOX[type(empty)], type(empty).__name__
    if weight is not None and use.weights == "none":
        raise ParameterError(f"{name} counts each row once and takes no weight")
    if weight is None and use.weights == "values":
        raise ParameterError(f"{name} needs weight, the column of values")
    if sequence is not None and not use.timed:
        raise ParameterError(f"{name} does not depend on order, and takes no sequence")
    is_sampled = empty.parameters.get("sample_rate", 1) < 1
    if weight is not None and is_sampled and isinstance(empty, FrequencyMoments):
        raise ParameterError("moments of sampled rows cannot have weights; leave out one of them")
    axes = np.size(empty.parameters["bins"]) if isinstance(empty, Histogram) else 1
    if use.numeric and len(fields) != axes:
        raise ParameterError(f"this {name} takes {axes} field{'s' * (axes > 1)}, not {len(fields)}")
    return RequiredColumns(
        keys=() if use.numeric else fields,
        numbers=fields if use.numeric else (),
        weight=weight,
        signed=use.weights in ("signed", "values"),
        sums_weights=use.weights != "values",
        ordered=use.timed,
        sequence=sequence,
        needs_ids=is_sampled or isinstance(empty, Sampler),
    )


def _check_item(item: Any, types: list[Any]) -> None:
    """An item of another type than the column's would count zero, and look like an answer."""
    parts = item if isinstance(item, list | tuple) and len(types) > 1 else [item]
    if len(parts) != len(types):
        raise ParameterError(f"the item {item!r:.60} needs one value for each of the fields")
    for part, kind in zip(parts, types, strict=True):
        if kind is str and not isinstance(part, str):
            raise ParameterError(f"the column holds text, so put the item {part!r:.60} in quotes")
        if kind in (int, float) and not isinstance(part, int | float):
            raise ParameterError(f"the column holds numbers, and the item {part!r:.60} is not one")
