"""`summarize`: any sketch of the toolbox as a question.

`shared/_toolbox.py` lists those sketches, and says what each answers. This module turns a user's
arguments into an empty sketch and a query, and feeds rows to the sketch.

`TOOLBOX` maps each class of sketch to a `Tool`, which says what it reads and can be asked. A
`ToolboxQuery` is what is asked. Three kinds of sketch are fed in a way of their own:

- A `HashSketch` (Theta or HLL) hashes keys in its own way. Those hashes are added to the rows, as
  `HASH_COLUMN`, and a `GroupHasher` works on them.
- A `Sampler` draws rows through a `RowSampling`. A *salt* is a number that is mixed into the draws.
- `LastItems` and `LatestValues` need the order of the rows.

To *export* is to answer with the sketch's bytes in the format of Apache DataSketches. If
`required_columns.key_is_sketch` is set, the input holds such bytes, which are *imported*.
"""

import contextlib
import dataclasses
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
from beam_sketch.core._results import ResultTable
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
from beam_sketch.questions.shared._datasketches import (
    EXPORT_COLUMNS,
    export_groups,
    export_sketch,
    import_sketches,
    require_interchangeable,
)
from beam_sketch.questions.shared._ranking import COUNTED_ITEMS_VIEW, with_more_counters
from beam_sketch.questions.shared._sampling import RowSampling
from beam_sketch.questions.shared._saved_rows import hash_cells
from beam_sketch.questions.shared._toolbox import (
    TOOLBOX,
    SmallGroups,
    ToolboxQuery,
    answer_groups,
    answer_sketch,
    can_answer_groups,
    choose_result_key,
    infer_result_types,
    list_result_columns,
    stack_sort_keys,
)
from beam_sketch.questions.shared._toolbox_layouts import choose_toolbox_layout
from beam_sketch.sketches._foreign import ItemType
from beam_sketch.sketches.distinct import HASH_COLUMN, GroupHasher, HashSketch, ThetaSketch
from beam_sketch.sketches.distributions import Histogram, Quantiles, RelativeQuantiles, parse_rank
from beam_sketch.sketches.exact import LastItems, LatestValues, build_latest_sketch
from beam_sketch.sketches.frequent import FrequentItems, shrink_counters
from beam_sketch.sketches.linear import CountMin, CountSketch
from beam_sketch.sketches.moments import FrequencyMoments, HyperLogLog, get_exact_key_limit
from beam_sketch.sketches.samples import Sampler

