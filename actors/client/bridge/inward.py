"""From the folder to the volume."""

import contextlib
import os
import stat
from collections.abc import Callable, Collection

from msgspec.structs import replace

from roamfs.actors.client.bridge.workbench import Workbench
from roamfs.actors.client.content import Content
from roamfs.storage.bridge.baseline import Change
from roamfs.storage.bridge.facts import Entry, Facts, Stamp, is_within, join, split
from roamfs.storage.bridge.folder import Changing, Reading, digest_of
from roamfs.storage.bridge.marker import check
from roamfs.storage.bridge.survey import Survey, survey
from roamfs.storage.errors import Refused
from roamfs.storage.model import TIME_LIMIT_NS, Node
from roamfs.storage.records import Create, Record, Remove, Rename, SetAttr, Store

_MOST_SURVEYS = 4


class Inward:
    def __init__(self, bench: Workbench, watch: Callable[[int, bytes], None]) -> None:
        self.surveying_s = 0.0
        self._retimed: set[Entry] = set()  # directories whose times in the volume this has just changed
        self._bench, self._baseline, self._volume, self._watch = bench, bench.baseline, bench.volume, watch

    async def run(self, scope: Collection[bytes] | None) -> set[bytes]:
        """Returns the directories to scan again."""
        bench = self._bench
        for _ in range(_MOST_SURVEYS):
            began_s = bench.now()
            seen = await bench.call(survey, bench.folder, self._baseline, scope, self._watch)
            self.surveying_s = bench.now() - began_s
            gone = {entry: entry.path for entry in seen.gone}
            if not await self._arrange(seen):
                break
            scope = None  # a directory has moved, and what has gone from it is yet to be seen
        self._report(seen, is_whole=scope is None)
        gone = {entry: path for entry, path in gone.items() if self._baseline.at(path) is entry}
        bench.admit_deletions("volume", sum(not one.is_dir for entry in gone for one in entry.family()))
        steady_s = {path: bench.steady_s("volume", path, stamp) for path, stamp in seen.found.items()}
        await self._remove(gone, seen)
        for path, stamp in seen.found.items():
            if not stamp.is_dir:
                with bench.trying("volume", path):
                    await self._take(path, stamp, steady_s[path])
        directories = {
            entry.path: entry.facts.stamp for entry in self._retimed if entry.parent and self._baseline.holds(entry)
        }
        for path, stamp in (directories | {path: stamp for path, stamp in seen.found.items() if stamp.is_dir}).items():
            if path not in seen.skipped:
                with bench.trying("volume", path):
                    await self._take_attributes(self._directory(path), stamp)
        self._retimed.clear()
        return seen.unsteady | {split(path)[0] for side, path in bench.waiting if side == "volume"}

    def _report(self, seen: Survey, *, is_whole: bool) -> None:
        bench = self._bench
        for key in [key for key in bench.skipped if key[0] == "volume"]:
            if is_whole or (split(key[1])[0] in seen.scanned and not self._baseline.at(key[1])):
                del bench.skipped[key]
        for path, reason in seen.skipped.items():
            bench.skip("volume", path, reason)
        for path in seen.special:
            bench.mention("left out", path, "it is a FIFO, a socket or a device")

    async def _arrange(self, seen: Survey) -> bool:
        """Makes directories, and moves what has moved. Returns whether a directory has."""
        at, has_moved_directory = self._baseline.at, False
        replaced = (
            old for path, stamp in seen.found.items() if (old := at(path)) and old.facts.stamp.inode != stamp.inode
        )
        left = {one.facts.stamp.inode: one for entry in (*seen.gone, *replaced) for one in entry.family()}
        arrived, todo = {stamp.inode for stamp in seen.found.values()}, list(seen.found.items())
        for _ in range(_MOST_SURVEYS):
            blocked = []
            for path, stamp in todo:
                old, parent, source = at(path), at(split(path)[0]), left.get(stamp.inode)
                if old and old.facts.stamp.inode == stamp.inode and old.facts.stamp.kind == stamp.kind:
                    left.pop(stamp.inode, None)  # it came with its directory
                    continue
                source = source if source and self._is_same(source, path, stamp, seen) else None
                is_leaving = old and old.facts.stamp.inode in arrived and left.get(old.facts.stamp.inode) is old
                if not (parent and parent.is_dir) or (is_leaving and (source or stamp.is_dir)):
                    blocked.append((path, stamp))
                elif source and not (old and (old.is_dir or stamp.is_dir)):
                    with self._bench.trying("volume", path):
                        await self._move(left.pop(stamp.inode), parent, path, old)
                        has_moved_directory |= stamp.is_dir
                elif stamp.is_dir and not old:
                    with self._bench.trying("volume", path):
                        await self._make(parent, path, stamp)
            if len(blocked) in (0, len(todo)):
                break
            todo = blocked[::-1] if len(blocked) > 1 and not any(stamp.is_dir for _, stamp in blocked) else blocked
        return has_moved_directory

    def _is_same(self, source: Entry, path: bytes, stamp: Stamp, seen: Survey) -> bool:
        """An inode number alone proves nothing: it is used again as soon as it is free."""
        before = source.facts.stamp
        if before.kind != stamp.kind or not self._baseline.holds(source) or is_within(path, source.path):
            return False
        inodes = ((seen.found.get(join(path, name)), child.facts.stamp) for name, child in source.children.items())
        has_same_child = any(now and (now.inode, now.mtime_ns) == (then.inode, then.mtime_ns) for now, then in inodes)
        return has_same_child or (before.mtime_ns, before.size_bytes) == (stamp.mtime_ns, stamp.size_bytes)

    async def _move(self, entry: Entry, parent: Entry, path: bytes, old: Entry | None) -> None:
        facts, place = entry.facts, (parent.facts.node, split(path)[1])
        record = Rename(
            self._volume.now_ns(), facts.node, entry.place, place, version=facts.version, base=facts.version
        )
        if old:
            record = replace(
                record, displaced=old.facts.node, displaced_version=old.facts.version, last_name=self._is_last(old)
            )
        await self._submit(record, Change(path, source=entry.path), parent, entry.parent or parent)
        self._bench.done["volume", "moved"] += 1

    async def _make(
        self, parent: Entry, path: bytes, stamp: Stamp, owner: tuple[int, int] | None = None, target: bytes = b""
    ) -> Entry:
        """One that the volume has already is only noted."""
        volume, place = self._volume, (parent.facts.node, split(path)[1])
        # Until its attributes or its content have been taken, the stamp matches nothing.
        facts = Facts(
            stamp if target else stamp._replace(mtime_ns=-1, size_bytes=-1), volume.mint(), 0, stat.S_IMODE(stamp.mode)
        )
        facts, there = replace(facts, digest=target and digest_of(target)), await volume.at(place)
        if there and ((there.is_dir and stamp.is_dir) or (target and there.target == target)):
            self._adopt(parent, path, replace(facts, stamp=stamp, node=there.id, mtime_ns=stamp.mtime_ns))
        else:
            uid, gid = owner or (os.getuid(), os.getgid())
            record = Create(volume.now_ns(), facts.node, place, stamp.mode, uid, gid, 0, target)
            await self._submit(record, Change(path, facts), parent)
        return parent.children[place[1]]

    def _adopt(self, parent: Entry, path: bytes, facts: Facts) -> Entry:
        self._baseline.note(Change(path, facts))
        self._volume.reconsider(parent.facts.node, facts.node)
        return parent.children[split(path)[1]]

    async def _submit(self, record: Record, change: Change, *directories: Entry) -> None:
        await self._volume.submit(record, change)
        self._volume.reconsider(*(directory.facts.node for directory in directories))
        self._retimed.update(directories)

    async def _take(self, path: bytes, stamp: Stamp, steady_s: float) -> None:
        bench, entry = self._bench, self._baseline.at(path)
        if entry and entry.facts.stamp == stamp and not entry.facts.is_doubtful:
            return
        parent = self._directory(split(path)[0])
        if steady_s < bench.settle_s or (entry and entry.facts.stamp.kind != stamp.kind):
            raise Changing
        if stamp.kind == stat.S_IFLNK:
            target = await bench.call(bench.folder.target, path, stamp)
            if entry and entry.facts.digest != digest_of(target):
                await self._remove_one(entry)
            if not entry or entry.facts.digest != digest_of(target):
                entry = await self._make(parent, path, stamp, target=target)
                bench.done["volume", "written"] += 1
            await self._take_attributes(entry, stamp)
            return
        reading, first = await bench.call(self._open, path, stamp, entry, bench.minds_writers(steady_s))
        with contextlib.closing(reading):
            if first is not None:
                self._volume.expect_room(stamp.size_bytes - (entry.facts.stamp.size_bytes if entry else 0))
                with self._volume.staging() as content:
                    await self._volume.stage(content, first)
                    while not reading.is_over:
                        await self._volume.stage(content, await bench.call(reading.piece))
                    entry = await self._store(parent, path, entry, stamp, content, reading)
        assert entry
        await self._take_attributes(entry, stamp)

    def _open(
        self, path: bytes, stamp: Stamp, entry: Entry | None, minds_writers: bool
    ) -> tuple[Reading, bytes | None]:
        """With its first piece, unless its content is what the volume was last given."""
        reading = self._bench.folder.reading(path, stamp, minds_writers=minds_writers)
        try:
            if entry and entry.facts.stamp.size_bytes == stamp.size_bytes and reading.skim() == entry.facts.digest:
                return reading, None
            return reading, reading.piece()
        except OSError:
            reading.close()
            raise

    async def _store(
        self, parent: Entry, path: bytes, entry: Entry | None, stamp: Stamp, content: Content, reading: Reading
    ) -> Entry:
        volume, extents, owner = self._volume, await content.seal(), (reading.status.st_uid, reading.status.st_gid)
        there: Node | None = None if entry else await volume.at((parent.facts.node, split(path)[1]))
        if there and there.is_file and there.content == extents and not there.inherits:
            known = Facts(stamp, there.id, there.version, stat.S_IMODE(stamp.mode), stamp.mtime_ns, reading.digest)
            return self._adopt(parent, path, known)
        entry = entry or await self._make(parent, path, stamp, owner)
        old, mtime_ns = entry.facts, _clamped(stamp.mtime_ns)
        facts = Facts(stamp._replace(mode=old.stamp.mode), old.node, volume.mint(), old.mode, mtime_ns, reading.digest)
        record = Store(
            volume.now_ns(), old.node, old.version, facts.version, extents, mtime_ns, entry.place, stamp.mode, *owner
        )
        await volume.submit(record, Change(path, facts), content)
        self._bench.done["volume", "written"] += 1
        return entry

    async def _take_attributes(self, entry: Entry, stamp: Stamp) -> None:
        old, volume = entry.facts, self._volume
        mode = stat.S_IMODE(stamp.mode) if stamp.mode != old.stamp.mode else None
        is_retimed = entry in self._retimed or not old.mtime_ns
        mtime_ns = _clamped(stamp.mtime_ns) if stamp.mtime_ns != old.stamp.mtime_ns or is_retimed else None
        facts = replace(old, stamp=stamp, is_doubtful=False)
        facts = replace(
            facts, mode=old.mode if mode is None else mode, mtime_ns=old.mtime_ns if mtime_ns is None else mtime_ns
        )
        if (facts.mode, facts.mtime_ns) != (old.mode, old.mtime_ns) or entry in self._retimed:
            record = SetAttr(volume.now_ns(), volume.resolve(old.node), mode, mtime_ns=mtime_ns, version=old.version)
            await volume.submit(record, Change(entry.path, facts))
        elif facts != old:
            self._baseline.note(Change(entry.path, facts))

    async def _remove(self, gone: dict[Entry, bytes], seen: Survey) -> None:
        """A name must stay away for a while: an editor may put it back, or a scan may have missed a move."""
        bench, has_checked = self._bench, False
        for entry, path in gone.items():
            with bench.trying("volume", path):
                if bench.steady_s("volume", path, seen.found.get(path)) < bench.settle_s:
                    raise Changing
                if not has_checked:  # the folder may have been going while it was scanned
                    await bench.call(check, bench.folder, self._baseline.mark)
                    has_checked = True
                for one in reversed(list(entry.family())):
                    await self._remove_one(one)
                    bench.note_deleted("volume", int(not one.is_dir))

    async def _remove_one(self, entry: Entry) -> None:
        facts, volume = entry.facts, self._volume
        record = Remove(
            volume.now_ns(), volume.resolve(facts.node), entry.place, facts.version, last_name=self._is_last(entry)
        )
        await self._submit(record, Change(entry.path), entry.parent or entry)

    def _directory(self, path: bytes) -> Entry:
        if not ((entry := self._baseline.at(path)) and entry.is_dir):
            if reason := self._bench.skipped.get(("volume", path)):
                raise Refused(reason)
            raise Changing
        return entry

    def _is_last(self, entry: Entry) -> bool:
        node = self._volume.peek(entry.facts.node)
        return not node or len(node.links) <= 1


def _clamped(time_ns: int) -> int:
    return max(-TIME_LIMIT_NS, min(time_ns, TIME_LIMIT_NS))
