"""The parser of JSON Lines, and of messages that each hold one JSON object, as a topic's do.

Two parsers share the work. The compiled scanner in `_json_scanner.py` is fast, and takes the lines
that are plainly right and have the expected types. Python's `json` takes the others, and can say
what is wrong with a line. It also takes all of a small input, which then needs no compilation.

Values keep their types, so 7 and "7" differ. An Arrow column has one type, so where a field has
several, its rows go into separate batches.

A *field* is a value that is not an object, named by the keys that lead to it, with dots between. A
*chunk* is a few MiB of complete lines. `_text_reader.py` defines it, and says what the methods of a
`Parser` do. A `kind` is an Arrow type, and the type `NULL` means that no value has shown one yet.
"""

import contextlib
import itertools
import json
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketch.core._arrow import filter_rows, read_offsets_and_bytes, take_rows
from beam_sketch.core._errors import InputError
from beam_sketch.core._source import has_column
from beam_sketch.parsing._numbers import to_mask
from beam_sketch.readers._input import NumberedColumns
from beam_sketch.readers.formats._json_values import (
    EXACT_IN_FLOAT,
    FLOAT,
    INTEGER,
    NULL,
    KeyPath,
    are_all_of_type,
    find_common_type,
    find_value,
    load_object,
    to_typed_value,
    walk_leaves,
)
from beam_sketch.readers.formats._text_reader import (
    KERNEL_BYTES,
    ParsedChunk,
    Parser,
    TextChunk,
    TextFile,
    is_utf8,
)

MAX_FIELDS = 10_000

_SAMPLE_LINES = 2_000
# Python's time goes by the line, so with this many even a small chunk is worth the scanner.
_KERNEL_LINES = 16_384
# Python parses this many lines before the scanner is tried again with the types that they had.
_FIRST_STEP_LINES = 256
# One scan notes at most this many values, which bounds its memory where there are many columns.
_MAX_SCANNED_VALUES = 4 << 20


