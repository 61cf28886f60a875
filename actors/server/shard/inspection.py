"""What an operator may see of a volume that is being served."""

from roamfs.actors.server.shard.messages import ConflictView, LaptopView, VolumeStats
from roamfs.actors.server.volume.served_volume import ServedVolume
from roamfs.actors.wire.messages import Progress
from roamfs.storage.volume import conflict_list
from roamfs.storage.volume.tables import LaptopRecord

CONFLICTS_SHOWN = 20


def stats(served: ServedVolume) -> VolumeStats:
    with served.volume.reading() as tables:
        used_bytes = tables.used_bytes()
        records = tables.head().seq
        conflicts = tables.history.conflict_count()
    return VolumeStats(
        used_bytes=used_bytes,
        connected=len(served.sessions),
        records=records,
        conflicts=conflicts,
        damaged_chunks=served.damage.count,
        damage_found=served.damage.found_count,
        damaged_files=served.damaged_files.count(),
        damaged_paths=served.damaged_files.paths(),
    )


def inspect(served: ServedVolume, now_ns: int) -> tuple[list[LaptopView], list[ConflictView]]:
    with served.volume.reading() as tables:
        laptops = list(tables.laptops())
        conflicts = conflict_list.latest(tables, CONFLICTS_SHOWN)
    replaced = {laptop.former for laptop in laptops}
    return (
        [_view(served, laptop, now_ns) for laptop in laptops if laptop.id not in replaced & served.home.revoked],
        [
            ConflictView(
                volume=served.name,
                path=c.path,
                kind=c.kind,
                reason=c.reason,
                laptop=c.laptop,
                time_ns=c.conflict_row.time_ns,
            )
            for c in conflicts
        ],
    )


def id_text(laptop: int) -> str:
    return f"{laptop:016x}"


def _view(served: ServedVolume, laptop: LaptopRecord, now_ns: int) -> LaptopView:
    seen_ns: int | None
    if session := served.sessions.get(laptop.id):
        progress = session.progress
        seen_ns = now_ns - round(session.silent_s * 1e9)
        phase = "reintegrating" if progress.is_reintegrating else "connected"
    else:
        progress, seen_ns = served.departed.get(laptop.id, (Progress(), None))
        phase = "revoked" if laptop.id in served.home.revoked else "disconnected"
    return LaptopView(
        id=id_text(laptop.id),
        name=laptop.name,
        volume=served.name,
        read_only=laptop.read_only,
        phase=phase,
        pending_ops=progress.pending_ops,
        pending_bytes=progress.pending_bytes,
        last_seen_ns=seen_ns,
        enrolled_ns=laptop.enrolled_ns,
        copy_of=id_text(laptop.original) if laptop.original else None,
    )
