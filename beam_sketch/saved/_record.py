"""What a saved sketch records of its meaning, so that only like sketches are merged."""

from collections.abc import Mapping
from typing import Any

from beam_sketch.core._errors import MergeError

# The kind of value in each column of keys. Files from before there was a record lack even the name.
TYPES = "types"
# These hold values, and all the others the names of columns, which match in any case.
_VALUES = ("positive",)


def key_kinds(record: Mapping[str, Any]) -> list[str | None]:
    """List the kind of value in each column of the key, with None where it was not recorded."""
    types = record.get(TYPES, {})
    return [types.get(name.lower()) for name in record.get("fields", ())]


def joint_record(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> dict[str, Any]:
    """All that either says. They must agree wherever both say something."""
    for name in (name for name in ours if name in theirs and name != TYPES):
        spelt = {
            str(own[name]) if name in _VALUES else str(own[name]).lower() for own in (ours, theirs)
        }
        if len(spelt) > 1 and not (name == "fields" and "[]" in spelt):
            raise MergeError(
                f"cannot merge sketches of different things: {name} is {ours[name]!r} in one, and "
                f"{theirs[name]!r} in another"
            )
    if TYPES not in ours and TYPES not in theirs:
        return {**theirs, **ours}
    types = dict(ours.get(TYPES, {}))
    for column, kind in theirs.get(TYPES, {}).items():
        if types.setdefault(column, kind) != kind:
            raise MergeError(
                f"cannot merge sketches in which {column!r} holds {types[column]} and {kind}: as "
                'keys, 7 and "7" differ; read the column as one type, as with derive and CAST'
            )
    return {**theirs, **ours, TYPES: types}
