"""Text by the line, by the word, and as one sequence of items a line.

LIBSVM and SVMlight: a label, then sparse `index:value` pairs.
"""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.core._arrow import filter_rows
from beam_sketch.parsing._numbers import match_fully, quote_value, to_mask
from beam_sketch.readers._input import NumberedColumns
from beam_sketch.readers.formats._text_reader import Parser, Records, TextChunk

_TIME = r"\d\d:\d\d:\d\d"
_CELL = r'[^,;|\t"]'
_LEVEL = r"(?i:trace|debug|info|notice|warn|warning|error|severe|fatal|critical)"
_LOG_LINE = re.compile(
    rf"{_CELL}*?{_TIME},\d{{3}}[ \]:]"  # The comma is a decimal mark.
    rf"|{_CELL}*?{_TIME}[^ ,;|\t]* +[^ ,;|\t]+ {_CELL}*?[a-z]{{3}}"  # Words go on after the time.
    rf"|(?:{_CELL}*?{_TIME}[^ ,;|\t]*,? +)?\[?{_LEVEL}(?:\]? +|:)[^ ,;|\t]"
)


def looks_like_plain_log(lines: Sequence[str]) -> bool:
    """Whether lines are messages of a program, in which a comma in each is no delimiter."""
    fits = [bool(_LOG_LINE.match(line[:300])) for line in lines]
    no_header = fits[0] or bool(re.search(_TIME, lines[0]))
    return no_header and 2 * sum(fits) > len(fits)


class LineParser(Parser):
    schema = pa.schema([("line", pa.string())])

    def parse(self, block: TextChunk, columns: Sequence[str]) -> Records:
        filled = ~to_mask(pc.utf8_is_space(block.lines))
        lines = pc.ascii_rtrim(filter_rows(block.lines, filled), "\n")
        return Records([NumberedColumns([lines for _ in columns], block.numbers[filled])], [])


class WordParser(Parser):
    """Words are what white space separates."""

    schema = pa.schema([("word", pa.string())])
    unit = "word"

    def parse(self, block: TextChunk, columns: Sequence[str]) -> Records:
        lines, numbers = block.filled_lines()
        words = pc.utf8_split_whitespace(lines)
        numbers = numbers[pc.list_parent_indices(words).to_numpy()]
        return Records([NumberedColumns([words.flatten() for _ in columns], numbers)], [])


class SequenceParser(Parser):
    """A row for each item. `sequence` is the position of its line, so files never share one."""

    schema = pa.schema([("sequence", pa.int64()), ("item", pa.string())])
    unit = "item"

    def __init__(self, delimiter: str | None, first_position: int) -> None:
        self.delimiter = delimiter
        self.first_position = first_position

    def parse(self, block: TextChunk, columns: Sequence[str]) -> Records:
        lines, numbers = block.filled_lines()
        if self.delimiter is None:
            split = pc.utf8_split_whitespace(lines)
            items = split.flatten()
        else:
            split = pc.split_pattern(lines, self.delimiter)
            items = pc.utf8_trim_whitespace(split.flatten())
        filled = to_mask(pc.not_equal(items, ""))
        numbers = numbers[pc.list_parent_indices(split).to_numpy()][filled]
        found = {
            "sequence": pa.array(numbers + self.first_position),
            "item": filter_rows(items, filled),
        }
        return Records([NumberedColumns([found[name] for name in columns], numbers)], [])


_PAIR = r"\d{1,18}:[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LINE = rf"[^\s:]+(?:\s+qid:\d+)?(?:\s+{_PAIR})*"


def looks_like_libsvm(lines: pa.Array) -> bool:
    lines = lines.filter(pc.invert(pc.starts_with(lines, "#")))
    fits = match_fully(lines, rf"[-+]?[\d.,]+(?:\s+qid:\d+)?(?:\s+{_PAIR})+\s*(?:#.*)?")
    return bool(2 * fits.sum() > len(lines))


class LibsvmParser(Parser):
    schema = pa.schema(
        [
            ("label", pa.string()),
            ("indices", pa.list_(pa.int64())),
            ("values", pa.list_(pa.float64())),
        ]
    )

    def parse(self, block: TextChunk, columns: Sequence[str]) -> Records:
        lines, numbers = block.filled_lines()
        if b"#" in block.data:
            lines = pc.replace_substring_regex(lines, r"\s*#.*", "")
        good = match_fully(lines, _LINE)
        bad = ~good & to_mask(pc.not_equal(lines, ""))
        malformed = [
            block.malformed(number, _fault(line))
            for number, line in zip(
                numbers[bad].tolist(), filter_rows(lines, bad).to_pylist(), strict=True
            )
        ]
        lines, numbers = filter_rows(lines, good), numbers[good]
        if b"qid:" in block.data:
            lines = pc.replace_substring_regex(lines, r"\s+qid:\d+", "")
        tokens = pc.ascii_split_whitespace(lines)
        pairs = pc.list_slice(tokens, 1)
        halves = pc.split_pattern(pairs.flatten(), ":")
        indices = pc.list_element(halves, 0).cast(pa.int64())
        values = pc.list_element(halves, 1).cast(pa.float64())
        found = {
            "label": pc.list_element(tokens, 0),
            "indices": pa.ListArray.from_arrays(pairs.offsets, indices),
            "values": pa.ListArray.from_arrays(pairs.offsets, values),
        }
        finite = np.ones(len(numbers), np.bool_)
        finite[pc.list_parent_indices(pairs).to_numpy()[to_mask(pc.is_inf(values))]] = False
        for number in numbers[~finite].tolist():
            malformed.append(block.malformed(number, "a value is not a finite number"))
        rows = NumberedColumns(
            [filter_rows(found[name], finite) for name in columns], numbers[finite]
        )
        return Records([rows], malformed)


def _fault(line: str) -> str:
    label, *pairs = line.split()
    if ":" in label:
        return f"the line starts with {quote_value(label)}, not with a label"
    fits = match_fully(pa.array(pairs, pa.string()), rf"{_PAIR}|qid:\d+")
    return f"{quote_value(line if fits.all() else pairs[fits.argmin()])} is not an index:value pair"
