"""Frees the cached data of a path. It does not ask the server about anything below the path."""

import errno
from collections.abc import Sequence

from msgspec import Struct

from roamfs.actors.client.api.known_nodes import known_under, unsent_nodes
from roamfs.actors.client.devices.disk import Discard
from roamfs.actors.client.files import paths
from roamfs.actors.client.laptop import Laptop
from roamfs.actors.runtime.priority import Priority
from roamfs.storage.cache.view import Changed
from roamfs.storage.errors import Refused


class Evicted(Struct, frozen=True, kw_only=True):
    freed_bytes: int
    files_kept: int  # because they are pinned or unsent


async def evict(laptop: Laptop, names: Sequence[bytes]) -> Evicted:
    view = laptop.view
    reader = laptop.reader
    top = (await paths.expect(laptop.namespace, names)).node
    pinned = laptop.pins.covering(names)
    if pinned is not None:
        raise Refused(f"{paths.show(names)} is pinned; run `roamfs unpin` on {paths.show([pinned])} first", errno.EBUSY)
    laptop.change_log.journal.staging.close()  # so that what has been sent leaves with its pack
    await laptop.maintenance.tidy()
    before_bytes = laptop.disk_budget.used_bytes
    changed = Changed()
    kept = 0
    unsent = {node.id: node for node in unsent_nodes(laptop.change_log, laptop.files) if node.is_file}
    pinned_files = laptop.pins.files()
    doomed: set[bytes] = set()
    async for node in known_under(view, top):
        if node and node.content:
            if node.id in unsent or node.id in pinned_files:
                kept += 1
            else:
                doomed.update((await reader.chunks_under(node.content))[0])
                changed.nodes.add(node.id)
    if kept and not changed.nodes:
        raise Refused(f"all of {paths.show(names)} is pinned or unsent; unpin it, or run `roamfs sync`", errno.EBUSY)
    for node in unsent.values():  # they may share chunks with what goes
        doomed.difference_update((await reader.chunks_under(node.content or ()))[0])
    await laptop.disk_device.ask(Discard(doomed), Priority.STORE_DATA)
    reader.forget()
    laptop.change_log.report_external(changed)
    return Evicted(freed_bytes=max(before_bytes - laptop.disk_budget.used_bytes, 0), files_kept=kept)
