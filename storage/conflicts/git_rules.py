"""What the general rules would get wrong in a git directory. Pure.

A ref is a loose file, or else a line in `packed-refs`, so two laptops can change one ref in two different files. Here a
ref is judged by the object id that it holds: a laptop may replace only the id that it saw. Any other change becomes a
conflict copy, which git takes for a branch.
"""

from collections.abc import Mapping

from msgspec.structs import replace

from roamfs.storage import limits
from roamfs.storage.conflicts import forwarding, placing, removes
from roamfs.storage.conflicts.model import Cause, Topic
from roamfs.storage.conflicts.scratch_tree import ScratchTree
from roamfs.storage.tree import git_files
from roamfs.storage.tree.git_files import HEAD, LOCK, PACKED_REFS, GitPath
from roamfs.storage.tree.model import Manifest, Node, Place
from roamfs.storage.tree.records import Create, Link, Record, Remove, Rename, Store

_LONGEST_REF_BYTES = 65
_LONGEST_HEADER_BYTES = 256


def preempt(scratch: ScratchTree, record: Record) -> bool:
    """Whether the general rules would lose a commit by this record, so that it has been dealt with here."""
    if isinstance(record, Remove):
        if record.is_packed is not False and _is_needed_ref(scratch, record):
            return True
        # A ref was renamed from its lock file, and goes while there is a new one. So it looks like an editor's backup.
        if record.was_at and record.was_at[1] == record.place[1] + LOCK and _locate(scratch, record.place):
            removes.remove(scratch, replace(record, was_at=None, successor=0))
            return True
    if isinstance(record, Rename) and record.place[1] == PACKED_REFS and _packs_a_copy(scratch, record):
        if node := scratch.node(record.node):
            scratch.do(Remove(scratch.time_ns, node.id, node.links[0], node.version))
        return True
    return False


def _is_needed_ref(scratch: ScratchTree, record: Remove) -> bool:
    """Whether its laptop has packed the ref, while the volume's `packed-refs` lacks what the file holds."""
    path = _locate(scratch, record.place) if record.is_packed or scratch.may_have_conflicts else None
    if path is None or not path.is_ref:
        return False
    packed = _packed(scratch, path)
    node = scratch.node(forwarding.holder(scratch, record.node, record.version)[0])
    # A laptop of the first release does not say. But to delete a ref, git takes it out of `packed-refs` first.
    if node is None or not (record.is_packed or path.ref_name in packed):
        return False
    now = _locate(scratch, node.links[0])
    object_id = _object_id(scratch, node.content)
    return now is not None and object_id is not None and packed.get(now.ref_name) != object_id


def _packs_a_copy(scratch: ScratchTree, record: Rename) -> bool:
    """Whether it gives a ref the id that its laptop still showed there, though that had become a conflict copy."""
    path = _locate(scratch, record.place) if scratch.may_have_conflicts else None
    node = scratch.node(record.node)
    if not (path and path.is_packed_refs and node and node.content):
        return False
    packed = _packed(scratch, path)
    for name, object_id in scratch.context.packed_refs(node.content).items():
        folder, _, last = name.rpartition(b"/")
        parent = _find(scratch, path.directory, folder) if packed.get(name, object_id) != object_id else None
        if parent and not _find(scratch, parent.id, last):
            copies = (forwarding.own_detour(scratch, (parent.id, other)) for other, _ in scratch.children(parent.id))
            if any(copy and copy.wanted == (parent.id, last) for copy in copies):
                return True
    return False


def mend(scratch: ScratchTree, record: Record) -> None:
    """After the general rules have decided."""
    if not isinstance(record, Create | Link | Remove | Rename | Store):
        return
    if not (scratch.has_reported or isinstance(record, Rename)):
        return
    path = _locate(scratch, record.place)
    if path is None:
        return
    wanted = forwarding.place_now(scratch, record.place)
    node = scratch.node(record.node)
    if node and node.is_file and isinstance(record, Link | Rename) and not scratch.lost_lock:
        if path.is_in_objects:
            _drop_second_object(scratch, node, wanted)
        elif isinstance(record, Rename) and path.is_ref:
            _judge_ref(scratch, record, node, path, wanted)
        elif isinstance(record, Rename) and path.is_packed_refs:
            _drop_second_packed_refs(scratch, record, node, path)
        elif isinstance(record, Rename) and path.is_head:
            _branch_for_head(scratch, record, node, path)
    if isinstance(record, Remove) and record.is_packed:  # nobody meant it to go
        scratch.withdraw(wanted, Cause.NOT_REMOVED)
    _withdraw_routine(scratch, path)


