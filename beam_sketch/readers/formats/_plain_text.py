"""Parsers for the simple text formats.

| Format | A row is |
|---|---|
| lines | A line that is not blank |
| words | A word |
| sequences | An item. The items of one line are one sequence |
| libsvm | A line of LIBSVM or SVMlight: a label, and then sparse `index:value` pairs |

A *chunk* is a few MiB of complete lines. Its `trim_lines` gives those that are not blank, trimmed,
and their numbers in the file. A parser returns each row with the number of its line, and an array
for each of the `columns` asked for, which may be none. See `Parser` in `_text_reader.py`.
"""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import filter_rows
from beam_sketch.parsing._numbers import match_fully, quote_value, to_mask
from beam_sketch.readers._input import NumberedColumns
from beam_sketch.readers.formats._text_reader import ParsedChunk, Parser, TextChunk

_TIME = r"\d\d:\d\d:\d\d"
_NO_DELIMITER = r'[^,;|\t"]'
_LEVEL = r"(?i:trace|debug|info|notice|warn|warning|error|severe|fatal|critical)"
_LOG_LINE = re.compile(
    # A time whose comma is a decimal mark: 10:05:03,123 started
    rf"{_NO_DELIMITER}*?{_TIME},\d{{3}}[ \]:]"
    # A time that is followed by words: May 17 10:05:03 host sshd
    rf"|{_NO_DELIMITER}*?{_TIME}[^ ,;|\t]* +[^ ,;|\t]+ {_NO_DELIMITER}*?[a-z]{{3}}"
    # A level such as INFO, perhaps after a time.
    rf"|(?:{_NO_DELIMITER}*?{_TIME}[^ ,;|\t]*,? +)?\[?{_LEVEL}(?:\]? +|:)[^ ,;|\t]"
)


def looks_like_plain_log(lines: Sequence[str]) -> bool:
    """Return whether most lines are a program's messages, so that a comma in each is no delimiter.

    There must be at least one line.
    """
    is_message = [bool(_LOG_LINE.match(line[:300])) for line in lines]
    # A first line with a time of day in it is no header.
    has_no_header = is_message[0] or bool(re.search(_TIME, lines[0]))
    return has_no_header and 2 * sum(is_message) > len(lines)


class LineParser(Parser):
    """Makes a row of each line that is not blank. The line keeps its padding."""

    schema = pa.schema([("line", pa.string())])

    def parse(self, chunk: TextChunk, columns: Sequence[str]) -> ParsedChunk:
        is_filled = ~to_mask(pc.utf8_is_space(chunk.lines))
        lines = pc.ascii_rtrim(filter_rows(chunk.lines, is_filled), "\n")
        rows = NumberedColumns([lines for _ in columns], chunk.line_numbers[is_filled])
        return ParsedChunk([rows], [])


class WordParser(Parser):
    """Makes a row of each word. Words are what white space separates."""

    schema = pa.schema([("word", pa.string())])
    unit = "word"

    def parse(self, chunk: TextChunk, columns: Sequence[str]) -> ParsedChunk:
        lines, numbers = chunk.trim_lines()
        word_lists = pc.utf8_split_whitespace(lines)
        numbers = numbers[pc.list_parent_indices(word_lists).to_numpy()]
        return ParsedChunk([NumberedColumns([word_lists.flatten() for _ in columns], numbers)], [])


class SequenceParser(Parser):
    """Makes a row of each item. `sequence` is `first_position` plus the number of its line.

    Each file has its own `first_position`, so no two files share a sequence. With a `delimiter` of
    None, white space separates the items.
    """

    schema = pa.schema([("sequence", pa.int64()), ("item", pa.string())])
    unit = "item"

    def __init__(self, delimiter: str | None, first_position: int) -> None:
        self.delimiter = delimiter
        self.first_position = first_position

    def parse(self, chunk: TextChunk, columns: Sequence[str]) -> ParsedChunk:
        lines, numbers = chunk.trim_lines()
        if self.delimiter is None:
            item_lists = pc.utf8_split_whitespace(lines)
            items = item_lists.flatten()
        else:
            item_lists = pc.split_pattern(lines, self.delimiter)
            items = pc.utf8_trim_whitespace(item_lists.flatten())
        is_filled = to_mask(pc.not_equal(items, ""))
        numbers = numbers[pc.list_parent_indices(item_lists).to_numpy()][is_filled]
        arrays = {
            "sequence": pa.array(numbers + self.first_position),
            "item": filter_rows(items, is_filled),
        }
        return ParsedChunk([NumberedColumns([arrays[name] for name in columns], numbers)], [])


