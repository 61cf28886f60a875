"""Frees the cached data of a path. It does not ask the server about anything below the path."""

import errno
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec import Struct

from roamfs.actors.client.api.known_nodes import known_under, unsent_nodes
from roamfs.actors.client.devices.disk import Discard
from roamfs.actors.client.files import paths
from roamfs.actors.client.files.namespace import Namespace
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.maintenance import Maintenance
from roamfs.actors.client.pins.pins import Pins
from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.client.read.recent_files import RecentFiles
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.disk_budget import DiskBudget
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.storage.cache.view import Changed, View
from roamfs.storage.errors import Refused


class Evicted(Struct, frozen=True, kw_only=True):
    freed_bytes: int
    files_kept: int  # because they are pinned, unsent or local-only


@dataclass(frozen=True, kw_only=True, slots=True)
class Evictor:
    view: View
    reader: ChunkReader
    change_log: ChangeLog
    disk_budget: DiskBudget
    disk_device: ActorRef
    files: OpenFiles
    namespace: Namespace
    pins: Pins
    maintenance: Maintenance
    recent: RecentFiles

    async def evict(self, names: Sequence[bytes]) -> Evicted:
        view = self.view
        reader = self.reader
        top = (await paths.expect(self.namespace, names)).node
        pinned = self.pins.covering(names)
        if pinned is not None:
            raise Refused(
                f"{paths.show(names)} is pinned; run `roamfs unpin` on {paths.show([pinned])} first", errno.EBUSY
            )
        await self.maintenance.release_all_sent()
        before_bytes = self.disk_budget.used_bytes
        changed = Changed()
        kept = 0
        unsent = {node.id: node for node in unsent_nodes(self.change_log, self.files) if node.is_file}
        pinned_files = self.pins.files()
        doomed: set[bytes] = set()
        async for node in known_under(view, top):
            if node and node.content:
                if node.id in unsent or node.id in pinned_files or view.is_local(node.id):
                    kept += 1
                else:
                    for version in (view.latest(node), *view.kept.of(node)):
                        doomed.update((await reader.chunks_under(version.content or ()))[0])
                    view.kept.drop(node.id)
                    view.substitutes.pop(node.id, None)
                    self.recent.forget(node.links)
                    changed.nodes.add(node.id)
        if view.is_local(top):
            raise Refused(
                f"{paths.show(names)} is local-only, with no other copy; remove it to free its space", errno.EBUSY
            )
        if kept and not changed.nodes:
            raise Refused(
                f"all of {paths.show(names)} is pinned, unsent or local-only; unpin it, or run `roamfs sync`",
                errno.EBUSY,
            )
        for node in unsent.values():  # they may share chunks with what goes
            doomed.difference_update((await reader.chunks_under(node.content or ()))[0])
        await self.disk_device.ask(Discard(doomed), Priority.STORE_DATA)
        reader.forget()
        self.change_log.report_external(changed)
        return Evicted(freed_bytes=max(before_bytes - self.disk_budget.used_bytes, 0), files_kept=kept)
