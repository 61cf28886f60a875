"""This laptop's phase, and telling the server of it and of the backlog, for the operator's eyes."""

import asyncio
import contextlib
from typing import Literal, NoReturn

from roamfs.actors.client.connection.server_device import call
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.wire.messages import Progress

Phase = Literal["connected", "disconnected", "reintegrating"]
_EVERY_S = 2  # a save that has gone by then is never reported


class Reporter:
    def __init__(self, change_log: ChangeLog, feed: ChangeFeed, link: LinkState, server: ActorRef) -> None:
        self._change_log = change_log
        self._feed = feed
        self._link = link
        self._server = server
        self._backlog_through = change_log.journal.last_seq
        self._was_connected = False
        link.changed.listen(self._note_backlog)

    def phase(self) -> Phase:
        if not self._link.connected:
            return "disconnected"
        drained = self._feed.caught_up and self._change_log.is_confirmed_through(self._backlog_through)
        return "connected" if drained else "reintegrating"

    async def run(self) -> NoReturn:
        link = self._link
        told = Progress()
        told_on = link.generation

        def has_news() -> bool:
            return link.connected and self._progress() != (told if told_on == link.generation else Progress())

        while True:
            await self._change_log.changed.until(has_news)
            await asyncio.sleep(_EVERY_S)
            if has_news():
                told = self._progress()
                told_on = link.generation
                with contextlib.suppress(OSError):
                    await call(self._server, told, Priority.STORE_ATTR, generation=told_on)

    def _progress(self) -> Progress:
        backlog = self._change_log.backlog
        return Progress(self.phase() == "reintegrating", len(backlog), backlog.data_bytes)

    def _note_backlog(self) -> None:
        connected = self._link.connected
        if connected and not self._was_connected:
            self._backlog_through = self._change_log.journal.last_seq
        self._was_connected = connected
