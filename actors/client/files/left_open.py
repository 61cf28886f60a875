"""What becomes of the files that were open when the mount last stopped. Each left a draft in the journal."""

import contextlib
import os

from msgspec.structs import replace

from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.storage.cache.view import Unknown
from roamfs.storage.conflicts.names import copy_name
from roamfs.storage.errors import Refused
from roamfs.storage.journal.items import Draft
from roamfs.storage.tree.records import Create, Store
from roamfs.storage.tree.rules import path_of

_NAMES_SHOWN = 5


class LeftOpen:
    def __init__(self, change_log: ChangeLog, laptop_name: str) -> None:
        self._change_log = change_log
        self._view = change_log.view
        self._laptop_name = laptop_name
        self._set_aside: dict[int, bytes] = {}  # each with its name

    def publish(self) -> None:
        """It is called once, after the journal's replay. A database's journal goes first, as it was written first."""
        for draft in sorted(self._change_log.journal.drafts.values(), key=lambda draft: not draft.store.database):
            if draft.aside:
                self._keep_aside(draft)
            else:
                self._promote(draft)

    def notice(self) -> str | None:
        """One that has been renamed is left out, since it may be the real file by now."""
        nodes = [node for node in map(self._view.peek, self._set_aside) if node and node.links]
        nodes = [node for node in nodes if node.links[0][1] == self._set_aside[node.id]]
        if not nodes:
            return None
        paths = ", ".join(os.fsdecode(path_of(self._view.peek, node.links[0])) for node in nodes[:_NAMES_SHOWN])
        more = ", ..." if len(nodes) > _NAMES_SHOWN else ""
        return (
            f"the mount stopped while files were being rewritten, so they keep their last whole version; "
            f"what had been written is in {paths}{more}, which you may remove"
        )

    def _promote(self, draft: Draft) -> None:
        """The process that had the file open is gone, so what it left is the file's next version."""
        record = draft.store
        node = self._view.peek(record.node)
        if draft.blank and record.base and not (node and node.inherits):
            self._change_log.discard(draft.key)
            return
        if draft.blank and node:
            record = replace(record, content=node.content or (), mtime_ns=node.mtime_ns)
        self._change_log.store(record, draft.needs, draft.data_bytes, draft.key, draft.fence, draft.origin)

    def _keep_aside(self, draft: Draft) -> None:
        """As a new file beside the old. All of it comes from the draft, so a copy of the journal makes the same."""
        part = draft.store
        node = self._view.peek(part.node)
        directory, name = node.links[0] if node and node.links else part.place
        time_s = max(part.time_ns, 0) // 10**9
        while self._is_taken(place := (directory, copy_name(name, self._laptop_name, time_s, "partial"))):
            time_s += 1
        record = Store(
            time_ns=part.time_ns,
            node=draft.aside,
            base=0,
            version=part.version,
            content=part.content,
            mtime_ns=part.mtime_ns,
            place=place,
            mode=part.mode,
            uid=part.uid,
            gid=part.gid,
        )
        whole = replace(draft, store=record, aside=0, fence=0)
        creation = Create(part.time_ns, draft.aside, place, part.mode, part.uid, part.gid)
        with contextlib.suppress(Refused, Unknown):  # the server finds a place for a version of an unknown file
            self._change_log.submit(creation, starts_draft=whole, origin=(draft.origin[0], draft.aside))
        self._promote(whole)
        self._set_aside[draft.aside] = place[1]

    def _is_taken(self, place: tuple[int, bytes]) -> bool:
        return self._view.knows(place) and bool(self._view.entry(place))
