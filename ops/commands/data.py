"""`invite` and `gc`. They work whether or not the server is running."""

from pathlib import Path

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server.auth.identity import make_invite
from roamfs.actors.server.placement import commands
from roamfs.actors.wire.address import Address
from roamfs.ops.control import admin_client
from roamfs.ops.terminal.failures import raise_last
from roamfs.ops.terminal.output import command_line, count, remark, result
from roamfs.ops.terminal.progress import working
from roamfs.storage.sizes import show_size
from roamfs.storage.volume.data_folder import DataFolder


def invite(data: Path, volume: str, host: Address | None, *, read_only: bool) -> None:
    result(make_invite(DataFolder(data), volume, read_only=read_only, address=host, env=Environment()).line())
    remark(
        f"Whoever joins can read every file in the volume {volume}, whatever its mode or owner.",
        f"For private files, run `{command_line('volume', 'create', data, 'NAME')}`, and invite with `--volume NAME`.",
    )


def gc(data: Path, retention_ns: int) -> None:
    with working("collecting"):
        collected = admin_client.ask(data, commands.Collect(retention_ns))
    for name, gone in collected.items():
        if not isinstance(gone, str):
            things = count(gone.versions, "old version"), count(gone.chunks, "chunk"), count(gone.records, "record")
            result(f"{name}: freed {show_size(gone.freed_bytes)} ({', '.join(things)})")
    raise_last({name: cause for name, cause in collected.items() if isinstance(cause, str)})
