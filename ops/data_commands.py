"""`invite` and `gc`. They work whether or not the server is running."""

from pathlib import Path

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server import commands
from roamfs.actors.server.identity import make_invite
from roamfs.actors.wire.address import Address
from roamfs.ops import admin
from roamfs.ops.failures import raise_last
from roamfs.ops.output import count, result
from roamfs.ops.progress import working
from roamfs.storage.data_folder import DataFolder
from roamfs.storage.sizes import show_size


def invite(data: Path, volume: str, host: Address | None, *, read_only: bool) -> None:
    result(make_invite(DataFolder(data), volume, read_only=read_only, address=host, env=Environment()).line())


def gc(data: Path, retention_ns: int) -> None:
    with working("collecting"):
        collected = admin.ask(data, commands.Collect(retention_ns))
    for name, gone in collected.items():
        if not isinstance(gone, str):
            things = count(gone.versions, "old version"), count(gone.chunks, "chunk"), count(gone.records, "record")
            result(f"{name}: freed {show_size(gone.freed_bytes)} ({', '.join(things)})")
    raise_last({name: cause for name, cause in collected.items() if isinstance(cause, str)})
