"""Telling a field that no message has, such as a misspelt one, from one that only some lack."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms import trigger, userstate, window
from apache_beam.utils.timestamp import Timestamp

from beam_sketch.core._errors import InputError
from beam_sketch.engines.beam._read import ERROR_ROW
from beam_sketch.engines.beam._windows import window_into

# A stream has no end to wait for. After so many messages it gives an error row or, having no
# error output, fails. That must be far surer, as a field may just be rare.
_MESSAGES_TO_REPORT, _MESSAGES_TO_FAIL = 10_000, 1_000_000


class Sighting(NamedTuple):
    """What some messages showed."""

    messages: int
    # The fields that these, and all that their worker parsed before, lack.
    absent: frozenset[str]
    # The timestamp of one of them.
    micros: int


def has_field(messages: Sequence[bytes], name: str) -> bool:
    """Tell whether any of these well-formed messages has a field, if only with the value null."""
    last = name.rpartition(".")[2]
    spellings = (json.dumps(last, ensure_ascii=escaped)[1:] for escaped in (False, True))
    key = re.compile(f'[".](?:{"|".join(map(re.escape, spellings))})'.encode())
    suspects = filter(key.search, messages)
    return any(_holds(_parse(message), name) for message in suspects)


def _parse(message: bytes) -> Any:
    try:
        return json.loads(message)
    except (RecursionError, ValueError):
        return None


def _holds(value: Any, name: str) -> bool:
    """A key may have dots of its own."""
    return isinstance(value, dict) and any(
        key == name or (name.startswith(f"{key}.") and _holds(inner, name[len(key) + 1 :]))
        for key, inner in value.items()
    )


def report_absent_fields(sightings: Any, tolerant: bool) -> Any:
    """Return an error row for each field that no message has or, unless `tolerant`, fail."""
    windowing = sightings.windowing
    is_windowed = not isinstance(windowing.windowfn, window.GlobalWindows)
    most = None if sightings.is_bounded else _MESSAGES_TO_REPORT if tolerant else _MESSAGES_TO_FAIL
    keyed = beam.Map(lambda sighting: (0, sighting)).with_output_types(tuple[int, Any])
    errors = (
        sightings
        | "One key" >> keyed
        | "All messages" >> beam.WindowInto(window.GlobalWindows(), trigger.DefaultTrigger())
        | "Absent fields" >> beam.ParDo(_Watch(tolerant, most, is_windowed))
    )
    errors |= "Their windows" >> window_into(windowing)
    errors.element_type = ERROR_ROW
    return errors


class _Watch(beam.DoFn):
    SO_FAR = userstate.ReadModifyWriteStateSpec("so_far", beam.coders.PickleCoder())
    ENDING = userstate.TimerSpec("ending", userstate.TimeDomain.WATERMARK)

    def __init__(self, tolerant: bool, most_messages: int | None, is_windowed: bool) -> None:
        self._tolerant, self._most_messages = tolerant, most_messages
        self._is_windowed = is_windowed

    def process(
        self,
        element: tuple[int, Sighting],
        so_far: Any = beam.DoFn.StateParam(SO_FAR),
        ending: Any = beam.DoFn.TimerParam(ENDING),
    ) -> Iterator[Any]:
        total = element[1]
        if (earlier := so_far.read()) is None:
            ending.set(window.GlobalWindow().max_timestamp())
        else:
            messages, absent = earlier.messages + total.messages, earlier.absent & total.absent
            total = Sighting(messages, absent, total.micros)
        if self._most_messages is not None and total.messages >= self._most_messages:
            yield from self._report(total)
            total = total._replace(absent=frozenset())
        so_far.write(total)

    @userstate.on_timer(ENDING)  # type: ignore[untyped-decorator]
    def end(self, so_far: Any = beam.DoFn.StateParam(SO_FAR)) -> Iterator[Any]:
        total = so_far.read()
        for error in self._report(total):
            # The end of time is in no window but the global one.
            stamp = Timestamp(micros=total.micros)
            yield window.TimestampedValue(error, stamp) if self._is_windowed else error

    def _report(self, total: Sighting) -> Iterator[Any]:
        for name in sorted(total.absent):
            cause = f"no message has the field {name!r}, among {total.messages:,}"
            if not self._tolerant:
                raise InputError(
                    f"{cause}; correct its name or, if it is just rare, give ParseJson "
                    "error_handling"
                )
            yield beam.Row(element=name, msg=cause, stack="")
