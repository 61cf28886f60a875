"""What `status` and `device list` say of each device. docs/devices.md describes the fields."""

from msgspec import Struct

from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.devices.cost_model import CostModel
from roamfs.actors.client.devices.io_threads import IoThreads
from roamfs.actors.client.media.registry import DeviceRegistry
from roamfs.actors.client.read.chunk_reader import ChunkReader


class DeviceStatus(Struct, frozen=True, kw_only=True):
    name: str
    state: str
    reads: int = 0
    read_bytes: int = 0
    modelled_joules: float | None = None
    profile: str | None = None
    encrypted: bool = False
    used_bytes: int | None = None
    size_bytes: int | None = None
    pinned_bytes: int = 0
    pinned_missing_bytes: int = 0
    problem: str | None = None


def device_stats(reader: ChunkReader, link: LinkState, devices: DeviceRegistry) -> list[DeviceStatus]:
    def of(name: str, cost_model: CostModel, state: str | None = None, **more: object) -> DeviceStatus:
        return DeviceStatus(
            name=name,
            state=state or ("asleep" if cost_model.is_asleep else "ready"),
            reads=cost_model.reads,
            read_bytes=cost_model.read_bytes,
            modelled_joules=round(cost_model.joules, 3),
            profile=cost_model.profile.name,
            **more,  # type: ignore[arg-type]
        )

    found = [
        DeviceStatus(name="laptop", state="ready", reads=reader.own_reads, read_bytes=reader.own_read_bytes),
        of("server", link.radio, "ready" if link.connected else "away"),
    ]
    for path, one in devices.attached.items():
        io = one.io
        pinned_bytes, missing_bytes = one.pins.totals()
        found.append(
            of(
                str(path),
                io.cost_model,
                _fault_of(io),
                encrypted=one.label.is_encrypted,
                used_bytes=one.device_space.used_bytes,
                size_bytes=one.device_space.limit_bytes,
                pinned_bytes=pinned_bytes if one.is_validated else one.device_space.pinned_bytes,
                pinned_missing_bytes=missing_bytes,
                problem=one.problem or str(one.pins.problem or "") or "; ".join(one.damage.values()) or None,
            )
        )
    missing = devices.missing.items()
    return found + [DeviceStatus(name=str(path), state="missing", problem=cause) for path, cause in missing]


def _fault_of(io: IoThreads) -> str | None:
    if io.loss:
        return "missing"
    if io.is_stalled:
        return "stalled"
    return "read-only" if io.is_read_only else None
