"""What a finished block holds: the results of its groups, and their sketches."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from beam_sketch.core._errors import SketchError
from beam_sketch.core._sketch import Sketch, note_window
from beam_sketch.plan._question import Question
from beam_sketch.plan.results._order import by_values
from beam_sketch.plan.results._results import GroupResults
from beam_sketch.plan.results._stopping import stop_if_asked
from beam_sketch.plan.rows._groups import group_key, group_values
from beam_sketch.plan.rows._windows import Window
from beam_sketch.plan.state._blocks import Block
from beam_sketch.plan.state._held import ColumnarBlock, Groups

Group = tuple[Any, ...]
# Where this is given, a group that fails is put in it with the cause, and the others go on.
Failures = list[tuple[Group, str]] | None
_Single = list[tuple[Group, Callable[[], Sketch]]]


def results_of(question: Question, block: Block, failures: Failures = None) -> GroupResults:
    block = closed(question, block)
    groups = block.held.groups(question) if isinstance(block, ColumnarBlock) else None
    single = _single(block)
    found, count = [], len(single)
    if groups is not None and len(groups.keys):
        listing, count = groups.listing(), count + len(groups.keys)
        warned = groups.values([group for group, _ in listing.warnings])
        found.append(GroupResults.of_columns(groups.by, listing, warned))
        single += _one_by_one(groups, listing.unanswered)
    if single or not found:
        found.append(GroupResults.of(_attempted(single, question.answer, failures)))
    return GroupResults.concat(found)._replace(asked=count)


def sketches_of(
    question: Question, block: Block, failures: Failures = None, window: Window = None
) -> Iterator[tuple[Group, Sketch]]:
    """Make each group's sketch, to be stored or handed to the user."""
    block = closed(question, block)
    single = _single(block)
    if isinstance(block, ColumnarBlock):
        groups = block.held.groups(question)
        single += _one_by_one(groups, range(len(groups.keys)))
    # Groups are held in the order of their first rows, which a saved file is not to tell.
    single.sort(key=lambda pair: by_values({"by": pair[0]}))
    return _attempted(single, lambda sketch: note_window(sketch, window), failures)


def groups_in(question: Question, block: Block) -> Iterator[str]:
    """Their keys, of which only the first is quick to come."""
    block = closed(question, block)
    yield from block.sketched()
    if isinstance(block, ColumnarBlock):
        groups = block.held.groups(question)
        for numbers in (range(len(groups.keys))[part] for part in (slice(1), slice(1, None))):
            yield from map(group_key, groups.values(numbers))


def closed(question: Question, block: Block) -> Block:
    """With each group in one form or the other."""
    return block.copy().compacted(question, final=True) if type(block) is ColumnarBlock else block


def _single(block: Block) -> _Single:
    sketches = block.sketched()
    return [(group_values(key), functools.partial(sketches.__getitem__, key)) for key in sketches]


def _one_by_one(groups: Groups, numbers: Sequence[int]) -> _Single:
    sketches = (functools.partial(groups.sketch, number) for number in numbers)
    return list(zip(groups.values(numbers), sketches, strict=True))


def _attempted(
    single: _Single, read: Callable[[Sketch], Any], failures: Failures
) -> Iterator[tuple[Group, Any]]:
    for group, sketch in single:
        stop_if_asked()
        try:
            found = read(sketch())
        except SketchError as error:
            if failures is None:
                raise
            failures.append((group, f"no result: {error}"))
        else:
            yield group, found
