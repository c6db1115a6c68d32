"""`from_datasketches`, which reads the bytes of any supported sketch of Apache DataSketches."""

from typing import Any, Literal

from beam_sketch.core._errors import SketchFormatError
from beam_sketch.core._exports import public
from beam_sketch.core._format import FILE_MAGIC, MAGIC
from beam_sketch.core._parameters import check_choice
from beam_sketch.core._sketch import Sketch
from beam_sketch.sketches.distinct._hll import HllSketch, read_hll
from beam_sketch.sketches.distinct._theta import ThetaSketch, merge_theta, read_theta
from beam_sketch.sketches.distributions._quantiles import Quantiles, read_quantiles
from beam_sketch.sketches.frequent._frequent_items import FrequentItems, read_frequent_items
from beam_sketch.sketches.interchange import _frequent, _hll, _kll, _theta

ItemType = Literal["text", "integer", "float"]
Interchangeable = ThetaSketch | HllSketch | FrequentItems | Quantiles

# Every format has a header of at least this many bytes. The byte at this position is its *family*:
# the number by which DataSketches names a type of sketch.
_MIN_BYTES = 8
_FAMILY_POSITION = 2
# The families that are not read, so that an error can say what the bytes are.
_UNSUPPORTED_FAMILIES = {
    1: "an Alpha sketch",
    4: "a Theta union, of which the result is read",
    8: "a classic quantiles sketch",
    9: "a Tuple sketch",
    16: "a CPC sketch",
    17: "a REQ sketch",
    18: "a Count-Min sketch",
    20: "a t-digest",
}


@public()
def from_datasketches(data: bytes, *, item_type: ItemType | None = None) -> Interchangeable:
    """Read a Theta, HLL, frequent items or KLL sketch that Apache DataSketches wrote.

    It gives a `ThetaSketch`, `HllSketch`, `FrequentItems` or `Quantiles`, whose bounds allow for
    the error that the sketch came with. That merges with one of ours of any size. Bytes that are
    cut short, too long or inconsistent raise `SketchFormatError`. These formats have no checksum,
    so a change that leaves a possible sketch cannot be seen.

    Args:
      data: The sketch, as `serialize` or a warehouse's aggregate function gave it.
      item_type: What the items of frequent items or of a KLL sketch are, which the bytes do not
        say. Without it, it is inferred from the bytes, and a doubtful sketch is refused.
        A KLL sketch's 32-bit integers from 0.8 to 1.4 billion can be the very bytes of everyday
        floats, so always give "integer" for those.

    >>> from beam_sketch import HllSketch
    >>> from_datasketches(HllSketch().update(["ann", "bob"]).to_datasketches())
    <HllSketch(precision=12): 2 distinct>
    """
    if item_type is not None:
        check_choice("item_type", item_type, ("text", "integer", "float"))
    if not isinstance(data, bytes | bytearray | memoryview):
        raise SketchFormatError(f"a sketch of DataSketches is bytes, not {type(data).__name__}")
    data = bytes(data)
    if data.startswith((MAGIC, FILE_MAGIC)):
        raise SketchFormatError("these bytes are beam-sketch's own: read them with from_bytes")
    if len(data) < _MIN_BYTES:
        raise SketchFormatError(f"the sketch of DataSketches is truncated to {len(data)} bytes")
    family = data[_FAMILY_POSITION]
    if family in _theta.FAMILIES:
        return read_theta(data)
    if family == _hll.FAMILY:
        return read_hll(data)
    if family == _frequent.FAMILY:
        return read_frequent_items(data, item_type)
    if family == _kll.FAMILY:
        return read_quantiles(data, item_type)
    if family in _UNSUPPORTED_FAMILIES:
        what = f"seem to be {_UNSUPPORTED_FAMILIES[family]}"
    else:
        what = "are no sketch of DataSketches"
    raise SketchFormatError(f"these bytes {what}; Theta, HLL, frequent items and KLL are read")


def merge_datasketches(sketch: Sketch, data: bytes, item_type: ItemType | None = None) -> None:
    """Read a sketch of DataSketches and merge it into `sketch`, whose size limit does not rise."""
    other: Any = from_datasketches(data, item_type=item_type)
    actual_class = type(other).__name__
    expected_class = type(sketch).__name__
    if actual_class != expected_class:
        raise SketchFormatError(f"these bytes hold a {actual_class}, not a {expected_class}")
    if isinstance(sketch, ThetaSketch):
        merge_theta(sketch, other)  # Its own `merge` would take the higher precision.
    else:
        sketch.merge(other)
