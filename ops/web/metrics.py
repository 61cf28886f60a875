"""A server's overview, for Prometheus. docs/operations.md lists the series."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from roamfs.actors.runtime.priority import Priority
from roamfs.actors.server.placement.commands import Overview
from roamfs.actors.server.shard.messages import VolumeStats
from roamfs.ops.terminal.output import visible

_PHASES = ("connected", "reintegrating", "disconnected", "revoked")
_Sample = tuple[tuple[object, ...], float | None]


def render(seen: Overview) -> bytes:
    return generate_latest(_Series(seen))


class _Series(Collector):
    def __init__(self, seen: Overview) -> None:
        self._seen = seen

    def collect(self) -> Iterator[Metric]:
        seen = self._seen
        shards = [((shard.number, shard.node), shard) for shard in seen.shards]
        volumes = [((volume.name,), volume) for volume in seen.volumes]
        served = [(labels, volume.stats) for labels, volume in volumes if volume.stats]
        phases = Counter[tuple[str, str]]()
        ops = Counter[str]()
        sizes = Counter[str]()
        for laptop in seen.laptops:
            phases[laptop.volume, laptop.phase] += 1
            if laptop.phase != "revoked":
                ops[laptop.volume] += laptop.pending_ops
                sizes[laptop.volume] += laptop.pending_bytes
        ways = ("in", seen.traffic.received_bytes), ("out", seen.traffic.sent_bytes)

        yield _family("shard_up", "Whether it is serving.", "shard node", ((at, not s.problem) for at, s in shards))
        yield _family("shard_free_bytes", "Free on its disk.", "shard node", ((at, s.free_bytes) for at, s in shards))
        yield _family("volume_up", "Whether it is served.", "volume", ((at, not v.problem) for at, v in volumes))
        yield _family("volume_shard", "The shard that holds it.", "volume", ((at, v.shard) for at, v in volumes))
        yield _family("volume_quota_bytes", "Its quota.", "volume", ((at, v.quota_bytes) for at, v in volumes))
        yield _family("volume_used_bytes", "The size of its files.", "volume", ((at, f.used_bytes) for at, f in served))
        yield _family("volume_conflicts", "Open conflicts.", "volume", ((at, f.conflicts) for at, f in served))
        yield _family("volume_records_total", "Changes committed.", "volume", ((at, f.records) for at, f in served))
        yield from _damage(served)
        by_phase = (((*at, phase), phases[at[0], phase]) for at, _ in served for phase in _PHASES)
        yield _family("laptops", "Laptops that have joined.", "volume phase", by_phase)
        yield _family("pending_ops", "Changes that laptops hold.", "volume", ((at, ops[at[0]]) for at, _ in served))
        yield _family("pending_bytes", "Data that laptops hold.", "volume", ((at, sizes[at[0]]) for at, _ in served))
        traffic = (((way, priority.name), counts[priority]) for way, counts in ways for priority in Priority)
        yield _family("traffic_bytes_total", "Messages to and from laptops.", "direction priority", traffic)


def _damage(served: list[tuple[tuple[str], VolumeStats]]) -> Iterator[Metric]:
    for name, meaning, field in (
        ("damaged_chunks", "Chunks that are marked as damaged.", "damaged_chunks"),
        ("damaged_files", "Current files with a damaged chunk.", "damaged_files"),
        ("damage_found_total", "Chunks that have been found damaged.", "damage_found"),
    ):
        yield _family(f"volume_{name}", meaning, "volume", ((at, getattr(f, field)) for at, f in served))
    paths = (((*at, visible(os.fsdecode(path))), 1) for at, stats in served for path in stats.damaged_paths)
    yield _family("volume_damaged_file", "The first few damaged files.", "volume path", paths)


def _family(name: str, meaning: str, labels: str, samples: Iterable[_Sample]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"roamfs_{name}", meaning, labels=labels.split())
    for values, figure in samples:
        if figure is not None:
            family.add_metric(list(map(str, values)), figure)
    return family