# No group with more rows than this is kept as its rows, whatever the size of its sketch.
_MAX_SMALL_GROUP_ROWS = 8192
# Up to so many keys are kept as rows even if a sketch of distinct counts is very small.
_MIN_DISTINCT_ROWS = 256
# The number of rows in a batch, where each row holds a whole sketch of DataSketches.
_IMPORT_BATCH_ROWS = 1024
# How many rows at the start of the input make the salt of a sample.
_SALT_ROWS = 4096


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
        COUNTED_ITEMS_VIEW,
        # This names no columns, so it matches the results of every other sketch.
        View(rounded=(*BOUNDED_COLUMNS, "mean", "variance", DATASKETCHES_COLUMN)),
    )
    # A saved sketch of frequent items is asked through `top`, whichever question saved it.
    saved_sketch_types = tuple(kind for kind, tool in TOOLBOX.items() if not tool.is_ranking)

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
        parameters = _check_settings("parameters", parameters)
        self.empty_sketch = _make_empty_sketch(sketch, parameters, seed)
        names_size = "capacity" in parameters or "epsilon" in parameters
        self._user_chose_size = names_size or not isinstance(sketch, str)
        self.required_columns = _choose_required_columns(
            self.empty_sketch,
            check_names("field", field, least=1),
            check_column_name("weight", weight),
            check_column_name("sequence", sequence),
        )

        options = _check_settings("query", query)
        self._query = ToolboxQuery.parse(self.empty_sketch, options)
        self._column_names = list_result_columns(self.empty_sketch, self._query)
        self.can_answer_small_groups = can_answer_groups(self.empty_sketch, self._query)
        if check_flag("to_datasketches", to_datasketches):
            _check_export(self.empty_sketch, self.required_columns, options)
            self._query = ToolboxQuery(exports=True)
            self._column_names = [name for name, _ in EXPORT_COLUMNS]
        self.result_key = choose_result_key(self._column_names)

        self.max_small_group_rows = _limit_small_groups(self.empty_sketch, self.required_columns)
        if check_flag("from_datasketches", from_datasketches):
            self._read_datasketches()
        self._item_type = item_type
        self._check_item_type()

        if isinstance(self.empty_sketch, HashSketch):
            # Saved rows must have this column, which `prepare_rows` adds.
            self.prepared_integers = (HASH_COLUMN,)
        self._sampling = None
        if isinstance(self.empty_sketch, Sampler):
            self._sampling = RowSampling.for_keys(self.empty_sketch, self.required_columns)

    def _read_datasketches(self) -> None:
        """Take the field to hold sketches, which are merged as they come and never buffered."""
        require_interchangeable(self.empty_sketch)
        fields = self.required_columns.keys or self.required_columns.numbers
        if len(fields) > 1 or self.required_columns.weight is not None:
            raise ParameterError("from_datasketches takes one field, of sketches, and no weight")
        self.required_columns = RequiredColumns(keys=fields, key_is_sketch=True)
        self.max_small_group_rows = 0
        self.can_answer_small_groups = False
        self.batch_rows = _IMPORT_BATCH_ROWS

    def _check_item_type(self) -> None:
        """Refuse `item_type` where it would have no effect, or would promise a conversion."""
        if self._item_type is None:
            return
        check_choice("item_type", self._item_type, get_args(ItemType))
        if self.required_columns.key_is_sketch:
            if isinstance(self.empty_sketch, HashSketch):
                name = type(self.empty_sketch).__name__
                raise ParameterError(f"a {name} holds only hashes; leave out item_type")
        elif not self._query.exports:
            raise ParameterError("item_type goes with from_datasketches or to_datasketches")
        elif self._item_type != "text":
            raise ParameterError(
                "an export converts no keys; make numbers of them first, as with derive and CAST"
            )

    def remember_arguments(self, arguments: Mapping[str, Any]) -> None:
        """Keep the arguments from which a file of small groups makes this question again.

        The sketch is named by its class and all its parameters, which include the seed. What was
        asked of it is left out, as that does not change what is saved.
        """
        remembered = dict(arguments)
        remembered.pop("to_datasketches", None)
        remembered.pop("item_type", None)
        remembered["sketch"] = type(self.empty_sketch).__name__
        remembered["parameters"] = self.empty_sketch.parameters
        remembered["query"] = None
        remembered["seed"] = None
        super().remember_arguments(remembered)

    def bind(self, schema: InputSchema, by: Sequence[str]) -> Self:
        """Check an export against this input, salt a sample, or type the items of the query."""
        required = self.required_columns
        if self._query.exports and not required.key_is_sketch:
            _check_exported_keys(self, schema, self._item_type)
        if isinstance(self.empty_sketch, Sampler) and schema.source is not None:
            salt = _hash_first_rows(schema.source, list(map(schema.resolve, required.keys)))
            return copy_with(
                self, _sampling=RowSampling.for_keys(self.empty_sketch, required, salt)
            )
        if self._query.items is None:
            return self

        # The items of the query can now be read in the types of the columns.
        key_kinds = []
        if not required.key_is_sketch:
            key_kinds = [schema.get_key_kind(field) for field in required.keys]
            for item in self._query.items:
                _check_item(item, [schema.get_type(field) for field in required.keys])
        # The notation "value" says that the items are Python values, and not typed text.
        queried_items = QueriedItems.parse(self._query.items, key_kinds, "value")
        return copy_with(self, _query=ToolboxQuery.for_items(queried_items))

    def declare_columns(self, schema: InputSchema) -> Columns:
        if self._query.exports:
            return list(EXPORT_COLUMNS)
        required = self.required_columns
        item_type: Any = Any
        if not required.key_is_sketch:
            item_type = infer_key_type(required.keys or required.numbers, schema)
        count_type = infer_count_type(required, schema)
        return infer_result_types(
            self.empty_sketch, self._column_names, item_type, count_type, schema.timed
        )

    def sketch(self, rows: Rows) -> Sketch:
        required = self.required_columns
        if required.key_is_sketch:
            (name,) = required.keys
            return import_sketches(self.empty_sketch, rows.columns[name], name, self._item_type)
        if isinstance(self.empty_sketch, HashSketch) and HASH_COLUMN in rows.numbers:
            return GroupHasher(self.empty_sketch).to_sketch(rows.numbers[HASH_COLUMN])

        if required.numbers:
            axes = [Keys(from_numbers(rows.numbers[name])) for name in required.numbers]
            keys = Keys.from_parts(axes)
        else:
            keys = rows.join_keys(required.keys)
        if self._sampling is not None:
            return self._sampling.build_sampler(rows, keys.values)
        weights = rows.get_weights(required)
        if isinstance(self.empty_sketch, LastItems | LatestValues):
            values = np.ones(len(rows), np.int64) if weights is None else weights
            order = stack_sort_keys(rows, required)
            return build_latest_sketch(self.empty_sketch, keys, order, values, rows.timed)
        return build_sketch(self.empty_sketch, keys, weights, rows.ids)

    def answer(self, sketch: Sketch) -> ResultTable:
        """Answer the query. Refuse a `LatestValues` that has outgrown a capacity nobody chose."""
        if isinstance(sketch, LatestValues) and sketch.warning and not self._user_chose_size:
            raise InputError(
                f"there are more than {sketch.parameters['capacity']:,} keys, so some would be "
                """left out; say how many to keep, as in --parameters '{"capacity": 1000000}'"""
            )
        return _answer_or_export(sketch, self._query)

    def with_more_room(self, max_bytes: int) -> MoreRoom | None:
        """Return a copy with more counters, for an unsure ranking, or None if it cannot grow."""
        if self._user_chose_size or not TOOLBOX[type(self.empty_sketch)].is_ranking:
            return None
        return with_more_counters(self, max_bytes)

    def shrink_for_saving(self, roomier: Sketch) -> Sketch | None:
        """Cut a sketch with more counters back to the usual capacity, so that saved ones merge."""
        return shrink_counters(roomier, self.empty_sketch.parameters["capacity"])

    def prepare_rows(self, rows: Rows) -> Rows:
        """For a Theta or HLL sketch, add the hash that it makes of each key."""
        if not isinstance(self.empty_sketch, HashSketch) or HASH_COLUMN in rows.numbers:
            return rows
        keys = rows.join_keys(self.required_columns.keys)
        weights = rows.get_weights(self.required_columns)
        hashes = GroupHasher(self.empty_sketch).hash_rows(keys, weights)
        return dataclasses.replace(rows, numbers=rows.numbers | {HASH_COLUMN: hashes})

    def condense_rows(self, rows: Rows, starts: Array) -> tuple[Rows, Array]:
        """Keep only the rows that a sample could still draw, or one row for each distinct key."""
        if self._sampling is not None:
            return self._sampling.condense_rows(rows, starts)
        if isinstance(self.empty_sketch, HashSketch):
            distinct = DistinctKeys.from_runs(starts, rows.numbers[HASH_COLUMN].view(np.uint64))
            return rows.take(distinct.first_rows), distinct.starts
        if isinstance(self.empty_sketch, HyperLogLog):
            required = self.required_columns
            distinct = DistinctKeys.from_runs(starts, rows.join_keys(required.keys).hashes)
            condensed = rows.take(distinct.first_rows)
            if required.weight is not None:
                # All that matters is whether any row of a key has weight.
                has_weight = (rows.numbers[required.weight] > 0).astype(np.int64)
                condensed.numbers[required.weight] = distinct.sum_weights(has_weight)
            return condensed, distinct.starts
        return rows, starts

    def answer_small_groups(self, rows: Rows, starts: Array) -> ResultTable:
        groups = SmallGroups(self.empty_sketch, self.required_columns, rows, starts)
        return export_groups(groups) if self._query.exports else answer_groups(groups, self._query)

    def choose_saved_layout(self) -> SavedLayout | None:
        return choose_toolbox_layout(self.empty_sketch, self.required_columns, self._query)

    def values_to_store(self, rows: Rows, starts: Array) -> Mapping[str, Array]:
        """Return no masks to store all keys of saved rows, or all-false ones to store only hashes.

        A file may hold the keys only if the sketch keeps them. A sketch does if its answer to an
        empty query has the column `item`.
        """
        if "item" in list_result_columns(self.empty_sketch, ToolboxQuery()):
            return {}
        return dict.fromkeys(self.required_columns.keys, np.zeros(len(rows), bool))

    def with_query(self, query: Query) -> Self | None:
        """Return a copy that answers saved small groups as `ask` answers a saved sketch."""
        return copy_with(self, _query=_to_toolbox_query(self.empty_sketch, query))

    @classmethod
    def ask(cls, sketch: Sketch, query: Query) -> ResultTable:
        """Answer the `query` command, and refuse the flags that do not apply to this sketch."""
        if query.to_datasketches:
            query.allow_only(sketch, "to_datasketches")
        elif isinstance(sketch, CountMin | CountSketch):
            query.allow_only(sketch, "item")
            if isinstance(sketch, CountMin) and not query.item:
                raise ParameterError("a CountMin keeps no keys; name some with --item")
        elif isinstance(sketch, Quantiles | RelativeQuantiles):
            query.allow_only(sketch, "rank")
        else:
            query.allow_only(sketch)
        return _answer_or_export(sketch, _to_toolbox_query(sketch, query))


