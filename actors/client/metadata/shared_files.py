"""Which files this laptop sends at `STORE_FAST`: those marked shared, and those that the server lately said are."""

from collections.abc import Iterable

from roamfs.actors.runtime.environment import Clock
from roamfs.actors.wire.messages import SHARING_STEP_S
from roamfs.storage.cache.view import View
from roamfs.storage.lru import Lru
from roamfs.storage.tree.model import SharingChoice

_FILES_REMEMBERED = 20_000


class SharedFiles:
    def __init__(self, view: View, clock: Clock) -> None:
        self._view = view
        self._now = clock.monotonic
        self._until_s: Lru[int, float] = Lru(_FILES_REMEMBERED)

    def learn(self, nodes: Iterable[int]) -> None:
        for node in nodes:
            self._until_s.put(node, self._now() + 2 * SHARING_STEP_S)

    def includes(self, node_id: int) -> bool:
        node = self._view.peek(node_id)
        if node and node.sharing:
            return node.sharing is SharingChoice.SHARED
        return self._until_s.get(node_id, 0) > self._now()
