"""What a server that has gone back in time makes of an object as a laptop last saw it. Pure, and safe to repeat.

Laptops saw the lost stretch of the log up to different points, so the picture from the latest point wins. Work done
since the recovery had seen none of it, and is never overwritten. An offer removes nothing but what has taken its name.
"""

import stat
from dataclasses import dataclass

from msgspec.structs import replace

from roamfs.storage.conflicts import forwarding, placing, writes
from roamfs.storage.conflicts.model import Cause, Context, Decision, Note, NoteKey, Topic
from roamfs.storage.conflicts.scratch_tree import ScratchTree
from roamfs.storage.errors import Refused
from roamfs.storage.ids import ROOT
from roamfs.storage.tree.model import Cursor, Node, Place
from roamfs.storage.tree.records import Link, Remove, Rename, SetAttr, SetXattr, Store

_NO_SUCH_VERSION = 1


@dataclass(frozen=True, slots=True)
class Picture:
    laptop: int
    name: str
    as_of: Cursor
    fork: int | None  # the last log number that both histories share, if that is known


def decide(context: Context, node: Node, picture: Picture, now_ns: int, *, is_held: bool) -> tuple[Decision, bool]:
    """Also whether the file's content is needed first."""

    def new_scratch() -> ScratchTree:
        return ScratchTree(context, picture.laptop, picture.name, node.ctime_ns, now_ns, lost_lock=False)

    scratch = new_scratch()
    if node.id == ROOT or not node.links or node.inherits or (node.is_file and node.content is None):
        return scratch.decision(), False
    try:
        is_wanted = _Offer(scratch, node, picture).consider(is_held=is_held)
    except Refused:
        return new_scratch().decision(), False
    return scratch.decision(), is_wanted


def work_notes(decision: Decision, subject: int, seq: int, now_ns: int) -> dict[NoteKey, Note]:
    """For a record applied after a recovery. A directory is not worked on by what happens inside it."""
    containers = {directory for directory, _, _ in decision.delta.entries} - {subject}
    return {(Topic.WORKED_ON, n.id): Note(now_ns, seq) for n in decision.delta.nodes if n.id not in containers}


