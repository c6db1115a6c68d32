"""What happens before what.

The saved forms of `patterns`.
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
from beam_sketch.core._results import GroupListing, ResultTable, Selection, UnsureRanking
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
from beam_sketch.plan.rows._rows import Rows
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
from beam_sketch.questions.shared._ranking import counts_of
from beam_sketch.questions.shared._saved_rows import keep_events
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


def form_of_patterns(
    empty: Sketch,
    patterns: OrderedPatterns | WordCounts,
    events: EventColumns,
    selection: Selection,
) -> SavedLayout | None:
    """Choose by the first pass's sketch. Two passes end with a sketch like `patterns`."""
    needs = events.needs
    if isinstance(empty, OrderedPairs):
        # It keeps the time of each event. Weights cannot be added up if they also order them.
        is_sequence = needs.weight is not None and needs.weight == needs.sequence

        return None if is_sequence else RowLayout(functools.partial(keep_events, needs))
    return None if isinstance(empty, CasePairs) else _WordsWords(patterns, events, selection)


class _WordsWords(MergeableLayout):
    """Each group's letters, the counts of their words and, if its sketch merges, its times."""

    kind, rows_per_entry = "words", 100_000

    def __init__(
        self, empty: OrderedPatterns | WordCounts, events: EventColumns, selection: Selection
    ) -> None:
        self._empty, self._events, self._selection = empty, events, selection
        self._order = empty.parameters["order"]

    @property
    def can_combine(self) -> bool:
        return isinstance(self._empty, OrderedPatterns) and not self._events.within

    def summarize(self, rows: Rows, starts: Array) -> Summaries:
        words, spans = (
            GroupedWords.from_streams(self._empty, self._events.streams(rows, starts)),
            {},
        )
        if rows.timed and isinstance(self._empty, OrderedPatterns):
            assert rows.times is not None
            spans = _spans(starts, rows.times, rows.times)
        return self._store(words, spans)

    def combine(self, tables: Tables) -> Summaries:
        edges, members, _ = tables["groups"]
        if "first" not in members:
            return Summaries(tables, np.ones(len(edges) - 1, bool))
        first, last = members["first"], members["last"]
        words = _read(tables)._replace(starts=sizes_to_starts(members["letters"]))
        joined = self._store(words.join(self._empty, edges, first), _spans(edges, first, last))
        if (order := argsort_runs(edges, first)) is not None:
            first, last = first[order], last[order]
        overlaps = np.append(False, first[1:] <= last[:-1])
        overlaps[edges[:-1]] = False
        return joined._replace(needs_sketch=joined.needs_sketch | (sum_runs(edges, overlaps) > 0))

    def _store(self, words: GroupedWords, spans: dict[str, Array]) -> Summaries:
        sizes, counts = np.diff(words.starts), words.counts
        whole = counts.astype(np.int64)
        tables = {
            "groups": Table.from_single_entries({"letters": sizes, **spans}),
            "letters": Table(words.starts, {"weights": words.weights}, {"letters": words.letters}),
            "words": Table(
                sizes_to_starts(count_possible_words(sizes, self._order)),
                {"counts": whole if np.array_equal(whole, counts) else counts},
            ),
        }
        return Summaries(tables, sizes == 0)

    def validate(self, tables: Tables) -> None:
        groups, sizes = tables["groups"], np.diff(tables["letters"].starts)
        groups.require_single_entries()
        groups.require_numbers(*groups.numbers, kinds="i")
        tables["letters"].require_numbers("weights", kinds="if")
        tables["words"].require_numbers("counts", kinds="if")
        require(list(groups.numbers) in (["letters"], ["letters", "first", "last"]), "no times")
        possible = (sizes > 0) & (sizes <= self._empty.parameters["letters"])
        require((possible & (sizes == groups.numbers["letters"])).all(), "its letters are amiss")
        cells = np.diff(tables["words"].starts)
        require((cells == count_possible_words(sizes, self._order)).all(), "its words are amiss")
        require(_read(tables).letters.find_missing() is None, "a letter is missing")

    def build_sketch(self, tables: Tables) -> Sketch:
        times = tables["groups"].numbers
        span = (times["first"].item(), times["last"].item()) if "first" in times else None
        return _read(tables).build_sketch(self._empty, span)

    def answer(self, tables: Tables) -> GroupListing:
        return _read(tables).list_words(self._empty, self._selection.k)


