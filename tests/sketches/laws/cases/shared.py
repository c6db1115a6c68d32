"""How the laws exercise the sketches of `sketches/shared`."""

import numpy as np

import beam_sketch as bs
from beam_sketch.core._keys import Keys
from beam_sketch.sketches.shared import Bundle, Tally
from tests.sketches.laws.case import Case
from tests.sketches.laws.streams import texts


def bundle(rng):
    return Bundle.from_parts(
        Tally.from_arrays(3, [rng.integers(0, 9, 5)]), bs.CountMin(8, 2).update(texts(rng))
    )


def sampled(merged, whole, items, weights):
    assert merged.total == len(items)
    assert merged.rows.shape == whole.rows.shape
    assert np.isin(merged.rows, Keys.from_column(items).hashes).all()


CASES = {
    "bundle": Case(build=bundle, query=lambda sketch: [p.parameters for p in sketch.parts]),
    "row_sample": Case({"size": 40}, {"size": 41, "seed": 1}, weights=None, agrees=sampled),
    "tally": Case(build=lambda rng: Tally.from_arrays(5, [rng.integers(0, 99, (9, 9))])),
}
