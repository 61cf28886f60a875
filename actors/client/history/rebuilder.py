"""Makes an object again as it once was. It is an ordinary change, made of chunks that the server has."""

from collections.abc import Sequence

from roamfs.actors.client.connection.server_device import Reach
from roamfs.actors.client.files.namespace import Namespace
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.sync_waits import SyncWaits
from roamfs.actors.client.writeback.uploader import Upload, Uploader
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.storage.errors import Damaged, InUse, Refused, Unreachable, describe
from roamfs.storage.tree.model import Node, Place

_VERIFIED_BYTES = 64 << 20  # of each set of files, beyond the damage that the server knows of


class Rebuilder:
    def __init__(
        self,
        tree: Namespace,
        files: OpenFiles,
        change_log: ChangeLog,
        waits: SyncWaits,
        uploader: Uploader,
        server: ActorRef,
    ) -> None:
        self._tree = tree
        self._files = files
        self._view = change_log.view
        self._waits = waits
        self._uploader = uploader
        self._server = server

    async def send_recent_changes(self) -> None:
        try:
            await self._server.ask(Reach())
        except Unreachable as error:
            raise Unreachable(f"history is kept on the server ({describe(error)}); try again when it is back") from None
        await self._waits.send_changes()

    async def are_damaged(self, olds: Sequence[Node]) -> list[bool]:
        """For each, whether the server cannot give its content."""
        upload = Upload(Urgency(Priority.FETCH), await self._server.ask(Reach()), written_bytes=_VERIFIED_BYTES)
        return await self._uploader.server_lacks([old.content or () for old in olds], upload)

    def is_being_written(self, node_id: int) -> bool:
        file = self._files.current.get(node_id)
        return bool(file and (file.writers or file.unpublished))

    async def put_in_history(self, node_id: int, path: str) -> Node:
        """Before it is overwritten or removed, since an unsent version would be cancelled by that."""
        await self._waits.send_file(node_id)
        node = self._view.peek(node_id)
        if node is None or self.is_being_written(node_id) or self._files.is_unsent(node_id):
            raise being_written(path)
        return node

    async def find(self, node_id: int) -> Node | None:
        """If it still has a name anywhere."""
        try:
            await self._tree.attributes(node_id)
        except Refused:
            return None
        node = self._view.peek(node_id)
        return node if node and node.links else None

    async def overwrite(self, present: Node, old: Node) -> None:
        await self._files.overwrite(present, old.content or ())

    async def make(self, place: Place, old: Node) -> int:
        tree = self._tree
        owner = (old.uid, old.gid)
        if old.is_file:
            async with await tree.create(*place, old.mode, owner) as handle:
                file = handle.file
                if not file.is_local:
                    file.content.replace(old.content or ())
                    file.set_mtime(old.mtime_ns)
            made = file.node.id
            if file.is_local:  # it needs data of its own, since the server will not keep any for it
                await self.overwrite(self._view.known(made), old)
        else:
            made = (await tree.make(*place, old.mode, owner, target=old.target, rdev=old.rdev)).node
        await self.put_attributes(made, old)
        return made

    async def put_attributes(self, node_id: int, old: Node) -> None:
        """Those that differ. A new object's may, since it inherits a group and ACLs from its directory."""
        tree = self._tree
        xattrs = await tree.xattrs(node_id)
        old_xattrs = dict(old.xattrs)
        for name in sorted(xattrs.keys() - old_xattrs.keys()):
            await tree.set_xattr(node_id, name, None)
        for name, value in old_xattrs.items():
            if xattrs.get(name) != value:
                await tree.set_xattr(node_id, name, value)
        now = await tree.attributes(node_id)
        if (now.mode, now.uid, now.gid, now.mtime_ns) != (old.mode, old.uid, old.gid, old.mtime_ns):
            await tree.set_attributes(node_id, mode=old.mode, uid=old.uid, gid=old.gid, mtime_ns=old.mtime_ns)


def being_written(path: str) -> InUse:
    return InUse(f"{path} is being written or sent; close it, run `roamfs sync`, and try again")


def damaged_version(path: str) -> Damaged:
    return Damaged(f"that version of {path} is damaged on the server; ask its operator to run `roamfs fsck`")
