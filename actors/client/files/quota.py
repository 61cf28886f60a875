"""Keeps this laptop's writes within the volume's quota, as last heard."""

from collections.abc import Iterable

from roamfs.actors.client.files.open_file import OpenFile
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.storage.errors import over_quota

_SETTLE_S = 1


class Quota:
    def __init__(self, change_log: ChangeLog, feed: ChangeFeed, changing: Iterable[OpenFile]) -> None:
        self._change_log = change_log
        self._feed = feed
        self._changing = changing

    @property
    def is_limited(self) -> bool:
        space = self._feed.space
        return space is not None and space.quota_left_bytes is not None

    def left_bytes(self) -> int | None:
        """Counting what is still on this laptop."""
        if self._feed.quota_left_bytes is None:
            return None
        counted = [file for file in self._changing if not (file.unlinked or file.is_local)]
        open_bytes = sum(max(file.content.size - file.node.size, 0) for file in counted)
        return self._feed.quota_left_bytes - self._change_log.backlog.growth_bytes - open_bytes

    async def admit(self, file: OpenFile, size_bytes: int) -> None:
        def fits() -> bool:
            growth_bytes = size_bytes - max(file.content.size, file.node.size)
            left_bytes = self.left_bytes()
            return left_bytes is None or growth_bytes <= max(left_bytes, 0)

        if self._feed.quota_left_bytes is not None and not file.is_local and not fits():
            backlog = self._change_log.backlog  # for a moment, a batch that has been applied counts twice
            wait_s = _SETTLE_S if self._feed.caught_up else 0
            await self._change_log.changed.until(lambda: fits() or backlog.frozen_growth_bytes <= 0, wait_s)
            if not fits():
                raise over_quota()
