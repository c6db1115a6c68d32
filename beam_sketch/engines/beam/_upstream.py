"""What the steps before a transform may have done to its rows, as far as the graph tells."""

import inspect
import logging
from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger, userstate

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.beam._internals import (
    batches_globally,
    inputs_of,
    is_filter,
    label_of,
    named_fields,
    step_of,
    users_function,
)

_LOG = logging.getLogger("beam_sketch")
# Our steps, and those of Reshuffle and of batching.
_PASS_ALL_ON = ("beam_sketch", "apache_beam.transforms.util")


def before(pcoll: Any, stops: Callable[[Any], bool] = lambda pcoll: False) -> Iterator[Any]:
    """This PCollection and all that lead to it, back to those for which `stops` is true."""
    waiting, seen = [pcoll], set()
    while waiting:
        pcoll = waiting.pop()
        if id(pcoll) not in seen:
            seen.add(id(pcoll))
            yield pcoll
            if not stops(pcoll):
                waiting += inputs_of(pcoll)


def is_newly_windowed(pcoll: Any) -> bool:
    return isinstance(step_of(pcoll), beam.WindowInto)


def may_be_restamped(pcoll: Any) -> bool:
    """Whether elements were gathered in their windows, which gives them those windows' ends."""
    return any(map(gathers, before(pcoll, is_newly_windowed)))


def gathers(pcoll: Any) -> bool:
    """Whether the step that made it may hold elements back, and emit them together."""
    dofn = getattr(step_of(pcoll), "fn", None)
    if not isinstance(dofn, beam.DoFn) or type(dofn).__module__.startswith("beam_sketch"):
        return _grouped_in(pcoll) is not None
    finishes = type(dofn).finish_bundle is not beam.DoFn.finish_bundle
    return finishes or bool(userstate.is_stateful_dofn(dofn))


def warn_of_unheld_rows(pcoll: Any) -> None:
    """In the global window BatchElements stamps the end of time, which holds no watermark back."""
    shuffles = (own for own in before(pcoll) if isinstance(step_of(own), beam.GroupByKey))
    earlier = (step_of(own) for shuffled in shuffles for own in before(shuffled))
    if any(batches_globally(getattr(step, "fn", None)) for step in earlier):
        _LOG.warning(
            "BatchElements is followed by a shuffle, in which its rows do not keep their windows "
            "open, so a drain may drop them; give them their timestamps back before that shuffle"
        )


def refuse_repeated_answers(pcoll: Any) -> None:
    """In accumulating mode each firing of a stream repeats the earlier ones."""
    for own in before(pcoll, _chooses_firings):
        windowing = _grouped_in(own)
        if windowing is None or own.is_bounded:
            continue
        once = isinstance(windowing.triggerfn, trigger.DefaultTrigger | trigger.AfterWatermark)
        once &= not (
            getattr(windowing.triggerfn, "early", None) or windowing.allowed_lateness.micros
        )
        if not once and windowing.accumulation_mode == trigger.AccumulationMode.ACCUMULATING:
            raise ParameterError(
                f"{label_of(own).partition('/')[0]} answers several times for a window, "
                "each time for all rows so far, and this question would add those answers up; ask "
                "it of the rows themselves, or set panes there and Filter on pane_timing"
            )


def _grouped_in(pcoll: Any) -> Any:
    """The windowing of the GroupByKey that made it, if one did."""
    return inputs_of(pcoll)[0].windowing if isinstance(step_of(pcoll), beam.GroupByKey) else None


def _chooses_firings(pcoll: Any) -> bool:
    """Whether its step can tell firings apart: by their panes, our columns for those, or state."""
    dofn = getattr(step_of(pcoll), "fn", None)
    if not isinstance(dofn, beam.DoFn):
        return False
    own = users_function(dofn)
    if (getattr(own, "__module__", None) or "").startswith(_PASS_ALL_ON):
        return False
    if userstate.is_stateful_dofn(dofn) or _reads_panes(own):
        return True
    if is_filter(dofn) and "pane_timing" in dict(named_fields(inputs_of(pcoll)[0].element_type)):
        _LOG.warning("%s must keep one answer a window, or they are added up", label_of(pcoll))
        return True
    return False


def _reads_panes(function: Any) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return any(own.default is beam.DoFn.PaneInfoParam for own in parameters)
