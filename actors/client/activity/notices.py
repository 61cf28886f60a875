"""Tells of each conflict, refused change and lost file, once.

What needs attention is worked out afresh from the laptop's state. Each thing has a key, and the state folder keeps the
keys of those that have been told, for as long as they last.
"""

import asyncio
import contextlib
import errno
import os
from collections import deque
from collections.abc import Iterator
from typing import NoReturn

from msgspec import Struct

from roamfs.actors.client.connection.enrolment import Dialler
from roamfs.actors.client.history.conflict_list import ConflictList
from roamfs.actors.client.history.conflict_resolver import ConflictResolver
from roamfs.actors.client.writeback.server_queue import QueueParts
from roamfs.actors.runtime.waiting import Bell, Signal
from roamfs.actors.wire.handshake import NotAdmitted
from roamfs.storage import limits
from roamfs.storage.cache import salvage_folder
from roamfs.storage.cache.state_folder import StateFolder
from roamfs.storage.conflicts.model import HAS_TWO_LAPTOPS, Conflict
from roamfs.storage.errors import describe
from roamfs.storage.io.disk import Disk
from roamfs.storage.logs import get_logger

_SETTLE_S = 0.5  # the first steps of an editor's save can be a conflict that its last step ends
_MOST_LOGGED = 1000  # at once, so that a burst does not push all else out of the log
_REFUSALS = (errno.EDQUOT, errno.ENOSPC, errno.EROFS)
_CONFLICT = "conflict:"
_REFUSAL = "refused:"
_SALVAGE = "salvage:"
log = get_logger()


class Notice(Struct, frozen=True, kw_only=True):
    kind: str  # as in `Conflict`
    message: str
    laptop: str  # whose change came late, was refused or was lost
    first_laptop: str | None = None
    path: bytes | None = None  # None if it is not about one file
    copy: bytes | None = None


class Notices:
    def __init__(
        self,
        conflicts: ConflictList,
        resolver: ConflictResolver,
        parts: QueueParts,
        dialler: Dialler,
        state: StateFolder,
        disk: Disk,
    ) -> None:
        self._conflicts = conflicts
        self._resolver = resolver
        self._parts = parts
        self._dialler = dialler
        self._state = state
        self._disk = disk
        self._told = state.told()
        self._saved = self._told
        self._heard = conflicts.heard
        self._losses = conflicts.losses
        self._has_told_refusal = False
        self._last_refusal: OSError | None = None
        self._awaits_names = False
        self._due = Bell()
        self._untaken: deque[Notice] = deque(maxlen=limits.LISTED_CONFLICTS)
        self._added = Signal()

    async def take(self) -> list[Notice]:
        await self._added.until(lambda: self._untaken)
        notices = list(self._untaken)
        self._untaken.clear()
        return notices

    def wake_if_changed(self) -> None:
        """This is called at every local change, so it only compares a few references."""
        conflicts = self._conflicts
        has_news = conflicts.heard is not self._heard or conflicts.losses is not self._losses
        is_refusal_over = self._has_told_refusal and not self._parts.change_log.backlog
        if has_news or is_refusal_over or self._refusal() is not self._last_refusal:
            self._due.ring()

    def wake_if_awaiting_names(self) -> None:
        if self._awaits_names:
            self._due.ring()

    async def run(self) -> NoReturn:
        while True:
            await asyncio.sleep(_SETTLE_S)
            if self._conflicts.heard.items:
                with contextlib.suppress(OSError):  # what merges by itself needs nobody's attention
                    await self._resolver.merge_matching()
            await self._tell()
            await self._due.wait()

    async def _tell(self) -> None:
        self._heard = self._conflicts.heard
        self._losses = self._conflicts.losses
        self._last_refusal = self._refusal()
        found = dict([*self._of_conflicts(), *self._of_refusal(), *self._of_salvage()])
        heard = set(map(_key_of, filter(self._concerns_us, self._heard.items)))
        new = {key: notice for key, notice in found.items() if key not in self._told}
        self._told = frozenset(key for key in self._told if key in heard or self._may_last(key)).union(found)
        self._has_told_refusal = any(key.startswith(_REFUSAL) for key in self._told)
        self._awaits_names = not heard <= self._told  # a copy is listed only once its content has come
        self._give(list(new.values()))
        if self._told != self._saved:
            with contextlib.suppress(OSError):  # at worst, the next mount tells them again
                await self._disk.run(self._state.save_told, self._told)
                self._saved = self._told

    def _may_last(self, key: str) -> bool:
        """Whether it may only be out of sight, as it is after a remount, until the server has been heard."""
        if key.startswith(_CONFLICT):
            return not self._conflicts.is_current
        return key.startswith(_SALVAGE) or bool(self._parts.change_log.backlog)

    def _give(self, notices: list[Notice]) -> None:
        for notice in notices[:_MOST_LOGGED]:
            log.info("needs attention", kind=notice.kind, text=notice.message)
        if len(notices) > _MOST_LOGGED:
            log.info("more needs attention; `roamfs conflicts` lists it", count=len(notices) - _MOST_LOGGED)
        self._untaken += notices
        self._added.fire()

    def _of_conflicts(self) -> Iterator[tuple[str, Notice]]:
        for conflict in filter(self._concerns_us, self._conflicts.items()):
            yield _key_of(conflict), _notice_of(conflict)

    def _concerns_us(self, conflict: Conflict) -> bool:
        """If the server cannot tell who came first, it may have been this laptop."""
        conflict_row = conflict.conflict_row
        if self._conflicts.is_mine(conflict_row):
            return True
        return conflict_row.cause in HAS_TWO_LAPTOPS and conflict_row.first in (0, self._dialler.member.laptop)

    def _refusal(self) -> OSError | None:
        """Why the server does not take the changes that are waiting, if someone has to see to that."""
        parts = self._parts
        error = parts.send_error.error
        if isinstance(parts.link.problem, NotAdmitted):
            error = parts.link.problem
        elif error is None or error.errno not in _REFUSALS:
            return None
        return error if parts.change_log.backlog else None

    def _of_refusal(self) -> Iterator[tuple[str, Notice]]:
        if error := self._last_refusal:
            message = f"changes stay on this laptop, since they were refused: {describe(error)}"
            yield f"{_REFUSAL}{error.errno}", Notice(kind="refused", message=message, laptop=self._dialler.member.name)

    def _of_salvage(self) -> Iterator[tuple[str, Notice]]:
        with contextlib.suppress(OSError):  # `status` reports that
            for folder in salvage_folder.sets_in(self._state.path):
                message = f"some recent changes were lost; `roamfs salvage` recovers what is left of them, in {folder}"
                yield _SALVAGE + folder.name, Notice(kind="lost", message=message, laptop=self._dialler.member.name)


def _key_of(conflict: Conflict) -> str:
    """By place and not by path, which changes when a folder above it is renamed."""
    conflict_row = conflict.conflict_row
    directory, name = conflict_row.place
    return f"{_CONFLICT}{directory}:{name.hex()}:{conflict_row.time_ns}"


def _notice_of(conflict: Conflict) -> Notice:
    message = f"{os.fsdecode(conflict.path)}: {conflict.reason}"
    if conflict.copy and conflict.first_laptop:
        message += f"; it now holds {conflict.first_laptop}'s version"
    if conflict.copy:
        message += f"; {conflict.laptop}'s is kept as {os.fsdecode(conflict.copy)}"
    return Notice(
        kind=conflict.kind,
        message=message,
        laptop=conflict.laptop,
        first_laptop=conflict.first_laptop,
        path=conflict.path,
        copy=conflict.copy,
    )
