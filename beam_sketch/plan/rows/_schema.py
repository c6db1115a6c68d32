"""What is known of the input's columns before any work starts, and how its keys are made alike.

As keys, 7 and "7" differ. But one file may hold a column as numbers and the next as text, and text
may have a *marker*, such as NA, where a number is missing. So each column of keys is inspected
once, and a `KeyColumn` then converts every batch to the same *kind* of value: "text", "numbers",
"dates" and so on. Where the input cannot be inspected, as on a stream, a `KeyWatch` rejects the
values that would have been converted.

A column's *content* is what its texts spell: "numbers", "booleans", or "words" for anything else.
Among words, NA is a word like any other, and is no marker. A *cause* is a message that says why a
row is rejected. Functions here return causes by row number.
"""

import dataclasses
import re
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import Any, NewType, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._errors import InputError, unknown_name_error
from beam_sketch.core._hashing import canonicalize
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.core._source import Source, find_column, has_column
from beam_sketch.parsing._numbers import (
    explain_rows,
    match_fully,
    quote_value,
    to_mask,
    to_plain_array,
)
from beam_sketch.parsing._text_keys import (
    Content,
    find_markers,
    infer_content,
    is_marker,
    nullify_markers,
)
from beam_sketch.sketches.shared import as_arrow

# The type of a result that is an exact integer, and may need more than 64 bits.
WideInt = NewType("WideInt", int)


@dataclasses.dataclass(frozen=True)
class InputSchema:
    """The names and types of the input's columns, as far as they are known."""

    # The Python type of each column, or Any. None says that even the names are unknown.
    types: Mapping[str, Any] | None = None
    # The data itself, if it can be read before the job starts.
    source: Source | None = None
    # Whether names match in any case, as in a file, although there is no single `source`.
    is_from_files: bool = False
    # Whether rows have event times, or None if only the rows will tell.
    timed: bool | None = None
    # Without a single `source`: the parts of the data that can be read beforehand, in order.
    samples: tuple[Source, ...] = ()

    @classmethod
    def from_source(cls, source: Source) -> Self:
        has_types = source.fixed_types
        types = {
            field.name: to_python_type(field.type) if has_types else Any for field in source.schema
        }
        return cls(types, source)

    @classmethod
    def from_schemas(cls, schemas: Sequence[Self]) -> Self:
        """Describe several readers' batches together. If their columns differ, none is known."""
        first, *others = (schema.types or {} for schema in schemas)
        samples = tuple(source for schema in schemas for source in schema.sources)
        if not first or any(other.keys() != first.keys() for other in others):
            return cls(samples=samples)
        types = {
            name: column_type if all(other[name] == column_type for other in others) else Any
            for name, column_type in first.items()
        }
        return cls(types, is_from_files=True, samples=samples)

    @property
    def sources(self) -> tuple[Source, ...]:
        """All the data that can be read before any work starts."""
        return self.samples if self.source is None else (self.source,)

    def resolve(self, name: str) -> str:
        """Return the column that a name means, and refuse a name that is known to be wrong.

        In files, a name matches in any case. In Python rows it must match as it is, and a dotted
        name needs only its first part to be a field.
        """
        if self.types is None:
            return name
        if self.source is not None or self.is_from_files:
            return find_column(name, self.types)
        outer_name, _, _ = name.partition(".")
        if name not in self.types and outer_name not in self.types:
            raise unknown_name_error("field", name, self.types)
        return name

    def get_type(self, name: str) -> Any:
        """Return the Python type of a column, or Any."""
        return (self.types or {}).get(self.resolve(name), Any)

    def get_key_kind(self, name: str) -> str | None:
        """Return the kind of value in a column, or None if its type does not tell.

        A source's schema decides even without `fixed_types`, so later values may be of other kinds.
        """
        if self.source is not None:
            return infer_key_kind(self.source.schema.field(self.resolve(name)).type)
        return {str: "text", int: "numbers", float: "numbers"}.get(self.get_type(name))


