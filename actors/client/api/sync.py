"""What `sync` waits for, and when it gives up."""

import asyncio
from dataclasses import dataclass

from roamfs.actors.client.connection.server_device import Reach
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.files.autosave import Autosave
from roamfs.actors.client.files.local.upkeep import LocalUpkeep
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.history.conflict_list import ConflictList
from roamfs.actors.client.history.conflict_resolver import ConflictResolver
from roamfs.actors.client.maintenance import Maintenance
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.metadata.view_events import Watchers
from roamfs.actors.client.pins.pins import Pins
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.checkpoint import Checkpoint
from roamfs.actors.client.writeback.queue_messages import QueueSender
from roamfs.actors.client.writeback.server_queue import SendError
from roamfs.actors.runtime.actor import ActorRef
from roamfs.storage.errors import RoamfsError, TimedOut, Unreachable, describe

_RETRY_S = 0.2


@dataclass(frozen=True, kw_only=True, slots=True)
class Synchroniser:
    link: LinkState
    server: ActorRef
    feed: ChangeFeed
    change_log: ChangeLog
    queue: QueueSender
    send_error: SendError
    checkpoint: Checkpoint
    watchers: Watchers
    files: OpenFiles
    autosave: Autosave
    pins: Pins
    conflicts: ConflictList
    resolver: ConflictResolver
    maintenance: Maintenance
    local_upkeep: LocalUpkeep

    async def sync(self, timeout_s: float | None = None, *, with_pins: bool = False) -> None:
        try:
            async with asyncio.timeout(timeout_s) as deadline:
                await self._await_last_closes()
                seq = self.change_log.journal.last_seq
                while True:
                    try:
                        await self._attempt(seq, with_pins=with_pins)
                        break
                    except OSError as error:
                        if timeout_s is None:
                            raise RoamfsError(f"{self._left()}: {describe(error)}", error.errno) from None
                        await asyncio.sleep(_RETRY_S)
        except TimeoutError:
            if not deadline.expired():
                raise
            problem = self.link.problem or self.send_error.error
            cause = describe(problem) if problem else "run it again to go on waiting"
            raise TimedOut(f"{self._left()} after {timeout_s:g} s: {cause}") from None
        await self.maintenance.tidy()
        if with_pins and self.pins.listing():  # tidying only logs a failure, and pins are no use without their names
            await self.checkpoint.persist()

    async def _await_last_closes(self) -> None:
        await self.watchers.pass_on_closes()
        await self.autosave.share_logs()
        for file in [file for file in self.files.changing_shared() if not file.writers]:
            await self.files.publish(file)

    async def _attempt(self, seq: int, *, with_pins: bool) -> None:
        await self._send_through(seq)
        await self.conflicts.catch_up()
        if await self.resolver.merge_matching():
            await self._send_through(self.change_log.journal.last_seq)
            await self.conflicts.catch_up()
        await self.local_upkeep.catch_up()
        if with_pins:
            await self.pins.settled()
            if isinstance(self.pins.problem, Unreachable):
                raise self.pins.problem

    async def _send_through(self, seq: int) -> None:
        change_log = self.change_log
        send_error = self.send_error
        earlier = send_error.error

        def has_failed() -> bool:
            return send_error.error not in (None, earlier)

        # Catching up first costs no extra round trip: confirming a batch also brings all that came before it.
        if change_log.backlog:
            self.queue.flush_now()
        await self.feed.catch_up()
        while not change_log.is_confirmed_through(seq):
            await self.server.ask(Reach())
            self.queue.flush_now()
            await change_log.changed.until(
                lambda: change_log.is_confirmed_through(seq) or has_failed() or not self.link.connected
            )
            if send_error.error and has_failed():
                raise send_error.error

    def _left(self) -> str:
        count = len(self.change_log.backlog)
        if not count:
            return "nothing is waiting to be sent, but this laptop has not caught up with the server"
        return f"{count} change{' is' if count == 1 else 's are'} safe on this laptop but not yet on the server"
