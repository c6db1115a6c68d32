"""What is known of the input's columns before any work starts.

Reading a column of keys alike in every batch: as one kind of value, with NA as no number.
"""

import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
    """The Python type of each column, or Any. `types` is None if even the names are unknown."""

    types: Mapping[str, Any] | None = None
    # The data itself, where it can be looked at.
    source: Source | None = None
    # Whether names are matched as in a file, in any case, although there is no one source.
    is_from_files: bool = False
    # Whether rows have event times, or None if only the rows will tell.
    timed: bool | None = None
    # Where there is no one source: the parts of the data that can be looked at, in order.
    samples: tuple[Source, ...] = ()

    @classmethod
    def from_source(cls, source: Source) -> Self:
        fixed = source.fixed_types
        return cls(
            {f.name: to_python_type(f.type) if fixed else Any for f in source.schema}, source
        )

    @classmethod
    def from_schemas(cls, schemas: Sequence[Self]) -> Self:
        """Of the batches of several readers together. Nothing is known if their columns differ."""
        first, *others = (schema.types or {} for schema in schemas)
        samples = tuple(source for schema in schemas for source in schema.sources)
        if not first or any(other.keys() != first.keys() for other in others):
            return cls(samples=samples)
        agreed = {
            n: kind if all(o[n] == kind for o in others) else Any for n, kind in first.items()
        }
        return cls(agreed, is_from_files=True, samples=samples)

    @property
    def sources(self) -> tuple[Source, ...]:
        """All that can be looked at before any work starts."""
        return self.samples if self.source is None else (self.source,)

    def resolve(self, name: str) -> str:
        """The column that a name means. A wrong one is refused here, before any work starts."""
        if self.types is None:
            return name
        if self.source is not None or self.is_from_files:
            return find_column(name, self.types)
        if name not in self.types and name.partition(".")[0] not in self.types:
            raise unknown_name_error("field", name, self.types)
        return name

    def get_type(self, name: str) -> Any:
        return (self.types or {}).get(self.resolve(name), Any)

    def get_key_kind(self, name: str) -> str | None:
        if self.source is not None:
            return infer_key_kind(self.source.schema.field(self.resolve(name)).type)
        return {str: "text", int: "numbers", float: "numbers"}.get(self.get_type(name))


def infer_key_kind(kind: pa.DataType) -> str | None:
    """Values of different kinds are never one key. None if the type does not tell."""
    types = pa.types
    if types.is_dictionary(kind):
        return infer_key_kind(kind.value_type)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return "numbers"
    if types.is_timestamp(kind):
        return "local times" if kind.tz is None else "instants"
    if types.is_date(kind):
        return "dates"
    return {str: "text", bytes: "bytes", bool: "booleans"}.get(to_python_type(kind))


def to_python_type(kind: pa.DataType) -> Any:
    if pa.types.is_dictionary(kind):
        return to_python_type(kind.value_type)
    if pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        return str
    if pa.types.is_binary(kind) or pa.types.is_large_binary(kind):
        return bytes
    if pa.types.is_integer(kind) and not pa.types.is_uint64(kind):
        return int
    if pa.types.is_floating(kind):
        return float
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return to_list_type(to_python_type(kind.value_type))
    return bool if pa.types.is_boolean(kind) else Any


def to_list_type(item: Any) -> Any:
    return Any if item is Any else Sequence[item | None]


# A column that is empty for so many rows is left to `KeyWatch`.
_MOST_ROWS = 1_000_000
_SPELLINGS_LOOKED_AT = 16_384
# The one way in which each number is written when it becomes text, and all the usual ways.
_PLAIN_NUMBER = r"0|-?[1-9]\d*|-?(?:0|[1-9]\d*)\.\d*[1-9]"
_ANY_NUMBER = r"\s*[-+]?(?:\d+\.?\d*|\.\d+)\s*"
_SMALL_INTEGER = r"0|-?[1-9]\d{0,17}"
_CONTENT_OF_KIND: dict[str | None, Content] = {"numbers": "numbers", "booleans": "booleans"}
_MARKS_A_GAP = (
    "marks a missing value among {}, and these rows cannot be read ahead to be sure; make it None "
    "or NULL, or list it in the reader's missing (--missing)"
)
_SQL_TYPES = {"dates": "DATE", "instants": "TIMESTAMP", "local times": "TIMESTAMP"}


