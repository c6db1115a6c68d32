"""Ordered moments among chosen letters, as a vector of fixed length for each stream.

What `OrderedFeatures` saves.
"""

import functools
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from beam_sketch.core._errors import InputError, MergeError, ParameterError, WeightOverflowError
from beam_sketch.core._exports import public
from beam_sketch.core._format import read_array, require
from beam_sketch.core._hashing import canonicalize, hash_value, is_missing
from beam_sketch.core._kernel import Array, as_readonly
from beam_sketch.core._keys import Column, Keys
from beam_sketch.core._lookup import find_hashes, gather
from beam_sketch.core._parameters import check_choice, check_fits, check_flag, check_integer
from beam_sketch.core._results import ResultTable, Selection
from beam_sketch.core._sketch import Summary
from beam_sketch.core._weights import read_weighted_rows
from beam_sketch.sketches.ordered import _series
from beam_sketch.sketches.ordered._order_sketch import EVENT_MAPS, MAX_ORDER, EventMap, OrderSketch

_MOST_FEATURES = 2**17
_PLAIN = re.compile(r"[A-Za-z0-9]+( [A-Za-z0-9]+)*")
_LITERAL = re.compile(r"true|false|-?(0|[1-9][0-9]{0,18})(\.[0-9]+)?")


class FeatureSpace:
    """Which words are features, what their columns are called, and which keys are their letters."""

    def __init__(
        self, letters: Sequence[Any], order: int, event_map: EventMap | None, log: bool
    ) -> None:
        self.order, self._log = (
            check_integer("order", order, most=MAX_ORDER),
            check_flag("log", log),
        )
        self.event_map = check_choice("event_map", event_map or EVENT_MAPS[log], EVENT_MAPS)
        if log and self.event_map != "exp":
            raise ParameterError("log, the log-signature, needs event_map exp")
        if isinstance(letters, str | bytes) or not hasattr(letters, "__len__") or not len(letters):
            raise ParameterError(f"letters must be a list of values, not {letters!r:.80}")
        listed = [canonicalize(letter) for letter in Keys.from_column(letters).values()]
        if any(map(is_missing, listed)):
            raise ParameterError("a letter cannot be missing")
        self._starts = _series.level_starts(len(listed), self.order)
        if self._starts[-1] > _MOST_FEATURES:
            raise ParameterError(
                f"{len(listed)} letters at order {order} make over {_MOST_FEATURES:,} features"
            )
        self._labels = [_label(letter) for letter in listed]
        spellings = [(h, code) for code, a in enumerate(listed) for h in _spellings(a)]
        if len(set(self._labels)) < len(listed) or len(dict(spellings)) < len(spellings):
            raise ParameterError('letters names a value twice; here 7 and "7" are one letter')
        self.hashes = Keys.from_column(listed).hashes
        self._spellings = np.array([h for h, _ in spellings], np.uint64)
        self._codes = np.array([code for _, code in spellings], np.int32)

    @functools.cached_property
    def _words(self) -> list[Array]:
        """For each length, a word of letter codes in each row."""
        found = []
        for length in range(1, self.order + 1):
            words = np.indices((len(self._labels),) * length).reshape(length, -1).T
            if self._log:  # Lyndon words come before all their rotations, and fix the logarithm.
                digits = len(self._labels) ** np.arange(length)[::-1]
                for shift in range(1, length):
                    words = words[words @ digits < np.roll(words, shift, axis=1) @ digits]
            found.append(words)
        return found

    @functools.cached_property
    def names(self) -> list[str]:
        prefix = "log_" if self._log else "w_"
        words = (word for level in self._words for word in level.tolist())
        return [prefix + "__".join(self._labels[code] for code in word) for word in words]

    def encode(self, hashes: Array) -> Array:
        """Which letter each key is, or -1."""
        return gather(self._codes, find_hashes(self._spellings, hashes), -1)

    def build_empty_sketch(self, seed: int) -> OrderSketch:
        return OrderSketch(self.order, len(self._labels), 1, self.event_map, signed=True, seed=seed)

    def extract_features(self, sketch: OrderSketch) -> Array:
        """The features of an `build_empty_sketch` that has been given events of `hashes`."""
        assert sketch._letters is not None
        mapping = find_hashes(self.hashes, sketch._letters)[None]
        series = _series.rename(sketch._cells[0], mapping, len(self._labels), self.order)
        return np.asarray(self._selected(series.astype(np.float64))[0])

    def compute_features(self, streams: Column, weights: Column | None = None) -> Array:
        """A row of features for each stream."""
        keys, sizes = flatten_streams("streams", streams)
        check_fits(24 * len(sizes) * self._starts[-1], f"features for {len(sizes):,} streams")
        codes, values = self.encode(keys.hashes), np.ones(len(keys))
        if (missing := keys.find_missing()) is not None:
            codes[missing] = -1
        if weights is not None:
            given, lengths = flatten_streams("weights", weights)
            if not np.array_equal(sizes, lengths):
                raise InputError("weights must have one number for each event of each stream")
            rows = read_weighted_rows(np.arange(len(keys)), given, signed=True)
            values = np.zeros(len(keys))  # An event without a weight counts for nothing.
            values[rows.keys.to_arrow().to_numpy()] = rows.weights
        kept = np.flatnonzero(codes >= 0)
        ends = np.searchsorted(kept, np.cumsum(sizes))
        series = _series.identity(len(sizes), len(self._labels), self.order, np.float64)
        events = codes[kept], as_readonly(values[kept]), as_readonly(np.empty(0, np.uint8))
        _series.advance_each(series, np.array(self._starts), events, ends, self.event_map == "exp")
        return self._selected(series)

    def _selected(self, series: Array) -> Array:
        size = len(self._labels)
        if self._log:
            with np.errstate(over="ignore", invalid="ignore"):
                series = _series.logarithm(series, size, self.order)
        if not np.isfinite(series).all():
            raise WeightOverflowError(f"the weights overflow a float at order {self.order}")
        levels = enumerate(self._words, 1)
        cells = [self._starts[n] + words @ size ** np.arange(n) for n, words in levels]
        return series[:, np.concatenate(cells)]