def infer_key_kind(arrow_type: pa.DataType) -> str | None:
    """Return the kind of an Arrow type's values, or None. Different kinds are never equal keys."""
    types = pa.types
    if types.is_dictionary(arrow_type):
        return infer_key_kind(arrow_type.value_type)
    if (
        types.is_integer(arrow_type)
        or types.is_floating(arrow_type)
        or types.is_decimal(arrow_type)
    ):
        return "numbers"
    if types.is_timestamp(arrow_type):
        return "local times" if arrow_type.tz is None else "instants"
    if types.is_date(arrow_type):
        return "dates"
    return {str: "text", bytes: "bytes", bool: "booleans"}.get(to_python_type(arrow_type))


def to_python_type(arrow_type: pa.DataType) -> Any:
    """Return the type that results declare for values of an Arrow type, or Any."""
    types = pa.types
    if types.is_dictionary(arrow_type):
        return to_python_type(arrow_type.value_type)
    if (
        types.is_string(arrow_type)
        or types.is_large_string(arrow_type)
        or types.is_string_view(arrow_type)
    ):
        return str
    if types.is_binary(arrow_type) or types.is_large_binary(arrow_type):
        return bytes
    if types.is_integer(arrow_type) and not types.is_uint64(arrow_type):
        return int
    if types.is_floating(arrow_type):
        return float
    if (
        types.is_list(arrow_type)
        or types.is_large_list(arrow_type)
        or types.is_fixed_size_list(arrow_type)
    ):
        return to_list_type(to_python_type(arrow_type.value_type))
    return bool if types.is_boolean(arrow_type) else Any


def to_list_type(item_type: Any) -> Any:
    """Return the type of a list whose items have this type or are missing."""
    return Any if item_type is Any else Sequence[item_type | None]


# A column that is still empty after so many rows is left to `KeyWatch`.
_MAX_INSPECTED_ROWS = 1_000_000
# So many of a column's first texts are searched for an odd number.
_MAX_INSPECTED_TEXTS = 16_384
# Each number has one plain way to be written, by which text and numbers convert into each other.
# An *odd number* is a text that is written in any other way, such as 007, 7.0 or 1e3.
_PLAIN_NUMBER = r"0|-?[1-9]\d*|-?(?:0|[1-9]\d*)\.\d*[1-9]"
_ANY_NUMBER = r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*"
# Any 18 digits fit in an int64.
_PLAIN_INT64 = r"0|-?[1-9]\d{0,17}"
_TEXT_AND_NUMBERS = {"text", "numbers"}
_CONTENT_BY_KIND: dict[str | None, Content] = {"numbers": "numbers", "booleans": "booleans"}
_SQL_TYPE_BY_KIND = {
    "booleans": "BOOLEAN",
    "dates": "DATE",
    "instants": "TIMESTAMP",
    "local times": "TIMESTAMP",
}


