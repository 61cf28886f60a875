"""The invite: one line that says where a server is, how to recognise it, and that the bearer may join.

The ticket in it is signed by the server, so making one writes nothing and works while the server is down.
"""

import base64
import hmac
import zlib
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from roamfs.actors.wire.address import Address
from roamfs.storage.errors import Invalid
from roamfs.storage.tree.model import MALFORMED, Count, Id

PREFIX = "roamfs1:"
_SIGNATURE_BYTES = 16
VolumeName = Annotated[str, Meta(max_length=64)]


class Ticket(Struct, frozen=True, array_like=True):
    volume: VolumeName
    laptop: Id
    read_only: bool
    expires_s: Count
    signature: Annotated[bytes, Meta(max_length=_SIGNATURE_BYTES)] = b""

    def signed(self, key: bytes) -> "Ticket":
        claim = msgspec.msgpack.encode((self.volume, self.laptop, self.read_only, self.expires_s))
        return msgspec.structs.replace(self, signature=hmac.digest(key, claim, "sha256")[:_SIGNATURE_BYTES])

    def is_signed_with(self, key: bytes) -> bool:
        return hmac.compare_digest(self.signature, self.signed(key).signature)


class Invite(Struct, frozen=True, array_like=True):
    address: Address
    fingerprint: Annotated[bytes, Meta(min_length=32, max_length=32)]
    ticket: Ticket

    def line(self) -> str:
        body = msgspec.msgpack.encode(self)
        return PREFIX + base64.urlsafe_b64encode(body + _checksum(body)).decode().rstrip("=")

    @staticmethod
    def parse(text: str) -> "Invite":
        """Forgives what mail and chat do to a line: wrapping, quotes and a byte-order mark."""
        line = "".join(text.split()).strip("\ufeff'\"`<>\u2018\u2019\u201c\u201d")
        if not line.startswith(PREFIX):
            advice = (
                "upgrade roamfs" if line[:6] == "roamfs" and line[6:7].isdigit() else "get one with `roamfs invite`"
            )
            raise Invalid(f"that is not an invite this roamfs knows, which would start with {PREFIX}; {advice}")
        try:
            # From Python 3.15 on, urlsafe_b64decode would print a warning about a mistyped + or /.
            data = base64.b64decode(line[len(PREFIX) :].replace("-", "+").replace("_", "/") + "==")
            if _checksum(data[:-4]) == data[-4:]:
                invite = msgspec.msgpack.decode(data[:-4], type=Invite)
                if invite.address.is_well_formed:
                    return invite
        except (ValueError, *MALFORMED):
            pass
        raise Invalid("the invite is cut short or mistyped; copy the whole line again")


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "big")
