"""Parsers for the logs of servers.

- An *access log* is in the common or combined format of Apache and nginx. A line may start with a
  virtual host, and end with further fields, which become the columns `extra1`, `extra2` and so on.
- A *directive log* is in W3C's extended format or Zeek's. Its lines that start with `#` are
  directives, and `#Fields` names the columns. A server writes that anew when it restarts, perhaps
  with other fields, so such a file is read in one piece.

A *chunk* is a few MiB of complete lines, and a *sample* is a file's first lines. `_text_reader.py`
says what the methods of a `Parser` do. A *capture* is a named group of a pattern.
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
from beam_sketch.readers.formats._csv_header import number_repeated_names
from beam_sketch.readers.formats._text_reader import ParsedChunk, Parser, TextChunk, TextFile

# The text between a pair of quotes.
_TEXT = r'(?:[^"\\]|\\.)*'
# host client identity user [time] "request" status bytes "referrer" "user_agent" tail
# Servers cut long lines short, so the last quoted field may lack its closing quote.
# The host is matched only if the line does not fit without one. Of a list of clients with commas
# between, the first is captured.
_ACCESS_LINE = (
    r"(?:(?P<host>[^ ,]+) )??(?P<client>[^ ,]+)(?:, ?[^ ,]+)* (?P<identity>[^ ]+) "
    r"(?P<user>[^ ]+|[^- \[][^\[]*) \[(?P<time>[^\]]+)\] "
    rf'"(?P<request>{_TEXT})" (?P<status>\d{{3}}|-) (?P<bytes>\d+|-)'
    rf'(?: "(?P<referrer>{_TEXT})(?:" "(?P<user_agent>{_TEXT}))?(?:"(?P<after_quotes> .*)?|\\)?'
    r'|(?P<after_bytes> [^"].*))?'
)
# One of these two captures holds the line's *tail*: whatever follows the standard fields.
_TAIL_CAPTURES = ("after_quotes", "after_bytes")
# An address and too many dashes. The line's pattern would wrongly take the address for a host.
_NO_CLIENT = r"^(?:[\d.]+|[\da-f]*:[\da-f]*:[\da-f:]*) - - [^\[]"
# One field of the tail: text in brackets, or up to a space that is outside quotes.
_EXTRA = rf'(?:\[[^\]]*\]|(?:"{_TEXT}(?:"|\\?$)|[^ "])+)'
_MAX_EXTRAS = 99  # `_OPTIONAL_NAME` allows two digits.
_REQUEST = r"^(?P<method>[A-Z][A-Z_-]*) (?P<path>.+?)(?: (?P<protocol>[A-Z]+/[\d.]+))?$"
_REQUEST_PARTS = ("method", "path", "protocol")
_STANDARD_NAMES = (
    *("client", "identity", "user", "time", "request", *_REQUEST_PARTS),
    *("status", "bytes", "referrer", "user_agent"),
)
_OPTIONAL_NAME = re.compile(r"host|extra[1-9]\d?")
_SAMPLE_LINES = 2_000


def looks_like_access_log(lines: pa.Array) -> bool:
    """Return whether at least half of these lines are those of an access log."""
    fits = match_fully(lines, _keep_captures(_ACCESS_LINE, ()))
    return bool(2 * fits.sum() >= max(len(lines), 1))


class AccessLogParser(Parser):
    """Parses an access log. A host and extra fields are columns if seen, or if asked for."""

    may_gain_columns = True

    def __init__(self, sample: TextChunk, expected: Sequence[str]) -> None:
        self.schema = pa.schema([(name, pa.string()) for name in _STANDARD_NAMES])
        self._learn_from_lines(sample.trim_lines().lines[:_SAMPLE_LINES])
        self._add_optional_columns(expected)

    @property
    def sparse_names(self) -> tuple[str, ...]:  # type: ignore[override]
        """The columns that a line may lack: the host and the extra fields."""
        return tuple(self.schema.names[len(_STANDARD_NAMES) :])

    def parse(self, chunk: TextChunk, columns: Sequence[str]) -> ParsedChunk:
        lines, numbers = chunk.trim_lines()
        extra_names = [name for name in columns if name.startswith("extra")]
        request_parts = set(columns) & set(_REQUEST_PARTS)
        # Arrow needs at least one capture, so `client` stands in where there might be none.
        capture_names = {*columns, "request" if request_parts else "client"}
        if extra_names:
            capture_names.update(_TAIL_CAPTURES)
        matches = pc.extract_regex(lines, f"^{_keep_captures(_ACCESS_LINE, capture_names)}$")
        is_good = to_mask(matches.is_valid()) & ~_lacks_client(lines)
        fields = _to_dict(filter_rows(matches, is_good))
        if request_parts:
            pattern = _keep_captures(_REQUEST, request_parts)
            fields |= _to_dict(pc.extract_regex(fields["request"], pattern))
        for name in extra_names:
            fields[name] = _extract_extra(_join_tails(fields), int(name.removeprefix("extra")))
        cause = "the line is not in the common or combined log format"
        malformed = [chunk.reject_line(number, cause) for number in numbers[~is_good].tolist()]
        arrays = [_nullify(fields[name], ["", "-"]) for name in columns]
        return ParsedChunk([NumberedColumns(arrays, numbers[is_good])], malformed)

    def learn_columns(self, chunk: TextChunk, names: Sequence[str] | None) -> None:
        if names is None:  # Those that are asked for by name were added at the start.
            lines = chunk.trim_lines().lines
            is_familiar = match_fully(lines, self._build_familiar_pattern())
            self._learn_from_lines(filter_rows(lines, ~is_familiar))

    def inherit_columns(self, other: Parser) -> None:
        if isinstance(other, AccessLogParser):
            self._add_optional_columns(other.schema.names)

    def _build_familiar_pattern(self) -> str:
        """Return a quick pattern for the lines that surely bring no new column."""
        extra_count = sum(name.startswith("extra") for name in self.schema.names)
        host = r"(?:[^ ,]+ )?" if "host" in self.schema.names else ""
        return (
            rf'{host}[^ ]+ [^ ]+ [^ ]+ \[[^\]]+\] "{_TEXT}" [^ ]+ [^ ]+ "{_TEXT}" "{_TEXT}"'
            rf"(?: +{_EXTRA}){{0,{extra_count}}}"
        )

    def _learn_from_lines(self, lines: pa.Array) -> None:
        """Add `host` if some line has one, and as many extra columns as the longest tail has."""
        pattern = _keep_captures(_ACCESS_LINE, ("host", *_TAIL_CAPTURES))
        fields = _to_dict(
            pc.extract_regex(filter_rows(lines, ~_lacks_client(lines)), f"^{pattern}$")
        )
        if pc.any(pc.not_equal(fields["host"], "")).as_py():
            self._add_optional_columns(["host"])
        extra_count = pc.max(pc.count_substring_regex(_join_tails(fields), _EXTRA)).as_py() or 0
        numbers = range(1, min(extra_count, _MAX_EXTRAS) + 1)
        self._add_optional_columns([f"extra{number}" for number in numbers])

    def _add_optional_columns(self, names: Sequence[str]) -> None:
        """Add those of these names that an access log can have, and ignore the others."""
        for name in names:
            name = name.strip().casefold()
            if _OPTIONAL_NAME.fullmatch(name) and name not in self.schema.names:
                self.schema = self.schema.append(pa.field(name, pa.string()))


def _lacks_client(lines: pa.Array) -> np.ndarray:
    """Flag the lines that `_NO_CLIENT` describes, which are malformed."""
    return to_mask(pc.match_substring_regex(lines, _NO_CLIENT))


def _join_tails(fields: dict[str, pa.Array]) -> pa.Array:
    """Return each line's tail, from whichever capture holds it."""
    return pc.binary_join_element_wise(*(fields[name] for name in _TAIL_CAPTURES), "")


