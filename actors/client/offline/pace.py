"""When work for a later outage may use the link."""

import asyncio
import math
from collections.abc import Callable

from roamfs.actors.client.connection.server_device import call
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.wire.messages import Head

GATHER_S = 5  # before any of it starts, so that a burst of changes costs one round
_QUIET_S = 2
_LONGEST_WAIT_S = 60
_CROWD = 32
_COUNT_AGAIN_S = 5
_COUNT_CROWD_AGAIN_S = 600


class Pace:
    def __init__(self, link: LinkState, feed: ChangeFeed, server: ActorRef, now: Callable[[], float]) -> None:
        self.is_crowded = False  # as last heard. Each laptop that follows a change costs the server a message.
        self._link = link
        self._feed = feed
        self._server = server
        self._now = now
        self._count_at_s = -math.inf

    async def turn(self) -> None:
        """Wait for the server, and then until no program has waited for it lately, or for a minute."""
        link = self._link
        await link.changed.until(lambda: self._feed.caught_up)
        give_up_s = self._now() + _LONGEST_WAIT_S
        while link.foreground_waits.idle_s < _QUIET_S and self._now() < give_up_s:
            await asyncio.sleep(_QUIET_S)

    async def count_laptops(self) -> None:
        if self._now() >= self._count_at_s:
            found = await call(self._server, Head(), Priority.PREFETCH, generation=self._link.generation)
            self.is_crowded = found.laptops > _CROWD
            self._count_at_s = self._now() + (_COUNT_CROWD_AGAIN_S if self.is_crowded else _COUNT_AGAIN_S)
