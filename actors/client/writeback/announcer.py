"""What the server has been told, on one connection, about updates that it does not have yet."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

from roamfs.actors.client.config.policies import Invalidation
from roamfs.actors.client.writeback.backlog import Backlog
from roamfs.actors.wire.messages import MOST_NODES
from roamfs.storage.tree.model import Preview, size_of
from roamfs.storage.tree.records import Rename, Store

Announced = dict[int, Preview | None]  # by file


class News(NamedTuple):
    announce: Announced  # before a batch is applied
    withdraw: list[int]  # after it


def previews_in(announced: Announced) -> dict[int, Preview]:
    return {node: preview for node, preview in announced.items() if preview}


class Announcer:
    def __init__(self, backlog: Backlog, policy: Invalidation) -> None:
        self._backlog = backlog
        self._policy = policy
        self._told: Announced = {}
        self._carried: Announced = {}  # sent with an upload, which a batch could overtake

    def carry(self, nodes: Iterable[int]) -> Announced:
        """Those to announce with the upload that is starting."""
        if not (self._policy.announces and self._policy.is_inline_with_update):
            return {}
        new = {node: self._preview(node) for node in nodes if node not in self._told}
        self._carried.update(new)
        return new

    def arrived(self, nodes: Iterable[int]) -> None:
        for node in nodes:
            if node in self._carried:
                self._told[node] = self._carried.pop(node)

    def has_news(self) -> bool:
        """Whether something is worth a message of its own."""
        touched = self._backlog.touched_subjects
        if not self._policy.announces:
            touched.clear()
        return any(map(self._is_news, touched))

    def is_behind(self) -> bool:
        """Whether one message cannot hold it all."""
        return self._policy.announces and len(self._backlog.touched_subjects) > MOST_NODES

    def take_news(self) -> News:
        touched = self._backlog.touched_subjects
        unsent = self._backlog.unsent_subjects
        news = News({}, [])
        for node in list(itertools.islice(touched, MOST_NODES)):
            del touched[node]
            if node in unsent and self._policy.announces:
                preview = self._preview(node)
                if node not in self._told or self._told[node] != preview:
                    news.announce[node] = preview
                    self._told[node] = preview
            elif node not in unsent and (node in self._told or node in self._carried):
                news.withdraw.append(node)
                self._told.pop(node, None)
            self._carried.pop(node, None)
        return news

    def _is_news(self, node: int) -> bool:
        said = self._told if node in self._told else self._carried
        if node in self._backlog.unsent_subjects:
            return node not in said or said[node] != self._preview(node)
        return node in said

    def _preview(self, node: int) -> Preview | None:
        """Of what a reader of the file's name gets once all that is unsent about it has arrived."""
        changes = self._backlog.about(node)
        entry = changes[-1].entry if changes else None
        if entry and isinstance(entry.record, Store):
            return (size_of(entry.record.content), entry.record.mtime_ns) if entry.delta.nodes else None
        if entry and isinstance(entry.record, Rename):
            for moved in entry.delta.nodes:
                if moved.id == entry.record.node and moved.content is not None and not moved.inherits:
                    return moved.size, moved.mtime_ns
        return None