def _spans(starts: Array, firsts: Array, lasts: Array) -> dict[str, Array]:
    begins = starts[:-1]
    return {
        "first": np.minimum.reduceat(firsts, begins),
        "last": np.maximum.reduceat(lasts, begins),
    }


def _read(tables: Tables) -> GroupedWords:
    starts, numbers, keys = tables["letters"]
    return GroupedWords(
        starts, keys["letters"], numbers["weights"], tables["words"].numbers["counts"]
    )


PatternMethod: TypeAlias = Literal["two-pass", "one-pass", "sketch"]
# So many rows have no more letters than one pass keeps.
_FEW_ROWS = 8192
# With more letters: how many slices' counts are joined at a time, and about how many counts of
# every word a group then takes.
_ROOMY_RUN, _COUNTS_HELD = 8, 4
_Saved: TypeAlias = OrderedPatterns | OrderedPairs | CasePairs | WordCounts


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
        events = EventColumns.named(field, weight, check_flag("signed", signed), within, sequence)
        if (
            check_choice("method", method, get_args(PatternMethod)) != "one-pass"
            and spans is not None
        ):
            raise ParameterError("spans is for method one-pass")
        self._may_grow = (letters, buckets, epsilon) == (None, None, None)
        self._slice_rows, self._seed, self._method = slice_rows, seed, method
        if method == "sketch":
            sized = OrderSketch(order, buckets, hashes, epsilon=epsilon, delta=delta, signed=signed)
            buckets, hashes = sized.parameters["buckets"], sized.parameters["hashes"]
        if method != "sketch" and (buckets, hashes, epsilon, delta) != (None,) * 4:
            raise ParameterError(
                "buckets, hashes, epsilon and delta size the sketch method; give method sketch"
            )
        shares = () if threshold is None else tuple(parse_thresholds(threshold))
        if signed and (weight is None or shares):
            raise ParameterError("signed needs weight, and takes k and not threshold")
        k = check_integer("k", k) if k is not None else None if shares else 10
        self.selection, self._norms = Selection(k=k, shares=shares), check_flag("norms", norms)
        by_case = check_choice("count", count, get_args(Counting)) == "cases"
        if by_case and not events.within:
            raise ParameterError("count cases needs within, the columns that tell cases apart")
        unsuited = {
            "weight": by_case and weight is not None,
            "threshold": bool(shares) and (by_case or adjacent),
            "signed": signed,
            "method sketch": method == "sketch",
            "event_map exp": check_choice("event_map", event_map, get_args(EventMap)) == "exp",
        }
        if check_flag("adjacent", adjacent) or by_case:
            for name in (name for name, given in unsuited.items() if given):
                raise ParameterError(f"{'count cases' if by_case else 'adjacent'} takes no {name}")
        if method == "one-pass":
            two_pass = {
                "signed": signed,
                "event_map exp": event_map == "exp",
                "adjacent": adjacent,
                "norms": norms,
            }
            for name in (name for name, given in two_pass.items() if given):
                raise ParameterError(f"method one-pass takes no {name}; use method two-pass")
            if events.within and not by_case:
                raise ParameterError(
                    "under within, one pass counts cases; give count cases, or for occurrences use "
                    "method two-pass"
                )
            sizes = {} if spans is None else {"spans": spans}
            self._in_one_pass(
                events,
                CasePairs(order, letters, **sizes, seed=seed)
                if by_case
                else OrderedPairs(order, letters, **sizes),
            )
            return
        self._in_two_passes(
            events,
            WordCounts(order, letters, count, adjacent)
            if adjacent or by_case
            else OrderedPatterns(
                order,
                event_map,
                method,
                letters,
                buckets,
                hashes,
                bool(events.within),
                seed,
                signed,
            ),
        )

    def _in_two_passes(self, events: EventColumns, empty: OrderedPatterns | WordCounts) -> None:
        in_order: InOrder | InSteps
        if isinstance(empty, WordCounts):
            in_order, capacity = (
                InSteps(events, self._slice_rows, empty, self._seed),
                empty.capacity,
            )
        else:
            counter = PatternCounter(empty)
            in_order = _Words(events, self._slice_rows, counter, self._method == "sketch")
            capacity = counter.capacity
        super().__init__(in_order, capacity)
        self._answer_few_as(empty, capacity)

    def _answer_few_as(self, patterns: OrderedPatterns | WordCounts, rows: int) -> None:
        """So many rows have no more letters than are counted exactly."""
        self._patterns, self.max_small_group_rows = patterns, rows
        self.can_answer_small_groups = not (self._norms and self.selection.shares)

    def _in_one_pass(self, events: EventColumns, empty: OrderedPairs | CasePairs) -> None:
        self.events, self.empty_sketch = events, empty
        self.required_columns = dataclasses.replace(events.needs, needs_ids=False)
        # Places in the input order the events of this job, but not beside those of another.
        self._by_place = f"{BY_PLACE} {secrets.token_hex(8)}"
        own = empty.parameters
        rows = min(own["spans"] // 2, _FEW_ROWS)
        if isinstance(empty, OrderedPairs):
            self._answer_few_as(OrderedPatterns(own["order"], letters=own["letters"]), rows)
        else:
            self._answer_few_as(WordCounts(own["order"], own["letters"]), rows)

    def sketch(self, rows: Rows) -> Sketch:
        if not isinstance(self.empty_sketch, OrderedPairs | CasePairs):
            return super().sketch(rows)
        clocks = ["time"] * rows.timed + ["sequence"] * (self.required_columns.sequence is not None)
        letters, places = rows.join_keys(self.events.fields), self.events.places(rows)
        clock = " and ".join(clocks) or self._by_place
        return build_pair_sketch(
            self.empty_sketch, letters, rows.get_weights(self.required_columns), places, clock
        )

    def declare_columns(self, schema: InputSchema) -> Columns:
        shares = ["threshold"] * bool(self.selection.shares)
        word = infer_list_type([infer_key_type(self.events.fields, schema)])
        norms = [("level_norm", float | None)] * self._norms
        return [("word", word), *((name, float) for name in [*BOUNDED_COLUMNS, *shares]), *norms]

    def answer(self, sketch: _Saved) -> ResultTable:
        found = super().answer(sketch)
        if not (self._norms and isinstance(sketch, OrderedPatterns | WordCounts)):
            return found
        norms, warnings = compute_level_norms(sketch), list(found.warnings)
        if norms is None:
            warnings.append(
                UnsureRanking("level_norm is null, as not every letter had counts of its own")
            )
        column = [norms and norms[len(word)] for word in found.columns["word"]]
        return ResultTable({**found.columns, "level_norm": column}, warnings)

    def choose_saved_layout(self) -> SavedLayout | None:
        return form_of_patterns(self.empty_sketch, self._patterns, self.events, self.selection)

    def answer_small_groups(self, rows: Rows, starts: Array) -> GroupListing:
        streams, sizes = self.events.streams(rows, starts), self._patterns.parameters
        # All of a group's events are here, so it need not be read again for more letters.
        letters = compute_max_letters(sizes["order"]) if self._may_grow else sizes["letters"]
        return list_patterns_per_group(
            self._patterns, streams, self.selection, self._norms, letters
        )

    def with_more_room(self, max_bytes: int) -> MoreRoom | None:
        if not self._may_grow:
            return None
        order, letters = (self._patterns.parameters[name] for name in ("order", "letters"))
        # What hashing left unsure is first counted exactly, which takes no more room.
        if self._method != "sketch":
            fitting = math.floor((max_bytes / (8 * _COUNTS_HELD)) ** (1 / order) + 1e-9)
            before, letters = letters, min(fitting, compute_max_letters(order))
            if letters**order < 2 * before**order:
                return None
        needed = min(8 * _COUNTS_HELD * letters**order + self.empty_sketch.max_bytes, max_bytes)
        roomier = copy_with(self)
        roomier.count_letters(letters)
        return MoreRoom(roomier, needed)

    def shrink_for_saving(self, roomier: Sketch) -> Sketch | None:
        """Two-pass counts that left letters out merge with nothing, so the better ones are kept."""
        return roomier if self._method == "two-pass" else None

    def count_letters(self, letters: int) -> None:
        """Change this copy to count the words of so many letters, without hashing them."""
        self._method = "two-pass" if self._method == "sketch" else self._method
        patterns = _with_letters(self._patterns, letters)
        if isinstance(self.empty_sketch, OrderedPairs | CasePairs):
            self.empty_sketch = type(self.empty_sketch)(
                **self.empty_sketch.parameters | {"letters": letters}
            )
            self._patterns = patterns
            return
        self._in_two_passes(self.events, patterns)
        if isinstance(self._in_order, InOrder):
            self._in_order.parts_per_join = _ROOMY_RUN

    def with_query(self, query: Query) -> Self | None:
        return (
            copy_with(self, selection=Selection(k=query.limit), _norms=False)
            if query.is_top_k
            else None
        )

    def merge_key(self, rows: Rows) -> Any:
        if not self.later_passes:
            return rows.timed if rows.timed or self.required_columns.sequence else None
        merges = rows.timed and isinstance(self._patterns, OrderedPatterns)
        return self._patterns.parameters if merges and not self.events.within else None

    @classmethod
    def ask(cls, sketch: _Saved | HeavyPatterns | OrderSketch, query: Query) -> ResultTable:
        if isinstance(sketch, OrderSketch):
            query.allow_only(sketch, "word")
            if not query.word:
                raise ParameterError("an OrderSketch keeps no letters; name words with --word")
            return ResultTable(
                {
                    "word": query.parse_words_like(None),
                    "estimate": sketch.estimate(query.parse_words_like(None)),
                }
            )
        if isinstance(sketch, WordCounts | CasePairs):
            if not query.word:
                return super().ask(sketch, query)
            query.allow_only(sketch, "word")
            return counts_of(sketch, query.parse_words_like(get_example_keys(sketch)), "word")
        if not query.word:
            if not query.threshold:
                return super().ask(sketch, query)
            query.allow_only(sketch, "threshold")
            return ResultTable(sketch.heavy(query.threshold).to_pydict())
        query.allow_only(sketch, "word", "product")
        words = query.parse_words_like(get_example_keys(sketch))
        if not query.product:
            return counts_of(sketch, words, "word")
        if len(words) != 2:
            raise ParameterError(f"--product takes two words, and got {len(words)}")
        exp = sketch.parameters.get("event_map") == "exp"
        terms = (shuffle_product if exp else infiltration_product)(*words)
        counts = counts_of(sketch, list(terms), "word")
        return ResultTable({**counts.columns, "coefficient": list(terms.values())})


def _with_letters(
    empty: OrderedPatterns | WordCounts, letters: int
) -> OrderedPatterns | WordCounts:
    """Return an empty result that counts the words of so many letters exactly."""
    parameters: dict[str, Any] = empty.parameters | {"letters": letters}
    if isinstance(empty, OrderedPatterns):
        parameters["method"] = "two-pass"
    return type(empty)(**parameters)


class _Words(InOrder):
    def __init__(
        self, events: EventColumns, slice_rows: int, counter: PatternCounter, all_letters: bool
    ) -> None:
        super().__init__(events, slice_rows, counter.moments)
        self._counter, self._all_letters = counter, all_letters
        sizes = counter.moments.parameters
        self._light = LightLetters(
            events.fields,
            events.within,
            events.needs,
            sizes["order"],
            reuses_events=sizes["event_map"] == "exp",
        )

    def find_candidates(self, first: OrderSurvey) -> list[Array]:
        return self._light.extend(super().find_candidates(first), first)

    def deal(self, candidates: list[Array], rows: Rows) -> Iterator[tuple[int, Tree]]:
        yield from super().deal(candidates, rows)
        yield from self._light.deal(candidates, rows)

    def reduce(self, part: int, pieces: Iterable[Tree]) -> Sketch:
        if part >= 0:
            return super().reduce(part, pieces)
        segments = Segments()
        segments.light_bounds = self._light.reduce(pieces)
        return segments

    def letters(self, first: OrderSurvey) -> Array:
        return self._counter.find_heavy_letters(first.letters)

    def codes(self, letters: Array, hashes: Array) -> Array | None:
        return None if self._all_letters else find_hashes(letters, hashes)

    def finish(self, first: OrderSurvey, second: Segments | None) -> Sketch:
        light = (second or Segments()).light_bounds
        patterns = self._counter.build_result(first.letters, self.summed(second), first.span, light)
        require_same_rows(patterns is not None)
        assert patterns is not None
        return patterns
