"""A sketch from its stored state, for holders that keep the states of many in columns."""

from typing import Any, TypeVar

from beam_sketch.core._sketch import Sketch

_Sketch = TypeVar("_Sketch", bound=Sketch)


def restore_state(empty: _Sketch, **state: Any) -> _Sketch:
    """Make a sketch with the parameters of `empty` and this state, which is checked."""
    sketch = empty.copy()
    sketch._restore(state)
    return sketch
