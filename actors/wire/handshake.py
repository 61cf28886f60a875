"""The first exchange on a connection. Its messages are maps, so any release can read another's version.

The wire's version stays the same for as long as a released laptop can be served. What has been added since is a
feature: the laptop lists those that it has, the server answers with those that both have, and only these are used.
"""

import asyncio
import enum
import hmac
import re
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from roamfs.actors.wire.address import Address
from roamfs.actors.wire.invite import Ticket, VolumeName
from roamfs.actors.wire.messages import Ancestry, Moment, Space
from roamfs.actors.wire.transport import Connection, Transport
from roamfs.storage.errors import Denied, Invalid, Unreachable
from roamfs.storage.tree.model import MALFORMED, Count, Cursor, Id
from roamfs.storage.tree.shared_types import Turn

WIRE_VERSION = 1
HANDSHAKE_TIMEOUT_S = 10
LAPTOP_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,31}")  # it goes into the names of conflict copies
FRONT = Address("", 0)
_MOST_REDIRECTS = 4
LaptopName = Annotated[str, Meta(pattern=rf"\A{LAPTOP_NAME.pattern}\Z")]
Credential = Annotated[bytes, Meta(min_length=32, max_length=32)]
Features = Annotated[tuple[Annotated[str, Meta(max_length=32)], ...], Meta(max_length=64)]


class Feature(enum.StrEnum):
    RECEIPTS = "receipts"  # records come with their origins, and none is applied twice
    PAST = "past"  # the volume can be listed, and mounted, as it was at a time
    TURNS = "turns"  # a copy of a state folder is told from its original, and becomes a laptop of its own
    LOG = "log"  # a laptop may read who changed what
    MENDING = "mending"  # a laptop reports damaged chunks, and sends good copies of them
    LEASES = "leases"  # `flock` and `fcntl` locks hold across laptops


ALL_FEATURES = tuple(feature.value for feature in Feature)


class _Versioned(Struct, frozen=True):
    wire: int


class Hello(_Versioned, frozen=True):
    volume: VolumeName
    laptop: Id
    name: LaptopName
    credential: Credential
    ticket: Ticket | None = None  # the invite's at first contact, and from then on the voucher
    cursor: Cursor | None = None
    interest: bytes = b""  # a blob
    most_bytes_per_s: Annotated[int, Meta(ge=1024)] | None = None  # for the server to send
    former: tuple[Id, Credential] | None = None  # of a laptop that joins again
    features: Features = ()
    turn: Turn | None = None
    reports_damage: bool = False  # an operator's connection that follows a copy, and makes none
    at: Moment | Count | None = None  # a read-only view of that time, beside the laptop's own session


class Welcome(Struct, frozen=True, tag=True):
    head: Cursor
    knows_cursor: bool  # if not, the laptop's picture of the tree is void
    space: Space
    conflicts: tuple[Count, Count] = (0, 0)  # as in `Changes`
    voucher: Ticket | None = None  # lets this laptop back into a volume recovered from before it joined
    ancestry: Ancestry = {}
    device_key: Annotated[bytes, Meta(max_length=32)] = b""  # signs and encrypts the volume's portable devices
    features: Features = ()
    copy: tuple[Id, LaptopName] | None = None  # the state folder is a copy, and from now on is this laptop
    has_leases: bool = False  # from an earlier connection, so the server waits for `KeepLeases`
    moment: Moment | None = None  # of a view, which asks for the same one when it connects again


class Refusal(Struct, frozen=True, tag=True):
    reason: Annotated[str, Meta(max_length=500)]
    is_passing: bool = False


class Redirect(Struct, frozen=True, tag=True):
    """An empty host, or port 0, stands for the one in the invite."""

    host: Annotated[str, Meta(max_length=253)]
    port: Annotated[int, Meta(ge=0, le=65535)]


Answer = Welcome | Refusal | Redirect


class NotAdmitted(Denied):
    """The right server has refused this laptop."""


def credential_of_copy(credential: bytes, turn: Turn) -> bytes:
    """Both ends work it out, so it is never sent. The original does not know the turn's token."""
    return hmac.digest(credential, b"copy %d" % turn.token, "sha256")


async def dial(
    transport: Transport, front: Address, fingerprint: bytes, hello: Hello, shard: Address = FRONT
) -> tuple[Connection, Welcome, Address]:
    """Follows redirects, and says where they led. If a shard is not where it was, the front is asked."""
    failures: dict[Address, OSError] = {}
    for _ in range(_MOST_REDIRECTS):
        if shard in failures:
            break
        try:
            connection, answer = await _knock(transport, located(shard, front), fingerprint, hello)
        except NotAdmitted:
            raise
        except OSError as error:
            failures[shard] = error
            shard = FRONT
            if len(failures) > 1:
                break
            continue
        if isinstance(answer, Welcome):
            return connection, answer, shard
        await connection.close()
        shard = Address(*msgspec.structs.astuple(answer))
    raise next(reversed(failures.values()), Unreachable("the volume is moving between shards"))


def located(shard: Address, front: Address) -> Address:
    return Address(shard.host or front.host, shard.port or front.port)


async def _knock(
    transport: Transport, address: Address, fingerprint: bytes, hello: Hello
) -> tuple[Connection, Welcome | Redirect]:
    try:
        async with asyncio.timeout(HANDSHAKE_TIMEOUT_S):
            connection = await transport.connect(address, fingerprint)
            try:
                return connection, await greet(connection, hello)
            except BaseException:
                await connection.close()
                raise
    except TimeoutError:
        raise Unreachable(f"cannot reach a roamfs server at {address} (it does not answer)") from None


async def greet(connection: Connection, hello: Hello) -> Welcome | Redirect:
    await connection.send(msgspec.msgpack.encode(hello))
    try:
        answer: Answer = msgspec.msgpack.decode(await connection.receive(), type=Answer)
    except MALFORMED:
        raise Invalid("the server's greeting is malformed; check that both run the same roamfs") from None
    if isinstance(answer, Refusal):
        raise (Unreachable if answer.is_passing else NotAdmitted)(answer.reason)
    if isinstance(answer, Redirect) and answer.host and not Address(answer.host, answer.port).is_well_formed:
        raise Invalid(f"the server redirects to {answer.host[:80]!r}, which is not a host; check its shards' addresses")
    return answer


async def await_hello(connection: Connection) -> Hello:
    async with asyncio.timeout(HANDSHAKE_TIMEOUT_S):
        data = await connection.receive()
    try:
        version = msgspec.msgpack.decode(data, type=_Versioned).wire
        if version != WIRE_VERSION:
            raise Denied(
                f"the laptop speaks wire format {version} and the server speaks {WIRE_VERSION}; upgrade the older one"
            )
        return msgspec.msgpack.decode(data, type=Hello)
    except MALFORMED:
        raise Denied("the greeting is malformed; connect with the roamfs command") from None


async def answer_hello(connection: Connection, answer: Answer) -> None:
    await connection.send(msgspec.msgpack.encode(answer))