def _extract_extra(tails: pa.Array, number: int) -> pa.Array:
    """Return the field of each tail that has this number, from 1, without its quotes."""
    pattern = rf"^(?: +{_EXTRA}){{{number - 1}}} +(?P<field>{_EXTRA})"
    field = _to_dict(pc.extract_regex(tails, pattern))["field"]
    return pc.replace_substring_regex(field, rf'^"({_TEXT})"?$', r"\1")


def _keep_captures(pattern: str, names: Collection[str]) -> str:
    """Return the pattern with only these named captures, since each one slows it down."""
    return re.sub(r"\(\?P<(\w+)>", lambda match: match[0] if match[1] in names else "(?:", pattern)


def _to_dict(matches: pa.StructArray) -> dict[str, pa.Array]:
    """Return each capture of Arrow's `extract_regex` under its name."""
    return dict(zip((field.name for field in matches.type), matches.flatten(), strict=True))


def _nullify(column: pa.Array, markers: Collection[str]) -> pa.Array:
    """Return the column with null for each value that is one of these markers."""
    return if_else(pc.is_in(column, pa.array(markers, pa.string())), None, column)


_FIELDS_DIRECTIVE = re.compile(rb"#(?:[Ff]ields:[ \t]*|fields\t)(?P<names>\S[^\n]*)")
_MARKER_DIRECTIVE = re.compile(rb"#(?P<kind>unset|empty)_field[ \t](?P<marker>[^\n]*)")
_SNIFFED_BYTES = 1 << 16


def looks_like_directive_log(sample: TextChunk) -> bool:
    """Return whether the `#` lines at the top of a file include a `#Fields` directive."""
    top = re.match(rb"(?:\s*#[^\n]*\n)*", sample.data[:_SNIFFED_BYTES])
    return bool(top and any(_FIELDS_DIRECTIVE.match(line.strip()) for line in top[0].splitlines()))


