"""Makes room on a full disk for writers that are waiting, by getting what is staged to the server.

Closed files go the usual way. If that is not enough, the data of files that are still open goes too, so that one file
may be bigger than the disk. No version names those chunks until the file is closed, and the server keeps them meanwhile
for as long as it keeps old versions.
"""

import asyncio
import functools
from dataclasses import dataclass
from typing import NoReturn

from roamfs.actors.client.connection.server_device import Reach
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.files.local.upkeep import LocalUpkeep
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.maintenance import Maintenance
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.disk_budget import DiskReserver
from roamfs.actors.client.writeback.queue_messages import QueueSender
from roamfs.actors.client.writeback.server_queue import SendError
from roamfs.actors.client.writeback.uploader import Upload, Uploader
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority, Urgency

_STALLED_S = 10
_MOVING_BYTES = 4096  # more than probes and polls come to in that time
_PAUSE_S = 0.1  # between rounds, each of which syncs the state folder


@dataclass(frozen=True, kw_only=True, slots=True)
class SpaceReclaimer:
    link: LinkState
    server: ActorRef
    change_log: ChangeLog
    reserver: DiskReserver
    uploader: Uploader
    queue: QueueSender
    send_error: SendError
    files: OpenFiles
    maintenance: Maintenance
    local_upkeep: LocalUpkeep

    async def run(self) -> NoReturn:
        while True:
            shortage = await self.reserver.next_shortage()
            has_progressed = False
            before = self._position()
            try:
                has_progressed = await self._release_sent() or await self.local_upkeep.make_room()
                has_progressed = has_progressed or await self._send_more() or self._position() != before
            except OSError:  # the server is away, or refuses
                pass
            finally:
                shortage.set_result(has_progressed)

    def _position(self) -> tuple[int, int]:
        """A file that is closed during a round, or a batch that is confirmed, gives the next round more to do."""
        return self.change_log.journal.last_seq, self.change_log.confirmed_batch

    async def _release_sent(self) -> bool:
        staging = self.change_log.journal.staging
        before = staging.sizes().keys()
        await self.maintenance.release_all_sent()
        return bool(before - staging.sizes().keys())

    async def _send_more(self) -> bool:
        confirmed = self.change_log.confirmed_batch
        backlog = self.change_log.backlog
        holding = [file for file in self.files.changing_shared() if file.content.needs and not file.unlinked]
        if not (backlog.data_bytes or holding):
            return False
        generation = await self.server.ask(Reach())
        if backlog.data_bytes and not backlog.has_parked and await self._await_batch_after(confirmed):
            return True
        for file in holding:
            upload = Upload(Urgency(Priority.STORE_DATA), generation, written_bytes=file.unsent_bytes)
            await file.send_ahead(functools.partial(self.uploader.send_content, upload=upload))
        return await self._release_sent()

    async def _await_batch_after(self, confirmed: int) -> bool:
        """For as long as data moves over the link."""
        change_log = self.change_log
        sent_bytes = self.link.sent_bytes

        def is_over() -> bool:
            has_failed = self.send_error.error is not None or not self.link.connected
            return change_log.confirmed_batch > confirmed or not change_log.backlog or has_failed

        self.queue.flush_now()
        if not await change_log.changed.until(is_over, _STALLED_S):
            return self.link.sent_bytes - sent_bytes >= _MOVING_BYTES
        await asyncio.sleep(_PAUSE_S)
        return self.send_error.error is None
