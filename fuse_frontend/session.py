"""One mount, from attaching it to the kernel until it is gone."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path

from roamfs.actors.client import Client
from roamfs.actors.runtime.waiting import SideTasks
from roamfs.fuse_frontend import mount_table
from roamfs.fuse_frontend.calls.attributes import AttributeCalls
from roamfs.fuse_frontend.calls.data import DataCalls
from roamfs.fuse_frontend.calls.directories import Directories
from roamfs.fuse_frontend.calls.files import Files
from roamfs.fuse_frontend.calls.locks import LockCalls
from roamfs.fuse_frontend.calls.names import NameCalls
from roamfs.fuse_frontend.calls.set_id import SetIdBits
from roamfs.fuse_frontend.calls.xattrs import XattrCalls
from roamfs.fuse_frontend.inodes import Inodes
from roamfs.fuse_frontend.invalidator import Invalidator
from roamfs.fuse_frontend.kernel import fusermount
from roamfs.fuse_frontend.kernel.channel import Channel
from roamfs.fuse_frontend.kernel.device import PATH, Device
from roamfs.fuse_frontend.kernel.notifier import Notifier
from roamfs.fuse_frontend.last_closes import LastCloses
from roamfs.fuse_frontend.mount_point import MountPoint
from roamfs.fuse_frontend.moved_directories import MovedDirectories
from roamfs.fuse_frontend.process_ancestry import ProcessAncestry
from roamfs.fuse_frontend.stat_replies import StatReplies
from roamfs.storage.errors import RoamfsError, TimedOut, describe
from roamfs.storage.logs import get_logger

_STOP_TIMEOUT_S = 6
_KERNEL_TIMEOUT_S = 30
_BETWEEN_OPENS_S = 0.5
_LAST_CLOSES_S = 1  # one that comes later has left a draft, which the next mount publishes
log = get_logger()


def check_machine() -> None:
    try:
        os.close(os.open(PATH, os.O_RDWR))
    except PermissionError:
        raise RoamfsError(f"you may not open {PATH}; ask an administrator to give it mode 0666") from None
    except OSError as error:
        raise RoamfsError(
            f"FUSE is not available ({describe(error)}); run `modprobe fuse`, or give the container --device {PATH}"
        ) from None
    fusermount.program()


@dataclass(frozen=True, kw_only=True)
class FuseSession:
    point: MountPoint
    channel: Channel
    files: Files
    invalidator: Invalidator
    last_closes: LastCloses

    @property
    def unmounted(self) -> asyncio.Future[None]:
        """Done once someone has unmounted it."""
        return self.channel.unmounted

    async def catch_kernel_up(self) -> None:
        if not await self.invalidator.settled(_KERNEL_TIMEOUT_S):
            raise TimedOut("this laptop has caught up, but its kernel still holds old data; run the command again")

    async def await_no_open_files(self) -> None:
        """An editor closes one file and opens the next as it saves, so after the last there has to be a pause too."""
        files = self.files
        while files.opened:
            await files.changed.until(lambda: not files.opened)
            await files.changed.until(lambda: files.opened, _BETWEEN_OPENS_S)


@contextlib.asynccontextmanager
async def mounted(client: Client, path: Path, state: Path, *, allow_other: bool) -> AsyncIterator[FuseSession]:
    options = ["default_permissions", "nosuid", "nodev", "noatime", "ro" if client.status().read_only else "rw"]
    options += [f"subtype={mount_table.SUBTYPE}", f"fsname={mount_table.source_for(state)}"]
    if allow_other:
        options.append("allow_other")
    with contextlib.closing(MountPoint(path)) as point:
        with point.being_mounted():
            device = Device(fusermount.attach(path, options))
        try:
            await device.negotiate()
            notifier = Notifier(device)
        except BaseException:
            device.close()
            fusermount.detach(path, lazily=True)
            raise
        session = serve(client, point, state, device, notifier, stored_owners=allow_other)
        side_tasks = SideTasks()
        side_tasks.start(session.invalidator.run())
        try:
            yield session
        finally:
            try:
                if not session.unmounted.done():
                    await _detach(session, state)
            finally:
                await session.channel.close(_STOP_TIMEOUT_S)
                await side_tasks.end()
                device.close()
                await notifier.close()
            if session.unmounted.done():
                await session.files.release_all()


def serve(
    client: Client, point: MountPoint, state: Path, device: Device, notifier: Notifier, *, stored_owners: bool
) -> FuseSession:
    inodes = Inodes()
    replies = StatReplies(inodes, stored_owners=stored_owners)
    ancestry = ProcessAncestry()
    invalidator = Invalidator(inodes, notifier, MovedDirectories(client, inodes, state))
    set_id_bits = SetIdBits(client, device)
    files = Files(client, device, inodes, replies, ancestry, set_id_bits)
    directories = Directories(client, inodes, replies, ancestry)
    channel = Channel(
        device,
        NameCalls(client, inodes, replies, ancestry).handlers()
        | AttributeCalls(client, inodes, replies, files, invalidator).handlers()
        | XattrCalls(client, inodes).handlers()
        | files.handlers()
        | DataCalls(client, files, set_id_bits, invalidator).handlers()
        | LockCalls(client, inodes, files, invalidator).handlers()
        | directories.handlers(),
    )
    last_closes = LastCloses(channel, files, directories, state)
    client.subscribe(
        invalidator.note,
        caught_up=lambda: invalidator.settled(_STOP_TIMEOUT_S),
        closes_heard=last_closes.heard,
        writes_heard=invalidator.take_in_mapped_pages,
    )
    return FuseSession(point=point, channel=channel, files=files, invalidator=invalidator, last_closes=last_closes)


async def _detach(session: FuseSession, state: Path) -> None:
    """Programs may still be using the mount. First take what they have closed, or written through mappings."""
    written = [file.inode for file in session.files.opened.values() if file.handle.is_writable]
    for inode in written:
        session.invalidator.write_out_pages(inode)
    if written:
        await session.invalidator.settled(_STOP_TIMEOUT_S)
    if ours := mount_table.of_state(state):  # else it has been detached already, and another may be in its place
        try:
            await asyncio.to_thread(fusermount.detach, ours.point, lazily=True)
        except OSError as error:  # the next `mount` or `unmount` clears it
            log.warning("cannot detach the mount", cause=describe(error))
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(session.last_closes.heard(), _LAST_CLOSES_S)
