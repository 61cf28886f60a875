"""What a laptop says about itself. docs/commands.md describes the fields."""

import os
from dataclasses import dataclass

from msgspec import Struct

from roamfs.actors.client.api.ignoring import Ignoring
from roamfs.actors.client.config.options import Options
from roamfs.actors.client.connection.enrolment import Dialler
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.files.left_open import LeftOpen
from roamfs.actors.client.files.local.upkeep import LocalUpkeep
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.history.conflict_list import ConflictList
from roamfs.actors.client.history.lost_versions import LostVersions
from roamfs.actors.client.maintenance import Maintenance
from roamfs.actors.client.media.registry import DeviceRegistry
from roamfs.actors.client.media.status import DeviceStatus, device_stats
from roamfs.actors.client.pins.pins import Pins
from roamfs.actors.client.read.chunk_reader import ChunkReader
from roamfs.actors.client.read.prefetch_stats import PrefetchSummary
from roamfs.actors.client.writeback.backlog import Backlog, Stage
from roamfs.actors.client.writeback.change_log import ChangeLog
from roamfs.actors.client.writeback.disk_budget import DiskBudget
from roamfs.actors.client.writeback.reporter import Phase, Reporter
from roamfs.actors.client.writeback.server_queue import SendError
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.priority import Priority
from roamfs.storage.cache.state_folder import StateFolder
from roamfs.storage.cache.view import View
from roamfs.storage.errors import Unreachable, describe
from roamfs.storage.local.suggestion import folder_to_ignore
from roamfs.storage.tree.records import Store
from roamfs.storage.tree.rules import path_of

_TRANSFERS_SHOWN = 10


class Transfer(Struct, frozen=True):
    path: str
    priority: str
    done_bytes: int
    size_bytes: int
    left_s: float | None


class Status(Struct, frozen=True, kw_only=True):
    phase: Phase
    pending_ops: int
    pending_bytes: int
    conflicts: int
    cache_bytes: int
    cache_limit_bytes: int
    pinned_bytes: int
    pinned_missing_bytes: int
    sent_bytes: int
    invalidations_sent: int
    pulls_served: int
    files_being_written: int
    name: str
    server: str
    volume: str
    read_only: bool
    problem: str | None
    notices: list[str]
    round_trip_s: float | None
    upload_bytes_per_s: int | None
    download_bytes_per_s: int | None
    queue: dict[str, dict[str, int]]
    transfers: list[Transfer]
    policy: dict[str, str]
    prefetch: PrefetchSummary
    devices: list[DeviceStatus]
    on_battery: bool
    local_files: int
    local_bytes: int
    conflict_folder: bytes | None
    at_ns: int | None = None


