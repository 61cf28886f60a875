"""From the folder to the volume."""

import contextlib
import os
import stat
from collections.abc import Callable, Collection

from msgspec.structs import replace

from roamfs.actors.client.bridge.context import BridgeContext
from roamfs.actors.client.bridge.moves import Moves
from roamfs.actors.client.files.content import Content
from roamfs.storage.bridge.baseline import BaselineChange
from roamfs.storage.bridge.entries import BaselineEntry, Facts, Stamp, split
from roamfs.storage.bridge.folder import Changing, SourceFile, digest_of
from roamfs.storage.bridge.marker import check
from roamfs.storage.bridge.scan import FolderScan, survey
from roamfs.storage.errors import Refused
from roamfs.storage.ids import ROOT
from roamfs.storage.local.patterns import IGNORE_FILE, Rules
from roamfs.storage.tree.model import TIME_LIMIT_NS, Node
from roamfs.storage.tree.records import Create, Record, Remove, Rename, SetAttr, Store

_MOST_SURVEYS = 4


class Importer:
    def __init__(self, context: BridgeContext, watch: Callable[[int, bytes], None]) -> None:
        self.surveying_s = 0.0
        self._has_advanced_marker = False
        self._has_changed_patterns = False
        self._retimed: set[BaselineEntry] = set()  # directories whose times in the volume this has just changed
        self._context = context
        self._baseline = context.baseline
        self._volume = context.volume
        self._watch = watch

    async def run(self, scope: Collection[bytes] | None) -> Collection[bytes | None]:
        """Returns the directories to scan again. None stands for all."""
        context = self._context
        self._has_changed_patterns = False
        for _ in range(_MOST_SURVEYS):
            began_s = context.now()
            seen = await context.call(survey, context.folder, self._baseline, scope, self._watch)
            self.surveying_s = context.now() - began_s
            await self._leave_out_ignored(seen)
            gone = {entry: entry.path for entry in seen.gone}
            steady_s = {path: context.steady_s("volume", path, stamp) for path, stamp in seen.found.items()}
            self._has_advanced_marker = False
            if not await self._arrange(seen, steady_s):
                break
            scope = None  # a directory has moved, and what has gone from it is yet to be seen
        self._report(seen, is_whole=scope is None)
        gone = {entry: path for entry, path in gone.items() if self._baseline.at(path) is entry}
        context.deletions.admit("volume", gone)
        await self._remove(gone, seen)
        for path, stamp in seen.found.items():
            if not stamp.is_dir:
                with context.trying("volume", path):
                    await self._take(path, stamp, steady_s[path])
        directories = {
            entry.path: entry.facts.stamp for entry in self._retimed if entry.parent and self._baseline.holds(entry)
        }
        for path, stamp in (directories | {path: stamp for path, stamp in seen.found.items() if stamp.is_dir}).items():
            if path not in seen.skipped:
                with context.trying("volume", path):
                    await self._take_attributes(self._directory(path), stamp)
        self._retimed.clear()
        if self._has_changed_patterns:
            return [None]
        return seen.unsteady | {split(path)[0] for side, path in context.waiting if side == "volume"}

    async def _leave_out_ignored(self, seen: FolderScan) -> None:
        """The scan has gone by the folder's `.roamfsignore` files. The volume may have newer ones."""
        volume = self._volume
        directories: dict[bytes, tuple[int, Rules]] = {}  # each with its id in the volume, or 0

        async def directory_at(path: bytes) -> tuple[int, Rules]:
            if not path:
                return ROOT, await volume.rules_of(ROOT)
            if path not in directories:
                parent, rules = await directory_at(split(path)[0])
                name = split(path)[1]
                node = await volume.at((parent, name)) if parent else None
                if node and node.is_dir:
                    directories[path] = node.id, await volume.rules_of(node.id)
                else:
                    directories[path] = 0, rules.inside(name)
            return directories[path]

        for path, stamp in list(seen.found.items()):
            if not self._baseline.at(path):
                _, rules = await directory_at(split(path)[0])
                if rules.matches(split(path)[1], is_dir=stamp.is_dir):
                    del seen.found[path]
                    seen.ignored.add(path)
        seen.leave_out_holders(self._baseline)
        context = self._context
        context.ignored = {path for path in context.ignored if split(path)[0] not in seen.scanned} | seen.ignored

    def _report(self, seen: FolderScan, *, is_whole: bool) -> None:
        context = self._context
        for key in [key for key in context.skipped if key[0] == "volume"]:
            if is_whole or (split(key[1])[0] in seen.scanned and not self._baseline.at(key[1])):
                del context.skipped[key]
        for path, reason in seen.skipped.items():
            context.skip("volume", path, reason)
        for path, reason in seen.unsure.items():
            context.waiting["volume", path] = reason
        for path in seen.special:
            context.mention("left out", path, "it is a FIFO, a socket or a device")

    async def _arrange(self, seen: FolderScan, steady_s: dict[bytes, float]) -> bool:
        """Makes directories, and moves what has moved. Returns whether a directory has."""
        has_moved_directory = False
        for path, parent, source in Moves(
            self._baseline, seen, lambda p: steady_s[p] >= self._context.settle_s
        ).arrivals():
            with self._context.trying("volume", path):
                if source:
                    seen.unsteady |= set() if path in seen.found else {split(path)[0]}
                    await self._move(source, parent, path)
                    has_moved_directory |= source.is_dir
                elif seen.found[path].is_dir:
                    await self._make(parent, path, seen.found[path])
        return has_moved_directory

    async def _move(self, entry: BaselineEntry, parent: BaselineEntry, path: bytes) -> None:
        facts = entry.facts
        place = (parent.facts.node, split(path)[1])
        old = self._baseline.at(path)
        if old and old.facts.node == facts.node:  # between two links of one file, a rename does nothing
            await self._remove_one(entry)
            return
        record = Rename(
            self._volume.now_ns(), facts.node, entry.place, place, version=facts.version, base=facts.version
        )
        if old:
            displaced = old.facts
            record = replace(
                record, displaced=displaced.node, displaced_version=displaced.version, last_name=self._is_last(old)
            )
        await self._submit(record, BaselineChange(path, source=entry.path), parent, entry.parent or parent)
        self._context.done["volume", "moved"] += 1

    async def _make(
        self,
        parent: BaselineEntry,
        path: bytes,
        stamp: Stamp,
        owner: tuple[int, int] | None = None,
        target: bytes = b"",
    ) -> BaselineEntry:
        """One that the volume has already is only noted."""
        volume = self._volume
        place = (parent.facts.node, split(path)[1])
        # Until its attributes or its content have been taken, the stamp matches nothing.
        facts = Facts(
            stamp if target else stamp._replace(mtime_ns=-1, size_bytes=-1),
            volume.new_id(),
            0,
            stat.S_IMODE(stamp.mode),
        )
        facts = replace(facts, digest=target and digest_of(target))
        there = await volume.at(place)
        if there and ((there.is_dir and stamp.is_dir) or (target and there.target == target)):
            self._adopt(parent, path, replace(facts, stamp=stamp, node=there.id, mtime_ns=stamp.mtime_ns))
        else:
            uid, gid = owner or (os.getuid(), os.getgid())
            record = Create(
                time_ns=volume.now_ns(),
                node=facts.node,
                place=place,
                mode=stamp.mode,
                uid=uid,
                gid=gid,
                version=0,
                target=target,
            )
            await self._submit(record, BaselineChange(path, facts), parent)
        return parent.children[place[1]]

    def _adopt(self, parent: BaselineEntry, path: bytes, facts: Facts) -> BaselineEntry:
        self._baseline.note(BaselineChange(path, facts))
        self._volume.reconsider(parent.facts.node, facts.node)
        return parent.children[split(path)[1]]

    async def _submit(
        self, record: Record, change: BaselineChange, *directories: BaselineEntry, content: Content | None = None
    ) -> None:
        if not self._has_advanced_marker:  # so that a copy from before what has been surveyed is known to be older
            await self._context.advance_marker()
            self._has_advanced_marker = True
        await self._volume.submit(record, change, content)
        self._volume.reconsider(*(directory.facts.node for directory in directories))
        self._retimed.update(directories)
        self._has_changed_patterns |= IGNORE_FILE in (split(change.path)[1], split(change.source or b"")[1])

    async def _take(self, path: bytes, stamp: Stamp, steady_s: float) -> None:
        context = self._context
        entry = self._baseline.at(path)
        if entry and entry.facts.stamp == stamp and not entry.facts.is_doubtful:
            return
        parent = self._directory(split(path)[0])
        if steady_s < context.settle_s or (entry and entry.facts.stamp.kind != stamp.kind):
            raise Changing
        if stamp.kind == stat.S_IFLNK:
            target = await context.call(context.folder.target, path, stamp)
            if entry and entry.facts.digest != digest_of(target):
                await self._remove_one(entry)
            if not entry or entry.facts.digest != digest_of(target):
                entry = await self._make(parent, path, stamp, target=target)
                context.done["volume", "written"] += 1
            await self._take_attributes(entry, stamp)
            return
        reading, first = await context.call(self._open, path, stamp, entry, context.minds_writers(steady_s))
        with contextlib.closing(reading):
            if first is not None:
                there = None if entry else await self._volume.at((parent.facts.node, split(path)[1]))
                if not (there and there.size == stamp.size_bytes):  # else it may need no room
                    self._expect_room(entry, stamp)
                with self._volume.staging() as content:
                    await self._volume.stage(content, first)
                    while not reading.is_over:
                        await self._volume.stage(content, await context.call(reading.piece))
                    entry = await self._store(parent, path, entry, stamp, content, reading)
        assert entry
        await self._take_attributes(entry, stamp)

    def _open(
        self, path: bytes, stamp: Stamp, entry: BaselineEntry | None, minds_writers: bool
    ) -> tuple[SourceFile, bytes | None]:
        """With its first piece, unless its content is what the volume was last given."""
        reading = self._context.folder.reading(path, stamp, minds_writers=minds_writers)
        try:
            if entry and entry.facts.stamp.size_bytes == stamp.size_bytes and reading.skim() == entry.facts.digest:
                return reading, None
            return reading, reading.piece()
        except OSError:
            reading.close()
            raise

    async def _store(
        self,
        parent: BaselineEntry,
        path: bytes,
        entry: BaselineEntry | None,
        stamp: Stamp,
        content: Content,
        reading: SourceFile,
    ) -> BaselineEntry:
        volume = self._volume
        extents = await content.stage()
        owner = (reading.status.st_uid, reading.status.st_gid)
        there: Node | None = None if entry else await volume.at((parent.facts.node, split(path)[1]))
        if there and there.is_file and there.content == extents and not there.inherits:
            known = Facts(
                stamp=stamp,
                node=there.id,
                version=there.version,
                mode=stat.S_IMODE(stamp.mode),
                mtime_ns=stamp.mtime_ns,
                digest=reading.digest,
            )
            return self._adopt(parent, path, known)
        self._expect_room(entry, stamp)
        if entry and not self._is_last(entry):  # in the folder, its other names are other files
            await self._remove_one(entry)
            entry = None
        entry = entry or await self._make(parent, path, stamp, owner)
        old = entry.facts
        mtime_ns = _clamped(stamp.mtime_ns)
        facts = Facts(
            stamp=stamp._replace(mode=old.stamp.mode),
            node=old.node,
            version=volume.new_id(),
            mode=old.mode,
            mtime_ns=mtime_ns,
            digest=reading.digest,
        )
        record = Store(
            time_ns=volume.now_ns(),
            node=old.node,
            base=old.version,
            version=facts.version,
            content=extents,
            mtime_ns=mtime_ns,
            place=entry.place,
            mode=stamp.mode,
            uid=owner[0],
            gid=owner[1],
        )
        await self._submit(record, BaselineChange(path, facts), content=content)
        self._context.done["volume", "written"] += 1
        return entry

    async def _take_attributes(self, entry: BaselineEntry, stamp: Stamp) -> None:
        old = entry.facts
        volume = self._volume
        mode = stat.S_IMODE(stamp.mode) if stamp.mode != old.stamp.mode else None
        is_retimed = entry in self._retimed or not old.mtime_ns
        mtime_ns = _clamped(stamp.mtime_ns) if stamp.mtime_ns != old.stamp.mtime_ns or is_retimed else None
        facts = replace(old, stamp=stamp, is_doubtful=False)
        facts = replace(
            facts, mode=old.mode if mode is None else mode, mtime_ns=old.mtime_ns if mtime_ns is None else mtime_ns
        )
        if (facts.mode, facts.mtime_ns) != (old.mode, old.mtime_ns) or entry in self._retimed:
            record = SetAttr(volume.now_ns(), volume.resolve(old.node), mode, mtime_ns=mtime_ns, version=old.version)
            await self._submit(record, BaselineChange(entry.path, facts))
        elif facts != old:
            self._baseline.note(BaselineChange(entry.path, facts))

    async def _remove(self, gone: dict[BaselineEntry, bytes], seen: FolderScan) -> None:
        """A name must stay away for a while: an editor may put it back, or a scan may have missed a move."""
        context = self._context
        has_checked = False
        for entry, path in gone.items():
            with context.trying("volume", path):
                if context.steady_s("volume", path, seen.found.get(path)) < context.settle_s:
                    raise Changing
                if not has_checked:  # the folder may have been going while it was scanned
                    await context.call(check, context.folder, self._baseline.identity)
                    has_checked = True
                for one in reversed(list(entry.family())):
                    await self._remove_one(one)
                    context.note_deleted("volume", one)

    async def _remove_one(self, entry: BaselineEntry) -> None:
        facts = entry.facts
        volume = self._volume
        record = Remove(
            volume.now_ns(), volume.resolve(facts.node), entry.place, facts.version, last_name=self._is_last(entry)
        )
        await self._submit(record, BaselineChange(entry.path), entry.parent or entry)

    def _directory(self, path: bytes) -> BaselineEntry:
        entry = self._baseline.at(path)
        if not (entry and entry.is_dir):
            if reason := self._context.skipped.get(("volume", path)):
                raise Refused(reason)
            raise Changing
        return entry

    def _expect_room(self, entry: BaselineEntry | None, stamp: Stamp) -> None:
        self._volume.expect_room(stamp.size_bytes - (entry.facts.stamp.size_bytes if entry else 0))

    def _is_last(self, entry: BaselineEntry) -> bool:
        node = self._volume.peek(entry.facts.node)
        return not node or len(node.links) <= 1


def _clamped(time_ns: int) -> int:
    return max(-TIME_LIMIT_NS, min(time_ns, TIME_LIMIT_NS))
