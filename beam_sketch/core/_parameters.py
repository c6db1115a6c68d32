"""Checks on users' arguments, and on whether what they ask for fits in memory.

A check takes an argument's `name` and `value`. It returns the value in its plain type, or raises
a `ParameterError` that names the argument. The checks on memory refuse work before the system
would kill the worker without a word.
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

# Below this, the reciprocal of a share comes too close to overflowing.
_MIN_SHARE = 1e-300
# The files that hold a container's memory limit, in the two versions of Linux's control groups.
_CGROUP_V2_LIMIT = "/sys/fs/cgroup/memory.max"
_CGROUP_V1_LIMIT = "/sys/fs/cgroup/memory/memory.limit_in_bytes"
# What `check_fits` assumes on a system that does not tell.
_ASSUMED_MEMORY = 2**36
# What one event takes to sort: its columns, their order and their sorted copies.
_SORT_BYTES_PER_EVENT = 80


def check_integer(name: str, value: Any, least: int = 1, most: int = 2**63 - 1) -> int:
    """Return an integer from `least` to `most`, both included."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ParameterError(f"{name} must be a whole number, not {value!r}")
    if not least <= int(value) <= most:
        limit = f"at least {least:,}" if int(value) < least else f"at most {most:,}"
        raise ParameterError(f"{name} must be {limit}, not {value}")
    return int(value)


def check_seed(value: Any) -> int:
    """Return the argument `seed`, which must fit an unsigned 64-bit word."""
    return check_integer("seed", value, 0, 2**64 - 1)


def check_share(name: str, value: Any, *, allow_one: bool = False) -> float:
    """Return a number above 0 and below 1, or up to 1 with `allow_one`.

    Text is allowed, since YAML reads 1e-3 as text.
    """
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = 0.0  # This is refused below, with the same message.
    is_in_range = _MIN_SHARE < number < 1 or (allow_one and number == 1)
    if isinstance(value, bool) or not is_in_range:
        raise ParameterError(f"{name} must be a share between 0 and 1, not {value!r}")
    return number


def check_flag(name: str, value: Any) -> bool:
    """Return True or False. Text is refused, since "false" would count as true."""
    if not isinstance(value, bool):
        raise ParameterError(f"{name} must be true or false, not {value!r}")
    return value


def check_choice(name: str, value: Any, choices: Sequence[_Choice]) -> _Choice:
    """Return the one of `choices` that equals the value."""
    if value not in choices:
        raise ParameterError(f"{name} must be one of {', '.join(choices)}; not {value!r}")
    return choices[choices.index(value)]


def check_names(name: str, value: Any, least: int = 0) -> tuple[str, ...]:
    """Return at least `least` distinct names, given as a list, as text with commas, or as None."""
    if isinstance(value, str):
        value = split_names(value)
    elif value is None:
        value = ()
    is_list = isinstance(value, list | tuple)
    if not is_list or not all(isinstance(item, str) and item for item in value):
        raise ParameterError(f"{name} must be a name or a list of names, not {value!r}")
    if len(value) < least:
        noun = "names" if least > 1 else "name"
        raise ParameterError(f"{name} needs at least {least} {noun}")
    if len(set(value)) < len(value):
        repeated = next(item for item in value if value.count(item) > 1)
        raise ParameterError(f"{name} names {repeated!r} twice")
    return tuple(value)


def check_column_name(name: str, value: Any) -> str | None:
    """Return the name of one column, or None."""
    if value is not None and not (isinstance(value, str) and value):
        raise ParameterError(f"{name} must be the name of one column, not {value!r}")
    return value


def check_not_both(**arguments: Any) -> None:
    """Refuse two arguments that set the same thing, unless one of them is None."""
    if all(value is not None for value in arguments.values()):
        raise ParameterError(f"give {' or '.join(arguments)}, not both")


def parse_error_output(handling: Any, taken: Sequence[str] = ("output",)) -> str | None:
    """Return the name that the argument `error_handling` gives to the output of unusable rows.

    The argument is `{"output": name}`, or None for no such output, which gives None. `taken` holds
    the names of the transform's other outputs.
    """
    if handling is None:
        return None
    settings = handling if isinstance(handling, Mapping) else {}
    # Beam YAML adds keys such as __line__ to every mapping.
    keys = [key for key in settings if not str(key).startswith("__")]
    name = settings.get("output")
    if keys != ["output"] or name in ("", None):
        raise ParameterError(f"error_handling must be {{'output': name}}, not {handling!r}")
    if name in taken:
        raise ParameterError(f"error_handling: the error output cannot be named {name!r}")
    return str(name)


def check_fits(size: int, what: str) -> None:
    """Refuse a sketch of `size` bytes that could not be held twice over, as a merge needs."""
    memory = _get_sketch_memory()
    if 2 * size > memory:
        needed = f"{size / 2**30:,.1f} GiB" if size < 2**70 else "more than a zettabyte"
        raise ParameterError(
            f"{what} would take {needed}, too large for {memory / 2**30:,.1f} GiB of memory"
        )


@functools.cache
def _get_sketch_memory() -> int:
    """Return the least of the machine's memory, the process's limits and a container's, in bytes.

    Unlike `get_worker_memory`, it heeds the limit on the data segment, reads only version 2 of the
    control groups, and is always finite.
    """
    if os.name != "posix":
        return _ASSUMED_MEMORY
    import resource

    limits = [
        _get_physical_memory(),
        resource.getrlimit(resource.RLIMIT_AS)[0],
        resource.getrlimit(resource.RLIMIT_DATA)[0],
        *_read_container_limits(_CGROUP_V2_LIMIT),
    ]
    # `getrlimit` gives the soft limit first, and -1 where there is none.
    return min(limit for limit in limits if limit > 0)


@functools.cache
def get_worker_memory() -> float:
    """Return the least of the machine's memory, a container's limit and the process's, in bytes.

    It is infinite on a system that tells none of these.
    """
    limits = [float("inf"), *_read_container_limits(_CGROUP_V2_LIMIT, _CGROUP_V1_LIMIT)]
    with contextlib.suppress(AttributeError, ImportError, ValueError):
        import resource

        limits.append(_get_physical_memory())
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def _get_physical_memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _read_container_limits(*paths: str) -> list[int]:
    """Return the number in each of these files that exists and holds one."""
    limits = []
    for path in paths:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return limits


def check_sort_fits(events: int) -> None:
    """Refuse to sort this many events, which are rows in order of time, if memory is too small."""
    if events * _SORT_BYTES_PER_EVENT > get_worker_memory():
        raise too_large_error(f"over {events:,} events")


def too_large_error(what: str) -> InputError:
    """Make the error for rows that cannot be split among workers, and that no worker can hold."""
    megabytes = get_worker_memory() / 1e6
    return InputError(
        f"{what} must meet on one worker, whose {megabytes:,.0f} MB cannot hold them. A "
        "single case or instant is never split: filter it out, add a column to within, break ties "
        "with sequence, or shorten the window. If there is none so large, lower slice_rows or "
        "shard_rows"
    )
