"""Training on examples that are held, and so can be gone over more than once."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Keys
from beam_sketch.sketches.learned._feature_counts import FeatureCounts
from beam_sketch.sketches.learned._features import Features
from beam_sketch.sketches.learned._pmi import PmiSketch, TopPairs
from beam_sketch.sketches.learned._weight_median import WeightMedianSketch
from beam_sketch.sketches.shared._words import Words

# The share of the learning rate at the start and at the end of one round.
Taper = tuple[float, float]


def build_linear_tapers(rounds: int) -> list[Taper]:
    """A learning rate that falls to 0 over all rounds, so that the weights settle."""
    return [(1 - done / rounds, 1 - (done + 1) / rounds) for done in range(rounds)]


def train_one_round(
    model: WeightMedianSketch, features: Features, classes: Array, again: bool
) -> None:
    """One round. `classes` numbers the labels, and examples that come `again` count once."""
    model._learn(features, classes, again=again)


def train_contrast(
    empty: WeightMedianSketch, features: Features, positive: Array, tapers: Sequence[Taper]
) -> WeightMedianSketch:
    """A model of what marks the positive rows, which are in random order.

    Without a learnt bias, each feature of a row is an example of its own, as in the paper.
    """
    model, classes = empty.copy(), positive.astype(np.int64)
    joint, positives = model.parameters["bias"], int(classes.sum())
    if not joint:
        odds = math.log((positives + 0.5) / (len(classes) - positives + 0.5))
        model._models = [dataclasses.replace(own, bias=odds) for own in model._models]
    random = np.random.default_rng(model.parameters["seed"])
    for done, taper in enumerate(tapers):
        if done:
            order = random.permutation(len(classes))
            features, classes = features.take(order), classes[order]
        if joint:
            model._learn(features, classes, taper=taper, again=done > 0)
        else:
            model._learn(
                features.singly(), classes[features.find_entry_rows()], 1.0, taper, done > 0
            )
    return model


def train_pmi(empty: PmiSketch, words: Words, tapers: Sequence[Taper], min_count: int) -> PmiSketch:
    """A model of the pairs in some texts, with those that it keeps counted exactly."""
    model = empty.copy()
    model._learn(words, list(tapers))
    model._recount(words, min_count)
    return model


def with_top_pairs(model: PmiSketch, pairs: TopPairs) -> PmiSketch:
    """A copy that lists these pairs, which were counted in the texts that it learnt from."""
    counted = model.copy()
    counted._counted = pairs.copy()
    counted._counted.words = model._words.total
    return counted


def look_up_pair_counts(model: PmiSketch, pairs: list[Any]) -> list[int | None] | None:
    """The count of each pair that has one; None if the model has no counts at all."""
    if model._counted is None:
        return None
    counts, _ = model._counted.known(*(side.hashes for side in Keys.from_column(pairs).split(2)))
    return [count or None for count in counts.tolist()]


def count_examples_by_class(model: WeightMedianSketch | FeatureCounts) -> list[int]:
    return list((model.rows if isinstance(model, FeatureCounts) else model._seen).tolist())


def get_biases(model: WeightMedianSketch) -> Array:
    return np.array([own.bias for own in model._models])
