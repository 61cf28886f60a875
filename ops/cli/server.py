"""The commands for a server's machine. What each does is elsewhere, and imported only when it runs."""

import contextlib
from pathlib import Path

import click

from roamfs.actors.wire.address import Address
from roamfs.ops.cli import completion, flags

commands = click.Group()
_dest = click.argument("dest", type=flags.FOLDER)
_in_volume = click.option("--volume", metavar="NAME", help="Only in this volume.")


@commands.command()
@flags.data
@flags.listen
@click.option(
    "--ray",
    type=flags.RAY,
    help="Run the shards on a Ray of its own, on this machine's cluster, or on the one with that head.",
)
@click.option(
    "--shards",
    type=flags.SHARDS,
    metavar="N",
    help="How many shards. Shard K listens K ports higher.  [default: as before, or 1]",
)
@click.option("--folder", type=flags.FOLDER, help="Also keep this folder equal to the volume main, as `bridge` does.")
@flags.logging
def serve(
    data: Path,
    listen: Address | None,
    ray: Address | str | None,
    shards: int | None,
    folder: Path | None,
    log_format: str,
    log_level: str,
) -> None:
    """Run a server in the foreground.

    DATA is the folder where it keeps its volumes. It and the volume `main` are made if they are new. Let a laptop in
    with `roamfs invite DATA`.

    On a Ray cluster, the shards outlive this command until `roamfs cluster stop`, but only this command brings them
    back after Ray's head has restarted.
    """
    from roamfs.ops.daemons import bridge_supervisor
    from roamfs.ops.daemons import server as server_daemon
    from roamfs.ops.terminal.logs import LogSettings

    if ray:
        from roamfs.actors.runtime.ray_host import expect_ray

        expect_ray("--ray")
    listen = listen or server_daemon.LOOPBACK
    logs = LogSettings(log_format, log_level)
    with bridge_supervisor.bridging(data, folder, logs) if folder else contextlib.nullcontext():
        if ray in (None, "local"):
            server_daemon.serve(data, listen, shards, logs, on_own_ray=bool(ray))
        else:
            from roamfs.ops.daemons.ray_server import ClusterServer

            ClusterServer(data, listen, shards, ray if isinstance(ray, Address) else None, logs).serve()


@commands.command()
@flags.data
@click.option("--volume", metavar="NAME", default="main", show_default=True, help="The volume to join.")
@click.option("--read-only", is_flag=True, help="The laptop may not change anything.")
@click.option(
    "--host", type=flags.ADDRESS, help="The server's address, as laptops see it.  [default: where it last listened]"
)
def invite(data: Path, volume: str, read_only: bool, host: Address | None) -> None:
    """Print the line that lets one laptop join, once, within 7 days.

    DATA is the server's folder; the server need not be running. The line is a secret until it is used, with
    `roamfs mount INVITE MOUNT`.

    A volume is the unit of privacy: whoever joins can read every file in it, whatever its mode or owner. For private
    files, make another volume with `roamfs volume create`, and invite with --volume.
    """
    from roamfs.ops.commands import data as data_commands

    data_commands.invite(data, volume, host, read_only=read_only)


@commands.command()
@flags.data
@click.option("--repair", is_flag=True, help="Give up packs that are missing, and wait for laptops to mend the damage.")
def fsck(data: Path, repair: bool) -> None:
    """Check a server's volumes, running or not, or a backup.

    Data that it finds damaged on a server is marked, so that laptops which hold it send it again.
    """
    from roamfs.ops.commands import fsck as fsck_commands

    fsck_commands.fsck(data, repair=repair)


@commands.command()
@flags.data
@click.option(
    "--retention",
    type=flags.AGE,
    default="30d",
    show_default=True,
    help="How much history to keep, such as 12h, 7d or 0.",
)
def gc(data: Path, retention: int) -> None:
    """Free the space of old versions, with the server running or not.

    What was overwritten or deleted before the retention can no longer be restored.
    """
    from roamfs.ops.commands import data as data_commands

    data_commands.gc(data, retention)


@commands.command()
@flags.data
@_dest
@click.option("--verify", is_flag=True, help="Compare every block, which mends a damaged backup.")
def backup(data: Path, dest: Path, verify: bool) -> None:
    """Copy every volume to DEST, while serving or not.

    Only what DEST lacks is copied. It also gets the server's keys, so keep it private.
    """
    from roamfs.ops.commands import backup as backup_commands

    backup_commands.backup(data, dest, verify=verify)


