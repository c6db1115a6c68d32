"""What the questions and the scikit-learn estimators do with a model, beyond its public methods.

They hold their examples in memory, so they can train in several *rounds* over the same examples,
attach exact counts to the model, and later look those up.

An *example* is a row of `Features`, and an *entry* is one feature of one row. A *taper* is two
factors on the learning rate, at the start and at the end of a round. The *bias* is a model's
intercept. `Evidence` holds how many negative and positive rows have each of some features, and
gives each a weight with bounds. PMI is the pointwise mutual information of two words (see
`_pmi.py`).
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys, to_object_array
from beam_sketch.core._lookup import find_hashes
from beam_sketch.core._results import ResultTable
from beam_sketch.sketches.learned._evidence import COLUMNS, Evidence
from beam_sketch.sketches.learned._feature_counts import FeatureCounts
from beam_sketch.sketches.learned._features import Features
from beam_sketch.sketches.learned._model import Taper
from beam_sketch.sketches.learned._pmi import PmiSketch, TopPairs
from beam_sketch.sketches.learned._weight_median import WeightMedianSketch
from beam_sketch.sketches.shared._words import Words


def build_linear_tapers(rounds: int) -> list[Taper]:
    """Return a taper for each round, so that the learning rate falls to 0 and weights settle."""
    return [(1 - done / rounds, 1 - (done + 1) / rounds) for done in range(rounds)]


def train_one_round(
    model: WeightMedianSketch, features: Features, classes: Array, again: bool
) -> None:
    """Train a model in place. `classes` has the number of each example's class.

    `again` says that the model has seen these examples. It learns from them, but does not add them
    to its totals of examples and mistakes.
    """
    model._learn(features, classes, again=again)


def train_contrast(
    empty: WeightMedianSketch, features: Features, positive: Array, tapers: Sequence[Taper]
) -> WeightMedianSketch:
    """Return a model of what marks the positive rows. The rows must be in random order.

    A model that learns a bias weighs a row's features jointly. Otherwise the bias is fixed at the
    log odds of all rows, and each feature of a row is an example of its own, as in the paper.
    """
    model = empty.copy()
    classes = positive.astype(np.int64)
    is_joint = model.parameters["bias"]
    if not is_joint:
        positives = int(classes.sum())
        log_odds = math.log((positives + 0.5) / (len(classes) - positives + 0.5))
        model._models = [dataclasses.replace(part, bias=log_odds) for part in model._models]
    random = np.random.default_rng(model.parameters["seed"])
    for round_number, taper in enumerate(tapers):
        again = round_number > 0
        if again:
            order = random.permutation(len(classes))
            features = features.take(order)
            classes = classes[order]
        if is_joint:
            model._learn(features, classes, taper=taper, again=again)
        else:
            entry_classes = features.repeat_per_entry(classes)
            model._learn(features.split_entries(), entry_classes, taper=taper, again=again)
    return model


def with_basis(
    model: WeightMedianSketch, *, cuts: Sequence[Any] = (), **basis: Any
) -> WeightMedianSketch:
    """Return a copy that records how its counts were taken, in `WeightMedianSketch._basis`.

    `cuts` are the boundaries that were learnt from the rows, and are appended to any that it has.
    `basis` may give `cases`, true if cases were counted in place of rows, and the design `effects`
    that widen the bounds. Each replaces the old value, unless it is empty or false.
    """
    updated = model.copy()
    if cuts:
        updated._basis["cuts"] = [*updated._basis.get("cuts", ()), *cuts]
    updated._basis |= {name: value for name, value in basis.items() if value}
    return updated


def with_counts(model: WeightMedianSketch, exact: Evidence) -> WeightMedianSketch:
    """Return a copy that also holds the counts of as many of these features as it has room for."""
    exact = exact._replace(effects=model._basis.get("effects", {}))
    # None unless the model weighs features jointly. The counts then give the weights.
    learnt_weights = model._estimate_joint_weights(exact.hashes)
    strongest = exact.find_strongest(model.parameters["capacity"], learnt_weights)
    updated = model.copy()
    # Sorting the indices keeps the features in the order of their hashes.
    updated._evidence = exact.take(np.sort(strongest))
    return updated


def look_up_features(
    sketch: WeightMedianSketch | FeatureCounts, features: list[Any]
) -> ResultTable:
    """Return the results for some features. One that was not counted has only its learnt weight."""
    keys = Keys.from_column(features)
    if isinstance(sketch, FeatureCounts):
        evidence = sketch.build_evidence_for(keys.hashes, to_object_array(features))
        return ResultTable(evidence.weigh().to_columns(features))
    learnt_weights = sketch.estimate(keys).round(4)
    if sketch._evidence is None:
        return ResultTable({"feature": features, "weight": learnt_weights})
    indices = find_hashes(sketch._evidence.hashes, keys.hashes)
    evidence = sketch._evidence.take(indices[indices >= 0])
    weights = evidence.weigh(sketch._estimate_joint_weights(evidence.hashes))
    counted_rows = zip(*(column.tolist() for column in weights), strict=True)
    rows = [
        (name, *next(counted_rows)) if index >= 0 else (name, weight, None, None, None, None)
        for name, index, weight in zip(features, indices, learnt_weights.tolist(), strict=True)
    ]
    return ResultTable.from_rows(COLUMNS, rows)


def count_examples_by_class(model: WeightMedianSketch | FeatureCounts) -> list[int]:
    """Return the number of examples of each class. Of two classes, the negative comes first."""
    counts = model.rows if isinstance(model, FeatureCounts) else model._class_counts
    return list(counts.tolist())


def get_biases(model: WeightMedianSketch) -> Array:
    """Return the intercept of each class's model, or the only one if there are two classes."""
    return np.array([class_model.bias for class_model in model._models])


def train_pmi(empty: PmiSketch, words: Words, tapers: Sequence[Taper], min_count: int) -> PmiSketch:
    """Return a model of the pairs in some texts, with those that it keeps counted exactly.

    A kept pair that occurs fewer than `min_count` times keeps its learnt weight if that is lower.
    """
    model = empty.copy()
    model._learn(words, tapers)
    model._correct_active_weights(words, min_count)
    return model


def with_top_pairs(model: PmiSketch, pairs: TopPairs) -> PmiSketch:
    """Return a copy that lists these pairs, which were counted in the texts that it learnt from."""
    updated = model.copy()
    updated._top_pairs = pairs.copy()
    updated._top_pairs.words = model._word_sample.total
    return updated


def look_up_pair_counts(model: PmiSketch, pairs: list[Any]) -> list[int | None] | None:
    """Return the count of each pair that has one, or None if the model has no counts at all."""
    if model._top_pairs is None:
        return None
    left, right = Keys.from_column(pairs).split(2)
    counts, _ = model._top_pairs.look_up(left.hashes, right.hashes)
    return [count or None for count in counts.tolist()]
