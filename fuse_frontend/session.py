"""One mount, from attaching it to the kernel until it is gone."""

import asyncio
import contextlib
import os
import tempfile
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

import pyfuse3

from roamfs.actors.client import Client
from roamfs.fuse_frontend import mount_table
from roamfs.fuse_frontend.asyncio_bridge import AsyncioBridge
from roamfs.fuse_frontend.files import Files
from roamfs.fuse_frontend.inodes import Inodes
from roamfs.fuse_frontend.invalidator import Invalidator
from roamfs.fuse_frontend.operations import Operations
from roamfs.fuse_frontend.replies import Replies
from roamfs.storage.errors import RoamfsError, TimedOut, describe

_DEVICE = "/dev/fuse"
_WORKERS = 512
_STOP_TIMEOUT_S = 6
_KERNEL_TIMEOUT_S = 30


def check_machine() -> None:
    try:
        os.close(os.open(_DEVICE, os.O_RDWR))
    except PermissionError:
        raise RoamfsError(f"you may not open {_DEVICE}; ask an administrator to give it mode 0666") from None
    except OSError as error:
        raise RoamfsError(
            f"FUSE is not available ({describe(error)}); run `modprobe fuse`, or give the container --device {_DEVICE}"
        ) from None
    mount_table.fusermount()


class FuseSession:
    def __init__(self, serving: asyncio.Task[None], invalidator: Invalidator) -> None:
        self.serving = serving  # ends when someone unmounts
        self._invalidator = invalidator

    async def catch_kernel_up(self) -> None:
        if not await self._invalidator.settled(_KERNEL_TIMEOUT_S):
            raise TimedOut("this laptop has caught up, but its kernel still holds old data; run the command again")


@contextlib.asynccontextmanager
async def mounted(client: Client, point: Path, state: Path, *, allow_other: bool) -> AsyncIterator[FuseSession]:
    inodes = Inodes()
    files = Files(client, inodes)
    operations = Operations(client, inodes, files, Replies(stored_owners=allow_other))
    invalidator = Invalidator(inodes)
    options = {"default_permissions", "nosuid", "nodev", "noatime", f"subtype={mount_table.SUBTYPE}"}
    options |= {f"fsname={mount_table.source_for(state)}", "ro" if client.status().read_only else "rw"}
    pyfuse3.trio = AsyncioBridge()  # type: ignore[attr-defined]
    with _libfuse_errors(point):
        pyfuse3.init(operations, str(point), options | ({"allow_other"} if allow_other else set()))
    serving = asyncio.create_task(pyfuse3.main(_WORKERS, _WORKERS))
    invalidating = asyncio.create_task(invalidator.run())
    client.watch(invalidator.note, lambda: invalidator.settled(_STOP_TIMEOUT_S))
    try:
        yield FuseSession(serving, invalidator)
    finally:
        unmounted = serving.done()
        # An invalidation in progress needs its request answered, and the session to exist.
        invalidator.stop()
        await asyncio.wait([invalidating], timeout=_STOP_TIMEOUT_S)
        pyfuse3.terminate()
        await asyncio.wait([serving], timeout=_STOP_TIMEOUT_S)
        serving.cancel()
        await asyncio.wait([serving])
        if invalidating.done():
            pyfuse3.close(unmount=True)
        elif not unmounted:
            mount_table.detach(point, lazily=True)
        if unmounted:
            await files.release_all()
    if not serving.cancelled():
        serving.result()


@contextlib.contextmanager
def _libfuse_errors(point: Path) -> Iterator[None]:
    """libfuse says why it failed only on standard error."""
    with tempfile.TemporaryFile() as captured:
        standard_error = os.dup(2)
        os.dup2(captured.fileno(), 2)
        try:
            yield
        except RuntimeError:
            captured.seek(0)
            cause = " ".join(captured.read(1000).decode(errors="replace").split())
            raise RoamfsError(f"cannot mount on {point} ({cause}); correct that and try again") from None
        finally:
            os.dup2(standard_error, 2)
            os.close(standard_error)