class DirectiveLogParser(Parser):
    """Parses a directive log. The rows between two directives are read as a small CSV table."""

    may_gain_columns = True
    is_stateful = True

    def __init__(self, sample: TextChunk, text: TextFile) -> None:
        self.text = text
        self.schema = pa.schema([])
        self._required: Sequence[str] = ()
        # The names in the `#Fields` directive that is in force, as they are written.
        self._field_list: bytes | None = None
        # How a value that is unset or empty is written. Only Zeek can declare another way.
        self._markers = {b"unset": "-"}
        self.learn_columns(sample, None)

    def start_pass(self, required: Sequence[str]) -> "DirectiveLogParser":
        parser = copy.copy(self)  # A pass changes the directives in force.
        parser._required = required  # noqa: SLF001
        return parser

    def parse(self, chunk: TextChunk, columns: Sequence[str]) -> ParsedChunk:
        parsed = ParsedChunk([], [])
        first_row = 0
        # The line after the last stands in for a directive, so that the last rows are parsed too.
        for line in (*_find_directives(chunk), chunk.line_count):
            if line > first_row:
                section = self._parse_rows(chunk.slice_lines(first_row, line), columns)
                parsed.batches.extend(section.batches)
                parsed.malformed.extend(section.malformed)
            if fields := _FIELDS_DIRECTIVE.match(chunk.data, chunk.line_starts[line]):
                self._field_list = fields["names"]
            elif marker := _MARKER_DIRECTIVE.match(chunk.data, chunk.line_starts[line]):
                # The dict is replaced and not changed, since other passes share it.
                self._markers = self._markers | {marker["kind"]: marker["marker"].decode()}
            first_row = line + 1
        return parsed

    def learn_columns(self, chunk: TextChunk, names: Sequence[str] | None) -> None:
        for line in _find_directives(chunk):
            if fields := _FIELDS_DIRECTIVE.match(chunk.data, chunk.line_starts[line]):
                self.add_columns(_parse_field_list(fields["names"]))

    def inherit_columns(self, other: Parser) -> None:
        if isinstance(other, DirectiveLogParser):
            self.add_columns(other.schema.names)

    def add_columns(self, names: Sequence[str]) -> None:
        names_by_folded = {name.casefold(): name for name in self.schema.names}
        for name in names:
            names_by_folded.setdefault(name.casefold(), name)
        self.schema = pa.schema([(name, pa.string()) for name in names_by_folded.values()])

    def copy_without_columns(self) -> "DirectiveLogParser":
        return DirectiveLogParser(TextChunk(b"", 0, 0), self.text)

    def _parse_rows(self, rows: TextChunk, columns: Sequence[str]) -> ParsedChunk:
        """Parse lines that hold no directive. A column that they lack is null."""
        if self._field_list is None:
            cause = "the line comes before any #Fields line"
            numbers = rows.trim_lines().numbers.tolist()
            return ParsedChunk([], [rows.reject_line(number, cause) for number in numbers])
        dialect = _build_dialect(self._field_list, rows.data)
        field_names = {name.casefold(): name for name in dialect.names}
        for name in self._required:
            if name.casefold() not in field_names and rows.data.strip():
                place = f"{self.text.file.name}, from line {rows.lines_before + 1},"
                raise absent_column_error(place, name)
        present = [name for name in columns if name.casefold() in field_names]
        parser = CsvParser(dialect, self.text)
        (batch,), malformed = parser.parse(rows, [field_names[name.casefold()] for name in present])
        arrays = {
            name: _nullify(array, list(self._markers.values()))
            for name, array in zip(present, batch.columns, strict=True)
        }
        nulls = pa.nulls(len(batch.numbers), pa.string())
        batch = batch._replace(columns=[arrays.get(name, nulls) for name in columns])
        return ParsedChunk([batch], malformed)


def _find_directives(chunk: TextChunk) -> list[int]:
    """Return the lines of a chunk, from 0, that start with #."""
    first_bytes = chunk.byte_array[chunk.line_starts[:-1]]
    lines: list[int] = np.flatnonzero(first_bytes == ord("#")).tolist()
    return lines


def _build_dialect(field_list: bytes, rows: bytes) -> Dialect:
    """Describe the rows below a `#Fields` directive as a table."""
    names = _parse_field_list(field_list)
    # Some servers put spaces between the names, but tabs between the values. So tabs count if
    # there is more than one for every two lines.
    has_tabs = 2 * rows.count(b"\t", 0, _SNIFFED_BYTES) > rows.count(b"\n", 0, _SNIFFED_BYTES)
    if has_tabs:
        delimiter = "\t"
    elif _find_separator(field_list) == ",":
        delimiter = ","
    else:
        delimiter = " "
    return Dialect(
        delimiter=delimiter,
        quote="" if has_tabs else '"',
        escape="",
        names=names,
        padded=(False,) * len(names),
        numeric=(False,) * len(names),
        max_cells=len(names) + 1,  # A row may end in a spare delimiter.
        header_line=None,
        lines_above=0,
        decimal=".",
    )


def _find_separator(field_list: bytes) -> str | None:
    """Return what separates the names of a `#Fields` directive, or None for white space."""
    if b"\t" in field_list:
        return "\t"
    return "," if b"," in field_list else None


def _parse_field_list(field_list: bytes) -> tuple[str, ...]:
    """Return the names of a `#Fields` directive. One that is repeated gets _2, _3 and so on."""
    cells = field_list.decode().split(_find_separator(field_list))
    return number_repeated_names(cell.strip() for cell in cells if cell.strip())
