"""Ordered moments as a step of a scikit-learn pipeline."""

import numbers
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from beam_sketch.core._errors import InputError
from beam_sketch.core._exports import public
from beam_sketch.core._kernel import Array
from beam_sketch.core._keys import Column
from beam_sketch.core._lookup import factorize
from beam_sketch.core._parameters import whole
from beam_sketch.core._weights import weighted
from beam_sketch.sketches.ordered import EventMap, FeatureSpace, flattened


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
        self.letters, self.order, self.event_map, self.log = letters, order, event_map, log

    def fit(self, X: Column, y: object = None) -> Self:
        """Choose the letters, and so the columns, and return this transformer.

        Args:
          X: A list or column of sequences of events.
          y: Ignored.
        """
        letters: Any = self.letters
        if isinstance(letters, numbers.Number):
            keys = weighted(flattened("X", X)[0], None).keys
            if not len(keys):
                raise InputError("X holds no events to choose letters from")
            codes, firsts = factorize(keys.hashes)
            # Ties go by hash, so that the order of the streams does not move a column.
            ranked = np.lexsort((keys.hashes[firsts], -np.bincount(codes)))
            letters = keys.values(firsts[ranked[: whole("letters", letters)]])
        self._space = FeatureSpace(letters, self.order, self.event_map, self.log)
        self.letters_ = list(letters)
        return self

    def transform(self, X: Column) -> Array:
        """A matrix with a row for each sequence.

        Args:
          X: A list or column of sequences of events.
        """
        check_is_fitted(self)
        return self._space.of_streams(X)

    def get_feature_names_out(self, input_features: object = None) -> Array:
        """The names of the columns that `transform` gives.

        Args:
          input_features: Ignored.
        """
        check_is_fitted(self)
        return np.array(self._space.names, object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.string = False, True
        return tags
