"""Web server logs in the common and combined formats of Apache and nginx.

W3C's extended log format and Zeek's, which name their columns in a `#Fields` line.

A server writes the line anew when it restarts, perhaps with other fields, so a file is read in one
piece.
"""

import copy
import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import filter_rows, if_else
from beam_sketch.core._source import absent_column_error
from beam_sketch.parsing._numbers import match_fully, to_mask
from beam_sketch.readers._input import NumberedColumns
from beam_sketch.readers.formats._csv import CsvParser
from beam_sketch.readers.formats._csv_dialect import Dialect
from beam_sketch.readers.formats._text_reader import Parser, Records, TextChunk, TextFile

_TEXT = r'(?:[^"\\]|\\.)*'
# Servers cut long lines short, so the last quoted field may lack its closing quote.
_LINE = (
    r"(?:(?P<host>[^ ,]+) )??(?P<client>[^ ,]+)(?:, ?[^ ,]+)* (?P<identity>[^ ]+) "
    r"(?P<user>[^ ]+|[^- \[][^\[]*) \[(?P<time>[^\]]+)\] "
    rf'"(?P<request>{_TEXT})" (?P<status>\d{{3}}|-) (?P<bytes>\d+|-)'
    rf'(?: "(?P<referrer>{_TEXT})(?:" "(?P<user_agent>{_TEXT}))?(?:"(?P<after_quotes> .*)?|\\)?'
    r'|(?P<after_bytes> [^"].*))?'
)
# An address and too many dashes, where it would be wrong to take the address for a host.
_NO_CLIENT = r"^(?:[\d.]+|[\da-f]*:[\da-f]*:[\da-f:]*) - - [^\[]"
_EXTRA = rf'(?:\[[^\]]*\]|(?:"{_TEXT}(?:"|\\?$)|[^ "])+)'
_OPTIONAL = re.compile(r"host|extra[1-9]\d?")
_REQUEST = r"^(?P<method>[A-Z][A-Z_-]*) (?P<path>.+?)(?: (?P<protocol>[A-Z]+/[\d.]+))?$"
_REQUEST_PARTS = ("method", "path", "protocol")
_AFTER = ("after_quotes", "after_bytes")
_SAMPLE_LINES = 2_000
_NAMES = (
    *("client", "identity", "user", "time", "request", *_REQUEST_PARTS),
    *("status", "bytes", "referrer", "user_agent"),
)


def looks_like_access_log(lines: pa.Array) -> bool:
    return bool(2 * match_fully(lines, _capturing(_LINE, ())).sum() >= max(len(lines), 1))