def _judge_ref(scratch: ScratchTree, record: Rename, node: Node, path: GitPath, wanted: Place) -> None:
    new_id = _object_id(scratch, node.content)
    if new_id is None:
        return
    seen_id = _displaced_id(scratch, record)
    if not record.displaced:
        seen_id = _packed_as_seen(scratch, path, record.packed_refs).get(path.ref_name)
    place = node.links[0]
    if place == wanted and not scratch.context.entry(wanted):
        packed_id = _packed(scratch, path).get(path.ref_name)
        if packed_id:
            scratch.withdraw(wanted, Cause.BROUGHT_BACK)  # it had only been packed
        if packed_id not in (None, seen_id, new_id):  # the file would hide it
            placing.settle(scratch, wanted, placing.move(scratch, node.id, wanted), cause=Cause.BOTH_WROTE)
    elif place != wanted and forwarding.own_detour(scratch, place):
        occupant = scratch.occupant(wanted)
        is_new_copy = not scratch.context.entry(place)
        if is_new_copy and occupant and seen_id and _object_id(scratch, occupant.content) == seen_id:
            scratch.do(Rename(scratch.time_ns, node.id, place, wanted, occupant.id, occupant.version))


def _drop_second_object(scratch: ScratchTree, node: Node, wanted: Place) -> None:
    """Files in `objects` are named after what they hold, or only speed git up. So either laptop's will do."""
    original = scratch.occupant(wanted)
    if original is None or original.id == node.id or not original.content or original.inherits:
        return
    for place in node.links:
        detour = forwarding.own_detour(scratch, place)
        if detour and detour.wanted == wanted:
            scratch.do(Remove(scratch.time_ns, node.id, place, node.version))
            scratch.remember((Topic.SAME_AS, node.id), original.id)


def _drop_second_packed_refs(scratch: ScratchTree, record: Rename, node: Node, path: GitPath) -> None:
    """Git never reads a copy. The refs that the laptop packed are still loose here, and `preempt` keeps them."""
    if record.packed_refs is None or not node.content or not forwarding.own_detour(scratch, node.links[0]):
        return
    late = scratch.context.packed_refs(node.content)
    known = scratch.context.packed_refs(record.packed_refs).keys() | _packed(scratch, path).keys()
    is_readable = late or scratch.context.read(node.content, _LONGEST_HEADER_BYTES)
    # `git clone` writes refs that have never been loose.
    if is_readable and all(_find(scratch, path.directory, name) for name in late.keys() - known):
        scratch.do(Remove(scratch.time_ns, node.id, node.links[0], node.version))


def _branch_for_head(scratch: ScratchTree, record: Rename, node: Node, path: GitPath) -> None:
    """Git never reads a copy of `HEAD`, so while that is detached, a branch of the same name follows it."""
    heads = _find(scratch, path.directory, b"refs/heads")
    if node.links[0][1] == HEAD or not (heads and heads.is_dir and forwarding.own_detour(scratch, node.links[0])):
        return
    place = heads.id, node.links[0][1]
    earlier = scratch.occupant(place)
    seen_id = _displaced_id(scratch, record)
    if earlier and seen_id and _object_id(scratch, earlier.content) == seen_id:
        scratch.do(Remove(scratch.time_ns, earlier.id, place, earlier.version))
    if _object_id(scratch, node.content) and not scratch.node(node.version):
        # As for any conflict copy, the version's id is free to be the new file's.
        branch = replace(node, id=node.version)
        placing.settle(scratch, place, lambda at: placing.revive(scratch, branch, at))


def _withdraw_routine(scratch: ScratchTree, path: GitPath) -> None:
    """Git makes and removes directories, objects and locks as a matter of course. People have nothing to decide."""
    for place in scratch.reported_places():
        node = scratch.occupant(place)
        if path.is_lock or path.is_in_objects or (node and node.is_dir):
            inside = _locate(scratch, place)
            if inside and inside.top == path.top and scratch.context.entry((path.top, HEAD)):
                scratch.withdraw(place, Cause.NOT_REMOVED, Cause.BROUGHT_BACK)


def _locate(scratch: ScratchTree, place: Place) -> GitPath | None:
    """Also in a directory that has been removed, as `pack-refs` does with those that it empties."""

    def find(directory: int) -> Node | None:
        if node := scratch.node(directory):
            return node
        merged = scratch.note((Topic.MERGED, directory))
        return (scratch.node(merged.node) if merged else None) or scratch.context.remains(directory)

    return git_files.locate(find, place)


def _find(scratch: ScratchTree, directory: int, path: bytes) -> Node | None:
    node = scratch.node(directory)
    for name in path.split(b"/"):
        node = scratch.occupant((node.id, name)) if node and 0 < len(name) <= limits.NAME_BYTES else None
    return node


def _packed(scratch: ScratchTree, path: GitPath) -> Mapping[bytes, bytes]:
    node = scratch.occupant(forwarding.place_now(scratch, (path.directory, PACKED_REFS)))
    return scratch.context.packed_refs(node.content or ()) if node else {}


def _packed_as_seen(scratch: ScratchTree, path: GitPath, seen: Manifest | None) -> Mapping[bytes, bytes]:
    """A laptop of the first release does not say, and is taken to have seen the latest."""
    return _packed(scratch, path) if seen is None else scratch.context.packed_refs(seen)


def _displaced_id(scratch: ScratchTree, record: Rename) -> bytes | None:
    return _object_id(scratch, scratch.context.content_of(record.displaced, record.displaced_version))


def _object_id(scratch: ScratchTree, content: Manifest | None) -> bytes | None:
    return git_files.object_id_in(scratch.context.read(content, _LONGEST_REF_BYTES)) if content else None
