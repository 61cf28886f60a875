"""What this laptop holds of a path, and freeing that. Neither asks the server about anything below the path."""

import asyncio
import errno
from collections.abc import AsyncIterator, Sequence

from msgspec import Struct

from roamfs.actors.client.devices.disk import Discard
from roamfs.actors.client.files import paths
from roamfs.actors.client.laptop import Laptop
from roamfs.actors.runtime.priority import Priority
from roamfs.storage.cache.view import Changed, Unknown, View
from roamfs.storage.errors import Refused
from roamfs.storage.tree.model import Node

_NODES_A_TURN = 256


class PathStatus(Struct, frozen=True, kw_only=True):
    path: bytes
    available_offline: bool
    on_server: bool
    pinned: bool
    files: int  # as far as this laptop knows
    files_offline: int
    size_bytes: int


class Evicted(Struct, frozen=True, kw_only=True):
    freed_bytes: int
    files_kept: int  # because they are pinned or unsent


async def path_status(laptop: Laptop, names: Sequence[bytes]) -> PathStatus:
    view = laptop.view
    reader = laptop.reader
    top = (await paths.expect(laptop.namespace, names)).node
    files = 0
    files_offline = 0
    size_bytes = 0
    is_listed = True
    async for node in _known_under(view, top):
        if node is None:
            is_listed = False
        elif node.is_file:
            wanted, is_all = await reader.chunks_under(node.content or ())
            has_content = node.content is not None or node.id in laptop.files.current
            files = files + 1
            size_bytes = size_bytes + node.size
            absent = await laptop.router.lacking(await reader.absent(wanted, on_disk=True))
            files_offline += has_content and is_all and not absent
    return PathStatus(
        path=b"/".join(names),
        available_offline=is_listed and files == files_offline,
        on_server=not any(view.is_inside(node, top) for node in _unsent(laptop)),
        pinned=laptop.pins.covering(names) is not None,
        files=files,
        files_offline=files_offline,
        size_bytes=size_bytes,
    )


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
    unsent = {node.id: node for node in _unsent(laptop) if node.is_file}
    pinned_files = laptop.pins.files()
    doomed: set[bytes] = set()
    async for node in _known_under(view, top):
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


def _unsent(laptop: Laptop) -> list[Node]:
    view = laptop.view
    ids = {
        *view.unsent_nodes(),
        *(file.node.id for file in laptop.files.changing),
        *laptop.change_log.backlog.subjects(),
    }
    return [node for node in map(view.peek, sorted(ids)) if node]


async def _known_under(view: View, top: int) -> AsyncIterator[Node | None]:
    """None stands for something that this laptop does not know."""
    waiting = [top]
    seen = {top}
    while waiting:
        yield (node := view.peek(waiting.pop()))
        if node and node.is_dir:
            try:
                names = view.names(node.id)
            except Unknown:
                names = sorted(name for name, child in view.base.children(node.id).items() if child)
                yield None
            children = [view.entry((node.id, name)) for name in names if view.knows((node.id, name))]
            new = [child for child in dict.fromkeys(children) if child and child not in seen]
            waiting += new
            seen.update(new)
        if not len(waiting) % _NODES_A_TURN:
            await asyncio.sleep(0)