def _to_toolbox_query(sketch: Sketch, query: Query) -> ToolboxQuery:
    """Translate the flags of the `query` command, which this kind of sketch has accepted."""
    if query.to_datasketches:
        return ToolboxQuery(exports=True)
    if TOOLBOX[type(sketch)].is_ranking:
        return ToolboxQuery(ranking=query.selection)
    if query.item:
        return ToolboxQuery.for_items(query.queried_items)
    if query.rank:
        return ToolboxQuery(ranks=list(map(parse_rank, query.ranks)))
    return ToolboxQuery()


def _answer_or_export(sketch: Sketch, query: ToolboxQuery) -> ResultTable:
    return export_sketch(sketch) if query.exports else answer_sketch(sketch, query)


def _check_settings(name: str, value: Any) -> dict[str, Any]:
    """Return an argument that must be a mapping as a dict. None gives an empty one."""
    if not isinstance(value, Mapping | None):
        raise ParameterError(f"{name} must be names with values, not {value!r:.60}")
    # Beam YAML adds keys such as __line__ to every mapping.
    return {key: item for key, item in (value or {}).items() if not str(key).startswith("__")}


def _make_empty_sketch(sketch: Any, parameters: Mapping[str, Any], seed: int | None) -> Sketch:
    """Make a new sketch from a class name and parameters, or like an empty one of the user's."""
    classes = {sketch_class.__name__: sketch_class for sketch_class in TOOLBOX}
    name = sketch if isinstance(sketch, str) else type(sketch).__name__
    if name not in classes:
        raise unknown_name_error("sketch", name, sorted(classes))
    if not isinstance(sketch, str):
        if parameters or seed is not None:
            raise ParameterError("parameters and seed go with a sketch's name, not with a sketch")
        if not is_empty(sketch):
            raise ParameterError("sketch must be empty, or each bundle would count its contents")
        return classes[name](**sketch.parameters)

    declared = inspect.signature(classes[name]).parameters
    for parameter_name in parameters:
        if parameter_name not in declared:
            raise unknown_name_error(f"{name} parameter", str(parameter_name), declared)
    lacking = [
        parameter.name
        for parameter in declared.values()
        if parameter.default is parameter.empty and parameter.name not in parameters
    ]
    if lacking:
        raise ParameterError(f"{name} needs the parameters {' and '.join(lacking)}")
    if seed is not None and "seed" in declared:
        if parameters.get("seed", seed) != seed:
            raise ParameterError("give seed once, not also among the parameters")
        parameters = {"seed": seed, **parameters}
    return classes[name](**parameters)


