"""How the laptop's disk is shared out. Unsent work comes first, then pins; the cache gets what is left."""

import asyncio
import contextlib
import errno

from roamfs.actors.client.config.options import Options
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.devices.disk import Shrink
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.waiting import Signal
from roamfs.storage import limits
from roamfs.storage.cache.chunk_cache import ChunkCache, pack_bytes_for
from roamfs.storage.errors import RoamfsError
from roamfs.storage.io.disk import Disk
from roamfs.storage.tree.model import Manifest

_RESERVE_BYTES = 128 * limits.MIB  # for what is accepted but still in memory, and for the work of draining
_RECORD_BYTES = 4 * limits.KIB
_BACKLOG_WAIT_S = 30
_PINNED_SHARE = 0.9


class DiskBudget:
    """Only counts. `DiskReserver` acts on its figures."""

    def __init__(
        self,
        options: Options,
        cache: ChunkCache,
        pinned: ChunkCache,
        change_log: ChangeLog,
        disk: Disk,
    ) -> None:
        self.limit_bytes = options.cache_bytes
        self._caches_data = options.caches_data
        self._cache = cache
        self._pinned = pinned
        self._change_log = change_log
        self._disk = disk

    @property
    def used_bytes(self) -> int:
        unsent_bytes = self._change_log.journal.staging.size_bytes
        names_bytes = self._change_log.view.base.size_bytes
        return self._cache.size_bytes + self.pinned_bytes + unsent_bytes + names_bytes

    @property
    def cache_bytes(self) -> int:
        return self._cache.size_bytes

    @property
    def pinned_bytes(self) -> int:
        return self._pinned.size_bytes

    @property
    def unwritten_bytes(self) -> int:
        """The most that the cache's write queue holds."""
        return pack_bytes_for(self.limit_bytes)

    def cached_bytes(self, lately_s: float) -> tuple[int, int]:
        """All, and what has been used lately."""
        return self._cache.size_bytes, self._cache.bytes_used_within(lately_s)

    def note_use(self, content: Manifest) -> None:
        """Reads that memory or the kernel answers never reach the cache, which would take the file for unused."""
        with contextlib.suppress(OSError):
            self._cache.locate(extent.chunk for extent in content if extent.chunk)

    def for_pins_bytes(self) -> int:
        return min(self._pin_limits_bytes())

    def advice(self) -> str:
        by_limit_bytes, by_disk_bytes = self._pin_limits_bytes()
        more = "mount with a larger --cache-size" if by_limit_bytes <= by_disk_bytes else "free some disk space"
        return f"{more}, or pin less"

    def for_cache_bytes(self) -> int:
        if not self._caches_data:
            return 0
        spare_bytes, reserve_bytes = self.disk_space()
        return self._cache.size_bytes + min(self.limit_bytes - self.used_bytes, spare_bytes - reserve_bytes)

    def disk_space(self) -> tuple[int, int]:
        """What is free beyond the reserve, and the reserve."""
        free_bytes, total_bytes = self._disk.space(self._cache.packs.folder)
        reserve_bytes = min(_RESERVE_BYTES, total_bytes // 8)
        return free_bytes - reserve_bytes, reserve_bytes

    def unstaged_limit_bytes(self) -> int:
        """Bytes accepted into memory must fit in the reserve, or `close` could not keep them."""
        return self.disk_space()[1] // 2

    def _pin_limits_bytes(self) -> tuple[int, int]:
        """By the cache's size, of which some stays for names and other reads, and by the disk's."""
        spare_bytes, reserve_bytes = self.disk_space()
        by_disk_bytes = self.pinned_bytes + self._cache.size_bytes + spare_bytes - reserve_bytes
        return int(_PINNED_SHARE * self.limit_bytes), by_disk_bytes


class DiskReserver:
    """Makes room for new work: it shrinks the cache, and then waits while unsent data leaves. Else it refuses."""

    def __init__(self, budget: DiskBudget, device: ActorRef, change_log: ChangeLog, link: LinkState) -> None:
        self._budget = budget
        self._device = device
        self._change_log = change_log
        self._link = link
        self._credit_bytes = 0  # may be used without looking at the disk again
        self._shortage: asyncio.Future[bool] | None = None
        self._passed_bytes = 0  # of small saves, since there was last room
        self._is_short = Signal()

    async def make_room_for_pins(self, size_bytes: int) -> None:
        if self._budget.for_cache_bytes() - size_bytes < self._budget.cache_bytes:
            await self._device.ask(Shrink(self._budget.for_cache_bytes() - size_bytes))
        spare_bytes, reserve_bytes = self._budget.disk_space()
        if spare_bytes - reserve_bytes < size_bytes:
            raise RoamfsError("the laptop's disk has no room for what is pinned; free some, or pin less", errno.ENOSPC)

    def admit_now(self, size_bytes: int = _RECORD_BYTES) -> bool:
        """False if only `admit` can tell."""
        if size_bytes > self._credit_bytes or len(self._change_log.backlog.changes) >= limits.UNSENT_RECORDS:
            return False
        self._credit_bytes -= size_bytes
        return True

    async def admit(self, size_bytes: int = _RECORD_BYTES, *, is_small: bool = True) -> None:
        """Refuse new work now, while there is a caller to tell, if it could not be kept."""
        if len(self._change_log.backlog) >= limits.UNSENT_RECORDS:
            await self._wait_for_backlog()
        while size_bytes > self._credit_bytes:
            if await self._renew_credit(size_bytes):
                break
            if is_small and self._may_pass(size_bytes):
                self._passed_bytes += size_bytes
                return
            if not await self._wait_for_room():
                raise RoamfsError("the laptop's disk is full; free some space, or let changes drain", errno.ENOSPC)
        self._credit_bytes -= size_bytes

    async def next_shortage(self) -> asyncio.Future[bool]:
        """For whoever can make room. Its result is to say whether looking again is worth it."""
        await self._is_short.until(lambda: self._shortage and not self._shortage.done())
        assert self._shortage
        return self._shortage

    async def _renew_credit(self, size_bytes: int) -> bool:
        spare_bytes, reserve_bytes = self._budget.disk_space()
        if spare_bytes < size_bytes and self._budget.cache_bytes:
            await self._device.ask(Shrink(self._budget.for_cache_bytes() - size_bytes))
            spare_bytes, _ = self._budget.disk_space()
        if spare_bytes < size_bytes:
            return False
        self._credit_bytes = max(size_bytes, min(spare_bytes, reserve_bytes // 16, limits.MIB))
        self._passed_bytes = 0
        return True

    def _may_pass(self, size_bytes: int) -> bool:
        """While a big copy waits for the link, small saves go ahead of it, into a part of the reserve."""
        _, reserve_bytes = self._budget.disk_space()
        is_one_waiting = self._shortage is not None and not self._shortage.done()
        return is_one_waiting and self._passed_bytes + size_bytes <= reserve_bytes // 8

    async def _wait_for_room(self) -> bool:
        if self._shortage is None or self._shortage.done():
            self._shortage = asyncio.get_running_loop().create_future()
            self._is_short.fire()
        return await asyncio.shield(self._shortage)

    async def _wait_for_backlog(self) -> None:
        change_log = self._change_log
        wait_s = _BACKLOG_WAIT_S if self._link.connected else 0
        if not await change_log.changed.until(lambda: len(change_log.backlog) < limits.UNSENT_RECORDS, wait_s):
            raise RoamfsError(f"{limits.UNSENT_RECORDS} changes are waiting for the server; reconnect", errno.ENOSPC)
