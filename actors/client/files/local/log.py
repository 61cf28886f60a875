"""The write path of local-only objects. It ends in their journal: there is no backlog, and nothing is sent."""

import errno

from msgspec.structs import replace

from roamfs.actors.client.metadata.shared_files import SharedFiles
from roamfs.actors.client.metadata.view_events import Publisher, ViewEvents
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.runtime import interruption
from roamfs.actors.runtime.environment import Clock
from roamfs.storage import limits
from roamfs.storage.cache.view import View
from roamfs.storage.errors import RoamfsError, refused
from roamfs.storage.ids import ROOT
from roamfs.storage.journal.items import Entry, ParentPath
from roamfs.storage.journal.staging import Needs
from roamfs.storage.local.journal import LocalJournal
from roamfs.storage.tree.model import Delta, Node, Place
from roamfs.storage.tree.records import Create, Origin, Record, Remove, Rename, Store
from roamfs.storage.tree.rules import path_of


class LocalLog(ChangeLog):
    journal: LocalJournal
    is_local = True

    def __init__(
        self,
        journal: LocalJournal,
        view: View,
        events: ViewEvents,
        shared_files: SharedFiles,
        clock: Clock,
        *,
        read_only: bool,
    ) -> None:
        super().__init__(journal, view, events, shared_files, clock, run=0, read_only=read_only)
        self.tree = journal.tree
        self.deltas = Publisher[Delta]()
        self._now_ns = clock.now_ns

    def store(
        self, record: Store, needs: Needs, data_bytes: int, ends_draft: int, fence: int, origin: Origin | None = None
    ) -> None:
        """The last to write wins, as on any disk."""
        if node := self.tree.nodes.get(record.node):
            super().store(replace(record, base=node.version), needs, data_bytes, ends_draft, fence, origin)
        else:
            self.discard(ends_draft)

    def relink(self, node: Node, source: Place, target: Place | None) -> None:
        """Move or remove a name without the tree rules, for when its directory has gone."""
        now_ns = self._now_ns()
        links = [link for link in node.links if link != source]
        nodes = [replace(node, links=(*links, target) if target else tuple(links))]
        entries = [(*source, 0)]
        record: Record = Remove(now_ns, node.id, source, node.version)
        if target:
            record = Rename(now_ns, node.id, source, target)
            entries.append((*target, node.id))
            if parent := self.tree.nodes.get(target[0]):
                nodes.append(replace(parent, subdirs=parent.subdirs + node.is_dir))
        self._add(Entry(self.journal.last_seq + 1, record, Delta(tuple(nodes), tuple(entries)), {}))

    def note_path(self, parent: int) -> None:
        """So that what it holds can keep its path if another laptop removes it."""
        if parent != ROOT:
            path = path_of(self.view.peek, (parent, b"")).removesuffix(b"/")
            known = self.journal.parent_paths.get(parent)
            if known is None or (path != known and path.split(b"/")[0] != b"?"):
                self.journal.append(ParentPath(parent, path))

    def _expect_own_side(self, record: Record, delta: Delta) -> None:
        nodes = self.tree.nodes
        if isinstance(record, Create):
            if len(nodes) >= limits.LOCAL_NAMES:
                raise RoamfsError(f"this laptop has {len(nodes):,} local-only files; remove some", errno.ENOSPC)
        elif (other := getattr(record, "displaced", 0) or getattr(record, "other", 0)) and other not in nodes:
            raise refused(errno.EXDEV)

    def _add(self, entry: Entry) -> None:
        tree = self.tree
        delta = entry.delta
        parents = [at for at, _, _ in delta.entries if at not in tree.nodes]
        if parents:  # the server has no news of them
            delta = Delta(tuple(node for node in delta.nodes if node.id not in parents), delta.entries)
            entry = replace(entry, delta=delta)
            for parent in parents:
                self.note_path(parent)
        self.journal.append(entry)
        interruption.run_to_the_end()
        for parent in parents:
            tree.changed_ns[parent] = entry.record.time_ns
        self.deltas.emit(delta)
        self._report_if_external(delta)
        self.changed.fire()
