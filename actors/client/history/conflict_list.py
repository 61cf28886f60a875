"""The volume's open conflicts, as this laptop last heard of them. The list is kept for use without the server.

Versions that were lost in a recovery are listed with them, though only this laptop knows of those.
"""

from collections.abc import Sequence

from roamfs.actors.client.connection.enrolment import Dialler
from roamfs.actors.client.connection.server_device import Reach, call
from roamfs.actors.client.files.unfinished import UnfinishedFiles
from roamfs.actors.client.history.lost_versions import LostVersions
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.metadata.single_flight import SingleFlight
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.wire.messages import ListConflicts
from roamfs.storage import limits
from roamfs.storage.cache.state_folder import Conflicts, Losses
from roamfs.storage.conflicts.model import Cause, Conflict, ConflictRow
from roamfs.storage.ids import NOTHING
from roamfs.storage.tree.records import Dismiss


class ConflictList:
    def __init__(
        self,
        heard: Conflicts,
        lost: LostVersions,
        change_log: ChangeLog,
        feed: ChangeFeed,
        server: ActorRef,
        dialler: Dialler,
        unfinished: UnfinishedFiles,
    ) -> None:
        self.heard = heard
        self._lost = lost
        self._dialler = dialler
        self._unfinished = unfinished
        self._change_log = change_log
        self._feed = feed
        self._server = server
        records = (entry.record for entry in change_log.journal.entries.values())
        self._dismissed = {(record.place, record.opened_ns) for record in records if isinstance(record, Dismiss)}
        self._fetching: SingleFlight[None] = SingleFlight()

    @property
    def is_stale(self) -> bool:
        return self._feed.conflicts not in (None, (self.heard.seq, self.heard.count))

    @property
    def is_current(self) -> bool:
        return self._feed.conflicts == (self.heard.seq, self.heard.count)

    def items(self) -> list[Conflict]:
        member = self._dialler.member
        return self._lost.as_conflicts(member.laptop, member.name) + self._of_the_volume()

    def count(self) -> int:
        _, total = self._feed.conflicts or (0, self.heard.count)
        return self._lost.count + len(self._of_the_volume()) + max(total - len(self.heard.items), 0)

    def is_mine(self, conflict_row: ConflictRow) -> bool:
        """Whether this laptop is the one that came late."""
        return conflict_row.laptop == self._dialler.member.laptop

    def is_open(self, conflict_row: ConflictRow) -> bool:
        if (conflict_row.place, conflict_row.time_ns) in self._dismissed:
            return False
        if conflict_row.is_copy and self._unfinished.hidden_at(conflict_row.place):  # it is listed once it can be read
            return False
        may_be_nameless = conflict_row.cause in (Cause.REFUSED, Cause.DAMAGED, Cause.LOST)
        return (
            may_be_nameless
            or not self._change_log.view.knows(conflict_row.place)
            or bool(self._change_log.view.entry(conflict_row.place))
        )

    def dismiss(self, conflict_rows: Sequence[ConflictRow], now_ns: int) -> None:
        self._lost.dismiss(conflict_row for conflict_row in conflict_rows if conflict_row.cause is Cause.LOST)
        for conflict_row in conflict_rows:
            if conflict_row.cause is not Cause.LOST:
                self._change_log.submit(Dismiss(now_ns, NOTHING, conflict_row.place, conflict_row.time_ns))
                self._dismissed.add((conflict_row.place, conflict_row.time_ns))

    @property
    def losses(self) -> Losses:
        return self._lost.losses

    @property
    def has_losses(self) -> bool:
        return bool(self._lost.count)

    async def catch_up(self) -> None:
        for _ in range(2):  # a fetch that had already begun may be too old
            if self.is_stale:
                await self.refresh()
        if self._feed.caught_up:
            self._lost.forget_those_that_are_back()

    async def refresh(self) -> None:
        await self._fetching.share(None, self._fetch)

    async def close(self) -> None:
        await self._fetching.cancel()

    async def _fetch(self) -> None:
        """If the list changes meanwhile, it is still marked as it was before, and so is fetched again."""
        generation = await self._server.ask(Reach())
        mark = self._feed.conflicts
        items: list[Conflict] = []
        while mark and len(items) < min(mark[1], limits.LISTED_CONFLICTS):
            seq, page = await call(self._server, ListConflicts(len(items)), Priority.FETCH, generation=generation)
            await self._feed.reach(seq, generation)
            items += page
            if not page:
                break
        if not mark:
            return
        items.sort(key=lambda conflict: (conflict.path, conflict.conflict_row.time_ns))
        heard = Conflicts(mark[0], mark[1], items)
        if heard != self.heard:
            self.heard = heard
            self._dismissed &= {(conflict.conflict_row.place, conflict.conflict_row.time_ns) for conflict in items}
            self._change_log.changed.fire()

    def _of_the_volume(self) -> list[Conflict]:
        """Without those that this laptop has just ended."""
        return [conflict for conflict in self.heard.items if self.is_open(conflict.conflict_row)]
