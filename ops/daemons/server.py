"""Runs a server: in the foreground, on a Ray of its own, on a lab's cluster, or inside a mount's process."""

import asyncio
import contextlib
import functools
from collections.abc import AsyncIterator
from pathlib import Path

from roamfs.actors.runtime.actor import ActorRef, Host
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.server.auth.identity import found_server, last_address, make_invite
from roamfs.actors.server.placement import commands
from roamfs.actors.server.placement.cluster import Plan
from roamfs.actors.server.placement.placement import start_server
from roamfs.actors.wire.address import DEFAULT_PORT, Address
from roamfs.actors.wire.invite import Invite
from roamfs.actors.wire.websocket import WebSocketTransport, bind
from roamfs.ops.control.admin_server import administering
from roamfs.ops.daemons import process
from roamfs.ops.terminal.logs import LogSettings
from roamfs.ops.web import routes as web_routes
from roamfs.storage.errors import InUse, RoamfsError
from roamfs.storage.io import files
from roamfs.storage.logs import get_logger
from roamfs.storage.volume.data_folder import FIRST_VOLUME, DataFolder

LOOPBACK = Address("127.0.0.1", DEFAULT_PORT)
_STOP_S = 30
log = get_logger()


def serve(data: Path, listen: Address, shards: int | None, logs: LogSettings, *, on_own_ray: bool) -> None:
    logs.apply()
    folder = DataFolder(data)
    refuse_early(folder, listen)
    if not on_own_ray:
        process.run(_serve(LocalHost(), data, listen, shards))
        return
    from roamfs.actors.runtime.ray_host import private_ray

    found_server(folder, Environment())
    with private_ray(data / "ray"):
        process.run(_serve(ray_host(folder, logs), data, listen, shards))


def refuse_early(folder: DataFolder, listen: Address) -> None:
    """Before making anything, or waiting for Ray."""
    if files.exists(folder.map):
        folder.expect_ready()
        folder.lock().release()
    bind(listen).close()


def ray_host(folder: DataFolder, logs: LogSettings) -> Host:
    from roamfs.actors.runtime.ray_host import RayHost

    return RayHost(f"roamfs-{folder.read_map().id:012x}", functools.partial(_prepare_ray_process, logs))


async def start(host: Host, data: Path, listen: Address, shards: int | None) -> ActorRef:
    front = WebSocketTransport(functools.partial(web_routes.add_routes, data))
    plan = Plan(data=data, listen=listen, transport=WebSocketTransport(), shards=shards, front_transport=front)
    return await start_server(host, plan, attend=functools.partial(administering, data))


async def log_serving(placement: ActorRef, data: Path) -> commands.Overview:
    overview = await placement.ask(commands.Survey(is_fresh=False))
    log.info(
        "serving", address=overview.address, data=str(data), pid=overview.shards[0].pid, shards=len(overview.shards)
    )
    return overview


@contextlib.asynccontextmanager
async def embedded(data: Path, listen: Address | None) -> AsyncIterator[tuple[Invite, Address]]:
    """Yields an invite for the laptop in this process, and the address listened on."""
    folder = DataFolder(data)
    placement = await start(LocalHost(), data, listen or _free_address(folder), None)
    try:
        address = last_address(folder) or LOOPBACK
        yield make_invite(folder, FIRST_VOLUME, address=address.from_here(), env=Environment()), address
    finally:
        await placement.stop()


async def _serve(host: Host, data: Path, listen: Address, shards: int | None) -> None:
    stopping = process.stop_requested()
    placement = await start(host, data, listen, shards)
    ended = asyncio.ensure_future(placement.ended())
    try:
        await log_serving(placement, data)
        await asyncio.wait([ended, stopping], return_when=asyncio.FIRST_COMPLETED)
        if not stopping.done() and ended.result():
            raise RoamfsError(f"the server keeps failing ({ended.result()}); see the log above")
    finally:
        with contextlib.suppress(OSError):
            async with asyncio.timeout(_STOP_S):
                await placement.ask(commands.Stop())
                await ended
        ended.cancel()
        await placement.stop()
    log.info("stopped")


def _prepare_ray_process(logs: LogSettings) -> None:
    logs.apply()
    process.tune()


def _free_address(folder: DataFolder) -> Address:
    """The port that laptops already know, or the usual one, or any."""
    address = LOOPBACK._replace(port=(last_address(folder) or LOOPBACK).port)
    try:
        bind(address).close()
    except InUse:
        return address._replace(port=0)
    return address
