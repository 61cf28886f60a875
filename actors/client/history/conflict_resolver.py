"""Ends conflicts. It makes ordinary changes, so it works without the server on what is cached."""

import asyncio
import contextlib
import errno
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path
from typing import Literal, NoReturn, get_args

from roamfs.actors.client.config.patterns import Patterns
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.files.namespace import Namespace
from roamfs.actors.client.files.open_file import OpenFile
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.files.paths import show
from roamfs.actors.client.history.conflict_list import ConflictList
from roamfs.actors.client.metadata.attributes import Attributes
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.sync_waits import SyncWaits
from roamfs.storage.conflicts import text_merge
from roamfs.storage.conflicts.model import Cause, Conflict, ConflictRow
from roamfs.storage.conflicts.text_merge import NotClean
from roamfs.storage.errors import InUse, Invalid, Refused, RoamfsError, describe
from roamfs.storage.io.disk import Disk
from roamfs.storage.logs import get_logger
from roamfs.storage.tree.model import Node, Place, size_of

Choice = Literal["mine", "theirs", "both", "merge"]
_PAUSE_S = 1
_HAS_SIDES = (Cause.NOT_REMOVED, Cause.BROUGHT_BACK, Cause.BOTH_MOVED, Cause.NOT_MOVED)
log = get_logger()


