"""What a laptop says about one path: whether it works offline, and whether the server has it."""

from collections.abc import Sequence
from dataclasses import dataclass

from msgspec import Struct

from roamfs.actors.client.api.known_nodes import known_under, unsent_nodes
from roamfs.actors.client.files import paths
from roamfs.actors.client.files.namespace import Namespace
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.files.unfinished import UnfinishedFiles
from roamfs.actors.client.locks.file_locks import FileLocks
from roamfs.actors.client.metadata.announcements import Announcements
from roamfs.actors.client.metadata.view_events import Watchers
from roamfs.actors.client.pins.pins import Pins
from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.client.read.router import Router
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.storage.cache.view import View


class PathStatus(Struct, frozen=True, kw_only=True):
    path: bytes
    available_offline: bool
    on_server: bool
    pinned: bool
    files: int  # as far as this laptop knows
    files_offline: int
    size_bytes: int
    locked_by: str | None = None  # the name of a laptop
    local_only: bool = False
    local_files: int = 0  # that it is or holds


@dataclass(frozen=True, kw_only=True, slots=True)
class PathInspector:
    view: View
    reader: ChunkReader
    router: Router
    change_log: ChangeLog
    files: OpenFiles
    namespace: Namespace
    pins: Pins
    announced: Announcements
    unfinished: UnfinishedFiles
    file_locks: FileLocks
    watchers: Watchers

    async def status(self, names: Sequence[bytes]) -> PathStatus:
        view = self.view
        reader = self.reader
        top = (await paths.expect(self.namespace, names)).node
        files = 0
        files_offline = 0
        size_bytes = 0
        local_files = 0
        is_listed = True
        has_all_content = True
        async for node in known_under(view, top):
            if node is None:
                is_listed = False
            elif self.unfinished.is_hidden(node):
                has_all_content = False
            elif node.is_file:
                wanted, is_all = await reader.chunks_under(node.content or ())
                has_content = node.content is not None or node.id in self.files.current
                files += 1
                local_files += view.is_local(node.id)
                size_bytes += node.size
                absent = await self.router.lacking(await reader.absent(wanted, on_disk=True))
                files_offline += has_content and is_all and not absent
        locked_by = await self.file_locks.holder(top)
        for file in list(self.files.current.values()):
            if file.writers and view.is_inside(file.node, top):
                await self.watchers.pass_on_writes(file.node.id)
        unsent = unsent_nodes(self.change_log, self.files) + list(filter(None, map(view.peek, self.announced)))
        return PathStatus(
            path=b"/".join(names),
            available_offline=is_listed and files == files_offline,
            on_server=has_all_content
            and not view.is_local(top)
            and not any(view.is_inside(node, top) for node in unsent),
            pinned=self.pins.covering(names) is not None,
            files=files,
            files_offline=files_offline,
            size_bytes=size_bytes,
            locked_by=locked_by,
            local_only=view.is_local(top),
            local_files=local_files,
        )