@public()
def ordered_features(
    streams: Column,
    letters: Sequence[Any],
    *,
    order: int = 2,
    event_map: EventMap | None = None,
    log: bool = False,
    weights: Column | None = None,
) -> pa.Table:
    """A table with a row for each stream, and the exact count of each word of `letters`.

    A word is a sequence of letters, and counts each time they occur in that order, gaps allowed. A
    column's name depends only on its word: (ER Triage, CRP) is `w_ER_Triage__CRP`. A letter with
    anything but ASCII letters, digits and single spaces gets a hash of its text as a suffix.

    Args:
      streams: A list of sequences of events, or an Arrow list column.
      letters: The events that words are made of. Other events are ignored.
      order: The length of the longest word.
      event_map: "subsequence", the default, or "exp" for the path signature.
      log: Give the log-signature: the logarithm of the "exp" series, at the Lyndon words. At order
        2, `log_a__b` is half the count of (a, b) minus half that of (b, a).
      weights: A number for each event, in the same shape as streams. They may be negative.

    Example:
      >>> ordered_features(["abba", "ba"], ["a", "b"]).select(["w_a", "w_a__b"]).to_pydict()
      {'w_a': [2.0, 1.0], 'w_a__b': [2.0, 0.0]}
    """
    space = FeatureSpace(letters, order, event_map, log)
    columns = np.ascontiguousarray(space.compute_features(streams, weights).T)
    return pa.table(list(columns), space.names)


def flatten_streams(name: str, streams: Any) -> tuple[Keys, Array]:
    """The events of all streams, one after another, and each stream's length."""
    if isinstance(streams, pa.ChunkedArray):
        streams = streams.combine_chunks()
    if isinstance(streams, pa.ListArray | pa.LargeListArray):
        return Keys.from_column(streams.flatten()), streams.value_lengths().fill_null(0).to_numpy()
    if isinstance(streams, np.ndarray) and streams.ndim == 2:
        return Keys.from_column(streams.ravel()), np.full(len(streams), streams.shape[1])
    refusal = InputError(f"{name} must be a list or column with one sequence for each stream")
    if isinstance(streams, str | Mapping) or hasattr(streams, "columns"):
        raise refusal
    try:
        listed = list(streams)
        sizes = np.fromiter(map(len, listed), np.int64, len(listed))
    except TypeError:
        raise refusal from None
    if set(map(type, listed)) == {np.ndarray} and len({stream.dtype for stream in listed}) == 1:
        return Keys.from_column(np.concatenate(listed)), sizes
    return Keys.from_column(list(itertools.chain.from_iterable(listed))), sizes


def _text(letter: Any) -> str:
    return json.dumps(letter) if isinstance(letter, bool) else str(letter)


def _label(letter: Any) -> str:
    """Part of an identifier. Where characters are lost, a hash of the text keeps letters apart."""
    text = _text(letter)
    words = re.findall("[A-Za-z0-9]+", text)
    return "_".join(words if _PLAIN.fullmatch(text) else [*words, f"x{hash_value(text) >> 40:06x}"])


def _spellings(letter: Any) -> set[int]:
    """A config or command line cannot say whether a column holds 7 or "7", so both count."""
    forms = [letter, _text(letter)]
    if isinstance(letter, str) and _LITERAL.fullmatch(letter):
        value = canonicalize(json.loads(letter))
        forms += [value] if _text(value) == letter else []
    return set(map(hash_value, forms))


class FeatureRow(Summary, kind="feature_row"):
    """The features of one group and window, by name."""

    def __init__(self) -> None:
        self.names: tuple[str, ...] = ()
        self.values: Array = np.empty(0)

    @classmethod
    def from_values(cls, names: list[str], values: Array) -> Self:
        row = cls()
        row.names, row.values = tuple(names), values
        return row

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def max_bytes(self) -> int:
        return 40 * len(self.names)

    def _list_results(self, selection: Selection) -> ResultTable:
        return ResultTable.from_rows(self.names, [self.values.tolist()])

    def _describe_contents(self) -> str:
        return f"{len(self.names):,} features"

    def _merge(self, other: Self) -> None:
        if self.names and other.names:
            raise MergeError("features cannot be merged; run again with a longer window")
        if other.names:
            self.names, self.values = other.names, other.values.copy()

    def _dump_state(self) -> dict[str, Any]:
        return {"names": self.names, "values": self.values}

    def _load_state(self, state: dict[str, Any]) -> None:
        self.names = tuple(state["names"])
        require(all(isinstance(name, str) for name in self.names), "a name is not text")
        self.values = read_array(state["values"], np.float64, len(self.names))
