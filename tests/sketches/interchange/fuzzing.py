"""Damaged bytes for `from_datasketches`, under a cap on memory: `python -m` this, with a count."""

import random
import resource
import sys
import warnings
from collections import Counter

import datasketches as ds

import beam_sketch
from beam_sketch import SketchError, SketchFormatError, from_bytes, from_datasketches

ODD = [b"\0", b"\1", b"\x1a", b"\x3f", b"\x7f", b"\x80", b"\xff"]


def samples():
    """Each form of each family."""
    for size in 0, 1, 5, 40, 900:
        theta, frequent = ds.update_theta_sketch(6), ds.frequent_strings_sketch(4)
        hlls = [ds.hll_sketch(9, width) for width in (ds.HLL_4, ds.HLL_6, ds.HLL_8)]
        for number in range(size):
            for sketch in theta, frequent, *hlls:
                sketch.update(f"key{number if sketch is not frequent else number % 30 // 2}")
        yield from (theta.compact().serialize(compress=own) for own in (False, True))
        yield from (own.serialize_compact() for own in hlls)
        yield from (hlls[0].serialize_updatable(), frequent.serialize())
        yield beam_sketch.FrequentItems(5).update(range(1, size + 1)).to_datasketches()
        yield beam_sketch.Quantiles(16).update(range(size)).to_datasketches()


def damaged(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 1, 2, 5])):
        at = rng.randrange(min(len(data), rng.choice([8, 40, len(data)])) or 1)
        width = rng.choice([1, 1, 2, 4, 8])
        match rng.randrange(8):
            case 0:
                del data[at:]
            case 1:
                data[at:at] = rng.randbytes(width)
            case 2 | 3 | 4:
                data[at : at + width] = rng.choice(ODD) * len(data[at : at + width])
            case _:
                data[at : at + 1] = rng.randbytes(1)
    return bytes(data)


def outcome(data):
    """What is accepted must be whole enough to ask, store, merge, update and write again."""
    try:
        sketch = from_datasketches(data)
    except SketchFormatError as error:
        assert "\n" not in str(error)
        return "refused"
    assert repr(sketch) and from_bytes(sketch.to_bytes()).to_bytes() == sketch.to_bytes()
    assert type(from_datasketches(sketch.to_datasketches(), item_type=_type(sketch))) is type(
        sketch
    )
    try:
        type(sketch)().merge(sketch).merge(sketch).update([1, 2]).to_bytes()
    except SketchError as error:
        assert "overflow" in str(error)
    return "read"


def _type(sketch):
    if isinstance(sketch, beam_sketch.FrequentItems):
        return "integer" if sketch.top()["item"].type == "int64" else "text"
    return "float"


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (2**30,) * 2)
    warnings.simplefilter("error", RuntimeWarning)
    rng, whole = random.Random(0), list(samples())
    found = Counter(outcome(damaged(rng, rng.choice(whole))) for _ in range(int(sys.argv[1])))
    print(found["read"], found["refused"])
