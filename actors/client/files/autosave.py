"""Looks after the files that programs write and keep open.

Each is drafted within a few seconds of a write, so that it survives the mount's death. A log is published instead, in
steps, so that other laptops can watch it.
"""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

from roamfs.actors.client.files.open_file import Drafted, OpenFile
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.runtime.waiting import SideTasks
from roamfs.storage import limits
from roamfs.storage.errors import describe
from roamfs.storage.logs import get_logger

_LOOK_S = 1
_DRAFT_AFTER_S = 2  # so that most files, which are closed sooner, cost nothing here
_NEW_FILE_S = 5
_SLOW_BYTES_PER_S = 64 * limits.KIB
_STEP_S = 6  # a step costs about 2 KB on the link, however little it adds
_BIG_STEP_S = 2
_BIG_STEP_BYTES = 32 * limits.KIB
_MARGIN_S = 0.1  # a timer may end a little early
log = get_logger()


@dataclass(slots=True)
class _Watch:
    since_s: float
    size_bytes: int  # at the last look
    unsaved_since_s: float | None = None
    stepped_at_s: float = -math.inf
    has_failed: bool = False
    look: asyncio.Task[None] | None = None


class Autosave:
    def __init__(self, files: OpenFiles, now: Callable[[], float]) -> None:
        self._files = files
        self._live = files.live
        self._now = now
        self._watches: dict[OpenFile, _Watch] = {}

    async def run(self) -> NoReturn:
        files = self._files
        looks = SideTasks()  # one file may be waiting for the network, and must not hold up the rest
        try:
            while True:
                await files.written.until(lambda: any(map(self._has_work, files.changing)))
                self._watches = {file: watch for file, watch in self._watches.items() if file.writers}
                for file in [file for file in files.changing if file.writers and not file.unlinked]:
                    watch = self._watches.setdefault(file, _Watch(self._now(), file.content.size))
                    if watch.look is None or watch.look.done():
                        watch.look = looks.start(self._look_or_warn(file, watch))
                await asyncio.sleep(_LOOK_S)
        finally:
            await looks.end()

    async def share_logs(self) -> None:
        """Take the next step of each now."""
        for file in list(self._files.changing):
            await self._step(file)

    def _has_work(self, file: OpenFile) -> bool:
        if not (file.writers and file.unpublished) or file.unlinked:
            return False
        return file.drafted is not self._kind_of_draft(file) or self._may_be_log(file)

    async def _look_or_warn(self, file: OpenFile, watch: _Watch) -> None:
        try:
            await self._look_at(file, watch)
            watch.has_failed = False
        except OSError as error:
            if not watch.has_failed:
                log.warning("what was written to an open file is not yet kept", cause=describe(error))
            watch.has_failed = True

    async def _look_at(self, file: OpenFile, watch: _Watch) -> None:
        now_s = self._now() + _MARGIN_S
        growth_bytes = file.content.size - watch.size_bytes
        watch.size_bytes = file.content.size
        if not self._has_work(file):
            watch.unsaved_since_s = None
            return
        if watch.unsaved_since_s is None:
            watch.unsaved_since_s = self._now()
        is_slow = now_s - watch.since_s >= _NEW_FILE_S and growth_bytes <= _SLOW_BYTES_PER_S * _LOOK_S
        step_s = _BIG_STEP_S if file.unsent_bytes >= _BIG_STEP_BYTES else _STEP_S
        is_step_due = now_s - watch.since_s >= _LOOK_S and now_s - watch.stepped_at_s >= step_s
        if is_step_due and await self._step(file, is_slow=is_slow):
            watch.unsaved_since_s = None
        elif now_s - watch.unsaved_since_s >= _DRAFT_AFTER_S:
            await file.draft(self._kind_of_draft(file))
            watch.unsaved_since_s = self._now()

    async def _step(self, file: OpenFile, *, is_slow: bool = False) -> bool:
        """Whether it is a log, and has been published."""
        watch = self._watches.get(file)
        async with file.content.lock:  # a write that is under way may be no append
            if not (file.writers and self._may_be_log(file)):
                return False
            if not (is_slow or self._live.is_log(file)):
                return False
            await file.publish_locked(is_step=True)
        self._files.let_go(file)
        if watch:
            watch.stepped_at_s = self._now()
        return True

    def _may_be_log(self, file: OpenFile) -> bool:
        if not file.unpublished or file.unlinked or file.is_held_back or file.refused_at is not None:
            return False
        if file.is_blank and file.is_replacing:  # the old log stays until the new has a line
            return False
        return self._live.is_log(file) or self._live.is_new_and_growing(file)

    def _kind_of_draft(self, file: OpenFile) -> Drafted:
        """It is still open, so no close has finished it, and half of a rewrite must not replace a whole version."""
        if file.database or not file.node.content or self._live.is_log(file):
            return Drafted.AS_NEXT_VERSION
        # A program that locks a file and patches it is a database, and recovers by itself.
        is_whole = not file.is_replacing and (file.has_only_grown or file.was_locked)
        return Drafted.AS_NEXT_VERSION if is_whole else Drafted.AS_PART