class ConflictResolver:
    def __init__(
        self,
        conflicts: ConflictList,
        tree: Namespace,
        files: OpenFiles,
        change_log: ChangeLog,
        waits: SyncWaits,
        now_ns: Callable[[], int],
        patterns: Sequence[str],
        disk: Disk,
        scratch: Path,
    ) -> None:
        self._conflicts = conflicts
        self._tree = tree
        self._files = files
        self._change_log = change_log
        self._waits = waits
        self._now_ns = now_ns
        self._patterns = Patterns(patterns)
        self._disk = disk
        self._scratch = scratch
        self._not_clean: dict[Place, tuple[int, int]] = {}  # each with the versions that were tried
        self._resolving = asyncio.Lock()

    async def resolve(self, names: Sequence[bytes], keep: Choice) -> None:
        if keep not in get_args(Choice):
            raise Invalid(f"{keep!r} is not a side to keep; use one of {', '.join(get_args(Choice))}")
        path = b"/".join(names)
        async with self._turn():
            listed = self._conflicts.items()
            own = [c for c in listed if c.copy == path] or [c for c in listed if path in (c.path, c.wanted)]
            groups = _by_file_under(listed, path) + ([own] if own else [])
            if not groups:
                raise Refused(f"{show(names)} has no conflict; `roamfs conflicts` lists them", errno.ENOENT)
            if keep == "both":
                self._conflicts.dismiss([c.conflict_row for group in groups for c in group], self._now_ns())
            elif len(groups) == 1:
                await self._resolve_file(groups[0], keep)
            else:
                await self._resolve_each(groups, keep)

    async def merge_matching(self) -> bool:
        """Merge what the patterns cover, where that is clean. Whether anything was."""
        merged = False
        tried = {}
        async with self._turn():
            for conflict in self._matching():
                with contextlib.suppress(OSError):  # not there yet, or in use: there will be another turn
                    original, copy = await self._sides(conflict.conflict_row, flush=False)
                    place = conflict.conflict_row.place
                    versions = (original.version, copy.version)
                    try:
                        if self._not_clean.get(place) != versions:
                            await self._merge(conflict.conflict_row, original, copy)
                            log.info("merged a conflict", path=conflict.path)
                            merged = True
                    except NotClean as error:
                        log.info("left a conflict unmerged", path=conflict.path, cause=describe(error))
                    tried[place] = versions
            self._not_clean = tried
        return merged

    async def run(self, link: LinkState) -> NoReturn:
        """Keeps the list fresh, and merges. A copy's content may come well after its conflict."""
        names = self._change_log.view.base
        cursor = None

        def has_work() -> bool:
            may_end_some = self._conflicts.has_losses or (self._patterns and self._conflicts.heard.items)
            return link.connected and bool(self._conflicts.is_stale or (may_end_some and names.cursor != cursor))

        while True:
            await link.changed.until(has_work)
            cursor = names.cursor
            with contextlib.suppress(OSError):
                await self._conflicts.catch_up()
                await self.merge_matching()
            await asyncio.sleep(_PAUSE_S)

    @contextlib.asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        async with self._resolving:
            with self._change_log.as_external():
                yield

    def _matching(self) -> list[Conflict]:
        candidates = self._conflicts.items() if self._patterns else []
        return [c for c in candidates if c.conflict_row.cause is Cause.BOTH_WROTE and self._patterns.match(c.path)]

    async def _resolve_each(self, groups: list[list[Conflict]], keep: Choice) -> None:
        """One that cannot be resolved does not hold up the rest."""
        failures: list[OSError] = []
        for group in groups:
            await asyncio.sleep(0)  # with all of it cached, nothing else would get a turn
            try:
                await self._resolve_file([c for c in group if self._conflicts.is_open(c.conflict_row)], keep)
            except OSError as error:
                failures.append(error)
        if failures:
            done = f"resolved {len(groups) - len(failures):,} of {len(groups):,}"
            raise RoamfsError(f"{done}; the first that is left: {describe(failures[0])}", failures[0].errno)

    async def _resolve_file(self, found: list[Conflict], keep: Choice) -> None:
        if keep == "merge":
            for conflict in found:
                await self._merge_or_explain(conflict)
            return
        for conflict in self._chosen(found, keep):
            await self._take_side(conflict, late=(keep == "mine") == self._conflicts.is_mine(conflict.conflict_row))

    def _chosen(self, found: list[Conflict], keep: Choice) -> list[Conflict]:
        found = [c for c in found if self._conflicts.is_mine(c.conflict_row)] or found
        found = [c for c in found if c.copy] or found  # one about the file itself may be moot after those
        winners = [c for c in found if c.copy and (keep == "mine") == self._conflicts.is_mine(c.conflict_row)]
        if len(winners) > 1:
            path = show([winners[0].path])
            raise Invalid(f"{path} has {len(winners)} conflict copies; name the one to keep instead")
        return found

    async def _take_side(self, conflict: Conflict, *, late: bool) -> None:
        conflict_row = conflict.conflict_row
        if not conflict_row.is_copy and conflict_row.cause not in _HAS_SIDES:
            raise Invalid(f"the conflict on {show([conflict.path])} has only one side; end it with --keep both")
        stands = late if conflict_row.cause is Cause.BROUGHT_BACK else not late
        if conflict_row.is_copy and conflict_row.wanted and (late or self._conflicts.is_mine(conflict_row)):
            await self._expect_sent(conflict_row.wanted)
        if (stands and conflict_row.is_copy) or not (stands or conflict_row.wanted):
            await self._expect_sent(conflict_row.place)
        if stands and not conflict_row.is_copy:
            self._conflicts.dismiss([conflict_row], self._now_ns())
        elif stands or conflict_row.wanted is None:
            await self._remove(conflict_row.place, conflict.copy or conflict.path)
        else:
            moved = await self._tree.lookup(*conflict_row.place)
            other = await self._tree.lookup(*conflict_row.wanted)
            if other and not conflict_row.is_copy:
                raise Refused(f"{show([conflict.wanted or b''])} has been taken; move it by hand", errno.EEXIST)
            if moved and other and (moved.is_dir or other.is_dir):
                await self._remove(conflict_row.wanted, conflict.path)
            await self._tree.rename(conflict_row.place, conflict_row.wanted)

    async def _expect_sent(self, place: Place, *, flush: bool = True) -> None:
        """An unsent version is not in history yet. On the late laptop, it also hides the side that came first."""
        files = self._files
        found = await self._tree.lookup(*place)
        if not found or not found.is_file:
            return
        if flush:
            await self._waits.send_file(found.node)
        if self._change_log.view.entry(place) != found.node or files.is_unsent(found.node):
            raise InUse(f"{show([place[1]])} has changes that are not on the server yet; close it, sync, and try again")
        if flush and (now := await self._tree.lookup(*place)) and now.version != found.version:
            raise InUse(f"another laptop's version of {show([place[1]])} has just come; look at it, and try again")

    async def _remove(self, place: Place, path: bytes) -> None:
        found = await self._tree.lookup(*place)
        if found and found.is_dir and await self._tree.list(found.node):
            raise Refused(f"that would delete the folder {show([path])}; empty it first, or keep both", errno.ENOTEMPTY)
        await self._tree.remove(*place, is_directory=bool(found and found.is_dir))

    async def _merge_or_explain(self, conflict: Conflict) -> None:
        try:
            await self._merge(conflict.conflict_row, *await self._sides(conflict.conflict_row, flush=True))
        except NotClean as error:
            raise NotClean(
                f"cannot merge {show([conflict.path])}, since {error}; both are kept, so merge them by hand"
            ) from None

    async def _sides(self, conflict_row: ConflictRow, *, flush: bool) -> tuple[Attributes, Attributes]:
        if conflict_row.wanted and self._conflicts.is_mine(conflict_row):
            await self._expect_sent(conflict_row.wanted, flush=flush)
        original = (
            await self._tree.lookup(*conflict_row.wanted) if conflict_row.is_copy and conflict_row.wanted else None
        )
        copy = await self._tree.lookup(*conflict_row.place)
        if not (original and copy and original.is_file and copy.is_file):
            raise NotClean("there are not two files to merge")
        if min(original.version, copy.version) <= 0:
            raise InUse("one side is still being sent; try again later")
        return original, copy

    async def _merge(self, conflict_row: ConflictRow, original: Attributes, copy: Attributes) -> None:
        if conflict_row.base is None or conflict_row.cause is Cause.INCOMPLETE:
            raise NotClean("the two sides have no common version")
        async with await self._tree.open(original.node) as first, await self._tree.open(copy.node) as second:
            if (
                max(first.file.content.size, second.file.content.size, size_of(conflict_row.base))
                > text_merge.LARGEST_BYTES
            ):
                raise NotClean("it is too large")
            nodes = first.file.node, second.file.node
            contents = (
                self._files.content_of(extents) for extents in (nodes[0].content, conflict_row.base, nodes[1].content)
            )
            one, base, other = [await content.read(0, content.size) for content in contents]
            merged = await self._disk.run(text_merge.merge, one, base, other, self._scratch)

            def is_untouched(file: OpenFile, node: Node) -> bool:
                return not (file.writers or file.is_orphan or file.unpublished) and file.version == node.version

            if not (is_untouched(first.file, nodes[0]) and is_untouched(second.file, nodes[1])):
                raise InUse("one side is being written; try again when it has been closed")
            await self._files.overwrite(nodes[0], merged)
            if is_untouched(second.file, nodes[1]) and self._change_log.view.entry(conflict_row.place) == copy.node:
                await self._tree.remove(*conflict_row.place)


def _by_file_under(listed: list[Conflict], folder: bytes) -> list[list[Conflict]]:
    """What is inside a folder comes before that folder, whose own conflict may move or remove it."""
    prefix = folder + b"/" if folder else b""
    groups: dict[bytes, list[Conflict]] = {}
    for conflict in listed:
        if conflict.path.startswith(prefix):
            groups.setdefault(conflict.path, []).append(conflict)
    return [groups[path] for path in sorted(groups, key=lambda path: -path.count(b"/"))]
