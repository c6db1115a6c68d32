"""The Weight-Median sketch, with and without an active set."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Self, get_args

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
from beam_sketch.sketches.learned._evidence import IN_RUNS, MIXED, Evidence, widest_effects
from beam_sketch.sketches.learned._features import Features
from beam_sketch.sketches.learned._model import Model, Rule
from beam_sketch.sketches.shared._answers import estimate_query

_BINARY = Keys.from_column([False, True, 0, 1, -1])
_BINARY_CLASS = np.array([0, 1, 0, 1, 0])


Loss = Literal["logistic", "hinge"]


def rates(learning_rate: Any, l2: Any) -> tuple[float, float]:
    """The two as floats. Text is allowed, since YAML reads 1e-6 as text."""
    try:
        rate, decay = float(learning_rate), float(l2)
    except (TypeError, ValueError):
        rate = decay = math.nan
    if not (0 < rate < math.inf and decay >= 0 and rate * decay < 1):
        raise ParameterError(
            "learning_rate must be above 0, l2 at least 0 and their product below 1, "
            f"not {learning_rate!r} and {l2!r}"
        )
    return rate, decay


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
        self._classes = None if classes is None else _class_list(classes)
        count = 1 if self._classes is None or len(self._classes) == 2 else len(self._classes)
        if budget is not None and (width, depth, capacity) != (None, None, None):
            raise ParameterError("give budget, or width, depth and capacity; not both")
        each = 8192 if budget is None else check_integer("budget", budget, 64 * count)
        shape = _shape(max(each // count, 64), check_flag("active_set", active_set))
        width = check_integer("width", shape[0] if width is None else width, most=2**31)
        depth = check_integer("depth", shape[1] if depth is None else depth, most=255)
        capacity = check_integer("capacity", shape[2] if capacity is None else capacity, most=2**26)
        check_fits(count * (16 * width * depth + 200 * capacity), "a model of this size")
        hinge = check_choice("loss", loss, get_args(Loss)) == "hinge"
        rule = Rule(*rates(learning_rate, l2), hinge, check_flag("bias", bias), active_set)
        self._seed = check_seed(seed)
        self._models = [
            Model.empty(rule, capacity, derive_multipliers(self._seed, depth), width)
        ] * count
        self._seen: Array = np.zeros(max(count, 2), np.int64)  # Examples of each class.
        self._mistakes = 0
        # Exact counts of some features over all that was learnt from, if a later pass took them.
        self._counted: Evidence | None = None
        # What those rest on, as `with_basis` names it.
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
        return sum(model.cells.nbytes + 44 * model.capacity for model in self._models)

    @property
    def total(self) -> int:
        """The number of examples learnt from."""
        return int(self._seen.sum())

    @property
    def online_error(self) -> float | None:
        """The share of examples that were misjudged just before they were learnt from."""
        return self._mistakes / self.total if self.total else None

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
            items, labels = _unzipped(items)
        features, keys = Features.from_examples(items), Keys.from_column(labels)
        if len(keys) != features.size:
            raise InputError(f"got {len(keys)} labels for {features.size} examples")
        rows = read_weighted_rows(Keys((Keys.from_column(np.arange(len(keys))), keys)), weights)
        numbers, keys = rows.keys.split(2)
        if len(keys) < features.size:
            features = features.take(np.asarray(numbers.to_arrow()))
        self._learn(features, self._numbered(keys), rows.expand_weights().astype(np.float64))
        return self

    def _learn(
        self,
        features: Features,
        classes: Array,
        weights: Array | float = 1.0,
        taper: tuple[float, float] = (1.0, 1.0),
        again: bool = False,
    ) -> None:
        """`classes` numbers the labels. Examples that come `again` are not counted again."""
        own = range(len(self._models)) if len(self._models) > 1 else [1]
        trained = [
            model.trained(features, np.where(classes == number, 1.0, -1.0) * weights, taper)
            for model, number in zip(self._models, own, strict=True)
        ]
        self._models = [model for model, _ in trained]
        self._counted = None if len(classes) else self._counted
        if not again:
            guesses = _chosen(np.stack([scores for _, scores in trained], axis=1))
            self._mistakes += int(np.count_nonzero(guesses != classes))
            self._seen = self._seen + np.bincount(classes, minlength=len(self._seen))

    def _numbered(self, labels: Keys) -> Array:
        known = _BINARY if self._classes is None else Keys.from_column(self._classes)
        found = find_hashes(known.hashes, labels.hashes)
        if (found < 0).any():
            (label,) = labels.values(np.flatnonzero(found < 0)[:1])
            wanted = "true, false, 1, 0 or -1" if self._classes is None else f"in {self._classes}"
            raise InputError(f"the label {label!r:.60} is not {wanted:.200}; list it in classes")
        return _BINARY_CLASS[found] if self._classes is None else found

    def decision_function(self, items: Column) -> Array:
        """The score of each example; with three or more classes, a score for each class.

        Under the logistic loss a score is the log odds. An example without features gets the bias.

        Args:
          items: Examples, as for `update`.
        """
        features = Features.from_examples(items)
        scores = np.stack([model.scores(features) for model in self._models], axis=1)
        return scores if len(self._models) > 1 else scores[:, 0]

    def predict(self, items: Column) -> Array:
        """The likeliest class of each example.

        Args:
          items: Examples, as for `update`.
        """
        if not self.total:
            raise InputError("the model has seen no examples, so it cannot predict")
        scores = self.decision_function(items)
        numbers = _chosen(scores.reshape(len(scores), len(self._models)))
        classes = self._classes or [False, True]
        return np.array(classes, None if len(set(map(type, classes))) == 1 else object)[numbers]

    def top(self, k: int | None = None, *, label: Key | None = None) -> pa.Table:
        """The features whose weights are furthest from zero, as a table of feature and weight.

        Args:
          k: How many features to list. The default is all that are kept by name.
          label: The class that a positive weight speaks for. With two classes the default is the
            second, or true. With more it is required.
        """
        model, sign = self._model_of(label)
        names, weights = model.top(None if k is None else check_integer("k", k, least=0))
        return pa.table({"feature": to_arrow(names), "weight": sign * weights})

    @estimate_query
    def estimate(self, items: Column, *, label: Key | None = None) -> Array:
        """The estimated weight of any features, whether they are kept by name or not.

        Args:
          items: A column of features, for an array of weights; or one feature, for one weight.
          label: The class that a positive weight speaks for, as in `top`.
        """
        model, sign = self._model_of(label)
        keys = Keys.from_column(items)
        missing = keys.find_missing()
        return np.where(False if missing is None else missing, 0, sign * model.weights(keys.hashes))

    def _list_results(self, selection: Selection) -> ResultTable:
        """Nothing until both of two classes have been seen, as the weights compare them."""
        if self._counted is not None:
            found = self._counted.listing(selection.k, self._joint_weights(self._counted.hashes))
            doubts = [IN_RUNS] * ("runs" in self._basis) + [MIXED] * ("mixed" in self._basis)
            return ResultTable(found.columns, [*found.warnings, *doubts])
        compares = len(self._models) == 1 and self._seen.all()
        names, weights = self._models[0].top(selection.k if compares else 0)
        return ResultTable({"feature": names, "weight": weights.round(4)})

    def _joint_weights(self, hashes: Array) -> Array | None:
        """The learnt weights, if they are a classifier's, which no counts could give."""
        return self._models[0].weights(hashes) if self._models[0].rule.learns_bias else None

    def _get_example_keys(self) -> Sequence[Any]:
        return list(self._models[0].names)

    def _model_of(self, label: Any) -> tuple[Model, float]:
        if label is None and len(self._models) > 1:
            raise ParameterError(f"name a label, one of {self._classes!r:.200}")
        number = 1 if label is None else int(self._numbered(Keys.from_column([label]))[0])
        if len(self._models) > 1:
            return self._models[number], 1.0
        return self._models[0], 2.0 * number - 1

    def _explain_lossy_merge(self, other: Self) -> str | None:
        if not (self.total and other.total and self._counted and other._counted):
            return None
        if self._basis.get("cuts") != other._basis.get("cuts"):
            cause = "each cut its own bins or top_share; give ranges by derive, or above"
        elif "cases" in self._basis:
            cause = "a case may be in both; run once over all the rows"
        elif not (self._counted.is_whole and other._counted.is_whole):
            cause = "each counted only its best features; raise budget, or use method one-pass"
        else:
            return None
        return f"merged results would not have the counts of all their rows, as {cause}"

    def _merge(self, other: Self) -> None:
        effects = widest_effects(self._basis.get("effects", {}), other._basis.get("effects", {}))
        self._basis = other._basis | self._basis | ({"effects": effects} if effects else {})
        if not self.total:
            self._models, self._counted = list(other._models), other._counted
        elif other.total:
            share = other.total / (self.total + other.total)
            pairs = zip(self._models, other._models, strict=True)
            self._models = [ours.averaged(theirs, share) for ours, theirs in pairs]
            self._counted = self._counted and other._counted and self._counted.plus(other._counted)
        self._seen, self._mistakes = self._seen + other._seen, self._mistakes + other._mistakes

    def _dump_state(self) -> dict[str, Any]:
        models = [model.state() for model in self._models]
        later: dict[str, Any] = {} if self._counted is None else {"counted": self._counted.state()}
        later |= {"basis": dict(sorted(self._basis.items()))} if self._basis else {}
        return {"seen": self._seen, "mistakes": self._mistakes, "models": models, **later}

    def _load_state(self, state: dict[str, Any]) -> None:
        self._seen = read_array(state["seen"], np.int64, len(self._seen))
        self._mistakes = read_total(state["mistakes"])
        require(
            self._seen.min() >= 0 and self._mistakes <= sum(self._seen.tolist()) < 2**63,
            "its counts of examples disagree",
        )
        pairs = zip(self._models, state["models"], strict=True)
        self._models = [empty.restored(stored) for empty, stored in pairs]
        self._counted = Evidence.restored(state["counted"]) if "counted" in state else None
        self._basis = dict(state.get("basis", {}))
        effects = dict(self._basis.get("effects", {}))
        require(all(read_total(effect) > 1 for effect in effects.values()), "a bad design effect")
        self._counted = self._counted and self._counted._replace(effects=effects)


