"""Whatever a peer sends gives a value or one of our errors."""

import asyncio
import base64
import random
import zlib
from typing import get_args
from unittest.mock import AsyncMock

import msgspec
import pytest
from msgspec.msgpack import encode
from msgspec.structs import replace

from rig.fuzzing import BOTTOMLESS, any_value, check_mutants
from roamfs.actors.wire import frames, handshake, messages
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.channel import Channel
from roamfs.actors.wire.frames import Failure, Frame, Packet
from roamfs.actors.wire.invite import PREFIX, Invite, Ticket
from roamfs.storage import limits
from roamfs.storage.content import chunks
from roamfs.storage.errors import Damaged, Invalid
from roamfs.storage.tree.model import Cursor, new_root

REQUESTS = get_args(messages.AnyRequest)
HELLO = handshake.Hello(1, "main", 5, "ann", bytes(32))
INVITE = Invite(Address("lab.example", 7700), bytes(32), Ticket("main", 5, False, 9).signed(b"key"))
DEEP = msgspec.Raw(BOTTOMLESS)


def sending(data):
    return AsyncMock(**{"receive.return_value": data})


def parse_beneath_checksum(body):
    return Invite.parse(PREFIX + base64.urlsafe_b64encode(body + zlib.crc32(body).to_bytes(4, "big")).decode())


def test_frames(seed):
    rng = random.Random(seed)
    packets = [Packet(0, 5, [any_value(Frame, rng) for _ in range(4)]) for _ in range(5)]
    channel = Channel()
    check_mutants(lambda data: [*map(channel.assemble, channel.receive(data, 1))], [*map(encode, packets)], rng)
    check_mutants(frames.decode_failure, [encode(Failure(5, "no"))], rng, 100)
    assert [frames.decode_packet(encode(packet)) for packet in packets] == packets


def test_requests_and_answers(seed):
    rng = random.Random(seed)
    for kind in REQUESTS:
        request, answer = any_value(kind, rng), any_value(get_args(kind.__orig_bases__[0])[0], rng)
        assert encode(messages.decode_request(messages.encode(request))) == encode(request)
        assert encode(messages.decode_answer(request, messages.encode(answer))) == encode(answer)
        check_mutants(lambda data: messages.decode_request(chunks.PLAIN + data), [encode(request)], rng, 40)
        check_mutants(
            lambda data, request=request: messages.decode_answer(request, chunks.PLAIN + data),
            [encode(answer)],
            rng,
            40,
        )
    check_mutants(messages.decode_request, [messages.encode(messages.Lacking([bytes(33)] * 50))], rng, 100)


def test_greetings(seed):
    rng, connection = random.Random(seed), sending(b"")

    def hear(data, listen, *more):
        connection.receive.return_value = data
        return runner.run(listen(connection, *more))

    hellos = [any_value(handshake.Hello, rng) for _ in range(3)]
    hellos = [replace(hello, wire=handshake.WIRE_VERSION) for hello in hellos]
    answers = [any_value(handshake.Welcome, rng), handshake.Redirect("::1", 7701), handshake.Redirect("", 0)]
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        assert [hear(encode(hello), handshake.await_hello) for hello in hellos] == hellos
        assert [hear(encode(answer), handshake.greet, HELLO) for answer in answers] == answers
        check_mutants(lambda data: hear(data, handshake.await_hello), [*map(encode, hellos)], rng, 150)
        check_mutants(lambda data: hear(data, handshake.greet, HELLO), [*map(encode, answers)], rng, 150)


def test_invites_and_addresses(seed):
    def parse_invite(body):
        invite = parse_beneath_checksum(body)
        assert Invite.parse(invite.line()) == invite
        assert Address.parse(str(invite.address)) == invite.address

    def parse_address(data):
        assert Address.parse(data.decode(errors="surrogateescape")).host.encode("idna")

    rng = random.Random(seed)
    check_mutants(parse_invite, [encode(INVITE)], rng)
    check_mutants(lambda data: Invite.parse(data.decode(errors="surrogateescape")), [INVITE.line().encode()], rng)
    check_mutants(parse_address, [b"lab.example.:7700", b"[fe80::1%eth0]:1", b"10.0.0.1:0"], rng)


async def test_an_unknown_field_that_is_nested_without_end_is_refused():
    with pytest.raises(Invalid, match="a request is malformed"):
        messages.decode_request(messages.encode([2, DEEP]))
    with pytest.raises(Damaged, match="answer is malformed"):
        messages.decode_answer(messages.Commit(1, 1, 0, 0, [], {}), messages.encode([1, 1, [], False, DEEP]))
    with pytest.raises(Invalid, match="greeting is malformed"):
        await handshake.greet(sending(encode({"type": "Refusal", "more": DEEP})), HELLO)
    with pytest.raises(Invalid, match="mistyped"):
        parse_beneath_checksum(encode([*msgspec.structs.astuple(INVITE), DEEP]))


@pytest.mark.parametrize("host", ["a..b", ".a", "x" * 64, " a", "[abc]", "a/b@c", "a\0"])
async def test_a_host_that_cannot_be_looked_up_is_refused_wherever_it_comes_from(host):
    with pytest.raises(Invalid, match="mistyped"):
        Invite.parse(replace(INVITE, address=Address(host, 1)).line())
    with pytest.raises(Invalid, match="not a host"):
        await handshake.greet(sending(encode(handshake.Redirect(host, 1))), HELLO)


def test_a_request_holds_no_more_fences_or_xattrs_than_it_could_use():
    most_xattrs = ((b"user.x", b""),) * limits.XATTRS_PER_FILE

    def requests(more):
        yield messages.Commit(1, 1, 0, 0, [], {}, fences=dict.fromkeys(range(limits.BATCH_RECORDS + more), 1))
        yield messages.Offer(Cursor(1, 1), [replace(new_root(0, 0, 0), xattrs=most_xattrs + most_xattrs[:more])])

    for fitting, oversized in zip(requests(0), requests(1), strict=True):
        assert encode(messages.decode_request(messages.encode(fitting))) == encode(fitting)
        with pytest.raises(Invalid, match="length"):
            messages.decode_request(messages.encode(oversized))
