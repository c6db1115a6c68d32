"""Coders for all that crosses a shuffle, so that nothing falls back to pickle.

Importing this module registers the coders of sketches, rows and blocks.
"""

from typing import Any

import apache_beam as beam
import pyarrow as pa

from beam_sketch.core._exports import public
from beam_sketch.core._sketch import KINDS, Sketch
from beam_sketch.plan.rows._rows import Rows, rows_from_bytes, rows_to_bytes
from beam_sketch.plan.state._blocks import BLOCK_KINDS, Block, FallibleBlock, block_from_bytes
from beam_sketch.sketches._catalog import from_bytes


@public("beam_sketch.transforms")
class SketchCoder(beam.coders.Coder):
    """A Beam coder for any sketch. It uses the stored format, and not pickle.

    Example:
      >>> from beam_sketch import FrequentItems
      >>> from beam_sketch.transforms import SketchCoder
      >>> stored = SketchCoder().encode(FrequentItems().update(["tea", "milk", "tea"]))
      >>> SketchCoder().decode(stored).estimate("tea")
      2
    """

    def encode(self, value: Sketch) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> Sketch:
        return from_bytes(encoded)

    def to_type_hint(self) -> type[Sketch]:
        return Sketch


class _AnySketchCoder(SketchCoder):
    """Encodes a sketch of no known class, or the None that comes of merging no sketches."""

    def encode(self, value: Sketch | None) -> bytes:
        return b"" if value is None else super().encode(value)

    def decode(self, encoded: bytes) -> Any:
        return super().decode(encoded) if encoded else None


class _RowsCoder(beam.coders.Coder):
    """Encodes the `Rows` of a slice, which are those of one shuffle key and tile."""

    def encode(self, value: Rows) -> bytes:
        return rows_to_bytes(value)

    def decode(self, encoded: bytes) -> Rows:
        return rows_from_bytes(encoded)

    def estimate_size(self, value: Rows) -> int:
        # Runners sample sizes even between fused steps, where encoding would be the larger cost.
        # So this is a rough guess, of 16 bytes a value.
        return 16 * len(value) * (len(value.columns) + len(value.numbers))


class BlockCoder(beam.coders.Coder):
    """Encodes a block of any class."""

    def encode(self, value: Block) -> bytes:
        return value.to_bytes()

    def decode(self, encoded: bytes) -> Block:
        return block_from_bytes(encoded)


class BatchCoder(beam.coders.Coder):
    """Encodes a batch as an Arrow IPC stream, which keeps its types and metadata."""

    def encode(self, batch: pa.RecordBatch) -> bytes:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        return bytes(sink.getvalue().to_pybytes())

    def decode(self, encoded: bytes) -> pa.RecordBatch:
        return pa.ipc.open_stream(encoded).read_next_batch()

    def estimate_size(self, batch: pa.RecordBatch) -> int:
        # Beam samples sizes between fused steps too, and would otherwise encode to learn them.
        return int(batch.nbytes)

    def is_deterministic(self) -> bool:
        return False

    def to_type_hint(self) -> Any:
        return pa.RecordBatch


def register_batch_coder() -> None:
    """Make Beam use `BatchCoder` for Arrow batches, unless the user has registered a coder.

    Pickle would send all of a large batch with each part that was cut from it.
    """
    registry = beam.coders.registry
    # This is Beam's fallback for a type with no coder, and it pickles a batch.
    if type(registry.get_coder(pa.RecordBatch)) is beam.coders.FastPrimitivesCoder:
        registry.register_coder(pa.RecordBatch, BatchCoder)


def register_sketch_coders() -> None:
    """Register a coder for each sketch class imported so far, as Beam looks up the exact class."""
    beam.coders.registry.register_coder(Sketch, _AnySketchCoder)
    for sketch_class in KINDS.values():
        beam.coders.registry.register_coder(sketch_class, SketchCoder)


register_sketch_coders()
beam.coders.registry.register_coder(Rows, _RowsCoder)
for _block_class in (Block, FallibleBlock, *BLOCK_KINDS.values()):
    beam.coders.registry.register_coder(_block_class, BlockCoder)