class JsonParser(Parser):
    """Parses lines that each hold one JSON object. A field that a line lacks is null."""

    accepts_crlf = True
    may_gain_columns = True

    def __init__(self, always_scans: bool = False) -> None:
        """`always_scans` says that the input is large, even if its chunks are small."""
        self.always_scans = always_scans
        # The keys that lead to each field where it was first seen. Other lines may differ.
        self.paths: dict[str, KeyPath] = {}
        # The type that each field is expected to have. `MessageParser` replaces it as it goes.
        self.types: dict[str, pa.DataType] = {}
        self.schema = pa.schema([])

    def parse(self, chunk: TextChunk, columns: Sequence[str]) -> ParsedChunk:
        """Parse a chunk, with the scanner and Python taking turns.

        A field's type may change midway, and the scanner then rejects the later lines. So when
        Python has found new types in some of them, the scanner gets the rest again.
        """
        uses_scanner = self.always_scans or chunk.is_large or chunk.line_count > _KERNEL_LINES
        types = {name: self.types[name] for name in columns}
        parsed = ParsedChunk([], [])
        lines_left = np.arange(chunk.line_count)
        scanned_types = None
        step = _FIRST_STEP_LINES
        while len(lines_left):
            if uses_scanner and types != scanned_types:
                lines_left = self._scan(chunk, lines_left, types, parsed)
                scanned_types = types
            # Python takes twice as many lines each turn, which keeps the turns few.
            types = _parse_in_python(chunk, lines_left[:step], types, parsed)
            lines_left = lines_left[step:]
            step *= 2
        return ParsedChunk(_merge_batches(parsed.batches), parsed.malformed)

    def _scan(
        self,
        chunk: TextChunk,
        lines: NDArray[np.int64],
        types: dict[str, pa.DataType],
        parsed: ParsedChunk,
    ) -> NDArray[np.int64]:
        """Scan these lines of a chunk, from 0. Add the accepted to `parsed`; return the others."""
        from beam_sketch.readers.formats._json_scanner import can_scan, scan_lines

        if not all(map(can_scan, types.values())):
            return lines
        fields = [(self.paths[name], kind) for name, kind in types.items()]
        # The scanner rejects a line with an unknown key that has escapes, as that may be a key to
        # read. Keys beyond ASCII often have escapes, so it is told of those.
        escaped_paths = [path for path in self.paths.values() if not "".join(path).isascii()]
        step = _MAX_SCANNED_VALUES // max(len(fields), 1)
        rejected = []
        for start in range(0, len(lines), step):
            piece = lines[start : start + step]
            scan = scan_lines(_take_lines(chunk, piece), fields, escaped_paths)
            if scan.accepted.any():
                numbers = piece[scan.accepted] + (chunk.lines_before + 1)
                parsed.batches.append(NumberedColumns(scan.columns, numbers))
            rejected.append(piece[~scan.accepted])
        return np.concatenate(rejected)

    def learn_from_lines(self, lines: Iterable[str], names: Sequence[str] = ()) -> tuple[str, ...]:
        """Add the fields that these lines have, and return those that some of the lines lack.

        Once there are more than `MAX_FIELDS`, only those in `names` are added.
        """
        field_counts = Counter[str]()
        record_count = 0
        for line in lines:
            with contextlib.suppress(ValueError):
                # A line with undecodable bytes is refused when it is read, and for that reason.
                record = load_object(line.replace("\0", "\ufffd").encode())
                record_count += 1
                for path, value in walk_leaves(record):
                    name = ".".join(path)
                    if len(self.paths) <= MAX_FIELDS or has_column(name, names):
                        _, kind = to_typed_value(value)
                        self._add_field(path, kind)
                        field_counts[name] += 1
        self._update_schema()
        return tuple(name for name, count in field_counts.items() if count < record_count)

    def learn_columns(self, chunk: TextChunk, names: Sequence[str] | None) -> None:
        if names is None:
            self._learn_new_fields(chunk, np.ones(chunk.line_count, np.bool_), None)
            return
        for name in names:
            # Only a line that holds the field's last key, with or without escapes, can have it.
            key = name.strip().rpartition(".")[2]
            has_key = np.zeros(chunk.line_count, np.bool_)
            for written in {key, json.dumps(key)[1:-1]}:
                has_key |= to_mask(pc.match_substring(chunk.lines, f'{written}"', ignore_case=True))
            # The first few such lines nearly always have the field, which spares the scanner.
            first_lines = np.flatnonzero(has_key)[:20]
            self.learn_from_lines(chunk.lines.take(first_lines).to_pylist(), [name])
            has_key[first_lines] = False
            self._learn_new_fields(chunk, has_key, name)

    def _learn_new_fields(
        self, chunk: TextChunk, is_untried: NDArray[np.bool_], name: str | None
    ) -> None:
        """Learn from the flagged lines until the field `name` is found or, with None, from all.

        The scanner picks out the lines with unknown fields, so that Python reads only a few.
        """

        def is_done() -> bool:
            if name is None:
                return len(self.paths) > MAX_FIELDS
            return has_column(name, self.schema.names)

        scanned_field_count = None
        step = 16  # The lines that Python reads in one turn. Doubling it keeps the turns few.
        while is_untried.any() and not is_done():
            from beam_sketch.readers.formats._json_scanner import scan_lines

            if scanned_field_count != len(self.schema):
                paths = [self.paths[field] for field in self.schema.names]
                # With no fields to read, the scanner only flags the lines with other fields.
                is_untried = is_untried & scan_lines(chunk, [], paths).may_have_new_field
                scanned_field_count = len(paths)
            lines = np.flatnonzero(is_untried)[:step]
            self.learn_from_lines(chunk.lines.take(lines).to_pylist(), [name] if name else [])
            is_untried[lines] = False
            step *= 2

    def inherit_columns(self, other: Parser) -> None:
        if not isinstance(other, JsonParser):
            return
        folded_names = {name.strip().casefold() for name in self.schema.names}
        for name in other.schema.names:
            if name.strip().casefold() not in folded_names:
                self._add_field(other.paths[name], other.types[name])
        self._update_schema()

    def add_columns(self, names: Sequence[str]) -> None:
        for name in names:
            self._add_field(tuple(name.split(".")), NULL)
        self._update_schema()

    def copy_without_columns(self) -> "JsonParser":
        return JsonParser()

    def check_column_limit(self, file: str) -> None:
        if len(self.paths) > MAX_FIELDS:
            raise InputError(
                f"{file} has more JSON fields than the limit of {MAX_FIELDS:,}; "
                "name the columns to read"
            )

    def _add_field(self, path: KeyPath, kind: pa.DataType) -> None:
        name = ".".join(path)
        self.paths.setdefault(name, path)
        earlier_type = self.types.setdefault(name, kind)
        if kind != earlier_type:
            self.types[name] = _widen(earlier_type, kind)

    def _update_schema(self) -> None:
        """Make a column of each field, except where a null only stands in place of an object."""
        objects = {
            ".".join(path[:depth]) for path in self.paths.values() for depth in range(len(path))
        }
        self.schema = pa.schema(
            (name, kind) for name, kind in self.types.items() if name not in objects or kind != NULL
        )


