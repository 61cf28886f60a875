"""Answers about the tree. Each one is also a promise: the laptop will hear of changes to what it was told."""

import itertools
from collections.abc import Iterable

from roamfs.actors.server.volume.bulk_listing import explore
from roamfs.actors.server.volume.session import Session
from roamfs.actors.wire.messages import (
    PAGE_ENTRIES,
    SMALL_DIRECTORY_ENTRIES,
    Compare,
    Deleted,
    Explore,
    Found,
    GetNode,
    Head,
    History,
    List,
    ListConflicts,
    ListGroups,
    Lookup,
    Member,
    Members,
    Range,
)
from roamfs.storage import limits
from roamfs.storage.errors import Damaged
from roamfs.storage.tree import digests
from roamfs.storage.tree import rules as tree_rules
from roamfs.storage.tree.interest import Interest
from roamfs.storage.tree.model import Delta, Node
from roamfs.storage.tree.rules import ListedTree
from roamfs.storage.volume import conflict_list, history
from roamfs.storage.volume.tables import Tables

_PAGE_BYTES = limits.MIB


def answer(tables: Tables, session: Session, request: Head | GetNode | Lookup | List | Explore) -> Found:
    seq = tables.head().seq
    session.owe(seq)
    if isinstance(request, Head):
        return Found(seq, laptops=session.laptops_connected)
    return find(tables, session.interest, request, seq)


def find(tables: ListedTree, interest: Interest, request: GetNode | Lookup | List | Explore, seq: int) -> Found:
    if isinstance(request, Explore):
        found = explore(tables, interest, request, seq)
    elif isinstance(request, GetNode):
        node = tables.node(request.node)
        found = Found(seq, Delta((node,) if node else ()))
    else:
        directory = tables.node(request.place[0] if isinstance(request, Lookup) else request.directory)
        if directory is None or not directory.is_dir:
            return Found(seq)
        interest.add(directory.id)
        if isinstance(request, List):
            found = _page(tables, seq, directory, tables.children(directory.id, request.after), request.most)
        else:
            found = _lookup(tables, seq, directory, request.place[1])
    interest.cover(found.delta)
    return found


def look_back(tables: Tables, request: Compare | ListConflicts | History | Deleted | Members | ListGroups) -> object:
    """These promise nothing."""
    match request:
        case Compare(ranges):
            return [at for at, part in enumerate(ranges) if _digest(tables, part) != part.digest]
        case ListConflicts(start):
            return tables.history.conflict_mark()[0], conflict_list.page(tables, start)
        case Members():
            return _members(tables, request)
        case ListGroups(after):
            return list(itertools.islice(tables.groups(after), PAGE_ENTRIES))
        case History(names, number):
            return history.versions_at(tables, names, number)
    return history.deleted_from(tables, request.directory, request.after)


def _members(tables: Tables, request: Members) -> list[Member]:
    found = list[Member]()
    size_bytes = 0
    start = min(request.start, 1 << 40)
    for node_id in itertools.islice(tables.members(request.group), start, start + limits.GROUP_FILES):
        place = _child(tables, node_id).links[0]
        found.append(Member(node_id, place, tree_rules.path_of(tables.node, place) if request.with_paths else b""))
        size_bytes = size_bytes + len(found[-1].path)
        if size_bytes > _PAGE_BYTES:
            break
    return found


def _digest(tables: Tables, part: Range) -> bytes:
    children = itertools.islice(tables.children(part.directory, part.after), digests.NAMES_IN_A_RANGE + 1)
    inside = itertools.takewhile(lambda child: part.through is None or child[0] <= part.through, children)
    return digests.digest(
        None if part.after else tables.node(part.directory), ((name, tables.node(child)) for name, child in inside)
    )


def _lookup(tables: ListedTree, seq: int, directory: Node, name: bytes) -> Found:
    first = list(itertools.islice(tables.children(directory.id), SMALL_DIRECTORY_ENTRIES + 1))
    if len(first) <= SMALL_DIRECTORY_ENTRIES:
        whole = _page(tables, seq, directory, first, SMALL_DIRECTORY_ENTRIES)
        if whole.complete:
            return whole
    child = tables.entry((directory.id, name))
    nodes = (directory, _child(tables, child)) if child else (directory,)
    return Found(seq, Delta(nodes, ((directory.id, name, child),)))


def _page(tables: ListedTree, seq: int, directory: Node, children: Iterable[tuple[bytes, int]], most: int) -> Found:
    nodes = [directory]
    entries: list[tuple[int, bytes, int]] = []
    extra_bytes = 0
    for name, child_id in children:
        if len(entries) == most or extra_bytes > _PAGE_BYTES:
            return Found(seq, Delta(tuple(nodes), tuple(entries)))
        child = _child(tables, child_id)
        nodes.append(child)
        entries.append((directory.id, name, child_id))
        extra_bytes += child.variable_bytes
    return Found(seq, Delta(tuple(nodes), tuple(entries)), complete=True)


def _child(tables: ListedTree, node_id: int) -> Node:
    node = tables.node(node_id)
    if node is None:
        raise Damaged("a name in the volume leads to no object; run `roamfs fsck`")
    return node
