"""`WeightMedianSketch`: a classifier made of one sketched `Model`, or of one for each class.

`_model.py` has the algorithm. This module adds the labels, and the exact counts that `explain` and
`deltoids` attach to a trained model (see `_evidence.py`).

An *example* is a row with some named *features*, and its *label* names its *class*. A `Model` keeps
its largest weights by name in an *active set*, and all others share the *cells* of a hashed table.
The attached counts are `Evidence`: how many rows of each class have each of some features. A
*design effect* (see `_design_effects.py`) is how many rows tell as much as one independent row.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, read_total, require
from beam_sketch.core._hashing import canonicalize
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column, Key, Keys, to_arrow
from beam_sketch.core._lookup import find_hashes
from beam_sketch.core._murmur import derive_multipliers
from beam_sketch.core._parameters import (
    check_choice,
    check_fits,
    check_flag,
    check_integer,
    check_seed,
)
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Sketch
from beam_sketch.core._weights import read_weighted_rows
from beam_sketch.sketches.learned._design_effects import merge_effects
from beam_sketch.sketches.learned._evidence import IN_RUNS_WARNING, MIXED_CASES_WARNING, Evidence
from beam_sketch.sketches.learned._features import Features
from beam_sketch.sketches.learned._model import NO_TAPER, Model, Rule, Taper
from beam_sketch.sketches.shared._answers import estimate_query

Loss = Literal["logistic", "hinge"]

_DEFAULT_BUDGET = 8192
_MIN_MODEL_BUDGET = 64
# The labels that are taken when no classes are named, and the number of each one's class.
_BINARY_LABELS = Keys.from_column([False, True, 0, 1, -1])
_BINARY_CLASSES = np.array([0, 1, 0, 1, 0])


@public()
class WeightMedianSketch(Sketch, kind="weight_median"):
    """A linear classifier of a fixed size that can still name the features of largest weight.

    It follows Tai, Sharan, Bailis and Valiant, *Sketching Linear Classifiers over Data Streams*
    (2018). The largest weights are held by name in an active set, and all others share the cells of
    a hashed table. Unlike in the paper, a feature that enters the active set takes half of its
    estimate out of its cell.

    While every feature fits in the active set, the model is that of plain online gradient descent,
    in float32. Beyond that the weights have no error bounds; `online_error` says how well the model
    predicts. It learns in the order of the rows, so shuffle rows that are sorted by label. A merge
    averages two models by their numbers of examples, which is approximate. Two results of
    `explain` merge only if their counts add up exactly, and otherwise raise `MergeError`.

    Args:
      budget: The size in bytes, 8,192 by default. Half goes to the active set and half to the
        table, and three or more classes share it. As in the paper, a weight counts as 4 bytes and
        so does a feature's name. A kept feature really takes an 8-byte hash and its name, and up to
        170 bytes more during an update.
      width: With depth and capacity, in place of budget: the cells in each row of the table.
      depth: The rows of the table.
      capacity: How many features to keep by name.
      active_set: True gives the paper's AWM-Sketch, described above. False gives its WM-Sketch,
        which keeps all weights in a table of up to 7 rows, and only the names of the largest.
      loss: "logistic", or "hinge" for the smoothed hinge loss.
      learning_rate: The size of the first step. Step `t` has the size `learning_rate / (1 +
        learning_rate * l2 * t)`.
      l2: How strongly weights are pulled towards 0.
      bias: Also learn an intercept, which is not pulled towards 0.
      classes: The labels. By default they are false and true, where 0 or -1 is false and 1 is true.
        Three or more get a model each, trained against the rest.
      seed: Picks the hash functions. Only sketches with the same seed merge.

    >>> texts, spam = ["win a prize", "lunch at noon", "win now", "a late lunch"], [1, 0, 1, 0]
    >>> model = WeightMedianSketch().update(texts * 50, labels=spam * 50)
    >>> sorted(model.top(2)["feature"].to_pylist()), model.predict(["win it", "lunch?"])
    (['lunch', 'win'], array([ True, False]))
    """

    # Small or sorted bundles would ruin the model, so in Beam this transform must train it.
    _trained_by = "Explain"

    def __init__(
        self,
        budget: int | None = None,
        *,
        width: int | None = None,
        depth: int | None = None,
        capacity: int | None = None,
        active_set: bool = True,
        loss: Loss = "logistic",
        learning_rate: float = 0.1,
        l2: float = 1e-6,
        bias: bool = True,
        classes: Sequence[Key] | Array | None = None,
        seed: int = 0,
    ) -> None:
        self._classes = None if classes is None else _check_classes(classes)
        class_count = 2 if self._classes is None else len(self._classes)
        model_count = 1 if class_count == 2 else class_count
        if budget is None:
            budget = _DEFAULT_BUDGET
        elif (width, depth, capacity) != (None, None, None):
            raise ParameterError("give budget, or width, depth and capacity; not both")
        else:
            budget = check_integer("budget", budget, _MIN_MODEL_BUDGET * model_count)
        model_budget = max(budget // model_count, _MIN_MODEL_BUDGET)
        default = _choose_shape(model_budget, check_flag("active_set", active_set))
        width = check_integer("width", default.width if width is None else width, 1, 2**31)
        depth = check_integer("depth", default.depth if depth is None else depth, 1, 255)
        capacity = default.capacity if capacity is None else capacity
        capacity = check_integer("capacity", capacity, 1, 2**26)
        # Rough sizes during an update, with its copies and look-up tables, in bytes for each cell
        # and each kept feature.
        check_fits(model_count * (16 * width * depth + 200 * capacity), "a model of this size")
        hinge = check_choice("loss", loss, get_args(Loss)) == "hinge"
        learning_rate, l2 = check_rates(learning_rate, l2)
        rule = Rule(learning_rate, l2, hinge, check_flag("bias", bias), active_set)
        self._seed = check_seed(seed)
        empty = Model.make_empty(rule, capacity, derive_multipliers(self._seed, depth), width)
        self._models = [empty] * model_count
        # The number of examples of each class.
        self._class_counts: Array = np.zeros(class_count, np.int64)
        # How many examples were misjudged just before they were learnt from.
        self._mistakes = 0
        # Exact counts of some features over all that was learnt from, if a later pass took them.
        # `with_counts` of `_training.py` sets them, and any more learning drops them.
        self._evidence: Evidence | None = None
        # What those counts rest on: the "cuts" that were learnt from the rows, whether they are of
        # "cases" in place of rows, and the design "effects" of rows that come in runs. Earlier
        # releases stored the doubts "runs" and "mixed" here.
        # `with_basis` of `_training.py` sets it.
        self._basis: dict[str, Any] = {}

    @property
    def parameters(self) -> dict[str, Any]:
        model = self._models[0]
        return {
            "width": model.cells.shape[1],
            "depth": model.cells.shape[0],
            "capacity": model.capacity,
            "active_set": model.rule.active_set,
            "loss": "hinge" if model.rule.hinge else "logistic",
            "learning_rate": model.rule.rate,
            "l2": model.rule.l2,
            "bias": model.rule.learns_bias,
            "classes": None if self._classes is None else list(self._classes),
            "seed": self._seed,
        }

    @property
    def max_bytes(self) -> int:
        # A kept feature has 12 bytes for its hash and weight, and a rough 32 for its name.
        return sum(model.cells.nbytes + 44 * model.capacity for model in self._models)

    @property
    def total(self) -> int:
        """The number of examples learnt from."""
        return int(self._class_counts.sum())

    @property
    def online_error(self) -> float | None:
        """The share of examples that were misjudged just before they were learnt from."""
        return self._mistakes / self.total if self.total else None

    @property
    def _is_binary(self) -> bool:
        """Whether there are two classes. They share one model, which speaks for the second."""
        return len(self._models) == 1

    def update(
        self, items: Column, weights: Column | None = None, *, labels: Column | None = None
    ) -> Self:
        """Learn from some examples in the order given, and return this sketch.

        The features of a text are its distinct words, and those of a list are its items; each has
        the value 1. A dict or Arrow map gives features with their values. In a NumPy or SciPy
        matrix the features are the column numbers, and in an Arrow table of `indices` and `values`,
        as LIBSVM files are read, they are the indices. A NaN or infinite value raises `InputError`.

        Args:
          items: The examples, in one of those forms. Without labels: (example, label) pairs.
          weights: How much each example counts. One whose weight is missing is left out.
          labels: The class of each example. One whose label is missing is left out.
        """
        if labels is None:
            items, labels = _split_off_labels(items)
        features = Features.from_examples(items)
        label_keys = Keys.from_column(labels)
        if len(label_keys) != features.size:
            raise InputError(f"got {len(label_keys)} labels for {features.size} examples")
        # Each label goes with its row's number, which shows the rows that lack a label or a weight.
        numbered_labels = Keys((Keys.from_column(np.arange(features.size)), label_keys))
        usable = read_weighted_rows(numbered_labels, weights)
        row_numbers, label_keys = usable.keys.split(2)
        if len(label_keys) < features.size:
            features = features.take(np.asarray(row_numbers.to_arrow()))
        example_weights = usable.expand_weights().astype(np.float64)
        self._learn(features, self._number_labels(label_keys), example_weights)
        return self

    def _learn(
        self,
        features: Features,
        classes: Array,
        weights: Array | float = 1.0,
        taper: Taper = NO_TAPER,
        again: bool = False,
    ) -> None:
        """Train every model. `classes` has the number of each example's class.

        `weights` has one for each example, or one for all. `taper` is two factors on the learning
        rate, at the first example and after the last. Examples that are seen `again` are learnt
        from, but add nothing to the totals of examples and mistakes.
        """
        model_classes = [1] if self._is_binary else range(len(self._models))
        models = []
        scores = []
        for model, model_class in zip(self._models, model_classes, strict=True):
            targets = np.where(classes == model_class, 1.0, -1.0) * weights
            trained, model_scores = model.train(features, targets, taper)
            models.append(trained)
            scores.append(model_scores)
        self._models = models
        if len(classes):
            self._evidence = None
        if not again:
            guesses = _choose_classes(np.stack(scores, axis=1))
            self._mistakes += int(np.count_nonzero(guesses != classes))
            new_counts = np.bincount(classes, minlength=len(self._class_counts))
            self._class_counts = self._class_counts + new_counts

    def _number_labels(self, labels: Keys) -> Array:
        """Return the number of each label's class, or raise if one belongs to no class."""
        known_labels = _BINARY_LABELS if self._classes is None else Keys.from_column(self._classes)
        indices = find_hashes(known_labels.hashes, labels.hashes)
        if (indices < 0).any():
            (label,) = labels.values(np.flatnonzero(indices < 0)[:1])
            allowed = "true, false, 1, 0 or -1" if self._classes is None else f"in {self._classes}"
            raise InputError(f"the label {label!r:.60} is not {allowed:.200}; list it in classes")
        return _BINARY_CLASSES[indices] if self._classes is None else indices

    def decision_function(self, items: Column) -> Array:
        """Return the score of each example; with three or more classes, a score for each class.

        Under the logistic loss a score is the log odds. An example without features gets the bias.

        Args:
          items: Examples, as for `update`.
        """
        features = Features.from_examples(items)
        scores = np.stack([model.score(features) for model in self._models], axis=1)
        return scores[:, 0] if self._is_binary else scores

    def predict(self, items: Column) -> Array:
        """Return the likeliest class of each example.

        Args:
          items: Examples, as for `update`.
        """
        if not self.total:
            raise InputError("the model has seen no examples, so it cannot predict")
        scores = self.decision_function(items)
        numbers = _choose_classes(scores.reshape(len(scores), len(self._models)))
        classes = self._classes or [False, True]
        have_one_type = len(set(map(type, classes))) == 1
        return np.array(classes, None if have_one_type else object)[numbers]

    def top(self, k: int | None = None, *, label: Key | None = None) -> pa.Table:
        """List the features whose weights are furthest from zero, as a table of feature and weight.

        Args:
          k: How many features to list. The default is all that are kept by name.
          label: The class that a positive weight speaks for. With two classes the default is the
            second, or true. With more it is required.
        """
        model, sign = self._find_model(label)
        names, weights = model.list_top(None if k is None else check_integer("k", k, 0))
        return pa.table({"feature": to_arrow(names), "weight": sign * weights})

    @estimate_query
    def estimate(self, items: Column, *, label: Key | None = None) -> Array:
        """Return the estimated weight of any features, whether they are kept by name or not.

        Args:
          items: A column of features, for an array of weights; or one feature, for one weight.
          label: The class that a positive weight speaks for, as in `top`.
        """
        model, sign = self._find_model(label)
        keys = Keys.from_column(items)
        weights = sign * model.estimate_weights(keys.hashes)
        missing = keys.find_missing()
        return weights if missing is None else np.where(missing, 0, weights)

    def _find_model(self, label: Key | None) -> tuple[Model, float]:
        """Return the model of a class, and the sign that makes its weights speak for that class."""
        if label is None and not self._is_binary:
            raise ParameterError(f"name a label, one of {self._classes!r:.200}")
        number = 1 if label is None else int(self._number_labels(Keys.from_column([label]))[0])
        if self._is_binary:
            return self._models[0], 1.0 if number == 1 else -1.0
        return self._models[number], 1.0

    def _list_results(self, selection: Selection) -> ResultTable:
        if self._evidence is None:
            # The weights compare two classes, so none is listed until both have been seen.
            can_compare = self._is_binary and self._class_counts.all()
            names, weights = self._models[0].list_top(selection.k if can_compare else 0)
            return ResultTable({"feature": names, "weight": weights.round(4)})
        learnt_weights = self._estimate_joint_weights(self._evidence.hashes)
        results = self._evidence.list_features(selection.k, learnt_weights)
        old_doubts = {"runs": IN_RUNS_WARNING, "mixed": MIXED_CASES_WARNING}
        return results.add_warnings(
            [old_doubts[name] for name in old_doubts if name in self._basis]
        )

    def _estimate_joint_weights(self, hashes: Array) -> Array | None:
        """Return the learnt weights of a model that weighs a row's features jointly, or else None.

        Such a model is one that learns its bias. Any other has learnt from each feature alone (see
        `train_contrast`), so the exact counts give its weights better.
        """
        model = self._models[0]
        return model.estimate_weights(hashes) if model.rule.learns_bias else None

    def _get_example_keys(self) -> Sequence[Any]:
        return list(self._models[0].names)

    def _explain_lossy_merge(self, other: Self) -> str | None:
        if not (self.total and other.total) or self._evidence is None or other._evidence is None:
            return None
        if self._basis.get("cuts") != other._basis.get("cuts"):
            cause = "each cut its own bins or top_share; give ranges by derive, or above"
        elif "cases" in self._basis:
            cause = "a case may be in both; run once over all the rows"
        elif not (self._evidence.has_every_feature and other._evidence.has_every_feature):
            cause = "each counted only its best features; raise budget, or use method one-pass"
        else:
            return None
        return f"merged results would not have the counts of all their rows, as {cause}"

    def _merge(self, other: Self) -> None:
        effects = merge_effects(self._basis.get("effects", {}), other._basis.get("effects", {}))
        self._basis = other._basis | self._basis
        if effects:
            self._basis["effects"] = effects
        if not self.total:
            self._models = list(other._models)
            self._evidence = other._evidence
        elif other.total:
            other_share = other.total / (self.total + other.total)
            self._models = [
                model.average(other_model, other_share)
                for model, other_model in zip(self._models, other._models, strict=True)
            ]
            if self._evidence is None or other._evidence is None:
                self._evidence = None
            else:
                self._evidence = self._evidence.add(other._evidence)
        self._class_counts = self._class_counts + other._class_counts
        self._mistakes += other._mistakes

    def _dump_state(self) -> dict[str, Any]:
        state: dict[str, Any] = {
            "seen": self._class_counts,
            "mistakes": self._mistakes,
            "models": [model.to_state() for model in self._models],
        }
        if self._evidence is not None:
            state["counted"] = self._evidence.to_state()
        if self._basis:
            state["basis"] = dict(sorted(self._basis.items()))
        return state

    def _load_state(self, state: dict[str, Any]) -> None:
        self._class_counts = read_array(state["seen"], np.int64, len(self._class_counts))
        self._mistakes = read_total(state["mistakes"])
        total = sum(self._class_counts.tolist())
        require(
            self._class_counts.min() >= 0 and self._mistakes <= total < 2**63,
            "its counts of examples disagree",
        )
        self._models = [
            empty.with_state(stored)
            for empty, stored in zip(self._models, state["models"], strict=True)
        ]
        self._basis = dict(state.get("basis", {}))
        effects = dict(self._basis.get("effects", {}))
        require(all(read_total(effect) > 1 for effect in effects.values()), "a bad design effect")
        self._evidence = None
        if "counted" in state:
            self._evidence = Evidence.from_state(state["counted"])._replace(effects=effects)


