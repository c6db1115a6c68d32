"""The *ordered moments* of each stream as features: the count of every word of some chosen letters.

A *letter* is the value of an event, and a *word* is a sequence of letters. A *stream* is a sequence
of events, and a word counts once for each way in which its letters occur there in order, gaps
allowed.

`FeatureSpace` says which words are features and what their columns are called, and counts them.
`ordered_features` does that for streams in memory, and `FeatureRow` is what the question saves.

With `log`, the features are the *log-signature*: the logarithm of the "exp" series (see
`_series.py`). That is fixed by its values at the *Lyndon words*, which come before all of their
rotations in dictionary order, so only those are listed.

A *series* is a flat array with the count of every word of up to `order` letters, in a *level* for
each length from 0. Its *event map* says what an event adds. Under "subsequence" an event is used at
most once in a word. Under "exp" it may also stand for n equal letters in a row, and then counts
weight**n / n!. A letter's *code* is its index in `letters`.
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
from beam_sketch.core._runs import filter_starts, sizes_to_starts
from beam_sketch.core._sketch import Summary
from beam_sketch.core._weights import read_weighted_rows
from beam_sketch.sketches.ordered._order_sketch import EVENT_MAPS, MAX_ORDER, EventMap, OrderSketch
from beam_sketch.sketches.ordered._series import (
    NO_LINKS,
    CodedEvents,
    add_events_per_stream,
    compute_logarithm,
    find_level_starts,
    make_identity,
    rename_letters,
)

# The most cells in a series, which has all words even where `log` lists only some as features.
_MAX_SERIES_CELLS = 2**17
# A letter that loses nothing when it becomes part of a column's name.
_PLAIN_TEXT = re.compile(r"[A-Za-z0-9]+( [A-Za-z0-9]+)*")
_JSON_LITERAL = re.compile(r"true|false|-?(0|[1-9][0-9]{0,18})(\.[0-9]+)?")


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
    """Return a table with a row for each stream, and the exact count of each word of `letters`.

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