@dataclasses.dataclass(frozen=True)
class KeyColumn:
    """What the first values of a column showed, which decides how all its batches are converted."""

    name: str
    # The kind that all values are converted to, or None if each keeps its own.
    kind: str | None
    # What its text holds. Unless that is words, a marker such as NA is a missing value.
    content: Content
    # One of its first texts that is an odd number. Numbers then cannot be converted to its text.
    odd_number: str | None = None

    def convert(self, column: pa.Array) -> tuple[pa.Array | list[Any], dict[int, str]]:
        """Return the keys of a batch, and the cause for each row that cannot be converted.

        Markers first become null, unless the content is words. Then the first line that fits holds:

            Column's kind   Batch's kind   Outcome
            equal, or either is None       Unchanged.
            numbers         text           "7" becomes 7, "007" is rejected, and "cat" stays.
            text            numbers        7 becomes "7", or is rejected if `odd_number` is set.
            either is booleans             Unchanged, but rejected if the other is true/false text.
            any other pair                 Rejected, as with dates beside text.
        """
        batch_kind = infer_key_kind(column.type)
        if self.content != "words" and batch_kind == "text":
            column = nullify_markers(column)
        if batch_kind is None or self.kind is None or batch_kind == self.kind:
            return column, {}
        if column.null_count == len(column):
            return column, {}
        column = to_plain_array(column)
        kinds = {batch_kind, self.kind}
        if kinds == _TEXT_AND_NUMBERS and batch_kind == "text":
            return self._convert_to_numbers(column)
        # Beside a text such as 007, the number 7 could stand for either "7" or "007".
        if kinds == _TEXT_AND_NUMBERS and self.odd_number is None:
            return _format_numbers(column), {}
        if "booleans" in kinds:
            content = infer_content(column) if batch_kind == "text" else self.content
            if "text" not in kinds or content != "booleans":
                return column, {}
        is_present = to_mask(pc.invert(column.is_null(nan_is_null=True)))
        cause = _describe_mixed_kinds(self.name, kinds, self.odd_number)
        return column, dict.fromkeys(np.flatnonzero(is_present).tolist(), cause)

    def convert_objects(self, values: Array) -> tuple[Array | list[Any], dict[int, str]]:
        """Do as `convert` for Python values of several types, but only between text and numbers."""
        if self.content == "words" and self.kind not in _TEXT_AND_NUMBERS:
            return values, {}
        keys = list(map(self._convert_object, values))
        causes = {}
        if self.kind == "text" and self.odd_number is not None:
            cause = _describe_mixed_kinds(self.name, _TEXT_AND_NUMBERS, self.odd_number)
            causes = {
                row: cause
                for row, value in enumerate(values)
                if type(value) in (int, float) and keys[row] is not None
            }
        elif self.kind == "numbers":
            # The plain numbers have been converted, so any that is still text is odd.
            causes = {
                row: _describe_mixed_kinds(self.name, _TEXT_AND_NUMBERS, key)
                for row, key in enumerate(keys)
                if type(key) is str and re.fullmatch(_ANY_NUMBER, key, re.ASCII)
            }
        return keys, causes

    def _convert_object(self, value: Any) -> Any:
        """Convert one Python value. One that does not fit the column's kind stays as it is."""
        if self.content != "words" and is_marker(value):
            return None
        if self.kind == "text" and type(value) in (int, float):
            return _format_number(np.float64(value) if type(value) is float else value)
        if self.kind == "numbers" and type(value) is str and re.fullmatch(_PLAIN_NUMBER, value):
            return float(value) if "." in value else int(value)
        return value

    def _convert_to_numbers(self, texts: pa.Array) -> tuple[pa.Array | list[Any], dict[int, str]]:
        """Turn plain numbers into numbers, and reject odd ones. Any other text stays as it is."""
        if match_fully(texts, _PLAIN_INT64).sum() + texts.null_count == len(texts):
            return texts.cast(pa.int64()), {}
        # Each distinct text is converted only once.
        encoded = texts.dictionary_encode(null_encoding="encode")
        distinct_texts = encoded.dictionary
        codes = encoded.indices.to_numpy()
        values = np.array(list(map(self._convert_object, distinct_texts.to_pylist())), object)
        is_number = match_fully(distinct_texts, _ANY_NUMBER)
        is_odd = is_number & ~match_fully(distinct_texts, _PLAIN_NUMBER)
        causes = {
            row: _describe_mixed_kinds(self.name, _TEXT_AND_NUMBERS, values[codes[row]])
            for row in np.flatnonzero(is_odd[codes]).tolist()
        }
        return values[codes].tolist(), causes


