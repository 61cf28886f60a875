"""Earlier versions and deleted things. Each is named by its path, and a version by its number."""

import enum
import errno
import itertools
import stat
from collections.abc import Sequence

from msgspec import Struct

from roamfs.actors.client.connection.server_device import call
from roamfs.actors.client.files import paths
from roamfs.actors.client.files.namespace import Namespace
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.history.rebuilder import Rebuilder, damaged_version
from roamfs.actors.client.metadata.attributes import Attributes
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.wire.messages import Deleted, History
from roamfs.storage.errors import Damaged, Invalid, Refused, RoamfsError
from roamfs.storage.tree.model import Node, Place
from roamfs.storage.tree.shared_types import Past

_ONE_DELETION_NS = 15 * 10**9  # the first release does not say which removes were one command, so their times must
_MOST_DELETED = 250_000


class Version(Struct, frozen=True, kw_only=True):
    path: bytes
    version: int | None  # None for something deleted from the folder that was asked about
    state: str
    kind: str
    size: int
    mtime_ns: int
    laptop: str
    time_ns: int


class _Taken(enum.Enum):
    """What becomes of something else that has a name which is being restored."""

    STAYS = enum.auto()
    FAILS = enum.auto()  # it stays, and the command fails once the rest is back
    IS_REPLACED = enum.auto()  # if both are files or both are symlinks; otherwise it fails


