"""A server's overview, for Prometheus. docs/operations.md lists the series."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from roamfs.actors.runtime.priority import Priority
from roamfs.actors.server.placement.commands import Overview, ShardView, VolumeView
from roamfs.actors.server.shard.messages import VolumeStats
from roamfs.ops.terminal.output import visible

_PHASES = ("connected", "reintegrating", "disconnected", "revoked")
_Sample = tuple[tuple[object, ...], float | None]


def render(overview: Overview) -> bytes:
    return generate_latest(_Series(overview))


class _Series(Collector):
    def __init__(self, overview: Overview) -> None:
        self._overview = overview

    def collect(self) -> Iterator[Metric]:
        yield from _shard_series(self._overview)
        yield from _volume_series(self._overview)
        yield from _laptop_series(self._overview)
        yield _traffic_series(self._overview)


def _shard_series(overview: Overview) -> Iterator[Metric]:
    def series(name: str, meaning: str, value_of: Callable[[ShardView], float | None]) -> Metric:
        samples = [((shard.number, shard.node), value_of(shard)) for shard in overview.shards]
        return _family(f"shard_{name}", meaning, "shard node", samples)

    yield series("up", "Whether it is serving.", lambda shard: not shard.problem)
    yield series("free_bytes", "Free on its disk.", lambda shard: shard.free_bytes)


def _volume_series(overview: Overview) -> Iterator[Metric]:
    def of_all(name: str, meaning: str, value_of: Callable[[VolumeView], float | None]) -> Metric:
        samples = [((volume.name,), value_of(volume)) for volume in overview.volumes]
        return _family(f"volume_{name}", meaning, "volume", samples)

    def of_served(name: str, meaning: str, value_of: Callable[[VolumeStats], float | None]) -> Metric:
        return of_all(name, meaning, lambda volume: value_of(volume.stats) if volume.stats else None)

    yield of_all("up", "Whether it is served.", lambda volume: not volume.problem)
    yield of_all("shard", "The shard that holds it.", lambda volume: volume.shard)
    yield of_all("quota_bytes", "Its quota.", lambda volume: volume.quota_bytes)
    yield of_served("used_bytes", "The size of its files.", lambda stats: stats.used_bytes)
    yield of_served("conflicts", "Open conflicts.", lambda stats: stats.conflicts)
    yield of_served("records_total", "Changes committed.", lambda stats: stats.records)
    yield of_served("damaged_chunks", "Chunks that are marked as damaged.", lambda stats: stats.damaged_chunks)
    yield of_served("damaged_files", "Current files with a damaged chunk.", lambda stats: stats.damaged_files)
    yield of_served("damage_found_total", "Chunks that have been found damaged.", lambda stats: stats.damage_found)
    damaged: list[_Sample] = []
    for volume in overview.volumes:
        if volume.stats:
            damaged += [((volume.name, visible(os.fsdecode(path))), 1) for path in volume.stats.damaged_paths]
    yield _family("volume_damaged_file", "The first few damaged files.", "volume path", damaged)


def _laptop_series(overview: Overview) -> Iterator[Metric]:
    phases = Counter[tuple[str, str]]()
    ops = Counter[str]()
    sizes = Counter[str]()
    for laptop in overview.laptops:
        phases[laptop.volume, laptop.phase] += 1
        if laptop.phase != "revoked":
            ops[laptop.volume] += laptop.pending_ops
            sizes[laptop.volume] += laptop.pending_bytes
    served = [volume.name for volume in overview.volumes if volume.stats]
    by_phase = [((name, phase), phases[name, phase]) for name in served for phase in _PHASES]
    yield _family("laptops", "Laptops that have joined.", "volume phase", by_phase)
    yield _family("pending_ops", "Changes that laptops hold.", "volume", [((name,), ops[name]) for name in served])
    yield _family("pending_bytes", "Data that laptops hold.", "volume", [((name,), sizes[name]) for name in served])


def _traffic_series(overview: Overview) -> Metric:
    samples: list[_Sample] = []
    for direction, sizes in (("in", overview.traffic.received_bytes), ("out", overview.traffic.sent_bytes)):
        samples += [((direction, priority.name), sizes[priority]) for priority in Priority]
    return _family("traffic_bytes_total", "Messages to and from laptops.", "direction priority", samples)


def _family(name: str, meaning: str, labels: str, samples: Iterable[_Sample]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"roamfs_{name}", meaning, labels=labels.split())
    for label_values, value in samples:
        if value is not None:
            family.add_metric(list(map(str, label_values)), value)
    return family
