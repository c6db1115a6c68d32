"""`patterns`: how often events follow one another.

Each row is an *event*, its value is a *letter*, and a sequence of letters is a *word*. A *case* is
the events that share their `within` columns. Words are listed only among the most frequent, *heavy*
letters, and the others are *light*. Two passes cut the ordered events into *slices*, each of which
one worker sorts and counts. `shared/_ordering.py` has those passes.

The arguments choose one of four sketches to hold the counts:

- `OrderedPatterns`, in two passes, for every occurrence of a word. This is the default.
- `WordCounts`, in two passes, for the cases that have a word, or for words without gaps.
- `OrderedPairs` and `CasePairs`, in one pass, for the occurrences and the cases of pairs.

With two passes, `empty_sketch` is the first pass's survey, and `_empty_result` is the sketch named
here. With one pass, `empty_sketch` is the sketch named here.

A *level norm* is the total count of all words of one length. `selection.shares` holds the user's
thresholds, and is empty if there are none.
"""

import dataclasses
import functools
import math
import secrets
from collections.abc import Iterable, Iterator
from typing import Any, Literal, Self, TypeAlias, get_args

import numpy as np

from beam_sketch.core._errors import ParameterError
from beam_sketch.core._format import require
from beam_sketch.core._kernel import Array
from beam_sketch.core._lookup import find_hashes
from beam_sketch.core._parameters import check_choice, check_flag, check_integer
from beam_sketch.core._results import ResultTable, Selection, UnsureRanking
from beam_sketch.core._runs import argsort_runs, sizes_to_starts, sum_runs
from beam_sketch.core._sketch import Sketch, get_example_keys
from beam_sketch.core._views import BOUNDED_COLUMNS, PairGrid, View
from beam_sketch.plan._query import Query
from beam_sketch.plan._question import (
    ColumnName,
    Columns,
    MoreRoom,
    Names,
    copy_with,
    infer_key_type,
    infer_list_type,
)
from beam_sketch.plan.rows._rows import RequiredColumns, Rows
from beam_sketch.plan.rows._schema import InputSchema
from beam_sketch.plan.state._passes import Tree, require_same_rows
from beam_sketch.plan.state._saved_layouts import (
    MergeableLayout,
    RowLayout,
    SavedLayout,
    Summaries,
    Table,
    Tables,
)
from beam_sketch.questions.shared._ordering import (
    EventColumns,
    InOrder,
    InSteps,
    LightLetters,
    OrderedQuestion,
)
from beam_sketch.questions.shared._ranking import DEFAULT_K, look_up_counts
from beam_sketch.questions.shared._saved_rows import reduce_to_events
from beam_sketch.sketches.ordered import (
    BY_PLACE,
    CasePairs,
    Counting,
    EventMap,
    GroupedWords,
    HeavyPatterns,
    OrderedPairs,
    OrderedPatterns,
    OrderSketch,
    OrderSurvey,
    PatternCounter,
    Segments,
    Thresholds,
    WordCounts,
    build_pair_sketch,
    compute_level_norms,
    compute_max_letters,
    count_possible_words,
    infiltration_product,
    list_patterns_per_group,
    parse_thresholds,
    shuffle_product,
)

PatternMethod: TypeAlias = Literal["two-pass", "one-pass", "sketch"]
_TwoPassSketch: TypeAlias = OrderedPatterns | WordCounts
_OnePassSketch: TypeAlias = OrderedPairs | CasePairs

# In one pass, a group of up to so many rows has no more letters than the sketch keeps.
_MAX_ONE_PASS_GROUP_ROWS = 8192
# When the input is read again with more letters, fewer slices are joined at a time.
_ROOMY_SLICES_PER_JOIN = 8
# A group then holds about four counts of every word at once, each of 8 bytes.
_ROOMY_BYTES_PER_WORD = 4 * 8