def build_json_parser(text: TextFile, sample: TextChunk, rank: int) -> JsonParser:
    """Return a parser that knows the fields of a file's first lines.

    `rank` is the number of files before this one, which are taken to be of about its size. Once
    they add up to `KERNEL_BYTES`, the input is worth the wait for the scanner's compilation.
    """
    lines, numbers = sample.trim_lines()
    parser = JsonParser(always_scans=rank * text.file.size >= KERNEL_BYTES)
    parser.sparse_names = parser.learn_from_lines(lines[:_SAMPLE_LINES].to_pylist())
    first_line = lines[0].as_py()
    is_array = re.match(r"\[\s*\{", first_line) and not parser.schema.names
    if first_line in ("{", "[") or is_array:
        jq_filter = "." if first_line == "{" else ".[]"
        raise InputError(
            f"{text.file.name} is JSON, but not with one object on each line; "
            f"convert it, as with jq -c '{jq_filter}'"
        )
    # More columns may come unless the lines that were learnt from are surely the whole file.
    parser.may_gain_columns = (
        len(lines) > _SAMPLE_LINES
        or text.is_compressed
        or text.file.size > len(sample.data)
        or len(parser.paths) > MAX_FIELDS
    )
    if not parser.schema.names:
        try:
            load_object(first_line.encode())
        except ValueError as error:
            raise InputError(f"{text.file.name}, line {numbers[0]}: {error}") from None
    return parser


def _take_lines(chunk: TextChunk, lines: NDArray[np.int64]) -> TextChunk:
    """Return a chunk of only these lines, which must ascend. Its line numbers mean nothing."""
    if len(lines) == chunk.line_count:
        return chunk
    offsets, data = read_offsets_and_bytes(take_rows(chunk.lines, lines))
    return TextChunk(data[: offsets[-1]].tobytes(), 0, len(lines))


def _parse_in_python(
    chunk: TextChunk, lines: NDArray[np.int64], types: dict[str, pa.DataType], parsed: ParsedChunk
) -> dict[str, pa.DataType]:
    """Add these lines of a chunk, from 0, to `parsed`. Return the types that are likely next."""
    if not len(lines):
        return types
    records = []
    numbers = []
    texts = take_rows(chunk.lines, lines).cast(pa.binary()).to_pylist()
    for number, text in zip((lines + chunk.lines_before + 1).tolist(), texts, strict=True):
        if text.isspace():
            continue
        try:
            records.append(load_object(text))
            numbers.append(number)
        except ValueError as error:
            parsed.malformed.append(chunk.reject_line(number, str(error)))
    if not records:
        return types
    columns = [[find_value(record, name) for record in records] for name in types]
    types = dict(types)
    for batch in _build_batches(columns, numbers, list(types.values())):
        parsed.batches.append(batch)
        for name, column in zip(list(types), batch.columns, strict=True):
            if not pa.types.is_decimal(column.type):  # The scanner could not read that type.
                types[name] = _widen(column.type, types[name])
    return types


def _build_batches(
    columns: list[list[Any]], numbers: list[int], expected_types: list[pa.DataType]
) -> list[NumberedColumns]:
    """Convert columns of JSON values to a batch for each mix of types, the largest last.

    `numbers` has the line of each row.
    """
    values_by_column = []
    types_of_mixed_columns = {}  # From a column's index to the type of each of its values.
    for index, (values, expected) in enumerate(zip(columns, expected_types, strict=True)):
        if not are_all_of_type(values, expected):
            typed_values = list(map(to_typed_value, values))
            values = [value for value, _ in typed_values]
            types_of_mixed_columns[index] = [
                _choose_type(value, kind, expected) for value, kind in typed_values
            ]
        values_by_column.append(values)
    if not types_of_mixed_columns:
        arrays = list(map(pa.array, values_by_column, expected_types))
        return [NumberedColumns(arrays, np.array(numbers, np.int64))]

    rows_by_types = defaultdict(list)
    for row, row_types in enumerate(zip(*types_of_mixed_columns.values(), strict=True)):
        rows_by_types[row_types].append(row)
    batches = []
    for row_types, rows in rows_by_types.items():
        types_by_index = dict(zip(types_of_mixed_columns, row_types, strict=True))
        arrays = [
            pa.array(
                [values[row] for row in rows], types_by_index.get(index, expected_types[index])
            )
            for index, values in enumerate(values_by_column)
        ]
        batches.append(NumberedColumns(arrays, np.array([numbers[row] for row in rows], np.int64)))
    return sorted(batches, key=lambda batch: len(batch.numbers))


def _choose_type(value: Any, kind: pa.DataType, expected: pa.DataType) -> pa.DataType:
    """Return the expected type if that holds the value exactly, and else the value's `kind`."""
    if kind is NULL or kind == expected:
        return expected
    items = value if isinstance(value, list) else [value]
    is_exact = all(type(item) is not int or abs(item) < EXACT_IN_FLOAT for item in items)
    return expected if is_exact and find_common_type([kind, expected]) == expected else kind


def _widen(kind: pa.DataType, other: pa.DataType) -> pa.DataType:
    """Return the type that holds both, or the first if there is none."""
    common = find_common_type([kind, other])
    return kind if common is None else common