class AccessLogParser(Parser):
    may_grow = True

    def __init__(self, sample: TextChunk, expected: Sequence[str]) -> None:
        """A host and further fields are columns if some line has them, or on request."""
        self.schema = pa.schema([(name, pa.string()) for name in _NAMES])
        self._learn(sample.filled_lines()[0][:_SAMPLE_LINES])
        self._add(expected)

    @property
    def sparse_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.schema.names[len(_NAMES) :])

    def learn_from(self, block: TextChunk, wanted: Sequence[str] | None) -> None:
        if wanted is None:
            lines = block.filled_lines()[0]
            self._learn(filter_rows(lines, ~match_fully(lines, self._known_shape())))

    def _known_shape(self) -> str:
        """Return a pattern for the lines that surely bring no new column."""
        extras = sum(name.startswith("extra") for name in self.schema.names)
        host = r"(?:[^ ,]+ )?" if "host" in self.schema.names else ""
        return (
            rf'{host}[^ ]+ [^ ]+ [^ ]+ \[[^\]]+\] "{_TEXT}" [^ ]+ [^ ]+ "{_TEXT}" "{_TEXT}"'
            rf"(?: +{_EXTRA}){{0,{extras}}}"
        )

    def _learn(self, lines: pa.Array) -> None:
        lines = filter_rows(lines, ~to_mask(pc.match_substring_regex(lines, _NO_CLIENT)))
        found = _by_name(pc.extract_regex(lines, f"^{_capturing(_LINE, ('host', *_AFTER))}$"))
        most = pc.max(pc.count_substring_regex(_after(found), _EXTRA)).as_py() or 0
        host = ["host"] if pc.any(pc.not_equal(found["host"], "")).as_py() else []
        self._add([*host, *(f"extra{n + 1}" for n in range(min(most, 99)))])

    def inherit(self, other: Parser) -> None:
        if isinstance(other, AccessLogParser):
            self._add(other.schema.names)

    def _add(self, names: Sequence[str]) -> None:
        for name in (name.strip().casefold() for name in names):
            if _OPTIONAL.fullmatch(name) and name not in self.schema.names:
                self.schema = self.schema.append(pa.field(name, pa.string()))

    def parse(self, block: TextChunk, columns: Sequence[str]) -> Records:
        lines, numbers = block.filled_lines()
        extras = [name for name in columns if name.startswith("extra")]
        parts = set(columns) & set(_REQUEST_PARTS)
        wanted = {*columns, "request" if parts else "client", *(_AFTER if extras else ())}
        fields = pc.extract_regex(lines, f"^{_capturing(_LINE, wanted)}$")
        good = to_mask(fields.is_valid()) & ~to_mask(pc.match_substring_regex(lines, _NO_CLIENT))
        found = _by_name(filter_rows(fields, good))
        if parts:
            found |= _by_name(pc.extract_regex(found["request"], _capturing(_REQUEST, parts)))
        for name in extras:
            found[name] = _extra(_after(found), int(name.removeprefix("extra")))
        cause = "the line is not in the common or combined log format"
        malformed = [block.malformed(number, cause) for number in numbers[~good].tolist()]
        arrays = [
            if_else(pc.is_in(found[name], pa.array(["", "-"])), None, found[name])
            for name in columns
        ]
        return Records([NumberedColumns(arrays, numbers[good])], malformed)


def _after(found: dict[str, pa.Array]) -> pa.Array:
    """What follows the standard fields."""
    return pc.binary_join_element_wise(*(found[name] for name in _AFTER), "")


def _extra(after: pa.Array, number: int) -> pa.Array:
    pattern = rf"^(?: +{_EXTRA}){{{number - 1}}} +(?P<field>{_EXTRA})"
    field = _by_name(pc.extract_regex(after, pattern))["field"]
    return pc.replace_substring_regex(field, rf'^"({_TEXT})"?$', r"\1")


def _capturing(pattern: str, names: Collection[str]) -> str:
    """The pattern with only these groups, since each one that captures slows it down."""
    return re.sub(r"\(\?P<(\w+)>", lambda group: group[0] if group[1] in names else "(?:", pattern)


def _by_name(fields: pa.StructArray) -> dict[str, pa.Array]:
    return dict(zip((field.name for field in fields.type), fields.flatten(), strict=True))


_FIELDS = re.compile(rb"#(?:[Ff]ields:[ \t]*|fields\t)(\S[^\n]*)")
_MARK = re.compile(rb"#(unset|empty)_field[ \t]([^\n]*)")


def looks_like_directive_log(sample: TextChunk) -> bool:
    top = re.match(rb"(?:\s*#[^\n]*\n)*", sample.data[: 1 << 16])
    return bool(top and any(_FIELDS.match(line.strip()) for line in top[0].splitlines()))