def _shape(budget: int, active_set: bool) -> tuple[int, int, int]:
    """Width, depth and capacity, after the paper's best configurations."""
    if active_set:
        return budget // 8, 1, budget // 16
    capacity = max(min(budget // 16, 128), budget // 256)
    cells = budget // 4 - 2 * capacity
    depth = min(max(cells // 128, 1), 7)
    return cells // depth, depth, capacity


def _class_list(classes: Any) -> list[Any]:
    if isinstance(classes, str) or not isinstance(classes, Sequence | np.ndarray):
        raise ParameterError(f"classes must be a list of labels, not {classes!r:.60}")
    labels = [canonicalize(label) for label in classes]
    if not all(isinstance(label, str | int | float) and label == label for label in labels):
        raise ParameterError("classes must be texts, numbers, or true and false")
    if len(labels) < 2 or len(set(labels)) < len(labels):
        raise ParameterError(f"classes must list two or more labels, each once: {labels!r:.200}")
    return labels


def _unzipped(pairs: Column) -> tuple[Any, Any]:
    if isinstance(pairs, pa.RecordBatch | pa.Table) and pairs.num_columns == 2:
        return pairs.column(0), pairs.column(1)
    if isinstance(pairs, list | tuple) and all(
        isinstance(pair, tuple) and len(pair) == 2 for pair in pairs
    ):
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    raise InputError("give labels, or a list of (example, label) pairs")


def _chosen(scores: Array) -> Array:
    return scores.argmax(axis=1) if scores.shape[1] > 1 else (scores[:, 0] > 0).astype(np.int64)
