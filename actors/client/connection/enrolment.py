"""Trading an invite for a place in a volume, and finding that volume's shard."""

import contextlib
import hmac
import random
import re
import socket

from msgspec.structs import replace

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.wire import handshake
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.handshake import ALL_FEATURES, WIRE_VERSION, Feature, Hello, NotAdmitted, Welcome
from roamfs.actors.wire.invite import Invite, Ticket
from roamfs.actors.wire.transport import Connection, Transport
from roamfs.storage import limits
from roamfs.storage.cache.state_folder import Membership, StateFolder
from roamfs.storage.errors import Invalid
from roamfs.storage.logs import get_logger
from roamfs.storage.tree.shared_types import Turn

_KEPT_TOKENS = limits.TURN_TOKENS // 2  # of the first that were tried, and of the latest

log = get_logger()


class Dialler:
    """Keeps the membership up to date: where the last call led, and which turn the server has accepted."""

    def __init__(self, member: Membership, state: StateFolder, transport: Transport, env: Environment) -> None:
        self.member = member
        self.at_ns: int | None = None  # the time that it shows, if it is a view of the past
        self.copy_notice: str | None = None
        self.old_server_notice: str | None = None
        self._state = state
        self._transport = transport
        self._disk = env.disk
        self._turn = Turn(member.turn + 1, env.rng.getrandbits(62), member.tried_tokens)
        self._is_turn_saved = False

    @property
    def address(self) -> Address:
        member = self.member
        return handshake.located(Address(*member.shard), Address(member.host, member.port))

    @property
    def device_key(self) -> bytes:
        return self.member.device_key.ljust(32, b"\0")

    async def dial(self, hello: Hello) -> tuple[Connection, Welcome]:
        turn = await self._saved_turn()
        connection, welcome, member = await _dial(self.member, replace(hello, turn=turn), self._transport)
        if turn and Feature.TURNS in welcome.features:
            member = replace(member, turn=turn.number, tried_tokens=())
        if turn and welcome.copy:
            member = self._as_copy(member, turn, *welcome.copy)
        self._note_features(welcome)
        if member != self.member:
            self.member = member
            try:
                with contextlib.suppress(OSError):  # the server tells it all again
                    await self._disk.run(self._state.save_membership, member)
            except BaseException:
                await connection.close()
                raise
        return connection, welcome

    async def _saved_turn(self) -> Turn | None:
        """It is saved before the server can accept it, or after a crash this folder would look like a copy."""
        if not self._is_turn_saved:
            tokens = (*self._turn.earlier, self._turn.token)
            kept = dict.fromkeys((*tokens[:_KEPT_TOKENS], *tokens[-_KEPT_TOKENS:]))
            member = replace(self.member, tried_tokens=tuple(kept))
            try:
                await self._disk.run(self._state.save_membership, member)
            except OSError:  # a full disk must not keep the changes that would free it from going
                return None
            self.member = member
            self._is_turn_saved = True
        return self._turn

    def _as_copy(self, member: Membership, turn: Turn, laptop: int, name: str) -> Membership:
        log.warning("this state folder is a copy; it goes on as a new laptop", was=member.name, now=name)
        self.copy_notice = (
            f"another copy of this state folder has been used as {member.name}, so this one goes on as a new laptop, "
            f"{name}; its unsent changes are kept"
        )
        credential = handshake.credential_of_copy(member.credential, turn)
        return replace(member, laptop=laptop, name=name, credential=credential)

    def _note_features(self, welcome: Welcome) -> None:
        lacking = [feature for feature in ALL_FEATURES if feature not in welcome.features]
        if not lacking:
            self.old_server_notice = None
        elif not self.old_server_notice:
            log.warning("the server runs an older roamfs; ask its operator to upgrade it", lacks=lacking)
            self.old_server_notice = (
                "the server runs an older roamfs, which cannot mend damaged data or tell a copy of a state folder; "
                "ask its operator to upgrade it"
            )


def hello_from(member: Membership) -> Hello:
    voucher = (
        Ticket(
            volume=member.volume,
            laptop=member.laptop,
            read_only=member.read_only,
            expires_s=0,
            signature=member.voucher,
        )
        if member.voucher
        else None
    )
    return Hello(
        wire=WIRE_VERSION,
        volume=member.volume,
        laptop=member.laptop,
        name=member.name,
        credential=member.credential,
        ticket=voucher,
        features=ALL_FEATURES,
    )


async def enrol(
    state: StateFolder, invite: Invite | None, name: str | None, transport: Transport, rng: random.Random
) -> Membership:
    member = state.membership()
    if member and member.enrolled:
        member = replace(member, name=name or member.name)
        if invite:
            if (invite.fingerprint, invite.ticket.volume) != (member.fingerprint, member.volume):
                raise Invalid(f"{state.path} belongs to another volume; leave out the invite, or pass another --state")
            member = await _join_again_if_refused(member, invite, transport)
    elif invite is None:
        raise Invalid(f"{state.path} has not joined a volume yet; pass the line that `roamfs invite` prints")
    else:
        ticket = invite.ticket
        # The credential is ours and is saved first, so a lost answer does not waste the invite.
        credential = member.credential if member and member.laptop == ticket.laptop else rng.randbytes(32)
        member = Membership(
            *invite.address, invite.fingerprint, ticket.volume, ticket.laptop, name or _host_name(), ticket.read_only,
            credential,
        )  # fmt: skip
        state.save_membership(member)
        member = await _visit(member, replace(hello_from(member), ticket=ticket), transport)
    if member != state.membership():
        state.save_membership(member)
    return member


async def _join_again_if_refused(member: Membership, invite: Invite, transport: Transport) -> Membership:
    """Otherwise the invite only says where the server is now, and is not spent."""
    ticket = invite.ticket
    member = replace(member, host=invite.address.host, port=invite.address.port)
    if ticket.laptop == member.laptop:
        return member
    member = replace(member, shard=("", 0))
    try:
        return await _visit(member, hello_from(member), transport)
    except NotAdmitted:
        # The same invite always gives the same credential, so nothing has to be saved before it is known to work.
        credential = hmac.digest(member.credential, ticket.signature, "sha256")
        renewed = replace(member, laptop=ticket.laptop, read_only=ticket.read_only, credential=credential)
        hello = replace(hello_from(renewed), ticket=ticket, former=(member.laptop, member.credential))
        return await _visit(renewed, hello, transport)
    except OSError:
        return member


async def _visit(member: Membership, hello: Hello, transport: Transport) -> Membership:
    connection, _, member = await _dial(member, hello, transport)
    await connection.close()
    return member


async def _dial(member: Membership, hello: Hello, transport: Transport) -> tuple[Connection, Welcome, Membership]:
    front = Address(member.host, member.port)
    last = Address(*member.shard)
    connection, welcome, shard = await handshake.dial(transport, front, member.fingerprint, hello, last)
    voucher = welcome.voucher.signature if welcome.voucher else b""
    member = replace(member, enrolled=True, shard=(shard.host, shard.port))
    return connection, welcome, replace(member, voucher=voucher, device_key=welcome.device_key)


def _host_name() -> str:
    return re.sub(r"[^A-Za-z0-9_-]", "-", socket.gethostname().split(".")[0]).strip("-_")[:32] or "laptop"
