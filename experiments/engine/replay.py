"""Does a program's steps, one after another, on a laptop's files."""

import asyncio
import errno
import os
import stat
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple, Protocol

from roamfs.actors.client import Client, Handle
from roamfs.actors.runtime.waiting import cancel_all
from roamfs.experiments.engine.contents import Contents, Seen
from roamfs.storage.access.traces import Step
from roamfs.storage.limits import KIB

_PIECE_BYTES = 128 * KIB  # as the kernel asks
_TIMEOUT_S = 7 * 86_400  # for a sync, on any link that an experiment may have
# What another laptop, or having no link, can rightly cause.
_EXPECTED = {errno.EHOSTUNREACH, errno.ETIMEDOUT, errno.EBUSY, errno.ESTALE, errno.ENOENT, errno.EEXIST} | {
    errno.ENOTEMPTY,
    errno.EISDIR,
    errno.ENOTDIR,
    errno.EINVAL,
}


class Done(NamedTuple):
    step: Step
    began_s: float
    took_s: float
    seen: Seen | None = None  # of a read or a write
    has_failed: bool = False


class Files(Protocol):
    async def do(self, step: Step, data: bytes) -> bytes:
        """Takes what a write writes, and gives what a read read."""

    async def sync(self) -> None: ...


async def replay(files: Files, steps: Iterable[Step], contents: Contents, now: Callable[[], float]) -> list[Done]:
    done = []
    for step in steps:
        data = contents.make(step.size_bytes or 0) if step.call == "write" else b""
        await asyncio.sleep(step.pause_s)
        began_s = now()
        seen = None
        try:
            read = await files.do(step, data)
        except OSError as error:
            if error.errno not in _EXPECTED:
                raise
            done.append(Done(step, began_s, now() - began_s, has_failed=True))
            continue
        took_s = now() - began_s
        if step.call == "read":
            seen = contents.identify(step.path, read, began_s)
        elif step.call == "write":
            seen = contents.closed(step.path, data, now())
        elif step.call == "rename":
            contents.renamed(step.path, step.to)
        done.append(Done(step, began_s, took_s, seen))
    return done


class ClientFiles:
    def __init__(self, client: Client) -> None:
        self.client = client
        self._tree = client.tree

    async def do(self, step: Step, data: bytes) -> bytes:
        client = self.client
        tree = self._tree
        match step.call:
            case "read":
                async with await tree.open((await client.stat(step.path)).node, os.O_RDONLY, step.program) as handle:
                    return await read_whole(handle)
            case "write":
                await client.write_file(step.path, data)
            case "list":
                await tree.list((await client.stat(step.path)).node, step.program)
            case "stat":
                await client.stat(step.path)
            case "validate":
                await client.catch_up()
            case "mkdir":
                await tree.make(*await self._place(step.path), stat.S_IFDIR | 0o755)
            case "remove":
                await tree.remove(*await self._place(step.path), is_directory=(await client.stat(step.path)).is_dir)
            case "rename":
                await tree.rename(await self._place(step.path), await self._place(step.to))
        return b""

    async def sync(self) -> None:
        await self.client.sent(_TIMEOUT_S)  # first, since a sync would override a policy that holds changes back
        await self.client.sync(_TIMEOUT_S)

    async def _place(self, path: bytes) -> tuple[int, bytes]:
        parent, _, name = path.rpartition(b"/")
        return (await self.client.stat(parent)).node, name


class CountingFiles(ClientFiles):
    """Notes where each read was served from. Reads that overlap can be mistaken for each other."""

    def __init__(self, client: Client) -> None:
        super().__init__(client)
        self.outcomes: list[Literal["miss", "late", "hit"]] = []
        self._figures = client.status().prefetch

    async def do(self, step: Step, data: bytes) -> bytes:
        read = await super().do(step, data)
        if step.call == "read":
            before = self._figures
            now = self.client.status().prefetch
            self._figures = now
            if now.misses > before.misses:
                self.outcomes.append("miss")
            elif now.late_hits > before.late_hits:
                self.outcomes.append("late")
            else:
                self.outcomes.append("hit")
        return read


async def read_whole(handle: Handle) -> bytes:
    """As the kernel does: it asks for the next piece while a program waits for this one."""
    size_bytes = handle.attributes().size
    pieces = list[asyncio.Task[bytes]]()
    if size_bytes <= _PIECE_BYTES:
        return await handle.read(0, size_bytes)
    try:
        for offset in range(0, size_bytes, _PIECE_BYTES):
            pieces.append(asyncio.create_task(handle.read(offset, _PIECE_BYTES)))
            if len(pieces) > 1:
                await pieces[-2]
        return b"".join([await piece for piece in pieces])
    finally:
        await cancel_all(pieces[-2:])
