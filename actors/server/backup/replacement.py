"""Puts a new copy of a volume in the place of the old one, while its server runs."""

from collections.abc import Callable
from pathlib import Path

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server.backup.progress import ProgressListener
from roamfs.actors.server.placement import commands
from roamfs.actors.server.placement.commands import Server
from roamfs.storage.errors import Invalid
from roamfs.storage.io import files
from roamfs.storage.volume.cluster_map import VolumeAssignment
from roamfs.storage.volume.data_folder import DataFolder
from roamfs.storage.volume.volume import create_volume


async def replace_volume(
    *,
    server: Server,
    data: DataFolder,
    name: str,
    assignment: VolumeAssignment,
    fill: Callable[[Path, bool], None],
    env: Environment,
    progress: ProgressListener,
) -> None:
    """`fill` makes the copy in the folder that it is given, and is told whether the old one is being served."""
    old = await _find(server, name)
    if old and old.moving_to == 0:  # a move to shard 0 uses the same incoming folder
        raise Invalid(f"{name} is being moved; try again when that has ended")
    files.remove_tree(data.incoming(name))
    fill(data.incoming(name), old is not None and not old.problem)
    copy = env.rng.randrange(1, 1 << 48)
    data.mark_complete(env.disk, name, copy)
    with progress.step("waiting for its shard to let go, which takes a minute if it is out of reach"):
        await server.ask(commands.AdoptVolume(name, copy, assignment.quota_bytes, assignment.revoked))


async def rebuild_volume(server: Server, data: Path, name: str, env: Environment, progress: ProgressListener) -> None:
    """Replace a lost volume with an empty one, which its laptops then fill from what they hold."""

    def make_empty(folder: Path, _: bool) -> None:
        create_volume(env.disk, folder, env.rng.getrandbits(62), env.clock.now_ns())

    old = await _find(server, name)
    if old is None:
        raise Invalid(f"there is no volume {name!r}; `roamfs volume list` shows the names")
    if not old.problem:
        raise Invalid(f"{name} is being served, and only a lost volume can be rebuilt; check the name")
    await replace_volume(
        server=server,
        data=DataFolder(data),
        name=name,
        assignment=VolumeAssignment(0),
        fill=make_empty,
        env=env,
        progress=progress,
    )


async def _find(server: Server, name: str) -> commands.VolumeView | None:
    overview = await server.ask(commands.Survey())
    return next((volume for volume in overview.volumes if volume.name == name), None)