def _choose_required_columns(
    empty_sketch: Sketch, fields: tuple[str, ...], weight: str | None, sequence: str | None
) -> RequiredColumns:
    """Return how the sketch reads these columns, and refuse those that it cannot take."""
    tool = TOOLBOX[type(empty_sketch)]
    name = type(empty_sketch).__name__
    if weight is not None and tool.weights == "none":
        raise ParameterError(f"{name} counts each row once and takes no weight")
    if weight is None and tool.weights == "values":
        raise ParameterError(f"{name} needs weight, the column of values")
    if sequence is not None and not tool.timed:
        raise ParameterError(f"{name} does not depend on order, and takes no sequence")
    is_sampled = empty_sketch.parameters.get("sample_rate", 1) < 1
    if weight is not None and is_sampled and isinstance(empty_sketch, FrequencyMoments):
        raise ParameterError("moments of sampled rows cannot have weights; leave out one of them")
    axes = np.size(empty_sketch.parameters["bins"]) if isinstance(empty_sketch, Histogram) else 1
    if tool.numeric and len(fields) != axes:
        noun = "fields" if axes > 1 else "field"
        raise ParameterError(f"this {name} takes {axes} {noun}, not {len(fields)}")
    return RequiredColumns(
        keys=() if tool.numeric else fields,
        numbers=fields if tool.numeric else (),
        weight=weight,
        # With "values", the column `weight` holds numbers that are kept, and not added up.
        signed=tool.weights in ("signed", "values"),
        sums_weights=tool.weights != "values",
        ordered=tool.timed,
        sequence=sequence,
        # A row's id decides whether it is sampled.
        needs_ids=is_sampled or isinstance(empty_sketch, Sampler),
    )


