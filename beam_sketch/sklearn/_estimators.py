"""The two scikit-learn estimators, which are thin wrappers around sketches.

`WeightMedianClassifier` trains a `WeightMedianSketch`, and `OrderedVectorizer` computes
`ordered_features`. As scikit-learn requires, their constructors only store the arguments, which
are checked when they are fitted.

A classifier's *class numbers* are positions in `classes_`, and are the labels that its sketch sees.
A vectorizer's *letters* are the events that get columns.
"""

import numbers
from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import sparray, spmatrix
from scipy.special import expit, log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets, unique_labels
from sklearn.utils.validation import check_is_fitted, validate_data

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column
from beam_sketch.core._lookup import factorize
from beam_sketch.core._parameters import check_flag, check_integer
from beam_sketch.core._weights import read_weighted_rows
from beam_sketch.sketches.learned import (
    Features,
    Loss,
    WeightMedianSketch,
    get_biases,
    train_one_round,
)
from beam_sketch.sketches.ordered import EventMap, FeatureSpace, flatten_streams

Matrix: TypeAlias = ArrayLike | sparray | spmatrix


@public("beam_sketch.sklearn")
class WeightMedianClassifier(ClassifierMixin, BaseEstimator):
    """A scikit-learn linear classifier of a fixed size, however many features there are.

    It trains a `WeightMedianSketch` and has its guarantee. After fitting, that is in `sketch_`,
    whose features are column numbers and whose labels are positions in `classes_`. It passes
    scikit-learn's `check_estimator`.

    Args:
      budget: The size of the model in bytes, counted as for `WeightMedianSketch`.
      active_set: Hold the largest weights exactly, apart from the hashed table.
      loss: "logistic", or "hinge" for the smoothed hinge loss, which has no `predict_proba`.
      learning_rate: The size of the first step of gradient descent.
      l2: How strongly weights are pulled towards 0.
      fit_intercept: Also learn an intercept.
      rounds: How many passes `fit` makes over the rows.
      shuffle: Whether `fit` takes the rows in a new random order for each pass.
      random_state: Picks the hash functions and the order of the rows.

    >>> X, y = np.eye(4)[[0, 1, 2, 3] * 25], ["spam", "ham", "ham", "ham"] * 25
    >>> WeightMedianClassifier(random_state=0).fit(X, y).predict(np.eye(4)[:2]).tolist()
    ['spam', 'ham']
    """

    def __init__(
        self,
        budget: int = 8192,
        *,
        active_set: bool = True,
        loss: Loss = "logistic",
        learning_rate: float = 0.1,
        l2: float = 1e-6,
        fit_intercept: bool = True,
        rounds: int = 5,
        shuffle: bool = True,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.budget = budget
        self.active_set = active_set
        self.loss = loss
        self.learning_rate = learning_rate
        self.l2 = l2
        self.fit_intercept = fit_intercept
        self.rounds = rounds
        self.shuffle = shuffle
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Matrix, y: ArrayLike) -> Self:
        """Learn a new model, and return this classifier.

        Args:
          X: A dense or sparse matrix with a row for each example.
          y: The class of each row. There must be at least two classes.
        """
        rounds = check_integer("rounds", self.rounds)
        shuffle = check_flag("shuffle", self.shuffle)
        features, y = self._read_examples(X, y, reset=True)
        random = check_random_state(self.random_state)
        self._start_model(unique_labels(y), random)
        class_numbers = np.searchsorted(self.classes_, y)
        for round_number in range(rounds):
            if shuffle:
                order = random.permutation(len(class_numbers))
                features = features.take(order)
                class_numbers = class_numbers[order]
            # With `again`, the sketch learns from the rows but does not count them a second time.
            train_one_round(self.sketch_, features, class_numbers, again=round_number > 0)
        return self

    def partial_fit(self, X: Matrix, y: ArrayLike, classes: ArrayLike | None = None) -> Self:
        """Make one pass over more rows, in the order given, and return this classifier.

        Args:
          X: A dense or sparse matrix with a row for each example.
          y: The class of each row.
          classes: All the classes that will ever come. The first call requires it.
        """
        is_first_call = not hasattr(self, "sketch_")
        features, y = self._read_examples(X, y, reset=is_first_call)
        if is_first_call and classes is None:
            raise ParameterError("classes must be passed on the first call to partial_fit")
        if is_first_call:
            self._start_model(unique_labels(classes), check_random_state(self.random_state))
        elif classes is not None and not np.array_equal(unique_labels(classes), self.classes_):
            raise ParameterError(f"classes differs from the first call's, {self.classes_.tolist()}")
        unknown_labels = np.setdiff1d(y, self.classes_).tolist()
        if unknown_labels:
            label = unknown_labels[0]
            raise InputError(f"the label {label!r} is not in classes, {self.classes_.tolist()}")
        train_one_round(self.sketch_, features, np.searchsorted(self.classes_, y), again=False)
        return self

    def _read_examples(self, X: Matrix, y: Any, reset: bool) -> tuple[Features, Array]:
        """Validate rows and their classes. With `reset`, remember the columns for later calls."""
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, reset=reset)
        check_classification_targets(y)
        return Features.from_examples(X), y

    def _start_model(self, classes: Array, random: np.random.RandomState) -> None:
        """Make an untrained sketch for these sorted classes."""
        if len(classes) < 2:
            raise InputError("a classifier needs two or more classes, and there is only one class")
        self.sketch_ = WeightMedianSketch(
            self.budget,
            active_set=self.active_set,
            loss=self.loss,
            learning_rate=self.learning_rate,
            l2=self.l2,
            bias=self.fit_intercept,
            classes=range(len(classes)),
            seed=random.randint(2**31 - 1),  # Up to the largest int32, as in scikit-learn.
        )
        self.classes_ = classes

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "sketch_")

    def decision_function(self, X: Matrix) -> Array:
        """Return a score for each row, or one for each row and class if there are three or more.

        Args:
          X: A dense or sparse matrix with the columns that were fitted.
        """
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return self.sketch_.decision_function(X)

    def predict(self, X: Matrix) -> Array:
        """Return the likeliest class of each row.

        Args:
          X: A dense or sparse matrix with the columns that were fitted.
        """
        scores = self.decision_function(X)
        class_numbers = scores.argmax(axis=1) if scores.ndim == 2 else (scores > 0).astype(np.int64)
        return np.asarray(self.classes_[class_numbers])

    @available_if(lambda self: self.loss == "logistic")  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Matrix) -> Array:
        """Return the probability of each class for each row, in the order of `classes_`.

        Args:
          X: A dense or sparse matrix with the columns that were fitted.
        """
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return np.column_stack([expit(-scores), expit(scores)])
        # Each class has a model against the rest, and p_c = expit(s_c) / sum_k expit(s_k). This
        # works in logarithms, so that very low scores do not give 0 / 0.
        return np.asarray(softmax(log_expit(scores), axis=1))

    @property
    def coef_(self) -> Array:
        """The estimated weight of every column, worked out on each use."""
        check_is_fitted(self)
        columns = np.arange(self.n_features_in_)
        # Two classes share one model, which scores the second.
        labels = range(len(self.classes_)) if len(self.classes_) > 2 else [1]
        return np.stack([self.sketch_.estimate(columns, label=label) for label in labels])

    @property
    def intercept_(self) -> Array:
        """The bias of each model."""
        check_is_fitted(self)
        return get_biases(self.sketch_)


