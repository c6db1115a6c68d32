"""`pmi` lists exactly the best pairs."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

import beam_sketch as bs
from tests.reference.learning import exact_pmi
from tests.support import zipf


@pytest.mark.parametrize(("span", "shard_rows"), [(1, 500_000), (1, 300), (3, 900)])
def test_the_pairs_listed_are_the_best_that_reach_min_count(span, shard_rows):
    rng = np.random.default_rng(0)
    texts = [" ".join(f"w{n}" for n in zipf(rng, 6, 300)) for _ in range(2000)]
    texts += [f"w0 rare{n} pair{n}" for n in range(8) for _ in range(n)]
    asked = {"field": "t", "k": 30, "span": span, "shard_rows": shard_rows, "budget": 4096}
    rows = bs.pmi(pa.table({"t": texts}), **asked).to_pylist()
    lines = [text.split() for text in texts]
    counts = Counter(
        p for w in lines for n in range(span) for p in zip(w, w[n + 1 :], strict=False)
    )
    truth = {pair: pmi for pair, pmi in exact_pmi(texts, span).items() if counts[pair] >= 5}
    assert [row["pmi"] for row in rows] == pytest.approx(sorted(truth.values())[::-1][:30])
    for row in rows:
        pair = row["left"], row["right"]
        assert (row["pmi"], row["count"]) == pytest.approx((truth[pair], counts[pair]))


def test_pmi_says_when_no_pair_is_common_enough():
    result = bs.pmi(pa.table({"t": ["seen once"]}), field="t")
    assert not result.to_pylist() and "lower min_count" in result.warnings[0]