class DirectiveLogParser(Parser):
    may_grow = reads_in_order = True
    required: Sequence[str] = ()

    def __init__(self, sample: TextChunk, text: TextFile) -> None:
        self.text = text
        self.schema = pa.schema([])
        self._fields = b""  # The directive in force.
        # How a value that is unset or empty is written. Only Zeek can declare another way.
        self._marks = {b"unset": "-"}
        self.learn_from(sample, None)

    def learn_from(self, block: TextChunk, wanted: Sequence[str] | None) -> None:
        for line in _directives(block):
            if fields := _FIELDS.match(block.data, block.starts[line]):
                self.offer(_names(fields[1]))

    def inherit(self, other: Parser) -> None:
        if isinstance(other, DirectiveLogParser):
            self.offer(other.schema.names)

    def without_columns(self) -> "DirectiveLogParser":
        return DirectiveLogParser(TextChunk(b"", 0, 0), self.text)

    def offer(self, names: Sequence[str]) -> None:
        known = {name.casefold(): name for name in self.schema.names}
        for name in names:
            known.setdefault(name.casefold(), name)
        self.schema = pa.schema([(name, pa.string()) for name in known.values()])

    def for_reading(self, required: Sequence[str]) -> "DirectiveLogParser":
        parser = copy.copy(self)
        parser.required = required
        return parser

    def parse(self, block: TextChunk, columns: Sequence[str]) -> Records:
        records, first = Records([], []), 0
        for line in (*_directives(block), block.count):
            if line > first:
                data = block.data[block.starts[first] : block.starts[line]]
                self._read(
                    TextChunk(data, block.lines_before + first, line - first), columns, records
                )
            if fields := _FIELDS.match(block.data, block.starts[line]):
                self._fields = fields[0]
            elif mark := _MARK.match(block.data, block.starts[line]):
                self._marks = self._marks | {mark[1]: mark[2].decode()}
            first = line + 1
        return records

    def _read(self, rows: TextChunk, columns: Sequence[str], records: Records) -> None:
        fields = _FIELDS.match(self._fields)
        if fields is None:
            cause = "the line comes before any #Fields line"
            records.malformed.extend(
                rows.malformed(n, cause) for n in rows.filled_lines()[1].tolist()
            )
            return
        names = _names(fields[1])
        # Some servers put spaces between the names, but tabs between the values.
        tabs = 2 * rows.data.count(b"\t", 0, 1 << 16) > rows.data.count(b"\n", 0, 1 << 16)
        delimiter = "\t" if tabs else "," if _has_commas(fields[1]) else " "
        dialect = Dialect(
            delimiter=delimiter,
            quote="" if tabs else '"',
            escape="",
            padded=(False,) * len(names),
            numeric=(False,) * len(names),
            names=names,
            widest=len(names) + 1,
            header=None,
            lines_above=0,
            decimal=".",
        )
        own = {name.casefold(): name for name in names}
        for name in (name for name in self.required if name.casefold() not in own):
            if rows.data.strip():
                place = f"{self.text.file.name}, from line {rows.lines_before + 1},"
                raise absent_column_error(place, name)
        present = [name for name in columns if name.casefold() in own]
        found = CsvParser(dialect, self.text).parse(rows, [own[n.casefold()] for n in present])
        records.malformed.extend(found.malformed)
        for arrays, numbers in found.groups:
            marks = pa.array(self._marks.values(), pa.string())
            unmarked = (if_else(pc.is_in(array, marks), None, array) for array in arrays)
            read = dict(zip(present, unmarked, strict=True))
            nulls = pa.nulls(len(numbers), pa.string())
            records.groups.append(NumberedColumns([read.get(n, nulls) for n in columns], numbers))


def _directives(block: TextChunk) -> list[int]:
    """The lines, from 0, that start with #."""
    lines: list[int] = np.flatnonzero(block.octets[block.starts[:-1]] == ord("#")).tolist()
    return lines


def _has_commas(fields: bytes) -> bool:
    return b"," in fields and b"\t" not in fields


def _names(fields: bytes) -> tuple[str, ...]:
    names = fields.decode().split("," if _has_commas(fields) else "\t" if b"\t" in fields else None)
    names = [name.strip() for name in names if name.strip()]
    return tuple(
        f"{name}_{copies + 1}" if (copies := names[:place].count(name)) else name
        for place, name in enumerate(names)
    )
