"""Bringing a small PCollection to one worker, to be written as one file."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger, window

from beam_sketch.core._errors import InputError
from beam_sketch.core.stored._packing import pack, unpack

Record = dict[str, Any]


def as_record(row: Any) -> Record:
    if isinstance(row, Mapping):
        return dict(row)
    if not hasattr(row, "_asdict"):
        raise InputError(f"expected result rows, not a {type(row).__name__}")
    return dict(row._asdict())


def _packed(row: Any) -> bytes:
    def plain(value: Any) -> Any:
        if hasattr(value, "to_utc_datetime"):
            return value.to_utc_datetime(has_tz=True)
        if hasattr(value, "_asdict"):
            return {name: plain(field) for name, field in value._asdict().items()}
        return list(map(plain, value)) if isinstance(value, list | tuple) else value

    return pack([(name, plain(value)) for name, value in as_record(row).items()])


def _records(packed: Iterable[bytes]) -> Iterator[Record]:
    return (dict(unpack(row)) for row in packed)


def consume_all(rows: Any, consume: Callable[[Iterator[Record]], None]) -> None:
    """Call `consume` once with every row of a bounded PCollection, even if there are none."""
    packed = rows | "Pack" >> beam.Map(_packed).with_output_types(bytes)
    consume_bytes(packed, lambda everything: consume(_records(everything)))


def consume_bytes(packed: Any, consume: Callable[[Iterable[bytes]], None]) -> None:
    """As `consume_all`, for elements that are bytes."""
    one_window = beam.WindowInto(window.GlobalWindows(), trigger.DefaultTrigger())
    everything = beam.pvalue.AsIter(packed | "One window" >> one_window)
    _ = (
        packed.pipeline
        | "Once" >> beam.Impulse()
        | "Write" >> beam.Map(lambda _, elements: consume(elements), everything)
    )


def consume_windows(
    entries: Any, marks: Any, consume: Callable[[Any, int, Iterator[bytes]], None]
) -> None:
    """As each window closes, call `consume` with it, the sum of its marks and its entries."""

    def write(element: tuple[int, Any], window: Any = beam.DoFn.WindowParam) -> None:
        held = element[1]
        consume(window, sum(mark for mark, _ in held) % 2**63, (own for _, own in held if own))

    keyed = tuple[int, tuple[int, bytes]]
    packed = entries | "Key" >> beam.Map(lambda entry: (0, (0, entry))).with_output_types(keyed)
    marked = marks | "Marks" >> beam.Map(lambda mark: (0, (mark, b""))).with_output_types(keyed)
    _ = (
        (packed, marked)
        | beam.Flatten()
        | "One key" >> beam.GroupByKey()
        | "Write" >> beam.Map(write)
    )