@commands.command()
@_dest
@flags.data
@click.option(
    "--volume",
    "names",
    metavar="NAME",
    multiple=True,
    help="Only this volume; DATA may then be in use. May be repeated.",
)
@click.option(
    "--allow-damage", is_flag=True, help="Use a backup that lacks packs, or replace a served volume with a damaged one."
)
def recover(dest: Path, data: Path, names: tuple[str, ...], allow_damage: bool) -> None:
    """Make the server's folder DATA from the backup in DEST.

    Laptops notice that the server has gone back in time, and offer it the newer versions that they hold.
    """
    from roamfs.ops.commands import backup as backup_commands

    backup_commands.recover(dest, data, names, allows_damage=allow_damage)


@commands.group()
def volume() -> None:
    """Make, list, limit and move volumes.

    A volume is one shared folder, with laptops of its own. DATA is the server's folder.
    """


@volume.command("create")
@flags.data
@flags.name
@click.option("--quota", type=flags.QUOTA, help="The most that its files may add up to.  [default: no limit]")
@click.option(
    "--shard", type=flags.SHARD, metavar="K", help="The shard to hold it.  [default: the one with the fewest volumes]"
)
def create_volume(data: Path, name: str, quota: int | None, shard: int | None) -> None:
    """Make an empty volume."""
    from roamfs.ops.commands import cluster as cluster_commands

    cluster_commands.create_volume(data, name, quota, shard)


@volume.command("list")
@flags.data
@flags.as_json
def list_volumes(data: Path, as_json: bool) -> None:
    """List the volumes, with their shards and sizes."""
    from roamfs.ops.commands import cluster as cluster_commands

    cluster_commands.list_volumes(data, as_json=as_json)


@volume.command("quota")
@flags.data
@flags.name
@click.argument("size", metavar="SIZE|off", type=flags.ValueType("SIZE", offer=completion.words("off")))
def set_quota(data: Path, name: str, size: str) -> None:
    """Set or lift a volume's quota."""
    from roamfs.ops.commands import cluster as cluster_commands

    cluster_commands.set_quota(data, name, flags.QUOTA(size))


@volume.command("move")
@flags.data
@flags.name
@click.argument("shard", type=flags.SHARD)
def move_volume(data: Path, name: str, shard: int) -> None:
    """Move a volume to another shard, while its laptops stay mounted."""
    from roamfs.ops.commands import cluster as cluster_commands

    cluster_commands.move_volume(data, name, shard)


@volume.command("rebuild")
@flags.data
@flags.name
def rebuild_volume(data: Path, name: str) -> None:
    """Start a lost volume that has no backup again, from what its laptops hold."""
    from roamfs.ops.commands import backup as backup_commands

    backup_commands.rebuild(data, name)


@commands.group()
def client() -> None:
    """List and revoke laptops."""


@client.command("list")
@flags.data
@_in_volume
@flags.as_json
def list_laptops(data: Path, volume: str | None, as_json: bool) -> None:
    """List the laptops that have joined, with their phases and backlogs."""
    from roamfs.ops.commands import cluster as cluster_commands

    cluster_commands.list_laptops(data, volume, as_json=as_json)


@client.command()
@flags.data
@click.argument("laptop", metavar="NAME|ID")
@_in_volume
def revoke(data: Path, laptop: str, volume: str | None) -> None:
    """Shut a laptop out, at once. What it has cached or has not sent stays on its disk."""
    from roamfs.ops.commands import cluster as cluster_commands

    cluster_commands.revoke(data, laptop, volume)


@commands.group()
def cluster() -> None:
    """See or stop a running server."""


@cluster.command()
@flags.data
@flags.as_json
def status(data: Path, as_json: bool) -> None:
    """Show the shards and the volumes. Exits 1 unless all are being served, with no damaged file."""
    from roamfs.ops.commands import cluster as cluster_commands

    cluster_commands.status(data, as_json=as_json)


@cluster.command()
@flags.data
def stop(data: Path) -> None:
    """Stop the server and all its shards. A Ray cluster itself goes on."""
    from roamfs.ops.commands import cluster as cluster_commands

    cluster_commands.stop(data)
