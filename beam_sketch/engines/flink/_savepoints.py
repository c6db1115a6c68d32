"""How a savepoint recognizes a question's steps, and which job graph it resumes in.

Flink finds the state of a step by its uid. Ours are made from a hash of the question and its
arguments, so they must be the same in every run and release. A *plan* is a version of the job
graph: plan 2 is the current one, and plan 1 is kept so that its savepoints still resume.

A *step* is one of Flink's Java transformations.
"""

import hashlib
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from py4j.protocol import Py4JError
from pyflink.table import TableEnvironment

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.flink._internals import get_jvm
from beam_sketch.engines.flink._java import find_java_class, find_operator
from beam_sketch.plan._job import Job
from beam_sketch.plan.rows._windows import strip_utc

# How the uids of all our steps begin.
UID_PREFIX = "beam-sketch"
_PLANS = ("1", "2")
_PLAN_SETTING = "beam-sketch.plan"
_SAVEPOINT_SETTING = "execution.state-recovery.path"
_IGNORE_STATE_SETTING = "execution.state-recovery.ignore-unclaimed-state"
# These arguments change nothing that a step stores, so a job may resume with other values.
_STATELESS_ARGUMENTS = ("fanout", "shards", "sketches", "save", "error_handling", "panes")


def read_plan_number(environment: TableEnvironment) -> int:
    """Return the plan that the user has set, or else the latest."""
    plan = environment.get_config().get(_PLAN_SETTING, _PLANS[-1])
    if plan not in _PLANS:
        raise ParameterError(f"{_PLAN_SETTING} must be {' or '.join(_PLANS)}, not {plan!r}")
    return int(plan)


def format_call(question_type: Any, positional: Sequence[Any], keywords: Mapping[str, Any]) -> str:
    """Return the text that stands for a question and its arguments in uids.

    Arguments that have their default values are left out, as a later release may have more.
    """
    question_parameters = inspect.signature(question_type).parameters
    parameters = {**inspect.signature(Job).parameters, **question_parameters}
    arguments = {**dict(zip(question_parameters, positional, strict=False)), **keywords}
    significant = {
        name: _to_stable_value(value)
        for name, value in arguments.items()
        if name not in _STATELESS_ARGUMENTS and repr(value) != repr(parameters[name].default)
    }
    # '1d UTC' must give the same text as '1d', so that a job can add the word and still resume.
    if "window" in significant:
        significant["window"] = strip_utc(significant["window"])
    return f"{question_type.__name__} {sorted(significant.items())}"


def _to_stable_value(value: Any) -> Any:
    """Convert an argument to plain values whose `repr` is the same in every run and release."""
    if isinstance(value, Mapping):
        return sorted((str(key), _to_stable_value(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return list(map(_to_stable_value, value))
    is_sketch = hasattr(value, "to_bytes") and hasattr(value, "parameters")
    if is_sketch:
        return [type(value).__name__, _to_stable_value(value.parameters)]
    is_numpy = hasattr(value, "dtype")
    return _to_stable_value(value.tolist()) if is_numpy else value


def hash_identity(*parts: object) -> str:
    """Return a short, stable hash of some plain values, for use in a uid."""
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


def assign_uids(last_steps: Sequence[Any], prefix: str, is_new: Callable[[Any], bool]) -> None:
    """Give uids to some Java transformations and those before them, as far back as they are new.

    Each is numbered among those with its class of operator, so that one more filter renames no
    source or sink.

    The walk goes from `last_steps` towards the sources, and stops at any step for which `is_new` is
    false. A step that has a uid keeps it.
    """
    steps_by_id = {}
    to_visit = list(reversed(last_steps))
    while to_visit:
        step = to_visit.pop()
        if step.getId() not in steps_by_id and is_new(step):
            steps_by_id[step.getId()] = step
            to_visit += reversed(list(step.getInputs()))
    # A step of the DataStream API may have its uid from an earlier job.
    used_uids = {step.getUid() for step in steps_by_id.values()}
    for step in steps_by_id.values():
        if step.getUid() is None:
            class_name = find_operator(step).getClass().getSimpleName()
            uids = (f"{prefix} {class_name} {number}" for number in itertools.count(1))
            free_uid = next(uid for uid in uids if uid not in used_uids)
            used_uids.add(free_uid)
            step.setUid(free_uid)


def refuse_an_empty_start(environment: TableEnvironment) -> None:
    """Refuse to resume from a savepoint in which this job would find none of its state.

    Flink itself refuses a savepoint of another graph, unless it is told to ignore unclaimed state.
    """
    config = environment.get_config()
    path = config.get(_SAVEPOINT_SETTING, "")
    if not path or config.get(_IGNORE_STATE_SETTING, "false").lower() != "true":
        return
    try:
        has_our_state = any(uid.startswith(UID_PREFIX) for uid in _read_savepoint_uids(path))
    except Py4JError as error:
        raise ParameterError(
            f"cannot read {path} here, to see whether this job would find its state; leave out "
            f"{_IGNORE_STATE_SETTING} (--allowNonRestoredState)"
        ) from error
    if not has_our_state:
        raise ParameterError(
            f"{path} has no state that this job would find, so it would start empty; if an earlier "
            f"release of beam-sketch made it, set {_PLAN_SETTING} to 1"
        )


def _read_savepoint_uids(path: str) -> list[str]:
    """Return the uid of each operator in a savepoint, or "" for one that has none."""
    java = get_jvm().java
    storage = find_java_class("runtime.state.filesystem.AbstractFsCheckpointStorageAccess")
    file = storage.resolveCheckpointPointer(path).getMetadataHandle().openInputStream()
    try:
        metadata = find_java_class("runtime.checkpoint.Checkpoints").loadCheckpointMetadata(
            java.io.DataInputStream(file),
            java.lang.Thread.currentThread().getContextClassLoader(),
            path,
        )
    finally:
        file.close()
    return [state.getOperatorUid().orElse("") for state in metadata.getOperatorStates()]
