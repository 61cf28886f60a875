"""Trading an invite for a place in a volume."""

import re
import secrets
import socket

from msgspec.structs import replace

from roamfs.actors.client.server_device import dial
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.handshake import WIRE_VERSION, Hello
from roamfs.actors.wire.invite import Invite
from roamfs.actors.wire.transport import Transport
from roamfs.storage.errors import Invalid
from roamfs.storage.state_folder import Membership, StateFolder


def hello_from(member: Membership) -> Hello:
    return Hello(WIRE_VERSION, member.volume, member.laptop, member.name, member.credential)


async def enrol(state: StateFolder, invite: Invite | None, name: str | None, transport: Transport) -> Membership:
    member = state.membership()
    if member and member.enrolled:
        if invite:
            if (invite.fingerprint, invite.ticket.volume) != (member.fingerprint, member.volume):
                raise Invalid(f"{state.path} belongs to another volume; leave out the invite, or pass another --state")
            member = replace(member, host=invite.address.host, port=invite.address.port)
        member = replace(member, name=name or member.name)
    elif invite is None:
        raise Invalid(f"{state.path} has not joined a volume yet; pass the line that `roamfs invite` prints")
    else:
        ticket = invite.ticket
        # The credential is ours and is saved first, so a lost answer does not waste the invite.
        credential = member.credential if member and member.laptop == ticket.laptop else secrets.token_bytes(32)
        member = Membership(
            *invite.address, invite.fingerprint, ticket.volume, ticket.laptop, name or _host_name(), ticket.read_only,
            credential,
        )  # fmt: skip
        state.save_membership(member)
        hello = replace(hello_from(member), ticket=ticket)
        connection, _ = await dial(transport, Address(member.host, member.port), member.fingerprint, hello)
        await connection.close()
        member = replace(member, enrolled=True)
    if member != state.membership():
        state.save_membership(member)
    return member


def _host_name() -> str:
    return re.sub(r"[^A-Za-z0-9_-]", "-", socket.gethostname().split(".")[0]).strip("-_")[:32] or "laptop"
