"""The three ways from slices to one sketch for each group and window."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
import numpy as np

from beam_sketch.core._sketch import Sketch
from beam_sketch.transforms._analysis import Analysis, TwoPassAnalysis, merged
from beam_sketch.transforms._coders import Arrays
from beam_sketch.transforms._merging import MergeSketches, sharded
from beam_sketch.transforms._rows import Rows

_Sketches = tuple[str, Sketch]
# Few enough rows to stay far below any runner's limit on one element.
_SHUFFLED_ROWS = 32_768


def one_pass(slices: Any, analysis: Analysis, fanout: int) -> Any:
    """A slice in several sliding windows is sketched once, as this step asks for no window."""
    sketch = beam.MapTuple(lambda group, rows: (group, analysis.sketch(rows)))
    return slices | "Sketch" >> sketch.with_output_types(_Sketches) | MergeSketches(fanout)


def two_passes(slices: Any, again: Any, analysis: TwoPassAnalysis, fanout: int) -> Any:
    """Pass one reaches pass two as a side input. `again` holds the same rows as `slices`."""

    def candidates(group: str, first: Sketch) -> Iterator[tuple[str, Arrays]]:
        if (arrays := analysis.candidates(first)) is not None:
            yield group, Arrays(arrays)

    def recount(element: tuple[str, Rows], wanted: Any) -> Iterator[Any]:
        group, rows = element
        for found in wanted[group]:
            yield from analysis.spread(group, found.arrays, rows)

    def finish(group: str, both: Iterable[tuple[int, Sketch]]) -> _Sketches:
        passes = dict(both)
        return group, analysis.finish(passes[1], passes.get(2))

    firsts = one_pass(slices, analysis, fanout)
    wanted = firsts | "Candidates" >> beam.FlatMapTuple(candidates).with_output_types(
        tuple[str, Arrays]
    )
    recounted = again | "Recount" >> beam.FlatMap(
        recount, beam.pvalue.AsMultiMap(wanted)
    ).with_output_types(analysis.spread_type)
    seconds = recounted | "Second pass" >> analysis.collect(fanout)
    return (
        (firsts | "Pass 1" >> _numbered(1), seconds | "Pass 2" >> _numbered(2))
        | "Both passes" >> beam.Flatten()
        | "Join passes" >> beam.GroupByKey()
        | "Finish" >> beam.MapTuple(finish).with_output_types(_Sketches)
    )


def settled(slices: Any, fanout: int) -> Any:
    """The slices of a stream once their window closes, so both passes drop the same late rows."""
    return (
        slices
        | "Shorten" >> beam.FlatMapTuple(_shortened).with_output_types(tuple[str, Rows])
        | "Shard" >> sharded(fanout, Rows)
        | "Await window" >> beam.GroupByKey()
        | "Release"
        >> beam.FlatMapTuple(lambda key, held: ((key[0], rows) for rows in held)).with_output_types(
            tuple[str, Rows]
        )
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
        slices
        | "Shorten" >> beam.FlatMapTuple(_shortened).with_output_types(tuple[str, Rows])
        | "Gather" >> beam.GroupByKey()
        | "Both passes" >> beam.FlatMapTuple(both_passes).with_output_types(_Sketches)
    )


def _numbered(number: int) -> Any:
    tag = beam.MapTuple(lambda group, sketch: (group, (number, sketch)))
    return tag.with_output_types(tuple[str, tuple[int, Sketch]])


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
