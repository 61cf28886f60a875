"""What the server has been told, on one connection, about updates that it does not have yet."""

import itertools
from collections.abc import Iterable

from roamfs.actors.client.config.policies import Invalidation
from roamfs.actors.client.writeback.backlog import Backlog
from roamfs.actors.wire.messages import MOST_NODES


class Announcer:
    def __init__(self, backlog: Backlog, policy: Invalidation) -> None:
        self._backlog = backlog
        self._policy = policy
        self._told: set[int] = set()
        self._carried: set[int] = set()  # sent with an upload, which a batch could overtake

    def carry(self, nodes: Iterable[int]) -> list[int]:
        """Those to announce with the upload that is starting."""
        if not (self._policy.announces and self._policy.is_inline_with_update):
            return []
        new = [node for node in nodes if node not in self._told]
        self._carried.update(new)
        return new

    def arrived(self, nodes: Iterable[int]) -> None:
        for node in self._carried.intersection(nodes):
            self._carried.remove(node)
            self._told.add(node)

    def has_news(self) -> bool:
        """Whether something is worth a message of its own."""
        touched = self._backlog.touched_subjects
        unsent = self._backlog.unsent_subjects
        if not self._policy.announces:
            touched.clear()
        return any((node in unsent) != (node in self._told or node in self._carried) for node in touched)

    def is_behind(self) -> bool:
        """Whether one message cannot hold it all."""
        return self._policy.announces and len(self._backlog.touched_subjects) > MOST_NODES

    def take_news(self) -> tuple[list[int], list[int]]:
        """What to announce before the next batch is applied, and what to withdraw after it."""
        touched = self._backlog.touched_subjects
        unsent = self._backlog.unsent_subjects
        announce = []
        withdraw = []
        for node in list(itertools.islice(touched, MOST_NODES)):
            del touched[node]
            if node in unsent and node not in self._told and self._policy.announces:
                announce.append(node)
                self._told.add(node)
            elif node not in unsent and (node in self._told or node in self._carried):
                withdraw.append(node)
                self._told.discard(node)
            self._carried.discard(node)
        return announce, withdraw
