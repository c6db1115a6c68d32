"""The ways from slices to one sketch for each group and window."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np

from beam_sketch.core._packing import pack, unpack
from beam_sketch.core._sketch import Sketch
from beam_sketch.transforms._analysis import Analysis, TwoPassAnalysis, merged
from beam_sketch.transforms._coders import Arrays
from beam_sketch.transforms._merging import MergeSketches, sharded
from beam_sketch.transforms._rows import Rows

_Sketches = tuple[str, Sketch]
_Shard = tuple[str, int]
# Packed candidates if true, else packed rows.
_Either = tuple[bool, bytes]
# Few enough rows to stay far below any runner's limit on one element.
_SHUFFLED_ROWS = 32_768


def one_pass(slices: Any, analysis: Analysis, fanout: int, *, by_window: bool = False) -> Any:
    """A slice in several sliding windows is sketched once, as this step asks for no window."""
    sketch = beam.MapTuple(lambda group, rows: (group, analysis.sketch(rows)))
    sketches = slices | "Sketch" >> sketch.with_output_types(_Sketches)
    if by_window:
        sketches |= "Key by window" >> window_into_key(Sketch)
    return sketches | MergeSketches(fanout)


def window_into_key(value_type: Any) -> Any:
    """A runner takes one key's windows in turn, FnApiRunner in time that grows as their square."""

    def keyed(element: tuple[str, Any], window: Any = beam.DoFn.WindowParam) -> Any:
        return f"{window.max_timestamp().micros} {element[0]}", element[1]

    return beam.Map(keyed).with_output_types(tuple[str, value_type])


def window_out_of_key() -> Any:
    plain = beam.MapTuple(lambda key, sketch: (key.partition(" ")[2], sketch))
    return plain.with_output_types(_Sketches)


def two_passes(slices: Any, again: Any, analysis: TwoPassAnalysis, fanout: int) -> Any:
    """Pass one reaches pass two as a side input. `again` holds the same rows as `slices`."""

    def recount(element: tuple[str, Rows], wanted: Any) -> Iterator[Any]:
        group, rows = element
        for found in wanted[group]:
            yield from analysis.spread(group, found.arrays, rows)

    firsts = one_pass(slices, analysis, fanout)
    step = beam.FlatMap(recount, beam.pvalue.AsMultiMap(_candidates(firsts, analysis)))
    recounted = again | "Recount" >> step.with_output_types(analysis.spread_type)
    return _finished(firsts, recounted, analysis, fanout)


def two_passes_of_stream(slices: Any, analysis: TwoPassAnalysis, fanout: int) -> Any:
    """Pass one reaches pass two in a shuffle, as a stream's side input may be read too early.

    A first shuffle waits for the window to close, so that both passes drop the same late rows.
    """

    def release(key: _Shard, held: Iterable[Rows]) -> Iterator[tuple[str, Rows]]:
        return ((key[0], rows) for rows in held)

    def as_rows(key: _Shard, held: Iterable[Rows]) -> Iterator[tuple[_Shard, _Either]]:
        return ((key, (False, pack(rows.to_tree()))) for rows in held)

    def to_each_shard(group: str, found: Arrays) -> Iterator[tuple[_Shard, _Either]]:
        packed = pack(found.arrays)
        return (((group, shard), (True, packed)) for shard in range(fanout))

    def recount(key: _Shard, held: Iterable[_Either]) -> Iterator[Any]:
        for wanted in [unpack(data) for is_candidates, data in held if is_candidates]:
            parts = (data for is_candidates, data in held if not is_candidates)
            again = (Rows.from_tree(unpack(data, arrow=True)) for data in parts)
            for rows in _batched(again, analysis.batch_rows):
                yield from analysis.spread(key[0], wanted, rows)

    shards = _short(slices) | "Shard" >> sharded(fanout, Rows) | "Await window" >> beam.GroupByKey()
    firsts = one_pass(shards | "Release" >> beam.FlatMapTuple(release), analysis, fanout)
    both = (
        shards | "Rows again" >> beam.FlatMapTuple(as_rows),
        _candidates(firsts, analysis) | "To each shard" >> beam.FlatMapTuple(to_each_shard),
    )
    recounted = (
        both
        | "Rows and candidates" >> beam.Flatten()
        | "Meet" >> beam.GroupByKey()
        | "Recount" >> beam.FlatMapTuple(recount).with_output_types(analysis.spread_type)
    )
    return _finished(firsts, recounted, analysis, fanout)


def _candidates(firsts: Any, analysis: TwoPassAnalysis) -> Any:
    def candidates(group: str, first: Sketch) -> Iterator[tuple[str, Arrays]]:
        if (arrays := analysis.candidates(first)) is not None:
            yield group, Arrays(arrays)

    return firsts | "Candidates" >> beam.FlatMapTuple(candidates)


def _finished(firsts: Any, recounted: Any, analysis: TwoPassAnalysis, fanout: int) -> Any:
    def finish(group: str, both: Iterable[tuple[int, Sketch]]) -> _Sketches:
        passes = dict(both)
        return group, analysis.finish(passes[1], passes.get(2))

    seconds = recounted | "Second pass" >> analysis.collect(fanout)
    return (
        (firsts | "Pass 1" >> _numbered(1), seconds | "Pass 2" >> _numbered(2))
        | "Both passes" >> beam.Flatten()
        | "Join passes" >> beam.GroupByKey()
        | "Finish" >> beam.MapTuple(finish)
    )


def gathered(slices: Any, analysis: TwoPassAnalysis) -> Any:
    """Both passes on one worker a group: right for any windows, trigger and accumulation mode."""

    def both_passes(group: str, held: Iterable[Rows]) -> Iterator[_Sketches]:
        first = merged(map(analysis.sketch, _batched(held, analysis.batch_rows)))
        if first is not None:
            wanted, again = analysis.candidates(first), _batched(held, analysis.batch_rows)
            second = None if wanted is None else analysis.recount_all(wanted, again)
            yield group, analysis.finish(first, second)

    return (
        _short(slices)
        | "Gather" >> beam.GroupByKey()
        | "Both passes" >> beam.FlatMapTuple(both_passes).with_output_types(_Sketches)
    )


def _numbered(number: int) -> Any:
    tag = beam.MapTuple(lambda group, sketch: (group, (number, sketch)))
    return tag.with_output_types(tuple[str, tuple[int, Sketch]])


def _short(slices: Any) -> Any:
    return slices | "Shorten" >> beam.FlatMapTuple(_shortened)


def _shortened(group: str, rows: Rows) -> Iterator[tuple[str, Rows]]:
    if len(rows) <= _SHUFFLED_ROWS:
        yield group, rows
        return
    for start in range(0, len(rows), _SHUFFLED_ROWS):
        yield group, rows.take(np.arange(start, min(start + _SHUFFLED_ROWS, len(rows))))


def _batched(slices: Iterable[Rows], size: int) -> Iterator[Rows]:
    held: list[Rows] = []
    count = 0
    for rows in slices:
        if held and (count >= size or not rows.is_like(held[0])):
            yield Rows.concat(held)
            held, count = [], 0
        held.append(rows)
        count += len(rows)
    if held:
        yield Rows.concat(held)
