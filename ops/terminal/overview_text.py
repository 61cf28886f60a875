"""A server's overview as rows of text, for the terminal and the status page alike. The first row is the headings."""

import os
from collections.abc import Sequence

from roamfs.actors.server.placement.commands import Overview, VolumeView
from roamfs.actors.server.shard.messages import LaptopView
from roamfs.ops.terminal.output import count
from roamfs.storage.sizes import show_size

Rows = list[tuple[str, ...]]
_UNKNOWN = "-"


def shard_rows(overview: Overview) -> Rows:
    rows: Rows = [("shard", "node", "listens on", "pid", "disk free", "state")]
    for shard in overview.shards:
        node = f"{shard.host_name} ({shard.node})" if shard.host_name else shard.node
        free = _UNKNOWN if shard.free_bytes is None else show_size(shard.free_bytes)
        state = f"down: {shard.problem}" if shard.problem else "serving"
        rows.append(
            (str(shard.number), node or _UNKNOWN, shard.address or _UNKNOWN, str(shard.pid or _UNKNOWN), free, state)
        )
    return rows


def volume_rows(overview: Overview) -> Rows:
    rows: Rows = [("volume", "shard", "used", "quota", "connected", "conflicts", "state")]
    for volume in overview.volumes:
        stats = volume.stats
        quota = "none" if volume.quota_bytes is None else show_size(volume.quota_bytes)
        used = connected = conflicts = _UNKNOWN
        if stats:
            used = show_size(stats.used_bytes)
            connected = f"{stats.connected:,}"
            conflicts = f"{stats.conflicts:,}"
        rows.append((volume.name, str(volume.shard), used, quota, connected, conflicts, _state_of(volume)))
    return rows


def _state_of(volume: VolumeView) -> str:
    if volume.problem:
        return f"down: {volume.problem}"
    if volume.stats and volume.damage:
        return f"{volume.damage} ({count(volume.stats.damaged_chunks, 'chunk')})"
    if volume.moving_to is not None:
        return f"moving to shard {volume.moving_to}"
    return "ok"


def damage_rows(overview: Overview) -> Rows:
    rows: Rows = [("volume", "damaged file")]
    for volume in overview.volumes:
        stats = volume.stats
        if stats:
            rows += [(volume.name, os.fsdecode(path)) for path in stats.damaged_paths]
            more = (stats.damaged_files or 0) - len(stats.damaged_paths)
            if more > 0:
                rows.append((volume.name, f"and {more:,} more; `roamfs fsck` lists them"))
    return rows


def laptop_rows(laptops: Sequence[LaptopView], now_ns: int) -> Rows:
    rows: Rows = [("laptop", "id", "volume", "access", "phase", "backlog", "last heard")]
    for laptop in laptops:
        access = "read-only" if laptop.read_only else "read-write"
        backlog = heard = _UNKNOWN
        if laptop.last_seen_ns is not None:
            heard = _ago(now_ns - laptop.last_seen_ns)
            backlog = "none"
            if laptop.pending_ops:
                backlog = f"{count(laptop.pending_ops, 'change')} ({show_size(laptop.pending_bytes)})"
        rows.append((laptop.name, laptop.id, laptop.volume, access, laptop.phase, backlog, heard))
    return rows


def conflict_rows(overview: Overview) -> Rows:
    rows: Rows = [("when", "volume", "path", "what happened")]
    for conflict in overview.conflicts:
        when = _ago(overview.time_ns - conflict.time_ns)
        rows.append((when, conflict.volume, os.fsdecode(conflict.path), conflict.reason))
    return rows


def _ago(age_ns: int) -> str:
    age_s = max(age_ns, 0) // 10**9
    for unit, unit_s in (("d", 86_400), ("h", 3600), ("min", 60)):
        if age_s >= 2 * unit_s:
            return f"{age_s // unit_s} {unit} ago"
    return f"{age_s} s ago"