def _merge_batches(batches: list[NumberedColumns]) -> list[NumberedColumns]:
    """Merge the batches that have the same types, with the rows of each in the order of lines."""
    batches_by_types = defaultdict(list)
    for batch in batches:
        batches_by_types[tuple(column.type for column in batch.columns)].append(batch)
    merged = []
    for pieces in batches_by_types.values():
        if len(pieces) == 1:
            merged += pieces
            continue
        numbers = np.concatenate([piece.numbers for piece in pieces])
        order = np.argsort(numbers, kind="stable")
        pieces_by_column = zip(*(piece.columns for piece in pieces), strict=True)
        columns = [pa.concat_arrays(arrays).take(order) for arrays in pieces_by_column]
        merged.append(NumberedColumns(columns, numbers[order]))
    return sorted(merged, key=lambda batch: batch.numbers[0])


class ParsedMessages(NamedTuple):
    """The rows that some messages hold. A message is known by its index, from 0."""

    batches: list[NumberedColumns]  # Within a batch, each column has one type.
    faults: dict[int, str]  # For each message that is not a row, the reason.


class MessageParser:
    """Parses messages that each hold one JSON object, by joining them as the lines of a chunk."""

    def __init__(
        self, columns: Mapping[str, pa.DataType | None], required: Collection[str]
    ) -> None:
        """`columns` maps each name to its declared type, or to None if any type will do.

        Each message must have a value in the columns that are `required`.
        """
        self._declared_types = columns
        self._required = required
        # A stream lasts, so it is always worth the compiler's time.
        self._parser = JsonParser(always_scans=True)
        self._parser.add_columns(list(columns))
        self._parser.types = {
            name: NULL if kind is None else kind for name, kind in columns.items()
        }

    def parse(self, messages: Sequence[bytes]) -> ParsedMessages:
        data, faults = _join_as_lines(messages)
        # With -1 lines before the chunk, the number of each line is the index of its message.
        parsed = self._parser.parse(TextChunk(data, -1, len(messages)), list(self._declared_types))
        faults |= {row.line: row.cause for row in parsed.malformed}
        batches = [self._validate(batch, faults) for batch in parsed.batches]
        batches = [batch for batch in batches if len(batch.numbers)]
        # The parser passes over blank lines, so a message that is neither a row nor a fault is
        # blank.
        if sum(len(batch.numbers) for batch in batches) + len(faults) < len(messages):
            seen = itertools.chain(faults, *(batch.numbers.tolist() for batch in batches))
            faults |= dict.fromkeys(set(range(len(messages))).difference(seen), "it is empty")
        if batches:  # The next messages most likely have the types that most of these had.
            largest = max(batches, key=lambda batch: len(batch.numbers))
            types = (column.type for column in largest.columns)
            self._parser.types = dict(zip(self._declared_types, types, strict=True))
        return ParsedMessages(batches, faults)

    def _validate(self, batch: NumberedColumns, faults: dict[int, str]) -> NumberedColumns:
        """Return the rows that have the required and declared values. Add the rest to `faults`."""
        columns = []
        is_bad = np.zeros(len(batch.numbers), bool)

        def reject(flags: pa.Array, cause: str) -> None:
            rows = to_mask(flags)
            faults.update(dict.fromkeys(batch.numbers[rows].tolist(), cause))
            is_bad[rows] = True

        for (name, kind), column in zip(self._declared_types.items(), batch.columns, strict=True):
            if name in self._required and column.null_count:
                reject(column.is_null(), f"it has no {name!r}")
            if kind == FLOAT and column.type == INTEGER:
                column = column.cast(FLOAT, safe=False)
            elif kind is not None and column.type != kind:
                reject(column.is_valid(), f"{name!r} is of type {column.type}, not {kind}")
                column = pa.nulls(len(column), kind)
            columns.append(column)
        if not is_bad.any():
            return NumberedColumns(columns, batch.numbers)
        good_columns = [filter_rows(column, ~is_bad) for column in columns]
        return NumberedColumns(good_columns, batch.numbers[~is_bad])


def _join_as_lines(messages: Sequence[bytes]) -> tuple[bytes, dict[int, str]]:
    """Join messages with a line for each. One that is not UTF-8 is blank, and gets a fault."""
    data = b"\n".join([*messages, b""])
    faults = {}
    if not is_utf8(data):
        for index, message in enumerate(messages):
            if not is_utf8(message):
                faults[index] = "the text is not UTF-8"
    if faults or data.count(b"\n") > len(messages):
        # A tab in place of a line feed changes nothing: JSON allows both between values, and
        # neither within a string.
        lines = (
            b"" if index in faults else message.replace(b"\n", b"\t")
            for index, message in enumerate(messages)
        )
        data = b"\n".join([*lines, b""])
    return data, faults
