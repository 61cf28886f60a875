"""`roamfs benchmark shard`. docs/performance.md says what each row means."""

import asyncio
import contextlib
import ctypes
import multiprocessing
import os
import signal
import statistics
import time
from collections.abc import AsyncIterator, Awaitable
from multiprocessing.synchronize import Event
from pathlib import Path

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.ray_host import expect_ray
from roamfs.actors.server.auth.identity import make_invite
from roamfs.actors.server.placement import commands
from roamfs.actors.wire.invite import Invite
from roamfs.experiments import shard_load
from roamfs.ops.benchmarks.harness import START_TIMEOUT_S, peak_memory_bytes, serving
from roamfs.ops.control import admin_client
from roamfs.ops.daemons import process
from roamfs.ops.terminal.logs import LogSettings
from roamfs.ops.terminal.output import count, table
from roamfs.ops.terminal.progress import working
from roamfs.storage.errors import RoamfsError
from roamfs.storage.volume.data_folder import FIRST_VOLUME, DataFolder

_HEADER = "load", "records/s", "bystander's save, median (ms)", "worst (ms)", "shard's memory (MB)"


def shard(laptops: int, writers: int, seconds: float, parent: Path | None, *, on_ray: bool) -> None:
    if on_ray:
        expect_ray("--ray")
    LogSettings(level="error").apply()
    rows: list[tuple[str, ...]] = [_HEADER]
    with serving(parent, on_ray=on_ray) as harness, working("measuring"):
        process.run(_measure(harness.data, laptops, min(writers, laptops), seconds, rows))
    table(rows)


async def _measure(folder: DataFolder, laptops: int, writers: int, seconds: float, rows: list[tuple[str, ...]]) -> None:
    def invite() -> Invite:
        return make_invite(folder, FIRST_VOLUME, env=Environment())

    async def add_row(load: str, work: Awaitable[float | None]) -> None:
        async with shard_load.probing(*bystander) as waits_s:
            rate = await work
        records_per_s = f"{rate:,.0f}" if rate else "-"
        median_ms = f"{1000 * statistics.median(waits_s):.0f}" if waits_s else "-"
        worst_ms = f"{1000 * max(waits_s):.0f}" if waits_s else "-"
        memory_mb = str(peak_memory_bytes(pid) // 10**6)
        rows.append((load, records_per_s, median_ms, worst_ms, memory_mb))

    overview = await admin_client.RunningServer(folder.path).ask(commands.Survey())
    pid = overview.shards[0].pid or 0
    invites = [invite() for _ in range(laptops + 1)]  # the extra laptop is the bystander, whose saves are timed
    async with shard_load.crowd(invites) as (first, *others):
        bystander = await shard_load.writer(first)
        busy = [await shard_load.writer(one) for one in others[:writers]]
        await add_row(f"{count(laptops, 'laptop')} connected", asyncio.sleep(seconds))
        for files in (1, 8):
            load = f"{writers:,} of them writing, {count(files, 'file')} in a batch"
            await add_row(load, shard_load.records_per_s(busy, files, seconds))
        async with _flooder(invite(), is_stalled=True):
            await add_row("one has stalled in mid-download", asyncio.sleep(seconds))
        async with _flooder(invite(), is_stalled=False) as flooded:
            await add_row("one floods the shard", _rate_of(flooded, seconds))


async def _rate_of(counter: ctypes.c_int64, for_s: float) -> float:
    before = counter.value
    began_s = time.monotonic()
    await asyncio.sleep(for_s)
    return (counter.value - before) / (time.monotonic() - began_s)


@contextlib.asynccontextmanager
async def _flooder(invite: Invite, *, is_stalled: bool) -> AsyncIterator[ctypes.c_int64]:
    """A laptop that sends all the calls it can. It has its own process, so that it cannot delay the bystander's.

    Yields a count of the records that it has committed.
    """
    context = multiprocessing.get_context("spawn")
    ready = context.Event()
    records = context.RawValue(ctypes.c_int64)
    child = context.Process(target=_flood, args=(invite, not is_stalled, ready, records), daemon=True)
    child.start()
    try:
        if not await asyncio.to_thread(ready.wait, START_TIMEOUT_S):
            raise RoamfsError("the flooding laptop did not start")
        if is_stalled and child.pid:
            os.kill(child.pid, signal.SIGSTOP)
        yield records
        if not child.is_alive():
            raise RoamfsError("the flooding laptop ended early, so the figures mean nothing")
    finally:
        child.kill()
        child.join()


def _flood(invite: Invite, with_writes: bool, ready: Event, records: ctypes.c_int64) -> None:
    def committed(number: int) -> None:
        records.value += number

    process.run(shard_load.flood(invite, with_writes=with_writes, ready=ready.set, committed=committed))
