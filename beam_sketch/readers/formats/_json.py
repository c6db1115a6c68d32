"""JSON Lines. Values keep their types, so 7 and "7" differ.

An Arrow column has one type. Where a field has several, its rows go into separate batches.

Messages that each hold one JSON object, as those of a topic do.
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
from pyarrow import json as arrow_json

from beam_sketch.core._arrow import filter_rows
from beam_sketch.core._errors import InputError
from beam_sketch.core._source import has_column
from beam_sketch.parsing._numbers import to_mask
from beam_sketch.readers._input import NumberedColumns
from beam_sketch.readers.formats import _json_values as values
from beam_sketch.readers.formats._json_values import FLOAT, INTEGER, NULL, KeyPath
from beam_sketch.readers.formats._text_reader import Parser, Records, TextChunk, TextFile, is_utf8

MAX_FIELDS = 10_000

_SAMPLE_LINES = 2_000
_SMALLEST_PIECE = 256


class JsonParser(Parser):
    """A compiled scanner takes the plain lines of a large block.

    Of the others, Arrow parses the runs that it can, and Python the few around each surprise.
    """

    reads_returns = may_grow = True

    def __init__(self) -> None:
        # The keys that lead to each field where it was first seen. Other lines may differ.
        self.paths: dict[str, KeyPath] = {}
        self.kinds: dict[str, pa.DataType] = {}
        self.schema = pa.schema([])

    def learn(self, lines: Iterable[str], wanted: Sequence[str] = ()) -> tuple[str, ...]:
        """Add the fields that these lines have, and return those that some of them lack.

        Beyond the limit on their number, only those that are wanted are added.
        """
        holders, records = Counter[str](), 0
        for line in lines:
            with contextlib.suppress(ValueError):
                # A line with undecodable bytes is refused when it is read, and for that reason.
                record = values.load_object(line.replace("\0", "\ufffd").encode())
                records += 1
                for path, value in values.walk_leaves(record):
                    name = ".".join(path)
                    if len(self.paths) <= MAX_FIELDS or has_column(name, wanted):
                        self._add(path, values.typed(value)[1])
                        holders[name] += 1
        # A null in place of an object is no field of its own.
        parents = {".".join(path[:n]) for path in self.paths.values() for n in range(len(path))}
        self.schema = pa.schema(
            [item for item in self.kinds.items() if item[0] not in parents or item[1] != NULL]
        )
        return tuple(name for name, count in holders.items() if count < records)

    def learn_from(self, block: TextChunk, wanted: Sequence[str] | None) -> None:
        if wanted is None:
            self._learn_novel(block, np.ones(block.count, np.bool_), None)
        for name in wanted or ():
            key, likely = name.strip().rpartition(".")[2], np.zeros(block.count, np.bool_)
            for spelling in {key, json.dumps(key)[1:-1]}:
                likely |= to_mask(pc.match_substring(block.lines, f'{spelling}"', ignore_case=True))
            # The first few nearly always have it, which spares the wait for the scanner.
            first = np.flatnonzero(likely)[:20]
            self.learn(block.lines.take(first).to_pylist(), [name])
            likely[first] = False
            self._learn_novel(block, likely, name)

    def _learn_novel(self, block: TextChunk, untried: NDArray[np.bool_], name: str | None) -> None:
        """Learn from these lines if they have unknown fields, until any `name` is found."""

        def is_done() -> bool:
            if name is None:
                return len(self.paths) > MAX_FIELDS
            return has_column(name, self.schema.names)

        known, step = -1, 16
        while untried.any() and not is_done():
            from beam_sketch.readers.formats._json_scanner import scan_lines

            if known != len(self.schema):
                paths = [self.paths[field] for field in self.schema.names]
                untried, known = untried & scan_lines(block, [], paths).novel, len(paths)
            some = np.flatnonzero(untried)[:step]
            self.learn(block.lines.take(some).to_pylist(), [name] if name else [])
            untried[some], step = False, 2 * step

    def inherit(self, other: Parser) -> None:
        if not isinstance(other, JsonParser):
            return
        known = {name.strip().casefold() for name in self.schema.names}
        for name in other.schema.names:
            if name.strip().casefold() not in known:
                self._add(other.paths[name], other.kinds[name])
        self.learn([])

    def offer(self, names: Sequence[str]) -> None:
        for name in names:
            self._add(tuple(name.split(".")), NULL)
        self.learn([])

    def without_columns(self) -> "JsonParser":
        return JsonParser()

    def check_all_known(self, file: str) -> None:
        if len(self.paths) > MAX_FIELDS:
            raise InputError(
                f"{file} has more JSON fields than the limit of {MAX_FIELDS:,}; "
                "name the columns to read"
            )

    def _add(self, path: KeyPath, kind: pa.DataType) -> None:
        name = ".".join(path)
        self.paths.setdefault(name, path)
        known = self.kinds.setdefault(name, kind)
        if kind != known:
            self.kinds[name] = _widened(known, kind)

    def parse(self, block: TextChunk, columns: Sequence[str]) -> Records:
        kinds = {name: self.kinds[name] for name in columns}
        records = Records([], [])
        left = self._scan(block, kinds, records) if block.is_large else np.ones(block.count, bool)
        if left.any():
            self._parse_rest(block, left, kinds, records)
        return Records(_joined(records.groups), records.malformed)

    def _scan(
        self, block: TextChunk, kinds: dict[str, pa.DataType], records: Records
    ) -> NDArray[np.bool_]:
        """Add to `records` the lines that the scanner vouches for, and flag the others."""
        from beam_sketch.readers.formats._json_scanner import can_scan, scan_lines

        fits = all(map(can_scan, kinds.values()))
        if not fits or len(kinds) * block.count > len(block.data):
            return np.ones(block.count, np.bool_)
        wanted = [(self.paths[name], kind) for name, kind in kinds.items()]
        # A key that is written with escapes must be known, to be sure that it is not a wanted one.
        escaped = [path for path in self.paths.values() if not "".join(path).isascii()]
        scan = scan_lines(block, wanted, escaped)
        if scan.vouched.any():
            records.groups.append(NumberedColumns(scan.columns, block.numbers[scan.vouched]))
        return ~scan.vouched

    def _parse_rest(
        self,
        block: TextChunk,
        left: NDArray[np.bool_],
        kinds: dict[str, pa.DataType],
        records: Records,
    ) -> None:
        left = left & ~to_mask(pc.ascii_is_space(block.lines))
        if not left.any():
            return
        lines, numbers = block.lines, block.numbers[left]
        if left.all():
            odd = _needs_python(block)
        else:
            lines = filter_rows(lines, left)
            size = np.frombuffer(lines.buffers()[1], np.int32)[len(lines)]
            odd = _needs_python(TextChunk(lines.buffers()[2][:size].to_pybytes(), 0, len(lines)))
        if pattern := _match_other_spellings(self.paths[name] for name in kinds):
            odd |= to_mask(pc.match_substring_regex(lines, pattern))
        self._parse_slowly(block, filter_rows(lines, odd), numbers[odd], kinds, records)
        pieces = [(filter_rows(lines, ~odd) if odd.any() else lines, numbers[~odd])]
        while pieces:
            lines, numbers = pieces.pop()
            if (arrays := self._parse_quickly(lines, kinds)) is not None:
                records.groups.append(NumberedColumns(arrays, numbers))
            elif len(lines) <= _SMALLEST_PIECE:
                self._parse_slowly(block, lines, numbers, kinds, records)
            else:
                step = max(_SMALLEST_PIECE, -(-len(lines) // 8))
                starts = reversed(range(0, len(lines), step))
                pieces += [(lines[at : at + step], numbers[at : at + step]) for at in starts]

    def _parse_quickly(
        self, lines: pa.Array, kinds: dict[str, pa.DataType]
    ) -> list[pa.Array] | None:
        paths = [self.paths[name] for name in kinds]
        fields = _nested(list(zip(paths, kinds.values(), strict=True)))
        if not len(lines) or fields is None:
            return None
        offsets = np.frombuffer(lines.buffers()[1], np.int32)
        start, stop = offsets[lines.offset], offsets[lines.offset + len(lines)]
        try:
            table = arrow_json.read_json(
                pa.BufferReader(lines.buffers()[2][start:stop]),
                arrow_json.ReadOptions(use_threads=False, block_size=int(stop - start) + 1),
                arrow_json.ParseOptions(pa.schema(fields), unexpected_field_behavior="ignore"),
            )
            table.validate()
            if len(table) != len(lines):
                return None
            tops = [table.column(path[0]).combine_chunks() for path in paths]
            arrays = [
                pc.struct_field(top, list(path[1:])) if path[1:] else top
                for top, path in zip(tops, paths, strict=True)
            ]
        except pa.ArrowException:
            return None
        return None if any(map(_may_be_rounded, arrays)) else arrays

    def _parse_slowly(
        self,
        block: TextChunk,
        lines: pa.Array,
        numbers: NDArray[np.int64],
        kinds: dict[str, pa.DataType],
        records: Records,
    ) -> None:
        """Add these lines to `records`, and leave in `kinds` the types that are likely next."""
        groups: dict[tuple[pa.DataType, ...], list[tuple[Any, ...]]] = defaultdict(list)
        for number, line in zip(numbers.tolist(), lines.cast(pa.binary()).to_pylist(), strict=True):
            try:
                record = values.load_object(line)
            except ValueError as error:
                records.malformed.append(block.malformed(number, str(error)))
                continue
            cells = [values.typed(values.value_at(record, name)) for name in kinds]
            types = tuple(
                _fitted(value, kind, usual)
                for (value, kind), usual in zip(cells, kinds.values(), strict=True)
            )
            groups[types].append((number, *(value for value, _ in cells)))
        for types, rows in sorted(groups.items(), key=lambda group: len(group[1])):
            found, *columns = zip(*rows, strict=True)
            arrays = list(itertools.starmap(pa.array, zip(columns, types, strict=True)))
            records.groups.append(NumberedColumns(arrays, np.array(found, np.int64)))
            for name, kind in zip(list(kinds), types, strict=True):
                if not pa.types.is_decimal(kind):  # Arrow would read "7" into it as well.
                    kinds[name] = _widened(kind, kinds[name])


def json_parser(text: TextFile, sample: TextChunk) -> JsonParser:
    """A parser that knows the fields of the first lines."""
    lines, numbers = sample.filled_lines()
    parser = JsonParser()
    parser.sparse_names = parser.learn(lines[:_SAMPLE_LINES].to_pylist())
    first = lines[0].as_py()
    is_array = re.match(r"\[\s*\{", first) and not parser.schema.names
    if first in ("{", "[") or is_array:
        raise InputError(
            f"{text.file.name} is JSON, but not with one object on each line; "
            f"convert it, as with jq -c '{'.' if first == '{' else '.[]'}'"
        )
    parser.may_grow = len(lines) > _SAMPLE_LINES or text.packed or text.file.size > len(sample.data)
    parser.may_grow |= len(parser.paths) > MAX_FIELDS
    if not parser.schema.names:
        try:
            values.load_object(first.encode())
        except ValueError as error:
            raise InputError(f"{text.file.name}, line {numbers[0]}: {error}") from None
    return parser


def _widened(kind: pa.DataType, other: pa.DataType) -> pa.DataType:
    common = values.common_type([kind, other])
    return kind if common is None else common


def _fitted(value: Any, kind: pa.DataType, usual: pa.DataType) -> pa.DataType:
    """The column's usual type if it holds this value exactly, and else the value's own."""
    if kind is NULL or kind == usual:
        return usual
    numbers = value if isinstance(value, list) else [value]
    exact = all(
        type(number) is not int or abs(number) < values.EXACT_IN_FLOAT for number in numbers
    )
    return usual if exact and values.common_type([kind, usual]) == usual else kind


def _needs_python(block: TextChunk) -> NDArray[np.bool_]:
    """The lines on which Arrow would accept what is not one object of bounded depth."""
    octets, starts = block.octets, block.starts
    odd = np.logical_or(
        octets[starts[:-1]] != ord("{"), octets[(starts[1:] - 2).clip(0)] != ord("}")
    )
    if odd.any():
        trimmed = pc.ascii_trim(filter_rows(block.lines, odd), " \t\r\n")
        odd[odd] = ~to_mask(pc.and_(pc.starts_with(trimmed, "{"), pc.ends_with(trimmed, "}")))
    if np.diff(starts).max() > 2 * values.MAX_DEPTH:
        openings = np.flatnonzero((octets | 0x20) == ord("{"))
        for line in np.flatnonzero(np.diff(np.searchsorted(openings, starts)) > values.MAX_DEPTH):
            odd[line] |= values.is_too_deep(block.data[starts[line] : starts[line + 1]])
    if b"\\" in block.data:  # Arrow lets the second half of a surrogate pair stand alone.
        lone = r"(?i)(?:^|[^\\].{5}|\\[^u].{4}|\\u[^d].{3}|\\ud[^89ab]..|^.{0,5})\\ud[c-f]"
        odd |= to_mask(pc.match_substring_regex(block.lines, lone))
    return np.asarray(odd)


def _match_other_spellings(paths: Iterable[KeyPath]) -> str:
    """Return a pattern for the lines that may hold these fields with other dots in their keys.

    Arrow follows one path to a field. Any other has a key that starts alike and ends elsewhere.
    """
    keys = set()
    for path in paths:
        for depth, key in enumerate(path):
            parts = ".".join(path[depth:]).split(".", values.MAX_DEPTH)
            keys |= {".".join(parts[:count]) for count in range(1, len(parts) + 1)} - {key}
    written = {json.dumps(key, ensure_ascii=plain) for key in keys for plain in (False, True)}
    return "|".join([*map(re.escape, sorted(written)), r"\\u002[eE]"]) if keys else ""


def _nested(leaves: list[tuple[KeyPath, pa.DataType]]) -> list[pa.Field] | None:
    """The fields that hold these leaves, or None if one name is both a value and an object."""
    below: dict[str, list[tuple[KeyPath, pa.DataType]]] = defaultdict(list)
    for path, kind in leaves:
        below[path[0]].append((path[1:], kind))
    fields = []
    for key, inner in below.items():
        if len(inner) == 1 and not inner[0][0]:
            fields.append(pa.field(key, inner[0][1]))
        elif all(path for path, _ in inner) and (children := _nested(inner)) is not None:
            fields.append(pa.field(key, pa.struct(children)))
        else:
            return None
    return fields


def _may_be_rounded(array: pa.Array) -> bool:
    """Whether a float column holds a number so large that it may have been an exact integer."""
    if pa.types.is_list(array.type):
        array = array.flatten()
    if pa.types.is_decimal(array.type):
        return True
    return array.type == FLOAT and (pc.max(pc.abs(array)).as_py() or 0) >= values.EXACT_IN_FLOAT


def _joined(groups: list[NumberedColumns]) -> list[NumberedColumns]:
    """One group for each set of types, with its rows in the order of their lines."""
    alike: dict[tuple[pa.DataType, ...], list[NumberedColumns]] = defaultdict(list)
    for rows in groups:
        alike[tuple(column.type for column in rows.columns)].append(rows)
    joined = []
    for parts in alike.values():
        if len(parts) == 1:
            joined += parts
            continue
        numbers = np.concatenate([rows.numbers for rows in parts])
        order = np.argsort(numbers, kind="stable")
        pieces = zip(*(rows.columns for rows in parts), strict=True)
        joined.append(
            NumberedColumns(
                [pa.concat_arrays(piece).take(order) for piece in pieces], numbers[order]
            )
        )
    return sorted(joined, key=lambda rows: rows.numbers[0])


class ParsedMessages(NamedTuple):
    # Numbered by the place of each message, from 0. In a group, each column has one type.
    groups: list[NumberedColumns]
    # The cause for each other message.
    faults: dict[int, str]


class _Messages(TextChunk):
    # A stream lasts, so it is always worth the compiler's time.
    is_large = True


class MessageParser:
    def __init__(
        self, columns: Mapping[str, pa.DataType | None], required: Collection[str]
    ) -> None:
        """A column may have a type. Each message must have a value in those that are `required`."""
        self._declared, self._required = columns, required
        self._parser = JsonParser()
        self._parser.offer(list(columns))
        self._parser.kinds = {
            name: NULL if kind is None else kind for name, kind in columns.items()
        }

    def parse(self, messages: Sequence[bytes]) -> ParsedMessages:
        faults: dict[int, str] = {}
        data = b"\n".join([*messages, b""])
        if not is_utf8(data):
            faults = {n: "the text is not UTF-8" for n, m in enumerate(messages) if not is_utf8(m)}
        if faults or data.count(b"\n") > len(messages):
            # A tab is white space where a line feed is, and as wrong within a string.
            lines = (
                b"" if n in faults else m.replace(b"\n", b"\t") for n, m in enumerate(messages)
            )
            data = b"\n".join([*lines, b""])
        found = self._parser.parse(_Messages(data, -1, len(messages)), list(self._declared))
        faults |= {bad.line: bad.cause for bad in found.malformed}
        groups = [self._checked(group, faults) for group in found.groups]
        if sum(len(group.numbers) for group in groups) + len(faults) < len(messages):
            known = itertools.chain(faults, *(group.numbers.tolist() for group in groups))
            faults |= dict.fromkeys(set(range(len(messages))).difference(known), "it is empty")
        if groups := [group for group in groups if len(group.numbers)]:
            usual = max(groups, key=lambda group: len(group.numbers)).columns
            self._parser.kinds = {n: own.type for n, own in zip(self._declared, usual, strict=True)}
        return ParsedMessages(groups, faults)

    def _checked(self, group: NumberedColumns, faults: dict[int, str]) -> NumberedColumns:
        columns, bad = [], np.zeros(len(group.numbers), bool)
        for (name, kind), column in zip(self._declared.items(), group.columns, strict=True):
            causes = {}
            if name in self._required and column.null_count:
                causes[f"it has no {name!r}"] = column.is_null()
            if kind == FLOAT and column.type == INTEGER:
                column = column.cast(FLOAT, safe=False)
            elif kind is not None and column.type != kind:
                causes[f"{name!r} is of type {column.type}, not {kind}"] = column.is_valid()
                column = pa.nulls(len(column), kind)
            for cause, rows in causes.items():
                flags = rows.to_numpy(zero_copy_only=False)
                faults |= dict.fromkeys(group.numbers[flags].tolist(), cause)
                bad |= flags
            columns.append(column)
        if bad.any():
            return NumberedColumns([filter_rows(own, ~bad) for own in columns], group.numbers[~bad])
        return NumberedColumns(columns, group.numbers)
