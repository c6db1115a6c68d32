"""What readers promise about their batches, and how a user's name for a column is resolved.

Readers add a column that says where each row came from, and note facts about its file in the
metadata of the batch's schema. The constants here name both.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol, runtime_checkable

import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError, unknown_name_error
from beam_sketch.core._text import fold_name

# An int64 column that readers append, which orders and identifies rows. Its high bits number the
# file among the input's files. Its low POSITION_BITS number the line, row or word in it, from 1.
POSITION = "__position__"
POSITION_BITS = 40
# An int64 column of the timestamp that the engine gave each row, in microseconds.
STAMP = "__timestamp__"

# The following are keys of a batch's schema metadata.
# The name of the batch's file.
FILE_KEY = b"beam_sketch.file"
# What the position counts, such as "line".
UNIT_KEY = b"beam_sketch.unit"
# The file's decimal mark. It is empty where the mark must be inferred from the values.
DECIMAL_KEY = b"beam_sketch.decimal"
# The columns, one on each line, that an expression made from text. Their decimal mark need not be
# the file's.
OWN_MARKS_KEY = b"beam_sketch.own_marks"
# The columns, one on each line, that the batch's file lacks and other files have. They hold nulls.
ABSENT_KEY = b"beam_sketch.absent"
# `unnest` makes a row of each element of a list. The line number is then shifted left, and the
# bits below it number the elements. This key gives how many such bits there are: ELEMENT_BITS, or
# 0 where they do not fit, so that the elements of one list share a position.
ELEMENTS_KEY = b"beam_sketch.elements"
ELEMENT_BITS = 14


class Source(Protocol):
    """Data that can be looked at before any work starts."""

    @property
    def schema(self) -> pa.Schema:
        """The columns of every batch, without the position."""

    @property
    def fixed_types(self) -> bool:
        """Whether every value of a column has the type that `schema` gives; not so in JSON."""

    @property
    def decimal(self) -> str | None:
        """The decimal mark of numbers held as text: '.', ',', or None if it must be inferred."""

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Read in this process, lazily and in order, passing over malformed rows."""


@runtime_checkable
class OrderedByName(Protocol):
    """A source whose rows follow the names of its files, which need not be the order of events."""

    def check_order(self, groups: Sequence[str]) -> None:
        """Refuse files whose order is unknown, unless no group has rows in several of them.

        `groups` names the job's `by` and `within` columns. Files in different partitions of those,
        such as `shop=a/` and `shop=b/`, share no group. The order is unknown where the names form
        no series, or where the dates or numbers in them contradict the order of reading.
        """


def refuse_absent_columns(batch: pa.RecordBatch, columns: Iterable[str]) -> None:
    """Refuse a batch if one of these columns holds nulls only because its file lacks it."""
    metadata = batch.schema.metadata or {}
    if absent := metadata.get(ABSENT_KEY):
        for name in columns:
            if has_column(name, absent.decode().splitlines()):
                raise absent_column_error(metadata[FILE_KEY].decode(), name)


def absent_column_error(file: str, column: str) -> InputError:
    """Make the error for a file that lacks a column which the job reads."""
    return InputError(
        f"{file} has no column {column!r}; leave the file out or, to count its rows as missing "
        f"that value, name the column in optional_columns (--optional-columns {column})"
    )


def describe_position(batch: pa.RecordBatch, row: int) -> str | None:
    """Return where a row came from, such as 'flights.csv, line 12', if a reader made the batch."""
    metadata = batch.schema.metadata or {}
    if FILE_KEY not in metadata or POSITION not in batch.schema.names:
        return None
    number = batch.column(POSITION)[row].as_py() & ((1 << POSITION_BITS) - 1)
    number >>= int(metadata.get(ELEMENTS_KEY, 0))
    return f"{metadata[FILE_KEY].decode()}, {metadata[UNIT_KEY].decode()} {number}"


def has_own_decimal_mark(schema: pa.Schema, name: str) -> bool:
    """Return whether a column's decimal mark may differ from that of its file."""
    metadata = schema.metadata or {}
    return has_column(name, metadata.get(OWN_MARKS_KEY, b"").decode().splitlines())


def get_decimal_mark(source: Source, name: str) -> str | None:
    """Return a column's decimal mark, or None if it must be inferred from the column's values."""
    return None if has_own_decimal_mark(source.schema, name) else source.decimal


def has_column(name: str, columns: Iterable[str]) -> bool:
    """Return whether any column has this name, apart from case and padding.

    Several may: "id" matches both `Id` and `ID`, between which `find_column` refuses to choose.
    """
    return fold_name(name) in (fold_name(str(column)) for column in columns)


def find_column(name: str, columns: Iterable[str]) -> str:
    """Return the column of this name, or else the only one that differs in case or padding."""
    names = [column for column in columns if column != POSITION]
    if name in names:
        return name
    similar = [column for column in names if fold_name(column) == fold_name(name)]
    if len(similar) == 1:
        return similar[0]
    for column in names:
        # The user may have meant a name with a comma, which was then split as a list of names.
        if "," in column and has_column(name, column.split(",")):
            raise ParameterError(
                f"no column {name!r}; did you mean {column!r}? Put such a name in a list, or in "
                "double quotes"
            )
    raise unknown_name_error("column", name, names)
