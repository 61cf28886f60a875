"""What both directions of a bridge work with, and what they have to report."""

import asyncio
import contextlib
import errno
import stat
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

from msgspec.structs import replace

from roamfs.actors.client.bridge.delete_guard import DeleteGuard, Side
from roamfs.actors.client.bridge.volume import BridgedVolume
from roamfs.storage.bridge import marker
from roamfs.storage.bridge.baseline import Baseline, BaselineChange
from roamfs.storage.bridge.entries import BaselineEntry, Facts, Stamp
from roamfs.storage.bridge.folder import Folder, cause_of, is_fault, is_overtaken
from roamfs.storage.errors import Damaged, Refused, RoamfsError, describe
from roamfs.storage.logs import get_logger

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")
THREADS = 8
_STUCK_S = 15
_WRITER_TIMEOUT = 30  # times the settling time
_MOST_LOGGED = 10_000
log = get_logger()


class BridgeContext:
    def __init__(
        self,
        folder: Folder,
        baseline: Baseline,
        volume: BridgedVolume,
        settle_s: float,
        now: Callable[[], float],
        on_stuck: Callable[[bool], None],
    ) -> None:
        self.folder = folder
        self.baseline = baseline
        self.volume = volume
        self.settle_s = settle_s
        self.now = now
        self.done = Counter[tuple[Side, str]]()
        self.skipped: dict[tuple[Side, bytes], str] = {}
        self.waiting: dict[tuple[Side, bytes], str] = {}  # as of this pass
        self.ignored: set[bytes] = set()  # local-only in the folder, as of the last scan of each one's directory
        self._on_stuck = on_stuck
        self.deletions = DeleteGuard(baseline, folder.path, now)
        self._threads = ThreadPoolExecutor(THREADS, "folder")
        self._seen: dict[tuple[Side, bytes], tuple[object, float]] = {}
        self._logged: set[tuple[bytes, str]] = set()

    async def call(
        self, work: Callable[Arguments, Result], *words: Arguments.args, **named: Arguments.kwargs
    ) -> Result:
        """In a thread. A call that is stuck cannot be taken back, so it is reported, and waited for."""

        loop = asyncio.get_running_loop()
        progress = self.folder.progress
        is_stuck = False
        timer: asyncio.TimerHandle

        def look() -> None:
            nonlocal timer, progress, is_stuck
            is_stuck = progress == self.folder.progress
            self._on_stuck(is_stuck)
            timer = loop.call_later(_STUCK_S, look)
            progress = self.folder.progress

        timer = loop.call_later(_STUCK_S, look)
        try:
            return await loop.run_in_executor(self._threads, lambda: work(*words, **named))
        finally:
            timer.cancel()
            if is_stuck:
                self._on_stuck(False)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    def steady_s(self, side: Side, path: bytes, state: object) -> float:
        """For how long the path has been seen so, by this machine's own clock."""
        if self._seen.get((side, path), (self,))[0] != state:
            self._seen[side, path] = state, self.now()
        return self.now() - self._seen[side, path][1]

    def minds_writers(self, steady_s: float) -> bool:
        """A file that stays open and unchanged for long is taken to be finished."""
        return steady_s < _WRITER_TIMEOUT * self.settle_s

    def forget_settled(self) -> None:
        self._seen = {key: self._seen[key] for key in (*self.waiting, *self.skipped) if key in self._seen}

    @contextlib.contextmanager
    def trying(self, side: Side, path: bytes) -> Iterator[None]:
        """What goes wrong with one path holds up no other."""
        try:
            yield
        except OSError as error:
            is_ours = isinstance(error, RoamfsError)
            if is_overtaken(error):
                self.waiting[side, path] = describe(error) if is_ours else "it is still changing"
            elif is_fault(error) or (
                is_ours and not isinstance(error, Refused | Damaged) and error.errno != errno.ENOSPC
            ):
                raise
            else:
                self.skip(side, path, cause_of(error))
        else:
            self.skipped.pop((side, path), None)

    def skip(self, side: Side, path: bytes, reason: str) -> None:
        self.skipped[side, path] = reason
        self.mention("skipped", path, reason)

    def mention(self, event: str, path: bytes, reason: str) -> None:
        if (path, reason) not in self._logged and len(self._logged) < _MOST_LOGGED:
            self._logged.add((path, reason))
            log.warning(event, path=path, cause=reason)

    def note_deleted(self, side: Side, entry: BaselineEntry) -> None:
        self.deletions.note(side, entry)
        self.done[side, "deleted"] += not entry.is_dir

    def note_stamp(self, path: bytes, facts: Facts, stamp: Stamp, *, is_doubtful: bool) -> None:
        """After a change of the bridge's own to the folder."""
        is_doubtful &= bool(stamp.mode & stat.S_IRUSR)  # else it could not be read again
        self.baseline.note(
            BaselineChange(path, replace(facts, stamp=stamp, is_doubtful=is_doubtful), inode=stamp.inode)
        )

    async def advance_marker(self) -> None:
        """The intent is logged first, so that a crash halfway is not taken for an older copy of the state folder."""
        identity = self.baseline.identity
        if identity.generation and not identity.is_advancing:
            self.baseline.set_identity(replace(identity, is_advancing=True))
        self.baseline.set_identity(await self.call(marker.advanced, self.folder, self.baseline.identity))
