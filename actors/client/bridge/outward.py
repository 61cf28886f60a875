"""From the volume to the folder: directories and moves, then deletions, then files, then directories' times."""

import asyncio
import errno
import stat
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from msgspec.structs import replace

from roamfs.actors.client.bridge.workbench import THREADS, Workbench
from roamfs.actors.runtime.waiting import together
from roamfs.storage.bridge.baseline import Change
from roamfs.storage.bridge.facts import Entry, Facts, Stamp, aside_name, is_within, join
from roamfs.storage.bridge.folder import Changing, cause_of, is_fault, is_overtaken
from roamfs.storage.bridge.survey import DEEPEST, is_reserved
from roamfs.storage.bridge.writer import Draft, Writer
from roamfs.storage.errors import Refused, RoamfsError
from roamfs.storage.model import Node

_FULL = errno.ENOSPC, errno.EDQUOT
_RETRY_S, _LISTINGS_AT_ONCE = 300, 16


@dataclass
class _Plan:
    files: dict[tuple[Entry, bytes], Node] = field(default_factory=dict)  # by directory and name
    gone: dict[Entry, None] = field(default_factory=dict)
    directories: dict[Entry, None] = field(default_factory=dict)  # that were compared
    again: set[Entry] = field(default_factory=set)  # directories in which something was in the way
    stuck: set[Entry] = field(default_factory=set)  # what could not be moved, and so has not gone
    has_moved: bool = False