@dataclass(frozen=True, kw_only=True, slots=True)
class StatusSource:
    state: StateFolder
    options: Options
    env: Environment
    dialler: Dialler
    link: LinkState
    reader: ChunkReader
    change_log: ChangeLog
    disk_budget: DiskBudget
    send_error: SendError
    reporter: Reporter
    files: OpenFiles
    pins: Pins
    lost: LostVersions
    conflicts: ConflictList
    devices: DeviceRegistry
    maintenance: Maintenance
    left_open: LeftOpen
    ignoring: Ignoring
    local_upkeep: LocalUpkeep

    def status(self) -> Status:
        change_log = self.change_log
        link = self.link
        options = self.options
        member = self.dialler.member
        drafts = change_log.journal.drafts
        channel = link.channel
        closed_unsaved = sum(not file.handles for file in self.files.changing_shared())
        problem = change_log.journal.sync_failure or self.maintenance.problem or link.problem or self.send_error.error
        problem = problem or (None if isinstance(self.pins.problem, Unreachable) else self.pins.problem)
        problem = problem or self.local_upkeep.problem
        pinned_bytes, pinned_missing_bytes = self.pins.totals()
        upload_rate = channel.upload.bytes_per_s if link.connected else None
        policy = {
            "writeback": options.writeback,
            "priorities": options.priorities,
            "invalidation": options.invalidation,
        }
        if options.only_rescues:
            policy["prefetch"] = "rescue"
        else:
            policy["prefetch"] = "on" if options.guesses else "off"
        policy |= {"energy-weight": f"{options.energy_weight:g}"} if options.energy_weight else {}
        return Status(
            phase=self.reporter.phase(),
            pending_ops=len(change_log.backlog) + max(len(drafts), closed_unsaved),
            pending_bytes=change_log.backlog.data_bytes + sum(draft.data_bytes for draft in drafts.values()),
            conflicts=self.conflicts.count(),
            cache_bytes=self.disk_budget.used_bytes,
            cache_limit_bytes=self.disk_budget.limit_bytes,
            pinned_bytes=pinned_bytes,
            pinned_missing_bytes=pinned_missing_bytes,
            sent_bytes=link.sent_bytes,
            invalidations_sent=link.invalidations_sent,
            pulls_served=link.pulls_served,
            files_being_written=sum(bool(file.node.links) for file in self.files.changing_shared()),
            name=member.name,
            server=str(self.dialler.address),
            volume=member.volume,
            read_only=member.read_only,
            problem=describe(problem) if problem else self._lasting_problem(),
            notices=self._notices() + list(filter(None, [self.left_open.notice()])) + self.ignoring.notices(),
            round_trip_s=round(link.pacer.round_trip_s, 4) if link.connected and link.pacer.acknowledged else None,
            upload_bytes_per_s=upload_rate,
            download_bytes_per_s=channel.download.bytes_per_s if link.connected else None,
            queue=_queue(change_log.backlog),
            transfers=_transfers(change_log.backlog, change_log.view, upload_rate) if link.connected else [],
            policy=policy | ({"metered": "on"} if options.metered else {}),
            prefetch=self.reader.prefetch_stats.stats(),
            devices=device_stats(self.reader, self.link, self.devices),
            on_battery=self.env.supply.now().on_battery,
            at_ns=self.dialler.at_ns,
            local_files=change_log.view.local.files,
            local_bytes=change_log.view.local.size_bytes,
            conflict_folder=folder_to_ignore([conflict.path for conflict in self.conflicts.items()]),
        )

    def _notices(self) -> list[str]:
        """What the user should know, though it holds nothing up."""
        dialler = self.dialler
        found = self.lost.notice(), self.state.salvage_notice(), dialler.old_server_notice, dialler.copy_notice
        return list(filter(None, found))

    def _lasting_problem(self) -> str | None:
        """The first notice that needs someone to act."""
        return next((notice for notice in self._notices() if notice != self.dialler.copy_notice), None)


def _queue(backlog: Backlog) -> dict[str, dict[str, int]]:
    totals: dict[Priority, tuple[int, int]] = {}
    for change in backlog.changes.values():
        ops, size_bytes = totals.get(change.priority, (0, 0))
        totals[change.priority] = ops + 1, size_bytes + change.entry.data_bytes - change.done_bytes
    return {priority.name: {"ops": ops, "bytes": size_bytes} for priority, (ops, size_bytes) in sorted(totals.items())}


def _transfers(backlog: Backlog, view: View, bytes_per_s: int | None) -> list[Transfer]:
    """A file ends after all of higher priority, and after as much of each of its equals as it has left itself."""
    peek = view.peek
    changes = backlog.changes.values()
    left = {p: p.entry.data_bytes - p.done_bytes for p in changes if p.stage is Stage.UPLOADING}
    transfers = []
    for change in sorted(left, key=lambda change: (change.priority, -left[change]))[:_TRANSFERS_SHOWN]:
        record = change.entry.record
        node = peek(change.entry.record.node)
        assert isinstance(record, Store)
        ahead = [
            n if p.priority < change.priority else min(n, left[change])
            for p, n in left.items()
            if p.priority <= change.priority
        ]
        path = os.fsdecode(path_of(peek, node.links[0] if node and node.links else record.place))
        left_s = round(sum(ahead) / bytes_per_s, 1) if bytes_per_s else None
        transfers.append(
            Transfer(
                path=path,
                priority=change.priority.name,
                done_bytes=change.done_bytes,
                size_bytes=change.entry.data_bytes,
                left_s=left_s,
            )
        )
    return transfers
