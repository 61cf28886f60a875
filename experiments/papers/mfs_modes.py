"""MFS, Figure 2: an application that picks a mode from the bandwidth, against one that leaves it to priorities."""

import asyncio
import itertools
import os
import stat

from roamfs.actors.client import ROOT, Client
from roamfs.actors.runtime.waiting import SideTasks
from roamfs.experiments.engine.experiment import Claim, Experiment, Plot, Row, Trial, grid
from roamfs.experiments.engine.scenario import snapshot_for
from roamfs.experiments.engine.stage import Stage
from roamfs.experiments.papers.mfs_priorities import paper_link
from roamfs.experiments.workloads.files import equal_files
from roamfs.storage.limits import KIB, MIB

_CLASSES = ("reads", "shared", "private", "prefetches")  # by falling priority
_CLASS_KB = 128
_MESSAGES_PER_S = 2
_MOST_WAITING = 4
_MESSAGE_BYTES = _CLASS_KB * KIB // _MESSAGES_PER_S
_STEP_KB = 64
_WINDOW_S = 5


class _Application:
    """Each class offers a message every half second, unless a few are still waiting."""

    def __init__(self, client: Client, stage: Stage) -> None:
        self.done = dict.fromkeys(_CLASSES, 0)
        self._client = client
        self._stage = stage
        self._numbers = itertools.count()
        self._offered = dict.fromkeys(_CLASSES, 0)
        self._downloads = SideTasks()

    async def offer(self, classes: int) -> None:
        queue = self._client.status().queue
        for kind, priority in (("shared", "STORE_FAST"), ("private", "STORE_DATA")):
            self.done[kind] = self._offered[kind] - queue.get(priority, {}).get("ops", 0)
        for kind in _CLASSES[:classes]:
            if self._offered[kind] - self.done[kind] < _MOST_WAITING:
                path = b"%s/f%03d" % (kind.encode(), self._offered[kind])
                self._offered[kind] += 1
                if kind in ("shared", "private"):
                    await self._upload(kind)
                else:
                    self._downloads.start(self._download(kind, path))

    async def stop(self) -> None:
        await self._downloads.end()

    async def _upload(self, kind: str) -> None:
        tree = self._client.tree
        node = (await tree.make(ROOT, b"%d" % next(self._numbers), stat.S_IFREG | 0o644)).node
        await tree.set_sharing(node, kind == "shared")
        async with await tree.open(node, os.O_WRONLY) as handle:
            await handle.write(0, self._stage.contents.make(_MESSAGE_BYTES))

    async def _download(self, kind: str, path: bytes) -> None:
        await (self._client.read_file(path) if kind == "reads" else self._client.prefetch(path, wait=True))
        self.done[kind] += 1


async def _trial(trial: Trial, scheme: str) -> list[Row]:
    seconds = trial.sized(150, 20)
    rng = trial.rng("bandwidth")
    rates_kb = [2.5 * _CLASS_KB]
    while len(rates_kb) < seconds:
        rates_kb.append(min(max(rates_kb[-1] + rng.uniform(-_STEP_KB, _STEP_KB), _CLASS_KB), 4 * _CLASS_KB))
    count = seconds * _MESSAGES_PER_S
    rows = list[Row]()
    before = 0
    files = equal_files(b"reads", count, _MESSAGE_BYTES) | equal_files(b"prefetches", count, _MESSAGE_BYTES)
    async with (
        Stage(trial).holding(snapshot_for([], files)) as stage,
        stage.laptop("laptop", paper_link(rates_kb[0]), {"prefetch": False}) as laptop,
    ):
        application = _Application(laptop.client, stage)
        for second, rate_kb in enumerate(rates_kb):
            laptop.link.rate_bytes_per_s = rate_kb * KIB
            estimate_kb = rates_kb[max(second - 1, 0)]
            for _ in range(_MESSAGES_PER_S):
                await application.offer(len(_CLASSES) if scheme == "modeless" else int(estimate_kb // _CLASS_KB))
                await asyncio.sleep(1 / _MESSAGES_PER_S)
            if (second + 1) % _WINDOW_S == 0:
                await application.offer(0)
                window_kb = (sum(application.done.values()) - before) * _MESSAGE_BYTES / KIB
                link_kb = sum(rates_kb[second + 1 - _WINDOW_S : second + 1])
                before = sum(application.done.values())
                rows.append({"time_s": second + 1, "used_percent": 100 * window_kb / link_kb})
        await application.stop()
    rows += ({"kind": kind, "class_mb": done * _MESSAGE_BYTES / MIB} for kind, done in application.done.items())
    return [*rows, {"sent_mb": before * _MESSAGE_BYTES / MIB, "link_mb": sum(rates_kb) / KIB}]


EXPERIMENT = Experiment(
    name="mfs-modes",
    title="Modal against modeless adaptation",
    source="MFS, Figure 2",
    method=(
        "An application has four classes of 64 KB messages: reads, shared writes, private writes and prefetch hints. "
        "Modeless, it offers all four. Modal, it offers as many classes as fitted the true bandwidth a second ago. "
        "The paper gives no rates, so these are assumed, and the size of the gain follows from them: each class "
        "offers 128 KB/s, and for 150 s the link wanders between 128 and 512 KB/s, by up to 64 KB/s a second."
    ),
    trial=_trial,
    points=grid(scheme=["modal", "modeless"]),
    claims=[
        Claim(
            "More data that the modeless scheme moves",
            "17% (48.5 MB against 41.5 MB)",
            lambda t: t.ratio("sent_mb", scheme=("modeless", "modal")) - 1,
            least=0.168,
            no_effect=0,
            remark="Priorities order each direction by itself, so on a shared medium prefetches get ahead of writes.",
        ),
        Claim(
            "Data of the top class that the modeless scheme moves, over the modal one's",
            "the top class is served first",
            lambda t: t.at(kind="reads").ratio("class_mb", scheme=("modeless", "modal")),
            "x",
            least=0.95,
        ),
    ],
    plots=[
        Plot("Use of the link", ("time_s", "Time (s)"), {"used_percent": "Data moved (% of the link)"}, ["scheme"]),
        Plot(
            "Data by class", ("kind", "Class, by falling priority"), {"class_mb": "Moved (MB)"}, ["scheme"], kind="bar"
        ),
    ],
)