class Outward:
    def __init__(self, bench: Workbench, writer: Writer, has_news: Callable[[], bool]) -> None:
        self._bench, self._baseline, self._volume, self._writer = bench, bench.baseline, bench.volume, writer
        self._has_news, self._placing = has_news, asyncio.Lock()
        self.refused: dict[bytes, tuple[tuple[int, int], float, str]] = {}  # so that it is not fetched at every pass

    async def run(self, directories: Iterable[Entry], *, is_deep: bool) -> set[Entry]:
        """Returns the directories to compare again."""
        plan, bench = _Plan(), self._bench
        await self._arrange(list(directories), plan, is_deep=is_deep, is_patient=True)
        while plan.again:
            again, is_patient, plan.again, plan.has_moved = plan.again, plan.has_moved, set(), False
            await self._arrange(list(again), plan, is_deep=False, is_patient=is_patient)
            if not (is_patient or plan.has_moved):
                break
        gone = [entry for entry in plan.gone if self._baseline.holds(entry) and await self._has_gone(entry, plan)]
        bench.deletions.admit("folder", gone)
        for entry in [one for top in gone for one in reversed(list(top.family()))]:
            if self._baseline.holds(entry) and not entry.children:
                with bench.trying("folder", entry.path):
                    await self._remove(entry)
        waiting = iter(plan.files.items())

        async def write_files() -> None:
            for (directory, name), node in waiting:
                if self._baseline.holds(directory):
                    with bench.trying("folder", path := join(directory.path, name)):
                        await self._write(path, directory.children.get(name), node)

        await together(*(write_files() for _ in range(THREADS)))
        touched = filter(None, map(self._baseline.at, sorted(self._writer.touched)))
        for entry in dict.fromkeys([*plan.directories, *touched]):
            if (
                entry.is_dir
                and entry.parent
                and self._baseline.holds(entry)
                and (found := await self._volume.node(entry.facts.node))
            ):
                with bench.trying("folder", entry.path):
                    await self._set_attributes(entry, found)
        return plan.again if gone or self._has_news() else set()

    async def _arrange(self, waiting: list[Entry], plan: _Plan, *, is_deep: bool, is_patient: bool) -> None:
        """While it is patient, it waits for what is in the way to move out of it."""
        while waiting:
            group = [entry for entry in dict.fromkeys(waiting[-_LISTINGS_AT_ONCE:]) if self._baseline.holds(entry)]
            del waiting[-_LISTINGS_AT_ONCE:]
            listings = await asyncio.gather(*(self._volume.listing(entry.facts.node) for entry in group))
            for directory, listing in zip(group, listings, strict=True):
                if listing is None or not self._baseline.holds(directory):
                    continue
                plan.directories[directory], path = None, directory.path
                plan.gone |= {child: None for name, child in directory.children.items() if name not in listing}
                for name, node in listing.items():
                    entry = directory.children.get(name)
                    if not (entry and entry.facts.node == node.id):
                        with self._bench.trying("folder", join(path, name)):
                            await self._bring(directory, name, node, plan, is_patient=is_patient)
                        entry, is_new = directory.children.get(name), True
                    else:
                        is_new = False
                    if not node.is_dir:
                        if not (entry and _is_current(entry.facts, node)) and _can_be_written(name, node):
                            plan.files[directory, name] = node
                    elif entry and entry.facts.node == node.id:
                        plan.directories |= {} if _is_current(entry.facts, node) else {entry: None}
                        waiting += [entry] if is_deep or is_new else []

    async def _bring(self, directory: Entry, name: bytes, node: Node, plan: _Plan, *, is_patient: bool) -> None:
        """Under a name that held something else or nothing. A file that has not just moved is left for later."""
        bench, path, old = self._bench, join(directory.path, name), directory.children.get(name)
        if is_reserved(name) or path.count(b"/") > DEEPEST:
            raise Refused(
                "the name is one that bridges keep out" if is_reserved(name) else "it lies too deep", errno.EINVAL
            )
        if not (node.is_dir or node.is_file or node.target):
            bench.mention("left out", path, "it is a FIFO, a socket or a device")
            plan.gone |= {old: None} if old else {}
            return
        source = self._baseline.by_node.get(node.id)
        source = source if source and self._place(source) not in node.links else None
        is_in_the_way = old is not None and await self._is_elsewhere(old)
        if is_patient and (is_in_the_way or (source and is_within(path, source.path))):
            plan.again.add(directory)
        elif (
            old
            and is_in_the_way
            and (source or node.is_dir)
            and await self._move(old, join(directory.path, aside_name(old)), plan)
        ):
            plan.again.add(directory)  # as in a swap
        elif old and old.facts.stamp.kind != stat.S_IFMT(node.mode):
            plan.gone[old] = None
            plan.again.add(directory)
        elif (
            source
            and not (old and old.is_dir)
            and not is_within(path, source.path)
            and await self._move(source, path, plan)
        ):
            pass
        elif node.is_dir and old:
            self._baseline.note(Change(path, replace(old.facts, node=node.id)))
        elif node.is_dir:
            stamp = await bench.call(self._writer.make_directory, path, node.mode)
            self._baseline.note(Change(path, Facts(stamp, node.id, 0, stat.S_IMODE(node.mode)), inode=stamp.inode))

    async def _move(self, entry: Entry, path: bytes, plan: _Plan) -> bool:
        facts, source, old = entry.facts, entry.path, self._baseline.at(path)
        try:
            with self._baseline.changing(Change(path, source=source, inode=facts.stamp.inode)):
                stamp = await self._bench.call(self._writer.move, source, facts, path, old.facts if old else None)
        except (Changing, FileNotFoundError):  # it is copied instead, and the change that is in the way follows it
            return False
        except OSError:
            plan.stuck.add(entry)
            raise
        plan.has_moved = True
        if stamp and not entry.is_dir:
            self._note_stamp(path, facts, facts.stamp._replace(ctime_ns=stamp.ctime_ns), is_doubtful=True)
        self._bench.done["folder", "moved"] += 1
        return True

    async def _is_elsewhere(self, entry: Entry) -> bool:
        node = await self._volume.node(entry.facts.node)
        return bool(node and self._place(entry) not in node.links)

    async def _has_gone(self, entry: Entry, plan: _Plan) -> bool:
        """A directory may have been listed before something was moved into it. The news of that has come by now."""
        there = await self._volume.at(self._place(entry))
        if not plan.stuck.isdisjoint(entry.family()):
            return False
        if there and (there.id == entry.facts.node or stat.S_IFMT(there.mode) == entry.facts.stamp.kind):
            return False
        if self._has_news():
            for one in entry.family():
                if (
                    await self._volume.node(one.facts.node)
                    and self._bench.steady_s("folder", entry.path, None) < self._bench.settle_s
                ):
                    self._bench.waiting["folder", entry.path] = "it is being moved"
                    return False
        return True

    async def _remove(self, entry: Entry) -> None:
        bench, path = self._bench, entry.path
        minds_writers = bench.minds_writers(bench.steady_s("folder", path, entry.facts.stamp))
        await bench.call(self._writer.remove, path, entry.facts, minds_writers=minds_writers)
        self._baseline.note(Change(path))
        bench.note_deleted("folder", entry)

    async def _write(self, path: bytes, entry: Entry | None, node: Node) -> None:
        bench, old = self._bench, entry.facts if entry else None
        if entry and (entry.facts.node, entry.facts.version) == (node.id, node.version):
            await self._set_attributes(entry, node)
            return
        if old and old.stamp.kind != stat.S_IFMT(node.mode):
            raise Changing("something of another kind is in its way")
        version, at_s, reason = self.refused.pop(path, (None, 0, ""))
        if version == (node.id, node.version) and bench.now() < at_s + _RETRY_S:
            self.refused[path] = (node.id, node.version), at_s, reason
            raise Refused(reason)
        minds_writers = bench.minds_writers(bench.steady_s("folder", path, old and old.stamp))
        size_bytes = sum(extent.length for extent in node.content or () if extent.chunk)
        draft = await bench.call(self._writer.begin, path, old, size_bytes, node.target, minds_writers=minds_writers)
        is_placed = False
        try:
            async for piece in self._volume.pieces(node):
                await bench.call(draft.write, piece)
            if entry and entry.facts.digest == draft.digest:
                async with self._placing:
                    self._baseline.note(Change(path, replace(entry.facts, node=node.id, version=node.version)))
                await self._set_attributes(entry, node)
            else:
                await self._place_draft(draft, old, node, minds_writers=minds_writers)
                is_placed = True
        except OSError as error:
            if not (isinstance(error, RoamfsError) or is_overtaken(error) or is_fault(error) or error.errno in _FULL):
                self.refused[path] = (node.id, node.version), bench.now(), cause_of(error)
            raise
        finally:
            if not is_placed and not asyncio.current_task().cancelling():  # type: ignore[union-attr]
                await bench.call(self._writer.discard, draft)

    async def _place_draft(self, draft: Draft, old: Facts | None, node: Node, *, minds_writers: bool) -> None:
        bench, path = self._bench, draft.path
        before = await bench.call(self._writer.finish, draft, node.mode, node.mtime_ns)
        facts = Facts(
            before, node.id, node.version, stat.S_IMODE(node.mode), node.mtime_ns, draft.digest, is_doubtful=True
        )
        async with self._placing:
            with self._baseline.changing(Change(path, facts, inode=before.inode)):
                after = await bench.call(self._writer.place, draft, old, minds_writers=minds_writers)
            if after and after[2:] == before[2:]:  # else someone has written it already
                self._note_stamp(path, facts, after, is_doubtful=after.is_coarse or after.inode != before.inode)
        bench.done["folder", "written"] += 1

    async def _set_attributes(self, entry: Entry, node: Node) -> None:
        old, path = entry.facts, entry.path
        mode = None if stat.S_IMODE(node.mode) == old.mode else node.mode
        mtime_ns = node.mtime_ns if node.mtime_ns != old.mtime_ns or path in self._writer.touched else None
        if mode is not None or mtime_ns is not None:
            stamp = await self._bench.call(self._writer.set_attributes, path, old, mode, mtime_ns)
            stamp = stamp._replace(mode=old.stamp.mode) if mode is None else stamp  # someone else's chmod is still news
            facts = replace(old, mode=stat.S_IMODE(node.mode), mtime_ns=node.mtime_ns)
            async with self._placing:
                self._note_stamp(path, facts, stamp, is_doubtful=not entry.is_dir)

    def _note_stamp(self, path: bytes, facts: Facts, stamp: Stamp, *, is_doubtful: bool) -> None:
        is_doubtful &= bool(stamp.mode & stat.S_IRUSR)  # else it could not be read again
        self._baseline.note(Change(path, replace(facts, stamp=stamp, is_doubtful=is_doubtful), inode=stamp.inode))

    def _place(self, entry: Entry) -> tuple[int, bytes]:
        return self._volume.resolve(entry.place[0]), entry.name


def _is_current(facts: Facts, node: Node) -> bool:
    return (facts.node, facts.version, facts.mode, facts.mtime_ns) == (
        node.id,
        node.version,
        stat.S_IMODE(node.mode),
        node.mtime_ns,
    )


def _can_be_written(name: bytes, node: Node) -> bool:
    """A new file is listed before its content has arrived."""
    return not is_reserved(name) and bool(
        node.target or (node.is_file and node.content is not None and not node.inherits)
    )