class FeatureSpace:
    """Which words are features, what their columns are called, and which keys are their letters."""

    def __init__(
        self, letters: Sequence[Any], order: int, event_map: EventMap | None, log: bool
    ) -> None:
        self.order = check_integer("order", order, 1, MAX_ORDER)
        self._log = check_flag("log", log)
        default_map: EventMap = "exp" if log else "subsequence"
        self.event_map = check_choice("event_map", event_map or default_map, EVENT_MAPS)
        if log and self.event_map != "exp":
            raise ParameterError("log, the log-signature, needs event_map exp")
        letters = _check_letters(letters)
        self._level_starts = find_level_starts(len(letters), self.order)
        if self._level_starts[-1] > _MAX_SERIES_CELLS:
            raise ParameterError(
                f"{len(letters)} letters at order {order} make over {_MAX_SERIES_CELLS:,} features"
            )
        self._labels = [_make_label(letter) for letter in letters]
        # Every key that counts as a letter, and the code of that letter: its index in `letters`.
        aliases = []
        alias_codes = []
        for code, letter in enumerate(letters):
            for alias in _hash_aliases(letter):
                aliases.append(alias)
                alias_codes.append(code)
        if len(set(self._labels)) < len(letters) or len(set(aliases)) < len(aliases):
            raise ParameterError('letters names a value twice; here 7 and "7" are one letter')
        # The hash of each letter as it was given, by code.
        self.hashes = Keys.from_column(letters).hashes
        self._aliases = np.array(aliases, np.uint64)
        self._alias_codes = np.array(alias_codes, np.int32)

    @functools.cached_property
    def _words(self) -> list[Array]:
        """The words that are features: for each length, an array of codes by word and position."""
        size = len(self._labels)
        levels = []
        for length in range(1, self.order + 1):
            words = np.indices((size,) * length).reshape(length, -1).T
            if self._log:  # Keep the Lyndon words.
                # Read as numbers with these digits, words compare in dictionary order.
                place_values = size ** np.arange(length)[::-1]
                for shift in range(1, length):
                    rotations = np.roll(words, shift, axis=1)
                    words = words[words @ place_values < rotations @ place_values]
            levels.append(words)
        return levels

    @functools.cached_property
    def names(self) -> list[str]:
        """The name of each feature's column."""
        prefix = "log_" if self._log else "w_"
        words = (word for level in self._words for word in level.tolist())
        return [prefix + "__".join(self._labels[code] for code in word) for word in words]

    def encode(self, hashes: Array) -> Array:
        """Return the code of the letter that each key is, or -1 if it is none."""
        return gather(self._alias_codes, find_hashes(self._aliases, hashes), -1)

    def build_empty_sketch(self, seed: int) -> OrderSketch:
        """Return a sketch that is exact for these letters.

        An `OrderSketch` hashes nothing until it has seen more distinct letters than `buckets`. So
        it must be given only the letters in `hashes`, and not their aliases or other keys.
        """
        return OrderSketch(
            self.order,
            buckets=len(self._labels),
            hashes=1,
            event_map=self.event_map,
            signed=True,
            seed=seed,
        )

    def extract_features(self, sketch: OrderSketch) -> Array:
        """Return the features of such a sketch, whose events had the letters in `hashes`."""
        assert sketch._letters is not None
        # While it is exact, `_series` has a single line. That is a series over `_letters`, the
        # ascending hashes of the letters seen. Renumber those by code.
        codes = find_hashes(self.hashes, sketch._letters)[None]
        series = rename_letters(sketch._series[0], codes, len(self._labels), self.order)
        return np.asarray(self._select_features(series.astype(np.float64))[0])

    def compute_features(self, streams: Column, weights: Column | None = None) -> Array:
        """Return a line of features for each stream that a user passed."""
        keys, sizes = flatten_streams("streams", streams)
        self.check_features_fit(len(sizes), "streams")
        codes = self.encode(keys.hashes)
        if (missing := keys.find_missing()) is not None:
            codes[missing] = -1
        event_weights = np.ones(len(keys)) if weights is None else _flatten_weights(weights, sizes)
        rows = np.flatnonzero(codes >= 0)
        # `NO_LINKS` means that each event comes after the one before, and none tie.
        events = CodedEvents(
            as_readonly(codes[rows]), as_readonly(event_weights[rows]), as_readonly(NO_LINKS)
        )
        return self.count_runs(filter_starts(sizes_to_starts(sizes), rows), events)

    def check_features_fit(self, count: int, noun: str) -> None:
        """Raise an error if the features of so many streams would not fit in memory."""
        # Three floats for each cell: in the series, in the features, and in their transpose.
        check_fits(24 * count * self._level_starts[-1], f"features for {count:,} {noun}")

    def count_runs(self, starts: Array, events: CodedEvents) -> Array:
        """Return a line of features for each run of events."""
        # Each run starts from the series of the empty stream.
        series = make_identity(len(starts) - 1, len(self._labels), self.order, np.float64)
        levels = np.array(self._level_starts)
        add_events_per_stream(series, levels, events, starts, self.event_map == "exp")
        return self._select_features(series)

    def _select_features(self, series: Array) -> Array:
        """Turn each line of series into a line of features, in the order of `names`."""
        size = len(self._labels)
        if self._log:
            with np.errstate(over="ignore", invalid="ignore"):
                series = compute_logarithm(series, size, self.order)
        if not np.isfinite(series).all():
            raise WeightOverflowError(f"the weights overflow a float at order {self.order}")
        # In a level of a series, a word's last letter is its most significant digit.
        cells = [
            self._level_starts[length] + words @ size ** np.arange(length)
            for length, words in enumerate(self._words, 1)
        ]
        return series[:, np.concatenate(cells)]


