"""From the volume to the folder: directories and moves, then deletions, then files, then directories' times."""

import asyncio
import errno
import stat
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from roamfs.actors.client.bridge.context import THREADS, BridgeContext
from roamfs.actors.client.bridge.directories import DirectorySync
from roamfs.actors.runtime.waiting import map_bounded
from roamfs.storage.bridge.baseline import BaselineChange
from roamfs.storage.bridge.entries import BaselineEntry, Facts, join
from roamfs.storage.bridge.folder import Changing, cause_of, is_fault, is_overtaken
from roamfs.storage.bridge.scan import survey
from roamfs.storage.bridge.writer import TemporaryFile, Writer
from roamfs.storage.errors import Refused, RoamfsError
from roamfs.storage.tree.model import Node

_FULL = errno.ENOSPC, errno.EDQUOT
_RETRY_S = 300


class Exporter:
    def __init__(self, context: BridgeContext, writer: Writer, has_news: Callable[[], bool]) -> None:
        self._context = context
        self._baseline = context.baseline
        self._volume = context.volume
        self._writer = writer
        self._has_news = has_news
        self._placing = asyncio.Lock()
        self.refused: dict[bytes, tuple[tuple[int, int], float, str]] = {}  # so that it is not fetched at every pass

    async def run(self, directories: Iterable[BaselineEntry], *, is_deep: bool) -> set[BaselineEntry]:
        """Returns the directories to compare again."""
        plan = DirectorySync(self._context, self._writer, self._has_news)
        context = self._context
        await plan.arrange(directories, is_deep=is_deep)
        gone = await plan.gone()
        context.deletions.admit("folder", gone)
        for entry in [one for top in gone for one in reversed(list(top.family()))]:
            if self._baseline.holds(entry) and not entry.children:
                with context.trying("folder", entry.path):
                    await self._remove(entry)
        faults: list[OSError] = []

        async def write(place: tuple[BaselineEntry, bytes]) -> None:
            directory, name = place
            if self._baseline.holds(directory) and not faults:
                try:
                    path = join(directory.path, name)
                    with context.trying("folder", path):
                        await self._write(path, directory.children.get(name), plan.files[place])
                except OSError as error:  # the others must not be cancelled between a rename and its record
                    faults.append(error)

        await map_bounded(write, plan.files, THREADS)
        if faults:
            raise faults[0]
        touched = filter(None, map(self._baseline.at, sorted(self._writer.touched)))
        for entry in filter(self._baseline.holds, dict.fromkeys([*plan.directories, *touched])):
            if entry.is_dir and entry.parent and (found := await self._volume.node(entry.facts.node)):
                with context.trying("folder", entry.path):
                    await self._set_attributes(entry, found)
        return plan.blocked if gone or self._has_news() else set()

    async def _remove(self, entry: BaselineEntry) -> None:
        context = self._context
        path = entry.path
        minds_writers = context.minds_writers(context.steady_s("folder", path, entry.facts.stamp))
        try:
            await context.call(self._writer.remove, path, entry.facts, minds_writers=minds_writers)
        except Changing:
            if not (entry.is_dir and await self._holds_only_ignored(path)):
                raise
            context.ignored.add(path)
        self._baseline.note(BaselineChange(path))
        context.note_deleted("folder", entry)

    async def _holds_only_ignored(self, path: bytes) -> bool:
        context = self._context
        seen = await context.call(survey, context.folder, self._baseline, [path], lambda _fd, _path: None)
        seen.leave_out_holders(self._baseline)
        return bool(seen.ignored) and seen.found.keys() <= {path} and not (seen.skipped or seen.unsure)

    async def _write(self, path: bytes, entry: BaselineEntry | None, node: Node) -> None:
        context = self._context
        old = entry.facts if entry else None
        if entry and (entry.facts.node, entry.facts.version) == (node.id, node.version):
            await self._set_attributes(entry, node)
            return
        if old and old.stamp.kind != stat.S_IFMT(node.mode):
            raise Changing("something of another kind is in its way")
        if not entry and path in context.ignored:
            raise Refused("something local-only has that name in the folder; rename or remove that", errno.EEXIST)
        version, at_s, reason = self.refused.pop(path, (None, 0, ""))
        if version == (node.id, node.version) and context.now() < at_s + _RETRY_S:
            self.refused[path] = (node.id, node.version), at_s, reason
            raise Refused(reason)
        minds_writers = context.minds_writers(context.steady_s("folder", path, old and old.stamp))
        size_bytes = sum(extent.length for extent in node.content or () if extent.chunk)
        draft = await context.call(self._writer.begin, path, old, size_bytes, node.target, minds_writers=minds_writers)
        try:
            async for piece in self._volume.pieces(node):
                await context.call(draft.write, piece)
            if entry and entry.facts.digest == draft.digest:
                await context.call(self._writer.discard, draft)
                async with self._placing:
                    self._baseline.note(BaselineChange(path, replace(entry.facts, node=node.id, version=node.version)))
                await self._set_attributes(entry, node)
            else:
                await self._place_draft(draft, old, node, minds_writers=minds_writers)
        except OSError as error:
            if not (isinstance(error, RoamfsError) or is_overtaken(error) or is_fault(error) or error.errno in _FULL):
                self.refused[path] = (node.id, node.version), context.now(), cause_of(error)
            await context.call(self._writer.discard, draft)
            raise

    async def _place_draft(self, draft: TemporaryFile, old: Facts | None, node: Node, *, minds_writers: bool) -> None:
        context = self._context
        path = draft.path
        before = await context.call(self._writer.finish, draft, node.mode, node.mtime_ns)
        facts = Facts(
            stamp=before,
            node=node.id,
            version=node.version,
            mode=stat.S_IMODE(node.mode),
            mtime_ns=node.mtime_ns,
            digest=draft.digest,
            is_doubtful=True,
        )
        async with self._placing:
            with self._baseline.changing(BaselineChange(path, facts, inode=before.inode)):
                after = await context.call(self._writer.place, draft, old, minds_writers=minds_writers)
            # If it differs, someone has written to it already.
            if after and after._replace(inode=before.inode, ctime_ns=before.ctime_ns) == before:
                self._context.note_stamp(path, facts, after, is_doubtful=after.is_coarse or after.inode != before.inode)
        context.done["folder", "written"] += 1

    async def _set_attributes(self, entry: BaselineEntry, node: Node) -> None:
        old = entry.facts
        path = entry.path
        mode = None if stat.S_IMODE(node.mode) == old.mode else node.mode
        mtime_ns = node.mtime_ns if node.mtime_ns != old.mtime_ns or path in self._writer.touched else None
        if mode is not None or mtime_ns is not None:
            stamp = await self._context.call(self._writer.set_attributes, path, old, mode, mtime_ns)
            stamp = stamp._replace(mode=old.stamp.mode) if mode is None else stamp  # someone else's chmod is still news
            facts = replace(old, mode=stat.S_IMODE(node.mode), mtime_ns=node.mtime_ns)
            async with self._placing:
                self._context.note_stamp(path, facts, stamp, is_doubtful=not entry.is_dir)
