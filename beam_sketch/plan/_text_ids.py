"""Whole-number ids that are text only because their file has no types.

A warehouse hashes 7 and "7" differently, and its sketches do not say which they hold. So such ids
are exported only once the user has stated their type.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol, runtime_checkable

import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch.plan._question import Question
from beam_sketch.plan.rows._schema import InputSchema

# In the record of a saved sketch: true if its keys are such ids.
TEXT_IDS = "text_ids"
# A leading zero, as in a postcode, or more digits than 64 bits can hold, marks real text.
_WHOLE_NUMBER = r"^\s*-?(0|[1-9]\d{0,18})(\.0+)?\s*$"


@runtime_checkable
class _Untyped(Protocol):
    @property
    def untyped_columns(self) -> Sequence[str]: ...

    def scan(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]: ...


def has_text_ids(question: Question, schema: InputSchema) -> bool:
    """Whether a question's one key column is untyped, and starts with only whole numbers."""
    needs, source = question.needs, schema.source
    if len(needs.keys) != 1 or needs.packed or not isinstance(source, _Untyped):
        return False
    name = schema.resolve(needs.keys[0])
    if name not in source.untyped_columns:
        return False
    for batch in source.scan([name]):
        texts = batch.column(name).drop_null().cast(pa.large_string())
        if len(texts):
            return bool(pc.all(pc.match_substring_regex(texts, _WHOLE_NUMBER)).as_py())
    return False


def saves_text_ids(question: Question, schema: InputSchema, saves: bool) -> bool:
    """Whether to record `TEXT_IDS`. A ranking that is not saved is spared the look at its rows."""
    is_exportable = hasattr(question.empty, "to_datasketches")
    is_ranking = hasattr(question.empty, "top")
    return is_exportable and (saves or not is_ranking) and has_text_ids(question, schema)
