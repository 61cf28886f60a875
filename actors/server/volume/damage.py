"""Finds, marks and mends the damaged chunks of a volume that is being served.

Whoever doubts a chunk (a laptop, `fsck`, a copy, a collection) only names it. The server reads it itself before it
marks it, and reads a marked chunk again whenever it is wanted, since a disk's failure may pass.
"""

import contextlib
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.waiting import Signal
from roamfs.actors.server.volume.committer import OWN_WORK, Committer
from roamfs.actors.server.volume.session import Session
from roamfs.actors.wire.handshake import Feature
from roamfs.actors.wire.messages import QUERY_CHUNKS
from roamfs.storage.content import chunks, manifest
from roamfs.storage.errors import describe
from roamfs.storage.io.disk import Buffer
from roamfs.storage.logs import get_logger
from roamfs.storage.maintenance import pack_checks
from roamfs.storage.volume.batches import Committed
from roamfs.storage.volume.volume import Volume, Work

_MEND_WAIT_S = 3  # that a read gives other laptops, counted from when damage was last found

log = get_logger()


class Damage:
    def __init__(
        self, name: str, volume: Volume, committer: Committer, sessions: Mapping[int, Session], env: Environment
    ) -> None:
        self.changed = Signal()
        self._name = name
        self._volume = volume
        self._committer = committer
        self._sessions = sessions
        self._disk = env.disk
        self._now = env.clock.monotonic
        self._found_at_s = -math.inf
        self.count = 0
        self.found_count = 0
        self.refresh()

    def refresh(self) -> None:
        """Take in the marks as they now stand."""
        before = self.count, self.found_count
        with self._volume.reading() as tables:
            self.count = tables.packs.damaged_count()
            self.found_count = tables.packs.found_count()
        if (self.count, self.found_count) != before:
            for session in self._sessions.values():
                self.tell(session)
            self.changed.fire()

    def notice(self, committed: Committed) -> None:
        if committed.damaged:
            log.warning("stored data is damaged", volume=self._name, chunks=committed.damaged)
            self._found_at_s = self._now()
        if committed.mended:
            log.info("damaged data was mended", volume=self._name, chunks=committed.mended)
        if committed.damaged or committed.mended:
            self.refresh()

    def tell(self, session: Session) -> None:
        """A laptop that hears of new damage asks which chunks, and sends those that it holds."""
        mark = self.found_count if self.count else 0
        if Feature.MENDING in session.features and session.damage != mark:
            session.damage = mark
            session.wake()

    def page(self, after: bytes) -> list[bytes]:
        with self._volume.reading() as tables:
            return list(itertools.islice(tables.packs.damaged(after), QUERY_CHUNKS))

    async def fetch(self, wanted: Sequence[bytes], *, verify: bool) -> dict[bytes, Buffer]:
        """Blobs by id. None of them is known to be damaged."""
        found = {} if verify else await self._read_unverified(wanted)
        for _ in range(2):  # a collection may have moved them, or a laptop mended them, since they were located
            if rest := [chunk_id for chunk_id in wanted if chunk_id not in found]:
                found |= await self._examine(rest)
                await self._await_mending([chunk_id for chunk_id in rest if chunk_id not in found])
        return found

    async def recheck(self, chunk_ids: Iterable[bytes]) -> None:
        """Bring the marks of these chunks into line with the disk."""
        remaining = iter(chunk_ids)
        while step := list(itertools.islice(remaining, pack_checks.EXAMINED_AT_ONCE)):
            _, findings = await self._disk.run(pack_checks.examine, self._volume, step)
            if findings:
                await self._committer.commit(OWN_WORK, Work(findings=findings))

    async def recheck_marked(self) -> None:
        after = b""
        while marked := self.page(after):
            await self.recheck(marked)
            after = marked[-1]

    async def finds_more_under(self, chunk_ids: Sequence[bytes], most_bytes: int) -> bool:
        """Verify these chunks and those that they name, for about so many bytes. Whether any was found damaged."""
        before = self.found_count
        waiting = list(reversed(chunk_ids))
        while waiting and most_bytes > 0:
            count = min(most_bytes // chunks.SMALLEST_BYTES + 1, pack_checks.EXAMINED_AT_ONCE, len(waiting))
            for chunk_id, blob in (await self._examine([waiting.pop() for _ in range(count)])).items():
                if chunks.level_of(chunk_id):
                    children = manifest.read_page(chunk_id, chunks.verified(chunk_id, blob))
                    waiting += (child.chunk for child in reversed(children) if child.chunk)
                else:
                    most_bytes -= chunks.expanded_bytes(blob) - len(chunks.PLAIN)
        return self.found_count != before

    async def _read_unverified(self, wanted: Sequence[bytes]) -> dict[bytes, Buffer]:
        """The laptop verifies them anyway. Those that give any reason for doubt are left out."""
        with self._volume.reading() as tables:
            unmarked = itertools.filterfalse(tables.packs.is_damaged, wanted) if self.count else wanted
            located = {chunk_id: location for chunk_id in unmarked if (location := tables.locate(chunk_id))}
        with contextlib.suppress(OSError):  # a closer look tells a bad block from any other failure
            blobs = await self._volume.packs.fetch(located)
            return {chunk_id: blob for chunk_id, blob in blobs.items() if len(blob) == located[chunk_id].length}
        return {}

    async def _examine(self, wanted: Sequence[bytes]) -> dict[bytes, Buffer]:
        sound, findings = await self._disk.run(pack_checks.examine, self._volume, wanted)
        if findings:
            try:
                await self._committer.commit(OWN_WORK, Work(findings=findings))
            except OSError as error:  # the sound chunks are still served
                log.info("cannot mark damaged data yet", volume=self._name, cause=describe(error))
                self._volume.packs.suspect(finding.chunk for finding in findings)
        return sound

    async def _await_mending(self, chunk_ids: Sequence[bytes]) -> None:
        def is_mended() -> bool:
            with self._volume.reading() as tables:
                return not any(map(tables.packs.is_damaged, chunk_ids))

        left_s = self._found_at_s + _MEND_WAIT_S - self._now()
        if chunk_ids and left_s > 0 and len(self._sessions) > 1:
            await self.changed.until(is_mended, left_s)
