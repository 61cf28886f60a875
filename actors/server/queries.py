"""Answers about the tree. Each one is also a promise: the laptop will hear of changes to what it was told."""

import itertools
from collections.abc import Iterable

from roamfs.actors.server.session import Session
from roamfs.actors.wire.messages import Found, GetNode, Head, List, Lookup
from roamfs.storage import limits
from roamfs.storage.errors import Damaged
from roamfs.storage.model import Delta, Node
from roamfs.storage.volume_tables import Tables

PAGE_ENTRIES = 2000
SMALL_DIRECTORY_ENTRIES = 256
_PAGE_BYTES = limits.MIB


def answer(tables: Tables, session: Session, request: Head | GetNode | Lookup | List) -> Found:
    seq = tables.head().seq
    session.owe(seq)
    if isinstance(request, Head):
        return Found(seq)
    if isinstance(request, GetNode):
        node = tables.node(request.node)
        found = Found(seq, Delta((node,) if node else ()))
    else:
        directory = tables.node(request.place[0] if isinstance(request, Lookup) else request.directory)
        if directory is None or not directory.is_dir:
            return Found(seq)
        session.interest.add(directory.id)
        if isinstance(request, List):
            found = _page(tables, seq, directory, tables.children(directory.id, request.after), PAGE_ENTRIES)
        else:
            found = _lookup(tables, seq, directory, request.place[1])
    session.interest.cover(found.delta)
    return found


def _lookup(tables: Tables, seq: int, directory: Node, name: bytes) -> Found:
    first = list(itertools.islice(tables.children(directory.id), SMALL_DIRECTORY_ENTRIES + 1))
    if len(first) <= SMALL_DIRECTORY_ENTRIES:
        whole = _page(tables, seq, directory, first, SMALL_DIRECTORY_ENTRIES)
        if whole.complete:
            return whole
    child = tables.entry((directory.id, name))
    nodes = (directory, _child(tables, child)) if child else (directory,)
    return Found(seq, Delta(nodes, ((directory.id, name, child),)))


def _page(tables: Tables, seq: int, directory: Node, children: Iterable[tuple[bytes, int]], most: int) -> Found:
    nodes = [directory]
    entries: list[tuple[int, bytes, int]] = []
    extra_bytes = 0
    for name, child_id in children:
        if len(entries) == most or extra_bytes > _PAGE_BYTES:
            return Found(seq, Delta(tuple(nodes), tuple(entries)))
        child = _child(tables, child_id)
        nodes.append(child)
        entries.append((directory.id, name, child_id))
        extra_bytes += len(child.target) + sum(len(key) + len(value) for key, value in child.xattrs)
        extra_bytes += sum(len(link) for _, link in child.links)
    return Found(seq, Delta(tuple(nodes), tuple(entries)), complete=True)


def _child(tables: Tables, node_id: int) -> Node:
    node = tables.node(node_id)
    if node is None:
        raise Damaged("a name in the volume leads to no object; run `roamfs fsck`")
    return node
