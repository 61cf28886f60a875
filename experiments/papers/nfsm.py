"""NFS/M: what it takes to come back after working apart. The paper describes this, and gives no figures."""

import asyncio
import itertools

from roamfs.actors.client import Client
from roamfs.actors.runtime.waiting import run_all
from roamfs.experiments.engine.experiment import Claim, Experiment, Plot, Row, Trial, grid
from roamfs.experiments.engine.replay import ClientFiles, Done, replay
from roamfs.experiments.engine.scenario import Shape, snapshot_for
from roamfs.experiments.engine.stage import Stage
from roamfs.experiments.workloads.sharing import Habit
from roamfs.storage.limits import KIB, MIB

_HABIT = Habit(files=100, file_bytes=32 * KIB, write_share=0.5, shared_share=0.2, pause_s=15)
_LINK = Shape(256 * KIB, 0.06)
_HEARD_S = 0.01


async def _trial(trial: Trial, away_minutes: int) -> list[Row]:
    async def work(name: bytes, client: Client) -> None:
        steps = _HABIT.steps(trial.rng(name.decode()), name, b"shared")
        wanted = itertools.takewhile(lambda step: stage.now() + step.pause_s < back_at_s, steps)
        done = await replay(ClientFiles(client), wanted, stage.contents, stage.now)
        writes[name] = [one for one in done if one.step.call == "write"]

    files = _HABIT.files_in(b"mobile") | _HABIT.files_in(b"shared")
    writes: dict[bytes, list[Done]] = {}
    async with (
        Stage(trial).holding(snapshot_for([], files | _HABIT.files_in(b"office"))) as stage,
        stage.laptop("office") as office,
        stage.laptop("mobile", _LINK, cached=list(files)) as mobile,
    ):
        mobile.link.cut()
        back_at_s = stage.now() + 60 * away_minutes
        await run_all(work(b"mobile", mobile.client), work(b"office", office.client))
        await asyncio.sleep(max(back_at_s - stage.now(), 0))
        await office.client.sync()
        mobile.link.mend()
        while mobile.client.status().phase == "disconnected":
            await asyncio.sleep(_HEARD_S)
        began_s = stage.now()
        before_bytes = mobile.link.carried_bytes[0]
        await mobile.client.sync()
        took_s = stage.now() - began_s
        sent_bytes = mobile.link.carried_bytes[0] - before_bytes
        await office.client.sync()
        mine, theirs = ({one.step.path: one for one in writes[name]} for name in (b"mobile", b"office"))
        conflicts = office.client.conflicts()
        kept = set()
        for path, holder in [(p, p) for p in mine | theirs] + [(c.path, c.copy) for c in conflicts if c.copy]:
            kept.add((path, stage.contents.identify(path, await office.client.read_file(holder), 0).version))
    last = [(path, one.seen.version) for side in (mine, theirs) for path, one in side.items() if one.seen]
    return [
        {
            "reintegration_s": took_s,
            "written_mb": sum(one.step.size_bytes or 0 for one in writes[b"mobile"]) / MIB,
            "last_versions_mb": sum(files[path] for path in mine) / MIB,
            "sent_mb": sent_bytes / MIB,
            "changed_by_both": len(mine.keys() & theirs.keys()),
            "conflicts": len(conflicts),
            "lost": sum(version not in kept for version in last),
        }
    ]


EXPERIMENT = Experiment(
    name="nfsm-reintegration",
    title="Reintegration after a disconnection",
    source="NFS/M, sections 3 to 5",
    method=(
        "The paper gives no workload, so all of this is assumed. A laptop is cut off while its user and one at the "
        "office each read or save a 32 KB file every 15 s. One in five is among 100 that they share, picked by Zipf's "
        "law. The laptop comes back on a 256 KB/s, 60 ms link. The time runs from when it has connected until both "
        "are in step."
    ),
    trial=_trial,
    points=grid(away_minutes=[15, 30, 60, 120, 240, 480]),
    quick_points=grid(away_minutes=[15, 60]),
    claims=[
        Claim(
            "Bytes sent over the size of the last versions, at worst",
            "only a file's last write is replayed",
            lambda t: max(one.one("sent_mb") / one.one("last_versions_mb") for one in t.each("away_minutes")),
            "x",
            most=1.15,
            remark="The bar allows for the headers of packets and records.",
        ),
        Claim(
            "Conflicts listed, less files that both sides changed",
            "each is detected",
            lambda t: sum(abs(one.one("conflicts") - one.one("changed_by_both")) for one in t.each("away_minutes")),
            "",
            most=0,
        ),
        Claim("Last versions of either side that are lost", "both are kept", lambda t: sum(t.all("lost")), "", most=0),
    ],
    plots=[
        Plot(
            "Coming back",
            ("away_minutes", "Time away (minutes)"),
            {"reintegration_s": "Reintegration (s)", "conflicts": "Conflicts (files)", "sent_mb": "Sent (MB)"},
            logarithmic="x",
        )
    ],
)