# An index of up to 18 digits always fits an int64.
_PAIR = r"\d{1,18}:[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LIBSVM_LINE = rf"[^\s:]+(?:\s+qid:\d+)?(?:\s+{_PAIR})*"


def looks_like_libsvm(lines: pa.Array) -> bool:
    """Return whether most lines, comments aside, are a number and then `index:value` pairs."""
    lines = lines.filter(pc.invert(pc.starts_with(lines, "#")))
    fits = match_fully(lines, rf"[-+]?[\d.,]+(?:\s+qid:\d+)?(?:\s+{_PAIR})+\s*(?:#.*)?")
    return bool(2 * fits.sum() > len(lines))


class LibsvmParser(Parser):
    """Makes a row of each example. Comments and query ids (`qid:3`) are dropped."""

    schema = pa.schema(
        [
            ("label", pa.string()),
            ("indices", pa.list_(pa.int64())),
            ("values", pa.list_(pa.float64())),
        ]
    )

    def parse(self, chunk: TextChunk, columns: Sequence[str]) -> ParsedChunk:
        lines, numbers = chunk.trim_lines()
        if b"#" in chunk.data:
            lines = pc.replace_substring_regex(lines, r"\s*#.*", "")
        is_good = match_fully(lines, _LIBSVM_LINE)
        # A line that was only a comment is empty now, and is neither good nor bad.
        is_bad = ~is_good & to_mask(pc.not_equal(lines, ""))
        bad_lines = filter_rows(lines, is_bad).to_pylist()
        malformed = [
            chunk.reject_line(number, _explain_libsvm_line(line))
            for number, line in zip(numbers[is_bad].tolist(), bad_lines, strict=True)
        ]
        lines = filter_rows(lines, is_good)
        numbers = numbers[is_good]
        if b"qid:" in chunk.data:
            lines = pc.replace_substring_regex(lines, r"\s+qid:\d+", "")

        tokens = pc.ascii_split_whitespace(lines)
        pairs = pc.list_slice(tokens, 1)
        halves = pc.split_pattern(pairs.flatten(), ":")
        indices = pc.list_element(halves, 0).cast(pa.int64())
        values = pc.list_element(halves, 1).cast(pa.float64())
        arrays = {
            "label": pc.list_element(tokens, 0),
            "indices": pa.ListArray.from_arrays(pairs.offsets, indices),
            "values": pa.ListArray.from_arrays(pairs.offsets, values),
        }
        is_finite = np.ones(len(numbers), np.bool_)
        is_finite[pc.list_parent_indices(pairs).to_numpy()[to_mask(pc.is_inf(values))]] = False
        for number in numbers[~is_finite].tolist():
            malformed.append(chunk.reject_line(number, "a value is not a finite number"))
        good_arrays = [filter_rows(arrays[name], is_finite) for name in columns]
        return ParsedChunk([NumberedColumns(good_arrays, numbers[is_finite])], malformed)


def _explain_libsvm_line(line: str) -> str:
    """Say which token makes a line malformed."""
    label, *pairs = line.split()
    if ":" in label:
        return f"the line starts with {quote_value(label)}, not with a label"
    fits = match_fully(pa.array(pairs, pa.string()), rf"{_PAIR}|qid:\d+")
    culprit = line if fits.all() else pairs[fits.argmin()]
    return f"{quote_value(culprit)} is not an index:value pair"
