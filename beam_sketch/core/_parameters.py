"""Checks on arguments, each naming the argument that is wrong.

Refusing what cannot fit in a worker, before the system kills it without a word.
"""

import contextlib
import functools
import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from beam_sketch.core._errors import InputError, ParameterError
from beam_sketch.core._text import split_names

_Choice = TypeVar("_Choice", bound=str)


def check_integer(name: str, value: Any, least: int = 1, most: int = 2**63 - 1) -> int:
    """An integer from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ParameterError(f"{name} must be a whole number, not {value!r}")
    if not least <= int(value) <= most:
        limit = f"at least {least:,}" if int(value) < least else f"at most {most:,}"
        raise ParameterError(f"{name} must be {limit}, not {value}")
    return int(value)


def check_seed(value: Any) -> int:
    """A seed for `seeded_words`."""
    return check_integer("seed", value, 0, 2**64 - 1)


def check_share(name: str, value: Any, *, allow_one: bool = False) -> float:
    """A number above 0 and below 1. Text is allowed, since YAML reads 1e-3 as text."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = 0.0
    if isinstance(value, bool) or not (1e-300 < number < 1 or (allow_one and number == 1)):
        raise ParameterError(f"{name} must be a share between 0 and 1, not {value!r}")
    return number


def check_flag(name: str, value: Any) -> bool:
    """True or false, and not text that would count as true."""
    if not isinstance(value, bool):
        raise ParameterError(f"{name} must be true or false, not {value!r}")
    return value


def check_choice(name: str, value: Any, choices: Sequence[_Choice]) -> _Choice:
    """One of `choices`."""
    if value not in choices:
        raise ParameterError(f"{name} must be one of {', '.join(choices)}; not {value!r}")
    return choices[choices.index(value)]


def check_names(name: str, value: Any, least: int = 0) -> tuple[str, ...]:
    """Distinct names, given as a list or as text with commas."""
    if isinstance(value, str):
        value = split_names(value)
    value = () if value is None else value
    if not isinstance(value, list | tuple) or not all(isinstance(v, str) and v for v in value):
        raise ParameterError(f"{name} must be a name or a list of names, not {value!r}")
    if len(value) < least:
        raise ParameterError(f"{name} needs at least {least} name{'s' * (least > 1)}")
    if len(set(value)) < len(value):
        repeated = next(item for item in value if value.count(item) > 1)
        raise ParameterError(f"{name} names {repeated!r} twice")
    return tuple(value)


def check_column_name(name: str, value: Any) -> str | None:
    """The name of one column, or None."""
    if value is not None and not (isinstance(value, str) and value):
        raise ParameterError(f"{name} must be the name of one column, not {value!r}")
    return value


def parse_error_output(handling: Any, taken: Sequence[str] = ("output",)) -> str | None:
    """The name that `error_handling` gives to the output of unusable rows."""
    if handling is None:
        return None
    # Beam YAML adds keys such as __line__ to every mapping.
    given = handling if isinstance(handling, Mapping) else {}
    keys, name = [key for key in given if not str(key).startswith("__")], given.get("output")
    if keys != ["output"] or name in ("", None):
        raise ParameterError(f"error_handling must be {{'output': name}}, not {handling!r}")
    if name in taken:
        raise ParameterError(f"error_handling: the error output cannot be named {name!r}")
    return str(name)


def check_not_both(**arguments: Any) -> None:
    """Refuse two arguments that set the same thing."""
    if all(value is not None for value in arguments.values()):
        raise ParameterError(f"give {' or '.join(arguments)}, not both")


def check_fits(size: int, what: str) -> None:
    """Refuse, before allocating, a sketch that could not be held twice over, as a merge needs."""
    if 2 * size > _memory():
        needed = f"{size / 2**30:,.1f} GiB" if size < 2**70 else "more than a zettabyte"
        raise ParameterError(
            f"{what} would take {needed}, too large for {_memory() / 2**30:,.1f} GiB of memory"
        )


@functools.cache
def _memory() -> int:
    if os.name != "posix":
        return 2**36
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    container = Path("/sys/fs/cgroup/memory.max")
    if os.access(container, os.R_OK) and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limit for limit in limits if limit > 0)


# A container's limit, in the two versions of Linux's control groups.
_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# An event's columns, their order and their sorted copies.
_BYTES_TO_SORT = 80


@functools.cache
def get_worker_memory() -> float:
    """The least of the machine's memory, a container's and the process's own limit."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ImportError, ValueError):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_sort_fits(events: int) -> None:
    """For events that one worker must sort together."""
    if events * _BYTES_TO_SORT > get_worker_memory():
        raise too_large_error(f"over {events:,} events")


def too_large_error(what: str) -> InputError:
    return InputError(
        f"{what} must meet on one worker, whose {get_worker_memory() / 1e6:,.0f} MB cannot hold them. A "
        "single case or instant is never split: filter it out, add a column to within, break ties "
        "with sequence, or shorten the window. If there is none so large, lower slice_rows or "
        "shard_rows"
    )