class KeyWatch:
    """Watches the columns that could not be inspected, for values that needed converting.

    It knows only what this worker has seen. `infer_content` says "words" of a batch unless its
    texts, apart from markers, are all numbers or all booleans. It says None if all are markers.
    A column is in one of three states:

        State                 A marker is           Next state
        undecided             kept, and remembered  That of the first batch with another value.
        numbers or booleans   rejected              Words, if a batch has a word and a marker, or
                                                    if the first text that tells is words.
        words                 kept                  It stays.

    For speed, later batches without a marker are not searched for words. So after the batches
    ["1"] and ["cat"], the batch ["NA"] is rejected.
    """

    def __init__(self) -> None:
        # What the text of each column holds, once a batch has shown that.
        self._contents: dict[str, Content] = {}
        # The same from batches that are typed as numbers or booleans. It counts until text tells.
        self._typed_contents: dict[str, Content] = {}
        # Whether each column's numbers first came as "text" or as "numbers".
        self._first_kinds: dict[str, str] = {}
        # For each column, a marker that became a key because nothing else had been seen yet.
        self._early_markers: dict[str, str] = {}

    def has_seen_words(self, name: str) -> bool:
        return self._contents.get(name) == "words"

    def find_other_kind(self, name: str, column: pa.Array) -> dict[int, str]:
        """Return a cause for each row that is not null, if numbers came in the other kind before.

        The two kinds are text and numbers. Whichever a column's numbers first came in is accepted.
        """
        kind = infer_key_kind(column.type)
        if kind not in _TEXT_AND_NUMBERS or column.null_count == len(column):
            return {}
        if kind == "text" and self._learn_content(name, column) != "numbers":
            return {}
        if self._first_kinds.setdefault(name, kind) == kind:
            return {}
        rows = np.flatnonzero(to_mask(column.is_valid())).tolist()
        return dict.fromkeys(rows, _describe_mixed_kinds(name, _TEXT_AND_NUMBERS, None))

    def find_markers(self, name: str, column: pa.Array, may_raise: bool) -> dict[int, str]:
        """Return a cause for each row that holds a marker such as NA, among numbers or booleans.

        A marker that came before the first number is a key already, and cannot be set aside. With
        `may_raise`, which is for a job without an error output, it fails the job.
        """
        kind = infer_key_kind(column.type)
        if self.has_seen_words(name):
            return {}
        if kind == "text":
            if self._learn_content(name, column) == "words":
                return {}
            marker_rows = find_markers(column)
            if len(marker_rows) and infer_content(column) == "words":
                self._contents[name] = "words"
                return {}
        else:
            marker_rows = np.zeros(0, np.int64)
            is_new = kind in _CONTENT_BY_KIND and name not in self._typed_contents
            # NaN is no number here, since pandas also writes it for a missing word.
            if is_new and not to_mask(column.is_null(nan_is_null=True)).all():
                self._typed_contents[name] = _CONTENT_BY_KIND[kind]
        content = self._contents.get(name) or self._typed_contents.get(name)
        if content is None:
            # Only markers have come so far, so the column may still turn out to hold words.
            if len(marker_rows):
                self._early_markers[name] = column[int(marker_rows[0])].as_py()
            return {}
        cause = (
            f"marks a missing value among {content}, and these rows cannot be read "
            "ahead to be sure; make it None or NULL, or list it in the reader's missing (--missing)"
        )
        if may_raise and name in self._early_markers:
            raise InputError(f"column {name!r}: {quote_value(self._early_markers[name])} {cause}")
        if not len(marker_rows):
            return {}
        return explain_rows(column, np.isin(np.arange(len(column)), marker_rows), lambda _: cause)

    def _learn_content(self, name: str, texts: pa.Array) -> Content | None:
        """Return what a column of text holds, going by the first batch that shows it."""
        if name not in self._contents:
            content = infer_content(texts)
            if content:
                self._contents[name] = content
        return self._contents.get(name)


def inspect_key_columns(sources: Sequence[Source], names: Sequence[str]) -> dict[str, KeyColumn]:
    """Decide how each column is converted. One of which the sources show no value is left out."""
    key_columns: dict[str, KeyColumn] = {}
    for source in sources:
        source_names = source.schema.names
        # The columns whose values must be read, each with the name that this source has for it.
        names_to_scan = {}
        declared_kinds = {}
        for name in [name for name in names if name not in key_columns]:
            if not source_names:  # Python rows declare no columns.
                names_to_scan[name] = name
            elif has_column(name, source_names):
                source_name = find_column(name, source_names)
                kind = infer_key_kind(source.schema.field(source_name).type)
                if kind in (None, "text"):
                    names_to_scan[name] = source_name
                    declared_kinds[name] = kind
                else:
                    key_columns[name] = KeyColumn(name, kind, _CONTENT_BY_KIND.get(kind, "words"))
        for name, column in _scan_undecided(source, names_to_scan, key_columns):
            key_column = _inspect_column(name, column, declared_kinds.get(name))
            if key_column is not None:
                key_columns[name] = key_column
    return key_columns