@dataclasses.dataclass(frozen=True)
class KeyColumn:
    """What a column's first values showed, which decides how all its batches are read."""

    name: str
    # The `infer_key_kind` that all values get, or None if each keeps its own.
    kind: str | None
    # What its text holds. Unless that is words, a marker such as NA is a missing value.
    content: Content
    # One of its first texts that is a number, but not as a number would be written: 007 or 7.0.
    odd_number: str | None = None

    def read(self, column: pa.Array) -> tuple[pa.Array | list[Any], dict[int, str]]:
        """Return the keys of a batch, and the cause for each row that cannot be made one."""
        kind = infer_key_kind(column.type)
        if self.content != "words" and kind == "text":
            column = nullify_markers(column)
        if None in (kind, self.kind) or kind == self.kind or column.null_count == len(column):
            return column, {}
        column, kinds = to_plain_array(column), {str(kind), str(self.kind)}
        if kinds == {"text", "numbers"} and kind == "text":
            return self._read_as_numbers(column)
        if kinds == {"text", "numbers"} and self.odd_number is None:
            return _spell_numbers(column), {}
        if "booleans" in kinds:
            content = infer_content(column) if kind == "text" else self.content
            if "text" not in kinds or content != "booleans":
                return column, {}
        present = to_mask(pc.invert(column.is_null(nan_is_null=True)))
        cause = _mixed_kinds(self.name, kinds, self.odd_number)
        return column, dict.fromkeys(np.flatnonzero(present).tolist(), cause)

    def read_objects(self, values: Array) -> Array | list[Any]:
        """As `read`, for Python values of several types."""
        if self.content == "words" and self.kind not in ("text", "numbers"):
            return values
        return list(map(self._read_object, values))

    def _read_object(self, value: Any) -> Any:
        if self.content != "words" and is_marker(value):
            return None
        if self.kind == "text" and type(value) in (int, float):
            return _spell_number(np.float64(value) if type(value) is float else value)
        if self.kind == "numbers" and type(value) is str and re.fullmatch(_PLAIN_NUMBER, value):
            return float(value) if "." in value else int(value)
        return value

    def _read_as_numbers(self, text: pa.Array) -> tuple[pa.Array | list[Any], dict[int, str]]:
        if match_fully(text, _SMALL_INTEGER).sum() + text.null_count == len(text):
            return text.cast(pa.int64()), {}
        coded = text.dictionary_encode(null_encoding="encode")
        distinct, codes = coded.dictionary, coded.indices.to_numpy()
        values = np.array(list(map(self._read_object, distinct.to_pylist())), object)
        odd_rows = _find_odd_numbers(distinct)[codes]
        bad = {
            row: _mixed_kinds(self.name, {"text", "numbers"}, values[codes[row]])
            for row in np.flatnonzero(odd_rows).tolist()
        }
        return values[codes].tolist(), bad


class KeyWatch:
    """For columns that could not be looked at: refuses what a look would have put right.

    It remembers what this worker has seen, and leaves text alone once that has held a word.
    """

    def __init__(self) -> None:
        self._contents: dict[str, Content] = {}
        # The kind of value in which each column's numbers first came.
        self._numbers_as: dict[str, str] = {}
        # A marker that became a key, as its column had shown nothing else yet.
        self._early_markers: dict[str, str] = {}

    def has_seen_words(self, name: str) -> bool:
        return self._contents.get(name) == "words"

    def find_other_kind(self, name: str, column: pa.Array) -> dict[int, str]:
        """Return a cause for each row, if numbers have now come both as text and as numbers."""
        kind = infer_key_kind(column.type)
        if kind not in ("text", "numbers") or column.null_count == len(column):
            return {}
        if kind == "text" and self._content(name, column) != "numbers":
            return {}
        if self._numbers_as.setdefault(name, kind) == kind:
            return {}
        rows = np.flatnonzero(to_mask(column.is_valid())).tolist()
        return dict.fromkeys(rows, _mixed_kinds(name, {"text", "numbers"}, None))

    def find_markers(self, name: str, column: pa.Array, may_raise: bool) -> dict[int, str]:
        """Return a cause for each row that holds a marker such as NA, in a column of numbers.

        With `may_raise`, a marker that came before the first number is refused too.
        """
        kind = infer_key_kind(column.type)
        if kind != "text" or self._content(name, column) == "words":
            return {}
        rows = find_markers(column)
        if len(rows) and infer_content(column) == "words":
            self._contents[name] = "words"
            return {}
        if name not in self._contents:
            if len(rows):
                self._early_markers[name] = column[int(rows[0])].as_py()
            return {}
        cause = _MARKS_A_GAP.format(self._contents[name])
        if may_raise and name in self._early_markers:
            raise InputError(f"column {name!r}: {quote_value(self._early_markers[name])} {cause}")
        if not len(rows):
            return {}
        return explain_rows(column, np.isin(np.arange(len(column)), rows), lambda _: cause)

    def _content(self, name: str, text: pa.Array) -> Content | None:
        """Tell what a column of text holds, by the first batch that shows it."""
        if name not in self._contents and (content := infer_content(text)):
            self._contents[name] = content
        return self._contents.get(name)


