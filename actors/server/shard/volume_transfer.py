"""Copies a volume over a connection, for a move or a backup, sending only the blocks that the receiver lacks.

The sender lists its files. The receiver names spans of one, each with a digest of what it holds there, and gets a
packet for each: the bytes, or nothing if they are the same.

If the receiver finds chunks damaged, it names them on a second connection, and sends the good copies that it has.
"""

import asyncio
import contextlib
import hmac
import os
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from roamfs.actors.server.auth.identity import Identity
from roamfs.actors.server.volume.served_volume import ServedVolume
from roamfs.actors.wire import handshake
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.transport import Connection, Transport
from roamfs.storage import limits
from roamfs.storage.errors import Damaged, RoamfsError, TimedOut, describe
from roamfs.storage.io.disk import Disk
from roamfs.storage.maintenance.replica import Copied, Replica, head_of, is_pack
from roamfs.storage.maintenance.snapshot import Snapshot, digest
from roamfs.storage.tree.model import ChunkId, Count
from roamfs.storage.volume.volume import DATABASE_FILE, Volume

OPERATOR = 0  # in place of a laptop's id
_PACK_BLOCK_BYTES = 256 * limits.KIB
_TREE_BLOCK_BYTES = 32 * limits.KIB
_END_BYTES = 256
_ASKED_BYTES = 64 * limits.MIB
_STEP_BYTES = 4 * limits.MIB
_NAMES_IN_A_PACKET = 4096
_TIMEOUT_S = 600
_FINE = b"\0"
_FAILED = b"\1"
_Span = tuple[Count, Annotated[int, Meta(ge=1, le=_PACK_BLOCK_BYTES)]]
Decoded = TypeVar("Decoded")


def is_operator(hello: handshake.Hello, identity: Identity) -> bool:
    return hello.laptop == OPERATOR and hmac.compare_digest(hello.credential, _credential(identity))


async def send(connection: Connection, volume: Volume, disk: Disk) -> None:
    """Until the receiver has all that it wants."""

    def differing(name: str, spans: list[tuple[_Span, bytes]]) -> list[bytes]:
        blocks = ((snapshot.read(name, *span), held) for span, held in spans)
        return [b"" if held and digest(block) == held else block for block, held in blocks]

    with contextlib.closing(Snapshot(disk, volume)) as snapshot:
        try:
            await disk.run(snapshot.take)
            files = list(snapshot.sizes.items())
            for start in range(0, len(files) + _NAMES_IN_A_PACKET, _NAMES_IN_A_PACKET):  # the last is empty
                await _say(connection, msgspec.msgpack.encode(files[start : start + _NAMES_IN_A_PACKET]))
            while packet := await _hear(connection):
                name, spans, digests = _decode(packet, tuple[str, list[_Span], list[bytes]])
                pairs = list(zip(spans, digests, strict=False))
                step = _STEP_BYTES // _PACK_BLOCK_BYTES
                for start in range(0, len(pairs), step):
                    for block in await disk.run(differing, name, pairs[start : start + step]):
                        await _say(connection, block)
        except OSError as error:
            await _say(connection, describe(error).encode(errors="replace"), _FAILED)
            await _hear(connection)  # hanging up first could lose those words


async def take_report(connection: Connection, served: ServedVolume) -> None:
    while packet := await _hear(connection):
        suspects, blobs = _decode(packet, tuple[list[ChunkId], dict[ChunkId, bytes]])
        await served.damage.recheck(suspects)
        await served.mend(blobs)
        await _say(connection, b"")


async def pull(
    transport: Transport,
    address: Address,
    identity: Identity,
    name: str,
    folder: Path,
    disk: Disk,
    progress: Callable[[int], None] = lambda size_bytes: None,
    *,
    compares_all: bool = False,
    is_backup: bool = False,
) -> Copied:
    """Bring a folder up to date with a volume, durably."""
    cursor = await disk.run(head_of, folder) if is_backup else None
    hello = handshake.Hello(
        wire=handshake.WIRE_VERSION,
        volume=name,
        laptop=OPERATOR,
        name="operator",
        credential=_credential(identity),
        cursor=cursor,
        features=handshake.ALL_FEATURES,
    )
    connection, welcome, _ = await handshake.dial(transport, address, identity.fingerprint, hello)
    try:
        sizes: dict[str, int] = {}
        while files := _decode(await _hear(connection), list[tuple[str, Count]]):
            sizes.update(files)
        replica = Replica(disk, folder, sizes)
        await disk.run(replica.prepare)
        receiver = _Receiver(connection, replica, disk, progress)
        for file, size_bytes in sizes.items():
            await receiver.update(file, size_bytes, may_skip=not compares_all and file not in replica.with_damage)
        await _say(connection, b"")
        with contextlib.suppress(OSError):  # it hangs up once it has let go of its snapshot
            await _hear(connection)
    finally:
        await connection.close()
    copied = await disk.run(
        lambda: replica.finish(
            verifies_all=compares_all, is_backup=is_backup, goes_on_from_earlier=welcome.knows_cursor
        )
    )
    if copied.damaged_at_source and handshake.Feature.MENDING in welcome.features:
        with contextlib.suppress(OSError):  # the copy stands, and its caller reports the damage
            reporting = replace(hello, reports_damage=True)
            connection, _, _ = await handshake.dial(transport, address, identity.fingerprint, reporting)
            await _report(connection, copied, replica, disk)
    return copied


