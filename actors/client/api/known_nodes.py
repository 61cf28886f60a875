"""What this laptop knows of a subtree, without asking the server."""

import asyncio
from collections.abc import AsyncIterator

from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.storage.cache.view import Unknown, View
from roamfs.storage.tree.model import Node

_NODES_A_TURN = 256


def unsent_nodes(change_log: ChangeLog, files: OpenFiles) -> list[Node]:
    view = change_log.view
    ids = {
        *view.unsent_nodes(),
        *(file.node.id for file in files.changing_shared()),
        *change_log.backlog.subjects(),
    }
    return [node for node in map(view.peek, sorted(ids)) if node]


async def known_under(view: View, top: int) -> AsyncIterator[Node | None]:
    """None stands for something that this laptop does not know."""
    waiting = [top]
    seen = {top}
    while waiting:
        node = view.peek(waiting.pop())
        yield node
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