def check_rates(learning_rate: Any, l2: Any) -> tuple[float, float]:
    """Return both as floats, or raise. Text is allowed, since YAML reads 1e-6 as text."""
    try:
        rate = float(learning_rate)
        decay = float(l2)
    except (TypeError, ValueError):
        rate = decay = math.nan
    if not (0 < rate < math.inf and decay >= 0 and rate * decay < 1):
        raise ParameterError(
            "learning_rate must be above 0, l2 at least 0 and their product below 1, "
            f"not {learning_rate!r} and {l2!r}"
        )
    return rate, decay


class _Shape(NamedTuple):
    width: int
    depth: int
    capacity: int


def _choose_shape(budget: int, active_set: bool) -> _Shape:
    """Divide bytes as the paper's best configurations do. A cell takes 4, and a named weight 8."""
    if active_set:
        return _Shape(width=budget // 8, depth=1, capacity=budget // 16)
    capacity = max(min(budget // 16, 128), budget // 256)
    cells = budget // 4 - 2 * capacity
    depth = min(max(cells // 128, 1), 7)
    return _Shape(cells // depth, depth, capacity)


def _check_classes(classes: Any) -> list[Any]:
    if isinstance(classes, str) or not isinstance(classes, Sequence | np.ndarray):
        raise ParameterError(f"classes must be a list of labels, not {classes!r:.60}")
    labels = [canonicalize(label) for label in classes]
    # Only NaN differs from itself.
    if not all(isinstance(label, str | int | float) and label == label for label in labels):
        raise ParameterError("classes must be texts, numbers, or true and false")
    if len(labels) < 2 or len(set(labels)) < len(labels):
        raise ParameterError(f"classes must list two or more labels, each once: {labels!r:.200}")
    return labels


def _split_off_labels(pairs: Column) -> tuple[Any, Any]:
    """Return the examples and the labels of a table of two columns, or of a list of pairs."""
    if isinstance(pairs, pa.RecordBatch | pa.Table) and pairs.num_columns == 2:
        return pairs.column(0), pairs.column(1)
    if isinstance(pairs, list | tuple) and all(
        isinstance(pair, tuple) and len(pair) == 2 for pair in pairs
    ):
        return [example for example, _ in pairs], [label for _, label in pairs]
    raise InputError("give labels, or a list of (example, label) pairs")


def _choose_classes(scores: Array) -> Array:
    """Return the number of each example's likeliest class. `scores` is by example and model."""
    return scores.argmax(axis=1) if scores.shape[1] > 1 else (scores[:, 0] > 0).astype(np.int64)
