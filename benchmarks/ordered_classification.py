"""Table 2 of Lyons and Oberhauser, and order 1 against order 2 on the HDFS block histories."""

import argparse
import time
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedShuffleSplit, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from beam_sketch import OrderSketch
from beam_sketch.sklearn import OrderedVectorizer

P, STREAMS = 0.1, 500
PAPER = {0.101: 0.57, 0.105: 0.63, 0.11: 0.785, 0.12: 0.89, 0.13: 0.975}
WORDS = [[1], [2], [1, 1], [1, 2], [2, 1], [2, 2]]
SPLITS = StratifiedShuffleSplit(10, test_size=0.2, random_state=0)


def stream(rng, rate, first, second):
    heavy = np.concatenate([np.repeat([first, second], 2500), rng.integers(1, 3, 5000)])
    return np.where(rng.random(len(heavy)) < rate, heavy, rng.integers(3, 10**5 + 1, len(heavy)))


def table_two():
    print("q | order 1 | paper | order 2 | paper | ms a stream")
    labels = np.repeat([0, 1], STREAMS)
    lasso = LogisticRegression(l1_ratio=1, solver="liblinear", random_state=0)
    model = make_pipeline(StandardScaler(), GridSearchCV(lasso, {"C": [0.1, 1, 10]}, cv=5))
    OrderSketch(2, 10, 20).update(np.arange(99)).estimate(WORDS)
    for seed, (q, paper) in enumerate(PAPER.items()):
        rng = np.random.default_rng(seed)
        streams = [stream(rng, q, 2, 1) if label else stream(rng, P, 1, 2) for label in labels]
        started = time.process_time()
        features = np.array([OrderSketch(2, 10, 20).update(s).estimate(WORDS) for s in streams])
        each = (time.process_time() - started) / len(streams)
        one, two = (
            cross_validate(model, features[:, :count], labels, cv=SPLITS)["test_score"].mean()
            for count in (2, 6)
        )
        print(f"{q} | {one:.3f} | {paper} | {two:.3f} | 1.0 | {1000 * each:.1f}", flush=True)


def hdfs(folder):
    normal, abnormal = (
        {tuple(line.split()) for line in (folder / name).read_text().splitlines()}
        for name in ("hdfs_train", "hdfs_test_abnormal")
    )
    both = normal & abnormal
    normal, abnormal = sorted(normal - both), sorted(abnormal - both)
    print(f"distinct histories: {len(normal)} normal, {len(abnormal)} abnormal, {len(both)} both")
    histories, labels = normal + abnormal, np.repeat([0, 1], [len(normal), len(abnormal)])
    print("order | balanced accuracy | deviation | wrong in a split")
    for order in (1, 2):
        model = make_pipeline(
            OrderedVectorizer(order=order),
            FunctionTransformer(np.log1p),
            StandardScaler(),
            LogisticRegression(class_weight="balanced", max_iter=2000),
        )
        scoring = ["balanced_accuracy", "accuracy"]
        scores = cross_validate(model, histories, labels, cv=SPLITS, scoring=scoring)
        balanced, tested = scores["test_balanced_accuracy"], np.ceil(0.2 * len(labels))
        wrong = (1 - scores["test_accuracy"].mean()) * tested
        print(
            f"{order} | {balanced.mean():.4f} | {balanced.std():.4f} | {wrong:.1f} of {tested:.0f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hdfs", type=Path, help="Holds hdfs_train and hdfs_test_abnormal.")
    folder = parser.parse_args().hdfs
    table_two()
    if folder:
        hdfs(folder)


if __name__ == "__main__":
    main()
