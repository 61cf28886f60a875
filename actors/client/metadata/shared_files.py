"""Which files this laptop sends at `STORE_FAST`: those marked shared, and those that the server lately said are."""

from collections import OrderedDict
from collections.abc import Iterable

from roamfs.actors.runtime.environment import Clock
from roamfs.actors.wire.messages import SHARING_STEP_S
from roamfs.storage.cache.view import View
from roamfs.storage.tree.model import SharingChoice

_FILES_REMEMBERED = 20_000


class SharedFiles:
    def __init__(self, view: View, clock: Clock) -> None:
        self._view = view
        self._now = clock.monotonic
        self._until_s: OrderedDict[int, float] = OrderedDict()

    def learn(self, nodes: Iterable[int]) -> None:
        for node in nodes:
            self._until_s[node] = self._now() + 2 * SHARING_STEP_S
            self._until_s.move_to_end(node)
            if len(self._until_s) > _FILES_REMEMBERED:
                self._until_s.popitem(last=False)

    def includes(self, node_id: int) -> bool:
        node = self._view.peek(node_id)
        if node and node.sharing:
            return node.sharing is SharingChoice.SHARED
        return self._until_s.get(node_id, 0) > self._now()
