"""What it costs to train on 8 shards and average, against one sequential pass.

python -m benchmarks.weight_median_merge [--sms SMSSpamCollection]
"""

import argparse
import functools

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketch import WeightMedianSketch
from beam_sketch.transforms import Explain
from benchmarks.learned_data import rcv1_like, sms
from benchmarks.learned_running import answer, show

SHARDS, BUDGET = 8, 32_768


def errors(texts, labels):
    order = np.random.default_rng(0).permutation(len(labels))
    test, train = np.split(order, [len(order) // 5])
    by_label = train[np.argsort(labels[train], kind="stable")]

    def error(model):
        return f"{np.mean(model.predict(texts.take(test)) != labels[test]):.2%}"

    def one_pass(rows):
        return WeightMedianSketch(BUDGET).update(texts.take(rows), labels=labels[rows])

    def averaged(rows):
        return functools.reduce(
            WeightMedianSketch.merge, map(one_pass, np.array_split(rows, SHARDS))
        )

    def explained(rows, rounds):
        # A text counts as one more row for each 64 bytes.
        size = len(rows) + pc.sum(pc.binary_length(texts.take(rows))).as_py() // 64
        settings = {"budget": BUDGET, "rounds": rounds, "shard_rows": size // SHARDS + SHARDS}
        build = functools.partial(Explain, text="text", label="label", joint=True, **settings)
        return answer(build, {"text": texts.take(rows), "label": labels[rows]}, SHARDS)[1]

    return {
        "One sequential pass, shuffled": error(one_pass(train)),
        "`Explain`, 8 shards": error(explained(train, 4)),
        "`Explain`, 8 shards, sorted by label": error(explained(by_label, 4)),
        "The same with `rounds=1`": error(explained(by_label, 1)),
        "`merge` of 8 shuffled parts": error(averaged(train)),
        "`merge` of 8 parts sorted by label": error(averaged(by_label)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sms", help="the SMS Spam Collection")
    arguments = parser.parse_args()
    matrix, labels = rcv1_like(100_000)
    words = pa.ListArray.from_arrays(matrix.indptr, pa.array(matrix.indices).cast(pa.string()))
    found = {"RCV1-shaped, as texts": errors(pc.binary_join(words, " "), labels)}
    if arguments.sms:
        texts, spam = sms(arguments.sms)
        found["SMS"] = errors(pa.array(texts), spam)
    names = next(iter(found.values()))
    show(["Test error", *found], ([name, *(own[name] for own in found.values())] for name in names))


if __name__ == "__main__":
    main()
