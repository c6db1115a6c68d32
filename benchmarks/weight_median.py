"""Recovery and online error of the Weight-Median sketches and the paper's baselines.

python -m benchmarks.weight_median [--sms SMSSpamCollection]
"""

import argparse
import functools

import numpy as np
import scipy.sparse

from beam_sketch import WeightMedianSketch
from beam_sketch.sketches.learned._features import Features
from benchmarks import learned_baselines as baselines
from benchmarks.learned_data import rcv1_like, sms
from benchmarks.learned_running import show

KILOBYTES = (2, 4, 8, 16, 32)


def sketched(matrix, labels, budget, seed, active_set):
    model = WeightMedianSketch(budget, active_set=active_set, seed=seed)
    top, weights = model.update(matrix, labels=labels).top(), np.zeros(matrix.shape[1])
    weights[top["feature"].to_numpy()] = top["weight"].to_numpy()
    return weights, model.online_error


METHODS = {
    "AWM-Sketch": functools.partial(sketched, active_set=True),
    "WM-Sketch": functools.partial(sketched, active_set=False),
    "Truncation": baselines.truncation,
    "Probabilistic truncation": baselines.probabilistic_truncation,
    "Space-Saving": baselines.space_saving,
    "Count-Min": baselines.count_min,
    "Feature hashing": baselines.feature_hashing,
}


def recovery_error(weights, truth, k):
    """The paper's RelErr: 1 where the top k are those of the uncompressed model."""

    def distance(vector):
        kept, top = np.zeros_like(vector), np.argsort(-np.abs(vector))[:k]
        kept[top] = vector[top]
        return np.linalg.norm(kept - truth)

    return distance(weights) / distance(truth)


def compare(name, matrix, labels, k, seeds):
    truth, error = baselines.uncompressed(matrix, labels)
    rows, features = matrix.shape
    print(f"{name}: {rows:,} rows, {features:,} features, {matrix.nnz / rows:.0f} a row")
    print(f"Uncompressed online error {error:.2%}. Cells: top-{k} recovery error, online error.\n")

    def cell(method, budget):
        runs = [method(matrix, labels, budget, seed) for seed in range(seeds)]
        recovery, online = np.median([(recovery_error(w, truth, k), e) for w, e in runs], axis=0)
        return f"{recovery:.3f}, {online:.2%}"

    table = ([name, *(cell(run, 1024 * kb) for kb in KILOBYTES)] for name, run in METHODS.items())
    show(["Method", *(f"{kb} KB" for kb in KILOBYTES)], table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sms", help="the SMS Spam Collection")
    parser.add_argument("--rows", type=int, default=300_000)
    parser.add_argument("-k", type=int, default=128)
    arguments = parser.parse_args()
    if arguments.sms:
        texts, spam = sms(arguments.sms)
        words = Features.from_examples(texts)
        columns = np.unique(words.keys.hashes, return_inverse=True)[1]
        matrix = scipy.sparse.csr_matrix((words.values, columns, words.starts))
        compare("SMS", matrix, spam, arguments.k, seeds=9)
    compare("RCV1-shaped", *rcv1_like(arguments.rows), arguments.k, seeds=3)


if __name__ == "__main__":
    main()
