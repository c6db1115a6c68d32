"""Telling apart the rows of several readers, which each number their files from 0."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._kernel import Array
from beam_sketch.core._source import FILE_KEY, POSITION, POSITION_BITS, UNIT_KEY
from beam_sketch.engines.beam._upstream import before
from beam_sketch.io._file_order import order_across_readers
from beam_sketch.plan.rows._intake import fresh_ids

_READER = "_beam_sketch_reader"
_READER_KEY = b"beam_sketch.reader"
_LINE = (1 << POSITION_BITS) - 1


class Reader(NamedTuple):
    # No other reader of the pipeline has this name.
    name: bytes
    # The names of its files by rank, or None if only the running job learns them.
    files: Sequence[str] | None

    def mark(self, batches: Any) -> None:
        setattr(batches, _READER, self)


def signed(batch: pa.RecordBatch, reader: bytes) -> pa.RecordBatch:
    return batch.replace_schema_metadata(batch.schema.metadata | {_READER_KEY: reader})


class FileOrder:
    """Numbers the files of several readers as one reader of them all would."""

    def __init__(self, readers: Sequence[Reader]) -> None:
        names = order_across_readers(reader.files for reader in readers if reader.files)
        # Files whose names tell no order get no ranks, so a question about order refuses them.
        ranked = [reader for reader in readers if reader.files and names]
        places = {name: place for place, name in enumerate(names or ())}
        self._ranks = {r.name: np.zeros(len(r.files or ()), np.int64) for r in ranked}
        files = [(places[file], r.name, n) for r in ranked for n, file in enumerate(r.files or ())]
        for rank, (_, reader, own) in enumerate(sorted(files)):
            self._ranks[reader][own] = rank

    @classmethod
    def behind(cls, pcoll: Any) -> Self | None:
        """For the readers that feed a PCollection, or None if their own numbers will do."""
        readers = list(_readers(pcoll))
        return cls(readers) if len(readers) > 1 or any(r.files is None for r in readers) else None

    def placed(self, batch: pa.RecordBatch) -> tuple[pa.RecordBatch, Array | None]:
        """The batch with its new positions or, if its file has no rank, with ids of its own."""
        metadata = batch.schema.metadata or {}
        if POSITION not in batch.schema.names:
            return batch, None
        if _READER_KEY not in metadata:
            return batch, fresh_ids(len(batch))
        ranks = self._ranks.get(metadata[_READER_KEY])

        def moved(name: str) -> Array:
            places = batch.column(name).to_numpy()
            if ranks is not None:
                return np.asarray(ranks[places >> POSITION_BITS] << POSITION_BITS | places & _LINE)
            digest = hashlib.blake2b(metadata[_READER_KEY] + metadata[FILE_KEY], digest_size=8)
            return np.asarray(places + (int.from_bytes(digest.digest()) >> 2))

        def replaced(name: str) -> pa.RecordBatch:
            columns = list(batch.columns)
            columns[batch.schema.get_field_index(name)] = pa.array(moved(name))
            return pa.RecordBatch.from_arrays(columns, schema=batch.schema)

        # The format "sequences" names each sequence by the position of its line.
        if metadata[UNIT_KEY] == b"item" and "sequence" in batch.schema.names:
            batch = replaced("sequence")
        return (batch, moved(POSITION)) if ranks is None else (replaced(POSITION), None)


def _readers(pcoll: Any) -> Iterator[Reader]:
    def is_read(own: Any) -> bool:
        return hasattr(own, _READER)

    return (getattr(own, _READER) for own in before(pcoll, is_read) if is_read(own))
