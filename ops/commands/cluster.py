"""`volume`, `client` and `cluster`."""

import asyncio
import os
import socket
import time
from pathlib import Path

import msgspec

from roamfs.actors.server.placement import commands
from roamfs.actors.server.shard.messages import VolumeStats
from roamfs.actors.wire.address import Address
from roamfs.ops.control import admin_client
from roamfs.ops.terminal import overview_text
from roamfs.ops.terminal.output import command_line, json_result, remark, result, table
from roamfs.ops.terminal.progress import working
from roamfs.storage.errors import RoamfsError, TimedOut, Unreachable
from roamfs.storage.sizes import show_size
from roamfs.storage.volume.data_folder import DataFolder

_STOP_S = 60


def create_volume(data: Path, name: str, quota_bytes: int | None, shard: int | None) -> None:
    shard = admin_client.ask(data, commands.CreateVolume(name, quota_bytes, shard))
    result(f"Made {name} on shard {shard}. Invite a laptop with: {command_line('invite', data, '--volume', name)}")


def set_quota(data: Path, name: str, quota_bytes: int | None) -> None:
    admin_client.ask(data, commands.SetQuota(name, quota_bytes))
    quota = "no quota" if quota_bytes is None else f"a quota of {show_size(quota_bytes)}"
    result(f"{name} has {quota}.")


def move_volume(data: Path, name: str, shard: int) -> None:
    with working(f"moving {name}"):
        paused_s = admin_client.ask(data, commands.MoveVolume(name, shard))
    result(f"{name} is on shard {shard}. Its laptops waited {paused_s:.1f} s.")


def list_volumes(data: Path, *, as_json: bool) -> None:
    overview = admin_client.ask(data, commands.Survey())
    if as_json:
        json_result(list(map(_volume_fields, overview.volumes)), indent=2)
    else:
        table(overview_text.volume_rows(overview))


def list_laptops(data: Path, volume: str | None, *, as_json: bool) -> None:
    overview = admin_client.ask(data, commands.Survey(with_laptops=True))
    volumes = [view for view in overview.volumes if volume in (None, view.name)]
    if volume is not None and not volumes:
        raise RoamfsError(f"there is no volume {volume!r}; `roamfs volume list` shows the names")
    laptops = [laptop for laptop in overview.laptops if volume in (None, laptop.volume)]
    if as_json:
        json_result(laptops, indent=2)
    else:
        table(overview_text.laptop_rows(laptops, overview.time_ns))
    down = [view for view in volumes if view.problem]
    if down:
        raise Unreachable(f"the laptops of {down[0].name} are not listed: {down[0].problem}")


def revoke(data: Path, laptop: str, volume: str | None) -> None:
    async def revoke_and_survey(server: commands.Server) -> tuple[tuple[str, bool], commands.Overview]:
        revoked = await server.ask(commands.Revoke(laptop, volume))
        return revoked, await server.ask(commands.Survey(with_laptops=True, is_fresh=False))

    (words, is_heard), overview = admin_client.administer(data, revoke_and_survey)
    result(f"Revoked {words}. What it has cached or has not sent stays on its disk.")
    for other in overview.laptops:
        if other.copy_of and f"({other.copy_of})" in words and other.phase != "revoked":
            remark(f"{other.name} ({other.id}) began as a copy of it, and still has access.")
    if not is_heard:
        remark("Its shard is out of reach. That shard stops within a minute, and will hear before it serves again.")


def status(data: Path, *, as_json: bool) -> None:
    async def survey() -> commands.Overview:
        server = await admin_client.running_server(DataFolder(data))
        if server is None:
            server = admin_client.RunningServer(data)  # asking it gives the error that there is none
        return await server.ask(commands.Survey())

    overview = asyncio.run(survey())
    front = Address.parse(overview.address or overview.listen)
    if front.is_wildcard:
        front = front._replace(host=socket.gethostname())
    page = f"https://{front}/"
    if as_json:
        volumes = list(map(_volume_fields, overview.volumes))
        json_result(
            {"healthy": not overview.problems, "page": page, "shards": overview.shards, "volumes": volumes}, indent=2
        )
    else:
        table(overview_text.shard_rows(overview))
        result("")
        table(overview_text.volume_rows(overview))
        damage = overview_text.damage_rows(overview)
        if len(damage) > 1:
            result("")
            table(damage)
        result("", f"Status page: {page}  (any user name; the password is in {DataFolder(data).operator_secret})")
    if overview.problems:
        raise RoamfsError(overview.problems[0])


def stop(data: Path) -> None:
    async def stop_if_running() -> list[commands.ShardView] | None:
        server = await admin_client.running_server(folder)
        if server is None:
            return None
        overview = await server.ask(commands.Survey(is_fresh=False))
        await server.ask(commands.Stop())
        return overview.shards

    folder = DataFolder(data)
    deadline_s = time.monotonic() + _STOP_S
    shards = asyncio.run(stop_if_running())
    if shards is None:
        result(f"No server is running on {data}.")
        return
    with working("stopping"):
        while admin_client.is_in_use(folder):
            if time.monotonic() > deadline_s:
                raise TimedOut(f"the server has not stopped after {_STOP_S} s; see its log")
            time.sleep(0.05)
    result("Stopped. Laptops go on offline.")
    unreached = [str(shard.number) for shard in shards if shard.problem]
    if unreached:
        remark(f"Shard {', '.join(unreached)} was out of reach. If it is running, it stops within a minute.")


def _volume_fields(volume: commands.VolumeView) -> dict[str, object]:
    fields = msgspec.structs.asdict(volume)
    stats = fields.pop("stats")
    fields |= {name: getattr(stats, name, None) for name in VolumeStats.__struct_fields__}
    return fields | {"damaged_paths": stats and list(map(os.fsdecode, stats.damaged_paths))}