async def _report(connection: Connection, copied: Copied, replica: Replica, disk: Disk) -> None:
    async def tell(suspects: list[bytes], blobs: dict[bytes, bytes]) -> None:
        await _say(connection, msgspec.msgpack.encode((suspects, blobs)))
        await _hear(connection)

    try:
        suspects = copied.damaged_at_source
        for start in range(0, len(suspects), _NAMES_IN_A_PACKET):
            await tell(suspects[start : start + _NAMES_IN_A_PACKET], {})
        for chunk_id, location in copied.kept.items():
            await tell([], {chunk_id: await disk.run(replica.blob, location)})
            copied.sent_back += 1
        await _say(connection, b"")
    finally:
        await connection.close()


class _Receiver:
    def __init__(self, connection: Connection, replica: Replica, disk: Disk, progress: Callable[[int], None]) -> None:
        self._connection = connection
        self._replica = replica
        self._disk = disk
        self._progress = progress

    async def update(self, name: str, size_bytes: int, *, may_skip: bool) -> None:
        replica = self._replica
        disk = self._disk
        is_tree = name == DATABASE_FILE
        if may_skip and is_pack(name) and size_bytes and replica.held_bytes(name) == size_bytes:
            length = min(_END_BYTES, size_bytes)  # a pack's number may have been used again
            if not [run async for run in self._differing(name, [(0, length), (size_bytes - length, length)])]:
                return
        fd = await disk.run(replica.begin, name)
        block_bytes = _TREE_BLOCK_BYTES if is_tree else _PACK_BLOCK_BYTES
        try:
            for start in range(0, size_bytes, _ASKED_BYTES):
                offsets = range(start, min(start + _ASKED_BYTES, size_bytes), block_bytes)
                async for run in self._differing(name, [(at, min(block_bytes, size_bytes - at)) for at in offsets]):
                    await disk.run(replica.write, name, fd, run)
                    self._progress(sum(len(block) for _, block in run))
        finally:
            os.close(fd)
        await disk.run(replica.end, name)

    async def _differing(self, name: str, spans: list[_Span]) -> AsyncIterator[list[tuple[int, bytes]]]:
        digests = await self._disk.run(self._replica.digests, name, spans)
        await _say(self._connection, msgspec.msgpack.encode((name, spans, digests)))
        run: list[tuple[int, bytes]] = []
        for (offset, length), held in zip(spans, digests, strict=True):
            block = await _hear(self._connection)
            if len(block) != length and (block or not held):
                raise Damaged(f"{name} came cut short; run `roamfs fsck`")
            run += [(offset, block)] if block else []
            if len(run) * length >= _STEP_BYTES:
                yield run
                run = []
        if run:
            yield run


def _credential(identity: Identity) -> bytes:
    return hmac.digest(identity.key, b"copy", "sha256")


@contextlib.asynccontextmanager
async def _with_retries() -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            yield
    except TimeoutError:
        raise TimedOut(f"the copy made no progress for {_TIMEOUT_S} s; run the command again") from None


async def _say(connection: Connection, data: bytes, mark: bytes = _FINE) -> None:
    async with _with_retries():
        await connection.send(mark, data)


async def _hear(connection: Connection) -> bytes:
    async with _with_retries():
        packet = await connection.receive()
    body = bytes(packet[1:])
    if packet[:1] != _FINE:
        raise RoamfsError(body.decode(errors="replace"))
    return body


def _decode(packet: bytes, kind: type[Decoded]) -> Decoded:
    try:
        return msgspec.msgpack.decode(packet, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise Damaged(f"the other end of a copy makes no sense ({error})") from None