def _limit_small_groups(empty_sketch: Sketch, required: RequiredColumns) -> int:
    """Return up to how many rows a group is kept as its rows.

    For a count of distinct keys, that follows from how many hashes the sketch keeps. For any other
    sketch, it follows from the sketch's `max_bytes`, so a larger sketch is built later.
    """
    if isinstance(empty_sketch, HyperLogLog):
        return max(get_exact_key_limit(empty_sketch), _MIN_DISTINCT_ROWS)
    if isinstance(empty_sketch, ThetaSketch):
        # Unions and intersections assume that a group kept as rows has a sketch that dropped no
        # hash. So the limit is never raised to `_MIN_DISTINCT_ROWS`.
        row_limit = GroupHasher(empty_sketch).max_hashes
    elif isinstance(empty_sketch, HashSketch):
        row_limit = max(GroupHasher(empty_sketch).max_hashes, _MIN_DISTINCT_ROWS)
    else:
        # Both are tuning choices, and not true sizes. A key is charged its 8-byte hash and as much
        # again. A number is charged only half of its 8 bytes, so that larger groups stay as rows,
        # where they are sorted together.
        bytes_per_row = 4 if required.numbers else 16
        row_limit = max(Question.max_small_group_rows, empty_sketch.max_bytes // bytes_per_row)
    return min(row_limit, _MAX_SMALL_GROUP_ROWS)


def _hash_first_rows(source: Source, fields: Sequence[str]) -> int:
    """Hash the start of an input, however it is cut into batches, as a salt for its sample.

    Whether a row is drawn depends on its value and its line. The files of two days often have the
    same value on the same line, and would draw alike. With different salts, their samples are
    independent and can be merged.
    """
    hashes = [np.empty(0, np.uint64)]
    remaining_rows = _SALT_ROWS
    with contextlib.suppress(InputError):  # A value that can be no key is reported when it is read.
        for batch in source.scan(fields):
            columns = [Keys.from_column(batch.column(field)[:remaining_rows]) for field in fields]
            keys = Keys.from_parts(columns)
            hashes.append(hash_cells(keys))
            remaining_rows -= len(keys)
            if not remaining_rows:
                break
    return hash_value(np.concatenate(hashes).tobytes())


def _check_export(
    empty_sketch: Sketch, required: RequiredColumns, options: Mapping[str, Any]
) -> None:
    """Refuse a sketch that DataSketches does not have, and a query beside the export."""
    require_interchangeable(empty_sketch)
    if options:
        raise ParameterError("give query or to_datasketches, not both")
    if isinstance(empty_sketch, FrequentItems) and len(required.keys) > 1:
        raise ParameterError("the frequent items of DataSketches are of one field, not several")


def _check_exported_keys(question: Question, schema: InputSchema, item_type: str | None) -> None:
    """Refuse an export whose keys would probably not match those of the system that reads it."""
    fields = question.required_columns.keys
    if item_type is None and has_text_ids(question, schema):
        raise ParameterError(
            f"the ids in {fields[0]!r} are whole numbers that are read as text, as all of CSV is, "
            "so they would match no integers of a warehouse; for integers, give --derive "
            f"""'n=CAST("{fields[0]}" AS BIGINT)' --field n, and for text, --item-type text"""
        )
    if item_type is not None:
        key_kinds = [schema.get_key_kind(field) for field in fields]
        # The kind is None where the column's type does not tell it.
        if key_kinds not in (["text"], [None]):
            raise ParameterError("item_type text converts nothing, and these keys are not text")


def _check_item(item: Any, column_types: list[Any]) -> None:
    """Refuse an item of another type than its column. It would count 0, and look like an answer."""
    parts = item if isinstance(item, list | tuple) and len(column_types) > 1 else [item]
    if len(parts) != len(column_types):
        raise ParameterError(f"the item {item!r:.60} needs one value for each of the fields")
    for part, column_type in zip(parts, column_types, strict=True):
        if column_type is str and not isinstance(part, str):
            raise ParameterError(f"the column holds text, so put the item {part!r:.60} in quotes")
        if column_type in (int, float) and not isinstance(part, int | float):
            raise ParameterError(f"the column holds numbers, and the item {part!r:.60} is not one")