class Restorer:
    def __init__(
        self, tree: Namespace, files: OpenFiles, change_log: ChangeLog, rebuilder: Rebuilder, server: ActorRef
    ) -> None:
        self._tree = tree
        self._files = files
        self._change_log = change_log
        self._rebuilder = rebuilder
        self._server = server

    async def history(self, names: Sequence[bytes]) -> list[Version]:
        await self._rebuilder.send_recent_changes()
        pasts = await self._pasts(names)
        present = await paths.find(self._tree, names)
        if not pasts and not present:
            raise _no_history(names)
        found = [_version(b"/".join(names), past, past.number) for past in pasts]
        folder = 0
        if present and present.is_dir:
            folder = present.node
        elif pasts and pasts[-1].node.is_dir:
            folder = pasts[-1].node.id
        deleted = await self._deleted_from(folder) if folder else []
        return found + [_version(b"/".join([*names, past.name]), past, None) for past in deleted]

    async def restore(self, names: Sequence[bytes], number: int | None, target: Sequence[bytes]) -> int:
        """How many things came back."""
        self._change_log.expect_writable()
        await self._rebuilder.send_recent_changes()
        source = await paths.find(self._tree, names)
        if number is None and source and source.is_dir:
            earlier = [
                past.node.id for past in await self._pasts(names) if past.node.is_dir and past.state == "deleted"
            ]
            emptied = source.node if not earlier or await self._deleted_from(source.node) else earlier[-1]
            has_lost = bool(await self._deleted_from(emptied))
            taken = _Taken.STAYS if target == names else _Taken.FAILS
            restored = await self._fill(emptied, await self._directory(target), target, taken, None) if has_lost else 0
            if not restored:
                raise Refused(f"nothing has been deleted from {paths.show(names)}; name a file in it", errno.ENOENT)
            return restored
        past = await self._choose(names, number, source)
        if past.node.is_dir and past.state == "moved":
            raise Refused(f"{paths.show(names)} was moved, not deleted; look for it under its new name", errno.ENOENT)
        present = await paths.find(self._tree, target)
        if present and (target != names or stat.S_IFMT(present.mode) != stat.S_IFMT(past.node.mode)):
            raise Refused(f"{paths.show(target)} is in the way; move it, or name another place", errno.EEXIST)
        if await self._damaged([past]):
            raise damaged_version(paths.show(names))
        if present and present.is_file:
            await self._overwrite(present.node, past.node)
            if past.state == "deleted":  # of other versions, history does not keep the mode
                await self._put_mode(present, past.node)
            return 1
        if not present or not present.is_dir:
            place = await self._directory(target[:-1]), target[-1]
            if present:
                await self._tree.remove(*place)
            made = await self._rebuilder.make(place, past.node)
            return 1 + (await self._fill(past.node.id, made, target, _Taken.FAILS, past) if past.node.is_dir else 0)
        if past.state == "current":
            raise Invalid(f"that version of {paths.show(names)} is the folder as it is now; name a file in it")
        restored = await self._put_mode(present, past.node)
        return restored + await self._fill(past.node.id, present.node, target, _Taken.IS_REPLACED, past)

    async def _pasts(self, names: Sequence[bytes], number: int = 0) -> list[Past]:
        return await call(self._server, History(list(names), number), Priority.FETCH, generation=None)

    async def _choose(self, names: Sequence[bytes], number: int | None, present: Attributes | None) -> Past:
        if number is not None:
            if chosen := await self._pasts(names, number) if 0 < number < 1 << 32 else []:
                return chosen[0]
            raise Invalid(f"{paths.show(names)} has no version {number}; `roamfs history` lists them")
        pasts = await self._pasts(names)
        now = self._change_log.view.peek(present.node) if present else None
        earlier = [p for p in pasts if not now or (p.node.content, p.node.target) != (now.content, now.target)]
        if not earlier:
            raise _no_history(names)
        return earlier[-1]

    async def _overwrite(self, node_id: int, old: Node) -> None:
        await self._rebuilder.overwrite(await self._rebuilder.put_in_history(node_id, "the file"), old)

    async def _directory(self, names: Sequence[bytes]) -> int:
        """Made if need be, as it once was."""
        directory = await paths.expect(self._tree, [])
        for depth, name in enumerate(names, 1):
            found = await self._tree.lookup(directory.node, name)
            if found is None:
                modes = [past.node.mode for past in await self._pasts(names[:depth]) if past.node.is_dir]
                found = await self._tree.make(directory.node, name, modes[-1] if modes else stat.S_IFDIR | 0o755)
            elif not found.is_dir:
                raise Refused(f"{paths.show(names[:depth])} is not a folder; move it first", errno.ENOTDIR)
            directory = found
        return directory.node

    async def _fill(self, old: int, new: int, names: Sequence[bytes], taken: _Taken, gone: Past | None) -> int:
        """Bring back what one command removed from a directory. Returns how many things that changed.

        It is the command that removed the directory as `gone`, or else the last that removed anything from it.
        """
        restored = 0
        failures: list[RoamfsError] = []
        linked: dict[int, int] = {}
        waiting = [(old, new, names, gone)]
        while waiting:
            old, new, names, gone = waiting.pop()
            deletion = _one_deletion(await self._deleted_from(old), gone)
            damaged = await self._damaged(deletion)
            for past in deletion:
                inside = [*names, past.name]
                present = await self._tree.lookup(new, past.name)
                if past.node.is_dir and (not present or present.is_dir):
                    made = present.node if present else await self._rebuilder.make((new, past.name), past.node)
                    restored += not present
                    if present and taken is _Taken.IS_REPLACED:
                        restored += await self._put_mode(present, past.node)
                    waiting.append((past.node.id, made, inside, past))
                elif present and (taken is _Taken.STAYS or self._is_as_it_was(present, past.node)):
                    continue
                elif past.name in damaged:
                    failures.append(damaged_version(paths.show(inside)))
                elif await self._put((new, past.name), past.node, present, taken, linked):
                    restored += 1
                else:
                    failures.append(
                        Refused(f"{paths.show(inside)} is in the way; move it, and try again", errno.EEXIST)
                    )
        if failures:
            left = f"restored {restored:,}, but not {len(failures):,} more"
            raise RoamfsError(f"{left}: {failures[0]}", failures[0].errno)
        return restored

    async def _put(
        self, place: Place, old: Node, present: Attributes | None, taken: _Taken, linked: dict[int, int]
    ) -> bool:
        """Whether it could."""
        if present and (taken is not _Taken.IS_REPLACED or stat.S_IFMT(present.mode) != stat.S_IFMT(old.mode)):
            return False
        if present and present.is_file:
            await self._overwrite(present.node, old)
            await self._put_mode(present, old)
            return True
        if present:
            await self._tree.remove(*place)
        await self._make(place, old, linked)
        return True

    async def _put_mode(self, present: Attributes, old: Node) -> bool:
        """Whether it differed."""
        if present.mode != old.mode:
            await self._tree.set_attributes(present.node, mode=old.mode)
        return present.mode != old.mode

    def _is_as_it_was(self, present: Attributes, old: Node) -> bool:
        file = self._files.current.get(present.node)
        now = self._change_log.view.peek(present.node)
        if now is None or (file and file.unpublished):
            return False
        return (now.mode, now.content, now.target) == (old.mode, old.content, old.target)

    async def _damaged(self, pasts: Sequence[Past]) -> set[bytes]:
        """The names of those whose content the server cannot give."""
        lacks = await self._rebuilder.are_damaged([past.node for past in pasts])
        return {past.name for past in itertools.compress(pasts, lacks)}

    async def _make(self, place: Place, old: Node, made: dict[int, int]) -> None:
        """`made` has what has come back so far, by the id that it had, so that hard links are links again."""
        if old.id in made:
            await self._tree.link(made[old.id], *place)
        else:
            made[old.id] = await self._rebuilder.make(place, old)

    async def _deleted_from(self, directory: int) -> list[Past]:
        found: list[Past] = []
        after: bytes | None = b""
        while after is not None:
            if len(found) >= _MOST_DELETED:
                raise RoamfsError(
                    f"over {_MOST_DELETED:,} names were deleted from one folder; name them one by one", errno.E2BIG
                )
            before = after
            page, after = await call(self._server, Deleted(directory, before), Priority.FETCH, generation=None)
            if after is not None and after <= before:
                raise Damaged("the server's listing does not advance")
            found += page
        return found


def _one_deletion(deleted: list[Past], last: Past | None) -> list[Past]:
    """Those that went with `last`, or by default with the last of them."""
    newest_first = sorted(deleted, key=lambda past: -past.left_ns)
    if not newest_first:
        return []
    last = last or newest_first[0]
    if last.deletion:
        return [past for past in newest_first if past.deletion == last.deletion]
    found: list[Past] = []
    ended_ns = last.left_ns
    for past in newest_first:
        if ended_ns - past.left_ns > _ONE_DELETION_NS:
            break
        ended_ns = min(ended_ns, past.left_ns)
        found.append(past)
    return found


def _kind_of(node: Node) -> str:
    if node.is_file:
        return "file"
    if node.is_dir:
        return "folder"
    return "symlink" if node.target else "special"


def _version(path: bytes, past: Past, number: int | None) -> Version:
    node = past.node
    return Version(
        path=path,
        version=number,
        state=past.state,
        kind=_kind_of(node),
        size=node.size,
        mtime_ns=node.mtime_ns,
        laptop=past.laptop,
        time_ns=past.time_ns,
    )


def _no_history(names: Sequence[bytes]) -> Refused:
    return Refused(f"no earlier version of {paths.show(names)} is kept; check the name", errno.ENOENT)
