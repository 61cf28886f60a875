"""Gives the folder the volume's directories, moves what has moved there, and says what is left to write and delete."""

import asyncio
import errno
import stat
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from roamfs.actors.client.bridge.context import BridgeContext
from roamfs.storage.bridge.baseline import BaselineChange
from roamfs.storage.bridge.entries import BaselineEntry, Facts, aside_name, is_within, join
from roamfs.storage.bridge.folder import Changing
from roamfs.storage.bridge.scan import DEEPEST, is_reserved
from roamfs.storage.bridge.writer import Writer
from roamfs.storage.errors import Refused
from roamfs.storage.tree.model import Node, Place

_LISTINGS_AT_ONCE = 16


class DirectorySync:
    """For one pass."""

    def __init__(self, context: BridgeContext, writer: Writer, has_news: Callable[[], bool]) -> None:
        self.files: dict[tuple[BaselineEntry, bytes], Node] = {}  # to write, by directory and name
        self.directories: dict[BaselineEntry, None] = {}  # whose attributes may differ
        self.blocked: set[BaselineEntry] = set()  # directories in which something is in the way
        self._context = context
        self._baseline = context.baseline
        self._volume = context.volume
        self._writer = writer
        self._has_news = has_news
        self._has_moved = False
        self._is_patient = True
        self._missing: dict[BaselineEntry, None] = {}
        self._stuck: set[BaselineEntry] = set()  # what could not be moved, and so has not gone

    async def arrange(self, directories: Iterable[BaselineEntry], *, is_deep: bool) -> None:
        """While things keep moving, it is patient, and waits for what is in the way to move out of it."""
        await self._compare(list(directories), is_deep=is_deep)
        while self.blocked and (self._is_patient or self._has_moved):
            blocked = self.blocked
            self.blocked = set()
            self._is_patient = self._has_moved
            self._has_moved = False
            await self._compare(list(blocked), is_deep=False)

    async def gone(self) -> list[BaselineEntry]:
        return [entry for entry in self._missing if self._baseline.holds(entry) and await self._has_gone(entry)]

    async def _compare(self, waiting: list[BaselineEntry], *, is_deep: bool) -> None:
        while waiting:
            group = [entry for entry in dict.fromkeys(waiting[-_LISTINGS_AT_ONCE:]) if self._baseline.holds(entry)]
            del waiting[-_LISTINGS_AT_ONCE:]
            listings = await asyncio.gather(*(self._volume.listing(entry.facts.node) for entry in group))
            for directory, listing in zip(group, listings, strict=True):
                if listing is not None and self._baseline.holds(directory):
                    waiting += await self._compare_one(directory, listing, is_deep=is_deep)

    async def _compare_one(
        self, directory: BaselineEntry, listing: dict[bytes, Node], *, is_deep: bool
    ) -> list[BaselineEntry]:
        """Returns the directories in it that are to be compared too."""
        self.directories[directory] = None
        inner = []
        self._missing |= {child: None for name, child in directory.children.items() if name not in listing}
        for name, node in listing.items():
            if is_new := not ((entry := directory.children.get(name)) and entry.facts.node == node.id):
                with self._context.trying("folder", join(directory.path, name)):
                    await self._bring(directory, name, node)
                entry = directory.children.get(name)
            if not node.is_dir:
                if not (entry and _is_current(entry.facts, node)) and _has_content(node) and not is_reserved(name):
                    self.files[directory, name] = node
                elif node.is_file and not _has_content(node):
                    self._context.waiting["folder", join(directory.path, name)] = (
                        "its content has yet to reach the server"
                    )
            elif entry and entry.facts.node == node.id:
                if not _is_current(entry.facts, node):
                    self.directories[entry] = None
                if is_deep or is_new:
                    inner.append(entry)
        return inner

    async def _bring(self, directory: BaselineEntry, name: bytes, node: Node) -> None:
        """Under a name that held something else or nothing. A file that has not just moved is left for later."""
        context = self._context
        path = join(directory.path, name)
        old = directory.children.get(name)
        if is_reserved(name):
            raise Refused("the name is one that bridges keep out", errno.EINVAL)
        if path.count(b"/") > DEEPEST:
            raise Refused("it lies too deep", errno.ELOOP)
        if not (node.is_dir or node.is_file or node.target):
            context.mention("left out", path, "it is a FIFO, a socket or a device")
            self._missing |= {old: None} if old else {}
            return
        source = self._baseline.by_node.get(node.id)
        source = source if source and self._place(source) not in node.links else None
        if await self._is_blocked(path, node, source, old):
            self.blocked.add(directory)
            return
        if source and not (old and old.is_dir) and not is_within(path, source.path) and await self._move(source, path):
            return
        if node.is_dir and old:
            self._baseline.note(BaselineChange(path, replace(old.facts, node=node.id)))
        elif node.is_dir:
            stamp = await context.call(context.folder.stamp, path) if path in context.ignored else None
            if not (stamp and stamp.is_dir):  # else the two merge, and what is ignored in it stays so
                stamp = await context.call(self._writer.make_directory, path, node.mode)
            self._baseline.note(
                BaselineChange(path, Facts(stamp, node.id, 0, stat.S_IMODE(node.mode)), inode=stamp.inode)
            )

    async def _is_blocked(
        self, path: bytes, node: Node, source: BaselineEntry | None, old: BaselineEntry | None
    ) -> bool:
        """If so, it has done what it can to clear the way."""
        theirs = await self._volume.node(old.facts.node) if old else None
        is_leaving = bool(old and theirs and self._place(old) not in theirs.links)
        if self._is_patient and (is_leaving or (source and is_within(path, source.path))):
            return True
        if old and old.parent and is_leaving and (source or node.is_dir):  # as in a swap
            aside = join(old.parent.path, aside_name(old))
            if await self._move(old, aside):
                return True
        if old and old.facts.stamp.kind != stat.S_IFMT(node.mode):
            self._missing[old] = None
            return True
        return False

    async def _move(self, entry: BaselineEntry, path: bytes) -> bool:
        facts = entry.facts
        source = entry.path
        old = self._baseline.at(path)
        try:
            with self._baseline.changing(BaselineChange(path, source=source, inode=facts.stamp.inode)):
                stamp = await self._context.call(self._writer.move, source, facts, path, old.facts if old else None)
        except (Changing, FileNotFoundError):  # it is copied instead, and the change that is in the way follows it
            return False
        except OSError:
            self._stuck.add(entry)
            raise
        if stamp and not entry.is_dir:
            self._context.note_stamp(path, facts, facts.stamp._replace(ctime_ns=stamp.ctime_ns), is_doubtful=True)
        self._context.done["folder", "moved"] += 1
        self._has_moved = True
        return True

    async def _has_gone(self, entry: BaselineEntry) -> bool:
        """A directory may have been listed before something was moved into it. The news of that has come by now."""
        context = self._context
        there = await self._volume.at(self._place(entry))
        if there and (there.id == entry.facts.node or stat.S_IFMT(there.mode) == entry.facts.stamp.kind):
            return False
        if self._has_news():
            for one in entry.family():
                if (
                    await self._volume.node(one.facts.node)
                    and context.steady_s("folder", entry.path, None) < context.settle_s
                ):
                    context.waiting["folder", entry.path] = "it is being moved"
                    return False
        return self._stuck.isdisjoint(entry.family())

    def _place(self, entry: BaselineEntry) -> Place:
        return self._volume.resolve(entry.place[0]), entry.name


def _is_current(facts: Facts, node: Node) -> bool:
    is_same_version = (facts.node, facts.version) == (node.id, node.version)
    return is_same_version and (facts.mode, facts.mtime_ns) == (stat.S_IMODE(node.mode), node.mtime_ns)


def _has_content(node: Node) -> bool:
    """A new file is listed before its content has arrived."""
    return bool(node.target) or (node.is_file and node.content is not None and not node.inherits)