def inspect_key_columns(sources: Sequence[Source], names: Sequence[str]) -> dict[str, KeyColumn]:
    """Decide how each column is read. One is left out if the sources show no value of it."""
    decided: dict[str, KeyColumn] = {}
    for source in sources:
        known = source.schema.names
        wanted = [name for name in names if name not in decided]
        # Python rows tell no columns in advance.
        stored = {
            name: find_column(name, known) if known else name
            for name in wanted
            if not known or has_column(name, known)
        }
        kinds = {n: infer_key_kind(source.schema.field(s).type) for n, s in stored.items() if known}
        for name, kind in kinds.items():
            if kind not in (None, "text"):
                decided[name] = KeyColumn(name, kind, _CONTENT_OF_KIND.get(kind, "words"))
                del stored[name]
        for name, column in _first_columns(source, stored, decided):
            if found := _look_at(name, column, kinds.get(name)):
                decided[name] = found
    return decided


def _first_columns(
    source: Source, stored: dict[str, str], decided: Iterable[str]
) -> Iterator[tuple[str, pa.Array]]:
    """Yield the columns of each batch by name, until all of them are among `decided`."""
    rows = 0
    for batch in source.scan(list(dict.fromkeys(stored.values()))) if stored else ():
        for name in [name for name in stored if name not in decided]:
            yield name, batch.column(find_column(stored[name], batch.schema.names))
        rows += len(batch)
        if rows >= _MOST_ROWS or all(name in decided for name in stored):
            return


def _look_at(name: str, column: pa.Array, declared: str | None) -> KeyColumn | None:
    """Return None if the values tell nothing. `declared` is the kind that the schema gives."""
    if column.null_count == len(column):
        return None
    kind = infer_key_kind(column.type)
    if pa.types.is_union(column.type):
        column = as_arrow(Keys.from_column(column))
    elif kind != "text":
        return KeyColumn(name, declared or kind, _CONTENT_OF_KIND.get(kind, "words"))
    content = infer_content(column)
    if content is None:
        return None
    return KeyColumn(name, kind, content, _first_odd_number(column))


def _first_odd_number(text: pa.Array) -> str | None:
    numbers = to_plain_array(text[:_SPELLINGS_LOOKED_AT])
    numbers = numbers.filter(pc.match_substring_regex(numbers, f"^(?:{_ANY_NUMBER})$"))
    odd = numbers.filter(pc.invert(pc.match_substring_regex(numbers, f"^(?:{_PLAIN_NUMBER})$")))
    return odd[0].as_py() if len(odd) else None


def _find_odd_numbers(text: pa.Array) -> Array:
    return match_fully(text, _ANY_NUMBER) & ~match_fully(text, _PLAIN_NUMBER)


def _spell_numbers(numbers: pa.Array) -> pa.Array:
    """Write each number in its one plain way, so that 7.0 is "7" and NaN is missing."""
    if pa.types.is_integer(numbers.type):
        return numbers.cast(pa.string())
    if numbers.type == pa.float16():
        numbers = numbers.cast(pa.float32())
    coded = numbers.dictionary_encode()
    values = coded.dictionary.to_numpy(zero_copy_only=False)
    return pa.array(list(map(_spell_number, values)), pa.string()).take(coded.indices)


def _spell_number(number: Any) -> str | None:
    if number != number:
        return None
    if isinstance(exact := canonicalize(number), int):
        return str(exact)
    if isinstance(number, np.floating):
        return np.format_float_positional(number, trim="-")
    return f"{number:f}".rstrip("0") if number % 1 else f"{number:.0f}"


def _mixed_kinds(name: str, kinds: set[str], odd_number: str | None) -> str:
    typed = min(kinds - {"text"})
    sql_type = _SQL_TYPES.get(typed, "BOOLEAN" if typed == "booleans" else "VARCHAR")
    example = ""
    if odd_number is not None and typed == "numbers":
        example, sql_type = f" (such as {quote_value(odd_number)})", "DOUBLE"
    return (
        f"it holds both {' and '.join(sorted(kinds))}{example}, which differ as keys; read it as "
        f"one type, as with derive (--derive) '{name}=CAST({name} AS {sql_type})'"
    )