@public("beam_sketch.sklearn")
class OrderedVectorizer(TransformerMixin, BaseEstimator):
    """A scikit-learn transformer that turns each sequence of events into a row of numbers.

    The columns are those of `beam_sketch.ordered_features`, and are exact. By default, the column
    `w_a__b` counts the pairs of events in which an `a` comes before a `b`, next to it or not.

    Args:
      letters: The events to make columns for, or how many of the most frequent to choose in `fit`.
        Those in use are then in `letters_`.
      order: The length of the longest pattern that gets a column.
      event_map: How events are counted, as for `ordered_features`.
      log: Give the log-signature, which has fewer columns, as for `ordered_features`.

    >>> vectorizer = OrderedVectorizer(letters=2).fit(["abba", "bbc"])
    >>> vectorizer.get_feature_names_out().tolist()
    ['w_b', 'w_a', 'w_b__b', 'w_b__a', 'w_a__b', 'w_a__a']
    >>> vectorizer.transform(["abb"])
    array([[2., 1., 1., 0., 2., 0.]])
    """

    def __init__(
        self,
        letters: int | Sequence[Any] = 32,
        *,
        order: int = 2,
        event_map: EventMap | None = None,
        log: bool = False,
    ) -> None:
        self.letters = letters
        self.order = order
        self.event_map = event_map
        self.log = log

    def fit(self, X: Column, y: object = None) -> Self:
        """Choose the letters, and so the columns, and return this transformer.

        Args:
          X: A list or column of sequences of events.
          y: Ignored.
        """
        letters: Any = self.letters
        if isinstance(letters, numbers.Number):
            letters = _choose_letters(X, letters)
        # This checks the arguments, and then names and computes the columns.
        self._space = FeatureSpace(letters, self.order, self.event_map, self.log)
        self.letters_ = list(letters)
        return self

    def transform(self, X: Column) -> Array:
        """Return a matrix with a row for each sequence.

        Args:
          X: A list or column of sequences of events.
        """
        check_is_fitted(self)
        return self._space.compute_features(X)

    def get_feature_names_out(self, input_features: object = None) -> Array:
        """Return the names of the columns that `transform` gives.

        Args:
          input_features: Ignored.
        """
        check_is_fitted(self)
        return np.array(self._space.names, object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.string = True
        return tags


def _choose_letters(sequences: Column, count: Any) -> list[Any]:
    """Return the `count` most frequent events of some sequences."""
    events, _ = flatten_streams("X", sequences)
    keys = read_weighted_rows(events, weights=None).keys
    if not len(keys):
        raise InputError("X holds no events to choose letters from")
    codes, first_rows = factorize(keys.hashes)
    # Ties go by hash, so that the order of the sequences does not move a column.
    ranked = np.lexsort((keys.hashes[first_rows], -np.bincount(codes)))
    return keys.values(first_rows[ranked[: check_integer("letters", count)]])