def _scan_undecided(
    source: Source, source_names: Mapping[str, str], decided: Container[str]
) -> Iterator[tuple[str, pa.Array]]:
    """Yield the columns of batch after batch, until the caller has put them all in `decided`.

    `source_names` maps the job's name of each column to the source's, and the job's is yielded with
    the values. It gives up after `_MAX_INSPECTED_ROWS`.
    """
    if not source_names:
        return
    row_count = 0
    for batch in source.scan(list(dict.fromkeys(source_names.values()))):
        for name, source_name in source_names.items():
            if name not in decided:
                yield name, batch.column(find_column(source_name, batch.schema.names))
        row_count += len(batch)
        if row_count >= _MAX_INSPECTED_ROWS or all(name in decided for name in source_names):
            return


def _inspect_column(name: str, column: pa.Array, declared_kind: str | None) -> KeyColumn | None:
    """Decide on a column from one batch of it, or return None if these values tell nothing.

    `declared_kind` is "text" if the source's schema says so, and otherwise None. A batch can still
    be of another kind, as when JSON has numbers first and text later. The column is then text.
    """
    if column.null_count == len(column):
        return None
    kind = infer_key_kind(column.type)
    # A union holds Python values of several types, which are judged by their text.
    if pa.types.is_union(column.type):
        column = as_arrow(Keys.from_column(column))
    elif kind != "text":
        return KeyColumn(name, declared_kind or kind, _CONTENT_BY_KIND.get(kind, "words"))
    content = infer_content(column)
    if content is None:
        return None
    return KeyColumn(name, kind, content, _find_odd_number(column))


def _find_odd_number(texts: pa.Array) -> str | None:
    """Return the first odd number near the start of a column, if there is one."""
    texts = to_plain_array(texts[:_MAX_INSPECTED_TEXTS])
    numbers = texts.filter(pc.match_substring_regex(texts, f"^(?:{_ANY_NUMBER})$"))
    is_plain = pc.match_substring_regex(numbers, f"^(?:{_PLAIN_NUMBER})$")
    odd_numbers = numbers.filter(pc.invert(is_plain))
    return odd_numbers[0].as_py() if len(odd_numbers) else None


def _format_numbers(numbers: pa.Array) -> pa.Array:
    """Write each number in its plain way, so that 7.0 is "7" and NaN is missing."""
    if pa.types.is_integer(numbers.type):
        return numbers.cast(pa.string())
    if numbers.type == pa.float16():
        numbers = numbers.cast(pa.float32())
    encoded = numbers.dictionary_encode()
    distinct_numbers = encoded.dictionary.to_numpy(zero_copy_only=False)
    return pa.array(list(map(_format_number, distinct_numbers)), pa.string()).take(encoded.indices)


def _format_number(number: Any) -> str | None:
    """Write an integer, a NumPy float or a Decimal in its plain way. NaN gives None.

    So 7.0 is "7", 1e-5 is "0.00001" and Decimal("2.50") is "2.5". A float gets the fewest digits
    that identify it in its own precision, so that a 32-bit 0.1 is "0.1" too.
    """
    if number != number:  # It is NaN.
        return None
    canonical_number = canonicalize(number)  # The value as a key, in which 7.0 is the int 7.
    if isinstance(canonical_number, int):
        return str(canonical_number)
    if isinstance(number, np.floating):
        return np.format_float_positional(number, trim="-")
    return f"{number:f}".rstrip("0") if number % 1 else f"{number:.0f}"


def _describe_mixed_kinds(name: str, kinds: set[str], odd_number: str | None) -> str:
    """Return the error for a column that holds two kinds of value, with a cast that would help."""
    typed_kind = min(kinds - {"text"})
    sql_type = _SQL_TYPE_BY_KIND.get(typed_kind, "VARCHAR")
    example = ""
    if odd_number is not None and typed_kind == "numbers":
        example = f" (such as {quote_value(odd_number)})"
        sql_type = "DOUBLE"
    if not all(part.isidentifier() for part in name.split(".")):
        name = f'"{name}"'
    return (
        f"it holds both {' and '.join(sorted(kinds))}{example}, which differ as keys; read it as "
        f"one type, as with derive (--derive) '{name}=CAST({name} AS {sql_type})'"
    )
