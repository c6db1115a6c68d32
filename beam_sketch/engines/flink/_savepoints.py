"""What a savepoint knows a question by, and which graph a job resumes in."""

import hashlib
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from py4j.protocol import Py4JError
from pyflink.table import TableEnvironment

from beam_sketch.core._errors import ParameterError
from beam_sketch.engines.flink._internals import jvm
from beam_sketch.engines.flink._java import java_class, operator_in
from beam_sketch.plan._job import Job
from beam_sketch.plan.rows._windows import strip_utc

# How the identities of all our steps begin.
OURS = "beam-sketch"
_PLAN = "beam-sketch.plan"
_PLANS = ("1", "2")
_PATH = "execution.state-recovery.path"
_IGNORING = "execution.state-recovery.ignore-unclaimed-state"
# These change nothing that a step keeps.
_OF_NO_STATE = ("fanout", "shards", "sketches", "save", "error_handling", "panes")


def plan_of(environment: TableEnvironment) -> int:
    plan = environment.get_config().get(_PLAN, _PLANS[-1])
    if plan not in _PLANS:
        raise ParameterError(f"{_PLAN} must be {' or '.join(_PLANS)}, not {plan!r}")
    return int(plan)


def spelt(kind: Any, arguments: Sequence[Any], given: Mapping[str, Any]) -> str:
    """A question with its arguments. Defaults are left out, as a later release may have more."""
    own = inspect.signature(kind).parameters
    parameters = {**inspect.signature(Job).parameters, **own}
    chosen = {
        name: _plain(value)
        for name, value in {**dict(zip(own, arguments, strict=False)), **given}.items()
        if name not in _OF_NO_STATE and repr(value) != repr(parameters[name].default)
    }
    if "window" in chosen:
        chosen["window"] = strip_utc(chosen["window"])
    return f"{kind.__name__} {sorted(chosen.items())}"


def identity_of(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


def name_steps(last: Sequence[Any], prefix: str, is_new: Callable[[Any], bool]) -> None:
    """Name the steps that lead to some Java transformations, back to those that are not new.

    Each is numbered among its own kind, so that one more filter renames no source or sink.
    """
    waiting, steps = list(reversed(last)), {}
    while waiting:
        step = waiting.pop()
        if step.getId() not in steps and is_new(step):
            steps[step.getId()] = step
            waiting += reversed(list(step.getInputs()))
    # A step of the DataStream API may have its name from an earlier job.
    taken = {step.getUid() for step in steps.values()}
    for step in (step for step in steps.values() if step.getUid() is None):
        kind = operator_in(step).getClass().getSimpleName()
        names = (f"{prefix} {kind} {number}" for number in itertools.count(1))
        taken.add(name := next(name for name in names if name not in taken))
        step.setUid(name)


def _plain(value: Any) -> Any:
    """Spelt alike by every run and release."""
    if isinstance(value, Mapping):
        return sorted((str(key), _plain(own)) for key, own in value.items())
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if hasattr(value, "to_bytes") and hasattr(value, "parameters"):
        return [type(value).__name__, _plain(value.parameters)]
    return _plain(value.tolist()) if hasattr(value, "dtype") else value


def refuse_an_empty_start(environment: TableEnvironment) -> None:
    """Flink itself refuses a savepoint of another graph, unless it is told to ignore its state."""
    config = environment.get_config()
    path = config.get(_PATH, "")
    if not path or config.get(_IGNORING, "false").lower() != "true":
        return
    try:
        ours = any(identity.startswith(OURS) for identity in _identities(path))
    except Py4JError as error:
        raise ParameterError(
            f"cannot read {path} here, to see whether this job would find its state; leave out "
            f"{_IGNORING} (--allowNonRestoredState)"
        ) from error
    if not ours:
        raise ParameterError(
            f"{path} has no state that this job would find, so it would start empty; if an earlier "
            f"release of beam-sketch made it, set {_PLAN} to 1"
        )


def _identities(path: str) -> list[str]:
    java = jvm().java
    storage = java_class("runtime.state.filesystem.AbstractFsCheckpointStorageAccess")
    file = storage.resolveCheckpointPointer(path).getMetadataHandle().openInputStream()
    try:
        metadata = java_class("runtime.checkpoint.Checkpoints").loadCheckpointMetadata(
            java.io.DataInputStream(file),
            java.lang.Thread.currentThread().getContextClassLoader(),
            path,
        )
    finally:
        file.close()
    return [state.getOperatorUid().orElse("") for state in metadata.getOperatorStates()]
