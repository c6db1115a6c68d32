"""The messages that wait at one address, in Flink's state.

PyFlink reads a list whole, so they lie in the entries of a map. Each entry costs a call to Java, so
small messages stay in the index of that map until they are worth one.
"""

import dataclasses
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pyflink.common import Types
from pyflink.datastream.state import MapStateDescriptor, ValueStateDescriptor

_LOOSE_BYTES = 256 * 2**10
_MOST_UNFOLDED = 32
_BEGINNING = -(2**80)


@dataclasses.dataclass
class _Shelf:
    """The messages of one tag and kind."""

    entries: int = 0
    loose: list[bytes] = dataclasses.field(default_factory=list)
    count: int = 0
    size: int = 0
    # The size of the first message, into which the earlier ones were folded.
    folded: int = 0


class KeyedState:
    """Flink's two states. They are always those of the address that is being processed."""

    def __init__(self, context: Any) -> None:
        stored = Types.PRIMITIVE_ARRAY(Types.BYTE())
        self.index = context.get_state(ValueStateDescriptor("index", stored))
        self.entries = context.get_map_state(MapStateDescriptor("entries", Types.STRING(), stored))


class Shelves:
    """Savepoints hold what `save` writes, so it is made of Python's own types alone."""

    def __init__(self, state: KeyedState) -> None:
        self._state, stored = state, state.index.value()
        index = {} if stored is None else pickle.loads(stored)
        self._shelves = {at: _Shelf(**own) for at, own in index.get("shelves", {}).items()}
        # Windows that end by this time, in microseconds, take no more messages.
        self.closed: int = index.get("closed", _BEGINNING)
        # Whatever else the operator must remember of the address.
        self.notes: dict[str, Any] = index.get("notes", {})

    @property
    def tags(self) -> list[int]:
        return sorted({tag for tag, _ in self._shelves})

    @property
    def size(self) -> int:
        return sum(shelf.size for shelf in self._shelves.values())

    def add(self, tag: int, kind: int, data: bytes) -> None:
        shelf = self._shelves.setdefault((tag, kind), _Shelf(folded=len(data)))
        shelf.loose.append(data)
        shelf.count, shelf.size = shelf.count + 1, shelf.size + len(data)

    def fold(self, tag: int, kind: int, fold: Callable[[Iterable[bytes]], bytes]) -> None:
        """Once the others add half to the first, so that a large one is seldom written again."""
        shelf = self._shelves[tag, kind]
        if 2 * shelf.size > 3 * shelf.folded or shelf.count > _MOST_UNFOLDED:
            data = fold(self.read(tag, kind))
            self._remove(tag, kind)
            self.add(tag, kind, data)

    def read(self, tag: int, kind: int) -> Iterator[bytes]:
        shelf = self._shelves.get((tag, kind), _Shelf())
        for entry in range(shelf.entries):
            yield from pickle.loads(self._state.entries.get(f"{tag} {kind} {entry}"))
        yield from shelf.loose

    def drop(self, tags: Iterable[int]) -> None:
        dropped = set(tags)
        for tag, kind in [at for at in self._shelves if at[0] in dropped]:
            self._remove(tag, kind)

    def save(self) -> None:
        if not self._shelves:
            self._state.index.clear()
            return
        if sum(len(data) for own in self._shelves.values() for data in own.loose) > _LOOSE_BYTES:
            for (tag, kind), shelf in self._shelves.items():
                if shelf.loose:
                    entry = pickle.dumps(shelf.loose)
                    self._state.entries.put(f"{tag} {kind} {shelf.entries}", entry)
                    shelf.entries, shelf.loose = shelf.entries + 1, []
        shelves = {at: vars(shelf) for at, shelf in self._shelves.items()}
        index = {"shelves": shelves, "closed": self.closed, "notes": self.notes}
        self._state.index.update(pickle.dumps(index))

    def _remove(self, tag: int, kind: int) -> None:
        for entry in range(self._shelves.pop((tag, kind)).entries):
            self._state.entries.remove(f"{tag} {kind} {entry}")
