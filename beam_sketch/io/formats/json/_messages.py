"""Messages that each hold one JSON object, as those of a topic do."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketch.core._arrow import where
from beam_sketch.io._reader import NumberedColumns
from beam_sketch.io.formats.json._lines import JsonParser
from beam_sketch.io.formats.json._values import FLOAT, INTEGER, NULL
from beam_sketch.io.formats.text._encoding import is_utf8
from beam_sketch.io.formats.text._text_file import TextChunk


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
            return NumberedColumns([where(own, ~bad) for own in columns], group.numbers[~bad])
        return NumberedColumns(columns, group.numbers)
