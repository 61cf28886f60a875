"""A server's overview as rows of text, for the terminal and the status page alike. The first row is the headings."""

import os
from collections.abc import Sequence

from roamfs.actors.server.placement.commands import Overview
from roamfs.actors.server.shard.messages import LaptopView
from roamfs.ops.terminal.output import count
from roamfs.storage.sizes import show_size

Rows = list[tuple[str, ...]]
_UNKNOWN = "-"


def shard_rows(seen: Overview) -> Rows:
    rows: Rows = [("shard", "node", "listens on", "pid", "disk free", "state")]
    for shard in seen.shards:
        node = f"{shard.host_name} ({shard.node})" if shard.host_name else shard.node
        free = _UNKNOWN if shard.free_bytes is None else show_size(shard.free_bytes)
        state = f"down: {shard.problem}" if shard.problem else "serving"
        rows.append(
            (str(shard.number), node or _UNKNOWN, shard.address or _UNKNOWN, str(shard.pid or _UNKNOWN), free, state)
        )
    return rows


def volume_rows(seen: Overview) -> Rows:
    rows: Rows = [("volume", "shard", "used", "quota", "connected", "conflicts", "state")]
    for volume in seen.volumes:
        stats = volume.stats
        quota = "none" if volume.quota_bytes is None else show_size(volume.quota_bytes)
        used, *counts = (
            (show_size(stats.used_bytes), f"{stats.connected:,}", f"{stats.conflicts:,}") if stats else 3 * (_UNKNOWN,)
        )
        state = "ok" if volume.moving_to is None else f"moving to shard {volume.moving_to}"
        if stats and volume.damage:
            state = f"{volume.damage} ({count(stats.damaged_chunks, 'chunk')})"
        rows.append(
            (
                volume.name,
                str(volume.shard),
                used,
                quota,
                *counts,
                f"down: {volume.problem}" if volume.problem else state,
            )
        )
    return rows


def damage_rows(seen: Overview) -> Rows:
    rows: Rows = [("volume", "damaged file")]
    for volume in seen.volumes:
        if stats := volume.stats:
            rows += [(volume.name, os.fsdecode(path)) for path in stats.damaged_paths]
            more = (stats.damaged_files or 0) - len(stats.damaged_paths)
            if more > 0:
                rows.append((volume.name, f"and {more:,} more; `roamfs fsck` lists them"))
    return rows


def laptop_rows(laptops: Sequence[LaptopView], now_ns: int) -> Rows:
    rows: Rows = [("laptop", "id", "volume", "access", "phase", "backlog", "last heard")]
    for laptop in laptops:
        backlog = f"{count(laptop.pending_ops, 'change')} ({show_size(laptop.pending_bytes)})"
        access = "read-only" if laptop.read_only else "read-write"
        heard = _UNKNOWN
        if laptop.last_seen_ns is not None:
            backlog = backlog if laptop.pending_ops else "none"
            heard = _ago(now_ns - laptop.last_seen_ns)
        else:
            backlog = _UNKNOWN
        rows.append((laptop.name, laptop.id, laptop.volume, access, laptop.phase, backlog, heard))
    return rows


def conflict_rows(seen: Overview) -> Rows:
    rows: Rows = [("when", "volume", "path", "what happened")]
    return rows + [(_ago(seen.time_ns - c.time_ns), c.volume, os.fsdecode(c.path), c.reason) for c in seen.conflicts]


def _ago(age_ns: int) -> str:
    age_s = max(age_ns, 0) // 10**9
    size_s, unit = next(
        (s, u) for s, u in ((86_400, "d"), (3600, "h"), (60, "min"), (1, "s")) if age_s >= 2 * s or s == 1
    )
    return f"{age_s // size_s} {unit} ago"
