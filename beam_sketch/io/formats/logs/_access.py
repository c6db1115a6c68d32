"""Web server logs in the common and combined formats of Apache and nginx."""

import re
from collections.abc import Collection, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import if_else, where
from beam_sketch.io._reader import NumberedColumns
from beam_sketch.io.formats.text._text_file import TextChunk
from beam_sketch.io.formats.text._text_reader import Parser, Records
from beam_sketch.parsing._numbers import mask, matches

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
    return bool(2 * matches(lines, _capturing(_LINE, ())).sum() >= max(len(lines), 1))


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
            self._learn(where(lines, ~matches(lines, self._known_shape())))

    def _known_shape(self) -> str:
        """Return a pattern for the lines that surely bring no new column."""
        extras = sum(name.startswith("extra") for name in self.schema.names)
        host = r"(?:[^ ,]+ )?" if "host" in self.schema.names else ""
        return (
            rf'{host}[^ ]+ [^ ]+ [^ ]+ \[[^\]]+\] "{_TEXT}" [^ ]+ [^ ]+ "{_TEXT}" "{_TEXT}"'
            rf"(?: +{_EXTRA}){{0,{extras}}}"
        )

    def _learn(self, lines: pa.Array) -> None:
        lines = where(lines, ~mask(pc.match_substring_regex(lines, _NO_CLIENT)))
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
        good = mask(fields.is_valid()) & ~mask(pc.match_substring_regex(lines, _NO_CLIENT))
        found = _by_name(where(fields, good))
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
