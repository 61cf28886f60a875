"""What a laptop says about itself. docs/commands.md describes the fields."""

import os
from collections.abc import Sequence

from msgspec import Struct

from roamfs.actors.client.api.known_nodes import known_under, unsent_nodes
from roamfs.actors.client.files import paths
from roamfs.actors.client.laptop import Laptop
from roamfs.actors.client.media.status import DeviceStatus, device_stats
from roamfs.actors.client.read.prefetch_stats import PrefetchSummary
from roamfs.actors.client.writeback.backlog import Backlog, Stage
from roamfs.actors.client.writeback.reporter import Phase
from roamfs.actors.runtime.priority import Priority
from roamfs.storage.cache.view import View
from roamfs.storage.errors import Unreachable, describe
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


def status_of(laptop: Laptop) -> Status:
    change_log = laptop.change_log
    link = laptop.link
    options = laptop.options
    drafts = change_log.journal.drafts
    channel = link.channel
    closed_unsaved = sum(not file.handles for file in laptop.files.changing)
    problem = change_log.journal.sync_failure or laptop.maintenance.problem or link.problem or laptop.send_error.error
    problem = problem or (None if isinstance(laptop.pins.problem, Unreachable) else laptop.pins.problem)
    pinned_bytes, pinned_missing_bytes = laptop.pins.totals()
    upload_rate = channel.upload.bytes_per_s if link.connected else None
    policy = {"writeback": options.writeback, "priorities": options.priorities, "invalidation": options.invalidation}
    if options.only_rescues:
        policy["prefetch"] = "rescue"
    else:
        policy["prefetch"] = "on" if options.guesses else "off"
    policy |= {"energy-weight": f"{options.energy_weight:g}"} if options.energy_weight else {}
    return Status(
        phase=laptop.reporter.phase(),
        pending_ops=len(change_log.backlog) + max(len(drafts), closed_unsaved),
        pending_bytes=change_log.backlog.data_bytes + sum(draft.data_bytes for draft in drafts.values()),
        conflicts=laptop.conflicts.count(),
        cache_bytes=laptop.disk_budget.used_bytes,
        cache_limit_bytes=laptop.disk_budget.limit_bytes,
        pinned_bytes=pinned_bytes,
        pinned_missing_bytes=pinned_missing_bytes,
        sent_bytes=link.sent_bytes,
        invalidations_sent=link.invalidations_sent,
        pulls_served=link.pulls_served,
        files_being_written=sum(bool(file.node.links) for file in laptop.files.changing),
        name=laptop.member.name,
        server=str(laptop.dialler.address),
        volume=laptop.member.volume,
        read_only=laptop.member.read_only,
        problem=describe(problem) if problem else laptop.lasting_problem(),
        notices=laptop.notices(),
        round_trip_s=round(link.pacer.round_trip_s, 4) if link.connected and link.pacer.acknowledged else None,
        upload_bytes_per_s=upload_rate,
        download_bytes_per_s=channel.download.bytes_per_s if link.connected else None,
        queue=_queue(change_log.backlog),
        transfers=_transfers(change_log.backlog, laptop.view, upload_rate) if link.connected else [],
        policy=policy | ({"metered": "on"} if options.metered else {}),
        prefetch=laptop.reader.prefetch_stats.stats(),
        devices=device_stats(laptop.reader, laptop.link, laptop.devices),
        on_battery=laptop.env.supply.now().on_battery,
    )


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


class PathStatus(Struct, frozen=True, kw_only=True):
    path: bytes
    available_offline: bool
    on_server: bool
    pinned: bool
    files: int  # as far as this laptop knows
    files_offline: int
    size_bytes: int


async def path_status(laptop: Laptop, names: Sequence[bytes]) -> PathStatus:
    view = laptop.view
    reader = laptop.reader
    top = (await paths.expect(laptop.namespace, names)).node
    files = 0
    files_offline = 0
    size_bytes = 0
    is_listed = True
    async for node in known_under(view, top):
        if node is None:
            is_listed = False
        elif node.is_file:
            wanted, is_all = await reader.chunks_under(node.content or ())
            has_content = node.content is not None or node.id in laptop.files.current
            files += 1
            size_bytes += node.size
            absent = await laptop.router.lacking(await reader.absent(wanted, on_disk=True))
            files_offline += has_content and is_all and not absent
    return PathStatus(
        path=b"/".join(names),
        available_offline=is_listed and files == files_offline,
        on_server=not any(view.is_inside(node, top) for node in unsent_nodes(laptop.change_log, laptop.files)),
        pinned=laptop.pins.covering(names) is not None,
        files=files,
        files_offline=files_offline,
        size_bytes=size_bytes,
    )
