"""A real server on loopback, and peers that get things wrong."""

import asyncio
import contextlib
import socket
import ssl

import msgspec
import pytest
from msgspec.structs import replace

from rig.data import MIB, noise
from roamfs.actors.client import Client, Options
from roamfs.actors.runtime.environment import Environment, LoopClock
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.runtime.priority import Priority
from roamfs.actors.server.auth.identity import make_invite
from roamfs.actors.server.placement.cluster import Plan
from roamfs.actors.server.placement.commands import Survey
from roamfs.actors.server.placement.placement import start_server
from roamfs.actors.wire import frames, handshake, listener, websocket
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.frames import Frame, Kind, Packet
from roamfs.actors.wire.websocket import WebSocketTransport
from roamfs.storage.errors import Denied, Unreachable
from roamfs.storage.volume.data_folder import DataFolder


@pytest.fixture
async def invite(tmp_path, logged):
    """Makes invites. Afterwards, a laptop that was connected all along must still be served."""

    def make(env=None):
        return make_invite(DataFolder(tmp_path / "data"), "main", env=env or Environment())

    logged.allow("refused a connection", "laptop disconnected")
    server = await start_server(LocalHost(), Plan(tmp_path / "data", Address("127.0.0.1", 0), WebSocketTransport()))
    async with Client.start(tmp_path / "bystander", make().line()) as bystander:
        yield make
        await bystander.write_file("f", b"unharmed")
        await bystander.sync()
        assert (await server.ask(Survey())).volumes[0].stats.connected >= 1
    await server.stop()


@contextlib.asynccontextmanager
async def connected(invite, *, greeted=True):
    connection, ticket = await WebSocketTransport().connect(invite.address, invite.fingerprint), invite.ticket
    try:
        if greeted:
            await handshake.greet(connection, handshake.Hello(1, "main", ticket.laptop, "odd", bytes(32), ticket))
        yield connection
    finally:
        await connection.close()


def request(data, *, last=True):
    return frames.encode(Packet(0, 0, [Frame(Kind.REQUEST, 1, Priority.FETCH, last, memoryview(data))]))


async def join(folder, invite):
    async with Client.start(folder, invite.line()):
        pass


async def test_each_kind_of_wrong_invite_is_refused_by_name(invite, tmp_path):
    used, forged, moved = invite(), invite(), invite()
    await join(tmp_path / "first", used)
    wrong = {
        "already been used": used,
        "not made by this server": replace(forged, ticket=replace(forged.ticket, expires_s=1 << 40)),
        "expired": invite(Environment(LoopClock())),
        "certificate": replace(moved, fingerprint=bytes(32)),
    }
    for words, bad in wrong.items():
        with pytest.raises(Denied, match=words):
            await join(tmp_path / "second", bad)
    await join(tmp_path / "second", moved)
    await join(tmp_path / "first", used)


@pytest.mark.parametrize(
    ("hello", "words"),
    [
        (b"\xc1junk", "malformed"),
        (msgspec.msgpack.encode({"wire": 2}), "wire format 2"),
        (msgspec.msgpack.encode(handshake.Hello(1, "main", 5, "a/b", bytes(32))), "malformed"),
        (msgspec.msgpack.encode(handshake.Hello(1, "main", 5, "odd", bytes(32))), "does not know this laptop"),
        (msgspec.msgpack.encode(handshake.Hello(1, "../main", 5, "odd", bytes(32))), "no volume"),
    ],
)
async def test_a_wrong_greeting_is_told_why(invite, hello, words):
    async with connected(invite(), greeted=False) as connection:
        await connection.send(hello)
        assert words in msgspec.msgpack.decode(await connection.receive())["reason"]


@pytest.mark.parametrize(
    ("packets", "words"),
    [
        ([b"\xc1junk"], "malformed"),
        ([frames.encode(Packet(5, 0, []))], "never sent"),
        ([bytes(2 * MIB)], "oversized"),
        (80 * [request(bytes(MIB // 4), last=False)], "oversized"),
    ],
    ids=["junk", "false acknowledgement", "big frame", "big message"],
)
async def test_a_bad_frame_ends_that_connection_with_the_reason(invite, logged, packets, words):
    async with connected(invite()) as connection:
        with pytest.raises(Unreachable):
            for packet in packets:
                await connection.send(packet)
            while True:
                await connection.receive()
    while not logged.seen:
        await asyncio.sleep(0.01)
    assert words in logged.seen[0]["cause"]


async def stranger(address, saying):
    """With nothing to say, it does not even begin TLS."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    reader, writer = await asyncio.open_connection(*address, ssl=None if saying is None else context)
    writer.write(saying or b"")
    return reader, writer


async def is_hung_up_on(reader, writer):
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        return not await reader.read()
    return True


async def test_a_connection_that_never_says_who_it_is_is_closed_and_a_laptops_is_not(invite, monkeypatch):
    async with connected(invite()) as laptop:
        monkeypatch.setattr(listener, "PENDING_HANDSHAKE_S", 1)
        for silent in [await stranger(invite().address, saying) for saying in (None, b"", b"GET / HTTP/1.1\r\nX: ")]:
            assert await is_hung_up_on(*silent)
        await laptop.send(request(b"\0\x91\x02"))
        assert frames.decode_packet(await laptop.receive()).received == 1


async def test_silent_connections_make_way_for_a_laptop(invite, monkeypatch, tmp_path):
    monkeypatch.setattr(listener, "MOST_PENDING_HANDSHAKES", 4)
    monkeypatch.setattr(listener, "PENDING_HANDSHAKE_S", 1000)
    silent = [await stranger(invite().address, None) for _ in range(4)]
    await join(tmp_path / "newcomer", invite())
    assert await is_hung_up_on(*silent[0])
    for _, writer in silent:
        writer.close()


async def test_a_connection_too_many_is_told_so(invite, monkeypatch):
    monkeypatch.setattr(websocket, "MOST_CONNECTIONS", 1)
    with pytest.raises(Unreachable, match="it has too many connections"):
        async with connected(invite()):
            pass


async def test_a_malformed_request_fails_alone(invite):
    async with connected(invite()) as connection:
        await connection.send(request(b"\0\x92\x06\x91\xa1x"))
        while not (answers := frames.decode_packet(await connection.receive()).frames):
            pass
    assert "malformed" in frames.decode_failure(answers[0].data).message


async def test_an_upload_resumes_by_itself_once_the_servers_name_resolves_again(tmp_path, monkeypatch):
    def resolve(host, *more, **named):
        if host == "server.test" and not resolves:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return getaddrinfo("127.0.0.1", *more, **named)

    async def until(holds):
        while not holds():
            await asyncio.sleep(0.01)

    getaddrinfo, resolves, data = socket.getaddrinfo, True, tmp_path / "data"
    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    server = await start_server(LocalHost(), Plan(data, Address("server.test", 0), WebSocketTransport()))
    line = make_invite(DataFolder(data), "main", env=Environment()).line()
    async with Client.start(tmp_path / "ann", line, Options(max_upload_bytes_per_s=2 * MIB)) as ann:
        await ann.write_file("f", noise(8 * MIB))
        await until(lambda: ann.status().sent_bytes > 5 * MIB)
        resolves = False
        await server.stop()
        server = await start_server(LocalHost(), Plan(data, Address("127.0.0.1", 0), WebSocketTransport()))
        await until(lambda: "not known" in (ann.status().problem or ""))
        resolves = True
        await until(lambda: not ann.status().pending_ops)
        assert ann.status().sent_bytes < 12 * MIB
    await server.stop()