class _Offer:
    def __init__(self, scratch: ScratchTree, node: Node, picture: Picture) -> None:
        self._scratch = scratch
        self._node = node
        self._picture = picture
        self._seq = picture.as_of.seq

    def consider(self, *, is_held: bool) -> bool:
        scratch = self._scratch
        node = self._node
        said = self._note(Topic.OFFERED, node.id)
        seen = self._note(Topic.SEEN_AT, node.id)
        if said and (said.node > self._seq or (said.node == self._seq and said.place)):
            return False
        is_outdone = bool(seen and seen.node > self._seq)
        if not is_held:
            if not is_outdone:
                self._remember(Topic.SEEN_AT, node.id, node.version, node.links[0])
            return True
        if seen and seen.place and is_outdone:  # a laptop that saw more, but lacked the content, knows where it went
            node = replace(node, links=(seen.place,))
            self._node = node
        current = scratch.node(node.id)
        is_worked_on = self._is_worked_on(node.id)
        if is_worked_on and (current or scratch.context.tombstone(node.id)):
            self._keep_late_version(said)
        elif current:
            self._bring_up_to_date(current)
        elif forwarding.directory_now(scratch, node.id) == node.id:
            self._add(seen.node if seen and is_outdone else self._seq)
        self._remember(Topic.OFFERED, node.id, node.version, node.links[0])
        if not is_worked_on:  # to a laptop from some other lost stretch, this counts as work
            scratch.remember((Topic.WORKED_ON, node.id), scratch.context.head_seq() + 1, self._picture.as_of.epoch)
        return False

    def _keep_late_version(self, said: Note | None) -> None:
        scratch = self._scratch
        node = self._node
        fork = self._picture.fork
        is_known = scratch.context.content_of(node.id, node.version) is not None
        if node.is_file and not is_known and not scratch.note((Topic.KEPT_IN, node.version)):
            base = said.version if said else fork and scratch.context.version_at(node.id, fork)
            writes.store(scratch, self._store(base or _NO_SUCH_VERSION))

    def _bring_up_to_date(self, current: Node) -> None:
        scratch = self._scratch
        node = self._node
        now = self._scratch.time_ns
        if stat.S_IFMT(current.mode) != stat.S_IFMT(node.mode):
            return
        wanted = [forwarding.place_now(scratch, place) for place in node.links]
        spare = [place for place in current.links if place not in wanted]
        for place in wanted:
            is_cycle = node.is_dir and forwarding.is_inside(scratch, place[0], node.id)
            if place not in current.links and not is_cycle and self._clear(place := placing.home(scratch, place)):
                scratch.do(Rename(now, node.id, spare.pop(), place) if spare else Link(now, node.id, place))
        if node.is_file and current.version != node.version:
            scratch.do(self._store(current.version))
        fields = ("mode", "uid", "gid", "atime_ns", "mtime_ns", "sharing")
        if any(getattr(current, field) != getattr(node, field) for field in fields):
            scratch.do(SetAttr(now, node.id, *(getattr(node, field) for field in fields)))
        for name, value in (dict.fromkeys(dict(current.xattrs)) | dict(node.xattrs)).items():
            if dict(current.xattrs).get(name) != value:
                scratch.do(SetXattr(now, node.id, name, value))

    def _add(self, seen_at_seq: int) -> None:
        scratch = self._scratch
        node = self._node
        wanted = placing.home(scratch, node.links[0])
        occupant = scratch.occupant(wanted)
        if occupant and occupant.is_dir and node.is_dir:
            placing.merge_into(scratch, node.id, occupant.id)
            return
        said = occupant and self._note(Topic.OFFERED, occupant.id)
        if said and said.node > seen_at_seq and not node.is_dir:
            return  # a laptop that saw more has shown what replaced it
        self._clear(wanted)
        placing.settle(scratch, wanted, lambda at: placing.revive(scratch, node, at))
        for place in node.links[1:]:
            if scratch.node(node.id) and scratch.node(place[0]) and self._clear(place):
                scratch.do(Link(scratch.time_ns, node.id, place))

    def _clear(self, place: Place) -> bool:
        """Whether the name is free, once what this picture shows to be replaced has gone into history or aside."""
        scratch = self._scratch
        occupant = self._scratch.occupant(place)
        if occupant is None:
            return True
        said = self._note(Topic.OFFERED, occupant.id)
        if self._is_worked_on(occupant.id) or (said and said.node >= self._seq):
            return False
        if occupant.is_dir:  # it waits as a conflict copy, for the picture to show where it went
            aside = scratch.copy_place(place)
            scratch.do(Rename(scratch.time_ns, occupant.id, place, aside))
            scratch.report_copy(Cause.NAME_TAKEN, aside, place, None)
            return True
        scratch.do(Remove(scratch.time_ns, occupant.id, place, occupant.version, successor=self._node.id))
        if not scratch.node(occupant.id):  # with no place: the same picture may yet show it elsewhere
            self._remember(Topic.OFFERED, occupant.id, occupant.version, None)
        return True

    def _is_worked_on(self, node_id: int) -> bool:
        fork = self._picture.fork
        mark = self._scratch.note((Topic.WORKED_ON, node_id))
        return fork is None or bool(mark and mark.node > fork and mark.version != self._picture.as_of.epoch)

    def _store(self, base: int) -> Store:
        node = self._node
        return Store(
            time_ns=node.ctime_ns,
            node=node.id,
            base=base,
            version=node.version,
            content=node.content or (),
            mtime_ns=node.mtime_ns,
            place=node.links[0],
            mode=node.mode,
            uid=node.uid,
            gid=node.gid,
        )

    def _note(self, topic: Topic, node_id: int) -> Note | None:
        return self._scratch.note((topic, node_id, self._picture.as_of.epoch, b""))

    def _remember(self, topic: Topic, node_id: int, version: int, place: Place | None) -> None:
        self._scratch.remember((topic, node_id, self._picture.as_of.epoch, b""), self._seq, version, place)
