"""A mapping with a bound, which drops what was least recently used."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class Lru(Mapping[Key, Value]):
    """After each `put`, `weight` is at most `limit`. Iteration starts with the item that would be evicted first.

    Only `put` and `touch` count as a use, so a caller can look at an item without keeping it longer. Each item weighs
    1 unless `weigh` is given. `on_evict` is told of what the limit pushes out, and not of what `pop` removes.
    """

    def __init__(
        self,
        limit: int,
        *,
        weigh: Callable[[Value], int] = lambda _value: 1,
        on_evict: Callable[[Key, Value], object] | None = None,
    ) -> None:
        self.limit = limit
        self.weight = 0
        self._weigh = weigh
        self._on_evict = on_evict
        self._items: OrderedDict[Key, Value] = OrderedDict()
        self.get = self._items.get  # type: ignore[method-assign]  # Mapping's own is slow, and reads depend on it

    def __getitem__(self, key: Key) -> Value:
        return self._items[key]

    def __contains__(self, key: object) -> bool:
        return key in self._items

    def __iter__(self) -> Iterator[Key]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def newest_first(self) -> Iterator[Value]:
        return reversed(self._items.values())

    def put(self, key: Key, value: Value) -> None:
        if key in self._items:
            self.pop(key)
        self._items[key] = value
        self.weight += self._weigh(value)
        while self.weight > self.limit and self._items:
            self.evict_oldest()

    def touch(self, key: Key) -> None:
        self._items.move_to_end(key)

    def pop(self, key: Key) -> Value | None:
        if key not in self._items:
            return None
        value = self._items.pop(key)
        self.weight -= self._weigh(value)
        return value

    def evict_oldest(self) -> None:
        key, value = self._items.popitem(last=False)
        self.weight -= self._weigh(value)
        if self._on_evict:
            self._on_evict(key, value)

    def clear(self) -> None:
        self._items.clear()
        self.weight = 0
