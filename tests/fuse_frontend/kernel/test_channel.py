"""Requests that a real kernel does not send. A packet socket stands in for `/dev/fuse`; all else is the real mount."""

import asyncio
import contextlib
import errno
import os
import random
import socket

from roamfs.actors.client import ROOT, Client
from roamfs.fuse_frontend import session
from roamfs.fuse_frontend.kernel import layouts
from roamfs.fuse_frontend.kernel.device import Device
from roamfs.fuse_frontend.kernel.layouts import IN_HEADER, OUT_HEADER, Opcode
from roamfs.fuse_frontend.kernel.requests import UNANSWERED
from roamfs.fuse_frontend.mount_point import MountPoint


class Kernel:
    def __init__(self, end):
        self.end, self.unique = end, 0

    def send(self, opcode, body=b"", nodeid=ROOT):
        self.unique += 2
        self.end.send(IN_HEADER.pack(IN_HEADER.size + len(body), opcode, self.unique, nodeid, 0, 0, 0) + body)

    async def reply(self):
        reply = await asyncio.get_running_loop().sock_recv(self.end, 1 << 21)
        size, error, unique = OUT_HEADER.unpack_from(reply)
        if not unique:  # a notification
            return await self.reply()
        assert (size, unique) == (len(reply), self.unique)
        return -error, reply[OUT_HEADER.size :]

    async def ask(self, *request):
        self.send(*request)
        return await self.reply()

    async def create(self, name):
        _, reply = await self.ask(Opcode.CREATE, layouts.CREATE_IN.pack(os.O_RDWR, 0o644, 0) + name + b"\0")
        return layouts.ENTRY_OUT.unpack_from(reply)[0], layouts.OPEN_OUT.unpack(reply[-layouts.OPEN_OUT.size :])[0]


@contextlib.asynccontextmanager
async def served(lab):
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    ours.setblocking(False)
    kernel, device = Kernel(ours), Device(theirs.detach())
    with ours, contextlib.closing(device), contextlib.closing(MountPoint(lab.root)) as point:
        async with Client.start(lab.root / "state", lab.invite()) as client:
            kernel.send(Opcode.INIT, layouts.INIT_IN.pack(7, 38, 0, (1 << 32) - 1))
            await device.negotiate()
            await kernel.reply()
            channel = session.serve(client, point, lab.root / "state", device, None, stored_owners=False).channel
            yield kernel, client
            await channel.close(5)


async def test_nonsense_gets_an_errno_and_the_mount_goes_on(lab, logged):
    logged.allow("the kernel sent a malformed request")
    lab.serve()
    rng = random.Random(1)
    async with served(lab) as (kernel, _):
        nodeid, _ = await kernel.create(b"f")
        codes = set()
        for _ in range(4000):
            opcode = rng.choice([*Opcode, 0, 28, 52, 4096])
            words = [rng.choice([0, 0, 0, 0, 1, 1, 4, 0o644, rng.getrandbits(32)]) for _ in range(rng.randrange(24))]
            body = b"".join(word.to_bytes(4, "little") for word in words) + rng.choice([b"", b"a\0", b"b\0a\0"])
            if opcode == Opcode.READ:  # the kernel never asks for more than it has agreed to
                body = body[:18] + bytes(2) + body[20:]
            kernel.send(opcode, body, rng.choice([ROOT, nodeid, rng.getrandbits(64)]))
            if opcode not in UNANSWERED:
                codes.add((await kernel.reply())[0])
        assert {0, errno.EINVAL, errno.ENOSYS, errno.EBADF, errno.ESTALE} <= codes
        assert (await kernel.ask(Opcode.STATFS))[0] == 0


async def test_syncfs_keeps_what_was_written_to_a_file_that_is_still_open(lab):
    lab.serve()
    async with served(lab) as (kernel, client):
        nodeid, number = await kernel.create(b"f")
        await kernel.ask(Opcode.WRITE, layouts.WRITE_IN.pack(number, 0, 4, 0, 0) + b"kept", nodeid)
        assert client.status().pending_bytes == 0
        assert await kernel.ask(Opcode.SYNCFS, bytes(8)) == (0, b"")
        assert client.status().pending_bytes == 4