def flatten_streams(name: str, streams: Any) -> tuple[Keys, Array]:
    """Return the events of all streams, one after another, and each stream's length.

    `name` is what an error calls the argument.
    """
    if isinstance(streams, pa.ChunkedArray):
        streams = streams.combine_chunks()
    if isinstance(streams, pa.ListArray | pa.LargeListArray):
        return Keys.from_column(streams.flatten()), streams.value_lengths().fill_null(0).to_numpy()
    if isinstance(streams, np.ndarray) and streams.ndim == 2:
        return Keys.from_column(streams.ravel()), np.full(len(streams), streams.shape[1])
    error = InputError(f"{name} must be a list or column with one sequence for each stream")
    if isinstance(streams, str | Mapping) or hasattr(streams, "columns"):
        raise error
    try:
        streams = list(streams)
        sizes = np.fromiter(map(len, streams), np.int64, len(streams))
    except TypeError:
        raise error from None
    if set(map(type, streams)) == {np.ndarray} and len({stream.dtype for stream in streams}) == 1:
        return Keys.from_column(np.concatenate(streams)), sizes
    return Keys.from_column(list(itertools.chain.from_iterable(streams))), sizes


def _flatten_weights(weights: Column, sizes: Array) -> Array:
    """Return the weight of each event of streams of these sizes. A missing weight becomes 0."""
    flat_weights, lengths = flatten_streams("weights", weights)
    if not np.array_equal(sizes, lengths):
        raise InputError("weights must have one number for each event of each stream")
    # The keys are only row numbers, which show the rows that remain once the weights are checked
    # and the missing ones dropped.
    present = read_weighted_rows(np.arange(len(flat_weights)), flat_weights, signed=True)
    event_weights = np.zeros(len(flat_weights))
    event_weights[present.keys.to_arrow().to_numpy()] = present.weights
    return event_weights


def _check_letters(letters: Sequence[Any]) -> list[Any]:
    if isinstance(letters, str | bytes) or not hasattr(letters, "__len__") or not len(letters):
        raise ParameterError(f"letters must be a list of values, not {letters!r:.80}")
    values = [canonicalize(letter) for letter in Keys.from_column(letters).values()]
    if any(map(is_missing, values)):
        raise ParameterError("a letter cannot be missing")
    return values


def _format_letter(letter: Any) -> str:
    return json.dumps(letter) if isinstance(letter, bool) else str(letter)


def _make_label(letter: Any) -> str:
    """Return a letter's part of a column name. If characters are lost, a hash keeps it unique."""
    text = _format_letter(letter)
    parts = re.findall("[A-Za-z0-9]+", text)
    if not _PLAIN_TEXT.fullmatch(text):
        # The top 24 bits of the hash, as six hexadecimal digits.
        parts.append(f"x{hash_value(text) >> 40:06x}")
    return "_".join(parts)


def _hash_aliases(letter: Any) -> set[int]:
    """Return the hashes of all values that count as this letter.

    A config or a command line cannot say whether a column holds 7 or "7", so both count.
    """
    aliases = [letter, _format_letter(letter)]
    if isinstance(letter, str) and _JSON_LITERAL.fullmatch(letter):
        value = canonicalize(json.loads(letter))
        if _format_letter(value) == letter:
            aliases.append(value)
    return set(map(hash_value, aliases))


class FeatureRow(Summary, kind="feature_row"):
    """What `OrderedFeatures` saves: the features of one group and window, by name."""

    def __init__(self) -> None:
        self.names: tuple[str, ...] = ()
        self.values: Array = np.empty(0)

    @classmethod
    def from_values(cls, names: list[str], values: Array) -> Self:
        row = cls()
        row.names = tuple(names)
        row.values = values
        return row

    @property
    def parameters(self) -> dict[str, Any]:
        return {}

    @property
    def max_bytes(self) -> int:
        # 8 bytes for each value, and a rough 32 for its name.
        return 40 * len(self.names)

    def _list_results(self, selection: Selection) -> ResultTable:
        return ResultTable.from_rows(self.names, [self.values.tolist()])

    def _describe_contents(self) -> str:
        return f"{len(self.names):,} features"

    def _merge(self, other: Self) -> None:
        if self.names and other.names:
            raise MergeError("features cannot be merged; run again with a longer window")
        if other.names:
            self.names = other.names
            self.values = other.values.copy()

    def _dump_state(self) -> dict[str, Any]:
        return {"names": self.names, "values": self.values}

    def _load_state(self, state: dict[str, Any]) -> None:
        self.names = tuple(state["names"])
        require(all(isinstance(name, str) for name in self.names), "a name is not text")
        self.values = read_array(state["values"], np.float64, len(self.names))
