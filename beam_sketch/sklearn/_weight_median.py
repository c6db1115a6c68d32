"""The Weight-Median sketch as a scikit-learn classifier."""

from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import sparray, spmatrix
from scipy.special import expit, log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets, unique_labels
from sklearn.utils.validation import check_is_fitted, validate_data

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._exports import public
from beam_sketch.core._kernel import Array
from beam_sketch.core._parameters import flag, whole
from beam_sketch.sketches.learned import Features, Loss, WeightMedianSketch, biases, learn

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
        rounds, shuffle = whole("rounds", self.rounds), flag("shuffle", self.shuffle)
        features, y = self._examples(X, y, reset=True)
        random = check_random_state(self.random_state)
        self._start(unique_labels(y), random)
        numbers = np.searchsorted(self.classes_, y)
        for done in range(rounds):
            if shuffle:
                order = random.permutation(len(numbers))
                features, numbers = features.take(order), numbers[order]
            learn(self.sketch_, features, numbers, again=done > 0)
        return self

    def partial_fit(self, X: Matrix, y: ArrayLike, classes: ArrayLike | None = None) -> Self:
        """Make one pass over more rows, in the order given, and return this classifier.

        Args:
          X: A dense or sparse matrix with a row for each example.
          y: The class of each row.
          classes: All the classes that will ever come. The first call requires it.
        """
        first = not hasattr(self, "sketch_")
        features, y = self._examples(X, y, reset=first)
        if first and classes is None:
            raise ParameterError("classes must be passed on the first call to partial_fit")
        if first:
            self._start(unique_labels(classes), check_random_state(self.random_state))
        elif classes is not None and not np.array_equal(unique_labels(classes), self.classes_):
            raise ParameterError(f"classes differs from the first call's, {self.classes_.tolist()}")
        for label in np.setdiff1d(y, self.classes_).tolist():
            raise InputError(f"the label {label!r} is not in classes, {self.classes_.tolist()}")
        learn(self.sketch_, features, np.searchsorted(self.classes_, y), again=False)
        return self

    def _examples(self, X: Matrix, y: Any, reset: bool) -> tuple[Features, Array]:
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, reset=reset)
        check_classification_targets(y)
        return Features.of(X), y

    def _start(self, classes: Array, random: Any) -> None:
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
            seed=random.randint(2**31 - 1),
        )
        self.classes_ = classes

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "sketch_")

    def decision_function(self, X: Matrix) -> Array:
        """A score for each row, or one for each row and class if there are three or more.

        Args:
          X: A dense or sparse matrix with the columns that were fitted.
        """
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return self.sketch_.decision_function(X)

    def predict(self, X: Matrix) -> Array:
        """The likeliest class of each row.

        Args:
          X: A dense or sparse matrix with the columns that were fitted.
        """
        scores = self.decision_function(X)
        numbers = scores.argmax(axis=1) if scores.ndim == 2 else (scores > 0).astype(np.int64)
        return np.asarray(self.classes_[numbers])

    @available_if(lambda self: self.loss == "logistic")  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Matrix) -> Array:
        """The probability of each class for each row, in the order of `classes_`.

        Args:
          X: A dense or sparse matrix with the columns that were fitted.
        """
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return np.column_stack([expit(-scores), expit(scores)])
        return np.asarray(softmax(log_expit(scores), axis=1))

    @property
    def coef_(self) -> Array:
        """The estimated weight of every column, worked out on each use."""
        check_is_fitted(self)
        columns, count = np.arange(self.n_features_in_), len(self.classes_)
        labels = range(count) if count > 2 else [1]
        return np.stack([self.sketch_.estimate(columns, label=label) for label in labels])

    @property
    def intercept_(self) -> Array:
        """The bias of each model."""
        check_is_fitted(self)
        return biases(self.sketch_)
