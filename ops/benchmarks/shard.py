"""`roamfs benchmark shard`. docs/performance.md says what each row means."""

import asyncio
import contextlib
import multiprocessing
import os
import signal
import statistics
from collections.abc import AsyncIterator, Awaitable
from multiprocessing.synchronize import Event
from pathlib import Path

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server.auth.identity import make_invite
from roamfs.actors.server.placement import commands
from roamfs.actors.wire.invite import Invite
from roamfs.experiments import shard_load
from roamfs.ops.benchmarks.harness import START_S, peak_memory_bytes, serving
from roamfs.ops.control import admin_client
from roamfs.ops.daemons import process
from roamfs.ops.terminal.logs import LogSettings
from roamfs.ops.terminal.output import count, table
from roamfs.ops.terminal.progress import working
from roamfs.storage.errors import RoamfsError
from roamfs.storage.volume.data_folder import FIRST_VOLUME, DataFolder


def shard(laptops: int, writers: int, seconds: float, parent: Path | None, *, on_ray: bool) -> None:
    LogSettings(level="error").apply()
    rows: list[tuple[str, ...]] = [
        ("load", "records/s", "bystander's save, median (ms)", "worst (ms)", "shard's memory (MB)")
    ]
    with serving(parent, on_ray=on_ray) as bench, working("measuring"):
        process.run(_measure(bench.data, laptops, min(writers, laptops), seconds, rows))
    table(rows)


async def _measure(folder: DataFolder, laptops: int, writers: int, seconds: float, rows: list[tuple[str, ...]]) -> None:
    def invite() -> Invite:
        return make_invite(folder, FIRST_VOLUME, env=Environment())

    async def row(load: str, work: Awaitable[float | None]) -> None:
        async with shard_load.probing(*bystander) as waits_s:
            rate = await work
        waits = (f"{1000 * pick(waits_s):.0f}" if waits_s else "-" for pick in (statistics.median, max))
        rows.append((load, f"{rate:,.0f}" if rate else "-", *waits, str(peak_memory_bytes(pid) // 10**6)))

    pid = (await admin_client.RunningServer(folder.path).ask(commands.Survey())).shards[0].pid or 0
    async with shard_load.crowd([invite() for _ in range(laptops + 1)]) as (first, *others):
        bystander = await shard_load.writer(first)
        busy = [await shard_load.writer(one) for one in others[:writers]]
        await row(f"{count(laptops, 'laptop')} connected", asyncio.sleep(seconds))
        for files in (1, 8):
            load = f"{writers:,} of them writing, {count(files, 'file')} in a batch"
            await row(load, shard_load.records_per_s(busy, files, seconds))
        for load, is_stalled in (("one has stalled in mid-download", True), ("one floods the shard", False)):
            async with _flooder(invite(), is_stalled=is_stalled):
                await row(load, asyncio.sleep(seconds))


@contextlib.asynccontextmanager
async def _flooder(invite: Invite, *, is_stalled: bool) -> AsyncIterator[None]:
    """In a process of its own, so that the bystander's clock is not held up by it."""
    context = multiprocessing.get_context("spawn")
    ready = context.Event()
    child = context.Process(target=_flood, args=(invite, not is_stalled, ready), daemon=True)
    child.start()
    try:
        if not await asyncio.to_thread(ready.wait, START_S):
            raise RoamfsError("the flooding laptop did not start")
        if is_stalled and child.pid:
            os.kill(child.pid, signal.SIGSTOP)
        yield
        if not child.is_alive():
            raise RoamfsError("the flooding laptop ended early, so the figures mean nothing")
    finally:
        child.kill()
        child.join()


def _flood(invite: Invite, with_writes: bool, ready: Event) -> None:
    process.run(shard_load.flood(invite, with_writes=with_writes, ready=ready.set))