class OrderedMoments(OrderedQuestion):
    """How often events follow one another, gaps allowed.

    Each value of the field is a letter, and a sequence of letters is a word. The result has the
    columns word, estimate, lower and upper. By default the counts are exact.

    Words are counted among the most frequent letters, and one is listed only if no word with a
    rarer letter can count more. If that leaves the ranking unsure, a job in process reads its input
    again with more letters. Otherwise the list may be shorter than `k`, and a warning says so.

    Events are ordered by time and then by sequence. Those that tie are simultaneous, so arrival
    order never matters. With neither column, rows follow the order of their files and their place
    in them, and a table its rows.

    Args:
      field: The column of events. With several columns, a letter is a list of their values.
      order: The length of the longest word, up to 12.
      k: How many words of each length to list. The default is 10, or no limit with threshold.
      threshold: A share of the total weight, or several. If that share weighs w, list the words of
        n letters that count above w to the power n and whose letters each count above w. An added
        column, threshold, holds the largest share that each word passes.
      weight: A column of weights. An occurrence counts as the product of its events' weights.
      signed: Allow negative weights. Words then rank by their absolute count, and letters by the
        sum of their absolute weights. It cannot be combined with threshold.
      within: The columns that identify a case, such as a user. Only events of the same case form
        words, and the counts are added up over all cases.
      sequence: A column of whole numbers that orders events with equal times.
      count: "occurrences" counts every way to find a word. "cases" counts the cases that contain
        it. That needs within, an order of at most 3 unless adjacent, and no weight, threshold,
        signed, "exp" or "sketch".
      adjacent: Allow no gaps between a word's events. Tied events share one place, so if b and c
        tie, a (b c) d holds ab, ac, bd and cd. A letter too rare to be counted still makes a gap.
        It cannot be combined with threshold, signed, "exp" or "sketch".
      event_map: "subsequence" uses an event at most once in a word, and tied events form no word.
        "exp" gives the path signature: an event also stands for a run of n equal letters, at weight
        1 / n!, and two tied events count a half in each order.
      method: "two-pass" is exact for words of the most frequent letters. "one-pass" bounds the
        counts of pairs, keeps no rows, and saves sketches that always merge; under within it counts
        cases. "sketch" hashes all letters into buckets, which is less accurate but lets saved
        results of longer words merge.
      letters: How many of the most frequent letters the listed words are made of. The default is
        256 at order 2, 40 at order 3 and 16 at order 4. If you give it or size the buckets, the
        input is not read again with more.
      spans: For "one-pass", how many spans of a letter's events to keep, or how many letters of
        cases. Up to that many it is exact. The default is 131,072, or 100,000 for cases.
      buckets: For "sketch", how many buckets the letters are hashed into. The default is the same
        as for letters.
      hashes: For "sketch", the number of hash functions. The default is 4, or 5 with signed.
      epsilon: Sets buckets from the error you allow, as a share of the total count of all words of
        one length.
      delta: Sets hashes from the chance you allow of a larger error.
      norms: Add a column level_norm, the total count of all words as long as the row's word. It
        is null if some letters were not counted.
      slice_rows: About how many events one worker sorts at a time.
      seed: Picks the hash functions, or the sample of cases.

    Example:
      >>> import beam_sketch
      >>> events = [{"page": page} for page in ["home", "home", "cart", "cart"]]
      >>> row = beam_sketch.patterns(events, "page", k=1).to_pylist()[-1]
      >>> row["word"], row["estimate"]  # Each of two homes comes before each of two carts.
      (['home', 'cart'], 4.0)

    Command:
      beam-sketch patterns events.csv --field page -k 1
    """

    result_key = ("word",)
    views = (
        View(
            columns=("word", *BOUNDED_COLUMNS),
            ranked_by="estimate",
            ranked_within=("word",),
            sequences=("word",),
            rounded=(*BOUNDED_COLUMNS, "level_norm"),
            title="What happens before what",
            lead=(
                "How often, or in how many cases, the event of a row is followed by that of a "
                "column: at any later time, unless only adjacent events were counted."
            ),
            picture=PairGrid(),
            report_position=20,
        ),
    )
    one_pass_hint = "method one-pass"
    saved_sketch_types = (
        OrderedPatterns,
        OrderedPairs,
        CasePairs,
        HeavyPatterns,
        OrderSketch,
        WordCounts,
    )
    # An empty sketch like the one that two passes end with. Even with one pass, a small group is
    # answered as such a sketch would answer it.
    _empty_result: _TwoPassSketch

    def __init__(
        self,
        field: Names,
        *,
        order: int = 2,
        k: int | None = None,
        threshold: Thresholds | None = None,
        weight: ColumnName | None = None,
        signed: bool = False,
        within: Names | None = None,
        sequence: ColumnName | None = None,
        count: Counting = "occurrences",
        adjacent: bool = False,
        event_map: EventMap = "subsequence",
        method: PatternMethod = "two-pass",
        letters: int | None = None,
        spans: int | None = None,
        buckets: int | None = None,
        hashes: int | None = None,
        epsilon: float | None = None,
        delta: float | None = None,
        norms: bool = False,
        slice_rows: int = 1_000_000,
        seed: int = 0,
    ) -> None:
        signed = check_flag("signed", signed)
        events = EventColumns.from_arguments(field, weight, within, sequence, signed=signed)
        self._method = check_choice("method", method, get_args(PatternMethod))
        self._slice_rows = slice_rows
        self._seed = seed
        # Whether an unsure ranking may be counted again with more letters: the user chose no size.
        self._may_grow = (letters, buckets, epsilon) == (None, None, None)
        if method != "one-pass" and spans is not None:
            raise ParameterError("spans is for method one-pass")
        if method == "sketch":
            # This sketch only turns the defaults, `epsilon` and `delta` into buckets and hashes.
            sized = OrderSketch(order, buckets, hashes, epsilon=epsilon, delta=delta, signed=signed)
            buckets = sized.parameters["buckets"]
            hashes = sized.parameters["hashes"]
        elif any(size is not None for size in (buckets, hashes, epsilon, delta)):
            raise ParameterError(
                "buckets, hashes, epsilon and delta size the sketch method; give method sketch"
            )

        self.selection = _choose_selection(k, threshold, events.required)
        self._adds_norms = check_flag("norms", norms)
        self.can_answer_small_groups = not (norms and self.selection.shares)
        by_case = check_choice("count", count, get_args(Counting)) == "cases"
        if by_case and not events.within:
            raise ParameterError("count cases needs within, the columns that tell cases apart")
        check_choice("event_map", event_map, get_args(EventMap))
        check_flag("adjacent", adjacent)
        self._refuse_conflicts(events, by_case, adjacent, event_map)

        if method == "one-pass":
            sizes = {} if spans is None else {"spans": spans}
            if by_case:
                self._use_one_pass(events, CasePairs(order, letters, **sizes, seed=seed))
            else:
                self._use_one_pass(events, OrderedPairs(order, letters, **sizes))
        elif adjacent or by_case:
            self._use_two_passes(events, WordCounts(order, letters, count, adjacent))
        else:
            has_cases = bool(events.within)
            patterns = OrderedPatterns(
                order, event_map, method, letters, buckets, hashes, has_cases, seed, signed
            )
            self._use_two_passes(events, patterns)

    def _refuse_conflicts(
        self, events: EventColumns, by_case: bool, adjacent: bool, event_map: str
    ) -> None:
        """Refuse the arguments that this way of counting, or this method, cannot honour."""
        if by_case or adjacent:
            is_given = {
                "weight": by_case and events.required.weight is not None,
                "threshold": bool(self.selection.shares),
                "signed": events.required.signed,
                "method sketch": self._method == "sketch",
                "event_map exp": event_map == "exp",
            }
            counting = "count cases" if by_case else "adjacent"
            for name in is_given:
                if is_given[name]:
                    raise ParameterError(f"{counting} takes no {name}")
        if self._method == "one-pass":
            is_given = {
                "signed": events.required.signed,
                "event_map exp": event_map == "exp",
                "adjacent": adjacent,
                "norms": self._adds_norms,
            }
            for name in is_given:
                if is_given[name]:
                    raise ParameterError(f"method one-pass takes no {name}; use method two-pass")
            if events.within and not by_case:
                raise ParameterError(
                    "under within, one pass counts cases; give count cases, or for occurrences use "
                    "method two-pass"
                )

    def _use_two_passes(self, events: EventColumns, empty_result: _TwoPassSketch) -> None:
        """Set up the two passes that end with a sketch like `empty_result`."""
        second_pass: InOrder | InSteps
        if isinstance(empty_result, WordCounts):
            second_pass = InSteps(events, self._slice_rows, empty_result, self._seed)
            letter_capacity = empty_result.capacity
        else:
            counter = PatternCounter(empty_result)
            second_pass = _Words(events, self._slice_rows, counter, self._method == "sketch")
            letter_capacity = counter.capacity
        super().__init__(second_pass, letter_capacity)
        self._empty_result = empty_result
        # So many rows have no more letters than the first pass counts exactly.
        self.max_small_group_rows = letter_capacity

    def _use_one_pass(self, events: EventColumns, empty_sketch: _OnePassSketch) -> None:
        """Set up a single pass. This stands in for `OrderedQuestion.__init__`, which makes two."""
        self.events = events
        self.empty_sketch = empty_sketch
        self.required_columns = dataclasses.replace(events.required, needs_ids=False)
        # Positions in the input order the events of this job, but not beside those of another. So
        # this clock has a name that no other job has, and their sketches refuse to merge.
        self._input_order_clock = f"{BY_PLACE} {secrets.token_hex(8)}"
        parameters = empty_sketch.parameters
        # Each row may bring a new letter, and `OrderedPairs` keeps at most `spans // 2` letters.
        self.max_small_group_rows = min(parameters["spans"] // 2, _MAX_ONE_PASS_GROUP_ROWS)
        if isinstance(empty_sketch, OrderedPairs):
            self._empty_result = OrderedPatterns(parameters["order"], letters=parameters["letters"])
        else:
            self._empty_result = WordCounts(parameters["order"], parameters["letters"])

    def declare_columns(self, schema: InputSchema) -> Columns:
        word_type = infer_list_type([infer_key_type(self.events.fields, schema)])
        columns = [("word", word_type), *((name, float) for name in BOUNDED_COLUMNS)]
        if self.selection.shares:
            columns.append(("threshold", float))
        if self._adds_norms:
            columns.append(("level_norm", float | None))
        return columns

    def sketch(self, rows: Rows) -> Sketch:
        """Make the first pass: the survey if there are two, and otherwise the sketch of pairs."""
        if not isinstance(self.empty_sketch, _OnePassSketch):
            return super().sketch(rows)
        letters = rows.join_keys(self.events.fields)
        weights = rows.get_weights(self.required_columns)
        # A place is what orders an event: its case, its time and its sequence number.
        places = self.events.stack_places(rows)
        return build_pair_sketch(
            self.empty_sketch, letters, weights, places, self._name_clock(rows)
        )

    def _name_clock(self, rows: Rows) -> str:
        """Name what orders these events. One-pass sketches merge only if they agree in this."""
        if self.required_columns.sequence is not None:
            return "time and sequence" if rows.timed else "sequence"
        return "time" if rows.timed else self._input_order_clock

    def answer(self, sketch: _TwoPassSketch | _OnePassSketch) -> ResultTable:
        """List the words and, with `norms`, add the level norm of each word's length."""
        results = super().answer(sketch)
        if not (self._adds_norms and isinstance(sketch, _TwoPassSketch)):
            return results
        norms_by_length = compute_level_norms(sketch)
        words = results.columns["word"]
        if norms_by_length is None:
            warning = UnsureRanking("level_norm is null, as not every letter had counts of its own")
            results = results.add_warnings([warning])
            return results.with_columns({**results.columns, "level_norm": [None] * len(words)})
        norms = [norms_by_length[len(word)] for word in words]
        return results.with_columns({**results.columns, "level_norm": norms})

    def answer_small_groups(self, rows: Rows, starts: Array) -> ResultTable:
        parameters = self._empty_result.parameters
        letter_limit = parameters["letters"]
        if self._may_grow:
            # All of a group's events are here, so it need not be read again for more letters.
            letter_limit = compute_max_letters(parameters["order"])
        streams = self.events.to_streams(rows, starts)
        return list_patterns_per_group(
            self._empty_result, streams, self.selection, self._adds_norms, letter_limit
        )

    def with_more_room(self, max_bytes: int) -> MoreRoom | None:
        """Return a copy to count an unsure group again, with as many letters as fit `max_bytes`.

        Return None if the user chose the size, or if that would not even double the number of
        words.
        """
        if not self._may_grow:
            return None
        order = self._empty_result.parameters["order"]
        letter_count = self._empty_result.parameters["letters"]
        # What hashing left unsure is first counted exactly, which takes no more letters.
        if self._method != "sketch":
            old_word_count = letter_count**order
            # Solve _ROOMY_BYTES_PER_WORD * letters**order <= max_bytes. The 1e-9 keeps an exact
            # root from being rounded down.
            fitting_letters = math.floor((max_bytes / _ROOMY_BYTES_PER_WORD) ** (1 / order) + 1e-9)
            letter_count = min(fitting_letters, compute_max_letters(order))
            if letter_count**order < 2 * old_word_count:
                return None
        group_bytes = _ROOMY_BYTES_PER_WORD * letter_count**order + self.empty_sketch.max_bytes
        roomier = copy_with(self)
        roomier.set_letter_count(letter_count)
        return MoreRoom(roomier, min(group_bytes, max_bytes))

    def set_letter_count(self, letters: int) -> None:
        """Change this copy to count the words of so many letters, without hashing them."""
        if self._method == "sketch":
            self._method = "two-pass"
        parameters: dict[str, Any] = self._empty_result.parameters | {"letters": letters}
        if isinstance(self._empty_result, OrderedPatterns):
            parameters["method"] = "two-pass"
        self._empty_result = type(self._empty_result)(**parameters)
        if isinstance(self.empty_sketch, _OnePassSketch):
            parameters = self.empty_sketch.parameters | {"letters": letters}
            self.empty_sketch = type(self.empty_sketch)(**parameters)
            return
        self._use_two_passes(self.events, self._empty_result)
        if isinstance(self._second_pass, InOrder):
            self._second_pass.parts_per_join = _ROOMY_SLICES_PER_JOIN

    def shrink_for_saving(self, roomier: Sketch) -> Sketch | None:
        """Return what to save of a group that was counted again with more letters.

        Two-pass counts are saved as they are. They could not merge anyway, as a group with letters
        left out never does. For other methods, None saves the sketch of the first reading.
        """
        return roomier if self._method == "two-pass" else None

    def choose_saved_layout(self) -> SavedLayout | None:
        """Save small groups as their counts after two passes, and as their events after one.

        With None, each group is saved as its sketch.
        """
        if isinstance(self.empty_sketch, CasePairs):
            return None
        if not isinstance(self.empty_sketch, OrderedPairs):
            return _WordsLayout(self._empty_result, self.events, self.selection.k)
        # This sketch keeps the time of each event, so its rows can be saved.
        required = self.events.required
        if required.weight is not None and required.weight == required.sequence:
            return None  # Weights cannot be added up if they also order the events.
        return RowLayout(functools.partial(reduce_to_events, required))

    def merge_key(self, rows: Rows) -> Any:
        """Return what must match for two files' saved rows to be joined, or None to forbid it.

        Rows may be joined only where their sketches could merge. One pass needs times or sequence
        numbers, which order the events of different jobs. Two passes need times, and an
        `OrderedPatterns` without cases.
        """
        if not self.later_passes:
            has_shared_clock = rows.timed or self.required_columns.sequence
            return rows.timed if has_shared_clock else None
        if (
            rows.timed
            and isinstance(self._empty_result, OrderedPatterns)
            and not self.events.within
        ):
            return self._empty_result.parameters
        return None

    def with_query(self, query: Query) -> Self | None:
        """Return a copy that ranks saved small groups for `query`, or None for any other query."""
        if not query.is_top_k:
            return None
        return copy_with(self, selection=query.selection, _adds_norms=False)

    @classmethod
    def ask(
        cls, sketch: _TwoPassSketch | _OnePassSketch | HeavyPatterns | OrderSketch, query: Query
    ) -> ResultTable:
        """Answer `query` with a ranking, the words above thresholds, named words or a product."""
        if isinstance(sketch, OrderSketch):
            query.allow_only(sketch, "word")
            if not query.word:
                raise ParameterError("an OrderSketch keeps no letters; name words with --word")
            words = query.parse_words_like(None)
            return ResultTable({"word": words, "estimate": sketch.estimate(words)})

        # Thresholds and products hold only for counts of all occurrences, with gaps.
        if isinstance(sketch, WordCounts | CasePairs):
            word_options = ["word"]
        elif query.threshold and not query.word:
            query.allow_only(sketch, "threshold")
            return ResultTable(sketch.heavy(query.threshold).to_pydict())
        else:
            word_options = ["word", "product"]
        if not query.word:
            return super().ask(sketch, query)
        query.allow_only(sketch, *word_options)
        words = query.parse_words_like(get_example_keys(sketch))
        if query.product:
            return _expand_product(sketch, words)
        return look_up_counts(sketch, words, "word")


def _choose_selection(
    k: int | None, threshold: Thresholds | None, required: RequiredColumns
) -> Selection:
    """Check `k` and `threshold`, and return which words to list. With neither, `k` is 10."""
    shares = () if threshold is None else tuple(parse_thresholds(threshold))
    if required.signed and (required.weight is None or shares):
        raise ParameterError("signed needs weight, and takes k and not threshold")
    if k is not None:
        k = check_integer("k", k)
    elif not shares:
        k = DEFAULT_K
    return Selection(k=k, shares=shares)


def _expand_product(sketch: Sketch, words: list[list[Any]]) -> ResultTable:
    """List the words whose counts, times their coefficients, sum to the product of two counts.

    The sum has a term for each way to interleave the two `words`. Under the event map "subsequence"
    they may also share equal letters, and the sum is right only if all events weigh 1 and none tie.
    With #w for the count of the word w:

        #a * #b = #ab + #ba
        #a * #a = 2 #aa        under "exp"
        #a * #a = 2 #aa + #a   under "subsequence"
    """
    if len(words) != 2:
        raise ParameterError(f"--product takes two words, and got {len(words)}")
    if sketch.parameters.get("event_map") == "exp":
        coefficients = shuffle_product(*words)
    else:
        coefficients = infiltration_product(*words)
    counts = look_up_counts(sketch, list(coefficients), "word")
    return counts.with_columns({**counts.columns, "coefficient": list(coefficients.values())})


class _Words(InOrder):
    """The second pass for `OrderedPatterns`. It also bounds the words of light letters."""

    def __init__(
        self, events: EventColumns, slice_rows: int, counter: PatternCounter, hashes_letters: bool
    ) -> None:
        """With `hashes_letters`, all letters are counted, in buckets. That is method "sketch"."""
        super().__init__(events, slice_rows, counter.moments)
        self._counter = counter
        self._hashes_letters = hashes_letters
        parameters = counter.moments.parameters
        self._light_letters = LightLetters(
            events, parameters["order"], reuses_events=parameters["event_map"] == "exp"
        )

    def choose_letters(self, first: OrderSurvey) -> Array:
        return self._counter.find_heavy_letters(first.letters)

    def encode_letters(self, wanted_hashes: Array, hashes: Array) -> Array | None:
        """Return each event's index among the heavy letters, or -1. None keeps every letter."""
        return None if self._hashes_letters else find_hashes(wanted_hashes, hashes)

    def find_candidates(self, first: OrderSurvey) -> list[Array]:
        return self._light_letters.extend_candidates(super().find_candidates(first), first)

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        yield from super().deal(candidates, rows)
        yield from self._light_letters.deal(candidates, rows)

    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        """Count a slice or, for a negative `part`, bound the light words of some whole cases."""
        if part >= 0:
            return super().reduce(part, pieces)
        segments = Segments()
        segments.light_bounds = self._light_letters.reduce(pieces)
        return segments

    def finish(self, first: OrderSurvey, second: Segments | None) -> Sketch:
        """Join the letters of the first pass and the counts of the second into the result."""
        segments = Segments() if second is None else second
        patterns = self._counter.build_result(
            first.letters, self.sum_cases(segments), first.span, segments.light_bounds
        )
        # There is no result if the two passes saw different events, and then this raises.
        require_same_rows(patterns is not None)
        assert patterns is not None
        return patterns


class _WordsLayout(MergeableLayout):
    """Saves the small groups of two passes, in three tables.

    `letters` has each group's letters with their weights, and `words` the count of every word that
    they make. `groups` has the number of letters. For an `OrderedPatterns` of rows with event times
    it also has the `first` and `last` time, by which groups are put in order when they merge.

    A *state* is what one file holds of one group. `plan/state/_saved_layouts.py` explains the
    methods.
    """

    kind = "words"
    # A group's words can far outnumber its rows, so fewer rows go into one entry of a file.
    rows_per_entry = 100_000

    def __init__(self, empty_result: _TwoPassSketch, events: EventColumns, k: int | None) -> None:
        self._empty_result = empty_result
        self._events = events
        self._k = k
        self._order = empty_result.parameters["order"]

    @property
    def can_combine(self) -> bool:
        """Whether states can be joined: only counts of occurrences with gaps and no cases can."""
        return isinstance(self._empty_result, OrderedPatterns) and not self._events.within

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        words = GroupedWords.from_streams(self._empty_result, self._events.to_streams(rows, starts))
        time_spans = {}
        if rows.timed and isinstance(self._empty_result, OrderedPatterns):
            assert rows.times is not None
            time_spans = _find_time_spans(starts, rows.times, rows.times)
        return self._store(words, time_spans)

    def combine(self, tables: Tables) -> Summaries:
        """Join each group's saved states in order of time, unless they lack times or overlap."""
        states = tables["groups"]
        if "first" not in states.numbers:
            return Summaries(tables, needs_sketch=np.ones(len(states.starts) - 1, bool))
        first_times = states.numbers["first"]
        last_times = states.numbers["last"]
        # The table's runs are those of whole groups, and here each state needs its own.
        state_words = _read_words(tables)._replace(
            starts=sizes_to_starts(states.numbers["letters"])
        )
        words = state_words.join(self._empty_result, states.starts, first_times)
        joined = self._store(words, _find_time_spans(states.starts, first_times, last_times))
        overlaps = _flag_overlapping_groups(states.starts, first_times, last_times)
        return Summaries(joined.tables, joined.needs_sketch | overlaps)

    def _store(self, words: GroupedWords, time_spans: dict[str, Array]) -> Summaries:
        """Return the three tables. `time_spans` is from `_find_time_spans`, or empty without times.

        A group has no letters in `words` if its sketch would leave some out, or would round its
        counts. It is then saved as that sketch.
        """
        letter_counts = np.diff(words.starts)
        word_starts = sizes_to_starts(count_possible_words(letter_counts, self._order))
        # The counts are stored as integers if all of them are whole.
        integer_counts = words.counts.astype(np.int64)
        counts = integer_counts if np.array_equal(integer_counts, words.counts) else words.counts
        tables = {
            "groups": Table.from_single_entries({"letters": letter_counts, **time_spans}),
            "letters": Table(words.starts, {"weights": words.weights}, {"letters": words.letters}),
            "words": Table(word_starts, {"counts": counts}),
        }
        return Summaries(tables, needs_sketch=letter_counts == 0)

    def validate(self, tables: Tables) -> None:
        groups = tables["groups"]
        letter_counts = np.diff(tables["letters"].starts)
        groups.require_single_entries()
        groups.require_numbers(*groups.numbers, kinds="i")
        tables["letters"].require_numbers("weights", kinds="if")
        tables["words"].require_numbers("counts", kinds="if")
        require(list(groups.numbers) in (["letters"], ["letters", "first", "last"]), "no times")
        is_possible = (letter_counts > 0) & (letter_counts == groups.numbers["letters"])
        is_possible &= letter_counts <= self._empty_result.parameters["letters"]
        require(is_possible.all(), "its letters are amiss")
        word_counts = count_possible_words(letter_counts, self._order)
        require((np.diff(tables["words"].starts) == word_counts).all(), "its words are amiss")
        require(_read_words(tables).letters.find_missing() is None, "a letter is missing")

    def build_sketch(self, tables: Tables) -> Sketch:
        numbers = tables["groups"].numbers
        time_span = None
        if "first" in numbers:
            time_span = (numbers["first"].item(), numbers["last"].item())
        return _read_words(tables).build_sketch(self._empty_result, time_span)

    def answer(self, tables: Tables) -> ResultTable:
        return _read_words(tables).list_words(self._empty_result, self._k)


def _read_words(tables: Tables) -> GroupedWords:
    letters = tables["letters"]
    counts = tables["words"].numbers["counts"]
    return GroupedWords(letters.starts, letters.keys["letters"], letters.numbers["weights"], counts)


def _find_time_spans(starts: Array, first_times: Array, last_times: Array) -> dict[str, Array]:
    """Return each group's earliest and latest time, as stored columns. No run may be empty."""
    return {
        "first": np.minimum.reduceat(first_times, starts[:-1]),
        "last": np.maximum.reduceat(last_times, starts[:-1]),
    }


def _flag_overlapping_groups(starts: Array, first_times: Array, last_times: Array) -> Array:
    """Flag the groups in which one entry's time span begins before another's has ended."""
    # This is None if each run is in order already.
    by_time = argsort_runs(starts, first_times)
    if by_time is not None:
        first_times = first_times[by_time]
        last_times = last_times[by_time]
    overlaps_previous = np.append(False, first_times[1:] <= last_times[:-1])
    # The entry before a group's first belongs to another group.
    overlaps_previous[starts[:-1]] = False
    return np.asarray(sum_runs(starts, overlaps_previous) > 0)
